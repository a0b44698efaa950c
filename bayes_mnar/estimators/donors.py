"""Imputed values from donors, calibrated to the double-sampling estimate.

Each missing outcome is copied from a unit with a similar prediction, so it is a value that occurs.
The donors' probabilities are tilted by exp(t y) until the imputed totals are those that the
follow-up estimates. Each data set draws these totals anew from their sampling distribution, which
is what makes Rubin's rules hold. `analysis.hot_deck` puts these steps together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayes_mnar.data.survey import SurveyDesign
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.newton import NewtonStep, maximise

_N_DONORS = 12
"""A recipient has this many among the recovered units, and as many among the respondents."""
_TILTING_TOLERANCE = 1e-9
_MAX_TILTING_ITERATIONS = 50


class DrawnTotals(NamedTuple):
    """The totals that the imputed values of each data set are to have."""

    totals: Floats
    """Of shape (data sets, assisting terms)."""
    se: float
    """The standard error of the first total, which is the weighted sum of y itself."""


class TotalsSampler:
    """A sampler of the totals that the imputed data sets are to have.

    It draws a standard normal shock for each of `n_sets` data sets and each first-stage cluster, or
    without a survey design each drawn unit. All the `samples` share these shocks, so that the
    totals of several outcomes are correlated as their estimates are.
    """

    def __init__(
        self,
        samples: Sequence[DoubleSample],
        design: SurveyDesign | None,
        n_sets: int,
        rng: np.random.Generator,
    ) -> None:
        self._design = design
        self._rng = rng
        self._drawn = np.unique(np.concatenate([sample.drawn for sample in samples]))
        n_clusters = len(self._drawn if design is None else design.stages[0].stratum)
        self._shocks = rng.standard_normal((n_sets, n_clusters))

    def draw_totals(self, sample: DoubleSample) -> DrawnTotals:
        """Draw the sums of (weight x assisting term x y) over the second phase's undrawn units.

        Each draw is the double-sampling estimate of those sums, plus each cluster's part in their
        error times its shock.
        """
        drawn = sample.drawn
        influence = sample.assisting_terms * (sample.weights * sample.in_second_phase)
        estimate = influence @ sample.completed - influence[:, drawn] @ sample.y[drawn]

        errors = sample.compute_second_phase_errors(influence)
        shocks = self._shocks
        if self._design is None:
            shocks = shocks[:, self._drawn.searchsorted(drawn)]
        else:
            errors = self._design.stages[0].sum_by_cluster(errors, drawn)

        unseen_variance = sample.compute_unseen_variance(influence[:1])[0]
        if unseen_variance.any():
            # Events that the follow-up may have missed lie to one side, so their shocks are skewed.
            mean_terms = influence.sum(axis=1) / influence[0].sum()
            below_and_above = np.sqrt(unseen_variance) * np.array([-1, 1])
            errors = np.hstack([errors, np.outer(mean_terms, below_and_above)])
            shocks = np.hstack([shocks, self._rng.exponential(size=(len(shocks), 2)) - 1])
        if len(shocks) > 1:  # The sets then average to the estimate, with an unbiased variance.
            shocks = shocks - shocks.mean(axis=0)
        return DrawnTotals(estimate + shocks @ errors.T, float(np.linalg.norm(errors[0])))


def find_nearest_donors(
    score: Floats, pool: Integers, recipients: Integers, rng: np.random.Generator
) -> Integers:
    """Return each recipient's donors, of shape (recipients, donors).

    For each of the `recipients` they are a window of the `pool`, sorted by `score` and
    centred on the recipient's own score. Ties are broken at random.
    """
    sorted_pool = pool[np.lexsort((rng.random(len(pool)), score[pool]))]
    sorted_scores = score[sorted_pool]
    ties_start = sorted_scores.searchsorted(score[recipients], "left")
    ties_end = sorted_scores.searchsorted(score[recipients], "right")
    n_donors = min(_N_DONORS, len(pool))

    # Among enough tied donors the window stays within them, so that groups do not mix.
    has_enough_ties = ties_end - ties_start >= n_donors
    start_among_ties = rng.integers(ties_start, np.maximum(ties_end - n_donors, ties_start) + 1)
    centred_start = (ties_start + ties_end - n_donors) // 2
    start = np.where(has_enough_ties, start_among_ties, centred_start)
    start = np.clip(start, 0, len(pool) - n_donors)
    return sorted_pool[start[:, None] + np.arange(n_donors)]


def tilt_donor_probabilities(
    y: Floats, terms: Floats, weights: Floats, target_totals: Floats, ridge: Floats
) -> Floats:
    """Return donor probabilities in proportion to exp(y t'terms), with t set to meet the totals.

    Parameters
    ----------
    y : array of shape (columns, recipients, donors)
        The donors' values. A categorical outcome has a column for each category's indicator.
    terms : array of shape (terms, recipients)
        The recipients' terms.
    weights : array of shape (recipients,)
        Their weights.
    target_totals : array of shape (columns, terms)
        What the weighted sums of each term times the expected imputed value are to be.
    ridge : array of shape (terms,)
        A slight ridge penalty on t, which keeps it finite where the donors cannot meet the totals.

    Returns
    -------
    array of shape (recipients, donors)
        Each row adds up to 1.
    """
    n_columns = len(y)
    shares = weights / weights.sum()
    # The donors' own means are taken out, which leaves the probabilities as they are.
    target_means = target_totals / weights.sum() - y.mean(axis=2) @ (terms * shares).T
    if n_columns > 1:  # The categories' shares add up to 1.
        target_means = target_means - target_means.mean(axis=0)
    tilting = _Tilting(
        y=y - y.mean(axis=2, keepdims=True),
        terms=terms,
        shares=shares,
        target_means=target_means.ravel(),
        penalty=linalg.block_diag(*[np.diag(ridge)] * n_columns),
    )
    # The last iterate serves even without convergence: the caller checks how far the totals miss.
    maximum = maximise(
        tilting.find_step,
        np.zeros(target_means.size),
        tolerance=_TILTING_TOLERANCE,
        max_iterations=_MAX_TILTING_ITERATIONS,
    )
    return maximum.step.probabilities


def draw_donors(donors: Integers, probabilities: Floats, rng: np.random.Generator) -> Integers:
    """Draw one donor for each recipient. Both arrays have the shape (recipients, donors)."""
    uniforms = rng.random((len(donors), 1))
    column = (probabilities.cumsum(axis=1)[:, :-1] < uniforms).sum(axis=1)
    return donors[np.arange(len(donors)), column]


@dataclass(frozen=True, eq=False)
class _TiltingStep(NewtonStep):
    """A Newton step in t, with the donors' probabilities at the point where it starts."""

    probabilities: Floats


@dataclass(frozen=True, eq=False)
class _Tilting:
    """The concave problem whose maximum in t meets the totals.

    The objective is ``t'target_means - sum_i share_i log sum_k exp(y_ik t'terms_i) - t'Pt / 2``,
    over recipients i and their donors k, with the penalty P. The vector t holds each column's
    coefficients in turn.
    """

    y: Floats
    """Of shape (columns, recipients, donors)."""
    terms: Floats
    shares: Floats
    """The recipients' weights, scaled to add up to 1."""
    target_means: Floats
    penalty: Floats

    def find_step(self, t: Floats) -> _TiltingStep:
        """Return the objective at t, and the Newton step from there."""
        y, terms, shares = self.y, self.terms, self.shares
        exponents = np.einsum("ci,cik->ik", t.reshape(len(y), -1) @ terms, y)
        log_normalisers = special.logsumexp(exponents, axis=1)
        probabilities = np.exp(exponents - log_normalisers[:, None])
        value = t @ self.target_means - shares @ log_normalisers - t @ self.penalty @ t / 2

        mean = np.einsum("ik,cik->ci", probabilities, y)
        covariance = np.einsum("cik,dik->cdi", y * probabilities, y) - mean * mean[:, None]
        gradient = self.target_means - (mean @ (terms * shares).T).ravel() - self.penalty @ t
        curvature = np.block(
            [[(terms * (shares * entry)) @ terms.T for entry in row] for row in covariance]
        )
        direction = np.linalg.solve(curvature + self.penalty, gradient)
        return _TiltingStep(value, direction, float(direction @ gradient), probabilities)
