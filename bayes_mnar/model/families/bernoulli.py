"""The family of a binary outcome: logit Pr(y = 1 | x) = x'beta."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy import special

from bayes_mnar.model.families.family import (
    WIDE_PRIOR_SD,
    Family,
    PymcDistribution,
    RangeCheck,
    Scaling,
    Tensor,
    build_coefficient_prior,
)
from bayes_mnar.model.families.ordinal import OrdinalLaw
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import log_expit


class BernoulliLaw(OrdinalLaw):
    """The ordinal law with the two levels 0 and 1, and its one cutpoint at 0."""

    def compute_log_density(self, y: Floats) -> Floats:
        """Return log expit(eta) where y is 1, and log expit(-eta) where it is 0."""
        sign = 2 * y - 1
        return log_expit(self.eta[:, None] * sign)


@dataclass(frozen=True)
class Bernoulli(Family):
    """A logistic regression: Pr(y = 1 | x) = expit(x'beta)."""

    name = "bernoulli"
    is_discrete = True
    linear_predictor = "log odds of {outcome}"

    def build_law(self, predictors: Mapping[str, Floats]) -> BernoulliLaw:
        """Build Bernoulli distributions with the log odds x'beta."""
        eta = predictors["beta"]
        return BernoulliLaw(eta, cutpoints=np.zeros((len(eta), 1)), scores=np.array([0.0, 1.0]))

    def describe_pymc_distribution(
        self, predictors: Mapping[str, Tensor], xp: ModuleType
    ) -> PymcDistribution:
        """Describe PyMC's Bernoulli distribution with the log odds x'beta."""
        return PymcDistribution("Bernoulli", {"logit_p": predictors["beta"]})

    def build_default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        """Centre a wide prior for beta on the respondents' overall log odds."""
        n_respondents = np.count_nonzero(~np.isnan(y))
        # Half a count for each level keeps the log odds finite.
        log_odds = special.logit((np.nansum(y) + 0.5) / (n_respondents + 1))
        beta = build_coefficient_prior(matrices["beta"], centre=log_odds, sd=WIDE_PRIOR_SD)
        return {"beta": beta}

    def find_out_of_range(self, y: Floats) -> RangeCheck:
        """Find the outcomes that are neither 0 nor 1."""
        remedy = (
            "A binary outcome has two values. Correct the others, or use family='ordinal' or "
            "'negative-binomial' if they are genuine."
        )
        return RangeCheck(~np.isin(y, (0, 1)), remedy)

    @property
    def notable_values(self) -> tuple[float, ...]:
        """The outcome 1, whose frequency a check of fit compares with its prediction."""
        return (1.0,)
