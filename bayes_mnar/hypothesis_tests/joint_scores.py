"""The joint normal distribution of the outcomes' scores, and its boundary crossing probabilities.

A boundary is given as a nominal level: an outcome crosses it when its own p-value is below that.
So outcomes with different degrees of freedom, or with a t reference, share one boundary. `looks`
solves for the levels at which these probabilities spend the right amount of alpha.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import special

from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import make_rng

MIN_PROBABILITY = 1e-300
"""Levels and p-values are taken as at least this."""
_N_DRAWS = 8192
_N_RADII = 128
"""The number of quantiles that represent the length of a score beyond its boundary."""
_NODES_PER_PANEL = 8
_MAX_PANELS = 64

CrossingProbability = Callable[[float], float]
"""The probability of a first crossing at one look, as a function of that look's level."""
Crossing = Callable[[Sequence[float]], CrossingProbability]
"""From the levels of the earlier looks, to the `CrossingProbability` of this one."""

_get_legendre_rule = cache(leggauss)


class ScoreBlocks(NamedTuple):
    """Where each outcome's scores start, and how many they are."""

    starts: Integers
    sizes: Integers


@dataclass(frozen=True, eq=False)
class JointScores:
    """Standard normal scores, of which those of one outcome are adjacent and uncorrelated.

    An outcome has a score for each degree of freedom of its test. Their squares add up to its
    chi-square statistic.
    """

    correlation: Floats
    """Of shape (scores, scores)."""
    outcome: Integers
    """The outcome that each score belongs to."""

    @classmethod
    def for_one_outcome(cls, df: int = 1) -> Self:
        """Return the distribution for one outcome, whose test has `df` degrees of freedom."""
        return cls(np.eye(df), np.zeros(df, np.int64))

    @classmethod
    def from_covariance(cls, covariance: Floats, outcome: Integers | None = None) -> Self:
        """Standardise scores with this covariance. By default each belongs to another outcome."""
        outcome = np.arange(len(covariance)) if outcome is None else np.asarray(outcome)
        whitening = np.zeros_like(covariance)
        for label in np.unique(outcome):
            block = np.ix_(outcome == label, outcome == label)
            whitening[block] = compute_matrix_power(covariance[block], -0.5)
        return cls(whitening @ covariance @ whitening, outcome)

    @cached_property
    def n_outcomes(self) -> int:
        """The number of outcomes."""
        return len(set(self.outcome.tolist()))

    @cached_property
    def blocks(self) -> ScoreBlocks:
        """The position and the number of each outcome's scores."""
        starts = np.flatnonzero(np.diff(self.outcome, prepend=-1))
        return ScoreBlocks(starts, np.diff(starts, append=len(self.outcome)))

    def select_outcomes(self, outcomes: Sequence[int] | Integers) -> Self:
        """Return the marginal distribution of these outcomes' scores."""
        is_kept = np.isin(self.outcome, outcomes)
        return type(self)(self.correlation[np.ix_(is_kept, is_kept)], self.outcome[is_kept])

    def build_crossing(self, information: Floats) -> Crossing:
        """Return the `Crossing` under psi = 0, for the last of the looks at this `information`.

        The information increases from look to look. One score is integrated numerically, and
        several are sampled.
        """
        if len(self.outcome) == 1:
            return partial(_integrate_crossing, information)
        return _CrossingSampler(self._sort_canonically(), information).with_earlier_levels

    def _sort_canonically(self) -> Self:
        """Reorder the scores and set their signs, so that the user's order cannot move a result.

        Outcomes are sorted by their sum of squared correlations, and then by their number of
        scores. Every score is made to correlate positively with the first.
        """
        _, group = np.unique(self.outcome, return_inverse=True)
        closeness = np.bincount(group, np.sum(self.correlation**2, axis=1)).round(9)
        order = np.lexsort((group, np.bincount(group)[group], closeness[group]))
        correlation = self.correlation[np.ix_(order, order)]
        sign = np.where(correlation[0] < 0, -1.0, 1.0)
        return type(self)(correlation * np.outer(sign, sign), self.outcome[order])

    def get_fixed_sample(self, index: int) -> Floats:
        """Return the `index`-th of some fixed, independent samples, of shape (scores, draws)."""
        return self._correlation_root @ _make_fixed_normals(index, len(self.outcome))

    @cached_property
    def _correlation_root(self) -> Floats:
        return compute_matrix_power(self.correlation, 0.5).astype(np.float32)

    def count_crossings(self, scores: Floats, level: float) -> Floats:
        """Count the outcomes with a p-value below `level`, in each column of `scores`."""
        starts, sizes = self.blocks
        statistics = scores * scores
        if len(starts) < len(statistics):
            statistics = np.array([block.sum(axis=0) for block in np.split(statistics, starts[1:])])
        critical_values = special.chdtri(sizes, max(level, MIN_PROBABILITY)).astype(
            statistics.dtype
        )
        return np.add.reduce(statistics > critical_values[:, None], axis=0, dtype=np.int16)


def compute_critical_score(level: Floats | float) -> Floats:
    """Return the positive standard normal score whose two-sided p-value is `level`."""
    return -special.ndtri(np.maximum(level, MIN_PROBABILITY) / 2)


def compute_matrix_power(matrix: Floats, exponent: float) -> Floats:
    """Raise a symmetric matrix to a power, on the eigenvectors whose eigenvalues are not 0."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    is_positive = eigenvalues > 1e-12 * eigenvalues[-1]
    kept_vectors = eigenvectors[:, is_positive]
    return (kept_vectors * eigenvalues[is_positive] ** exponent) @ kept_vectors.T


@lru_cache(maxsize=32)
def _make_fixed_normals(index: int, n_rows: int) -> np.ndarray:
    """Return the `index`-th sample of standard normals, of shape (rows, draws).

    The numbers are the same on every call, so that a p-value depends on the data alone. Sample 0
    matters most, and is Richtmyer's quasi-random sequence, which is more even than random draws.
    """
    if index:
        return make_rng(index, "joint scores").standard_normal((n_rows, _N_DRAWS), np.float32)
    primes = filter(_is_prime, itertools.count(2))
    steps = np.sqrt(list(itertools.islice(primes, n_rows)))
    uniforms = np.outer(steps, np.arange(_N_DRAWS) + 0.5) % 1
    return special.ndtri(uniforms).astype(np.float32)


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, math.isqrt(number) + 1))


def _integrate_crossing(
    information: Floats, earlier_levels: Sequence[float]
) -> CrossingProbability:
    """Return one score's crossing probability, by the recursion of Armitage, McPherson and Rowe.

    The unstandardised score is a Brownian motion in the `information`. The distribution of its
    absolute value, among the paths that have not crossed, is carried from look to look as a `mass`
    at Gauss-Legendre nodes between 0 and the boundary.
    """
    increment_sds = np.sqrt(np.diff(information, prepend=0.0))
    score = np.zeros(1)
    mass = np.ones(1)
    for look, level in enumerate(earlier_levels):
        boundary = compute_critical_score(level) * np.sqrt(information[look])
        sd = increment_sds[look]
        n_panels = int(min(boundary / min(sd, increment_sds[look + 1]) / 4 + 2, _MAX_PANELS))
        nodes, weights = _get_legendre_rule(_NODES_PER_PANEL * n_panels)
        next_score = boundary * (nodes[:, None] + 1) / 2
        from_opposite_side = np.exp(-0.5 * ((next_score + score) / sd) ** 2)
        from_same_side = np.exp(-0.5 * ((next_score - score) / sd) ** 2)
        transition = from_opposite_side + from_same_side
        mass = transition @ mass * weights * boundary / (2 * sd * np.sqrt(2 * np.pi))
        score = next_score[:, 0]

    # The last increment can cross on either side. Lengths are in its standard deviations.
    signed_scores = np.concatenate([score, -score]) / increment_sds[-1]
    signed_mass = np.tile(mass, 2)
    boundary_scale = np.sqrt(information[-1]) / increment_sds[-1]

    def compute_probability(level: float) -> float:
        last_boundary = boundary_scale * compute_critical_score(level)
        return float(signed_mass @ special.ndtr(signed_scores - last_boundary))

    return compute_probability


class _CrossingSampler:
    """Several scores' crossing probability, by importance sampling for a union of events.

    Each draw forces one outcome to cross at the last look, and has the weight 1 over the number
    that do. The relative error is then 0.2% to 2%, however small the probability is, and the result
    lies between one outcome's probability and Bonferroni's bound. Earlier looks follow by a
    Brownian bridge.
    """

    def __init__(self, distribution: JointScores, information: Floats) -> None:
        """Write each draw as ``residual + direction * radius``, for any level.

        The radius is the length of the forced outcome's scores. The outcomes are forced in turn,
        each in an equal share of the draws.
        """
        self._distribution = distribution
        starts, sizes = distribution.blocks
        unforced = distribution.get_fixed_sample(index=0)
        correlation = distribution.correlation.astype(np.float32)
        draw = np.arange(_N_DRAWS)
        forced_outcome = draw * distribution.n_outcomes // _N_DRAWS

        self._residual = np.empty_like(unforced)
        self._direction = np.empty_like(unforced)
        for outcome, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            rows = slice(start, start + size)
            columns = slice(*forced_outcome.searchsorted([outcome, outcome + 1]))
            explained = correlation[:, rows] @ unforced[rows, columns]
            radius = np.linalg.norm(unforced[rows, columns], axis=0)
            self._residual[:, columns] = unforced[:, columns] - explained
            self._direction[:, columns] = explained / (radius + 1e-30)

        # Radii are tabulated once for each distinct df. Multiples of e spread the draws over them.
        self._distinct_dfs, df_index = np.unique(sizes, return_inverse=True)
        quantile_index = (draw * np.e % 1 * _N_RADII).astype(int)
        self._radius_index = df_index[forced_outcome] * _N_RADII + quantile_index

        self._correlation_with_next = np.sqrt(information[:-1] / information[1:]).tolist()
        self._bridge_noise = [
            distribution.get_fixed_sample(index=look + 1) * (1 - rho**2) ** 0.5
            for look, rho in enumerate(self._correlation_with_next)
        ]

    def with_earlier_levels(self, earlier_levels: Sequence[float]) -> CrossingProbability:
        """Return the crossing probability as a function of the last look's level alone."""
        return partial(self._estimate_probability, earlier_levels)

    def _estimate_probability(self, earlier_levels: Sequence[float], level: float) -> float:
        """Estimate the probability that some outcome crosses at the last look, and none before."""
        distribution = self._distribution
        tails = max(level, MIN_PROBABILITY) * (np.arange(_N_RADII) + 0.5) / _N_RADII
        radii = [
            compute_critical_score(tails) if df == 1 else np.sqrt(special.chdtri(df, tails))
            for df in self._distinct_dfs
        ]
        radius = np.concatenate(radii, dtype=np.float32)[self._radius_index]
        scores = self._residual + self._direction * radius
        weight = 1 / np.maximum(distribution.count_crossings(scores, level), 1)
        for look in reversed(range(len(earlier_levels))):
            scores *= self._correlation_with_next[look]
            scores += self._bridge_noise[look]
            weight *= distribution.count_crossings(scores, earlier_levels[look]) == 0
        return min(distribution.n_outcomes * level * float(weight.mean()), 1.0)
