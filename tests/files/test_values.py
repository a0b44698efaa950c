"""What the cells of a column become: numbers, labels or missing values."""

import numpy as np
import pytest

from bayes_mnar.errors import DataError, MnarWarning
from bayes_mnar.files import find_likely_codes, read_table


@pytest.fixture
def read_column(tmp_path):
    def read_column(cells, role="inferred", separator=",", **options):
        path = tmp_path / "study.csv"
        rows = (f'u{number}{separator}"{cell}"\n' for number, cell in enumerate(cells))
        path.write_text(f"id{separator}x\n" + "".join(rows), encoding="utf-8")
        return read_table(path, id="id", **{role: ["x"]}, **options).frame["x"]

    return read_column


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["1.234", "2"], ",", [1.234, 2]),
        (["1,234", "0,125"], ";", [1.234, 0.125]),
        (["1.234", "1.234.567"], ";", [1234, 1234567]),
        (["1,234", "1,234,567"], ",", [1234, 1234567]),
        (["1.234,5", "1\u00a0234,5"], ";", [1234.5, 1234.5]),
        (["1E-3", "+.5", "\uff11\uff12"], ",", [0.001, 0.5, 12]),
        (["TRUE", "false", ""], ",", [1, 0, np.nan]),
    ],
)
def test_numbers_as_people_write_them(read_column, cells, separator, expected):
    np.testing.assert_array_equal(read_column(cells, "numeric", separator), expected)


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        (["1,234", "2"], ","),
        (["1,234", "2"], ";"),
        (["1.234", "2"], ";"),
        (["12.500", "950"], ","),
        (["2.5", "1,234"], ","),
        (["2.5", "3,5"], ";"),
    ],
)
def test_an_unclear_decimal_mark_is_refused(read_column, cells, separator):
    with pytest.raises(DataError, match=r"in rows? \d.*decimal="):
        read_column(cells, separator=separator)


def test_a_point_that_tabs_leave_unproved_is_read_with_a_warning(read_column):
    with pytest.warns(MnarWarning, match="could separate thousands"):
        assert read_column(["12.500", "3.250"], separator="\t").tolist() == [12.5, 3.25]
    assert read_column(["12.500"], separator="\t", decimal=",").tolist() == [12500]


@pytest.mark.parametrize("role", ["numeric", "inferred"])
@pytest.mark.parametrize("stray", ["refused", "<5", "(3)", "1_0", "inf", "1e999", "#DIV/0!", "-"])
def test_stray_text_is_an_error_that_names_its_row(read_column, role, stray):
    with pytest.raises(DataError, match="in row 3") as caught:
        read_column(["1.5", stray, "2.5"], role)
    assert repr(stray) in str(caught.value)


def test_amounts_with_a_unit_do_not_become_categories(read_column):
    with pytest.raises(DataError, match="must hold finite numbers"):
        read_column(["$10", "$25", "$31"])


@pytest.mark.parametrize("codes", [[-99, "refused"], ["-99", "refused"], {"X": [-99, "refused"]}])
def test_declared_codes_match_in_any_spelling(read_column, codes):
    values = read_column(["1.5", "-99.0", "Refused", "-99"], missing_codes=codes)
    np.testing.assert_array_equal(values, [1.5, np.nan, np.nan, np.nan])


def test_codes_for_an_unknown_column_are_refused(read_column):
    with pytest.raises(DataError, match=r"no column 'z'.*missing_codes"):
        read_column(["1"], missing_codes={"z": [-99]})


@pytest.mark.parametrize("role", ["numeric", "categorical"])
def test_an_undeclared_code_is_kept_and_flagged(read_column, role):
    with pytest.warns(MnarWarning, match="'-99' in row 4.*missing_codes="):
        assert float(read_column(["1", "2", "-99", "3"], role)[2]) == -99


def test_labels_have_one_spelling_for_each_number(read_column):
    values = read_column(["1", "1.0", "007", "None", "2.50"], "categorical")
    assert values.tolist() == ["1", "1", "007", "None", "2.5"]


@pytest.mark.parametrize("role", ["numeric", "categorical", "inferred", "text"])
def test_an_empty_column_is_all_missing(read_column, role):
    assert read_column(["", ""], role).isna().tolist() == [True, True]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["North", "north", "South"], "differ only in case"),
        (["<5", "<6", "3"], "mixes words with numbers. It has '3' in row 4"),
        (["DE", "NA", "FR"], "abbreviation"),
        (["2024-01-15", "2024-02-03"], "holds dates"),
        (["01234", "20095"], "loses its leading zeros"),
        (["1", "2", "3", "4", "5", "15"], "ends in the sum"),
    ],
)
def test_a_reading_that_may_be_unwanted_is_warned_of(read_column, cells, message):
    with pytest.warns(MnarWarning, match=message):
        read_column(cells)


def test_ids_that_a_spreadsheet_shortened_are_flagged(tmp_path):
    (path := tmp_path / "contacts.csv").write_text("id,y\n1.23457E+15,1\n")
    with pytest.warns(MnarWarning, match="shortened"):
        read_table(path, id="id")


def generate_samples():
    rng = np.random.default_rng(3)
    return {
        "normal": rng.normal(size=500),
        "iq": rng.normal(100, 15, 500).round(),
        "income": rng.lognormal(10, 1, 500).round(),
        "schooling": rng.integers(6, 21, 500),
        "rating": rng.integers(1, 6, 500),
        "change": rng.integers(1, 6, 500) - rng.integers(1, 6, 500),
        "count": rng.poisson(3, 500),
        "percent": rng.integers(0, 101, 500),
    }


@pytest.mark.parametrize("name", generate_samples())
def test_ordinary_values_are_not_taken_for_codes(name):
    assert find_likely_codes(generate_samples()[name]) == {}


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("normal", [-99]),
        ("iq", [999]),
        ("income", [-1, -2, -3, -4, -5]),
        ("schooling", [95]),
        ("rating", [8, 9]),
    ],
)
def test_customary_codes_are_found_and_counted(name, codes):
    values = np.concatenate([generate_samples()[name], codes, codes, [np.nan]])
    assert find_likely_codes(values) == dict.fromkeys(codes, 2)


def test_likely_codes_in_many_columns_give_one_warning_that_names_them_all(tmp_path):
    names = list("abcdefg")
    rows = [names, *([str(value)] * len(names) for value in (1, 2, -99, 3))]
    path = tmp_path / "study.csv"
    path.write_text("".join(",".join(row) + "\n" for row in rows))
    with pytest.warns(MnarWarning, match="look like missing codes") as caught:
        table = read_table(path)
    (warning,) = caught
    assert all(repr(name) in str(warning.message) for name in names)
    assert table.coded == tuple(names)
