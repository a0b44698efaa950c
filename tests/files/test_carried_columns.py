"""Columns that no model uses come out of a weighted or an imputed file as they went in."""

import datetime
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from fieldwork_support import collect_answers, draw_random_plan, generate_study, run_command
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mnar as bm
from bayes_mnar.errors import hold_warnings
from bayes_mnar.files import write_table

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
DATA, COMPLETE = generate_study(300)
N_ROWS = 4


@pytest.fixture(scope="module")
def follow_up():
    plan = draw_random_plan(DATA, n_recover=60)
    return plan.record(collect_answers(plan, COMPLETE))


@pytest.fixture
def run_cli(capsys, follow_up, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow_up.save("plan.json")
    return partial(run_command, capsys)


def make_column_strategy(cells):
    """Return a strategy for a column whose first cell is filled, and whose others may be empty."""
    return st.tuples(cells, *[st.none() | cells] * (N_ROWS - 1)).map(list)


COLUMNS = {
    "words": st.text("abé Ж,;\"'", min_size=1, max_size=9).map(lambda text: f"x{text}x"),
    "digits": st.integers(1, 10**6).map(str),
    "mixed": st.sampled_from(["250.10", "401.9", "V10", "12E3", "1,5"]).map("A{}".format),
    "padded": st.integers(0, 9999).map("{:05}".format),
    "long_digits": st.integers(10**17, 10**22).map(str),
    "long_integers": st.integers(2**53, 2**62),
    "integers": st.integers(-(10**9), 10**9),
    "floats": st.floats(-1e12, 1e12).filter(lambda number: abs(number) > 1e-30),
    "booleans": st.booleans(),
    "dates": st.dates(datetime.date(1901, 1, 1), datetime.date(2200, 1, 1)),
    "times": st.datetimes(datetime.datetime(1971, 1, 1), datetime.datetime(2100, 1, 1)).map(
        lambda time: time.replace(microsecond=0, second=1)
    ),
}
PANDAS_TYPES = {
    "long_integers": "Int64",
    "integers": "Int64",
    "floats": float,
    "booleans": "boolean",
    "times": "datetime64[ns]",
}
NOT_IN_INPUT = {"sav": "long_integers", "dta": "long_integers", "xlsx": "long_integers floats"}


def write_input(frame, path):
    """Write a table with another library's writer."""
    if path.suffix == ".csv":
        frame.to_csv(path, index=False)
    elif path.suffix == ".parquet":
        frame.to_parquet(path)
    elif path.suffix == ".xlsx":
        frame.to_excel(path, index=False)
    else:
        numbers = frame.astype({"integers": float, "booleans": float})
        {".sav": pyreadstat.write_sav, ".dta": pyreadstat.write_dta}[path.suffix](numbers, path)


def read_output(path):
    """Return a file's cells by column, as another library reads them."""
    if path.suffix == ".csv":
        frame = pd.read_csv(path, dtype=object)
    elif path.suffix == ".parquet":
        frame = pd.read_parquet(path, dtype_backend="numpy_nullable")
    else:
        frame = {".sav": pyreadstat.read_sav, ".dta": pyreadstat.read_dta}[path.suffix](path)[0]
    cells = frame.astype(object).where(frame.notna(), None)
    return {name: [None if cell == "" else cell for cell in cells[name]] for name in cells}


def is_same_cell(written, cell, may_be_text):
    if written is None or cell is None:
        return written is cell
    if isinstance(written, str) and may_be_text and not isinstance(cell, str):
        return float(written) == cell if isinstance(cell, float) else written.title() == str(cell)
    return written == cell and isinstance(written, str) == isinstance(cell, str)


@pytest.mark.parametrize("source", ["csv", "xlsx", "parquet", "dta", "sav"])
@settings(max_examples=4)
@given(
    st.fixed_dictionaries({name: make_column_strategy(cells) for name, cells in COLUMNS.items()})
)
def test_every_type_comes_back_equal_from_every_format(tmp_path_factory, source, columns):
    folder = tmp_path_factory.mktemp("carried")
    columns = {
        column: values
        for column, values in columns.items()
        if column not in NOT_IN_INPUT.get(source, "").split()
    }
    if source == "csv":  # It cannot say that short digits are text.
        del columns["digits"]
    frame = pd.DataFrame(
        {
            name: pd.Series(cells, dtype=PANDAS_TYPES.get(name, object))
            for name, cells in columns.items()
        }
    )
    write_input(frame.assign(id=range(N_ROWS)), folder / f"in.{source}")
    data = bm.read_data(folder / f"in.{source}", id="id")
    for target in ("csv", "parquet", "dta", "sav"):
        with hold_warnings() as messages:
            written = read_output(write_table(data, folder / f"out.{target}"))
        for name, cells in columns.items():
            is_reported = any(repr(name) in warning for warning in messages)
            has_no_type = source == "csv" and name in ("dates", "times", "long_integers")
            may_be_text = target == "csv" or has_no_type or is_reported
            if target == "csv" and name == "booleans":
                written[name] = [
                    {"1": "True", "0": "False"}.get(cell, cell) for cell in written[name]
                ]
            pairs = zip(written[name], cells, strict=True)
            assert all(is_same_cell(*pair, may_be_text) for pair in pairs), (target, name)


def test_an_spss_file_keeps_its_keys_labels_dates_and_missing_values(run_cli):
    study = DATA.assign(
        household=[str(202403150000000000 + number) for number in range(300)],
        diagnosis=["250.10", "401.9", "V10"] * 100,
        country=["NA", " ZA", "BW"] * 100,
        hours=[20.0, 98.0, 99.0, np.nan] * 75,
        visit=datetime.date(2024, 3, 1),
    )
    metadata = {
        "column_labels": {"hours": "Hours worked", "y": "Score", "age": "Age in years"},
        "missing_ranges": {"hours": [{"lo": 98.0, "hi": 99.0}]},
        "variable_value_labels": {"hours": {98.0: "Don't know", 99.0: "Refused"}},
        "variable_format": {"hours": "F3.0", "visit": "EDATE10"},
    }
    pyreadstat.write_sav(study, "study.sav", **metadata)
    weighting = ["weights", "plan.json", "--data=study.sav", "--replicates=0"]
    run_cli(*weighting, "--out=out.sav")
    written, meta = pyreadstat.read_sav("out.sav", user_missing=True)
    expected = study.set_index("id").loc[written["id"]].reset_index()
    for name in ("household", "diagnosis", "country", "hours", "visit", "age"):
        assert written[name].fillna(-1).tolist() == expected[name].fillna(-1).tolist()
    assert meta.column_names_to_labels.items() >= metadata["column_labels"].items()
    assert meta.missing_ranges == metadata["missing_ranges"]
    assert meta.variable_value_labels == metadata["variable_value_labels"]
    assert meta.original_variable_types.items() >= metadata["variable_format"].items()


@pytest.mark.parametrize("command", [["weights", "--replicates=0"], ["impute", "--count=2"]])
def test_a_stata_file_keeps_its_tagged_missing_values_and_formats(run_cli, command):
    hours = pd.Series([20.0, "a", "z", np.nan] * 75, dtype=object)
    metadata = {
        "column_labels": {"hours": "Hours worked"},
        "missing_user_values": {"hours": ["a", "z"]},
        "variable_value_labels": {"hours": {20: "Part time", "a": "Refused"}},
        "variable_format": {"month": "%tm"},
    }
    study = DATA.assign(hours=hours, month=770, diagnosis=["250.1", "401.9", "V10"] * 100)
    pyreadstat.write_dta(study, "study.dta", **metadata)
    run_cli(*command, "plan.json", "--data=study.dta", "--out=out.dta")
    written, meta = pyreadstat.read_dta("out.dta", user_missing=True)
    for name in ("hours", "diagnosis"):
        assert written[name].fillna(-1).tolist() == study[name][written["id"]].fillna(-1).tolist()
    assert meta.variable_value_labels == metadata["variable_value_labels"]
    assert meta.column_names_to_labels["hours"] == "Hours worked"
    assert meta.original_variable_types["month"] == "%tm"


@pytest.mark.parametrize("ending", ["csv", "parquet", "dta"])
def test_a_format_says_which_missing_values_it_cannot_declare(follow_up, tmp_path, ending):
    study = DATA.assign(hours=[20.0, 99.0] * 150)
    pyreadstat.write_sav(study, tmp_path / "study.sav", missing_ranges={"hours": [99]})
    weights = bm.weights(follow_up, data=bm.read_data(tmp_path / "study.sav"), replicates=0)
    with pytest.warns(bm.MnarWarning, match="declared missing values of 'hours'"):
        path = weights.save(tmp_path / f"out.{ending}")
    assert set(bm.read_data(path)["hours"].dropna()) == {20}


def test_a_remembered_code_changes_no_column_that_is_only_carried(run_cli):
    DATA.assign(room=[99, 12] * 150).fillna(99).to_csv("study.csv", index=False)
    plan = draw_random_plan(bm.read_data("study.csv", "y ~ age", id="id", missing_codes=99), c1=0.5)
    plan.record(collect_answers(plan, COMPLETE)).save("coded.json")
    run_cli("weights", "coded.json", "--data=study.csv", "--out=out.csv", "--replicates=0")
    assert set(pd.read_csv("out.csv")["room"]) == {12, 99}


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("ending", ["sav", "dta"])
def test_a_frame_s_times_and_text_are_kept(follow_up, tmp_path, unit, ending):
    data = DATA.assign(visit=pd.to_datetime(["2024-03-01"] * 300).as_unit(unit), zip="90210")
    path = bm.weights(follow_up, data=data, replicates=0).save(tmp_path / f"out.{ending}")
    written = read_output(path)
    assert set(written["visit"]) == {pd.Timestamp("2024-03-01")}
    assert set(written["zip"]) == {"90210"}


def test_ids_that_their_file_declares_as_text_stay_text_without_that_file(tmp_path):
    pyreadstat.write_sav(DATA.astype({"id": str}), tmp_path / "study.sav", column_labels={"y": "Y"})
    plan = draw_random_plan(bm.read_data(tmp_path / "study.sav", "y ~ age", id="id"), n_recover=60)
    stored = bm.load_plan(plan.record(collect_answers(plan, COMPLETE)).save(tmp_path / "plan.json"))
    _, meta = pyreadstat.read_sav(bm.weights(stored, replicates=0).save(tmp_path / "out.sav"))
    assert meta.readstat_variable_types["id"] == "string"
    assert meta.column_names_to_labels["y"] == "Y"


@pytest.mark.parametrize("categories", [["01", "06", "36"], [1, 6, 36]])
def test_totals_match_codes_with_leading_zeros(run_cli, categories):
    DATA.assign(state=["01", "06", "36"] * 100).to_csv("study.csv", index=False)
    totals = pd.DataFrame({"variable": "state", "category": categories, "total": [40, 60, 100]})
    totals.to_csv("totals.csv", index=False)
    run_cli("weights", "plan.json", "--data=study.csv", "--totals=totals.csv", "--out=out.csv")
    weighted_totals = pd.read_csv("out.csv", dtype={"state": str}).groupby("state")["weight"].sum()
    assert weighted_totals.to_dict() == pytest.approx({"01": 40, "06": 60, "36": 100})


def test_r_is_told_which_columns_are_identifiers_and_which_version_it_needs(follow_up):
    data = DATA.assign(key=[str(10**18 + number) for number in range(300)], zip="02134")
    weights = bm.weights(follow_up, data=data, replicates=20)
    lines = weights.declaration("R", "out.csv")
    assert 'colClasses = c("key" = "character", "zip" = "character")' in lines
    assert '>= "4.3"' in lines and "df = degf(design)" in lines
    assert "zap_labels" in weights.declaration("R", "out.sav")


def test_what_stata_and_spss_cannot_name_or_label_is_reported(tmp_path):
    frame = pd.DataFrame({"cost_€": [1.0, 2.0], "code": [1.0, 9999999999.0]})
    labels = {"code": {1: "é" * 70, 9999999999: "None given"}}
    with hold_warnings() as messages:
        _, stata = pyreadstat.read_dta(write_table(frame, tmp_path / "a.dta", labels=labels))
        _, spss = pyreadstat.read_sav(write_table(frame, tmp_path / "a.sav", labels=labels))
    assert stata.column_names == ["cost__", "code"]
    assert stata.variable_value_labels == {"code": {1: "é" * 70}}
    assert spss.variable_value_labels["code"][1] == "é" * 60
    for words in ("no labels for 9999999999", "cost_€ as cost__", "to 120 bytes"):
        assert any(words in warning for warning in messages)


@pytest.mark.parametrize("marker", ["##N/A##", "<missing>", "???"])
def test_a_marker_for_no_value_does_not_become_a_category_in_silence(marker):
    rng = np.random.default_rng(0)
    data = DATA.assign(y=rng.choice(["bus", "car", "walk", "", marker], 300))
    with pytest.warns(bm.MnarWarning, match="scored as an outcome"):
        bm.check(bm.SelectionModel("y ~ age", family="categorical"), data)


def rewrite_file(source, target):
    """Read a file and write it again. Return the warnings of the writing."""
    data = bm.read_data(source)
    with hold_warnings() as messages:
        write_table(data, target)
    return list(messages)


def test_text_that_the_user_erased_stays_erased(tmp_path):
    names = pd.DataFrame({"name": [" first ", " second ", "NA"]})
    pyreadstat.write_sav(names, tmp_path / "in.sav")
    data = bm.read_data(tmp_path / "in.sav")
    data.loc[1, "name"] = np.nan
    assert read_output(write_table(data, tmp_path / "out.sav"))["name"] == [None, " second", "NA"]


def test_an_spss_duration_keeps_its_days(tmp_path):
    seconds = [3600.0, 100_000.0, -1800.0, np.nan]
    formats = {"variable_format": {"worked": "TIME10"}}
    pyreadstat.write_sav(pd.DataFrame({"worked": seconds}), tmp_path / "in.sav", **formats)
    assert rewrite_file(tmp_path / "in.sav", tmp_path / "out.sav") == []
    written, meta = pyreadstat.read_sav(tmp_path / "out.sav", disable_datetime_conversion=True)
    np.testing.assert_array_equal(written["worked"], seconds)
    assert meta.original_variable_types == formats["variable_format"]
    rewrite_file(tmp_path / "in.sav", tmp_path / "out.parquet")
    durations = pd.read_parquet(tmp_path / "out.parquet")["worked"]
    np.testing.assert_array_equal(durations.dt.total_seconds(), seconds)


def test_stata_s_rarer_dates_stay_dates_or_are_named(tmp_path):
    numbers = pd.DataFrame({"day": [23436.0], "month": [770.0], "clock": [2024870400000.0 + 6e4]})
    formats = {"day": "%tdDD/NN/CCYY", "month": "%tm", "clock": "%tcHH:MM:SS"}
    pyreadstat.write_dta(numbers, tmp_path / "in.dta", variable_format=formats)
    assert rewrite_file(tmp_path / "in.dta", tmp_path / "out.dta") == []
    written, meta = pyreadstat.read_dta(tmp_path / "out.dta", disable_datetime_conversion=True)
    assert written.to_dict("list") == numbers.to_dict("list")
    assert meta.original_variable_types == formats
    (warning,) = rewrite_file(tmp_path / "in.dta", tmp_path / "out.parquet")
    written = read_output(tmp_path / "out.parquet")
    assert "'month'" in warning and written["day"] == [datetime.date(2024, 3, 1)]
    assert written["clock"] == [datetime.datetime(2024, 3, 1, 0, 1)]


def test_a_polars_table_keeps_its_times_and_nested_columns(follow_up, tmp_path):
    import polars

    visit_time = pd.Timestamp("2024-03-01 09:00", tz="Europe/London")
    table = polars.from_pandas(DATA.assign(seen=visit_time)).with_columns(
        day=datetime.date(2024, 3, 1), pair=polars.struct("id", "age"), listed=[1, 2]
    )
    bm.weights(follow_up, data=table, replicates=0).save(tmp_path / "out.parquet")
    written = polars.read_parquet(tmp_path / "out.parquet")
    for name in ("seen", "day", "pair", "listed"):
        assert written[name].to_list() == table[name][written["id"].cast(int)].to_list()


def test_padded_codes_can_be_named_as_numbers(tmp_path):
    DATA.assign(site=["01", "02", "03"] * 100).to_csv(tmp_path / "study.csv", index=False)
    data = bm.read_data(tmp_path / "study.csv")
    region = bm.Region({"site": {1, 2}})
    assert region.contains(data).sum() == 200
    model = bm.SelectionModel("y ~ age + C(site, Treatment(2))")
    plan = bm.draw_plan(region, data, model=model, n_recover=40, id="id", seed=1)
    assert set(data.loc[plan.contacts.index, "site"]) == {"01", "02"}


def test_a_csv_s_doubtful_na_is_reported_and_its_booleans_keep_their_type(run_cli):
    study = DATA.assign(country=["NA", "ZA", "BW"] * 100, smokes=[True, False, None] * 100)
    study.to_csv("study.csv", index=False)
    result = run_cli(
        "weights", "plan.json", "--data=study.csv", "--replicates=0", "--out=out.parquet"
    )
    assert "abbreviation" in str(result)
    assert pd.read_parquet("out.parquet")["smokes"].dtype == "boolean"


def test_a_worksheet_s_padded_text_stays_text(tmp_path):
    pd.DataFrame({"n": [1, 2], "code": [" 12", "250.10 "]}).to_excel(
        tmp_path / "in.xlsx", index=False
    )
    assert bm.read_data(tmp_path / "in.xlsx")["code"].tolist() == ["12", "250.10"]


def test_a_long_key_written_with_a_decimal_point_keeps_its_digits(tmp_path):
    keys = ["202403150000000001.0", "202403150000000002.0"]
    pd.DataFrame({"id": [1, 2], "key": keys}).to_csv(tmp_path / "study.csv", index=False)
    assert bm.read_data(tmp_path / "study.csv", id="id")["key"].tolist() == keys
