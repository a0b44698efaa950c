"""Plots for the checks of a model at stage one, and for the test of MNAR."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.display import format_number
from bayes_mnar.errors import DataError, suggest_name
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.plots.canvas import BLUE, COLOURS, GREY, ORANGE, escape_label, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_VALUES_UNGROUPED = 25
"""A numeric covariate with more distinct values is grouped by its quantiles."""
_N_QUANTILE_GROUPS = 12
_MAX_QUANTILE_POINTS = 1000
_MAX_LABELLED_BARS = 8
_N_RESIDUAL_BINS = 24
_N_CURVE_POINTS = 1000


# Checks of the model.


def plot_missing_rate(
    frame: pd.DataFrame, missing: Floats, fitted: Floats, ax: Axes | None, x: str | None
) -> Axes:
    """Plot the observed and the fitted missing rates in groups of the covariate `x`.

    `missing` and `fitted` have each row's indicator and fitted probability. By default `x` is the
    covariate with the group in which the two rates differ by the most standard errors.
    """
    if frame.shape[1] == 0 or (x is not None and x not in frame):
        raise DataError(f"{x!r} is not a covariate. {suggest_name(x, frame.columns)}")
    candidates = [x] if x else list(frame)
    tables = {name: _tabulate_missing_rates(frame[name], missing, fitted) for name in candidates}
    x = max(tables, key=lambda name: _compute_largest_discrepancy(tables[name]))
    table = tables[x]

    ax = prepare_axes(ax)
    if isinstance(frame[x].dtype, pd.CategoricalDtype):
        positions = [escape_label(level) for level in table.index]
        fitted_style = "_"
    else:
        positions = table["position"]
        fitted_style = "-"
    observed = table["observed"]
    # The bars stop at 0 and at 1.
    bar_lengths = np.minimum(2 * table["se"].to_numpy(), [observed, 1 - observed])
    ax.errorbar(positions, observed, bar_lengths, fmt="o", color=BLUE, label="observed, ± 2 SE")
    fitted_label = "fitted by the missingness model"
    ax.plot(positions, table["fitted"], fitted_style, ms=20, color=ORANGE, label=fitted_label)
    ax.set(xlabel=escape_label(x), ylabel="share of outcomes missing")
    _add_legend_above(ax)
    return ax


def _tabulate_missing_rates(column: pd.Series, missing: Floats, fitted: Floats) -> pd.DataFrame:
    """Return each group's observed and fitted rate, mean covariate value and standard error."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical or column.nunique() <= _MAX_VALUES_UNGROUPED:
        groups = column
    else:
        groups = pd.qcut(column, _N_QUANTILE_GROUPS, duplicates="drop")
    by_row = {"observed": missing, "fitted": fitted, "position": 0 if is_categorical else column}
    grouped = pd.DataFrame(by_row, index=column.index).groupby(groups, observed=True)
    table = grouped.mean()
    n_rows = grouped.size()
    # One more unit of each kind keeps the standard error above 0 at a rate of 0 or 1.
    shrunk_rate = (table["observed"] * n_rows + 1) / (n_rows + 2)
    return table.assign(se=np.sqrt(shrunk_rate * (1 - shrunk_rate) / n_rows))


def _compute_largest_discrepancy(rates: pd.DataFrame) -> float:
    """Return the largest difference between an observed and a fitted rate, in standard errors."""
    return ((rates["observed"] - rates["fitted"]) / rates["se"]).abs().max()


def plot_residuals(residuals: Floats, outcome: str, ax: Axes | None) -> Axes:
    """Draw a normal quantile plot of standardised residuals, with at most 1,000 points."""
    ax = prepare_axes(ax)
    n_points = min(len(residuals), _MAX_QUANTILE_POINTS)
    probabilities = (np.arange(n_points) + 0.5) / n_points
    normal_quantiles = special.ndtri(probabilities)
    residual_quantiles = np.quantile(residuals, probabilities, method="hazen")
    ax.plot(normal_quantiles, normal_quantiles, color=GREY, linewidth=1)
    ax.plot(normal_quantiles, residual_quantiles, ".", color=BLUE, ms=4)
    ax.set_xlabel("normal quantile")
    ax.set_ylabel(f"residual of {escape_label(outcome)}\n(standard deviations)")
    return ax


def plot_fitted_shares(
    is_above: Flags, fitted: Floats, levels: Sequence[object], outcome: str, ax: Axes | None
) -> Axes:
    """Plot the observed and fitted shares above each level of a binary or ordinal outcome.

    `is_above` and its probability `fitted` have a row for each of the `levels` but the last, and a
    column for each respondent. Respondents are grouped into fifths by their predicted outcome.
    """
    ax = prepare_axes(ax)
    predicted = fitted.sum(axis=0).round(9)
    groups = np.unique(np.quantile(predicted, [0.2, 0.4, 0.6, 0.8])).searchsorted(predicted)
    observed_percent = pd.DataFrame(100.0 * is_above.T).groupby(groups).mean()
    fitted_percent = pd.DataFrame(100.0 * fitted.T).groupby(groups).mean()
    positions = np.arange(1, len(observed_percent) + 1)

    # Of many levels, a few that are evenly spread stay legible.
    rows_shown = np.unique(np.linspace(0, len(is_above) - 1, len(COLOURS)).round().astype(int))
    for row, colour in zip(rows_shown, COLOURS, strict=False):
        next_level = row + 1
        label = escape_label(f"level {format_number(levels[next_level])}")
        if next_level < len(levels) - 1:
            label += " or above"
        ax.plot(positions, fitted_percent[row], "_-", color=colour, linewidth=1, ms=14)
        ax.plot(positions, observed_percent[row], "o", color=colour, label=label)
    ax.margins(y=0.15)
    ax.set(xticks=positions, ylim=(0, None), ylabel="share of respondents (%)")
    ax.set_xlabel(f"groups, from the lowest predicted {escape_label(outcome)} to the highest")
    ax.legend(
        title="dots: observed\nlines: fitted",
        frameon=False,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
    )
    return ax


# The test.


def plot_recovered(
    residuals: Floats, is_recovered: Flags, weights: Floats, outcome: str, ax: Axes | None
) -> Axes:
    """Plot histograms and means of the residuals of the respondents and the recovered units.

    The arrays run over the augmented sample. The `weights` make the two groups alike in x.
    """
    ax = prepare_axes(ax)
    bins = np.histogram_bin_edges(residuals, _N_RESIDUAL_BINS).tolist()
    for label, is_member, colour in _split_augmented_sample(is_recovered):
        values, mass = residuals[is_member], weights[is_member]
        ax.hist(values, bins, weights=mass, density=True, color=colour, alpha=0.45, label=label)
        ax.axvline(np.average(values, weights=mass), color=colour)
    ax.set_xlabel(
        f"residual of {escape_label(outcome)} from the respondents' fit (lines are means)"
    )
    ax.set_ylabel("density")
    _add_legend_above(ax)
    return ax


def plot_recovered_shares(
    values: pd.Series, is_recovered: Flags, weights: Floats, outcome: str, ax: Axes | None
) -> Axes:
    """Plot the weighted shares of the respondents and the recovered units at each outcome level.

    This is `plot_recovered` for a binary or ordinal outcome.
    """
    ax = prepare_axes(ax)
    codes, levels = pd.factorize(values, sort=True)
    positions = np.arange(len(levels))
    groups = _split_augmented_sample(is_recovered)
    for (label, is_member, colour), offset in zip(groups, (-0.2, 0.2), strict=True):
        weight_by_level = np.bincount(codes[is_member], weights[is_member], len(levels))
        percent = 100 * weight_by_level / weights[is_member].sum()
        bars = ax.bar(positions + offset, percent, 0.38, color=colour, label=label)
        if len(levels) <= _MAX_LABELLED_BARS:
            ax.bar_label(bars, fmt="%.1f", fontsize="small")
    ax.set_xticks(positions, [escape_label(format_number(level)) for level in levels])
    ax.margins(y=0.1)
    ax.set(xlabel=escape_label(outcome), ylabel="share of the group (%)")
    _add_legend_above(ax)
    return ax


class _Group(NamedTuple):
    """The respondents or the recovered units of the augmented sample."""

    label: str
    is_member: Flags
    colour: str


def _split_augmented_sample(is_recovered: Flags) -> list[_Group]:
    is_respondent = ~is_recovered
    return [
        _Group(f"respondents ({is_respondent.sum():,}), weighted to match", is_respondent, BLUE),
        _Group(f"recovered ({is_recovered.sum():,})", is_recovered, ORANGE),
    ]


def plot_tipping_points(
    table: pd.DataFrame,
    tipping_points: tuple[float | None, float | None],
    alpha: float,
    outcome: str,
    ax: Axes | None,
) -> Axes:
    """Plot the p-value against delta, with the test's level and the tipping points.

    `table` is indexed by delta, and has the estimates of psi and then the column "p".
    """
    ax = prepare_axes(ax)
    deltas, pvalues = _interpolate_pvalues(table)
    ax.plot(deltas, pvalues, color=BLUE, label="p-value")
    # The view holds 0 and the part of the curve that is visibly above the axis.
    visible_deltas = np.append(deltas[pvalues > 1e-3 * alpha], 0.0)
    margin = 0.1 * np.ptp(visible_deltas)
    if margin:
        ax.set_xlim(visible_deltas.min() - margin, visible_deltas.max() + margin)
    ax.axhline(alpha, color=GREY, linestyle="--", label=f"significance level {alpha:.3g}")
    ax.plot([0], [table["p"].loc[0.0]], "o", color=BLUE, label="reported test (delta = 0)")
    points = [point for point in tipping_points if point is not None]
    if points:
        ax.plot(points, [alpha] * len(points), "D", color=ORANGE, label="tipping point")
    ax.set_xlabel(
        f"delta: change in log probability of answering per unit of {escape_label(outcome)}"
    )
    ax.set_ylabel("p-value")
    ax.legend(frameon=False)
    return ax


def _interpolate_pvalues(table: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return values of delta and their p-values, on a fine grid if psi has one term.

    The signed normal score of the p-value is then nearly linear in delta, so it is interpolated.
    """
    deltas = table.index.to_numpy(float)
    pvalues = table["p"].to_numpy()
    sign_of_psi = np.sign(table.iloc[:, 0].to_numpy())
    has_several_terms = table.shape[1] > 2
    if has_several_terms or np.isnan(sign_of_psi).any():
        return deltas, pvalues
    scores = sign_of_psi * special.ndtri(np.maximum(pvalues, 1e-300) / 2)
    fine_deltas = np.union1d(deltas, np.linspace(deltas[0], deltas[-1], _N_CURVE_POINTS))
    fine_scores = np.interp(fine_deltas, deltas, scores)
    return fine_deltas, 2 * special.ndtr(-np.abs(fine_scores))


def _add_legend_above(ax: Axes) -> None:
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
