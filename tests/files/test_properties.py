"""Properties of the reader and the writer, on generated tables."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_mnar.errors import DataError, MnarError
from bayes_mnar.files import encode_csv, read_table
from bayes_mnar.files.grid import MISSING_MARKERS

# Generated values look like missing codes and totals often enough.
pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=80)

words = st.text("ab019 ,;|\t\n\r\"'=+-@.éЖ", min_size=1, max_size=8).map(str.strip)
words = words.filter(lambda text: text not in MISSING_MARKERS)
numbers = st.floats(-1e300, 1e300) | st.just(np.nan) | st.integers(-9999, 9999).map(lambda n: n / 8)
contacts = st.lists(st.tuples(words, words, numbers), min_size=1, max_size=8).map(
    lambda rows: pd.DataFrame(rows, columns=["id", "name", "y"])
)


@pytest.fixture(scope="module")
def read_content(tmp_path_factory):
    path = tmp_path_factory.mktemp("generated") / "table.csv"

    def read_content(content, **options):
        path.write_bytes(content)
        return read_table(path, **options).frame

    return read_content


@seeded
@given(contacts)
def test_what_is_written_reads_back_the_same(read_content, frame):
    read_back = read_content(encode_csv(frame), id="id", text=["name"], numeric=["y"])
    pd.testing.assert_frame_equal(read_back[list(frame)], frame, check_exact=True)


@seeded
@given(st.lists(words, min_size=1, max_size=8))
def test_ids_alone_read_back_the_same(read_content, ids):
    assert read_content(encode_csv(pd.DataFrame({"id": ids})), id="id")["id"].tolist() == ids


@seeded
@given(st.text("=+-@' \t\r\na1,\"", min_size=1))
def test_no_text_is_written_as_a_formula(text):
    content = encode_csv(pd.DataFrame({text: [text]})).decode("utf-8-sig")
    header, row = csv.reader(io.StringIO(content, newline=""))
    assert header == row
    assert not row[0].lstrip(" ").startswith(tuple("=+-@")) and row[0][0] not in "\t\r\n"


def test_a_guard_that_a_spreadsheet_dropped_changes_nothing(read_content):
    frame = pd.DataFrame({"id": ["=1+1", "'=1", "-5"], "y": [-1.5, 2.0, np.nan]})
    resaved = encode_csv(frame).replace(b"\n'", b"\n")
    pd.testing.assert_frame_equal(read_content(resaved, id="id"), frame)


@seeded
@given(
    values=st.lists(st.none() | st.integers(-(10**9), 10**9), min_size=1, max_size=8),
    places=st.integers(0, 4),
    marks=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Étude 2, spring; draft"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_dialect_is_read_rightly_or_asks_for_the_decimal_mark(
    read_content, values, places, marks, encoding, ending, title, quoting
):
    separator, decimal = marks
    y = [np.nan if value is None else value / 10**places for value in values]
    cells = [
        "" if np.isnan(number) else f"{number:.{places}f}".replace(".", decimal) for number in y
    ]
    frame = pd.DataFrame({"id": [f"{i:03d}" for i in range(len(y))], "y": y})
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting)
    writer.writerows([[title], ["Id", "Y"], *zip(frame["id"], cells, strict=True)])
    content = text.getvalue().encode(encoding)
    try:
        read_back = read_content(content, id="id", numeric=["y"])
    except DataError as error:
        assert places == 3 and "decimal=" in str(error)
        read_back = read_content(content, id="id", numeric=["y"], decimal=decimal)
    pd.testing.assert_frame_equal(read_back, frame, check_exact=True)


@seeded
@given(
    st.sampled_from([b"", b"id,y\n", b"id;y\r\n1;2\r\n", b"\xff\xfe"]),
    st.binary(max_size=40) | st.text('id,y;\t\n\r" 1.-#é', max_size=40).map(str.encode),
    st.sampled_from([{}, {"id": "id"}, {"id": "id", "numeric": ["y"]}, {"categorical": ["y"]}]),
)
def test_any_bytes_give_a_table_or_a_named_error(read_content, start, rest, roles):
    try:
        frame = read_content(start + rest, **roles)
    except MnarError as error:
        assert str(error).startswith("table.csv: ")
    else:
        assert len(frame) > 0
