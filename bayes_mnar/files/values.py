"""Reading a column of data as numbers or labels, without changing any cell in silence."""

import re
import unicodedata
from collections import Counter

import numpy as np

from bayes_mnar.errors import listing
from bayes_mnar.files import missing, numerals
from bayes_mnar.files.cells import Column
from bayes_mnar.files.codes import likely_codes
from bayes_mnar.files.footers import ends_in_sum
from bayes_mnar.files.grid import Cell, cell

_TRUTH = {"true": 1.0, "false": 0.0}
_ZERO_PADDED = re.compile(r"0\d+")
# Labels such as 007, 1E5 or a long account number are codes, which a float would alter.
_CODE = re.compile(r"\d+([eE]\d+)?|0\d.*|.*\d{17}.*")
_DIGITS = re.compile(r"[-+\u2212]?\d[\d.,' \u00a0]*(?<=\d)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{4}.*")
_UNIT = re.compile(r"[$€£¥(] ?0\)?|0 ?[^\d\s]{1,5}")


class Values:
    """A column of data: which of its distinct cells are missing, and which are numbers."""

    def __init__(
        self, column: Column, codes: missing.Codes, convention: numerals.Convention
    ) -> None:
        self.column = column
        self.absent = column.among(missing.MARKERS)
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
            raise column.error(
                f"must hold finite numbers, but has {column.where(self.stray)}. Correct each, or "
                f"if it means that there is no value, {missing.REMEDY}{alternative}."
            )
        if self.doubtful:
            column.warn(
                f"has {column.where(column.among([self.doubtful]))}, read with a decimal point, "
                f"though the point could separate thousands. To settle it, {numerals.OPTION}."
            )
        values = self.numbers[column.index]
        self._flag_codes(values, "numbers")
        if ends_in_sum(values):
            column.warn(
                f"ends in the sum of its other values, in row {column.rows[-1]}. That row is read "
                "as a unit. Delete it if it is a total."
            )
        return values

    def as_labels(self) -> np.ndarray:
        """Text labels, with one spelling for each number and each accent."""
        column = self.column
        labels = np.array(list(map(self._label, column.cells, self.numbers)), dtype=object)
        labels[self.absent] = np.nan
        levels = list(dict.fromkeys(labels[~self.absent]))
        alike: dict[str, list[str]] = {}
        for label in levels:
            key = "".join(unicodedata.normalize("NFKC", label).casefold().split())
            alike.setdefault(key.lstrip("0") if key.isdigit() else key.rstrip("."), []).append(
                label
            )
        if twins := [label for group in alike.values() if len(group) > 1 for label in group]:
            column.warn(
                f"has labels that differ only in case, spacing or padding: {listing(twins)}. They "
                "are read as different categories. Spell them alike if they are the same."
            )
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
        remedy = f"write C({column.name}) in the formula if the values are categories"
        if not self._looks_numeric():
            if all(_DATE.fullmatch(str(c)) for c in column.select(~self.absent)):
                column.warn("holds dates, which are read as categories. Use days or years instead.")
            if (numbers := np.isfinite(self.numbers)).any():
                column.warn(
                    f"is read as categories, but mixes words with {column.where(numbers)}. Correct "
                    f"the words if it is a quantity, or else write C({column.name}) in the formula."
                )
            return self.as_labels()
        values = self.as_numbers(f", or {remedy}")
        whole = ~column.stored & (self.numbers == np.floor(self.numbers))
        if padded := next(filter(_ZERO_PADDED.fullmatch, column.select(whole)), None):
            column.warn(
                f"is read as numbers, so {padded!r} loses its leading zeros. Name it as the id "
                f"(--id) if it is one, or {remedy}."
            )
        return values

    def _flag_codes(self, values: np.ndarray, read_as: str) -> None:
        if found := likely_codes(values):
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

    def _label(self, value: Cell, number: float) -> str:
        if isinstance(value, str) and (self.unclear or np.isnan(number) or _CODE.fullmatch(value)):
            return unicodedata.normalize("NFC", re.sub(r"^(-?\d+)\.00?$", r"\1", value))
        return str(cell(number))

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
