"""Forest plots of corrected estimates, and of the bias under missing at random.

Where a trial's conclusion tips, over a shift in each arm.

Wave by wave: the statistics against the boundary, and the estimates.
"""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.display import format_number
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.canvas import BLUE, COLOURS, GREY, ORANGE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_tipping_grid(table: pd.DataFrame, value: float, title: str, ax: "Axes | None") -> "Axes":
    """Shade the shifts at which the interval excludes `value`, under the estimate's contours."""
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    ax = axes(ax)
    estimate, low, high = (table[name].unstack(0) for name in ("estimate", "low", "high"))
    x, y, keys = estimate.columns.to_numpy(), estimate.index.to_numpy(), []
    for side, room, colour in (("below", value - high, BLUE), ("above", low - value, ORANGE)):
        if (room > 0).any(axis=None):
            shade, gap = to_rgba(colour, 0.3), np.ma.masked_invalid(room.to_numpy())
            ax.contourf(x, y, gap, [0, gap.max()], colors=[shade])
            if gap.min() < 0:
                ax.contour(x, y, gap, [0], colors=[colour], linewidths=2)
            keys.append(
                Patch(facecolor=shade, edgecolor=colour, label=f"interval {side} {value:g}")
            )
    keys.append(Patch(facecolor="white", edgecolor=GREY, label=f"interval holds {value:g}"))
    lines = ax.contour(x, y, estimate, 7, colors=GREY, linewidths=0.7, linestyles="dotted")
    ax.clabel(lines, fontsize="small", colors="black")
    (origin,) = ax.plot(0, 0, "o", color="black", label="no shift")
    names = [literal(name[0].upper() + name[1:]) for name in map(str, table.index.names)]
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.set_title(literal(title), fontsize="medium", loc="left")
    ax.legend(handles=[*keys, origin], frameon=False, fontsize="small", loc=(1.02, 0.7))
    return ax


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


def _forest(rows: pd.Index, ax: "Axes | None") -> "Axes":
    """Axes with a labelled line for each row, and room for them all if the figure is ours."""
    own = axes(ax)
    if ax is None:
        own.figure.set(figheight=max(4.2, 1.2 + 0.22 * len(rows)))
    own.set_yticks(np.arange(len(rows)), [literal(name) for name in rows])
    own.set_ylim(len(rows) - 0.3, -0.9)
    return own


def plot_estimates(
    table: pd.DataFrame, label: str, ax: "Axes | None" = None, zero: bool = False
) -> "Axes":
    """A line for each row of the table of `estimate`. Coefficients are set against `zero`."""
    ax, at = _forest(table.index, ax), np.arange(len(table))
    if zero:
        ax.axvline(0, color=GREY, linestyle=":")
    ax.hlines(at, table["low"], table["high"], color=BLUE)
    ax.plot(table["estimate"], at, "o", color=BLUE, label="corrected by the follow-up")
    ax.plot(table["mar"], at + 0.12, "^", color=ORANGE, label="under missing at random")
    ax.plot(table["respondents"], at + 0.24, "x", color=GREY, label="respondents alone")
    ax.set_xlabel(literal(label))
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_posteriors(
    table: pd.DataFrame, design_based: pd.Series, outcome: str, ax: "Axes | None" = None
) -> "Axes":
    """A mean under each prior, over the band of its design-based interval."""
    ax, at = _forest(table.index, ax), np.arange(len(table))
    ends = design_based[["low", "high"]]
    ax.axvspan(*ends, color=GREY, alpha=0.15, lw=0, label="design-based interval")
    ax.axvline(design_based["estimate"], color=GREY, label="design-based estimate")
    ax.axvline(design_based["mar"], color=ORANGE, linestyle=":", label="under missing at random")
    ax.hlines(at, table["low"], table["high"], color=BLUE)
    ax.plot(table["estimate"], at, "o", color=BLUE)
    ax.set_xlabel(literal(f"Mean of {outcome}"))
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_biases(
    table: pd.DataFrame, spread: pd.Series, level: float, ax: "Axes | None" = None
) -> "Axes":
    """Each outcome's bias in units of its `spread`, with its estimate written beside it."""
    ax, at = _forest(table.index, ax), np.arange(len(table))
    bias = table[["bias", "bias_low", "bias_high"]].div(spread.reindex(table.index), axis=0)
    ax.axvline(0, color=GREY, linestyle=":")
    ax.hlines(at, bias["bias_low"], bias["bias_high"], color=BLUE)
    ax.plot(bias["bias"], at, "o", color=BLUE)
    ax.set_xlabel("Bias under missing at random, in standard deviations")
    beside = ax.secondary_yaxis("right")
    figures = table[["estimate", "low", "high"]].map(format_number).to_numpy()
    beside.set_ticks(at, ["{} ({} to {})".format(*row) for row in figures], fontsize="small")
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    beside.set_ylabel(f"Estimate ({100 * level:g}% interval)")
    return ax
