"""Delimited text as people save it: encodings, separators, and rows around the table."""

import numpy as np
import pandas as pd
import pytest

from bayes_mnar import limits
from bayes_mnar.errors import DataError, FileError, LimitError, MnarWarning
from bayes_mnar.files import read_table

STUDY = "id,income,region,y\n001,45000.5,North,1.25\n002,980,Zürich,\n003,31000,South East,-0.5\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["001", "002", "003"],
        "income": [45000.5, 980, 31000],
        "region": ["North", "Zürich", "South East"],
        "y": [1.25, np.nan, -0.5],
    }
)
ROLES = {"id": "id", "inferred": ["income", "region", "y"]}
ANSWER_ROLES = {"id": "id", "numeric": ["y"]}


@pytest.fixture
def read_content(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "study.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read_content


EQUIVALENT_FORMS = {
    "plain": STUDY,
    "byte-order mark": STUDY.encode("utf-8-sig"),
    "UTF-16": STUDY.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": STUDY.encode("utf-16-be"),
    "Windows line ends": STUDY.replace("\n", "\r\n") + "\x1a",
    "old Mac line ends": STUDY.replace("\n", "\r"),
    "decimal commas": STUDY.replace(",", ";").replace(".", ","),
    "bars": STUDY.replace(",", "|"),
    "padded cells": STUDY.replace(",", " , "),
    "separator line": "sep=;\n" + STUDY.replace(",", ";"),
    "title": "Survey of 2024, wave 2\n\n" + STUDY,
    "empty rows": STUDY.replace("\n002", "\n\n,,,\n002") + ",,,\n\n",
    "trailing separators": STUDY.replace("\n", ",\n"),
    "other headers": STUDY.replace("id,income,region,y", "ID, Income ,RÉGION,Y"),
    "thousands": STUDY.replace("45000.5", '"45,000.5"').replace("31000", '"31,000"'),
    "typographic minus": STUDY.replace("-", "\u2212"),
    "separate accents": STUDY.replace("ü", "u\u0308"),
    "R's marker": STUDY.replace("Zürich,", "Zürich,NA"),
    "Stata's marker": STUDY.replace("Zürich,", "Zürich,.a"),
}


@pytest.mark.parametrize("form", EQUIVALENT_FORMS)
def test_every_usual_form_gives_the_same_table(read_content, form):
    pd.testing.assert_frame_equal(read_content(EQUIVALENT_FORMS[form], **ROLES).frame, EXPECTED)


DOUBTFUL_FORMS = {
    "Western European": STUDY.encode("cp1252"),
    r"left out. See row 5 \('Total'": STUDY + "Total,76980.5,,0.75\n",
    r"See row 6 \('Source: the survey'\)": STUDY + "\nSource: the survey\n",
    "repeat the header.*row 3": STUDY.replace("\n002", "\n\ufeffid,income,region,y\n002"),
    "fewer cells.*row 3": STUDY.replace("Zürich,", "Zürich"),
    "more separators.*rows 2, 3, 4": STUDY.replace("\n", ",\n").replace("y,", "y"),
    "Row 1 looks like data": "000,1,North,2\n" + STUDY,
}


@pytest.mark.parametrize("message", DOUBTFUL_FORMS)
def test_a_doubtful_form_is_read_with_a_warning(read_content, message):
    with pytest.warns(MnarWarning, match=message) as caught:
        table = read_content(DOUBTFUL_FORMS[message], **ROLES)
    pd.testing.assert_frame_equal(table.frame, EXPECTED)
    assert table.warnings == tuple(str(warning.message) for warning in caught)


REFUSED_FORMS = {
    "The file is empty": "\n\n",
    "header but no rows": "id,income,region,y\n",
    "no header": "1,2,3,4\n5,6,7,8\n",
    "no column 'income'.*Did you mean 'incme'": STUDY.replace("income", "incme"),
    "More than one column could be 'y'": STUDY.replace("\n", ",y\n"),
    "not split into columns": "id,income,region,y;\n001,980,North,;2,5\n",
    "row 1 is not split": '"id,income,region,y"\n"001,980,North,2.5"\n',
    "Row 2 has 5 cells": STUDY.replace("1.25", "1,25"),
    "Row 3 has a quotation mark": STUDY.replace("Zürich", '"Zürich'),
    "Line 2 has a NUL": STUDY.replace("North", "North\0"),
    "encoding=": STUDY.replace("Zürich", "Москва").encode("cp1251"),
    "ids, but is empty in row 3": STUDY.replace("002", ""),
    "old or password-protected": b"\xd0\xcf\x11\xe0\xa1\xb1",
    "cannot be read as xlsx": b"PK\x03\x04 cut short",
}


@pytest.mark.parametrize("message", REFUSED_FORMS)
def test_a_refusal_names_the_file_and_the_cause(read_content, message):
    with pytest.raises((DataError, FileError), match=f"^study.csv: .*{message}"):
        read_content(REFUSED_FORMS[message], **ROLES)


def test_a_path_without_a_file_is_refused(tmp_path):
    with pytest.raises(FileError, match="cannot be opened"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(FileError, match="folder"):
        read_table(tmp_path)


def test_options_overrule_detection(read_content):
    content = "id:y:town\n1:1.250:Łódź\n".encode("cp1250")
    table = read_content(content, id="id", encoding="cp1250", separator=":", decimal=",")
    assert table.frame.to_dict("records") == [{"id": "1", "y": 1250, "town": "Łódź"}]


def test_rows_keep_the_numbers_that_a_spreadsheet_shows(read_content):
    table = read_content('Title\n\nid,y,note\n1,2,"two\nlines"\n\n2,3,\n', **ANSWER_ROLES)
    assert table.source_rows.tolist() == [4, 6]
    assert table.description["header row"] == "3"


def test_two_stray_quotes_do_not_swallow_rows_in_silence(read_content):
    with pytest.warns(MnarWarning, match="quoted cells span several lines.*row 2"):
        read_content('id,y,note\n1,2,"a\n2,3,b\n3,4,c"\n4,5,d\n', **ANSWER_ROLES)


@pytest.mark.parametrize(
    ("content", "ids", "values"),
    [
        ("id,y\r\n007,\r\n", ["007"], [np.nan]),
        ("id,y\n007,2.125", ["007"], [2.125]),
        ("id;y\nA 1;2,5\n", ["A 1"], [2.5]),
        ("id\ty\nNA\t\nB2\t\n", ["NA", "B2"], [np.nan, np.nan]),
        ("y,id\n,1e3\n,1.0\n", ["1e3", "1.0"], [np.nan, np.nan]),
    ],
)
def test_a_short_or_unfilled_contact_list_is_ordinary(read_content, content, ids, values):
    frame = read_content(content, **ANSWER_ROLES).frame
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"id": ids, "y": values}))


def test_an_empty_line_in_a_single_column_is_a_missing_value(read_content):
    with pytest.warns(MnarWarning, match="read as missing values"):
        table = read_content("y\n1,5\n\n2,5\n")
    np.testing.assert_array_equal(table.frame["y"], [1.5, np.nan, 2.5])


def test_a_last_row_that_may_be_a_mean_is_kept_with_a_warning(read_content):
    with pytest.warns(MnarWarning, match="looks like a total.*row 4"):
        assert len(read_content("group,y\na,2\nb,3\nMean,2.5\n").frame) == 3


def test_only_optional_columns_may_be_absent(read_content):
    table = read_content(STUDY, id="id", numeric=["y", "weight"], optional=["weight"])
    assert list(table.frame) == ["id", "y"]


def test_a_long_file_is_read_and_checked_to_its_end(read_content):
    values = np.random.default_rng(1).normal(size=60_000)
    notes = ['"a\r\nb"' if 20_000 < i < 24_000 else "c" for i in range(len(values))]
    lines = [f"{i:06d},{value},{notes[i]}\r\n" for i, value in enumerate(values)]
    lines.insert(40_000, "\r\n")
    table = read_content("id,y,note\r\n" + "".join(lines), **ANSWER_ROLES)
    np.testing.assert_array_equal(table.frame["y"], values)
    assert table.frame["id"].tolist() == [f"{i:06d}" for i in range(len(values))]
    assert table.source_rows[[39_999, 40_000]].tolist() == [40_001, 40_003]
    lines[50_000:50_002] = ["a,refused,c\r\n", "b,refused,c\r\n"]
    with pytest.raises(DataError, match="has 'refused' in rows 50002, 50003"):
        read_content("id,y,note\r\n" + "".join(lines), id="id")


@pytest.mark.parametrize(
    ("limit", "what"),
    [("MAX_FILE_BYTES", "bytes"), ("MAX_ROWS", "rows"), ("MAX_COLUMNS", "columns")],
)
def test_a_file_over_a_limit_is_refused(read_content, monkeypatch, limit, what):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(LimitError, match=f"{what} is over the limit of 2"):
        read_content(STUDY, **ROLES)
