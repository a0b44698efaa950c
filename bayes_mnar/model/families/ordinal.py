"""The family of ordered levels, by proportional odds: logit Pr(y > level k) = x'beta - cutpoint k.

The first cutpoint is 0, because beta has an intercept. The parameter `steps` holds the positive
distances from each cutpoint to the next.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from types import ModuleType

import numpy as np
from scipy import special

from bayes_mnar.errors import format_list
from bayes_mnar.model.families.family import (
    WIDE_PRIOR_SD,
    Family,
    FamilyLaw,
    Grid,
    Parameter,
    PymcDistribution,
    Quadrature,
    RangeCheck,
    Scaling,
    Tails,
    Tensor,
    build_coefficient_prior,
    build_lognormal_prior,
)
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import LINKS, log_expit

_OUTER_COLUMNS = ((0, 0), (1, 1))
"""For `np.pad`: one more column at either end."""


@dataclass(frozen=True)
class OrdinalLaw(FamilyLaw):
    """Proportional odds distributions on the same few `scores`."""

    eta: Floats
    """x'beta, of shape (draws, units)."""
    cutpoints: Floats
    """Of shape (draws, levels - 1)."""
    scores: Floats
    """The number that stands for each level, in ascending order."""

    @cached_property
    def _p_above(self) -> Floats:
        """Pr(y > level) for every level but the last, of shape (draws, levels - 1, units)."""
        return LINKS["logit"].probability(self.eta[:, None] - self.cutpoints[:, :, None])

    @cached_property
    def _exact_quadrature(self) -> Quadrature:
        """The levels as nodes, with their probabilities of shape (draws, levels, units)."""
        p_above = self._p_above
        n_draws, _, n_units = p_above.shape
        # Pr(y = level) is Pr(y >= level) less Pr(y > level).
        weight = np.empty((n_draws, len(self.scores), n_units))
        weight[:, 0] = 1
        weight[:, 1:] = p_above
        weight[:, :-1] -= p_above
        return Quadrature(0.0, 1.0, self.scores[None, :, None], weight)

    @property
    def mean(self) -> Floats:
        """The mean score given x."""
        return self.scores @ self._exact_quadrature.weight

    @property
    def sd(self) -> Floats:
        """The standard deviation of the score given x."""
        deviations = self.scores[:, None] - self.mean[:, None]
        return np.sqrt(self._exact_quadrature.mean(deviations**2))

    def quantile(self, probability: Floats) -> Floats:
        """Return the lowest score whose cumulative probability reaches the given one."""
        n_levels_below = (self._p_above > 1 - probability[..., None, :]).sum(axis=1)
        return self.scores[n_levels_below]

    def sample(self, rng: np.random.Generator) -> Floats:
        """Draw a score for each draw and unit, by inverting the distribution function."""
        return self.quantile(rng.random(self.eta.shape))

    def measure_steepness(self, slope: Floats, intercept: Floats) -> float:
        """Return 0, because the sum over the levels is exact however steep the function is."""
        return 0.0

    def build_quadrature(self, steepness: float, *, rough: bool) -> Quadrature:
        """Return the exact sum over the levels, with weights of shape (draws, levels, units)."""
        return self._exact_quadrature

    def build_piecewise_quadrature(self, breaks: Floats, *, rough: bool) -> Quadrature:
        """Return the exact sum over the levels, with weights of shape (draws, levels, units)."""
        return self._exact_quadrature

    def compute_log_density(self, y: Floats) -> Floats:
        """Return the log probability of each score, of shape (draws, nodes, units).

        Between the cutpoints a and b it is expit(eta - a) - expit(eta - b). That is computed as
        the product ``expit(eta - a) expit(b - eta) (1 - exp(a - b))``, which keeps its precision
        in both tails.
        """
        lower, upper = self._get_adjacent_cutpoints(y)
        eta = self.eta[:, None]
        # The last factor is 1 for the lowest and the highest level.
        log_last_factor = np.pad(np.log(-np.expm1(-np.diff(self.cutpoints))), _OUTER_COLUMNS)
        level = self.scores.searchsorted(y)
        return log_expit(eta - lower) + log_expit(upper - eta) + log_last_factor[:, level]

    def compute_tails(self, y: Floats) -> Tails:
        """Return Pr(Y < y) and Pr(Y > y), for one score of each unit."""
        lower, upper = self._get_adjacent_cutpoints(y)
        return Tails(below=special.expit(lower - self.eta), above=special.expit(self.eta - upper))

    def build_fixed_grid(self, breaks: Floats) -> Grid:
        """Return every score for every unit, of shape (levels, units), each with the width 1."""
        y = np.repeat(self.scores[:, None], self.eta.shape[1], axis=1)
        return Grid(y, np.ones_like(y))

    def _get_adjacent_cutpoints(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the cutpoints below and above each score. The outermost ones are infinite."""
        cutpoints = np.pad(self.cutpoints, _OUTER_COLUMNS, constant_values=(-np.inf, np.inf))
        level = np.searchsorted(self.scores, y)
        return cutpoints[:, level], cutpoints[:, level + 1]


@dataclass(frozen=True)
class Ordinal(Family):
    """A proportional odds regression: Pr(y > level k | x) = expit(x'beta - cutpoint k).

    The missingness model sees each level as its score.
    """

    scores: tuple[float, ...]
    labels: tuple[str, ...]

    name = "ordinal"
    is_discrete = True
    linear_predictor = "log odds of a higher {outcome}"
    extra_parameters = (
        Parameter("steps", "distance between the cutpoints of {outcome}", is_positive=True),
    )

    def list_parameters(self, names: Mapping[str, tuple[str, ...]]) -> tuple[Parameter, ...]:
        """List beta and the steps. Each step is an inner level's width in log odds."""
        beta, steps = super().list_parameters(names)
        return beta, replace(steps, terms=self.labels[1:-1])

    def build_law(self, predictors: Mapping[str, Floats]) -> OrdinalLaw:
        """Build the distributions, whose cutpoints are 0 and the cumulative sums of the steps."""
        cutpoints = np.pad(np.cumsum(predictors["steps"], axis=1), ((0, 0), (1, 0)))
        return OrdinalLaw(predictors["beta"], cutpoints, np.array(self.scores))

    def describe_pymc_distribution(
        self, predictors: Mapping[str, Tensor], xp: ModuleType
    ) -> PymcDistribution:
        """Describe PyMC's categorical distribution, with the probability of each level."""
        eta = predictors["beta"]
        cumulative_steps = xp.cumsum(predictors["steps"])
        n_steps = len(self.scores) - 2
        cutpoints = [0, *(cumulative_steps[k] for k in range(n_steps))]
        p_above = [xp.sigmoid(eta - cutpoint) for cutpoint in cutpoints]
        p_inner_levels = [at_least - above for at_least, above in pairwise(p_above)]
        probabilities = [xp.sigmoid(-eta), *p_inner_levels, p_above[-1]]
        return PymcDistribution("Categorical", {"p": xp.stack(probabilities, axis=-1)})

    def encode_for_pymc(self, y: Floats) -> np.ndarray:
        """Return each score's position among the levels, as PyMC's categorical takes it."""
        return np.searchsorted(self.scores, y)

    def build_default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        """Set the origin at the cutpoints that the respondents' frequencies give without x."""
        # Half a count for each level keeps the cutpoints finite and apart.
        counts = (y == np.array(self.scores)[:, None]).sum(axis=1) + 0.5
        cutpoints = special.logit(np.cumsum(counts)[:-1] / counts.sum())
        intercept = -cutpoints[0]
        return {
            "beta": build_coefficient_prior(matrices["beta"], centre=intercept, sd=WIDE_PRIOR_SD),
            "steps": build_lognormal_prior(np.diff(cutpoints), median=1.0, log_sd=1.5),
        }

    def find_out_of_range(self, y: Floats) -> RangeCheck:
        """Find the outcomes that are not the score of any level."""
        remedy = (
            f"Its levels are {format_list(self.labels, 15)}. Correct those values, or list every "
            "level in levels= and pass that model to fit() or external_follow_up()."
        )
        return RangeCheck(~np.isin(y, self.scores), remedy)

    @property
    def notable_values(self) -> tuple[float, ...]:
        """Every score, since a check of fit compares the frequency of each level."""
        return self.scores
