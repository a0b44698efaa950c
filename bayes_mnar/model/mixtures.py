"""A point mass and a mixture, with the methods of a frozen SciPy distribution that priors use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_mnar.numerics.compiled import Floats


@dataclass(frozen=True)
class Point:
    """All the probability at `c`. Its density is taken with respect to that point."""

    c: Any

    def support(self) -> tuple[Any, Any]:
        return self.c, self.c

    def median(self) -> Any:
        return self.c

    def ppf(self, share: Any) -> Floats:
        return self.c + np.zeros(np.shape(share))

    def cdf(self, value: Floats) -> Floats:
        return (value >= self.c) * 1.0

    def logpdf(self, value: Floats) -> Floats:
        return np.where(np.isclose(value, self.c, rtol=1e-9, atol=1e-14), 0.0, -np.inf)


@dataclass(frozen=True)
class Mixture:
    """Distributions of one number, with their probabilities."""

    weights: Floats
    parts: tuple[Any, ...]

    def support(self) -> tuple[float, float]:
        lows, highs = zip(*(part.support() for part in self.parts), strict=True)
        return min(lows), max(highs)

    def median(self) -> Floats:
        return self.ppf(0.5)

    def cdf(self, value: Floats) -> Floats:
        return np.tensordot(self.weights, [part.cdf(value) for part in self.parts], 1)

    def ppf(self, share: Any) -> Floats:
        """By bisection between the parts' own quantiles. A point mass gets its exact value."""
        share = np.asarray(share, dtype=float)
        ends = np.array([part.ppf(share) for part in self.parts])
        low, high = ends.min(axis=0), ends.max(axis=0)
        for _ in range(70):
            middle = (low + high) / 2
            reached = self.cdf(middle) >= share
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        for weight, part in zip(self.weights, self.parts, strict=True):
            if isinstance(part, Point):
                top = self.cdf(part.c)
                high = np.where((top - weight <= share) & (share <= top), part.c, high)
        return high

    def logpdf(self, value: Floats) -> Floats:
        """At a point mass its log probability, and elsewhere the log density of the other parts."""
        each = np.array([part.logpdf(value) for part in self.parts])
        points = np.array([isinstance(part, Point) for part in self.parts])
        at_point = (each[points] > -np.inf).any(axis=0)
        each[~points] = np.where(at_point, -np.inf, each[~points])
        return special.logsumexp(each.T + np.log(self.weights), axis=-1).T
