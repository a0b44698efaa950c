"""The codes that a study has declared: for no value, for "does not apply", and for its statuses.

They come from the options of `read_data` and travel in the frame's ``attrs``. A plan stores them,
and applies them to every later table.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_mnar.aliases import JsonObject
from bayes_mnar.files import labels, numerals
from bayes_mnar.files.grid import Cell
from bayes_mnar.files.missing import CodeSet
from bayes_mnar.frames import to_plain_level
from bayes_mnar.numerics.compiled import Flags

STUDY_CODES_KEY = "study_codes"
"""The key of a frame's `attrs` that holds its codes."""
EVERY_COLUMN = ""
"""The key of the missing codes that hold for all columns of data."""

CodesByColumn = Mapping[str, Collection[Cell]]


@dataclass(frozen=True)
class StudyCodes:
    """A study's missing codes and not-applicable codes by column, and its status mapping."""

    missing: CodesByColumn = field(default_factory=dict)
    not_applicable: CodesByColumn = field(default_factory=dict)
    statuses: Mapping[str, str] = field(default_factory=dict)
    """The status that each of the study's own disposition codes stands for."""

    @classmethod
    def from_table(cls, table: pd.DataFrame | pd.Series) -> Self:
        """Return the codes with which a table was read."""
        return cls(**table.attrs.get(STUDY_CODES_KEY, {}))

    def to_dict(self) -> JsonObject:
        """Return the arguments that make these codes, as JSON can hold them."""
        return {
            "missing": _merge_codes(self.missing),
            "not_applicable": _merge_codes(self.not_applicable),
            "statuses": dict(self.statuses),
        }

    def __bool__(self) -> bool:
        return any(self.to_dict().values())

    def merge(self, later: "StudyCodes") -> "StudyCodes":
        """Return both sets of codes. A status code has the meaning that `later` gives it."""
        return StudyCodes(
            _merge_codes(self.missing, later.missing),
            _merge_codes(self.not_applicable, later.not_applicable),
            {**self.statuses, **later.statuses},
        )

    def includes(self, other: "StudyCodes") -> bool:
        """Return whether `other` adds nothing to these codes."""
        return self.merge(other).to_dict() == self.to_dict()

    def list_missing_codes(self, name: str) -> list[Cell]:
        """Return the missing codes that apply to one column: those for all, and its own."""
        return [*self.missing.get(EVERY_COLUMN, ()), *self.missing.get(name, ())]

    def is_missing(self, column: pd.Series) -> Flags:
        """Return which cells of a column hold one of its missing codes."""
        return _mark_codes(column, self.list_missing_codes(str(column.name)))

    def is_not_applicable(self, column: pd.Series) -> Flags:
        """Return which cells of a column say that the question does not apply."""
        return _mark_codes(column, self.not_applicable.get(str(column.name), ()))

    def blank_missing(self, column: pd.Series) -> pd.Series:
        """Return the column with NaN in place of its missing codes."""
        is_missing = self.is_missing(column)
        return column.mask(is_missing) if is_missing.any() else column


def resolve_codes(
    declared: Iterable[Cell], value_labels: Mapping[Any, str], decimal: str | None = None
) -> CodeSet:
    """Prepare a column's declared codes for comparison. A code may be declared by its label."""
    declared = list(declared)
    return CodeSet.from_codes([*declared, *find_codes_by_label(declared, value_labels)], decimal)


def find_codes_by_label(declared: Iterable[Cell], value_labels: Mapping[Any, str]) -> list[Cell]:
    """Return the codes whose labels are among the `declared` words."""
    words = {labels.normalise_label(code) for code in declared if not numerals.is_number(str(code))}
    return [code for code, label in value_labels.items() if labels.normalise_label(label) in words]


def _mark_codes(column: pd.Series, codes: Iterable[Cell]) -> Flags:
    """Return which cells of a frame's column hold one of the codes. Booleans and times never do."""
    codes = list(codes)
    if not codes or column.dtype.kind in "bmM":
        return np.zeros(len(column), dtype=bool)
    code_set = resolve_codes(codes, labels.get_value_labels(column).get(str(column.name), {}))
    if column.dtype.kind in "iuf":
        return np.isin(column.to_numpy(float, na_value=np.nan), code_set.numbers)
    text_index, distinct_texts = pd.factorize(column.map(str, na_action="ignore"))
    # NaN has the index -1, and so takes the False at the end.
    is_code = np.append(code_set.match(list(distinct_texts)), values=False)
    return is_code[text_index]


def _merge_codes(*sources: CodesByColumn) -> dict[str, list[Cell]]:
    """Return each column's codes once, with one spelling for -99, -99.0 and "-99"."""
    merged: dict[str, list[Cell]] = {}
    for source in sources:
        for name, codes in source.items():
            for code in codes:
                if isinstance(code, str) or np.isfinite(code):
                    merged.setdefault(name, []).append(labels.as_code(to_plain_level(code)))
    return {name: list(dict.fromkeys(codes)) for name, codes in merged.items()}
