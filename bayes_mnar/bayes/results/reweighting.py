"""The posterior under another prior, by Pareto-smoothed importance weights on its draws.

For a joint posterior, a draw's weight is the ratio of the new prior to the old. In the cut
posterior nothing in step 2 may move psi. So there the weight is that of step 1, times a weight for
the other parameters that averages 1 at every value of psi.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayes_mnar.bayes import compat
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import build_theorem_1_likelihood
from bayes_mnar.bayes.samplers.laplace import Density, approximate_posterior, compute_psi_locations
from bayes_mnar.model.priors import Priors
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.parameter_draws.stratification import split_into_strata

if TYPE_CHECKING:
    from bayes_mnar.bayes.posterior import Posterior

MAX_PARETO_K = 0.7
"""Importance weights with a larger Pareto k are unreliable."""
_MIN_EFFECTIVE_DRAWS = 50
_MIN_TAIL_LENGTH = 5

_DRAWS_PER_STRATUM = 100
_TREND_DEGREES = {1: 6, 2: 4, 3: 2, 4: 2}
"""The degree of the polynomial in psi, by the number of its terms. With more it is linear."""
_MIN_DRAWS_FOR_CURVED_TREND = 400

_MAX_SHARE_UNCOVERED = 0.005
"""So much of the new distribution of psi may lie beyond the draws."""
_N_PRIOR_DRAWS = 2000
_N_STEP_1_DRAWS = 4000

LogWeightTerms = Callable[[Floats], dict[str, Floats]]
"""From standard values to each parameter's term of the log weight."""


def compute_importance_weights(posterior: Posterior, priors: Priors) -> tuple[Floats, float]:
    """Return normalised weights with which the draws stand for a fit with `priors`, and Pareto k.

    k is infinite where the draws do not reach the new posterior.
    """
    old_prior = posterior.prior
    new_prior = JointPrior(posterior.standard, priors)
    if old_prior.is_mixed or new_prior.is_mixed:
        # Pareto k cannot see a component that the draws have missed.
        n_draws = len(posterior.draws)
        return np.full(n_draws, 1 / n_draws), np.inf

    log_prior_ratios = partial(_compute_log_prior_ratios, old_prior, new_prior)
    with np.errstate(all="ignore"):
        weights, pareto_k = smooth_weights(_compute_log_weights(posterior, log_prior_ratios))
    if not _is_covered_by_draws(posterior, new_prior):
        return weights, np.inf
    return weights, pareto_k


def _compute_log_prior_ratios(
    old_prior: JointPrior, new_prior: JointPrior, values: Floats
) -> dict[str, Floats]:
    """Return each parameter's log(new prior / old prior): NaN where the old one has no density."""
    old = old_prior.compute_log_density_by_parameter(values)
    new = new_prior.compute_log_density_by_parameter(values)
    return {name: np.where(old[name] > -np.inf, new[name] - old[name], np.nan) for name in old}


def _compute_log_weights(posterior: Posterior, log_weight_terms: LogWeightTerms) -> Floats:
    """Return each draw's log weight: that of step 1, plus that of step 2 normalised given psi.

    All are NaN if that normalisation fails.
    """
    step_1 = np.sum(list(evaluate_step_1_terms(posterior, log_weight_terms).values()), axis=0)
    step_2 = sum_step_2_terms(log_weight_terms, posterior.values)
    if posterior.psi_from == "all" or not step_2.any():
        return step_1
    for stratum, neighbour_terms in iterate_step_2_neighbours(posterior, log_weight_terms):
        is_absent = np.isnan(neighbour_terms)
        log_total = special.logsumexp(np.where(is_absent, -np.inf, neighbour_terms), axis=1)
        log_mean_weight = log_total - np.log((~is_absent).sum(axis=1))
        step_2[stratum] -= log_mean_weight
        # A mean far from 1 shows that the new prior wants, at this psi, values that no draw has.
        if not 0.5 < np.exp(step_2[stratum]).mean() < 2:
            return np.full(len(step_1), np.nan)
    return step_1 + step_2


def evaluate_step_1_terms(
    posterior: Posterior, log_weight_terms: LogWeightTerms
) -> dict[str, Floats]:
    """Return the terms of the log weight that may move psi, by parameter.

    Those are every parameter's in a joint posterior. In a cut posterior they are psi's, and after
    a follow-up also that of the lam which step 1 drew.
    """
    if posterior.psi_from == "all":
        return log_weight_terms(posterior.values)
    if posterior.first_step is None:
        return log_weight_terms(posterior.values[:, posterior.standard.slices["psi"]])
    return log_weight_terms(posterior.first_step)


def sum_step_2_terms(log_weight_terms: LogWeightTerms, values: Floats) -> Floats:
    """Return the sum of the log weight's terms for all the parameters but psi."""
    terms = log_weight_terms(values)
    return np.sum([term for name, term in terms.items() if name != "psi"], axis=0)


def iterate_step_2_neighbours(
    posterior: Posterior, log_weight_terms: LogWeightTerms
) -> Iterator[tuple[Integers, Floats]]:
    """Yield strata of draws with similar psi, each with a sample of step 2's log weight given psi.

    There is only one draw at each value of psi, so its neighbours are moved there along the trend
    of the parameters in psi. Entry (i, j) of a stratum's matrix is step 2's log weight at draw j,
    moved to the psi of draw i. The diagonal is NaN.
    """
    values = posterior.values
    psi = posterior.standard.slices["psi"]
    locations = compute_psi_locations(values[:, psi])
    trend = _fit_polynomial_trend(locations, values)
    trend[:, psi] = values[:, psi]
    residuals = values - trend
    for stratum in split_into_strata(locations, max(len(values) // _DRAWS_PER_STRATUM, 1)):
        moved_values = trend[stratum, None] + residuals[stratum]
        neighbour_terms = sum_step_2_terms(log_weight_terms, moved_values)
        # With its own term in the average, no weight could be large enough for k to notice.
        np.fill_diagonal(neighbour_terms, np.nan)
        yield stratum, neighbour_terms


def _fit_polynomial_trend(locations: Floats, values: Floats) -> Floats:
    """Return the least squares fit of `values` on a polynomial in the `locations` of psi."""
    n_draws, n_terms = locations.shape
    degree = _TREND_DEGREES.get(n_terms, 1) if n_draws >= _MIN_DRAWS_FOR_CURVED_TREND else 1
    factors = [np.ones(n_draws), *locations.T]
    products = combinations_with_replacement(factors, degree)
    monomials = np.array([np.prod(product, axis=0) for product in products]).T
    coefficients, *_ = np.linalg.lstsq(monomials, values)
    return monomials @ coefficients


def smooth_weights(log_weights: Floats) -> tuple[Floats, float]:
    """Return normalised weights after Pareto smoothing, and their Pareto k.

    k is infinite if it cannot be estimated, or if it would pass weights that rest on few draws.
    """
    n_draws = len(log_weights)
    is_positive = log_weights > -np.inf
    has_nan_or_infinity = not (log_weights < np.inf).all()
    if has_nan_or_infinity or is_positive.sum() < min(_MIN_EFFECTIVE_DRAWS, n_draws):
        return np.full(n_draws, 1 / n_draws), np.inf

    weights = np.zeros(n_draws)
    relative = log_weights[is_positive] - log_weights.max()
    if np.sort(relative)[-_MIN_TAIL_LENGTH] > -1e-9:
        # The largest weights are equal, so there is no tail to fit.
        weights[is_positive] = special.softmax(relative)
        pareto_k = 0.0
    else:
        weights[is_positive], pareto_k = compat.smooth_pareto_tail(relative)

    effective_size = 1 / (weights @ weights)
    rests_on_few = effective_size < min(_MIN_EFFECTIVE_DRAWS, n_draws / 2)
    if (rests_on_few and pareto_k < MAX_PARETO_K) or np.isnan(pareto_k):
        return weights, np.inf
    return weights, pareto_k


def _is_covered_by_draws(posterior: Posterior, new_prior: JointPrior) -> bool:
    """Return whether the draws reach wherever the new prior may take the posterior.

    They are compared with draws of psi from the new prior, or after a follow-up with draws from
    Laplace's approximation of the new step 1.
    """
    if _has_wider_support(new_prior, posterior.prior):
        return False
    standard = new_prior.standard
    sorted_psi = np.sort(posterior.draws.psi, axis=0)
    n_draws = len(sorted_psi)
    rng = make_rng(posterior.seed, "reach")
    if posterior.augmented is None:
        new_psi = new_prior.draw_psi(_N_PRIOR_DRAWS, rng)
        share_outside = ((new_psi < sorted_psi[0]) | (new_psi > sorted_psi[-1])).mean(axis=0)
        return bool(share_outside.max() <= max(_MAX_SHARE_UNCOVERED, 2 / n_draws))

    step_1 = Density(new_prior, build_theorem_1_likelihood(standard, posterior.augmented))
    approximation = approximate_posterior(step_1, _N_STEP_1_DRAWS)
    new_values = new_prior.to_standard_values(approximation.draw_positions(rng))
    new_psi = standard.to_natural(new_values)[:, : standard.n_psi_terms]
    # Pareto k speaks of means. An interval's end needs draws beyond it, in either tail.
    share_below = (new_psi < sorted_psi[2]).mean(axis=0)
    share_above = (new_psi > sorted_psi[-3]).mean(axis=0)
    share_outside = np.maximum(share_below, share_above)
    is_covered = bool(share_outside.max() <= max(_MAX_SHARE_UNCOVERED, 10 / n_draws))
    return approximation.converged and is_covered


def _has_wider_support(new_prior: JointPrior, old_prior: JointPrior) -> bool:
    """Return whether the new prior allows values of some term that the old one ruled out.

    The data may favour those values, however unlikely the new prior finds them.
    """
    for j, old_term in old_prior.stated.items():
        default_support = (0.0 if old_term.is_positive else -np.inf, np.inf)
        new_low, new_high = (
            new_prior.stated[j].support if j in new_prior.stated else default_support
        )
        old_low, old_high = old_term.support
        if new_low < old_low or new_high > old_high:
            return True
    return False
