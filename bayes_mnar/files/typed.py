"""Reading the formats that store their columns' names and types: Parquet, Stata, SPSS and SAS.

pyarrow and pyreadstat are imported only when such a file is read.
"""

from __future__ import annotations

import datetime
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.aliases import Level
from bayes_mnar.errors import FileError
from bayes_mnar.files.codebook import CODEBOOK_KEY, NUMBER, TEXT, ColumnInfo
from bayes_mnar.files.grid import (
    EXACT_INTEGER_LIMIT,
    Cell,
    Grid,
    ReadingNotes,
    StatedLevels,
    require_size,
    to_cell,
)
from bayes_mnar.files.headers import to_texts
from bayes_mnar.files.labels import VALUE_LABELS_KEY
from bayes_mnar.files.layout import WantedColumns
from bayes_mnar.files.safe_csv import escape_formula
from bayes_mnar.files.times import has_clock_times, restore_whole_times
from bayes_mnar.frames import to_plain_level

if TYPE_CHECKING:
    import pyarrow as pa
    from pyarrow.parquet import FileMetaData
    from pyreadstat import metadata_container

_PYREADSTAT_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_TYPE_BY_READSTAT_TYPE = {
    "string": TEXT,
    "int8": "Int8",
    "int16": "Int16",
    "int32": "Int32",
    "float": "float32",
}
_FLOAT_DIGITS = 15
"""A float holds any decimal number of this many significant digits."""


def read_parquet(path: Path, request: WantedColumns, notes: ReadingNotes) -> Grid:
    """Return the table in a Parquet file, with any labels that pandas stored in it."""
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        schema = file.schema_arrow
        names = schema.names
        n_rows = file.metadata.num_rows
        _require_parquet_size(file.metadata, len(names))
        needed_names = dict.fromkeys(names[position] for position in request.select_needed(names))
        table = file.read(list(needed_names))
    range_indexes = _read_range_indexes(schema, n_rows)
    attrs = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    notes.description["format"] = "Parquet"

    value_labels = {
        names.index(name): labels
        for name, labels in attrs.get(VALUE_LABELS_KEY, {}).items()
        if name in names
    }
    is_from_pandas = schema.pandas_metadata is not None
    info_by_position = {}
    stated_levels = {}
    for name, values in zip(table.column_names, table.columns, strict=True):
        position = names.index(name)
        info = _describe_arrow_column(values)
        variable_label = attrs.get(CODEBOOK_KEY, {}).get(name, {}).get("label")
        if variable_label:
            info["label"] = variable_label
        info_by_position[position] = info
        # Other writers list unordered levels as they first occur, which is nobody's choice.
        if "levels" in info and (values.type.ordered or is_from_pandas):
            levels = to_texts(list(map(to_cell, info["levels"])))
            stated_levels[position] = StatedLevels(levels, values.type.ordered)

    columns = _ParquetColumns([*names, *range_indexes], table, range_indexes, info_by_position)
    return Grid(
        to_texts(columns.names),
        np.arange(1, n_rows + 1),
        columns.read_cells,
        value_labels=value_labels,
        stated_levels=stated_levels,
        info=info_by_position,
        read_native=columns.read_native,
    )


@dataclass(frozen=True)
class _ParquetColumns:
    """Serves a Parquet file's columns by position, with any range index after them."""

    names: list[str]
    table: pa.Table
    range_indexes: dict[str, range]
    info: dict[int, ColumnInfo]

    def read_cells(self, position: int) -> list[Cell]:
        """Return a column as cells."""
        name = self.names[position]
        if name in self.range_indexes:
            return list(map(_to_escaped_cell, self.range_indexes[name]))
        return list(map(_to_escaped_cell, self.table.column(name).to_pylist()))

    def read_native(self, position: int) -> pd.Series | None:
        """Return a column in pandas' own type, or None if floats can hold it."""
        name = self.names[position]
        if name in self.range_indexes:
            return None
        return _convert_arrow_column(self.table.column(name), self.info[position])


def _require_parquet_size(metadata: FileMetaData, n_columns: int) -> None:
    """Refuse a file whose rows, columns or uncompressed bytes are over the limits."""
    require_size(metadata.num_rows, n_columns)
    row_groups = map(metadata.row_group, range(metadata.num_row_groups))
    n_bytes = sum(row_group.total_byte_size for row_group in row_groups)
    limits.require_within(n_bytes, limits.MAX_FILE_BYTES, "bytes unpacked", "Save fewer columns.")


def _read_range_indexes(schema: pa.Schema, n_rows: int) -> dict[str, range]:
    """Return any named index of evenly spaced numbers, which pandas stores only by its ends."""
    indexes = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and isinstance(index.get("name"), str):
            values = range(index["start"], index["stop"], index["step"])
            if index["name"] not in schema.names and len(values) == n_rows:
                indexes[index["name"]] = values
    return indexes


def _describe_arrow_column(values: pa.ChunkedArray) -> ColumnInfo:
    """Return a column's codebook entry: its type, and its levels if it is categorical."""
    from pyarrow import types

    info = ColumnInfo(type=NUMBER)
    arrow_type = values.type
    if types.is_dictionary(arrow_type):
        levels = (level for chunk in values.chunks for level in chunk.dictionary.to_pylist())
        info["levels"] = list(dict.fromkeys(map(to_plain_level, levels)))
        info["ordered"] = arrow_type.ordered
        arrow_type = arrow_type.value_type

    is_string = types.is_string(arrow_type) or types.is_large_string(arrow_type)
    if is_string or str(arrow_type) == "string_view":
        info["type"] = TEXT
    elif types.is_boolean(arrow_type):
        info["type"] = "boolean"
    elif types.is_integer(arrow_type):
        info["type"] = str(arrow_type).replace("uint", "UInt").replace("int", "Int")
    elif types.is_float32(arrow_type):
        info["type"] = "float32"
    return info


def _convert_arrow_column(values: pa.ChunkedArray, info: ColumnInfo) -> pd.Series | None:
    """Return the column in pandas' own type, or None if its cells can be read without loss.

    They cannot for text, times, infinities, and numbers with more digits than a float holds.
    """
    from pyarrow import compute, types

    arrow_type = values.type
    if info["type"] == TEXT:
        return pd.Series(values.to_pylist(), dtype=object)
    if types.is_integer(arrow_type):
        extremes = compute.min_max(values).as_py().values()
        is_too_long = any(abs(extreme or 0) >= EXACT_INTEGER_LIMIT for extreme in extremes)
        return pd.Series(values.to_pylist(), dtype=info["type"]) if is_too_long else None
    if types.is_floating(arrow_type):
        has_infinity = compute.any(compute.is_inf(values)).as_py()
        return values.to_pandas() if has_infinity else None
    if types.is_decimal(arrow_type):
        decimals = filter(None, values.to_pylist())
        n_digits = (len(decimal.normalize().as_tuple().digits) for decimal in decimals)
        return values.to_pandas() if max(n_digits, default=0) > _FLOAT_DIGITS else None
    if types.is_boolean(arrow_type) or types.is_null(arrow_type) or types.is_dictionary(arrow_type):
        return None
    return values.to_pandas()


def read_statistical_file(
    path: Path, file_format: str, request: WantedColumns, notes: ReadingNotes, encoding: str | None
) -> Grid:
    """Return the table in a Stata, SPSS or SAS file, with its missing codes and labels."""
    import pyreadstat

    read = getattr(pyreadstat, _PYREADSTAT_READERS[file_format])
    _, metadata = read(str(path), metadataonly=True, encoding=encoding)
    names = list(metadata.column_names)
    require_size(metadata.number_rows or 0, len(names))
    needed = {position: names[position] for position in request.select_needed(names)}
    # The reader of transport files has no option to keep the declared missing values.
    options = {} if file_format == "SAS transport" else {"user_missing": True}
    data, metadata = read(
        str(path),
        usecols=list(needed.values()) or names[:1],
        encoding=encoding,
        row_limit=limits.MAX_ROWS + 1,
        **options,
    )
    require_size(rows=len(data))
    if data.columns.empty:
        raise FileError("The file has no columns. Export the table again.")
    notes.description["format"] = file_format
    _restore_times(data, read, path, file_format, encoding)

    columns = _ReadstatColumns(names, data, metadata)
    info = {}
    declared_missing = {}
    value_labels = {}
    for position, name in needed.items():
        info[position] = _describe_variable(metadata, name, file_format)
        if name in metadata.missing_ranges:
            ranges = metadata.missing_ranges[name]
            declared_missing[position] = _list_missing_cells(data[name].dropna().unique(), ranges)
        if name in metadata.variable_value_labels:
            value_labels[position] = columns.read_value_labels(name)
    return Grid(
        to_texts(names),
        np.arange(1, len(data) + 1),
        columns.read_cells,
        declared_missing=declared_missing,
        value_labels=value_labels,
        info=info,
        read_native=columns.read_native,
    )


@dataclass(frozen=True)
class _ReadstatColumns:
    """Serves the columns that pyreadstat has read, by their position among the file's `names`."""

    names: list[str]
    data: pd.DataFrame
    metadata: metadata_container

    def read_cells(self, position: int) -> list[Cell]:
        """Return a column as cells."""
        name = self.names[position]
        values = self.data[name].astype(object).where(self.data[name].notna(), None)
        return list(map(self._choose_converter(name), values))

    def read_native(self, position: int) -> pd.Series | None:
        """Return a column of text or times in its own type, and None for one of numbers."""
        name = self.names[position]
        values = self.data[name]
        if self._is_text(name) or values.dtype.kind == "M":
            return values
        if values.dtype.kind != "O":
            return None
        time_types = datetime.date | datetime.time | datetime.timedelta
        is_time = values.map(lambda value: isinstance(value, time_types))
        return values.where(is_time).infer_objects() if is_time.any() else None

    def read_value_labels(self, name: str) -> dict[Cell, str]:
        """Return a column's value labels, with the codes as cells."""
        convert = self._choose_converter(name)
        labels = self.metadata.variable_value_labels[name]
        return {convert(code): label for code, label in labels.items()}

    def _is_text(self, name: str) -> bool:
        return self.metadata.readstat_variable_types[name] == "string"

    def _choose_converter(self, name: str) -> Callable[[object], Cell]:
        """Return the function that turns this column's values into cells."""
        return _to_escaped_cell if self._is_text(name) else _to_numeric_cell


def _restore_times(
    data: pd.DataFrame, read: Callable, path: Path, file_format: str, encoding: str | None
) -> None:
    """Give back, in place, the days that pyreadstat drops from what it reads as times of day."""
    names = [name for name in data if has_clock_times(data[name])]
    if not names:
        return
    numbers, _ = read(str(path), usecols=names, encoding=encoding, disable_datetime_conversion=True)
    for name in names:
        data[name] = restore_whole_times(data[name], numbers[name], file_format)


def _describe_variable(metadata: metadata_container, name: str, file_format: str) -> ColumnInfo:
    """Return a column's codebook entry: its type, label, missing ranges and display settings."""
    readstat_type = metadata.readstat_variable_types[name]
    info = ColumnInfo(type=_TYPE_BY_READSTAT_TYPE.get(readstat_type, NUMBER))
    variable_label = metadata.column_names_to_labels.get(name)
    if variable_label:
        info["label"] = variable_label
    if name in metadata.missing_ranges:
        ranges: list = metadata.missing_ranges[name]
        info["missing_ranges"] = [
            [_to_finite_end(span["lo"]), _to_finite_end(span["hi"])] for span in ranges
        ]
    display_format = metadata.original_variable_types.get(name)
    if display_format and info["type"] != TEXT:
        if file_format == "SPSS":
            info["spss_format"] = display_format
        elif file_format == "Stata":
            info["stata_format"] = display_format
    if file_format == "SPSS" and metadata.variable_measure.get(name, "unknown") != "unknown":
        info["spss_measure"] = metadata.variable_measure[name]
    return info


def _to_finite_end(value: object) -> Level:
    """Return a range's end as JSON can hold it. SPSS's LOWEST and HIGHEST arrive as infinities."""
    if isinstance(value, float):
        return float(np.clip(value, -np.finfo(float).max, np.finfo(float).max))
    return to_plain_level(value)


def _list_missing_cells(values: Sequence[Cell], ranges: Sequence[Mapping[str, Any]]) -> set[Cell]:
    """Return the values that lie in the ranges, and the single codes even if they do not occur."""
    cells = {to_cell(span["lo"]) for span in ranges if span["lo"] == span["hi"]}
    for value in values:
        if any(span["lo"] <= value <= span["hi"] for span in ranges):
            cells.add(to_cell(value))
    return cells


def _to_escaped_cell(value: object) -> Cell:
    """Return a value as a cell, escaped so that cleaning it will keep a leading apostrophe.

    In these formats such an apostrophe is the text's own, and no escape to be taken off.
    """
    if isinstance(value, str) and value[:1] == "'":
        return escape_formula(value)
    return to_cell(value)


def _to_numeric_cell(value: object) -> Cell:
    """Return a numeric column's value as a cell. Stata's and SAS's .a to .z arrive as letters."""
    if isinstance(value, str):
        return f".{value}".replace("._", ".")
    return to_cell(value)
