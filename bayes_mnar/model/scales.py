"""The numbers that stand for an outcome: the scores of its levels, or a transform of it.

Each needs an inverse on the whole line, since z is written in the raw outcome.
"""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, NamedTuple

from bayes_mnar.errors import ModelError, format_list
from bayes_mnar.frames import to_plain_level

MOST_LEVELS = 30
Levels = tuple[Any, ...]


def read_levels(family: str, given: Iterable[Any] | None) -> Levels | None:
    """`levels=` of a model, checked against its family."""
    if given is None:
        return None
    if family not in ("bernoulli", "ordinal", "auto"):
        raise ModelError(f"levels= is for family='bernoulli' or 'ordinal', not {family!r}.")
    if isinstance(given, str | set | frozenset) or not isinstance(given, Iterable):
        raise ModelError(f"levels must be a list from low to high, not {given!r}.")
    given = list(given)
    levels = tuple(map(to_plain_level, given))
    blank = any(v is None or (isinstance(v, float) and not math.isfinite(v)) for v in given)
    if blank or len(set(map(spelling, levels))) < len(levels):
        raise ModelError(f"levels must differ, and none may be missing: {format_list(levels)}.")
    least, most = {"bernoulli": (2, 2), "ordinal": (3, MOST_LEVELS)}.get(family, (2, MOST_LEVELS))
    if not least <= len(levels) <= most:
        raise ModelError(
            f"family={family!r} cannot take {len(levels):,} levels ({format_list(levels)}). Two are "
            f"'bernoulli', and 3 to {MOST_LEVELS} 'ordinal'. For more, use family='auto'."
        )
    if len(levels) > 2 and are_numbers(levels) and list(levels) != sorted(levels):
        raise ModelError(
            f"Levels that are numbers are their own scores, so they must rise: {format_list(levels)}. "
            "Sort them, or recode the outcome."
        )
    return levels


def are_numbers(levels: Levels) -> bool:
    """Whether every level is a number, and not text or a truth value."""
    return all(isinstance(level, Real) and not isinstance(level, bool) for level in levels)


def scores(levels: Levels) -> tuple[float, ...]:
    """0 and 1 for two levels. More are their own numbers, or 1, 2, 3... if they are labels."""
    if len(levels) == 2:
        return 0.0, 1.0
    return tuple(map(float, levels if are_numbers(levels) else range(1, len(levels) + 1)))


def spelling(value: Any) -> str:
    """What two ways of writing one level share: "Yes " and "yes", "2" and 2.0, True and 1."""
    text = str(value).strip().casefold()
    try:
        return repr(float({"true": "1", "false": "0"}.get(text, text)) + 0.0)
    except ValueError:
        return text


class Transform(NamedTuple):
    """Functions of an array and its library, which is NumPy or `pytensor.tensor`."""

    name: str
    """The transform itself, as both libraries call it."""
    inverse: Callable[[Any, Any], Any]
    log_slope: Callable[[Any, Any], Any]
    """The log Jacobian at a raw outcome."""


def _logarithm(name: str, base: float) -> Transform:
    constant = math.log(math.log(base))
    return Transform(name, lambda y, xp: base**y, lambda raw, xp: -xp.log(raw) - constant)


TRANSFORMS = {
    transform.name: transform
    for transform in (
        Transform("log", lambda y, xp: xp.exp(y), lambda raw, xp: -xp.log(raw)),
        Transform("log1p", lambda y, xp: xp.expm1(y), lambda raw, xp: -xp.log1p(raw)),
        _logarithm("log2", 2.0),
        _logarithm("log10", 10.0),
        Transform("arcsinh", lambda y, xp: xp.sinh(y), lambda raw, xp: -xp.log1p(raw**2) / 2),
    )
}
