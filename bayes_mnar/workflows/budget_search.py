"""The fewest follow-ups that reach an aim, by the formula and then by simulation."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.design import Design
from bayes_mnar.design.designer import Designer, evaluated
from bayes_mnar.design.joint_power import forecast
from bayes_mnar.design.objective import Criterion, Objective
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.enlargement import holding_budget
from bayes_mnar.model.region import EVERYONE, Rule, Shape
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import run_tasks
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.empirical_prior import planning_draws
from bayes_mnar.simulation.engine import batch_size
from bayes_mnar.simulation.power import simulated_power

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
        return problem.study.sample.n_contactable
    return math.ceil(problem.expected_missing.max())


LEAST_ANSWERS = 20
"""With fewer, an estimate's interval is far wider than its standard error foretells."""


def least_for_an_interval(problem: Problem) -> int:
    """The fewest contacts that are offered for a margin or an effect."""
    rate = problem.budget.answering(problem.groups[0].covariates.points(4096))
    return math.ceil(LEAST_ANSWERS / np.mean(rate) - 1e-9)


def mean_cost(problem: Problem) -> float:
    """What it costs to contact every missing unit, over their number."""
    totals = [missing @ problem.budget.costs(rows) for rows, missing in problem.missing_by_row]
    return float(max(t.mean() if problem.sampled else t.max() for t in totals)) / missing_units(
        problem
    )


@dataclass(frozen=True, eq=False)
class BudgetSearch:
    """The best design and random recovery for one problem, at any number of follow-ups."""

    problem: Problem
    objective: Objective
    shape: Shape | None
    criterion: Criterion
    tail: float
    covariates: Sequence[str] | None
    price: float | None
    """Where units have costs: that of an average contact, in which the money is counted."""
    _searched: dict[int, Design] = field(default_factory=dict, init=False)
    _made: dict[tuple[int, int], Design] = field(default_factory=dict, init=False)

    def sketch(self) -> "BudgetSearch":
        """The same on a few of the draws."""
        return replace(self, problem=self.problem.sketch())

    def _at(self, count: int) -> Problem:
        budget = self.problem.budget
        if self.price is None:
            return self.problem.asking(budget=budget.resized(n_recover=count))
        return self.problem.asking(budget=replace(budget, money=count * self.price))

    def count(self, design: Design) -> int:
        """The budget of one of this search's designs, in contacts of average cost."""
        return design.budget.n_recover or round((design.budget.money or 0) / (self.price or 1))

    @property
    def least(self) -> int:
        """The least budget for the floor and the waves. A sum of money is known only roughly."""
        total, room = missing_units(self.problem), 1 if self.price is None else 1.05
        request = self.problem.request
        for_waves = math.ceil(1 / min(request.waves)) if len(request.waves) > 1 else 0
        return min(max(math.ceil((request.floor or 0) * total * room), for_waves), total)

    def design(self, kind: str, count: int) -> Design:
        """The design of this kind for `count` follow-ups."""
        return self._reused(0 if kind == RANDOM else self._search_near(count), count)

    def _search_near(self, count: int) -> int:
        """A budget near `count` for which the best rule has been found."""
        count = max(count, self.least)
        nearest = min(self._searched, key=lambda known: abs(known - count), default=0)
        if abs(nearest - count) > _NEAR * count * bool(self.problem.rows):
            options = self.objective, self.shape, self.criterion, self.tail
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
                known = replace(known, problem=here, rule=holding_budget(here, known.rule))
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
            return _fewest(
                lambda n: measure(at(n)), aim, low, total, guide, start=start, within=within
            )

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
        table = pd.DataFrame({OPTIMAL: best, RANDOM: random}).rename_axis("follow-ups")
        return (
            table
            if self.price is None
            else table.set_axis(table.index.rename("money") * self.price)
        )


def _counts(problem: Problem) -> list[int]:
    shares = np.array([0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1])
    return np.unique(np.ceil(missing_units(problem) * shares).astype(int)).tolist()


def rough_power(problem: Problem, rule: Rule, rough: bool = True) -> float:
    """The whole study's power, on fewer points where there is one test."""
    if problem.has_several_outcomes or len(problem.request.waves) > 1:
        return forecast(problem, rule, [part.weights for part in problem.outcomes]).mean_of("power")
    return float(problem.weights @ problem.compute(rule, rough=rough)["power"])


def curve_of_rule(design: Design, count: int) -> pd.DataFrame:
    """The power of a design's own rule, and of random recovery, at budgets other than `count`."""
    small = design.problem.sketch()
    others = [n for n in _counts(small) if abs(n - count) > 0.1 * count]
    counts = sorted([count, *others])

    def powers(n: int) -> list[float]:
        here = small.asking(budget=small.budget.resized(n_recover=n))
        rule = holding_budget(here, design.rule)
        return [rough_power(here, each) for each in (rule, EVERYONE)]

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


_SIMULATED_UNITS = 40_000_000
_SURE = 0.99
_DOUBT = 0.002
"""However sure the prediction, this share of the studies is expected to go against it."""
_LEAST_SHARE = 0.3
_ROUGH = 0.005
"""A standard error of the simulated power that would move a budget by a tenth or so."""


class Stratum(NamedTuple):
    """Some of the draws, their probability, and the studies that are generated from them."""

    truth: Any
    share: float
    variance: float
    """Of one study's verdict, as far as it adds to the error."""
    studies: int = 0


class SimulatedPower:
    """The simulation of a `problem` whose sources are `parts`, with these `shares`.

    By default it has the accuracy of a number of plain studies, and uses fewer. Each batch takes
    its draws by strata of psi, and draws under which the test is sure to reject get few studies.
    """

    def __init__(
        self,
        problem: Problem,
        parts: Sequence[Any],
        shares: Floats,
        replicates: int | None,
        options: Mapping[str, Any],
    ) -> None:
        self._parts, self._shares, self._options = parts, shares, options
        self._thrifty = replicates is None
        wanted = _default_replicates(problem) if replicates is None else replicates
        self.replicates = limits.require_whole_number("replicates", wanted, minimum=0)

    def __call__(self, design: Design) -> float:
        """The share of studies that reject, or NaN without replicates."""
        if not self.replicates:
            return math.nan
        return sum(
            stratum.share * simulated_power(stratum.truth, design, stratum.studies, **self._options)
            for stratum in self._strata(design)
        )

    def effort(self, design: Design) -> tuple[int, float]:
        """The number of studies, and the standard error of their result."""
        strata = self._strata(design)
        variance = sum(s.share**2 * s.variance / s.studies for s in strata)
        return sum(s.studies for s in strata), math.sqrt(variance)

    def by_chance(self, design: Design) -> float:
        """How far a rough default simulation may fall short without raising the budget.

        To chase its noise would spend money, and show a gain of one design over another.
        """
        error = self.effort(design)[1] if self._thrifty else 0.0
        return 2 * error if error > _ROUGH else 0.0

    def _strata(self, design: Design) -> list[Stratum]:
        power, weights = design.by_draw[["power", "weight"]].to_numpy().T
        plain, count = max(design.power * (1 - design.power), 1e-9), float(self.replicates)
        batch = batch_size(design.problem.groups[0].n) if design.problem.sampled else 1
        if design.problem.has_several_outcomes:
            return [Stratum(self._parts[0], 1.0, plain, self.replicates)]
        if self._thrifty and len(self._parts) == 1 and design.problem.sampled:
            strata = _by_sureness(planning_draws(self._parts[0]), design, batch)
            if strata:  # Neyman's allocation.
                sizes = np.array([s.share * math.sqrt(s.variance) for s in strata])
                counts = sizes * sizes.sum() * count / plain
                counts *= min(count / counts.sum(), 1.0)
                pairs = zip(strata, counts, strict=True)
                return [s._replace(studies=math.ceil(n)) for s, n in pairs]
        variance = _variance(power, weights, batch)
        if self._thrifty:
            count *= min(max(variance / plain, _LEAST_SHARE), 1.0)
        return [
            Stratum(part, share, variance, math.ceil(share * math.ceil(count)))
            for part, share in zip(self._parts, self._shares, strict=True)
            if share > 0
        ]


def _default_replicates(problem: Problem) -> int:
    """Fewer for large studies, for many tests, and for the score test, which is not compiled."""
    if problem.groups[0].covariates.survey_design is not None:
        return 1000
    tests = len(problem.outcomes) * len(problem.request.waves)
    return max(min(_SIMULATED_UNITS // problem.groups[0].n, 20_000) // tests, 1000)


def _variance(power: Floats, weights: Floats, batch: int) -> float:
    """What one study adds. A batch's strata remove most of the variance between draws."""
    mean, within = (float(np.average(v, weights=weights)) for v in (power, power * (1 - power)))
    return within + (mean * (1 - mean) - within) * min(1.5 / batch, 1.0)


def _by_sureness(draws: Draws, design: Design, batch: int) -> list[Stratum]:
    """The draws with small and with large psi, if there are both and the large are sure."""
    power, weights = design.by_draw["power"].to_numpy(), design.risk.weights
    seen, every = (np.linalg.norm(d.effect, axis=1) for d in (design.problem.groups[0], draws))
    edge = seen[power < _SURE].max(initial=0)
    strata = []
    for own, judged in ((every <= edge, seen <= edge), (every > edge, seen > edge)):
        if not (own.any() and judged.any()):
            return []
        variance = _variance(power[judged], weights[judged], batch) + _DOUBT
        strata.append(Stratum(draws.take(np.flatnonzero(own)), float(own.mean()), variance))
    return strata
