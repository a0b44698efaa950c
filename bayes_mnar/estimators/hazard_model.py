"""A proportional hazards model whose baseline is constant within intervals of time.

A patient with the terms x has the hazard ``exp(log_hazard[k] + x'beta)`` in the interval k. With D
events in an interval, and a patient's time E in it, the log likelihood is that of Poisson counts:

    sum over k of D[k] log_hazard[k]  +  sum over events of x'beta
        -  sum over patients and k of E[k] exp(log_hazard[k] + x'beta).

Here the model has weak normal priors, and is fitted at its posterior mode. It serves the design of
a tracing study, the predictions of its estimates, and the weights under missing at random. Its
definition in PyMC is in `bayes.survival`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayes_mnar.errors import FitError
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.newton import NewtonStep, maximise

LOG_HAZARD_PRIOR_SD = 2.0
"""About the log of the crude rate, which is the events over the time at risk."""
COEFFICIENT_PRIOR_SD = 2.5
"""For terms on the scale of `scale_terms` (Gelman, Jakulin, Pittau and Su 2008)."""

_MAX_INTERVALS = 8
_EVENTS_PER_INTERVAL = 15


class HazardFit(NamedTuple):
    """Laplace's approximation to the posterior of (log_hazard, beta)."""

    mode: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class _HazardStep(NewtonStep):
    curvature: Floats


@dataclass(frozen=True, eq=False)
class HazardModel:
    """The model with its data. The vectors have a value for each patient."""

    time: Floats
    had_event: Flags
    terms: Floats
    """Of shape (terms, patients), centred and without an intercept."""
    weights: Floats
    starts: Floats
    """Where each interval starts. The first starts at 0, and the last has no end."""

    @classmethod
    def from_times(
        cls, time: Floats, had_event: Flags, terms: Floats, weights: Floats | None = None
    ) -> Self:
        """Cut time into intervals with about equal numbers of events."""
        event_times = time[had_event]
        n_intervals = int(np.clip(len(event_times) // _EVENTS_PER_INTERVAL, 1, _MAX_INTERVALS))
        cuts = np.quantile(event_times, np.arange(1, n_intervals) / n_intervals)
        starts = np.unique([0.0, *cuts[cuts < time.max()]])
        return cls(
            time, had_event, terms, np.ones(len(time)) if weights is None else weights, starts
        )

    def compute_exposure(self, time: Floats) -> Floats:
        """Return how much of each `time` lies in each interval, of shape (intervals, times)."""
        widths = np.diff(self.starts, append=np.inf)
        return np.clip(time - self.starts[:, None], 0, widths[:, None])

    @cached_property
    def exposure(self) -> Floats:
        """Each patient's weighted time at risk in each interval, of shape (intervals, patients)."""
        return self.compute_exposure(self.time) * self.weights

    def count_by_interval(self, is_counted: Flags) -> Floats:
        """Return the weighted number of these patients whose time ends in each interval."""
        interval = np.maximum(self.starts.searchsorted(self.time[is_counted]) - 1, 0)
        return np.bincount(interval, self.weights[is_counted], len(self.starts)).astype(float)

    @cached_property
    def event_totals(self) -> Floats:
        """The events in each interval, and then each term's total over the events."""
        term_totals = self.terms @ (self.weights * self.had_event)
        return np.concatenate([self.count_by_interval(self.had_event), term_totals])

    @cached_property
    def prior_mean(self) -> Floats:
        """The prior mean of (log_hazard, beta)."""
        crude_rate = self.weights[self.had_event].sum() / self.exposure.sum()
        return np.repeat([np.log(crude_rate), 0.0], [len(self.starts), len(self.terms)])

    @property
    def prior_sd(self) -> Floats:
        """Their prior standard deviations."""
        sizes = [len(self.starts), len(self.terms)]
        return np.repeat([LOG_HAZARD_PRIOR_SD, COEFFICIENT_PRIOR_SD], sizes)

    def split(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Split parameters, along their last axis, into log_hazard and beta."""
        return parameters[..., : len(self.starts)], parameters[..., len(self.starts) :]

    def compute_log_posterior(self, parameters: Floats) -> float:
        """Return the log likelihood plus the log prior, up to a constant."""
        log_hazard, beta = self.split(parameters)
        with np.errstate(over="ignore", invalid="ignore"):
            n_expected = np.exp(log_hazard) @ self.exposure @ np.exp(beta @ self.terms)
        prior_scores = (parameters - self.prior_mean) / self.prior_sd
        return float(self.event_totals @ parameters - n_expected - prior_scores @ prior_scores / 2)

    @cached_property
    def fit(self) -> HazardFit:
        """The posterior mode by Newton's method, and the inverse of the curvature there."""
        result = maximise(
            self._find_step,
            self.prior_mean,
            tolerance=1e-8,
            max_iterations=100,
            objective=self.compute_log_posterior,
            slack=1e-7,
        )
        if not result.converged:
            raise FitError(
                "The model of the hazard did not converge. Check the covariates for extreme "
                "values, or use fewer terms."
            )
        return HazardFit(result.point, np.linalg.inv(result.step.curvature).astype(float))

    def _find_step(self, parameters: Floats) -> _HazardStep:
        log_hazard, beta = self.split(parameters)
        hazard = np.exp(log_hazard)
        relative_risk = np.exp(beta @ self.terms)
        expected_by_interval = hazard * (self.exposure @ relative_risk)
        expected_by_patient = (hazard @ self.exposure) * relative_risk
        cross = hazard[:, None] * (self.exposure @ (self.terms * relative_risk).T)

        prior_precision = self.prior_sd**-2
        expected_totals = np.concatenate([expected_by_interval, cross.sum(axis=0)])
        gradient = self.event_totals - expected_totals
        gradient -= prior_precision * (parameters - self.prior_mean)
        curvature = np.diag(prior_precision) + np.block(
            [
                [np.diag(expected_by_interval), cross],
                [cross.T, (self.terms * expected_by_patient) @ self.terms.T],
            ]
        )
        direction = np.linalg.solve(curvature, gradient)
        value = self.compute_log_posterior(parameters)
        return _HazardStep(value, direction, float(gradient @ direction), curvature)
