"""How a sample of draws was made, as far as the precision of a mean over them depends on it.

A stratified sample gives a far more precise mean than an independent one, and a Markov chain a less
precise one. A source of draws describes itself in its attribute `sampling`.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from bayes_mnar.model.priors import Prior
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import get_draws

_MIN_HELD_VALUES = 3
"""Fewer values of psi do not outline a distribution."""
_MAX_KNOTS = 10
_DRAWS_PER_COEFFICIENT = 5


class HeldPsi(NamedTuple):
    """A scalar psi that was held at a few values, which stand for its prior."""

    n_values: int
    spread: Floats | None
    """For each draw, a psi from that part of the prior for which its value stands. It is None if
    the values are too few to outline a prior."""


class Sampling(NamedTuple):
    """The structure of one source's draws."""

    stratified: Floats
    """The quantities that were drawn at evenly spaced quantiles, of shape (draws, quantities)."""
    inefficiency: float = 1.0
    """The number of draws that are worth one independent draw."""
    held_psi: HeldPsi | None = None

    @classmethod
    def for_independent_draws(cls, n_draws: int) -> "Sampling":
        """Describe draws of which nothing is stratified."""
        return cls(np.empty((n_draws, 0)))

    @property
    def n_draws(self) -> int:
        """The size of the sample."""
        return len(self.stratified)


def get_sampling(source: object) -> Sampling:
    """Return how a source's draws were made. Unless it says otherwise, they are independent."""
    sampling = getattr(source, "sampling", None)
    if sampling is None:
        return Sampling.for_independent_draws(len(get_draws(source)))
    return sampling


def compute_inefficiency(n_draws: int, effective_size: float) -> float:
    """Return the number of draws for each effective one: at least 1, and 1 if it is unknown."""
    return max(n_draws / effective_size, 1.0) if effective_size > 0 else 1.0


def remove_stratified_part(values: Floats, stratified: Floats) -> Floats:
    """Return the part of each draw's value that stratification leaves random.

    The mean over a Latin hypercube has, to first order, the variance of the residuals from the best
    additive function of its columns (Stein 1987). That function is fitted by cubic splines. Each
    residual is divided by sqrt(1 - leverage), so that its square is unbiased.
    """
    n_draws, n_columns = stratified.shape
    terms_per_column = n_draws // (_DRAWS_PER_COEFFICIENT * max(n_columns, 1))
    bases = [_build_spline_basis(column, terms_per_column) for column in stratified.T]
    terms = np.column_stack([np.ones(n_draws), *bases])
    vectors, singular_values, _ = np.linalg.svd(terms, full_matrices=False)
    vectors = vectors[:, singular_values > 1e-9 * singular_values[0]]
    leverage = np.sum(vectors**2, axis=1)
    residuals = values - vectors @ (vectors.T @ values)
    return residuals / np.sqrt(np.maximum(1 - leverage, 1e-6))


def _build_spline_basis(column: Floats, max_terms: int) -> Floats:
    """Return at most `max_terms` terms of a cubic spline in a column, of shape (draws, terms)."""
    scaled = (column - np.median(column)) / (column.std() or 1.0)
    n_knots = min(max(max_terms - 3, 0), _MAX_KNOTS)
    knots = np.quantile(scaled, (np.arange(n_knots) + 1) / (n_knots + 1))
    powers = scaled[:, None] ** np.arange(1, 4)
    terms = np.hstack([powers, np.maximum(scaled[:, None] - knots, 0) ** 3])[:, :max_terms]
    return terms / (np.linalg.norm(terms, axis=0) + 1e-300)


def spread_held_psi(psi: Floats, stated_prior: Prior | None) -> HeldPsi:
    """Read the few values of a scalar `psi`, one for each draw, as evenly spaced quantiles.

    The prior is the stated one if they are its quantiles. Otherwise it is interpolated between
    them, and extended beyond them, linearly in the normal score. That is exact for a normal prior.
    """
    values, counts = np.unique(psi, return_counts=True)
    if len(values) < _MIN_HELD_VALUES:
        return HeldPsi(len(values), None)
    shares = counts / len(psi)
    middles = np.cumsum(shares) - shares / 2
    # Draws with one value are ranked in a fixed random order, which no chain's drift can follow.
    tie_breaker = np.random.default_rng(0).random(len(psi))
    ranks = np.argsort(np.lexsort((tie_breaker, psi)))
    probabilities = (ranks + 0.5) / len(psi)

    if stated_prior is not None and not stated_prior.has_point_mass:
        is_in_own_part = np.abs(stated_prior.law.cdf(values) - middles) < shares / 2
        if is_in_own_part.all():
            return HeldPsi(len(values), stated_prior.law.ppf(probabilities))
    line = interpolate.make_interp_spline(special.ndtri(middles), values, k=1)
    return HeldPsi(len(values), line(special.ndtri(probabilities)))
