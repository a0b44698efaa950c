"""The table of designs by budgets, and the figure of a sensitivity analysis."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

import bayes_mnar as bm
from bayes_mnar.errors import DesignError

GRID = bm.prior_grid("psi", "Normal", mu=[0, 0.25, 0.4], sigma=[0.05, 0.1])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def sweep(posterior1):
    return bm.prior_sensitivity(posterior1, GRID, c1=0.3, power=0.8)


@pytest.mark.parametrize(
    ("name", "budgets"), [("c1", [0.3, 0.1]), ("n_recover", np.array([30, 60]))]
)
def test_a_list_of_budgets_stacks_the_single_comparisons(example1, name, budgets):
    guesses = {"reversed": example1.replace(lam=[-1, -0.4])}
    result = bm.compare_designs(example1, guesses=guesses, **{name: budgets})
    assert result.table.index.names == [name, "design"]
    for budget in budgets:
        single = bm.compare_designs(example1, guesses=guesses, **{name: budget})
        pd.testing.assert_frame_equal(result.table.loc[budget], single.table)
    lines = {line.get_label(): line.get_ydata() for line in result.plot(what="regret").lines}
    expected = result.table["regret"].xs("random", level="design").sort_index()
    np.testing.assert_array_equal(lines["random"], expected)
    assert "'local' has the most power" in result.conclusion()


@pytest.mark.parametrize(
    ("budgets", "cause"),
    [({"c1": []}, "is empty"), ({"c1": [0.2, 2]}, "c1"), ({"c1": [0.2], "n_recover": 9}, "budget")],
)
def test_a_bad_list_of_budgets_is_refused(example1, budgets, cause):
    with pytest.raises(bm.MnarError, match=cause):
        bm.compare_designs(example1, **budgets)


def test_the_budget_by_prior_is_that_of_required_budget(sweep, posterior1):
    name = "psi: mu=0.25, sigma=0.05"
    alone = bm.required_budget(posterior1.refit(GRID[name]), power=0.8, replicates=0)
    assert sweep.table.loc[name, "n_recover"] == pytest.approx(alone.n_recover, rel=0.05)
    assert np.isnan(sweep.table.loc["psi: mu=0, sigma=0.05", "n_recover"])
    assert "no budget has power 0.8" in sweep.notes[-1]


def test_the_figure_draws_the_table_against_location_and_scale(sweep):
    axes = np.reshape(sweep.figure().axes, (-1, 2))
    assert [ax.get_ylabel() for ax in axes[-3:, 0]] == [
        "upper edge of x",
        "predicted power",
        "contacts for power 0.8",
    ]
    line = next(line for line in axes[-2, 0].lines if line.get_label() == "scale 0.1")
    np.testing.assert_allclose(line.get_xdata(), [0, 0.25, 0.4])
    np.testing.assert_allclose(line.get_ydata(), sweep.table["power"].iloc[1:6:2])
    legend = [text.get_text() for text in axes[-1, 0].get_legend().get_texts()]
    assert {"empirical prior, 90%", "psi as strong as a covariate"} < set(legend)


def test_a_covariate_s_psi_is_its_logistic_coefficient_in_the_outcome_s_units():
    truth = bm.load_scenario("example2")
    data = truth.generate(seed=1)[0]
    data["x2"] += 0.3 * data["x1"]
    posterior = bm.fit(truth.model, data, draws=25, seed=1)
    found = bm.prior_sensitivity(posterior, [bm.Prior("Normal")], c1=0.3).covariate_psi
    slope = smf.logit("m ~ x1 + x2", data.assign(m=1 * data["y"].isna())).fit(disp=0).params["x2"]
    ratio = smf.ols("x2 ~ x1", data).fit().resid.std() / posterior.study.regression.residual_sd
    assert found["x2"] == pytest.approx(slope * ratio, rel=2e-3)


def test_designs_that_agree_are_plotted_by_their_power(sweep):
    assert (sweep.cross.max() - sweep.cross).max(axis=None) < 0.005
    points = {line.get_label(): line.get_xdata() for line in sweep.plot().lines}
    np.testing.assert_array_equal(points["robust design"], sweep.table["power"].iloc[:-1])


def test_the_figure_refuses_priors_that_do_not_move_psi(posterior1):
    priors = bm.prior_grid("sigma", "HalfNormal", sigma=[3, 10])
    with pytest.raises(DesignError, match="use plot"):
        bm.prior_sensitivity(posterior1, priors, c1=0.3).figure()
