"""A table on its way to a file: each column back in its own type, with what describes it.

Reading made every number a float, trimmed text, and put NaN for declared missing values. The
codebook says how to undo that.
"""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.errors import format_list
from bayes_mnar.files.codebook import NUMBER, TEXT, Codebook, ColumnInfo, get_variable_labels
from bayes_mnar.files.grid import EXACT_INTEGER_LIMIT, MISSING_MARKERS, Cell
from bayes_mnar.files.labels import ValueLabels, as_code
from bayes_mnar.files.safe_csv import clean_text
from bayes_mnar.numerics.compiled import Flags

_DTYPE_BY_INFERRED_TYPE = {
    "integer": "Int64",
    "boolean": "boolean",
    "floating": "float64",
    "mixed-integer-float": "float64",
}
"""The type for a column of Python objects, by what pandas infers that they are."""


class Export(NamedTuple):
    """What the writer of each format is given."""

    table: pd.DataFrame
    """Indexed from 0, and with names that are text."""
    value_labels: ValueLabels
    codebook: Codebook
    missing_cells: dict[str, dict[Cell, Flags]]
    """By column and code, the empty cells that held a declared missing value in their file."""

    @property
    def variable_labels(self) -> dict[str, str]:
        """The label of each column that has one."""
        return get_variable_labels(self.codebook)


def prepare_export(frame: pd.DataFrame, labels: ValueLabels, codebook: Codebook) -> Export:
    """Undo what reading did to a frame. Original cells are found by the frame's index."""
    columns = {}
    missing_cells = {}
    for key, column in frame.items():
        name = str(key)
        info = codebook.get(name, ColumnInfo())
        column = column.reset_index(drop=True)
        column.attrs = {}
        originals = {cell: frame.index.isin(rows) for cell, rows in info.get("originals", ())}
        if info.get("type") == TEXT:
            column = _restore_text(column, originals, info)
        else:
            missing_cells[name] = _select_still_empty(column, originals)
            column = _restore_numbers(column, info, is_labelled=bool(labels.get(name)))
        columns[name] = _restore_levels(column, info)
    return Export(
        table=pd.DataFrame(columns, index=range(len(frame))),
        value_labels={name: labels[name] for name in columns if labels.get(name)},
        codebook=Codebook({name: codebook[name] for name in columns if name in codebook}),
        missing_cells={name: cells for name, cells in missing_cells.items() if cells},
    )


def describe_lost_codes(export: Export, format_name: str, kept: Collection[str] = ()) -> list[str]:
    """Say that a format cannot declare the missing values of any column but those `kept`."""
    lost = [name for name in export.missing_cells if name not in kept]
    if not lost:
        return []
    return [
        f"{format_name} cannot hold the declared missing values of {format_list(lost)}, so those "
        "cells are empty. A file in the study's own format keeps them."
    ]


def _select_still_empty(column: pd.Series, originals: dict[Cell, Flags]) -> dict[Cell, Flags]:
    """Return, for each missing code, the rows that had it in the file and have no value yet."""
    is_empty = column.isna().to_numpy()
    still_empty = {code: had_code & is_empty for code, had_code in originals.items()}
    return {code: rows for code, rows in still_empty.items() if rows.any()}


def _restore_text(column: pd.Series, originals: dict[Cell, Flags], info: ColumnInfo) -> pd.Series:
    """Put back spaces that were trimmed, and words such as NA that were read as no value.

    `originals` marks the rows that had each such text. A cell that has changed since is left alone.
    """
    if not originals or column.dtype.kind != "O":
        return column
    cells = column.to_numpy(dtype=object, copy=True)
    is_empty = column.isna().to_numpy()
    missing_ranges = info.get("missing_ranges", [])
    for original, had_original in originals.items():
        rows = np.flatnonzero(had_original)
        cleaned = clean_text(str(original))
        if cleaned in MISSING_MARKERS or any(
            low <= cleaned <= high for low, high in missing_ranges
        ):
            is_unchanged = is_empty[rows]
        else:  # If such a cell is empty now, the user has erased it.
            is_unchanged = ~is_empty[rows] & (cells[rows].astype(str) == cleaned)
        cells[rows[is_unchanged]] = original
    return pd.Series(cells, dtype=object)


def _restore_numbers(column: pd.Series, info: ColumnInfo, *, is_labelled: bool) -> pd.Series:
    """Give a column its file's numeric type, if that changes no value."""
    is_coded = is_labelled and isinstance(column.dtype, pd.CategoricalDtype)
    if column.dtype == object:
        column = _infer_numbers(column)
    if column.dtype.kind == "O" and ("type" in info or is_coded):
        column = _parse_codes(column)
    file_type = info.get("type", NUMBER)
    if file_type == NUMBER or column.dtype.kind not in "biuf":
        return column
    with suppress(TypeError, ValueError, OverflowError), np.errstate(over="ignore"):
        narrowed = column.astype(file_type)
        is_unchanged = narrowed.astype(float) == column.astype(float)
        if is_unchanged[column.notna()].all():
            return narrowed
    return column


def _infer_numbers(column: pd.Series) -> pd.Series:
    """Return a column of Python numbers or booleans in a numeric type, and any other as it is."""
    dtype = _DTYPE_BY_INFERRED_TYPE.get(pd.api.types.infer_dtype(column))
    if dtype is not None:
        with suppress(TypeError, ValueError, OverflowError):
            return column.astype(dtype)
    return column


def _parse_codes(column: pd.Series) -> pd.Series:
    """Return numbers for a column that was read as labels or as ids, if all of them are numbers."""
    if pd.api.types.infer_dtype(column) not in ("string", "categorical"):
        return column
    value_index, distinct_values = pd.factorize(column)
    codes = list(map(as_code, distinct_values))
    if not codes or any(
        isinstance(code, str) or abs(code) >= EXACT_INTEGER_LIMIT for code in codes
    ):
        return column
    if (value_index < 0).any():  # A missing value has the index -1, and so takes the last entry.
        codes.append(np.nan)
    return pd.Series(np.array(codes)[value_index])


def _restore_levels(column: pd.Series, info: ColumnInfo) -> pd.Series:
    """Return a column as its file's categories, if it had any and all its values are among them."""
    if "levels" not in info or not column.dropna().isin(info["levels"]).all():
        return column
    cells = column.astype(object).where(column.notna(), None)
    return pd.Series(pd.Categorical(cells, info["levels"], ordered=info["ordered"]))
