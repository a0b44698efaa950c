"""What became of each unit: the statuses, and finding and reading a table's column of them."""

import re
from collections.abc import Collection, Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, format_list, suggest_name, warn
from bayes_mnar.files.grid import MARKERS
from bayes_mnar.files.labels import value_labels
from bayes_mnar.model.scales import spelling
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


WORDS = {status.word: status for status in Status if status}
UNREADABLE = -1
"""What `read_statuses` gives a cell that is no status."""
OF_AN_ATTEMPT = (Status.REFUSED, Status.NO_CONTACT, Status.PENDING, Status.UNKNOWN_ELIGIBILITY)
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


def read_statuses(column: pd.Series, mapping: Mapping[Any, str] | None) -> Integers:
    """Return each row's `Status`, by the user's `mapping`, its word or its value label.

    A cell that has none of these is `UNREADABLE`.
    """
    known = _known_statuses(mapping)
    labels = value_labels(column).get(str(column.name), {})
    by_label = {
        _key(code): known[_key(label)] for code, label in labels.items() if _key(label) in known
    }
    known = by_label | known
    index, cells = pd.factorize(column)
    statuses = [known.get(_key(cell), UNREADABLE) for cell in cells]
    return np.array([*statuses, Status.UNSTATED])[index]


def check_mapping(mapping: Mapping[Any, str] | None) -> dict[str, str]:
    """Return the user's codes with their statuses, in one spelling that a file can hold."""
    if not isinstance(mapping, Mapping | None):
        raise DataError("statuses= maps your own codes to ours, as in {'dead': 'ineligible'}.")
    known = _known_statuses(None)
    checked = {}
    for code, word in (mapping or {}).items():
        if not known.get(_key(word)):
            raise DataError(f"{word!r} is not a status. {suggest_name(word, WORDS)}")
        checked[spelling(code)] = known[_key(word)].word
    return checked


def _known_statuses(mapping: Mapping[Any, str] | None) -> dict[str, Status]:
    known = {_key(marker): Status.UNSTATED for marker in MARKERS}
    known |= {_key(word): status for word, status in WORDS.items()}
    known |= {_key(word): status for status, words in _SYNONYMS.items() for word in words}
    if mapping is not None:
        known |= {_key(code): WORDS[word] for code, word in check_mapping(mapping).items()}
    return known


def _key(cell: Any) -> str:
    """Return a cell without its case, spaces, underscores, and hyphens between letters."""
    return re.sub(r"[\s_]|(?<=[a-z])-(?=[a-z])", "", spelling(cell))


def explain_unreadable(column: pd.Series, statuses: Integers) -> str:
    """Say what to do about the cells that `read_statuses` could not read."""
    cells = column[statuses == UNREADABLE].unique()
    return (
        f"The column {column.name!r} has {format_list(cells)}, and a status is one of "
        f"{format_list(WORDS)}. Say which each code means, as in statuses={{'{cells[0]}': STATUS}} "
        f"(--status '{cells[0]}=STATUS'), or rename the column if it holds none."
    )


def find_status_column(
    table: pd.DataFrame, taken: Collection[Any], mapping: Mapping[Any, str] | None
) -> str | None:
    """Return the name of the table's column of statuses, apart from the columns `taken`.

    It is one of `STATUS_COLUMNS`. If those are absent or empty, a column with a name such as
    "disposition" serves, provided that every cell of it is a status.
    """
    names = [name for name in dict.fromkeys(table) if name not in taken]
    usual = [name for name in names if str(name).casefold() in STATUS_COLUMNS]
    usual_name = max(usual, key=len, default=None)
    if usual_name is not None and read_statuses(table[[usual_name]].iloc[:, 0], mapping).any():
        return usual_name
    for name in names:
        if _DISPOSITION_NAME.fullmatch(str(name)):
            statuses = read_statuses(table[[name]].iloc[:, 0], mapping)
            if statuses.any() and (statuses != UNREADABLE).all():
                return name
    return usual_name


def warn_of_unused_statuses(
    table: pd.DataFrame, used: Collection[Any], mapping: Mapping[Any, str] | None, remedy: str
) -> list[Note]:
    """Warn of columns that look like statuses, apart from those that were `used`."""
    names = [
        name for name, column in table.items() if name not in used and _is_like(column, mapping)
    ]
    if not names:
        return []
    return [
        warn(f"The column {format_list(names)} looks like statuses, but was not used. {remedy}")
    ]


def _is_like(column: pd.Series, mapping: Mapping[Any, str] | None) -> bool:
    name = str(column.name)
    if name.casefold() in STATUS_COLUMNS or _DISPOSITION_NAME.fullmatch(name):
        return bool(read_statuses(column, mapping).any())
    if column.dtype.kind != "O" and name not in value_labels(column):
        return False  # Any column of small numbers would fit a mapping of numbers.
    words = {code: word for code, word in (mapping or {}).items() if not code[-1:].isdigit()}
    statuses = read_statuses(column.map(str, na_action="ignore").rename(name), words)
    stated = statuses[statuses != Status.UNSTATED]
    # Any question can be refused, so refusals alone do not make a column one of statuses.
    is_telling = (stated != UNREADABLE) & (stated != Status.REFUSED)
    return bool(is_telling.any() and np.mean(stated != UNREADABLE) >= 0.5)
