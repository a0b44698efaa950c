"""A recovery rule over the data."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.errors import DesignError, suggest_name
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.model.region import Rule
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.plots.canvas import BLUE, GREY, ORANGE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_rule(
    frame: pd.DataFrame,
    missing: Floats,
    probability: Floats,
    rule: Rule,
    order: Sequence[str],
    ax: "Axes | None",
    x: str | None,
    y: str | None,
) -> "Axes":
    """Along `x`, the respondents, the missing units and the contacts; with `y`, a scatter.

    Each row stands for `missing` missing units. `order` ranks the covariates for the default `x`.
    """
    for name in (x, y):
        if name is not None and name not in frame:
            raise DesignError(f"{name!r} is not a covariate. {suggest_name(name, frame.columns)}")
    if not len(order):
        raise DesignError("The model has no covariates, so there is no region to draw.")
    ax, x = axes(ax), x or order[0]
    sides = rule.support.sides
    if y is None:
        _histogram(ax, frame[x], missing, probability, sides.get(x))
    else:
        _scatter(ax, frame[x], frame[y], missing, probability)
        for edge in _edges(sides.get(y)):
            ax.axhline(edge, color="black", linestyle="--", linewidth=1)
    for count, edge in enumerate(_edges(sides.get(x))):
        if frame[x].nunique() <= 30 or (frame[x].dropna() % 1 == 0).all():
            edge = _beside(edge, np.unique(frame[x].dropna()), sides[x])
        label = None if count or y else "edge of the region"
        ax.axvline(edge, color="black", linestyle="--", linewidth=1, label=label)
    if y is None:
        ax.legend(frameon=False)
    title = f"Recovery region: {rule}" if sides else rule.label.capitalize()
    ax.set_title(literal(title), wrap=True, fontsize="medium")
    ax.set_xlabel(literal(x) + _left_out(frame[x]))
    return ax


def _edges(side: object) -> list[float]:
    pairs = side if isinstance(side, tuple) else ()
    return [edge for pair in pairs for edge in pair if np.isfinite(edge)]


def _positions(axis: Any, column: pd.Series) -> Floats:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        if (column.dropna() % 1 == 0).all() and hasattr(axis.get_major_locator(), "default_params"):
            axis.get_major_locator().set_params(integer=True)
        return column.to_numpy()
    levels = column.cat.categories
    axis.set_ticks(range(len(levels)), [literal(level) for level in levels])
    return column.cat.codes.to_numpy(dtype=float)


def _bins(ax: "Axes", values: Floats, side: object) -> tuple[Floats, Floats, Integers]:
    """The bars' left ends and widths, and the bar of each value."""
    distinct, edges = np.unique(values), _edges(side)
    if len(distinct) <= 30:
        if len(distinct) <= 8 and ax.xaxis.isDefault_majloc:  # type: ignore[attr-defined]
            ax.set_xticks(distinct)
        width = np.full(len(distinct), 0.84 * np.diff(distinct).min(initial=np.ptp(distinct) or 1))
        return distinct - width / 2, width, distinct.searchsorted(values)
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    forth, back, step = np.asarray, np.asarray, (high - low) / 36
    if np.mean(values == values.round()) > 0.5 and 10 < high - low < 1000:
        # Each bar holds as many whole numbers as the next, or some would stand out falsely.
        step, low = math.ceil((high - low + 1) / 40), math.floor(low) - 0.5
        edges = [_beside(edge, distinct, side) for edge in edges]
    elif low > 0 and high - middle > 6 * (middle - low):
        ax.set_xscale("log")
        forth, back, step = np.log, np.exp, math.log(high / low) / 36  # type: ignore[assignment]
    origin = forth(next((edge for edge in edges if low < edge < high), low))
    first, last = (forth(np.array([distinct[0], high])) - origin) / step
    borders = back(origin + step * np.arange(math.floor(first - 1e-6), math.ceil(last + 1e-6) + 1))
    # A border lies on each edge of the region, so that no bar crosses one.
    for edge in edges:
        if borders[0] < edge < borders[-1]:
            nearest = 1 + np.abs(borders[1:-1] - edge).argmin()
            outward = 1e-12 * (high - low) * (1 if _is_upper(edge, side) else -1)
            borders[nearest] = edge + outward
    borders = np.unique(borders)
    return borders[:-1], np.diff(borders), borders.searchsorted(values, "right") - 1


def _is_upper(edge: float, side: Any) -> bool:
    return all(edge != low for low, _ in side)


def _beside(edge: float, distinct: Floats, side: object) -> float:
    """An edge moved out to midway between the last value inside and the first one outside."""
    at = distinct.searchsorted(edge, "right" if _is_upper(edge, side) else "left")
    return float(distinct[at - 1 : at + 1].mean()) if 0 < at < len(distinct) else edge


def _histogram(
    ax: "Axes", column: pd.Series, missing: Floats, probability: Floats, side: object
) -> None:
    values = _positions(ax.xaxis, column)
    known = ~np.isnan(values)
    left, width, at = _bins(ax, values[known], side)
    each = max(missing.max(), 1e-300) if np.isin(missing, (0, missing.max())).all() else None
    layers = [("missing", missing, BLUE), ("followed up", missing * probability, ORANGE)]
    if each is not None:  # Real rows, each of which is missing or not.
        layers.insert(0, ("respondents", np.full(len(values), each), "#D5D5D5"))
    for label, weight, colour in layers:
        height = np.bincount(at, weight[known], len(left))
        ax.bar(left, height, width, align="edge", color=colour, label=label)
    ax.set_ylabel("units" if each is not None else "expected units")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def _scatter(ax: "Axes", x: pd.Series, y: pd.Series, missing: Floats, probability: Floats) -> None:
    rng, places = np.random.default_rng(0), []
    for axis, column in ((ax.xaxis, x), (ax.yaxis, y)):
        values = _positions(axis, column)
        distinct = np.unique(values[~np.isnan(values)])
        jitter = 0.25 * np.diff(distinct).min() if 1 < len(distinct) <= 30 else 0.0
        places.append(values + jitter * rng.uniform(-1, 1, len(values)))
    shown = rng.random(len(missing)) * missing.max() < missing
    ax.scatter(places[0][~shown], places[1][~shown], s=4, color=GREY, alpha=0.25, linewidths=0)
    across, up, chance = places[0][shown], places[1][shown], probability[shown]
    ax.set_ylabel(literal(y.name) + _left_out(y))
    if len(levels := np.unique(chance.round(9))) > 2:
        # A few large chances would otherwise leave all the others one colour.
        low, high = np.quantile(chance, [0.02, 0.98])
        dots = ax.scatter(across, up, s=10, c=chance, cmap="viridis", vmin=low, vmax=high)
        label = "chance of contact (respondents are grey)"
        ax.figure.colorbar(dots, ax=ax, label=label, extend="both")
        return
    for level in levels:
        at, colour = chance.round(9) == level, ORANGE if level == levels[-1] else BLUE
        label = f"missing, with a chance of contact of {level:.0%}"
        ax.scatter(across[at], up[at], s=10, color=colour, label=label)
    ax.legend(frameon=False, fontsize="small")


def _left_out(column: pd.Series) -> str:
    count = column.isna().sum()
    return f" (without {count:,} {NOT_RECORDED})" if count else ""
