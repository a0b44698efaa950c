"""Inverse probability of censoring weights, for the risks if loss depends on covariates alone.

A patient in care at the time t represents 1 / Pr(not lost before t | x) patients (Robins and
Finkelstein 2000). At each time of loss, the odds of being lost are a baseline times exp(x'gamma).
That is a proportional hazards model if the times differ, and a logistic regression if many are lost
at one time, such as at the start. It is fitted as a `HazardModel` whose clock counts the losses.
"""

from typing import NamedTuple

import numpy as np

from bayes_mnar.estimators.hazard_model import HazardModel
from bayes_mnar.numerics.compiled import Flags, Floats

_N_PERIODS = 10
"""The weights are held constant within so many periods, each with as many losses."""
_MIN_PROBABILITY = 0.02
_INSTANT = 1e-6
"""How far the clock runs for a patient in the tie of losses that the patient belongs to."""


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
    has_loss_before_event = is_lost.any() and time[is_lost].min() < time[had_event].max()
    if not (has_loss_before_event and len(terms)):  # Equal weights change nothing.
        return LossWeights(np.ones((1, len(time))), np.array([np.inf]))
    loss_times = np.sort(time[is_lost])
    n_lost_before = loss_times.searchsorted(time).astype(float)
    shares = np.arange(1, _N_PERIODS + 1) / _N_PERIODS
    period_ends = np.unique(np.quantile(loss_times, shares, method="lower"))
    starts = np.append(0.0, loss_times.searchsorted(period_ends[:-1], side="right"))
    clock = n_lost_before + _INSTANT * is_lost
    model = HazardModel(clock, is_lost, terms, design_weights / design_weights.mean(), starts)
    log_baseline, gamma = model.split(model.fit.mode)

    # The baseline odds at each distinct time of loss, and their sums up to each event.
    distinct_times, tie_sizes = np.unique(loss_times, return_counts=True)
    odds: Floats = np.exp(log_baseline)[period_ends.searchsorted(distinct_times)] * tie_sizes
    n_times_before = distinct_times.searchsorted(time[had_event])
    period = period_ends.searchsorted(time[had_event])
    n_events = np.maximum(np.bincount(period, minlength=len(period_ends) + 1), 1)

    def average_in_periods(values: Floats) -> Floats:
        """Return, for each period, the mean over its events of the sum of the earlier `values`."""
        sums = np.append(0.0, np.cumsum(values))[n_times_before]
        return np.bincount(period, sums, len(n_events)) / n_events + 1e-100

    # A weight is the product of 1 + odds over the earlier times, here taken as equal factors.
    total_odds = average_in_periods(odds)[:, None]
    n_factors = total_odds**2 / average_in_periods(odds**2)[:, None]
    log_weights = n_factors * np.log1p(total_odds / n_factors * np.exp(gamma @ terms))
    weights = np.exp(np.minimum(log_weights, -np.log(_MIN_PROBABILITY)))
    return LossWeights(weights, np.append(period_ends, np.inf))
