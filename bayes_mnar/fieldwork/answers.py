"""From a table of answers to the entry that it adds to a plan's log.

An entry holds only what differs from the record, so recording a table twice adds nothing. An empty
cell takes nothing away: that needs a withdrawal (see `withdrawals`).

Here an array of values has the shape (outcomes, units of the study), with NaN for no value, and an
array of statuses has a `Status` for each unit of the study.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.aliases import Level
from bayes_mnar.data import columns
from bayes_mnar.data.study import Study
from bayes_mnar.display import format_number
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.fieldwork.answer_rows import ANSWERS_NAME, AnswerRows, read_rows
from bayes_mnar.fieldwork.corrections import (
    Corrections,
    find_corrections,
    is_same_but_for_rounding,
    warn_of_restored,
)
from bayes_mnar.fieldwork.log import Cells, Change, Entry, Record
from bayes_mnar.fieldwork.traced_answers import require_possible_answers
from bayes_mnar.fieldwork.withdrawals import Withdrawals
from bayes_mnar.files.dispositions import ATTEMPT_STATUSES, Status
from bayes_mnar.files.reading import WITHDRAW_COLUMN
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import to_plain_level
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan

_WITHDRAWN = "withdrawn"


def make_entry(plan: Plan, table: pd.DataFrame, declared: StudyCodes) -> Entry:
    """Return what a table adds to the plan's record. The `declared` codes come with the table."""
    record = plan.state
    codes = plan.codes.merge(declared)
    new_codes = StudyCodes() if plan.codes.includes(declared) else StudyCodes().merge(declared)
    rows = read_rows(plan, table, codes)
    recorded_columns = [*plan.outcome_columns, *plan.study.frame, *record.further]
    withdrawals = Withdrawals.from_table(rows.table, rows.units, recorded_columns)

    table_values = _withdraw_values(plan, rows.values, withdrawals)
    recorded_values = _withdraw_values(plan, record.values, withdrawals)
    table_statuses = rows.statuses.copy()
    table_statuses[withdrawals.statuses] = Status.UNSTATED
    _apply_new_codes(plan, new_codes, recorded_values, table_statuses)
    values = _merge_values(table_values, recorded_values)
    if plan.study.sample.timing is not None:
        require_possible_answers(plan.study.sample.timing, values, plan.ids.text)

    gave_value = _has_any_value(table_values)
    _refuse_contradictory_statuses(plan, table_statuses, gave_value, values)
    status_notes = _warn_of_overruled_statuses(plan, table_statuses, gave_value, values)
    statuses = _merge_statuses(record, table_statuses, gave_value, values, withdrawals)
    statuses[_find_stale_statuses(plan, rows, statuses)] = Status.UNSTATED

    covariates, covariate_notes = _find_changed_covariates(plan, rows, codes, withdrawals)
    further, further_notes = _find_changed_further_cells(plan, rows, withdrawals)
    return Entry(
        values=_find_changed_values(plan, values),
        statuses=record.find_changed_statuses(statuses),
        covariates=covariates,
        further=further,
        codes=new_codes,
        withdraws_codes=withdrawals.has_codes and bool(record.codes),
        changes=(
            *_list_replaced_values(plan, values, statuses),
            *_list_replaced_statuses(plan, statuses),
        ),
        notes=(*rows.notes, *status_notes, *further_notes, *covariate_notes),
    )


def _has_any_value(values: Floats) -> Flags:
    """Return, for each unit, whether it has a value for at least one outcome."""
    return np.asarray(~np.isnan(values).all(axis=0))


def _withdraw_values(plan: Plan, values: Floats, withdrawals: Withdrawals) -> Floats:
    """Return a copy of the values with NaN for those that are withdrawn."""
    remaining = values.copy()
    for outcome_values, study in zip(remaining, plan.studies, strict=True):
        units = withdrawals.get_units(study.column)
        outcome_values[units] = np.nan
        if study.sample.timing is not None:  # An event and its time go together.
            remaining[:, units] = np.nan
    return remaining


def _apply_new_codes(
    plan: Plan, new_codes: StudyCodes, recorded_values: Floats, table_statuses: Integers
) -> None:
    """Empty, in place, the recorded values that prove to be newly declared codes.

    A unit whose value is a code for "not applicable" becomes ineligible in `table_statuses`, unless
    the table gives it another status.
    """
    if not new_codes:
        return
    for outcome_values, study in zip(recorded_values, plan.studies, strict=True):
        if study.category:
            continue
        column = study.label(outcome_values).rename(study.column)
        is_inapplicable = new_codes.is_not_applicable(column)
        table_statuses[is_inapplicable & (table_statuses == Status.UNSTATED)] = Status.INELIGIBLE
        outcome_values[new_codes.is_missing(column) | is_inapplicable] = np.nan


def _merge_values(table_values: Floats, recorded_values: Floats) -> Floats:
    """Return the table's values, and the recorded ones where it has none or only rounds them."""
    is_repeated = np.array(
        [
            is_same_but_for_rounding(new, old)
            for new, old in zip(table_values, recorded_values, strict=True)
        ]
    )
    return np.where(np.isnan(table_values) | is_repeated, recorded_values, table_values)


def _refuse_contradictory_statuses(
    plan: Plan, table_statuses: Integers, gave_value: Flags, values: Floats
) -> None:
    """Refuse an ineligible unit with a value in this table, and a respondent with none in any."""
    faults = {
        "are ineligible, but have an outcome": gave_value & (table_statuses == Status.INELIGIBLE),
        "are marked as respondents, but have no outcome": (
            ~_has_any_value(values) & (table_statuses == Status.RESPONDENT)
        ),
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise DataError(
                f"In {ANSWERS_NAME}, the ids {format_list(plan.ids.text[is_faulty])} {fault}. "
                "Correct the status or the value."
            )


def _warn_of_overruled_statuses(
    plan: Plan, table_statuses: Integers, gave_value: Flags, values: Floats
) -> list[str]:
    """Warn of units that count as having answered, although the table gives another status.

    `gave_value` marks the units with a value in this table, and `values` are those of all tables.
    """
    has_value = _has_any_value(values)
    is_pending = table_statuses == Status.PENDING
    is_unanswered = np.isin(table_statuses, ATTEMPT_STATUSES) & ~is_pending
    is_recoverable = [study.recoverable for study in plan.studies]
    lacks_an_outcome = (np.isnan(values) & is_recoverable).any(axis=0)
    cases = (
        (
            gave_value & is_unanswered,
            "Some units have an outcome, so they count as having answered despite their status.",
            "If such a value is a code for no answer, leave the cell empty.",
        ),
        (
            ~gave_value & has_value & (table_statuses == Status.REFUSED),
            "Some units are marked as refusals, but answered in an earlier table, and those "
            "answers are still used.",
            f"To withdraw an answer, name it in a column {WITHDRAW_COLUMN!r}.",
        ),
        (
            has_value & lacks_an_outcome & is_pending,
            "Some pending units gave only some of their outcomes, and count as having answered.",
            "The results are provisional until you record their other outcomes.",
        ),
    )
    return [
        warn(f"{cause} Their ids are {format_list(plan.ids.text[is_concerned])}. {remedy}")
        for is_concerned, cause, remedy in cases
        if is_concerned.any()
    ]


def _merge_statuses(
    record: Record,
    table_statuses: Integers,
    gave_value: Flags,
    values: Floats,
    withdrawals: Withdrawals,
) -> Integers:
    """Return each unit's status from now on. The later one counts, and a value is an answer.

    `gave_value` marks the units with a value in this table, and `values` are those of all tables.
    """
    has_value = _has_any_value(values)
    statuses = record.statuses.copy()
    statuses[withdrawals.statuses] = Status.UNSTATED
    has_lost_values = ~has_value & _has_any_value(record.values)
    statuses[has_lost_values & (statuses != Status.INELIGIBLE)] = Status.UNSTATED
    statuses[gave_value & (statuses == Status.INELIGIBLE)] = Status.ANSWERED

    # A value overrules a status that only describes an attempt at contact, such as a refusal.
    is_attempt = np.isin(table_statuses, ATTEMPT_STATUSES)
    is_overruled = has_value & is_attempt & (statuses != Status.INELIGIBLE)
    is_stated = table_statuses > Status.UNSTATED
    statuses = np.where(is_stated & ~is_overruled, table_statuses, statuses)
    statuses[has_value & np.isin(statuses, [Status.UNSTATED, *ATTEMPT_STATUSES])] = Status.ANSWERED
    return statuses


def _find_stale_statuses(plan: Plan, rows: AnswerRows, statuses: Integers) -> Flags:
    """Return the contacts whose status is from before their draw, in an earlier sheet given again.

    Such a sheet has rows of other units, and nothing else from the wave that is in the field.
    """
    record = plan.state
    is_from_before_draw = (
        record.awaited
        & (statuses == record.statuses_before_draw)
        & (record.statuses == Status.UNSTATED)
    )
    has_other_units = not plan.waves[-1].selected[rows.units].all()
    other_statuses = statuses[record.awaited & ~is_from_before_draw]
    has_nothing_else = np.isin(other_statuses, [Status.UNSTATED, Status.PENDING]).all()
    return is_from_before_draw & has_other_units & has_nothing_else


def _find_changed_values(plan: Plan, values: Floats) -> dict[str, Cells]:
    """Return, by outcome, the values that differ from the record, with None for an emptied one."""
    changed: dict[str, Cells] = {}
    for name, new, old in zip(plan.outcomes, values, plan.state.values, strict=True):
        units = np.flatnonzero((new != old) & ~(np.isnan(new) & np.isnan(old)))
        if len(units):
            changed[name] = {
                int(unit): None if np.isnan(new[unit]) else float(new[unit]) for unit in units
            }
    return changed


def _find_changed_covariates(
    plan: Plan, rows: AnswerRows, codes: StudyCodes, withdrawals: Withdrawals
) -> tuple[Corrections, list[Note]]:
    """Return the table's corrections, with None for each that it undoes, and notes on them."""
    table = rows.table.copy(deep=False)
    for name in plan.study.frame:
        withdrawn_units = withdrawals.get_units(name)
        if name in table and withdrawn_units:
            table[name] = table[name].mask(np.isin(rows.units, withdrawn_units))

    sample = replace(plan.current_studies[0].sample, codes=codes)
    changed, notes = find_corrections(sample, plan.study.frame, table, rows.units, ANSWERS_NAME)
    notes += warn_of_restored(changed, ANSWERS_NAME)
    notes += _withdraw_coded_corrections(plan, codes, changed)
    _add_withdrawn_cells(changed, plan.state.corrections, withdrawals)
    return changed, notes


def _withdraw_coded_corrections(plan: Plan, codes: StudyCodes, changed: Corrections) -> list[Note]:
    """Add to `changed` the withdrawal of stored corrections that prove to be missing codes."""
    notes = []
    for name, cells in plan.state.corrections.items():
        column = pd.Series(cells, name=name)
        coded_units = column.index[codes.is_missing(column)]
        coded_units = coded_units.difference(list(changed.get(name, ())))
        if len(coded_units):
            changed.setdefault(name, {}).update(dict.fromkeys(coded_units.tolist()))
            ids = format_list(plan.ids.text[coded_units])
            text = f"Some stored corrections of {name!r} are missing codes, and were withdrawn."
            notes.append(warn(f"{text} Their ids are {ids}."))
    return notes


def _find_changed_further_cells(
    plan: Plan, rows: AnswerRows, withdrawals: Withdrawals
) -> tuple[dict[str, dict[int, Any]], list[Note]]:
    """Return the new cells of the table's further columns, and notes.

    They are kept for the contacts and for those who answered late. A withdrawn cell is None.
    """
    record = plan.state
    is_kept = (plan.selected | _has_any_value(rows.values))[rows.units]
    changed: dict[str, dict[int, Any]] = {}
    notes = []
    for header in rows.further_columns:
        name = str(header)
        column = rows.table[header]
        if isinstance(column, pd.DataFrame):
            text = (
                f"The column {name!r} appears twice in {ANSWERS_NAME}, and was not recorded. "
                "Rename or delete one copy."
            )
            notes.append(warn(text))
            continue

        cells = _read_cells(column[is_kept], rows.units[is_kept], withdrawals.get_units(name))
        recorded = record.further.get(name, {})
        units = sorted(unit for unit, cell in cells.items() if cell != recorded.get(unit))
        if units:
            changed[name] = {unit: to_plain_level(cells[unit]) for unit in units}
        restored_units = sorted(record.withdrawn.get(name, frozenset()).intersection(units))
        if restored_units:
            ids = format_list(plan.ids.text[restored_units])
            text = f"Withdrawn values of {name!r} were recorded again. Their ids are {ids}."
            notes.append(warn(text))
    _add_withdrawn_cells(changed, record.further, withdrawals)
    return changed, notes


def _read_cells(column: pd.Series, units: Integers, withdrawn_units: list[int]) -> Cells:
    """Return a column's filled cells by unit. Of two rows for one unit, the first counts."""
    column = column.map(_to_storable_cell, na_action="ignore")
    is_filled = ~columns.mark_blanks(column) & ~np.isin(units, withdrawn_units)
    cells: dict[int, object] = {}
    for unit, cell in zip(units[is_filled].tolist(), column[is_filled].tolist(), strict=True):
        cells.setdefault(unit, cell)
    return cells


def _to_storable_cell(value: object) -> Level:
    """Return a cell as JSON can hold it, with an infinite number as text."""
    cell = to_plain_level(value)
    return str(cell) if isinstance(cell, float) and not np.isfinite(cell) else cell


def _add_withdrawn_cells(
    changed: dict[str, dict[int, Any]], recorded: Mapping[str, Cells], withdrawals: Withdrawals
) -> None:
    """Set to None, in `changed`, each of the `recorded` cells that is withdrawn."""
    for name, cells in recorded.items():
        for unit in withdrawals.get_units(name):
            if unit in cells:
                changed.setdefault(name, {})[unit] = None


def _list_replaced_values(plan: Plan, values: Floats, statuses: Integers) -> list[Change]:
    """List the values in use that the table replaces, and withdrawn ones that it gives again."""
    ids = plan.ids.text
    earlier = plan.answers
    is_ineligible = statuses == Status.INELIGIBLE
    changes = []
    for study, old, new in zip(plan.studies, earlier.values, values, strict=True):
        is_replaced = ~np.isnan(old) & ((new != old) | is_ineligible)
        for unit in np.flatnonzero(is_replaced):
            before = _format_value(study, old[unit])
            if is_ineligible[unit]:
                after = Status.INELIGIBLE.word
            else:
                after = _format_value(study, new[unit])
            changes.append(Change(ids[unit], study.column, before, after))
        for withdrawn_unit in sorted(earlier.withdrawn.get(study.model.outcome, ())):
            if not np.isnan(new[withdrawn_unit]):
                after = _format_value(study, new[withdrawn_unit])
                changes.append(Change(ids[withdrawn_unit], study.column, _WITHDRAWN, after))
    return changes


def _list_replaced_statuses(plan: Plan, statuses: Integers) -> list[Change]:
    """List the final statuses, such as a refusal, that the table replaces or withdraws."""
    earlier_statuses = plan.answers.statuses
    was_final = np.isin(earlier_statuses, [Status.REFUSED, Status.INELIGIBLE, Status.RESPONDENT])
    changes = []
    for unit in np.flatnonzero(was_final & (statuses != earlier_statuses)):
        before = Status(earlier_statuses[unit]).word
        after = Status(statuses[unit]).word if statuses[unit] else _WITHDRAWN
        changes.append(Change(plan.ids.text[unit], "status", before, after))
    return changes


def _format_value(study: Study, value: float) -> str:
    """Return a recorded value as its column writes it."""
    if np.isnan(value):
        return _WITHDRAWN
    if study.category:
        return str(study.category.level) if value else f"not {study.category.level}"
    label = study.label(np.array([value]))[0]
    return f"{label:.10g}" if isinstance(label, float) else format_number(label)
