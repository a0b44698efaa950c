"""`from_pymc` on draws whose meaning is known."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray
from bayes_support import MODEL, before, generate
from scipy import special

import bayes_mnar as bm
from bayes_mnar.errors import ConvergenceWarning

SAMPLE = ("chain", "draw")


def plain():
    """The default posterior's draws, with no labels."""
    return xarray.Dataset(
        {
            name: ((*SAMPLE, f"{name}_dim_0")[: v.ndim + 1], v.reshape(4, 500, *v.shape[1:]))
            for name, v in before().draws.values.items()
        }
    )


@cache
def sites():
    """A study with sites that differ in both parts, and draws close about its parameters."""
    rng = np.random.default_rng(2)
    site, x, (u, v) = rng.integers(6, size=1500), rng.normal(size=1500), rng.normal(size=(2, 6))
    y = rng.normal(1 + x + u[site])
    missing = rng.random(1500) < special.expit(-0.5 + 0.5 * x + 0.6 * v[site] - 0.4 * y)
    names = np.array(list("fbdace"))
    data = pd.DataFrame({"x": x, "site": names[site], "y": np.where(missing, np.nan, y)})

    def about(value, *dims):
        return (*SAMPLE, *dims), rng.normal(value, 0.01, (2, 150, *np.shape(value)))

    draws = {"beta": about([1, 1], "term"), "lam": about([0.5, -0.5], "term"), "sigma": about(1)}
    draws |= {"beta_site": about(u, "site"), "lam_site": about(0.6 * v, "site")}
    draws |= {"sigma_site": about(1), "psi": about(-0.4)}
    return data, xarray.Dataset(draws, {"term": ["x", "Intercept"], "site": names}), site


def test_draws_come_back_as_they_were():
    for given in (plain(), before().idata):
        found = bm.from_pymc(MODEL, generate()[0], given)
        assert found.draws.to_frame().equals(before().draws.to_frame()) and not found.notes


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + site", "y ~ x + C(site)"])
def test_effects_of_groups_enter_both_linear_predictors(formula):
    data, given, site = sites()
    found = bm.from_pymc(bm.SelectionModel(formula), data, given)
    units, x = found.draws.study.units, np.array([data["x"], np.ones(len(data))])
    for name, terms in (("beta", units.x), ("lam", units.w)):
        wanted = given[name].to_numpy() @ x + given[f"{name}_site"].to_numpy()[..., site]
        np.testing.assert_allclose(found.draws.values[name] @ terms, np.vstack(wanted), atol=1e-9)
    assert "site" in found.model.missingness


@pytest.mark.parametrize("name", ["hurdle_gamma", "ordinal", "normal_spread"])
def test_other_families_take_effects_of_groups(name):
    truth, rng = bm.load_scenario(name), np.random.default_rng(1)
    data = truth.generate(seed=1)[0].head(500).assign(arm=np.arange(500) % 2)
    given = xarray.Dataset(coords={"arm": ["1", "0"]})
    for key, value in (dict(truth.draws.values) | {"beta_arm": np.array([[0.05, 0]])}).items():
        dims = (*SAMPLE, "arm" if "arm" in key else f"{key}_dim_0")[: value.ndim + 1]
        given[key] = dims, rng.normal(value[0], 1e-4, (2, 150, *value.shape[1:]))
    found = bm.from_pymc(truth.model, data, given).to_frame()["mean"]
    wanted = truth.to_frame()["value"]
    np.testing.assert_allclose(found[wanted.index], wanted, atol=1e-4)
    assert found["beta", "C(arm)[T.1]"] == pytest.approx(0.05, abs=1e-4)


@pytest.mark.slow
def test_draws_with_groups_feed_designs_budgets_simulation_and_plans(tmp_path):
    data, given, _ = sites()
    belief = {"psi": bm.Prior("Normal", mu=-0.4, sigma=0.01)}
    found = bm.from_pymc(MODEL, data, given, priors=belief)
    design = bm.robust_design(found, c1=0.1)
    simulated = bm.simulate_power(found, design, replicates=1500, seed=1)
    assert design.power == pytest.approx(simulated.power, abs=0.02 + 3 * simulated.power_se)
    compared = bm.compare_designs(found, c1=0.1, shape="graded", efficiency=False).table["power"]
    assert compared["robust"] > compared["random"] == pytest.approx(design.random.power)
    assert bm.required_budget(found, power=design.power).design.power >= design.power - 0.01
    plan = bm.load_plan(bm.draw_plan(design, data, seed=1).save(tmp_path / "plan.json"))
    assert plan.study.model == found.model and plan.priors == belief


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.rename(lam="gamma"), "no variable 'lam'"),
        (lambda d: d.isel(term=[0]), "lack the terms .?Intercept"),
        (lambda d: d.assign_coords(term=["age", "Intercept"]), "no term 'age'"),
        (lambda d: d.assign(psi=d["lam"].drop_vars("term").rename(term="k")), "psi has 2 number"),
        (lambda d: d.assign(sigma=-d["sigma"]), "above 0"),
        (lambda d: d.assign(sigma=d["sigma"].where(d["draw"] > 0)), "missing or infinite"),
        (lambda d: d.isel(site=slice(5)), "no effect for the groups .?e"),
        (lambda d: d.drop_vars("site"), "which effect is whose"),
        (lambda d: d.assign(beta_site=d["beta_site"] * d["beta"]), "at most one more"),
        (lambda d: d.assign(psi_site=d["lam_site"]), "its own psi"),
        (lambda d: d["beta"].to_numpy(), "holds no posterior draws"),
        (lambda d: [d, d.isel(draw=slice(50))], "same chains and draws"),
    ],
)
def test_unusable_draws_are_refused_by_name(change, cause):
    with pytest.raises(bm.MnarError, match=cause):
        bm.from_pymc(MODEL, sites()[0], change(sites()[1]))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.assign(sigma=d["sigma"] + 0.05 * d["chain"]), "R-hat is"),
        (lambda d: d.isel(draw=slice(3)), "too short"),
        (
            lambda d: SimpleNamespace(posterior=d, sample_stats={"diverging": np.arange(9) < 2}),
            "2 divergences",
        ),
        (lambda d: d.assign(lam=-d["lam"], psi=-d["psi"]), "do not predict who is missing"),
        (lambda d: d.assign(beta=2 * d["beta"]), "the respondents' outcomes"),
        (lambda d: d.rename(beta_site="u", lam_site="v"), "differ by .?site"),
        (lambda d: d.assign(psi=0 * d["psi"]), "no design has power"),
    ],
)
def test_doubtful_draws_warn_and_keep_the_warning(change, cause):
    with pytest.warns(bm.MnarWarning) as caught:
        found = bm.from_pymc(MODEL, sites()[0], change(sites()[1]))
    assert pd.Series(found.notes).str.contains(cause).any()
    assert (caught[0].category is ConvergenceWarning) == ("converged" in found.notes[0])


@pytest.mark.filterwarnings("ignore:.*is taken as normal")
def test_a_psi_that_learnt_from_skewness_warns_and_a_held_one_does_not():
    rng = np.random.default_rng(1)
    data = generate()[0]
    data["y"] = (data["x"] + rng.exponential(size=len(data))).where(rng.random(len(data)) > 0.3)
    priors = {"psi": bm.Prior("Normal", mu=1.5, sigma=0.1)}
    given = bm.fit(MODEL, data, priors=priors, draws=100, seed=1).idata["posterior"]
    given = xarray.Dataset({name: given[name] for name in ("beta", "sigma", "lam", "psi")})
    with pytest.warns(bm.MnarWarning, match="artefact.*pm.do"):
        bm.from_pymc(MODEL, data, given)
    assert not bm.from_pymc(MODEL, data, given, priors=priors).notes
    held = SimpleNamespace(
        posterior=given.drop_vars("psi"), constant_data=xarray.Dataset({"psi": ("k", [1.5])})
    )
    found = bm.from_pymc(MODEL, data, [held, held])
    assert not found.notes and "held" in found.conclusion() and (found.draws.psi == 1.5).all()
