"""Many small convex fits at once, which share their terms and differ in their units' masses."""

import numpy as np

from bayes_mnar.errors import FitError
from bayes_mnar.numerics.compiled import Floats


def _logistic(linear: Floats) -> Floats:
    """Several times as fast as SciPy's, which matters for 200 fits."""
    return 1 / (1 + np.exp(np.minimum(-linear, 700.0)))


def balanced(
    terms: Floats,
    mass: Floats,
    goal: Floats,
    penalty: Floats,
    start: Floats | None = None,
    logistic: bool = False,
) -> tuple[Floats, Floats]:
    """For each row of `mass` and `goal`, the point at which the terms' totals meet that goal.

    A unit counts for its mass times the exponential, or `logistic` function, of ``point @ terms``.
    The totals fall short by ``penalty * point``. The second result holds those functions.

    Rows that are near their `start` share one Hessian for as long as that serves. A step that
    would move some unit by m is cut to log(1 + m), which needs no line search (Bach 2010).
    """
    point = np.zeros(goal.shape) + (0.0 if start is None else start)
    function = _logistic if logistic else np.exp
    linear, last, is_shared = point @ terms, np.inf, True
    tolerance, ridge = 1e-10 if start is None else 1e-3, np.diag(penalty + 1e-12)
    for _ in range(200):
        counted = mass * (values := function(linear))
        gradient = counted @ terms.T - goal + point * penalty
        slopes = counted * (1 - values) if logistic else counted
        if is_shared:
            step = np.linalg.solve((terms * slopes.mean(axis=0)) @ terms.T + ridge, gradient.T).T
        else:
            hessians = (terms * slopes[:, None]) @ terms.T + ridge
            step = np.linalg.solve(hessians, gradient[..., None])[..., 0]
        move = step @ terms
        most = np.maximum(np.maximum(move.max(axis=1), -move.min(axis=1)), 1e-300)[:, None]
        move *= (share := np.log1p(most) / most)
        point, linear = point - share * step, np.subtract(linear, move, out=linear)
        if most.max() < tolerance:
            return point, function(linear)
        last, is_shared = most.max(), is_shared and most.max() < last / 3
    raise FitError("The weights did not converge. Look for extreme values of the covariates.")
