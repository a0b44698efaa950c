"""The search over cuboids: many starts, then a pattern search that can slide along the budget.

The best region often holds just n* missing units. Moving one edge alone then breaks the budget
or wastes it, so each move is also tried with a second edge making up the difference.

A cuboid as a list of edges, each of which keeps the units whose score is at most its cut.

A numeric covariate has two edges, scored x and -x. A categorical one has an edge for each level,
scored 1 in that level and 0 elsewhere. So ties, categories and open ends need no special search.
A number's gaps pass both of its edges, and have one of their own, as a level has.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import Rows
from bayes_mnar.design.objective import CuboidObjective, Risk
from bayes_mnar.design.points import MAX_DESIGN_ROWS
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.moment_table import MomentTable
from bayes_mnar.design.representatives import ScaledRisk
from bayes_mnar.frames import get_levels
from bayes_mnar.model.region import Region
from bayes_mnar.numerics.compiled import Floats, Integers, find_positions, kernel

Position = tuple[int, ...]
"""For each edge, the index of its cut. The last cut is infinite, and leaves the edge open."""


class Edges:
    """The edges of the covariates `names`, with a cut between every two values in `frame`."""

    def __init__(self, frame: pd.DataFrame, names: Sequence[str]) -> None:
        self.levels = get_levels(frame)
        self.names = list(names)
        numeric = frame[[name for name in names if name not in self.levels]]
        self._ends = {n: {1: c.min(), -1: c.max()} for n, c in numeric.items() if c.hasnans}
        self.keys: list[tuple[str, Any]] = [
            (name, key)
            for name in names
            for key in self.levels.get(name, (1, -1, 0) if name in self._ends else (1, -1))
        ]
        """Each edge's covariate, with its level, or +1 for upper, -1 for lower and 0 for gaps."""
        self.cuts: list[Floats] = []
        self.shares: list[Floats] = []
        for row in self.scores(frame):
            values, counts = np.unique(row, return_counts=True)
            # Among tied values, "educ >= 11" reads better than "educ >= 10.5".
            tied = len(values) <= len(row) / 2
            cuts = values[:-1] if tied else _between(values[:-1], values[1:])
            self.cuts.append(np.append(cuts, np.inf))
            self.shares.append(np.cumsum(counts) / len(row))
        self.open: Position = tuple(len(cuts) - 1 for cuts in self.cuts)

    def __len__(self) -> int:
        return len(self.keys)

    def is_bound(self, edge: int) -> bool:
        """Whether an edge is an end of an interval, and not a group that is in or out."""
        name, key = self.keys[edge]
        return name not in self.levels and key != 0

    def scores(self, frame: pd.DataFrame) -> Floats:
        """A row for each edge and a column for each unit."""
        out = np.empty((len(self), len(frame)))
        for row, (name, key) in zip(out, self.keys, strict=True):
            column = frame[name]
            if name in self.levels:
                row[:] = column == key
            elif key == 0:
                row[:] = column.isna()
            else:
                row[:] = key * (
                    column.fillna(self._ends[name][key]) if name in self._ends else column
                )
        return out

    def limits(self, position: Position) -> Floats:
        """The cuts at `position`."""
        return np.array([cuts[at] for cuts, at in zip(self.cuts, position, strict=True)])

    def closed(self, position: Position) -> list[int]:
        """The edges that leave some units out."""
        return [edge for edge, at in enumerate(position) if at != self.open[edge]]

    def stepped(self, edge: int, at: int, step: float) -> int:
        """The cut that takes in the share `step` more of the units, and at least the next one."""
        shares = self.shares[edge]
        to = int(shares.searchsorted(shares[at] + step))
        return min(max(to, at + 1), self.open[edge]) if step > 0 else max(min(to, at - 1), 0)

    def region(self, limits: Floats) -> Region:
        """The region with these cuts."""
        bounds: dict[str, Any] = {
            name: set(self.levels[name]) if name in self.levels else [-math.inf, math.inf]
            for name in self.names
        }
        gaps = {}
        for edge, ((name, key), limit) in enumerate(zip(self.keys, limits, strict=True)):
            if self.is_bound(edge):
                bounds[name][key > 0] = key * limit + 0.0
            elif name not in self.levels:
                gaps[name] = bool(limit >= 1)
            elif limit < 1:
                bounds[name].discard(key)
        whole = [name for name in self.names if bounds[name] == set(self.levels.get(name, ()))]
        return Region({name: side for name, side in bounds.items() if name not in whole}, gaps=gaps)

    def position(self, region: Region) -> Position:
        """The nearest cuts that hold the cuboid `region`."""
        bounds, found = region.bounds, []
        for (name, key), cuts in zip(self.keys, self.cuts, strict=True):
            if name not in bounds:
                limit = math.inf
            elif name in self.levels:
                limit = math.inf if key in bounds[name] else 0.0
            elif key == 0:
                limit = math.inf if region.holds_gaps(name) else 0.0
            else:
                limit = key * bounds[name][key > 0]
            found.append(int(cuts.searchsorted(limit)))
        return tuple(found)


def _between(low: Floats, high: Floats) -> Floats:
    """A short decimal near the middle of each gap, so that a printed rule is the rule itself."""
    middle = (low + high) / 2
    digits = np.ceil(-np.log10((high - low) / 2))
    scale = 10.0 ** np.abs(digits)
    short = np.where(
        digits >= 0, np.round(middle * scale) / scale, np.round(middle / scale) * scale
    )
    return np.where((low < short) & (short < high), short, low)


@kernel
def inside(scores: Floats, limits: Floats) -> Integers:
    """The units within all the limits."""
    kept = np.ones(scores.shape[1], np.bool_)
    for edge in range(len(limits)):
        if limits[edge] < np.inf:
            row, limit = scores[edge], limits[edge]
            for i in range(len(kept)):
                kept[i] &= row[i] <= limit
    return find_positions(kept).view(np.int64)


@kernel
def tightest(
    scores: Floats, order: Integers, weight: Floats, limits: Floats, edge: int, target: float
) -> float:
    """The lowest limit for `edge` at which the cuboid still holds `target` of `weight`."""
    others = limits.copy()
    others[edge] = np.inf
    kept = np.zeros(len(weight))
    for i in inside(scores, others):
        kept[i] = weight[i]
    total = 0.0
    for i in order[edge]:
        total += kept[i]
        if total >= target * (1 - 1e-12):
            return scores[edge, i]
    return np.inf


_FEW_EDGES = 8
KnownValues = dict[tuple[Any, ...], Floats | None]
"""By a cuboid's closed edges, so that searches over different covariates can share them."""


class Landscape:
    """The values of cuboids on some tables, and the missing units that each cuboid holds."""

    def __init__(
        self,
        problem: Problem,
        objective: CuboidObjective,
        tables: Sequence[MomentTable],
        edges: Edges,
        is_sample: bool,
        known: KnownValues,
    ) -> None:
        self.objective, self.tables, self.edges = objective, list(tables), edges
        self.scores = [edges.scores(table.points.units.frame) for table in tables]
        # A region must not rest on a handful of the points that stand for a larger population.
        self.fewest = 100 if is_sample else 1
        self._values = known
        self.counted = problem.study is not None
        if problem.study is None:
            ends = np.cumsum([len(table.spend) for table in tables])
            shares = np.split(problem.weights, ends[:-1])
            self.holders = np.hstack(self.scores)
            pairs = list(zip(shares, tables, strict=True))
            self.weight = np.concatenate([s @ t.missing * t.points.mass for s, t in pairs])
            self.needed = float(sum(s @ t.spend for s, t in pairs))
        else:
            missing = problem.study.frame[problem.study.sample.contactable]
            sample = Rows(missing).points(MAX_DESIGN_ROWS)
            self.holders, self.weight = edges.scores(sample), np.ones(len(sample))
            self.needed = problem.budget.count(len(missing)) * len(sample) / len(missing)
        self._order = np.argsort(self.holders, axis=1)

    def only(self, draw: int) -> "Landscape":
        """The landscape of one draw."""
        other, group = copy(self), 0
        while draw >= len(self.tables[group].spend):
            draw, group = draw - len(self.tables[group].spend), group + 1
        table = self.tables[group].only(draw)
        other.tables, other.scores, other._values = [table], [self.scores[group]], {}
        if not self.counted:
            other.__dict__.pop("starts", None)
            other.holders, other.weight = other.scores[0], table.missing[0] * table.points.mass
            other.needed = float(table.spend[0])
            if len(self.tables) > 1:
                other._order = np.argsort(other.holders, axis=1)
        return other

    @cached_property
    def starts(self) -> list[Position]:
        """Everyone, each edge alone, and a fixed scatter of cuboids of all sizes."""
        edges, count = self.edges, len(self.edges)
        found = [edges.open, *(self.holding(edges.open, e, self.needed) for e in range(count))]
        rng, room = np.random.default_rng(0), self.weight.sum() / self.needed
        for _ in range(min(15 * count**2, 600)):
            position = edges.open
            chosen = rng.permutation(count)[: rng.integers(1, min(count, 5) + 1)].tolist()
            for edge in chosen[1:]:
                at = edges.stepped(edge, edges.open[edge], -0.9 * rng.random() ** 1.5)
                position = moved(position, edge, at)
            slack = room ** max(rng.uniform(-0.7, 1), 0)
            found.append(self.holding(position, chosen[0], self.needed * slack))
        return found

    def held(self, position: Position) -> float:
        """The missing units in a cuboid: the study's own, or else their expected number."""
        return float(self.weight[inside(self.holders, self.edges.limits(position))].sum())

    def holding(self, position: Position, edge: int, target: float) -> Position:
        """The cuboid with `edge` moved until it just holds `target` missing units."""
        limits = self.edges.limits(position)
        limit = tightest(self.holders, self._order, self.weight, limits, edge, target)
        return moved(position, edge, int(self.edges.cuts[edge].searchsorted(limit)))

    def values(self, position: Position) -> Floats | None:
        """Each draw's value, or None if the cuboid cannot meet the budget."""
        key = tuple((self.edges.keys[edge], position[edge]) for edge in self.edges.closed(position))
        if key not in self._values:
            self._values[key] = self._compute(position)
        return self._values[key]

    def _compute(self, position: Position) -> Floats | None:
        if self.counted and self.held(position) < self.needed * (1 - 1e-12):
            return None
        limits = self.edges.limits(position)
        members = [inside(scores, limits) for scores in self.scores]
        if min(map(len, members)) < self.fewest:
            return None
        parts = list(map(self.objective.tabulated, self.tables, members))
        value, needed = parts[0] if len(parts) == 1 else np.hstack(parts)
        if math.isnan(value.sum()) or not (self.counted or needed.min() <= 1 + 1e-9):
            return None
        return value


class Climber:
    """Maximises `risk` over a landscape. Every closed edge costs the share `price` of it."""

    def __init__(self, landscape: Landscape, risk: Risk | ScaledRisk, price: float) -> None:
        self.landscape, self.edges, self.risk, self.price = landscape, landscape.edges, risk, price
        self._scores: dict[Position, float] = {}

    def score(self, position: Position) -> float:
        """The criterion, less the price of the rule's length."""
        if position not in self._scores:
            values = self.landscape.values(position)
            value = -math.inf if values is None else self.risk.value(values)
            factor = (1 - self.price) ** len(self.edges.closed(position))
            self._scores[position] = value * factor if value > 0 else value / factor
        return self._scores[position]

    def ranked(self, positions: Iterable[Position], most: int) -> list[Position]:
        """The best feasible cuboids that differ from each other."""
        kept: list[Position] = []
        for position in sorted(dict.fromkeys(positions), key=self.score, reverse=True):
            if len(kept) == most or self.score(position) == -math.inf:
                break
            if all(self._apart(position, other) for other in kept):
                kept.append(position)
        return kept

    def _apart(self, one: Position, other: Position) -> bool:
        pairs = zip(self.edges.shares, one, other, strict=True)
        return sum(abs(shares[a] - shares[b]) for shares, a, b in pairs) > 0.15

    def climb(self, position: Position, steps: Iterable[float], narrow: bool = False) -> Position:
        """Improve until no move of each size helps. A `narrow` climb closes no new edge."""
        for step in steps:
            before = None
            while position != before:
                before = position
                for edge in self.edges.closed(position) if narrow else range(len(self.edges)):
                    position = max(self._moves(position, edge, step, narrow=narrow), key=self.score)
        return position

    def trimmed(self, position: Position, steps: Iterable[float]) -> Position:
        """The best of `position` and the cuboids that cut a thin tail off one of its open ends."""
        held, edges = self.landscape.held(position), self.edges
        numeric = [edge for edge in range(len(edges)) if edges.is_bound(edge)]
        trials = [
            trial
            for edge in set(numeric).difference(edges.closed(position))
            for to in {edges.stepped(edge, position[edge], -step) for step in steps}
            for trial in self.balanced(moved(position, edge, to), edge, held, narrow=True)
        ]
        return max([position, *trials], key=self.score)

    def _moves(
        self, position: Position, edge: int, step: float, narrow: bool
    ) -> Iterator[Position]:
        yield position
        at, land = position[edge], self.landscape
        held = land.held(position)
        yield land.holding(position, edge, land.needed)
        steps = (self.edges.stepped(edge, at, step), self.edges.stepped(edge, at, -step))
        for to in dict.fromkeys((*steps, self.edges.open[edge])):
            if to != at:
                yield from self.balanced(moved(position, edge, to), edge, held, narrow=narrow)

    def balanced(self, trial: Position, edge: int, held: float, narrow: bool) -> Iterator[Position]:
        """`trial`, and `trial` with another edge moved to hold as many units as before."""
        land = self.landscape
        yield trial
        if held > 1.5 * land.needed and self.score(trial) > -math.inf:
            return
        every = len(self.edges) <= _FEW_EDGES and not narrow
        for other in range(len(self.edges)) if every else self.edges.closed(trial):
            if other != edge:
                yield land.holding(trial, other, held)
                if every or len(self.edges.cuts[other]) < 30:
                    yield land.holding(trial, other, land.needed)


def moved(position: Position, edge: int, to: int) -> Position:
    """`position` with one edge at another cut."""
    return (*position[:edge], to, *position[edge + 1 :])
