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


def information(truth, r):
    """1 / Var(psi_hat) and the missing probabilities, written out from the definition."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    x = ROWS["x"].to_numpy()[:, None]
    y = truth.beta.iloc[0] + truth.beta.iloc[1] * x + truth.sigma * nodes
    pi = special.expit(truth.lam.iloc[0] + truth.lam.iloc[1] * x + truth.psi.iloc[0] * y)
    mass = truth.n / len(x) * weights / weights.sum()
    v = np.stack([np.ones_like(y), x + 0 * y, y])
    fisher = mass * r[:, None] * pi * (1 - pi) / (r[:, None] * pi + 1 - pi)
    return 1 / np.linalg.inv(np.einsum("aik,bik,ik->ab", v, v, fisher))[-1, -1], (mass * pi).sum(1)


@pytest.mark.parametrize(("floor", "priced"), [(0, False), (0.1, False), (0, True), (0.05, True)])
def test_the_optimum_equals_a_general_optimiser_s(example1, floor, priced):
    truth = example1.replace(covariates=ROWS)
    cost = np.linspace(3, 1, 12) if priced else np.ones(12)
    budget = {"money": 100.0, "cost": cost} if priced else {"n_recover": 100}
    design = bm.local_design(truth, shape="graded", floor=floor, **budget)
    price = cost * information(truth, np.ones(12))[1]
    best = optimize.minimize(
        lambda r: -information(truth, r)[0] / 100,
        np.full(12, 0.15),
        bounds=[(floor + 1e-9, 1)] * 12,
        constraints={"type": "eq", "fun": lambda r: price @ r - 100},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    r = design.probability(ROWS).to_numpy()
    assert r.min() >= floor and price @ r == pytest.approx(100, rel=1e-4)
    assert information(truth, r)[0] * (1 + design.duality_gap + 1e-5) >= -100 * best.fun
    assert 1 / design.variance == pytest.approx(-100 * best.fun, rel=1e-4)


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
    missing = np.mean([information(s, np.ones(12))[1] for s in rivals], axis=0)

    def value(r):
        merit = np.array([information(s, r)[0] for s in rivals])
        return design.risk.compute_robust_criterion(
            merit * (0.15**2 if design.algorithm == 1 else 1)
        )

    ours = design.probability(ROWS).to_numpy()
    for jolt in np.random.default_rng(0).normal(size=(40, 12)):
        r = compute_inclusion_probabilities(
            ours * np.exp(0.1 * jolt) + 1e-3, missing, missing @ ours
        )
        assert value(r) <= value(ours) + (design.duality_gap + 1e-4) * abs(value(ours))


@given(st.lists(st.floats(0, 1), min_size=2, max_size=30), st.data())
def test_systematic_samples_have_the_stated_size_and_probabilities(rates, data):
    rate, everyone = np.round(rates, 3), np.ones(len(rates), dtype=bool)
    count = data.draw(st.integers(1, len(rates)))
    chance = compute_inclusion_probabilities(rate, everyone, count)
    starts = (np.arange(400) + 0.5) / 400
    drawn = np.array([draw_systematic_sample(chance, everyone, count, start) for start in starts])
    assert (drawn.sum(axis=1) == count).all()
    np.testing.assert_allclose(drawn.mean(axis=0), chance, atol=1 / 400 + 1e-9)


@pytest.mark.parametrize("shape", ["cuboid", "graded"])
@pytest.mark.slow
def test_repeated_plans_reproduce_the_stated_probabilities(example1, shape, monkeypatch):
    monkeypatch.setattr("bayes_mnar.fieldwork.draw_contacts.run_model_checks", lambda *_: ())
    truth = bm.load_scenario("example4").replace(n=500)
    data, design = truth.generate(seed=2)[0], bm.local_design(truth, 0.2, shape=shape)
    plans = [bm.draw_plan(design, data, seed=seed).units for seed in range(150)]
    missing = plans[0]["missing"]
    stated = plans[0]["probability"][missing]
    counts = sum(units["selected"][missing].astype(int) for units in plans)
    assert {units["selected"].sum() for units in plans} == {np.ceil(0.2 * missing.sum())}
    assert (counts[stated == 0] == 0).all() and (counts[stated == 1] == 150).all()
    open_ = stated.between(0.03, 0.97)
    score = ((counts - 150 * stated) / np.sqrt(150 * stated * (1 - stated)))[open_]
    assert abs((score**2).mean() - 1) < 4 * np.sqrt(2 / open_.sum())


def test_a_floor_and_a_money_budget_hold_in_the_plan(posterior1, study1):
    data = study1[0].assign(cost=np.random.default_rng(3).uniform(10, 60, 1000))
    design = bm.robust_design(posterior1, shape="graded", money=2000, cost=data["cost"], floor=0.05)
    for seed in range(5):
        plan = bm.draw_plan(design, data, seed=seed, columns=["cost"])
        assert 2000 - 2 * 60 < plan.contacts["cost"].sum() <= 2000
        assert plan.units["probability"].min() >= 0.05
    with pytest.raises(DesignError, match="other rows"):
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
