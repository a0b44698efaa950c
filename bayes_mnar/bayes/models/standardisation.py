"""The parameters in a form that does not depend on the units or the origin of any column.

The default priors are stated in this form, and every likelihood in `bayes` takes it. Results are
converted back to the data's units.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from bayes_mnar.data.study import Study
from bayes_mnar.errors import ModelError, format_list
from bayes_mnar.model.outcome_integral import compute_z_at_nodes
from bayes_mnar.model.terms import Units
from bayes_mnar.model.whitening import compute_whitener
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.differences import Predictor
from bayes_mnar.parameter_draws.draws import Draws

_ROWS_PER_BLOCK = 10_000
"""So many rows are few enough for z at every quadrature node to fit in memory."""
_ROUNDING_ERROR = 1e-13


class Standardisation:
    """The parameters as one vector of *standard values*: coefficients of whitened terms.

    The covariate terms w of the missingness model are made orthonormal. Its outcome terms z are
    centred on what the respondents' regression expects of them, and scaled so that one residual
    standard deviation of the outcome moves them by 1. The family scales its own parameters. In the
    data's units, with a positive parameter as its logarithm, the parameters are
    ``origin + matrix @ standard_values``. These are called the *natural values*.

    Attributes
    ----------
    parameters, names : dict
        Each parameter's description and the names of its terms, in the order of the vector.
    size : int
        The length of the vector.
    n_psi_terms : int
        The length of psi, with which the vector starts.
    fitted : array of shape (units,)
        The fitted means of the respondents' regression.
    residual_sd : float
        Its residual standard deviation.
    w : array of shape (terms, units)
        The orthonormal form of w.
    whitening_z : array of shape (terms, terms)
        The inverse of the Cholesky factor of the average Var[z | x].
    """

    def __init__(self, study: Study) -> None:
        """Whiten the study's terms, and build the map from standard to natural values."""
        self.study = study
        scalings = study.scalings
        # psi is first because step 2 of the cut posterior holds it fixed. Then comes lam, because
        # step 1 needs nothing more.
        self.parameters = {name: study.terms.parameters[name] for name in ("psi", "lam", *scalings)}
        self.names = {name: parameter.labels for name, parameter in self.parameters.items()}
        self.slices = _lay_out_parameters(self.names)
        """The part of the vector that each parameter takes."""
        self.size = sum(len(terms) for terms in self.names.values())
        self.n_psi_terms = len(self.names["psi"])
        self.fitted, self.residual_sd = study.regression

        whitening_w = compute_whitener(study.units.w)
        self.w = whitening_w @ study.units.w
        expected_z, variance_of_z = self._compute_moments_of_z()
        self.whitening_z = _invert_cholesky_factor(variance_of_z, self.names["psi"])
        self._regression_of_z_on_w = expected_z @ self.w.T / len(study)

        family_blocks = [scaling.matrix for scaling in scalings.values()]
        self.matrix = linalg.block_diag(self.whitening_z.T, whitening_w.T, *family_blocks)
        # Centring z moves a multiple of psi into lam.
        centring = self.whitening_z @ self._regression_of_z_on_w @ whitening_w
        self.matrix[self.slices["lam"], self.slices["psi"]] = -centring.T
        family_origins = [scaling.origin for scaling in scalings.values()]
        self.origin = np.concatenate([np.zeros(self.slices["lam"].stop), *family_origins])

    @property
    def log_odds(self) -> Predictor:
        """The linear predictor w'lam of every unit, as a function of the standard values."""
        return Predictor(self.slices["lam"], np.zeros(len(self.study)), self.w)

    def to_natural(self, values: Floats) -> Floats:
        """Convert leading standard values to the data's units, a positive parameter to its log."""
        size = values.shape[-1]
        return self.origin[:size] + values @ self.matrix[:size, :size].T

    def to_draws(self, values: Floats) -> Draws:
        """Convert standard values of shape (draws, size) to draws in the data's units."""
        study = self.study
        natural = self.to_natural(values)
        # A term that its prior fixes at 0 has rounding error here. It is removed in place.
        psi = natural[:, self.slices["psi"]]
        psi[np.abs(psi) < _ROUNDING_ERROR * np.abs(self.whitening_z).sum(axis=0)] = 0.0
        by_name = {
            name: parameter.constrain(natural[:, self.slices[name]])
            for name, parameter in study.terms.parameters.items()
        }
        return Draws(study.terms, study.covariates, len(study), by_name, study)

    def from_draws(self, draws: Draws) -> Floats:
        """Convert draws in the data's units to standard values: the inverse of `to_draws`."""
        columns = [
            parameter.unconstrain(draws.values[name]) for name, parameter in self.parameters.items()
        ]
        from_origin = np.hstack(columns) - self.origin
        values = np.zeros_like(from_origin)
        # A parameter depends only on those before it, so they are solved for in turn.
        for block in self.slices.values():
            remainder = from_origin[:, block] - values @ self.matrix[block].T
            values[:, block] = linalg.solve_triangular(self.matrix[block, block], remainder.T).T
        return values

    def standardise_z(self, z: Floats, rows: Integers) -> Floats:
        """Centre and scale the z of the study's `rows`, which has the shape (..., terms, rows)."""
        return self.whitening_z @ (z - self._regression_of_z_on_w @ self.w[:, rows])

    def iterate_row_blocks(self, rows: Integers) -> Iterator[tuple[Integers, Units]]:
        """Yield `rows` and their units, in blocks for which z at every node fits in memory."""
        for block in np.array_split(rows, len(rows) // _ROWS_PER_BLOCK + 1):
            yield block, self.study.units.take(block)

    def _compute_moments_of_z(self) -> tuple[Floats, Floats]:
        """Return each unit's E[z | x] and the average Var[z | x] by the respondents' regression.

        Their shapes are (terms, units) and (terms, terms). A z that is not linear in y takes
        quadrature over the outcome.
        """
        study = self.study
        if study.model.is_linear:
            change_per_sd = study.units.z_slope * self.residual_sd
            return study.units.compute_z(self.fitted), change_per_sd @ change_per_sd.T / len(study)

        n_terms = self.n_psi_terms
        expected = np.empty((n_terms, len(study)))
        total_variance = np.zeros((n_terms, n_terms))
        for rows, units in self.iterate_row_blocks(np.arange(len(study))):
            law = units.build_law(study.fitted_parameters)
            quadrature = law.build_piecewise_quadrature(study.model.thresholds, rough=False)
            quadrature, (z,) = compute_z_at_nodes(units, quadrature)  # z is (nodes, terms, units).
            weight = quadrature.weight[0][:, None]
            expected[:, rows] = np.sum(weight * z, axis=0)
            centred = z - expected[:, rows]
            total_variance += np.einsum("ksi,kti->st", centred * weight, centred)
        return expected, total_variance / len(study)


def _lay_out_parameters(names: dict[str, tuple[str, ...]]) -> dict[str, slice]:
    """Return each parameter's slice of a vector that holds all their terms in order."""
    slices = {}
    start = 0
    for parameter, terms in names.items():
        slices[parameter] = slice(start, start + len(terms))
        start += len(terms)
    return slices


def _invert_cholesky_factor(variance: Floats, terms: tuple[str, ...]) -> Floats:
    """Return the matrix that whitens the `terms` of z, or refuse them if they are collinear."""
    try:
        root = np.linalg.cholesky(variance)
    except np.linalg.LinAlgError:
        raise ModelError(
            f"The terms {format_list(terms)} do not vary separately over the outcomes that the "
            "regression expects. Remove a term from missingness=, or move its threshold to "
            "where there are outcomes."
        ) from None
    return linalg.solve_triangular(root, np.eye(len(root)), lower=True)
