"""Plots of how a design's edges, power and budget depend on the prior."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.plots.canvas import BLUE, COLOURS, GREY, escape_label, prepare_axes

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "os^Dv<>"
_MAX_REACH = 1.5
"""An axis ends at this multiple of the priors' largest location or scale."""
_PANEL_WIDTH = 4.4
_PANEL_HEIGHT = 2.1


class Yardsticks(NamedTuple):
    """Sizes of psi to judge a prior by, in the units of the outcome."""

    empirical_limit: float
    """The empirical prior has the probability 0.9 within this distance of 0."""
    empirical_scale: float
    covariate_psi: pd.Series
    """By covariate: the psi with which the outcome would matter as much as the covariate does."""


class Panel(NamedTuple):
    """A quantity that is drawn against the prior."""

    label: str
    values: pd.DataFrame
    """A row for each prior. Any second column is the quantity under random recovery."""
    min_range: float = 0.0
    """The least length of the axis, so that a change which does not matter does not fill it."""


def plot_power_by_prior(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    """Plot each prior's predicted power beside random recovery's, from those two columns."""
    ax = prepare_axes(ax)
    positions = np.arange(len(table))
    power, random_power = table.to_numpy(dtype=float).T
    ax.hlines(positions, random_power, power, color=GREY, linewidth=1)
    ax.plot(random_power, positions, "s", color=GREY, label="random recovery")
    ax.plot(power, positions, "o", color=BLUE, label="robust design")
    ax.set_yticks(positions, [escape_label(name) for name in table.index])
    ax.set(xlabel="predicted power", ylabel="prior", xlim=(0, 1), ylim=(len(table) - 0.5, -0.5))
    ax.set_title(title, fontsize="medium", pad=22)
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    return ax


def plot_against_prior(
    priors: pd.DataFrame, panels: list[Panel], term: str, marks: Yardsticks | None
) -> Figure:
    """Draw a row of panels for each quantity, against the priors' location and their scale.

    Parameters
    ----------
    priors : pandas.DataFrame
        A row for each prior, with its "location" and "scale". One that does not vary gets no panel.
    panels : list of Panel
        The quantities.
    term : str
        The term of psi that the priors are for.
    marks : Yardsticks or None
        What to mark on the horizontal axes.
    """
    from matplotlib import pyplot

    varying = [name for name in priors if priors[name].nunique() > 1]
    figure, axes = pyplot.subplots(
        len(panels),
        len(varying),
        figsize=(max(_PANEL_WIDTH * len(varying), 6), _PANEL_HEIGHT * len(panels) + 1.6),
        sharex="col",
        sharey="row",
        squeeze=False,
        layout="constrained",
    )
    for column_axes, name in zip(axes.T, varying, strict=True):
        for ax, panel in zip(column_axes, panels, strict=True):
            _draw_lines(prepare_axes(ax), priors, name, panel.values)
            if marks is not None:
                _draw_marks(ax, priors[name], marks, with_names=ax is column_axes[0])
        column_axes[-1].set_xlabel(escape_label(f"{name} of the prior of psi[{term}]"))
        _add_legend(column_axes)
    for ax, panel in zip(axes[:, 0], panels, strict=True):
        ax.set_ylabel(escape_label(panel.label))
        low, high = ax.get_ylim()
        padding = max(panel.min_range - (high - low), 0) / 2
        ax.set_ylim(low - padding, high + padding)
    return figure


def _draw_lines(ax: Axes, priors: pd.DataFrame, name: str, values: pd.DataFrame) -> None:
    """Draw `values` against the priors' column `name`, with a line for each value of the other."""
    (other_name,) = priors.columns.drop(name)
    for index, (other, group) in enumerate(priors.groupby(other_name)):
        x = group[name].sort_values()
        rows = values.loc[x.index]
        colour = COLOURS[index % len(COLOURS)]
        marker = _MARKERS[index % len(_MARKERS)]
        label = f"{other_name} {other:.3g}"
        ax.plot(x, rows.iloc[:, 0], marker=marker, markersize=4, color=colour, label=label)
        if rows.shape[1] > 1:
            ax.plot(x, rows.iloc[:, 1], ".:", color=colour, linewidth=1, markersize=2)
    if values.shape[1] > 1:
        ax.plot([], [], ":", color="black", linewidth=1, label="random recovery")


def _draw_marks(ax: Axes, positions: pd.Series, marks: Yardsticks, *, with_names: bool) -> None:
    """Mark the empirical prior, and the covariates' own psi: on the axis of scales, their sizes.

    `positions` has the priors' places on the axis. A psi far beyond them is drawn at the end of the
    axis, with its value beside its name.
    """
    covariate_psi = marks.covariate_psi
    if positions.name == "location":
        limit = marks.empirical_limit
        ax.axvspan(-limit, limit, color=GREY, alpha=0.15, lw=0, label="empirical prior, 90%")
    else:
        ax.axvline(
            marks.empirical_scale, color=GREY, linewidth=4, alpha=0.4, label="empirical prior"
        )
        covariate_psi = covariate_psi.abs()
    if covariate_psi.empty:
        return
    reach = max(positions.abs().max(), marks.empirical_limit) * _MAX_REACH
    shown = covariate_psi.clip(-reach, reach)
    along_bottom = ax.get_xaxis_transform()
    heights = np.full(len(covariate_psi), 0.04)
    is_on_scale = (covariate_psi.abs() <= reach).to_numpy()
    # An arrowhead at the edge points to a value that lies beyond it.
    for position in shown[~is_on_scale]:
        marker = ">" if position > 0 else "<"
        ax.plot(position, heights[0], marker, color="black", transform=along_bottom)
    ax.plot(
        shown[is_on_scale],
        heights[is_on_scale],
        "|",
        color="black",
        markersize=10,
        transform=along_bottom,
        label="psi as strong as a covariate",
    )
    if with_names:
        top = ax.secondary_xaxis("top")
        labels = [
            escape_label(covariate if abs(psi) <= reach else f"{covariate}: {psi:.2g}, off scale")
            for covariate, psi in covariate_psi.items()
        ]
        top.set_ticks(shown, labels, rotation=90, fontsize="x-small")
        top.spines["top"].set_visible(False)


def _add_legend(column_axes: np.ndarray) -> None:
    """Put one legend for a column of panels under the last of them."""
    keys: dict[str, Artist] = {}
    for ax in column_axes:
        handles, labels = ax.get_legend_handles_labels()
        keys |= dict(zip(labels, handles, strict=True))
    column_axes[-1].legend(
        keys.values(),
        keys,
        frameon=False,
        fontsize="small",
        ncols=2,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.3),
    )
