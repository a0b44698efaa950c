"""Codes and labels keep their meaning on the way in and out. All inputs are generated."""

import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mnar as bm
from bayes_mnar import files
from bayes_mnar.cli import main
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.errors import DataError, FileError

INPUTS = Path(__file__).parents[1] / "fixtures" / "generated_inputs"
SWAPPED = INPUTS / "labels_swapped"
quiet = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")


def plan_of(data, formula, id="id", **model):
    """Every missing unit is a contact, so any of them may be in a follow-up's file."""
    model = bm.SelectionModel(formula, **model)
    with warnings.catch_warnings(action="ignore"):
        return bm.draw_plan(bm.Region({}), data, model=model, id=id, c1=1, seed=1)


def study(outcome, size=240):
    """A study without its outcomes in a third of the rows, and the answers of that third."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=size)
    full = pd.DataFrame({"id": np.arange(size), "x": x, "y": outcome(x + rng.normal(size=size))})
    lost = rng.random(size) < 1 / 3
    return full.assign(y=full.y.mask(lost)), full.loc[lost, ["id", "y"]]


def labelled(frame, **labels):
    frame = frame.copy()
    frame.attrs["value_labels"] = labels
    return frame


def command(capsys, *arguments, status=0):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    out, err = capsys.readouterr()
    assert stop.value.code == status, err
    return json.loads(out) if "--json" in arguments and not status else err


@quiet
def test_a_stored_plan_matches_a_follow_up_by_its_labels(tmp_path, capsys):
    data = bm.read_data(SWAPPED / "wave1.dta", id="id")
    stored = plan_of(data, "smoker ~ age", family="bernoulli", levels=[2, 1]).save(tmp_path / "p")
    plan = bm.load_plan(stored)
    words = pd.read_csv(SWAPPED / "followup_words.csv")
    for name in ("followup_same_codes.dta", "followup.dta", "followup_words.csv"):
        for table in (bm.read_data(SWAPPED / name, plan), bm.read_data(SWAPPED / name)):
            follow_up = plan.record(table)
            assert np.nansum(follow_up.values) == words.smoker.eq("Yes").sum()
        result = command(capsys, "test", stored, SWAPPED / name, "--no-report", "--json")
        assert result["pvalue"] == pytest.approx(bm.mnar_test(plan, words).pvalue)
        assert ("by their labels" in " ".join(result["notes"])) == (name == "followup.dta")


def test_a_plan_without_labels_says_that_it_cannot_check_them():
    plan = bm.load_plan(SWAPPED / "plan.json")
    with pytest.warns(bm.MnarWarning, match="2 = Yes', but the plan holds no labels"):
        plan.record(bm.read_data(SWAPPED / "followup.dta", plan))


def test_scales_are_matched_by_label_or_the_conflict_is_named():
    data, back = study(lambda v: np.digitize(v, [-1, 1]) + 1.0)
    scale = {1: "Low", 2: "Middle", 3: "High"}
    plan = plan_of(labelled(data, y=scale), "y ~ x", family="ordinal")
    right, turned = plan.record(back).values, back.assign(y=4 - back.y)
    with pytest.warns(bm.MnarWarning, match="matched by their labels"):
        follow_up = plan.record(labelled(turned, y={1: "1. HIGH", 2: "2. middle", 3: "3. Low"}))
    np.testing.assert_array_equal(follow_up.values, right)
    with pytest.raises(DataError, match="stands for '3 = Poor'"):
        plan.record(labelled(turned, y={1: "High", 2: "Middle", 3: "Poor"}))
    with pytest.warns(bm.MnarWarning, match="mean the same in both"):
        plan.record(labelled(back, y={1: "Bas", 2: "Moyen", 3: "Haut"}))
    # The study may have the words, in its column or in levels=, and the follow-up the codes.
    for rows in (data.assign(y=data.y.map(scale)), labelled(data, y=scale)):
        worded = plan_of(rows, "y ~ x", family="ordinal", levels=list(scale.values()))
        found = worded.record(labelled(turned, y={4 - k: v for k, v in scale.items()}))
        np.testing.assert_array_equal(found.values, right)


@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_covariates_that_come_back_are_read_and_matched_by_label(term, tmp_path):
    data, back = study(lambda v: v)
    data = labelled(data.assign(g=1 + data.id % 2), g={1: "Man", 2: "Woman"})
    plan, back = plan_of(data, f"y ~ x + {term}"), back.assign(g=3 - data.g)
    path = files.write_table(back, tmp_path / "a.sav", labels={"g": {1: "Woman", 2: "Man"}})
    with pytest.warns(bm.MnarWarning, match="codes 'g' otherwise"):
        assert plan.record(bm.read_data(path, plan)).study.frame.equals(plan.study.frame)
    path = files.write_table(back, tmp_path / "a.csv")
    with pytest.warns(bm.MnarWarning, match=f"Corrected covariates.*{len(back)} of 'g'"):
        plan.record(bm.read_data(path, plan))


def test_a_label_for_no_answer_is_pointed_out():
    path, model = INPUTS / "labelled_dont_know/dk8.sav", bm.SelectionModel("trust ~ age")
    with pytest.warns(bm.MnarWarning, match=r"Don't know.*missing_codes={'trust': \[8\]}"):
        assert bm.read_data(path, model).trust.max() == 8
    for codes in ({"trust": [8]}, ["don't know"]):
        assert bm.read_data(path, model, missing_codes=codes).trust.max() == 5
    worded = pd.read_spss(path)
    order = ["Not at all", "A little", "Somewhat", "A lot", "Completely", "Don't know"]
    worded["trust"] = pd.Categorical(worded.trust, order, ordered=True)
    with pytest.warns(bm.MnarWarning, match="Don't know\", which is scored as an outcome"):
        read_study(model.replace(family="ordinal"), worded)


def test_a_code_in_a_plan_that_holds_no_labels_is_pointed_out():
    plan = bm.load_plan(INPUTS / "labelled_dont_know/plan.json")
    answers = bm.read_data(INPUTS / "labelled_dont_know/followup.csv", plan)
    with pytest.warns(bm.MnarWarning, match="values '8' for respondents' 'trust'.*missing_codes"):
        plan.record(answers)


def test_words_that_replaced_the_codes_are_not_turned_back():
    data = bm.read_data(SWAPPED / "wave1.dta")
    data["smoker"] = data.smoker.map({1: "Yes", 2: "No"})
    assert plan_of(data, "smoker ~ age", family="bernoulli").model.levels == ("No", "Yes")


def test_rows_to_which_the_question_does_not_apply_leave_the_population(capsys):
    path, model = INPUTS / "logical_skip/study.dta", bm.SelectionModel("hours ~ age")
    with pytest.warns(
        bm.MnarWarning, match=r"Logical skip' in 111 rows.*--not-applicable hours=.l"
    ):
        assert len(bm.read_data(path, model)) == 400
    assert len(bm.read_data(path, model, missing_codes=[".l"])) == 400
    for given_model, codes in ((model, [".l"]), (model, "Logical skip"), (None, {"hours": [".l"]})):
        data = bm.read_data(path, given_model, id="id", not_applicable=codes)
        assert (len(data), data.hours.isna().sum()) == (289, 91)
    assert any("111 rows to which" in note for note in plan_of(data, "hours ~ age").notes)
    found = command(capsys, "check", path, "--formula=hours ~ age", "--not-applicable=.l", "--json")
    assert (found["rows"], found["missing"]) == (289, 91)
    with pytest.raises(DataError, match="must name its column"):
        bm.read_data(path, not_applicable=[".l"])
    survey = bm.Survey(fpc="size")
    with pytest.raises(DataError, match="Give the design weights too"):
        plan_of(data.assign(size=5000), "hours ~ age", survey=survey)


def test_a_filter_column_or_a_contact_may_show_that_it_does_not_apply(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,works,y\n1,1,2.5\n2,0,\n3,1,\n4,0.0,\n")
    table = bm.read_data(path, bm.SelectionModel("y ~ 1"), id="id", not_applicable={"works": [0]})
    assert table.id.tolist() == ["1", "3"] and table.index.tolist() == [2, 4]
    data, back = study(lambda v: v)
    plan = plan_of(data, "y ~ x")
    back.assign(y=back.y.mask(back.id == back.id.min(), -1)).to_csv(path, index=False)
    with pytest.warns(bm.MnarWarning, match="count as ineligible"):
        follow_up = plan.record(bm.read_data(path, plan, not_applicable=[-1]))
    assert follow_up.ineligible.sum() == 1 and follow_up.recovered.sum() == len(back) - 1


def sheet(path, rows, formats=(), merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for at, number_format in dict(formats).items():
        book.active[at].number_format = number_format
    for span in merged:
        book.active.merge_cells(span)
    book.save(path)
    return path


def test_percent_cells_among_plain_numbers_are_read_as_shown(tmp_path):
    folder = INPUTS / "percent_cells"
    plan = bm.load_plan(folder / "plan.json")
    with pytest.warns(bm.MnarWarning, match="92% is read as 92"):
        mixed = bm.read_data(folder / "some_percent.xlsx", plan)
    pd.testing.assert_frame_equal(mixed, bm.read_data(folder / "plain.xlsx", plan))
    rows = [["id", "share", "shown"], [1, 0.5, 50], [2, 0.25, 25]]
    path = sheet(tmp_path / "a.xlsx", rows, {"B2": "0%", "C2": '0"%"'})
    assert bm.read_data(path).to_numpy().tolist() == rows[1:]


def test_a_merged_cell_counts_in_each_of_its_rows(tmp_path):
    model = bm.SelectionModel("score ~ age + site")
    site = bm.read_data(INPUTS / "merged_cells/study.xlsx", model).site
    assert site.tolist() == np.repeat(site.to_numpy()[::10], 10).tolist() and site.count() == 300
    rows = [["Title"], ["id", "g", "y"], [1, "a", 1.5], [2, "b", None], [3, "c", None]]
    path = sheet(tmp_path / "a.xlsx", rows, merged=["A1:C1", "C3:C4"])
    with pytest.warns(bm.MnarWarning, match="'y' has cells that are merged over several rows"):
        assert bm.read_data(path, bm.SelectionModel("y ~ g")).y.count() == 2


def test_a_checkbox_on_an_unfilled_form_is_no_answer(tmp_path):
    folder = INPUTS / "redcap_checkbox"
    plan = bm.load_plan(folder / "plan.json")
    with pytest.warns(bm.MnarWarning, match="'followup_complete' says.*read as missing"):
        found = bm.read_data(folder / "followup.csv", plan)
    pd.testing.assert_frame_equal(found, bm.read_data(folder / "followup_blank.csv", plan))
    path, model = tmp_path / "a.csv", bm.SelectionModel("s___1 ~ 1")
    path.write_text("id,s___1,s___2,f_complete,g_complete\n1,0,1,0,0\n2,0,0,0,2\n3,0,0,2,0\n")
    with pytest.warns(bm.MnarWarning, match="no tick in 1 rows"):
        assert bm.read_data(path, model).s___1.isna().tolist() == [False, True, False]
    path.write_text("F Complete,id,S___1\n0.0,1,0.0\n2.0,2,0.0\n")
    with pytest.warns(bm.MnarWarning, match="no tick in 1 rows"):
        assert bm.read_data(path, model).s___1.isna().tolist() == [True, False]
    path.write_text("id,s___1,f_complete\n1,0,0\n2,1,0\n")
    with pytest.warns(bm.MnarWarning, match="no form is marked as complete"):
        assert bm.read_data(path, model).s___1.tolist() == [0, 1]


def test_a_record_s_events_are_one_unit(tmp_path, capsys):
    folder, model = INPUTS / "redcap_events", bm.SelectionModel("phq ~ age + arm")
    for given_model, id in ((model, "record_id"), (model, None), (None, "record_id")):
        wide = bm.read_data(folder / "wide.csv", given_model, id=id).reset_index(drop=True)
        joined = bm.read_data(folder / "events.csv", given_model, id=id).reset_index(drop=True)
        pd.testing.assert_frame_equal(joined[list(wide)], wide)
    found = command(capsys, "check", folder / "events.csv", "--formula=phq ~ age + arm", "--json")
    assert (found["rows"], found["missing"]) == (300, 108)
    long = pd.read_csv(folder / "events.csv")
    with pytest.raises(DataError, match=r"a row for each event.*read_data"):
        bm.auto_plan(long, "phq ~ age + arm", id="record_id", n_recover=50)
    long.loc[0, "phq"] = 3
    long.to_csv(tmp_path / "twice.csv", index=False)
    with pytest.raises(DataError, match="'phq' has several values for the records '1001'"):
        bm.read_data(tmp_path / "twice.csv", model, id="record_id")


@pytest.mark.parametrize("kind", ["csv", "dta", "sav", "declared", "frame"])
def test_a_cluster_that_is_marked_as_missing_is_refused(kind, tmp_path):
    data = study(lambda v: v)[0].assign(psu=lambda d: (d.id % 30).mask(d.id < 9))
    model, path = bm.SelectionModel("y ~ x", survey=bm.Survey(cluster="psu")), tmp_path / "a"
    coded = data.fillna({"psu": -9})
    tagged = data.assign(psu=data.psu.astype(object).fillna("a"))
    {
        "csv": lambda: data.to_csv(path, index=False, na_rep="NA"),
        "dta": lambda: pyreadstat.write_dta(tagged, path, missing_user_values={"psu": ["a"]}),
        "sav": lambda: pyreadstat.write_sav(coded, path, missing_ranges={"psu": [-9]}),
    }.get(kind, lambda: coded.to_csv(path, index=False))()
    rows = bm.read_data(path, model, missing_codes=[-9, 29] if kind == "declared" else ())
    if kind == "frame":
        rows = tagged.replace("a", "NA")
    with pytest.raises(DataError, match="'psu' is empty in 9 rows"):
        bm.check(model, rows)


def test_na_is_a_blank_among_flags_and_numeric_ids(tmp_path, capsys):
    data, back = study(lambda v: v)
    done = data.fillna(back).assign(first=data.y.notna(), asked=np.where(data.y.isna(), "1", "NA"))
    done.to_csv(path := tmp_path / "a.csv", index=False)
    flags = ["--formula=y ~ x", "--answered=first", "--approached=asked", "--json"]
    assert command(capsys, "external", path, *flags)["recovered"] == len(back)
    model = bm.SelectionModel("y ~ x")
    follow_up = bm.external_follow_up(model, done, answered="first", approached="asked")
    assert follow_up.recovered.sum() == len(back)
    path.write_text("id,y\n1,2\nNA,3\n")
    with pytest.raises(DataError, match="ids, but is empty in row 3"):
        bm.read_data(path, id="id")


@pytest.mark.parametrize(
    "term",
    [
        "C(dose, Poly)",
        "C(dose)",
        "C(dose, Treatment(10))",
        "C(dose, levels=[15, 5, 10])",
        "C(size, Poly)",
    ],
)
def test_levels_from_a_file_are_in_the_order_that_they_have_in_the_frame(term, tmp_path):
    full = study(lambda v: v)[0].dropna()
    size = pd.Categorical.from_codes(full.id % 3, ["small", "medium", "large"], ordered=True)
    full = full.assign(dose=5 * (1 + full.id % 3), size=size, y=full.y + full.id % 3)
    model, path = bm.SelectionModel(f"y ~ {term}"), tmp_path / "a"
    full.to_parquet(path) if "size" in term else full.to_csv(path, index=False)
    one, other = (bm.estimate(model, t, model.formula) for t in (full, bm.read_data(path, model)))
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame())


@quiet
def test_imputations_for_stata_keep_the_study_s_codes_and_labels(tmp_path):
    folder = INPUTS / "stata_codes_shifted"
    survey = bm.Survey(weights="w", strata="stratum")
    model = bm.SelectionModel("y ~ age + C(region) + C(sex)", family="auto", survey=survey)
    data = bm.read_data(folder / "study.dta", model, id="id")
    plan = plan_of(data, model.formula, family="auto", survey=survey)
    plan = bm.load_plan(plan.save(tmp_path / "plan.json"))
    sets = bm.impute(plan, bm.read_data(folder / "followup.csv", plan), 2)
    (long, written), (own, meta) = map(
        pyreadstat.read_dta, (sets.save(tmp_path / "long.dta"), folder / "study.dta")
    )
    names = ["id", "age", "region", "sex", "stratum", "w"]
    np.testing.assert_array_equal(long[long._mj == 2][names], own[names])
    assert set(long.y.dropna()) >= set(own.y.dropna())
    assert written.variable_value_labels == meta.variable_value_labels


@quiet
def test_an_outcome_of_words_reaches_r_as_written_and_stata_as_its_scores(tmp_path):
    data, back = study(lambda v: np.where(v > 0, "+ve", "-ve"))
    plan = plan_of(data, "y ~ x", family="bernoulli", levels=["-ve", "+ve"])
    sets = bm.impute(plan, back[:60], 2, data=data.assign(note="=HYPERLINK(1)"))
    with pytest.warns(bm.MnarWarning) as said:
        long = pd.read_csv(sets.save(tmp_path / "long.csv"))
    assert set(long.y.dropna()) == {"+ve", "-ve"} and set(long.note) == {"'=HYPERLINK(1)"}
    assert "takes them for formulas" in str(said[0].message) and "apostrophe" in str(
        said[1].message
    )
    long, meta = pyreadstat.read_dta(sets.save(tmp_path / "long.dta"))
    assert meta.variable_value_labels == {"y": {0: "-ve", 1: "+ve"}}
    assert long.y[long._mj == 1].tolist() == sets[0].y.eq("+ve").tolist()


words = st.text("abé Ж,;\"'=+-@", min_size=1, max_size=9).map(str.strip).filter(bool)


@quiet
@pytest.mark.parametrize("ending", ["csv", "parquet", "dta", "sav"])
@settings(max_examples=15)
@given(st.dictionaries(st.integers(-99, 10**6), words, min_size=1, max_size=5), words, st.data())
def test_a_table_that_we_write_reads_back_the_same(tmp_path_factory, ending, labels, text, draw):
    codes = draw.draw(st.lists(st.sampled_from([*labels, None]), min_size=3, max_size=3))
    frame = pd.DataFrame({"id": ["007", "8", "9"], "code": np.array(codes, dtype=float)})
    frame["group"] = pd.Categorical([None if code is None else str(code) for code in codes])
    frame["long"] = 2**60 + np.arange(3)
    frame["text"], frame["weight"] = [text, None, "b"], [draw.draw(st.floats(1e-3, 1e6)), 0.1, 2]
    path = tmp_path_factory.mktemp("written") / f"table.{ending}"
    files.write_table(labelled(frame, code=labels), path, labels={"group": labels})
    roles = {"numeric": ["code", "group", "weight"], "text": ["text", "long"]}
    back = files.read_table(path, id="id", **roles).frame
    for name in ("code", "group", "weight"):
        np.testing.assert_array_equal(back[name], frame[name].astype(float))
    for name in ("id", "long", "text"):
        assert back[name].dropna().tolist() == [str(v) for v in frame[name].dropna()]
    held = {} if ending == "csv" else {"value_labels": {"code": labels, "group": labels}}
    assert back.attrs == held


def test_names_that_spss_does_not_allow_are_changed_with_a_warning(tmp_path):
    frame = pd.DataFrame([[1, 2, 3, 4]], columns=["pay (%)", "by", "Age", "age"])
    with pytest.warns(bm.MnarWarning, match="by as vby"):
        back = bm.read_data(files.write_table(frame, tmp_path / "a.sav"))
    assert back.to_dict("records") == [{"pay_": 1, "vby": 2, "Age": 3, "age_1": 4}]
    with pytest.raises(FileError, match="must end in"):
        files.write_table(frame, tmp_path / "a.xlsx")


@quiet
def test_no_command_writes_over_its_inputs_or_over_answers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data, back = study(lambda v: v)
    plan = plan_of(data, "y ~ x")
    plan.save("plan.json"), back[:60].to_csv("contacts.csv", index=False)
    data.to_csv("study.csv", index=False), shutil.copy("contacts.csv", "copy.csv")
    os.mkdir("out"), shutil.copy("study.csv", "out/plan.json"), os.link("contacts.csv", "hard.csv")
    os.symlink("contacts.csv", "link.csv")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    impute = ["impute", "plan.json", "link.csv", "--data=study.csv", "--count=2", "--overwrite"]
    for out in ("contacts.csv", "link.csv", "hard.csv", "new/../study.csv", tmp_path / "plan.json"):
        assert "is the input" in command(capsys, *impute, "--out", out, status=2)
    assert "'y' filled in" in command(capsys, *impute, "--out=copy.csv", status=2)
    planning = ["plan", "out/plan.json", "--formula=y ~ x", "--c1=0.3", "--out=out", "--overwrite"]
    assert "is the input" in command(capsys, *planning, status=2)
    assert "is the input" in command(capsys, "test", "plan.json", "copy.csv", "--report=copy.csv")
    assert "own plan" in command(capsys, "demo", "--out=.", "--overwrite", status=2)
    sets = bm.impute(plan, back[:60], 2)
    with pytest.raises(FileError, match="filled in"):
        sets.save("contacts.csv", overwrite=True)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert sets.save(sets.save("long.csv"), overwrite=True).exists()


@pytest.mark.parametrize("convert", [pl.DataFrame, pa.table])
def test_long_unsigned_ids_beside_a_null_are_kept(convert):
    data, back = study(lambda v: v)
    plan = plan_of(data.assign(id=data.id.astype("uint64") + np.uint64(2**63)), "y ~ x")
    ids = pa.array([*(2**63 + int(i) for i in back.id), None], pa.uint64())
    follow_up = plan.record(convert({"id": ids, "y": [*back.y, None]}))
    np.testing.assert_array_equal(follow_up.values[back.index], back.y)


@pytest.mark.parametrize(
    ("family", "outcome", "value"),
    [
        ("gamma", lambda v: np.exp(v / 2), 0),
        ("negative-binomial", lambda v: np.floor(np.exp(v / 2 + 1)), 2.5),
        ("ordinal", lambda v: np.array([1.0, 2, 4])[np.digitize(v, [-1, 1])], 3),
        ("ordinal", lambda v: np.array([1.0, 2, 4])[np.digitize(v, [-1, 1])], 5),
    ],
)
def test_only_a_posterior_needs_recovered_values_within_the_family(family, outcome, value):
    data, back = study(outcome)
    back.loc[back.index[0], "y"] = value
    plan = plan_of(data, "y ~ x", family=family)
    result = bm.mnar_test(plan, back)
    assert result.pvalue == pytest.approx(bm.mnar_test(plan_of(data, "y ~ x"), back).pvalue)
    assert any(f"outside the {family} family" in note for note in result.notes)
    mean = bm.estimate(plan, back).to_frame().estimate.iloc[0]
    assert mean == pytest.approx(data.fillna(back).y.mean())
    with warnings.catch_warnings(action="ignore"):  # Some of the contacts do not answer.
        assert bm.impute(plan, back[:60], 2)[0].y[back.index[0]] == value
    with pytest.raises(DataError, match="A posterior rests on the family"):
        bm.update(plan, back)
