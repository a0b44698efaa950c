"""The plot of a tracing study's risk curves, with their bands and the numbers at risk."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from bayes_mnar.plots.canvas import COLOURS, GREY, escape_label, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIRST_COUNT_OFFSET = 44
_COUNT_SPACING = 12
"""How far the rows of numbers at risk lie below the axis and from each other, in points."""


class PlottedCurve(NamedTuple):
    """One group's figures, each indexed by time."""

    corrected: pd.Series
    band: pd.DataFrame
    """The columns low and high."""
    censored_at_loss: pd.Series | None
    at_risk: pd.Series


def plot_risk_curves(
    curves: Mapping[str, PlottedCurve], time_label: str, risk_label: str, ax: Axes | None
) -> Axes:
    """Draw each group's corrected curve in a band, and its uncorrected one dashed."""
    ax = prepare_axes(ax)
    has_uncorrected = False
    for row, (name, curve) in enumerate(curves.items()):
        colour = COLOURS[row]
        corrected, band, censored, at_risk = curve
        label = escape_label(name)
        if len(curves) == 1:
            label = "risk" if censored is None else "corrected by tracing"
        ax.step(corrected.index, corrected, where="post", color=colour, label=label)
        ax.fill_between(band.index, band["low"], band["high"], color=colour, alpha=0.15, lw=0)
        if censored is not None:
            ax.step(censored.index, censored, where="post", color=colour, linestyle="--", lw=1)
            has_uncorrected = True
        _write_counts(ax, at_risk, name if len(curves) > 1 else "", row + 1, colour)
        ax.set_xticks(at_risk.index)
    _write_row_heading(ax, "At risk", 0, "black")

    if has_uncorrected:
        ax.plot([], [], color=GREY, linestyle="--", lw=1, label="uncorrected (censored at loss)")
    ax.set(xlabel=time_label, ylabel=escape_label(risk_label))
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, loc="upper left")
    return ax


def _write_counts(ax: Axes, counts: pd.Series, heading: str, row: int, colour: str) -> None:
    """Write one row of numbers at risk below the axis."""
    _write_row_heading(ax, heading, row, colour)
    for time, count in counts.items():
        ax.annotate(
            f"{count:,}",
            (time, 0),
            (0, -_FIRST_COUNT_OFFSET - row * _COUNT_SPACING),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="center",
            color=colour,
            fontsize="small",
            annotation_clip=False,
        )


def _write_row_heading(ax: Axes, text: str, row: int, colour: str) -> None:
    ax.annotate(
        escape_label(text),
        (0, 0),
        (-6, -_FIRST_COUNT_OFFSET - row * _COUNT_SPACING),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="right",
        color=colour,
        fontsize="small",
    )
