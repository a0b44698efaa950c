"""Which cells stand for no value, and numbers that probably do, such as -99 or 999."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayes_mnar.errors import DataError
from bayes_mnar.files.grid import Cell
from bayes_mnar.files.headers import locate, loose
from bayes_mnar.files.numerals import parse

MissingCodes = Sequence[str | float] | Mapping[str, Sequence[str | float]]

REMEDY = "declare it in missing_codes (--missing-code)"


@dataclass(frozen=True)
class Codes:
    """A column's declared codes. Words match in any case, and numbers in any spelling."""

    words: frozenset[str]
    numbers: tuple[float, ...]

    def among(self, cells: Sequence[Cell]) -> np.ndarray:
        """Which of the cells are one of these codes."""
        if not (self.words or self.numbers):
            return np.zeros(len(cells), dtype=bool)
        texts = {value: str(value).strip().casefold() for value in set(cells)}
        found = {
            value
            for value, text in texts.items()
            if text in self.words or parse(text, "," if "," in text else ".") in self.numbers
        }
        return np.array([value in found for value in cells], dtype=bool)


def declared(values: Iterable[Cell], decimal: str | None) -> Codes:
    """Codes as they are compared. Those from the command line are text even if numbers."""
    words, numbers = set(), []
    for value in values:
        if isinstance(value, str):
            words.add(value.strip().casefold())
            value = parse(value.strip(), "," if "," in value and decimal != "." else ".")
        if math.isfinite(value):
            numbers.append(float(value))
            # Stata's default type holds 99.9 only to single precision.
            if value % 1:
                numbers.append(float(np.float32(value)))
    return Codes(frozenset(words), tuple(numbers))


def codes_by_column(
    codes: MissingCodes, names: Collection[str], headers: Sequence[str]
) -> dict[str, list[Cell]]:
    """The user's codes for each of `names`. Codes for a column that does not exist are refused."""
    if not isinstance(codes, Mapping):
        return dict.fromkeys(names, listed(codes))
    found: dict[str, list[Cell]] = {name: [] for name in names}
    for key, values in codes.items():
        meant = [key] if key in names else [name for name in names if loose(name) == loose(key)]
        if not meant:
            locate(headers, [key], (), " It is named in missing_codes (--missing-code).")
        for name in meant:
            found[name] += listed(values)
    return found


def listed(codes: Any) -> list[Cell]:
    """One code or several, as a list."""
    if codes is None:
        return []
    values: list[Any] = [codes] if isinstance(codes, str | Real) else list(codes)
    for value in values:
        if isinstance(value, bool) or not isinstance(value, str | Real):
            raise DataError(f"A missing code must be text or a number, not {value!r}.")
    return values


_NINES = [10.0**digits - 1 for digits in range(2, 10)]
# Surveys count down from the nines (95, 997) or repeat another digit (77, 888).
_LARGE = [code for n in _NINES for code in (n, n - 1, n - 2, n - 3, n - 4, n / 9 * 8, n / 9 * 7)]
_LARGE += [99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_SMALL_NEGATIVE = np.arange(-9.0, 0.0)


def likely_codes(values: np.ndarray) -> dict[float, int]:
    """The values that look like undeclared missing codes, with their counts.

    A value is flagged only if it is a customary code and also does not fit the other values.

    >>> likely_codes(np.array([3.1, 2.4, 5.0, -99, 4.2, -99]))
    {-99.0: 2}
    """
    values = np.asarray(values, dtype=float)
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    large = np.isin(np.abs(levels), _LARGE)
    flagged = np.zeros(len(levels), dtype=bool)
    for index in np.flatnonzero(large):
        flagged[index] = _stands_out(levels[index], counts[index], levels[~large], counts[~large])
    rest = ~flagged
    flagged[rest] = _negative_codes(levels[rest], counts[rest]) | _lone_nine(
        levels[rest], counts[rest]
    )
    return dict(zip(levels[flagged].tolist(), counts[flagged].tolist(), strict=True))


def _stands_out(code: float, count: int, levels: np.ndarray, counts: np.ndarray) -> bool:
    """Whether a code is far outside the other values, or piled up where they are thin."""
    if counts.sum() < 3:
        return code <= -99 or code in _NINES[1:]
    gap = max(code - levels[-1], levels[0] - code)
    spread = levels[-1] - levels[0]
    # A small sample leaves wide gaps by chance.
    far = gap > spread * max(0.5, 5 / counts.sum()) and gap > abs(code) / 4
    if far or (code < 0 <= levels[0] and gap > 0 and (code <= -99 or counts.sum() >= 20)):
        return True
    nearest = counts[np.argsort(np.abs(levels - code))[:10]]
    return bool(count >= 5 + 3 * nearest.max() and (gap > 1 or abs(code) in _NINES))


def _negative_codes(levels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Codes from -1 to -9 under a quantity that is otherwise never negative."""
    negative = levels < 0
    codes, rest = levels[negative], levels[~negative]
    nothing = np.zeros_like(negative)
    if not len(codes) or not len(rest):
        return nothing
    if not np.isin(codes, _SMALL_NEGATIVE).all():
        # Under values of both signs, only a -9 that is far out can be told from the data.
        apart = counts.sum() >= 20 and levels[1] + 9 > (levels[-1] - levels[1]) / 2
        return (levels == -9) & (levels[0] == -9) & apart
    if rest[0] > 2 * (rest[-1] - rest[0]) / len(rest) + 5:
        return negative
    if (rest % 1).any():
        return negative if counts[~negative].sum() >= 20 or counts[negative].max() > 1 else nothing
    return nothing if _runs_through_zero(dict(zip(levels, counts, strict=True))) else negative


def _runs_through_zero(counts: dict[float, int]) -> bool:
    """Whether whole numbers of both signs are one scale, as differences of ratings are."""
    low, high = int(min(counts)), max(counts)
    if all(-level in counts for level in counts):
        return True
    steps = [(counts.get(level, 0), counts.get(level + 1, 0)) for level in range(low, 0)]
    if any(outer >= 5 + 3 * inner for outer, inner in steps):
        return False
    if sum(counts.values()) < 30:
        return high <= 10 - 2 * low
    unbroken = all(level in counts for level in (-1, 0, 1)[: 2 + (high > 0)])
    return unbroken and (high <= 3 - 3 * low or all(a <= b + 2 * b**0.5 for a, b in steps))


def _lone_nine(levels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """An 8 or 9 above a short rating scale. Counts thin out instead, and end in rare values."""
    codes = np.isin(levels, (8, 9))
    scale = levels[~codes & (levels >= 0)]
    # One 8 may be a count's outlier. Five of them, with no 6 or 7, are a heap.
    is_code = 9 in levels or counts[levels == 8].sum() >= 5
    if not is_code or len(scale) < 2 or scale[-1] > 5 or (scale % 1).any():
        return np.zeros_like(codes)
    return codes & (counts[levels == scale[-1]][0] >= max(5, counts.sum() / 20))


def without_sas_zeros(values: np.ndarray) -> np.ndarray:
    """pandas reads the zero of a SAS transport file as 16^-65. No measurement has that value."""
    return np.where(np.isclose(values, 16.0**-65, rtol=1e-5, atol=0), 0.0, values)
