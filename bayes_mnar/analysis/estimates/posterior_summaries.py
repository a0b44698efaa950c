"""What the posteriors of means and of coefficients share: their columns, warnings and wording."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from bayes_mnar.bayes.bias import CENTRED, Belief, BiasModel
from bayes_mnar.errors import format_list, warn
from bayes_mnar.numerics.compiled import Floats

NEGLIGIBLE_BIAS_IN_SD = 0.05
"""By default a bias is negligible within this share of the known outcomes' standard deviation."""
PRINTED_HEADINGS = {
    "design_based": "design-based",
    "within": "tolerance",
    "negligible": "Pr(bias negligible)",
    "positive": "Pr(positive)",
}
"""The printed names of the columns whose own names do not explain them."""
PUBLISH_DESIGN_BASED = "Report the design-based estimate as well, since it needs no prior."
_CONFLICT_IN_SE = 3.0
"""A posterior that lies so many standard errors from the estimated bias gets a warning."""
_MAX_SD_PER_INTERVAL_LENGTH = 0.6
"""With light tails, a standard deviation is about a quarter of the length of a 95% interval."""


def summarise_posterior(
    values: Floats, biases: Floats, answers: Floats, within: Floats, level: float
) -> dict[str, Floats]:
    """Return the columns of the table, from draws of shape (draws, quantities).

    `answers` has two rows: the design-based estimates, and the estimates under MAR. A bias is
    negligible if its size is at most `within`.
    """
    tail = (1 - level) / 2
    low, high = np.quantile(values, [tail, 1 - tail], axis=0)
    bias_low, bias_high = np.quantile(biases, [tail, 1 - tail], axis=0)
    design_based, mar = answers
    return {
        "estimate": values.mean(axis=0),
        "sd": values.std(axis=0),
        "low": low,
        "high": high,
        "design_based": design_based,
        "mar": mar,
        "bias": biases.mean(axis=0),
        "bias_low": bias_low,
        "bias_high": bias_high,
        "within": within,
        "negligible": np.mean(np.abs(biases) <= within, axis=0),
    }


def find_prior_conflicts(model: BiasModel, psi_draws: Floats) -> list[str]:
    """Name the outcomes or groups whose bias at the median psi lies far from the estimated bias."""
    median_psi = np.median(psi_draws, axis=0)
    implied_bias = [
        curve.compute_bias(psi)
        for curve, psi in zip(model.curves.values(), median_psi, strict=True)
    ]
    distance_in_se = np.abs(model.estimated_bias - implied_bias) / np.sqrt(
        np.diag(model.bias_covariance)
    )
    return list(compress(model.curves, distance_in_se > _CONFLICT_IN_SE))


def warn_of_prior_conflict(names: Sequence[str]) -> list[str]:
    """Warn that the prior conflicts with the follow-up of these outcomes or groups, if any."""
    if not names:
        return []
    message = (
        "The prior conflicts with the follow-up: the posterior lies over "
        f"{_CONFLICT_IN_SE:g} standard errors from the estimated bias. That applies to "
        f"{format_list(names)}. Check the prior's units, or rely on the design-based estimate."
    )
    return [warn(message)]


def warn_of_heavy_tails(names: Sequence[str], draws: Floats) -> list[str]:
    """Warn where the standard deviation of a column of draws is large beside its 95% interval."""
    interval_lengths = np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)
    has_heavy_tails = draws.std(axis=0) > _MAX_SD_PER_INTERVAL_LENGTH * interval_lengths
    if not has_heavy_tails.any():
        return []
    message = (
        "A few extreme draws dominate the posterior mean and standard deviation, although the "
        f"interval is reliable. That applies to {format_list(compress(names, has_heavy_tails))}. "
        "Report the median of the draws in idata, or give unanswered= a prior with lighter tails."
    )
    return [warn(message)]


def describe_priors(model: BiasModel, members: str) -> str:
    """Name the prior on psi and any for those who did not answer. `members` each have a psi."""
    text = f"The prior on psi is {_name_priors(model.priors)}."
    if model.outcomes_sharing_scale:
        text += f" The {members} share its scale."
    if any(model.unanswered_priors):
        if any(curve.unanswered_share for curve in model.curves.values()):
            name = _name_priors(model.unanswered_priors)
            text += f" The prior on the psi of not answering the follow-up is {name}."
        else:
            text += " Every contact answered."
    return f"{text} {PUBLISH_DESIGN_BASED}"


def format_probability(probability: float) -> str:
    """Return a probability to two decimals, but never as 0 or 1."""
    if probability > 0.99:
        return "over 0.99"
    if probability < 0.01:
        return "under 0.01"
    return f"{probability:.2f}"


def _name_priors(beliefs: tuple[Belief | None, ...]) -> str:
    """Name the prior that the outcomes have in common, or say that theirs differ."""
    if len(set(beliefs)) > 1:
        return "as given for each outcome"
    belief = beliefs[0]
    if belief == CENTRED:
        return "the empirical one, centred on the estimated psi"
    return "the empirical one" if isinstance(belief, str) else repr(belief)
