"""A cuboid as a list of edges, each of which keeps the units whose score is at most its cut.

A numeric covariate has two edges, scored x and -x. A categorical one has an edge for each level,
scored 1 in that level and 0 elsewhere. So ties, categories and open ends need no special search.
A numeric covariate's missing values pass both of its edges, and have one of their own, as a level
has. An edge is *open* if its cut is infinite, and *closed* if it leaves some units out.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.frames import get_levels
from bayes_mnar.model.region import Region
from bayes_mnar.numerics.compiled import Floats, Integers, find_positions, kernel

Position = tuple[int, ...]
"""A cuboid: for each edge, the index of its cut. The last cut is infinite."""


class Edge(NamedTuple):
    """One way in which a cuboid can leave units out."""

    covariate: str
    kind: Literal["bound", "level", "unrecorded"]
    """An end of an interval, one category, or the missing values of a numeric covariate."""
    sign: int = 0
    """For a bound: 1 for the upper, and -1 for the lower."""
    level: Hashable = None
    """For a category: which."""

    @property
    def end(self) -> int:
        """For a bound: its place in the pair (low, high)."""
        return 1 if self.sign > 0 else 0


class Edges:
    """The edges of some `covariates`, with a possible cut between every two values in `frame`.

    Attributes
    ----------
    definitions : list of Edge
        The edges. Elsewhere an edge is its index in this list.
    cuts : list of ndarray
        For each edge, its cuts in ascending order.
    shares : list of ndarray
        For each edge, the share of the rows that each of its cuts keeps.
    all_open : Position
        The cuboid that holds everyone.
    """

    def __init__(self, frame: pd.DataFrame, covariates: Sequence[str]) -> None:
        """List the edges, and find each one's possible cuts."""
        self.levels = get_levels(frame)
        self.covariates = list(covariates)
        # For each numeric covariate that has missing values, its smallest and largest value.
        self._ranges = {
            name: (frame[name].min(), frame[name].max())
            for name in covariates
            if name not in self.levels and frame[name].hasnans
        }
        self.definitions = [edge for name in covariates for edge in self._list_edges(name)]
        self.cuts: list[Floats] = []
        self.shares: list[Floats] = []
        for scores in self.compute_scores(frame):
            values, counts = np.unique(scores, return_counts=True)
            # Among tied values, "educ >= 11" reads better than "educ >= 10.5".
            is_tied = len(values) <= len(scores) / 2
            cuts = values[:-1] if is_tied else _choose_short_decimals(values[:-1], values[1:])
            self.cuts.append(np.append(cuts, np.inf))
            self.shares.append(np.cumsum(counts) / len(scores))
        self.all_open: Position = tuple(len(cuts) - 1 for cuts in self.cuts)

    def _list_edges(self, name: str) -> list[Edge]:
        """Return the edges of one covariate."""
        if name in self.levels:
            return [Edge(name, "level", level=level) for level in self.levels[name]]
        edges = [Edge(name, "bound", sign=1), Edge(name, "bound", sign=-1)]
        if name in self._ranges:
            edges.append(Edge(name, "unrecorded"))
        return edges

    def __len__(self) -> int:
        return len(self.definitions)

    def compute_scores(self, frame: pd.DataFrame) -> Floats:
        """Return each unit's score on each edge, of shape (edges, units)."""
        scores = np.empty((len(self), len(frame)))
        for row, edge in zip(scores, self.definitions, strict=True):
            column = frame[edge.covariate]
            if edge.kind == "level":
                row[:] = column == edge.level
            elif edge.kind == "unrecorded":
                row[:] = column.isna()
            else:
                if edge.covariate in self._ranges:  # Missing values get the lowest score.
                    smallest, largest = self._ranges[edge.covariate]
                    column = column.fillna(smallest if edge.sign > 0 else largest)
                row[:] = edge.sign * column
        return scores

    def get_limits(self, position: Position) -> Floats:
        """Return each edge's cut at `position`: the highest score that it keeps."""
        return np.array([cuts[cut] for cuts, cut in zip(self.cuts, position, strict=True)])

    def list_closed(self, position: Position) -> list[int]:
        """Return the edges that leave some units out."""
        return [edge for edge, cut in enumerate(position) if cut != self.all_open[edge]]

    def step_cut(self, edge: int, cut: int, step: float) -> int:
        """Return the cut that keeps the share `step` more of the rows than `cut` does.

        A negative step keeps fewer. It moves by at least one cut, unless there is none left.
        """
        shares = self.shares[edge]
        new_cut = int(shares.searchsorted(shares[cut] + step))
        if step > 0:
            return min(max(new_cut, cut + 1), self.all_open[edge])
        return max(min(new_cut, cut - 1), 0)

    def to_region(self, position: Position) -> Region:
        """Return the cuboid as a region. It lists every numeric covariate, bounded or not."""
        bounds: dict[str, Any] = {
            name: set(self.levels[name]) if name in self.levels else [-math.inf, math.inf]
            for name in self.covariates
        }
        holds_unrecorded = {}
        for edge, limit in zip(self.definitions, self.get_limits(position), strict=True):
            if edge.kind == "bound":
                bounds[edge.covariate][edge.end] = edge.sign * limit + 0.0  # Never -0.0.
            elif edge.kind == "unrecorded":
                holds_unrecorded[edge.covariate] = bool(limit >= 1)
            elif limit < 1:
                bounds[edge.covariate].discard(edge.level)
        for name in self.covariates:
            if name in self.levels and bounds[name] == set(self.levels[name]):
                del bounds[name]
        return Region(bounds, gaps=holds_unrecorded)

    def to_position(self, region: Region) -> Position:
        """Return the nearest cuts that hold the cuboid `region`."""
        bounds = region.bounds
        position = []
        for edge, cuts in zip(self.definitions, self.cuts, strict=True):
            if edge.covariate not in bounds:
                limit = math.inf
            elif edge.kind == "level":
                limit = math.inf if edge.level in bounds[edge.covariate] else 0.0
            elif edge.kind == "unrecorded":
                limit = math.inf if region.holds_gaps(edge.covariate) else 0.0
            else:
                limit = edge.sign * bounds[edge.covariate][edge.end]
            position.append(int(cuts.searchsorted(limit)))
        return tuple(position)


def move_edge(position: Position, edge: int, cut: int) -> Position:
    """Return `position` with one edge at another cut."""
    return (*position[:edge], cut, *position[edge + 1 :])


def _choose_short_decimals(low: Floats, high: Floats) -> Floats:
    """Return a short decimal near the middle of each interval, or `low` if that lies outside.

    With such cuts, a printed rule is the rule itself.
    """
    middle = (low + high) / 2
    n_decimals = np.ceil(-np.log10((high - low) / 2))
    scale = 10.0 ** np.abs(n_decimals)
    rounded = np.where(
        n_decimals >= 0, np.round(middle * scale) / scale, np.round(middle / scale) * scale
    )
    return np.where((low < rounded) & (rounded < high), rounded, low)


@kernel
def find_units_inside(scores: Floats, limits: Floats) -> Integers:
    """Return the positions of the units whose `scores`, as (edges, units), meet all limits."""
    is_inside = np.ones(scores.shape[1], np.bool_)
    for edge in range(len(limits)):
        limit = limits[edge]
        if limit < np.inf:
            edge_scores = scores[edge]
            for i in range(len(is_inside)):
                is_inside[i] &= edge_scores[i] <= limit
    return find_positions(is_inside).view(np.int64)


class WeightedUnits(NamedTuple):
    """Units that a cuboid may hold, such as a study's missing ones."""

    scores: Floats
    """Of shape (edges, units)."""
    order: Integers
    """For each edge, the units in ascending order of their scores."""
    weight: Floats
    """How many each unit counts as."""


@kernel
def find_tightest_limit(units: WeightedUnits, limits: Floats, edge: int, target: float) -> float:
    """Return the lowest limit for `edge` at which the cuboid holds a total weight of `target`.

    The other edges keep their `limits`. The result is infinite if they leave too little.
    """
    scores, order, weight = units
    other_limits = limits.copy()
    other_limits[edge] = np.inf
    weight_inside = np.zeros(len(weight))
    for i in find_units_inside(scores, other_limits):
        weight_inside[i] = weight[i]
    total = 0.0
    for i in order[edge]:
        total += weight_inside[i]
        if total >= target * (1 - 1e-12):
            return scores[edge, i]
    return np.inf
