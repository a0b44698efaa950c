"""The analyst's notes: the warnings, choices and notes that a funder's report does not print.

A note can name a unit's id or value. So the notes are collected while the report is built, and are
written to a text file beside it.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from bayes_mnar.aliases import FilePath
from bayes_mnar.display import Result
from bayes_mnar.errors import FileError, MnarError, combine_by_cause, hold_warnings, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files import atomic
from bayes_mnar.notes import Kind, Note, Severity, as_note, split_by_severity

_FIRST_LINE = (
    "Analyst's notes from bayes-mnar: this file can hold participants' ids and values, and is not "
    "for sending."
)
_SIGNATURE = b"Analyst's notes from bayes-mnar:"
"""A file that starts with this is ours, and may be replaced."""

_ResultT = TypeVar("_ResultT", bound=Result)


class NoteCollector:
    """The notes of all the analyses behind one report, each once."""

    def __init__(self) -> None:
        self._notes_by_text: dict[str, Note] = {}

    @property
    def notes(self) -> tuple[Note, ...]:
        """The notes so far, in the order in which they arose."""
        return tuple(self._notes_by_text.values())

    def add(self, notes: Iterable[str], context: str = "") -> None:
        """Keep the notes that are new, after any `context` such as "By region"."""
        for note in map(as_note, notes):
            kept = note.with_text(f"{context}: {note}") if context else note
            self._notes_by_text.setdefault(str(note), kept)

    def add_choices(self, follow_up: FollowUp) -> None:
        """Keep the plan's automatic choices, which a follow-up's own notes leave out."""
        if follow_up.plan is not None:
            self.add(note for note in follow_up.plan.notes if as_note(note).kind == Kind.CHOICE)

    def add_superseded(self, notes: Iterable[str], context: str) -> None:
        """Keep the notes on an earlier wave as plain notes, since the final results lack them."""
        self.add((Note(note) for note in notes), context)

    @contextmanager
    def capture(self, context: str = "") -> Iterator[list[str]]:
        """Keep the notes that are appended to the yielded list, and any warning in the block."""
        notes: list[str] = []
        with hold_warnings() as issued:
            yield notes
        # A warning on several outcomes is issued in a combined form, which adds nothing.
        combined = set(combine_by_cause(notes))
        self.add([*notes, *(warning for warning in issued if warning not in combined)], context)

    def attempt(
        self, analyse: Callable[[], _ResultT], failure: str, context: str = ""
    ) -> _ResultT | None:
        """Run an analysis and keep its notes. If it fails, keep `failure` with the error."""
        with self.capture(context) as notes:
            try:
                result = analyse()
            except MnarError as error:
                notes.append(warn(f"{failure} {error}"))
                return None
            notes += result.notes
        return result


def get_analyst_notes_path(path: FilePath) -> Path:
    """Return the path of the analyst's notes that `write_report` writes beside a funder's report.

    Parameters
    ----------
    path : str or path
        The report's path.

    Returns
    -------
    pathlib.Path
        ``<stem>_analyst_notes.txt`` in the report's folder.

    Examples
    --------
    >>> get_analyst_notes_path("nonresponse.html").name
    'nonresponse_analyst_notes.txt'
    """
    report = Path(path).expanduser()
    return report.with_name(f"{report.stem}_analyst_notes.txt")


def is_analyst_notes(path: Path) -> bool:
    """Return whether `path` is a file of analyst's notes that a new one may replace."""
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as stream:
            return stream.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False


def write_analyst_notes(notes: Sequence[str], report_path: Path) -> None:
    """Write the notes beside a report, over any earlier notes. A failure is only a warning."""
    path = get_analyst_notes_path(report_path)
    is_ours = is_analyst_notes(path)
    if os.path.lexists(path) and not is_ours:
        warn(
            f"The analyst's notes were not written, because another file is named {path.name}. "
            "That file is unchanged. Move it, or give the report another name."
        )
        return
    content = _format_notes(notes, report_path.name).encode(errors="backslashreplace")
    try:
        atomic.write_bytes(path, content, overwrite=is_ours)
    except (FileError, OSError) as error:
        warn(f"The report was written, but the analyst's notes were not. {error}")


def _format_notes(notes: Sequence[str], report_name: str) -> str:
    """Return the file's text, with each note on one line under its heading."""
    warnings, remarks = split_by_severity(notes)
    notes_by_heading = {
        "Serious warnings, which can invalidate the test": [
            note for note in warnings if note.severity == Severity.SERIOUS
        ],
        "Warnings": [note for note in warnings if note.severity != Severity.SERIOUS],
        "Automatic choices": [note for note in remarks if note.kind == Kind.CHOICE],
        "Notes": [note for note in remarks if note.kind != Kind.CHOICE],
    }
    paragraphs = [_FIRST_LINE, f"Read these notes before you send {report_name}."]
    if not warnings:
        paragraphs.append("The analysis raised no warnings.")
    for heading, group in notes_by_heading.items():
        if group:
            paragraphs.append(f"{heading}\n{'=' * len(heading)}")
            paragraphs += [f"- {note}" for note in group]
    return "\n\n".join(paragraphs) + "\n"
