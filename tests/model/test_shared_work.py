"""The shortcuts of a fit against the plain sums that they replace."""

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import bayes_mnar as bm
from bayes_mnar.bayes.models.likelihood import JointLikelihood, Observations
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.checks.lack_of_fit import find_lack_of_fit
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.basis import Basis
from bayes_mnar.model.families.negative_binomial import NegativeBinomialLaw
from bayes_mnar.model.functions import spline
from bayes_mnar.model.region import find_enlargement
from bayes_mnar.model.whitening import compute_whitener, find_independent_terms
from bayes_mnar.numerics.workers import run_tasks
from bayes_mnar.parameter_draws import draws as draws_module


@pytest.mark.parametrize(
    ("shape", "means"),
    [
        (0.04, (0.3, 30)),
        (1, (0.2, 3)),
        (1, (5, 3000)),
        (5, (3, 30)),
        (40, (5, 3000)),
        (1e4, (0.5, 3000)),
        (1e4, (500, 900)),
        (3, (5e3, 2e4)),
        (200, (55, 2e4)),
        (1e6, (36, 60)),
    ],
)
def test_a_few_nodes_give_the_sum_over_every_count(shape, means):
    mean = np.geomspace(*means, 7)
    law = NegativeBinomialLaw(np.log(mean)[None], np.array([[shape]], dtype=float))
    exact = stats.nbinom(shape, shape / (shape + mean))
    y = np.arange(exact.isf(1e-10).max() + 1)[:, None]
    mass = exact.pmf(y)
    for effect, level in [(0, 0), (0.3, -3), (-1, 1), (1, -3), (3, -1), (-3, -1)]:
        slope = np.full((1, 7), effect / np.sqrt(exact.var().mean()))
        at_zero = level - slope * mean
        for rough, error in ((False, 3e-6), (True, 2e-4)):
            rule = law.build_quadrature(law.measure_steepness(slope, at_zero), rough=rough)
            by_quadrature = rule.mean(special.expit(at_zero + slope * rule.y))[0]
            expected = np.sum(mass * special.expit(at_zero + slope * y), axis=0)
            np.testing.assert_allclose(by_quadrature, expected, atol=error)
            np.testing.assert_allclose(rule.mean(rule.y)[0], mean, rtol=10 * error)
            assert rule.y.shape[1] < 200


@pytest.mark.parametrize(
    ("family", "missingness", "link"),
    [
        ("ordinal", "a + b + y", "logit"),
        ("ordinal", "b + y + a:y", "cloglog"),
        ("ordinal", "a + I(y > 2)", "logit"),
        ("negative-binomial", "a + b + y", "probit"),
        ("normal", "b + y + a:y", "logit"),
    ],
)
def test_merged_rows_and_closed_forms_give_the_sum_over_units(family, missingness, link):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": rng.integers(3, size=400), "b": rng.integers(2, size=400)})
    y = np.digitize(data["a"] + rng.logistic(size=400), [-1, 0, 0.5, 1, 2, 3])
    data["y"] = np.where(rng.random(400) < 0.3, np.nan, y)
    model = bm.SelectionModel("y ~ a", missingness=missingness, family=family, link=link)
    standard = Standardisation(read_study(model, data))
    likelihood = JointLikelihood(Observations(standard, None))
    assert likelihood.unknown.count <= 6 and likelihood.regression.count <= 21
    point, free = rng.normal(0, 0.2, standard.size), slice(standard.slices["psi"].stop, None)
    steps = 1e-3 * np.eye(standard.size)[free]

    def compute_slopes(centre):
        up, down = (
            likelihood.compute_pointwise(centre + sign * steps).sum(axis=1) for sign in (1, -1)
        )
        return (up - down) / 2e-3

    value, gradient, information = likelihood.compute_derivatives(point)
    assert value == pytest.approx(likelihood.compute_pointwise(point[None]).sum(), abs=1e-3)
    assert value == pytest.approx(likelihood.compute_total(point[None])[0], abs=1e-3)
    np.testing.assert_allclose(gradient[free], compute_slopes(point), atol=2e-3)
    expected = [
        (compute_slopes(point - step) - compute_slopes(point + step)) / 2e-3 for step in steps
    ]
    np.testing.assert_allclose(information[free, free], expected, atol=1e-2)


@pytest.mark.parametrize("gap", [1, 1e-2, 1e-4, 1e-7])
def test_whitening_many_rows_is_as_exact_as_householder_reflections(gap):
    terms = np.random.default_rng(1).normal(size=(6, 5000))
    terms[5] = terms[4] + gap * terms[5]
    terms *= 10.0 ** np.arange(-6, 6, 2)[:, None]
    white = compute_whitener(terms) @ terms
    np.testing.assert_allclose(white @ white.T / 5000, np.eye(6), atol=1e-14 / gap)
    assert find_independent_terms(terms).all()
    assert not find_independent_terms(np.vstack([terms, terms[4] + terms[3]]))[-1]


def test_the_enlargement_is_that_of_sorting_the_units():
    rng = np.random.default_rng(1)
    for _ in range(200):
        distance = rng.choice([*np.round(rng.normal(1, 1, 30), 1), np.inf], 60)
        weight, needed = 1.0 * rng.integers(3, size=60), float(rng.integers(1, 70))
        amounts = [0, *np.sort(distance[(weight > 0) & (distance > 0) & (distance < np.inf)])]
        weight_inside = [weight[distance <= amount].sum() for amount in amounts]
        position = min(np.searchsorted(weight_inside, needed), len(weight_inside) - 1)
        assert find_enlargement(distance, weight, needed) == (
            amounts[position],
            weight_inside[position],
        )


def test_the_check_of_w_gives_statsmodels_likelihood_ratios():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": rng.normal(size=600), "g": rng.choice(list("pqr"), 600)})
    data["h"], data["m"] = rng.choice(list("st"), 600), 1.0 * (rng.random(600) < 0.4)
    data["y"] = np.where(data["m"], np.nan, rng.normal(size=600))
    table = find_lack_of_fit(read_study(bm.SelectionModel("y ~ a + g + h"), data)).table
    null = smf.logit("m ~ a + g + h", data).fit(disp=0)
    pairs = table[table.index.str.contains(":")]
    assert len(pairs) == 3
    for terms, row in pairs.iterrows():
        full = smf.logit(f"m ~ a + g + h + {terms.split(' + ')[-1]}", data).fit(disp=0)
        assert row["df"] == full.df_model - null.df_model
        assert row["statistic"] == pytest.approx(2 * (full.llf - null.llf), abs=1e-7)


def test_a_design_does_not_follow_psi_beyond_a_long_tail():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.integers(2, size=1500)})
    y = rng.poisson(rng.gamma(0.05, 140, 1500))
    data["y"] = np.where(rng.random(1500) < 0.4, np.nan, y)
    plan = bm.auto_plan(data, "y ~ x", n_recover=100, seed=1)
    assert any("twice the respondents' mean" in note for note in plan.notes)
    # The standard error of double sampling at random, had the missing the respondents' spread.
    n_missing = data["y"].isna().sum()
    double_sampling_se = data["y"].std() * np.sqrt(1500 + n_missing * (n_missing / 100 - 1)) / 1500
    assert 0.8 < plan.expected["random_se"] / double_sampling_se < 1.5


@pytest.mark.parametrize(
    "terms", ["spline(a) + b", "b + spline(a, df=3):c", "spline(a, df=2):c:spline(b, df=3)"]
)
def test_splines_that_skip_formulaic_have_its_columns_and_names(terms):
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 3)), columns=list("abc"))
    context = {"spline": lambda x, df=4: spline(x, df, _state={})}
    expected = formulaic.model_matrix(terms, frame, context=context)
    basis = Basis(formulas.parse_formula(terms), frame)
    assert basis.names == tuple(expected.columns)
    np.testing.assert_allclose(basis(frame.iloc[:50]).T, expected[:50], rtol=1e-12)


def test_integrals_on_several_threads_are_those_on_one(monkeypatch):
    truth = bm.load_scenario("negative_binomial")
    draws = bm.prior_draws(truth, bm.priors_around(truth), draws=40, seed=1).draws
    units = draws.build_units(draws.covariates.select_points(2000))
    monkeypatch.setattr("bayes_mnar.numerics.workers.count_cores", lambda: 3)
    monkeypatch.setattr(draws_module, "_MIN_PAIRS_FOR_THREADS", 0)
    threaded = draws.compute_missing_probability(units)
    for block, nodes in draws.nodes(units):
        np.testing.assert_allclose(
            threaded[block], nodes.mean(special.expit(nodes.eta)), rtol=1e-10
        )


def test_threads_treat_floating_point_errors_as_their_caller_does():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        list(run_tasks(np.log, [0.0, 1.0], workers=2))
