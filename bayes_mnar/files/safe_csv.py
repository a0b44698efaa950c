"""CSV whose text a spreadsheet will not run as a formula, and the way back from it."""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_FORMULA = re.compile(r"('*)(?=[\t\r\n]| *[=+\-@\uff1d\uff0b\uff0d\uff20])")
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]')
_CELLS_AT_ONCE = 1_000_000
_BLANKS = " \t\r\n\x1a\u00a0\u202f\u3000\u200b\ufeff"


def guard(text: str) -> str:
    """Put an apostrophe before text that would be a formula.

    The text's own apostrophes before the formula sign are doubled. Halving their number then
    restores it, whether or not a spreadsheet has dropped the one that was added.
    """
    found = _FORMULA.match(text)
    return f"'{found[1]}{text}" if found else text


def restore(text: str) -> str:
    """A cell's text, trimmed and without its guard."""
    text = text.lstrip(_BLANKS)
    if text[:1] == "'" and (found := _FORMULA.match(text)):
        text = text[(found.end() + 1) // 2 :]
    return text.rstrip(_BLANKS)


def restore_all(cells: list) -> list:
    """`restore` for each of the cells that is text."""
    with suppress(TypeError):
        if not any(map("".join(cells).__contains__, f"{_BLANKS}'")):
            return cells
    return [restore(value) if isinstance(value, str) else value for value in cells]


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would take the text for a formula."""
    return bool(_FORMULA.match(text))


def is_signed_word(text: str) -> bool:
    """Whether the text is a label such as +ve, which as a formula can call and refer to nothing."""
    return bool(re.fullmatch(r"[+-][\w .+-]*", text))


def csv_bytes(frame: pd.DataFrame, for_r: bool = False) -> bytes:
    """The frame, without its index, as UTF-8 CSV with the byte-order mark that Excel needs.

    `for_r` leaves out that mark, writes gaps as NA, and leaves signed words unguarded.
    """
    step = max(_CELLS_AT_ONCE // max(frame.shape[1], 1), 1)
    blocks = [_lines([_field(str(name), for_r=for_r)] for name in frame.columns)]
    for start in range(0, len(frame), step):
        rows = frame.iloc[start : start + step]
        blocks.append(_lines(_fields(column, for_r=for_r) for _, column in rows.items()))
    return b"".join([b"" if for_r else codecs.BOM_UTF8, *blocks])


def _lines(columns: Iterable[list[str]]) -> bytes:
    # A lone empty field is quoted, or it would be an empty line and not a row.
    lines = (",".join(row) or '""' for row in zip(*columns, strict=True))
    return "".join(f"{line}\r\n" for line in lines).encode()


def _fields(column: pd.Series, for_r: bool) -> list[str]:
    if for_r and column.dtype == np.float64 and not column.hasnans:
        return [text.removesuffix(".0") for text in map(repr, column.tolist())]
    cells = column.astype(object)
    return [_field(value, for_r=for_r) for value in cells.where(cells.notna(), "NA" * for_r)]


def _field(value: Any, for_r: bool) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, Real):
        return str(value).removesuffix(".0") if for_r else str(value)
    text = str(value)
    text = text if for_r and is_signed_word(text) else guard(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
