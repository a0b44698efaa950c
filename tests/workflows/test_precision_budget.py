"""Budgets from summary figures and the split of the money, against Hansen and Hurwitz (1946)."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayes_mnar as bm
from bayes_mnar.cli import main

Z = stats.norm.ppf(0.975)
STUDY = bm.Scenario.from_summary(n=2000, response_rate=0.5, prevalence=0.3)
MODEL_V4 = Path(__file__).parents[1] / "fixtures" / "model_v4.toml"
FIGURES = ["--response-rate", "0.5", "--prevalence", "0.3"]

pytestmark = pytest.mark.filterwarnings("ignore:The margin of error will probably be nearer")


def compute_variances(figures):
    """The first phase's S^2 with its design effect, and the nonrespondents' residual S2^2."""
    if "sd" in figures:
        total = among_missing = figures["sd"] ** 2
    else:
        total = figures["prevalence"] * (1 - figures["prevalence"])
        prevalence = figures["prevalence"] + figures["response_rate"] * figures.get("difference", 0)
        among_missing = prevalence * (1 - prevalence)
    return total * figures.get("design_effect", 1), among_missing * (
        1 - figures.get("explained", 0)
    )


CASES = [
    ({"response_rate": 0.5, "prevalence": 0.3}, 0.03),
    ({"response_rate": 0.7, "prevalence": 0.1, "difference": 0.08, "design_effect": 1.3}, 0.02),
    ({"response_rate": 0.4, "sd": 12, "mean": 130}, 0.9),
    ({"response_rate": 0.6, "sd": 1, "explained": 0.4, "design_effect": 1.5}, 0.065),
]


@pytest.mark.parametrize(("figures", "margin"), CASES)
@pytest.mark.parametrize("answer_rate", [1, 0.7])
def test_the_contacts_are_those_of_the_formula(figures, margin, answer_rate):
    n, missing = 2000, 1 - figures["response_rate"]
    first, second = compute_variances(figures)
    share_recovered = 1 / (1 + (n * (margin / Z) ** 2 - first) / (missing * second))
    study = bm.Scenario.from_summary(n=n, **figures)
    budget = bm.required_budget(study, margin=margin, answer_rate=answer_rate)
    assert budget.n_recover == math.ceil(n * missing * share_recovered / answer_rate)
    assert budget.n == n and budget.comparison is None


@pytest.mark.parametrize(("figures", "margin"), CASES)
@pytest.mark.parametrize(("cost", "answer_rate"), [(120, 1), (200, 0.7), (5, 0.8)])
def test_the_split_is_that_of_the_formula(figures, margin, cost, answer_rate):
    missing = 1 - figures["response_rate"]
    first, second = compute_variances(figures)
    share = math.sqrt(20 * second / (cost / answer_rate * (first - missing * second)))
    share = min(share, answer_rate)
    n = (first + missing * (1 / share - 1) * second) * (Z / margin) ** 2
    contacts = n * missing * share / answer_rate
    study = bm.Scenario.from_summary(n=500, **figures)
    costs = {"cost": cost, "sample_cost": 20, "answer_rate": answer_rate}

    split = bm.required_budget(study, margin=margin, **costs)
    assert (split.n, split.n_recover) == pytest.approx((n, contacts), rel=0.01)
    assert split.money == 20 * split.n + cost * split.n_recover
    assert split.design.margin <= margin

    money = 20 * n + cost * contacts
    for_sum = bm.required_budget(study, money=money, **costs)
    assert (for_sum.n, for_sum.n_recover) == pytest.approx((n, contacts), rel=0.01)
    assert money - cost - 20 <= for_sum.money <= money
    assert for_sum.margin == pytest.approx(margin, rel=0.005)


def test_the_study_without_a_follow_up_has_the_respondents_margin_and_bias():
    study = bm.Scenario.from_summary(n=500, response_rate=0.6, prevalence=0.3, difference=0.1)
    split = bm.required_budget(study, margin=0.03, cost=120, sample_cost=20)
    row = split.comparison.loc["no follow-up"]
    assert row["first sample"] == split.money // 20
    assert row["bias"] == pytest.approx(-0.4 * 0.1)
    respondents = 0.6 * row["first sample"]
    assert row["margin of error"] == pytest.approx(
        Z * math.sqrt(0.26 * 0.74 / respondents), rel=1e-3
    )
    assert "a larger sample does not reduce" in split.conclusion()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    response_rate=st.floats(0.2, 0.9),
    is_binary=st.booleans(),
    explained=st.sampled_from([0, 0.1, 0.5]),
    difference=st.floats(-0.15, 0.15),
)
def test_generated_studies_have_the_stated_figures(response_rate, is_binary, explained, difference):
    outcome = {"prevalence": 0.25} if is_binary else {"mean": 0.25, "sd": math.sqrt(0.25 * 0.75)}
    n = 200_000
    study = bm.Scenario.from_summary(
        n=n, response_rate=response_rate, explained=explained, difference=difference, **outcome
    )
    data, complete = study.generate(seed=1)
    y, is_missing = complete["y"].astype(float), data["y"].isna()
    se = 0.5 / math.sqrt(n)
    assert is_missing.mean() == pytest.approx(1 - response_rate, abs=4 * se)
    assert (y.mean(), y.var()) == pytest.approx((0.25, 0.25 * 0.75), abs=4 * se)
    se_of_difference = se / math.sqrt(response_rate * (1 - response_rate))
    observed = y[is_missing].mean() - y[~is_missing].mean()
    assert observed == pytest.approx(difference, abs=4 * se_of_difference)
    if explained:
        bins = complete["x"].rank() // 500
        assert y.groupby(bins).transform("mean").var() / y.var() == pytest.approx(
            explained, abs=0.01
        )


def test_simulation_has_the_design_effect_and_a_file_keeps_it(tmp_path):
    study = bm.Scenario.from_summary(n=600, response_rate=0.6, sd=1, design_effect=2.5)
    budget = bm.required_budget(study, margin=0.15, waves=2, stop_for="precision")
    n_studies = 600
    simulation = bm.simulate_power(study, budget.design, replicates=n_studies, seed=1)
    row = simulation.accuracy.iloc[0]
    assert row["se"] == pytest.approx(0.15 / Z, rel=3 / math.sqrt(2 * n_studies))
    assert row["stated se"] == pytest.approx(0.15 / Z, rel=0.02)
    assert row["coverage"] == pytest.approx(0.95, abs=3 * math.sqrt(0.05 * 0.95 / n_studies))
    assert any("took all its waves" in note for note in simulation.notes)

    assert study.replace(n=900).design_effect == 2.5
    for path in (study.save(tmp_path / "study.toml"), MODEL_V4):
        reopened = bm.required_budget(bm.load_scenario(path), margin=0.15)
        assert reopened.n_recover == budget.n_recover
    with pytest.warns(bm.MnarWarning, match="do not have the design effect"):
        study.generate(seed=1)


def test_priors_work_on_a_summary():
    study = bm.Scenario.from_summary(n=2000, response_rate=0.5, prevalence=0.3, design_effect=2)
    draws = bm.prior_draws(study, {"psi": bm.Prior("Normal", mu=0, sigma=0.2)}, draws=50, seed=1)
    fixed, averaged = (bm.required_budget(source, margin=0.04) for source in (study, draws))
    assert averaged.n_recover == pytest.approx(fixed.n_recover, rel=0.03)


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        ({}, "either prevalence"),
        ({"prevalence": 0.3, "sd": 1}, "either prevalence"),
        ({"prevalence": 30}, "prevalence= must lie strictly between"),
        ({"sd": 1, "response_rate": 60}, "response_rate= must lie"),
        ({"sd": -1}, "sd= must be a positive"),
        ({"sd": 1, "design_effect": 0}, "design_effect= must be a positive"),
        ({"sd": 1, "explained": 1}, "explained= must lie"),
        ({"prevalence": 0.3, "explained": 0.99}, "not plausible"),
        ({"prevalence": 0.05, "difference": 0.2}, "Both must lie"),
        ({"sd": 1, "difference": 5}, "not plausible"),
    ],
)
def test_faulty_figures_are_named(figures, message):
    with pytest.raises(bm.MnarError, match=message):
        bm.Scenario.from_summary(**{"n": 1000, "response_rate": 0.6, **figures})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin": 0.03, "sample_cost": 20}, "give both"),
        ({"money": 5e4, "cost": 120}, "give both"),
        ({"cost": 120, "sample_cost": 20}, "either margin="),
        ({"margin": 0.03, "money": 5e4, "cost": 120, "sample_cost": 20}, "either margin="),
        ({"margin": 0.03, "power": 0.8, "cost": 120, "sample_cost": 20}, "neither power="),
        ({"margin": 0.03, "cost": -1}, "cost= must be a positive"),
        ({"money": 1000, "cost": 120, "sample_cost": 20}, "too small"),
        ({"margin": 1e-5, "cost": 120, "sample_cost": 20}, "Check the units"),
        ({"power": 0.8, "stop_for": "precision"}, "needs a design for the estimate"),
    ],
)
def test_faulty_splits_are_refused(options, message):
    with pytest.raises(bm.MnarError, match=message):
        bm.required_budget(STUDY, **options)


def test_the_range_holds_simulated_margins_of_a_rare_outcome():
    figures = {"n": 3000, "response_rate": 0.7}
    design = bm.local_design(
        bm.Scenario.from_summary(**figures, prevalence=0.02), n_recover=200, purpose="estimate"
    )
    table = design.margin_range()
    assert table["median"].is_monotonic_increasing and table["median"].iloc[0] > 1.2 * design.margin

    # The respondents' risk is still 0.02, and that of the others is 0.08.
    truth = bm.Scenario.from_summary(**figures, prevalence=0.038, difference=0.06)
    margins = []
    for seed in range(60):
        data, complete = truth.generate(seed=seed)
        plan = bm.draw_plan(design, data, id="id", seed=seed)
        row = bm.estimate(plan, complete.loc[plan.contacts.index]).to_frame().iloc[0]
        margins.append((row["high"] - row["low"]) / 2)
    low, median, high = table.loc["4 times the risk"]
    assert np.median(margins) == pytest.approx(median, abs=4 * 1.25 * stats.sem(margins))
    share_inside = np.mean([low < margin < high for margin in margins])
    assert share_inside == pytest.approx(0.8, abs=3 * math.sqrt(0.8 * 0.2 / len(margins)))


def test_a_budget_that_will_probably_miss_its_margin_says_what_it_takes():
    study = bm.Scenario.from_summary(n=5000, response_rate=0.7, prevalence=0.02)
    with pytest.warns(bm.MnarWarning, match=r"takes about (\d+) contacts") as caught:
        budget = bm.required_budget(study, margin=0.008)
    needed = int(re.search(r"about (\d+) contacts", str(caught[0].message))[1])
    larger = bm.local_design(study, n_recover=needed, purpose="estimate")
    assert needed > budget.n_recover
    assert larger.margin_range()["median"].iloc[0] == pytest.approx(0.008, rel=0.05)
    assert not any("probably" in note for note in bm.required_budget(STUDY, margin=0.03).notes)


def test_likely_slips_are_named():
    with pytest.warns(bm.MnarWarning, match="3 percentage points as margin=0.03"):
        bm.required_budget(STUDY, margin=3)
    with pytest.warns(bm.MnarWarning, match="nothing to detect"):
        assert not bm.required_budget(STUDY).reachable


def test_a_region_that_leaves_units_out_has_no_margin():
    with pytest.raises(bm.MnarError, match="no margin"):
        bm.local_design(bm.load_scenario("example1"), c1=0.3).margin_range()


def run_budget(capsys, *words):
    with pytest.raises(SystemExit) as stopped:
        main(["budget", *words])
    return stopped.value.code, capsys.readouterr()


def test_the_command_needs_no_file(capsys, tmp_path):
    words = ["--n", "2000", *FIGURES, "--margin", "0.03", "--answer-rate", "0.7", "--waves", "4"]
    code, output = run_budget(capsys, *words, "--json")
    assert code == 0
    expected = bm.required_budget(STUDY, margin=0.03, answer_rate=0.7)
    assert json.loads(output.out)["n_recover"] == expected.n_recover

    report = tmp_path / "budget.html"
    costs = ["--cost", "120", "--sample-cost", "20"]
    _, output = run_budget(capsys, *FIGURES, "--margin", "0.03", *costs, "--report", str(report))
    split = bm.required_budget(STUDY, margin=0.03, cost=120, sample_cost=20)
    assert f"Sample {split.n:,} units" in output.out
    assert f"We will sample {split.n:,} units" in report.read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--margin", "0.03"], "--response-rate"),
        (["--n", "2000", *FIGURES, "--weights", "w"], "no use for --weights"),
        (["--n", "2000", *FIGURES, "--margin", "0.03", "--cost", "price"], "is one number"),
        (["study.csv", "--n", "2000"], "no data yet"),
    ],
)
def test_the_command_refuses_flags_that_do_not_go_together(capsys, words, message):
    code, output = run_budget(capsys, *words)
    assert code != 0 and message in " ".join(output.err.split())
