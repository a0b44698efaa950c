"""The rules by which a funder's report withholds figures that could reveal one unit's value."""

import math

import numpy as np

from bayes_mnar.numerics.compiled import Flags, Floats

MIN_UNITS = 10
"""A subgroup with fewer units is suppressed."""
MIN_KNOWN = 5
"""No figure rests on fewer known values than this, and no rarer outcome category is named."""

SUPPRESSION_RULE = (
    f"To protect participants, a subgroup is suppressed if it has under {MIN_UNITS} units, or "
    f"fewer than {MIN_KNOWN} known outcomes."
)


def is_publishable(is_member: Flags, is_known: Flags) -> bool:
    """Return whether a subgroup has enough units, and enough known outcomes, to be shown."""
    return bool(is_member.sum() >= MIN_UNITS and np.sum(is_member & is_known) >= MIN_KNOWN)


def is_rare(value: float, values: Floats) -> bool:
    """Return whether some of the `values`, but only very few, are equal to `value`."""
    return bool(0 < np.sum(values == value) < MIN_KNOWN)


def describe_cut_points(cuts: Floats, values: Floats) -> list[str]:
    """Write ascending cut points, which are among the `values`, so that none is one unit's value.

    A cut point that many units share is exact. Any other is rounded, as in "about 42", to the
    coarsest power of ten that keeps it apart from its neighbours.
    """
    texts = []
    for cut in cuts:
        if np.sum(values == cut) >= MIN_UNITS:
            texts.append(_format_cut_point(cut))
            continue
        distances = np.abs(cuts[cuts != cut] - cut)
        spacing = distances.min() if len(distances) else values.std()
        # Rounding then moves a cut point by under half the distance to the next.
        n_decimals = -math.floor(math.log10(0.9 * spacing))
        texts.append(f"about {_format_cut_point(round(cut, n_decimals))}")
    return texts


def _format_cut_point(cut: float) -> str:
    """Write a number without an exponent, and a year without a thousands separator."""
    if abs(cut) >= 10_000 and cut == round(cut):
        return f"{cut:,.0f}"
    return np.format_float_positional(cut + 0.0, precision=10, fractional=False, trim="-")


def round_down(value: float) -> float:
    """Round a time that may be one unit's value down to two significant digits."""
    if value <= 0:
        return value
    n_decimals = 1 - math.floor(math.log10(value))
    return round(math.floor(value * 10.0**n_decimals) / 10.0**n_decimals, n_decimals)
