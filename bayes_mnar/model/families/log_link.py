"""What the gamma and the negative binomial share: log E[y | x] = x'beta, and one shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayes_mnar.model.families.family import (
    Family,
    FamilyLaw,
    Parameter,
    Scaling,
    coefficients_about,
    logarithms_about,
)
from bayes_mnar.numerics.compiled import Floats


@dataclass(frozen=True)
class LogLinkLaw(FamilyLaw):
    """Distributions on the positive numbers."""

    eta: Floats
    shape: Floats
    """One column."""

    @cached_property
    def mean(self) -> Floats:
        return np.exp(self.eta)

    def steepness(self, slope: Floats, at_zero: Floats) -> float:
        # On the scale of log y, a larger slope moves the rise of expit without making it steeper.
        reach = np.minimum(np.abs(slope), (np.abs(at_zero) + 3) / self.mean)
        return float(np.nan_to_num(reach * self.sd).max(initial=0))


class LogLink(Family):
    """A regression for the log of the mean. A larger shape means less spread about it."""

    linear_predictor = "log of the mean of {outcome}"
    own_parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("shape", "shape of the distribution of {outcome}", True),
    )

    def default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        return {
            "beta": coefficients_about(matrices["beta"], np.log(np.nanmean(y)), 2.5),
            "shape": logarithms_about(np.ones(1), 2.0, 2.0),
        }
