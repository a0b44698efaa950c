"""The last step of the search for a cuboid: freeing its edges from the search's points.

The pattern search can cut only between its points. Where a covariate has a continuous
distribution, the bounds that it found are moved to the optimum of the criterion by quadrature.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from bayes_mnar.data.covariates import ContinuousMargin
from bayes_mnar.design.objective import CuboidObjective, Risk
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.representatives import ScaledRisk, choose_representatives, reduce_risk
from bayes_mnar.errors import DesignError, FitError
from bayes_mnar.model.region import Region
from bayes_mnar.numerics.compiled import Floats

_DRAWS_FOR_ONE_BOUND = 512
"""With more bounds to move, this is divided by the square of their number."""
_MAX_EVALUATIONS_PER_BOUND = 60

# These are in standard deviations of the covariates.
_FIRST_STEP = 0.02
_STEP_TOLERANCE = 5e-4
_NEAR_CONSTRAINT = 2e-3
_MAX_ENLARGEMENT = 50


class _Bound(NamedTuple):
    """One end of a covariate's interval."""

    covariate: str
    end: int
    """0 for the lower end, and 1 for the upper."""


def polish_region(
    problem: Problem, objective: CuboidObjective, risk: Risk, region: Region
) -> Region:
    """Maximise `risk` over the region's finite continuous bounds, keeping Pr(M_R) >= c1 Pr(M = 1).

    That constraint must hold under at least one draw. If it cannot be met, or there is no such
    bound, the region is returned as it is.
    """
    free_bounds = _list_free_bounds(problem, region)
    if not free_bounds:
        return region
    n_draws = _DRAWS_FOR_ONE_BOUND // len(free_bounds) ** 2 if risk.is_average else len(problem)
    representatives = choose_representatives(problem, n_draws)
    reduced_problem = problem
    if len(representatives.positions) != len(problem):
        weights = representatives.sum_by_representative(risk.weights)
        reduced_problem = problem.take(representatives.positions, weights)
    reduced_risk = reduce_risk(problem, risk, representatives)

    mover = _BoundMover(region, free_bounds, problem)
    steps = _maximise_criterion(reduced_problem, objective, reduced_risk, mover)
    feasible_steps = _move_onto_constraint(reduced_problem, mover, steps)
    return region if feasible_steps is None else mover.move_outward(feasible_steps)


def _list_free_bounds(problem: Problem, region: Region) -> list[_Bound]:
    """Return the region's finite bounds on covariates that have a continuous distribution."""
    distributions: dict[str, object] = {}
    for group in problem.groups:
        distributions |= getattr(group.covariates, "margins", {})
    free_bounds = []
    for name, interval in region.bounds.items():
        if isinstance(distributions.get(name), ContinuousMargin):
            free_bounds += [_Bound(name, end) for end in (0, 1) if math.isfinite(interval[end])]
    return free_bounds


class _BoundMover:
    """A region whose `free_bounds` can be moved, in units of the covariates' spread."""

    def __init__(self, region: Region, free_bounds: list[_Bound], problem: Problem) -> None:
        self.free_bounds = free_bounds
        self._intervals = region.bounds
        self._sd = problem.groups[0].covariates.sd

    def move_outward(self, steps: Floats) -> Region:
        """Return the region with each free bound moved outward by so many standard deviations."""
        intervals: dict[str, Any] = dict(self._intervals)
        for (name, end), step in zip(self.free_bounds, steps, strict=True):
            signed_step = step if end == 1 else -step
            intervals[name] = list(intervals[name])
            intervals[name][end] += signed_step * self._sd[name]
        return Region(intervals)


def _maximise_criterion(
    problem: Problem, objective: CuboidObjective, risk: Risk | ScaledRisk, mover: _BoundMover
) -> Floats:
    """Return the outward steps of the bounds that maximise `risk`, by Nelder and Mead's method."""

    def compute_loss(steps: Floats) -> float:
        try:
            metrics = problem.compute_metrics(mover.move_outward(steps), rough=True)
            return -risk.compute_robust_criterion(objective.get_region_values(metrics))
        except (DesignError, FitError):  # The bounds have crossed, or hold next to nobody.
            return math.inf

    n_bounds = len(mover.free_bounds)
    simplex = np.vstack([np.zeros(n_bounds), _FIRST_STEP * np.eye(n_bounds)])
    options = {
        "initial_simplex": simplex,
        "xatol": _STEP_TOLERANCE,
        "fatol": math.inf,
        "maxfev": _MAX_EVALUATIONS_PER_BOUND * n_bounds,
    }
    return optimize.minimize(compute_loss, simplex[0], method="Nelder-Mead", options=options).x


def _move_onto_constraint(problem: Problem, mover: _BoundMover, steps: Floats) -> Floats | None:
    """Move all bounds alike until the region just holds the budget, if it is near or below that.

    The optimum is often on the constraint, and then this puts it there exactly. Returns the new
    steps, or None if no enlargement is enough.
    """

    @cache
    def compute_shortfall(enlargement: float) -> float:
        """Return a number that is positive if the enlarged region is too small under every draw."""
        needed_rates = problem.compute_metrics(mover.move_outward(steps + enlargement))["needed"]
        return float(needed_rates.min()) - 1 + 1e-12

    if not compute_shortfall(-_NEAR_CONSTRAINT) > 0:
        return steps
    sufficient = _NEAR_CONSTRAINT
    while compute_shortfall(sufficient) > 0:
        sufficient *= 4
        if sufficient > _MAX_ENLARGEMENT:
            return None
    exact = optimize.brentq(compute_shortfall, -_NEAR_CONSTRAINT, sufficient, xtol=1e-11)
    return steps + exact + 1e-10  # Just on the feasible side of the root.
