"""The functions that a formula may call, among them Harrell's natural cubic splines.

Each works row by row once it has been set up, so a term has the same value for a unit in the
study, in the augmented sample and in a simulation. What a function learns from the first rows that
it sees, such as knots or levels, goes into the dictionary that it is passed as `_state`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from numpy.typing import ArrayLike
from scipy.special import expit

from bayes_mnar.errors import DataError, format_list
from bayes_mnar.frames import fill_missing_covariates, match_level, to_plain_level
from bayes_mnar.numerics.compiled import Floats, Integers

NUMPY_FUNCTIONS = (
    *("abs", "absolute", "arcsin", "arcsinh", "arctan", "cbrt", "ceil", "clip", "cos", "cosh"),
    *("exp", "exp2", "expm1", "floor", "log", "log10", "log1p", "log2", "logaddexp", "maximum"),
    *("minimum", "power", "reciprocal", "round", "sign", "sin", "sinh", "sqrt", "square", "tan"),
    *("tanh", "where"),
)
CODINGS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
"""The contrasts by which a categorical covariate can be coded."""
BASIS_FUNCTIONS = ("bs", "cr", "cs", "cc", "poly", "spline")
"""The functions that expand one column into several."""
LINEAR_FUNCTIONS = ("I", "center", "scale", "standardize")
"""The functions that at most shift and rescale their argument."""
ALLOWED_NAMES = (*NUMPY_FUNCTIONS, "expit", *LINEAR_FUNCTIONS, *BASIS_FUNCTIONS, "C", "Q", *CODINGS)
"""Every function, as an error message lists them."""

_MAX_ROWS_FOR_KNOTS = 50_000
"""Of more rows, evenly spaced ones place the knots of `build_spline_terms`."""


def spline(x: ArrayLike, df: int = 4, *, _state: dict[str, Any]) -> dict[int, Floats]:
    """Compute the formulas' ``spline(x)``: a natural cubic spline with up to `df` columns.

    The columns are numbered from 1, and the first is x itself. The first call fixes the knots.
    """
    values = np.asarray(x, dtype=float)
    if not isinstance(df, int) or df < 1:
        raise ValueError("df must be a whole number from 1 up.")
    if "knots" not in _state:
        _state["knots"] = _place_knots(values, df).tolist()
    columns = _evaluate_natural_spline(values, np.array(_state["knots"]))
    return dict(enumerate(columns, start=1))


def build_spline_terms(
    frame: pd.DataFrame, df: int, rows: Integers | slice = slice(None)
) -> Floats:
    """Build a natural spline in each numeric column, as one matrix of shape (terms, rows).

    The knots come from the whole frame, whichever `rows` are asked for. A missing covariate value
    is replaced by the median.
    """
    no_terms = np.zeros((0, len(frame)))[:, rows]
    blocks = [no_terms]
    thinning = len(frame) // _MAX_ROWS_FOR_KNOTS + 1
    for name, column in fill_missing_covariates(frame.select_dtypes("number")).items():
        known_values = frame[str(name)].dropna().to_numpy()
        knots = _place_knots(known_values[::thinning], df)
        blocks.append(_evaluate_natural_spline(column.to_numpy()[rows], knots))
    return np.vstack(blocks)


def _place_knots(values: Floats, df: int) -> Floats:
    """Place up to df + 1 knots at evenly spaced quantiles. Tied values can leave fewer."""
    outer_tail = 0.05 if df < 6 else 0.025
    probabilities = np.linspace(outer_tail, 1 - outer_tail, df + 1)
    knots = np.unique(np.quantile(values, probabilities, method="nearest"))
    if len(knots) <= df:  # Spread the knots over the distinct values, so that a heap takes one.
        knots = np.unique(np.quantile(np.unique(values), probabilities, method="nearest"))
    return knots


def _evaluate_natural_spline(values: Floats, knots: Floats) -> Floats:
    """Return a natural cubic spline's terms, a row for each: the values, then the curved terms.

    For the knots k_1 < ... < k_K, let d_j(x) = ((x - k_j)+^3 - (x - k_K)+^3) / (k_K - k_j). The
    K - 2 curved terms are (d_j - d_(K-1)) / (k_K - k_1). Under three knots give a straight line.
    """
    if len(knots) < 3:
        return values[None]
    last_knot = knots[-1]
    other_knots = knots[:-1, None]
    span = last_knot - knots[0]
    distance_to_last = (last_knot - other_knots) / span
    # Beyond the last knot the cubes cancel, so that part is written as the line that it is.
    up_to_last = np.minimum(values, last_knot)
    beyond_last = np.maximum(values - last_knot, 0)
    scaled_d = np.maximum((up_to_last - other_knots) / span, 0) ** 3 / distance_to_last
    scaled_d += 3 * distance_to_last * beyond_last / span
    return np.vstack([values, span * (scaled_d[:-1] - scaled_d[-1])])


def encode_categories(
    data: ArrayLike, *args: object, _state: dict[str, Any], **options: object
) -> FactorValues:
    """Compute the formulas' ``C(x)``: formulaic's, with its levels fixed by the first call.

    By itself formulaic would turn a value outside the levels into zeros, so here that is an error.
    A number in ``levels=``, or as a coding's base, is matched to the level as the data spell it.
    """
    column = pd.Series(getattr(data, "__wrapped__", data))
    if "levels" not in _state:
        _state["levels"] = _choose_levels(column, options.get("levels"))
    levels = _state["levels"]
    if options.get("levels") is not None:
        options["levels"] = levels
    for coding in (*args, options.get("contrasts", ())):
        if hasattr(coding, "base") and isinstance(coding.base, int | float):
            coding.base = match_level(levels, coding.base)

    unseen = [to_plain_level(value) for value in column.unique() if value not in levels]
    if unseen:
        raise DataError(
            f"it takes the values {format_list(unseen)}, which are not among its levels "
            f"{format_list(map(to_plain_level, levels))}. List every level as the data spell it, "
            "or recode those values."
        )
    return TRANSFORMS["C"](column, *args, **options)


def _choose_levels(column: pd.Series, stated_levels: Any) -> list[object]:
    """Return the levels that a formula states, as the column spells them, or else the column's."""
    observed_levels = list(column.astype("category").cat.categories)
    if stated_levels is None:
        return observed_levels
    return [match_level(observed_levels, level) for level in stated_levels]


def _compute_b_spline(x: ArrayLike, *args: object, **options: object) -> FactorValues:
    """Compute the formulas' ``bs(x)``: formulaic's, extended beyond its outer knots by default.

    Recovered outcomes and quadrature nodes fall outside the range that fixed the knots.
    """
    return TRANSFORMS["bs"](x, *args, **{"extrapolation": "extend", **options})


def _wrap_cubic_spline(name: str) -> Callable[..., FactorValues]:
    """Return formulaic's cubic spline of this name, made fit to stand beside an intercept.

    Without constraints its columns add up to 1, so beside an intercept the first has to go.
    """

    def compute_basis(x: ArrayLike, *args: object, **options: object) -> FactorValues:
        is_unconstrained = options.get("constraints") is None
        values = TRANSFORMS[name](x, *args, **options)
        return FactorValues(values, spans_intercept=is_unconstrained, drop_field=1)

    return compute_basis


STATEFUL_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "poly")},
    **{name: _wrap_cubic_spline(name) for name in ("cr", "cs", "cc")},
    "bs": _compute_b_spline,
    "spline": spline,
    "C": encode_categories,
}
"""The functions that learn from the data, and so take a `_state`."""

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{f"{prefix}{name}": getattr(np, name) for name in NUMPY_FUNCTIONS for prefix in ("", "np.")},
    **{name: TRANSFORMS[name] for name in ("I", *CODINGS)},
    **{f"contr.{name.lower()}": getattr(TRANSFORMS["contr"], name.lower()) for name in CODINGS},
    "expit": expit,
    **STATEFUL_FUNCTIONS,
}
"""Every function, under each spelling that a formula may use."""
