"""The joint normal law of the outcomes' scores, and the chance that one first crosses a boundary.

A boundary is given as a nominal level: an outcome crosses it when its own p-value is below that.
So outcomes with different degrees of freedom, or with a t reference, share one boundary.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import special

from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import make_rng

SMALLEST = 1e-300
"""Levels and p-values are taken as at least this."""
_DRAWS, _RADII = 8192, 128

Crossing = Callable[[Sequence[float]], Callable[[float], float]]
"""From the earlier looks' levels, to the chance of a first crossing as a function of this one's."""


@dataclass(frozen=True, eq=False)
class JointScores:
    """Standard normal scores, of which those of one outcome are adjacent and uncorrelated."""

    correlation: Floats
    outcome: Integers
    """The outcome that each score belongs to."""

    @classmethod
    def single(cls, df: int = 1) -> Self:
        """One outcome, whose test has `df` degrees of freedom."""
        return cls(np.eye(df), np.zeros(df, np.int64))

    @classmethod
    def of(cls, covariance: Floats, outcome: Integers | None = None) -> Self:
        """From the covariance of the scores. By default each is another outcome's."""
        outcome = np.arange(len(covariance)) if outcome is None else np.asarray(outcome)
        whitening = np.zeros_like(covariance)
        for each in np.unique(outcome):
            block = np.ix_(outcome == each, outcome == each)
            whitening[block] = matrix_power(covariance[block], -0.5)
        return cls(whitening @ covariance @ whitening, outcome)

    @cached_property
    def count(self) -> int:
        """The number of outcomes."""
        return len(set(self.outcome.tolist()))

    def among(self, outcomes: Sequence[int] | Integers) -> Self:
        """The law of some of the outcomes."""
        kept = np.isin(self.outcome, outcomes)
        return type(self)(self.correlation[np.ix_(kept, kept)], self.outcome[kept])

    def crossing(self, information: Floats) -> Crossing:
        """For the last of the looks at this increasing `information`, under psi = 0."""
        if len(self.outcome) == 1:
            return lambda earlier: _integrated(information, earlier)
        return _Sampled(self._in_standard_order(), information).given

    def _in_standard_order(self) -> Self:
        """The same law, arranged so that the outcomes' order and signs do not move a result."""
        _, group = np.unique(self.outcome, return_inverse=True)
        closeness = np.bincount(group, np.sum(self.correlation**2, axis=1)).round(9)
        order = np.lexsort((group, np.bincount(group)[group], closeness[group]))
        correlation = self.correlation[np.ix_(order, order)]
        sign = np.where(correlation[0] < 0, -1.0, 1.0)
        return type(self)(correlation * np.outer(sign, sign), self.outcome[order])

    def draws(self, index: int) -> Floats:
        """The `index`-th of some fixed and independent samples, with a row for each score."""
        return self._root @ _normals(index, len(self.outcome))

    @cached_property
    def _root(self) -> Floats:
        return matrix_power(self.correlation, 0.5).astype(np.float32)

    def crosses(self, scores: Floats, level: float) -> Floats:
        """How many outcomes have a p-value below `level`, in each column of `scores`."""
        starts, sizes = self.blocks
        squares = scores * scores
        if len(starts) < len(squares):
            squares = np.array([part.sum(axis=0) for part in np.split(squares, starts[1:])])
        critical = special.chdtri(sizes, max(level, SMALLEST)).astype(squares.dtype)
        return np.add.reduce(squares > critical[:, None], axis=0, dtype=np.int16)

    @cached_property
    def blocks(self) -> tuple[Integers, Integers]:
        """Where each outcome's scores start, and how many they are."""
        starts = np.flatnonzero(np.diff(self.outcome, prepend=-1))
        return starts, np.diff(starts, append=len(self.outcome))


def critical_score(level: Floats | float) -> Floats:
    """The standard normal score whose two-sided p-value is `level`."""
    return -special.ndtri(np.maximum(level, SMALLEST) / 2)


def matrix_power(matrix: Floats, exponent: float) -> Floats:
    """A symmetric matrix to a power, on the directions in which it is not 0."""
    sizes, directions = np.linalg.eigh(matrix)
    kept = sizes > 1e-12 * sizes[-1]
    return (directions[:, kept] * sizes[kept] ** exponent) @ directions[:, kept].T


@lru_cache(maxsize=32)
def _normals(index: int, rows: int) -> np.ndarray:
    """The same numbers on every call, so that a p-value depends on the data alone.

    The first sample decides most, and is Richtmyer's sequence, which is more even than chance.
    """
    if index:
        return make_rng(index, "joint scores").standard_normal((rows, _DRAWS), np.float32)
    primes = (n for n in itertools.count(2) if all(n % d for d in range(2, math.isqrt(n) + 1)))
    steps = np.sqrt(list(itertools.islice(primes, rows)))
    return special.ndtri(np.outer(steps, np.arange(_DRAWS) + 0.5) % 1).astype(np.float32)


_legendre = cache(leggauss)


def _integrated(information: Floats, earlier: Sequence[float]) -> Callable[[float], float]:
    """One score's crossing, by the recursion of Armitage, McPherson and Rowe.

    `mass` is the law of the absolute score among the paths that have not crossed.
    """
    steps = np.sqrt(np.diff(information, prepend=0.0))
    score, mass = np.zeros(1), np.ones(1)
    for look, level in enumerate(earlier):
        edge, step = critical_score(level) * np.sqrt(information[look]), steps[look]
        panels = int(min(edge / min(step, steps[look + 1]) / 4 + 2, 64))
        nodes, weights = _legendre(8 * panels)
        reached = edge * (nodes[:, None] + 1) / 2
        density = sum(np.exp(-0.5 * ((reached + side) / step) ** 2) for side in (score, -score))
        mass = density @ mass * weights * edge / (2 * step * np.sqrt(2 * np.pi))
        score = reached[:, 0]
    both, mass = np.concatenate([score, -score]) / steps[-1], np.tile(mass, 2)
    scale = np.sqrt(information[-1]) / steps[-1]
    return lambda level: float(mass @ special.ndtr(both - scale * critical_score(level)))


class _Sampled:
    """Several scores' crossing, by importance sampling for a union of events.

    Each draw makes one outcome cross at the last look, and counts for 1 over the number that do.
    The relative error is then 0.2% to 2%, however small the chance is, and the result lies between
    one outcome's chance and Bonferroni's bound. Earlier looks follow by a Brownian bridge.
    """

    def __init__(self, law: JointScores, information: Floats) -> None:
        self.law, (starts, sizes) = law, law.blocks
        free, correlation = law.draws(0), law.correlation.astype(np.float32)
        self.rest, self.direction = np.empty_like(free), np.empty_like(free)
        draw = np.arange(_DRAWS)
        forced = draw * law.count // _DRAWS
        for turn, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            own, turns = slice(start, start + size), slice(*forced.searchsorted([turn, turn + 1]))
            explained = correlation[:, own] @ free[own, turns]
            self.rest[:, turns] = free[:, turns] - explained
            self.direction[:, turns] = explained / (
                np.linalg.norm(free[own, turns], axis=0) + 1e-30
            )
        self.sizes, kind = np.unique(sizes, return_inverse=True)
        self.radius_of = kind[forced] * _RADII + (draw * np.e % 1 * _RADII).astype(int)
        self.shrink = np.sqrt(information[:-1] / information[1:]).tolist()
        self.bridge = [
            law.draws(look + 1) * (1 - shrink**2) ** 0.5 for look, shrink in enumerate(self.shrink)
        ]

    def given(self, earlier: Sequence[float]) -> Callable[[float], float]:
        def chance(level: float) -> float:
            tails = max(level, SMALLEST) * (np.arange(_RADII) + 0.5) / _RADII
            radii = [
                critical_score(tails) if size == 1 else np.sqrt(special.chdtri(size, tails))
                for size in self.sizes
            ]
            radius = np.concatenate(radii, dtype=np.float32)[self.radius_of]
            scores = self.rest + self.direction * radius
            share = 1 / np.maximum(self.law.crosses(scores, level), 1)
            for look in reversed(range(len(earlier))):
                scores *= self.shrink[look]
                scores += self.bridge[look]
                share *= self.law.crosses(scores, earlier[look]) == 0
            return min(self.law.count * level * float(share.mean()), 1.0)

        return chance
