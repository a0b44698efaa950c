"""The record of the fieldwork loses nothing, and every part of it can be corrected."""

import subprocess
import sys
import threading
import time
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from fieldwork_support import (
    collect_answers,
    draw_random_plan,
    estimate_mean,
    generate_study,
    run_command,
)

import bayes_mnar as bm
from bayes_mnar.errors import DataError, DesignError, FileError
from bayes_mnar.files import atomic

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
DATA, COMPLETE = generate_study()


@pytest.fixture(scope="module")
def plan():
    return draw_random_plan(DATA)


@pytest.fixture
def answers(plan):
    return collect_answers(plan, COMPLETE)


@pytest.fixture(autouse=True)
def temporary_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run_cli(capsys):
    return partial(run_command, capsys)


def count_stored_answers(path="plan.json"):
    return bm.load_plan(path).record().recovered.sum()


def collect_undrawn_answers(plan, count):
    return COMPLETE.loc[plan.study.missing & ~plan.selected, ["id", "y"]].head(count)


# Saving


def test_a_stale_copy_with_fewer_values_is_not_saved(plan, answers):
    early = answers.assign(y=answers["y"].head(5), status=[""] * 5 + ["pending"] * 35)
    plan.record(answers).save("plan.json")
    with pytest.raises(FileError, match="holds answers or waves"):
        plan.record(early).save("plan.json", overwrite=True)
    assert count_stored_answers() == 40


def test_a_stale_copy_does_not_undo_a_correction(plan, answers):
    stale = plan.record(answers)
    stale.record(answers.head(1).assign(y=7.0)).save("plan.json")
    with pytest.raises(FileError, match="holds answers or waves"):
        stale.record(collect_undrawn_answers(plan, 1)).save("plan.json", overwrite=True)


def test_a_growing_sheet_can_be_recorded_against_the_first_plan_again(plan, answers):
    early = answers.assign(y=answers["y"].head(5), status=[""] * 5 + ["pending"] * 35)
    plan.record(early).save("plan.json")
    earlier_history = bm.load_plan("plan.json").history
    follow_up = plan.record(answers)
    follow_up.save("plan.json", overwrite=True)
    follow_up.next_wave().save("plan.json", overwrite=True)
    stored = bm.load_plan("plan.json")
    assert count_stored_answers() == 40 and len(stored.waves) == 2
    pd.testing.assert_frame_equal(stored.history.head(len(earlier_history)), earlier_history)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text[:-200].encode(),
        lambda text: text.replace('"format_version":4', '"format_version":99').encode(),
    ],
)
def test_a_file_with_answers_is_kept_in_any_encoding_damage_or_version(plan, answers, change):
    path = plan.record(answers).save("plan.json")
    path.write_bytes(content := change(path.read_text()))
    with pytest.raises(FileError, match="left as it is"):
        plan.save(path, overwrite=True)
    assert path.read_bytes() == content


def test_no_other_file_replaces_a_plan(plan, answers):
    follow_up = plan.record(answers)
    with pytest.raises(FileError, match="is a plan"):
        bm.write_report(follow_up, follow_up.save("plan.json"), overwrite=True)
    assert count_stored_answers() == 40


@pytest.mark.skipif(sys.platform == "win32", reason="Links need privileges there.")
def test_saving_through_a_link_extends_the_one_file(plan, answers, tmp_path):
    (tmp_path / "link.json").symlink_to(plan.save("plan.json"))
    plan.record(answers).save("link.json", overwrite=True)
    assert count_stored_answers() == 40


def test_an_out_folder_with_older_answers_gains_the_newer_ones(plan, answers, run_cli):
    plan.record(answers.head(20)).save("copy/plan.json")
    plan.record(answers).save("plan.json")
    run_cli("next", "plan.json", "--out", "copy")
    assert count_stored_answers("copy/plan.json") == 40
    plan.record(answers.head(20)).save("first/plan.json")
    plan.record(answers.tail(20)).save("second.json")
    assert "the other lacks" in run_cli("next", "second.json", "--out", "first", status=2)


def test_a_save_waits_for_the_lock_and_then_sees_what_was_stored(plan, answers, tmp_path):
    path, refusals = plan.save(tmp_path / "plan.json"), []

    def save_stale_copy():
        with pytest.raises(FileError) as refusal:
            stale.save(path, overwrite=True)
        refusals.append(refusal)

    stale = plan.record(answers.tail(20))
    with atomic.lock_file(path):
        (saver := threading.Thread(target=save_stale_copy)).start()
        time.sleep(0.2)
        plan.record(answers.head(20)).save(path, overwrite=True)
    saver.join()
    assert len(refusals) == 1 and count_stored_answers() == 20


@pytest.mark.slow
def test_two_commands_at_once_both_store_their_answers():
    data, complete = generate_study(60_000)
    plan = draw_random_plan(data, waves=[200, 200])
    plan.save("plan.json")
    collect_answers(plan, complete).head(100).to_csv("a.csv", index=False)
    collect_answers(plan, complete).tail(100).to_csv("b.csv", index=False)
    command = [sys.executable, "-m", "bayes_mnar", "next", "plan.json", "--store-only"]
    processes = [subprocess.Popen([*command, sheet]) for sheet in ("a.csv", "b.csv")]
    assert [process.wait() for process in processes] == [0, 0] and count_stored_answers() == 200


def test_the_next_write_removes_an_abandoned_scratch_file_but_no_live_one(plan, tmp_path):
    abandoned = tmp_path / ".plan.json.0123abcd.part"
    abandoned.write_text("half a plan")
    with atomic.replace_atomically("weights.csv", overwrite=False) as live:
        live.write_text("id")
        plan.save("plan.json")
        assert live.exists() and not abandoned.exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["plan.json", "weights.csv"]


# Statuses


def test_a_status_from_before_the_draw_does_not_close_the_wave(plan, answers):
    early = plan.record(answers).next_wave().contacts[["id"]].head(1).assign(status="refused")
    sheet = pd.concat([answers, early])
    second_wave = bm.load_plan(plan.record(sheet).next_wave().save("plan.json"))
    assert len(second_wave.record().next_wave().waves) == 2
    assert second_wave.record(sheet).wave == 1
    assert second_wave.record(early).wave == 2
    follow_up = second_wave.record(collect_answers(second_wave, COMPLETE).tail(39))
    assert follow_up.status[early["id"].iloc[0]] == "no contact"


@pytest.mark.parametrize("name", ["disposition", "Final disposition"])
def test_a_column_of_dispositions_is_used(plan, answers, name):
    answers[name] = ["Not eligible"] * 15 + ["complete"] * 20 + ["Partial"] * 5
    answers.loc[:14, "y"] = np.nan
    assert plan.record(answers.assign(status=np.nan)).ineligible.sum() == 15


def test_another_column_that_looks_like_statuses_is_reported(plan, answers):
    answers["result"] = ["ineligible"] * 15 + ["answered"] * 25
    answers["income"] = ["refused"] * 30 + ["high"] * 10
    notes = [note for note in plan.record(answers).notes if "looks like statuses" in note]
    assert len(notes) == 1 and "'result'" in notes[0] and "income" not in notes[0]


def test_a_later_status_replaces_an_earlier_one(plan, answers):
    last = answers.tail(1)[["id"]]
    follow_up = plan.record(answers.head(39))
    for word in ("ineligible", "refused", "pending", "no contact"):
        follow_up = follow_up.record(last.assign(status=word))
        assert follow_up.status[last["id"].iloc[0]] == word
    early = plan.record(answers.assign(status=["respondent"] + [""] * 39))
    assert early.recovered.sum() == 39
    assert early.record(answers.assign(status="answered")).recovered.sum() == 40


def test_if_every_contact_is_ineligible_the_error_says_so(plan, answers):
    with pytest.raises(DataError, match="All 40 contacts who lacked 'y' were ineligible"):
        bm.estimate(plan.record(answers.assign(y=np.nan, status="ineligible")))


# Corrections and withdrawals


def test_a_corrected_covariate_can_be_put_back(plan, answers):
    age = DATA.loc[answers["id"], "age"].to_numpy()
    plan.record(answers.assign(age=np.r_[10 * age[0], age[1:]])).save("plan.json")
    stored, expected_mean = bm.load_plan("plan.json"), estimate_mean(plan.record(answers))
    assert (
        estimate_mean(stored.record(), data=DATA) == estimate_mean(stored.record()) != expected_mean
    )
    for table in (answers.assign(age=age), answers.assign(to_withdraw="age")):
        follow_up = stored.record(table)
        assert estimate_mean(follow_up) == expected_mean
        assert not any("Corrected covariates" in note for note in follow_up.notes)


def test_a_correction_in_the_study_s_table_is_saved_and_can_be_undone(plan, answers):
    corrected = plan.record(answers).with_data(DATA.assign(age=DATA["age"].clip(45, 55)))
    stored = bm.load_plan(corrected.save("plan.json")).record()
    assert estimate_mean(stored) == estimate_mean(corrected) != estimate_mean(plan.record(answers))
    assert estimate_mean(stored, data=DATA) == estimate_mean(plan.record(answers))


@pytest.mark.parametrize(
    ("planned", "returned", "is_corrected"),
    [
        (20240101 + DATA["id"] % 28, lambda day: 20240129 + 0 * day, True),
        (1.7e9 + DATA["id"] * 1000.5, lambda seconds: seconds + 3, True),
        (20240101 + DATA["id"] % 28, lambda day: day.astype("float32"), False),
        (DATA["age"] / 7, lambda x: x.astype("float32"), False),
        (DATA["age"] / 7, lambda x: x.round(6), False),
    ],
)
def test_a_small_correction_is_told_from_rounding(planned, returned, is_corrected):
    plan = draw_random_plan(DATA.assign(x=planned), "y ~ x", n_recover=40)
    answers = collect_answers(plan, COMPLETE)
    follow_up = plan.record(answers.assign(x=returned(planned[answers["id"]]).to_numpy()))
    assert np.sum(follow_up.study.frame["x"] != planned) == 40 * is_corrected


def test_a_small_change_to_a_large_answer_counts(plan, answers):
    first = plan.record(answers.assign(y=answers["y"].round() + 1e7))
    second = first.record(answers.assign(y=answers["y"].round() + 1e7 + 1))
    assert np.nansum(second.values - first.values) == 40


def test_a_withdrawal_takes_an_answer_away_and_keeps_its_history(plan, answers):
    unit, value = answers.iloc[0]
    follow_up = plan.record(answers).record(pd.DataFrame({"id": [unit], "to_withdraw": ["y"]}))
    assert estimate_mean(follow_up) == estimate_mean(plan.record(answers.tail(39)))
    history = bm.load_plan(follow_up.save("plan.json")).history.query("id == @unit")
    of_outcome = history.query("column == 'y'")
    assert of_outcome["event"].tolist() == ["recorded", "withdrawn"]
    assert of_outcome["value"].iloc[0] == value
    with pytest.raises(DataError, match="Did you mean 'age'"):
        follow_up.record(answers.assign(to_withdraw="agee"))


def test_an_answer_counts_again_once_its_unit_is_no_longer_ineligible(plan, answers):
    unit = answers.head(1)[["id"]]
    marked = plan.record(answers).record(unit.assign(status="ineligible"))
    assert marked.recovered.sum() == 39
    assert estimate_mean(marked.record(unit.assign(to_withdraw="status"))) == estimate_mean(
        plan.record(answers)
    )


# The study's codes


def test_the_plan_remembers_the_codes_of_its_command(run_cli):
    DATA.fillna(-99).to_csv("study.csv", index=False)
    codes = ["--missing-code=-99", "--not-applicable=-7", "--status=dead=ineligible"]
    options = ["--auto", "--formula=y ~ age", "--id=id", "--waves=40,40", "--no-report"]
    run_cli("plan", "study.csv", *options, *codes, "--seed=1")
    plan = bm.load_plan("plan/plan.json")
    sheet = collect_answers(plan, COMPLETE, ["y", "extra"]).assign(status="")
    sheet.loc[:7, ["y", "extra"]], sheet.loc[8:9, "y"] = -99, -7
    sheet.loc[10, ["y", "status"]] = np.nan, "dead"
    sheet.to_csv("answers.csv", index=False)
    run_cli("next", "plan/plan.json", "answers.csv", "--store-only")
    from_command, from_frame = bm.load_plan("plan/plan.json").record(), plan.record(sheet)
    for follow_up in (from_command, from_frame):
        assert (follow_up.recovered.sum(), follow_up.ineligible.sum()) == (29, 3)
        extra = follow_up.with_outcomes("extra", DATA.fillna(-99))
        assert extra.recovered.sum() == 29 and np.nanmin(extra.known) > 0


def test_a_code_that_is_declared_later_is_remembered_and_can_be_withdrawn(plan, answers, run_cli):
    expected_mean = estimate_mean(plan.record(answers.tail(32)))
    answers.loc[:7, "y"] = -99
    plan.record(answers).save("plan.json")
    output = run_cli("estimate", "plan.json", "--missing-code=-99")
    assert output["estimates"][0]["estimate"] == pytest.approx(expected_mean)
    run_cli("next", "plan.json", "--missing-code=-99", "--store-only")
    declared = bm.load_plan("plan.json").record(answers)
    assert estimate_mean(declared) == expected_mean
    forgotten = declared.record(answers.head(1)[["id"]].assign(to_withdraw="codes"))
    assert forgotten.record(answers).recovered.sum() == 40


def test_the_codes_that_the_study_s_file_declares_hold_for_the_answers(answers):
    pyreadstat.write_sav(DATA.fillna(999), "study.sav", missing_ranges={"y": [998, 999]})
    plan = draw_random_plan(bm.read_data("study.sav", "y ~ age", id="id"))
    answers.loc[:1, "y"] = 998, 999
    assert bm.load_plan(plan.save("plan.json")).record(answers).recovered.sum() == 38


def test_a_word_can_be_both_a_missing_code_and_a_status(plan, answers):
    sheet = answers.assign(y=["refused"] * 5 + list(answers["y"][5:]), status="")
    sheet.loc[:4, "status"] = "refused"
    sheet.to_csv("answers.csv", index=False)
    follow_up = plan.record(bm.read_data("answers.csv", plan, missing_codes=["refused"]))
    assert (follow_up.status == "refused").sum() == 5


# Python and the command line


def test_the_command_line_records_what_python_does(plan, run_cli):
    sheet = collect_answers(plan, COMPLETE, ["y", "extra", "age"])
    sheet = sheet.assign(
        note=["rang twice", "7"] * 20, key=[f"{number:04}" for number in range(40)]
    )
    sheet.loc[0, "age"] = 77.0
    late = collect_undrawn_answers(plan, 3).assign(extra=1.5)
    sheet.head(25).to_csv("a.csv", index=False)
    sheet.tail(15).to_excel("b.xlsx", index=False)
    late.to_csv("late.csv", index=False)
    plan.save("plan.json")
    run_cli("next", "plan.json", "a.csv", "b.xlsx", "--store-only")
    run_cli("next", "plan.json", "late.csv")
    from_frames = plan.record([sheet.head(25), sheet.tail(15), late]).next_wave()
    from_paths = plan.record(["a.csv", "b.xlsx", "late.csv"]).next_wave()
    stored = bm.load_plan("plan.json").history.drop(columns="time")
    assert set(stored["column"]) == {"wave", "y", "status", "age", "extra", "note", "key"}
    for from_python in (from_frames, from_paths):
        pd.testing.assert_frame_equal(stored, from_python.history.drop(columns="time"))


def test_late_answers_alone_are_stored_and_draw_no_wave(plan, answers, run_cli):
    collect_undrawn_answers(plan, 30).to_csv("late.csv", index=False)
    output = run_cli("next", plan.save("plan.json"), "late.csv")
    assert not output["drawn"] and output["status"]["late"] == 30
    with pytest.raises(DesignError, match="No answers or statuses are recorded"):
        bm.load_plan("plan.json").record().next_wave()
    assert bm.load_plan("plan.json").record(answers).late.sum() == 30


def test_a_misspelt_outcome_is_not_taken_for_a_table_of_statuses(plan, answers):
    sheet = answers.rename(columns={"y": "why"}).assign(status="answered")
    sheet.to_csv("answers.csv", index=False)
    for source in (sheet, "answers.csv"):
        with pytest.raises(DataError, match="no column 'y'"):
            plan.record(source)


def test_a_household_that_costs_more_than_a_wave_waits_for_a_larger_one():
    data = DATA.assign(home=np.maximum(DATA["id"] // 2, 5), y=DATA["y"].where(DATA["id"] >= 12))
    model = bm.SelectionModel("y ~ age", survey=bm.Survey(cluster="home"))
    with pytest.warns(bm.MnarWarning, match="'0', '1', .* larger wave can draw them"):
        plan = draw_random_plan(data, model, waves=[10, 80], whole_clusters=True)
    assert 8 <= len(plan.contacts) <= 10 and not plan.chance[:12].any()
    second_wave = plan.record(collect_answers(plan, COMPLETE)).next_wave()
    assert second_wave.chance[0] == pytest.approx(second_wave.chance[-1], rel=0.1)


def record_and_withdraw(what):
    """Return the study's whole table, a sheet, its withdrawal, and the follow-up after both."""
    data, complete = generate_study()
    plan = draw_random_plan(data, n_recover=60)
    sheet = collect_answers(plan, complete, ["y", "extra"])
    withdrawal = pd.DataFrame({"id": sheet["id"][:1], "to_withdraw": what})
    return complete, sheet, withdrawal, plan.record([sheet, withdrawal])


def test_an_old_sheet_that_brings_back_a_withdrawn_answer_is_reported():
    _, sheet, withdrawal, follow_up = record_and_withdraw("all")
    with pytest.warns(bm.MnarWarning) as caught:
        follow_up.record(sheet)
    assert any("from withdrawn to" in str(warning.message) for warning in caught)
    assert any("'extra' were recorded again" in str(warning.message) for warning in caught)
    assert follow_up.record([sheet, withdrawal]).history.equals(follow_up.history)


@pytest.mark.parametrize("what", ["extra", "all"])
def test_a_withdrawn_answer_does_not_return_from_the_whole_table(what):
    complete, _, _, follow_up = record_and_withdraw(what)
    assert follow_up.with_outcomes("extra", data=complete).recovered.sum() == 59


def test_a_frame_s_headers_are_matched_as_a_file_s_are(tmp_path):
    _, sheet, _, follow_up = record_and_withdraw("y")
    table = pd.DataFrame({"ID": sheet["id"][1:3], "To_Withdraw": ["y", None], "Age": [None, 20.0]})
    table.to_csv(tmp_path / "table.csv", index=False)
    for source in (table, tmp_path / "table.csv"):
        corrected = follow_up.record(source)
        assert corrected.recovered.sum() == 58
        assert corrected.study.frame["age"][sheet["id"][2]] == 20.0


def test_a_later_code_withdraws_the_corrections_that_equal_it(tmp_path):
    complete, sheet, _, follow_up = record_and_withdraw("y")
    follow_up = follow_up.record(pd.DataFrame({"id": sheet["id"][1:2], "age": 99.0}))
    sheet[2:].to_csv(tmp_path / "sheet.csv", index=False)
    table = bm.read_data(tmp_path / "sheet.csv", follow_up.plan, missing_codes={"age": [99]})
    assert follow_up.record(table).study.frame["age"].equals(complete["age"])


def test_a_table_of_covariates_alone_may_correct_any_unit():
    complete, _, _, follow_up = record_and_withdraw("y")
    respondent = np.flatnonzero(~follow_up.study.missing)[0]
    corrected = follow_up.record(pd.DataFrame({"id": [respondent], "age": [20.0]}))
    assert np.flatnonzero(corrected.study.frame["age"] != complete["age"]).tolist() == [respondent]
