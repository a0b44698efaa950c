"""How results and their figures are shown, as text and in a notebook.

Every result is a `Result`. Its printout is the result in a sentence, a small table, and the
warnings, in at most `MAX_WORDS` words beside the table. `details` has everything else. Numbers,
p-values and intervals are formatted here and nowhere else.
"""

import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from bayes_mnar.errors import combine_by_cause, was_shown
from bayes_mnar.notes import Kind, Note, Severity, as_note, split_by_severity

PVALUE_COLUMNS = ("p", "pvalue", "adjusted_pvalue", "lack of fit p")
NO_VALUE = "-"
"""What is shown for None and NaN."""
NOT_ESTIMABLE = "not estimable"
"""What is shown for an infinite standard error or margin of error."""
MAX_WORDS = 150
"""The most words that a printout has beside its table."""

_STANDARD_ERROR_COLUMN = re.compile(r"(?<![a-z])(se|standard error|margin)(?![a-z])")
LINE_WIDTH = 96
_MAX_ROWS_SHOWN = 40
_MAX_TABLE_WIDTH = 100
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
        return "inf" if number > 0 else "-inf"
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
        if isinstance(value, float) and value == math.inf and is_standard_error(column):
            return NOT_ESTIMABLE
        if isinstance(value, float) and column in PVALUE_COLUMNS:
            return format_pvalue(value)
        if isinstance(value, float) and abs(value) < negligible:
            return format_number(0.0)
        return format_number(value)

    rows = [list(map(format_cell, row, table.columns)) for row in table.astype(object).to_numpy()]
    return pd.DataFrame(rows, index=table.index, columns=table.columns)


def narrow_table(
    table: pd.DataFrame, optional_columns: Iterable[str | Sequence[str]]
) -> pd.DataFrame:
    """Drop the optional columns, or groups of them, in turn until the printed table fits."""
    for columns in optional_columns:
        lines = format_cells(table).to_string().splitlines()
        if max(map(len, lines)) <= _MAX_TABLE_WIDTH:
            break
        names = [columns] if isinstance(columns, str) else list(columns)
        table = table.drop(columns=names, errors="ignore")
    return table


def is_standard_error(column: object) -> bool:
    """Return whether a column's name is that of a standard error or a margin of error."""
    return bool(_STANDARD_ERROR_COLUMN.search(str(column)))


def split_sentences(text: str) -> list[str]:
    """Return a paragraph's sentences."""
    return [sentence for sentence in _BETWEEN_SENTENCES.split(text.strip()) if sentence]


class Printout(NamedTuple):
    """What is shown of a result, in this order."""

    decision: str
    caption: str
    table: pd.DataFrame
    sentences: Sequence[str]
    labelled_notes: Sequence[tuple[str, str]]
    """Each note after its label, such as "Warning"."""
    footer: str = ""
    appendix: str = ""
    """Text whose lines are kept as they are, such as code."""
    max_rows: int | None = _MAX_ROWS_SHOWN

    def count_words(self) -> int:
        """Count the words beside the table, and the marks of a list as words too."""
        bullets = [f"- {sentence}" for sentence in self.sentences]
        notes = [f"{label}: {note}" for label, note in self.labelled_notes]
        return len(" ".join([self.decision, self.caption, *bullets, *notes, self.footer]).split())

    def to_text(self) -> Text:
        """Lay the printout out for a terminal."""
        cells = format_cells(self.table)
        body = cells.to_string(index=_has_row_labels(self.table), max_rows=self.max_rows)
        blocks = [
            [_wrap(self.decision)],
            [_wrap(self.caption), body],
            [_wrap(f"- {sentence}", indent="  ") for sentence in self.sentences],
        ]
        for label, pairs in groupby(self.labelled_notes, key=lambda pair: pair[0]):
            blocks.append([_wrap(f"{label}: {note}", indent="  ") for _, note in pairs])
        blocks.append([_wrap(self.footer)])
        blocks.append([self.appendix])
        paragraphs = ["\n".join(line for line in block if line) for block in blocks]
        return Text("\n\n".join(paragraph for paragraph in paragraphs if paragraph))

    def to_html(self) -> str:
        """Lay the printout out for a notebook."""
        html = f"<p><strong>{escape(self.decision)}</strong></p>"
        if self.caption:
            html += f"<p>{escape(self.caption)}</p>"
        html += format_cells(self.table).to_html(
            index=_has_row_labels(self.table), max_rows=self.max_rows, border=0
        )
        if self.sentences:
            items = "".join(f"<li>{escape(sentence)}</li>" for sentence in self.sentences)
            html += f"<ul>{items}</ul>"
        for label, note in self.labelled_notes:
            html += f"<p><em>{label}:</em> {escape(note)}</p>"
        if self.footer:
            html += f"<p>{escape(self.footer)}</p>"
        return f"<div>{html}</div>"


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

    def _list_key_sentences(self) -> list[str]:
        """Return the few sentences that a printout needs after its table, the most important first.

        They say what to do next, or what the table would mislead without. Most results have none.
        """
        return []

    def _write_appendix(self) -> str:
        """Return any text that ends `details`, with its own line breaks."""
        return ""

    def summary(self) -> Text:
        """Return the printout: the result in a sentence, a table, and the warnings.

        It has at most 150 words beside the table. A warning that Python has already shown is only
        counted. `details` gives everything.
        """
        return arrange_summary(self, self.notes).to_text()

    def details(self) -> Text:
        """Return the printout in full, with every explanation, warning, choice and passed check."""
        return arrange_details(self, self.notes).to_text()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return arrange_summary(self, self.notes).to_html()


def arrange_details(result: Result, notes: Sequence[str]) -> Printout:
    """Arrange all that a result says, with these notes."""
    warnings, remarks = split_by_severity(notes)
    labelled_notes = [
        *(("Warning", note) for note in warnings),
        *(("Chosen", note) for note in remarks if note.kind == Kind.CHOICE),
        *(("Note", note) for note in remarks if note.kind != Kind.CHOICE),
    ]
    return _arrange_prose(result)._replace(
        labelled_notes=labelled_notes, appendix=result._write_appendix(), max_rows=None
    )


def _arrange_prose(result: Result) -> Printout:
    """Lead with the title if it is a sentence, and else with the conclusion's first sentence."""
    title = result.title
    sentences = split_sentences(result.conclusion())
    if title.endswith("."):
        decision, caption = title, ""
    else:
        decision, caption = sentences.pop(0), title
    return Printout(decision, caption, result.brief(), sentences, labelled_notes=[])


def arrange_summary(result: Result, notes: Sequence[str]) -> Printout:
    """Arrange the fullest printout of a result and these notes that keeps within `MAX_WORDS`."""
    prose = _arrange_prose(result)
    key_sentences = result._list_key_sentences()
    all_warnings, remarks = split_by_severity(notes)
    warnings = combine_by_cause(all_warnings)
    earlier_warnings = [warning for warning in warnings if was_shown(warning)]
    new_warnings = [warning for warning in warnings if not was_shown(warning)]
    has_more = bool(remarks) or len(prose.sentences) > len(key_sentences)

    for sentences, warning_texts in _shorten_in_steps(key_sentences, new_warnings):
        is_shortened = sentences != key_sentences or warning_texts != all_warnings
        footer = _write_footer(
            earlier_warnings,
            n_left_out=len(new_warnings) - len(warning_texts),
            has_more=has_more or is_shortened,
        )
        labelled_notes = [("Warning", text) for text in warning_texts]
        printout = prose._replace(sentences=sentences, labelled_notes=labelled_notes, footer=footer)
        if printout.count_words() <= MAX_WORDS:
            break
    return printout


def _shorten_in_steps(
    sentences: list[str], warnings: Sequence[str]
) -> Iterator[tuple[list[str], list[str]]]:
    """Yield ever shorter selections of the key sentences and the warnings, most important first.

    First the warnings are cut to their opening sentence, which names the cause. Then the key
    sentences go, but for the first. Only then are warnings left out, and the footer counts those.
    """
    openings = [split_sentences(warning)[0] for warning in warnings]
    for n_whole in range(len(warnings), -1, -1):
        yield sentences, [*warnings[:n_whole], *openings[n_whole:]]
    for n_sentences in range(len(sentences) - 1, 0, -1):
        yield sentences[:n_sentences], openings
    for n_warnings in range(len(warnings) - 1, -1, -1):
        yield sentences[:1], openings[:n_warnings]


def _write_footer(earlier_warnings: Sequence[Note], n_left_out: int, *, has_more: bool) -> str:
    """Count the warnings that a printout does not show, and say where the rest is."""
    sentences = []
    if n_left_out == 1:
        sentences.append("1 more warning applies.")
    elif n_left_out:
        sentences.append(f"{n_left_out} more warnings apply.")
    if earlier_warnings:
        n_earlier = len(earlier_warnings)
        sentence = f"{n_earlier} warnings shown earlier still apply"
        if n_earlier == 1:
            sentence = "1 warning shown earlier still applies"
        if any(warning.severity == Severity.SERIOUS for warning in earlier_warnings):
            sentence += ", and may invalidate the test"
        sentences.append(f"{sentence}.")
    if has_more:
        sentences.append("See details() for more.")
    return " ".join(sentences)


def _wrap(text: str, indent: str = "") -> str:
    # A flag such as --missing-code stays whole, so that it can be copied.
    return textwrap.fill(text, LINE_WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _has_row_labels(table: pd.DataFrame) -> bool:
    return not isinstance(table.index, pd.RangeIndex)
