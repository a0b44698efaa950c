"""A formula's model matrix, with knots, centres and levels fixed once and applied to any rows.

The factors of a formula are evaluated by `model.expressions`. formulaic then codes the categorical
ones and multiplies them. It knows each factor only by a placeholder key, so it never sees code or
a column's name.
"""

import copy
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelMatrix, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from bayes_mnar import limits
from bayes_mnar.errors import DataError, ModelError, format_list
from bayes_mnar.frames import NOT_RECORDED, compute_fill_values, get_levels, with_column
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.expressions import State
from bayes_mnar.model.functions import encode_categories
from bayes_mnar.model.whitening import find_independent_terms
from bayes_mnar.numerics.compiled import Flags, Floats

_OPTIONAL_COLUMN = re.compile(rf"{NOT_RECORDED}(\]|$)|(^|:)spline\(")
"""The name of a column that the user did not write out: for missing values, or of a spline."""
_PLACEHOLDER_KEY = re.compile("\0\\d+\0")


class Basis:
    """The model matrix of a formula's terms. Calling it with a data frame gives that matrix.

    A numeric covariate with missing values is filled with its median, and gets an indicator column.
    Columns that stand for missing values, and those of ``spline``, are left out where they are
    collinear with others.

    Parameters
    ----------
    terms : sequence of formulaic terms
        The right side of a formula.
    frame : pandas.DataFrame
        The rows that fix the knots, centres and levels.
    state : dict, optional
        What some of the formula's functions have learnt already, from other rows.
    collinearity_rows : array of bool, optional
        The rows on which collinearity is judged. The default is all.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        frame: pd.DataFrame,
        state: State | None = None,
        collinearity_rows: Flags | slice = slice(None),
    ) -> None:
        """Evaluate the factors on `frame`, and fix the columns of the matrix."""
        self._levels = get_levels(frame)
        self.state: State = copy.deepcopy(state or {})
        """The knots, centres, scales and levels that the formula's functions learnt."""
        _require_few_columns(sum(self._estimate_column_count(term) for term in terms))
        self._covariates = formulas.list_columns(terms)

        factor_by_code = {factor.code: factor for factor in formulas.list_factors(terms)}
        self._key_by_code = {code: f"\0{index}\0" for index, code in enumerate(factor_by_code)}
        self._factor_by_key = {
            self._key_by_code[code]: factor for code, factor in factor_by_code.items()
        }
        self._fill_values = compute_fill_values(frame[self._covariates])
        factor_values = self._evaluate_factors(_fill_with_quantiles(frame, self._fill_values))

        # Products of numeric columns skip formulaic, whose overhead would dominate a simulation.
        self._products: list[tuple[str, ...]] | None = None
        self._keyed_names: list[str] = []
        if self._has_only_numeric_factors(terms, factor_values):
            formula_terms = self._set_up_products(terms, factor_values)
        else:
            formula_terms = self._set_up_formulaic(terms, frame, factor_values)

        self.names = self._name_columns()
        """The name of each column."""
        self.column_terms = formula_terms + [Term([])] * len(self._fill_values)
        """The formula term behind each column. An indicator of missing values has an empty one."""
        self._n_all_columns = len(self.names)

        # With missing values, those factors were evaluated on other numbers than the median.
        reusable_values = None if self._fill_values else factor_values
        self._is_kept = self._find_columns_to_keep(frame, collinearity_rows, reusable_values)
        if self._is_kept is not None:
            self.names = tuple(compress(self.names, self._is_kept))
            self.column_terms = list(compress(self.column_terms, self._is_kept))

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Return the matrix for `frame`, with a row for each *term* and a column for each unit."""
        matrix = self._build_full_matrix(frame)
        return matrix if self._is_kept is None else matrix[self._is_kept]

    def _estimate_column_count(self, term: Term) -> int:
        """Return the product of (levels - 1) over a term's categorical covariates."""
        covariates = [
            name for factor in formulas.list_term_factors(term) for name in factor.columns
        ]
        n_levels = [len(self._levels[name]) for name in covariates if name in self._levels]
        return math.prod(max(count - 1, 1) for count in n_levels)

    def _has_only_numeric_factors(
        self, terms: Sequence[Term], factor_values: Mapping[str, object]
    ) -> bool:
        """Tell whether every term is the intercept or a product of numeric vectors."""
        codes = [factor.expr for term in terms for factor in term.factors]
        if not all(code in self._key_by_code or code == "1" for code in codes):
            return False
        return all(map(_is_numeric_vector, _split_all_into_columns(factor_values).values()))

    def _set_up_products(
        self, terms: Sequence[Term], factor_values: Mapping[str, object]
    ) -> list[Term]:
        """Record which numeric vectors multiply to each column, and return each column's term."""
        self._products = []
        formula_terms = []
        for term in terms:
            keys = [self._key_by_code[factor.code] for factor in formulas.list_term_factors(term)]
            names_by_factor = [list(_split_into_columns(key, factor_values[key])) for key in keys]
            # As in formulaic, the first factor's columns change fastest.
            for reversed_names in product(*reversed(names_by_factor)):
                self._products.append(reversed_names[::-1])
                formula_terms.append(term)
        self._keyed_names = [":".join(names) or "Intercept" for names in self._products]
        return formula_terms

    def _set_up_formulaic(
        self, terms: Sequence[Term], frame: pd.DataFrame, factor_values: dict[str, object]
    ) -> list[Term]:
        """Let formulaic fix how the factors are coded, and return each column's term."""
        original_terms = {self._replace_factors_by_keys(term): term for term in terms}
        formula = Formula(list(original_terms), _ordering="none")
        spec = ModelSpec(formula, na_action="ignore", output="numpy")
        self._spec = self._run_formulaic(spec, len(frame), factor_values).model_spec
        self._keyed_names = list(self._spec.column_names)
        return [
            original_terms[keyed_term]
            for keyed_term, column_indices in self._spec.term_indices.items()
            for _ in column_indices
        ]

    def _replace_factors_by_keys(self, term: Term) -> Term:
        """Return the term with each factor but a constant as a look-up of its placeholder key."""
        factors = []
        for factor in term.factors:
            key = self._key_by_code.get(factor.expr)
            factors.append(factor if key is None else Factor(key, eval_method="lookup"))
        return Term(factors)

    def _name_columns(self) -> tuple[str, ...]:
        """Name the formula's columns, and then the indicators of missing covariate values."""
        labels = {key: factor.text for key, factor in self._factor_by_key.items()}
        names = _replace_keys(self._keyed_names, labels)
        if len(set(names)) < len(names):  # Such as with a covariate that is named Intercept.
            labels = {key: factor.quoted_text for key, factor in self._factor_by_key.items()}
            names = _replace_keys(self._keyed_names, labels)
        _require_few_columns(len(names))
        return names + tuple(f"{name} {NOT_RECORDED}" for name in self._fill_values)

    def _find_columns_to_keep(
        self, frame: pd.DataFrame, rows: Flags | slice, factor_values: dict[str, object] | None
    ) -> Flags | None:
        """Mark all columns but the optional ones that are collinear on `rows`. None means all.

        The columns that the user wrote are always kept, even if they are collinear.
        """
        is_optional = np.array([bool(_OPTIONAL_COLUMN.search(name)) for name in self.names])
        if not is_optional.any():
            return None
        matrix = self._build_full_matrix(frame, factor_values)[:, rows]
        optional_last = np.argsort(is_optional, kind="stable")
        finite_matrix = np.nan_to_num(matrix[optional_last], posinf=0, neginf=0)
        is_independent = np.empty(len(is_optional), dtype=bool)
        is_independent[optional_last] = find_independent_terms(finite_matrix)
        is_kept = is_independent | ~is_optional
        return None if is_kept.all() else is_kept

    def _build_full_matrix(
        self, frame: pd.DataFrame, factor_values: dict[str, object] | None = None
    ) -> Floats:
        """Build the matrix of shape (terms, units), with any collinear optional terms still in it.

        Pass `factor_values` if the factors have been evaluated on these rows already.
        """
        matrix = np.ones((self._n_all_columns, len(frame)))
        if not len(frame):
            return matrix
        n_formula_columns = self._n_all_columns - len(self._fill_values)
        for indicator, name in zip(matrix[n_formula_columns:], self._fill_values, strict=True):
            indicator[:] = frame[name].isna()
        if factor_values is None:
            filled_frame = frame.fillna(self._fill_values) if self._fill_values else frame
            factor_values = self._evaluate_factors(self._conform_levels(filled_frame))

        if self._products is None:
            coded = self._run_formulaic(self._spec, len(frame), factor_values)
            matrix[:n_formula_columns] = np.asarray(coded, dtype=float).T
            return matrix
        vectors = _split_all_into_columns(factor_values)
        with np.errstate(all="ignore"):
            for row, names in zip(matrix, self._products, strict=False):
                for name in names:
                    row *= np.asarray(vectors[name])
        return matrix

    def _evaluate_factors(self, frame: pd.DataFrame) -> dict[str, object]:
        """Return each factor's value on these rows, by its key. Text becomes categories."""
        factor_values = {}
        for key, factor in self._factor_by_key.items():
            with _explain_errors(repr(factor.source)):
                value = factor.evaluate(frame, self.state)
                if type(value) is np.ndarray and value.dtype.kind in "OU":
                    value = encode_categories(value, _state=self.state.setdefault(factor.code, {}))
            factor_values[key] = value
        return factor_values

    def _run_formulaic(
        self, spec: ModelSpec, n_units: int, factor_values: dict[str, object]
    ) -> ModelMatrix:
        """Have formulaic code and multiply the factors, into a matrix of shape (units, terms)."""
        factors = self._factor_by_key.values()
        with _explain_errors(format_list(factor.source for factor in factors)):
            return spec.get_model_matrix(pd.DataFrame(index=range(n_units)), context=factor_values)

    def _conform_levels(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give each categorical covariate the levels that the basis was set up with.

        An unseen level is an error, because formulaic would turn it into a row of zeros.
        """
        for name in self._covariates:
            column = frame[name]
            levels = self._levels.get(name)
            is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
            if levels is None:
                if is_categorical:
                    raise DataError(
                        f"{name!r} was numeric when the model was set up, but is categorical here. "
                        "Convert it to numbers."
                    )
                continue
            if is_categorical and column.cat.categories.tolist() == levels:
                continue
            unseen = column[~column.isin(levels)].unique()
            if len(unseen):
                raise DataError(
                    f"The covariate {name!r} has levels that the model was not set up with: "
                    f"{format_list(unseen)}. Its levels are {format_list(levels)}. Recode them, or "
                    "fit the model to these data."
                )
            frame = with_column(frame, name, pd.Categorical(column.astype(object), levels))
        return frame


def _require_few_columns(n_columns: int) -> None:
    """Raise an error if a model matrix would have more columns than the limit."""
    remedy = "Check that no id or free text is used as a category, or merge rare levels."
    limits.require_within(n_columns, limits.MAX_TERMS, "columns in a formula", remedy)


def _replace_keys(keyed_names: Iterable[str], labels: Mapping[str, str]) -> tuple[str, ...]:
    """Return the columns' names with each factor's label in place of its placeholder key."""
    return tuple(_PLACEHOLDER_KEY.sub(lambda key: labels[key[0]], name) for name in keyed_names)


def _is_numeric_vector(value: object) -> bool:
    """Tell whether this is a vector of numbers or truth values, and not of a subclass."""
    if type(value) not in (np.ndarray, pd.Series):
        return False
    assert isinstance(value, np.ndarray | pd.Series)
    return value.ndim == 1 and value.dtype.kind in "fib"


def _split_into_columns(key: str, value: object) -> dict[str, Any]:
    """Return a factor's value under its key, or each column of a spline under formulaic's name."""
    if type(value) is dict:
        return {f"{key}[{index}]": column for index, column in value.items()}
    return {key: value}


def _split_all_into_columns(factor_values: Mapping[str, object]) -> dict[str, Any]:
    """Return the columns of all the factors, by name."""
    columns = {}
    for key, value in factor_values.items():
        columns.update(_split_into_columns(key, value))
    return columns


def _fill_with_quantiles(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Fill the missing values of these columns with evenly spaced quantiles of the known values.

    That keeps each column's distribution, so it moves no knot and no centre.
    """
    for name in names:
        values = frame[name].to_numpy().copy()
        is_missing = np.isnan(values)
        probabilities = (np.arange(is_missing.sum()) + 0.5) / is_missing.sum()
        values[is_missing] = np.quantile(values[~is_missing], probabilities, method="nearest")
        frame = with_column(frame, name, values)
    return frame


@contextmanager
def _explain_errors(term_text: str) -> Iterator[None]:
    """Turn an error in computing a term into one that names it, and silence NumPy's warnings."""
    try:
        with np.errstate(all="ignore"):
            yield
    except DataError as error:
        raise DataError(f"The term {term_text} cannot be computed: {error}") from error
    except (FormulaicError, ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise ModelError(
            f"The term {term_text} cannot be computed: {error} Check each transform's arguments, "
            "and that it is applied to a numeric column where it is defined."
        ) from error
