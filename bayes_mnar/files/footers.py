"""Recognising totals and notes under a table, which must not become units."""

import re
from collections.abc import Sequence

import numpy as np

from bayes_mnar.errors import listing
from bayes_mnar.files.grid import Notes
from bayes_mnar.files.headers import Row, filled, loose, texts
from bayes_mnar.files.numerals import is_number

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
            _is_footer(cells, units, set_apart or len(cells) < width) for _, cells in rows[start:]
        ):
            count = len(rows) - start
            break
    for number, cells in rows[len(rows) - count :]:
        notes.warnings.append(
            f"Row {number} ({listing(filled(cells), 4)}) is a total or a note under the table, "
            "and is left out. Delete it, or move it higher up if it is a unit."
        )
    if count:
        notes.description["footer rows skipped"] = listing(row for row, _ in rows[-count:])
    elif width > 1 and len(rows) > 1 and _may_be_footer([cells for _, cells in rows]):
        notes.warnings.append(
            f"Row {rows[-1][0]} ({listing(filled(rows[-1][1]), 4)}) is read as a unit, but "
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
    return bool(summary) or _is_footer(last, units, True)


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
