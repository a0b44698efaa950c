"""How results and their figures are shown, as text and in a notebook.

Every result is a `Result`, which prints its decision, a small table, any further sentences, and
then its notes. Numbers, p-values and intervals are formatted here and nowhere else.
"""

import math
import re
import textwrap
from abc import ABC, abstractmethod
from html import escape
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from bayes_mnar.notes import Kind, as_note, split_by_severity

PVALUE_COLUMNS = ("p", "pvalue", "adjusted_pvalue", "lack of fit p")
NO_VALUE = "-"
"""What is shown for None and NaN."""

_LINE_WIDTH = 96
_MAX_ROWS_SHOWN = 40
_SMALLEST_PVALUE_SHOWN = 1e-4
_ROUNDING_ERROR = 1e-13
"""A figure this small beside a table's largest is shown as 0."""
_BETWEEN_SENTENCES = re.compile(r"(?<=\S\.) (?=[A-Z\d']|psi |lam )")


class Text(str):
    """A string that a notebook or prompt shows as it reads, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def format_number(value: object, *, digits: int | None = None) -> str:
    """Return a float to four significant digits, without an exponent at usual sizes.

    Counts and text are shown whole. With `digits`, a float is first rounded to so many.
    """
    if value is None or value is pd.NA:
        return NO_VALUE
    if not isinstance(value, float):
        return str(value)
    number = value if digits is None else float(f"{value:.{digits}g}")
    if math.isnan(number):
        return NO_VALUE
    if math.isinf(number):
        return "no limit"
    # In these two ranges the format "g" would write an exponent.
    if 9999.5 <= abs(number) < 1e15:
        return f"{number:,.0f}"
    if 1e-10 <= abs(number) < 1e-4:
        n_decimals = 2 - math.floor(math.log10(abs(number)))
        return f"{number:.{n_decimals}f}".rstrip("0")
    return f"{number:z.4g}"


def format_interval(low: object, high: object) -> str:
    """Return an interval as "low to high"."""
    return f"{format_number(low)} to {format_number(high)}"


def format_estimate(estimate: object, low: object, high: object) -> str:
    """Return "estimate (low to high)", or the estimate alone if it has no interval."""
    if format_number(low) == NO_VALUE:
        return format_number(estimate)
    return f"{format_number(estimate)} ({format_interval(low, high)})"


def format_pvalue(pvalue: float) -> str:
    """Return a p-value for a table, as journals print it."""
    if math.isnan(pvalue):
        return NO_VALUE
    if pvalue < _SMALLEST_PVALUE_SHOWN:
        return f"< {_SMALLEST_PVALUE_SHOWN:g}"
    return f"{pvalue:.3g}"


def state_pvalue(pvalue: float, digits: int = 2) -> str:
    """Return a p-value for a sentence, such as "p = 0.031" or "p < 0.0001"."""
    if pvalue < _SMALLEST_PVALUE_SHOWN:
        return f"p {format_pvalue(pvalue)}"
    return f"p = {pvalue:.{digits}g}"


def format_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table as text. What is only rounding error beside its largest figure shows as 0."""
    floats = [value for value in table.to_numpy(object).flat if isinstance(value, float)]
    largest = max((abs(value) for value in floats if math.isfinite(value)), default=0)
    # One huge figure, such as a total, must not wipe out small ones that are real.
    negligible = _ROUNDING_ERROR * min(largest, 1000)

    def format_cell(value: object, column: object) -> str:
        if isinstance(value, float) and column in PVALUE_COLUMNS:
            return format_pvalue(value)
        if isinstance(value, float) and abs(value) < negligible:
            return format_number(0.0)
        return format_number(value)

    rows = [list(map(format_cell, row, table.columns)) for row in table.astype(object).to_numpy()]
    return pd.DataFrame(rows, index=table.index, columns=table.columns)


def split_sentences(text: str) -> list[str]:
    """Return a paragraph's sentences."""
    return [sentence for sentence in _BETWEEN_SENTENCES.split(text.strip()) if sentence]


class _Prose(NamedTuple):
    """The sentences around a result's table."""

    decision: str
    caption: str
    further_sentences: list[str]


class Result(ABC):
    """A result with a title, a table, what follows from it, and any notes.

    Subclasses are frozen dataclasses.
    """

    notes: tuple[str, ...]
    """Each is a `Note`, which is text with a kind and a severity."""

    def __post_init__(self) -> None:
        distinct_notes = dict.fromkeys(self.notes)
        object.__setattr__(self, "notes", tuple(map(as_note, distinct_notes)))

    @property
    @abstractmethod
    def title(self) -> str:
        """One line that says what the result is, or a whole sentence that gives the decision."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the result's figures."""

    @abstractmethod
    def conclusion(self) -> str:
        """Return what follows from the figures, in plain words. The first sentence matters most."""

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed."""
        return self.to_frame()

    def summary(self) -> Text:
        """Return the decision, the table under its title, the other sentences, and the notes."""
        prose = self._arrange_prose()
        table = self.brief()
        body = format_cells(table).to_string(index=_has_row_labels(table), max_rows=_MAX_ROWS_SHOWN)
        blocks = [
            [_wrap(prose.decision)],
            [_wrap(prose.caption), body],
            [_wrap(f"- {sentence}", indent="  ") for sentence in prose.further_sentences],
        ]
        for label, pairs in groupby(self._label_notes(), key=lambda pair: pair[0]):
            blocks.append([_wrap(f"{label}: {note}", indent="  ") for _, note in pairs])
        paragraphs = ["\n".join(line for line in block if line) for block in blocks if block]
        return Text("\n\n".join(paragraphs))

    def _arrange_prose(self) -> _Prose:
        """Lead with the title if it is a sentence, and else with the conclusion's first."""
        title = self.title
        sentences = split_sentences(self.conclusion())
        if title.endswith("."):
            return _Prose(decision=title, caption="", further_sentences=sentences)
        return _Prose(decision=sentences[0], caption=title, further_sentences=sentences[1:])

    def _label_notes(self) -> list[tuple[str, str]]:
        """Return each note after its label: the warnings, the automatic choices, and the rest."""
        warnings, remarks = split_by_severity(self.notes)
        return [
            *(("Warning", note) for note in warnings),
            *(("Chosen", note) for note in remarks if note.kind == Kind.CHOICE),
            *(("Note", note) for note in remarks if note.kind != Kind.CHOICE),
        ]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        prose = self._arrange_prose()
        table = self.brief()
        html = f"<p><strong>{escape(prose.decision)}</strong></p>"
        if prose.caption:
            html += f"<p>{escape(prose.caption)}</p>"
        html += format_cells(table).to_html(
            index=_has_row_labels(table), max_rows=_MAX_ROWS_SHOWN, border=0
        )
        if prose.further_sentences:
            items = "".join(f"<li>{escape(sentence)}</li>" for sentence in prose.further_sentences)
            html += f"<ul>{items}</ul>"
        for label, note in self._label_notes():
            html += f"<p><em>{label}:</em> {escape(note)}</p>"
        return f"<div>{html}</div>"


def _wrap(text: str, indent: str = "") -> str:
    # A flag such as --missing-code stays whole, so that it can be copied.
    return textwrap.fill(text, _LINE_WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _has_row_labels(table: pd.DataFrame) -> bool:
    return not isinstance(table.index, pd.RangeIndex)
