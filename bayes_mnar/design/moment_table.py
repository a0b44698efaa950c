"""Each point's moments, tabulated once so that a search can try thousands of regions.

The moments are smooth in log r, so a few Chebyshev levels interpolate them to about 1e-4.
"""

import math
from copy import copy

import numpy as np

from bayes_mnar.compiled import Floats, Integers, kernel
from bayes_mnar.design import moments
from bayes_mnar.design.criteria import algorithm_1, algorithm_2
from bayes_mnar.design.problem import Points, Problem
from bayes_mnar.model.links import LOGIT
from bayes_mnar.sources.draws import Draws


class MomentTable:
    """The merit of any subset of `points`, under each of `draws`."""

    def __init__(self, problem: Problem, draws: Draws, points: Points, algorithm: int) -> None:
        self.points, self.link, self.algorithm = points, draws.model.g.code, algorithm
        count, size = len(draws), len(points.mass)
        self.missing, self.log_odds, self.centre = np.empty((3, count, size))
        self.start, self.spend = np.empty((count, len(points.w))), np.empty(count)
        batches = list(draws.nodes(points.units, rough=True))
        for at, nodes in batches:
            self.missing[at] = nodes.mean(draws.model.g.probability(nodes.eta))
        total = self.missing @ points.mass
        self.spend = problem.spend(draws, total)
        reach = 1e-3 - math.log(max(np.min(self.spend / total), 1e-12))
        levels = math.ceil(3 + 1.2 * reach) if self.link == LOGIT else 1
        self.levels = -reach * np.sin(np.pi * np.arange(levels) / max(2 * levels - 2, 1)) ** 2
        wanted = slice(0, moments.INFORMATION) if algorithm == 1 else slice(moments.INFORMATION, 5)
        self.moments = np.empty((count, levels, 1 + algorithm, size))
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
            self.link, self.points.w, self.points.mass, self.log_odds[d], c_star, offset,
            parts[moments.WITHIN], parts[moments.VARIANCE], np.zeros(len(self.points.w)), 1e-10,
        )[1]  # fmt: skip

    def only(self, d: int) -> "MomentTable":
        """The table of one draw."""
        other = copy(self)
        for name in ("missing", "log_odds", "centre", "start", "spend", "moments"):
            setattr(other, name, getattr(self, name)[d : d + 1])
        return other

    def merits(self, inside: Integers) -> Floats:
        """Two rows: each draw's merit, and the r that it would need to spend its budget."""
        return _merits(
            self.link, self.algorithm, inside, self.points.w, self.points.mass, self.missing,
            self.log_odds, self.centre, self.moments, self.levels, self.start, self.spend,
        )  # fmt: skip


@kernel
def _merits(
    link: int,
    algorithm: int,
    inside: Integers,
    all_w: Floats,
    all_mass: Floats,
    missing: Floats,
    log_odds: Floats,
    centre: Floats,
    table: Floats,
    levels: Floats,
    start: Floats,
    spend: Floats,
) -> Floats:
    count, at = len(inside), inside.view(np.uint64)  # Unsigned indices need no check for wrapping.
    w, out = np.empty((len(all_w), count)), np.empty((2, len(spend)))
    for j in range(len(w)):
        for i in range(count):
            w[j, i] = all_w[j, at[i]]
    mass, middle = np.empty(count), np.empty(count)
    c_star, offset = np.empty(count), np.empty(count)
    parts, blend = np.empty((table.shape[2], count)), np.empty(len(all_mass))
    first, last = at[0], at[-1] + np.uint64(1)
    for d in range(len(spend)):
        held = 1e-300
        for i in range(count):
            held += all_mass[at[i]] * missing[d, at[i]]
        out[1, d] = spend[d] / held
        r = min(out[1, d], 1.0)
        kept, scale = (r, 1.0) if link == LOGIT else (1.0, r)
        log_kept, source = math.log(kept), log_odds[d] if algorithm == 1 else centre[d]
        for i in range(count):
            mass[i], middle[i] = scale * all_mass[at[i]], source[at[i]]
            c_star[i], offset[i] = kept, log_kept
        for part in range(len(parts)):
            blend[first:last] = 0.0
            for level in range(len(levels)):
                lagrange = kept
                for other in range(len(levels)):
                    if other != level:
                        lagrange *= (log_kept - levels[other]) / (levels[level] - levels[other])
                row = table[d, level, part]
                for k in range(first, last):
                    blend[k] += lagrange * row[k]
            for i in range(count):
                parts[part, i] = blend[at[i]]
        if algorithm == 1:
            out[0, d] = algorithm_1(
                link, w, mass, middle, c_star, offset, parts[0], parts[1], start[d], 1e-9
            )[0]
        else:
            out[0, d] = algorithm_2(w, mass, middle, parts)[0]
    return out
