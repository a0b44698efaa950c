"""The marginal likelihood of a prior, and from it the posterior weights of a mixture's parts.

Independence Metropolis steps that make draws from Laplace's approximation exact.

A group with no respondents, or with no missing units, gives the posterior a wall on one side and a
long tail on the other. Such groups are few, so along each one's direction the exact density is
tabulated. The other directions are nearly normal, about a centre that skewness has moved.

Every draw is the end of a short chain of its own, which targets the posterior given its own psi.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Likelihood
from bayes_mnar.bayes.samplers.laplace import Approximation, Density, approximate
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, make_rng

_FEW_COORDINATES = 12
# A unit whose linear predictor is this uncertain no longer has a quadratic log likelihood.
_UNCERTAIN, _MOST_DIRECTIONS, _MOST_UNITS = 0.45, 30, 100_000
_WALL = 2.5
_KNOTS, _CELLS = np.sinh(np.linspace(-3.7, 3.7, 39)), np.sinh(np.linspace(-3.7, 3.7, 1201))
_TEMPER = 0.93


@dataclass(frozen=True, eq=False)
class Proposal:
    """Tabulated densities along the first `axes`, and Student's t about `shift` along the rest."""

    axes: Floats
    """A row for each. Moving along one group's axis leaves the other groups where they are."""
    tables: Floats
    """For each tabulated axis, the probability between neighbouring `_CELLS`."""
    shift: Floats
    df: float

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Coordinates along the axes, and their log density."""
        size, df = len(self.shift), self.df
        rest = rng.normal(size=(count, size)) / np.sqrt(rng.chisquare(df, (count, 1)) / df)
        density = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
        density -= np.linalg.slogdet(self.axes)[1]
        density -= size / 2 * math.log(df * math.pi)
        density = density - (df + size) / 2 * np.log1p((rest**2).sum(axis=1) / df)
        columns, widths = [], np.diff(_CELLS)
        for table in self.tables:
            cell = np.cumsum(table[:-1]).searchsorted(rng.random(count))
            columns.append(_CELLS[cell] + widths[cell] * rng.random(count))
            density += np.log(table[cell] / widths[cell])
        return np.column_stack([*columns, rest + self.shift]), density


def proposal_for(approximation: Approximation, rng: np.random.Generator) -> Proposal:
    """Student's t for a small and regular posterior, and else one that is fitted to it."""
    size, centres = approximation.free, approximation.centres
    typical = np.linalg.norm(centres - np.median(centres, axis=0), axis=1).argmin()

    def positions(scores: Floats) -> Floats:
        return approximation.take(np.full(len(scores), typical)).positions(scores)

    def log_density(scores: Floats) -> Floats:
        return approximation.target.log_density(positions(scores))

    values = approximation.target.prior.values(positions(np.vstack([np.zeros(size), np.eye(size)])))
    directions = _uncertain_directions(approximation, values[0], values[1:] - values[0])
    count = len(directions)
    if not count and size <= _FEW_COORDINATES:
        return Proposal(np.eye(size), np.zeros((0, 0)), np.zeros(size), 8 + 3 * size)
    others = np.linalg.qr(np.vstack([*directions, np.eye(size)]).T)[0].T[count:]
    axes = np.linalg.inv(np.vstack([*directions, others])).T
    lines = (axes[:count, None] * _KNOTS[:, None]).reshape(-1, size)
    heights = log_density(lines).reshape(count, -1) if count else np.zeros((0, 0))
    tables = np.array([_table(line) for line in heights])
    found = Proposal(axes, tables, np.zeros(size - count), 8 + 8 * (size - count))
    if count == size:
        return found
    # Between two opposite points the log density differs by twice its slope, which is the shift.
    points = found.draw(3 * size + 30, rng)[0]
    opposite = np.hstack([points[:, :count], -points[:, count:]])
    with np.errstate(invalid="ignore"):
        rise = (log_density(points @ axes) - log_density(opposite @ axes)) / 2
    sound = np.abs(rise) < 5
    if sound.sum() < 2 * size:
        return found
    return replace(
        found, shift=np.linalg.lstsq(points[sound, count:], rise[sound])[0].astype(float)
    )


def _uncertain_directions(
    approximation: Approximation, centre: Floats, moves: Floats
) -> list[Floats]:
    """Unit vectors that span the slopes of every very uncertain linear predictor.

    `centre` is in standard values, and `moves` has their change for each score.
    """
    slopes, weights = [np.zeros((len(moves), 1))], [np.zeros(1)]
    for predictor in approximation.target.likelihood.predictors:
        some = slice(None, None, predictor.loading.shape[1] // _MOST_UNITS + 1)
        slope = np.nan_to_num(
            moves[:, predictor.at] @ predictor.loading[:, some], posinf=0, neginf=0
        )
        uncertain = np.linalg.norm(slope, axis=0) > _UNCERTAIN
        slopes.append(slope[:, uncertain])
        # The units that lie nearest to a wall are the ones that hold it up.
        weights.append(np.exp(-np.abs(predictor.of(centre[None], some)[0, uncertain])) + 1e-200)
    slope, weight = np.hstack(slopes), np.concatenate(weights)
    rest = slope
    found: list[Floats] = []
    while len(found) < min(len(moves), _MOST_DIRECTIONS):
        sizes = np.linalg.norm(rest, axis=0)
        if sizes.max() <= _UNCERTAIN:
            break
        is_wall = sizes.max() > _WALL
        lead = np.argmax(weight * sizes**2 * (sizes > (_WALL if is_wall else _UNCERTAIN)))
        source = slope if is_wall else rest
        near = np.linalg.norm(source - source[:, [lead]], axis=0) < 0.4 * sizes[lead]
        direction, new = (part[:, near] @ (weight[near] / weight[lead]) for part in (source, rest))
        found.append(direction / np.linalg.norm(direction))
        rest = rest - np.outer(new, new @ rest) / (new @ new)
    return found


def _table(line: Floats) -> Floats:
    """The probabilities of the cells, from log densities at the knots."""
    with np.errstate(invalid="ignore"):
        heights = np.nan_to_num(np.maximum(line - line.max(), -25.0))
    middles = (_CELLS[1:] + _CELLS[:-1]) / 2
    mass = np.exp(_TEMPER * PchipInterpolator(_KNOTS, heights)(middles)) * np.diff(_CELLS)
    return mass / mass.sum()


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
    aim: float = AIM,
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
        if now < aim or (at_best > 3 * TOLERATED and not persist):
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


NOISY = 0.15
"""A Monte Carlo error of a log marginal likelihood that is too large to pass without a warning."""
_MANY_UNITS = 20_000


def log_evidence(target: Density, seed: int) -> tuple[float, float]:
    """The log marginal likelihood by importance sampling, and its Monte Carlo error."""
    approximation = approximate(target, 400 if target.likelihood.count > _MANY_UNITS else 8000)
    rng = make_rng(seed, "evidence")
    ratios = propose(approximation, proposal_for(approximation, rng), rng)[1]
    weights = special.softmax(ratios)
    value = (
        special.logsumexp(ratios)
        - math.log(len(approximation))
        + np.linalg.slogdet(approximation.root(0))[1]
    )
    return float(value), math.sqrt(max(weights @ weights - 1 / len(approximation), 0))


def weighed(
    parts: list[tuple[float, JointPrior]], likelihood: Likelihood, seed: int
) -> tuple[Floats, float, float]:
    """The posterior weights of a mixture's `parts`, its log marginal likelihood, and the error."""
    before = np.array([weight for weight, _ in parts])
    values, errors = np.array([log_evidence(Density(p, likelihood), seed) for _, p in parts]).T
    values += np.log(before / before.sum())
    weights = special.softmax(values)
    return weights, float(special.logsumexp(values)), float(weights @ errors)
