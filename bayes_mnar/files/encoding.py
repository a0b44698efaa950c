"""Finding the encoding of a text file, and checking the text if the encoding had to be guessed."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from bayes_mnar import limits
from bayes_mnar.errors import FileError
from bayes_mnar.files.grid import BYTES_PER_READ, Cell
from bayes_mnar.files.headers import HEAD_ROWS

ENCODING_ADVICE = "Save it as UTF-8, or name its encoding, such as encoding='cp1250'."

_ENCODING_BY_MARK = {
    # UTF-32 comes first, because its byte-order mark begins with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FALLBACK_ENCODINGS = ("utf-8", "cp1252", "latin-1")
"""Tried in this order. Latin-1 has a character for the five bytes that cp1252 leaves out."""
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[\x80-\x9f]|[ÂÃÄÅ][^\x00-\x7f\xc0-\xff]|\w[³¹¿±¶¼¾]\w")
"""What other scripts, and UTF-8, turn into when they are read as Western European."""
_BYTES_INSPECTED = 4096


class Encoding(NamedTuple):
    """An encoding in which a whole file decodes."""

    name: str
    is_guessed: bool


def find_encoding(path: Path, stated: str | None) -> Encoding:
    """Return the encoding that the file's first bytes show, or the `stated` one, or a guess."""
    with path.open("rb") as file:
        start = file.read(_BYTES_INSPECTED)
    name = _recognise_encoding(start, stated)
    if name is None:
        name = next(n for n in _FALLBACK_ENCODINGS if _find_undecodable_line(path, n) is None)
        return Encoding(name, is_guessed=name != "utf-8")

    try:
        "".encode(name)
    except LookupError:
        raise FileError(f"The encoding {name!r} is not known. {ENCODING_ADVICE}") from None
    line = _find_undecodable_line(path, name)
    if line is not None:
        raise FileError(f"Line {line} of the file is not valid {name} text. {ENCODING_ADVICE}")
    return Encoding(name, is_guessed=False)


def check_guessed_text(name: str, cells: Iterable[Cell]) -> list[str]:
    """Refuse a column that a guessed encoding has garbled, and warn of any other non-ASCII text."""
    affected = [cell for cell in cells if isinstance(cell, str) and not cell.isascii()]
    for text in affected:
        if _GARBLED.search(text):
            raise FileError(
                "The file is not UTF-8 throughout, and as Western European text the column "
                f"{name!r} has {text!r}. {ENCODING_ADVICE}"
            )
    if not affected:
        return []
    return [
        f"The file is not UTF-8, and was read as Western European. The column {name!r} then has "
        f"{affected[0]!r}, which may be misspelt. {ENCODING_ADVICE}"
    ]


def _recognise_encoding(start: bytes, stated: str | None) -> str | None:
    """Return the encoding that a byte-order mark or UTF-16's zeros show, and else `stated`."""
    # A byte-order mark is proof, so it overrules an option that was meant for another file.
    for mark, name in _ENCODING_BY_MARK.items():
        if start.startswith(mark):
            return name
    # In UTF-16 each digit and separator brings a zero byte. A few zeros are damage instead.
    n_even_zeros = start[::2].count(0)
    n_odd_zeros = start[1::2].count(0)
    if stated in (None, "utf-16") and abs(n_odd_zeros - n_even_zeros) > len(start) / 8:
        return "utf-16-le" if n_odd_zeros > n_even_zeros else "utf-16-be"
    return stated


def _find_undecodable_line(path: Path, encoding: str) -> int | None:
    """Return the number of the first line that does not decode, or None if all do.

    The same pass refuses a NUL character, and a file with too many lines, before any parsing.
    """
    decoder = codecs.getincrementaldecoder(encoding)()
    n_line_feeds = 0
    n_carriage_returns = 0
    with path.open("rb") as file:
        while True:
            block = file.read(BYTES_PER_READ)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError as error:
                valid_bytes = block[: getattr(error, "start", 0)]
                n_line_feeds += valid_bytes.count(b"\n")
                n_carriage_returns += valid_bytes.count(b"\r")
                return 1 + max(n_line_feeds, n_carriage_returns)
            if "\0" in text:
                line = 1 + n_line_feeds + text.count("\n", 0, text.index("\0"))
                raise FileError(
                    f"Line {line} has a NUL character, so the file is damaged or is not a table. "
                    "Remove it, or export the table again as CSV, xlsx, Parquet, Stata or SPSS."
                )
            n_line_feeds += text.count("\n")
            n_carriage_returns += text.count("\r")
            n_lines = max(n_line_feeds, n_carriage_returns)
            if n_lines > limits.MAX_ROWS + HEAD_ROWS:
                remedy = "Save a random sample of the rows."
                limits.require_within(n_lines, limits.MAX_ROWS, "lines or more", remedy)
            if not block:
                return None
