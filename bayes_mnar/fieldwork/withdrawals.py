"""The column in which a table of answers takes back what earlier tables recorded.

Each cell lists columns, with commas or semicolons between them, or one of the words "status",
"all" and "codes". `answers` turns these withdrawals into an entry of the log.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Self

import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.errors import DataError, suggest_name
from bayes_mnar.files.dispositions import STATUS_COLUMNS
from bayes_mnar.files.reading import WITHDRAW_COLUMN
from bayes_mnar.numerics.compiled import Integers

_STATUS = "status"
_EVERYTHING = "all"
_CODES = "codes"


@dataclass(frozen=True)
class Withdrawals:
    """The units whose value, status or correction a table withdraws."""

    by_column: dict[str, list[int]] = field(default_factory=dict)
    """By the name of an outcome's column, a covariate or a further column."""
    statuses: list[int] = field(default_factory=list)
    """The units whose status is withdrawn."""
    has_codes: bool = False
    """Whether it withdraws the codes that were declared after the plan was drawn."""

    @classmethod
    def from_table(cls, table: pd.DataFrame, units: Integers, recorded_columns: list[str]) -> Self:
        """Read the column of withdrawals of a table, whose rows belong to the `units`."""
        if WITHDRAW_COLUMN not in table:
            return cls()
        column = columns.blank_missing_markers(table[WITHDRAW_COLUMN])
        is_filled = ~columns.mark_blanks(column)

        by_column: dict[str, list[int]] = {}
        statuses = []
        has_codes = False
        for unit, cell in zip(units[is_filled].tolist(), column[is_filled].map(str), strict=True):
            for name in _split_cell(cell, recorded_columns):
                word = name.casefold()
                if name in recorded_columns:
                    by_column.setdefault(name, []).append(unit)
                elif word in STATUS_COLUMNS:
                    statuses.append(unit)
                elif word == _EVERYTHING:
                    statuses.append(unit)
                    for recorded_column in recorded_columns:
                        by_column.setdefault(recorded_column, []).append(unit)
                elif word == _CODES:
                    has_codes = True
                else:
                    choices = [*recorded_columns, _STATUS, _EVERYTHING, _CODES]
                    raise DataError(
                        f"The column {WITHDRAW_COLUMN!r} names {name!r}, which the plan does not "
                        f"record. {suggest_name(name, choices)}"
                    )
        return cls(by_column, statuses, has_codes)

    def get_units(self, column: str) -> list[int]:
        """Return the units whose cell of this column is withdrawn."""
        return self.by_column.get(column, [])


def _split_cell(cell: str, recorded_columns: list[str]) -> list[str]:
    """Return the names that a cell lists. A column's own name may hold a comma or a semicolon."""
    if cell in recorded_columns:
        return [cell]
    return [name.strip() for name in re.split("[,;]", cell)]
