"""A plan's log as a table for people to read, which is its `history`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.fieldwork.log import Entry, Log, Wave


class _Event(NamedTuple):
    """What happened to one unit in one item of the log."""

    unit: int
    """The unit's position in the study."""
    action: str
    """Whether it was drawn, or a cell was recorded, corrected or withdrawn."""
    column: str
    value: object


def tabulate_log(log: Log, studies: Sequence[Study]) -> pd.DataFrame:
    """Return a row for each unit drawn and for each cell recorded, in the order of the log."""
    ids = studies[0].ids.values.tolist()
    rows = []
    n_waves = 0
    for number, item in enumerate(log, 1):
        if isinstance(item, Wave):
            n_waves += 1
            units = np.flatnonzero(item.selected).tolist()
            events = [_Event(unit, "drawn", "wave", n_waves) for unit in units]
        else:
            events = list(_iterate_events(item, studies))
        for unit, action, column, value in events:
            rows.append((number, item.created, ids[unit], action, column, value))
    return pd.DataFrame(rows, columns=["entry", "time", "id", "event", "column", "value"])


def _iterate_events(entry: Entry, studies: Sequence[Study]) -> Iterator[_Event]:
    """Yield an entry's outcomes, statuses, corrections and further cells, as users write them."""
    for study in studies:
        outcome = study.model.outcome
        for unit, value in entry.values.get(outcome, {}).items():
            label = None if value is None else study.label(np.array([value]))[0]
            yield _make_event(unit, "recorded", outcome, label)
    for unit, status in entry.statuses.items():
        yield _make_event(unit, "recorded", "status", status.word if status else None)
    for columns, action in ((entry.covariates, "corrected"), (entry.further, "recorded")):
        for name, cells in columns.items():
            for unit, value in cells.items():
                yield _make_event(unit, action, name, value)


def _make_event(unit: int, action: str, column: str, value: object) -> _Event:
    """Return the event of one cell, which is a withdrawal if the cell has no value."""
    return _Event(unit, "withdrawn" if value is None else action, column, value)
