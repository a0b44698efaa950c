"""The column in which a table of answers takes back what earlier tables recorded."""

import re
from dataclasses import dataclass, field
from typing import Self

import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.errors import DataError, suggestion
from bayes_mnar.files.reading import WITHDRAW_COLUMN
from bayes_mnar.numerics.compiled import Integers

STATUS, EVERYTHING, CODES = "status", "all", "codes"


@dataclass(frozen=True)
class Withdrawals:
    """The units whose value, status or correction a table withdraws."""

    by_column: dict[str, list[int]] = field(default_factory=dict)
    """By the name of an outcome's column, a covariate or a further column."""
    statuses: list[int] = field(default_factory=list)
    has_codes: bool = False
    """Whether it withdraws the codes that were declared after the plan was drawn."""

    @classmethod
    def read(cls, table: pd.DataFrame, units: Integers, known: list[str]) -> Self:
        """Read the table's column of withdrawals. Each cell lists some of the `known` columns."""
        if WITHDRAW_COLUMN not in table:
            return cls()
        column = columns.unmarked(table[WITHDRAW_COLUMN])
        is_filled = ~columns.blanks(column)
        by_column: dict[str, list[int]] = {}
        statuses, has_codes = [], False
        for unit, cell in zip(units[is_filled].tolist(), column[is_filled].map(str), strict=True):
            for name in [cell] if cell in known else map(str.strip, re.split("[,;]", cell)):
                word = None if name in known else name.casefold()
                if word not in (None, STATUS, "contact_status", EVERYTHING, CODES):
                    raise DataError(
                        f"The column {WITHDRAW_COLUMN!r} names {name!r}, which the plan does not "
                        f"record. {suggestion(name, [*known, STATUS, EVERYTHING, CODES])}"
                    )
                for withdrawn in {None: [name], EVERYTHING: known}.get(word, []):
                    by_column.setdefault(withdrawn, []).append(unit)
                if word in (STATUS, "contact_status", EVERYTHING):
                    statuses.append(unit)
                has_codes |= word == CODES
        return cls(by_column, statuses, has_codes)

    def of(self, name: str) -> list[int]:
        """Return the units whose cell of this column is withdrawn."""
        return self.by_column.get(name, [])
