"""Two features of REDCap's exports that would mislead an analysis, and how they are undone.

An export has a row for each event of a record, where a study needs a row for each unit. And it
has 0 for the checkboxes of a form that nobody filled in, which are missing values and not answers.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, format_list
from bayes_mnar.files.grid import MISSING_MARKERS, Cell, Grid, ReadingNotes, format_rows
from bayes_mnar.files.headers import normalise_name, to_texts
from bayes_mnar.files.missing import CodeSet
from bayes_mnar.numerics.compiled import Flags, Integers

_EVENT_HEADER = re.compile(r"(redcap )?(event name|repeat instrument|repeat instance)")
"""The normalised name of a column that tells a record's rows apart."""
_CHECKBOX_HEADER = re.compile(r"(?P<question>.+?)(___\w+| \(choice=.*\))")
"""The name of one choice of a checkbox, such as "race___2" or "Race (choice=Asian)"."""
_FORM_STATUS_HEADER = re.compile(r".+ complete|complete\?")
"""The normalised name of the column that ends a form, and says whether it is complete."""
_UNTICKED = CodeSet.from_codes([0, "Unchecked"])
_INCOMPLETE = CodeSet.from_codes([0, "Incomplete", ""])


class _Checkbox(NamedTuple):
    """The positions of the columns of one checkbox question."""

    choices: list[int]
    form_status: int


def find_companion_columns(headers: Sequence[str], wanted: Collection[int]) -> set[int]:
    """Return the positions of the columns without which the `wanted` ones cannot be understood.

    They are the event columns with the record's id, and each checkbox's choices and form status.
    """
    companions = set(_find_event_columns(headers))
    if companions:
        companions.add(0)  # The first column holds the record's id.
    for position in wanted:
        checkbox = _find_checkbox(headers, position)
        if checkbox is not None:
            companions.update(checkbox.choices, [checkbox.form_status])
    return companions


def blank_unfilled_checkboxes(grid: Grid, notes: ReadingNotes) -> Grid:
    """Return the table with no value for a checkbox that has no tick, on an incomplete form."""
    return replace(grid, read_cells=partial(_read_without_unfilled, grid, notes))


def join_event_rows(
    grid: Grid,
    positions: Mapping[str, int],
    id_position: int,
    notes: ReadingNotes,
    *,
    is_required: bool,
    unused_positions: Collection[int] = (),
) -> Grid:
    """Return one row for each record, in which each column has the value of any event that has one.

    Only the columns at `positions` are joined. If one has several values for a record, that is an
    error if joining `is_required`, and otherwise the table is left as it is. A column at one of the
    `unused_positions` just takes its first value.
    """
    event_columns = _find_event_columns(grid.headers)
    if not event_columns:
        return grid
    ids = to_texts(grid.read_cells(id_position))
    record_of_row, record_ids = pd.factorize(np.array(ids, dtype=object))
    if len(record_ids) == len(ids) or "" in ids:
        return grid
    _, first_rows = np.unique(record_of_row, return_index=True)

    joined_cells: dict[int, list[Cell]] = {}
    source_rows: dict[int, Integers] = {}
    for name, position in positions.items():
        cells = np.array(grid.read_cells(position), dtype=object)
        texts = np.array(to_texts(cells.tolist()), dtype=object)
        has_value = ~pd.Series(texts).isin(MISSING_MARKERS).to_numpy()
        sources = _choose_source_rows(texts, has_value, record_of_row, first_rows)
        is_conflicting = has_value & (texts != texts[sources[record_of_row]])
        if is_conflicting.any() and position not in unused_positions:
            if is_required:
                conflicting_ids = record_ids[np.unique(record_of_row[is_conflicting])]
                events = np.array(to_texts(grid.read_cells(event_columns[0])))[has_value]
                raise DataError(_explain_conflict(name, conflicting_ids, events))
            if position not in event_columns:
                return grid
        joined_cells[position] = cells[sources].tolist()
        source_rows[position] = sources
    notes.description["events"] = f"{len(ids):,} rows joined into {len(record_ids):,} records"

    return replace(
        grid,
        row_numbers=grid.row_numbers[first_rows],
        read_cells=lambda position: joined_cells[position],
        read_native=lambda position: grid.take(source_rows[position]).read_native(position),
    )


def refuse_events(data: pd.DataFrame, id: str | None) -> None:
    """Refuse a data frame that still has several rows for a record."""
    id_column = id if id in data else data.columns[0]
    if _find_event_columns(list(data.columns)) and data[id_column].duplicated().any():
        raise DataError(
            f"The data have a row for each event of a {id_column!r}, as REDCap exports them, and a "
            f"study needs one row for each unit. read_data(path, model, id={id_column!r}) joins "
            "the rows."
        )


def _find_event_columns(headers: Sequence[object]) -> list[int]:
    """Return the positions of the columns that tell a record's rows apart."""
    names = [normalise_name(str(header)) for header in headers]
    positions = [position for position, name in enumerate(names) if _EVENT_HEADER.fullmatch(name)]
    has_prefix = any("redcap" in names[position] for position in positions)
    # Without the prefix the names are ordinary ones, but REDCap puts them right after the id.
    follows_id = positions[:1] == [1]
    return positions if has_prefix or follows_id else []


def _find_checkbox(headers: Sequence[str], position: int) -> _Checkbox | None:
    """Return the checkbox of which this column is a choice, if it is one and its form has a status.

    That status is the file's only one, or else the next after the column.
    """
    match = _CHECKBOX_HEADER.fullmatch(headers[position])
    if not match:
        return None
    statuses = [
        k
        for k, header in enumerate(headers)
        if _FORM_STATUS_HEADER.fullmatch(normalise_name(header))
    ]
    if len(statuses) > 1:
        statuses = [status for status in statuses if status > position]
    if not statuses:
        return None
    choices = [
        k
        for k, other in enumerate(map(_CHECKBOX_HEADER.fullmatch, headers))
        if other and other["question"] == match["question"]
    ]
    return _Checkbox(choices, statuses[0])


def _read_without_unfilled(grid: Grid, notes: ReadingNotes, position: int) -> list[Cell]:
    """Return a column's cells, emptied where it is a checkbox on a form that nobody filled in.

    If no form at all is marked as complete, the status says nothing, and the cells are kept.
    """
    cells = grid.read_cells(position)
    checkbox = _find_checkbox(grid.headers, position)
    if checkbox is None:
        return cells
    is_unticked = [_UNTICKED.match(grid.read_cells(choice)) for choice in checkbox.choices]
    is_incomplete = _INCOMPLETE.match(grid.read_cells(checkbox.form_status))
    is_unfilled = is_incomplete & np.all(is_unticked, axis=0)
    if not is_unfilled.any():
        return cells

    finding = (
        f"The checkbox {grid.headers[position]!r} has no tick in {is_unfilled.sum():,} rows where "
        f"{grid.headers[checkbox.form_status]!r} says that the form is incomplete. See "
        f"{format_rows(grid.row_numbers[is_unfilled])}."
    )
    if is_incomplete.all():
        notes.warnings.append(
            f"{finding} No form is marked as complete, so they are read as answers. Empty the "
            "cells of those who did not answer."
        )
        return cells
    notes.warnings.append(
        f"{finding} They are read as missing, because REDCap exports an empty form that way. Mark "
        "the forms of those who answered as complete."
    )
    return ["" if is_blank else cell for cell, is_blank in zip(cells, is_unfilled, strict=True)]


def _choose_source_rows(
    texts: np.ndarray, has_value: Flags, record_of_row: Integers, first_rows: Integers
) -> Integers:
    """Return, for each record, the row from which it takes one column's cell.

    That is its first row with a value, or else its first with a marker such as NA, or its first.
    """
    sources = first_rows.copy()
    for is_candidate in (texts != "", has_value):
        # The last assignment to a record stands, so the rows go from last to first.
        rows = np.flatnonzero(is_candidate)[::-1]
        sources[record_of_row[rows]] = rows
    return sources


def _explain_conflict(name: str, record_ids: np.ndarray, events: np.ndarray) -> str:
    """Say that a column differs between the `events` of these records, and what to do."""
    return (
        f"The file has a row for each event, and {name!r} has several values for the records "
        f"{format_list(record_ids)}. It is filled in at {format_list(dict.fromkeys(events))}. Keep "
        "it for the event to be analysed, and move the other events' values to columns of their "
        "own."
    )
