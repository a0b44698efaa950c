"""The likelihoods in NumPy: that of the missingness model alone, and the joint one.

They spare the default samplers from compiling anything. `pymc_models` gives the model's equations.

All are functions of standard values (see `standardisation`). An argument `values` has a row of them
for each draw, and derivatives are taken at one `point`.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.data.augmented_sample import AugmentedSample
from bayes_mnar.model.families import Normal
from bayes_mnar.model.families.regression import OutcomeRegression
from bayes_mnar.numerics.binary_regression import BinaryData, compute_binary_likelihood
from bayes_mnar.numerics.compiled import Floats, Integers, iterate_tiles
from bayes_mnar.numerics.differences import Predictor, UnitSelection, UnitSum
from bayes_mnar.numerics.links import PROBIT, Link
from bayes_mnar.numerics.matrices import cross_product

_MAX_UNITS_FOR_STEEPNESS = 5000
_MAX_UNITS_FOR_GRID_CHECK = 300
_MAX_UNITS_FOR_NODE_COUNT = 200
_MIN_RESOLVED_SD_RATIO = 0.25
"""Fixed nodes do not resolve a normal law whose sd is below this share of the respondents'."""

Derivatives = tuple[float, Floats, Floats]
"""A log likelihood, its gradient, and its information, which is minus its Hessian."""


class Likelihood(Protocol):
    """A log likelihood, as a function of the leading standard values."""

    @property
    def size(self) -> int:
        """The number of standard values that it depends on."""

    @property
    def count(self) -> int:
        """The number of units."""

    @property
    def predictors(self) -> Sequence[Predictor]:
        """The units' linear predictors, of those in which the log likelihood is not quadratic."""

    def compute_total(self, values: Floats) -> Floats:
        """Return the log likelihood of each draw."""

    def compute_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return the log likelihood and its gradient."""

    def compute_derivatives(self, point: Floats) -> Derivatives:
        """Return the log likelihood, its gradient and minus its Hessian."""


class BinaryLikelihood(NamedTuple):
    """A binary regression's log likelihood, with each unit's derivatives in its predictor eta."""

    log_likelihood: float
    slope: Floats
    curvature: Floats
    """Minus the second derivative."""


def evaluate_binary_likelihood(link: Link, eta: Floats, is_missing: Floats) -> BinaryLikelihood:
    """Evaluate the likelihood of the indicators `is_missing`, 0 or 1, at the predictors `eta`."""
    slope, curvature = np.empty((2, len(eta)))
    # The kernel reads neither the terms nor the offset, so eta stands in for both.
    data = BinaryData(
        link.code, terms=eta[None], successes=is_missing, failures=1 - is_missing, offset=eta
    )
    log_likelihood = compute_binary_likelihood(data, eta, slope, curvature)
    return BinaryLikelihood(log_likelihood, slope, curvature)


class Mechanism:
    """The likelihood of the missingness model, for units whose outcomes are known.

    It is that of the binary regression ``g(P(M = 1)) = offset + z'psi + w'lam``.

    Parameters
    ----------
    standard : Standardisation
        The study's standard values.
    rows : array of shape (units,)
        The units' positions in the study.
    z : array of shape (terms, units)
        Their outcome terms, in the data's units.
    offset : array of shape (units,)
        What is added to their linear predictors.
    """

    def __init__(
        self, standard: Standardisation, rows: Integers, z: Floats, offset: Floats
    ) -> None:
        study = standard.study
        terms = np.vstack([standard.standardise_z(z, rows), standard.w[:, rows]])
        self.terms = np.ascontiguousarray(terms)
        self.size, self.count = self.terms.shape
        self.link = study.model.g
        self.is_missing = study.missing[rows]
        self.offset = offset
        self.predictors = [Predictor(slice(0, self.size), offset, self.terms)]
        self._response = self.is_missing.astype(float)

    def iterate_pointwise(self, values: Floats) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield tiles of draws and of units, with the log likelihood of each draw and unit."""
        for draws, units in iterate_tiles(len(values), self.count, 2):
            eta = values[draws, : self.size] @ self.terms[:, units]
            eta += self.offset[units]
            yield draws, units, self.link.log_likelihood(eta, self.is_missing[units])

    def compute_total(self, values: Floats) -> Floats:
        """Return the log likelihood of each draw."""
        log_likelihood = np.zeros(len(values))
        for draws, _, pointwise in self.iterate_pointwise(values):
            log_likelihood[draws] += pointwise.sum(axis=1)
        return log_likelihood

    def compute_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return the log likelihood and its gradient, which is 0 beyond psi and lam."""
        binary = self._evaluate(point)
        gradient = np.zeros(len(point))
        gradient[: self.size] = self.terms @ binary.slope
        return binary.log_likelihood, gradient

    def compute_derivatives(self, point: Floats) -> Derivatives:
        """Return the log likelihood, its gradient and minus its Hessian."""
        binary = self._evaluate(point)
        padding = (0, len(point) - self.size)  # Zeros for the parameters after psi and lam.
        gradient = np.pad(self.terms @ binary.slope, padding)
        information = np.pad(cross_product(self.terms, binary.curvature), padding)
        return binary.log_likelihood, gradient, information

    def _evaluate(self, point: Floats) -> BinaryLikelihood:
        eta = point[: self.size] @ self.terms + self.offset
        return evaluate_binary_likelihood(self.link, eta, self._response)


def build_theorem_1_likelihood(standard: Standardisation, augmented: AugmentedSample) -> Mechanism:
    """Build the augmented sample's likelihood. With the offset log c*, lam is the original one."""
    _, z = augmented.w_and_z
    return Mechanism(standard, augmented.rows, z, augmented.offset)


class FixedNodes(NamedTuple):
    """Quadrature nodes at which z is computed once, so that only their weights follow the draw."""

    y: Floats
    """The outcomes, of shape (nodes, units)."""
    width: Floats
    """The length that each node stands for: 0 where z is undefined."""
    z: Floats
    """The standard form of z, of shape (nodes, terms, units)."""


class Observations:
    """A study's data in the standard form that the PyMC and NumPy likelihoods both read.

    The likelihood of a unit whose outcome is unknown is an integral over that outcome. If z is
    linear in y, it is ``z_fitted + z_slope * residual``, with the residual in standard deviations,
    and the quadrature nodes follow each draw. Any other z is computed once, on a `grid`.

    Attributes
    ----------
    y : array of shape (units,)
        The outcomes on the regression's scale, with any recovered ones, and NaN where unknown.
    known, unknown : arrays
        The positions of the units whose outcomes are known, and of those that are still missing.
    mechanism : Mechanism
        The likelihood of the missingness model for the former.
    w, z_fitted, z_slope : arrays of shape (terms, unknown units)
        The standard terms of the latter. The last two are set only if there is no grid.
    """

    def __init__(self, standard: Standardisation, augmented: AugmentedSample | None) -> None:
        """Split the units by whether their outcomes are known, and standardise their terms."""
        study = standard.study
        self.standard = standard
        self.link = study.model.g
        self.y = study.y if augmented is None else augmented.completed_y
        self.known = np.flatnonzero(~np.isnan(self.y))
        self.unknown = np.flatnonzero(np.isnan(self.y))

        _, known_z = study.terms.compute_w_and_z(study.frame.take(self.known), self.y[self.known])
        self.mechanism = Mechanism(standard, self.known, known_z, np.zeros(len(self.known)))

        self.w = standard.w[:, self.unknown]
        self.grid: FixedNodes | None = None
        if study.model.is_linear or not len(self.unknown):
            units = study.units
            slope = units.z_slope[:, self.unknown]
            fitted_from_centre = standard.fitted[self.unknown] - units.terms.centre
            z_fitted = units.z_centre[:, self.unknown] + slope * fitted_from_centre
            self.z_fitted = standard.standardise_z(z_fitted, self.unknown)
            self.z_slope = standard.whitening_z @ slope * standard.residual_sd
        else:
            self.grid = _build_fixed_nodes(standard, self.unknown)

    @property
    def has_moving_pymc_nodes(self) -> bool:
        """Whether the PyMC model's nodes follow each draw, which needs a location and a scale."""
        return self.grid is None and self.standard.study.model.outcome_family.is_normal

    @cached_property
    def pymc_grid(self) -> FixedNodes:
        """The PyMC model's nodes, where they do not move."""
        return self.grid or _build_fixed_nodes(self.standard, self.unknown)

    @property
    def has_closed_form(self) -> bool:
        """Whether E[pi | x] needs no quadrature, as for a normal outcome under the probit link."""
        return self.has_moving_pymc_nodes and self.link.code == PROBIT

    @property
    def default_steepness(self) -> float:
        """A steepness that four standard deviations of the default prior of psi stay within."""
        return 2 * self.link.scale * self.link.sharpness

    def compute_steepness(self, values: Floats) -> float:
        """Return the most that one sd of y moves a linear predictor, over the draws and the units.

        That steepness, scaled by the link's sharpness, sets the number of the PyMC model's moving
        nodes. It is 0 if there are no nodes to choose.
        """
        if not self.has_moving_pymc_nodes or self.has_closed_form:
            return 0.0
        standard = self.standard
        draws = standard.to_draws(values)
        psi = values[:, standard.slices["psi"]]
        stride = len(self.unknown) // _MAX_UNITS_FOR_STEEPNESS + 1
        subset = np.arange(len(self.unknown))[::stride]
        units = standard.study.units.take(self.unknown[subset])
        steepest = 0.0
        for batch, _ in iterate_tiles(len(values), 1, len(subset) + 1):
            slope = psi[batch] @ self.z_slope[:, subset] * draws.take(batch).build_law(units).sd
            steepest = max(steepest, np.nan_to_num(np.abs(slope), nan=np.inf).max(initial=0))
        return steepest / standard.residual_sd * self.link.sharpness

    def compute_share_beyond_grid(self, values: Floats, *, in_pymc: bool) -> float:
        """Return the probability of the unknown outcomes that fixed nodes do not cover or resolve.

        It is averaged over the draws `values` and over some of the units. `in_pymc` asks about the
        PyMC model's nodes, which are fixed in more cases than those of the NumPy likelihood.
        """
        nodes_move = self.has_moving_pymc_nodes if in_pymc else self.grid is None
        if nodes_move or not len(self.unknown):
            return 0.0
        study = self.standard.study
        subset = slice(None, None, len(self.unknown) // _MAX_UNITS_FOR_GRID_CHECK + 1)
        units = study.units.take(self.unknown[subset])
        grid_y = self.pymc_grid.y[:, subset]

        law = self.standard.to_draws(values).build_law(units)
        quadrature = law.build_piecewise_quadrature(np.zeros(0), rough=False)
        is_outside = (quadrature.y < grid_y.min(axis=0)) | (quadrature.y > grid_y.max(axis=0))
        share_outside = quadrature.mean(is_outside)
        is_narrow = law.sd < _MIN_RESOLVED_SD_RATIO * units.build_law(study.fitted_parameters).sd
        is_unresolved = is_narrow & study.model.outcome_family.is_normal
        return float(np.where(is_unresolved, 1.0, share_outside).mean())


def _build_fixed_nodes(standard: Standardisation, rows: Integers) -> FixedNodes:
    """Place nodes around the respondents' regression for these rows, and compute z at them."""
    study = standard.study
    blocks = []
    for block_rows, units in standard.iterate_row_blocks(rows):
        y, width = units.build_law(study.fitted_parameters).build_fixed_grid(study.model.thresholds)
        z = units.compute_z(y)
        is_defined = np.asarray(np.isfinite(z).all(axis=1))
        z = standard.standardise_z(np.where(is_defined[:, None], z, 0), block_rows)
        blocks.append(FixedNodes(y, width * is_defined, z))

    # A block has more nodes where it reaches more thresholds.
    n_nodes = max(len(block.y) for block in blocks)
    blocks = [_pad_nodes(block, n_nodes) for block in blocks]
    return FixedNodes(
        y=np.concatenate([block.y for block in blocks], axis=-1),
        width=np.concatenate([block.width for block in blocks], axis=-1),
        z=np.concatenate([block.z for block in blocks], axis=-1),
    )


def _pad_nodes(nodes: FixedNodes, n_nodes: int) -> FixedNodes:
    """Repeat the last node, with a width of 0, until there are `n_nodes`."""
    n_extra = n_nodes - len(nodes.y)
    extra_y, extra_width, extra_z = (np.repeat(part[-1:], n_extra, axis=0) for part in nodes)
    return FixedNodes(
        y=np.concatenate([nodes.y, extra_y]),
        width=np.concatenate([nodes.width, np.zeros_like(extra_width)]),
        z=np.concatenate([nodes.z, extra_z]),
    )


class JointLikelihood:
    """The selection model's likelihood of every unit, for any family, from its law alone.

    With pi = P(M = 1 | x, y), a respondent contributes f(y | x) (1 - pi), a recovered unit
    f(y | x) pi, and a unit that is still missing E[pi | x]. Tests hold this equal to the PyMC
    model, which is the definition.

    Attributes
    ----------
    regression : UnitSum
        The sum of log f(y | x) over the units whose outcomes are known.
    mechanism : Mechanism
        The sum of log pi or log(1 - pi) over the same units.
    unknown : UnitSum
        The sum of log E[pi | x] over the units that are still missing.
    """

    def __init__(self, observed: Observations) -> None:
        """Build the three sums over units that make up the log likelihood."""
        standard = observed.standard
        self.observed = observed
        self.mechanism = observed.mechanism
        self.size = standard.size
        self.count = len(observed.y)

        known_y = observed.y[observed.known]
        known_regression = _build_outcome_regression(standard, observed.known)
        unknown_regression = _build_outcome_regression(standard, observed.unknown)
        self._regression_by_unit = known_regression.build_likelihood(known_y)
        self._unknown_by_unit = _build_still_missing_likelihood(observed, unknown_regression)

        # Units that are alike share one term, and so one integral.
        self.regression = known_regression.merge_equal_rows(self._regression_by_unit, known_y)
        w = standard.study.units.w[:, observed.unknown]
        if observed.grid is None:
            z = [*observed.z_slope, *observed.z_fitted]
        else:
            z = list(np.concatenate(observed.grid.z))
        fitted = standard.fitted[observed.unknown]
        self.unknown = unknown_regression.merge_equal_rows(
            self._unknown_by_unit, *w, *z, sort_by=fitted
        )

        self.predictors = [standard.log_odds]
        if standard.study.model.outcome_family != Normal():
            self.predictors += known_regression.predictors

    def compute_total(self, values: Floats) -> Floats:
        """Return the log likelihood of each draw."""
        return (
            self.regression.compute_total(values)
            + self.mechanism.compute_total(values)
            + self.unknown.compute_total(values)
        )

    def compute_pointwise(self, values: Floats) -> Floats:
        """Return the log likelihood of each draw and unit, of shape (draws, units).

        The density of an outcome is in the units of its column, before any transform.
        """
        known, unknown = self.observed.known, self.observed.unknown
        model = self.observed.standard.study.model
        log_likelihood = np.zeros((len(values), self.count))
        log_likelihood[:, known] = model.log_jacobian(self.observed.y[known])
        for rows, tiles in (
            (known, self._regression_by_unit.iterate_pointwise(values)),
            (known, self.mechanism.iterate_pointwise(values)),
            (unknown, self._unknown_by_unit.iterate_pointwise(values)),
        ):
            for draws, units, tile in tiles:
                log_likelihood[draws, rows[units]] += tile
        return log_likelihood

    def compute_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return the log likelihood and its gradient."""
        parts = [
            self.regression.compute_gradient(point),
            self.mechanism.compute_gradient(point),
            self.unknown.compute_gradient(point),
        ]
        log_likelihood, gradient = (a + b + c for a, b, c in zip(*parts, strict=True))
        return log_likelihood, gradient

    def compute_derivatives(self, point: Floats) -> Derivatives:
        """Return the log likelihood, its gradient and minus its Hessian, with psi held fixed."""
        parts = [
            self.regression.compute_derivatives(point),
            self.mechanism.compute_derivatives(point),
            self.unknown.compute_derivatives(point, self.observed.standard.n_psi_terms),
        ]
        log_likelihood, gradient, information = (a + b + c for a, b, c in zip(*parts, strict=True))
        return log_likelihood, gradient, information


def _build_outcome_regression(standard: Standardisation, rows: Integers) -> OutcomeRegression:
    """Build the outcome's law at these rows, as a function of the standard values after lam."""
    study = standard.study
    return OutcomeRegression(
        study.model.outcome_family,
        study.terms.parameters,
        study.scalings,
        study.units.matrices,
        rows,
        first=standard.slices["lam"].stop,
    )


def _build_still_missing_likelihood(
    observed: Observations, regression: OutcomeRegression
) -> UnitSum:
    """Build the sum of log E[pi | x] over the units whose outcomes are unknown."""
    if observed.grid is None:
        return _build_sum_with_moving_nodes(observed, regression)
    return _build_sum_on_grid(observed, regression, observed.grid)


def _build_sum_with_moving_nodes(observed: Observations, regression: OutcomeRegression) -> UnitSum:
    """Build the sum of log E[pi | x] for a z that is linear in y.

    The missingness model's predictor is then ``intercept + slope * y`` for each unit. Those two
    are linear in the standard values, and follow the regression's own predictors.
    """
    standard = observed.standard
    study = standard.study
    n_units = len(observed.unknown)
    no_offset = np.zeros(n_units)
    slope_terms = observed.z_slope / standard.residual_sd
    z_at_zero = observed.z_fitted - slope_terms * standard.fitted[observed.unknown]
    intercept_terms = np.vstack([z_at_zero, observed.w])
    predictors = [
        *regression.predictors,
        Predictor(slice(0, len(intercept_terms)), no_offset, intercept_terms),
        Predictor(standard.slices["psi"], no_offset, slope_terms),
    ]

    # The size of a tile follows from a typical number of nodes.
    typical_units = study.units.take(observed.known[:_MAX_UNITS_FOR_NODE_COUNT])
    typical_quadrature = typical_units.build_law(study.fitted_parameters).build_quadrature(
        0.5, rough=False
    )
    depth = typical_quadrature.score.shape[-2] // 2 + 3

    integrate = partial(_integrate_with_moving_nodes, regression, observed.link)
    unit_sum = UnitSum(predictors, integrate, standard.size, n_units, depth)
    return regression.with_exact_derivatives(unit_sum, link=observed.link)


def _integrate_with_moving_nodes(
    regression: OutcomeRegression, link: Link, predictors: list[Floats], units: UnitSelection
) -> Floats:
    """Return log E[pi | x] of shape (draws, units), by a quadrature rule for each draw's law.

    `predictors` are the regression's, and then the intercept and the slope in y of g(pi).
    """
    law = regression.build_law(predictors)
    intercept, slope = predictors[len(regression.predictors) :]
    quadrature = law.build_quadrature(
        law.measure_steepness(slope, intercept) * link.sharpness, rough=False
    )
    # The nodes are y = origin + scale * score.
    eta = (slope[:, None] * quadrature.scale) * quadrature.score
    eta += intercept[:, None] + slope[:, None] * quadrature.origin
    return np.log(quadrature.mean(link.probability(eta)) + 1e-300)


def _build_sum_on_grid(
    observed: Observations, regression: OutcomeRegression, grid: FixedNodes
) -> UnitSum:
    """Build the sum of log E[pi | x] for a z that has been computed on a grid of outcomes.

    The regression's predictors are followed by w'lam, and by each term of psi on its own.
    """
    standard = observed.standard
    n_units = len(observed.unknown)
    predictors = [
        *regression.predictors,
        Predictor(standard.slices["lam"], np.zeros(n_units), observed.w),
    ]
    for unit_vector in np.eye(standard.n_psi_terms):
        predictors.append(Predictor(standard.slices["psi"], np.zeros(1), unit_vector[:, None]))
    integrate = partial(_integrate_on_grid, regression, observed.link, grid)
    return UnitSum(predictors, integrate, standard.size, n_units, len(grid.y))


def _integrate_on_grid(
    regression: OutcomeRegression,
    link: Link,
    grid: FixedNodes,
    predictors: list[Floats],
    units: UnitSelection,
) -> Floats:
    """Return log E[pi | x] of shape (draws, units), as a mean over the grid weighted by f(y | x).

    `predictors` are the regression's, then w'lam, and then each term of psi.
    """
    w_lam, *psi_terms = predictors[len(regression.predictors) :]
    density = np.exp(regression.build_law(predictors).compute_log_density(grid.y[:, units]))
    mass = density * grid.width[:, units]
    z_psi = np.einsum("ds,ksi->dki", np.hstack(psi_terms), grid.z[:, :, units])
    pi = link.probability(z_psi + w_lam[:, None])
    return np.log((np.sum(mass * pi, axis=1) + 1e-300) / (mass.sum(axis=1) + 1e-200))
