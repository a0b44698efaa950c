"""What a file says of its columns beside their values, so that they can be written back unchanged.

A frame from `read_data` holds values that are ready for analysis: every number is a float, text is
trimmed, and a declared missing value is NaN. Its ``attrs["codebook"]`` holds what that leaves out.
"""

from collections.abc import Mapping
from typing import Any, TypedDict

import pandas as pd

ATTRS_KEY = "codebook"
ROW_INDEX = "row"
"""The name of an index that holds a file's row numbers."""
TEXT, NUMBER = "text", "number"


class ColumnInfo(TypedDict, total=False):
    """One column's entry. It holds only what JSON can, since pandas stores ``attrs`` as JSON."""

    type: str
    """`TEXT`, `NUMBER`, or a narrower pandas type such as "Int32"."""
    label: str
    """The variable label."""
    levels: list[Any]
    ordered: bool
    """The categories of a categorical column, and whether they run from low to high."""
    missing_ranges: list[list[Any]]
    """The ends of each range that SPSS declares as missing."""
    spss_format: str
    spss_measure: str
    stata_format: str
    originals: list[list[Any]]
    """Each cell that the frame holds otherwise than the file, with the rows that have it."""
    has_lost_rows: bool
    """Whether those rows can no longer be found, because the frame has another index."""


class Codebook(dict[str, ColumnInfo]):
    """The entry of each column that has one."""

    def __deepcopy__(self, memo: Any) -> "Codebook":
        # pandas copies a frame's attrs deeply at every step, which a large survey cannot afford.
        return Codebook(self)

    def __eq__(self, other: object) -> bool:
        # pandas.concat drops all attrs, value labels too, unless those of its frames are equal.
        return isinstance(other, Mapping) and _variable_labels(self) == _variable_labels(other)


def _variable_labels(codebook: Mapping[str, ColumnInfo]) -> dict[str, str]:
    return {name: info["label"] for name, info in codebook.items() if "label" in info}


def read_codebook(frame: pd.DataFrame) -> Codebook:
    """Return a frame's codebook. It has original cells only while their rows can be found."""
    has_row_numbers = frame.index.name == ROW_INDEX and frame.index.is_unique
    codebook = Codebook()
    for name, info in frame.attrs.get(ATTRS_KEY, {}).items():
        if "originals" in info and not has_row_numbers:
            info = without_originals(info) | {"has_lost_rows": True}
        codebook[name] = info
    return codebook


def without_originals(info: ColumnInfo) -> ColumnInfo:
    """Return the part of an entry that holds for any rows."""
    general = info.copy()
    general.pop("originals", None)
    general.pop("has_lost_rows", None)
    return general
