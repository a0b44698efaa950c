"""What every format is turned into: named columns of cells that are not yet interpreted."""

import datetime
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from string import ascii_letters
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.errors import format_list
from bayes_mnar.files.codebook import ColumnInfo
from bayes_mnar.numerics.compiled import Integers

Cell = str | float
"""Text, or a number that the file stores as such, to which no decimal mark applies."""
EXACT_INTEGER_LIMIT = 2**53
"""A float holds every whole number below this exactly."""
UNCALCULATED = "#UNCALCULATED!"
"""The cell of a workbook's formula that has no saved result."""
MISSING_MARKERS = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "N/a", "n.a.", "N.A.", "NaN", "nan", "NAN", "<NA>"}
    | {"NULL", "null", "\\N", "#N/A", "#NULL!"}
    | {f".{letter}" for letter in ascii_letters}
)
"""The texts that always mean that there is no value. The spellings are listed, because "Na" and
"Nan" are names, and "None" and "-" are answers."""
YES_WORDS = frozenset({"1", "1.0", "true", "yes", "y"})
NO_WORDS = frozenset({"0", "0.0", "false", "no", "n"})
BYTES_PER_READ = 1 << 20
_MAX_COLUMNS_DESCRIBED = 5


class Problem(NamedTuple):
    """A problem that many columns of one file may have, and that gets one warning for them all."""

    cause: str
    remedy: str


class ColumnFinding(NamedTuple):
    """The values in which one column has a `Problem`, as a message lists them."""

    values: str
    rows: str = ""
    """Such as "rows 3, 7"."""


@dataclass
class ReadingNotes:
    """What the reader decided about a file, and its warnings. Each step of reading adds to it."""

    description: dict[str, str] = field(default_factory=dict)
    """Such as the format, the separator and the header's row."""
    warnings: list[str] = field(default_factory=list)
    coded_columns: list[str] = field(default_factory=list)
    """The columns that seem to have undeclared missing codes."""
    loss_warnings: list[str] = field(default_factory=list)
    """The warnings that a cell may have been lost, which concern even a column that is not used."""
    findings: dict[Problem, dict[str, ColumnFinding]] = field(default_factory=dict)
    """For each problem, the columns that have it, by name."""

    def list_warnings(self) -> list[str]:
        """Return the warnings, with one for each problem that any columns have."""
        return [
            *self.warnings,
            *(
                f"{problem.cause} {_describe_findings(findings)} {problem.remedy}"
                for problem, findings in self.findings.items()
            ),
        ]


def _describe_findings(findings: dict[str, ColumnFinding]) -> str:
    """Give one column's values and rows, or the first few columns' values and the others' names."""
    names = list(findings)
    first = findings[names[0]]
    if len(names) == 1 and first.rows:
        return f"The column {names[0]!r} has {first.values} in {first.rows}."
    clauses = [f"{name!r} has {findings[name].values}" for name in names[:_MAX_COLUMNS_DESCRIBED]]
    text = f"The column {'; '.join(clauses)}."
    if len(names) > _MAX_COLUMNS_DESCRIBED:
        text += f" The same applies to {format_list(names[_MAX_COLUMNS_DESCRIBED:], 20)}."
    return text


class StatedLevels(NamedTuple):
    """The levels that a file lists for a categorical column."""

    levels: list[str]
    is_ordered: bool
    """Whether they run from low to high."""


@dataclass(frozen=True)
class Grid:
    """A file's table. Columns are fetched one at a time, which bounds the memory in use.

    A column is known by its position among the `headers`, which is also each dictionary's key.
    """

    headers: list[str]
    row_numbers: Integers
    """Each row's number in the file, as a spreadsheet would show it."""
    read_cells: Callable[[int], list[Cell]]
    """Returns the cells of a column."""
    separator: str | None = None
    """That of a delimited text file."""
    is_encoding_guessed: bool = False
    declared_missing: dict[int, set[Cell]] = field(default_factory=dict)
    """The missing codes that the file itself declares."""
    value_labels: dict[int, dict[Cell, str]] = field(default_factory=dict)
    stated_levels: dict[int, StatedLevels] = field(default_factory=dict)
    merged_columns: Collection[int] = ()
    """The columns in which a merged cell gave its value to several rows."""
    info: dict[int, ColumnInfo] = field(default_factory=dict)
    """What a format with types says of each column."""
    read_native: Callable[[int], pd.Series | None] = lambda position: None
    """Returns a column in its file's own type if that is text, a time, or more than floats can
    hold, and else None."""

    def take(self, rows: Integers) -> "Grid":
        """Return the table with only the rows at these positions."""

        def read_cells(position: int) -> list[Cell]:
            cells = self.read_cells(position)
            return [cells[row] for row in rows.tolist()]

        def read_native(position: int) -> pd.Series | None:
            values = self.read_native(position)
            return None if values is None else values.take(rows)

        return replace(
            self, row_numbers=self.row_numbers[rows], read_cells=read_cells, read_native=read_native
        )


def to_cell(value: object) -> Cell:
    """Return a stored value as a cell. Whole numbers become digits, so an id never gains '.0'."""
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, Decimal):
        return str(int(value)) if value == value.to_integral_value() else float(value)
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        is_exact_integer = value.is_integer() and abs(float(value)) < EXACT_INTEGER_LIMIT
        return str(int(value)) if is_exact_integer else float(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return str(value)


def format_rows(row_numbers: Sequence[int] | Integers) -> str:
    """List row numbers for a message, as "row 3" or "rows 3, 7"."""
    noun = "rows" if len(row_numbers) > 1 else "row"
    return f"{noun} {format_list(row_numbers)}"


def require_size(rows: int = 0, columns: int = 0) -> None:
    """Refuse a table that has more rows or columns than the limits allow."""
    limits.require_within(rows, limits.MAX_ROWS, "rows", "Save a random sample of them.")
    limits.require_within(columns, limits.MAX_COLUMNS, "columns", "Save only those that you need.")
