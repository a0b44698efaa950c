"""The posterior of a mean, against closed forms, brute force, known mechanisms and PyMC."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mnar as bm
from bayes_mnar import MnarError, MnarWarning, Prior
from bayes_mnar.bayes.bias import N_DRAWS, BiasCurve, BiasModel, Tilt

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
WIDE = Prior("Normal", mu=0, sigma=100)
BINARY = bm.SelectionModel("b ~ x", family="bernoulli")


def generate_study(n=1200, psi=0.0, refusal=0.0, driver="y", share=0.5):
    """Stage one, and a follow-up of a `share` of the missing of whom about half answer."""
    rng = np.random.default_rng(1)
    x, noise = rng.normal(size=(2, n))
    complete = pd.DataFrame({"x": x, "y": x + 2 * noise, "b": 1.0 * (x + rng.logistic(size=n) > 0)})
    complete["cost"] = np.exp(complete["y"] / 4)
    centred = complete[driver] - complete[driver].mean()
    responded = rng.random(n) > special.expit(-0.3 + 0.4 * x + psi * centred)
    asked = ~responded & (rng.random(n) < share)
    known = responded | (asked & (rng.random(n) > special.expit(refusal * centred)))
    data = complete.assign(first=responded, asked=asked)
    data.loc[~known, ["y", "b", "cost"]] = np.nan
    return data, complete


def make_follow_up(model, data, **options):
    return bm.external_follow_up(
        model, data, answered="first", approached="asked", seed=1, **options
    )


@pytest.fixture(scope="module")
def two_outcome_follow_up():
    return make_follow_up([bm.SelectionModel("y ~ x"), BINARY], generate_study(psi=0.25)[0])


def make_bias_model(priors, bias=(0.08, -0.01, 0.05)):
    """Each bias is -psi / 2, with a standard error of 0.04 and correlations of 0.8."""
    count = len(priors)
    second_phase_covariance = 0.04**2 * (0.8 + 0.2 * np.eye(count))
    covariance = np.block(
        [
            [second_phase_covariance + 0.01**2 * np.eye(count), -second_phase_covariance],
            [-second_phase_covariance, second_phase_covariance],
        ]
    )
    curves = dict.fromkeys("abc"[:count], BiasCurve(Tilt(1.0), 1.0, 0.5, 0.25))
    return BiasModel(
        curves, np.ones(count), np.array(bias[:count]), covariance, priors, (None,) * count
    )


@pytest.mark.parametrize("count", [1, 3])
def test_normal_priors_give_the_conjugate_posterior(count):
    model = make_bias_model((Prior("Normal", mu=0.04, sigma=0.1),) * count)
    draws, precision = model.draw(np.random.default_rng(1)), np.linalg.inv(model.bias_covariance)
    covariance = np.linalg.inv(precision + np.eye(count) / 0.05**2)
    centre, sd = (
        covariance @ (precision @ model.estimated_bias - 0.02 / 0.05**2),
        covariance[0, 0] ** 0.5,
    )
    np.testing.assert_allclose(draws["bias"].mean(axis=0), centre, atol=4 * sd / N_DRAWS**0.5)
    np.testing.assert_allclose(np.cov(draws["bias"].T), covariance, atol=6 * sd**2 / N_DRAWS**0.5)
    means = 1 + model.estimated_bias - centre
    np.testing.assert_allclose(draws["mean"].mean(axis=0), means, atol=4 * sd / N_DRAWS**0.5)
    np.testing.assert_allclose(draws["mean"].var(axis=0), sd**2 + 0.01**2, rtol=6 / N_DRAWS**0.5)


def test_a_spike_at_mar_gets_its_posterior_probability():
    components = [Prior("DiracDelta", c=0), Prior("Normal", sigma=0.2)]
    draws = make_bias_model((Prior("Mixture", w=[0.3, 0.7], comp_dists=components),)).draw(
        np.random.default_rng(1)
    )
    spike, slab = stats.norm.pdf(0.08, 0, [0.04, np.hypot(0.04, 0.1)]) * [0.3, 0.7]
    assert np.mean(draws["psi"] == 0) == pytest.approx(spike / (spike + slab), abs=2 / N_DRAWS)


def test_the_shared_scale_agrees_with_weighted_draws_from_the_prior():
    model, rng = make_bias_model(("empirical",) * 3), np.random.default_rng(1)
    scale = 0.125 * np.exp(0.5 * rng.normal(size=400_000))
    bias = -scale[:, None] * rng.standard_t(3, (len(scale), 3)) / 2
    weights = stats.multivariate_normal(model.estimated_bias, model.bias_covariance).pdf(bias)
    weights, draws = weights / weights.sum(), model.draw(rng)
    for sampled, from_prior in ((draws["bias"], bias), (np.log(draws["scale"]), np.log(scale))):
        error = sampled.std(axis=0) * np.sqrt(1 / N_DRAWS + weights @ weights)
        assert np.all(np.abs(sampled.mean(axis=0) - weights @ from_prior) < 4 * error)


def test_a_wide_prior_gives_the_design_based_answer_of_a_survey_in_waves():
    data, complete = generate_study()
    data = data.assign(y=complete["y"].where(data["first"]), w=np.exp(data["x"] / 2))
    data["school"] = data["x"].rank().astype(int) // 30
    model = bm.SelectionModel("y ~ x", survey=bm.Survey(weights="w", cluster="school"))
    plan = bm.draw_plan(bm.Region({}), data, model=model, waves=[60, 60], seed=1)
    plan = plan.record(complete.loc[plan.contacts.index, ["y"]]).next_wave()
    follow_up = plan.record(complete.loc[plan.contacts.index, ["y"]])
    posterior = bm.posterior_estimate(follow_up, prior=WIDE)
    row, design_based = (
        posterior.to_frame().loc["mean"],
        bm.estimate(follow_up).to_frame().loc["mean"],
    )
    assert row["estimate"] == pytest.approx(design_based["estimate"], abs=0.01 * design_based["se"])
    assert (
        2 * 1.9 * design_based["se"]
        < row["high"] - row["low"]
        < design_based["high"] - design_based["low"]
    )
    assert any("needs no allowance" in note for note in posterior.notes)


@pytest.mark.parametrize(
    ("model", "driver", "psi", "refusal", "scale"),
    [("y ~ x", "y", 0.1, 0.3, 1), ("log(cost) ~ x", "y", 0.1, 0.15, 4), (BINARY, "b", 1, -2, 1)],
)
def test_the_true_psi_and_that_of_refusing_give_the_true_mean(model, driver, psi, refusal, scale):
    data, complete = generate_study(20_000, psi, refusal, driver, share=1)
    follow_up = make_follow_up(model, data)
    truth, design_based = (
        complete[follow_up.outcomes[0]].mean(),
        bm.estimate(follow_up).to_frame().iloc[0],
    )
    informed_posterior = bm.posterior_estimate(
        follow_up, unanswered=Prior("DiracDelta", c=refusal * scale)
    )
    assert abs(design_based["estimate"] - truth) > 6 * design_based["se"]
    assert abs(informed_posterior.to_frame().iloc[0]["estimate"] - truth) < 3 * design_based["se"]
    # The follow-up sees psi less about half that of refusing, as the test does.
    test = bm.mnar_test(follow_up)
    estimated_psi = informed_posterior.to_frame().iloc[0]["psi"]
    assert estimated_psi == pytest.approx(test.psi.iloc[0], abs=3 * test.psi_se.iloc[0])


def test_the_answer_follows_the_units_of_the_outcome(two_outcome_follow_up):
    data = generate_study(psi=0.25)[0]
    rescaled_follow_up = make_follow_up("y ~ x", data.assign(y=1e4 * data["y"] + 5e6))
    original, rescaled = (
        bm.posterior_estimate(follow_up, unanswered="centred")
        for follow_up in (two_outcome_follow_up.of("y"), rescaled_follow_up)
    )
    columns = ["estimate", "low", "high"]
    np.testing.assert_allclose(
        (rescaled.table[columns] - 5e6) / 1e4, original.table[columns], atol=1e-4
    )
    assert rescaled.table["negligible"].iloc[0] == pytest.approx(
        original.table["negligible"].iloc[0], 1e-2
    )


def test_leaving_out_the_ineligible_is_no_bias_to_shrink():
    data = generate_study(6000, share=1)[0]
    is_ineligible = data["asked"] & (data["x"] > 0.5)
    status = np.where(
        is_ineligible, "ineligible", np.where(data["y"].isna(), "refused", "answered")
    )
    data = data.assign(
        y=data["y"].mask(is_ineligible), status=pd.Series(status).where(data["asked"])
    )
    follow_up, mar = make_follow_up("y ~ x", data, status="status"), Prior("DiracDelta", c=0)
    row = bm.posterior_estimate(follow_up, prior=mar).table.iloc[0]
    assert row["mar"] - row["design_based"] > 5 * row["sd"]
    assert row["estimate"] == pytest.approx(row["design_based"], abs=3 * row["sd"])


@pytest.mark.slow
def test_the_priors_for_the_unanswered_widen_and_move_the_interval(two_outcome_follow_up):
    sweep = bm.prior_sensitivity(
        two_outcome_follow_up, {"real": "empirical", "wide": {"psi": WIDE}}
    )
    rows = sweep.to_frame().loc["y"].loc["real"]
    assert list(rows.index) == ["unrelated", "empirical", "centred"]
    assert rows["sd"]["empirical"] > 1.1 * rows["sd"]["unrelated"]
    assert rows["estimate"]["centred"] > rows["estimate"]["empirical"] + 0.3 * rows["sd"].min()
    centred_posterior = bm.posterior_estimate(
        two_outcome_follow_up, unanswered="centred", negligible={"y": 100.0}
    )
    assert centred_posterior.to_frame()["estimate"]["y"] == rows["estimate"]["centred"]
    assert (
        centred_posterior.to_frame()["negligible"]["y"]
        == 1
        > centred_posterior.to_frame()["negligible"]["b"]
    )
    assert len(sweep.plot(outcome="b").get_yticks()) == 6
    assert "excludes 0 under" in sweep.conclusion()
    assert "share its scale" in centred_posterior.conclusion()


@pytest.mark.parametrize("name", ["y", "b"])
def test_at_its_tipping_point_the_estimate_moves_by_the_distance_to_the_value(
    two_outcome_follow_up, name
):
    follow_up = two_outcome_follow_up.of(name)
    design_based = bm.estimate(follow_up).to_frame().iloc[0]
    posterior = bm.posterior_estimate(follow_up, prior=WIDE)
    psi = posterior.tipping_point(design_based["high"] + design_based["se"]).table["psi"][
        name, "estimate"
    ]
    moved = bm.posterior_estimate(follow_up, prior=WIDE, unanswered=Prior("DiracDelta", c=psi))
    rise = moved.table["estimate"][name] - posterior.table["estimate"][name]
    assert rise == pytest.approx(design_based["se"], rel=0.05)


def test_the_tipping_points_of_the_test_and_the_estimate_share_a_scale(two_outcome_follow_up):
    follow_up = two_outcome_follow_up.of("y")
    points = bm.posterior_estimate(follow_up).tipping_point().table["psi"]["y"]
    test_tipping, p_unanswered = bm.mnar_test(follow_up).tipping_point(), 1 - follow_up.answering
    assert points["test"] == pytest.approx(
        -test_tipping.upper / p_unanswered[follow_up.sought].mean()
    )
    assert points["estimate"] == pytest.approx(points["test"], rel=0.3)


def test_a_prior_in_conflict_with_the_follow_up_is_warned_of(two_outcome_follow_up):
    with pytest.warns(MnarWarning, match="conflicts with the follow-up.*'y'"):
        bm.posterior_estimate(
            two_outcome_follow_up, prior={"y": Prior("Normal", mu=-1, sigma=0.01)}
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prior": "centred"}, "prior= takes 'empirical'"),
        ({"unanswered": 0.3}, "unanswered= takes"),
        ({"prior": {"z": WIDE}}, "'z'"),
        ({"negligible": -1}, "positive size"),
    ],
)
def test_bad_arguments_are_named(two_outcome_follow_up, options, cause):
    with pytest.raises(MnarError, match=cause):
        bm.posterior_estimate(two_outcome_follow_up, **options)


@pytest.mark.slow
def test_pymc_samples_the_same_posterior(two_outcome_follow_up):
    import arviz as az
    import pymc as pm

    posterior = bm.posterior_estimate(
        two_outcome_follow_up, unanswered={"y": Prior("Normal", sigma=0.1), "b": "centred"}
    )
    with posterior.pymc_model:
        sampled = pm.sample(2000, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)
    for name in ("mean", "bias", "psi", "scale"):
        our_draws, pymc_draws = posterior.idata.posterior[name], sampled.posterior[name]
        effective_size = float(az.ess(sampled, var_names=[name])[name].min())
        for share in (0.1, 0.5, 0.9):
            below = (pymc_draws < our_draws.quantile(share, ("chain", "draw"))).mean(
                ("chain", "draw")
            )
            error = np.sqrt(share * (1 - share) * (1 / effective_size + 1 / N_DRAWS))
            np.testing.assert_allclose(below, share, atol=4 * error)


def test_a_posterior_mean_that_rests_on_a_few_draws_gets_a_warning(two_outcome_follow_up):
    with pytest.warns(MnarWarning, match="extreme draws dominate .*'y'"):
        bm.posterior_estimate(two_outcome_follow_up, unanswered=Prior("HalfCauchy", beta=0.2))
    usual = bm.posterior_estimate(two_outcome_follow_up, unanswered="empirical")
    assert not any("extreme draws" in note for note in usual.notes)
