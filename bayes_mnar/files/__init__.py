"""Reading tables as people save them, and writing one that is safe to open in a spreadsheet."""

from bayes_mnar.files.missing import likely_codes
from bayes_mnar.files.safe_csv import csv_bytes
from bayes_mnar.files.table import Table, read_table

__all__ = ["Table", "csv_bytes", "likely_codes", "read_table"]
