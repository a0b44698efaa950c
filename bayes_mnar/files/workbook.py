"""Reading Excel workbooks: choosing the sheet, and taking its cells as a spreadsheet shows them.

openpyxl is imported only when a workbook is read.
"""

from __future__ import annotations

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.errors import FileError, format_list, suggest_name
from bayes_mnar.files import headers
from bayes_mnar.files.codebook import TEXT, ColumnInfo
from bayes_mnar.files.grid import (
    BYTES_PER_READ,
    EXACT_INTEGER_LIMIT,
    MISSING_MARKERS,
    UNCALCULATED,
    Cell,
    Grid,
    ReadingNotes,
    format_rows,
    require_size,
    to_cell,
)
from bayes_mnar.files.headers import Row, normalise_name
from bayes_mnar.files.layout import WantedColumns, arrange_grid, take_head
from bayes_mnar.files.numerals import parse_numbers
from bayes_mnar.numerics.compiled import Flags, Integers

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")
"""A number with a decimal point and without thousands separators."""
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|\\.')
"""Text in a number format that is only shown: in quotes, or after a backslash."""
_ZERO_PADDING_FORMAT = re.compile("00+")
"""A number format such as 0000, which pads with leading zeros."""
_ESCAPED_CHARACTER = re.compile(r"_x(00[01][0-9A-F])_")
"""A control character as Excel writes it, such as _x000D_."""
_WORKBOOK_PART = re.compile(r"xl/workbook\d*\.xml")
"""The name of the archive's member that holds the workbook's settings."""
_RECALCULATE_ON_LOAD = re.compile(rb'fullCalcOnLoad="(1|true)"')
"""The setting that has a spreadsheet compute all formulas when it opens the file."""
_MERGED_RANGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
"""A merged cell in a sheet's XML. Its group is the range, such as A2:A5."""
_OVERLAP_BYTES = 200
"""Kept from one block of XML for the next, so that no match is cut in two."""


class _Sheet(NamedTuple):
    """A worksheet in two views: with its formulas' saved results, and with the formulas."""

    values: ReadOnlyWorksheet
    formulas: ReadOnlyWorksheet


class _SheetScore(NamedTuple):
    """How likely a sheet is to be the one that is meant. Scores are compared field by field."""

    n_wanted_names: int
    has_table: bool
    is_visible: bool


class _MergedRange(NamedTuple):
    """The first and last columns and rows of a merged cell, counted from 1."""

    left: int
    top: int
    right: int
    bottom: int


@dataclass
class _CellTypes:
    """By column, the numbers of the rows whose cells have a type that their text does not show."""

    percents: dict[int, list[int]] = field(default_factory=dict)
    dates: dict[int, list[int]] = field(default_factory=dict)
    numbers_as_text: dict[int, list[int]] = field(default_factory=dict)

    def add_row(self, row_number: int, row: Sequence[ReadOnlyCell]) -> None:
        """Record the types of one row's cells."""
        for position, cell in enumerate(row):
            if type(cell.value) in (int, float) and _is_percent_format(cell.number_format or ""):
                self.percents.setdefault(position, []).append(row_number)
            elif isinstance(cell.value, datetime.date):
                self.dates.setdefault(position, []).append(row_number)
            elif isinstance(cell.value, str) and _PLAIN_NUMBER.fullmatch(cell.value.strip()):
                self.numbers_as_text.setdefault(position, []).append(row_number)


def read_workbook(
    path: Path, request: WantedColumns, notes: ReadingNotes, sheet: str | int | None
) -> Grid:
    """Return the table on one sheet of an xlsx file: the `sheet` that is named, or the best."""
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise FileError("The file is an ods file. Save it as xlsx or CSV.")
        n_bytes = sum(member.file_size for member in archive.infolist())
        remedy = "Save the table as CSV."
        limits.require_within(n_bytes, limits.MAX_FILE_BYTES, "bytes unpacked", remedy)
        has_placeholder_zeros = _has_placeholder_zeros(archive)

    with ExitStack() as stack, warnings.catch_warnings():
        # It warns about styles and extensions, which do not bear on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        values = _open_sheets(path, stack, data_only=True)
        formulas = _open_sheets(path, stack, data_only=False)
        sheets = {title: _Sheet(values[title], formulas[title]) for title in values}
        if sheet is None:
            title = _choose_sheet(sheets, request)
        else:
            title = _match_sheet_title(sheet, list(sheets))
        notes.description |= {"format": "xlsx", "sheet": title}

        types = _CellTypes()
        rows = _iterate_rows(sheets[title], types, has_placeholder_zeros=has_placeholder_zeros)
        grid = arrange_grid(rows, request, notes)
        grid = _add_column_types(grid, types, request.select_wanted(grid.headers))
        return _apply_formatting(grid, types.percents, _find_merged_ranges(values[title]), notes)


def _has_placeholder_zeros(archive: zipfile.ZipFile) -> bool:
    """Return whether a writer that computes no formulas, such as XlsxWriter, saved 0 for one."""
    settings = map(archive.read, filter(_WORKBOOK_PART.fullmatch, archive.namelist()))
    if not any(map(_RECALCULATE_ON_LOAD.search, settings)):
        return False
    sheet_parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
    return any(b"</f><v>0</v>" in archive.read(name) for name in sheet_parts)


def _open_sheets(path: Path, stack: ExitStack, *, data_only: bool) -> dict[str, ReadOnlyWorksheet]:
    """Open the sheets until `stack` closes. With `data_only`, formulas read as their results."""
    import openpyxl

    # Given a path, openpyxl would judge the file by its extension.
    file = stack.enter_context(path.open("rb"))
    book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
    stack.enter_context(closing(book))
    return {sheet.title: sheet for sheet in book.worksheets}


def _match_sheet_title(sheet: str | int, titles: list[str]) -> str:
    """Return the title that `sheet` names exactly or loosely, or else by its position from 1."""
    if sheet in titles:
        return str(sheet)
    matches = [title for title in titles if normalise_name(title) == normalise_name(str(sheet))]
    if len(matches) == 1:
        return matches[0]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise FileError(f"There is no sheet {sheet!r} in the workbook. {suggest_name(sheet, titles)}")


def _choose_sheet(sheets: dict[str, _Sheet], request: WantedColumns) -> str:
    """Return the title of the only sheet with the wanted columns, or of the only one with a table.

    If no sheet has any of the wanted names, one is returned all the same, and reading it will say
    which column is lacking.
    """
    scores = {}
    for title, sheet in sheets.items():
        head = take_head(_iterate_rows(sheet))
        if head:
            _, header = head[headers.find_header(head, request.names)]
            n_names = headers.count_matches(header, request.names)
            has_table = n_names > 0 or len(headers.list_filled(header)) > 1
            scores[title] = _SheetScore(n_names, has_table, sheet.values.sheet_state == "visible")
    if not scores:
        titles = list(sheets)
        return titles[0]

    best_score = max(scores.values())
    best_titles = [title for title, score in scores.items() if score == best_score]
    if len(best_titles) > 1 and (best_score.n_wanted_names or not request.names):
        raise FileError(
            f"The sheets {format_list(best_titles)} could each hold the table. Name one with "
            "sheet=."
        )
    return best_titles[0]


def _iterate_rows(
    sheet: _Sheet, types: _CellTypes | None = None, *, has_placeholder_zeros: bool = False
) -> Iterator[Row]:
    """Yield the sheet's rows without their trailing empty cells, and record their `types`.

    A formula without a saved result becomes `UNCALCULATED`. So does one whose result is 0, in a
    workbook that `has_placeholder_zeros`.
    """
    # Some programs record a wrong size, at which the reading would stop.
    sheet.values.reset_dimensions()
    sheet.formulas.reset_dimensions()
    # The formulas are a second pass over the sheet, made only as far as an empty cell needs it.
    formula_rows = enumerate(sheet.formulas.iter_rows(), 1)
    unsaved_values = (None, 0) if has_placeholder_zeros else (None,)
    for number, row in enumerate(sheet.values.iter_rows(), 1):
        require_size(rows=number - headers.HEAD_ROWS)
        cells = [_read_cell(cell) for cell in row]
        if types is not None:
            types.add_row(number, row)
        # Cells that the file leaves out have no coordinate, and a formula that gave "" is text.
        suspect_positions = [
            position
            for position, cell in enumerate(row)
            if cell.value in unsaved_values
            and cell.data_type == "n"
            and hasattr(cell, "coordinate")
        ]
        if suspect_positions:
            formula_row = next(formulas for k, formulas in formula_rows if k == number)
            for position in suspect_positions:
                if formula_row[position].data_type == "f":
                    cells[position] = UNCALCULATED
        while cells and cells[-1] == "":
            cells.pop()
        yield number, cells


def _read_cell(cell: ReadOnlyCell) -> Cell:
    """Return a cell's value, with its control characters and any zeros that its format pads."""
    value = to_cell(cell.value)
    if isinstance(value, str) and "_x" in value:
        # Excel writes a control character as _x000D_, and openpyxl leaves it so.
        return _ESCAPED_CHARACTER.sub(lambda match: chr(int(match[1], 16)), value)
    if cell.data_type == "n" and isinstance(value, str) and value.isdigit():
        # Excel holds every number as a float, so these last digits cannot be trusted.
        if int(value) >= EXACT_INTEGER_LIMIT:
            return float(value)
        if _ZERO_PADDING_FORMAT.fullmatch(cell.number_format or ""):
            return value.zfill(len(cell.number_format))
    return value


def _is_percent_format(number_format: str) -> bool:
    """Return whether a format multiplies by 100. A % in quotes or after a backslash does not."""
    return "%" in number_format and "%" in _LITERAL_IN_FORMAT.sub("", number_format)


def _add_column_types(grid: Grid, types: _CellTypes, wanted: list[int]) -> Grid:
    """Return the table with a type for each column that is all dates, or all numbers as text."""
    info = {
        position: ColumnInfo(type=TEXT)
        for position in wanted
        if _has_type_throughout(grid, position, types.numbers_as_text)
    }
    return replace(grid, info=info, read_native=partial(_read_dates, grid, types.dates))


def _has_type_throughout(grid: Grid, position: int, typed_rows: dict[int, list[int]]) -> bool:
    """Return whether a column has values, and all of them are in the `typed_rows` of one type."""
    if position not in typed_rows:
        return False
    has_value = np.array(
        [cell not in MISSING_MARKERS for cell in grid.read_cells(position)], dtype=bool
    )
    is_typed = np.isin(grid.row_numbers[has_value], typed_rows[position])
    return bool(has_value.any() and is_typed.all())


def _read_dates(grid: Grid, date_rows: dict[int, list[int]], position: int) -> pd.Series | None:
    """Return a column as dates or times if all its values are such, and else None."""
    if not _has_type_throughout(grid, position, date_rows):
        return None
    cells = pd.Series(grid.read_cells(position), dtype=object)
    is_empty = cells.isin(MISSING_MARKERS)
    times = pd.to_datetime(cells.mask(is_empty), format="ISO8601", errors="coerce")
    if times.isna().sum() > is_empty.sum():
        return None  # Some lie outside pandas' range, and stay text.
    are_whole_days = (times.dropna() == times.dropna().dt.normalize()).all()
    return times.dt.date.where(times.notna()) if are_whole_days else times


def _find_merged_ranges(sheet: ReadOnlyWorksheet) -> list[_MergedRange]:
    """Return the merged cells in order. A read-only sheet does not list them, but its XML does."""
    from openpyxl.utils import range_boundaries

    references = set()
    xml = b""
    with sheet._get_source() as source:
        for block in iter(lambda: source.read(BYTES_PER_READ), b""):
            xml = xml[-_OVERLAP_BYTES:] + block
            references.update(_MERGED_RANGE.findall(xml))
    return sorted({_MergedRange(*range_boundaries(reference.decode())) for reference in references})


def _apply_formatting(
    grid: Grid, percent_rows: dict[int, list[int]], merged: list[_MergedRange], notes: ReadingNotes
) -> Grid:
    """Return the table as a spreadsheet shows it, where that is not what the file stores.

    A cell that is merged downwards gives its value to each of its rows. One that is merged across
    leaves the further columns empty, with a warning. Percentages may be rescaled.
    """
    row_spans: dict[int, list[tuple[int, int]]] = {}
    covered_rows: dict[int, list[int]] = {}
    for area in merged:
        start, stop = grid.row_numbers.searchsorted([area.top, area.bottom + 1])
        starts_in_table = start < stop and grid.row_numbers[start] == area.top
        if not starts_in_table:  # It belongs to a title or the header.
            continue
        first_position = area.left - 1
        if stop - start > 1:
            row_spans.setdefault(first_position, []).append((start, stop))
        for position in range(first_position + 1, area.right):
            covered_rows.setdefault(position, []).append(area.top)

    def read_cells(position: int) -> list[Cell]:
        """Return one column's cells as they are shown."""
        cells = grid.read_cells(position)
        name = grid.headers[position]
        if position in percent_rows:
            is_percent = np.isin(grid.row_numbers, percent_rows[position])
            _rescale_percents(cells, is_percent, grid.row_numbers, name, notes)
        for start, stop in row_spans.get(position, ()):
            n_rows = stop - start
            cells[start:stop] = [cells[start]] * n_rows
            notes.description[f"merged cells in {name}"] = "read in each of their rows"
        if position in covered_rows:
            notes.warnings.append(
                f"The column {name!r} has cells that are merged with the column to its left, and "
                f"are read as empty. See {format_rows(covered_rows[position])}. Unmerge those "
                "cells."
            )
        return cells

    return replace(grid, read_cells=read_cells, merged_columns=set(row_spans))


def _rescale_percents(
    cells: list[Cell], is_percent: Flags, row_numbers: Integers, name: str, notes: ReadingNotes
) -> None:
    """Warn of a column that mixes percentages with plain numbers above 1, and rescale in place.

    85% is stored as 0.85. Among plain numbers such as 72, whoever typed it meant 85. So the
    percentages are multiplied by 100 if the median size of the other nonzero numbers is above 1.
    """
    numbers = parse_numbers([str(cell) or "nan" for cell in cells], ".")
    plain_sizes = np.abs(numbers[~is_percent & np.isfinite(numbers) & (numbers != 0)])
    if not (is_percent.any() and (plain_sizes > 1).any()):
        return
    example = numbers[is_percent][0]
    example_in_points = f"{example:.6%}".rstrip("0%").rstrip(".")
    if np.median(plain_sizes) > 1:
        for row in np.flatnonzero(is_percent):
            # Fifteen digits drop the rounding error of the multiplication.
            cells[row] = to_cell(float(f"{100 * numbers[row]:.15g}"))
        example_as_read = example_in_points
    else:
        example_as_read = f"{example:g}"
    notes.warnings.append(
        f"The column {name!r} mixes plain numbers with cells in the percent format. See "
        f"{format_rows(row_numbers[is_percent])}. {example_in_points}% is read as "
        f"{example_as_read}. Check that, and give the whole column one format."
    )
