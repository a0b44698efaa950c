"""Column names are data, and a term has one value for a unit."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bayes_mnar as bm
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.errors import DataError
from bayes_mnar.model.terms import Units
from bayes_mnar.names import quote_column
from bayes_mnar.notes import Kind

INPUTS = Path(__file__).parents[1] / "fixtures" / "generated_inputs"
rng = np.random.default_rng(1)
COMPLETE = pd.DataFrame(
    {"x": rng.uniform(1, 9, 500), "v": rng.normal(size=500), "g": rng.choice(list("abc"), 500)}
)
COMPLETE["y"] = rng.normal(COMPLETE["x"])
DATA = COMPLETE.assign(y=COMPLETE["y"].mask(rng.random(500) < 0.1 + (COMPLETE["x"] - 5) ** 2 / 30))
AWKWARD = [
    "class",
    "center",
    "Intercept",
    "C",
    "I",
    "np",
    "self",
    "1",
    "a:b",
    "log(x)",
    "Sum",
    "True",
]
NAMES = st.one_of(st.sampled_from(AWKWARD), st.text(min_size=1, max_size=8))


def run_whole_study(names, path):
    """From the terms that check() proposes to the test of a stored plan."""
    x, v, g, y = map(quote_column, names)
    data, complete = (frame.set_axis(names, axis=1) for frame in (DATA, COMPLETE))
    model = bm.SelectionModel(f"{y} ~ log({x}) + scale({v}) + C({g}) + {v}:{x}")
    check = bm.check(model, data)
    plan = bm.draw_plan(
        bm.Region({names[0]: (2, None)}), data, model=check.mended_model, c1=0.5, seed=1
    )
    plan = bm.load_plan(plan.save(path, overwrite=True))
    result = bm.mnar_test(plan, complete[names[3]][plan.selected])
    return check.fit.pvalue, len(check.proposed_terms), result.statistic, *result.lam


@pytest.fixture(scope="module")
def plain_name_results(tmp_path_factory):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Lack of fit")
        return run_whole_study(list("xvgy"), tmp_path_factory.mktemp("plain") / "plan.json")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Lack of fit")
@settings(max_examples=15)
@given(st.lists(NAMES, min_size=4, max_size=4, unique=True).filter(lambda n: "id" not in n))
@example(["pay (%)", "pay ($)", "class", "self"])
@example(["a`b", "it's", 'say "x"', "back\\"])
@example(["_c78_", "ﬁ", "Treatment", "age.yrs"])
def test_renaming_the_columns_changes_no_result(tmp_path_factory, plain_name_results, names):
    path = tmp_path_factory.mktemp("names") / "plan.json"
    assert run_whole_study(names, path) == pytest.approx(plain_name_results)


TERMS = [
    "I(center(x) * center(x))",
    "I(`a b` * center(`a b`))",
    "scale(`pay (%)`) + scale(`pay ($)`)",
    "cr(x, df=4)",
    "cc(x, df=4)",
    "bs(center(x), df=4):g",
    "poly(x, 2) + log(age.yrs)",
    "C(floor(x)) + standardize(v)",
    "where(x > 4, 'high', 'low')",
    "I(scale(x) + scale(x)**2)",
]


@pytest.mark.slow
@given(st.sampled_from(TERMS), st.lists(st.integers(0, 499), min_size=1, max_size=6))
def test_a_term_does_not_depend_on_the_rows_beside_it(terms, rows):
    aliases = {"a b": "x", "pay (%)": "x", "pay ($)": "v", "age.yrs": "x"}
    data = DATA.assign(**{name: DATA[source] for name, source in aliases.items()})
    study = read_study(bm.SelectionModel(f"y ~ {terms}"), data)
    subset = Units(study.terms, study.frame.take(rows))
    np.testing.assert_allclose(subset.x, study.units.x[:, rows], atol=1e-12)
    np.testing.assert_allclose(subset.w, study.units.w[:, rows], atol=1e-12)


def test_columns_whose_names_are_alike_are_scaled_apart():
    data = DATA.rename(columns={"x": "pay (%)", "v": "pay ($)"})
    x = read_study(bm.SelectionModel("y ~ scale(`pay (%)`) + scale(`pay ($)`)"), data).units.x
    np.testing.assert_allclose(
        [x[1:].mean(axis=1), x[1:].std(axis=1, ddof=1)], [[0, 0], [1, 1]], atol=1e-12
    )


def test_the_check_runs_on_a_column_that_is_named_like_a_keyword():
    with pytest.warns(bm.MnarWarning, match="Lack of fit"):
        check = bm.check(bm.SelectionModel("y ~ class"), pd.read_csv(INPUTS / "keyword_guard.csv"))
    assert check.fit.pvalue == pytest.approx(2.67e-53, rel=0.005) and check.proposed_terms


def test_a_check_that_cannot_run_says_so():
    few_missing = pd.concat([DATA.dropna().head(60), DATA[DATA["y"].isna()].head(4)])
    with pytest.warns(bm.MnarWarning, match="model could not be checked"):
        check = bm.check(bm.SelectionModel("y ~ x"), few_missing)
    assert Kind.GUARD_NOT_RUN in [note.kind for note in check.notes]
    assert "could not be checked" in check.conclusion()


@pytest.mark.parametrize(
    ("formula", "missingness", "meant"),
    [
        ("y ~ v + v**2 + g", None, "v"),
        ("y ~ v + v^2", None, "v"),
        ("y ~ v*v", None, "v"),
        ("y ~ v", "v + y + y**2", "y"),
    ],
)
def test_a_power_that_a_formula_drops_is_warned_of(formula, missingness, meant):
    with pytest.warns(bm.MnarWarning, match=rf"I\({meant}\*\*2\)"):
        assert f"I({meant}**2)" in str(bm.check(bm.SelectionModel(formula, missingness), DATA))
    assert not bm.SelectionModel("y ~ (x + v + g)**2").notes


def test_a_value_outside_the_stated_levels_is_refused():
    with pytest.raises(DataError, match="'c', which are not among its levels 'b', 'a'"):
        bm.check(bm.SelectionModel("y ~ C(g, levels=['b', 'a'])"), DATA)
