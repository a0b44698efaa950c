"""A round step of the outcome, so that reports can state psi as an odds ratio for that step."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayes_mnar.model.selection import Labels, name_levels

if TYPE_CHECKING:
    from bayes_mnar.model.terms import Terms

_MAX_LOG_ODDS_RATIO = 700
"""Keeps the odds ratio from overflowing."""
_ROUNDING_ERROR = 1e-9


class OutcomeStep(NamedTuple):
    """A rise in the one term of z, and the same in words, such as "a doubling of income"."""

    size: float
    words: str

    def format_odds_ratio(self, psi: float) -> str:
        """Format exp(size * psi), the factor by which the step multiplies the odds of missing."""
        ratio = math.exp(min(self.size * psi, _MAX_LOG_ODDS_RATIO))
        return f"{ratio:,.2f}" if 0.1 <= ratio < 1000 else f"{ratio:.2g}"


def choose_outcome_step(terms: Terms, labels: Labels = None) -> OutcomeStep | None:
    """Choose the step of the outcome for which to report an odds ratio.

    It is the change of level for a binary outcome, and a doubling under a logarithm. Otherwise it
    is a round number up to one standard deviation, and at least 1 for a discrete outcome. There is
    none unless z is the outcome alone and the link is the logit.
    """
    model = terms.model
    if terms.names["psi"] != (model.response,) or not model.g.is_logit:
        return None
    if model.family == "bernoulli":
        low, high = name_levels(model, labels)
        return OutcomeStep(1.0, f"{model.outcome} = {high} rather than {low}")
    if model.transform and model.transform.name in ("log", "log2", "log10"):
        log_of_two = float(model.to_response(np.array(2.0)))
        return OutcomeStep(log_of_two, f"a doubling of {model.outcome}")
    size = _round_down(terms.spread)
    if model.outcome_family.is_discrete:
        size = max(size, 1.0)
    return OutcomeStep(size, f"a rise of {size:,.10g} in {model.response}")


def _round_down(value: float) -> float:
    """Round a positive number down to 1, 2 or 5 times a power of ten."""
    power_of_ten = 10.0 ** math.floor(math.log10(value))
    limit = value * (1 + _ROUNDING_ERROR)
    return power_of_ten * max(digit for digit in (1, 2, 5) if digit * power_of_ten <= limit)
