"""Limits on the size of input, far above real use, and checks of arguments."""

import math
from numbers import Integral, Real
from typing import Any

from bayes_mnar.errors import LimitError, MnarError

FILE_BYTES = 2 * 1024**3
MODEL_FILE_BYTES = 1024**2
ROWS = 5_000_000
COLUMNS = 20_000
FORMULA_CHARACTERS = 5_000
TERMS = 300
REPLICATES = 100_000_000
DRAWS = 200_000


def require_within(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse `count` of `what` if it is over `limit`."""
    if count > limit:
        raise LimitError(f"{count:,} {what} is over the limit of {limit:,}. {remedy}")


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """`value` as an int, or an error that says what `name` must be."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise MnarError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None:
        require_within(int(value), most, f"for {name}", "Ask for fewer.")
    return int(value)


def proportion(name: str, value: Any) -> float:
    """`value` as a float strictly between 0 and 1."""
    if not isinstance(value, Real) or math.isnan(value) or not 0 < float(value) < 1:
        raise MnarError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)
