"""Plots of priors, posteriors and what is computed from them."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.canvas import BLUE, COLOURS, GREEN, GREY, ORANGE, escape_label, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_DENSITY_BINS = 400
_DENSITY_REACH = 6
"""A density is drawn up to so many interquartile ranges beyond the quartiles."""
_N_OUTCOME_BINS = 30


def format_term(key: tuple[str, str]) -> str:
    """Write a (parameter, term) pair as in prose: "beta[x]", or "sigma" if it has no term."""
    parameter, term = key
    return f"{parameter}[{term}]" if term else parameter


def plot_densities(samples: Mapping[str, Floats], label: str, ax: Axes | None) -> Axes:
    """Plot the density of the first sample, filled, and those of the others as dashed lines.

    A sample whose values are all equal is drawn as a vertical line.
    """
    ax = prepare_axes(ax)
    for index, (name, values) in enumerate(samples.items()):
        is_first = index == 0
        colour = GREY if name == "prior" and not is_first else COLOURS[index]
        if np.ptp(values) == 0:
            ax.axvline(values[0], color=colour, label=name)
            continue
        grid, density = _estimate_density(values)
        ax.plot(grid, density, "-" if is_first else "--", color=colour, label=name)
        if is_first:
            ax.fill_between(grid, density, color=colour, alpha=0.15, linewidth=0)
    ax.set(xlabel=escape_label(label), ylabel="density", ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def _estimate_density(values: Floats) -> tuple[Floats, Floats]:
    """Return a grid, and a Gaussian kernel estimate of the density on it.

    The estimate smooths a fine histogram. It is reflected at the ends, so that it never spills
    over a bound.
    """
    minimum, lower_quartile, upper_quartile, maximum = np.quantile(values, [0, 0.25, 0.75, 1])
    spread = (upper_quartile - lower_quartile) or (maximum - minimum)
    low = max(minimum, lower_quartile - _DENSITY_REACH * spread)
    high = min(maximum, upper_quartile + _DENSITY_REACH * spread)
    counts, edges = np.histogram(values, _N_DENSITY_BINS, (low, high))
    bin_width = edges[1] - edges[0]
    bandwidth = 0.8 * spread * len(values) ** -0.2
    smoothed = scipy.ndimage.gaussian_filter1d(counts / bin_width, bandwidth / bin_width)
    return edges[1:] - bin_width / 2, smoothed / len(values)


def shade_negligible_range(ax: Axes, low: float, high: float) -> Axes:
    """Shade the negligible range, which may be open on one side, without changing the view."""
    left, right = ax.get_xlim()
    ax.axvspan(max(low, left), min(high, right), color=GREEN, alpha=0.2, lw=0, label="negligible")
    ax.set_xlim(left, right)
    ax.legend(frameon=False)
    return ax


def plot_outcomes(groups: Mapping[str, Floats], outcome: str, ax: Axes | None) -> Axes:
    """Plot a histogram of each group's outcomes, on the same bins."""
    ax = prepare_axes(ax)
    extremes = np.array([np.quantile(values, [0.001, 0.999]) for values in groups.values()])
    edges = np.linspace(extremes.min(), extremes.max(), _N_OUTCOME_BINS + 1)
    bin_width = edges[1] - edges[0]
    for (name, values), colour in zip(groups.items(), COLOURS, strict=False):
        counts, _ = np.histogram(values, edges)
        ax.stairs(counts / len(values) / bin_width, edges, color=colour, linewidth=1.5, label=name)
    ax.set(xlabel=escape_label(outcome), ylabel="density")
    ax.legend(frameon=False)
    return ax


def plot_replicates(edges: Floats, counts: Floats, label: str, ax: Axes | None) -> Axes:
    """Plot the study's histogram, the first row of `counts`, over the middle 95% of the others."""
    ax = prepare_axes(ax)
    observed, replicated = counts[0], counts[1:]
    low, high = np.quantile(replicated, [0.025, 0.975], axis=0)
    ax.stairs(
        high, edges, baseline=low, fill=True, color=BLUE, alpha=0.3, label="95% of replicates"
    )
    midpoints = (edges[1:] + edges[:-1]) / 2
    ax.plot(midpoints, observed, "o", color=ORANGE, markersize=4, label="observed")
    ax.set(xlabel=escape_label(label), ylabel="respondents")
    ax.legend(frameon=False)
    return ax


def plot_bayes_factor(table: pd.DataFrame, term: str | None, ax: Axes | None) -> Axes:
    """Plot the Bayes factor as a curve over the centred normal priors, and a line for each other.

    If psi has a single `term`, the horizontal axis is in that term's units.
    """
    ax = prepare_axes(ax)
    ax.axhspan(1 / 3, 3, color=GREY, alpha=0.15, linewidth=0, label="little evidence")
    is_centred_normal = table["width"].notna()
    curve = table[is_centred_normal]
    if term is None:
        widths = curve["width"]
        units = "in log odds per residual sd"
    else:
        widths = curve["sd of psi"]
        units = f"per unit of {term}"
    ax.plot(widths, curve["Bayes factor"], "o-", color=BLUE, label="normal priors centred on 0")
    other_factors = table["Bayes factor"][~is_centred_normal]
    for (name, factor), colour in zip(other_factors.items(), cycle(COLOURS[1:])):
        ax.axhline(factor, linestyle="--", color=colour, label=escape_label(name))

    ax.set(xscale="log", yscale="log", ylabel="Bayes factor, MNAR against MAR")
    ax.set_xlabel(escape_label(f"prior standard deviation of psi, {units}"))
    ax.set_xticks(widths, [f"{width:.2g}" for width in widths])
    ax.set_xticks([], minor=True)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return ax


def plot_sensitivity(table: pd.DataFrame, threshold: float, ax: Axes | None) -> Axes:
    """Plot power-scaling sensitivities: a line for each term, with a point for each column."""
    ax = prepare_axes(ax)
    positions = np.arange(len(table))
    for (name, values), colour, marker in zip(table.items(), COLOURS, "os", strict=False):
        ax.plot(values, positions, marker, color=colour, label=name, clip_on=False)
    ax.axvline(threshold, color=GREY, linestyle="--", label=f"threshold of {threshold:g}")
    ax.set_yticks(positions, [escape_label(format_term(key)) for key in table.index])
    ax.set(xlabel="power-scaling sensitivity", xlim=(0, None), ylim=(len(table) - 0.5, -0.5))
    ax.legend(frameon=False)
    return ax


def plot_implied_biases(
    missing_rate: pd.Series,
    biases: pd.DataFrame,
    response: str,
    ax: Axes | None,
    observed_rate: float | None = None,
) -> Axes:
    """Plot each column of `biases` against the missing rate, with a point for each prior draw."""
    ax = prepare_axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for (name, values), colour in zip(biases.items(), COLOURS, strict=False):
        ax.plot(100 * missing_rate, values, ".", color=colour, alpha=0.4, markersize=4, label=name)
    if observed_rate is not None:
        ax.axvline(100 * observed_rate, color="black", linestyle="--", label="observed")
    ax.set(xlabel="outcomes missing (%)", ylabel=escape_label(f"bias in the mean of {response}"))
    ax.legend(frameon=False, markerscale=3)
    return ax
