"""Designs for an estimate, and answer rates, against Neyman, a general optimiser and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import bayes_mnar as bm
from bayes_mnar.errors import DesignError

SD, SHARE, MISSING = np.array([1.0, 2.0, 5.0]), np.array([0.5, 0.3, 0.2]), np.array([0.2, 0.5, 0.3])
GROUPS = pd.DataFrame({"g": ["a", "b", "c"]})


def make_stratified_scenario(psi=0.0):
    def compute_contrasts(values):
        return [values[0], *(values[1:] - values[0])]

    return bm.Scenario(
        bm.SelectionModel("y ~ g", spread="g"),
        beta=[0, 1, -1],
        spread=compute_contrasts(np.log(SD)),
        lam=compute_contrasts(special.logit(MISSING)),
        psi=[psi],
        covariates={"g": dict(zip("abc", SHARE, strict=True))},
        n=2000,
    )


@pytest.mark.parametrize("cost", [np.ones(3), np.array([1.0, 4.0, 9.0])])
def test_the_estimate_s_design_is_neyman_s_allocation(cost):
    cost_by_group = dict(zip("abc", cost, strict=True))
    design = bm.local_design(
        make_stratified_scenario(),
        money=150,
        cost=lambda rows: rows["g"].map(cost_by_group).astype(float),
        purpose="estimate",
        floor=0,
    )
    neyman_rates = SD / np.sqrt(cost)
    neyman_rates *= 150 / (2000 * SHARE * MISSING * cost @ neyman_rates)
    assert design.probability(GROUPS).to_numpy() == pytest.approx(neyman_rates, rel=1e-4)
    means = np.array([0, 1, -1])
    variance = SHARE @ (
        SD**2 * (1 + MISSING * (1 / neyman_rates - 1)) + (means - SHARE @ means) ** 2
    )
    assert design.se == pytest.approx(np.sqrt(variance / 2000), rel=1e-4)
    assert design.duality_gap < 1e-6


def test_both_is_the_most_information_under_the_ceiling():
    truth, tolerance = make_stratified_scenario(0.15), 0.02
    for_both, for_estimate = (
        bm.local_design(truth, 0.2, purpose=purpose, **options)
        for purpose, options in (("both", {"se_tolerance": tolerance}), ("estimate", {}))
    )
    assert 1 + 0.95 * tolerance < for_both.se / for_estimate.se <= 1 + tolerance
    nodes, weight = np.polynomial.hermite_e.hermegauss(40)
    y, weight = np.array([0, 1, -1]) + SD * nodes[:, None], weight / weight.sum()
    pi = special.expit(special.logit(MISSING) + 0.15 * y)

    def compute_sum_of_squares(mass):
        return weight @ (mass * y**2) - (weight @ (mass * y)) ** 2 / (weight @ mass)

    def compute_information(r):
        return 2000 * SHARE @ compute_sum_of_squares(r * pi * (1 - pi) / (r * pi + 1 - pi))

    design_rates, missing_shares = for_both.probability(GROUPS).to_numpy(), SHARE * (weight @ pi)
    constraints = [
        {
            "type": "ineq",
            "fun": lambda r: SHARE * compute_sum_of_squares(pi) @ (1 / design_rates - 1 / r),
        },
        {"type": "eq", "fun": lambda r: missing_shares @ (r - design_rates)},
    ]
    start = for_estimate.probability(GROUPS).to_numpy()
    optimum = optimize.minimize(
        lambda r: -np.log(compute_information(r)),
        start,
        bounds=[(0.05, 1)] * 3,
        constraints=constraints,
        tol=1e-12,
    )
    assert compute_information(design_rates) == pytest.approx(
        compute_information(optimum.x), rel=1e-4
    )
    assert 1 / for_both.variance == pytest.approx(compute_information(design_rates), rel=1e-4)
    assert for_both.duality_gap < 1e-3


def test_both_keeps_most_of_the_power_where_the_spread_varies():
    truth = bm.load_scenario("normal_spread")
    for_test, for_both = (
        bm.local_design(truth, 0.2, shape="graded", purpose=purpose) for purpose in ("test", "both")
    )
    assert (
        for_both.power - for_both.random.power
        > 2 / 3 * (for_test.power - for_test.random.power)
        > 0.03
    )
    assert for_both.rule.floor == pytest.approx(0.05) and for_both.se < for_test.se
    curve = for_both.frontier().query("design == 'frontier'")
    assert curve["se"].is_monotonic_increasing and curve["power"].is_monotonic_increasing
    line, design_point, random_point = (
        line.get_xydata() for line in for_both.plot_frontier().lines
    )
    assert line == pytest.approx(curve[["se", "power"]].to_numpy())
    assert [*design_point[0], *random_point[0]] == [
        for_both.se,
        for_both.power,
        for_both.random.se,
        for_both.random.power,
    ]


@pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
@pytest.mark.parametrize(("name", "target"), [("gamma", None), ("bernoulli", "y ~ x")])
@pytest.mark.slow
def test_the_predicted_standard_error_is_the_simulated_one(name, target, monkeypatch):
    monkeypatch.setattr("bayes_mnar.fieldwork.draw_contacts.run_model_checks", lambda *_, **__: ())
    monkeypatch.setattr("bayes_mnar.checks.answering.check_recovered_values", lambda *_, **__: ())
    truth, n_replicates = bm.load_scenario(name), 40
    design = bm.local_design(truth, 0.4, purpose="both", target=target, answer_rate=0.7)
    standard_errors = []
    for seed in range(n_replicates):
        data, complete = truth.generate(seed=seed)
        plan = bm.draw_plan(design, data, id="id", seed=seed)
        recovered = complete.loc[plan.contacts.index].sample(frac=0.7, random_state=seed)
        standard_errors.append(bm.estimate(plan, recovered, target).to_frame()["se"].iloc[-1])
    assert np.sqrt(np.mean(np.square(standard_errors))) == pytest.approx(design.se, rel=0.1)


@pytest.mark.parametrize(
    ("name", "shape", "rate"),
    [
        ("example1", "cuboid", 0.6),
        ("example1_probit", "cuboid", 0.6),
        ("example1", "graded", lambda rows: special.expit(0.3 * rows["x"])),
    ],
)
@pytest.mark.slow
def test_power_with_an_answer_rate_is_the_simulated_one(name, shape, rate):
    truth = bm.load_scenario(name)
    design = bm.local_design(truth, 0.4, shape=shape, answer_rate=rate)
    simulation = bm.simulate_power(truth, design, seed=1)
    assert abs(design.power - simulation.power) < 0.02
    assert simulation.contacted == pytest.approx(design.n_recover, rel=0.02)
    assert design.power < bm.local_design(truth, 0.4, shape=shape).power - 0.05


def test_a_budget_counts_contacts_and_meets_its_margin(example1):
    all_answer, half_answer = (
        bm.required_budget(example1, margin=0.55, answer_rate=rate) for rate in (1, 0.5)
    )
    assert abs(half_answer.n_recover - 2 * all_answer.n_recover) <= 2
    one_contact_fewer = bm.local_design(
        example1, n_recover=all_answer.n_recover - 1, purpose="estimate"
    )
    assert 1.96 * all_answer.design.se <= 0.5501 and 1.96 * one_contact_fewer.se > 0.55
    assert all_answer.curve["random recovery"].is_monotonic_decreasing
    markers = [line.get_xydata()[0] for line in all_answer.plot().lines if line.get_marker() == "o"]
    assert np.array(markers) == pytest.approx(
        all_answer.table[["follow-ups", "margin of error"]].to_numpy()
    )
    with pytest.warns(bm.MnarWarning, match="margin of error of 0.1 cannot be reached"):
        assert not bm.required_budget(example1, margin=0.1).reachable


def test_comparison_and_sensitivity_show_the_standard_error(posterior1, design1):
    for_both = bm.robust_design(posterior1, 0.3, purpose="both")
    table = bm.compare_designs(
        posterior1, {"both": for_both, "region": design1}, efficiency=False
    ).table
    assert table["se"].tolist() == pytest.approx([for_both.se, np.inf, for_both.random.se])
    priors = bm.prior_grid("psi", "Normal", mu=[-0.1, 0.1], sigma=0.1)
    table = bm.prior_sensitivity(posterior1, priors, c1=0.3, purpose="both").table
    assert table["se"].to_numpy() == pytest.approx(for_both.se, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"purpose": "both", "shape": "cuboid"}, "needs shape='graded'"),
        ({"purpose": "estimate", "criterion": "power"}, "needs purpose"),
        ({"se_tolerance": 0.1}, "only with purpose='both'"),
        ({"purpose": "both", "target": "y ~ arm"}, "Add every covariate of target="),
        ({"answer_rate": 60}, "Write 70% as 0.7"),
        ({"answer_rate": lambda rows: 0.5}, "shape='graded'"),
        ({"shape": "graded", "answer_rate": lambda rows: rows["x"]}, r"not in \(0, 1\]"),
    ],
)
def test_options_that_do_not_fit_are_refused(example1, options, message):
    with pytest.raises(DesignError, match=message):
        bm.robust_design(example1, 0.3, **options)
