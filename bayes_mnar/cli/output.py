"""Results on standard output, as text or as one JSON object. All else goes to standard error."""

import json
import math
import os
import sys
import textwrap
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from bayes_mnar.notes import Kind, Note, Severity, as_note, split_by_severity

_HELD: dict[Note, None] = {}
_REPEATS: set[str] = set()


def hold_warning(message: Any, *_: Any, **__: Any) -> None:
    """Keep a warning for the end, where it is shown once and without Python's file and line."""
    text = message.args[0] if isinstance(message, Warning) and message.args else message
    note = text if isinstance(text, Note) else Note(str(text), severity=Severity.WARNING)
    if note not in _REPEATS:
        _HELD.setdefault(note)


def without_repeats(notes: Iterable[str], repeats: Collection[str]) -> tuple[str, ...]:
    """The notes but for the `repeats`, which are not shown as warnings either."""
    _REPEATS.update(repeats)
    for note in _REPEATS.intersection(_HELD):
        del _HELD[as_note(note)]
    return tuple(note for note in notes if note not in repeats)


def flush_warnings() -> None:
    """Show the warnings that were held, the serious ones first."""
    for note in sorted(_HELD, key=lambda note: -note.severity):
        text = f"Warning: {note}"
        tell(textwrap.fill(text, 96) + "\n" if sys.stderr.isatty() else text)
    _HELD.clear()
    _REPEATS.clear()


def show(*results: Any) -> None:
    """Results with their harmless notes, each once. Their warnings are held for the end."""
    seen: set[str] = set()
    for result in results:
        warnings, others = split_by_severity(note for note in result.notes if note not in seen)
        seen.update(result.notes)
        _HELD.update(dict.fromkeys(warnings))
        say(replace(result, notes=tuple(others)))
    # The score test takes in the terms that were lacking, and then drops that warning.
    for note in [note for note in _HELD if note.kind == Kind.LACK_OF_FIT and note not in seen]:
        del _HELD[note]
    if _HELD and not _share_one_screen():
        count = "the warning" if len(_HELD) == 1 else f"the {len(_HELD)} warnings"
        say(f"Read this with {count} printed on stderr.")


def _share_one_screen() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):  # A stream without a file behind it.
        return False


def tell(text: str) -> None:
    """Progress or a warning."""
    print(text, file=sys.stderr, flush=True)


def say(*paragraphs: object) -> None:
    """Text for the reader: prose is wrapped, and results keep their own layout."""
    for paragraph in paragraphs:
        print(
            textwrap.fill(paragraph, 96) if type(paragraph) is str else paragraph,
            end="\n\n",
            flush=True,
        )


def emit(record: Mapping[str, Any]) -> None:
    """One JSON object, with null for a number that is not finite."""
    for note in map(as_note, record.get("notes", ())):
        if note.severity:
            _HELD.setdefault(note)
    print(json.dumps(_plain(record), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
