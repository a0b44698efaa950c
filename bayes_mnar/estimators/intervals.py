"""From the linearised errors of some estimates to their intervals, p-values and covariance.

`population_estimates` computes the errors. Nothing here depends on what is being estimated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayes_mnar.numerics.compiled import Flags, Floats

_MAX_NORMAL_SCORE = 20.0
"""The normal score beyond which p-values are not told apart."""


class Intervals(NamedTuple):
    """Some estimates with their standard errors, confidence limits and degrees of freedom."""

    estimate: Floats
    se: Floats
    low: Floats
    high: Floats
    freedom: Floats
    """The degrees of freedom. The tables of estimates take their keys from these fields."""


class ErrorShape(NamedTuple):
    """How each estimate's studentised error departs from the normal distribution."""

    df: Floats
    skewness: Floats

    @classmethod
    def from_power_sums(
        cls, power_sums: tuple[Floats, Floats, Floats], n_pieces: int, design_df: int
    ) -> "ErrorShape":
        """Compute both from the sums of d^2, d^3 and d^4 over the n pieces d of each error.

        They are ``2 / (sum d^4 / (sum d^2)^2 - 1 / n)`` and ``sum d^3 / (sum d^2)^1.5``.
        """
        squares, cubes, fourth_powers = power_sums
        variance = np.maximum(squares, 1e-150)
        relative_variance = fourth_powers / variance**2 - 1 / n_pieces
        df = np.clip(2 / np.maximum(relative_variance, 1e-12), 1, design_df)
        return cls(df, cubes / variance**1.5)

    def compute_reach(self, tail: Floats | float) -> tuple[Floats, Floats]:
        """Return the standard errors below and above an estimate that each leave out `tail`.

        Each is Student's quantile, and the skewness moves one of them further out.
        """
        t_quantile = -special.stdtrit(self.df, tail)
        cornish_fisher = self.skewness * (2 * special.ndtri(tail) ** 2 + 1) / 6
        below = t_quantile - np.minimum(cornish_fisher, 0)
        above = t_quantile + np.maximum(cornish_fisher, 0)
        return below, above


@dataclass(frozen=True, eq=False)
class Linearised:
    """Some estimates, each with a row of independent pieces whose squares add up to its variance.

    The interval is Student's, made for estimates that a few large errors dominate. The degrees of
    freedom are Satterthwaite's. On the side of the longer tail it gains the first term of the
    Cornish-Fisher expansion of Student's statistic (Hall 1992).
    """

    estimate: Floats
    """Of shape (estimates,)."""
    pieces: Floats
    """The pieces of the error, of shape (estimates, units or clusters)."""
    restored_pieces: Floats
    """Further pieces: those of the second phase that a finite population correction removed."""
    unseen_variance: Floats
    """The variance from events that may have been missed, with columns for below and above."""
    design_df: int
    """The degrees of freedom of the design, which no estimate's exceed."""
    lacks_variance: Flags
    """The estimates whose variance the data cannot show."""

    @cached_property
    def se(self) -> Floats:
        """The standard errors, which are NaN where the data cannot show the variance."""
        variance = (
            np.einsum("ji,ji->j", self.pieces, self.pieces)
            + np.einsum("ji,ji->j", self.restored_pieces, self.restored_pieces)
            + self.unseen_variance.sum(axis=1)
        )
        return np.where(self.lacks_variance, np.nan, np.sqrt(variance))

    def compute_intervals(self, level: float) -> Intervals:
        """Return the estimates with their intervals at this confidence level."""
        low, high = self._compute_limits((1 - level) / 2)
        return Intervals(self.estimate, self.se, low, high, self._error_shape.df)

    def compute_pvalues(self) -> Floats:
        """Return, for each estimate, 1 less the confidence level at which its interval reaches 0.

        That level is found by bisection on its normal score.
        """
        score = np.full(len(self.estimate), _MAX_NORMAL_SCORE / 2)
        step = _MAX_NORMAL_SCORE / 4
        while step > 1e-9:
            low, high = self._compute_limits(special.ndtr(-score))
            excludes_zero = (low > 0) | (high < 0)
            score = score + np.where(excludes_zero, step, -step)
            step /= 2
        return np.where(np.isnan(self.se), np.nan, 2 * special.ndtr(-score))

    def estimate_bias(self, estimate: Floats, pieces: Floats) -> "Linearised":
        """Return the bias of other estimates from the same first phase: they less these.

        `estimate` and `pieces` are the other estimates and the pieces of their errors.
        """
        return Linearised(
            estimate - self.estimate,
            pieces - self.pieces,
            -self.restored_pieces,
            self.unseen_variance[:, ::-1],
            self.design_df,
            self.lacks_variance | np.isnan(estimate),
        )

    @cached_property
    def _error_shape(self) -> ErrorShape:
        squares = self.pieces * self.pieces
        power_sums = (
            squares.sum(axis=1),
            np.einsum("ji,ji->j", squares, self.pieces),
            np.einsum("ji,ji->j", squares, squares),
        )
        return ErrorShape.from_power_sums(power_sums, squares.shape[1], self.design_df)

    def _compute_limits(self, tail: Floats | float) -> tuple[Floats, Floats]:
        """Return the lower and upper limits that each leave out the probability `tail`.

        Each also gains the standard deviation of any unseen events on its side.
        """
        reach_below, reach_above = self._error_shape.compute_reach(tail)
        unseen_below, unseen_above = np.sqrt(self.unseen_variance.T)
        low = self.estimate - self.se * reach_below - unseen_below
        high = self.estimate + self.se * reach_above + unseen_above
        return low, high


def compute_joint_covariance(pairs: Sequence[tuple[Linearised, Linearised]]) -> Floats:
    """Return the covariance matrix of all the estimates and then all their biases.

    Each pair holds some estimates and their biases. Rows and columns without a variance are NaN.
    """
    estimates = [estimate for estimate, _ in pairs]
    biases = [bias for _, bias in pairs]
    stacked = [*estimates, *biases]
    pieces = np.vstack([np.hstack([block.pieces, block.restored_pieces]) for block in stacked])
    # An unseen event moves an estimate and its bias by the same amount, in opposite directions.
    unseen = linalg.block_diag(*(np.diag(block.unseen_variance.sum(axis=1)) for block in estimates))
    covariance = pieces @ pieces.T + np.kron([[1, -1], [-1, 1]], unseen)
    lacks_variance = np.concatenate([block.lacks_variance for block in stacked])
    return np.where(lacks_variance | lacks_variance[:, None], np.nan, covariance)
