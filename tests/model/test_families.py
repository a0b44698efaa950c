"""Each family against SciPy's distributions, brute force and simulation."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import bayes_mnar as bm
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import JointLikelihood, Observations
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.errors import DataError, ModelError
from bayes_mnar.model.families.negative_binomial import NegativeBinomialLaw
from bayes_mnar.model.families.student_t import StudentTLaw

FAMILIES = [
    "bernoulli",
    "negative_binomial",
    "ordinal",
    "gamma",
    "hurdle_gamma",
    "normal_spread",
    "student_t",
]
pytestmark = pytest.mark.filterwarnings("ignore:Lack of fit")


def tabulate_law(name, values, x, y=None):
    """Outcomes and their probabilities at each x; or the density of `y`. This shares no code."""
    eta = (values["beta"][0] + values["beta"][1] * x)[:, None]
    if name == "ordinal":
        cuts = np.concatenate([[-np.inf, 0], np.cumsum(values["steps"]), [np.inf]])
        probability = np.diff(special.expit(cuts - eta), axis=1)
        return (
            (np.arange(1.0, 6) + 0 * eta, probability)
            if y is None
            else probability[range(len(x)), y.astype(int) - 1]
        )
    if name == "hurdle_gamma":
        zero = special.expit(values["zero"][0] + values["zero"][1] * x)
        if y is not None:
            return np.where(y > 0, (1 - zero) * tabulate_law("gamma", values, x, y), zero)
        # Even steps in log y, since a density may be steep at 0.
        amount = stats.gamma(values["shape"], scale=np.exp(eta) / values["shape"])
        grid = np.exp(eta + np.linspace(-12, 4, 800))
        mass = amount.pdf(grid) * grid
        mass *= ((1 - zero) / mass.sum(axis=1))[:, None]
        return np.column_stack([0 * x, grid]), np.column_stack([zero, mass])
    if name == "student_t":
        error = stats.t(values["nu"], scale=values["sigma"])
        if y is not None:
            return error.pdf(y - eta[:, 0])
        errors = np.linspace(-200, 200, 4001)
        return eta + errors, error.pdf(errors) / error.pdf(errors).sum() + 0 * eta
    law, count = {
        "bernoulli": lambda: (stats.bernoulli(special.expit(eta)), 2),
        "negative_binomial": lambda: (
            stats.nbinom(values["shape"], 1 / (1 + np.exp(eta) / values["shape"])),
            600,
        ),
        "gamma": lambda: (stats.gamma(values["shape"], scale=np.exp(eta) / values["shape"]), 0),
        "normal_spread": lambda: (
            stats.norm(eta, np.exp(values["spread"][0] + values["spread"][1] * x[:, None])),
            0,
        ),
    }[name]()
    density = law.pmf if count else law.pdf
    if y is not None:
        return density(y[:, None])[:, 0]
    low, high = law.ppf(1e-10), law.isf(1e-10)
    grid = np.arange(count) + 0 * eta if count else low + (high - low) * np.linspace(0, 1, 1500)
    return grid, density(grid) / density(grid).sum(axis=1, keepdims=True)


def get_first_draw(draws):
    return {name: value[0] for name, value in draws.values.items()}


@cache
def generated_study(name):
    truth = bm.load_scenario(name)
    return truth, *truth.generate(seed=1)


@cache
def fitted_posterior(name):
    truth, data, _ = generated_study(name)
    return bm.fit(truth.model, data, draws=100, seed=1)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_likelihood_equals_brute_force(name):
    posterior, data = fitted_posterior(name), generated_study(name)[1].head(300)
    values, x, y = get_first_draw(posterior.draws), data["x"].to_numpy(), data["y"].to_numpy(float)
    grid, mass = tabulate_law(name, values, x)
    base, known = values["lam"][0] + values["lam"][1] * x, ~np.isnan(y)
    likelihoods = np.sum(mass * special.expit(base[:, None] + values["psi"] * grid), axis=1)
    likelihoods[known] = tabulate_law(name, values, x[known], y[known])
    likelihoods[known] *= special.expit(-base - values["psi"] * y)[known]
    pointwise = posterior.likelihood.compute_pointwise(posterior.values[:1])[0, :300]
    np.testing.assert_allclose(pointwise, np.log(likelihoods), atol=2e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_both_criteria_equal_brute_force(name):
    x = stats.norm.ppf((np.arange(60) + 0.5) / 60)
    truth = bm.load_scenario(name, covariates=pd.DataFrame({"x": x}))
    values, inside = get_first_draw(truth.draws), x >= -0.4
    y, mass = tabulate_law(name, values, x)
    pi = special.expit((values["lam"][0] + values["lam"][1] * x)[:, None] + values["psi"] * y)
    r = 0.25 * np.sum(mass * pi) / np.sum((mass * pi)[inside])
    count = (truth.n / 60 * mass * (r * pi + 1 - pi))[inside]
    probability, w, y = (r * pi / (r * pi + 1 - pi))[inside], sm.add_constant(x[inside]), y[inside]
    sizes, fisher = count.sum(1), count * probability * (1 - probability)
    null = sm.GLM(
        (count * probability).sum(1) / sizes, w, sm.families.Binomial(), var_weights=sizes
    )
    null = null.fit(tol=1e-13).mu
    gain = special.rel_entr(probability, null[:, None]) + special.rel_entr(
        1 - probability, 1 - null[:, None]
    )
    trace = np.trace(
        np.linalg.solve((w.T * sizes * null * (1 - null)) @ w, (w.T * fisher.sum(1)) @ w)
    )
    terms = np.stack([np.ones_like(y), x[inside, None] + 0 * y, y])
    variance = np.linalg.inv(np.einsum("aik,bik,ik->ab", terms, terms, fisher))[-1, -1]
    design = bm.evaluate(truth, bm.Region({"x": (-0.4, None)}), 0.25)
    assert design.noncentrality == pytest.approx(2 + 2 * np.sum(count * gain) - trace, rel=2e-4)
    assert design.variance == pytest.approx(variance, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["cuboid", "graded"])
@pytest.mark.parametrize("name", FAMILIES)
def test_predicted_power_is_near_simulated(name, shape):
    design = bm.local_design(generated_study(name)[0], 0.25, shape=shape)
    simulation = bm.simulate_power(generated_study(name)[0], design, replicates=4000, seed=1)
    assert design.power > design.random.power
    assert design.power == pytest.approx(simulation.power, abs=0.01 + 3 * simulation.power_se)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_the_whole_workflow_recovers_the_parameters(name, tmp_path):
    (truth, data, complete), stage_one = generated_study(name), fitted_posterior(name)
    design = bm.robust_design(stage_one, 0.5, shape="graded", floor=0.2)
    plan = bm.load_plan(bm.draw_plan(design, data, id="id", seed=1).save(tmp_path / "plan.json"))
    answers = complete.loc[plan.contacts.index, ["id", "y"]]
    updated = bm.update(plan, answers, draws=100, seed=1)
    updated = bm.load_posterior(updated.save(tmp_path / "posterior.nc"))
    table = updated.to_frame()
    assert ((table["mean"] - truth.to_frame()["value"]).abs() < 4 * table["sd"]).all()
    mean = updated.corrected().mnar["mean", "y"]
    assert abs(mean.mean() - complete["y"].mean()) < 4 * mean.std()
    assert updated.predictive_check(200).to_frame()["p"].min() > 0.01 / 10
    imputed = updated.impute(3)[0]["y"].to_numpy(float)
    assert not truth.model.outcome_family.find_out_of_range(imputed)[0].any()
    assert not bm.check(truth.model, data).residuals["flagged"].any()
    assert (
        truth.model.family
        in bm.write_report(bm.mnar_test(plan, answers), tmp_path / "r.html").read_text()
    )


@pytest.mark.slow
@pytest.mark.parametrize("link", ["probit", "cloglog"])
@pytest.mark.parametrize("name", FAMILIES)
def test_other_links_and_algorithm_2(name, link):
    truth = generated_study(name)[0]
    truth = truth.replace(model=truth.model.replace(link=link), psi=0.7 * truth.psi)
    design = bm.local_design(truth, 0.3, algorithm=2)
    simulation = bm.simulate_power(truth, design, replicates=1500, seed=1)
    assert design.power == pytest.approx(simulation.power, abs=0.02 + 3 * simulation.power_se)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_planning_before_there_are_data(name):
    truth = generated_study(name)[0]
    draws = bm.prior_draws(truth, bm.priors_around(truth, 0.02), draws=20, seed=1)
    assert set(draws.priors) == set(truth.draws.values)
    assert draws.predictive_check().sample.iloc[:, 0].mean() == pytest.approx(
        truth.p_missing, abs=0.01
    )
    power = bm.compare_designs(draws, c1=0.3, shape="graded", efficiency=False).table["power"]
    assert power["robust"] == pytest.approx(
        bm.local_design(truth, 0.3, shape="graded").power, abs=0.02
    )


@pytest.mark.parametrize("name", FAMILIES[:5])
def test_auto_chooses_the_family_and_the_default_names_it(name):
    family, data = name.replace("_", "-"), generated_study(name)[1]
    check = bm.check(bm.SelectionModel("y ~ x", family="auto"), data)
    assert check.study.model.family == family and f"chose {family!r}: the outcome" in check.notes[0]
    with pytest.warns(bm.MnarWarning, match=f"family={family!r}"):
        assert bm.check(bm.SelectionModel("y ~ x"), data).study.model.family == "normal"


def test_auto_keeps_a_normal_outcome(study1):
    for shift in (0, 100):
        data = study1[0].assign(y=study1[0]["y"] + shift)
        assert (
            bm.check(bm.SelectionModel("y ~ x", family="auto"), data).study.model.family == "normal"
        )


@pytest.mark.parametrize(
    ("name", "labels"),
    [("bernoulli", {0: "No", 1: "Yes"}), ("ordinal", dict(zip(range(1, 6), "edcba", strict=True)))],
)
def test_labels_give_the_results_of_their_scores(name, labels, tmp_path):
    truth, data, complete = generated_study(name)
    levels = list(labels.values()) if name == "ordinal" else None
    model = truth.model.replace(levels=levels)
    data.assign(y=data["y"].map(labels)).to_csv(tmp_path / "study.csv", index=False)
    scored_plan, plan = (
        bm.draw_plan(bm.Region({}), rows, model=rows_model, c1=0.3, id="id", seed=1)
        for rows, rows_model in (
            (data, truth.model),
            (bm.read_data(tmp_path / "study.csv", model, id="id"), model),
        )
    )
    answers = complete.loc[scored_plan.selected, ["id", "y"]]
    answers.assign(y=answers["y"].map(labels).str.upper()).to_csv(
        tmp_path / "back.csv", index=False
    )
    plan = bm.load_plan(plan.save(tmp_path / "plan.json"))
    result = bm.mnar_test(plan, bm.read_data(tmp_path / "back.csv", plan))
    assert result.psi["y"] == pytest.approx(bm.mnar_test(scored_plan, answers).psi["y"])
    assert ("'Yes' counts as 1" if name == "bernoulli" else "count as 1 to 5") in " ".join(
        result.notes
    )
    assert set(result.augmented["y"]) == set(labels.values())


@pytest.mark.parametrize(
    ("name", "value", "remedy"),
    [
        ("bernoulli", 2, "binary outcome has two|levels are 0, 1"),
        ("negative_binomial", 1.5, "whole number"),
        ("negative_binomial", -1, "whole number"),
        ("ordinal", 7, "levels are 1, 2"),
        ("gamma", 0, "family='hurdle-gamma'"),
        ("hurdle_gamma", -1, "0 or above"),
    ],
)
def test_a_value_out_of_range_names_its_row(name, value, remedy):
    truth, data, complete = generated_study(name)
    row = data["y"].first_valid_index()
    with pytest.raises(DataError, match=remedy) as raised:
        bm.check(truth.model, data.assign(y=data["y"].mask(data.index == row, value)))
    assert f"rows {row}." in str(raised.value)
    plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.3, id="id", seed=1)
    answers = complete.loc[plan.selected, ["id", "y"]]
    answers.iloc[0, 1] = value
    named = f"ids '{answers['id'].iloc[0]}'"
    with warnings.catch_warnings(action="ignore"), pytest.raises(DataError, match=named):
        bm.update(plan, answers)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "poisson"}, "Did you mean 'negative-binomial'"),
        ({"family": "gamma", "spread": "x"}, "spread= is for the normal"),
        ({"family": "gamma", "formula": "log(y) ~ x"}, "takes no transform"),
        ({"family": "t"}, "Did you mean 'student-t'"),
        ({"family": "student-t", "spread": "x"}, "spread= is for the normal"),
        ({"family": "student-t", "formula": "log(y) ~ x"}, "as a column"),
        ({"family": "gamma", "levels": [1, 2]}, "levels= is for"),
        ({"family": "ordinal", "levels": [3, 2, 1]}, "increasing order"),
    ],
)
def test_a_family_refuses_options_that_are_not_its_own(arguments, message):
    with pytest.raises(ModelError, match=message):
        bm.SelectionModel(**{"formula": "y ~ x", **arguments})


@pytest.mark.parametrize(
    ("missingness", "link"),
    [("x + y", "logit"), ("x + y + x:y", "probit"), ("x + I(y > 1)", "cloglog")],
)
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_the_pymc_model_has_the_same_density(name, missingness, link):
    import pytensor

    from bayes_mnar.bayes.models.pymc_models import build_joint_model

    truth, data, _ = generated_study(name)
    missingness = missingness.replace("> 1", "> 0") if name == "bernoulli" else missingness
    model = truth.model.replace(missingness=missingness, link=link)
    observed = Observations(Standardisation(read_study(model, data.head(150))), None)
    pymc = build_joint_model(JointPrior(observed.standard, {}), observed, 2.0)
    outputs = [pymc.datalogp, *pymc.replace_rvs_by_values([pymc["standard"]])]
    mode = pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")
    point = [
        np.random.default_rng(3).normal(0, 0.1, variable.type.shape) for variable in pymc.value_vars
    ]
    density, values = pytensor.function(pymc.value_vars, outputs, mode=mode)(*point)
    assert density == pytest.approx(
        JointLikelihood(observed).compute_total(values[None])[0], abs=2e-3
    )


def test_negative_binomial_quantiles_are_scipys():
    rng, shape = np.random.default_rng(1), np.array([[0.02], [0.7], [5.0], [1e4]])
    law = NegativeBinomialLaw(rng.uniform(-8, 8, (4, 500)), shape)
    share = np.hstack([rng.random((4, 498)), np.tile([0.0, 1.0], (4, 1))])
    expected = stats.nbinom.ppf(share, shape, shape / (shape + law.mean))
    np.testing.assert_array_equal(law.quantile(share), expected)


@pytest.mark.parametrize("nu", [1.5, 3, 5, 30, 1000])
@pytest.mark.parametrize("slope", [0.05, 0.5, 3])
def test_the_student_t_quadratures_equal_scipy_s_integral(nu, slope):
    law = StudentTLaw(np.array([[0.7]]), np.array([[1.0]]), np.array([[nu]], dtype=float))
    expected = stats.t(nu, 0.7).expect(lambda y: special.expit(-1 + slope * y), epsabs=1e-10)
    steepness = slope * float(law.sd[0, 0])
    for rule, tolerance in (
        (law.build_quadrature(steepness, rough=False), 5e-6),
        (law.build_quadrature(steepness, rough=True), 5e-4),
        (law.build_piecewise_quadrature(np.array([1.0]), rough=False), 2e-5),
    ):
        found = rule.mean(special.expit(-1 + slope * rule.y))
        assert found[0, 0] == pytest.approx(expected, abs=tolerance)


def test_a_design_says_when_a_student_t_outcome_has_no_variance():
    truth = bm.load_scenario("student_t")
    assert "no finite variance" in bm.local_design(truth.replace(nu=2), c1=0.3).notes[0]
    assert not bm.local_design(truth.replace(nu=2.1), c1=0.3).notes
