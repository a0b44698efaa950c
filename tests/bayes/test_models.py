"""The likelihood and the prior, against brute force, and PyMC's model against both."""

import subprocess
import sys

import numpy as np
import pytest
from bayes_support import INVERSE_LINKS, draw_augmented_sample, generate_study
from scipy import integrate, stats

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import JointLikelihood, Observations
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.samplers.laplace import Density
from bayes_mnar.model.priors import Prior
from bayes_mnar.model.selection import SelectionModel

MECHANISMS = {
    "x + y": lambda x, y: [y],
    "x + y + x:y": lambda x, y: [y, x * y],
    "x + y + I(y**2)": lambda x, y: [y, y**2],
    "x + I(1.0 * (y > 0.5))": lambda x, y: [1.0 * (y > 0.5)],
}
STATED_PRIORS = {
    "beta": {"x": Prior("StudentT", nu=4, mu=-1, sigma=2)},
    "sigma": Prior("HalfNormal", sigma=3),
    "lam": {"Intercept": Prior("Normal", mu=-1, sigma=2)},
    "psi": {"y": Prior("Uniform", lower=-1, upper=0.5)},
}


def make_joint_likelihood(missingness="x + y", link="logit"):
    data, outcomes = generate_study(60, link)
    sample = draw_augmented_sample(SelectionModel("y ~ x", missingness, link), data, outcomes)
    return JointLikelihood(Observations(Standardisation(sample.study), sample))


@pytest.mark.parametrize("link", INVERSE_LINKS)
@pytest.mark.parametrize("missingness", MECHANISMS)
def test_likelihood_equals_brute_force_integration(missingness, link):
    joint = make_joint_likelihood(missingness, link)
    values = np.random.default_rng(1).normal(0, 0.3, (2, joint.size))
    values[1, 0] = 1.2
    draws, pointwise = joint.observed.standard.to_draws(values), joint.compute_pointwise(values)
    grid = 0.5 + (np.arange(-20_000, 20_000) + 0.5) / 1000
    for draw in range(2):
        for unit, (x, y) in enumerate(
            zip(joint.observed.standard.study.frame["x"], joint.observed.y, strict=True)
        ):
            y_values = grid if np.isnan(y) else np.array([y])
            eta = draws.lam[draw] @ [1, x] + draws.psi[draw] @ MECHANISMS[missingness](x, y_values)
            pi = INVERSE_LINKS[link](eta)
            density = stats.norm.pdf(y_values, draws.beta[draw] @ [1, x], draws.sigma[draw])
            if np.isnan(y):
                expected = integrate.trapezoid(density * pi, grid)
            else:
                expected = (
                    density * (pi if joint.observed.standard.study.missing[unit] else 1 - pi)
                ).item()
            assert np.exp(pointwise[draw, unit]) == pytest.approx(expected, rel=1e-4, abs=1e-12)
    assert np.diff(joint.compute_total(values)) == pytest.approx(np.diff(pointwise.sum(axis=1)))


@pytest.mark.parametrize("link", INVERSE_LINKS)
@pytest.mark.parametrize("missingness", ["x + y + x:y", "x + y + I(y**2)"])
def test_derivatives_equal_finite_differences(missingness, link):
    joint = make_joint_likelihood(missingness, link)
    target = Density(JointPrior(joint.observed.standard, STATED_PRIORS), joint)
    point = target.prior.to_positions(np.random.default_rng(2).normal(0, 0.15, joint.size))
    steps = 1e-5 * np.eye(joint.size)
    slopes = (
        target.compute_log_density(point + steps) - target.compute_log_density(point - steps)
    ) / 2e-5
    np.testing.assert_allclose(target.compute_gradient(point)[1], slopes, rtol=1e-3, atol=1e-3)
    values = target.prior.to_standard_values(point)
    curvatures = [
        (joint.compute_gradient(values - step)[1] - joint.compute_gradient(values + step)[1]) / 2e-5
        for step in steps
    ]
    _, gradient, information = joint.compute_derivatives(values)
    np.testing.assert_allclose(gradient[2:], joint.compute_gradient(values)[1][2:], atol=1e-3)
    np.testing.assert_allclose(information[2:, 2:], np.array(curvatures)[2:, 2:], atol=1e-2)


def test_default_prior_moves_the_log_odds_by_a_half_for_a_residual_deviation():
    standard = make_joint_likelihood("x + y + x:y", "probit").observed.standard
    positions = np.random.default_rng(0).normal(size=(20_000, standard.size))
    psi = standard.to_draws(JointPrior(standard, {}).to_standard_values(positions)).psi
    log_odds_shifts = (
        psi @ np.vstack([np.ones(60), standard.study.frame["x"]]) * standard.residual_sd
    )
    assert np.sqrt(np.mean(log_odds_shifts**2)) == pytest.approx(
        0.5 * np.sqrt(3) / np.pi, rel=4 / 200
    )


def test_unstated_terms_keep_the_default_given_the_stated_ones():
    standard = make_joint_likelihood().observed.standard
    positions = np.random.default_rng(0).normal(size=(40_000, standard.size))
    stated = {"beta": {"Intercept": Prior("Normal", mu=7, sigma=0.01)}}
    default, with_stated = (
        standard.to_draws(JointPrior(standard, priors).to_standard_values(positions)).beta
        for priors in ({}, stated)
    )
    assert with_stated[:, 0] == pytest.approx(
        7 + 0.01 * positions[:, standard.slices["beta"].start]
    )
    line = stats.linregress(*default.T)
    spread = default[:, 1].std() * np.sqrt(1 - line.rvalue**2)
    assert with_stated[:, 1].mean() == pytest.approx(
        line.intercept + 7 * line.slope, abs=4 * spread / 90
    )
    assert with_stated[:, 1].std() == pytest.approx(spread, rel=4 / 200)


@pytest.mark.parametrize("link", INVERSE_LINKS)
@pytest.mark.parametrize("missingness", MECHANISMS)
@pytest.mark.slow
def test_pymc_model_has_the_same_density(missingness, link):
    import pytensor

    from bayes_mnar.bayes.models.pymc_models import build_joint_model

    joint = make_joint_likelihood(missingness, link)
    priors = STATED_PRIORS if (missingness, link) == ("x + y", "logit") else {}
    prior = JointPrior(joint.observed.standard, priors)
    model = build_joint_model(prior, joint.observed, 2.0)
    assert not model.potentials
    outputs = [model.datalogp, model.varlogp_nojac]
    outputs += model.replace_rvs_by_values([model["standard"], model["lam"]])
    mode = pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")
    evaluate = pytensor.function(model.value_vars, outputs, mode=mode)
    rng, shapes = np.random.default_rng(3), [variable.type.shape for variable in model.value_vars]
    evaluations = [evaluate(*(rng.normal(0, 0.1, shape) for shape in shapes)) for _ in range(3)]
    likelihood, density, values, lam = map(np.array, zip(*evaluations, strict=True))
    np.testing.assert_allclose(likelihood, joint.compute_pointwise(values).sum(axis=1), rtol=1e-6)
    np.testing.assert_allclose(lam, joint.observed.standard.to_draws(values).lam)
    # PyMC's variable for the default sigma is its log.
    our_density = sum(prior.compute_log_density_by_parameter(values).values()) + (
        0 if priors else values[:, -1]
    )
    np.testing.assert_allclose(np.diff(density), np.diff(our_density), atol=1e-7)


@pytest.mark.slow
def test_a_default_fit_imports_no_sampling_library():
    code = (
        "import sys, bayes_mnar as bm; truth = bm.load_scenario('example1');"
        "bm.fit(truth.model, truth.generate(seed=1)[0], draws=100, seed=1);"
        "print(*{'pymc', 'pytensor', 'nutpie', 'arviz', 'xarray'} & set(sys.modules))"
    )
    process = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert process.stdout.strip() == ""
