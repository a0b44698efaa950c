"""The optimal graded rule for any objective, with a duality gap that certifies it.

A criterion that is not linear in the draws' values enters through an average of its tangent
planes, which bounds it from above.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_mnar.design.estimate_objective import CeilingFilling, Neyman
from bayes_mnar.design.graded.allocation import MarginalGain, NodeTable, WaterFilling
from bayes_mnar.design.graded.rule import GradedRule
from bayes_mnar.design.objective import Allocation, Objective, Risk
from bayes_mnar.design.points import MAX_DESIGN_ROWS, by_covariates, quadrature
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.representatives import by_owner, representatives, represented
from bayes_mnar.design.request import Request
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import EVERYONE, Rule
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, ignore_progress

HEDGES = (0.35, 0.6, 0.8, 1.0)
"""Higher floors, as shares of the even chance."""
_GAP = 1e-5
_DEFAULT_FLOOR = 0.25
"""For an estimate, no unit has less than this share of the even chance."""


def refusal(problem: Problem) -> str | None:
    """Why there is no graded design for this problem, if there is none."""
    for group in problem.groups:
        if not group.model.g.is_logit:
            return (
                f"A graded design needs the logit link, not {group.model.link}: only there does a "
                "recovery probability that varies with x become a known offset. Use "
                "shape='cuboid', or link='logit'."
            )
    if len(problem.groups) > 1:
        return (
            "A graded design needs scenarios with the same formulas, covariate distribution and "
            "n. Make them alike, or use shape='cuboid'."
        )
    return None


class GradedSearch:
    """The arrays for one problem, which any objectives, criteria and weights can share."""

    searches_for_hedges = len(HEDGES)

    @staticmethod
    def check(request: Request, names: Sequence[str] | None) -> None:
        """Refuse options that a graded design cannot serve."""
        if names is not None:
            raise DesignError("A graded design uses every covariate. Leave covariates= out.")

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        names: Sequence[str] | None,
        every_draw: bool,
        weightings: int = 1,
    ) -> None:
        if reason := refusal(problem):
            raise DesignError(reason)
        self.names = problem.groups[0].model.covariates
        self.problem = problem
        (group,) = problem.groups
        # A target's knots and centres are set on these rows, and merging would move them.
        merge = problem.request.target is None and by_covariates(group, problem.budget)
        self.points = quadrature(group, EVERYONE, merge=merge)
        size = min(problem.rows, MAX_DESIGN_ROWS) or len(self.points.mass)
        count = max(min(2**16 // size, 48), 16, 6 * weightings)
        self.index, self.owner = representatives(problem, len(problem) if every_draw else count)
        self.draws, self.weights = group.take(self.index), by_owner(self.owner, problem.weights)
        frame = self.points.units.frame
        answering = problem.budget.answering(frame)
        self.table = NodeTable(self.draws, self.points.units, self.weights, answering)
        self.price = self.table.missing * problem.budget.costs(frame)
        expected = by_owner(self.table.owner, self.table.mass @ (self.points.mass / answering))
        self._set_budget(float(self.weights @ problem.spend(self.draws, expected)))

    def _set_budget(self, spend: float) -> None:
        problem, whole = self.problem, float(self.points.mass @ self.price)
        self.spend = min(spend, whole)
        self.share = self.spend / whole
        if (floor := problem.request.floor) is None:
            floor = _DEFAULT_FLOOR * self.share * problem.request.estimates
        if floor > self.share * (1 + 1e-9):
            raise DesignError(
                f"floor={floor!r} must lie between 0 and {self.share:.4g}, the probability that "
                "the budget gives when it is spread evenly. Lower the floor or raise the budget."
            )
        self.floor: float = float(floor)
        self.tolerance: float = problem.request.se_tolerance

    @cached_property
    def _neyman(self) -> Neyman:
        points, target = self.points, self.problem.target_of(self.draws)
        return Neyman(self.draws, points.units, points.mass, self.table.answering, target)

    def _of_estimate(self, risk: Risk) -> Floats:
        """The weights of the search's draws in the estimate's variance."""
        return by_owner(self.owner, risk.weights)

    def _allocation(self, objective: Objective, even: Floats) -> Allocation:
        return objective.allocation(self.table, self.points, even)

    def _rule(self, gain: MarginalGain, level: float, gap: float) -> GradedRule:
        budget = self.problem.budget
        return GradedRule(self.draws, self.weights, gain, level, budget, self.floor, gap)

    def best(
        self, risk: Risk, advance: Advance = ignore_progress, near: Rule | None = None
    ) -> GradedRule:
        """The rule that maximises `risk`. The steps of `advance` add up to 1 at most.

        The problem is concave, so a rule `near` the best would save nothing.
        """
        return self._maximise(risk, advance)[0]

    def hedges(self, risk: Risk, advance: Advance = ignore_progress) -> list[GradedRule]:
        """The best rules under higher floors, of those that can serve the purpose."""
        found, request = [], self.problem.request
        least = self.least_variance(risk) if request.purpose == "both" else None
        for floor in self.share * np.array(HEDGES):
            if floor <= self.floor:
                continue
            other = copy(self)
            other.floor = float(floor)
            if least is not None:  # The ceiling stays where the lower floor put it.
                ratio = math.sqrt(least / other.least_variance(risk))
                if (tolerance := (1 + request.se_tolerance) * ratio - 1) < 0:
                    break
                other.tolerance = tolerance
            found.append(other.best(risk, advance))
        return found

    def _filling(self) -> WaterFilling:
        return WaterFilling(self.points.mass, self.price, self.spend, self.floor)

    def least_variance(self, risk: Risk) -> float:
        """The estimate's variance under the rule that serves it alone."""
        return -self._neyman.maximise(self._of_estimate(risk), self._filling())[1]

    def _maximise(
        self, risk: Risk, advance: Advance = ignore_progress
    ) -> tuple[GradedRule, Floats]:
        """The best rule, and its value under each of the search's draws."""
        judge = represented(self.problem, risk, self.index, self.owner)
        filling = self._filling()
        if self.problem.request.purpose == "both":
            filling = CeilingFilling(filling, self._neyman, self._of_estimate(risk), self.tolerance)
        allocation = self._allocation(risk.objective, filling.rates)
        values = allocation.values(filling.rates)
        plane, height = np.zeros(len(values)), 0.0
        bound, top = math.inf, -math.inf
        for iteration in range(25 if risk.averages else 150):
            step = 1.0 if iteration == 0 else 0.7 if risk.averages else 2 / (iteration + 3)
            slope = judge.slope(values)
            plane += step * (slope - plane)
            height += step * (judge.value(values) - float(slope @ values) - height)
            size = abs(float(plane @ values))
            if not size > 0 and risk.criterion == "mean":
                raise DesignError(
                    "Under these draws no follow-up gives any information, so no design is better "
                    "than another. Check that the outcome varies given the covariates, that some "
                    "but not all outcomes are missing, and the units of psi and of any predictions."
                )
            if not size > 0:  # The power is 1 under every draw, so any rule is optimal.
                return self._maximise(replace(risk, criterion="mean"))
            gain, upper = allocation.maximise(plane / size, filling)
            advance(0.35 * 0.65**iteration)  # Each round starts nearer to its end.
            gain = filling.whole_gain(gain)
            values = allocation.values(filling.rates)
            bound = min(bound, height + size * upper)
            if (value := judge.value(values)) > top:
                top, winner, best_values = value, (gain, filling.level), values
            if bound - top < (_GAP if risk.averages else 50 * _GAP) * abs(top):
                break
        gap = float(max(bound - top, 0.0) / abs(top))
        return self._rule(*winner, gap), best_values

    def own_optima(self, risk: Risk) -> Floats:
        """Each draw's value under the best rule for that draw alone."""
        best, one = np.empty(len(self.problem)), np.ones(1)
        for d in range(len(best)):
            at = np.array([d])
            problem = self.problem.take(at, one).asking(floor=0.0)
            alone = GradedSearch(problem, risk.objective, None, every_draw=True)
            alone.floor = min(self.floor, alone.share)
            best[d] = alone._maximise(replace(risk.take(at, one), criterion="mean"))[1][0]
        return best
