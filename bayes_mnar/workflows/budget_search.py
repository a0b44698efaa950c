"""The search for the least budget at which a design's power or margin of error reaches an aim.

`BudgetSearch` gives the best design and random recovery at any budget, and inverts a predicted
figure. `find_budget_for_power` then confirms a power by simulation. A budget is always a whole
number of contacts here. Where units have costs, it counts contacts of average cost.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.residuals import describe_residuals, tabulate_residual_checks
from bayes_mnar.design import Design
from bayes_mnar.design.budget import EqualValues
from bayes_mnar.design.designer import Designer, evaluate_rule
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.enlargement import enlarge_for_budget
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.errors import merge_outcome_notes
from bayes_mnar.model.region import EVERYONE

# The two kinds of design, which also label the rows and columns of tables.
OPTIMAL = "optimal design"
RANDOM = "random recovery"

Measure = Callable[[Design], float]
"""A figure of a design that grows with its budget, such as its power."""

_CURVE_SHARES = (0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1)
"""The budgets at which a curve is computed, as shares of the missing units."""
_REUSE_WITHIN = 0.08
"""An optimum is flat, so a rule serves budgets within this share of its own."""
_WARM_START_WITHIN = 0.5
"""Within this share of a budget, its best region is where the search for another's starts."""
_MAX_RULE_SEARCHES = 6
_ROUNDING_ERROR = 1e-6
_BISECTION_PERIOD = 6
"""One guess in so many bisects the bracket, lest the secants creep up on one end."""
_ALLOWANCE_FOR_COSTS = 1.05
"""The sum of money that a floor takes is known only roughly."""
_RAISE_TOLERANCE = 0.01
"""A raised budget answers a simulated power, which is too rough to fix it more closely."""
_MAX_OVERSHOOT = 0.02
"""A raised budget whose simulated power is further than this above the aim is lowered again."""


class Goal(NamedTuple):
    """A value that a measure of the design must reach."""

    measure: Measure
    value: float
    guide: pd.Series
    """A rough curve of the measure, indexed by the budget, which says where to look."""


@dataclass(frozen=True, eq=False)
class BudgetSearch:
    """The best design and random recovery for one problem, at any number of contacts.

    The problem's own budget is ignored.
    """

    problem: Problem
    options: SearchOptions
    mean_cost: float | None
    """The cost of an average contact, if units have costs. It turns contacts into money."""
    _optima: dict[int, Design] = field(default_factory=dict, init=False)
    """The best design at each budget for which a rule has been searched."""
    _designs: dict[tuple[int | None, int], Design] = field(default_factory=dict, init=False)
    """The results of `_apply_rule`, by its arguments."""

    def with_fewer_draws(self) -> "BudgetSearch":
        """Return the same search on a few of the draws, which is quick enough for whole curves."""
        return replace(self, problem=self.problem.thin_for_sketch())

    @property
    def min_budget(self) -> int:
        """The least budget that pays for the floor, and gives each wave a contact."""
        n_missing = count_missing_units(self.problem)
        request = self.problem.request
        allowance = 1 if self.mean_cost is None else _ALLOWANCE_FOR_COSTS
        for_floor = math.ceil((request.floor or 0) * n_missing * allowance)
        for_waves = math.ceil(1 / min(request.waves)) if len(request.waves) > 1 else 0
        return min(max(for_floor, for_waves), n_missing)

    def count_contacts(self, design: Design) -> int:
        """Return the budget of one of this search's designs, in contacts of average cost."""
        if design.budget.n_recover:
            return design.budget.n_recover
        return round((design.budget.money or 0) / (self.mean_cost or 1))

    def make_design(self, kind: str, n_contacts: int) -> Design:
        """Return the `OPTIMAL` design or `RANDOM` recovery for this budget."""
        rule_budget = None if kind == RANDOM else self._search_rule_near(n_contacts)
        return self._apply_rule(rule_budget, n_contacts)

    def make_complete_follow_up(self) -> Design:
        """Return the design that contacts every missing unit."""
        return self.make_design(RANDOM, count_missing_units(self.problem))

    def find_least_design(
        self, kind: str, goal: Goal, *, above: int, tolerance: float = 0
    ) -> Design:
        """Return the design with the least budget over `above` that reaches the goal.

        If none does, it is the one that contacts every missing unit. A positive `tolerance` is
        for a small raise: the search then starts at `above`, and the budget may exceed the least
        by about that share.
        """
        bracket = _Bracket(above, count_missing_units(self.problem))
        if kind == OPTIMAL and self.problem.n_rows:
            return self._find_least_by_reusing_rules(goal, bracket, tolerance)
        make_design = partial(self.make_design, kind)
        start = above if tolerance else 0
        return make_design(_find_least_budget(make_design, goal, bracket, start, tolerance))

    def _find_least_by_reusing_rules(
        self, goal: Goal, bracket: "_Bracket", tolerance: float
    ) -> Design:
        """Find the least optimal design on real rows, where the search for a rule is slow.

        One rule is kept while the budget is found. A new rule is searched only if that budget lies
        far from the one for which the rule was made.
        """
        n_contacts = bracket.low + 1
        if not tolerance:
            guess = math.ceil(_interpolate_budget(goal.guide, goal.value))
            n_contacts = min(max(guess, n_contacts), bracket.high)
        rough_tolerance = tolerance or _REUSE_WITHIN / 2
        for _ in range(_MAX_RULE_SEARCHES):
            rule_budget = self._search_rule_near(n_contacts)
            apply_rule = partial(self._apply_rule, rule_budget)
            start = bracket.low if tolerance else rule_budget
            n_contacts = _find_least_budget(apply_rule, goal, bracket, start, rough_tolerance)
            if abs(n_contacts - rule_budget) <= _REUSE_WITHIN * n_contacts:
                break
        if not tolerance:
            n_contacts = _find_least_budget(apply_rule, goal, bracket, n_contacts, tolerance=0)
        return apply_rule(n_contacts)

    def compute_random_curve(self, measure: Measure) -> pd.Series:
        """Return `measure` under random recovery, at budgets over the whole range."""
        budgets = list_curve_budgets(self.problem)
        return pd.Series({budget: measure(self.make_design(RANDOM, budget)) for budget in budgets})

    def compute_curves(self, measure: Measure) -> pd.DataFrame:
        """Return `measure` for both kinds of design, by the number of contacts or by the money."""
        random = self.compute_random_curve(measure)
        optimal = [measure(self.make_design(OPTIMAL, budget)) for budget in random.index[:-1]]
        optimal.append(random.iloc[-1])  # The last budget takes every missing unit.
        curves = pd.DataFrame({OPTIMAL: optimal, RANDOM: random}).rename_axis("follow-ups")
        if self.mean_cost is None:
            return curves
        return curves.set_axis(curves.index.rename("money") * self.mean_cost)

    def _make_problem(self, n_contacts: int) -> Problem:
        """Return the problem with a budget of so many contacts, or of their average cost."""
        if self.mean_cost is None:
            budget = self.problem.budget.with_contacts(n_recover=n_contacts)
        else:
            budget = replace(self.problem.budget, money=n_contacts * self.mean_cost)
        return self.problem.with_request(budget=budget)

    def _search_rule_near(self, n_contacts: int) -> int:
        """Make sure that `_optima` has a budget at or near `n_contacts`, and return that budget.

        Only on real rows does a nearby budget serve. Scenarios are cheap to search anew.
        """
        n_contacts = max(n_contacts, self.min_budget)
        nearest = min(self._optima, key=lambda budget: abs(budget - n_contacts), default=0)
        distance = abs(nearest - n_contacts)
        has_real_rows = self.problem.n_rows > 0
        if distance == 0 or (has_real_rows and distance <= _REUSE_WITHIN * n_contacts):
            return nearest

        designer = Designer(self._make_problem(n_contacts), self.options)
        first_guess = None
        if has_real_rows and distance < _WARM_START_WITHIN * n_contacts:
            first_guess = self._optima[nearest].rule
        self._optima[n_contacts] = designer.find_design(near=first_guess)
        return n_contacts

    def _apply_rule(self, rule_budget: int | None, n_contacts: int) -> Design:
        """Return the design that spends `n_contacts` by the rule that is best for `rule_budget`.

        Without a `rule_budget` it is random recovery. A region is enlarged if it is too small.
        """
        if (rule_budget, n_contacts) not in self._designs:
            problem = self._make_problem(n_contacts)
            if rule_budget is None:
                design = evaluate_rule(problem, EVERYONE)
            elif rule_budget == n_contacts:
                design = self._optima[rule_budget]
            else:
                optimum = self._optima[rule_budget]
                rule = enlarge_for_budget(problem, optimum.rule)
                design = replace(optimum, problem=problem, rule=rule)
            self._designs[rule_budget, n_contacts] = design
        return self._designs[rule_budget, n_contacts]


def get_power(design: Design) -> float:
    """Return the power of the test for MNAR, as a `Measure`."""
    return design.power


def get_negative_margin(design: Design) -> float:
    """Return minus the margin of error, which grows with the budget as a `Measure` must."""
    return -design.margin


def count_follow_ups(design: Design) -> int:
    """Return the design's number of contacts, or the expected number if their costs differ."""
    budget = design.budget
    if budget.money is not None and isinstance(budget.cost, EqualValues):
        return round(budget.money / budget.cost.value)
    return budget.n_recover or round(design.n_recover)


def count_missing_units(problem: Problem) -> int:
    """Return the study's contactable missing units, or else the most that any draw expects."""
    if problem.study is not None:
        return problem.study.sample.n_contactable
    return math.ceil(problem.expected_missing.max() - _ROUNDING_ERROR)


def compute_mean_cost(problem: Problem) -> float:
    """Return what it costs to contact every missing unit, divided by their number.

    The total cost is a mean over sampled draws, or else that of the dearest scenario.
    """
    if isinstance(problem.budget.cost, EqualValues):
        return problem.budget.cost.value
    group_totals = []
    for covariates, expected_missing in problem.missing_by_row:
        total_by_draw = expected_missing @ problem.budget.compute_costs(covariates)
        group_totals.append(total_by_draw.mean() if problem.is_sampled else total_by_draw.max())
    return float(max(group_totals)) / count_missing_units(problem)


def list_curve_budgets(problem: Problem) -> list[int]:
    """Return a few budgets in ascending order, the last of which takes every missing unit."""
    budgets = np.ceil(count_missing_units(problem) * np.array(_CURVE_SHARES))
    return np.unique(budgets.astype(int)).tolist()


class _Bracket(NamedTuple):
    """The least sufficient budget lies above `low`, and is taken to be at most `high`."""

    low: int
    high: int


class _Evaluation(NamedTuple):
    """A budget that has been tried, and the measure there."""

    budget: int
    value: float


def _find_least_budget(
    make_design: Callable[[int], Design],
    goal: Goal,
    bracket: _Bracket,
    start: int,
    tolerance: float,
) -> int:
    """Return the least budget in the bracket that reaches the goal, or its high end if none does.

    This is a safeguarded secant method on whole numbers, so that few designs are evaluated. It
    begins at `start`, or if that is 0 where the goal's guide points. A budget that reaches the
    goal is accepted if the next guess lies less than the share `tolerance` below it.
    """
    low, high = bracket
    history: list[_Evaluation] = []
    if start == low and low > 0:
        history.append(_Evaluation(low, goal.measure(make_design(low))))
        if history[0].value >= goal.value:  # A better rule has been found since `low` fell short.
            return low + 1

    while high - low > 1:
        guess = _guess_budget(goal, history, start)
        if history:
            if history[-1].budget == high and 0 <= high - guess < tolerance * high:
                break
            guess *= 1 + tolerance / 2  # Aim at the middle of the budgets that would be accepted.
        is_time_to_bisect = (len(history) + 1) % _BISECTION_PERIOD == 0
        if is_time_to_bisect or not low - 1 < guess < high + 1:
            guess = (low + high) / 2
        budget = min(max(math.ceil(guess), low + 1), high - 1)
        value = goal.measure(make_design(budget))
        history.append(_Evaluation(budget, value))
        if value >= goal.value:
            high = budget
        else:
            low = budget
    return high


def _guess_budget(goal: Goal, history: Sequence[_Evaluation], start: int) -> float:
    """Predict the budget that just reaches the goal, from the evaluations so far.

    After one, the guide's budgets are rescaled to agree with it. After more, the secant through
    the last two is followed. If it is flat, the guess is -1, which lies outside every bracket.
    """
    if not history:
        return start or _interpolate_budget(goal.guide, goal.value)
    last = history[-1]
    if len(history) == 1:
        guide_at_goal = _interpolate_budget(goal.guide, goal.value)
        return last.budget * guide_at_goal / _interpolate_budget(goal.guide, last.value)
    previous = history[-2]
    if previous.value == last.value:
        return -1
    shortfall = goal.value - last.value
    return last.budget + shortfall * (last.budget - previous.budget) / (last.value - previous.value)


def _interpolate_budget(guide: pd.Series, value: float) -> float:
    """Return the budget at which the guide reaches `value`, interpolated on the log scale."""
    strictly_rising = np.maximum.accumulate(guide.to_numpy()) + 1e-12 * np.arange(len(guide))
    return math.exp(np.interp(value, strictly_rising, np.log(guide.index.to_numpy(float))))


class PowerCheck(NamedTuple):
    """How a design's predicted power is checked by simulation."""

    simulate: Measure
    """Gives the simulated power, or NaN if nothing is simulated."""
    allowance: Callable[[Design], float] = lambda _: 0.0
    """Gives the shortfall in that power which is put down to Monte Carlo error."""

    def is_short(self, design: Design, simulated_power: float, target_power: float) -> bool:
        """Return whether the simulated power misses the target by more than the allowance."""
        return simulated_power < target_power - self.allowance(design)


class Solution(NamedTuple):
    """The design with the least sufficient budget, or None if there is none."""

    design: Design | None
    simulated_power: float = math.nan


def find_budget_for_power(
    search: BudgetSearch, kind: str, goal: Goal, check: PowerCheck, *, above: int
) -> Solution:
    """Find the least budget over `above` whose power reaches the goal, in simulation too.

    The predicted power gives a first budget. While the simulated power falls short, the budget is
    raised until the predicted power has grown by that shortfall.
    """
    design = search.find_least_design(kind, goal, above=above)
    simulated_power = check.simulate(design)
    failed_budget = None
    while check.is_short(design, simulated_power, goal.value):
        failed_budget = search.count_contacts(design)
        if failed_budget == count_missing_units(search.problem):
            return Solution(None, simulated_power)
        raised_goal = goal._replace(value=goal.measure(design) + goal.value - simulated_power)
        design = search.find_least_design(
            kind, raised_goal, above=failed_budget, tolerance=_RAISE_TOLERANCE
        )
        simulated_power = check.simulate(design)
    if failed_budget is None:
        return Solution(design, simulated_power)

    # The formula can overstate the power far more at a small budget than at a large one, so a
    # raise may overshoot. Bisect on the log scale, between the budget that failed and this one.
    while simulated_power > goal.value + _MAX_OVERSHOOT + check.allowance(design):
        budget = search.count_contacts(design)
        if budget - failed_budget <= max(_RAISE_TOLERANCE * budget, 1):
            break
        middle = max(round(math.sqrt(failed_budget * budget)), failed_budget + 1)
        smaller_design = search.make_design(kind, middle)
        smaller_power = check.simulate(smaller_design)
        if check.is_short(smaller_design, smaller_power, goal.value):
            failed_budget = middle
        else:
            design = smaller_design
            simulated_power = smaller_power
    return Solution(design, simulated_power)


def check_families(problem: Problem) -> tuple[str, ...]:
    """Return a note for each outcome whose residuals do not fit its family.

    A budget rests on the families, unless the draws are from the user's own model.
    """
    if problem.groups[0].outcome_source is not None:
        return ()
    notes_by_outcome = {}
    for study in problem.studies:
        note = describe_residuals(study, tabulate_residual_checks(study))
        notes_by_outcome[study.model.outcome] = [note] if note else []
    return merge_outcome_notes(notes_by_outcome)
