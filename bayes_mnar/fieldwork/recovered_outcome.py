"""One outcome of a follow-up: its stage-one data, with the values that were recovered."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.numerics.compiled import Floats


class RecoveredOutcome(NamedTuple):
    """One outcome's study, and its recovered values."""

    study: Study
    values: Floats
    """For each unit, its recovered value or NaN."""


def restore_labels(parts: Sequence[tuple[Study, Floats]], values: list[Floats]) -> pd.Series:
    """Turn one column's outcomes from numbers back into the column's own labels.

    `parts` holds the column's one outcome, or an indicator for each category of an unordered
    column. For each of them, `values` has an array with a number, or NaN, for every unit.
    """
    study, _ = parts[0]
    if study.category:
        levels = np.array(study.category.levels, dtype=object)[np.argmax(values, axis=0)]
        return pd.Series(levels).where(~np.isnan(values[0]))
    return study.label(values[0])
