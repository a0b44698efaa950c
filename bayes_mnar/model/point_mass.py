"""A point mass and a mixture, the two distributions of priors that SciPy lacks.

Both have the methods of a frozen SciPy distribution that priors use, under SciPy's names.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bayes_mnar.numerics.compiled import Floats

_N_BISECTIONS = 70


class FrozenDistribution(Protocol):
    """A distribution with fixed parameters, as SciPy's are once they have been called."""

    def support(self) -> tuple[float, float]:
        """Return the lowest and the highest possible value."""

    def cdf(self, value: ArrayLike, /) -> Floats:
        """Return the distribution function."""

    def ppf(self, probability: ArrayLike, /) -> Floats:
        """Return the quantile function."""

    def logpdf(self, value: ArrayLike, /) -> Floats:
        """Return the log density."""


@dataclass(frozen=True)
class PointMass:
    """All the probability at `c`, which may have a value for each term."""

    c: Floats

    def support(self) -> tuple[Floats, Floats]:
        """Return the lowest and the highest possible value, which are both c."""
        return self.c, self.c

    def median(self) -> Floats:
        """Return c."""
        return self.c

    def ppf(self, probability: ArrayLike) -> Floats:
        """Return the quantile function, which is c at every probability."""
        return self.c + np.zeros(np.shape(probability))

    def cdf(self, value: Floats) -> Floats:
        """Return the distribution function: 0 below c, and 1 from c on."""
        return np.where(value >= self.c, 1.0, 0.0)

    def logpdf(self, value: Floats) -> Floats:
        """Return the log probability: 0 at c, up to rounding error, and else minus infinity."""
        return np.where(np.isclose(value, self.c, rtol=1e-9, atol=1e-14), 0.0, -np.inf)


@dataclass(frozen=True)
class Mixture:
    """A mixture of distributions of one number, of which some may be point masses."""

    weights: Floats
    """The probability of each component."""
    components: tuple[FrozenDistribution, ...]

    def support(self) -> tuple[float, float]:
        """Return the lowest and the highest value that any component can take."""
        lows, highs = zip(*(component.support() for component in self.components), strict=True)
        return min(lows), max(highs)

    def median(self) -> Floats:
        """Return the median."""
        return self.ppf(0.5)

    def cdf(self, value: Floats) -> Floats:
        """Return the distribution function: the weighted sum of the components'."""
        by_component = [component.cdf(value) for component in self.components]
        return np.tensordot(self.weights, by_component, 1)

    def ppf(self, probability: ArrayLike) -> Floats:
        """Return the quantile function, by bisection between the components' own quantiles.

        A probability within the jump at a point mass gets that point's exact value.
        """
        target = np.asarray(probability, dtype=float)
        component_quantiles = np.array([component.ppf(target) for component in self.components])
        low = component_quantiles.min(axis=0)
        high = component_quantiles.max(axis=0)
        for _ in range(_N_BISECTIONS):
            middle = (low + high) / 2
            has_reached_target = self.cdf(middle) >= target
            low = np.where(has_reached_target, low, middle)
            high = np.where(has_reached_target, middle, high)

        quantile = high
        for weight, component in zip(self.weights, self.components, strict=True):
            if isinstance(component, PointMass):
                top_of_jump = self.cdf(component.c)
                is_in_jump = (top_of_jump - weight <= target) & (target <= top_of_jump)
                quantile = np.where(is_in_jump, component.c, quantile)
        return quantile

    def logpdf(self, value: Floats) -> Floats:
        """Return the log probability at a point mass, and elsewhere the log density."""
        log_densities = np.array([component.logpdf(value) for component in self.components])
        is_point_mass = np.array([isinstance(part, PointMass) for part in self.components])
        is_at_point_mass = (log_densities[is_point_mass] > -np.inf).any(axis=0)
        continuous = log_densities[~is_point_mass]
        log_densities[~is_point_mass] = np.where(is_at_point_mass, -np.inf, continuous)
        return special.logsumexp(log_densities.T + np.log(self.weights), axis=-1).T
