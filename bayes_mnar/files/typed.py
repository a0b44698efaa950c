"""Formats that store their columns' names and types: Parquet, Stata, SPSS and SAS."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayes_mnar import limits
from bayes_mnar.errors import FileError
from bayes_mnar.files.grid import Cell, Grid, Notes, cell, require_size
from bayes_mnar.files.headers import texts
from bayes_mnar.files.labels import VALUE_LABELS
from bayes_mnar.files.layout import WantedColumns
from bayes_mnar.files.safe_csv import guard

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def read_parquet(path: Path, request: WantedColumns, notes: Notes) -> Grid:
    """The table in a Parquet file."""
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        names, meta = file.schema_arrow.names, file.metadata
        require_size(meta.num_rows, len(names))
        unpacked = sum(meta.row_group(g).total_byte_size for g in range(meta.num_row_groups))
        limits.require_within(unpacked, limits.FILE_BYTES, "bytes unpacked", "Save fewer columns.")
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
    categories = {}
    for name, values in zip(table.column_names, table.columns, strict=True):
        # Other writers list unordered levels as they first occur, which is nobody's choice.
        if hasattr(values.type, "ordered") and (values.type.ordered or from_pandas):
            levels = (level for part in values.chunks for level in part.dictionary.to_pylist())
            categories[names.index(name)] = texts(list(map(cell, levels))), values.type.ordered
    ranges = {k: ids for k, ids in ranges.items() if k not in names and len(ids) == meta.num_rows}
    names = [*names, *ranges]

    def column(position: int) -> list[Cell]:
        name = names[position]
        return list(map(_cell, ranges[name] if name in ranges else table.column(name).to_pylist()))

    rows = np.arange(1, meta.num_rows + 1)
    return Grid(texts(names), rows, column, value_labels=labels, categories=categories)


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
        row_limit=limits.ROWS + 1,
    )
    require_size(rows=len(data))
    if data.columns.empty:
        raise FileError("The file has no columns. Export the table again.")
    notes.description["format"] = kind

    def stored(name: str, value: Any) -> Cell:
        # Stata's and SAS's .a to .z arrive as bare letters among the numbers.
        tagged = isinstance(value, str) and meta.readstat_variable_types[name] != "string"
        return f".{value}".replace("._", ".") if tagged else _cell(value)

    def column(position: int) -> list[Cell]:
        name = names[position]
        values = data[name].astype(object).where(data[name].notna(), None)
        return [stored(name, value) for value in values]

    declared = {
        position: _in_ranges(data[name].dropna().unique(), meta.missing_ranges[name])
        for position, name in kept.items()
        if name in meta.missing_ranges
    }
    labels = {
        position: {stored(name, k): v for k, v in meta.variable_value_labels[name].items()}
        for position, name in kept.items()
        if name in meta.variable_value_labels
    }
    rows = np.arange(1, len(data) + 1)
    return Grid(texts(names), rows, column, declared_missing=declared, value_labels=labels)


def _cell(value: Any) -> Cell:
    """In these formats an apostrophe in front is the text's own, and no guard to be taken off."""
    return guard(value) if isinstance(value, str) and value[:1] == "'" else cell(value)


def _in_ranges(values: Sequence[Any], ranges: Sequence[dict[str, Any]]) -> set[Cell]:
    return {cell(v) for v in values if any(span["lo"] <= v <= span["hi"] for span in ranges)}
