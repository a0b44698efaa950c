"""Formats that store their columns' names and types: Parquet, Stata, SPSS and SAS."""

import datetime
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.errors import FileError
from bayes_mnar.files import codebook
from bayes_mnar.files.codebook import NUMBER, TEXT, ColumnInfo
from bayes_mnar.files.grid import EXACT_INTEGERS, Cell, Grid, Notes, cell, require_size
from bayes_mnar.files.headers import texts
from bayes_mnar.files.labels import VALUE_LABELS
from bayes_mnar.files.layout import WantedColumns
from bayes_mnar.files.safe_csv import guard
from bayes_mnar.files.times import has_clock_times, restore_whole_times
from bayes_mnar.frames import to_plain_level

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_READSTAT_TYPES = {
    "string": TEXT,
    "int8": "Int8",
    "int16": "Int16",
    "int32": "Int32",
    "float": "float32",
}
_FLOAT_DIGITS = 15


def read_parquet(path: Path, request: WantedColumns, notes: Notes) -> Grid:
    """The table in a Parquet file."""
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        names, meta = file.schema_arrow.names, file.metadata
        require_size(meta.num_rows, len(names))
        unpacked = sum(meta.row_group(g).total_byte_size for g in range(meta.num_row_groups))
        limits.require_within(
            unpacked, limits.MAX_FILE_BYTES, "bytes unpacked", "Save fewer columns."
        )
        table = file.read(list(dict.fromkeys(names[p] for p in request.needed(names))))
        # pandas stores an index of evenly spaced numbers as a description, and not as a column.
        ranges = {
            index["name"]: range(index["start"], index["stop"], index["step"])
            for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
            if isinstance(index, dict) and isinstance(index.get("name"), str)
        }
        attrs = json.loads((file.schema_arrow.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
        from_pandas = file.schema_arrow.pandas_metadata is not None
    notes.description["format"] = "Parquet"
    labels = {names.index(k): v for k, v in attrs.get(VALUE_LABELS, {}).items() if k in names}
    categories, info = {}, {}
    for name, values in zip(table.column_names, table.columns, strict=True):
        position = names.index(name)
        info[position] = _describe_arrow_column(values)
        if label := attrs.get(codebook.ATTRS_KEY, {}).get(name, {}).get("label"):
            info[position]["label"] = label
        # Other writers list unordered levels as they first occur, which is nobody's choice.
        if "levels" in info[position] and (values.type.ordered or from_pandas):
            levels = texts(list(map(cell, info[position]["levels"])))
            categories[position] = levels, values.type.ordered
    ranges = {k: ids for k, ids in ranges.items() if k not in names and len(ids) == meta.num_rows}
    names = [*names, *ranges]

    def column(position: int) -> list[Cell]:
        name = names[position]
        return list(map(_cell, ranges[name] if name in ranges else table.column(name).to_pylist()))

    def stored(position: int) -> pd.Series | None:
        if names[position] in ranges:
            return None
        return _convert_arrow_column(table.column(names[position]), info[position])

    rows = np.arange(1, meta.num_rows + 1)
    return Grid(
        texts(names),
        rows,
        column,
        value_labels=labels,
        categories=categories,
        info=info,
        stored=stored,
    )


def _describe_arrow_column(values: Any) -> ColumnInfo:
    from pyarrow import types

    info, kind = ColumnInfo(type=NUMBER), values.type
    if types.is_dictionary(kind):
        levels = (level for part in values.chunks for level in part.dictionary.to_pylist())
        info |= {
            "levels": list(dict.fromkeys(map(to_plain_level, levels))),
            "ordered": kind.ordered,
        }
        kind = kind.value_type
    if types.is_string(kind) or types.is_large_string(kind) or str(kind) == "string_view":
        info["type"] = TEXT
    elif types.is_boolean(kind):
        info["type"] = "boolean"
    elif types.is_integer(kind):
        info["type"] = str(kind).replace("uint", "UInt").replace("int", "Int")
    elif types.is_float32(kind):
        info["type"] = "float32"
    return info


def _convert_arrow_column(values: Any, info: ColumnInfo) -> pd.Series | None:
    """Return the column in pandas' own type, or None if floats can hold it."""
    from pyarrow import compute, types

    kind = values.type
    if info["type"] == TEXT:
        return pd.Series(values.to_pylist(), dtype=object)
    if types.is_integer(kind):
        ends = compute.min_max(values).as_py().values()
        is_long = any(abs(end or 0) >= EXACT_INTEGERS for end in ends)
        return pd.Series(values.to_pylist(), dtype=info["type"]) if is_long else None
    if types.is_floating(kind):
        return values.to_pandas() if compute.any(compute.is_inf(values)).as_py() else None
    if types.is_decimal(kind):
        digits = (len(x.normalize().as_tuple().digits) for x in values.to_pylist() if x)
        return values.to_pandas() if max(digits, default=0) > _FLOAT_DIGITS else None
    if types.is_boolean(kind) or types.is_null(kind) or types.is_dictionary(kind):
        return None
    return values.to_pandas()


def read_labelled(
    path: Path, kind: str, request: WantedColumns, notes: Notes, encoding: str | None
) -> Grid:
    """The table in a Stata, SPSS or SAS file, with the missing codes and labels it declares."""
    import pyreadstat

    read = getattr(pyreadstat, _READERS[kind])
    _, meta = read(str(path), metadataonly=True, encoding=encoding)
    names = list(meta.column_names)
    require_size(meta.number_rows or 0, len(names))
    kept = {position: names[position] for position in request.needed(names)}
    data, meta = read(
        str(path),
        usecols=list(kept.values()) or names[:1],
        **({} if kind == "SAS transport" else {"user_missing": True}),
        encoding=encoding,
        row_limit=limits.MAX_ROWS + 1,
    )
    require_size(rows=len(data))
    if data.columns.empty:
        raise FileError("The file has no columns. Export the table again.")
    notes.description["format"] = kind
    if clock_times := [name for name in data if has_clock_times(data[name])]:
        numbers, _ = read(
            str(path), usecols=clock_times, encoding=encoding, disable_datetime_conversion=True
        )
        for name in clock_times:
            data[name] = restore_whole_times(data[name], numbers[name], kind)
    info = {position: _describe_variable(meta, name, kind) for position, name in kept.items()}

    def as_cell(name: str, value: Any) -> Cell:
        # Stata's and SAS's .a to .z arrive as bare letters among the numbers.
        tagged = isinstance(value, str) and meta.readstat_variable_types[name] != "string"
        return f".{value}".replace("._", ".") if tagged else _cell(value)

    def column(position: int) -> list[Cell]:
        name = names[position]
        values = data[name].astype(object).where(data[name].notna(), None)
        return [as_cell(name, value) for value in values]

    def stored(position: int) -> pd.Series | None:
        values = data[names[position]]
        if info[position]["type"] == TEXT or values.dtype.kind == "M":
            return values
        if values.dtype.kind != "O":
            return None
        time_types = datetime.date | datetime.time | datetime.timedelta
        is_time = values.map(lambda value: isinstance(value, time_types))
        return values.where(is_time).infer_objects() if is_time.any() else None

    declared = {
        position: _in_ranges(data[name].dropna().unique(), meta.missing_ranges[name])
        for position, name in kept.items()
        if name in meta.missing_ranges
    }
    labels = {
        position: {as_cell(name, k): v for k, v in meta.variable_value_labels[name].items()}
        for position, name in kept.items()
        if name in meta.variable_value_labels
    }
    rows = np.arange(1, len(data) + 1)
    return Grid(
        texts(names),
        rows,
        column,
        declared_missing=declared,
        value_labels=labels,
        info=info,
        stored=stored,
    )


def _describe_variable(meta: Any, name: str, kind: str) -> ColumnInfo:
    info = ColumnInfo(type=_READSTAT_TYPES.get(meta.readstat_variable_types[name], NUMBER))
    if label := meta.column_names_to_labels.get(name):
        info["label"] = label
    if name in meta.missing_ranges:
        info["missing_ranges"] = [
            [_range_end(span["lo"]), _range_end(span["hi"])] for span in meta.missing_ranges[name]
        ]
    display_format = meta.original_variable_types.get(name)
    if display_format and info["type"] != TEXT and kind == "SPSS":
        info["spss_format"] = display_format
    if display_format and info["type"] != TEXT and kind == "Stata":
        info["stata_format"] = display_format
    if kind == "SPSS" and meta.variable_measure.get(name, "unknown") != "unknown":
        info["spss_measure"] = meta.variable_measure[name]
    return info


def _range_end(value: Any) -> Any:
    """Return an end as JSON can hold it. SPSS's LOWEST and HIGHEST arrive as infinities."""
    if isinstance(value, float):
        return float(np.clip(value, -np.finfo(float).max, np.finfo(float).max))
    return to_plain_level(value)


def _cell(value: Any) -> Cell:
    """In these formats an apostrophe in front is the text's own, and no guard to be taken off."""
    return guard(value) if isinstance(value, str) and value[:1] == "'" else cell(value)


def _in_ranges(values: Sequence[Any], ranges: Sequence[dict[str, Any]]) -> set[Cell]:
    """Return the values that lie in the ranges, and the single codes even if they do not occur."""
    single = {cell(span["lo"]) for span in ranges if span["lo"] == span["hi"]}
    return single | {
        cell(value) for value in values if any(span["lo"] <= value <= span["hi"] for span in ranges)
    }
