"""Plots of a recovery rule over the data, and of the probability of lying in the optimal region.

A region's *side* is what it allows of one covariate: some intervals, or a set of categories. Its
*edges* are the finite ends of those intervals.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.errors import DesignError, suggest_name
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.model.region import Region, Rule, Side
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.plots.canvas import BLUE, GREY, ORANGE, escape_label, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MAX_DISCRETE_VALUES = 30
"""A covariate with no more distinct values gets a bar for each, or jitter in a scatter."""
_MAX_TICKED_VALUES = 8
_N_BINS = 36
_N_CELLS = 200
_MAX_WHOLE_NUMBER_BINS = 40
_LOG_SCALE_SKEW = 6
"""A positive covariate gets a log scale if it reaches this much further above its median than
below."""


def plot_rule(
    frame: pd.DataFrame,
    missing: Floats,
    probability: Floats,
    rule: Rule,
    order: Sequence[str],
    *,
    ax: Axes | None,
    x: str | None,
    y: str | None,
) -> Axes:
    """Plot the respondents, the missing units and the contacts along `x`, or over `x` and `y`.

    Parameters
    ----------
    frame : pandas.DataFrame
        The covariates.
    missing : array of shape (rows,)
        The number of missing units that each row stands for.
    probability : array of shape (rows,)
        Each row's selection probability.
    rule : Rule
        The rule, whose region's edges are drawn as dashed lines.
    order : list of str
        The covariates, of which the first is the default `x`.
    ax : Axes or None
        Where to draw.
    x, y : str or None
        The covariates to show. With `y`, the plot is a scatter.
    """
    _require_covariates(frame, x, y)
    if not len(order):
        raise DesignError("The model has no covariates, so there is no region to draw.")
    ax = prepare_axes(ax)
    x = x or order[0]
    sides = rule.support.sides
    x_edges = _list_edges(sides.get(x))
    if y is None:
        _draw_histogram(ax, frame[x], missing, probability, x_edges)
        _draw_vertical_edges(ax, frame[x], x_edges, label="edge of the region")
        ax.legend(frameon=False)
    else:
        _draw_scatter(ax, frame[x], frame[y], missing, probability)
        for edge in _list_edges(sides.get(y)):
            ax.axhline(edge.value, color="black", linestyle="--", linewidth=1)
        _draw_vertical_edges(ax, frame[x], x_edges, label=None)
    title = f"Recovery region: {rule}" if sides else rule.label.capitalize()
    ax.set_title(escape_label(title), wrap=True, fontsize="medium")
    ax.set_xlabel(_label_covariate(frame[x]))
    return ax


def _require_covariates(frame: pd.DataFrame, *names: str | None) -> None:
    for name in names:
        if name is not None and name not in frame:
            raise DesignError(f"{name!r} is not a covariate. {suggest_name(name, frame.columns)}")


# The probability of lying in the optimal region.


def plot_region_probability(
    frame: pd.DataFrame,
    missing: Floats,
    weight_by_region: Mapping[Region, float],
    robust: Region,
    *,
    ax: Axes | None,
    x: str,
    y: str | None,
) -> Axes:
    """Plot Pr(x in C_A) along `x`, or over `x` and `y`, and outline the `robust` region on it.

    `weight_by_region` is the distribution of C_A. The other covariates are averaged over the rows
    of `frame`, each of which stands for `missing` missing units.
    """
    _require_covariates(frame, x, y)
    if x == y:
        raise DesignError(f"x= and y= are both {x!r}. Name two covariates, or leave out y=.")
    ax = prepare_axes(ax)
    axes = {x: ax.xaxis} if y is None else {x: ax.xaxis, y: ax.yaxis}
    cells = {name: _divide_axis(axis, frame[name]) for name, axis in axes.items()}
    probability = np.zeros([len(axis_cells.values) for axis_cells in cells.values()])
    for region, weight in weight_by_region.items():
        other_sides = {name: side for name, side in region.sides.items() if name not in axes}
        share_held = np.average(Region(other_sides).contains(frame), weights=missing)
        probability += weight * share_held * _mark_cells_inside(region, cells)

    label = "Pr(x in $C_A$)"
    if set(axes) != {*axes, *(name for region in weight_by_region for name in region.sides)}:
        label += ", averaged over other covariates"
    is_robust = _mark_cells_inside(robust, cells)
    if y is None:
        _draw_probability_curve(ax, cells[x].borders, probability, is_robust)
        ax.set_ylabel(label)
    else:
        borders = cells[x].borders, cells[y].borders
        image = ax.pcolormesh(*borders, probability.T, cmap="Blues", vmin=0, vmax=1)
        ax.figure.colorbar(image, ax=ax, label=label)
        _outline_cells(ax, *borders, is_robust)
        ax.set_ylabel(_label_covariate(frame[y]))
    ax.set_xlabel(_label_covariate(frame[x]))
    ax.set_title(escape_label(f"This design: {robust.label}"), wrap=True, fontsize="medium")
    ax.legend(frameon=y is not None, fontsize="small")
    return ax


class _Cells(NamedTuple):
    """The division of an axis."""

    borders: Floats
    values: pd.Series
    """The covariate's value in each cell."""


def _divide_axis(axis: Axis, column: pd.Series) -> _Cells:
    """Return a cell for each value of a discrete covariate, and else narrow ones over its range."""
    positions = _place_on_axis(axis, column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        return _Cells(
            np.linspace(-0.5, len(levels) - 0.5, len(levels) + 1),
            pd.Series(levels, dtype=column.dtype),
        )
    distinct = np.unique(positions[~np.isnan(positions)])
    if len(distinct) > _N_CELLS:
        low, high = np.nanquantile(positions, [0.001, 0.999])
        borders = np.linspace(low, high, _N_CELLS + 1)
        return _Cells(borders, pd.Series((borders[1:] + borders[:-1]) / 2))
    margin = np.diff(distinct).min(initial=np.ptp(distinct) or 1) / 2
    middles = (distinct[1:] + distinct[:-1]) / 2
    return _Cells(np.r_[distinct[0] - margin, middles, distinct[-1] + margin], pd.Series(distinct))


def _mark_cells_inside(region: Region, cells: Mapping[str, _Cells]) -> Flags:
    """Mark the cells that the region's sides on these covariates hold, with an axis for each."""
    by_axis = []
    for name, axis_cells in cells.items():
        side = {name: region.sides[name]} if name in region.sides else {}
        by_axis.append(Region(side).contains(axis_cells.values.to_frame(name)))
    return by_axis[0] if len(by_axis) == 1 else np.logical_and.outer(*by_axis)


def _draw_probability_curve(
    ax: Axes, borders: Floats, probability: Floats, is_robust: Flags
) -> None:
    """Draw the probability as steps, over a band where the design's own region is."""
    band = np.where(is_robust, 1.04, 0.0)
    ax.stairs(band, borders, fill=True, color=ORANGE, alpha=0.18, label="this design's region")
    ax.stairs(
        probability,
        borders,
        baseline=None,
        color=BLUE,
        linewidth=2,
        label="probability of being in the optimal region",
    )
    ax.set(xlim=borders[[0, -1]], ylim=(0, 1.04))


def _outline_cells(ax: Axes, x_borders: Floats, y_borders: Floats, is_marked: Flags) -> None:
    """Draw the boundary of the marked cells, which has the shape (x, y)."""
    padded = np.pad(is_marked, 1)
    x, y = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    upright = ax.vlines(x_borders[x], y_borders[y], y_borders[y + 1], label="this design's region")
    x, y = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    level = ax.hlines(y_borders[y], x_borders[x], x_borders[x + 1])
    for lines in (upright, level):
        lines.set(color=ORANGE, linewidth=2.5, clip_on=False, capstyle="projecting")


# The region's edges.


class _Edge(NamedTuple):
    """A finite end of one of a region's intervals."""

    value: float
    is_upper: bool
    """Whether no interval starts here."""


def _list_edges(side: Side | None) -> list[_Edge]:
    """Return the edges of a side. Categories, and a covariate without a side, have none."""
    if not isinstance(side, tuple):
        return []
    ends = [end for interval in side for end in interval if np.isfinite(end)]
    lower_ends = [low for low, _ in side]
    return [_Edge(end, is_upper=end not in lower_ends) for end in ends]


def _move_between_values(edge: _Edge, distinct: Floats) -> float:
    """Return the point midway between the last of the sorted values inside and the first outside.

    An edge with no value on one side stays where it is.
    """
    n_below = distinct.searchsorted(edge.value, "right" if edge.is_upper else "left")
    if 0 < n_below < len(distinct):
        return float(distinct[n_below - 1 : n_below + 1].mean())
    return edge.value


def _draw_vertical_edges(
    ax: Axes, column: pd.Series, edges: list[_Edge], label: str | None
) -> None:
    """Draw the edges as dashed lines, which for a discrete covariate pass between its values."""
    for index, edge in enumerate(edges):
        position = edge.value
        if column.nunique() <= _MAX_DISCRETE_VALUES or _has_whole_numbers(column):
            position = _move_between_values(edge, np.unique(column.dropna()))
        line_label = label if index == 0 else None
        ax.axvline(position, color="black", linestyle="--", linewidth=1, label=line_label)


# The histogram.


class _Bars(NamedTuple):
    """The bars of a histogram."""

    left: Floats
    width: Floats
    bar_of_value: Integers


def _draw_histogram(
    ax: Axes, column: pd.Series, missing: Floats, probability: Floats, edges: list[_Edge]
) -> None:
    """Draw the missing units with the contacts among them, and any respondents below the axis."""
    values = _place_on_axis(ax.xaxis, column)
    is_recorded = ~np.isnan(values)
    bars = _choose_bars(ax, values[is_recorded], edges)

    layers = [("missing", missing, BLUE), ("followed up", missing * probability, ORANGE)]
    # Each real row is missing or not. Any other row stands for an expected number of units.
    has_real_rows = np.isin(missing, (0, missing.max())).all()
    if has_real_rows:
        layers.append(("respondents", missing - missing.max(), GREY))
    for label, n_units, colour in layers:
        height = np.bincount(bars.bar_of_value, n_units[is_recorded], len(bars.left))
        ax.bar(bars.left, height, bars.width, align="edge", color=colour, label=label)
    ax.set_ylabel("units" if has_real_rows else "expected units")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.yaxis.set_major_formatter(lambda count, _: f"{abs(count):,g}")


def _choose_bars(ax: Axes, values: Floats, edges: list[_Edge]) -> _Bars:
    """Return a bar for each value of a discrete covariate, and else bins that cross no edge.

    This may set the ticks or the scale of the horizontal axis.
    """
    distinct = np.unique(values)
    if len(distinct) > _MAX_DISCRETE_VALUES:
        borders = _choose_bin_borders(ax, values, distinct, edges)
        return _Bars(borders[:-1], np.diff(borders), borders.searchsorted(values, "right") - 1)

    has_default_ticks = ax.xaxis.isDefault_majloc  # type: ignore[attr-defined]
    if len(distinct) <= _MAX_TICKED_VALUES and has_default_ticks:
        ax.set_xticks(distinct)
    smallest_step = np.diff(distinct).min(initial=np.ptp(distinct) or 1)
    width = np.full(len(distinct), 0.84 * smallest_step)
    return _Bars(distinct - width / 2, width, distinct.searchsorted(values))


def _choose_bin_borders(ax: Axes, values: Floats, distinct: Floats, edges: list[_Edge]) -> Floats:
    """Return evenly spaced borders of bins, of which the nearest is moved onto each edge.

    The spacing is a whole number for a covariate of whole numbers. A positive covariate with a
    long right tail gets a log scale.
    """
    low, median, high = np.quantile(values, [0, 0.5, 1])
    step = (high - low) / _N_BINS
    is_log_scale = False
    if np.mean(values == values.round()) > 0.5 and 10 < high - low < 1000:
        # Each bar holds as many whole numbers as the next, or some would stand out falsely.
        step = math.ceil((high - low + 1) / _MAX_WHOLE_NUMBER_BINS)
        low = math.floor(low) - 0.5
        edges = [edge._replace(value=_move_between_values(edge, distinct)) for edge in edges]
    elif low > 0 and high - median > _LOG_SCALE_SKEW * (median - low):
        ax.set_xscale("log")
        is_log_scale = True
        step = math.log(high / low) / _N_BINS

    # The borders are counted from the first edge among the values, if there is one.
    origin = next((edge.value for edge in edges if low < edge.value < high), low)
    if is_log_scale:
        borders = np.exp(_space_borders(*np.log([origin, distinct[0], high]), step=step))
    else:
        borders = _space_borders(origin, distinct[0], high, step=step)

    for edge in edges:
        if borders[0] < edge.value < borders[-1]:
            nearest = 1 + np.abs(borders[1:-1] - edge.value).argmin()
            # A value on the edge is inside the region, so the border lies just outside it.
            nudge = 1e-12 * (high - low)
            borders[nearest] = edge.value + nudge if edge.is_upper else edge.value - nudge
    return np.unique(borders)


def _space_borders(origin: float, smallest: float, largest: float, *, step: float) -> Floats:
    """Return the points ``origin + k * step`` that strictly enclose the smallest and largest."""
    first = math.floor((smallest - origin) / step - 1e-6)
    last = math.ceil((largest - origin) / step + 1e-6)
    return origin + step * np.arange(first, last + 1)


# The scatter.


def _draw_scatter(
    ax: Axes, x: pd.Series, y: pd.Series, missing: Floats, probability: Floats
) -> None:
    """Draw the respondents in black, and the missing units coloured by their selection probability.

    A row that stands for an expected number of missing units is shown as missing at random, in
    proportion to that number.
    """
    rng = np.random.default_rng(0)
    x_positions = _add_jitter(_place_on_axis(ax.xaxis, x), rng)
    y_positions = _add_jitter(_place_on_axis(ax.yaxis, y), rng)
    is_missing = rng.random(len(missing)) * missing.max() < missing
    # The respondents are smaller, and lie on top, so that neither kind hides the other.
    ax.scatter(
        x_positions[~is_missing],
        y_positions[~is_missing],
        s=3,
        color="black",
        alpha=0.45,
        linewidths=0,
        zorder=1.5,
        label="respondents",
    )
    ax.set_ylabel(_label_covariate(y))
    _draw_missing_units(
        ax, x_positions[is_missing], y_positions[is_missing], probability[is_missing]
    )


def _draw_missing_units(ax: Axes, x: Floats, y: Floats, probability: Floats) -> None:
    """Draw points with a legend for one or two selection probabilities, and else a colour bar."""
    rounded = probability.round(9)
    levels = np.unique(rounded)
    if len(levels) > 2:
        # A few large probabilities would otherwise leave all the others one colour.
        low, high = np.quantile(probability, [0.02, 0.98])
        points = ax.scatter(x, y, s=10, c=probability, cmap="viridis", vmin=low, vmax=high)
        label = "selection probability (respondents are black)"
        ax.figure.colorbar(points, ax=ax, label=label, extend="both")
        return
    for level in levels:
        has_level = rounded == level
        colour = ORANGE if level == levels[-1] else BLUE
        label = f"missing, selection probability {level:.0%}"
        ax.scatter(
            x[has_level], y[has_level], s=14, color=colour, alpha=0.6, linewidths=0, label=label
        )
    ax.legend(fontsize="small")


def _add_jitter(values: Floats, rng: np.random.Generator) -> Floats:
    """Spread a discrete covariate by up to a quarter of its smallest step. Others do not move."""
    distinct = np.unique(values[~np.isnan(values)])
    is_discrete = 1 < len(distinct) <= _MAX_DISCRETE_VALUES
    half_width = 0.25 * np.diff(distinct).min() if is_discrete else 0.0
    return values + half_width * rng.uniform(-1, 1, len(values))


# The axes.


def _place_on_axis(axis: Axis, column: pd.Series) -> Floats:
    """Return a covariate's positions, and give the axis ticks for categories or whole numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        axis.set_ticks(range(len(levels)), [escape_label(level) for level in levels])
        return column.cat.codes.to_numpy(dtype=float)
    locator = axis.get_major_locator()
    # Of Matplotlib's locators, the one with default_params can keep to whole numbers.
    if _has_whole_numbers(column) and hasattr(locator, "default_params"):
        locator.set_params(integer=True)  # type: ignore[call-arg]
    return column.to_numpy()


def _has_whole_numbers(column: pd.Series) -> bool:
    return (column.dropna() % 1 == 0).all()


def _label_covariate(column: pd.Series) -> str:
    """Return the covariate's name, with the number of rows left out for lacking a value."""
    label = escape_label(column.name)
    n_unrecorded = column.isna().sum()
    if n_unrecorded:
        label += f" ({n_unrecorded:,} units omitted: {NOT_RECORDED})"
    return label
