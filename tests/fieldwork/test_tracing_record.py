"""Reading a cohort and its traced answers, in Python and on the command line."""

import numpy as np
import pandas as pd
import pytest
from fieldwork_support import run_command
from tracing_support import FORMULA, generate_cohort, plan_tracing, trace

import bayes_mnar as bm
from bayes_mnar.errors import DataError, DesignError, ModelError
from bayes_mnar.files import write_table

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
DATED = "Surv((seen - enrolled) / 365.25, state) ~ age + sex"
STATES = ["alive", "dead", "moved"]


@pytest.fixture(scope="module")
def cohort():
    return generate_cohort(600)


@pytest.fixture(scope="module")
def plan(cohort):
    return plan_tracing(cohort[0], n_recover=80)


def with_dates(table):
    """The same patients in whole days, with dates, words for the events, and a competing one."""
    days = np.floor(table["time"] * 365.25)
    enrolled = pd.Timestamp("2010-01-01") + pd.to_timedelta(table["id"], unit="D")
    code = table["dead"] * np.where(table["id"] % 4 == 0, 2, 1)
    return table.drop(columns=["dead"]).assign(
        time=days / 365.25,
        code=code,
        enrolled=enrolled,
        seen=enrolled + pd.to_timedelta(days, unit="D"),
        state=code.map(dict(enumerate(STATES))),
    )


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "dta", "sav"])
def test_dates_in_any_file_give_the_results_of_numbers(cohort, suffix, tmp_path, capsys):
    data, complete = map(with_dates, cohort)
    plan = plan_tracing(data, "Surv(time, code) ~ age + sex", levels=[0, 1, 2], n_recover=80)
    follow_up = plan.record(trace(plan, complete, ["time", "code"]))

    def save(table, name):
        path = tmp_path / f"{name}.{suffix}"
        table.to_excel(path, index=False) if suffix == "xlsx" else write_table(table, path)
        return path

    study = save(data.drop(columns=["time", "code"]), "study")
    answers = save(trace(plan, complete, ["seen", "state"]), "answers")
    options = ["--formula", DATED, "--id", "id", "--levels", ",".join(STATES), "--times", "2,5"]
    folder = ["--out", tmp_path, "--no-report"]
    run_command(capsys, "plan", study, *options, "--n-recover", 80, "--seed", 1, *folder)
    sheet = pd.read_csv(tmp_path / "contacts.csv")
    assert list(sheet) == ["id", "seen_at_loss", "status", "seen", "state"]
    assert sheet["id"].tolist() == plan.contacts["id"].tolist()
    assert (pd.to_datetime(sheet["seen_at_loss"]) == data["seen"][sheet["id"]].to_numpy()).all()

    rows = run_command(capsys, "estimate", tmp_path / "plan.json", answers)["estimates"]
    expected = bm.estimate(follow_up).to_frame()
    assert rows[-1]["quantity"] == "risk of moved by 5"
    np.testing.assert_allclose(pd.DataFrame(rows)[["estimate", "se"]], expected[["estimate", "se"]])
    output = tmp_path / f"weights.{suffix.replace('xlsx', 'csv')}"
    run_command(capsys, "weights", tmp_path / "plan.json", answers, "--out", output)
    model = bm.SelectionModel(DATED, levels=STATES, survey=bm.Survey(weights="weight"))
    from_file = bm.estimate(model, bm.read_data(output, model), times=[2, 5]).to_frame()
    np.testing.assert_allclose(from_file["estimate"], expected["estimate"], rtol=1e-6)


def test_the_commands_run_a_study_in_waves(cohort, tmp_path, capsys):
    data, complete = cohort
    reason = pd.Series(np.where(data["id"] % 3, "moved", "ill")).where(data["dead"].isna())
    data.assign(reason=reason).to_csv(tmp_path / "cohort.csv", index=False)
    study = [tmp_path / "cohort.csv", "--formula", FORMULA, "--id", "id", "--times", "5"]
    budget = run_command(capsys, "budget", *study, "--hazard-ratio", 3, "--report", tmp_path / "b")
    assert budget["table"]["optimal design"]["power"] >= 0.8
    paradata = ["--paradata", "reason", "--rate", "reason:ill=2"]
    run_command(capsys, "plan", *study, *paradata, "--waves", "40,40", "--out", tmp_path)

    stored = tmp_path / "plan.json"
    for name in ("contacts.csv", "contacts_wave2.csv"):
        sheet = pd.read_csv(tmp_path / name)
        sheet[["time", "dead"]] = complete.loc[sheet["id"], ["time", "dead"]].to_numpy()
        sheet.to_csv(tmp_path / name, index=False)
        test = run_command(capsys, "test", stored, tmp_path / name)
        run_command(capsys, "next", stored, tmp_path / name)
    expected = bm.mnar_test(bm.load_plan(stored).record())
    assert test["hazard_ratio"] == pytest.approx(expected.hazard_ratio) and test["recovered"] == 80
    assert "Corrected by tracing" in run_command(capsys, "report", stored, "--by", "sex")["answer"]
    assert "Imputation" in run_command(
        capsys, "impute", stored, "--out", tmp_path / "i.csv", status=2
    )
    assert "lost to follow-up" in (tmp_path / "report.html").read_text()


def test_the_whole_study_s_file_serves_as_the_answers(cohort, plan):
    data, complete = cohort
    answers = trace(plan, complete).iloc[:70]
    updated = data.copy()
    updated.loc[answers.index, ["time", "dead"]] = answers[["time", "dead"]]
    follow_up = plan.record(updated)
    assert not follow_up.late.any() and follow_up.unanswered == 10
    assert bm.estimate(follow_up).to_frame().equals(bm.estimate(plan, answers).to_frame())


def test_an_event_and_its_time_are_corrected_and_withdrawn_together(cohort, plan, tmp_path):
    answers = trace(plan, cohort[1])
    first, second = answers["id"].iloc[:2]
    changes = pd.DataFrame(
        {"id": [first, second], "time": [8.5, None], "dead": [1, None], "to_withdraw": ["", "dead"]}
    )
    follow_up = bm.load_plan(plan.record([answers, changes]).save(tmp_path / "p.json")).record()
    assert follow_up.exit_times[first] == 8.5 and follow_up.values[first] == 1
    assert not follow_up.recovered[second]
    assert follow_up.exit_times[second] == cohort[0]["time"][second]
    assert set(follow_up.history.query("event == 'withdrawn'")["column"]) >= {"time", "dead"}


def test_a_patient_who_came_back_before_the_tracing_was_never_lost(cohort, plan):
    answers = trace(plan, cohort[1]).assign(status="answered")
    answers.iloc[0, -1] = "respondent"
    patient = answers["id"].iloc[0]
    follow_up = plan.record(answers)
    assert follow_up.lost_patients.timing.observed_time[patient] == cohort[1]["time"][patient]
    assert bm.weights(follow_up, replicates=0).to_frame().set_index("id")["weight"][patient] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": 0.0, "dead": 1}, "before their last visit"),
        ({"time": None}, "have 'dead' but no 'time'"),
        ({"dead": None}, "have a new 'time' but no 'dead'"),
        ({"dead": 2}, "event code 2, which is not declared"),
        ({"time": "2020-01-01"}, "The study has numbers"),
    ],
)
def test_impossible_answers_are_refused(cohort, plan, change, message):
    with pytest.raises(DataError, match=message):
        plan.record(trace(plan, cohort[1]).assign(**change))


def test_a_death_on_the_day_of_the_last_visit_counts_as_after_loss(cohort, plan):
    answers = trace(plan, cohort[1])
    answers.iloc[0, 1:] = [cohort[0]["time"][answers.index[0]], 1]
    spells = bm.mnar_test(plan, answers).test.spells
    assert np.sum(spells.had_event & spells.is_lost) == answers["dead"].sum()
    assert (spells.start < spells.stop)[spells.had_event].all()


def test_times_in_another_unit_get_a_warning(cohort, plan):
    answers = trace(plan, cohort[1])
    with pytest.warns(bm.MnarWarning, match="over twice the cohort's longest"):
        plan.record(answers.assign(time=12 * answers["time"]))


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: {"time": d["time"] - 0.5}, FORMULA, "The time is negative in rows"),
        (
            lambda d: {"time": d["time"].where(d["dead"].notna())},
            FORMULA,
            "only the event is blank",
        ),
        (lambda d: {"dead": d["dead"] + 1}, FORMULA, "event code 2, which is not declared"),
        (lambda d: {"dead": d["dead"] * 0}, FORMULA, "The cohort has no events"),
        (lambda d: {"dead": d["dead"].fillna(0)}, FORMULA, "nobody is lost"),
        (lambda d: {"time": d["time"] / 4}, FORMULA, "time 5 lies beyond the longest follow-up"),
        (lambda d: {"time": pd.Timestamp("2020-01-01")}, FORMULA, "needs the date of entry"),
        (lambda d: {"time": "03/04/2020"}, FORMULA, "dates such as 2020-12-31"),
        (lambda d: {"start": 0}, "Surv(start, time, dead) ~ age", "means late entry"),
        (lambda d: {"start": "2020-01-01"}, "Surv(time - start, dead) ~ age", "both be dates"),
    ],
)
def test_a_faulty_cohort_gets_a_named_cause(cohort, change, formula, message):
    with pytest.raises(DataError, match=message):
        plan_tracing(cohort[0].assign(**change(cohort[0])), formula, n_recover=50)


@pytest.mark.parametrize(
    "left_side",
    ["Surv(time)", "Surv(time, dead == 1)", "Surv(time, dead) + age", "Surv(time / 0, dead)"],
)
def test_another_form_of_surv_is_refused(cohort, left_side):
    with pytest.raises(ModelError, match="cannot be read"):
        plan_tracing(cohort[0], f"{left_side} ~ sex")


def test_times_in_days_are_pointed_out(cohort):
    data = with_dates(cohort[0])
    data["state"] = data["state"].mask((data["time"] < 0.1) & (data["code"] == 1), "alive")
    with pytest.raises(DesignError, match=r"no events by 5.*Times are in days"):
        plan_tracing(data, "Surv(enrolled, seen, state) ~ age", levels=STATES, n_recover=50)


def test_yes_and_no_and_awkward_names_are_read(cohort, plan):
    data = cohort[0].rename(columns={"time": "years seen"})
    data["has died"] = data["dead"].map({0: "No", 1: "yes"})
    other = plan_tracing(data, "Surv(`years seen`, `has died`) ~ age + sex", n_recover=80)
    assert other.contacts.equals(plan.contacts)


def test_a_stored_tracing_plan_opens_whole(request):
    """The plan is of a generated cohort with dates, a competing event and paradata."""
    plan = bm.load_plan(request.path.parents[1] / "fixtures" / "plan_v4_tracing.json")
    assert plan.model.formula == DATED and plan.study.sample.paradata_names == ["reason"]
    follow_up = plan.record()
    figures = [bm.mnar_test(follow_up).hazard_ratio, *bm.estimate(follow_up).to_frame().iloc[1, :2]]
    assert figures == pytest.approx([2.244024, 0.2088684, 0.03523759], rel=1e-5)


def test_patients_who_were_not_found_must_not_pass_for_found(cohort, plan):
    answers = trace(plan, cohort[1])
    answers.iloc[:3, 1:] = np.column_stack([trace(plan, cohort[0])["time"].iloc[:3], np.zeros(3)])
    with pytest.warns(bm.MnarWarning, match="3 traced patients still have the time"):
        plan.record(answers)
    with pytest.warns(bm.MnarWarning, match="who were found had an event"):
        plan.record(answers[answers["dead"] == 1])


def test_corrections_that_are_not_used_get_a_warning(cohort):
    data, complete = map(with_dates, cohort)
    plan = plan_tracing(data, DATED, levels=STATES, n_recover=80)
    answers = trace(plan, complete, ["enrolled", "seen", "state"])
    follow_up = plan.record(answers).with_data(data)
    assert "differ from the plan" not in " ".join(follow_up.notes)
    with pytest.raises(bm.MnarError, match="'31/12/2020' for the ids"):
        plan.record(answers.assign(seen="31/12/2020"))
    with pytest.warns(bm.MnarWarning, match="'enrolled' differ from the plan"):
        plan.record(answers.assign(enrolled=answers["enrolled"] - pd.Timedelta(days=1)))
    with pytest.warns(bm.MnarWarning, match="'state' differ from the plan"):
        follow_up.with_data(data.assign(state=data["state"].replace("alive", "dead")))
