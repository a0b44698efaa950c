"""The weighted risk curve and its influence values, against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_mnar.estimators.risk_curve import RiskCurve

PERIOD_ENDS = np.array([2.0, 4.0, np.inf])


def generate_patients(seed):
    """Few patients with many ties, competing events, and weights that change or are 0."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 25)
    weights = rng.uniform(0.5, 3, (3, size)) * (rng.random(size) < 0.85)
    return rng.integers(0, 8, size).astype(float), rng.integers(0, 3, size), weights


def compute_risk_by_loop(time, event, weights, by, kind):
    risk, event_free = 0.0, 1.0
    for now in np.unique(time[time <= by]):
        current = weights[PERIOD_ENDS.searchsorted(now)]
        at_risk = current[time >= now].sum()
        if at_risk:
            risk += event_free * current[(time == now) & (event == kind)].sum() / at_risk
            event_free *= 1 - current[(time == now) & (event > 0)].sum() / at_risk
    return risk


@given(st.integers(0, 10**6), st.integers(0, 8), st.sampled_from([1, 2]))
def test_the_risk_and_its_influence_are_those_of_the_definition(seed, by, kind):
    time, event, weights = generate_patients(seed)
    curve = RiskCurve(time, event, weights, PERIOD_ENDS)
    expected = compute_risk_by_loop(time, event, weights, by, kind)
    assert curve.compute_risk(np.array([by]), kind)[0] == pytest.approx(expected, abs=1e-12)

    step = 1e-6
    derivatives = [
        compute_risk_by_loop(time, event, weights * (1 + step * change), by, kind)
        - compute_risk_by_loop(time, event, weights * (1 - step * change), by, kind)
        for change in np.eye(len(time))
    ]
    influence = curve.compute_influence(by, kind)
    np.testing.assert_allclose(influence, np.array(derivatives) / (2 * step), atol=1e-7)


@given(st.integers(0, 10**6))
def test_the_risks_of_all_events_rise_and_add_up_to_at_most_one(seed):
    curve = RiskCurve(*generate_patients(seed), PERIOD_ENDS)
    risks = np.array([curve.compute_risk(np.arange(9.0), kind) for kind in (1, 2)])
    assert (np.diff(risks) >= 0).all() and risks.sum(axis=0).max() <= 1 + 1e-12
