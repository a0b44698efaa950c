"""The posterior of a coefficient, against the design-based estimate, arithmetic and PyMC."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import bayes_mnar as bm
from bayes_mnar import Prior
from bayes_mnar.bayes import compat

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
WIDE = Prior("Normal", mu=0, sigma=100)


@pytest.fixture(scope="module")
def trial():
    """A follow-up of a trial with three outcomes, in which 60% of the contacts answer."""
    rng = np.random.default_rng(1)
    n = 2000
    complete = pd.DataFrame({"arm": np.arange(n) % 2, "x": rng.normal(size=n)})
    complete["site"] = rng.choice(list("abc"), n)
    complete["clinic"] = rng.choice(list("abcdefghijkl"), n)
    residuals = rng.normal(0, 2, n)
    complete["y"] = complete["arm"] + complete["x"] + residuals
    complete["b"] = 1.0 * (complete["y"] > 1)
    complete["cost"] = np.exp(complete["y"] / 4)
    is_missing = rng.random(n) < special.expit(-1 + complete["arm"] * (0.7 + 0.2 * residuals))
    data = complete.copy()
    data.loc[is_missing, ["y", "b", "cost"]] = np.nan
    formulas = {"y": "normal", "b": "bernoulli", "cost": "gamma"}
    models = [
        bm.SelectionModel(f"{name} ~ arm + x", family=kind) for name, kind in formulas.items()
    ]
    plan = bm.draw_plan(bm.Region({}), data, model=models, c1=0.6, seed=1)
    answers = complete.loc[plan.contacts.index, list(formulas)].sample(frac=0.6, random_state=1)
    return plan.record(answers).with_data(data)


@pytest.mark.parametrize(
    "formula", ["y ~ arm", "y ~ x + arm * site", "b ~ arm + x", "log(cost) ~ C(arm)", "y ~ 1"]
)
def test_a_flat_prior_gives_the_design_based_estimate(trial, formula):
    prior = Prior("Normal", sigma=10) if formula.startswith("b") else WIDE
    table = bm.posterior_estimate(trial, formula=formula, prior=prior).to_frame()
    expected = bm.estimate(trial, formula=formula).to_frame()
    assert table.index.equals(expected.index)
    np.testing.assert_allclose(
        (table["estimate"] - expected["estimate"]) / table["sd"], 0, atol=0.05
    )
    lengths = (table["high"] - table["low"]) / (expected["high"] - expected["low"])
    np.testing.assert_allclose(lengths, 1, atol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_psi_fixed_at_zero_gives_least_squares_on_all_the_known_outcomes(seed):
    # The two estimators are equivalent only if the data really are missing at random.
    rng = np.random.default_rng(seed)
    n = 2000
    complete = pd.DataFrame({"arm": np.arange(n) % 2, "x": rng.normal(size=n)})
    complete["y"] = complete["arm"] + complete["x"] + rng.normal(0, 2, n)
    is_missing = rng.random(n) < special.expit(-1 + 0.7 * complete["arm"])
    data = complete.assign(y=complete["y"].mask(is_missing))
    plan = bm.draw_plan(bm.Region({}), data, model="y ~ arm + x", c1=0.4, seed=1)
    follow_up = plan.record(complete.loc[plan.contacts.index, ["y"]])

    under_mar = Prior("DiracDelta", c=0)
    row = bm.posterior_estimate(follow_up, formula="y ~ arm + x", prior=under_mar).table.loc["arm"]
    fit = smf.ols("y ~ arm + x", data.assign(y=follow_up.known)).fit()
    assert row["bias"] == pytest.approx(0, abs=0.01)
    assert row["estimate"] == pytest.approx(fit.params["arm"], abs=0.25 * fit.bse["arm"])
    assert row["sd"] == pytest.approx(fit.bse["arm"], rel=0.1)


def test_each_arm_draws_its_own_effect_of_not_answering(trial):
    def summarise(unanswered):
        result = bm.posterior_estimate(trial, formula="y ~ arm", prior=WIDE, unanswered=unanswered)
        return result.table.loc["arm"]

    # An arm's mean moves by psi, times the residual variance, times the share that never answers.
    by_arm = trial.data["y"].isna().groupby(trial.data["arm"]).mean().to_numpy() * 0.4 * 4
    unrelated = summarise(None)
    shift = summarise(Prior("DiracDelta", c=1))["estimate"] - unrelated["estimate"]
    assert shift == pytest.approx(by_arm[1] - by_arm[0], abs=0.08)
    added_variance = summarise(Prior("Normal"))["sd"] ** 2 - unrelated["sd"] ** 2
    assert np.sqrt(added_variance) == pytest.approx(np.hypot(*by_arm), rel=0.1)


def test_a_term_with_many_groups_gets_no_posterior(trial):
    with pytest.warns(bm.MnarWarning, match="no posterior.*'clinic"):
        result = bm.posterior_estimate(trial, formula="y ~ arm + clinic")
    table = result.to_frame()
    assert (
        list(table.dropna().index) == ["Intercept", "arm"] and table["design_based"].notna().all()
    )
    assert "'arm = 0', 'arm = 1'" in result.conclusion() and result.plot().lines


def test_arviz_reads_the_draws(trial):
    result = bm.posterior_estimate(trial, formula="y ~ arm + x", unanswered="empirical")
    summary = compat.import_arviz().summary(result.idata, var_names="coefficient", round_to="none")
    assert summary.loc["coefficient[arm]", "mean"] == pytest.approx(
        result.table.loc["arm", "estimate"]
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"formula": "y + b ~ arm"}, "takes one outcome"),
        ({"formula": "y ~ arm", "negligible": {"age": 1}}, "no coefficient 'age'"),
        ({"formula": "y ~ arm", "negligible": -1}, "positive size"),
        ({"formula": "y ~ arm", "prior": {"arm": WIDE}}, "arm"),
        ({"formula": "y ~ clinic"}, "no posterior"),
        ({"link": "logit"}, "for a formula"),
    ],
)
def test_bad_arguments_are_refused(trial, options, cause):
    with pytest.raises(bm.MnarError, match=cause):
        bm.posterior_estimate(trial, **options)


@pytest.mark.slow
def test_the_pymc_model_has_the_same_posterior(trial):
    import pymc as pm

    result = bm.posterior_estimate(trial, formula="b ~ arm + x", unanswered=Prior("Normal"))
    with result.pymc_model:
        sampled = pm.sample(1000, chains=2, cores=1, nuts_sampler="nutpie", random_seed=1)
    theirs = sampled.posterior["coefficient"]
    errors = compat.import_arviz().mcse(sampled, var_names="coefficient")["coefficient"].to_numpy()
    table = result.table.loc[theirs["term"].to_numpy()]
    difference = theirs.mean(("chain", "draw")).to_numpy() - table["estimate"]
    np.testing.assert_array_less(difference.abs(), 4 * errors)
    np.testing.assert_allclose(theirs.std(("chain", "draw")), table["sd"], rtol=0.1)
