"""Firth's penalised likelihood, log L + log|I| / 2, which has a finite maximum under separation.

I is the expected information of the binary regression. `constrained_fit` calls this fit for
``method="firth"``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import solve_triangular

from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import Link

_MAX_RESTARTS = 30
_TOLERANCE = 1e-10
"""The squared length of the gradient at which to stop, in coordinates of unit curvature."""
_MAX_CHANGE_IN_ETA = 50
"""The most that a unit step in one coordinate of the search may move a linear predictor."""


class PenalisedFit(NamedTuple):
    """The maximum of the penalised likelihood."""

    coefficients: Floats
    """Those of all the terms, the held ones included."""
    log_likelihood: float
    """With the penalty."""
    covariance: Floats
    """The inverse of the full model's information."""
    converged: bool


class _Evaluation(NamedTuple):
    """The penalised log likelihood at one point."""

    value: float
    gradient: Floats
    """In the free coefficients."""
    covariance_root: Floats
    """Upper triangular R, such that R R' is the inverse of the information."""


class _Mode(NamedTuple):
    """Where the search from one start ended."""

    converged: bool
    value: float
    point: Floats


def fit_penalised(
    link: Link, terms: Floats, response: Floats, offset: Floats, held: Floats
) -> PenalisedFit:
    """Maximise the penalised likelihood, with the last coefficients fixed at `held`.

    The penalty is always that of the full model, as in the penalised likelihood ratio test of
    Heinze and Schemper (2002). `terms` is whitened and has the shape (terms, units), and `response`
    is 0 or 1 for each unit.
    """
    n_free = len(terms) - len(held)
    free_terms = terms[:n_free]
    total_offset = offset + held @ terms[n_free:]
    likelihood = _PenalisedLikelihood(link, terms, n_free, response > 0, total_offset)

    # The unpenalised fit is concave and gets near from anywhere. One pseudo-unit keeps it finite.
    pseudo_count = 0.5 / len(response)
    successes = response + pseudo_count
    failures = 1 - response + pseudo_count
    neutral_start = -free_terms @ total_offset / len(total_offset)
    data = BinaryData(link.code, free_terms, successes, failures, total_offset)
    fitted_start = fit_binary(data, neutral_start, 1e-6).coefficients

    # Under complete separation the penalised likelihood can have more than one mode.
    modes = [_find_mode(likelihood, start) for start in (fitted_start, neutral_start)]
    best = max(modes, key=lambda mode: (mode.converged, mode.value))
    root = likelihood.evaluate(best.point).covariance_root
    coefficients = np.concatenate([best.point, held])
    return PenalisedFit(coefficients, float(best.value), root @ root.T, best.converged)


@dataclass(frozen=True, eq=False)
class _PenalisedLikelihood:
    """log L + log|I| / 2, as a function of the coefficients of the first `n_free` terms."""

    link: Link
    terms: Floats
    n_free: int
    is_event: Flags
    offset: Floats
    """With the part of the linear predictor that the held terms give."""

    def evaluate(self, point: Floats) -> _Evaluation:
        """Return the value and the gradient at these free coefficients.

        With I = sum of u v v' over units, for terms v and information u(eta), the penalty adds
        ``u'(eta) v' I^-1 v / 2`` to a unit's score in its linear predictor eta.
        """
        terms = self.terms
        free_terms = terms[: self.n_free]
        link = self.link.terms(self.offset + point @ free_terms)
        information = 1e-200 - link.slope_pi * link.slope_complement
        # Near separation the weights span more orders of magnitude than their products could.
        factor = np.linalg.qr((terms * np.sqrt(information)).T, mode="r")
        root = solve_triangular(factor, np.eye(len(terms)), check_finite=False)

        information_slope = (
            link.curvature_pi * link.slope_complement + link.curvature_complement * link.slope_pi
        )
        score = np.where(self.is_event, link.slope_pi, link.slope_complement)
        score += 0.5 * information_slope * np.sum((root.T @ terms) ** 2, axis=0)
        log_likelihood = np.where(self.is_event, link.log_pi, link.log_complement).sum()
        penalty = np.log(np.abs(np.diag(factor))).sum()
        return _Evaluation(log_likelihood + penalty, free_terms @ score, root)

    def compute_loss(self, step: Floats, origin: Floats, axes: Floats) -> tuple[float, Floats]:
        """Return minus the value at ``origin + axes @ step``, and its gradient in `step`."""
        evaluation = self.evaluate(origin + axes @ step)
        return -evaluation.value, -evaluation.gradient @ axes


def _find_mode(likelihood: _PenalisedLikelihood, start: Floats) -> _Mode:
    """Climb by BFGS, restarted wherever it stalls, in coordinates where the curvature is near 1."""
    n_free = likelihood.n_free
    point = start
    for _ in range(_MAX_RESTARTS):
        evaluation = likelihood.evaluate(point)
        axes = evaluation.covariance_root[:n_free, :n_free]
        if np.sum((evaluation.gradient @ axes) ** 2) < _TOLERANCE:
            return _Mode(converged=True, value=evaluation.value, point=point)
        largest_change = np.abs(axes.T @ likelihood.terms[:n_free]).max()
        axes = axes / max(1, largest_change / _MAX_CHANGE_IN_ETA)
        search = optimize.minimize(
            likelihood.compute_loss,
            np.zeros(n_free),
            args=(point, axes),
            jac=True,
            options={"gtol": 1e-7},
        )
        point = point + axes @ search.x
    return _Mode(converged=False, value=evaluation.value, point=point)
