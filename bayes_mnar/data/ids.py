"""The ids that name a study's units, and finding them again in a file that came back."""

import re
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data.columns import blanks
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files.values import blank_ids, whole_number
from bayes_mnar.frames import require_columns
from bayes_mnar.numerics.compiled import Integers

_WHOLE = re.compile(r"0*(\d+?)(\.0*)?")


@dataclass(frozen=True, eq=False)
class Ids:
    """One distinct id for each row of a study."""

    values: pd.Series
    """With a plain index, and named as the id column is."""
    from_index: bool

    @classmethod
    def of(cls, data: pd.DataFrame, id: str | None, outcome: str, kept: Integers) -> "Ids":
        """The column `id` of the user's data, or else its index, in the rows `kept`."""
        if (
            id is not None
            and id not in data
            and isinstance(data.index, pd.MultiIndex)
            and id in data.index.names
        ):
            column, from_index = _index_level(data, id), False
        elif id is None or (id == data.index.name and id not in data):
            if isinstance(data.index, pd.MultiIndex):
                raise DataError("The index has several levels. Name one column of ids, as id='id'.")
            name = data.index.name or ("index" if "id" in data else "id")
            column, from_index = data.index.to_series(name=str(name)), True
        else:
            require_columns(data, [id])
            column, from_index = data[id], False
        if column.name == outcome:
            raise DataError(f"{column.name!r} is the outcome, and cannot be the id too.")
        every = pd.Series(texts(column), index=data.index)
        blank = every.isin(blank_ids(every.tolist())).to_numpy()
        if blank.any():
            raise DataError(
                f"The id {column.name!r} is empty in rows {format_list(data.index[blank])}. Give every "
                "row an id, so that recovered values can be joined to it."
            )
        repeated = _repeated(every, data[outcome], kept)
        if len(repeated):
            where = "the index" if from_index else repr(column.name)
            raise DataError(
                f"Duplicate ids in {where}: {format_list(repeated)}. Each unit needs one row with its "
                "outcome and its covariates. Remove or merge repeated rows, or name another column."
            )
        return cls(column.take(kept).reset_index(drop=True), from_index)

    @property
    def name(self) -> str:
        """The id column's name."""
        return str(self.values.name)

    @cached_property
    def text(self) -> pd.Index:
        """The ids as they are compared."""
        return pd.Index(texts(self.values), dtype=object)

    def column_of(self, table: pd.DataFrame, what: str = "the recovered values") -> pd.Series:
        """The ids in a table that came back."""
        if self.name not in table and self.name in table.index.names:
            return _index_level(table, self.name)
        if self.name in table or not self.from_index:
            require_columns(table, [self.name], what)
            return table[self.name]
        return table.index.to_series()

    def find(self, given: Any, what: str, spare: int = 0) -> tuple[Integers, tuple[str, ...]]:
        """The positions of these ids, and a note if any had to be matched as numbers.

        Up to `spare` of them may be unknown, and then have the position -1.
        """
        wanted = pd.Index(texts(pd.Series(given)), dtype=object)
        at, notes = self.text.get_indexer(wanted), ()
        if (at < 0).any():
            # Spreadsheets drop leading zeros. That is safe to undo where no two ids then coincide.
            bare = self.text.map(_bare)
            if bare.is_unique:
                loose = bare.get_indexer(wanted.map(_bare))
                mended, at = (at < 0) & (loose >= 0), np.where(at < 0, loose, at)
                if mended.any() and np.sum(at < 0) <= spare:
                    first = int(np.argmax(mended))
                    note = (
                        f"{mended.sum():,} ids in {what} match only as numbers, such as "
                        f"{wanted[first]!r} for {self.text[at[first]]!r}. No other id is alike."
                    )
                    return at, (warn(note),)
        if np.sum(at < 0) > spare:
            raise DataError(
                f"Unknown ids in {what}: {format_list(wanted[at < 0].unique())}. The study's ids look "
                f"like {format_list(self.text[:3])}. Correct them, or check the plan."
            )
        self._warn_of_confusable(wanted)
        return at, notes

    def _warn_of_confusable(self, wanted: pd.Index) -> None:
        """With both '7' and '007' in the study, a '7' may have lost its zeros."""
        padded = [text for text in self.text if text[:1] == "0" and text != _bare(text)]
        if padded and all(text == _bare(text) for text in wanted):
            unclear = wanted.intersection([_bare(text) for text in padded])
            if len(unclear):
                warn(
                    f"The ids {format_list(unclear)} were taken as written, but the study also has "
                    "them with leading zeros. Check that no spreadsheet has dropped those."
                )


def _index_level(table: pd.DataFrame, name: str) -> pd.Series:
    return pd.Series(table.index.get_level_values(name), table.index, name=name)


def _repeated(every: pd.Series, outcome: pd.Series, kept: Integers) -> np.ndarray:
    """Ids with several rows in the study, or with an outcome in a row that was left out."""
    used = np.zeros(len(every), dtype=bool)
    used[kept] = True
    counted = every[used | (~blanks(outcome) & every.isin(every[used]).to_numpy())]
    return counted[counted.duplicated()].unique()


def texts(column: pd.Series) -> list[str]:
    """Ids as text, so that 7, 7.0 and '7' agree. An empty one is ''."""
    if column.dtype.kind in "iu" and not column.hasnans:
        return list(map(str, column.tolist()))
    if column.dtype.kind == "f" and (column.abs() > 2.0**53).any():
        raise DataError(
            f"The ids in {column.name!r} are too long for floating-point numbers, which have "
            "rounded them. Read that column as text."
        )
    return [_text(value) for value in column.astype(object).where(column.notna(), "").tolist()]


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, Real) and not isinstance(value, int) and float(value).is_integer():
        return str(int(value))  # type: ignore[call-overload]
    return str(value)


def _bare(text: str) -> str:
    found = _WHOLE.fullmatch(text := whole_number(text))
    return found[1] if found else text
