"""The budget for a treatment effect, its report, and the manual's page on trials."""

import json
import re

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.stats.power import TTestIndPower
from typer.testing import CliRunner

import bayes_mnar as bm
from bayes_mnar.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
BUDGET_OPTIONS = {"target": "y ~ arm", "replicates": 0, "seed": 1}


def make_trial(arms=(0, 1), n=300):
    covariates = {"arm": dict.fromkeys(arms, 1 / len(arms))}
    beta = [0, *[0.4] * (len(arms) - 1)]
    return bm.Scenario(bm.SelectionModel("y ~ arm", "y"), beta, 1, [-0.7], [0.4], covariates, n)


def test_out_of_reach_the_power_is_that_of_the_t_test_on_complete_data(tmp_path):
    with pytest.warns(bm.MnarWarning, match="No budget reaches power 0.8 to detect an effect"):
        budget = bm.required_budget(make_trial(), effect=0.25, **BUDGET_OPTIONS)
    assert not budget.reachable and budget.n_recover is None and budget.effect == 0.25
    assert budget.most_power == pytest.approx(TTestIndPower().power(0.25, 150, 0.05), abs=0.01)
    units = float(re.search(r"about (\d+) units", budget.conclusion())[1])
    assert units == pytest.approx(2 * TTestIndPower().solve_power(0.25, None, 0.05, 0.8), rel=0.03)
    assert "No budget reaches" in bm.write_report(budget, tmp_path / "budget.html").read_text()


def test_the_budget_grows_as_the_effect_and_the_answers_shrink():
    def find_budget(effect, **options):
        return bm.required_budget(
            make_trial(), effect=effect, **BUDGET_OPTIONS, **options
        ).n_recover

    assert find_budget(3) == 20 < find_budget(0.4) == find_budget(-0.4) < find_budget(0.37)
    assert find_budget(0.4, answer_rate=0.5) == pytest.approx(2 * find_budget(0.4), abs=2)
    assert find_budget(0.4, margin=0.25) > find_budget(0.4) < find_budget(0.4, alpha=0.02)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"effect": 0}, "other than 0"),
        ({"target": None}, "target="),
        ({"target": "y ~ 1"}, "y ~ arm"),
        ({"waves": 2}, "one wave"),
        ({"odds_ratio": 2}, "test for MNAR"),
        ({"purpose": "test"}, "purpose="),
    ],
)
def test_what_has_no_such_power_is_refused(changes, text):
    with pytest.raises(bm.MnarError, match=text):
        bm.required_budget(make_trial(), **({"effect": 0.4} | BUDGET_OPTIONS | changes))


def test_of_three_arms_one_comparison_is_named():
    with pytest.raises(bm.MnarError, match="a term of its own"):
        bm.required_budget(make_trial("abc"), effect=0.25, **BUDGET_OPTIONS)
    one_comparison = BUDGET_OPTIONS | {"target": "y ~ I(arm == 'b') + I(arm == 'c')"}
    budget = bm.required_budget(make_trial("abc", 450), effect=0.25, **one_comparison)
    assert budget.most_power == pytest.approx(TTestIndPower().power(0.25, 150, 0.05), abs=0.01)


@pytest.mark.slow
def test_the_power_is_that_of_trials_that_are_planned_and_estimated_one_by_one():
    truth, rng, rejected = make_trial(), np.random.default_rng(1), []
    budget = bm.required_budget(
        truth, 0.75, effect=0.4, answer_rate=0.7, **BUDGET_OPTIONS | {"replicates": 2000}
    )
    predicted, simulated = budget.table.iloc[0][["power", "simulated power"]]
    assert abs(predicted - simulated) < 0.03
    for seed in range(200):
        data, complete = truth.generate(seed=seed)
        plan = bm.draw_plan(budget.design, data, id="id", seed=seed)
        answers = complete.loc[plan.contacts.index]
        table = bm.estimate(plan, answers[rng.random(len(answers)) < 0.7], "y ~ arm").table
        rejected.append(table.loc["arm", "pvalue"] < 0.05)
    assert stats.binomtest(sum(rejected), len(rejected), predicted).pvalue > 0.003


@pytest.mark.slow
def test_the_command_writes_the_report(tmp_path):
    make_trial().generate(seed=1)[0].to_csv(data := tmp_path / "trial.csv", index=False)
    flags = ["--formula", "y ~ arm", "--target", "y ~ arm", "--effect", "-0.45", "--auto", "--json"]
    flags += ["--replicates", "100", "--seed", "1", "--report", str(page := tmp_path / "b.html")]
    invocation = CliRunner().invoke(app, ["budget", str(data), "--id", "id", *flags])
    record = json.loads(invocation.stdout)
    assert record["effect"] == -0.45 and f"Follow up {record['n_recover']} " in page.read_text()


@pytest.mark.parametrize(
    ("target", "text"),
    [
        ("y ~ x + arm", "one unit of x"),
        ("y ~ arm * x", "interacts with is 0"),
        ("y ~ arm * center(x)", None),
        ("y ~ arm + x", None),
    ],
)
def test_a_first_term_that_is_not_the_difference_between_arms_gets_a_warning(target, text):
    covariates = {"arm": {0: 0.5, 1: 0.5}, "x": stats.norm(18, 5)}
    model = bm.SelectionModel("y ~ arm + x", "y")
    truth = bm.Scenario(model, [0, 0.4, 0.01], 1, [-0.7], [0.4], covariates, 300)
    budget = bm.required_budget(truth, effect=0.4, **BUDGET_OPTIONS | {"target": target})
    doubts = [note for note in budget.notes if "one unit of" in note or "interacts with" in note]
    assert [text in note for note in doubts] == ([True] if text else [])


def make_rare_event_trial(effect, arms=(0, 1)):
    """A risk of 8% among the controls, and about 150 dropouts."""
    model = bm.SelectionModel("y ~ arm", "y", family="bernoulli")
    beta = [special.logit(0.08) - effect * arms[0], effect]
    return bm.Scenario(
        model, beta=beta, lam=[-1.5], psi=[0], covariates={"arm": dict.fromkeys(arms, 0.5)}, n=800
    )


def test_a_budget_that_the_simulation_raises_does_not_overshoot():
    options = BUDGET_OPTIONS | {"effect": 0.9, "answer_rate": 0.7}
    with pytest.warns(bm.MnarWarning, match="formula can greatly overstate"):
        by_formula = bm.required_budget(make_rare_event_trial(0.9), **options).n_recover
    budget = bm.required_budget(make_rare_event_trial(0.9), **options | {"replicates": 300})
    assert by_formula < budget.n_recover < 0.6 * budget.everyone.n_recover
    assert 0.8 <= budget.table["simulated power"].iloc[0] < 0.8 + 3 * np.sqrt(0.16 / 300)
    assert "in simulated trials" in budget.conclusion()


@pytest.mark.parametrize(("effect", "arms"), [(-0.9, (0, 1)), (0.9, (1, 2))])
def test_from_data_a_binary_outcome_has_the_variance_of_the_stated_effect(effect, arms):
    data = make_rare_event_trial(0, arms).replace(n=8000).generate(seed=1)[0]
    near_mar = {"psi": bm.Prior("Normal", mu=0, sigma=0.01)}  # The dropouts have the same risks.
    posterior = bm.fit(
        make_rare_event_trial(0).model, data, priors=near_mar, draws=25, method="laplace", seed=1
    )
    budget = bm.required_budget(posterior, effect=effect, **BUDGET_OPTIONS)
    # Woolf's formula, at the controls' risk so far.
    risks = special.expit(
        special.logit(data["y"][data["arm"] == arms[0]].mean()) + np.array([0, effect])
    )
    woolf = np.sqrt(np.sum(1 / (4000 * risks * (1 - risks))))
    assert budget.everyone.se == pytest.approx(woolf, rel=0.03)


def test_from_data_the_stated_effect_is_the_target_s_and_not_the_model_s():
    model = bm.SelectionModel("y ~ arm + x", "y", family="bernoulli")
    covariates = {"arm": {0: 0.5, 1: 0.5}, "x": stats.norm()}
    truth = bm.Scenario(model, beta=[-1, 0, 2], lam=[-1], psi=[0], covariates=covariates, n=1500)
    posterior = bm.fit(model, truth.generate(seed=1)[0], draws=25, method="laplace", seed=1)
    budget = bm.required_budget(posterior, effect=0.5, **BUDGET_OPTIONS)
    stated_effect = re.search(r"computed for an effect of ([\d.]+)\.", " ".join(budget.notes))
    assert float(stated_effect[1]) == pytest.approx(0.5, abs=0.01)


def test_an_extreme_effect_on_a_binary_outcome_gets_no_false_advice():
    posterior = bm.fit(
        make_rare_event_trial(0).model,
        make_rare_event_trial(0).generate(seed=1)[0],
        draws=25,
        method="laplace",
        seed=1,
    )
    with pytest.raises(bm.MnarError, match="is a log odds ratio"):
        bm.required_budget(posterior, effect=15, **BUDGET_OPTIONS)
    # Many trials have no event in one arm, which the formula does not know.
    budget = bm.required_budget(posterior, effect=-3, **BUDGET_OPTIONS | {"replicates": 100})
    assert not budget.reachable and budget.conclusion().endswith("a scenario with more units.")
