"""The one family of errors, and of warnings, that the package raises."""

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

Made = TypeVar("Made")
_HELD: ContextVar[list[Note] | None] = ContextVar("held", default=None)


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
    """Warn at the caller's own line, and hand the message back to be kept with the result."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    kind = Kind.CONVERGENCE if issubclass(category, ConvergenceWarning) else kind
    kind = message.kind if isinstance(message, Note) else kind
    note = Note(message, kind, Severity.SERIOUS if kind in SERIOUS_KINDS else Severity.WARNING)
    note.outcomes = as_note(message).outcomes
    if (held := _HELD.get()) is None or category is not MnarWarning:
        warnings.warn(category(note), stacklevel=level)
    else:
        held.append(note)
    return note


@contextmanager
def hold_warnings() -> Iterator[list[Note]]:
    """Collect this thread's warnings, and give none of them."""
    token = _HELD.set(held := list[Note]())
    try:
        yield held
    finally:
        _HELD.reset(token)


def run_for_each_outcome(outcomes: Iterable[str], work: Callable[[str], Made]) -> dict[str, Made]:
    """The result of `work` for each outcome. Of several, warnings and errors name their own."""
    if len(names := list(outcomes)) == 1:
        return {names[0]: work(names[0])}
    made, held = {}, {}
    for name in names:
        try:
            with hold_warnings() as held[name]:
                made[name] = work(name)
        except MnarError as error:
            if repr(name) not in str(error):
                error.args = (f"For {name!r}: {error}",)
            raise
    for note in merge_outcome_notes(held):
        warn(note)
    return made


def merge_outcome_notes(by_outcome: Mapping[str, Iterable[str]]) -> tuple[Note, ...]:
    """The outcomes' notes, each once. One that does not hold for all says which it concerns."""
    owners: dict[Note, dict[str, None]] = {}
    for name, notes in by_outcome.items():
        for note in notes:
            owners.setdefault(as_note(note), {})[name] = None

    def labelled(note: Note, names: Iterable[str]) -> Note:
        is_named = all(repr(name) in note for name in names)
        text = note if is_named else f"For {format_list(names, 4)}: {note}"
        return Note(text, note.kind, note.severity, names)

    return tuple(
        note if len(names) == len(by_outcome) else labelled(note, names)
        for note, names in owners.items()
    )


def format_list(items: Iterable[object], max_items: int = 8) -> str:
    """Name the first few items and count the others."""
    rest = iter(items)
    shown = ", ".join(
        repr(str(i)) if isinstance(i, str) else str(i) for i in islice(rest, max_items)
    )
    more = sum(1 for _ in rest)
    return f"{shown} and {more:,} more" if more else shown


def suggest_name(name: object, known: Iterable[object]) -> str:
    """A sentence that points from a name that was not found to those that exist."""
    names = {str(item).casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from {format_list(names.values(), 20)}."


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option's value unless it is one of `choices`."""
    allowed = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in allowed):
        raise MnarError(f"{name}={value!r} is not known. Choose from {format_list(allowed)}.")
