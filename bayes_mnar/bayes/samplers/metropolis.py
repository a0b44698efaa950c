"""Independence Metropolis steps that turn draws from Laplace's approximation into exact ones.

Every draw is the end of a short chain of its own, which targets the posterior given its own psi.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mnar.bayes.samplers.laplace import Approximation
from bayes_mnar.bayes.samplers.proposal import Proposal, proposal_for
from bayes_mnar.compiled import Floats
from bayes_mnar.workers import Advance

AIM = 0.003
"""Chains run until they are estimated to be this near their targets, in total variation."""
TOLERATED = 0.01
STEP_COST = 0.01
"""For a progress bar: one chain's step, in units of the search for one mode."""
_LEAST_STEPS, _MOST_STEPS = 2, 60


class MetropolisRun(NamedTuple):
    """The chains' last states, as standard scores of the approximation."""

    scores: Floats
    steps: int
    acceptance: float
    distance: float


def propose(
    approximation: Approximation, proposal: Proposal, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Scores for every chain, and log(target / proposal)."""
    along, density = proposal.draw(len(approximation), rng)
    scores = along @ proposal.axes
    return scores, approximation.target.log_density(approximation.positions(scores)) - density


def correct(
    approximation: Approximation,
    rng: np.random.Generator,
    advance: Advance,
    persist: bool,
) -> MetropolisRun:
    """Run the chains. Unless they must `persist`, they stop once they are seen to be too slow."""
    # Taking off each centre's height makes the ratios of different chains comparable.
    height = approximation.target.log_density(approximation.centres)
    proposal = proposal_for(approximation, rng)
    scores, current = propose(approximation, proposal, rng)
    seen, accepted = [_relative(current, height)], []
    for step in range(1, _MOST_STEPS + 1):
        trial, ratio = propose(approximation, proposal, rng)
        move = ratio + rng.exponential(size=len(ratio)) > current
        scores[move], current = trial[move], np.where(move, ratio, current)
        seen.append(_relative(ratio, height))
        accepted.append(move.mean())
        advance(len(ratio) * STEP_COST)
        if step < _LEAST_STEPS:
            continue
        now, at_best = distance(np.concatenate(seen), [step, _MOST_STEPS])
        if now < AIM or (at_best > 3 * TOLERATED and not persist):
            break
    return MetropolisRun(scores, step, float(np.mean(accepted)), float(now))


def uncorrected(
    approximation: Approximation, rng: np.random.Generator, probes: int
) -> MetropolisRun:
    """Draws from the approximation itself, with its distance estimated from a few of them."""
    scores = rng.normal(size=(len(approximation), approximation.free))
    some, target = approximation.take(slice(probes)), approximation.target
    ratio = target.log_density(some.positions(scores[:probes])) + (scores[:probes] ** 2).sum(1) / 2
    ratio = _relative(ratio, target.log_density(some.centres))
    return MetropolisRun(scores, 0, math.nan, float(distance(ratio, [0])[0]))


def distance(log_ratios: Floats, steps: list[int]) -> Floats:
    """The total variation between chain and target after each number of `steps`, estimated.

    The proposal falls short of the target by w - 1 where their ratio w is above 1. Each step
    leaves as much of that shortfall as the probability of rejecting a move from w.
    """
    if not np.isfinite(log_ratios.max()):
        return np.ones(len(steps))
    ratio = np.sort(np.exp(log_ratios - log_ratios.max()))
    ratio /= ratio.mean()
    count, high = len(ratio), ratio > 1
    accepted = (np.cumsum(ratio)[high] / ratio[high] + np.arange(count)[::-1][high]) / count
    return (1 - accepted) ** np.array(steps)[:, None] @ (ratio[high] - 1) / count


def _relative(ratio: Floats, height: Floats) -> Floats:
    return np.subtract(ratio, height, out=np.full(len(ratio), np.inf), where=height > -np.inf)
