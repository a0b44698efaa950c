"""The checks of a tracing study's answers, in which an event and its time belong together.

An array of values has two rows, the event's code and the exit, with NaN for no value.
"""

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.data.timing import NO_EVENT, Timing
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.fieldwork.corrections import is_same_but_for_rounding
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_IMPLAUSIBLE_MULTIPLE = 2
"""A traced time this many times the cohort's longest suggests another unit of time."""
_MIN_FOUND_TO_JUDGE = 10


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
        "event. Measure the time from the same origin as in the study, and not from the loss. "
        "Check the ids and the times.": exits < timing.exit,
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise DataError(f"The ids {format_list(ids[is_faulty])} {fault}")


def check_traced_values(
    timing: Timing, values: Floats, ids: pd.Index, is_sought: Flags
) -> list[Note]:
    """Warn of answers that are possible, but that suggest a mistake which would bias the risks.

    `is_sought` marks the eligible contacts.
    """
    events, exits = values
    messages = []
    longest = timing.observed_time.max()
    is_implausible = timing.to_time(exits) > _IMPLAUSIBLE_MULTIPLE * longest
    if is_implausible.any():
        messages.append(
            f"Some traced times are over twice the cohort's longest time, {longest:.6g}. Their ids "
            f"are {format_list(ids[is_implausible])}. Check the unit of time, and that the values "
            "are not missing codes."
        )
    is_not_updated = (events == NO_EVENT) & (exits == timing.exit)
    if is_not_updated.any():
        messages.append(
            f"{is_not_updated.sum():,} traced patients still have the time of their last visit and "
            f"no event, which biases the risks. Their ids are {format_list(ids[is_not_updated])}. "
            "If they were not found, leave both cells blank. Otherwise give the time when they "
            "were last known to be event-free."
        )
    n_found = np.sum(~np.isnan(events))
    if _MIN_FOUND_TO_JUDGE <= n_found < is_sought.sum() and not (events == NO_EVENT).any():
        messages.append(
            f"All {n_found:,} patients who were found had an event. If only events could be found, "
            "as in a register of deaths, the risks are far too high. If that register is complete, "
            "record the others as free of the event up to its date."
        )
    return [warn(message) for message in messages]


def warn_of_unused_corrections(study: Study, table: pd.DataFrame, units: Integers) -> list[Note]:
    """Warn if a table, whose rows are these `units`, changes what a plan cannot correct.

    That is any patient's entry, and the time or the event of a patient who is not lost.
    """
    timing = study.sample.timing
    if timing is None:
        return []
    names = timing.columns
    planned = {
        names.event: study.raw,
        names.exit: np.where(study.missing, np.nan, timing.exit),
        names.entry: timing.entry,
    }
    notes = []
    for name, values in planned.items():
        if name not in table or values is None:
            continue
        column = study.sample.codes.blank_missing(table[name])
        try:
            given = timing.read_traced(column, study.sample.value_labels.get(str(name), {}))
        except DataError as error:
            notes.append(warn(f"{name!r} could not be compared with the plan. {error}"))
            continue
        differs = ~np.isnan(given + values[units]) & ~is_same_but_for_rounding(given, values[units])
        if differs.any():
            text = (
                f"Some values of {name!r} differ from the plan, and the plan's values are used. "
                f"Their ids are {format_list(study.ids.text[units[differs]])}. Only covariates and "
                "traced answers can be corrected after the draw."
            )
            notes.append(warn(text))
    return notes
