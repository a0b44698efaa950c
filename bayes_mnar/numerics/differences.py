"""A log likelihood that is a sum over units, with derivatives by central differences.

Each unit's term depends on the coefficients only through a few linear predictors. Differences are
taken in those few, for all units at once, so the cost does not grow with the number of terms.
A family therefore states its density and nothing more, and a fit needs no compiler.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_mnar.numerics.compiled import Floats, Integers, iterate_tiles

# The truncation error of a gradient and the rounding error of a Hessian are then both near 1e-7.
_STEP = 1e-3

Some = slice | Integers


def group_equal_units(columns: Iterable[Any], count: int) -> tuple[Integers, Integers]:
    """The first of each set of units that are equal in all `columns`, and each unit's set."""
    kind = np.zeros(count, dtype=np.int64)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        kind, found = pd.factorize(kind * len(values) + codes)
        if len(found) == count:
            return kind, kind
    return np.unique(kind, return_index=True)[1], kind


class Predictor(NamedTuple):
    """``offset + values[at] @ loading`` for each unit. One column stands for all units."""

    at: slice
    offset: Floats
    loading: Floats

    def of(self, values: Floats, units: slice = slice(None)) -> Floats:
        """The predictor under each row of `values`."""
        if self.loading.shape[1] == 1:
            units = slice(None)
        return self.offset[units] + values[:, self.at] @ self.loading[:, units]

    def take(self, units: Integers) -> "Predictor":
        """The predictor of some of the units."""
        if self.loading.shape[1] == 1:
            return self
        return Predictor(self.at, self.offset[units], np.ascontiguousarray(self.loading[:, units]))


@dataclass(frozen=True, eq=False)
class UnitSum:
    """The sum over `count` units of `each`, as a function of `size` coefficients."""

    predictors: Sequence[Predictor]
    each: Callable[[list[Floats], Some], Floats]
    """From the predictors of some units, a row for each draw, to their log likelihoods."""
    size: int
    count: int
    depth: int = 2
    """About how many numbers `each` holds for one draw and unit."""
    repeats: Floats | None = None
    """How many times each unit counts, if not once."""

    def merged(self, columns: Iterable[Floats], by: Floats | None = None) -> Self:
        """The same sum, with one term for all the units that are equal in these `columns`.

        The terms are put in the order of `by`, so that those in one tile are alike.
        """
        first, kind = group_equal_units(columns, self.count)
        if by is None and len(first) > 0.9 * self.count:
            return self
        order = slice(None) if by is None else np.argsort(by[first])
        repeats = np.bincount(kind).astype(float)
        return replace(self, repeats=repeats[order], **self.take(first[order]))

    def take(self, units: Integers) -> dict[str, Any]:
        """The fields that change when only some of the units are kept."""
        return {
            "predictors": [predictor.take(units) for predictor in self.predictors],
            "each": lambda predictors, at: self.each(predictors, units[at]),
            "count": len(units),
        }

    def tiled(self, values: Floats) -> Iterator[tuple[slice, slice, Floats]]:
        """Each unit's log likelihood, for a tile of draws and units at a time."""
        for draws, at in iterate_tiles(len(values), self.count, self.depth):
            yield draws, at, self.each([p.of(values[draws], at) for p in self.predictors], at)

    def total(self, values: Floats) -> Floats:
        """The log likelihood of each draw."""
        out = np.zeros(len(values))
        for draws, at, each in self.tiled(values):
            out[draws] += each.sum(axis=1) if self.repeats is None else each @ self.repeats[at]
        return out

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        """The log likelihood and its gradient."""
        return self._differences(point, self.predictors, None)[:2]

    def derivatives(self, point: Floats, first: int = 0) -> tuple[float, Floats, Floats]:
        """The log likelihood, its gradient and minus its Hessian, in coordinates from `first`."""
        free = [p for p in self.predictors if p.at.stop > first]
        return self._differences(point, free, list(combinations(range(len(free)), 2)))

    @cached_property
    def _steps(self) -> dict[int, float]:
        # The least of a predictor's scales, since every coefficient is of the order of 1.
        sizes = {
            id(p): np.sqrt(np.sum(p.loading**2, 1) / max(p.loading.shape[1], 1))
            for p in self.predictors
        }
        return {key: _STEP * min(size[size > 0], default=1.0) for key, size in sizes.items()}

    def _differences(
        self, point: Floats, free: Sequence[Predictor], pairs: list[tuple[int, int]] | None
    ) -> tuple[float, Floats, Floats]:
        count, steps = len(free), [self._steps[id(p)] for p in free]
        single = np.eye(count)
        forward = np.vstack([single, *(single[i] + single[j] for i, j in pairs or [])])
        stencil = np.vstack([np.zeros(count), forward, -forward]) * steps
        moves = dict(zip(map(id, free), stencil.T, strict=True))
        value, gradient, hessian = 0.0, np.zeros(len(point)), np.zeros((len(point),) * 2)
        for _, at in iterate_tiles(1, self.count, max(self.depth * len(stencil) // 2, 1)):
            # The stencil goes in as one batch of draws, so that one quadrature rule serves it all.
            moved = [
                p.of(point[None], at) + moves.get(id(p), np.zeros(len(stencil)))[:, None]
                for p in self.predictors
            ]
            each = self.each(moved, at)
            each = each if self.repeats is None else each * self.repeats[at]
            up, down = np.split(each[1:] - each[0], 2)
            slope, second = (up - down) / 2, up + down
            shape = each.shape[1:]
            loadings = [_loading(p, at, shape) / step for p, step in zip(free, steps, strict=True)]
            value += each[0].sum()
            for i, (predictor, loading) in enumerate(zip(free, loadings, strict=True)):
                gradient[predictor.at] += loading @ slope[i]
                if pairs is not None:
                    hessian[predictor.at, predictor.at] += (loading * second[i]) @ loading.T
            for both, (i, j) in zip(second[count:], pairs or [], strict=True):
                block = (loadings[i] * (both - second[i] - second[j]) / 2) @ loadings[j].T
                hessian[free[i].at, free[j].at] += block
                hessian[free[j].at, free[i].at] += block.T
        return value, gradient, -hessian


def _loading(predictor: Predictor, at: slice, units: tuple[int, ...]) -> Floats:
    loading = predictor.loading
    if loading.shape[1] == 1:
        return np.broadcast_to(loading, (len(loading), *units))
    return loading[:, at]
