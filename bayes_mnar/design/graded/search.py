"""The optimal graded rule for any objective, with a duality gap that certifies it.

An `Allocation` can maximise any weighted sum of the draws' values over the rates. A robust
criterion that is not such a sum enters through an average of its tangent planes, which bounds it
from above. The duality gap is the distance between that bound and the best rule found.
"""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mnar.design.estimate_objective import NeymanAllocation, VarianceAllocation
from bayes_mnar.design.graded.allocation import MarginalGain, NodeTable, WaterFilling
from bayes_mnar.design.graded.ceiling import CeilingFilling
from bayes_mnar.design.graded.rule import GradedRule
from bayes_mnar.design.objective import Allocation, Objective, Risk
from bayes_mnar.design.points import MAX_DESIGN_ROWS, build_points, can_merge_rows
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.representatives import ScaledRisk, choose_representatives, reduce_risk
from bayes_mnar.design.standard_error import VarianceTable
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import EVERYONE, Rule
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, ignore_progress

DEFAULT_FLOOR = 0.25
"""For an estimate, no unit has less than this share of the rate of random recovery."""
_HEDGE_FLOORS = (0.35, 0.6, 0.8, 1.0)
"""Higher floors, as shares of the rate of random recovery."""

# The search uses about `_MAX_CELLS` points times draws, within these limits on the draws.
_MAX_CELLS = 2**16
_MIN_DRAWS = 16
_MAX_DRAWS = 48
_MIN_DRAWS_PER_WEIGHTING = 6

# For a criterion that averages all the draws, and for one that counts only the worst.
_MAX_ROUNDS_FOR_AVERAGE = 25
_MAX_ROUNDS_FOR_TAIL = 150
_GAP_FOR_AVERAGE = 1e-5
_GAP_FOR_TAIL = 50 * _GAP_FOR_AVERAGE
_STEP_FOR_AVERAGE = 0.7


def explain_why_not_graded(problem: Problem) -> str | None:
    """Return the reason why this problem has no graded design, or None if it has one."""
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
            "sample size. Make those the same, or use shape='cuboid'."
        )
    return None


class _Solution(NamedTuple):
    """The best rule, and its value under each of the search's draws."""

    rule: GradedRule
    values: Floats


class GradedSearch:
    """The search for a graded rule. Its arrays serve any objectives, criteria and weights.

    Parameters
    ----------
    problem : Problem
        One group of draws under the logit link.
    use_every_draw : bool
        Whether to search on all the draws, and not on a few representatives.
    n_weightings : int
        How many sets of weights on the draws it will serve. More need more representatives.

    Attributes
    ----------
    draws, weights
        The representative draws, and their probabilities.
    price : ndarray of shape (points,)
        The expected cost of giving one unit the rate 1.
    spend, even_rate : float
        The budget, and the rate of random recovery that it pays for.
    floor, se_tolerance : float
        The lowest rate, and the ceiling for the purpose "both". They may be changed between runs.
    """

    n_hedge_searches = len(_HEDGE_FLOORS)
    """The most searches that `find_hedges` runs."""

    def __init__(
        self, problem: Problem, *, use_every_draw: bool = False, n_weightings: int = 1
    ) -> None:
        """Choose the points and the representative draws, and price the points."""
        reason = explain_why_not_graded(problem)
        if reason:
            raise DesignError(reason)
        (group,) = problem.groups
        self.problem = problem
        self.covariates = group.model.covariates
        # A target's knots and centres are set on these rows, and merging would move them.
        merge = problem.request.target is None and can_merge_rows(group, problem.budget)
        self.points = build_points(group, EVERYONE, merge=merge)

        n_points = min(problem.n_rows, MAX_DESIGN_ROWS) or len(self.points.mass)
        n_draws = len(problem) if use_every_draw else _choose_n_draws(n_points, n_weightings)
        self.representatives = choose_representatives(problem, n_draws)
        self.draws = group.take(self.representatives.positions)
        self.weights = self.representatives.sum_by_representative(problem.weights)

        frame = self.points.units.frame
        answer_rates = problem.budget.compute_answer_rates(frame)
        self.table = NodeTable(self.draws, self.points.units, self.weights, answer_rates)
        self.price = self.table.missing_probability * problem.budget.compute_costs(frame)
        rows = self.table.node_rows
        missing_by_node = rows.mass @ (self.points.mass / answer_rates)
        expected_missing = np.asarray(np.bincount(rows.draw, missing_by_node), dtype=float)
        self._set_budget(float(self.weights @ problem.compute_spend(self.draws, expected_missing)))

    def _set_budget(self, spend: float) -> None:
        """Set the amount to spend and the floor, and refuse a floor that it cannot pay for."""
        request = self.problem.request
        cost_of_everyone = float(self.points.mass @ self.price)
        self.spend = min(spend, cost_of_everyone)
        self.even_rate = self.spend / cost_of_everyone
        floor = request.floor
        if floor is None:
            floor = DEFAULT_FLOOR * self.even_rate if request.serves_estimate else 0.0
        if floor > self.even_rate * (1 + 1e-9):
            raise DesignError(
                f"floor={floor!r} must lie between 0 and {self.even_rate:.4g}, which is the "
                "selection probability under random recovery. Lower the floor or raise the budget."
            )
        self.floor: float = float(floor)
        self.se_tolerance: float = request.se_tolerance

    def find_best(
        self, risk: Risk, advance: Advance = ignore_progress, near: Rule | None = None
    ) -> GradedRule:
        """Find the rule that maximises `risk`. The steps of `advance` add up to 1 at most.

        The problem is concave, so a rule `near` the best would save nothing, and is ignored.
        """
        return self._maximise(risk, advance).rule

    def find_hedges(self, risk: Risk, advance: Advance = ignore_progress) -> list[GradedRule]:
        """Find the best rules under higher floors, which lie nearer to random recovery.

        For the purpose "both", the ceiling on the standard error stays where the lower floor put
        it. The floors rise only as long as that ceiling can be met.
        """
        request = self.problem.request
        min_variance = self._compute_min_variance(risk) if request.purpose == "both" else None
        hedges = []
        for floor in self.even_rate * np.array(_HEDGE_FLOORS):
            if floor <= self.floor:
                continue
            search = copy(self)
            search.floor = float(floor)
            if min_variance is not None:
                se_ratio = math.sqrt(min_variance / search._compute_min_variance(risk))
                search.se_tolerance = (1 + request.se_tolerance) * se_ratio - 1
                if search.se_tolerance < 0:
                    break
            hedges.append(search.find_best(risk, advance))
        return hedges

    def find_optimal_values(self, risk: Risk) -> Floats:
        """Return each draw's value under the best rule for that draw alone."""
        optimal_values = np.empty(len(self.problem))
        unit_weight = np.ones(1)
        for draw in range(len(self.problem)):
            position = np.array([draw])
            problem = self.problem.take(position, unit_weight).with_request(floor=0.0)
            search = GradedSearch(problem, use_every_draw=True)
            search.floor = min(self.floor, search.even_rate)
            local_risk = replace(risk.take(position, unit_weight), criterion="mean")
            optimal_values[draw] = search._maximise(local_risk).values[0]
        return optimal_values

    def _maximise(self, risk: Risk, advance: Advance = ignore_progress) -> _Solution:
        """Maximise the robust criterion over the rates, in rounds, until the duality gap closes.

        Each round blends the criterion's tangent plane at the current values into an average
        plane, and maximises that plane over the rates. The criterion at those rates bounds the
        optimum from below, and the plane's maximum bounds it from above.
        """
        reduced_risk = reduce_risk(self.problem, risk, self.representatives)
        filling = self._start_filling()
        if self.problem.request.purpose == "both":
            weights = self._get_estimate_weights(risk)
            filling = CeilingFilling(filling, self._variance_allocation, weights, self.se_tolerance)
        allocation = self._build_allocation(risk.objective, filling.rates)
        values = allocation.compute_values(filling.rates)

        max_rounds = _MAX_ROUNDS_FOR_AVERAGE if risk.is_average else _MAX_ROUNDS_FOR_TAIL
        gap_tolerance = _GAP_FOR_AVERAGE if risk.is_average else _GAP_FOR_TAIL
        plane = _AveragePlane(np.zeros(len(values)))
        lower_bound = -math.inf
        upper_bound = math.inf
        for round_number in range(max_rounds):
            plane.blend_tangent(reduced_risk, values, _choose_step(risk, round_number))
            scale = abs(float(plane.slope @ values))
            if not scale > 0:
                return self._handle_flat_criterion(risk)
            optimum = allocation.maximise(plane.slope / scale, filling)
            advance(0.35 * 0.65**round_number)  # Each round starts nearer to its end.

            values = allocation.compute_values(filling.rates)
            upper_bound = min(upper_bound, plane.intercept + scale * optimum.upper_bound)
            criterion = reduced_risk.compute_robust_criterion(values)
            if criterion > lower_bound:
                lower_bound = criterion
                best_gain = filling.add_constraint_gain(optimum.gain)
                best_level = filling.level
                best_values = values
            if upper_bound - lower_bound < gap_tolerance * abs(lower_bound):
                break
        gap = float(max(upper_bound - lower_bound, 0.0) / abs(lower_bound))
        return _Solution(self._build_rule(best_gain, best_level, gap), best_values)

    def _handle_flat_criterion(self, risk: Risk) -> _Solution:
        """Fall back on the mean for a criterion that no rule changes, or fail if it is the mean."""
        if risk.criterion == "mean":
            raise DesignError(
                "Under these draws no follow-up gives any information, so no design is better "
                "than another. Check that the outcome varies given the covariates, that some "
                "but not all outcomes are missing, and the units of psi and of any predictions."
            )
        # The power is 1 under every draw, so any rule is optimal.
        return self._maximise(replace(risk, criterion="mean"))

    def _start_filling(self) -> WaterFilling:
        """Return a water-filling of the budget that starts at random recovery."""
        return WaterFilling(self.points.mass, self.price, self.spend, self.floor)

    def _compute_min_variance(self, risk: Risk) -> float:
        """Return the estimate's variance under the rule that serves it alone."""
        weights = self._get_estimate_weights(risk)
        return -self._variance_allocation.maximise(weights, self._start_filling()).upper_bound

    # The search for several outcomes overrides the rest.

    @cached_property
    def _variance_allocation(self) -> VarianceAllocation:
        """Minus the estimate's variance, as a function of the rates."""
        target = self.problem.get_target(self.draws)
        table = VarianceTable(self.draws, self.points.units, self.points.mass, target)
        return NeymanAllocation(table, self.table.answer_rates)

    def _get_estimate_weights(self, risk: Risk) -> Floats:
        """Return the weights of the search's draws in the estimate's variance."""
        return self.representatives.sum_by_representative(risk.weights)

    def _build_allocation(self, objective: Objective, start_rates: Floats) -> Allocation:
        """Return the objective as a function of the rates at the search's points."""
        return objective.build_allocation(self.table, self.points, start_rates)

    def _build_rule(self, gain: MarginalGain, level: float, gap: float) -> GradedRule:
        """Return the rule that brings `gain` to `level`, with its duality gap."""
        budget = self.problem.budget
        return GradedRule(self.draws, self.weights, gain, level, budget, self.floor, gap)


@dataclass
class _AveragePlane:
    """A weighted average of a criterion's tangent planes: ``intercept + slope @ values``."""

    slope: Floats
    intercept: float = 0.0

    def blend_tangent(self, risk: Risk | ScaledRisk, values: Floats, step: float) -> None:
        """Move the share `step` of the way to the tangent plane of `risk` at `values`."""
        slope = risk.compute_gradient(values)
        intercept = risk.compute_robust_criterion(values) - float(slope @ values)
        self.slope += step * (slope - self.slope)
        self.intercept += step * (intercept - self.intercept)


def _choose_step(risk: Risk, round_number: int) -> float:
    """Return the weight of the newest tangent plane. For a criterion of the tail it shrinks."""
    if round_number == 0:
        return 1.0
    return _STEP_FOR_AVERAGE if risk.is_average else 2 / (round_number + 3)


def _choose_n_draws(n_points: int, n_weightings: int) -> int:
    """Return how many representative draws a search on so many points uses."""
    n_affordable = min(_MAX_CELLS // n_points, _MAX_DRAWS)
    return max(n_affordable, _MIN_DRAWS, _MIN_DRAWS_PER_WEIGHTING * n_weightings)
