"""Rules for integrals against the standard normal density, which continuous families build on."""

import math
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from bayes_mnar.numerics.compiled import Floats

REACH = 6.0
"""Rules cover this many standard deviations on either side, which leaves out 2e-9."""
WIDE_REACH = 9.0
"""Fixed nodes cover this many, because the law that they serve moves about."""
_MOST_NODES = 601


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
    nodes = np.linspace(-REACH, REACH, count)
    weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


def panel_borders(reach: float, rough: bool = False) -> Floats:
    """Standard scores, as a column: one apart, or for a rough rule fewer and over less ground."""
    if rough:
        return np.linspace(-0.75 * reach, 0.75 * reach, int(reach) + 1)[:, None]
    return np.linspace(-reach, reach, 2 * int(reach) + 1)[:, None]


def panels(borders: Floats, breaks: Floats) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and widths between `borders` (..., panels, units), split at `breaks`."""
    low, high = borders[..., :1, :], borders[..., -1:, :]
    breaks = breaks[(breaks > low.min(initial=np.inf)) & (breaks < high.max(initial=-np.inf))]
    borders = np.sort(np.concatenate([borders, np.clip(breaks[:, None], low, high)], -2), axis=-2)
    nodes, weights = leggauss(5)
    half = np.diff(borders, axis=-2)[..., None, :] / 2
    shape = (*borders.shape[:-2], half.shape[-3] * len(nodes), borders.shape[-1])
    y = borders[..., :-1, None, :] + half * (1 + nodes[:, None])
    return y.reshape(shape), (half * weights[:, None]).reshape(shape)


def shifted_scores(units: int, smooth: bool, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """An even grid of standard scores, shifted at random for each unit, and its weights.

    The shift makes a pick among them continuous, and exact up to the trapezoid rule's error. The
    grid reaches further than a rule does, because a strong psi tilts the draw into a tail.
    """
    count, reach = 64 if smooth else 128, 8.0
    score = (np.arange(count)[:, None] + rng.random(units)) * 2 * reach / count - reach
    return score[None], normalised(np.exp(-0.5 * score**2))[None]


def normalised(mass: Floats) -> Floats:
    """Masses of shape (..., nodes, units) as probabilities."""
    mass = mass + 1e-300
    return mass / mass.sum(axis=-2, keepdims=True)
