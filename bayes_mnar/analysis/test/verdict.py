"""The result of the test for MNAR."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.analysis.looks import has_looks
from bayes_mnar.analysis.test.advice import Advice, Sizes, advice_of
from bayes_mnar.analysis.test.evidence import Evidence
from bayes_mnar.analysis.test.one_look import coefficients, flexible_sample, step_for
from bayes_mnar.analysis.test.tipping import TippingPoint, tipping_point
from bayes_mnar.display import Result, p_is
from bayes_mnar.errors import FitError, held_warnings, require_choice
from bayes_mnar.fieldwork.drawn import DrawnPlan
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.inference.lrt import NestedTest
from bayes_mnar.inference.methods import outcome_score_test
from bayes_mnar.limits import proportion
from bayes_mnar.notes import Kind, Note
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
    def plan(self) -> DrawnPlan | None:
        """The plan that was followed, if it was one of ours."""
        return self.follow_up.plan_as_given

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
        with held_warnings():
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
        return outcome_score_test(flexible_sample(self.follow_up), has_looks(self.follow_up))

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
        level = self.evidence.looks.interval_level(proportion("level", level))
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
        odds = np.exp(np.clip(terms.log_pi - terms.log_rest, -30, 30))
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
            f"{p_is(self.pvalue, 4)}"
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
        return f"The score test (method='score'), which allows for that, gives {p_is(pvalue, 3)}."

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
