"""`to_pymc`, the priors of PyMC and Bambi, and the PyMC files in models/."""

import runpy

import numpy as np
import pytest
from bayes_support import MODEL, generate_study
from scipy import stats

import bayes_mnar as bm
from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.model.priors import read_priors
from bayes_mnar.parameter_draws.model_file import find_bundled_models

with pymc_session():
    import pymc as pm
    import pytensor

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
UNCOMPILED = pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")
FAMILIES = {
    bm.load_model(name).model.description.partition("(")[2]: name for name in find_bundled_models()
}
LINKS = ["logit", "probit", "cloglog"]


def assert_same_density(model, data, priors=None):
    """PyMC's density of the parameters in the data's units, against the NumPy one of `fit`."""
    posterior = bm.fit(model, data, priors=priors, draws=25, chains=1, seed=1)
    pymc_model, draws = model.to_pymc(data, priors), posterior.draws
    untransformed = pm.model.transform.conditioning.remove_value_transforms(pymc_model)
    log_densities = untransformed.compile_fn(
        [untransformed.varlogp, untransformed.datalogp], mode=UNCOMPILED
    )

    def get_value(name, draw):
        parameter, _, term = name.rstrip("]").partition("[")
        values, terms = draws.values[parameter][draw], draws.terms.parameters[parameter].labels
        if term == "others":
            return values[
                [terms.index(label) for label in pymc_model.coords[f"{parameter}_other_term"]]
            ]
        return values[terms.index(term)] if term else values

    evaluations = [
        log_densities(
            {variable.name: get_value(variable.name, draw) for variable in pymc_model.free_RVs}
        )
        for draw in range(4)
    ]
    prior, likelihood = np.array(evaluations).T
    expected = posterior.likelihood.compute_pointwise(posterior.values[:4]).sum(axis=1)
    np.testing.assert_allclose(likelihood, expected, atol=2e-3)
    assert np.ptp(prior - posterior.log_prior()[:4]) < 1e-6
    return pymc_model


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("name", FAMILIES.values())
def test_the_density_is_that_of_the_default_sampler(name, link):
    truth = bm.load_scenario(name)
    pymc_model = assert_same_density(
        truth.model.replace(link=link), truth.generate(seed=1)[0].head(200)
    )
    assert {variable.name for variable in pymc_model.free_RVs} == set(truth.draws.values)


STUDENT_T = bm.Prior("StudentT", nu=4, sigma=[3, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("priors", "free"),
    [
        ({"psi": "empirical"}, {"psi[y]", "psi[others]", "lam", "beta"}),
        ({"lam": {"x": bm.Prior("Normal", mu=1)}, "beta": STUDENT_T}, {"psi", "lam", "beta"}),
        (
            {"lam": {"x": bm.Prior("Gamma", alpha=2, beta=3)}},
            {"psi", "lam[x]", "lam[others]", "beta"},
        ),
    ],
)
def test_stated_priors_keep_the_density_in_awkward_units(priors, free):
    data = generate_study(200)[0]
    data = data.assign(x=data["x"] + 50, y=np.exp(data["y"] / 4) * 1000)
    model = bm.SelectionModel("log(y) ~ x", "x + log(y) + x:log(y)")
    free = {name.replace("[y]", "[log(y)]") for name in free} | {"sigma"}
    assert {variable.name for variable in assert_same_density(model, data, priors).free_RVs} == free


@pytest.mark.slow
def test_pymc_draws_from_the_prior_intervenes_and_draws_the_graph():
    data = generate_study(60)[0]
    slab = pm.Normal.dist(0, 0.3)
    pymc_model = MODEL.to_pymc(
        data, {"psi": pm.Mixture.dist([0.4, 0.6], [pm.DiracDelta.dist(0.0), slab])}
    )
    assert pymc_model.coords["beta_term"] == ("Intercept", "x")
    graph = pm.model_graph.ModelGraph(pymc_model).make_compute_graph()
    assert graph["outcome"] == {"beta", "sigma"} and graph["was_missing"] == {"psi", "lam"}
    options = {"random_seed": 1, "compile_kwargs": {"mode": UNCOMPILED}}
    psi = pm.sample_prior_predictive(400, pymc_model, **options)["prior"]["psi"].to_numpy()
    assert np.mean(psi == 0) == pytest.approx(0.4, abs=4 * 0.025)
    assert stats.kstest(psi[psi != 0], stats.norm(0, 0.3).cdf).pvalue > 1e-3
    intervened = pm.do(MODEL.to_pymc(data), {"beta": np.array([5.0, 0.0]), "sigma": 0.01})
    outcome = pm.sample_prior_predictive(5, intervened, **options)["prior_predictive"]["outcome"]
    assert list(outcome["respondent"]) == list(np.flatnonzero(data["y"].notna()))
    np.testing.assert_allclose(outcome, 5, atol=0.06)


@pytest.mark.slow
def test_scaled_variables_keep_the_posterior():
    data = generate_study(60)[0]
    pymc_model = MODEL.to_pymc(
        data.assign(x=1e4 * data["x"], y=1e3 * data["y"]), {"psi": "empirical"}
    )
    assert [variable.name for variable in pymc_model.value_vars] == [
        "psi_scaled__",
        "lam_scaled__",
        "beta_scaled__",
        "sigma_log__",
    ]
    density, rescaled_density = (
        model.compile_logp(mode=UNCOMPILED)
        for model in (pymc_model, MODEL.to_pymc(data * 1e5, {"psi": "empirical"}))
    )
    rng, differences = np.random.default_rng(1), []
    for _ in range(3):
        point = {
            variable.name: rng.uniform(-1, 1, 1 + ("psi" not in variable.name))
            for variable in pymc_model.value_vars[:3]
        }
        points = [point | {"sigma_log__": np.log(unit)} for unit in (1e3, 1e5)]
        differences.append(density(points[0]) - rescaled_density(points[1]))
    # The units change only the respondents' densities, each by the same factor.
    np.testing.assert_allclose(differences, data["y"].notna().sum() * np.log(100), rtol=1e-8)


@pytest.mark.parametrize(
    "dist",
    [
        lambda: pm.Normal.dist(1, tau=4),
        lambda: pm.Gamma.dist(mu=2, sigma=0.5),
        lambda: pm.Exponential.dist(3),
        lambda: pm.HalfNormal.dist(2),
        lambda: pm.SkewNormal.dist(alpha=3, mu=1, sigma=2),
        lambda: pm.Truncated.dist(pm.Normal.dist(1, 2), lower=0),
        lambda: pm.NormalMixture.dist([0.25, 0.75], mu=[-1, 2], sigma=0.5),
    ],
)
def test_a_distribution_of_pymc_keeps_its_density(dist):
    law = read_priors({"psi": dist()})["psi"].law
    values = law.ppf([0.02, 0.5, 0.9])
    np.testing.assert_allclose(law.cdf(values), [0.02, 0.5, 0.9])
    expected = pm.logp(dist(), values).eval(mode=UNCOMPILED)
    np.testing.assert_allclose(law.logpdf(values), expected, atol=1e-6)


def test_priors_that_cannot_be_read_are_refused():
    for dist, cause in [
        (pm.Normal.dist(0, pm.HalfNormal.dist()), "must be numbers"),
        (pm.Poisson.dist(1), "Poisson cannot serve"),
        (2 * pm.Normal.dist(), "cannot serve"),
    ]:
        with pytest.raises(bm.MnarError, match=cause):
            read_priors({"psi": dist})
    with pytest.raises(bm.MnarError, match="allows a negative sigma"):
        read_priors({"sigma": pm.Normal.dist()})


@pytest.mark.slow
def test_a_prior_of_bambi_is_ours():
    with pymc_session():
        import bambi

    priors = read_priors({"beta": {"x": bambi.Prior("StudentT", nu=3, mu=0, sigma=2)}})
    assert priors == {"beta": {"x": bm.Prior("StudentT", nu=3, mu=0, sigma=2)}}
    with pytest.raises(bm.MnarError, match="must be numbers"):
        read_priors({"psi": bambi.Prior("Normal", sigma=bambi.Prior("HalfNormal", sigma=1))})


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(find_bundled_models()["gamma"].parent.glob("*.py")), ids=lambda path: path.stem
)
def test_each_pymc_file_ends_in_a_robust_region(path):
    design = runpy.run_path(str(path))["design"]
    assert design.region.sides and design.power > design.random.power
    warned = [note for note in design.notes if note.severity]  # A spread is named, in a plain note.
    assert not [note for note in warned if "do not predict" in note or "not used" in note]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "student-t"])
def test_after_a_follow_up_the_density_is_that_of_update(family, plan1, recovered1, study1):
    follow_up = plan1.record(recovered1.iloc[:-10])
    model = plan1.model.replace(family=family)
    pymc_model = model.to_pymc(follow_up)
    still_missing = study1[0].index[study1[0]["y"].isna()].difference(recovered1.index[:-10])
    assert list(pymc_model.coords["nonrespondent"]) == list(still_missing)

    plan = bm.draw_plan(plan1.region, study1[0], model=model, c1=0.3, id="id", seed=1)
    assert plan.contacts.index.equals(plan1.contacts.index)
    updated = bm.update(plan, recovered1.iloc[:-10], draws=25)
    untransformed = pm.model.transform.conditioning.remove_value_transforms(pymc_model)
    compute_likelihood = untransformed.compile_fn(untransformed.datalogp, mode=UNCOMPILED)
    found = compute_likelihood({name: value[0] for name, value in updated.draws.values.items()})
    assert found == pytest.approx(updated.likelihood.compute_total(updated.values[:1])[0], abs=2e-3)
