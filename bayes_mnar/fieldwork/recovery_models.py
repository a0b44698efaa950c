"""The models of being reached, of answering and of eligibility, behind a follow-up's `r`.

A missing unit is recovered if it is selected, is reached, is eligible and answers. The design fixes
the first probability. The others are estimated by logistic regressions with shrinkage (see
`estimators.response_models`), which assume that they depend on the covariates alone.

Each function takes a `FollowUp`, whose properties call it and cache its result. Every array has a
value for each unit of the study. A model's `mass` is each unit's weight in the fit, which is 1 for
a contact. A unit that was marked as unreachable counts as a contact that was not reached, with its
selection probability as its weight: that is the fraction of a contact that it would have been.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_mnar.data.paradata import build_paradata_terms
from bayes_mnar.estimators.double_sample import scale_terms
from bayes_mnar.estimators.response_models import ResponseModel, fit_shrunk_probabilities
from bayes_mnar.fieldwork.recovered_outcome import RecoveredOutcome
from bayes_mnar.files.dispositions import Status
from bayes_mnar.numerics.compiled import Flags, Floats

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.follow_up import FollowUp
    from bayes_mnar.fieldwork.plan import Plan


def build_response_terms(follow_up: FollowUp) -> Floats:
    """Return the terms of every model here, of shape (terms, units).

    They are the predicted outcome, the terms of both formulas, and those that only nonrespondents
    have. The categories of one column do without the prediction. They then share their
    probabilities, so that their shares add up to 1.
    """
    terms = [follow_up.terms, follow_up.nonrespondent_terms]
    return np.vstack(terms if follow_up.study.category else [follow_up.prediction, *terms])


def build_nonrespondent_terms(follow_up: FollowUp) -> Floats:
    """Return the terms of any paradata, and in a tracing study those of the last visit.

    They are centred and scaled among the nonrespondents, and are 0 for the other units.
    """
    sample = follow_up.study.sample
    known_terms = build_paradata_terms(sample)
    if follow_up.is_tracing:
        earlier_risks = follow_up.predicted_risks[:-1]
        known_terms = np.vstack([follow_up.lost_patients.last_visit, earlier_risks, known_terms])
    terms = np.zeros((len(known_terms), len(sample)))
    terms[:, sample.contactable] = scale_terms(known_terms)
    return terms


def smooth_over_paradata(follow_up: FollowUp, rate: Floats) -> Floats:
    """Return a function of the covariates alone that is near the recovery `rate`.

    Weighted by its ratio to their own rate, the recovered units are as if drawn at this one, and
    any such function would give a valid test. A log-linear fit keeps those weights even, and so
    keeps the power. It is scaled so that they add up to the number recovered.
    """
    is_fitted = follow_up.sought & (rate > 0)
    terms = np.vstack([np.ones(len(rate)), scale_terms(follow_up.terms)])
    if follow_up.is_tracing:  # The test of informative loss allows selection on the last visit too.
        terms = np.vstack([terms, np.sqrt(follow_up.prediction)])
    log_rate = np.log(rate[is_fitted])
    coefficients = np.linalg.lstsq(terms[:, is_fitted].T, log_rate, rcond=None)[0]
    smooth_rate = np.exp(np.clip(coefficients @ terms, log_rate.min(), log_rate.max()))
    recovered = follow_up.recovered
    return smooth_rate / np.mean(smooth_rate[recovered] / rate[recovered]) * (rate > 0)


def build_answer_models(follow_up: FollowUp) -> tuple[ResponseModel, ...]:
    """Return the models whose probabilities multiply to that of answering, or none if all did.

    As a rule there is one model, of answering among the contacts that were not ineligible. But if
    the unreached contacts may be ineligible, they must not all count as eligible ones who did not
    answer. Then one model is of being reached, and the others of answering among the eligible
    contacts who were.
    """
    if not (follow_up.unanswered or follow_up.lost.any()):
        return ()
    recovered = follow_up.with_values().recovered
    if follow_up.has_unknown_eligibility:
        return _build_missing_reach_model(follow_up), *_build_known_eligible_models(follow_up)

    if follow_up.share is None:
        is_eligible_contact = follow_up.approached & ~follow_up.ineligible
        mass = is_eligible_contact + follow_up.lost * follow_up.approach
    else:  # The list of contacts is lost, so the model is of being both selected and answering.
        mass = (follow_up.sought & (follow_up.probability > 0)).astype(float)
    return (ResponseModel(build_response_terms(follow_up), recovered, mass),)


def estimate_answer_probability(follow_up: FollowUp) -> Floats:
    """Return a(x), the probability that a selected eligible unit is reached and answers."""
    probability = np.ones(len(follow_up.study))
    if not follow_up.answer_models:
        return probability
    for model in follow_up.answer_models:
        probability = probability * model.fit()
    if follow_up.share:  # Then the model includes being selected, which has this probability.
        probability = probability / follow_up.share
    return np.minimum(probability, 1.0)


def _build_known_eligible_models(follow_up: FollowUp) -> list[ResponseModel]:
    """Return the models of answering among the contacts who are known to be eligible.

    Those who refused at stage one have a model of their own, because theirs includes being
    reached. A group in which all answered needs none. If one of the two groups gave no answer, the
    other has to represent it, in one model that is weighted by the inverse probability of reach.
    """
    recovered = follow_up.recovered
    refusers = follow_up.refused_at_first
    is_known_eligible = follow_up.approached & ~follow_up.ineligible & follow_up.reached
    mass = is_known_eligible + (follow_up.lost & refusers) * follow_up.approach
    terms = build_response_terms(follow_up)

    groups = [group for group in (~refusers, refusers) if mass[group].any()]
    if not all(recovered[group].any() for group in groups):
        return [ResponseModel(terms, recovered, mass / follow_up.reaching)]
    return [
        ResponseModel(terms, recovered, mass * group, group)
        for group in groups
        if mass[group & ~recovered].any()
    ]


def estimate_reach_probability(follow_up: FollowUp) -> Floats:
    """Return the probability that a selected missing unit is reached, and its eligibility learnt.

    It is taken as 1 unless some contacts were ineligible and others were not reached.
    """
    if not follow_up.has_unknown_eligibility:
        return np.ones(len(follow_up.study))
    return _build_missing_reach_model(follow_up).fit()


def _build_missing_reach_model(follow_up: FollowUp) -> ResponseModel:
    """Return the model of being reached, for the missing units whose eligibility was unknown."""
    is_in_doubt = ~follow_up.refused_at_first
    model = _build_reach_model(follow_up, follow_up.sought & is_in_doubt)
    return model._replace(applies_to=is_in_doubt)


def _build_reach_model(follow_up: FollowUp, among: Flags) -> ResponseModel:
    """Return the model of being reached, fitted to the contacts `among` some contactable units."""
    mass = among * (follow_up.contacted + follow_up.unreachable * follow_up.approach)
    # A unit that gave some outcomes at first may be easier to reach than one that gave none.
    missing_indicators = [
        study.missing for study in follow_up.studies if np.ptp(study.missing[among].astype(int))
    ]
    terms = np.vstack([build_response_terms(follow_up), *missing_indicators])
    return ResponseModel(terms, follow_up.reached, mass)


def build_verification_models(follow_up: FollowUp) -> tuple[ResponseModel, ...]:
    """Return the model of being reached for the `unverified` units, or none if they all were."""
    is_unreached = (follow_up.contacted & ~follow_up.reached) | follow_up.unreachable
    if not is_unreached[follow_up.unverified].any():
        return ()
    return (_build_reach_model(follow_up, follow_up.unverified),)


def estimate_verification_probability(follow_up: FollowUp) -> Floats:
    """Return the probability that an `unverified` unit is selected and reached, and 1 for others.

    It is scaled so that its sum over the unverified units is the number of them that were reached.
    """
    unverified = follow_up.unverified
    relative = follow_up.probability
    for model in follow_up.verifying_models:
        relative = relative * model.fit()
    n_reached = np.sum(unverified & follow_up.reached)
    probability = relative * n_reached / max(relative[unverified].sum(), 1e-300)
    return np.where(unverified, np.minimum(probability, 1.0), 1.0)


def estimate_eligibility(follow_up: FollowUp) -> Floats:
    """Return the probability that a missing unit is eligible, as seen among the contacts reached.

    It is 1 for those who refused at stage one, and for all if no contact was ineligible.
    """
    if not follow_up.ineligible[follow_up.approached].any():
        return np.ones(len(follow_up.study))
    is_in_doubt = ~follow_up.refused_at_first
    reached = follow_up.with_values().reached
    mass = (follow_up.approached & reached & is_in_doubt).astype(float)
    terms = build_response_terms(follow_up)
    return ResponseModel(terms, ~follow_up.ineligible, mass, is_in_doubt).fit()


def estimate_r(follow_up: FollowUp) -> Floats:
    """Return r(x), the probability that a unit is recovered if it is missing and eligible.

    It is the selection probability times a(x), scaled so that the expected number of recovered
    units, which is the sum of r(x) Pr(eligible | x) over the missing units, is the actual number.
    """
    is_accounted_for = follow_up.recovered | follow_up.ineligible
    if follow_up.ineligible.any() and is_accounted_for[follow_up.sought].all():
        return (follow_up.probability > 0).astype(float)  # A census needs no fitted probabilities.
    if follow_up.has_unknown_eligibility and follow_up.refused_at_first.any():
        # It is not scaled, because one group of contacts may represent the other.
        return follow_up.approach * follow_up.answering

    relative = follow_up.probability * follow_up.answering
    relative /= relative.max()  # Exactly 1 throughout a region, if all answer alike.
    n_expected = (relative * follow_up.eligibility)[follow_up.sought].sum()
    return relative * (follow_up.recovered.sum() / n_expected)


def estimate_recovery_rate(follow_up: FollowUp) -> Floats:
    """Return the probability that a missing unit is recovered, given the covariates alone.

    It is r(x) Pr(eligible | x), unless those depend on who refused at stage one. The test's offset
    must not depend on a refusal, which no respondent has. So then one model of being recovered is
    fitted to all the contacts, and scaled to the number recovered.
    """
    rate = follow_up.r * follow_up.eligibility
    has_refusers = follow_up.refused_at_first.any()
    if not (has_refusers and follow_up.ineligible[follow_up.approached].any()):
        return rate

    mass = follow_up.approached + follow_up.lost * follow_up.approach
    terms = build_response_terms(follow_up)
    relative = follow_up.probability * fit_shrunk_probabilities(terms, follow_up.recovered, mass)
    return relative * (follow_up.recovered.sum() / relative[follow_up.sought].sum())


def find_settled_contacts(follow_up: FollowUp) -> Flags:
    """Return the contacts who are neither ineligible nor pending."""
    is_unsettled = np.isin(follow_up.answers.statuses, [Status.INELIGIBLE, Status.PENDING])
    return follow_up.contacted & ~is_unsettled


def estimate_answer_rate_so_far(follow_up: FollowUp, plan: Plan) -> Floats | None:
    """Return each unit's probability of giving any answer, by which a next wave adapts its rates.

    It is None if all the settled contacts answered, or none did. It uses no recovered value.
    """
    answered = follow_up.answers.statuses == Status.ANSWERED
    is_settled = find_settled_contacts(follow_up)
    if len(np.unique(answered[is_settled])) <= 1:
        return None
    # The terms are always the first outcome's, since each outcome's view must draw the same list.
    first_outcome = RecoveredOutcome(plan.current_studies[0], follow_up.answers.values[0])
    terms = build_response_terms(replace(follow_up, parts=(first_outcome,)))
    return fit_shrunk_probabilities(terms, answered, is_settled.astype(float))
