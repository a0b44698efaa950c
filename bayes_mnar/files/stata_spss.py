"""Writing Stata and SPSS files, which have their own rules on names, types and labels.

Each writer returns its losses: a sentence for everything that the format could not hold. The
helpers that take `losses` append to that list.
"""

import datetime
import re
import struct
import warnings
from collections.abc import Callable, Iterable, Mapping
from io import BytesIO
from pathlib import Path
from string import ascii_lowercase
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_mnar.errors import FileError, format_list
from bayes_mnar.files.codebook import TEXT
from bayes_mnar.files.export import Export, describe_lost_codes
from bayes_mnar.files.grid import EXACT_INTEGER_LIMIT
from bayes_mnar.files.labels import ValueLabels
from bayes_mnar.model.scales import score_levels

_Value = TypeVar("_Value")

_SPSS_RESERVED = re.compile(r"all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with", re.IGNORECASE)
"""A keyword of SPSS, which cannot name a variable."""
_SPSS_INVALID = re.compile(r"[^\w.]+|\.$")
"""A run of characters that SPSS does not allow in a name, or a point at its end."""
_SPSS_NAME_BYTES = 64
_SPSS_VARIABLE_LABEL_BYTES = 256
_SPSS_VALUE_LABEL_BYTES = 120

_STATA_RESERVED = re.compile(
    r"_(all|b|coef|cons|n|N|pi|pred|rc|skip)|byte|double|float|if|in|int|long|str\d+|strL|using|with"
)
"""A keyword of Stata, which cannot name a variable."""
_STATA_VERSION = 118
_STATA_NAME_LENGTH = 32
_STATA_VARIABLE_LABEL_LENGTH = 80
_STATA_LARGEST_CODE = 2_147_483_620
"""The largest value that can have a label. The codes above it are those of . and .a to .z."""
_STATA_TAGS = {f".{letter}": number for number, letter in enumerate(ascii_lowercase, 1)}
"""Stata's tagged missing values .a to .z, numbered from 1."""
_STATA_FORMATS_START = b"</sortlist><formats>"
_STATA_FORMAT_BYTES = 57
"""After that start, the file has a field of this size for each column's display format."""
_PLACEHOLDER = 8.123456789012345e307
"""A multiple of this stands for each of .a to .z until the file is complete."""

_RENAMED_STEM_BYTES = _STATA_NAME_LENGTH - 6
"""How much of a name is kept when it needs a suffix such as _1, in either format."""


class _ConvertedColumn(NamedTuple):
    """A column in a type that both programs have."""

    values: pd.Series
    loss: str = ""
    """What the program cannot hold, with {} for the column's name, or "" if nothing is lost."""


def write_stata(export: Export, path: Path) -> list[str]:
    """Write a Stata file, and return what it could not hold."""
    losses: list[str] = []
    table, labels = _convert_columns(export, "Stata", losses)
    tags = _insert_tag_placeholders(export, table, losses)
    labels = _fit_stata_labels(labels, table, losses)
    variable_labels = _shorten_variable_labels(
        export, lambda label: label[:_STATA_VARIABLE_LABEL_LENGTH]
    )
    shortened = _list_shortened(export, variable_labels)
    if shortened:
        losses.append(
            f"Stata cuts the variable labels of {format_list(shortened)} to "
            f"{_STATA_VARIABLE_LABEL_LENGTH} characters."
        )
    date_units = _convert_stata_dates(table, losses)
    names = _choose_names(table.columns, _make_stata_name, str, "Stata", losses)

    stream = BytesIO()
    with warnings.catch_warnings(record=True, action="always") as pandas_warnings:
        try:
            table.rename(columns=names).to_stata(
                stream,
                write_index=False,
                version=_STATA_VERSION,
                convert_dates=_rename_keys(date_units, names),
                variable_labels=_rename_keys(variable_labels, names),
                value_labels=_rename_keys(labels, names),
                byteorder="little",
            )
        except (ValueError, NotImplementedError) as error:
            raise FileError(f"Stata cannot hold these data: {error} Write a .csv file.") from error
    for warning in pandas_warnings or ():
        one_line = " ".join(str(warning.message).split())
        losses.append(f"For Stata: {one_line}")

    # pandas can write neither the tagged missing values nor the display formats.
    content = _replace_tag_placeholders(stream.getvalue(), tags)
    formats = [_choose_stata_format(export, table[name], date_units.get(name)) for name in table]
    path.write_bytes(_insert_stata_formats(content, formats))
    return losses


def _insert_tag_placeholders(export: Export, table: pd.DataFrame, losses: list[str]) -> set[str]:
    """Put a placeholder in each cell of `table` that held one of .a to .z, and return those tags.

    A column with any other declared missing value keeps its empty cells.
    """
    tagged_columns = {
        name: rows_by_code
        for name, rows_by_code in export.missing_cells.items()
        if rows_by_code.keys() <= _STATA_TAGS.keys() and _is_numeric(table[name])
    }
    tags = set()
    for name, rows_by_code in tagged_columns.items():
        table[name] = table[name].astype(float)
        for tag, rows in rows_by_code.items():
            table.loc[rows, name] = _compute_placeholder(str(tag))
            tags.add(str(tag))
    losses += describe_lost_codes(export, "Stata", kept=tagged_columns)
    return tags


def _compute_placeholder(tag: str) -> float:
    return _PLACEHOLDER * (1 - _STATA_TAGS[tag] / 1000)


def _replace_tag_placeholders(content: bytes, tags: Iterable[str]) -> bytes:
    """Return a Stata file's bytes with the missing values .a to .z for their placeholders.

    In format 118 the double of the k-th tag is 2**1023 (1 + k / 4096).
    """
    for tag in tags:
        placeholder = struct.pack("<d", _compute_placeholder(tag))
        missing_value = struct.pack("<d", 2.0**1023 * (1 + _STATA_TAGS[tag] / 4096))
        content = content.replace(placeholder, missing_value)
    return content


def _choose_stata_format(export: Export, column: pd.Series, date_unit: str | None) -> str | None:
    """Return the display format from the column's own file, if it still fits the values."""
    original_format = export.codebook.get(str(column.name), {}).get("stata_format")
    if original_format is None or _is_numeric(column):
        return original_format
    original_unit = original_format.lstrip("%-")[:2].lower()
    return original_format if original_unit == date_unit else None


def _insert_stata_formats(content: bytes, formats: list[str | None]) -> bytearray:
    """Return a Stata file's bytes with each column's display format, where one is given."""
    completed = bytearray(content)
    first_field = content.index(_STATA_FORMATS_START) + len(_STATA_FORMATS_START)
    for position, display_format in enumerate(formats):
        if display_format is not None and len(display_format.encode()) < _STATA_FORMAT_BYTES:
            start = first_field + position * _STATA_FORMAT_BYTES
            field = display_format.encode().ljust(_STATA_FORMAT_BYTES, b"\0")
            completed[start : start + _STATA_FORMAT_BYTES] = field
    return completed


def _fit_stata_labels(labels: ValueLabels, table: pd.DataFrame, losses: list[str]) -> ValueLabels:
    """Return the value labels that Stata can hold: those of whole numbers, and of .a to .z."""
    stata_labels: ValueLabels = {}
    for name, column_labels in labels.items():
        lost_codes = []
        for code, label in column_labels.items():
            if _is_numeric(table[name]) and code in _STATA_TAGS:
                tag_code = _STATA_LARGEST_CODE + 1 + _STATA_TAGS[code]
                stata_labels.setdefault(name, {})[tag_code] = label
            elif isinstance(code, int) and abs(code) <= _STATA_LARGEST_CODE:
                stata_labels.setdefault(name, {})[code] = label
            else:
                lost_codes.append(code)
        if lost_codes:
            losses.append(
                f"Stata labels only whole numbers up to {_STATA_LARGEST_CODE:,}, so {name!r} has "
                f"no labels for {format_list(lost_codes)}."
            )
    return stata_labels


def _convert_stata_dates(table: pd.DataFrame, losses: list[str]) -> dict[str, str]:
    """Put the dates of `table` in the type that pandas writes, and return each column's unit.

    The unit is "td" for days and "tc" for milliseconds. A time of day becomes text.
    """
    units = {}
    for name in table:
        column = table[name]
        inferred_type = pd.api.types.infer_dtype(column)
        if inferred_type == "date":
            days = column.where(column.notna(), None).to_numpy().astype("datetime64[D]")
            table[name] = days.astype("datetime64[s]")
            units[name] = "td"
        elif inferred_type == "datetime64":
            units[name] = "tc"
            times = column.dropna()
            if (times != times.dt.floor("ms")).any():
                losses.append(f"Stata holds the times of {name!r} only to a millisecond.")
        elif inferred_type == "time":
            table[name] = _to_text(column)
            losses.append(f"Stata has no type for a time of day, so {name!r} is text.")
    return units


def _make_stata_name(name: str) -> str:
    """Return a name that Stata allows: letters, digits and _, and no keyword or leading digit."""
    valid_name = "".join(char if char.isalpha() or char in "0123456789" else "_" for char in name)
    if not valid_name or valid_name[0].isdigit() or _STATA_RESERVED.fullmatch(valid_name):
        valid_name = f"_{valid_name}"
    return valid_name[:_STATA_NAME_LENGTH]


def write_spss(export: Export, path: Path) -> list[str]:
    """Write an SPSS file, and return what it could not hold."""
    import pyreadstat

    losses: list[str] = []
    table, labels = _convert_columns(export, "SPSS", losses)
    missing_ranges = _declare_spss_missing(export, table, losses)
    variable_labels = _shorten_variable_labels(
        export, lambda label: _truncate(label, _SPSS_VARIABLE_LABEL_BYTES)
    )
    shortened = _list_shortened(export, variable_labels)
    if shortened:
        losses.append(
            f"SPSS cuts the variable labels of {format_list(shortened)} to "
            f"{_SPSS_VARIABLE_LABEL_BYTES} bytes."
        )
    labels = _fit_spss_labels(labels, table, losses)
    formats = {
        name: info["spss_format"]
        for name, info in export.codebook.items()
        if "spss_format" in info and not _is_text(table[name])
    }
    measures = {
        name: info["spss_measure"]
        for name, info in export.codebook.items()
        if "spss_measure" in info
    }
    _convert_spss_times(table)
    names = _choose_names(table.columns, _make_spss_name, str.casefold, "SPSS", losses)

    try:
        pyreadstat.write_sav(
            table.rename(columns=names),
            str(path),
            column_labels=_rename_keys(variable_labels, names),
            variable_value_labels=_rename_keys(labels, names),
            missing_ranges=_rename_keys(missing_ranges, names),
            variable_format=_rename_keys(formats, names),
            variable_measure=_rename_keys(measures, names),
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise FileError(f"SPSS cannot hold these data: {error}. Write a .csv file.") from error
    return losses


def _declare_spss_missing(
    export: Export, table: pd.DataFrame, losses: list[str]
) -> dict[str, list]:
    """Put the declared missing values back in `table`, and return their declarations.

    A declaration is a single code or a range. It is dropped if the column has changed between text
    and numbers since it was read.
    """
    declarations = {}
    for name, info in export.codebook.items():
        ranges = info.get("missing_ranges", [])
        if info.get("type") == TEXT:
            still_fits = not _is_numeric(table[name])
        else:
            are_numbers = all(isinstance(low, float | int) for low, _ in ranges)
            still_fits = are_numbers and _is_numeric(table[name])
        if not (ranges and still_fits):
            continue
        declarations[name] = [
            low if low == high else {"lo": low, "hi": high} for low, high in ranges
        ]
        for code, rows in export.missing_cells.get(name, {}).items():
            table[name] = table[name].astype(float).mask(rows, float(code))
    losses += describe_lost_codes(export, "SPSS", kept=declarations)
    return declarations


def _fit_spss_labels(labels: ValueLabels, table: pd.DataFrame, losses: list[str]) -> ValueLabels:
    """Return the value labels that SPSS can hold: a text column's, or those of numbers."""
    spss_labels: ValueLabels = {}
    for name, column_labels in labels.items():
        if _is_text(table[name]):
            lost_codes = []
        elif _is_numeric(table[name]):
            lost_codes = [code for code in column_labels if isinstance(code, str)]
        else:
            lost_codes = list(column_labels)
        if lost_codes:
            losses.append(f"SPSS cannot hold the labels of {format_list(lost_codes)} in {name!r}.")

        kept = {code: label for code, label in column_labels.items() if code not in lost_codes}
        if any(len(label.encode()) > _SPSS_VALUE_LABEL_BYTES for label in kept.values()):
            losses.append(
                f"SPSS cuts the value labels of {name!r} to {_SPSS_VALUE_LABEL_BYTES} bytes."
            )
        if kept:
            spss_labels[name] = {
                code: _truncate(label, _SPSS_VALUE_LABEL_BYTES) for code, label in kept.items()
            }
    return spss_labels


def _convert_spss_times(table: pd.DataFrame) -> None:
    """Turn the times of `table` into Python's, in place.

    Some releases of pyreadstat read any unit as nanoseconds. Python's times have no unit.
    """
    for name in table:
        if table[name].dtype.kind == "M":
            times = table[name].astype(object).where(table[name].notna(), None)
            cells = [None if time is None else time.to_pydatetime(warn=False) for time in times]
            table[name] = pd.Series(cells, dtype=object)


def _make_spss_name(name: str) -> str:
    """Return a name that SPSS allows: one that starts with a letter, and is no keyword."""
    valid_name = _truncate(_SPSS_INVALID.sub("_", name), _SPSS_NAME_BYTES)
    if not valid_name[:1].isalpha() or _SPSS_RESERVED.fullmatch(valid_name):
        valid_name = _truncate(f"v{valid_name}", _SPSS_NAME_BYTES)
    return valid_name.rstrip(".")


def _convert_columns(
    export: Export, program: str, losses: list[str]
) -> tuple[pd.DataFrame, ValueLabels]:
    """Return a copy of the table as numbers, text and times, and the value labels that fit it."""
    table = export.table.copy(deep=False)
    labels = dict(export.value_labels)
    for name, column in export.table.items():
        has_spss_format = program == "SPSS" and "spss_format" in export.codebook.get(name, {})
        is_spss_duration = has_spss_format and column.dtype.kind == "m"
        if isinstance(column.dtype, pd.CategoricalDtype):
            column, level_labels = _convert_categories(column)
            if level_labels:
                labels[name] = level_labels
        converted = _convert_column(column, program)
        if converted.loss and not is_spss_duration:  # Its format shows the seconds as a duration.
            losses.append(f"{program} cannot hold {converted.loss.format(repr(name))}")
        if name in labels and _is_text(converted.values):
            labels[name] = {str(code): label for code, label in labels[name].items()}
        table[name] = converted.values
    return table, labels


def _convert_categories(column: pd.Series) -> tuple[pd.Series, dict[int, str]]:
    """Return ordered words as their scores with labels, and other categories as their values."""
    levels = tuple(column.cat.categories)
    if column.cat.ordered and len(levels) > 1 and all(isinstance(level, str) for level in levels):
        level_scores = score_levels(levels)
        # A missing value has the code -1, and so takes the NaN at the end.
        values = np.append(level_scores, np.nan)[column.cat.codes]
        return pd.Series(values), dict(zip(map(int, level_scores), levels, strict=True))
    return pd.Series(np.asarray(column)).infer_objects(), {}


def _convert_column(column: pd.Series, program: str) -> _ConvertedColumn:
    """Return a column as times without a zone, numbers or text, with what that loses."""
    inferred_type = pd.api.types.infer_dtype(column)
    if inferred_type == "datetime" and column.dtype == object:
        column = column.infer_objects()
    if column.dtype.kind == "M":
        if column.dt.tz is None:
            return _ConvertedColumn(column)
        loss = "the time zone of {}, so it has the local times."
        return _ConvertedColumn(column.dt.tz_localize(None), loss)
    if column.dtype.kind == "m":
        loss = "the durations of {}, so they are in seconds."
        return _ConvertedColumn(column.dt.total_seconds(), loss)
    if column.dtype.kind in "biuf":
        return _convert_numbers(column, program)
    if inferred_type in ("date", "time") and not column.map(_is_datetime).any():
        return _ConvertedColumn(column.astype(object).where(column.notna(), None))
    if inferred_type in ("string", "empty"):
        return _ConvertedColumn(_to_text(column))
    return _ConvertedColumn(_to_text(column), "the type of {}, so it is text.")


def _convert_numbers(column: pd.Series, program: str) -> _ConvertedColumn:
    """Return numbers or booleans as NumPy's integers or finite floats, or as text if too long."""
    if column.dtype.kind in "iu" and (column.astype(float).abs() >= EXACT_INTEGER_LIMIT).any():
        loss = "all the digits of {} as numbers, so they are text."
        return _ConvertedColumn(_to_text(column), loss)
    if column.dtype.kind == "f" and column.isin([np.inf, -np.inf]).any():
        loss = "the infinite values of {}, so those cells are empty."
        return _ConvertedColumn(column.astype(float).replace([np.inf, -np.inf], np.nan), loss)
    if column.dtype.kind == "b":
        column = column.astype("Int8")
    if column.dtype.kind in "iu" and not column.hasnans:
        numpy_type = getattr(column.dtype, "numpy_dtype", column.dtype)
        return _ConvertedColumn(pd.Series(column.to_numpy(numpy_type)))
    float_type = np.float32 if column.dtype == np.float32 and program == "Stata" else float
    return _ConvertedColumn(pd.Series(column.to_numpy(float_type, na_value=np.nan)))


def _shorten_variable_labels(export: Export, shorten: Callable[[str], str]) -> dict[str, str]:
    return {name: shorten(label) for name, label in export.variable_labels.items()}


def _list_shortened(export: Export, new_labels: Mapping[str, str]) -> list[str]:
    """Return the columns whose variable labels differ in `new_labels`."""
    return [name for name, label in export.variable_labels.items() if label != new_labels[name]]


def _choose_names(
    names: Iterable[str],
    make_valid: Callable[[str], str],
    to_key: Callable[[str], str],
    program: str,
    losses: list[str],
) -> dict[str, str]:
    """Return a valid and distinct name for each column. Names with the same key count as one.

    A name that is valid already has priority, and one that would clash gets a suffix such as _1.
    """
    valid_names = {name: make_valid(name) for name in names}
    reserved_keys = {to_key(name) for name, valid_name in valid_names.items() if valid_name == name}
    used_keys: set[str] = set()
    new_names: dict[str, str] = {}
    for name, valid_name in valid_names.items():
        candidate = valid_name
        suffix = 0
        while to_key(candidate) in used_keys or (
            candidate != name and to_key(candidate) in reserved_keys
        ):
            suffix += 1
            candidate = f"{_truncate(valid_name, _RENAMED_STEM_BYTES)}_{suffix}"
        new_names[name] = candidate
        used_keys.add(to_key(candidate))

    changes = [f"{old} as {new}" for old, new in new_names.items() if old != new]
    if changes:
        losses.append(
            f"{program} does not allow some of the names, so columns were renamed. The file has "
            f"{format_list(changes)}."
        )
    return new_names


def _rename_keys(by_column: Mapping[str, _Value], names: Mapping[str, str]) -> dict[str, _Value]:
    return {names[name]: value for name, value in by_column.items()}


def _is_datetime(value: object) -> bool:
    return isinstance(value, datetime.datetime) and value is not pd.NaT


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


def _to_text(column: pd.Series) -> pd.Series:
    """Return a column as strings, with "" for a missing value."""
    cells = column.astype(object).where(column.notna(), "")
    return pd.Series([str(cell) for cell in cells], dtype=object)


def _truncate(text: str, n_bytes: int) -> str:
    """Return the whole characters of `text` that fit in so many bytes of UTF-8."""
    return text.encode()[:n_bytes].decode(errors="ignore")
