"""The samples that the tests for MNAR take, and their result."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.analysis.phases import extremes
from bayes_mnar.analysis.test.tipping import TippingPoint, tipping_point
from bayes_mnar.checks.guards import fit_of_w
from bayes_mnar.checks.lack_of_fit import mended_w
from bayes_mnar.display import Result
from bayes_mnar.errors import FitError, require_choice
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.inference.lrt import BinarySample, NestedTest
from bayes_mnar.inference.methods import flexible_terms, make_test, sample_of
from bayes_mnar.limits import proportion
from bayes_mnar.model.terms import Step, step_of
from bayes_mnar.notes import Kind
from bayes_mnar.plots.checks import plot_recovered

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ANSWERED_BY_SCORE = {Kind.LACK_OF_FIT, Kind.SURVEY_IGNORED}


def planned_sample(follow_up: FollowUp) -> BinarySample:
    """The augmented sample with the model's own w and z."""
    sample = follow_up.augmented
    return sample_of(sample.study, sample.rows, *sample.w_and_z, offset=sample.offset)


def flexible_sample(follow_up: FollowUp) -> BinarySample:
    """The same with more terms after w, those that the guard on w proposes among them."""
    binary, sample, study = planned_sample(follow_up), follow_up.augmented, follow_up.study
    events = float(min(sample.missing.sum(), (~sample.missing).sum()))
    parts = [binary.w, flexible_terms(study.units.take(sample.rows), events)]
    if proposed := fit_of_w(study).proposed:
        mended = mended_w(study, proposed, sample.frame)
        parts += [] if mended is None else [mended]
    return binary._replace(w=np.vstack(parts))


@dataclass(frozen=True, eq=False, repr=False)
class MnarTest(Result):
    """The test of MAR (psi = 0) against MNAR, with the estimated mechanism."""

    method: str
    alpha: float
    follow_up: FollowUp
    test: NestedTest
    fit: NestedTest
    """The source of the estimates: the test itself, or Firth's if that has no finite ones."""
    planned: NestedTest
    """The source of lam: `fit` without the further terms that the score test adds to w."""
    notes: tuple[str, ...] = ()

    @property
    def plan(self) -> Plan | None:
        """The plan that was followed, if it was one of ours."""
        return self.follow_up.plan

    @property
    def statistic(self) -> float:
        """The test statistic."""
        return self.test.statistic

    @property
    def df(self) -> int:
        """Its degrees of freedom: the number of terms of z that could be tested."""
        return self.test.df

    @property
    def pvalue(self) -> float:
        """The p-value of psi = 0."""
        return self.test.pvalue

    def _labelled(self, parameter: str, values: np.ndarray) -> pd.Series:
        names = self.follow_up.study.terms.names
        part = values[: len(names["lam"])] if parameter == "lam" else values[-len(names["psi"]) :]
        return pd.Series(part, index=list(names[parameter]), name=parameter)

    @property
    def psi(self) -> pd.Series:
        """The coefficients of z, by term."""
        return self._labelled("psi", self.fit.estimates()[0])

    @property
    def psi_se(self) -> pd.Series:
        """Their standard errors, from the observed information or the score test's sandwich."""
        return self._labelled("psi", self.fit.estimates()[1])

    @property
    def lam(self) -> pd.Series:
        """The coefficients of w in the original mechanism, without the shift by log c*."""
        return self._labelled("lam", self.planned.estimates()[0])

    @property
    def lam_se(self) -> pd.Series:
        """Their standard errors, with c* taken as known."""
        return self._labelled("lam", self.planned.estimates()[1])

    @property
    def c2(self) -> float:
        """The share of the region's respondents that was used."""
        return self.follow_up.c2

    @property
    def c_star(self) -> float:
        """c* of Theorem 1. For a graded plan, its mean over the recovered units."""
        sample = self.follow_up.augmented
        return float(sample.c_star[sample.missing].mean())

    @property
    def rejected(self) -> bool:
        """Whether MAR is rejected at the level `alpha`."""
        return self.pvalue < self.alpha

    @cached_property
    def score_test(self) -> NestedTest:
        """The score test of the same data, with its `statistic`, `df` and `pvalue`."""
        if self.method == "score":
            return self.test
        return make_test(flexible_sample(self.follow_up), "score")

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
        """An interval for each psi. The profile one agrees with the test, unlike ``"wald"``."""
        require_choice("method", method, ("profile", "wald"))
        level = proportion("level", level)
        if method == "wald":
            half = special.ndtri((1 + level) / 2) * self.psi_se
            return pd.DataFrame({"low": self.psi - half, "high": self.psi + half})
        first = len(self.fit.sample.w)
        ends = [self.fit.profile_interval(first + j, level) for j in range(len(self.fit.sample.z))]
        return pd.DataFrame(ends, index=self.psi.index, columns=["low", "high"])

    def tipping_point(self, deltas: Any = None) -> TippingPoint:
        """How strongly answering would have to depend on the outcome to change the verdict."""
        return tipping_point(self.follow_up, self.test, self.fit, self.alpha, deltas)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The recovered outcomes beside the respondents', each less the regression's prediction.

        The respondents are weighted to have the covariates of the recovered units, so that under
        MAR the two groups look alike, whomever the design favoured.
        """
        sample, fit = self.follow_up.augmented, self.planned
        study = sample.study
        residuals = sample.y - study.regression.fitted[sample.rows]
        terms = study.model.g.terms(fit.null.coefficients @ fit.terms + fit.sample.offset)
        odds = np.exp(np.clip(terms.log_pi - terms.log_rest, -30, 30))
        weights = np.where(sample.missing, 1.0, odds) * fit.weights
        return plot_recovered(residuals, sample.missing, weights, study.model.response, ax)

    @property
    def title(self) -> str:
        return (
            f"{self.test.title} for MNAR: statistic {self.statistic:.4g} on {self.df} df, "
            f"p = {self.pvalue:.4g}"
        )

    @cached_property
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

    @cached_property
    def _step(self) -> Step | None:
        """There is none where a few outcomes set the scale, since its odds ratio is then absurd."""
        far = extremes(self.follow_up.augmented.y)
        return None if len(far) else step_of(self.follow_up.study.terms)

    def brief(self) -> pd.DataFrame:
        table = self.to_frame().loc[["psi"]]
        step = self._step
        if step is None:
            return table
        ratios = np.exp(np.minimum(step.size * table.assign(se=np.nan), 700))
        index = pd.MultiIndex.from_tuples([("odds ratio", step.words)], names=table.index.names)
        return pd.concat([ratios.set_axis(index), table])

    @property
    def headline(self) -> str:
        """The verdict in one clause."""
        if not self.rejected:
            return "there is no clear evidence against missing at random"
        if self.follow_up.doubts:
            return "missing at random is rejected, but this may be a false alarm"
        return "there is evidence against missing at random"

    def conclusion(self) -> str:
        sample, doubts = self.follow_up.augmented, self.follow_up.doubts
        parts = [f"At the {self.alpha:.3g} level, {self.headline}."]
        if not self.rejected:
            parts.append("That does not show it to be true: see what the interval allows.")
        elif doubts:
            parts.append(f"{doubts[0].kind.capitalize()}: see the warning.")
        if self.method != "score" and {d.kind for d in doubts} & _ANSWERED_BY_SCORE:
            parts.append(self._beside())
        parts.append(self._effect())
        parts.append(
            f"The test compares {sample.missing.sum():,} recovered outcomes with "
            f"{(~sample.missing).sum():,} respondents ({self.follow_up.rule})."
        )
        return " ".join(filter(None, parts))

    def _beside(self) -> str:
        try:
            pvalue = self.score_test.pvalue
        except FitError as error:
            return f"The score test could not be set beside it. {error}"
        return f"The score test (method='score'), which allows for that, gives p = {pvalue:.3g}."

    def _effect(self) -> str:
        model, psi = self.follow_up.study.model, self.psi.iloc[0]
        if list(self.psi.index) != [model.response] or np.isnan(psi):
            return ""
        if (step := self._step) is not None:
            ratio, low, high = map(step.odds_ratio, (psi, *self._interval.iloc[0]))
            return (
                f"Given the covariates, {step.words} multiplies the odds of being missing by "
                f"{ratio} ({low} to {high})."
            )
        side = "higher" if psi > 0 else "lower"
        text = f"Given the covariates, units with {side} {model.outcome} go missing more often."
        return text if self.rejected and not self.follow_up.doubts else ""
