"""A cuboid as a list of edges, each of which keeps the units whose score is at most its cut.

A numeric covariate has two edges, scored x and -x. A categorical one has an edge for each level,
scored 1 in that level and 0 elsewhere. So ties, categories and open ends need no special search.
A number's gaps pass both of its edges, and have one of their own, as a level has.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.frames import levels_of
from bayes_mnar.model.region import Region
from bayes_mnar.numerics.compiled import Floats, Integers, kernel, positions

Position = tuple[int, ...]
"""For each edge, the index of its cut. The last cut is infinite, and leaves the edge open."""


class Edges:
    """The edges of the covariates `names`, with a cut between every two values in `frame`."""

    def __init__(self, frame: pd.DataFrame, names: Sequence[str]) -> None:
        self.levels = levels_of(frame)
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
    return positions(kept).view(np.int64)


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
