"""Power against budget, and the fewest follow-ups that reach a target."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.design import Design
from bayes_mnar.design.algorithms import objective_of
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.designer import Designer, described, evaluated
from bayes_mnar.design.named_sources import source_shares, sources
from bayes_mnar.design.objective import Objective
from bayes_mnar.design.problem import EVERYONE, Problem
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError, warn
from bayes_mnar.limits import proportion, whole_number
from bayes_mnar.plots.designs import plot_budget
from bayes_mnar.simulation import simulate_power
from bayes_mnar.workers import progress_bar, resolve_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OPTIMAL, RANDOM = "optimal design", "random recovery"
_SIMULATED_UNITS = 40_000_000


@dataclass(frozen=True, eq=False, repr=False)
class RequiredBudget(Result):
    """The fewest follow-ups for a target power, with the best design and with random recovery."""

    target: float
    reachable: bool
    most_power: float
    """The power when every missing outcome is recovered."""
    design: Design | None
    """The design at the recommended budget, or None if the target cannot be reached."""
    table: pd.DataFrame
    curve: pd.DataFrame
    """Predicted power by number of follow-ups."""
    notes: tuple[str, ...] = ()

    @property
    def n_recover(self) -> int | None:
        """The recommended number of follow-ups, or None if the target cannot be reached."""
        return None if self.design is None else self.design.budget.n_recover

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Power against the number of follow-ups, with the target."""
        marks = self.table if self.reachable else self.table.iloc[:0]
        return plot_budget(
            self.curve, list(zip(marks["follow-ups"], marks["power"], strict=True)), self.target, ax
        )

    @property
    def title(self) -> str:
        return f"Follow-ups needed for power {self.target:g}"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        if self.design is None:
            return _unreachable(self.target, self.most_power)
        random = self.table.loc[RANDOM, "follow-ups"]
        return (
            f"Follow up {self.n_recover:,} missing units ({self.design.rule}). Random recovery "
            f"needs {random:,.0f}."
        )


def required_budget(
    source: Any,
    power: float = 0.8,
    *,
    shape: str = "cuboid",
    algorithm: int = 1,
    covariates: Sequence[str] | None = None,
    weights: Any = None,
    alpha: float = 0.05,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> RequiredBudget:
    """The fewest follow-ups at which the expected power over `source` reaches `power`.

    The chi-square approximation can flatter a design, so the answer is then simulated, and raised
    until it holds. `replicates=0` skips that; the default is 20,000, and fewer for large studies.
    """
    target, alpha = proportion("power", power), proportion("alpha", alpha)
    if target <= alpha:
        raise DesignError(f"power={power} is no more than the test's level. Ask for more.")
    problem, seed = Problem.of(source, weights, Budget(c1=1.0), alpha), resolve_seed(seed)
    everyone, total = evaluated(problem, EVERYONE), missing_units(problem)
    if replicates is None:
        replicates = min(max(_SIMULATED_UNITS // problem.groups[0].n, 1000), 20_000)
    replicates = whole_number("replicates", replicates, least=0)
    objective = objective_of(algorithm)
    parts = list(sources(source).values())
    shares = source_shares(source, weights)

    @cache
    def design(kind: str, count: int) -> Design:
        here = problem.with_budget(Budget(n_recover=count))
        if kind == RANDOM:
            return evaluated(here, EVERYONE)
        return Designer(here, objective, shape, "power", covariates=covariates).design()

    def simulated(chosen: Design) -> float:
        options = {"alpha": alpha, "seed": seed, "workers": workers, "client": client}
        runs = [
            simulate_power(
                part, chosen, replicates=math.ceil(share * replicates), progress=False, **options
            )
            for part, share in zip(parts, shares, strict=True)
        ]
        return float(shares @ [run.power for run in runs])

    rows, most = {}, everyone.power
    with progress_bar("Searching for the budget", None, progress):
        for kind in (OPTIMAL, RANDOM):
            aim, count, seen = target, 0, math.nan
            while most >= target:
                count = _fewest(lambda n, k=kind: design(k, n).power, aim, count, total, alpha)  # type: ignore[misc]
                seen = simulated(design(kind, count)) if replicates else math.nan
                if not seen < target:
                    break
                aim = design(kind, count).power + target - seen
                most = seen if count == total else most
            chosen = design(kind, count) if most >= target else everyone
            rows[kind] = {
                "follow-ups": count if most >= target else total,
                "share of missing": count / total if most >= target else 1.0,
                "power": chosen.power,
                "simulated power": seen,
            }
        curve = power_by_budget(problem, shape, objective, covariates)
    notes = list(described(everyone, source).notes)
    if replicates and most >= target:
        error = math.sqrt(target * (1 - target) / replicates)
        notes.append(
            f"Simulated over {replicates:,} studies (standard error {error:.2g}, seed {seed})."
        )
    if most < target:
        warn(_unreachable(target, most))
    found = (
        described(design(OPTIMAL, int(rows[OPTIMAL]["follow-ups"])), source)
        if most >= target
        else None
    )
    table = pd.DataFrame.from_dict(rows, orient="index")
    return RequiredBudget(target, most >= target, most, found, table, curve, tuple(notes))


def missing_units(problem: Problem) -> int:
    """The study's missing units, or else the most that any draw expects."""
    if problem.study is not None:
        return int(problem.study.missing.sum())
    return math.ceil(problem.expected_missing.max())


def power_by_budget(
    problem: Problem, shape: str, objective: Objective, covariates: Sequence[str] | None
) -> pd.DataFrame:
    """Predicted power of the best design and of random recovery, over a range of budgets."""
    small, total = problem.sketch(), missing_units(problem)
    counts = np.unique(np.ceil(total * np.array([0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1])).astype(int))
    rows = {0: (problem.alpha, problem.alpha)}
    for count in counts.tolist():
        here = small.with_budget(Budget(n_recover=count))
        best = Designer(here, objective, shape, covariates=covariates).design()
        rows[count] = best.power, best.random.power
    table = pd.DataFrame.from_dict(rows, orient="index", columns=[OPTIMAL, RANDOM])
    return table.rename_axis("follow-ups")


def _fewest(power: Callable[[int], float], aim: float, low: int, high: int, alpha: float) -> int:
    """The least count above `low` whose power reaches `aim`, or `high` if none does."""
    below, above, iteration = power(low) if low else alpha, power(high), 0
    while high - low > 1 and above >= aim:
        # Interpolation finds the neighbourhood, and halving keeps it from creeping.
        share = 0.5 if iteration % 3 == 2 else (aim - below) / max(above - below, 1e-12)
        middle = min(max(math.ceil(low + share * (high - low)), low + 1), high - 1)
        if power(middle) >= aim:
            high, above = middle, power(middle)
        else:
            low, below = middle, power(middle)
        iteration += 1
    return high


def _unreachable(target: float, most: float) -> str:
    return (
        f"Power {target:g} cannot be reached: recovering every missing outcome gives {most:.3f}. "
        "Lower the target, or see detectable_psi for what the study can detect."
    )
