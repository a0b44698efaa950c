"""Checks that a fit makes of its draws of psi, of its quadrature and of the survey design.

Each returns the notes that the posterior should carry, and has already issued any warning.
"""

import numpy as np

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Observations
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.data.augmented_sample import AugmentedSample
from bayes_mnar.data.residuals import describe_influential_departure
from bayes_mnar.data.study import Study
from bayes_mnar.errors import ConvergenceWarning, ModelError, warn
from bayes_mnar.notes import Kind, Note, Severity
from bayes_mnar.numerics.compiled import Floats

# Both are in log odds for each residual standard deviation of the outcome.
_IMPLAUSIBLE_STEEPNESS = 6.0
_MAX_STEEPNESS = 60.0
"""Beyond this the quadrature fails."""

_MAX_SHARE_UNBOUNDED = 0.1
"""If more of the draws give the missing outcomes an unbounded mean, a fit warns."""
_MAX_TAIL_TILT_FOR_DESIGN = 0.5
"""At this tilt, the missing units' mean is about twice the respondents'."""
_MAX_SHARE_CAPPED = 0.05
"""If more of the draws are held at that tilt, a note says so."""

_MAX_DRAWS_FOR_GRID_CHECK = 50
_MAX_SHARE_BEYOND_GRID = 1e-3


def check_steepness(standard: Standardisation, psi_values: Floats) -> list[Note]:
    """Warn of, or refuse, standard values of psi so large that its prior has the wrong units."""
    sizes = np.linalg.norm(psi_values, axis=1)
    steepness = np.quantile(sizes, 0.9) / standard.study.model.g.scale
    if steepness < _IMPLAUSIBLE_STEEPNESS:
        return []
    message = (
        "psi is implausibly large, so its prior may be in the wrong units. In a tenth of the "
        f"draws, one residual standard deviation ({standard.residual_sd:.4g}) moves the log odds "
        f"of being missing by more than {steepness:,.0f}. Rescale the prior, or use "
        "Prior.from_odds_ratio()."
    )
    if not steepness < _MAX_STEEPNESS:
        raise ModelError(message)
    return [warn(message)]


def check_tail(prior: JointPrior, psi_positions: Floats) -> list[Note]:
    """Warn if many draws of psi give the missing outcomes a mean without bound."""
    tilt = _compute_tail_tilt(prior, psi_positions)
    if tilt is None:
        return []
    share_unbounded = np.mean(tilt > 1)
    if share_unbounded <= _MAX_SHARE_UNBOUNDED:
        return []
    message = (
        f"In {share_unbounded:.0%} of the draws, psi is too large for the long tail of "
        f"{prior.standard.study.model.outcome}: the missing outcomes have an unbounded mean. "
        "This also slows the fit. Narrow the prior of psi, use log1p of the outcome in the "
        "formula, or plan with auto_plan()."
    )
    return [warn(message)]


def cap_psi_for_tail(prior: JointPrior, psi_positions: Floats) -> tuple[Floats, list[str]]:
    """Shrink each draw of psi that gives the missing units over twice the respondents' mean.

    This keeps the missing outcomes plausible in a fit that serves a design alone. Returns the
    coordinates of psi, and a note if many of them were changed.
    """
    tilt = _compute_tail_tilt(prior, psi_positions)
    if tilt is None:
        return psi_positions, []
    is_capped = tilt > _MAX_TAIL_TILT_FOR_DESIGN
    notes = []
    if is_capped.mean() > _MAX_SHARE_CAPPED:
        notes.append(
            f"{is_capped.mean():.0%} of the draws of psi would give the missing units over twice "
            f"the respondents' mean of {prior.standard.study.model.outcome}. Those draws were "
            "capped at that level."
        )
    shrinkage = _MAX_TAIL_TILT_FOR_DESIGN / tilt[is_capped, None]
    capped = psi_positions.copy()
    capped[is_capped] = prior.to_positions(
        prior.to_standard_values(psi_positions)[is_capped] * shrinkage
    )
    return capped, notes


def _compute_tail_tilt(prior: JointPrior, psi_positions: Floats) -> Floats | None:
    """Return psi s for each draw, where the outcome's density has a tail like exp(-y / s).

    Missing units have the respondents' density times exp(psi y). Their mean is then about
    1 / (1 - psi s) times the respondents', and has no bound from psi s = 1. The result is None if
    the family has no such tail, or if z is not linear in y.
    """
    study = prior.standard.study
    law = study.units.build_law(study.fitted_parameters)
    if law.tail_scale is None or not study.model.is_linear:
        return None
    # The units with the longest tails hold most of the total, so they count for more.
    scale = np.average(study.units.z_slope * law.tail_scale, axis=1, weights=law.mean[0])
    return prior.standard.to_natural(prior.to_standard_values(psi_positions)) @ scale


def check_grid(observed: Observations, values: Floats, *, in_pymc: bool) -> list[Note]:
    """Warn if the draws put missing outcomes where fixed quadrature nodes do not reach."""
    checked_values = values[:: len(values) // _MAX_DRAWS_FOR_GRID_CHECK + 1]
    share_beyond = observed.compute_share_beyond_grid(checked_values, in_pymc=in_pymc)
    if share_beyond < _MAX_SHARE_BEYOND_GRID:
        return []
    message = (
        "The posterior puts missing outcomes far from the respondents' regression, where the "
        "numerical integral over them is inaccurate. Check the priors of the regression and of psi."
    )
    return [warn(message, ConvergenceWarning)]


def check_psi_from_shape(study: Study, psi_shift: Floats) -> list[Note]:
    """Warn if the joint posterior of psi has learnt from skewed residuals.

    `psi_shift` has its draws, in standard deviations from the centre of the cut posterior.
    """
    departure = describe_influential_departure(study, psi_shift)
    if not departure:
        return []
    message = (
        "The estimate of psi may be an artefact, because psi_from='all' mistakes non-normal "
        "residuals for MNAR. It lies far from what the prior and any follow-up imply, and "
        f"{departure}. Use psi_from='follow-up', or transform the outcome."
    )
    return [warn(message)]


def check_survey_design(study: Study, augmented: AugmentedSample | None) -> list[Note]:
    """Say that the posterior ignores the study's survey design, if it has one."""
    if study.survey_design is None:
        return []
    message = (
        "The posterior ignores the survey design, so its intervals can be too narrow and its mean "
        f"describes only the sample. The design is {study.model.survey!r}. Use the posterior for "
        "planning, and publish the results of mnar_test() and estimate()."
    )
    if augmented is None:  # Planning is its only use so far, and `corrected` warns for itself.
        return [Note(message, Kind.POSTERIOR_ONLY, Severity.WARNING)]
    return [warn(message, kind=Kind.POSTERIOR_ONLY)]
