"""A prior that the user stated for one term, as a density on the whole real line.

Samplers need a coordinate without bounds and with a scale near 1. A term is reached from it in two
steps::

    unconstrained = origin + unit * position
    value = the unconstrained value, mapped onto the support of the prior

The second step is PyMC's own transform. `joint_prior` joins the terms with the default prior.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.model.priors import MIXTURE, Prior
from bayes_mnar.numerics.compiled import Floats

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_ONE_SD_QUANTILES = (0.16, 0.84)
"""A normal distribution has these quantiles one standard deviation either side of its mean."""


class Scale(NamedTuple):
    """The unconstrained value at the position 0, and its change for each unit of the position."""

    origin: float
    unit: float


@dataclass(frozen=True)
class StatedPrior:
    """A user's prior on one term, seen from a coordinate that covers the whole real line."""

    prior: Prior
    is_positive: bool
    """Whether the term belongs to a positive parameter, such as sigma."""

    @property
    def is_normal(self) -> bool:
        """Whether the coordinate is standard normal, like those of the default prior."""
        return self.prior.name == ("LogNormal" if self.is_positive else "Normal")

    @property
    def is_mixed(self) -> bool:
        """Whether the prior is a point or a mixture. Its coordinate then only carries the value.

        No sampler may move a mixture's coordinate: they sample `JointPrior.components`.
        """
        return self.prior.name == MIXTURE or self.prior.has_point_mass

    @cached_property
    def support(self) -> tuple[float, float]:
        """The smallest and the largest value of the term that the coordinate allows."""
        if self.is_mixed:
            return -math.inf, math.inf
        low, high = self.prior.law.support()
        return float(low), float(high)

    @property
    def is_bounded(self) -> bool:
        """Whether the support has a finite end."""
        return bool(np.isfinite(self.support).any())

    @cached_property
    def scale(self) -> Scale:
        """The origin and the unit that give the coordinate a spread of about 1 under the prior.

        A term that is fixed at one value has that value as its origin, and the unit 0.
        """
        if self.is_normal:
            arguments = self.prior.arguments
            return Scale(arguments.get("mu", 0.0), arguments.get("sigma", 1.0))
        if self.is_mixed:
            components = self.prior.components
            quantiles = np.array([part.law.ppf(_ONE_SD_QUANTILES) for _, part in components])
            if np.ptp(quantiles):
                return Scale(0.0, np.abs(quantiles).max())
            return Scale(quantiles[0, 0], 0.0)
        if self.is_bounded:  # The unconstrained value is then a logarithm or a log odds.
            return Scale(0.0, 1.0)
        low, median, high = self.prior.law.ppf(special.ndtr([-1, 0, 1]))
        return Scale(float(median), float(high - low) / 2)

    def to_unconstrained(self, position: Floats) -> Floats:
        """Return the unconstrained value that PyMC would sample. A PyTensor variable serves too."""
        return self.scale.origin + self.scale.unit * position

    def to_natural(self, position: Floats) -> Floats:
        """Return the term's value at a position, or its logarithm if the term is positive."""
        unconstrained = self.to_unconstrained(position)
        if self.is_normal:
            return unconstrained
        value, _ = self._map_to_support(unconstrained)
        return np.log(value) if self.is_positive else value

    def to_position(self, value: Floats) -> Floats:
        """Return the position of a value of the term, which is first brought inside the support."""
        low, high = self.support
        above_low = np.maximum(value - low, 1e-300)
        below_high = np.maximum(high - value, 1e-300)
        if math.isfinite(low) and math.isfinite(high):
            unconstrained = np.log(above_low) - np.log(below_high)
        elif math.isfinite(low):
            unconstrained = np.log(above_low)
        elif math.isfinite(high):
            unconstrained = np.log(below_high)
        else:
            unconstrained = value
        # A fixed term has the unit 0, and gets the position 0.
        return (unconstrained - self.scale.origin) / (self.scale.unit or math.inf)

    def compute_log_density(self, position: Floats) -> Floats:
        """Return the log density of the coordinate: that of the value, with the Jacobian."""
        if self.is_normal or self.is_mixed:
            return compute_standard_normal_log_density(position)
        value, log_jacobian = self._map_to_support(self.to_unconstrained(position))
        log_density = self.prior.law.logpdf(value) + log_jacobian + math.log(self.scale.unit)
        # Rounding can land on a bound, where some densities are infinite.
        return np.where(np.isfinite(log_density), log_density, -np.inf)

    def _map_to_support(self, unconstrained: Floats) -> tuple[Floats, Floats | float]:
        """Return the term's value and the log Jacobian of the map.

        The map is the logistic function between two bounds, and the exponential from one bound.
        """
        low, high = self.support
        if math.isfinite(low) and math.isfinite(high):
            log_share = -np.logaddexp(0.0, -unconstrained)
            log_complement = -np.logaddexp(0.0, unconstrained)
            value = low + (high - low) * np.exp(log_share)
            return value, math.log(high - low) + log_share + log_complement
        if math.isfinite(low):
            return low + np.exp(unconstrained), unconstrained
        if math.isfinite(high):
            return high - np.exp(unconstrained), unconstrained
        return unconstrained, 0.0


def compute_standard_normal_log_density(position: Floats) -> Floats:
    """Return the log density of Normal(0, 1) at each element."""
    return -0.5 * position**2 - _LOG_ROOT_2PI
