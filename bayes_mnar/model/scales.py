"""The numbers that stand for an outcome: the scores of its levels, or a transform of it."""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from types import ModuleType
from typing import Any, NamedTuple

from bayes_mnar.errors import ModelError, format_list
from bayes_mnar.frames import to_plain_level
from bayes_mnar.numerics.compiled import Floats

MAX_LEVELS = 30
"""The largest number of levels that an ordinal outcome may have."""
_LEVEL_COUNTS = {
    "bernoulli": range(2, 3),
    "ordinal": range(3, MAX_LEVELS + 1),
    "auto": range(2, MAX_LEVELS + 1),
}
"""The families that take levels, and how many."""

Levels = tuple[Any, ...]
"""The values of a binary or ordinal outcome, from low to high: numbers, text or truth values."""


def read_levels(family: str, stated_levels: Iterable[object] | None) -> Levels | None:
    """Check a model's ``levels=`` against its family, and return them as JSON can hold them."""
    if stated_levels is None:
        return None
    if family not in _LEVEL_COUNTS:
        raise ModelError(f"levels= is for family='bernoulli' or 'ordinal', not {family!r}.")
    if isinstance(stated_levels, str | set | frozenset) or not isinstance(stated_levels, Iterable):
        raise ModelError(f"levels= must be a list from low to high, not {stated_levels!r}.")

    values = list(stated_levels)
    levels = tuple(map(to_plain_level, values))
    if any(map(_is_missing_level, values)) or len(set(map(normalise_level, levels))) < len(levels):
        raise ModelError(f"levels= must differ, and none may be missing: {format_list(levels)}.")
    if len(levels) not in _LEVEL_COUNTS[family]:
        raise ModelError(
            f"family={family!r} cannot take {len(levels):,} levels ({format_list(levels)}). Use "
            f"family='bernoulli' for 2, 'ordinal' for 3 to {MAX_LEVELS}, and 'auto' for more."
        )
    if len(levels) > 2 and are_numbers(levels) and list(levels) != sorted(levels):
        raise ModelError(
            "Numeric levels are used as the outcome's scores, so they must be in increasing order: "
            f"{format_list(levels)}. Sort them, or recode the outcome."
        )
    return levels


def _is_missing_level(value: object) -> bool:
    """Tell whether a value is None, NaN or infinite."""
    return value is None or (isinstance(value, float) and not math.isfinite(value))


def are_numbers(levels: Levels) -> bool:
    """Tell whether every level is a number, and not text or a truth value."""
    return all(isinstance(level, Real) and not isinstance(level, bool) for level in levels)


def score_levels(levels: Levels) -> tuple[float, ...]:
    """Return the number that stands for each level in the models.

    Two levels are 0 and 1. More are their own numbers, or 1, 2, 3... if they are labels.
    """
    if len(levels) == 2:
        return 0.0, 1.0
    numbers = levels if are_numbers(levels) else range(1, len(levels) + 1)
    return tuple(map(float, numbers))


def normalise_level(value: object) -> str:
    """Return the same text for two ways of writing one level.

    Examples of such pairs are "Yes " and "yes", "2" and 2.0, and True and 1.
    """
    text = str(value).strip().casefold()
    try:
        number = float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return text
    return repr(number + 0.0)  # Adding 0 turns -0.0 into 0.0.


class Transform(NamedTuple):
    """A transform y = f(raw) of the outcome, as on the left side of ``log(wage) ~ x``.

    Each needs an inverse on the whole line, since z is written in the raw outcome. The functions
    serve both NumPy and PyTensor: they take an array of either kind, and as `xp` its module,
    `numpy` or `pytensor.tensor`.
    """

    name: str
    """The name of f, which is the same in both modules."""
    inverse: Callable[[Floats, ModuleType], Floats]
    """The raw outcome at a y."""
    log_derivative: Callable[[Floats, ModuleType], Floats]
    """The log Jacobian, log f'(raw)."""


def _define_logarithm(name: str, base: float) -> Transform:
    """Define the logarithm to this base, whose derivative is 1 / (raw log(base))."""
    log_log_base = math.log(math.log(base))
    return Transform(name, lambda y, xp: base**y, lambda raw, xp: -xp.log(raw) - log_log_base)


TRANSFORMS = {
    transform.name: transform
    for transform in (
        Transform("log", lambda y, xp: xp.exp(y), lambda raw, xp: -xp.log(raw)),
        Transform("log1p", lambda y, xp: xp.expm1(y), lambda raw, xp: -xp.log1p(raw)),
        _define_logarithm("log2", 2.0),
        _define_logarithm("log10", 10.0),
        Transform("arcsinh", lambda y, xp: xp.sinh(y), lambda raw, xp: -xp.log1p(raw**2) / 2),
    )
}
"""The transforms that the left side of a regression may have, by name."""
