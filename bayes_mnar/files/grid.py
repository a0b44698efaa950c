"""What every format is turned into: named columns of cells that are not yet interpreted."""

import datetime
import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np

from bayes_mnar import limits
from bayes_mnar.errors import FileError

# A float is a number that the file stores as such, so no decimal mark applies to it.
Cell = str | float
EXACT_INTEGERS = 2**53


@dataclass
class Notes:
    """What the reader decided, and its reservations."""

    description: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    coded: list[str] = field(default_factory=list)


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
    limits.require_within(rows, limits.ROWS, "rows", "Save a random sample of them.")
    limits.require_within(columns, limits.COLUMNS, "columns", "Save only those that you need.")


def optional_module(name: str, what: str) -> ModuleType:
    """Import a package of the extra `files`, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise FileError(
            f"Reading {what} needs the package {name.partition('.')[0]}. Install it with "
            'pip install ".[files]", or save the table as CSV.'
        ) from error
