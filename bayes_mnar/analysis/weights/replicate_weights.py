"""Replicates of a follow-up's weights by Fay's method. Each goes through every step again.

The variance is a sum of squares of independent pieces, and each piece gets a row of an orthogonal
matrix (see `estimators.replicates`). A replicate moves the design weights by its column, and then
fits the models of answering, the calibration and the raking anew.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_mnar.analysis.weights.factors import Subsample, Weighting
from bayes_mnar.estimators import replicates
from bayes_mnar.estimators.intervals import Linearised
from bayes_mnar.estimators.population_estimates import compute_restored_share
from bayes_mnar.estimators.replicates import Multipliers, Shifts
from bayes_mnar.estimators.response_models import make_replicate_refitter
from bayes_mnar.numerics.compiled import Floats, Integers

_MAX_LEVERAGE = 0.75
_USUAL_DAMPING = 0.5
_DAMPING_IN_SMALL_CATEGORIES = 0.15
"""The mean of a few units is far from linear in their weights, which larger moves would show."""
_MAX_SHIFT_IN_PERCENT = 95
"""No replicate moves a weight by more, so that none reaches 0."""
_WEIGHTS_PER_BLOCK = 100_000
"""The replicates are fitted in blocks of about this many weights, which stay in the cache."""


class Replicates(NamedTuple):
    """The replicate weights of the units that have a weight."""

    weights: Floats
    """Of shape (rows, replicates)."""
    damping: float
    """Their spread as a share of the sampling error: one less Fay's coefficient."""


class _PhaseShifts(NamedTuple):
    """How the replicates move the weights, before damping."""

    first_phase: Shifts
    """The moves of every unit's design weight."""
    both_phases: Shifts
    """Those, plus a move of its own for each unit of a subsample."""


def build_replicates(
    weighting: Weighting, means: Sequence[Linearised], n_replicates: int, rng: np.random.Generator
) -> Replicates:
    """Build replicate weights, which reproduce the variances of the outcomes' `means` most closely.

    Both phases vary with the first phase's clusters. That leaves out the part of the second phase
    which a finite population correction takes away, and the part which the calibration hides. So
    the units of a subsample get a piece of their own for those two.
    """
    first_phase, both_phases = _draw_shifts(weighting, means, n_replicates, rng)
    max_damping = _USUAL_DAMPING
    if weighting.leverage is not None:  # Restore the variance that raking hides.
        inflation = weighting.leverage.compute_inflation(weighting.leverage.weights[None])[0]
        first_phase = first_phase.with_inflation(inflation)
        both_phases = both_phases.with_inflation(inflation)
        if inflation.max() > 1:
            max_damping = _DAMPING_IN_SMALL_CATEGORIES
    # It is a whole percentage, since it is declared to other programs with two decimals.
    safe_damping = np.floor(_MAX_SHIFT_IN_PERCENT / max(both_phases.bound_largest_shift(), 1)) / 100
    damping = min(max_damping, safe_damping)
    pool_multipliers = first_phase.to_multipliers(damping)
    subsample_multipliers = both_phases.to_multipliers(damping)

    rows = weighting.rows
    weights = pool_multipliers.expand_rows(rows, weighting.base_weights[rows])
    for subsample in weighting.subsamples:
        _recalibrate(weights, rows, subsample, pool_multipliers, subsample_multipliers)
    if weighting.raking or weighting.trim is not None:
        sums = weights.sum(axis=0)
        if weighting.trim is not None:
            weights *= weighting.trim_factors[:, None]
        weights *= weighting.compute_rescaling(weights, sums)
    return Replicates(weights, float(damping))


def _draw_shifts(
    weighting: Weighting, means: Sequence[Linearised], n_replicates: int, rng: np.random.Generator
) -> _PhaseShifts:
    """Assign each piece of the variance to a row of the orthogonal matrix, with a random sign.

    The first phase has a piece for each cluster or unit. The second has one for each subsampled
    unit, or for each cluster if the follow-up drew clusters whole.
    """
    study = weighting.phases.study
    design, clusters = study.survey_design, weighting.follow_up.clusters
    shift_sizes = _compute_second_phase_shift_sizes(weighting)
    piece_of_unit = np.arange(len(study)) if clusters is None else clusters
    # The first unit's piece is always there, so that the list is never empty.
    pieces = np.union1d(piece_of_unit[shift_sizes > 0], piece_of_unit[:1])

    errors = np.vstack([_list_error_pieces(mean, pieces) for mean in means])
    n_first_stage_pieces = len(study) if design is None else len(design.stages[0].stratum)
    assigned_rows = replicates.assign_rows(errors, n_first_stage_pieces, n_replicates - 1, rng)
    orthogonal_rows = replicates.build_orthogonal_rows(n_replicates)
    signed_rows = np.vstack([orthogonal_rows, -orthogonal_rows])

    first_phase = replicates.build_first_phase_shifts(
        design, assigned_rows, signed_rows, weighting.phases.covered
    )
    # A unit without a piece has the size 0, so that any row serves for it.
    position = np.minimum(pieces.searchsorted(piece_of_unit), len(pieces) - 1)
    second_phase_rows = assigned_rows[-len(pieces) :][position]
    both_phases = Shifts([*first_phase.terms, (shift_sizes, second_phase_rows, signed_rows)])
    return _PhaseShifts(first_phase, both_phases)


def _compute_second_phase_shift_sizes(weighting: Weighting) -> Floats:
    """Return how far each subsampled unit's weight moves by itself, and 0 for the other units.

    With inclusion probability p and leverage h, the square of that is
    ``(1 - p) f + (1 - p)**2 h / (1 - h)``, where f is the share of the variance that a finite
    population correction takes away.
    """
    study = weighting.phases.study
    lost_share = np.zeros(len(study))
    if study.survey_design is not None:
        lost_share = compute_restored_share(study.survey_design, weighting.follow_up.clusters)
    sizes = np.zeros(len(study))
    for calibration, _ in weighting.subsamples:
        units = calibration.drawn
        exclusion_probability = 1 - np.minimum(calibration.probability[units], 1.0)
        leverage = np.minimum(calibration.leverage, _MAX_LEVERAGE)
        lost_to_correction = exclusion_probability * lost_share[units]
        hidden_by_calibration = exclusion_probability**2 * leverage / (1 - leverage)
        sizes[units] = np.sqrt(lost_to_correction + hidden_by_calibration)
    return sizes


def _list_error_pieces(mean: Linearised, second_phase_pieces: Integers) -> Floats:
    """Return a row with a mean's error in each piece of the first phase, and then of the second."""
    if mean.restored_pieces.size:
        second_phase_errors = mean.restored_pieces[:, second_phase_pieces]
    else:
        second_phase_errors = np.zeros((1, len(second_phase_pieces)))
    return np.hstack([mean.pieces, second_phase_errors])


def _recalibrate(
    weights: Floats,
    rows: Integers,
    subsample: Subsample,
    pool_multipliers: Multipliers,
    subsample_multipliers: Multipliers,
) -> None:
    """Write a subsample's replicate weights into `weights`, whose rows are the study's `rows`.

    In each replicate the probabilities of answering are fitted anew, and the weights are then
    calibrated to that replicate's totals over the pool.
    """
    calibration = subsample.calibration
    units = calibration.drawn
    pool_totals = pool_multipliers.compute_totals(calibration.weighted_pool_terms, calibration.pool)
    # Of shape (replicates, units), so that a block of replicates is contiguous.
    new_weights = np.ascontiguousarray(
        subsample_multipliers.expand_rows(units, calibration.initial_weights).T
    )
    block_size = max(_WEIGHTS_PER_BLOCK // len(units), 1)
    blocks = [slice(start, start + block_size) for start in range(0, len(new_weights), block_size)]

    for model in subsample.response_models:
        fitted_units = np.flatnonzero(model.weights > 0)
        compute_probability_ratios = make_replicate_refitter(
            model.terms, model.event, model.weights
        )
        multipliers = subsample_multipliers.expand_rows(fitted_units).T
        had_event = (model.event & (model.weights > 0))[units]
        positions = fitted_units.searchsorted(units[had_event])
        for block in blocks:
            ratios = compute_probability_ratios(np.ascontiguousarray(multipliers[block]))
            new_weights[block, had_event] /= ratios[:, positions]
    for block in blocks:
        new_weights[block] = calibration.calibrate_replicates(
            new_weights[block], pool_totals[block]
        )

    has_row = np.isin(units, rows)  # The ineligible are calibrated with the others, then left out.
    weights[rows.searchsorted(units[has_row])] = new_weights.T[has_row]
