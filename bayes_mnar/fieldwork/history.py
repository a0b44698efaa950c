"""A plan's log as a table for people to read."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.fieldwork.log import Entry, Log
from bayes_mnar.fieldwork.waves import Wave


def tabulate_log(log: Log, studies: Sequence[Study]) -> pd.DataFrame:
    """Return a row for each unit drawn and for each cell recorded, in the order of the log."""
    ids, rows, n_waves = studies[0].ids.values.tolist(), [], 0
    for number, item in enumerate(log, 1):
        if isinstance(item, Wave):
            n_waves += 1
            units = np.flatnonzero(item.selected).tolist()
            cells = [(unit, "drawn", "wave", n_waves) for unit in units]
        else:
            cells = list(_list_cells(item, studies))
        rows += [(number, item.created, ids[unit], *cell) for unit, *cell in cells]
    return pd.DataFrame(rows, columns=["entry", "time", "id", "event", "column", "value"])


def _list_cells(entry: Entry, studies: Sequence[Study]) -> Iterator[tuple[int, str, str, Any]]:
    for study in studies:
        for unit, value in entry.values.get(study.model.outcome, {}).items():
            if value is not None:
                value = study.model.labelled(np.array([value]))[0]
            yield unit, _name_event(value, "recorded"), study.model.outcome, value
    for unit, status in entry.statuses.items():
        word = status.word if status else None
        yield unit, _name_event(word, "recorded"), "status", word
    for columns, event in ((entry.covariates, "corrected"), (entry.further, "recorded")):
        for name, cells in columns.items():
            for unit, value in cells.items():
                yield unit, _name_event(value, event), name, value


def _name_event(value: Any, event: str) -> str:
    return "withdrawn" if value is None else event
