"""Writing Stata and SPSS files, which have their own rules on names, types and labels."""

import datetime
import re
import struct
import warnings
from collections.abc import Callable, Iterable
from io import BytesIO
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.errors import FileError, format_list
from bayes_mnar.files.codebook import TEXT
from bayes_mnar.files.export import Export, describe_lost_codes
from bayes_mnar.files.grid import EXACT_INTEGERS
from bayes_mnar.files.labels import ValueLabels
from bayes_mnar.model.scales import scores

_SPSS_RESERVED = re.compile(r"all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with", re.IGNORECASE)
_SPSS_NAME_BYTES, _SPSS_VARIABLE_LABEL_BYTES, _SPSS_VALUE_LABEL_BYTES = 64, 256, 120

_STATA_RESERVED = re.compile(
    r"_(all|b|coef|cons|n|N|pi|pred|rc|skip)|byte|double|float|if|in|int|long|str\d+|strL|using|with"
)
_STATA_NAME_LENGTH, _STATA_VARIABLE_LABEL_LENGTH = 32, 80
_STATA_LARGEST_CODE = 2_147_483_620
"""The largest value that can have a label. The codes above it are those of . and .a to .z."""
_STATA_TAGS = {f".{letter}": number for number, letter in enumerate(ascii_lowercase, 1)}
_STATA_FORMAT_BYTES = 57
_PLACEHOLDER = 8.123456789012345e307
"""A multiple of this stands for each of .a to .z until the file is complete."""


def write_stata(export: Export, path: Path) -> list[str]:
    """Write a Stata file, and return what it could not hold."""
    table, labels, losses = _convert_columns(export, "Stata")
    tagged = {
        name: {str(tag): rows for tag, rows in cells.items()}
        for name, cells in export.missing_cells.items()
        if cells.keys() <= _STATA_TAGS.keys() and table[name].dtype.kind in "iuf"
    }
    for name, cells in tagged.items():
        table[name] = table[name].astype(float)
        for tag, rows in cells.items():
            table.loc[rows, name] = _placeholder(tag)
    losses += describe_lost_codes(export, "Stata", held=tagged)
    labels = _fit_stata_labels(labels, table, losses)
    variable_labels = {
        name: label[:_STATA_VARIABLE_LABEL_LENGTH] for name, label in export.variable_labels.items()
    }
    if cut := [
        name for name, label in export.variable_labels.items() if label != variable_labels[name]
    ]:
        losses.append(f"Stata cuts the variable labels of {format_list(cut)} to 80 characters.")
    dates = _convert_stata_dates(table, losses)
    names = _rename(table.columns, _make_stata_name, str, "Stata", losses)

    stream = BytesIO()
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            table.rename(columns=names).to_stata(
                stream,
                write_index=False,
                version=118,
                convert_dates={names[name]: kind for name, kind in dates.items()},
                variable_labels={names[name]: text for name, text in variable_labels.items()},
                value_labels={names[name]: codes for name, codes in labels.items()},
                byteorder="little",
            )
        except (ValueError, NotImplementedError) as error:
            raise FileError(f"Stata cannot hold these data: {error} Write a .csv file.") from error
    losses += [f"For Stata: {' '.join(str(warning.message).split())}" for warning in said or ()]
    formats = [_choose_stata_format(export, table[name], dates.get(name)) for name in table]
    tags = {tag for cells in tagged.values() for tag in cells}
    path.write_bytes(_complete_stata_file(stream.getvalue(), tags, formats))
    return losses


def _choose_stata_format(export: Export, column: pd.Series, date_unit: str | None) -> str | None:
    """Return the display format from the column's own file, if it still fits the values."""
    own_format = export.codebook.get(str(column.name), {}).get("stata_format")
    if own_format is None or _is_number(column):
        return own_format
    return own_format if own_format.lstrip("%-")[:2].lower() == date_unit else None


def _placeholder(tag: str) -> float:
    return _PLACEHOLDER * (1 - _STATA_TAGS[tag] / 1000)


def _complete_stata_file(
    content: bytes, tags: Iterable[str], formats: list[str | None]
) -> bytearray:
    """Put in the missing values .a to .z and the display formats, which pandas cannot write.

    The layout is that of format 118, in which the double of the k-th tag is 2**1023 (1 + k / 4096).
    """
    for tag in tags:
        missing_value = 2.0**1023 * (1 + _STATA_TAGS[tag] / 4096)
        content = content.replace(
            struct.pack("<d", _placeholder(tag)), struct.pack("<d", missing_value)
        )
    completed = bytearray(content)
    start = content.index(b"</sortlist><formats>") + len(b"</sortlist><formats>")
    for position, text in enumerate(formats):
        if text is not None and len(text.encode()) < _STATA_FORMAT_BYTES:
            at = start + position * _STATA_FORMAT_BYTES
            completed[at : at + _STATA_FORMAT_BYTES] = text.encode().ljust(
                _STATA_FORMAT_BYTES, b"\0"
            )
    return completed


def _fit_stata_labels(labels: ValueLabels, table: pd.DataFrame, losses: list[str]) -> ValueLabels:
    """Return the value labels that Stata can hold, under its own codes."""
    fitting: ValueLabels = {}
    for name, codes in labels.items():
        lost = []
        for code, label in codes.items():
            if _is_number(table[name]) and code in _STATA_TAGS:
                fitting.setdefault(name, {})[_STATA_LARGEST_CODE + 1 + _STATA_TAGS[code]] = label
            elif isinstance(code, int) and abs(code) <= _STATA_LARGEST_CODE:
                fitting.setdefault(name, {})[code] = label
            else:
                lost.append(code)
        if lost:
            losses.append(
                f"Stata labels only whole numbers up to {_STATA_LARGEST_CODE:,}, so {name!r} has "
                f"no labels for {format_list(lost)}."
            )
    return fitting


def _convert_stata_dates(table: pd.DataFrame, losses: list[str]) -> dict[str, str]:
    """Put dates in the type that pandas writes, and return the Stata format of each."""
    formats = {}
    for name in table:
        kind = pd.api.types.infer_dtype(table[name])
        if kind == "date":
            days = table[name].where(table[name].notna(), None).to_numpy().astype("datetime64[D]")
            table[name], formats[name] = days.astype("datetime64[s]"), "td"
        elif kind == "datetime64":
            formats[name] = "tc"
            if (table[name].dropna() != table[name].dropna().dt.floor("ms")).any():
                losses.append(f"Stata holds the times of {name!r} only to a millisecond.")
        elif kind == "time":
            table[name] = _as_text(table[name])
            losses.append(f"Stata has no type for a time of day, so {name!r} is text.")
    return formats


def _make_stata_name(name: str) -> str:
    valid = "".join(c if c.isalpha() or c in "0123456789" else "_" for c in name)
    if not valid or valid[0].isdigit() or _STATA_RESERVED.fullmatch(valid):
        valid = f"_{valid}"
    return valid[:_STATA_NAME_LENGTH]


def write_spss(export: Export, path: Path) -> list[str]:
    """Write an SPSS file, and return what it could not hold."""
    import pyreadstat

    table, labels, losses = _convert_columns(export, "SPSS")
    missing_ranges = _declare_spss_missing(export, table, losses)
    variable_labels = {
        name: _cut(label, _SPSS_VARIABLE_LABEL_BYTES)
        for name, label in export.variable_labels.items()
    }
    if cut := [
        name for name, label in export.variable_labels.items() if label != variable_labels[name]
    ]:
        losses.append(f"SPSS cuts the variable labels of {format_list(cut)} to 256 bytes.")
    labels = _fit_spss_labels(labels, table, losses)
    formats, measures = {}, {}
    for name, info in export.codebook.items():
        if "spss_format" in info and pd.api.types.infer_dtype(table[name]) != "string":
            formats[name] = info["spss_format"]
        if "spss_measure" in info:
            measures[name] = info["spss_measure"]
    for name in table:
        if table[name].dtype.kind == "M":
            # Some releases of pyreadstat read any unit as nanoseconds. Python's times have none.
            times = table[name].astype(object).where(table[name].notna(), None)
            cells = [None if time is None else time.to_pydatetime(warn=False) for time in times]
            table[name] = pd.Series(cells, dtype=object)
    names = _rename(table.columns, _make_spss_name, str.casefold, "SPSS", losses)

    def renamed(by_column: dict[str, Any]) -> dict[str, Any]:
        return {names[name]: value for name, value in by_column.items()}

    try:
        pyreadstat.write_sav(
            table.rename(columns=names),
            str(path),
            column_labels=renamed(variable_labels),
            variable_value_labels=renamed(labels),
            missing_ranges=renamed(missing_ranges),
            variable_format=renamed(formats),
            variable_measure=renamed(measures),
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise FileError(f"SPSS cannot hold these data: {error}. Write a .csv file.") from error
    return losses


def _declare_spss_missing(
    export: Export, table: pd.DataFrame, losses: list[str]
) -> dict[str, list[Any]]:
    """Put the declared missing values back in `table`, and return their declarations."""
    declared: dict[str, list[Any]] = {}
    for name, info in export.codebook.items():
        ranges, is_text = info.get("missing_ranges", []), info.get("type") == TEXT
        if not ranges or is_text == _is_number(table[name]):
            continue
        if not (is_text or all(isinstance(low, float | int) for low, _ in ranges)):
            continue
        declared[name] = [low if low == high else {"lo": low, "hi": high} for low, high in ranges]
        for code, rows in export.missing_cells.get(name, {}).items():
            table[name] = table[name].astype(float).mask(rows, float(code))
    losses += describe_lost_codes(export, "SPSS", held=declared)
    return declared


def _fit_spss_labels(labels: ValueLabels, table: pd.DataFrame, losses: list[str]) -> ValueLabels:
    fitting: ValueLabels = {}
    for name, codes in labels.items():
        is_text = pd.api.types.infer_dtype(table[name]) == "string"
        lost = [
            c
            for c in codes
            if not (is_text or (_is_number(table[name]) and not isinstance(c, str)))
        ]
        if lost:
            losses.append(f"SPSS cannot hold the labels of {format_list(lost)} in {name!r}.")
        kept = {code: label for code, label in codes.items() if code not in lost}
        if any(len(label.encode()) > _SPSS_VALUE_LABEL_BYTES for label in kept.values()):
            losses.append(f"SPSS cuts the value labels of {name!r} to 120 bytes.")
        if kept:
            fitting[name] = {c: _cut(label, _SPSS_VALUE_LABEL_BYTES) for c, label in kept.items()}
    return fitting


def _make_spss_name(name: str) -> str:
    valid = _cut(re.sub(r"[^\w.]+|\.$", "_", name), _SPSS_NAME_BYTES)
    if not valid[:1].isalpha() or _SPSS_RESERVED.fullmatch(valid):
        valid = _cut(f"v{valid}", _SPSS_NAME_BYTES)
    return valid.rstrip(".")


def _convert_columns(export: Export, program: str) -> tuple[pd.DataFrame, ValueLabels, list[str]]:
    """Return the table as numbers, text and times, with its value labels and what was lost."""
    table, labels, losses = export.table.copy(deep=False), dict(export.value_labels), list[str]()
    for name, column in export.table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            column, level_labels = _convert_categories(column)
            labels |= {str(name): level_labels} if level_labels else {}
        column, loss = _convert_column(column, program)
        has_own_format = program == "SPSS" and "spss_format" in export.codebook.get(str(name), {})
        is_spss_duration = has_own_format and export.table[name].dtype.kind == "m"
        if loss and not is_spss_duration:
            losses.append(f"{program} cannot hold {loss.format(repr(name))}")
        if name in labels and pd.api.types.infer_dtype(column) == "string":
            labels[name] = {str(code): label for code, label in labels[name].items()}
        table[name] = column
    return table, labels, losses


def _convert_categories(column: pd.Series) -> tuple[pd.Series, dict[Any, str]]:
    """Return ordered words as their scores with labels, and other categories as their values."""
    levels = tuple(column.cat.categories)
    if column.cat.ordered and len(levels) > 1 and all(isinstance(x, str) for x in levels):
        codes = np.append(scores(levels), np.nan)[column.cat.codes]
        return pd.Series(codes), dict(zip(map(int, scores(levels)), levels, strict=True))
    return pd.Series(np.asarray(column)).infer_objects(), {}


def _convert_column(column: pd.Series, program: str) -> tuple[pd.Series, str]:
    """Return a column in a type that both programs have, and a template for what that loses."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "datetime" and column.dtype == object:
        column = column.infer_objects()
    if column.dtype.kind == "M":
        if column.dt.tz is None:
            return column, ""
        return column.dt.tz_localize(None), "the time zone of {}, so it has the local times."
    if column.dtype.kind == "m":
        return column.dt.total_seconds(), "the durations of {}, so they are in seconds."
    if column.dtype.kind in "iu" and (column.astype(float).abs() >= EXACT_INTEGERS).any():
        return _as_text(column), "all the digits of {} as numbers, so they are text."
    if column.dtype.kind == "f" and column.isin([np.inf, -np.inf]).any():
        return column.astype(float).replace([np.inf, -np.inf], np.nan), (
            "the infinite values of {}, so those cells are empty."
        )
    if column.dtype.kind == "b":
        column = column.astype("Int8")
    if column.dtype.kind in "iu" and not column.hasnans:
        return pd.Series(column.to_numpy(getattr(column.dtype, "numpy_dtype", column.dtype))), ""
    if column.dtype.kind in "iuf":
        is_single = column.dtype == np.float32 and program == "Stata"
        return pd.Series(column.to_numpy(np.float32 if is_single else float, na_value=np.nan)), ""
    if kind in ("date", "time") and not column.map(_is_datetime).any():
        return column.astype(object).where(column.notna(), None), ""
    is_text = kind in ("string", "empty")
    return _as_text(column), "" if is_text else "the type of {}, so it is text."


def _is_datetime(value: Any) -> bool:
    return isinstance(value, datetime.datetime) and value is not pd.NaT


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _as_text(column: pd.Series) -> pd.Series:
    cells = column.astype(object).where(column.notna(), "")
    return pd.Series([str(cell) for cell in cells], dtype=object)


def _cut(text: str, n_bytes: int) -> str:
    return text.encode()[:n_bytes].decode(errors="ignore")


def _rename(
    names: Iterable[str],
    make_valid: Callable[[str], str],
    key: Callable[[str], str],
    program: str,
    losses: list[str],
) -> dict[str, str]:
    """Return a valid name for each column. Two names with the same `key` count as one."""
    valid = {name: make_valid(name) for name in names}
    reserved = {key(name) for name in valid if valid[name] == name}
    new_names: dict[str, str] = {}
    used: set[str] = set()
    for name, candidate in valid.items():
        count = 0
        while key(candidate) in used or (candidate != name and key(candidate) in reserved):
            count += 1
            candidate = f"{_cut(valid[name], _STATA_NAME_LENGTH - 6)}_{count}"
        new_names[name] = candidate
        used.add(key(candidate))
    if changes := [f"{old} as {new}" for old, new in new_names.items() if old != new]:
        losses.append(
            f"{program} does not allow some of the names, so it has {format_list(changes)}."
        )
    return new_names
