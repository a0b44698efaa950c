"""What became of each contact: the statuses, and reading them from the users' own codes."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, listing, suggestion
from bayes_mnar.files.labels import value_labels
from bayes_mnar.model.scales import spelling
from bayes_mnar.numerics.compiled import Integers


class Status(IntEnum):
    """A contact's disposition. A plan's file holds the words, and never these numbers."""

    UNSTATED = 0
    ANSWERED = 1
    REFUSED = 2
    NO_CONTACT = 3
    INELIGIBLE = 4
    PENDING = 5
    RESPONDENT = 6
    """It answered before the first wave went out, and so belongs to stage one."""

    @property
    def word(self) -> str:
        """The status as users write it."""
        return self.name.lower().replace("_", " ")


WORDS = {status.word: status for status in Status if status}


def read_statuses(column: pd.Series, own: Mapping[Any, str] | None) -> Integers:
    """Each row's `Status`, by the users' `own` codes or by its word, and -1 if it has neither."""
    if not isinstance(own, Mapping | None):
        raise DataError("statuses= maps your own codes to ours, as in {'dead': 'ineligible'}.")
    known = {_key(word): status for word, status in WORDS.items()} | {"": Status.UNSTATED}
    known |= dict.fromkeys(("noncontact", "non-contact"), Status.NO_CONTACT)  # AAPOR's terms.
    known["refusal"] = Status.REFUSED
    for word in (own or {}).values():
        if not _key(word) or _key(word) not in known:
            raise DataError(f"{word!r} is not a status. {suggestion(word, WORDS)}")
    known |= {_key(code): known[_key(word)] for code, word in (own or {}).items()}
    labels = value_labels(column).get(str(column.name), {})
    known = {_key(c): known[_key(w)] for c, w in labels.items() if _key(w) in known} | known
    index, cells = pd.factorize(column)
    return np.array([*(known.get(_key(cell), -1) for cell in cells), Status.UNSTATED])[index]


def unknown_statuses(column: pd.Series, codes: Integers) -> str:
    """What to say of the cells that `read_statuses` could not read."""
    first = column[codes < 0].iloc[0]
    return (
        f"The column {column.name!r} has {listing(column[codes < 0].unique())}, and a status is "
        f"one of {listing(WORDS)}. Say which each code means, as in statuses={{'{first}': "
        f"STATUS}} (--status '{first}=STATUS'), or rename the column if it holds none."
    )


def _key(cell: Any) -> str:
    return spelling(cell).replace("_", " ").replace(" ", "")
