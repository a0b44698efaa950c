"""From the linearised errors of some estimates to their intervals, p-values and covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayes_mnar.numerics.compiled import Flags, Floats

_FARTHEST = 20.0
"""The normal score beyond which p-values are not told apart."""


class Intervals(NamedTuple):
    """Some estimates with their standard errors, confidence limits and degrees of freedom."""

    estimate: Floats
    se: Floats
    low: Floats
    high: Floats
    freedom: Floats


@dataclass(frozen=True, eq=False)
class Linearised:
    """Some estimates, each with a row of independent pieces whose squares add up to its variance.

    The interval is Student's, made for estimates that a few large errors dominate. The degrees of
    freedom are Satterthwaite's. On the side of the longer tail it gains the first term of the
    Cornish-Fisher expansion of Student's statistic (Hall 1992).
    """

    estimate: Floats
    parts: Floats
    """A piece for each unit or cluster."""
    restored: Floats
    """The pieces of the second phase that a finite population correction took from `parts`."""
    missed: Floats
    """The variance below and above, from events that the follow-up may have missed."""
    most: int
    """The degrees of freedom of the design."""
    bare: Flags
    """The estimates whose variance the data cannot show."""

    @cached_property
    def se(self) -> Floats:
        """The standard errors."""
        variance = sum(np.einsum("ji,ji->j", part, part) for part in (self.parts, self.restored))
        return np.where(self.bare, np.nan, np.sqrt(variance + self.missed.sum(axis=1)))

    @cached_property
    def _shape(self) -> tuple[Floats, Floats]:
        """The degrees of freedom, and the skewness."""
        squares = self.parts * self.parts
        total = np.maximum(squares.sum(axis=1), 1e-150)
        unsteady = np.einsum("ji,ji->j", squares, squares) / total**2 - 1 / squares.shape[1]
        skewness = np.einsum("ji,ji->j", squares, self.parts) / total**1.5
        return np.clip(2 / np.maximum(unsteady, 1e-12), 1, self.most), skewness

    def _ends(self, tail: Floats | float) -> tuple[Floats, Floats]:
        freedom, skewness = self._shape
        critical = -special.stdtrit(freedom, tail)
        lean = skewness * (2 * special.ndtri(tail) ** 2 + 1) / 6
        down, up = np.sqrt(self.missed.T)
        return (
            self.estimate - self.se * (critical - np.minimum(lean, 0)) - down,
            self.estimate + self.se * (critical + np.maximum(lean, 0)) + up,
        )

    def intervals(self, level: float) -> Intervals:
        """The estimates with their intervals at this confidence level."""
        return Intervals(self.estimate, self.se, *self._ends((1 - level) / 2), self._shape[0])

    def pvalues(self) -> Floats:
        """For each estimate, one less the confidence level at which its interval reaches 0."""
        score, step = np.full(len(self.estimate), _FARTHEST / 2), _FARTHEST / 4
        while step > 1e-9:
            low, high = self._ends(special.ndtr(-score))
            score, step = score + np.where((low > 0) | (high < 0), step, -step), step / 2
        return np.where(np.isnan(self.se), np.nan, 2 * special.ndtr(-score))

    def bias_of(self, estimate: Floats, parts: Floats) -> "Linearised":
        """Other estimates from the same first phase, less these."""
        return Linearised(
            estimate - self.estimate,
            parts - self.parts,
            -self.restored,
            self.missed[:, ::-1],
            self.most,
            self.bare | np.isnan(estimate),
        )


def joint_covariance(pairs: Sequence[tuple[Linearised, Linearised]]) -> Floats:
    """The covariance of all the estimates and then all their biases, from pairs of the two."""
    every = [pair[side] for side in (0, 1) for pair in pairs]
    pieces = np.vstack([np.hstack([one.parts, one.restored]) for one in every])
    missed = linalg.block_diag(*(np.diag(own.missed.sum(axis=1)) for own, _ in pairs))
    covariance = pieces @ pieces.T + np.kron([[1, -1], [-1, 1]], missed)
    bare = np.concatenate([one.bare for one in every])
    return np.where(bare | bare[:, None], np.nan, covariance)
