"""The test for MNAR after a follow-up, its result for one outcome, and the updated posterior.

`mnar_test` tests each outcome at each look (`one_look.py`), and joins the p-values into one test of
the whole study (`evidence.py`). The result for several outcomes is in `several_outcomes.py`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayes_mnar import limits
from bayes_mnar.analysis.each_outcome import warn_once_for_each_cause
from bayes_mnar.analysis.hypothesis.evidence import Evidence, Score, collect_evidence
from bayes_mnar.analysis.hypothesis.loss_test import LossTest, run_loss_test
from bayes_mnar.analysis.hypothesis.one_look import (
    MAX_LOG_ODDS_RATIO,
    MethodOptions,
    OutcomeFits,
    build_flexible_sample,
    choose_odds_ratio_step,
    extract_coefficients,
    fit_one_look,
)
from bayes_mnar.analysis.hypothesis.several_outcomes import Effect, JointTest, summarise_effect
from bayes_mnar.analysis.hypothesis.study_verdict import Verdict
from bayes_mnar.analysis.hypothesis.tipping_point import TippingPoint, find_tipping_point
from bayes_mnar.analysis.phases import resolve_follow_up
from bayes_mnar.analysis.wave_information import Schedule, build_schedule, has_looks
from bayes_mnar.bayes import Posterior, fit_study
from bayes_mnar.checks.answering import check_fit_among_reachable
from bayes_mnar.checks.model_checks import run_model_checks
from bayes_mnar.data.outcome_column import require_in_family
from bayes_mnar.display import format_estimate, state_pvalue
from bayes_mnar.errors import (
    FitError,
    MnarError,
    ModelError,
    format_list,
    merge_outcome_notes,
    require_choice,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.follow_up_views import (
    read_study_under_model,
    warn_of_ineligible_in_posterior,
)
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.fieldwork.recovered_outcome import RecoveredOutcome
from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest
from bayes_mnar.hypothesis_tests.methods import choose_method, make_outcome_score_test
from bayes_mnar.model.outcome_models import build_outcome_models
from bayes_mnar.model.priors import overlay_priors, read_priors
from bayes_mnar.model.survival import refuse_survival_outcome
from bayes_mnar.notes import Kind, Severity, drop_notes
from bayes_mnar.plots.checks import plot_recovered, plot_recovered_shares

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MIN_REPLICATES = 19
"""With fewer, a simulated p-value could not be as small as 0.05."""
_MIN_REPLICATES_IN_TAIL = 5
"""How many simulated statistics should be expected beyond the boundary."""
_MAX_LOG_ODDS_PLOTTED = 30
_DOUBTS_THAT_SCORE_TEST_AVOIDS = {Kind.LACK_OF_FIT, Kind.SURVEY_IGNORED}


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
) -> MnarTest | JointTest | LossTest:
    """Test whether the outcomes are missing not at random.

    There is one test of the whole study. Its p-value allows for all the outcomes, and for an
    interim analysis (a "look") after each wave so far. With one outcome, one wave and no survey
    design, it is the likelihood ratio test of Noonan and others.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or a follow-up from `Plan.record` or `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns. A contact without a row or a value did not answer.
    method : {"lrt", "score", "firth", "simulated"}, optional
        Choose it before you see the recovered outcomes.

        - ``"lrt"`` is the likelihood ratio test, and the default for independent units.
        - ``"score"`` keeps its level if the missingness model lacks a nonlinear term in the
          covariates. It is the default under a `Survey`, where it is design-based and any other
          method warns that it ignores the design. With paradata it is the only method.
        - ``"firth"`` penalises the likelihood. Use it for under about 20 recovered values, or
          under separation.
        - ``"simulated"`` takes the p-value from a parametric bootstrap, for the same cases.
    alpha : float, optional
        The level of the test. The default is the plan's, or 0.05 without a plan.
    missingness : str or dict, optional
        Terms for the missingness model in place of the planned ones, from the same covariates. A
        note says that they were not planned. With several outcomes a string applies to the
        outcomes that it names, and a dict gives each outcome its own terms.
    replicates : int, default 1999
        The number of bootstrap samples for ``method="simulated"``, at least 19.
    seed : int, optional
        Fixes those samples. The default is the plan's.
    outcomes : str or list of str, optional
        What to test in place of the planned outcomes: some of them, other columns, or functions of
        one, such as ``"I(cost > 0)"``. The result says which were not planned.
    data : pandas.DataFrame, optional
        The study's table, if `outcomes` names a column that the plan does not hold.

    Returns
    -------
    MnarTest, JointTest or LossTest
        The `pvalue`, and `psi` with its interval. For several outcomes, `to_frame()` has each
        one's odds ratio, p-value and adjusted p-value, and `of(name)` its own test. With waves,
        `looks` has each wave's statistic and boundary, and `advice()` says whether to go on. A
        censored outcome gets the test of informative loss, with the `hazard_ratio` after loss,
        and takes neither `method` nor `missingness`.

    Raises
    ------
    MnarError
        If the data allow no test. Of several outcomes, one that cannot be tested gets an empty row
        and a warning, and the call fails only if none can be tested.

    Notes
    -----
    The test assumes that answering the follow-up does not depend on the outcome, given the
    covariates. `MnarTest.tipping_point` shows how much dependence would change the verdict.

    - **Separation.** If the outcome separates the recovered units from the respondents, a single
      likelihood ratio test raises an error that names the other methods. Among several outcomes or
      waves the likelihood ratio is kept, and psi is estimated by Firth's method.
    - **The score test** adds the outcome model's terms, a spline in each numeric covariate, and any
      terms that `check` proposes. It takes the Rao-Scott form with several outcomes or waves, and
      if the score's skewness under MAR is over 0.25, as for a rare outcome. It uses no finite
      population correction. If the likelihood ratio test is in doubt from lack of fit, its
      conclusion gives the score test's p-value too.
    - **Waves.** The p-value is valid wherever the study stops, and a later wave cannot undo a
      rejection. The estimate of psi overstates the effect after an early stop.
    - **Pending contacts** count as not having answered, and the result is provisional. Decide on a
      wave only once: the boundary does not allow for repeated tests of one wave.
    - **An unplanned wave** is tested at the whole level again, and `pvalue` does not allow for
      that. A warning gives the p-value that does, and the true Type I error rate.
    - **Ineligible contacts** enter the offset, so even after a census the test differs slightly
      from a logistic regression on the eligible units.
    - **Extreme values.** If up to five values lie 20 standard deviations from the rest and account
      for half of the variance, a note or warning names them, and no odds ratio is given.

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
    follow_up = resolve_follow_up(plan, recovered, data)
    if outcomes is not None:
        follow_up = follow_up.with_outcomes(outcomes)
    alpha = follow_up.alpha if alpha is None else limits.require_proportion("alpha", alpha)
    if follow_up.is_tracing:
        if method not in (None, "lrt") or missingness is not None:
            option = f"method={method!r}" if missingness is None else "missingness="
            raise refuse_survival_outcome(option, "Leave it out.")
        return run_loss_test(follow_up, alpha)
    options = MethodOptions(
        name=_choose_method(follow_up, method),
        n_replicates=limits.require_whole_number(
            "replicates", replicates, _MIN_REPLICATES, limits.MAX_REPLICATES
        ),
        seed=follow_up.seed if seed is None else seed,
        is_one_of_several=len(follow_up.outcomes) > 1 or has_looks(follow_up),
    )
    formulas = _read_missingness(follow_up.with_values(), missingness)
    return _StudyTest(follow_up, options, alpha, formulas, build_schedule(follow_up)).run()


def _choose_method(follow_up: FollowUp, method: str | None) -> str:
    """Return the method named, or else the default. Paradata need the weighted score test."""
    chosen = choose_method(method, follow_up.study.survey_design)
    if follow_up.study.sample.paradata is None:
        return chosen
    if method not in (None, "score"):
        raise ModelError(
            f"method={method!r} requires recovery to depend on the covariates alone, but this "
            "follow-up has paradata. Leave method= out to use the weighted score test."
        )
    return "score"


@dataclass(frozen=True, eq=False, repr=False)
class MnarTest(Verdict):
    """The test of MAR (psi = 0) against MNAR for one outcome, from `mnar_test`.

    The missingness model is ``g(Pr(missing)) = w'lam + z'psi``, where w holds the covariate terms
    and z the terms that involve the outcome. With waves, the statistic and the estimates are those
    of the latest wave, and the p-value allows for all the waves so far.
    """

    test: NestedTest
    """The test at the latest look."""
    fit: NestedTest
    """The source of psi: the test itself, or Firth's fit if the test has no finite estimate."""
    planned: NestedTest
    """The source of lam: `fit` without the further covariate terms that the score test adds."""
    notes: tuple[str, ...] = ()

    @property
    def statistic(self) -> float:
        """The test statistic at the latest look."""
        return self.test.statistic

    @property
    def df(self) -> int:
        """The degrees of freedom: the number of terms in the outcome that could be tested."""
        return self.test.df

    @property
    def psi(self) -> pd.Series:
        """The coefficients of the outcome's terms in the missingness model. MAR means psi = 0."""
        return extract_coefficients(self.follow_up, self.fit, "psi").estimate

    @property
    def psi_se(self) -> pd.Series:
        """The standard errors of psi, from the observed information or the score's sandwich."""
        return extract_coefficients(self.follow_up, self.fit, "psi").se

    @property
    def lam(self) -> pd.Series:
        """The coefficients of the missingness model's covariate terms, without the offset."""
        return extract_coefficients(self.follow_up, self.planned, "lam").estimate

    @property
    def lam_se(self) -> pd.Series:
        """The standard errors of lam, with c* taken as known."""
        return extract_coefficients(self.follow_up, self.planned, "lam").se

    @property
    def c2(self) -> float:
        """The share of the region's respondents that was used."""
        return self.follow_up.c2

    @property
    def c_star(self) -> float:
        """c* of the paper's Theorem 1. For a graded design, its mean over the recovered units."""
        sample = self.follow_up.augmented
        return float(sample.c_star[sample.missing].mean())

    @cached_property
    def score_test(self) -> NestedTest:
        """The score test of the same data, with its `statistic`, `df` and `pvalue`."""
        if self.method == "score":
            return self.test
        sample = build_flexible_sample(self.follow_up)
        return make_outcome_score_test(sample, far_tail=has_looks(self.follow_up))

    @property
    def augmented(self) -> pd.DataFrame:
        """The augmented sample that was tested: the recovered units and their respondents.

        It has the id, the covariates, the outcome, `recovered` (the paper's M_A), `offset`
        (log c*), and with paradata a `weight`.
        """
        sample, ids = self.follow_up.augmented, self.follow_up.ids
        model = sample.study.model
        columns = {ids.name: ids.values.array[sample.rows]}
        for name, covariate in sample.frame.items():
            if name != ids.name:
                columns[name] = covariate.array
        columns[model.outcome] = model.labelled(sample.raw)
        added = {"recovered": sample.missing, "offset": sample.offset}
        if self.follow_up.test_weights is not None:
            added["weight"] = self.follow_up.test_weights[sample.rows]
        for name, values in added.items():
            while name in columns:  # The study may have a column of that name.
                name += "_"
            columns[name] = values
        index = sample.study.row_labels[sample.rows]
        if index.name in columns:
            index = index.rename(None)
        return pd.DataFrame(columns, index=index)

    def confidence_interval(self, level: float = 0.95, *, method: str = "profile") -> pd.DataFrame:
        """Return a confidence interval for each psi.

        After waves it is wider than an ordinary interval, and is valid wherever they stop.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        method : {"profile", "wald"}, default "profile"
            The profile interval inverts the test, and so always agrees with it.

        Returns
        -------
        pandas.DataFrame
            A row for each term, with the columns `low` and `high`.
        """
        require_choice("method", method, ("profile", "wald"))
        level = limits.require_proportion("level", level)
        nominal_level = self.evidence.looks.adjust_confidence_level(level)
        if method == "wald":
            margin = special.ndtri((1 + nominal_level) / 2) * self.psi_se
            return pd.DataFrame({"low": self.psi - margin, "high": self.psi + margin})
        n_w, n_z = len(self.fit.sample.w), len(self.fit.sample.z)
        intervals = [self.fit.compute_profile_interval(n_w + j, nominal_level) for j in range(n_z)]
        return pd.DataFrame(intervals, index=self.psi.index, columns=["low", "high"])

    def tipping_point(self, deltas: ArrayLike | None = None) -> TippingPoint:
        """Find how strongly answering would have to depend on the outcome to change the verdict.

        With waves, it repeats the latest wave's test at that wave's boundary. The score test has a
        tipping point under the logit link only.

        Parameters
        ----------
        deltas : list of float, optional
            The values to try for delta, the slope of the log probability of answering in the
            outcome. The default is 41 values that reach 1 to 3 per residual standard deviation on
            either side of 0, according to the size of psi.

        Returns
        -------
        TippingPoint
            The test under each delta, and the nearest deltas that change the verdict.
        """
        if not has_looks(self.follow_up):
            return find_tipping_point(self.follow_up, self.test, self.fit, self.alpha, deltas)
        nominal_alpha = float(self.evidence.nominal_levels[-1])
        result = find_tipping_point(self.follow_up, self.test, self.fit, nominal_alpha, deltas)
        note = (
            f"This repeats the test after wave {self.follow_up.wave} alone, at that wave's "
            "stopping boundary."
        )
        return replace(result, notes=(note, *result.notes))

    def plot(
        self, ax: Axes | None = None, *, kind: Literal["outcomes", "boundary"] | None = None
    ) -> Axes:
        """Plot the recovered ``"outcomes"``, or with waves the statistic and its ``"boundary"``.

        The recovered outcomes are drawn beside the respondents', as residuals from the
        respondents' regression, or as shares if they are binary or ordinal. The respondents are
        weighted to have the covariates of the recovered units, so that under MAR the two groups
        have the same distribution under any design.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        kind : {"outcomes", "boundary"}, optional
            The default is ``"boundary"`` with waves, and otherwise ``"outcomes"``.
        """
        require_choice("kind", kind, (None, "outcomes", "boundary"))
        if kind == "boundary" or (kind is None and has_looks(self.follow_up)):
            return self.evidence.plot(ax)
        sample, fit = self.follow_up.augmented, self.planned
        model = sample.study.model
        # A respondent's weight is its odds of being a recovered unit, under the null model.
        under_null = model.g.terms(fit.null.coefficients @ fit.terms + fit.sample.offset)
        log_odds = under_null.log_pi - under_null.log_complement
        odds = np.exp(np.clip(log_odds, -_MAX_LOG_ODDS_PLOTTED, _MAX_LOG_ODDS_PLOTTED))
        weights = np.where(sample.missing, 1.0, odds) * fit.weights
        if model.family in ("bernoulli", "ordinal"):
            values = pd.Series(model.labelled(sample.raw))
            return plot_recovered_shares(values, sample.missing, weights, model.outcome, ax)
        residuals = sample.y - sample.study.regression.fitted[sample.rows]
        return plot_recovered(residuals, sample.missing, weights, model.response, ax)

    @property
    def title(self) -> str:
        """The test's name, statistic and p-value, or with waves its verdict."""
        if has_looks(self.follow_up):
            return self._state_decision()
        return self._mark_if_provisional(
            f"{self.test.title} for MNAR: statistic {self.statistic:.4g} on {self.df} df, "
            f"{state_pvalue(self.pvalue, 4)}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return each psi and lam with its `estimate` and `se`, and psi's profile interval.

        The interval has the level ``1 - alpha``, in columns such as ``low 95%`` and ``high 95%``.
        """
        level = 1 - self.alpha
        level_text = f"{level:.0%}" if (100 * self.alpha).is_integer() else f"{level:.4g}"
        psi = pd.DataFrame({"estimate": self.psi, "se": self.psi_se})
        lam = pd.DataFrame({"estimate": self.lam, "se": self.lam_se})
        intervals = self.confidence_interval(level).add_suffix(f" {level_text}")
        return pd.concat({"psi": psi.join(intervals), "lam": lam}, names=["parameter", "term"])

    def brief(self) -> pd.DataFrame:
        """Return the rows of psi, after a row with its odds ratio if the model has one."""
        table = self.to_frame().loc["psi"].rename("psi[{}]".format).rename_axis(None)
        step = choose_odds_ratio_step(self.follow_up)
        if step is None:
            return table
        odds_ratios = np.exp(np.minimum(step.size * table.assign(se=np.nan), MAX_LOG_ODDS_RATIO))
        return pd.concat([odds_ratios.set_axis([f"odds ratio for {step.words}"]), table])

    def _explain_table(self) -> list[str]:
        if choose_odds_ratio_step(self.follow_up) is None:
            return []
        return ["The odds ratio is that of being missing, given the covariates."]

    def conclusion(self) -> str:
        """State the verdict, the size of the effect, and the units that were compared."""
        sentences = []
        if not has_looks(self.follow_up):  # With waves, the title gives the verdict.
            sentences.append(f"At the {self.alpha:.3g} level, {self.headline}.")
        sentences += self._list_cautions()
        if not self.rejected:  # After a rejection, the cautions have this comparison.
            sentences += self._compare_with_score_test()
        sentences += self._explain_table()
        sentences.append(self._describe_effect())
        is_recovered = self.follow_up.augmented.missing
        sentences.append(
            f"The test compares {is_recovered.sum():,} recovered outcomes with "
            f"{(~is_recovered).sum():,} respondents ({self.follow_up.rule})."
        )
        sentences += self._describe_waves()
        return " ".join(filter(None, sentences))

    def _list_doubts_about_rejection(self) -> list[str]:
        if not self.rejected:
            return []
        return [*super()._list_doubts_about_rejection(), *self._compare_with_score_test()]

    def _compare_with_score_test(self) -> list[str]:
        """Give the score test's p-value, if it avoids a fault that puts this test in doubt."""
        doubt_kinds = {doubt.kind for doubt in self.doubts}
        if self.method == "score" or not doubt_kinds & _DOUBTS_THAT_SCORE_TEST_AVOIDS:
            return []
        try:
            pvalue = state_pvalue(self.score_test.pvalue, 3)
        except FitError as error:
            return [f"The score test could not be computed for comparison. {error}"]
        return [f"The more robust score test (method='score') gives {pvalue}."]

    def _describe_effect(self) -> str:
        """State psi as an odds ratio, or else its direction if that is established.

        There is nothing to say unless z is the outcome alone.
        """
        model = self.follow_up.study.model
        psi = self.psi.iloc[0]
        if list(self.psi.index) != [model.response] or np.isnan(psi):
            return ""
        step = choose_odds_ratio_step(self.follow_up)
        if step is not None:
            low, high = self.confidence_interval(1 - self.alpha).iloc[0]
            odds_ratio = format_estimate(*map(step.format_odds_ratio, (psi, low, high)))
            return (
                f"Given the covariates, {step.words} multiplies the odds of being missing by "
                f"{odds_ratio}."
            )
        if not self.rejected or self.doubts:
            return ""
        side = "higher" if psi > 0 else "lower"
        return (
            f"Given the covariates, units with {side} {model.outcome} are more likely to be "
            "missing."
        )


@dataclass(frozen=True, eq=False)
class _StudyTest:
    """The loops of `mnar_test`, over the outcomes and the looks."""

    follow_up: FollowUp
    method: MethodOptions
    alpha: float
    missingness: Mapping[str, str]
    """By outcome, the formulas that were given in place of the planned ones."""
    schedule: Schedule

    def run(self) -> MnarTest | JointTest:
        """Test all the outcomes of the follow-up."""
        outcomes = self.follow_up.outcomes
        if len(outcomes) > 1:
            return self._test_several_outcomes()
        return self._test_one_outcome(outcomes[0])

    def run_alone(self, outcome: str) -> MnarTest | JointTest:
        """Test one outcome, or the categories of one column, with a note that says so."""
        result = replace(self, follow_up=self.follow_up.of(outcome)).run()
        note = f"This is the test of {outcome!r} alone. It does not allow for the other outcomes."
        return replace(result, notes=(note, *result.notes))

    def _test_one_outcome(self, outcome: str) -> MnarTest:
        """Test the only outcome. If that fails at the latest look, the error is raised."""
        fits = self._fit_outcome(self.follow_up, outcome)
        evidence, notes = self._collect_evidence(fits.follow_up, {outcome: _extract_score(fits)})
        return MnarTest(
            method=self.method.name,
            alpha=self.alpha,
            follow_up=fits.follow_up,
            evidence=evidence,
            test=fits.test,
            fit=fits.psi_fit,
            planned=fits.planned_fit,
            notes=(*notes, *fits.notes),
        )

    def _test_several_outcomes(self) -> JointTest:
        """Test each outcome. One that fails is named in a warning, unless they all fail."""
        effects: dict[str, Effect] = {}
        errors: dict[str, MnarError] = {}
        notes_by_outcome: dict[str, tuple[str, ...]] = {}
        interval_level = self.schedule.taken.adjust_confidence_level(1 - self.alpha)

        def try_outcome(outcome: str) -> Score | None:
            try:
                fits = self._fit_outcome(self.follow_up, outcome)
                score = _extract_score(fits)
                notes_by_outcome[outcome] = fits.notes
                effects[outcome] = summarise_effect(fits, interval_level)
            except MnarError as error:
                errors[outcome] = error
                return None
            return score

        scores = run_for_each_outcome(self.follow_up.outcomes, try_outcome)
        failures = {outcome: str(error) for outcome, error in errors.items()}
        causes = merge_outcome_notes({outcome: [cause] for outcome, cause in failures.items()})
        if not effects:
            error_type = type(next(iter(errors.values())))
            raise error_type(f"No outcome can be tested. {' '.join(causes)}")

        evidence, notes = self._collect_evidence(self.follow_up, scores)
        notes += warn_once_for_each_cause(
            {name: f"{name!r} could not be tested. {cause}" for name, cause in failures.items()}
        )
        outcome_notes = merge_outcome_notes(notes_by_outcome)
        doubts = tuple(note for note in outcome_notes if note.severity is Severity.SERIOUS)
        return JointTest(
            method=self.method.name,
            alpha=self.alpha,
            follow_up=self.follow_up,
            evidence=evidence,
            effects=effects,
            failed=failures,
            alone=self.run_alone,
            doubts_of_outcomes=doubts,
            notes=(*notes, *outcome_notes),
        )

    def _fit_outcome(self, follow_up: FollowUp, outcome: str) -> OutcomeFits:
        """Test one outcome of a follow-up at one look, with any missingness model given for it."""
        follow_up = _replace_missingness(follow_up.of(outcome), self.missingness.get(outcome))
        return fit_one_look(follow_up, self.method)

    def _collect_evidence(
        self, follow_up: FollowUp, latest_scores: Mapping[str, Score | None]
    ) -> tuple[Evidence, list[str]]:
        """Test the earlier looks too, and return the evidence of all the looks with its notes."""
        evidence, notes = collect_evidence(
            follow_up,
            self.alpha,
            self.schedule,
            latest_scores,
            lambda earlier, outcome: _extract_score(self._fit_outcome(earlier, outcome)),
        )
        if self.method.is_one_of_several and self.method.name == "simulated":
            notes += _warn_of_few_replicates(evidence.nominal_levels[-1], self.method.n_replicates)
        return evidence, notes


def _extract_score(fits: OutcomeFits) -> Score:
    return Score.from_test(fits.test, len(fits.follow_up.study))


def _warn_of_few_replicates(nominal_alpha: float, n_replicates: int) -> list[str]:
    """Warn if simulated p-values are too coarse to be compared with the boundary."""
    if nominal_alpha * (n_replicates + 1) >= _MIN_REPLICATES_IN_TAIL:
        return []
    message = (
        f"{n_replicates:,} replicates are too few for the stopping boundary, which needs a p-value "
        f"below {nominal_alpha:.2g}. Raise replicates=, or use method='firth'."
    )
    return [warn(message)]


def _read_missingness(
    follow_up: FollowUp, missingness: str | Mapping[str, str] | None
) -> dict[str, str]:
    """Return each outcome's missingness formula under the argument, or nothing if that is None."""
    if missingness is None:
        return {}
    planned_models = [study.model for study in follow_up.studies]
    models = build_outcome_models(planned_models, missingness=missingness)
    return {model.outcome: model.missingness for model in models}


def _replace_missingness(follow_up: FollowUp, missingness: str | None) -> FollowUp:
    """Return a follow-up of one outcome with this missingness formula, if it is not the planned.

    The model checks are run again, and a note says that the formula was not planned.
    """
    study = follow_up.study
    if missingness is None or missingness == study.model.missingness:
        return follow_up
    model = study.model.replace(missingness=missingness)
    absent = [name for name in model.covariates if name not in study.frame]
    if absent:
        raise ModelError(
            f"The plan does not hold {format_list(absent)}. missingness= can use only the "
            f"covariates that it was drawn with: {format_list(study.frame.columns)}."
        )
    study = read_study_under_model(study, model, study.frame)

    note = (
        f"The missingness model is {missingness!r}, not the one planned. Say so when you report "
        "the test."
    )
    earlier_notes = drop_notes(follow_up.notes, Kind.LACK_OF_FIT)
    reachable_notes = check_fit_among_reachable(study, follow_up.unreachable)
    notes = tuple(dict.fromkeys([note, *run_model_checks(study), *reachable_notes, *earlier_notes]))
    return replace(follow_up, parts=(RecoveredOutcome(study, follow_up.values),), notes=notes)


def update(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    priors: Mapping[str, object] | None = None,
    psi_from: str | None = None,
    missingness: str | None = None,
    seed: int | None = None,
    **options: Any,
) -> Posterior:
    """Sample the posterior again, with the recovered outcomes.

    The posterior assumes that the missingness model holds for every unit. For an estimate that does
    not, see `estimate`. It uses all the waves so far, and takes one outcome: of several, pass
    ``follow_up.of(name)``.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or a follow-up from `Plan.record` or `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns.
    priors : dict, optional
        They replace the plan's for the parameters or terms that they name. A prior on any term of
        psi replaces the empirical prior as a whole.
    psi_from : {"follow-up", "all"}, optional
        As in `fit`. The default is the plan's.
    missingness : str, optional
        Terms for the missingness model in place of the planned ones.
    seed : int, optional
        Fixes the draws. The default is the plan's.
    **options
        Those of `fit`: `draws`, `chains`, `tune`, `method` and `progress`.

    Returns
    -------
    Posterior
        The draws, in which the follow-up informs psi.

    Notes
    -----
    The posterior ignores a survey design and counts every unit as eligible, and warns where either
    matters. A plan does not store a model of your own, so the package's model is fitted in its
    place, with a warning. A follow-up with paradata or a censored outcome is refused.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.3, id="id", seed=1)
    >>> bm.update(plan, complete.loc[plan.contacts.index], draws=50, seed=1).psi_is_prior
    False
    """
    follow_up = resolve_follow_up(plan, recovered)
    follow_up.require_selection_model("update()")
    outcomes = follow_up.outcomes
    if len(outcomes) > 1:
        argument = "follow_up" if recovered is None else "plan.record(answers)"
        raise ModelError(
            f"update() takes one outcome, but this follow-up has {format_list(outcomes)}. Name "
            f"one, as in update({argument}.of({outcomes[0]!r}))."
        )
    follow_up = _replace_missingness(follow_up.of(outcomes[0]), missingness)
    require_in_family(follow_up.study.model, follow_up.values, follow_up.ids.text)
    posterior = fit_study(
        follow_up.study,
        follow_up.augmented,
        priors=overlay_priors(follow_up.priors, read_priors(priors), follow_up.study.terms.names),
        psi_from=psi_from or follow_up.psi_from,
        seed=follow_up.seed if seed is None else seed,
        **options,
    )
    notes = [*posterior.notes, *follow_up.notes]
    notes += warn_of_ineligible_in_posterior(follow_up)
    if follow_up.plan is not None and follow_up.plan.expected.get("users_model"):
        message = (
            "This posterior uses the package's model and priors, because a plan made from your own "
            f"model does not store it. The model here is {follow_up.study.model.description}. To "
            "continue with yours, use model.to_pymc(follow_up) and from_pymc()."
        )
        notes.append(warn(message, kind=Kind.POSTERIOR_ONLY))
    return replace(posterior, notes=tuple(dict.fromkeys(notes)))
