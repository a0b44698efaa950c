"""The paper's figures, each drawn from the table that is written beside it."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.plots.canvas import BLUE, COLOURS, GREEN, GREY, ORANGE, axes
from bayes_mnar.plots.designs import C1_LABEL, plot_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Three standard deviations either side of the means of Example 2's covariates.
_VIEW = {"x1": (-12, 12), "x2": (-4, 8)}


def _panels(count: int, title: str) -> tuple["Figure", list[Any]]:
    """A figure that pyplot does not know of, so that no window opens and nothing needs closing."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(5.2 * count, 7), 4.4), layout="constrained")
    figure.suptitle(title)
    return figure, [axes(ax) for ax in figure.subplots(1, count, squeeze=False)[0]]


def _source(table: pd.DataFrame) -> str:
    return f"Data: {table['source'].iloc[0] if 'source' in table else 'generated'}"


def _by_case(table: pd.DataFrame, column: str, label: str, level: float | None) -> "Figure":
    figure, panels = _panels(table["case"].nunique(), _source(table))
    for ax, (case, rows) in zip(panels, table.groupby("case", sort=False), strict=True):
        plot_curves(rows, column, label, ax, level).set_title(str(case))
    return figure


def type_one_error(table: pd.DataFrame) -> "Figure":
    """False alarms of the three schemes, in each scenario."""
    return _by_case(table, "type_one_error", "Type I error", 0.05)


def power_by_case(table: pd.DataFrame) -> "Figure":
    """Power curves, in a panel for each truth."""
    return _by_case(table, "power", "power", None)


def mse_and_power(table: pd.DataFrame) -> "Figure":
    """Both measures of one example."""
    figure, (left, right) = _panels(2, f"{table['case'].iloc[0]}. {_source(table)}")
    plot_curves(table, "mse", "MSE of psi", left)
    plot_curves(table, "power", "power", right)
    return figure


def probit(table: pd.DataFrame) -> "Figure":
    """The gain from a design under the probit link, and the cost of its c2 subsample."""
    figure, (left, right) = _panels(2, f"Example 1. {_source(table)}")
    designs = table[(table["case"] == "probit") & table["valid"]]
    plot_curves(designs, "power", "power", left).set_title("Probit mechanism")
    links = table[table["design"].str.startswith("random")]
    links = links.assign(design=links["case"] + ", " + links["design"])
    plot_curves(links, "power", "power", right).set_title("Random recovery")
    return figure


def table_1(table: pd.DataFrame) -> "Figure":
    """How far the estimates drift from the truth when the c2 subsample is skipped."""
    figure, panels = _panels(
        3, f"Probit fits that keep all respondents (INVALID). {_source(table)}"
    )
    for ax, (term, rows) in zip(panels, table.groupby("term", sort=False), strict=True):
        for colour, (psi, part) in zip(COLOURS, rows.groupby("true_psi"), strict=False):
            label = f"ours, true psi = {psi}"
            ax.errorbar(
                part["c1"], part["estimate"], 2 * part["estimate_se"], c=colour, label=label
            )
            ax.axhline(part["true_value"].iloc[0], color=colour, linestyle=":")
        ax.plot(part["c1"], part["paper"], "kx", label="the paper")
        ax.plot([], [], ":", color=GREY, label="true value")
        ax.set(xlabel=C1_LABEL, ylabel=f"Mean estimate for {term}, ± 2 SE")
        ax.legend(frameon=False)
    return figure


def regions(table: pd.DataFrame) -> "Figure":
    """The rectangles of Example 2. An open edge runs out of the picture."""
    figure, panels = _panels(len(table), "Example 2: recovery regions of Algorithm 1b")
    angle = np.linspace(0, 2 * np.pi, 200)
    for ax, (_, row) in zip(panels, table.iterrows(), strict=True):
        x1, x2 = (np.clip(row[[f"{n}_low", f"{n}_high"]], -99, 99).to_numpy() for n in _VIEW)
        ax.fill_between(x1, *x2, facecolor=(BLUE, 0.2), edgecolor=BLUE, label="recovery region")
        for share, style in ((0.5, "-"), (0.95, "--")):
            radius = np.sqrt(-2 * np.log(1 - share)) / 3
            ring = (
                np.mean(view) + radius * np.ptp(view) / 2 * wave(angle)
                for view, wave in zip(_VIEW.values(), (np.cos, np.sin), strict=True)
            )
            ax.plot(*ring, style, color=GREY, label=f"holds {share:.0%} of all units")
        ax.set(xlim=_VIEW["x1"], ylim=_VIEW["x2"], xlabel="$x_1$", ylabel="$x_2$")
        ax.set_title(f"$c_1$ = {row['c1']:g}")
        ax.legend(loc="upper left", fontsize="small")
    return figure


def table_2(table: pd.DataFrame) -> "Figure":
    """Every design's power, and each cell against the paper's."""
    figure, (left, right) = _panels(2, f"Table 2: Example 1. {_source(table)}")
    wrong = table["case"].str.startswith("wrong")
    for index, (_, rows) in enumerate(table[wrong].groupby(["case", "design"])):
        label = None if index else "made for wrong parameters"
        left.plot(rows["c1"], rows["power"], color=GREY, linewidth=0.6, label=label)
    plot_curves(table[~wrong].assign(valid=True), "power", "power", left).set_ylim(0.2, 0.9)
    right.plot([0.2, 0.9], [0.2, 0.9], ":", color="black", label="equal")
    for label, colour, rows in (
        ("made for wrong parameters", GREY, table[wrong]),
        ("optimal", BLUE, table[table["design"] == "optimal"]),
        ("random", ORANGE, table[table["design"] == "random"]),
    ):
        right.plot(rows["paper"], rows["power"], ".", color=colour, label=label)
    right.set(xlabel="Power in the paper", ylabel="Simulated power here")
    right.legend(frameon=False)
    return figure


def endpoints(table: pd.DataFrame) -> "Figure":
    """The optimal interval at each c1. An open end is drawn at the extreme quantile."""
    figure, (ax,) = _panels(1, f"Recovery intervals of Algorithm 2b\n{_source(table)}")
    first, last = table[["quantile_0.1%", "quantile_99.9%"]].iloc[0]
    for colour, (case, rows) in zip((ORANGE, GREEN), table.groupby("case"), strict=True):
        low, high = (rows[end].clip(first, last) for end in ("low", "high"))
        ax.fill_between(rows["c1"], low, high, color=colour, alpha=0.15, linewidth=0)
        ax.plot(rows["c1"], low, "o--", color=colour, markersize=4, label=case)
        ax.plot(rows["c1"], high, "o--", color=colour, markersize=4)
    ax.hlines([first, last], 0, 1, color="black", linewidth=1, label="0.1% and 99.9% quantiles")
    ax.set(xlabel=C1_LABEL, ylabel="log(family income)")
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure
