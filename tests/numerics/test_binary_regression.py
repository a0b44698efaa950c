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
SIZES, N_MISSING = np.array([3000, 12, 4, 20, 10]), np.array([300, 12, 4, 0, 7])
GROUPS = np.eye(5)[:, np.repeat(np.arange(5), SIZES)]
TERMS = np.vstack([np.ones(SIZES.sum()), GROUPS[1:]])
WHITENED_TERMS, ZEROS = compute_whitener(TERMS) @ TERMS, np.zeros(SIZES.sum())


def draw_distant_starts(count):
    log_odds = np.random.default_rng(1).normal(0, 12, (count, 5))
    log_odds[:, 0] = -1
    return log_odds @ GROUPS @ WHITENED_TERMS.T / SIZES.sum()


def test_a_fit_that_claims_to_converge_is_at_the_maximum():
    missing_by_group = [
        np.arange(size) < n_missing for size, n_missing in zip(SIZES, N_MISSING, strict=True)
    ]
    successes = np.concatenate(missing_by_group) * 1.0
    missing_share = N_MISSING / SIZES
    maximum = np.sum(
        special.xlogy(N_MISSING, missing_share)
        + special.xlogy(SIZES - N_MISSING, 1 - missing_share)
    )
    fits = [
        fit_binary(BinaryData(LOGIT, WHITENED_TERMS, successes, 1 - successes, ZEROS), start, 1e-10)
        for start in draw_distant_starts(200)
    ]
    log_likelihoods = [fit.log_likelihood for fit in fits if fit.converged]
    assert len(log_likelihoods) > 100
    assert log_likelihoods == pytest.approx([maximum] * len(log_likelihoods), abs=1e-4)


def test_a_mechanism_that_w_describes_has_no_noncentrality_from_any_start():
    log_odds, ones = np.array([-2.0, 30, 25, -30, 1]) @ GROUPS, ZEROS + 1
    variance = special.expit(log_odds) * special.expit(-log_odds)
    sample = ExpectedSample(
        LOGIT, WHITENED_TERMS, mass=ones, log_odds=log_odds, c_star=ones, offset=ZEROS
    )
    moments = LikelihoodMoments(gain_from_y=ZEROS, response_variance=variance)
    for start in draw_distant_starts(200):
        fit = algorithm_1(sample, moments, start, 1e-13)
        assert fit.noncentrality == pytest.approx(0, abs=0.01)
