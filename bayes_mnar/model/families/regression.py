"""A family's regression in standardised coordinates, and its fit to the known outcomes.

The coordinates are those of each parameter's `Scaling`. They are free of the data's units, so one
optimiser and one sampler serve every family.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from bayes_mnar.errors import FitError
from bayes_mnar.model.families.family import Family, FamilyLaw, Parameter, Scaling
from bayes_mnar.model.families.ordinal import Ordinal
from bayes_mnar.model.families.ordinal_derivatives import OrdinalSum
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.differences import Predictor, UnitSelection, UnitSum
from bayes_mnar.numerics.links import Link
from bayes_mnar.numerics.newton import NewtonStep, Stop, maximise

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-6
"""The Newton decrement at which the search for the mode stops."""
_MIN_CURVATURE = 1e-12
_STALLED_GRADIENT = 1e-3
"""Where no step ascends, a point is the mode if its squared gradient is below this share of the
largest curvature."""


class OutcomeRegression:
    """The outcome's distribution at some rows, as a function of standardised coefficients.

    Parameters
    ----------
    family : Family
        The outcome's family.
    parameters, scalings : dict
        Each parameter, and how it follows from its standardised coefficients.
    matrices : dict of arrays of shape (terms, units)
        The terms of each parameter that is a set of regression coefficients.
    rows : array of int
        The units to use.
    first : int, default 0
        Where the regression's coefficients start, in a vector that has others before them.
    """

    def __init__(
        self,
        family: Family,
        parameters: Mapping[str, Parameter],
        scalings: Mapping[str, Scaling],
        matrices: Mapping[str, Floats],
        rows: Integers,
        *,
        first: int = 0,
    ) -> None:
        """Lay out the coefficients by parameter, and build the predictors that they give."""
        self.family = family
        self._matrices = matrices
        self._rows = rows
        self._n_coefficients = first
        self.predictors: list[Predictor] = []
        """A linear predictor for each set of coefficients, and one for each other number."""
        self._predictors_by_parameter: list[tuple[Parameter, slice]] = []

        for name, scaling in scalings.items():
            positions = slice(self._n_coefficients, self._n_coefficients + len(scaling.origin))
            terms = matrices[name][:, rows] if name in matrices else None
            start = len(self.predictors)
            self.predictors += _build_predictors(scaling, positions, terms)
            added = slice(start, len(self.predictors))
            self._predictors_by_parameter.append((parameters[name], added))
            self._n_coefficients = positions.stop

    def build_law(self, predictors: list[Floats]) -> FamilyLaw:
        """Build the outcome's distribution from the values of `self.predictors`.

        Each has a row for each draw. Any further entries at the end of the list are ignored.
        """
        values = {}
        for parameter, positions in self._predictors_by_parameter:
            columns = predictors[positions]
            value = columns[0] if len(columns) == 1 else np.hstack(columns)
            values[parameter.name] = np.exp(value) if parameter.is_positive else value
        return self.family.build_law(values)

    def build_likelihood(self, y: Floats) -> UnitSum:
        """Build the log likelihood of these outcomes, one for each row."""

        def compute_log_densities(predictors: list[Floats], units: UnitSelection) -> Floats:
            return self.build_law(predictors).compute_log_density(y[None, units])[:, 0]

        n_units = len(self._rows)
        total = UnitSum(self.predictors, compute_log_densities, self._n_coefficients, n_units)
        return self.with_exact_derivatives(total, y=y)

    def with_exact_derivatives(
        self, log_likelihood: UnitSum, *, y: Floats | None = None, link: Link | None = None
    ) -> UnitSum:
        """Give a log likelihood derivatives in closed form, if the family is ordinal.

        Pass the outcomes `y` for the likelihood of known outcomes, or the missingness model's
        `link` for that of being missing. Any other family's sum is returned as it is.
        """
        if not isinstance(self.family, Ordinal) or len(self._rows) < 2:
            return log_likelihood
        return OrdinalSum(
            **vars(log_likelihood), scores=np.array(self.family.scores), y=y, link=link
        )

    def merge_equal_rows(
        self, log_likelihood: UnitSum, *columns: Floats, sort_by: Floats | None = None
    ) -> UnitSum:
        """Merge the rows of a log likelihood that are equal in their terms and in `columns`.

        The sum is the same, at less cost. The merged rows can be sorted by one more column.
        """
        terms = (term[self._rows] for matrix in self._matrices.values() for term in matrix)
        return log_likelihood.merge_equal_units(chain(columns, terms), sort_by)


def _build_predictors(scaling: Scaling, positions: slice, terms: Floats | None) -> list[Predictor]:
    """Express a parameter through the standardised coefficients at `positions`.

    With `terms`, of shape (terms, units), the result is its one linear predictor. Without, there
    is a predictor for each of its numbers, which all units share.
    """
    if terms is not None:
        return [Predictor(positions, scaling.origin @ terms, scaling.matrix.T @ terms)]
    offsets_and_loadings = zip(scaling.origin[:, None], scaling.matrix[:, :, None], strict=True)
    return [Predictor(positions, offset, loading) for offset, loading in offsets_and_loadings]


def fit_scalings(
    family: Family, parameters: Mapping[str, Parameter], matrices: Mapping[str, Floats], y: Floats
) -> dict[str, Scaling]:
    """Return the default priors, with each origin moved to the respondents' posterior mode.

    The fit assumes MAR. `y` is NaN where it is missing. The priors themselves do not move, so
    their standardised means shift against the origin.
    """
    scalings = family.build_default_priors(matrices, y)
    if family.has_exact_origin:
        return scalings

    respondents = np.flatnonzero(~np.isnan(y))
    regression = OutcomeRegression(family, parameters, scalings, matrices, respondents)
    likelihood = regression.merge_equal_rows(
        regression.build_likelihood(y[respondents]), y[respondents]
    )
    prior_mean = np.concatenate([scaling.prior_mean for scaling in scalings.values()])
    prior_sd = np.concatenate([scaling.prior_sd for scaling in scalings.values()])
    with np.errstate(all="ignore"):
        mode = _find_posterior_mode(likelihood, prior_mean, prior_sd)
    if mode is None:
        raise FitError(
            f"The {family.name} regression of the respondents did not converge. Look for a "
            "category whose few respondents all have the same outcome, and merge it or use fewer "
            "terms."
        )

    sizes = [len(scaling.prior_mean) for scaling in scalings.values()]
    shifts = np.split(mode, np.cumsum(sizes)[:-1])
    return {
        name: _move_origin(scaling, shift)
        for (name, scaling), shift in zip(scalings.items(), shifts, strict=True)
    }


def _move_origin(scaling: Scaling, shift: Floats) -> Scaling:
    """Move the origin to the standardised point `shift`, and leave the prior where it is."""
    return scaling._replace(
        origin=scaling.origin + scaling.matrix @ shift, prior_mean=scaling.prior_mean - shift
    )


@dataclass(frozen=True, eq=False)
class _PosteriorStep(NewtonStep):
    """A Newton step on the log posterior, whose `direction` moves no coefficient by over 1."""

    full_step: Floats
    """The step before it was shortened."""
    is_nearly_stationary: bool
    """Whether the gradient is small beside the curvature."""


def _find_posterior_mode(
    likelihood: UnitSum, prior_mean: Floats, prior_sd: Floats
) -> Floats | None:
    """Find the mode under independent normal priors by Newton's method from 0, or return None."""
    maximum = maximise(
        partial(_find_posterior_step, likelihood, prior_mean, prior_sd),
        np.zeros(len(prior_mean)),
        tolerance=_TOLERANCE,
        max_iterations=_MAX_ITERATIONS,
        objective=partial(_compute_log_posterior, likelihood, prior_mean, prior_sd),
    )
    if maximum.converged:
        return maximum.point + maximum.step.full_step
    if maximum.stop is Stop.NO_ASCENT and maximum.step.is_nearly_stationary:
        return maximum.point
    return None


def _compute_log_posterior(
    likelihood: UnitSum, prior_mean: Floats, prior_sd: Floats, point: Floats
) -> float:
    """Return the log likelihood plus the normal log prior, up to a constant."""
    return (
        likelihood.compute_total(point[None])[0]
        - np.sum(((point - prior_mean) / prior_sd) ** 2) / 2
    )


def _find_posterior_step(
    likelihood: UnitSum, prior_mean: Floats, prior_sd: Floats, point: Floats
) -> _PosteriorStep:
    """Find the Newton step on the log posterior, or a step of NaN if its curvature is not finite.

    The eigenvalues of the curvature enter by their absolute values, so the step always points
    uphill.
    """
    _, gradient, information = likelihood.compute_derivatives(point)
    if not np.isfinite(information).all():
        no_step = np.full(len(point), np.nan)
        return _PosteriorStep(np.nan, no_step, np.nan, no_step, is_nearly_stationary=False)

    gradient -= (point - prior_mean) / prior_sd**2
    eigenvalues, eigenvectors = np.linalg.eigh(information + np.diag(prior_sd**-2.0))
    curvature = np.maximum(np.abs(eigenvalues), _MIN_CURVATURE)
    full_step = eigenvectors @ (gradient @ eigenvectors / curvature)
    return _PosteriorStep(
        value=_compute_log_posterior(likelihood, prior_mean, prior_sd, point),
        direction=full_step / max(np.abs(full_step).max(), 1),
        decrement=float(gradient @ full_step),
        full_step=full_step,
        is_nearly_stationary=bool(gradient @ gradient < _STALLED_GRADIENT * eigenvalues.max()),
    )
