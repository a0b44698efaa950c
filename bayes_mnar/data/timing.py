"""The times of a cohort with a censored outcome, and how its columns are read.

A patient who is lost has a blank event, and the time of the last visit. Tracing gives the time and
the event as they would have been recorded. Events are held as codes: 0 for none, 1 for the event of
interest, and from 2 on for competing events.
"""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.aliases import Level
from bayes_mnar.data import columns
from bayes_mnar.errors import DataError, format_list
from bayes_mnar.files.grid import NO_WORDS, YES_WORDS
from bayes_mnar.frames import to_plain_level
from bayes_mnar.model.scales import Levels, are_numbers, normalise_level
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survival import SurvivalColumns
from bayes_mnar.numerics.compiled import Floats

NO_EVENT = 0
EVENT = 1

_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_ONE_DAY = pd.Timedelta(days=1)
_ISO_DATE = r"\s*\d{4}-\d\d-\d\d.*"


class TimeColumn(NamedTuple):
    """A column of times as numbers. Dates are days since 1970, and durations are days."""

    values: Floats
    has_dates: bool


@dataclass(frozen=True, eq=False)
class Timing:
    """When each patient's follow-up began and ended, as it was known before any tracing."""

    model: SelectionModel
    """The model as the user wrote it, with ``Surv(...)`` on its left."""
    exit: Floats
    """The column of exits, as numbers. For a lost patient it is the last visit."""
    entry: Floats | None
    has_dates: bool

    @property
    def columns(self) -> SurvivalColumns:
        """The names of the outcome's columns."""
        assert self.model.survival is not None
        return self.model.survival

    @property
    def levels(self) -> Levels:
        """The event's codes as the user writes them."""
        return self.model.levels or (NO_EVENT, EVENT)

    @property
    def last_visit_column(self) -> str:
        """The column of the contacts' sheet that shows when each was last seen."""
        return f"{self.columns.exit}_at_loss"

    @cached_property
    def observed_time(self) -> Floats:
        """Each patient's time under observation."""
        return self.to_time(self.exit)

    def to_time(self, exit: Floats) -> Floats:
        """Turn a value of the exit column for each patient into the time since entry."""
        elapsed = exit if self.entry is None else exit - self.entry
        return elapsed / self.columns.divisor

    def name_event(self, code: int) -> str:
        """Return an event's name for a table: its label, or else its column and code."""
        level = self.levels[code]
        if not are_numbers(self.levels) and not isinstance(level, bool):
            return str(level)
        return self.columns.event if len(self.levels) == 2 else f"{self.columns.event} = {level:g}"

    def read_traced(self, column: pd.Series, labels: Mapping[Level, str]) -> Floats:
        """Return the exit or the event column of a table of answers as numbers."""
        if column.name == self.columns.event:
            return read_events(column, self.model.levels, labels)
        times = read_times(column)
        if times.has_dates != self.has_dates and not np.isnan(times.values).all():
            kind = "dates" if self.has_dates else "numbers"
            raise DataError(
                f"The study has {kind} in {column.name!r}. Give the answers as {kind} too."
            )
        return times.values

    def label(self, name: str, values: Floats) -> pd.Series:
        """Return numbers of the exit or the event column as the user writes them."""
        if name == self.columns.event:
            return pd.Series(values).map(dict(enumerate(self.levels)))
        if self.has_dates:
            return pd.Series(pd.to_datetime(values, unit="D").round("s"))
        return pd.Series(values)

    def require_within_follow_up(self, times: tuple[float, ...]) -> None:
        """Refuse times at which nobody in the cohort was still under observation."""
        longest = self.observed_time.max()
        if max(times) > longest:
            raise DataError(
                f"The time {max(times):g} lies beyond the longest follow-up time, {longest:.6g}. "
                f"Choose earlier times=.{self.describe_unit()}"
            )

    def describe_unit(self) -> str:
        """Return a sentence to append to a message, if the times are days between dates."""
        if not self.has_dates or self.columns.divisor != 1:
            return ""
        return " Times are in days. For years, write Surv((exit - entry) / 365.25, event)."


def read_timing(model: SelectionModel, data: pd.DataFrame) -> Timing:
    """Read the times of every row of `data`, and refuse any that is blank or negative."""
    assert model.survival is not None
    names = model.survival
    exit = read_times(data[names.exit])
    entry = None if names.entry is None else read_times(data[names.entry])
    for name, column in zip(names.time_columns, (exit, entry), strict=False):
        if column is not None and not np.isfinite(column.values).all():
            raise DataError(
                f"{name!r} is blank or infinite in rows "
                f"{format_list(data.index[~np.isfinite(column.values)])}. Every patient needs it. "
                "For one who is lost, the time ends at the last visit, and only the event is blank."
            )
    _require_matching_kinds(names, exit, entry)

    timing = Timing(model, exit.values, None if entry is None else entry.values, exit.has_dates)
    is_negative = timing.observed_time < 0
    if is_negative.any():
        raise DataError(
            f"The time is negative in rows {format_list(data.index[is_negative])}. Correct "
            f"{format_list(names.time_columns)} there."
        )
    return timing


def _require_matching_kinds(
    names: SurvivalColumns, exit: TimeColumn, entry: TimeColumn | None
) -> None:
    """Refuse a date without a date of entry, and numbers where dates are meant."""
    if entry is None:
        if exit.has_dates:
            raise DataError(
                f"{names.exit!r} holds dates, so the formula needs the date of entry too. For "
                f"years, write Surv(({names.exit} - entry) / 365.25, {names.event})."
            )
    elif entry.has_dates != exit.has_dates:
        raise DataError(f"{names.exit!r} and {names.entry!r} must both be dates, or both numbers.")
    elif names.needs_dates and not exit.has_dates:
        raise DataError(
            "With numbers, Surv(entry, exit, event) means late entry, which is not supported. For "
            f"the time since entry, write Surv({names.exit} - {names.entry}, {names.event})."
        )


def read_times(column: pd.Series) -> TimeColumn:
    """Return a column of numbers, durations or dates as numbers, with NaN for blanks.

    Dates in text must be written year-month-day, since 03/04/2020 can be read in two ways.
    """
    if column.dtype.kind == "m":
        return TimeColumn((column / _ONE_DAY).to_numpy(float, na_value=np.nan), has_dates=False)
    if column.dtype.kind in "iuf":
        return TimeColumn(columns.read_numbers(column), has_dates=False)

    if column.dtype.kind != "M":
        column = columns.blank_missing_markers(column.astype(object))
        column = column.mask(columns.mark_blanks(column))
        filled = column.dropna()
        if pd.to_numeric(filled.map(str), errors="coerce").notna().all():
            return TimeColumn(columns.read_numbers(column), has_dates=False)
        column = column.map(_to_iso_text, na_action="ignore")
        column = _parse_dates(column)
    days = (pd.to_datetime(column, utc=True) - _EPOCH) / _ONE_DAY
    return TimeColumn(days.to_numpy(float, na_value=np.nan), has_dates=True)


def _to_iso_text(cell: object) -> str:
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell).strip()


def _parse_dates(texts: pd.Series) -> pd.Series:
    is_iso = texts.astype(str).str.fullmatch(_ISO_DATE).fillna(value=False).astype(bool)
    dates = pd.to_datetime(texts.where(is_iso), format="ISO8601", errors="coerce", utc=True)
    is_unread = (dates.isna() & texts.notna()).to_numpy()
    is_number = pd.to_numeric(texts, errors="coerce").notna().to_numpy()
    if is_number.sum() > dates.notna().sum():  # Then the other cells are the faulty ones.
        is_unread = texts.notna().to_numpy() & ~is_number
    if is_unread.any():
        raise DataError(
            f"{texts.name!r} must hold numbers, or dates such as 2020-12-31, but has "
            f"{format_list(texts[is_unread].unique(), 3)} "
            f"{columns.describe_rows(texts.index[is_unread])}. Correct them, or convert the column "
            "to dates."
        )
    return dates


def read_events(column: pd.Series, levels: Levels | None, labels: Mapping[Level, str]) -> Floats:
    """Return each cell's event code, and NaN for a blank. A code that is not declared is refused.

    Without `levels`, the cells are 0 and 1, or no and yes. A level may name a code by the label
    that `labels` gives it.
    """
    if levels is None:
        spellings = dict.fromkeys(NO_WORDS, NO_EVENT) | dict.fromkeys(YES_WORDS, EVENT)
        code_by_spelling = {normalise_level(word): code for word, code in spellings.items()}
    else:
        code_by_spelling = {normalise_level(level): code for code, level in enumerate(levels)}

    def find_code(cell: Level) -> float:
        """Return a cell's code: NaN if it is empty, and infinity if it is not declared."""
        if not normalise_level(cell):
            return np.nan
        by_label = code_by_spelling.get(normalise_level(labels.get(cell, "")), np.inf)
        return code_by_spelling.get(normalise_level(cell), by_label)

    cell_index, distinct_cells = pd.factorize(column)
    codes = np.array([*map(find_code, distinct_cells), np.nan], dtype=float)[cell_index]
    is_undeclared = np.isinf(codes)
    if is_undeclared.any():
        cells = map(to_plain_level, column[is_undeclared].unique())
        raise DataError(
            f"{column.name!r} has the event code {format_list(cells)}, which is not declared, "
            f"{columns.describe_rows(column.index[is_undeclared])}. The codes are "
            f"{format_list(levels or (NO_EVENT, EVENT))}. Leave it blank for a patient who is "
            "lost. When planning, list other codes in levels=, in this order: no event, the event "
            "of interest, and any competing events."
        )
    return codes
