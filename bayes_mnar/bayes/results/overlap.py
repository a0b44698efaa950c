"""Whether the units whose outcomes are unseen have counterparts whose outcomes are known."""

import numpy as np
import pandas as pd
import scipy

from bayes_mnar.errors import format_list
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.numerics.compiled import Flags

_MATTERS = 0.05
"""The least share of the unseen units that is worth a warning."""
_BY_CHANCE = 0.001


def extrapolation(frame: pd.DataFrame, known: Flags) -> str | None:
    """A warning if many unseen units lie beyond every known outcome in some covariate."""
    unseen = int((~known).sum())
    beyond, clauses = np.zeros(len(frame), dtype=bool), []
    for name, column in frame.items():
        for outside, where in _gaps_in_range(column, known):
            count = int(outside.sum())
            # If covariates did not predict who is seen, the most extreme units could all be unseen.
            chance = scipy.stats.hypergeom.pmf(count, len(frame), unseen, count)
            if count and chance < _BY_CHANCE:
                beyond |= outside
                clauses.append(f"{count:,} have {name} {where}")
    if not beyond.any() or beyond.sum() < _MATTERS * unseen:
        return None
    return (
        f"The regression extrapolates for {beyond.sum():,} of the {unseen:,} unseen outcomes: "
        f"{'; '.join(clauses[:4])}, where no outcome is known. Nothing in the data checks it "
        "there, and the intervals do not allow for that. Follow up such units too, or leave them "
        "out of the population."
    )


def _gaps_in_range(column: pd.Series, known: Flags) -> list[tuple[Flags, str]]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        alone = ~column.isin(column[known].unique()).to_numpy()
        return [(alone, f"of {format_list(column[alone].unique(), 4)}")]
    values = column.to_numpy(float)
    if (gap := np.isnan(values))[known].all():
        return []
    low, high = np.nanmin(values[known]), np.nanmax(values[known])
    found = [(values < low, f"below {low:.4g}"), (values > high, f"above {high:.4g}")]
    return found if gap[known].any() else [*found, (gap, NOT_RECORDED)]
