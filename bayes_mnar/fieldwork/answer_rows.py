"""Reading a table of answers by id: each unit's values and status, as that table has them.

This is the first step of recording a table. `answers` then compares the result with the record.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.ids import format_ids
from bayes_mnar.errors import (
    DataError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.fieldwork.sheet import OUTCOMES_WANTED_COLUMN
from bayes_mnar.fieldwork.traced_answers import (
    drop_repeated_last_visits,
    warn_of_unused_corrections,
)
from bayes_mnar.files.dispositions import (
    UNREADABLE,
    Status,
    explain_unreadable,
    find_status_column,
    read_statuses,
    warn_of_unused_statuses,
)
from bayes_mnar.files.reading import WITHDRAW_COLUMN, is_amendment_only
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import require_columns
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan

ANSWERS_NAME = "the recovered values"
"""What messages call a table of answers."""

_MAX_LATE_SHARE = 0.25
"""A table belongs to another plan if contacts are absent from it, and its units that were not
drawn number more than this share of the contacts."""
_ROUNDING = 1e-5
"""A spreadsheet or a single-precision file may have rounded a respondent's value by this share."""


@dataclass(frozen=True, eq=False)
class AnswerRows:
    """One table of answers, checked against its plan."""

    table: pd.DataFrame
    """The rows that belong to units of the study."""
    units: Integers
    """Each row's position in the study."""
    values: Floats
    """Shape (outcomes, units of the study), with NaN where the table has none."""
    statuses: Integers
    """The `Status` that the table states for each unit of the study."""
    further_columns: list[str]
    """The columns that the plan has no use for yet."""
    notes: list[str]


class _RowContents(NamedTuple):
    """What each row of a table of answers says. Several rows may belong to one unit."""

    units: Integers
    """Each row's position in the study."""
    values: Floats
    """Of shape (outcomes, rows), with NaN for an empty cell."""
    statuses: Integers


def list_plan_columns(plan: Plan) -> list[str]:
    """Return the columns of a table of answers that the plan already has a use for."""
    timing = plan.study.sample.timing
    return [
        *(() if timing is None else (timing.last_visit_column,)),
        plan.ids.name,
        *plan.outcome_columns,
        *plan.study.frame,
        *plan.copied,
        OUTCOMES_WANTED_COLUMN,
    ]


def read_rows(plan: Plan, table: pd.DataFrame, codes: StudyCodes) -> AnswerRows:
    """Read a table under the study's `codes`, and refuse one that belongs to another plan.

    The table may hold the contacts alone, or be the whole study's file with their outcomes filled
    in. Values are kept only for the outcomes that a unit lacked at stage one.
    """
    if not is_amendment_only(list(table), plan):
        require_columns(table, plan.outcome_columns, ANSWERS_NAME)
    ids = pd.Index(format_ids(plan.ids.get_column(table)), dtype=object)
    status_column = find_status_column(table, list_plan_columns(plan), codes.statuses)
    statuses, notes = _read_status_column(plan, table, status_column, codes)
    is_inapplicable = _find_inapplicable(table, codes)
    statuses = np.where(is_inapplicable, Status.INELIGIBLE, statuses)
    table_by_id = table.set_axis(ids.rename(columns.ID_INDEX))
    values, value_notes = _read_values(plan, table_by_id, codes, is_inapplicable)
    notes += value_notes

    _refuse_answers_without_id(plan, table, ids, values, statuses)
    is_whole_study = _is_whole_study(plan, ids)
    units, id_notes = _find_units(plan, ids, is_whole_study=is_whole_study)
    notes += id_notes
    in_study = units >= 0
    table = table[in_study]
    rows = _RowContents(units[in_study], values[:, in_study], statuses[in_study])
    timing = plan.study.sample.timing
    if timing is not None:
        rows = rows._replace(values=drop_repeated_last_visits(timing, rows.values, rows.units))

    notes += _warn_of_inapplicable(plan.ids.text[units[in_study & is_inapplicable]])
    if not is_whole_study:
        _refuse_other_plan(plan, table, rows)
    notes += _compare_with_stage_one(plan, rows, is_whole_study=is_whole_study)
    other_columns = table.drop(columns=list(plan.outcome_columns), errors="ignore")
    notes += warn_of_unused_corrections(plan.study, other_columns, rows.units)
    values, statuses, repeat_notes = _arrange_by_unit(plan, _drop_stage_one_cells(plan, rows))
    notes += repeat_notes

    used_columns = [*list_plan_columns(plan), status_column, WITHDRAW_COLUMN]
    remedy = "If it holds the contacts' statuses, name it 'status'."
    notes += warn_of_unused_statuses(table, used_columns, codes.statuses, remedy)
    further_columns = [name for name in dict.fromkeys(table) if name not in used_columns]
    return AnswerRows(table, rows.units, values, statuses, further_columns, notes)


def warn_of_ineligible_respondents(ids: pd.Index) -> str:
    """Warn that a status at the follow-up does not take a respondent out of the study."""
    return warn(
        "Some respondents are marked as ineligible, but stay in the analysis, because only the "
        f"statuses of nonrespondents are used. Their ids are {format_list(ids)}. To exclude them, "
        "give them that status in the answered= column of external_follow_up()."
    )


def _read_status_column(
    plan: Plan, table: pd.DataFrame, name: str | None, codes: StudyCodes
) -> tuple[Integers, list[str]]:
    """Return each row's status from the column `name`, with notes.

    A cell that is no status is an error, unless the column may be one of the study's own that has
    this name by coincidence. Then no statuses are read, and there is a warning.
    """
    unstated = np.zeros(len(table), np.int64)
    if name is None:
        return unstated, []
    require_columns(table, [name], ANSWERS_NAME)
    statuses = read_statuses(table[name], codes.statuses)
    if (statuses != UNREADABLE).all():
        return statuses, []

    explanation = explain_unreadable(table[name], statuses)
    is_contact_sheet = table.columns.isin([*list_plan_columns(plan), name, WITHDRAW_COLUMN]).all()
    if is_contact_sheet or codes.statuses or (statuses > Status.UNSTATED).any():
        raise DataError(explanation)
    return unstated, [warn(f"No statuses were read. {explanation}")]


def _find_inapplicable(table: pd.DataFrame, codes: StudyCodes) -> Flags:
    """Return the rows in which any cell holds one of the study's codes for "not applicable"."""
    is_inapplicable = np.zeros(len(table), dtype=bool)
    for _, column in table.items():
        is_inapplicable |= codes.is_not_applicable(column)
    return is_inapplicable


def _warn_of_inapplicable(ids: pd.Index) -> list[str]:
    if ids.empty:
        return []
    listed = format_list(ids)
    return [
        warn(
            "Some units have a code for 'not applicable', so they count as ineligible. Their ids "
            f"are {listed}."
        )
    ]


def _read_values(
    plan: Plan, table: pd.DataFrame, codes: StudyCodes, is_inapplicable: Flags
) -> tuple[Floats, list[str]]:
    """Return the outcomes, of shape (outcomes, rows), and notes. The table's index holds the ids.

    A value is NaN if its cell is empty or a missing code, or if the question does not apply.
    """
    notes = []
    cleaned = {}
    for name in plan.outcome_columns:
        if name not in table:
            cleaned[name] = pd.Series(np.nan, table.index, name=name)
            continue
        require_columns(table, [name], ANSWERS_NAME)
        is_code = codes.is_missing(table[name])
        cleaned[name] = table[name].mask(is_code | is_inapplicable)
        if is_code.any():
            notes.append(
                f"{is_code.sum():,} cells of {name!r} in {ANSWERS_NAME} hold one of the study's "
                "missing codes, and are treated as missing."
            )

    studies = dict(zip(plan.outcomes, plan.studies, strict=True))
    results = run_for_each_outcome(
        studies, lambda name: studies[name].read_recovered(cleaned[studies[name].column])
    )
    notes_by_outcome = {name: outcome_notes for name, (_, outcome_notes) in results.items()}
    values = np.array([outcome_values for outcome_values, _ in results.values()])
    return values, [*notes, *merge_outcome_notes(notes_by_outcome)]


def _has_withdrawal(table: pd.DataFrame) -> Flags:
    """Return the rows that name something to withdraw."""
    if WITHDRAW_COLUMN not in table:
        return np.zeros(len(table), dtype=bool)
    return ~columns.mark_blanks(columns.blank_missing_markers(table[WITHDRAW_COLUMN]))


def _refuse_answers_without_id(
    plan: Plan, table: pd.DataFrame, ids: pd.Index, values: Floats, statuses: Integers
) -> None:
    """Refuse rows that have a value, a status or a withdrawal, but no id."""
    has_value = ~np.isnan(values).all(axis=0)
    has_content = has_value | (statuses > Status.UNSTATED) | _has_withdrawal(table)
    is_faulty = np.asarray(ids == "") & has_content
    if is_faulty.any():
        raise DataError(
            f"Rows {format_list(table.index[is_faulty])} of {ANSWERS_NAME} have an outcome but "
            f"no {plan.ids.name!r}. Fill in their ids."
        )


def _is_whole_study(plan: Plan, ids: pd.Index) -> bool:
    """Return whether a table has nearer as many ids as the study than as the list of contacts."""
    return bool(ids[ids != ""].nunique() > (len(plan.study) + plan.n_recover) / 2)


def _find_units(plan: Plan, ids: pd.Index, *, is_whole_study: bool) -> tuple[Integers, list[str]]:
    """Return each row's position in the study, or -1 if it has none, with notes on the ids.

    The whole study's file may also hold the rows that were dropped or screened out at stage one.
    """
    study = plan.study
    n_outside = study.n_dropped + study.sample.screened_out.size if is_whole_study else 0
    has_id = np.asarray(ids != "")
    units = np.full(len(ids), -1)
    units[has_id], notes = plan.ids.find(ids[has_id], ANSWERS_NAME, n_outside)
    return units, list(notes)


def _get_stage_one_values(plan: Plan, units: Integers) -> Floats:
    """Return these units' outcomes at stage one, of shape (outcomes, units)."""
    return np.array([study.raw[units] for study in plan.studies])


def _has_new_value(plan: Plan, rows: _RowContents) -> Flags:
    """Return the rows that give an outcome which their unit lacked at stage one."""
    was_missing = np.isnan(_get_stage_one_values(plan, rows.units))
    return np.asarray((~np.isnan(rows.values) & was_missing).any(axis=0))


def _refuse_other_plan(plan: Plan, table: pd.DataFrame, rows: _RowContents) -> None:
    """Refuse a table with rows of units that this plan never selected.

    Such a row is accepted if it is a late answer, or if it withdraws or corrects something. But
    many new late answers, where many contacts are absent, suggest the list of another plan.
    """
    units = rows.units
    is_contact = plan.selected[units]
    has_answer = _has_new_value(plan, rows) | (rows.statuses > Status.UNSTATED)
    is_late = ~is_contact & has_answer & plan.study.sample.contactable[units]
    has_covariates_alone = set(table) <= {plan.ids.name, *plan.study.frame}
    is_amendment = _has_withdrawal(table) | has_covariates_alone
    is_stray = ~is_contact & ~is_late & ~is_amendment
    advice = "Remove the other rows, or check that this is the right plan."

    is_unrecorded = plan.answers.statuses == Status.UNSTATED
    n_absent_contacts = np.sum(plan.selected & is_unrecorded) - len(np.unique(units[is_contact]))
    n_new_late = np.sum(is_late & (rows.statuses != Status.RESPONDENT) & is_unrecorded[units])
    n_expected = max(is_contact.sum(), plan.waves[-1].selected.sum())
    has_too_many_late = n_new_late > _MAX_LATE_SHARE * n_expected
    if is_contact.any() and has_too_many_late and n_absent_contacts >= n_new_late / 2:
        is_stray = ~is_contact
        advice += " If they answered without being contacted, record them in a separate table."

    if is_stray.any():
        stray_ids = plan.ids.text[units[is_stray]].unique()
        raise DataError(
            f"These ids in {ANSWERS_NAME} were never selected by the plan: "
            f"{format_list(stray_ids)}. The test is valid only for the contacts that the plan "
            f"drew. {advice}"
        )


def _compare_with_stage_one(plan: Plan, rows: _RowContents, *, is_whole_study: bool) -> list[str]:
    """Return notes on what a table says of outcomes that were known, and of respondents.

    The whole study's file is refused if it differs from the plan in a respondent's outcome.
    """
    ids = plan.ids.text[rows.units]
    is_contact = plan.selected[rows.units]
    is_contactable = plan.study.sample.contactable[rows.units]
    stage_one_values = _get_stage_one_values(plan, rows.units)
    is_close = np.isclose(rows.values, stage_one_values, rtol=_ROUNDING, atol=0)
    has_both_values = ~np.isnan(rows.values + stage_one_values)
    differs = (has_both_values & ~is_close).any(axis=0)

    notes: list[str] = []
    if is_whole_study:
        if (differs & ~is_contact).any():
            raise DataError(
                f"In {ANSWERS_NAME}, the outcomes of the respondents "
                f"{format_list(ids[differs].unique())} differ from those in the plan. Check that "
                "this is the right plan, and that no column was sorted separately from the ids."
            )
        is_late = is_contactable & _has_new_value(plan, rows)
        notes.append(
            f"{ANSWERS_NAME.capitalize()} came in the whole study's file. Only the contacts' "
            f"outcomes were used. The other {np.sum(~is_contact & ~is_late):,} rows agree with the "
            "plan."
        )
    if (differs & is_contact).any():
        text = (
            "Some contacts gave a different value for an outcome that was known at stage one. "
            f"Their ids are {format_list(ids[differs & is_contact].unique())}. The stage-one value "
            "was kept, so that all units are measured in the same way."
        )
        notes.append(warn(text))
    is_ineligible_respondent = ~is_contactable & (rows.statuses == Status.INELIGIBLE)
    if is_ineligible_respondent.any():
        notes.append(warn_of_ineligible_respondents(ids[is_ineligible_respondent]))
    return notes


def _drop_stage_one_cells(plan: Plan, rows: _RowContents) -> _RowContents:
    """Empty the values that no follow-up could be asked for, and the respondents' statuses."""
    is_recoverable = [study.recoverable[rows.units] for study in plan.studies]
    is_contactable = plan.study.sample.contactable[rows.units]
    return _RowContents(
        rows.units,
        values=np.where(is_recoverable, rows.values, np.nan),
        statuses=np.where(is_contactable, rows.statuses, Status.UNSTATED),
    )


def _arrange_by_unit(plan: Plan, rows: _RowContents) -> tuple[Floats, Integers, list[str]]:
    """Return the values and the statuses with a place for every unit of the study, and notes.

    Several rows of one unit are merged, and are refused if they contradict each other.
    """
    statuses = np.where(rows.statuses > Status.UNSTATED, rows.statuses, np.nan)
    cells = np.vstack([rows.values, statuses]).T  # The last column holds the statuses.
    is_empty = np.isnan(cells).all(axis=1)
    filled_rows = pd.DataFrame(cells[~is_empty], index=rows.units[~is_empty])
    if filled_rows.index.has_duplicates:
        rows_by_unit = filled_rows.groupby(level=0)
        has_conflict = (rows_by_unit.nunique() > 1).any(axis=1)
        if has_conflict.any():
            raise DataError(
                f"These ids are repeated with different values in {ANSWERS_NAME}: "
                f"{format_list(plan.ids.text[has_conflict.index[has_conflict]])}. Keep one row "
                "for each."
            )
        filled_rows = rows_by_unit.first()

    notes = []
    n_with_empty_row = len(np.intersect1d(filled_rows.index, rows.units[is_empty]))
    if n_with_empty_row:
        notes.append(
            f"{n_with_empty_row:,} ids have several rows in {ANSWERS_NAME}. For each, the row with "
            "a value was used."
        )
    by_unit = filled_rows.reindex(range(len(plan.study))).to_numpy().T
    return by_unit[:-1], np.nan_to_num(by_unit[-1]).astype(np.int64), notes
