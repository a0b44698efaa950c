"""Missing codes: matching those that were declared, and finding likely ones such as -99 or 999."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from bayes_mnar.errors import DataError
from bayes_mnar.files.grid import Cell
from bayes_mnar.files.headers import locate_columns, normalise_name
from bayes_mnar.files.numerals import parse_number
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

CodeList = Iterable[Cell] | Cell | None
"""Codes as a user may give them: several, one, or none."""
MissingCodes = CodeList | Mapping[str, CodeList]
"""Codes for all columns, or by column."""

DECLARE_MISSING_ADVICE = "declare it with missing_codes="

_NINES = [10.0**n_digits - 1 for n_digits in range(2, 10)]
"""99, 999, 9999 and so on."""
_LARGE_CODES = [
    *(nines - step for nines in _NINES for step in range(5)),
    *(nines / 9 * digit for nines in _NINES for digit in (7, 8)),
    *(99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99),
]
"""Customary codes, of either sign. Surveys count down from the nines (95, 997) or repeat another
digit (77, 888)."""
_SMALL_NEGATIVE_CODES = np.arange(-9.0, 0.0)
_MIN_VALUES_FOR_RANGE = 20
"""With fewer values than this, one that lies outside their range may do so by chance."""
_SAS_ZERO = 16.0**-65


@dataclass(frozen=True)
class CodeSet:
    """A column's declared codes. Words match in any case, and numbers in any spelling."""

    words: frozenset[str]
    numbers: tuple[float, ...]

    @classmethod
    def from_codes(cls, codes: Iterable[Cell], decimal: str | None = None) -> "CodeSet":
        """Prepare codes for comparison. Those from the command line are text even if numbers."""
        words = set()
        numbers = []
        for code in codes:
            if isinstance(code, str):
                words.add(code.strip().casefold())
                mark = "," if "," in code and decimal != "." else "."
                number = parse_number(code.strip(), mark)
            else:
                number = code
            if math.isfinite(number):
                numbers.append(float(number))
                if number % 1:  # Stata's default type holds 99.9 only to single precision.
                    numbers.append(float(np.float32(number)))
        return cls(frozenset(words), tuple(numbers))

    def match(self, cells: Sequence[Cell]) -> Flags:
        """Return which of the cells are one of these codes."""
        if not (self.words or self.numbers):
            return np.zeros(len(cells), dtype=bool)
        matching_cells = set(filter(self._is_code, set(cells)))
        return np.array([cell in matching_cells for cell in cells], dtype=bool)

    def _is_code(self, cell: Cell) -> bool:
        text = str(cell).strip().casefold()
        mark = "," if "," in text else "."
        return text in self.words or parse_number(text, mark) in self.numbers


def assign_codes_to_columns(
    codes: Mapping[str, CodeList], names: Collection[str], headers: Sequence[str]
) -> dict[str, list[Cell]]:
    """Return the user's codes for each of the columns `names`, whose spelling may differ slightly.

    Codes for a column that is not among the file's `headers` either are refused.
    """
    codes_by_name: dict[str, list[Cell]] = {name: [] for name in names}
    for key, column_codes in codes.items():
        if key in names:
            matches = [key]
        else:
            matches = [name for name in names if normalise_name(name) == normalise_name(key)]
        if not matches:  # This raises an error unless the file has such a column.
            locate_columns(headers, [key], (), " It is named in missing_codes=.")
        for name in matches:
            codes_by_name[name] += list_codes(column_codes)
    return codes_by_name


def list_codes(codes: CodeList) -> list[Cell]:
    """Return one code or several as a list, and refuse any that is neither text nor a number."""
    if codes is None:
        return []
    code_list: list = [codes] if isinstance(codes, str | float | Real) else list(codes)
    for code in code_list:
        if isinstance(code, bool) or not isinstance(code, str | Real):
            raise DataError(f"A missing code must be text or a number, not {code!r}.")
    return code_list


def restore_sas_zeros(values: Floats) -> Floats:
    """Put 0 for 16^-65, as which pandas reads the zero of a SAS transport file.

    No measurement has that value.
    """
    return np.where(np.isclose(values, _SAS_ZERO, rtol=1e-5, atol=0), 0.0, values)


def find_likely_codes(values: ArrayLike) -> dict[float, int]:
    """Return the values that look like undeclared missing codes, with their counts.

    A value is flagged only if it is a customary code and also does not fit the other values.

    Examples
    --------
    >>> find_likely_codes(np.array([3.1, 2.4, 5.0, -99, 4.2, -99]))
    {-99.0: 2}
    """
    numbers = np.asarray(values, dtype=float)
    levels, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    is_large_code = np.isin(np.abs(levels), _LARGE_CODES)
    is_flagged = np.zeros(len(levels), dtype=bool)
    for k in np.flatnonzero(is_large_code):
        is_flagged[k] = _is_out_of_place(
            levels[k], counts[k], levels[~is_large_code], counts[~is_large_code]
        )

    is_left = ~is_flagged
    is_negative_code = _mark_negative_codes(levels[is_left], counts[is_left])
    is_code_above_scale = _mark_codes_above_scale(levels[is_left], counts[is_left])
    is_flagged[is_left] = is_negative_code | is_code_above_scale
    return dict(zip(levels[is_flagged].tolist(), counts[is_flagged].tolist(), strict=True))


def _is_out_of_place(code: float, count: int, levels: Floats, counts: Integers) -> bool:
    """Return whether a large code lies far outside the other values, or is heaped among them.

    The other values are the ascending `levels`, which occur `counts` times.
    """
    n_values = counts.sum()
    if n_values < 3:  # With nothing to compare, only the most conspicuous codes are flagged.
        return code <= -99 or code in _NINES[1:]
    distance_outside = max(code - levels[-1], levels[0] - code)
    value_range = levels[-1] - levels[0]
    # A small sample leaves wide gaps by chance.
    min_distance = max(value_range * max(0.5, 5 / n_values), abs(code) / 4)
    if distance_outside > min_distance:
        return True
    is_below_positive_values = code < 0 <= levels[0]
    if is_below_positive_values and (code <= -99 or n_values >= _MIN_VALUES_FOR_RANGE):
        return True

    nearest_counts = counts[np.argsort(np.abs(levels - code))[:10]]
    is_heaped = _is_heap(count, int(nearest_counts.max()))
    return bool(is_heaped and (distance_outside > 1 or abs(code) in _NINES))


def _is_heap(count: int, neighbour_count: int) -> bool:
    """Return whether a value is far commoner than its neighbour."""
    return count >= 5 + 3 * neighbour_count


def _mark_negative_codes(levels: Floats, counts: Integers) -> Flags:
    """Mark codes from -1 to -9 under a quantity that is otherwise never negative.

    The distinct values are the ascending `levels`, which occur `counts` times.
    """
    is_negative = levels < 0
    no_codes = np.zeros_like(is_negative)
    if is_negative.all() or not is_negative.any():
        return no_codes
    if not np.isin(levels[is_negative], _SMALL_NEGATIVE_CODES).all():
        # Under values of both signs, only a -9 that is far out can be told from the data.
        is_far_out = levels[0] == -9 and levels[1] + 9 > (levels[-1] - levels[1]) / 2
        return levels == -9 if is_far_out and counts.sum() >= _MIN_VALUES_FOR_RANGE else no_codes

    non_negative = levels[~is_negative]
    mean_spacing = (non_negative[-1] - non_negative[0]) / len(non_negative)
    starts_well_above_zero = non_negative[0] > 2 * mean_spacing + 5
    if starts_well_above_zero:
        are_codes = True
    elif (non_negative % 1).any():  # Among decimals, the negative values are all whole.
        has_many_values = counts[~is_negative].sum() >= _MIN_VALUES_FOR_RANGE
        are_codes = bool(has_many_values or counts[is_negative].max() > 1)
    else:
        are_codes = not _is_scale_through_zero(dict(zip(levels, counts, strict=True)))
    return is_negative if are_codes else no_codes


def _is_scale_through_zero(count_by_level: dict[float, int]) -> bool:
    """Return whether whole numbers of both signs are one scale, as differences of ratings are."""
    low = int(min(count_by_level))
    high = max(count_by_level)
    is_symmetric = all(-level in count_by_level for level in count_by_level)
    if is_symmetric:
        return True
    # For each negative level, its count and that of its neighbour towards zero.
    count_pairs = [
        (count_by_level.get(level, 0), count_by_level.get(level + 1, 0)) for level in range(low, 0)
    ]
    if any(_is_heap(outer, inner) for outer, inner in count_pairs):
        return False
    is_small_sample = sum(count_by_level.values()) < 30
    if is_small_sample:  # Only the reach on the two sides of zero can be compared.
        return high <= 10 + 2 * abs(low)

    central_levels = (-1, 0, 1) if high > 0 else (-1, 0)
    is_unbroken = all(level in count_by_level for level in central_levels)
    is_balanced = high <= 3 + 3 * abs(low)
    thins_out_downwards = all(outer <= inner + 2 * inner**0.5 for outer, inner in count_pairs)
    return is_unbroken and (is_balanced or thins_out_downwards)


def _mark_codes_above_scale(levels: Floats, counts: Integers) -> Flags:
    """Mark an 8 or 9 above a rating scale that ends at 5 or less, and whose top is common.

    A count variable thins out instead, and ends in rare values. The distinct values are the
    ascending `levels`, which occur `counts` times.
    """
    is_candidate = np.isin(levels, (8, 9))
    scale = levels[~is_candidate & (levels >= 0)]
    # One 8 may be a count's outlier. Five of them, with no 6 or 7, are a heap.
    has_code = 9 in levels or counts[levels == 8].sum() >= 5
    is_short_scale = len(scale) >= 2 and scale[-1] <= 5 and not (scale % 1).any()
    if not (has_code and is_short_scale):
        return np.zeros_like(is_candidate)
    (n_at_top,) = counts[levels == scale[-1]]
    is_top_common = n_at_top >= max(5, counts.sum() / 20)
    return is_candidate & is_top_common
