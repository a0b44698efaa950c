"""A study's several outcomes, read from one table into one sample.

The column that says who responded at stage one: as yes or no, or as each unit's disposition.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.family_choice import family_note
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.outcome_column import categories_of
from bayes_mnar.data.sample import Sample, ScreenedOut
from bayes_mnar.data.stage_one import check_stage_one, read_sample, study_in, usable_rows
from bayes_mnar.data.study import Study
from bayes_mnar.data.survey import design_of
from bayes_mnar.errors import (
    DataError,
    ModelError,
    merge_outcome_notes,
    run_for_each_outcome,
    suggest_name,
    warn,
)
from bayes_mnar.files.dispositions import UNREADABLE, Status, explain_unreadable, read_statuses
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import as_pandas, require_columns, with_column
from bayes_mnar.model.outcome_models import for_outcome
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Flags, Integers


class StageOneResponse(NamedTuple):
    """What became of each row of the user's table at stage one."""

    responded: Flags
    statuses: Integers
    """Each row's `Status`, which is unstated throughout a column of yes and no."""

    @property
    def ineligible(self) -> Flags:
        """The rows that were screened out."""
        return self.statuses == Status.INELIGIBLE


def read_response(column: pd.Series, mapping: Mapping[Any, str] | None) -> StageOneResponse:
    """Read a column of yes and no, or else one of statuses under the user's `mapping`."""
    try:
        return StageOneResponse(columns.flags(column), np.zeros(len(column), np.int64))
    except DataError:
        statuses = read_statuses(column, mapping)
        if not (statuses > 0).any():
            raise
    if (statuses == UNREADABLE).any():
        raise DataError(explain_unreadable(column, statuses))
    return StageOneResponse(np.isin(statuses, [Status.ANSWERED, Status.RESPONDENT]), statuses)


def read_studies(
    models: Sequence[SelectionModel],
    data: pd.DataFrame,
    drop_incomplete: bool = False,
    *,
    named: bool = False,
    id: str | None = None,
    responded: str | None = None,
) -> tuple[Study, ...]:
    """`read_study` for each model, with one `sample` for all, which holds all their covariates.

    A unit that lacks any outcome may be contacted, or with `responded` one that did not respond.
    An unordered outcome gives a study of 0 and 1 for each of its categories.
    """
    outcomes = [model.outcome for model in models]
    require_columns(data := as_pandas(data), outcomes)
    lacking = np.any([columns.blanks(data[name]) for name in outcomes], axis=0)
    set_aside: tuple[str, ...] = ()
    response = None
    if responded is not None:
        response = _read_response(data, responded, models)
        lacking = ~response.responded
        data, set_aside = _stage_one(data, outcomes, lacking, responded)
    ineligible = None if response is None else response.ineligible
    frame, kept = usable_rows(
        models, data, drop_incomplete=drop_incomplete, id=id, ineligible=ineligible
    )
    if id in outcomes:
        raise DataError(f"{id!r} is the outcome, and cannot be the id too.")
    ids = Ids.of(data, id, outcomes[0], kept) if named else None
    sample = replace(
        read_sample(models[0], frame, data, kept, lacking, ids=ids), responded=responded
    )
    if response is not None and response.statuses.any():
        sample = _with_dispositions(sample, response, data)
    by_name = dict(zip(outcomes, models, strict=True))
    read = run_for_each_outcome(
        outcomes, lambda name: studies_in(sample, by_name[name], data, set_aside)
    )
    studies = tuple(study for own in read.values() for study in own)
    _require_distinct(studies)
    if studies[0].dropped_note:
        warn(studies[0].dropped_note)
    return studies


def studies_in(
    sample: Sample, model: SelectionModel, data: pd.DataFrame, notes: tuple[str, ...] = ()
) -> list[Study]:
    """The study of one column, or those of its unordered categories."""
    column = data[model.outcome]
    if not (categories := categories_of(model, column.take(sample.positions))):
        study = study_in(sample, model, data, check_stage_one)
        return [replace(study, choices=(*study.choices, *notes)) if notes else study]
    if model.family == "auto":
        reason = (
            f"{model.outcome!r} has {len(categories)} labels without a stated order (if they have "
            "one, list them from low to high in levels=)"
        )
        notes = (*notes, family_note("categorical", reason))
    studies = []
    for category in categories:
        table = with_column(data, category.name, category.indicator(column))
        own = for_outcome(model, category.name, "bernoulli")
        study = study_in(sample, own, table, check_stage_one)
        studies.append(replace(study, category=category, choices=(*study.choices, *notes)))
    return studies


def named(studies: Sequence[Study], name: Any) -> list[int]:
    """The positions of the studies of this outcome, or of all the categories of this column."""
    if at := [k for k, s in enumerate(studies) if name in (s.model.outcome, s.column)]:
        return at
    known = dict.fromkeys(study.column for study in studies)
    raise ModelError(f"{name!r} is not an outcome of this study. {suggest_name(name, known)}")


def notes_of(studies: Sequence[Study]) -> tuple[Note, ...]:
    """What every result from these studies has to mention."""
    return merge_outcome_notes({study.model.outcome: study.notes for study in studies})


def _with_dispositions(sample: Sample, response: StageOneResponse, data: pd.DataFrame) -> Sample:
    """Return the sample with its units' statuses, and with the count of the ineligible rows."""
    n_ineligible, design = int(response.ineligible.sum()), sample.survey_design
    weights = np.ones(len(data))
    if design is not None:
        weights = design_of(design.survey, design.columns, None).weights
    size, weight, _ = sample.screened_out
    if weight is not None:
        weight += float(weights[response.ineligible].sum())
    screened_out = ScreenedOut(size + n_ineligible, weight, n_ineligible)
    return replace(sample, statuses=response.statuses[sample.positions], screened_out=screened_out)


def _read_response(
    data: pd.DataFrame, responded: str, models: Sequence[SelectionModel]
) -> StageOneResponse:
    if not isinstance(responded, str):
        raise DataError("responded= takes the name of a yes-or-no column, such as 'returned'.")
    require_columns(data, [responded])
    if any(responded in (model.outcome, *model.covariates) for model in models):
        raise ModelError(f"{responded!r} says who responded, so take it out of the formulas.")
    response = read_response(data[responded], StudyCodes.of(data).statuses)
    answered = response.responded[~response.ineligible]
    if answered.all() or not answered.any():
        raise DataError(
            f"{responded!r} says that {'everybody' if answered.any() else 'nobody'} responded, and "
            "a follow-up needs both kinds of unit. Check that this is the right column."
        )
    return response


def _stage_one(
    data: pd.DataFrame, outcomes: Sequence[str], absent: Flags, responded: str
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The data without any outcomes of non-respondents, and a note if there were some."""
    known = absent & np.any([~columns.blanks(data[name]) for name in outcomes], axis=0)
    if not known.any():
        return data, ()
    data = data.copy(deep=False)
    for name in outcomes:
        data[name] = data[name].where(~absent)
    text = (
        f"{known.sum():,} units have an outcome although {responded!r} says that they did not "
        "respond. Those values were set aside, and the units count as missing."
    )
    return data, (warn(text),)


def _require_distinct(studies: Sequence[Study]) -> None:
    seen: dict[bytes, str] = {}
    for study in studies if len(studies) > 1 else ():
        name = study.model.outcome
        first = seen.setdefault(np.nan_to_num(study.raw + 0.0, nan=np.inf).tobytes(), name)
        if first != name:
            raise DataError(
                f"The outcomes {first!r} and {name!r} are the same column under two names: they "
                "agree in every row. Leave one of them out."
            )
