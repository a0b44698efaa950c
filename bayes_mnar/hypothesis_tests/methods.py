"""The one place where a test is chosen and built.

`mnar_test`, the model checks and the simulations all come here for a test of a `BinarySample`.
"""

import numpy as np

from bayes_mnar import limits
from bayes_mnar.data.study import Study
from bayes_mnar.data.survey import SurveyDesign
from bayes_mnar.errors import require_choice
from bayes_mnar.hypothesis_tests.bootstrap import SimulatedTest
from bayes_mnar.hypothesis_tests.likelihood_ratio import BinarySample, FirthTest, NestedTest
from bayes_mnar.hypothesis_tests.score import RaoScottTest, ScoreTest
from bayes_mnar.model.functions import build_spline_terms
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
_MAX_SKEWNESS = 0.25
"""The skewness of a score with about eight events expected among the recovered units."""
_MIN_REPLICATES = 19
"""With fewer, a simulated p-value cannot be as small as 0.05."""
_EVENTS_PER_TERM = 5
_MIN_SPLINE_DF = 2
_MAX_SPLINE_DF = 4


def make_test(
    sample: BinarySample,
    method: str | None = None,
    *,
    replicates: int = 1999,
    seed: int | None = None,
) -> NestedTest:
    """Build the test of the sample's z, given its w.

    `method` is a key of `METHODS`. Only a simulated p-value uses `replicates` and `seed`.
    """
    test_class = METHODS[choose_method(method, sample.survey_design)]
    if test_class is not SimulatedTest:
        return test_class(sample)
    n_replicates = limits.require_whole_number(
        "replicates", replicates, _MIN_REPLICATES, limits.MAX_REPLICATES
    )
    return SimulatedTest(sample, n_replicates, resolve_seed(seed))


def choose_method(method: str | None, design: SurveyDesign | None) -> str:
    """Return the method named. The default is the paper's, and under a survey the score test."""
    if method is None:
        return "lrt" if design is None else "score"
    require_choice("method", method, METHODS)
    return method


def make_outcome_score_test(sample: BinarySample, *, far_tail: bool = False) -> ScoreTest:
    """Build the score test of the outcome, in the form that holds its level.

    With several outcomes or looks the p-value is read in its `far_tail`, where only the Rao-Scott
    form holds its level. For a rare or skewed outcome that form is needed at any level.
    """
    if far_tail:
        return RaoScottTest(sample)
    sandwich_test = ScoreTest(sample)
    if _compute_score_skewness(sandwich_test) <= _MAX_SKEWNESS:
        return sandwich_test
    skewed_test = _SkewedScoreTest(sample)
    vars(skewed_test).update(vars(sandwich_test))  # The two share their null fit and their scores.
    return skewed_test


def build_binary_sample(
    study: Study,
    rows: Integers | Flags | slice,
    w: Floats,
    z: Floats,
    *,
    response: Flags | None = None,
    offset: Floats | None = None,
    link: Link | None = None,
) -> BinarySample:
    """Build the data of a test on some `rows` of a study.

    `w`, `z` and `offset` hold those rows alone, whereas `response` has a value for every unit of
    the study. By default the response is who is missing, the offset 0, and the link the model's.
    """
    if response is None:
        response = study.missing
    events = response[rows].astype(float)
    if offset is None:
        offset = np.zeros(len(events))
    return BinarySample(link or study.model.g, w, z, events, offset, study.survey_design, rows)


def build_flexible_terms(units: Units, n_events: float) -> Floats:
    """Build the score test's further covariate terms: the regression's terms, and splines.

    The splines get fewer knots where there would be under five `n_events` for each term. The result
    has the shape (terms, units).
    """
    numeric_columns = units.frame.select_dtypes("number").dropna(axis=1, how="all")
    n_splines = max(int((numeric_columns.nunique() > 2).sum()), 1)
    n_spare_terms = n_events / _EVENTS_PER_TERM - max(len(units.w), len(units.x))
    spline_df = int(np.clip(1 + n_spare_terms // n_splines, _MIN_SPLINE_DF, _MAX_SPLINE_DF))
    return np.vstack([*units.matrices.values(), build_spline_terms(numeric_columns, spline_df)])


class _SkewedScoreTest(RaoScottTest):
    """The Rao-Scott test, with a note that it was chosen because the score is skewed."""

    @property
    def notes(self) -> tuple[str, ...]:
        return (
            *super().notes,
            "The outcome is too rare or skewed for the score test's sandwich variance with this "
            "many recovered values, so the test takes its Rao-Scott form.",
        )


def _compute_score_skewness(test: ScoreTest) -> float:
    """Return the largest absolute skewness of a tested term's score under the null hypothesis.

    It depends on who was recovered only through the null fit, so to choose a test by it does not
    favour either verdict.
    """
    if not test.df:
        return 0.0
    sample, scores = test.sample, test.scores
    probability = sample.link.probability(sample.offset + test.null.coefficients @ test.terms)
    variances = scores.information * test.weights * scores.residuals**2
    third_moments = variances * test.weights * scores.residuals * (1 - 2 * probability)
    skewness = np.abs(third_moments.sum(axis=1)) / (variances.sum(axis=1) ** 1.5 + 1e-300)
    return float(np.max(skewness))
