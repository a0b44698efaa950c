"""How every result shows itself: a short table and a sentence, as text or as HTML."""

import textwrap
from abc import ABC, abstractmethod
from html import escape
from typing import Any

import pandas as pd

from bayes_mnar.notes import Kind, as_note, by_severity


class Text(str):
    """A string that a notebook or prompt shows as it reads, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def number(value: Any) -> str:
    """Four significant digits, or every digit of a count."""
    if value is None or value is pd.NA or (isinstance(value, float) and value != value):
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    return str(value)


class Result(ABC):
    """A result with a title, a table, what follows from it, and any notes."""

    notes: tuple[str, ...]
    """Each is a `Note`, which is text with a kind and a severity."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", tuple(map(as_note, dict.fromkeys(self.notes))))

    @property
    @abstractmethod
    def title(self) -> str:
        """One line that says what the result is."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result's figures."""

    @abstractmethod
    def conclusion(self) -> str:
        """What follows from the figures, in plain words."""

    def brief(self) -> pd.DataFrame:
        """The table as it is printed."""
        return self.to_frame()

    def summary(self) -> Text:
        """The title, the table, the conclusion and the notes."""
        table = self.brief()
        body = table.map(number).to_string(index=_labelled(table), max_rows=40)
        prose = [self.conclusion(), *(f"{label}: {note}" for label, note in self._labelled_notes())]
        return Text("\n\n".join([self.title, body, *(textwrap.fill(p, 96) for p in prose)]))

    def _labelled_notes(self) -> list[tuple[str, str]]:
        warnings, others = by_severity(self.notes)
        chosen = [("Chosen", note) for note in others if note.kind == Kind.CHOICE]
        rest = [("Note", note) for note in others if note.kind != Kind.CHOICE]
        return [*(("Warning", note) for note in warnings), *chosen, *rest]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        table = self.brief()
        body = table.map(number).to_html(index=_labelled(table), max_rows=40, border=0)
        notes = "".join(
            f"<p><em>{label}:</em> {escape(note)}</p>" for label, note in self._labelled_notes()
        )
        return (
            f"<div><p><strong>{escape(self.title)}</strong></p>{body}"
            f"<p>{escape(self.conclusion())}</p>{notes}</div>"
        )


def _labelled(table: pd.DataFrame) -> bool:
    return not isinstance(table.index, pd.RangeIndex)
