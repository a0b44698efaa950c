"""A generated trial in a labelled SPSS file: its labels, phone numbers and treatment effect."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayes_mnar as bm
from bayes_mnar.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
LABELS = {"arm": {1: "Treatment", 2: "Control"}, "well": {1: "Recovered", 2: "Still ill"}}


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    rng, path = np.random.default_rng(1), tmp_path_factory.mktemp("trial") / "trial.sav"
    arm, ids = rng.integers(1, 3, 600), [f"{number:04d}" for number in range(600)]
    complete = pd.DataFrame({"id": ids, "phone": [f"07{number}" for number in ids], "arm": arm})
    complete = complete.assign(score=rng.normal(-arm), well=rng.integers(1, 3, 600) * 1.0)
    table = complete.copy()
    table.loc[rng.random(600) < 0.4, ["score", "well"]] = np.nan
    pyreadstat.write_sav(table, path, variable_value_labels=LABELS)
    data = bm.read_data(path, id="id", columns=["phone"])
    options = {"target": "score ~ arm", "waves": [40, 40, 60], "columns": ["phone"], "seed": 1}
    plan = bm.auto_plan(data, "score + well ~ arm", id="id", **options)
    answers = complete[complete["id"].isin(plan.contacts["id"])][["id", "score", "well"]]
    not_reached = answers.iloc[:8].assign(score=np.nan, well=np.nan, status="Non-contact")
    return plan, plan.record(pd.concat([not_reached, answers.iloc[8:]])), path


def test_copied_columns_keep_their_zeros_without_a_model(trial):
    contacts = trial[0].contacts
    assert (contacts["phone"] == "07" + contacts["id"]).all()


def test_the_advice_counts_the_contacts_that_are_left(trial):
    assert bm.mnar_test(trial[1]).advice().contacts_left == 100


def test_an_effect_says_which_arm_is_set_against_which(trial):
    estimates = bm.estimate(trial[1])
    assert estimates.to_frame().loc["score: arm", "high"] < 0
    assert any("compares Control with Treatment" in note for note in estimates.notes)
    arms = estimates.tipping_grid("arm").points.index
    assert arms.tolist() == ["arm = Treatment", "arm = Control"]


@pytest.mark.slow
def test_the_report_gives_the_labels_and_the_planned_effect(trial, tmp_path):
    page = bm.write_report(trial[1], tmp_path / "report.html").read_text(encoding="utf-8")
    effect = bm.estimate(trial[1]).to_frame().loc["score: arm", "estimate"]
    summary = page.partition("Response rates")[0]
    assert f"of \u201carm: Control against Treatment\u201d is {effect:.3g}"[:-1] in summary
    assert "well (% Still ill)" in page and ">Treatment<" in page
    assert "The planned analysis, the linear regression of score on arm, was fitted" in page


def test_the_command_s_weighted_file_keeps_the_zeros_too(trial, tmp_path):
    plan, out = trial[1].save(tmp_path / "plan.json"), tmp_path / "weights.csv"
    with pytest.raises(SystemExit) as stop:
        main(["weights", *map(str, (plan, "--data", trial[2], "--out", out, "--replicates", 0))])
    written = pd.read_csv(out, dtype=str)
    assert stop.value.code == 0 and (written["phone"] == "07" + written["id"]).all()
