"""What a search maximises: a design's value under each draw, and the attitude to risk over them.

A value belongs to one draw of the parameters, and larger is better. `Risk` combines the draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Protocol, get_args

import numpy as np

from bayes_mnar.design.criteria import power_of
from bayes_mnar.design.graded.allocation import MarginalGain, NodeTable, WaterFilling
from bayes_mnar.design.points import Points
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.moment_table import MomentTable
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.region import Region, Rule
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws


class Allocation(Protocol):
    """An objective as a concave function of the recovery rates at some points."""

    def values(self, rates: Floats) -> Floats:
        """The value under each draw."""

    def maximise(self, emphasis: Floats, filling: WaterFilling) -> tuple[MarginalGain, float]:
        """Leave in `filling` the rates that maximise ``emphasis @ values(rates)``.

        Returns the marginal gain that was filled, and an upper bound on that maximum.
        """


class Objective(ABC):
    """An objective for graded designs."""

    name: ClassVar[str]
    """What it measures, as in "the mean noncentrality"."""
    algorithm: ClassVar[Literal[1, 2]] = 1
    """The paper's algorithm, which results report under this name."""
    needs_psi: ClassVar[bool] = False
    """Whether every design is worth nothing when psi = 0."""
    graded_form: ClassVar[str] = ""
    """Words that qualify `name` for a graded design."""

    @abstractmethod
    def values(self, problem: Problem, rule: Rule) -> Floats:
        """A rule's value under each draw, as `allocation` defines it."""

    @abstractmethod
    def allocation(self, table: NodeTable, points: Points, even: Floats) -> Allocation:
        """The objective on `points`, for a search that starts from the rates `even`."""

    def check(self, problem: Problem, criterion: "Criterion") -> None:
        """Refuse a problem, or a way to combine its draws, that the objective cannot serve."""
        if criterion == "power":
            raise DesignError(f"The {self.name} says nothing of power. Use another criterion.")

    def utility(self, values: Floats) -> Floats:
        """The scale on which draws are averaged. It is increasing and concave."""
        return values

    def scale(self, draws: Draws) -> Floats:
        """For an objective of the test: each draw's value for a unit of information on psi."""
        return np.ones(len(draws))

    def to_noncentrality(self, problem: Problem) -> Floats:
        """For criterion="power": the factor that turns each draw's value into a noncentrality."""
        return np.ones(len(problem))


class CuboidObjective(Objective):
    """An objective that the search over cuboids can maximise too."""

    moments: ClassVar[slice]
    """The rows of `unit_moments` that `tabulated` needs."""

    @abstractmethod
    def region_values(self, metrics: Mapping[str, Floats]) -> Floats:
        """A region's value under each draw, from its `Problem.metrics`."""

    @abstractmethod
    def tabulated(self, table: MomentTable, inside: Integers) -> Floats:
        """Two rows: the value of the points `inside`, and the r that would spend the budget."""


Criterion = Literal[
    "mean", "power", "efficiency", "cvar", "maximin", "cvar_efficiency", "maximin_efficiency"
]
CRITERIA = get_args(Criterion)


def efficiency(value: Floats, best: Floats) -> Floats:
    """`value` as a share of `best`. Both are negative for a loss, such as minus a variance."""
    return (value / best) ** np.sign(best)


@dataclass(frozen=True, eq=False)
class Risk:
    """A criterion over the values that an objective has under the draws."""

    criterion: Criterion
    objective: Objective
    tail: float
    alpha: float
    weights: Floats
    df: Floats
    to_noncentrality: Floats
    best: Floats
    """Each draw's value under its own optimal design. Only efficiencies use it."""

    @classmethod
    def of(
        cls, problem: Problem, objective: Objective, criterion: Criterion, tail: float
    ) -> "Risk":
        """Check the user's choices against the draws."""
        require_choice("criterion", criterion, CRITERIA)
        objective.check(problem, criterion)
        return cls.unchecked(problem, objective, criterion, require_proportion("tail", tail))

    @classmethod
    def unchecked(
        cls,
        problem: Problem,
        objective: Objective,
        criterion: Criterion = "mean",
        tail: float = 0.2,
    ) -> "Risk":
        """For a rule that is only evaluated, which any draws allow."""
        df = problem.gather(lambda group: group.psi.shape[1])
        scale, ones = objective.to_noncentrality(problem), np.ones(len(problem))
        return cls(criterion, objective, tail, problem.alpha, problem.weights, df, scale, ones)

    @property
    def relative(self) -> bool:
        """Whether each draw is measured against its own optimum."""
        return self.criterion.endswith("efficiency")

    @property
    def averages(self) -> bool:
        """Whether every draw counts with its weight, and not only the worst ones."""
        return self.criterion in ("mean", "power", "efficiency")

    @property
    def every_draw(self) -> bool:
        """Whether no draw can stand for its neighbours during a search."""
        return self.relative or not self.averages

    @property
    def name(self) -> str:
        """The criterion in words."""
        what = self.objective.name
        what = "efficiency" if self.relative else "power" if self.criterion == "power" else what
        if self.averages:
            return f"mean {what}" if len(self.weights) > 1 else what
        worst = self.criterion.startswith("maximin")
        return f"worst {what}" if worst else f"mean {what} of the worst {self.tail:.0%}"

    def take(self, index: Integers, weights: Floats) -> "Risk":
        """The same attitude over some of the draws."""
        parts = {name: getattr(self, name)[index] for name in ("df", "to_noncentrality", "best")}
        return replace(self, weights=weights, **parts)

    def values(self, problem: Problem, rule: Rule) -> Floats:
        """A rule's value under each draw, in the form that the search for its shape maximises."""
        if isinstance(rule, Region) and isinstance(self.objective, CuboidObjective):
            return self.objective.region_values(problem.metrics(rule))
        return self.objective.values(problem, rule)

    def utility(self, values: Floats) -> Floats:
        """What each draw's value is worth."""
        if self.relative:
            return efficiency(values, self.best)
        if self.criterion == "power":
            return power_of(values * self.to_noncentrality, self.df, self.alpha)
        return self.objective.utility(values)

    def emphasis(self, utility: Floats) -> Floats:
        """The weight of each draw: its own, or its share of the lower tail."""
        if self.averages:
            return self.weights
        tail = self.tail if self.criterion.startswith("cvar") else 1e-12
        order, out = np.argsort(utility), np.empty(len(utility))
        out[order] = np.diff(np.minimum(np.cumsum(self.weights[order]), tail), prepend=0) / tail
        return out

    def value(self, values: Floats) -> float:
        """The number to maximise. A variance enters with a minus sign."""
        utility = self.utility(values)
        return float(self.emphasis(utility) @ utility)

    def slope(self, values: Floats) -> Floats:
        """The gradient of `value`."""
        step = 1e-5 * values + 1e-200
        rise = self.utility(values + step) - self.utility(values - step)
        return self.emphasis(self.utility(values)) * rise / (2 * step)

    def standard_error(self, values: Floats) -> float | None:
        """The bootstrap error of `value` over independent draws. A minimum has none."""
        if self.criterion.startswith("maximin"):
            return None
        counts = np.random.default_rng(0).exponential(size=(400, len(values))) * self.weights
        utility = self.utility(values)
        shares = counts / counts.sum(axis=1, keepdims=True)
        return float(np.std([replace(self, weights=s).emphasis(utility) @ utility for s in shares]))
