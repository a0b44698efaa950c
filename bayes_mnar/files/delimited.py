"""CSV, TSV and their relatives: their encoding, their separator, and their rows."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from bayes_mnar import limits
from bayes_mnar.errors import FileError, format_list
from bayes_mnar.files import headers
from bayes_mnar.files.grid import Grid, Notes, require_size
from bayes_mnar.files.headers import Row
from bayes_mnar.files.layout import WantedColumns, arrange

# A file of one column is split at a control character that text does not hold.
_NONE = "\x1f"
_NAMES = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space", _NONE: "none"}
_HINT = re.compile(r'\ufeff?"?sep=([^"\r\n])"?[,;\t]*\s*', re.IGNORECASE)
_LINE_CHARACTERS = 16 * 1024**2
_BLOCK_CHARACTERS = 32 * 1024
ENCODING = "Save it as UTF-8, or name its encoding, such as encoding='cp1250' (--encoding cp1250)."
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What other scripts, and UTF-8, turn into when they are read as Western European.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[\x80-\x9f]|[ÂÃÄÅ][^\x00-\x7f\xc0-\xff]|\w[³¹¿±¶¼¾]\w")


def read_delimited(
    path: Path, request: WantedColumns, notes: Notes, encoding: str | None, separator: str | None
) -> Grid:
    """The table in a text file."""
    encoding, guessed = _find_encoding(path, encoding)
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
        merged: list[int] = []
        # Under a comma, one cell too many is more often a decimal comma, unless R has quoted it.
        file.seek(0)
        named = separator != "," or all(file.readline(4096).startswith('"') for _ in range(3))
        grid = arrange(
            _rows(file, separator, merged),
            request,
            notes,
            separator,
            guessed_encoding=guessed,
            may_name_rows=named,
        )
    if merged:
        notes.warnings.append(
            f"Rows {format_list(merged)} have a quoted cell of several lines that look like rows. "
            "These lines are read as one row. If they are not one, remove the quotes."
        )
    return grid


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
        rows = (row for row in _rows(file, separator, []) if row[1])
        for row in islice(rows, headers.HEAD_ROWS):
            head.append(row)
    if not head:
        return (-1,)
    header = head[headers.header_index(head, names)][1]
    found = headers.matches(header, names)
    even = sum(len(cells) == len(header) for _, cells in head) / len(head)
    if separator != "," and headers.has_row_names(head[0][1], head[1:]):
        even = float(len(header) > 1)
    if separator == _NONE:
        return (found, 0.25, 1)
    # A space is common inside cells, so it needs stronger evidence than the others.
    if separator == " " and found < 2 and (even < 1 or not any(map(_has_number, head))):
        return (-1,)
    if len(header) == 1:
        return (found, 0, 0)
    if headers.all_numbers(header):
        # Under a lone name these are decimal commas. Without one, the header is what is missing.
        return (found, 0.3 * (even == 1), 0)
    return (found, 0.5 + even, 0 if separator == " " else len(header))


def _has_number(row: Row) -> bool:
    return any(value and headers.all_numbers([value]) for value in row[1])


def _rows(file: TextIO, separator: str, merged: list[int]) -> Iterator[Row]:
    """The file's rows from its start, numbered as a spreadsheet would number them."""
    file.seek(0)
    hinted = bool(_HINT.fullmatch(file.readline(100)))
    file.seek(0)
    rows = enumerate(chain.from_iterable(_blocks(file, separator, merged)), 1)
    return islice(rows, 1, None) if hinted else rows


def _blocks(file: TextIO, separator: str, merged: list[int]) -> Iterator[list[list[str]]]:
    """The rows, many at a time where each is one line."""
    number = 0
    while lines := _lines(file, _BLOCK_CHARACTERS, separator):
        rows: list[list[str]] = []
        # The added line stays a row of its own unless a quote is open at the end of the block.
        with suppress(csv.Error):
            rows = list(_split([*lines, "\n"], separator))
        if len(rows) > len(lines):
            number += len(lines)
            yield rows[:-1]
            continue
        for cells in _rows_of_many_lines(deque(lines), file, separator, number, merged):
            number += 1
            yield [cells]


def _rows_of_many_lines(
    lines: deque[str], file: TextIO, separator: str, number: int, merged: list[int]
) -> Iterator[list[str]]:
    """The rows after row `number` that begin in `lines`. The last may run on into the file."""
    taken: list[str] = []

    def source() -> Iterator[str]:
        while True:
            if not lines:
                lines.extend(_lines(file, 0, separator))
            if not lines:
                return
            taken.append(lines.popleft())
            yield taken[-1]

    rows = _split(source(), separator)
    while lines:
        number += 1
        taken.clear()
        try:
            cells = next(rows)
            if len(taken) > 1:
                # A quote that was never closed swallows the rows after it, and only the strict
                # parser notices. Within one line a stray quote is harmless.
                list(_split(taken, separator, strict=True))
        except csv.Error as error:
            raise FileError(
                f"Row {number} has a quotation mark that is not closed, or a huge cell ({error}). "
                "Close or remove the quotation mark."
            ) from None
        if len(taken) > 1 and min(line.count(separator) for line in taken) >= len(cells) - 1 > 0:
            merged.append(number)
        yield cells


def _split(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _lines(file: TextIO, characters: int, separator: str) -> list[str]:
    """The next characters and the rest of their last line, as lines."""
    text = file.read(characters) + file.readline(_LINE_CHARACTERS + 1)
    lines = io.StringIO(text, newline="").readlines()
    if max(map(len, lines), default=0) > limits.MAX_COLUMNS:
        remedy = "Is the file a table?"
        limits.require_within(len(lines[-1]), _LINE_CHARACTERS, "characters in a line", remedy)
        if '"' not in text and separator != " ":
            require_size(columns=max(line.count(separator) for line in lines) + 1)
    # Files that were joined end to end keep their byte-order marks.
    return [line.lstrip("\ufeff") for line in lines] if "\ufeff" in text else lines


def _find_encoding(path: Path, given: str | None) -> tuple[str, bool]:
    """An encoding in which the whole file decodes, and whether it is a guess."""
    with path.open("rb") as file:
        start = file.read(4096)
    # A byte-order mark is proof, so it overrules an option that was meant for another file.
    known = next((name for mark, name in _MARKS.items() if start.startswith(mark)), given)
    # In UTF-16 each digit and separator brings a zero byte. A few zeros are damage instead.
    wide = abs(start[1::2].count(0) - start[::2].count(0)) > len(start) / 8
    if known in (None, "utf-16") and not start.startswith(tuple(_MARKS)) and wide:
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if known is None:
        # Latin-1 has a character for the five bytes that cp1252 leaves out.
        name = next(n for n in ("utf-8", "cp1252", "latin-1") if _bad_line(path, n) is None)
        return name, name != "utf-8"
    try:
        "".encode(known)
    except LookupError:
        raise FileError(f"The encoding {known!r} is not known. {ENCODING}") from None
    if (line := _bad_line(path, known)) is not None:
        raise FileError(f"Line {line} of the file is not valid {known} text. {ENCODING}")
    return known, False


def check_guess(name: str, values: Iterable[object]) -> list[str]:
    """Refuse text that a guessed code page has plainly garbled, and warn about any other."""
    affected = [value for value in values if isinstance(value, str) and not value.isascii()]
    for value in affected:
        if _GARBLED.search(value):
            raise FileError(
                f"The file is not UTF-8 throughout, and as Western European text the column "
                f"{name!r} has {value!r}. {ENCODING}"
            )
    return [
        f"The file is not UTF-8 and is read as Western European, so the column {name!r} has "
        f"{value!r}. Is that misspelt? {ENCODING}"
        for value in affected[:1]
    ]


def _bad_line(path: Path, encoding: str) -> int | None:
    """The first line that does not decode. The same pass refuses a huge file before parsing."""
    decoder = codecs.getincrementaldecoder(encoding)()
    feeds = returns = 0
    with path.open("rb") as file:
        while True:
            block = file.read(1 << 20)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError as error:
                before = block[: getattr(error, "start", 0)]
                return 1 + max(feeds + before.count(b"\n"), returns + before.count(b"\r"))
            if "\0" in text:
                line = 1 + feeds + text.count("\n", 0, text.index("\0"))
                raise FileError(
                    f"Line {line} has a NUL character, so the file is damaged or is not a table. "
                    "Remove it, or export the table again as CSV, xlsx, Parquet, Stata or SPSS."
                )
            feeds, returns = feeds + text.count("\n"), returns + text.count("\r")
            if max(feeds, returns) > limits.MAX_ROWS + headers.HEAD_ROWS:
                remedy = "Save a random sample of the rows."
                limits.require_within(max(feeds, returns), limits.MAX_ROWS, "lines or more", remedy)
            if not block:
                return None
