"""Recording tables of answers in a plan, and making the `FollowUp` that its log then describes.

This is the work of `Plan.record`. The notes on how the fieldwork went are written here too.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_mnar.aliases import FilePath
from bayes_mnar.checks.answering import check_answers
from bayes_mnar.data.stage_one import check_stage_one
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.fieldwork.answer_rows import ANSWERS_NAME, list_plan_columns
from bayes_mnar.fieldwork.answers import make_entry
from bayes_mnar.fieldwork.corrections import describe_corrections
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.log import Answers, Change, Entry
from bayes_mnar.fieldwork.recovered_outcome import RecoveredOutcome
from bayes_mnar.fieldwork.respondent_order import extend_random_order
from bayes_mnar.fieldwork.traced_answers import check_traced_values
from bayes_mnar.files import find_likely_codes
from bayes_mnar.files.dispositions import (
    STATUS_COLUMNS,
    Status,
    check_status_mapping,
    find_status_column,
)
from bayes_mnar.files.headers import locate_columns
from bayes_mnar.files.reading import WITHDRAW_COLUMN, read_study_table, to_study_frame
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.notes import PREDICTION_KINDS, Kind, drop_notes
from bayes_mnar.numerics.compiled import Flags
from bayes_mnar.numerics.workers import make_rng

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan

AnswerTable: TypeAlias = pd.DataFrame | pd.Series | FilePath
AnswerTables: TypeAlias = AnswerTable | Sequence[AnswerTable]

_MAX_CHANGES_SHOWN = 8


def record_answers(
    plan: Plan, tables: AnswerTables | None, statuses: Mapping[Any, str] | None = None
) -> FollowUp:
    """Return the follow-up in which these tables came back, after any that the plan holds.

    `statuses` says what the user's own codes in a column of statuses mean.
    """
    if tables is None and not plan.has_answers:
        raise DataError("The plan holds no answers yet. Give a table of recovered values.")
    updated_plan, reading_notes = _add_tables(plan, _list_tables(tables), statuses)
    if _is_repetition(plan, updated_plan):
        updated_plan = plan
    if updated_plan.state.corrections != plan.state.corrections:
        check_stage_one(updated_plan.current_studies[0])
        for note in describe_corrections(updated_plan.state.corrections):
            warn(note)
    return _make_follow_up(updated_plan, plan, reading_notes)


def _list_tables(tables: AnswerTables | None) -> list[AnswerTable]:
    if tables is None:
        return []
    return list(tables) if isinstance(tables, list | tuple) else [tables]


def _add_tables(
    plan: Plan, sources: list[AnswerTable], statuses: Mapping[Any, str] | None
) -> tuple[Plan, list[str]]:
    """Return the plan with an entry for each table in turn, and notes on how they were read."""
    status_codes = StudyCodes(statuses=check_status_mapping(statuses))
    notes: list[str] = []
    has_status_column = False
    for source in sources:
        table, table_notes = _read_answer_table(plan, source, statuses)
        notes += table_notes
        status_column = find_status_column(table, list_plan_columns(plan), status_codes.statuses)
        has_status_column |= status_column is not None or not len(table)
        if statuses and not has_status_column and source is sources[-1]:
            raise DataError(
                f"statuses= was given, but {ANSWERS_NAME} have no column 'status'. Add it, or give "
                "that name to the column of dispositions."
            )
        entry = make_entry(plan, table, StudyCodes.from_table(table).merge(status_codes))
        plan = plan.with_entry(entry)
        notes += entry.notes
    return plan, notes


def _is_repetition(earlier: Plan, later: Plan) -> bool:
    """Return whether tables that were recorded before have only led back to the same state."""
    return (
        later.state.is_same(earlier.state)
        and later.state.codes == earlier.state.codes
        and later.state.withdrawn == earlier.state.withdrawn
        and earlier.has_answers
    )


def _read_answer_table(
    plan: Plan, source: AnswerTable, statuses: Mapping[Any, str] | None
) -> tuple[pd.DataFrame, list[str]]:
    """Return a file, a data frame or a series by id as a data frame, with notes on its reading."""
    if isinstance(source, str | os.PathLike):
        file_table = read_study_table(source, plan, None, (), statuses=statuses)
        return to_study_frame(file_table), list(file_table.warnings)
    table = as_pandas(source)
    if isinstance(table, pd.Series):
        return table.rename_axis(plan.ids.name).to_frame(plan.study.column), []
    require_columns(table, [], ANSWERS_NAME)
    return _match_headers(plan, table)


def _match_headers(plan: Plan, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Give the plan's names to columns that differ in case or spacing, as the file reader does."""
    plan_names = [plan.ids.name, *plan.outcome_columns, *plan.study.frame, WITHDRAW_COLUMN]
    absent_names = [name for name in plan_names if name not in table]
    reserved_names = [*plan_names, *plan.copied, *STATUS_COLUMNS]
    free_headers = ["" if header in reserved_names else str(header) for header in table]
    positions = locate_columns(free_headers, absent_names, absent_names)
    name_by_header = {table.columns[position]: name for name, position in positions.items()}
    if not name_by_header:
        return table, []
    matches = ", ".join(f"{header!r} as {name!r}" for header, name in name_by_header.items())
    note = f"Columns of {ANSWERS_NAME} were matched ignoring case, accents and spacing: {matches}."
    return table.rename(columns=name_by_header), [note]


def _make_follow_up(plan: Plan, plan_as_given: Plan, reading_notes: list[str]) -> FollowUp:
    """Return the follow-up that the plan's log describes, up to the last wave with any answer."""
    answers = plan.answers
    wave = plan.state.n_waves_answered
    notes: list[str] = [*describe_corrections(plan.state.corrections), *_warn_of_open_wave(plan)]
    studies = plan.current_studies
    contacted = plan.selected_by(wave) & studies[0].sample.contactable
    was_asked = [contacted & study.missing for study in studies]
    values = np.where(was_asked, answers.values, np.nan)

    order = plan.order
    is_early_respondent = answers.statuses == Status.RESPONDENT
    if is_early_respondent.any():
        notes.append(
            f"{is_early_respondent.sum():,} units answered before the first wave went out. They "
            "count as respondents, whether they were drawn or not."
        )
        if len(order):
            order = extend_random_order(order, is_early_respondent, make_rng(plan.seed, "early"))

    notes += describe_fieldwork(plan.ids.text, answers, contacted)
    is_eligible_contact = contacted & (answers.statuses != Status.INELIGIBLE)
    timing = studies[0].sample.timing
    known_exits = None
    if timing is not None:  # The analyses take the event as the outcome, with its time beside it.
        notes += check_traced_values(timing, values, plan.ids.text, is_eligible_contact)
        known_exits = np.where(studies[1].missing, values[1], studies[1].raw)
        studies, values = studies[:1], values[:1]
    notes += check_answers(studies, values, is_eligible_contact, answers.statuses == Status.PENDING)
    notes += _migrate_missing_code_warnings(plan)
    distinct_reading_notes = dict.fromkeys([*answers.notes, *reading_notes])
    follow_up = FollowUp(
        parts=tuple(map(RecoveredOutcome, studies, values)),
        probability=plan.waves[wave - 1].probability,
        contacted=contacted,
        answers=answers,
        order=order,
        rule=plan.rule_at(wave),
        has_region=plan.waves[wave - 1].region is not None,
        unreachable=plan.unreachable,
        notes=(*_select_lasting_notes(plan), *distinct_reading_notes, *notes),
        seed=plan.seed,
        plan=plan,
        plan_as_given=plan_as_given,
        wave=wave,
        known_exits=known_exits,
    )
    # If only blank sheets came back, `with_values` raises the error that says so.
    return follow_up if _has_any_status(plan) else follow_up.with_values()


def _select_lasting_notes(plan: Plan) -> list[str]:
    """Return the plan's notes that still matter once the answers are in.

    The others are about automatic choices, the latest list or the design. Of the design's notes,
    only those on the user's own predictions pass on.
    """
    design_notes = drop_notes(plan.expected["notes"], *PREDICTION_KINDS)
    notes = drop_notes(plan.notes, Kind.CHOICE, Kind.THIS_WAVE)
    return [note for note in notes if note not in design_notes]


def _migrate_missing_code_warnings(plan: Plan) -> list[str]:
    """Warn of likely codes among the respondents' outcomes, if an earlier release did not.

    This serves plans that were stored without that check. Stored notes on codes have no kind, so
    only their wording shows that a plan has had the warning.
    """
    if plan.study.sample.timing or any("missing_codes" in note for note in plan.notes):
        return []
    notes: list[str] = []
    for study in plan.studies:
        codes = find_likely_codes(study.raw)
        if codes:
            listed = format_list(f"{code:g}" for code in codes)
            text = (
                f"Some respondents' values of {study.model.outcome!r} look like missing codes, but "
                f"are used as outcomes. The plan holds {listed}. If they are codes, read the study "
                "again with missing_codes=, and analyse it with external_follow_up()."
            )
            notes.append(warn(text))
    return notes


def _has_any_status(plan: Plan) -> bool:
    """Return whether any unit ever had a status, as all have that gave a value."""
    return any(item.statuses for item in plan.log if isinstance(item, Entry))


def _warn_of_open_wave(plan: Plan) -> list[str]:
    """Warn if nothing has come back from a later wave, which is then left out as still open."""
    n_waves = len(plan.waves)
    if plan.state.n_waves_answered == n_waves:
        return []
    text = (
        f"Provisional: wave {n_waves} has no recorded answers, so these results are those of wave "
        f"{n_waves - 1}. If none of its {plan.waves[-1].selected.sum():,} contacts answered, give "
        "their statuses in the column 'status'."
    )
    return [warn(text, kind=Kind.PROVISIONAL)]


def describe_fieldwork(ids: pd.Index, answers: Answers, contacted: Flags) -> list[str]:
    """Return notes on pending and ineligible contacts, late answers, and answers that changed."""
    statuses = answers.statuses
    notes: list[str] = []
    n_pending = np.sum(contacted & (statuses == Status.PENDING))
    if n_pending:
        text = (
            f"Provisional: {n_pending:,} of the {contacted.sum():,} contacts are pending, so the "
            "results may change. Record their final statuses before you report."
        )
        notes.append(warn(text, kind=Kind.PROVISIONAL))

    n_ineligible = np.sum(contacted & (statuses == Status.INELIGIBLE))
    if n_ineligible:
        notes.append(
            f"{n_ineligible:,} of the {contacted.sum():,} contacts were ineligible. The results "
            "are for the eligible units, whose share among the missing units is estimated from the "
            "contacts."
        )

    is_late = ~contacted & (statuses == Status.ANSWERED)
    if is_late.any():
        notes.append(_warn_of_late_answers(ids[is_late]))
    is_undrawn_ineligible = ~contacted & (statuses == Status.INELIGIBLE)
    if is_undrawn_ineligible.any():
        notes.append(warn_of_undrawn_ineligible(ids[is_undrawn_ineligible]))
    if answers.changes:
        notes.append(_warn_of_changes(answers.changes))
    return notes


def _warn_of_late_answers(ids: pd.Index) -> str:
    """Warn of units that gave an outcome without being drawn. The contacts represent them."""
    return warn(
        f"Late answers from {len(ids):,} units that were never selected are stored, but not "
        f"analysed. Their ids are {format_list(ids)}. If they answered before the first wave, give "
        "them the status 'respondent'. If a later wave drew them, use that wave's plan."
    )


def warn_of_undrawn_ineligible(ids: pd.Index) -> str:
    """Warn of units that are marked as ineligible but were not drawn. Contacts represent them."""
    return warn(
        f"{len(ids):,} units that were not drawn are marked as ineligible, and the estimates "
        f"ignore that status. Their ids are {format_list(ids)}. If they were known to be "
        "ineligible before the draw, give that status in the responded= or answered= column."
    )


def _warn_of_changes(changes: Sequence[Change]) -> str:
    """List the first few answers that a later table replaced."""
    listed = "; ".join(
        f"{change.column} of id {change.id} from {change.before} to {change.after}"
        for change in changes[:_MAX_CHANGES_SHOWN]
    )
    if len(changes) > _MAX_CHANGES_SHOWN:
        listed += " and more"
    count = "1 answer" if len(changes) == 1 else f"{len(changes):,} answers"
    return warn(
        f"{count} changed between two tables, and the later values are used. The changes are: "
        f"{listed}. The plan's history keeps both values."
    )
