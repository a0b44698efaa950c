"""The compiled kernels, through the public calls, equal the paper's method in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayes_mnar as bm
from bayes_mnar.paper import plain_numpy as paper

X = stats.norm(0, 4).ppf((np.arange(400) + 0.5) / 400)
LINKS = {"logit": paper.LOGIT, "probit": paper.PROBIT}
EXAMPLE_1 = paper.Parameters(beta=(2, -2), sigma=2, lam=(-2, 0.4), psi=-0.15)


def make_scenario(truth):
    link = "logit" if truth.link is paper.LOGIT else "probit"
    model = bm.SelectionModel("y ~ x", link=link)
    covariates = pd.DataFrame({"x": X})
    return bm.Scenario(
        model, list(truth.beta), truth.sigma, list(truth.lam), [truth.psi], covariates, n=len(X)
    )


@settings(max_examples=20)
@given(
    link=st.sampled_from(list(LINKS)),
    slope=st.floats(-0.2, 0.2),
    psi=st.floats(-0.3, -0.05) | st.floats(0.05, 0.3),
    sigma=st.floats(0.5, 2),
    low=st.floats(-8, -4),
    high=st.floats(4, 8),
    c1=st.floats(0.05, 0.25),
)
def test_both_criteria_are_equal(link, slope, psi, sigma, low, high, c1):
    truth = paper.Parameters((1, -0.3), sigma, (-0.7, slope), psi, LINKS[link])
    design = bm.evaluate(make_scenario(truth), bm.Region({"x": (low, high)}), c1)
    noncentrality = paper.compute_noncentrality(truth, X, (low, high), c1)
    variance = paper.compute_psi_variance(truth, X, (low, high), c1)
    assert design.noncentrality == pytest.approx(noncentrality, rel=1e-4)
    assert design.variance == pytest.approx(variance, rel=1e-4)


def test_the_averages_over_draws_are_equal():
    draws = [EXAMPLE_1._replace(psi=psi) for psi in (-0.2, -0.1, 0.05)]
    region = (-np.inf, 6.0)
    design = bm.evaluate(list(map(make_scenario, draws)), bm.Region({"x": (None, 6.0)}), 0.2)
    averages = [paper.average_criterion(draws, X, region, 0.2, algorithm) for algorithm in (1, 2)]
    assert [design.noncentrality, design.variance] == pytest.approx(averages, rel=1e-4)


@pytest.mark.parametrize("link", LINKS)
def test_the_likelihood_ratio_tests_are_equal(link):
    scenario = make_scenario(paper.Parameters((1, -0.3), 2, (-0.7, 0.1), 0.2, LINKS[link]))
    data, complete = scenario.generate(seed=1)
    region = bm.Region({"x": (None, 4.0)})
    plan = bm.draw_plan(region, data, model=scenario.model, c1=0.4, id="id", seed=1)
    test = bm.mnar_test(plan, complete.loc[plan.contacts.index, ["id", "y"]])

    is_recovered = data.index.isin(plan.contacts.index)
    is_kept = (data["y"].notna() & (data["x"] <= 4)).to_numpy()
    if link != "logit":  # The share c2 of those respondents is a random sample.
        recovery_rate = is_recovered.sum() / (data["y"].isna() & (data["x"] <= 4)).sum()
        n_wanted = paper.choose_c2(recovery_rate, LINKS[link]) * is_kept.sum()
        is_kept = is_kept & data.index.isin(test.augmented.index)
        assert is_kept.sum() == pytest.approx(n_wanted, abs=0.5)
    sample = paper.augment(data["x"].to_numpy(), complete["y"].to_numpy(), is_recovered, is_kept)
    assert test.statistic == pytest.approx(paper.compute_likelihood_ratio(sample, LINKS[link]))
    assert test.pvalue == pytest.approx(paper.compute_pvalue(sample, LINKS[link]))


@pytest.mark.parametrize("algorithm", [1, 2])
def test_the_search_does_as_well_as_the_grid_and_finds_the_same_edge(algorithm):
    n_edges = 11
    low, high = paper.search_region([EXAMPLE_1], X, 0.3, algorithm, n_edges)
    on_grid = paper.average_criterion([EXAMPLE_1], X, (low, high), 0.3, algorithm)
    design = bm.local_design(make_scenario(EXAMPLE_1), 0.3, algorithm=algorithm)
    assert design.noncentrality >= on_grid if algorithm == 1 else design.variance <= on_grid
    share_inside = design.region.contains(pd.DataFrame({"x": X})).mean()
    assert share_inside == pytest.approx(np.mean((low <= X) & (high >= X)), abs=1 / (n_edges - 1))
