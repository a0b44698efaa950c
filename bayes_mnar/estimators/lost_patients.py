"""What a cohort's time under observation predicts of its lost patients.

After the last visit, a lost patient is taken to have exp(psi) times the hazard of a patient in care
with the same covariates. Competing events and the end of follow-up keep their crude rates. These
predictions serve the design and the precision of a tracing study. No estimate or test rests on
their being right.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_mnar.data.study import Study
from bayes_mnar.data.timing import EVENT, NO_EVENT, Timing
from bayes_mnar.estimators.double_sample import scale_terms
from bayes_mnar.estimators.hazard_model import HazardModel
from bayes_mnar.estimators.risk_curve import RiskCurve
from bayes_mnar.numerics.compiled import Flags, Floats

TYPICAL_PSI = float(np.log(2))
"""The log hazard ratio after loss at which predictions are made, and the default prior's mean."""

_N_CENSORING_STEPS = 8
"""Follow-up is cut into so many more steps, over which the share still followed is averaged."""
_MIN_SHARE_FOLLOWED = 0.02
_DEFAULT_TIME_QUANTILES = (0.5, 0.9)


class Forecast(NamedTuple):
    """What becomes of each lost patient, under each draw of the parameters."""

    risk: Floats
    """Of shape (draws, times, lost): the probability of the event after the last visit and by
    each time."""
    n_events: Floats
    """Of shape (draws, lost): the probability of the event before follow-up ends."""


@dataclass(frozen=True, eq=False)
class LostPatients:
    """The model of a cohort's time under observation, applied to the patients who are lost."""

    study: Study

    @property
    def timing(self) -> Timing:
        """The cohort's times."""
        assert self.study.sample.timing is not None
        return self.study.sample.timing

    @cached_property
    def is_term(self) -> Flags:
        """Which of the formula's terms are in the model: all but the intercept."""
        return np.ptp(self.study.units.x, axis=1) > 0

    @cached_property
    def hazard_model(self) -> HazardModel:
        """The model of the event of interest, with the lost censored at their last visit."""
        terms = scale_terms(self.study.units.x[self.is_term])
        return HazardModel.from_times(self.timing.observed_time, self.study.raw == EVENT, terms)

    @cached_property
    def last_visit(self) -> Floats:
        """The time of each lost patient's last visit."""
        return self.timing.observed_time[self.study.missing]

    @cached_property
    def default_times(self) -> tuple[float, ...]:
        """Times that span the events, for the predictions of a plan that states none."""
        event_times = self.timing.observed_time[self.study.raw == EVENT]
        return tuple(np.unique(np.quantile(event_times, _DEFAULT_TIME_QUANTILES)).tolist())

    @cached_property
    def _end_of_follow_up(self) -> RiskCurve:
        """The reverse Kaplan-Meier curve, whose event is the planned end of follow-up."""
        time = self.timing.observed_time
        has_ended = (self.study.raw == NO_EVENT).astype(int)
        return RiskCurve(time, has_ended, np.ones((1, len(time))))

    def compute_share_followed(self, times: Floats) -> Floats:
        """Return G(t): the probability that a patient's planned follow-up lasts to each time."""
        has_ended = self._end_of_follow_up.compute_risk(np.nextafter(times, -np.inf))
        return np.maximum(1 - has_ended, _MIN_SHARE_FOLLOWED)

    def forecast(self, parameters: Floats, psi: Floats, times: tuple[float, ...]) -> Forecast:
        """Predict under draws of the hazard model's `parameters`, of shape (draws, parameters).

        `psi` has the log hazard ratio after loss of each draw. Time is cut into steps with constant
        hazards, and the lost patients are carried through them from their last visit.
        """
        model = self.hazard_model
        log_hazard, beta = model.split(parameters)
        relative_risk = np.exp(beta @ model.terms[:, self.study.missing] + psi[:, None])
        n_competing = model.count_by_interval(self.study.raw > EVENT)
        competing_hazard = n_competing / np.maximum(model.exposure.sum(axis=1), 1e-300)
        followed_at_loss = self.compute_share_followed(self.last_visit)

        longest = self.timing.observed_time.max()
        even_cuts = np.linspace(0, longest, _N_CENSORING_STEPS + 1)
        event_free = np.ones(relative_risk.shape)
        risk = np.zeros((len(psi), len(times), len(self.last_visit)))
        n_events = np.zeros(relative_risk.shape)
        for start, end in pairwise(np.unique([*model.starts, *times, *even_cuts])):
            interval = model.starts.searchsorted(start, side="right") - 1
            hazard = relative_risk * np.exp(log_hazard[:, interval, None])
            total_hazard = hazard + competing_hazard[interval]
            time_at_risk = np.clip(end - self.last_visit, 0, end - start)
            leaving = event_free * -np.expm1(-total_hazard * time_at_risk)
            event_free -= leaving
            step_risk = leaving * hazard / total_hazard

            risk[:, np.array(times) >= end] += step_risk[:, None]
            followed = self.compute_share_followed(np.array([(start + end) / 2]))
            n_events += step_risk * np.minimum(followed / followed_at_loss, 1)
        return Forecast(risk, n_events)

    def forecast_at_mode(self, psi: float, times: tuple[float, ...]) -> Forecast:
        """Predict under one draw: the hazard model's posterior mode, with this psi."""
        return self.forecast(self.hazard_model.fit.mode[None], np.array([psi]), times)


def compute_loss_information(n_traced_events: float, n_events_in_care: int) -> float:
    """Return the information on the log hazard ratio after loss, from the events on each side."""
    return n_traced_events * n_events_in_care / (n_traced_events + n_events_in_care)
