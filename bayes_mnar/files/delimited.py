"""Reading CSV, TSV and their relatives: choosing the separator, and splitting lines into rows."""

import csv
import io
import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TextIO

from bayes_mnar import limits
from bayes_mnar.errors import FileError
from bayes_mnar.files import headers
from bayes_mnar.files.encoding import find_encoding
from bayes_mnar.files.grid import Grid, ReadingNotes, format_rows, require_size
from bayes_mnar.files.headers import Row
from bayes_mnar.files.layout import WantedColumns, arrange_grid

_NO_SEPARATOR = "\x1f"
"""A file of one column is split at a control character that text does not hold."""
_SEPARATOR_NAMES = {
    "\t": "tab",
    ";": "semicolon",
    ",": "comma",
    "|": "bar",
    " ": "space",
    _NO_SEPARATOR: "none",
}
"""The separators that are tried. Of two that fit equally well, the earlier is chosen."""
_SEPARATOR_HINT = re.compile(r'\ufeff?"?sep=(?P<separator>[^"\r\n])"?[,;\t]*\s*', re.IGNORECASE)
"""A first line such as sep=; which names the separator."""
_MAX_HINT_CHARACTERS = 100
_MAX_LINE_CHARACTERS = 16 * 1024**2
_CHARACTERS_PER_BLOCK = 32 * 1024
_BYTE_ORDER_MARK = "\ufeff"


class _SeparatorScore(NamedTuple):
    """How well a separator fits a file. Scores are compared field by field."""

    n_wanted_names: int
    """How many of the wanted names it reveals in the header."""
    plausibility: float = 0.0
    """From 0.5 to 1.5 for a header of several names, rising with the share of rows as long."""
    n_columns: int = 0


_RULED_OUT = _SeparatorScore(n_wanted_names=-1)
_SINGLE_COLUMN_PLAUSIBILITY = 0.25
_HEADERLESS_PLAUSIBILITY = 0.3
"""Even rows of numbers without a header rank just above a single column."""


def read_delimited(
    path: Path,
    request: WantedColumns,
    notes: ReadingNotes,
    stated_encoding: str | None,
    stated_separator: str | None,
) -> Grid:
    """Return the table in a text file. An encoding or separator that is not stated is detected."""
    encoding = find_encoding(path, stated_encoding)
    suspect_rows: list[int] = []
    with path.open(encoding=encoding.name, newline="") as file:
        separator = _choose_separator(file, stated_separator, request.names)
        notes.description |= {
            "format": "delimited text",
            "encoding": f"{encoding.name} (assumed)" if encoding.is_guessed else encoding.name,
            "separator": _SEPARATOR_NAMES.get(separator, separator),
        }
        # Under a comma, one cell too many is more often a decimal comma, unless R has quoted it.
        may_have_row_names = separator != "," or _has_quoted_first_cells(file)
        grid = arrange_grid(
            _iterate_rows(file, separator, suspect_rows),
            request,
            notes,
            separator,
            is_encoding_guessed=encoding.is_guessed,
            may_have_row_names=may_have_row_names,
        )
    if suspect_rows:
        notes.warnings.append(
            "Some quoted cells span several lines that look like rows, and each is read as one "
            f"row. See {format_rows(suspect_rows)}. If the lines are separate rows, "
            "remove the quotes."
        )
    return grid


def _choose_separator(file: TextIO, stated: str | None, names: Collection[str]) -> str:
    """Return the user's separator, or the one that the first line names, or else the best."""
    if stated is not None:
        return _parse_separator(stated)
    hinted = _read_separator_hint(file)
    if hinted is not None:
        return hinted
    return max(_SEPARATOR_NAMES, key=lambda separator: _score_separator(file, separator, names))


def _parse_separator(stated: str) -> str:
    """Return the character that the user gave, either as itself or by a name such as "tab"."""
    by_name = {name: separator for separator, name in _SEPARATOR_NAMES.items()} | {"\\t": "\t"}
    separator = by_name.get(stated, stated)
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise FileError(
            f"{stated!r} cannot be a separator. Pass one character or 'tab', such as separator=';'."
        )
    return separator


def _read_separator_hint(file: TextIO) -> str | None:
    """Return the separator that the file's first line names, if it does."""
    file.seek(0)
    match = _SEPARATOR_HINT.fullmatch(file.readline(_MAX_HINT_CHARACTERS))
    return match["separator"] if match else None


def _has_quoted_first_cells(file: TextIO) -> bool:
    """Return whether the file's first three lines each start with a quotation mark."""
    file.seek(0)
    return all(file.readline(4096).startswith('"') for _ in range(3))


def _score_separator(file: TextIO, separator: str, names: Collection[str]) -> _SeparatorScore:
    """Score a separator on the file's first rows: by the `names` it reveals, then by even rows."""
    head = _read_head(file, separator)
    if not head:
        return _RULED_OUT
    _, header = head[headers.find_header(head, names)]
    n_names = headers.count_matches(header, names)
    if separator == _NO_SEPARATOR:
        return _SeparatorScore(n_names, _SINGLE_COLUMN_PLAUSIBILITY, n_columns=1)

    even_share = sum(len(cells) == len(header) for _, cells in head) / len(head)
    _, first_cells = head[0]
    if separator != "," and headers.has_row_names(first_cells, head[1:]):
        even_share = 1.0 if len(header) > 1 else 0.0
    # A space is common inside cells, so it needs stronger evidence than the others.
    if separator == " " and n_names < 2 and (even_share < 1 or not any(map(_has_number, head))):
        return _RULED_OUT
    if len(header) == 1:
        return _SeparatorScore(n_names)
    if headers.has_only_numbers(header):
        # Under a lone name these are decimal commas. Without one, the header is what is missing.
        return _SeparatorScore(n_names, _HEADERLESS_PLAUSIBILITY if even_share == 1 else 0.0)
    n_columns = 0 if separator == " " else len(header)
    return _SeparatorScore(n_names, 0.5 + even_share, n_columns)


def _read_head(file: TextIO, separator: str) -> list[Row]:
    """Return the first rows that have any cells, as far as they can be read with this separator."""
    head: list[Row] = []
    # The right separator meets the same fault again, and reports it then.
    with suppress(FileError):
        rows = ((number, cells) for number, cells in _iterate_rows(file, separator, []) if cells)
        for row in islice(rows, headers.HEAD_ROWS):
            head.append(row)
    return head


def _has_number(row: Row) -> bool:
    _, cells = row
    return any(cell and headers.has_only_numbers([cell]) for cell in cells)


def _iterate_rows(file: TextIO, separator: str, suspect_rows: list[int]) -> Iterator[Row]:
    """Return the file's rows from its start, numbered as a spreadsheet would number them.

    As they are read, `suspect_rows` gains those in which a quote may have swallowed other rows.
    """
    has_hint = _read_separator_hint(file) is not None
    file.seek(0)
    rows = enumerate(chain.from_iterable(_iterate_blocks(file, separator, suspect_rows)), 1)
    return islice(rows, 1, None) if has_hint else rows


def _iterate_blocks(
    file: TextIO, separator: str, suspect_rows: list[int]
) -> Iterator[list[list[str]]]:
    """Yield the rows' cells: a whole block at a time if each row is one line, and else singly."""
    n_rows_read = 0
    while True:
        lines = _read_lines(file, _CHARACTERS_PER_BLOCK, separator)
        if not lines:
            return
        rows: list[list[str]] = []
        # The added line stays a row of its own unless a quote is open at the end of the block.
        with suppress(csv.Error):
            rows = list(_split_lines([*lines, "\n"], separator))
        is_one_row_per_line = len(rows) > len(lines)
        if is_one_row_per_line:
            n_rows_read += len(lines)
            yield rows[:-1]
            continue
        for cells in _iterate_multiline_rows(lines, file, separator, n_rows_read, suspect_rows):
            n_rows_read += 1
            yield [cells]


def _iterate_multiline_rows(
    lines: list[str], file: TextIO, separator: str, n_rows_before: int, suspect_rows: list[int]
) -> Iterator[list[str]]:
    """Yield the rows that begin in `lines`, where a quoted cell may span several of them.

    The last row may run on into the file. A row is added to `suspect_rows` if each of its lines has
    enough separators to be a row itself.
    """
    unread_lines = deque(lines)
    row_lines: list[str] = []

    def feed_lines() -> Iterator[str]:
        """Hand lines to the parser, and record them as those of the current row."""
        while True:
            if not unread_lines:
                unread_lines.extend(_read_lines(file, 0, separator))
            if not unread_lines:
                return
            row_lines.append(unread_lines.popleft())
            yield row_lines[-1]

    rows = _split_lines(feed_lines(), separator)
    number = n_rows_before
    while unread_lines:
        number += 1
        row_lines.clear()
        try:
            cells = next(rows)
            if len(row_lines) > 1:
                # A quote that was never closed swallows the rows after it, and only the strict
                # parser notices. Within one line a stray quote is harmless.
                list(_split_lines(row_lines, separator, strict=True))
        except csv.Error as error:
            raise FileError(
                f"Row {number} has a quotation mark that is not closed, or a huge cell ({error}). "
                "Close or remove the quotation mark."
            ) from None
        if len(row_lines) > 1 and _are_like_rows(row_lines, separator, len(cells)):
            suspect_rows.append(number)
        yield cells


def _are_like_rows(lines: list[str], separator: str, n_cells: int) -> bool:
    """Return whether each line has enough separators for a row of `n_cells`, if that is several."""
    return n_cells > 1 and all(line.count(separator) >= n_cells - 1 for line in lines)


def _split_lines(
    lines: Iterable[str], separator: str, *, strict: bool = False
) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _read_lines(file: TextIO, n_characters: int, separator: str) -> list[str]:
    """Read the next characters and the rest of their last line, and refuse lines too long."""
    text = file.read(n_characters) + file.readline(_MAX_LINE_CHARACTERS + 1)
    lines = io.StringIO(text, newline="").readlines()
    may_exceed_limits = max(map(len, lines), default=0) > limits.MAX_COLUMNS
    if may_exceed_limits:
        remedy = "Is the file a table?"
        limits.require_within(len(lines[-1]), _MAX_LINE_CHARACTERS, "characters in a line", remedy)
        if '"' not in text and separator != " ":
            require_size(columns=max(line.count(separator) for line in lines) + 1)
    if _BYTE_ORDER_MARK in text:  # Files that were joined end to end keep their marks.
        return [line.lstrip(_BYTE_ORDER_MARK) for line in lines]
    return lines
