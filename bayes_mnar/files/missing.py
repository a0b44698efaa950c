"""Which cells stand for no value."""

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
        return dict.fromkeys(names, _listed(codes))
    found: dict[str, list[Cell]] = {name: [] for name in names}
    for key, values in codes.items():
        meant = [key] if key in names else [name for name in names if loose(name) == loose(key)]
        if not meant:
            locate(headers, [key], (), " It is named in missing_codes (--missing-code).")
        for name in meant:
            found[name] += _listed(values)
    return found


def _listed(codes: Any) -> list[Cell]:
    if codes is None:
        return []
    values: list[Any] = [codes] if isinstance(codes, str | Real) else list(codes)
    for value in values:
        if isinstance(value, bool) or not isinstance(value, str | Real):
            raise DataError(f"A missing code must be text or a number, not {value!r}.")
    return values
