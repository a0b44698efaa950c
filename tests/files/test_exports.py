"""Generated inputs as other programs export them. Most are forms of one study, `clean.csv`."""

import bz2
import datetime
import lzma
import tarfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from hypothesis import assume, given
from hypothesis import strategies as st

import bayes_mnar as bm
from bayes_mnar.errors import DataError, FileError

INPUTS = Path(__file__).parents[1] / "fixtures" / "generated_inputs"
CLEAN, COMPLETE = (pd.read_csv(INPUTS / name) for name in ("clean.csv", "clean_complete.csv"))
MODEL = bm.SelectionModel("y ~ age + g")


def draw_random_plan(data, model=MODEL, id="id", **options):
    return bm.draw_plan(bm.Region({}), data, model=model, id=id, c1=0.6, seed=1, **options)


def compute_statistic(data, model=MODEL, id="id", **options):
    """The test's statistic, when the contacts give the outcomes of the complete file."""
    plan = draw_random_plan(data, model, id, **options)
    answers = COMPLETE["y"].to_numpy()[plan.selected]
    return bm.mnar_test(plan, plan.contacts.assign(**{model.outcome: answers})).statistic


PLAN = draw_random_plan(CLEAN)
ANSWERS = COMPLETE.loc[PLAN.contacts.index, ["id", "y"]]
CLEAN_STATISTIC = pytest.approx(bm.mnar_test(PLAN, ANSWERS).statistic)


def call_with_warnings(function, *args, **options):
    """The result, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*args, **options), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("file", "formula", "id", "note"),
    [
        ("qualtrics.csv", "Q3 ~ Q1 + Q2", "ResponseId", "part of the header.*row 2 .*row 3 "),
        (
            "surveymonkey.csv",
            "`What was your score?` ~ `How old are you?` + `Where do you live?`",
            "Respondent ID",
            "part of the header.*row 2 ",
        ),
        ("sas.xpt", "Y ~ AGE + G", None, "^$"),
        ("packed.csv.gz", "y ~ age + g", "id", "^$"),
        ("r_1e05.csv", "y ~ age + g", "id", "read in full, such as 100000"),
        ("r_write_table.txt", "y ~ age + g", "id", "row name"),
        ("class.csv", "y ~ age + C(`class`)", "id", "^$"),
        ("class.csv", "y ~ age + C(class)", "id", "^$"),
        ("center.csv", "y ~ center(age) + C(center)", "id", "^$"),
        ("multiselect_merge.csv", "y ~ age + C(g)", "id", "^$"),
        ("multiselect.csv", "y ~ age + g", "id", "lists of choices"),
    ],
)
def test_an_export_gives_the_result_of_the_clean_file(file, formula, id, note):
    model = bm.SelectionModel(formula)
    data, messages = call_with_warnings(bm.read_data, INPUTS / file, model, id=id)
    assert compute_statistic(data, model, id) == CLEAN_STATISTIC
    assert pd.Series([messages]).str.contains(note).all(), messages


def test_a_row_of_units_is_part_of_the_header_but_a_unit_with_a_word_is_not(tmp_path):
    header, *rows = CLEAN.to_csv(index=False).splitlines()
    (tmp_path / "units.csv").write_text("\n".join([header, ",years,,points", *rows]))
    with pytest.warns(bm.MnarWarning, match="part of the header"):
        assert (
            compute_statistic(bm.read_data(tmp_path / "units.csv", MODEL, id="id"))
            == CLEAN_STATISTIC
        )
    (tmp_path / "word.csv").write_text("\n".join([header, "A7,unknown,east,refused", *rows]))
    with pytest.raises(DataError, match="'refused' in row 2"):
        bm.read_data(tmp_path / "word.csv", MODEL, id="id")


def test_several_rows_for_an_id_of_which_one_has_the_values():
    model = bm.SelectionModel("score ~ age + site___2 + site___3")
    data = bm.read_data(INPUTS / "redcap_repeat.csv", model, id="record_id")
    assert compute_statistic(data, model, "record_id") == CLEAN_STATISTIC
    data = pd.read_csv(INPUTS / "redcap_repeat.csv")
    with pytest.warns(bm.MnarWarning, match="75 rows with incomplete"):
        assert compute_statistic(data, model, "record_id", drop_incomplete=True) == CLEAN_STATISTIC
    data.loc[data["age"].isna().idxmax(), "score"] = 50
    with pytest.raises(DataError, match="a row for each event"):
        draw_random_plan(data, model, "record_id", drop_incomplete=True)


def test_follow_up_files_with_more_headers_or_more_rows(tmp_path):
    lines = ANSWERS.to_csv(index=False).splitlines()
    headers = (INPUTS / "qualtrics_followup.csv").read_text().splitlines()[:3]
    (tmp_path / "survey.csv").write_text("\n".join([*headers, *lines[1:]]))
    with pytest.warns(bm.MnarWarning, match="part of the header"):
        assert (
            bm.mnar_test(PLAN, bm.read_data(tmp_path / "survey.csv", PLAN)).statistic
            == CLEAN_STATISTIC
        )
    result = bm.mnar_test(PLAN, pd.concat([ANSWERS, ANSWERS.assign(y=np.nan)]))
    assert result.statistic == CLEAN_STATISTIC and "several rows" in result.details()


def test_an_id_that_r_wrote_as_a_power_is_found_from_a_frame_too():
    data = pd.read_csv(INPUTS / "r_1e05.csv", dtype={"id": str})
    plan = bm.draw_plan(bm.Region({}), data, model=MODEL, id="id", c1=1, seed=1)
    answers = COMPLETE.assign(id=COMPLETE["id"] + 98997)[plan.selected]
    with pytest.warns(bm.MnarWarning, match="'100000' was read as '1e\\+05'"):
        assert bm.mnar_test(plan, answers).follow_up.unanswered == 0


def test_the_whole_study_file_with_the_recovered_values_filled_in():
    filled_in = CLEAN.assign(y=CLEAN["y"].fillna(ANSWERS["y"]))
    result = bm.mnar_test(PLAN, filled_in.sample(frac=1, random_state=1))
    assert result.statistic == CLEAN_STATISTIC and "whole study" in result.details()
    with pytest.warns(bm.MnarWarning, match="Late answers.*never selected"):
        assert bm.mnar_test(PLAN, COMPLETE).statistic == CLEAN_STATISTIC
    with pytest.raises(DataError, match="differ from those in the plan"):
        bm.mnar_test(PLAN, filled_in.assign(y=filled_in["y"].to_numpy()[::-1]))
    with_extra_row = pd.concat([CLEAN, pd.DataFrame({"id": [7], "y": [40.0]})], ignore_index=True)
    plan, _ = call_with_warnings(draw_random_plan, with_extra_row, drop_incomplete=True)
    assert (
        bm.mnar_test(plan, with_extra_row.fillna({"y": ANSWERS["y"]})).statistic == CLEAN_STATISTIC
    )


@pytest.mark.parametrize("kind", ["bz2", "xz", "zip", "tar.gz"])
def test_packed_tables(tmp_path, kind):
    path, source = tmp_path / f"study.{kind}", INPUTS / "clean.csv"
    if kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(source, "a/clean.csv")
            archive.writestr("__MACOSX/a/._clean.csv", "")
    elif kind == "tar.gz":
        with tarfile.open(path, "w:gz") as archive:
            archive.add(source, "clean.csv")
    else:
        path.write_bytes({"bz2": bz2, "xz": lzma}[kind].compress(source.read_bytes()))
    assert compute_statistic(bm.read_data(path, MODEL, id="id")) == CLEAN_STATISTIC
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(FileError):
        bm.read_data(path, MODEL, id="id")


def test_an_archive_of_several_tables_names_them(tmp_path):
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "id,y")
        archive.writestr("b.csv", "id,y")
    with pytest.raises(FileError, match=r"'a\.csv', 'b\.csv'"):
        bm.read_data(tmp_path / "two.zip")


def test_ids_in_an_index_and_frames_of_other_libraries(tmp_path):
    assert (
        compute_statistic(CLEAN.set_index(["id", pd.Series("wave 1", CLEAN.index)]))
        == CLEAN_STATISTIC
    )
    indexed = CLEAN.drop(columns="id").set_axis(pd.RangeIndex(1001, 1301, name="id"))
    indexed.to_parquet(tmp_path / "study.parquet")
    assert (
        compute_statistic(bm.read_data(tmp_path / "study.parquet", MODEL, id="id"))
        == CLEAN_STATISTIC
    )
    polars = pl.read_csv(INPUTS / "clean.csv")
    assert (
        bm.mnar_test(draw_random_plan(polars), pl.from_pandas(ANSWERS)).statistic == CLEAN_STATISTIC
    )
    assert bm.check(MODEL, polars.lazy(), id="id").fit.pvalue == bm.check(MODEL, CLEAN).fit.pvalue


def test_workbooks_that_no_spreadsheet_has_calculated_or_tidied(tmp_path):
    for name, cell in (("formula", "=40+3.5"), ("plain", 43.5)):
        with xlsxwriter.Workbook(tmp_path / f"{name}.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, CLEAN.columns)
            for position, row in enumerate(CLEAN.fillna("").itertuples(index=False), 1):
                sheet.write_row(position, 0, row)
            sheet.write(1, 3, cell)
            sheet.write(2, 2, "north\r")
    with pytest.raises(DataError, match=r"formula without a saved result.* row 2"):
        bm.read_data(tmp_path / "formula.xlsx", MODEL, id="id")
    assert (
        compute_statistic(bm.read_data(tmp_path / "plain.xlsx", MODEL, id="id")) == CLEAN_STATISTIC
    )


def test_frames_from_pandas_own_readers_get_the_checks_of_their_files():
    with pytest.raises(DataError, match="'g' is missing or infinite in 20 rows"):
        bm.check(MODEL, pd.read_spss(INPUTS / "blank_text.sav"))
    assert (
        "mixes words with"
        in call_with_warnings(bm.check, MODEL, pd.read_spss(INPUTS / "topcoded.sav"))[1]
    )
    model = bm.SelectionModel("Y ~ AGE + log(VISITS)")
    for data in (
        pd.read_sas(INPUTS / "sas_zero.xpt"),
        bm.read_data(INPUTS / "sas_zero.xpt", model),
    ):
        with pytest.raises(DataError, match=r"log\(VISITS\).* is infinite"):
            bm.check(model, data)


@pytest.mark.parametrize("form", [lambda day: day, str, lambda day: day.strftime("%d %b %Y")])
def test_dates_do_not_become_categories_in_silence(form):
    days = [form(datetime.date(2024, 3, 1 + position % 6)) for position in range(len(CLEAN))]
    with pytest.warns(bm.MnarWarning, match="holds dates"):
        bm.check(MODEL, CLEAN.assign(g=days))


def test_a_sas_file_keeps_its_zeros(tmp_path):
    pyreadstat.write_xport(CLEAN.assign(age=CLEAN["age"] - 19), str(tmp_path / "study.xpt"))
    assert bm.read_data(tmp_path / "study.xpt", MODEL, id="id")["age"].iloc[2] == 0


LABELS = [
    "a",
    "B",
    "b",
    "",
    " ",
    "1,1",
    "1,10",
    "é",
    "2024-01-05",
    "2024-01-06",
    "x y",
    "None",
    "7",
]


@given(
    st.lists(st.sampled_from(LABELS), min_size=2, max_size=4, unique=True),
    st.sampled_from(["g", "C(g)"]),
    st.sampled_from(["csv", "parquet", "xlsx"]),
    st.integers(0, 99),
)
@pytest.mark.slow
def test_a_frame_and_its_file_agree(tmp_path_factory, labels, term, kind, seed):
    assume(term == "C(g)" or not any("," in label for label in labels))  # Only files read 1,1.
    data = CLEAN.assign(g=np.random.default_rng(seed).choice(labels, len(CLEAN)))
    path, model = tmp_path_factory.mktemp("both") / f"a.{kind}", bm.SelectionModel(f"y ~ {term}")
    getattr(data, f"to_{kind.replace('xlsx', 'excel')}")(path, index=False)

    def describe_study(read):
        try:
            study, messages = call_with_warnings(
                lambda: bm.check(model, read(), drop_incomplete=True).study
            )
        except bm.MnarError:
            return "refused"
        faults = [fault in messages for fault in ("differ only in", "dates", "mixes words")]
        return study.positions.tolist(), study.units.x.tolist(), faults

    expected = describe_study(lambda: data)
    assert describe_study(lambda: bm.read_data(path, model, id="id")) == expected
    assume(expected != "refused")  # Two refusals agree, but do not count as an example.
