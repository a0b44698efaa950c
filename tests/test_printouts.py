"""A printout is a sentence, a table and the warnings, and `details()` has everything else."""

import ast
import html
import re
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_mnar as bm
from bayes_mnar.display import format_cells, format_number, split_sentences
from bayes_mnar.errors import combine_by_cause, merge_outcome_notes
from bayes_mnar.notes import Kind, Note, Severity

PACKAGE = Path(bm.__file__).parent
UNREADABLE = re.compile(r"(?i:\bnan\b)|no limit|\bNone\b|\de[-+]\d|r\(x\)|`|np\.\w+\(")
PRIVATE_WORDS = re.compile(
    r"\bguards?\b|\bchances\b|chance of contact|\bmend(ed)?\b|\bhand in\b|stated power|like units"
)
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


def make_many_outcome_results(data, complete):
    """Thirty outcomes, few answers, and a different number of skipped items in each outcome."""
    rng = np.random.default_rng(2)
    names = [f"item_{number}" for number in range(30)]
    complete = complete.assign(
        **{name: complete["y"] + rng.normal(size=len(complete)) for name in names},
        group=rng.choice(["a", "b", "c"], len(complete)),
    )
    data = complete[["x", "group"]].join(complete[names].where(data["y"].notna(), axis=0))
    formula = f"{' + '.join(names)} ~ x + group"
    plan = bm.draw_plan(bm.Region({}), data, model=formula, n_recover=80, seed=1)
    answers = complete.loc[plan.contacts.index[5:], names]
    for number, name in enumerate(names):
        answers.iloc[:number, answers.columns.get_loc(name)] = np.nan
    follow_up = plan.record(answers)
    return {
        "checks": bm.check(formula, data),
        "plan": plan,
        "follow-up": follow_up,
        "test": bm.mnar_test(follow_up),
        "estimates": bm.estimate(follow_up),
        "estimates by group": bm.estimate(follow_up, by="group"),
        "weights": bm.weights(follow_up, replicates=10, seed=1),
    }


@pytest.fixture(
    scope="module",
    params=[make_one_outcome_results, make_whole_study_results, make_many_outcome_results],
)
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
        assert str(format_cells(result.brief()).iloc[0, -1]) in table, name
        assert not PRIVATE_WORDS.search(result.details()), f"{name}:\n{result.details()}"


def count_words_beside_table(result):
    """Count them in the notebook's form, where the table is marked."""
    prose = re.sub("<table.*</table>", "", result._repr_html_(), flags=re.DOTALL)
    return len(re.sub("<[^>]*>", " ", prose).split())


def test_no_printout_has_over_150_words_beside_its_table(results):
    for name, result in results.items():
        assert count_words_beside_table(result) <= 150, f"{name}:\n{result}"
        assert "Note:" not in str(result) and "Chosen:" not in str(result), name


def test_details_hold_every_sentence_and_note(results):
    for name, result in results.items():
        details = " ".join(result.details().split())
        for sentence in [result.title, *split_sentences(result.conclusion()), *result.notes]:
            assert sentence in details, name


def test_a_printout_counts_the_warnings_that_it_has_no_room_for(plan1):
    filler = "It goes on for some more words. " * 3
    notes = [
        Note(f"Problem {'x' * length} was found in these data. {filler}", severity=Severity.WARNING)
        for length in range(1, 41)
    ]
    serious = Note("The model does not fit.", Kind.LACK_OF_FIT, Severity.SERIOUS)
    result = replace(plan1, notes=(*notes, serious))
    text = " ".join(str(result).split())
    assert count_words_beside_table(result) <= 150 and f"Warning: {serious}" in text
    n_left_out = int(re.search(r"(\d+) more warnings apply", text)[1])
    assert text.count("Warning:") + n_left_out == 41


def test_one_cause_gives_one_warning_that_lists_its_outcomes():
    notes = merge_outcome_notes(
        {
            "cost": ["The mean of cost rests on 12 values.", "'age' has the code 99."],
            "visits": ["The mean of visits rests on 1,015 values."],
            "health": ["The mean of health rests on 9 values.", "Two values are extreme."],
        }
    )
    combined = combine_by_cause(notes)
    assert [note.outcomes for note in combined] == [
        ("cost", "visits", "health"),
        ("cost",),
        ("health",),
    ]
    assert combined[0].startswith("For 'cost' (and likewise 'visits', 'health'): The mean of cost")


def test_two_warnings_on_one_outcome_are_not_combined():
    notes = merge_outcome_notes({"a": ["'age' has the code 99.", "'bmi' has the code 9."], "b": []})
    assert combine_by_cause(notes) == list(notes)


SCRIPT = """
import bayes_mnar as bm

truth = bm.load_scenario("example1")
data, complete = truth.generate(seed=1)
plan = bm.draw_plan(bm.Region({}), data, model=truth.model, n_recover=40, id="id", seed=1)
answers = complete.loc[plan.contacts.index[5:], ["id", "y"]]
follow_up = plan.record(answers)
print(follow_up, bm.mnar_test(follow_up), bm.estimate(follow_up), bm.estimate(plan, answers))
"""


def test_a_script_shows_each_warning_once():
    process = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    shown = re.findall("MnarWarning: (.*)", process.stderr)
    assert len(shown) == len(set(shown)) == 2 and "did not answer" in shown[0]
    assert "Warning:" not in process.stdout
    assert "2 warnings shown earlier still apply" in process.stdout


def test_a_warning_that_a_filter_hides_is_in_the_printout(plan1, recovered1):
    with warnings.catch_warnings(action="ignore"):
        follow_up = plan1.record(recovered1[5:])
    assert "did not answer" in str(follow_up).partition("Warning:")[2]


def test_a_filter_can_raise_a_warning_that_was_shown_before(plan1, recovered1):
    with pytest.warns(bm.MnarWarning) as caught:
        plan1.record(recovered1[5:])
    warnings.formatwarning(caught[0].message, bm.MnarWarning, "script.py", 1)
    with warnings.catch_warnings(action="error"), pytest.raises(bm.MnarWarning):
        plan1.record(recovered1[5:])


def test_numbers_are_written_out():
    values = [np.inf, np.nan, -0.0, 2.5e-7, -1.2345e-5, 9999.7, 3.2e12, 0.123456]
    written = "inf; -; 0; 0.00000025; -0.0000123; 10,000; 3,200,000,000,000; 0.1235"
    assert list(map(format_number, values)) == written.split("; ")
    table = pd.DataFrame({"bias": [1.11e-16, 0.5], "p": [1e-30, 0.5], "count": [1, 2]})
    assert format_cells(table).to_numpy().tolist() == [["0", "< 0.0001", "1"], ["0.5", "0.5", "2"]]
    assert format_cells(pd.DataFrame({"se": [np.inf]})).iloc[0, 0] == "not estimable"
    # An outcome in tiny units keeps its figures.
    assert format_cells(pd.DataFrame({"mean": [2e-15, 3e-16]}))["mean"].tolist() == [
        "2e-15",
        "3e-16",
    ]


def test_no_message_has_backticks_or_private_symbols_or_flags():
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
            or ("cli" not in path.parts and re.search(r"\(--[a-z]", str(node.value)))
        ]
    assert offending_lines == []
