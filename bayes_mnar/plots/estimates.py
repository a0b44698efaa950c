"""Plots of what a follow-up shows: forest plots, results wave by wave, and the tipping grid."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.display import format_interval, format_number
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.canvas import BLUE, COLOURS, GREY, ORANGE, escape_label, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_SCORE_SHOWN = 12.0


# Forest plots.


def plot_estimates(
    table: pd.DataFrame, label: str, ax: Axes | None = None, *, mark_zero: bool = False
) -> Axes:
    """Plot each corrected estimate with its interval, beside the MAR and respondents' estimates.

    `table` is that of `estimate`, or of a posterior, which has the design-based estimate in place
    of the respondents'. For coefficients, a vertical line can mark zero.
    """
    ax = _prepare_forest_axes(table.index, ax)
    positions = np.arange(len(table))
    if mark_zero:
        ax.axvline(0, color=GREY, linestyle=":")
    ax.hlines(positions, table["low"], table["high"], color=BLUE)
    if "design_based" in table:
        main_label, other_label, other = "posterior", "design-based", table["design_based"]
    else:
        main_label, other_label = "corrected by the follow-up", "respondents alone"
        other = table["respondents"]
    ax.plot(table["estimate"], positions, "o", color=BLUE, label=main_label)
    ax.plot(table["mar"], positions + 0.12, "^", color=ORANGE, label="assuming MAR")
    ax.plot(other, positions + 0.24, "x", color=GREY, label=other_label)
    ax.set_xlabel(escape_label(label))
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_posteriors(
    table: pd.DataFrame, design_based: pd.Series, outcome: str, ax: Axes | None = None
) -> Axes:
    """Plot the posterior mean under each prior, over the band of the design-based interval."""
    ax = _prepare_forest_axes(table.index, ax)
    positions = np.arange(len(table))
    low, high = design_based[["low", "high"]]
    ax.axvspan(low, high, color=GREY, alpha=0.15, lw=0, label="design-based interval")
    ax.axvline(design_based["estimate"], color=GREY, label="design-based estimate")
    ax.axvline(design_based["mar"], color=ORANGE, linestyle=":", label="assuming MAR")
    ax.hlines(positions, table["low"], table["high"], color=BLUE)
    ax.plot(table["estimate"], positions, "o", color=BLUE)
    ax.set_xlabel(escape_label(f"Mean of {outcome}"))
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_biases(table: pd.DataFrame, sd: pd.Series, level: float, ax: Axes | None = None) -> Axes:
    """Plot each outcome's bias under MAR in units of its `sd`, with its estimate beside it."""
    ax = _prepare_forest_axes(table.index, ax)
    positions = np.arange(len(table))
    bias = table[["bias", "bias_low", "bias_high"]].div(sd.reindex(table.index), axis=0)
    ax.axvline(0, color=GREY, linestyle=":")
    ax.hlines(positions, bias["bias_low"], bias["bias_high"], color=BLUE)
    ax.plot(bias["bias"], positions, "o", color=BLUE)
    ax.set_xlabel("Bias from assuming MAR, in standard deviations")

    rows = zip(table["estimate"], table["low"], table["high"], strict=True)
    texts = [f"{format_number(value)} ({format_interval(low, high)})" for value, low, high in rows]
    right_axis = ax.secondary_yaxis("right")
    right_axis.set_ticks(positions, texts, fontsize="small")
    right_axis.tick_params(length=0)
    right_axis.spines["right"].set_visible(False)
    right_axis.set_ylabel(f"Estimate ({100 * level:g}% interval)")
    return ax


def _prepare_forest_axes(rows: pd.Index, ax: Axes | None) -> Axes:
    """Return axes with a labelled line for each row. A new figure is made tall enough for all."""
    is_new_figure = ax is None
    ax = prepare_axes(ax)
    if is_new_figure:
        ax.figure.set(figheight=max(4.2, 1.2 + 0.22 * len(rows)))
    ax.set_yticks(np.arange(len(rows)), [escape_label(name) for name in rows])
    ax.set_ylim(len(rows) - 0.3, -0.9)
    return ax


# Wave by wave.


def plot_boundary(
    scores: pd.DataFrame, information: Floats, boundary: Floats, ax: Axes | None
) -> Axes:
    """Plot each outcome's |z| against the information, with the boundary for rejection.

    `scores` has a row for each interim analysis so far, and a column for each outcome.
    `information` and `boundary` include the planned analyses too. Of many outcomes, only those with
    the highest scores get a colour and a label.
    """
    ax = prepare_axes(ax)
    percent = 100 * information
    boundary = np.minimum(boundary, _MAX_SCORE_SHOWN)
    scores = scores.clip(upper=_MAX_SCORE_SHOWN)
    n_taken = len(scores)
    ax.plot(percent[:n_taken], boundary[:n_taken], "k_-", ms=14, label="rejection boundary")
    if len(percent) > n_taken:
        planned = slice(n_taken - 1, None)
        ax.plot(percent[planned], boundary[planned], "k_--", ms=14, label="planned boundary")

    highlighted = scores.max().nlargest(len(COLOURS)).index
    for name in scores.columns.difference(highlighted):
        ax.plot(percent[:n_taken], scores[name], ".-", color=GREY, linewidth=0.5, zorder=1)
    for name, colour in zip(scores.columns.intersection(highlighted), COLOURS, strict=False):
        ax.plot(percent[:n_taken], scores[name], "o-", color=colour, label=escape_label(name))
    ax.set(xlim=(0, 1.05 * percent.max()), ylim=(0, None))
    ax.set_xlabel("information (% of the planned total)")
    ax.set_ylabel("test statistic for MNAR, |z|")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def plot_estimates_by_wave(table: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    """Plot one estimate from the respondents alone, under MAR, and corrected after each wave.

    `table` has a row for each wave.
    """
    ax = prepare_axes(ax)
    wave_labels = (
        [f"after wave {wave}" for wave in table.index] if len(table) > 1 else ["corrected"]
    )
    wave_positions = np.arange(len(table)) + 2  # The two uncorrected estimates come first.
    last_wave = table.iloc[-1]
    ax.axvline(last_wave["mar"], color=ORANGE, linestyle=":", linewidth=1)
    ax.plot(last_wave["respondents"], 0, "x", color=GREY)
    ax.plot(last_wave["mar"], 1, "^", color=ORANGE)
    ax.hlines(wave_positions, table["low"], table["high"], color=BLUE)
    ax.plot(table["estimate"], wave_positions, "o", color=BLUE)
    ax.set_yticks([0, 1, *wave_positions], ["respondents alone", "usual adjustment", *wave_labels])
    ax.set_ylim(wave_positions[-1] + 0.6, -0.6)
    ax.set_title(escape_label(textwrap.fill(label, 24)), fontsize="small")
    ax.locator_params(axis="x", nbins=4)
    return ax


# Where a trial's conclusion tips.


def plot_tipping_grid(table: pd.DataFrame, value: float, title: str, ax: Axes | None) -> Axes:
    """Shade the shifts at which the interval excludes `value`, under the estimate's contours.

    `table` is indexed by the shift in each of two arms, and has the estimate and its interval.
    """
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    ax = prepare_axes(ax)
    estimate, low, high = (table[name].unstack(0) for name in ("estimate", "low", "high"))
    x = estimate.columns.to_numpy()
    y = estimate.index.to_numpy()

    # A margin is positive where the whole interval lies on that side of the value.
    legend_keys = []
    for side, margin, colour in (("below", value - high, BLUE), ("above", low - value, ORANGE)):
        if not (margin > 0).any(axis=None):
            continue
        shade = to_rgba(colour, 0.3)
        surface = np.ma.masked_invalid(margin.to_numpy())
        ax.contourf(x, y, surface, [0, surface.max()], colors=[shade])
        if surface.min() < 0:
            ax.contour(x, y, surface, [0], colors=[colour], linewidths=2)
        label = f"interval {side} {value:g}"
        legend_keys.append(Patch(facecolor=shade, edgecolor=colour, label=label))
    label = f"interval includes {value:g}"
    legend_keys.append(Patch(facecolor="white", edgecolor=GREY, label=label))

    contours = ax.contour(x, y, estimate, 7, colors=GREY, linewidths=0.7, linestyles="dotted")
    ax.clabel(contours, fontsize="small", colors="black")
    (origin,) = ax.plot(0, 0, "o", color="black", label="no shift")
    labels = [escape_label(name[0].upper() + name[1:]) for name in map(str, table.index.names)]
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.set_title(escape_label(title), fontsize="medium", loc="left")
    ax.legend(handles=[*legend_keys, origin], frameon=False, fontsize="small", loc=(1.02, 0.7))
    return ax
