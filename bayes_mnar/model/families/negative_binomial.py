"""A count: negative binomial with log mean x'beta, and the variance mean + mean^2 / shape."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayes_mnar.model.families.family import Quadrature
from bayes_mnar.model.families.log_link import LogLink, LogLinkLaw
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import log_expit
from bayes_mnar.numerics.quadrature import normalised

_LARGEST, _POWER, _MOST_NODES = 1e12, 6, 1000
_UNDERFLOW = -690.0
"""Below this, exp is many times slower."""


class NegativeBinomialLaw(LogLinkLaw):
    """Negative binomial distributions. All units share their nodes."""

    @property
    def sd(self) -> Floats:
        mean = self.mean
        return np.sqrt(mean * (1 + mean / self.shape))

    def quantile(self, share: Floats) -> Floats:
        from scipy import stats

        return stats.nbinom.ppf(share, self.shape, self.shape / (self.shape + self.mean))

    def sample(self, rng: np.random.Generator) -> Floats:
        rate = rng.standard_gamma(self.shape, self.eta.shape) * self.mean / self.shape
        return rng.poisson(np.minimum(rate, _LARGEST)).astype(float)

    def _range(self, tail: float) -> tuple[float, float]:
        """Counts beyond which no unit has more than about `tail`: a Poisson about a gamma."""
        eta, shape = np.nan_to_num(self.eta), np.nan_to_num(self.shape[:, 0], nan=1.0)
        low = np.exp(eta.min(axis=1, initial=np.inf)) * special.gammaincinv(shape, tail) / shape
        high = np.exp(eta.max(axis=1, initial=-np.inf)) * special.gammainccinv(shape, tail) / shape
        low, high = (min(float(np.nan_to_num(end)), _LARGEST) for end in (low.min(), high.max()))
        reach = -special.ndtri(tail)
        high += reach * (math.sqrt(high) + 1)
        return min(low - reach * math.sqrt(low), high - 1), high

    def _nodes(self, tail: float, fineness: float, breaks: Floats) -> tuple[Floats, Floats]:
        """Counts and their widths, as columns: every whole number at first, then ever fewer.

        A sum over whole numbers of a smooth function is a trapezoid rule, and keeps its value in
        any variable j in which the function stays smooth. Here y = j + span (j / span)^6, whose
        steps are at most about 4 / span of y. Up to the last of `breaks` every count is a node.
        """
        low, high = self._range(tail)
        exact = math.ceil(breaks[breaks < high].max(initial=-1)) + 1
        largest = np.exp(np.nan_to_num(self.eta).max(axis=1, initial=0))
        narrowest = np.nan_to_num(1 / largest + 1 / self.shape[:, 0], nan=1.0).min() ** 0.5
        span = min(fineness / (min(narrowest, 0.5) + 1e-9), _MOST_NODES)
        count = span * (max(high - exact, 0) / span) ** (1 / _POWER)
        j = np.arange(min(exact + count, high) + 1)
        beyond = np.maximum(j - exact, 0) / span
        y, width = j + span * beyond**_POWER, 1 + _POWER * beyond ** (_POWER - 1)
        kept = (y + width >= low) & (y - width <= high)
        return y[kept, None], width[kept, None]

    def _rule(self, y: Floats, width: Floats) -> Quadrature:
        mass = self.log_density(y)
        mass += np.log(width)
        np.exp(np.maximum(mass, _UNDERFLOW, out=mass), out=mass)
        return Quadrature(0.0, 1.0, y[None], normalised(mass))

    def quadrature(self, steepness: float, rough: bool) -> Quadrature:
        fineness = (4.5 + 2.5 * min(steepness, 1e3)) * (0.7 if rough else 1)
        return self._rule(*self._nodes(1e-6 if rough else 1e-8, fineness, np.zeros(0)))

    def piecewise(self, breaks: Floats, rough: bool) -> Quadrature:
        return self._rule(*self._nodes(1e-6 if rough else 1e-8, 8 if rough else 14, breaks))

    def random_nodes(self, rng: np.random.Generator, smooth: bool) -> Quadrature:
        # Blocks of counts, which are single ones up to 200, with one count at random from each.
        high = self._range(1e-14)[1] + 2
        ends = np.unique(np.floor(np.geomspace(1, high, int(200 * math.log(high)) + 2)))
        starts, sizes = np.append(0, ends[:-1])[:, None], np.diff(ends, prepend=0)[:, None]
        return self._rule(starts + np.floor(sizes * rng.random(self.eta.shape[1])), sizes)

    def log_density(self, y: Floats) -> Floats:
        counts, at = np.unique(y, return_inverse=True)
        choose = -special.betaln(self.shape, counts + 1) - np.log(self.shape + counts)
        odds = self.eta - np.log(self.shape)
        out = log_expit(odds)[:, None] * y
        out += (self.shape * log_expit(-odds))[:, None]
        out += choose[:, at.reshape(y.shape)]
        return out

    def tails(self, y: Floats) -> tuple[Floats, Floats]:
        p = self.shape / (self.shape + self.mean)
        below = np.where(y > 0, special.betainc(self.shape, np.maximum(y, 1), p), 0.0)
        return below, special.betainc(y + 1, self.shape, 1 - p)

    def fixed_nodes(self, breaks: Floats) -> tuple[Floats, Floats]:
        wider = replace(self, eta=np.vstack([self.eta - 1, self.eta + 1]))
        y, width = replace(wider, shape=self.shape.repeat(2, axis=0))._nodes(1e-12, 14, breaks)
        return y.repeat(self.eta.shape[1], axis=1), width.repeat(self.eta.shape[1], axis=1)


@dataclass(frozen=True)
class NegativeBinomial(LogLink):
    """A negative binomial regression. A large shape makes it Poisson's."""

    name = "negative-binomial"
    is_discrete = True

    def law(self, predictors: Mapping[str, Floats]) -> NegativeBinomialLaw:
        return NegativeBinomialLaw(predictors["beta"], predictors["shape"])

    def distribution(self, predictors: Mapping[str, Any], xp: Any) -> tuple[str, dict[str, Any]]:
        return "NegativeBinomial", {"mu": xp.exp(predictors["beta"]), "alpha": predictors["shape"]}

    def out_of_range(self, y: Floats) -> tuple[Flags, str]:
        return (y < 0) | (y != np.floor(y)), (
            "A count is a whole number from 0 up. Correct those values, or use family='gamma' for "
            "positive amounts."
        )

    @property
    def notable_values(self) -> tuple[float, ...]:
        return 0.0, 1.0
