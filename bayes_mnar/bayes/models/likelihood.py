"""What a sampler needs of a likelihood, and that of the mechanism where outcomes are known.

`values` has a row of standard values for each draw. Derivatives are taken at one point.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.data.augmented import Augmented
from bayes_mnar.numerics.compiled import Flags, Floats, Integers, exp_negative, kernel, tiles
from bayes_mnar.numerics.differences import Predictor

_SHARE_A_LOG = 960
Derivatives = tuple[float, Floats, Floats]


class Likelihood(Protocol):
    """A function of the leading `size` standard values."""

    @property
    def size(self) -> int: ...

    @property
    def count(self) -> int:
        """The number of units."""

    @property
    def predictors(self) -> Sequence[Predictor]:
        """The units' linear predictors, of those in which the log likelihood is not quadratic."""

    def total(self, values: Floats) -> Floats:
        """The log likelihood of each draw."""

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        """The log likelihood and its gradient."""

    def derivatives(self, point: Floats) -> Derivatives:
        """The log likelihood, its gradient and minus its Hessian."""


class JointLikelihood(Likelihood, Protocol):
    """The selection model's likelihood of every unit. Its derivatives hold psi fixed."""

    @property
    def regression(self) -> Likelihood:
        """The likelihood of the known outcomes alone."""

    def pointwise(self, values: Floats) -> Floats:
        """The log likelihood of each unit in the outcome's own units, of shape (draws, units)."""


class Mechanism:
    """The binary regression of M on (z, w), for units whose outcomes are known."""

    def __init__(
        self, standard: Standardisation, rows: Integers, z: Floats, offset: Floats
    ) -> None:
        study = standard.study
        self.terms = np.vstack([standard.z(z, rows), standard.w[:, rows]])
        self.size, self.count = self.terms.shape
        self.link, self.missing, self.offset = study.model.g, study.missing[rows], offset
        self.predictors = [Predictor(slice(0, self.size), offset, self.terms)]

    def pointwise(self, values: Floats) -> Iterator[tuple[slice, slice, Floats]]:
        """Each unit's log likelihood, for a tile of draws and units at a time."""
        for draws, at in tiles(len(values), self.count, 4):
            parts = self.link.terms(
                values[draws, : self.size] @ self.terms[:, at] + self.offset[at]
            )
            yield draws, at, np.where(self.missing[at], parts.log_pi, parts.log_rest)

    def total(self, values: Floats) -> Floats:
        """The log likelihood of each draw."""
        out = np.zeros(len(values))
        if not self.link.is_logit:
            for draws, _, each in self.pointwise(values):
                out[draws] += each.sum(axis=1)
            return out
        for start in range(0, len(values), 64):
            draws = slice(start, start + 64)
            for first in range(0, self.count, _SHARE_A_LOG):
                at = slice(first, first + _SHARE_A_LOG)
                eta = values[draws, : self.size] @ self.terms[:, at]
                _add_logit_likelihood(eta, self.offset[at], self.missing[at], out[draws])
        return out

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        """The log likelihood and its gradient."""
        parts = self.link.terms(point[: self.size] @ self.terms + self.offset)
        gradient = np.zeros(len(point))
        gradient[: self.size] = self.terms @ np.where(self.missing, *parts[2:4])
        return np.where(self.missing, *parts[:2]).sum(), gradient

    def derivatives(self, point: Floats) -> Derivatives:
        """The log likelihood, its gradient and minus its Hessian."""
        value, gradient, information = 0.0, np.zeros(len(point)), np.zeros((len(point),) * 2)
        for _, at in tiles(1, self.count, 4):
            terms = self.terms[:, at]
            parts = self.link.terms(point[: self.size] @ terms + self.offset[at])
            each, slope, curvature = np.where(self.missing[at], parts[::2], parts[1::2])
            value += each.sum()
            gradient[: self.size] += terms @ slope
            information[: self.size, : self.size] += (terms * curvature) @ terms.T
        return value, gradient, information


@kernel
def _add_logit_likelihood(eta: Floats, offset: Floats, missing: Flags, out: Floats) -> None:
    """Each unit has a factor of at most 2, so a product of `_SHARE_A_LOG` cannot overflow."""
    for d in range(len(eta)):
        row, total, product = eta[d], 0.0, 1.0
        for i in range(len(row)):
            signed = (row[i] + offset[i]) * (2.0 * missing[i] - 1.0)
            total += min(signed, 0.0)
            product *= 1 + exp_negative(-abs(signed))
        out[d] += total - np.log(product)


def theorem_1(standard: Standardisation, augmented: Augmented) -> Mechanism:
    """The augmented sample's likelihood. With log c* as its offset, lam is the original one."""
    return Mechanism(standard, augmented.rows, augmented.w_and_z[1], augmented.offset)
