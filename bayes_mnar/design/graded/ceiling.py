"""The purpose "both": the most power under a ceiling on the estimate's standard error.

The ceiling enters the test's objective with a Lagrange multiplier. Each unit's marginal gain is
then the test's, plus the multiplier times the fall in the estimate's variance.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_mnar.design.estimate_objective import (
    MIN_RATE,
    VarianceAllocation,
    VarianceGain,
    build_variance_tangent,
)
from bayes_mnar.design.graded.allocation import (
    MarginalGain,
    NodeTable,
    Tangent,
    TangentFunction,
    WaterFilling,
)
from bayes_mnar.numerics.compiled import Floats

_SHARE_OF_TOLERANCE = 0.98
"""The search aims this far inside the tolerance, because it works with fewer draws."""
_MIN_RELATIVE_EXCESS = 1e-7
"""The least room above the smallest variance, as a share of it."""
_MIN_LOG_MULTIPLIER = -16.0
_MAX_LOG_MULTIPLIER = 16.0
_MAX_SECANT_STEPS = 40
_LOG_EXCESS_TOLERANCE = 2e-3
_MIN_BRACKET_WIDTH = 1e-6
_FLATTEST_SECANT = -1e-3
"""The excess variance falls as the multiplier grows, so a secant's slope is kept below this."""


class CeilingFilling(WaterFilling):
    """Water-filling that keeps an estimate's standard error within `se_tolerance` of the least.

    It takes its points and budget from `unconstrained`, which it uses to find that least standard
    error. The variance is the mean of `variance` over draws with these `weights`.
    """

    def __init__(
        self,
        unconstrained: WaterFilling,
        variance: VarianceAllocation,
        weights: Floats,
        se_tolerance: float,
    ) -> None:
        """Start from the rates with the least variance, and set the ceiling from them."""
        super().__init__(
            unconstrained.mass, unconstrained.price, unconstrained.spend, unconstrained.floor
        )
        self._variance = variance
        self._weights = weights
        # A point's gain in precision is its numerator over the square of its rate. Filling by those
        # gains also moves the rates that `unconstrained` holds.
        self._numerator = variance.compute_numerator(weights)
        self.rates = unconstrained.fill(build_variance_tangent(self._numerator))
        self._min_variance = self._compute_variance()
        relative_excess = (1 + _SHARE_OF_TOLERANCE * se_tolerance) ** 2 - 1
        self._allowed_excess = self._min_variance * max(relative_excess, _MIN_RELATIVE_EXCESS)
        # Each filling starts from where the last one left these two.
        self._log_multiplier = 0.0
        self._secant_slope = -1.0

    @property
    def multiplier(self) -> float:
        """What a unit of variance is worth in the test's objective, whose size is about 1."""
        return math.exp(self._log_multiplier) / self._min_variance

    def fill(self, compute_tangent: TangentFunction) -> Floats:
        """Find the rates that are best for the test among those that meet the ceiling.

        The multiplier is found by secant steps on its logarithm, until the variance exceeds the
        least by just what is allowed. A step that leaves the bracket is replaced by bisection.
        """
        low, high = _MIN_LOG_MULTIPLIER, _MAX_LOG_MULTIPLIER
        previous: float | None = None
        previous_overshoot = 0.0
        for _ in range(_MAX_SECANT_STEPS):
            current = self._log_multiplier
            super().fill(partial(_add_gains, compute_tangent, self.multiplier * self._numerator))
            overshoot = self._compute_log_overshoot()
            if overshoot > 0:
                low = current
            else:
                high = current
            is_met = abs(overshoot) < _LOG_EXCESS_TOLERANCE
            is_not_binding = overshoot < 0 and current <= _MIN_LOG_MULTIPLIER
            if is_met or is_not_binding or high - low < _MIN_BRACKET_WIDTH:
                break

            if previous is not None and current != previous:
                slope = (overshoot - previous_overshoot) / (current - previous)
                self._secant_slope = min(slope, _FLATTEST_SECANT)
            proposal = max(current - overshoot / self._secant_slope, _MIN_LOG_MULTIPLIER)
            # The lowest multiplier may be tried itself, in case the ceiling does not bind.
            tries_lowest = proposal == low == _MIN_LOG_MULTIPLIER < current and overshoot < 0
            is_accepted = low < proposal < high or tries_lowest
            self._log_multiplier = proposal if is_accepted else (low + high) / 2
            previous, previous_overshoot = current, overshoot
        return self.rates

    @property
    def slack(self) -> float:
        """What the Lagrangian adds to the objective, for the budget and for the ceiling."""
        unused_variance = self._min_variance + self._allowed_excess - self._compute_variance()
        return super().slack + self.multiplier * unused_variance

    def add_constraint_gain(self, gain: MarginalGain) -> MarginalGain:
        """Return the test's `gain`, plus the estimate's times the ceiling's multiplier."""
        return CombinedGain(gain, self._variance.build_gain(self.multiplier * self._weights))

    def _compute_variance(self) -> float:
        """Return the estimate's mean variance at the current rates."""
        return -float(self._weights @ self._variance.compute_values(self.rates))

    def _compute_log_overshoot(self) -> float:
        """Return the log of the excess variance over that allowed. Above 0 it is too large."""
        excess = max(self._compute_variance() - self._min_variance, 1e-12 * self._min_variance)
        return math.log(excess / self._allowed_excess)


@dataclass(frozen=True, eq=False)
class CombinedGain:
    """The test's marginal gain plus the estimate's, for any units."""

    test_gain: MarginalGain
    estimate_gain: VarianceGain

    def __call__(self, table: NodeTable) -> TangentFunction:
        """Return the gain of the table's units as a function of their rates."""
        compute_test_tangent = self.test_gain(table)
        numerator = self.estimate_gain.compute_numerator(table)
        return partial(_add_gains, compute_test_tangent, numerator)


def _add_gains(compute_test_tangent: TangentFunction, numerator: Floats, rates: Floats) -> Tangent:
    """Return the tangent of the sum of the test's gain and the estimate's, ``numerator / r^2``."""
    test = compute_test_tangent(rates)
    r = np.maximum(rates, MIN_RATE)
    test_gain = 1 / (test.height * test.height)
    estimate_gain = numerator / (r * r)
    gain = test_gain + estimate_gain
    height = 1 / np.sqrt(gain)
    half_decline = test_gain * test.slope / test.height + estimate_gain / r  # -g'(r) / 2.
    return Tangent(height, height * half_decline / gain)
