"""How every result shows itself: its decision, a small table, further lines, and then its notes."""

import math
import re
import textwrap
from abc import ABC, abstractmethod
from html import escape
from itertools import groupby
from typing import Any

import pandas as pd

from bayes_mnar.notes import Kind, as_note, by_severity

PVALUES = ("p", "pvalue", "adjusted_pvalue", "lack of fit p")
"""The columns that hold p-values."""
_WIDTH = 96
_ROUNDING_ERROR = 1e-13
_BETWEEN_SENTENCES = re.compile(r"(?<=\S\.) (?=[A-Z\d']|psi |lam )")


class Text(str):
    """A string that a notebook or prompt shows as it reads, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def number(value: Any) -> str:
    """Four significant digits, or every digit of a count, and never an exponent in usual sizes."""
    if value is None or value is pd.NA or (isinstance(value, float) and value != value):
        return "-"
    if not isinstance(value, float):
        return str(value)
    if math.isinf(value):
        return "no limit"
    if 9999.5 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    if 1e-10 <= abs(value) < 1e-4:
        return f"{value:.{2 - math.floor(math.log10(abs(value)))}f}".rstrip("0")
    return f"{value + 0.0:.4g}"


def pvalue_text(pvalue: float) -> str:
    """A p-value as journals print it."""
    return "-" if math.isnan(pvalue) else "< 0.0001" if pvalue < 1e-4 else f"{pvalue:.3g}"


def p_is(pvalue: float, digits: int = 2) -> str:
    """A p-value inside a sentence, such as "p = 0.031" or "p < 0.0001"."""
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.{digits}g}"


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """A table as text. What is only rounding error beside its largest figure shows as 0."""
    sizes = [abs(v) for v in table.to_numpy(object).flat if isinstance(v, float)]
    least = _ROUNDING_ERROR * min(max(filter(math.isfinite, sizes), default=0), 1000)

    def cell(value: Any, column: Any) -> str:
        if isinstance(value, float) and column in PVALUES:
            return pvalue_text(value)
        return number(0.0 if isinstance(value, float) and abs(value) < least else value)

    rows = [list(map(cell, row, table.columns)) for row in table.astype(object).to_numpy()]
    return pd.DataFrame(rows, index=table.index, columns=table.columns)


def sentences(text: str) -> list[str]:
    """A paragraph, sentence by sentence."""
    return list(filter(None, _BETWEEN_SENTENCES.split(text.strip())))


class Result(ABC):
    """A result with a title, a table, what follows from it, and any notes."""

    notes: tuple[str, ...]
    """Each is a `Note`, which is text with a kind and a severity."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", tuple(map(as_note, dict.fromkeys(self.notes))))

    @property
    @abstractmethod
    def title(self) -> str:
        """One line that says what the result is, or a whole sentence that gives the decision."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result's figures."""

    @abstractmethod
    def conclusion(self) -> str:
        """What follows from the figures, in plain words. The first sentence matters most."""

    def brief(self) -> pd.DataFrame:
        """The table as it is printed."""
        return self.to_frame()

    def summary(self) -> Text:
        """The decision, the table under its title, the rest of the conclusion, and the notes."""
        (decision, caption, further), table = self._prose(), self.brief()
        body = cells(table).to_string(index=_labelled(table), max_rows=40)
        blocks = [[_wrapped(decision)], [_wrapped(caption), body]]
        blocks.append([_wrapped(f"- {line}", "  ") for line in further])
        for label, notes in groupby(self._labelled_notes(), key=lambda pair: pair[0]):
            blocks.append([_wrapped(f"{label}: {note}", "  ") for _, note in notes])
        return Text("\n\n".join("\n".join(filter(None, block)) for block in blocks if block))

    def _prose(self) -> tuple[str, str, list[str]]:
        """The decision, the table's caption, and the further sentences."""
        title, lines = self.title, sentences(self.conclusion())
        return (title, "", lines) if title.endswith(".") else (lines[0], title, lines[1:])

    def _labelled_notes(self) -> list[tuple[str, str]]:
        warnings, others = by_severity(self.notes)
        chosen = [("Chosen", note) for note in others if note.kind == Kind.CHOICE]
        rest = [("Note", note) for note in others if note.kind != Kind.CHOICE]
        return [*(("Warning", note) for note in warnings), *chosen, *rest]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        (decision, caption, further), table = self._prose(), self.brief()
        lines = "".join(f"<li>{escape(line)}</li>" for line in further)
        parts = [
            f"<p><strong>{escape(decision)}</strong></p>",
            caption and f"<p>{escape(caption)}</p>",
            cells(table).to_html(index=_labelled(table), max_rows=40, border=0),
            lines and f"<ul>{lines}</ul>",
            *(f"<p><em>{label}:</em> {escape(note)}</p>" for label, note in self._labelled_notes()),
        ]
        return f"<div>{''.join(parts)}</div>"


def _wrapped(text: str, indent: str = "") -> str:
    # A flag such as --missing-code stays whole, so that it can be copied.
    return textwrap.fill(text, _WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _labelled(table: pd.DataFrame) -> bool:
    return not isinstance(table.index, pd.RangeIndex)
