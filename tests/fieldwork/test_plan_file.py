"""The stored plan: whole after a round trip, safe from crashes, and closed to edits."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mnar as bm
from bayes_mnar.errors import FileError
from bayes_mnar.fieldwork import plan_file

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
SIZE = 60
labels = st.text("ab07 é=\"',\\\u4e2d", min_size=1, max_size=6).map(str.strip).filter(bool)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("plans")


@settings(max_examples=16)
@given(
    ids=st.one_of(
        st.lists(id_strategy, min_size=SIZE, max_size=SIZE, unique=True)
        for id_strategy in (labels, st.integers(-(2**62), 2**62))
    ),
    levels=st.sampled_from([["a", "é"], [True, False], [1, 2], [0.5, 2.0], ["07", "x"]]),
    link=st.sampled_from(["logit", "probit", "cloglog"]),
    index=st.sampled_from(["plain", "ids", "dates", "levels"]),
    scale=st.floats(1e-6, 1e9),
    seed=st.integers(0, 2**64),
)
def test_the_round_trip_changes_nothing(folder, ids, levels, link, index, scale, seed):
    rng = np.random.default_rng(seed)
    complete = pd.DataFrame(
        {"id": ids, "x": rng.normal(size=SIZE) * scale, "g": levels * (SIZE // 2)}
    )
    complete = complete.assign(y=rng.normal(size=SIZE) / scale, note=rng.choice(["=1", None], SIZE))
    complete.index = {
        "plain": complete.index,
        "ids": pd.Index(ids, name="key"),
        "dates": pd.date_range("2020-01-01", periods=SIZE),
        "levels": pd.MultiIndex.from_product([range(SIZE // 2), ["p", "q"]]),
    }[index]
    data = complete.assign(y=complete["y"].mask(np.arange(SIZE) % 5 < 2))
    data.iloc[3, 1] = np.nan
    model = bm.SelectionModel("y ~ x + C(g)", link=link)
    options = {"id": "id", "columns": ["note"], "drop_incomplete": True, "seed": seed}
    plan = bm.draw_plan(bm.Region({"x": (-2 * scale, None)}), data, model=model, c1=0.8, **options)
    loaded = bm.load_plan(plan.save(folder / "plan.json", overwrite=True))
    assert loaded.contacts.fillna("").astype(object).equals(plan.contacts.fillna("").astype(object))
    pd.testing.assert_frame_equal(loaded.units, plan.units)
    assert (loaded.region, loaded.seed, loaded.notes, loaded.model) == (
        plan.region,
        seed,
        plan.notes,
        model,
    )
    recovered = complete[complete["id"].isin(plan.contacts["id"])]
    original_test, loaded_test = (
        bm.mnar_test(either_plan, recovered, method="firth") for either_plan in (plan, loaded)
    )
    assert original_test.statistic == pytest.approx(loaded_test.statistic, abs=1e-9)
    assert original_test.augmented.equals(loaded_test.augmented)
    assert (
        loaded.save(folder / "again.json", overwrite=True).read_bytes()
        == (folder / "plan.json").read_bytes()
    )


@pytest.mark.parametrize("name", ["cuboid", "graded"])
def test_plans_of_format_1_open_and_give_the_stored_result(request, name):
    fixtures = request.path.parents[1] / "fixtures"
    plan = bm.load_plan(fixtures / f"plan_v1_{name}.json")
    result = bm.mnar_test(plan, bm.read_data(fixtures / f"plan_v1_{name}_recovered.csv", plan))
    expected = json.loads((fixtures / "plan_v1_results.json").read_text())[name]
    assert [result.statistic, *result.psi] == pytest.approx(expected, abs=1e-6)
    assert plan.priors["psi"] == bm.Prior("Normal", mu=-0.1, sigma=0.1)
    assert list(plan.contacts) == ["id", "phone"] and plan.ids.values[0] == "0001"


def test_nothing_is_overwritten_without_the_flag(plan1, tmp_path):
    path = tmp_path / "plan.json"
    path.write_text("mine")
    with pytest.raises(FileError, match="overwrite=True"):
        plan1.save(path)
    assert path.read_text() == "mine"
    assert bm.load_plan(plan1.save(path, overwrite=True)).contacts.equals(plan1.contacts)


@pytest.mark.slow
def test_a_process_killed_while_saving_leaves_the_earlier_plan(plan1, tmp_path):
    path = plan1.save(tmp_path / "plan.json")
    original_bytes = path.read_bytes()
    script = f"""
import time
import bayes_mnar as bm
from bayes_mnar.fieldwork import plan_file

plan, entries = bm.load_plan({str(path)!r}), plan_file._iterate_entries

def stalling(plan):
    for entry in entries(plan):
        yield entry
        if entry[0] == "outcome":
            print("part written", flush=True)
            time.sleep(60)

plan_file._iterate_entries = stalling
plan.save({str(path)!r}, overwrite=True)
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as child:
        assert child.stdout.readline() == "part written\n"
        child.kill()
    assert any(scratch.stat().st_size for scratch in tmp_path.glob(".plan.json.*"))
    assert path.read_bytes() == original_bytes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "[1, 2]", "not a plan"),
        (lambda text: "[" * 100_000, "not valid JSON"),
        (lambda text: text.replace('"seed":1', '"seed":2'), "edited"),
        (lambda text: text.replace('"selected":[', '"selected":[0,'), "edited"),
        (lambda text: text.replace('"format_version":4', '"format_version":5'), "newer release"),
    ],
)
def test_a_changed_file_is_refused(plan1, tmp_path, change, message):
    path = plan1.save(tmp_path / "plan.json")
    path.write_text(change(path.read_text()))
    with pytest.raises(FileError, match=message):
        bm.load_plan(path)


def test_layout_encoding_and_key_order_are_no_edit(plan1, tmp_path):
    path = plan1.save(tmp_path / "plan.json")
    text = json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True).replace("\n", "\r\n")
    path.write_bytes(text.encode("utf-16"))
    assert bm.load_plan(path).units.equals(plan1.units)


def test_a_formula_in_a_plan_runs_no_code(plan1, tmp_path):
    path, trace = plan1.save(tmp_path / "plan.json"), tmp_path / "ran"
    content = json.loads(path.read_text())
    del content["sha256"]
    content["model"]["missingness"] = f"y + {{open({str(trace)!r}, 'w')}}"
    path.write_text(json.dumps(content | {"sha256": plan_file.compute_checksum(content)}))
    with pytest.raises(FileError, match="open"):
        bm.load_plan(path)
    assert not trace.exists()


def test_the_contacts_file_can_be_filled_in_and_handed_back(plan1, recovered1, tmp_path):
    plan = replace(plan1, copied=plan1.copied.assign(name="=HYPERLINK(1)"))
    path = plan.save_contacts(tmp_path / "contacts.csv")
    header, *rows = path.read_text(encoding="utf-8-sig").splitlines()
    assert header == "id,name,status,y" and rows[0].endswith(",'=HYPERLINK(1),,")
    path.write_text(
        "\n".join([header, *(f"{row}{y!r}" for row, y in zip(rows, recovered1["y"], strict=True))])
    )
    assert (
        bm.mnar_test(plan, bm.read_data(path, plan)).pvalue == bm.mnar_test(plan, recovered1).pvalue
    )


@pytest.mark.parametrize("answer", ["1.5", "refused"])
def test_a_filled_in_list_is_never_overwritten(plan1, tmp_path, answer):
    path = plan1.save_contacts(tmp_path / "contacts.csv")
    plan1.save_contacts(path, overwrite=True)
    lines = path.read_text(encoding="utf-8-sig").splitlines()
    lines[3] += answer
    path.write_text("\n".join(lines))
    with pytest.raises(FileError, match="filled in for 1 of its rows"):
        plan1.save_contacts(path, overwrite=True)
    assert answer in path.read_text()


def test_a_plan_and_a_model_file_of_format_2_open_whole(request):
    """The plan is of a generated survey with gaps, drawn by auto_plan from that model file."""
    fixtures = request.path.parents[1] / "fixtures"
    plan, model_file = (
        bm.load_plan(fixtures / "plan_v2.json"),
        bm.load_model(fixtures / "model_v2.toml"),
    )
    assert plan.model == model_file.model
    assert plan.priors == model_file.priors
    assert len(plan.choices) == 4
    assert plan.model.survey.nested and plan.study.frame["x"].hasnans
    recovered = bm.read_data(fixtures / "plan_v2_recovered.csv", plan)
    figures = [
        bm.mnar_test(plan, recovered).statistic,
        *bm.estimate(plan, recovered).to_frame().iloc[0, :6],  # The columns of that release.
    ]
    assert figures == pytest.approx(
        json.loads((fixtures / "plan_v2_results.json").read_text()), rel=1e-5
    )


def test_a_plan_of_format_3_opens_whole(request):
    """The plan is of generated households, with two waves and the answers to both."""
    plan = bm.load_plan(request.path.parents[1] / "fixtures" / "plan_v3.json")
    assert plan.outcomes == ("y", "party[blue]", "party[green]", "party[red]")
    assert [wave.selected.sum() for wave in plan.waves] == [15, 14] and plan.study.skipped.any()
    assert list(plan.contacts) == ["id", "phone"] and plan.contacts["phone"].notna().all()
    follow_up = plan.record()
    counts = follow_up.status.value_counts()[["answered", "ineligible", "pending", "refused"]]
    assert counts.tolist() == [26, 1, 1, 1] and follow_up.study.frame["x"][79] == 1.5
    assert follow_up.answers.changes == (("0081", "y", "1.6", "0.25"),)
    assert np.nansum(follow_up.of("y").values) == pytest.approx(-8.57)
    assert follow_up.probability.sum() == pytest.approx(85.068279)


def test_a_plan_of_format_3_gives_its_stored_test(request):
    """The p-value is that of the release that wrote the file."""
    plan = bm.load_plan(request.path.parents[1] / "fixtures" / "plan_v3.json")
    assert bm.mnar_test(plan).pvalue == pytest.approx(0.3822108, rel=1e-4)


def test_a_plan_of_format_4_opens_whole(request):
    """The plan is of a generated study with dispositions, codes, corrections and a withdrawal."""
    plan = bm.load_plan(request.path.parents[1] / "fixtures" / "plan_v4.json")
    follow_up = plan.record()
    counts = follow_up.status.value_counts()[["answered", "ineligible", "pending", "refused"]]
    assert counts.tolist() == [25, 1, 1, 1] and len(plan.history) == 122
    assert (
        plan.codes.list_missing_codes("y") == [-99, -98]
        and plan.codes.statuses["busy"] == "pending"
    )
    assert plan.study.sample.screened_out.size == 5
    assert plan.study.sample.codebook["y"]["label"] == "Generated score"
    assert plan.history.query("event == 'corrected'")["value"].tolist() == [1.5, -0.5]
    assert follow_up.answers.further_columns["hours"].count() == 29
    figures = [bm.mnar_test(follow_up).pvalue, *bm.estimate(follow_up).to_frame().iloc[0, :2]]
    assert figures == pytest.approx([0.2867523, -0.0507130, 0.1313566], rel=1e-5)
