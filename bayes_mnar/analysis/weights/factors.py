"""A follow-up's one set of weights, step by step.

A recovered unit's design weight is divided by its probabilities of being contacted and of
answering, and is then calibrated to the covariates of all the missing units. A respondent keeps
its design weight. Finally, all the weights may be trimmed, and raked to known totals.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError
from bayes_mnar.estimators.calibration import Calibration, transfer_pool_weights
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.estimators.raking import Raking
from bayes_mnar.estimators.raking_leverage import RakingLeverage
from bayes_mnar.estimators.response_models import ResponseModel
from bayes_mnar.estimators.targets import Target
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_MAX_TRIMMING_ROUNDS = 1000
_MIN_TRIM_FACTOR = 1e-12
"""A factor that falls below this shows that the raking undoes every cut."""


class Subsample(NamedTuple):
    """Units that represent a larger pool, as the recovered units represent the missing ones."""

    calibration: Calibration
    response_models: tuple[ResponseModel, ...]
    """The models of who answers. Each gives one factor in the inclusion probability of the units
    that had its event."""


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights of a follow-up, and the steps that its replicates have to repeat."""

    phases: Phases
    follow_up: FollowUp
    trim: float | None
    """The largest weight allowed, as a multiple of the mean weight."""

    @cached_property
    def base_weights(self) -> Floats:
        """Every unit's design weight, and 0 for the units that the follow-up does not cover."""
        return self.phases.design_weights * self.phases.covered

    @cached_property
    def subsamples(self) -> tuple[Subsample, ...]:
        """The subsamples whose weights are raised, with that of the recovered units first.

        There may be two more: the respondents who gave an item that others skipped, and the
        contacts who show the eligibility of the units that had given the outcome.
        """
        follow_up, phases = self.follow_up, self.phases
        n_recovered = np.sum(follow_up.recovered & phases.covered)
        if n_recovered < 2:
            raise DataError(
                f"Too few outcomes were recovered ({n_recovered}). Weights need at least 2, and a "
                "reliable interval needs many more. Recover more outcomes."
            )
        if follow_up.has_several_outcomes:
            calibration = _calibrate_for_several_outcomes(follow_up, self.base_weights)
            subsamples = [Subsample(calibration, follow_up.answer_models)]
            target = Target.from_formula(follow_up.study.model).model
            unverified = phases.build_unverified_sample(target, phases.covered, phases.scaled_terms)
        else:
            sample = phases.build_mean_sample()
            subsamples = [Subsample(sample.calibration, follow_up.answer_models)]
            if sample.skipped_sample is not None:
                item_models = (phases.item_response_model,)
                subsamples.append(Subsample(sample.skipped_sample.calibration, item_models))
            unverified = sample.unverified_sample
        if unverified is not None:
            subsamples.append(Subsample(unverified.calibration, follow_up.verifying_models))
        return tuple(subsamples)

    @cached_property
    def calibrated_weights(self) -> Floats:
        """Every unit's weight before any trimming and raking. It is 0 if the unit has no row."""
        calibrations = (subsample.calibration for subsample in self.subsamples)
        return transfer_pool_weights(self.base_weights, calibrations) * ~self.follow_up.ineligible

    @cached_property
    def rows(self) -> Integers:
        """The positions in the study of the units that have a weight."""
        return np.flatnonzero(self.calibrated_weights > 0)

    @cached_property
    def raking(self) -> Raking | None:
        """The raking of the `rows`, if the population's totals were given."""
        return Raking.from_margins(self.phases.margins, self.rows) if self.phases.margins else None

    def compute_rescaling(self, weights: Floats, sums: Floats | float) -> Floats:
        """Return the factors that rake the rows' `weights`, or without totals give them `sums`.

        The weights may have a column for each replicate.
        """
        return self.raking.compute_factors(weights) if self.raking else sums / weights.sum(axis=0)

    @cached_property
    def trim_factors(self) -> Floats:
        """The factor, at most 1, on each row's weight that keeps it within `trim` times the mean.

        Rescaling after a cut raises the weights again, so the two take turns until none is above.
        """
        weights = self.calibrated_weights[self.rows]
        factors = np.ones(len(self.rows))
        if self.trim is None:
            return factors
        for _ in range(_MAX_TRIMMING_ROUNDS):
            trimmed = weights * factors
            rescaled = trimmed * self.compute_rescaling(trimmed, weights.sum())
            cap = self.trim * rescaled.mean()
            if rescaled.max() <= cap:
                return factors
            factors = np.minimum(factors * cap * (1 - 1e-9) / rescaled, 1.0)
            if factors.min() < _MIN_TRIM_FACTOR:
                break
        raise DataError(
            f"No weights of at most {self.trim:g} times their mean meet the totals. Raise trim=, "
            "or merge the categories that have few units for their total."
        )

    @cached_property
    def final_weights(self) -> Floats:
        """The weights of the `rows`, after any trimming and raking."""
        weights = self.calibrated_weights[self.rows]
        trimmed = weights * self.trim_factors
        return trimmed * self.compute_rescaling(trimmed, weights.sum())

    @cached_property
    def leverage(self) -> RakingLeverage | None:
        """How much variance the raking hides, if there are totals."""
        if self.raking is None:
            return None
        n_units = len(self.base_weights)
        weights = np.zeros(n_units)
        weights[self.rows] = self.final_weights
        is_second_phase = self._inclusion_probability < 1
        design = self.phases.study.survey_design
        return RakingLeverage.from_raking(self.raking, self.rows, weights, design, is_second_phase)

    @property
    def _inclusion_probability(self) -> Floats:
        """Each subsampled unit's probability of being in its subsample, and 1 for the others."""
        probability = np.ones(len(self.base_weights))
        for calibration, _ in self.subsamples:
            probability[calibration.drawn] = calibration.probability[calibration.drawn]
        return probability

    def split_into_factors(self) -> dict[str, Floats]:
        """Return the rows' factors by column name.

        A final weight is the first of them over the second, times all the others.
        """
        follow_up, rows = self.follow_up, self.rows
        was_contacted = follow_up.recovered | follow_up.unverified
        selection_probability = np.where(was_contacted, follow_up.approach, 1.0)[rows]
        inclusion_probability = self._inclusion_probability[rows]
        uncalibrated_weights = self.base_weights[rows] / inclusion_probability
        factors = {
            "base_weight": self.base_weights[rows],
            "contact_chance": selection_probability,
            "answer_factor": selection_probability / inclusion_probability,
            "calibration_factor": self.final_weights / self.trim_factors / uncalibrated_weights,
        }
        if self.trim is not None:
            factors["trim_factor"] = self.trim_factors
        return factors


def _calibrate_for_several_outcomes(follow_up: FollowUp, base_weights: Floats) -> Calibration:
    """Return one calibration for all outcomes, on the terms that the estimate of each would use.

    A unit that lacked some outcomes has no weight unless it was recovered. The recovered units are
    made to match the outcomes that it did give, so that those are not lost to the means.
    """
    is_in_pool = follow_up.sought & (base_weights > 0)
    is_resolved = follow_up.recovered | follow_up.ineligible
    answer_probability = np.where(follow_up.ineligible, follow_up.reaching, follow_up.answering)
    phases = Phases(follow_up.study, follow_up, None)
    # Only the sample's calibration to the covariates is needed, so y and its prediction are 0.
    sample = DoubleSample(
        np.where(is_resolved, 0.0, np.nan),
        is_in_pool,
        follow_up.approach * answer_probability,
        base_weights,
        np.zeros(len(base_weights)),
        np.vstack([phases.scaled_terms, phases.nonrespondent_terms]),
    )

    outcome_terms: dict[bytes, Floats] = {}  # By their values, so that none comes twice.
    for study, recovered_values in follow_up.parts:
        if np.isnan(recovered_values).all():
            continue
        prediction = replace(phases, study=study).predict_outcomes(
            follow_up.of(study.model.outcome), Target.from_formula(study.model).model
        )
        for term in _list_outcome_terms(study, prediction, is_in_pool):
            sd = term[is_in_pool].std()
            if sd > 1e-9 * np.abs(term).max():
                outcome_terms[term.tobytes()] = (term - term[is_in_pool].mean()) / sd

    # A few terms are left nearly free, as in an estimate. Many would fit the few recovered units.
    shrinkage = (10 * len(outcome_terms) / len(sample.drawn)) ** 2
    calibration = sample.calibration
    return replace(
        calibration,
        terms=np.vstack([calibration.terms, *outcome_terms.values()]),
        shrinkage=np.append(calibration.shrinkage, np.full(len(outcome_terms), shrinkage)),
    )


def _list_outcome_terms(study: Study, prediction: Floats, is_in_pool: Flags) -> list[Floats]:
    """Return the calibration terms for one outcome.

    If every unit of the pool lacks it, that is its prediction alone. Otherwise they are the centred
    prediction where it is missing, the indicator of that, and the outcome completed by prediction.
    """
    is_missing = study.missing
    terms = [prediction]
    if (is_in_pool & ~is_missing).any():
        terms = [
            is_missing * (prediction - prediction[is_missing].mean()),
            is_missing.astype(float),
            np.where(is_missing, prediction, study.raw),
        ]
    return [term.astype(float) for term in terms]
