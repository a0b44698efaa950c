"""Arranging the rows of a text file or a worksheet as a `Grid`.

`arrange_grid` finds the header, and leaves out the titles above it, empty rows, copies of the
header, and the totals and notes that `footers` recognises below the table.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np

from bayes_mnar.errors import DataError, FileError, format_list
from bayes_mnar.files import headers, redcap
from bayes_mnar.files.footers import TAIL_ROWS, count_footers
from bayes_mnar.files.grid import Cell, Grid, ReadingNotes, format_rows, require_size
from bayes_mnar.files.headers import Row, list_filled, normalise_name, to_texts
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.safe_csv import clean_cells, clean_text

_CELLS_PER_BLOCK = 10_000
_COMMA_OR_SEMICOLON = re.compile("[,;]")
"""Either of the separators that a spreadsheet may have failed to split a header at."""


@dataclass(frozen=True)
class WantedColumns:
    """The names that were asked for, and whether the other columns are wanted too."""

    names: Collection[str]
    wants_all: bool = False
    id: str | None = None
    """The name of the id column, if one was named."""
    needs_every_cell: bool = True
    """Whether `wants_all` includes a workbook's cells to the right of its header."""

    def select_wanted(self, header: Sequence[str]) -> list[int]:
        """Return the positions of the columns that may be wanted, given the file's header."""
        if self.wants_all:
            return list(range(len(header)))
        wanted = set(map(normalise_name, self.names))
        names = map(normalise_name, to_texts(header))
        return [position for position, name in enumerate(names) if name in wanted]

    def select_needed(self, header: Sequence[str]) -> list[int]:
        """Return those positions, and those of the REDCap columns that say how to read them."""
        wanted = self.select_wanted(header)
        return sorted({*wanted, *redcap.find_companion_columns(to_texts(header), wanted)})


def take_head(rows: Iterator[Row]) -> list[Row]:
    """Take the rows among which the header must be, starting at the first that is not empty."""
    for number, cells in rows:
        if list_filled(cells):
            return [(number, cells), *islice(rows, headers.HEAD_ROWS)]
    return []


def arrange_grid(
    rows: Iterator[Row],
    request: WantedColumns,
    notes: ReadingNotes,
    separator: str | None = None,
    *,
    is_encoding_guessed: bool = False,
    may_have_row_names: bool = False,
) -> Grid:
    """Return the table among a file's `rows`, which are read once and a block at a time.

    The rows of a worksheet have no `separator`, and cannot be ragged: short ones are padded without
    a warning.
    """
    is_worksheet = separator is None
    head = take_head(rows)
    if not head:
        raise FileError("The file is empty. Export the table again.")
    names, first_rows = _split_off_header(
        head, request, notes, is_worksheet=is_worksheet, may_have_row_names=may_have_row_names
    )

    store = _ColumnStore(request.select_needed(names), len(names), is_packed=not is_worksheet)
    row_filter = _RowFilter(names, request, is_worksheet)
    tail: list[Row] = []  # The last rows are held back, since they may prove to be footers.
    for block in row_filter.iterate_blocks(chain(first_rows, rows)):
        tail += block
        store.add(tail[:-TAIL_ROWS])
        del tail[:-TAIL_ROWS]
    row_filter.report(notes)

    if is_worksheet:
        tail = [(number, _pad(cells, len(names))) for number, cells in tail]
    n_footers = count_footers(tail, len(names), notes)
    store.add(tail[: len(tail) - n_footers])
    if store.short_rows and not is_worksheet:
        notes.warnings.append(
            "Some rows have fewer cells than the header, so their last columns are read as empty. "
            f"See {format_rows(store.short_rows)}. Check that no cell was left out and the "
            "file is not cut short."
        )
    row_numbers = np.concatenate(store.row_number_blocks)
    return Grid(names, row_numbers, store.read_cells, separator, is_encoding_guessed)


def _split_off_header(
    head: list[Row],
    request: WantedColumns,
    notes: ReadingNotes,
    *,
    is_worksheet: bool,
    may_have_row_names: bool,
) -> tuple[list[str], list[Row]]:
    """Return the columns' names, and those of the file's first rows that lie below the header."""
    position = headers.find_header(head, request.names)
    header_row = head[position]
    _, header_cells = header_row
    names = to_texts(header_cells)
    if is_worksheet:
        n_unnamed = max(len(cells) for _, cells in head) - len(names)
        names += [""] * n_unnamed
    require_size(columns=len(names))
    _require_proper_header(header_row, request)
    _note_title_rows(head[:position], header_row, notes)

    rows_below = head[position + 1 :]
    filled_rows = [(number, cells) for number, cells in rows_below if list_filled(cells)]
    if may_have_row_names and headers.has_row_names(names, filled_rows):
        names = ["", *names]
        notes.warnings.append(
            "The header is one name short, so the first cell of each row is taken as a row name, "
            "as R writes it. If it is not one, name every column."
        )

    id_positions = WantedColumns([request.id]).select_wanted(names) if request.id else []
    id_position = id_positions[0] if id_positions else None
    further_header_rows = filled_rows[: headers.count_further_header_rows(rows_below, id_position)]
    if further_header_rows:
        notes.warnings.append(
            "Some rows were read as part of the header, and left out. See "
            f"{headers.quote_rows(further_header_rows)}. If such a row is a unit, correct its "
            "cells."
        )
        rows_below = rows_below[rows_below.index(further_header_rows[-1]) + 1 :]
    return names, rows_below


def _require_proper_header(header_row: Row, request: WantedColumns) -> None:
    """Refuse a header that is only numbers, or that has several wanted names in one cell."""
    number, cells = header_row
    n_matches = headers.count_matches(cells, request.names)
    if headers.has_only_numbers(cells) and not n_matches:
        raise DataError(
            f"The file has no header: row {number} holds only numbers. Add a row of column names."
        )
    # A spreadsheet that expects semicolons opens a file with commas as a single column.
    names = list_filled(cells)
    if len(names) == 1:
        pieces = _COMMA_OR_SEMICOLON.split(names[0])
    else:
        pieces = [piece for name in names for piece in name.split(";")]
    if headers.count_matches(pieces, request.names) > max(1, n_matches):
        raise DataError(
            f"The header in row {number} is not split into columns: {format_list(names)}. A "
            "spreadsheet may have opened the file with the wrong separator. Give each name a cell "
            "of its own above its values (Data, Text to Columns), and save the file again."
        )


def _note_title_rows(rows_above: Sequence[Row], header_row: Row, notes: ReadingNotes) -> None:
    """Record the rows that are skipped above the header, and warn of the first that is like data.

    That is a row nearly as full as the header, in which at least half of the cells are numbers.
    """
    header_number, header_cells = header_row
    titles = {number: list_filled(cells) for number, cells in rows_above if list_filled(cells)}
    for number, texts in titles.items():
        is_nearly_full = len(texts) >= len(list_filled(header_cells)) - 1
        if is_nearly_full and 2 * sum(map(is_number, texts)) >= len(texts):
            notes.warnings.append(
                f"Row {number} looks like data, but is above the header in row {header_number} and "
                f"is left out. It has {format_list(texts, 4)}. If it is a unit, move the header to "
                "the top."
            )
            break
    notes.description["header row"] = str(header_number)
    if titles:
        notes.description["title rows skipped"] = format_list(titles)


@dataclass
class _RowFilter:
    """Drops empty rows and copies of the header, and keeps the numbers of all unusual rows."""

    names: list[str]
    request: WantedColumns
    is_worksheet: bool
    empty_rows: list[int] = field(default_factory=list)
    missing_value_rows: list[int] = field(default_factory=list)
    """The empty rows that were kept as missing values."""
    repeated_headers: list[int] = field(default_factory=list)
    long_rows: list[int] = field(default_factory=list)

    @property
    def keeps_empty_rows(self) -> bool:
        """Whether the file is one column of values, in which a missing value is an empty line."""
        return len(self.names) == 1 and self.request.id is None

    def iterate_blocks(self, rows: Iterator[Row]) -> Iterator[list[Row]]:
        """Yield the rows that are kept, in blocks. Only an irregular block is read row by row."""
        rows_per_block = 1 + _CELLS_PER_BLOCK // len(self.names)
        while True:
            block = list(islice(rows, rows_per_block))
            if not block:
                return
            has_pending_rows = self.keeps_empty_rows and self.empty_rows
            if not has_pending_rows and self._is_regular(block):
                yield block
            else:
                yield self._filter_block(block)

    def report(self, notes: ReadingNotes) -> None:
        """Add the unusual rows to the notes."""
        notes.description["empty rows skipped"] = str(len(self.empty_rows))
        if self.repeated_headers:
            notes.warnings.append(
                "Rows that repeat the header were left out. See "
                f"{format_rows(self.repeated_headers)}."
            )
        if self.missing_value_rows:
            notes.warnings.append(
                "Empty rows are read as missing values, because the file has one column. See "
                f"{format_rows(self.missing_value_rows)}. Delete them if they are not units."
            )
        if self.long_rows and not self.is_worksheet:
            notes.warnings.append(
                "Some rows have more separators than the header. See "
                f"{format_rows(self.long_rows)}. Check that a separator inside a value has not "
                "moved their cells to the right."
            )

    def _is_regular(self, block: Sequence[Row]) -> bool:
        """Return whether no row of the block can be ragged, empty or a copy of the header."""
        table = [cells for _, cells in block]
        if set(map(len, table)) != {len(self.names)}:
            return False
        first_cells = clean_cells([cells[0] for cells in table])
        return {"", self.names[0]}.isdisjoint(first_cells)

    def _filter_block(self, block: Sequence[Row]) -> list[Row]:
        """Return the block's rows that are units, and record the numbers of the unusual ones."""
        names = self.names
        width = len(names)
        keeps_empty_rows = self.keeps_empty_rows
        kept_rows: list[Row] = []
        for row in block:
            number, cells = row
            first_text = clean_text(str(cells[0])) if cells else ""
            if not first_text and not list_filled(cells) and not (keeps_empty_rows and cells):
                self.empty_rows.append(number)
                continue
            if first_text == names[0] and width > 1 and list_filled(cells) == list_filled(names):
                self.repeated_headers.append(number)
                continue
            if len(cells) > width:
                self._refuse_surplus_cells(row)
                self.long_rows.append(number)
            if keeps_empty_rows and self.empty_rows:  # Those at the end of the file stay dropped.
                kept_rows += [(empty_row, [""]) for empty_row in self.empty_rows]
                self.missing_value_rows += self.empty_rows
                self.empty_rows = []
            kept_rows.append(row)
        return kept_rows

    def _refuse_surplus_cells(self, row: Row) -> None:
        """Refuse values beyond the header's width, unless they are unneeded cells of a sheet."""
        if self.is_worksheet and not (self.request.wants_all and self.request.needs_every_cell):
            return
        number, cells = row
        width = len(self.names)
        surplus = list_filled(cells[width:])
        if surplus:
            raise DataError(
                f"Row {number} has {len(cells)} cells but the header has {width}, which leaves "
                f"{format_list(surplus)} over. Name every column, put quotes around a value that "
                "holds the separator, or give the right separator with separator=."
            )


class _ColumnStore:
    """The cells of the columns at `positions`, gathered a block of rows at a time.

    If `is_packed`, all cells are text, and a column's block is joined into one string with NUL
    between the cells. Separate strings would take four times as much memory.
    """

    def __init__(self, positions: list[int], width: int, *, is_packed: bool) -> None:
        self.width = width
        self.is_packed = is_packed
        self.blocks_by_column: dict[int, list] = {position: [] for position in positions}
        self.row_number_blocks = [np.empty(0, dtype=np.int64)]
        self.short_rows: list[int] = []
        self.n_rows = 0

    def add(self, rows: Sequence[Row]) -> None:
        """Append these rows. Any with too few cells are padded, and their numbers recorded."""
        if not rows:
            return
        self.n_rows += len(rows)
        require_size(rows=self.n_rows)
        self.row_number_blocks.append(np.array([number for number, _ in rows], dtype=np.int64))
        table = [cells for _, cells in rows]
        if min(map(len, table)) < self.width:
            self.short_rows += [number for number, cells in rows if len(cells) < self.width]
            table = [_pad(cells, self.width) for cells in table]
        for position, blocks in self.blocks_by_column.items():
            column: list = [cells[position] for cells in table]
            blocks.append("\0".join(column) if self.is_packed else column)

    def read_cells(self, position: int) -> list[Cell]:
        """Return all the cells of one column."""
        blocks = self.blocks_by_column[position]
        cells: list = "\0".join(blocks).split("\0") if self.is_packed else list(chain(*blocks))
        return cells


def _pad(cells: Sequence[Cell], width: int) -> Sequence[Cell]:
    n_lacking = width - len(cells)
    return [*cells, *[""] * n_lacking]
