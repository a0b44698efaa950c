"""Fitting a table to the width of a page, so that nothing is cut off and nothing scrolls.

A browser wraps text between words. If a table is too wide for single lines, each interval goes
below its estimate. Then the intervals may wrap too, and failing that the columns are split into
blocks that repeat the row labels. Widths are estimated in units of one digit, for a wide font.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

INDENT = "\u2003"
"""A row label that starts with this is indented under the heading of its group."""

_PAGE_WIDTH = 91
"""What fits on A4 paper, and in a window of 800 pixels."""
_CELL_PADDING = 1.6
_INDENT_WIDTH = 1.6
_BOLD_FACTOR = 1.15
_NARROW_CHARACTERS = frozenset(" \u00a0.,:;()[]-/'fijlrtI")
_WIDE_CHARACTERS = frozenset("%+<=>@mwMW")
_FIRST_IDEOGRAPH = "\u2e80"
_MAX_UNBROKEN_LENGTH = 13
"""A cell of up to this many characters stays on one line."""
_MAX_WORD_WIDTH = 22
"""A wider word may break anywhere, and then needs only `_BROKEN_WORD_WIDTH`."""
_BROKEN_WORD_WIDTH = 12
_MIN_LABEL_WIDTH = 14
"""Longer row labels get at least this, so that they do not wrap after every word."""
_COMFORTABLE_LABEL_WIDTH = 24
"""Intervals stay beside their estimates only if that leaves this much for long row labels."""
_INTERVAL_JOINT = "\u00a0to\u00a0"


class TableRow(NamedTuple):
    """A row as it is read: the labels that name it, and then its cells."""

    labels: list[str]
    cells: list[str]


class Cell(NamedTuple):
    """A cell's text, its CSS classes, and the least width that it needs."""

    text: str
    style: str
    width: float


class BlockRow(NamedTuple):
    """A row of a block. The label of a group's heading spans the empty cells after it."""

    labels: list[Cell]
    cells: list[Cell]
    label_span: int = 1

    @property
    def is_group_heading(self) -> bool:
        """Whether the row introduces the indented rows below it."""
        return self.label_span > 1


class TableBlock(NamedTuple):
    """A table, or some of its columns, that fits the page."""

    headings: list[Cell]
    rows: list[BlockRow]


def nest_rows(groups: Iterable[tuple[str, pd.DataFrame]], heading: str) -> pd.DataFrame:
    """Stack tables of text, each indented under its name. `heading` is that of the row labels."""
    rows: list[tuple[str, Mapping[str, str]]] = []
    for name, table in groups:
        rows.append((name, {}))
        rows += [(f"{INDENT}{label}", row.to_dict()) for label, row in table.iterrows()]
    return stack_rows(rows, heading)


def stack_rows(rows: Sequence[tuple[str, Mapping[str, str]]], heading: str) -> pd.DataFrame:
    """Return a table of text from each row's label and cells. Absent cells are left empty."""
    columns = max((list(cells) for _, cells in rows), key=len, default=[])
    texts = [[cells.get(column, "") for column in columns] for _, cells in rows]
    labels = pd.Index([label for label, _ in rows], name=heading)
    return pd.DataFrame(texts, labels, columns)


def lay_out_table(
    label_headings: list[str], cell_headings: list[str], rows: list[TableRow]
) -> list[TableBlock]:
    """Return a table as blocks that each fit the page. A table without rows has none."""
    if not rows:
        return []
    label_columns = [
        _make_label_column(heading, rows, position)
        for position, heading in enumerate(label_headings)
    ]
    free_width = _PAGE_WIDTH - sum(map(_measure_column, label_columns))

    texts_by_column = [list(texts) for texts in zip(*(row.cells for row in rows), strict=True)]
    if _measure_unwrapped(cell_headings, texts_by_column, rows) > _PAGE_WIDTH:
        texts_by_column = [list(map(_stack_interval, texts)) for texts in texts_by_column]
    columns = list(map(_make_column, cell_headings, texts_by_column))
    if sum(map(_measure_column, columns)) > free_width:
        breakable = [[text.replace("\u00a0", " ") for text in texts] for texts in texts_by_column]
        columns = list(map(_make_column, cell_headings, breakable))
    return [_make_block(label_columns, block) for block in _split_columns(columns, free_width)]


def _measure_unwrapped(
    headings: list[str], texts_by_column: list[list[str]], rows: list[TableRow]
) -> float:
    """Return a table's width if only its headings and its long row labels wrap."""
    widest_label = max(_measure_text(" ".join(row.labels)) for row in rows)
    width = min(widest_label, _COMFORTABLE_LABEL_WIDTH) + _CELL_PADDING
    for heading, texts in zip(headings, texts_by_column, strict=True):
        width += max(_make_heading(heading).width, *map(_measure_text, texts)) + _CELL_PADDING
    return width


def _stack_interval(text: str) -> str:
    """Move any interval to a line of its own."""
    return text.replace(" (", "\n(", 1) if _INTERVAL_JOINT in text else text


def _make_column(heading: str, texts: list[str]) -> list[Cell]:
    """Return a column's cells, with its heading first."""
    return [_make_heading(heading), *map(_make_cell, texts)]


def _make_label_column(heading: str, rows: list[TableRow], position: int) -> list[Cell]:
    """Return a column of row labels, which are flush left, with its heading first."""
    heading_cell = _make_heading(heading)
    cells = [heading_cell._replace(style=f"key {heading_cell.style}".strip())]
    for row in rows:
        label = row.labels[position]
        text, style, width = _make_cell(label.removeprefix(INDENT))
        if any(row.cells):  # A group's heading has the whole row.
            width = max(width, min(_measure_text(text), _MIN_LABEL_WIDTH))
        if label.startswith(INDENT):
            style = f"indented {style}"
            width += _INDENT_WIDTH
        cells.append(Cell(text, f"key {style}".strip(), width))
    return cells


def _make_heading(text: str) -> Cell:
    cell = _make_wrapped_cell(text) if " " in text else _make_cell(text)
    return cell._replace(width=_BOLD_FACTOR * cell.width)


def _make_cell(text: str) -> Cell:
    if len(text) <= _MAX_UNBROKEN_LENGTH:
        return Cell(text, "unbroken", _measure_text(text))
    return _make_wrapped_cell(text)


def _make_wrapped_cell(text: str) -> Cell:
    widest_word = max(map(_measure_text, text.replace("\n", " ").split(" ")))
    if widest_word > _MAX_WORD_WIDTH and _INTERVAL_JOINT in text:  # A number must stay whole.
        return _make_wrapped_cell(text.replace(_INTERVAL_JOINT, " to "))
    if widest_word > _MAX_WORD_WIDTH:
        return Cell(text, "breakable", _BROKEN_WORD_WIDTH)
    return Cell(text, "", widest_word)


def _measure_text(text: str) -> float:
    return sum(map(_measure_character, text))


def _measure_character(character: str) -> float:
    if character in _NARROW_CHARACTERS:
        return 0.55
    if character in _WIDE_CHARACTERS or character >= _FIRST_IDEOGRAPH:
        return 1.55
    return 1.15 if character.isupper() else 1.0


def _measure_column(column: list[Cell]) -> float:
    return max(cell.width for cell in column) + _CELL_PADDING


def _split_columns(columns: list[list[Cell]], free_width: float) -> list[list[list[Cell]]]:
    """Group consecutive columns so that each group fits in `free_width`."""
    groups: list[list[list[Cell]]] = [[]]
    used_width = 0.0
    for column in columns:
        width = _measure_column(column)
        if groups[-1] and used_width + width > free_width:
            groups.append([])
            used_width = 0.0
        groups[-1].append(column)
        used_width += width
    return groups


def _make_block(label_columns: list[list[Cell]], columns: list[list[Cell]]) -> TableBlock:
    """Turn columns into rows."""
    n_labels = len(label_columns)
    headings, *lines = map(list, zip(*label_columns, *columns, strict=True))
    rows = []
    for line in lines:
        labels, cells = line[:n_labels], line[n_labels:]
        n_leading_blanks = next((n for n, cell in enumerate(cells) if cell.text), len(cells))
        n_spanned = n_leading_blanks if n_labels == 1 else 0
        rows.append(BlockRow(labels, cells[n_spanned:], label_span=1 + n_spanned))
    return TableBlock(headings, rows)
