"""What a file says of its columns beside their values, so that they can be written back unchanged.

A frame from `read_data` holds values that are ready for analysis: every number is a float, text is
trimmed, and a declared missing value is NaN. Its ``attrs["codebook"]`` holds what that leaves out.
"""

from collections.abc import Mapping
from typing import Any, TypedDict

import pandas as pd

CODEBOOK_KEY = "codebook"
"""The key of a frame's `attrs` that holds its codebook."""
ROW_INDEX = "row"
"""The name of an index that holds a file's row numbers."""
TEXT = "text"
NUMBER = "number"


class ColumnInfo(TypedDict, total=False):
    """One column's entry. It holds only what JSON can, since pandas stores ``attrs`` as JSON."""

    type: str
    """`TEXT`, `NUMBER`, or a narrower pandas type such as "Int32"."""
    label: str
    """The variable label."""
    levels: list[Any]
    """The categories of a categorical column."""
    ordered: bool
    """Whether they run from low to high."""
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
    """The entry of each column that has one. Codebooks are equal if their variable labels are."""

    def __deepcopy__(self, memo: dict[int, object]) -> "Codebook":
        # pandas copies a frame's attrs deeply at every step, which a large survey cannot afford.
        return Codebook(self)

    def __eq__(self, other: object) -> bool:
        # pandas.concat drops all attrs, value labels too, unless those of its frames are equal.
        if not isinstance(other, Mapping):
            return False
        return get_variable_labels(self) == get_variable_labels(other)


def get_variable_labels(codebook: Mapping[str, ColumnInfo]) -> dict[str, str]:
    """Return the label of each column that has one."""
    return {name: info["label"] for name, info in codebook.items() if "label" in info}


def read_codebook(frame: pd.DataFrame) -> Codebook:
    """Return a frame's codebook. It has original cells only while their rows can be found."""
    has_row_numbers = frame.index.name == ROW_INDEX and frame.index.is_unique
    codebook = Codebook()
    for name, info in frame.attrs.get(CODEBOOK_KEY, {}).items():
        if "originals" in info and not has_row_numbers:
            info = drop_originals(info) | {"has_lost_rows": True}
        codebook[name] = info
    return codebook


def drop_originals(info: ColumnInfo) -> ColumnInfo:
    """Return an entry without its original cells, so that it holds for any rows."""
    general_info = info.copy()
    general_info.pop("originals", None)
    general_info.pop("has_lost_rows", None)
    return general_info
