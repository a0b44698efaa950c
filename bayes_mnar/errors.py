"""The package's errors and warnings, and the helpers that word them.

Every error is a `MnarError`. Every warning goes through `warn`, which also returns it as a `Note`
for the result to keep. A warning that Python has shown is not shown again, by a later call or in a
printout.

A message names arguments and functions as Python does, such as ``family='gamma'`` or
``next_wave()``. The command line rewrites those as its own flags and commands.
"""

import difflib
import os
import re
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

_SHOWN_WARNINGS: set[str] = set()
"""The text of each warning that Python has shown in this process."""

_OUTCOME_LABEL = re.compile(r"^For '.*?'(?: and [\d,]+ more)?: ")
"""What `_label_with_outcomes` puts in front of a note."""
_PARTICULAR = r"(?:(?<!\w)'[^']*'|-?\d[\d,.]*(?:e[-+]\d+)?%?)"
_PARTICULARS = re.compile(rf"{_PARTICULAR}(?:,? {_PARTICULAR})*(?: and [\d,]+ more)?")
"""A quoted name or a number, or a list of them."""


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

    Every such warning is also among the result's `notes` and in its `details()`. Python shows it
    once. If a filter hides it, the printout of each result that it concerns shows it instead.

    Examples
    --------
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", MnarWarning)  # Any caveat now stops the program.
    """

    def __format__(self, format_spec: str) -> str:
        # Python formats a warning only to display it, and not if it is ignored or recorded.
        _SHOWN_WARNINGS.add(str(self))
        return super().__format__(format_spec)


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
    elif note not in _SHOWN_WARNINGS or _is_every_warning_wanted(category):
        warnings.warn(category(note), stacklevel=_find_user_stacklevel())
    return note


def was_shown(warning: str) -> bool:
    """Return whether Python has already shown this warning, with or without a label in front."""
    _, _, unlabelled = warning.partition(": ")
    return warning in _SHOWN_WARNINGS or unlabelled in _SHOWN_WARNINGS


def _is_every_warning_wanted(category: type[MnarWarning]) -> bool:
    """Return whether a filter asks to see repeats of such warnings, or to raise them as errors."""
    return any(
        action in ("always", "all", "error") and issubclass(category, filtered_category)
        for action, _, filtered_category, _, _ in warnings.filters
    )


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
    at the end, one for each cause.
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
    for note in combine_by_cause(merge_outcome_notes(warnings_by_outcome)):
        warn(note)
    return results


def combine_by_cause(notes: Iterable[str]) -> list[Note]:
    """Return one note for each cause, which lists the outcomes that it concerns.

    Notes on different outcomes have one cause if they differ only in their numbers and quoted
    names. The combined note has the first one's figures. This is for display: results keep each.
    """
    notes_by_cause: dict[object, list[Note]] = {}
    for note in map(as_note, dict.fromkeys(notes)):
        cause = (note.kind, _remove_particulars(note)) if note.outcomes else note
        notes_by_cause.setdefault(cause, []).append(note)
    return [combined for group in notes_by_cause.values() for combined in _combine_notes(group)]


def _remove_particulars(note: Note) -> str:
    """Return a note's words without its outcomes, its numbers and its quoted names."""
    text = _OUTCOME_LABEL.sub("", note)
    for outcome in note.outcomes:
        text = re.sub(rf"(?<![\w']){re.escape(outcome)}(?![\w'])", "''", text)
    return _PARTICULARS.sub("", text)


def _combine_notes(notes: list[Note]) -> list[Note]:
    """Combine notes of one cause, as far as they concern different outcomes.

    Two notes on one outcome are about different things, such as two of its covariates, so both
    are kept.
    """
    first, *others = notes
    outcomes = list(first.outcomes)
    not_combined = []
    for note in others:
        if set(outcomes).isdisjoint(note.outcomes):
            outcomes += note.outcomes
        else:
            not_combined.append(note)

    combined = first
    further_outcomes = outcomes[len(first.outcomes) :]
    if further_outcomes:
        label = f"For {format_list(first.outcomes, 4)}"
        label += f" (and likewise {format_list(further_outcomes)})"
        text = f"{label}: {_OUTCOME_LABEL.sub('', first)}"
        combined = Note(text, first.kind, first.severity, outcomes)
    return [combined, *(_combine_notes(not_combined) if not_combined else [])]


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
