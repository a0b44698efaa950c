"""Reading a column of cells as ids, text, numbers or labels, and reporting any change.

A `Column` holds each distinct cell once. Every boolean mask here has a value for each distinct
cell, not for each row, and ``values[column.cell_index]`` expands a result to the rows.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, format_list
from bayes_mnar.files import numerals
from bayes_mnar.files.footers import TOTAL_LABEL, is_last_value_a_sum
from bayes_mnar.files.grid import (
    EXACT_INTEGER_LIMIT,
    MISSING_MARKERS,
    UNCALCULATED,
    Cell,
    ColumnFinding,
    Problem,
    ReadingNotes,
    format_rows,
)
from bayes_mnar.files.labels import (
    advise_categories,
    describe_spelling_faults,
    describe_type_faults,
    is_not_applicable_label,
)
from bayes_mnar.files.missing import (
    DECLARE_MISSING_ADVICE,
    CodeSet,
    find_likely_codes,
    restore_sas_zeros,
)
from bayes_mnar.files.numerals import DECIMAL_ADVICE, MarkChoice, MarkContext, UnclearMarkError
from bayes_mnar.files.safe_csv import clean_cells
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_SPREADSHEET_ERRORS = frozenset(
    {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!", UNCALCULATED}
)
_MAX_CHARACTERS_SHOWN = 60
_LIKELY_CODES = Problem(
    cause="Some values look like missing codes, but were read as data.",
    remedy="If they are codes, declare them for their column with missing_codes=.",
)

_ZERO_PADDED = re.compile(r"0\d+")
"""A whole number with a leading zero."""
_CHOICE_LIST = re.compile(r"\d\d?(, ?\d\d?)*")
"""One or more small numbers with commas between them, such as "1,3,12"."""
_NUMERAL = re.compile(r"[-+\u2212]?\d[\d.,' \u00a0]*(?<=\d)")
"""A run of digits with any sign, decimal mark and thousands separators."""
_SHAPE_WITH_UNIT = re.compile(r"[$€£¥(] ?0\)?|0 ?[^\d\s]{1,5}")
"""A number, written as 0, with a currency sign, brackets or a short unit: "$0", "(0)", "0 kg"."""
_R_EXPONENT = re.compile(r"(?P<digit>[1-9])(?:\.(?P<decimals>\d+))?e\+(?P<power>0\d|1[0-5])")
"""A round number as R writes it, such as 1e+05 or 1.5e+07."""
_SPREADSHEET_EXPONENT = re.compile(r"\d([.,]\d+)?E\+\d\d")
"""A long number as a spreadsheet shortens it, such as 1.23E+15."""
_ABBREVIATION = re.compile("[A-Z]{2,4}")
"""Two to four capital letters, such as the code of a country."""
_ZERO_DECIMALS = re.compile(r"^(-?\d+)\.00?$")
"""A whole number with .0 or .00. Its group is the number without that."""
_TRAILING_ZEROS = re.compile(r"^(-?(?:0|[1-9]\d*)\.\d*[1-9])0+$")
"""A decimal that ends in zeros, such as 2.50. Its group is the number without them."""


class Column:
    """A column as its distinct cells, so that each is judged once.

    Attributes
    ----------
    cells : list
        The distinct cells, trimmed. A column with hardly any repeats keeps a cell for each row.
    cell_index : ndarray
        For each row, the position of its cell in `cells`.
    counts : ndarray
        For each distinct cell, its number of rows.
    is_float : ndarray
        For each distinct cell, whether it is a stored number and not text.
    """

    def __init__(
        self, name: str, cells: list[Cell], row_numbers: Integers, notes: ReadingNotes
    ) -> None:
        """Take a cell for each row. The column's warnings will go to `notes`."""
        self.name = name
        self.row_numbers = row_numbers
        self.notes = notes
        if _has_few_repeats(cells):  # Looking for them would only cost time.
            self.cell_index = np.arange(len(cells))
        else:
            self.cell_index, distinct_cells = pd.factorize(np.array(cells, dtype=object))
            cells = distinct_cells.tolist()
        self.cells: list[Cell] = clean_cells(cells)
        self.counts = np.bincount(self.cell_index, minlength=len(self.cells))
        self.is_float = np.zeros(len(self.cells), dtype=bool)
        if set(map(type, cells)) != {str}:
            self.is_float[:] = [not isinstance(cell, str) for cell in self.cells]

    def select(self, mask: Flags) -> list:
        """Return the distinct cells for which `mask` is true."""
        return list(compress(self.cells, mask.tobytes())) if mask.any() else []

    def mark(self, values: Iterable[Cell]) -> Flags:
        """Return which distinct cells are among `values`."""
        wanted = frozenset(values)
        if wanted.isdisjoint(self.cells):
            return np.zeros(len(self.cells), dtype=bool)
        return np.fromiter(map(wanted.__contains__, self.cells), bool, len(self.cells))

    def describe_cells(self, mask: Flags) -> str:
        """List the marked cells and their rows for a message, as in "'x' in rows 3, 7"."""
        return f"{self.list_cells(mask)} in {self.describe_rows(mask)}"

    def list_cells(self, mask: Flags) -> str:
        """List the marked cells for a message."""
        shortened = (
            cell[:_MAX_CHARACTERS_SHOWN] if isinstance(cell, str) else cell
            for cell in dict.fromkeys(self.select(mask))
        )
        return format_list(shortened)

    def describe_values(self, values: Iterable[Cell]) -> str:
        """Do `describe_cells` for the cells that are among `values`."""
        return self.describe_cells(self.mark(values))

    def describe_rows(self, mask: Flags) -> str:
        """List the rows of the marked cells for a message, as in "rows 3, 7"."""
        return format_rows(self.row_numbers[mask[self.cell_index]])

    def warn(self, fault: str) -> None:
        """Add a warning that starts with this column's name."""
        self.notes.warnings.append(f"The column {self.name!r} {fault}")

    def report(self, problem: Problem, finding: ColumnFinding) -> None:
        """Add this column to the file's one warning on a problem."""
        self.notes.findings.setdefault(problem, {})[self.name] = finding

    def make_error(self, fault: str) -> DataError:
        """Return an error whose message starts with this column's name."""
        return DataError(f"The column {self.name!r} {fault}")

    def refuse_spreadsheet_errors(self, mask: Flags) -> None:
        """Refuse errors such as #DIV/0! among the marked cells: neither data nor surely missing."""
        is_error = self.mark(_SPREADSHEET_ERRORS) & mask
        if not is_error.any():
            return
        if UNCALCULATED in self.select(is_error):
            raise self.make_error(
                f"has a formula without a saved result: {self.describe_cells(is_error)}. Open the "
                "workbook in a spreadsheet program and save it again."
            )
        raise self.make_error(
            f"has the spreadsheet error {self.describe_cells(is_error)}. Correct it, or if it "
            f"means that there is no value, {DECLARE_MISSING_ADVICE}."
        )


def _has_few_repeats(cells: list[Cell]) -> bool:
    """Return whether a column is long and, judged by every hundredth cell, nearly all distinct."""
    sample = cells[::100]
    return len(sample) > 500 and len(set(sample)) > 0.98 * len(sample)


def read_text(column: Column, missing_codes: CodeSet) -> np.ndarray:
    """Return each row's cell verbatim, with NaN for those that stand for no value."""
    texts = np.array(list(map(str, column.cells)), dtype=object)
    texts[column.mark(MISSING_MARKERS) | missing_codes.match(column.cells)] = np.nan
    return texts[column.cell_index]


def read_ids(column: Column, missing_codes: CodeSet) -> np.ndarray:
    """Return each row's id as text. Refuse empty or rounded ids, and warn of doubtful ones."""
    is_blank = column.mark(choose_blank_id_markers(column.cells))
    is_blank |= missing_codes.match(column.cells)
    if is_blank.any():
        raise column.make_error(
            f"holds the ids, but is empty in {column.describe_rows(is_blank)}. Give each unit an "
            "id, and delete other rows, such as notes or units of measurement."
        )
    column.refuse_spreadsheet_errors(~is_blank)
    numbers = column.select(column.is_float)
    rounded = [number for number in numbers if abs(number) >= EXACT_INTEGER_LIMIT]
    if rounded:
        raise column.make_error(
            f"has ids too long to be stored as numbers: {column.describe_values(rounded)}. Their "
            "last digits may be lost. Export the ids as text."
        )

    texts = column.select(~column.is_float)
    shortened = list(filter(_SPREADSHEET_EXPONENT.fullmatch, texts))
    if shortened:
        column.warn(
            "has ids that a spreadsheet has shortened. It has "
            f"{column.describe_values(shortened)}. Format the column as text and enter them again."
        )
    totals = list(filter(TOTAL_LABEL.fullmatch, texts))
    if totals:
        column.warn(
            "has ids that look like the labels of totals. It has "
            f"{column.describe_values(totals)}. Delete rows that are not units."
        )
    with_exponent = [text for text in texts if "e+" in text and expand_exponent(text) != text]
    if with_exponent:
        column.warn(
            "has ids in scientific notation, as R writes round numbers. It has "
            f"{column.describe_values(with_exponent)}. They are read in full, such as "
            f"{expand_exponent(with_exponent[0])}."
        )
        column.cells = [
            expand_exponent(cell) if isinstance(cell, str) else cell for cell in column.cells
        ]
    return np.array(list(map(str, column.cells)), dtype=object)[column.cell_index]


def choose_blank_id_markers(ids: Sequence[Cell]) -> frozenset[str]:
    """Return the texts that stand for no id in this column.

    Among ids that are numbers, any marker such as NA does. Among words, such as the codes of
    countries, NA may be an id itself, so only empty text does.
    """
    if (MISSING_MARKERS - {""}).isdisjoint(ids):
        return MISSING_MARKERS
    proper_ids = [str(value) for value in ids if value not in MISSING_MARKERS]
    if proper_ids and all(map(numerals.is_number, proper_ids)):
        return MISSING_MARKERS
    return frozenset([""])


def expand_exponent(text: str) -> str:
    """Return "100000" for R's "1e+05", which is exact, and any other text as it is."""
    match = _R_EXPONENT.fullmatch(text)
    if not match:
        return text
    decimals = match["decimals"] or ""
    power = int(match["power"])
    if len(decimals) > power:
        return text
    return match["digit"] + decimals.ljust(power, "0")


class DataColumn:
    """A column of data, whose distinct cells are sorted into missing, numbers and stray text.

    Each `read_` method returns a value for each row.

    Attributes
    ----------
    is_missing : ndarray
        Whether each distinct cell is a marker such as NA, or a declared missing code.
    numbers : ndarray
        The number that each distinct cell spells, or NaN.
    is_stray : ndarray
        Whether each distinct cell is neither missing nor a finite number.
    mark_choice : MarkChoice
        The decimal mark with which `numbers` were read.
    """

    def __init__(
        self,
        column: Column,
        missing_codes: CodeSet,
        mark_context: MarkContext,
        no_answer_codes: Collection[object] = (),
    ) -> None:
        """Parse the cells. The `no_answer_codes` are labelled so, and get a warning elsewhere."""
        self.column = column
        self._mark_context = mark_context
        self._no_answer_codes = no_answer_codes

        self.is_missing = column.mark(MISSING_MARKERS)
        if missing_codes.words:
            texts = column.select(~column.is_float)
            self.is_missing |= column.mark(t for t in texts if t.casefold() in missing_codes.words)
        is_text = ~self.is_missing & ~column.is_float
        texts = column.select(is_text)

        self._mark_error: UnclearMarkError | None = None
        try:
            self.mark_choice = numerals.choose_decimal_mark(texts, mark_context)
        except UnclearMarkError as error:  # It matters only if the column turns out to be numbers.
            self._mark_error = error
            self.mark_choice = MarkChoice(".")
        self.numbers = np.full(len(column.cells), np.nan)
        self.numbers[column.is_float] = column.select(column.is_float)
        self.numbers[is_text] = numerals.parse_numbers(texts, self.mark_choice.mark)

        self.is_missing |= np.isin(self.numbers, missing_codes.numbers)
        self.numbers[self.is_missing] = np.nan
        self.is_stray = ~self.is_missing & ~np.isfinite(self.numbers)
        if self.is_stray.any():
            column.refuse_spreadsheet_errors(self.is_stray)
        self._record_missing_counts()

    def read_numbers(self, further_advice: str = "") -> Floats:
        """Return floats, with NaN only for the cells that are known to be missing.

        TRUE and FALSE become 1 and 0. Other text is refused, in a message that ends with any
        `further_advice`.
        """
        column = self.column
        if self._is_boolean():
            words = column.select(self.is_stray)
            self.numbers[self.is_stray] = [_TRUTH_VALUES[word.casefold()] for word in words]
            return self.numbers[column.cell_index]
        if self._mark_error:
            raise column.make_error(
                f"{self._mark_error.fault}: {column.describe_values(self._mark_error.examples)}. "
                f"Write all its numbers one way, or {DECIMAL_ADVICE}."
            )
        if self.is_stray.any():
            raise column.make_error(self._explain_stray_text(further_advice))

        doubtful_text = self.mark_choice.doubtful_text
        if doubtful_text:
            column.warn(
                "was read with a decimal point, though the point could separate thousands. It has "
                f"{column.describe_values([doubtful_text])}. To confirm or change that, "
                f"{DECIMAL_ADVICE}."
            )
        values = restore_sas_zeros(self.numbers)[column.cell_index]
        self._warn_of_likely_codes(values)
        if is_last_value_a_sum(values):
            column.warn(
                f"ends in the sum of its other values, in row {column.row_numbers[-1]}. That row "
                "is read as a unit. Delete it if it is a total."
            )
        return values

    def read_labels(self) -> np.ndarray:
        """Return labels as written, but with one spelling for 2 and 2.0, and for each accent."""
        column = self.column
        labels = np.array(_standardise_labels(column.cells), dtype=object)
        labels[self.is_missing] = np.nan
        levels = list(dict.fromkeys(labels[~self.is_missing]))
        for fault in describe_spelling_faults(levels):
            column.warn(fault)
        if levels and "NA" in column.cells and all(map(_ABBREVIATION.fullmatch, levels)):
            column.warn(
                "has 'NA', which is read as missing. See "
                f"{column.describe_rows(column.mark(['NA']))}. If it is an abbreviation like the "
                "other labels, spell it another way."
            )
            column.notes.loss_warnings.append(column.notes.warnings[-1])
        self._warn_of_likely_codes(self.numbers[column.cell_index])
        return labels[column.cell_index]

    def read_outcome(self) -> np.ndarray:
        """Return an outcome that may have levels: as numbers if it looks so, and else as labels."""
        if self._is_boolean() or self._is_mostly_numeric():
            return self.read_numbers()
        return self.read_labels()

    def read_inferred(self) -> np.ndarray:
        """Return booleans, labels or numbers, whichever the cells are, and warn of any doubt."""
        column = self.column
        if self._is_boolean():
            values = self.read_numbers()
            return values if self.is_missing.any() else values.astype(bool)
        categories_advice = advise_categories(column.name)
        if self._has_choice_lists():
            column.warn(
                "has values with commas, which are read as lists of choices and so as categories. "
                f"It has {column.describe_cells(self._mark_commas())}. If they are decimals, "
                f"{DECIMAL_ADVICE}. If not, {categories_advice}."
            )
            return self.read_labels()
        if not self._is_mostly_numeric():
            levels = list(map(str, column.select(~self.is_missing)))
            for fault in describe_type_faults(column.name, levels, column.describe_values):
                column.warn(fault)
            return self.read_labels()

        remedy = f"{categories_advice} if the values are categories"
        values = self.read_numbers(further_advice=f", or {remedy}")
        is_integer_text = ~column.is_float & (self.numbers == np.floor(self.numbers))
        padded = next(filter(_ZERO_PADDED.fullmatch, column.select(is_integer_text)), None)
        if padded:
            column.warn(
                f"is read as numbers, so {padded!r} loses its leading zeros. To keep it as text, "
                f"name it in id= or columns=. If the values are categories, {categories_advice}."
            )
        return values

    def _is_boolean(self) -> bool:
        """Return whether the column has values, and all of them are TRUE or FALSE in any case."""
        has_only_text = self.is_stray.any() and (self.is_stray | self.is_missing).all()
        if not has_only_text:
            return False
        words = self.column.select(self.is_stray)
        return all(str(word).casefold() in _TRUTH_VALUES for word in words)

    def _is_mostly_numeric(self) -> bool:
        """Return whether half of the distinct values, or most of the rows' values, are numbers.

        Numbers count even with the other decimal mark, or with a unit or currency sign that three
        distinct cells share. Reading the column as numbers then reports those cells.
        """
        column = self.column
        if not self.is_stray.any():
            return True
        # A cell's shape is its text with 0 for each number, so "72 kg" has the shape "0 kg".
        shape_by_cell = {
            cell: _NUMERAL.sub("0", str(cell)) for cell in column.select(self.is_stray)
        }
        shared_units = {
            shape
            for shape, count in Counter(shape_by_cell.values()).items()
            if count > 2 and _SHAPE_WITH_UNIT.fullmatch(shape)
        }
        is_word = column.mark(
            cell
            for cell, shape in shape_by_cell.items()
            if shape not in shared_units and not numerals.is_number(str(cell))
        )
        is_number = ~self.is_missing & ~is_word
        if is_number.sum() >= is_word.sum():
            return True
        return bool(column.counts[is_number].sum() > column.counts[is_word].sum())

    def _has_choice_lists(self) -> bool:
        """Return whether cells such as "1,2" are several answers to a question, and not decimals.

        They are if other columns have decimal points, or if the file is separated by commas and
        every list ascends.
        """
        context = self._mark_context
        if context.stated_mark or not (self.mark_choice.mark == "," or self.is_stray.any()):
            return False
        texts = list(map(str, self.column.select(~self.is_missing)))
        if not self._mark_commas().any() or not all(map(_CHOICE_LIST.fullmatch, texts)):
            return False
        choice_lists = [list(map(int, text.split(","))) for text in texts]
        are_ascending = all(choices == sorted(set(choices)) for choices in choice_lists)
        return "." in context.find_marks_in_file() or (are_ascending and context.separator == ",")

    def _mark_commas(self) -> Flags:
        """Return which distinct cells are values with a comma in them."""
        has_comma = np.array(["," in str(cell) for cell in self.column.cells], dtype=bool)
        return has_comma & ~self.is_missing

    def _explain_stray_text(self, further_advice: str) -> str:
        """Say which cells of a numeric column are not numbers, and what can be done."""
        column = self.column
        if not further_advice and not np.isfinite(self.numbers).any():
            further_advice = ". An outcome of labels needs family='auto'"
        not_applicable = list(filter(is_not_applicable_label, column.select(self.is_stray)))
        if not_applicable:
            further_advice += (
                ". To leave out the units to which the question does not apply, declare "
                f"{format_list(not_applicable)} with not_applicable="
            )
        return (
            f"must hold finite numbers, but has {column.describe_cells(self.is_stray)}. Correct "
            f"each, or if it means that there is no value, {DECLARE_MISSING_ADVICE}"
            f"{further_advice}."
        )

    def _warn_of_likely_codes(self, row_values: Floats) -> None:
        """Warn of values such as -99 that look like missing codes, but were not declared."""
        column = self.column
        codes = [
            code for code in find_likely_codes(row_values) if code not in self._no_answer_codes
        ]
        if codes:
            column.notes.coded_columns.append(column.name)
            is_code = np.isin(self.numbers, codes)
            finding = ColumnFinding(column.list_cells(is_code), column.describe_rows(is_code))
            column.report(_LIKELY_CODES, finding)

    def _record_missing_counts(self) -> None:
        """Add to the file's description how many rows have each kind of missing cell."""
        column = self.column
        count_by_marker: Counter[str] = Counter()
        missing_cells = column.select(self.is_missing)
        for cell, count in zip(missing_cells, column.counts[self.is_missing], strict=True):
            marker = "empty" if cell == "" else repr(str(cell))
            count_by_marker[marker] += int(count)
        if count_by_marker:
            column.notes.description[f"missing in {column.name}"] = ", ".join(
                f"{marker}: {count:,}" for marker, count in sorted(count_by_marker.items())
            )


def _standardise_labels(cells: list[Cell]) -> list[str]:
    """Return cells as labels, with 2 for 2.0, 2.5 for 2.50, and one form of each accented letter.

    Trailing zeros stay if dropping them would merge labels. Those are codes, as are 1.1 and 1.10.
    """
    labels = [_ZERO_DECIMALS.sub(r"\1", str(cell)) for cell in cells]
    shortened = [_TRAILING_ZEROS.sub(r"\1", label) for label in labels]
    if len(set(shortened)) == len(set(labels)):
        labels = shortened
    return [unicodedata.normalize("NFC", label) for label in labels]
