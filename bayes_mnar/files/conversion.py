"""Turning a file's `Grid` of cells into a data frame, each column as its `Role` asks.

A carried column is one that nothing names. It is read so that no cell is changed or refused, and
becomes numbers only where that loses nothing. A model that later uses it checks it then.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from string import ascii_letters

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, FileError, format_list
from bayes_mnar.files import labels, numerals
from bayes_mnar.files.codebook import NUMBER, TEXT, Codebook, ColumnInfo
from bayes_mnar.files.encoding import check_guessed_text
from bayes_mnar.files.grid import (
    MISSING_MARKERS,
    UNCALCULATED,
    Cell,
    ColumnFinding,
    Grid,
    Problem,
    ReadingNotes,
    StatedLevels,
)
from bayes_mnar.files.headers import to_texts
from bayes_mnar.files.missing import CodeSet
from bayes_mnar.files.study_codes import resolve_codes
from bayes_mnar.files.values import Column, DataColumn, read_ids, read_text
from bayes_mnar.numerics.compiled import Flags, Integers


class Role(StrEnum):
    """How a column is to be read. All but the last are parameters of `read_table`."""

    ID = "id"
    TEXT = "text"
    NUMERIC = "numeric"
    LEVELS = "levels"
    """An outcome that may be numbers or labels."""
    CATEGORICAL = "categorical"
    INFERRED = "inferred"
    """A covariate that may be numbers, booleans or labels."""
    CARRIED = "carried"
    """A column that was not named."""


VERBATIM_ROLES = (Role.ID, Role.TEXT)
OUTCOME_ROLES = (Role.NUMERIC, Role.LEVELS)
_MAYBE_NUMERIC_ROLES = (*OUTCOME_ROLES, Role.INFERRED, Role.CARRIED)
_DATA_READERS = {
    Role.LEVELS: DataColumn.read_outcome,
    Role.NUMERIC: DataColumn.read_numbers,
    Role.CATEGORICAL: DataColumn.read_labels,
    Role.INFERRED: DataColumn.read_inferred,
    Role.CARRIED: DataColumn.read_inferred,
}
_NOT_APPLICABLE_LABELS = Problem(
    cause="Some rows are labelled as not applicable, but still count as units of the study.",
    remedy=(
        "If the question does not apply to them, declare the code for its column with "
        "not_applicable=. If they should have answered, use missing_codes=."
    ),
)
_NO_ANSWER_LABELS = Problem(
    cause="Some codes are labelled as no answer, but were read as numbers.",
    remedy="To treat them as missing, declare them for their column with missing_codes=.",
)
_LABELLED_NUMBERS = Problem(
    cause="Some columns were read as numbers, although each of their values has a label.",
    remedy="If such a column is a categorical covariate, write C() around its name in the formula.",
)
_TAGGED_MISSING = frozenset(f".{letter}" for letter in ascii_letters)
"""Stata's and SAS's .a to .z."""
_IDENTIFIER = re.compile(r"0\d+(\.\d+)?|-?\d{16,}(\.0+)?|\+\d{7,}")
"""Leading zeros, more digits than a float holds, or an international phone number."""


@dataclass(frozen=True)
class Conversion:
    """A file's table, and how each of its wanted columns is to be read. It is converted once."""

    grid: Grid
    positions: Mapping[str, int]
    """The position in the grid of each wanted column."""
    roles: Mapping[str, Role]
    user_codes: Mapping[str, list[Cell]]
    """Each column's missing codes, beside those that the file declares."""
    decimal: str | None
    """The decimal mark, if the user stated it."""
    notes: ReadingNotes
    unanalysed: Collection[str]
    """The carried columns that will not be analysed, and so need no warnings."""
    _decimal_comma_columns: list[str] = field(default_factory=list, init=False)

    def convert(self) -> tuple[pd.DataFrame, Codebook]:
        """Return the frame, with its value labels, and its codebook."""
        columns = {}
        codebook = Codebook()
        for name, position in self.positions.items():
            notes = ReadingNotes() if name in self.unanalysed else self.notes
            column = Column(name, self.grid.read_cells(position), self.grid.row_numbers, notes)
            columns[name] = self._read_column(column)
            codebook[name] = self._describe_column(column, columns[name])
            # Even in such a column, a lost cell matters unless the codebook can restore it.
            if name in self.unanalysed and "originals" not in codebook[name]:
                self.notes.warnings += notes.loss_warnings
        if self._decimal_comma_columns:
            names = format_list(self._decimal_comma_columns)
            self.notes.description["decimal mark"] = f"comma in {names}"
        elif self.grid.separator is not None:
            self.notes.description["decimal mark"] = "point"

        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self.grid.row_numbers)))
        labels_by_column = {
            name: self._get_labels(name) for name in columns if self._get_labels(name)
        }
        if labels_by_column:
            frame.attrs[labels.VALUE_LABELS_KEY] = labels_by_column
            # Reading them back turns codes such as "1" into numbers.
            frame.attrs[labels.VALUE_LABELS_KEY] = labels.get_value_labels(frame)
        return frame, codebook

    def _get_labels(self, name: str) -> dict[Cell, str]:
        return self.grid.value_labels.get(self.positions[name], {})

    def _get_info(self, name: str) -> ColumnInfo:
        return self.grid.info.get(self.positions[name], ColumnInfo())

    @cached_property
    def _marks_in_file(self) -> set[str]:
        """The decimal marks that the columns of data prove."""
        marks: set[str] = set()
        for name, position in self.positions.items():
            if self.roles[name] in _MAYBE_NUMERIC_ROLES and name not in self.unanalysed:
                distinct_cells = set(self.grid.read_cells(position))
                texts = to_texts([cell for cell in distinct_cells if isinstance(cell, str)])
                marks.update(numerals.find_proven_marks(texts))
        return marks

    def _read_column(self, column: Column) -> pd.Series:
        """Return a column's values as its role asks, with NaN for its missing codes."""
        name = column.name
        position = self.positions[name]
        role = self.roles[name]
        codes = [*self.user_codes[name], *self.grid.declared_missing.get(position, ())]
        missing_codes = resolve_codes(codes, self._get_labels(name), self.decimal)

        if role == Role.CARRIED and self._get_info(name).get("type") != TEXT:
            native = self.grid.read_native(position)
            if native is not None:  # Times and very long numbers keep their file's type.
                is_missing = missing_codes.match(column.cells)[column.cell_index]
                return native.reset_index(drop=True).mask(is_missing)

        values = self._read_values(column, missing_codes)
        if values.dtype != object:
            return pd.Series(values)
        if self.grid.is_encoding_guessed:
            self._check_encoding(column)
        stated = self.grid.stated_levels.get(position)
        if stated is None or role in VERBATIM_ROLES:
            return pd.Series(values)
        if role == Role.CARRIED and all(map(numerals.is_number, stated.levels)):
            return pd.Series(values)
        return _apply_stated_levels(pd.Series(values), stated, missing_codes)

    def _read_values(self, column: Column, missing_codes: CodeSet) -> np.ndarray:
        """Return a value for each row, from the reader for the column's role."""
        role = self.roles[column.name]
        if role == Role.ID:
            return read_ids(column, missing_codes)
        if role == Role.TEXT:
            column.refuse_spreadsheet_errors(column.mark([UNCALCULATED]))
            return read_text(column, missing_codes)
        if role == Role.CARRIED:
            return self._read_carried(column, missing_codes)
        return self._read_data(column, missing_codes)

    def _read_carried(self, column: Column, missing_codes: CodeSet) -> np.ndarray:
        """Return a carried column as inferred, or as text if it is text or inference would fail."""
        file_type = self._get_info(column.name).get("type")
        if file_type == TEXT:
            if self._get_labels(column.name):
                self._warn_of_not_applicable(column)
            return read_text(column, missing_codes)
        if file_type is None and _has_identifiers(column):
            return read_text(column, missing_codes)
        try:
            return self._read_data(column, missing_codes)
        except DataError as error:
            column.notes.warnings.append(f"{error} It was read as text.")
            return read_text(column, missing_codes)

    def _read_data(self, column: Column, missing_codes: CodeSet) -> np.ndarray:
        """Return a column as numbers, booleans or labels, and warn of what its labels reveal."""
        name = column.name
        role = self.roles[name]
        value_labels = self._get_labels(name)
        no_answer_codes = [
            labels.as_code(code)
            for code, label in value_labels.items()
            if role != Role.CATEGORICAL and labels.is_no_answer_label(label)
        ]
        mark_context = numerals.MarkContext(
            self.decimal, self.grid.separator, find_marks_in_file=lambda: self._marks_in_file
        )
        data = DataColumn(column, missing_codes, mark_context, no_answer_codes)
        values = _DATA_READERS[role](data)

        if data.mark_choice.mark == "," and values.dtype == float:
            self._decimal_comma_columns.append(name)
        if value_labels:
            _note_value_labels(data, value_labels, role)
            if role in (*OUTCOME_ROLES, Role.CARRIED):
                self._warn_of_not_applicable(column)
        if role in OUTCOME_ROLES and self.positions[name] in self.grid.merged_columns:
            column.warn(
                "has cells that are merged over several rows. Each of those rows is read as "
                "having the value. If some have none, unmerge the cells."
            )
        return values

    def _check_encoding(self, column: Column) -> None:
        """Check text under a guessed encoding. In an unanalysed column, garbling only warns."""
        try:
            self.notes.warnings += check_guessed_text(column.name, column.cells)
        except FileError as error:
            if column.name not in self.unanalysed:
                raise
            self.notes.warnings.append(str(error))

    def _warn_of_not_applicable(self, column: Column) -> None:
        """Warn of codes that are labelled as not applicable, unless the user has declared them.

        Units that were never asked are not nonrespondents, and must not be followed up.
        """
        value_labels = self._get_labels(column.name)
        declared = resolve_codes(self.user_codes[column.name], value_labels, self.decimal)
        undeclared_codes = column.select(column.mark(value_labels) & ~declared.match(column.cells))
        suspects = {
            code: value_labels[code]
            for code in undeclared_codes
            if labels.is_not_applicable_label(value_labels[code])
        }
        if not suspects:
            return
        n_rows = column.counts[column.mark(suspects)].sum()
        finding = ColumnFinding(labels.format_value_labels(suspects), f"{n_rows:,} rows")
        column.report(_NOT_APPLICABLE_LABELS, finding)

    def _describe_column(self, column: Column, values: pd.Series) -> ColumnInfo:
        """Return a column's codebook entry, with the file's cells that its `values` have changed.

        Those are trimmed or blanked text, and the missing codes that the file itself declares.
        """
        position = self.positions[column.name]
        info = self._get_info(column.name).copy()
        if "type" not in info:  # The file leaves it open, as a CSV does.
            return info | {"type": _infer_type(column, values)}

        file_cells = self.grid.read_native(position) if info["type"] == TEXT else None
        if file_cells is None:
            file_cells = pd.Series(np.array(column.cells, dtype=object)[column.cell_index])
            file_codes = self.grid.declared_missing.get(position, set()) | _TAGGED_MISSING
            is_changed = column.mark(file_codes)[column.cell_index]
        elif values.dtype.kind != "O":
            return info | {"type": NUMBER}  # The model has read this text as numbers.
        else:
            texts_in_file = file_cells.fillna("").to_numpy(dtype=object)
            texts_as_read = values.astype(object).fillna("").to_numpy(dtype=object)
            user_codes = resolve_codes(self.user_codes[column.name], self._get_labels(column.name))
            is_user_code = user_codes.match(column.cells)[column.cell_index]
            is_changed = (texts_in_file != texts_as_read) & ~is_user_code
        if is_changed.any():
            info["originals"] = _list_originals(file_cells, is_changed, self.grid.row_numbers)
        return info


def is_identifier(text: str) -> bool:
    """Return whether text is digits that would not survive as a number."""
    return _IDENTIFIER.fullmatch(text) is not None


def _has_identifiers(column: Column) -> bool:
    return any(map(is_identifier, column.select(~column.is_float)))


def _infer_type(column: Column, values: pd.Series) -> str:
    """Return the type in which to write back a column from a file that has no types.

    Words get `NUMBER` too, which turns them into numbers only if they all are numbers.
    """
    filled_cells = column.select(~column.mark(MISSING_MARKERS))
    if filled_cells and all(str(cell).casefold() in ("true", "false") for cell in filled_cells):
        return "boolean"
    if values.dtype.kind == "O" and _has_identifiers(column):
        return TEXT
    return NUMBER


def _list_originals(file_cells: pd.Series, is_changed: Flags, row_numbers: Integers) -> list[list]:
    """Return a [cell, row numbers] for each distinct changed cell, as the file has it."""
    changed_cells = file_cells.to_numpy(dtype=object)[is_changed]
    rows_by_cell = pd.Series(row_numbers[is_changed]).groupby(changed_cells, sort=False)
    return [[cell, rows.tolist()] for cell, rows in rows_by_cell]


def _apply_stated_levels(
    column: pd.Series, stated: StatedLevels, missing_codes: CodeSet
) -> pd.Series:
    """Return labels as categories in the file's order, without the levels that mean no value."""
    is_missing_code = missing_codes.match(stated.levels)
    real_levels = [
        level
        for level, is_code in zip(stated.levels, is_missing_code, strict=True)
        if not is_code and level not in MISSING_MARKERS
    ]
    levels = dict.fromkeys([*real_levels, *column.dropna().unique()])
    return column.astype(pd.CategoricalDtype(list(levels), stated.is_ordered))


def _note_value_labels(data: DataColumn, value_labels: dict[Cell, str], role: Role) -> None:
    """Record what a column's codes mean, and warn if they should not be read as numbers.

    Stata and SPSS columns keep their codes, which may stand for no answer or for categories.
    """
    column = data.column
    column.notes.description[f"value labels in {column.name}"] = labels.format_value_labels(
        value_labels
    )
    if role == Role.CATEGORICAL or data.is_stray.any():
        return
    codes = column.select(~data.is_missing)
    no_answers = {
        code: value_labels[code]
        for code in codes
        if labels.is_no_answer_label(value_labels.get(code, ""))
    }
    if no_answers:
        rows = column.describe_rows(column.mark(no_answers))
        column.notes.coded_columns.append(column.name)
        column.report(
            _NO_ANSWER_LABELS, ColumnFinding(labels.format_value_labels(no_answers), rows)
        )
    are_all_labelled = len(codes) > 2 and all(code in value_labels for code in codes)
    if role in (Role.INFERRED, Role.CARRIED) and are_all_labelled:
        column.report(_LABELLED_NUMBERS, ColumnFinding(labels.format_value_labels(value_labels)))
