"""Estimates with their intervals, and the frontier of power against standard error."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.plots.canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_intervals(table: pd.DataFrame, label: str, ax: "Axes | None" = None) -> "Axes":
    """A line for each row of the table of `estimate`."""
    ax, at = axes(ax), np.arange(len(table))
    ax.hlines(at, table["low"], table["high"], color="C0")
    ax.plot(table["estimate"], at, "o", color="C0", label="corrected by the follow-up")
    ax.plot(table["mar"], at + 0.12, "^", color="C1", label="under missing at random")
    ax.plot(table["respondents"], at + 0.24, "x", color="0.4", label="respondents alone")
    ax.set_yticks(at, [str(name).replace("$", r"\$") for name in table.index])
    ax.set(xlabel=label, ylim=(len(table) - 0.3, -0.9))
    ax.legend(fontsize="small")
    return ax


def plot_frontier(table: pd.DataFrame, label: str, ax: "Axes | None" = None) -> "Axes":
    """The most power at each standard error, with random recovery and the design itself."""
    ax, curve = axes(ax), table[table["design"] == "frontier"]
    ax.plot(curve["se"], curve["power"], ".-", color="C0", label="the most power at that error")
    for name, marker, colour in (("this design", "o", "C3"), ("random recovery", "s", "0.4")):
        point = table[table["design"] == name]
        ax.plot(point["se"], point["power"], marker, color=colour, label=name)
    ax.set(xlabel=f"standard error of {label}", ylabel="power of the test")
    ax.legend(fontsize="small")
    return ax
