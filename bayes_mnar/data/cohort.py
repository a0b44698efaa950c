"""Reading a table as a cohort with a censored outcome.

Tracing fills in two columns, the event and the exit. So a cohort is held as two studies of one
sample, and the plan's log records them as it records any two outcomes. The event's study comes
first, and is the one that the analyses use. The sample's `Timing` keeps the last visits.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.stage_one import (
    check_stage_one,
    collect_sample_notes,
    read_sample,
    select_usable_rows,
)
from bayes_mnar.data.study import Study
from bayes_mnar.data.timing import read_events, read_timing
from bayes_mnar.errors import DataError, warn
from bayes_mnar.files.labels import get_value_labels
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survival import replace_left_side


def read_cohort(
    model: SelectionModel,
    data: pd.DataFrame,
    *,
    drop_incomplete: bool = False,
    with_ids: bool = False,
    id: str | None = None,
    needs_losses: bool = True,
) -> tuple[Study, Study]:
    """Check `data` against a model of ``Surv(...)``, and return the event's and the exit's study.

    The arguments are those of `read_study`. With `needs_losses`, some patient must be lost.
    """
    names = model.survival
    assert names is not None
    data = as_pandas(data)
    require_columns(data, [names.event, *names.time_columns])
    if id in (names.event, *names.time_columns):
        raise DataError(f"{id!r} is part of the outcome, and cannot be the id too.")
    shared = {"survey": model.survey, "gaps": model.gaps}
    event_model = SelectionModel.from_dict(
        {"formula": replace_left_side(model.formula, names.event), "family": "bernoulli", **shared}
    )
    exit_model = SelectionModel.from_dict(
        {"formula": replace_left_side(model.formula, names.exit), **shared}
    )

    rows = select_usable_rows([event_model], data, drop_incomplete=drop_incomplete, id=id)
    kept = data[[names.event, *names.time_columns]].take(rows.positions)
    timing = read_timing(model, kept)
    labels = get_value_labels(data).get(names.event, {})
    events = read_events(kept[names.event], model.levels, labels)
    is_lost = np.isnan(events)
    if needs_losses and not is_lost.any():
        raise DataError(
            f"{names.event!r} is never blank, so nobody is lost. Leave it blank for a patient who "
            "is lost to follow-up. If a code marks them, declare it with missing_codes=."
        )

    ids = Ids.from_data(data, id, names.event, rows.positions) if with_ids else None
    is_blank = columns.mark_blanks(data[names.event])
    sample = replace(read_sample(event_model, data, rows, is_blank, ids), timing=timing)
    notes = tuple(collect_sample_notes(sample, event_model, data))
    study = Study(event_model, sample, events, notes, int(is_blank.sum() - is_lost.sum()))
    check_stage_one(study)
    if study.dropped_note:
        warn(study.dropped_note)
    return study, replace(study, model=exit_model, raw=np.where(is_lost, np.nan, timing.exit))
