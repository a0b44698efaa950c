"""A few draws that stand for many while a design is searched for."""

import math

import numpy as np

from bayes_mnar.compiled import Floats, Integers
from bayes_mnar.design.problem import Problem
from bayes_mnar.sources.draws import Draws
from bayes_mnar.sources.stratification import central, strata


def representatives(problem: Problem, count: int) -> tuple[Integers, Integers]:
    """The positions of about `count` draws, and for every draw which of them stands for it."""
    if len(problem) <= count:
        return np.arange(len(problem)), np.arange(len(problem))
    leader, first = np.empty(len(problem), dtype=np.int64), 0
    # A sweep weights each source alone, so a draw must not stand for those of another source.
    origin = problem.origin * (len(np.unique(problem.origin)) <= count / 2)
    for group in problem.groups:
        features, sources = _features(group), origin[first : first + len(group)]
        for source in np.unique(sources):
            own, at = features[sources == source], first + np.flatnonzero(sources == source)
            weights = problem.weights[at]
            cells = strata(own, math.ceil(count * weights.sum() - 1e-9) or 1, weights)
            for cell, middle in zip(cells, central(own, cells), strict=True):
                leader[at[cell]] = at[middle]
        first += len(group)
    return np.unique(leader, return_inverse=True)


def by_owner(owner: Integers, values: Floats) -> Floats:
    """For each representative, the sum of `values` over all that it stands for."""
    return np.asarray(np.bincount(owner, values), dtype=float)


def _features(draws: Draws) -> Floats:
    """What a design depends on: psi, and the two main ways in which Pr(M = 1 | x) varies."""
    units = draws.typical_units
    z = np.nan_to_num(units.z(draws.law(units).mean), posinf=0, neginf=0)
    eta = draws.lam @ units.w + np.einsum("ds,dsi->di", draws.psi, z)
    left, sizes, _ = np.linalg.svd(eta - eta.mean(axis=0), full_matrices=False)
    main = (left * sizes)[:, [0, min(1, len(sizes) - 1)]]
    main *= np.where(main[0] < 0, -1, 1)  # The sign of a component is arbitrary.
    psi = draws.effect
    return np.column_stack([psi, main[:, 0], psi, main[:, 1]])
