"""A population's known totals, and raking weights to them (Deming and Stephan 1940).

Raking, or iterative proportional fitting, scales the weights to each margin's totals in turn. Units
in the same category of every margin form a cell and share one factor, so the work is done on cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_mnar.errors import DataError, format_list
from bayes_mnar.numerics.compiled import Floats, Integers

_MAX_SWEEPS = 2000
_TOLERANCE = 1e-10
"""The relative error of the totals at which the sweeps stop."""
_ACCEPTED_ERROR = 1e-7
"""The relative error that still counts as meeting the totals, once the sweeps have run out."""


class Margin(NamedTuple):
    """One column's categories, with the population's total in each."""

    name: str
    categories: pd.Index
    totals: Floats
    """NaN for a category of the sample that has none."""
    codes: Integers
    """Each unit's category."""


@dataclass(frozen=True, eq=False)
class Raking:
    """The units that have a weight, in the cells that the margins make."""

    margins: tuple[Margin, ...]
    """Each has a code for each cell, not each unit, and only the categories that hold units."""
    cell: Integers
    """Each unit's cell."""

    @classmethod
    def from_margins(cls, margins: Sequence[Margin], rows: Integers) -> "Raking":
        """Set up the raking of the units `rows`. Raise DataError if they do not fit the totals."""
        cell = np.zeros(len(rows), np.int64)
        unit_margins = []
        for margin in margins:
            unit_margin = _restrict_margin(margin, rows)
            unit_margins.append(unit_margin)
            cell, _ = pd.factorize(cell * len(margin.totals) + unit_margin.codes)
        unit_of_cell = np.empty(cell.max() + 1, np.int64)  # Any one of the cell's units.
        unit_of_cell[cell] = np.arange(len(cell))
        cell_margins = [
            margin._replace(codes=margin.codes[unit_of_cell]) for margin in unit_margins
        ]
        return cls(tuple(cell_margins), cell)

    @cached_property
    def indicators(self) -> sparse.csr_array:
        """A row for each category of each margin, with a 1 at each of its cells."""
        return sparse.vstack(self._sum_by_category).tocsr()

    @cached_property
    def _sum_by_category(self) -> list[sparse.csr_array]:
        """For each margin, the summing matrix of shape (categories, cells)."""
        return [build_summing_matrix(margin.codes, len(margin.totals)) for margin in self.margins]

    @cached_property
    def _sum_by_cell(self) -> sparse.csr_array:
        """The summing matrix of shape (cells, units)."""
        return build_summing_matrix(self.cell, int(self.cell.max()) + 1)

    def compute_factors(self, weights: Floats) -> Floats:
        """Return the factors that take `weights` to the totals, in the same shape.

        That shape is (units,), or (units, replicates) to rake each column. If the totals contradict
        each other, a DataError says which.
        """
        cell_weights = self._sum_by_cell @ weights.reshape(len(weights), -1)
        raked, converged = self._rake_cells(cell_weights, range(len(self.margins)))
        if not converged:
            raise DataError(self._explain_contradiction(cell_weights[:, :1]))
        return (raked / cell_weights)[self.cell].reshape(weights.shape)

    def compute_residuals(self, values: Floats, weights: Floats) -> Floats:
        """Return each row of `values` less its weighted regression on the categories.

        The categories' totals are known, so only these residuals add to the variance of a raked
        total. `values` has the shape (estimates, units).
        """
        indicators = self.indicators
        products = (indicators.multiply(self._sum_by_cell @ weights) @ indicators.T).toarray()
        category_sums = indicators @ (self._sum_by_cell @ (values * weights).T)
        # The margins are collinear. On a unit diagonal, no small category is taken for redundant.
        scale = np.sqrt(np.diag(products))[:, None]
        solution, *_ = np.linalg.lstsq(
            products / scale / scale.T, category_sums / scale, rcond=1e-10
        )
        effects = solution / scale
        return values - (indicators.T @ effects)[self.cell].T

    def _rake_cells(self, cell_weights: Floats, indices: Sequence[int]) -> tuple[Floats, bool]:
        """Rake weights of shape (cells, columns) to the margins with these `indices`.

        Returns the raked weights, and whether they meet the totals.
        """
        raked = cell_weights.copy()
        for _ in range(_MAX_SWEEPS):
            largest_error = 0.0
            for index in indices:
                margin = self.margins[index]
                ratio = margin.totals[:, None] / (self._sum_by_category[index] @ raked)
                raked *= ratio[margin.codes]
                largest_error = max(largest_error, np.abs(ratio - 1).max())
            if largest_error < _TOLERANCE:
                return raked, True
        return raked, bool(largest_error < _ACCEPTED_ERROR)

    def _explain_contradiction(self, cell_weights: Floats) -> str:
        """Name two margins that cannot be met together, or else all, and the worst category."""
        all_margins = range(len(self.margins))
        for conflicting in (*combinations(all_margins, 2), all_margins):
            raked, converged = self._rake_cells(cell_weights, conflicting)
            if not converged:
                break

        reached = {index: (self._sum_by_category[index] @ raked)[:, 0] for index in conflicting}
        log_errors = {
            index: np.abs(np.log(reached[index] / self.margins[index].totals))
            for index in conflicting
        }
        worst_index = max(conflicting, key=lambda index: log_errors[index].max())
        margin = self.margins[worst_index]
        category = int(np.argmax(log_errors[worst_index]))
        names = format_list(self.margins[index].name for index in conflicting)
        return (
            f"The totals of {names} contradict each other, given the combinations of categories in "
            "which there are units: no positive weights meet them all. The category "
            f"{margin.categories[category]!r} of {margin.name!r} comes to "
            f"{reached[worst_index][category]:,.6g} in place of {margin.totals[category]:,.6g}. "
            "Correct the totals, merge categories, or leave one of these columns out."
        )


def build_summing_matrix(codes: Integers, n_groups: int) -> sparse.csr_array:
    """Return the matrix of shape (groups, items) that adds up the items with each code."""
    n_items = len(codes)
    return sparse.csr_array(
        (np.ones(n_items), (codes, np.arange(n_items))), shape=(n_groups, n_items)
    )


def _restrict_margin(margin: Margin, rows: Integers) -> Margin:
    """Return the margin of the units `rows`, without the categories that hold none of them.

    Raises DataError unless exactly the categories with a positive total hold units.
    """
    name, categories, totals, codes = margin
    counts = np.bincount(codes[rows], minlength=len(totals))
    has_units = counts > 0
    has_total = totals > 0

    lacks_units = has_total & ~has_units
    if lacks_units.any():
        raise DataError(
            "No respondent or recovered unit is in the category "
            f"{format_list(categories[lacks_units])} of {name!r}, so no weights can reach its "
            "total. Check the spelling, or merge it with another category in both the data and the "
            "totals."
        )
    lacks_total = has_units & ~has_total
    if lacks_total.any():
        raise DataError(
            f"{counts[lacks_total].sum():,} units are in the category "
            f"{format_list(categories[lacks_total])} of {name!r}, which has no total above 0. Give "
            "it one, or move those units to another category."
        )
    new_code = np.cumsum(has_units) - 1
    return Margin(name, categories[has_units], totals[has_units], new_code[codes[rows]])
