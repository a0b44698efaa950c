"""The manual's three paths, run as they are written."""

import re
import shlex
from pathlib import Path

import pytest

import bayes_mnar as bm
from bayes_mnar.cli import main

DOCS = Path(__file__).parents[1] / "docs"
pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    text = (DOCS / page).read_text(encoding="utf-8").partition("## Predictive draws")[0]
    return "".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


def follow(page):
    exec(blocks(page, "python"), made := {})
    assert Path("nonresponse.html").exists() and Path("tables/summary.csv").exists()
    stored = bm.estimate(bm.load_plan("plan.json").record()).to_frame()
    assert stored.equals(bm.estimate(made["follow_up"]).to_frame())
    return made, stored


def commands(page, fill_in):
    """Run the page's commands, with the answers filled in after the first."""
    lines = blocks(page, "sh").replace("\\\n", "").splitlines()
    for words in filter(None, (shlex.split(line, comments=True) for line in lines)):
        with pytest.raises(SystemExit) as stop:
            main(words[1:] + ["--store-only"] * (words[1] == "next"))
        assert stop.value.code == 0
        if words[1] == "plan":
            fill_in("plan/contacts.csv")
    assert Path("plan/nonresponse.html").exists()


@pytest.mark.slow
def test_a_survey():
    made, estimates = follow("tutorial.md")
    truth, row = made["truth"], estimates.loc["reading"]
    mean = truth["reading"] @ truth["weight"] / truth["weight"].sum()
    assert row["low"] < mean < row["high"] < row["mar"]
    assert made["budget"].reachable
    for written in [Path("analysis.csv"), *Path("tables").iterdir()]:
        written.unlink()
    commands("tutorial.md", made["fill_in"])
    assert Path("analysis.csv").exists()


@pytest.mark.slow
def test_a_trial(capsys):
    made, estimates = follow("trials.md")
    assert made["budget"].table["simulated power"].min() >= 0.85
    assert estimates.loc["arm", "low"] < -3 < estimates.loc["arm", "high"]
    assert "Tipping points of arm" in capsys.readouterr().out
    assert "not the power of the test for MNAR" in Path("budget.html").read_text()
    assert bm.load_scenario("trial.toml").beta["arm"] == -3

    def fill_in(path):
        complete = made["complete"]
        complete[complete["id"].astype(str).isin(bm.read_data(path, id="id")["id"])][
            ["id", "score"]
        ].to_csv(path, index=False)

    for written in [Path("imputed.csv"), *Path("tables").iterdir()]:
        written.unlink()
    commands("trials.md", fill_in)
    assert Path("imputed.csv").exists()


@pytest.mark.slow
def test_a_model_of_your_own():
    made, estimates = follow("pymc.md")
    row = estimates.loc["mean"]
    assert row["mar"] < row["low"] < made["complete"]["wage"].mean() < row["high"]
