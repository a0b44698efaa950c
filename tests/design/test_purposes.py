"""Designs for an estimate, and answer rates, against Neyman, a general optimiser and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import bayes_mnar as bm
from bayes_mnar.errors import DesignError

SD, SHARE, MISSING = np.array([1.0, 2.0, 5.0]), np.array([0.5, 0.3, 0.2]), np.array([0.2, 0.5, 0.3])
GROUPS = pd.DataFrame({"g": ["a", "b", "c"]})


def strata(psi=0.0):
    def contrasts(values):
        return [values[0], *(values[1:] - values[0])]

    return bm.Scenario(
        bm.SelectionModel("y ~ g", spread="g"),
        beta=[0, 1, -1],
        spread=contrasts(np.log(SD)),
        lam=contrasts(special.logit(MISSING)),
        psi=[psi],
        covariates={"g": dict(zip("abc", SHARE, strict=True))},
        n=2000,
    )


@pytest.mark.parametrize("cost", [np.ones(3), np.array([1.0, 4.0, 9.0])])
def test_the_estimate_s_design_is_neyman_s_allocation(cost):
    price = dict(zip("abc", cost, strict=True))
    design = bm.local_design(
        strata(), money=150, cost=lambda rows: rows["g"].map(price).astype(float),
        purpose="estimate", floor=0,
    )  # fmt: skip
    wanted = SD / np.sqrt(cost)
    wanted *= 150 / (2000 * SHARE * MISSING * cost @ wanted)
    assert design.probability(GROUPS).to_numpy() == pytest.approx(wanted, rel=1e-4)
    means = np.array([0, 1, -1])
    variance = SHARE @ (SD**2 * (1 + MISSING * (1 / wanted - 1)) + (means - SHARE @ means) ** 2)
    assert design.se == pytest.approx(np.sqrt(variance / 2000), rel=1e-4)
    assert design.duality_gap < 1e-6


def test_both_is_the_most_information_under_the_ceiling():
    truth, tolerance = strata(0.15), 0.02
    both, best = (
        bm.local_design(truth, 0.2, purpose=name, **more)
        for name, more in (("both", {"se_tolerance": tolerance}), ("estimate", {}))
    )
    assert 1 + 0.95 * tolerance < both.se / best.se <= 1 + tolerance
    score, weight = np.polynomial.hermite_e.hermegauss(40)
    y, weight = np.array([0, 1, -1]) + SD * score[:, None], weight / weight.sum()
    pi = special.expit(special.logit(MISSING) + 0.15 * y)

    def spread(mass):
        return weight @ (mass * y**2) - (weight @ (mass * y)) ** 2 / (weight @ mass)

    def information(r):
        return 2000 * SHARE @ spread(r * pi * (1 - pi) / (r * pi + 1 - pi))

    own, counts = both.probability(GROUPS).to_numpy(), SHARE * (weight @ pi)
    limits = [
        {"type": "ineq", "fun": lambda r: SHARE * spread(pi) @ (1 / own - 1 / r)},
        {"type": "eq", "fun": lambda r: counts @ (r - own)},
    ]
    start = best.probability(GROUPS).to_numpy()
    found = optimize.minimize(
        lambda r: -np.log(information(r)),
        start,
        bounds=[(0.05, 1)] * 3,
        constraints=limits,
        tol=1e-12,
    )
    assert information(own) == pytest.approx(information(found.x), rel=1e-4)
    assert 1 / both.variance == pytest.approx(information(own), rel=1e-4)
    assert both.duality_gap < 1e-3


def test_both_keeps_most_of_the_power_where_the_spread_varies():
    truth = bm.load_scenario("normal_spread")
    test, both = (bm.local_design(truth, 0.2, shape="graded", purpose=p) for p in ("test", "both"))
    assert both.power - both.random.power > 2 / 3 * (test.power - test.random.power) > 0.03
    assert both.rule.floor == pytest.approx(0.05) and both.se < test.se
    curve = both.frontier().query("design == 'frontier'")
    assert curve["se"].is_monotonic_increasing and curve["power"].is_monotonic_increasing
    line, own, random = (line.get_xydata() for line in both.plot_frontier().lines)
    assert line == pytest.approx(curve[["se", "power"]].to_numpy())
    assert [*own[0], *random[0]] == [both.se, both.power, both.random.se, both.random.power]


@pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
@pytest.mark.parametrize(("name", "target"), [("gamma", None), ("bernoulli", "y ~ x")])
@pytest.mark.slow
def test_the_predicted_standard_error_is_the_simulated_one(name, target, monkeypatch):
    monkeypatch.setattr("bayes_mnar.fieldwork.draw_contacts.run_model_checks", lambda *_: ())
    monkeypatch.setattr("bayes_mnar.checks.answering.check_recovered_values", lambda *_: ())
    truth, runs = bm.load_scenario(name), 40
    design, errors = bm.local_design(truth, 0.4, purpose="both", target=target, answer_rate=0.7), []
    for seed in range(runs):
        data, complete = truth.generate(seed=seed)
        plan = bm.draw_plan(design, data, id="id", seed=seed)
        recovered = complete.loc[plan.contacts.index].sample(frac=0.7, random_state=seed)
        errors.append(bm.estimate(plan, recovered, target).to_frame()["se"].iloc[-1])
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(design.se, rel=0.1)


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
    run = bm.simulate_power(truth, design, seed=1)
    assert abs(design.power - run.power) < 0.02
    assert run.contacted == pytest.approx(design.n_recover, rel=0.02)
    assert design.power < bm.local_design(truth, 0.4, shape=shape).power - 0.05


def test_a_budget_counts_contacts_and_meets_its_margin(example1):
    whole, half = (bm.required_budget(example1, margin=0.55, answer_rate=a) for a in (1, 0.5))
    assert abs(half.n_recover - 2 * whole.n_recover) <= 2
    fewer = bm.local_design(example1, n_recover=whole.n_recover - 1, purpose="estimate")
    assert 1.96 * whole.design.se <= 0.5501 and 1.96 * fewer.se > 0.55
    assert whole.curve["random recovery"].is_monotonic_decreasing
    marks = [line.get_xydata()[0] for line in whole.plot().lines if line.get_marker() == "o"]
    assert np.array(marks) == pytest.approx(
        whole.table[["follow-ups", "margin of error"]].to_numpy()
    )
    with pytest.warns(bm.MnarWarning, match="margin of error of 0.1 cannot be reached"):
        assert not bm.required_budget(example1, margin=0.1).reachable


def test_comparison_and_sensitivity_show_the_standard_error(posterior1, design1):
    both = bm.robust_design(posterior1, 0.3, purpose="both")
    table = bm.compare_designs(
        posterior1, {"both": both, "region": design1}, efficiency=False
    ).table
    assert table["se"].tolist() == pytest.approx([both.se, np.inf, both.random.se])
    priors = bm.prior_grid("psi", "Normal", mu=[-0.1, 0.1], sigma=0.1)
    table = bm.prior_sensitivity(posterior1, priors, c1=0.3, purpose="both").table
    assert table["se"].to_numpy() == pytest.approx(both.se, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"purpose": "both", "shape": "cuboid"}, "needs shape='graded'"),
        ({"purpose": "estimate", "criterion": "power"}, "needs purpose"),
        ({"se_tolerance": 0.1}, "only with purpose='both'"),
        ({"purpose": "both", "target": "y ~ arm"}, "add it to the model"),
        ({"answer_rate": 60}, "Write 70% as 0.7"),
        ({"answer_rate": lambda rows: 0.5}, "shape='graded'"),
        ({"shape": "graded", "answer_rate": lambda rows: rows["x"]}, r"not in \(0, 1\]"),
    ],
)
def test_options_that_do_not_fit_are_refused(example1, options, message):
    with pytest.raises(DesignError, match=message):
        bm.robust_design(example1, 0.3, **options)
