"""Every design function takes the same request, and what is stated is what was done."""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_mnar as bm
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.request import Request
from bayes_mnar.errors import DesignError
from bayes_mnar.fieldwork.plan_file import compute_checksum
from bayes_mnar.numerics.unequal_sampling import draw_within_money

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def complete_data():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": range(800), "x": rng.normal(size=800)})
    rows["y"] = 0.6 * rows.x + rng.normal(size=800)
    return rows.assign(m=rng.random(800) < expit(-0.8 + 0.4 * rows.x + 0.5 * rows.y))


@pytest.fixture(scope="module")
def data(complete_data):
    return complete_data.assign(y=complete_data.y.mask(complete_data.m))


@pytest.fixture(scope="module")
def posterior(data):
    return bm.fit(bm.SelectionModel("y ~ x"), data, draws=25, chains=2, method="laplace", seed=1)


def test_the_design_functions_take_the_same_options():
    shared_options = {"purpose", "target", "alpha", "floor", "se_tolerance", "cost", "answer_rate"}
    shared_options |= {"shape", "algorithm", "covariates"}
    functions_with_budget = (
        bm.robust_design,
        bm.local_design,
        bm.compare_designs,
        bm.prior_sensitivity,
    )
    for function in (*functions_with_budget, bm.detectable_psi, bm.auto_plan):
        assert shared_options | {"c1", "n_recover", "money"} <= set(
            inspect.signature(function).parameters
        )
    assert shared_options <= set(inspect.signature(bm.required_budget).parameters)


def test_a_design_s_level_is_kept(example1):
    design = bm.local_design(example1, 0.3, alpha=0.01, shape="graded")
    assert bm.evaluate(example1, design).power == pytest.approx(design.power)
    assert bm.evaluate(example1, design, alpha=0.05).power > design.power + 0.1
    assert bm.simulate_power(example1, design, replicates=10, seed=1).alpha == 0.01
    table = bm.compare_designs(example1, {"mine": design}, efficiency=False).table
    assert table.loc["mine", "power"] == pytest.approx(design.power)


def test_guesses_are_compared_under_a_money_budget(posterior, data):
    design = bm.robust_design(posterior, money=200, cost=1 + data.x.abs(), shape="graded")
    guess = bm.Scenario(
        posterior.model,
        beta=[0, 0.6],
        sigma=1,
        lam=[-0.8, 0.4],
        psi=[0.5],
        covariates=data[["x"]],
        n=800,
    )
    comparison = bm.compare_designs(posterior, {"mine": design}, guesses=[guess], efficiency=False)
    assert {compared.budget.money for compared in comparison.designs.values()} == {200}
    assert comparison.table.loc["guess: 0", "power"] == pytest.approx(design.power, abs=0.02)


def test_the_required_money_is_the_required_count_at_an_even_cost(example1):
    options = {"margin": 0.55, "floor": 0.05}
    in_contacts = bm.required_budget(example1, **options)
    in_money = bm.required_budget(example1, cost=lambda rows: np.full(len(rows), 7.0), **options)
    assert in_money.money == pytest.approx(7 * in_contacts.n_recover, rel=0.02)
    assert abs(in_money.n_recover - in_contacts.n_recover) <= 1
    assert in_money.design.rule.floor == 0.05
    assert in_money.curve.index.name == "money"


@pytest.mark.slow
def test_detectable_psi_and_sensitivity_spend_money(posterior, data, example1):
    money_options = {
        "money": 700,
        "cost": pd.Series(7.0, data.index),
        "purpose": "both",
        "floor": 0.1,
    }
    count_options = {"n_recover": 100, "purpose": "both", "floor": 0.1}
    priors = bm.prior_grid("psi", "Normal", mu=[-0.4, 0.4], sigma=0.1)
    by_money, by_count = (
        bm.prior_sensitivity(posterior, priors, **options).table
        for options in (money_options, count_options)
    )
    assert by_money["power"].to_numpy() == pytest.approx(by_count["power"].to_numpy(), abs=0.02)
    # Without data, money and a count both refer to the missing units that the model expects.
    money_options["cost"] = lambda rows: np.full(len(rows), 7.0)
    by_money, by_count = (
        bm.detectable_psi(example1, **options).table for options in (money_options, count_options)
    )
    assert by_money["effect"].to_numpy() == pytest.approx(by_count["effect"].to_numpy(), rel=2e-3)


def test_a_budget_for_power_says_which_test_it_means(example1):
    with pytest.warns(bm.MnarWarning, match="not of a treatment effect"):
        budget = bm.required_budget(example1, 0.7, purpose="estimate", target="y ~ x", replicates=0)
    assert "test for MNAR" in budget.title


def test_a_plan_stores_its_request(posterior, data, tmp_path):
    cost, rate = 1 + data.x.abs(), 0.5 + 0.4 * (data.x > 0)
    design = bm.robust_design(
        posterior,
        money=200,
        cost=cost,
        answer_rate=rate,
        purpose="both",
        target="y ~ x",
        alpha=0.01,
        floor=0.1,
        se_tolerance=0.02,
    )
    plan = bm.load_plan(bm.draw_plan(design, data, id="id", seed=1).save(tmp_path / "plan.json"))
    plan_request, frame = plan.request, plan.study.frame
    assert plan_request == Request(plan_request.budget, "both", "y ~ x", 0.01, 0.1, 0.02)
    assert plan_request.budget.money == 200
    assert plan_request.budget.compute_costs(frame).tolist() == cost.tolist()
    assert plan_request.budget.compute_answer_rates(frame).tolist() == rate.tolist()
    assert plan.recovery.rate(frame).tolist() == plan.chance.tolist()


@pytest.mark.parametrize(
    ("name", "expected_request"),
    [
        ("plan_v1_cuboid", Request(Budget(c1=0.6))),
        ("plan_v1_graded", Request(Budget(c1=0.6))),
        ("plan_v2", Request(Budget(n_recover=80), "both")),
        (
            "plan_v3",
            Request(
                Budget(n_recover=30, answer_rate=0.8),
                purpose="both",
                target=None,
                alpha=0.01,
                floor=0.1,
                waves=(0.5, 0.5),
                spending="pocock",
                importance="y",
                whole_clusters=True,
            ),
        ),
    ],
)
def test_every_format_gives_its_request(name, expected_request):
    assert bm.load_plan(FIXTURES / f"{name}.json").request == expected_request


@pytest.mark.parametrize(
    ("description", "money", "n_recover"),
    [
        ("money = 1,500, answer rate by unit", 1500, None),
        ("n* = 1,080, answer rate 0.7", None, 1080),
    ],
)
def test_an_old_plan_s_request_is_rebuilt_from_its_words(description, money, n_recover, tmp_path):
    content = json.loads((FIXTURES / "plan_v2.json").read_text())
    del content["sha256"]
    content["expected"] |= {"budget": description, "alpha": 0.01, "formula": "y ~ x"}
    path = tmp_path / "plan.json"
    path.write_text(json.dumps(content | {"sha256": compute_checksum(content)}))
    plan_request = bm.load_plan(bm.load_plan(path).save(tmp_path / "again.json")).request
    assert (plan_request.alpha, plan_request.target, str(plan_request.budget)) == (
        0.01,
        "y ~ x",
        description,
    )
    assert (plan_request.budget.money, plan_request.budget.n_recover) == (money, n_recover)


def test_one_costly_unit_does_not_hold_back_the_money(posterior, data):
    cost = pd.Series(10.0, data.index).mask(data.index == data.m.idxmax(), 900)
    design = bm.robust_design(posterior, money=1000, cost=cost, purpose="both")
    with pytest.warns(bm.MnarWarning, match="cost too much to be drawn"):
        plan = bm.draw_plan(design, data, id="id", seed=1)
    assert plan.n_recover == 100
    by_count = bm.evaluate(posterior, design, n_recover=100)
    assert plan.expected["power"] == pytest.approx(by_count.power, abs=0.003)


def test_uneven_costs_are_spent_and_weighted_totals_stay_unbiased():
    rng, n_replicates = np.random.default_rng(1), 1000
    cost, candidate = 10 * rng.lognormal(size=300), rng.random(300) < 0.6
    cost = np.minimum(cost, 200)
    rate, spent, totals = 1 / np.sqrt(cost), [], []
    for _ in range(n_replicates):
        probability, selected = draw_within_money(rate, cost, candidate, 1000.0, 0.0, rng=rng)
        assert (probability > 0).all() and not selected[~candidate].any()
        spent.append(cost[selected].sum())
        totals.append(
            [np.sum(y[selected] / probability[selected]) for y in (cost**0, cost > 40, cost)]
        )
    assert 970 < min(spent) <= max(spent) <= 1000
    true_totals = [np.sum(y[candidate]) for y in (cost**0, cost > 40, cost)]
    assert (
        abs(np.mean(totals, 0) - true_totals) < 4 * np.std(totals, 0) / np.sqrt(n_replicates)
    ).all()


@pytest.mark.slow
def test_the_test_holds_its_level_under_uneven_costs(example1):
    def compute_cost(rows):
        return np.exp(0.3 * rows["x"])

    design = bm.local_design(example1, money=300, cost=compute_cost, purpose="both")
    simulation = bm.simulate_power(example1.replace(psi=[0.0]), design, replicates=2000, seed=1)
    assert abs(simulation.power - 0.05) < 3 * simulation.power_se


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
def test_the_frontier_rises_and_bounds_the_design_on_a_binary_outcome():
    truth = bm.load_scenario("bernoulli")
    posterior = bm.fit(
        truth.model, truth.generate(seed=1)[0], draws=25, chains=2, method="laplace", seed=1
    )
    design = bm.robust_design(posterior, n_recover=100, purpose="both")
    curve = design.frontier().query("design == 'frontier'")
    assert curve["se"].is_monotonic_increasing and curve["power"].is_monotonic_increasing
    assert curve.query("se <= @design.se")["power"].max() >= design.power


def test_a_design_without_information_is_refused(example1, monkeypatch):
    method_path = "bayes_mnar.design.graded.information.InformationAllocation.compute_values"
    monkeypatch.setattr(method_path, lambda self, rates: np.zeros(1))
    with pytest.raises(DesignError, match="no follow-up gives any information"):
        bm.local_design(example1, 0.3, shape="graded")


@pytest.mark.parametrize("filled_in", [False, True])
def test_a_second_plan_for_the_same_units_is_warned_of(complete_data, data, filled_in):
    plan = bm.draw_plan(bm.Region({}), data, model=bm.SelectionModel("y ~ x"), c1=0.3, seed=1)
    answers = complete_data.loc[plan.contacts.index, ["y"]]
    updated_posterior = bm.update(plan, answers, draws=25, chains=2, method="laplace", seed=1)
    design = bm.robust_design(updated_posterior, n_recover=50, purpose="both")
    with pytest.warns(bm.MnarWarning, match="next_wave"):
        bm.draw_plan(design, data.fillna(answers) if filled_in else data, seed=2)
