"""A few draws that stand for many while a design is searched for."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_mnar.design.objective import Risk
from bayes_mnar.design.problem import Problem
from bayes_mnar.model.region import EVERYONE
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.stratification import central, strata


def representatives(problem: Problem, count: int) -> tuple[Integers, Integers]:
    """The positions of about `count` draws, and for every draw which of them stands for it."""
    if len(problem) <= count:
        return np.arange(len(problem)), np.arange(len(problem))
    leader, first = np.empty(len(problem), dtype=np.int64), 0
    # A sweep weights each source alone, so a draw must not stand for those of another source.
    origin = problem.origin * (len(np.unique(problem.origin)) <= count / 2)
    if "features" not in problem.shared:
        problem.shared["features"] = [_features(group) for group in problem.groups]
    for group, features in zip(problem.groups, problem.shared["features"], strict=True):
        sources = origin[first : first + len(group)]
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


@dataclass(frozen=True, eq=False)
class ScaledRisk:
    """A criterion over all the draws, each valued at a fixed multiple of its representative."""

    risk: Risk
    owner: Integers
    multiple: Floats

    def value(self, values: Floats) -> float:
        """`Risk.value`, from the values of the representatives."""
        return self.risk.value(values[self.owner] * self.multiple)

    def slope(self, values: Floats) -> Floats:
        """Its gradient."""
        slope = self.risk.slope(values[self.owner] * self.multiple)
        return by_owner(self.owner, slope * self.multiple)


def represented(
    problem: Problem, risk: Risk, index: Integers, owner: Integers
) -> Risk | ScaledRisk:
    """`risk` as a function of the values of the representatives at `index`.

    Power is decided by the draws whose psi is small, and it may be 1 at every representative. So
    there each draw keeps its own size, and borrows only its gain over random recovery.
    """
    if risk.criterion != "power" or len(index) == len(owner):
        return risk.take(index, by_owner(owner, risk.weights))
    size = np.maximum(risk.objective.values(problem, EVERYONE), 1e-12)
    return ScaledRisk(risk, owner, size / size[index][owner])


def _features(draws: Draws) -> Floats:
    """What a design depends on: psi, and the two main ways in which Pr(M = 1 | x) varies."""
    eta = np.empty((len(draws), len(draws.typical_units)))
    for at, nodes in draws.nodes(draws.typical_units, rough=True):
        eta[at] = nodes.mean(nodes.eta)
    left, sizes, _ = np.linalg.svd(eta - eta.mean(axis=0), full_matrices=False)
    main = (left * sizes)[:, [0, min(1, len(sizes) - 1)]]
    main *= np.where(main[0] < 0, -1, 1)  # The sign of a component is arbitrary.
    psi = draws.effect
    return np.column_stack([psi, main[:, 0], psi, main[:, 1]])
