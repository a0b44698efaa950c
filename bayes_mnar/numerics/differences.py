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

_RELATIVE_STEP = 1e-3
"""The truncation error of a gradient and the rounding error of a Hessian are then near 1e-7."""
_MAX_DISTINCT_SHARE = 0.9
"""Units are not merged if more than this share of them would remain."""

UnitSelection = slice | Integers
"""A selection of the units."""


class Predictor(NamedTuple):
    """A linear predictor: for each unit, ``offset + its coefficients @ loading``."""

    positions: slice
    """The positions of its coefficients in the vector of all coefficients."""
    offset: Floats
    loading: Floats
    """Of shape (its coefficients, units). A single column serves all units."""

    def evaluate(self, values: Floats, units: slice = slice(None)) -> Floats:
        """Return the predictor, of shape (draws, units), for a row of `values` for each draw."""
        if self.loading.shape[1] == 1:
            units = slice(None)
        return self.offset[units] + values[:, self.positions] @ self.loading[:, units]

    def take(self, units: Integers) -> "Predictor":
        """Return the predictor of these units alone."""
        if self.loading.shape[1] == 1:
            return self
        return Predictor(
            self.positions, self.offset[units], np.ascontiguousarray(self.loading[:, units])
        )

    def broadcast_loading(self, units: slice, n_units: int) -> Floats:
        """Return the loading with a column for each of these `n_units` units."""
        if self.loading.shape[1] == 1:
            return np.broadcast_to(self.loading, (len(self.loading), n_units))
        return self.loading[:, units]


@dataclass(frozen=True, eq=False)
class UnitSum:
    """A log likelihood that is a sum over units, as a function of a vector of coefficients."""

    predictors: Sequence[Predictor]
    unit_log_likelihood: Callable[[list[Floats], UnitSelection], Floats]
    """From the predictors' values at some units, and those units' positions, to their log
    likelihoods. The values and the result have the shape (draws, units)."""
    size: int
    """The number of coefficients."""
    count: int
    """The number of units."""
    depth: int = 2
    """About how many numbers that function holds in memory for one draw and unit."""
    repeats: Floats | None = None
    """How many times each unit counts, if not once."""

    def merge_equal_units(self, columns: Iterable[Floats], by: Floats | None = None) -> Self:
        """Return the same sum, with one term for all the units that are equal in these `columns`.

        The terms are sorted on `by`, so that those in one tile are similar.
        """
        first_unit, group = _group_equal_units(columns, self.count)
        if by is None and len(first_unit) > _MAX_DISTINCT_SHARE * self.count:
            return self
        order = slice(None) if by is None else np.argsort(by[first_unit])
        group_sizes = np.bincount(group).astype(float)
        return replace(self, repeats=group_sizes[order], **self.subset_fields(first_unit[order]))

    def subset_fields(self, units: Integers) -> dict[str, Any]:
        """Return the new values of the fields that change when only these units are kept."""
        return {
            "predictors": [predictor.take(units) for predictor in self.predictors],
            "unit_log_likelihood": lambda predictors, selection: self.unit_log_likelihood(
                predictors, units[selection]
            ),
            "count": len(units),
        }

    def iterate_pointwise(self, values: Floats) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield a slice of the draws, a slice of the units, and their pointwise log likelihoods.

        `values` has the shape (draws, coefficients).
        """
        for draws, units in iterate_tiles(len(values), self.count, self.depth):
            etas = [predictor.evaluate(values[draws], units) for predictor in self.predictors]
            yield draws, units, self.unit_log_likelihood(etas, units)

    def compute_total(self, values: Floats) -> Floats:
        """Return the log likelihood of each row of `values`, of shape (draws, coefficients)."""
        totals = np.zeros(len(values))
        for draws, units, pointwise in self.iterate_pointwise(values):
            if self.repeats is None:
                totals[draws] += pointwise.sum(axis=1)
            else:
                totals[draws] += pointwise @ self.repeats[units]
        return totals

    def compute_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return the log likelihood and its gradient at one vector of coefficients."""
        value, gradient, _ = self._differentiate(point, self.predictors, with_hessian=False)
        return value, gradient

    def compute_derivatives(self, point: Floats, first: int = 0) -> tuple[float, Floats, Floats]:
        """Return the log likelihood, its gradient and minus its Hessian.

        A predictor whose coefficients all lie before the position `first` is held fixed, and adds
        nothing to the derivatives.
        """
        free = [predictor for predictor in self.predictors if predictor.positions.stop > first]
        return self._differentiate(point, free, with_hessian=True)

    @cached_property
    def _step_by_id(self) -> dict[int, float]:
        """The step of the differences in each predictor, by the predictor's `id`."""
        return {id(predictor): _choose_step(predictor) for predictor in self.predictors}

    def _differentiate(
        self, point: Floats, free: Sequence[Predictor], *, with_hessian: bool
    ) -> tuple[float, Floats, Floats]:
        """Return the log likelihood, its gradient and minus its Hessian, by central differences.

        Each unit's differences are taken in the `free` predictors, and the chain rule carries them
        to the coefficients. Without `with_hessian` the Hessian is left at 0.
        """
        n_free = len(free)
        pairs = list(combinations(range(n_free), 2)) if with_hessian else []
        steps = [self._step_by_id[id(predictor)] for predictor in free]
        stencil = _build_stencil(n_free, pairs) * steps
        shifts_by_id = dict(zip(map(id, free), stencil.T, strict=True))
        no_shift = np.zeros(len(stencil))
        shifts = [shifts_by_id.get(id(predictor), no_shift) for predictor in self.predictors]

        value = 0.0
        gradient = np.zeros(len(point))
        hessian = np.zeros((len(point), len(point)))
        for _, units in iterate_tiles(1, self.count, max(self.depth * len(stencil) // 2, 1)):
            pointwise = self._evaluate_stencil(point, shifts, units)
            forward, backward = np.split(pointwise[1:] - pointwise[0], 2)
            first_differences = (forward - backward) / 2
            second_differences = forward + backward
            loadings = [
                predictor.broadcast_loading(units, pointwise.shape[1]) / step
                for predictor, step in zip(free, steps, strict=True)
            ]
            value += pointwise[0].sum()
            for i, (predictor, loading) in enumerate(zip(free, loadings, strict=True)):
                gradient[predictor.positions] += loading @ first_differences[i]
                if with_hessian:
                    block = (loading * second_differences[i]) @ loading.T
                    hessian[predictor.positions, predictor.positions] += block
            for along_pair, (i, j) in zip(second_differences[n_free:], pairs, strict=True):
                twice_mixed = along_pair - second_differences[i] - second_differences[j]
                block = (loadings[i] * twice_mixed / 2) @ loadings[j].T
                hessian[free[i].positions, free[j].positions] += block
                hessian[free[j].positions, free[i].positions] += block.T
        return value, gradient, -hessian

    def _evaluate_stencil(self, point: Floats, shifts: Sequence[Floats], units: slice) -> Floats:
        """Return the units' terms of the sum with each predictor shifted, as (shifts, units)."""
        # The stencil goes in as one batch of draws, so that one quadrature rule serves it all.
        etas = [
            predictor.evaluate(point[None], units) + shift[:, None]
            for predictor, shift in zip(self.predictors, shifts, strict=True)
        ]
        pointwise = self.unit_log_likelihood(etas, units)
        return pointwise if self.repeats is None else pointwise * self.repeats[units]


def _choose_step(predictor: Predictor) -> float:
    """Return a step in proportion to the smallest root mean square of the predictor's terms.

    That is the smallest of its scales, since every coefficient is of the order of 1.
    """
    n_columns = max(predictor.loading.shape[1], 1)
    scales = np.sqrt(np.sum(predictor.loading**2, 1) / n_columns)
    return _RELATIVE_STEP * min(scales[scales > 0], default=1.0)


def _build_stencil(n_predictors: int, pairs: Sequence[tuple[int, int]]) -> Floats:
    """Return the points at which to evaluate, in steps, of shape (points, predictors).

    First comes the centre, then a step forward in each predictor and in each of the `pairs`, and
    then the same steps backward.
    """
    unit_steps = np.eye(n_predictors)
    pair_steps = [unit_steps[i] + unit_steps[j] for i, j in pairs]
    forward = np.vstack([unit_steps, *pair_steps])
    return np.vstack([np.zeros(n_predictors), forward, -forward])


def _group_equal_units(columns: Iterable[Floats], n_units: int) -> tuple[Integers, Integers]:
    """Group the units that are equal in all `columns`.

    Returns the first unit of each group, and the group of each unit.
    """
    group = np.zeros(n_units, dtype=np.int64)
    for column in columns:
        codes, distinct_values = pd.factorize(column, use_na_sentinel=False)
        group, distinct_groups = pd.factorize(group * len(distinct_values) + codes)
        if len(distinct_groups) == n_units:  # Each unit is its own group, numbered by position.
            return group, group
    _, first_unit = np.unique(group, return_index=True)
    return first_unit, group
