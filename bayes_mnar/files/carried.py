"""Reading a column that no model names, so that nothing in it is changed or refused.

It becomes numbers only where that loses nothing. A model that later uses it checks it then.
"""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError
from bayes_mnar.files import missing
from bayes_mnar.files.codebook import TEXT, ColumnInfo
from bayes_mnar.files.grid import MARKERS
from bayes_mnar.files.values import Column

_IDENTIFIER = re.compile(r"0\d+(\.\d+)?|-?\d{16,}(\.0+)?|\+\d{7,}")
"""Leading zeros, more digits than a float holds, or an international phone number."""


def read_carried(
    column: Column, codes: missing.Codes, info: ColumnInfo, infer: Callable[[], np.ndarray]
) -> np.ndarray:
    """Return the column as text with NaN for the missing `codes`, or else as `infer` reads it."""
    if info.get("type") == TEXT or (is_untyped(info) and has_identifiers(column)):
        return _read_text(column, codes)
    try:
        return infer()
    except DataError as error:
        column.notes.warnings.append(f"{error} It was read as text.")
        return _read_text(column, codes)


def is_untyped(info: ColumnInfo) -> bool:
    """Return whether the file leaves the column's type open, as a CSV does."""
    return "type" not in info


def has_identifiers(column: Column) -> bool:
    """Return whether a column has digits that would not survive as numbers."""
    return any(map(is_identifier, column.select(~column.stored)))


def is_identifier(text: str) -> bool:
    """Return whether text is digits that would not survive as a number."""
    return _IDENTIFIER.fullmatch(text) is not None


def _read_text(column: Column, codes: missing.Codes) -> np.ndarray:
    cells = np.array(list(map(str, column.cells)), dtype=object)
    cells[column.among(MARKERS) | codes.among(column.cells)] = np.nan
    return cells[column.index]


def list_originals(stored: pd.Series, is_changed: np.ndarray, rows: np.ndarray) -> list[list]:
    """Return each changed cell as the file has it, with the `rows` in which it stands."""
    cells = stored.to_numpy(dtype=object)[is_changed]
    groups = pd.Series(rows[is_changed]).groupby(cells, sort=False)
    return [[cell, group.tolist()] for cell, group in groups]
