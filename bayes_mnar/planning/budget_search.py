"""Designs along a range of budgets, and the fewest follow-ups that reach an aim."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Floats
from bayes_mnar.design import Design
from bayes_mnar.design.designer import Designer, evaluated
from bayes_mnar.design.objective import Objective
from bayes_mnar.design.problem import EVERYONE, Problem
from bayes_mnar.design.small_region import holding_budget
from bayes_mnar.model.region import Region
from bayes_mnar.workers import run_tasks

OPTIMAL, RANDOM = "optimal design", "random recovery"
Measure = Callable[[Design], float]
"""A figure of a design that grows with its budget."""

# An optimum is flat, so a rule serves budgets this near its own. Scenarios are cheap to search.
_NEAR = 0.08
_SAME_BASIN = 0.5
"""Within this share of a budget, its best region is where the search for another's starts."""


def missing_units(problem: Problem) -> int:
    """The study's missing units, or else the most that any draw expects."""
    if problem.study is not None:
        return int(problem.study.missing.sum())
    return math.ceil(problem.expected_missing.max())


@dataclass(frozen=True, eq=False)
class BudgetSearch:
    """The best design and random recovery for one problem, at any number of follow-ups."""

    problem: Problem
    objective: Objective
    shape: str
    criterion: str
    covariates: Sequence[str] | None
    _searched: dict[int, Design] = field(default_factory=dict, init=False)
    _made: dict[tuple[int, int], Design] = field(default_factory=dict, init=False)

    def sketch(self) -> "BudgetSearch":
        """The same on a few of the draws."""
        return replace(self, problem=self.problem.sketch())

    def _at(self, count: int) -> Problem:
        return self.problem.with_budget(self.problem.budget.resized(n_recover=count))

    def design(self, kind: str, count: int) -> Design:
        """The design of this kind for `count` follow-ups."""
        return self._reused(0 if kind == RANDOM else self._search_near(count), count)

    def _search_near(self, count: int) -> int:
        """A budget near `count` for which the best rule has been found."""
        nearest = min(self._searched, key=lambda known: abs(known - count), default=0)
        if abs(nearest - count) > _NEAR * count * bool(self.problem.rows):
            options = self.objective, self.shape, self.criterion
            designer = Designer(self._at(count), *options, covariates=self.covariates)
            close = self.problem.rows and abs(nearest - count) < _SAME_BASIN * count
            near = self._searched[nearest].rule if close else None
            self._searched[count] = designer.design(near=near)
            return count
        return nearest

    def _reused(self, origin: int, count: int) -> Design:
        """The rule that is best for `origin` follow-ups, or for 0 random recovery, at `count`."""
        if (origin, count) not in self._made:
            here, known = self._at(count), self._searched.get(origin)
            if known is None:
                known = evaluated(here, EVERYONE)
            elif origin != count:
                rule = known.rule
                rule = holding_budget(here, rule) if isinstance(rule, Region) else rule
                known = replace(known, problem=here, rule=rule)
            self._made[origin, count] = known
        return self._made[origin, count]

    def fewest(
        self, kind: str, measure: Measure, aim: float, low: int, guide: pd.Series, within: float = 0
    ) -> Design:
        """The design with the least budget above `low` at which `measure` reaches `aim`.

        The budget may exceed the least by about the share `within`. On real rows a search is
        slow. So a rule is kept while the budget is found, and searched again only if that has
        moved far.
        """
        total = missing_units(self.problem)

        def least(at: Callable[[int], Design], start: int, within: float) -> int:
            return _fewest(lambda n: measure(at(n)), aim, low, total, guide, start, within)

        if kind == RANDOM or not self.problem.rows:
            at = partial(self.design, kind)
            return at(least(at, low * bool(within), within))
        count = low + 1 if within else min(max(math.ceil(_guess(guide, aim)), low + 1), total)
        for _ in range(6):
            at = partial(self._reused, origin := self._search_near(count))
            count = least(at, low if within else origin, within or _NEAR / 2)
            if abs(count - origin) <= _NEAR * count:
                break
        return at(count if within else least(at, count, 0))

    def guide(self, measure: Measure) -> pd.Series:
        """`measure` under random recovery, over the whole range of budgets."""
        return pd.Series({n: measure(self.design(RANDOM, n)) for n in _counts(self.problem)})

    def curve(self, measure: Measure) -> pd.DataFrame:
        """`measure` for both kinds of design, over the whole range of budgets."""
        random = self.guide(measure)
        best = [measure(self.design(OPTIMAL, n)) for n in random.index[:-1]] + [random.iloc[-1]]
        return pd.DataFrame({OPTIMAL: best, RANDOM: random}).rename_axis("follow-ups")


def _counts(problem: Problem) -> list[int]:
    shares = np.array([0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1])
    return np.unique(np.ceil(missing_units(problem) * shares).astype(int)).tolist()


def curve_of_rule(design: Design, count: int) -> pd.DataFrame:
    """The power of a design's own rule, and of random recovery, at budgets other than `count`."""
    small = design.problem.sketch()
    others = [n for n in _counts(small) if abs(n - count) > 0.1 * count]
    counts = sorted([count, *others])

    def powers(n: int) -> list[Floats]:
        here = small.with_budget(small.budget.resized(n_recover=n))
        rule = holding_budget(here, design.rule) if isinstance(design.rule, Region) else design.rule
        return [here.weights @ here.compute(each, rough=True)["power"] for each in (rule, EVERYONE)]

    rows = dict(zip(counts, run_tasks(powers, counts), strict=True))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["this plan's rule", RANDOM])
    # The few draws are made to meet the design's own figures at its budget.
    gain = (np.array([design.power, design.random.power]) - small.alpha) / (
        table.loc[count] - small.alpha
    )
    factor = 1 + np.outer(np.interp(table.index, [count, table.index[-1] + 1], [1, 0]), gain - 1)
    return with_origin((small.alpha + (table - small.alpha) * factor).clip(upper=1), small.alpha)


def with_origin(curve: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A curve of power, with the test's level where nobody is followed up."""
    return curve.reindex([0, *curve.index], fill_value=alpha)


def _guess(guide: pd.Series, aim: float) -> float:
    rough = np.maximum.accumulate(guide.to_numpy()) + 1e-12 * np.arange(len(guide))
    return math.exp(np.interp(aim, rough, np.log(guide.index.to_numpy(float))))


def _fewest(
    value: Callable[[int], float],
    aim: float,
    low: int,
    high: int,
    guide: pd.Series,
    start: int,
    within: float,
) -> int:
    """The least count above `low` whose `value` reaches `aim`, or `high` if none does.

    `guide` is a rough curve of like values by count. Stretched to meet the first value, it says
    where to look next. Secants then take over, so that few counts are tried. A count that
    reaches the aim is taken if the next guess is no more than the share `within` below it.
    """
    tried = [(low, value(low))] if start == low > 0 else []
    if tried and tried[0][1] >= aim:  # A better rule has been found since `low` fell short.
        return low + 1
    while high - low > 1:
        guess = start or _guess(guide, aim)
        if len(tried) == 1:
            guess = tried[0][0] * _guess(guide, aim) / _guess(guide, tried[0][1])
        elif tried:
            (a, at_a), (b, at_b) = tried[-2:]
            guess = b + (aim - at_b) * (b - a) / (at_b - at_a) if at_a != at_b else -1
        if tried and tried[-1][0] == high and 0 <= high - guess < within * high:
            break
        guess *= 1 + within / 2 * bool(tried)
        if len(tried) % 6 == 5 or not low - 1 < guess < high + 1:  # Halving ends any creeping.
            guess = (low + high) / 2
        count = min(max(math.ceil(guess), low + 1), high - 1)
        tried.append((count, found := value(count)))
        low, high = (low, count) if found >= aim else (count, high)
    return high
