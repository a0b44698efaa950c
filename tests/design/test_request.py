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
def full():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": range(800), "x": rng.normal(size=800)})
    rows["y"] = 0.6 * rows.x + rng.normal(size=800)
    return rows.assign(m=rng.random(800) < expit(-0.8 + 0.4 * rows.x + 0.5 * rows.y))


@pytest.fixture(scope="module")
def data(full):
    return full.assign(y=full.y.mask(full.m))


@pytest.fixture(scope="module")
def posterior(data):
    return bm.fit(bm.SelectionModel("y ~ x"), data, draws=25, chains=2, method="laplace", seed=1)


def test_the_design_functions_take_the_same_options():
    shared = {"purpose", "target", "alpha", "floor", "se_tolerance", "cost", "answer_rate"}
    shared |= {"shape", "algorithm", "covariates"}
    budgeted = bm.robust_design, bm.local_design, bm.compare_designs, bm.prior_sensitivity
    for call in (*budgeted, bm.detectable_psi, bm.auto_plan):
        assert shared | {"c1", "n_recover", "money"} <= set(inspect.signature(call).parameters)
    assert shared <= set(inspect.signature(bm.required_budget).parameters)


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
        posterior.model, beta=[0, 0.6], sigma=1, lam=[-0.8, 0.4], psi=[0.5], covariates=data[["x"]],
        n=800,
    )  # fmt: skip
    found = bm.compare_designs(posterior, {"mine": design}, guesses=[guess], efficiency=False)
    assert {d.budget.money for d in found.designs.values()} == {200}
    assert found.table.loc["guess: 0", "power"] == pytest.approx(design.power, abs=0.02)


def test_the_required_money_is_the_required_count_at_an_even_cost(example1):
    options = {"margin": 0.55, "floor": 0.05}
    count = bm.required_budget(example1, **options)
    money = bm.required_budget(example1, cost=lambda rows: np.full(len(rows), 7.0), **options)
    assert money.money == pytest.approx(7 * count.n_recover, rel=0.02)
    assert abs(money.n_recover - count.n_recover) <= 1 and money.design.rule.floor == 0.05
    assert money.curve.index.name == "money"


@pytest.mark.slow
def test_detectable_psi_and_sensitivity_spend_money(posterior, data, example1):
    even = {"money": 700, "cost": pd.Series(7.0, data.index), "purpose": "both", "floor": 0.1}
    counted = {"n_recover": 100, "purpose": "both", "floor": 0.1}
    priors = bm.prior_grid("psi", "Normal", mu=[-0.4, 0.4], sigma=0.1)
    one, other = (bm.prior_sensitivity(posterior, priors, **o).table for o in (even, counted))
    assert one["power"].to_numpy() == pytest.approx(other["power"].to_numpy(), abs=0.02)
    # Without data, money and a count both refer to the missing units that the model expects.
    even["cost"] = lambda rows: np.full(len(rows), 7.0)
    one, other = (bm.detectable_psi(example1, **o).table for o in (even, counted))
    assert one["effect"].to_numpy() == pytest.approx(other["effect"].to_numpy(), rel=2e-3)


def test_a_budget_for_power_says_which_test_it_means(example1):
    with pytest.warns(bm.MnarWarning, match="not for the power to detect an effect"):
        found = bm.required_budget(example1, 0.7, purpose="estimate", target="y ~ x", replicates=0)
    assert "test for MNAR" in found.title


def test_a_plan_stores_its_request(posterior, data, tmp_path):
    cost, rate = 1 + data.x.abs(), 0.5 + 0.4 * (data.x > 0)
    design = bm.robust_design(
        posterior, money=200, cost=cost, answer_rate=rate, purpose="both", target="y ~ x",
        alpha=0.01, floor=0.1, se_tolerance=0.02,
    )  # fmt: skip
    plan = bm.load_plan(bm.draw_plan(design, data, id="id", seed=1).save(tmp_path / "plan.json"))
    asked, frame = plan.request, plan.study.frame
    assert asked == Request(asked.budget, "both", "y ~ x", 0.01, 0.1, 0.02)
    assert asked.budget.money == 200
    assert asked.budget.compute_costs(frame).tolist() == cost.tolist()
    assert asked.budget.compute_answer_rates(frame).tolist() == rate.tolist()
    assert plan.recovery.rate(frame).tolist() == plan.chance.tolist()


@pytest.mark.parametrize(
    ("name", "asked"),
    [
        ("plan_v1_cuboid", Request(Budget(c1=0.6))),
        ("plan_v1_graded", Request(Budget(c1=0.6))),
        ("plan_v2", Request(Budget(n_recover=80), "both")),
        (
            "plan_v3",
            Request(
                Budget(n_recover=30, answer_rate=0.8), "both", None, 0.01, 0.1, waves=(0.5, 0.5),
                spending="pocock", importance="y", whole_clusters=True,
            ),
        ),
    ],
)  # fmt: skip
def test_every_format_gives_its_request(name, asked):
    assert bm.load_plan(FIXTURES / f"{name}.json").request == asked


@pytest.mark.parametrize(
    ("words", "money", "count"),
    [
        ("money = 1,500, answer rate by unit", 1500, None),
        ("n* = 1,080, answer rate 0.7", None, 1080),
    ],
)
def test_an_old_plan_s_request_is_rebuilt_from_its_words(words, money, count, tmp_path):
    content = json.loads((FIXTURES / "plan_v2.json").read_text())
    del content["sha256"]
    content["expected"] |= {"budget": words, "alpha": 0.01, "formula": "y ~ x"}
    (path := tmp_path / "plan.json").write_text(
        json.dumps(content | {"sha256": compute_checksum(content)})
    )
    asked = bm.load_plan(bm.load_plan(path).save(tmp_path / "again.json")).request
    assert (asked.alpha, asked.target, str(asked.budget)) == (0.01, "y ~ x", words)
    assert (asked.budget.money, asked.budget.n_recover) == (money, count)


def test_one_costly_unit_does_not_hold_back_the_money(posterior, data):
    cost = pd.Series(10.0, data.index).mask(data.index == data.m.idxmax(), 900)
    design = bm.robust_design(posterior, money=1000, cost=cost, purpose="both")
    with pytest.warns(bm.MnarWarning, match="have no chance of contact"):
        plan = bm.draw_plan(design, data, id="id", seed=1)
    assert plan.n_recover == 100
    counted = bm.evaluate(posterior, design, n_recover=100)
    assert plan.expected["power"] == pytest.approx(counted.power, abs=0.003)


def test_uneven_costs_are_spent_and_weighted_totals_stay_unbiased():
    rng, runs = np.random.default_rng(1), 1000
    cost, candidate = 10 * rng.lognormal(size=300), rng.random(300) < 0.6
    cost = np.minimum(cost, 200)
    rate, spent, totals = 1 / np.sqrt(cost), [], []
    for _ in range(runs):
        chance, chosen = draw_within_money(rate, cost, candidate, 1000.0, 0.0, rng=rng)
        assert (chance > 0).all() and not chosen[~candidate].any()
        spent.append(cost[chosen].sum())
        totals.append([np.sum(y[chosen] / chance[chosen]) for y in (cost**0, cost > 40, cost)])
    assert 970 < min(spent) <= max(spent) <= 1000
    truth = [np.sum(y[candidate]) for y in (cost**0, cost > 40, cost)]
    assert (abs(np.mean(totals, 0) - truth) < 4 * np.std(totals, 0) / np.sqrt(runs)).all()


@pytest.mark.slow
def test_the_test_holds_its_level_under_uneven_costs(example1):
    def cost(rows):
        return np.exp(0.3 * rows["x"])

    design = bm.local_design(example1, money=300, cost=cost, purpose="both")
    found = bm.simulate_power(example1.replace(psi=[0.0]), design, replicates=2000, seed=1)
    assert abs(found.power - 0.05) < 3 * found.power_se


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
    information = "bayes_mnar.design.graded.information.InformationAllocation.compute_values"
    monkeypatch.setattr(information, lambda self, rates: np.zeros(1))
    with pytest.raises(DesignError, match="no follow-up gives any information"):
        bm.local_design(example1, 0.3, shape="graded")


@pytest.mark.parametrize("filled_in", [False, True])
def test_a_second_plan_for_the_same_units_is_warned_of(full, data, filled_in):
    plan = bm.draw_plan(bm.Region({}), data, model=bm.SelectionModel("y ~ x"), c1=0.3, seed=1)
    answers = full.loc[plan.contacts.index, ["y"]]
    after = bm.update(plan, answers, draws=25, chains=2, method="laplace", seed=1)
    design = bm.robust_design(after, n_recover=50, purpose="both")
    with pytest.warns(bm.MnarWarning, match="next_wave"):
        bm.draw_plan(design, data.fillna(answers) if filled_in else data, seed=2)
