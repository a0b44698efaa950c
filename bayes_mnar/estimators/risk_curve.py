"""The weighted Aalen-Johansen estimate of the risk of an event by each time, and its influence.

At each event time s, let Y(s) be the weight at risk, h(s) the share of it that has any event, and
h1(s) the share with the event in question. With S the product of 1 - h over earlier times,

    F(t) = sum over s <= t of S(s) h1(s).

Without competing events that is one less the Kaplan-Meier estimate. The influence values are the
derivatives of F(t) in the patients' weights (the infinitesimal jackknife), as in R's `survfit`. For
equal weights and one kind of event, their sum of squares is Greenwood's variance.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mnar.numerics.compiled import Floats, Integers


class _Hazards(NamedTuple):
    """The figures of each distinct event time."""

    at_risk: Floats
    """Y."""
    any_event: Floats
    """h."""
    event_free_before: Floats
    """S."""


@dataclass(frozen=True, eq=False)
class RiskCurve:
    """The risks in one group of patients. The vectors have a value for each patient."""

    time: Floats
    event: Integers
    """0 for a censored time, and else the kind of event, from 1."""
    weights: Floats
    """Of shape (periods, patients). Weights that do not change with time have one period."""
    period_ends: Floats = field(default_factory=lambda: np.array([np.inf]))
    """The last time of each period."""
    _steps_by_event: dict[int, Floats] = field(default_factory=dict, init=False)

    @cached_property
    def event_times(self) -> Floats:
        """The distinct times of the events that have a weight, in order."""
        return np.unique(self.time[self._has_event])

    @cached_property
    def _has_event(self) -> Integers:
        """The positions of the patients with an event and a weight."""
        return np.flatnonzero((self.event > 0) & (self.weights[0] > 0))

    @cached_property
    def _n_times_at_risk(self) -> Integers:
        """For each patient, the number of event times at which the patient is at risk."""
        return self.event_times.searchsorted(self.time, side="right")

    @cached_property
    def _period_bounds(self) -> Integers:
        """The number of event times before each period, and lastly the number of them all."""
        return np.append(0, self.event_times.searchsorted(self.period_ends, side="right"))

    @cached_property
    def _event_weights(self) -> Floats:
        """The weight of each patient with an event, at the time of that event."""
        period = self.period_ends.searchsorted(self.time[self._has_event])
        return self.weights[period, self._has_event]

    def _sum_events(self, event: int | None) -> Floats:
        """Return the weight of the events at each event time: of one kind, or of all."""
        weights = self._event_weights
        if event is not None:
            weights = weights * (self.event[self._has_event] == event)
        position = self._n_times_at_risk[self._has_event] - 1
        return np.bincount(position, weights, len(self.event_times)).astype(float)

    @cached_property
    def _hazards(self) -> _Hazards:
        n_times = len(self.event_times)
        at_risk = np.empty(n_times)
        for period, weights in enumerate(self.weights):
            leaving = np.bincount(self._n_times_at_risk, weights, n_times + 1)
            remaining = np.cumsum(leaving[::-1])[::-1][1:]
            in_period = slice(self._period_bounds[period], self._period_bounds[period + 1])
            at_risk[in_period] = remaining[in_period]
        any_event = np.minimum(self._sum_events(None) / at_risk, 1.0)
        event_free = np.cumprod(np.append(1.0, 1 - any_event))
        return _Hazards(at_risk, any_event, event_free[:-1])

    def _compute_steps(self, event: int) -> Floats:
        """Return the rise in the risk of one kind of event, at each event time."""
        if event not in self._steps_by_event:
            hazard = self._sum_events(event) / self._hazards.at_risk
            self._steps_by_event[event] = self._hazards.event_free_before * hazard
        return self._steps_by_event[event]

    def compute_risk(self, times: Floats, event: int = 1) -> Floats:
        """Return F(t) at each of the `times`."""
        risk = np.cumsum(np.append(0.0, self._compute_steps(event)))
        return risk[self.event_times.searchsorted(times, side="right")]

    def compute_influence(self, time: float, event: int = 1) -> Floats:
        """Return each patient's weight times the derivative of F(`time`) in that weight.

        A patient's own event at s adds ``(S(s) [it is of this kind] - L(s)) / Y(s)``, where
        ``L(s) = (F(time) - F(s)) / (1 - h(s))`` is the later risk that any event at s takes away.
        Being at risk at s subtracts the mean of that over the patients at risk.
        """
        at_risk, any_event, event_free_before = self._hazards
        is_in_time = self.event_times <= time
        steps = self._compute_steps(event) * is_in_time
        later_risk = steps.sum() - np.cumsum(steps)
        removed_risk = later_risk / np.maximum(1 - any_event, 1e-12) * (any_event < 1 - 1e-12)

        compensator = np.cumsum(np.append(0.0, (steps - removed_risk * any_event) / at_risk))
        influence = np.zeros(len(self.time))
        for period, weights in enumerate(self.weights):
            first, last = self._period_bounds[period : period + 2]
            in_period = compensator[np.clip(np.arange(len(compensator)), first, last)]
            influence -= weights * (in_period - compensator[first])[self._n_times_at_risk]

        position = self._n_times_at_risk[self._has_event] - 1
        is_this_kind = self.event[self._has_event] == event
        own_effect = event_free_before[position] * is_this_kind - removed_risk[position]
        own_weight = self._event_weights * is_in_time[position] / at_risk[position]
        influence[self._has_event] += own_weight * own_effect
        return influence
