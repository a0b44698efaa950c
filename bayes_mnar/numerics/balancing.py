"""Many small convex fits at once, which share their terms and differ in their units' weights.

Both the calibration of weights and a penalised logistic regression solve equations of the form
``weighted totals of the terms = target``. Replicate weights need one such fit for each replicate.
"""

from typing import NamedTuple

import numpy as np

from bayes_mnar.errors import FitError
from bayes_mnar.numerics.compiled import Floats

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-10
"""The fits stop when a Newton step moves no linear predictor by this much."""
_WARM_START_TOLERANCE = 1e-3
"""The same, for fits that are given a start."""
_MIN_CONTRACTION = 3
"""One Hessian serves all the fits while each step is this many times shorter than the last."""
_MAX_EXPONENT = 700.0
"""Keeps exp() finite."""


class BalancingFits(NamedTuple):
    """The solutions of the balancing equations, with a row for each fit."""

    coefficients: Floats
    """Of shape (fits, terms)."""
    fitted: Floats
    """The function f at each unit's linear predictor, of shape (fits, units)."""


def solve_balancing_equations(
    terms: Floats,
    weights: Floats,
    target_totals: Floats,
    penalty: Floats,
    start: Floats | None = None,
    *,
    logistic: bool = False,
) -> BalancingFits:
    """Solve ``sum_i weight_i f(b'v_i) v_i + penalty * b = target`` for b, once for each fit.

    It is Newton's method. A step that would move some linear predictor by m is cut to log(1 + m),
    which needs no line search (Bach 2010). Fits that are near their start share one Hessian for as
    long as that converges quickly.

    Parameters
    ----------
    terms : array of shape (terms, units)
        The vector v of each unit.
    weights : array of shape (fits, units)
        The units' weights in each fit.
    target_totals : array of shape (fits, terms)
        The right side of each fit's equations.
    penalty : array of shape (terms,)
        The ridge penalty on each coefficient.
    start : array of shape (1, terms), optional
        The first value of b. The default is 0.
    logistic : bool, default False
        Whether f is the logistic function. By default it is the exponential.

    Raises
    ------
    FitError
        If the fits do not converge.
    """
    inverse_link = _compute_expit if logistic else np.exp
    tolerance = _TOLERANCE if start is None else _WARM_START_TOLERANCE
    ridge = np.diag(penalty + 1e-12)
    coefficients = np.zeros(target_totals.shape) + (0.0 if start is None else start)
    eta = coefficients @ terms
    previous_move = np.inf
    is_hessian_shared = True

    for _ in range(_MAX_ITERATIONS):
        fitted = inverse_link(eta)
        fitted_weights = weights * fitted
        gradient = fitted_weights @ terms.T - target_totals + coefficients * penalty
        curvature = fitted_weights * (1 - fitted) if logistic else fitted_weights
        if is_hessian_shared:
            mean_hessian = (terms * curvature.mean(axis=0)) @ terms.T + ridge
            step = np.linalg.solve(mean_hessian, gradient.T).T
        else:
            hessians = (terms * curvature[:, None]) @ terms.T + ridge
            step = np.linalg.solve(hessians, gradient[..., None])[..., 0]

        change_in_eta = step @ terms
        longest_moves = np.maximum(change_in_eta.max(axis=1), -change_in_eta.min(axis=1))
        longest_moves = np.maximum(longest_moves, 1e-300)[:, None]
        damping = np.log1p(longest_moves) / longest_moves
        coefficients = coefficients - damping * step
        change_in_eta *= damping
        eta -= change_in_eta

        move = longest_moves.max()
        if move < tolerance:
            return BalancingFits(coefficients, inverse_link(eta))
        is_hessian_shared = is_hessian_shared and move < previous_move / _MIN_CONTRACTION
        previous_move = move
    raise FitError("The weights did not converge. Look for extreme values of the covariates.")


def _compute_expit(eta: Floats) -> Floats:
    """Return 1 / (1 + exp(-eta)) several times as fast as SciPy, which matters for 200 fits."""
    return 1 / (1 + np.exp(np.minimum(-eta, _MAX_EXPONENT)))
