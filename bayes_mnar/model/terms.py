"""A model's terms on rows of data: x of the regression, and w and z of the missingness model.

The terms in z involve the outcome, and those in w do not. `Terms` fixes what each term means, by
the knots, centres and levels of one study. `Units` holds their values for some rows. Every matrix
has a row for each term and a column for each unit.
"""

import threading
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula

from bayes_mnar.errors import DataError, format_list
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.basis import Basis
from bayes_mnar.model.expressions import State
from bayes_mnar.model.families import Family, FamilyLaw, Parameter
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_FORMULAIC_LOCK = threading.Lock()
"""formulaic parses its constants on each call, which is not safe on several threads at once."""
_MAX_ROWS_PER_CALL = 500_000
"""A nonlinear z is evaluated for about this many outcomes at a time."""
_MAX_UNITS_PER_CHOSEN_ROW = 4
"""Up to this ratio, one product over all units is cheaper than a look-up for each term."""


class MechanismMatrices(NamedTuple):
    """The terms of the missingness model, each of shape (terms, units)."""

    w: Floats
    z: Floats


class UndefinedTransforms(NamedTuple):
    """Where transforms of covariates are infinite or NaN."""

    is_undefined: Flags
    """For each row, whether any of them is."""
    transforms: list[str]
    """The transforms that are undefined in some row, as text."""


class Terms:
    """A model whose knots, centres and levels have been fixed by some rows.

    Parameters
    ----------
    model : SelectionModel
        The formulas.
    frame : pandas.DataFrame
        The covariates of those rows.
    y : array
        Their outcomes on the regression's scale, with NaN where they are missing.
    bases : dict, optional
        The regression's `Basis` for each set of coefficients, if those are known already.
    """

    def __init__(
        self,
        model: SelectionModel,
        frame: pd.DataFrame,
        y: Floats,
        bases: dict[str, Basis] | None = None,
    ) -> None:
        """Set up the regression's bases, and then that of the missingness model."""
        self.model = model
        self._frame = frame
        self._y = y
        is_known = ~np.isnan(y)
        self.centre = float(np.median(y[is_known]))
        """The median of the known outcomes."""
        if model.outcome_family.is_discrete:  # z need not be defined between the values.
            self.centre = float(np.quantile(y[is_known], 0.5, method="lower"))
        self.spread = float(np.std(y[is_known])) or 1.0
        """Their standard deviation, or 1 if they are all equal."""

        self.bases = bases or {
            name: Basis(terms, frame, collinearity_rows=is_known)
            for name, terms in model.outcome_terms.items()
        }
        """The basis of beta, and of any other set of the family's coefficients."""
        # Transforms of the outcome learn from respondents, those of covariates from every row.
        outcome_state = self._learn_outcome_transforms(frame[is_known], y[is_known])
        filled_frame = self.join_outcome(frame, np.where(is_known, y, self.centre))
        self._mechanism = Basis(model.mechanism_terms, filled_frame, outcome_state)
        self._is_in_z = np.array(
            [model.holds_outcome(term) for term in self._mechanism.column_terms]
        )

        self.names = {name: basis.names for name, basis in self.bases.items()}
        """The names of the terms, for each set of coefficients."""
        mechanism_names = np.array(self._mechanism.names, dtype=object)
        self.names["lam"] = tuple(mechanism_names[~self._is_in_z])
        self.names["psi"] = tuple(mechanism_names[self._is_in_z])
        self.parameters = {parameter.name: parameter for parameter in self._list_parameters()}
        """beta, the family's extra parameters, lam and psi, in that order."""

    def _learn_outcome_transforms(self, frame: pd.DataFrame, y: Floats) -> State:
        """Return the knots and centres that the factors with the outcome learn from these rows."""
        single_factor_terms = [
            type(term)([factor]) for term in self.model.mechanism_terms for factor in term.factors
        ]
        outcome_terms = dict.fromkeys(filter(self.model.holds_outcome, single_factor_terms))
        return Basis(Formula(list(outcome_terms)), self.join_outcome(frame, y)).state

    def _list_parameters(self) -> list[Parameter]:
        """List the family's parameters and then lam and psi, each labelled by its terms."""
        link_scale = "log odds" if self.model.g.is_logit else self.model.link
        meaning = f"{link_scale} of being missing"
        return [
            *self.model.outcome_family.list_parameters(self.names),
            Parameter("lam", meaning, terms=self.names["lam"]),
            Parameter("psi", meaning, terms=self.names["psi"]),
        ]

    def __reduce__(self) -> tuple[type["Terms"], tuple[SelectionModel, pd.DataFrame, Floats]]:
        return Terms, (self.model, self._frame, self._y)

    def with_model(self, model: SelectionModel) -> "Terms":
        """Fix another model's terms on the same rows, so that a term of both means the same."""
        has_same_regression = model.outcome_terms == self.model.outcome_terms
        return Terms(model, self._frame, self._y, self.bases if has_same_regression else None)

    def join_outcome(self, frame: pd.DataFrame, y: Floats) -> pd.DataFrame:
        """Return the model's covariates and the outcome's column, with `y` put in its raw units."""
        columns = {name: frame[name].array for name in self.model.covariates}
        return pd.DataFrame(columns | {self.model.outcome: self.model.from_response(y)}, copy=False)

    def compute_w_and_z(self, frame: pd.DataFrame, y: Floats) -> MechanismMatrices:
        """Compute w and z for units with these covariates and outcomes (regression's scale)."""
        with _FORMULAIC_LOCK:
            matrix = self._mechanism(self.join_outcome(frame, y))
        return MechanismMatrices(w=matrix[~self._is_in_z], z=matrix[self._is_in_z])

    def is_same_as(self, other: "Terms") -> bool:
        """Tell whether each coefficient means the same under both: same model, knots and levels."""
        return (
            self.model == other.model
            and self.names == other.names
            and self._describe_states() == other._describe_states()
        )

    def _describe_states(self) -> str:
        """Return all the knots, centres and levels that were learnt, as text to compare."""
        return repr([basis.state for basis in (*self.bases.values(), self._mechanism)])


class Units:
    """The terms of some units, for any value that their outcomes might take."""

    def __init__(self, terms: Terms, frame: pd.DataFrame) -> None:
        """Evaluate the terms on the covariates in `frame`."""
        self.terms = terms
        self.frame = frame
        self.matrices = {name: basis(frame) for name, basis in terms.bases.items()}
        """The terms of each of the family's parameters that is a set of coefficients."""
        mechanism = terms.compute_w_and_z(frame, np.full(len(frame), terms.centre))
        self.w = mechanism.w
        """The terms of the missingness model that do not involve the outcome."""
        self.z_centre = mechanism.z
        """z if each unit's outcome were `terms.centre`."""

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def x(self) -> Floats:
        """The regression's terms."""
        return self.matrices["beta"]

    @cached_property
    def z_slope(self) -> Floats:
        """The derivative dz/dy, of shape (terms, units), for a z that is linear in y."""
        shifted_y = np.full(len(self), self.terms.centre + self.terms.spread)
        shifted_z = self.terms.compute_w_and_z(self.frame, shifted_y).z
        return (shifted_z - self.z_centre) / self.terms.spread

    @cached_property
    def mechanism_at_centre(self) -> Floats:
        """The rows of w and then of z, if each unit's outcome were `terms.centre`."""
        return np.vstack([self.w, self.z_centre])

    def take(self, index: Integers | slice) -> "Units":
        """Select some of the units, without computing their terms again."""
        subset = copy(self)
        for name, value in vars(self).items():  # These include any cached matrices.
            if isinstance(value, np.ndarray):
                setattr(subset, name, np.ascontiguousarray(value[:, index]))
        subset.matrices = {name: matrix[:, index] for name, matrix in self.matrices.items()}
        subset.frame = self.frame.iloc[index]
        return subset

    def build_law(self, values: Mapping[str, Floats], rows: Integers | None = None) -> FamilyLaw:
        """Build the outcome's distribution from parameter `values` with a row for each draw.

        With `rows`, of shape (draws, n), each draw has its own choice of units.
        """
        return build_outcome_law(self.terms.model.outcome_family, self.matrices, values, rows)

    def compute_z(self, y: Floats) -> Floats:
        """Compute z at outcomes of shape (..., units), as an array of shape (..., terms, units)."""
        if self.terms.model.is_linear:
            return self.z_centre + self.z_slope * (y[..., None, :] - self.terms.centre)

        # Each row of outcomes needs a copy of the covariates, so a batch of rows is done at a time.
        n_units = len(self)
        n_terms = len(self.z_centre)
        outcome_rows = y.reshape(int(np.prod(y.shape[:-1])), n_units)
        z = np.empty((len(outcome_rows), n_terms, n_units))
        batch_size = max(1, _MAX_ROWS_PER_CALL // max(n_units, 1))
        for start in range(0, len(outcome_rows), batch_size):
            batch = outcome_rows[start : start + batch_size]
            repeated_frame = self.frame.take(np.tile(np.arange(n_units), len(batch)))
            batch_z = self.terms.compute_w_and_z(repeated_frame, batch.ravel()).z
            batch_z = batch_z.reshape(n_terms, len(batch), n_units)
            z[start : start + batch_size] = batch_z.swapaxes(0, 1)
        return z.reshape(*y.shape[:-1], n_terms, n_units)

    def require_finite(self, labels: pd.Index, remedy: str) -> None:
        """Raise an error if any term is undefined, as the log of 0 is. `labels` names the rows."""
        matrices = {**self.matrices, "lam": self.w, "psi": self.z_centre}
        for parameter, matrix in matrices.items():
            require_finite(matrix, self.terms.names[parameter], labels, remedy)


def build_outcome_law(
    family: Family,
    matrices: Mapping[str, Floats],
    values: Mapping[str, Floats],
    rows: Integers | None = None,
) -> FamilyLaw:
    """Build the outcome's distribution from the regression's terms and its parameters' values.

    `matrices` has the terms of each set of coefficients, of shape (terms, units). `values` has a
    row for each draw, and any lam and psi in it are ignored. With `rows`, of shape (draws, n), each
    draw has its own choice of units.
    """
    predictors = {}
    for name, value in values.items():
        if name in ("lam", "psi"):
            continue
        if name in matrices:
            predictors[name] = compute_linear_predictor(value, matrices[name], rows)
        else:
            predictors[name] = value.reshape(len(value), -1)
    return family.build_law(predictors)


def compute_linear_predictor(
    coefficients: Floats, terms: Floats, rows: Integers | None = None
) -> Floats:
    """Multiply `coefficients` (draws, terms) by `terms` (terms, units).

    With `rows`, of shape (draws, n), each draw is evaluated at its own units, and the result has
    that shape. A single draw of the coefficients then serves every row of `rows`.
    """
    if rows is None:
        return coefficients @ terms
    if len(coefficients) == 1:
        return coefficients[0].dot(terms).take(rows)
    n_units = terms.shape[1]
    if n_units <= _MAX_UNITS_PER_CHOSEN_ROW * rows.shape[1]:
        flat_positions = rows + n_units * np.arange(len(rows))[:, None]
        return (coefficients @ terms).take(flat_positions)
    predictor = np.zeros(rows.shape)
    for term, coefficient in zip(terms, coefficients.T, strict=True):
        predictor += coefficient[:, None] * term.take(rows)
    return predictor


def require_finite(matrix: Floats, names: tuple[str, ...], labels: pd.Index, remedy: str) -> None:
    """Raise an error that names the first term that is infinite or NaN, and the rows where."""
    for name, values in zip(names, matrix, strict=True):
        is_undefined = ~np.isfinite(values)
        if is_undefined.any():
            raise DataError(
                f"The term {name!r} is infinite or undefined in {is_undefined.sum():,} rows: "
                f"{format_list(labels[is_undefined])}. {remedy}"
            )


def find_undefined_transforms(model: SelectionModel, frame: pd.DataFrame) -> UndefinedTransforms:
    """Find the rows where a transform of covariates is not finite, and those transforms.

    Inner transforms are tried on their own, because one bad row spoils the centre or the knots
    of an outer one for all rows.
    """
    transforms = dict.fromkeys(
        transform
        for factor in formulas.list_factors(model.all_terms)
        for transform in factor.list_covariate_transforms(model.outcome)
    )
    is_any_undefined = np.zeros(len(frame), dtype=bool)
    undefined_transforms = []
    for transform in transforms:
        basis = Basis(formulas.parse_formula(f"0 + {{{transform}}}"), frame)
        is_undefined = ~np.isfinite(basis(frame)).all(axis=0)
        if is_undefined.any():
            is_any_undefined |= is_undefined
            undefined_transforms.append(transform)
    return UndefinedTransforms(is_any_undefined, undefined_transforms)
