"""A model's terms x, w and z on any rows, and psi as an odds ratio for a step of the outcome."""

import math
import threading
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula

from bayes_mnar.errors import DataError, format_list
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.basis import Basis
from bayes_mnar.model.families import Family, FamilyLaw, Parameter
from bayes_mnar.model.selection import Labels, SelectionModel, level_names
from bayes_mnar.numerics.compiled import Floats, Integers

# formulaic parses its constants on each call, which is not safe on several threads at once.
_FORMULAS = threading.Lock()


class Terms:
    """`model` with its knots, centres and levels fixed by `frame` and the outcomes `y`.

    `y` is on the regression's scale, with NaN where it is missing. The regression's `bases` are
    given if they are known already.
    """

    def __init__(
        self,
        model: SelectionModel,
        frame: pd.DataFrame,
        y: Floats,
        bases: dict[str, Basis] | None = None,
    ) -> None:
        self.model, self._reference = model, (frame, y)
        known = ~np.isnan(y)
        self.centre, self.spread = float(np.median(y[known])), float(np.std(y[known])) or 1.0
        if model.outcome_family.is_discrete:  # z need not be defined between the values.
            self.centre = float(np.quantile(y[known], 0.5, method="lower"))
        self.bases = bases or {
            name: Basis(terms, frame, among=known) for name, terms in model.outcome_terms.items()
        }
        # Transforms of the outcome learn from respondents, those of covariates from every row.
        of_outcome = [
            type(term)([factor])
            for term in model.mechanism_terms
            for factor in term.factors
            if model.holds_outcome(type(term)([factor]))
        ]
        respondents = self.with_outcome(frame[known], y[known])
        state = Basis(Formula(list(dict.fromkeys(of_outcome))), respondents).state
        filled = self.with_outcome(frame, np.where(known, y, self.centre))
        self.mechanism = Basis(model.mechanism_terms, filled, state)
        self.in_z = np.array([model.holds_outcome(term) for term in self.mechanism.owners])
        names = np.array(self.mechanism.names, dtype=object)
        self.names: dict[str, tuple[str, ...]] = {
            **{name: basis.names for name, basis in self.bases.items()},
            "lam": tuple(names[~self.in_z]),
            "psi": tuple(names[self.in_z]),
        }
        odds = f"{'log odds' if model.g.is_logit else model.link} of being missing"
        of_mechanism = (Parameter(name, odds, terms=self.names[name]) for name in ("lam", "psi"))
        every = (*model.outcome_family.parameters(self.names), *of_mechanism)
        self.parameters = {parameter.name: parameter for parameter in every}
        """beta, the family's own parameters, lam and psi, in that order."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Terms, (self.model, *self._reference)

    def for_model(self, model: SelectionModel) -> "Terms":
        """Another model's terms on the same rows, so that a term of both means the same."""
        same = model.outcome_terms == self.model.outcome_terms
        return Terms(model, *self._reference, self.bases if same else None)

    def with_outcome(self, frame: pd.DataFrame, y: Floats) -> pd.DataFrame:
        """The covariates with the outcome's column beside them."""
        columns = {name: frame[name].array for name in self.model.covariates}
        return pd.DataFrame(columns | {self.model.outcome: self.model.from_response(y)}, copy=False)

    def w_and_z(self, frame: pd.DataFrame, y: Floats) -> tuple[Floats, Floats]:
        """w and z of units whose outcomes are known, each with a row for each term."""
        with _FORMULAS:
            matrix = self.mechanism(self.with_outcome(frame, y))
        return matrix[~self.in_z], matrix[self.in_z]

    def same_as(self, other: "Terms") -> bool:
        """Whether a coefficient means the same under both."""
        states = [repr([b.state for b in (*t.bases.values(), t.mechanism)]) for t in (self, other)]
        return self.model == other.model and self.names == other.names and len(set(states)) == 1


class Units:
    """The terms of some units, for any value that their outcomes might take."""

    def __init__(self, terms: Terms, frame: pd.DataFrame) -> None:
        self.terms, self.frame = terms, frame
        self.matrices = {name: basis(frame) for name, basis in terms.bases.items()}
        """The terms of each of the family's parameters that is a set of coefficients."""
        self.w, self.z_centre = terms.w_and_z(frame, np.full(len(frame), terms.centre))

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def x(self) -> Floats:
        """The regression's terms."""
        return self.matrices["beta"]

    def take(self, index: Integers | slice) -> "Units":
        """Some of the units, without computing their terms again."""
        other = copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(other, name, np.ascontiguousarray(value[:, index]))
        other.matrices = {name: terms[:, index] for name, terms in self.matrices.items()}
        other.frame = self.frame.iloc[index]
        return other

    def law(self, values: Mapping[str, Floats], rows: Integers | None = None) -> FamilyLaw:
        """The outcome's distribution under `values`, which have a row for each draw.

        With `rows`, of shape (draws, n), each draw has its own choice of units.
        """
        return law_of(self.terms.model.outcome_family, self.matrices, values, rows)

    @cached_property
    def z_slope(self) -> Floats:
        """dz/dy, where z is linear in y."""
        shifted = np.full(len(self), self.terms.centre + self.terms.spread)
        return (self.terms.w_and_z(self.frame, shifted)[1] - self.z_centre) / self.terms.spread

    @cached_property
    def w_and_z_centre(self) -> Floats:
        """The mechanism's terms at the central outcome."""
        return np.vstack([self.w, self.z_centre])

    def z(self, y: Floats) -> Floats:
        """z at outcomes of shape (..., units), as an array of shape (..., terms, units)."""
        if self.terms.model.is_linear:
            return self.z_centre + self.z_slope * (y[..., None, :] - self.terms.centre)
        stacked = y.reshape(int(np.prod(y.shape[:-1])), len(self))
        out = np.empty((len(stacked), len(self.z_centre), len(self)))
        step = max(1, 500_000 // max(len(self), 1))
        for start in range(0, len(stacked), step):
            part = stacked[start : start + step]
            repeated = self.frame.take(np.tile(np.arange(len(self)), len(part)))
            z = self.terms.w_and_z(repeated, part.ravel())[1]
            out[start : start + step] = z.reshape(len(z), len(part), len(self)).swapaxes(0, 1)
        return out.reshape(*y.shape[:-1], *out.shape[1:])

    def require_finite(self, labels: pd.Index, remedy: str) -> None:
        """Refuse terms such as the log of zero."""
        names = self.terms.names
        for kind, matrix in {**self.matrices, "lam": self.w, "psi": self.z_centre}.items():
            require_finite(matrix, names[kind], labels, remedy)


def law_of(
    family: Family,
    matrices: Mapping[str, Floats],
    values: Mapping[str, Floats],
    rows: Integers | None = None,
) -> FamilyLaw:
    """`Units.law`, from the regression's own terms."""
    predictors = {
        name: combine(value, matrices[name], rows)
        if name in matrices
        else value.reshape(len(value), -1)
        for name, value in values.items()
        if name not in ("lam", "psi")
    }
    return family.law(predictors)


def combine(coefficients: Floats, terms: Floats, rows: Integers | None = None) -> Floats:
    """Each draw's linear predictor, at every unit or at its own `rows`. One draw serves all."""
    if rows is None:
        return coefficients @ terms
    if len(coefficients) == 1:
        return coefficients[0].dot(terms).take(rows)
    if terms.shape[1] <= 4 * rows.shape[1]:  # One product is cheaper than a look-up for each term.
        return (coefficients @ terms).take(rows + terms.shape[1] * np.arange(len(rows))[:, None])
    total = np.zeros(rows.shape)
    for term, values in zip(terms, coefficients.T, strict=True):
        total += values[:, None] * term.take(rows)
    return total


def require_finite(matrix: Floats, names: tuple[str, ...], labels: pd.Index, remedy: str) -> None:
    """Name the first term that is undefined, and its rows."""
    for name, values in zip(names, matrix, strict=True):
        bad = ~np.isfinite(values)
        if bad.any():
            raise DataError(
                f"The term {name!r} is infinite or undefined in {bad.sum():,} rows: "
                f"{format_list(labels[bad])}. {remedy}"
            )


def undefined_rows(model: SelectionModel, frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """The rows where a transform of covariates is not finite, and those transforms.

    Inner transforms are tried on their own, because one bad row spoils the centre or the knots
    of an outer one for all rows.
    """
    bad, culprits = np.zeros(len(frame), dtype=bool), []
    parts = {
        text: None
        for term in model.all_terms
        for factor in formulas.expressions(term)
        for text in factor.arithmetic_parts(model.outcome)
    }
    for text in parts:
        here = ~np.isfinite(Basis(formulas.parse(f"0 + {{{text}}}"), frame)(frame)).all(axis=0)
        if here.any():
            bad |= here
            culprits.append(text)
    return bad, culprits


class Step(NamedTuple):
    """A rise in the one term of z, and the same in words."""

    size: float
    words: str

    def odds_ratio(self, psi: float) -> str:
        """What the step multiplies the odds of being missing by, as text."""
        ratio = math.exp(min(self.size * psi, 700))
        return f"{ratio:,.2f}" if 0.1 <= ratio < 1000 else f"{ratio:.2g}"


def step_of(terms: Terms, labels: Labels = None) -> Step | None:
    """A step near one standard deviation, if z is the outcome alone and the link is the logit."""
    model = terms.model
    if terms.names["psi"] != (model.response,) or not model.g.is_logit:
        return None
    if model.family == "bernoulli":
        low, high = level_names(model, labels)
        return Step(1.0, f"{model.outcome} = {high} rather than {low}")
    if model.transform and model.transform.name in ("log", "log2", "log10"):
        return Step(float(model.to_response(np.array(2.0))), f"a doubling of {model.outcome}")
    power = 10.0 ** math.floor(math.log10(terms.spread))
    size = power * max(k for k in (1, 2, 5) if k * power <= terms.spread * (1 + 1e-9))
    size = max(size, 1.0) if model.outcome_family.is_discrete else size
    return Step(size, f"a rise of {size:,.10g} in {model.response}")
