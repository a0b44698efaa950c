"""Reading a column as ids, text, numbers or labels, without changing any cell in silence."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, format_list
from bayes_mnar.files import missing, numerals
from bayes_mnar.files.grid import EXACT_INTEGERS, MARKERS, UNCALCULATED, Cell, Notes
from bayes_mnar.files.labels import (
    as_categories,
    declaring,
    kind_faults,
    means_not_applicable,
    spelling_faults,
)
from bayes_mnar.files.layout import TOTAL, ends_in_sum
from bayes_mnar.files.missing import likely_codes, without_sas_zeros
from bayes_mnar.files.safe_csv import restore_all

_TRUTH = {"true": 1.0, "false": 0.0}
_ZERO_PADDED = re.compile(r"0\d+")
_CHOICES = re.compile(r"\d\d?(, ?\d\d?)*")
_DIGITS = re.compile(r"[-+\u2212]?\d[\d.,' \u00a0]*(?<=\d)")
_UNIT = re.compile(r"[$€£¥(] ?0\)?|0 ?[^\d\s]{1,5}")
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
        return f"{format_list(shown)} in {self.rows_of(chosen)}"

    def rows_of(self, chosen: np.ndarray) -> str:
        """The rows of the chosen cells, for a message."""
        rows = self.rows[chosen[self.index]]
        return f"row{'s' * (len(rows) > 1)} {format_list(rows)}"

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


def as_text(column: Column, codes: missing.Codes) -> np.ndarray:
    """The cells verbatim, with NaN for those that stand for no value."""
    column.refuse_errors(column.among([UNCALCULATED]))
    cells = np.array(list(map(str, column.cells)), dtype=object)
    cells[column.among(MARKERS) | codes.among(column.cells)] = np.nan
    return cells[column.index]


def as_ids(column: Column, codes: missing.Codes) -> np.ndarray:
    """The cells verbatim. Each must identify a unit."""
    if (empty := column.among(blank_ids(column.cells)) | codes.among(column.cells)).any():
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
    return np.array(list(map(str, column.cells)), dtype=object)[column.index]


def blank_ids(ids: Sequence[Cell]) -> frozenset[str]:
    """What stands for no id. Among ids that are words, such as countries, NA is one of them."""
    if (MARKERS - {""}).isdisjoint(ids):
        return MARKERS
    others = [str(value) for value in ids if value not in MARKERS]
    return MARKERS if others and all(map(numerals.is_number, others)) else frozenset([""])


def whole_number(text: str) -> str:
    """100000 for R's 1e+05, which is exact. Any other text is left as it is."""
    found = _POWER.fullmatch(text)
    if not found or len(found[2] or "") > int(found[3]):
        return text
    return found[1] + (found[2] or "").ljust(int(found[3]), "0")


class Values:
    """A column of data: which of its distinct cells are missing, and which are numbers."""

    def __init__(
        self,
        column: Column,
        codes: missing.Codes,
        convention: numerals.Convention,
        labelled: Collection[object] = (),
    ) -> None:
        """The codes that are `labelled` as no answer have a warning of their own."""
        self.column, self._convention, self._labelled = column, convention, labelled
        self.absent = column.among(MARKERS)
        if codes.words:
            self.absent |= column.among(
                text for text in column.select(~column.stored) if text.casefold() in codes.words
            )
        written = ~self.absent & ~column.stored
        texts = column.select(written)
        self.numbers = np.full(len(column.cells), np.nan)
        self.numbers[column.stored] = column.select(column.stored)
        self.unclear: numerals.UnclearMark | None = None
        self.mark = "."
        self.doubtful: str | None = None
        try:
            self.mark, self.doubtful = numerals.decimal_mark(texts, convention)
        except numerals.UnclearMark as unclear:
            # It matters only if the column turns out to be numbers.
            self.unclear = unclear
        self.numbers[written] = numerals.parse_all(texts, self.mark)
        self.absent |= np.isin(self.numbers, codes.numbers)
        self.numbers[self.absent] = np.nan
        self.stray = ~self.absent & ~np.isfinite(self.numbers)
        if self.stray.any():
            column.refuse_errors(self.stray)
        self._count_missing()

    def as_numbers(self, alternative: str = "") -> np.ndarray:
        """Floats, with NaN only for the cells that are known to be missing."""
        column = self.column
        if self._is_boolean():
            self.numbers[self.stray] = [_TRUTH[c.casefold()] for c in column.select(self.stray)]
            return self.numbers[column.index]
        if self.unclear:
            reason, *texts = self.unclear.args
            raise column.error(
                f"{reason}: {column.where(column.among(texts))}. Write all its numbers one way, "
                f"or {numerals.OPTION}."
            )
        if self.stray.any():
            if not alternative and not np.isfinite(self.numbers).any():
                alternative = ". An outcome of labels needs family='auto' (--family auto)"
            if skips := list(filter(means_not_applicable, column.select(self.stray))):
                remedy = declaring("not_applicable", column.name, skips)
                alternative += f". To leave out the units to which it does not apply, {remedy}"
            raise column.error(
                f"must hold finite numbers, but has {column.where(self.stray)}. Correct each, or "
                f"if it means that there is no value, {missing.REMEDY}{alternative}."
            )
        if self.doubtful:
            column.warn(
                f"has {column.where(column.among([self.doubtful]))}, read with a decimal point, "
                f"though the point could separate thousands. To settle it, {numerals.OPTION}."
            )
        values = without_sas_zeros(self.numbers)[column.index]
        self._flag_codes(values, "numbers")
        if ends_in_sum(values):
            column.warn(
                f"ends in the sum of its other values, in row {column.rows[-1]}. That row is read "
                "as a unit. Delete it if it is a total."
            )
        return values

    def as_labels(self) -> np.ndarray:
        """Labels as they are written, but with one spelling for 2 and 2.0, and for each accent."""
        column = self.column
        labels = np.array(_labels(column.cells), dtype=object)
        labels[self.absent] = np.nan
        levels = list(dict.fromkeys(labels[~self.absent]))
        for fault in spelling_faults(levels):
            column.warn(fault)
        if levels and "NA" in column.cells and all(re.fullmatch("[A-Z]{2,4}", x) for x in levels):
            column.warn(
                f"has {column.where(column.among(['NA']))}, read as missing. If it is an "
                "abbreviation like the other labels, spell it another way."
            )
            column.notes.losses.append(column.notes.warnings[-1])
        self._flag_codes(self.numbers[column.index], "categories")
        return labels[column.index]

    def inferred(self) -> np.ndarray:
        """Numbers, booleans or labels, whichever the cells are."""
        column = self.column
        if self._is_boolean():
            values = self.as_numbers()
            return values if self.absent.any() else values.astype(bool)
        remedy = f"{as_categories(column.name)} if the values are categories"
        if self._lists_choices():
            column.warn(
                f"has {column.where(self._with_comma)}, read as lists of choices and so as "
                f"categories. If they are decimals, {numerals.OPTION}. If not, "
                f"{as_categories(column.name)}."
            )
            return self.as_labels()
        if not self._looks_numeric():
            levels = list(map(str, column.select(~self.absent)))
            for fault in kind_faults(column.name, levels, lambda t: column.where(column.among(t))):
                column.warn(fault)
            return self.as_labels()
        values = self.as_numbers(f", or {remedy}")
        whole = ~column.stored & (self.numbers == np.floor(self.numbers))
        if padded := next(filter(_ZERO_PADDED.fullmatch, column.select(whole)), None):
            column.warn(
                f"is read as numbers, so {padded!r} loses its leading zeros. To keep it as text, "
                f"name it as the id or in columns= (--id, --column). For categories, {remedy}."
            )
        return values

    def as_levels(self) -> np.ndarray:
        """An outcome that may be labels: numbers if it looks like them, and else its labels."""
        return (
            self.as_numbers() if self._is_boolean() or self._looks_numeric() else self.as_labels()
        )

    @property
    def _with_comma(self) -> np.ndarray:
        return ~self.absent & np.array(["," in str(c) for c in self.column.cells], dtype=bool)

    def _lists_choices(self) -> bool:
        """Whether cells such as "1,2" are several answers, in a file without decimal commas."""
        convention = self._convention
        if convention.given or not (self.mark == "," or self.stray.any()):
            return False
        cells = list(map(str, self.column.select(~self.absent)))
        if not self._with_comma.any() or not all(map(_CHOICES.fullmatch, cells)):
            return False
        lists = [[int(part) for part in text.split(",")] for text in cells]
        in_order = all(choices == sorted(set(choices)) for choices in lists)
        return "." in convention.elsewhere() or (in_order and convention.separator == ",")

    def _flag_codes(self, values: np.ndarray, read_as: str) -> None:
        if found := [code for code in likely_codes(values) if code not in self._labelled]:
            self.column.notes.coded.append(self.column.name)
            self.column.warn(
                f"has {self.column.where(np.isin(self.numbers, list(found)))}, read as {read_as}. "
                f"If such a value means that there is no answer, {missing.REMEDY}."
            )

    def _is_boolean(self) -> bool:
        only_text = self.stray.any() and (self.stray | self.absent).all()
        return bool(only_text) and all(
            str(c).casefold() in _TRUTH for c in self.column.select(self.stray)
        )

    def _looks_numeric(self) -> bool:
        column = self.column
        if not self.stray.any():
            return True
        shapes = {text: _DIGITS.sub("0", str(text)) for text in column.select(self.stray)}
        usual = Counter(shapes.values())
        # Numbers that all carry one unit or currency sign are numbers with stray text too.
        with_unit = {
            shape for shape, count in usual.items() if count > 2 and _UNIT.fullmatch(shape)
        }
        words = column.among(
            text
            for text, shape in shapes.items()
            if shape not in with_unit and not numerals.is_number(str(text))
        )
        numbers = ~self.absent & ~words
        counts = column.counts
        return bool(numbers.sum() >= words.sum() or counts[numbers].sum() > counts[words].sum())

    def _count_missing(self) -> None:
        column = self.column
        found: Counter[str] = Counter()
        for value, count in zip(
            column.select(self.absent), column.counts[self.absent], strict=True
        ):
            found[repr(str(value)) if value != "" else "empty"] += int(count)
        if found:
            column.notes.description[f"missing in {column.name}"] = ", ".join(
                f"{marker}: {count:,}" for marker, count in sorted(found.items())
            )


def _labels(cells: list[Cell]) -> list[str]:
    """2.50 is written 2.5, unless the column has both. Then they are codes, as are 1.1 and 1.10."""
    written = [re.sub(r"^(-?\d+)\.00?$", r"\1", str(value)) for value in cells]
    short = [re.sub(r"^(-?(?:0|[1-9]\d*)\.\d*[1-9])0+$", r"\1", text) for text in written]
    chosen = short if len(set(short)) == len(set(written)) else written
    return [unicodedata.normalize("NFC", text) for text in chosen]
