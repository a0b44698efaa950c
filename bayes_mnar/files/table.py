"""The one reader of users' tables, for Python and the command line."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, MnarError, listing, require_choice, warn
from bayes_mnar.files import delimited, labels, missing, numerals, redcap
from bayes_mnar.files.formats import open_grid
from bayes_mnar.files.grid import MARKERS, Cell, Grid, Notes
from bayes_mnar.files.headers import filled, locate, texts
from bayes_mnar.files.layout import WantedColumns
from bayes_mnar.files.values import Column, Values, as_ids, as_text

_VERBATIM = {"id": as_ids, "text": as_text}
_OUTCOME = ("numeric", "levels")
_DATA = {
    "levels": Values.as_levels,
    "numeric": Values.as_numbers,
    "categorical": Values.as_labels,
    "inferred": Values.inferred,
}


@dataclass(frozen=True, eq=False)
class Table:
    """A file's columns, how they were read, and the file's row number for each row."""

    frame: pd.DataFrame
    description: dict[str, str]
    warnings: tuple[str, ...]
    source_rows: np.ndarray
    coded: tuple[str, ...] = ()
    """The columns in which the warnings point to likely missing codes."""
    left_out: tuple[str, ...] = ()
    """The ids of the rows to which the question does not apply."""


def read_table(
    path: str | os.PathLike[str],
    *,
    id: str | None = None,
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
    inferred: Sequence[str] = (),
    text: Sequence[str] = (),
    levels: Sequence[str] = (),
    optional: Sequence[str] = (),
    missing_codes: missing.MissingCodes = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    not_applicable: Mapping[str, Sequence[str | float]] | None = None,
    join_events: bool = False,
    the_rest: bool = False,
) -> Table:
    """Read a CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS file, which may be compressed.

    `id` and `text` columns are kept as written, `numeric` ones are floats, `categorical` ones are
    labels, and `inferred` ones are whichever their cells are. So are `levels`, for an outcome. Only
    the named columns are returned.
    If none but `id` is named, or with `the_rest`, all others are inferred.
    Names in `optional` may be absent from the file.
    `missing_codes` holds for all columns of data, or maps a column to its codes. The remaining
    options overrule what is detected; `sheet` is a name or a position from 1.
    Rows in which a column has one of its `not_applicable` codes are left out. With `join_events`,
    the rows of a REDCap record become one.
    """
    if decimal is not None:
        require_choice("decimal", decimal, ".,")
    named = {"numeric": numeric, "categorical": categorical, "levels": levels}
    named |= {"inferred": inferred, "text": text}
    roles = _roles(id, named)
    skips = dict(not_applicable or {})
    request = WantedColumns([*roles, *skips], the_rest or not any(map(len, named.values())), id)
    file, notes = Path(path).expanduser(), Notes()
    try:
        grid = open_grid(file, request, notes, encoding, separator, sheet)
        hint = f" The file is not UTF-8. {delimited.ENCODING}" if grid.guessed_encoding else ""
        positions = locate(grid.headers, roles, _names(optional), hint)
        if loose := [
            f"{grid.headers[p]!r} as {n!r}" for n, p in positions.items() if grid.headers[p] != n
        ]:
            notes.description["headers matched loosely"] = ", ".join(loose)
        if request.everything:
            positions |= _other_columns(grid, set(positions.values()))
            roles = dict.fromkeys(positions, "inferred") | roles
        if not len(grid.rows):
            raise DataError("The file has a header but no rows. Export the table again.")
        codes = missing.codes_by_column(missing_codes, roles, grid.headers)
        if not isinstance(missing_codes, Mapping):
            codes |= {n: _never_labels(codes[n], r) for n, r in roles.items() if r in _VERBATIM}
        filters = locate(grid.headers, skips, (), " It is named in not_applicable.")
        grid, key = redcap.without_unfilled(grid, notes), positions.get(id or "")
        if join_events:
            grid = redcap.by_record(
                grid, positions | filters, key or 0, not request.everything, notes
            )
        skipped = _not_applicable(grid, filters, skips, decimal)
        left_out: tuple[str, ...] = ()
        if skipped.any():
            if key is not None:
                left_out = tuple(texts(grid.take(np.flatnonzero(skipped)).column(key)))
            grid = grid.take(np.flatnonzero(~skipped))
        frame = _frame(grid, positions, roles, codes, decimal, notes, request.everything)
        if skipped.any():
            frame.attrs[labels.LEFT_OUT] = int(skipped.sum())
            notes.description["rows left out as not applicable"] = f"{skipped.sum():,}"
    except MnarError as error:
        # A study has several files, so every message says which one is meant.
        raise type(error)(f"{file.name or file}: {error}") from error.__cause__
    notes.description["rows"] = f"{len(frame):,}"
    raised = tuple(warn(f"{file.name}: {message}") for message in dict.fromkeys(notes.warnings))
    return Table(frame, notes.description, raised, grid.rows, tuple(notes.coded), left_out)


def _names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _roles(id: str | None, named: dict[str, Sequence[str]]) -> dict[str, str]:
    """Each name's role. `inferred` and `text` give way to a role that says more."""
    roles = {} if id is None else {id: "id"}
    for role, names in named.items():
        for name in _names(names):
            first = roles.setdefault(name, role)
            if first != role and role != "text" and (role != "inferred" or first == "id"):
                raise DataError(
                    f"The column {name!r} cannot be both {first} and {role}. Copy it under "
                    "another name if both are needed."
                )
    return roles


def _other_columns(grid: Grid, taken: set[int]) -> dict[str, int]:
    """Every other column that has a header or a value."""
    names = [
        header or (f"column {position + 1}" if filled(grid.column(position)) else "")
        for position, header in enumerate(grid.headers)
    ]
    others = dict.fromkeys(name for p, name in enumerate(names) if name and p not in taken)
    return locate(names, others, ())


def _never_labels(codes: list[Cell], role: str) -> list[Cell]:
    """Of the codes for all columns, those that cannot name a cluster or a stratum, as 99 can."""
    usual = (code for code in codes if not numerals.parse(str(code).strip(), ".") >= 0)
    return [] if role == "id" else list(usual)


def _codes(grid: Grid, position: int, given: Sequence[Cell], decimal: str | None) -> missing.Codes:
    """Declared codes, which may be given by their labels."""
    words = {labels.wording(code) for code in given if not numerals.is_number(str(code))}
    named = grid.value_labels.get(position, {}).items()
    return missing.declared([*given, *(c for c, x in named if labels.wording(x) in words)], decimal)


def _not_applicable(
    grid: Grid,
    positions: dict[str, int],
    codes: Mapping[str, Sequence[str | float]],
    decimal: str | None,
) -> np.ndarray:
    """The rows that have a code for "does not apply"."""
    skipped = np.zeros(len(grid.rows), dtype=bool)
    for name, position in positions.items():
        own = _codes(grid, position, missing.listed(codes[name]), decimal)
        skipped |= own.among(texts(grid.column(position)))
    if skipped.all():
        raise DataError("Every row has a code of not_applicable (--not-applicable). Check them.")
    return skipped


def _frame(
    grid: Grid,
    positions: dict[str, int],
    roles: dict[str, str],
    codes: dict[str, list[Cell]],
    decimal: str | None,
    notes: Notes,
    everything: bool,
) -> pd.DataFrame:
    @cache
    def marks_in_file() -> set[str]:
        data = (
            grid.column(p)
            for name, p in positions.items()
            if roles[name] in ("numeric", "inferred", "levels")
        )
        written = (texts([c for c in set(cells) if isinstance(c, str)]) for cells in data)
        return {mark for column in written for mark in numerals.proofs(column)}

    convention = numerals.Convention(decimal, grid.separator, marks_in_file)
    columns, with_comma = {}, []
    for name, position in positions.items():
        column, role = Column(name, grid.column(position), grid.rows, notes), roles[name]
        declared = [*codes[name], *grid.declared_missing.get(position, ())]
        absent = _codes(grid, position, declared, decimal)
        if role in _VERBATIM:
            read = _VERBATIM[role](column, absent)
        else:
            named = grid.value_labels.get(position, {})
            odd = [labels.as_code(c) for c, label in named.items() if labels.means_no_answer(label)]
            values = Values(column, absent, convention, odd if role != "categorical" else ())
            read = _DATA[role](values)
            if values.mark == "," and read.dtype == float:
                with_comma.append(name)
            if named:
                _note_labels(values, named, role)
                if everything or role in _OUTCOME:
                    _note_skips(column, named, _codes(grid, position, codes[name], decimal))
            if role in _OUTCOME and position in grid.merged:
                column.warn(
                    "has cells that are merged over several rows. Each of those rows is read as "
                    "having the value. If some have none, unmerge the cells."
                )
        if grid.guessed_encoding and read.dtype == object:
            notes.warnings += delimited.check_guess(name, column.cells)
        columns[name] = pd.Series(read)
        if position in grid.categories and read.dtype == object and role not in _VERBATIM:
            columns[name] = _in_stated_order(columns[name], *grid.categories[position], absent)
    if grid.separator is not None or with_comma:
        notes.description["decimal mark"] = (
            f"comma in {listing(with_comma)}" if with_comma else "point"
        )
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(grid.rows)))
    if found := {n: grid.value_labels[p] for n, p in positions.items() if p in grid.value_labels}:
        frame.attrs[labels.VALUE_LABELS] = found
        frame.attrs[labels.VALUE_LABELS] = labels.value_labels(frame)
    return frame


def _in_stated_order(
    column: pd.Series, levels: list[str], ordered: bool, absent: missing.Codes
) -> pd.Series:
    real = [x for x, gone in zip(levels, absent.among(levels), strict=True) if not gone]
    order = dict.fromkeys([*(x for x in real if x not in MARKERS), *column.dropna().unique()])
    return column.astype(pd.CategoricalDtype(list(order), ordered))


def _note_labels(values: Values, named: dict[Cell, str], role: str) -> None:
    """Stata and SPSS columns keep their codes, so say what the codes mean."""
    column = values.column
    column.notes.description[f"value labels in {column.name}"] = labels.meanings(named)
    present = column.select(~values.absent)
    if role == "categorical" or values.stray.any():
        return
    if odd := {c: named[c] for c in present if labels.means_no_answer(named.get(c, ""))}:
        column.notes.coded.append(column.name)
        column.warn(
            f"has {labels.meanings(odd)} in {column.rows_of(column.among(odd))}, read as a number. "
            f"If it is no answer, {labels.declaring('missing_codes', column.name, list(odd))}."
        )
    if role == "inferred" and len(present) > 2 and all(code in named for code in present):
        column.warn(
            f"is read as numbers, but each has a label: {labels.meanings(named)}. If they are "
            f"a covariate's categories, {labels.as_categories(column.name)}."
        )


def _note_skips(column: Column, named: dict[Cell, str], settled: missing.Codes) -> None:
    """Units that were never asked are not non-respondents, and must not be followed up."""
    used = column.select(column.among(named) & ~settled.among(column.cells))
    if odd := {code: named[code] for code in used if labels.means_not_applicable(named[code])}:
        leave, keep = (
            labels.declaring(option, column.name, list(odd))
            for option in ("not_applicable", "missing_codes")
        )
        column.warn(
            f"has {labels.meanings(odd)} in {column.counts[column.among(odd)].sum():,} rows, which "
            f"still count as units of the study. If the question does not apply to them, {leave}. "
            f"If they owe an answer, {keep}."
        )
