"""CSV, TSV and their relatives: finding the separator, and splitting the text into rows."""

import csv
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TextIO

from bayes_mnar import limits
from bayes_mnar.errors import FileError
from bayes_mnar.files import headers
from bayes_mnar.files.encodings import find_encoding
from bayes_mnar.files.grid import Grid, Notes, require_size
from bayes_mnar.files.headers import Row
from bayes_mnar.files.layout import Request, arrange

# A file of one column is split at a control character that text does not hold.
_NONE = "\x1f"
_NAMES = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space", _NONE: "none"}
_HINT = re.compile(r'\ufeff?"?sep=([^"\r\n])"?[,;\t]*\s*', re.IGNORECASE)
_LINE_CHARACTERS = 16 * 1024**2


def read_delimited(
    path: Path, request: Request, notes: Notes, encoding: str | None, separator: str | None
) -> Grid:
    """The table in a text file."""
    encoding, guessed = find_encoding(path, encoding)
    with path.open(encoding=encoding, newline="") as file:
        if separator is not None:
            separator = _given(separator)
        elif hint := _HINT.fullmatch(file.readline(100)):
            separator = hint[1]
        else:
            scores = {option: _score(file, option, request.names) for option in _NAMES}
            separator = max(scores, key=scores.__getitem__)
        notes.description |= {
            "format": "delimited text",
            "encoding": encoding + " (assumed)" * guessed,
            "separator": _NAMES.get(separator, separator),
        }
        return arrange(_rows(file, separator, notes), request, notes, separator, guessed)


def _given(separator: str) -> str:
    spelt = {name: mark for mark, name in _NAMES.items()} | {"\\t": "\t"}
    mark = spelt.get(separator, separator)
    if not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n':
        raise FileError(
            f"{separator!r} cannot be a separator. Pass one character or 'tab', such as "
            "separator=';' (--separator ';')."
        )
    return mark


def _score(file: TextIO, separator: str, names: Collection[str]) -> tuple[float, ...]:
    """How well a separator does: first by the wanted names it reveals, then by even rows."""
    head: list[Row] = []
    # The right separator meets the same fault again, and reports it then.
    with suppress(FileError):
        rows = (row for row in _rows(file, separator, Notes()) if row[1])
        for row in islice(rows, headers.HEAD_ROWS):
            head.append(row)
    if not head:
        return (-1,)
    header = head[headers.header_index(head, names)][1]
    found = headers.matches(header, names)
    even = sum(len(cells) == len(header) for _, cells in head) / len(head)
    if separator == _NONE:
        return (found, 0.25, 1)
    # A space is common inside cells, so it needs stronger evidence than the others.
    if separator == " " and found < 2 and (even < 1 or not any(map(_has_number, head))):
        return (-1,)
    if len(header) == 1 or headers.all_numbers(header):
        return (found, 0, 0)
    return (found, 0.5 + even, 0 if separator == " " else len(header))


def _has_number(row: Row) -> bool:
    return any(value and headers.all_numbers([value]) for value in row[1])


def _rows(file: TextIO, separator: str, notes: Notes) -> Iterator[Row]:
    """The file's rows from its start, numbered as a spreadsheet would number them."""
    file.seek(0)
    taken: list[str] = []

    def lines() -> Iterator[str]:
        while line := file.readline(_LINE_CHARACTERS + 1):
            if len(line) > limits.COLUMNS:
                limits.require_within(
                    len(line), _LINE_CHARACTERS, "characters in a line", "Is the file a table?"
                )
                if '"' not in line and separator != " ":
                    require_size(columns=line.count(separator) + 1)
            taken.append(line)
            yield line.lstrip("\ufeff")

    number, warned = 0, False
    try:
        for cells in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            if len(taken) > 1:
                # A quote that was never closed swallows the rows after it, and only the strict
                # parser notices. Within one line a stray quote is harmless.
                list(csv.reader(taken, delimiter=separator, skipinitialspace=True, strict=True))
                if not warned and min(x.count(separator) for x in taken) >= len(cells) - 1 > 0:
                    warned = True
                    notes.warnings.append(
                        f"Row {number + 1} has a quoted cell of {len(taken)} lines that look like "
                        "rows. They are read as one row. If they are not, remove the quotes."
                    )
            number += 1
            hint = number == 1 and _HINT.fullmatch(taken[0])
            taken.clear()
            if not hint:
                yield number, cells
    except csv.Error as error:
        raise FileError(
            f"Row {number + 1} has a quotation mark that is not closed, or a huge cell ({error}). "
            "Close or remove the quotation mark."
        ) from None
