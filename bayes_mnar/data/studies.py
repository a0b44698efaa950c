"""Reading a table as the studies of several outcomes, which share one sample.

The table may have a column that says who responded at stage one, as yes or no or as each unit's
disposition. Only the units that did not respond are then followed up.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.family_choice import FamilyChoice, make_family_note
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.outcome_column import list_categories
from bayes_mnar.data.sample import Sample, ScreenedOut
from bayes_mnar.data.stage_one import (
    check_stage_one,
    read_outcome_study,
    read_sample,
    select_usable_rows,
)
from bayes_mnar.data.study import Study
from bayes_mnar.data.survey import build_survey_design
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
from bayes_mnar.model.outcome_models import adapt_model_to_outcome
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
        """Whether each row was screened out."""
        return self.statuses == Status.INELIGIBLE


def read_studies(
    models: Sequence[SelectionModel],
    data: pd.DataFrame,
    *,
    drop_incomplete: bool = False,
    with_ids: bool = False,
    id: str | None = None,
    responded: str | None = None,
) -> tuple[Study, ...]:
    """Do `read_study` for each model, with one sample that holds the covariates of all.

    A unit may be contacted if it lacks any outcome or, given the column `responded`, if it did not
    respond. An unordered outcome gives a binary study for each of its categories.
    """
    outcomes = [model.outcome for model in models]
    data = as_pandas(data)
    require_columns(data, outcomes)
    notes: tuple[str, ...] = ()
    if responded is None:
        response = None
        is_ineligible = None
        is_contactable = np.any([columns.mark_blanks(data[name]) for name in outcomes], axis=0)
    else:
        response = _read_responded_column(data, responded, models)
        is_ineligible = response.ineligible
        is_contactable = ~response.responded
        data, notes = _set_aside_outcomes(data, outcomes, is_contactable, responded)

    rows = select_usable_rows(
        models, data, drop_incomplete=drop_incomplete, id=id, is_ineligible=is_ineligible
    )
    if id in outcomes:
        raise DataError(f"{id!r} is the outcome, and cannot be the id too.")
    ids = Ids.from_data(data, id, outcomes[0], rows.positions) if with_ids else None
    sample = read_sample(models[0], data, rows, is_contactable, ids)
    sample = replace(sample, responded=responded)
    if response is not None and response.statuses.any():
        sample = _add_dispositions(sample, response)

    model_by_outcome = dict(zip(outcomes, models, strict=True))
    studies_by_outcome = run_for_each_outcome(
        outcomes, lambda name: read_column_studies(sample, model_by_outcome[name], data, notes)
    )
    studies = tuple(study for group in studies_by_outcome.values() for study in group)
    _require_distinct_outcomes(studies)
    if studies[0].dropped_note:
        warn(studies[0].dropped_note)
    return studies


def read_column_studies(
    sample: Sample, model: SelectionModel, data: pd.DataFrame, notes: tuple[str, ...] = ()
) -> list[Study]:
    """Return the study of the model's outcome, or a binary study for each unordered category.

    Each study gets the further `notes`.
    """
    column = data[model.outcome]
    categories = list_categories(model, column.take(sample.positions))
    if not categories:
        study = read_outcome_study(sample, model, data, check_stage_one)
        return [replace(study, reading_notes=(*study.reading_notes, *notes)) if notes else study]

    if model.family == "auto":
        reason = (
            f"{model.outcome!r} has {len(categories)} labels without a stated order (if they have "
            "one, list them from low to high in levels=)"
        )
        notes = (*notes, make_family_note(FamilyChoice("categorical", reason)))
    studies = []
    for category in categories:
        table = with_column(data, category.name, category.build_indicator(column))
        binary_model = adapt_model_to_outcome(model, category.name, "bernoulli")
        study = read_outcome_study(sample, binary_model, table, check_stage_one)
        studies.append(
            replace(study, category=category, reading_notes=(*study.reading_notes, *notes))
        )
    return studies


def find_outcome_positions(studies: Sequence[Study], name: object) -> list[int]:
    """Return the position of the study of the outcome `name`, or those of all its categories."""
    positions = [
        position
        for position, study in enumerate(studies)
        if name in (study.model.outcome, study.column)
    ]
    if not positions:
        outcomes = dict.fromkeys(study.column for study in studies)
        raise ModelError(
            f"{name!r} is not an outcome of this study. {suggest_name(name, outcomes)}"
        )
    return positions


def collect_study_notes(studies: Sequence[Study]) -> tuple[Note, ...]:
    """Return the notes that every result from these studies has to mention, each once."""
    return merge_outcome_notes({study.model.outcome: study.notes for study in studies})


def read_response(column: pd.Series, mapping: Mapping[Any, str] | None) -> StageOneResponse:
    """Read a column of yes and no, or else one of statuses under the user's `mapping` of codes."""
    try:
        return StageOneResponse(columns.read_flags(column), np.zeros(len(column), np.int64))
    except DataError:
        statuses = read_statuses(column, mapping)
        has_any_status = (statuses > Status.UNSTATED).any()
        if not has_any_status:
            raise
    if (statuses == UNREADABLE).any():
        raise DataError(explain_unreadable(column, statuses))
    return StageOneResponse(np.isin(statuses, [Status.ANSWERED, Status.RESPONDENT]), statuses)


def _read_responded_column(
    data: pd.DataFrame, responded: str, models: Sequence[SelectionModel]
) -> StageOneResponse:
    """Read the column named `responded`, which must show both respondents and nonrespondents."""
    if not isinstance(responded, str):
        raise DataError("responded= takes the name of a yes-or-no column, such as 'returned'.")
    require_columns(data, [responded])
    if any(responded in (model.outcome, *model.covariates) for model in models):
        raise ModelError(f"{responded!r} says who responded, so take it out of the formulas.")
    response = read_response(data[responded], StudyCodes.from_table(data).statuses)
    eligible_responded = response.responded[~response.ineligible]
    if eligible_responded.all() or not eligible_responded.any():
        who = "everybody" if eligible_responded.any() else "nobody"
        raise DataError(
            f"{responded!r} says that {who} responded, and a follow-up needs both respondents and "
            "nonrespondents. Check that this is the right column."
        )
    return response


def _set_aside_outcomes(
    data: pd.DataFrame, outcomes: Sequence[str], is_nonrespondent: Flags, responded: str
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Return the data with NaN for all outcomes of nonrespondents, and warn if they had any."""
    has_outcome = np.any([~columns.mark_blanks(data[name]) for name in outcomes], axis=0)
    n_set_aside = np.sum(is_nonrespondent & has_outcome)
    if not n_set_aside:
        return data, ()
    data = data.copy(deep=False)
    for name in outcomes:
        data[name] = data[name].where(~is_nonrespondent)
    note = warn(
        f"{n_set_aside:,} units have an outcome although {responded!r} says that they did not "
        "respond. Those values were set aside, and the units count as missing."
    )
    return data, (note,)


def _add_dispositions(sample: Sample, response: StageOneResponse) -> Sample:
    """Return the sample with its units' statuses, and the ineligible rows as screened out."""
    design = sample.survey_design
    if design is None:
        weights = np.ones(len(response.statuses))
    else:  # The sample's own design has lost the weights of the ineligible rows.
        weights = build_survey_design(design.survey, design.columns, None).weights

    n_ineligible = int(response.ineligible.sum())
    total_weight = sample.screened_out.weight
    if total_weight is not None:
        total_weight += float(weights[response.ineligible].sum())
    screened_out = ScreenedOut(
        size=sample.screened_out.size + n_ineligible, weight=total_weight, in_table=n_ineligible
    )
    return replace(sample, statuses=response.statuses[sample.positions], screened_out=screened_out)


def _require_distinct_outcomes(studies: Sequence[Study]) -> None:
    """Refuse two outcomes that agree in every row."""
    if len(studies) < 2:
        return
    name_by_values: dict[bytes, str] = {}
    for study in studies:
        name = study.model.outcome
        # Equal values must have equal bytes: adding 0 turns -0 into 0, and NaN has many forms.
        values = np.nan_to_num(study.raw + 0.0, nan=np.inf).tobytes()
        first_name = name_by_values.setdefault(values, name)
        if first_name != name:
            raise DataError(
                f"The outcomes {first_name!r} and {name!r} are the same column under two names: "
                "they agree in every row. Leave one of them out."
            )
