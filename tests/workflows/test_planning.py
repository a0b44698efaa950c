"""Comparisons, budgets and prior sensitivity."""

import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import bayes_mnar as bm
from bayes_mnar.errors import DesignError, ModelError


@pytest.mark.filterwarnings("ignore:The region is too small")
def test_the_comparison_follows_from_single_evaluations(example1):
    truths = {"paper": example1, "other": example1.replace(lam=[-2, -0.4])}
    table = bm.compare_designs(truths, c1=0.3).to_frame()
    local = bm.local_design(example1, 0.3)
    evaluations = [bm.evaluate(truth, local) for truth in truths.values()]
    optima = [bm.local_design(truth, 0.3) for truth in truths.values()]
    pairs, row = list(zip(evaluations, optima, strict=True)), table.loc["local: paper"]
    assert row["power"] == pytest.approx(np.mean([design.power for design in evaluations]))
    assert row["efficiency"] == pytest.approx(
        np.mean([design.noncentrality / optimum.noncentrality for design, optimum in pairs]),
        abs=0.003,
    )
    assert row["worst regret"] == pytest.approx(
        max(optimum.power - design.power for design, optimum in pairs), abs=0.002
    )
    assert row["beats random"] == np.mean(
        [design.power > design.random.power for design in evaluations]
    )
    assert list(table.index) == ["robust", "local: paper", "local: other", "random"]


def test_follow_ups_saved_give_random_recovery_the_same_power(example1):
    designs = {shape: bm.local_design(example1, 0.3, shape=shape) for shape in ("cuboid", "graded")}
    comparison = bm.compare_designs(example1, designs, guesses=example1.replace(psi=[0.15]))
    row = comparison.table.loc["cuboid"]
    needed = 0.3 + row["saved"] / (example1.n * example1.p_missing)
    assert bm.evaluate(example1, bm.Region({}), needed).power == pytest.approx(
        row["power"], abs=1e-3
    )
    assert comparison.table.loc["graded", "efficiency"] == pytest.approx(1)
    assert comparison.table.loc["guess: 0", "power"] < row["power"]
    assert len(comparison.plot().get_yticklabels()) == 3


def test_the_budget_is_the_fewest_that_reaches_the_target(example1):
    budget = bm.required_budget(example1, 0.7, replicates=0)
    counts = budget.table["follow-ups"]
    for count, design in (
        (counts["optimal design"], lambda n: bm.local_design(example1, n_recover=n)),
        (counts["random recovery"], lambda n: bm.evaluate(example1, bm.Region({}), n_recover=n)),
    ):
        assert design(count - 1).power < 0.7 <= design(count).power
    assert budget.plot().get_xlabel() == "missing units followed up"


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["cuboid", "graded"])
def test_a_recommended_budget_reaches_its_target_in_a_fresh_simulation(example1, shape):
    budget = bm.required_budget(example1, 0.75, shape=shape, replicates=5000, seed=1)
    fresh = bm.simulate_power(example1, budget.design, replicates=5000, seed=2)
    assert fresh.power >= 0.75 - 3 * np.sqrt(2) * fresh.power_se
    assert fresh.contacted == pytest.approx(budget.n_recover)


@pytest.mark.slow
def test_a_budget_that_the_approximation_flatters_is_raised(example1):
    truth = example1.replace(psi=[-1.6], lam=[-4, -1.4], n=300)
    by_formula, by_simulation = (
        bm.required_budget(truth, 0.9, replicates=replicates, seed=1) for replicates in (0, 10_000)
    )
    short, enough = (
        bm.simulate_power(truth, budget.design, seed=2) for budget in (by_formula, by_simulation)
    )
    assert short.power < 0.9 - 4 * short.power_se
    assert enough.power > 0.9 - 3 * np.sqrt(2) * enough.power_se


@pytest.mark.filterwarnings("ignore:.*holds only")
def test_a_comparison_weighs_its_scenarios(example1):
    truths = {"paper": example1, "other": example1.replace(lam=[-2, -0.4])}
    for weights in ([0.95, 0.05], [0.05, 0.95]):
        comparison = bm.compare_designs(truths, c1=0.3, weights=weights)
        table, power_by_scenario = comparison.table, comparison.by_draw
        assert table["power"].tolist() == pytest.approx(weights @ power_by_scenario.to_numpy())
        best = [bm.local_design(truth, 0.3).power for truth in truths.values()]
        assert table["regret"].tolist() == pytest.approx(
            (best - power_by_scenario.T) @ weights, abs=0.002
        )
        likely = f"local: {list(truths)[np.argmax(weights)]}"
        assert table.loc["robust", "power"] == pytest.approx(table.loc[likely, "power"], abs=0.005)


def test_an_unreachable_target_says_so(example1):
    with pytest.warns(bm.MnarWarning, match="cannot be reached.*0.828"):
        budget = bm.required_budget(example1, 0.95)
    assert not budget.reachable and budget.n_recover is None
    assert budget.most_power == pytest.approx(bm.local_design(example1, 1).power)


@pytest.mark.slow
def test_the_detectable_psi_is_the_scenario_s_at_its_own_power(example1):
    for name, row in (
        ("example1", ("optimal design", "negative")),
        ("example3", ("optimal design", "positive")),
    ):
        truth = bm.load_scenario(name)
        power = bm.local_design(truth, 0.3).power
        table = bm.detectable_psi(truth, 0.3, power=power).table
        detectable = table.filter(like="psi").loc[row]
        assert detectable.tolist() == pytest.approx(truth.psi.tolist(), rel=3e-3)
        assert abs(table.loc[("random recovery", row[1]), "effect"]) > abs(table.loc[row, "effect"])


PRIORS = {
    "source": {},
    "negative": bm.Prior("Normal", mu=-0.15, sigma=0.05),
    "far": bm.Prior("Normal", mu=1.5, sigma=0.05),
    "slope": {"lam": {"x": bm.Prior("Normal", mu=0.5, sigma=0.3)}},
}


@pytest.fixture(scope="module")
def posterior(example1, study1):
    return bm.fit(example1.model, study1[0], seed=1)


@pytest.mark.slow
def test_reweighting_agrees_with_refitting(posterior):
    by_reweighting, by_refitting = (
        bm.prior_sensitivity(posterior, PRIORS, c1=0.3, refit=refit) for refit in (False, True)
    )
    reweighted, refitted = (
        result.table.loc[list(PRIORS)] for result in (by_reweighting, by_refitting)
    )
    assert reweighted["method"].tolist() == ["reweighted", "reweighted", "refitted", "reweighted"]
    error = np.hypot(reweighted["power se"], refitted["power se"])
    assert ((reweighted["power"] - refitted["power"]).abs() <= 3 * error + 1e-6).all()
    direct = bm.robust_design(posterior.refit({"psi": PRIORS["negative"]}), 0.3)
    assert abs(reweighted.loc["negative", "power"] - direct.power) < 3 * error["negative"]
    assert by_reweighting.cross.loc["negative", "negative"] == pytest.approx(
        reweighted.loc["negative", "power"]
    )
    assert reweighted.loc["source", "contacts shared"] == pytest.approx(1)
    assert by_reweighting.plot().get_title().startswith("The designs agree")


@pytest.mark.slow
def test_one_design_serves_priors_that_disagree(example1):
    draws = bm.prior_draws(example1, seed=1, draws=300)
    slopes = bm.prior_grid("lam", "Normal", term="x", mu=[0.4, 0, -0.9], sigma=0.02)
    result = bm.prior_sensitivity(draws, slopes, c1=0.3, workers=2)
    loss = result.table["worst loss"]
    assert result.table["power se"].max() < 0.02  # Thinning has kept draws of every prior.
    assert loss["all priors"] < loss.drop("all priors").max()
    assert (np.diag(result.cross) >= result.cross.max().to_numpy() - 1e-3).all()


def test_after_the_follow_up_psi_moves_as_a_conjugate_update_says(plan1, recovered1):
    test = bm.mnar_test(plan1, recovered1)
    updated = bm.update(plan1, recovered1, method="laplace", seed=1)
    priors = bm.prior_grid("psi", "Normal", mu=[0, -0.2], sigma=0.08)
    table = bm.prior_sensitivity(updated, priors).table
    precision = np.array([0.08, test.psi_se["y"]]) ** -2
    for mu, (_, row) in zip([0, -0.2], table.iterrows(), strict=True):
        expected = precision @ [mu, test.psi["y"]] / precision.sum()
        assert abs(row["mean"] - expected) < 4 * row["sd"] / np.sqrt(row["effective draws"])
    with pytest.raises(DesignError, match="follow-up is over"):
        bm.prior_sensitivity(updated, priors, c1=0.3)


def test_bad_sweeps_are_refused(example1, posterior1):
    with pytest.raises(ModelError, match="cannot be refitted"):
        bm.prior_sensitivity(example1, PRIORS, c1=0.3)
    with pytest.raises(ModelError, match="by name"):
        bm.prior_sensitivity(posterior1, {"psi": PRIORS["far"]}, c1=0.3)


def test_weights_in_a_series_go_by_name(example1):
    scenarios = {"a": example1, "b": example1.replace(psi=[-0.3])}
    powers = [
        bm.evaluate(scenarios, bm.Region({}), 0.3, weights=weights).power
        for weights in ([9, 1], pd.Series([9, 1]), pd.Series({"b": 1, "a": 9}))
    ]
    assert powers == pytest.approx([powers[0]] * 3)
    with pytest.raises(bm.MnarError, match="each of 'a', 'b'"):
        bm.evaluate(scenarios, bm.Region({}), 0.3, weights=pd.Series({"c": 1, "a": 9}))


def test_a_vaguer_prior_whose_tail_the_draws_miss_is_refitted(plan1, recovered1):
    narrow, wide = (bm.Prior("Normal", mu=-0.15, sigma=sigma) for sigma in (0.05, 0.3))
    updated = bm.update(plan1, recovered1, priors={"psi": narrow}, seed=1)
    table = bm.prior_sensitivity(updated, {"wide": wide, "same": narrow}).table
    assert table["method"].tolist() == ["refitted", "reweighted"]
    assert updated.reweighting({"psi": wide})[1] == np.inf


def test_a_region_too_small_for_the_budget_is_compared_as_enlarged(example1):
    with pytest.warns(bm.MnarWarning, match="'mine' is too small"):
        result = bm.compare_designs(example1, {"mine": bm.Region({"x": (None, 0)})}, c1=0.3)
    best = bm.local_design(example1, 0.3)
    assert result.table.loc["mine", "power"] == pytest.approx(best.power, abs=0.001)


def test_priors_that_do_not_suit_the_scenario_are_not_taken_in_silence(example1):
    with pytest.warns(bm.MnarWarning, match="values of 'psi' lie outside"):
        bm.prior_draws(example1.replace(psi=[0.3]), seed=1)
    probit, odds = bm.load_scenario("example1_probit"), {"psi": bm.Prior.from_odds_ratio(0.6, 0.9)}
    with pytest.raises(bm.MnarError, match="for the logit link"):
        bm.prior_draws(probit, odds)
    with pytest.raises(bm.MnarError, match="for the logit link"):
        bm.fit(probit.model, probit.generate(seed=1)[0], priors=odds)


def test_a_prior_on_one_term_leaves_the_others_of_its_parameter(example1):
    joint_prior = bm.Prior("Normal", mu=[-2, 0.4], sigma=0.05)
    slope = bm.Prior("Normal", mu=0.3, sigma=0.02)
    draws = bm.prior_draws(example1, {"lam": joint_prior}, draws=50, seed=1)
    result = bm.prior_sensitivity(draws, {"slope": {"lam": {"x": slope}}}, c1=0.3)
    intercept = bm.Prior("Normal", mu=-2, sigma=0.05)
    assert result.designs["slope"].priors == {"lam": {"Intercept": intercept, "x": slope}}


@pytest.mark.slow
def test_the_thrifty_simulation_of_a_posterior_s_budget_is_the_plain_one(example1):
    posterior = bm.fit(example1.model, example1.generate(seed=1)[0], draws=100, seed=1)
    budget = bm.required_budget(posterior, 0.65, seed=1)
    count, error = re.search(
        r"over ([\d,]+) studies \(standard error ([\d.]+)", str(budget.notes)
    ).groups()
    full_simulation = bm.simulate_power(posterior, budget.design, replicates=20_000, seed=2)
    reported_power = budget.table.loc["optimal design", "simulated power"]
    assert reported_power == pytest.approx(
        full_simulation.power, abs=3 * np.hypot(float(error), full_simulation.power_se)
    )
    assert reported_power >= 0.65 and int(count.replace(",", "")) < 12_000
    assert float(error) == pytest.approx(full_simulation.power_se, rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mnar.errors.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"method": "nuts"}, {"psi_from": "all"}])
def test_nuts_advances_its_bar_as_far_as_it_foretold(example1, options, monkeypatch):
    calls = []

    def make_recording_bar(*_, show):
        return nullcontext(lambda steps=1.0, ahead=0.0: calls.append((steps, ahead)))

    monkeypatch.setattr("bayes_mnar.bayes.samplers.sampling.progress_bar", make_recording_bar)
    bm.fit(example1.model, example1.generate(seed=1)[0], draws=25, tune=60, seed=1, **options)
    steps, ahead = np.transpose(calls)
    assert steps[np.flatnonzero(ahead)[0] :].sum() == pytest.approx(ahead.sum(), rel=0.02)


@pytest.mark.slow
def test_long_calls_show_the_time_left(example1, capsys):
    posterior = bm.fit(
        example1.model, example1.generate(seed=1)[0], draws=25, seed=1, progress=True
    )
    for shape in ("cuboid", "graded"):
        bm.robust_design(posterior, 0.3, shape=shape, progress=True)
    bm.compare_designs(posterior, c1=0.3, progress=True)
    bm.detectable_psi(example1, c1=0.3, progress=True)
    assert len(re.findall(r"left: +\d:\d\d:\d\d", capsys.readouterr().err)) == 5


@pytest.mark.slow
@pytest.mark.parametrize(("shortfall", "is_raised"), [(1.5, False), (2.5, True)])
def test_a_rough_simulation_raises_a_budget_only_beyond_its_noise(
    example1, monkeypatch, shortfall, is_raised
):
    by_formula, error = bm.required_budget(example1, 0.6, replicates=0), 0.012
    simulation = "bayes_mnar.workflows.budget_simulation.SimulatedPower"
    monkeypatch.setattr(f"{simulation}.measure_effort", lambda *_: (240, error))
    monkeypatch.setattr(
        f"{simulation}.__call__", lambda _, design: design.power - shortfall * error
    )
    budget = bm.required_budget(example1, 0.6)
    assert (budget.table["follow-ups"] > by_formula.table["follow-ups"]).tolist() == [is_raised] * 2
    assert bm.required_budget(example1, 0.6, replicates=240).n_recover > by_formula.n_recover


@pytest.mark.parametrize(
    ("options", "criterion"),
    [({"power": 0.6}, "power"), ({"power": 0.6, "criterion": "mean"}, "mean")],
)
def test_a_budget_s_designs_maximise_the_power_unless_told_otherwise(example1, options, criterion):
    scenarios = [example1, example1.replace(psi=[-0.3])]
    budget = bm.required_budget(scenarios, replicates=0, **options)
    best = bm.robust_design(scenarios, n_recover=budget.n_recover, criterion=criterion)
    assert budget.design.criterion == pytest.approx(best.criterion, rel=1e-3)
