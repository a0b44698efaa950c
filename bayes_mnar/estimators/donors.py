"""Imputed values from donors, calibrated to the double-sampling estimate.

Each missing outcome is copied from a unit with a like prediction, so it is a value that occurs. The
donors' chances are tilted by exp(t y) until the imputed totals are those that the follow-up
estimates. Each data set draws these totals anew from their sampling distribution, which is what
makes Rubin's rules hold.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, special

from bayes_mnar.data.survey import SurveyDesign
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.numerics.compiled import Floats, Integers

_DONORS = 12
"""A recipient has this many among the recovered units, and as many among the respondents."""


class Totals:
    """Draws of the totals that data sets are to have. All outcomes share each cluster's shock."""

    def __init__(
        self,
        samples: Sequence[DoubleSample],
        design: SurveyDesign | None,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._design, self._rng = design, rng
        self._drawn = np.unique(np.concatenate([sample.drawn for sample in samples]))
        width = len(self._drawn if design is None else design.stages[0].stratum)
        self._shocks = rng.standard_normal((count, width))

    def of(self, sample: DoubleSample) -> tuple[Floats, float]:
        """For each data set, the sums of (weight x assisting term x y) over the units not drawn.

        The second value is the standard error of the first of these sums.
        """
        influence, drawn = sample.assisting * (sample.weights * sample.uncertain), sample.drawn
        centre = influence @ sample.completed - influence[:, drawn] @ sample.y[drawn]
        errors, shocks = sample.second_phase(influence), self._shocks
        if self._design is None:
            shocks = shocks[:, self._drawn.searchsorted(drawn)]
        else:
            errors = self._design.stages[0].totals(errors, drawn)
        if (missed := sample.allowance(influence[:1])[0]).any():
            # Events that the follow-up may have missed lie to one side, so their shocks are skewed.
            typical = influence.sum(axis=1) / influence[0].sum()
            errors = np.hstack([errors, np.outer(typical, np.sqrt(missed) * [-1, 1])])
            shocks = np.hstack([shocks, self._rng.exponential(size=(len(shocks), 2)) - 1])
        if len(shocks) > 1:  # The sets then average to the estimate, with an unbiased variance.
            shocks = shocks - shocks.mean(axis=0)
        return centre + shocks @ errors.T, float(np.linalg.norm(errors[0]))


def nearest(score: Floats, pool: Integers, rows: Integers, rng: np.random.Generator) -> Integers:
    """For each of `rows`, the donors around it in the order of `score`. Ties fall at random."""
    order = pool[np.lexsort((rng.random(len(pool)), score[pool]))]
    first, last = (score[order].searchsorted(score[rows], side) for side in ("left", "right"))
    size = min(_DONORS, len(pool))
    # Among enough tied donors the window stays within them, so that groups do not mix.
    tied = last - first >= size
    start = np.where(
        tied, rng.integers(first, np.maximum(last - size, first) + 1), (first + last - size) // 2
    )
    return order[np.clip(start, 0, len(pool) - size)[:, None] + np.arange(size)]


def tilted(y: Floats, terms: Floats, weights: Floats, total: Floats, give: Floats) -> Floats:
    """Donors' chances in proportion to exp(y t'terms), with t such that the totals are met.

    `y` has the shape (columns, recipients, donors), with a column for each of some categories, and
    `total` has a row for each. A slight penalty on t, `give`, keeps it finite where the donors
    cannot give those totals.
    """
    mass, penalty = weights / weights.sum(), linalg.block_diag(*[np.diag(give)] * len(y))
    # The donors' own means are taken out, which leaves the chances as they are.
    goal = total / weights.sum() - y.mean(axis=2) @ (terms * mass).T
    goal = (goal - goal.mean(axis=0) if len(y) > 1 else goal).ravel()  # Shares add up to 1.
    y, point = y - y.mean(axis=2, keepdims=True), np.zeros(len(goal))

    def state(at: Floats) -> tuple[float, Any]:
        logs = np.einsum("ci,cik->ik", at.reshape(len(y), -1) @ terms, y)
        norm = special.logsumexp(logs, axis=1)
        return mass @ norm - at @ goal + at @ penalty @ at / 2, np.exp(logs - norm[:, None])

    value, chances = state(point)
    for _ in range(50):
        mean = np.einsum("ik,cik->ci", chances, y)
        covariance = np.einsum("cik,dik->cdi", y * chances, y) - mean * mean[:, None]
        gradient = (mean @ (terms * mass).T).ravel() - goal + penalty @ point
        curvature = np.block([[(terms * (mass * v)) @ terms.T for v in row] for row in covariance])
        step = np.linalg.solve(curvature + penalty, gradient)
        if step @ gradient < 1e-9:
            break
        while (trial := state(point - step))[0] > value and np.abs(step).max() > 1e-9:
            step /= 2
        point, (value, chances) = point - step, trial
    return chances


def chosen(donors: Integers, chances: Floats, rng: np.random.Generator) -> Integers:
    """One of each recipient's donors."""
    pick = (chances.cumsum(axis=1)[:, :-1] < rng.random((len(donors), 1))).sum(axis=1)
    return donors[np.arange(len(donors)), pick]
