"""Newton's method with step halving, for any smooth objective.

Each caller says how to find the step at a point, and this loop does the rest. The binary regression
has a compiled loop of its own, in `numerics.binary_regression`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic, TypeVar

import numpy as np

from bayes_mnar.numerics.compiled import Floats

_MAX_HALVINGS = 60
"""By then a step is below the rounding error of any point that it could have moved."""


@dataclass(frozen=True, eq=False)
class NewtonStep:
    """The objective at one point, and the step from there. A subclass may carry more."""

    value: float
    direction: Floats
    """What to add to the point."""
    decrement: float
    """How far the point is from the maximum: usually the gradient times the direction."""


StepT = TypeVar("StepT", bound=NewtonStep)


class Stop(Enum):
    """Why the iterations ended."""

    CONVERGED = auto()
    NO_ASCENT = auto()
    """No part of the last step raised the objective."""
    NOT_FINITE = auto()
    OUT_OF_ITERATIONS = auto()


@dataclass(frozen=True, eq=False)
class Maximum(Generic[StepT]):
    """Where the iterations ended."""

    point: Floats
    step: StepT
    """The step at `point`, which has not been taken."""
    stop: Stop

    @property
    def converged(self) -> bool:
        """Whether the decrement fell below the tolerance."""
        return self.stop is Stop.CONVERGED


def maximise(
    find_step: Callable[[Floats], StepT],
    start: Floats,
    *,
    tolerance: float,
    max_iterations: int,
    objective: Callable[[Floats], float] | None = None,
    slack: float = 0.0,
    shortest_step: float = 1e-12,
) -> Maximum[StepT]:
    """Climb from `start` until a step's decrement is below `tolerance`.

    Parameters
    ----------
    find_step : callable
        Gives the `NewtonStep` at a point.
    start : array of shape (parameters,)
        The first point.
    tolerance : float
        The decrement at which to stop.
    max_iterations : int
        The most steps to take.
    objective : callable, optional
        Gives the value alone. It tries out a step at less cost than `find_step` does.
    slack : float, default 0
        How far the objective may fall in a step that is accepted.
    shortest_step : float, default 1e-12
        A step that has been halved to less than this without an ascent is given up.

    Returns
    -------
    Maximum
        The last point, its step, and the reason for stopping. The caller must check that reason.
    """
    point = start
    step = find_step(point)
    for _ in range(max_iterations):
        if not np.isfinite(step.direction).all():
            return Maximum(point, step, Stop.NOT_FINITE)
        if step.decrement < tolerance:
            return Maximum(point, step, Stop.CONVERGED)
        accepted = _halve_until_ascent(
            find_step, objective, point, step, slack=slack, shortest_step=shortest_step
        )
        if accepted is None:
            return Maximum(point, step, Stop.NO_ASCENT)
        point, step = accepted
    return Maximum(point, step, Stop.OUT_OF_ITERATIONS)


def _halve_until_ascent(
    find_step: Callable[[Floats], StepT],
    objective: Callable[[Floats], float] | None,
    point: Floats,
    step: StepT,
    *,
    slack: float,
    shortest_step: float,
) -> tuple[Floats, StepT] | None:
    """Return the next point and the step from there, or None if no part of `step` ascends."""
    lowest_accepted = step.value - slack
    move = step.direction
    for _ in range(_MAX_HALVINGS):
        if np.abs(move).max() < shortest_step:
            break
        trial = point + move
        if objective is None:
            trial_step = find_step(trial)
            if trial_step.value >= lowest_accepted:
                return trial, trial_step
        elif objective(trial) >= lowest_accepted:
            return trial, find_step(trial)
        move = move / 2
    return None
