"""Newton's method from starts that put rare groups far on the wrong side."""

import numpy as np
import pytest
from scipy import special

from bayes_mnar.design.criteria import ExpectedSample, algorithm_1
from bayes_mnar.design.moments import LikelihoodMoments
from bayes_mnar.model.whitening import compute_whitener
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.links import LOGIT

# A large group, two that are all missing, one that is all observed, and a small mixed one.
SIZES, MISSING = np.array([3000, 12, 4, 20, 10]), np.array([300, 12, 4, 0, 7])
GROUPS = np.eye(5)[:, np.repeat(np.arange(5), SIZES)]
TERMS = np.vstack([np.ones(SIZES.sum()), GROUPS[1:]])
WHITE, ZEROS = compute_whitener(TERMS) @ TERMS, np.zeros(SIZES.sum())


def far_starts(count):
    log_odds = np.random.default_rng(1).normal(0, 12, (count, 5))
    log_odds[:, 0] = -1
    return log_odds @ GROUPS @ WHITE.T / SIZES.sum()


def test_a_fit_that_claims_to_converge_is_at_the_maximum():
    ones = np.concatenate([np.arange(n) < k for n, k in zip(SIZES, MISSING, strict=True)]) * 1.0
    share = MISSING / SIZES
    maximum = np.sum(special.xlogy(MISSING, share) + special.xlogy(SIZES - MISSING, 1 - share))
    fits = [
        fit_binary(BinaryData(LOGIT, WHITE, ones, 1 - ones, ZEROS), at, 1e-10)
        for at in far_starts(200)
    ]
    values = [fit[1] for fit in fits if fit[-1]]
    assert len(values) > 100
    assert values == pytest.approx([maximum] * len(values), abs=1e-4)


def test_a_mechanism_that_w_describes_has_no_noncentrality_from_any_start():
    log_odds, ones = np.array([-2.0, 30, 25, -30, 1]) @ GROUPS, ZEROS + 1
    variance = special.expit(log_odds) * special.expit(-log_odds)
    sample = ExpectedSample(LOGIT, WHITE, mass=ones, log_odds=log_odds, c_star=ones, offset=ZEROS)
    moments = LikelihoodMoments(gain_from_y=ZEROS, response_variance=variance)
    for start in far_starts(200):
        fit = algorithm_1(sample, moments, start, 1e-13)
        assert fit.noncentrality == pytest.approx(0, abs=0.01)
