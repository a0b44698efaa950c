"""The likelihoods in NumPy: that of the mechanism where outcomes are known, and the joint one.

`values` has a row of standard values for each draw. Derivatives are taken at one point.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.data.augmented_sample import Augmented
from bayes_mnar.model.families import Normal
from bayes_mnar.model.families.regression import OutcomeRegression
from bayes_mnar.numerics.binary_regression import BinaryData, compute_binary_likelihood
from bayes_mnar.numerics.compiled import Floats, Integers, iterate_tiles
from bayes_mnar.numerics.differences import Predictor, Some, UnitSum
from bayes_mnar.numerics.links import PROBIT, Link
from bayes_mnar.numerics.matrices import cross_product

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


def binary_terms(link: Link, eta: Floats, missing: Floats) -> tuple[float, Floats, Floats]:
    """The log likelihood of who is `missing`, with each unit's slope and curvature in eta."""
    slope, curvature = np.empty((2, len(eta)))
    data = BinaryData(
        link.code, terms=eta[None], successes=missing, failures=1 - missing, offset=eta
    )
    total = compute_binary_likelihood(data, eta, slope, curvature)
    return total, slope, curvature


class Mechanism:
    """The binary regression of M on (z, w), for units whose outcomes are known."""

    def __init__(
        self, standard: Standardisation, rows: Integers, z: Floats, offset: Floats
    ) -> None:
        study = standard.study
        self.terms = np.ascontiguousarray(np.vstack([standard.z(z, rows), standard.w[:, rows]]))
        self.size, self.count = self.terms.shape
        self.link, self.missing, self.offset = study.model.g, study.missing[rows], offset
        self.predictors = [Predictor(slice(0, self.size), offset, self.terms)]
        self._ones = self.missing.astype(float)

    def pointwise(self, values: Floats) -> Iterator[tuple[slice, slice, Floats]]:
        """Each unit's log likelihood, for a tile of draws and units at a time."""
        for draws, at in iterate_tiles(len(values), self.count, 2):
            eta = values[draws, : self.size] @ self.terms[:, at]
            eta += self.offset[at]
            yield draws, at, self.link.log_likelihood(eta, self.missing[at])

    def total(self, values: Floats) -> Floats:
        """The log likelihood of each draw."""
        out = np.zeros(len(values))
        for draws, _, each in self.pointwise(values):
            out[draws] += each.sum(axis=1)
        return out

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        """The log likelihood and its gradient."""
        (value, slope, _), gradient = self._at(point), np.zeros(len(point))
        gradient[: self.size] = self.terms @ slope
        return value, gradient

    def derivatives(self, point: Floats) -> Derivatives:
        """The log likelihood, its gradient and minus its Hessian."""
        (value, slope, curvature), rest = self._at(point), (0, len(point) - self.size)
        information = cross_product(self.terms, curvature)
        return value, np.pad(self.terms @ slope, rest), np.pad(information, rest)

    def _at(self, point: Floats) -> tuple[float, Floats, Floats]:
        return binary_terms(self.link, point[: self.size] @ self.terms + self.offset, self._ones)


def theorem_1(standard: Standardisation, augmented: Augmented) -> Mechanism:
    """The augmented sample's likelihood. With log c* as its offset, lam is the original one."""
    return Mechanism(standard, augmented.rows, augmented.w_and_z[1], augmented.offset)


class FixedNodes(NamedTuple):
    """Outcomes at which z is computed once, so that only their weights follow the draw."""

    y: Floats
    """Shape (nodes, units)."""
    width: Floats
    """The length that each node stands for: 0 where z is undefined."""
    z: Floats
    """Shape (nodes, terms, units)."""


class Observations:
    """The units whose outcomes are `known`, and those that are `unknown` still.

    For the latter, a z that is linear in y is `z_fitted + z_slope * residual`, with the residual
    in standard deviations, and nodes follow each draw. Any other z is computed on a `grid`.
    The PyMC and NumPy likelihoods both read this standard form.
    """

    def __init__(self, standard: Standardisation, augmented: Augmented | None) -> None:
        study = standard.study
        self.standard, self.link = standard, study.model.g
        self.y = study.y if augmented is None else augmented.completed
        self.known, self.unknown = (np.flatnonzero(np.isnan(self.y) == k) for k in (False, True))
        z = study.terms.w_and_z(study.frame.take(self.known), self.y[self.known])[1]
        self.mechanism = Mechanism(standard, self.known, z, np.zeros(len(self.known)))
        self.w = standard.w[:, self.unknown]
        self.grid: FixedNodes | None = None
        if study.model.is_linear or not len(self.unknown):
            units, rows = study.units, self.unknown
            slope = units.z_slope[:, rows]
            z = units.z_centre[:, rows] + slope * (standard.fitted[rows] - units.terms.centre)
            self.z_fitted = standard.z(z, rows)
            self.z_slope = standard.whitening_z @ slope * standard.spread
        else:
            self.grid = _fixed_nodes(standard, self.unknown)

    @property
    def pymc_nodes_move(self) -> bool:
        """Whether the PyMC model's nodes follow each draw, which needs a location and a scale."""
        return self.grid is None and self.standard.study.model.outcome_family.is_normal

    @cached_property
    def pymc_grid(self) -> FixedNodes:
        """The PyMC model's nodes, where they do not move."""
        return self.grid or _fixed_nodes(self.standard, self.unknown)

    @property
    def has_closed_form(self) -> bool:
        """Whether E[pi | x] needs no quadrature."""
        return self.pymc_nodes_move and self.link.code == PROBIT

    @property
    def usual_steepness(self) -> float:
        """A steepness that four standard deviations of the default prior of psi stay within."""
        return 2 * self.link.scale * self.link.sharpness

    def steepness(self, values: Floats) -> float:
        """The most that a standard deviation of y moves a linear predictor, under any draw."""
        if not self.pymc_nodes_move or self.has_closed_form:  # There are no nodes to choose.
            return 0.0
        standard, most = self.standard, 0.0
        draws, psi = standard.to_draws(values), values[:, standard.at["psi"]]
        some = np.arange(len(self.unknown))[:: len(self.unknown) // 5000 + 1]
        units = standard.study.units.take(self.unknown[some])
        for index, _ in iterate_tiles(len(values), 1, len(some) + 1):
            slope = psi[index] @ self.z_slope[:, some] * draws.take(index).law(units).sd
            most = max(most, np.nan_to_num(np.abs(slope), nan=np.inf).max(initial=0))
        return most / standard.spread * self.link.sharpness

    def beyond_grid(self, values: Floats, in_pymc: bool) -> float:
        """The share of the unknown outcomes that fixed nodes fail to cover or to resolve."""
        moving = self.pymc_nodes_move if in_pymc else self.grid is None
        if moving or not len(self.unknown):
            return 0.0
        study, some = self.standard.study, slice(None, None, len(self.unknown) // 300 + 1)
        units, nodes = study.units.take(self.unknown[some]), self.pymc_grid.y[:, some]
        law = self.standard.to_draws(values).law(units)
        rule = law.piecewise(np.zeros(0), rough=False)
        lost = rule.mean((rule.y < nodes.min(axis=0)) | (rule.y > nodes.max(axis=0)))
        narrow = law.sd < 0.25 * units.law(study.fitted_values).sd
        return float(np.where(narrow & study.model.outcome_family.is_normal, 1.0, lost).mean())


def _fixed_nodes(standard: Standardisation, rows: Integers) -> FixedNodes:
    study, blocks = standard.study, []
    for block, units in standard.blocks(rows):
        y, width = units.law(study.fitted_values).fixed_nodes(study.model.thresholds)
        z = units.z(y)
        defined = np.asarray(np.isfinite(z).all(axis=1))
        z = standard.z(np.where(defined[:, None], z, 0), block)
        blocks.append(FixedNodes(y, width * defined, z))
    # A block has more nodes where it reaches more thresholds. Nodes of no width make up for it.
    most = max(len(block.y) for block in blocks)

    def padded(part: Floats, name: str) -> Floats:
        extra = np.repeat(part[-1:], most - len(part), axis=0)
        return np.concatenate([part, extra * (name != "width")])

    return FixedNodes(
        *(
            np.concatenate([padded(getattr(block, name), name) for block in blocks], axis=-1)
            for name in FixedNodes._fields
        )
    )


class JointLikelihood:
    """The selection model's likelihood of every unit, for any family, from its law alone.

    A respondent contributes f(y | x) (1 - pi), a recovered unit f(y | x) pi, and a unit that is
    still missing E[pi | x]. Tests hold it to the PyMC model, which is the definition.
    """

    def __init__(self, observed: Observations) -> None:
        self.observed, self.mechanism = observed, observed.mechanism
        self.size, self.count = observed.standard.size, len(observed.y)
        y, w = observed.y[observed.known], observed.standard.study.units.w[:, observed.unknown]
        of_known, of_unknown = (
            _regression(observed, k) for k in (observed.known, observed.unknown)
        )
        self._by_unit = of_known.likelihood(y), _still_missing(observed, of_unknown)
        # Units that are alike share one term, and so one integral.
        z = (
            [*observed.z_slope, *observed.z_fitted]
            if observed.grid is None
            else list(np.concatenate(observed.grid.z))
        )
        self.regression = of_known.distinct(self._by_unit[0], y)
        fitted = observed.standard.fitted[observed.unknown]
        self.unknown = of_unknown.distinct(self._by_unit[1], *w, *z, by=fitted)
        self.predictors = [observed.standard.log_odds]
        if observed.standard.study.model.outcome_family != Normal():
            self.predictors += of_known.predictors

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
            (observed.known, self._by_unit[0].tiled(values)),
            (observed.known, self.mechanism.pointwise(values)),
            (observed.unknown, self._by_unit[1].tiled(values)),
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


def _regression(observed: Observations, rows: Integers) -> OutcomeRegression:
    study, first = observed.standard.study, observed.standard.at["lam"].stop
    family, parameters = study.model.outcome_family, study.terms.parameters
    return OutcomeRegression(
        family, parameters, study.scalings, study.units.matrices, rows, first=first
    )


def _still_missing(observed: Observations, regression: OutcomeRegression) -> UnitSum:
    """log E[pi | x] of the units whose outcomes are unknown."""
    standard, link, grid = observed.standard, observed.link, observed.grid
    rows = observed.unknown
    own, of_psi, zero = len(regression.predictors), standard.at["psi"], np.zeros(len(rows))

    def with_moving_nodes(predictors: list[Floats], at: Some) -> Floats:
        law, (at_zero, slope) = regression.law(predictors), predictors[own:]
        rule = law.quadrature(law.steepness(slope, at_zero) * link.sharpness, rough=False)
        eta = (slope[:, None] * rule.scale) * rule.score
        eta += at_zero[:, None] + slope[:, None] * rule.origin
        return np.log(rule.mean(link.probability(eta)) + 1e-300)

    def on_grid(predictors: list[Floats], at: Some) -> Floats:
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
    predictors = [*regression.predictors, *of_mechanism]
    if grid is not None:
        return UnitSum(predictors, on_grid, standard.size, len(rows), len(grid.y))
    fitted = standard.study.units.take(observed.known[:200]).law(standard.study.fitted_values)
    depth = fitted.quadrature(0.5, rough=False).score.shape[-2] // 2 + 3
    plain = UnitSum(predictors, with_moving_nodes, standard.size, len(rows), depth)
    return regression.summed(plain, link=link)
