"""A count: negative binomial with log mean x'beta, and the variance mean + mean^2 / shape."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.model.families.family import Quadrature
from bayes_mnar.model.families.log_link import LogLink, LogLinkLaw
from bayes_mnar.numerics.compiled import Flags, Floats, Integers, exp_negative, kernel
from bayes_mnar.numerics.links import log_expit
from bayes_mnar.numerics.quadrature import normalised

_LARGEST, _MOST_NODES = 1e12, 1000
_POWERS, _FACTORS = np.array([[6], [12], [24]]), np.array([[1], [3.0**-6], [3.0**-6 * 6.0**-12]])
"""Each power takes over from the one before at a quarter of its own value."""
_FEW = 48
_STEP, _EVEN_STEP = 4.0, 3.0
"""The longest step between nodes, in standard deviations times the fineness."""
_SHARED = np.zeros((2, 0), np.int64)
_WIDE = 0.5
"""A standard deviation above this share of the mean."""
_UNDERFLOW = -200.0
"""No log weight is lower, because products with tiny numbers are many times slower."""


@kernel
def _weights(
    of_each: Floats, of_zero: Floats, y: Floats, factors: Floats, own: Integers, count: int
) -> tuple[Floats, Floats]:
    """`count` nodes among `y`, and their exp(of_zero + of_each y + factors) as shares.

    Unless it is empty, `own` has each unit's first position and its stride. A position beyond the
    last has no weight.
    """
    (draws, units), last = of_each.shape, len(y) - 1
    nodes = np.empty((1, count, units if own.size else 1))
    out, total = np.empty((draws, count, units)), np.empty(units)
    for d in range(draws):
        each, zero, factor = of_each[d], of_zero[d], factors[d]
        for i in range(units):
            total[i] = 0.0
        for k in range(count):
            row, values = out[d, k], nodes[0, k]
            if own.size:
                for i in range(units):
                    at = own[0, i] + k * own[1, i]
                    j = np.uint64(min(at, last))
                    values[i] = y[j]
                    row[i] = zero[i] + each[i] * y[j] + factor[j] if at <= last else _UNDERFLOW
            else:
                value, shared = y[k], factor[k]
                values[0] = value
                for i in range(units):
                    row[i] = zero[i] + each[i] * value + shared
            for i in range(units):
                row[i] = exp_negative(max(row[i], _UNDERFLOW))
                total[i] += row[i]
        for i in range(units):
            total[i] = 1 / total[i]
        for k in range(count):
            row = out[d, k]
            for i in range(units):
                row[i] *= total[i]
    return nodes, out


@kernel
def _own_nodes(
    y: Floats, width: Floats, low: Floats, high: Floats, longest: Floats
) -> tuple[Integers, int]:
    """Each unit's first position and stride among `y`, and the most nodes that a unit then has.

    A unit needs only the nodes in its own range. Away from 0, it can also skip all but every
    second or third, as long as no step exceeds its `longest`.
    """
    own, count = np.empty((2, len(low)), np.int64), 0
    for i in range(len(low)):
        first, last, size = 0, 0, len(y)
        while size > 1:  # Two binary searches, without a branch.
            half = size // 2
            first += half * (y[first + half] < low[i])
            last += half * (y[last + half] < high[i])
            size -= half
        last = min(last + (y[last] < high[i]), len(y) - 1)
        stride = int(min(max(longest[i] / width[last], 1), len(y))) if low[i] > 0 else 1
        own[0, i], own[1, i], count = first, stride, max(count, (last - first) // stride + 2)
    return own, count


@kernel
def _small_quantiles(share: Floats, shape: Floats, mean: Floats) -> Floats:
    """Quantiles by adding up the probabilities from 0, and NaN where that is slow or inexact."""
    out = np.full(len(share), np.nan)
    for i in range(len(share)):
        if not (0 < share[i] < 1 - 1e-9 and mean[i] < 500):
            continue
        ratio = mean[i] / (mean[i] + shape[i])
        total = mass = math.exp(-shape[i] * math.log1p(mean[i] / shape[i]))
        for count in range(2000):
            if total >= share[i]:
                out[i] = count
                break
            mass *= ratio * (shape[i] + count) / (count + 1)
            total += mass
    return out


class NegativeBinomialLaw(LogLinkLaw):
    """Negative binomial distributions. Their nodes come from one list of counts."""

    @cached_property
    def sd(self) -> Floats:
        mean = self.mean
        return np.sqrt(mean * (1 + mean / self.shape))

    @property
    def tail_scale(self) -> Floats:
        return 1 / np.log1p(self.shape / self.mean)

    def quantile(self, share: Floats) -> Floats:
        parts = np.broadcast_arrays(share, self.shape, self.mean)
        share, shape, mean = (np.array(part, dtype=float).ravel() for part in parts)
        counts = _small_quantiles(share, shape, mean)
        if (at := np.isnan(counts)).any():
            from scipy import stats

            counts[at] = stats.nbinom.ppf(share[at], shape[at], shape[at] / (shape + mean)[at])
        return counts.reshape(parts[0].shape)

    def sample(self, rng: np.random.Generator) -> Floats:
        rate = rng.standard_gamma(self.shape, self.eta.shape) * self.mean / self.shape
        return rng.poisson(np.minimum(rate, _LARGEST)).astype(float)

    def steepness(self, slope: Floats, at_zero: Floats) -> float:
        # The nodes of a wide distribution are evenly spread in log y, whatever its sd. There a
        # function is steep only if it rises or falls above 0.
        mean, sd = self.mean, self.sd
        on_logs = (np.maximum(-np.sign(slope) * at_zero, 0) + 3) * np.minimum(sd / mean, _WIDE)
        return float(np.fmax.reduce(np.minimum(np.abs(slope) * sd, on_logs), None, initial=0))

    def _ranges(self, tail: float) -> tuple[Floats, Floats]:
        """For each unit, the counts beyond which lies about `tail`: a Poisson about a gamma."""
        mean, shape, reach = self.mean, self.shape, -special.ndtri(tail)
        low = np.fmin.reduce(mean * (special.gammaincinv(shape, tail) / shape), initial=_LARGEST)
        high = np.fmax.reduce(mean * (special.gammainccinv(shape, tail) / shape), initial=0)
        high = np.minimum(high + reach * (np.sqrt(high) + 1), _LARGEST)
        return np.minimum(low - reach * np.sqrt(low), high - 1), high

    def _nodes(
        self, ranges: tuple[Floats, Floats], fineness: float, breaks: Floats
    ) -> tuple[Floats, Floats]:
        """Counts and their widths: every whole number at first, then ever fewer.

        A sum over whole numbers of a smooth function is a trapezoid rule, and keeps its value in
        any variable j in which the function stays smooth. Here y = j + span (j / span)^6 and some
        higher powers, whose steps are at most about 4 / span of y. Up to the last of `breaks` every
        count is a node.
        """
        high = ranges[1].max(initial=1.0)
        low, exact = (
            ranges[0].min(initial=high),
            math.ceil(breaks[breaks < high].max(initial=-1)) + 1,
        )
        narrowest = np.fmin.reduce(self.sd / self.mean, None, initial=_WIDE)
        span = min(fineness / (narrowest + 1e-9), _MOST_NODES)
        count = span * np.min((max(high - exact, 0) / span / _FACTORS) ** (1 / _POWERS))
        j = np.arange(min(exact + count, high) + 1)
        beyond = np.maximum(j - exact, 0) / span
        parts = _FACTORS * beyond ** (_POWERS - 1)
        y, width = j + span * beyond * parts.sum(axis=0), 1 + (_POWERS * parts).sum(axis=0)
        kept = (y + width >= low) & (y - width <= high)
        return y[kept], width[kept]

    def _even_nodes(self, low: float, high: float, fineness: float) -> tuple[Floats, Floats]:
        """Values and their widths, at even steps of the scale on which the variance is constant.

        They serve where no unit's counts come near 0, so that each sum is an integral.
        """
        fineness = min(fineness, _WIDE * _MOST_NODES)
        shape = np.fmax.reduce(self.shape, None, initial=_WIDE**-2)
        shape = min(shape, (_MOST_NODES / fineness) ** 2)
        step = _EVEN_STEP / fineness / (2 * math.sqrt(shape))
        first, last = np.arcsinh(np.sqrt(np.array([low, high]) / shape))
        t = first + step * np.arange(math.ceil((last - first) / step) + 1)
        return shape * np.sinh(t) ** 2, shape * step * np.sinh(2 * t)

    def _rule(
        self, y: Floats, width: Floats, own: Integers = _SHARED, count: int = 0
    ) -> Quadrature:
        """The rule on the counts `y`, or on each unit's `own` choice of them."""
        factors = self._log_choose(y) + np.log(width)
        return Quadrature(0.0, 1.0, *_weights(*self._log_chances, y, factors, own, count or len(y)))

    def quadrature(self, steepness: float, rough: bool) -> Quadrature:
        fineness = (4.5 + 2.2 * min(steepness, 1e3)) * (0.7 if rough else 1)
        low, high = ranges = self._ranges(1e-6 if rough else 1e-8)
        if len(low) and (low > 0).all():
            y, width = self._even_nodes(low.min(), high.max(), fineness)
        else:
            y, width = self._nodes(ranges, fineness, np.zeros(0))
            if len(y) <= _FEW or not (low > 0).any():
                return self._rule(y, width)
        longest = _STEP / fineness * np.fmin.reduce(self.sd, initial=_LARGEST)
        own, count = _own_nodes(y, width, low, high, longest)
        return self._rule(y, width, own, count) if 1.5 * count < len(y) else self._rule(y, width)

    def piecewise(self, breaks: Floats, rough: bool) -> Quadrature:
        ranges = self._ranges(1e-6 if rough else 1e-8)
        return self._rule(*self._nodes(ranges, 8 if rough else 14, breaks))

    def random_nodes(self, rng: np.random.Generator, smooth: bool) -> Quadrature:
        # Blocks of counts, which are single ones up to 200, with one count at random from each.
        high = self._ranges(1e-14)[1].max() + 2
        ends = np.unique(np.floor(np.geomspace(1, high, int(200 * math.log(high)) + 2)))
        starts, sizes = np.append(0, ends[:-1])[:, None], np.diff(ends, prepend=0)[:, None]
        y = starts + np.floor(sizes * rng.random(self.eta.shape[1]))
        mass = np.exp(np.maximum(self.log_density(y) + np.log(sizes), _UNDERFLOW))
        return Quadrature(0.0, 1.0, y[None], normalised(mass))

    @property
    def _log_chances(self) -> tuple[Floats, Floats]:
        """What each count adds to the log probability beside `_log_choose`, and that of 0."""
        odds = self.eta - np.log(self.shape)
        return log_expit(odds), self.shape * log_expit(-odds)

    def _log_choose(self, counts: Floats) -> Floats:
        return -special.betaln(self.shape, counts + 1) - np.log(self.shape + counts)

    def log_density(self, y: Floats) -> Floats:
        (at, counts), (of_each, of_zero) = pd.factorize(y.ravel(), False, False), self._log_chances
        out = of_each[:, None] * y
        out += of_zero[:, None]
        out += self._log_choose(counts)[:, at.reshape(y.shape)]
        return out

    def tails(self, y: Floats) -> tuple[Floats, Floats]:
        p = self.shape / (self.shape + self.mean)
        below = np.where(y > 0, special.betainc(self.shape, np.maximum(y, 1), p), 0.0)
        return below, special.betainc(y + 1, self.shape, 1 - p)

    def fixed_nodes(self, breaks: Floats) -> tuple[Floats, Floats]:
        wider = replace(self, eta=np.vstack([self.eta - 1, self.eta + 1]))
        wider = replace(wider, shape=self.shape.repeat(2, axis=0))
        y, width = wider._nodes(wider._ranges(1e-12), 14, breaks)
        units = self.eta.shape[1]
        return y[:, None].repeat(units, axis=1), width[:, None].repeat(units, axis=1)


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
