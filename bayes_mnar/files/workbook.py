"""Excel workbooks: choosing the sheet, and reading its cells."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.errors import FileError, format_list, suggest_name
from bayes_mnar.files import headers
from bayes_mnar.files.codebook import TEXT, ColumnInfo
from bayes_mnar.files.grid import (
    EXACT_INTEGERS,
    MARKERS,
    UNCALCULATED,
    Cell,
    Grid,
    Notes,
    cell,
    require_size,
)
from bayes_mnar.files.headers import Row
from bayes_mnar.files.layout import WantedColumns, arrange, head_of
from bayes_mnar.files.numerals import parse_all

_OPTION = "sheet= (--sheet)"
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")


@dataclass
class _CellTypes:
    """By column, the rows whose cells have a type that their text does not show."""

    percents: dict[int, list[int]] = field(default_factory=dict)
    dates: dict[int, list[int]] = field(default_factory=dict)
    numerals: dict[int, list[int]] = field(default_factory=dict)
    """Numbers that are stored as text."""

    def note(self, row_number: int, row: tuple[Any, ...]) -> None:
        """Note the types of one row's cells."""
        for position, item in enumerate(row):
            if type(item.value) in (int, float) and _is_percent(item.number_format or ""):
                self.percents.setdefault(position, []).append(row_number)
            elif isinstance(item.value, datetime.date):
                self.dates.setdefault(position, []).append(row_number)
            elif isinstance(item.value, str) and _PLAIN_NUMBER.fullmatch(item.value.strip()):
                self.numerals.setdefault(position, []).append(row_number)


def read_workbook(
    path: Path, request: WantedColumns, notes: Notes, sheet: str | int | None
) -> Grid:
    """The table on one sheet of an xlsx file."""
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise FileError("The file is an ods file. Save it as xlsx or CSV.")
        unpacked = sum(member.file_size for member in archive.infolist())
        remedy = "Save the table as CSV."
        limits.require_within(unpacked, limits.MAX_FILE_BYTES, "bytes unpacked", remedy)
        stale = _has_placeholders(archive)
    import openpyxl

    with ExitStack() as stack, warnings.catch_warnings():
        # It warns about styles and extensions, which do not bear on the values.
        warnings.filterwarnings("ignore", module="openpyxl")

        def sheets(data_only: bool) -> dict[str, Any]:
            # Given a path, openpyxl would judge the file by its extension.
            file = stack.enter_context(path.open("rb"))
            book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
            return {page.title: page for page in stack.enter_context(closing(book)).worksheets}

        values, formulas = sheets(True), sheets(False)
        title = _choose(values, formulas, request) if sheet is None else _named(sheet, list(values))
        notes.description |= {"format": "xlsx", "sheet": title}
        types = _CellTypes()
        grid = arrange(
            _rows(values[title], formulas[title], stale=stale, types=types), request, notes
        )
        grid = _with_types(grid, types, request.positions(grid.headers))
        return _as_shown(grid, types.percents, _merged_ranges(values[title]), notes)


def _with_types(grid: Grid, types: _CellTypes, wanted: list[int]) -> Grid:
    """Return the table with a type for each column that is all dates, or all numbers as text."""

    def fills(position: int, rows: dict[int, list[int]]) -> bool:
        if position not in rows:
            return False
        is_filled = np.array([cell not in MARKERS for cell in grid.column(position)], dtype=bool)
        return bool(is_filled.any() and np.isin(grid.rows[is_filled], rows[position]).all())

    def stored(position: int) -> pd.Series | None:
        if not fills(position, types.dates):
            return None
        cells = pd.Series(grid.column(position), dtype=object)
        times = pd.to_datetime(cells.mask(cells.isin(MARKERS)), format="ISO8601", errors="coerce")
        if times.isna().sum() > cells.isin(MARKERS).sum():
            return None  # Some lie outside pandas' range, and stay text.
        is_whole_days = (times.dropna() == times.dropna().dt.normalize()).all()
        return times.dt.date.where(times.notna()) if is_whole_days else times

    info = {at: ColumnInfo(type=TEXT) for at in wanted if fills(at, types.numerals)}
    return replace(grid, info=info, stored=stored)


def _merged_ranges(page: Any) -> set[tuple[int, int, int, int]]:
    """Each merged cell's first column, first row, last column and last row, counted from 1."""
    from openpyxl.utils import range_boundaries

    found, text = set(), b""
    with page._get_source() as source:  # Read-only sheets do not list them.
        while block := source.read(1 << 20):
            text = text[-200:] + block
            found.update(re.findall(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""", text))
    return {range_boundaries(span.decode()) for span in found}


def _as_shown(
    grid: Grid, percents: dict[int, list[int]], merged: set[tuple[int, int, int, int]], notes: Notes
) -> Grid:
    """The table as a spreadsheet shows it, where that is not what the file stores."""
    blocks: dict[int, list[tuple[int, int]]] = {}
    across: dict[int, list[int]] = {}
    for left, top, right, bottom in sorted(merged):
        start, stop = grid.rows.searchsorted([top, bottom + 1])
        if start < stop and grid.rows[start] == top:  # Others belong to a title or the header.
            if stop - start > 1:
                blocks.setdefault(left - 1, []).append((start, stop))
            for position in range(left, right):
                across.setdefault(position, []).append(top)

    def column(position: int) -> list[Cell]:
        cells, name = grid.column(position), grid.headers[position]
        if position in percents:
            _scale_percents(cells, np.isin(grid.rows, percents[position]), grid.rows, name, notes)
        for start, stop in blocks.get(position, ()):
            cells[start:stop] = [cells[start]] * (stop - start)
            notes.description[f"merged cells in {name}"] = "read in each of their rows"
        if position in across:
            notes.warnings.append(
                f"The column {name!r} is merged with the one to its left in rows "
                f"{format_list(across[position])}, and is read as empty there. Unmerge those cells."
            )
        return cells

    return replace(grid, column=column, merged=set(blocks))


def _scale_percents(
    cells: list[Cell], percent: np.ndarray, rows: np.ndarray, name: str, notes: Notes
) -> None:
    """85% is stored as 0.85. Among plain numbers such as 72, whoever typed it meant 85."""
    numbers = parse_all([str(value) or "nan" for value in cells], ".")
    others = np.abs(numbers[~percent & np.isfinite(numbers) & (numbers != 0)])
    if not (percent.any() and (others > 1).any()):
        return
    first = f"{numbers[percent][0]:.6%}".rstrip("0%").rstrip(".")
    is_points = np.median(others) > 1
    for at in np.flatnonzero(percent) if is_points else ():
        cells[at] = cell(float(f"{100 * numbers[at]:.15g}"))
    notes.warnings.append(
        f"The column {name!r} mixes plain numbers with cells in the percent format, in rows "
        f"{format_list(rows[percent])}. {first}% is read as "
        f"{first if is_points else format(numbers[percent][0], 'g')}. Check that, and give the "
        "whole column one format."
    )


def _has_placeholders(archive: zipfile.ZipFile) -> bool:
    """Whether a writer such as XlsxWriter, which computes no formulas, has saved 0 for one."""
    parts = [name for name in archive.namelist() if re.fullmatch(r"xl/workbook\d*\.xml", name)]
    if not any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)) for name in parts):
        return False
    sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
    return any(b"</f><v>0</v>" in archive.read(name) for name in sheets)


def _named(sheet: str | int, titles: list[str]) -> str:
    if sheet in titles:
        return str(sheet)
    near = [title for title in titles if headers.loose(title) == headers.loose(str(sheet))]
    if len(near) == 1:
        return near[0]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise FileError(f"There is no sheet {sheet!r} in the workbook. {suggest_name(sheet, titles)}")


def _choose(values: dict[str, Any], formulas: dict[str, Any], request: WantedColumns) -> str:
    """The only sheet that has the wanted columns, or else the only one with a table."""
    scores = {}
    for title, page in values.items():
        if head := head_of(_rows(page, formulas[title])):
            header = head[headers.header_index(head, request.names)][1]
            found = headers.matches(header, request.names)
            is_table = len(headers.filled(header)) > 1
            scores[title] = (found, found > 0 or is_table, page.sheet_state == "visible")
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and (scores[best[0]][0] or not request.names):
        raise FileError(
            f"The sheets {format_list(best)} could each be meant. Name one in {_OPTION}."
        )
    return (best or list(values))[0]


def _rows(
    values: Any, formulas: Any, stale: bool = False, types: _CellTypes | None = None
) -> Iterator[Row]:
    """The sheet's rows. Any `types` gain those of their cells."""
    # Some programs record a wrong size, at which the reading would stop.
    values.reset_dimensions()
    formulas.reset_dimensions()
    # The formulas are a second pass over the sheet, made only as far as an empty cell needs it.
    sources = enumerate(formulas.iter_rows(), 1)
    for number, row in enumerate(values.iter_rows(), 1):
        require_size(rows=number - headers.HEAD_ROWS)
        cells = [_cell(item) for item in row]
        if types is not None:
            types.note(number, row)
        # Cells that the file leaves out have no coordinate, and a formula that gave "" is text.
        blank = [
            position
            for position, item in enumerate(row)
            if item.value in (None, 0)[: 1 + stale]
            and item.data_type == "n"
            and hasattr(item, "coordinate")
        ]
        if blank:
            source = next(found for at, found in sources if at == number)
            for position in blank:
                if source[position].data_type == "f":
                    cells[position] = UNCALCULATED
        while cells and cells[-1] == "":
            cells.pop()
        yield number, cells


def _is_percent(number_format: str) -> bool:
    """A sign in quotes or after a backslash is only shown, and does not scale the number."""
    return "%" in number_format and "%" in re.sub(r'"[^"]*"|\\.', "", number_format)


def _cell(item: Any) -> Cell:
    value = cell(item.value)
    if isinstance(value, str) and "_x" in value:
        # Excel writes a control character as _x000D_, and openpyxl leaves it so.
        return re.sub(r"_x(00[01][0-9A-F])_", lambda code: chr(int(code[1], 16)), value)
    if item.data_type == "n" and isinstance(value, str) and value.isdigit():
        # Excel holds every number as a float, so these last digits cannot be trusted.
        if int(value) >= EXACT_INTEGERS:
            return float(value)
        if re.fullmatch("00+", item.number_format or ""):
            return value.zfill(len(item.number_format))
    return value
