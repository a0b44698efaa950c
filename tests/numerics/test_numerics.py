"""Short cuts for many units, against the plain calculation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_mnar.model.region import find_enlargement
from bayes_mnar.model.whitening import compute_whitener, find_independent_terms


def test_terms_are_whitened_in_blocks_even_with_a_far_mean_and_a_rare_level():
    rng, count = np.random.default_rng(1), 30_001
    x = np.vstack([np.ones(count), rng.normal(1e4, 1, count), np.arange(count) == count - 1])
    white = compute_whitener(x) @ x
    assert white @ white.T / count == pytest.approx(np.eye(3), abs=1e-9)
    assert find_independent_terms(np.vstack([x, x[1] - x[2]])).tolist() == [True, True, True, False]


@given(st.integers(0, 10_000), st.integers(1, 400), st.sampled_from([0, 1, 6]))
def test_an_enlargement_is_the_least_that_holds_the_budget(seed, needed, digits):
    rng = np.random.default_rng(seed)
    distance, missing = rng.normal(1, 1, 500).round(digits).clip(0), rng.random(500) < 0.6
    distance[rng.random(500) < 0.1] = np.inf
    reachable = np.sort(distance[missing & (distance < np.inf)])
    amount, n_inside = find_enlargement(distance, missing, needed)
    assert amount == reachable[:needed][-1]
    assert (n_inside >= needed) == (len(reachable) >= needed)
