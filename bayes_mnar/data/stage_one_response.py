"""The column that says who responded at stage one: as yes or no, or as each unit's disposition."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.errors import DataError
from bayes_mnar.files.dispositions import UNREADABLE, Status, explain_unreadable, read_statuses
from bayes_mnar.numerics.compiled import Flags, Integers


class StageOneResponse(NamedTuple):
    """What became of each row of the user's table at stage one."""

    responded: Flags
    statuses: Integers
    """Each row's `Status`, which is unstated throughout a column of yes and no."""

    @property
    def ineligible(self) -> Flags:
        """The rows that were screened out."""
        return self.statuses == Status.INELIGIBLE


def read_response(column: pd.Series, mapping: Mapping[Any, str] | None) -> StageOneResponse:
    """Read a column of yes and no, or else one of statuses under the user's `mapping`."""
    try:
        return StageOneResponse(columns.flags(column), np.zeros(len(column), np.int64))
    except DataError:
        statuses = read_statuses(column, mapping)
        if not (statuses > 0).any():
            raise
    if (statuses == UNREADABLE).any():
        raise DataError(explain_unreadable(column, statuses))
    return StageOneResponse(np.isin(statuses, [Status.ANSWERED, Status.RESPONDENT]), statuses)
