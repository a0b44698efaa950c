"""`from_predictive` and `varying_psi`, against the built-in model and simulation."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import bayes_mnar as bm
from bayes_mnar.errors import DataError, ModelError


@pytest.fixture(scope="module")
def predicted(study1):
    data, respondents = study1[0], study1[0].dropna()
    line = np.polynomial.Polynomial.fit(respondents["x"], respondents["y"], 1)
    spread = (respondents["y"] - line(respondents["x"])).std()
    return np.random.default_rng(1).normal(line(data["x"]), spread, (1000, len(data)))


@pytest.fixture(scope="module")
def predictive_posterior(example1, study1, predicted):
    return bm.from_predictive(example1.model, study1[0], predicted, draws=200, seed=1)


@pytest.mark.parametrize("shape", ["cuboid", "graded"])
@pytest.mark.slow
def test_a_normal_regression_gives_the_built_in_design(
    example1, study1, posterior1, predictive_posterior, shape
):
    truth = example1.replace(covariates=study1[0][["x"]])
    from_predictions, built_in = (
        bm.robust_design(source, 0.3, shape=shape) for source in (predictive_posterior, posterior1)
    )
    assert bm.evaluate(truth, from_predictions).power > 0.98 * bm.evaluate(truth, built_in).power
    simulation = bm.simulate_power(predictive_posterior, from_predictions, replicates=4000, seed=1)
    assert abs(simulation.power - from_predictions.power) < 0.01 + 3 * simulation.power_se


def test_lam_is_a_logistic_regression_with_the_offset_k(example1, study1, predicted):
    import statsmodels.api as sm

    data, priors = study1[0], {"psi": bm.Prior("Normal", mu=-0.2, sigma=1e-5)}
    lam = bm.from_predictive(example1.model, data, predicted, priors=priors, seed=1).draws.lam
    offset = special.logsumexp(-0.2 * predicted, axis=0) - np.log(len(predicted))
    fit = sm.Logit(data["y"].isna(), sm.add_constant(data["x"]), offset=offset).fit(disp=False)
    assert (np.abs(lam.mean(axis=0) - fit.params) < 0.3 * fit.bse).all()
    assert lam.std(axis=0) == pytest.approx(fit.bse.to_numpy(), rel=4 / np.sqrt(800))


@pytest.mark.slow
def test_it_feeds_the_whole_workflow(predictive_posterior, study1, tmp_path):
    data, complete = study1
    priors = bm.prior_grid("psi", "Normal", mu=[-0.2, 0.05], sigma=0.02)
    strong, weak = bm.prior_sensitivity(predictive_posterior, priors, c1=0.3, shape="graded").table[
        "power"
    ][:2]
    assert strong > 0.7 > 0.3 > weak
    budget = bm.required_budget(predictive_posterior, 0.6, shape="graded", replicates=500, seed=1)
    assert budget.design.power >= 0.6 and budget.n_recover < budget.table["follow-ups"].iloc[1]
    plan = bm.load_plan(
        bm.draw_plan(budget.design, data, id="id", seed=1).save(tmp_path / "p.json")
    )
    assert bm.mnar_test(plan, complete.loc[plan.contacts.index]).psi["y"] < 0
    with pytest.raises(bm.MnarError, match="only for the original rows"):
        budget.design.probability(data.assign(x=data["x"] + 1))


def test_labelled_draws_are_matched_to_the_data_s_index(
    example1, study1, predicted, predictive_posterior
):
    data = study1[0].set_axis(study1[0].index * 2 + 5)
    coordinates = {"unit": data.index[::-1]}
    draws = xr.DataArray(
        predicted.reshape(2, 500, -1)[..., ::-1], coordinates, ("chain", "draw", "unit")
    )
    tree = xr.DataTree.from_dict({"predictions": xr.Dataset({"y": draws, "mu": draws * 0})})
    from_labelled = bm.from_predictive(example1.model, data, tree, draws=200, seed=1)
    assert from_labelled.draws.lam == pytest.approx(predictive_posterior.draws.lam)
    assert (
        f"pooled in {len(predictive_posterior.draws.respondents.y)} bins"
        in predictive_posterior.conclusion()
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda draws: draws[:, ::-1], "do not line up"),
        (lambda draws: draws[:, :775], "Predict for every row"),
        (lambda draws: draws[:500].T, "Transpose"),
        (lambda draws: draws.mean(axis=0) + draws / 100, "not of its mean"),
        (lambda draws: draws + 100, "another scale"),
        (lambda draws: np.where(np.arange(1000) == 7, np.nan, draws), "not finite in rows 7"),
    ],
)
def test_draws_of_something_else_are_refused(example1, study1, predicted, spoil, message):
    with pytest.raises(DataError, match=message):
        bm.from_predictive(example1.model, study1[0], spoil(predicted))


@pytest.mark.slow
def test_a_model_that_saw_each_outcome_is_found_and_the_test_says_so(example1, study1, predicted):
    data, complete = study1
    leaky = np.where(data["y"].isna(), predicted, 0.7 * predicted + 0.3 * data["y"].to_numpy())
    with pytest.warns(bm.MnarWarning, match="out-of-fold"):
        source = bm.from_predictive(example1.model, data, leaky, draws=50, seed=1)
    plan = bm.draw_plan(bm.robust_design(source, 0.3, shape="graded"), data, id="id", seed=1)
    with pytest.warns(bm.MnarWarning, match="Overfitting"):
        bm.mnar_test(plan, complete.loc[plan.contacts.index])


def test_heavy_tails_are_warned_of(example1, study1, predicted):
    heavy_tailed = predicted + 0.1 * np.random.default_rng(2).standard_cauchy(predicted.shape).clip(
        -2e3, 2e3
    )
    with pytest.warns(bm.MnarWarning, match="Heavy tails"):
        bm.from_predictive(example1.model, study1[0], heavy_tailed, draws=50, seed=1)


def test_other_links_and_priors_are_refused(example1, study1, predicted):
    with pytest.raises(ModelError, match="logit"):
        bm.from_predictive(example1.model.replace(link="probit"), study1[0], predicted)
    with pytest.raises(ModelError, match="psi and lam alone"):
        bm.from_predictive(
            example1.model, study1[0], predicted, priors={"sigma": bm.Prior("HalfNormal", sigma=1)}
        )


def test_a_varying_psi_has_the_simulated_power_and_makes_the_design_hedge():
    truth = bm.load_scenario("bernoulli").replace(psi=[1.3])
    varied, local = bm.varying_psi(truth, 0.7, seed=1), bm.local_design(truth, 0.15, shape="graded")
    hedged, local_under_variation = (
        bm.robust_design(varied, 0.15, shape="graded"),
        bm.evaluate(varied, local),
    )
    assert local_under_variation.power < local.power - 0.05
    assert hedged.power >= local_under_variation.power - 1e-3
    mild = bm.varying_psi(bm.load_scenario("example1"), seed=1)
    design = bm.robust_design(mild, 0.3, shape="graded")
    assert abs(bm.simulate_power(mild, design, seed=1).power - design.power) < 0.02
    with pytest.raises(ModelError, match="outcome alone"):
        bm.varying_psi(bm.load_scenario("example3"))


def test_a_model_that_is_merely_too_wide_is_not_taken_for_overfitted(example1, study1, predicted):
    wide = predicted + np.random.default_rng(2).normal(0, 2, predicted.shape)
    assert not bm.from_predictive(example1.model, study1[0], wide, draws=50, seed=1).notes


def test_groups_that_only_the_predictions_know_put_the_test_in_doubt():
    rng = np.random.default_rng(1)
    site, age = rng.integers(25, size=2000), rng.normal(size=2000)
    effect = 0.7 * rng.normal(size=25)[site]
    complete = pd.DataFrame({"site": site, "age": age, "y": rng.normal(age + effect)})
    data = complete.assign(y=complete["y"].mask(rng.logistic(size=2000) < effect - 1))
    draws, options = rng.normal(age + effect, 1, (500, 2000)), {"draws": 50, "seed": 1}
    with pytest.warns(bm.MnarWarning, match="predictions explain who is missing"):
        posterior = bm.from_predictive(bm.SelectionModel("y ~ age"), data, draws, **options)
    plan = bm.draw_plan(bm.robust_design(posterior, 0.3, purpose="estimate"), data, seed=1)
    with pytest.warns(bm.MnarWarning, match="predictions explain who is missing"):
        test = bm.mnar_test(plan, complete.loc[plan.contacts.index, ["y"]])
    assert test.rejected and "false alarm" in test.conclusion()
    with_site = bm.from_predictive(bm.SelectionModel("y ~ age + C(site)"), data, draws, **options)
    assert not any("predictions explain" in note for note in with_site.notes)
