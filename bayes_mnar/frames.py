"""What every layer asks of a data frame: that its columns are there, and their levels."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.errors import DataError, suggest_name

NOT_RECORDED = "not recorded"
"""The level of a category's gaps, and the name of a number's, where rows with gaps are kept."""


def require_columns(data: Any, names: Iterable[str], what: str = "the data") -> None:
    """Refuse anything but a data frame that has each of `names` once."""
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"Expected a pandas DataFrame as {what}, not a {type(data).__name__}. "
            "Read a file with bayes_mnar.read_data."
        )
    limits.require_within(len(data), limits.MAX_ROWS, "rows", "Plan on a random sample of them.")
    headers = list(data.columns)
    for name in names:
        if name not in headers:
            raise DataError(f"There is no column {name!r} in {what}. {suggest_name(name, headers)}")
        if headers.count(name) > 1:
            raise DataError(f"The column {name!r} appears more than once in {what}. Keep one.")


def get_levels(frame: pd.DataFrame) -> dict[str, list[Any]]:
    """The levels of each categorical column."""
    return {
        str(name): column.cat.categories.tolist()
        for name, column in frame.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
    }


def to_plain_level(value: Any) -> Any:
    """A level as JSON can hold it, so that 2.0 is 2 and a stored plan has the same levels."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)


def match_level(levels: Collection[Any], value: Any) -> Any:
    """Return the level that a user's value names, or the value if it names none.

    A file gives categories as text, so the number 7 may be the level "7" or "07".
    """
    if isinstance(value, str) or value in levels:
        return value
    written = str(to_plain_level(value))
    if written in levels:
        return written
    padded = [
        level
        for level in levels
        if isinstance(level, str) and re.fullmatch(f"0+{re.escape(written)}", level)
    ]
    return padded[0] if len(padded) == 1 else value


def with_column(frame: pd.DataFrame, name: Any, values: Any) -> pd.DataFrame:
    """`frame.assign` for a column of any name."""
    other = frame.copy(deep=False)
    other[name] = values
    return other


def as_pandas(data: Any) -> Any:
    """A Polars or Arrow table or column in pandas' form. Anything else is left as it is."""
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow":
        return data.to_pandas(integer_object_nulls=True)  # As floats, long ids would be rounded.
    if library != "polars":
        return data
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: as_pandas(column) for column in data.get_columns()})
    # Polars' own conversion turns long ids with a gap into floats.
    if hasattr(data.dtype, "categories") and type(data.dtype).__name__ == "Enum":
        levels = data.dtype.categories.to_list()
        return pd.Series(pd.Categorical(data.to_list(), levels, ordered=True), name=data.name)
    if data.dtype.is_integer() and data.null_count():
        kind = {"UInt64": "UInt64", "Int128": object, "UInt128": object}.get(
            str(data.dtype), "Int64"
        )
        return pd.Series(data.to_list(), dtype=kind, name=data.name)
    if data.dtype.is_temporal() or data.dtype.is_nested():
        return data.to_arrow().to_pandas().rename(data.name)
    return pd.Series(data.to_numpy(), name=data.name)


def compute_fill_values(frame: pd.DataFrame) -> dict[str, float]:
    """For each numeric column with gaps, the middle one of its values."""
    return {
        str(name): float(column.quantile(0.5, interpolation="lower"))
        for name, column in frame.items()
        if column.dtype.kind == "f" and column.hasnans
    }


def fill_missing_covariates(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with `compute_fill_values` in its numeric gaps."""
    values = compute_fill_values(frame)
    return frame.fillna(values) if values else frame
