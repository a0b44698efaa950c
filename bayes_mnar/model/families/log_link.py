"""What the gamma and negative binomial families share: log E[y | x] = x'beta, and one shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayes_mnar.model.families.family import (
    WIDE_PRIOR_SD,
    Family,
    FamilyLaw,
    Parameter,
    Scaling,
    build_coefficient_prior,
    build_lognormal_prior,
)
from bayes_mnar.numerics.compiled import Floats

EXPIT_HALF_WIDTH = 3
"""expit does most of its rise within this distance of a linear predictor of 0."""


@dataclass(frozen=True)
class LogLinkLaw(FamilyLaw):
    """Distributions from 0 up, with the mean exp(eta)."""

    eta: Floats
    """The log of the mean, of shape (draws, units)."""
    shape: Floats
    """The shape parameter, as a column with a row for each draw."""

    @cached_property
    def mean(self) -> Floats:
        """E[y | x] = exp(eta)."""
        return np.exp(self.eta)

    def measure_steepness(self, slope: Floats, intercept: Floats) -> float:
        """Measure how steep ``expit(a + slope * y)`` is: the largest capped slope times the sd.

        On the scale of log y, a larger slope moves the rise of expit without making it steeper.
        So the slope is capped at the one that completes the rise by the mean of y.
        """
        max_slope = (np.abs(intercept) + EXPIT_HALF_WIDTH) / self.mean
        effective_slope = np.minimum(np.abs(slope), max_slope)
        return float(np.nan_to_num(effective_slope * self.sd).max(initial=0))


class LogLink(Family):
    """A regression with E[y | x] = exp(x'beta). A larger shape means less spread about the mean."""

    linear_predictor = "log of the mean of {outcome}"
    extra_parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("shape", "shape of the distribution of {outcome}", is_positive=True),
    )

    def build_default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        """Centre beta on the log of the respondents' mean, and give the shape a lognormal prior."""
        log_mean = np.log(np.nanmean(y))
        return {
            "beta": build_coefficient_prior(matrices["beta"], centre=log_mean, sd=WIDE_PRIOR_SD),
            "shape": build_lognormal_prior(np.ones(1), median=2.0, log_sd=2.0),
        }
