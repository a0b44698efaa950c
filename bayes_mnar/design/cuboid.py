"""Algorithms 1 and 2 over cuboids, for one draw or many.

A wide search runs on a few draws and points, its winners are refined on more of both, and with
continuous distributions the edges are then freed from the points.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Floats
from bayes_mnar.data.covariates import Continuous, Rows
from bayes_mnar.design.edges import Edges, Position
from bayes_mnar.design.moment_table import MomentTable
from bayes_mnar.design.polish import polish
from bayes_mnar.design.problem import EVERYONE, MOST_ROWS, Points, Problem
from bayes_mnar.design.representatives import by_owner, representatives
from bayes_mnar.design.risk import Risk
from bayes_mnar.design.search import Climber, Landscape, moved
from bayes_mnar.errors import DesignError, suggestion
from bayes_mnar.model.region import Region
from bayes_mnar.sources.draws import Draws

_MOST_COVARIATES = 10
_FINE_STEPS = (0.012, 0.005, 0.002, 0.0007)


class Level:
    """About `count` of a problem's draws, tabulated on at most `most` points."""

    def __init__(self, search: "CuboidSearch", count: int, most: int) -> None:
        self.index, self.owner = representatives(search.problem, count)
        small = search.problem.take(self.index, by_owner(self.owner, search.problem.weights))
        tables = [
            MomentTable(small, group, Points.of(group, *_points(group, most)), search.algorithm)
            for group in small.groups
        ]
        self.landscape, self.price = Landscape(small, tables, search.edges), search.price

    def climber(self, risk: Risk) -> Climber:
        """A search for `risk`, with each draw's weight passed to the one that stands for it."""
        weights = by_owner(self.owner, risk.weights)
        return Climber(self.landscape, risk.take(self.index, weights), self.price)


class CuboidSearch:
    """The tables for one problem, which any number of criteria and weights can share."""

    def __init__(
        self,
        problem: Problem,
        algorithm: int,
        names: Sequence[str] | None,
        every_draw: bool,
        views: int = 1,
    ) -> None:
        self.problem, self.algorithm, self.every_draw = problem, algorithm, every_draw
        self.names, self.views = searched(problem, names), views
        size = len(self.names)
        self.price = 2e-4 * max(size - 1, 1)
        if problem.rows:
            self.most = MOST_ROWS // 5 if every_draw and len(problem) > 20 else MOST_ROWS
        else:
            self.most = (256, 4096, 8192)[min(len(problem.groups[0].model.covariates), 3) - 1]
        frames = [_points(group, self.most)[0] for group in problem.groups]
        self.size = max(map(len, frames))
        self.edges = Edges(_stacked(frames), self.names)

    @cached_property
    def fine(self) -> Level:
        """The level on which the answer is settled."""
        # Data pin down all but psi, so fewer draws stand for a posterior than for a prior.
        cells = 2**15 if self.problem.study is not None else 2**18
        count = max(min(cells // self.size, 256), 16, 6 * self.views)
        return Level(self, len(self.problem) if self.every_draw else count, self.most)

    @cached_property
    def coarse(self) -> Level:
        """The level on which the whole space is searched."""
        count = max(4 if self.problem.study is not None else 12, 2 * self.views)
        most = 2048 if self.problem.rows or len(self.names) > 2 else 1024
        if len(self.problem) <= count and self.size <= most:
            return self.fine
        return Level(self, count, min(most, self.most))

    def best(self, risk: Risk) -> Region:
        """The cuboid that maximises `risk`."""
        if not self.names:
            return self.edges.region(np.zeros(0))
        position = _settle(self.fine.climber(risk), _explore(self.coarse.climber(risk)))
        region = self.edges.region(self.edges.limits(position))
        if any(map(_is_continuous, self.problem.groups)):
            region = polish(self.problem, risk, region)
        return self._holding_budget(region)

    def _holding_budget(self, region: Region) -> Region:
        study = self.problem.study
        if study is None:
            return region
        missing = study.frame[study.missing]
        count = self.problem.budget.count(len(missing))
        if region.contains(missing).sum() >= count:
            return region
        # The search counted only a sample of the missing units.
        if np.isfinite(region.distance(missing, study.covariates.sd)).sum() < count:
            return self.edges.region(self.edges.limits(self.edges.open))
        return region.enlarged_to_hold(missing, count, study.covariates.sd)

    def own_optima(self, risk: Risk) -> Floats:
        """Each draw's merit under the best cuboid for that draw alone."""
        assert self.every_draw
        alone = replace(risk, criterion="mean")
        climbers = [
            Climber(self.fine.landscape.only(d), alone.take(np.array([d]), np.ones(1)), self.price)
            for d in range(len(self.problem))
        ]
        leaders = representatives(self.problem, 12)[0]
        pool = [p for d in leaders for p in _explore(climbers[d])] if self.names else []
        best = np.empty(len(climbers))
        for d, climber in enumerate(climbers):
            near = [_feasible(climber, position) for position in pool]
            position = _settle(climber, climber.ranked([self.edges.open, *near], 1))
            merit = climber.landscape.merits(position)
            everyone = climber.landscape.merits(self.edges.open)
            assert merit is not None and everyone is not None
            best[d] = merit[0] / everyone[0]
        # The table's small error cancels in the ratio to random recovery.
        return best * risk.merit(self.problem.compute(EVERYONE))

    def near_optimal(self, risk: Risk, region: Region, within: float) -> pd.DataFrame:
        """How far each numeric bound can move, another making up for it, at a loss of `within`."""
        climber = self.fine.climber(risk)
        climber.price = 0.0
        position = _feasible(climber, self.edges.position(region))
        floor = climber.score(position) - within * abs(climber.score(position))
        held, rows = climber.landscape.held(position), {}
        for edge, (name, sign) in enumerate(self.edges.keys):
            if name in self.edges.levels or name not in region.sides:
                continue
            bound = region.bounds[name][sign > 0]
            ends = [bound]
            for step in (-0.004, 0.004):
                at = position[edge]
                while (to := self.edges.stepped(edge, at, step)) != at:
                    trials = climber.balanced(moved(position, edge, to), edge, held, True)
                    if max(map(climber.score, trials)) < floor:
                        break
                    at = to
                    ends.append(sign * self.edges.cuts[edge][at])
            if np.isfinite(ends).any():
                rows[name, "upper" if sign > 0 else "lower"] = (bound, min(ends), max(ends))
        index = pd.MultiIndex.from_tuples(list(rows), names=["covariate", "end"])
        return pd.DataFrame(list(rows.values()), index, ["bound", "from", "to"]).sort_index()


def _explore(climber: Climber) -> list[Position]:
    """The tops of the best few basins."""
    starts = climber.ranked(climber.landscape.starts, 3 if len(climber.edges) <= 2 else 6)
    tops = [climber.climb(start, (0.2, 0.08)) for start in starts]
    return climber.ranked([climber.climb(top, (0.03,)) for top in climber.ranked(tops, 3)], 3)


def _settle(climber: Climber, found: Sequence[Position]) -> Position:
    starts = climber.ranked([climber.edges.open, *(_feasible(climber, p) for p in found)], 3)
    if not starts:
        raise DesignError(
            "The criterion cannot be computed even for random recovery: under some draws nearly "
            "all or no outcomes are missing. Check the units of lam and psi, and the priors."
        )
    lead = climber.score(starts[0])
    close = [p for p in starts if climber.score(p) >= lead - 0.02 * abs(lead)]
    best = max((climber.climb(p, (0.03,), narrow=True) for p in close), key=climber.score)
    if len(climber.edges) <= 8:
        best = climber.climb(best, (0.03,))
    return climber.climb(best, _FINE_STEPS, narrow=True)


def _feasible(climber: Climber, position: Position) -> Position:
    """`position`, or the best way to make it meet the budget with one edge."""
    if climber.score(position) > -math.inf:
        return position
    land, closed = climber.landscape, climber.edges.closed(position)
    trials = [land.holding(position, edge, land.needed) for edge in closed]
    return max([climber.edges.open, *trials], key=climber.score)


def searched(problem: Problem, names: Sequence[str] | None) -> list[str]:
    """The covariates that the region may restrict."""
    known = problem.groups[0].model.covariates
    chosen = list(
        dict.fromkeys(known if names is None else [names] if isinstance(names, str) else names)
    )
    for name in chosen:
        if name not in known:
            raise DesignError(
                f"{name!r} is not a covariate of the model. {suggestion(name, known)}"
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
