"""The variance of the double-sampling estimate: under any rule, and as an objective.

The formula is in `design.standard_error`. Each unit adds a multiple of 1 / r to it, so the best
rates are Neyman's allocation: proportional to the square root of that multiple over the price.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_mnar.design.graded.allocation import (
    NodeTable,
    Optimum,
    Tangent,
    TangentFunction,
    WaterFilling,
)
from bayes_mnar.design.objective import Allocation, Criterion, Objective
from bayes_mnar.design.points import Points, build_points
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.representatives import choose_representatives
from bayes_mnar.design.standard_error import Estimand, VarianceTable
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import EVERYONE, Rule
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.unequal_sampling import compute_inclusion_probabilities

MIN_RATE = 1e-9
"""Keeps the variance finite during a search."""
_N_DRAWS = 48
"""The draws of a sample under which the variance is computed."""
_N_DRAWS_PER_OUTCOME = 16
"""The same for each outcome of a study that has several."""


class GroupVariance(NamedTuple):
    """The variance table of one group of draws, and the points at which it was computed."""

    table: VarianceTable
    points: Points


class VarianceTables(NamedTuple):
    """The variance tables of a problem's representative draws."""

    by_group: list[GroupVariance]
    assignment: Integers
    """For every draw of the problem, the number of its representative."""

    @property
    def estimand(self) -> Estimand:
        """What is estimated, as the first group has it."""
        return self.by_group[0].table.estimand


def get_variance_tables(problem: Problem) -> VarianceTables:
    """Tabulate the estimate's variance under every scenario, or under a few draws of a sample.

    The tables hold for any budget, and are computed only once.
    """
    target = problem.get_target(problem.groups[0])
    key = ("variance", target)
    if key not in problem.cache_for_any_budget:
        n_draws = len(problem)
        if problem.is_sampled:
            n_draws = _N_DRAWS if problem.targets is None else _N_DRAWS_PER_OUTCOME
        positions, assignment = choose_representatives(problem, n_draws)
        equal_weights = np.full(len(positions), 1 / len(positions))
        by_group = []
        for group in problem.take(positions, equal_weights).groups:
            points = build_points(group, EVERYONE)
            table = VarianceTable(group, points.units, points.mass, target)
            by_group.append(GroupVariance(table, points))
        problem.cache_for_any_budget[key] = VarianceTables(by_group, assignment)
    return problem.cache_for_any_budget[key]


def compute_estimate_variances(problem: Problem, rule: Rule, share: float = 1.0) -> Floats:
    """Return the estimate's variance under each draw, once this `share` of the list has gone out.

    It is infinite if `rule` leaves units out.
    """
    key = ("variance", rule, share)
    if key not in problem.cache_by_rule:
        tables = get_variance_tables(problem)
        by_group = []
        for group in tables.by_group:
            probability = compute_recovery_probabilities(problem, rule, group)
            by_group.append(group.table.compute_variance(share * probability))
        problem.cache_by_rule[key] = np.concatenate(by_group)[tables.assignment]
    return problem.cache_by_rule[key]


def compute_estimate_se(problem: Problem, rule: Rule, weights: Floats, share: float = 1.0) -> float:
    """Return the root of the mean of `compute_estimate_variances`, with the draws' `weights`."""
    has_weight = weights > 0
    variance_by_draw = compute_estimate_variances(problem, rule, share)
    return float(np.sqrt(weights[has_weight] @ variance_by_draw[has_weight]))


def compute_recovery_probabilities(problem: Problem, rule: Rule, group: GroupVariance) -> Floats:
    """Return the probability that a missing unit is contacted and answers, as (draws, points)."""
    table, points = group
    frame = points.units.frame
    n_missing = table.missing_probability * points.mass
    spend = problem.compute_spend(table.estimand.draws, n_missing.sum(axis=1), rule)
    rates = rule.rate(frame)
    prices = n_missing * problem.budget.compute_costs(frame)
    scaled_rates = [
        compute_inclusion_probabilities(rates, draw_prices, draw_spend, rule.floor)
        for draw_prices, draw_spend in zip(prices, spend, strict=True)
    ]
    selection_probability = np.array(scaled_rates) * (rates > 0)
    return selection_probability * problem.budget.compute_answer_rates(frame)


@dataclass(frozen=True)
class EstimateVariance(Objective):
    """The variance of the double-sampling estimate of a `target`, with a minus sign."""

    target: str | None
    name = "variance of the estimate"

    def check_problem(self, problem: Problem, criterion: Criterion) -> None:
        """Refuse the criterion "power", of which a variance says nothing."""
        if criterion == "power":
            raise DesignError("criterion='power' needs purpose='test' or 'both'.")

    def compute_values(self, problem: Problem, rule: Rule) -> Floats:
        """Return minus the estimate's variance under each draw."""
        return -compute_estimate_variances(problem, rule)

    def build_allocation(self, table: NodeTable, points: Points, start_rates: Floats) -> Allocation:
        """Return minus the estimate's variance as a function of the rates."""
        variance_table = VarianceTable(table.draws, points.units, points.mass, self.target)
        return NeymanAllocation(variance_table, table.answer_rates)


@dataclass(frozen=True, eq=False)
class VarianceGain:
    """The marginal gain in precision, for any units: at rate r it is ``numerator / r^2``."""

    estimands: tuple[Estimand, ...]
    """One for each outcome."""
    draw_weights: Floats
    """How much the variance counts under each draw, outcome after outcome."""

    def __call__(self, table: NodeTable) -> TangentFunction:
        """Return the gain of the table's units as a function of their rates."""
        return build_variance_tangent(self.compute_numerator(table))

    def compute_numerator(self, table: NodeTable) -> Floats:
        """Return each unit's second-phase variance, summed over draws, over its answer rate."""
        by_outcome = [
            estimand.compute_second_phase_variance(units)
            for estimand, units in zip(self.estimands, table.units_by_outcome, strict=True)
        ]
        return self.draw_weights @ np.vstack(by_outcome) / table.answer_rates


def build_variance_tangent(numerator: Floats) -> TangentFunction:
    """Return the tangent of the gain ``g = numerator / r^2``, whose g^(-1/2) is linear in r."""
    slope = 1 / np.sqrt(np.maximum(numerator, 1e-18 * numerator.max() + 1e-300))
    return lambda rates: Tangent(rates * slope, slope)


class VarianceAllocation(ABC):
    """Minus a variance as a function of the rates, to which each point adds a multiple of 1 / r."""

    @abstractmethod
    def compute_values(self, rates: Floats) -> Floats:
        """Return minus the variance under each draw."""

    @abstractmethod
    def compute_numerator(self, draw_weights: Floats) -> Floats:
        """Return the numerator of the `VarianceGain` at the search's own points."""

    @abstractmethod
    def build_gain(self, draw_weights: Floats) -> VarianceGain:
        """Return the marginal gain of ``draw_weights @ compute_values(rates)``, for any units."""

    def maximise(self, draw_weights: Floats, filling: WaterFilling) -> Optimum:
        """Leave Neyman's allocation in `filling`.

        One filling solves the problem, so the upper bound is the Lagrangian at those rates.
        """
        rates = filling.fill(build_variance_tangent(self.compute_numerator(draw_weights)))
        upper_bound = float(draw_weights @ self.compute_values(rates)) + filling.slack
        return Optimum(self.build_gain(draw_weights), upper_bound)


class NeymanAllocation(VarianceAllocation):
    """Minus the variance of one outcome's estimate, at points with these `answer_rates`."""

    def __init__(self, table: VarianceTable, answer_rates: Floats) -> None:
        self.table = table
        self.answer_rates = answer_rates

    def compute_values(self, rates: Floats) -> Floats:
        """Return minus the variance under each draw."""
        return -self.table.compute_variance(np.maximum(rates, MIN_RATE) * self.answer_rates)

    def compute_numerator(self, draw_weights: Floats) -> Floats:
        """Return the numerator of the `VarianceGain` at the search's own points."""
        return draw_weights @ self.table.second_phase_variance / self.answer_rates

    def build_gain(self, draw_weights: Floats) -> VarianceGain:
        """Return the marginal gain of the weighted variance, for any units."""
        return VarianceGain((self.table.estimand,), draw_weights)
