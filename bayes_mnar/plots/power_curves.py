"""Plots of simulated studies."""

from typing import TYPE_CHECKING

import pandas as pd

from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.canvas import BLUE, COLOURS, GREY, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "os^Dv<>"
C1_LABEL = "Share of missing outcomes recovered, $c_1$"


def plot_rejections(
    levels: Floats, shares: Floats, chosen: tuple[float, float], label: str, ax: "Axes | None"
) -> "Axes":
    """The share of studies that reject at each level, with the `chosen` level marked."""
    ax = axes(ax)
    ax.plot(levels, shares, color=BLUE, label=literal(label))
    ax.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="a valid test under MAR")
    ax.plot(*chosen, "o", color=BLUE, label=f"{chosen[1]:.3f} at level {chosen[0]:g}")
    ax.set(xlabel="Level of the test", ylabel="Share of simulated studies that reject")
    ax.set(xlim=(0, 1), ylim=(0, 1.02))
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_curves(
    table: pd.DataFrame, column: str, label: str, ax: "Axes | None", level: float | None = None
) -> "Axes":
    """`column` against c1 for each design, with bars of two standard errors."""
    ax = axes(ax)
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
            label=literal(design),
        )
    if level is not None:
        ax.axhline(level, color=GREY, linestyle=":", label=f"level {level:g}")
    ax.set(xlabel=C1_LABEL, ylabel=literal(f"Simulated {label}, ± 2 SE"))
    ax.set_ylim(bottom=0 if table[column].min() >= 0 else None)
    ax.legend(frameon=False)
    return ax
