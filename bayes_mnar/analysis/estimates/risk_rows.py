"""The risks of a tracing study, each beside two that ignore the tracing.

The corrected risk is that of Frangakis and Rubin (2001): the weighted Aalen-Johansen estimate, in
which a patient in care counts once, a traced patient counts for the lost whom it represents, and
the other lost patients do not count. The weights are those of `weights`. To first order a risk is
the mean of its influence values, so its error is that of any mean of a `DoubleSample`.

The "respondents" risk censors the lost at their last visit. The "mar" risk does so too, and weights
for the dependence of loss on the covariates.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mnar.analysis.estimates.rows import compute_unanswered_probability
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.data.timing import NO_EVENT, Timing
from bayes_mnar.errors import DataError
from bayes_mnar.estimators.calibration import transfer_pool_weights
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.estimators.intervals import Linearised
from bayes_mnar.estimators.loss_weights import LossWeights, fit_loss_weights
from bayes_mnar.estimators.population_estimates import Regression, find_single_cluster_coefficients
from bayes_mnar.estimators.risk_curve import RiskCurve
from bayes_mnar.numerics.compiled import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class TracedCohort:
    """What all the groups of a cohort share. Every array has a value for each patient."""

    phases: Phases

    @property
    def timing(self) -> Timing:
        """The times before any tracing."""
        assert self.phases.study.sample.timing is not None
        return self.phases.study.sample.timing

    @cached_property
    def sample(self) -> DoubleSample:
        """The two phases, with the event's code as their outcome."""
        sample = self.phases.build_mean_sample()
        if sample.in_second_phase.any() and len(sample.eligible_drawn) < 2:
            raise DataError(
                f"Too few lost patients were traced ({len(sample.eligible_drawn)}). An estimate "
                "needs at least 2, and a reliable interval needs many more. Trace more patients."
            )
        if sample.margins:
            sample.raked.leverage.require_variance()
        return sample

    @cached_property
    def weights(self) -> Floats:
        """The weights of the corrected risks, which are 0 for the lost who were not traced."""
        return _compute_final_weights(self.sample)

    @cached_property
    def time(self) -> Floats:
        """The time to the event or to censoring: as traced, or else as observed."""
        follow_up = self.phases.follow_up
        return self.timing.observed_time if follow_up is None else follow_up.exit_times

    @cached_property
    def event(self) -> Integers:
        """The event's code: as traced, or else as observed."""
        return np.nan_to_num(self.phases.known_outcomes, nan=NO_EVENT).astype(int)

    @cached_property
    def observed_event(self) -> Integers:
        """The event's code before any tracing, with the lost as censored."""
        return np.nan_to_num(self.phases.study.raw, nan=NO_EVENT).astype(int)

    @cached_property
    def untraced_sample(self) -> DoubleSample:
        """The cohort before any tracing, as a sample of one phase."""
        sample = DoubleSample.from_complete_data(np.zeros(len(self.time)), self.sample.weights)
        return replace(sample, margins=self.sample.margins, design=self.sample.design)

    @cached_property
    def untraced_weights(self) -> Floats:
        """The design weights, raked to any totals."""
        return _compute_final_weights(self.untraced_sample)

    @cached_property
    def loss_weights(self) -> LossWeights:
        """The design weights, raised over time to make up for the loss that covariates explain."""
        study = self.phases.study
        terms = np.zeros((0, len(study)))
        if self.phases.follow_up is not None:
            terms = self.phases.follow_up.lost_patients.hazard_model.terms
        factors, period_ends = fit_loss_weights(
            self.timing.observed_time,
            study.missing,
            self.observed_event > NO_EVENT,
            terms,
            self.phases.design_weights,
        )
        return LossWeights(factors * self.untraced_weights, period_ends)


def _compute_final_weights(sample: DoubleSample) -> Floats:
    """Return the positive weights of a sample's known outcomes, raked to any totals."""
    if sample.margins:
        return sample.raked.weights
    calibrations = [sample.calibration] if len(sample.drawn) else []
    return transfer_pool_weights(sample.weights, calibrations) * sample.is_known


class Risk(NamedTuple):
    """One row of the table of risks, before its intervals."""

    corrected: Linearised
    bias: Linearised
    """The risk under missing at random, minus the corrected one."""
    respondents: float
    mar: float
    per_shift: float
    """How far the estimate moves if the risk of the lost who would not be found moves by 1."""


@dataclass(frozen=True, eq=False)
class GroupRisks:
    """The risks of the whole cohort, or of the group that `is_member` marks."""

    cohort: TracedCohort
    is_member: Flags

    @cached_property
    def corrected(self) -> RiskCurve:
        """The curve corrected by the tracing."""
        cohort = self.cohort
        return RiskCurve(cohort.time, cohort.event, (cohort.weights * self.is_member)[None])

    @cached_property
    def censored_at_loss(self) -> RiskCurve:
        """The curve that censors the lost at their last visit."""
        cohort = self.cohort
        weights = cohort.sample.weights * self.is_member
        return RiskCurve(cohort.timing.observed_time, cohort.observed_event, weights[None])

    @cached_property
    def under_mar(self) -> RiskCurve:
        """The same, weighted for the dependence of loss on the covariates."""
        cohort = self.cohort
        weights, period_ends = cohort.loss_weights
        time = cohort.timing.observed_time
        return RiskCurve(time, cohort.observed_event, weights * self.is_member, period_ends)

    # What the data can support

    @cached_property
    def longest_time(self) -> float:
        """The last time at which a member with a weight is still at risk."""
        has_weight = self.is_member & (self.cohort.weights > 0)
        return float(self.cohort.time[has_weight].max(initial=-np.inf))

    def mark_lost_by(self, time: float) -> Flags:
        """Mark the members who were lost by this time, and so leave its risk in doubt."""
        return self._is_lost & (self.cohort.timing.observed_time <= time)

    @cached_property
    def _is_lost(self) -> Flags:
        sample = self.cohort.sample
        return self.is_member & sample.in_second_phase & (sample.weights > 0)

    def lacks_traced_patients(self, time: float) -> bool:
        """Tell whether some members were lost by this time, and none of those was traced."""
        is_lost = self.mark_lost_by(time)
        return bool(is_lost.any() and not is_lost[self.cohort.sample.drawn].any())

    def is_estimable(self, time: float) -> bool:
        """Tell whether the corrected risk by this time rests on data."""
        return time <= self.longest_time and not self.lacks_traced_patients(time)

    # The risks with their errors

    def estimate(self, time: float, event: int) -> Risk:
        """Estimate the risk of one kind of event by a time, and the bias of assuming MAR."""
        cohort = self.cohort
        corrected = self.linearise(time, event)
        at_time = np.array([time])
        mar_influence = self.under_mar.compute_influence(time, event)
        mar_errors = _linearise_mean(cohort.untraced_sample, mar_influence, cohort.untraced_weights)
        mar = self.under_mar.compute_risk(at_time, event)
        censored = self.censored_at_loss.compute_risk(at_time, event)
        if time > cohort.timing.observed_time[self.is_member].max():
            mar = censored = np.array([np.nan])
        unanswered = compute_unanswered_probability(cohort.phases)
        return Risk(
            corrected,
            corrected.estimate_bias(mar, mar_errors.pieces),
            float(censored[0]),
            float(mar[0]),
            float(self._compute_lost_shares(time) @ unanswered),
        )

    def linearise(self, time: float, event: int) -> Linearised:
        """Return the corrected risk with its errors. It is NaN if no data support it."""
        cohort, sample = self.cohort, self.cohort.sample
        risk = self.corrected.compute_risk(np.array([time]), event)
        errors = _linearise_mean(
            sample, self.corrected.compute_influence(time, event), cohort.weights
        )
        had_event = (cohort.event == event) & (cohort.time <= time)
        unseen_variance = sample.with_outcome(had_event.astype(float)).compute_unseen_variance(
            self._compute_lost_shares(time)[None]
        )
        is_estimable = self.is_estimable(time)
        has_variance = is_estimable and 0 < risk[0] < 1 - 1e-12 and not self._is_one_cluster
        return Linearised(
            risk if is_estimable else np.array([np.nan]),
            errors.pieces,
            errors.mean.compute_restored_pieces(),
            unseen_variance,
            min(errors.mean.count_degrees_of_freedom(), self._degrees_of_freedom),
            errors.mean.has_hidden_variance | (not has_variance),
        )

    def compute_effective_size(self, time: float) -> float:
        """Return the effective number of traced patients behind the risk by this time."""
        shares = self._compute_lost_shares(time)
        return float(self.cohort.sample.compute_effective_size(shares[None])[0]) or np.inf

    def compute_risk_among_traced(self, time: float, event: int) -> float:
        """Return the risk by this time among the members who were lost before it, as traced."""
        cohort = self.cohort
        weights = cohort.weights * self.mark_lost_by(time)
        curve = RiskCurve(cohort.time, cohort.event, weights[None])
        return float(curve.compute_risk(np.array([time]), event)[0])

    def _compute_lost_shares(self, time: float) -> Floats:
        """Return each patient's share of the group if lost by this time, and else 0."""
        weights = self.cohort.sample.weights
        return weights * self.mark_lost_by(time) / self._total_weight

    @cached_property
    def _total_weight(self) -> float:
        return float(self.cohort.sample.weights @ self.is_member) or 1.0

    @cached_property
    def _degrees_of_freedom(self) -> int:
        design = self.cohort.phases.study.survey_design
        if design is None:
            return max(int(self.is_member.sum()) - 1, 1)
        return design.count_degrees_of_freedom(self.is_member)

    @cached_property
    def _is_one_cluster(self) -> bool:
        """Whether the group lies in a single cluster, which cannot show its variance."""
        design = self.cohort.phases.study.survey_design
        weights = self.cohort.sample.weights
        indicator = self.is_member.astype(float)[None]
        influence = indicator * weights / self._total_weight
        return bool(find_single_cluster_coefficients(design, indicator, influence, weights)[0])


class _Errors(NamedTuple):
    """The error of a risk, as that of the mean of its influence values."""

    mean: Regression
    pieces: Floats


def _linearise_mean(sample: DoubleSample, weighted_influence: Floats, weights: Floats) -> _Errors:
    """Return the errors of an estimate, from each patient's weight times influence on it.

    `weights` are the sample's final weights. Without a survey, the variance has the divisor n, as
    Greenwood's has.
    """
    values = weighted_influence * weights.sum() / np.where(weights > 0, weights, 1.0)
    n_patients = len(values)
    mean = Regression(
        sample.with_outcome(values), sample.design, np.ones((1, n_patients)), logistic=False
    )
    if sample.design is not None:
        return _Errors(mean, mean.pieces)
    return _Errors(mean, mean.pieces * np.sqrt((n_patients - 1) / n_patients))


def subtract_risks(first: Risk, second: Risk) -> Risk:
    """Return the difference between two groups' risks."""
    return Risk(
        _subtract(first.corrected, second.corrected),
        _subtract(first.bias, second.bias),
        first.respondents - second.respondents,
        first.mar - second.mar,
        first.per_shift + second.per_shift,
    )


def _subtract(first: Linearised, second: Linearised) -> Linearised:
    return Linearised(
        first.estimate - second.estimate,
        first.pieces - second.pieces,
        first.restored_pieces - second.restored_pieces,
        first.unseen_variance + second.unseen_variance[:, ::-1],
        min(first.design_df, second.design_df),
        first.lacks_variance | second.lacks_variance,
    )
