"""Telling a table's rows from what surrounds them: titles above, and totals and notes below."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from bayes_mnar.errors import DataError, FileError, format_list
from bayes_mnar.files import headers, redcap
from bayes_mnar.files.grid import Cell, Grid, Notes, require_size
from bayes_mnar.files.headers import Row, filled, loose, texts
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.safe_csv import restore, restore_all

TOTAL = re.compile(r"(grand |sub-? ?)?(totals?|totale|totaal|summe|gesamt|insgesamt)\b.*", re.I)
# These words are also ordinary labels, so they count only in a column of numbers or ids.
_SUMMARY = re.compile(r"(sum|mean|average|avg|median|count|sd|min|max|n|all|overall) ?:?")
_CAPTION = re.compile(r"(sources?|notes?|quelle|fuente|exported|generated)( ?:| on | by )|```")
_PROSE = re.compile(r"^[#*(©]|\S:|\S\s+\S|^end$", re.I)
_MOST = 20


def count_footers(tail: Sequence[Row], width: int, notes: Notes) -> int:
    """How many of the last rows are totals or notes. Each is named in a warning."""
    rows = [(number, texts(cells)) for number, cells in tail[-10 * _MOST :]]
    count = 0
    # A block of footers is judged from its top, against the units above it.
    for start in range(max(1, len(rows) - _MOST), len(rows)):
        set_apart = rows[start][0] > rows[start - 1][0] + 1
        units = [cells for _, cells in rows[:start]]
        if all(
            _is_footer(cells, units, set_apart=set_apart or len(cells) < width)
            for _, cells in rows[start:]
        ):
            count = len(rows) - start
            break
    for number, cells in rows[len(rows) - count :]:
        notes.warnings.append(
            f"Row {number} ({format_list(filled(cells), 4)}) is a total or a note under the table, "
            "and is left out. Delete it, or move it higher up if it is a unit."
        )
    if count:
        notes.description["footer rows skipped"] = format_list(row for row, _ in rows[-count:])
    elif width > 1 and len(rows) > 1 and _may_be_footer([cells for _, cells in rows]):
        notes.warnings.append(
            f"Row {rows[-1][0]} ({format_list(filled(rows[-1][1]), 4)}) is read as a unit, but "
            "looks like a total or a note. Delete it if it is one."
        )
    return count


def ends_in_sum(values: np.ndarray) -> bool:
    """Whether the last value is the sum of the others, where that can hardly be chance."""
    others = values[:-1][np.isfinite(values[:-1])]
    if np.count_nonzero(others) < 5 or abs(values[-1]) < 2 * np.abs(others).max():
        return False
    return bool(np.isclose(values[-1], others.sum(), rtol=1e-6, atol=0))


def _may_be_footer(rows: list[list[str]]) -> bool:
    *units, last = rows
    summary = _SUMMARY.fullmatch(loose(last[0])) and all(row[0] != last[0] for row in units)
    return bool(summary) or _is_footer(last, units, set_apart=True)


def _is_footer(cells: list[str], units: list[list[str]], set_apart: bool) -> bool:
    if not any(cells):
        return False
    label, *others = filter(None, cells)
    position = cells.index(label)
    above = [row[position] for row in units if position < len(row) and row[position]]
    if _CAPTION.match(label.casefold()):
        return not any(_CAPTION.match(text.casefold()) for text in above)
    if not others:
        # In a file of one column every row is a lone cell, so that is no sign of a note.
        prose = set_apart and len(units[0]) > 1 and _PROSE.search(label) and not is_number(label)
        return bool(prose) and not any(map(_PROSE.search, above))
    if not all(map(is_number, others)):
        return False
    if TOTAL.fullmatch(label):
        return not any(map(TOTAL.fullmatch, above))
    return bool(_SUMMARY.fullmatch(loose(label))) and all(re.search(r"\d", t) for t in above)


_BLOCK_CELLS = 10_000
_TAIL_ROWS = 200


@dataclass(frozen=True)
class WantedColumns:
    """The names that were asked for, and whether the other columns are wanted too."""

    names: Collection[str]
    everything: bool
    id: str | None
    needs_every_cell: bool = True
    """Whether `everything` includes a workbook's cells to the right of its header."""

    def positions(self, names: Sequence[str]) -> list[int]:
        """The columns, of those with these headers, that may be wanted."""
        keys = set(map(headers.loose, self.names))
        found = enumerate(map(headers.loose, texts(names)))
        return [position for position, key in found if self.everything or key in keys]

    def needed(self, names: Sequence[str]) -> list[int]:
        """Those columns, and the ones that say how to read them."""
        wanted = self.positions(names)
        return sorted({*wanted, *redcap.companions(texts(names), wanted)})


def head_of(rows: Iterator[Row]) -> list[Row]:
    """Take the rows among which the header must be, starting at the first that is not empty."""
    first = next((row for row in rows if filled(row[1])), None)
    return [first, *islice(rows, headers.HEAD_ROWS)] if first else []


def arrange(
    rows: Iterator[Row],
    request: WantedColumns,
    notes: Notes,
    separator: str | None = None,
    guessed_encoding: bool = False,
    may_name_rows: bool = False,
) -> Grid:
    """The table among `rows`. Those of a worksheet have no separator, and cannot be ragged."""
    head = head_of(rows)
    if not head:
        raise FileError("The file is empty. Export the table again.")
    index = headers.header_index(head, request.names)
    names = texts(head[index][1])
    if separator is None:
        names += [""] * (max(len(cells) for _, cells in head) - len(names))
    require_size(columns=len(names))
    _check_header(head[:index], head[index], request, notes)
    below = [row for row in head[index + 1 :] if filled(row[1])]
    if may_name_rows and headers.has_row_names(names, below):
        names = ["", *names]
        notes.warnings.append(
            "The header is one name short, so the first cell of each row is taken as a row name, "
            "as R writes it. If it is not one, name every column."
        )
    index += _skip_continuation(head[index + 1 :], names, request, notes)

    store = _Store(request.needed(names), packed=separator is not None)
    pending: list[Row] = []
    for block in _body(chain(head[index + 1 :], rows), names, request, notes, separator):
        pending += block
        store.add(pending[:-_TAIL_ROWS], len(names))
        del pending[:-_TAIL_ROWS]
    if separator is None:
        pending = [(number, _padded(cells, len(names))) for number, cells in pending]
    store.add(pending[: len(pending) - count_footers(pending, len(names), notes)], len(names))
    if store.short and separator is not None:
        notes.warnings.append(
            f"Rows {format_list(store.short)} have fewer cells than the header. Their last columns "
            "are read as empty. Check that no cell was left out and the file is not cut short."
        )
    return Grid(names, np.concatenate(store.numbers), store.column, separator, guessed_encoding)


def _skip_continuation(
    rows: Sequence[Row], names: list[str], request: WantedColumns, notes: Notes
) -> int:
    """How many of `rows` are taken up by further rows of the header."""
    at = WantedColumns([request.id], False, None).positions(names) if request.id else []
    count = headers.continuation(rows, at[0] if at else None)
    skipped = [row for row in rows if filled(row[1])][:count]
    for number, cells in skipped:
        notes.warnings.append(
            f"Row {number} ({format_list((text[:40] for text in filled(cells)), 3)}) is taken as part "
            "of the header, and is left out. If it is a unit, correct its cells."
        )
    return rows.index(skipped[-1]) + 1 if skipped else 0


def _check_header(above: Sequence[Row], header: Row, request: WantedColumns, notes: Notes) -> None:
    number, cells = header
    if headers.all_numbers(cells) and not headers.matches(cells, request.names):
        raise DataError(
            f"The file has no header: row {number} holds only numbers. Add a row of column names."
        )
    # A spreadsheet that expects semicolons opens a file with commas as a single column.
    marks = "[,;]" if len(filled(cells)) == 1 else ";"
    pieces = [piece for text in texts(cells) for piece in re.split(marks, text)]
    if headers.matches(pieces, request.names) > max(1, headers.matches(cells, request.names)):
        raise DataError(
            f"The header in row {number} is not split into columns: {format_list(filled(cells))}. A "
            "spreadsheet may have opened the file with the wrong separator. Give each name a cell "
            "of its own above its values (Data, Text to Columns), and save the file again."
        )
    titles = [(row, found) for row, title in above if (found := filled(title))]
    for row, found in titles:
        if len(found) >= len(filled(cells)) - 1 and 2 * sum(map(is_number, found)) >= len(found):
            notes.warnings.append(
                f"Row {row} ({format_list(found, 4)}) looks like data, but is above the header in row "
                f"{number} and is left out. If it is a unit, move the header to the top."
            )
            break
    notes.description["header row"] = str(number)
    if titles:
        notes.description["title rows skipped"] = format_list(row for row, _ in titles)


def _body(
    rows: Iterator[Row],
    names: list[str],
    request: WantedColumns,
    notes: Notes,
    separator: str | None,
) -> Iterator[list[Row]]:
    """Blocks of the rows under the header, less the empty ones and copies of the header."""
    width = len(names)
    # With a single column of values, an empty line is how a missing value looks.
    gaps_are_values = width == 1 and request.id is None
    empty: list[int] = []
    gaps: list[int] = []
    repeats: list[int] = []
    long: list[int] = []
    while block := list(islice(rows, 1 + _BLOCK_CELLS // width)):
        if not (gaps_are_values and empty) and _regular(block, names):
            yield block
            continue
        kept: list[Row] = []
        for row in block:
            number, cells = row
            first = restore(str(cells[0])) if cells else ""
            if not first and not filled(cells) and not (gaps_are_values and cells):
                empty.append(number)
                continue
            if first == names[0] and width > 1 and filled(cells) == filled(names):
                repeats.append(number)
                continue
            if len(cells) > width:
                _check_surplus(row, width, request, separator)
                long.append(number)
            if gaps_are_values and empty:
                kept += [(gap, [""]) for gap in empty]
                gaps += empty
                empty = []
            kept.append(row)
        yield kept
    notes.description["empty rows skipped"] = str(len(empty))
    if repeats:
        notes.warnings.append(f"Rows {format_list(repeats)} repeat the header and are left out.")
    if gaps:
        notes.warnings.append(
            f"Rows {format_list(gaps)} are empty. The file has one column, so they are read as "
            "missing values. Delete them if they are not units."
        )
    if long and separator is not None:
        notes.warnings.append(
            f"Rows {format_list(long)} have more separators than the header. Check that a separator "
            "inside a value has not moved their cells to the right."
        )


def _regular(block: Sequence[Row], names: list[str]) -> bool:
    """Whether no row can be ragged, empty or a copy of the header."""
    rows = [cells for _, cells in block]
    if set(map(len, rows)) != {len(names)}:
        return False
    return {"", names[0]}.isdisjoint(restore_all([cells[0] for cells in rows]))


def _padded(cells: Sequence[Cell], width: int) -> Sequence[Cell]:
    return [*cells, *[""] * (width - len(cells))]


def _check_surplus(row: Row, width: int, request: WantedColumns, separator: str | None) -> None:
    number, cells = row
    is_needed = separator is not None or (request.everything and request.needs_every_cell)
    if is_needed and (surplus := filled(cells[width:])):
        raise DataError(
            f"Row {number} has {len(cells)} cells but the header has {width}, which leaves "
            f"{format_list(surplus)} over. Name every column, put quotes around a value that holds "
            "the separator, or pass the right one, such as separator=';' (--separator ';')."
        )


class _Store:
    """The wanted columns. Text is joined in blocks, as separate strings take four times as much."""

    def __init__(self, positions: list[int], packed: bool) -> None:
        self.blocks: dict[int, list] = {position: [] for position in positions}
        self.packed = packed
        self.numbers = [np.empty(0, dtype=np.int64)]
        self.short: list[int] = []
        self.count = 0

    def add(self, rows: Sequence[Row], width: int) -> None:
        if not rows:
            return
        self.count += len(rows)
        require_size(rows=self.count)
        self.numbers.append(np.array([number for number, _ in rows], dtype=np.int64))
        table = [cells for _, cells in rows]
        if min(map(len, table)) < width:
            self.short += [number for number, cells in rows if len(cells) < width]
            table = [_padded(cells, width) for cells in table]
        for position, blocks in self.blocks.items():
            column: list = [cells[position] for cells in table]
            blocks.append("\0".join(column) if self.packed else column)

    def column(self, position: int) -> list[Cell]:
        blocks = self.blocks[position]
        cells: list = "\0".join(blocks).split("\0") if self.packed else [*chain(*blocks)]
        return cells
