"""Binary and ordinal outcomes as shares, in a generated survey with a labelled SPSS file."""

import html
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayes_mnar as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
LABELS = {
    "sex": {1: "Male", 2: "Female"},
    "smokes": {1: "Yes", 2: "No"},
    "health": {1: "Poor", 2: "Fair", 3: "Good"},
}


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    rng, path = np.random.default_rng(1), tmp_path_factory.mktemp("survey") / "survey.sav"
    complete = pd.DataFrame({"id": np.arange(1200).astype(str), "sex": rng.integers(1, 3, 1200)})
    complete["health"] = 1.0 + np.digitize(rng.logistic(complete["sex"]), [0.5, 2])
    complete["smokes"] = 1.0 + (rng.random(1200) > 0.25)
    table = complete.copy()
    table.loc[rng.logistic(size=1200) < 1.2 - 0.8 * complete["health"], ["health", "smokes"]] = None
    pyreadstat.write_sav(table, path, variable_value_labels=LABELS)
    return bm.read_data(path, id="id"), complete


def make_follow_up(survey, formula, answering=1.0, **options):
    data, complete = survey
    plan = bm.auto_plan(data, formula, id="id", seed=1, **options)
    answers = complete[complete["id"].isin(plan.contacts["id"])]
    return plan.record(answers.sample(frac=answering, random_state=1))


@pytest.fixture(scope="module")
def follow_up(survey):
    options = {"n_recover": 250, "levels": {"smokes": [2, 1]}}
    return make_follow_up(survey, "health + smokes ~ sex", 0.8, **options)


def test_after_a_full_follow_up_the_shares_are_the_complete_rows(survey):
    shares = bm.estimate(make_follow_up(survey, "health ~ sex", c1=1.0)).shares().loc["health"]
    truth = survey[1]["health"].value_counts(normalize=True).sort_index().to_numpy()
    respondent_shares = survey[0]["health"].value_counts(normalize=True).sort_index()
    assert shares.index.tolist() == ["Poor", "Fair", "Good"]
    np.testing.assert_allclose(shares["estimate"], truth)
    np.testing.assert_allclose(shares["se"], np.sqrt(truth * (1 - truth) / 1199))
    np.testing.assert_allclose(shares["respondents"], respondent_shares)


@pytest.mark.parametrize("totals", [None, {"sex": {1: 400, 2: 800}}])
def test_the_shares_add_up_to_one_and_give_the_mean(follow_up, totals):
    estimates = bm.estimate(follow_up, totals=totals)
    columns = ["estimate", "respondents", "mar"]
    shares = estimates.shares().loc["health", columns]
    np.testing.assert_allclose(shares.sum(), 1)
    np.testing.assert_allclose([1, 2, 3] @ shares, estimates.to_frame().loc["health", columns])


def test_the_printout_and_the_report_name_each_share(follow_up, survey, tmp_path):
    estimates = bm.estimate(follow_up, by="sex")
    good, smokes = estimates.shares().loc["health", "Good"], estimates.to_frame().loc["smokes"]
    assert smokes["low"] < np.mean(survey[1]["smokes"] == 1) < smokes["high"]
    assert f"The share with smokes = Yes is {smokes['estimate']:.1%}." in estimates.conclusion()
    assert f"{good['estimate']:.1%} at Good" in estimates.conclusion()
    assert any("1 = Male" in note for note in estimates.notes)
    assert "smokes = Yes rather than No" in bm.mnar_test(follow_up.of("smokes")).conclusion()
    with pytest.raises(bm.MnarError, match="needs an ordinal outcome"):
        estimates.of("smokes").shares()

    page = bm.write_report(follow_up, tmp_path / "report.html", tables=tmp_path / "tables")
    text = " ".join(html.unescape(re.sub("<[^>]*>", " ", page.read_text("utf-8"))).split())
    assert f"{good['estimate']:.1%} ({good['low']:.1%} to {good['high']:.1%})" in text

    # That shift moves the corrected figure as far as the bias's interval lies from 0.
    row = pd.read_csv(tmp_path / "tables" / "sensitivity.csv", index_col=0).loc["health"]
    gap = estimates.to_frame().loc["health", "bias_low"]
    assert gap > 0 and row["shift_to_no_clear_bias"] * row["per_shift"] == pytest.approx(gap)
