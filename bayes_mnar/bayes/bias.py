"""A small model of the bias under MAR, whose data are the design-based estimates.

For each outcome, with T the rise in the missing units' mean that a psi brings:

    estimated bias ~ Normal(offset - missing * T(psi), its covariance between outcomes)
    mean           = level + slope * that bias + unanswered * (T(psi + psi_unanswered) - T(psi))

The level is the part of the design-based estimate whose error is unrelated to that of the bias.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Final

import numpy as np
from scipy import special

from bayes_mnar.bayes import compat
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE, Prior
from bayes_mnar.numerics.compiled import Floats

DRAWS = 10_000
CENTRED: Final = "centred"
"""The empirical prior for those who did not answer, moved to the psi of those who did."""
SCALE_SPREAD = 0.5
"""The standard deviation of the logarithm of the scale that several outcomes share."""
CORRELATION_KEPT = 0.9
"""The errors' correlations are estimates, and singular for categories, so they are shrunk."""
_SWEEPS = 100
_SHARES = (np.arange(DRAWS) + 0.5) / DRAWS
_NORMAL = special.ndtri(_SHARES)
_LOG_ODDS = np.linspace(-25, 25, 2001)

Belief = Prior | str
"""A stated prior, or the name of one that is scaled to the outcome."""


@dataclass(frozen=True, eq=False)
class Tilt:
    """How the mean of some units' outcomes rises with psi: exactly if binary, else linearly."""

    variance: float
    log_odds: Floats | None = None
    """For a binary outcome, those of the units at evenly spaced quantiles."""

    def __call__(self, psi: Any, expit: Any = special.expit) -> Any:
        if self.log_odds is None:
            return self.variance * psi
        chances = expit(psi[..., None] + self.log_odds)
        return chances.mean(axis=-1) - special.expit(self.log_odds).mean()

    def inverse(self, rise: Floats, beyond: float | None = None) -> Floats:
        """The psi of each `rise`. One that no psi brings gets `beyond`, or else an extreme psi."""
        if self.log_odds is None:
            return rise / self.variance
        return np.interp(rise, self(_LOG_ODDS), _LOG_ODDS, beyond, beyond)


@dataclass(frozen=True, eq=False)
class BiasCurve:
    """From one outcome's psi to its bias."""

    tilt: Tilt
    spread: float
    """The residual standard deviation, by which the empirical prior is scaled."""
    missing: float
    unanswered: float
    """The shares of the population that are missing, and that would not answer a follow-up."""
    offset: float = 0.0
    """The bias at psi = 0, which comes of counting ineligible units."""
    limits: tuple[float, float] = (-np.inf, np.inf)

    def bias(self, psi: Any, expit: Any = special.expit) -> Any:
        """The bias that the follow-up can see."""
        return self.offset - self.missing * self.tilt(psi, expit)

    def psi(self, bias: Floats) -> Floats:
        """The inverse of `bias`."""
        return self.tilt.inverse((self.offset - bias) / self.missing)

    def unseen(self, psi: Any, psi_unanswered: Any, expit: Any = special.expit) -> Any:
        """What those who would not answer add to the mean, by differing from those who would."""
        return self.unanswered * (self.tilt(psi + psi_unanswered, expit) - self.tilt(psi, expit))

    def prior(self, belief: Belief) -> Prior:
        """A belief in this outcome's units."""
        if isinstance(belief, Prior):
            return belief
        return Prior("StudentT", nu=EMPIRICAL_NU, mu=0, sigma=EMPIRICAL_SCALE / self.spread)


@dataclass(frozen=True, eq=False)
class BiasModel:
    """The estimates and priors of some outcomes, in the order of `curves`."""

    curves: Mapping[str, BiasCurve]
    estimate: Floats
    bias: Floats
    covariance: Floats
    """That of all the estimates, and then all the biases."""
    priors: tuple[Belief, ...]
    unanswered: tuple[Belief | None, ...]

    @cached_property
    def sharing(self) -> list[int]:
        """The outcomes whose empirical priors share a scale."""
        at = [k for k, prior in enumerate(self.priors) if not isinstance(prior, Prior)]
        return at if len(at) > 1 else []

    @cached_property
    def bias_covariance(self) -> Floats:
        """That of the likelihood."""
        return _shrunk(self.covariance[len(self.bias) :, len(self.bias) :])

    @cached_property
    def slope(self) -> Floats:
        """The regression of each estimate's error on that of its bias, which is near -1."""
        return np.diag(self.covariance, len(self.bias)) / np.diag(self.bias_covariance)

    @cached_property
    def level(self) -> tuple[Floats, Floats]:
        """The means if no outcome had a bias, and a root of their covariance."""
        contrast = np.hstack([np.eye(len(self.bias)), -np.diag(self.slope)])
        sizes, directions = np.linalg.eigh(contrast @ self.covariance @ contrast.T)
        return self.estimate - self.slope * self.bias, directions * np.sqrt(np.maximum(sizes, 0))

    def draw(self, rng: np.random.Generator) -> dict[str, Floats]:
        """Independent draws from the posterior, with a column for each outcome."""
        psi, scale = self._draw_psi(rng)
        centre, root = self.level
        level = centre + np.transpose([rng.permutation(_NORMAL) for _ in centre]) @ root.T
        other, mean, bias = np.zeros((3, *psi.shape))
        for k, (curve, belief) in enumerate(
            zip(self.curves.values(), self.unanswered, strict=True)
        ):
            seen, unseen = curve.bias(psi[:, k]), 0.0
            if belief is not None:
                other[:, k] = rng.permutation(_quantiles(belief, curve))
                other[:, k] += psi[:, k] * (belief == CENTRED)
                unseen = curve.unseen(psi[:, k], other[:, k])
            mean[:, k] = np.clip(level[:, k] + self.slope[k] * seen + unseen, *curve.limits)
            bias[:, k] = seen - unseen
        draws = {"mean": mean, "bias": bias, "psi": psi, "psi_unanswered": other}
        return draws | ({"scale": scale} if self.sharing else {})

    def _draw_psi(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One outcome's posterior is exact on a fine grid. With several, each draw is the end of
        its own Metropolis chain, which starts from the outcomes' separate posteriors."""
        curves, ses = list(self.curves.values()), np.sqrt(np.diag(self.bias_covariance))
        grids, at = [], []
        for curve, belief, found, se in zip(curves, self.priors, self.bias, ses, strict=True):
            likely = curve.psi(found + se * np.linspace(-8, 8, 801))
            nodes, log_mass = _grid(curve.prior(belief), likely)
            errors = (found - curve.bias(nodes)) / se
            grids.append((nodes, log_mass, errors))
            at.append(rng.permutation(_picked(log_mass - errors**2 / 2)))
        psi = np.array([grid[0][own] for grid, own in zip(grids, at, strict=True)])
        scale = np.full(DRAWS, EMPIRICAL_SCALE)
        if len(curves) == 1:
            return psi.T, scale

        def log_t(k: int, values: Floats, scale: Any) -> Floats:
            squares = (values * curves[k].spread / scale) ** 2
            return -(EMPIRICAL_NU + 1) / 2 * np.log1p(squares / EMPIRICAL_NU) - np.log(scale)

        def log_scale(scale: Floats) -> Floats:
            own = -((np.log(scale / EMPIRICAL_SCALE) / SCALE_SPREAD) ** 2) / 2
            return own + sum(log_t(k, psi[k], scale) for k in self.sharing)

        errors = np.array([grid[2][own] for grid, own in zip(grids, at, strict=True)])
        precision = np.linalg.inv(self.bias_covariance / np.outer(ses, ses))
        # Proposals come from each posterior under a likelihood that is twice as wide.
        offers = [_picked(log_mass - own**2 / 8) for _, log_mass, own in grids]
        for _ in range(_SWEEPS):
            for k, (nodes, _, own) in enumerate(grids):
                offer = offers[k][rng.integers(DRAWS, size=DRAWS)]
                step = own[offer] - errors[k]
                gain = step * ((own[offer] + errors[k]) / 8 - precision[k] @ errors)
                gain -= precision[k, k] * step**2 / 2
                for sign, values in ((1, nodes[offer]), (-1, psi[k])) * (k in self.sharing):
                    gain += sign * (log_t(k, values, scale) - log_t(k, values, EMPIRICAL_SCALE))
                moved = gain > -rng.standard_exponential(DRAWS)
                psi[k, moved], errors[k, moved] = nodes[offer[moved]], own[offer[moved]]
            if self.sharing:
                other = scale * np.exp(SCALE_SPREAD * rng.standard_normal(DRAWS))
                moved = log_scale(other) - log_scale(scale) > -rng.standard_exponential(DRAWS)
                scale = np.where(moved, other, scale)
        return psi.T, scale

    def inference_data(self, draws: Mapping[str, Floats]) -> Any:
        """The draws as ArviZ takes them, in four chains, with the estimates that they rest on."""
        import xarray

        outcome = {"outcome": list(self.curves)}
        sample = {"chain": np.arange(4), "draw": np.arange(DRAWS // 4)}
        variables = {
            name: ((*sample, "outcome")[: one.ndim + 1], one.reshape(4, -1, *one.shape[1:]).copy())
            for name, one in draws.items()
        }
        observed = {"estimated_bias": ("outcome", self.bias.copy())}
        return compat.inference_data(
            {
                "posterior": xarray.Dataset(variables, sample | outcome),
                "observed_data": xarray.Dataset(observed, outcome),
            }
        )


def _shrunk(covariance: Floats) -> Floats:
    return CORRELATION_KEPT * covariance + (1 - CORRELATION_KEPT) * np.diag(np.diag(covariance))


@cache
def _standard_t() -> Floats:
    return special.stdtrit(EMPIRICAL_NU, _SHARES)


def _quantiles(belief: Belief, curve: BiasCurve) -> Floats:
    if isinstance(belief, Prior):
        return belief.law.ppf(_SHARES)
    return _standard_t() * EMPIRICAL_SCALE / curve.spread


def _picked(log_mass: Floats) -> Any:
    """The nodes at evenly spaced quantiles."""
    total = np.cumsum(np.exp(log_mass - log_mass.max()))
    return total.searchsorted(_SHARES * total[-1])


def _grid(prior: Prior, likely: Floats) -> tuple[Floats, Floats]:
    """Nodes that resolve the prior, the `likely` values and all between, with log prior masses."""
    nodes, masses = [], []
    for weight, part in prior.components:
        own, log_mass = np.atleast_1d(part.law.median()), np.zeros(1)
        if not part.has_point_mass:
            between = np.linspace(min(own[0], likely.min()), max(own[0], likely.max()), 801)
            edges = [part.law.ppf(special.ndtr(np.linspace(-6, 6, 801))), likely, between]
            cuts = np.unique(np.clip(np.concatenate(edges), *part.law.support()))
            own = (cuts[1:] + cuts[:-1]) / 2
            log_mass = part.law.logpdf(own) + np.log(np.diff(cuts))
            log_mass[~np.isfinite(log_mass)] = -np.inf  # A node may fall on a pole at a bound.
        nodes.append(own)
        masses.append(np.log(weight) + log_mass - special.logsumexp(log_mass))
    return np.concatenate(nodes), np.concatenate(masses)
