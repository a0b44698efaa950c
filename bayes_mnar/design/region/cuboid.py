"""The search of Algorithms 1 and 2 for the best cuboid, under one draw or many.

A wide search runs on a few draws and points, and its winners are refined on more of both
(`region.search`). With continuous distributions the edges are then freed from the points
(`region.polish`). Searches over fewer covariates give it more starts, and their results compete
with its own on the exact criterion.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import ContinuousMargin, EmpiricalCovariates
from bayes_mnar.design.objective import CuboidObjective, Risk
from bayes_mnar.design.points import MAX_DESIGN_ROWS, Points, can_merge_rows, merge_equal_rows
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.edges import Edges, Position, move_edge
from bayes_mnar.design.region.enlargement import compute_share_held, enlarge_for_budget
from bayes_mnar.design.region.moment_table import MomentTable
from bayes_mnar.design.region.polish import polish_region
from bayes_mnar.design.region.search import Climber, KnownValues, Landscape
from bayes_mnar.design.representatives import choose_representatives, reduce_risk
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.errors import DesignError, suggest_name
from bayes_mnar.model.region import EVERYONE, Region, Rule
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, ignore_progress
from bayes_mnar.parameter_draws.draws import Draws

_MAX_COVARIATES = 10
_MAX_COVARIATES_FOR_ALL_SUBSETS = 3
"""Up to this many covariates every narrower search is run, and beyond it those of one each."""
_EDGE_PENALTY = 2e-4
"""The share of the criterion that one more bound or set of categories must gain."""
_TOO_CLOSE_FOR_TABLES = 4e-3
"""The tables rank regions to about a thousandth. Closer ones need the exact criterion."""
_HOPELESS = 0.05
"""Fine steps gain less than this share, so a search that far behind another is left rough."""
_NEAR_OPTIMAL_STEP = 0.004
"""The share of the rows by which a bound is moved at a time, to see how far it can go."""
_N_DRAWS_EXPLORED = 12
"""Of each draw's own optimum: the draws whose wide searches give the starts for all."""
_OPEN_INTERVAL = (None, None)

# The coarse tables. Data pin down all but psi, so fewer draws stand for a posterior than a prior.
_COARSE_DRAWS_WITH_DATA = 4
_COARSE_DRAWS_WITHOUT_DATA = 12
_COARSE_DRAWS_PER_WEIGHTING = 2
_COARSE_POINTS = 2048
_COARSE_POINTS_FOR_TWO_DISTRIBUTIONS = 1024

# The fine tables. A cell is one point under one draw.
_FINE_CELLS_WITH_DATA = 2**15
_FINE_CELLS_WITHOUT_DATA = 2**18
_MIN_FINE_DRAWS = 16
_MAX_FINE_DRAWS = 256
_FINE_DRAWS_PER_WEIGHTING = 6
_FINE_POINTS = (1024, 4096, 8192)
"""For distributions of one, of two, and of three or more covariates."""
_MAX_DRAWS_ON_ALL_ROWS = 20
"""A search on every one of more draws than this takes a fifth of the usual rows."""


class _Resolution(NamedTuple):
    """The size of a set of tables."""

    n_draws: int
    max_points: int


class _Candidate(NamedTuple):
    """The region that one search found, and its criterion on the fine tables."""

    criterion: float
    region: Region


class _Tabulation:
    """The moment tables of a problem's representative draws, at one resolution."""

    def __init__(
        self, problem: Problem, objective: CuboidObjective, resolution: _Resolution
    ) -> None:
        """Choose the representative draws, and build a table for each of their groups."""
        self.representatives = choose_representatives(problem, resolution.n_draws)
        weights = self.representatives.sum_by_representative(problem.weights)
        self.problem = problem.take(self.representatives.positions, weights)
        self.is_row_sample = problem.n_rows > resolution.max_points
        self.known_values: KnownValues = {}
        self.tables = []
        for group in self.problem.groups:
            frame, probability = _choose_points(group, resolution.max_points)
            if problem.n_rows and not self.is_row_sample and can_merge_rows(group, problem.budget):
                frame, probability = merge_equal_rows(frame, probability)
            points = Points.from_frame(group, frame, probability)
            self.tables.append(MomentTable(self.problem, group, points, objective.moments))


class CuboidSearch:
    """The search for a cuboid. Its tables serve any criteria and weights.

    Parameters
    ----------
    problem : Problem
        The draws and the budget.
    options : SearchOptions
        The objective, and the covariates that the cuboid may restrict.
    use_every_draw : bool
        Whether the fine tables hold all the draws, and not a few representatives.
    n_weightings : int
        How many sets of weights on the draws it will serve. More need more representatives.
    max_rows : int, optional
        The most rows in the tables, if not as many as keep the search quick.
    """

    n_hedge_searches = 0
    """The searches that `find_hedges` runs."""
    floor = 0.0
    """The lowest rate: that of the units outside the region."""

    def __init__(
        self,
        problem: Problem,
        options: SearchOptions,
        *,
        use_every_draw: bool = False,
        n_weightings: int = 1,
        max_rows: int | None = None,
    ) -> None:
        """Choose the points and the edges. The tables are built on first use."""
        objective = options.objective
        if not isinstance(objective, CuboidObjective):
            raise DesignError(f"The {objective.name} needs shape='graded'.")
        self.problem = problem
        self._objective = objective
        self._use_every_draw = use_every_draw
        self._n_weightings = n_weightings
        self._max_points = _choose_max_points(problem, use_every_draw=use_every_draw)
        if max_rows and problem.n_rows:
            self._max_points = max_rows
        point_sets = [_choose_points(group, self._max_points) for group in problem.groups]
        frames = [frame for frame, _ in point_sets]
        self._n_points = max(len(frame) for frame in frames)
        self._frame = _stack_frames(frames)
        self._tabulations: dict[_Resolution, _Tabulation] = {}
        self._set_covariates(_read_covariates(problem, options.covariates))

    def find_best(
        self, risk: Risk, advance: Advance = ignore_progress, near: Rule | None = None
    ) -> Region:
        """Find the cuboid that maximises `risk`. The steps of `advance` add up to 1.

        The search keeps to the basin of a region that is known to be `near` the best.
        """
        if not self.covariates:
            return self._edges.to_region(self._edges.all_open)
        if near is not None and near != EVERYONE:
            climber = self._build_climber(risk, self._choose_fine_resolution())
            position = climber.refine([self._edges.to_position(near.support)])
            return self._finish_region(risk, self._edges.to_region(position))

        candidates = self._find_candidates(risk, {}, advance)
        best_criterion = max(candidate.criterion for candidate in candidates)
        threshold = best_criterion - _TOO_CLOSE_FOR_TABLES * abs(best_criterion)
        contenders = dict.fromkeys(c.region for c in candidates if c.criterion >= threshold)
        finished = list(dict.fromkeys(self._finish_region(risk, region) for region in contenders))
        if len(finished) == 1:
            return finished[0]
        return max(finished, key=lambda region: self._score_exactly(risk, region))

    def find_hedges(self, risk: Risk, advance: Advance = ignore_progress) -> list[Region]:
        """Return random recovery, which loses least where the search's assumptions fail."""
        return [EVERYONE]

    def find_optimal_values(self, risk: Risk) -> Floats:
        """Return each draw's value under the best cuboid for that draw alone.

        The wide search runs under a few draws only, and every draw refines the best of its results.
        """
        climbers = self._build_climber_for_each_draw(risk)
        starts = [top for tops in self._explore_some_draws(climbers).values() for top in tops]
        gains = []
        for climber in climbers:
            best = climber.refine([_choose_start(climber, starts)])
            best_values = climber.landscape.get_values(best)
            random_values = climber.landscape.get_values(self._edges.all_open)
            assert best_values is not None and random_values is not None
            gains.append(best_values[0] / random_values[0])
        # The tables' small error cancels in the ratio to random recovery.
        return np.array(gains) * risk.compute_values(self.problem, EVERYONE)

    def find_local_regions(self, risk: Risk) -> list[Region]:
        """Return the best cuboid for each draw alone.

        A few draws get the whole search. Every draw then adjusts the edges of the best of their
        results, and closes no other.
        """
        climbers = self._build_climber_for_each_draw(risk)
        starts = []
        for draw, tops in self._explore_some_draws(climbers).items():
            starts += [climbers[draw].refine(tops), *tops]
        positions = [climber.adjust(_choose_start(climber, starts)) for climber in climbers]
        regions = {position: self._edges.to_region(position) for position in set(positions)}
        return [regions[position] for position in positions]

    def _build_climber_for_each_draw(self, risk: Risk) -> list[Climber]:
        """Return a pattern search under each draw alone. They share the fine tables."""
        assert self._use_every_draw
        local_risk = replace(risk, criterion="mean")
        landscape = self._get_landscape(self._choose_fine_resolution())
        climbers = []
        for draw in range(len(self.problem)):
            draw_risk = local_risk.take(np.array([draw]), np.ones(1))
            climbers.append(Climber(landscape.take_draw(draw), draw_risk, self._edge_penalty))
        return climbers

    def _explore_some_draws(self, climbers: Sequence[Climber]) -> dict[int, list[Position]]:
        """Return the results of the wide search under a few representative draws, by draw."""
        if not self.covariates:
            return {}
        representatives = choose_representatives(self.problem, _N_DRAWS_EXPLORED).positions
        return {draw: climbers[draw].explore() for draw in representatives.tolist()}

    def find_bound_ranges(self, risk: Risk, region: Region, within: float) -> pd.DataFrame:
        """Tabulate how far each numeric bound can move before the share `within` of `risk` is lost.

        Another bound may make up for the move, so that the region still holds its budget. A
        covariate that the region does not restrict has no row.
        """
        climber = self._build_climber(risk, self._choose_fine_resolution())
        climber.edge_penalty = 0.0
        position = climber.make_feasible(self._edges.to_position(region))
        min_score = climber.score(position) - within * abs(climber.score(position))
        rows = {}
        for edge_number, edge in enumerate(self._edges.definitions):
            if edge.kind != "bound" or edge.covariate not in region.sides:
                continue
            bound = region.bounds[edge.covariate][edge.end]
            limits = _list_acceptable_limits(climber, position, edge_number, min_score)
            acceptable = [bound, *(edge.sign * limit for limit in limits)]
            if np.isfinite(acceptable).any():
                end = "upper" if edge.sign > 0 else "lower"
                rows[edge.covariate, end] = (bound, min(acceptable), max(acceptable))
        index = pd.MultiIndex.from_tuples(list(rows), names=["covariate", "end"])
        return pd.DataFrame(list(rows.values()), index, ["bound", "from", "to"]).sort_index()

    # The steps of `find_best`.

    def _find_candidates(
        self,
        risk: Risk,
        by_subset: dict[tuple[str, ...], _Candidate],
        advance: Advance = ignore_progress,
    ) -> list[_Candidate]:
        """Return the region that this search finds, and then those of narrower searches.

        `by_subset` holds the result for each subset of the covariates that has been searched so
        far, and is filled in.
        """
        subsets = _list_subsets(self.covariates)
        for subset in subsets:
            if subset not in by_subset:
                by_subset[subset] = self._with_covariates(subset)._find_candidates(risk, by_subset)[
                    0
                ]
            advance(0.4 / len(subsets))
        narrower = [by_subset[subset] for subset in subsets]
        narrower_positions = [self._edges.to_position(candidate.region) for candidate in narrower]

        fine_climber = self._build_climber(risk, self._choose_fine_resolution())
        coarse_climber = self._build_climber(risk, self._choose_coarse_resolution())
        starts = [*coarse_climber.explore(narrower_positions), *narrower_positions]
        min_score = -math.inf
        if by_subset:
            best_so_far = max(candidate.criterion for candidate in by_subset.values())
            min_score = best_so_far - _HOPELESS * abs(best_so_far)
        position = fine_climber.refine(starts, min_score)
        advance(0.6 if subsets else 1.0)

        values = fine_climber.landscape.get_values(position)
        assert values is not None
        winner = _Candidate(
            fine_climber.risk.compute_robust_criterion(values), self._edges.to_region(position)
        )
        return [winner, *narrower]

    def _finish_region(self, risk: Risk, region: Region) -> Region:
        """Polish a region's continuous bounds, and enlarge it to hold a real study's budget.

        The result lists every numeric covariate that was searched, bounded or not. If it cannot
        be made to hold the budget, random recovery takes its place.
        """
        bounds = {
            name: region.bounds.get(name, _OPEN_INTERVAL)
            for name in self.covariates
            if name in region.bounds or name not in self._edges.levels
        }
        region = Region(bounds, gaps=region.gaps)
        # Where each draw of a sample sets the size for itself, finer bounds gain nothing.
        is_resized = self.problem.enlarges_by_draw and self.problem.is_sampled
        if not is_resized and any(map(_has_continuous_covariate, self.problem.groups)):
            region = polish_region(self.problem, self._objective, risk, region)
        if self.problem.study is None:
            return region
        region = enlarge_for_budget(self.problem, region).support
        return region if compute_share_held(self.problem, region).min() >= 1 else EVERYONE

    def _score_exactly(self, risk: Risk, region: Region) -> float:
        """Return a region's exact criterion under all draws, less the penalty on its conditions."""
        criterion = risk.compute_robust_criterion(risk.compute_values(self.problem, region))
        return criterion - _EDGE_PENALTY * abs(criterion) * _count_conditions(region)

    # The covariates and the tables.

    def _set_covariates(self, covariates: list[str]) -> None:
        """Set the covariates that the cuboid may restrict, and what depends on them."""
        self.covariates = covariates
        self._edges = Edges(self._frame, covariates)
        self._edge_penalty = _EDGE_PENALTY * max(len(covariates) - 1, 1)
        self._landscapes: dict[_Resolution, Landscape] = {}

    def _with_covariates(self, covariates: Sequence[str]) -> "CuboidSearch":
        """Return the search over some of the covariates, which shares this one's tables."""
        search = copy(self)
        search._set_covariates(list(covariates))
        return search

    def _choose_coarse_resolution(self) -> _Resolution:
        """Return the size of the tables on which the whole space of cuboids is searched."""
        has_data = self.problem.study is not None
        n_draws = _COARSE_DRAWS_WITH_DATA if has_data else _COARSE_DRAWS_WITHOUT_DATA
        n_draws = max(n_draws, _COARSE_DRAWS_PER_WEIGHTING * self._n_weightings)
        if self.problem.n_rows or len(self.covariates) > 2:
            max_points = min(_COARSE_POINTS, self._max_points)
        else:
            max_points = min(_COARSE_POINTS_FOR_TWO_DISTRIBUTIONS, self._max_points)
        if len(self.problem) <= n_draws and self._n_points <= max_points:
            return self._choose_fine_resolution()  # The problem is small enough as it is.
        return _Resolution(n_draws, max_points)

    def _choose_fine_resolution(self) -> _Resolution:
        """Return the size of the tables on which the best cuboids are refined."""
        if self._use_every_draw:
            return _Resolution(len(self.problem), self._max_points)
        has_data = self.problem.study is not None
        n_cells = _FINE_CELLS_WITH_DATA if has_data else _FINE_CELLS_WITHOUT_DATA
        n_draws = min(n_cells // self._n_points, _MAX_FINE_DRAWS)
        n_draws = max(n_draws, _MIN_FINE_DRAWS, _FINE_DRAWS_PER_WEIGHTING * self._n_weightings)
        return _Resolution(n_draws, self._max_points)

    def _get_tabulation(self, resolution: _Resolution) -> _Tabulation:
        """Return the tables of this size, which are built on first use."""
        if resolution not in self._tabulations:
            self._tabulations[resolution] = _Tabulation(self.problem, self._objective, resolution)
        return self._tabulations[resolution]

    def _get_landscape(self, resolution: _Resolution) -> Landscape:
        """Return the landscape of this search's edges on the tables of this size. It is cached."""
        if resolution not in self._landscapes:
            tabulation = self._get_tabulation(resolution)
            self._landscapes[resolution] = Landscape(
                tabulation.problem,
                self._objective,
                tabulation.tables,
                self._edges,
                is_row_sample=tabulation.is_row_sample,
                known_values=tabulation.known_values,
            )
        return self._landscapes[resolution]

    def _build_climber(self, risk: Risk, resolution: _Resolution) -> Climber:
        """Return a pattern search for `risk` on the tables of this size."""
        landscape = self._get_landscape(resolution)
        representatives = self._get_tabulation(resolution).representatives
        reduced_risk = reduce_risk(self.problem, risk, representatives)
        return Climber(landscape, reduced_risk, self._edge_penalty)


def _choose_start(climber: Climber, starts: Sequence[Position]) -> Position:
    """Return the best of random recovery and the `starts`, each made feasible under one draw."""
    feasible = [climber.make_feasible(position) for position in dict.fromkeys(starts)]
    return max([climber.edges.all_open, *feasible], key=climber.score)


def _list_acceptable_limits(
    climber: Climber, position: Position, edge: int, min_score: float
) -> list[float]:
    """Step one edge inward and outward, and list its limits until the score is below `min_score`.

    At each step a second closed edge may keep the number of missing units as it was.
    """
    edges = climber.edges
    n_missing = climber.landscape.count_missing(position)
    limits = []
    for step in (-_NEAR_OPTIMAL_STEP, _NEAR_OPTIMAL_STEP):
        cut = position[edge]
        while (next_cut := edges.step_cut(edge, cut, step)) != cut:
            trial = move_edge(position, edge, next_cut)
            variants = climber.balance_move(trial, edge, n_missing, closed_only=True)
            if max(map(climber.score, variants)) < min_score:
                break
            cut = next_cut
            limits.append(edges.cuts[edge][cut])
    return limits


def _list_subsets(covariates: Sequence[str]) -> list[tuple[str, ...]]:
    """Return the subsets that get a search of their own: all proper ones, or else the singles."""
    is_few = len(covariates) <= _MAX_COVARIATES_FOR_ALL_SUBSETS
    largest_size = len(covariates) - 1 if is_few else 1
    sizes = range(1, largest_size + 1)
    return [subset for size in sizes for subset in combinations(covariates, size)]


def _count_conditions(region: Region) -> int:
    """Count a region's finite bounds and sets of categories, at least one for each side."""
    n_conditions = 0
    for side in region.sides.values():
        if isinstance(side, frozenset):
            n_conditions += 1
        else:
            n_conditions += max(int(np.isfinite(side).sum()), 1)
    return n_conditions


def _read_covariates(problem: Problem, names: Sequence[str] | None) -> list[str]:
    """Check the covariates that the user lets the region restrict. None means all."""
    if names is None:
        names = problem.covariates
    elif isinstance(names, str):
        names = [names]
    chosen = list(dict.fromkeys(names))
    for name in chosen:
        if name not in problem.covariates:
            raise DesignError(
                f"{name!r} is not a covariate of the model. "
                f"{suggest_name(name, problem.covariates)}"
            )
    if len(chosen) > _MAX_COVARIATES:
        raise DesignError(
            f"A region can restrict at most {_MAX_COVARIATES} covariates, not {len(chosen)}. Name "
            "some with covariates=, or use shape='graded', which has no such limit."
        )
    return chosen


def _choose_max_points(problem: Problem, *, use_every_draw: bool) -> int:
    """Return the largest number of points in the fine tables."""
    if not problem.n_rows:
        n_covariates = len(problem.groups[0].model.covariates)
        return _FINE_POINTS[min(n_covariates, len(_FINE_POINTS)) - 1]
    if use_every_draw and len(problem) > _MAX_DRAWS_ON_ALL_ROWS:
        return MAX_DESIGN_ROWS // 5
    return MAX_DESIGN_ROWS


def _choose_points(draws: Draws, max_points: int) -> tuple[pd.DataFrame, Floats]:
    """Return rows of covariates between which edges can cut, and the probability of each.

    A continuous distribution is represented by points of equal probability.
    """
    if not _has_continuous_covariate(draws):
        return draws.covariates.build_quadrature(EVERYONE, max_points)
    frame = draws.covariates.select_points(max_points)
    return frame, np.full(len(frame), 1 / len(frame))


def _has_continuous_covariate(draws: Draws) -> bool:
    """Tell whether any covariate is given as a continuous distribution, and not as rows."""
    if isinstance(draws.covariates, EmpiricalCovariates):
        return False
    return any(isinstance(margin, ContinuousMargin) for margin in draws.covariates.margins.values())


def _stack_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return all the rows, with categories that differ between the frames united."""
    frame = pd.concat(frames, ignore_index=True)
    categorical = frames[0].select_dtypes("category").columns
    return frame.astype(dict.fromkeys(categorical, "category"))
