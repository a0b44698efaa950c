"""One outcome's test at one look: its sample, its fits, and what a reader must know of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.analysis.phases import extreme_notes
from bayes_mnar.checks.lack_of_fit import mended_w
from bayes_mnar.checks.model_checks import fit_of_w
from bayes_mnar.errors import FitError, format_list, warn
from bayes_mnar.fieldwork.draw_contacts import FEW
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.likelihood_ratio import BinarySample, NestedTest
from bayes_mnar.hypothesis_tests.methods import (
    flexible_terms,
    make_test,
    outcome_score_test,
    sample_of,
)
from bayes_mnar.hypothesis_tests.verdict import (
    Obstacle,
    find_extreme_values,
    find_obstacle,
    is_psi_separated,
)
from bayes_mnar.model.terms import Step, step_of
from bayes_mnar.notes import Kind, Note, drop_notes

_SMALL_SAMPLE = "method='firth' (--method firth) or method='simulated'"
_EXTREME = (
    "The test and psi turn on that. Correct any error, or put a logarithm such as log1p() around "
    "the outcome in missingness= (--missingness)."
)


class Method(NamedTuple):
    """How each outcome is tested."""

    name: str
    replicates: int
    seed: int | None
    is_part: bool
    """Whether the test is one of several, over outcomes or looks."""


class Fits(NamedTuple):
    """A test, and the fits behind the estimates that go with it."""

    follow_up: FollowUp
    test: NestedTest
    fit: NestedTest
    """The source of the estimates: the test itself, or Firth's if that has no finite ones."""
    planned: NestedTest
    """The source of lam: `fit` without the further terms that the score test adds to w."""
    notes: tuple[str, ...]


def planned_sample(follow_up: FollowUp) -> BinarySample:
    """The augmented sample with the model's own w and z."""
    sample, study = follow_up.augmented, follow_up.study
    if study.terms.names["psi"] == (study.model.response,) and np.isfinite(sample.y).all():
        w, z = study.units.w.take(sample.rows, axis=1), sample.y[None]  # No formula need be run.
    else:
        w, z = sample.w_and_z
    return sample_of(study, sample.rows, w, z, offset=sample.offset)


def flexible_sample(follow_up: FollowUp) -> BinarySample:
    """The same with more terms after w, those that the guard on w proposes among them."""
    binary, sample, study = planned_sample(follow_up), follow_up.augmented, follow_up.study
    events = float(min(sample.missing.sum(), (~sample.missing).sum()))
    parts = [binary.w, flexible_terms(study.units.take(sample.rows), events)]
    if proposed := fit_of_w(study).proposed:
        mended = mended_w(study, proposed, sample.frame)
        parts += [] if mended is None else [mended]
    return binary._replace(w=np.vstack(parts))


def fits_of(follow_up: FollowUp, how: Method) -> Fits:
    """Test a follow-up of one outcome, as if this were its only look."""
    study, own, method = follow_up.study, follow_up.plan, how.name
    if method == "score":
        follow_up = _with_w_mended(follow_up)
    if own and study.model is own.model:
        # Weeks may have passed since the plan warned of it.
        for doubt in (note for note in follow_up.doubts if note in own.notes):
            warn(doubt)
    if study.survey_design is not None and method != "score":
        follow_up = replace(follow_up, notes=(_ignored_survey(method), *follow_up.notes))

    if (follow_up.unverified & ~follow_up.reached).any():
        follow_up = replace(follow_up, notes=(_warn_of_unverified(follow_up), *follow_up.notes))

    binary, names = planned_sample(follow_up), study.terms.names
    test = planned = make_test(binary, method, replicates=how.replicates, seed=how.seed)
    if method == "score":
        test = outcome_score_test(flexible_sample(follow_up), far_tail=how.is_part)
    labels = np.array(names["lam"] + names["psi"], dtype=object)
    far = extreme_notes(follow_up, follow_up.augmented.rows, binary.z[0], _EXTREME)
    if obstacle := find_obstacle(test, method, is_one_of_several=how.is_part):
        raise FitError(_explain_obstacle(obstacle, planned, labels, far))
    notes, fit = [*far, *_aliasing_notes(planned, test, labels)], test
    separated = _list_separated_terms(planned, labels)
    if is_psi_separated(test):
        text = "Separation leaves psi no finite estimate"
        if method != "score":
            fit = planned = make_test(binary, "firth")
            text += ", so the estimates are Firth's"
        notes.append(warn(f"{text}."))
    elif separated:
        notes.append(
            warn(
                f"Separation in the missingness model: there is no finite estimate for "
                f"{format_list(separated, 3)}, because some group has only respondents or only "
                "recovered units. The test stays valid, and rests on the other units."
            )
        )
    notes += [*_size_notes(test, method), *test.notes, *follow_up.notes]
    return Fits(follow_up, test, fit, planned, tuple(notes))


def coefficients(follow_up: FollowUp, fit: NestedTest, parameter: str) -> list[pd.Series]:
    """The estimates of "lam" or "psi" by term, and their standard errors."""
    names = list(follow_up.study.terms.names[parameter])
    part = slice(len(names)) if parameter == "lam" else slice(-len(names), None)
    return [pd.Series(values[part], names, name=parameter) for values in fit.estimates()]


def step_for(follow_up: FollowUp) -> Step | None:
    """The rise that an odds ratio is for, unless a few outcomes set an absurd scale."""
    if len(find_extreme_values(follow_up.augmented.y)):
        return None
    return step_of(follow_up.study.terms, follow_up.study.value_labels)


def _list_separated_terms(test: NestedTest, labels: np.ndarray) -> list[str]:
    return labels[test.estimable][test.full.separated].tolist()


def _explain_obstacle(
    obstacle: Obstacle, test: NestedTest, labels: np.ndarray, extreme_value_notes: list[Note]
) -> str:
    """Say why there is no test. The `labels` name the terms of w and then those of z."""
    if obstacle is Obstacle.NO_ESTIMABLE_TERM:
        tested_terms = labels[len(test.sample.w) :].tolist()
        return (
            f"On the augmented sample, {format_list(tested_terms)} is constant or collinear with w, so "
            "there is nothing to test. Check the recovered values, or change missingness=."
        )
    if obstacle is Obstacle.EXTREME_VALUES:
        return f"No test is possible. {extreme_value_notes[0]}"
    if obstacle is Obstacle.NO_OVERLAP:
        return (
            "Separation without overlap: the covariates alone tell every recovered unit from "
            "every respondent, so no method can learn about psi from these data. If the question "
            "did not apply to the missing units, leave them out of the study. If the missingness "
            "model has too many terms for so few units, give a shorter missingness=."
        )
    return (
        f"Separation: the terms {format_list(_list_separated_terms(test, labels))} tell recovered "
        f"units from respondents perfectly, so psi has no finite estimate. Use {_SMALL_SAMPLE}."
    )


def _with_w_mended(follow_up: FollowUp) -> FollowUp:
    """The score test takes in the terms that the guard proposes, which answers its warning."""
    doubted = drop_notes(follow_up.notes, Kind.LACK_OF_FIT) != follow_up.notes
    marked = (follow_up.unreachable & ~follow_up.study.missing).any()
    if not doubted or marked or not (proposed := fit_of_w(follow_up.study).proposed):
        return follow_up
    note = f"The planned missingness model lacks {' + '.join(proposed)}. This test includes that."
    return replace(follow_up, notes=(note, *drop_notes(follow_up.notes, Kind.LACK_OF_FIT)))


def _ignored_survey(method: str) -> Note:
    return warn(
        f"Survey ignored: method={method!r} takes the units as independent and equal, so with "
        "weights or clusters it can raise false alarms. Leave method= out for the design-based "
        "score test.",
        kind=Kind.SURVEY_IGNORED,
    )


def _warn_of_unverified(follow_up: FollowUp) -> Note:
    n_ineligible = np.sum(follow_up.unverified & follow_up.ineligible)
    n_unknown = np.sum(follow_up.unverified & ~follow_up.reached)
    return warn(
        f"Ineligible respondents: {n_ineligible:,} contacts who had given "
        f"{follow_up.study.column!r} proved ineligible, and are left out of its test. Some of the "
        f"{n_unknown:,} other units that gave it and lacked another outcome will be ineligible "
        "too. The test cannot leave those out, which can raise a false alarm. The estimates allow "
        "for them.",
        kind=Kind.INELIGIBLE_RESPONDENTS,
    )


def _size_notes(test: NestedTest, method: str) -> list[str]:
    recovered = int(test.sample.response.sum())
    others = len(test.sample.response) - recovered
    least = {"lrt": 5, "score": 2}.get(method)
    if least is None or min(recovered, others) >= max(FEW, least * len(test.terms)):
        return []
    return [
        warn(
            f"With {recovered:,} recovered values and {len(test.terms)} coefficients against "
            f"{others:,} respondents, the {'chi-square ' * (method == 'lrt')}p-value is rough."
            + f" Confirm it with {_SMALL_SAMPLE}."
            * (test.sample.survey_design is None)
        )
    ]


def _aliasing_notes(planned: NestedTest, test: NestedTest, labels: np.ndarray) -> list[str]:
    """A region can make terms constant or alike. In w that is harmless, in z it is not."""
    size = len(planned.sample.w)
    lost_w = labels[:size][~planned.estimable[:size]].tolist()
    lost_z = labels[size:][~test.estimable[len(test.sample.w) :]].tolist()
    notes = []
    if lost_w:
        notes.append(
            f"Among the units tested, {format_list(lost_w)} is constant or collinear with the other "
            "covariates, and was left out. The p-value is not affected."
        )
    if lost_z:
        notes.append(
            warn(
                f"Among the units tested, {format_list(lost_z)} is constant or follows from other "
                f"terms, and was left out. So the test has {test.df} degrees of freedom."
            )
        )
    return notes
