"""The design of a tracing study: whom to trace, and the precision and power to expect.

A lost patient with the risk p of the event between the last visit L and the time t adds about

    weight^2 p (1 - p) / (G(L) G((L + t) / 2)) (1 / (r a) - 1)

to the variance of the risk by t. Here r is the selection probability, a the probability of being
found, G the share of patients still followed, and the weights add up to 1. Averaged over the draws
and the stated times, the variance is least under Neyman's allocation, above a floor.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayes_mnar.data.study import Study
from bayes_mnar.data.timing import EVENT
from bayes_mnar.design.graded.search import DEFAULT_FLOOR
from bayes_mnar.design.request import Request
from bayes_mnar.errors import DesignError
from bayes_mnar.estimators.lost_patients import Forecast, LostPatients
from bayes_mnar.estimators.risk_curve import RiskCurve
from bayes_mnar.hypothesis_tests.looks import Looks
from bayes_mnar.numerics.compiled import Floats

_MARGIN_ALPHA = 0.05
"""A margin of error is half the width of a 95% interval."""
_N_TIME_STEPS = 50


class TracingDraws(NamedTuple):
    """Draws of the parameters of a cohort's survival model."""

    lost: LostPatients
    parameters: Floats
    """Those of the hazard model, of shape (draws, parameters)."""
    psi: Floats
    """The log hazard ratio after loss."""


class TracingPerformance(NamedTuple):
    """What some selection probabilities are expected to give."""

    se: Floats
    """The standard error of the risk by each stated time."""
    margin: float
    """The largest margin of error among those risks, after the last wave."""
    powers: Floats
    """The power of the test of informative loss, under each draw."""


@dataclass(frozen=True, eq=False)
class TracingProblem:
    """A cohort's draws, and a request. Vectors have a value for each lost patient."""

    draws: TracingDraws
    request: Request

    def __post_init__(self) -> None:
        """Refuse a request without times, or with one that the cohort does not reach."""
        if self.request.times is None:
            raise DesignError(
                "A tracing study needs the times by which the risk is to be estimated. Give them, "
                "as in times=[2, 5]."
            )
        self.draws.lost.timing.require_within_follow_up(self.request.times)
        first_event = self.draws.lost.timing.observed_time[self.study.raw == EVENT].min()
        if self.request.times[-1] < first_event:
            raise DesignError(
                f"The cohort has no events by {self.request.times[-1]:g}: the first is at "
                f"{first_event:.6g}. Choose later times=."
                f"{self.draws.lost.timing.describe_unit()}"
            )

    @property
    def study(self) -> Study:
        """The cohort."""
        return self.draws.lost.study

    @property
    def times(self) -> tuple[float, ...]:
        """The times at which the risks are wanted."""
        assert self.request.times is not None
        return self.request.times

    @cached_property
    def costs(self) -> Floats:
        """What tracing each lost patient takes from the budget."""
        return self.request.budget.compute_costs(self.study.frame)[self.study.missing]

    @cached_property
    def answer_rates(self) -> Floats:
        """The probability that each is found."""
        return self.request.budget.compute_answer_rates(self.study.frame)[self.study.missing]

    # The allocation

    def allocate(self, amount: float) -> Floats:
        """Return the selection probabilities with the least variance, for contacts or money."""
        even_rate = amount / self.costs.sum()
        if even_rate >= 1:
            return np.ones(len(self.costs))
        floor = DEFAULT_FLOOR * even_rate if self.request.floor is None else self.request.floor
        if not 0 < floor <= even_rate * (1 + 1e-9):
            raise DesignError(
                f"floor={floor:g} must lie above 0, so that every lost patient can be selected, "
                f"and at or below {even_rate:.4g}, which is the selection probability under "
                "random tracing."
            )
        if floor >= even_rate * (1 - 1e-9):
            return self.allocate_at_random(amount)
        need = np.sqrt(self._variance_terms.mean(axis=0) / (self.answer_rates * self.costs))
        need = np.maximum(need / (need.max() or 1.0), 1e-9)

        def compute_rates(log_multiple: float) -> Floats:
            return np.clip(np.exp(log_multiple) * need, floor, 1.0)

        def compute_excess(log_multiple: float) -> float:
            return float(compute_rates(log_multiple) @ self.costs - amount)

        lowest, highest = np.log(floor), -np.log(need.min())
        return compute_rates(optimize.brentq(compute_excess, lowest, highest))

    def allocate_at_random(self, amount: float) -> Floats:
        """Return the equal selection probabilities that use these contacts or money."""
        return np.full(len(self.costs), min(amount / self.costs.sum(), 1.0))

    # The predicted figures

    def predict(self, selection_probability: Floats) -> TracingPerformance:
        """Return the standard errors, the margin of error and the power of an allocation."""
        recovery_probability = selection_probability * self.answer_rates
        added_variance = self._variance_terms @ (1 / recovery_probability - 1)
        se = np.sqrt(self._complete_data_variance + added_variance)
        has_looks = not self.request.stops_for_precision
        margin = float(se.max() * self._find_final_boundary(_MARGIN_ALPHA, has_looks=has_looks))
        return TracingPerformance(se, margin, self._compute_powers(recovery_probability))

    def _find_final_boundary(self, alpha: float, *, has_looks: bool = True) -> float:
        """Return the critical value at the last planned wave, with or without the earlier looks.

        Under a survey it is taken from Student's distribution.
        """
        fractions = np.append(np.cumsum(self.request.waves)[:-1], 1.0)
        looks = Looks.from_fractions(fractions, spending=self.request.spending)
        level = looks.compute_nominal_levels(alpha)[-1] if has_looks else alpha
        design = self.study.survey_design
        if design is None:
            return float(-special.ndtri(level / 2))
        return float(-special.stdtrit(design.count_degrees_of_freedom(), level / 2))

    def _compute_powers(self, recovery_probability: Floats) -> Floats:
        """Return the power under each draw, from the Poisson deviance of the expected events.

        Those after loss are exp(psi) times as many as the same time at risk would give in care.
        Unequal survey weights and clusters divide the deviance by the risks' design effect.
        """
        n_in_care = np.sum(self.study.raw == EVENT)
        n_traced = np.maximum(self._forecast.n_events @ recovery_probability, 1e-12)
        n_if_in_care = n_traced * np.exp(-self.draws.psi)
        null_rate = (n_traced + n_in_care) / (n_if_in_care + n_in_care)
        deviance = 2 * (n_traced * (self.draws.psi - np.log(null_rate)))
        deviance -= 2 * n_in_care * np.log(null_rate)
        shift = np.sqrt(np.maximum(deviance, 0) / self._weighting_effect)
        boundary = self._find_final_boundary(self.request.alpha)
        return special.ndtr(shift - boundary) + special.ndtr(-shift - boundary)

    @cached_property
    def _forecast(self) -> Forecast:
        return self.draws.lost.forecast(self.draws.parameters, self.draws.psi, self.times)

    @cached_property
    def _shares(self) -> Floats:
        """Every patient's share of the cohort's weight."""
        design = self.study.survey_design
        weights = np.ones(len(self.study)) if design is None else design.weights
        return weights / weights.sum()

    @property
    def _weighting_effect(self) -> float:
        """Kish's design effect of the lost patients' survey weights."""
        shares = self._shares[self.study.missing]
        return float(np.mean(shares**2) / shares.mean() ** 2)

    @cached_property
    def _variance_terms(self) -> Floats:
        """Of shape (times, lost): the multiple of 1 / (r a) - 1 in the variance of each risk."""
        lost = self.draws.lost
        risk = self._forecast.risk
        halfway = (lost.last_visit + np.array(self.times)[:, None]) / 2
        followed = lost.compute_share_followed(lost.last_visit)
        followed = followed * lost.compute_share_followed(halfway)
        shares = self._shares[self.study.missing]
        return shares**2 * np.mean(risk * (1 - risk), axis=0) / followed

    @cached_property
    def _complete_data_variance(self) -> Floats:
        """The variance of the risk by each time, had nobody been lost.

        It is F (1 - F) / n, times the effects of the survey and of the planned end of follow-up.
        F is the risk with the lost censored, plus what their higher hazard adds to it.
        """
        lost = self.draws.lost
        events = np.nan_to_num(self.study.raw).astype(int)
        censored = RiskCurve(lost.timing.observed_time, events, self._shares[None])
        if_in_care = lost.forecast_at_mode(0.0, self.times).risk
        stands_for = self._shares[self.study.missing] / lost.compute_share_followed(lost.last_visit)
        added_risk = (self._forecast.risk - if_in_care) @ stands_for
        risk = np.clip(censored.compute_risk(np.array(self.times)) + added_risk, 0, 1)
        effects = [
            self._measure_design_effect(censored, time) * self._measure_censoring(censored, time)
            for time in self.times
        ]
        return np.mean(risk * (1 - risk), axis=0) * np.array(effects) / len(self.study)

    def _measure_design_effect(self, censored: RiskCurve, time: float) -> float:
        """Return the survey's variance of the uncorrected risk over that of a simple sample."""
        design = self.study.survey_design
        if design is None:
            return 1.0
        influence = censored.compute_influence(time)
        simple_variance = np.sum(influence**2 / self._shares) / len(influence)
        variance = np.sum(design.compute_deviations(influence[None]) ** 2)
        return float(variance / simple_variance) if simple_variance else 1.0

    def _measure_censoring(self, censored: RiskCurve, time: float) -> float:
        """Return the mean of 1 / G over the events by this time, weighted as in Greenwood's sum."""
        ends = np.linspace(0, time, _N_TIME_STEPS + 1)
        event_free = np.maximum(1 - censored.compute_risk(ends), 1e-6)
        increments = np.diff(1 / event_free, prepend=1.0)
        middles = np.maximum(ends - time / (2 * _N_TIME_STEPS), 0)
        inflation = 1 / self.draws.lost.compute_share_followed(middles)
        return float(np.average(inflation, weights=increments + 1e-300))
