"""Natural cubic splines with knots at quantiles, as in Harrell's Regression Modeling Strategies."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Floats, Integers
from bayes_mnar.frames import filled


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
    for name, column in filled(frame.select_dtypes("number")).items():
        knots = knots_of(frame[str(name)].dropna().to_numpy()[:: len(frame) // 50_000 + 1], df)
        parts.append(natural_spline(column.to_numpy()[rows], knots))
    return np.vstack(parts)
