"""Mixtures and point masses as priors of psi."""

from functools import cache

import numpy as np
import pytest
from bayes_support import MODEL, draw_augmented_sample, generate_study
from scipy import special, stats

import bayes_mnar as bm
from bayes_mnar.bayes import fit_study
from bayes_mnar.design.guessed_psi import condition_on_psi

SPIKE, SLAB = bm.Prior("DiracDelta", c=0), bm.Prior("Normal", mu=0, sigma=0.3)
MIXED = bm.Prior("Mixture", w=[0.7, 0.3], comp_dists=[SPIKE, SLAB])
TWO_SIGNS = bm.Prior(
    "Mixture",
    w=[0.1, 0.9],
    comp_dists=[bm.Prior("Normal", mu=-0.5, sigma=0.05), bm.Prior("Uniform", lower=0, upper=0.2)],
)
FLAT = {"lam": bm.Prior("Normal", sigma=3)}


@cache
def updated_posterior(prior):
    sample = draw_augmented_sample(MODEL, *generate_study(300), share=0.25)
    return fit_study(sample.study, sample, priors={"psi": prior, **FLAT}, seed=1)


def integrate_likelihood(sample, psi):
    """The augmented sample's likelihood at each psi, with lam integrated out on a grid."""
    x, y = sample.study.frame["x"].to_numpy()[sample.rows], sample.raw
    intercept, slope = (
        axis.ravel() for axis in np.meshgrid(np.linspace(-3, 1, 41), np.linspace(-1.5, 2.5, 41))
    )
    base, sign = intercept[:, None] + slope[:, None] * x + sample.offset, 2.0 * sample.missing - 1
    prior = stats.norm.logpdf(intercept, 0, 3) + stats.norm.logpdf(slope, 0, 3)
    log_densities = [
        special.log_expit(sign * (base + value * y)).sum(axis=1) + prior for value in psi
    ]
    return np.exp(special.logsumexp(log_densities, axis=1))


@pytest.mark.parametrize("prior", [MIXED, TWO_SIGNS])
def test_the_posterior_equals_brute_force(prior):
    posterior, shares = updated_posterior(prior), (np.arange(60) + 0.5) / 60
    grid = np.concatenate([component.law.ppf(shares) for _, component in prior.components])
    mass = integrate_likelihood(posterior.augmented, grid) * np.repeat(prior.arguments["w"], 60)
    mass, psi = mass / mass.sum(), posterior.draws.psi[:, 0]
    assert 0.05 < mass[grid < 0].sum() < 0.97
    assert np.mean(psi < 0) == pytest.approx(mass[grid < 0].sum(), abs=0.02)
    assert psi.mean() == pytest.approx(mass @ grid, abs=4 * psi.std() / len(psi) ** 0.5)


def test_a_spike_gives_the_odds_that_the_bayes_factor_implies(tmp_path):
    posterior = bm.load_posterior(updated_posterior(MIXED).save(tmp_path / "posterior.nc"))
    mar, factor = np.mean(posterior.draws.psi == 0), updated_posterior(SLAB).bayes_factor().value
    assert posterior.priors["psi"] == MIXED
    assert posterior.bayes_factor().value == pytest.approx(factor)
    assert mar == pytest.approx(0.7 / (0.7 + 0.3 * factor), abs=0.01)
    assert f"probability of MAR is {mar:.3f}" in posterior.conclusion()
    assert "excludes 0" not in posterior.conclusion()
    assert posterior.reweighting({"psi": SLAB})[1] == np.inf
    assert np.isfinite(posterior.idata["log_prior"]["psi"]).all()


@pytest.mark.filterwarnings("ignore:Lack of fit")
def test_a_mixture_survives_a_model_file_and_a_plan(tmp_path):
    (tmp_path / "model.toml").write_text(
        '[model]\nformula = "y ~ x"\n[priors.psi]\ndistribution = "Mixture"\nw = [0.7, 0.3]\n'
        'comp_dists = [{ distribution = "DiracDelta", c = 0 },\n'
        '{ distribution = "Normal", mu = 0, sigma = 0.3 }]\n'
    )
    stored, data = bm.load_model(tmp_path / "model.toml"), generate_study(300)[0]
    posterior = bm.fit(stored.model, data, priors=stored.priors, draws=25, seed=1)
    assert np.mean(posterior.draws.psi == 0) == 0.7
    plan = bm.draw_plan(bm.robust_design(posterior, c1=0.4), data, seed=1)
    assert bm.load_plan(plan.save(tmp_path / "plan.json")).priors == {"psi": MIXED}


def test_each_term_of_a_vector_has_its_own_exact_spike():
    model = bm.SelectionModel("y ~ x", "x + y + x:y")
    psi = bm.fit(model, generate_study(200)[0], priors={"psi": MIXED}, draws=25, seed=1).draws.psi
    assert (psi == 0).mean(axis=0).tolist() == [0.7, 0.7]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"priors": {"beta": MIXED}}, "only psi may have a mixture"),
        ({"priors": {"psi": MIXED}, "psi_from": "all"}, "psi_from='all' cannot"),
        ({"priors": {"psi": SPIKE}, "method": "pymc"}, "method='pymc' cannot"),
    ],
)
def test_what_the_samplers_cannot_do_is_refused(options, cause):
    with pytest.raises(bm.MnarError, match=cause):
        bm.fit(MODEL, generate_study(100)[0], **options)


@pytest.mark.parametrize("w", [[0.5, 0.6], [1], [-1, 2], "half"])
def test_weights_must_be_probabilities(w):
    with pytest.raises(bm.MnarError, match="add up to 1"):
        bm.Prior("Mixture", w=w, comp_dists=[SPIKE, SLAB])


def test_the_mean_given_psi_is_that_of_the_draws_near_it():
    posterior = bm.fit(MODEL, generate_study(300)[0], seed=1)
    sample = posterior.draws.to_frame()
    near = sample[(sample["psi", "y"] + 0.4).abs() < 0.05]
    for source in (posterior, posterior.draws):
        conditional_means = condition_on_psi(source, -0.4).to_frame().iloc[0]
        assert conditional_means["psi", "y"] == -0.4
        assert (
            (conditional_means - near.mean()).abs()
            < 4 * near.std() * (1 / len(near) + 1 / 400) ** 0.5
        ).all()
    with pytest.raises(bm.MnarError, match="Guess within that range"):
        condition_on_psi(posterior.draws, 5)
