"""Turning a file's cells into a data frame, each column as its role asks.

Reading a column that no model names, so that nothing in it is changed or refused.

It becomes numbers only where that loses nothing. A model that later uses it checks it then.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes_mnar.errors import DataError, FileError, format_list
from bayes_mnar.files import delimited, labels, missing, numerals
from bayes_mnar.files.codebook import NUMBER, TEXT, Codebook, ColumnInfo
from bayes_mnar.files.grid import MARKERS, Cell, Grid, Notes
from bayes_mnar.files.headers import texts
from bayes_mnar.files.study_codes import resolve_codes
from bayes_mnar.files.values import Column, Values, as_ids, as_text

_IDENTIFIER = re.compile(r"0\d+(\.\d+)?|-?\d{16,}(\.0+)?|\+\d{7,}")
"""Leading zeros, more digits than a float holds, or an international phone number."""


def read_carried(
    column: Column, codes: missing.Codes, info: ColumnInfo, infer: Callable[[], np.ndarray]
) -> np.ndarray:
    """Return the column as text with NaN for the missing `codes`, or else as `infer` reads it."""
    if info.get("type") == TEXT or (is_untyped(info) and has_identifiers(column)):
        return _read_text(column, codes)
    try:
        return infer()
    except DataError as error:
        column.notes.warnings.append(f"{error} It was read as text.")
        return _read_text(column, codes)


def is_untyped(info: ColumnInfo) -> bool:
    """Return whether the file leaves the column's type open, as a CSV does."""
    return "type" not in info


def has_identifiers(column: Column) -> bool:
    """Return whether a column has digits that would not survive as numbers."""
    return any(map(is_identifier, column.select(~column.stored)))


def is_identifier(text: str) -> bool:
    """Return whether text is digits that would not survive as a number."""
    return _IDENTIFIER.fullmatch(text) is not None


def _read_text(column: Column, codes: missing.Codes) -> np.ndarray:
    cells = np.array(list(map(str, column.cells)), dtype=object)
    cells[column.among(MARKERS) | codes.among(column.cells)] = np.nan
    return cells[column.index]


def list_originals(stored: pd.Series, is_changed: np.ndarray, rows: np.ndarray) -> list[list]:
    """Return each changed cell as the file has it, with the `rows` in which it stands."""
    cells = stored.to_numpy(dtype=object)[is_changed]
    groups = pd.Series(rows[is_changed]).groupby(cells, sort=False)
    return [[cell, group.tolist()] for cell, group in groups]


VERBATIM = {"id": as_ids, "text": as_text}
CARRIED = "carried"
"""The role of a column that was not named."""
_OUTCOME = ("numeric", "levels")
_DATA = {
    "levels": Values.as_levels,
    "numeric": Values.as_numbers,
    "categorical": Values.as_labels,
    "inferred": Values.inferred,
    CARRIED: Values.inferred,
}
_TAGGED_MISSING = frozenset(marker for marker in MARKERS if len(marker) == 2 and marker[0] == ".")
"""Stata's and SAS's .a to .z."""


@dataclass(frozen=True)
class Conversion:
    """A file's table, and how each of its wanted columns is to be read."""

    grid: Grid
    positions: Mapping[str, int]
    roles: Mapping[str, str]
    codes: Mapping[str, list[Cell]]
    """Each column's missing codes, beside those that the file declares."""
    decimal: str | None
    notes: Notes
    quiet: Collection[str]
    """The carried columns that will not be analysed, and so need no warnings."""

    def convert(self) -> tuple[pd.DataFrame, Codebook]:
        """Return the frame, with its value labels, and its codebook."""
        columns, codebook, with_comma = {}, Codebook(), list[str]()
        for name, position in self.positions.items():
            notes = Notes() if name in self.quiet else self.notes
            column = Column(name, self.grid.column(position), self.grid.rows, notes)
            columns[name] = self._read_column(column, with_comma)
            codebook[name] = self._describe(column, columns[name])
            if name in self.quiet and "originals" not in codebook[name]:
                self.notes.warnings += notes.losses
        if self.grid.separator is not None or with_comma:
            mark = f"comma in {format_list(with_comma)}" if with_comma else "point"
            self.notes.description["decimal mark"] = mark

        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self.grid.rows)))
        labelled = {name: self._value_labels(name) for name in columns if self._value_labels(name)}
        if labelled:
            frame.attrs[labels.VALUE_LABELS] = labelled
            frame.attrs[labels.VALUE_LABELS] = labels.value_labels(frame)
        return frame, codebook

    def _value_labels(self, name: str) -> dict[Cell, str]:
        return self.grid.value_labels.get(self.positions[name], {})

    def _info(self, name: str) -> ColumnInfo:
        return self.grid.info.get(self.positions[name], ColumnInfo())

    @cached_property
    def _marks_in_file(self) -> set[str]:
        """The decimal marks that the columns of data prove."""
        marks: set[str] = set()
        for name, position in self.positions.items():
            if self.roles[name] in (*_OUTCOME, "inferred", CARRIED) and name not in self.quiet:
                written = [
                    cell for cell in set(self.grid.column(position)) if isinstance(cell, str)
                ]
                marks.update(numerals.proofs(texts(written)))
        return marks

    def _read_column(self, column: Column, with_comma: list[str]) -> pd.Series:
        name = column.name
        position, role, info = self.positions[name], self.roles[name], self._info(name)
        declared = [*self.codes[name], *self.grid.declared_missing.get(position, ())]
        absent = resolve_codes(declared, self._value_labels(name), self.decimal)
        if role in VERBATIM:
            values = VERBATIM[role](column, absent)
        elif role != CARRIED:
            values = self._read_data(column, absent, with_comma)
        elif info.get("type") != TEXT and (stored := self.grid.stored(position)) is not None:
            is_absent = absent.among(column.cells)[column.index]
            return stored.reset_index(drop=True).mask(is_absent)
        else:
            infer = partial(self._read_data, column, absent, with_comma)
            values = read_carried(column, absent, info, infer)
            if info.get("type") == TEXT and self._value_labels(name):
                self._warn_of_inapplicable(column)

        if values.dtype != object:
            return pd.Series(values)
        if self.grid.guessed_encoding:
            self._check_encoding(column)
        if position in self.grid.categories and role not in VERBATIM:
            levels, is_ordered = self.grid.categories[position]
            if role != CARRIED or not all(map(numerals.is_number, levels)):
                return _in_stated_order(
                    pd.Series(values), levels, ordered=is_ordered, absent=absent
                )
        return pd.Series(values)

    def _read_data(
        self, column: Column, absent: missing.Codes, with_comma: list[str]
    ) -> np.ndarray:
        name, role = column.name, self.roles[column.name]
        value_labels = self._value_labels(name)
        no_answers = [
            labels.as_code(code)
            for code, label in value_labels.items()
            if role != "categorical" and labels.means_no_answer(label)
        ]
        convention = numerals.Convention(
            self.decimal, self.grid.separator, lambda: self._marks_in_file
        )
        values = Values(column, absent, convention, no_answers)
        read = _DATA[role](values)
        if values.mark == "," and read.dtype == float:
            with_comma.append(name)
        if value_labels:
            _note_labels(values, value_labels, role)
            if role in (*_OUTCOME, CARRIED):
                self._warn_of_inapplicable(column)
        if role in _OUTCOME and self.positions[name] in self.grid.merged:
            column.warn(
                "has cells that are merged over several rows. Each of those rows is read as "
                "having the value. If some have none, unmerge the cells."
            )
        return read

    def _check_encoding(self, column: Column) -> None:
        try:
            self.notes.warnings += delimited.check_guess(column.name, column.cells)
        except FileError as error:
            if column.name not in self.quiet:
                raise
            self.notes.warnings.append(str(error))

    def _warn_of_inapplicable(self, column: Column) -> None:
        """Units that were never asked are not non-respondents, and must not be followed up."""
        value_labels = self._value_labels(column.name)
        settled = resolve_codes(self.codes[column.name], value_labels, self.decimal)
        used = column.select(column.among(value_labels) & ~settled.among(column.cells))
        odd = {c: value_labels[c] for c in used if labels.means_not_applicable(value_labels[c])}
        if not odd:
            return
        leave = labels.declaring("not_applicable", column.name, list(odd))
        keep = labels.declaring("missing_codes", column.name, list(odd))
        column.warn(
            f"has {labels.meanings(odd)} in {column.counts[column.among(odd)].sum():,} rows, which "
            f"still count as units of the study. If the question does not apply to them, {leave}. "
            f"If they owe an answer, {keep}."
        )

    def _describe(self, column: Column, values: pd.Series) -> ColumnInfo:
        """Return the file's description of a column, with the cells that its `values` changed."""
        position, info = self.positions[column.name], self._info(column.name).copy()
        if is_untyped(info):
            is_text = values.dtype.kind == "O" and has_identifiers(column)
            present = column.select(~column.among(MARKERS))
            if present and all(str(cell).casefold() in ("true", "false") for cell in present):
                return info | {"type": "boolean"}
            return info | {"type": TEXT if is_text else NUMBER}

        by_user = resolve_codes(self.codes[column.name], self._value_labels(column.name))
        stored = self.grid.stored(position) if info["type"] == TEXT else None
        if stored is None:
            stored = pd.Series(np.array(column.cells, dtype=object)[column.index])
            declared = self.grid.declared_missing.get(position, set()) | _TAGGED_MISSING
            is_changed = column.among(declared)[column.index]
        elif values.dtype.kind != "O":
            return info | {"type": NUMBER}  # The model has read this text as numbers.
        else:
            cells = stored.fillna("").to_numpy(dtype=object)
            is_changed = cells != values.astype(object).fillna("").to_numpy(dtype=object)
            is_changed &= ~by_user.among(column.cells)[column.index]
        if is_changed.any():
            info["originals"] = list_originals(stored, is_changed, self.grid.rows)
        return info


def _in_stated_order(
    column: pd.Series, levels: list[str], ordered: bool, absent: missing.Codes
) -> pd.Series:
    real = [x for x, gone in zip(levels, absent.among(levels), strict=True) if not gone]
    order = dict.fromkeys([*(x for x in real if x not in MARKERS), *column.dropna().unique()])
    return column.astype(pd.CategoricalDtype(list(order), ordered))


def _note_labels(values: Values, named: dict[Cell, str], role: str) -> None:
    """Stata and SPSS columns keep their codes, so say what the codes mean."""
    column = values.column
    column.notes.description[f"value labels in {column.name}"] = labels.meanings(named)
    present = column.select(~values.absent)
    if role == "categorical" or values.stray.any():
        return
    if odd := {c: named[c] for c in present if labels.means_no_answer(named.get(c, ""))}:
        column.notes.coded.append(column.name)
        column.warn(
            f"has {labels.meanings(odd)} in {column.rows_of(column.among(odd))}, read as a number. "
            f"If it is no answer, {labels.declaring('missing_codes', column.name, list(odd))}."
        )
    is_all_labelled = len(present) > 2 and all(code in named for code in present)
    if role in ("inferred", CARRIED) and is_all_labelled:
        column.warn(
            f"is read as numbers, but each has a label: {labels.meanings(named)}. If they are "
            f"a covariate's categories, {labels.as_categories(column.name)}."
        )
