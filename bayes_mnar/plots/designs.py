"""Plots that set designs, simulations, or estimates and their intervals, beside each other."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.canvas import BLUE, COLOURS, GREY, ORANGE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_powers(power: pd.DataFrame, weights: Floats, baseline: str, ax: "Axes | None") -> "Axes":
    """Each column's gain over the column `baseline`: every draw, and the weighted mean."""
    ax, gains = axes(ax), power.drop(columns=baseline).sub(power[baseline], axis=0)
    shown = slice(None, None, max(len(power) // 300, 1))
    many = len(power) > 20
    for place, (_, gain) in enumerate(gains.items()):
        values = gain.to_numpy()[shown]
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(values)) * many
        label = None if place else "one draw" if many else "one scenario"
        ax.plot(values, place + jitter, ".", color=BLUE, alpha=0.3 if many else 0.8, label=label)
        mean = weights @ gain.to_numpy()
        ax.plot(mean, place, "D", color=ORANGE, label=None if place else "mean")
    ax.axvline(0, color=GREY, linestyle="--")
    ax.set_yticks(range(gains.shape[1]), [literal(name) for name in gains])
    ax.set_ylim(gains.shape[1] - 0.4, -0.9)
    ax.set_xlabel(f"power gained over random recovery (which has {weights @ power[baseline]:.2f})")
    ax.set_ylabel("design")
    ax.legend(frameon=False, ncols=2, loc="upper right")
    return ax


def plot_guesses(guessed: pd.Series, others: pd.Series, ax: "Axes | None") -> "Axes":
    """The power of local designs against the psi that each assumes, and that of other designs."""
    ax, guessed = axes(ax), guessed.sort_index()
    ax.plot(guessed.index, guessed, "o-", color=BLUE, label="locally optimal for the guess")
    for place, (name, power) in enumerate(others.items()):
        colour = GREY if place == len(others) - 1 else ORANGE  # Random recovery comes last.
        style = ("--", ":", "-.")[place % 3]
        ax.axhline(power, color=colour, linestyle=style, label=literal(name))
    ax.set(xlabel=literal(f"guessed {guessed.index.name}"), ylabel="expected power")
    ax.legend(frameon=False)
    return ax


def _power_curves(curve: pd.DataFrame, target: float | None, ax: "Axes | None") -> "Axes":
    ax, curve = axes(ax), curve.sort_index()
    fine = np.linspace(curve.index[0], curve.index[-1], 200)
    for (name, power), colour in zip(curve.items(), (BLUE, GREY), strict=True):
        ax.plot(
            fine, PchipInterpolator(curve.index, power)(fine), color=colour, label=literal(name)
        )
    if target is not None:
        ax.axhline(target, color=ORANGE, linestyle="--", linewidth=1, label=f"target {target:g}")
    ax.set(ylabel="power", ylim=(0, 1.02))
    return ax


def plot_budget(
    curve: pd.DataFrame,
    marks: Sequence[tuple[float, float]],
    target: float | None,
    ax: "Axes | None",
    label: str = "power",
) -> "Axes":
    """Power against the number of follow-ups, with some budgets marked."""
    ax = _power_curves(curve, target, ax)
    for index, (count, power) in enumerate(marks):
        ax.plot(count, power, "o", color=ORANGE)
        ax.annotate(
            f"{count:,.0f}",
            (count, power),
            (12, -15) if index else (-8, 7),
            textcoords="offset points",
            ha="center",
        )
    ax.set_xlabel("missing units followed up")
    if label != "power":
        ax.set(ylabel=literal(label), ylim=(0, 1.05 * curve.to_numpy().max()))
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_detectable(curve: pd.DataFrame, target: float, ax: "Axes | None") -> "Axes":
    """Power against psi."""
    ax = _power_curves(curve, target, ax)
    ax.set_xlabel(literal(curve.index.name))
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_cross(table: pd.DataFrame, power: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """The power of each design (rows) under each prior (columns), shaded by `table`, its loss."""
    ax = axes(ax)
    worst = table.to_numpy().max()
    image = ax.imshow(table, cmap="Oranges", vmin=0, vmax=max(worst, 1e-3) * 1.4, aspect="auto")
    for (row, column), value in np.ndenumerate(power.to_numpy()):
        ax.text(column, row, f"{value:.3f}", ha="center", va="center", fontsize="small")
    ax.set_xticks(
        range(table.shape[1]), [literal(n) for n in table.columns], rotation=25, ha="right"
    )
    ax.set_yticks(range(len(table)), [literal(name) for name in table.index])
    ax.set(
        xlabel="truth from this prior", ylabel="designed under this prior", title="Expected power"
    )
    if worst < 1e-3:
        image.set_visible(False)
        ax.set_title("Expected power: no design loses as much as 0.001 to another")
    else:
        ax.figure.colorbar(image, ax=ax, label="power lost to the best in the column")
    return ax


def plot_intervals(table: pd.DataFrame, label: str, ax: "Axes | None") -> "Axes":
    """A mean with its interval for each prior, from the first three columns."""
    ax, places = axes(ax), np.arange(len(table))
    mean, low, high = table.to_numpy(dtype=float).T[:3]
    ax.hlines(places, low, high, color=BLUE)
    ax.plot(mean, places, "o", color=BLUE)
    ax.axvline(0, color=GREY, linestyle="--")
    ax.set_yticks(places, [literal(name) for name in table.index])
    ax.set(xlabel=literal(label), ylabel="prior", ylim=(len(table) - 0.5, -0.5))
    return ax


def plot_frontier(table: pd.DataFrame, label: str, ax: "Axes | None" = None) -> "Axes":
    """The most power at each standard error, with random recovery and the design itself."""
    ax, curve = axes(ax), table[table["design"] == "frontier"]
    ax.plot(curve["se"], curve["power"], ".-", color=BLUE, label="the most power at that error")
    for name, marker, colour in (("this design", "o", ORANGE), ("random recovery", "s", GREY)):
        point = table[table["design"] == name]
        ax.plot(point["se"], point["power"], marker, color=colour, label=name)
    ax.set(xlabel=f"standard error of {literal(label)}", ylabel="power of the test")
    ax.legend(frameon=False, fontsize="small")
    return ax


_MARKERS = "os^Dv<>"
C1_LABEL = "Share of missing outcomes recovered, $c_1$"


def plot_rejections(
    levels: Floats, shares: Floats, chosen: tuple[float, float], label: str, ax: "Axes | None"
) -> "Axes":
    """The share of studies that reject at each level, with the `chosen` level marked."""
    ax = axes(ax)
    ax.plot(levels, shares, color=BLUE, label=literal(label))
    ax.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="a valid test under MAR")
    ax.plot(*chosen, "o", color=BLUE, label=f"{chosen[1]:.3f} at level {chosen[0]:g}")
    ax.set(xlabel="Level of the test", ylabel="Share of simulated studies that reject")
    ax.set(xlim=(0, 1), ylim=(0, 1.02))
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_curves(
    table: pd.DataFrame, column: str, label: str, ax: "Axes | None", level: float | None = None
) -> "Axes":
    """`column` against c1 for each design, with bars of two standard errors."""
    ax = axes(ax)
    for index, (design, rows) in enumerate(table.groupby("design", sort=False)):
        rows = rows.sort_values("c1")
        ax.errorbar(
            rows["c1"],
            rows[column],
            2 * rows[f"{column}_se"],
            color=COLOURS[index % len(COLOURS)],
            marker=_MARKERS[index % len(_MARKERS)],
            # Hollow and ever smaller, so that designs which coincide all stay visible.
            markersize=max(9 - 3 * index, 4),
            markerfacecolor="none",
            linestyle="-" if rows["valid"].all() else "--",
            label=literal(design),
        )
    if level is not None:
        ax.axhline(level, color=GREY, linestyle=":", label=f"level {level:g}")
    ax.set(xlabel=C1_LABEL, ylabel=literal(f"Simulated {label}, ± 2 SE"))
    ax.set_ylim(bottom=0 if table[column].min() >= 0 else None)
    ax.legend(frameon=False)
    return ax
