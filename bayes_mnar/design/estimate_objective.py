"""Designs for an estimate: its variance as an objective, or as a ceiling beside the test's."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mnar.design.graded.allocation import MarginalGain, NodeTable, Tangent, WaterFilling
from bayes_mnar.design.objective import Allocation, Criterion, Objective
from bayes_mnar.design.points import Points, quadrature
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.representatives import representatives
from bayes_mnar.design.standard_error import VarianceTable
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import EVERYONE, Rule
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.unequal_sampling import inclusion
from bayes_mnar.parameter_draws.draws import Draws

_DRAWS, _DRAWS_OF_SEVERAL = 48, 16
_LEAST_RATE = 1e-9
# The search aims this far inside the tolerance, because it works with fewer draws.
_MARGIN = 0.98


def variance_tables(problem: Problem) -> tuple[list[tuple[VarianceTable, Points]], np.ndarray]:
    """The tables of some draws, group by group, and for every draw which of them stands for it."""
    key = ("variance", problem.target_of(problem.groups[0]))
    if key not in problem.shared:
        count = _DRAWS if problem.targets is None else _DRAWS_OF_SEVERAL
        index, owner = representatives(problem, count if problem.sampled else len(problem))
        tables = []
        for group in problem.take(index, np.full(len(index), 1 / len(index))).groups:
            points = quadrature(group, EVERYONE)
            tables.append((VarianceTable(group, points.units, points.mass, key[1]), points))
        problem.shared[key] = tables, owner
    return problem.shared[key]


def variances(problem: Problem, rule: Rule) -> Floats:
    """The estimate's variance under each draw. It is infinite if some units have no chance."""
    if ("variance", rule) not in problem.by_rule:
        tables, owner = variance_tables(problem)
        found = [_variances(problem, rule, table, points) for table, points in tables]
        problem.by_rule["variance", rule] = np.concatenate(found)[owner]
    return problem.by_rule["variance", rule]


def _variances(problem: Problem, rule: Rule, table: VarianceTable, points: Points) -> Floats:
    frame, expected = points.units.frame, table.missing * points.mass
    spend = problem.spend(table.estimand.draws, expected.sum(axis=1), rule)
    rate, floor = rule.rate(frame), rule.floor
    prices = expected * problem.budget.costs(frame)
    chances = [
        inclusion(rate, price, money, floor) for price, money in zip(prices, spend, strict=True)
    ]
    return table.variance(np.array(chances) * (rate > 0) * problem.budget.answering(frame))


@dataclass(frozen=True, eq=False)
class VarianceGain:
    """The fall in the variance of an estimate with one more unit of rate, for any units."""

    estimand: Any
    emphasis: Floats

    def __call__(self, table: NodeTable) -> Tangent:
        return _tangent(self.numerator(table))

    def numerator(self, table: NodeTable) -> Floats:
        """The gain at rate r is this over r^2."""
        return self.emphasis @ self.estimand.hidden(table.units) / table.answering


def _tangent(numerator: Floats) -> Tangent:
    slope = 1 / np.sqrt(np.maximum(numerator, 1e-18 * numerator.max() + 1e-300))
    return lambda r: (r * slope, slope)


class Neyman:
    """Minus the variance, which rates proportional to the root of gain over price maximise."""

    def __init__(
        self, draws: Draws, units: Units, mass: Floats, answering: Floats, formula: str | None
    ) -> None:
        self.table, self._answering = VarianceTable(draws, units, mass, formula), answering

    def gain(self, emphasis: Floats) -> VarianceGain:
        """The marginal gain of ``emphasis @ values``."""
        return VarianceGain(self.table.estimand, emphasis)

    def values(self, rates: Floats) -> Floats:
        """The value under each draw."""
        return -self.table.variance(np.maximum(rates, _LEAST_RATE) * self._answering)

    def numerator(self, emphasis: Floats) -> Floats:
        """`VarianceGain.numerator` at the search's own points."""
        return emphasis @ self.table.hidden / self._answering

    def maximise(self, emphasis: Floats, filling: WaterFilling) -> tuple[MarginalGain, float]:
        """One filling solves it, so the bound is the Lagrangian at those rates."""
        rates = filling.fill(_tangent(self.numerator(emphasis)))
        bound = float(emphasis @ self.values(rates)) + filling.slack
        return self.gain(emphasis), bound


@dataclass(frozen=True)
class EstimateVariance(Objective):
    """The variance of the double-sampling estimate of a `target`, with a minus sign."""

    target: str | None
    name = "variance of the estimate"

    def check(self, problem: Problem, criterion: Criterion) -> None:
        if criterion == "power":
            raise DesignError("criterion='power' needs purpose='test' or 'both'.")

    def values(self, problem: Problem, rule: Rule) -> Floats:
        return -variances(problem, rule)

    def allocation(self, table: NodeTable, points: Points, even: Floats) -> Allocation:
        return Neyman(table.draws, points.units, points.mass, table.answering, self.target)


@dataclass(frozen=True, eq=False)
class JointGain:
    """The test's marginal gain, plus the estimate's at the price that meets the ceiling."""

    of_test: MarginalGain
    of_estimate: VarianceGain

    def __call__(self, table: NodeTable) -> Tangent:
        return _joined(self.of_test(table), self.of_estimate.numerator(table))


def _joined(tangent: Tangent, numerator: Floats) -> Tangent:
    def joined(r: Floats) -> tuple[Floats, Floats]:
        height, slope = tangent(r)
        at = np.maximum(r, _LEAST_RATE)
        of_test, of_estimate = 1 / (height * height), numerator / (at * at)
        gain = of_test + of_estimate
        both = 1 / np.sqrt(gain)
        return both, both * (of_test * slope / height + of_estimate / at) / gain

    return joined


class CeilingFilling(WaterFilling):
    """Water-filling that keeps an estimate's standard error within `tolerance` of the least.

    The ceiling enters with a Lagrange multiplier, which each filling finds anew from the last.
    """

    def __init__(
        self, plain: WaterFilling, neyman: Neyman, weights: Floats, tolerance: float
    ) -> None:
        super().__init__(*plain.terms)
        self._neyman, self._weights = neyman, weights
        self._numerator = neyman.numerator(weights)
        self._least = self._variance(plain.fill(_tangent(self._numerator)))
        self._room = self._least * max((1 + _MARGIN * tolerance) ** 2 - 1, 1e-7)
        self.rates, self._log_price, self._steepness = plain.rates, 0.0, -1.0

    def _variance(self, rates: Floats) -> float:
        return -float(self._weights @ self._neyman.values(rates))

    @property
    def multiplier(self) -> float:
        """What a unit of variance is worth in the test's objective, whose size is about 1."""
        return math.exp(self._log_price) / self._least

    def fill(self, tangent: Tangent) -> Floats:
        """Secant steps on the logs of the multiplier and of the excess variance."""
        low, high, last = -16.0, 16.0, None
        for _ in range(40):
            super().fill(_joined(tangent, self.multiplier * self._numerator))
            excess = max(self._variance(self.rates) - self._least, 1e-12 * self._least)
            miss, here = math.log(excess / self._room), self._log_price
            low, high = (here, high) if miss > 0 else (low, here)
            if abs(miss) < 2e-3 or (miss < 0 and here <= -16.0) or high - low < 1e-6:
                break
            if last is not None and here != last[0]:
                self._steepness = min((miss - last[1]) / (here - last[0]), -1e-3)
            step = max(here - miss / self._steepness, -16.0)
            inside = low < step < high or (step == low and here > low and miss < 0 and low == -16.0)
            self._log_price, last = step if inside else (low + high) / 2, (here, miss)
        return self.rates

    @property
    def slack(self) -> float:
        unused = self._least + self._room - self._variance(self.rates)
        return super().slack + self.multiplier * unused

    def whole_gain(self, gain: MarginalGain) -> MarginalGain:
        return JointGain(gain, self._neyman.gain(self.multiplier * self._weights))
