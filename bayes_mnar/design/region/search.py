"""The search over cuboids: many starts, then a pattern search that can slide along the budget.

A `Landscape` gives any cuboid's value under each draw, and a `Climber` maximises the robust
criterion over it. A cuboid is *feasible* if it holds enough missing units for the budget.

The best region often holds just n* missing units. Moving one edge alone then breaks the budget
or wastes it, so each move is also tried with a second edge making up the difference. The size of
a move is a share of the rows. `region.edges` says what edges, cuts and positions are.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from copy import copy

import numpy as np

from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.design.objective import CuboidObjective, Risk, TabulatedValues
from bayes_mnar.design.points import MAX_DESIGN_ROWS
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.edges import (
    Edge,
    Edges,
    Position,
    WeightedUnits,
    find_tightest_limit,
    find_units_inside,
    move_edge,
)
from bayes_mnar.design.region.moment_table import MomentTable
from bayes_mnar.design.representatives import ScaledRisk
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import find_enlargement
from bayes_mnar.numerics.compiled import Floats

KnownValues = dict[tuple[tuple[Edge, int], ...], Floats | None]
"""Cuboids' values by their closed edges, so that searches over other covariates can share them."""

_MIN_SAMPLED_POINTS = 100
"""A region must not rest on a handful of the points that stand for a larger population."""
_RANDOM_STARTS_PER_SQUARED_EDGE = 15
_MAX_RANDOM_STARTS = 600
_MAX_EDGES_IN_A_START = 5

_WIDE_STEPS = (0.2, 0.08)
_MEDIUM_STEPS = (0.03,)
_FINE_STEPS = (0.012, 0.005, 0.002, 0.0007)
_N_BASINS = 3
"""How many distinct cuboids pass from one stage of the search to the next."""
_MIN_DISTANCE = 0.15
"""Two cuboids are distinct if their edges differ, in all, by more than this share of the rows."""
_CLOSE_START = 0.02
"""A start is refined if its score is within this share of the best start's."""
_FEW_EDGES = 8
"""With no more edges than this, a wide move may be balanced by closing any other edge."""
_FEW_CUTS = 30
_AMPLE_SIZE = 1.5
"""A cuboid that holds this multiple of the budget need not have its moves balanced."""


class Landscape:
    """The values of cuboids on some tables, and the missing units that each cuboid holds.

    Parameters
    ----------
    problem : Problem
        The draws that the `tables` hold, with one table for each group.
    is_row_sample : bool
        Whether the tables' points are only a sample of the rows.
    known_values : dict
        The cache of values on these tables, which is filled in.

    Attributes
    ----------
    n_needed : float
        The missing units that a cuboid must hold. They are the study's own if there is one, and
        else their expected number.
    """

    def __init__(
        self,
        problem: Problem,
        objective: CuboidObjective,
        tables: Sequence[MomentTable],
        edges: Edges,
        *,
        is_row_sample: bool,
        known_values: KnownValues,
    ) -> None:
        """Score the tables' points, and the missing units that a cuboid must hold."""
        self.edges = edges
        self._objective = objective
        self._tables = list(tables)
        self._point_scores = [edges.compute_scores(table.points.units.frame) for table in tables]
        self._min_points = _MIN_SAMPLED_POINTS if is_row_sample else 1
        self._known_values = known_values
        self._has_study = problem.study is not None
        self._enlarges_by_draw = problem.enlarges_by_draw and problem.is_sampled
        self._covariate_sds = (
            [group.covariates.sd for group in problem.groups] if self._enlarges_by_draw else []
        )

        if problem.study is None:
            group_ends = np.cumsum([len(table.spend) for table in tables])
            weighted = list(zip(np.split(problem.weights, group_ends[:-1]), tables, strict=True))
            scores = np.hstack(self._point_scores)
            n_missing = np.concatenate(
                [
                    weights @ table.missing_probability * table.points.mass
                    for weights, table in weighted
                ]
            )
            self.n_needed = float(sum(weights @ table.spend for weights, table in weighted))
        else:
            contactable = problem.study.frame[problem.study.sample.contactable]
            sample = EmpiricalCovariates(contactable).select_points(MAX_DESIGN_ROWS)
            scores = edges.compute_scores(sample)
            n_missing = np.ones(len(sample))
            self.n_needed = (
                problem.budget.count_contacts(len(contactable)) * len(sample) / len(contactable)
            )
        self._set_missing_units(WeightedUnits(scores, np.argsort(scores, axis=1), n_missing))

    def _set_missing_units(self, units: WeightedUnits) -> None:
        """Set the units that a cuboid must hold, and forget what was computed from others.

        The draws of a study have the same missing units, so their landscapes share these caches.
        """
        self._missing_units = units
        self._counts: dict[Position, float] = {}
        self._fitted_edges: dict[tuple[Position, int, float], Position] = {}
        self._starts: list[Position] = []

    def take_draw(self, draw: int) -> "Landscape":
        """Return the landscape of one draw. Without a study, its missing units are that draw's."""
        group = 0
        while draw >= len(self._tables[group].spend):
            draw -= len(self._tables[group].spend)
            group += 1
        table = self._tables[group].take_draw(draw)
        scores = self._point_scores[group]

        landscape = copy(self)
        landscape._tables = [table]
        landscape._point_scores = [scores]
        landscape._known_values = {}
        landscape._enlarges_by_draw = False
        if not self._has_study:
            is_only_group = len(self._tables) == 1
            order = self._missing_units.order if is_only_group else np.argsort(scores, axis=1)
            n_missing = table.missing_probability[0] * table.points.mass
            landscape._set_missing_units(WeightedUnits(scores, order, n_missing))
            landscape.n_needed = float(table.spend[0])
        return landscape

    @property
    def starts(self) -> list[Position]:
        """Where to start: everyone, each edge alone, and a fixed scatter of random cuboids."""
        if not self._starts:
            self._starts += self._list_starts()
        return self._starts

    def _list_starts(self) -> list[Position]:
        everyone = self.edges.all_open
        n_edges = len(self.edges)
        single_edges = [self.fit_edge(everyone, edge, self.n_needed) for edge in range(n_edges)]
        rng = np.random.default_rng(0)
        largest_multiple = self._missing_units.weight.sum() / self.n_needed
        n_random = min(_RANDOM_STARTS_PER_SQUARED_EDGE * n_edges**2, _MAX_RANDOM_STARTS)
        scatter = [self._draw_start(rng, largest_multiple) for _ in range(n_random)]
        return [everyone, *single_edges, *scatter]

    def _draw_start(self, rng: np.random.Generator, largest_multiple: float) -> Position:
        """Draw a cuboid that closes a few random edges.

        All but one of them cut off up to 90% of the rows. The remaining one sets the size: just
        the missing units needed in about four starts of ten, and else up to `largest_multiple`
        times as many.
        """
        edges = self.edges
        shuffled = rng.permutation(len(edges))
        n_closed = rng.integers(1, min(len(edges), _MAX_EDGES_IN_A_START) + 1)
        sizing_edge, *cutting_edges = shuffled[:n_closed].tolist()
        position = edges.all_open
        for edge in cutting_edges:
            step = -0.9 * rng.random() ** 1.5
            position = move_edge(position, edge, edges.step_cut(edge, edges.all_open[edge], step))
        multiple = largest_multiple ** max(rng.uniform(-0.7, 1), 0)
        return self.fit_edge(position, sizing_edge, self.n_needed * multiple)

    def count_missing(self, position: Position) -> float:
        """Return the missing units in a cuboid: the study's own, or else their expected number."""
        if position not in self._counts:
            inside = find_units_inside(self._missing_units.scores, self.edges.get_limits(position))
            self._counts[position] = float(self._missing_units.weight[inside].sum())
        return self._counts[position]

    def fit_edge(self, position: Position, edge: int, n_missing: float) -> Position:
        """Move one edge until the cuboid just holds `n_missing` missing units, or is open there."""
        key = (position, edge, n_missing)
        if key not in self._fitted_edges:
            limits = self.edges.get_limits(position)
            limit = find_tightest_limit(self._missing_units, limits, edge, n_missing)
            cut = int(self.edges.cuts[edge].searchsorted(limit))
            self._fitted_edges[key] = move_edge(position, edge, cut)
        return self._fitted_edges[key]

    def get_values(self, position: Position) -> Floats | None:
        """Return a cuboid's value under each draw, or None if it cannot be used. This is cached."""
        closed = self.edges.list_closed(position)
        key = tuple((self.edges.definitions[edge], position[edge]) for edge in closed)
        if key not in self._known_values:
            self._known_values[key] = self._compute_values(position)
        return self._known_values[key]

    def _compute_values(self, position: Position) -> Floats | None:
        """Interpolate a cuboid's values, or return None if it is too small or they are undefined.

        It must hold enough of the study's missing units. Without a study, it must hold enough
        on average over a sample of draws, or under at least one of some scenarios.
        """
        has_fixed_size = self._has_study or self._enlarges_by_draw
        if has_fixed_size and self.count_missing(position) < self.n_needed * (1 - 1e-12):
            return None
        limits = self.edges.get_limits(position)
        inside_by_table = [find_units_inside(scores, limits) for scores in self._point_scores]
        if min(map(len, inside_by_table)) < self._min_points:
            return None
        by_table = list(map(self._objective.interpolate_values, self._tables, inside_by_table))
        if self._enlarges_by_draw:
            for group, tabulated in enumerate(by_table):
                self._enlarge_short_draws(position, group, tabulated)
        values, needed_rates = by_table[0] if len(by_table) == 1 else np.hstack(by_table)
        is_feasible = has_fixed_size or needed_rates.min() <= 1 + 1e-9
        if math.isnan(values.sum()) or not is_feasible:
            return None
        return values

    def _enlarge_short_draws(
        self, position: Position, group: int, tabulated: TabulatedValues
    ) -> None:
        """Overwrite a cuboid's value by its enlargement's, under each draw that needs one."""
        short_draws = np.flatnonzero(tabulated.needed_rates > 1)
        if not len(short_draws):
            return
        table = self._tables[group]
        region = self.edges.to_region(position)
        distance = region.distance(table.points.units.frame, self._covariate_sds[group])
        for draw in short_draws.tolist():
            n_missing = table.missing_probability[draw] * table.points.mass
            amount, _ = find_enlargement(distance, n_missing, table.spend[draw])
            inside = np.flatnonzero(distance <= amount)
            enlarged = self._objective.interpolate_values(table.take_draw(draw), inside)
            tabulated.values[draw] = enlarged.values[0]


class Climber:
    """A pattern search that maximises `risk` over a landscape.

    Every closed edge costs the share `edge_penalty` of the criterion, so that an edge that gains
    next to nothing stays open.
    """

    def __init__(self, landscape: Landscape, risk: Risk | ScaledRisk, edge_penalty: float) -> None:
        self.landscape = landscape
        self.edges = landscape.edges
        self.risk = risk
        self.edge_penalty = edge_penalty
        self._known_scores: dict[Position, float] = {}

    def score(self, position: Position) -> float:
        """Return the criterion less the penalty on closed edges, or -inf if it is infeasible."""
        if position not in self._known_scores:
            values = self.landscape.get_values(position)
            criterion = -math.inf if values is None else self.risk.compute_robust_criterion(values)
            factor = (1 - self.edge_penalty) ** len(self.edges.list_closed(position))
            penalised = criterion * factor if criterion > 0 else criterion / factor
            self._known_scores[position] = penalised
        return self._known_scores[position]

    def explore(self, extra_starts: Sequence[Position] = ()) -> list[Position]:
        """Climb from the best starts in wide steps, and return the tops of the best few basins."""
        n_starts = _N_BASINS if len(self.edges) <= 2 else 2 * _N_BASINS
        starts = self.select_best([*self.landscape.starts, *extra_starts], n_starts)
        rough_tops = [self._climb(start, _WIDE_STEPS) for start in starts]
        tops = [self._climb(top, _MEDIUM_STEPS) for top in self.select_best(rough_tops, _N_BASINS)]
        return self.select_best(tops, _N_BASINS)

    def refine(self, candidates: Sequence[Position], min_score: float = -math.inf) -> Position:
        """Climb in ever finer steps from the best of `candidates` and random recovery.

        If even the best of them scores below `min_score`, it is returned as it is.
        """
        feasible = [self.make_feasible(position) for position in candidates]
        starts = self.select_best([self.edges.all_open, *feasible], _N_BASINS)
        if not starts:
            raise DesignError(
                "The criterion cannot be computed even for random recovery: under some draws "
                "nearly all or no outcomes are missing. Check the units of lam and psi, and the "
                "priors."
            )
        best_score = self.score(starts[0])
        if best_score < min_score:
            return starts[0]

        threshold = best_score - _CLOSE_START * abs(best_score)
        close_starts = [start for start in starts if self.score(start) >= threshold]
        tops = [self._climb(start, _MEDIUM_STEPS, closed_only=True) for start in close_starts]
        best = max(tops, key=self.score)
        if len(self.edges) <= _FEW_EDGES:
            best = self._climb(best, _MEDIUM_STEPS)
        best = self._climb(best, _FINE_STEPS, closed_only=True)
        # A few units far out in a tail can cost more than they bring, and wide steps jump past.
        trimmed = self._trim_tail(best, _FINE_STEPS)
        if trimmed == best:
            return best
        return self._climb(trimmed, _FINE_STEPS, closed_only=True)

    def adjust(self, position: Position) -> Position:
        """Climb from a cuboid that is near the best, by moving only its closed edges."""
        return self._climb(position, (*_MEDIUM_STEPS, *_FINE_STEPS), closed_only=True)

    def make_feasible(self, position: Position) -> Position:
        """Return `position` if it is feasible, and else its best repair.

        A repair widens one closed edge until the budget is met, or is random recovery.
        """
        if self.score(position) > -math.inf:
            return position
        repairs = [
            self.landscape.fit_edge(position, edge, self.landscape.n_needed)
            for edge in self.edges.list_closed(position)
        ]
        return max([self.edges.all_open, *repairs], key=self.score)

    def select_best(self, positions: Iterable[Position], max_kept: int) -> list[Position]:
        """Return the best feasible cuboids that are distinct from each other, the best first."""
        kept: list[Position] = []
        for position in sorted(dict.fromkeys(positions), key=self.score, reverse=True):
            if len(kept) == max_kept or self.score(position) == -math.inf:
                break
            if all(self._measure_distance(position, other) > _MIN_DISTANCE for other in kept):
                kept.append(position)
        return kept

    def balance_move(
        self, trial: Position, moved_edge: int, n_missing: float, *, closed_only: bool
    ) -> Iterator[Position]:
        """Yield `trial`, and then its variants in which a second edge makes up for `moved_edge`.

        The second edge is set to hold the `n_missing` units that the cuboid held before the move,
        and in some cases also to hold just what the budget needs. With `closed_only`, or with many
        edges, it must be one that is closed already.
        """
        landscape = self.landscape
        yield trial
        if n_missing > _AMPLE_SIZE * landscape.n_needed and self.score(trial) > -math.inf:
            return
        tries_every_edge = len(self.edges) <= _FEW_EDGES and not closed_only
        second_edges = range(len(self.edges)) if tries_every_edge else self.edges.list_closed(trial)
        for edge in second_edges:
            if edge != moved_edge:
                yield landscape.fit_edge(trial, edge, n_missing)
                if tries_every_edge or len(self.edges.cuts[edge]) < _FEW_CUTS:
                    yield landscape.fit_edge(trial, edge, landscape.n_needed)

    def _climb(
        self, position: Position, steps: Iterable[float], *, closed_only: bool = False
    ) -> Position:
        """Take each edge's best move in turn until none helps, for each size of step.

        With `closed_only`, no open edge is moved.
        """
        for step in steps:
            previous = None
            while position != previous:
                previous = position
                edges = self.edges.list_closed(position) if closed_only else range(len(self.edges))
                for edge in edges:
                    moves = self._propose_moves(position, edge, step, closed_only=closed_only)
                    position = max(moves, key=self.score)
        return position

    def _propose_moves(
        self, position: Position, edge: int, step: float, *, closed_only: bool
    ) -> Iterator[Position]:
        """Yield `position` itself, and the cuboids that come from moving one of its edges.

        The edge is set to just meet the budget, moved a `step` outward or inward, or opened. The
        last three moves are also balanced with a second edge.
        """
        yield position
        yield self.landscape.fit_edge(position, edge, self.landscape.n_needed)
        n_missing = self.landscape.count_missing(position)
        cut = position[edge]
        outward = self.edges.step_cut(edge, cut, step)
        inward = self.edges.step_cut(edge, cut, -step)
        for new_cut in dict.fromkeys((outward, inward, self.edges.all_open[edge])):
            if new_cut != cut:
                trial = move_edge(position, edge, new_cut)
                yield from self.balance_move(trial, edge, n_missing, closed_only=closed_only)

    def _trim_tail(self, position: Position, steps: Sequence[float]) -> Position:
        """Return the best of `position` and the cuboids that cut a thin tail off an open bound."""
        edges = self.edges
        n_missing = self.landscape.count_missing(position)
        bounds = {k for k, edge in enumerate(edges.definitions) if edge.kind == "bound"}
        candidates = [position]
        for edge in bounds.difference(edges.list_closed(position)):
            for cut in {edges.step_cut(edge, position[edge], -step) for step in steps}:
                trial = move_edge(position, edge, cut)
                candidates += self.balance_move(trial, edge, n_missing, closed_only=True)
        return max(candidates, key=self.score)

    def _measure_distance(self, first: Position, second: Position) -> float:
        """Return the share of the rows between two cuboids' cuts, summed over the edges."""
        cut_pairs = zip(self.edges.shares, first, second, strict=True)
        return sum(abs(shares[cut] - shares[other_cut]) for shares, cut, other_cut in cut_pairs)
