"""The test of informative loss: a Cox model with the time-varying term "already lost".

Every patient is at risk until the last visit, and a traced one after it too. The hazard is

    h(t | x) = h0(t) exp(x'beta + psi [already lost]),

and loss is not informative if psi = 0. The statistic is twice the log ratio of the partial
likelihoods, with Breslow's treatment of ties. Selection for tracing on the covariates and on the
last visit needs no weights. With weights or clusters, the statistic is divided by the design effect
of the score of psi, in the manner of Rao and Scott.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayes_mnar.data.survey import SurveyDesign
from bayes_mnar.errors import FitError
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.newton import NewtonStep, maximise

_RIDGE = 1e-6
"""It keeps the coefficient of a group without events finite, and moves no other."""
_LARGEST_PSI = 12.0
"""A log hazard ratio this large is taken as infinite."""


class Spells(NamedTuple):
    """Stretches of time at risk. A traced patient has two: one in care, and one after loss."""

    start: Floats
    """The patient is at risk at the times after this, up to and with `stop`."""
    stop: Floats
    had_event: Flags
    is_lost: Flags
    terms: Floats
    """The covariate terms, of shape (terms, spells), whitened and without an intercept."""
    weights: Floats
    patient: Integers
    """The position in the study of each spell's patient."""


@dataclass(frozen=True, eq=False)
class _CoxFit(NewtonStep):
    """The partial likelihood at some coefficients, of which psi is the last."""

    coefficients: Floats
    information: Floats
    relative_risk: Floats
    """Each spell's."""
    baseline_steps: Floats
    """Breslow's estimate of the baseline hazard at each event time."""
    mean_terms: Floats
    """Of shape (terms, event times): the terms' means among those at risk."""


@dataclass(frozen=True, eq=False)
class ProportionalHazardsTest:
    """The likelihood ratio test of psi = 0, and the interval that agrees with it."""

    spells: Spells
    design: SurveyDesign | None = None
    _fits: dict[float, _CoxFit] = field(default_factory=dict, init=False)

    # The test

    @cached_property
    def statistic(self) -> float:
        """The statistic for psi = 0."""
        return self.compute_statistic(0.0)

    @property
    def pvalue(self) -> float:
        """Its p-value: from chi-square, or under a survey design from the F distribution."""
        if self.design is None:
            return float(special.chdtrc(1, self.statistic))
        return float(special.fdtrc(1, self.design.count_degrees_of_freedom(), self.statistic))

    def compute_statistic(self, psi: float) -> float:
        """Return the statistic for the hypothesis that the log hazard ratio is `psi`."""
        constrained = self._fit_given(psi)
        likelihood_ratio = max(2 * (self._full_fit.value - constrained.value), 0.0)
        return likelihood_ratio / self._compute_design_effect(constrained)

    @property
    def psi(self) -> float:
        """The estimate of the log hazard ratio. It is infinite if one side has no event."""
        estimate = float(self._full_fit.coefficients[-1])
        return estimate if abs(estimate) < _LARGEST_PSI else float(np.sign(estimate) * np.inf)

    @property
    def psi_se(self) -> float:
        """Its standard error, or NaN if the estimate is infinite."""
        if np.isinf(self.psi):
            return np.nan
        return float(self._compute_precision(self._full_fit) ** -0.5)

    @property
    def null_precision(self) -> float:
        """One over the variance of the estimate, if psi is 0."""
        return self._compute_precision(self._fit_given(0.0))

    def compute_interval(self, level: float) -> tuple[float, float]:
        """Return the values of psi that the test does not reject at the level ``1 - level``."""
        if self.design is None:
            critical_value = special.chdtri(1, 1 - level)
        else:
            critical_value = special.fdtri(1, self.design.count_degrees_of_freedom(), level)
        return self._find_limit(-1, critical_value), self._find_limit(1, critical_value)

    def _find_limit(self, side: int, critical_value: float) -> float:
        """Step out from the estimate until the test rejects, and then solve for the limit."""
        inner = float(np.clip(self.psi, -_LARGEST_PSI, _LARGEST_PSI))
        step = 1.0 if np.isinf(self.psi) else min(2 * self.psi_se, 1.0)
        while side * inner < _LARGEST_PSI:
            outer = inner + side * step
            if self.compute_statistic(outer) > critical_value:
                return optimize.brentq(
                    lambda psi: np.sqrt(self.compute_statistic(psi)) - np.sqrt(critical_value),
                    *sorted((inner, outer)),
                    xtol=1e-7,
                )
            inner = outer
            step = min(2 * step, 2.0)
        return side * np.inf

    # The partial likelihood

    @cached_property
    def _terms(self) -> Floats:
        return np.vstack([self.spells.terms, self.spells.is_lost])

    @cached_property
    def _risk_range(self) -> tuple[Integers, Integers]:
        """For each spell, the numbers of distinct event times up to its start and its stop."""
        spells = self.spells
        event_times = np.unique(spells.stop[spells.had_event])
        first = event_times.searchsorted(spells.start, side="right")
        return first, event_times.searchsorted(spells.stop, side="right")

    @cached_property
    def _event_weights(self) -> Floats:
        """The weight of the events at each event time."""
        _, last = self._risk_range
        had_event = self.spells.had_event
        return np.bincount(last[had_event] - 1, self.spells.weights[had_event]).astype(float)

    @property
    def has_overlap(self) -> bool:
        """Whether a traced patient and one in care were both at risk at some event's time."""
        is_lost = self.spells.is_lost.astype(float)
        return bool(np.any((self._sum_at_risk(is_lost) > 0) & (self._sum_at_risk(1 - is_lost) > 0)))

    def _sum_at_risk(self, values: Floats) -> Floats:
        """Return the total of the spells' `values` over those at risk, at each event time."""
        first, last = self._risk_range
        size = len(self._event_weights) + 1
        # The sums run backwards in time, so that the small late ones lose no digits.
        changes = np.bincount(last, values, size) - np.bincount(first, values, size)
        return np.cumsum(changes[::-1])[::-1][1:]

    def _sum_over_spell(self, values: Floats) -> Floats:
        """Return, for each spell, the total of `values` over the event times that it covers."""
        first, last = self._risk_range
        running_total = np.append(0.0, np.cumsum(values))
        return running_total[last] - running_total[first]

    def _evaluate(self, coefficients: Floats, n_free: int) -> _CoxFit:
        """Compute the partial likelihood, and Newton's step in the first `n_free` coefficients."""
        spells, terms = self.spells, self._terms
        linear_predictor = coefficients @ terms
        relative_risk = np.exp(np.clip(linear_predictor, -100, 100))
        weighted_risk = spells.weights * relative_risk
        at_risk = np.maximum(self._sum_at_risk(weighted_risk), 1e-300)
        baseline_steps = self._event_weights / at_risk
        mean_terms = np.array([self._sum_at_risk(weighted_risk * term) for term in terms]) / at_risk

        observed = spells.weights * spells.had_event
        expected = weighted_risk * self._sum_over_spell(baseline_steps)
        value = observed @ linear_predictor - self._event_weights @ np.log(at_risk)
        ridge = np.append(np.full(len(terms) - 1, _RIDGE), 0.0)
        value -= ridge @ coefficients**2 / 2
        gradient = terms @ (observed - expected) - ridge * coefficients
        information = (terms * expected) @ terms.T + np.diag(ridge)
        information -= (mean_terms * self._event_weights) @ mean_terms.T

        free = slice(n_free)
        direction = np.zeros(len(terms))
        direction[free] = np.linalg.lstsq(information[free, free], gradient[free], rcond=None)[0]
        return _CoxFit(
            float(value),
            direction,
            float(gradient @ direction),
            coefficients,
            information,
            relative_risk,
            baseline_steps,
            mean_terms,
        )

    def _maximise(self, start: Floats, n_free: int) -> _CoxFit:
        result = maximise(
            lambda coefficients: self._evaluate(coefficients, n_free),
            start,
            tolerance=1e-9,
            max_iterations=200,
            slack=1e-7,
        )
        if not result.converged:
            raise FitError(
                "The proportional hazards model did not converge. Check the covariates for extreme "
                "values, or use fewer terms."
            )
        return result.step

    def _fit_given(self, psi: float) -> _CoxFit:
        """Fit the covariates' coefficients with psi held, from the nearest such fit so far."""
        if psi not in self._fits:
            start = np.zeros(len(self._terms))
            if self._fits:
                nearest = min(self._fits, key=lambda other: abs(other - psi))
                start = self._fits[nearest].coefficients
            self._fits[psi] = self._maximise(np.append(start[:-1], psi), len(start) - 1)
        return self._fits[psi]

    @cached_property
    def _full_fit(self) -> _CoxFit:
        return self._maximise(self._fit_given(0.0).coefficients, len(self._terms))

    # The design effect

    def _compute_precision(self, fit: _CoxFit) -> float:
        """Return the information on psi that the covariates leave, over the design effect."""
        contrast = _find_efficient_contrast(fit.information)
        return float(contrast @ fit.information @ contrast) / self._compute_design_effect(fit)

    def _compute_design_effect(self, fit: _CoxFit) -> float:
        """Return the design's variance of the score of psi, over that of a sample as weighted.

        Both come from the spells' score residuals, so that the random number of events among the
        traced patients, which would make a sandwich variance unstable, cancels.
        """
        spells = self.spells
        if self.design is None and not np.ptp(spells.weights):
            return 1.0
        contrast = _find_efficient_contrast(fit.information)
        term = contrast @ self._terms
        mean_term = contrast @ fit.mean_terms
        _, last = self._risk_range
        at_event = spells.had_event * (term - mean_term[np.maximum(last - 1, 0)])
        while_at_risk = term * self._sum_over_spell(fit.baseline_steps)
        while_at_risk -= self._sum_over_spell(fit.baseline_steps * mean_term)
        residuals = at_event - fit.relative_risk * while_at_risk

        deviations = np.bincount(spells.patient, spells.weights * residuals).astype(float)
        if self.design is not None:
            rows = np.arange(len(deviations))
            deviations = self.design.compute_deviations(deviations[None], rows, finite=False)[0]
        as_weighted = float(spells.weights @ residuals**2)
        return float(deviations @ deviations) / max(as_weighted, 1e-300) or 1.0


def _find_efficient_contrast(information: Floats) -> Floats:
    """Return the combination of the terms that is the last one's residual on the others."""
    slopes = np.linalg.lstsq(information[:-1, :-1], information[:-1, -1], rcond=None)[0]
    return np.append(-slopes, 1.0)
