"""An ordinal likelihood's derivatives in closed form: differences cost the square of its levels.

With F_k = Pr(y > level k) = expit(eta - cutpoint k), a unit's likelihood is
``v_0 + sum of F_k (v_(k+1) - v_k)``. Here v is 1 at a known outcome and 0 elsewhere, or for an
unknown outcome the chance of being missing at each level.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mnar.numerics.compiled import Floats, Integers, tiles
from bayes_mnar.numerics.differences import UnitSum
from bayes_mnar.numerics.links import LINKS, Link


@dataclass(frozen=True, eq=False, kw_only=True)
class OrdinalSum(UnitSum):
    """The predictors are eta, the logs of the steps, and two more if there is a `link`.

    Those are a and b of the mechanism's predictor a + b y. b is held fixed, as psi is.
    """

    scores: Floats
    y: Floats | None = None
    link: Link | None = None

    def take(self, units: Integers) -> dict[str, Any]:
        return super().take(units) | {"y": None if self.y is None else self.y[units]}

    def derivatives(self, point: Floats, first: int = 0) -> tuple[float, Floats, Floats]:
        eta, *inner = self.predictors[: len(self.scores) - 1]
        # How each cutpoint moves with the log of each step, and with the coefficients.
        by_step = np.tri(len(inner) + 1, len(inner), -1)
        by_step = by_step * np.exp([step.of(point[None])[0, 0] for step in inner])
        loadings = np.zeros((len(inner), len(point)))
        for row, step in zip(loadings, inner, strict=True):
            row[step.at] = step.loading[:, 0]
        cutpoints, moves = by_step.sum(axis=1)[:, None], by_step @ loadings
        value, gradient, hessian = 0.0, np.zeros(len(point)), np.zeros((len(point),) * 2)
        for _, at in tiles(1, self.count, 2 * len(self.scores)):
            each = self.each([p.of(point[None], at) for p in self.predictors], at)[0]
            repeats = np.ones(len(each)) if self.repeats is None else self.repeats[at]
            above = LINKS["logit"].terms(eta.of(point[None], at) - cutpoints)
            share, density = repeats * np.exp(-each), above.curvature_pi
            v, slope_v, bend_v = self._at_levels(point, at)
            # The likelihood's derivatives in each eta - cutpoint, over the likelihood.
            slope = density * np.diff(v, axis=0) * share
            bend = slope * (above.slope_pi + above.slope_rest)
            x, score = eta.loading[:, at], -moves.T @ slope
            score[eta.at] += x * slope.sum(axis=0)
            half = (moves.T * bend.sum(axis=1)) @ moves / 2
            half -= (loadings.T * (slope.sum(axis=1) @ by_step)) @ loadings / 2
            half[eta.at] -= x @ bend.T @ moves
            half[eta.at, eta.at] += (x * bend.sum(axis=0)) @ x.T / 2
            if self.link is not None:
                a = self.predictors[-2]
                w = a.loading[:, at]
                mass = -np.diff(-above.slope_rest, axis=0, prepend=1.0, append=0.0) * share
                cross = density * np.diff(slope_v, axis=0) * share
                score[a.at] += w * (mass * slope_v).sum(axis=0)
                half[a.at] -= w @ cross.T @ moves
                half[a.at, eta.at] += (w * cross.sum(axis=0)) @ x.T
                half[a.at, a.at] += (w * (mass * bend_v).sum(axis=0)) @ w.T / 2
            value += each @ repeats
            gradient += score.sum(axis=1)
            hessian += half + half.T - (score / repeats) @ score.T
        return value, gradient, -hessian

    def _at_levels(self, point: Floats, at: slice) -> tuple[Floats, Floats, Floats]:
        """v at each level, and its first two derivatives in a."""
        if self.link is None:
            assert self.y is not None
            return 1.0 * (self.scores[:, None] == self.y[at]), np.zeros(0), np.zeros(0)
        a, b = (predictor.of(point[None], at) for predictor in self.predictors[-2:])
        terms = self.link.terms(a + b * self.scores[:, None])
        pi = np.exp(terms.log_pi)
        return pi, pi * terms.slope_pi, pi * (terms.slope_pi**2 - terms.curvature_pi)
