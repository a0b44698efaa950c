"""One outcome's test at one look: its sample, its fits, and the notes that go with them.

The test is a binary regression on the augmented sample, of being recovered (M_A = 1) against being
a respondent: ``g(Pr(M_A = 1)) = log c* + w'lam + z'psi``, with the null hypothesis psi = 0.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.analysis.caveats import describe_extreme_values
from bayes_mnar.checks.lack_of_fit import build_extended_w
from bayes_mnar.checks.model_checks import check_missingness_model
from bayes_mnar.errors import FitError, format_list, warn
from bayes_mnar.fieldwork.draw_contacts import MIN_UNITS_FOR_TEST
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.likelihood_ratio import BinarySample, NestedTest
from bayes_mnar.hypothesis_tests.methods import (
    build_binary_sample,
    build_flexible_terms,
    make_outcome_score_test,
    make_test,
)
from bayes_mnar.hypothesis_tests.verdict import (
    Obstacle,
    find_extreme_values,
    find_obstacle,
    is_psi_separated,
)
from bayes_mnar.model.outcome_step import OutcomeStep, choose_outcome_step
from bayes_mnar.notes import Kind, Note, drop_notes

MAX_LOG_ODDS_RATIO = 700
"""The exponential of a much larger number would overflow."""
_UNITS_PER_COEFFICIENT = {"lrt": 5, "score": 2}
"""How many units of the rarer kind each large-sample test needs for each coefficient."""
_SMALL_SAMPLE_METHODS = "method='firth' or method='simulated'"


class MethodOptions(NamedTuple):
    """How each outcome is tested."""

    name: str
    """One of "lrt", "score", "firth" and "simulated"."""
    n_replicates: int
    seed: int | None
    is_one_of_several: bool
    """Whether the study has several tests, over outcomes or looks."""


class OutcomeFits(NamedTuple):
    """One outcome's test, and the fits behind the estimates that go with it."""

    follow_up: FollowUp
    test: NestedTest
    psi_fit: NestedTest
    """The source of psi: the test itself, or Firth's fit if the test has no finite estimate."""
    planned_fit: NestedTest
    """The source of lam: `psi_fit` without the further terms that the score test adds to w."""
    notes: tuple[str, ...]


class Coefficients(NamedTuple):
    """The estimates of lam or of psi and their standard errors, by term."""

    estimate: pd.Series
    se: pd.Series


def fit_one_look(follow_up: FollowUp, method: MethodOptions) -> OutcomeFits:
    """Test a follow-up of one outcome, as if this were its only look.

    Raises
    ------
    FitError
        If the data allow no test. The message gives the cause and the remedy.
    """
    follow_up = _add_notes_on_validity(follow_up, method.name)
    sample = build_planned_sample(follow_up)
    planned_fit = make_test(sample, method.name, replicates=method.n_replicates, seed=method.seed)
    test = planned_fit
    if method.name == "score":
        flexible_sample = build_flexible_sample(follow_up)
        test = make_outcome_score_test(flexible_sample, far_tail=method.is_one_of_several)

    term_names = follow_up.study.terms.names
    labels = np.array(term_names["lam"] + term_names["psi"], dtype=object)
    extreme_value_notes = describe_extreme_values(follow_up, follow_up.augmented.rows, sample.z[0])
    obstacle = find_obstacle(test, method.name, is_one_of_several=method.is_one_of_several)
    if obstacle:
        raise FitError(_explain_obstacle(obstacle, planned_fit, labels, extreme_value_notes))

    notes = [*extreme_value_notes, *_describe_aliased_terms(planned_fit, test, labels)]
    psi_fit = test
    separated_terms = _list_separated_terms(planned_fit, labels)
    if is_psi_separated(test):
        message = (
            "psi has no finite maximum likelihood estimate, because the outcome perfectly "
            "distinguishes recovered units from respondents (separation)."
        )
        if method.name != "score":
            psi_fit = planned_fit = make_test(sample, "firth")
            message += " The estimates shown are Firth's penalised ones."
        notes.append(warn(f"{message} Recover more outcomes to estimate psi reliably."))
    elif separated_terms:
        message = (
            "Some coefficients of the missingness model are not estimable, because a group has "
            "only respondents or only recovered units (separation). They are "
            f"{format_list(separated_terms, 3)}. The test stays valid, and uses the other units."
        )
        notes.append(warn(message))
    notes += [*_warn_of_small_sample(test, method.name), *test.notes, *follow_up.notes]
    return OutcomeFits(follow_up, test, psi_fit, planned_fit, tuple(notes))


def build_planned_sample(follow_up: FollowUp) -> BinarySample:
    """Return the augmented sample with the missingness model's own terms w and z."""
    augmented, study = follow_up.augmented, follow_up.study
    z_is_outcome = study.terms.names["psi"] == (study.model.response,)
    if z_is_outcome and np.isfinite(augmented.y).all():  # No formula need be evaluated.
        w = study.units.w.take(augmented.rows, axis=1)
        z = augmented.y[None]
    else:
        w, z = augmented.w_and_z
    sample = build_binary_sample(study, augmented.rows, w, z, offset=augmented.offset)
    if follow_up.test_weights is None:
        return sample
    return sample._replace(case_weights=follow_up.test_weights[augmented.rows])


def build_flexible_sample(follow_up: FollowUp) -> BinarySample:
    """Return the sample of the score test: the planned one, with more covariate terms after w.

    They are flexible functions of the covariates, as many as the rarer of the two groups allows,
    and any terms that the lack-of-fit check of the missingness model proposes.
    """
    planned_sample = build_planned_sample(follow_up)
    augmented, study = follow_up.augmented, follow_up.study
    n_events = float(min(augmented.missing.sum(), (~augmented.missing).sum()))
    blocks = [planned_sample.w, build_flexible_terms(study.units.take(augmented.rows), n_events)]
    proposed_terms = check_missingness_model(study).proposed
    if proposed_terms:
        proposed_w = build_extended_w(study, proposed_terms, augmented.frame)
        if proposed_w is not None:
            blocks.append(proposed_w)
    return planned_sample._replace(w=np.vstack(blocks))


def extract_coefficients(
    follow_up: FollowUp, fit: NestedTest, parameter: Literal["lam", "psi"]
) -> Coefficients:
    """Return the estimates of lam, which come first in a `fit`, or of psi, which come last."""
    names = list(follow_up.study.terms.names[parameter])
    positions = slice(len(names)) if parameter == "lam" else slice(-len(names), None)
    estimates, standard_errors = fit.compute_estimates()
    return Coefficients(
        pd.Series(estimates[positions], names, name=parameter),
        pd.Series(standard_errors[positions], names, name=parameter),
    )


def choose_odds_ratio_step(follow_up: FollowUp) -> OutcomeStep | None:
    """Return the rise in the outcome for which an odds ratio is stated, if the model has one.

    There is none if a few extreme outcomes would set an absurd scale.
    """
    if len(find_extreme_values(follow_up.augmented.y)):
        return None
    return choose_outcome_step(follow_up.study.terms, follow_up.study.value_labels)


def _add_notes_on_validity(follow_up: FollowUp, method: str) -> FollowUp:
    """Return the follow-up with its notes brought up to date on whether this test holds its level.

    The plan's serious warnings that still apply are given again.
    """
    study, plan = follow_up.study, follow_up.plan
    if method == "score":
        follow_up = _replace_lack_of_fit_warning(follow_up)
    if plan and study.model is plan.model:
        for doubt in follow_up.doubts:
            if doubt in plan.notes:
                warn(doubt)  # Weeks may have passed since the plan warned of it.
    if study.survey_design is not None and method != "score":
        follow_up = replace(follow_up, notes=(_warn_of_ignored_survey(method), *follow_up.notes))
    if (follow_up.unverified & ~follow_up.reached).any():
        follow_up = replace(follow_up, notes=(_warn_of_unverified(follow_up), *follow_up.notes))
    return follow_up


def _replace_lack_of_fit_warning(follow_up: FollowUp) -> FollowUp:
    """Replace the warning of lack of fit by a note that the score test has the omitted terms.

    The warning stays if no terms are proposed, or if some respondents are marked as unreachable.
    """
    other_notes = drop_notes(follow_up.notes, Kind.LACK_OF_FIT)
    has_warning = other_notes != follow_up.notes
    has_unreachable_respondents = (follow_up.unreachable & ~follow_up.study.missing).any()
    if not has_warning or has_unreachable_respondents:
        return follow_up
    proposed_terms = check_missingness_model(follow_up.study).proposed
    if not proposed_terms:
        return follow_up
    listing = " + ".join(proposed_terms)
    note = f"The planned missingness model lacks {listing}. The score test includes those terms."
    return replace(follow_up, notes=(note, *other_notes))


def _warn_of_ignored_survey(method: str) -> Note:
    return warn(
        f"Survey ignored: method={method!r} treats the units as independent and unweighted, so it "
        "can raise false alarms. Leave method= out to use the design-based score test.",
        kind=Kind.SURVEY_IGNORED,
    )


def _warn_of_unverified(follow_up: FollowUp) -> Note:
    """Warn that the test's respondents include some ineligible units that cannot be identified."""
    n_ineligible = np.sum(follow_up.unverified & follow_up.ineligible)
    n_unknown = np.sum(follow_up.unverified & ~follow_up.reached)
    return warn(
        "Ineligible respondents: the test cannot exclude those who were not identified, which can "
        f"raise a false alarm. Of the respondents to {follow_up.study.column!r} who lacked another "
        f"outcome, {n_ineligible:,} proved ineligible and are excluded, and {n_unknown:,} have "
        "unknown eligibility. Rely on the estimates, which allow for this.",
        kind=Kind.INELIGIBLE_RESPONDENTS,
    )


def _list_separated_terms(test: NestedTest, labels: np.ndarray) -> list[str]:
    """Return the `labels` of the terms whose coefficients have no finite estimate."""
    return labels[test.is_estimable][test.full.is_separated].tolist()


def _explain_obstacle(
    obstacle: Obstacle, test: NestedTest, labels: np.ndarray, extreme_value_notes: list[Note]
) -> str:
    """Say why there is no test. The `labels` name the terms of w and then those of z."""
    if obstacle is Obstacle.NO_ESTIMABLE_TERM:
        tested_terms = labels[len(test.sample.w) :].tolist()
        return (
            f"There is nothing to test: among the units tested, {format_list(tested_terms)} is "
            "constant or collinear with the covariates. Check the recovered values, or change "
            "missingness=."
        )
    if obstacle is Obstacle.EXTREME_VALUES:
        return f"No test is possible. {extreme_value_notes[0]}"
    if obstacle is Obstacle.NO_OVERLAP:
        return (
            "Separation without overlap: the covariates alone perfectly distinguish recovered "
            "units from respondents, so no method can estimate psi from these data. If the "
            "question did not apply to the missing units, leave them out of the study. If the "
            "missingness model has too many terms for so few units, give a shorter missingness=."
        )
    return (
        f"Separation: the terms {format_list(_list_separated_terms(test, labels))} perfectly "
        "distinguish recovered units from respondents, so psi cannot be estimated by maximum "
        f"likelihood. Use {_SMALL_SAMPLE_METHODS}."
    )


def _warn_of_small_sample(test: NestedTest, method: str) -> list[str]:
    """Warn when there are too few units for the test's large-sample p-value."""
    if method not in _UNITS_PER_COEFFICIENT:
        return []
    n_recovered = int(test.sample.response.sum())
    n_respondents = len(test.sample.response) - n_recovered
    n_needed = max(MIN_UNITS_FOR_TEST, _UNITS_PER_COEFFICIENT[method] * len(test.terms))
    if min(n_recovered, n_respondents) >= n_needed:
        return []

    message = (
        f"The p-value is approximate: there are only {n_recovered:,} recovered values and "
        f"{n_respondents:,} respondents for {len(test.terms)} coefficients."
    )
    if test.sample.survey_design is None and test.sample.case_weights is None:
        message += f" Confirm it with {_SMALL_SAMPLE_METHODS}."
    else:
        message += " Recover more outcomes, or use fewer terms in missingness=."
    return [warn(message)]


def _describe_aliased_terms(
    planned_fit: NestedTest, test: NestedTest, labels: np.ndarray
) -> list[str]:
    """Name the terms that are constant or collinear on the augmented sample, and so were dropped.

    A region can cause that. It is harmless in a covariate term, and in a term of the outcome it
    changes the hypothesis.
    """
    n_w = len(planned_fit.sample.w)
    dropped_from_w = labels[:n_w][~planned_fit.is_estimable[:n_w]].tolist()
    dropped_from_z = labels[n_w:][~test.is_estimable[len(test.sample.w) :]].tolist()
    notes = []
    if dropped_from_w:
        notes.append(
            f"Among the units tested, {format_list(dropped_from_w)} is constant or collinear with "
            "the other covariates, and was left out. The p-value is not affected."
        )
    if dropped_from_z:
        message = (
            "Some terms in the outcome were left out of the test, because they are constant or "
            f"collinear among the units tested. They are {format_list(dropped_from_z)}, which "
            f"leaves {test.df} df. Remove them from missingness=."
        )
        notes.append(warn(message))
    return notes
