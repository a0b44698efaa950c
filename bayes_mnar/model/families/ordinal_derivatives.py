"""The derivatives of an ordinal log likelihood, in closed form.

Other families take theirs by central differences, whose cost here would grow with the square of
the number of levels.

With F_k = Pr(y > level k) = expit(u_k) and u_k = eta - cutpoint k, a unit's likelihood is

    L = v_0 + sum over k of F_k (v_(k+1) - v_k).

For a known outcome, v is 1 at its level and 0 elsewhere. For an unknown outcome, v is the
probability of being missing at each level. The gradient of log L is the score s = L' / L, and its
Hessian is L'' / L - s s'.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_mnar.numerics.compiled import Floats, Integers, iterate_tiles
from bayes_mnar.numerics.differences import UnitSum
from bayes_mnar.numerics.links import LINKS, Link


class _Cutpoints(NamedTuple):
    """The cutpoints at one point of the coefficients, and their derivatives."""

    values: Floats
    """Of shape (cutpoints, 1)."""
    by_log_step: Floats
    """The derivative in the log of each step, of shape (cutpoints, steps)."""
    log_step_loadings: Floats
    """The derivative of each log step in the coefficients, of shape (steps, coefficients)."""
    jacobian: Floats
    """The derivative in the coefficients, of shape (cutpoints, coefficients)."""


class _LevelValues(NamedTuple):
    """v, of shape (levels, units), and its first two derivatives in the intercept a."""

    v: Floats
    first_derivative: Floats
    second_derivative: Floats


class _Derivatives(NamedTuple):
    """The log likelihood of some units, with its gradient and Hessian in the coefficients."""

    value: float
    gradient: Floats
    hessian: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class OrdinalSum(UnitSum):
    """An ordinal log likelihood: of the known outcomes `y`, or under a `link` of being missing.

    The predictors are eta and the logs of the steps. With a link, two more follow: a and b of the
    missingness model's linear predictor a + b y. The slope b is held fixed, as psi is.
    """

    scores: Floats
    y: Floats | None = None
    link: Link | None = None

    def subset_fields(self, units: Integers) -> dict[str, Any]:
        """Return the fields that change when only some units are kept, with their outcomes."""
        y = None if self.y is None else self.y[units]
        return super().subset_fields(units) | {"y": y}

    def compute_derivatives(self, point: Floats, first: int = 0) -> tuple[float, Floats, Floats]:
        """Return the log likelihood, its gradient and minus its Hessian at these coefficients.

        The sums run over blocks of units that stay in the cache. `first` has no effect here.
        """
        cutpoints = self._compute_cutpoints(point)
        value = 0.0
        gradient = np.zeros(len(point))
        hessian = np.zeros((len(point), len(point)))
        for _, units in iterate_tiles(1, self.count, 2 * len(self.scores)):
            block = self._differentiate_block(point, cutpoints, units)
            value += block.value
            gradient += block.gradient
            hessian += block.hessian
        return value, gradient, -hessian

    def _compute_cutpoints(self, point: Floats) -> _Cutpoints:
        """Return the cutpoints, each the sum of the steps below it, and their derivatives."""
        log_steps = self.predictors[1 : len(self.scores) - 1]
        n_steps = len(log_steps)
        steps = np.exp([log_step.evaluate(point[None])[0, 0] for log_step in log_steps])
        is_below_cutpoint = np.tri(n_steps + 1, n_steps, -1)
        by_log_step = is_below_cutpoint * steps
        loadings = np.zeros((n_steps, len(point)))
        for row, log_step in zip(loadings, log_steps, strict=True):
            row[log_step.positions] = log_step.loading[:, 0]
        values = by_log_step.sum(axis=1)[:, None]
        return _Cutpoints(values, by_log_step, loadings, jacobian=by_log_step @ loadings)

    def _differentiate_block(
        self, point: Floats, cutpoints: _Cutpoints, units: slice
    ) -> _Derivatives:
        """Differentiate the log likelihood of a block of units, by the chain rule through u and a.

        `score` has each unit's L' / L in a column. `half` plus its transpose is the sum of L'' / L,
        so that a block off the diagonal is written only once. Both count each unit's repeats.
        """
        eta = self.predictors[0]
        predictor_values = [predictor.evaluate(point[None], units) for predictor in self.predictors]
        log_likelihood = self.unit_log_likelihood(predictor_values, units)[0]
        repeats = np.ones(len(log_likelihood)) if self.repeats is None else self.repeats[units]
        repeats_over_likelihood = repeats * np.exp(-log_likelihood)
        logit = LINKS["logit"].terms(eta.evaluate(point[None], units) - cutpoints.values)
        density = logit.curvature_pi  # dF/du = F (1 - F).
        levels = self._compute_level_values(point, units)

        # The first and second derivatives of L in each u_k, over L.
        by_u = density * np.diff(levels.v, axis=0) * repeats_over_likelihood
        by_u_twice = by_u * (logit.slope_pi + logit.slope_complement)

        # u moves with beta through the terms x, and against the cutpoints.
        x = eta.loading[:, units]
        jacobian, loadings = cutpoints.jacobian, cutpoints.log_step_loadings
        score = -jacobian.T @ by_u
        score[eta.positions] += x * by_u.sum(axis=0)
        half = (jacobian.T * by_u_twice.sum(axis=1)) @ jacobian / 2
        # The cutpoints themselves are curved in the logs of the steps.
        half -= (loadings.T * (by_u.sum(axis=1) @ cutpoints.by_log_step)) @ loadings / 2
        half[eta.positions] -= x @ by_u_twice.T @ jacobian
        half[eta.positions, eta.positions] += (x * by_u_twice.sum(axis=0)) @ x.T / 2

        if self.link is not None:  # v moves with the intercept a, whose terms are w.
            a = self.predictors[-2]
            w = a.loading[:, units]
            p_above = -logit.slope_complement
            p_level = -np.diff(p_above, axis=0, prepend=1.0, append=0.0)
            by_v = p_level * repeats_over_likelihood
            by_u_and_a = (
                density * np.diff(levels.first_derivative, axis=0) * repeats_over_likelihood
            )
            score[a.positions] += w * (by_v * levels.first_derivative).sum(axis=0)
            half[a.positions] -= w @ by_u_and_a.T @ jacobian
            half[a.positions, eta.positions] += (w * by_u_and_a.sum(axis=0)) @ x.T
            half[a.positions, a.positions] += (
                (w * (by_v * levels.second_derivative).sum(axis=0)) @ w.T / 2
            )

        hessian = half + half.T - (score / repeats) @ score.T
        return _Derivatives(float(log_likelihood @ repeats), score.sum(axis=1), hessian)

    def _compute_level_values(self, point: Floats, units: slice) -> _LevelValues:
        """Return v at each level: an indicator of the known outcome, or Pr(missing | level)."""
        if self.link is None:
            assert self.y is not None
            is_outcome = self.scores[:, None] == self.y[units]
            return _LevelValues(1.0 * is_outcome, np.zeros(0), np.zeros(0))
        a, b = (predictor.evaluate(point[None], units) for predictor in self.predictors[-2:])
        link_terms = self.link.terms(a + b * self.scores[:, None])
        pi = np.exp(link_terms.log_pi)
        return _LevelValues(
            v=pi,
            first_derivative=pi * link_terms.slope_pi,
            second_derivative=pi * (link_terms.slope_pi**2 - link_terms.curvature_pi),
        )
