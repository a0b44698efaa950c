"""Ordered levels, by proportional odds: logit Pr(y > level k) = x'beta - cutpoint k.

The first cutpoint is 0, because beta has an intercept. The `steps` lead to the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from bayes_mnar.errors import format_list
from bayes_mnar.model.families.family import (
    Family,
    FamilyLaw,
    Parameter,
    Quadrature,
    Scaling,
    coefficients_about,
    logarithms_about,
)
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import LINKS, log_expit

WIDE = 2.5
"""The default prior's standard deviation of the log odds, for each whitened term."""


@dataclass(frozen=True)
class OrdinalLaw(FamilyLaw):
    """Distributions on the same few `scores`."""

    eta: Floats
    cutpoints: Floats
    """Shape (draws, levels - 1)."""
    scores: Floats

    @cached_property
    def _above(self) -> Floats:
        """Pr(y > level), for every level but the last."""
        return LINKS["logit"].probability(self.eta[:, None] - self.cutpoints[:, :, None])

    @cached_property
    def _rule(self) -> Quadrature:
        above = self._above
        weight = np.empty((len(above), len(self.scores), above.shape[2]))
        weight[:, 0], weight[:, 1:] = 1, above
        weight[:, :-1] -= above
        return Quadrature(0.0, 1.0, self.scores[None, :, None], weight)

    @property
    def mean(self) -> Floats:
        return self.scores @ self._rule.weight

    @property
    def sd(self) -> Floats:
        return np.sqrt(self._rule.mean((self.scores[:, None] - self.mean[:, None]) ** 2))

    def quantile(self, share: Floats) -> Floats:
        return self.scores[(self._above > 1 - share[..., None, :]).sum(axis=1)]

    def sample(self, rng: np.random.Generator) -> Floats:
        return self.quantile(rng.random(self.eta.shape))

    def steepness(self, slope: Floats, at_zero: Floats) -> float:
        return 0.0  # The sum over the levels is exact.

    def quadrature(self, steepness: float, rough: bool) -> Quadrature:
        return self._rule

    def piecewise(self, breaks: Floats, rough: bool) -> Quadrature:
        return self._rule

    def _between(self, y: Floats) -> tuple[Floats, Floats]:
        """The cutpoints below and above each outcome."""
        ends = np.pad(self.cutpoints, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        level = np.searchsorted(self.scores, y)
        return ends[:, level], ends[:, level + 1]

    def log_density(self, y: Floats) -> Floats:
        (low, high), eta = self._between(y), self.eta[:, None]
        # expit(a) - expit(b) as a product, which keeps its precision in both tails.
        gaps = np.pad(np.log(-np.expm1(-np.diff(self.cutpoints))), ((0, 0), (1, 1)))
        return log_expit(eta - low) + log_expit(high - eta) + gaps[:, self.scores.searchsorted(y)]

    def tails(self, y: Floats) -> tuple[Floats, Floats]:
        low, high = self._between(y)
        return special.expit(low - self.eta), special.expit(self.eta - high)

    def fixed_nodes(self, breaks: Floats) -> tuple[Floats, Floats]:
        y = np.repeat(self.scores[:, None], self.eta.shape[1], axis=1)
        return y, np.ones_like(y)


@dataclass(frozen=True)
class Ordinal(Family):
    """A proportional odds regression. The mechanism sees each level as its score."""

    scores: tuple[float, ...]
    labels: tuple[str, ...]

    name = "ordinal"
    is_discrete = True
    linear_predictor = "log odds of a higher {outcome}"
    own_parameters = (Parameter("steps", "distance between the cutpoints of {outcome}", True),)

    def parameters(self, names: Mapping[str, tuple[str, ...]]) -> tuple[Parameter, ...]:
        beta, steps = super().parameters(names)
        # Each step is the width of an inner level on the scale of the log odds.
        return beta, replace(steps, terms=self.labels[1:-1])

    def law(self, predictors: Mapping[str, Floats]) -> OrdinalLaw:
        cutpoints = np.pad(np.cumsum(predictors["steps"], axis=1), ((0, 0), (1, 0)))
        return OrdinalLaw(predictors["beta"], cutpoints, np.array(self.scores))

    def distribution(self, predictors: Mapping[str, Any], xp: Any) -> tuple[str, dict[str, Any]]:
        eta, inner = predictors["beta"], xp.cumsum(predictors["steps"])
        above = [xp.sigmoid(eta - cut) for cut in (0, *(inner[k] for k in range(self._inner)))]
        shares = [xp.sigmoid(-eta), *(a - b for a, b in pairwise(above)), above[-1]]
        return "Categorical", {"p": xp.stack(shares, axis=-1)}

    @property
    def _inner(self) -> int:
        return len(self.scores) - 2

    def observed(self, y: Floats) -> np.ndarray:
        return np.searchsorted(self.scores, y)

    def default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        counts = (y == np.array(self.scores)[:, None]).sum(axis=1) + 0.5
        cutpoints = special.logit(np.cumsum(counts)[:-1] / counts.sum())
        return {
            "beta": coefficients_about(matrices["beta"], -cutpoints[0], WIDE),
            "steps": logarithms_about(np.diff(cutpoints), 1.0, 1.5),
        }

    def out_of_range(self, y: Floats) -> tuple[Flags, str]:
        return ~np.isin(y, self.scores), (
            f"Its levels are {format_list(self.labels, 15)}. Correct those values, or list every level "
            "in levels= (--levels) and pass that model to fit or external_follow_up."
        )

    @property
    def notable_values(self) -> tuple[float, ...]:
        return self.scores
