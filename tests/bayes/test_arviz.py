"""ArviZ's own functions on `Posterior.idata`, in whichever generation is installed."""

import numpy as np
import pytest
from bayes_support import MODEL, draw_augmented_sample, generate_study
from matplotlib import pyplot
from scipy import special, stats

import bayes_mnar as bm
from bayes_mnar.bayes import compat, fit_study

az = compat.import_arviz()
IS_ARVIZ_0 = az.__version__.startswith("0.")
PRIORS = {"psi": bm.Prior("Normal", mu=-0.4, sigma=0.1), "sigma": bm.Prior("HalfNormal", sigma=3)}
TERMS = ["beta[Intercept]", "beta[x]", "sigma", "lam[Intercept]", "lam[x]", "psi[y]"]


def fit_posterior(priors, *, after_follow_up=False):
    data, outcomes = generate_study(200)
    if not after_follow_up:
        return bm.fit(MODEL, data, priors=priors, draws=100, seed=1)
    sample = draw_augmented_sample(MODEL, data, outcomes)
    return fit_study(sample.study, sample, priors=priors, draws=100, seed=1)


@pytest.mark.parametrize(
    "priors", [None, PRIORS, {"psi": "empirical"}, {"beta": {"x": PRIORS["psi"]}}]
)
def test_the_summary_has_each_term_once(priors):
    assert list(az.summary(fit_posterior(priors).idata).index) == TERMS


def test_a_parameter_in_parts_keeps_its_own_labels():
    summary = az.summary(fit_posterior({"lam": {"x": bm.Prior("StudentT", nu=3)}}).idata)
    assert summary.index.is_unique and set(TERMS) < set(summary.index)
    assert summary.loc["lam_part[x]"].equals(summary.loc["lam[x]"].rename("lam_part[x]"))


def test_the_prior_group_follows_the_stated_priors():
    prior = fit_posterior(PRIORS).idata["prior"]
    for name, stated in PRIORS.items():
        assert stats.kstest(prior[name].to_numpy().ravel(), stated.law.cdf).statistic < 0.002


def test_predictive_draws_are_those_of_respondents():
    posterior = fit_posterior({"psi": bm.Prior("DiracDelta", c=-1.5)})
    predicted = posterior.idata["posterior_predictive"]["outcome"].to_numpy()
    draws, x = posterior.draws, generate_study(200)[0].dropna()["x"].to_numpy()
    # Brute force: generate outcomes, and keep those that the mechanism lets through.
    rng = np.random.default_rng(1)
    y = (draws.beta @ [1 + 0 * x, x]) + draws.sigma[:, None] * rng.normal(size=(50, 400, len(x)))
    responding = special.expit(-(draws.lam @ [1 + 0 * x, x]) - draws.psi * y)
    expected = np.mean((y * responding).sum(axis=0) / responding.sum(axis=0))
    error = predicted.mean(axis=2).std() / np.sqrt(200)
    assert predicted.mean() == pytest.approx(expected, abs=4 * error)
    assert expected - y.mean() > 20 * error
    observed = posterior.idata["observed_data"]["outcome"]
    np.testing.assert_array_equal(observed, generate_study(200)[0]["y"].dropna())


@pytest.mark.slow
@pytest.mark.parametrize("after_follow_up", [False, True])
def test_every_usual_plot_and_loo_runs(after_follow_up):
    idata = fit_posterior(PRIORS, after_follow_up=after_follow_up).idata
    if IS_ARVIZ_0:
        plots = [az.plot_trace, az.plot_forest, az.plot_dist_comparison, az.plot_ppc]
    else:
        plots = [az.plot_trace, az.plot_forest, az.plot_prior_posterior, az.plot_ppc_dist]
    for plot in plots:
        plot(idata)
        assert any(ax.has_data() for ax in pyplot.gcf().axes)
        pyplot.close("all")
    loo = az.loo(idata)
    assert 3 < (loo.p_loo if IS_ARVIZ_0 else loo.p) < 9


@pytest.mark.slow
def test_pymc_s_own_predictive_groups_replace_ours_and_survive():
    import pymc as pm

    posterior = fit_posterior(PRIORS, after_follow_up=True)
    with posterior.pymc_model:
        pm.sample_posterior_predictive(
            posterior.idata, extend_inferencedata=True, compile_kwargs={"mode": "FAST_COMPILE"}
        )
        pm.compute_log_likelihood(posterior.idata, compile_kwargs={"mode": "FAST_COMPILE"})
    assert "was_missing" in posterior.idata["posterior_predictive"]
    assert "unit" in posterior.idata["log_likelihood"]
