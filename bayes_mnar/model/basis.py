"""A formula's columns, with knots, centres and levels fixed once and applied to any rows."""

import copy
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from scipy.linalg import solve_triangular

from bayes_mnar import limits
from bayes_mnar.errors import DataError, ModelError, format_list
from bayes_mnar.frames import NOT_RECORDED, compute_fill_values, get_levels, with_column
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.expressions import State
from bayes_mnar.model.functions import categories
from bayes_mnar.numerics.compiled import Flags, Floats

_SPARE = re.compile(rf"{NOT_RECORDED}(\]|$)|(^|:)spline\(")
_BLOCK, _LARGE = 2048, 20_000


class Basis:
    """The model matrix of formulaic `terms`, set up on the rows of `frame`.

    A numeric column with gaps is filled with its median, and gets an indicator. Columns that stand
    for gaps, and those of `spline`, are left out where they repeat others `among` some rows.
    """

    def __init__(
        self,
        terms: Any,
        frame: pd.DataFrame,
        state: State | None = None,
        among: Flags | slice = slice(None),
    ) -> None:
        self._levels = get_levels(frame)
        self.state: State = copy.deepcopy(state or {})
        """The knots, centres, scales and levels that the formula's functions learnt."""
        factors = [formulas.expressions(term) for term in terms]
        widths = [
            math.prod(max(len(self._levels.get(c, "..")) - 1, 1) for f in term for c in f.columns)
            for term in factors
        ]
        remedy = "Check that no id or free text is used as a category, or merge rare levels."
        limits.require_within(sum(widths), limits.MAX_TERMS, "columns in a formula", remedy)
        self._used = list(dict.fromkeys(c for term in factors for f in term for c in f.columns))
        # formulaic codes and multiplies the factors, and knows each only by a key of ours.
        distinct = {f.code: f for term in factors for f in term}
        keys = {code: f"\0{at}\0" for at, code in enumerate(distinct)}
        self._factors = {keys[code]: factor for code, factor in distinct.items()}
        owners = {
            Term(
                [
                    Factor(keys[f.expr], eval_method="lookup") if f.expr in keys else f
                    for f in t.factors
                ]
            ): t
            for t in terms
        }
        self._fill = compute_fill_values(frame[self._used])
        values = self._values(_with_typical_values(frame, self._fill))
        parts = {key: _named_columns(key, value) for key, value in values.items()}
        plain = all(f.expr in keys or f.expr == "1" for t in terms for f in t.factors) and all(
            type(v) in (pd.Series, np.ndarray) and v.ndim == 1 and v.dtype.kind in "fib"
            for part in parts.values()
            for v in part.values()
        )
        # Products of numeric columns skip formulaic, whose overhead would dominate a simulation.
        self._products: list[tuple[str, ...]] | None = None
        if not plain:
            formula = Formula(list(owners), _ordering="none")
            spec = ModelSpec(formula, na_action="ignore", output="numpy")
            self._spec = self._matrix(spec, frame, values).model_spec
            self._columns = list(self._spec.column_names)
            behind = [owners[term] for term, at in self._spec.term_indices.items() for _ in at]
        else:
            self._products, behind = [], []
            for term, own in zip(terms, factors, strict=True):
                # As in formulaic, the first factor's columns change fastest.
                for backwards in product(*(parts[keys[f.code]] for f in reversed(own))):
                    self._products.append(backwards[::-1])
                    behind.append(term)
            self._columns = [":".join(names) or "Intercept" for names in self._products]
        self.names = self._labels("text")
        if len(set(self.names)) < len(self.names):  # Such as a column that is named Intercept.
            self.names = self._labels("in_backticks")
        limits.require_within(len(self.names), limits.MAX_TERMS, "columns in a formula", remedy)
        self.names += tuple(f"{name} {NOT_RECORDED}" for name in self._fill)
        self.owners = [*behind, *[Term([])] * len(self._fill)]
        """The formula term behind each column."""
        self._size = len(self.names)
        self._kept = self._without_repeats(frame, among, None if self._fill else values)
        if self._kept is not None:
            self.names = tuple(compress(self.names, self._kept))
            self.owners = list(compress(self.owners, self._kept))

    def _without_repeats(
        self, frame: pd.DataFrame, among: Flags | slice, values: dict[str, Any] | None
    ) -> Flags | None:
        """Which columns stay, if any that the user did not write repeats others."""
        spare = np.array([bool(_SPARE.search(name)) for name in self.names])
        if not spare.any():
            return None
        matrix = self._every_column(frame, values)[:, among]
        order = np.argsort(spare, kind="stable")
        kept = np.empty(len(spare), dtype=bool)
        kept[order] = independent_rows(np.nan_to_num(matrix[order], posinf=0, neginf=0))
        return None if (kept | ~spare).all() else kept | ~spare

    def _labels(self, form: str) -> tuple[str, ...]:
        def label(key: re.Match[str]) -> str:
            return getattr(self._factors[key[0]], form)

        return tuple(re.sub("\0\\d+\0", label, name) for name in self._columns)

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """The matrix for `frame`, with a row for each *term* and a column for each unit."""
        out = self._every_column(frame)
        return out if self._kept is None else out[self._kept]

    def _every_column(self, frame: pd.DataFrame, values: dict[str, Any] | None = None) -> Floats:
        """With those that repeat others. The factors' `values` are given if they are known."""
        out, written = np.ones((self._size, len(frame))), self._size - len(self._fill)
        if not len(frame):
            return out
        for row, name in zip(out[written:], self._fill, strict=True):
            row[:] = frame[name].isna()
        if values is None:
            values = self._values(self._conform(frame.fillna(self._fill) if self._fill else frame))
        if self._products is None:
            out[:written] = np.asarray(self._matrix(self._spec, frame, values), dtype=float).T
            return out
        columns = {k: v for item in values.items() for k, v in _named_columns(*item).items()}
        with np.errstate(all="ignore"):
            for row, names in zip(out, self._products, strict=False):
                for name in names:
                    row *= np.asarray(columns[name])
        return out

    def _values(self, frame: pd.DataFrame) -> dict[str, Any]:
        values = {}
        for key, factor in self._factors.items():
            with _readable_errors(repr(factor.source)):
                value = factor.evaluate(frame, self.state)
                if type(value) is np.ndarray and value.dtype.kind in "OU":
                    value = categories(value, _state=self.state.setdefault(factor.code, {}))
            values[key] = value
        return values

    def _matrix(self, spec: Any, frame: pd.DataFrame, values: dict[str, Any]) -> Any:
        with _readable_errors(format_list(factor.source for factor in self._factors.values())):
            return spec.get_model_matrix(pd.DataFrame(index=range(len(frame))), context=values)

    def _conform(self, frame: pd.DataFrame) -> pd.DataFrame:
        """formulaic would turn an unseen level into a row of zeros, so refuse it here."""
        for name in self._used:
            column, levels = frame[name], self._levels.get(name)
            is_category = isinstance(column.dtype, pd.CategoricalDtype)
            if levels is None:
                if is_category:
                    raise DataError(f"{name!r} was numeric when the model was set up, but is not.")
            elif not (is_category and column.cat.categories.tolist() == levels):
                unseen = column[~column.isin(levels)].unique()
                if len(unseen):
                    raise DataError(
                        f"The covariate {name!r} has levels that the model was not set up with: "
                        f"{format_list(unseen)}. Its levels are {format_list(levels)}. Recode them, or "
                        "fit the model to these data."
                    )
                frame = with_column(frame, name, pd.Categorical(column.astype(object), levels))
        return frame


def _named_columns(key: str, value: Any) -> dict[str, Any]:
    """A factor's value under its key, or each column of a spline under formulaic's name for it."""
    if type(value) is dict:
        return {f"{key}[{at}]": column for at, column in value.items()}
    return {key: value}


def _with_typical_values(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Gaps filled with a spread of the column's values, which moves no knot and no centre."""
    for name in names:
        values = frame[name].to_numpy().copy()
        gaps = np.isnan(values)
        shares = (np.arange(gaps.sum()) + 0.5) / gaps.sum()
        values[gaps] = np.quantile(values[~gaps], shares, method="nearest")
        frame = with_column(frame, name, values)
    return frame


@contextmanager
def _readable_errors(what: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except DataError as error:
        raise DataError(f"The term {what} cannot be computed: {error}") from error
    except (FormulaicError, ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise ModelError(
            f"The term {what} cannot be computed: {error} Check each transform's arguments, and "
            "that it is applied to a numeric column where it is defined."
        ) from error


def _by_cholesky(matrix: Floats) -> Floats | None:
    """R from the terms' cross products, which is far faster, or None if they nearly repeat.

    Cross products square the rounding error. A second pass, on the nearly orthonormal terms that
    the first gives, takes that error away (Yamamoto et al. 2015).
    """
    with np.errstate(all="ignore"):
        products = matrix @ matrix.T
        sizes = np.sqrt(np.diag(products))
        angles = products / sizes / sizes[:, None]
    if not np.isfinite(angles).all() or (least := np.linalg.eigvalsh(angles)[0]) < 1e-9:
        return None
    factor = np.linalg.cholesky(angles) * sizes[:, None]
    if least < 1e-2:
        white = solve_triangular(factor, np.eye(len(factor)), lower=True) @ matrix
        factor = factor @ np.linalg.cholesky(white @ white.T)
    return factor.T


def _triangle(matrix: Floats) -> Floats:
    """R of the units' QR decomposition. Many are reduced in blocks that stay in the cache."""
    if matrix.size > _LARGE and (factor := _by_cholesky(matrix)) is not None:
        return factor
    if matrix.shape[1] > 10 * _BLOCK:
        blocks = (matrix[:, at : at + _BLOCK].T for at in range(0, matrix.shape[1], _BLOCK))
        matrix = np.vstack([np.linalg.qr(block, mode="r") for block in blocks]).T
    return np.asarray(np.linalg.qr(matrix.T, mode="r"))


def independent_rows(matrix: Floats) -> Flags:
    """Which terms are not combinations of those before them."""
    return _independent(_triangle(matrix))


def _independent(triangle: Floats) -> Flags:
    """The triangular factor has the terms' lengths and angles, in far fewer dimensions."""
    sizes = np.linalg.norm(triangle, axis=0)
    reduced = triangle / np.where(sizes > 0, sizes, 1)
    if len(reduced) == len(sizes) and (np.abs(np.diag(reduced)) > 1e-6).all():
        return np.ones(len(sizes), dtype=bool)
    span = np.zeros((len(reduced), 0))
    kept = np.zeros(len(sizes), dtype=bool)
    for index, rest in enumerate(reduced.T):
        for _ in range(2):
            rest = rest - span @ (span.T @ rest)
        length = np.linalg.norm(rest)
        if length > 1e-11:
            kept[index] = True
            span = np.column_stack([span, rest / length])
    return kept


def require_independent(matrix: Floats, names: tuple[str, ...], where: str) -> None:
    """Refuse collinear terms, and name them."""
    kept = independent_rows(matrix)
    if not kept.all():
        raise ModelError(
            f"Collinear terms in {where}: {format_list(np.array(names)[~kept].tolist())} can be "
            f"written from the terms before, on these {matrix.shape[1]:,} rows. Remove or merge "
            "the terms that are constant or repeat others."
        )


def whitener(matrix: Floats) -> Floats:
    """The lower triangular T for which the rows of `T @ matrix` are orthonormal on average.

    Coefficients c of those rows are the coefficients `T.T @ c` of the original terms.
    """
    return _inverted(_triangle(matrix), matrix.shape[1])


def _inverted(triangle: Floats, units: int) -> Floats:
    factor = triangle / np.sqrt(units)
    factor *= np.sign(np.diag(factor))[:, None]
    return solve_triangular(factor, np.eye(len(factor))).T


def independent_whitener(matrix: Floats) -> tuple[Flags, Floats]:
    """`independent_rows`, and the `whitener` of those. One pass serves both if none repeats."""
    kept = _independent(triangle := _triangle(matrix))
    return kept, _inverted(triangle, matrix.shape[1]) if kept.all() else whitener(matrix[kept])


def least_squares(x: Floats, y: Floats) -> tuple[Floats, float]:
    """The coefficients of independent terms, and the residual standard deviation."""
    whitening = whitener(x)
    beta = whitening.T @ (whitening @ x @ y) / len(y)
    return beta, float(np.sqrt(np.sum((y - beta @ x) ** 2) / (len(y) - len(x))))


def spanning(matrix: Floats, mass: Floats) -> Floats:
    """Like `whitener` for units of this `mass`, with no row for a term that repeats others."""
    kept, of_kept = independent_whitener(matrix * np.sqrt(mass / mass.mean()))
    whitening = np.zeros((kept.sum(), len(matrix)))
    whitening[:, kept] = of_kept
    return whitening
