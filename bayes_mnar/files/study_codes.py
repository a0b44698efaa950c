"""The codes that a study has declared: for no value, for "does not apply", and for its statuses.

They come from the options of `read_data` and travel in the frame's ``attrs``. A plan stores them,
and applies them to every later table.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_mnar.files import labels, missing, numerals
from bayes_mnar.files.grid import Cell
from bayes_mnar.frames import to_plain_level
from bayes_mnar.numerics.compiled import Flags

ATTRS_KEY = "study_codes"
EVERY_COLUMN = ""
"""The key of the missing codes that hold for all columns of data."""

CodesByColumn = Mapping[str, Collection[Cell]]


@dataclass(frozen=True)
class StudyCodes:
    """A study's missing codes and not-applicable codes by column, and its status mapping."""

    missing: CodesByColumn = field(default_factory=dict)
    not_applicable: CodesByColumn = field(default_factory=dict)
    statuses: Mapping[str, str] = field(default_factory=dict)
    """As `dispositions.check_mapping` gives them."""

    @classmethod
    def of(cls, table: pd.DataFrame | pd.Series) -> Self:
        """Return the codes with which a table was read."""
        return cls(**table.attrs.get(ATTRS_KEY, {}))

    def to_dict(self) -> dict[str, Any]:
        """Return the arguments that make these codes, as JSON can hold them."""
        return {
            "missing": _join(self.missing),
            "not_applicable": _join(self.not_applicable),
            "statuses": dict(self.statuses),
        }

    def __bool__(self) -> bool:
        return any(self.to_dict().values())

    def merge(self, later: "StudyCodes") -> "StudyCodes":
        """Return both sets of codes. A status code has the meaning that `later` gives it."""
        return StudyCodes(
            _join(self.missing, later.missing),
            _join(self.not_applicable, later.not_applicable),
            {**self.statuses, **later.statuses},
        )

    def includes(self, other: "StudyCodes") -> bool:
        """Return whether `other` adds nothing to these codes."""
        return self.merge(other).to_dict() == self.to_dict()

    def missing_in(self, name: str) -> list[Cell]:
        """Return the missing codes of one column."""
        return [*self.missing.get(EVERY_COLUMN, ()), *self.missing.get(name, ())]

    def is_missing(self, column: pd.Series) -> Flags:
        """Return which cells of a column hold one of its missing codes."""
        return _find(column, self.missing_in(str(column.name)))

    def is_not_applicable(self, column: pd.Series) -> Flags:
        """Return which cells of a column say that the question does not apply."""
        return _find(column, self.not_applicable.get(str(column.name), ()))

    def blank(self, column: pd.Series) -> pd.Series:
        """Return the column with NaN in place of its missing codes."""
        is_missing = self.is_missing(column)
        return column.mask(is_missing) if is_missing.any() else column


def resolve_codes(
    given: Iterable[Cell], value_labels: Mapping[Any, str], decimal: str | None = None
) -> missing.Codes:
    """Return declared codes as they are compared. A code may be given by its label."""
    given = list(given)
    return missing.declared([*given, *codes_named(given, value_labels)], decimal)


def codes_named(given: Iterable[Cell], value_labels: Mapping[Any, str]) -> list[Cell]:
    """Return the codes whose labels are among those `given`."""
    words = {labels.wording(code) for code in given if not numerals.is_number(str(code))}
    return [code for code, label in value_labels.items() if labels.wording(label) in words]


def _find(column: pd.Series, codes: Iterable[Cell]) -> Flags:
    codes = list(codes)
    if not codes or column.dtype.kind in "bmM":
        return np.zeros(len(column), dtype=bool)
    declared = resolve_codes(codes, labels.value_labels(column).get(str(column.name), {}))
    if column.dtype.kind in "iuf":
        return np.isin(column.to_numpy(float, na_value=np.nan), declared.numbers)
    index, cells = pd.factorize(column.map(str, na_action="ignore"))
    return np.append(declared.among(list(cells)), False)[index]


def _join(*parts: CodesByColumn) -> dict[str, list[Cell]]:
    """Return each column's codes once, with one spelling for -99, -99.0 and "-99"."""
    joined: dict[str, dict[Cell, None]] = {}
    for part in parts:
        for name, codes in part.items():
            for code in codes:
                is_finite = isinstance(code, str) or np.isfinite(code)
                if is_finite:
                    joined.setdefault(name, {})[labels.as_code(to_plain_level(code))] = None
    return {name: list(codes) for name, codes in joined.items()}
