"""One design for several outcomes and waves, against brute force, known values and simulation."""

import numpy as np
import pytest
from scipy import optimize, stats
from two_outcomes import MODELS, fit_outcomes, generate_study

import bayes_mnar as bm
from bayes_mnar.bayes import fitting
from bayes_mnar.design.joint_power import compute_information_fractions
from bayes_mnar.errors import DesignError, FitError, MnarWarning, ModelError
from bayes_mnar.hypothesis_tests.looks import Looks

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
EXAMPLE = bm.load_scenario("example1")


@pytest.fixture(scope="module")
def data():
    return generate_study()


@pytest.fixture(scope="module")
def posteriors(data):
    return fit_outcomes(data)


@pytest.fixture(scope="module")
def design(posteriors):
    return bm.robust_design(posteriors, n_recover=120, purpose="estimate")


def compute_relative_variance(design, weights=(0.5, 0.5)):
    table = design.by_outcome.loc[["a", "b"]]
    return np.dot(weights, (table["se"] / table["random se"]) ** 2)


def test_the_joint_design_beats_each_outcomes_own_on_the_sum(posteriors, design):
    assert design.criterion == pytest.approx(compute_relative_variance(design))
    assert design.duality_gap < 1e-3
    for name in "ab":
        focused = bm.robust_design(posteriors, n_recover=120, purpose="estimate", importance=name)
        assert focused.outcomes[0] == name
        assert focused.se < design.of(name).se
        assert compute_relative_variance(focused) > compute_relative_variance(design)
        single_outcome = bm.robust_design(posteriors.of(name), n_recover=120, purpose="estimate")
        assert focused.se == pytest.approx(single_outcome.se, rel=0.02)


def test_weights_move_the_design_towards_an_outcome(posteriors, design):
    tilted = bm.robust_design(posteriors, n_recover=120, purpose="estimate", importance={"b": 9})
    assert tilted.by_outcome["importance"].tolist() == pytest.approx([0.1, 0.9])
    assert compute_relative_variance(tilted, (0.1, 0.9)) < compute_relative_variance(
        design, (0.1, 0.9)
    )


def test_an_outcomes_units_change_nothing(data, design):
    rescaled = fit_outcomes(data.assign(a=1000 * data["a"]))
    rescaled_design = bm.robust_design(rescaled, n_recover=120, purpose="estimate")
    np.testing.assert_allclose(
        rescaled_design.probability(data), design.probability(data), rtol=0.01
    )


def test_the_power_with_two_looks_is_that_of_a_bivariate_normal():
    design = bm.evaluate(EXAMPLE, bm.Region({}), c1=0.4, waves=2)
    fractions = compute_information_fractions(design.problem, design.rule)
    edges, root = Looks.from_fractions(fractions).compute_boundaries(0.05), np.sqrt(fractions)
    means = np.sqrt(design.noncentrality) * root
    law = stats.multivariate_normal(means, [[1, root[0]], [root[0], 1]])
    assert design.power == pytest.approx(1 - law.cdf(edges, lower_limit=-edges), abs=0.005)
    goes_on = np.ptp(stats.norm.cdf([-edges[0], edges[0]], means[0]))
    assert design.expected_contacts == pytest.approx(
        design.n_recover * (1 + goes_on) / 2, rel=0.005
    )
    assert design.power < bm.evaluate(EXAMPLE, bm.Region({}), c1=0.4).power


def test_under_mar_the_whole_study_has_its_level(data):
    null = fit_outcomes(data, priors={"psi": bm.Prior("Normal", mu=0, sigma=1e-4)})
    assert bm.evaluate(null, bm.Region({}), waves=[30, 30, 60]).power == pytest.approx(
        0.05, abs=0.003
    )


def test_two_measures_of_one_thing_have_the_power_of_one(data):
    twin = data.assign(c=data["a"] + 1e-3 * np.random.default_rng(2).normal(size=len(data)))
    twins = bm.fit("a + c ~ x", twin, priors={"psi": "empirical"}, draws=25, seed=1)
    twin_design = bm.evaluate(twins, bm.Region({}), n_recover=120)
    assert twin_design.power == pytest.approx(twin_design.of("a").power, abs=0.015)


def test_skipped_items_are_not_contactable():
    data = generate_study(skipping=0.3)
    plan = bm.auto_plan(data, "a + b ~ x + g", responded="responded", c1=0.3, seed=1)
    assert not data.loc[plan.selected, "responded"].any()
    assert plan.n_recover == np.ceil(0.3 * (data["responded"] == 0).sum())
    # Random recovery's variance, from the textbook formula for each of the two strata.
    y, responded = data["a"], data["responded"] == 1
    residual = y - np.polyval(np.polyfit(data["x"][y.notna()], y.dropna(), 1), data["x"])
    added = (~responded).sum() * (1 / 0.3 - 1) + responded.sum() * (1 / 0.7 - 1)
    se = np.sqrt(y.var() * len(y) + residual.var() * added) / len(y)
    assert plan.expected["outcomes"]["a"]["random se"] == pytest.approx(se, rel=0.1)


def test_a_plan_states_the_power_of_the_test_that_will_be_run(data, design, tmp_path):
    plan = bm.draw_plan(design, data, waves=[30, 30, 60], seed=1)
    with_looks = bm.evaluate(design.source, design, waves=[30, 30, 60])
    assert (plan.outcomes, len(plan.contacts)) == (("a", "b"), 30)
    assert plan.expected["power"] == with_looks.power < design.power
    assert 30 < plan.expected["contacts"] < 120
    assert list(bm.load_plan(plan.save(tmp_path / "p.json")).expected["outcomes"]) == ["a", "b"]
    assert "power" not in bm.draw_plan(design, data, model=MODELS[1], seed=1).expected


def test_whole_clusters_say_what_the_figures_leave_out(data):
    homes = data.assign(home=np.arange(len(data)) // 3)
    options = {"survey": bm.Survey(cluster="home"), "whole_clusters": True}
    plan = bm.auto_plan(homes, "a ~ x", n_recover=100, seed=1, **options)
    assert any("not in whole clusters" in note for note in plan.notes)


def test_an_outcome_that_cannot_be_fitted_is_named_and_kept(data, monkeypatch):
    sample_posterior = fitting.sample_posterior

    def fail_for_a(study, *args, **options):
        if study.model.outcome == "a":
            raise FitError("No mode was found.")
        return sample_posterior(study, *args, **options)

    monkeypatch.setattr(fitting, "sample_posterior", fail_for_a)
    with pytest.warns(MnarWarning, match="'a' could not be fitted"):
        plan = bm.auto_plan(data, "a + b ~ x + g", n_recover=100, seed=1)
    assert (plan.outcomes, plan.design.outcomes) == (("a", "b"), ("b",))
    assert any("No mode was found" in note for note in plan.notes)


def test_an_outcome_takes_its_own_prior_and_target(data):
    with_prior = fit_outcomes(data, priors={"b": {"psi": bm.Prior("Normal", mu=2, sigma=0.01)}})
    assert with_prior.of("b").draws.psi.mean() == pytest.approx(2, abs=0.01)
    assert "psi" not in with_prior.of("a").priors
    targeted_design = bm.evaluate(with_prior, bm.Region({}), n_recover=100, target="b ~ g")
    assert [targeted_design.of(name).target for name in "ab"] == [
        "the mean of a",
        "the coefficient of g",
    ]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (
            lambda source: bm.robust_design(source, c1=0.3, importance="c"),
            ModelError,
            "not an outcome",
        ),
        (
            lambda source: bm.robust_design(source, c1=0.3, criterion="cvar"),
            DesignError,
            "'mean' or 'power'",
        ),
        (
            lambda source: bm.robust_design(source, c1=0.3, weights=[1, 2]),
            DesignError,
            "importance=",
        ),
        (lambda source: bm.local_design(source, c1=0.3), ModelError, r"posteriors.of\('a'\)"),
        (lambda source: bm.required_budget(source, odds_ratio=2), DesignError, "one outcome"),
    ],
)
def test_refusals_name_a_remedy(posteriors, call, error, words):
    with pytest.raises(error, match=words):
        call(posteriors)


@pytest.mark.slow
def test_a_region_serves_several_outcomes(data):
    posteriors = fit_outcomes(data, priors=None)
    region = bm.robust_design(posteriors, n_recover=80, criterion="mean", covariates=["x"])

    def compute_criterion(low):
        candidate = bm.evaluate(posteriors, bm.Region({"x": (low, None)}), n_recover=80)
        return np.mean(
            [
                candidate.of(name).noncentrality / candidate.of(name).random.noncentrality
                for name in "ab"
            ]
        )

    best = -optimize.minimize_scalar(
        lambda edge: -compute_criterion(edge), bounds=(-3, 0.5), options={"maxiter": 8}
    ).fun
    assert region.criterion >= best - 0.01 > 0.99


@pytest.mark.slow
def test_budgets_comparisons_and_sensitivity_take_outcomes_and_waves(posteriors):
    options = {"waves": 3, "purpose": "estimate"}
    budget = bm.required_budget(posteriors, 0.5, replicates=0, **options)
    fewer = bm.evaluate(posteriors, budget.design, n_recover=budget.n_recover - 3)
    assert fewer.power < 0.5 <= budget.design.power
    assert (budget.table["expected contacts"] < budget.table["follow-ups"]).all()
    table = bm.compare_designs(posteriors, n_recover=120, **options).to_frame()
    assert (table["se"].idxmin(), table["se: b"].idxmin()) == ("for a", "for b")
    assert (table["expected contacts"] < table["most contacts"]).all()
    grid = {width: bm.Prior("Normal", mu=0, sigma=float(width)) for width in ("0.1", "0.5")}
    cross = bm.prior_sensitivity(posteriors, grid, n_recover=120, **options).cross
    assert (cross["0.1"] < cross["0.5"]).all()
    joint = bm.detectable_psi(posteriors, n_recover=120, **options).to_frame()["effect"]
    single_outcome = bm.detectable_psi(
        posteriors.of("a"), n_recover=120, purpose="estimate"
    ).to_frame()["effect"]
    ratio = joint["a"]["random recovery"] / single_outcome["random recovery"]
    assert ratio.between(1.05, 1.35).all()


def test_a_category_with_one_respondent_does_not_decide_the_design(data):
    rng = np.random.default_rng(3)
    counts = data.assign(n=np.where(data["responded"], rng.negative_binomial(1, 0.3, 900), np.nan))
    counts["rare"] = 1.0 * (counts.index == counts.index[counts["n"] == 0][0])
    options = {"family": "negative-binomial", "n_recover": 100, "seed": 1}
    without_rare, with_rare = (
        bm.auto_plan(counts, f"n ~ {terms}", **options) for terms in ("x", "x + rare")
    )
    assert with_rare.expected["se"] == pytest.approx(without_rare.expected["se"], rel=0.15)


def test_a_margin_is_that_of_the_interval_after_the_last_wave():
    budget = bm.required_budget(EXAMPLE, margin=0.575, waves=[1, 1, 2])
    assert budget.n_recover > bm.required_budget(EXAMPLE, margin=0.575).n_recover
    factors = []
    for seed in range(8):
        data, complete = EXAMPLE.generate(seed=seed)
        plan = bm.draw_plan(budget.design, data, id="id", seed=seed)
        for _ in range(2):
            plan = plan.record(complete.loc[plan.contacts.index, ["id", "y"]]).next_wave()
        row = bm.estimate(plan, complete.loc[plan.contacts.index, ["id", "y"]]).to_frame().iloc[0]
        factors.append((row["high"] - row["low"]) / 2 / row["se"])
    assert budget.design.margin == pytest.approx(0.575, rel=0.005)
    assert np.mean(factors) == pytest.approx(0.575 / budget.design.se, rel=0.02)


def test_no_margin_is_promised_from_a_handful_of_answers():
    budget = bm.required_budget(EXAMPLE, margin=0.8, answer_rate=0.5)
    assert budget.table["follow-ups"].tolist() == [40, 40]
    assert any("at least 20 expected answers" in note for note in budget.notes)
