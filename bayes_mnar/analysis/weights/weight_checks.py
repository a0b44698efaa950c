"""The notes on a set of weights: who has no row, and where they fall short of `estimate`.

A `comparison` is the table of `Weights.means`, with a row for each outcome.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.analysis.caveats import warn_of_small_effective_size
from bayes_mnar.analysis.wave_information import (
    LEVEL_ROUNDING_ERROR,
    adjust_level_for_looks,
    format_level,
    has_looks,
)
from bayes_mnar.analysis.weights.factors import Weighting
from bayes_mnar.errors import format_list, warn
from bayes_mnar.estimators.calibration import Calibration
from bayes_mnar.estimators.intervals import Linearised

ENOUGH_REPLICATES = 50
"""With fewer, the standard errors get a warning, and are too rough to be compared."""
_MAX_DIFFERENCE_IN_SE = 0.25
"""A weighted mean that lies further from its estimate gets a warning."""
_MIN_RELATIVE_LENGTH = 0.8
"""An interval from the replicates that is shorter than this share of the estimate's gets one."""
_RELATIVE_ROUNDING_ERROR = 1e-9


def describe_units_without_rows(weighting: Weighting) -> list[str]:
    """Count the covered units that responded or were contacted, and yet have no weight."""
    follow_up = weighting.follow_up
    has_no_row = (weighting.base_weights > 0) & (weighting.calibrated_weights == 0)
    gave_an_outcome = np.any([~study.missing for study in follow_up.studies], axis=0)
    n_partial = np.sum(has_no_row & gave_an_outcome & ~follow_up.ineligible)
    n_skipped = np.sum(has_no_row & ~follow_up.study.sample.contactable)
    n_ineligible = follow_up.ineligible.sum()
    notes = []
    if n_partial:
        notes.append(
            f"{n_partial:,} units gave only some of the outcomes and were not recovered, so they "
            "have no row. The recovered units are calibrated to match the answers of those units."
        )
    if n_skipped:
        notes.append(
            f"The {n_skipped:,} respondents who skipped {follow_up.study.column!r} have no row. "
            "The other respondents represent them."
        )
    if n_ineligible:
        notes.append(
            f"The {n_ineligible:,} ineligible contacts have no row, so the weights are for the "
            "eligible units."
        )
    return notes


def describe_limits_of_intervals(weighting: Weighting, n_replicates: int) -> list[str]:
    """Say what could make the intervals that other programs compute from these weights mislead."""
    notes = []
    n_trimmed = np.count_nonzero(weighting.trim_factors < 1)
    if n_trimmed:
        notes.append(
            f"{n_trimmed:,} weights were trimmed to {weighting.trim:g} times the mean. The "
            "standard errors do not reflect the bias that trimming causes."
        )
    if not n_replicates:
        return [*notes, "There are no replicate weights, so take standard errors from estimate()."]

    if weighting.leverage is not None and weighting.leverage.name_thin_categories():
        notes.append(warn(weighting.leverage.explain_thin_categories()))
        notes.append("The small raking categories affect only the estimates for small groups.")
    notes += _warn_of_small_effective_size(weighting.subsamples[0].calibration)
    if n_replicates < ENOUGH_REPLICATES:
        notes.append(
            warn(f"{n_replicates} replicates give imprecise standard errors. Use replicates=200.")
        )
    if has_looks(weighting.follow_up):
        nominal_level = adjust_level_for_looks(weighting.follow_up, 0.95)
        if nominal_level > 0.95 + LEVEL_ROUNDING_ERROR:
            notes.append(
                "Other programs do not allow for the interim analysis after each wave. If the test "
                f"decided when to stop, ask them for {format_level(nominal_level)} intervals in "
                "place of 95%."
            )
    return notes


def _warn_of_small_effective_size(calibration: Calibration) -> list[str]:
    """Warn if the effective number of recovered units is small.

    With weights w and recovery probabilities p over the missing units, that number is
    ``sum(w)**2 / sum(w**2 (1 / p - 1))``.
    """
    weights = calibration.weights[calibration.pool]
    recovery_probability = np.minimum(calibration.probability[calibration.pool], 1)
    variance = weights**2 @ (1 / recovery_probability - 1)
    effective_size = weights.sum() ** 2 / max(float(variance), 1e-300)
    notes = warn_of_small_effective_size({"weights": effective_size})
    if notes:
        notes.append(
            "The intervals of estimate() allow for a small sample better than those from the "
            "replicate weights."
        )
    return notes


def warn_of_disagreement(weighting: Weighting, comparison: pd.DataFrame) -> list[str]:
    """Name the outcomes whose weighted mean is far from the estimate, or that have no variance."""
    rounding_error = _RELATIVE_ROUNDING_ERROR * comparison["estimate"].abs()
    difference = (comparison["weighted_mean"] - comparison["estimate"]).abs() - rounding_error
    disagreeing = comparison.index[difference > _MAX_DIFFERENCE_IN_SE * comparison["se"]]
    without_variance = comparison.index[comparison["se"].isna()]
    messages = []
    if len(disagreeing):
        messages.append(
            "Some weighted means differ from their estimates by over a quarter of a standard "
            f"error. That applies to {format_list(disagreeing)}. {_explain_disagreement(weighting)}"
        )
    if len(without_variance):
        messages.append(
            "The variance of a mean that is based on a single cluster is not estimable. That "
            f"applies to {format_list(without_variance)}. Do not use the standard error from the "
            "replicates."
        )
    return [warn(message) for message in messages]


def _explain_disagreement(weighting: Weighting) -> str:
    """Give the likely cause of a weighted mean that differs from its estimate, and the remedy."""
    if (weighting.trim_factors < 1).any():
        return "The weights were trimmed. Raise trim=, or report the results of estimate()."
    if len({study.column for study in weighting.follow_up.studies}) > 1:
        return (
            "One weight cannot suit every outcome's missing values. Make separate weights for "
            "such an outcome with outcomes=."
        )
    return (
        "The recovered units are too few, or too different from the missing ones, for positive "
        "weights. Report the results of estimate()."
    )


def warn_of_short_intervals(
    comparison: pd.DataFrame, means: Mapping[str, Linearised], degrees_of_freedom: int
) -> list[str]:
    """Name the outcomes whose plain 95% t interval is much shorter than the estimate's."""
    estimate_lengths = []
    for mean in means.values():
        interval = mean.compute_intervals(0.95)
        rounding_error = _RELATIVE_ROUNDING_ERROR * abs(interval.estimate[0])
        estimate_lengths.append((interval.high - interval.low)[0] - rounding_error)
    replicate_lengths = 2 * special.stdtrit(degrees_of_freedom, 0.975) * comparison["replicate_se"]
    is_short = replicate_lengths < _MIN_RELATIVE_LENGTH * np.array(estimate_lengths)
    if not is_short.any():
        return []
    message = (
        "Some intervals from the replicate weights are over a fifth shorter than those of "
        f"estimate(). That applies to {format_list(comparison.index[is_short])}. A few clusters or "
        "units dominate the variance, or the follow-up may have missed rare values. Report the "
        "intervals of estimate()."
    )
    return [warn(message)]
