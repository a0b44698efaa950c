"""Quadrature over a unit's unknown outcome, y ~ Normal(mean, sigma^2)."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from bayes_mnar.compiled import Floats
from bayes_mnar.errors import ModelError, listing
from bayes_mnar.model.terms import Units

_MOST_NODES = 601
# A transform such as log(y) may be undefined on this much of a unit's normal distribution.
_NEGLIGIBLE = 0.01


def normal_rule(steepness: float, *, rough: bool = False) -> tuple[Floats, Floats]:
    """Nodes and weights for E f(a + steepness T), with T standard normal and f as smooth as expit.

    The error is below 1e-6, or 1e-4 for the `rough` rule that searches use.
    """
    steepness = min(steepness, 1e3)
    hermite = (
        3 + 4 * steepness + 2 * steepness**2 if rough else 5 + 6 * steepness + 4 * steepness**2
    )
    # Gauss-Hermite needs nodes in proportion to the square of the steepness, equal steps only
    # in proportion to the steepness itself.
    even = min((6 if rough else 10) * steepness + 13, _MOST_NODES)
    return _hermite(math.ceil(hermite)) if hermite <= even else _even(math.ceil(even))


@cache
def _hermite(count: int) -> tuple[Floats, Floats]:
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


@cache
def _even(count: int) -> tuple[Floats, Floats]:
    nodes = np.linspace(-6, 6, count)
    weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


class Panels(NamedTuple):
    """Outcomes at which z has been computed, for a z that is not linear in y."""

    y: Floats
    """Shape (..., nodes, units)."""
    width: Floats
    """The length that each node stands for: 0 where z is undefined."""
    z: Floats
    """Shape (..., nodes, terms, units)."""

    def weights(self, mean: Floats, sigma: Floats) -> Floats:
        """The probability of each node, given means (..., units) and sigma (...)."""
        score = (self.y - mean[..., None, :]) / np.asarray(sigma)[..., None, None]
        mass = self.width * np.exp(-0.5 * score**2) + 1e-300
        return mass / mass.sum(axis=-2, keepdims=True)


def panels(units: Units, mean: Floats, sigma: Floats, reach: float = 6, count: int = 12) -> Panels:
    """Gauss-Legendre panels over `reach` standard deviations, split where z jumps or bends."""
    centre, scale = mean[..., None, :], np.asarray(sigma)[..., None, None]
    borders = centre + scale * np.linspace(-reach, reach, count + 1)[:, None]
    low, high = borders[..., :1, :], borders[..., -1:, :]
    splits = units.terms.model.thresholds
    splits = splits[(splits > low.min(initial=np.inf)) & (splits < high.max(initial=-np.inf))]
    borders = np.sort(np.concatenate([borders, np.clip(splits[:, None], low, high)], -2), axis=-2)
    nodes, weights = leggauss(5)
    half = np.diff(borders, axis=-2)[..., None, :] / 2
    shape = (*mean.shape[:-1], half.shape[-3] * len(nodes), len(units))
    y = (borders[..., :-1, None, :] + half * (1 + nodes[:, None])).reshape(shape)
    grid = Panels(y, (half * weights[:, None]).reshape(shape), units.z(y))
    undefined = ~np.isfinite(grid.z).all(axis=-2)
    if not undefined.any():
        return grid
    lost = (grid.weights(mean, sigma) * undefined).sum(axis=-2).mean()
    if lost > _NEGLIGIBLE:
        raise ModelError(
            f"Among the terms {listing(units.terms.names['psi'])}, one is undefined for "
            f"{lost:.0%} of the outcomes that the normal regression expects. Transform the "
            "outcome in the regression too, as in 'log(y) ~ x', or use a term that is always "
            "defined, such as arcsinh(y)."
        )
    return Panels(y, grid.width * ~undefined, np.where(np.expand_dims(undefined, -2), 0, grid.z))


class Nodes(NamedTuple):
    """The mechanism at quadrature nodes. Arrays broadcast to (draws, nodes, units)."""

    weight: Floats
    eta: Floats
    signal: Floats
    """z'direction: the part of the linear predictor that the test is about."""

    def mean(self, values: Floats) -> Floats:
        """E[values | x], of shape (draws, units)."""
        if self.weight.ndim == 1:
            return self.weight @ values
        return np.einsum("dki,dki->di", self.weight, values)


def mechanism_nodes(
    units: Units, beta: Floats, sigma: Floats, lam: Floats, psi: Floats, *, rough: bool = False
) -> Nodes:
    """Nodes for each draw and unit. The signal is z itself for a scalar psi, else z'psi."""
    mean, base = beta @ units.x, lam @ units.w
    scalar = psi.shape[1] == 1
    direction = np.ones_like(psi) if scalar else psi
    factor = psi if scalar else np.ones((len(psi), 1))
    if units.terms.model.is_linear:
        slope = direction @ units.z_slope
        middle = direction @ units.z_centre + slope * (mean - units.terms.centre)
        slope *= sigma[:, None]
        steepness = np.abs(slope * factor).max(initial=0) * units.terms.model.g.sharpness
        nodes, weight = normal_rule(steepness, rough=rough)
        signal = slope[:, None, :] * nodes[:, None]
        signal += middle[:, None, :]
    else:
        grid = panels(units, mean, sigma, *((4.5, 6) if rough else (6, 12)))
        weight = grid.weights(mean, sigma)
        signal = np.einsum("ds,dksi->dki", direction, grid.z)
    eta = signal * factor[:, :, None]
    eta += base[:, None, :]
    return Nodes(weight, eta, signal)
