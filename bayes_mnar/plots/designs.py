"""Plots that compare designs, budgets and priors, and plots of simulated studies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.canvas import BLUE, COLOURS, GREY, ORANGE, escape_label, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

C1_LABEL = "Share of missing outcomes recovered, $c_1$"
_MARKERS = "os^Dv<>"
_LINE_STYLES = ("--", ":", "-.")
_N_DRAWS_SHOWN = 300
"""Many draws are thinned to about this number."""
_MAX_SCENARIOS = 20
"""More rows than this are shown as draws, faint and with jitter."""
_N_CURVE_POINTS = 200


# Comparisons of designs.


def plot_power_gains(power: pd.DataFrame, weights: Floats, baseline: str, ax: Axes | None) -> Axes:
    """Plot each design's gain in power over the design `baseline`: by draw, and on average.

    `power` has a column for each design, and a row for each draw or scenario with its weight.
    """
    ax = prepare_axes(ax)
    gains = power.drop(columns=baseline).sub(power[baseline], axis=0)
    stride = max(len(power) // _N_DRAWS_SHOWN, 1)
    has_many_rows = len(power) > _MAX_SCENARIOS
    point_label = "one draw" if has_many_rows else "one scenario"
    opacity = 0.3 if has_many_rows else 0.8

    for position, (_, gain) in enumerate(gains.items()):
        is_first = position == 0  # Only the first design's points enter the legend.
        gains_shown = gain.to_numpy()[::stride]
        heights = np.full(len(gains_shown), float(position))
        if has_many_rows:
            heights += np.random.default_rng(0).uniform(-0.2, 0.2, len(gains_shown))
        label = point_label if is_first else None
        ax.plot(gains_shown, heights, ".", color=BLUE, alpha=opacity, label=label)
        mean_gain = weights @ gain.to_numpy()
        ax.plot(mean_gain, position, "D", color=ORANGE, label="mean" if is_first else None)

    n_designs = gains.shape[1]
    ax.axvline(0, color=GREY, linestyle="--")
    ax.set_yticks(range(n_designs), [escape_label(name) for name in gains])
    ax.set_ylim(n_designs - 0.4, -0.9)
    baseline_power = weights @ power[baseline]
    ax.set_xlabel(f"gain in power over random recovery (whose power is {baseline_power:.2f})")
    ax.set_ylabel("design")
    ax.legend(frameon=False, ncols=2, loc="upper right")
    return ax


def plot_local_design_power(
    local_power: pd.Series, other_power: pd.Series, ax: Axes | None
) -> Axes:
    """Plot the power of local designs against the psi that each assumes, which is their index.

    Each other design gets a horizontal line. Random recovery must come last among them.
    """
    ax = prepare_axes(ax)
    local_power = local_power.sort_index()
    ax.plot(local_power.index, local_power, "o-", color=BLUE, label="locally optimal design")
    for index, (name, power) in enumerate(other_power.items()):
        is_random_recovery = index == len(other_power) - 1
        colour = GREY if is_random_recovery else ORANGE
        style = _LINE_STYLES[index % len(_LINE_STYLES)]
        ax.axhline(power, color=colour, linestyle=style, label=escape_label(name))
    ax.set(xlabel=escape_label(f"assumed {local_power.index.name}"), ylabel="predicted power")
    ax.legend(frameon=False)
    return ax


def plot_designs_by_budget(values: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    """Plot a line for each design (columns) against the budget (rows).

    Random recovery must be the last column.
    """
    ax = prepare_axes(ax)
    values = values.sort_index()
    *designs, random_recovery = values.columns
    for index, name in enumerate(designs):
        ax.plot(
            values[name],
            color=COLOURS[index % len(COLOURS)],
            marker=_MARKERS[index % len(_MARKERS)],
            # Hollow and ever smaller, so that designs which coincide all stay visible.
            markersize=max(9 - 2 * index, 4),
            markerfacecolor="none",
            label=escape_label(name),
        )
    ax.plot(values[random_recovery], ".--", color=GREY, label=escape_label(random_recovery))
    xlabel = C1_LABEL if values.index.name == "c1" else "missing units followed up"
    ax.set(xlabel=xlabel, ylabel=escape_label(label))
    ax.legend(frameon=False)
    return ax


def plot_frontier(table: pd.DataFrame, label: str, ax: Axes | None = None) -> Axes:
    """Plot the highest power at each standard error, with random recovery and the design itself."""
    ax = prepare_axes(ax)
    curve = table[table["design"] == "frontier"]
    ax.plot(curve["se"], curve["power"], ".-", color=BLUE, label="highest attainable power")
    for name, marker, colour in (("this design", "o", ORANGE), ("random recovery", "s", GREY)):
        point = table[table["design"] == name]
        ax.plot(point["se"], point["power"], marker, color=colour, label=name)
    ax.set(xlabel=f"standard error of {escape_label(label)}", ylabel="power of the test")
    ax.legend(frameon=False, fontsize="small")
    return ax


# Power curves.


def plot_budget_curve(
    curve: pd.DataFrame,
    marks: Sequence[tuple[float, float]],
    target: float | None,
    ax: Axes | None,
    label: str = "power",
) -> Axes:
    """Plot power against the number of follow-ups, for a design and for random recovery.

    `marks` are points (number, value) to annotate. If `curve` holds another quantity than power,
    `label` names it.
    """
    ax = _plot_power_curves(curve, target, ax)
    for index, (n_follow_ups, value) in enumerate(marks):
        ax.plot(n_follow_ups, value, "o", color=ORANGE)
        text_offset = (-8, 7) if index == 0 else (12, -15)
        ax.annotate(
            f"{n_follow_ups:,.0f}",
            (n_follow_ups, value),
            text_offset,
            textcoords="offset points",
            ha="center",
        )
    ax.set_xlabel("missing units followed up")
    if label != "power":
        ax.set(ylabel=escape_label(label), ylim=(0, 1.05 * curve.to_numpy().max()))
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_power_against_psi(curve: pd.DataFrame, target: float, ax: Axes | None) -> Axes:
    """Plot power against psi, for a design and for random recovery."""
    ax = _plot_power_curves(curve, target, ax)
    ax.set_xlabel(escape_label(curve.index.name))
    ax.legend(frameon=False, loc="lower right")
    return ax


def _plot_power_curves(curve: pd.DataFrame, target: float | None, ax: Axes | None) -> Axes:
    """Plot a table's two columns against its index as smooth curves, with a line at any target."""
    ax = prepare_axes(ax)
    curve = curve.sort_index()
    grid = np.linspace(curve.index[0], curve.index[-1], _N_CURVE_POINTS)
    for (name, power), colour in zip(curve.items(), (BLUE, GREY), strict=True):
        smooth_power = PchipInterpolator(curve.index, power)(grid)
        ax.plot(grid, smooth_power, color=colour, label=escape_label(name))
    if target is not None:
        ax.axhline(target, color=ORANGE, linestyle="--", linewidth=1, label=f"target {target:g}")
    ax.set(ylabel="power", ylim=(0, 1.02))
    return ax


# Sensitivity to the prior.


def plot_power_across_priors(loss: pd.DataFrame, power: pd.DataFrame, ax: Axes | None) -> Axes:
    """Tabulate the power of each design (rows) under each prior (columns), shaded by its `loss`.

    The loss is the power by which a design falls short of the best one in its column.
    """
    ax = prepare_axes(ax)
    darkest = 1.4 * loss.to_numpy().max()
    image = ax.imshow(loss, cmap="Oranges", vmin=0, vmax=darkest, aspect="auto")
    for (row, column), value in np.ndenumerate(power.to_numpy()):
        ax.text(column, row, f"{value:.3f}", ha="center", va="center", fontsize="small")
    column_labels = [escape_label(name) for name in loss.columns]
    ax.set_xticks(range(loss.shape[1]), column_labels, rotation=25, ha="right")
    ax.set_yticks(range(len(loss)), [escape_label(name) for name in loss.index])
    ax.set(xlabel="true prior", ylabel="prior used for the design", title="Predicted power")
    ax.figure.colorbar(image, ax=ax, label="power lost against the best design")
    return ax


def plot_intervals(table: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    """Plot a mean with its interval for each prior, from the table's first three columns."""
    ax = prepare_axes(ax)
    positions = np.arange(len(table))
    mean, low, high = table.to_numpy(dtype=float).T[:3]
    ax.hlines(positions, low, high, color=BLUE)
    ax.plot(mean, positions, "o", color=BLUE)
    ax.axvline(0, color=GREY, linestyle="--")
    ax.set_yticks(positions, [escape_label(name) for name in table.index])
    ax.set(xlabel=escape_label(label), ylabel="prior", ylim=(len(table) - 0.5, -0.5))
    return ax


# Simulated studies.


def plot_rejections(
    levels: Floats, shares: Floats, chosen: tuple[float, float], label: str, ax: Axes | None
) -> Axes:
    """Plot the share of studies that reject at each level, and mark the `chosen` (level, share)."""
    ax = prepare_axes(ax)
    level, share = chosen
    ax.plot(levels, shares, color=BLUE, label=escape_label(label))
    ax.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="a valid test under MAR")
    ax.plot(level, share, "o", color=BLUE, label=f"{share:.3f} at level {level:g}")
    ax.set(xlabel="Level of the test", ylabel="Share of simulated studies that reject")
    ax.set(xlim=(0, 1), ylim=(0, 1.02))
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_simulated_curves(
    table: pd.DataFrame, column: str, label: str, ax: Axes | None, level: float | None = None
) -> Axes:
    """Plot a simulated `column` against c1 for each design, with bars of two standard errors.

    A design whose test is not valid is dashed. Any `level` gets a horizontal line.
    """
    ax = prepare_axes(ax)
    for index, (design, rows) in enumerate(table.groupby("design", sort=False)):
        rows = rows.sort_values("c1")
        ax.errorbar(
            rows["c1"],
            rows[column],
            2 * rows[f"{column}_se"],
            color=COLOURS[index % len(COLOURS)],
            marker=_MARKERS[index % len(_MARKERS)],
            # Hollow and ever smaller, so that designs which coincide all stay visible.
            markersize=max(9 - 3 * index, 4),
            markerfacecolor="none",
            linestyle="-" if rows["valid"].all() else "--",
            label=escape_label(design),
        )
    if level is not None:
        ax.axhline(level, color=GREY, linestyle=":", label=f"level {level:g}")
    ax.set(xlabel=C1_LABEL, ylabel=escape_label(f"Simulated {label}, ± 2 SE"))
    ax.set_ylim(bottom=0 if table[column].min() >= 0 else None)
    ax.legend(frameon=False)
    return ax
