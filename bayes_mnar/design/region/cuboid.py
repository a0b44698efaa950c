"""Algorithms 1 and 2 over cuboids, for one draw or many.

A wide search runs on a few draws and points, its winners are refined on more of both, and with
continuous distributions the edges are then freed from the points. Searches over fewer covariates
give it more starts, and their results compete with its own on the exact criterion.

Freeing a cuboid's edges from the search's points, where covariates are continuous.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from bayes_mnar.data.covariates import Continuous, Rows
from bayes_mnar.design.objective import CuboidObjective, Objective, Risk
from bayes_mnar.design.points import MAX_DESIGN_ROWS, Points, by_covariates, merged
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.enlargement import holding_budget, share_held
from bayes_mnar.design.region.moment_table import MomentTable
from bayes_mnar.design.region.search import Climber, Edges, KnownValues, Landscape, Position, moved
from bayes_mnar.design.representatives import by_owner, representatives, represented
from bayes_mnar.design.request import Request
from bayes_mnar.errors import DesignError, FitError, suggest_name
from bayes_mnar.model.region import EVERYONE, Region, Rule
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, ignore_progress
from bayes_mnar.parameter_draws.draws import Draws


def polish(problem: Problem, objective: CuboidObjective, risk: Risk, region: Region) -> Region:
    """Maximise over the finite edges by quadrature, keeping Pr(M_R) >= c1 Pr(M = 1)."""
    margins: dict[str, Any] = {}
    for group in problem.groups:
        margins |= getattr(group.covariates, "margins", {})
    sd, bounds = problem.groups[0].covariates.sd, region.bounds
    free = [
        (name, end)
        for name, side in bounds.items()
        if isinstance(margins.get(name), Continuous)
        for end in (0, 1)
        if math.isfinite(side[end])
    ]
    if not free:
        return region
    index, owner = representatives(
        problem, 512 // len(free) ** 2 if risk.averages else len(problem)
    )
    weights = by_owner(owner, risk.weights)
    small = problem if len(index) == len(problem) else problem.take(index, weights)
    judge = represented(problem, risk, index, owner)

    def outward(steps: Floats) -> Region:
        moved: dict[str, Any] = dict(bounds)
        for (name, end), step in zip(free, steps, strict=True):
            moved[name] = list(moved[name])
            moved[name][end] += (step if end else -step) * sd[name]
        return Region(moved)

    def loss(steps: Floats) -> float:
        try:
            return -judge.value(objective.region_values(small.compute(outward(steps), rough=True)))
        except (DesignError, FitError):  # The edges have crossed, or hold next to nobody.
            return math.inf

    size = len(free)
    simplex = np.vstack([np.zeros(size), 0.02 * np.eye(size)])
    options = {"initial_simplex": simplex, "xatol": 5e-4, "fatol": math.inf, "maxfev": 60 * size}
    steps = optimize.minimize(loss, simplex[0], method="Nelder-Mead", options=options).x

    @cache
    def shortfall(amount: float) -> float:
        return float(small.compute(outward(steps + amount))["needed"].min()) - 1 + 1e-12

    # The optimum is often on the constraint, and then this puts it there exactly.
    if shortfall(-2e-3) > 0:
        reach = 2e-3
        while shortfall(reach) > 0:
            reach *= 4
            if reach > 50:
                return region
        steps = steps + optimize.brentq(shortfall, -2e-3, reach, xtol=1e-11) + 1e-10
    return outward(steps)


_MOST_COVARIATES = 10
_ALL_SUBSETS = 3
"""Up to this many covariates every narrower search is run, and beyond it those of one each."""
_FINE_STEPS = (0.012, 0.005, 0.002, 0.0007)
_PRICE, _CLOSE = 2e-4, 4e-3
_HOPELESS = 0.05
"""Fine steps gain less than this share, so a search that far behind another is left rough."""
_OPEN = (None, None)


class Level:
    """About `count` of a problem's draws, tabulated on at most `most` points."""

    def __init__(self, problem: Problem, objective: CuboidObjective, count: int, most: int) -> None:
        self.index, self.owner = representatives(problem, count)
        self.problem = small = problem.take(self.index, by_owner(self.owner, problem.weights))
        self.is_sample, self.tables = problem.rows > most, []
        self.values: KnownValues = {}
        for group in small.groups:
            frame, probability = _points(group, most)
            if problem.rows and not self.is_sample and by_covariates(group, problem.budget):
                frame, probability = merged(frame, probability)
            points = Points.of(group, frame, probability)
            self.tables.append(MomentTable(small, group, points, objective.moments))


class CuboidSearch:
    """The tables for one problem, which any number of criteria and weights can share."""

    searches_for_hedges, floor = 0, 0.0

    @staticmethod
    def check(request: Request, names: Sequence[str] | None) -> None:
        """Refuse options that a region cannot serve."""
        if request.estimates:
            raise DesignError(
                f"purpose={request.purpose!r} needs shape='graded': a region gives the units "
                "outside it no chance, so an estimate could not cover them."
            )
        if request.floor or request.budget.by_unit:
            raise DesignError(
                "floor=, money=, cost= and an answer rate by unit need shape='graded' "
                "(--shape graded)."
            )

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        names: Sequence[str] | None,
        every_draw: bool,
        weightings: int = 1,
    ) -> None:
        if not isinstance(objective, CuboidObjective):
            raise DesignError(f"The {objective.name} needs shape='graded' (--shape graded).")
        self.problem, self.objective, self.every_draw = problem, objective, every_draw
        self.weightings = weightings
        if problem.rows:
            self.most = (
                MAX_DESIGN_ROWS // 5 if every_draw and len(problem) > 20 else MAX_DESIGN_ROWS
            )
        else:
            self.most = (1024, 4096, 8192)[min(len(problem.groups[0].model.covariates), 3) - 1]
        frames = [_points(group, self.most)[0] for group in problem.groups]
        self.size, self._frame = max(map(len, frames)), _stacked(frames)
        self._levels: dict[tuple[int, int], Level] = {}
        self._restrict(searched(problem, names))

    def _restrict(self, names: list[str]) -> None:
        self.names, self.edges = names, Edges(self._frame, names)
        self.price = _PRICE * max(len(names) - 1, 1)
        self._landscapes: dict[tuple[int, int], Landscape] = {}

    def _narrowed(self, names: Sequence[str]) -> "CuboidSearch":
        """The search over some of the covariates, on the same tables."""
        other = copy(self)
        other._restrict(list(names))
        return other

    def _landscape(self, fine: bool) -> tuple[Level, Landscape]:
        """The whole space is searched on the coarse level, and the answer settled on the fine."""
        problem, has_data = self.problem, self.problem.study is not None
        count = max(4 if has_data else 12, 2 * self.weightings)
        most = min(2048 if problem.rows or len(self.names) > 2 else 1024, self.most)
        if fine or (len(problem) <= count and self.size <= most):
            # Data pin down all but psi, so fewer draws stand for a posterior than for a prior.
            count = min((2**15 if has_data else 2**18) // self.size, 256)
            count = len(problem) if self.every_draw else max(count, 16, 6 * self.weightings)
            most = self.most
        if (count, most) not in self._levels:
            self._levels[count, most] = Level(problem, self.objective, count, most)
        level = self._levels[count, most]
        if (count, most) not in self._landscapes:
            land = Landscape(
                level.problem,
                self.objective,
                level.tables,
                self.edges,
                is_sample=level.is_sample,
                known=level.values,
            )
            self._landscapes[count, most] = land
        return level, self._landscapes[count, most]

    def _climber(self, risk: Risk, fine: bool) -> Climber:
        level, landscape = self._landscape(fine=fine)
        judge = represented(self.problem, risk, level.index, level.owner)
        return Climber(landscape, judge, self.price)

    def best(
        self, risk: Risk, advance: Advance = ignore_progress, near: Rule | None = None
    ) -> Region:
        """The cuboid that maximises `risk`. The steps of `advance` add up to 1.

        The search keeps to the basin of a region that is known to be `near` the best.
        """
        if not self.names:
            return self.edges.region(np.zeros(0))
        if near is not None and near != EVERYONE:
            position = _settle(self._climber(risk, fine=True), [self.edges.position(near.support)])
            return self._finished(risk, self.edges.region(self.edges.limits(position)))
        found = self._winners(risk, {}, advance)
        lead = max(value for value, _ in found)
        # The tables rank regions to about a thousandth. Closer ones need the exact criterion.
        close = [region for value, region in found if value >= lead - _CLOSE * abs(lead)]
        regions = list(dict.fromkeys(self._finished(risk, r) for r in dict.fromkeys(close)))
        if len(regions) == 1:
            return regions[0]

        def exact(region: Region) -> float:
            value = risk.value(risk.values(self.problem, region))
            return value - _PRICE * abs(value) * _length(region)

        return max(regions, key=exact)

    def hedges(self, risk: Risk, advance: Advance = ignore_progress) -> list[Region]:
        """Random recovery, which loses least where the search's assumptions fail."""
        return [EVERYONE]

    def _winners(
        self,
        risk: Risk,
        known: dict[tuple[str, ...], tuple[float, Region]],
        advance: Advance = ignore_progress,
    ) -> list[tuple[float, Region]]:
        """The region that this search finds and those of narrower ones, with tabulated values."""
        sizes = range(1, len(self.names) if len(self.names) <= _ALL_SUBSETS else 2)
        subsets = [names for size in sizes for names in combinations(self.names, size)]
        for names in subsets:
            if names not in known:
                known[names] = self._narrowed(names)._winners(risk, known)[0]
            advance(0.4 / len(subsets))
        narrower = [known[names] for names in subsets]
        starts = [self.edges.position(region) for _, region in narrower]
        fine = self._climber(risk, fine=True)
        starts = [*_explore(self._climber(risk, fine=False), starts), *starts]
        lead = max((value for value, _ in known.values()), default=-math.inf)
        position = _settle(fine, starts, lead - _HOPELESS * abs(lead) if known else lead)
        advance(0.6 if subsets else 1.0)
        values = fine.landscape.values(position)
        assert values is not None
        return [
            (fine.risk.value(values), self.edges.region(self.edges.limits(position))),
            *narrower,
        ]

    def _finished(self, risk: Risk, region: Region) -> Region:
        bounds = {name: region.bounds.get(name, _OPEN) for name in self._named(region)}
        region = Region(bounds, gaps=region.gaps)
        if any(map(_is_continuous, self.problem.groups)):
            region = polish(self.problem, self.objective, risk, region)
        if self.problem.study is None:
            return region
        region = holding_budget(self.problem, region).support
        return region if share_held(self.problem, region).min() >= 1 else EVERYONE

    def _named(self, region: Region) -> list[str]:
        """A region lists every numeric covariate that was searched, open or not."""
        return [n for n in self.names if n in region.bounds or n not in self.edges.levels]

    def own_optima(self, risk: Risk) -> Floats:
        """Each draw's value under the best cuboid for that draw alone."""
        assert self.every_draw
        alone, landscape = replace(risk, criterion="mean"), self._landscape(fine=True)[1]
        climbers = [
            Climber(landscape.only(d), alone.take(np.array([d]), np.ones(1)), self.price)
            for d in range(len(self.problem))
        ]
        leaders = representatives(self.problem, 12)[0]
        pool = [p for d in leaders for p in _explore(climbers[d])] if self.names else []
        best = np.empty(len(climbers))
        for d, climber in enumerate(climbers):
            starts = [_feasible(climber, position) for position in pool]
            position = _settle(climber, climber.ranked([self.edges.open, *starts], 1))
            value = climber.landscape.values(position)
            everyone = climber.landscape.values(self.edges.open)
            assert value is not None and everyone is not None
            best[d] = value[0] / everyone[0]
        # The table's small error cancels in the ratio to random recovery.
        return best * risk.values(self.problem, EVERYONE)

    def near_optimal(self, risk: Risk, region: Region, within: float) -> pd.DataFrame:
        """How far each numeric bound can move, another making up for it, at a loss of `within`."""
        climber = self._climber(risk, fine=True)
        climber.price = 0.0
        position = _feasible(climber, self.edges.position(region))
        floor = climber.score(position) - within * abs(climber.score(position))
        held, rows = climber.landscape.held(position), {}
        for edge, (name, sign) in enumerate(self.edges.keys):
            if not self.edges.is_bound(edge) or name not in region.sides:
                continue
            bound = region.bounds[name][sign > 0]
            ends = [bound]
            for step in (-0.004, 0.004):
                at = position[edge]
                while (to := self.edges.stepped(edge, at, step)) != at:
                    trials = climber.balanced(moved(position, edge, to), edge, held, narrow=True)
                    if max(map(climber.score, trials)) < floor:
                        break
                    at = to
                    ends.append(sign * self.edges.cuts[edge][at])
            if np.isfinite(ends).any():
                rows[name, "upper" if sign > 0 else "lower"] = (bound, min(ends), max(ends))
        index = pd.MultiIndex.from_tuples(list(rows), names=["covariate", "end"])
        return pd.DataFrame(list(rows.values()), index, ["bound", "from", "to"]).sort_index()


def _length(region: Region) -> int:
    """How many bounds and sets of categories a region has."""
    sides = region.sides.values()
    return sum(1 if isinstance(s, frozenset) else int(np.isfinite(s).sum()) or 1 for s in sides)


def _explore(climber: Climber, known: Sequence[Position] = ()) -> list[Position]:
    """The tops of the best few basins."""
    starts = climber.ranked(
        [*climber.landscape.starts, *known], 3 if len(climber.edges) <= 2 else 6
    )
    tops = [climber.climb(start, (0.2, 0.08)) for start in starts]
    return climber.ranked([climber.climb(top, (0.03,)) for top in climber.ranked(tops, 3)], 3)


def _settle(climber: Climber, found: Sequence[Position], least: float = -math.inf) -> Position:
    starts = climber.ranked([climber.edges.open, *(_feasible(climber, p) for p in found)], 3)
    if not starts:
        raise DesignError(
            "The criterion cannot be computed even for random recovery: under some draws nearly "
            "all or no outcomes are missing. Check the units of lam and psi, and the priors."
        )
    if (lead := climber.score(starts[0])) < least:
        return starts[0]
    close = [p for p in starts if climber.score(p) >= lead - 0.02 * abs(lead)]
    best = max((climber.climb(p, (0.03,), narrow=True) for p in close), key=climber.score)
    if len(climber.edges) <= 8:
        best = climber.climb(best, (0.03,))
    best = climber.climb(best, _FINE_STEPS, narrow=True)
    # A few units far out in a tail can cost more than they bring, and wide steps jump past them.
    trimmed = climber.trimmed(best, _FINE_STEPS)
    return best if trimmed == best else climber.climb(trimmed, _FINE_STEPS, narrow=True)


def _feasible(climber: Climber, position: Position) -> Position:
    """`position`, or the best way to make it meet the budget with one edge."""
    if climber.score(position) > -math.inf:
        return position
    land, closed = climber.landscape, climber.edges.closed(position)
    trials = [land.holding(position, edge, land.needed) for edge in closed]
    return max([climber.edges.open, *trials], key=climber.score)


def searched(problem: Problem, names: Sequence[str] | None) -> list[str]:
    """The covariates that the region may restrict."""
    known = problem.covariates
    chosen = list(
        dict.fromkeys(known if names is None else [names] if isinstance(names, str) else names)
    )
    for name in chosen:
        if name not in known:
            raise DesignError(
                f"{name!r} is not a covariate of the model. {suggest_name(name, known)}"
            )
    if len(chosen) > _MOST_COVARIATES:
        raise DesignError(
            f"A cuboid is searched over at most {_MOST_COVARIATES} covariates, not {len(chosen)}. "
            "Name some with covariates=[...] (--restrict), or use shape='graded', which takes all."
        )
    return chosen


def _is_continuous(draws: Draws) -> bool:
    given = draws.covariates
    return not isinstance(given, Rows) and any(
        isinstance(margin, Continuous) for margin in given.margins.values()
    )


def _points(draws: Draws, most: int) -> tuple[pd.DataFrame, Floats]:
    if not _is_continuous(draws):
        return draws.covariates.quadrature(EVERYONE, most)
    frame = draws.covariates.points(most)
    return frame, np.full(len(frame), 1 / len(frame))


def _stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """All the rows, with categories that differ between the frames united."""
    frame = pd.concat(frames, ignore_index=True)
    categorical = frames[0].select_dtypes("category").columns
    return frame.astype(dict.fromkeys(categorical, "category"))
