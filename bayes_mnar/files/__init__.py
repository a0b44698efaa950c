"""Reading tables as people save them, and writing them with their own codes and labels.

Reading starts at `reading.read_data`, which asks `table.read_table` for a model's columns. Then
`formats` turns a file of any format into a `Grid` of cells, and `conversion` turns each column of
cells into numbers, labels or text. Writing starts at `writing.write_table`.
"""

from bayes_mnar.files.missing import find_likely_codes
from bayes_mnar.files.safe_csv import encode_csv
from bayes_mnar.files.table import Table, read_table
from bayes_mnar.files.writing import write_table

# The names under which these two were released.
csv_bytes = encode_csv
likely_codes = find_likely_codes

__all__ = [
    "Table",
    "csv_bytes",
    "encode_csv",
    "find_likely_codes",
    "likely_codes",
    "read_table",
    "write_table",
]
