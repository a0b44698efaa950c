"""The wave after which a design is expected to stop, if it stops for precision.

The rule is that of `analysis.hypothesis.advice`, applied here to predicted standard errors.
"""

from __future__ import annotations

from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from bayes_mnar.design.estimate_objective import compute_estimate_se
from bayes_mnar.design.request import MIN_NARROWING

if TYPE_CHECKING:
    from bayes_mnar.design.design import Design


def predict_share_spent(design: Design) -> float:
    """Return the share of the budget that is spent by the first wave that is precise enough."""
    by_outcome = [design.of(outcome) for outcome in design.outcomes]
    final_se = np.array([outcome.se for outcome in by_outcome])
    wanted_margin = design.request.margin or 0.0
    for share in accumulate(design.request.waves[:-1]):
        se = np.array([_predict_se(outcome, share) for outcome in by_outcome])
        is_near_final = np.all(final_se > (1 - MIN_NARROWING) * se)
        if is_near_final or np.all(design.critical_value * se < wanted_margin):
            return share
    return 1.0


def _predict_se(design: Design, share: float) -> float:
    """Return one outcome's standard error once this share of the contacts has gone out."""
    return compute_estimate_se(design.problem, design.rule, design.risk.weights, share)
