"""A follow-up that was done without a plan, read from columns that describe it.

`external_columns` reads those columns. This module compares them with the design that the user
declares, and makes the `FollowUp`. Here an array has a value for each unit of the study.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.checks.answering import (
    STRICT_LEVEL,
    check_answers,
    compute_dependence_pvalue,
    describe_skipped_check,
)
from bayes_mnar.checks.model_checks import run_model_checks
from bayes_mnar.data import columns
from bayes_mnar.data.studies import collect_study_notes, read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.display import state_pvalue
from bayes_mnar.errors import (
    DataError,
    DesignError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.estimators.response_models import fit_shrunk_probabilities
from bayes_mnar.fieldwork.answer_rows import warn_of_ineligible_respondents
from bayes_mnar.fieldwork.contact_list import CandidatePool
from bayes_mnar.fieldwork.external_columns import (
    ExternalColumns,
    Participation,
    make_stage_one_table,
    read_contact_statuses,
    read_participation,
)
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.log import Answers
from bayes_mnar.fieldwork.recording import describe_fieldwork, warn_of_undrawn_ineligible
from bayes_mnar.fieldwork.recovered_outcome import RecoveredOutcome
from bayes_mnar.fieldwork.respondent_order import draw_respondent_order
from bayes_mnar.files.dispositions import Status, warn_of_unused_statuses
from bayes_mnar.frames import as_pandas
from bayes_mnar.hypothesis_tests.methods import build_binary_sample, make_test
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.outcome_models import Models, build_outcome_models
from bayes_mnar.model.region import Region
from bayes_mnar.model.survival import refuse_survival_outcome
from bayes_mnar.notes import Kind
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.workers import make_rng, resolve_seed

_RESPONDENTS_PROBABILITY = (
    "For a respondent, give the selection probability that it would have had if it had been "
    "missing, and not its inclusion probability of 1."
)
_MAX_SHARE_DIFFERING = 0.1
"""If all respondents have one probability, no more of the missing units may have another."""


def external_follow_up(
    model: Models,
    data: pd.DataFrame,
    *,
    answered: str | Mapping[str, str],
    approached: str | float,
    recovered: str | None = None,
    region: Region | None = None,
    probability: str | None = None,
    id: str | None = None,
    seed: int | None = None,
    drop_incomplete: bool = False,
    status: str | None = None,
    statuses: Mapping[Any, str] | None = None,
) -> FollowUp:
    """Read a two-stage study whose follow-up was done without a plan.

    The units approached must be a random sample of the nonrespondents: a simple one, one within a
    `region`, or one with known selection probabilities. A warning is given if being approached
    depends on the covariates beyond that declared design, because the test is then invalid. The
    checks of `check` and of `Plan.record` are run too. A censored outcome is not supported.

    Parameters
    ----------
    model : SelectionModel, formula or list of them
        The outcomes, their covariates and any survey design.
    data : pandas.DataFrame
        Every unit, with each outcome from both stages in one column. An outcome of a unit that
        neither responded nor was recovered counts as missing, with a warning.
    answered : str or dict
        The column that says who responded at stage one, as yes and no or as statuses (see
        `Plan.record`). Ineligible rows then leave the study, and all the statuses count in the
        response rates. If any unit that lacked an outcome could be followed up, give a column of
        yes and no for each outcome, as in ``{"a": "had_a", "b": "had_b"}``.
    approached : str or float
        The column of yes and no that says who was followed up. If that list is lost, give the
        share of the nonrespondents that was drawn at random, such as 0.3. That is enough for the
        test and the estimates. For the bounds and the tipping points, nonrespondents with similar
        covariates substitute for the unsuccessful contacts. A share cannot be combined with
        `probability` or `status`.
    recovered : str, optional
        The column of yes and no that says who answered the follow-up. The default is every unit
        that was approached and has an outcome.
    region : Region, optional
        The covariate values within which units were drawn at random. The default is all values.
    probability : str, optional
        In place of `region`, the column of each unit's selection probability had it been missing.
        It needs the logit link. Respondents need that probability too, by the same rule. An
        inclusion probability of 1 for them is refused.
    id : str, optional
        The column of ids. The default is the index.
    seed : int, optional
        Fixes the subsample of respondents that the test uses under the probit and cloglog links.
    drop_incomplete : bool, default False
        Leave out, and count, the rows with a missing or infinite covariate.
    status : str, optional
        The column of the contacts' statuses, as in `Plan.record`. Ineligible contacts must stay in
        `data`, so a table from which ``read_data(not_applicable=...)`` removed any is refused.
    statuses : dict, optional
        The status that each of your own codes means, in the column `status` or `answered`.

    Returns
    -------
    FollowUp
        What `mnar_test`, `estimate`, `bounds`, `impute` and `update` take in place of a plan. It
        cannot be saved, and cannot draw a further wave.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> done = complete.assign(first=data["y"].notna(), asked=data["y"].isna())
    >>> follow_up = bm.external_follow_up(truth.model, done, answered="first", approached="asked")
    >>> int(follow_up.recovered.sum())
    225
    """
    models = build_outcome_models(model)
    if models[0].survival is not None:
        raise refuse_survival_outcome("external_follow_up()")
    data = as_pandas(data)
    outcomes = [outcome_model.outcome for outcome_model in models]
    names = ExternalColumns(outcomes, answered, approached, recovered, probability, status)
    participation = read_participation(data, names, statuses)
    studies = read_studies(
        models,
        make_stage_one_table(data, outcomes, participation),
        drop_incomplete=drop_incomplete,
        with_ids=True,
        id=id,
        responded=answered if isinstance(answered, str) else None,
    )
    study = studies[0]
    selection_probability = _read_selection_probability(study, data, region, probability)
    contacted = _find_contacts(study, names, participation, selection_probability)
    was_recovered = participation.recovered[study.positions]

    probability_to_check = selection_probability if probability else None
    values, notes = _read_outcomes(studies, data, was_recovered, probability_to_check)
    unit_statuses, status_notes = _assign_statuses(study, data, names, participation, contacted)
    notes += status_notes
    answers = replace(Answers.from_empty_log(studies), values=values, statuses=unit_statuses)
    contact_statuses = np.where(contacted, unit_statuses, Status.UNSTATED)
    notes += describe_fieldwork(
        study.ids.text, replace(answers, statuses=contact_statuses), contacted
    )

    share = _read_share_approached(names)
    if share is None:
        notes += _check_declared_design(study, selection_probability, contacted)
    else:
        contacted, substitution_note = _substitute_contacts(study, share, contacted, was_recovered)
        notes.append(substitution_note)
    is_eligible_contact = contacted & (unit_statuses != Status.INELIGIBLE)
    notes += check_answers(studies, values, is_eligible_contact, unit_statuses == Status.PENDING)

    order = np.zeros(0, dtype=np.int64)
    if not study.model.g.is_logit:
        seed = resolve_seed(seed)
        order = draw_respondent_order(studies, seed)
        notes.append(f"The subsample of respondents for the test was drawn with seed {seed}.")
    return FollowUp(
        parts=tuple(map(RecoveredOutcome, studies, values)),
        probability=selection_probability,
        contacted=contacted,
        answers=answers,
        order=order,
        rule=f"selection probabilities in {probability!r}"
        if probability
        else str(region or Region({})),
        has_region=not probability,
        notes=tuple(notes),
        unreachable=np.zeros(len(study), dtype=bool),
        seed=seed,
        data=data.take(study.positions),
        share=share,
    ).with_values()


def _read_selection_probability(
    study: Study, data: pd.DataFrame, region: Region | None, column: str | None
) -> Floats:
    """Return the probabilities in `column`, or else 1 inside the region and 0 outside it."""
    if column is None:
        if not isinstance(region, Region | None):
            raise DesignError("region= must be a Region, such as Region({'x': (None, 4.5)}).")
        region = region or Region({})
        region.check(study.frame)
        return region.contains(study.frame).astype(float)
    if region is not None or not study.model.g.is_logit:
        raise DesignError("probability= needs the logit link, and cannot be combined with region=.")

    probability = columns.read_numbers(data[column])[study.positions]
    is_invalid = ~((probability >= 0) & (probability <= 1))
    if is_invalid.any():
        raise DataError(
            f"{column!r} is not a probability in rows {format_list(study.row_labels[is_invalid])}. "
            f"{_RESPONDENTS_PROBABILITY}"
        )
    missing = study.sample.contactable
    respondent_values = np.unique(probability[~missing])
    if len(respondent_values) == 1:
        constant = respondent_values[0]
        if np.mean(probability[missing] != constant) > _MAX_SHARE_DIFFERING:
            raise DataError(
                f"{column!r} is {constant:g} for every respondent, but not for the missing units. "
                f"{_RESPONDENTS_PROBABILITY}"
            )
    return probability


def _find_contacts(
    study: Study, names: ExternalColumns, participation: Participation, probability: Floats
) -> Flags:
    """Return the units that were approached, and refuse any that the design could not select.

    If their list is lost, the result marks all that could have been approached.
    """
    contacted = participation.approached[study.positions]
    if not names.has_contact_list:
        contacted = (contacted & (probability > 0)) | participation.recovered[study.positions]
    is_outside_design = contacted & (probability == 0)
    if is_outside_design.any():
        raise DesignError(
            f"The units {format_list(study.ids.text[is_outside_design])} were approached, but the "
            "declared design gives them a selection probability of 0. Declare the design that was "
            "really used."
        )
    return contacted


def _read_outcomes(
    studies: Sequence[Study], data: pd.DataFrame, recovered: Flags, probability: Floats | None
) -> tuple[Floats, list[str]]:
    """Return the recovered values, of shape (outcomes, units), and the notes on each outcome.

    Each outcome's model is checked too, and so is any declared `probability`.
    """
    study_by_outcome = {study.model.outcome: study for study in studies}

    def read_outcome(name: str) -> tuple[Floats, list[str]]:
        study = study_by_outcome[name]
        column = data[study.column].take(study.positions).where(recovered & study.missing)
        values, value_notes = study.read_recovered(column)
        notes = [*run_model_checks(study), *value_notes]
        if probability is not None:
            notes += _check_declared_probability(study, probability)
        return values, notes

    results = run_for_each_outcome(study_by_outcome, read_outcome)
    all_values = np.array([values for values, _ in results.values()])
    notes_by_outcome = {name: notes for name, (_, notes) in results.items()}
    return all_values, [*collect_study_notes(studies), *merge_outcome_notes(notes_by_outcome)]


def _assign_statuses(
    study: Study,
    data: pd.DataFrame,
    names: ExternalColumns,
    participation: Participation,
    contacted: Flags,
) -> tuple[Integers, list[str]]:
    """Return each unit's `Status`, with warnings of the statuses and values that are not used.

    Respondents have no status. A unit with a value that was not approached is a late answer.
    """
    ids = study.ids.text
    missing = study.sample.contactable
    stated = read_contact_statuses(data, names.status, participation)[study.positions]

    notes = []
    is_ineligible = stated == Status.INELIGIBLE
    if (is_ineligible & ~missing).any():
        notes.append(warn_of_ineligible_respondents(ids[is_ineligible & ~missing]))
    if (is_ineligible & missing & ~contacted).any():
        notes.append(warn_of_undrawn_ineligible(ids[is_ineligible & missing & ~contacted]))
    used_columns = [
        *names.outcomes,
        *study.frame,
        *names.optional_columns,
        names.approached,
        *names.answered_columns,
    ]
    remedy = "If it holds the contacts' statuses, name it with status=."
    notes += warn_of_unused_statuses(data, used_columns, participation.codes.statuses, remedy)

    keeps_status = contacted | (missing & (stated != Status.ANSWERED))
    statuses = np.where(keeps_status, stated, Status.UNSTATED)
    has_stray_value = (participation.has_later_value & ~participation.recovered)[study.positions]
    if has_stray_value.any():
        statuses[has_stray_value & ~contacted] = Status.ANSWERED
        text = (
            f"{has_stray_value.sum():,} units have an outcome although they neither responded at "
            f"stage one nor were recovered. Their ids are {format_list(ids[has_stray_value])}. The "
            "design did not select these values, so they count as missing."
        )
        notes.append(warn(text))
    return statuses, notes


def _read_share_approached(names: ExternalColumns) -> float | None:
    """Return the share of the nonrespondents that was approached, or None if there is a list."""
    if names.has_contact_list:
        return None
    if names.probability or names.status:
        raise DesignError(
            "A share in approached= describes a simple random sample whose list is lost, so it "
            "cannot be combined with probability= or status=. Give the column that says who was "
            "approached."
        )
    return 1.0 if names.approached == 1 else require_proportion("approached", names.approached)


def _substitute_contacts(
    study: Study, share: float, candidates: Flags, recovered: Flags
) -> tuple[Flags, str]:
    """Make up a list of contacts in place of a lost one, and return it with a note that says so.

    It holds the recovered units, and as many other `candidates` as were approached without success.
    If a candidate is recovered with the probability p(x), then one that was not recovered was
    approached with the probability (share - p) / (1 - p). The substitutes are drawn accordingly.
    """
    n_candidates = candidates.sum()
    n_recovered = int(recovered.sum())
    n_unsuccessful = round(share * n_candidates) - n_recovered
    if n_unsuccessful < 0:
        raise DesignError(
            f"approached={share:g} implies {share * n_candidates:,.0f} contacts among the "
            f"{n_candidates:,} nonrespondents, but {n_recovered:,} of them answered. Check the "
            "share."
        )
    p = fit_shrunk_probabilities(study.units.w, recovered, candidates.astype(float))
    rate = np.clip((share - p) / (1 - p).clip(1e-9), 1e-6, 1)
    note = (
        f"The unsuccessful contacts are not recorded. A simple random sample of {share:.1%} of the "
        f"nonrespondents is assumed, which implies {n_unsuccessful + n_recovered:,} contacts, of "
        f"which {n_unsuccessful:,} were unsuccessful. The test and the estimates do not need their "
        "ids. For the bounds and the tipping points, nonrespondents with similar covariates "
        "substitute for the unsuccessful contacts."
    )
    if not n_unsuccessful:
        return recovered, note
    pool = CandidatePool(candidates & ~recovered)
    substitutes = pool.draw(rate, n_unsuccessful, 0.0, make_rng(0, "stand-ins"))
    return recovered | substitutes.selected, note


def _check_declared_probability(study: Study, probability: Floats) -> list[str]:
    """Warn if the declared probabilities predict who is missing, given the missingness model.

    They make the test's offset, which must not distinguish missing units from respondents.
    """
    rows = np.flatnonzero(~study.skipped)
    terms = np.vstack([probability, probability > 0])
    test = make_test(build_binary_sample(study, rows, study.units.w[:, rows], terms[:, rows]))
    if not test.df or test.pvalue >= STRICT_LEVEL:
        return []
    text = (
        "Invalid scheme: the declared selection probabilities predict who is missing, given the "
        f"covariates ({state_pvalue(test.pvalue)}), which can cause a false alarm. Add the "
        "covariates that they depend on to missingness=. For respondents, give the probability "
        "that would have applied had they been missing."
    )
    return [warn(text, kind=Kind.INVALID_SCHEME)]


def _check_declared_design(study: Study, probability: Floats, contacted: Flags) -> list[str]:
    """Warn if the units approached are not the random sample that was declared.

    Being approached is regressed on the covariates, with the declared log odds as an offset.
    """
    is_graded = len(np.unique(probability[probability > 0])) > 1
    offset = special.logit(np.clip(probability, 1e-9, 1 - 1e-9)) if is_graded else None
    candidates = study.sample.contactable & (probability > 0)
    pvalue = compute_dependence_pvalue(study, candidates, contacted, offset)
    if pvalue is None and not contacted[candidates].all():
        question = "that the units approached are the random sample that was declared"
        return [describe_skipped_check(question)]
    if pvalue is None or pvalue >= STRICT_LEVEL:
        return []
    text = (
        "Invalid scheme: who was approached depends on the covariates beyond the declared design "
        f"({state_pvalue(pvalue)}). This can cause false alarms and bias the estimates. Before "
        "relying on the results, give the region= or probability= that was really used."
    )
    return [warn(text, kind=Kind.INVALID_SCHEME)]
