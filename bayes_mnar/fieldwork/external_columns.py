"""The columns that describe a follow-up done elsewhere: who responded, was approached, answered.

They are read and checked against each other here, for `external_follow_up`. Unless it says
otherwise, an array has a value for each row of the user's table.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.studies import read_response
from bayes_mnar.errors import DataError, format_list
from bayes_mnar.files import study_codes
from bayes_mnar.files.dispositions import (
    UNREADABLE,
    Status,
    check_status_mapping,
    explain_unreadable,
    read_statuses,
)
from bayes_mnar.files.labels import NOT_APPLICABLE_YES_KEY
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import require_columns
from bayes_mnar.numerics.compiled import Flags, Integers

_REMEDY = "Correct those rows, or check that you named the right columns."


class ExternalColumns(NamedTuple):
    """The arguments of `external_follow_up` that name columns."""

    outcomes: list[str]
    answered: str | Mapping[str, str]
    approached: str | float
    """A column, or the share that was approached if their list is lost."""
    recovered: str | None
    probability: str | None
    status: str | None

    @property
    def has_contact_list(self) -> bool:
        """Whether a column says who was approached."""
        return isinstance(self.approached, str)

    @property
    def optional_columns(self) -> list[str]:
        """Those of the optional columns that were named."""
        names = (self.recovered, self.probability, self.status)
        return [name for name in names if name is not None]

    @property
    def answered_columns(self) -> list[str]:
        """The column, or columns, of who answered at first."""
        if isinstance(self.answered, Mapping):
            return list(self.answered.values())
        return [self.answered]


class Participation(NamedTuple):
    """The part that each row took in the two stages."""

    answered_at_first: Flags
    """Of shape (outcomes, rows)."""
    has_later_value: Flags
    """Whether it has a value of an outcome that it did not answer at first."""
    approached: Flags
    """If the list of contacts is lost, this marks all who could have been approached."""
    recovered: Flags
    codes: StudyCodes
    """The codes that were declared with the table, and the meaning of the user's statuses."""


class _FirstStage(NamedTuple):
    """Who answered at stage one."""

    answered: Flags
    """Of shape (outcomes, rows)."""
    is_screened_out: Flags
    """Whether it was ineligible at stage one."""
    has_dispositions: bool
    """Whether the column held statuses, and not yes and no."""


def read_participation(
    data: pd.DataFrame, names: ExternalColumns, statuses: Mapping[Any, str] | None
) -> Participation:
    """Read who took part in each stage, and refuse columns that contradict each other."""
    required = [*names.outcomes, *names.optional_columns]
    if isinstance(names.approached, str):
        required.append(names.approached)
    require_columns(data, required)
    _refuse_left_out_contacts(data, names)
    has_value = np.array([~columns.mark_blanks(data[name]) for name in names.outcomes])
    codes = StudyCodes.from_table(data).merge(StudyCodes(statuses=check_status_mapping(statuses)))
    first_stage = _read_first_stage(data, names, codes.statuses)
    _refuse_respondents_without_outcome(data, names, first_stage.answered, has_value)
    if statuses and names.status is None and not first_stage.has_dispositions:
        raise DataError("statuses= needs a column of statuses. Name it with status=.")

    is_nonrespondent = ~np.asarray(first_stage.answered.all(axis=0))
    has_later_value = np.asarray((has_value & ~first_stage.answered).any(axis=0))
    # A blank cell is allowed only where the earlier steps leave no doubt that it means no.
    approached = is_nonrespondent & ~first_stage.is_screened_out
    if names.has_contact_list:
        approached = columns.read_flags(data[names.approached], blank_is_no=~approached)
    recovered = approached & has_later_value
    if names.recovered is not None:
        may_be_blank = ~approached | (not names.has_contact_list)
        recovered = columns.read_flags(data[names.recovered], blank_is_no=may_be_blank)

    _refuse_rows(
        data,
        ~is_nonrespondent & approached,
        f"answered at first ({names.answered!r}) and were also approached",
    )
    _refuse_rows(
        data,
        first_stage.is_screened_out & approached,
        f"were ineligible at first ({names.answered!r}) and also approached",
    )
    _refuse_rows(
        data,
        recovered & ~approached,
        f"were recovered ({names.recovered!r}) but not approached ({names.approached!r})",
    )
    return Participation(first_stage.answered, has_later_value, approached, recovered, codes)


def make_stage_one_table(
    data: pd.DataFrame, outcomes: Sequence[str], participation: Participation
) -> pd.DataFrame:
    """Return the table as it was before the follow-up, with the later outcomes blank."""
    stage_one = data.copy(deep=False)
    stage_one.attrs = {**data.attrs, study_codes.STUDY_CODES_KEY: participation.codes.to_dict()}
    for name, answered in zip(outcomes, participation.answered_at_first, strict=True):
        stage_one[name] = data[name].where(answered)
    return stage_one


def read_contact_statuses(
    data: pd.DataFrame, status_column: str | None, participation: Participation
) -> Integers:
    """Return each row's `Status` at the follow-up. A row with a recovered value has answered.

    The status "respondent" is ignored, since another column says who responded.
    """
    gave_value = participation.recovered & participation.has_later_value
    if status_column is None:
        return np.where(gave_value, Status.ANSWERED, Status.UNSTATED)
    statuses = read_statuses(data[status_column], participation.codes.statuses)
    if (statuses == UNREADABLE).any():
        raise DataError(explain_unreadable(data[status_column], statuses))
    is_contradictory = gave_value & (statuses == Status.INELIGIBLE)
    if is_contradictory.any():
        raise DataError(
            f"Rows {format_list(data.index[is_contradictory])} are ineligible, but have an "
            f"outcome. {_REMEDY}"
        )
    statuses = np.where(statuses == Status.RESPONDENT, Status.UNSTATED, statuses)
    return np.where(gave_value, Status.ANSWERED, statuses)


def _refuse_left_out_contacts(data: pd.DataFrame, names: ExternalColumns) -> None:
    """Refuse a table without its ineligible contacts, who represent nonrespondents not drawn."""
    contact_column = str(names.approached) if names.has_contact_list else names.recovered
    n_left_out = data.attrs.get(NOT_APPLICABLE_YES_KEY, {}).get(contact_column)
    if n_left_out:
        raise DataError(
            f"not_applicable= left out {n_left_out:,} units that were followed up "
            f"({contact_column!r}). They show how many of the other nonrespondents are ineligible, "
            "so the estimates would be biased without them. Declare that code with missing_codes= "
            "instead, and give those units the status 'ineligible' in the column named by status=."
        )


def _read_first_stage(
    data: pd.DataFrame, names: ExternalColumns, statuses: Mapping[str, str]
) -> _FirstStage:
    """Read who answered at first, from one column for the whole unit or one for each outcome."""
    answered = names.answered
    if not isinstance(answered, Mapping):
        require_columns(data, [answered])
        response = read_response(data[answered], statuses)
        return _FirstStage(
            answered=np.array([response.responded for _ in names.outcomes]),
            is_screened_out=response.ineligible,
            has_dispositions=bool(response.statuses.any()),
        )

    if set(answered) != set(names.outcomes):
        raise DataError(
            f"answered= needs one column, or one for each of {format_list(names.outcomes)}."
        )
    require_columns(data, answered.values())
    flags_by_column = {name: columns.read_flags(data[name]) for name in set(answered.values())}
    return _FirstStage(
        answered=np.array([flags_by_column[answered[outcome]] for outcome in names.outcomes]),
        is_screened_out=np.zeros(len(data), dtype=bool),
        has_dispositions=False,
    )


def _refuse_respondents_without_outcome(
    data: pd.DataFrame, names: ExternalColumns, answered: Flags, has_value: Flags
) -> None:
    """Refuse rows that answered at first and have no value. Arrays are (outcomes, rows).

    With one column for the whole unit, some respondents may skip an item. If most of them skip
    every item, it is the wrong column.
    """
    if isinstance(names.answered, Mapping):
        is_faulty = np.asarray((answered & ~has_value).any(axis=0))
        n_tolerated = 0
    else:
        is_faulty = answered[0] & ~has_value.any(axis=0)
        n_tolerated = answered[0].sum() / 2
    if is_faulty.sum() > n_tolerated:
        _refuse_rows(data, is_faulty, f"answered at first ({names.answered!r}) but have no outcome")


def _refuse_rows(data: pd.DataFrame, is_faulty: Flags, fault: str) -> None:
    """Raise an error that names the faulty rows, if there are any."""
    if is_faulty.any():
        raise DataError(
            f"{is_faulty.sum():,} rows {fault}: {format_list(data.index[is_faulty])}. {_REMEDY}"
        )
