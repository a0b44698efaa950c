"""How the conclusion moves if answering the follow-up depends on the outcome after all.

Let the log probability of answering have slope delta in y. By Theorem 1, the log odds of M_A then
gain delta y plus a constant, which under the logit link is why the test estimates psi + delta.
"""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_mnar.display import Result
from bayes_mnar.errors import FitError, MnarError
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.bootstrap import SimulatedTest
from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest
from bayes_mnar.hypothesis_tests.score import ScoreTest
from bayes_mnar.model.basis import whitener
from bayes_mnar.model.terms import Step, step_of
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import LINKS
from bayes_mnar.plots.checks import plot_tipping

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class TippingPoint(Result):
    """The test under each delta, and the nearest deltas on each side that change its verdict."""

    table: pd.DataFrame
    lower: float | None
    upper: float | None
    rejected: bool
    alpha: float
    outcome: str
    spread: float
    """The respondents' residual standard deviation."""
    notes: tuple[str, ...] = ()
    step: Step | None = None

    @property
    def sigma(self) -> float:
        """`spread`, under the normal family's name for it."""
        return self.spread

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The p-value against delta."""
        return plot_tipping(self.table, (self.lower, self.upper), self.alpha, self.outcome, ax)

    @property
    def title(self) -> str:
        return f"Tipping point: the log probability of answering has slope delta in {self.outcome}"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        return self.table.iloc[:: max(len(self.table) // 10, 1)].reset_index()

    def conclusion(self) -> str:
        change = "The evidence of MNAR would vanish" if self.rejected else "MAR would be rejected"
        points = [point for point in (self.lower, self.upper) if point is not None]
        if not points:
            return f"No delta in this range changes the verdict at the {self.alpha:.3g} level."
        nearest = min(points, key=abs)
        size, words = self.step or (
            self.spread,
            f"one residual standard deviation ({self.spread:.3g}) more of {self.outcome}",
        )
        return (
            f"{change} at delta = {' or '.join(f'{point:.3g}' for point in points)}. A delta of "
            f"{nearest:.3g} means that {words} multiplies the chance of answering by "
            f"{np.exp(nearest * size):.2f}."
        )


def tipping_point(
    follow_up: FollowUp, test: NestedTest, fit: NestedTest, alpha: float, deltas: Any
) -> TippingPoint:
    """Repeat `test` over `deltas`, by default up to 1 per residual standard deviation and beyond
    if the verdict has not turned by then. The estimates are those of `fit`."""
    sample, spread = follow_up.augmented, follow_up.study.regression.spread
    y, answered = sample.y - sample.y.mean(), sample.missing
    size_w, critical, is_logit = len(test.sample.w), test.critical(alpha), test.sample.link.is_logit
    if isinstance(test, ScoreTest) and not is_logit:
        raise FitError(
            "The score test has a tipping point under the logit link only. Use the logit, or for "
            "independent units method='lrt'."
        )

    def answering(delta: float) -> Floats:
        """log Pr(answer | y), less its mean among the contacts."""
        return delta * y + special.logsumexp(-delta * y[answered]) - np.log(answered.sum())

    @cache
    def retest(delta: float) -> tuple[float, Floats]:
        if delta == 0:  # The test as it was reported, to the last digit.
            return test.statistic, fit.estimates()[0][size_w:]
        if not is_logit:
            return _tilted(test, answering(delta))
        offset = test.sample.offset + answering(delta)
        again = test.with_offset(offset)
        estimated = again if fit is test else fit.with_offset(offset)
        return again.statistic, estimated.estimates()[0][size_w:]

    if deltas is None:
        reach = max(1.0, 1.5 * abs(np.nan_to_num(fit.estimates()[0][size_w])) * spread)
        deltas = np.linspace(-1, 1, 41) * min(reach, 3.0) / spread
    grid = np.union1d(np.asarray(deltas, dtype=float), [0.0])
    if not np.isfinite(grid).all():
        raise MnarError(
            "deltas must be finite numbers, in log probability per unit of the outcome."
        )
    if test.pvalue < alpha and len(grid) > 1:
        # With precise data, the deltas that explain the result can all fall between two steps.
        options = {"xatol": 1e-4 / spread}
        best = optimize.minimize_scalar(
            lambda d: retest(d)[0], bounds=grid[[0, -1]], options=options
        )
        grid = np.union1d(grid, [best.x] if best.fun < critical else [])
    statistics, psi = zip(*map(retest, grid), strict=True)
    pvalues = [test.pvalue_of(statistic) for statistic in statistics]
    names = [f"psi[{name}]" for name in follow_up.study.terms.names["psi"]]
    table = pd.DataFrame(list(psi), pd.Index(grid, name="delta"), names).assign(p=pvalues)
    rejects, middle = table["p"].to_numpy() < alpha, int(grid.searchsorted(0.0))

    def crossing(step: int) -> float | None:
        for at in range(middle + step, len(grid) if step > 0 else -1, step):
            if rejects[at] != rejects[middle]:
                ends = sorted((grid[at - step], grid[at]))
                return optimize.brentq(lambda d: retest(d)[0] - critical, *ends, xtol=1e-7 / spread)
        return None

    notes = []
    if fit.penalised and not is_logit:
        notes.append(
            "Under this link, any delta but 0 uses the likelihood without Firth's penalty."
        )
    if isinstance(test, SimulatedTest):
        notes.append(
            "Every p-value uses the reference distribution that was simulated for the test."
        )
    if not follow_up.unanswered:
        notes.append("Every contact answered, so delta can stand only for unreachable units.")
    outcome = follow_up.study.model.response
    return TippingPoint(
        table,
        crossing(-1),
        crossing(1),
        bool(rejects[middle]),
        alpha,
        outcome,
        spread,
        tuple(notes),
        step=step_of(follow_up.study.terms, follow_up.study.value_labels),
    )


def _tilted(test: NestedTest, log_c_star: Floats) -> tuple[float, Floats]:
    """The statistic and psi under Theorem 1, with a c* that is no offset for this link."""
    whitening, root, chosen = (
        whitener(test.terms),
        np.sqrt(len(log_c_star)),
        test.sample.response > 0,
    )
    white = whitening @ test.terms / root

    def fit(size: int, start: Floats) -> Any:
        def loss(point: Floats) -> tuple[float, Floats]:
            inner = test.sample.link.terms(point @ white[:size])
            outer = LINKS["logit"].terms(inner.log_pi - inner.log_complement + log_c_star)
            slope = np.where(chosen, outer.slope_pi, outer.slope_complement)
            value = np.where(chosen, outer.log_pi, outer.log_complement).sum()
            return -value, -white[:size] @ (slope * (inner.slope_pi - inner.slope_complement))

        found = optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-7})
        if not np.abs(found.jac).max() < 1e-3:
            raise FitError("The fit under one delta did not converge. Give a narrower deltas=.")
        return found

    null = fit(len(white) - test.df, np.zeros(len(white) - test.df))
    full = fit(len(white), np.pad(null.x, (0, test.df)))
    estimates = np.full(len(test.estimable), np.nan)
    estimates[test.estimable] = whitening.T @ full.x / root
    return max(2 * (null.fun - full.fun), 0.0), estimates[len(test.sample.w) :]
