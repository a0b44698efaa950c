"""Freeing a cuboid's edges from the search's points, where covariates are continuous."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize

from bayes_mnar.data.covariates import Continuous
from bayes_mnar.design.objective import CuboidObjective, Risk
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.representatives import by_owner, representatives, represented
from bayes_mnar.errors import DesignError, FitError
from bayes_mnar.model.region import Region
from bayes_mnar.numerics.compiled import Floats


def polish(problem: Problem, objective: CuboidObjective, risk: Risk, region: Region) -> Region:
    """Maximise over the finite edges by quadrature, keeping Pr(M_R) >= c1 Pr(M = 1)."""
    margins: dict[str, Any] = {}
    for group in problem.groups:
        margins |= getattr(group.covariates, "margins", {})
    sd, bounds = problem.groups[0].covariates.sd, region.bounds
    free = [
        (name, end)
        for name, side in bounds.items()
        if isinstance(margins.get(name), Continuous)
        for end in (0, 1)
        if math.isfinite(side[end])
    ]
    if not free:
        return region
    index, owner = representatives(
        problem, 512 // len(free) ** 2 if risk.averages else len(problem)
    )
    weights = by_owner(owner, risk.weights)
    small = problem if len(index) == len(problem) else problem.take(index, weights)
    judge = represented(problem, risk, index, owner)

    def outward(steps: Floats) -> Region:
        moved: dict[str, Any] = dict(bounds)
        for (name, end), step in zip(free, steps, strict=True):
            moved[name] = list(moved[name])
            moved[name][end] += (step if end else -step) * sd[name]
        return Region(moved)

    def loss(steps: Floats) -> float:
        try:
            return -judge.value(objective.region_values(small.compute(outward(steps), rough=True)))
        except (DesignError, FitError):  # The edges have crossed, or hold next to nobody.
            return math.inf

    size = len(free)
    simplex = np.vstack([np.zeros(size), 0.02 * np.eye(size)])
    options = {"initial_simplex": simplex, "xatol": 5e-4, "fatol": math.inf, "maxfev": 60 * size}
    steps = optimize.minimize(loss, simplex[0], method="Nelder-Mead", options=options).x

    @cache
    def shortfall(amount: float) -> float:
        return float(small.compute(outward(steps + amount))["needed"].min()) - 1 + 1e-12

    # The optimum is often on the constraint, and then this puts it there exactly.
    if shortfall(-2e-3) > 0:
        reach = 2e-3
        while shortfall(reach) > 0:
            reach *= 4
            if reach > 50:
                return region
        steps = steps + optimize.brentq(shortfall, -2e-3, reach, xtol=1e-11) + 1e-10
    return outward(steps)
