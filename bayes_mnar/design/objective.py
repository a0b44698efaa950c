"""What a search needs of the quantity that it maximises: a design's value, and marginal gains.

A value belongs to one draw of the parameters, and larger is better. `Risk` combines the draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Protocol

import numpy as np

from bayes_mnar.compiled import Floats, Integers
from bayes_mnar.design.moment_table import MomentTable
from bayes_mnar.design.node_table import NodeTable
from bayes_mnar.design.points import Graded, Points
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.water_filling import MarginalGain, WaterFilling
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import Region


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
    algorithm: ClassVar[int] = 1
    """The paper's algorithm, which results report under this name."""
    needs_psi: ClassVar[bool] = False
    """Whether every design is worth nothing when psi = 0."""
    graded_form: ClassVar[str] = ""
    """Words that qualify `name` for a graded design."""

    @abstractmethod
    def values(self, problem: Problem, rule: Region | Graded) -> Floats:
        """A rule's value under each draw, as `allocation` defines it."""

    @abstractmethod
    def allocation(self, table: NodeTable, points: Points, even: Floats) -> Allocation:
        """The objective on `points`, for a search that starts from the rates `even`."""

    def check(self, problem: Problem, criterion: str) -> None:
        """Refuse a problem, or a way to combine its draws, that the objective cannot serve."""
        if criterion == "power":
            raise DesignError(f"The {self.name} says nothing of power. Use another criterion.")

    def utility(self, values: Floats) -> Floats:
        """The scale on which draws are averaged. It is increasing and concave."""
        return values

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
