"""The form of the score test that is read far out in its tails."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from bayes_mnar import Survey
from bayes_mnar.data.survey import build_survey_design
from bayes_mnar.hypothesis_tests.likelihood_ratio import BinarySample
from bayes_mnar.hypothesis_tests.methods import make_outcome_score_test, make_test
from bayes_mnar.hypothesis_tests.score import ScoreTest
from bayes_mnar.numerics.links import LINKS


def generate_clustered_sample(rng, size, log_odds, share):
    """Missing at random, with weights, and clusters that are alike in both y and missingness."""
    group = np.arange(size) // 10
    x, weight = rng.normal(size=size), rng.uniform(1, 4, size)
    outcome_effect, missingness_effect = rng.normal(size=(2, size // 10))[:, group]
    y = rng.random(size) < expit(np.log(share) + outcome_effect)
    missing = rng.random(size) < expit(log_odds + 0.4 * x + missingness_effect)
    design = build_survey_design(
        Survey(weights="w", cluster="g"), pd.DataFrame({"w": weight, "g": group}), None
    )
    terms = np.vstack([np.ones(size), x]), 1.0 * y[None]
    return BinarySample(LINKS["logit"], *terms, 1.0 * missing, np.zeros(size), design)


def test_it_agrees_with_the_score_test_in_a_large_survey():
    sample = generate_clustered_sample(np.random.default_rng(1), 40_000, -1.0, 0.5)
    score, adjusted = ScoreTest(sample), make_outcome_score_test(sample, far_tail=True)
    assert adjusted.statistic == pytest.approx(score.statistic, rel=0.03)
    assert make_test(sample, "lrt").statistic > 1.2 * adjusted.statistic
    assert adjusted.compute_profile_interval(2, 0.95) == pytest.approx(
        score.compute_profile_interval(2, 0.95), abs=0.002
    )


@pytest.mark.slow
def test_it_holds_a_small_level_for_a_rare_outcome_where_the_score_test_does_not():
    rng, n_samples = np.random.default_rng(2), 300
    samples = [generate_clustered_sample(rng, 600, -3.2, 0.04) for _ in range(n_samples)]
    score_rate, adjusted_rate = (
        np.mean([test(sample).pvalue < 0.005 for sample in samples])
        for test in (ScoreTest, lambda sample: make_outcome_score_test(sample, far_tail=True))
    )
    assert adjusted_rate < 0.005 + 3 * np.sqrt(0.005 / n_samples) < score_rate


@pytest.mark.slow
def test_a_rare_outcome_raises_no_false_alarms_at_the_usual_level():
    rng, n_samples = np.random.default_rng(3), 300
    samples = [generate_clustered_sample(rng, 600, -2.2, 0.012) for _ in range(n_samples)]
    score_rate, chosen_rate = (
        np.mean([test(sample).pvalue < 0.05 for sample in samples])
        for test in (ScoreTest, make_outcome_score_test)
    )
    assert chosen_rate < 0.05 + 3 * np.sqrt(0.05 * 0.95 / n_samples) < score_rate
    assert "Rao-Scott" in make_outcome_score_test(samples[0]).notes[-1]


def test_a_common_outcome_keeps_the_sandwich_variance():
    sample = generate_clustered_sample(np.random.default_rng(4), 600, -2.2, 0.7)
    assert type(make_outcome_score_test(sample)) is ScoreTest
