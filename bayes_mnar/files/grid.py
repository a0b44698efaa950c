"""What every format is turned into: named columns of cells that are not yet interpreted."""

import datetime
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from decimal import Decimal
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.files.codebook import ColumnInfo

# A float is a number that the file stores as such, so no decimal mark applies to it.
Cell = str | float
EXACT_INTEGERS = 2**53
UNCALCULATED = "#UNCALCULATED!"
# The spellings are listed, because "Na" and "Nan" are names, and "None" and "-" are answers.
MARKERS = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "N/a", "n.a.", "N.A.", "NaN", "nan", "NAN", "<NA>"}
    | {"NULL", "null", "\\N", "#N/A", "#NULL!"}
    | {f".{letter}" for letter in ascii_lowercase + ascii_lowercase.upper()}
)
YES = frozenset({"1", "1.0", "true", "yes", "y"})
NO = frozenset({"0", "0.0", "false", "no", "n"})


@dataclass
class Notes:
    """What the reader decided, and its reservations."""

    description: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    coded: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)
    """The warnings that a cell may have been lost, which concern even a column that is not used."""


@dataclass(frozen=True)
class Grid:
    """A file's table. Columns are fetched one at a time, which bounds the memory in use."""

    headers: list[str]
    rows: np.ndarray
    column: Callable[[int], list[Cell]]
    separator: str | None = None
    guessed_encoding: bool = False
    declared_missing: dict[int, set[Cell]] = field(default_factory=dict)
    value_labels: dict[int, dict[Cell, str]] = field(default_factory=dict)
    categories: dict[int, tuple[list[str], bool]] = field(default_factory=dict)
    """The levels that the file lists for a column, and whether they run from low to high."""
    merged: Collection[int] = ()
    """The columns in which a merged cell gave its value to several rows."""
    info: dict[int, ColumnInfo] = field(default_factory=dict)
    """What a format with types says of each column."""
    stored: Callable[[int], pd.Series | None] = lambda position: None
    """A column in its file's own type, if that is text, a time, or more than floats can hold."""

    def take(self, rows: np.ndarray) -> "Grid":
        """The table with only the rows at these positions."""

        def column(position: int) -> list[Cell]:
            return list(map(self.column(position).__getitem__, rows.tolist()))

        def stored(position: int) -> pd.Series | None:
            values = self.stored(position)
            return None if values is None else values.take(rows)

        return replace(self, rows=self.rows[rows], column=column, stored=stored)


def cell(value: Any) -> Cell:
    """A stored value as a cell. Whole numbers become digits, so that an id never gains '.0'."""
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, Decimal):
        return str(int(value)) if value == value.to_integral_value() else float(value)
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        whole = value.is_integer() and abs(float(value)) < EXACT_INTEGERS
        return str(int(value)) if whole else float(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return str(value)


def require_size(rows: int = 0, columns: int = 0) -> None:
    """Refuse a table that is over the limits."""
    limits.require_within(rows, limits.MAX_ROWS, "rows", "Save a random sample of them.")
    limits.require_within(columns, limits.MAX_COLUMNS, "columns", "Save only those that you need.")
