"""Independence Metropolis steps that make draws from Laplace's approximation exact.

Every draw is the end of a short chain of its own, which targets the posterior given its own psi.
All chains step together, with one `proposal`. They stop when the distance from their targets, in
total variation, is estimated to be small.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mnar.bayes.samplers.laplace import Approximation
from bayes_mnar.bayes.samplers.proposal import build_proposal, propose_scores
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance

TARGET_DISTANCE = 0.003
"""Chains run until they are estimated to be this near their targets, in total variation."""
MAX_DISTANCE = 0.01
"""Draws that are further than this from their targets get a warning, or are replaced by NUTS's."""
STEP_COST = 0.01
"""For a progress bar: one chain's step, in units of the search for one mode."""
_MIN_STEPS = 2
_MAX_STEPS = 60


class MetropolisRun(NamedTuple):
    """The chains' last states, and how near those are to their targets."""

    scores: Floats
    """Scores of the approximation, of shape (chains, free coordinates)."""
    n_steps: int
    acceptance_rate: float
    distance: float
    """The estimated total variation between a chain's state and its target."""


def run_metropolis(
    approximation: Approximation,
    rng: np.random.Generator,
    advance: Advance,
    *,
    may_give_up: bool,
    target_distance: float = TARGET_DISTANCE,
) -> MetropolisRun:
    """Run a chain for each draw of the approximation, until they are within `target_distance`.

    Chains that `may_give_up` also stop once even the largest number of steps is seen to leave them
    far from their targets.
    """
    log_density_at_centres = approximation.target.compute_log_density(approximation.centres)
    proposal = build_proposal(approximation, rng)
    scores, log_ratio = propose_scores(approximation, proposal, rng)
    pooled_log_ratios = [_normalise_log_ratios(log_ratio, log_density_at_centres)]
    acceptance_rates = []
    for n_steps in range(1, _MAX_STEPS + 1):
        trial_scores, trial_log_ratio = propose_scores(approximation, proposal, rng)
        # Minus an exponential variable is the logarithm of a uniform one.
        is_accepted = trial_log_ratio + rng.exponential(size=len(scores)) > log_ratio
        scores[is_accepted] = trial_scores[is_accepted]
        log_ratio = np.where(is_accepted, trial_log_ratio, log_ratio)

        pooled_log_ratios.append(_normalise_log_ratios(trial_log_ratio, log_density_at_centres))
        acceptance_rates.append(is_accepted.mean())
        advance(len(scores) * STEP_COST)
        if n_steps < _MIN_STEPS:
            continue
        distance_now, distance_at_best = estimate_total_variation(
            np.concatenate(pooled_log_ratios), [n_steps, _MAX_STEPS]
        )
        is_hopeless = distance_at_best > 3 * MAX_DISTANCE
        if distance_now < target_distance or (may_give_up and is_hopeless):
            break
    return MetropolisRun(scores, n_steps, float(np.mean(acceptance_rates)), float(distance_now))


def draw_uncorrected(
    approximation: Approximation, rng: np.random.Generator, n_checked: int
) -> MetropolisRun:
    """Draw from the approximation itself, and estimate its distance from the first `n_checked`."""
    scores = rng.normal(size=(len(approximation), approximation.n_free))
    target = approximation.target
    checked = approximation.take(slice(n_checked))
    checked_scores = scores[:n_checked]
    log_proposal = -(checked_scores**2).sum(axis=1) / 2
    log_ratio = target.compute_log_density(checked.to_positions(checked_scores)) - log_proposal
    log_ratio = _normalise_log_ratios(log_ratio, target.compute_log_density(checked.centres))
    (initial_distance,) = estimate_total_variation(log_ratio, [0])
    return MetropolisRun(
        scores, n_steps=0, acceptance_rate=math.nan, distance=float(initial_distance)
    )


def estimate_total_variation(log_ratios: Floats, steps: list[int]) -> Floats:
    """Estimate the total variation between chain and target after each number of `steps`.

    `log_ratios` has log(target / proposal), up to a constant, at draws from the proposal.

    The proposal falls short of the target by w - 1 where their ratio w is above 1. Each step
    leaves as much of that shortfall as the probability of rejecting a move from w. So the distance
    after t steps is the mean of ``max(w - 1, 0) * rejection(w) ** t``.
    """
    if not np.isfinite(log_ratios.max()):
        return np.ones(len(steps))
    ratio = np.sort(np.exp(log_ratios - log_ratios.max()))
    ratio /= ratio.mean()
    n_draws = len(ratio)
    is_short = ratio > 1
    # A move to a lower ratio v is accepted with the probability v / w, and any other always.
    accepted_downwards = np.cumsum(ratio)[is_short] / ratio[is_short]
    n_higher = np.arange(n_draws)[::-1][is_short]
    rejection = 1 - (accepted_downwards + n_higher) / n_draws
    return rejection ** np.array(steps)[:, None] @ (ratio[is_short] - 1) / n_draws


def _normalise_log_ratios(log_ratio: Floats, log_density_at_centres: Floats) -> Floats:
    """Subtract each chain's log density at its centre, so that the chains' ratios are comparable.

    A chain whose centre has no density gets inf.
    """
    normalised = np.full(len(log_ratio), np.inf)
    has_density = log_density_at_centres > -np.inf
    return np.subtract(log_ratio, log_density_at_centres, out=normalised, where=has_density)
