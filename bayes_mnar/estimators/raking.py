"""A population's known totals, and raking weights to them (Deming and Stephan 1940)."""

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

_SWEEPS, _TOLERANCE = 2000, 1e-10


class Margin(NamedTuple):
    """One column's categories, with the population's total in each."""

    name: str
    categories: pd.Index
    totals: Floats
    """NaN for a category of the sample that has none."""
    codes: Integers
    """Each unit's category."""


def summing(codes: Integers, count: int) -> sparse.csr_array:
    """The matrix that adds up the rows of each of `count` groups."""
    at = np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), (codes, at)), shape=(count, len(codes)))


@dataclass(frozen=True, eq=False)
class Raking:
    """The units that have a weight, in the cells that the margins make."""

    margins: tuple[Margin, ...]
    """With the codes of the cells, and only the categories that hold units."""
    cell: Integers

    @classmethod
    def of(cls, margins: Sequence[Margin], rows: Integers) -> "Raking":
        """The raking of the units `rows`, or an error if they do not fit the categories."""
        cell, held = np.zeros(len(rows), np.int64), []
        for name, categories, totals, codes in margins:
            count = np.bincount(codes[rows], minlength=len(totals))
            if (bad := (count == 0) & (totals > 0)).any():
                raise DataError(
                    f"No respondent or recovered unit is in the category {format_list(categories[bad])}"
                    f" of {name!r}, so no weights can reach its total. Check the spelling, or "
                    "merge it with another category in both the data and the totals."
                )
            if (bad := (count > 0) & ~(totals > 0)).any():
                raise DataError(
                    f"{count[bad].sum():,} units are in the category {format_list(categories[bad])} of "
                    f"{name!r}, which has no total above 0. Give it one, or move those units to "
                    "another category."
                )
            own = (np.cumsum(count > 0) - 1)[codes[rows]]
            held.append(Margin(name, categories[count > 0], totals[count > 0], own))
            cell = pd.factorize(cell * len(totals) + own)[0]
        member = np.empty(cell.max() + 1, np.int64)
        member[cell] = np.arange(len(cell))
        return cls(tuple(margin._replace(codes=margin.codes[member]) for margin in held), cell)

    @cached_property
    def _sums(self) -> list[sparse.csr_array]:
        return [summing(margin.codes, len(margin.totals)) for margin in self.margins]

    @cached_property
    def indicators(self) -> sparse.csr_array:
        """A row for each category of each margin, with a 1 at each of its cells."""
        return sparse.vstack(self._sums).tocsr()

    @cached_property
    def _cells(self) -> sparse.csr_array:
        return summing(self.cell, int(self.cell.max()) + 1)

    def factors(self, weights: Floats) -> Floats:
        """What takes `weights`, or each of its columns, to the totals."""
        before = self._cells @ weights.reshape(len(weights), -1)
        after, met = self._fitted(before, range(len(self.margins)))
        if not met:
            raise DataError(self._contradiction(before[:, :1]))
        return (after / before)[self.cell].reshape(weights.shape)

    def _fitted(self, cells: Floats, which: Sequence[int]) -> tuple[Floats, bool]:
        cells = cells.copy()
        for _ in range(_SWEEPS):
            worst = 0.0
            for at in which:
                ratio = self.margins[at].totals[:, None] / (self._sums[at] @ cells)
                cells *= ratio[self.margins[at].codes]
                worst = max(worst, np.abs(ratio - 1).max())
            if worst < _TOLERANCE:
                return cells, True
        return cells, bool(worst < 1e-7)

    def _contradiction(self, cells: Floats) -> str:
        """Name the fewest margins that cannot be met together, and the category most amiss."""
        every = range(len(self.margins))
        for which in (*combinations(every, 2), every):
            after, met = self._fitted(cells, which)
            if not met:
                break
        reached = {at: (self._sums[at] @ after)[:, 0] for at in which}
        gaps = {at: np.abs(np.log(reached[at] / self.margins[at].totals)) for at in which}
        at = max(gaps, key=lambda at: gaps[at].max())
        margin, worst = self.margins[at], int(np.argmax(gaps[at]))
        return (
            f"The totals of {format_list(self.margins[k].name for k in which)} contradict each other, "
            "given the combinations of categories in which there are units: no positive weights "
            f"meet them all. The category {margin.categories[worst]!r} of {margin.name!r} comes to "
            f"{reached[at][worst]:,.6g} in place of {margin.totals[worst]:,.6g}. Correct the "
            "totals, merge categories, or leave one of these columns out."
        )

    def residuals(self, values: Floats, weights: Floats) -> Floats:
        """Each row of `values` less its regression on the categories, whose totals are known."""
        marks = self.indicators
        products = (marks.multiply(self._cells @ weights) @ marks.T).toarray()
        size = np.sqrt(np.diag(products))[:, None]
        sums = marks @ (self._cells @ (values * weights).T)
        effects = np.linalg.lstsq(products / size / size.T, sums / size, rcond=1e-10)[0] / size
        return values - (marks.T @ effects)[self.cell].T
