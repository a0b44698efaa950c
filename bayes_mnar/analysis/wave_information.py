"""The waves of a follow-up as the looks (interim analyses) of a group sequential design.

Each wave's information fixes how much of the test's level it may spend. If the waves stop for
evidence, the estimates have repeated confidence intervals: ordinary ones, computed at a higher
level. A stop that depends on standard errors alone needs no such allowance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_mnar.data.timing import EVENT
from bayes_mnar.estimators.lost_patients import compute_loss_information
from bayes_mnar.estimators.response_models import fit_probabilities
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.joint_scores import JointScores
from bayes_mnar.hypothesis_tests.looks import Looks, compute_score_information
from bayes_mnar.numerics.compiled import Floats

LEVEL_ROUNDING_ERROR = 1e-9
"""A confidence level counts as raised only if it rose by more than this."""
_MAX_INTERIM_FRACTION = 0.999
"""A look with the information fraction 1 spends all of the level, which only the last may do."""
_INTERPOLATION_LEVELS = (1e-6, 1e-4, 1e-3, 0.01, 0.025, 0.05, 0.1, 0.2, 0.4, 0.7, 0.99)
"""The significance levels at which the adjustment of p-values is exact."""
_N_LARGER_FOLLOW_UPS = 40


class Schedule(NamedTuple):
    """The looks at one score. They depend on who was contacted and who answered, and not on y."""

    taken: Looks
    """The looks so far."""
    growth: Floats
    """The information at each planned wave to come, as a multiple of the latest look's."""


def has_looks(follow_up: FollowUp) -> bool:
    """Return whether more than one wave was drawn or planned."""
    return follow_up.wave > 1 or bool(follow_up.chances_ahead)


def may_stop_on_test(follow_up: FollowUp) -> bool:
    """Return whether the test may end the waves, so that the estimates allow for its looks."""
    return has_looks(follow_up) and not follow_up.stops_for_precision


def build_schedule(follow_up: FollowUp) -> Schedule:
    """Compute each wave's information, and its fraction of the information that was planned.

    The information is the variance of the score under MAR. At each look, it is computed for that
    wave and for the planned waves after it, at the rate of answering seen up to that look.
    """
    if not has_looks(follow_up):
        return Schedule(Looks.from_fractions(), np.zeros(0))
    compute_information = _make_information_function(follow_up)
    information = np.zeros(follow_up.wave)
    fractions = np.zeros(follow_up.wave)
    for look in range(follow_up.wave):
        at_look = follow_up.after(look + 1)
        answer_rate = _compute_answer_rate(at_look)
        information[look] = compute_information(at_look.approach * answer_rate)
        future_information = [
            compute_information(selection_probability * answer_rate)
            for selection_probability in at_look.chances_ahead
        ]
        if not future_information:
            fractions[look] = 1.0
        elif at_look.recovered.any():  # A look without any answer keeps the fraction 0.
            fractions[look] = min(information[look] / future_information[-1], _MAX_INTERIM_FRACTION)

    single_scores = [JointScores.for_one_outcome()] * len(information)
    looks = Looks(information, fractions, single_scores, follow_up.spending)
    growth = np.array(future_information) / max(information[-1], 1e-12)
    return Schedule(looks, growth)


class LargerFollowUps(NamedTuple):
    """Follow-ups from the present one to that of every reachable unit, in ascending order."""

    n_contacts: Floats
    growth: Floats
    """The information of each, as a multiple of the present one's."""


def list_larger_follow_ups(follow_up: FollowUp) -> LargerFollowUps:
    """Raise the selection probabilities in proportion, step by step, until all have reached 1."""
    compute_information = _make_information_function(follow_up)
    answer_rate = _compute_answer_rate(follow_up)
    is_reachable = follow_up.study.sample.contactable & ~follow_up.unreachable
    current = follow_up.approach
    largest_multiple = 1 / current[is_reachable & (current > 0)].min()
    probabilities = [
        np.minimum(multiple * current, 1.0)
        for multiple in np.geomspace(1, largest_multiple, _N_LARGER_FOLLOW_UPS)
    ]
    information = np.array([compute_information(p * answer_rate) for p in probabilities])
    n_contacts = np.array([p[is_reachable].sum() for p in probabilities])
    return LargerFollowUps(n_contacts, information / information[0])


def _compute_answer_rate(follow_up: FollowUp) -> float:
    """Return the share of the contacts who have answered, which is kept just above 0."""
    n_contacts = max(int(follow_up.approached.sum()), 1)
    return max(float(follow_up.recovered.sum()), 1e-3) / n_contacts


def _make_information_function(follow_up: FollowUp) -> Callable[[Floats], float]:
    """Return the test's information as a function of each unit's probability of recovery."""
    study = follow_up.study
    if follow_up.is_tracing:
        n_in_care = int(np.sum(study.raw == EVENT))
        return lambda probability: compute_loss_information(
            float(follow_up.expected_events @ probability[study.missing]), n_in_care
        )

    design = study.survey_design
    n_units = len(study)
    weights = np.ones(n_units) if design is None else design.weights / design.weights.mean()
    terms = np.vstack([np.ones(n_units), study.units.w])
    missing_probability = fit_probabilities(terms, study.sample.contactable, np.ones(n_units))

    def compute_information(recovery_probability: Floats) -> float:
        return compute_score_information(
            missing_probability, recovery_probability, weights, is_logit=study.model.g.is_logit
        )

    return compute_information


def adjust_level_for_looks(follow_up: FollowUp | None, level: float) -> float:
    """Return the level at which an ordinary interval has `level`, wherever the waves stop."""
    if follow_up is None or not may_stop_on_test(follow_up):
        return level
    return build_schedule(follow_up).taken.adjust_confidence_level(level)


def make_pvalue_adjustment(follow_up: FollowUp | None, level: float) -> Callable[[Floats], Floats]:
    """Return a function from ordinary p-values to those that agree with the intervals after waves.

    It interpolates on the log scale between a few significance levels. One of them is
    ``1 - level``, so that a p-value is below that exactly when the interval excludes 0.
    """
    if follow_up is None or not may_stop_on_test(follow_up):
        return np.asarray
    looks = build_schedule(follow_up).taken
    overall_alphas = np.unique([*_INTERPOLATION_LEVELS, 1 - level])
    nominal_alphas = [1 - looks.adjust_confidence_level(1 - alpha) for alpha in overall_alphas]
    log_overall = np.log([*overall_alphas, 1])
    log_nominal = np.log([*nominal_alphas, 1])
    return lambda pvalues: np.exp(np.interp(np.log(pvalues), log_nominal, log_overall))


def describe_allowance_for_looks(follow_up: FollowUp | None, level: float) -> list[str]:
    """Return a note on how the intervals allow for the looks, or none for a single wave."""
    if follow_up is None or not has_looks(follow_up):
        return []
    if follow_up.stops_for_precision:
        return [
            "The waves stop for precision, so the intervals are ordinary ones. Their coverage can "
            "be too low if the follow-up is ended because of the test or the estimates' values."
        ]
    nominal_level = adjust_level_for_looks(follow_up, level)
    if nominal_level <= level + LEVEL_ROUNDING_ERROR:
        return [
            f"Wave {follow_up.wave} was not planned, so the intervals are ordinary ones. They are "
            "valid if the decision to go on did not depend on the outcomes recovered before it."
        ]
    return [
        f"The {100 * level:g}% intervals allow for an interim analysis after each wave, and are "
        "valid wherever the follow-up stops. They are as wide as ordinary "
        f"{format_level(nominal_level)} intervals."
    ]


def format_level(level: float) -> str:
    """Return a confidence level as a percentage, which is never rounded up to 100%."""
    return f"{min(100 * level, 99.99):.4g}%"
