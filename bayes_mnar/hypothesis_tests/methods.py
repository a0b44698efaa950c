"""The one place where a test is chosen and built."""

import numpy as np

from bayes_mnar import limits
from bayes_mnar.data.study import Study
from bayes_mnar.data.survey import SurveyDesign
from bayes_mnar.errors import require_choice
from bayes_mnar.hypothesis_tests.bootstrap import SimulatedTest
from bayes_mnar.hypothesis_tests.likelihood_ratio import BinarySample, FirthTest, NestedTest
from bayes_mnar.hypothesis_tests.score import RaoScottTest, ScoreTest
from bayes_mnar.model.functions import spline_terms
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.links import Link
from bayes_mnar.numerics.workers import resolve_seed

METHODS: dict[str, type[NestedTest]] = {
    "lrt": NestedTest,
    "firth": FirthTest,
    "simulated": SimulatedTest,
    "score": ScoreTest,
}
_MOST_SKEWNESS = 0.25
"""That of a score with about eight events expected among the recovered units."""


class _SkewedScoreTest(RaoScottTest):
    @property
    def notes(self) -> tuple[str, ...]:
        return (
            *super().notes,
            "The outcome is too rare or skewed for the score test's sandwich variance with this "
            "many recovered values, so the test takes its Rao-Scott form.",
        )


def _skewness(test: ScoreTest) -> float:
    """The largest skewness of a term's score under the null hypothesis.

    It depends on who was recovered only through the null fit, so to choose a test by it does not
    favour either verdict.
    """
    if not test.df:
        return 0.0
    sample, scores = test.sample, test.scores
    chance = sample.link.probability(sample.offset + test.null.coefficients @ test.terms)
    variances = scores.information * test.weights * scores.residuals**2
    third = variances * test.weights * scores.residuals * (1 - 2 * chance)
    return float(np.max(np.abs(third.sum(axis=1)) / (variances.sum(axis=1) ** 1.5 + 1e-300)))


def outcome_score_test(sample: BinarySample, far_tail: bool = False) -> ScoreTest:
    """The score test of the outcome, in the form that holds its level.

    With several outcomes or looks the p-value is read in its `far_tail`, where the test holds only
    in its Rao-Scott form. So it does for a rare or skewed outcome at any level.
    """
    if far_tail:
        return RaoScottTest(sample)
    if _skewness(plain := ScoreTest(sample)) <= _MOST_SKEWNESS:
        return plain
    skewed = _SkewedScoreTest(sample)
    vars(skewed).update(vars(plain))  # The two share their null fit and their scores.
    return skewed


def method_for(method: str | None, design: SurveyDesign | None) -> str:
    """The method named, or else the paper's, and under a survey the score test."""
    if method is None:
        return "lrt" if design is None else "score"
    require_choice("method", method, METHODS)
    return method


def make_test(
    sample: BinarySample,
    method: str | None = None,
    *,
    replicates: int = 1999,
    seed: int | None = None,
) -> NestedTest:
    """The test of the sample's z beside its w. Only a simulated p-value uses the `seed`."""
    method = method_for(method, sample.survey_design)
    if METHODS[method] is not SimulatedTest:
        return METHODS[method](sample)
    count = limits.require_whole_number("replicates", replicates, 19, limits.MAX_REPLICATES)
    return SimulatedTest(sample, count, resolve_seed(seed))


def sample_of(
    study: Study,
    rows: Integers | Flags | slice,
    w: Floats,
    z: Floats,
    *,
    response: Flags | None = None,
    offset: Floats | None = None,
    link: Link | None = None,
) -> BinarySample:
    """Some `rows` of a study, with their own terms and offset.

    By default the response is who is missing, under the model's link. Another `response` has a
    value for every unit of the study.
    """
    events = (study.missing if response is None else response)[rows].astype(float)
    shift = np.zeros(len(events)) if offset is None else offset
    return BinarySample(link or study.model.g, w, z, events, shift, study.survey_design, rows)


def flexible_terms(units: Units, events: float) -> Floats:
    """What the score test adds to w: the regression's terms, and a spline in each number.

    The splines get fewer knots where there would be under five `events` for each term.
    """
    numeric = units.frame.select_dtypes("number").dropna(axis=1, how="all")
    curved = max(int((numeric.nunique() > 2).sum()), 1)
    room = events / 5 - max(len(units.w), len(units.x))
    df = int(np.clip(1 + room // curved, 2, 4))
    return np.vstack([*units.matrices.values(), spline_terms(numeric, df)])
