"""`from_pymc` on draws whose meaning is known."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray
from bayes_support import MODEL, generate_study, stage_one_posterior
from scipy import special

import bayes_mnar as bm
from bayes_mnar.errors import ConvergenceWarning

SAMPLE = ("chain", "draw")


def make_unlabelled_draws():
    """The default posterior's draws, with no labels."""
    return xarray.Dataset(
        {
            name: (
                (*SAMPLE, f"{name}_dim_0")[: values.ndim + 1],
                values.reshape(4, 500, *values.shape[1:]),
            )
            for name, values in stage_one_posterior().draws.values.items()
        }
    )


@cache
def study_with_sites():
    """A study with sites that differ in both parts, and draws close about its parameters."""
    rng = np.random.default_rng(2)
    site, x, (outcome_effects, missingness_effects) = (
        rng.integers(6, size=1500),
        rng.normal(size=1500),
        rng.normal(size=(2, 6)),
    )
    y = rng.normal(1 + x + outcome_effects[site])
    missing = rng.random(1500) < special.expit(
        -0.5 + 0.5 * x + 0.6 * missingness_effects[site] - 0.4 * y
    )
    names = np.array(list("fbdace"))
    data = pd.DataFrame({"x": x, "site": names[site], "y": np.where(missing, np.nan, y)})

    def draw_around(value, *dims):
        return (*SAMPLE, *dims), rng.normal(value, 0.01, (2, 150, *np.shape(value)))

    draws = {
        "beta": draw_around([1, 1], "term"),
        "lam": draw_around([0.5, -0.5], "term"),
        "sigma": draw_around(1),
    }
    draws |= {
        "beta_site": draw_around(outcome_effects, "site"),
        "lam_site": draw_around(0.6 * missingness_effects, "site"),
    }
    draws |= {"sigma_site": draw_around(1), "psi": draw_around(-0.4)}
    return data, xarray.Dataset(draws, {"term": ["x", "Intercept"], "site": names}), site


def test_draws_come_back_as_they_were():
    for pymc_draws in (make_unlabelled_draws(), stage_one_posterior().idata):
        posterior = bm.from_pymc(MODEL, generate_study()[0], pymc_draws)
        assert posterior.draws.to_frame().equals(stage_one_posterior().draws.to_frame())
        assert not posterior.notes


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + site", "y ~ x + C(site)"])
def test_effects_of_groups_enter_both_linear_predictors(formula):
    data, pymc_draws, site = study_with_sites()
    posterior = bm.from_pymc(bm.SelectionModel(formula), data, pymc_draws)
    units, x = posterior.draws.study.units, np.array([data["x"], np.ones(len(data))])
    for name, terms in (("beta", units.x), ("lam", units.w)):
        expected = (
            pymc_draws[name].to_numpy() @ x + pymc_draws[f"{name}_site"].to_numpy()[..., site]
        )
        np.testing.assert_allclose(
            posterior.draws.values[name] @ terms, np.vstack(expected), atol=1e-9
        )
    assert "site" in posterior.model.missingness


@pytest.mark.parametrize("name", ["hurdle_gamma", "ordinal", "normal_spread"])
def test_other_families_take_effects_of_groups(name):
    truth, rng = bm.load_scenario(name), np.random.default_rng(1)
    data = truth.generate(seed=1)[0].head(500).assign(arm=np.arange(500) % 2)
    pymc_draws = xarray.Dataset(coords={"arm": ["1", "0"]})
    for key, value in (dict(truth.draws.values) | {"beta_arm": np.array([[0.05, 0]])}).items():
        dims = (*SAMPLE, "arm" if "arm" in key else f"{key}_dim_0")[: value.ndim + 1]
        pymc_draws[key] = dims, rng.normal(value[0], 1e-4, (2, 150, *value.shape[1:]))
    means = bm.from_pymc(truth.model, data, pymc_draws).to_frame()["mean"]
    expected = truth.to_frame()["value"]
    np.testing.assert_allclose(means[expected.index], expected, atol=1e-4)
    assert means["beta", "C(arm)[T.1]"] == pytest.approx(0.05, abs=1e-4)


@pytest.mark.slow
def test_draws_with_groups_feed_designs_budgets_simulation_and_plans(tmp_path):
    data, pymc_draws, _ = study_with_sites()
    belief = {"psi": bm.Prior("Normal", mu=-0.4, sigma=0.01)}
    posterior = bm.from_pymc(MODEL, data, pymc_draws, priors=belief)
    design = bm.robust_design(posterior, c1=0.1)
    simulated = bm.simulate_power(posterior, design, replicates=1500, seed=1)
    assert design.power == pytest.approx(simulated.power, abs=0.02 + 3 * simulated.power_se)
    compared = bm.compare_designs(posterior, c1=0.1, shape="graded", efficiency=False).table[
        "power"
    ]
    assert compared["robust"] > compared["random"] == pytest.approx(design.random.power)
    assert bm.required_budget(posterior, power=design.power).design.power >= design.power - 0.01
    plan = bm.load_plan(bm.draw_plan(design, data, seed=1).save(tmp_path / "plan.json"))
    assert plan.study.model == posterior.model and plan.priors == belief


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda dataset: dataset.rename(lam="gamma"), "no variable 'lam'"),
        (lambda dataset: dataset.isel(term=[0]), "lack the terms .?Intercept"),
        (lambda dataset: dataset.assign_coords(term=["age", "Intercept"]), "no term 'age'"),
        (
            lambda dataset: dataset.assign(psi=dataset["lam"].drop_vars("term").rename(term="k")),
            "psi has 2 number",
        ),
        (lambda dataset: dataset.assign(sigma=-dataset["sigma"]), "above 0"),
        (
            lambda dataset: dataset.assign(sigma=dataset["sigma"].where(dataset["draw"] > 0)),
            "missing or infinite",
        ),
        (lambda dataset: dataset.isel(site=slice(5)), "no effect for the groups .?e"),
        (lambda dataset: dataset.drop_vars("site"), "distinct label for each group"),
        (
            lambda dataset: dataset.assign(beta_site=dataset["beta_site"] * dataset["beta"]),
            "at most one more",
        ),
        (lambda dataset: dataset.assign(psi_site=dataset["lam_site"]), "its own psi"),
        (lambda dataset: dataset["beta"].to_numpy(), "holds no posterior draws"),
        (lambda dataset: [dataset, dataset.isel(draw=slice(50))], "same chains and draws"),
    ],
)
def test_unusable_draws_are_refused_by_name(change, cause):
    with pytest.raises(bm.MnarError, match=cause):
        bm.from_pymc(MODEL, study_with_sites()[0], change(study_with_sites()[1]))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            lambda dataset: dataset.assign(sigma=dataset["sigma"] + 0.05 * dataset["chain"]),
            "R-hat is",
        ),
        (lambda dataset: dataset.isel(draw=slice(3)), "too short"),
        (
            lambda dataset: SimpleNamespace(
                posterior=dataset, sample_stats={"diverging": np.arange(9) < 2}
            ),
            "2 divergences",
        ),
        (
            lambda dataset: dataset.assign(lam=-dataset["lam"], psi=-dataset["psi"]),
            "do not predict who is missing",
        ),
        (lambda dataset: dataset.assign(beta=2 * dataset["beta"]), "the respondents' outcomes"),
        (lambda dataset: dataset.rename(beta_site="u", lam_site="v"), "differ by .?site"),
        (lambda dataset: dataset.assign(psi=0 * dataset["psi"]), "no design has power"),
    ],
)
def test_doubtful_draws_warn_and_keep_the_warning(change, cause):
    with pytest.warns(bm.MnarWarning) as caught:
        posterior = bm.from_pymc(MODEL, study_with_sites()[0], change(study_with_sites()[1]))
    assert pd.Series(posterior.notes).str.contains(cause).any()
    assert (caught[0].category is ConvergenceWarning) == ("converged" in posterior.notes[0])


@pytest.mark.filterwarnings("ignore:.*is taken as normal")
def test_a_psi_that_learnt_from_skewness_warns_and_a_held_one_does_not():
    rng = np.random.default_rng(1)
    data = generate_study()[0]
    data["y"] = (data["x"] + rng.exponential(size=len(data))).where(rng.random(len(data)) > 0.3)
    priors = {"psi": bm.Prior("Normal", mu=1.5, sigma=0.1)}
    pymc_draws = bm.fit(MODEL, data, priors=priors, draws=100, seed=1).idata["posterior"]
    pymc_draws = xarray.Dataset(
        {name: pymc_draws[name] for name in ("beta", "sigma", "lam", "psi")}
    )
    with pytest.warns(bm.MnarWarning, match="artefact.*pm.do"):
        bm.from_pymc(MODEL, data, pymc_draws)
    assert not bm.from_pymc(MODEL, data, pymc_draws, priors=priors).notes
    fixed_psi = SimpleNamespace(
        posterior=pymc_draws.drop_vars("psi"), constant_data=xarray.Dataset({"psi": ("k", [1.5])})
    )
    posterior = bm.from_pymc(MODEL, data, [fixed_psi, fixed_psi])
    assert not posterior.notes
    assert "held" in posterior.conclusion()
    assert (posterior.draws.psi == 1.5).all()


# Draws of another model.


def draw_closely(values):
    """Draws that lie close about these values, as a dataset."""
    rng = np.random.default_rng(1)
    dataset = xarray.Dataset()
    for name, value in values.items():
        dims = (*SAMPLE, f"{name}_dim_0")[: 2 + np.ndim(value)]
        dataset[name] = dims, rng.normal(value, 0.001, (2, 150, *np.shape(value)))
    return dataset


@cache
def study_with_heavy_tails():
    truth = bm.load_scenario("student_t").replace(nu=3)
    values = {name: value[0] for name, value in truth.draws.values.items()}
    return truth, truth.generate(seed=1)[0], values


def test_student_t_draws_are_refused_as_normal_and_read_as_what_they_are():
    truth, data, values = study_with_heavy_tails()
    with pytest.raises(bm.MnarError, match=r"'nu'.*family='student-t'"):
        bm.from_pymc(MODEL, data, draw_closely(values))
    source = bm.from_pymc(truth.model, data, draw_closely(values))
    assert not source.notes
    power = bm.evaluate(source, bm.Region({}), c1=0.3).power
    assert power == pytest.approx(bm.evaluate(truth, bm.Region({}), c1=0.3).power, abs=0.03)


@pytest.mark.parametrize(
    ("sigma", "cause"), [(1.0, "times the predicted spread"), (1.35, "in the tails")]
)
def test_the_spread_and_the_tails_are_checked_whatever_the_variables_are_called(sigma, cause):
    _, data, values = study_with_heavy_tails()
    draws = draw_closely(values | {"sigma": sigma}).rename(nu="df")
    priors = {"psi": bm.Prior("Normal", mu=values["psi"][0], sigma=0.001)}
    with pytest.warns(bm.MnarWarning, match=cause):
        assert "not used: 'df'" in bm.from_pymc(MODEL, data, draws, priors=priors).notes[-1]


def test_a_random_slope_warns_and_a_helper_is_only_named():
    data, draws, _ = study_with_sites()
    helpers = draws.assign(z_site=(draws["beta_site"] - 1) / draws["sigma_site"])
    assert "not used: 'sigma_site', 'z_site'" in " ".join(bm.from_pymc(MODEL, data, helpers).notes)
    slopes = draws["beta_site"] * draws["lam_site"]
    with pytest.warns(bm.MnarWarning, match="'slope_site' were not used"):
        bm.from_pymc(MODEL, data, draws.assign(slope_site=slopes))


# A psi that is held at a few quantiles.


def test_held_values_of_psi_stand_for_their_prior():
    data, prior = generate_study()[0], bm.Prior("Normal", mu=-0.3, sigma=0.1)
    runs = []
    for value in prior.law.ppf((np.arange(4) + 0.5) / 4):
        held = bm.fit(
            MODEL, data, priors={"psi": bm.Prior("DiracDelta", c=value)}, draws=50, seed=1
        )
        runs.append(held.idata)
    source = bm.from_pymc(MODEL, data, runs)
    np.testing.assert_allclose(
        source.to_frame().loc[("psi", "y"), ["2.5%", "97.5%"]],
        prior.law.ppf([0.025, 0.975]),
        atol=0.002,
    )
    design = bm.evaluate(source, bm.Region({}), c1=0.3)
    whole = bm.evaluate(bm.fit(MODEL, data, priors={"psi": prior}, seed=1), design)
    np.testing.assert_allclose(design.power_interval(), whole.power_interval(), atol=0.02)
    assert "the 4 held values of psi" in design.conclusion()
    two_runs = bm.evaluate(bm.from_pymc(MODEL, data, runs[:2]), design)
    assert "the 2 values at which psi was held" in two_runs.conclusion()


# After the follow-up.


@pytest.mark.filterwarnings("ignore:The regression extrapolates")
def test_a_follow_up_takes_the_place_of_the_table(plan1, recovered1):
    follow_up = plan1.record(recovered1)
    updated = bm.update(follow_up, draws=100)
    source = bm.from_pymc(plan1.model, follow_up, updated.idata)
    assert source.to_frame().equals(updated.to_frame()) and "recovered" in source.title
    assert source.impute(2, seed=1)[0].equals(updated.impute(2, seed=1)[0])
    assert source.corrected().mnar.equals(updated.corrected().mnar)
    with pytest.raises(bm.MnarError, match=r"plan\.record"):
        bm.from_pymc(plan1.model, plan1, updated.idata)
    with pytest.raises(bm.MnarError, match="with_data"):
        bm.from_pymc(bm.SelectionModel("y ~ x + site"), follow_up, updated.idata)
    with pytest.raises(bm.MnarError, match="link='logit'"):
        bm.from_pymc(plan1.model.replace(link="probit"), follow_up, updated.idata)


@pytest.mark.filterwarnings("ignore:Lack of fit")
def test_groups_after_a_follow_up_come_from_the_attached_table():
    data, draws, _ = study_with_sites()
    plan = bm.draw_plan(bm.Region({}), data, model=MODEL, n_recover=50, seed=1)
    answers = pd.DataFrame({"y": np.random.default_rng(1).normal(size=50)}, plan.contacts.index)
    source = bm.from_pymc(MODEL, plan.record(answers).with_data(data), draws)
    assert source.to_frame().equals(bm.from_pymc(MODEL, data, draws).to_frame())


def test_update_warns_that_it_replaces_the_user_s_model(posterior1, study1, tmp_path):
    source = bm.from_pymc(posterior1.model, study1[0], posterior1.idata)
    plan = bm.draw_plan(bm.robust_design(source, c1=0.3), study1[0], id="id", seed=1)
    plan = bm.load_plan(plan.save(tmp_path / "plan.json"))
    with pytest.warns(bm.MnarWarning, match="made from your own model"):
        bm.update(plan, study1[1].loc[plan.contacts.index, ["id", "y"]], draws=25)
