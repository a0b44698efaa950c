"""Raking to small categories, and totals whose categories are easily mistaken."""

import numpy as np
import pandas as pd
import pytest
from fieldwork_support import collect_answers, draw_random_plan, generate_study

import bayes_mnar as bm
from bayes_mnar.errors import DataError

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")


def make_census_follow_up(n_thin, survey=None, cluster_size=10):
    """Return a census follow-up whose first units, or clusters, make up the category "thin"."""
    data, complete = generate_study(400)
    cluster = data["id"] // cluster_size if survey else data["id"]
    group = np.where(cluster < n_thin, "thin", np.where(cluster % 2, "a", "b"))
    data, complete = (rows.assign(cluster=cluster, group=group) for rows in (data, complete))
    data["stratum"] = cluster // 2
    plan = draw_random_plan(data, bm.SelectionModel("y ~ age", survey=survey), c1=1.0)
    return plan.record(collect_answers(plan, complete)).with_data(data), complete


def make_totals(share):
    return {"group": {"a": 500 * (1 - share), "b": 500 * (1 - share), "thin": 1000 * share}}


@pytest.mark.parametrize("survey", [None, bm.Survey(cluster="cluster")])
def test_a_category_of_one_unit_or_cluster_is_refused_by_name(survey):
    follow_up, _ = make_census_follow_up(1, survey)
    for analysis in (bm.estimate, bm.weights):
        with pytest.raises(DataError, match=r"'group = thin'.*Merge"):
            analysis(follow_up, totals=make_totals(0.1))
    assert len(bm.weights(follow_up, totals=make_totals(0.1), replicates=0).to_frame()) == 400


def test_a_lone_unit_of_ordinary_weight_changes_only_the_estimates_that_rest_on_it():
    follow_up, _ = make_census_follow_up(1)
    data = follow_up.data.assign(ward=follow_up.data["id"] < 8)
    raked = bm.estimate(follow_up, totals=make_totals(1 / 400), data=data, by="ward")
    assert raked.to_frame()["se"].isna().tolist() == [False, False, True]
    assert any("'group = thin'" in note for note in raked.notes)
    unraked_se = bm.estimate(follow_up).to_frame()["se"].iloc[0]
    assert raked.to_frame()["se"].iloc[0] == pytest.approx(unraked_se, rel=0.02)


@pytest.mark.parametrize("survey", [None, bm.Survey(cluster="cluster")])
def test_the_corrected_standard_error_is_the_jackknife_s(survey):
    follow_up, rows = make_census_follow_up(3, survey)
    shares = pd.Series(make_totals(0.3)["group"]) / 1000
    left_out = [
        rows[rows["cluster"] != cluster].groupby("group")["y"].mean() @ shares
        for cluster in rows["cluster"].unique()
    ]
    jackknife = np.std(left_out) * np.sqrt(len(left_out) - 1)
    weights = bm.weights(follow_up, totals=make_totals(0.3), replicates=400, seed=1)
    # The replicates are not linear in the weights, and the two treat n / (n - 1) differently.
    assert weights.means["se"].iloc[0] == pytest.approx(jackknife, rel=0.01)
    assert weights.means["replicate_se"].iloc[0] == pytest.approx(jackknife, rel=0.05)
    assert weights.degrees_of_freedom < 10


def test_raking_to_strata_of_two_clusters_needs_no_correction():
    follow_up, _ = make_census_follow_up(0, bm.Survey(strata="stratum", cluster="cluster"))
    raked = bm.estimate(follow_up, totals={"stratum": dict.fromkeys(range(20), 20)}).to_frame()
    assert raked["se"].iloc[0] == pytest.approx(bm.estimate(follow_up).to_frame()["se"].iloc[0])


def test_nested_totals_are_refused_with_the_remedy():
    with pytest.raises(DataError, match="cross them into one column"):
        bm.estimate(
            make_census_follow_up(0)[0],
            totals={"group": {"a": {"F": 5, "M": 5}, "b": {"F": 5, "M": 5}}},
        )


def test_labels_that_look_like_other_codes_name_their_own_categories():
    follow_up, _ = make_census_follow_up(0)
    data = follow_up.data.assign(children=1 + follow_up.data["id"] % 4)
    data.attrs["value_labels"] = {"children": {1: "0", 2: "1", 3: "2", 4: "3+"}}
    for categories in (["0", "1", "2", "3+"], [1, 2, 3, 4]):
        totals = {"children": dict(zip(categories, [10, 20, 30, 40], strict=True))}
        table = bm.weights(follow_up, data=data, totals=totals, replicates=0).to_frame()
        assert table.groupby(table["id"] % 4)["weight"].sum().round(6).tolist() == [10, 20, 30, 40]
    with pytest.raises(DataError, match="code of one category and the label of another"):
        bm.weights(follow_up, data=data, totals={"children": {"0": 1, "1": 2, "2": 3, "4": 4}})
