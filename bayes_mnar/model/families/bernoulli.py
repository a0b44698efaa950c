"""A binary outcome: logit Pr(y = 1 | x) = x'beta."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_mnar.model.families.family import Family, Scaling, coefficients_about
from bayes_mnar.model.families.ordinal import WIDE, OrdinalLaw
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import log_expit


class BernoulliLaw(OrdinalLaw):
    """The case of two levels, 0 and 1."""

    def log_density(self, y: Floats) -> Floats:
        return log_expit(self.eta[:, None] * (2 * y - 1))


@dataclass(frozen=True)
class Bernoulli(Family):
    """A logistic regression."""

    name = "bernoulli"
    is_discrete = True
    linear_predictor = "log odds of {outcome}"

    def law(self, predictors: Mapping[str, Floats]) -> BernoulliLaw:
        eta = predictors["beta"]
        return BernoulliLaw(eta, np.zeros((len(eta), 1)), np.array([0.0, 1.0]))

    def distribution(self, predictors: Mapping[str, Any], xp: Any) -> tuple[str, dict[str, Any]]:
        return "Bernoulli", {"logit_p": predictors["beta"]}

    def default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        share = (np.nansum(y) + 0.5) / (np.count_nonzero(~np.isnan(y)) + 1)
        return {"beta": coefficients_about(matrices["beta"], special.logit(share), WIDE)}

    def out_of_range(self, y: Floats) -> tuple[Flags, str]:
        return ~np.isin(y, (0, 1)), (
            "A binary outcome has two values. Correct the others, or use family='ordinal' or "
            "'negative-binomial' if they are real."
        )

    @property
    def notable_values(self) -> tuple[float, ...]:
        return (1.0,)
