"""Weights, their replicates and their files, against R's survey and against `estimate`."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
from weights_support import (
    CLUSTERED,
    IN_R,
    TOTALS,
    generate_population,
    make_external_follow_up,
    make_planned_follow_up,
)

import bayes_mnar as bm
from bayes_mnar.cli import main
from bayes_mnar.data.survey import read_survey_design
from bayes_mnar.errors import hold_warnings
from bayes_mnar.estimators import replicates
from bayes_mnar.estimators.response_models import fit_shrunk_probabilities, make_replicate_refitter

ROWS = generate_population()
# R 4.5.3 with survey 4.5, from the saved file and the printed lines: svymean and its standard
# error, and the same after rake. benchmarks/checks/weights_in_r.py prints them.
FROM_R = {
    "independent": {"y": (0.22216690310, 0.04544365632)},
    "clusters": {"y": (0.20306441733, 0.06708490017)},
    "waves": {"y": (0.2206316226, 0.0453769786), "cost": (2.38071547237, 0.07068248794)},
}
RAKED_IN_R = (0.21180693412, 0.07127852076)


@pytest.fixture(scope="module")
def clustered_follow_up():
    return IN_R["clusters"]()


def compute_mean_and_se(weights, values):
    """As a user would compute them from the table."""
    table = weights.to_frame()
    y = values.to_numpy(float)[table["id"]]
    weight_columns = table.filter(regex=r"^weight(_\d+)?$").to_numpy()[~np.isnan(y)]
    means = y[~np.isnan(y)] @ weight_columns / weight_columns.sum(axis=0)
    return means[0], np.sqrt(weights.scale * np.sum((means[1:] - means[0]) ** 2))


def assert_agrees(mean, se, row):
    assert abs(mean - row["estimate"]) < row["se"] / 4
    assert se == pytest.approx(row["se"], rel=0.15)


def assert_means_agree(follow_up, rows=ROWS, **options):
    with hold_warnings():
        weights, table = bm.weights(follow_up, seed=1, **options), bm.estimate(follow_up, **options)
    for position, name in enumerate(follow_up.outcomes):
        assert_agrees(*compute_mean_and_se(weights, rows[name]), table.to_frame().iloc[position])
    assert (weights.replicates > 0).all()
    return weights


@pytest.mark.parametrize("study", IN_R)
def test_r_reproduces_the_estimates(study):
    follow_up = IN_R[study]()
    weights, table = (
        bm.weights(follow_up, replicates=200, seed=1),
        bm.estimate(follow_up).to_frame(),
    )
    for position, (name, in_r) in enumerate(FROM_R[study].items()):
        assert compute_mean_and_se(weights, ROWS[name]) == pytest.approx(in_r, rel=1e-3)
        assert_agrees(*in_r, table.iloc[position])
    rho = float(re.search(r"rho = ([\d.]+)", weights.details())[1])
    assert weights.scale == pytest.approx(1 / (200 * (1 - rho) ** 2))
    assert f"brrweight(weight_1-weight_200) fay({rho:.2f}) mse" in weights.details()
    for printout in (repr(weights), weights._repr_html_()):
        assert "svyset" not in printout and "declaration()" in printout


def test_raking_agrees_with_r_and_meets_the_totals_in_every_replicate(clustered_follow_up):
    weights = bm.weights(clustered_follow_up, totals=TOTALS, seed=1)
    table = weights.to_frame().merge(ROWS[["id", *TOTALS]])
    for name, totals in TOTALS.items():
        sums = table.groupby(name).sum(numeric_only=True).filter(regex=r"^weight")
        assert np.allclose(sums, np.array([*totals.values()])[:, None], rtol=1e-8)
    mean, se = compute_mean_and_se(weights, ROWS["y"])
    assert (mean, se) == pytest.approx(RAKED_IN_R, rel=1e-6)
    assert_agrees(*RAKED_IN_R, bm.estimate(clustered_follow_up, totals=TOTALS).to_frame().iloc[0])


def test_raked_groups_quantiles_and_coefficients_are_those_of_the_file(clustered_follow_up):
    weights = bm.weights(clustered_follow_up, totals=TOTALS, seed=1)
    table = weights.to_frame().merge(ROWS)
    with hold_warnings():
        by_sex = bm.estimate(clustered_follow_up, by="sex", quantiles=0.5, totals=TOTALS).to_frame()
        slope = bm.estimate(clustered_follow_up, "y ~ x", totals=TOTALS).to_frame().loc["x"]
    assert_agrees(
        *compute_mean_and_se(weights, ROWS["y"].where(ROWS["sex"] == 1)),
        by_sex.loc["mean, sex = 1"],
    )
    weight_below = table["weight"][table["y"] <= by_sex.loc["quantile 0.5", "estimate"]].sum()
    assert weight_below / 10_000 == pytest.approx(0.5, abs=table["weight"].max() / 10_000)
    root_weights = np.sqrt(table.filter(regex=r"^weight").to_numpy().T)
    slopes = np.array([np.polyfit(table["x"], table["y"], 1, w=w)[0] for w in root_weights])
    assert_agrees(slopes[0], np.sqrt(weights.scale * np.sum((slopes - slopes[0]) ** 2)), slope)


def test_one_column_of_totals_poststratifies_a_complete_study():
    estimates = bm.estimate(
        bm.SelectionModel("y ~ x"), ROWS, totals={"sex": {0: 1, 1: 3}}
    ).to_frame()
    groups, shares = ROWS.groupby("sex")["y"], np.array([0.25, 0.75])
    assert estimates["estimate"].iloc[0] == pytest.approx(shares @ groups.mean())
    assert estimates["se"].iloc[0] == pytest.approx(
        np.sqrt(shares**2 @ groups.sem() ** 2), rel=0.002
    )


def test_the_factors_multiply_to_the_weight():
    follow_up = make_external_follow_up(ROWS, survey=CLUSTERED, answers=False)
    with pytest.warns(bm.MnarWarning, match="trimmed"):
        weights = bm.weights(follow_up, totals=TOTALS, trim=3, seed=1)
    table = weights.to_frame()
    assert list(table["id"]) == list(ROWS["id"][ROWS["first"] | ROWS["asked"] & ROWS["willing"]])
    product = (
        table["base_weight"] / table["contact_chance"] * table.filter(like="_factor").prod(axis=1)
    )
    assert np.allclose(product, weight := table["weight"])
    assert weight.max() == pytest.approx(3 * weight.mean()) and weight.sum() == pytest.approx(1e4)
    is_recovered = ~ROWS["first"].to_numpy()[table["id"]]
    assert np.allclose(
        table["contact_chance"][is_recovered], ROWS["asked"].sum() / (~ROWS["first"]).sum()
    )
    assert (table["answer_factor"][is_recovered] > 1).all()
    assert (table["answer_factor"][~is_recovered] == 1).all()
    assert weights.design_effect == pytest.approx(1 + weight.var(ddof=0) / weight.mean() ** 2)
    assert weights.effective_size == pytest.approx(len(table) / weights.design_effect)


@pytest.mark.parametrize("lonely", ["adjust", "average", "certainty"])
def test_the_multipliers_give_a_design_its_exact_variance(lonely):
    rows = ROWS.head(90).assign(psu=np.arange(90) % 13, many=30, each=20)
    rows["stratum"] = rows["psu"] // 4
    survey = bm.Survey("w", "stratum", ["psu", "id"], ["many", "each"], lonely=lonely)
    with hold_warnings():
        design = read_survey_design(survey, rows)
    y, table = rows["y"].to_numpy()[None], replicates.build_orthogonal_rows(111)
    shifts = replicates.build_first_phase_shifts(design, np.arange(103), table, np.ones(90, bool))
    totals = shifts.to_multipliers(0.5).compute_totals(y, np.arange(90))
    assert np.mean((totals - y.sum()) ** 2) / 0.25 == pytest.approx(
        np.sum(design.compute_deviations(y) ** 2)
    )


def test_the_chance_of_answering_is_fitted_again():
    rows, event = generate_population(20_000), generate_population(20_000)["willing"].to_numpy()
    terms, mass = rows["x"].to_numpy()[None], np.ones(len(rows))
    replicate_weights = np.where(event & (terms[0] > 0), 1.5, 0.8)
    fit = sm.GLM(
        event, sm.add_constant(terms[0]), sm.families.Binomial(), var_weights=replicate_weights
    ).fit()
    refitted = fit_shrunk_probabilities(terms, event, mass) * make_replicate_refitter(
        terms, event, mass
    )(replicate_weights[None])
    assert np.allclose(refitted[0], fit.fittedvalues, atol=0.003)


def test_a_census_has_the_variance_of_its_second_phase():
    assert_means_agree(
        make_external_follow_up(ROWS.assign(all=1.0), survey=bm.Survey(fpc="all"), answers=False)
    )


def test_households_drawn_whole():
    survey = bm.Survey(cluster="home", fpc="homes")
    assert_means_agree(
        make_planned_follow_up(ROWS.assign(homes=600), survey=survey, whole_clusters=True)
    )


def test_the_ineligible_take_their_share_of_the_population_with_them():
    is_ineligible = ~ROWS["first"] & (ROWS["id"] % 4 == 0)
    rows = ROWS.assign(
        y=ROWS["y"].mask(is_ineligible),
        status=np.where(is_ineligible & ROWS["asked"], "ineligible", None),
    )
    follow_up = make_external_follow_up(rows, answers=False, status="status")
    weights = assert_means_agree(follow_up)
    assert not is_ineligible[weights.to_frame()["id"]].any()
    total = weights.to_frame()["weight"].sum()
    assert abs(total - (~is_ineligible).sum()) < 3 * np.sqrt(
        weights.scale * np.sum((weights.replicates.sum(axis=0) - total) ** 2)
    )
    assert_means_agree(follow_up, totals=TOTALS)


def test_outcomes_with_gaps_of_their_own_keep_what_was_given():
    lacks_cost = ROWS["first"] & (ROWS["id"] % 5 == 0)
    stage_one = ROWS.assign(
        y=ROWS["y"].where(ROWS["first"]), cost=ROWS["cost"].where(ROWS["first"] & ~lacks_cost)
    )
    weights = assert_means_agree(make_planned_follow_up(ROWS, stage_one))
    assert "gave only some of the outcomes" in " ".join(weights.notes)


def test_an_item_that_many_skipped_is_named_and_gets_weights_of_its_own():
    rows = ROWS.assign(cost=ROWS["cost"].mask(ROWS["first"] & (ROWS["x"] + ROWS["id"] % 4 > 2)))
    follow_up = make_external_follow_up(rows, "y + cost ~ x + region")
    with pytest.warns(bm.MnarWarning, match="over a quarter.*'cost'.*outcomes="):
        bm.weights(follow_up, seed=1)
    weights = assert_means_agree(follow_up.of("cost"), rows)
    assert weights.to_frame().equals(bm.weights(follow_up, outcomes="cost", seed=1).to_frame())


def test_the_seed_fixes_the_replicates_alone(clustered_follow_up):
    first, same_seed, other_seed = (
        bm.weights(clustered_follow_up, seed=seed).to_frame() for seed in (1, 1, 2)
    )
    assert first.equals(same_seed) and first["weight"].equals(other_seed["weight"])
    assert not first["weight_1"].equals(other_seed["weight_1"])
    without_replicates = bm.weights(clustered_follow_up, replicates=0)
    assert without_replicates.to_frame()["weight"].equals(first["weight"])
    assert "svyset" not in without_replicates.details()


@pytest.mark.parametrize(
    ("totals", "cause"),
    [
        (TOTALS | {"sex": {0: 4500, 1: 5501}}, "add up to 10,000 for 'region', 10,001 for 'sex'"),
        ({"sex": {0: 1, 1: 1, 2: 1}}, "No respondent or recovered unit is in the category '2'"),
        ({"region": {"a": 1, "b": 1, "c": 1}}, "category 'd' of 'region', which has no total"),
        ({"sex": {0: 1, 1: -1}}, "category 1 of 'sex' is empty, negative"),
        ({"sex": {"F": 1, "M": 1}}, "Use the same spelling"),
        ({"x": 100.0}, "into bands"),
        ({"y": {0: 1}}, "is an outcome"),
        ({"regoin": {"a": 1}}, "Did you mean 'region'"),
        (TOTALS | {"south": {True: 6000, False: 4000}}, "'region', 'south' contradict each other"),
    ],
)
@pytest.mark.parametrize("call", [bm.weights, bm.estimate])
def test_bad_totals_get_a_named_cause(clustered_follow_up, call, totals, cause):
    with pytest.raises(bm.MnarError, match=cause):
        call(
            clustered_follow_up,
            totals=totals,
            data=clustered_follow_up.data.assign(south=ROWS["region"] > "b"),
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"replicates": 1}, "no variance"),
        ({"trim": 0.9}, "above 1"),
        ({"trim": 1.05, "totals": TOTALS}, "Raise trim"),
    ],
)
def test_bad_options_are_refused(clustered_follow_up, options, cause):
    with pytest.raises(bm.MnarError, match=cause):
        bm.weights(clustered_follow_up, **options)


@pytest.mark.parametrize("ending", ["csv", "parquet", "dta", "sav"])
def test_files_hold_the_studys_columns_under_names_that_the_lines_can_use(tmp_path, ending):
    rows = ROWS.head(600).assign(
        weight=ROWS["w"], weight_2020="=1+1", first_only=ROWS["x"].where(ROWS["first"])
    )
    pyreadstat.write_dta(
        rows.astype({"first": int, "asked": int, "willing": int}),
        str(tmp_path / "in.dta"),
        variable_value_labels={"sex": {0: "M", 1: "F"}},
    )
    with hold_warnings() as messages:
        data = bm.read_data(tmp_path / "in.dta").astype(
            {"first": bool, "asked": bool, "willing": bool}
        )
        follow_up = make_external_follow_up(data, survey=bm.Survey(weights="weight"))
        weights = bm.weights(follow_up, replicates=4, totals={"sex": {"M": 40, "F": 60}}, seed=1)
        path = weights.save(tmp_path / f"out.{ending}")
        weights.save(path, overwrite=True)
    assert "'weight' is 'study_weight'" in " ".join(messages)
    assert "has 'first_only'" in " ".join(messages)
    if ending in ("dta", "sav"):
        written, meta = getattr(pyreadstat, f"read_{ending}")(str(path))
        assert meta.variable_value_labels["sex"] == {0: "M", 1: "F"}
    else:
        written = getattr(pd, f"read_{ending}")(path)
    assert list(written.filter(regex="^weight_[0-9]+$")) == [
        f"weight_{number}" for number in (1, 2, 3, 4)
    ]
    assert np.allclose(
        written[["y", "study_weight"]], ROWS.loc[written["id"].astype(int), ["y", "w"]]
    )
    assert written["weight"] @ written["sex"] == pytest.approx(60)
    assert set(written["study_weight_2020"]) == {"'=1+1" if ending == "csv" else "=1+1"}


def test_a_file_of_answers_is_never_replaced_and_names_stay_text(clustered_follow_up, tmp_path):
    weights = bm.weights(clustered_follow_up, seed=1)
    ROWS.to_csv(path := tmp_path / "answers.csv")
    with pytest.raises(bm.MnarError, match="only copy"):
        weights.save(path, overwrite=True)
    assert 'read.csv("a\\"); b.csv")' in weights.declaration("R", 'a"); b.csv')
    assert "$HOME" not in weights.declaration("Stata", "$HOME.dta")


def test_a_cluster_that_carries_the_variance_is_warned_of():
    rows = ROWS.assign(psu=ROWS["psu"].where(ROWS["x"] < 1.2, 99))
    with pytest.warns(bm.MnarWarning, match="over a fifth shorter"):
        bm.weights(make_external_follow_up(rows, survey=bm.Survey(cluster="psu")), seed=1)


@pytest.mark.slow
def test_the_commands_agree_with_python(tmp_path, capsys):
    follow_up = make_planned_follow_up(ROWS)
    plan_path, totals_path, weights_path = (
        follow_up.save(tmp_path / "plan.json"),
        tmp_path / "t.csv",
        tmp_path / "w.dta",
    )
    totals_path.write_text(
        "variable,category,total\n"
        + "".join(f"region,{region},{total}\n" for region, total in TOTALS["region"].items())
    )

    def run_command(*arguments):
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings():
            main([*map(str, arguments), "--totals", str(totals_path)])
        printed = capsys.readouterr()
        assert stop.value.code == 0, printed.err
        return printed.out

    weights = bm.weights(follow_up, totals={"region": TOTALS["region"]}, seed=3)
    assert weights.declaration("Stata", weights_path) in run_command(
        "weights", plan_path, "--out", weights_path, "--seed", 3
    )
    assert np.allclose(pd.read_stata(weights_path)["weight_200"], weights.replicates[:, -1])
    record = json.loads(
        run_command(
            "weights", plan_path, "--out", weights_path, "--seed", 3, "--overwrite", "--json"
        )
    )
    assert record["scale"] == weights.scale
    rows = json.loads(run_command("estimate", plan_path, "--json"))["estimates"]
    assert [row["estimate"] for row in rows] == pytest.approx(list(weights.means["estimate"]))
