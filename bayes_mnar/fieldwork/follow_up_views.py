"""Follow-ups made from another: as of an earlier wave, or with other outcomes, data or models.

These functions do the work of `FollowUp.after`, `with_outcomes`, `with_data` and `read_for_model`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.checks.answering import check_answers
from bayes_mnar.checks.model_checks import run_model_checks
from bayes_mnar.data.augmented_sample import AugmentedSample
from bayes_mnar.data.outcome_column import require_in_family
from bayes_mnar.data.stage_one import check_stage_one, read_study
from bayes_mnar.data.studies import find_outcome_positions
from bayes_mnar.data.study import Study
from bayes_mnar.errors import (
    ModelError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
    warn,
)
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
from bayes_mnar.fieldwork.traced_answers import warn_of_unused_corrections
from bayes_mnar.fieldwork.unplanned import read_unplanned_outcome
from bayes_mnar.files.dispositions import Status
from bayes_mnar.frames import as_pandas, with_column
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Kind, Note, drop_notes, select_outcome_notes
from bayes_mnar.numerics.workers import make_rng

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.follow_up import FollowUp
    from bayes_mnar.fieldwork.plan import Plan

_NOTES_ON_ONE_OUTCOME = (
    Kind.FAMILY,
    Kind.ANSWERING,
    Kind.LACK_OF_FIT,
    Kind.OTHER_UNITS,
    Kind.SKIPPED,
)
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
        raise ModelError("outcomes= is empty. Name at least one outcome.")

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
    notes += warn_of_unused_corrections((plan or follow_up).study, table, all_units)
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


def read_study_under_model(study: Study, model: SelectionModel, covariates: pd.DataFrame) -> Study:
    """Return the same units and outcomes under another model, which reads these `covariates`."""
    table = with_column(covariates, model.outcome, study.model.labelled(study.raw))
    read = read_study(model.replace(survey=None), table)
    if not np.array_equal(read.raw, study.raw, equal_nan=True):
        raise ModelError(
            f"This model scores the values of {model.outcome!r} differently from the plan. Give it "
            f"the plan's family={study.model.family!r} and levels={study.model.levels!r}."
        )
    return replace(
        study,
        model=read.model.replace(survey=study.model.survey),
        sample=replace(study.sample, frame=read.frame),
    )


def read_for_model(
    follow_up: FollowUp, model: SelectionModel
) -> tuple[AugmentedSample, tuple[str, ...]]:
    """Return the augmented sample of the model's outcome, with the study under that model.

    The model may have another family and other terms than the plan's. The notes are returned too.
    """
    follow_up = follow_up.of(model.outcome)
    study = follow_up.study
    if follow_up.has_several_outcomes:
        raise ModelError(
            f"A posterior is of one outcome, but {model.outcome!r} is analysed as one outcome for "
            "each of its categories."
        )
    if model.link != study.model.link:
        raise ModelError(
            f"The plan has the {study.model.link} link, on which its augmented sample depends. "
            f"Give the model link={study.model.link!r}."
        )
    absent = [name for name in model.covariates if name not in follow_up.list_columns()]
    if absent:
        raise ModelError(
            f"The follow-up has no column {format_list(absent)}. A plan holds only the columns of "
            "its own model. Attach the study's table with follow_up.with_data(data)."
        )
    covariates = study.frame
    for name in model.covariates:
        if name not in covariates:
            assert follow_up.data is not None
            column = study.sample.codes.blank_missing(follow_up.data[name])
            covariates = with_column(covariates, name, column.set_axis(covariates.index))

    study = read_study_under_model(study, model, covariates)
    require_in_family(study.model, follow_up.values, follow_up.ids.text)
    notes = (*follow_up.notes, *warn_of_ineligible_in_posterior(follow_up))
    return replace(follow_up.augmented, study=study), notes


def warn_of_ineligible_in_posterior(follow_up: FollowUp) -> list[Note]:
    """Warn that a posterior of the selection model counts any ineligible units too."""
    if not follow_up.ineligible.any():
        return []
    message = (
        "Some contacts were ineligible, but this posterior's corrected means and imputations count "
        "every unit. For the eligible units, use estimate() or posterior_estimate()."
    )
    return [warn(message, kind=Kind.POSTERIOR_ONLY)]
