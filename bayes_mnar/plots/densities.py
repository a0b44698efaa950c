"""Plots of priors, posteriors and what is computed from them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.canvas import BLUE, COLOURS, GREEN, GREY, ORANGE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def label(key: tuple[str, str]) -> str:
    """A (parameter, term) pair as it is written in prose."""
    return f"{key[0]}[{key[1]}]" if key[1] else key[0]


def _density(values: Floats) -> tuple[Floats, Floats]:
    """A kernel estimate, reflected at the ends so that it never spills over a bound."""
    low, lower, upper, high = np.quantile(values, [0, 0.25, 0.75, 1])
    spread = upper - lower or high - low
    low, high = max(low, lower - 6 * spread), min(high, upper + 6 * spread)
    counts, edges = np.histogram(values, 400, (low, high))
    step = edges[1] - edges[0]
    smooth = scipy.ndimage.gaussian_filter1d(
        counts / step, 0.8 * spread * len(values) ** -0.2 / step
    )
    return edges[1:] - step / 2, smooth / len(values)


def plot_densities(samples: Mapping[str, Floats], name: str, ax: "Axes | None") -> "Axes":
    """The density of the first sample, filled, and those of the others as lines."""
    ax = axes(ax)
    for place, (title, values) in enumerate(samples.items()):
        colour = GREY if place and title == "prior" else COLOURS[place]
        if np.ptp(values) == 0:
            ax.axvline(values[0], color=colour, label=title)
            continue
        grid, height = _density(values)
        ax.plot(grid, height, "--" if place else "-", color=colour, label=title)
        if not place:
            ax.fill_between(grid, height, color=colour, alpha=0.15, linewidth=0)
    ax.set(xlabel=literal(name), ylabel="density", ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def mark_range(ax: "Axes", low: float, high: float) -> "Axes":
    """Shade the negligible range, which may be open on one side."""
    left, right = ax.get_xlim()
    ax.axvspan(max(low, left), min(high, right), color=GREEN, alpha=0.2, lw=0, label="negligible")
    ax.set_xlim(left, right)
    ax.legend(frameon=False)
    return ax


def plot_outcomes(groups: Mapping[str, Floats], outcome: str, ax: "Axes | None") -> "Axes":
    """A histogram of each group's outcomes, on the same bins."""
    ax = axes(ax)
    ends = np.array([np.quantile(values, [0.001, 0.999]) for values in groups.values()])
    edges = np.linspace(ends.min(), ends.max(), 31)
    for (title, values), colour in zip(groups.items(), COLOURS, strict=False):
        density = np.histogram(values, edges)[0] / len(values) / (edges[1] - edges[0])
        ax.stairs(density, edges, color=colour, linewidth=1.5, label=title)
    ax.set(xlabel=literal(outcome), ylabel="density")
    ax.legend(frameon=False)
    return ax


def plot_replicates(edges: Floats, counts: Floats, label: str, ax: "Axes | None") -> "Axes":
    """The first row of `counts`, over the middle 95% of the others."""
    ax, middles = axes(ax), (edges[1:] + edges[:-1]) / 2
    low, high = np.quantile(counts[1:], [0.025, 0.975], axis=0)
    ax.stairs(
        high, edges, baseline=low, fill=True, color=BLUE, alpha=0.3, label="95% of replicates"
    )
    ax.plot(middles, counts[0], "o", color=ORANGE, markersize=4, label="the study")
    ax.set(xlabel=literal(label), ylabel="respondents")
    ax.legend(frameon=False)
    return ax


def plot_bayes_factor(table: pd.DataFrame, term: str | None, ax: "Axes | None") -> "Axes":
    """A curve over the centred normal priors, and a level line for each of the others."""
    ax, centred = axes(ax), table["width"].notna()
    ax.axhspan(1 / 3, 3, color=GREY, alpha=0.15, linewidth=0, label="little evidence")
    curve = table[centred]
    width = curve["width" if term is None else "sd of psi"]
    ax.plot(width, curve["Bayes factor"], "o-", color=BLUE, label="normal priors about 0")
    for place, (name, factor) in enumerate(table["Bayes factor"][~centred].items()):
        ax.axhline(factor, linestyle="--", color=COLOURS[1 + place % 5], label=literal(name))
    unit = "log odds for a residual sd" if term is None else f"per unit of {term}"
    ax.set(xscale="log", yscale="log", ylabel="Bayes factor, MNAR against MAR")
    ax.set_xlabel(literal(f"prior standard deviation of psi, {unit}"))
    ax.set_xticks(width, [f"{value:.2g}" for value in width])
    ax.set_xticks([], minor=True)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return ax


def plot_sensitivity(table: pd.DataFrame, threshold: float, ax: "Axes | None") -> "Axes":
    """A row for each term, with a point for each column of `table`."""
    ax, places = axes(ax), np.arange(len(table))
    for (name, values), colour, marker in zip(table.items(), COLOURS, "os", strict=False):
        ax.plot(values, places, marker, color=colour, label=name, clip_on=False)
    ax.axvline(threshold, color=GREY, linestyle="--", label="matters beyond here")
    ax.set_yticks(places, [literal(label(key)) for key in table.index])
    ax.set(xlabel="power-scaling sensitivity", xlim=(0, None), ylim=(len(table) - 0.5, -0.5))
    ax.legend(frameon=False)
    return ax


def plot_implied(rate: pd.Series, biases: pd.DataFrame, response: str, ax: "Axes | None") -> "Axes":
    """Each column of `biases` against the missing rate."""
    ax = axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for (name, values), colour in zip(biases.items(), COLOURS, strict=False):
        ax.plot(100 * rate, values, ".", color=colour, alpha=0.4, markersize=4, label=name)
    ax.set(xlabel="outcomes missing (%)", ylabel=literal(f"bias in the mean of {response}"))
    ax.legend(frameon=False, markerscale=3)
    return ax
