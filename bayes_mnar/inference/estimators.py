"""Means, regressions and quantiles from a double sample, with design-based intervals.

A missing unit gets ``m(x) + recovered * (y - m(x)) / chance``. Any m leaves an estimate consistent,
and a good one makes it precise. Here m is a weighted regression among the recovered units, so this
is the regression estimator of Sarndal, Swensson and Wretman (1992, chapter 9).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from bayes_mnar.data.survey import SurveyDesign
from bayes_mnar.inference.targets import solve
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

# Further terms are shrunk towards 0 as if by this many units, so that no unit fits itself.
_SHRINKAGE = 10.0
_FEWEST_FOR_A_SLOPE = 10
_MOST_LEVERAGE = 0.9


@dataclass(frozen=True, eq=False)
class DoubleSample:
    """Outcomes that are known for certain, and a sample with known chances from the others."""

    y: Floats
    """NaN where it is not known."""
    uncertain: Flags
    """The units whose outcome was left to the second phase."""
    chance: Floats
    """The probability that such a unit gives its outcome."""
    weights: Floats
    """Design weights, which are 0 outside the population of the estimate."""
    prediction: Floats
    """Any guess at the outcome, on which m is a regression."""
    further: Floats
    """More terms for m, a row for each."""

    @cached_property
    def drawn(self) -> Integers:
        """The uncertain units that gave their outcome."""
        return np.flatnonzero(self.uncertain & ~np.isnan(self.y) & (self.weights > 0))

    @cached_property
    def assisting(self) -> Floats:
        """The terms of m: 1, the prediction if it varies, and the further ones, each scaled."""
        guess = self.prediction[self.drawn]
        varies = len(guess) >= _FEWEST_FOR_A_SLOPE and np.ptp(guess) > 1e-9 * np.abs(guess).max()
        out = np.zeros((2 + len(self.further), len(self.y)))
        out[0] = 1.0
        if varies:
            out[1] = (self.prediction - guess.mean()) / guess.std()
        for row, term in zip(out[2:], self.further, strict=True):
            some = term[:: len(term) // 20_000 + 1]
            two_valued = np.isin(some, (some.min(), some.max())).all()
            row[:] = (term - some.mean()) / ((np.ptp(some) if two_valued else 2 * some.std()) or 1)
        return out

    @cached_property
    def _hat(self) -> Floats:
        """The matrix that turns the drawn outcomes into the coefficients of m."""
        terms, mass = self.assisting[:, self.drawn], (self.weights / self.chance)[self.drawn]
        weighted = terms * (mass / (mass.mean() if len(mass) else 1.0))
        penalty = np.diag([0.0, 0.0, *[_SHRINKAGE] * len(self.further)])
        return np.linalg.pinv(weighted @ terms.T + penalty, hermitian=True) @ weighted

    @cached_property
    def fitted(self) -> Floats:
        """m(x) for every unit."""
        return (self._hat @ self.y[self.drawn]) @ self.assisting

    @cached_property
    def _errors(self) -> Floats:
        """The drawn units' residuals, enlarged for having been fitted."""
        leverage = np.einsum("jd,jd->d", self._hat, self.assisting[:, self.drawn])
        residuals = (self.y - self.fitted)[self.drawn]
        return residuals / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))

    @cached_property
    def predicted(self) -> Floats:
        """The outcome where it is known, and m elsewhere."""
        return np.where(np.isnan(self.y), self.fitted, self.y)

    @cached_property
    def completed(self) -> Floats:
        """Values whose weighted sums estimate those of the outcomes."""
        out = self.predicted.copy()
        out[self.drawn] += (self.y - self.fitted)[self.drawn] * (1 / self.chance[self.drawn] - 1)
        return out

    def with_outcome(self, y: Floats) -> Self:
        """The same sample with a function of its outcomes, such as an indicator."""
        other = replace(self, y=np.where(np.isnan(self.y), np.nan, y))
        vars(other).update({name: getattr(self, name) for name in ("drawn", "assisting", "_hat")})
        return other

    def calibrated(self, influence: Floats) -> Floats:
        """For each sum ``influence @ completed``, the weight that a drawn outcome has in it."""
        plain = influence[:, self.drawn] / self.chance[self.drawn]
        short = (influence * self.uncertain) @ self.assisting.T
        short -= plain @ self.assisting[:, self.drawn].T
        return plain + short @ self._hat

    def second_phase(self, influence: Floats) -> Floats:
        """What each drawn unit adds to the error of those sums, by standing for others."""
        return (self.calibrated(influence) - influence[:, self.drawn]) * self._errors

    def second_phase_variance(self, influence: Floats) -> Floats:
        """Each drawn unit's part in the variance of those sums, given the first phase."""
        return (1 - self.chance[self.drawn]) * (self.calibrated(influence) * self._errors) ** 2

    def effective_size(self, influence: Floats) -> Floats:
        """How many equal draws from very many units would serve each sum as well."""
        at = self.uncertain & (self.weights > 0)
        size, odds = np.abs(influence[:, at]), 1 / self.chance[at] - 1
        return size.sum(axis=1) ** 2 / np.maximum(size**2 @ odds, 1e-300)


class Intervals(NamedTuple):
    """Some estimates with their standard errors, confidence limits and degrees of freedom."""

    estimate: Floats
    se: Floats
    low: Floats
    high: Floats
    freedom: Floats


def regression(
    sample: DoubleSample,
    design: SurveyDesign | None,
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
        self, share: float, design: SurveyDesign | None, level: float
    ) -> tuple[Intervals, Floats]:
        """A quantile with Woodruff's (1952) interval, from that of the share below it."""
        value = self.quantile(np.array([share]))
        below = self.sample.with_outcome((self.sample.y <= value[0]).astype(float))
        found, influence = regression(below, design, self.member[None], False, level)
        low = self.quantile(share - (found.high - found.estimate))
        high = self.quantile(share + (found.estimate - found.low))
        se = (high - low) * found.se / np.maximum(found.high - found.low, 1e-300)
        return Intervals(value, se, low, high, found.freedom), influence
