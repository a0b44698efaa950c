"""The contacts' sheet: the list with empty columns to be filled in, which is never replaced."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.errors import FileError, MnarError, format_list
from bayes_mnar.files import read_table
from bayes_mnar.files.dispositions import STATUS_COLUMNS
from bayes_mnar.numerics.compiled import Flags

LACKS = "outcomes_wanted"


def blank_sheet(contacts: pd.DataFrame, studies: Sequence[Study], selected: Flags) -> pd.DataFrame:
    """The contacts, what each lacks where that differs, and a column for each answer."""
    sheet, lacks = contacts.copy(), {study.column: study.missing[selected] for study in studies}
    if not np.all(list(lacks.values())):
        names = np.array(list(lacks), dtype=object)
        sheet[LACKS] = [", ".join(names[row]) for row in np.transpose(list(lacks.values()))]
    is_taken = STATUS_COLUMNS[0] in (*sheet, *lacks, *studies[0].frame)
    empty = pd.DataFrame(np.nan, sheet.index, [STATUS_COLUMNS[is_taken], *lacks])
    return pd.concat([sheet, empty], axis=1)


def refuse_filled_in(path: Path, outcomes: str | Sequence[str]) -> None:
    """Stop if `path` is a list of contacts with answers, which may be their only copy."""
    if not (path.is_file() and path.stat().st_size):
        return
    names = [outcomes] if isinstance(outcomes, str) else list(outcomes)
    marks = [name for name in STATUS_COLUMNS if name not in names]
    try:
        sheet = read_table(path, text=[*names, *marks], optional=marks).frame
    except MnarError as error:
        raise FileError(
            f"{path} was left as it is, because it is not an empty list of contacts for "
            f"{format_list(names)} and may hold answers. Move it, or write the new list elsewhere."
        ) from error
    for name in (*names, *[mark for mark in marks if mark in sheet][-1:]):
        if count := int(sheet[name].fillna("").str.strip().ne("").sum()):
            raise FileError(
                f"{path} has {name!r} filled in for {count:,} of its rows, and was left as it is. "
                "Keep it with its plan, and write the new one elsewhere."
            )
