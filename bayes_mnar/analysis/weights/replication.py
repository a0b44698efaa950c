"""Replicates of a follow-up's weights, each of which goes through every step again."""

from collections.abc import Sequence

import numpy as np

from bayes_mnar.analysis.weights.factors import Group, Weighting
from bayes_mnar.inference import replicates
from bayes_mnar.inference.chances import refitted_ratios
from bayes_mnar.inference.estimators import restored_share
from bayes_mnar.inference.intervals import Linearised
from bayes_mnar.inference.replicates import Multipliers, Shifts
from bayes_mnar.numerics.compiled import Floats, Integers

_MOST_LEVERAGE = 0.75
_USUAL_DAMPING = 0.5
_DAMPING_IN_SMALL_CATEGORIES = 0.15
"""The mean of a few units is far from linear in their weights, which larger moves would show."""
_AT_ONCE = 100_000
"""The replicates are fitted in blocks of about this many weights, which stay in the cache."""


def replicated(
    weighting: Weighting, means: Sequence[Linearised], count: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """A column of the rows' weights for each replicate, and the damping of their spread.

    Both phases vary with the first phase's clusters. That leaves out the part of the second phase
    which a finite population correction takes away, and the part which the calibration hides. So
    the drawn units get a piece of their own for those two.
    """
    phases, rows = weighting.phases, weighting.rows
    design, size = phases.study.survey_design, len(phases.study)
    spread, whole = np.zeros(size), weighting.follow_up.clusters
    share = np.zeros(size) if design is None else restored_share(design, whole)
    for calibration, _ in weighting.groups:
        left = 1 - np.minimum(calibration.chance[at := calibration.drawn], 1.0)
        leverage = np.minimum(calibration.leverage, _MOST_LEVERAGE)
        spread[at] = np.sqrt(left * share[at] + left**2 * leverage / (1 - leverage))
    together = np.arange(size) if whole is None else whole
    pieces = np.union1d(together[spread > 0], together[:1])
    errors = np.vstack([_errors(mean, pieces) for mean in means])
    clusters = size if design is None else len(design.stages[0].stratum)
    chosen = replicates.assigned(errors, clusters, count - 1, rng)
    table = np.vstack([own := replicates.orthogonal_rows(count), -own])
    first = replicates.first_phase(design, chosen, table, phases.covered)
    piece = np.minimum(pieces.searchsorted(together), len(pieces) - 1)
    both = Shifts([*first.parts, (spread, chosen[-len(pieces) :][piece], table)])
    most_damping = _USUAL_DAMPING
    if (raking_leverage := weighting.leverage) is not None:
        inflation = raking_leverage.inflation(raking_leverage.weights[None])[0]
        first, both = first.inflated(inflation), both.inflated(inflation)
        if inflation.max() > 1:
            most_damping = _DAMPING_IN_SMALL_CATEGORIES
    # No weight may reach 0.
    damping = min(most_damping, np.floor(95 / max(both.reach(), 1)) / 100)
    of_pool, of_drawn = first.damped(damping), both.damped(damping)
    weights = of_pool.of(rows, weighting.base[rows])
    for group in weighting.groups:
        _recalibrate(weights, rows, group, of_pool, of_drawn)
    if weighting.raking or weighting.trim is not None:
        sums = weights.sum(axis=0)
        if weighting.trim is not None:
            weights *= weighting.trimming[:, None]
        weights *= weighting.to_totals(weights, sums)
    return weights, float(damping)


def _errors(mean: Linearised, pieces: Integers) -> Floats:
    restored = mean.restored[:, pieces] if mean.restored.size else np.zeros((1, len(pieces)))
    return np.hstack([mean.parts, restored])


def _recalibrate(
    weights: Floats, rows: Integers, group: Group, of_pool: Multipliers, of_drawn: Multipliers
) -> None:
    """Put a group's replicate weights in place, with the chance of answering fitted anew."""
    calibration, drawn = group.calibration, group.calibration.drawn
    totals = of_pool.totals(calibration.summands, calibration.pool)
    plain = np.ascontiguousarray(of_drawn.of(drawn, calibration.plain).T)
    kept = np.isin(drawn, rows)  # The ineligible are calibrated with the others, and then left out.
    step = max(_AT_ONCE // len(drawn), 1)
    blocks = [slice(start, start + step) for start in range(0, len(plain), step)]
    for model in group.chance_models:
        asked = np.flatnonzero(model.mass > 0)
        ratios = refitted_ratios(model.terms, model.event, model.mass)
        shifted = of_drawn.of(asked).T
        had_event = (model.event & (model.mass > 0))[drawn]
        at = asked.searchsorted(drawn[had_event])
        for block in blocks:
            plain[block, had_event] /= ratios(np.ascontiguousarray(shifted[block]))[:, at]
    for block in blocks:
        plain[block] = calibration.replicated(plain[block], totals[block])
    weights[rows.searchsorted(drawn[kept])] = plain.T[kept]
