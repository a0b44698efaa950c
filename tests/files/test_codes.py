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
ignore_warnings = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")


def draw_census_plan(data, formula, id="id", **model):
    """Every missing unit is a contact, so any of them may be in a follow-up's file."""
    model = bm.SelectionModel(formula, **model)
    with warnings.catch_warnings(action="ignore"):
        return bm.draw_plan(bm.Region({}), data, model=model, id=id, c1=1, seed=1)


def generate_study(outcome, size=240):
    """A study without its outcomes in a third of the rows, and the answers of that third."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=size)
    complete = pd.DataFrame(
        {"id": np.arange(size), "x": x, "y": outcome(x + rng.normal(size=size))}
    )
    is_missing = rng.random(size) < 1 / 3
    return complete.assign(y=complete.y.mask(is_missing)), complete.loc[is_missing, ["id", "y"]]


def attach_labels(frame, **labels):
    frame = frame.copy()
    frame.attrs["value_labels"] = labels
    return frame


def run_command(capsys, *arguments, status=0):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    out, err = capsys.readouterr()
    assert stop.value.code == status, err
    return json.loads(out) if "--json" in arguments and not status else err


@ignore_warnings
def test_a_stored_plan_matches_a_follow_up_by_its_labels(tmp_path, capsys):
    data = bm.read_data(SWAPPED / "wave1.dta", id="id")
    stored = draw_census_plan(data, "smoker ~ age", family="bernoulli", levels=[2, 1]).save(
        tmp_path / "p"
    )
    plan = bm.load_plan(stored)
    words = pd.read_csv(SWAPPED / "followup_words.csv")
    for name in ("followup_same_codes.dta", "followup.dta", "followup_words.csv"):
        for table in (bm.read_data(SWAPPED / name, plan), bm.read_data(SWAPPED / name)):
            follow_up = plan.record(table)
            assert np.nansum(follow_up.values) == words.smoker.eq("Yes").sum()
        result = run_command(capsys, "test", stored, SWAPPED / name, "--no-report", "--json")
        assert result["pvalue"] == pytest.approx(bm.mnar_test(plan, words).pvalue)
        assert ("by their labels" in " ".join(result["notes"])) == (name == "followup.dta")


def test_a_plan_without_labels_says_that_it_cannot_check_them():
    plan = bm.load_plan(SWAPPED / "plan.json")
    with pytest.warns(bm.MnarWarning, match="2 = Yes', but the plan holds no labels"):
        plan.record(bm.read_data(SWAPPED / "followup.dta", plan))


def test_scales_are_matched_by_label_or_the_conflict_is_named():
    data, answers = generate_study(lambda label: np.digitize(label, [-1, 1]) + 1.0)
    scale = {1: "Low", 2: "Middle", 3: "High"}
    plan = draw_census_plan(attach_labels(data, y=scale), "y ~ x", family="ordinal")
    expected, reversed_answers = plan.record(answers).values, answers.assign(y=4 - answers.y)
    with pytest.warns(bm.MnarWarning, match="matched by their labels"):
        follow_up = plan.record(
            attach_labels(reversed_answers, y={1: "1. HIGH", 2: "2. middle", 3: "3. Low"})
        )
    np.testing.assert_array_equal(follow_up.values, expected)
    with pytest.raises(DataError, match="stands for '3 = Poor'"):
        plan.record(attach_labels(reversed_answers, y={1: "High", 2: "Middle", 3: "Poor"}))
    with pytest.warns(bm.MnarWarning, match="mean the same in both"):
        plan.record(attach_labels(answers, y={1: "Bas", 2: "Moyen", 3: "Haut"}))
    # The study may have the words, in its column or in levels=, and the follow-up the codes.
    for rows in (data.assign(y=data.y.map(scale)), attach_labels(data, y=scale)):
        worded_plan = draw_census_plan(rows, "y ~ x", family="ordinal", levels=list(scale.values()))
        worded_follow_up = worded_plan.record(
            attach_labels(reversed_answers, y={4 - code: label for code, label in scale.items()})
        )
        np.testing.assert_array_equal(worded_follow_up.values, expected)


@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_covariates_that_come_back_are_read_and_matched_by_label(term, tmp_path):
    data, answers = generate_study(lambda latent: latent)
    data = attach_labels(data.assign(g=1 + data.id % 2), g={1: "Man", 2: "Woman"})
    plan, answers = draw_census_plan(data, f"y ~ x + {term}"), answers.assign(g=3 - data.g)
    path = files.write_table(answers, tmp_path / "a.sav", labels={"g": {1: "Woman", 2: "Man"}})
    with pytest.warns(bm.MnarWarning, match="codes 'g' differently"):
        assert plan.record(bm.read_data(path, plan)).study.frame.equals(plan.study.frame)
    path = files.write_table(answers, tmp_path / "a.csv")
    with pytest.warns(bm.MnarWarning, match=f"Corrected covariates.*{len(answers)} of 'g'"):
        plan.record(bm.read_data(path, plan))


def test_a_label_for_no_answer_is_pointed_out():
    path, model = INPUTS / "labelled_dont_know/dk8.sav", bm.SelectionModel("trust ~ age")
    with pytest.warns(bm.MnarWarning, match=r"'trust' has .8 = Don't know.*missing_codes="):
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
    with pytest.warns(bm.MnarWarning, match="values of 'trust'.*holds '8'.*missing_codes="):
        plan.record(answers)


def test_words_that_replaced_the_codes_are_not_turned_back():
    data = bm.read_data(SWAPPED / "wave1.dta")
    data["smoker"] = data.smoker.map({1: "Yes", 2: "No"})
    assert draw_census_plan(data, "smoker ~ age", family="bernoulli").model.levels == ("No", "Yes")


def test_rows_to_which_the_question_does_not_apply_leave_the_population(capsys):
    path, model = INPUTS / "logical_skip/study.dta", bm.SelectionModel("hours ~ age")
    with pytest.warns(bm.MnarWarning, match=r"Logical skip' in 111 rows.*not_applicable="):
        assert len(bm.read_data(path, model)) == 400
    assert len(bm.read_data(path, model, missing_codes=[".l"])) == 400
    for given_model, codes in ((model, [".l"]), (model, "Logical skip"), (None, {"hours": [".l"]})):
        data = bm.read_data(path, given_model, id="id", not_applicable=codes)
        assert (len(data), data.hours.isna().sum()) == (289, 91)
    assert any("111 rows to which" in note for note in draw_census_plan(data, "hours ~ age").notes)
    output = run_command(
        capsys, "check", path, "--formula=hours ~ age", "--not-applicable=.l", "--json"
    )
    assert (output["rows"], output["missing"]) == (289, 91)
    with pytest.raises(DataError, match="must name its column"):
        bm.read_data(path, not_applicable=[".l"])
    survey = bm.Survey(fpc="size")
    with pytest.raises(DataError, match="Give the design weights too"):
        draw_census_plan(data.assign(size=5000), "hours ~ age", survey=survey)


def test_a_filter_column_or_a_contact_may_show_that_it_does_not_apply(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,works,y\n1,1,2.5\n2,0,\n3,1,\n4,0.0,\n")
    table = bm.read_data(path, bm.SelectionModel("y ~ 1"), id="id", not_applicable={"works": [0]})
    assert table.id.tolist() == ["1", "3"] and table.index.tolist() == [2, 4]
    data, answers = generate_study(lambda latent: latent)
    plan = draw_census_plan(data, "y ~ x")
    answers.assign(y=answers.y.mask(answers.id == answers.id.min(), -1)).to_csv(path, index=False)
    with pytest.warns(bm.MnarWarning, match="count as ineligible"):
        follow_up = plan.record(bm.read_data(path, plan, not_applicable=[-1]))
    assert follow_up.ineligible.sum() == 1 and follow_up.recovered.sum() == len(answers) - 1


def write_workbook(path, rows, formats=(), merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for address, number_format in dict(formats).items():
        book.active[address].number_format = number_format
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
    path = write_workbook(tmp_path / "a.xlsx", rows, {"B2": "0%", "C2": '0"%"'})
    assert bm.read_data(path).to_numpy().tolist() == rows[1:]


def test_a_merged_cell_counts_in_each_of_its_rows(tmp_path):
    model = bm.SelectionModel("score ~ age + site")
    site = bm.read_data(INPUTS / "merged_cells/study.xlsx", model).site
    assert site.tolist() == np.repeat(site.to_numpy()[::10], 10).tolist() and site.count() == 300
    rows = [["Title"], ["id", "g", "y"], [1, "a", 1.5], [2, "b", None], [3, "c", None]]
    path = write_workbook(tmp_path / "a.xlsx", rows, merged=["A1:C1", "C3:C4"])
    with pytest.warns(bm.MnarWarning, match="'y' has cells that are merged over several rows"):
        assert bm.read_data(path, bm.SelectionModel("y ~ g")).y.count() == 2


def test_a_checkbox_on_an_unfilled_form_is_no_answer(tmp_path):
    folder = INPUTS / "redcap_checkbox"
    plan = bm.load_plan(folder / "plan.json")
    with pytest.warns(bm.MnarWarning, match="'followup_complete' says.*read as missing"):
        answers = bm.read_data(folder / "followup.csv", plan)
    pd.testing.assert_frame_equal(answers, bm.read_data(folder / "followup_blank.csv", plan))
    path, model = tmp_path / "a.csv", bm.SelectionModel("s___1 ~ 1")
    path.write_text("id,s___1,s___2,f_complete,g_complete\n1,0,1,0,0\n2,0,0,0,2\n3,0,0,2,0\n")
    with pytest.warns(bm.MnarWarning, match="no tick in 1 rows"):
        assert bm.read_data(path, model).s___1.isna().tolist() == [False, True, False]
    path.write_text("F Complete,id,S___1\n0.0,1,0.0\n2.0,2,0.0\n")
    with pytest.warns(bm.MnarWarning, match="no tick in 1 rows"):
        assert bm.read_data(path, model).s___1.isna().tolist() == [True, False]
    path.write_text("id,s___1,f_complete\n1,0,0\n2,1,0\n")
    with pytest.warns(bm.MnarWarning, match="No form is marked as complete"):
        assert bm.read_data(path, model).s___1.tolist() == [0, 1]


def test_a_record_s_events_are_one_unit(tmp_path, capsys):
    folder, model = INPUTS / "redcap_events", bm.SelectionModel("phq ~ age + arm")
    for given_model, id in ((model, "record_id"), (model, None), (None, "record_id")):
        wide = bm.read_data(folder / "wide.csv", given_model, id=id).reset_index(drop=True)
        joined = bm.read_data(folder / "events.csv", given_model, id=id).reset_index(drop=True)
        pd.testing.assert_frame_equal(joined[list(wide)], wide)
    output = run_command(
        capsys, "check", folder / "events.csv", "--formula=phq ~ age + arm", "--json"
    )
    assert (output["rows"], output["missing"]) == (300, 108)
    long = pd.read_csv(folder / "events.csv")
    with pytest.raises(DataError, match=r"a row for each event.*read_data"):
        bm.auto_plan(long, "phq ~ age + arm", id="record_id", n_recover=50)
    long.loc[0, "phq"] = 3
    long.to_csv(tmp_path / "twice.csv", index=False)
    with pytest.raises(DataError, match="'phq' has several values for the records '1001'"):
        bm.read_data(tmp_path / "twice.csv", model, id="record_id")


@pytest.mark.parametrize("kind", ["csv", "dta", "sav", "declared", "frame"])
def test_a_cluster_that_is_marked_as_missing_is_refused(kind, tmp_path):
    data = generate_study(lambda latent: latent)[0].assign(
        psu=lambda frame: (frame.id % 30).mask(frame.id < 9)
    )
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
    data, answers = generate_study(lambda latent: latent)
    table = data.fillna(answers).assign(
        first=data.y.notna(), asked=np.where(data.y.isna(), "1", "NA")
    )
    table.to_csv(path := tmp_path / "a.csv", index=False)
    flags = ["--formula=y ~ x", "--answered=first", "--approached=asked", "--json"]
    assert run_command(capsys, "external", path, *flags)["recovered"] == len(answers)
    model = bm.SelectionModel("y ~ x")
    follow_up = bm.external_follow_up(model, table, answered="first", approached="asked")
    assert follow_up.recovered.sum() == len(answers)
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
    respondents = generate_study(lambda latent: latent)[0].dropna()
    size = pd.Categorical.from_codes(respondents.id % 3, ["small", "medium", "large"], ordered=True)
    respondents = respondents.assign(
        dose=5 * (1 + respondents.id % 3), size=size, y=respondents.y + respondents.id % 3
    )
    model, path = bm.SelectionModel(f"y ~ {term}"), tmp_path / "a"
    respondents.to_parquet(path) if "size" in term else respondents.to_csv(path, index=False)
    from_frame, from_file = (
        bm.estimate(model, table, model.formula)
        for table in (respondents, bm.read_data(path, model))
    )
    pd.testing.assert_frame_equal(from_frame.to_frame(), from_file.to_frame())


@ignore_warnings
def test_imputations_for_stata_keep_the_study_s_codes_and_labels(tmp_path):
    folder = INPUTS / "stata_codes_shifted"
    survey = bm.Survey(weights="w", strata="stratum")
    model = bm.SelectionModel("y ~ age + C(region) + C(sex)", family="auto", survey=survey)
    data = bm.read_data(folder / "study.dta", model, id="id")
    plan = draw_census_plan(data, model.formula, family="auto", survey=survey)
    plan = bm.load_plan(plan.save(tmp_path / "plan.json"))
    imputations = bm.impute(plan, bm.read_data(folder / "followup.csv", plan), 2)
    (long, written_meta), (original, original_meta) = map(
        pyreadstat.read_dta, (imputations.save(tmp_path / "long.dta"), folder / "study.dta")
    )
    names = ["id", "age", "region", "sex", "stratum", "w"]
    np.testing.assert_array_equal(long[long._mj == 2][names], original[names])
    assert set(long.y.dropna()) >= set(original.y.dropna())
    assert written_meta.variable_value_labels == original_meta.variable_value_labels


@ignore_warnings
def test_an_outcome_of_words_reaches_r_as_written_and_stata_as_its_scores(tmp_path):
    data, answers = generate_study(lambda latent: np.where(latent > 0, "+ve", "-ve"))
    plan = draw_census_plan(data, "y ~ x", family="bernoulli", levels=["-ve", "+ve"])
    imputations = bm.impute(plan, answers[:60], 2, data=data.assign(note="=HYPERLINK(1)"))
    with pytest.warns(bm.MnarWarning) as caught:
        long = pd.read_csv(imputations.save(tmp_path / "long.csv"))
    assert set(long.y.dropna()) == {"+ve", "-ve"} and set(long.note) == {"'=HYPERLINK(1)"}
    assert "takes them for formulas" in str(caught[0].message)
    assert "apostrophe" in str(caught[1].message)
    long, meta = pyreadstat.read_dta(imputations.save(tmp_path / "long.dta"))
    assert meta.variable_value_labels == {"y": {0: "-ve", 1: "+ve"}}
    assert long.y[long._mj == 1].tolist() == imputations[0].y.eq("+ve").tolist()


words = st.text("abé Ж,;\"'=+-@", min_size=1, max_size=9).map(str.strip).filter(bool)


@ignore_warnings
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
    files.write_table(attach_labels(frame, code=labels), path, labels={"group": labels})
    roles = {"numeric": ["code", "group", "weight"], "text": ["text", "long"]}
    read_back = files.read_table(path, id="id", **roles).frame
    for name in ("code", "group", "weight"):
        np.testing.assert_array_equal(read_back[name], frame[name].astype(float))
    for name in ("id", "long", "text"):
        assert read_back[name].dropna().tolist() == [str(cell) for cell in frame[name].dropna()]
    expected_attrs = {} if ending == "csv" else {"value_labels": {"code": labels, "group": labels}}
    assert read_back.attrs == expected_attrs


def test_names_that_spss_does_not_allow_are_changed_with_a_warning(tmp_path):
    frame = pd.DataFrame([[1, 2, 3, 4]], columns=["pay (%)", "by", "Age", "age"])
    with pytest.warns(bm.MnarWarning, match="by as vby"):
        read_back = bm.read_data(files.write_table(frame, tmp_path / "a.sav"))
    assert read_back.to_dict("records") == [{"pay_": 1, "vby": 2, "Age": 3, "age_1": 4}]
    with pytest.raises(FileError, match="must end in"):
        files.write_table(frame, tmp_path / "a.xlsx")


@ignore_warnings
def test_no_command_writes_over_its_inputs_or_over_answers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data, answers = generate_study(lambda latent: latent)
    plan = draw_census_plan(data, "y ~ x")
    plan.save("plan.json"), answers[:60].to_csv("contacts.csv", index=False)
    data.to_csv("study.csv", index=False), shutil.copy("contacts.csv", "copy.csv")
    os.mkdir("out"), shutil.copy("study.csv", "out/plan.json"), os.link("contacts.csv", "hard.csv")
    os.symlink("contacts.csv", "link.csv")
    original_bytes = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    impute = ["impute", "plan.json", "link.csv", "--data=study.csv", "--count=2", "--overwrite"]
    for out in ("contacts.csv", "link.csv", "hard.csv", "new/../study.csv", tmp_path / "plan.json"):
        assert "is the input" in run_command(capsys, *impute, "--out", out, status=2)
    assert "'y' filled in" in run_command(capsys, *impute, "--out=copy.csv", status=2)
    planning = ["plan", "out/plan.json", "--formula=y ~ x", "--c1=0.3", "--out=out", "--overwrite"]
    assert "is the input" in run_command(capsys, *planning, status=2)
    assert "is the input" in run_command(
        capsys, "test", "plan.json", "copy.csv", "--report=copy.csv"
    )
    assert "own plan" in run_command(capsys, "demo", "--out=.", "--overwrite", status=2)
    imputations = bm.impute(plan, answers[:60], 2)
    with pytest.raises(FileError, match="filled in"):
        imputations.save("contacts.csv", overwrite=True)
    assert original_bytes == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert imputations.save(imputations.save("long.csv"), overwrite=True).exists()


@pytest.mark.parametrize("convert", [pl.DataFrame, pa.table])
def test_long_unsigned_ids_beside_a_null_are_kept(convert):
    data, answers = generate_study(lambda latent: latent)
    plan = draw_census_plan(data.assign(id=data.id.astype("uint64") + np.uint64(2**63)), "y ~ x")
    ids = pa.array([*(2**63 + int(i) for i in answers.id), None], pa.uint64())
    follow_up = plan.record(convert({"id": ids, "y": [*answers.y, None]}))
    np.testing.assert_array_equal(follow_up.values[answers.index], answers.y)


@pytest.mark.parametrize(
    ("family", "outcome", "value"),
    [
        ("gamma", lambda latent: np.exp(latent / 2), 0),
        ("negative-binomial", lambda latent: np.floor(np.exp(latent / 2 + 1)), 2.5),
        ("ordinal", lambda latent: np.array([1.0, 2, 4])[np.digitize(latent, [-1, 1])], 3),
        ("ordinal", lambda latent: np.array([1.0, 2, 4])[np.digitize(latent, [-1, 1])], 5),
    ],
)
def test_only_a_posterior_needs_recovered_values_within_the_family(family, outcome, value):
    data, answers = generate_study(outcome)
    answers.loc[answers.index[0], "y"] = value
    plan = draw_census_plan(data, "y ~ x", family=family)
    result = bm.mnar_test(plan, answers)
    assert result.pvalue == pytest.approx(
        bm.mnar_test(draw_census_plan(data, "y ~ x"), answers).pvalue
    )
    assert any(f"outside the {family} family" in note for note in result.notes)
    mean = bm.estimate(plan, answers).to_frame().estimate.iloc[0]
    assert mean == pytest.approx(data.fillna(answers).y.mean())
    with warnings.catch_warnings(action="ignore"):  # Some of the contacts do not answer.
        assert bm.impute(plan, answers[:60], 2)[0].y[answers.index[0]] == value
    with pytest.raises(DataError, match="A posterior needs values in the family's range"):
        bm.update(plan, answers)
