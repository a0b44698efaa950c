"""The survival model, the design and the budget of a tracing study."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from tracing_support import FORMULA, generate_cohort, plan_tracing, trace

import bayes_mnar as bm
from bayes_mnar.bayes import compat
from bayes_mnar.errors import DesignError, ModelError

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
KNOWN_RATIO = {"psi": bm.Prior("DiracDelta", c=np.log(2))}


@pytest.fixture(scope="module")
def data():
    return generate_cohort()[0]


@pytest.fixture(scope="module")
def posterior(data):
    return bm.fit(FORMULA, data, seed=1)


def test_the_coefficients_are_those_of_a_cox_model(data, posterior):
    terms = pd.DataFrame({"age": data["age"], "male": 1.0 * (data["sex"] == "M")})
    cox = sm.PHReg(data["time"], terms, data["dead"].fillna(0)).fit()
    beta = posterior.to_frame().loc["beta"]
    np.testing.assert_allclose((beta["mean"] - cox.params) / cox.bse, 0, atol=0.15)
    np.testing.assert_allclose(beta["sd"], cox.bse, rtol=0.1)
    assert "beta[age]" in compat.import_arviz().summary(posterior.idata).index


@pytest.mark.slow
@pytest.mark.parametrize("formula", [FORMULA, "Surv(time, dead) ~ 1"])
def test_the_default_sampler_is_a_copy_of_the_pymc_model(data, formula):
    quick = bm.fit(formula, data, seed=1)
    log_density = quick.pymc_model.compile_logp()
    model = quick.lost.hazard_model
    differences = []
    for parameters in quick.parameters[0, ::100]:
        log_hazard, beta = model.split(parameters)
        point = {"log_hazard": log_hazard, "psi": 0.0} | (
            {"scaled_beta": beta} if len(beta) else {}
        )
        differences.append(log_density(point) - model.compute_log_posterior(parameters))
    assert np.ptp(differences) < 1e-8

    table, expected = quick.to_frame(), bm.fit(formula, data, method="pymc", seed=1).to_frame()
    # Each has an effective size of over 800, so the difference has an error of 0.05 sd.
    np.testing.assert_allclose((table["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.2)


def test_the_design_follows_the_spread_of_each_patient_s_outcome(data):
    plan = plan_tracing(data, times=4, n_recover=60, priors=KNOWN_RATIO)
    lost = data[data["dead"].isna()].assign(probability=plan.chance[data["dead"].isna()])
    assert lost["probability"].sum() == pytest.approx(60)
    floor = 0.25 * 60 / len(lost)
    np.testing.assert_allclose(lost.loc[lost["time"] >= 4, "probability"], floor)
    early = lost[lost["probability"] > 1.001 * floor]
    risk = -np.expm1(-2 * 0.04 * np.exp(0.06 * (early["age"] - 60)) * (4 - early["time"]))
    assert np.corrcoef(early["probability"], np.sqrt(risk * (1 - risk)))[0, 1] > 0.93
    assert plan.expected["se"] < plan.expected["random_se"]


def test_a_floor_at_the_even_rate_is_random_tracing(data):
    n_lost = data["dead"].isna().sum()
    assert not plan_tracing(data, floor=200 / n_lost).chances_vary
    for floor in (0, 201 / n_lost):
        with pytest.raises(DesignError, match="must lie above 0"):
            plan_tracing(data, floor=floor)


def test_a_region_traces_at_random_and_the_times_can_come_later(data):
    plan = bm.draw_plan(bm.Region({}), data, model=FORMULA, n_recover=200, id="id", seed=1)
    follow_up = plan.record(trace(plan, generate_cohort()[1]))
    with pytest.raises(ModelError, match="by which times"):
        bm.estimate(follow_up)
    assert list(bm.estimate(follow_up, times=3).to_frame().index) == ["risk by 3"]


def test_costs_need_be_known_only_for_the_lost(data):
    cost = pd.Series(np.where(data["sex"] == "F", 10.0, 40.0)).where(data["dead"].isna())
    plan = plan_tracing(data, money=2000, cost=cost, answer_rate=0.7)
    assert cost[plan.contacts.index].sum() <= 2000
    by_sex = plan.favoured().loc["sex", "probability"]
    assert 1.5 < by_sex["= F"] / by_sex["= M"] < 2.3  # The square root of 4, but for the floor.


def test_the_budget_is_the_least_that_meets_the_aim(posterior):
    budget = bm.required_budget(posterior, margin=0.026, times=[2, 5], answer_rate=0.8)
    problem = budget.problem
    margins = [problem.predict(problem.allocate(budget.n_recover - k)).margin for k in (0, 1)]
    assert margins[0] <= 0.026 < margins[1]
    assert budget.n_recover < budget.table.loc["random recovery", "follow-ups"]
    assert budget.curve["optimal design"].is_monotonic_decreasing
    in_waves = bm.required_budget(posterior, margin=0.026, times=[2, 5], answer_rate=0.8, waves=3)
    assert (in_waves.n_recover or np.inf) > budget.n_recover
    priced = bm.required_budget(posterior, margin=0.026, times=5, answer_rate=0.8, cost=50)
    assert priced.money == 50 * priced.n_recover
    with pytest.warns(bm.MnarWarning, match="cannot be reached"):
        assert bm.required_budget(posterior, margin=0.01, times=5).n_recover is None


@pytest.mark.slow
def test_the_predicted_power_and_standard_error_come_true():
    n_studies = 300
    posterior = bm.fit(FORMULA, generate_cohort(hazard_ratio=2)[0], seed=1)
    n_recover = bm.required_budget(posterior, hazard_ratio=2, times=5).n_recover
    rows = []
    for seed in range(n_studies):
        data, complete = generate_cohort(seed=seed + 10, hazard_ratio=2)
        plan = plan_tracing(data, times=5, n_recover=n_recover, priors=KNOWN_RATIO, seed=seed)
        follow_up = plan.record(trace(plan, complete))
        estimate = bm.estimate(follow_up).to_frame()["estimate"].iloc[0]
        rejected = bm.mnar_test(follow_up).rejected
        rows.append((rejected, plan.expected["power"], estimate, plan.expected["se"]))
    rejected, power, estimate, se = np.transpose(rows)
    assert rejected.mean() == pytest.approx(power.mean(), abs=3 * np.sqrt(0.16 / n_studies))
    assert estimate.std() == pytest.approx(se.mean(), rel=3 / np.sqrt(2 * n_studies))


@pytest.mark.parametrize(
    "option",
    [
        {"family": "gamma"},
        {"missingness": "age + dead"},
        {"purpose": "test"},
        {"shape": "cuboid"},
        {"target": "dead ~ sex"},
        {"psi_varies": 1},
        {"responded": "clinic"},
        {"algorithm": 2},
    ],
)
def test_an_option_for_other_outcomes_is_refused_by_name(data, option):
    with pytest.raises(ModelError, match=f"{next(iter(option))}=.* does not apply"):
        plan_tracing(data, **option)


def test_other_calls_refuse_a_censored_outcome(data, posterior):
    calls = [
        lambda: bm.check(FORMULA, data),
        lambda: bm.robust_design(posterior, c1=0.3),
        lambda: bm.required_budget(posterior, times=5, odds_ratio=2),
        lambda: bm.SelectionModel(FORMULA).to_pymc(data),
        lambda: bm.external_follow_up(FORMULA, data, answered="id", approached="id"),
    ]
    for call in calls:
        with pytest.raises(ModelError, match="does not apply to a censored outcome"):
            call()
    with pytest.raises(ModelError, match="takes one prior, on psi"):
        plan_tracing(data, priors={"psi": "empirical"})
    with pytest.raises(DesignError, match="times="):
        plan_tracing(data, times=None)
    with pytest.raises(ModelError, match="times= is for a censored outcome"):
        plan_tracing(data, "dead ~ age")
