"""What has been released keeps working: names, arguments and flags.

What a call returns when its options are left out is held by `test_released_results.py`.

`python tests/test_interface.py` adds new ones to the record. It never changes or removes one.
"""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import bayes_mnar as bm
from bayes_mnar.cli import app

ROOT = Path(__file__).parents[1]
RECORD = ROOT / "tests" / "fixtures" / "interface.json"
MADE_BY_USERS = ("Prior", "Region", "Resampled", "Scenario", "SelectionModel", "Survey")


def describe_interface():
    entries = {}
    for name in bm.__all__:
        item = getattr(bm, name)
        entries[name] = "public"
        if inspect.isfunction(item) or name in MADE_BY_USERS:
            for position, argument in enumerate(inspect.signature(item).parameters.values()):
                by_position = argument.kind is argument.POSITIONAL_OR_KEYWORD
                optional = "" if argument.default is argument.empty else ", optional"
                entries[f"{name}({argument.name})"] = (
                    f"{position if by_position else 'named'}{optional}"
                )
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            flags = [*option.opts, *option.secondary_opts]
            entries |= {f"bayes-mnar {name} {flag}": "public" for flag in flags}
    return entries


def test_nothing_released_is_gone_or_changed_and_nothing_is_unrecorded():
    current, released = describe_interface(), json.loads(RECORD.read_text())
    # An argument that was required may have become optional.
    assert {
        name: description if "optional" in released.get(name, "") else description.split(",")[0]
        for name, description in current.items()
    } == released


def test_every_default_is_a_plain_value():
    items = [getattr(bm, name) for name in bm.__all__]
    for item in filter(inspect.isfunction, items):
        for argument in inspect.signature(item).parameters.values():
            if argument.default is not argument.empty:
                plain_types = (type(None), bool, int, float, str, tuple)
                assert type(argument.default) in plain_types, f"{item.__name__}({argument.name})"


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "reference" / "python.md").read_text(encoding="utf-8")
    assert [name for name in bm.__all__ if f"`{name}" not in manual and name != "__version__"] == []


@pytest.mark.parametrize("name", sorted(set(bm.__all__) - {"__version__"}))
def test_every_public_name_has_typed_parameters_and_an_example(name):
    item = getattr(bm, name)
    text = inspect.getdoc(item)
    assert "Examples\n--------\n>>> " in text
    if inspect.isfunction(item):
        assert "Returns\n-------\n" in text
    if inspect.isfunction(item) or name in MADE_BY_USERS:
        section = re.split(r"\n\n\w+\n---", text.partition("Parameters\n----------\n")[2])[0]
        typed = re.findall(r"^(?:\*\*(\w+)|(\w[\w, ]*) : \S)", section, re.MULTILINE)
        described = {parameter for names in typed for parameter in "".join(names).split(", ")}
        assert described == set(inspect.signature(item).parameters)


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def run_readme_example(number, folder):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    script = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[number]
    script += "import sys; assert 'pymc' not in sys.modules"
    process = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True
    )
    assert not process.returncode, process.stderr
    return process


def test_the_readme_s_first_example_goes_from_priors_to_the_test(tmp_path):
    printed = run_readme_example(0, tmp_path).stdout
    places = [printed.index(text) for text in ("psi[y]", "designs compared", "missing at random")]
    assert places == sorted(places)


def test_the_readme_s_whole_study_runs_without_importing_pymc(tmp_path):
    process = run_readme_example(1, tmp_path)
    assert process.stdout.startswith("There is evidence against missing at random")
    assert "Estimates for 2 outcomes" in process.stdout and (tmp_path / "nonresponse.html").exists()


def test_the_readme_lists_every_page():
    listed = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    pages = [page.relative_to(ROOT).as_posix() for page in (ROOT / "docs").glob("*/*.md")]
    assert pages and [page for page in pages if f"({page})" not in listed] == []


if __name__ == "__main__":
    released = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    RECORD.write_text(json.dumps(describe_interface() | released, indent=0, sort_keys=True) + "\n")
