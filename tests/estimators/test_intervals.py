"""The interval's correction for skewness."""

import numpy as np
import pytest
from scipy import stats

from bayes_mnar.estimators.intervals import Linearised


@pytest.mark.parametrize("sign", [1, -1])
def test_the_interval_of_a_skewed_mean_leans_to_the_side_on_which_student_s_misses(sign):
    n_samples, size = 20_000, 60
    samples = sign * (np.random.default_rng(1).exponential(size=(n_samples, size)) - 1)
    means = samples.mean(axis=1)
    intervals = Linearised(
        estimate=means,
        pieces=(samples - means[:, None]) / np.sqrt(size * (size - 1)),
        restored_pieces=np.zeros((n_samples, 0)),
        unseen_variance=np.zeros((n_samples, 2)),
        design_df=size - 1,
        lacks_variance=np.zeros(n_samples, dtype=bool),
    ).compute_intervals(0.95)
    # The first term of the Cornish-Fisher expansion of Student's statistic, from Hall (1992).
    critical = stats.norm.ppf(0.975)
    lean = stats.skew(samples, axis=1) * (2 * critical**2 + 1) / (6 * np.sqrt(size))
    np.testing.assert_allclose(
        intervals.high + intervals.low - 2 * means, lean * intervals.se, atol=1e-9
    )

    student_misses = np.mean(sign * means + stats.t.ppf(0.975, size - 1) * intervals.se < 0)
    corrected_misses = np.mean((intervals.high if sign > 0 else -intervals.low) < 0)
    assert corrected_misses < student_misses - 3 * np.sqrt(student_misses / n_samples)
