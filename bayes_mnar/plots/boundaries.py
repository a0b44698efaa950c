"""Wave by wave: the statistics against the boundary, and the estimates."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.canvas import BLUE, COLOURS, GREY, ORANGE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HIGHEST = 12.0


def plot_boundary(
    scores: pd.DataFrame, information: Floats, boundary: Floats, ax: "Axes | None"
) -> "Axes":
    """`scores` has a row for each look taken. The other two go on to the looks that are planned."""
    ax, taken, place = axes(ax), len(scores), 100 * information
    boundary, scores = np.minimum(boundary, _HIGHEST), scores.clip(upper=_HIGHEST)
    ax.plot(place[:taken], boundary[:taken], "k_-", ms=14, label="boundary")
    if len(place) > taken:
        ahead = slice(taken - 1, None)
        ax.plot(place[ahead], boundary[ahead], "k_--", ms=14, label="boundary, as planned")
    named = scores.max().nlargest(len(COLOURS)).index
    for name in scores.columns.difference(named):
        ax.plot(place[:taken], scores[name], ".-", color=GREY, linewidth=0.5, zorder=1)
    for name, colour in zip(scores.columns.intersection(named), COLOURS, strict=False):
        ax.plot(place[:taken], scores[name], "o-", color=colour, label=literal(name))
    ax.set(xlim=(0, 1.05 * place.max()), ylim=(0, None))
    ax.set_xlabel("information (% of that planned)")
    ax.set_ylabel("evidence against missing at random, as |z|")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def plot_steps(table: pd.DataFrame, label: str, ax: "Axes | None") -> "Axes":
    """One estimate from the respondents, under missing at random, and after each wave (a row)."""
    waves = [f"after wave {wave}" for wave in table.index] if len(table) > 1 else ["corrected"]
    ax, at, last = axes(ax), np.arange(len(table)) + 2, table.iloc[-1]
    ax.axvline(last["mar"], color=ORANGE, linestyle=":", linewidth=1)
    ax.plot(last["respondents"], 0, "x", color=GREY)
    ax.plot(last["mar"], 1, "^", color=ORANGE)
    ax.hlines(at, table["low"], table["high"], color=BLUE)
    ax.plot(table["estimate"], at, "o", color=BLUE)
    ax.set_yticks([0, 1, *at], ["respondents alone", "usual adjustment", *waves])
    ax.set_ylim(at[-1] + 0.6, -0.6)
    ax.set_title(literal(textwrap.fill(label, 24)), fontsize="small")
    ax.locator_params(axis="x", nbins=4)
    return ax
