"""Who belongs to the population: ineligible units, and contacts who were not reached."""

import numpy as np
import pandas as pd
import pytest
from fieldwork_support import collect_answers, draw_random_plan, estimate_mean, generate_study
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mnar as bm
from bayes_mnar.analysis.response_rates import ResponseAnalysis

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
VISITS = ["week4", "week8"]


def generate_trial(size, seed, share_ineligible=0.15):
    """Return a trial whose ineligible units have lower first visits, and never a second."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.arange(size), "x": rng.normal(size=size)})
    rows["arm"], rows["w"] = rng.choice(["a", "b"], size), rng.uniform(1, 3, size)
    rows["ineligible"] = rng.random(size) < share_ineligible
    rows["week4"] = rows["x"] + rng.normal(size=size) - 3 * rows["ineligible"]
    rows["week8"] = rows["x"] + rng.normal(size=size)
    left_early = rng.random(size) < 0.15
    has_dropped_out = left_early | rows["ineligible"] | (rng.random(size) < 0.15)
    return rows.assign(
        week4=rows["week4"].mask(left_early), week8=rows["week8"].mask(has_dropped_out)
    ), rows


def make_follow_up(data, rows, c1, survey=None, share_reached=1.0):
    models = [bm.SelectionModel(f"{name} ~ x", survey=survey) for name in VISITS]
    plan = draw_random_plan(data, models, c1=c1)
    answers = collect_answers(plan, rows, [*VISITS, "ineligible"])
    answers["status"] = np.where(answers.pop("ineligible"), "ineligible", "answered")
    answers.loc[np.random.default_rng(0).random(len(answers)) > share_reached, "status"] = None
    answers.loc[answers["status"] != "answered", VISITS] = np.nan
    return plan.record(answers)


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.1, 0.3]), st.booleans())
def test_a_census_gives_the_result_of_the_eligible_units_complete_data(seed, share, is_weighted):
    data, rows = generate_trial(300, seed, share)
    survey = bm.Survey(weights="w") if is_weighted else None
    census, eligible = make_follow_up(data, rows, 1.0, survey), rows[~rows["ineligible"]]
    weights = bm.weights(census, replicates=0)
    for name in VISITS:
        model = bm.SelectionModel(f"{name} ~ x", survey=survey)
        for options in ({"by": "arm", "quantiles": [0.3]}, {"formula": f"{name} ~ x + arm"}):
            estimates = bm.estimate(census.of(name), data=data, **options).to_frame()
            expected = bm.estimate(model, eligible, **options).to_frame()
            np.testing.assert_allclose(estimates["estimate"], expected["estimate"], atol=1e-8)
        # The two differ by n / (n - 1), for their different n.
        np.testing.assert_allclose(estimates["se"], expected["se"], rtol=2e-3)
        mean = np.average(eligible[name], weights=eligible["w"] if is_weighted else None)
        assert weights.means.loc[name, "weighted_mean"] == pytest.approx(mean, abs=1e-6)
        tested_rows = bm.mnar_test(census.of(name)).follow_up.augmented.rows
        assert tested_rows.tolist() == eligible.index.tolist()
    imputed = bm.impute(census.with_data(data), count=2, outcomes="week4") if share else None
    assert imputed is None or imputed[0]["week4"].equals(eligible["week4"])


def test_a_sample_finds_the_eligible_units_mean_of_an_outcome_that_the_ineligible_gave():
    data, rows = generate_trial(20_000, seed=1)
    follow_up = make_follow_up(data, rows, 0.4, share_reached=0.6)
    eligible = rows[~rows["ineligible"]]
    truth = eligible["week4"].mean()
    estimates = bm.estimate(follow_up.of("week4"), quantiles=[0.25]).to_frame()
    # The standard errors include the first phase, so three of them are a generous bound.
    assert abs(estimates["estimate"].iloc[0] - truth) < 3 * estimates["se"].iloc[0] < 0.06
    assert (
        abs(estimates["estimate"].iloc[1] - eligible["week4"].quantile(0.25))
        < 3 * estimates["se"].iloc[1]
    )
    bound = 3 * estimates["se"].iloc[0]
    for outcomes in (None, "week4"):
        weights = bm.weights(follow_up, outcomes=outcomes, replicates=60)
        assert abs(weights.means["weighted_mean"].iloc[0] - truth) < bound
        assert weights.to_frame()["weight"].sum() == pytest.approx(len(eligible), rel=0.02)
    imputations = bm.impute(follow_up, count=5, outcomes="week4")
    assert abs(imputations.pool().to_frame()["estimate"].iloc[0] - truth) < bound
    totals = {"arm": eligible["arm"].value_counts().to_dict()}
    assert abs(estimate_mean(follow_up.of("week4"), totals=totals, data=data) - truth) < bound
    worst_case = bm.bounds(follow_up.of("week4"), limits=(-10, 10)).table.iloc[0]
    assert worst_case["low"] < truth < worst_case["high"]
    assert "ineligible respondents" in [
        note.kind for note in bm.mnar_test(follow_up.of("week4")).doubts
    ]


def test_an_unreached_contact_is_eligible_at_the_rate_among_the_reached():
    """Of 400 contacts, 100 answer, 60 refuse, 40 are ineligible and 200 are not reached."""
    statuses = {"respondent": 1000, "answered": 100, "refused": 60, "ineligible": 40}
    statuses |= {"no contact": 120, "": 680}
    table = pd.DataFrame({"status": np.repeat(list(statuses), list(statuses.values()))})
    table["first"], table["asked"] = (
        table.index < 1000,
        (table.index >= 1000) & (table.index < 1400),
    )
    table["y"] = np.r_[np.arange(1000) < 200, np.arange(100) < 50, [np.nan] * 900]
    model = bm.SelectionModel("y ~ 1", family="bernoulli")
    follow_up = bm.external_follow_up(
        model, table, answered="first", approached="asked", status="status"
    )
    n_eligible_missing = 1000 * 160 / 200
    expected = (200 + 0.5 * n_eligible_missing) / (1000 + n_eligible_missing)
    assert estimate_mean(follow_up) == pytest.approx(expected)
    weights = bm.weights(follow_up, replicates=50)
    assert weights.to_frame()["weight"].sum() == pytest.approx(1000 + n_eligible_missing)
    pooled = bm.impute(follow_up, count=20, seed=1).pool().to_frame().iloc[0]
    assert pooled["estimate"] == pytest.approx(expected, abs=3 * pooled["se"] / np.sqrt(20))


@pytest.mark.parametrize("survey", [None, bm.Survey(weights="w")])
def test_screened_out_units_count_in_the_response_rates(tmp_path, survey):
    data, complete = generate_study()
    is_eligible = data["id"] >= 120
    data = data.assign(eligible=1 * is_eligible, w=np.where(is_eligible, 1.0, 2.5))
    data.to_csv(tmp_path / "study.csv", index=False)
    data = bm.read_data(tmp_path / "study.csv", id="id", not_applicable={"eligible": [0]})
    plan = draw_random_plan(data, bm.SelectionModel("y ~ age", survey=survey), n_recover=80)
    stored = bm.load_plan(plan.record(collect_answers(plan, complete)).save(tmp_path / "plan.json"))
    bm.write_report(stored.record(), tmp_path / "report.html", tables=tmp_path)
    rates = pd.read_csv(tmp_path / "rates.csv")
    weighted = 300 if survey else 120
    assert rates["ineligible"].tolist() == [120, weighted, 0, 0, 120, weighted]


def test_stage_one_dispositions_say_who_responded_and_who_is_ineligible(tmp_path):
    data, complete = generate_study()
    reasons = np.array(["Refusal", "non-contact", "moved", "unknown eligibility"])[data["id"] % 4]
    data["result"] = np.where(data["y"].notna(), "complete", reasons)
    is_ineligible = data["result"] == "moved"
    data.assign(age=data["age"].mask(is_ineligible)).to_csv(tmp_path / "study.csv", index=False)
    data_from_file = bm.read_data(tmp_path / "study.csv", id="id", statuses={"moved": "ineligible"})
    plan = draw_random_plan(data_from_file, n_recover=60, responded="result")
    plan = bm.load_plan(plan.save(tmp_path / "plan.json"))
    follow_up = plan.record(collect_answers(plan, complete))
    plan_of_eligible = draw_random_plan(data[~is_ineligible], n_recover=60)
    assert estimate_mean(follow_up) == estimate_mean(
        plan_of_eligible.record(collect_answers(plan_of_eligible, complete))
    )

    counts = data["result"].value_counts()
    stage_one_counts = (
        ResponseAnalysis(follow_up).count_dispositions().loc[("stage one", "unweighted")]
    )
    dispositions = ["complete", "Refusal", "non-contact", "unknown eligibility", "moved"]
    assert stage_one_counts.drop("partial").tolist() == counts[dispositions].tolist()
    n_known_eligible = counts[dispositions[:3]].sum()
    rr3 = counts["complete"] / (
        n_known_eligible
        + counts["unknown eligibility"]
        * n_known_eligible
        / (n_known_eligible + is_ineligible.sum())
    )
    assert ResponseAnalysis(follow_up).compute_rates()["RR3"].iloc[0] == pytest.approx(rr3)

    asked = data["id"].isin(plan.contacts["id"].astype(int))
    table = data.assign(asked=asked, y=complete["y"].where(asked | data["y"].notna()))
    external = bm.external_follow_up(
        "y ~ age", table, answered="result", approached="asked", statuses={"moved": "ineligible"}
    )
    assert estimate_mean(external) == pytest.approx(estimate_mean(follow_up))


def test_a_binary_outcome_without_events_is_named_and_can_be_planned():
    data, complete = generate_study()
    complete["y"] = 1.0 * (data["y"].isna() & (data["id"] % 4 == 0))
    data["y"] = complete["y"].where(data["y"].notna())
    with pytest.raises(bm.MnarError, match=r"no events.*family='bernoulli'"):
        bm.auto_plan(data, "y ~ 1", id="id", n_recover=100)
    with pytest.warns(bm.MnarWarning, match="no events among them"):
        plan = draw_random_plan(data, bm.SelectionModel("y ~ 1", family="bernoulli"), c1=1.0)
    assert estimate_mean(plan.record(collect_answers(plan, complete))) == pytest.approx(
        complete["y"].mean()
    )


def make_table_with_refusers(n_refusers_answering):
    """Return 1,000 respondents, and contacts among 400 refusers and 600 other nonrespondents."""
    groups = [
        ("complete", "", 1000),
        ("refused", "answered", n_refusers_answering),
        ("refused", "no contact", 200 - n_refusers_answering),
        ("refused", "", 200),
        ("no contact", "answered", 90),
        ("no contact", "ineligible", 60),
        ("no contact", "no contact", 150),
        ("no contact", "", 300),
    ]
    groups = pd.DataFrame(groups, columns=["first", "status", "count"])
    table = groups.loc[groups.index.repeat(groups["count"])].reset_index(drop=True)
    table["asked"] = table["status"] != ""
    share = table["first"].map({"complete": 0.2, "refused": 0.8, "no contact": 0.5})
    is_event = table.groupby(["first", "status"]).cumcount() % 10 < 10 * share
    table["y"] = (1.0 * is_event).where(table["status"].eq("answered") | (table.index < 1000))
    return table


@pytest.mark.parametrize(("n_refusers_answering", "their_share"), [(50, 0.8), (0, 0.5)])
def test_a_refusal_at_stage_one_shows_that_a_unit_is_eligible(n_refusers_answering, their_share):
    """If no refuser answers, the other recovered units have to stand for them."""
    follow_up = bm.external_follow_up(
        bm.SelectionModel("y ~ 1", family="bernoulli"),
        make_table_with_refusers(n_refusers_answering),
        answered="first",
        approached="asked",
        status="status",
    )
    n_other_eligible = 600 * 90 / 150
    n_eligible = 1000 + 400 + n_other_eligible
    expected = (200 + their_share * 400 + 0.5 * n_other_eligible) / n_eligible
    estimate = bm.estimate(follow_up).to_frame().iloc[0]
    assert estimate["estimate"] == pytest.approx(expected)
    weights = bm.weights(follow_up, replicates=100)
    assert weights.to_frame()["weight"].sum() == pytest.approx(n_eligible)
    assert weights.means.iloc[0, 1] == pytest.approx(estimate["se"], rel=0.2)
    pooled = bm.impute(follow_up, count=20, seed=1).pool().to_frame().iloc[0]
    assert pooled["estimate"] == pytest.approx(expected, abs=3 * pooled["se"] / np.sqrt(20))
    assert np.ptp(follow_up.augmented.offset) == 0, "No respondent refused, so none may differ."


def test_contacts_that_the_reader_left_out_are_not_lost_in_silence(tmp_path):
    table = make_table_with_refusers(50).drop(columns="count")
    table["y"] = table["y"].mask(table["status"] == "ineligible", -1)
    table.to_csv(tmp_path / "study.csv", index=False)
    data = bm.read_data(tmp_path / "study.csv", not_applicable={"y": [-1]})
    with pytest.raises(bm.MnarError, match="left out 60 units that were followed up"):
        bm.external_follow_up("y ~ 1", data, answered="first", approached="asked")
