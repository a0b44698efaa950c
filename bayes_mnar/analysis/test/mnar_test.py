"""After the follow-up: the test for MNAR, and the posterior again."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.analysis.phases import extreme_notes, follow_up_of
from bayes_mnar.analysis.test.verdict import MnarTest, flexible_sample, planned_sample
from bayes_mnar.bayes import Posterior, fit_study
from bayes_mnar.checks.answering import reachable_fit_notes
from bayes_mnar.checks.guards import fit_of_w, guard_notes
from bayes_mnar.data.outcome_column import require_in_family
from bayes_mnar.data.study import read_study
from bayes_mnar.errors import FitError, ModelError, listing, warn
from bayes_mnar.fieldwork.drawing import FEW
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import with_column
from bayes_mnar.inference.lrt import NestedTest
from bayes_mnar.inference.methods import make_test, method_for
from bayes_mnar.model.priors import overlaid, read_priors
from bayes_mnar.notes import Kind, Note, without

_SMALL_SAMPLE = "method='firth' (--method firth) or method='simulated'"
_EXTREME = (
    "The test and psi turn on that. Correct any error, or put a logarithm such as log1p() around "
    "the outcome in `missingness` (--missingness)."
)
_PERFECT = 1e-3
"""A log likelihood this near to 0 predicts every unit with certainty."""


def mnar_test(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    method: str | None = None,
    alpha: float | None = None,
    missingness: str | None = None,
    replicates: int = 1999,
    seed: int | None = None,
) -> MnarTest:
    """Test whether the outcomes are missing not at random.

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
    missingness : str, optional
        Other terms for the mechanism than those planned, from the same covariates.
    replicates : int, default 1999
        The number of samples behind a simulated p-value.
    seed : int, optional
        Fixes those samples. The default is the plan's.

    Returns
    -------
    MnarTest
        The `statistic` and `pvalue`, with `psi` and its interval.

    References
    ----------
    Noonan, Adediran, Mitra and Biedermann, "An integrated approach to test for missing not at
    random", Theorem 1.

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
    follow_up = _with_missingness(follow_up_of(plan, recovered), missingness)
    alpha = follow_up.alpha if alpha is None else limits.proportion("alpha", alpha)
    study, own = follow_up.study, follow_up.plan
    method, seed = method_for(method, study.survey_design), follow_up.seed if seed is None else seed
    if method == "score":
        follow_up = _with_w_mended(follow_up)
    if own and study.model is own.model:
        # Weeks may have passed since the plan warned of it.
        for doubt in (note for note in follow_up.doubts if note in own.notes):
            warn(doubt)
    if study.survey_design is not None and method != "score":
        follow_up = replace(follow_up, notes=(_ignored_survey(method), *follow_up.notes))

    binary, names = planned_sample(follow_up), study.terms.names
    planned = make_test(binary, method, replicates=replicates, seed=seed)
    test = make_test(flexible_sample(follow_up), method) if method == "score" else planned
    labels = np.array(names["lam"] + names["psi"], dtype=object)
    far = extreme_notes(follow_up, follow_up.augmented.rows, binary.z[0], _EXTREME)
    notes, fit = [*far, *_aliasing_notes(planned, test, labels)], test
    separated = labels[planned.estimable][planned.full.separated].tolist()
    if test.full.separated[-test.df :].any():
        if method == "lrt":
            raise (
                FitError(f"No test is possible. {far[0]}") if far else _separation(test, separated)
            )
        text = "Separation leaves psi no finite estimate"
        if method != "score":
            fit = planned = make_test(binary, "firth")
            text += ", so the estimates are Firth's"
        notes.append(warn(f"{text}."))
    elif separated:
        notes.append(
            warn(
                f"Separation in w, the missingness model: there is no finite estimate for "
                f"{listing(separated, 3)}, because some group has only respondents or only "
                "recovered units. The test stays valid, and rests on the other units."
            )
        )
    notes += [*_size_notes(test, method), *test.notes, *follow_up.notes]
    return MnarTest(method, alpha, follow_up, test, fit, planned, tuple(notes))


def _separation(test: NestedTest, separated: list[str]) -> FitError:
    if test.null.value > -_PERFECT:
        return FitError(
            "Separation without overlap: the covariates alone tell every recovered unit from "
            "every respondent, so no method can learn about psi from these data. If the question "
            "did not apply to the missing units, leave them out of the study. If the missingness "
            "model has too many terms for so few units, give a shorter `missingness`."
        )
    return FitError(
        f"Separation: the terms {listing(separated)} tell recovered units from respondents "
        f"perfectly, so psi has no finite estimate. Use {_SMALL_SAMPLE}."
    )


def _with_w_mended(follow_up: FollowUp) -> FollowUp:
    """The score test takes in the terms that the guard proposes, which answers its warning."""
    doubted = without(follow_up.notes, Kind.LACK_OF_FIT) != follow_up.notes
    marked = (follow_up.unreachable & ~follow_up.study.missing).any()
    if not doubted or marked or not (proposed := fit_of_w(follow_up.study).proposed):
        return follow_up
    note = f"The planned missingness model lacks {' + '.join(proposed)}. This test includes that."
    return replace(follow_up, notes=(note, *without(follow_up.notes, Kind.LACK_OF_FIT)))


def _ignored_survey(method: str) -> Note:
    return warn(
        f"Survey ignored: method={method!r} takes the units as independent and equal, so with "
        "weights or clusters it can raise false alarms. Leave `method` out for the design-based "
        "score test.",
        kind=Kind.SURVEY_IGNORED,
    )


def _size_notes(test: NestedTest, method: str) -> list[str]:
    recovered = int(test.sample.response.sum())
    others = len(test.sample.response) - recovered
    least = {"lrt": 5, "score": 2}.get(method)
    if least is None or min(recovered, others) >= max(FEW, least * len(test.terms)):
        return []
    return [
        warn(
            f"With {recovered:,} recovered values and {len(test.terms)} coefficients against "
            f"{others:,} respondents, the {'chi-square ' * (method == 'lrt')}p-value is rough."
            + f" Confirm it with {_SMALL_SAMPLE}."
            * (test.sample.survey_design is None)
        )
    ]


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

    It rests on the planned mechanism. For an estimate that does not, see `estimate`.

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
    follow_up = _with_missingness(follow_up_of(plan, recovered), missingness)
    require_in_family(follow_up.study.model, follow_up.values, follow_up.ids.text)
    posterior = fit_study(
        follow_up.study,
        follow_up.augmented,
        priors=overlaid(follow_up.priors, read_priors(priors), follow_up.study.terms.names),
        psi_from=psi_from or follow_up.psi_from,
        seed=follow_up.seed if seed is None else seed,
        **options,
    )
    return replace(posterior, notes=tuple(dict.fromkeys([*posterior.notes, *follow_up.notes])))


def _with_missingness(follow_up: FollowUp, missingness: str | None) -> FollowUp:
    study = follow_up.study
    if missingness is None or missingness == study.model.missingness:
        return follow_up
    model = study.model.replace(missingness=missingness)
    absent = [name for name in model.covariates if name not in study.frame]
    if absent:
        raise ModelError(
            f"The plan does not hold {listing(absent)}. `missingness` can use only the "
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


def _aliasing_notes(planned: NestedTest, test: NestedTest, labels: np.ndarray) -> list[str]:
    """A region can make terms constant or alike. In w that is harmless, in z it is not."""
    size = len(planned.sample.w)
    lost_w = labels[:size][~planned.estimable[:size]].tolist()
    lost_z = labels[size:][~test.estimable[len(test.sample.w) :]].tolist()
    if not test.df:
        raise FitError(
            f"On the augmented sample, {listing(lost_z)} is constant or collinear with w, so there "
            "is nothing to test. Check the recovered values, or change `missingness`."
        )
    notes = []
    if lost_w:
        notes.append(
            f"Among the units tested, {listing(lost_w)} is constant or collinear with the other "
            "covariates, and was left out. The p-value is not affected."
        )
    if lost_z:
        notes.append(
            warn(
                f"Among the units tested, {listing(lost_z)} is constant or follows from other "
                f"terms, and was left out. So the test has {test.df} degrees of freedom."
            )
        )
    return notes
