"""The family of an outcome with heavy tails: y | x = x'beta + sigma T, where T is Student's t.

T has nu degrees of freedom. sigma is the scale, and the variance is sigma^2 nu / (nu - 2).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy import special

from bayes_mnar.model.families.family import (
    Family,
    FamilyLaw,
    Grid,
    Parameter,
    PymcDistribution,
    Quadrature,
    Scaling,
    Tails,
    Tensor,
    build_lognormal_prior,
)
from bayes_mnar.model.families.normal import Normal
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.quadrature import build_panel_rule, normalise_masses

MAX_NU_WITHOUT_VARIANCE = 2.0
"""With so few degrees of freedom, or fewer, the variance is infinite."""
_MIN_NU_FOR_SD = 2.5
"""The standard deviation sets scales and numbers of nodes, so it must be finite in every draw."""
_PRIOR_MEDIAN_OF_NU = 10.0

# Nodes are T = _CORE * sinh(u) at even steps of u. They are evenly spaced where |T| < _CORE, and
# spread out geometrically in the tails.
_CORE = 2.0
_TAIL_LEFT_OUT = 1e-9
_TAIL_LEFT_OUT_IF_ROUGH = 1e-7
_MAX_SCORE = 1e4
"""No node lies further out, however few the degrees of freedom."""
_MAX_STEEPNESS = 20.0
"""Beyond this, the number of nodes stops growing."""
_PANEL_WIDTH = 0.5
_N_RANDOM_NODES = 192


@dataclass(frozen=True)
class StudentTLaw(FamilyLaw):
    """Student's t distributions. Their nodes are ``mu + sigma * score``, for shared scores."""

    mu: Floats
    """Of shape (draws, units)."""
    sigma: Floats
    """Of shape (draws, 1)."""
    nu: Floats
    """Of shape (draws, 1)."""

    @property
    def mean(self) -> Floats:
        """The centre mu, which is E[y | x] if nu is above 1."""
        return self.mu

    @property
    def sd(self) -> Floats:
        """The standard deviation given x. A nu below 2.5 counts as 2.5, to keep it finite."""
        nu = np.maximum(self.nu, _MIN_NU_FOR_SD)
        return self.sigma * np.sqrt(nu / (nu - 2))

    def quantile(self, probability: Floats) -> Floats:
        """Return mu plus sigma times the quantile of Student's t."""
        return self.mu + self.sigma * special.stdtrit(self.nu, probability)

    def sample(self, rng: np.random.Generator) -> Floats:
        """Draw an outcome for each draw and unit."""
        return self.mu + self.sigma * rng.standard_t(self.nu, self.mu.shape)

    def build_quadrature(self, steepness: float, *, rough: bool) -> Quadrature:
        """Build the trapezoid rule in u, where the score is 2 sinh(u).

        All draws share the scores (nodes, 1). The weights (draws, nodes, 1) depend on nu.
        """
        steepness = min(steepness, _MAX_STEEPNESS)
        nodes_per_unit = 2.2 + 1.5 * steepness if rough else 3.2 + 2.5 * steepness
        reach = self._find_reach(_TAIL_LEFT_OUT_IF_ROUGH if rough else _TAIL_LEFT_OUT)
        return self._place_nodes(_space_evenly(reach, 1 / nodes_per_unit))

    def build_piecewise_quadrature(self, breaks: Floats, *, rough: bool) -> Quadrature:
        """Build a Gauss-Legendre quadrature of shape (draws, nodes, units), split at `breaks`."""
        if rough:
            grid = self._build_grid(_TAIL_LEFT_OUT_IF_ROUGH, 1.5 * _PANEL_WIDTH, breaks)
        else:
            grid = self._build_grid(_TAIL_LEFT_OUT, _PANEL_WIDTH, breaks)
        weight = normalise_masses(grid.width * np.exp(self.compute_log_density(grid.y)))
        return Quadrature(0.0, 1.0, grid.y, weight)

    def build_random_quadrature(self, rng: np.random.Generator, *, smooth: bool) -> Quadrature:
        """Build an even grid in u, of shape (nodes, units), shifted at random for each unit."""
        shift = rng.random(self.mu.shape[1])
        fraction = (np.arange(_N_RANDOM_NODES)[:, None] + shift) / _N_RANDOM_NODES
        return self._place_nodes(self._find_reach(_TAIL_LEFT_OUT) * (2 * fraction - 1))

    def compute_log_density(self, y: Floats) -> Floats:
        """Return the log density, of shape (draws, nodes, units)."""
        nu, sigma = self.nu[:, None], self.sigma[:, None]
        log_constant = -special.betaln(nu / 2, 0.5) - np.log(sigma * np.sqrt(nu))
        return log_constant + self._compute_log_kernel((y - self.mu[:, None]) / sigma)

    def compute_tails(self, y: Floats) -> Tails:
        """Return Pr(Y < y) and Pr(Y > y), for one outcome of each unit."""
        score = (y - self.mu) / self.sigma
        return Tails(below=special.stdtr(self.nu, score), above=special.stdtr(self.nu, -score))

    def build_fixed_grid(self, breaks: Floats) -> Grid:
        """Build a grid of shape (nodes, units) that reaches far into the first draw's tails."""
        grid = self._build_grid(_TAIL_LEFT_OUT**2, _PANEL_WIDTH, breaks)
        return Grid(grid.y[0], grid.width[0])

    def _compute_log_kernel(self, score: Floats) -> Floats:
        """Return the log density of the scores (..., nodes, units), up to each draw's constant."""
        nu = self.nu[:, None]
        return -(nu + 1) / 2 * np.log1p(score**2 / nu)

    def _find_reach(self, tail_probability: float) -> float:
        """Return the u beyond which the heaviest tail among the draws has this probability."""
        smallest_nu = np.nan_to_num(self.nu, nan=1.0).clip(1.0, 1e6).min(initial=1e6)
        score = min(-special.stdtrit(smallest_nu, tail_probability), _MAX_SCORE)
        return math.asinh(score / _CORE)

    def _place_nodes(self, u: Floats) -> Quadrature:
        """Return the quadrature at even steps `u`, each as wide in T as dT / du makes it."""
        score = _CORE * np.sinh(u)
        weight = normalise_masses(np.cosh(u) * np.exp(self._compute_log_kernel(score)))
        return Quadrature(self.mu[:, None], self.sigma[:, None], score, weight)

    def _build_grid(self, tail_probability: float, panel_width: float, breaks: Floats) -> Grid:
        """Build Gauss-Legendre panels that are equally wide in u, and split them at `breaks`."""
        u = _space_evenly(self._find_reach(tail_probability), panel_width)
        borders = self.mu[:, None] + self.sigma[:, None] * _CORE * np.sinh(u)
        return Grid(*build_panel_rule(borders, breaks))


def _space_evenly(reach: float, step: float) -> Floats:
    """Return a column of the multiples of `step` that cover -`reach` to `reach`."""
    n_steps = math.ceil(reach / step)
    return step * np.arange(-n_steps, n_steps + 1.0)[:, None]


@dataclass(frozen=True)
class StudentT(Family):
    """A linear regression whose errors are sigma times Student's t with nu degrees of freedom."""

    name = "student-t"
    is_location_scale = True
    extra_parameters = (
        Parameter("sigma", "residual scale of {outcome}", is_positive=True),
        Parameter("nu", "degrees of freedom of {outcome}", is_positive=True),
    )

    def build_law(self, predictors: Mapping[str, Floats]) -> StudentTLaw:
        """Build t distributions about x'beta."""
        return StudentTLaw(predictors["beta"], predictors["sigma"], predictors["nu"])

    def describe_pymc_distribution(
        self, predictors: Mapping[str, Tensor], xp: ModuleType
    ) -> PymcDistribution:
        """Describe PyMC's t distribution about x'beta."""
        arguments = {"nu": predictors["nu"], "mu": predictors["beta"], "sigma": predictors["sigma"]}
        return PymcDistribution("StudentT", arguments)

    def build_default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        """Keep the normal family's priors for beta and sigma. Give nu LogNormal(log 10, 1)."""
        start = np.full(1, _PRIOR_MEDIAN_OF_NU)
        nu = build_lognormal_prior(start, median=_PRIOR_MEDIAN_OF_NU, log_sd=1.0)
        return Normal().build_default_priors(matrices, y) | {"nu": nu}
