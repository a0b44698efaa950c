"""Plots behind the guards and the test."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.display import format_number
from bayes_mnar.errors import DataError, suggest_name
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.plots.canvas import BLUE, COLOURS, GREY, ORANGE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_missing_rate(
    frame: pd.DataFrame, missing: Floats, fitted: Floats, ax: "Axes | None", x: str | None
) -> "Axes":
    """Observed and fitted missing rates in groups of `x`, by default where they differ most."""
    if frame.shape[1] == 0 or (x is not None and x not in frame):
        raise DataError(f"{x!r} is not a covariate. {suggest_name(x, frame.columns)}")
    tables = {name: _rates(frame[name], missing, fitted) for name in ([x] if x else frame)}
    x = max(
        tables,
        key=lambda n: ((tables[n]["seen"] - tables[n]["fitted"]) / tables[n]["se"]).abs().max(),
    )
    table, ax = tables[x], axes(ax)
    is_category = isinstance(frame[x].dtype, pd.CategoricalDtype)
    place = [literal(level) for level in table.index] if is_category else table["place"]
    reach = np.minimum(2 * table["se"].to_numpy(), [table["seen"], 1 - table["seen"]])
    ax.errorbar(place, table["seen"], reach, fmt="o", color=BLUE, label="observed, ±2 se")
    ax.plot(
        place,
        table["fitted"],
        "_" if is_category else "-",
        ms=20,
        color=ORANGE,
        label="fitted by the missingness model",
    )
    ax.set(xlabel=literal(x), ylabel="share of outcomes missing")
    _legend_above(ax)
    return ax


def _legend_above(ax: "Axes") -> None:
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def _rates(column: pd.Series, missing: Floats, fitted: Floats) -> pd.DataFrame:
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    few = is_category or column.nunique() <= 25
    groups = column if few else pd.qcut(column, 12, duplicates="drop")
    values = {"seen": missing, "fitted": fitted, "place": 0 if is_category else column}
    grouped = pd.DataFrame(values, index=column.index).groupby(groups, observed=True)
    table, count = grouped.mean(), grouped.size()
    shrunk = (table["seen"] * count + 1) / (count + 2)
    return table.assign(se=np.sqrt(shrunk * (1 - shrunk) / count))


def plot_residuals(residuals: Floats, outcome: str, ax: "Axes | None") -> "Axes":
    """A normal quantile plot of at most 1,000 points."""
    count, ax = min(len(residuals), 1000), axes(ax)
    shares = (np.arange(count) + 0.5) / count
    normal = special.ndtri(shares)
    ax.plot(normal, normal, color=GREY, linewidth=1)
    ax.plot(normal, np.quantile(residuals, shares, method="hazen"), ".", color=BLUE, ms=4)
    ax.set_xlabel("normal quantile")
    ax.set_ylabel(f"residual of {literal(outcome)}\n(standard deviations)")
    return ax


def plot_fitted_shares(
    above: Flags, fitted: Floats, levels: Sequence[object], outcome: str, ax: "Axes | None"
) -> "Axes":
    """Observed and fitted shares above each of the `levels` but the last, which have a row each."""
    ax, order = axes(ax), fitted.sum(axis=0).round(9)
    groups = np.unique(np.quantile(order, [0.2, 0.4, 0.6, 0.8])).searchsorted(order)
    seen, due = (
        pd.DataFrame(100.0 * shares.T).groupby(groups).mean() for shares in (above, fitted)
    )
    place = np.arange(1, len(seen) + 1)
    # Of many levels, a few that are evenly spread stay legible.
    rows = np.unique(np.linspace(0, len(above) - 1, len(COLOURS)).round().astype(int))
    for row, colour in zip(rows, COLOURS, strict=False):
        label = literal(f"level {format_number(levels[row + 1])}") + " or above" * int(
            row + 2 < len(levels)
        )
        ax.plot(place, due[row], "_-", color=colour, linewidth=1, ms=14)
        ax.plot(place, seen[row], "o", color=colour, label=label)
    ax.margins(y=0.15)
    ax.set(xticks=place, ylim=(0, None), ylabel="share of respondents (%)")
    ax.set_xlabel(f"groups, from the lowest predicted {literal(outcome)} to the highest")
    ax.legend(
        title="dots: observed\nlines: fitted",
        frameon=False,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
    )
    return ax


def plot_recovered_shares(
    values: pd.Series, recovered: Flags, weights: Floats, outcome: str, ax: "Axes | None"
) -> "Axes":
    """`plot_recovered` for a binary or ordinal outcome: each group's share at each level."""
    ax, (codes, levels) = axes(ax), pd.factorize(values, sort=True)
    place = np.arange(len(levels))
    for (label, group, colour), side in zip(_groups(recovered), (-0.2, 0.2), strict=True):
        shares = 100 * np.bincount(codes[group], weights[group], len(levels)) / weights[group].sum()
        bars = ax.bar(place + side, shares, 0.38, color=colour, label=label)
        if len(levels) <= 8:
            ax.bar_label(bars, fmt="%.1f", fontsize="small")
    ax.set_xticks(place, [literal(format_number(level)) for level in levels])
    ax.margins(y=0.1)
    ax.set(xlabel=literal(outcome), ylabel="share of the group (%)")
    _legend_above(ax)
    return ax


def _groups(recovered: Flags) -> list[tuple[str, Flags, str]]:
    return [
        (f"respondents ({np.sum(~recovered):,}), weighted to match", ~recovered, BLUE),
        (f"recovered ({recovered.sum():,})", recovered, ORANGE),
    ]


def plot_recovered(
    residuals: Floats, recovered: Flags, weights: Floats, outcome: str, ax: "Axes | None"
) -> "Axes":
    """The two groups of the augmented sample, with their means. `weights` make them alike in x."""
    ax, bins = axes(ax), np.histogram_bin_edges(residuals, 24).tolist()
    for label, group, colour in _groups(recovered):
        values, mass = residuals[group], weights[group]
        ax.hist(values, bins, weights=mass, density=True, color=colour, alpha=0.45, label=label)
        ax.axvline(np.average(values, weights=mass), color=colour)
    ax.set_xlabel(f"{literal(outcome)} less the respondents' regression (lines are means)")
    ax.set_ylabel("density")
    _legend_above(ax)
    return ax


def plot_tipping(
    table: pd.DataFrame,
    points: tuple[float | None, float | None],
    alpha: float,
    outcome: str,
    ax: "Axes | None",
) -> "Axes":
    """The p-value against delta, with the test's level and the tipping points."""
    ax = axes(ax)
    deltas, pvalues = _between_the_steps(table)
    ax.plot(deltas, pvalues, color=BLUE, label="p-value")
    if np.ptp(shown := np.append(deltas[pvalues > 1e-3 * alpha], 0.0)):
        ax.set_xlim(*(np.array([[1.1, -0.1], [-0.1, 1.1]]) @ [shown.min(), shown.max()]))
    ax.axhline(alpha, color=GREY, linestyle="--", label=f"level {alpha:.3g}")
    ax.plot([0], [table["p"].loc[0.0]], "o", color=BLUE, label="the test as reported")
    found = [point for point in points if point is not None]
    if found:
        ax.plot(found, [alpha] * len(found), "D", color=ORANGE, label="tipping point")
    ax.set_xlabel(f"delta: change in log probability of answering per unit of {literal(outcome)}")
    ax.set_ylabel("p-value")
    ax.legend(frameon=False)
    return ax


def _between_the_steps(table: pd.DataFrame) -> tuple[Floats, Floats]:
    """A fine curve of p. For a single psi, the signed normal score is nearly straight in delta."""
    deltas, pvalues = table.index.to_numpy(float), table["p"].to_numpy()
    sign = np.sign(table.iloc[:, 0].to_numpy())
    if table.shape[1] > 2 or np.isnan(sign).any():
        return deltas, pvalues
    fine = np.union1d(deltas, np.linspace(deltas[0], deltas[-1], 1000))
    score = np.interp(fine, deltas, sign * special.ndtri(np.maximum(pvalues, 1e-300) / 2))
    return fine, 2 * special.ndtr(-np.abs(score))
