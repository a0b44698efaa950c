"""The checks of a tracing study's answers, in which an event and its time belong together.

An array of values has two rows, the event's code and the exit, with NaN for no value.
"""

import numpy as np
import pandas as pd

from bayes_mnar.data.timing import NO_EVENT, Timing
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.fieldwork.corrections import is_same_but_for_rounding
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Floats, Integers

_IMPLAUSIBLE_MULTIPLE = 2
"""A traced time this many times the cohort's longest suggests another unit of time."""
_MAX_SHARE_NOT_UPDATED = 0.5


def drop_repeated_last_visits(timing: Timing, values: Floats, units: Integers) -> Floats:
    """Empty each time that has no event and only repeats the last visit, as the study's file does.

    A time that differs from the last visit only by a file's rounding becomes that visit's.
    """
    events, exits = values
    is_last_visit = is_same_but_for_rounding(exits, timing.exit[units])
    exits = np.where(is_last_visit, timing.exit[units], exits)
    return np.array([events, np.where(is_last_visit & np.isnan(events), np.nan, exits)])


def require_possible_answers(timing: Timing, values: Floats, ids: pd.Index) -> None:
    """Refuse an event without its time, a time without an event, or one before the last visit."""
    events, exits = values
    names = timing.columns
    no_event = timing.levels[NO_EVENT]
    faults = {
        f"have {names.event!r} but no {names.exit!r}. Give the time of the event, or when the "
        "patient was last known to be free of it.": ~np.isnan(events) & ~np.isfinite(exits),
        f"have a new {names.exit!r} but no {names.event!r}. Write {no_event!r} for a patient who "
        "was free of the event then. For one who was not found, leave both blank.": (
            np.isnan(events) & ~np.isnan(exits)
        ),
        f"have a traced {names.exit!r} before their last visit, at which they were free of the "
        "event. It counts from the same origin as in the study, and not from the loss. Check the "
        "ids and the times.": exits < timing.exit,
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise DataError(f"The ids {format_list(ids[is_faulty])} {fault}")


def check_traced_times(timing: Timing, values: Floats, ids: pd.Index) -> list[Note]:
    """Warn of traced times that seem to be in another unit, or not to have been updated."""
    events, exits = values
    messages = []
    longest = timing.observed_time.max()
    is_implausible = timing.to_time(exits) > _IMPLAUSIBLE_MULTIPLE * longest
    if is_implausible.any():
        messages.append(
            f"The traced times of the ids {format_list(ids[is_implausible])} are over twice the "
            f"cohort's longest, {longest:.6g}. Check their unit, and that they are no codes."
        )
    is_event_free = events == NO_EVENT
    n_not_updated = np.sum(is_event_free & (exits == timing.exit))
    if n_not_updated > _MAX_SHARE_NOT_UPDATED * is_event_free.sum():
        messages.append(
            f"{n_not_updated:,} patients who were found free of the event still have the time of "
            "their last visit. So their time at risk after it is not counted, and the risks are "
            "too high. Give the time at which each was last known to be free of the event."
        )
    return [warn(message) for message in messages]
