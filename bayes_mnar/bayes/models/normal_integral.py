"""E[pi | x] under the normal family, with the derivatives that its fast path needs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.bayes.models.likelihood import Derivatives
from bayes_mnar.bayes.models.observations import FixedNodes, Observations
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.numerics.compiled import Floats, Integers, kernel, tiles
from bayes_mnar.numerics.links import logit_terms
from bayes_mnar.numerics.quadrature import normal_rule, normalised

_Slopes = tuple[Floats, Floats, Floats, Floats, float]
"""log E[pi | x], and its slopes in psi, each unit's w'lam, each unit's mean, and log sigma."""


class Parts(NamedTuple):
    """Standard values by parameter, with sigma in the respondents' residual deviations."""

    psi: Floats
    lam: Floats
    beta: Floats
    sigma: Floats


def split(standard: Standardisation, values: Floats) -> Parts:
    """Standard values, of shape (..., size), by parameter."""
    psi, lam, beta, log_sigma = (values[..., standard.at[name]] for name in Parts._fields)
    return Parts(psi, lam, beta, np.exp(log_sigma[..., 0]))


def whitened_x(standard: Standardisation, rows: Integers) -> Floats:
    """The terms whose coefficients are the standard values of beta."""
    study = standard.study
    return study.scalings["beta"].matrix.T @ study.units.x[:, rows] / standard.spread


class _Nodes(NamedTuple):
    """Arrays that broadcast to (draws, nodes, units)."""

    score: Floats
    weight: Floats
    eta: Floats


class NormalIntegral:
    """The units without an outcome. y is the residual, in the respondents' standard deviations."""

    def __init__(self, observed: Observations) -> None:
        self.standard, self.rows, self.link = observed.standard, observed.unknown, observed.link
        self.x, self.w = whitened_x(self.standard, self.rows), observed.w
        self.grid, self.has_closed_form = observed.grid, observed.has_closed_form
        if self.grid is None:
            self.z_fitted, self.z_slope = observed.z_fitted, observed.z_slope
        else:
            y = (self.grid.y - self.standard.fitted[self.rows]) / self.standard.spread
            self.grid = self.grid._replace(y=y)
        self._depth = 12 if self.grid is None else len(self.grid.y)
        self._is_fused = self.grid is None and self.link.is_logit

    def _line(self, parts: Parts, at: slice) -> tuple[Floats, Floats]:
        """The mean and the standard deviation, with its sign, of each linear predictor."""
        slope = parts.psi @ self.z_slope[:, at]
        middle = parts.lam @ self.w[:, at] + parts.psi @ self.z_fitted[:, at]
        return middle + slope * (parts.beta @ self.x[:, at]), slope * parts.sigma[:, None]

    def _rule(self, slope: Floats, margin: float = 0.0) -> tuple[Floats, Floats]:
        steepness = float(np.abs(slope).max()) * self.link.sharpness + margin
        return normal_rule(steepness if steepness < np.inf else 0.0)

    def _nodes(self, parts: Parts, at: slice, margin: float = 0.0) -> _Nodes:
        if self.grid is None:
            middle, slope = self._line(parts, at)
            score, weight = self._rule(slope, margin)
            eta = slope[:, None, :] * score[:, None]
            eta += middle[:, None, :]
            return _Nodes(score[None, :, None], weight[None, :, None], eta)
        grid, mean = FixedNodes(*(part[..., at] for part in self.grid)), parts.beta @ self.x[:, at]
        eta = np.einsum("ds,ksi->dki", parts.psi, grid.z)
        eta += (parts.lam @ self.w[:, at])[:, None, :]
        score = (grid.y - mean[:, None, :]) / parts.sigma[:, None, None]
        return _Nodes(score, normalised(grid.width * np.exp(-0.5 * score**2)), eta)

    def _tiles(self, values: Floats) -> Iterator[tuple[Integers, slice, Parts]]:
        # Draws with like psi share a tile, because the steepest sets the number of nodes.
        order = np.argsort(np.linalg.norm(split(self.standard, values).psi, axis=1), kind="stable")
        for draws, at in tiles(len(values), len(self.rows), 2 if self._is_fused else self._depth):
            yield order[draws], at, split(self.standard, values[order[draws]])

    def pointwise(self, values: Floats) -> Iterator[tuple[Integers, slice, Floats]]:
        """log E[pi | x], for a tile of draws and units at a time."""
        for index, at, parts in self._tiles(values):
            if self.has_closed_form:
                middle, slope = self._line(parts, at)
                yield index, at, special.log_ndtr(middle / np.sqrt(1 + slope**2))
                continue
            if self._is_fused:
                middle, slope = self._line(parts, at)
                yield index, at, np.log(_mean_expit(middle, slope, *self._rule(slope)))
                continue
            nodes = self._nodes(parts, at)
            pi = self.link.probability(nodes.eta)
            mean = nodes.weight.ravel() @ pi if self.grid is None else (nodes.weight * pi).sum(1)
            yield index, at, np.log(mean + 1e-300)

    def _given_missing(self, nodes: _Nodes, log_pi: Floats) -> tuple[Floats, Floats]:
        """The nodes' probabilities given M = 1, and log E[pi | x]."""
        top = log_pi.max(axis=1, keepdims=True)
        mass = nodes.weight * np.exp(log_pi - top)
        total = mass.sum(axis=1, keepdims=True)
        return mass / total, np.log(total) + top

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        """The log likelihood and its gradient."""
        parts, value, gradient = split(self.standard, point[None]), 0.0, np.zeros(len(point))
        by_tile = self._linear_slopes if self.grid is None else self._grid_slopes
        for _, at in tiles(1, len(self.rows), self._depth):
            each, psi, base, mean, log_sigma = by_tile(parts, at)
            value += each.sum()
            gradient += np.concatenate(
                [psi, self.w[:, at] @ base, self.x[:, at] @ mean, [log_sigma]]
            )
        return value, gradient

    def _linear_slopes(self, parts: Parts, at: slice) -> _Slopes:
        (middle,), (slope,) = self._line(parts, at)
        if self.has_closed_form:
            shrink = 1 / np.sqrt(1 + slope**2)
            link = self.link.terms(middle * shrink)
            each, by_middle = link.log_pi, link.slope_pi * shrink
            by_slope = -by_middle * middle * slope * shrink**2
        else:
            score, weight = self._rule(slope)
            link = self.link.terms(middle + slope * score[:, None])
            top = link.log_pi.max(axis=0)
            pi = np.exp(link.log_pi - top)
            total = weight @ pi
            pi *= link.slope_pi
            each = np.log(total) + top
            by_middle, by_slope = weight @ pi / total, (weight * score) @ pi / total
        sigma, mean = parts.sigma[0], parts.beta[0] @ self.x[:, at]
        psi = self.z_fitted[:, at] @ by_middle
        psi += self.z_slope[:, at] @ (by_middle * mean + by_slope * sigma)
        return each, psi, by_middle, by_middle * slope / sigma, by_slope @ slope

    def _grid_slopes(self, parts: Parts, at: slice) -> _Slopes:
        assert self.grid is not None
        nodes = self._nodes(parts, at)
        link = self.link.terms(nodes.eta)
        given, each = self._given_missing(nodes, link.log_pi)
        pull, tilt = (given * link.slope_pi)[0], ((given - nodes.weight) * nodes.score)[0]
        psi = np.einsum("ki,ksi->s", pull, self.grid.z[..., at])
        mean = tilt.sum(axis=0) / parts.sigma
        return each, psi, pull.sum(axis=0), mean, np.sum(tilt * nodes.score)

    def derivatives(self, point: Floats) -> Derivatives:
        """The log likelihood, its gradient and minus its Hessian, with psi held fixed."""
        standard, parts = self.standard, split(self.standard, point[None])
        value, gradient, information = 0.0, np.zeros(len(point)), np.zeros((len(point),) * 2)
        places = [standard.at[name] for name in ("beta", "sigma", "lam")]
        for _, at in tiles(1, len(self.rows), self._depth):
            # The moments below reach the fourth power of the score, so they need more nodes.
            nodes = self._nodes(parts, at, margin=0.3)
            link = self.link.terms(nodes.eta)
            given, each = self._given_missing(nodes, link.log_pi)
            value += each.sum()
            slopes, curvatures = _moments(nodes, given, link.slope_pi, link.curvature_pi)
            w = self.w[:, at]
            terms = [self.x[:, at] / parts.sigma, np.ones((1, w.shape[1])), w]
            for j in range(3):
                gradient[places[j]] += terms[j] @ slopes[j]
                for k in range(j + 1):
                    information[places[j], places[k]] += (terms[j] * curvatures[j, k]) @ terms[k].T
                    information[places[k], places[j]] = information[places[j], places[k]].T
        return value, gradient, information


@kernel
def _mean_expit(middle: Floats, slope: Floats, score: Floats, weight: Floats) -> Floats:
    """The rule's mean of expit(middle + slope * score), without an array of all the nodes."""
    out = np.full(middle.shape, 1e-300)
    for d in range(len(out)):
        total, centre, spread = out[d], middle[d], slope[d]
        for k in range(len(score)):
            for i in range(len(total)):
                total[i] -= weight[k] * logit_terms(centre[i] + spread[i] * score[k])[3]
    return out


def _moments(
    nodes: _Nodes, given: Floats, slope: Floats, curvature: Floats
) -> tuple[list[Floats], dict[tuple[int, int], Floats]]:
    """Each unit's slopes and curvatures of log E[pi | x] in (mean / sigma, log sigma, w'lam).

    By Louis's identity they are moments of the complete data's scores given M = 1. Those of the
    normal density alone are taken off, because the weights are normalised.
    """

    def moments(weight: Floats, scores: list[Floats]) -> tuple[list[Floats], dict]:
        means = [(weight * score).sum(axis=1)[0] for score in scores]
        return means, {
            (j, k): (weight * (scores[j] * scores[k])).sum(axis=1)[0] - means[j] * means[k]
            for j in range(len(scores))
            for k in range(j + 1)
        }

    scores = [nodes.score, nodes.score**2]
    slopes, spread = moments(given, [*scores, slope])
    plain, plain_spread = moments(nodes.weight, scores)
    slopes[0], slopes[1] = slopes[0] - plain[0], slopes[1] - plain[1]
    curvatures = {pair: plain_spread.get(pair, 0.0) - value for pair, value in spread.items()}
    curvatures[1, 0] += 2 * slopes[0]
    curvatures[1, 1] += 2 * slopes[1]
    curvatures[2, 2] += (given * curvature).sum(axis=1)[0]
    return slopes, curvatures
