"""The family of a count: negative binomial, with mean exp(x'beta).

The variance is mean + mean^2 / shape. An expectation is a sum over all counts, which can be very
many, so most of this file chooses a few nodes that give the same sum. All units take their nodes
from one grid of counts. Its `resolution` says how fine that grid is: a step between nodes is at
most about 4 / resolution standard deviations.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.model.families.family import (
    Grid,
    PymcDistribution,
    Quadrature,
    RangeCheck,
    Tails,
    Tensor,
)
from bayes_mnar.model.families.log_link import EXPIT_HALF_WIDTH, LogLink, LogLinkLaw
from bayes_mnar.numerics.compiled import Floats, Integers, exp_negative, inlined, kernel
from bayes_mnar.numerics.links import log_expit
from bayes_mnar.numerics.quadrature import normalise_masses

_MAX_COUNT = 1e12
_MAX_NODES = 1000
_MAX_STEEPNESS = 1e3
_MIN_LOG_WEIGHT = -200.0
"""No log weight is lower, because products with tiny numbers are many times slower."""
_WIDE_VARIATION = 0.5
"""A distribution is wide if its standard deviation is above this share of its mean."""

# The probability that a grid may leave out in each tail.
_TAIL = 1e-8
_ROUGH_TAIL = 1e-6
_FIXED_GRID_TAIL = 1e-12
_RANDOM_GRID_TAIL = 1e-14

_PIECEWISE_RESOLUTION = 14
_ROUGH_PIECEWISE_RESOLUTION = 8
# The longest step between nodes, in standard deviations times the resolution.
_MAX_STEP = 4.0
_EVEN_GRID_STEP = 3.0

# The polynomial that stretches a grid. Each power takes over from the one before at a quarter of
# its own value.
_STRETCH_POWERS = np.array([[6], [12], [24]])
_STRETCH_FACTORS = np.array([[1], [3.0**-6], [3.0**-6 * 6.0**-12]])

_FEW_NODES = 48
"""All units share a stretched grid that has no more nodes than this."""
_MIN_SAVING = 1.5
"""Units take subsets of the grid only if that divides the number of nodes by more than this."""
_SINGLE_COUNTS = 200
"""Among random nodes, every count up to about this one is a node."""
_NO_POSITIONS = np.zeros(0, np.int64)

# Adding up probabilities from 0 finds a quantile only within these limits.
_MAX_SUMMED_PROBABILITY = 1 - 1e-9
_MAX_SUMMED_MEAN = 500
_MAX_SUMMED_COUNTS = 2000


class _CountRange(NamedTuple):
    """For each unit, the counts between which nearly all its probability lies, under any draw."""

    low: Floats
    high: Floats


class _LogProbabilityLine(NamedTuple):
    """The part ``intercept + slope * y`` of log Pr(y), as arrays of shape (draws, units).

    The rest is the log of the binomial coefficient, which all units share.
    """

    slope: Floats
    intercept: Floats
    """log Pr(y = 0)."""


class _NodeSubsets(NamedTuple):
    """Each unit's nodes: `n_nodes` positions on a grid, from its `first` in steps of its `stride`.

    If the two arrays are empty, all units share the whole grid.
    """

    first: Integers
    stride: Integers
    n_nodes: int


class NegativeBinomialLaw(LogLinkLaw):
    """Negative binomial distributions. Their nodes come from one grid of counts."""

    @cached_property
    def sd(self) -> Floats:
        """The standard deviation given x, sqrt(mean + mean^2 / shape)."""
        mean = self.mean
        return np.sqrt(mean * (1 + mean / self.shape))

    @property
    def tail_scale(self) -> Floats:
        """The s of the geometric upper tail, which falls as exp(-y / s)."""
        return 1 / np.log1p(self.shape / self.mean)

    def quantile(self, probability: Floats) -> Floats:
        """Return quantiles by a compiled sum from 0, and from SciPy where that gives none."""
        arrays = np.broadcast_arrays(probability, self.shape, self.mean)
        cumulative, shape, mean = (np.array(array, dtype=float).ravel() for array in arrays)
        counts = _sum_to_quantiles(cumulative, shape, mean)
        is_left = np.isnan(counts)
        if is_left.any():
            from scipy import stats

            p = shape[is_left] / (shape + mean)[is_left]
            counts[is_left] = stats.nbinom.ppf(cumulative[is_left], shape[is_left], p)
        return counts.reshape(arrays[0].shape)

    def sample(self, rng: np.random.Generator) -> Floats:
        """Draw a count for each draw and unit, as a Poisson count with a gamma rate."""
        rate = rng.standard_gamma(self.shape, self.eta.shape) * self.mean / self.shape
        return rng.poisson(np.minimum(rate, _MAX_COUNT)).astype(float)

    def measure_steepness(self, slope: Floats, intercept: Floats) -> float:
        """Measure how steep ``expit(a + slope * y)`` is, on the scale of y or of log y.

        The nodes of a wide distribution are evenly spread in log y, whatever its sd. There a
        function is steep only if it rises or falls above 0. Each unit counts with the smaller of
        the two measures, and the largest over the draws and units is returned.
        """
        mean, sd = self.mean, self.sd
        rise_to_midpoint = np.maximum(-np.sign(slope) * intercept, 0)
        variation = np.minimum(sd / mean, _WIDE_VARIATION)
        on_log_scale = (rise_to_midpoint + EXPIT_HALF_WIDTH) * variation
        by_unit = np.minimum(np.abs(slope) * sd, on_log_scale)
        return float(np.fmax.reduce(by_unit, axis=None, initial=0))

    def build_quadrature(self, steepness: float, *, rough: bool) -> Quadrature:
        """Build a quadrature for smooth functions, with weights of shape (draws, nodes, units).

        The nodes have the shape (1, nodes, 1) if all units share the grid. They have the shape
        (1, nodes, units) if each unit takes a subset, which is done where it saves enough nodes.
        """
        resolution = (4.5 + 2.2 * min(steepness, _MAX_STEEPNESS)) * (0.7 if rough else 1)
        ranges = self._find_ranges(_ROUGH_TAIL if rough else _TAIL)
        is_clear_of_zero = ranges.low > 0
        if len(is_clear_of_zero) and is_clear_of_zero.all():
            grid = self._build_even_grid(ranges.low.min(), ranges.high.max(), resolution)
        else:
            grid = self._build_stretched_grid(ranges, resolution, breaks=np.zeros(0))
            if len(grid.y) <= _FEW_NODES or not is_clear_of_zero.any():
                return self._weigh_grid(grid)

        smallest_sd = np.fmin.reduce(self.sd, initial=_MAX_COUNT)
        max_step = _MAX_STEP / resolution * smallest_sd
        subsets = _choose_node_subsets(grid.y, grid.width, ranges.low, ranges.high, max_step)
        if _MIN_SAVING * subsets.n_nodes < len(grid.y):
            return self._weigh_grid(grid, subsets)
        return self._weigh_grid(grid)

    def build_piecewise_quadrature(self, breaks: Floats, *, rough: bool) -> Quadrature:
        """Build a quadrature on shared nodes (1, nodes, 1), with every count up to `breaks`."""
        ranges = self._find_ranges(_ROUGH_TAIL if rough else _TAIL)
        resolution = _ROUGH_PIECEWISE_RESOLUTION if rough else _PIECEWISE_RESOLUTION
        return self._weigh_grid(self._build_stretched_grid(ranges, resolution, breaks))

    def build_random_quadrature(self, rng: np.random.Generator, *, smooth: bool) -> Quadrature:
        """Build nodes (1, nodes, units) by taking one count at random from each block of counts.

        The blocks grow geometrically, and the first 200 or so are single counts.
        """
        high = self._find_ranges(_RANDOM_GRID_TAIL).high.max() + 2
        n_ends = int(_SINGLE_COUNTS * math.log(high)) + 2
        block_ends = np.unique(np.floor(np.geomspace(1, high, n_ends)))
        block_starts = np.append(0, block_ends[:-1])[:, None]
        block_sizes = np.diff(block_ends, prepend=0)[:, None]
        y = block_starts + np.floor(block_sizes * rng.random(self.eta.shape[1]))
        log_mass = np.maximum(self.compute_log_density(y) + np.log(block_sizes), _MIN_LOG_WEIGHT)
        return Quadrature(0.0, 1.0, y[None], normalise_masses(np.exp(log_mass)))

    def compute_log_density(self, y: Floats) -> Floats:
        """Return the log probability of each count, of shape (draws, nodes, units)."""
        # The binomial coefficient is computed once for each distinct count.
        codes, distinct_counts = pd.factorize(y.ravel(), sort=False, use_na_sentinel=False)
        line = self._log_probability_line
        log_probability = line.slope[:, None] * y
        log_probability += line.intercept[:, None]
        log_probability += self._compute_log_binomial(distinct_counts)[:, codes.reshape(y.shape)]
        return log_probability

    def compute_tails(self, y: Floats) -> Tails:
        """Return Pr(Y < y) and Pr(Y > y), by the incomplete beta function."""
        p = self.shape / (self.shape + self.mean)
        below = np.where(y > 0, special.betainc(self.shape, np.maximum(y, 1), p), 0.0)
        return Tails(below, special.betainc(y + 1, self.shape, 1 - p))

    def build_fixed_grid(self, breaks: Floats) -> Grid:
        """Build a grid of shape (nodes, units) that covers log means within 1 of this draw's."""
        extremes = replace(
            self, eta=np.vstack([self.eta - 1, self.eta + 1]), shape=self.shape.repeat(2, axis=0)
        )
        ranges = extremes._find_ranges(_FIXED_GRID_TAIL)
        y, width = extremes._build_stretched_grid(ranges, _PIECEWISE_RESOLUTION, breaks)
        n_units = self.eta.shape[1]
        return Grid(y[:, None].repeat(n_units, axis=1), width[:, None].repeat(n_units, axis=1))

    @property
    def _log_probability_line(self) -> _LogProbabilityLine:
        """The slope log(1 - p) and the intercept shape log(p), for p = shape / (shape + mean)."""
        log_odds = self.eta - np.log(self.shape)
        return _LogProbabilityLine(log_expit(log_odds), self.shape * log_expit(-log_odds))

    def _compute_log_binomial(self, counts: Floats) -> Floats:
        """Return the log of (count + shape - 1 choose count), of shape (draws, counts)."""
        return -special.betaln(self.shape, counts + 1) - np.log(self.shape + counts)

    def _find_ranges(self, tail: float) -> _CountRange:
        """Find each unit's counts below and above which lies a probability of about `tail`.

        A count is Poisson with a gamma rate. So the rate's extreme quantiles over the draws are
        widened by so many Poisson standard deviations as leave out `tail`.
        """
        mean, shape = self.mean, self.shape
        low_rates = mean * (special.gammaincinv(shape, tail) / shape)
        high_rates = mean * (special.gammainccinv(shape, tail) / shape)
        low_rate = np.fmin.reduce(low_rates, initial=_MAX_COUNT)
        high_rate = np.fmax.reduce(high_rates, initial=0)

        n_sd = -special.ndtri(tail)
        high = np.minimum(high_rate + n_sd * (np.sqrt(high_rate) + 1), _MAX_COUNT)
        low = np.minimum(low_rate - n_sd * np.sqrt(low_rate), high - 1)
        return _CountRange(low, high)

    def _build_stretched_grid(self, ranges: _CountRange, resolution: float, breaks: Floats) -> Grid:
        """Build one vector of nodes for all units: every whole number at first, then ever fewer.

        A sum over whole numbers of a smooth function is a trapezoid rule, and keeps its value in
        any variable j in which the function stays smooth. Here y = j + span (j / span)^6 and some
        higher powers, whose steps are at most about 4 / span of y. The width is dy/dj. Up to the
        last of `breaks` every count is a node.
        """
        high = ranges.high.max(initial=1.0)
        low = ranges.low.min(initial=high)
        stretch_start = math.ceil(breaks[breaks < high].max(initial=-1)) + 1
        smallest_variation = np.fmin.reduce(self.sd / self.mean, axis=None, initial=_WIDE_VARIATION)
        span = min(resolution / (smallest_variation + 1e-9), _MAX_NODES)

        # The grid ends where any one of the powers alone reaches the highest count.
        spans_to_cover = max(high - stretch_start, 0) / span
        n_stretched = span * np.min((spans_to_cover / _STRETCH_FACTORS) ** (1 / _STRETCH_POWERS))
        j = np.arange(min(stretch_start + n_stretched, high) + 1)

        t = np.maximum(j - stretch_start, 0) / span
        monomials_over_t = _STRETCH_FACTORS * t ** (_STRETCH_POWERS - 1)
        y = j + span * t * monomials_over_t.sum(axis=0)
        width = 1 + (_STRETCH_POWERS * monomials_over_t).sum(axis=0)
        is_in_range = (y + width >= low) & (y - width <= high)
        return Grid(y[is_in_range], width[is_in_range])

    def _build_even_grid(self, low: float, high: float, resolution: float) -> Grid:
        """Build one vector of nodes at even steps of the scale on which the variance is constant.

        That scale is t = arcsinh(sqrt(y / shape)), on which the sd is 1 / (2 sqrt(shape)). The grid
        serves where no unit's counts come near 0, so that each sum is an integral.
        """
        resolution = min(resolution, _WIDE_VARIATION * _MAX_NODES)
        largest_shape = np.fmax.reduce(self.shape, axis=None, initial=_WIDE_VARIATION**-2)
        shape = min(largest_shape, (_MAX_NODES / resolution) ** 2)
        step = _EVEN_GRID_STEP / resolution / (2 * math.sqrt(shape))
        first, last = np.arcsinh(np.sqrt(np.array([low, high]) / shape))
        t = first + step * np.arange(math.ceil((last - first) / step) + 1)
        return Grid(y=shape * np.sinh(t) ** 2, width=shape * step * np.sinh(2 * t))

    def _weigh_grid(self, grid: Grid, subsets: _NodeSubsets | None = None) -> Quadrature:
        """Return the quadrature on the whole grid, or on each unit's subset of it."""
        if subsets is None:
            subsets = _NodeSubsets(_NO_POSITIONS, _NO_POSITIONS, len(grid.y))
        shared_log_weight = self._compute_log_binomial(grid.y) + np.log(grid.width)
        line = self._log_probability_line
        y, weight = _compute_weights(line.slope, line.intercept, grid.y, shared_log_weight, subsets)
        return Quadrature(0.0, 1.0, y, weight)


@dataclass(frozen=True)
class NegativeBinomial(LogLink):
    """A negative binomial regression with the mean exp(x'beta). A large shape makes it Poisson.

    With p = shape / (shape + mean), Pr(y) = (y + shape - 1 choose y) p^shape (1 - p)^y.
    """

    name = "negative-binomial"
    is_discrete = True

    def build_law(self, predictors: Mapping[str, Floats]) -> NegativeBinomialLaw:
        """Build negative binomial distributions with the mean exp(x'beta)."""
        return NegativeBinomialLaw(predictors["beta"], predictors["shape"])

    def describe_pymc_distribution(
        self, predictors: Mapping[str, Tensor], xp: ModuleType
    ) -> PymcDistribution:
        """Describe PyMC's negative binomial distribution, which calls the shape alpha."""
        arguments = {"mu": xp.exp(predictors["beta"]), "alpha": predictors["shape"]}
        return PymcDistribution("NegativeBinomial", arguments)

    def find_out_of_range(self, y: Floats) -> RangeCheck:
        """Find the outcomes that are negative or not whole numbers."""
        remedy = (
            "A count is a whole number from 0 up. Correct those values, or use family='gamma' for "
            "positive amounts."
        )
        return RangeCheck((y < 0) | (y != np.floor(y)), remedy)

    @property
    def notable_values(self) -> tuple[float, ...]:
        """The counts 0 and 1, whose frequencies a check of fit compares with their predictions."""
        return 0.0, 1.0


@kernel
def _compute_weights(
    slopes: Floats, intercepts: Floats, y: Floats, shared_log_weights: Floats, subsets: _NodeSubsets
) -> tuple[Floats, Floats]:
    """Return nodes from the grid `y`, and their normalised weights of shape (draws, nodes, units).

    A node's log weight is ``intercept + slope * y + shared_log_weight``. The first two arrays have
    the shape (draws, units), and the last (draws, grid). The nodes have the shape (1, nodes, units)
    if units have subsets, and else (1, nodes, 1). A position beyond the grid has no weight.
    """
    first, stride, n_nodes = subsets
    has_subsets = first.size > 0
    n_draws, n_units = slopes.shape
    last = len(y) - 1
    nodes = np.empty((1, n_nodes, n_units if has_subsets else 1))
    weights = np.empty((n_draws, n_nodes, n_units))
    total = np.empty(n_units)
    for d in range(n_draws):
        slope, intercept, shared = slopes[d], intercepts[d], shared_log_weights[d]
        for i in range(n_units):
            total[i] = 0.0
        for k in range(n_nodes):
            row, node = weights[d, k], nodes[0, k]  # The row holds log weights at first.
            if has_subsets:
                for i in range(n_units):
                    position = first[i] + k * stride[i]
                    j = np.uint64(min(position, last))
                    node[i] = y[j]
                    row[i] = (
                        intercept[i] + slope[i] * y[j] + shared[j]
                        if position <= last
                        else _MIN_LOG_WEIGHT
                    )
            else:
                count, shared_at_count = y[k], shared[k]
                node[0] = count
                for i in range(n_units):
                    row[i] = intercept[i] + slope[i] * count + shared_at_count
            for i in range(n_units):
                row[i] = exp_negative(max(row[i], _MIN_LOG_WEIGHT))
                total[i] += row[i]
        _divide_by_totals(weights[d], total)
    return nodes, weights


@inlined
def _divide_by_totals(weights: Floats, total: Floats) -> None:
    """Divide each column of `weights` by its `total`, which is overwritten by its reciprocal."""
    for i in range(len(total)):
        total[i] = 1 / total[i]
    for k in range(len(weights)):
        row = weights[k]
        for i in range(len(total)):
            row[i] *= total[i]


@kernel
def _choose_node_subsets(
    y: Floats, width: Floats, low: Floats, high: Floats, max_step: Floats
) -> _NodeSubsets:
    """Choose each unit's nodes on the grid `y`, whose steps are about `width`.

    A unit needs only the nodes from its `low` to its `high`. Away from 0, it can also skip all but
    every second or third, as long as no step exceeds its `max_step`. The number of nodes is the
    largest that any unit needs.
    """
    n_units = len(low)
    firsts = np.empty(n_units, np.int64)
    strides = np.empty(n_units, np.int64)
    n_nodes = 0
    for i in range(n_units):
        first, last = 0, 0
        n_candidates = len(y)
        while n_candidates > 1:  # Two binary searches, without a branch.
            half = n_candidates // 2
            first += half * (y[first + half] < low[i])
            last += half * (y[last + half] < high[i])
            n_candidates -= half
        last = min(last + (y[last] < high[i]), len(y) - 1)
        stride = int(min(max(max_step[i] / width[last], 1), len(y))) if low[i] > 0 else 1
        firsts[i] = first
        strides[i] = stride
        n_nodes = max(n_nodes, (last - first) // stride + 2)
    return _NodeSubsets(firsts, strides, n_nodes)


@kernel
def _sum_to_quantiles(probability: Floats, shape: Floats, mean: Floats) -> Floats:
    """Find quantiles by adding up Pr(y) from 0, and give NaN where that is slow or inexact.

    Each term is the one before times ``(shape + y) / (y + 1) * mean / (mean + shape)``.
    """
    quantiles = np.full(len(probability), np.nan)
    for i in range(len(probability)):
        if not (0 < probability[i] < _MAX_SUMMED_PROBABILITY and mean[i] < _MAX_SUMMED_MEAN):
            continue
        ratio = mean[i] / (mean[i] + shape[i])
        mass = math.exp(-shape[i] * math.log1p(mean[i] / shape[i]))
        cumulative = mass
        for count in range(_MAX_SUMMED_COUNTS):
            if cumulative >= probability[i]:
                quantiles[i] = count
                break
            mass *= ratio * (shape[i] + count) / (count + 1)
            cumulative += mass
    return quantiles
