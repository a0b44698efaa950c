"""Outcomes that were thought of after the plan was drawn, for `FollowUp.with_outcomes`.

Such an outcome is a column of the study's table, or an expression of columns. The plan's selection
probabilities hold for it too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.studies import read_column_studies
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError, ModelError, format_list, suggest_name
from bayes_mnar.fieldwork.log import Answers
from bayes_mnar.fieldwork.recovered_outcome import RecoveredOutcome, restore_labels
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.expressions import Expression
from bayes_mnar.model.outcome_models import adapt_model_to_outcome
from bayes_mnar.model.scales import TRANSFORMS
from bayes_mnar.names import quote_column
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Flags

_MAX_SHARE_ABSENT = 0.1
"""A table that lacks more than this share of the contacts' answers holds stage one alone."""


class _TwoStages(NamedTuple):
    """A column at the two stages of a study. Both series have a cell for each unit."""

    stage_one: pd.Series
    follow_up: pd.Series


def read_unplanned_outcome(
    text: str,
    planned: Sequence[RecoveredOutcome],
    contacted: Flags,
    answers: Answers,
    data: pd.DataFrame | None,
) -> tuple[list[RecoveredOutcome], list[str]]:
    """Return the outcome that `text` names, or each category of an unordered one, and notes.

    `text` is a column or an expression of columns. Each column is a `planned` outcome, a covariate,
    or a column of `data`, the study's table row for row. The contacts' values of it are in the
    `answers`, or else in `data` too.
    """
    first_study = planned[0].study
    expression = _parse_outcome(text, first_study, answers, data)
    name = expression.text

    notes: list[str] = []
    stages_by_column = {}
    for column in expression.columns:
        stages_by_column[column], column_notes = _find_column(
            column, planned, contacted, answers, data
        )
        notes += column_notes
    is_plain_column = expression.get_column_name(expression.tree) is not None
    if is_plain_column:
        stages = stages_by_column[expression.columns[0]]
    else:
        stages = _evaluate_expression(expression, stages_by_column, first_study)

    table = _make_stage_one_table(stages.stage_one, name, first_study)
    parts = []
    for study in read_column_studies(
        first_study.sample, adapt_model_to_outcome(first_study.model, name, "auto"), table
    ):
        recovered = stages.follow_up.where(contacted & study.missing)
        values, value_notes = study.read_recovered(
            recovered.rename(name).set_axis(first_study.ids.text.rename(columns.ID_INDEX))
        )
        notes += [*study.notes, *value_notes]
        parts.append(RecoveredOutcome(study, values))
    caveat = (
        f"{name!r} was not planned as an outcome. The selection probabilities are valid for it, "
        "but report it as unplanned: a p-value is adjusted only for the outcomes that are analysed "
        "together."
    )
    return parts, [Note(caveat, Kind.UNPLANNED), *notes]


def _parse_outcome(
    text: str, study: Study, answers: Answers, data: pd.DataFrame | None
) -> Expression:
    """Parse a column's name or one expression, and refuse any that has covariates alone."""
    is_column = text in answers.further_columns or (data is not None and text in data)
    expressions = formulas.list_factors(
        formulas.parse_right_side(quote_column(text) if is_column else text)
    )
    if len(expressions) != 1 or not expressions[0].columns:
        raise ModelError(
            f"{text!r} is not one outcome. Name a column, or write an expression of columns such "
            "as I(cost > 0). Give several as a list."
        )
    expression = expressions[0]
    if set(expression.columns) <= set(study.frame):
        raise ModelError(
            f"{expression.text!r} is a covariate of the plan, known for every unit, and so cannot "
            "be an outcome too."
        )
    return expression


def _find_column(
    name: str,
    planned: Sequence[RecoveredOutcome],
    contacted: Flags,
    answers: Answers,
    data: pd.DataFrame | None,
) -> tuple[_TwoStages, list[str]]:
    """Find a column among the planned outcomes, the covariates or `data`, and return any notes."""
    parts = [part for part in planned if part.study.column == name]
    if parts:
        stage_one = restore_labels(parts, [part.study.raw for part in parts])
        recovered = restore_labels(parts, [part.values for part in parts])
        return _TwoStages(stage_one, recovered), []

    covariates = planned[0].study.sample.frame
    if name in covariates:
        return _TwoStages(covariates[name], covariates[name]), []
    if data is not None and name in data:
        return _split_table_column(name, planned, contacted, answers, data)

    known_columns = [part.study.column for part in planned]
    if data is not None:
        known_columns += list(data)
    message = f"There is no column {name!r} here. {suggest_name(name, known_columns)}"
    if data is None:
        message += " For an outcome that was not planned, pass the study's table with data=."
    raise DataError(message)


def _split_table_column(
    name: str,
    planned: Sequence[RecoveredOutcome],
    contacted: Flags,
    answers: Answers,
    data: pd.DataFrame,
) -> tuple[_TwoStages, list[str]]:
    """Divide a column of the study's table between stage one and the follow-up, with notes.

    The table may have had the contacts' answers merged in. So the column counts as missing at stage
    one for all the plan's nonrespondents, unless the table plainly holds stage one alone. At the
    follow-up, a recorded answer comes before the table's value.
    """
    sample = planned[0].study.sample
    in_table = sample.codes.blank_missing(data[name].reset_index(drop=True))
    in_table = in_table.mask(columns.mark_blanks(in_table))
    if name in answers.further_columns:
        in_answers = answers.further_columns[name].reindex(in_table.index)
    else:
        in_answers = in_table.where(in_table.isna())  # An empty column of the same type.
    in_answers = sample.codes.blank_missing(in_answers.mask(columns.mark_blanks(in_answers)))

    # Answers that the table lacks show that it holds stage one alone, with its own missing values.
    has_answer = in_answers.notna()
    is_stage_one = has_answer.any() and in_table[has_answer].isna().mean() > _MAX_SHARE_ABSENT
    if is_stage_one and not sample.responded:
        return _TwoStages(in_table, in_answers), []

    notes = []
    n_set_aside = int((in_table.notna() & sample.contactable & ~contacted).sum())
    if n_set_aside:
        notes.append(
            f"{name!r} counts as missing for all the plan's nonrespondents, so the values of "
            f"{n_set_aside:,} who were not contacted were set aside."
        )
    is_withdrawn = _find_withdrawn(name, planned, answers)
    n_withdrawn = int((in_table.notna() & ~has_answer & contacted & is_withdrawn).sum())
    if n_withdrawn:
        notes.append(
            f"The table's {name!r} was not used for {n_withdrawn:,} contacts whose answer is "
            "withdrawn."
        )
    stage_one = in_table.where(~sample.contactable)
    recovered = _coalesce(in_answers, in_table.mask(is_withdrawn))
    return _TwoStages(stage_one, recovered), notes


def _find_withdrawn(name: str, planned: Sequence[RecoveredOutcome], answers: Answers) -> Flags:
    """Return the units that withdrew this column, or all the outcomes that they had given."""
    units = np.arange(len(answers.statuses))
    units_by_outcome = [answers.withdrawn.get(study.model.outcome, ()) for study, _ in planned]
    withdrew_outcome = np.isin(units, list(set().union(*units_by_outcome)))
    has_no_outcome = np.isnan(answers.values).all(axis=0)
    withdrew_column = np.isin(units, list(answers.withdrawn.get(name, ())))
    return withdrew_column | (withdrew_outcome & has_no_outcome)


def _evaluate_expression(
    expression: Expression, stages_by_column: dict[str, _TwoStages], study: Study
) -> _TwoStages:
    """Evaluate an expression for the units that have all its columns, from either stage.

    A unit's value belongs to stage one if all the columns were known then, and else to the
    follow-up.
    """
    table = pd.DataFrame({name: _coalesce(*stages) for name, stages in stages_by_column.items()})
    is_complete = table.notna().all(axis=1).to_numpy()
    complete_rows = table[is_complete].apply(_convert_if_numeric)
    values = np.full(len(study), np.nan)
    try:
        with np.errstate(all="ignore"):
            values[is_complete] = np.asarray(expression.evaluate(complete_rows, {}), dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{expression.text} does not give one number for each unit: {error}."
        ) from error

    is_undefined = is_complete & ~np.isfinite(values)
    if is_undefined.any():
        raise DataError(
            f"{expression.text} is infinite or undefined for the ids "
            f"{format_list(study.ids.text[is_undefined])}. Use a function that is defined there, "
            f"such as {list(TRANSFORMS)[1]}."
        )
    was_known = np.all([stages.stage_one.notna() for stages in stages_by_column.values()], axis=0)
    return _TwoStages(pd.Series(values).where(was_known), pd.Series(values).where(~was_known))


def _make_stage_one_table(stage_one: pd.Series, name: str, study: Study) -> pd.DataFrame:
    """Return the outcome as a table by id, with an empty row for each that the study left out."""
    all_rows = range(study.n_rows)
    table = stage_one.set_axis(study.positions).reindex(all_rows).to_frame(name)
    ids = pd.Index(study.ids.text, name=None).to_series(index=study.positions)
    table.index = pd.Index(ids.reindex(table.index), name=columns.ID_INDEX)
    return table


def _coalesce(first: pd.Series, second: pd.Series) -> pd.Series:
    """Return the cells of `first`, and those of `second` where it has none."""
    return first.astype(object).where(first.notna(), second.astype(object))


def _convert_if_numeric(column: pd.Series) -> pd.Series:
    """Return a column as floats if every cell is a number, and else as it is."""
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers.astype(float) if numbers.notna().all() else column
