"""The package's errors and warnings, and the helpers that word them.

Every error is a `MnarError`. Every warning goes through `warn`, which also returns it as a `Note`
for the result to keep.
"""

import difflib
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType
from typing import TypeVar

from bayes_mnar.notes import SERIOUS_KINDS, Kind, Note, Severity, as_note

ResultT = TypeVar("ResultT")
"""The type of whatever a task returns."""

_HELD_WARNINGS: ContextVar[list[Note] | None] = ContextVar("held", default=None)
"""Inside `hold_warnings`, the list that collects the warnings."""


class MnarError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> issubclass(MnarError, ValueError)
    True
    """


class DataError(MnarError):
    """A table of study data or recovered values that cannot be used as it is."""


class ModelError(MnarError):
    """A formula, parameter, prior or covariate distribution that does not make a model."""


class DesignError(MnarError):
    """A budget, region or criterion for which there is no design."""


class FitError(MnarError):
    """A fit without a finite estimate, or one that did not converge."""


class FileError(MnarError):
    """A file that cannot be read or written safely."""


class LimitError(MnarError):
    """Input beyond one of the documented limits."""


class MnarWarning(UserWarning):
    """A result that stands, but with a caveat that its reader must know.

    Every such warning is also among the result's `notes`.

    Examples
    --------
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", MnarWarning)  # Any caveat now stops the program.
    """


class ConvergenceWarning(MnarWarning):
    """Posterior draws that may not represent the posterior."""


def warn(
    message: str, category: type[MnarWarning] = MnarWarning, kind: Kind = Kind.GENERAL
) -> Note:
    """Issue a warning at the user's own line, and return it as a note to keep with the result.

    A `message` that is a `Note` already keeps its kind. The kind decides the severity. Inside
    `hold_warnings`, a plain `MnarWarning` is collected and not issued.
    """
    if isinstance(message, Note):
        kind = message.kind
    elif issubclass(category, ConvergenceWarning):
        kind = Kind.CONVERGENCE
    severity = Severity.SERIOUS if kind in SERIOUS_KINDS else Severity.WARNING
    note = Note(message, kind, severity, as_note(message).outcomes)

    held_warnings = _HELD_WARNINGS.get()
    if held_warnings is not None and category is MnarWarning:
        held_warnings.append(note)
    else:
        warnings.warn(category(note), stacklevel=_find_user_stacklevel())
    return note


def _find_user_stacklevel() -> int:
    """Return the `stacklevel`, for the caller, of the first frame outside this package."""
    package_folder = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe(1)
    stacklevel = 1
    while frame is not None and frame.f_code.co_filename.startswith(package_folder):
        frame = frame.f_back
        stacklevel += 1
    return stacklevel


@contextmanager
def hold_warnings() -> Iterator[list[Note]]:
    """Collect this thread's warnings in a list, and issue none of them."""
    held_warnings: list[Note] = []
    token = _HELD_WARNINGS.set(held_warnings)
    try:
        yield held_warnings
    finally:
        _HELD_WARNINGS.reset(token)


def run_for_each_outcome(
    outcomes: Iterable[str], work: Callable[[str], ResultT]
) -> dict[str, ResultT]:
    """Call `work` with each outcome's name, and return the results by name.

    If there are several outcomes, an error names the outcome that it concerns. Warnings are issued
    at the end, each once, as `merge_outcome_notes` words them.
    """
    names = list(outcomes)
    if len(names) == 1:
        return {names[0]: work(names[0])}

    results = {}
    warnings_by_outcome = {}
    for name in names:
        try:
            with hold_warnings() as held_warnings:
                results[name] = work(name)
        except MnarError as error:
            if not _has_outcome_name(str(error), name):
                error.args = (f"For {name!r}: {error}",)
            raise
        warnings_by_outcome[name] = held_warnings
    for note in merge_outcome_notes(warnings_by_outcome):
        warn(note)
    return results


def merge_outcome_notes(by_outcome: Mapping[str, Iterable[str]]) -> tuple[Note, ...]:
    """Return the notes of several outcomes, each once.

    A note that does not hold for all the outcomes is labelled with those that it concerns.
    """
    outcomes_by_note: dict[Note, list[str]] = {}
    for name, notes in by_outcome.items():
        for note in dict.fromkeys(notes):
            outcomes_by_note.setdefault(as_note(note), []).append(name)

    return tuple(
        note if len(names) == len(by_outcome) else _label_with_outcomes(note, names)
        for note, names in outcomes_by_note.items()
    )


def _label_with_outcomes(note: Note, names: list[str]) -> Note:
    """Return the note for these outcomes alone, with their names in front unless it has them."""
    is_labelled = all(_has_outcome_name(note, name) for name in names)
    text = note if is_labelled else f"For {format_list(names, 4)}: {note}"
    return Note(text, note.kind, note.severity, names)


def _has_outcome_name(message: str, name: str) -> bool:
    return repr(name) in message


def format_list(items: Iterable[object], max_items: int = 8) -> str:
    """Name the first few items, with text in quotes, and count the others."""
    remaining_items = iter(items)
    shown = ", ".join(
        repr(str(item)) if isinstance(item, str) else str(item)
        for item in islice(remaining_items, max_items)
    )
    n_not_shown = sum(1 for _ in remaining_items)
    return f"{shown} and {n_not_shown:,} more" if n_not_shown else shown


def suggest_name(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the `known` name nearest to `name`, or else lists them."""
    names_by_lower_case = {str(item).casefold(): str(item) for item in known}
    close_matches = difflib.get_close_matches(str(name).casefold(), names_by_lower_case, n=1)
    if close_matches:
        return f"Did you mean {names_by_lower_case[close_matches[0]]!r}?"
    return f"Choose from {format_list(names_by_lower_case.values(), 20)}."


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse the value of the option `name` unless it is one of `choices`, and of the same type."""
    allowed = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in allowed):
        raise MnarError(f"{name}={value!r} is not known. Choose from {format_list(allowed)}.")
