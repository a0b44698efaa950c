"""Both design criteria, against an independent quadrature and against brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bayes_mnar as bm
from bayes_mnar.errors import DesignError
from bayes_mnar.model import theory
from bayes_mnar.numerics.links import LINKS

# From a separate implementation by plain quadrature, good to six digits, at c1 = 0.3:
# scenario, box, Pr(M = 1), c2, c*, noncentrality, variance.
REFERENCE = [
    ("example1", [(None, None)], 0.244137, 1, 0.3, 3.77736, 0.00610911),
    ("example1", [(None, 4.5)], 0.244137, 1, 0.556145, 4.71265, 0.00489951),
    ("example1_probit", [(None, None)], 0.246923, 0.3, 1, 2.82907, 0.00293992),
    ("example1_probit", [(None, 4.5)], 0.246923, 0.55289, 1, 4.39381, 0.00188735),
    ("example2", [(None, None), (None, None)], 0.226106, 1, 0.3, 3.5893, 0.00645081),
    ("example2", [(-6, 5), (-1, None)], 0.226106, 1, 0.552878, 4.31876, 0.00536442),
    ("example3", [(None, None)], 0.246179, 1, 0.3, 5.01653, None),
    ("example3", [(0, 6)], 0.246179, 1, 0.65051, 8.0053, None),
    ("example4", [(None, None)], 0.230874, 1, 0.3, 3.46571, None),
    ("example4", [(2, None)], 0.230874, 1, 0.531888, 3.95082, None),
    ("nlsy_a", [(None, None)], 0.493663, 1, 0.3, 3.56978, 7.26959e-05),
    ("nlsy_a", [(9.8, 12)], 0.493663, 1, 0.692863, 5.5707, 4.65887e-05),
    ("nlsy_b", [(None, None)], 0.326532, 1, 0.3, 4.04916, 7.24736e-05),
    ("nlsy_b", [(9, 11)], 0.326532, 1, 0.724453, 5.55093, 5.29181e-05),
    ("example1_cloglog", [(None, None)], 0.232601, 0.3, 1, 3.04779, 0.00481112),
    ("example1_cloglog", [(None, 4.5)], 0.232601, 0.571998, 1, 3.92255, 0.00371681),
]


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: f"{row[0]} {row[1]}")
def test_reference_figures(row):
    name, box, p_missing, *expected = row
    truth = bm.load_scenario(name)
    design = bm.evaluate(truth, bm.Region(dict(zip(truth.model.covariates, box, strict=True))), 0.3)
    assert truth.p_missing == pytest.approx(p_missing, rel=1e-4)
    metrics = [design.c2, design.c_star, design.noncentrality, design.variance]
    assert metrics == [value and pytest.approx(value, rel=1e-4) for value in expected]


def compute_noncentrality_on_grid(truth, inside, c1, compute_z):
    """The paper's logit formulas on a grid of outcomes, with statsmodels for Lemma 3."""
    rows = truth.draws.covariates.reference
    w = truth.draws.terms.compute_w_and_z(rows, np.zeros(len(rows))).w.T
    grid = np.linspace(-7, 7, 1401) + 0.005
    mean_y = truth.beta.to_numpy() @ truth.draws.terms.bases["beta"](rows)
    y = mean_y[:, None] + truth.sigma * grid
    mass = np.tile(stats.norm.pdf(grid) / stats.norm.pdf(grid).sum() / len(rows), (len(rows), 1))
    pi = special.expit((w @ truth.lam.to_numpy())[:, None] + compute_z(y) @ truth.psi.to_numpy())
    share_recovered, share_observed = c1 * np.sum(mass * pi), np.sum((mass * (1 - pi))[inside])
    r = share_recovered / np.sum((mass * pi)[inside])
    augmented_mass = (mass * (r * pi + 1 - pi))[inside] / (share_recovered + share_observed)
    augmented_pi, w = (r * pi / (r * pi + 1 - pi))[inside], w[inside]
    w = w[:, np.linalg.qr(w, mode="r").diagonal().round(9) != 0]
    mean_pi = (augmented_mass * augmented_pi).sum(1) / augmented_mass.sum(1)
    null_model = sm.GLM(mean_pi, w, sm.families.Binomial(), var_weights=augmented_mass.sum(1))
    null_pi = null_model.fit(tol=1e-13).mu
    divergence = special.rel_entr(augmented_pi, null_pi[:, None])
    divergence += special.rel_entr(1 - augmented_pi, 1 - null_pi[:, None])
    hessian = (w.T * augmented_mass.sum(1) * null_pi * (1 - null_pi)) @ w
    score_variance = (w.T * (augmented_mass * augmented_pi * (1 - augmented_pi)).sum(1)) @ w
    delta = 2 * truth.n * (share_recovered + share_observed) * np.sum(augmented_mass * divergence)
    return w.shape[1] + delta - np.trace(np.linalg.solve(hessian, score_variance))


@pytest.mark.parametrize(
    ("z", "psi", "compute_z"),
    [
        ("y", [0.3], lambda y: y[..., None]),
        ("y + I(y**2)", [0.3, -0.1], lambda y: np.stack([y, y**2], -1)),
        ("abs(y)", [0.4], lambda y: np.abs(y)[..., None]),
    ],
)
def test_unions_categories_and_curved_z_equal_brute_force(z, psi, compute_z):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.normal(size=90), "g": rng.choice(list("abc"), 90)})
    model = bm.SelectionModel("y ~ x + g", f"x + g + {z}")
    truth = bm.Scenario(model, [0, 1, 0.5, -0.5], 1.2, [-1, 0.5, 0.3, -0.4], psi, rows, n=1500)
    region = bm.Region({"x": [(None, -0.3), (0.2, None)], "g": {"a", "b"}})
    expected = compute_noncentrality_on_grid(truth, region.contains(rows), 0.2, compute_z)
    assert bm.evaluate(truth, region, 0.2).noncentrality == pytest.approx(expected, rel=1e-4)


@given(st.floats(-3, 3), st.floats(0.01, 1))
def test_corollaries(eta, r):
    pi, r = special.expit(np.array([eta])), np.array([r])
    augmented_log_odds = special.logit(
        theory.theorem_1(pi, 1 - pi, theory.corollary_1(LINKS["logit"], r)[1])
    )
    assert augmented_log_odds == pytest.approx(eta + theory.corollary_2(r))
    c2, c_star = theory.corollary_1(LINKS["probit"], r)
    assert r * pi / (r * pi + c2 * (1 - pi)) == pytest.approx(theory.theorem_1(pi, 1 - pi, c_star))


@given(st.floats(0.05, 0.9), st.floats(0.01, 0.09))
def test_more_budget_never_lowers_the_information(example1, c1, increase):
    smaller, larger = (
        bm.evaluate(example1, bm.Region({}), budget) for budget in (c1, c1 + increase)
    )
    assert larger.variance < smaller.variance
    assert larger.power > smaller.power > 0.05


def test_a_region_too_small_for_the_budget_is_enlarged_as_a_plan_would_be(example1, posterior1):
    small_region = bm.Region({"x": (None, 0)})
    with pytest.warns(bm.MnarWarning, match="holds only.*therefore enlarged"):
        design = bm.evaluate(example1, small_region, 0.3)
    assert design.noncentrality == pytest.approx(4.990, abs=0.005)  # The optimum for c1 = 0.3.
    with pytest.warns(bm.MnarWarning, match="holds only"):
        design = bm.evaluate(posterior1, small_region, 0.3)
    study = posterior1.study
    assert np.sum(design.region.contains(study.frame) & study.missing) == design.n_recover


def test_a_region_that_just_holds_its_budget_gets_no_note(example1):
    edge = bm.local_design(example1, 0.3).region.bounds["x"][1]
    assert bm.evaluate(example1, bm.Region({"x": (None, edge - 1e-4)}), 0.3).notes == ()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda scenario: bm.local_design(scenario, c1=0), r"\(0, 1\]"),
        (lambda scenario: bm.local_design(scenario, c1=30), "Write 30% as 0.3"),
        (lambda scenario: bm.local_design(scenario), "budget"),
        (lambda scenario: bm.local_design(scenario, c1=0.3, n_recover=9), "either"),
        (lambda scenario: bm.local_design(scenario.replace(psi=[0]), c1=0.3), "psi = 0"),
        (lambda scenario: bm.local_design(scenario.replace(psi=[1e-9]), c1=0.3), "psi = 0"),
        (
            lambda scenario: bm.local_design(bm.load_scenario("example3"), 0.3, algorithm=2),
            "algorithm=1",
        ),
        (lambda scenario: bm.local_design(scenario, 0.3, covariates=["z"]), "not a covariate"),
        (lambda scenario: bm.local_design(scenario, 0.3, floor=0.1), "graded"),
        (lambda scenario: bm.evaluate(scenario, bm.Region({"z": (0, 1)}), 0.3), "not a covariate"),
        (
            lambda scenario: bm.evaluate(scenario, bm.Region({"x": (21, None)}), 0.3),
            "no respondents",
        ),
        (lambda scenario: bm.evaluate(scenario, {"x": (0, 1)}, 0.3), "Region"),
        (
            lambda scenario: bm.robust_design([scenario, bm.load_scenario("example2")], 0.3),
            "covariates differ",
        ),
        (lambda scenario: bm.robust_design([scenario, scenario], 0.3, weights=[1]), "weights"),
        (lambda scenario: bm.robust_design([], 0.3), "empty"),
    ],
)
def test_bad_input_names_its_cause(example1, call, message):
    with pytest.raises(DesignError, match=message):
        call(example1)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("effect", [-90, -25, -14, 14, 25, 90])
def test_a_group_that_never_or_always_responds_adds_nothing_to_the_noncentrality(link, effect):
    rows = pd.DataFrame({"x": np.linspace(-2, 2, 500), "rare": np.arange(500) % 250 == 100})
    effect /= 1 if link == "logit" else 4

    def compute_noncentrality(formula, rows, *group_effects):
        model, zeros = bm.SelectionModel(formula, link=link), [0] * len(group_effects)
        truth = bm.Scenario(
            model,
            beta=[0, 1, *zeros],
            sigma=1,
            lam=[-1, 0.3, *group_effects],
            psi=[0.05],
            covariates=rows.astype(float),
            n=len(rows),
        )
        return bm.evaluate(truth, bm.Region({}), c1=0.5).noncentrality

    without_group = compute_noncentrality("y ~ x", rows[~rows["rare"]])
    assert compute_noncentrality("y ~ x + rare", rows, effect) == pytest.approx(
        without_group, abs=0.01
    )
