"""The units' dispositions: the statuses, and finding and reading a table's column of them.

A `mapping` is the user's ``statuses=``, which says what each of the study's own codes means.
"""

import re
from collections.abc import Collection, Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, format_list, suggest_name, warn
from bayes_mnar.files.grid import MISSING_MARKERS
from bayes_mnar.files.labels import get_value_labels
from bayes_mnar.model.scales import normalise_level
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Integers


class Status(IntEnum):
    """A unit's disposition. A plan's file holds the words, and never these numbers."""

    UNSTATED = 0
    ANSWERED = 1
    REFUSED = 2
    NO_CONTACT = 3
    INELIGIBLE = 4
    PENDING = 5
    RESPONDENT = 6
    """It answered before the first wave went out, and so belongs to stage one."""
    UNKNOWN_ELIGIBILITY = 7

    @property
    def word(self) -> str:
        """The status as users write it."""
        return self.name.lower().replace("_", " ")


STATUS_BY_WORD = {status.word: status for status in Status if status != Status.UNSTATED}
"""The status that each word names."""
UNREADABLE = -1
"""What `read_statuses` gives a cell that is no status."""
ATTEMPT_STATUSES = (Status.REFUSED, Status.NO_CONTACT, Status.PENDING, Status.UNKNOWN_ELIGIBILITY)
"""The statuses that describe one attempt at contact. The others are facts about the unit."""
STATUS_COLUMNS = ("status", "contact_status")
"""The column of a contact's disposition, and its name where a study has a `status` of its own."""

_SYNONYMS = {
    Status.ANSWERED: (
        "complete",
        "completed",
        "complete interview",
        "partial",
        "partial interview",
        "interview",
        "interviewed",
    ),
    Status.REFUSED: ("refusal", "break-off"),
    Status.NO_CONTACT: ("non-contact", "not reached", "not contacted"),
    Status.INELIGIBLE: ("not eligible", "out of scope", "screened out"),
}
"""Mostly the terms of AAPOR's Standard Definitions."""
_DISPOSITION_NAME = re.compile(r"(.*[\W_])?dispo(sition)?s?([\W_].*)?", re.IGNORECASE)
"""A column's name that has "dispo" or "disposition" as one of its words."""
_WORD_BREAK = re.compile(r"[\s_]|(?<=[a-z])-(?=[a-z])")
"""A space, an underscore, or a hyphen between letters."""


def read_statuses(column: pd.Series, mapping: Mapping[Any, str] | None) -> Integers:
    """Return each row's `Status`, by the user's `mapping`, its word or its value label.

    A cell that has none of these is `UNREADABLE`, and an empty one is unstated.
    """
    status_by_word = _build_status_lookup(mapping)
    labels = get_value_labels(column).get(str(column.name), {})
    status_by_code = {
        _normalise(code): status_by_word[_normalise(label)]
        for code, label in labels.items()
        if _normalise(label) in status_by_word
    }
    lookup = status_by_code | status_by_word
    cell_index, distinct_cells = pd.factorize(column)
    statuses = [lookup.get(_normalise(cell), UNREADABLE) for cell in distinct_cells]
    # NaN has the index -1, and so takes the last entry.
    return np.array([*statuses, Status.UNSTATED])[cell_index]


def check_status_mapping(mapping: Mapping[Any, str] | None) -> dict[str, str]:
    """Check the user's codes and their statuses, and return both in their standard spelling."""
    if not isinstance(mapping, Mapping | None):
        raise DataError(
            "statuses= must map each of your own codes to a status, such as 'dead' to 'ineligible'."
        )
    status_by_word = _build_status_lookup(None)
    checked = {}
    for code, word in (mapping or {}).items():
        status = status_by_word.get(_normalise(word), Status.UNSTATED)
        if status == Status.UNSTATED:
            raise DataError(f"{word!r} is not a status. {suggest_name(word, STATUS_BY_WORD)}")
        checked[normalise_level(code)] = status.word
    return checked


def explain_unreadable(column: pd.Series, statuses: Integers) -> str:
    """Say what to do about the cells that `read_statuses` could not read."""
    cells = column[statuses == UNREADABLE].unique()
    return (
        f"The column {column.name!r} has {format_list(cells)}, but a status is one of "
        f"{format_list(STATUS_BY_WORD)}. Give the status of each code with statuses=, or rename "
        "the column if it does not hold statuses."
    )


def find_status_column(
    table: pd.DataFrame, excluded: Collection[Any], mapping: Mapping[Any, str] | None
) -> str | None:
    """Return the name of the table's column of statuses, which is none of the `excluded`.

    It is one of `STATUS_COLUMNS`, and of both the longer. If those are absent or empty, a column
    with a name such as "disposition" serves, provided that every cell of it is a status.
    """
    names = [name for name in dict.fromkeys(table) if name not in excluded]
    standard_names = [name for name in names if str(name).casefold() in STATUS_COLUMNS]
    standard_name = max(standard_names, key=len, default=None)
    if standard_name is not None:
        statuses = read_statuses(_get_first_column(table, standard_name), mapping)
        if statuses.any():
            return standard_name
    for name in names:
        if _DISPOSITION_NAME.fullmatch(str(name)):
            statuses = read_statuses(_get_first_column(table, name), mapping)
            if statuses.any() and (statuses != UNREADABLE).all():
                return name
    return standard_name


def warn_of_unused_statuses(
    table: pd.DataFrame, used: Collection[Any], mapping: Mapping[Any, str] | None, remedy: str
) -> list[Note]:
    """Warn of columns that look like statuses, apart from those that were `used`."""
    names = [
        name
        for name, column in table.items()
        if name not in used and _is_like_statuses(column, mapping)
    ]
    if not names:
        return []
    return [
        warn(f"The column {format_list(names)} looks like statuses, but was not used. {remedy}")
    ]


def _is_like_statuses(column: pd.Series, mapping: Mapping[Any, str] | None) -> bool:
    """Return whether a filled column is named like statuses, or half of its cells are statuses."""
    name = str(column.name)
    if name.casefold() in STATUS_COLUMNS or _DISPOSITION_NAME.fullmatch(name):
        return bool(read_statuses(column, mapping).any())
    if column.dtype.kind != "O" and name not in get_value_labels(column):
        return False  # Any column of small numbers would fit a mapping of numbers.
    word_mapping = {code: word for code, word in (mapping or {}).items() if not code[-1:].isdigit()}
    statuses = read_statuses(column.map(str, na_action="ignore").rename(name), word_mapping)
    stated = statuses[statuses != Status.UNSTATED]
    is_readable = stated != UNREADABLE
    # Any question can be refused, so refusals alone do not make a column one of statuses.
    has_other_status = (is_readable & (stated != Status.REFUSED)).any()
    return bool(has_other_status and is_readable.mean() >= 0.5)


def _build_status_lookup(mapping: Mapping[Any, str] | None) -> dict[str, Status]:
    """Return the status of each normalised marker, word, synonym, and code of the user's."""
    lookup = {_normalise(marker): Status.UNSTATED for marker in MISSING_MARKERS}
    lookup |= {_normalise(word): status for word, status in STATUS_BY_WORD.items()}
    for status, synonyms in _SYNONYMS.items():
        lookup |= {_normalise(synonym): status for synonym in synonyms}
    if mapping is not None:
        lookup |= {
            _normalise(code): STATUS_BY_WORD[word]
            for code, word in check_status_mapping(mapping).items()
        }
    return lookup


def _normalise(cell: object) -> str:
    """Return a cell without its case, spaces, underscores, and hyphens between letters."""
    return _WORD_BREAK.sub("", normalise_level(cell))


def _get_first_column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return the column of this name, or the first if there are several."""
    return table[[name]].iloc[:, 0]
