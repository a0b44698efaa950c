"""After the follow-up: the test for MNAR, and the posterior again.

The result of the test for MNAR.

The result of the test of several outcomes.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar import limits
from bayes_mnar.analysis.hypothesis.advice import Advice, Sizes, advice_of
from bayes_mnar.analysis.hypothesis.evidence import Evidence, Score, law_of
from bayes_mnar.analysis.hypothesis.one_look import (
    Fits,
    Method,
    coefficients,
    fits_of,
    flexible_sample,
    step_for,
)
from bayes_mnar.analysis.hypothesis.tipping_point import TippingPoint, tipping_point
from bayes_mnar.analysis.phases import follow_up_of
from bayes_mnar.analysis.wave_information import Schedule, has_looks, schedule_of
from bayes_mnar.bayes import Posterior, fit_study
from bayes_mnar.checks.answering import reachable_fit_notes
from bayes_mnar.checks.model_checks import run_model_checks
from bayes_mnar.data.outcome_column import require_in_family
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.display import Result, format_pvalue, state_pvalue
from bayes_mnar.errors import (
    FitError,
    MnarError,
    ModelError,
    format_list,
    hold_warnings,
    merge_outcome_notes,
    require_choice,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.fieldwork.follow_up import FollowUp, RecoveredOutcome
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import with_column
from bayes_mnar.hypothesis_tests.joint_scores import critical_score
from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest
from bayes_mnar.hypothesis_tests.methods import method_for, outcome_score_test
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.outcome_models import models_of
from bayes_mnar.model.priors import overlaid, read_priors
from bayes_mnar.notes import Kind, Note, Severity, drop_notes
from bayes_mnar.plots.checks import plot_recovered, plot_recovered_shares

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_ANSWERED_BY_SCORE = {Kind.LACK_OF_FIT, Kind.SURVEY_IGNORED}


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Result):
    """What the tests of one outcome and of several have in common."""

    method: str
    alpha: float
    follow_up: FollowUp
    evidence: Evidence
    aims: Mapping[str, Sizes] = field(default_factory=dict, kw_only=True)
    """The defaults of `advice`, which the conclusion follows."""

    @property
    def plan(self) -> Plan | None:
        """The plan that was followed, if it was one of ours."""
        return self.follow_up.plan

    @property
    def pvalue(self) -> float:
        """The p-value of psi = 0, for all the outcomes and all the looks so far."""
        return self.evidence.pvalue

    @property
    def rejected(self) -> bool:
        """Whether MAR is rejected at the level `alpha`."""
        return self.evidence.rejected

    @property
    def looks(self) -> pd.DataFrame:
        """A row for each wave, with its information, its largest statistic and the boundary."""
        return self.evidence.table()

    @property
    def false_alarm(self) -> float:
        """The chance under MAR of a rejection by now. It passes `alpha` after an unplanned wave."""
        return self.evidence.looks.false_alarm(self.alpha)

    def advice(self, *, margin: Sizes = None, bias: Sizes = None) -> Advice:
        """Whether to stop after this wave, or to draw the next.

        Parameters
        ----------
        margin : float or dict, optional
            Stop once the estimate's 95% interval reaches less than this far to either side. A
            number holds for every outcome, and a dict for those that it names. The default is the
            margin that the plan's budget was chosen for, if any.
        bias : float or dict, optional
            Stop once the 95% interval for the bias under MAR lies within this distance of 0.

        Returns
        -------
        Advice
            `stop`, its `reason`, and the predictive `probability` that the planned waves will
            bring evidence against MAR or meet one of those aims.
        """
        if margin is None:
            margin = self.aims.get("margin", self.plan.request.margin if self.plan else None)
        bias = self.aims.get("bias") if bias is None else bias
        return advice_of(self.evidence, margin, bias, self.doubts)

    @property
    def doubts(self) -> tuple[Note, ...]:
        """The notes that put the test's level in doubt."""
        return self.follow_up.doubts

    @property
    def is_doubted(self) -> bool:
        """Whether a rejection may be a false alarm, by a guard or for unplanned waves."""
        return bool(self.doubts) or self.evidence.rests_on_unplanned

    @property
    def headline(self) -> str:
        """The verdict in one clause."""
        if not self.rejected:
            yet = " so far" * bool(self.follow_up.chances_ahead)
            return f"there is no clear evidence against missing at random{yet}"
        if self.is_doubted:
            return "missing at random is rejected, but this may be a false alarm"
        return "there is evidence against missing at random"

    def _decision(self) -> str:
        """The title of a test over outcomes or looks."""
        allowing = self.evidence.allowing
        figure = self.evidence.stated + f", allowing for {allowing}" * bool(allowing)
        start = "Provisional: " * bool(self.follow_up.pending.any())
        text = f"{start}{self.headline} at the {self.alpha:.3g} level ({figure})."
        return text[0].upper() + text[1:]

    def _caution(self) -> str:
        if not self.rejected:
            return "That does not show it to be true: see what the interval allows."
        return f"{self.doubts[0].kind.capitalize()}: see the warning." if self.doubts else ""

    def _waves(self) -> str:
        """Where the waves stand, and the advice while some are left."""
        if not self.follow_up.chances_ahead:
            return self.evidence.progress()
        with hold_warnings():
            advice = self.advice()
        return f"{self.evidence.progress()} {advice.title} {advice.conclusion()}"


@dataclass(frozen=True, eq=False, repr=False)
class MnarTest(Verdict):
    """The test of MAR (psi = 0) against MNAR for one outcome, with the estimated mechanism."""

    test: NestedTest
    fit: NestedTest
    planned: NestedTest
    notes: tuple[str, ...] = ()

    @property
    def statistic(self) -> float:
        """The test statistic at the latest look."""
        return self.test.statistic

    @property
    def df(self) -> int:
        """Its degrees of freedom: the number of terms of z that could be tested."""
        return self.test.df

    def _labelled(self, parameter: str, part: int) -> pd.Series:
        return coefficients(
            self.follow_up, self.fit if parameter == "psi" else self.planned, parameter
        )[part]

    @property
    def psi(self) -> pd.Series:
        """The coefficients of z, by term."""
        return self._labelled("psi", 0)

    @property
    def psi_se(self) -> pd.Series:
        """Their standard errors, from the observed information or the score test's sandwich."""
        return self._labelled("psi", 1)

    @property
    def lam(self) -> pd.Series:
        """The coefficients of w in the original mechanism, without the shift by log c*."""
        return self._labelled("lam", 0)

    @property
    def lam_se(self) -> pd.Series:
        """Their standard errors, with c* taken as known."""
        return self._labelled("lam", 1)

    @property
    def c2(self) -> float:
        """The share of the region's respondents that was used."""
        return self.follow_up.c2

    @property
    def c_star(self) -> float:
        """c* of Theorem 1. For a graded plan, its mean over the recovered units."""
        sample = self.follow_up.augmented
        return float(sample.c_star[sample.missing].mean())

    @cached_property
    def score_test(self) -> NestedTest:
        """The score test of the same data, with its `statistic`, `df` and `pvalue`."""
        if self.method == "score":
            return self.test
        return outcome_score_test(
            flexible_sample(self.follow_up), far_tail=has_looks(self.follow_up)
        )

    @property
    def augmented(self) -> pd.DataFrame:
        """The rows used: id, covariates, outcome, `recovered` (M_A) and `offset` (log c*)."""
        sample, ids = self.follow_up.augmented, self.follow_up.ids
        table = {ids.name: ids.values.array[sample.rows]}
        table |= {name: column.array for name, column in sample.frame.items() if name != ids.name}
        table[sample.study.model.outcome] = sample.study.model.labelled(sample.raw)
        for name, values in (("recovered", sample.missing), ("offset", sample.offset)):
            while name in table:
                name += "_"
            table[name] = values
        labels = sample.study.labels[sample.rows]
        return pd.DataFrame(table, index=labels.rename(None) if labels.name in table else labels)

    def confidence_interval(self, level: float = 0.95, *, method: str = "profile") -> pd.DataFrame:
        """An interval for each psi. The profile one agrees with the test, unlike ``"wald"``.

        After waves it is wider than an ordinary one, and holds wherever they stop.
        """
        require_choice("method", method, ("profile", "wald"))
        level = self.evidence.looks.interval_level(require_proportion("level", level))
        if method == "wald":
            half = special.ndtri((1 + level) / 2) * self.psi_se
            return pd.DataFrame({"low": self.psi - half, "high": self.psi + half})
        first = len(self.fit.sample.w)
        ends = [self.fit.profile_interval(first + j, level) for j in range(len(self.fit.sample.z))]
        return pd.DataFrame(ends, index=self.psi.index, columns=["low", "high"])

    def tipping_point(self, deltas: Any = None) -> TippingPoint:
        """How strongly answering would have to depend on the outcome to change the verdict."""
        level = float(self.evidence.levels[-1]) if has_looks(self.follow_up) else self.alpha
        found = tipping_point(self.follow_up, self.test, self.fit, level, deltas)
        if not has_looks(self.follow_up):
            return found
        note = f"This is the test after wave {self.follow_up.wave} alone, at that look's boundary."
        return replace(found, notes=(note, *found.notes))

    def plot(
        self, ax: "Axes | None" = None, *, kind: Literal["outcomes", "boundary"] | None = None
    ) -> "Axes":
        """The recovered ``"outcomes"``, or with waves the statistic against its ``"boundary"``.

        The outcomes stand beside the respondents', each less the regression's prediction, or as
        shares if they are binary or ordinal. The
        respondents are weighted to have the covariates of the recovered units, so that under MAR
        the two groups look alike, whomever the design favoured.
        """
        require_choice("kind", kind, (None, "outcomes", "boundary"))
        if kind == "boundary" or (kind is None and has_looks(self.follow_up)):
            return self.evidence.plot(ax)
        sample, fit = self.follow_up.augmented, self.planned
        study = sample.study
        terms = study.model.g.terms(fit.null.coefficients @ fit.terms + fit.sample.offset)
        odds = np.exp(np.clip(terms.log_pi - terms.log_complement, -30, 30))
        weights = np.where(sample.missing, 1.0, odds) * fit.weights
        if study.model.family in ("bernoulli", "ordinal"):
            values = pd.Series(study.model.labelled(sample.raw))
            return plot_recovered_shares(values, sample.missing, weights, study.model.outcome, ax)
        residuals = sample.y - study.regression.fitted[sample.rows]
        return plot_recovered(residuals, sample.missing, weights, study.model.response, ax)

    @property
    def title(self) -> str:
        if has_looks(self.follow_up):
            return self._decision()
        start = "Provisional: " * bool(self.follow_up.pending.any())
        return (
            f"{start}{self.test.title} for MNAR: statistic {self.statistic:.4g} on {self.df} df, "
            f"{state_pvalue(self.pvalue, 4)}"
        )

    @property
    def _interval(self) -> pd.DataFrame:
        return self.confidence_interval(1 - self.alpha)

    def to_frame(self) -> pd.DataFrame:
        level = (
            f"{1 - self.alpha:.0%}" if (100 * self.alpha).is_integer() else f"{1 - self.alpha:.4g}"
        )
        psi = pd.DataFrame({"estimate": self.psi, "se": self.psi_se})
        lam = pd.DataFrame({"estimate": self.lam, "se": self.lam_se})
        parts = {"psi": psi.join(self._interval.add_suffix(f" {level}")), "lam": lam}
        return pd.concat(parts, names=["parameter", "term"])

    def brief(self) -> pd.DataFrame:
        table = self.to_frame().loc[["psi"]]
        step = step_for(self.follow_up)
        if step is None:
            return table
        ratios = np.exp(np.minimum(step.size * table.assign(se=np.nan), 700))
        index = pd.MultiIndex.from_tuples([("odds ratio", step.words)], names=table.index.names)
        return pd.concat([ratios.set_axis(index), table])

    def conclusion(self) -> str:
        sample, doubts = self.follow_up.augmented, self.follow_up.doubts
        verdict = f"At the {self.alpha:.3g} level, {self.headline}."
        parts = ["" if has_looks(self.follow_up) else verdict, self._caution()]
        if self.method != "score" and {d.kind for d in doubts} & _ANSWERED_BY_SCORE:
            parts.append(self._beside())
        parts.append(self._effect())
        parts.append(
            f"The test compares {sample.missing.sum():,} recovered outcomes with "
            f"{(~sample.missing).sum():,} respondents ({self.follow_up.rule})."
        )
        return " ".join(filter(None, [*parts, self._waves()]))

    def _beside(self) -> str:
        try:
            pvalue = self.score_test.pvalue
        except FitError as error:
            return f"The score test could not be set beside it. {error}"
        return f"The score test (method='score'), which allows for that, gives {state_pvalue(pvalue, 3)}."

    def _effect(self) -> str:
        model, psi = self.follow_up.study.model, self.psi.iloc[0]
        if list(self.psi.index) != [model.response] or np.isnan(psi):
            return ""
        if (step := step_for(self.follow_up)) is not None:
            ratio, low, high = map(step.odds_ratio, (psi, *self._interval.iloc[0]))
            return (
                f"Given the covariates, {step.words} multiplies the odds of being missing by "
                f"{ratio} ({low} to {high})."
            )
        side = "higher" if psi > 0 else "lower"
        text = f"Given the covariates, units with {side} {model.outcome} go missing more often."
        return text if self.rejected and not self.follow_up.doubts else ""


def effect_of(fits: Fits, level: float) -> dict[str, Any]:
    """What the table keeps of one outcome's fits, which are too large to keep whole."""
    step, (psi, error) = step_for(fits.follow_up), coefficients(fits.follow_up, fits.fit, "psi")
    ratios = np.full(3, np.nan)
    if step is not None and np.isfinite(estimate := psi.iloc[0]):
        ends = _interval(fits.fit, estimate, error.iloc[0], level)
        ratios = np.exp(np.minimum(step.size * np.array([estimate, *ends]), 700))
    return dict(zip(("odds_ratio", "low", "high"), ratios, strict=True)) | {
        "psi": psi,
        "psi_se": error,
        "per": step.words if step else None,
        "statistic": fits.test.statistic,
        "df": fits.test.df,
        "recovered": int(fits.test.sample.response.sum()),
    }


def _interval(fit: NestedTest, estimate: float, error: float, level: float) -> tuple[float, float]:
    """Wald's interval where his statistic is near the test's, and else the slower profile one."""
    z = np.sqrt(fit.statistic)
    if abs(abs(estimate / error) - z) < 0.05 * max(z, 1.0):
        half = error * np.sqrt(fit.critical(1 - level))
        return estimate - half, estimate + half
    with suppress(FitError):
        return fit.profile_interval(len(fit.sample.w), level)
    return np.nan, np.nan


@dataclass(frozen=True, eq=False, repr=False)
class JointTest(Verdict):
    """The test that all of several outcomes are missing at random, with a row for each."""

    effects: dict[str, dict[str, Any]]
    """`effect_of` each outcome that the latest look tested."""
    failed: dict[str, str]
    """Why each of the others could not be tested."""
    alone: Callable[[str], "MnarTest | JointTest"]
    doubts_of_outcomes: tuple[Note, ...]
    """The notes that put any outcome's level in doubt."""
    notes: tuple[str, ...] = ()

    @property
    def doubts(self) -> tuple[Note, ...]:
        return self.doubts_of_outcomes

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return tuple(self.evidence.pvalues.columns)

    def of(self, outcome: str) -> "MnarTest | JointTest":
        """The test of one outcome, or of one column's categories, without the other outcomes."""
        return self.alone(outcome)

    @property
    def statistic(self) -> float:
        """The outcomes' largest statistic at the latest look, as an absolute normal score."""
        return float(critical_score(self.evidence.pvalues.iloc[-1].min()))

    def _stacked(self, name: str) -> pd.Series:
        return pd.concat([effect[name] for effect in self.effects.values()])

    @property
    def psi(self) -> pd.Series:
        """Each outcome's coefficients of z, by term."""
        return self._stacked("psi")

    @property
    def psi_se(self) -> pd.Series:
        """Their standard errors."""
        return self._stacked("psi_se")

    def confidence_interval(self, level: float = 0.95, *, method: str = "profile") -> pd.DataFrame:
        """An interval for each psi, which allows for the looks and not for the other outcomes."""
        level = require_proportion("level", level)
        return pd.concat(self.of(n).confidence_interval(level, method=method) for n in self.effects)

    def tipping_point(self, deltas: Any = None) -> NoReturn:
        """Refused, since each outcome has its own."""
        raise MnarError(
            "A tipping point is in the units of one outcome. Name it, as in "
            f"result.of({next(iter(self.effects))!r}).tipping_point()."
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each outcome's statistic at each look, against the boundary."""
        return self.evidence.plot(ax)

    def to_frame(self) -> pd.DataFrame:
        """A row for each outcome. Intervals allow for the looks, and not for the other outcomes."""
        rows = pd.DataFrame(self.effects.values(), list(self.effects))
        for name in ("psi", "psi_se"):
            rows[name] = [terms.iloc[0] if len(terms) == 1 else np.nan for terms in rows[name]]
        rows, pvalues = rows.reindex(self.evidence.pvalues.columns), self.evidence.by_outcome
        pvalues = pvalues.assign(rejected=pvalues["adjusted_pvalue"] < self.alpha)
        table = pd.concat([rows.iloc[:, :3], pvalues, rows.iloc[:, 3:]], axis=1)
        return table.astype({"df": "Int64", "recovered": "Int64"})

    def brief(self) -> pd.DataFrame:
        table = self.to_frame()
        shown = table[["odds_ratio", "low", "high"]].rename(columns={"odds_ratio": "odds ratio"})
        shown["for"] = table["per"]
        if shown["for"].isna().all():
            shown = table[["psi", "psi_se"]].rename(columns={"psi_se": "se"})
        return shown.dropna(axis=1, how="all").assign(
            **{
                "p-value": table["pvalue"].map(format_pvalue),
                "adjusted": table["adjusted_pvalue"].map(format_pvalue),
            }
        )

    @property
    def title(self) -> str:
        return self._decision()

    def conclusion(self) -> str:
        adjusted = self.evidence.by_outcome["adjusted_pvalue"]
        parts = [self._caution()]
        if self.rejected:
            found = adjusted[adjusted < self.alpha].sort_values().index
            parts.append(f"After adjustment, the evidence concerns {format_list(found)}.")
        if self.failed:
            parts.append(f"There is no test of {format_list(self.failed)}: see the warning.")
        parts.append(
            "An odds ratio is that of being missing, given the covariates. The adjusted p-values "
            "step down from the largest statistic, and allow for the outcomes' correlation."
        )
        if len(self.evidence.pvalues) > 1:
            parts.append("A p-value draws on every look so far, and an interval on the latest.")
        return " ".join(filter(None, [*parts, self._waves()]))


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
    alpha = follow_up.alpha if alpha is None else limits.require_proportion("alpha", alpha)
    how = Method(
        method_for(method, follow_up.study.survey_design),
        limits.require_whole_number("replicates", replicates, 19, limits.MAX_REPLICATES),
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

        scores = run_for_each_outcome(self.follow_up.outcomes, work)
        causes = merge_outcome_notes({name: [str(error)] for name, error in failed.items()})
        if not effects:
            raise type(next(iter(failed.values())))(f"No outcome can be tested. {' '.join(causes)}")
        evidence, notes = self._evidence(self.follow_up, scores)
        notes += [warn(f"{name!r} could not be tested. {error}") for name, error in failed.items()]
        common = self.how.name, self.alpha, self.follow_up, evidence
        reasons = {name: str(error) for name, error in failed.items()}
        own = merge_outcome_notes(said)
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
                    notes.append(f"After wave {wave} there was no test of {format_list(lost)}.")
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
        with hold_warnings(), suppress(MnarError):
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
            f"A posterior is of one outcome, and this follow-up has {format_list(names)}. Name one, as "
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
            f"The plan does not hold {format_list(absent)}. missingness= can use only the "
            f"covariates that it was drawn with: {format_list(study.frame.columns)}."
        )
    rows = with_column(study.frame, model.outcome, model.labelled(study.raw))
    fresh = read_study(model.replace(survey=None), rows)
    study = replace(study, model=model, sample=replace(study.sample, frame=fresh.frame))
    note = (
        f"The mechanism is {missingness!r}, not the one planned. Say so when you report the test."
    )
    kept = drop_notes(follow_up.notes, Kind.LACK_OF_FIT)
    reachable = reachable_fit_notes(study, follow_up.unreachable)
    notes = tuple(dict.fromkeys([note, *run_model_checks(study), *reachable, *kept]))
    return replace(follow_up, parts=(RecoveredOutcome(study, follow_up.values),), notes=notes)
