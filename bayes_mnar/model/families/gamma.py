"""A positive, skewed outcome: gamma with log mean x'beta, and the variance mean^2 / shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_mnar.model.families.family import Quadrature
from bayes_mnar.model.families.log_link import LogLink, LogLinkLaw
from bayes_mnar.numerics import quadrature
from bayes_mnar.numerics.compiled import Flags, Floats

_SMALLEST = 1e-200


class GammaLaw(LogLinkLaw):
    """Gamma distributions. Their nodes are the quantiles at standard normal scores."""

    @property
    def sd(self) -> Floats:
        return self.mean / np.sqrt(self.shape)

    @property
    def tail_scale(self) -> Floats:
        return self.mean / self.shape

    def quantile(self, share: Floats) -> Floats:
        ratio = special.gammaincinv(self.shape, share) / self.shape
        return self.mean * np.maximum(ratio, _SMALLEST)

    def sample(self, rng: np.random.Generator) -> Floats:
        ratio = rng.standard_gamma(self.shape, self.eta.shape) / self.shape
        return self.mean * np.maximum(ratio, _SMALLEST)

    def _ratio(self, scores: Floats) -> Floats:
        """y / mean at standard normal `scores`, of shape (draws, nodes, 1)."""
        shape, tail = self.shape[:, None], special.ndtr(-np.abs(scores))
        ends = special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)
        return np.maximum(np.where(scores < 0, *ends) / shape, _SMALLEST)

    def quadrature(self, steepness: float, rough: bool) -> Quadrature:
        # A small shape curves the quantile function, which takes more nodes even if psi is 0.
        skew = 1 / np.sqrt(np.nan_to_num(self.shape, nan=1.0).min(initial=np.inf) + 1e-3)
        score, weight = quadrature.normal_rule(
            steepness * (1 + 0.4 * skew) + 0.5 * skew, rough=rough
        )
        return Quadrature(0.0, self.mean[:, None], self._ratio(score[:, None]), weight)

    def _panels(self, scores: Floats, breaks: Floats) -> tuple[Floats, Floats]:
        """Nodes and their widths, from panels on the scale of log y."""
        borders = self.eta[:, None] + np.log(self._ratio(scores))
        log_y, width = quadrature.panels(borders, np.log(breaks[breaks > 0]))
        y = np.exp(log_y)
        return y, width * y

    def piecewise(self, breaks: Floats, rough: bool) -> Quadrature:
        y, width = self._panels(quadrature.panel_borders(quadrature.REACH, rough=rough), breaks)
        return Quadrature(0.0, 1.0, y, quadrature.normalised(width * np.exp(self.log_density(y))))

    def random_nodes(self, rng: np.random.Generator, smooth: bool) -> Quadrature:
        # Even steps in log y, shifted at random for each unit.
        low, high = np.split(np.log(self._ratio(np.array([[-6.0], [8.0]]))), 2, axis=1)
        count = int(np.clip(4 * (high - low).max(), 128, 1024))
        place = (np.arange(count)[:, None] + rng.random(self.eta.shape[1])) / count
        y = np.exp(self.eta[:, None] + low + (high - low) * place)
        return Quadrature(0.0, 1.0, y, quadrature.normalised(y * np.exp(self.log_density(y))))

    def log_density(self, y: Floats) -> Floats:
        shape, log_y = self.shape[:, None], np.log(y)
        log_ratio = log_y - self.eta[:, None]
        constant = shape * (np.log(shape) - 1) - special.gammaln(shape)
        return shape * (log_ratio + 1 - np.exp(log_ratio)) + constant - log_y

    def tails(self, y: Floats) -> tuple[Floats, Floats]:
        scaled = self.shape * y / self.mean
        return special.gammainc(self.shape, scaled), special.gammaincc(self.shape, scaled)

    def fixed_nodes(self, breaks: Floats) -> tuple[Floats, Floats]:
        # The right tail is thin on the log scale, so a larger mean soon needs further panels.
        scores = np.vstack(
            [quadrature.panel_borders(quadrature.WIDE_REACH), [[11.0], [13.0], [15.0], [18.0]]]
        )
        y, width = self._panels(scores, breaks)
        return y[0], width[0]


@dataclass(frozen=True)
class Gamma(LogLink):
    """A gamma regression, for costs, incomes and times."""

    name = "gamma"

    def law(self, predictors: Mapping[str, Floats]) -> GammaLaw:
        return GammaLaw(predictors["beta"], predictors["shape"])

    def distribution(self, predictors: Mapping[str, Any], xp: Any) -> tuple[str, dict[str, Any]]:
        shape = predictors["shape"]
        return "Gamma", {"alpha": shape, "beta": shape * xp.exp(-predictors["beta"])}

    def out_of_range(self, y: Floats) -> tuple[Flags, str]:
        return y <= 0, (
            "A gamma outcome is above 0. If the zeros are real, use family='hurdle-gamma' for "
            "amounts, or 'negative-binomial' for counts."
        )
