"""What the commands print: results on standard output, and all else on standard error.

A result is text or one JSON object. Warnings are held while a command runs, and are printed once
each when it ends. Every message passes through `cli.wording`, so that it names the command's flags.
Importing this module loads neither NumPy nor pandas.
"""

from __future__ import annotations

import json
import math
import os
import sys
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from bayes_mnar.errors import combine_by_cause
from bayes_mnar.notes import Kind, Note, Severity, as_note, split_by_severity

if TYPE_CHECKING:
    from bayes_mnar.aliases import JsonObject
    from bayes_mnar.cli.wording import CommandWording
    from bayes_mnar.display import Result, Text

_LINE_WIDTH = 96

_MESSAGE_KEYS = ("notes", "choices", "reason")
"""In the JSON output, the values of these keys are messages."""


@dataclass
class _Output:
    """How the running command prints, and what it has yet to print."""

    wording: CommandWording | None = None
    shows_details: bool = False
    held_warnings: dict[Note, None] = field(default_factory=dict)
    """The warnings to print at the end, as an ordered set."""
    suppressed_warnings: set[str] = field(default_factory=set)
    """Warnings that are not to be held, because another says the same."""
    n_words: int | None = None
    """The words beside the table in the longest printout, or None if no result was printed."""


_output = _Output()


def start_command(wording: CommandWording, *, shows_details: bool) -> None:
    """Set how a command's results and messages are to be printed."""
    _output.wording = wording
    _output.shows_details = shows_details
    _output.n_words = None


def reword(message: str) -> str:
    """Return a message with the running command's flags in place of Python's names."""
    return _output.wording.rewrite(message) if _output.wording else message


def reword_notes(notes: Iterable[str]) -> tuple[Note, ...]:
    """Return notes as `reword` words them, each with its kind and severity."""
    return tuple(as_note(note).with_text(reword(note)) for note in notes)


def print_results(*results: Result) -> None:
    """Print results, and with --details each of their notes once. Hold the warnings for the end."""
    notes_so_far: set[str] = set()
    for result, next_result in zip(results, [*results[1:], None], strict=True):
        new_notes = [note for note in result.notes if note not in notes_so_far]
        warnings, harmless_notes = split_by_severity(new_notes)
        notes_so_far.update(new_notes)
        _output.held_warnings.update(dict.fromkeys(warnings))
        _print_result(result, harmless_notes, next_result)

    # The score test takes in the terms that were lacking, and then drops that warning.
    for warning in list(_output.held_warnings):
        if warning.kind == Kind.LACK_OF_FIT and warning not in notes_so_far:
            del _output.held_warnings[warning]
    n_warnings = len(_list_held_warnings())
    if n_warnings and not _is_stderr_with_stdout():
        subject = "the warning" if n_warnings == 1 else f"the {n_warnings} warnings"
        print_paragraphs(f"Read this with {subject} printed on stderr.")


def _print_result(result: Result, notes: Sequence[Note], next_result: Result | None) -> None:
    """Print a result with these notes in place of its own. Only the last points to --details.

    A sentence is left out if the next result opens with it, as the advice after a test does.
    """
    from bayes_mnar.display import arrange_details, arrange_summary

    if _output.shows_details:
        printout = arrange_details(result, notes)
    else:
        footer = "Add --details for more." if next_result is None else ""
        printout = arrange_summary(result, notes)._replace(footer=footer)
    next_title = None if next_result is None else next_result.title
    printout = printout._replace(
        decision=reword(printout.decision),
        sentences=[reword(sentence) for sentence in printout.sentences if sentence != next_title],
        labelled_notes=[(label, reword(note)) for label, note in printout.labelled_notes],
    )
    _output.n_words = max(_output.n_words or 0, printout.count_words())
    print_paragraphs(printout.to_text())


def print_paragraphs(*paragraphs: object) -> None:
    """Print each paragraph and a blank line. Reword and wrap plain strings, but not `Text`."""
    for paragraph in paragraphs:
        text = _wrap(reword(paragraph)) if type(paragraph) is str else paragraph
        print(text, end="\n\n", flush=True)


def print_code(code: Text) -> None:
    """Print lines for another program, unless --details has printed them with the result."""
    if not _output.shows_details:
        print_paragraphs(code)


def print_explanation(paragraph: str) -> None:
    """Print a paragraph only if --details was given."""
    if _output.shows_details:
        print_paragraphs(paragraph)


def print_json(record: JsonObject) -> None:
    """Print one JSON object, and hold any warnings among its "notes" for the end."""
    for note in map(as_note, record.get("notes", ())):
        if note.severity:
            _output.held_warnings.setdefault(note)
    print(json.dumps(_convert_for_json(record), indent=2, allow_nan=False))


def print_to_stderr(text: str) -> None:
    """Print progress or a warning, apart from the results."""
    print(text, file=sys.stderr, flush=True)


def hold_warning(message: Warning | str, *_details: object, **_named_details: object) -> None:
    """Keep a warning for the end. This replaces `warnings.showwarning`, less its file and line."""
    text = message.args[0] if isinstance(message, Warning) and message.args else message
    note = text if isinstance(text, Note) else Note(str(text), severity=Severity.WARNING)
    if note not in _output.suppressed_warnings:
        _output.held_warnings.setdefault(note)


def suppress_repeats(notes: Iterable[str], repeats: Collection[str]) -> tuple[str, ...]:
    """Return the notes without the `repeats`, and keep those from being printed as warnings."""
    _output.suppressed_warnings.update(repeats)
    for note in _output.suppressed_warnings.intersection(_output.held_warnings):
        del _output.held_warnings[as_note(note)]
    return tuple(note for note in notes if note not in repeats)


def flush_warnings() -> None:
    """Print the warnings that were held, the serious ones first, and forget them."""
    warnings = reword_notes(_list_held_warnings())
    for warning in _shorten_warnings(warnings):
        text = f"Warning: {warning}"
        print_to_stderr(_wrap(text) + "\n" if sys.stderr.isatty() else text)
    _output.held_warnings.clear()
    _output.suppressed_warnings.clear()


def _list_held_warnings() -> list[Note]:
    """Return one held warning for each cause, or with --details each outcome's own."""
    held = sorted(_output.held_warnings, key=lambda note: -note.severity)
    # Python's warning for several outcomes is already combined, and a result's notes are not.
    uncombined = [note for note in held if not _is_combination(note, held)]
    return uncombined if _output.shows_details else combine_by_cause(uncombined)


def _is_combination(note: Note, notes: Sequence[Note]) -> bool:
    """Return whether `note` is what combining some of the other `notes` gives."""
    if len(note.outcomes) < 2:
        return False
    return note in combine_by_cause(other for other in notes if other != note)


def _shorten_warnings(warnings: Sequence[Note]) -> list[str]:
    """Cut the last warnings to their first sentence, as far as the printout is too long with them.

    No warning is left out, and a serious one is never cut.
    """
    texts: list[str] = list(warnings)
    if _output.n_words is None or _output.shows_details:
        return texts
    from bayes_mnar.display import MAX_WORDS, split_sentences

    for index in reversed(range(len(warnings))):
        n_words = _output.n_words + sum(len(text.split()) + 1 for text in texts)
        if n_words > MAX_WORDS and warnings[index].severity < Severity.SERIOUS:
            texts[index] = split_sentences(texts[index])[0]
    return texts


def _wrap(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH, break_on_hyphens=False)


def _is_stderr_with_stdout() -> bool:
    """Return whether both streams go to the same screen or file."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):  # A stream without a file behind it.
        return False


def _convert_for_json(value: object, *, is_message: bool = False) -> object:
    """Return a value in JSON's types: None for a number that is not finite, and text for others."""
    if isinstance(value, Mapping):
        return {
            str(key): _convert_for_json(item, is_message=key in _MESSAGE_KEYS)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_convert_for_json(item, is_message=is_message) for item in value]
    if is_message and isinstance(value, str):
        return reword(value)
    if getattr(value, "shape", None) == () and hasattr(value, "item"):  # A NumPy scalar.
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
