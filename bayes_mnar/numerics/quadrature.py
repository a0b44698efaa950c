"""Rules for integrals against the standard normal density, which continuous families build on."""

import math
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from bayes_mnar.numerics.compiled import Floats

HALF_WIDTH = 6.0
"""Rules cover this many standard deviations on either side, which leaves out 2e-9."""
WIDE_HALF_WIDTH = 9.0
"""Fixed nodes cover this many, because the distribution that they serve moves about."""
_SAMPLING_HALF_WIDTH = 8.0
"""A grid for random draws is wider than a rule, since a strong psi tilts them into a tail."""
_MAX_NODES = 601
_MAX_STEEPNESS = 1e3
_NODES_PER_PANEL = 5


def build_normal_rule(steepness: float, *, rough: bool = False) -> tuple[Floats, Floats]:
    """Return nodes and weights for E f(a + steepness T), with T standard normal.

    For an f as smooth as expit the error is below 1e-6, or 1e-4 for the `rough` rule that searches
    use. Gauss-Hermite needs nodes in proportion to the square of the steepness, and equal steps
    only in proportion to the steepness itself. The rule with fewer nodes is returned.
    """
    steepness = min(steepness, _MAX_STEEPNESS)
    if rough:
        n_hermite = 3 + 4 * steepness + 2 * steepness**2
        n_equal_steps = min(6 * steepness + 13, _MAX_NODES)
    else:
        n_hermite = 5 + 6 * steepness + 4 * steepness**2
        n_equal_steps = min(10 * steepness + 13, _MAX_NODES)
    if n_hermite <= n_equal_steps:
        return _build_hermite_rule(math.ceil(n_hermite))
    return _build_equal_step_rule(math.ceil(n_equal_steps))


@cache
def _build_hermite_rule(n_nodes: int) -> tuple[Floats, Floats]:
    nodes, weights = hermegauss(n_nodes)
    return nodes, weights / weights.sum()


@cache
def _build_equal_step_rule(n_nodes: int) -> tuple[Floats, Floats]:
    nodes = np.linspace(-HALF_WIDTH, HALF_WIDTH, n_nodes)
    weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


def build_panel_borders(half_width: float, *, rough: bool = False) -> Floats:
    """Return a column of standard scores, one apart and up to `half_width` on either side of 0.

    A `rough` rule has half as many panels, over three quarters of that range.
    """
    if rough:
        return np.linspace(-0.75 * half_width, 0.75 * half_width, int(half_width) + 1)[:, None]
    return np.linspace(-half_width, half_width, 2 * int(half_width) + 1)[:, None]


def build_panel_rule(borders: Floats, breaks: Floats) -> tuple[Floats, Floats]:
    """Return the nodes and weights of a composite Gauss-Legendre rule for each unit.

    Parameters
    ----------
    borders : array of shape (..., borders, units)
        The ends of each unit's panels, in ascending order.
    breaks : array of shape (breaks,)
        Further points at which to split the panels of all units.

    Returns
    -------
    nodes, weights : arrays of shape (..., nodes, units)
        The weights are those of a plain integral, and include no density.
    """
    lowest, highest = borders[..., :1, :], borders[..., -1:, :]
    is_inside = (breaks > lowest.min(initial=np.inf)) & (breaks < highest.max(initial=-np.inf))
    # A break outside a unit's range gives it an empty panel, so all units have equally many.
    unit_breaks = np.clip(breaks[is_inside][:, None], lowest, highest)
    borders = np.sort(np.concatenate([borders, unit_breaks], axis=-2), axis=-2)

    standard_nodes, standard_weights = leggauss(_NODES_PER_PANEL)
    half_widths = np.diff(borders, axis=-2)[..., None, :] / 2
    nodes = borders[..., :-1, None, :] + half_widths * (1 + standard_nodes[:, None])
    weights = half_widths * standard_weights[:, None]
    n_panels = half_widths.shape[-3]
    shape = (*borders.shape[:-2], n_panels * _NODES_PER_PANEL, borders.shape[-1])
    return nodes.reshape(shape), weights.reshape(shape)


def draw_shifted_grid(
    n_units: int, *, smooth: bool, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return an even grid of standard scores, shifted at random for each unit, and its weights.

    Both have the shape (1, nodes, units). The shift makes a draw among the nodes continuous, and
    exact up to the trapezoid rule's error. An integrand that is not `smooth` gets twice the nodes.
    """
    n_nodes = 64 if smooth else 128
    positions = np.arange(n_nodes)[:, None] + rng.random(n_units)
    score = positions * 2 * _SAMPLING_HALF_WIDTH / n_nodes - _SAMPLING_HALF_WIDTH
    return score[None], normalise_masses(np.exp(-0.5 * score**2))[None]


def normalise_masses(mass: Floats) -> Floats:
    """Scale masses of shape (..., nodes, units) to add up to 1 over the nodes."""
    mass = mass + 1e-300
    return mass / mass.sum(axis=-2, keepdims=True)
