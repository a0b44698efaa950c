"""The information on psi as a function of the recovery rates, maximised through its dual.

Under the logit link, a unit that is recovered at rate r has the Fisher information
``I = r pi / (1 + r odds)`` on eta. By `algorithm_2` the information on psi is the minimum over b of
``sum(mass E[I (signal - w'b)^2])``, a sum that is concave in each unit's r.

For fixed b, a unit's marginal gain is ``E[pi (signal - w'b)^2 / (1 + r odds)^2]``, summed over the
weighted draws. The best rates then follow by water-filling, and their value bounds the optimum from
above. Lowering that bound over b closes the gap.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from bayes_mnar.design.criteria import InformationFit, algorithm_2
from bayes_mnar.design.graded.allocation import (
    NodeRows,
    NodeTable,
    Optimum,
    Tangent,
    TangentFunction,
    WaterFilling,
)
from bayes_mnar.design.moments import InformationMoments
from bayes_mnar.design.points import Points
from bayes_mnar.numerics.compiled import Floats, kernel
from bayes_mnar.numerics.matrices import cross_product

_MIN_RELATIVE_CURVATURE = 1e-9
"""Keeps the whitening finite along directions, and under draws, that hardly count."""
_MAX_ITERATIONS = 200
_BOUND_TOLERANCE = 1e-11
_GRADIENT_TOLERANCE = 3e-4
"""For the length of the whole gradient in whitened coordinates."""
_TINY_GAIN = 1e-200
"""Keeps g^(-1/2) finite for a unit that gains nothing."""


@dataclass(frozen=True, eq=False)
class InformationGain:
    """The marginal gain in information, for any units."""

    draw_weights: Floats
    """How much a unit of information counts under each draw."""
    slopes: Floats
    """b: each draw's regression of the signal on the unwhitened w, of shape (draws, terms)."""

    def __call__(self, table: NodeTable) -> TangentFunction:
        """Return the gain of the table's units as a function of their rates."""
        return partial(_compute_tangent, table.node_rows, self.slopes @ table.w, self.draw_weights)


class InformationAllocation:
    """Each draw's information on the signal's coefficient, times its `scale`, given the rates.

    It keeps the slopes b of the last maximisation, from which the next one starts.
    """

    def __init__(
        self, table: NodeTable, points: Points, start_rates: Floats, scale: Floats
    ) -> None:
        self._rows = table.node_rows
        self._points = points
        self._start_rates = start_rates
        self._scale = scale
        self._slopes: Floats = np.zeros((len(scale), len(points.w)))
        self._slopes = np.array([fit.slopes for fit in self._fit_each_draw(start_rates)])

    def compute_values(self, rates: Floats) -> Floats:
        """Return the scaled information of these rates under each draw."""
        return self._scale * [fit.information for fit in self._fit_each_draw(rates)]

    def maximise(self, draw_weights: Floats, filling: WaterFilling) -> Optimum:
        """Leave in `filling` the rates that maximise ``draw_weights @ compute_values(rates)``.

        L-BFGS minimises the upper bound over every draw's b, in coordinates that whiten its
        Hessian. Each evaluation of the bound is one water-filling.
        """
        w, mass = self._points.w, self._points.mass
        weights = draw_weights * self._scale
        start = self._slopes
        whitening = self._compute_whitening(weights)

        def to_slopes(coordinates: Floats) -> Floats:
            return start + np.einsum("djk,dk->dj", whitening, coordinates.reshape(start.shape))

        def compute_bound_and_gradient(coordinates: Floats) -> tuple[float, Floats]:
            fitted = to_slopes(coordinates) @ w
            rates = filling.fill(partial(_compute_tangent, self._rows, fitted, weights))
            moments = self._compute_moments(fitted, rates)
            bound = float(weights @ moments.second @ mass) + filling.slack
            gradient = -2 * weights[:, None] * ((moments.first * mass) @ w.T)
            return bound, np.einsum("djk,dj->dk", whitening, gradient).ravel()

        options = {
            "maxiter": _MAX_ITERATIONS,
            "ftol": _BOUND_TOLERANCE,
            "gtol": _GRADIENT_TOLERANCE / math.sqrt(start.size),
        }
        origin = np.zeros(start.size)
        solution = optimize.minimize(
            compute_bound_and_gradient, origin, jac=True, method="L-BFGS-B", options=options
        )
        self._slopes = to_slopes(solution.x)
        upper_bound, _ = compute_bound_and_gradient(solution.x)  # Also sets the filling's rates.
        return Optimum(InformationGain(weights, self._slopes @ self._points.whitening), upper_bound)

    def _compute_whitening(self, weights: Floats) -> Floats:
        """Return a square root of each draw's inverse Hessian in b, as (draws, terms, terms).

        The Hessian of the bound is ``2 weight sum(mass E[I] w w')``, taken at the starting rates.
        """
        w, mass = self._points.w, self._points.mass
        moments = self._compute_moments(self._slopes @ w, self._start_rates)
        matrices = [cross_product(w, mass * information) for information in moments.zeroth]
        eigenvalues, eigenvectors = np.linalg.eigh(matrices)
        lowest = _MIN_RELATIVE_CURVATURE * eigenvalues.max(axis=1, keepdims=True)
        curvatures = np.maximum(eigenvalues, lowest)
        curvatures *= 2 * np.maximum(weights, _MIN_RELATIVE_CURVATURE * weights.max())[:, None]
        return eigenvectors / np.sqrt(curvatures)[:, None, :]

    def _fit_each_draw(self, rates: Floats) -> list[InformationFit]:
        """Apply `algorithm_2` under each draw, to the signal less its current regression on w.

        So each fit's slopes say how far the best b lies from the current one.
        """
        w, mass = self._points.w, self._points.mass
        moments = self._compute_moments(self._slopes @ w, rates)
        centre = np.zeros(len(mass))
        return [
            algorithm_2(w, mass, centre, InformationMoments(*draw_moments))
            for draw_moments in zip(*moments, strict=True)
        ]

    def _compute_moments(self, fitted: Floats, rates: Floats) -> InformationMoments:
        """Return the information moments about `fitted`. All have shape (draws, points)."""
        return InformationMoments(*_sum_moments(self._rows, fitted, rates).swapaxes(0, 1))


@kernel
def _compute_tangent(rows: NodeRows, fitted: Floats, draw_weights: Floats, r: Floats) -> Tangent:
    """Return the tangent of g^(-1/2) at the rates r, where g is the marginal gain in information.

    ``g = sum(draw weight * mass * (signal - fitted)^2 / (1 + r odds)^2)`` over the rows, and
    `fitted` is w'b, of shape (draws, units).
    """
    gain = np.full(len(r), _TINY_GAIN)
    half_decline = np.full(len(r), _TINY_GAIN)  # -g'(r) / 2.
    for j in range(len(rows.draw)):
        weight = draw_weights[rows.draw[j]]
        draw_fitted = fitted[rows.draw[j]]
        odds, mass, signal = rows.odds[j], rows.mass[j], rows.signal[j]
        for i in range(len(r)):
            shrinkage = 1 / (1 + r[i] * odds[i])
            term = weight * mass[i] * ((signal[i] - draw_fitted[i]) * shrinkage) ** 2
            gain[i] += term
            half_decline[i] += term * odds[i] * shrinkage

    height, slope = np.empty(len(r)), np.empty(len(r))
    for i in range(len(r)):
        height[i] = 1 / np.sqrt(gain[i])
        slope[i] = height[i] * (half_decline[i] / gain[i])
    return Tangent(height, slope)


@kernel
def _sum_moments(rows: NodeRows, fitted: Floats, r: Floats) -> Floats:
    """Return E[I (signal - fitted)^k | x] at the rates r, for k = 0, 1, 2, as (draws, 3, units)."""
    moments = np.zeros((len(fitted), 3, len(r)))
    for j in range(len(rows.draw)):
        draw = rows.draw[j]
        draw_fitted = fitted[draw]
        odds, mass, signal = rows.odds[j], rows.mass[j], rows.signal[j]
        zeroth, first, second = moments[draw, 0], moments[draw, 1], moments[draw, 2]
        for i in range(len(r)):
            information = r[i] * mass[i] / (1 + r[i] * odds[i])
            residual = signal[i] - draw_fitted[i]
            zeroth[i] += information
            first[i] += information * residual
            second[i] += information * residual * residual
    return moments
