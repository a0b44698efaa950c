"""Newton's method for a binary regression: the one fit behind tests, designs and simulations.

Matrices have a row for each term, so that every inner loop runs along contiguous units. Terms
should be whitened (`model.basis.whitener`), since a term counts as redundant when its pivot is
small beside the largest.
"""

import numpy as np

from bayes_mnar.numerics.compiled import Flags, Floats, exp_negative, kernel
from bayes_mnar.numerics.links import LOGIT, link_terms, logit_terms

_ITERATIONS = 100
_BLOCK = 512
_REDUNDANT = 1e-10
# A separated coefficient's variance grows without bound while the likelihood levels off.
_RUNAWAY = 1e4


@kernel
def cross_product(terms: Floats, weight: Floats) -> Floats:
    """The sum over units of weight v v'."""
    size, count = terms.shape
    out, scaled = np.zeros((size, size)), np.empty((2, _BLOCK))
    # A block of units stays in the cache, and each pass over it serves four sums.
    for first in range(0, count, _BLOCK):
        last = min(first + _BLOCK, count)
        mass, upper, lower = weight[first:last], scaled[0], scaled[1]
        for j in range(0, size, 2):
            below = min(j + 1, size - 1)
            one, other = terms[j, first:last], terms[below, first:last]
            for i in range(len(mass)):
                upper[i], lower[i] = mass[i] * one[i], mass[i] * other[i]
            for k in range(0, j + 1, 2):
                one, other = terms[k, first:last], terms[min(k + 1, size - 1), first:last]
                a, b, c, d = 0.0, 0.0, 0.0, 0.0
                for i in range(len(mass)):
                    a += upper[i] * one[i]
                    b += upper[i] * other[i]
                    c += lower[i] * one[i]
                    d += lower[i] * other[i]
                out[j, k] += a
                if k < j:
                    out[j, k + 1] += b
                if below > j:
                    out[below, k] += c
                    out[below, k + 1] += d
    for j in range(size):
        for k in range(j):
            out[k, j] = out[j, k]
    return out


@kernel
def invert(matrix: Floats, kept: Flags, threshold: float) -> None:
    """Invert a symmetric matrix in place, leaving out, and marking, the redundant terms."""
    size = len(matrix)
    largest = 0.0
    for j in range(size):
        largest = max(largest, matrix[j, j])
    for j in range(size):
        pivot = matrix[j, j]
        if not (kept[j] and pivot > threshold * largest):
            kept[j] = False
            for k in range(size):
                matrix[j, k] = matrix[k, j] = 0.0
            continue
        matrix[j, j] = 1.0
        for k in range(size):
            matrix[j, k] /= pivot
        for i in range(size):
            if i != j:
                factor = matrix[i, j]
                matrix[i, j] = 0.0
                for k in range(size):
                    matrix[i, k] -= factor * matrix[j, k]


@kernel
def predictor(terms: Floats, coefficients: Floats, offset: Floats, out: Floats) -> None:
    """Fill `out` with offset + v'coefficients."""
    size = len(coefficients)
    if size % 2:
        value, term = coefficients[0], terms[0]
        for i in range(len(out)):
            out[i] = offset[i] + value * term[i]
    else:
        for i in range(len(out)):
            out[i] = offset[i]
    for j in range(size % 2, size, 2):
        a, b, one, other = coefficients[j], coefficients[j + 1], terms[j], terms[j + 1]
        for i in range(len(out)):
            out[i] += a * one[i] + b * other[i]


@kernel
def binary_likelihood(
    link: int, eta: Floats, ones: Floats, zeros: Floats, slope: Floats, curvature: Floats
) -> float:
    """The log likelihood, with each unit's first and negative second derivative in eta."""
    total = 0.0
    if link == LOGIT:  # Fused, so that the link's terms never leave the registers.
        for i in range(len(eta)):
            log_pi, log_rest, slope_pi, slope_rest, curve, _ = logit_terms(eta[i])
            total += ones[i] * log_pi + zeros[i] * log_rest
            slope[i] = ones[i] * slope_pi + zeros[i] * slope_rest
            curvature[i] = (ones[i] + zeros[i]) * curve
        return total
    parts = np.empty((6, len(eta)))
    link_terms(link, eta, parts)
    for i in range(len(eta)):
        total += ones[i] * parts[0, i] + zeros[i] * parts[1, i]
        slope[i] = ones[i] * parts[2, i] + zeros[i] * parts[3, i]
        curvature[i] = ones[i] * parts[4, i] + zeros[i] * parts[5, i]
    return total


@kernel
def _bernoulli_logit(eta: Floats, ones: Floats, slope: Floats, curvature: Floats) -> float:
    """`binary_likelihood` for the logit and single trials, where many units share one log."""
    total = 0.0
    for first in range(0, len(eta), _BLOCK):
        at, product = slice(first, first + _BLOCK), 1.0
        part, response, first_order, second_order = eta[at], ones[at], slope[at], curvature[at]
        for i in range(len(part)):
            second_order[i] = exp_negative(-abs(part[i]))
        for i in range(len(part)):
            small, signed = second_order[i], part[i] * (2 * response[i] - 1)
            larger = 1 / (1 + small)
            product *= 1 + small
            total += min(signed, 0.0)
            first_order[i] = (2 * response[i] - 1) * larger * (small if signed > 0 else 1.0)
            second_order[i] = small * larger * larger
        total -= np.log(product)
    return total


@kernel
def dot(left: Floats, right: Floats) -> float:
    """The inner product, without a call to BLAS."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def _newton_step(
    terms: Floats, slope: Floats, inverse: Floats, gradient: Floats, out: Floats
) -> float:
    """Fill `gradient`, and `out` with Newton's step, and return its decrement."""
    for j in range(len(terms)):
        gradient[j] = dot(slope, terms[j])
    for j in range(len(terms)):
        out[j] = dot(inverse[j], gradient)
    return dot(out, gradient)


@kernel
def _slope_left(
    terms: Floats, slope: Floats, curvature: Floats, step: Floats, tried: Flags, kept: Flags
) -> float:
    """The steepest slope that `step` leaves along the terms that were `tried` and not `kept`.

    A redundant or separated term has neither curvature nor slope. A small group that a step has
    thrown far to the wrong side has no curvature either, and only its slope tells it apart.
    """
    lost = False
    for j in range(len(terms)):
        lost |= tried[j] and not kept[j]
    if not lost:
        return 0.0
    moved, steepest = np.empty(len(slope)), 0.0
    predictor(terms, step, np.zeros(len(slope)), moved)
    for j in range(len(terms)):
        if tried[j] and not kept[j]:
            total = 0.0
            for i in range(len(slope)):
                total += (slope[i] - curvature[i] * moved[i]) * terms[j, i]
            steepest = max(steepest, abs(total))
    return steepest


@kernel
def fit_binary(
    link: int,
    terms: Floats,
    ones: Floats,
    zeros: Floats,
    offset: Floats,
    start: Floats,
    tolerance: float,
) -> tuple[Floats, float, Floats, Flags, Flags, bool]:
    """Maximise the sum of ones log(pi) + zeros log(1 - pi), with g(pi) = offset + v'coefficients.

    Returns the coefficients, the maximum, the inverse of the observed information, which terms
    are not redundant, which coefficients run away (separation), and whether the Newton decrement
    fell below `tolerance`.
    """
    found = _climb(link, terms, ones, zeros, offset, start, tolerance)
    if found[5] or not start.any():
        return found
    # A warm start can put a rare group far on the wrong side, from where steps only swing about.
    again = _climb(link, terms, ones, zeros, offset, np.zeros(len(start)), tolerance)
    return again if again[5] else found


@kernel
def _climb(
    link: int,
    terms: Floats,
    ones: Floats,
    zeros: Floats,
    offset: Floats,
    start: Floats,
    tolerance: float,
) -> tuple[Floats, float, Floats, Flags, Flags, bool]:
    """`fit_binary` from one start."""
    size, count = terms.shape
    point, step = start.copy(), start.copy()  # A start that overshoots is halved like any step.
    eta, slope, curvature = np.empty(count), np.empty(count), np.empty(count)
    estimable, kept = np.ones(size, np.bool_), np.ones(size, np.bool_)
    inverse, first_variance, newton = np.zeros((size, size)), np.zeros(size), np.empty(size)
    best, converged, before, may_stride = -np.inf, False, np.inf, link == LOGIT
    uneven, trials, decrement, gradient = 0.0, 0.0, 0.0, np.empty(size)
    for i in range(count):
        uneven += abs(ones[i] * zeros[i]) + abs(ones[i] + zeros[i] - 1)
        trials += ones[i] + zeros[i]
    for _ in range(_ITERATIONS):
        predictor(terms, point, offset, eta)
        if link == LOGIT and uneven == 0:
            value = _bernoulli_logit(eta, ones, slope, curvature)
        else:
            value = binary_likelihood(link, eta, ones, zeros, slope, curvature)
        is_first, overshot = best == -np.inf, not value >= best - 1e-12 * abs(best)
        if not overshot:
            inverse, kept = cross_product(terms, curvature), estimable.copy()
            threshold = _REDUNDANT if is_first else 1e-15
            invert(inverse, kept, threshold)
            decrement = _newton_step(terms, slope, inverse, gradient, newton)
            left = _slope_left(terms, slope, curvature, newton, estimable, kept)
            # The 3 keeps the bound above the slope that a nearly collinear term has by chance.
            overshot = left > 3 * np.sqrt(threshold) * trials
        if overshot:
            for j in range(size):
                step[j] /= 2
                point[j] -= step[j]
            may_stride = False
            continue
        best, longest, limit = value, 0.0, 50.0
        for j in range(size):
            if is_first:
                estimable[j], first_variance[j] = kept[j], inverse[j, j]
            # Groups that lie just apart are separated only by very large coefficients.
            longest, limit = max(longest, abs(newton[j])), max(limit, abs(point[j]) / 2)
        # Under separation each step divides the decrement by e, so many can be taken at once.
        creeping = may_stride and tolerance < decrement < 0.3 and 0.33 < decrement / before < 0.41
        stride = min(1.0 + np.log(decrement / tolerance), 12.0) if creeping else 1.0
        before = decrement
        for j in range(size):
            step[j] = newton[j] * min(stride, limit / longest)
            point[j] += step[j]
        if decrement < tolerance:
            best, converged = value + decrement / 2, True
            break
    runaway = np.zeros(size, np.bool_)
    for j in range(size):
        runaway[j] = estimable[j] and (not kept[j] or inverse[j, j] > _RUNAWAY * first_variance[j])
    return point, best, inverse, estimable, runaway, converged


@kernel
def nested_fits(
    link: int,
    terms: Floats,
    size_null: int,
    missing: Floats,
    offset: Floats,
    start: Floats,
    tolerance: float,
) -> tuple[float, Floats, Floats, Flags, Flags, bool]:
    """The likelihood ratio statistic for the terms after `size_null`, and the full fit."""
    observed = 1.0 - missing
    null, lower, _, _, drifted, null_converged = fit_binary(
        link, terms[:size_null], missing, observed, offset, start, tolerance
    )
    point = np.zeros(len(terms))
    # A separated null fit is so far out that the information there would hide terms.
    begin = start if drifted.any() else null
    for j in range(size_null):
        point[j] = begin[j]
    point, upper, inverse, estimable, runaway, converged = fit_binary(
        link, terms, missing, observed, offset, point, tolerance
    )
    statistic = max(2 * (upper - lower), 0.0)
    return statistic, point, inverse, estimable, runaway, converged and null_converged
