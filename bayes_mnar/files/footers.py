"""Recognising the totals and notes that people put under a table, which are not units."""

import re
from collections.abc import Sequence

import numpy as np

from bayes_mnar.errors import format_list
from bayes_mnar.files.grid import ReadingNotes
from bayes_mnar.files.headers import Row, normalise_name, quote_rows, to_texts
from bayes_mnar.files.numerals import is_number
from bayes_mnar.numerics.compiled import Floats

TAIL_ROWS = 200
"""How many of a table's last rows are examined."""
TOTAL_LABEL = re.compile(
    r"(grand |sub-? ?)?(totals?|totale|totaal|summe|gesamt|insgesamt)\b.*", re.IGNORECASE
)
"""A label that starts with a word for "total", in several languages."""

_SUMMARY_LABEL = re.compile(r"(sum|mean|average|avg|median|count|sd|min|max|n|all|overall) ?:?")
"""The name of a summary statistic. These words are also ordinary labels, so they count only in a
column of numbers or ids."""
_CAPTION_START = re.compile(
    r"(sources?|notes?|quelle|fuente|exported|generated)( ?:| on | by )|```"
)
"""The start of a note such as "source:" or "exported on", or the fence that ends a pasted block."""
_PROSE = re.compile(r"^[#*(©]|\S:|\S\s+\S|^end$", re.IGNORECASE)
"""A sign of a remark: a footnote's mark at its start, a colon, several words, or just "end"."""
_DIGIT = re.compile(r"\d")
"""Any digit."""
_MAX_FOOTER_ROWS = 20
_MIN_SUMMANDS = 5


def count_footers(tail: Sequence[Row], width: int, notes: ReadingNotes) -> int:
    """Count the totals and notes at the end of `tail`, a table's last rows, and warn of them.

    `width` is the number of columns. A last row that only may be a footer is kept, with a warning.
    """
    rows = [(number, to_texts(cells)) for number, cells in tail[-TAIL_ROWS:]]
    numbers = [number for number, _ in rows]
    table = [cells for _, cells in rows]
    start = _find_footer_start(numbers, table, width)
    n_footers = len(rows) - start
    if n_footers:
        notes.warnings.append(
            f"Totals or notes under the table were left out. See {quote_rows(rows[start:])}. "
            "Delete such a row, or move it higher up if it is a unit."
        )
        notes.description["footer rows skipped"] = format_list(numbers[start:])
    elif width > 1 and len(rows) > 1 and _may_be_footer(table[-1], table[:-1]):
        notes.warnings.append(
            "The last row is read as a unit, but looks like a total or a note. See "
            f"{quote_rows(rows[-1:])}. Delete it if it is not a unit."
        )
    return n_footers


def is_last_value_a_sum(values: Floats) -> bool:
    """Return whether the last value is the sum of the others, where that can hardly be chance."""
    summands = values[:-1][np.isfinite(values[:-1])]
    if np.count_nonzero(summands) < _MIN_SUMMANDS or abs(values[-1]) < 2 * np.abs(summands).max():
        return False
    return bool(np.isclose(values[-1], summands.sum(), rtol=1e-6, atol=0))


def _find_footer_start(row_numbers: list[int], table: list[list[str]], width: int) -> int:
    """Return the first position from which all rows are footers, or else the number of rows.

    A block of footers is judged from its top, against the units above it.
    """
    for start in range(max(1, len(table) - _MAX_FOOTER_ROWS), len(table)):
        follows_empty_row = row_numbers[start] > row_numbers[start - 1] + 1
        units = table[:start]
        if all(
            _is_footer(cells, units, is_set_apart=follows_empty_row or len(cells) < width)
            for cells in table[start:]
        ):
            return start
    return len(table)


def _may_be_footer(cells: list[str], units: list[list[str]]) -> bool:
    """Return whether a row starts with a new word such as "mean", or is a footer if set apart."""
    label = cells[0]
    if _SUMMARY_LABEL.fullmatch(normalise_name(label)) and all(unit[0] != label for unit in units):
        return True
    return _is_footer(cells, units, is_set_apart=True)


def _is_footer(cells: list[str], units: list[list[str]], *, is_set_apart: bool) -> bool:
    """Return whether a row is a caption, a remark or a total, unlike the `units` above it.

    The row's label is its first filled cell. A remark counts only if the row `is_set_apart`, by an
    empty row or by having too few cells.
    """
    if not any(cells):
        return False
    label, *values = filter(None, cells)
    position = cells.index(label)
    labels_above = [unit[position] for unit in units if position < len(unit) and unit[position]]

    if _CAPTION_START.match(label.casefold()):
        return not any(_CAPTION_START.match(text.casefold()) for text in labels_above)
    if not values:
        # In a file of one column every row is a lone cell, so that is no sign of a note.
        stands_alone = is_set_apart and len(units[0]) > 1
        is_prose = bool(_PROSE.search(label)) and not is_number(label)
        return stands_alone and is_prose and not any(map(_PROSE.search, labels_above))
    if not all(map(is_number, values)):
        return False
    if TOTAL_LABEL.fullmatch(label):
        return not any(map(TOTAL_LABEL.fullmatch, labels_above))
    is_summary = bool(_SUMMARY_LABEL.fullmatch(normalise_name(label)))
    return is_summary and all(map(_DIGIT.search, labels_above))
