"""What the commands say: their help pages, the flags in their messages, and how much they print."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import bayes_mnar as bm
from bayes_mnar.cli import app, main
from bayes_mnar.cli.wording import CommandWording

COMMANDS = typer.main.get_command(app).commands
FLAGS = {
    name: [flag for parameter in command.params for flag in parameter.opts if flag[0] == "-"]
    for name, command in COMMANDS.items()
}
OPTIONS = {name: {flag.lstrip("-") for flag in flags} for name, flags in FLAGS.items()}


def list_flags_in_help(name, help_flag):
    result = CliRunner().invoke(app, [name, help_flag])
    assert result.exit_code == 0
    return re.findall(r"^  (?:-h, )?(--[\w-]+)", result.output, re.MULTILINE)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_at_most_15_options_and_help_all_shows_each_once(name):
    main_flags = list_flags_in_help(name, "--help")
    assert 5 <= len(main_flags) <= 15 and "--help-all" in main_flags
    assert sorted(list_flags_in_help(name, "--help-all")) == sorted(["--help", *FLAGS[name]])


@pytest.mark.parametrize(
    ("command", "message", "expected"),
    [
        ("plan", "Use family='gamma'.", "Use --family gamma."),
        ("test", "Use family='gamma'.", "Use bayes-mnar plan's option family gamma."),
        ("plan", "Declare it with missing_codes=.", "Declare it with --missing-code."),
        ("plan", "Give drop_incomplete=True, or not.", "Give --drop-incomplete, or not."),
        ("test", "Use missingness='x + I(x**2)'.", 'Use --missingness "x + I(x**2)".'),
        ("plan", "As in times=[2, 5].", "As in --times 2,5."),
        ("estimate", "As in limits=(0, 6), not 3.", "As in --limits 0 6, not 3."),
        ("plan", "Give cluster=['a', 'b'].", "Give --cluster a --cluster b."),
        ("external", "Use link='identity'.", "Use --target-link identity."),
        ("test", "Go on with next_wave().", "Go on with bayes-mnar next."),
        ("estimate", "See bounds() or shares().", "See --limits or shares() (in Python)."),
        ("test", "Use method='pymc'.", "Use method='pymc' (in Python)."),
        (
            "plan",
            "Give priors={'psi': Prior('Normal', mu=1.1, sigma=0.5)}.",
            "Give --psi-prior 1.1 0.5.",
        ),
        ("plan", "Override: family= (--family).", "Override: --family."),
    ],
)
def test_python_names_become_flags(command, message, expected):
    assert CommandWording(command, OPTIONS).rewrite(message) == expected


@pytest.mark.parametrize(
    "message",
    [
        "The value 'cost=5' is not a number, and the respondents' id = 7 is unknown.",
        "Write --importance cost=2,visits=1.",
        "Write age=18..40 or sex=F.",
        "It allows for Survey(weights='w', cluster='psu').",
    ],
)
def test_the_user_s_own_text_is_left_alone(message):
    assert CommandWording("plan", OPTIONS).rewrite(message) == message


def list_package_messages():
    """Return the text in the package's code, outside its docstrings and the commands' folder."""
    messages = []
    for path in Path(bm.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        constants = [node for node in nodes if isinstance(node, ast.Constant)]
        if path.parent.name != "cli":
            messages += [str(node.value) for node in constants if node not in docstrings]
    return [message for message in messages if " " in message and "pip install" not in message]


def test_no_message_names_a_flag_that_the_command_lacks():
    messages = list_package_messages()
    for name in COMMANDS:
        wording = CommandWording(name, OPTIONS)
        rewritten = " ".join(map(wording.rewrite, messages))
        named = set(re.findall(r"--[a-z][\w-]*", rewritten))
        assert named and named <= set(FLAGS[name]), name


@pytest.fixture(scope="module")
def eight_outcomes(tmp_path_factory):
    """A plan with few answers, which lack a different number of values in each outcome."""
    rng = np.random.default_rng(1)
    names = [f"item_{number}" for number in range(8)]
    complete = pd.DataFrame(rng.normal(size=(600, 9)), columns=["x", *names]).assign(id=range(600))
    data = complete.copy()
    data.loc[rng.random(600) < 0.4, names] = np.nan
    formula = f"{' + '.join(names)} ~ x"
    plan = bm.draw_plan(bm.Region({}), data, model=formula, id="id", n_recover=45, seed=1)
    answers = complete.loc[plan.contacts.index[5:], ["id", *names]]
    for number in range(8):
        answers.iloc[:number, 1 + number] = np.nan
    folder = tmp_path_factory.mktemp("eight_outcomes")
    answers.to_csv(folder / "answers.csv", index=False)
    return [str(plan.save(folder / "plan.json")), str(folder / "answers.csv")]


def run_command(capsys, *arguments):
    with pytest.raises(SystemExit, match="0"):
        main(list(arguments))
    return capsys.readouterr()


@pytest.mark.parametrize("command", [["estimate"], ["test", "--no-report"]])
def test_a_command_prints_at_most_150_words_beside_its_table(capsys, eight_outcomes, command):
    out, err = run_command(capsys, *command, *eight_outcomes)
    prose = [line for line in (out + err).splitlines() if not re.search(r"\S  +\S|^outcome", line)]
    assert len(" ".join(prose).split()) <= 150
    assert err.count("did not answer") == 1 and "Warning" not in out


def test_details_give_each_outcome_s_own_warning(capsys, eight_outcomes):
    short = run_command(capsys, "estimate", *eight_outcomes)
    full = run_command(capsys, "estimate", *eight_outcomes, "--details")
    assert "Note:" not in short.out and "Note:" in full.out
    assert "likewise" not in full.err and len(full.err) > len(short.err)


def test_the_report_takes_a_title_and_labels(capsys, eight_outcomes, tmp_path):
    path = tmp_path / "funder.html"
    options = ["--outcome", "item_0", "--title", "The Panel", "--label", "item_0=Hours of sleep"]
    _, err = run_command(capsys, "report", *eight_outcomes, "--out", str(path), *options)
    page = path.read_text(encoding="utf-8")
    assert "<h1>The Panel</h1>" in page and "Hours of sleep" in page
    assert str(tmp_path / "funder_analyst_notes.txt") in err
