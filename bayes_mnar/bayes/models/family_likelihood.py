"""The joint likelihood for any family, from its law alone.

A respondent contributes f(y | x) (1 - pi), a recovered unit f(y | x) pi, and a unit that is still
missing E[pi | x]. Tests hold it to the PyMC model, which is the definition.
"""

import numpy as np

from bayes_mnar.bayes.models.likelihood import Derivatives
from bayes_mnar.bayes.models.observations import Observations
from bayes_mnar.model.families.regression import Regression
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.differences import Predictor, UnitSum


class FamilyJoint:
    """The selection model's likelihood of every unit."""

    def __init__(self, observed: Observations) -> None:
        self.observed, self.mechanism = observed, observed.mechanism
        self.size, self.count = observed.standard.size, len(observed.y)
        self.regression = _regression(observed, observed.known).likelihood(
            observed.y[observed.known]
        )
        self.unknown = _still_missing(observed)
        self.predictors = [observed.standard.log_odds, *self.regression.predictors]

    def total(self, values: Floats) -> Floats:
        """The log likelihood of each draw."""
        return (
            self.regression.total(values)
            + self.mechanism.total(values)
            + self.unknown.total(values)
        )

    def pointwise(self, values: Floats) -> Floats:
        """The log likelihood of each unit in the outcome's own units, of shape (draws, units)."""
        out, observed = np.zeros((len(values), self.count)), self.observed
        out[:, observed.known] = observed.standard.study.model.log_jacobian(
            observed.y[observed.known]
        )
        for rows, tiled in (
            (observed.known, self.regression.tiled(values)),
            (observed.known, self.mechanism.pointwise(values)),
            (observed.unknown, self.unknown.tiled(values)),
        ):
            for draws, at, each in tiled:
                out[draws, rows[at]] += each
        return out

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        """The log likelihood and its gradient."""
        parts = [p.gradient(point) for p in (self.regression, self.mechanism, self.unknown)]
        value, gradient = (a + b + c for a, b, c in zip(*parts, strict=True))
        return value, gradient

    def derivatives(self, point: Floats) -> Derivatives:
        """The log likelihood, its gradient and minus its Hessian, with psi held fixed."""
        unknown = self.unknown.derivatives(point, self.observed.standard.at["psi"].stop)
        parts = [self.regression.derivatives(point), self.mechanism.derivatives(point), unknown]
        value, gradient, information = (a + b + c for a, b, c in zip(*parts, strict=True))
        return value, gradient, information


def _regression(observed: Observations, rows: Integers) -> Regression:
    study, first = observed.standard.study, observed.standard.at["lam"].stop
    family, parameters = study.model.outcome_family, study.terms.parameters
    return Regression(family, parameters, study.scalings, study.units.matrices, rows, first)


def _still_missing(observed: Observations) -> UnitSum:
    """log E[pi | x] of the units whose outcomes are unknown."""
    standard, link, grid = observed.standard, observed.link, observed.grid
    regression, rows = _regression(observed, observed.unknown), observed.unknown
    own, of_psi, zero = len(regression.predictors), standard.at["psi"], np.zeros(len(rows))

    def with_moving_nodes(predictors: list[Floats], at: slice) -> Floats:
        law, (at_zero, slope) = regression.law(predictors), predictors[own:]
        rule = law.quadrature(law.steepness(slope, at_zero) * link.sharpness, rough=False)
        eta = (slope[:, None] * rule.scale) * rule.score
        eta += at_zero[:, None] + slope[:, None] * rule.origin
        return np.log(rule.mean(link.probability(eta)) + 1e-300)

    def on_grid(predictors: list[Floats], at: slice) -> Floats:
        assert grid is not None
        mass = np.exp(regression.law(predictors).log_density(grid.y[:, at])) * grid.width[:, at]
        eta = np.einsum("ds,ksi->dki", np.hstack(predictors[own + 1 :]), grid.z[:, :, at])
        pi = link.probability(eta + predictors[own][:, None])
        return np.log((np.sum(mass * pi, axis=1) + 1e-300) / (mass.sum(axis=1) + 1e-200))

    if grid is None:
        slope = observed.z_slope / standard.spread
        at_zero = np.vstack([observed.z_fitted - slope * standard.fitted[rows], observed.w])
        of_mechanism = [
            Predictor(slice(0, len(at_zero)), zero, at_zero),
            Predictor(of_psi, zero, slope),
        ]
    else:
        each_psi = [Predictor(of_psi, np.zeros(1), one[:, None]) for one in np.eye(of_psi.stop)]
        of_mechanism = [Predictor(standard.at["lam"], zero, observed.w), *each_psi]
    each, depth = (with_moving_nodes, 12) if grid is None else (on_grid, len(grid.y))
    return UnitSum([*regression.predictors, *of_mechanism], each, standard.size, len(rows), depth)
