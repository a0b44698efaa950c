"""Drawing the outcomes that are still missing from the posterior."""

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.bayes.fitted import FittedModel
from bayes_mnar.errors import DataError
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.inference.imputations import Imputations, require_room
from bayes_mnar.workers import stream

_METHOD = "Each data set comes from its own posterior draw, psi included."


def impute(
    posterior: FittedModel, count: int, seed: int, data: pd.DataFrame | None = None
) -> Imputations:
    """See `Posterior.impute`."""
    study, known = posterior.study, posterior.study.raw.copy()
    count = limits.whole_number("count", count, most=len(posterior.draws))
    if posterior.augmented is not None:
        known[posterior.augmented.rows] = posterior.augmented.raw
    rows = np.flatnonzero(np.isnan(known))
    require_room(count, len(rows))
    if data is not None:
        require_columns(data := as_pandas(data), [])
        size = len(study) + study.dropped
        if len(data) != size or not data.index.take(study.positions).equals(study.labels):
            raise DataError("`data` must be the table that was fitted, with its rows in order.")
        data = data.take(study.positions)
    draws = posterior.draws.take(posterior.draws.spaced(count))
    y = draws.sample_missing(study.units.take(rows), stream(seed, "impute"))
    values = study.model.from_response(y)
    notes = list(posterior.notes_on_outcomes)
    low, high = np.nanmin(known), np.nanmax(known)
    outside = np.count_nonzero((values < low) | (values > high)) / max(values.size, 1)
    if outside > 0.02 and study.model.outcome_family.is_normal:
        notes.append(
            f"{outside:.0%} of the imputed values lie outside the observed range, {low:.4g} to "
            f"{high:.4g}. The normal model knows no bounds: check that they are possible. "
            "After a follow-up, bayes_mnar.impute draws from donors, whose values all occur."
        )
    return Imputations(study, known, values, tuple(notes), _METHOD, data)
