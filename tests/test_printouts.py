"""Every kind of result opens with its decision, and prints nothing that only a programmer reads."""

import ast
import html
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import bayes_mnar as bm
from bayes_mnar.cli import app
from bayes_mnar.display import format_cells, format_number, split_sentences

PACKAGE = Path(bm.__file__).parent
UNREADABLE = re.compile(r"(?i:\b(inf|nan)\b)|\bNone\b|\de[-+]\d|r\(x\)|`|np\.\w+\(")
QUICK = {"draws": 25, "method": "laplace", "seed": 1}


def generate_study():
    """The effect is so large that p-values underflow, and the estimates' table has exact zeros."""
    rng = np.random.default_rng(1)
    x, noise = rng.normal(size=(2, 900))
    complete = pd.DataFrame({"x": x, "y": x + noise, "ill": 1.0 * (noise > rng.normal(size=900))})
    is_missing = rng.logistic(size=900) < 2 * noise - 0.5
    return complete.assign(
        y=complete["y"].mask(is_missing), ill=complete["ill"].mask(is_missing)
    ), complete


def make_one_outcome_results(data, complete):
    model = bm.SelectionModel("y ~ x")
    posterior = bm.fit(model, data, **QUICK)
    region = bm.evaluate(posterior, bm.Region({"x": (-1, None)}), n_recover=150, target="y ~ x")
    plan = bm.draw_plan(bm.robust_design(posterior, n_recover=150, shape="graded"), data, seed=1)
    follow_up = plan.record(complete.loc[plan.contacts.index[10:], ["y"]])
    test, scenario = bm.mnar_test(follow_up), bm.load_scenario("example1")
    return {
        "scenario": scenario,
        "check": bm.check(model, data),
        "posterior": posterior,
        "region": region,
        "design": plan.design,
        "comparison": bm.compare_designs(posterior, {"region": region}, n_recover=150),
        "budget": bm.required_budget(scenario, replicates=0),
        "budget out of reach": bm.required_budget(posterior, 0.99, replicates=0),
        "detectable": bm.detectable_psi(scenario, c1=0.3),
        "simulation": bm.simulate_power(scenario, bm.Region({}), c1=0.3, replicates=50, seed=1),
        "plan": plan,
        "plan of a region": bm.draw_plan(region, data, seed=1),
        "follow-up": follow_up,
        "test": test,
        "tipping point": test.tipping_point(),
        "estimate": bm.estimate(follow_up),
        "regression": bm.estimate(follow_up, "y ~ x"),
        "regression of an event": bm.estimate(follow_up, "I(y > 0) ~ x"),
        "bounds": bm.bounds(follow_up, limits=(-6, 6)),
        "weights": bm.weights(follow_up, replicates=10, seed=1),
        "imputations": bm.impute(follow_up, count=2, seed=1),
    }


def make_whole_study_results(data, complete):
    plan = bm.auto_plan(data, "y + ill ~ x", waves=[50, 100], seed=1)
    follow_up = plan.record(complete.loc[plan.contacts.index])
    test, estimates = bm.mnar_test(follow_up), bm.estimate(follow_up)
    return {
        "checks": bm.check("y + ill ~ x", data),
        "joint design": plan.design,
        "plan in waves": plan,
        "first wave": follow_up,
        "joint test": test,
        "test with looks": bm.mnar_test(follow_up.of("y")),
        "advice": test.advice(),
        "second wave": follow_up.next_wave(),
        "estimates": estimates,
        "posterior estimates": bm.posterior_estimate(follow_up, seed=1),
    }


@pytest.fixture(scope="module", params=[make_one_outcome_results, make_whole_study_results])
def results(request):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.MnarWarning)  # Each is printed among the notes.
        return request.param(*generate_study())


def test_every_printout_reads_at_a_glance(results):
    for name, result in results.items():
        text, page = str(result), html.unescape(re.sub("<[^>]*>", " ", result._repr_html_()))
        assert not UNREADABLE.search(text + page), f"{name}:\n{text}"
        decision, table = text.split("\n\n")[:2]
        assert decision.endswith(".") and len(split_sentences(" ".join(decision.split()))) == 1, (
            name
        )
        assert page.split()[: len(decision.split())] == decision.split(), name
        assert str(format_cells(result.brief()).iloc[0, -1]) in table and table.count("\n") <= 15, (
            name
        )
        for sentence in [result.title, *split_sentences(result.conclusion()), *result.notes]:
            assert sentence in " ".join(text.split()), name


def test_a_plan_has_a_few_figures_to_a_line(results):
    plan = results.get("plan") or results["plan in waves"]
    assert str(plan).startswith(f"Follow up the {len(plan.contacts)} units")
    lines = str(plan).split("\n\n")[2].split("\n- ")
    assert len(lines) > 3
    assert max(len(re.findall(r"\d[\d.,]*", line)) for line in lines) <= 6


def test_numbers_are_written_out():
    values = [np.inf, np.nan, -0.0, 2.5e-7, -1.2345e-5, 9999.7, 3.2e12, 0.123456]
    written = "no limit; -; 0; 0.00000025; -0.0000123; 10,000; 3,200,000,000,000; 0.1235"
    assert list(map(format_number, values)) == written.split("; ")
    table = pd.DataFrame({"bias": [1.11e-16, 0.5], "p": [1e-30, 0.5], "count": [1, 2]})
    assert format_cells(table).to_numpy().tolist() == [["0", "< 0.0001", "1"], ["0.5", "0.5", "2"]]
    # An outcome in tiny units keeps its figures.
    assert format_cells(pd.DataFrame({"mean": [2e-15, 3e-16]}))["mean"].tolist() == [
        "2e-15",
        "3e-16",
    ]


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_help_opens_with_a_few_options_and_lists_each_once(name):
    page = CliRunner().invoke(app, [name, "--help"]).output
    first_section = re.search(r"\n(.*):\n  -(?s:.*?)\n\n", page)
    assert first_section[1] == "Main options" and first_section[0].count("\n  --") <= 8
    listed = re.findall(r"^  (?:-h, )?(--[\w-]+)", page, re.MULTILINE)
    flags = [parameter.opts[0] for parameter in typer.main.get_command(app).commands[name].params]
    assert sorted(listed) == sorted(["--help", *(flag for flag in flags if flag[0] == "-")])
    assert not UNREADABLE.search(page)


def test_no_message_has_backticks_or_private_symbols():
    """A formula quotes an awkward column in backticks, so the files that deal in those are free."""
    exempt_files = {"names.py", "layout.py", "expressions.py"}
    offending_lines = []
    for path in (path for path in PACKAGE.rglob("*.py") if path.name not in exempt_files):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        offending_lines += [
            f"{path.name}:{node.lineno}"
            for node in nodes
            if isinstance(node, ast.Constant) and node not in docstrings
            if re.search(r"`\w+`|^` | `$|r\(x\)", str(node.value))
        ]
    assert offending_lines == []
