"""The criteria of Algorithms 1 and 2, for one draw of the parameters and any recovery rates.

`mass` is the expected number of units at each point, and `w` is whitened. The recovered units
and the respondents at a point have the laws of Lemma 4, and together the mixture of Lemma 2.
"""

import numpy as np
from scipy import special

from bayes_mnar.design.moments import (
    INFORMATION,
    VARIANCE,
    WITHIN,
    at_nodes,
    margins,
    saturated,
    unit_moments,
)
from bayes_mnar.model.theory import c2_and_c_star, corollary_2, lemma_4, theorem_1
from bayes_mnar.numerics.binary_regression import BinaryData, compute_binary_likelihood, fit_binary
from bayes_mnar.numerics.compiled import Floats, inlined, kernel
from bayes_mnar.numerics.links import LOGIT, compute_link_terms, compute_logit_terms
from bayes_mnar.numerics.matrices import cross_product, fill_linear_predictor, invert_in_place
from bayes_mnar.numerics.unequal_sampling import inclusion

_NEARLY_SEPARATED = 1e5
"""One over the information that a unit has, in the direction with the least."""


@kernel
def algorithm_1(
    link: int,
    w: Floats,
    mass: Floats,
    log_odds: Floats,
    c_star: Floats,
    offset: Floats,
    within: Floats,
    variance: Floats,
    start: Floats,
    tolerance: float,
) -> tuple[float, Floats]:
    """The noncentrality q + Delta - tr(A), and lambda_0*."""
    count = len(mass)
    ones, zeros, spread = np.empty(count), np.empty(count), np.empty(count)
    truth, size = 0.0, 0.0
    for i in range(count):
        terms = compute_logit_terms(log_odds[i])
        missing, zeros[i] = lemma_4(mass[i], -terms[3], terms[2])
        ones[i] = c_star[i] * missing
        truth += mass[i] * within[i] + saturated(log_odds[i], offset[i], ones[i], zeros[i])
        spread[i] = mass[i] * variance[i]
        size += ones[i]
    # Lemma 3: the null fit tends to the maximum of its expected log likelihood.
    limit, null, inverse, estimable, runaway, converged = fit_binary(
        BinaryData(link, w, ones, zeros, offset), start.copy(), tolerance * size
    )
    if link != LOGIT:
        eta = np.empty(count)
        fill_linear_predictor(w, limit, offset, eta)
        parts = compute_link_terms(link, eta)
        for i in range(count):
            spread[i] *= (parts.slope_pi[i] - parts.slope_complement[i]) ** 2
    largest = 0.0
    for j in range(len(w)):
        largest = max(largest, inverse[j, j])
    if runaway.any() or largest * mass.sum() > _NEARLY_SEPARATED:
        # For a group that is all missing or all observed, both matrices of A vanish, and what is
        # left of them is rounding. The same small addition to each makes its 1 cancel that in q.
        eta, curvature = np.empty(count), np.empty(count)
        fill_linear_predictor(w, limit, offset, eta)
        compute_binary_likelihood(
            BinaryData(link, w, ones, zeros, offset), eta, np.empty(count), curvature
        )
        addition = max(5e-5, 1e3 * tolerance * size) * mass
        inverse, estimable = cross_product(w, curvature + addition), np.ones(len(w), np.bool_)
        invert_in_place(inverse, estimable, 1e-10)
        spread += addition
    score = cross_product(w, spread)
    q, trace = 0, 0.0
    for j in range(len(w)):
        q += estimable[j]
        for k in range(len(w)):
            trace += inverse[j, k] * score[j, k]
    return (q + 2 * (truth - null) - trace if converged else np.nan), limit


@kernel
def algorithm_2(w: Floats, mass: Floats, centre: Floats, powers: Floats) -> tuple[float, Floats]:
    """The information on the signal's coefficient once lam is estimated, which is 1 / variance,
    and the signal's regression on w. `powers` are the last three of `unit_moments`."""
    size, count = w.shape
    weight, pull, fitted = np.empty(count), np.empty(count), np.empty(count)
    plain, first, second = powers[0], powers[1], powers[2]
    for i in range(count):
        weight[i] = mass[i] * plain[i]
        pull[i] = weight[i] * centre[i] + mass[i] * first[i]
    inverse = cross_product(w, weight)
    invert_in_place(inverse, np.ones(size, np.bool_), 1e-10)
    slopes = np.zeros(size)
    for k in range(size):
        total = 0.0
        for i in range(count):
            total += pull[i] * w[k, i]
        for j in range(size):
            slopes[j] += inverse[j, k] * total
    fill_linear_predictor(w, slopes, np.zeros(count), fitted)
    total = 0.0
    for i in range(count):
        gap = centre[i] - fitted[i]
        total += mass[i] * (second[i] + gap * (2 * first[i] + gap * plain[i]))
    return total, slopes


@kernel
def exact_criteria(
    link: int,
    w: Floats,
    mass: Floats,
    rates: Floats,
    floors: Floats,
    cost: Floats,
    answering: Floats,
    spend: Floats,
    eta: Floats,
    signal: Floats,
    weight: Floats,
    by_point: Floats,
) -> Floats:
    """For each rule and draw, with the rule's `rates` scaled until they cost `spend`: the
    noncentrality, the information, and the expected numbers of missing units eligible, contacted
    and recovered.

    Unless it is empty, `by_point` gets each point's information on the intercept and on psi.
    """
    out, count = np.zeros((len(rates), len(eta), 5)), len(mass)
    price, size, fitted = np.empty(count), np.empty(count), np.empty(count)
    c_star, offset = np.ones(count), np.zeros(count)
    for d in range(len(eta)):
        nodes = at_nodes(link, eta[d], weight[d if len(weight) > 1 else 0])
        missing, log_odds, centre = margins(nodes, signal[d])
        for i in range(count):
            price[i] = mass[i] * missing[i] * cost[i]
        for rule in range(len(rates)):
            r, own = inclusion(rates[rule], price, spend[rule, d], floors[rule]), out[rule, d]
            for i in range(count):
                own[2] += mass[i] * missing[i] * (r[i] > 0)
                own[3] += mass[i] * missing[i] * r[i]
                own[4] += mass[i] * missing[i] * r[i] * answering[i]
                c2, share = c2_and_c_star(link == LOGIT, r[i] * answering[i])
                size[i], c_star[i] = mass[i] * c2, max(share, 1e-40)
                repeated = i > 0 and c_star[i] == c_star[i - 1]
                offset[i] = offset[i - 1] if repeated else corollary_2(c_star[i])
            parts = unit_moments(link, eta[d], signal[d], nodes, log_odds, centre, c_star, offset)
            own[0] = algorithm_1(
                link,
                w,
                size,
                log_odds,
                c_star,
                offset,
                parts[WITHIN],
                parts[VARIANCE],
                null_start(link, w, size, missing, log_odds, c_star),
                1e-13,
            )[0]
            own[1], slopes = algorithm_2(w, size, centre, parts[INFORMATION:])
            if by_point.size:
                fill_linear_predictor(w, slopes, np.zeros(count), fitted)
                _by_point(size, centre, fitted, parts[INFORMATION:], by_point[rule, d])
    return out


@inlined
def _by_point(mass: Floats, centre: Floats, fitted: Floats, powers: Floats, out: Floats) -> None:
    plain, first, second = powers[0], powers[1], powers[2]
    for i in range(len(mass)):
        gap = centre[i] - fitted[i]
        out[0, i] = mass[i] * plain[i]
        out[1, i] = mass[i] * (second[i] + gap * (2 * first[i] + gap * plain[i]))


@kernel
def null_start(
    link: int, w: Floats, mass: Floats, missing: Floats, log_odds: Floats, c_star: Floats
) -> Floats:
    """Where Newton's method starts: for the logit, the log odds regressed on w."""
    if link != LOGIT:
        return np.zeros(len(w))
    powers = np.zeros((3, len(mass)))
    for i in range(len(mass)):
        observed = max(1 - missing[i], 1e-16)
        powers[0, i] = observed * theorem_1(missing[i], observed, c_star[i])
    return algorithm_2(w, mass, log_odds, powers)[1]


def power_of(
    noncentrality: Floats, df: Floats | int, alpha: float, freedom: int | None = None
) -> Floats:
    """The chance that a noncentral chi-square exceeds the test's critical value.

    If the test's variance has only so many degrees of `freedom`, it is a noncentral F.
    """
    noncentrality = np.clip(noncentrality, 0, 1e5)
    if freedom is not None:
        rest = np.maximum(freedom - df + 1, 1)
        critical = special.fdtri(df, rest, 1 - alpha)
        return 1 - np.nan_to_num(special.ncfdtr(df, rest, noncentrality, critical))
    if np.all(df == 1):  # The square of a normal, at a small part of the cost.
        mean, critical = np.sqrt(noncentrality), -special.ndtri(alpha / 2)
        return special.ndtr(mean - critical) + special.ndtr(-mean - critical)
    distinct, at = np.unique(df, return_inverse=True)
    return 1 - special.chndtr(special.chdtri(distinct, alpha)[at], df, noncentrality)
