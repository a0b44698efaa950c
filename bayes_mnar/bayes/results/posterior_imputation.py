"""Multiple imputation from the selection model's posterior, for `Posterior.impute`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError
from bayes_mnar.estimators.imputations import (
    Imputations,
    ImputedOutcome,
    require_memory_for_imputations,
)
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.notes import Note, Severity
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng

if TYPE_CHECKING:
    from bayes_mnar.bayes.posterior import Posterior

_METHOD = "Each data set comes from its own posterior draw, psi included."
_MAX_SHARE_OUT_OF_RANGE = 0.02


def impute_from_posterior(
    posterior: Posterior, count: int, seed: int, data: pd.DataFrame | None = None
) -> Imputations:
    """Draw each unknown outcome from f(y | x, M = 1), under `count` evenly spaced posterior draws.

    With the `data` that were fitted, each completed data set keeps their other columns.
    """
    study = posterior.study
    count = limits.require_whole_number("count", count, maximum=len(posterior.draws))
    outcomes = study.raw.copy()
    if posterior.augmented is not None:
        outcomes[posterior.augmented.rows] = posterior.augmented.raw
    unknown = np.flatnonzero(np.isnan(outcomes))
    require_memory_for_imputations(count, len(unknown))
    if data is not None:
        data = _select_fitted_rows(study, data)

    draws = posterior.draws.take(posterior.draws.space_evenly(count))
    y = draws.sample_missing(study.units.take(unknown), make_rng(seed, "impute"))
    imputed = study.model.from_response(y)
    notes = (*posterior.notes_on_outcomes, *_check_range(study, outcomes, imputed))
    return Imputations((ImputedOutcome(study, outcomes, imputed),), notes, _METHOD, data)


def _select_fitted_rows(study: Study, data: pd.DataFrame) -> pd.DataFrame:
    """Check that `data` is the table that was fitted, and return the rows that the study kept."""
    data = as_pandas(data)
    require_columns(data, [])
    if len(data) != study.n_rows or not data.index.take(study.positions).equals(study.row_labels):
        raise DataError("data= must be the table that was fitted, with its rows in order.")
    return data.take(study.positions)


def _check_range(study: Study, outcomes: Floats, imputed: Floats) -> list[str]:
    """Return a note if an unbounded family puts many imputed values beyond all known outcomes."""
    low, high = np.nanmin(outcomes), np.nanmax(outcomes)
    share_outside = np.count_nonzero((imputed < low) | (imputed > high)) / max(imputed.size, 1)
    if share_outside <= _MAX_SHARE_OUT_OF_RANGE or not study.model.outcome_family.is_location_scale:
        return []
    text = (
        f"{share_outside:.0%} of the imputed values lie outside the observed range, {low:.4g} to "
        f"{high:.4g}. The {study.model.family} family is unbounded, so check that they are "
        "possible. After a follow-up, bayes_mnar.impute() imputes only observed values."
    )
    return [Note(text, severity=Severity.WARNING)]
