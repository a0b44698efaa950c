"""Inverse probability of censoring weights, for the risks if loss depends on covariates alone.

A patient in care at the time t stands for 1 / Pr(not lost before t | x) patients (Robins and
Finkelstein 2000). The hazard of loss follows a `HazardModel` on the scale of the losses' ranks,
which serves as well if many are lost at one time, such as at the start.
"""

from typing import NamedTuple

import numpy as np

from bayes_mnar.estimators.hazard_model import HazardModel
from bayes_mnar.numerics.compiled import Flags, Floats

_N_PERIODS = 10
"""The weights are held constant within so many periods, each with as many losses."""
_MIN_PROBABILITY = 0.02


class LossWeights(NamedTuple):
    """Weights that rise with time, in the form that `RiskCurve` takes."""

    weights: Floats
    """Of shape (periods, patients)."""
    period_ends: Floats


def fit_loss_weights(
    time: Floats, is_lost: Flags, had_event: Flags, terms: Floats, design_weights: Floats
) -> LossWeights:
    """Fit the hazard of loss on `terms`, which are scaled and of shape (terms, patients).

    A patient who is lost at a time was still at risk of the events at that time.
    """
    if not (is_lost.any() and len(terms)):  # Weights that are equal for all change nothing.
        return LossWeights(np.ones((1, len(time))), np.array([np.inf]))
    loss_times = np.sort(time[is_lost])
    n_lost_before = loss_times.searchsorted(time).astype(float)
    rank = n_lost_before.copy()
    # Tied losses are spread evenly over their ranks, and so have the middle one on average.
    n_lost_by_then = loss_times.searchsorted(time[is_lost], side="right")
    rank[is_lost] = (n_lost_before[is_lost] + n_lost_by_then) / 2
    model = HazardModel.from_times(rank, is_lost, terms, design_weights / design_weights.mean())
    log_hazard, beta = model.split(model.fit.mode)

    cuts = np.quantile(loss_times, np.arange(1, _N_PERIODS + 1) / _N_PERIODS, method="lower")
    period_ends = np.append(np.unique(cuts), np.inf)
    # A period's weights are those at the mean cumulative hazard of loss over its events.
    at_events = np.exp(log_hazard) @ model.compute_exposure(n_lost_before[had_event])
    period = period_ends.searchsorted(time[had_event])
    n_events = np.bincount(period, minlength=len(period_ends))
    cumulative_hazard = np.bincount(period, at_events, len(period_ends)) / np.maximum(n_events, 1)
    log_weights = np.outer(cumulative_hazard, np.exp(beta @ terms))
    return LossWeights(np.exp(np.minimum(log_weights, -np.log(_MIN_PROBABILITY))), period_ends)
