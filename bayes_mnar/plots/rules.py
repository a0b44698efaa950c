"""A recovery rule over the data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Floats
from bayes_mnar.errors import DesignError, suggestion
from bayes_mnar.model.region import Region
from bayes_mnar.plots.canvas import BLUE, GREY, ORANGE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_rule(
    frame: pd.DataFrame,
    missing: Floats,
    probability: Floats,
    rule: object,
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
            raise DesignError(f"{name!r} is not a covariate. {suggestion(name, frame.columns)}")
    if not len(order):
        raise DesignError("The model has no covariates, so there is no region to draw.")
    ax, x = axes(ax), x or order[0]
    sides = rule.sides if isinstance(rule, Region) else {}
    if y is None:
        _histogram(ax, frame[x], missing, probability, sides.get(x))
    else:
        _scatter(ax, frame[x], frame[y], missing, probability)
        for edge in _edges(sides.get(y)):
            ax.axhline(edge, color="black", linestyle="--", linewidth=1)
    for count, edge in enumerate(_edges(sides.get(x))):
        label = None if count or y else "edge of the region"
        ax.axvline(edge, color="black", linestyle="--", linewidth=1, label=label)
    if y is None:
        ax.legend(frameon=False)
    title = f"Recovery region: {rule}" if isinstance(rule, Region) else "Graded recovery"
    ax.set_title(literal(title), wrap=True, fontsize="medium")
    ax.set_xlabel(literal(x))
    return ax


def _edges(side: object) -> list[float]:
    pairs = side if isinstance(side, tuple) else ()
    return [edge for pair in pairs for edge in pair if np.isfinite(edge)]


def _positions(axis: Any, column: pd.Series) -> Floats:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy()
    levels = column.cat.categories
    axis.set_ticks(range(len(levels)), [literal(level) for level in levels])
    return column.cat.codes.to_numpy(dtype=float)


def _histogram(
    ax: "Axes", column: pd.Series, missing: Floats, probability: Floats, side: object
) -> None:
    values = _positions(ax.xaxis, column)
    distinct = np.unique(values)
    if len(distinct) <= 30:
        width = np.full(len(distinct), 0.84 * np.diff(distinct).min(initial=np.ptp(distinct) or 1))
        left, at = distinct - width / 2, distinct.searchsorted(values)
    else:
        low, middle, high = np.quantile(values, [0, 0.5, 1])
        skewed = low > 0 and high - middle > 6 * (middle - low)
        forth, back = (np.log, np.exp) if skewed else (np.asarray, np.asarray)
        ax.set_xscale("log" if skewed else "linear")
        # A bin ends at the region's edge, so that no bar seems to cross it.
        origin = forth(next((edge for edge in _edges(side) if low < edge < high), low))
        step = (forth(high) - forth(low)) / 36
        steps = np.floor((forth(values) - origin) / step).astype(int)
        borders = back(origin + step * np.arange(steps.min(), steps.max() + 2))
        left, width, at = borders[:-1], np.diff(borders), steps - steps.min()
    each = max(missing.max(), 1e-300) if np.isin(missing, (0, missing.max())).all() else None
    layers = [("missing", missing, BLUE), ("followed up", missing * probability, ORANGE)]
    if each is not None:  # Real rows, each of which is missing or not.
        layers.insert(0, ("respondents", np.full(len(values), each), "#D5D5D5"))
    for label, weight, colour in layers:
        height = np.bincount(at, weight, len(left))
        ax.bar(left, height, width, align="edge", color=colour, label=label)
    ax.set_ylabel("units" if each is not None else "expected units")


def _scatter(ax: "Axes", x: pd.Series, y: pd.Series, missing: Floats, probability: Floats) -> None:
    rng, places = np.random.default_rng(0), []
    for axis, column in ((ax.xaxis, x), (ax.yaxis, y)):
        values = _positions(axis, column)
        distinct = np.unique(values)
        jitter = 0.25 * np.diff(distinct).min() if 1 < len(distinct) <= 30 else 0.0
        places.append(values + jitter * rng.uniform(-1, 1, len(values)))
    shown = rng.random(len(missing)) * missing.max() < missing
    ax.scatter(places[0][~shown], places[1][~shown], s=4, color=GREY, alpha=0.25, linewidths=0)
    dots = ax.scatter(
        places[0][shown], places[1][shown], s=10, c=probability[shown], cmap="viridis", vmin=0
    )
    ax.figure.colorbar(dots, ax=ax, label="chance of contact (respondents are grey)")
    ax.set_ylabel(literal(y.name))
