"""Replicate multipliers whose spread is that of a sample's design, by Fay's (1989) method.

A design's variance is a sum of squares of independent pieces, one for each cluster at each stage.
Every piece is given a row of an orthogonal matrix, and each replicate moves the weights by its
column. With fewer pieces than replicates, the variance of a total is reproduced exactly. Otherwise
pieces share a row, with random signs. No unit is ever left out, so no category becomes empty.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_mnar.data.survey import Stage, SurveyDesign
from bayes_mnar.estimators.raking import build_summing_matrix
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_N_TRIES = 30
"""The number of random choices of signs, of which the best is kept."""
_SETS_PER_ROW = 8
"""A row's pieces change sign in so many sets, so that a try costs next to nothing."""


class Multipliers(NamedTuple):
    """A multiplier for each unit and replicate, kept as the product ``loadings @ table``."""

    loadings: sparse.csr_array
    """Of shape (units, table rows)."""
    table: Floats
    """Of shape (table rows, replicates)."""

    def expand_rows(self, rows: Integers, weights: Floats | None = None) -> Floats:
        """Return the multipliers of the units `rows` times any `weights`, as (rows, replicates)."""
        row_loadings = self.loadings[rows]
        if weights is not None:
            row_loadings.data *= np.repeat(weights, np.diff(row_loadings.indptr))
        return row_loadings @ self.table

    def compute_totals(self, values: Floats, rows: Integers) -> Floats:
        """Return each replicate's totals of `values` times the multipliers of the units `rows`.

        `values` has the shape (variables, rows), and the result (replicates, variables).
        """
        return self.table.T @ (self.loadings[rows].T @ values.T)


class ShiftTerm(NamedTuple):
    """One term of the units' shifts: ``size[:, None] * table[row]``, as (units, replicates)."""

    size: Floats
    row: Integers
    """Each unit's row of the table."""
    table: Floats


class Shifts(NamedTuple):
    """Each unit's multiplier less 1 in each replicate, before it is damped."""

    terms: Sequence[tuple[Floats, Integers, Floats]]
    """The terms that add up to the shifts, each with the fields of a `ShiftTerm`."""

    def bound_largest_shift(self) -> float:
        """Return an upper bound on the absolute shift of any unit in any replicate."""
        bounds = [np.abs(size) * np.abs(table).max(axis=1)[row] for size, row, table in self.terms]
        return float(np.max(sum(bounds)))

    def with_inflation(self, factors: Floats) -> "Shifts":
        """Return the shifts with each unit's multiplied by its factor."""
        return Shifts([ShiftTerm(size * factors, row, table) for size, row, table in self.terms])

    def to_multipliers(self, damping: float) -> Multipliers:
        """Return the multipliers ``1 + damping * shift``.

        The terms' tables are stacked below a row of ones. Each unit has a loading on that row, and
        one on its own row of each table.
        """
        sizes, rows, tables = zip(*self.terms, strict=True)
        n_units = len(sizes[0])
        n_replicates = tables[0].shape[1]
        stacked_table = np.vstack([np.ones(n_replicates), *tables])
        table_starts = np.cumsum([1, *map(len, tables[:-1])])

        values = np.column_stack([np.ones(n_units), *(damping * size for size in sizes)])
        stacked_rows = [row + start for row, start in zip(rows, table_starts, strict=True)]
        columns = np.column_stack([np.zeros(n_units, np.int64), *stacked_rows])
        unit_starts = np.arange(n_units + 1) * values.shape[1]
        loadings = sparse.csr_array(
            (values.ravel(), columns.ravel(), unit_starts), (n_units, len(stacked_table))
        )
        return Multipliers(loadings, stacked_table)


def build_orthogonal_rows(n_replicates: int) -> Floats:
    """Return Hartley's matrix without its constant row, of shape (replicates - 1, replicates).

    Its entries are cos + sin of 2 pi j k / replicates. Unlike Hadamard's, it exists in every size.
    """
    angles = 2 * np.pi / n_replicates * np.arange(n_replicates)
    multiples = np.outer(np.arange(1, n_replicates), np.arange(n_replicates)) % n_replicates
    return (np.cos(angles) + np.sin(angles))[multiples]


def assign_rows(errors: Floats, n_leading: int, n_rows: int, rng: np.random.Generator) -> Integers:
    """Assign each piece of the variance a row of the orthogonal matrix, and a sign.

    Of several random choices of the signs, the one is kept that comes nearest to the variances of
    the planned estimates. That takes most of the simulation error out of their standard errors, and
    leaves other estimates as a random choice would.

    Parameters
    ----------
    errors : array of shape (estimates, pieces)
        The pieces of the planned estimates' errors.
    n_leading : int
        So many pieces, from the start, are dealt out first, and so spread evenly over the rows.
    n_rows : int
        The number of rows.
    rng : numpy.random.Generator
        The source of the random choices.

    Returns
    -------
    array of shape (pieces,)
        Each piece's row, with `n_rows` added if its sign is negative.
    """
    n_pieces = errors.shape[1]
    dealing_order = np.append(
        rng.permutation(n_leading), n_leading + rng.permutation(n_pieces - n_leading)
    )
    row = np.empty(n_pieces, np.int64)
    row[dealing_order] = rng.permutation(n_rows)[np.arange(n_pieces) % n_rows]

    sign_set = row + n_rows * rng.integers(_SETS_PER_ROW, size=n_pieces)
    is_negative = rng.integers(2, size=n_pieces)
    signed_errors = errors * (1 - 2 * is_negative)
    set_sums = np.array(
        [np.bincount(sign_set, pieces, _SETS_PER_ROW * n_rows) for pieces in signed_errors]
    ).reshape(-1, _SETS_PER_ROW, n_rows)

    # The axes are tries (t), sets (s), rows (r) and estimates (j).
    is_flipped = rng.integers(2, size=(_N_TRIES, _SETS_PER_ROW, n_rows))
    row_sums = np.einsum("tsr,jsr->tjr", 1 - 2 * is_flipped, set_sums)
    replicate_variances = (row_sums**2).sum(axis=2)
    variances = np.einsum("jp,jp->j", errors, errors)
    relative_errors = np.abs(replicate_variances - variances) / np.maximum(variances, 1e-300)
    best_try = np.argmin(np.max(relative_errors, axis=1))
    return row + n_rows * (is_negative ^ is_flipped[best_try].ravel()[sign_set])


def build_first_phase_shifts(
    design: SurveyDesign | None, rows: Integers, table: Floats, domain: Flags
) -> Shifts:
    """Build the shifts whose variance is that of `SurveyDesign.compute_deviations`.

    At each stage a unit's shift is its cluster's row of the table less the mean of those rows over
    its stratum, times the square root of the stratum's variance factor.

    Parameters
    ----------
    design : SurveyDesign or None
        Without one, the units are the clusters of a single stratum.
    rows : array
        The row of the table for each cluster of the first stage, then of the second, and so on.
    table : array of shape (table rows, replicates)
        The orthogonal rows.
    domain : array of shape (units,)
        The units of the estimates' population.
    """
    n_units = len(domain)
    stages: Sequence[Stage]
    if design is None:
        stages = [Stage(np.arange(n_units), np.zeros(n_units, np.int64), np.zeros(1))]
        variance_factors = [np.array([n_units / (n_units - 1)])]
    else:
        stages = design.stages
        variance_factors = design.compute_variance_multipliers(domain=domain)
    centres_lonely_on_overall_mean = design is not None and design.survey.lonely == "adjust"

    terms: list[ShiftTerm] = []
    stage_start = 0
    for depth, (stage, variance_factor) in enumerate(zip(stages, variance_factors, strict=True)):
        n_clusters = len(stage.stratum)
        cluster_rows = rows[stage_start : stage_start + n_clusters]
        stage_start += n_clusters
        if depth > 0 and not variance_factor.any():
            continue
        scale = np.sqrt(variance_factor)
        sum_by_stratum = build_summing_matrix(stage.stratum, len(stage.n_clusters))
        select_rows = build_summing_matrix(cluster_rows, len(table)).T
        stratum_means = sum_by_stratum @ select_rows @ table
        stratum_means /= stage.n_clusters[:, None]

        if centres_lonely_on_overall_mean and depth == 0:
            is_lonely = (stage.n_clusters == 1) & (stage.fraction < 1)
            overall_mean = (scale * is_lonely) @ stratum_means / n_clusters
            only_row = np.zeros(n_units, np.int64)
            terms.append(ShiftTerm(-np.ones(n_units), only_row, overall_mean[None]))
            stratum_means[is_lonely] = 0.0
        unit_stratum = stage.stratum[stage.cluster]
        terms.append(ShiftTerm(scale[unit_stratum], cluster_rows[stage.cluster], table))
        terms.append(ShiftTerm(-scale[unit_stratum], unit_stratum, stratum_means))
    return Shifts(terms)
