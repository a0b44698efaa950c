"""One column of cells, and its reading as ids or as plain text."""

import re
from collections.abc import Iterable
from itertools import compress

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, listing
from bayes_mnar.files import missing
from bayes_mnar.files.grid import EXACT_INTEGERS, Cell, Notes
from bayes_mnar.files.layout import TOTAL
from bayes_mnar.files.safe_csv import restore_all

UNCALCULATED = "#UNCALCULATED!"
_ERRORS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!", UNCALCULATED}
_POWER = re.compile(r"([1-9])(?:\.(\d+))?e\+(0\d|1[0-5])")
_SHORTENED = re.compile(r"\d([.,]\d+)?E\+\d\d")


class Column:
    """A column as its distinct cells, so that each is judged once."""

    def __init__(self, name: str, cells: list[Cell], rows: np.ndarray, notes: Notes) -> None:
        self.name, self.rows, self.notes = name, rows, notes
        sample = cells[::100]
        # Looking for repeats in a long column that has hardly any would only cost time.
        if len(sample) > 500 and len(set(sample)) > 0.98 * len(sample):
            self.index = np.arange(len(cells))
        else:
            self.index, distinct = pd.factorize(np.array(cells, dtype=object))
            cells = distinct.tolist()
        self.cells: list[Cell] = restore_all(cells)
        self.counts = np.bincount(self.index, minlength=len(self.cells))
        self.stored = np.zeros(len(self.cells), dtype=bool)
        if set(map(type, cells)) != {str}:
            self.stored[:] = [not isinstance(c, str) for c in self.cells]

    def select(self, chosen: np.ndarray) -> list:
        """The distinct cells for which `chosen` is true."""
        return list(compress(self.cells, chosen.tobytes())) if chosen.any() else []

    def among(self, values: Iterable[Cell]) -> np.ndarray:
        """Which distinct cells are among `values`."""
        wanted = frozenset(values)
        if wanted.isdisjoint(self.cells):
            return np.zeros(len(self.cells), dtype=bool)
        return np.fromiter(map(wanted.__contains__, self.cells), bool, len(self.cells))

    def where(self, chosen: np.ndarray) -> str:
        """The chosen cells and their rows, for a message."""
        shown = (c[:60] if isinstance(c, str) else c for c in dict.fromkeys(self.select(chosen)))
        return f"{listing(shown)} in {self.rows_of(chosen)}"

    def rows_of(self, chosen: np.ndarray) -> str:
        """The rows of the chosen cells, for a message."""
        rows = self.rows[chosen[self.index]]
        return f"row{'s' * (len(rows) > 1)} {listing(rows)}"

    def warn(self, warning: str) -> None:
        """Note a reservation about this column."""
        self.notes.warnings.append(f"The column {self.name!r} {warning}")

    def error(self, fault: str) -> DataError:
        """An error about this column."""
        return DataError(f"The column {self.name!r} {fault}")

    def refuse_errors(self, present: np.ndarray) -> None:
        """Refuse a spreadsheet's error values, which are neither data nor known to be missing."""
        if (bad := self.among(_ERRORS) & present).any():
            if UNCALCULATED in self.select(bad):
                raise self.error(
                    f"has a formula without a saved result: {self.where(bad)}. Open the workbook "
                    "in a spreadsheet program and save it again."
                )
            raise self.error(
                f"has the spreadsheet error {self.where(bad)}. Correct it, or if it means that "
                f"there is no value, {missing.REMEDY}."
            )


def as_text(column: Column) -> np.ndarray:
    """The cells verbatim, with NaN for the empty ones."""
    column.refuse_errors(column.among([UNCALCULATED]))
    return np.array([str(c) or np.nan for c in column.cells], dtype=object)[column.index]


def as_ids(column: Column) -> np.ndarray:
    """The cells verbatim. Each must identify a unit."""
    if (empty := column.among([""])).any():
        raise column.error(
            f"holds the ids, but is empty in {column.rows_of(empty)}. Give each unit an id, and "
            "delete other rows, such as notes or units of measurement."
        )
    column.refuse_errors(~empty)
    if rounded := [c for c in column.select(column.stored) if abs(c) >= EXACT_INTEGERS]:
        raise column.error(
            f"has ids too long to be stored as numbers: {column.where(column.among(rounded))}. "
            "Their last digits may be lost. Export the ids as text."
        )
    texts = column.select(~column.stored)
    if short := list(filter(_SHORTENED.fullmatch, texts)):
        column.warn(
            f"has ids that a spreadsheet has shortened: {column.where(column.among(short))}. "
            "Format the column as text and enter them again."
        )
    if totals := list(filter(TOTAL.fullmatch, texts)):
        column.warn(f"has {column.where(column.among(totals))}. Delete rows that are not units.")
    if powers := [text for text in texts if "e+" in text and whole_number(text) != text]:
        column.warn(
            f"has ids as R writes round numbers: {column.where(column.among(powers))}. They are "
            f"read in full, such as {whole_number(powers[0])}."
        )
        column.cells = [whole_number(c) if isinstance(c, str) else c for c in column.cells]
    return as_text(column)


def whole_number(text: str) -> str:
    """100000 for R's 1e+05, which is exact. Any other text is left as it is."""
    found = _POWER.fullmatch(text)
    if not found or len(found[2] or "") > int(found[3]):
        return text
    return found[1] + (found[2] or "").ljust(int(found[3]), "0")
