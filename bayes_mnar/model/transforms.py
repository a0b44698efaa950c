"""The transforms that the left side of a regression may apply to the outcome.

Each needs an inverse on the whole line, since z is written in the raw outcome.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple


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
