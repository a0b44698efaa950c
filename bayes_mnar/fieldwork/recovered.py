"""The follow-up that a plan and its answers make, with notes on how the fieldwork went."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_mnar.checks.answering import answer_notes
from bayes_mnar.data.stage_one import check_stage_one
from bayes_mnar.errors import DataError, listing, warn
from bayes_mnar.fieldwork.answer_rows import WHAT, list_own_columns
from bayes_mnar.fieldwork.answers import make_entry
from bayes_mnar.fieldwork.corrections import describe_corrections
from bayes_mnar.fieldwork.drawn import DrawnPlan
from bayes_mnar.fieldwork.follow_up import FollowUp, Outcome
from bayes_mnar.fieldwork.log import Answers, Entry
from bayes_mnar.fieldwork.sampling import order_with
from bayes_mnar.files import likely_codes
from bayes_mnar.files.dispositions import STATUS_COLUMNS, Status, check_mapping, find_status_column
from bayes_mnar.files.headers import locate
from bayes_mnar.files.reading import WITHDRAW_COLUMN, frame_of, study_table
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.notes import OF_PREDICTIONS, Kind, without
from bayes_mnar.numerics.compiled import Flags
from bayes_mnar.numerics.workers import stream

OneTable: TypeAlias = pd.DataFrame | pd.Series | str | os.PathLike[str]
AnswerTables: TypeAlias = OneTable | Sequence[OneTable]


def join(
    plan: DrawnPlan, tables: AnswerTables | None, statuses: Mapping[Any, str] | None = None
) -> FollowUp:
    """Return the follow-up in which these tables came back, after any that the plan holds."""
    if tables is None and not plan.has_answers:
        raise DataError("The plan holds no answers yet. Give a data frame of recovered values.")
    mapping = StudyCodes(statuses=check_mapping(statuses))
    given: list[Any] = [] if tables is None else [tables]
    if isinstance(tables, list | tuple):
        given = list(tables)
    earlier_plan, notes, has_statuses = plan, list[str](), False
    for source in given:
        table = _as_table(plan, source, statuses, notes)
        status_column = find_status_column(table, list_own_columns(plan), mapping.statuses)
        has_statuses |= status_column is not None or not len(table)
        if statuses and not has_statuses and source is given[-1]:
            raise DataError(
                f"statuses= was given, but {WHAT} have no column 'status'. Add it, or give that "
                "name to the column of dispositions."
            )
        entry = make_entry(plan, table, StudyCodes.of(table).merge(mapping))
        plan = plan.with_entry(entry)
        notes += entry.notes
    if _is_repetition(earlier_plan, plan):
        plan = earlier_plan
    if plan.state.corrections != earlier_plan.state.corrections:
        check_stage_one(plan.current_studies[0])
        for note in describe_corrections(plan.state.corrections):
            warn(note)
    return _make_follow_up(plan, earlier_plan, notes)


def _is_repetition(earlier: DrawnPlan, later: DrawnPlan) -> bool:
    """Return whether tables that were recorded before have only led back to the same state."""
    is_same_state = later.state.is_same(earlier.state) and later.state.codes == earlier.state.codes
    return (
        is_same_state and later.state.withdrawn == earlier.state.withdrawn and earlier.has_answers
    )


def _as_table(
    plan: DrawnPlan, source: Any, statuses: Mapping[Any, str] | None, notes: list[str]
) -> pd.DataFrame:
    if isinstance(source, str | os.PathLike):
        read = study_table(source, plan, None, (), statuses=statuses)
        notes += read.warnings
        return frame_of(read)
    table = as_pandas(source)
    if isinstance(table, pd.Series):
        return table.rename_axis(plan.ids.name).to_frame(plan.study.column)
    require_columns(table, [], WHAT)
    return _match_headers(plan, table, notes)


def _match_headers(plan: DrawnPlan, table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Give the plan's names to columns that differ in case or spacing, as the file reader does."""
    names = [plan.ids.name, *plan.outcome_columns, *plan.study.frame, WITHDRAW_COLUMN]
    absent = [name for name in names if name not in table]
    taken = [*names, *plan.copied, *STATUS_COLUMNS]
    headers = ["" if header in taken else str(header) for header in table]
    positions = locate(headers, absent, absent)
    new_names = {table.columns[position]: name for name, position in positions.items()}
    if new_names:
        matches = ", ".join(f"{header!r} as {name!r}" for header, name in new_names.items())
        notes.append(f"Columns of {WHAT} were matched loosely: {matches}.")
    return table.rename(columns=new_names) if new_names else table


def _make_follow_up(
    plan: DrawnPlan, plan_as_given: DrawnPlan, reading_notes: list[str]
) -> FollowUp:
    """Return the follow-up that the plan's log describes."""
    answers, number = plan.answers, plan.state.n_waves_answered
    notes: list[str] = [*describe_corrections(plan.state.corrections), *_warn_of_open_wave(plan)]
    studies, wave, order = plan.current_studies, plan.waves[number - 1], plan.order
    contacted = plan.selected_by(number) & studies[0].sample.contactable
    values = np.where([contacted & study.missing for study in studies], answers.values, np.nan)
    if (early := answers.codes == Status.RESPONDENT).any():
        notes.append(
            f"{early.sum():,} units answered before the first wave went out. They count as "
            "respondents, whether they were drawn or not."
        )
        order = order_with(order, early, stream(plan.seed, "early")) if len(order) else order
    notes += fieldwork_notes(plan.ids.text, answers, contacted)
    asked = contacted & (answers.codes != Status.INELIGIBLE)
    notes += answer_notes(studies, values, asked, answers.codes == Status.PENDING)
    notes += _stored_code_notes(plan)
    of_design = without(plan.expected["notes"], *OF_PREDICTIONS)
    kept = [n for n in without(plan.notes, Kind.CHOICE, Kind.THIS_WAVE) if n not in of_design]
    follow_up = FollowUp.of_outcomes(
        list(map(Outcome, studies, values)),
        probability=wave.chance,
        contacted=contacted,
        answers=answers,
        order=order,
        rule=plan.rule_at(number),
        unreachable=plan.unreachable,
        notes=(*kept, *dict.fromkeys([*answers.notes, *reading_notes]), *notes),
        seed=plan.seed,
        plan=plan,
        plan_as_given=plan_as_given,
        wave=number,
    )
    return follow_up if _has_news(plan) else follow_up.with_values()


def _stored_code_notes(plan: DrawnPlan) -> list[str]:
    """Likely codes among the respondents' outcomes, of which an earlier release did not warn."""
    if any("missing_codes" in note for note in plan.notes):  # Stored notes on codes have no kind.
        return []
    return [
        warn(
            f"The plan holds the values {listing(f'{code:g}' for code in codes)} for respondents' "
            f"{study.model.outcome!r}. They look like missing codes, and are used as outcomes. If "
            "they are codes, read the study with them declared (missing_codes, --missing-code), "
            "and analyse it with external_follow_up (bayes-mnar external)."
        )
        for study in plan.studies
        if (codes := likely_codes(study.raw))
    ]


def _has_news(plan: DrawnPlan) -> bool:
    """Return whether any unit ever had a status or a value, which a blank sheet gives to none."""
    return any(item.statuses for item in plan.log if isinstance(item, Entry))


def _warn_of_open_wave(plan: DrawnPlan) -> list[str]:
    """A later wave of which nothing has come back is still in the field, and has not refused."""
    number = len(plan.waves)
    if plan.state.n_waves_answered == number:
        return []
    text = (
        f"Provisional: nothing has come back from the {plan.waves[-1].selected.sum():,} contacts "
        f"of wave {number}, so these results are those of wave {number - 1}. If none of them "
        "answered, say so in the column 'status'."
    )
    return [warn(text, kind=Kind.PROVISIONAL)]


def warn_of_undrawn_ineligible(ids: pd.Index) -> str:
    """Say what is made of units that are known to be ineligible although they were not drawn."""
    return warn(
        f"{len(ids):,} units that were not drawn are marked as ineligible: {listing(ids)}. The "
        "contacts already stand for them, so the estimates do not use those marks. If they were "
        "left out of the draw for that reason, give them that status at stage one, in the column "
        "responded= or answered=."
    )


def fieldwork_notes(ids: pd.Index, answers: Answers, contacted: Flags) -> list[str]:
    """The contacts that are pending or ineligible, the late answers, and those that changed."""
    notes: list[str] = []
    if count := np.sum(contacted & (answers.codes == Status.PENDING)):
        text = (
            f"Provisional: {count:,} of the {contacted.sum():,} contacts are pending. The results "
            "rest on those who have answered so far, and may change once the others are settled."
        )
        notes.append(warn(text, kind=Kind.PROVISIONAL))
    if count := np.sum(contacted & (answers.codes == Status.INELIGIBLE)):
        notes.append(
            f"{count:,} of the {contacted.sum():,} contacts were ineligible. They are not "
            "refusals: the results are for the eligible units, and the contacts show how many of "
            "the missing units those are."
        )
    if (late := ~contacted & (answers.codes == Status.ANSWERED)).any():
        text = (
            f"Late answers: {late.sum():,} units gave an outcome but were never selected: "
            f"{listing(ids[late])}. They are kept on record and left out of the analysis, because "
            "the contacts already stand for them. Check the ids. Give the status 'respondent' to "
            "any that answered before the first wave went out. If they are a later wave's "
            "contacts, use the plan that holds that wave."
        )
        notes.append(warn(text))
    if (is_marked := ~contacted & (answers.codes == Status.INELIGIBLE)).any():
        notes.append(warn_of_undrawn_ineligible(ids[is_marked]))
    if changes := answers.changes:
        shown = (f"{c.column} of id {c.id} from {c.before} to {c.after}" for c in changes[:8])
        many = "1 answer" if len(changes) == 1 else f"{len(changes):,} answers"
        text = (
            f"{many} changed between two tables: {'; '.join(shown)}"
            f"{' and more' * (len(changes) > 8)}. The later ones are used, and both are on record."
        )
        notes.append(warn(text))
    return notes
