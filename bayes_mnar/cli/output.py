"""What the commands print: results on standard output, and all else on standard error.

A result is text or one JSON object. Warnings are held while a command runs, and are printed once
each when it ends. Nothing here loads NumPy or pandas.
"""

from __future__ import annotations

import json
import math
import os
import sys
import textwrap
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from bayes_mnar.notes import Kind, Note, Severity, as_note, split_by_severity

if TYPE_CHECKING:
    from bayes_mnar.aliases import JsonObject
    from bayes_mnar.display import Result

_LINE_WIDTH = 96

_held_warnings: dict[Note, None] = {}
"""The warnings to print at the end, as an ordered set."""
_suppressed_warnings: set[str] = set()
"""Warnings that are not to be held, because another says the same."""


def print_results(*results: Result) -> None:
    """Print results with their harmless notes, each note once. Hold their warnings for the end."""
    notes_so_far: set[str] = set()
    for result in results:
        new_notes = [note for note in result.notes if note not in notes_so_far]
        warnings, harmless_notes = split_by_severity(new_notes)
        notes_so_far.update(new_notes)
        _held_warnings.update(dict.fromkeys(warnings))
        # Every result is a dataclass, though their base class is not.
        print_paragraphs(replace(result, notes=tuple(harmless_notes)))  # type: ignore[type-var]

    # The score test takes in the terms that were lacking, and then drops that warning.
    for warning in list(_held_warnings):
        if warning.kind == Kind.LACK_OF_FIT and warning not in notes_so_far:
            del _held_warnings[warning]
    if _held_warnings and not _is_stderr_with_stdout():
        n_warnings = len(_held_warnings)
        subject = "the warning" if n_warnings == 1 else f"the {n_warnings} warnings"
        print_paragraphs(f"Read this with {subject} printed on stderr.")


def print_paragraphs(*paragraphs: object) -> None:
    """Print each paragraph and a blank line. Wrap plain strings, but not `Text` or results."""
    for paragraph in paragraphs:
        text = textwrap.fill(paragraph, _LINE_WIDTH) if type(paragraph) is str else paragraph
        print(text, end="\n\n", flush=True)


def print_json(record: JsonObject) -> None:
    """Print one JSON object, and hold any warnings among its "notes" for the end."""
    for note in map(as_note, record.get("notes", ())):
        if note.severity:
            _held_warnings.setdefault(note)
    print(json.dumps(_convert_for_json(record), indent=2, allow_nan=False))


def print_to_stderr(text: str) -> None:
    """Print progress or a warning, apart from the results."""
    print(text, file=sys.stderr, flush=True)


def hold_warning(message: Warning | str, *_details: object, **_named_details: object) -> None:
    """Keep a warning for the end. This replaces `warnings.showwarning`, less its file and line."""
    text = message.args[0] if isinstance(message, Warning) and message.args else message
    note = text if isinstance(text, Note) else Note(str(text), severity=Severity.WARNING)
    if note not in _suppressed_warnings:
        _held_warnings.setdefault(note)


def suppress_repeats(notes: Iterable[str], repeats: Collection[str]) -> tuple[str, ...]:
    """Return the notes without the `repeats`, and keep those from being printed as warnings."""
    _suppressed_warnings.update(repeats)
    for note in _suppressed_warnings.intersection(_held_warnings):
        del _held_warnings[as_note(note)]
    return tuple(note for note in notes if note not in repeats)


def flush_warnings() -> None:
    """Print the warnings that were held, the serious ones first, and forget them."""
    for note in sorted(_held_warnings, key=lambda note: -note.severity):
        text = f"Warning: {note}"
        if sys.stderr.isatty():
            text = textwrap.fill(text, _LINE_WIDTH) + "\n"
        print_to_stderr(text)
    _held_warnings.clear()
    _suppressed_warnings.clear()


def _is_stderr_with_stdout() -> bool:
    """Return whether both streams go to the same screen or file."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):  # A stream without a file behind it.
        return False


def _convert_for_json(value: object) -> object:
    """Return a value in JSON's types: None for a number that is not finite, and text for others."""
    if isinstance(value, Mapping):
        return {str(key): _convert_for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_convert_for_json(item) for item in value]
    if getattr(value, "shape", None) == () and hasattr(value, "item"):  # A NumPy scalar.
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
