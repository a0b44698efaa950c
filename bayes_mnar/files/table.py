"""The one reader of users' tables, for Python and the command line."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, MnarError, listing, require_choice, warn
from bayes_mnar.files import encodings, missing, numerals
from bayes_mnar.files.cells import Column, as_ids, as_text
from bayes_mnar.files.formats import open_grid
from bayes_mnar.files.grid import Cell, Grid, Notes
from bayes_mnar.files.headers import filled, locate, texts
from bayes_mnar.files.labels import as_categories
from bayes_mnar.files.layout import Request
from bayes_mnar.files.values import Values

_VERBATIM = {"id": as_ids, "text": as_text}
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
) -> Table:
    """Read a CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS file, which may be compressed.

    `id` and `text` columns are kept as written, `numeric` ones are floats, `categorical` ones are
    labels, and `inferred` ones are whichever their cells are. So are `levels`, for an outcome. Only
    the named columns are returned.
    If none but `id` is named, all are inferred. Names in `optional` may be absent from the file.
    `missing_codes` holds for all columns of data, or maps a column to its codes. The remaining
    options overrule what is detected; `sheet` is a name or a position from 1.
    """
    if decimal is not None:
        require_choice("decimal", decimal, ".,")
    named = {"numeric": numeric, "categorical": categorical, "levels": levels}
    named |= {"inferred": inferred, "text": text}
    roles = _roles(id, named)
    request = Request(list(roles), not any(map(len, named.values())), id)
    file, notes = Path(path).expanduser(), Notes()
    try:
        grid = open_grid(file, request, notes, encoding, separator, sheet)
        hint = f" The file is not UTF-8. {encodings.OPTION}" if grid.guessed_encoding else ""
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
        frame = _frame(grid, positions, roles, codes, decimal, notes)
    except MnarError as error:
        # A study has several files, so every message says which one is meant.
        raise type(error)(f"{file.name or file}: {error}") from error.__cause__
    notes.description["rows"] = f"{len(frame):,}"
    raised = tuple(warn(f"{file.name}: {message}") for message in notes.warnings)
    return Table(frame, notes.description, raised, grid.rows, tuple(notes.coded))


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


def _frame(
    grid: Grid,
    positions: dict[str, int],
    roles: dict[str, str],
    codes: dict[str, list[Cell]],
    decimal: str | None,
    notes: Notes,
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
        if role in _VERBATIM:
            read = _VERBATIM[role](column)
        else:
            declared = [*codes[name], *grid.declared_missing.get(position, ())]
            values = Values(column, missing.declared(declared, decimal), convention)
            read = _DATA[role](values)
            if values.mark == "," and read.dtype == float:
                with_comma.append(name)
            if labels := grid.value_labels.get(position):
                _note_labels(values, labels, role)
        if grid.guessed_encoding and read.dtype == object:
            notes.warnings += encodings.check_guess(name, column.cells)
        columns[name] = pd.Series(read)
    if grid.separator is not None or with_comma:
        notes.description["decimal mark"] = (
            f"comma in {listing(with_comma)}" if with_comma else "point"
        )
    return pd.DataFrame(columns, index=pd.RangeIndex(len(grid.rows)))


def _note_labels(values: Values, labels: dict[Cell, str], role: str) -> None:
    """Stata and SPSS columns keep their codes, so say what the codes mean."""
    column = values.column
    meanings = listing((f"{code} = {label}" for code, label in labels.items()), 20)
    column.notes.description[f"value labels in {column.name}"] = meanings
    present = column.select(~values.absent)
    numbers = role == "inferred" and not values.stray.any()
    if numbers and len(present) > 2 and all(code in labels for code in present):
        column.warn(
            f"is read as numbers, but each has a label: {meanings}. If they are categories, "
            f"{as_categories(column.name)}."
        )
