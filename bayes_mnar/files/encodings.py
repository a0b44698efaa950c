"""Working out how a text file is encoded."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path

from bayes_mnar import limits
from bayes_mnar.errors import FileError
from bayes_mnar.files.headers import HEAD_ROWS

OPTION = "Save it as UTF-8, or name its encoding, such as encoding='cp1250' (--encoding cp1250)."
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


def find_encoding(path: Path, given: str | None) -> tuple[str, bool]:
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
        raise FileError(f"The encoding {known!r} is not known. {OPTION}") from None
    if (line := _bad_line(path, known)) is not None:
        raise FileError(f"Line {line} of the file is not valid {known} text. {OPTION}")
    return known, False


def check_guess(name: str, values: Iterable[object]) -> list[str]:
    """Refuse text that a guessed code page has plainly garbled, and warn about any other."""
    affected = [value for value in values if isinstance(value, str) and not value.isascii()]
    for value in affected:
        if _GARBLED.search(value):
            raise FileError(
                f"The file is not UTF-8 throughout, and as Western European text the column "
                f"{name!r} has {value!r}. {OPTION}"
            )
    return [
        f"The file is not UTF-8 and is read as Western European, so the column {name!r} has "
        f"{value!r}. Is that misspelt? {OPTION}"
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
            if max(feeds, returns) > limits.ROWS + HEAD_ROWS:
                remedy = "Save a random sample of the rows."
                limits.require_within(max(feeds, returns), limits.ROWS, "lines or more", remedy)
            if not block:
                return None
