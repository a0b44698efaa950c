"""After the follow-up: the test for MNAR, and the posterior again."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.analysis.looks import Schedule, has_looks, schedule_of
from bayes_mnar.analysis.phases import follow_up_of
from bayes_mnar.analysis.test.evidence import Evidence, Score, law_of
from bayes_mnar.analysis.test.one_look import Fits, Method, fits_of
from bayes_mnar.analysis.test.several import JointTest, effect_of
from bayes_mnar.analysis.test.verdict import MnarTest
from bayes_mnar.bayes import Posterior, fit_study
from bayes_mnar.checks.answering import reachable_fit_notes
from bayes_mnar.checks.guards import guard_notes
from bayes_mnar.data.outcome_column import require_in_family
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.errors import (
    MnarError,
    ModelError,
    for_each,
    gathered,
    held_warnings,
    listing,
    warn,
)
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import with_column
from bayes_mnar.inference.methods import method_for
from bayes_mnar.model.priors import overlaid, read_priors
from bayes_mnar.model.several import models_of
from bayes_mnar.notes import Kind, Severity, without


def mnar_test(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    method: str | None = None,
    alpha: float | None = None,
    missingness: str | Mapping[str, str] | None = None,
    replicates: int = 1999,
    seed: int | None = None,
    outcomes: str | Sequence[str] | None = None,
    data: pd.DataFrame | None = None,
) -> MnarTest | JointTest:
    """Test whether the outcomes are missing not at random.

    There is one test of the whole study: its p-value allows for all the outcomes, and for a look
    after each wave so far.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or a follow-up from `Plan.record` or `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns. A contact without a row or a value did not answer.
    method : {"lrt", "score", "firth", "simulated"}, optional
        ``"lrt"`` is the paper's test, and the default for independent units. ``"score"`` holds its
        level where the missingness model misses a curve. Under a `Survey` it is design-based, and
        the default. For few recovered values or separation, ``"firth"`` penalises the likelihood,
        and ``"simulated"`` takes the p-value from samples under the fitted null model.
    alpha : float, optional
        The level of the test. The default is the plan's, or 0.05 without a plan.
    missingness : str or dict, optional
        Other terms for the mechanism than those planned, from the same covariates. With several
        outcomes they serve the outcomes that they name, and a dict gives each its own.
    replicates : int, default 1999
        The number of samples behind a simulated p-value.
    seed : int, optional
        Fixes those samples. The default is the plan's.
    outcomes : str or list of str, optional
        What to test in place of the planned outcomes: some of them, other columns, or functions of
        one, such as ``"I(cost > 0)"``. The result says which were not planned.
    data : pandas.DataFrame, optional
        The study's table, if `outcomes` names a column that the plan does not hold.

    Returns
    -------
    MnarTest or JointTest
        The `pvalue`, and `psi` with its interval. For several outcomes, `to_frame()` has each
        one's odds ratio, p-value and adjusted p-value, and `of(name)` its own test. With waves,
        `looks` has each wave's statistic and boundary, and `advice()` says whether to go on.

    References
    ----------
    Noonan, Adediran, Mitra and Biedermann, "An integrated approach to test for missing not at
    random", Theorem 1.

    Lan and DeMets (1983), "Discrete sequential boundaries for clinical trials", Biometrika 70.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.local_design(truth, c1=0.3), data, id="id", seed=1)
    >>> result = bm.mnar_test(plan, complete.loc[plan.contacts.index, ["id", "y"]])
    >>> result.df, list(result.psi.index)
    (1, ['y'])
    """
    follow_up = follow_up_of(plan, recovered, data)
    if outcomes is not None:
        follow_up = follow_up.with_outcomes(outcomes)
    alpha = follow_up.alpha if alpha is None else limits.proportion("alpha", alpha)
    how = Method(
        method_for(method, follow_up.study.survey_design),
        limits.whole_number("replicates", replicates, 19, limits.REPLICATES),
        follow_up.seed if seed is None else seed,
        len(follow_up.outcomes) > 1 or has_looks(follow_up),
    )
    mechanisms = _mechanisms(follow_up.with_values(), missingness)
    return _Run(follow_up, how, alpha, mechanisms, schedule_of(follow_up)).result()


@dataclass(frozen=True, eq=False)
class _Run:
    """The loops over outcomes and looks."""

    follow_up: FollowUp
    how: Method
    alpha: float
    missingness: Mapping[str, str]
    schedule: Schedule

    def result(self) -> MnarTest | JointTest:
        """The test of all the outcomes."""
        names = self.follow_up.outcomes
        return self._several() if len(names) > 1 else self._one(names[0])

    def alone(self, name: str) -> MnarTest | JointTest:
        """The test of one outcome, or of the categories of one column."""
        result = replace(self, follow_up=self.follow_up.of(name)).result()
        note = f"This is the test of {name!r} alone. It does not allow for the other outcomes."
        return replace(result, notes=(note, *result.notes))

    def _one(self, name: str) -> MnarTest:
        fits = self._fits(self.follow_up, name)
        evidence, notes = self._evidence(fits.follow_up, {name: self._score(fits)})
        common = self.how.name, self.alpha, fits.follow_up, evidence
        return MnarTest(*common, fits.test, fits.fit, fits.planned, (*notes, *fits.notes))

    def _several(self) -> JointTest:
        """An outcome that fails is named, and the others are kept."""
        effects, failed, said = {}, {}, {}
        level = self.schedule.taken.interval_level(1 - self.alpha)

        def work(name: str) -> Score | None:
            try:
                fits = self._fits(self.follow_up, name)
                score, said[name] = self._score(fits), fits.notes
                effects[name] = effect_of(fits, level)
            except MnarError as error:
                failed[name] = error
                return None
            return score

        scores = for_each(self.follow_up.outcomes, work)
        causes = gathered({name: [str(error)] for name, error in failed.items()})
        if not effects:
            raise type(next(iter(failed.values())))(f"No outcome can be tested. {' '.join(causes)}")
        evidence, notes = self._evidence(self.follow_up, scores)
        notes += [warn(f"{name!r} could not be tested. {error}") for name, error in failed.items()]
        common = self.how.name, self.alpha, self.follow_up, evidence
        reasons = {name: str(error) for name, error in failed.items()}
        own = gathered(said)
        doubts = tuple(note for note in own if note.severity is Severity.SERIOUS)
        return JointTest(*common, effects, reasons, self.alone, doubts, (*notes, *own))

    def _fits(self, follow_up: FollowUp, name: str) -> Fits:
        return fits_of(_with_missingness(follow_up.of(name), self.missingness.get(name)), self.how)

    def _score(self, fits: Fits) -> Score:
        return Score.of(fits.test, len(fits.follow_up.study))

    def _evidence(
        self, follow_up: FollowUp, latest: Mapping[str, Score | None]
    ) -> tuple[Evidence, list[str]]:
        """The `latest` look with the earlier ones, whose own warnings no longer matter."""
        laws, pvalues, notes = [], [], list[str]()
        for wave in range(1, self.follow_up.wave + 1):
            scores = list(latest.values())
            if wave < self.follow_up.wave:
                then = self.follow_up.after(wave)
                scores = [self._earlier(then, name) for name in latest]
                if lost := [name for name, s in zip(latest, scores, strict=True) if s is None]:
                    notes.append(f"After wave {wave} there was no test of {listing(lost)}.")
            laws.append(law_of(scores))
            pvalues.append([np.nan if score is None else score.pvalue for score in scores])
        waves = pd.RangeIndex(1, len(laws) + 1, name="wave")
        table = pd.DataFrame(pvalues, waves, pd.Index(list(latest), name="outcome"))
        evidence = Evidence(follow_up, self.alpha, self.schedule, laws, table, [*latest.values()])
        if spent := evidence.unplanned():
            notes.append(warn(spent))
        if self.how.is_part and self.how.name == "simulated":
            notes += _resolution_notes(evidence.levels[-1], self.how.replicates)
        return evidence, notes

    def _earlier(self, then: FollowUp, name: str) -> Score | None:
        with held_warnings(), suppress(MnarError):
            return self._score(self._fits(then, name))
        return None


def _resolution_notes(level: float, replicates: int) -> list[str]:
    if level * (replicates + 1) >= 5:
        return []
    text = (
        f"The boundary needs a p-value below {level:.2g}, which {replicates:,} replicates can "
        "hardly show. Give more replicates=, or use method='firth' (--method firth)."
    )
    return [warn(text)]


def _mechanisms(follow_up: FollowUp, missingness: Any) -> dict[str, str]:
    """The terms that were given in place of the planned ones, by outcome."""
    if missingness is None:
        return {}
    planned = [study.model for study in follow_up.studies]
    return {m.outcome: m.missingness for m in models_of(planned, missingness=missingness)}


def update(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    priors: Any = None,
    psi_from: str | None = None,
    missingness: str | None = None,
    seed: int | None = None,
    **options: Any,
) -> Posterior:
    """Sample the posterior again, with the recovered outcomes.

    It rests on the planned mechanism. For an estimate that does not, see `estimate`. It uses all
    the waves so far, and takes one outcome: of several, pass ``follow_up.of(name)``.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or a follow-up from `Plan.record` or `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns.
    priors : dict, optional
        They replace the plan's for the parameters or terms that they name.
    psi_from : {"follow-up", "all"}, optional
        As in `fit`. The default is the plan's.
    missingness : str, optional
        Other terms for the mechanism than those planned.
    seed : int, optional
        Fixes the draws. The default is the plan's.
    **options
        Those of `fit`: `draws`, `chains`, `tune`, `method` and `progress`.

    Returns
    -------
    Posterior
        The draws, in which psi has learnt from the follow-up.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.3, id="id", seed=1)
    >>> bm.update(plan, complete.loc[plan.contacts.index], draws=50, seed=1).psi_is_prior
    False
    """
    follow_up = follow_up_of(plan, recovered)
    if len(names := follow_up.outcomes) > 1:
        raise ModelError(
            f"A posterior is of one outcome, and this follow-up has {listing(names)}. Name one, as "
            f"in update({'plan.record(answers)' if recovered is not None else 'follow_up'}"
            f".of({names[0]!r}))."
        )
    follow_up = _with_missingness(follow_up.of(names[0]), missingness)
    require_in_family(follow_up.study.model, follow_up.values, follow_up.ids.text)
    posterior = fit_study(
        follow_up.study,
        follow_up.augmented,
        priors=overlaid(follow_up.priors, read_priors(priors), follow_up.study.terms.names),
        psi_from=psi_from or follow_up.psi_from,
        seed=follow_up.seed if seed is None else seed,
        **options,
    )
    notes = [*posterior.notes, *follow_up.notes]
    if follow_up.ineligible.any():
        text = (
            "Some contacts were ineligible. This posterior's corrected means and imputations still "
            "count every unit. For the eligible units, use estimate or posterior_estimate."
        )
        notes.append(warn(text, kind=Kind.POSTERIOR_ONLY))
    return replace(posterior, notes=tuple(dict.fromkeys(notes)))


def _with_missingness(follow_up: FollowUp, missingness: str | None) -> FollowUp:
    study = follow_up.study
    if missingness is None or missingness == study.model.missingness:
        return follow_up
    model = study.model.replace(missingness=missingness)
    absent = [name for name in model.covariates if name not in study.frame]
    if absent:
        raise ModelError(
            f"The plan does not hold {listing(absent)}. missingness= can use only the "
            f"covariates that it was drawn with: {listing(study.frame.columns)}."
        )
    rows = with_column(study.frame, model.outcome, model.labelled(study.raw))
    fresh = read_study(model.replace(survey=None), rows)
    study = replace(study, model=model, sample=replace(study.sample, frame=fresh.frame))
    note = (
        f"The mechanism is {missingness!r}, not the one planned. Say so when you report the test."
    )
    kept = without(follow_up.notes, Kind.LACK_OF_FIT)
    reachable = reachable_fit_notes(study, follow_up.unreachable)
    notes = tuple(dict.fromkeys([note, *guard_notes(study), *reachable, *kept]))
    return replace(follow_up, study=study, notes=notes)
