"""A small Bayesian model of the bias under MAR, whose data are the design-based estimates.

It serves `posterior_estimate`. For each outcome, let T(psi) be the rise in the missing units' mean
that a value of psi brings. Then::

    estimated bias ~ Normal(offset - missing share * T(psi), its covariance between outcomes)
    mean = level + slope * that bias + unanswered share * (T(psi + psi_unanswered) - T(psi))

The *level* is the part of the design-based estimate whose error is unrelated to that of the bias.
psi_unanswered says how those who would not answer a follow-up differ from those who would. The
data say nothing of it, so it keeps its prior. `models.bias_pymc` has the same model in PyMC.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Final, NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.bayes import compat
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE, Prior
from bayes_mnar.numerics.compiled import Floats, Integers

if TYPE_CHECKING:
    from bayes_mnar.bayes.compat import ArvizData

N_DRAWS = 10_000
CENTRED: Final = "centred"
"""The empirical prior for those who did not answer, moved to the psi of those who did."""
SD_OF_LOG_SCALE = 0.5
"""The prior standard deviation of the logarithm of the scale that several outcomes share."""
_CORRELATION_KEPT = 0.9
"""The errors' correlations are estimates, and singular for categories, so they are shrunk."""
_N_SWEEPS = 100
N_CHAINS_SHOWN = 4

_PROBABILITIES = (np.arange(N_DRAWS) + 0.5) / N_DRAWS
"""Draws are taken at these evenly spaced quantiles, and then shuffled."""
_NORMAL_QUANTILES = special.ndtri(_PROBABILITIES)
_INVERSION_GRID = np.linspace(-25, 25, 2001)
"""The values of psi between which the tilt of a binary outcome is inverted by interpolation."""
# The grid for the posterior of psi has three parts of so many points. One reaches so many standard
# errors either side of the estimate, and one so many normal scores into the prior's tails.
_POINTS_PER_PART = 801
_LIKELIHOOD_REACH = 8
_PRIOR_REACH = 6

Belief = Prior | str
"""A stated prior, or the name of one that is scaled to the outcome."""
Expit = Callable[[Floats], Floats]
"""The logistic function. With PyTensor's, the methods that take one work on PyMC variables."""


@dataclass(frozen=True, eq=False)
class Tilt:
    """T(psi): how the mean of some outcomes rises when their density is multiplied by exp(psi y).

    It is exact for a binary outcome, and otherwise linear: the variance times psi.
    """

    variance: float
    log_odds: Floats | None = None
    """For a binary outcome, those of the units at evenly spaced quantiles."""

    def __call__(self, psi: Floats, expit: Expit = special.expit) -> Floats:
        """Return the rise in the mean at each psi."""
        if self.log_odds is None:
            return self.variance * psi
        tilted_probabilities = expit(psi[..., None] + self.log_odds)
        return tilted_probabilities.mean(axis=-1) - special.expit(self.log_odds).mean()

    def invert(self, rise: Floats, if_unreachable: float | None = None) -> Floats:
        """Return the psi that brings each `rise`.

        A rise that no psi brings gets the value `if_unreachable`, or else an extreme psi.
        """
        if self.log_odds is None:
            return rise / self.variance
        rises = self(_INVERSION_GRID)
        return np.interp(rise, rises, _INVERSION_GRID, left=if_unreachable, right=if_unreachable)


@dataclass(frozen=True, eq=False)
class BiasCurve:
    """The bias of one outcome's estimate under MAR, as a function of its psi."""

    tilt: Tilt
    residual_sd: float
    """The residual standard deviation, by which the empirical prior is scaled."""
    missing_share: float
    """The share of the population that is missing at stage one."""
    unanswered_share: float
    """The share of the population that would not answer a follow-up either."""
    offset: float = 0.0
    """The bias at psi = 0, which comes of counting ineligible units."""
    limits: tuple[float, float] = (-np.inf, np.inf)
    """The range of the outcome's mean."""

    def compute_bias(self, psi: Floats, expit: Expit = special.expit) -> Floats:
        """Return the part of the bias that a follow-up can estimate, at each psi."""
        return self.offset - self.missing_share * self.tilt(psi, expit)

    def solve_for_psi(self, bias: Floats) -> Floats:
        """Return the psi that gives each visible bias."""
        return self.tilt.invert((self.offset - bias) / self.missing_share)

    def compute_unanswered_shift(
        self, psi: Floats, psi_unanswered: Floats, expit: Expit = special.expit
    ) -> Floats:
        """Return what those who would not answer add to the mean, by differing from the others."""
        return self.unanswered_share * (
            self.tilt(psi + psi_unanswered, expit) - self.tilt(psi, expit)
        )

    def resolve_prior(self, belief: Belief) -> Prior:
        """Return a stated prior as it is, and a named one as the empirical prior in these units."""
        if isinstance(belief, Prior):
            return belief
        return Prior("StudentT", nu=EMPIRICAL_NU, mu=0, sigma=EMPIRICAL_SCALE / self.residual_sd)


class LevelDistribution(NamedTuple):
    """The normal distribution of the outcomes' levels: their means if none had a bias."""

    mean: Floats
    root: Floats
    """A square root of the covariance matrix."""


@dataclass(frozen=True, eq=False)
class BiasModel:
    """The estimates and priors of some outcomes, in the order of `curves`."""

    curves: Mapping[str, BiasCurve]
    estimate: Floats
    """The design-based estimate of each mean."""
    estimated_bias: Floats
    """The design-based estimate of each bias under MAR."""
    covariance: Floats
    """That of all the estimates, and then all the biases."""
    priors: tuple[Belief, ...]
    """The prior of each psi."""
    unanswered_priors: tuple[Belief | None, ...]
    """The prior of each psi_unanswered. None fixes it at 0."""

    @cached_property
    def outcomes_sharing_scale(self) -> list[int]:
        """The positions of the outcomes whose empirical priors share a scale: none, or several."""
        empirical = [k for k, prior in enumerate(self.priors) if not isinstance(prior, Prior)]
        return empirical if len(empirical) > 1 else []

    @cached_property
    def bias_covariance(self) -> Floats:
        """The covariance of the estimated biases, with its correlations shrunk towards 0."""
        n_outcomes = len(self.estimated_bias)
        covariance = self.covariance[n_outcomes:, n_outcomes:]
        variances_alone = np.diag(np.diag(covariance))
        return _CORRELATION_KEPT * covariance + (1 - _CORRELATION_KEPT) * variances_alone

    @cached_property
    def slope(self) -> Floats:
        """The regression of each estimate's error on that of its bias, which is near -1."""
        covariance_with_bias = np.diag(self.covariance, k=len(self.estimated_bias))
        return covariance_with_bias / np.diag(self.bias_covariance)

    @cached_property
    def level(self) -> LevelDistribution:
        """The distribution of ``estimate - slope * bias``."""
        contrast = np.hstack([np.eye(len(self.estimated_bias)), -np.diag(self.slope)])
        eigenvalues, eigenvectors = np.linalg.eigh(contrast @ self.covariance @ contrast.T)
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        return LevelDistribution(self.estimate - self.slope * self.estimated_bias, root)

    def draw(self, rng: np.random.Generator) -> dict[str, Floats]:
        """Draw independently from the posterior.

        The variables mean, bias, psi and psi_unanswered have the shape (draws, outcomes). If some
        outcomes share the scale of their prior, that is returned too.
        """
        psi, scale = self._draw_psi(rng)
        level_scores = np.transpose([rng.permutation(_NORMAL_QUANTILES) for _ in self.curves])
        level = self.level.mean + level_scores @ self.level.root.T

        psi_unanswered, mean, bias = np.zeros((3, *psi.shape))
        outcomes = zip(self.curves.values(), self.unanswered_priors, strict=True)
        for k, (curve, belief) in enumerate(outcomes):
            visible_bias = curve.compute_bias(psi[:, k])
            shift = np.zeros(N_DRAWS)
            if belief is not None:
                psi_unanswered[:, k] = rng.permutation(_compute_prior_quantiles(belief, curve))
                if belief == CENTRED:
                    psi_unanswered[:, k] += psi[:, k]
                shift = curve.compute_unanswered_shift(psi[:, k], psi_unanswered[:, k])
            mean[:, k] = np.clip(level[:, k] + self.slope[k] * visible_bias + shift, *curve.limits)
            bias[:, k] = visible_bias - shift

        draws = {"mean": mean, "bias": bias, "psi": psi, "psi_unanswered": psi_unanswered}
        if self.outcomes_sharing_scale:
            draws["scale"] = scale
        return draws

    def to_inference_data(self, draws: Mapping[str, Floats]) -> ArvizData:
        """Return the draws for ArviZ, in four chains, with the estimates that they rest on."""
        import xarray

        variables = {}
        for name, values in draws.items():
            dims = (*compat.SAMPLE_DIMS, "outcome")[: values.ndim + 1]
            variables[name] = (dims, values.reshape(N_CHAINS_SHOWN, -1, *values.shape[1:]).copy())
        outcome_coords = {"outcome": list(self.curves)}
        coords = {
            "chain": np.arange(N_CHAINS_SHOWN),
            "draw": np.arange(N_DRAWS // N_CHAINS_SHOWN),
            **outcome_coords,
        }
        observed = {"estimated_bias": ("outcome", self.estimated_bias.copy())}
        groups = {
            "posterior": xarray.Dataset(variables, coords),
            "observed_data": xarray.Dataset(observed, outcome_coords),
        }
        return compat.combine_groups(groups)

    def _draw_psi(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw psi, of shape (draws, outcomes), and the scale of the empirical prior.

        One outcome's posterior is exact on a fine grid. With several, each draw is the end of its
        own Metropolis chain, which starts from the outcomes' separate posteriors.
        """
        standard_errors = np.sqrt(np.diag(self.bias_covariance))
        grids = []
        starts = []
        for curve, belief, estimated_bias, standard_error in zip(
            self.curves.values(), self.priors, self.estimated_bias, standard_errors, strict=True
        ):
            grid = _build_psi_grid(curve, belief, estimated_bias, standard_error)
            log_posterior = grid.log_prior_mass - grid.error**2 / 2
            grids.append(grid)
            starts.append(rng.permutation(_find_quantile_nodes(log_posterior)))
        if len(grids) == 1:
            return grids[0].psi[starts[0], None], np.full(N_DRAWS, EMPIRICAL_SCALE)

        chains = _PsiChains(self, grids, starts)
        for _ in range(_N_SWEEPS):
            for k in range(len(grids)):
                chains.update_psi(k, rng)
            if self.outcomes_sharing_scale:
                chains.update_scale(rng)
        return chains.psi.T, chains.scale


class _PsiGrid(NamedTuple):
    """One outcome's prior and likelihood at the nodes of a fine grid of psi."""

    psi: Floats
    log_prior_mass: Floats
    error: Floats
    """The estimated bias less the bias at this psi, in standard errors."""


def _build_psi_grid(
    curve: BiasCurve, belief: Belief, estimated_bias: float, standard_error: float
) -> _PsiGrid:
    """Build a grid of psi that resolves the prior, the likelihood and all that lies between."""
    normal_scores = np.linspace(-_LIKELIHOOD_REACH, _LIKELIHOOD_REACH, _POINTS_PER_PART)
    likely_psi = curve.solve_for_psi(estimated_bias + standard_error * normal_scores)
    nodes = []
    log_masses = []
    for weight, component in curve.resolve_prior(belief).components:
        component_nodes, log_mass = _discretise_prior(component, likely_psi)
        nodes.append(component_nodes)
        log_masses.append(np.log(weight) + log_mass - special.logsumexp(log_mass))
    psi = np.concatenate(nodes)
    error = (estimated_bias - curve.compute_bias(psi)) / standard_error
    return _PsiGrid(psi, np.concatenate(log_masses), error)


def _discretise_prior(prior: Prior, likely_psi: Floats) -> tuple[Floats, Floats]:
    """Return the midpoints of cells, and their unnormalised log masses under an unmixed prior.

    The cells' edges are quantiles of the prior, the values `likely_psi`, and evenly spaced points
    that span those values and the prior's median. A point mass has a single node.
    """
    median = np.atleast_1d(prior.law.median())
    if prior.has_point_mass:
        return median, np.zeros(1)
    normal_scores = np.linspace(-_PRIOR_REACH, _PRIOR_REACH, _POINTS_PER_PART)
    quantiles = prior.law.ppf(special.ndtr(normal_scores))
    low = min(median[0], likely_psi.min())
    high = max(median[0], likely_psi.max())
    edges = np.concatenate([quantiles, likely_psi, np.linspace(low, high, _POINTS_PER_PART)])
    edges = np.unique(np.clip(edges, *prior.law.support()))
    midpoints = (edges[1:] + edges[:-1]) / 2
    log_mass = prior.law.logpdf(midpoints) + np.log(np.diff(edges))
    log_mass[~np.isfinite(log_mass)] = -np.inf  # A node may fall on a pole at a bound.
    return midpoints, log_mass


def _find_quantile_nodes(log_mass: Floats) -> Integers:
    """Return the indices of the nodes at evenly spaced quantiles, from unnormalised log masses."""
    cumulative_mass = np.cumsum(np.exp(log_mass - log_mass.max()))
    return cumulative_mass.searchsorted(_PROBABILITIES * cumulative_mass[-1])


class _PsiChains:
    """A Metropolis-within-Gibbs chain for each draw, over several outcomes' psi and their scale.

    The outcomes are linked by the correlations of their errors, and by any scale that their priors
    share. `psi` and `errors` have the shape (outcomes, draws).
    """

    def __init__(self, model: BiasModel, grids: list[_PsiGrid], starts: list[Integers]) -> None:
        """Start each chain at the nodes `starts` of the outcomes' grids."""
        self.grids = grids
        self.outcomes_sharing_scale = model.outcomes_sharing_scale
        self.residual_sds = [curve.residual_sd for curve in model.curves.values()]
        standard_errors = np.sqrt(np.diag(model.bias_covariance))
        correlation = model.bias_covariance / np.outer(standard_errors, standard_errors)
        self.precision = np.linalg.inv(correlation)
        # Proposals come from each separate posterior under a likelihood that is twice as wide.
        self.proposal_nodes = [
            _find_quantile_nodes(grid.log_prior_mass - grid.error**2 / 8) for grid in grids
        ]
        pairs = list(zip(grids, starts, strict=True))
        self.psi = np.array([grid.psi[nodes] for grid, nodes in pairs])
        self.errors = np.array([grid.error[nodes] for grid, nodes in pairs])
        self.scale = np.full(N_DRAWS, EMPIRICAL_SCALE)

    def update_psi(self, k: int, rng: np.random.Generator) -> None:
        """Take an independence Metropolis step in the psi of outcome `k`, in every chain."""
        nodes = self.proposal_nodes[k][rng.integers(N_DRAWS, size=N_DRAWS)]
        new_psi = self.grids[k].psi[nodes]
        new_error = self.grids[k].error[nodes]

        # The change in the joint log likelihood, -errors' precision errors / 2, less that in the
        # proposal's, -error^2 / 8. The grid's prior is in both the target and the proposal.
        step = new_error - self.errors[k]
        log_ratio = step * ((new_error + self.errors[k]) / 8 - self.precision[k] @ self.errors)
        log_ratio -= self.precision[k, k] * step**2 / 2
        if k in self.outcomes_sharing_scale:
            log_ratio += self._compute_log_rescaling(k, new_psi)
            log_ratio -= self._compute_log_rescaling(k, self.psi[k])

        is_accepted = log_ratio > -rng.standard_exponential(N_DRAWS)
        self.psi[k, is_accepted] = new_psi[is_accepted]
        self.errors[k, is_accepted] = new_error[is_accepted]

    def update_scale(self, rng: np.random.Generator) -> None:
        """Take a random-walk Metropolis step in the log of the shared scale, in every chain."""
        new_scale = self.scale * np.exp(SD_OF_LOG_SCALE * rng.standard_normal(N_DRAWS))
        new_log_density = self._compute_scale_log_density(new_scale)
        log_ratio = new_log_density - self._compute_scale_log_density(self.scale)
        is_accepted = log_ratio > -rng.standard_exponential(N_DRAWS)
        self.scale = np.where(is_accepted, new_scale, self.scale)

    def _compute_log_rescaling(self, k: int, psi: Floats) -> Floats:
        """Return the log prior of psi at each chain's scale, less that at the grid's scale."""
        at_grid_scale = self._compute_log_prior(k, psi, EMPIRICAL_SCALE)
        return self._compute_log_prior(k, psi, self.scale) - at_grid_scale

    def _compute_scale_log_density(self, scale: Floats) -> Floats:
        """Return the log density of the log scale given psi, up to a constant."""
        log_hyperprior = -((np.log(scale / EMPIRICAL_SCALE) / SD_OF_LOG_SCALE) ** 2) / 2
        sharing = self.outcomes_sharing_scale
        return log_hyperprior + sum(self._compute_log_prior(k, self.psi[k], scale) for k in sharing)

    def _compute_log_prior(self, k: int, psi: Floats, scale: Floats | float) -> Floats:
        """Return the log density of the empirical t prior with this scale, up to a constant."""
        t_squared = (psi * self.residual_sds[k] / scale) ** 2
        return -(EMPIRICAL_NU + 1) / 2 * np.log1p(t_squared / EMPIRICAL_NU) - np.log(scale)


def _compute_prior_quantiles(belief: Belief, curve: BiasCurve) -> Floats:
    """Return evenly spaced quantiles of a stated prior, or of the outcome's empirical prior."""
    if isinstance(belief, Prior):
        return belief.law.ppf(_PROBABILITIES)
    return _compute_standard_t_quantiles() * EMPIRICAL_SCALE / curve.residual_sd


@cache
def _compute_standard_t_quantiles() -> Floats:
    return special.stdtrit(EMPIRICAL_NU, _PROBABILITIES)
