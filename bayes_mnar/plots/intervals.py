"""Estimates with their intervals, and the frontier of power against standard error."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.plots.canvas import BLUE, GREY, ORANGE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_estimates(table: pd.DataFrame, label: str, ax: "Axes | None" = None) -> "Axes":
    """A line for each row of the table of `estimate`."""
    ax, at = axes(ax), np.arange(len(table))
    ax.hlines(at, table["low"], table["high"], color=BLUE)
    ax.plot(table["estimate"], at, "o", color=BLUE, label="corrected by the follow-up")
    ax.plot(table["mar"], at + 0.12, "^", color=ORANGE, label="under missing at random")
    ax.plot(table["respondents"], at + 0.24, "x", color=GREY, label="respondents alone")
    ax.set_yticks(at, [literal(name) for name in table.index])
    ax.set(xlabel=literal(label), ylim=(len(table) - 0.3, -0.9))
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_frontier(table: pd.DataFrame, label: str, ax: "Axes | None" = None) -> "Axes":
    """The most power at each standard error, with random recovery and the design itself."""
    ax, curve = axes(ax), table[table["design"] == "frontier"]
    ax.plot(curve["se"], curve["power"], ".-", color=BLUE, label="the most power at that error")
    for name, marker, colour in (("this design", "o", ORANGE), ("random recovery", "s", GREY)):
        point = table[table["design"] == name]
        ax.plot(point["se"], point["power"], marker, color=colour, label=name)
    ax.set(xlabel=f"standard error of {literal(label)}", ylabel="power of the test")
    ax.legend(frameon=False, fontsize="small")
    return ax
