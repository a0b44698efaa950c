"""The budget of a tracing study, to which `required_budget` passes a `SurvivalPosterior`.

The figures are those of `design.tracing`. They are not confirmed by a simulation.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.bayes.survival import SurvivalPosterior, describe_psi_prior
from bayes_mnar.design.request import MIN_ANSWERS, Request
from bayes_mnar.design.tracing import TracingProblem
from bayes_mnar.display import Result, format_number
from bayes_mnar.errors import DesignError, warn
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.designs import plot_budget_curve
from bayes_mnar.workflows.budget_result import compare_with_random_budget
from bayes_mnar.workflows.budget_search import OPTIMAL, RANDOM

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_CURVE_POINTS = 20
_REMEDY = "Lower the aim, or enlarge the cohort."


@dataclass(frozen=True, eq=False, repr=False)
class TracingBudget(Result):
    """The fewest patients to trace, with the optimal design and with random tracing.

    `required_budget` returns it for the fit of a censored outcome. Its figures come from formulas,
    and are not confirmed by simulation. `table` has the columns ``follow-ups``, ``share of
    missing``, ``power``, ``margin of error`` (the largest among the stated times) and, if costs
    were given, ``money``.
    """

    problem: TracingProblem
    target: float | None
    """The power that was asked for, if any."""
    margin: float | None
    """The margin of error that was asked for, if any."""
    hazard_ratio: float | None
    """The hazard ratio after loss that was assumed, or None for its prior."""
    table: pd.DataFrame
    """A row for each design. If the aim cannot be reached, it is that of tracing everyone."""
    reachable: bool
    """Whether any budget reaches the power and the margin of error."""
    notes: tuple[str, ...] = ()

    @property
    def n_recover(self) -> int | None:
        """The recommended number of patients to trace, or None if the aim cannot be reached."""
        return round(self.table.loc[OPTIMAL, "follow-ups"]) if self.reachable else None

    @property
    def money(self) -> float | None:
        """The recommended sum, if costs were given and the aim can be reached."""
        has_sum = self.reachable and "money" in self.table
        return float(self.table.loc[OPTIMAL, "money"]) if has_sum else None

    @property
    def most_power(self) -> float:
        """The power when every lost patient is sought."""
        return float(self.problem.predict(np.ones(len(self.problem.costs))).powers.mean())

    @cached_property
    def curve(self) -> pd.DataFrame:
        """The predicted power by number of patients, or without a target power the margin."""
        problem = self.problem
        sizes = np.linspace(_count_fewest(problem), len(problem.costs), _N_CURVE_POINTS)
        curves = {
            kind: [_build_row(problem, kind, round(size))[self._quantity] for size in sizes]
            for kind in (OPTIMAL, RANDOM)
        }
        if "money" in self.table:
            return pd.DataFrame(
                curves, pd.Index(sizes.round() * problem.costs.mean(), name="money")
            )
        return pd.DataFrame(curves, pd.Index(sizes.round(), name="follow-ups"))

    @property
    def _quantity(self) -> str:
        return "power" if self.target else "margin of error"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the power, or the margin of error, against the budget."""
        points = []
        if self.reachable:
            budgets = self.table[self.curve.index.name]
            points = list(zip(budgets, self.table[self._quantity], strict=True))
        return plot_budget_curve(self.curve, points, self.target or self.margin, ax, self._quantity)

    @property
    def title(self) -> str:
        """The power and the margin of error that the budget is for."""
        aims = []
        if self.target and self.hazard_ratio:
            aims.append(f"power {self.target:g} to detect a hazard ratio of {self.hazard_ratio:g}")
        elif self.target:
            aims.append(f"power {self.target:g} in the test of informative loss")
        if self.margin:
            times = " and ".join(f"{time:g}" for time in self.problem.times)
            aims.append(f"a margin of error of {self.margin:g} in the risk by {times}")
        return f"Patients to trace for {' and '.join(aims)}"

    def to_frame(self) -> pd.DataFrame:
        """Return the budget and its figures, for the plan's design and for random tracing."""
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, with the power and the margin only if asked for."""
        table = self.table
        if not self.target:
            table = table.drop(columns="power")
        if not self.margin:
            table = table.drop(columns="margin of error")
        return table if self.reachable else table.loc[[OPTIMAL]].set_axis(["every lost patient"])

    def conclusion(self) -> str:
        """State the recommended budget, or what tracing everyone would give."""
        best = self.table.loc[OPTIMAL]
        if not self.reachable:
            figures = [f"power {best['power']:.2f}"] if self.target else []
            if self.margin:
                margin = format_number(best["margin of error"], digits=3)
                figures.append(f"a margin of error of {margin}")
            return (
                f"The aim cannot be reached: tracing every lost patient gives "
                f"{' and '.join(figures)}. {_REMEDY}"
            )
        text = f"Trace {self.n_recover:,} of the {len(self.problem.costs):,} lost patients"
        if self.money is not None:
            text += f", for {self.money:,.6g} in all"
        return f"{text}. {compare_with_random_budget(self.table, 'Random tracing')}"

    def _list_key_sentences(self) -> list[str]:
        return [] if self.reachable else [_REMEDY]


def find_tracing_budget(
    posterior: SurvivalPosterior, request: Request, power: float | None, hazard_ratio: float | None
) -> TracingBudget:
    """Find the least budget for the `power` and the request's margin of error."""
    is_ratio = isinstance(hazard_ratio, Real) and 0 < float(hazard_ratio) < np.inf
    if hazard_ratio is not None and not is_ratio:
        raise DesignError(f"hazard_ratio= is a positive number such as 2, not {hazard_ratio!r}.")
    problem = TracingProblem(posterior.select_design_draws(hazard_ratio), request)

    def meets_aim(row: dict[str, float]) -> bool:
        return row["power"] >= (power or 0) and row["margin of error"] <= (request.margin or np.inf)

    rows = {kind: _find_least_row(problem, kind, meets_aim) for kind in (OPTIMAL, RANDOM)}
    notes = list(posterior.notes)
    if hazard_ratio is None:
        notes.append(
            f"{describe_psi_prior(posterior.psi_prior)} The predictions are averaged over that "
            "prior. To plan for one ratio, give hazard_ratio=."
        )
    table = pd.DataFrame.from_dict(rows, orient="index")
    result = TracingBudget(
        problem, power, request.margin, hazard_ratio, table, meets_aim(rows[OPTIMAL]), tuple(notes)
    )
    if not result.reachable:
        warn(result.conclusion())
    return result


def _count_fewest(problem: TracingProblem) -> int:
    """Return the fewest contacts that are offered: enough for an interval, and for any floor."""
    n_lost = len(problem.costs)
    for_interval = MIN_ANSWERS / problem.answer_rates.mean()
    return min(math.ceil(max(for_interval, (problem.request.floor or 0) * n_lost) - 1e-9), n_lost)


def _find_least_row(
    problem: TracingProblem, kind: str, meets_aim: Callable[[dict[str, float]], bool]
) -> dict[str, float]:
    """Bisect for the least size that meets the aim, or else take every lost patient."""
    sizes = range(_count_fewest(problem), len(problem.costs) + 1)
    position = bisect_left(sizes, 1, key=lambda size: meets_aim(_build_row(problem, kind, size)))
    return _build_row(problem, kind, sizes[min(position, len(sizes) - 1)])


def _build_row(problem: TracingProblem, kind: str, size: int) -> dict[str, float]:
    """Return the figures of a design that costs as much as `size` average contacts."""
    amount = size * problem.costs.mean()
    probability: Floats
    probability = (
        problem.allocate(amount) if kind == OPTIMAL else problem.allocate_at_random(amount)
    )
    row = {"follow-ups": round(probability.sum()), "share of missing": float(probability.mean())}
    if problem.request.budget.money is not None:
        row["money"] = amount
    performance = problem.predict(probability)
    return row | {"power": float(performance.powers.mean()), "margin of error": performance.margin}
