"""The proposal distribution for Metropolis steps and importance sampling.

It is a distribution of the scores of Laplace's approximation, which would be standard normal if the
approximation were exact.

A group with no respondents, or with no missing units, gives the posterior a *wall* on one side,
where the density drops steeply, and a long tail on the other. Such groups are few, so along each
one's direction the exact density is tabulated. The other directions are nearly normal, about a
centre that skewness has moved, and get Student's t.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from bayes_mnar.bayes.samplers.laplace import Approximation
from bayes_mnar.numerics.compiled import Floats

_MAX_COORDINATES_FOR_PLAIN_T = 12
_UNCERTAIN_SD = 0.45
"""A unit whose linear predictor is this uncertain no longer has a quadratic log likelihood."""
_WALL_SD = 2.5
"""A unit whose linear predictor is this uncertain is taken to stand at a wall."""
_SAME_GROUP_DISTANCE = 0.4
"""Units whose slopes differ by less than this share of their length count as one group."""
_MAX_DIRECTIONS = 30
_MAX_UNITS_SEARCHED = 100_000

_KNOTS = np.sinh(np.linspace(-3.7, 3.7, 39))
"""The points of an axis at which the exact density is computed. They reach about 20 either way."""
_CELL_EDGES = np.sinh(np.linspace(-3.7, 3.7, 1201))
"""The proposal's density along a tabulated axis is constant between these."""
_LOWEST_LOG_DENSITY = -25.0
"""A table's floor, relative to its highest knot."""
_TEMPERING = 0.93
"""A tabulated density is raised to this power, which widens it a little."""
_MAX_SLOPE_EFFECT = 5
"""Pairs of points whose log densities differ by over twice this do not help to fit the shift."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """Tabulated densities along the first `axes`, and Student's t about `shift` along the rest."""

    axes: Floats
    """A row for each. Moving along one group's axis leaves the other groups where they are."""
    tables: Floats
    """For each tabulated axis, the probability of each cell."""
    shift: Floats
    degrees_of_freedom: float

    def draw(self, n_draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw coordinates along the axes, of shape (draws, axes).

        The scores are ``coordinates @ axes``, and their log density is returned too.
        """
        size = len(self.shift)
        df = self.degrees_of_freedom
        t_draws = rng.normal(size=(n_draws, size)) / np.sqrt(rng.chisquare(df, (n_draws, 1)) / df)
        log_constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
        log_constant -= np.linalg.slogdet(self.axes)[1]
        log_constant -= size / 2 * math.log(df * math.pi)
        log_density = log_constant - (df + size) / 2 * np.log1p((t_draws**2).sum(axis=1) / df)

        cell_widths = np.diff(_CELL_EDGES)
        tabulated_draws = []
        for table in self.tables:
            cell = np.cumsum(table[:-1]).searchsorted(rng.random(n_draws))
            tabulated_draws.append(_CELL_EDGES[cell] + cell_widths[cell] * rng.random(n_draws))
            log_density += np.log(table[cell] / cell_widths[cell])
        return np.column_stack([*tabulated_draws, t_draws + self.shift]), log_density


def build_proposal(approximation: Approximation, rng: np.random.Generator) -> Proposal:
    """Return Student's t for a small and regular posterior, and else a proposal fitted to it.

    One proposal serves every draw. It is fitted to the draw whose centre is nearest to the median.
    """
    size = approximation.n_free
    centres = approximation.centres
    typical_draw = int(np.linalg.norm(centres - np.median(centres, axis=0), axis=1).argmin())
    directions = _find_uncertain_directions(approximation, typical_draw)
    n_tabulated = len(directions)
    if not n_tabulated and size <= _MAX_COORDINATES_FOR_PLAIN_T:
        return Proposal(
            axes=np.eye(size),
            tables=np.zeros((0, 0)),
            shift=np.zeros(size),
            degrees_of_freedom=8 + 3 * size,
        )

    log_target = partial(_compute_log_target, approximation, typical_draw)
    axes = _build_dual_axes(directions, size)
    tables = _tabulate_axes(log_target, axes[:n_tabulated])
    n_regular = size - n_tabulated
    proposal = Proposal(axes, tables, np.zeros(n_regular), degrees_of_freedom=8 + 8 * n_regular)
    if not n_regular:
        return proposal
    return _fit_shift(proposal, log_target, rng)


def _convert_scores(approximation: Approximation, draw: int, scores: Floats) -> Floats:
    """Return the positions of many `scores` under the approximation of one `draw`."""
    return approximation.take(np.full(len(scores), draw)).to_positions(scores)


def _compute_log_target(approximation: Approximation, draw: int, scores: Floats) -> Floats:
    """Return the exact log posterior at many `scores` of the approximation of one `draw`."""
    return approximation.target.compute_log_density(_convert_scores(approximation, draw, scores))


def _find_uncertain_directions(approximation: Approximation, draw: int) -> list[Floats]:
    """Return unit vectors, in scores, that span the slopes of every very uncertain predictor.

    The search is greedy. It takes the unit with the largest weighted slope that the directions so
    far leave unexplained, and averages the slopes of the units that resemble it. Walls come first,
    and keep their own direction. Any other direction is orthogonal to those before it.
    """
    slopes, weights = _collect_uncertain_slopes(approximation, draw)
    residuals = slopes
    directions: list[Floats] = []
    while len(directions) < min(approximation.n_free, _MAX_DIRECTIONS):
        residual_sd = np.linalg.norm(residuals, axis=0)
        if residual_sd.max() <= _UNCERTAIN_SD:
            break
        is_wall = residual_sd.max() > _WALL_SD
        min_sd = _WALL_SD if is_wall else _UNCERTAIN_SD
        leader = np.argmax(weights * residual_sd**2 * (residual_sd > min_sd))

        vectors = slopes if is_wall else residuals
        distance_to_leader = np.linalg.norm(vectors - vectors[:, [leader]], axis=0)
        in_group = distance_to_leader < _SAME_GROUP_DISTANCE * residual_sd[leader]
        group_weights = weights[in_group] / weights[leader]
        direction = vectors[:, in_group] @ group_weights
        directions.append(direction / np.linalg.norm(direction))

        explained = residuals[:, in_group] @ group_weights
        residuals = residuals - np.outer(explained, explained @ residuals) / (explained @ explained)
    return directions


def _collect_uncertain_slopes(approximation: Approximation, draw: int) -> tuple[Floats, Floats]:
    """Return the slopes in the scores of the very uncertain linear predictors, and their weights.

    The slopes have the shape (scores, units). The length of a column is the standard deviation of
    that unit's predictor under the approximation of this `draw`.
    """
    size = approximation.n_free
    centre_and_unit_steps = np.vstack([np.zeros(size), np.eye(size)])
    positions = _convert_scores(approximation, draw, centre_and_unit_steps)
    values = approximation.target.prior.to_standard_values(positions)
    centre = values[0]
    change_per_score = values[1:] - centre

    # A first unit with no slope and no weight keeps the arrays from being empty.
    slopes = [np.zeros((size, 1))]
    weights = [np.zeros(1)]
    for predictor in approximation.target.likelihood.predictors:
        units = slice(None, None, predictor.loading.shape[1] // _MAX_UNITS_SEARCHED + 1)
        slope = change_per_score[:, predictor.positions] @ predictor.loading[:, units]
        slope = np.nan_to_num(slope, posinf=0, neginf=0)
        is_uncertain = np.linalg.norm(slope, axis=0) > _UNCERTAIN_SD
        slopes.append(slope[:, is_uncertain])
        # The units whose predictors are nearest to 0 are the ones that form the wall.
        eta = predictor.evaluate(centre[None], units)[0, is_uncertain]
        weights.append(np.exp(-np.abs(eta)) + 1e-200)
    return np.hstack(slopes), np.concatenate(weights)


def _build_dual_axes(directions: list[Floats], size: int) -> Floats:
    """Complete the `directions` to a basis, and return its dual basis as rows.

    A move along one axis then changes the projection on its own direction, and on no other.
    """
    orthonormal, _ = np.linalg.qr(np.vstack([*directions, np.eye(size)]).T)
    complement = orthonormal.T[len(directions) :]
    return np.linalg.inv(np.vstack([*directions, complement])).T


def _tabulate_axes(log_target: Callable[[Floats], Floats], axes: Floats) -> Floats:
    """Return the probabilities (axes, cells) of the target's density along each of the `axes`."""
    n_axes, size = axes.shape
    if not n_axes:
        return np.zeros((0, 0))
    knot_scores = (axes[:, None] * _KNOTS[:, None]).reshape(-1, size)
    log_densities = log_target(knot_scores).reshape(n_axes, -1)
    return np.array([_interpolate_cell_probabilities(at_knots) for at_knots in log_densities])


def _interpolate_cell_probabilities(log_density: Floats) -> Floats:
    """Return the probabilities of the cells of one axis, from the log density at its knots."""
    with np.errstate(invalid="ignore"):
        relative = np.nan_to_num(np.maximum(log_density - log_density.max(), _LOWEST_LOG_DENSITY))
    midpoints = (_CELL_EDGES[1:] + _CELL_EDGES[:-1]) / 2
    density = np.exp(_TEMPERING * PchipInterpolator(_KNOTS, relative)(midpoints))
    mass = density * np.diff(_CELL_EDGES)
    return mass / mass.sum()


def _fit_shift(
    proposal: Proposal, log_target: Callable[[Floats], Floats], rng: np.random.Generator
) -> Proposal:
    """Move the centre of the proposal's t distribution to where skewness has put the target's.

    For a normal distribution with unit variance and mean m, the log densities at s and -s differ
    by 2 s'm. So m is estimated by regressing half that difference on s, over random points. The
    proposal is returned as it is if too few of them are usable.
    """
    size = len(proposal.axes)
    n_tabulated = len(proposal.tables)
    points, _ = proposal.draw(3 * size + 30, rng)
    opposites = np.hstack([points[:, :n_tabulated], -points[:, n_tabulated:]])
    with np.errstate(invalid="ignore"):
        difference = log_target(points @ proposal.axes) - log_target(opposites @ proposal.axes)
    slope_effect = difference / 2
    is_usable = np.abs(slope_effect) < _MAX_SLOPE_EFFECT
    if is_usable.sum() < 2 * size:
        return proposal
    shift, *_ = np.linalg.lstsq(points[is_usable, n_tabulated:], slope_effect[is_usable])
    return replace(proposal, shift=shift.astype(float))


def propose_scores(
    approximation: Approximation, proposal: Proposal, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Propose scores for each draw of the approximation, and return log(target / proposal) too."""
    coordinates, log_proposal = proposal.draw(len(approximation), rng)
    scores = coordinates @ proposal.axes
    log_target = approximation.target.compute_log_density(approximation.to_positions(scores))
    return scores, log_target - log_proposal
