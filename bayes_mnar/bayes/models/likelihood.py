"""The likelihoods in standard coordinates, with the derivatives that Laplace's method needs.

A respondent contributes N(y | x) (1 - pi), a recovered unit N(y | x) pi, and a unit that is still
missing E[pi | x]. `values` has a row for each draw; derivatives are taken at one point.
"""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from bayes_mnar.bayes.models.normal_integral import Derivatives, NormalIntegral, tiles
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.compiled import Floats, Integers
from bayes_mnar.data.augmented import Augmented


class Likelihood(Protocol):
    """A function of the leading `size` standard values."""

    size: int
    count: int
    """The number of units."""

    def total(self, values: Floats) -> Floats:
        """The log likelihood of each draw."""

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        """The log likelihood and its gradient."""

    def derivatives(self, point: Floats) -> Derivatives:
        """The log likelihood, its gradient and minus its Hessian."""


class Mechanism:
    """The binary regression of M on (z, w), for units whose outcomes are known."""

    def __init__(
        self, standard: Standardisation, rows: Integers, z: Floats, offset: Floats
    ) -> None:
        study = standard.study
        self.terms = np.vstack([standard.z(z, rows), standard.w[:, rows]])
        self.size, self.count = self.terms.shape
        self.link, self.missing, self.offset = study.model.g, study.missing[rows], offset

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
        for draws, _, each in self.pointwise(values):
            out[draws] += each.sum(axis=1)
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


def theorem_1(standard: Standardisation, augmented: Augmented) -> Mechanism:
    """The augmented sample's likelihood. With log c* as its offset, lam is the original one."""
    return Mechanism(standard, augmented.rows, augmented.w_and_z[1], augmented.offset)


class Regression:
    """The normal density of the known outcomes, through its sufficient statistics."""

    def __init__(self, standard: Standardisation, rows: Integers, y: Floats) -> None:
        self.standard, self.size, self.count = standard, standard.size, len(rows)
        self.x, self.residual = standard.x[:, rows], (y - standard.fitted[rows]) / standard.spread
        self.gram, self.moment = self.x @ self.x.T, self.x @ self.residual
        self.squares = float(self.residual @ self.residual)

    def total(self, values: Floats) -> Floats:
        """The log likelihood of each draw, up to a constant."""
        _, _, beta, sigma = self.standard.split(values)
        misfit = self.squares + np.sum(beta * (beta @ self.gram - 2 * self.moment), axis=1)
        return -self.count * values[:, -1] - 0.5 * misfit / sigma**2

    def pointwise(self, values: Floats) -> Floats:
        """The log density of each outcome, on the regression's scale in users' units."""
        parts = self.standard.split(values)
        score = (self.residual - parts.beta @ self.x) / parts.sigma[:, None]
        return -0.5 * score**2 - values[:, -1:] - math.log(self.standard.spread * math.tau**0.5)

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        """The log likelihood and its gradient."""
        at, precision = self.standard.at["beta"], np.exp(-2 * point[-1])
        gradient, rest = np.zeros(self.size), self.moment - self.gram @ point[at]
        misfit = (self.squares - point[at] @ (self.moment + rest)) * precision
        gradient[at], gradient[-1] = rest * precision, misfit - self.count
        return -self.count * point[-1] - misfit / 2, gradient

    def derivatives(self, point: Floats) -> Derivatives:
        """The log likelihood, its gradient and minus its Hessian."""
        (value, gradient), at = self.gradient(point), self.standard.at["beta"]
        information = np.zeros((self.size, self.size))
        information[at, at] = self.gram * np.exp(-2 * point[-1])
        information[at, -1] = information[-1, at] = 2 * gradient[at]
        information[-1, -1] = 2 * (gradient[-1] + self.count)
        return value, gradient, information


class Joint:
    """The selection model's likelihood of every unit."""

    def __init__(self, standard: Standardisation, augmented: Augmented | None) -> None:
        y = standard.study.y if augmented is None else augmented.completed
        self.standard, self.size, self.count = standard, standard.size, len(y)
        self.y, self.known = y, np.flatnonzero(~np.isnan(y))
        self.regression = Regression(standard, self.known, y[self.known])
        z = standard.study.terms.w_and_z(standard.study.frame.take(self.known), y[self.known])[1]
        self.mechanism = Mechanism(standard, self.known, z, np.zeros(len(self.known)))
        self.unknown = NormalIntegral(standard, np.flatnonzero(np.isnan(y)))

    def total(self, values: Floats) -> Floats:
        """The log likelihood of each draw, up to a constant."""
        out = self.regression.total(values) + self.mechanism.total(values)
        for draws, _, each in self.unknown.pointwise(values):
            out[draws] += each.sum(axis=1)
        return out

    def pointwise(self, values: Floats) -> Floats:
        """The log likelihood of each unit, of shape (draws, units)."""
        out = np.zeros((len(values), self.count))
        out[:, self.known] = self.regression.pointwise(values)
        for draws, at, each in self.mechanism.pointwise(values):
            out[draws, self.known[at]] += each
        for index, at, each in self.unknown.pointwise(values):
            out[index[:, None], self.unknown.rows[at]] = each
        return out

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        """The log likelihood and its gradient."""
        parts = [p.gradient(point) for p in (self.regression, self.mechanism, self.unknown)]
        value, gradient = (a + b + c for a, b, c in zip(*parts, strict=True))
        return value, gradient

    def derivatives(self, point: Floats) -> Derivatives:
        """The log likelihood, its gradient and minus its Hessian, with psi held fixed."""
        parts = [p.derivatives(point) for p in (self.regression, self.mechanism, self.unknown)]
        value, gradient, information = (a + b + c for a, b, c in zip(*parts, strict=True))
        return value, gradient, information
