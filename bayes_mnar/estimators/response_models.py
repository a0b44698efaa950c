"""Logistic models of who gives an outcome, whose probabilities serve as those of a further phase.

Throughout, `terms` has the shape (terms, units), and the event and the weights have a value for
each unit. A unit of weight 0 is left out of the fit, but still gets a probability.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.errors import FitError
from bayes_mnar.estimators.double_sample import scale_terms
from bayes_mnar.model.whitening import compute_weighted_whitener
from bayes_mnar.numerics.balancing import solve_balancing_equations
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.links import LOGIT
from bayes_mnar.numerics.newton import NewtonStep, maximise

MAX_RESPONSE_MODEL_ROWS = 50_000
"""A model that serves precision alone is fitted to no more rows than this."""
_MIN_PROBABILITY = 0.02
_MAX_PRIOR_VARIANCE = 2.5**2
"""The largest prior variance of a scaled coefficient (Gelman, Jakulin, Pittau and Su 2008)."""
_MAX_UPDATES_PER_TERM = 20


class ResponseModel(NamedTuple):
    """The data that `fit_shrunk_probabilities` is fitted to. Replicate weights fit it again."""

    terms: Floats
    """Shape (terms, units)."""
    event: Flags
    """Whether each unit passed this step, such as being reached or answering."""
    weights: Floats
    """Each unit's weight, which is 0 outside the fit."""
    applies_to: Flags | None = None
    """The units that have to pass this step, if not all do."""

    def fit(self) -> Floats:
        """Return each unit's probability, which is 1 where the model does not apply."""
        probabilities = fit_shrunk_probabilities(self.terms, self.event, self.weights)
        if self.applies_to is None:
            return probabilities
        return np.where(self.applies_to, probabilities, 1.0)


def fit_probabilities(terms: Floats, event: Flags, weights: Floats) -> Floats:
    """Return every unit's probability of the event, by weighted logistic regression.

    No intercept is added. Small probabilities are raised to a floor. If the fit does not converge,
    `fit_shrunk_probabilities` takes its place.
    """
    rows = _choose_rows(weights)
    row_weights = weights[rows]
    whitening = compute_weighted_whitener(terms[:, rows], row_weights)
    whitened_terms = whitening @ terms[:, rows]
    successes = row_weights * event[rows]
    data = BinaryData(
        LOGIT, whitened_terms, successes, row_weights - successes, np.zeros(len(rows))
    )
    fit = fit_binary(data, np.zeros(len(whitened_terms)), 1e-8)
    if not fit.converged:
        return fit_shrunk_probabilities(terms, event, weights)
    log_odds = (fit.coefficients @ whitening) @ terms
    event_rate = successes.sum() / row_weights.sum()
    return np.maximum(special.expit(log_odds), _choose_floor(event_rate))


def fit_shrunk_probabilities(terms: Floats, event: Flags, weights: Floats) -> Floats:
    """Return every unit's probability of the event, by empirical Bayes logistic regression.

    An intercept is added, and each other coefficient is shrunk as far as its evidence is weak. The
    probabilities move smoothly from one rate for everybody, where no term stands out from the
    noise, to the unpenalised fit. They are finite under separation, and with more terms than
    events. Small probabilities are raised to a floor.
    """
    rows = _choose_rows(weights)
    event_rate = _compute_event_rate(event, weights)
    selected_terms = _select_and_scale_terms(terms, event, weights)
    if len(selected_terms) == 1:
        return np.full(len(weights), event_rate)
    coefficients = _fit_ridge_logistic(
        selected_terms[:, rows], event[rows], weights[rows], event_rate
    )
    return np.maximum(special.expit(coefficients @ selected_terms), _choose_floor(event_rate))


def make_replicate_refitter(
    terms: Floats, event: Flags, weights: Floats
) -> Callable[[Floats], Floats]:
    """Return a function that refits `fit_shrunk_probabilities` for replicate weights.

    The shrinkage stays that of the full sample. The function takes multipliers of the weights, of
    shape (replicates, units with a positive weight). In the same shape it returns the new
    probabilities as multiples of the old.
    """
    rows = np.flatnonzero(weights > 0)
    floor = _choose_floor(_compute_event_rate(event, weights))
    row_terms = _select_and_scale_terms(terms, event, weights)[:, rows]
    row_weights, row_events = weights[rows], event[rows]
    penalty = _build_unit_penalty(len(row_terms))
    event_totals = row_terms @ (row_weights * row_events)
    full_sample = solve_balancing_equations(
        row_terms, row_weights[None], event_totals[None], penalty, logistic=True
    )

    def compute_ratios(multipliers: Floats) -> Floats:
        """Return the replicates' probabilities over those of the full sample."""
        replicate_weights = multipliers * row_weights
        if len(row_terms) == 1:
            refitted = (replicate_weights @ row_events / replicate_weights.sum(axis=1))[:, None]
        else:
            refitted = solve_balancing_equations(
                row_terms,
                replicate_weights,
                replicate_weights @ (row_terms * row_events).T,
                penalty,
                full_sample.coefficients,
                logistic=True,
            ).fitted
        return np.maximum(refitted, floor) / np.maximum(full_sample.fitted, floor)

    return compute_ratios


def _fit_ridge_logistic(terms: Floats, event: Flags, weights: Floats, event_rate: float) -> Floats:
    """Return the posterior mode of a weighted logistic regression, starting from `event_rate`.

    The first term is the intercept, which is free. The other coefficients are standard normal.
    """
    penalty = np.diag(_build_unit_penalty(len(terms)))

    def compute_log_posterior(coefficients: Floats) -> float:
        eta = coefficients @ terms
        log_likelihood = weights @ (event * eta - np.logaddexp(0, eta))
        return float(log_likelihood - coefficients @ penalty @ coefficients / 2)

    def find_step(coefficients: Floats) -> NewtonStep:
        probability = special.expit(coefficients @ terms)
        gradient = terms @ (weights * (event - probability)) - penalty @ coefficients
        information = (terms * (weights * probability * (1 - probability))) @ terms.T
        direction = np.linalg.solve(information + penalty, gradient)
        return NewtonStep(compute_log_posterior(coefficients), direction, direction @ gradient)

    start = np.append(special.logit(event_rate), np.zeros(len(terms) - 1))
    maximum = maximise(
        find_step, start, tolerance=1e-9, max_iterations=100, objective=compute_log_posterior
    )
    if not maximum.converged:
        raise FitError(
            "The model of who answers the follow-up did not converge. Check the covariates for "
            "extreme values."
        )
    return maximum.point


def _select_and_scale_terms(terms: Floats, event: Flags, weights: Floats) -> Floats:
    """Return an intercept and the terms that stand out from the noise, as (terms, units).

    Each is multiplied by its coefficient's prior standard deviation, which then becomes 1.
    """
    rows = _choose_rows(weights)
    event_rate = _compute_event_rate(event, weights)
    row_weights = weights[rows]
    row_terms = scale_terms(terms, rows)
    centred = row_terms - (row_terms @ row_weights / row_weights.sum())[:, None]
    score = centred @ (row_weights * (event[rows] - event_rate))
    information = event_rate * (1 - event_rate) * (centred * row_weights) @ centred.T

    prior_variances = _estimate_prior_variances(score, information)
    is_selected = prior_variances > 0
    prior_sds = np.sqrt(prior_variances[is_selected])
    return np.vstack([np.ones(len(weights)), scale_terms(terms[is_selected]) * prior_sds[:, None]])


def _estimate_prior_variances(score: Floats, information: Floats) -> Floats:
    """Return each coefficient's prior variance, which is 0 for a term that is left out.

    This is Tipping and Faul's (2003) ascent of the marginal likelihood. The likelihood is taken as
    normal, with this `score` and `information` at one rate for everybody. Each step updates the one
    variance that gains most. A term enters once its squared z-score passes what the best of so many
    useless ones would have (Foster and George 1994), so that noise does not alter the paper's test.
    """
    n_terms = len(score)
    threshold = max(2.0, 2 * np.log(n_terms))
    variances = np.zeros(n_terms)
    for _ in range(_MAX_UPDATES_PER_TERM * n_terms):
        # Each term's information and score, given the terms that are in the model.
        active = np.flatnonzero(variances)
        precision = information[np.ix_(active, active)] + np.diag(1 / variances[active])
        on_active = np.linalg.solve(precision, information[active])
        information_left = np.diag(information) - np.sum(information[active] * on_active, axis=0)
        score_left = score - score[active] @ on_active

        # The same as if the term itself were not in the model: Tipping and Faul's s and q.
        self_shrinkage = 1 - variances * information_left
        sparsity = np.maximum(information_left / self_shrinkage, 1e-9)
        quality = score_left / self_shrinkage

        optimal = np.clip((quality**2 / threshold - sparsity) / sparsity**2, 0, _MAX_PRIOR_VARIANCE)
        best_evidence = _compute_evidence(optimal, sparsity, quality, threshold)
        gains = best_evidence - _compute_evidence(variances, sparsity, quality, threshold)
        term = np.argmax(gains)
        if gains[term] < 1e-7:
            break
        variances[term] = optimal[term]
    return variances


def _compute_evidence(
    variances: Floats, sparsity: Floats, quality: Floats, threshold: float
) -> Floats:
    """Return twice what each term adds to the log marginal likelihood, at these prior variances.

    The penalty for the term's complexity is multiplied by `threshold`.
    """
    gain_in_fit = variances * quality**2 / (1 + variances * sparsity)
    return gain_in_fit - threshold * np.log1p(variances * sparsity)


def _choose_rows(weights: Floats) -> Integers:
    """Return the units with a positive weight, or a fixed random subset if there are too many."""
    rows = np.flatnonzero(weights > 0)
    if len(rows) > MAX_RESPONSE_MODEL_ROWS:
        return np.random.default_rng(0).choice(rows, MAX_RESPONSE_MODEL_ROWS, replace=False)
    return rows


def _compute_event_rate(event: Flags, weights: Floats) -> float:
    return float(weights @ event / weights.sum())


def _choose_floor(event_rate: float) -> float:
    """Return the least probability that a unit is given, which is lower for a rare event."""
    return min(_MIN_PROBABILITY, event_rate / 5)


def _build_unit_penalty(n_terms: int) -> Floats:
    """Return a ridge penalty of 1 on every term but the first, which is the intercept."""
    return np.append(0.0, np.ones(n_terms - 1))
