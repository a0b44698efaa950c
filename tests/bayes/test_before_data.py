"""Draws from the priors, and what they imply."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayes_mnar as bm
from bayes_mnar.bayes import prior_draws, priors_around
from bayes_mnar.errors import ModelError
from bayes_mnar.model.priors import Prior
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.parameter_draws.scenario import Scenario

TRUTH = load_scenario("example1")


def test_draws_follow_the_priors_and_the_rest_stay():
    prior = Prior("Triangular", lower=-0.3, c=-0.1, upper=0)
    draws = prior_draws(TRUTH, {"psi": prior}, hold_missing_rate=False, n=500, seed=1).draws
    assert stats.kstest(draws.psi[:, 0], prior.law.cdf).statistic < 1e-3
    assert (draws.lam == [-2, 0.4]).all() and (draws.sigma == 2).all() and draws.n == 500


def test_lam_holds_the_log_odds_at_the_expected_outcome():
    draws = prior_draws(TRUTH, {"psi": Prior("Normal", sigma=0.2)}, seed=1).draws
    np.testing.assert_allclose(draws.lam + draws.psi * draws.beta, [[-2.3, 0.7]] * 1000)


def test_a_model_needs_every_prior():
    options = {"covariates": {"x": stats.norm(0, 4)}, "n": 1000, "seed": 1}
    from_model = prior_draws(TRUTH.model, TRUTH.priors, **options)
    assert from_model.to_frame().equals(prior_draws(TRUTH, seed=1).to_frame())
    with pytest.raises(ModelError, match="sigma has no prior"):
        prior_draws(TRUTH.model, {"beta": Prior("Normal")}, **options)
    with pytest.raises(ModelError, match="no priors"):
        prior_draws(TRUTH, {})
    with pytest.raises(ModelError, match="spread"):
        priors_around(TRUTH, 0)


def test_priors_around_do_not_depend_on_units():
    rescaled_scenario = Scenario(
        TRUTH.model, [20, -2], 20, [-2, 0.04], [-0.015], covariates={"x": stats.norm(0, 40)}, n=1000
    )
    original, scaled = (
        prior_draws(scenario, priors_around(scenario), draws=200, seed=1)
        for scenario in (TRUTH, rescaled_scenario)
    )
    np.testing.assert_allclose(original.draws.psi, 10 * scaled.draws.psi)
    np.testing.assert_allclose(original.draws.lam, scaled.draws.lam * [1, 10])
    assert original.draws.psi.std() * TRUTH.sigma == pytest.approx(0.25, rel=0.01)


def test_predictive_check_equals_a_generated_study():
    narrow = prior_draws(TRUTH, {"psi": Prior("Normal", mu=-0.15, sigma=1e-9)}, draws=5, seed=1)
    check, count = narrow.predictive_check(), 400_000
    data, complete = TRUTH.replace(n=count).generate(seed=1)
    rate, bias = check.to_frame()["mean"].iloc[:2]
    assert rate == pytest.approx(data["y"].isna().mean(), abs=4 * np.sqrt(0.25 / count))
    error = complete["y"].std() / np.sqrt(count)
    assert bias == pytest.approx(data["y"].mean() - complete["y"].mean(), abs=4 * error)
    assert check.plot(Figure().subplots()).get_ylabel() == "bias in the mean of y"
    assert "24%" in repr(check) and "per unit of y" in narrow.plot(Figure().subplots()).get_xlabel()


def test_predictive_check_notes_priors_that_make_everybody_missing():
    diffuse = prior_draws(
        load_scenario("nlsy_a"), {"lam": Prior("Normal", sigma=5)}, draws=50, seed=1
    )
    assert "almost everybody" in diffuse.predictive_check().notes[-1]


def test_priors_on_some_terms_are_checked_on_the_study_s_own_rows(example1, study1):
    data, stated = study1[0], {"beta": {"x": bm.Prior("Normal", mu=-2, sigma=0.1)}}
    belief = bm.prior_draws(example1.model, stated, data=data, draws=400, seed=1)
    assert belief.draws.beta[:, 1].std() == pytest.approx(0.1, rel=0.01)
    of_fit = bm.fit(example1.model, data, priors=stated, draws=25, seed=1).prior_of_psi
    assert belief.draws.psi.std() == pytest.approx(of_fit.std(), rel=0.01)

    check = belief.predictive_check()
    observed = check.to_frame()["observed"].dropna()
    np.testing.assert_allclose(
        observed, [data["y"].isna().mean(), data["y"].mean(), data["y"].std(ddof=0)]
    )
    assert "plausible" in check.conclusion()
    # One draw's implied figures, against studies that are generated under it.
    rows = np.tile(np.arange(len(data)), (1, 100))
    y, missing, _ = belief.draws.take([0]).sample(
        belief.draws.study.units, np.random.default_rng(1), rows
    )
    respondents = y[~missing]
    error = respondents.std() / np.sqrt(len(respondents))
    implied = check.sample.loc[0, ["respondents' mean", "respondents' sd"]]
    np.testing.assert_allclose(implied, [respondents.mean(), respondents.std()], atol=4 * error)

    wrong_units = belief.refit({"sigma": bm.Prior("LogNormal", mu=6, sigma=0.1)})
    assert "respondents' sd: under 1%" in wrong_units.predictive_check().conclusion()
    with pytest.raises(bm.MnarError, match="covariates="):
        bm.prior_draws(example1, data=data)
