"""Designs along a range of budgets, and the fewest follow-ups that reach an aim."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_mnar.design import Design
from bayes_mnar.design.designer import Designer, evaluated
from bayes_mnar.design.objective import Objective
from bayes_mnar.design.problem import EVERYONE, Problem
from bayes_mnar.design.small_region import holding_budget
from bayes_mnar.model.region import Region

OPTIMAL, RANDOM = "optimal design", "random recovery"
Measure = Callable[[Design], float]
"""A figure of a design that grows with its budget."""

# An optimum is flat, so a rule serves budgets this near its own. Scenarios are cheap to search.
_NEAR = 0.04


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
    _made: dict[tuple[str, int], Design] = field(default_factory=dict, init=False)

    def sketch(self) -> "BudgetSearch":
        """The same on a few of the draws."""
        return replace(self, problem=self.problem.sketch())

    def design(self, kind: str, count: int, near: float = _NEAR) -> Design:
        """The design of this kind for `count` follow-ups."""
        if (kind, count) not in self._made:
            here = self.problem.with_budget(self.problem.budget.resized(n_recover=count))
            found = evaluated(here, EVERYONE) if kind == RANDOM else self._best(here, count, near)
            self._made[kind, count] = found
        return self._made[kind, count]

    def _best(self, here: Problem, count: int, near: float) -> Design:
        nearest = min(self._searched, key=lambda known: abs(known - count), default=0)
        if here.rows and abs(nearest - count) <= near * count:
            known = self._searched[nearest]
            rule = (
                holding_budget(here, known.rule) if isinstance(known.rule, Region) else known.rule
            )
            return replace(known, problem=here, rule=rule)
        if count >= missing_units(here) and here.study is not None and self.shape != "graded":
            return evaluated(here, EVERYONE)
        designer = Designer(
            here, self.objective, self.shape, self.criterion, covariates=self.covariates
        )
        self._searched[count] = designer.design()
        return self._searched[count]

    def curve(self, measure: Measure) -> pd.DataFrame:
        """`measure` for both kinds of design, over the whole range of budgets."""
        counts, rows = _counts(self.problem), {}
        for count in counts:
            random = measure(self.design(RANDOM, count))
            best = random if count == counts[-1] else measure(self.design(OPTIMAL, count))
            rows[count] = best, random
        table = pd.DataFrame.from_dict(rows, orient="index", columns=[OPTIMAL, RANDOM])
        return table.rename_axis("follow-ups")


def _counts(problem: Problem) -> list[int]:
    shares = np.array([0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1])
    return np.unique(np.ceil(missing_units(problem) * shares).astype(int)).tolist()


def curve_of_rule(design: Design, count: int) -> pd.DataFrame:
    """The power of a design's own rule, and of random recovery, at budgets other than `count`."""
    small = design.problem.sketch()
    others = [n for n in _counts(small) if abs(n - count) > 0.1 * count]
    rows = {}
    for n in sorted([count, *others]):
        here = small.with_budget(small.budget.resized(n_recover=n))
        rule = holding_budget(here, design.rule) if isinstance(design.rule, Region) else design.rule
        rows[n] = [here.weights @ here.compute(each)["power"] for each in (rule, EVERYONE)]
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


def fewest(value: Callable[[int], float], aim: float, low: int, high: int, guide: pd.Series) -> int:
    """The least count above `low` whose `value` reaches `aim`, or `high` if none does.

    `guide` is a rough curve of the same values by count. Shifted to meet the last value, it says
    where to look next, so that few counts are tried.
    """
    counts, rough = np.log(guide.index.to_numpy(float)), np.maximum.accumulate(guide.to_numpy())
    shift = 0.0
    tried: list[tuple[int, float]] = []
    while high - low > 1:
        guess = math.exp(np.interp(aim - shift, rough + 1e-12 * np.arange(len(rough)), counts))
        if len(tried) > 1 and tried[-1][1] != tried[-2][1]:
            (a, at_a), (b, at_b) = tried[-2:]
            guess = b + (aim - at_b) * (b - a) / (at_b - at_a)
        if len(tried) % 5 == 4 or not low - 1 < guess < high + 1:  # Halving ends any creeping.
            guess = (low + high) / 2
        count = min(max(math.ceil(guess), low + 1), high - 1)
        tried.append((count, found := value(count)))
        low, high = (low, count) if found >= aim else (count, high)
        shift = found - float(np.interp(math.log(count), counts, rough))
    return high
