"""Forest plots of corrected estimates, and of the bias under missing at random."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.display import number
from bayes_mnar.plots.canvas import BLUE, GREY, ORANGE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    figures = table[["estimate", "low", "high"]].map(number).to_numpy()
    beside.set_ticks(at, ["{} ({} to {})".format(*row) for row in figures], fontsize="small")
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    beside.set_ylabel(f"Estimate ({100 * level:g}% interval)")
    return ax
