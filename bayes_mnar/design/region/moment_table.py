"""Each point's moments, tabulated once so that a search can try thousands of regions.

A region affects a point's moments only through c*. The moments are smooth in log c*, so a few
Chebyshev levels of it interpolate them to about 1e-4.
"""

import math
from copy import copy
from typing import NamedTuple

import numpy as np

from bayes_mnar.design.criteria import ExpectedSample, algorithm_1
from bayes_mnar.design.moments import (
    InformationMoments,
    LikelihoodMoments,
    Mechanism,
    MomentKind,
    compute_margins,
    compute_unit_moments,
    get_node_weights,
    tabulate_mechanism,
)
from bayes_mnar.design.points import Points
from bayes_mnar.design.problem import Problem
from bayes_mnar.model.theory import compute_c2_and_c_star, corollary_2, theorem_1
from bayes_mnar.numerics.compiled import Floats, Integers, kernel, take_into
from bayes_mnar.numerics.links import LOGIT
from bayes_mnar.parameter_draws.draws import Draws

_N_MOMENTS: dict[MomentKind, int] = {
    "likelihood": len(LikelihoodMoments._fields),
    "information": len(InformationMoments._fields),
}
_MIN_LEVELS = 3
_LEVELS_PER_UNIT_OF_RANGE = 1.2
_START_TOLERANCE = 1e-10
"""The tolerance of the null fit from which the fits of all regions start."""


class MomentArrays(NamedTuple):
    """The parts of a `MomentTable` that `interpolate_region` reads."""

    link: int
    mass: Floats
    missing_probability: Floats
    moments: Floats
    offsets: Floats
    spend: Floats
    answer_rate: float


class MomentTable:
    """The `wanted` kind of unit moments at `points`, under each of `draws`.

    Attributes
    ----------
    missing_probability, log_odds, mean_signal : ndarray of shape (draws, points)
        Pr(M = 1 | x), its log odds, and the mean of the signal.
    spend : ndarray of shape (draws,)
        The number of contacts that the budget allows.
    offsets : ndarray of shape (levels,)
        The values of log c* at which the moments are tabulated, from 0 downwards.
    moments : ndarray of shape (draws, levels, moments, points)
        The fields of `LikelihoodMoments` or of `InformationMoments`, divided by c*. The variance of
        M_A is held as its difference from `compute_variance_given_x`. That difference vanishes with
        psi, as the noncentrality does, so a small one is not lost in the error of interpolation.
    null_start : ndarray of shape (draws, terms)
        lambda_0* under full recovery, from which each region's null fit starts.
    """

    def __init__(self, problem: Problem, draws: Draws, points: Points, wanted: MomentKind) -> None:
        """Find the range of c* that the budget allows, and tabulate each draw over it."""
        self.points = points
        self.link = draws.model.g.code
        n_draws, n_points = len(draws), len(points.mass)
        self.missing_probability, self.log_odds, self.mean_signal = np.empty((3, n_draws, n_points))
        self.null_start = np.empty((n_draws, len(points.w)))

        batches = list(draws.nodes(points.units, rough=True))
        for batch, nodes in batches:
            self.missing_probability[batch] = nodes.mean(draws.model.g.probability(nodes.eta))
        expected_missing = self.missing_probability @ points.mass
        self.spend = problem.compute_spend(draws, expected_missing)
        assert not callable(problem.budget.answer_rate)
        self.answer_rate = problem.budget.answer_rate

        # No region has a lower recovery rate than random recovery.
        lowest_rate = np.min(self.spend / expected_missing) * self.answer_rate
        self.offsets = _choose_offsets(self.link, lowest_rate)
        self.moments = np.empty((n_draws, len(self.offsets), _N_MOMENTS[wanted], n_points))
        for batch, nodes in batches:
            weights = get_node_weights(nodes)
            for j, draw in enumerate(batch):
                weight = weights[j % len(weights)]
                mechanism = tabulate_mechanism(self.link, nodes.eta[j], nodes.signal[j], weight)
                self._fill_draw(draw, mechanism, wanted)

    def _fill_draw(self, draw: int, mechanism: Mechanism, wanted: MomentKind) -> None:
        """Fill in one draw's margins, its moments at every level of c*, and its `null_start`."""
        w, mass = self.points.w, self.points.mass
        margins = compute_margins(mechanism)
        self.log_odds[draw] = margins.log_odds
        self.mean_signal[draw] = margins.mean_signal
        for level, log_c_star in enumerate(self.offsets):
            offset = np.full(len(mass), log_c_star)
            c_star = np.exp(offset)
            moments = compute_unit_moments(mechanism, margins, c_star, offset)
            stored = moments.likelihood if wanted == "likelihood" else moments.information
            table = np.array(stored)
            if wanted == "likelihood":
                table[1] -= compute_variance_given_x(self.missing_probability[draw], c_star[0])
            self.moments[draw, level] = table / c_star
            if level == 0:  # Full recovery.
                sample = ExpectedSample(self.link, w, mass, margins.log_odds, c_star, offset)
                fit = algorithm_1(sample, moments.likelihood, np.zeros(len(w)), _START_TOLERANCE)
                self.null_start[draw] = fit.null_coefficients

    def take_draw(self, draw: int) -> "MomentTable":
        """Return the table of one draw."""
        rows = slice(draw, draw + 1)
        table = copy(self)
        table.missing_probability = self.missing_probability[rows]
        table.log_odds = self.log_odds[rows]
        table.mean_signal = self.mean_signal[rows]
        table.null_start = self.null_start[rows]
        table.spend = self.spend[rows]
        table.moments = self.moments[rows]
        return table

    @property
    def arrays(self) -> MomentArrays:
        """The table in the form that compiled loops take."""
        return MomentArrays(
            self.link,
            self.points.mass,
            self.missing_probability,
            self.moments,
            self.offsets,
            self.spend,
            self.answer_rate,
        )


def _choose_offsets(link: int, lowest_rate: float) -> Floats:
    """Return Chebyshev levels of log c*, from 0 down to just below the log of `lowest_rate`.

    A wider range gets more levels. Under links other than the logit c* is 1, so 0 is the only one.
    """
    width = 1e-3 - math.log(max(lowest_rate, 1e-12))
    n_levels = math.ceil(_MIN_LEVELS + _LEVELS_PER_UNIT_OF_RANGE * width) if link == LOGIT else 1
    angles = np.pi * np.arange(n_levels) / max(2 * n_levels - 2, 1)
    return -width * np.sin(angles) ** 2


@kernel
def compute_variance_given_x(missing_probability: Floats, c_star: float) -> Floats:
    """Return what each unit would add to the variance of M_A if psi were 0."""
    variance = np.empty(len(missing_probability))
    for i in range(len(variance)):
        observed = 1 - missing_probability[i]
        variance[i] = observed * theorem_1(missing_probability[i], observed, c_star)
    return variance


class RegionMoments(NamedTuple):
    """A region's expected augmented sample under one draw."""

    needed_rate: float
    """The budget over the region's missing units. It exceeds 1 if the region is too small."""
    c_star: float
    mass: Floats
    """The expected number of units at each point inside, times c2."""
    moments: Floats
    """Of shape (moments, points inside), with rows as in the table."""


@kernel
def interpolate_region(arrays: MomentArrays, draw: int, inside: Integers) -> RegionMoments:
    """Find c* for the region of the points `inside`, and interpolate their moments at it.

    `inside` holds ascending positions. The budget is spread evenly over the region's missing
    units, c2 and c* follow by Corollary 1, and the interpolation is Lagrange's, in log c*.
    """
    all_mass, missing_probability = arrays.mass, arrays.missing_probability
    table, offsets = arrays.moments, arrays.offsets
    n_inside = len(inside)
    positions = inside.view(np.uint64)  # Unsigned indices need no check for wrapping.

    n_missing = 1e-300
    for i in range(n_inside):
        n_missing += all_mass[positions[i]] * missing_probability[draw, positions[i]]
    needed_rate = arrays.spend[draw] / n_missing
    c2, c_star = compute_c2_and_c_star(
        arrays.link == LOGIT, min(needed_rate, 1.0) * arrays.answer_rate
    )
    offset = corollary_2(c_star)
    mass = np.empty(n_inside)
    for i in range(n_inside):
        mass[i] = c2 * all_mass[positions[i]]

    # The sums run over all points from the first inside to the last, which are contiguous.
    start = positions[0]
    stop = positions[-1] + np.uint64(1)
    interpolated = np.empty(len(all_mass))
    moments = np.empty((table.shape[2], n_inside))
    for moment in range(len(moments)):
        interpolated[start:stop] = 0.0
        for level in range(len(offsets)):
            weight = c_star  # The table holds the moments divided by c*.
            for other in range(len(offsets)):
                if other != level:
                    weight *= (offset - offsets[other]) / (offsets[level] - offsets[other])
            row = table[draw, level, moment]
            for k in range(start, stop):
                interpolated[k] += weight * row[k]
        for i in range(n_inside):
            moments[moment, i] = interpolated[positions[i]]
    return RegionMoments(needed_rate, c_star, mass, moments)


@kernel
def take_columns(matrix: Floats, columns: Integers) -> Floats:
    """Return ``matrix[:, columns]``, with contiguous rows."""
    out = np.empty((len(matrix), len(columns)))
    positions = columns.view(np.uint64)
    for j in range(len(out)):
        take_into(matrix[j], positions, out[j])
    return out
