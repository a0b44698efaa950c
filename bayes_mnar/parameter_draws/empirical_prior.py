"""The empirical prior on psi in planning: its own draws, and its weights on the default's."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from bayes_mnar.model.families.log_link import LogLink
from bayes_mnar.model.priors import (
    EMPIRICAL_NU,
    EMPIRICAL_SCALE,
    EMPIRICAL_SPREAD,
    PSI_WIDTH,
    is_empirical,
)
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws, get_draws
from bayes_mnar.parameter_draws.varying_psi import Pattern, VaryingPsi


def planning_prior(source: Any) -> Literal["default", "empirical", "own"] | None:
    """Which prior a source's psi follows. It is None if psi is fixed, or has learnt from data."""
    if isinstance(source, VaryingPsi):
        return planning_prior(source.source)
    if not hasattr(source, "refit") or not getattr(source, "psi_is_prior", True):
        return None
    if "psi" in source.priors:
        return "empirical" if is_empirical(source.priors) else "own"
    return "default" if hasattr(source, "psi_from") else None


def planning_draws(source: Any) -> Draws:
    """The draws that designs and simulations average over.

    Those of the empirical prior differ in psi between units, if z is the outcome alone. Under a log
    link, no unit's mean exceeds the largest known outcome.
    """
    draws = get_draws(source)
    if (study := draws.study) is not None and isinstance(draws.model.outcome_family, LogLink):
        # A category with one respondent leaves its coefficient to the prior, and exp() overflows.
        draws = replace(draws, most_log_mean=float(np.log(np.nanmax(study.y))))
    if planning_prior(source) != "empirical" or draws.variation:
        return draws
    terms = draws.units_at(draws.covariates.points(20_000)).x
    if draws.terms.names["psi"] != (draws.model.response,) or not np.ptp(terms, axis=1).any():
        return draws
    return Pattern.of(None, terms).added_to(draws, EMPIRICAL_SPREAD * draws.psi, source.seed)


def empirical_weights(psi: Floats, weights: Floats) -> Floats:
    """Importance weights that turn weighted draws of the default prior into the empirical one.

    The default is normal about 0, so the draws' own covariance gives each one's distance from 0 in
    standard deviations. Several terms get the multivariate t.
    """
    scaled = psi / np.sqrt(weights @ psi**2)
    squares = np.sum(scaled @ np.linalg.inv((scaled.T * weights) @ scaled) * scaled, axis=1)
    tail = np.log1p(squares * (PSI_WIDTH / EMPIRICAL_SCALE) ** 2 / EMPIRICAL_NU)
    ratio = weights * np.exp(squares / 2 - (EMPIRICAL_NU + psi.shape[1]) / 2 * tail)
    return ratio / ratio.sum()
