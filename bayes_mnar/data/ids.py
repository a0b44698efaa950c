"""The ids that name a study's units, and finding them again in a table of answers."""

import re
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar.data.columns import mark_blanks
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files.grid import EXACT_INTEGER_LIMIT
from bayes_mnar.files.values import choose_blank_id_markers, expand_exponent
from bayes_mnar.frames import require_columns
from bayes_mnar.numerics.compiled import Integers

_PADDED_INTEGER = re.compile(r"0*(?P<digits>\d+?)(\.0*)?")
"""A whole number with any leading zeros and zero decimals, such as 007 or 7.0."""


class IdMatch(NamedTuple):
    """Where some ids stand in the study, and notes on how they were matched."""

    positions: Integers
    """-1 for an id that is unknown."""
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Ids:
    """One distinct id for each row of a study."""

    values: pd.Series
    """Indexed from 0, and named as the id column is."""
    from_index: bool
    """Whether the ids are the index of the user's data, and not a column."""

    @classmethod
    def from_data(cls, data: pd.DataFrame, id: str | None, outcome: str, kept: Integers) -> "Ids":
        """Check the column `id` of the user's data, or else its index, and take the rows `kept`."""
        column, from_index = _select_id_column(data, id)
        if column.name == outcome:
            raise DataError(f"{column.name!r} is the outcome, and cannot be the id too.")

        id_texts = pd.Series(format_ids(column), index=data.index)
        is_blank = id_texts.isin(choose_blank_id_markers(id_texts.tolist())).to_numpy()
        if is_blank.any():
            raise DataError(
                f"The id {column.name!r} is empty in rows {format_list(data.index[is_blank])}. "
                "Give every row an id, so that recovered values can be joined to it."
            )
        duplicates = _find_duplicates(id_texts, data[outcome], kept)
        if len(duplicates):
            source = "the index" if from_index else repr(column.name)
            raise DataError(
                f"Duplicate ids in {source}: {format_list(duplicates)}. Each unit needs one row "
                "with its outcome and its covariates. Remove or merge repeated rows, or name "
                "another column."
            )
        return cls(column.take(kept).reset_index(drop=True), from_index)

    @property
    def name(self) -> str:
        """The id column's name."""
        return str(self.values.name)

    @cached_property
    def text(self) -> pd.Index:
        """The ids as text, in which form they are compared."""
        return pd.Index(format_ids(self.values), dtype=object)

    def get_column(
        self, table: pd.DataFrame, table_name: str = "the recovered values"
    ) -> pd.Series:
        """Return the ids of another table, from its column or its index."""
        if self.name not in table and self.name in table.index.names:
            return _get_index_level(table, self.name)
        if self.name in table or not self.from_index:
            require_columns(table, [self.name], table_name)
            return table[self.name]
        return table.index.to_series()

    def find(self, ids: ArrayLike, table_name: str, max_unknown: int = 0) -> IdMatch:
        """Return these ids' positions in the study. At most `max_unknown` may be unknown.

        An id that does not match as text may match as a number, with a warning. `table_name` says
        in messages where the ids came from.
        """
        wanted = pd.Index(format_ids(pd.Series(ids)), dtype=object)
        positions = self.text.get_indexer(wanted)
        is_unmatched = positions < 0
        if is_unmatched.any():
            positions = np.where(is_unmatched, self._match_as_numbers(wanted), positions)

        is_unknown = positions < 0
        if is_unknown.sum() > max_unknown:
            raise DataError(
                f"Unknown ids in {table_name}: {format_list(wanted[is_unknown].unique())}. The "
                f"study's ids look like {format_list(self.text[:3])}. Correct them, or check the "
                "plan."
            )
        is_matched_as_number = is_unmatched & ~is_unknown
        if is_matched_as_number.any():
            example = int(np.argmax(is_matched_as_number))
            note = warn(
                f"{is_matched_as_number.sum():,} ids in {table_name} match only as numbers, and "
                f"not as text. For example, {wanted[example]!r} was read as "
                f"{self.text[positions[example]]!r}. Each match is unique."
            )
            return IdMatch(positions, (note,))
        self._warn_of_confusable(wanted)
        return IdMatch(positions, ())

    def _match_as_numbers(self, wanted: pd.Index) -> Integers:
        """Return the positions of ids when their padding is ignored, with -1 for no match.

        Spreadsheets drop leading zeros. That is safe to undo only if no two ids then coincide.
        """
        unpadded = self.text.map(_strip_padding)
        if not unpadded.is_unique:
            return np.full(len(wanted), -1)
        return unpadded.get_indexer(wanted.map(_strip_padding))

    def _warn_of_confusable(self, wanted: pd.Index) -> None:
        """Warn of an id such as '7' if the study also has '007', which may have lost its zeros."""
        padded = [text for text in self.text if text[:1] == "0" and text != _strip_padding(text)]
        if padded and all(text == _strip_padding(text) for text in wanted):
            ambiguous = wanted.intersection([_strip_padding(text) for text in padded])
            if len(ambiguous):
                warn(
                    "Some ids were read as written, but the study also has them with leading "
                    f"zeros. They are {format_list(ambiguous)}. Check that a spreadsheet has not "
                    "dropped the zeros."
                )


def format_ids(column: pd.Series) -> list[str]:
    """Return ids as text, so that 7, 7.0 and '7' agree. A missing id becomes ''."""
    if column.dtype.kind in "iu" and not column.hasnans:
        return list(map(str, column.tolist()))
    if column.dtype.kind == "f" and (column.abs() > float(EXACT_INTEGER_LIMIT)).any():
        raise DataError(
            f"The ids in {column.name!r} are too long for floating-point numbers, which have "
            "rounded them. Read that column as text."
        )
    values = column.astype(object).where(column.notna(), "").tolist()
    return [_format_id(value) for value in values]


def _select_id_column(data: pd.DataFrame, id: str | None) -> tuple[pd.Series, bool]:
    """Return the column or index level named `id`, or else the index, and whether it is that."""
    has_several_levels = isinstance(data.index, pd.MultiIndex)
    if id is not None and id not in data and has_several_levels and id in data.index.names:
        return _get_index_level(data, id), False
    if id is not None and (id in data or id != data.index.name):
        require_columns(data, [id])
        return data[id], False
    if has_several_levels:
        raise DataError("The index has several levels. Name one column of ids with id=.")
    default_name = "index" if "id" in data else "id"
    return data.index.to_series(name=str(data.index.name or default_name)), True


def _get_index_level(table: pd.DataFrame, name: str) -> pd.Series:
    return pd.Series(table.index.get_level_values(name), table.index, name=name)


def _find_duplicates(id_texts: pd.Series, outcome: pd.Series, kept: Integers) -> np.ndarray:
    """Return the ids with several rows in the study, or with an outcome in a row left out too."""
    is_kept = np.zeros(len(id_texts), dtype=bool)
    is_kept[kept] = True
    has_kept_id = id_texts.isin(id_texts[is_kept]).to_numpy()
    relevant_ids = id_texts[is_kept | (has_kept_id & ~mark_blanks(outcome))]
    return relevant_ids[relevant_ids.duplicated()].unique()


def _format_id(value: object) -> str:
    """Return one id as trimmed text, and a whole float without its decimals."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, Real) and not isinstance(value, int) and float(value).is_integer():
        return str(int(value))  # type: ignore[call-overload]
    return str(value)


def _strip_padding(text: str) -> str:
    """Return the plain digits of a whole number such as 007, 7.0 or 1e+05, and other text as is."""
    text = expand_exponent(text)
    match = _PADDED_INTEGER.fullmatch(text)
    return match["digits"] if match else text
