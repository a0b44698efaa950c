"""The integral over a unit's unknown outcome: the mechanism at the nodes of its family's rule."""

from typing import NamedTuple

import numpy as np

from bayes_mnar.errors import ModelError, format_list
from bayes_mnar.model.families import Law, Quadrature
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.quadrature import normalised

# A transform such as log(y) may be undefined on this much of a unit's distribution.
_NEGLIGIBLE = 0.01


class Nodes(NamedTuple):
    """The mechanism at quadrature nodes. Arrays broadcast to (draws, nodes, units)."""

    outcome: Quadrature
    eta: Floats
    signal: Floats
    """z'direction: the part of the linear predictor that the test is about."""

    @property
    def weight(self) -> Floats:
        """Each node's probability."""
        return self.outcome.weight

    def mean(self, values: Floats) -> Floats:
        """E[values | x], of shape (draws, units)."""
        return self.outcome.mean(values)


def mechanism_nodes(
    units: Units, law: Law, lam: Floats, psi: Floats, *, rough: bool = False, margin: float = 0.0
) -> Nodes:
    """Nodes for each draw and unit. The signal is z itself for a scalar psi, else z'psi.

    A `margin` adds to the steepness, for integrands that hold more than the mechanism.
    """
    model, scalar = units.terms.model, psi.shape[1] == 1
    direction = np.ones_like(psi) if scalar else psi
    factor = psi if scalar else np.ones((len(psi), 1))
    base = lam @ units.w
    if model.is_linear:
        # With a single term, `@` is several times slower than `dot`.
        slope, at_centre = direction.dot(units.z_slope), direction.dot(units.z_centre)
        at_zero = base + factor * (at_centre - slope * units.terms.centre)
        steepness = law.steepness(slope * factor, at_zero) * model.g.sharpness
        rule, slope = law.quadrature(steepness + margin, rough=rough), slope[:, None]
        signal = slope * rule.scale * rule.score
        signal += at_centre[:, None] + slope * (rule.origin - units.terms.centre)
    else:
        rule, z = z_at_nodes(units, law.piecewise(model.thresholds, rough=rough))
        signal = np.einsum("ds,dksi->dki", direction, z)
    eta = signal * factor[:, :, None]
    eta += base[:, None, :]
    return Nodes(rule, eta, signal)


def z_at_nodes(units: Units, rule: Quadrature) -> tuple[Quadrature, Floats]:
    """The rule less the nodes where z is undefined, and z as (draws, nodes, terms, units)."""
    y = rule.y
    z = units.z(np.broadcast_to(y, (*y.shape[:-1], len(units))))
    undefined = np.asarray(~np.isfinite(z).all(axis=-2))
    if not undefined.any():
        return rule, z
    lost = rule.mean(undefined).mean()
    if lost > _NEGLIGIBLE:
        raise undefined_z(units.terms.names["psi"], f"{lost:.0%} of the outcomes")
    weight = normalised(rule.weight * ~undefined)
    return rule._replace(weight=weight), np.where(np.expand_dims(undefined, -2), 0, z)


def undefined_z(names: tuple[str, ...], which: str) -> ModelError:
    """The error for a z that cannot be computed at outcomes that the regression allows."""
    return ModelError(
        f"Among the terms {format_list(names)}, one is undefined for {which} that the regression "
        "expects. Transform the outcome in the regression too, as in 'log(y) ~ x', or use a term "
        "that is always defined, such as arcsinh(y)."
    )
