"""The contacts' sheet: their list, with empty columns for the field team to fill in.

`Plan.save_contacts` writes it. A sheet that has been filled in is never replaced.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.errors import FileError, MnarError, format_list
from bayes_mnar.files import read_table
from bayes_mnar.files.dispositions import STATUS_COLUMNS
from bayes_mnar.numerics.compiled import Flags

OUTCOMES_WANTED_COLUMN = "outcomes_wanted"
"""The column that names the outcomes that a contact lacks, unless every contact lacks them all."""


def make_blank_sheet(
    contacts: pd.DataFrame, studies: Sequence[Study], selected: Flags
) -> pd.DataFrame:
    """Return the `contacts`, who are the `selected` units, with empty columns for their answers."""
    sheet = contacts.copy()
    missing_by_column = {study.column: study.missing[selected] for study in studies}
    outcome_columns = list(missing_by_column)
    timing = studies[0].sample.timing
    if timing is not None:
        last_visits = studies[1].label(timing.exit[selected])
        if timing.has_dates and not (timing.exit % 1).any():
            last_visits = last_visits.dt.date
        sheet[timing.last_visit_column] = last_visits.to_numpy()
        outcome_columns.reverse()  # The time comes before the event, as in the formula.
    is_missing = np.transpose(list(missing_by_column.values()))  # A row for each contact.
    if not is_missing.all():
        names = np.array(outcome_columns, dtype=object)
        sheet[OUTCOMES_WANTED_COLUMN] = [", ".join(names[row]) for row in is_missing]

    usual_name, spare_name = STATUS_COLUMNS
    is_name_taken = usual_name in (*sheet, *outcome_columns, *studies[0].frame)
    status_column = spare_name if is_name_taken else usual_name
    empty_columns = pd.DataFrame(np.nan, sheet.index, [status_column, *outcome_columns])
    return pd.concat([sheet, empty_columns], axis=1)


def refuse_filled_in_sheet(path: Path, outcomes: str | Sequence[str]) -> None:
    """Raise an error if `path` is a sheet with answers, which may be their only copy.

    A file that cannot be read as a sheet for these outcomes is refused too.
    """
    if not (path.is_file() and path.stat().st_size):
        return
    outcome_columns = [outcomes] if isinstance(outcomes, str) else list(outcomes)
    status_names = [name for name in STATUS_COLUMNS if name not in outcome_columns]
    try:
        sheet = read_table(
            path, text=[*outcome_columns, *status_names], optional=status_names
        ).frame
    except MnarError as error:
        raise FileError(
            f"{path} was left as it is, because it is not an empty list of contacts for "
            f"{format_list(outcome_columns)} and may hold answers. Move it, or write the new list "
            "elsewhere."
        ) from error

    # If the sheet has both names, the first is one of the study's own columns.
    status_columns = [name for name in status_names if name in sheet][-1:]
    for name in (*outcome_columns, *status_columns):
        n_filled = int(sheet[name].fillna("").str.strip().ne("").sum())
        if n_filled:
            raise FileError(
                f"{path} has {name!r} filled in for {n_filled:,} of its rows, and was left as it "
                "is. Keep it with its plan, and write the new one elsewhere."
            )
