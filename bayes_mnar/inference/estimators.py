"""Means, regressions and quantiles from a double sample, with design-based intervals."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.compiled import Floats
from bayes_mnar.data.sample_design import SampleDesign
from bayes_mnar.inference.double_sampling import DoubleSample
from bayes_mnar.inference.targets import solve


class Intervals(NamedTuple):
    """Some estimates with their standard errors, confidence limits and degrees of freedom."""

    estimate: Floats
    se: Floats
    low: Floats
    high: Floats
    freedom: Floats


def regression(
    sample: DoubleSample,
    design: SampleDesign | None,
    terms: Floats,
    logistic: bool,
    level: float,
) -> tuple[Intervals, Floats]:
    """The coefficients of `terms`, and how much each outcome counts in each of them.

    The mean of a group is the one coefficient of its indicator.
    """
    estimate, fitted, influence = solve(terms, sample.completed, sample.weights, logistic)
    errors = influence * (sample.predicted - fitted)
    errors[:, sample.drawn] += sample.second_phase(influence)
    inside = np.asarray(influence.any(axis=0))
    if design is None:
        freedom = max(int(inside.sum()) - len(terms), 1)
        parts = errors * np.sqrt(len(inside) / (len(inside) - 1))
        variance = np.einsum("ji,ji->j", parts, parts)
    else:
        freedom, parts = design.degrees_of_freedom(inside), design.deviations(errors)
        # A finite population correction must not shrink the error of the second phase.
        restored = sample.second_phase_variance(influence) @ design.sampled_share[sample.drawn]
        variance = np.einsum("ji,ji->j", parts, parts) + restored
    return _intervals(estimate, np.sqrt(variance), parts, freedom, level), influence


def _intervals(estimate: Floats, se: Floats, parts: Floats, most: int, level: float) -> Intervals:
    """Student's interval, made for estimates that a few large errors dominate.

    The degrees of freedom are Satterthwaite's. On the side of the longer tail the interval gains
    the first term of the Cornish-Fisher expansion of Student's statistic (Hall 1992).
    """
    scaled = parts / np.maximum(np.linalg.norm(parts, axis=1, keepdims=True), 1e-300)
    squares = scaled * scaled
    unsteady = np.einsum("ji,ji->j", squares, squares) - 1 / parts.shape[1]
    freedom = np.clip(2 / np.maximum(unsteady, 1e-12), 1, most)
    critical = special.stdtrit(freedom, (1 + level) / 2)
    lean = (
        np.einsum("ji,ji->j", squares, scaled) * (2 * special.ndtri((1 + level) / 2) ** 2 + 1) / 6
    )
    low, high = -critical + np.minimum(lean, 0), critical + np.maximum(lean, 0)
    return Intervals(estimate, se, estimate + se * low, estimate + se * high, freedom)


class Distribution:
    """The estimated distribution of the outcome in a group, whose indicator is `member`."""

    def __init__(self, sample: DoubleSample, member: Floats) -> None:
        self.sample, self.member = sample, member
        mass = sample.weights * member
        mass[sample.drawn] = sample.calibrated(mass[None])[0]
        known = np.flatnonzero(~np.isnan(sample.y) & (member > 0) & (sample.weights > 0))
        order = known[np.argsort(sample.y[known])]
        self._values = sample.y[order]
        # A calibrated weight can be negative, and a distribution function must not fall.
        self._shares = np.maximum.accumulate(np.cumsum(mass[order]) / mass[order].sum())

    def quantile(self, shares: Floats) -> Floats:
        """The least values with these shares of the group at or below them."""
        at = self._shares.searchsorted(np.asarray(shares) - 1e-12)
        return self._values[np.minimum(at, len(self._values) - 1)]

    def intervals(
        self, share: float, design: SampleDesign | None, level: float
    ) -> tuple[Intervals, Floats]:
        """A quantile with Woodruff's (1952) interval, from that of the share below it."""
        value = self.quantile(np.array([share]))
        below = self.sample.with_outcome((self.sample.y <= value[0]).astype(float))
        found, influence = regression(below, design, self.member[None], False, level)
        low = self.quantile(share - (found.high - found.estimate))
        high = self.quantile(share + (found.estimate - found.low))
        se = (high - low) * found.se / np.maximum(found.high - found.low, 1e-300)
        return Intervals(value, se, low, high, found.freedom), influence
