"""REDCap's exports: a row for each event, and 0 for the checkboxes of a form nobody filled in."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, format_list
from bayes_mnar.files.grid import MARKERS, Cell, Grid, Notes
from bayes_mnar.files.headers import loose, texts
from bayes_mnar.files.missing import declared

_EVENT = re.compile(r"(redcap )?(event name|repeat instrument|repeat instance)")
_CHECKBOX = re.compile(r"(.+?)(___\w+| \(choice=.*\))")
_STATUS = re.compile(r".+ complete|complete\?")
_UNTICKED, _UNFILLED = declared([0, "Unchecked"], None), declared([0, "Incomplete", ""], None)


def _event_columns(headers: Sequence[object]) -> list[int]:
    """The columns that tell a record's rows apart."""
    names = [loose(str(header)) for header in headers]
    found = [position for position, name in enumerate(names) if _EVENT.fullmatch(name)]
    # Without the prefix the names are ordinary ones, but REDCap puts them right after the id.
    return found if found[:1] == [1] or any("redcap" in names[p] for p in found) else []


def companions(headers: Sequence[str], wanted: Collection[int]) -> set[int]:
    """The columns without which the `wanted` ones cannot be understood."""
    events = _event_columns(headers)
    return {*events, *[0][: len(events)], *(p for at in wanted for p in _form_of(headers, at))}


def _form_of(headers: Sequence[str], position: int) -> list[int]:
    """For a checkbox, all its choices and then the status that ends its form."""
    if not (box := _CHECKBOX.fullmatch(headers[position])):
        return []
    every = [p for p, header in enumerate(headers) if _STATUS.fullmatch(loose(header))]
    status = every if len(every) == 1 else [p for p in every if p > position]
    fields = enumerate(map(_CHECKBOX.fullmatch, headers))
    choices = [p for p, other in fields if other and other[1] == box[1]]
    return [*choices, status[0]] if status else []


def without_unfilled(grid: Grid, notes: Notes) -> Grid:
    """The table with no value for a checkbox that has no tick, on a form that is incomplete."""

    def column(position: int) -> list[Cell]:
        cells = grid.column(position)
        if not (form := _form_of(grid.headers, position)):
            return cells
        *choices, status = map(grid.column, form)
        incomplete = _UNFILLED.among(status)
        unfilled = incomplete & np.all([_UNTICKED.among(choice) for choice in choices], axis=0)
        if not unfilled.any():
            return cells
        found = (
            f"The checkbox {grid.headers[position]!r} has no tick in {unfilled.sum():,} rows where "
            f"{grid.headers[form[-1]]!r} says that the form is incomplete: "
            f"{format_list(grid.rows[unfilled])}. REDCap exports a form that nobody filled in that way."
        )
        if incomplete.all():
            notes.warnings.append(
                f"{found} But no form is marked as complete, so they are read as answers. Empty "
                "the cells of those who did not answer."
            )
            return cells
        notes.warnings.append(
            f"{found} They are read as missing. Mark the forms of those who answered as complete."
        )
        return ["" if blank else value for value, blank in zip(cells, unfilled, strict=True)]

    return replace(grid, column=column)


def by_record(
    grid: Grid,
    positions: Mapping[str, int],
    id: int,
    required: bool,
    notes: Notes,
    spare: Collection[int] = (),
) -> Grid:
    """One row for each record, in which each column has the value of whichever event holds it.

    If a column has several values for a record, the table is left as it is, unless `required`.
    A `spare` column, which nothing will use, then has its first value.
    """
    if not (events := _event_columns(grid.headers)):
        return grid
    ids = texts(grid.column(id))
    record, names = pd.factorize(np.array(ids, dtype=object))
    if len(names) == len(ids) or "" in ids:
        return grid
    first = np.unique(record, return_index=True)[1]
    columns: dict[int, list[Cell]] = {}
    sources: dict[int, np.ndarray] = {}
    for name, position in positions.items():
        cells = np.array(grid.column(position), dtype=object)
        written = np.array(texts(cells.tolist()), dtype=object)
        known, source = ~pd.Series(written).isin(MARKERS).to_numpy(), first.copy()
        for rows in (np.flatnonzero(written != ""), np.flatnonzero(known)):
            source[record[rows[::-1]]] = rows[::-1]
        clash = known & (written != written[source[record]])
        if clash.any() and position not in spare and (required or position not in events):
            if not required:
                return grid
            held = np.array(texts(grid.column(events[0])))[known]
            raise DataError(
                f"The file has a row for each event, and {name!r} has several values for the "
                f"records {format_list(names[np.unique(record[clash])])}. It is filled in at "
                f"{format_list(dict.fromkeys(held))}. Keep it for the event that is meant, and move "
                "the other events' values to columns of their own."
            )
        columns[position] = cells[source].tolist()
        sources[position] = source
    notes.description["events"] = f"{len(ids):,} rows joined into {len(names):,} records"

    def stored(position: int) -> pd.Series | None:
        return grid.take(sources[position]).stored(position)

    return replace(grid, rows=grid.rows[first], column=columns.__getitem__, stored=stored)


def refuse_events(data: pd.DataFrame, id: str | None) -> None:
    """Stop if a data frame still has several rows for a record."""
    key = id if id in data else data.columns[0]
    if _event_columns(list(data.columns)) and data[key].duplicated().any():
        raise DataError(
            f"The data have a row for each event of a {key!r}, as REDCap exports them, and a study "
            f"needs one row for each unit. read_data(path, model, id={key!r}) joins the rows."
        )
