"""The checks of whether being reachable, being approached or answering depends on the covariates.

`Plan.record` and `external_follow_up` run the checks of the answers, and `draw_plan` those of the
units that are marked as unreachable.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayes_mnar.checks.lack_of_fit import LACK_OF_FIT_LEVEL, find_lack_of_fit
from bayes_mnar.checks.other_units import SplineCache
from bayes_mnar.checks.recovered_values import check_recovered_values
from bayes_mnar.data.paradata import build_paradata_terms
from bayes_mnar.data.study import Study
from bayes_mnar.display import state_pvalue
from bayes_mnar.errors import format_list, merge_outcome_notes, run_for_each_outcome, warn
from bayes_mnar.frames import fill_missing_covariates
from bayes_mnar.hypothesis_tests.methods import build_binary_sample, make_test
from bayes_mnar.notes import Kind, Note, Severity, as_note
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import LINKS

STRICT_LEVEL = 0.01
"""The level of the checks that are to flag only a clear departure from the assumptions."""

_ANSWERING_LEVEL = 0.05
"""The level of the test of whether answering depends on the covariates."""
_MIN_EVENTS = 5
"""A test of dependence needs this many units with the event, and as many without it."""
_N_ROWS_SCREENED = 99
"""The first rows are enough to show that most numeric columns have more than two values."""


def check_answers(
    studies: Sequence[Study], values: Floats, contacted: Flags, pending: Flags
) -> tuple[Note, ...]:
    """Check each outcome's recovered values, and which of the contacts gave one.

    Parameters
    ----------
    studies : list of Study
        One for each outcome.
    values : array of shape (outcomes, units)
        The recovered values, with NaN for every other unit.
    contacted, pending : array of bool
        For each unit, whether it is an eligible contact, and whether it may yet answer.
    """
    study_by_outcome = {study.model.outcome: study for study in studies}
    values_by_outcome = dict(zip(study_by_outcome, values, strict=True))
    # Outcomes that the same contacts were asked for and gave share one check of who answered.
    notes_by_pattern: dict[bytes, tuple[str, ...]] = {}
    splines: SplineCache = {}

    def check_outcome(name: str) -> list[str]:
        """Return the notes on one outcome's values, and then those on who answered."""
        study = study_by_outcome[name]
        approached = contacted & study.missing & ~pending
        recovered = ~np.isnan(values_by_outcome[name])
        if not recovered.any():
            if np.isnan(values).all():
                return []
            text = f"No value of {study.column!r} was recovered, so it has no test and no estimate."
            return [warn(text)]

        pattern = np.packbits([approached, recovered]).tobytes()
        if pattern in notes_by_pattern:
            _repeat_warnings(notes_by_pattern[pattern])
        else:
            notes_by_pattern[pattern] = _check_who_answered(study, approached, recovered)
        if study.sample.timing is not None:
            return list(notes_by_pattern[pattern])
        notes = check_recovered_values(
            study, values_by_outcome[name], study.ids.text, len(studies), splines
        )
        return [*notes, *notes_by_pattern[pattern]]

    return merge_outcome_notes(run_for_each_outcome(study_by_outcome, check_outcome))


def _repeat_warnings(notes: Iterable[str]) -> None:
    """Issue again those of the notes that are warnings, for a further outcome."""
    for note in notes:
        if as_note(note).severity > Severity.INFO:
            warn(note)


def _check_who_answered(study: Study, approached: Flags, recovered: Flags) -> tuple[str, ...]:
    """State what is assumed of contacts who did not answer, and test if covariates predict it."""
    n_unanswered = int(approached.sum() - recovered.sum())
    if not n_unanswered:
        return ()
    warning = (
        f"{n_unanswered:,} of the {approached.sum():,} contacts did not answer. The results assume "
        "that answering does not depend on the outcome, given the covariates."
    )
    if study.sample.timing is not None:
        warning = (
            f"{n_unanswered:,} of the {approached.sum():,} patients sought were not found. The "
            "results assume that being found does not depend on the outcome, given the covariates."
        )
    advice = (
        "A tipping point, from tipping_point() or in the report, shows how strongly answering "
        "would have to depend on the outcome to change a conclusion."
    )
    if study.sample.timing is None:
        advice += " The intervals from bounds() assume nothing about the unsuccessful contacts."
    notes = [warn(warning, kind=Kind.ANSWERING), Note(advice, Kind.ANSWERING)]
    notes += _warn_of_strata_without_answers(study, approached, recovered)
    if not study.model.g.is_logit:
        text = (
            "The share of respondents that the test uses (c2) is based on the number actually "
            "recovered."
        )
        notes.append(Note(text, Kind.TEST_ONLY))

    response = "Answering" if study.sample.timing is None else "Being found"
    further_terms = build_paradata_terms(study.sample)
    predictors = "the covariates"
    if len(further_terms):
        predictors = "the covariates and the paradata"
    pvalue = compute_dependence_pvalue(study, approached, recovered, further_terms=further_terms)
    if pvalue is None:
        question = f"whether answering depends on {predictors}"
        notes.append(describe_skipped_check(question, Kind.ANSWERING))
    elif pvalue >= _ANSWERING_LEVEL:
        text = f"{response} shows no dependence on {predictors} ({state_pvalue(pvalue)})."
        notes.append(Note(text, Kind.ANSWERING))
    else:
        text = (
            f"{response} depends on {predictors} ({state_pvalue(pvalue)}). The test and the "
            "estimates adjust for this by a logistic regression on the model's terms."
        )
        if study.sample.timing is None:
            text += (
                " If the dependence may be nonlinear, repeat the test with more flexible terms in "
                "missingness=."
            )
        notes.append(warn(text, kind=Kind.ANSWERING))
    return tuple(notes)


def _warn_of_strata_without_answers(
    study: Study, approached: Flags, recovered: Flags
) -> list[Note]:
    """Warn of the strata of the paradata in which no contact answered, beyond chance."""
    if study.sample.paradata is None:
        return []
    strata = find_groups_without_answers(study.sample.paradata, approached, recovered)
    if not strata:
        return []
    text = (
        "In some strata of the paradata, none of the contacts answered. These are "
        f"{format_list(strata)}. The results assume that their nonrespondents are similar to those "
        "recovered in other strata, which the data cannot verify."
    )
    return [warn(text)]


def compute_dependence_pvalue(
    study: Study,
    among: Flags,
    event: Flags,
    offset: Floats | None = None,
    *,
    further_terms: Floats | None = None,
) -> float | None:
    """Test whether an event depends on the covariates, `among` some units.

    A logistic regression on an intercept and the `offset` is compared with one that adds the terms
    of both formulas and the squares of the numeric covariates. Squares are included because a
    follow-up may favour both ends of a covariate. All arrays have a value for each unit of the
    study. The result is the p-value, or None if there are too few events or clusters for the test.
    Any `further_terms` have a column for each contactable unit.
    """
    n_units = int(among.sum())
    n_with_event = int(event[among].sum())
    n_events = min(n_with_event, n_units - n_with_event)
    if n_events < _MIN_EVENTS:
        return None

    numeric = fill_missing_covariates(study.frame.select_dtypes("number"))[among].to_numpy().T
    squares = (numeric - numeric.mean(axis=1, keepdims=True)) ** 2
    formula_terms = np.vstack([study.units.w[:, among], study.units.x[:, among]])
    tested_terms = [formula_terms, squares]
    if further_terms is not None:
        tested_terms.append(further_terms[:, among[study.sample.contactable]])
    intercept = np.ones((1, n_units))
    sample = build_binary_sample(
        study,
        among,
        intercept,
        np.vstack(tested_terms),
        response=event,
        offset=None if offset is None else offset[among],
        link=LINKS["logit"],
    )
    test = make_test(sample)
    survey = study.survey_design
    survey_df = np.inf if survey is None else survey.count_degrees_of_freedom(among)
    return test.pvalue if test.df <= min(n_events, survey_df / 2) else None


def describe_skipped_check(question: str, kind: Kind = Kind.GUARD_NOT_RUN) -> Note:
    """Return the note for a test of dependence that had too few units."""
    return Note(f"There are too few units or clusters to check {question}.", kind)


def find_groups_without_answers(
    frame: pd.DataFrame, approached: Flags, recovered: Flags
) -> dict[str, Flags]:
    """Find the groups in which no contact answered, where that is too unlikely to be by chance.

    A group is a level of a categorical or two-valued covariate. The probability of no answer from
    its contacts, at the other contacts' answer rate, is compared with `STRICT_LEVEL` with
    Bonferroni's correction for the covariate's levels. The result marks each such group's units,
    under a label such as "region = north".
    """
    groups: dict[str, Flags] = {}
    if (approached == recovered).all():
        return groups
    for name, column in frame.items():
        if not _is_grouping(column):
            continue
        answers_by_level = pd.Series(recovered[approached]).groupby(column.to_numpy()[approached])
        has_no_answer = answers_by_level.sum() == 0
        for level, n_contacts in answers_by_level.size()[has_no_answer].items():
            answer_rate_elsewhere = recovered.sum() / (approached.sum() - n_contacts + 1)
            probability_of_no_answer = (1 - answer_rate_elsewhere) ** n_contacts
            if answers_by_level.ngroups * probability_of_no_answer < STRICT_LEVEL:
                label = f"{level:g}" if isinstance(level, float) else level
                groups[f"{name} = {label}"] = (column == level).to_numpy()
    return groups


def _is_grouping(column: pd.Series) -> bool:
    """Return whether a covariate is categorical, or has at most two values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return column.head(_N_ROWS_SCREENED).nunique() <= 2 and column.nunique() <= 2


def check_unreachable(study: Study, selection_probability: Floats, unreachable: Flags) -> list[str]:
    """Say how the test treats the unreachable units, and warn if that can raise a false alarm.

    If respondents are marked too, all marked units are left out of the test. If only missing units
    are, they count as contacts who do not answer, and being marked should not depend on the
    covariates.
    """
    if not unreachable.any():
        return []
    missing = study.sample.contactable
    if (unreachable & ~missing).any():
        text = (
            f"Marked unreachable: {np.sum(unreachable & missing):,} of the missing units and "
            f"{np.sum(unreachable & ~missing):,} of the respondents. All are left out of the test, "
            "which therefore applies to reachable units only. This assumes that units were marked "
            "without regard to whether they responded."
        )
        return [text, *check_fit_among_reachable(study, unreachable)]

    assumption = Note(
        f"Marked unreachable, and not drawn: {unreachable.sum():,} of the missing units. The test "
        "treats them as contacts who do not answer: it assumes that being unreachable does not "
        "depend on the outcome, given the covariates.",
        Kind.TEST_ONLY,
    )
    pvalue = compute_dependence_pvalue(study, missing & (selection_probability > 0), unreachable)
    if pvalue is None:
        question = "whether being unreachable depends on the covariates"
        return [assumption, describe_skipped_check(question)]
    if pvalue >= LACK_OF_FIT_LEVEL:
        return [assumption]
    text = (
        f"Invalid scheme: being unreachable depends on the covariates ({state_pvalue(pvalue)}), "
        "which can cause a false alarm. Also mark the respondents who would have been unreachable, "
        "or use a region that leaves such units out."
    )
    return [assumption, warn(text, kind=Kind.INVALID_SCHEME)]


def check_fit_among_reachable(study: Study, unreachable: Flags) -> list[str]:
    """Test the missingness model for lack of fit among the reachable units.

    That is needed only if respondents are marked as unreachable too, because the test for MNAR
    then compares reachable units alone.
    """
    if not (unreachable & ~study.sample.contactable).any():
        return []
    fit = find_lack_of_fit(study, among=~unreachable)
    if fit.pvalue >= LACK_OF_FIT_LEVEL:
        return fit.notes
    text = (
        "Lack of fit: the missingness model does not fit the reachable units "
        f"({state_pvalue(fit.pvalue)}), which can cause a false alarm. Mark respondents and "
        "missing units as unreachable by the same rule, or use a region that excludes such units."
    )
    if fit.proposed:
        formula = study.model.with_terms(*fit.proposed).missingness
        text += f" Otherwise use missingness={formula!r}."
    return [warn(text, kind=Kind.LACK_OF_FIT)]
