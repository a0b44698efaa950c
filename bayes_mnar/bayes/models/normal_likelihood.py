"""The normal family's fast path: the joint likelihood and its derivatives in NumPy.

A respondent contributes N(y | x) (1 - pi), a recovered unit N(y | x) pi, and a unit that is still
missing E[pi | x]. Tests hold it to the PyMC model, which is the definition.
"""

import math

import numpy as np

from bayes_mnar.bayes.models.likelihood import Derivatives
from bayes_mnar.bayes.models.normal_integral import NormalIntegral, split, whitened_x
from bayes_mnar.bayes.models.observations import Observations
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.numerics.compiled import Floats, Integers


class NormalRegression:
    """The normal density of the known outcomes, through its sufficient statistics."""

    predictors = ()

    def __init__(self, standard: Standardisation, rows: Integers, y: Floats) -> None:
        self.standard, self.size, self.count = standard, standard.size, len(rows)
        self.x, self.residual = (
            whitened_x(standard, rows),
            (y - standard.fitted[rows]) / standard.spread,
        )
        self.gram, self.moment = self.x @ self.x.T, self.x @ self.residual
        self.squares = float(self.residual @ self.residual)

    def total(self, values: Floats) -> Floats:
        """The log likelihood of each draw, up to a constant."""
        _, _, beta, sigma = split(self.standard, values)
        misfit = self.squares + np.sum(beta * (beta @ self.gram - 2 * self.moment), axis=1)
        return -self.count * values[:, -1] - 0.5 * misfit / sigma**2

    def pointwise(self, values: Floats) -> Floats:
        """The log density of each outcome, on the regression's scale in users' units."""
        parts = split(self.standard, values)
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


class NormalJoint:
    """The selection model's likelihood of every unit."""

    def __init__(self, observed: Observations) -> None:
        self.observed, self.known, standard = observed, observed.known, observed.standard
        self.size, self.count, y = standard.size, len(observed.y), observed.y[observed.known]
        self.regression = NormalRegression(standard, self.known, y)
        self.mechanism, self.unknown = observed.mechanism, NormalIntegral(observed)
        self.predictors = [standard.log_odds]
        self._jacobian = standard.study.model.log_jacobian(y)

    def total(self, values: Floats) -> Floats:
        """The log likelihood of each draw, up to a constant."""
        out = self.regression.total(values) + self.mechanism.total(values)
        for draws, _, each in self.unknown.pointwise(values):
            out[draws] += each.sum(axis=1)
        return out

    def pointwise(self, values: Floats) -> Floats:
        """The log likelihood of each unit in the outcome's own units, of shape (draws, units)."""
        out = np.zeros((len(values), self.count))
        out[:, self.known] = self.regression.pointwise(values) + self._jacobian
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
