"""Writing CSV whose text a spreadsheet will not run as a formula, and undoing that on reading.

Text that starts like a formula is escaped with a leading apostrophe.
"""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real

import numpy as np
import pandas as pd

_FORMULA_START = re.compile(r"(?P<apostrophes>'*)(?=[\t\r\n]| *[=+\-@\uff1d\uff0b\uff0d\uff20])")
"""Any apostrophes before a tab, a line break, or a sign = + - @ in its usual or its wide form."""
_SIGNED_WORD = re.compile(r"[+-][\w .+-]*")
"""A sign followed only by letters, digits, spaces, points and signs, such as +ve."""
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]')
"""A quotation mark, a line break, or any of the common separators."""
_BLANKS = " \t\r\n\x1a\u00a0\u202f\u3000\u200b\ufeff"
"""The spaces and invisible characters that are trimmed from a cell."""
_CELLS_PER_BLOCK = 1_000_000


def encode_csv(frame: pd.DataFrame, *, for_r: bool = False) -> bytes:
    """Return the frame, without its index, as UTF-8 CSV with the byte-order mark that Excel needs.

    `for_r` leaves out that mark, writes missing values as NA, and does not escape signed words.
    """
    blocks = [] if for_r else [codecs.BOM_UTF8]
    header_columns = [[_format_field(str(name), for_r=for_r)] for name in frame.columns]
    blocks.append(_encode_lines(header_columns))
    rows_per_block = max(_CELLS_PER_BLOCK // max(frame.shape[1], 1), 1)
    for start in range(0, len(frame), rows_per_block):
        rows = frame.iloc[start : start + rows_per_block]
        columns = [_format_column(column, for_r=for_r) for _, column in rows.items()]
        blocks.append(_encode_lines(columns))
    return b"".join(blocks)


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that would be a formula.

    The text's own apostrophes before the formula sign are doubled. Halving their number then
    restores it, whether or not a spreadsheet has dropped the one that was added.
    """
    match = _FORMULA_START.match(text)
    return f"'{match['apostrophes']}{text}" if match else text


def clean_text(text: str) -> str:
    """Return a cell's text trimmed, and without the apostrophes that `escape_formula` added."""
    text = text.lstrip(_BLANKS)
    if text[:1] == "'":
        match = _FORMULA_START.match(text)
        if match:
            n_added = (len(match["apostrophes"]) + 1) // 2
            text = text[n_added:]
    return text.rstrip(_BLANKS)


def clean_cells(cells: list) -> list:
    """Apply `clean_text` to those cells that are text."""
    # Most columns need no cleaning, and one search of their joined text shows that.
    with suppress(TypeError):  # Some cells are numbers.
        joined = "".join(cells)
        if not any(character in joined for character in f"{_BLANKS}'"):
            return cells
    return [clean_text(cell) if isinstance(cell, str) else cell for cell in cells]


def is_formula(text: str) -> bool:
    """Return whether a spreadsheet would take the text for a formula."""
    return bool(_FORMULA_START.match(text))


def is_signed_word(text: str) -> bool:
    """Return whether text is a label such as +ve, which as a formula can refer to nothing."""
    return bool(_SIGNED_WORD.fullmatch(text))


def _encode_lines(columns: Iterable[list[str]]) -> bytes:
    """Join columns of formatted fields into the lines of a file."""
    # A lone empty field is quoted, or it would be an empty line and not a row.
    lines = (",".join(row) or '""' for row in zip(*columns, strict=True))
    return "".join(f"{line}\r\n" for line in lines).encode()


def _format_column(column: pd.Series, *, for_r: bool) -> list[str]:
    """Apply `_format_field` to a column, with a shortcut for complete floats."""
    if for_r and column.dtype == np.float64 and not column.hasnans:
        return [text.removesuffix(".0") for text in map(repr, column.tolist())]
    cells = column.astype(object)
    cells = cells.where(cells.notna(), "NA" if for_r else "")
    return [_format_field(value, for_r=for_r) for value in cells]


def _format_field(value: object, *, for_r: bool) -> str:
    """Return one value as it stands in the file: text is escaped, and quoted if it must be."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, Real):
        return str(value).removesuffix(".0") if for_r else str(value)
    text = str(value)
    if not (for_r and is_signed_word(text)):
        text = escape_formula(text)
    if _NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text
