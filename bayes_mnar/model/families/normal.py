"""The paper's family, Normal(x'beta, sigma^2), and the same with a sigma that varies."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayes_mnar.model.basis import least_squares, whitener
from bayes_mnar.model.families.family import (
    Family,
    FamilyLaw,
    Parameter,
    Quadrature,
    Scaling,
    coefficients_about,
)
from bayes_mnar.numerics import quadrature
from bayes_mnar.numerics.compiled import Floats

_WIDE = 2.5


@dataclass(frozen=True)
class NormalLaw(FamilyLaw):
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
        score, weight = quadrature.normal_rule(steepness, rough=rough)
        return self._at(score[:, None], weight)

    def piecewise(self, breaks: Floats, rough: bool) -> Quadrature:
        y, width = self.panels(quadrature.panel_borders(quadrature.REACH, rough=rough), breaks)
        score = (y - self.mu[:, None]) / self.sigma[:, None]
        return self._at(score, quadrature.normalised(width * np.exp(-0.5 * score**2)))

    def panels(self, scores: Floats, breaks: Floats) -> tuple[Floats, Floats]:
        """Nodes and their widths, between the outcomes that have these standard scores."""
        return quadrature.panels(self.mu[:, None] + self.sigma[:, None] * scores, breaks)

    def random_nodes(self, rng: np.random.Generator, smooth: bool) -> Quadrature:
        return self._at(*quadrature.shifted_scores(self.mu.shape[1], smooth=smooth, rng=rng))

    def log_density(self, y: Floats) -> Floats:
        score = (y - self.mu[:, None]) / self.sigma[:, None]
        return -0.5 * score**2 - np.log(self.sigma * np.sqrt(2 * np.pi))[:, None]

    def tails(self, y: Floats) -> tuple[Floats, Floats]:
        score = (y - self.mu) / self.sigma
        return special.ndtr(score), special.ndtr(-score)

    def fixed_nodes(self, breaks: Floats) -> tuple[Floats, Floats]:
        y, width = self.panels(quadrature.panel_borders(quadrature.WIDE_REACH), breaks)
        return y[0], width[0]


@dataclass(frozen=True)
class Normal(Family):
    """A linear regression with normal errors."""

    name = "normal"
    is_normal = True
    has_exact_origin = True
    own_parameters = (Parameter("sigma", "residual standard deviation of {outcome}", True),)

    def _sigma(self, predictors: Mapping[str, Any], xp: Any) -> Any:
        return predictors["sigma"]

    def law(self, predictors: Mapping[str, Floats]) -> NormalLaw:
        return NormalLaw(predictors["beta"], self._sigma(predictors, np))

    def distribution(self, predictors: Mapping[str, Any], xp: Any) -> tuple[str, dict[str, Any]]:
        return "Normal", {"mu": predictors["beta"], "sigma": self._sigma(predictors, xp)}

    def symbolic_quadrature(
        self, predictors: Mapping[str, Any], steepness: float, xp: Any
    ) -> Quadrature:
        """`Law.quadrature` for the PyMC model, with (nodes, units) in place of three axes."""
        score, weight = quadrature.normal_rule(steepness)
        return Quadrature(predictors["beta"], self._sigma(predictors, xp), score[:, None], weight)

    def default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        x, known = matrices["beta"], ~np.isnan(y)
        beta, sigma = least_squares(x[:, known], y[known])
        whitening, one = whitener(x), np.ones(1)
        centre = whitening @ x @ (y[known].mean() - beta @ x) / (len(y) * sigma)
        width = np.full(len(x), _WIDE * max(y[known].std() / sigma, 1))
        return {
            "beta": Scaling(beta, sigma * whitening.T, centre, width),
            "sigma": Scaling(np.log(sigma * one), np.eye(1), 0 * one, one),
        }


@dataclass(frozen=True)
class NormalWithSpread(Normal):
    """A normal regression whose log sigma is linear in the terms of a second formula."""

    has_exact_origin = False
    own_parameters = (Parameter("spread", "log of the residual standard deviation of {outcome}"),)

    def parameters(self, names: Mapping[str, tuple[str, ...]]) -> tuple[Parameter, ...]:
        beta, spread = super().parameters(names)
        return beta, replace(spread, terms=names["spread"])

    def _sigma(self, predictors: Mapping[str, Any], xp: Any) -> Any:
        return xp.exp(predictors["spread"])

    def default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        constant = super().default_priors(matrices, y)
        spread = coefficients_about(matrices["spread"], constant["sigma"].origin[0], 1.0)
        return {"beta": constant["beta"], "spread": spread}
