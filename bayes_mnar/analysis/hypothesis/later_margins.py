"""An estimate's margin of error after more contacts, predicted from the answers so far.

Only the follow-up's part of the variance shrinks as its information grows, and that part is the
variance of the estimated bias. `advice` uses this for the planned waves, and for larger budgets.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.analysis.wave_information import list_larger_follow_ups
from bayes_mnar.design.request import MIN_ANSWERS
from bayes_mnar.display import format_number
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.numerics.compiled import Floats

ORDINARY_CRITICAL_VALUE = float(special.ndtri(0.975))
_ANSWERS_PER_SQUARED_SKEWNESS = 10
"""Cochran's rule for a plain normal interval has 25, and our intervals allow for skewness."""


def count_answers_for_stop(follow_up: FollowUp) -> int:
    """Return the fewest answers on whose precision the waves of one outcome may stop early.

    Answers that lack a skewed outcome's large values give both a short interval and a low estimate,
    and a stop would select just those cases. The skewness is the respondents', so that this number
    does not depend on the answers. A rare event has its own allowance in the interval.
    """
    study = follow_up.study
    known = pd.Series(study.raw[~study.missing])
    if follow_up.is_tracing or known.nunique() <= 2:
        return MIN_ANSWERS
    return max(math.ceil(_ANSWERS_PER_SQUARED_SKEWNESS * known.skew() ** 2), MIN_ANSWERS)


class Margin(NamedTuple):
    """A margin of error, and the two parts of its square, each over the squared critical value."""

    now: float
    first_phase_part: float
    follow_up_part: float

    @classmethod
    def from_row(cls, row: pd.Series, critical_value: float) -> "Margin":
        """Split the margin in a `row` of the table of estimates, which has this critical value."""
        margin = (row["high"] - row["low"]) / 2
        bias_margin = (row["bias_high"] - row["bias_low"]) / 2
        follow_up_part = np.minimum(bias_margin, margin) ** 2
        first_phase_part = margin**2 - follow_up_part
        return cls(margin, first_phase_part / critical_value**2, follow_up_part / critical_value**2)

    def predict(self, growth: Floats, critical_values: Floats | float) -> Floats:
        """Return the margin once the follow-up's information has grown by each multiple."""
        return critical_values * np.sqrt(self.first_phase_part + self.follow_up_part / growth)

    def simulate(self, growth: Floats, n_answers: int, n_draws: int) -> Floats:
        """Return ordinary margins of shape (looks, draws), for a `growth` of shape (looks, 1).

        The variance of n answers has a relative error of about sqrt(2 / n), and a later one shares
        the part 1 / growth of it. The draws are evenly spaced quantiles of the difference.
        """
        scores = special.ndtri((np.arange(n_draws) + 0.5) / n_draws)
        log_change = scores * np.sqrt(2 / n_answers * (1 - 1 / growth))
        return self.predict(growth / np.exp(log_change), ORDINARY_CRITICAL_VALUE)


class Shortfall(NamedTuple):
    """A margin of error that the planned waves are predicted to miss."""

    margin: float
    n_contacts: int | None
    """The contacts in all that would reach it, or None if none would."""
    least_margin: float
    """The predicted margin if every reachable unit is contacted."""

    def describe(self) -> str:
        """Say what the margin would take, or that it is out of reach."""
        opening = f"Judging by the answers so far, a margin of error of {self.margin:g}"
        if self.n_contacts is None:
            return (
                f"{opening} is out of reach: contacting everyone would give about "
                f"{format_number(self.least_margin, digits=3)}."
            )
        return f"{opening} takes about {self.n_contacts:,} contacts in all, more than are planned."


def find_shortfall(follow_up: FollowUp, margin: Margin, wanted_margin: float) -> Shortfall | None:
    """Find the contacts that would reach the `wanted_margin`, at the answer rate seen so far.

    They go beyond the planned waves, after which intervals are ordinary ones. The result is None
    if the margin cannot be predicted.
    """
    if np.isnan(margin.follow_up_part):
        return None
    larger = list_larger_follow_ups(follow_up)
    margins = margin.predict(larger.growth, ORDINARY_CRITICAL_VALUE)
    if margins[-1] >= wanted_margin:
        return Shortfall(wanted_margin, None, float(margins[-1]))
    n_contacts = np.interp(-wanted_margin, -margins, larger.n_contacts)

    # Without the allowance for the looks, fewer than the planned contacts may do. But an interval
    # is an ordinary one only after a wave beyond them.
    final_probability = (follow_up.chances_ahead or (follow_up.approach,))[-1]
    n_planned = final_probability[follow_up.study.sample.contactable & ~follow_up.unreachable].sum()
    return Shortfall(wanted_margin, math.ceil(max(n_contacts, n_planned + 0.5)), float(margins[-1]))
