"""Whether the units whose outcomes are unseen have counterparts whose outcomes are known.

Where they have none, the corrected estimates and the imputations extrapolate the regression.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayes_mnar.errors import format_list
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.numerics.compiled import Flags

_MIN_SHARE_OF_UNSEEN = 0.05
"""The smallest share of the unseen units that is worth a warning."""
_SIGNIFICANCE_LEVEL = 0.001
_MAX_LISTED = 4


class _UncoveredRange(NamedTuple):
    """Values of one covariate at which no outcome is known."""

    is_inside: Flags
    """For each unit, whether it has such a value."""
    description: str


def describe_extrapolation(covariates: pd.DataFrame, is_known: Flags) -> str | None:
    """Return a warning's text if many unseen units lie beyond all known outcomes in a covariate."""
    n_unseen = int((~is_known).sum())
    is_extrapolated = np.zeros(len(covariates), dtype=bool)
    clauses = []
    for name, column in covariates.items():
        for uncovered in _find_uncovered_ranges(column, is_known):
            n_inside = int(uncovered.is_inside.sum())
            # The probability that so many extreme units would all be unseen, if the covariates
            # did not predict who is seen.
            pvalue = scipy.stats.hypergeom.pmf(n_inside, len(covariates), n_unseen, n_inside)
            if n_inside and pvalue < _SIGNIFICANCE_LEVEL:
                is_extrapolated |= uncovered.is_inside
                clauses.append(f"{n_inside:,} have {name} {uncovered.description}")

    n_extrapolated = is_extrapolated.sum()
    if not n_extrapolated or n_extrapolated < _MIN_SHARE_OF_UNSEEN * n_unseen:
        return None
    return (
        f"The regression extrapolates for {n_extrapolated:,} of the {n_unseen:,} missing outcomes, "
        f"and the intervals do not allow for that. Of those units, "
        f"{' and '.join(clauses[:_MAX_LISTED])}, where no outcome is known. Follow up such units "
        "too, or exclude them from the population."
    )


def _find_uncovered_ranges(column: pd.Series, is_known: Flags) -> list[_UncoveredRange]:
    """Return the values of a covariate that no unit with a known outcome has.

    Those are some categories, or the values below and above the known units' range. A missing
    covariate value counts too, if no known unit has one.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        is_new_category = ~column.isin(column[is_known].unique()).to_numpy()
        categories = format_list(column[is_new_category].unique(), _MAX_LISTED)
        return [_UncoveredRange(is_new_category, f"of {categories}")]

    values = column.to_numpy(float)
    is_unrecorded = np.isnan(values)
    if is_unrecorded[is_known].all():
        return []
    low, high = np.nanmin(values[is_known]), np.nanmax(values[is_known])
    ranges = [
        _UncoveredRange(values < low, f"below {low:.4g}"),
        _UncoveredRange(values > high, f"above {high:.4g}"),
    ]
    if not is_unrecorded[is_known].any():
        ranges.append(_UncoveredRange(is_unrecorded, NOT_RECORDED))
    return ranges
