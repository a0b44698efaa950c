"""The command `next`: waves from files, which may be edited in Excel, repeated or interrupted."""

import json
import shlex

import pandas as pd
import pytest

import bayes_mnar as bm
from bayes_mnar.cli import main
from bayes_mnar.fieldwork.plan import Plan

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")


@pytest.fixture
def run_command(capsys):
    def run_command(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main([*map(str, arguments), "--json"])
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return err if status else json.loads(out)

    return run_command


@pytest.fixture
def plan_path(tmp_path, example1, study1):
    data, options = study1[0].assign(phone="007"), {"id": "id", "columns": "phone", "seed": 1}
    plan = bm.draw_plan(bm.Region({}), data, model=example1.model, waves=[30, 40], **options)
    plan.save_contacts(tmp_path / "contacts.csv")
    return plan.save(tmp_path / "plan.json")


def fill_in_sheet(sheet, complete):
    rows = pd.read_csv(sheet, dtype={"status": object})
    rows["y"] = complete.set_index("id")["y"][rows["id"]].to_numpy()
    rows.loc[:1, "y"], rows.loc[:1, "status"] = float("nan"), ["moved", "Refused"]
    rows.to_excel(book := sheet.with_suffix(".xlsx"), index=False)
    return book, "--status", "moved=ineligible"


def test_a_study_goes_through_its_waves(run_command, plan_path, study1):
    first_answers = fill_in_sheet(plan_path.with_name("contacts.csv"), study1[1])
    assert "each code with --status" in run_command("next", plan_path, first_answers[0], status=2)
    assert run_command("next", plan_path, *first_answers)["contacts"] == 40
    sheet, stored = plan_path.with_name("contacts_wave2.csv"), plan_path.read_bytes()
    assert not run_command("next", plan_path, *first_answers)["drawn"]
    assert plan_path.read_bytes() == stored
    assert sheet.read_text().count(",007,") == 40
    second_answers = fill_in_sheet(sheet, study1[1])
    test_output = run_command("test", plan_path, *second_answers, "--no-report")
    last_output = run_command("next", plan_path, *second_answers)
    assert not last_output["drawn"]
    assert last_output["status"]["ineligible"] == 2
    assert test_output["recovered"] == 66
    assert run_command("test", plan_path, "--no-report")["pvalue"] == pytest.approx(
        test_output["pvalue"]
    )
    assert test_output["pvalue"] == pytest.approx(bm.mnar_test(bm.load_plan(plan_path)).pvalue)
    for drawn in (True, False):
        top_up_output = run_command("next", plan_path, *second_answers, "--n-recover", 10)
        assert (top_up_output["drawn"], top_up_output["wave"], top_up_output["n_recover"]) == (
            drawn,
            3,
            80,
        )


def test_an_interrupted_run_is_finished_and_not_drawn_again(
    run_command, plan_path, study1, monkeypatch
):
    first_answers, out = (
        fill_in_sheet(plan_path.with_name("contacts.csv"), study1[1]),
        plan_path.parent / "later",
    )
    original_bytes = plan_path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Plan, "save_contacts", lambda *_: 1 / 0)
        run_command("next", plan_path, *first_answers, "--out", out)
    drawn_ids = bm.load_plan(out / "plan.json").contacts["id"].tolist()
    assert not run_command("next", plan_path, *first_answers, "--out", out)["drawn"]
    assert plan_path.read_bytes() == original_bytes
    assert pd.read_csv(out / "contacts_wave2.csv")["id"].tolist() == drawn_ids


def test_the_commands_that_it_prints_work_with_the_users_own_codes(
    run_command, plan_path, study1, capsys
):
    first_answers = fill_in_sheet(plan_path.with_name("contacts.csv"), study1[1])
    with pytest.raises(SystemExit):
        main(["next", str(plan_path), *map(str, first_answers)])
    *_, printed = (line for line in capsys.readouterr().out.splitlines() if "mnar next" in line)
    sheet = plan_path.with_name("contacts_wave2.csv")
    pd.read_excel(fill_in_sheet(sheet, study1[1])[0]).to_csv(sheet, index=False)
    assert run_command(*shlex.split(printed)[1:])["status"]["ineligible"] == 2
