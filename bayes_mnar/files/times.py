"""Dates and times that Stata, SPSS and SAS hold as numbers with a display format.

pyreadstat converts the common formats. It cuts a long duration down to a time of day, and leaves
the rarer formats as numbers, which mean nothing in another program's file.
"""

import datetime
import re

import pandas as pd

from bayes_mnar.errors import format_list
from bayes_mnar.files.export import Export

_SECONDS_IN_A_DAY = 86_400
_STATA_EPOCH = datetime.datetime(1960, 1, 1)
_SPSS_EPOCH = datetime.datetime(1582, 10, 14)
_STATA_DAYS = re.compile(r"%-?t?d.*")
"""Stata's display format for days since its epoch."""
_STATA_MILLISECONDS = re.compile(r"%-?tc.*")
"""Its format for milliseconds since that epoch."""
_STATA_OTHER_TIMES = re.compile(r"%-?t[Cwmqhb].*")
"""Its formats for times with leap seconds, and for weeks, months and other such periods."""
_SPSS_PERIODS = re.compile(r"(MOYR|QYR|WKYR)\d*")
"""SPSS's formats for a month, quarter or week of a year, held as seconds since its epoch."""


def has_clock_times(column: pd.Series) -> bool:
    """Return whether pyreadstat has read a column as times of day."""
    return column.dtype == object and any(isinstance(cell, datetime.time) for cell in column)


def restore_whole_times(clock_times: pd.Series, numbers: pd.Series, program: str) -> pd.Series:
    """Return the times with the days that pyreadstat dropped, given the file's own `numbers`.

    Stata's become dates with times. Others become durations, unless all lie within one day.
    """
    numbers = numbers.dropna()
    if program == "Stata":
        times = [_STATA_EPOCH + datetime.timedelta(milliseconds=number) for number in numbers]
        return _replace_cells(clock_times, pd.Series(times, numbers.index, dtype=object))
    if numbers.between(0, _SECONDS_IN_A_DAY, inclusive="left").all():
        return clock_times
    durations = [datetime.timedelta(seconds=number) for number in numbers]
    return _replace_cells(clock_times, pd.Series(durations, numbers.index, dtype=object))


def _replace_cells(column: pd.Series, cells: pd.Series) -> pd.Series:
    """Return a copy of the column with `cells` at the positions that their index gives."""
    replaced = column.to_numpy(dtype=object, copy=True)
    replaced[cells.index] = cells.to_numpy()
    return pd.Series(replaced, dtype=object)


def convert_numbered_dates(export: Export, suffix: str) -> tuple[Export, list[str]]:
    """Return the export with real dates for numbered ones, and what could not be converted.

    A file with the `suffix` of their own program keeps the numbers with their format.
    """
    table = export.table.copy(deep=False)
    unconverted = []
    for name, info in export.codebook.items():
        if table[name].dtype.kind not in "iuf":
            continue
        stata_format = "" if suffix == ".dta" else info.get("stata_format", "")
        spss_format = "" if suffix == ".sav" else info.get("spss_format", "")
        try:
            if _STATA_DAYS.fullmatch(stata_format):
                table[name] = _add_to_epoch(_STATA_EPOCH.date(), table[name], "days")
            elif _STATA_MILLISECONDS.fullmatch(stata_format):
                table[name] = _add_to_epoch(
                    _STATA_EPOCH, table[name], "milliseconds"
                ).infer_objects()
            elif _SPSS_PERIODS.fullmatch(spss_format):
                table[name] = _add_to_epoch(_SPSS_EPOCH.date(), table[name], "seconds")
            elif _STATA_OTHER_TIMES.fullmatch(stata_format):
                unconverted.append(name)
        except OverflowError:
            unconverted.append(name)
    losses = []
    if unconverted:
        losses.append(
            f"This format has no type for the dates of {format_list(unconverted)}, so they are "
            "written as the numbers that the original file stores."
        )
    return export._replace(table=table), losses


def _add_to_epoch(epoch: datetime.date, counts: pd.Series, unit: str) -> pd.Series:
    """Return the dates that lie `counts` of a `unit`, such as "days", after the epoch."""
    cells = [
        None if pd.isna(count) else epoch + datetime.timedelta(**{unit: float(count)})
        for count in counts
    ]
    return pd.Series(cells, dtype=object)
