"""The functions that a formula may call, among them Harrell's natural cubic splines.

Each works row by row once it has been set up, so a term has the same value for a unit in the
study, in the augmented sample and in a simulation. What one learns goes into its `_state`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from scipy.special import expit

from bayes_mnar.errors import DataError, format_list
from bayes_mnar.frames import fill_missing_covariates, match_level, to_plain_level
from bayes_mnar.numerics.compiled import Floats, Integers


def knots_of(values: Floats, df: int) -> Floats:
    """Up to `df` + 1 knots. Tied values can leave fewer, and under three give a straight line."""
    tail = 0.05 if df < 6 else 0.025
    shares = np.linspace(tail, 1 - tail, df + 1)
    knots = np.unique(np.quantile(values, shares, method="nearest"))
    if len(knots) <= df:  # Spread the knots over the distinct values, so that a heap takes one.
        knots = np.unique(np.quantile(np.unique(values), shares, method="nearest"))
    return knots


def natural_spline(values: Floats, knots: Floats) -> Floats:
    """The values themselves and then the curved terms, a row for each."""
    if len(knots) < 3:
        return values[None]
    span, last = knots[-1] - knots[0], knots[-1]
    # Beyond the last knot the cubes cancel, so that part is written as the line that it is.
    inner, beyond = np.minimum(values, last), np.maximum(values - last, 0)
    reach = (last - knots[:-1, None]) / span
    parts = np.maximum((inner - knots[:-1, None]) / span, 0) ** 3 / reach
    parts += 3 * reach * beyond / span
    return np.vstack([values, span * (parts[:-1] - parts[-1])])


def spline(x: Any, df: int = 4, *, _state: dict[str, Any]) -> dict[int, Floats]:
    """The formulas' ``spline(x)``: a smooth curve with `df` columns, of which x is the first."""
    values = np.asarray(x, dtype=float)
    if not isinstance(df, int) or df < 1:
        raise ValueError("df must be a whole number from 1 up.")
    if "knots" not in _state:
        _state["knots"] = knots_of(values, df).tolist()
    return dict(enumerate(natural_spline(values, np.array(_state["knots"])), 1))


def spline_terms(frame: pd.DataFrame, df: int, rows: Integers | slice = slice(None)) -> Floats:
    """A spline in each numeric column, at some or all `rows`, with a row for each term."""
    parts = [np.zeros((0, len(frame)))[:, rows]]
    for name, column in fill_missing_covariates(frame.select_dtypes("number")).items():
        knots = knots_of(frame[str(name)].dropna().to_numpy()[:: len(frame) // 50_000 + 1], df)
        parts.append(natural_spline(column.to_numpy()[rows], knots))
    return np.vstack(parts)


NUMPY = (
    *("abs", "absolute", "arcsin", "arcsinh", "arctan", "cbrt", "ceil", "clip", "cos", "cosh"),
    *("exp", "exp2", "expm1", "floor", "log", "log10", "log1p", "log2", "logaddexp", "maximum"),
    *("minimum", "power", "reciprocal", "round", "sign", "sin", "sinh", "sqrt", "square", "tan"),
    *("tanh", "where"),
)
CODINGS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
BASES = ("bs", "cr", "cs", "cc", "poly", "spline")
SHIFTS = ("I", "center", "scale", "standardize")
LISTED = (*NUMPY, "expit", *SHIFTS, *BASES, "C", "Q", *CODINGS)


def _b_spline(x: Any, *args: Any, **options: Any) -> Any:
    # Recovered outcomes and quadrature nodes fall outside the range that fixed the knots.
    return TRANSFORMS["bs"](x, *args, **{"extrapolation": "extend", **options})


def _cubic_spline(name: str) -> Callable[..., Any]:
    def basis(x: Any, *args: Any, **options: Any) -> Any:
        # Its columns add up to 1, so beside an intercept the first has to go.
        free = options.get("constraints") is None
        values = TRANSFORMS[name](x, *args, **options)
        return FactorValues(values, spans_intercept=free, drop_field=1)

    return basis


def categories(data: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
    """formulaic's C, which by itself would turn a value outside its levels into zeros."""
    column = pd.Series(getattr(data, "__wrapped__", data))
    if "levels" not in _state:
        stated = options.get("levels")
        found = list(column.astype("category").cat.categories)
        _state["levels"] = found if stated is None else [match_level(found, x) for x in stated]
    if options.get("levels") is not None:
        options["levels"] = _state["levels"]
    for coding in (*args, options.get("contrasts", ())):
        if isinstance(base := getattr(coding, "base", None), int | float):
            coding.base = match_level(_state["levels"], base)
    if unseen := [
        to_plain_level(value) for value in column.unique() if value not in _state["levels"]
    ]:
        raise DataError(
            f"it takes the values {format_list(unseen)}, which are not among its levels "
            f"{format_list(map(to_plain_level, _state['levels']))}. List every level as the data spell it, or "
            "recode those values."
        )
    return TRANSFORMS["C"](column, *args, **options)


LEARNING: dict[str, Callable[..., Any]] = {
    **{name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "poly")},
    **{name: _cubic_spline(name) for name in ("cr", "cs", "cc")},
    "bs": _b_spline,
    "spline": spline,
    "C": categories,
}
"""The functions that take a `_state`."""

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{f"{prefix}{name}": getattr(np, name) for name in NUMPY for prefix in ("", "np.")},
    **{name: TRANSFORMS[name] for name in ("I", *CODINGS)},
    **{f"contr.{name.lower()}": getattr(TRANSFORMS["contr"], name.lower()) for name in CODINGS},
    "expit": expit,
    **LEARNING,
}
