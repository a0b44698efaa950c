"""Each point's moments, tabulated once so that a search can try thousands of regions.

The moments are smooth in log r, so a few Chebyshev levels interpolate them to about 1e-4.
"""

import math
from copy import copy

import numpy as np

from bayes_mnar.design import moments
from bayes_mnar.design.criteria import algorithm_1
from bayes_mnar.design.points import Points
from bayes_mnar.design.problem import Problem
from bayes_mnar.model.theory import c2_and_c_star, corollary_2
from bayes_mnar.numerics.compiled import Floats, Integers, kernel, take_into
from bayes_mnar.numerics.links import LOGIT
from bayes_mnar.parameter_draws.draws import Draws

Arrays = tuple[Floats, Floats, Floats, Floats, Floats, float]


class MomentTable:
    """The `wanted` rows of `unit_moments` at `points`, under each of `draws`."""

    def __init__(self, problem: Problem, draws: Draws, points: Points, wanted: slice) -> None:
        self.points, self.link = points, draws.model.g.code
        count, size = len(draws), len(points.mass)
        self.missing, self.log_odds, self.centre = np.empty((3, count, size))
        self.start, self.spend = np.empty((count, len(points.w))), np.empty(count)
        batches = list(draws.nodes(points.units, rough=True))
        for at, nodes in batches:
            self.missing[at] = nodes.mean(draws.model.g.probability(nodes.eta))
        total = self.missing @ points.mass
        self.spend = problem.spend(draws, total)
        assert not callable(problem.budget.answer_rate)
        self.answer_rate = problem.budget.answer_rate
        reach = 1e-3 - math.log(max(np.min(self.spend / total) * self.answer_rate, 1e-12))
        levels = math.ceil(3 + 1.2 * reach) if self.link == LOGIT else 1
        self.levels = -reach * np.sin(np.pi * np.arange(levels) / max(2 * levels - 2, 1)) ** 2
        self.moments = np.empty((count, levels, wanted.stop - wanted.start, size))
        for at, nodes in batches:
            weights = moments.node_weights(nodes)
            for j, d in enumerate(at):
                self._fill(d, nodes.eta[j], nodes.signal[j], weights[j % len(weights)], wanted)

    def _fill(self, d: int, eta: Floats, signal: Floats, weight: Floats, wanted: slice) -> None:
        nodes = moments.at_nodes(self.link, eta, weight)
        _, self.log_odds[d], self.centre[d] = moments.margins(nodes, signal)
        for level in reversed(range(len(self.levels))):
            offset = np.full(eta.shape[1], self.levels[level])
            c_star = np.exp(offset)
            parts = moments.unit_moments(
                self.link, eta, signal, nodes, self.log_odds[d], self.centre[d], c_star, offset
            )
            self.moments[d, level] = parts[wanted] / c_star
        self.start[d] = algorithm_1(
            self.link,
            self.points.w,
            self.points.mass,
            self.log_odds[d],
            c_star,
            offset,
            parts[moments.WITHIN],
            parts[moments.VARIANCE],
            np.zeros(len(self.points.w)),
            1e-10,
        )[1]

    def only(self, d: int) -> "MomentTable":
        """The table of one draw."""
        other = copy(self)
        for name in ("missing", "log_odds", "centre", "start", "spend", "moments"):
            setattr(other, name, getattr(self, name)[d : d + 1])
        return other

    @property
    def arrays(self) -> Arrays:
        """What `augmented_sample` takes."""
        return (
            self.points.mass,
            self.missing,
            self.moments,
            self.levels,
            self.spend,
            self.answer_rate,
        )


@kernel
def columns(matrix: Floats, inside: Integers) -> Floats:
    """``matrix[:, inside]``, with contiguous rows."""
    out, at = np.empty((len(matrix), len(inside))), inside.view(np.uint64)
    for j in range(len(out)):
        take_into(matrix[j], at, out[j])
    return out


@kernel
def augmented_sample(
    link: int, arrays: Arrays, d: int, inside: Integers
) -> tuple[float, float, Floats, Floats]:
    """Under draw `d`, for the points `inside`: the r that would spend the budget, c*, the mass
    that the test keeps, and the moments."""
    all_mass, missing, table, levels, spend, answer_rate = arrays
    count, at = len(inside), inside.view(np.uint64)  # Unsigned indices need no check for wrapping.
    mass, parts, blend = np.empty(count), np.empty((table.shape[2], count)), np.empty(len(all_mass))
    first, last, held = at[0], at[-1] + np.uint64(1), 1e-300
    for i in range(count):
        held += all_mass[at[i]] * missing[d, at[i]]
    c2, c_star = c2_and_c_star(link == LOGIT, min(spend[d] / held, 1.0) * answer_rate)
    offset = corollary_2(c_star)
    for i in range(count):
        mass[i] = c2 * all_mass[at[i]]
    for part in range(len(parts)):
        blend[first:last] = 0.0
        for level in range(len(levels)):
            lagrange = c_star
            for other in range(len(levels)):
                if other != level:
                    lagrange *= (offset - levels[other]) / (levels[level] - levels[other])
            row = table[d, level, part]
            for k in range(first, last):
                blend[k] += lagrange * row[k]
        for i in range(count):
            parts[part, i] = blend[at[i]]
    return spend[d] / held, c_star, mass, parts
