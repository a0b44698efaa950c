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
def run(capsys):
    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main([*map(str, arguments), "--json"])
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return err if status else json.loads(out)

    return run


@pytest.fixture
def path(tmp_path, example1, study1):
    data, options = study1[0].assign(phone="007"), {"id": "id", "columns": "phone", "seed": 1}
    plan = bm.draw_plan(bm.Region({}), data, model=example1.model, waves=[30, 40], **options)
    plan.save_contacts(tmp_path / "contacts.csv")
    return plan.save(tmp_path / "plan.json")


def filled_in(sheet, complete):
    rows = pd.read_csv(sheet, dtype={"status": object})
    rows["y"] = complete.set_index("id")["y"][rows["id"]].to_numpy()
    rows.loc[:1, "y"], rows.loc[:1, "status"] = float("nan"), ["moved", "Refused"]
    rows.to_excel(book := sheet.with_suffix(".xlsx"), index=False)
    return book, "--status", "moved=ineligible"


def test_a_study_goes_through_its_waves(run, path, study1):
    first = filled_in(path.with_name("contacts.csv"), study1[1])
    assert "--status 'moved=" in run("next", path, first[0], status=2)
    assert run("next", path, *first)["contacts"] == 40
    sheet, stored = path.with_name("contacts_wave2.csv"), path.read_bytes()
    assert not run("next", path, *first)["drawn"] and path.read_bytes() == stored
    assert sheet.read_text().count(",007,") == 40
    second = filled_in(sheet, study1[1])
    found = run("test", path, *second, "--no-report")
    last = run("next", path, *second)
    assert not last["drawn"] and last["status"]["ineligible"] == 2 and found["recovered"] == 66
    assert run("test", path, "--no-report")["pvalue"] == pytest.approx(found["pvalue"])
    assert found["pvalue"] == pytest.approx(bm.mnar_test(bm.load_plan(path)).pvalue)
    for drawn in (True, False):
        more = run("next", path, *second, "--n-recover", 10)
        assert (more["drawn"], more["wave"], more["n_recover"]) == (drawn, 3, 80)


def test_an_interrupted_run_is_finished_and_not_drawn_again(run, path, study1, monkeypatch):
    first, out = filled_in(path.with_name("contacts.csv"), study1[1]), path.parent / "later"
    before = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Plan, "save_contacts", lambda *_: 1 / 0)
        run("next", path, *first, "--out", out)
    drawn = bm.load_plan(out / "plan.json").contacts["id"].tolist()
    assert not run("next", path, *first, "--out", out)["drawn"] and path.read_bytes() == before
    assert pd.read_csv(out / "contacts_wave2.csv")["id"].tolist() == drawn


def test_the_commands_that_it_prints_work_with_the_users_own_codes(run, path, study1, capsys):
    first = filled_in(path.with_name("contacts.csv"), study1[1])
    with pytest.raises(SystemExit):
        main(["next", str(path), *map(str, first)])
    *_, printed = (line for line in capsys.readouterr().out.splitlines() if "mnar next" in line)
    sheet = path.with_name("contacts_wave2.csv")
    pd.read_excel(filled_in(sheet, study1[1])[0]).to_csv(sheet, index=False)
    assert run(*shlex.split(printed)[1:])["status"]["ineligible"] == 2
