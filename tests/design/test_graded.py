"""Graded designs: their optimum, their certificate, and the draw with stated probabilities."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

import bayes_mnar as bm
from bayes_mnar.errors import DesignError
from bayes_mnar.numerics.unequal_sampling import (
    compute_inclusion_probabilities,
    draw_systematic_sample,
)

# Power at c1 = 0.2, from a separate optimiser with multiplicative updates.
POWER = {
    "example1": 0.507,
    "example2": 0.481,
    "example3": 0.757,
    "example4": 0.362,
    "nlsy_a": 0.670,
    "nlsy_b": 0.611,
}


@pytest.mark.parametrize("name", POWER)
def test_the_six_cases(name):
    truth = bm.load_scenario(name)
    graded, cuboid = (bm.local_design(truth, 0.2, shape=shape) for shape in ("graded", "cuboid"))
    assert graded.power == pytest.approx(POWER[name], abs=0.005)
    assert graded.duality_gap < 1e-3
    assert graded.n_recover == pytest.approx(0.2 * truth.n * truth.p_missing, rel=1e-4)
    assert cuboid.efficiency < 1 and cuboid.graded.power == pytest.approx(graded.power)


ROWS = pd.DataFrame({"x": np.linspace(-6, 8, 12)})


def compute_information(truth, r):
    """1 / Var(psi_hat) and the missing probabilities, written out from the definition."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    x = ROWS["x"].to_numpy()[:, None]
    y = truth.beta.iloc[0] + truth.beta.iloc[1] * x + truth.sigma * nodes
    pi = special.expit(truth.lam.iloc[0] + truth.lam.iloc[1] * x + truth.psi.iloc[0] * y)
    mass = truth.n / len(x) * weights / weights.sum()
    terms = np.stack([np.ones_like(y), x + 0 * y, y])
    fisher_weights = mass * r[:, None] * pi * (1 - pi) / (r[:, None] * pi + 1 - pi)
    fisher_matrix = np.einsum("aik,bik,ik->ab", terms, terms, fisher_weights)
    return 1 / np.linalg.inv(fisher_matrix)[-1, -1], (mass * pi).sum(1)


@pytest.mark.parametrize(
    ("floor", "has_costs"), [(0, False), (0.1, False), (0, True), (0.05, True)]
)
def test_the_optimum_equals_a_general_optimiser_s(example1, floor, has_costs):
    truth = example1.replace(covariates=ROWS)
    cost = np.linspace(3, 1, 12) if has_costs else np.ones(12)
    budget = {"money": 100.0, "cost": cost} if has_costs else {"n_recover": 100}
    design = bm.local_design(truth, shape="graded", floor=floor, **budget)
    expected_cost = cost * compute_information(truth, np.ones(12))[1]
    optimum = optimize.minimize(
        lambda r: -compute_information(truth, r)[0] / 100,
        np.full(12, 0.15),
        bounds=[(floor + 1e-9, 1)] * 12,
        constraints={"type": "eq", "fun": lambda r: expected_cost @ r - 100},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    r = design.probability(ROWS).to_numpy()
    assert r.min() >= floor and expected_cost @ r == pytest.approx(100, rel=1e-4)
    assert compute_information(truth, r)[0] * (1 + design.duality_gap + 1e-5) >= -100 * optimum.fun
    assert 1 / design.variance == pytest.approx(-100 * optimum.fun, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"algorithm": 2}, {"criterion": "maximin_efficiency"}, {"criterion": "cvar"}]
)
def test_no_rival_beats_a_robust_rule_by_more_than_its_gap(example1, options):
    rivals = [
        example1.replace(covariates=ROWS, lam=lam) for lam in ([-2, 0.4], [-2, 0.2], [-1, 0.4])
    ]
    design = bm.robust_design(rivals, 0.2, shape="graded", **options)
    assert design.duality_gap < (1e-3 if design.risk.is_average else 1e-2)
    n_missing = np.mean(
        [compute_information(scenario, np.ones(12))[1] for scenario in rivals], axis=0
    )

    def compute_criterion(r):
        informations = np.array([compute_information(scenario, r)[0] for scenario in rivals])
        return design.risk.compute_robust_criterion(
            informations * (0.15**2 if design.algorithm == 1 else 1)
        )

    design_rates = design.probability(ROWS).to_numpy()
    design_criterion = compute_criterion(design_rates)
    allowed_gain = (design.duality_gap + 1e-4) * abs(design_criterion)
    for perturbation in np.random.default_rng(0).normal(size=(40, 12)):
        r = compute_inclusion_probabilities(
            design_rates * np.exp(0.1 * perturbation) + 1e-3, n_missing, n_missing @ design_rates
        )
        assert compute_criterion(r) <= design_criterion + allowed_gain


@given(st.lists(st.floats(0, 1), min_size=2, max_size=30), st.data())
def test_systematic_samples_have_the_stated_size_and_probabilities(rates, data):
    rounded_rates, everyone = np.round(rates, 3), np.ones(len(rates), dtype=bool)
    sample_size = data.draw(st.integers(1, len(rates)))
    probability = compute_inclusion_probabilities(rounded_rates, everyone, sample_size)
    starts = (np.arange(400) + 0.5) / 400
    samples = np.array(
        [draw_systematic_sample(probability, everyone, sample_size, start) for start in starts]
    )
    assert (samples.sum(axis=1) == sample_size).all()
    np.testing.assert_allclose(samples.mean(axis=0), probability, atol=1 / 400 + 1e-9)


@pytest.mark.parametrize("shape", ["cuboid", "graded"])
@pytest.mark.slow
def test_repeated_plans_reproduce_the_stated_probabilities(example1, shape, monkeypatch):
    monkeypatch.setattr("bayes_mnar.fieldwork.draw_contacts.run_model_checks", lambda *_, **__: ())
    truth = bm.load_scenario("example4").replace(n=500)
    data, design = truth.generate(seed=2)[0], bm.local_design(truth, 0.2, shape=shape)
    plans = [bm.draw_plan(design, data, seed=seed).units for seed in range(150)]
    missing = plans[0]["missing"]
    stated_probability = plans[0]["probability"][missing]
    times_selected = sum(units["selected"][missing].astype(int) for units in plans)
    assert {units["selected"].sum() for units in plans} == {np.ceil(0.2 * missing.sum())}
    assert (times_selected[stated_probability == 0] == 0).all()
    assert (times_selected[stated_probability == 1] == 150).all()
    is_uncertain = stated_probability.between(0.03, 0.97)
    count_sd = np.sqrt(150 * stated_probability * (1 - stated_probability))
    z_scores = ((times_selected - 150 * stated_probability) / count_sd)[is_uncertain]
    assert abs((z_scores**2).mean() - 1) < 4 * np.sqrt(2 / is_uncertain.sum())


def test_a_floor_and_a_money_budget_hold_in_the_plan(posterior1, study1):
    data = study1[0].assign(cost=np.random.default_rng(3).uniform(10, 60, 1000))
    design = bm.robust_design(posterior1, shape="graded", money=2000, cost=data["cost"], floor=0.05)
    for seed in range(5):
        plan = bm.draw_plan(design, data, seed=seed, columns=["cost"])
        assert 2000 - 2 * 60 < plan.contacts["cost"].sum() <= 2000
        assert plan.units["probability"].min() >= 0.05
    with pytest.raises(DesignError, match="these rows differ"):
        bm.draw_plan(design, data.iloc[::-1])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("example1_probit", {"c1": 0.2}, "needs the logit link"),
        ("example1", {"c1": 0.2, "floor": 0.3}, "Lower the floor"),
        ("example1", {"money": 100}, "both"),
        ("example1", {"money": 100, "cost": lambda rows: rows["x"]}, "positive"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(DesignError, match=message):
        bm.local_design(bm.load_scenario(name), shape="graded", **options)


def test_field_staff_are_told_who_is_favoured(example1):
    design = bm.local_design(example1, 0.2, shape="graded")
    table = design.favoured().loc["x"]
    assert table["probability"].is_monotonic_decreasing
    assert table["contacts"].sum() == pytest.approx(design.n_recover, rel=0.01)
    assert not hasattr(design, "region")
