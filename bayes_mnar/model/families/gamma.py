"""The family of a positive, skewed outcome: gamma, with mean exp(x'beta).

The variance is mean^2 / shape.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy import special

from bayes_mnar.model.families.family import (
    Grid,
    PymcDistribution,
    Quadrature,
    RangeCheck,
    Tails,
    Tensor,
)
from bayes_mnar.model.families.log_link import LogLink, LogLinkLaw
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.quadrature import (
    HALF_WIDTH,
    WIDE_HALF_WIDTH,
    build_normal_rule,
    build_panel_borders,
    build_panel_rule,
    normalise_masses,
)

_MIN_RATIO_TO_MEAN = 1e-200
"""No outcome is a smaller multiple of its mean, so none underflows to 0."""
_RANDOM_GRID_SCORES = np.array([[-6.0], [8.0]])
"""The standard normal scores of the quantiles between which random nodes lie."""
_RANDOM_NODES_PER_LOG_UNIT = 4
_MIN_RANDOM_NODES = 128
_MAX_RANDOM_NODES = 1024
_FAR_RIGHT_SCORES = np.array([[11.0], [13.0], [15.0], [18.0]])
"""Further borders for a fixed grid. The right tail is thin on the log scale, so a larger mean soon
needs further panels."""


class GammaLaw(LogLinkLaw):
    """Gamma distributions. Their nodes are the quantiles at standard normal scores."""

    @property
    def sd(self) -> Floats:
        """The standard deviation given x, mean / sqrt(shape)."""
        return self.mean / np.sqrt(self.shape)

    @property
    def tail_scale(self) -> Floats:
        """The scale mean / shape, since the upper tail falls as exp(-y / scale)."""
        return self.mean / self.shape

    def quantile(self, probability: Floats) -> Floats:
        """Return the gamma quantile at the given probability, kept above 0."""
        ratio_to_mean = special.gammaincinv(self.shape, probability) / self.shape
        return self.mean * np.maximum(ratio_to_mean, _MIN_RATIO_TO_MEAN)

    def sample(self, rng: np.random.Generator) -> Floats:
        """Draw a gamma outcome for each draw and unit, kept above 0."""
        ratio_to_mean = rng.standard_gamma(self.shape, self.eta.shape) / self.shape
        return self.mean * np.maximum(ratio_to_mean, _MIN_RATIO_TO_MEAN)

    def build_quadrature(self, steepness: float, *, rough: bool) -> Quadrature:
        """Build a quadrature by mapping a standard normal one through the gamma quantiles.

        The scale (draws, 1, units) is the mean, the scores (draws, nodes, 1) are y / mean, and
        the weights have the shape (nodes,).
        """
        # A small shape curves the quantile function, which takes more nodes even if psi is 0.
        smallest_shape = np.nan_to_num(self.shape, nan=1.0).min(initial=np.inf)
        skew = 1 / np.sqrt(smallest_shape + 1e-3)
        effective_steepness = steepness * (1 + 0.4 * skew) + 0.5 * skew
        normal_score, weight = build_normal_rule(effective_steepness, rough=rough)
        ratio_to_mean = self._compute_ratio_to_mean(normal_score[:, None])
        return Quadrature(0.0, self.mean[:, None], ratio_to_mean, weight)

    def build_piecewise_quadrature(self, breaks: Floats, *, rough: bool) -> Quadrature:
        """Build a Gauss-Legendre quadrature of shape (draws, nodes, units), split at `breaks`."""
        grid = self._build_grid(build_panel_borders(HALF_WIDTH, rough=rough), breaks)
        weight = normalise_masses(grid.width * np.exp(self.compute_log_density(grid.y)))
        return Quadrature(0.0, 1.0, grid.y, weight)

    def build_random_quadrature(self, rng: np.random.Generator, *, smooth: bool) -> Quadrature:
        """Build nodes (draws, nodes, units) at even steps in log y, shifted at random by unit."""
        log_ends = np.log(self._compute_ratio_to_mean(_RANDOM_GRID_SCORES))
        low, high = np.split(log_ends, 2, axis=1)
        n_wanted = _RANDOM_NODES_PER_LOG_UNIT * (high - low).max()
        n_nodes = int(np.clip(n_wanted, _MIN_RANDOM_NODES, _MAX_RANDOM_NODES))
        shift = rng.random(self.eta.shape[1])
        fraction = (np.arange(n_nodes)[:, None] + shift) / n_nodes
        y = np.exp(self.eta[:, None] + low + (high - low) * fraction)
        # A step in log y has a width in y that is proportional to y.
        weight = normalise_masses(y * np.exp(self.compute_log_density(y)))
        return Quadrature(0.0, 1.0, y, weight)

    def compute_log_density(self, y: Floats) -> Floats:
        """Return the gamma log density, of shape (draws, nodes, units)."""
        shape = self.shape[:, None]
        log_y = np.log(y)
        log_ratio_to_mean = log_y - self.eta[:, None]
        constant = shape * (np.log(shape) - 1) - special.gammaln(shape)
        return shape * (log_ratio_to_mean + 1 - np.exp(log_ratio_to_mean)) + constant - log_y

    def compute_tails(self, y: Floats) -> Tails:
        """Return Pr(Y < y) and Pr(Y > y), for one outcome of each unit."""
        standardised_y = self.shape * y / self.mean
        return Tails(
            below=special.gammainc(self.shape, standardised_y),
            above=special.gammaincc(self.shape, standardised_y),
        )

    def build_fixed_grid(self, breaks: Floats) -> Grid:
        """Build a grid of shape (nodes, units) that reaches far into the first draw's tails."""
        border_scores = np.vstack([build_panel_borders(WIDE_HALF_WIDTH), _FAR_RIGHT_SCORES])
        grid = self._build_grid(border_scores, breaks)
        return Grid(grid.y[0], grid.width[0])

    def _compute_ratio_to_mean(self, normal_scores: Floats) -> Floats:
        """Return y / mean, of shape (draws, nodes, 1), at the quantiles of these normal scores.

        Each quantile is found from its nearer tail.
        """
        shape = self.shape[:, None]
        tail_probability = special.ndtr(-np.abs(normal_scores))
        lower_quantile = special.gammaincinv(shape, tail_probability)
        upper_quantile = special.gammainccinv(shape, tail_probability)
        standard_quantile = np.where(normal_scores < 0, lower_quantile, upper_quantile)
        return np.maximum(standard_quantile / shape, _MIN_RATIO_TO_MEAN)

    def _build_grid(self, border_scores: Floats, breaks: Floats) -> Grid:
        """Build Gauss-Legendre panels in log y, between the quantiles of these normal scores."""
        log_borders = self.eta[:, None] + np.log(self._compute_ratio_to_mean(border_scores))
        log_y, log_width = build_panel_rule(log_borders, np.log(breaks[breaks > 0]))
        y = np.exp(log_y)
        return Grid(y, log_width * y)


@dataclass(frozen=True)
class Gamma(LogLink):
    """A gamma regression for costs, incomes and times, with the rate shape / exp(x'beta)."""

    name = "gamma"

    def build_law(self, predictors: Mapping[str, Floats]) -> GammaLaw:
        """Build gamma distributions with the mean exp(x'beta)."""
        return GammaLaw(predictors["beta"], predictors["shape"])

    def describe_pymc_distribution(
        self, predictors: Mapping[str, Tensor], xp: ModuleType
    ) -> PymcDistribution:
        """Describe PyMC's gamma distribution, which calls the shape alpha and the rate beta."""
        shape = predictors["shape"]
        rate = shape * xp.exp(-predictors["beta"])
        return PymcDistribution("Gamma", {"alpha": shape, "beta": rate})

    def find_out_of_range(self, y: Floats) -> RangeCheck:
        """Find the outcomes that are not positive."""
        remedy = (
            "A gamma outcome is above 0. If the zeros are genuine, use family='hurdle-gamma' for "
            "amounts, or 'negative-binomial' for counts."
        )
        return RangeCheck(y <= 0, remedy)
