"""Links, formulas, regions, budgets, priors, model files, and the checks on a study's data."""

from fractions import Fraction
from math import ceil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import bayes_mnar as bm
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.design.budget import Budget
from bayes_mnar.errors import DataError, FileError, LimitError, ModelError
from bayes_mnar.numerics.links import LINKS
from bayes_mnar.numerics.quadrature import build_normal_rule
from bayes_mnar.parameter_draws.model_file import find_bundled_models

LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


@pytest.mark.parametrize("name", LINKS)
def test_links_equal_scipy_far_into_the_tails(name):
    eta = np.concatenate([np.linspace(-60, 60, 481), [-500, 200]])
    terms, law = LINKS[name].terms(eta), LATENT[name]
    np.testing.assert_allclose(terms.log_pi, law.logcdf(eta), rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(terms.log_complement, law.logsf(eta), rtol=1e-9, atol=1e-13)
    above, below = LINKS[name].terms(eta + 1e-5), LINKS[name].terms(eta - 1e-5)
    for position, sign in enumerate((1, 1, -1, -1)):
        slope = sign * (above[position] - below[position]) / 2e-5
        np.testing.assert_allclose(terms[position + 2], slope, rtol=1e-5, atol=1e-7)


@given(st.floats(-6, 6), st.floats(0, 12))
def test_the_normal_rule_integrates_expit(middle, steepness):
    nodes, weights = build_normal_rule(steepness)
    exact = integrate.quad(
        lambda t: special.expit(middle + steepness * t) * np.exp(-t * t / 2), -9, 9, limit=200
    )[0] / np.sqrt(2 * np.pi)
    assert weights @ special.expit(middle + steepness * nodes) == pytest.approx(exact, abs=1e-6)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(1, 9, 80), "g": rng.choice(["a", "b", "c"], 80)})
    return frame.assign(y=pd.Series(rng.normal(5, 1, 80)).mask(rng.random(80) < 0.3), id=range(80))


def test_terms_with_the_outcome_form_z(data):
    model = bm.SelectionModel("y ~ bs(x, df=4) + g", "log(x) + g + y + x:y + I(y**2)")
    study = read_study(model, data)
    assert study.terms.names["lam"] == ("Intercept", "log(x)", "g[T.b]", "g[T.c]")
    assert study.terms.names["psi"] == ("y", "I(y ** 2)", "x:y")
    w, z = study.terms.compute_w_and_z(study.frame.iloc[:2], np.array([2.0, 3.0]))
    np.testing.assert_allclose(w[1], np.log(data["x"][:2]))
    np.testing.assert_allclose(z, [[2, 3], [4, 9], data["x"][:2] * [2, 3]])


def test_knots_stay_as_they_were_set_up(data):
    study = read_study(bm.SelectionModel("y ~ bs(x, df=5) + scale(log(x)):g"), data)
    columns = study.terms.bases["beta"](study.frame.iloc[10:14])
    np.testing.assert_allclose(columns, study.units.x[:, 10:14])


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x", lambda rows: rows.fillna({"y": 1.0}), "No outcome is missing"),
        ("y ~ x", lambda rows: rows.assign(y=np.nan), "No row has an observed"),
        (
            "y ~ x",
            lambda rows: rows.assign(x=rows["x"].mask(rows.index == 7)),
            "rows: 7.*drop_incomplete",
        ),
        (
            "y ~ x",
            lambda rows: rows.assign(x=rows["x"].mask(rows.index == 7, np.inf)),
            "infinite in 1 rows",
        ),
        (
            "y ~ log(x)",
            lambda rows: rows.assign(x=rows["x"].mask(rows.index == 3, 0)),
            "undefined in 1 rows",
        ),
        ("y ~ X", lambda rows: rows, "no column 'X'.*Did you mean 'x'"),
        ("y ~ x + z", lambda rows: rows.assign(z=2 * rows["x"]), "Collinear.*'z'"),
        (
            "y ~ x",
            lambda rows: rows.assign(y=rows["y"].astype(object).mask(rows.index == 5, "n/a")),
            "rows 5",
        ),
        (
            "y ~ x",
            lambda rows: rows.assign(x=rows["x"].astype(object).mask(rows.index == 5, "?")),
            "rows 5",
        ),
        ("y ~ x", lambda rows: rows.assign(id=0), "Duplicate ids"),
        ("y ~ x", lambda rows: rows.assign(id=rows["id"].mask(rows.index == 2)), "empty in rows 2"),
        ("y ~ x", lambda rows: rows.to_dict(), "DataFrame"),
    ],
)
def test_bad_data_name_the_cause(data, formula, change, message):
    with pytest.raises((DataError, ModelError), match=message):
        bm.check(bm.SelectionModel(formula), change(data), id="id")


def test_dropping_rows_is_asked_for_and_counted(data):
    data.loc[[3, 9], "x"] = np.nan
    original = data.copy()
    with pytest.warns(bm.MnarWarning, match="2 rows with incomplete covariates"):
        study = read_study(bm.SelectionModel("y ~ x"), data, drop_incomplete=True)
    assert list(study.row_labels) == list(data.index.drop([3, 9]))
    pd.testing.assert_frame_equal(data, original)


@pytest.mark.parametrize(
    "term",
    ["print(x)", "I(x.sum())", "{__import__('os')}", "I([i for i in x])", "np.load(x)", "I(x[0])"],
)
def test_formulas_call_only_listed_transforms(term):
    with pytest.raises(ModelError):
        bm.SelectionModel(f"y ~ {term}")


def test_limits_are_refused_before_any_work(example1):
    with pytest.raises(LimitError, match="terms"):
        bm.SelectionModel("y ~ " + "*".join(f"x{i}" for i in range(40)))
    with pytest.raises(LimitError):
        example1.replace(n=10**9)
    with pytest.raises(LimitError):
        bm.simulate_power(example1, bm.Region({}), c1=0.3, replicates=10**12)


@given(st.integers(1, 100), st.integers(1, 5000))
def test_n_star_is_exact(percent, missing):
    assert Budget.from_contacts(percent / 100, None).count_contacts(missing) == ceil(
        Fraction(percent, 100) * missing
    )


def test_seven_percent_of_a_hundred_is_seven():
    assert Budget.from_contacts(0.07, None).count_contacts(100) == 7


@given(st.integers(0, 10**6), st.integers(1, 60))
def test_enlargement_is_uniform_and_just_enough(seed, count):
    rows = pd.DataFrame(
        np.random.default_rng(seed).normal(size=(60, 2)) * [1, 50], columns=["a", "b"]
    )
    region, sd = bm.Region({"a": (-0.01, 0.01), "b": (None, -200)}), {"a": 1.0, "b": 50.0}
    wider = region.enlarged_to_hold(rows, count, sd)
    assert wider.contains(rows).sum() == count
    (low, high), (_, top) = wider.bounds["a"], wider.bounds["b"]
    assert -0.01 - low == pytest.approx(high - 0.01) == pytest.approx((top + 200) / 50)
    assert bm.Region.from_dict(wider.to_dict()) == wider


def test_an_odds_ratio_range_becomes_a_prior():
    prior = bm.Prior.from_odds_ratio(0.5, 0.9, per=10)
    assert np.exp(10 * prior.law.ppf([0.05, 0.95])) == pytest.approx([0.5, 0.9])


def test_generated_studies_have_the_scenario_s_missing_rate():
    truth = bm.load_scenario("nlsy_a").replace(n=100_000)
    rate = truth.generate(seed=1)[0]["y"].isna().mean()
    assert abs(rate - truth.p_missing) < 4 * np.sqrt(0.25 / truth.n)


def test_coefficients_go_by_name():
    truth = bm.load_scenario("example3")
    assert truth.replace(psi={"y:x": 0.05, "y": 0.1}).psi.to_dict() == {"y": 0.1, "x:y": 0.05}


def test_a_model_file_of_format_1_opens(request):
    truth = bm.load_scenario(request.path.parents[1] / "fixtures" / "model_v1.toml")
    assert truth.p_missing == pytest.approx(0.244137, rel=1e-5)
    assert truth.priors["psi"]["y"].arguments["mu"] == -0.15


@pytest.mark.parametrize(
    ("old", "new", "error", "message"),
    [
        ("format_version = 1", "format_version = 99", FileError, "Upgrade"),
        ("[values]", "[valeus]", ModelError, "Did you mean 'values'"),
        ('"y ~ x"', '"y ~ open(x)"', ModelError, "open"),
        ("sigma = 2", "sigma = = 2", FileError, "TOML"),
    ],
)
def test_bad_model_files(tmp_path, old, new, error, message):
    path = tmp_path / "model.toml"
    path.write_text(find_bundled_models()["example1"].read_text().replace(old, new))
    with pytest.raises(error, match=message):
        bm.load_scenario(path)
