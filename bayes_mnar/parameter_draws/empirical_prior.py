"""The empirical prior on psi in planning: its own draws, and its weights on the default's draws.

That prior was fitted to real missingness. It is a Student's t that is narrower than the default
normal prior, and under it psi differs between units. Its constants are in `model.priors`.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from bayes_mnar.model.families.log_link import LogLink
from bayes_mnar.model.priors import (
    DEFAULT_PSI_SD,
    EMPIRICAL_NU,
    EMPIRICAL_SCALE,
    EMPIRICAL_SPREAD,
    is_empirical,
)
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws, get_draws
from bayes_mnar.parameter_draws.varying_psi import N_PATTERN_ROWS, Pattern, VaryingPsi


def classify_psi_prior(source: object) -> Literal["default", "empirical", "own"] | None:
    """Tell which prior a source's psi follows: the default, the empirical, or the user's own.

    The answer is None if psi is fixed, as in a scenario, or has learnt from data.
    """
    if isinstance(source, VaryingPsi):
        return classify_psi_prior(source.source)
    is_sampled = hasattr(source, "refit")
    if not is_sampled or not getattr(source, "psi_is_prior", True):
        return None
    assert hasattr(source, "priors")
    if "psi" in source.priors:
        return "empirical" if is_empirical(source.priors) else "own"
    is_fitted_to_data = hasattr(source, "psi_from")
    return "default" if is_fitted_to_data else None


def build_planning_draws(source: object) -> Draws:
    """Return the draws of a source, in the form that designs and simulations average over.

    Under a log link, no unit's mean exceeds the largest known outcome. Under the empirical prior
    psi varies with the regression's terms, if z is the outcome alone and any of those terms varies.
    """
    draws = get_draws(source)
    if draws.study is not None and isinstance(draws.model.outcome_family, LogLink):
        # A category with one respondent leaves its coefficient to the prior, and exp() overflows.
        draws = replace(draws, max_log_mean=float(np.log(np.nanmax(draws.study.y))))
    if classify_psi_prior(source) != "empirical" or draws.psi_pattern:
        return draws

    x = draws.build_units(draws.covariates.select_points(N_PATTERN_ROWS)).x
    is_outcome_alone_in_z = draws.terms.names["psi"] == (draws.model.response,)
    if not is_outcome_alone_in_z or not np.ptp(x, axis=1).any():
        return draws
    assert hasattr(source, "seed")
    pattern = Pattern.from_terms(None, x)
    return pattern.add_to_draws(draws, EMPIRICAL_SPREAD * draws.psi, source.seed)


def compute_empirical_weights(psi: Floats, weights: Floats) -> Floats:
    """Reweight draws of the default prior on psi, so that they follow the empirical prior.

    `psi` has the shape (draws, terms). The draws' `weights` add up to 1, as do those returned.

    The default is normal about 0, so the draws' own covariance gives each one's Mahalanobis
    distance d from 0. The importance ratio is the density of the multivariate t with k terms,
    ``(1 + d^2 (PSI_WIDTH / EMPIRICAL_SCALE)^2 / nu) ^ (-(nu + k) / 2)``, over ``exp(-d^2 / 2)``.
    """
    n_terms = psi.shape[1]
    standardised = psi / np.sqrt(weights @ psi**2)
    precision = np.linalg.inv((standardised.T * weights) @ standardised)
    squared_distance = np.sum(standardised @ precision * standardised, axis=1)
    log_t_base = np.log1p(squared_distance * (DEFAULT_PSI_SD / EMPIRICAL_SCALE) ** 2 / EMPIRICAL_NU)
    log_ratio = squared_distance / 2 - (EMPIRICAL_NU + n_terms) / 2 * log_t_base
    new_weights = weights * np.exp(log_ratio)
    return new_weights / new_weights.sum()
