"""The argument ``unreachable=`` of `draw_plan`, which marks units that cannot be contacted.

`checks.answering` says what follows from those marks for the test.
"""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError
from bayes_mnar.frames import require_columns
from bayes_mnar.numerics.compiled import Flags

Unreachable: TypeAlias = str | pd.Series | Iterable[object]
"""A column of yes and no, the name of such a column, or a list of ids."""

_ACCEPTED_FORMS = (
    "Give unreachable= as a yes-or-no column of the data, as its name, or as a list of ids."
)


def read_unreachable(marks: Unreachable | None, data: pd.DataFrame, study: Study) -> Flags:
    """Return, for each unit of the study, whether the user has marked it as unreachable.

    A list as long as `data` is read as a column of yes and no, and any other list as ids.
    """
    is_unreachable = np.zeros(len(study), dtype=bool)
    if marks is None:
        return is_unreachable
    if isinstance(marks, str):
        require_columns(data, [marks])
        return _read_yes_or_no(data[marks], study)
    if not pd.api.types.is_list_like(marks) or isinstance(marks, pd.DataFrame | dict):
        raise DataError(_ACCEPTED_FORMS)

    listed = pd.Series(list(marks), dtype=object, name="unreachable")
    if len(listed) == len(data):  # As ids, these would leave nobody.
        if isinstance(marks, pd.Series) and not marks.index.equals(data.index):
            raise DataError(f"unreachable= does not have the data's index. {_ACCEPTED_FORMS}")
        return _read_yes_or_no(listed.set_axis(data.index), study)

    is_zeros_and_ones = listed.duplicated().any() and listed.dropna().isin([0, 1, "0", "1"]).all()
    if is_zeros_and_ones or listed.map(pd.api.types.is_bool).any():
        raise DataError(
            f"unreachable= has {len(listed):,} yes-or-no marks for {len(data):,} rows. "
            f"{_ACCEPTED_FORMS}"
        )
    if len(listed):
        units, _ = study.ids.find(listed, "unreachable=")
        is_unreachable[units] = True
    return is_unreachable


def _read_yes_or_no(column: pd.Series, study: Study) -> Flags:
    """Read a column of the user's table at the study's rows. A respondent's blank means no."""
    return columns.read_flags(column.take(study.positions), blank_is_no=~study.sample.contactable)
