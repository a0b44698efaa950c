"""A table on its way to a file: each column back in its own type, with what describes it."""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.errors import format_list
from bayes_mnar.files.codebook import NUMBER, TEXT, Codebook, ColumnInfo
from bayes_mnar.files.grid import EXACT_INTEGERS, MARKERS, Cell
from bayes_mnar.files.labels import ValueLabels, as_code
from bayes_mnar.files.safe_csv import restore
from bayes_mnar.numerics.compiled import Flags


class Export(NamedTuple):
    """What the writer of each format is given."""

    table: pd.DataFrame
    """With a plain index and names that are text."""
    value_labels: ValueLabels
    codebook: Codebook
    missing_cells: dict[str, dict[Cell, Flags]]
    """By column and code, the empty cells that held a declared missing value in their file."""

    @property
    def variable_labels(self) -> dict[str, str]:
        """The label of each column that has one."""
        return {name: info["label"] for name, info in self.codebook.items() if "label" in info}


def prepare_export(frame: pd.DataFrame, labels: ValueLabels, codebook: Codebook) -> Export:
    """Undo what reading did to a frame. Original cells are found by the frame's index."""
    columns, missing_cells = {}, {}
    for key, column in frame.items():
        name = str(key)
        info = codebook.get(name, ColumnInfo())
        column = column.reset_index(drop=True)
        column.attrs = {}
        originals = {cell: frame.index.isin(rows) for cell, rows in info.get("originals", ())}
        if info.get("type") == TEXT:
            column = _restore_text(column, originals, info)
        else:
            is_empty = column.isna().to_numpy()
            missing_cells[name] = {
                code: rows & is_empty for code, rows in originals.items() if any(rows & is_empty)
            }
            column = _restore_numbers(column, info, is_labelled=bool(labels.get(name)))
        columns[name] = _restore_levels(column, info)
    return Export(
        pd.DataFrame(columns, index=range(len(frame))),
        {name: labels[name] for name in columns if labels.get(name)},
        Codebook({name: codebook[name] for name in columns if name in codebook}),
        {name: cells for name, cells in missing_cells.items() if cells},
    )


def describe_lost_codes(export: Export, format_name: str, held: Collection[str] = ()) -> list[str]:
    """Say that a format cannot declare the missing values of any column but those `held`."""
    lost = [name for name in export.missing_cells if name not in held]
    if not lost:
        return []
    return [
        f"{format_name} cannot hold the declared missing values of {format_list(lost)}, so those cells "
        "are empty. A file in the study's own format keeps them."
    ]


def _restore_text(column: pd.Series, originals: dict[Cell, Flags], info: ColumnInfo) -> pd.Series:
    """Put back spaces that were trimmed, and words such as NA that were read as no value."""
    if not originals or column.dtype.kind != "O":
        return column
    cells = column.to_numpy(dtype=object, copy=True)
    is_empty = column.isna().to_numpy()
    for text, rows in originals.items():
        at = np.flatnonzero(rows)
        as_read = restore(str(text))
        ranges = info.get("missing_ranges", [])
        if as_read in MARKERS or any(low <= as_read <= high for low, high in ranges):
            is_unchanged = is_empty[at]
        else:  # If such a cell is empty now, the user has erased it.
            is_unchanged = ~is_empty[at] & (cells[at].astype(str) == as_read)
        cells[at[is_unchanged]] = text
    return pd.Series(cells, dtype=object)


def _restore_numbers(column: pd.Series, info: ColumnInfo, is_labelled: bool) -> pd.Series:
    """Give a column its file's numeric type, if that changes no value."""
    is_coded = is_labelled and isinstance(column.dtype, pd.CategoricalDtype)
    if column.dtype == object:
        column = _infer_numbers(column)
    if column.dtype.kind == "O" and ("type" in info or is_coded):
        column = _parse_codes(column)
    own_type = info.get("type", NUMBER)
    if own_type == NUMBER or column.dtype.kind not in "biuf":
        return column
    with suppress(TypeError, ValueError, OverflowError), np.errstate(over="ignore"):
        narrow = column.astype(own_type)
        if (narrow.astype(float) == column.astype(float))[column.notna()].all():
            return narrow
    return column


def _infer_numbers(column: pd.Series) -> pd.Series:
    """Return a column of Python numbers or booleans in a numeric type, and any other as it is."""
    kind = pd.api.types.infer_dtype(column)
    own_type = {"integer": "Int64", "boolean": "boolean", "floating": float}.get(kind)
    own_type = float if kind == "mixed-integer-float" else own_type
    with suppress(TypeError, ValueError, OverflowError):
        return column if own_type is None else column.astype(own_type)
    return column


def _parse_codes(column: pd.Series) -> pd.Series:
    """Return numbers for a column that was read as labels or as ids, if all of them are numbers."""
    if pd.api.types.infer_dtype(column) not in ("string", "categorical"):
        return column
    index, distinct = pd.factorize(column)
    codes = list(map(as_code, distinct))
    if not codes or any(isinstance(code, str) or abs(code) >= EXACT_INTEGERS for code in codes):
        return column
    if (index < 0).any():
        codes.append(np.nan)
    return pd.Series(np.array(codes)[index])


def _restore_levels(column: pd.Series, info: ColumnInfo) -> pd.Series:
    if "levels" not in info or not column.dropna().isin(info["levels"]).all():
        return column
    cells = column.astype(object).where(column.notna(), None)
    return pd.Series(pd.Categorical(cells, info["levels"], ordered=info["ordered"]))
