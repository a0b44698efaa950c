"""How the test's verdict moves if answering the follow-up depends on the outcome after all.

Let the log probability of answering have slope delta in y. By Theorem 1, the log odds of M_A then
gain delta y plus a constant, which under the logit link is why the test estimates psi + delta.
The test is repeated with that term known, over a grid of deltas.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from bayes_mnar.display import Result
from bayes_mnar.errors import FitError, MnarError
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.bootstrap import SimulatedTest
from bayes_mnar.hypothesis_tests.likelihood_ratio import BinarySample, NestedTest
from bayes_mnar.hypothesis_tests.score import ScoreTest
from bayes_mnar.model.outcome_step import OutcomeStep, choose_outcome_step
from bayes_mnar.model.whitening import compute_whitener
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import LINKS
from bayes_mnar.plots.checks import plot_tipping_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_DEFAULT_DELTAS = 41
_MIN_REACH = 1.0
_MAX_REACH = 3.0
"""The default grid ends between these two deltas, per residual standard deviation of y."""
_REACH_BEYOND_PSI = 1.5
"""Between those it ends at this multiple of psi, since a delta equal to psi explains the result."""
_N_ROWS_SHOWN = 10
_MAX_GRADIENT = 1e-3
"""A fit counts as converged if no derivative of its log likelihood is larger."""


@dataclass(frozen=True, eq=False, repr=False)
class TippingPoint(Result):
    """The sensitivity of a test to contacts who did not answer, from `MnarTest.tipping_point`.

    The test is repeated for several values of delta, the slope of the log probability of answering
    the follow-up in the outcome. The reported test assumes delta = 0. A tipping point is the delta
    nearest to 0, on either side, at which the verdict changes.
    """

    table: pd.DataFrame
    """By delta, the estimate of each psi and the p-value `p`."""
    lower: float | None
    """The negative tipping point, or None if the grid has none."""
    upper: float | None
    """The positive tipping point, or None if the grid has none."""
    rejected: bool
    """Whether MAR is rejected at delta = 0."""
    alpha: float
    """The level of the repeated tests."""
    outcome: str
    """The outcome, on the scale that delta refers to."""
    spread: float
    """The respondents' residual standard deviation."""
    notes: tuple[str, ...] = ()
    step: OutcomeStep | None = None
    """The rise in the outcome for which the conclusion interprets delta, if not `spread`."""

    @property
    def sigma(self) -> float:
        """`spread`, under the normal family's name for it."""
        return self.spread

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the p-value against delta."""
        return plot_tipping_points(
            self.table, (self.lower, self.upper), self.alpha, self.outcome, ax
        )

    @property
    def title(self) -> str:
        """What delta is."""
        return f"The test, if the log probability of answering has slope delta in {self.outcome}"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each delta."""
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return about ten evenly spaced rows."""
        stride = max(len(self.table) // _N_ROWS_SHOWN, 1)
        return self.table.iloc[::stride].reset_index()

    def conclusion(self) -> str:
        """State the tipping points, and what the nearer means for the probability of answering."""
        points = [point for point in (self.lower, self.upper) if point is not None]
        if not points:
            return (
                f"The verdict at the {self.alpha:.3g} level does not change for any delta (the "
                "dependence of answering on the outcome) in the range tried."
            )
        if self.rejected:
            change = "The evidence against missing at random would vanish"
        else:
            change = "Missing at random would be rejected"
        nearest = min(points, key=abs)
        step = self.step or OutcomeStep(
            self.spread,
            f"a rise of one residual standard deviation ({self.spread:.3g}) in {self.outcome}",
        )
        listing = " or ".join(f"{point:.3g}" for point in points)
        return (
            f"{change} if {step.words} multiplied the probability of answering the follow-up by "
            f"{np.exp(nearest * step.size):.2f}. The verdict changes at delta = {listing}."
        )


def find_tipping_point(
    follow_up: FollowUp,
    test: NestedTest,
    psi_fit: NestedTest,
    alpha: float,
    deltas: ArrayLike | None,
) -> TippingPoint:
    """Repeat a `test` over `deltas`, and find where its verdict at the level `alpha` changes.

    The estimates of psi are those of `psi_fit`, which is the test itself unless that is separated.
    """
    study = follow_up.study
    residual_sd = study.regression.residual_sd
    critical_value = test.compute_critical_value(alpha)
    if isinstance(test, ScoreTest) and not test.sample.link.is_logit:
        raise FitError(
            "The score test has a tipping point under the logit link only. Use the logit, or for "
            "independent units method='lrt'."
        )
    tilted_test = _TiltedTest(follow_up, test, psi_fit)
    grid = _build_grid(deltas, tilted_test, residual_sd)
    if test.pvalue < alpha and len(grid) > 1:
        # With precise data, the deltas that explain the result can all fall between two steps.
        minimum = optimize.minimize_scalar(
            tilted_test.compute_statistic,
            bounds=grid[[0, -1]],
            options={"xatol": 1e-4 / residual_sd},
        )
        if minimum.fun < critical_value:
            grid = np.union1d(grid, [minimum.x])

    refits = [tilted_test.refit(delta) for delta in grid]
    names = [f"psi[{name}]" for name in study.terms.names["psi"]]
    table = pd.DataFrame([refit.psi for refit in refits], pd.Index(grid, name="delta"), names)
    table["p"] = [test.compute_pvalue(refit.statistic) for refit in refits]
    is_rejected = table["p"].to_numpy() < alpha
    zero = int(grid.searchsorted(0.0))

    def find_crossing(outwards: slice) -> float | None:
        bracket = _bracket_first_change(grid[outwards], is_rejected[outwards])
        if bracket is None:
            return None
        return optimize.brentq(
            lambda delta: tilted_test.compute_statistic(delta) - critical_value,
            *bracket,
            xtol=1e-7 / residual_sd,
        )

    return TippingPoint(
        table,
        lower=find_crossing(slice(zero, None, -1)),
        upper=find_crossing(slice(zero, None)),
        rejected=bool(is_rejected[zero]),
        alpha=alpha,
        outcome=study.model.response,
        spread=residual_sd,
        notes=tuple(_describe_limits(follow_up, test, psi_fit)),
        step=choose_outcome_step(study.terms, study.value_labels),
    )


class _Refit(NamedTuple):
    """The test statistic and the estimates of psi under one delta."""

    statistic: float
    psi: Floats


class _TiltedTest:
    """One outcome's test as a function of delta. It keeps each fit, since the searches repeat."""

    def __init__(self, follow_up: FollowUp, test: NestedTest, psi_fit: NestedTest) -> None:
        self._test = test
        self._psi_fit = psi_fit
        self._centred_y = follow_up.augmented.y - follow_up.augmented.y.mean()
        self._is_recovered = follow_up.augmented.missing
        self._refits: dict[float, _Refit] = {}

    def refit(self, delta: float) -> _Refit:
        """Return the statistic and psi, if the log probability of answering has this slope in y."""
        if delta not in self._refits:
            self._refits[delta] = self._compute_refit(delta)
        return self._refits[delta]

    def compute_statistic(self, delta: float) -> float:
        """Return the test statistic under this delta."""
        return self.refit(delta).statistic

    def _compute_refit(self, delta: float) -> _Refit:
        """Repeat the test. Under the logit link, delta changes only the offset."""
        test, psi_fit = self._test, self._psi_fit
        if delta == 0:  # The test as it was reported, to the last digit.
            return _Refit(test.statistic, self._get_psi(psi_fit))
        log_ratio = self._compute_log_answer_ratio(delta)
        if not test.sample.link.is_logit:
            return _refit_under_other_link(test, log_ratio)
        offset = test.sample.offset + log_ratio
        new_test = test.with_offset(offset)
        new_psi_fit = new_test if psi_fit is test else psi_fit.with_offset(offset)
        return _Refit(new_test.statistic, self._get_psi(new_psi_fit))

    def _compute_log_answer_ratio(self, delta: float) -> Floats:
        """Return each unit's log of Pr(answer | y) over the contacts' overall rate of answering.

        That is delta y plus a constant. The constant makes the inverse ratios average 1 among the
        recovered units, so that those still represent as many contacts.
        """
        y, is_recovered = self._centred_y, self._is_recovered
        return delta * y + special.logsumexp(-delta * y[is_recovered]) - np.log(is_recovered.sum())

    def _get_psi(self, fit: NestedTest) -> Floats:
        coefficients, _ = fit.compute_estimates()
        return coefficients[len(self._test.sample.w) :]


def _build_grid(deltas: ArrayLike | None, tilted_test: _TiltedTest, residual_sd: float) -> Floats:
    """Return the deltas to try, in order and with 0 among them.

    By default they run to 1 per residual standard deviation on either side, or further if the
    estimate of psi is so large that the verdict would not have turned by then.
    """
    if deltas is None:
        psi = np.nan_to_num(tilted_test.refit(0.0).psi[0])
        reach = min(max(_MIN_REACH, _REACH_BEYOND_PSI * abs(psi) * residual_sd), _MAX_REACH)
        deltas = np.linspace(-1, 1, _N_DEFAULT_DELTAS) * reach / residual_sd
    grid = np.union1d(np.asarray(deltas, dtype=float), [0.0])
    if not np.isfinite(grid).all():
        raise MnarError(
            "deltas= must be finite numbers, in log probability per unit of the outcome."
        )
    return grid


def _bracket_first_change(deltas: Floats, is_rejected: Flags) -> list[float] | None:
    """Return the two neighbouring deltas, in order, between which the first verdict changes."""
    for k in range(1, len(deltas)):
        if is_rejected[k] != is_rejected[0]:
            return sorted((deltas[k - 1], deltas[k]))
    return None


def _refit_under_other_link(test: NestedTest, log_c_star: Floats) -> _Refit:
    """Repeat the likelihood ratio test under a link for which log c* is not an offset.

    `log_c_star` has a value for each unit of the augmented sample.
    """
    whitening = compute_whitener(test.terms)
    root_n = np.sqrt(len(log_c_star))
    white_terms = whitening @ test.terms / root_n
    n_null_terms = len(white_terms) - test.df

    null = _maximise_likelihood(
        test.sample, white_terms[:n_null_terms], log_c_star, np.zeros(n_null_terms)
    )
    full = _maximise_likelihood(test.sample, white_terms, log_c_star, np.pad(null.x, (0, test.df)))
    statistic = max(2 * (null.fun - full.fun), 0.0)
    coefficients = np.full(len(test.is_estimable), np.nan)
    coefficients[test.is_estimable] = whitening.T @ full.x / root_n
    return _Refit(statistic, coefficients[len(test.sample.w) :])


def _maximise_likelihood(
    sample: BinarySample, terms: Floats, log_c_star: Floats, start: Floats
) -> optimize.OptimizeResult:
    """Fit Theorem 1's model: logit Pr(M_A = 1) = logit(pi) + log c*, with g(pi) linear in `terms`.

    The result's `x` is the coefficients, and its `fun` minus the maximum log likelihood.
    """
    is_recovered = sample.response > 0

    def compute_loss_and_gradient(coefficients: Floats) -> tuple[float, Floats]:
        mechanism = sample.link.terms(coefficients @ terms)
        log_odds = mechanism.log_pi - mechanism.log_complement + log_c_star
        augmented = LINKS["logit"].terms(log_odds)
        log_likelihood = np.where(is_recovered, augmented.log_pi, augmented.log_complement).sum()
        slope_in_log_odds = np.where(is_recovered, augmented.slope_pi, augmented.slope_complement)
        slope_in_eta = slope_in_log_odds * (mechanism.slope_pi - mechanism.slope_complement)
        return -log_likelihood, -terms @ slope_in_eta

    result = optimize.minimize(
        compute_loss_and_gradient, start, jac=True, method="BFGS", options={"gtol": 1e-7}
    )
    if not np.abs(result.jac).max() < _MAX_GRADIENT:
        raise FitError("The fit under one delta did not converge. Give a narrower deltas=.")
    return result


def _describe_limits(follow_up: FollowUp, test: NestedTest, psi_fit: NestedTest) -> list[str]:
    """Say how the repeated tests differ from the reported one, and if every contact answered."""
    notes = []
    if psi_fit.is_penalised and not test.sample.link.is_logit:
        notes.append("Under this link, the tests at a nonzero delta do not use Firth's penalty.")
    if isinstance(test, SimulatedTest):
        notes.append(
            "Every p-value uses the reference distribution that was simulated for the test."
        )
    if not follow_up.unanswered:
        notes.append("Every contact answered, so delta can refer only to unreachable units.")
    return notes
