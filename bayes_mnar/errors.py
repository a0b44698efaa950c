"""The one family of errors, and of warnings, that the package raises."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from types import FrameType

from bayes_mnar.notes import SERIOUS, Kind, Note, Severity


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
    note = Note(message, kind, Severity.SERIOUS if kind in SERIOUS else Severity.WARNING)
    warnings.warn(category(note), stacklevel=level)
    return note


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items and count the others."""
    rest = iter(items)
    shown = ", ".join(repr(str(i)) if isinstance(i, str) else str(i) for i in islice(rest, most))
    more = sum(1 for _ in rest)
    return f"{shown} and {more:,} more" if more else shown


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that points from a name that was not found to those that exist."""
    names = {str(item).casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from {listing(names.values(), 20)}."


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option's value unless it is one of `choices`."""
    allowed = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in allowed):
        raise MnarError(f"{name}={value!r} is not known. Choose from {listing(allowed)}.")
