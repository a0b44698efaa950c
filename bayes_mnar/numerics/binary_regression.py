"""Newton's method for a binary regression: the compiled fit behind tests, designs and simulations.

It maximises the sum over units of ``successes log(pi) + failures log(1 - pi)``, where
``g(pi) = offset + coefficients @ terms``. With counts of 0 and 1 that is an ordinary likelihood.
With expected counts it is the expected log likelihood of the paper's Lemma 3.

Terms should be whitened (see `model.basis`), since a term counts as redundant when its pivot is
small beside the largest. Fits that need not be compiled use `numerics.newton`.
"""

from typing import NamedTuple

import numpy as np

from bayes_mnar.numerics.compiled import Flags, Floats, exp_negative, inlined, kernel, subroutine
from bayes_mnar.numerics.links import LOGIT, compute_link_terms, compute_logit_terms
from bayes_mnar.numerics.matrices import (
    UNITS_PER_BLOCK,
    cross_product,
    dot,
    fill_linear_predictor,
    invert_in_place,
)

_MAX_ITERATIONS = 100
_REDUNDANT_PIVOT = 1e-10
"""At the start, a term with a relative pivot below this is a combination of the others."""
_VANISHED_PIVOT = 1e-15
"""Later, a term is left out only when separation has taken all its curvature."""
_SEPARATED_VARIANCE_RATIO = 1e4
"""A separated coefficient's variance grows without bound while the likelihood levels off."""
_ROUNDING_ERROR = 1e-12
"""A relative fall in the log likelihood that is not held against a step."""
_MAX_STEP = 50.0
"""The longest change of one coefficient in a step, until the coefficients are twice as large."""
_MAX_STRIDE = 12.0
"""The most Newton steps that are taken at once under separation."""


class BinaryData(NamedTuple):
    """The data of a binary regression. All but `link` and `terms` have a value for each unit."""

    link: int
    """The link's code."""
    terms: Floats
    """Of shape (terms, units)."""
    successes: Floats
    failures: Floats
    offset: Floats


class BinaryFit(NamedTuple):
    """The maximum likelihood fit of a binary regression."""

    coefficients: Floats
    log_likelihood: float
    covariance: Floats
    """The inverse of the observed information, with zeros for the terms that were left out."""
    is_estimable: Flags
    """For each term, whether it is not redundant."""
    is_separated: Flags
    """For each term, whether its coefficient runs to infinity."""
    converged: bool


class NestedFits(NamedTuple):
    """The likelihood ratio statistic of two nested models, and the fit of the larger one."""

    statistic: float
    full: BinaryFit
    converged: bool
    """Whether both fits did."""


@kernel
def fit_binary(data: BinaryData, start: Floats, tolerance: float) -> BinaryFit:
    """Fit from the coefficients `start`, until the Newton decrement is below `tolerance`."""
    # The two attempts share one call, so that Newton's method is compiled only once.
    for attempt in range(2):
        fit = _fit_from(data, start, tolerance)
        if attempt == 0:
            first_fit = fit
        if fit.converged or not start.any():
            break
        # A warm start can put a rare group far on the wrong side, where steps only swing about.
        start = np.zeros(len(start))
    return fit if fit.converged else first_fit


@kernel
def fit_nested_models(
    data: BinaryData, n_null_terms: int, start: Floats, tolerance: float
) -> NestedFits:
    """Fit the null model of the first `n_null_terms` terms from `start`, and then the full one."""
    null_terms = data.terms[:n_null_terms]
    null_data = BinaryData(data.link, null_terms, data.successes, data.failures, data.offset)
    null = fit_binary(null_data, start, tolerance)

    # A separated null fit is so far out that the information there would hide terms.
    null_coefficients = start if null.is_separated.any() else null.coefficients
    full_start = np.zeros(len(data.terms))
    for j in range(n_null_terms):
        full_start[j] = null_coefficients[j]
    full = fit_binary(data, full_start, tolerance)

    statistic = max(2 * (full.log_likelihood - null.log_likelihood), 0.0)
    return NestedFits(statistic, full, full.converged and null.converged)


@inlined
def _fit_from(data: BinaryData, start: Floats, tolerance: float) -> BinaryFit:
    """Take Newton steps from one start, and halve any step that overshoots."""
    terms = data.terms
    n_terms, n_units = terms.shape
    n_trials, is_bernoulli_logit = _count_trials(data)
    eta, slope, curvature = np.empty(n_units), np.empty(n_units), np.empty(n_units)

    coefficients = start.copy()
    last_step = start.copy()  # So a start that overshoots is halved like any step.
    newton_step = np.empty(n_terms)
    covariance = np.zeros((n_terms, n_terms))
    first_variance = np.zeros(n_terms)
    is_estimable = np.ones(n_terms, np.bool_)
    has_curvature = np.ones(n_terms, np.bool_)
    maximum = -np.inf
    decrement = 0.0
    previous_decrement = np.inf
    may_stride = data.link == LOGIT
    converged = False

    for _ in range(_MAX_ITERATIONS):
        fill_linear_predictor(terms, coefficients, data.offset, eta)
        if is_bernoulli_logit:
            log_likelihood = _compute_bernoulli_logit(eta, data.successes, slope, curvature)
        else:
            log_likelihood = compute_binary_likelihood(data, eta, slope, curvature)

        is_first = maximum == -np.inf
        has_overshot = not log_likelihood >= maximum - _ROUNDING_ERROR * abs(maximum)
        if not has_overshot:
            min_pivot = _REDUNDANT_PIVOT if is_first else _VANISHED_PIVOT
            covariance = cross_product(terms, curvature)
            has_curvature = is_estimable.copy()
            invert_in_place(covariance, has_curvature, min_pivot)
            decrement = _fill_newton_step(terms, slope, covariance, newton_step)
            lost_terms = is_estimable & ~has_curvature
            slope_left = _find_slope_left(terms, slope, curvature, newton_step, lost_terms)
            # The 3 keeps the bound above the slope that a nearly collinear term has by chance.
            has_overshot = slope_left > 3 * np.sqrt(min_pivot) * n_trials
        if has_overshot:
            _take_back_half(last_step, coefficients)
            may_stride = False
            continue

        maximum = log_likelihood
        if is_first:
            for j in range(n_terms):
                is_estimable[j] = has_curvature[j]
                first_variance[j] = covariance[j, j]
        stride = _choose_stride(decrement, previous_decrement, tolerance) if may_stride else 1.0
        previous_decrement = decrement
        _take_step(newton_step, stride, coefficients, last_step)
        if decrement < tolerance:
            maximum = log_likelihood + decrement / 2  # What the last step gains.
            converged = True
            break

    is_separated = _find_separated(is_estimable, has_curvature, covariance, first_variance)
    return BinaryFit(coefficients, maximum, covariance, is_estimable, is_separated, converged)


@subroutine
def _count_trials(data: BinaryData) -> tuple[float, bool]:
    """Return the number of trials, and whether this is a logit with one trial for each unit."""
    successes, failures = data.successes, data.failures
    n_trials = 0.0
    departure = 0.0
    for i in range(len(successes)):
        n_trials += successes[i] + failures[i]
        departure += abs(successes[i] * failures[i]) + abs(successes[i] + failures[i] - 1)
    return n_trials, data.link == LOGIT and departure == 0


@kernel
def compute_binary_likelihood(
    data: BinaryData, eta: Floats, slope: Floats, curvature: Floats
) -> float:
    """Return the log likelihood at the linear predictor eta.

    Each unit's first derivative in eta is written to `slope`, and minus its second to `curvature`.
    """
    successes, failures = data.successes, data.failures
    total = 0.0
    if data.link == LOGIT:  # One loop, so that the link's terms never leave the registers.
        for i in range(len(eta)):
            unit = compute_logit_terms(eta[i])
            total += successes[i] * unit.log_pi + failures[i] * unit.log_complement
            slope[i] = successes[i] * unit.slope_pi + failures[i] * unit.slope_complement
            curvature[i] = (successes[i] + failures[i]) * unit.curvature_pi
        return total
    link = compute_link_terms(data.link, eta)
    for i in range(len(eta)):
        total += successes[i] * link.log_pi[i] + failures[i] * link.log_complement[i]
        slope[i] = successes[i] * link.slope_pi[i] + failures[i] * link.slope_complement[i]
        curvature[i] = (
            successes[i] * link.curvature_pi[i] + failures[i] * link.curvature_complement[i]
        )
    return total


@subroutine
def _compute_bernoulli_logit(
    eta: Floats, response: Floats, slope: Floats, curvature: Floats
) -> float:
    """Do the work of `compute_binary_likelihood` for the logit link and a response of 0 or 1.

    A unit's log likelihood is then ``min(s, 0) - log(1 + exp(-|eta|))``, where s is eta for a
    success and -eta for a failure. The factors of a block are multiplied and share one logarithm.
    """
    total = 0.0
    for start in range(0, len(eta), UNITS_PER_BLOCK):
        block = slice(start, start + UNITS_PER_BLOCK)
        block_eta, block_response = eta[block], response[block]
        block_slope, block_curvature = slope[block], curvature[block]
        for i in range(len(block_eta)):  # The curvature holds the odds until the next loop.
            block_curvature[i] = exp_negative(-abs(block_eta[i]))
        product = 1.0
        for i in range(len(block_eta)):
            odds = block_curvature[i]
            sign = 2 * block_response[i] - 1
            signed_eta = block_eta[i] * sign
            larger_probability = 1 / (1 + odds)
            product *= 1 + odds
            total += min(signed_eta, 0.0)
            block_slope[i] = sign * larger_probability * (odds if signed_eta > 0 else 1.0)
            block_curvature[i] = odds * larger_probability * larger_probability
        total -= np.log(product)
    return total


@subroutine
def _fill_newton_step(terms: Floats, slope: Floats, covariance: Floats, step: Floats) -> float:
    """Fill `step` with the covariance times the gradient, and return the Newton decrement."""
    gradient = np.empty(len(terms))
    for j in range(len(terms)):
        gradient[j] = dot(slope, terms[j])
    for j in range(len(terms)):
        step[j] = dot(covariance[j], gradient)
    return dot(step, gradient)


@subroutine
def _find_slope_left(
    terms: Floats, slope: Floats, curvature: Floats, step: Floats, lost_terms: Flags
) -> float:
    """Return the steepest slope that `step` leaves along the terms that have lost their curvature.

    A redundant or separated term has neither curvature nor slope. A small group that a step has
    thrown far to the wrong side has no curvature either, and only its slope tells it apart.
    """
    if not lost_terms.any():
        return 0.0
    change_in_eta = np.empty(len(slope))
    fill_linear_predictor(terms, step, np.zeros(len(slope)), change_in_eta)
    steepest = 0.0
    for j in range(len(terms)):
        if lost_terms[j]:
            total = 0.0
            for i in range(len(slope)):
                total += (slope[i] - curvature[i] * change_in_eta[i]) * terms[j, i]
            steepest = max(steepest, abs(total))
    return steepest


@inlined
def _choose_stride(decrement: float, previous_decrement: float, tolerance: float) -> float:
    """Return how many Newton steps to take at once.

    Under separation each step of a logit fit divides a small decrement by e, so the ratio of two
    decrements is near 0.37 and the number of steps still needed is known.
    """
    is_small = tolerance < decrement < 0.3
    falls_by_e = 0.33 < decrement / previous_decrement < 0.41
    if is_small and falls_by_e:
        return min(1.0 + np.log(decrement / tolerance), _MAX_STRIDE)
    return 1.0


@subroutine
def _take_step(newton_step: Floats, stride: float, coefficients: Floats, taken: Floats) -> None:
    """Move the coefficients by up to `stride` Newton steps, and write that move to `taken`."""
    longest = 0.0
    limit = _MAX_STEP
    for j in range(len(coefficients)):
        longest = max(longest, abs(newton_step[j]))
        # Groups that lie just apart are separated only by very large coefficients.
        limit = max(limit, abs(coefficients[j]) / 2)
    for j in range(len(coefficients)):
        taken[j] = newton_step[j] * min(stride, limit / longest)
        coefficients[j] += taken[j]


@subroutine
def _take_back_half(step: Floats, coefficients: Floats) -> None:
    for j in range(len(step)):
        step[j] /= 2
        coefficients[j] -= step[j]


@subroutine
def _find_separated(
    is_estimable: Flags, has_curvature: Flags, covariance: Floats, first_variance: Floats
) -> Flags:
    """Mark the estimable terms whose variance has grown without bound during the fit."""
    is_separated = np.zeros(len(is_estimable), np.bool_)
    for j in range(len(is_estimable)):
        has_grown = covariance[j, j] > _SEPARATED_VARIANCE_RATIO * first_variance[j]
        is_separated[j] = is_estimable[j] and (has_grown or not has_curvature[j])
    return is_separated
