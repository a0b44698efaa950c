"""The waves of a follow-up as looks: the information that each had, and intervals after them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_mnar.estimators.response_models import fitted_chances
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.joint_scores import JointScores
from bayes_mnar.hypothesis_tests.looks import Looks, score_information
from bayes_mnar.numerics.compiled import Floats


class Schedule(NamedTuple):
    """The looks at one score, which rest on who was contacted and who answered."""

    taken: Looks
    growth: Floats
    """The information at each planned wave to come, as a multiple of the latest look's."""


def has_looks(follow_up: FollowUp) -> bool:
    """Whether more than one wave was drawn or planned."""
    return follow_up.wave > 1 or bool(follow_up.chances_ahead)


def schedule_of(follow_up: FollowUp) -> Schedule:
    """Each wave's information, and its share of that planned, at the answer rate seen by then."""
    if not has_looks(follow_up):
        return Schedule(Looks.at(), np.zeros(0))
    study, design = follow_up.study, follow_up.study.survey_design
    weights = np.ones(len(study)) if design is None else design.weights / design.weights.mean()
    terms = np.vstack([np.ones(len(study)), study.units.w])
    missing = fitted_chances(terms, study.sample.contactable, np.ones(len(study)))
    information, fractions = np.zeros((2, follow_up.wave))
    for look in range(follow_up.wave):
        then = follow_up.after(look + 1)
        rate = max(float(then.recovered.sum()), 1e-3) / max(int(then.approached.sum()), 1)
        now, *ahead = (
            score_information(missing, chance * rate, weights, is_logit=study.model.g.is_logit)
            for chance in (then.approach, *then.chances_ahead)
        )
        information[look] = now
        fractions[look] = min(now / ahead[-1], 0.999) * then.recovered.any() if ahead else 1.0
    single = [JointScores.single()] * follow_up.wave
    taken = Looks(information, fractions, single, follow_up.spending)
    return Schedule(taken, np.array(ahead) / max(now, 1e-12))


def interval_level(follow_up: FollowUp | None, level: float) -> float:
    """The level to compute an interval at, so that it has `level` wherever the waves stop."""
    return level if follow_up is None else schedule_of(follow_up).taken.interval_level(level)


def allowing_for_looks(follow_up: FollowUp | None, level: float) -> Callable[[Floats], Floats]:
    """From ordinary p-values to those that agree with the intervals after waves."""
    if follow_up is None or not has_looks(follow_up):
        return np.asarray
    looks = schedule_of(follow_up).taken
    stated = np.unique([1e-6, 1e-4, 1e-3, 0.01, 0.025, 0.05, 0.1, 0.2, 0.4, 0.7, 0.99, 1 - level])
    ordinary = np.log([*(1 - looks.interval_level(1 - alpha) for alpha in stated), 1])
    return lambda p: np.exp(np.interp(np.log(p), ordinary, np.log([*stated, 1])))


def looks_note(follow_up: FollowUp | None, level: float) -> list[str]:
    """How the intervals allow for the looks, if there were any."""
    if follow_up is None or not has_looks(follow_up):
        return []
    if (wider := interval_level(follow_up, level)) <= level + 1e-9:
        return [
            f"Wave {follow_up.wave} was not planned, so the intervals are ordinary ones. They hold "
            "if the decision to go on did not rest on the outcomes recovered before it."
        ]
    return [
        f"The {100 * level:g}% intervals allow for a look after each wave, and hold wherever the "
        f"follow-up stops. They are as wide as ordinary {min(100 * wider, 99.99):.4g}% intervals."
    ]
