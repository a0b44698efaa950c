"""What every layer asks of a data frame: that its columns are there, and their levels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.errors import DataError, suggestion


def require_columns(data: Any, names: Iterable[str], what: str = "the data") -> None:
    """Refuse anything but a data frame that has each of `names` once."""
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"Expected a pandas DataFrame as {what}, not a {type(data).__name__}. "
            "Read a file with bayes_mnar.read_data."
        )
    limits.require_within(len(data), limits.ROWS, "rows", "Plan on a random sample of them.")
    headers = list(data.columns)
    for name in names:
        if name not in headers:
            raise DataError(f"There is no column {name!r} in {what}. {suggestion(name, headers)}")
        if headers.count(name) > 1:
            raise DataError(f"The column {name!r} appears more than once in {what}. Keep one.")


def levels_of(frame: pd.DataFrame) -> dict[str, list[Any]]:
    """The levels of each categorical column."""
    return {
        str(name): column.cat.categories.tolist()
        for name, column in frame.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
    }


def plain(value: Any) -> Any:
    """A level as JSON can hold it, so that 2.0 is 2 and a stored plan has the same levels."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)
