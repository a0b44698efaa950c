"""The integral over a unit's unknown outcome, which every design criterion needs.

The outcome's distribution gives quadrature nodes. This file evaluates the missingness mechanism
at those nodes, so that an expectation given x is a weighted sum.
"""

from typing import NamedTuple

import numpy as np

from bayes_mnar.errors import ModelError, format_list
from bayes_mnar.model.families import Law, Quadrature
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.quadrature import normalise_masses

_MAX_UNDEFINED_PROBABILITY = 0.01
"""A transform such as log(y) may be undefined on this much of the outcomes' distribution."""


class Nodes(NamedTuple):
    """The missingness mechanism at quadrature nodes. Arrays broadcast to (draws, nodes, units)."""

    outcome: Quadrature
    """The outcome's nodes and their probabilities."""
    eta: Floats
    """The linear predictor w'lam + z'psi."""
    signal: Floats
    """The part of eta that the test is about: z itself if psi is one number, and else z'psi."""

    @property
    def weight(self) -> Floats:
        """Each node's probability."""
        return self.outcome.weight

    def mean(self, values: Floats) -> Floats:
        """Return E[values | x], of shape (draws, units), from `values` at the nodes."""
        return self.outcome.mean(values)


def evaluate_mechanism(
    units: Units, law: Law, lam: Floats, psi: Floats, *, rough: bool = False, margin: float = 0.0
) -> Nodes:
    """Choose nodes for each draw and unit's outcome, and evaluate the linear predictor there.

    Parameters
    ----------
    units : Units
        The units' terms.
    law : Law
        The outcome's distribution under each draw, at those units.
    lam, psi : arrays of shape (draws, terms)
        The coefficients of w and of z.
    rough : bool, default False
        Whether to use fewer nodes, for an error near 1e-4.
    margin : float, default 0
        What to add to the steepness, for integrands that vary more than the mechanism alone.
    """
    model = units.terms.model
    # z'psi is written as magnitude * signal, where the signal is z'direction.
    if psi.shape[1] == 1:
        direction = np.ones_like(psi)
        magnitude = psi
    else:
        direction = psi
        magnitude = np.ones((len(psi), 1))
    covariate_effect = lam @ units.w

    if model.is_linear:  # The signal is signal_at_centre + slope * (y - centre).
        centre = units.terms.centre
        # With a single term, `@` is several times slower than `dot`.
        slope = direction.dot(units.z_slope)
        signal_at_centre = direction.dot(units.z_centre)
        eta_at_zero = covariate_effect + magnitude * (signal_at_centre - slope * centre)
        steepness = law.measure_steepness(slope * magnitude, eta_at_zero) * model.g.sharpness
        rule = law.build_quadrature(steepness + margin, rough=rough)
        signal = slope[:, None] * rule.scale * rule.score
        signal += signal_at_centre[:, None] + slope[:, None] * (rule.origin - centre)
    else:
        rule, z = compute_z_at_nodes(
            units, law.build_piecewise_quadrature(model.thresholds, rough=rough)
        )
        signal = np.einsum("ds,dksi->dki", direction, z)

    eta = signal * magnitude[:, :, None]
    eta += covariate_effect[:, None, :]
    return Nodes(rule, eta, signal)


def compute_z_at_nodes(units: Units, rule: Quadrature) -> tuple[Quadrature, Floats]:
    """Return the quadrature to use, and z at its nodes, of shape (draws, nodes, terms, units).

    A node at which z is undefined gets the weight 0 and a z of 0, and the other weights are
    renormalised. It is an error if those nodes have more than 1% of the probability, on average.
    """
    y = rule.y
    z = units.compute_z(np.broadcast_to(y, (*y.shape[:-1], len(units))))
    is_undefined = np.asarray(~np.isfinite(z).all(axis=-2))
    if not is_undefined.any():
        return rule, z
    undefined_probability = rule.mean(is_undefined).mean()
    if undefined_probability > _MAX_UNDEFINED_PROBABILITY:
        raise build_undefined_z_error(
            units.terms.names["psi"], f"{undefined_probability:.0%} of the outcomes"
        )
    weight = normalise_masses(rule.weight * ~is_undefined)
    return rule._replace(weight=weight), np.where(np.expand_dims(is_undefined, -2), 0, z)


def build_undefined_z_error(names: tuple[str, ...], which_outcomes: str) -> ModelError:
    """Build the error for terms of z that are undefined at outcomes that the regression allows."""
    return ModelError(
        f"Among the terms {format_list(names)}, one is undefined for {which_outcomes} that the "
        "regression expects. Transform the outcome in the regression too, as in 'log(y) ~ x', or "
        "use a term that is always defined, such as arcsinh(y)."
    )
