"""Merging equal rows changes no criterion, and is not done where rows differ in other ways."""

import numpy as np
import pandas as pd
import pytest

import bayes_mnar as bm
from bayes_mnar.design.points import merge_equal_rows


@pytest.fixture(scope="module")
def study_with_ties(example1):
    data = example1.generate(seed=3)[0]
    data = data.assign(x=data["x"].round(), g=np.resize(["a", "b", "c"], len(data)))
    return data, bm.fit(bm.SelectionModel("y ~ x + g"), data, draws=25, chains=1, seed=1)


def test_merged_rows_are_pandas_groups():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"x": rng.choice([0, 1, np.nan], 200), "g": pd.Categorical(rng.choice(["a", "b"], 200))}
    )
    mass = rng.random(200)
    rows, total = merge_equal_rows(frame, mass)
    groups = pd.Series(mass).groupby([frame["x"], frame["g"]], dropna=False, observed=True)
    assert rows.equals(frame.drop_duplicates())
    assert total == pytest.approx(groups.transform("sum")[rows.index].to_numpy())


@pytest.mark.parametrize("case", ["cuboid", "graded", "both", "cost", "answer_rate"])
def test_designs_are_those_of_the_unmerged_rows(study_with_ties, case, monkeypatch):
    data, posterior = study_with_ties
    value_by_unit = pd.Series(np.random.default_rng(1).uniform(0.2, 1, len(data)), data.index)
    options = {
        "cuboid": {"c1": 0.3},
        "graded": {"c1": 0.3, "shape": "graded"},
        "both": {"c1": 0.3, "purpose": "both"},
        "cost": {"money": 40, "cost": value_by_unit, "shape": "graded"},
        "answer_rate": {"c1": 0.3, "answer_rate": value_by_unit, "shape": "graded"},
    }[case]

    def compute_results():
        design = bm.robust_design(posterior, **options)
        return (
            design.by_draw,
            bm.evaluate(posterior, design, c1=0.2).by_draw,
            design.probability(data),
            pd.Series([design.se]),
        )

    merged_results = compute_results()
    for module in ("points", "region.cuboid"):
        monkeypatch.setattr(
            f"bayes_mnar.design.{module}.merge_equal_rows", lambda *rows_and_mass: rows_and_mass
        )
    for merged, unmerged in zip(merged_results, compute_results(), strict=True):
        assert merged.to_numpy() == pytest.approx(unmerged.to_numpy(), rel=1e-6)


@pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
def test_merging_a_surveys_equal_rows_changes_no_criterion(monkeypatch):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.integers(5, size=600), "weight": rng.integers(1, 4, 600)})
    data["psu"], data["y"] = np.arange(600) // 4, 1.0 * (rng.random(600) < 0.2 + data["x"] / 9)
    data["y"] = data["y"].mask(rng.random(600) < 0.3)
    model = bm.SelectionModel("y ~ x", family="bernoulli", survey=bm.Survey("weight", None, "psu"))
    posterior = bm.fit(model, data, draws=25, chains=1, seed=1)
    design = bm.robust_design(posterior, n_recover=50, shape="graded", purpose="estimate")
    each_row_alone = np.arange(600), np.arange(600)
    monkeypatch.setattr("bayes_mnar.design.metrics.find_equal_rows", lambda *_: each_row_alone)
    for name, values in design.problem.compute_metrics(design.rule).items():
        np.testing.assert_allclose(
            design.problem.get_metrics(design.rule)[name], values, 1e-6, 1e-8
        )
