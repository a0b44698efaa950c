"""Array types, Numba settings for the hot loops, and an exp and a log1p that can be vectorised.

Numba calls libm one value at a time, which made these two functions most of the cost of a
logit fit. The branch-free series below run in SIMD registers and agree with libm to 1e-13.
"""

import gc
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numba import njit, types
from numba.core import event
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

if TYPE_CHECKING:
    from numba.core.base import BaseContext

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

_OPTIONS = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}
"""Sums may be reordered, but infinities and NaNs keep their meaning."""

_NUMBERS_PER_TILE = 60_000
"""So many numbers stay in the processor's cache."""
_LN2 = math.log(2)
_MIN_EXPONENT = -708.0
"""Below this, exp() is no longer a normal double."""
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
"""The Taylor coefficients of exp(x), from the highest power down."""
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))
"""The Taylor coefficients of 2 atanh(x) / x in x squared, from the highest power down."""
_EXPONENT_SHIFT = 2.0**52 + 1023
"""Adding this leaves a whole number, biased as an exponent, in the low bits of a double."""

subroutine: Any = register_jitable(**_OPTIONS)
"""The decorator for a function that only kernels call. It compiles faster than a kernel does,
because it needs no code to exchange its arguments with Python."""


def kernel(function: Callable[..., object], **options: object) -> Any:
    """Compile `function` on its first call, and keep the result on disk where that is allowed."""
    try:
        return njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # Numba found no folder to write to. Each process then compiles anew.
        return njit(**_OPTIONS, **options)(function)


def inlined(function: Callable[..., object]) -> Any:
    """Make a kernel that is compiled as a part of each kernel that calls it.

    This suits a small function in a hot loop. It also suits one that mainly calls other kernels,
    since Numba optimises all their code again for each layer of calls above them.
    """
    return kernel(function, inline="always")


class _GarbageCollectionPause(event.Listener):
    """Stops Python's garbage collector while Numba compiles a function of this package.

    The compiler makes millions of objects, and the searches among them take a tenth of its time.
    """

    def __init__(self) -> None:
        self._paused_for: object = None

    def on_start(self, compilation: event.Event) -> None:
        dispatcher = compilation.data["dispatcher"]
        if gc.isenabled() and str(dispatcher.py_func.__module__).startswith("bayes_mnar."):
            self._paused_for = dispatcher
            gc.disable()

    def on_end(self, compilation: event.Event) -> None:
        if compilation.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _GarbageCollectionPause())


@kernel
def find_positions(flags: Flags) -> NDArray[np.uint64]:
    """Return where the flags are set, without a branch. Unsigned indices are faster to use."""
    positions = np.empty(len(flags) + 1, np.uint64)
    n_set = np.uint64(0)
    for i in range(len(flags)):
        positions[n_set] = i  # Overwritten by the next index, unless this flag is set.
        n_set += np.uint64(flags[i])
    return positions[:n_set]


@inlined
def take_into(values: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    """Copy the `values` with the indices `indices` into `out`, without a temporary array."""
    for i in range(len(indices)):
        out[i] = values[indices[i]]


def iterate_tiles(n_draws: int, n_units: int, depth: int) -> Iterator[tuple[slice, slice]]:
    """Cut a table of `n_draws` by `n_units` into tiles that stay in the cache.

    Each tile is a slice of the draws and a slice of the units. The caller holds about `depth`
    numbers for each pair of a draw and a unit.
    """
    # A product with several draws at once reads the units' terms fewer times.
    preferred_draws = min(max(n_draws, 1), max(16 // depth, 1))
    units_per_tile = max(min(n_units, _NUMBERS_PER_TILE // (depth * preferred_draws)), 1)
    draws_per_tile = max(_NUMBERS_PER_TILE // (depth * units_per_tile), 1)
    for unit in range(0, n_units, units_per_tile):
        for draw in range(0, n_draws, draws_per_tile):
            yield slice(draw, draw + draws_per_tile), slice(unit, unit + units_per_tile)


@intrinsic
def _shift_into_exponent(_typing_context: object, value: object) -> tuple[object, object]:
    """Return the double whose exponent field holds the low bits of the double `value`.

    For ``value = k + _EXPONENT_SHIFT`` with a whole number k, that is 2**k. As Numba requires of an
    intrinsic, the Python function returns the signature and a generator of LLVM code.
    """

    def generate_code(
        context: "BaseContext", builder: Any, signature: object, arguments: tuple[Any]
    ) -> object:
        bits = builder.bitcast(arguments[0], context.get_value_type(types.int64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), arguments[0].type)

    return types.float64(types.float64), generate_code


@njit(**_OPTIONS)
def exp_negative(x: float) -> float:
    """Return exp(x) for x <= 0. Below -708 the result stays at 3e-308.

    With x = k log(2) + remainder for a whole number k, it is 2**k times a series in the remainder.
    """
    x = max(x, _MIN_EXPONENT)
    k = np.floor(x * (1 / _LN2) + 0.5)
    remainder = x - k * _LN2
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * remainder + coefficient
    return series * _shift_into_exponent(k + _EXPONENT_SHIFT)


@njit(**_OPTIONS)
def log1p_unit(x: float) -> float:
    """Return log(1 + x) for 0 <= x <= 1, by the series of log(u) = 2 atanh((u - 1) / (u + 1)).

    u is 1 + x, halved if it exceeds sqrt(2), which keeps the series short.
    """
    n_halvings = 1.0 if x > 0.4142 else 0.0
    ratio = (x - n_halvings) / (x + 2.0 + n_halvings)
    square = ratio * ratio
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * square + coefficient
    return series * ratio + n_halvings * _LN2
