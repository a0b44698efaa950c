"""The manual's tutorials and two of its how-to pages, run as they are written."""

import re
import shlex
from pathlib import Path

import pytest

import bayes_mnar as bm
from bayes_mnar.cli import main

DOCS = Path(__file__).parents[1] / "docs"
SLOW_SECTION = "## Model the missingness too"
"""The code from this heading on samples a joint PyMC model, which `tests/bayes` covers."""
pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")


@pytest.fixture(autouse=True)
def _temporary_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_code_blocks(page, language):
    text = (DOCS / page).read_text(encoding="utf-8").partition(SLOW_SECTION)[0]
    return "".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


def read_commands(page):
    """Return the arguments of each of the page's `bayes-mnar` commands."""
    lines = read_code_blocks(page, "sh").replace("\\\n", "").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines]
    return [words[1:] for words in commands if words[:1] == ["bayes-mnar"]]


def run_command(arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 0


def run_python_blocks(page):
    variables = {}
    exec(read_code_blocks(page, "python"), variables)
    assert Path("nonresponse.html").exists() and Path("tables/summary.csv").exists()
    assert Path("nonresponse_analyst_notes.txt").exists()
    stored_estimates = bm.estimate(bm.load_plan("plan.json").record()).to_frame()
    assert stored_estimates.equals(bm.estimate(variables["follow_up"]).to_frame())
    return variables, stored_estimates


def run_shell_blocks(page, fill_in):
    """Run the page's commands, with the answers filled in once the plan is drawn."""
    for arguments in read_commands(page):
        if arguments[0] == "next" and "--store-only" not in arguments:
            arguments.append("--store-only")
        run_command(arguments)
        if arguments[0] == "plan":
            fill_in("plan/contacts.csv")
    assert Path("plan/nonresponse.html").exists()


@pytest.mark.slow
def test_the_robust_region():
    variables = {}
    exec(read_code_blocks("tutorials/robust-region.md", "python"), variables)
    power = variables["comparison"].table["power"].unstack()
    assert (power["robust"] > power["guess: wrong slope"] + 0.02).all()
    assert Path("sensitivity.pdf").exists() and not variables["after"].psi_is_prior


@pytest.mark.slow
def test_a_survey():
    variables, estimates = run_python_blocks("tutorials/survey.md")
    truth, row = variables["truth"], estimates.loc["reading"]
    mean = truth["reading"] @ truth["design_weight"] / truth["design_weight"].sum()
    assert row["low"] < mean < row["high"] < row["mar"]
    assert variables["budget"].reachable
    for written in [Path("analysis.csv"), *Path("tables").iterdir()]:
        written.unlink()
    run_shell_blocks("tutorials/survey.md", variables["fill_in"])
    assert Path("analysis.csv").exists()


@pytest.mark.slow
def test_a_tracing_study():
    variables = {}
    exec(read_code_blocks("tutorials/tracing.md", "python"), variables)
    model = bm.SelectionModel("Surv(time, dead) ~ 1")
    truth = bm.estimate(model, variables["truth"], times=5).to_frame()["estimate"].iloc[0]
    row = variables["risks"].to_frame().loc["risk by 5"]
    assert row["mar"] < row["low"] < truth < row["high"]
    assert Path("analysis.csv").exists() and Path("tables/risks.csv").exists()
    assert Path("nonresponse_analyst_notes.txt").exists()
    run_shell_blocks("tutorials/tracing.md", variables["fill_in"])


@pytest.mark.slow
def test_a_trial(capsys):
    variables, estimates = run_python_blocks("tutorials/trial.md")
    assert variables["budget"].table["simulated power"].min() >= 0.85
    assert estimates.loc["arm", "low"] < -3 < estimates.loc["arm", "high"]
    assert "Tipping points of arm" in capsys.readouterr().out
    assert "not the power of the test for MNAR" in Path("budget.html").read_text()
    assert bm.load_scenario("trial.toml").beta["arm"] == -3

    def fill_in(path):
        complete = variables["complete"]
        complete[complete["id"].astype(str).isin(bm.read_data(path, id="id")["id"])][
            ["id", "score"]
        ].to_csv(path, index=False)

    for written in [Path("imputed.csv"), *Path("tables").iterdir()]:
        written.unlink()
    run_shell_blocks("tutorials/trial.md", fill_in)
    assert Path("imputed.csv").exists()


@pytest.mark.slow
def test_a_model_of_your_own():
    variables, estimates = run_python_blocks("how-to/own-pymc-model.md")
    row = estimates.loc["mean"]
    assert row["mar"] < row["low"] < variables["complete"]["wage"].mean() < row["high"]


def test_a_budget_without_data(capsys):
    variables = {}
    exec(read_code_blocks("how-to/budget.md", "python"), variables)
    split = variables["split"]
    page = (DOCS / "how-to/budget.md").read_text(encoding="utf-8")
    assert f"follow up {variables['budget'].n_recover} of" in page
    assert f"# {split.n} {split.n_recover} {split.money}" in page
    for arguments in read_commands("how-to/budget.md"):
        run_command(arguments)
    assert Path("budget.html").exists()
