"""What a search maximises: a rule's value under each draw, and the robust criterion over them.

An `Objective` gives a rule a *value* under each draw of the parameters, and larger is better.
The paper's two are in `design.algorithms`, and that for an estimate is in
`design.estimate_objective`. A `Risk` combines the draws' values into the robust criterion: their
mean by default, or the mean of the worst ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Protocol, get_args

import numpy as np

from bayes_mnar.design.criteria import compute_chi_square_power
from bayes_mnar.design.graded.allocation import NodeTable, Optimum, WaterFilling
from bayes_mnar.design.moments import MomentKind
from bayes_mnar.design.points import Points
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.moment_table import MomentTable
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.region import Region, Rule
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws

Criterion = Literal[
    "mean", "power", "efficiency", "cvar", "maximin", "cvar_efficiency", "maximin_efficiency"
]
"""How the draws are combined. `robust_design` explains each."""
CRITERIA = get_args(Criterion)
DEFAULT_TAIL = 0.2
"""The share of the draws that the "cvar" criteria count."""

_MAXIMIN_TAIL = 1e-12
"""A tail so thin that the worst draw alone fills it."""
_RELATIVE_STEP = 1e-5
"""The step of the central difference that gives a utility's slope."""


class Allocation(Protocol):
    """An objective as a concave function of the recovery rates at some points."""

    def compute_values(self, rates: Floats) -> Floats:
        """Return the value of these rates under each draw."""

    def maximise(self, draw_weights: Floats, filling: WaterFilling) -> Optimum:
        """Leave in `filling` the rates that maximise ``draw_weights @ compute_values(rates)``."""


class Objective(ABC):
    """A rule's value under one draw, in the forms that the search for a graded design needs."""

    name: ClassVar[str]
    """What it measures, as in "the mean noncentrality"."""
    algorithm: ClassVar[Literal[1, 2]] = 1
    """The number of the paper's algorithm that results report."""
    needs_psi: ClassVar[bool] = False
    """Whether every design is worth nothing when psi = 0."""
    graded_qualifier: ClassVar[str] = ""
    """Words that follow `name` for a graded design."""

    @abstractmethod
    def compute_values(self, problem: Problem, rule: Rule) -> Floats:
        """Return a rule's value under each draw, as `build_allocation` defines it."""

    @abstractmethod
    def build_allocation(self, table: NodeTable, points: Points, start_rates: Floats) -> Allocation:
        """Return the objective as a function of the rates at `points`, for one search."""

    def check_problem(self, problem: Problem, criterion: Criterion) -> None:
        """Refuse a problem, or a way to combine its draws, that the objective cannot serve."""
        if criterion == "power":
            raise DesignError(
                f"The {self.name} does not determine the power. Choose another criterion=."
            )

    def compute_utility(self, values: Floats) -> Floats:
        """Put values on the scale on which draws are averaged, by an increasing concave map."""
        return values

    def compute_information_scale(self, draws: Draws) -> Floats:
        """Return each draw's value for one unit of information on psi, in a test's objective."""
        return np.ones(len(draws))

    def compute_noncentrality_factor(self, problem: Problem) -> Floats:
        """Return the factor that turns each draw's value into a noncentrality, for its power."""
        return np.ones(len(problem))


class TabulatedValues(NamedTuple):
    """A region's figures from a `MomentTable`, with a value for each draw."""

    values: Floats
    needed_rates: Floats
    """The rate that would spend the budget. Above 1, the region is too small."""


class CuboidObjective(Objective):
    """An objective that the search over cuboids can maximise too."""

    moments: ClassVar[MomentKind]
    """The unit moments that its `MomentTable` must hold."""

    @abstractmethod
    def get_region_values(self, metrics: Mapping[str, Floats]) -> Floats:
        """Return a region's exact value under each draw, from its metrics."""

    @abstractmethod
    def interpolate_values(self, table: MomentTable, inside: Integers) -> TabulatedValues:
        """Return the interpolated values of the region that holds the table's points `inside`."""


def compute_efficiency(value: Floats, best: Floats) -> Floats:
    """Return `value` as a share of `best`.

    Both are negative for a loss, such as minus a variance, and the ratio is then inverted.
    """
    return (value / best) ** np.sign(best)


@dataclass(frozen=True, eq=False)
class Risk:
    """The robust criterion: how the values of an objective under many draws become one number.

    The arrays have a value for each draw.
    """

    criterion: Criterion
    objective: Objective
    tail: float
    """The share of the draws that the "cvar" criteria count."""
    alpha: float
    """The level of the test."""
    weights: Floats
    """The draws' probabilities."""
    df: Floats
    """The test's degrees of freedom."""
    noncentrality_factor: Floats
    """What turns a value into a noncentrality. Only the criterion "power" uses it."""
    optimal_values: Floats
    """Each draw's value under its own optimal design. Only the efficiencies use it."""

    @classmethod
    def from_checked_choices(
        cls, problem: Problem, objective: Objective, criterion: Criterion, tail: float
    ) -> "Risk":
        """Build the criterion for a search, after checking the user's choices against the draws."""
        require_choice("criterion", criterion, CRITERIA)
        objective.check_problem(problem, criterion)
        return cls.from_problem(problem, objective, criterion, require_proportion("tail", tail))

    @classmethod
    def from_problem(
        cls,
        problem: Problem,
        objective: Objective,
        criterion: Criterion = "mean",
        tail: float = DEFAULT_TAIL,
    ) -> "Risk":
        """Build the criterion without checks, since any draws allow a rule to be evaluated."""
        return cls(
            criterion,
            objective,
            tail,
            problem.alpha,
            problem.weights,
            df=problem.gather_by_draw(lambda group: group.psi.shape[1]),
            noncentrality_factor=objective.compute_noncentrality_factor(problem),
            optimal_values=np.ones(len(problem)),
        )

    @property
    def is_relative(self) -> bool:
        """Whether each draw is measured against its own optimum."""
        return self.criterion in ("efficiency", "cvar_efficiency", "maximin_efficiency")

    @property
    def is_average(self) -> bool:
        """Whether every draw counts with its probability, and not only the worst ones."""
        return self.criterion in ("mean", "power", "efficiency")

    @property
    def is_maximin(self) -> bool:
        """Whether the worst draw alone counts."""
        return self.criterion in ("maximin", "maximin_efficiency")

    @property
    def needs_every_draw(self) -> bool:
        """Whether no draw can stand for its neighbours during a search."""
        return self.is_relative or not self.is_average

    @property
    def name(self) -> str:
        """The criterion in words, such as "mean noncentrality"."""
        if self.is_relative:
            quantity = "efficiency"
        elif self.criterion == "power":
            quantity = "power"
        else:
            quantity = self.objective.name

        if self.is_average:
            return f"mean {quantity}" if len(self.weights) > 1 else quantity
        if self.is_maximin:
            return f"worst {quantity}"
        return f"mean {quantity} of the worst {self.tail:.0%}"

    def take(self, positions: Integers, weights: Floats) -> "Risk":
        """Return the same criterion over the draws at `positions`, with new weights."""
        return replace(
            self,
            weights=weights,
            df=self.df[positions],
            noncentrality_factor=self.noncentrality_factor[positions],
            optimal_values=self.optimal_values[positions],
        )

    def compute_values(self, problem: Problem, rule: Rule) -> Floats:
        """Return a rule's value under each draw, in the form that its shape's search maximises."""
        if isinstance(rule, Region) and isinstance(self.objective, CuboidObjective):
            return self.objective.get_region_values(problem.get_metrics(rule))
        return self.objective.compute_values(problem, rule)

    def compute_robust_criterion(self, values: Floats) -> float:
        """Compute the robust criterion, which a search maximises, from each draw's value.

        It is the weighted mean of the draws' utilities. Under the criterion "mean" that is the
        mean noncentrality for Algorithm 1, and minus the mean variance for Algorithm 2. With one
        draw it is the paper's criterion of a locally optimal design. Under "cvar" and "maximin"
        the mean is over the worst draws only.
        """
        utility = self.compute_utility(values)
        return float(self.weigh_draws(utility) @ utility)

    def compute_utility(self, values: Floats) -> Floats:
        """Return what is averaged: each draw's efficiency, its power, or its own utility."""
        if self.is_relative:
            return compute_efficiency(values, self.optimal_values)
        if self.criterion == "power":
            return compute_chi_square_power(values * self.noncentrality_factor, self.df, self.alpha)
        return self.objective.compute_utility(values)

    def weigh_draws(self, utility: Floats) -> Floats:
        """Return each draw's weight in the criterion. The weights add up to 1.

        An average uses the draws' probabilities. The other criteria use each draw's share of the
        lower tail of `utility`, which is 0 for a draw above that tail.
        """
        if self.is_average:
            return self.weights
        tail = _MAXIMIN_TAIL if self.is_maximin else self.tail
        worst_first = np.argsort(utility)
        cumulative_in_tail = np.minimum(np.cumsum(self.weights[worst_first]), tail)
        weights = np.empty(len(utility))
        weights[worst_first] = np.diff(cumulative_in_tail, prepend=0) / tail
        return weights

    def compute_gradient(self, values: Floats) -> Floats:
        """Return the derivative of the robust criterion in each draw's value."""
        step = _RELATIVE_STEP * values + 1e-200
        rise = self.compute_utility(values + step) - self.compute_utility(values - step)
        return self.weigh_draws(self.compute_utility(values)) * rise / (2 * step)

    def compute_influence(self, values: Floats) -> Floats:
        """Return a number for each draw whose weighted mean errs as the criterion does.

        For the mean of a tail, that is the draw's shortfall from the tail's boundary, over the
        tail's share. A minimum has no such number.
        """
        assert not self.is_maximin
        utility = self.compute_utility(values)
        if self.is_average:
            return utility
        boundary = utility[self.weigh_draws(utility) > 0].max()
        return np.minimum(utility - boundary, 0) / self.tail
