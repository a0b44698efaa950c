"""The paper's family: y | x ~ Normal(x'beta, sigma^2)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_mnar.compiled import Floats
from bayes_mnar.model.basis import least_squares, whitener
from bayes_mnar.model.families import gauss
from bayes_mnar.model.families.family import Family, Law, Parameter, Quadrature, Scaling

_WIDE = 2.5


@dataclass(frozen=True)
class NormalLaw(Law):
    """Normal distributions."""

    mu: Floats
    sigma: Floats

    @property
    def mean(self) -> Floats:
        return self.mu

    @property
    def sd(self) -> Floats:
        return self.sigma

    def quantile(self, share: Floats) -> Floats:
        return self.mu + self.sigma * special.ndtri(share)

    def sample(self, rng: np.random.Generator) -> Floats:
        y = rng.standard_normal(self.mu.shape)
        y *= self.sigma
        y += self.mu
        return y

    def _at(self, score: Floats, weight: Floats) -> Quadrature:
        return Quadrature(self.mu[:, None], self.sigma[:, None], score, weight)

    def quadrature(self, steepness: float, rough: bool) -> Quadrature:
        score, weight = gauss.normal_rule(steepness, rough=rough)
        return self._at(score[:, None], weight)

    def piecewise(self, breaks: Floats, rough: bool) -> Quadrature:
        y, width = self.panels(gauss.panel_borders(gauss.REACH, rough), breaks)
        score = (y - self.mu[:, None]) / self.sigma[:, None]
        return self._at(score, gauss.normalised(width * np.exp(-0.5 * score**2)))

    def panels(self, scores: Floats, breaks: Floats) -> tuple[Floats, Floats]:
        """Nodes and their widths, between the outcomes that have these standard scores."""
        return gauss.panels(self.mu[:, None] + self.sigma[:, None] * scores, breaks)

    def random_nodes(self, rng: np.random.Generator, smooth: bool) -> Quadrature:
        return self._at(*gauss.shifted_scores(self.mu.shape[1], smooth, rng))


@dataclass(frozen=True)
class Normal(Family):
    """A linear regression with normal errors."""

    name = "normal"
    is_normal = True
    own_parameters = (Parameter("sigma", "residual standard deviation of {outcome}", True),)

    def parameters(self, names: Mapping[str, tuple[str, ...]]) -> tuple[Parameter, ...]:
        return Parameter("beta", "{outcome}", terms=names["beta"]), *self.own_parameters

    def law(self, predictors: Mapping[str, Floats]) -> NormalLaw:
        return NormalLaw(predictors["beta"], predictors["sigma"])

    def distribution(self, predictors: Mapping[str, Any], xp: Any) -> tuple[str, dict[str, Any]]:
        return "Normal", {"mu": predictors["beta"], "sigma": predictors["sigma"]}

    def symbolic_quadrature(self, predictors: Mapping[str, Any], steepness: float) -> Quadrature:
        score, weight = gauss.normal_rule(steepness)
        return Quadrature(predictors["beta"], predictors["sigma"], score[:, None], weight)

    def scalings(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        x, known = matrices["beta"], ~np.isnan(y)
        beta, sigma = least_squares(x[:, known], y[known])
        whitening, one = whitener(x), np.ones(1)
        centre = whitening @ x @ (y[known].mean() - beta @ x) / (len(y) * sigma)
        width = np.full(len(x), _WIDE * max(y[known].std() / sigma, 1))
        return {
            "beta": Scaling(beta, sigma * whitening.T, centre, width),
            "sigma": Scaling(np.log(sigma * one), np.eye(1), 0 * one, one),
        }

    def fixed_nodes(self, law: Law, breaks: Floats) -> tuple[Floats, Floats]:
        assert isinstance(law, NormalLaw)
        y, width = law.panels(gauss.panel_borders(gauss.WIDE_REACH), breaks)
        return y[0], width[0]
