"""Numba settings for the hot loops, and an exp and a log1p that the compiler can vectorise.

Numba calls libm one value at a time, which made these two functions most of the cost of a
logit fit. The branch-free series below run in SIMD registers and agree with libm to 1e-13.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

# Sums may be reordered, but infinities and NaNs keep their meaning.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "nogil": True}
inlined: Any = njit(inline="always", **_OPTIONS)


def kernel(function: Any) -> Any:
    """Compile `function` on its first call, and keep the result on disk where that is allowed."""
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no folder to write to. Each process then compiles anew.
        return njit(**_OPTIONS)(function)


@kernel
def find_positions(flags: Flags) -> NDArray[np.uint64]:
    """Where the flags are set, found without a branch. Unsigned indices are faster to use."""
    out, count = np.empty(len(flags) + 1, np.uint64), np.uint64(0)
    for i in range(len(flags)):
        out[count] = i
        count += np.uint64(flags[i])
    return out[:count]


def iterate_tiles(draws: int, units: int, depth: int) -> Iterator[tuple[slice, slice]]:
    """Blocks of draws and units that stay in the cache, at `depth` numbers for each pair."""
    # A product with several draws at once reads the units' terms fewer times.
    width = max(min(units, _TILE // (depth * min(max(draws, 1), max(16 // depth, 1)))), 1)
    height = max(_TILE // (depth * width), 1)
    for unit in range(0, units, width):
        for draw in range(0, draws, height):
            yield slice(draw, draw + height), slice(unit, unit + width)


_TILE = 60_000
_LN2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))
# Adding this leaves a whole number, biased as an exponent, in the low bits of a double.
_EXPONENT_SHIFT = 2.0**52 + 1023


@intrinsic
def _low_bits_as_exponent(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], context.get_value_type(types.int64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), arguments[0].type)

    return types.float64(types.float64), generate


@njit(**_OPTIONS)
def exp_negative(x: float) -> float:
    """exp(x) for x <= 0, which stays at 3e-308 below -708."""
    x = max(x, -708.0)
    whole = np.floor(x * (1 / _LN2) + 0.5)
    rest = x - whole * _LN2
    total = 0.0
    for coefficient in _EXP_SERIES:
        total = total * rest + coefficient
    return total * _low_bits_as_exponent(whole + _EXPONENT_SHIFT)


@njit(**_OPTIONS)
def log1p_unit(x: float) -> float:
    """log(1 + x) for 0 <= x <= 1."""
    high = 1.0 if x > 0.4142 else 0.0
    ratio = (x - high) / (x + 2.0 + high)
    square = ratio * ratio
    total = 0.0
    for coefficient in _ATANH_SERIES:
        total = total * square + coefficient
    return total * ratio + high * _LN2


@inlined
def take_into(values: np.ndarray, at: np.ndarray, out: np.ndarray) -> None:
    """``out[:] = values[at]``, without a temporary array."""
    for i in range(len(at)):
        out[i] = values[at[i]]
