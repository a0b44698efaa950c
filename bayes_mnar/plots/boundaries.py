"""The test's statistics against its boundary, wave by wave."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.canvas import COLOURS, GREY, axes, literal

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
