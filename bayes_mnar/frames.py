"""Helpers for data frames that every layer uses: required columns, levels and missing values."""

import re
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.errors import DataError, suggest_name

NOT_RECORDED = "not recorded"
"""Where rows with missing covariate values are kept: the level that such a value takes in a
categorical covariate, and the name of its indicator for a numeric one."""

_WIDE_INTEGER_DTYPES = {"UInt64": "UInt64", "Int128": object, "UInt128": object}
"""The pandas types for those integer types of Polars that do not fit in "Int64"."""


def require_columns(data: object, names: Iterable[str], table_name: str = "the data") -> None:
    """Refuse anything but a data frame that has each of `names` once.

    The last argument is what the messages call the table.
    """
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"Expected a pandas DataFrame as {table_name}, not a {type(data).__name__}. "
            "Read a file with read_data()."
        )
    limits.require_within(len(data), limits.MAX_ROWS, "rows", "Plan on a random sample of them.")
    headers = list(data.columns)
    for name in names:
        if name not in headers:
            raise DataError(
                f"There is no column {name!r} in {table_name}. {suggest_name(name, headers)}"
            )
        if headers.count(name) > 1:
            raise DataError(
                f"The column {name!r} appears more than once in {table_name}. Keep one."
            )


def get_levels(frame: pd.DataFrame) -> dict[str, list[Any]]:
    """Return the levels of each categorical column."""
    return {
        str(name): column.cat.categories.tolist()
        for name, column in frame.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
    }


def to_plain_level(value: object) -> str | int | float:
    """Return a level as JSON can hold it, so that 2.0 is 2 and a stored plan keeps its levels."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)


def match_level(levels: Collection[object], value: object) -> Any:
    """Return the level that a user's value names, or the value if it names none.

    A file gives categories as text, so the number 7 may be the level "7" or "07".
    """
    if isinstance(value, str) or value in levels:
        return value
    text = str(to_plain_level(value))
    if text in levels:
        return text
    zero_padded = [
        level
        for level in levels
        if isinstance(level, str) and re.fullmatch(f"0+{re.escape(text)}", level)
    ]
    return zero_padded[0] if len(zero_padded) == 1 else value


def with_column(frame: pd.DataFrame, name: Hashable, values: object) -> pd.DataFrame:
    """Return a shallow copy with one column set. Unlike `DataFrame.assign`, it takes any name."""
    extended = frame.copy(deep=False)
    extended[name] = values
    return extended


def as_pandas(data: Any) -> Any:
    """Convert a Polars or Arrow table or column to pandas, and leave anything else as it is."""
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow":
        return data.to_pandas(integer_object_nulls=True)  # As floats, long ids would be rounded.
    if library != "polars":
        return data
    is_lazy = hasattr(data, "collect")
    if is_lazy:
        data = data.collect()
    is_table = hasattr(data, "get_columns")
    if is_table:
        return pd.DataFrame({column.name: as_pandas(column) for column in data.get_columns()})
    return _convert_polars_column(data)


def _convert_polars_column(column: Any) -> pd.Series:
    """Return a Polars series in pandas' form, with its levels and its integers intact."""
    dtype = column.dtype
    if hasattr(dtype, "categories") and type(dtype).__name__ == "Enum":
        levels = dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True), name=column.name)
    if dtype.is_integer() and column.null_count():
        # Polars' own conversion turns long ids into floats if one of them is missing.
        nullable_dtype = _WIDE_INTEGER_DTYPES.get(str(dtype), "Int64")
        return pd.Series(column.to_list(), dtype=nullable_dtype, name=column.name)
    if dtype.is_temporal() or dtype.is_nested():
        return column.to_arrow().to_pandas().rename(column.name)
    return pd.Series(column.to_numpy(), name=column.name)


def compute_fill_values(frame: pd.DataFrame) -> dict[str, float]:
    """Return the lower median of each numeric column that has missing values."""
    return {
        str(name): float(column.quantile(0.5, interpolation="lower"))
        for name, column in frame.items()
        if column.dtype.kind == "f" and column.hasnans
    }


def fill_missing_covariates(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with each missing numeric value replaced by its column's lower median."""
    fill_values = compute_fill_values(frame)
    return frame.fillna(fill_values) if fill_values else frame
