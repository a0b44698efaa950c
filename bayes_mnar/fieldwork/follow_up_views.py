"""Follow-ups made from another: as of an earlier wave, for other outcomes, or with new data.

These functions do the work of `FollowUp.after`, `with_outcomes` and `with_data`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.checks.answering import check_answers
from bayes_mnar.checks.model_checks import run_model_checks
from bayes_mnar.data.stage_one import check_stage_one
from bayes_mnar.data.studies import find_outcome_positions
from bayes_mnar.errors import ModelError, merge_outcome_notes, run_for_each_outcome, warn
from bayes_mnar.fieldwork.corrections import (
    align_rows,
    apply_corrections,
    describe_corrections,
    find_corrections,
    warn_of_restored,
)
from bayes_mnar.fieldwork.log import Entry
from bayes_mnar.fieldwork.recovered_outcome import RecoveredOutcome
from bayes_mnar.fieldwork.recovery_models import find_settled_contacts
from bayes_mnar.fieldwork.respondent_order import extend_random_order, has_any_outcome
from bayes_mnar.fieldwork.unplanned import read_unplanned_outcome
from bayes_mnar.files.dispositions import Status
from bayes_mnar.frames import as_pandas
from bayes_mnar.notes import Kind, drop_notes, select_outcome_notes
from bayes_mnar.numerics.workers import make_rng

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.follow_up import FollowUp
    from bayes_mnar.fieldwork.plan import Plan

_NOTES_ON_ONE_OUTCOME = (Kind.FAMILY, Kind.ANSWERING, Kind.LACK_OF_FIT, Kind.OTHER_UNITS)
_TABLE_NAME = "the data"


def restrict_to_wave(follow_up: FollowUp, plan: Plan, wave: int) -> FollowUp:
    """Return the follow-up as it stood before anything came back from the wave after this one.

    Who had answered is taken as of then. Their values and statuses, and all covariates, are the
    current ones, so later corrections count.
    """
    contacted = plan.selected_by(wave) & follow_up.contacted
    answers = plan.answers_at(wave)
    had_answered = contacted & (answers.statuses == Status.ANSWERED)
    statuses = np.where(had_answered, follow_up.answers.statuses, answers.statuses)
    parts = [
        RecoveredOutcome(study, np.where(had_answered, values, np.nan))
        for study, values in follow_up.parts
    ]
    return replace(
        follow_up,
        parts=tuple(parts),
        probability=plan.waves[wave - 1].probability,
        contacted=contacted,
        answers=replace(answers, statuses=statuses),
        rule=plan.rule_at(wave),
        has_region=plan.waves[wave - 1].region is not None,
        wave=wave,
        notes=drop_notes(follow_up.notes, Kind.PROVISIONAL, Kind.ANSWERING),
    )


def select_outcomes(
    follow_up: FollowUp, outcomes: str | Sequence[str], data: pd.DataFrame | None
) -> FollowUp:
    """Return the follow-up of just these outcomes, and read those that were not planned."""
    source = follow_up if data is None else follow_up.with_data(data)
    names = [outcomes] if isinstance(outcomes, str) else list(dict.fromkeys(outcomes))
    if not names:
        raise ModelError("outcomes is empty. Name one at least.")

    results = run_for_each_outcome(names, lambda name: _read_outcome(source, name))
    parts: list[RecoveredOutcome] = []
    new_notes = {}
    for outcome_parts, outcome_notes in results.values():
        parts += outcome_parts
        for part in outcome_parts:
            new_notes[part.study.model.outcome] = outcome_notes

    notes: tuple[str, ...] = select_outcome_notes(source.notes, *new_notes)
    if not any(_is_planned(source, name) for name in names):
        # The notes on a single planned outcome are not marked as such.
        notes = tuple(note for note in notes if note not in follow_up.study.notes)
        notes = drop_notes(notes, *_NOTES_ON_ONE_OUTCOME)

    order = follow_up.order
    if len(order):  # A new outcome may have respondents that the planned ones lack.
        is_respondent = has_any_outcome([part.study for part in parts])
        order = extend_random_order(order, is_respondent, make_rng(follow_up.seed or 0, "later"))
    return replace(
        source, parts=tuple(parts), order=order, notes=(*notes, *merge_outcome_notes(new_notes))
    )


def _is_planned(follow_up: FollowUp, name: str) -> bool:
    """Return whether the follow-up has an outcome, or a column of categories, of this name."""
    return any(name in (study.model.outcome, study.column) for study in follow_up.studies)


def _read_outcome(follow_up: FollowUp, name: str) -> tuple[list[RecoveredOutcome], list[str]]:
    """Return one outcome, or each category of an unordered column, and any new notes on it.

    An outcome that was not planned goes through the checks that the planned ones have had.
    """
    if _is_planned(follow_up, name):
        return [
            follow_up.parts[position]
            for position in find_outcome_positions(follow_up.studies, name)
        ], []

    is_settled = find_settled_contacts(follow_up)
    parts, notes = read_unplanned_outcome(
        name, follow_up.parts, is_settled, follow_up.answers, follow_up.data
    )
    studies = [part.study for part in parts]
    values = np.array([part.values for part in parts])
    notes += check_answers(studies, values, is_settled, ~is_settled)
    if len(studies) == 1:
        notes += run_model_checks(studies[0], uses_family=False)
    return parts, notes


def attach_study_table(follow_up: FollowUp, data: pd.DataFrame) -> FollowUp:
    """Return the follow-up with the study's whole table, and any covariates that it corrects.

    The corrections join the plan's log. A cell with the planned value undoes only a correction that
    came from such a table, and not one that came with the answers.
    """
    table = align_rows(follow_up.ids, as_pandas(data))
    plan = follow_up.plan
    sample = follow_up.study.sample
    planned_covariates = sample.frame if plan is None else plan.study.frame
    restorable = {} if plan is None else plan.state.corrected_by_study_table
    all_units = np.arange(len(table))
    changed, notes = find_corrections(
        sample, planned_covariates, table, all_units, _TABLE_NAME, restorable=restorable
    )
    if not changed:
        return replace(follow_up, data=table, notes=(*follow_up.notes, *notes))

    notes += warn_of_restored(changed, _TABLE_NAME)
    corrections = changed
    if plan is not None:
        plan = plan.with_entry(Entry(covariates=changed, is_study_table=True, notes=tuple(notes)))
        corrections = plan.state.corrections

    corrected_covariates = apply_corrections(planned_covariates, corrections)
    frame = sample.frame.copy(deep=False)
    for name in changed:
        frame[name] = corrected_covariates.get(name, planned_covariates[name])
    corrected_sample = replace(sample, frame=frame)
    parts = tuple(
        RecoveredOutcome(replace(study, sample=corrected_sample), values)
        for study, values in follow_up.parts
    )
    check_stage_one(parts[0].study)

    notes += map(warn, describe_corrections(corrections))
    all_notes = (*drop_notes(follow_up.notes, Kind.CORRECTED), *notes)
    return replace(follow_up, parts=parts, plan=plan, data=table, notes=all_notes)
