"""Replicate multipliers whose spread is that of a sample's design, by Fay's (1989) method.

A design's variance is a sum of squares of independent pieces, one for each cluster at each stage.
Every piece is given a row of an orthogonal matrix, and each replicate moves the weights by its
column. With fewer pieces than replicates, the variance of a total is reproduced exactly. Otherwise
pieces share a row, with random signs. No unit is ever left out, so no category becomes empty.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_mnar.data.survey import Stage, SurveyDesign
from bayes_mnar.estimators.raking import summing
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_TRIES = 30


class Multipliers(NamedTuple):
    """A multiplier for each unit and replicate, kept as the product ``loadings @ table``."""

    loadings: sparse.csr_array
    table: Floats

    def of(self, rows: Integers, weights: Floats | None = None) -> Floats:
        """Those of the units `rows`, times any `weights` of theirs."""
        own = self.loadings[rows]
        if weights is not None:
            own.data *= np.repeat(weights, np.diff(own.indptr))
        return own @ self.table

    def totals(self, values: Floats, rows: Integers) -> Floats:
        """For each replicate, the total of each row of `values` over the units `rows`."""
        return self.table.T @ (self.loadings[rows].T @ values.T)


class Shifts(NamedTuple):
    """Each unit's multiplier less 1, before it is damped: the sum of ``size * table[row]``."""

    parts: list[tuple[Floats, Integers, Floats]]
    """Each unit's size and row, and the table."""

    def reach(self) -> float:
        """A bound on the largest shift."""
        each = [np.abs(size) * np.abs(table).max(axis=1)[row] for size, row, table in self.parts]
        return float(np.max(sum(each)))

    def inflated(self, factors: Floats) -> "Shifts":
        """Return the shifts with each unit's multiplied by its factor."""
        return Shifts([(size * factors, row, table) for size, row, table in self.parts])

    def damped(self, damping: float) -> Multipliers:
        """The multipliers ``1 + damping * shift``."""
        sizes, rows, tables = zip(*self.parts, strict=True)
        count, starts = len(sizes[0]), np.cumsum([1, *map(len, tables)])
        data = np.column_stack([np.ones(count), *(damping * size for size in sizes)])
        columns = np.column_stack([np.zeros(count, np.int64), *map(np.add, rows, starts[:-1])])
        ends = np.arange(count + 1) * data.shape[1]
        loadings = sparse.csr_array((data.ravel(), columns.ravel(), ends), (count, starts[-1]))
        return Multipliers(loadings, np.vstack([np.ones(tables[0].shape[1]), *tables]))


def orthogonal_rows(replicates: int) -> Floats:
    """Hartley's matrix without its constant row. Unlike Hadamard's, it exists in every size."""
    angle = 2 * np.pi / replicates * np.arange(replicates)
    at = np.outer(np.arange(1, replicates), np.arange(replicates)) % replicates
    return (np.cos(angle) + np.sin(angle))[at]


def assigned(errors: Floats, first: int, count: int, rng: np.random.Generator) -> Integers:
    """For each piece, one of `count` rows, or `count` more for the same row with the other sign.

    The `first` pieces are spread evenly. Of several random assignments, the one is kept that comes
    nearest to the variance of each row of `errors`. That takes most of the simulation's error out
    of the planned outcomes' standard errors, and leaves other estimates as a random one would.
    """
    size, variances = errors.shape[1], np.einsum("jp,jp->j", errors, errors)
    order = np.append(rng.permutation(first), first + rng.permutation(size - first))
    row = np.empty(size, np.int64)
    row[order] = rng.permutation(count)[np.arange(size) % count]
    # Pieces change sign in a few sets for each row, so that a try costs next to nothing.
    sets, signs = row + count * rng.integers(8, size=size), rng.integers(2, size=size)
    sums = np.array([np.bincount(sets, e * (1 - 2 * signs), 8 * count) for e in errors])
    flips = rng.integers(2, size=(_TRIES, 8, count))
    found = (np.einsum("tsr,jsr->tjr", 1 - 2 * flips, sums.reshape(-1, 8, count)) ** 2).sum(axis=2)
    best = np.argmin(np.max(np.abs(found - variances) / np.maximum(variances, 1e-300), axis=1))
    return row + count * (signs ^ flips[best].ravel()[sets])


def first_phase(
    design: SurveyDesign | None, rows: Integers, table: Floats, domain: Flags
) -> Shifts:
    """The shifts that match `SurveyDesign.deviations`, with these `rows` for its pieces."""
    parts: list[tuple[Floats, Integers, Floats]] = []
    count = len(domain)
    if design is None:
        alone = Stage(np.arange(count), np.zeros(count, np.int64), np.zeros(1))
        stages, scales, is_adjusted = (alone,), [np.array([count / (count - 1)])], False
    else:
        stages, scales = design.stages, design.scales(domain=domain)  # type: ignore[assignment]
        is_adjusted = design.survey.lonely == "adjust"
    for stage, scale in zip(stages, scales, strict=True):
        own, rows = rows[: len(stage.stratum)], rows[len(stage.stratum) :]
        if parts and not scale.any():
            continue
        sizes, root, stratum = stage.sizes, np.sqrt(scale), stage.stratum[stage.cluster]
        means = summing(stage.stratum, len(sizes)) @ summing(own, len(table)).T @ table
        means /= sizes[:, None]
        if is_adjusted and stage is stages[0]:
            lonely = (sizes == 1) & (stage.fraction < 1)
            overall = (root * lonely) @ means / len(own)
            parts.append((-np.ones(count), np.zeros(count, np.int64), overall[None]))
            means[lonely] = 0.0
        parts += [(root[stratum], own[stage.cluster], table), (-root[stratum], stratum, means)]
    return Shifts(parts)
