"""Workbooks, Parquet, Stata and SPSS."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from bayes_mnar.errors import DataError, FileError, MnarWarning
from bayes_mnar.files import read_table

ANSWER_ROLES = {"id": "id", "numeric": ["y"]}
STUDY = pd.DataFrame(
    {"id": ["001", "002", "003"], "y": [1.234, np.nan, -7.5], "town": ["Zürich", "Bern", "Bern"]}
)
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
}


@pytest.fixture
def write_workbook(tmp_path):
    def write_workbook(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(path := tmp_path / "study.xlsx")
        return path

    return write_workbook


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_known_by_its_content(tmp_path, kind):
    WRITERS[kind](STUDY, path := tmp_path / f"study.{kind}")
    table = read_table(path.rename(tmp_path / "study.csv"), id="id")
    pd.testing.assert_frame_equal(table.frame, STUDY)


@pytest.mark.parametrize("kind", WRITERS)
def test_an_id_stored_as_a_number_gains_no_point(tmp_path, kind):
    WRITERS[kind](pd.DataFrame({"id": [17.0], "y": [np.nan]}), path := tmp_path / f"back.{kind}")
    expected = pd.DataFrame({"id": ["17"], "y": [np.nan]})
    pd.testing.assert_frame_equal(read_table(path, **ANSWER_ROLES).frame, expected)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, kind):
    WRITERS[kind](STUDY, path := tmp_path / f"study.{kind}")
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(FileError, match="cannot be read as"):
        read_table(path)


def test_the_sheet_with_the_wanted_columns_is_read(write_workbook):
    path = write_workbook(notes=[["Made by", "us"]], data=[["Wave 2"], [], ["ID", "Y"], [7, 2.5]])
    table = read_table(path, **ANSWER_ROLES)
    assert table.frame.to_dict("records") == [{"id": "7", "y": 2.5}]
    assert (table.description["sheet"], table.source_rows.tolist()) == ("data", [4])


def test_two_sheets_that_fit_need_a_choice(write_workbook):
    path = write_workbook(first=[["id", "y"], [1, 2]], second=[["id", "y"], [1, 3]])
    with pytest.raises(FileError, match=r"'first', 'second'.*sheet="):
        read_table(path, **ANSWER_ROLES)
    for sheet in ("Second", 3, "3"):
        assert read_table(path, sheet=sheet, **ANSWER_ROLES).frame["y"].tolist() == [3]


def test_a_last_contact_without_a_value_is_not_taken_for_a_note(write_workbook):
    path = write_workbook(data=[["id", "y"], ["A1", 2], ["B 2"]])
    with pytest.warns(MnarWarning, match="read as a unit"):
        assert read_table(path, **ANSWER_ROLES).frame["id"].tolist() == ["A1", "B 2"]


def test_an_id_keeps_the_zeros_that_its_format_shows(write_workbook):
    book = openpyxl.load_workbook(path := write_workbook(data=[["id", "y"], [7, 2]]))
    book["data"]["A2"].number_format = "0000"
    book.save(path)
    assert read_table(path, **ANSWER_ROLES).frame["id"].tolist() == ["0007"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1, "=1+1"], "formula without a saved result"),
        ([1, datetime.date(2024, 5, 1)], "'2024-05-01' in row 2"),
        ([1, "#VALUE!"], "spreadsheet error"),
        ([12345678901234567890, 1], "too long to be stored as numbers"),
    ],
)
def test_a_cell_that_a_spreadsheet_spoilt_is_refused(write_workbook, row, message):
    with pytest.raises(DataError, match=message):
        read_table(write_workbook(data=[["id", "y"], row]), **ANSWER_ROLES)


def test_stata_codes_are_missing_and_counted_apart(tmp_path):
    frame = pd.DataFrame({"y": pd.Series([1.5, "a", "b", "a"], dtype=object)})
    pyreadstat.write_dta(frame, str(path := tmp_path / "s.dta"), missing_user_values={"y": [*"ab"]})
    table = read_table(path)
    np.testing.assert_array_equal(table.frame["y"], [1.5, np.nan, np.nan, np.nan])
    assert table.description["missing in y"] == "'.a': 2, '.b': 1"


def test_spss_codes_and_ranges_are_missing(tmp_path):
    frame = pd.DataFrame({"y": [1.5, -1, -4, 99.9, 2]})
    ranges = {"y": [{"lo": -5, "hi": -1}, 99.9]}
    pyreadstat.write_sav(frame, str(path := tmp_path / "s.sav"), missing_ranges=ranges)
    np.testing.assert_array_equal(read_table(path).frame["y"], [1.5, np.nan, np.nan, np.nan, 2])


def test_labelled_codes_are_not_taken_for_a_quantity_in_silence(tmp_path):
    frame, labels = pd.DataFrame({"x": [1.0, 2, 3]}), {"x": {1: "red", 2: "green", 3: "blue"}}
    pyreadstat.write_sav(frame, str(path := tmp_path / "s.sav"), variable_value_labels=labels)
    with pytest.warns(MnarWarning, match=r"'x' has '1 = red.*C\(\)"):
        read_table(path)
    assert read_table(path, categorical=["x"]).frame["x"].tolist() == ["1", "2", "3"]
