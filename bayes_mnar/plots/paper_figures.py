"""The paper's figures, each drawn from the table that `paper.reproduction` writes beside it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.plots.canvas import BLUE, COLOURS, GREEN, GREY, ORANGE, prepare_axes
from bayes_mnar.plots.designs import C1_LABEL, plot_simulated_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Three standard deviations either side of the means of Example 2's covariates.
_X1_VIEW = (-12, 12)
_X2_VIEW = (-4, 8)
_SDS_IN_VIEW = 3
_OUT_OF_VIEW = 99
"""An open edge of a region is drawn at this distance from 0."""


def plot_type_one_error(table: pd.DataFrame) -> Figure:
    """Plot the Type I error of the three schemes, in a panel for each scenario."""
    return _plot_by_case(table, "type_one_error", "Type I error", level=0.05)


def plot_power_by_case(table: pd.DataFrame) -> Figure:
    """Plot power curves, in a panel for each true model."""
    return _plot_by_case(table, "power", "power", level=None)


def plot_mse_and_power(table: pd.DataFrame) -> Figure:
    """Plot the mean squared error of psi and the power, for one example."""
    title = f"{table['case'].iloc[0]}. {_describe_source(table)}"
    figure, (left, right) = _create_panels(2, title)
    plot_simulated_curves(table, "mse", "MSE of psi", left)
    plot_simulated_curves(table, "power", "power", right)
    return figure


def plot_probit_power(table: pd.DataFrame) -> Figure:
    """Plot the gain from a design under the probit link, and the cost of its c2 subsample."""
    figure, (left, right) = _create_panels(2, f"Example 1. {_describe_source(table)}")
    probit_designs = table[(table["case"] == "probit") & table["valid"]]
    plot_simulated_curves(probit_designs, "power", "power", left).set_title("Probit mechanism")
    random_designs = table[table["design"].str.startswith("random")]
    by_link = random_designs.assign(design=random_designs["case"] + ", " + random_designs["design"])
    plot_simulated_curves(by_link, "power", "power", right).set_title("Random recovery")
    return figure


def plot_table_1(table: pd.DataFrame) -> Figure:
    """Plot how far the estimates drift from the truth when the c2 subsample is skipped."""
    title = f"Probit fits that keep all respondents (INVALID). {_describe_source(table)}"
    figure, panels = _create_panels(3, title)
    for ax, (term, term_rows) in zip(panels, table.groupby("term", sort=False), strict=True):
        for colour, (psi, rows) in zip(COLOURS, term_rows.groupby("true_psi"), strict=False):
            label = f"simulated, true psi = {psi}"
            bar_lengths = 2 * rows["estimate_se"]
            ax.errorbar(rows["c1"], rows["estimate"], bar_lengths, c=colour, label=label)
            ax.axhline(rows["true_value"].iloc[0], color=colour, linestyle=":")
        # The paper's estimates are taken from the rows of the last psi.
        ax.plot(rows["c1"], rows["paper"], "kx", label="the paper")
        ax.plot([], [], ":", color=GREY, label="true value")
        ax.set(xlabel=C1_LABEL, ylabel=f"Mean estimate for {term}, ± 2 SE")
        ax.legend(frameon=False)
    return figure


def plot_regions(table: pd.DataFrame) -> Figure:
    """Plot the recovery rectangles of Example 2. An open edge runs out of the picture."""
    figure, panels = _create_panels(len(table), "Example 2: recovery regions of Algorithm 1b")
    for ax, (_, row) in zip(panels, table.iterrows(), strict=True):
        x1 = np.clip(row[["x1_low", "x1_high"]], -_OUT_OF_VIEW, _OUT_OF_VIEW).to_numpy()
        x2 = np.clip(row[["x2_low", "x2_high"]], -_OUT_OF_VIEW, _OUT_OF_VIEW).to_numpy()
        ax.fill_between(x1, *x2, facecolor=(BLUE, 0.2), edgecolor=BLUE, label="recovery region")
        _draw_covariate_ellipse(ax, 0.5, "-")
        _draw_covariate_ellipse(ax, 0.95, "--")
        ax.set(xlim=_X1_VIEW, ylim=_X2_VIEW, xlabel="$x_1$", ylabel="$x_2$")
        ax.set_title(f"$c_1$ = {row['c1']:g}")
        ax.legend(loc="upper left", fontsize="small")
    return figure


def plot_table_2(table: pd.DataFrame) -> Figure:
    """Plot every design's power against c1, and each cell of Table 2 against the paper's."""
    figure, (left, right) = _create_panels(2, f"Table 2: Example 1. {_describe_source(table)}")
    is_misspecified = table["case"].str.startswith("wrong")
    misspecified_label = "designed for misspecified parameters"
    for index, (_, rows) in enumerate(table[is_misspecified].groupby(["case", "design"])):
        label = misspecified_label if index == 0 else None
        left.plot(rows["c1"], rows["power"], color=GREY, linewidth=0.6, label=label)
    plot_simulated_curves(table[~is_misspecified].assign(valid=True), "power", "power", left)
    left.set_ylim(0.2, 0.9)

    right.plot([0.2, 0.9], [0.2, 0.9], ":", color="black", label="equal")
    for label, colour, rows in (
        (misspecified_label, GREY, table[is_misspecified]),
        ("optimal", BLUE, table[table["design"] == "optimal"]),
        ("random", ORANGE, table[table["design"] == "random"]),
    ):
        right.plot(rows["paper"], rows["power"], ".", color=colour, label=label)
    right.set(xlabel="Power in the paper", ylabel="Simulated power here")
    right.legend(frameon=False)
    return figure


def plot_interval_endpoints(table: pd.DataFrame) -> Figure:
    """Plot the optimal interval at each c1. An open end is drawn at the extreme quantile."""
    title = f"Recovery intervals of Algorithm 2b\n{_describe_source(table)}"
    figure, (ax,) = _create_panels(1, title)
    lowest, highest = table[["quantile_0.1%", "quantile_99.9%"]].iloc[0]
    for colour, (case, rows) in zip((ORANGE, GREEN), table.groupby("case"), strict=True):
        low = rows["low"].clip(lowest, highest)
        high = rows["high"].clip(lowest, highest)
        ax.fill_between(rows["c1"], low, high, color=colour, alpha=0.15, linewidth=0)
        ax.plot(rows["c1"], low, "o--", color=colour, markersize=4, label=case)
        ax.plot(rows["c1"], high, "o--", color=colour, markersize=4)
    ax.hlines([lowest, highest], 0, 1, color="black", linewidth=1, label="0.1% and 99.9% quantiles")
    ax.set(xlabel=C1_LABEL, ylabel="log(family income)")
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def _create_panels(n_panels: int, title: str) -> tuple[Figure, list[Axes]]:
    """Create a figure that pyplot does not know of, so that no window opens or needs closing."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(5.2 * n_panels, 7), 4.4), layout="constrained")
    figure.suptitle(title)
    (panels,) = figure.subplots(1, n_panels, squeeze=False)
    return figure, [prepare_axes(ax) for ax in panels]


def _describe_source(table: pd.DataFrame) -> str:
    source = table["source"].iloc[0] if "source" in table else "generated"
    return f"Data: {source}"


def _plot_by_case(table: pd.DataFrame, column: str, label: str, level: float | None) -> Figure:
    """Plot `column` against c1, in a panel for each value of the column "case"."""
    figure, panels = _create_panels(table["case"].nunique(), _describe_source(table))
    for ax, (case, rows) in zip(panels, table.groupby("case", sort=False), strict=True):
        plot_simulated_curves(rows, column, label, ax, level).set_title(str(case))
    return figure


def _draw_covariate_ellipse(ax: Axes, share: float, style: str) -> None:
    """Draw the ellipse that holds this share of Example 2's two independent normal covariates."""
    radius_in_sds = np.sqrt(-2 * np.log(1 - share))
    radius = radius_in_sds / _SDS_IN_VIEW
    angle = np.linspace(0, 2 * np.pi, 200)
    x1 = np.mean(_X1_VIEW) + radius * np.ptp(_X1_VIEW) / 2 * np.cos(angle)
    x2 = np.mean(_X2_VIEW) + radius * np.ptp(_X2_VIEW) / 2 * np.sin(angle)
    ax.plot(x1, x2, style, color=GREY, label=f"contains {share:.0%} of all units")
