"""Limits on the size of input, and the checks of numeric arguments that every layer uses.

The limits lie far above real use. They turn a mistaken file or argument into a clear error before
it exhausts the memory.
"""

import math
from numbers import Integral, Real

from bayes_mnar.errors import LimitError, MnarError

MAX_FILE_BYTES = 2 * 1024**3
MAX_MODEL_FILE_BYTES = 1024**2
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_FORMULA_CHARACTERS = 5_000
MAX_TERMS = 300
MAX_REPLICATES = 100_000_000
MAX_DRAWS = 200_000


def require_within(count: int, limit: int, what: str, remedy: str) -> None:
    """Raise a `LimitError` if the `count` of `what`, such as "rows", is over the `limit`."""
    if count > limit:
        raise LimitError(f"{count:,} {what} is over the limit of {limit:,}. {remedy}")


def require_whole_number(
    name: str, value: object, minimum: int = 1, maximum: int | None = None
) -> int:
    """Return the argument called `name` as an int, or raise an error that says what it must be."""
    number = _to_whole_number(value)
    if number is None or number < minimum:
        raise MnarError(
            f"{_format_argument(name)} must be a whole number of at least {minimum}, not {value!r}."
        )
    if maximum is not None:
        require_within(number, maximum, f"for {_format_argument(name)}", "Ask for fewer.")
    return number


def _format_argument(name: str) -> str:
    """Write an argument's name with its "=", and leave a phrase such as "Each quantile" alone."""
    return f"{name}=" if name.isidentifier() else name


def _to_whole_number(value: object) -> int | None:
    """Return an integer, or a float such as 3.0, as an int. Anything else gives None."""
    if isinstance(value, bool):
        return None
    if isinstance(value, Integral) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    return None


def require_proportion(name: str, value: object) -> float:
    """Return the argument called `name` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or math.isnan(value) or not 0 < float(value) < 1:
        raise MnarError(
            f"{_format_argument(name)} must lie strictly between 0 and 1, not {value!r}."
        )
    return float(value)


def require_positive(name: str, value: object, error: type[MnarError] = MnarError) -> float:
    """Return the argument `name` as a float, if it is a finite number above 0, or raise `error`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise error(f"{_format_argument(name)} must be a positive number, not {value!r}.")
    return float(value)
