"""Reading a column of data as numbers or labels, without changing any cell in silence."""

import re
import unicodedata
from collections import Counter

import numpy as np

from bayes_mnar.files import missing, numerals
from bayes_mnar.files.cells import Column
from bayes_mnar.files.grid import Cell
from bayes_mnar.files.labels import as_categories, kind_faults, spelling_faults
from bayes_mnar.files.layout import ends_in_sum
from bayes_mnar.files.markers import MARKERS
from bayes_mnar.files.missing import likely_codes, without_sas_zeros

_TRUTH = {"true": 1.0, "false": 0.0}
_ZERO_PADDED = re.compile(r"0\d+")
_CHOICES = re.compile(r"\d\d?(, ?\d\d?)*")
_DIGITS = re.compile(r"[-+\u2212]?\d[\d.,' \u00a0]*(?<=\d)")
_UNIT = re.compile(r"[$€£¥(] ?0\)?|0 ?[^\d\s]{1,5}")


class Values:
    """A column of data: which of its distinct cells are missing, and which are numbers."""

    def __init__(
        self, column: Column, codes: missing.Codes, convention: numerals.Convention
    ) -> None:
        self.column, self._convention = column, convention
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
                f"is read as numbers, so {padded!r} loses its leading zeros. Name it as the id "
                f"(--id) if it is one, or {remedy}."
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
        if found := likely_codes(values):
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
