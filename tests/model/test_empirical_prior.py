"""The empirical prior on psi, wherever a prior is taken."""

import numpy as np
import pytest
from scipy import stats

import bayes_mnar as bm
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE, EMPIRICAL_SPREAD
from bayes_mnar.parameter_draws.empirical_prior import build_planning_draws

EMPIRICAL = {"psi": "empirical"}
LAW = stats.t(EMPIRICAL_NU, 0, EMPIRICAL_SCALE)
TRUTH = bm.load_scenario("example1")
DATA, COMPLETE = TRUTH.generate(seed=1)


def compute_residual_sd(data):
    respondents = data.dropna()
    residuals = respondents["y"] - np.polyval(
        np.polyfit(respondents["x"], respondents["y"], 1), respondents["x"]
    )
    return np.sqrt(np.sum(residuals**2) / (len(respondents) - 2))


def follows_the_law(effects):
    """The draws are stratified, so they lie much nearer than independent ones would."""
    return stats.kstest(np.ravel(effects), LAW.cdf).statistic < 0.01


@pytest.fixture(scope="module")
def posterior():
    return bm.fit(TRUTH.model, DATA, priors=EMPIRICAL, draws=100, seed=1)


def test_the_effect_follows_students_t_in_any_units(posterior):
    assert follows_the_law(posterior.draws.psi * compute_residual_sd(DATA))
    cents = DATA.assign(y=100 * DATA["y"] + 7)
    in_cents = bm.fit(TRUTH.model, cents, priors=EMPIRICAL, draws=100, seed=1)
    np.testing.assert_allclose(100 * in_cents.draws.psi, posterior.draws.psi, rtol=1e-6)


def test_another_link_gets_the_same_belief():
    probit = bm.fit(TRUTH.model.replace(link="probit"), DATA, priors=EMPIRICAL, draws=100, seed=1)
    assert follows_the_law(probit.draws.psi * compute_residual_sd(DATA) / probit.model.g.scale)


def test_terms_with_covariates_keep_the_size_of_the_effect_at_any_origin():
    model = TRUTH.model.replace(missingness="x + y + x:y")
    for shift in (0, 50):
        data = DATA.assign(x=DATA["x"] + shift)
        psi = bm.fit(model, data, priors=EMPIRICAL, draws=100, seed=1).draws.psi
        effects = (psi[:, :1] + psi[:, 1:] * data["x"].to_numpy()) * compute_residual_sd(data)
        assert np.median(np.abs(effects)) == pytest.approx(LAW.ppf(0.75), rel=0.35)


def test_draws_before_data_use_the_scenarios_spread(tmp_path):
    assert follows_the_law(bm.prior_draws(TRUTH, EMPIRICAL, seed=1).draws.psi * TRUTH.sigma)
    path = tmp_path / "model.toml"
    path.write_text('[model]\nformula = "y ~ x"\n[priors]\npsi = "empirical"\n')
    assert bm.load_model(path).priors == EMPIRICAL


def test_it_serves_the_users_own_predictions():
    respondents = DATA.dropna()
    line = np.polyval(np.polyfit(respondents["x"], respondents["y"], 1), DATA["x"])
    predicted = np.random.default_rng(1).normal(line, compute_residual_sd(DATA), (200, len(DATA)))
    predictive_posterior = bm.from_predictive(
        TRUTH.model, DATA, predicted, priors=EMPIRICAL, draws=200, seed=1
    )
    assert follows_the_law(predictive_posterior.draws.psi * compute_residual_sd(DATA))


def test_it_survives_storing_and_updating(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.nc")
    assert bm.load_posterior(tmp_path / "posterior.nc").priors == EMPIRICAL
    design = bm.evaluate(posterior, bm.Region({}), c1=0.9)
    bm.draw_plan(design, DATA, id="id", seed=1).save(tmp_path / "plan.json")
    plan = bm.load_plan(tmp_path / "plan.json")
    answers = COMPLETE.loc[plan.contacts.index, ["id", "y"]]
    updated = bm.update(plan, answers, draws=250, seed=1)
    assert updated.priors == EMPIRICAL
    # The likelihood of psi is nearly normal, so a grid gives the posterior mean.
    psi_row = bm.mnar_test(plan, answers).to_frame().iloc[0]
    grid = np.linspace(-1, 1, 2001)
    density = LAW.pdf(grid * compute_residual_sd(DATA)) * stats.norm.pdf(grid, *psi_row.iloc[:2])
    exact = np.average(grid, weights=density)
    assert updated.draws.psi.mean() == pytest.approx(exact, abs=0.15 * psi_row.iloc[1])
    stated_priors = {"psi": {"y": bm.Prior("Normal", mu=0, sigma=1)}}
    assert bm.update(plan, answers, priors=stated_priors, draws=25, seed=1).priors == stated_priors


def test_psi_differs_between_units_in_the_draws_for_planning(posterior):
    draws = build_planning_draws(posterior)
    deviations = draws.compute_psi_deviation(posterior.study.units) / draws.psi
    assert np.sqrt(np.mean(deviations**2)) == pytest.approx(EMPIRICAL_SPREAD, rel=0.15)
    assert build_planning_draws(bm.fit(TRUTH.model, DATA, draws=25, seed=1)).psi_pattern is None


@pytest.mark.parametrize(
    "priors", [{"lam": "empirical"}, {"psi": "empiric"}, {"psi": {"y": "empirical"}}]
)
def test_other_words_and_places_are_refused(priors):
    with pytest.raises(bm.MnarError, match="'psi': 'empirical'"):
        bm.fit(TRUTH.model, DATA, priors=priors)
