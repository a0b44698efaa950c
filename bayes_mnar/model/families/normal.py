"""The paper's family, y | x ~ Normal(x'beta, sigma^2), and the same with a sigma that varies."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
from scipy import special

from bayes_mnar.model.families.family import (
    WIDE_PRIOR_SD,
    Family,
    FamilyLaw,
    Grid,
    Parameter,
    PymcDistribution,
    Quadrature,
    Scaling,
    Tails,
    Tensor,
    build_coefficient_prior,
)
from bayes_mnar.model.whitening import compute_whitener, fit_least_squares
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.quadrature import (
    HALF_WIDTH,
    WIDE_HALF_WIDTH,
    build_normal_rule,
    build_panel_borders,
    build_panel_rule,
    draw_shifted_grid,
    normalise_masses,
)

ArrayT = TypeVar("ArrayT")
"""A NumPy array or a PyTensor variable, according to the module that is passed as `xp`."""


@dataclass(frozen=True)
class NormalLaw(FamilyLaw):
    """Normal distributions. Their nodes are ``mu + sigma * score``, for standard scores."""

    mu: Floats
    """Of shape (draws, units)."""
    sigma: Floats
    """Of shape (draws, units), or (draws, 1) if all units share it."""

    @property
    def mean(self) -> Floats:
        """E[y | x] = mu."""
        return self.mu

    @property
    def sd(self) -> Floats:
        """The standard deviation given x, sigma."""
        return self.sigma

    def quantile(self, probability: Floats) -> Floats:
        """Return mu plus sigma times the standard normal quantile."""
        return self.mu + self.sigma * special.ndtri(probability)

    def sample(self, rng: np.random.Generator) -> Floats:
        """Draw a normal outcome for each draw and unit."""
        y = rng.standard_normal(self.mu.shape)
        y *= self.sigma
        y += self.mu
        return y

    def build_quadrature(self, steepness: float, *, rough: bool) -> Quadrature:
        """Build a quadrature whose scores (nodes, 1) and weights (nodes,) all units share."""
        score, weight = build_normal_rule(steepness, rough=rough)
        return self._place_scores(score[:, None], weight)

    def build_piecewise_quadrature(self, breaks: Floats, *, rough: bool) -> Quadrature:
        """Build a Gauss-Legendre quadrature of shape (draws, nodes, units), split at `breaks`."""
        grid = self._build_grid(build_panel_borders(HALF_WIDTH, rough=rough), breaks)
        score = (grid.y - self.mu[:, None]) / self.sigma[:, None]
        weight = normalise_masses(grid.width * np.exp(-0.5 * score**2))
        return self._place_scores(score, weight)

    def build_random_quadrature(self, rng: np.random.Generator, *, smooth: bool) -> Quadrature:
        """Build an even grid of scores (1, nodes, units), shifted at random for each unit."""
        n_units = self.mu.shape[1]
        score, weight = draw_shifted_grid(n_units, smooth=smooth, rng=rng)
        return self._place_scores(score, weight)

    def compute_log_density(self, y: Floats) -> Floats:
        """Return the normal log density, of shape (draws, nodes, units)."""
        score = (y - self.mu[:, None]) / self.sigma[:, None]
        return -0.5 * score**2 - np.log(self.sigma * np.sqrt(2 * np.pi))[:, None]

    def compute_tails(self, y: Floats) -> Tails:
        """Return Pr(Y < y) and Pr(Y > y), for one outcome of each unit."""
        score = (y - self.mu) / self.sigma
        return Tails(below=special.ndtr(score), above=special.ndtr(-score))

    def build_fixed_grid(self, breaks: Floats) -> Grid:
        """Build a grid of shape (nodes, units) that reaches far into the first draw's tails."""
        grid = self._build_grid(build_panel_borders(WIDE_HALF_WIDTH), breaks)
        return Grid(grid.y[0], grid.width[0])

    def _place_scores(self, score: Floats, weight: Floats) -> Quadrature:
        """Return the quadrature whose nodes are ``mu + sigma * score``."""
        return Quadrature(self.mu[:, None], self.sigma[:, None], score, weight)

    def _build_grid(self, border_scores: Floats, breaks: Floats) -> Grid:
        """Build Gauss-Legendre panels between these standard scores, split at `breaks`."""
        borders = self.mu[:, None] + self.sigma[:, None] * border_scores
        return Grid(*build_panel_rule(borders, breaks))


@dataclass(frozen=True)
class Normal(Family):
    """A linear regression with normal errors: y | x ~ Normal(x'beta, sigma^2)."""

    name = "normal"
    is_normal = True
    is_location_scale = True
    has_exact_origin = True
    extra_parameters = (
        Parameter("sigma", "residual standard deviation of {outcome}", is_positive=True),
    )

    def build_law(self, predictors: Mapping[str, Floats]) -> NormalLaw:
        """Build normal distributions with the mean x'beta."""
        return NormalLaw(predictors["beta"], self._get_sigma(predictors, np))

    def describe_pymc_distribution(
        self, predictors: Mapping[str, Tensor], xp: ModuleType
    ) -> PymcDistribution:
        """Describe PyMC's normal distribution with the mean x'beta."""
        arguments = {"mu": predictors["beta"], "sigma": self._get_sigma(predictors, xp)}
        return PymcDistribution("Normal", arguments)

    def build_symbolic_quadrature(
        self, predictors: Mapping[str, Any], steepness: float, xp: ModuleType
    ) -> Quadrature:
        """Build the quadrature of `NormalLaw` for the PyMC model.

        The `predictors` are PyTensor variables, and `xp` is `pytensor.tensor`. There is no axis
        for draws, so the nodes broadcast to (nodes, units).
        """
        score, weight = build_normal_rule(steepness)
        sigma = self._get_sigma(predictors, xp)
        return Quadrature(predictors["beta"], sigma, score[:, None], weight)

    def build_default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        """Standardise beta and log sigma about the respondents' least squares fit.

        beta is measured in residual standard deviations for each whitened term. Its prior is
        centred on a flat regression at the respondents' mean, and is wide beside the standard
        deviation of y. The prior of log sigma is normal about its estimate, with an sd of 1.
        """
        x = matrices["beta"]
        is_known = ~np.isnan(y)
        beta, sigma = fit_least_squares(x[:, is_known], y[is_known])
        whitening = compute_whitener(x)
        shift_to_flat = y[is_known].mean() - beta @ x
        prior_mean = whitening @ x @ shift_to_flat / (len(y) * sigma)
        prior_sd = np.full(len(x), WIDE_PRIOR_SD * max(y[is_known].std() / sigma, 1))
        return {
            "beta": Scaling(beta, sigma * whitening.T, prior_mean, prior_sd),
            "sigma": Scaling(np.log(np.full(1, sigma)), np.eye(1), np.zeros(1), np.ones(1)),
        }

    def _get_sigma(self, predictors: Mapping[str, ArrayT], xp: ModuleType) -> ArrayT:
        """Return the residual standard deviation. `xp` is NumPy or `pytensor.tensor`."""
        return predictors["sigma"]


@dataclass(frozen=True)
class NormalWithSpread(Normal):
    """A normal regression with log sigma = s'spread, for the terms s of a second formula."""

    has_exact_origin = False
    extra_parameters = (Parameter("spread", "log of the residual standard deviation of {outcome}"),)

    def list_parameters(self, names: Mapping[str, tuple[str, ...]]) -> tuple[Parameter, ...]:
        """List beta and spread, each labelled by the terms of its formula."""
        beta, spread = super().list_parameters(names)
        return beta, replace(spread, terms=names["spread"])

    def build_default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        """Keep the normal family's prior for beta, and centre spread on a constant sigma."""
        homoscedastic = super().build_default_priors(matrices, y)
        log_sigma = homoscedastic["sigma"].origin[0]
        spread = build_coefficient_prior(matrices["spread"], centre=log_sigma, sd=1.0)
        return {"beta": homoscedastic["beta"], "spread": spread}

    def _get_sigma(self, predictors: Mapping[str, ArrayT], xp: ModuleType) -> ArrayT:
        """Return each unit's sigma = exp(s'spread). `xp` is NumPy or `pytensor.tensor`."""
        return xp.exp(predictors["spread"])
