"""The criteria of the paper's Algorithms 1 and 2, for one draw of the parameters.

`algorithm_1` returns the noncentrality q + Delta - tr(A), and `algorithm_2` one over the variance
of the estimate of psi. Both are sums over *points*: covariate values that each stand for an
expected number of units, their `mass`. The terms `w` are whitened, and have shape (terms, points).
The recovered units and the respondents at a point have the distributions of Lemma 4, and together
the mixture of Lemma 2. The integrals over y come from `design.moments`.

`compute_exact_criteria` applies both algorithms to given recovery rates. The search over regions
calls them from `design.algorithms`, on interpolated moments.

To change a criterion, change its twin in `paper.plain_numpy` too, since the tests hold the two
equal. Then delete the `__pycache__` folders: Numba's cache misses a change to a kernel that is
called from another file.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.design.moments import (
    InformationMoments,
    LikelihoodMoments,
    Margins,
    compute_likelihood_given_x,
    compute_margins,
    compute_unit_moments,
    tabulate_mechanism,
)
from bayes_mnar.model.theory import compute_c2_and_c_star, corollary_2, lemma_4, theorem_1
from bayes_mnar.numerics.binary_regression import (
    BinaryData,
    BinaryFit,
    compute_binary_likelihood,
    fit_binary,
)
from bayes_mnar.numerics.compiled import Flags, Floats, inlined, kernel, subroutine
from bayes_mnar.numerics.links import LOGIT, compute_link_terms, compute_logit_probabilities
from bayes_mnar.numerics.matrices import cross_product, fill_linear_predictor, invert_in_place
from bayes_mnar.numerics.unequal_sampling import compute_inclusion_probabilities

_NEARLY_SEPARATED = 1e5
"""One over the information that a unit has, in the direction with the least."""
_MIN_RIDGE = 5e-5
_RIDGE_PER_TOLERANCE = 1e3
"""Near separation each unit's weight in A gets a ridge: this multiple of the null fit's tolerance,
and at least `_MIN_RIDGE`."""
_REDUNDANT_PIVOT = 1e-10
"""A term with a relative pivot below this is left out of an inverse."""
_EXACT_TOLERANCE = 1e-13
"""The null fit's tolerance, for each recovered unit, in the figures that users see."""
_MIN_C_STAR = 1e-40
"""Keeps the offset log(c*) finite where nobody is recovered."""
_MAX_NONCENTRALITY = 1e5


class ExpectedSample(NamedTuple):
    """The expected augmented sample under one draw. The vectors have a value for each point."""

    link: int
    """The link's code."""
    w: Floats
    mass: Floats
    """The expected number of units, times c2."""
    log_odds: Floats
    """The log odds of Pr(M = 1 | x)."""
    c_star: Floats
    """c* of Theorem 1."""
    offset: Floats
    """log(c*), by Corollary 2."""


class NoncentralityFit(NamedTuple):
    """The result of `algorithm_1`."""

    noncentrality: float
    """q + Delta - tr(A), or NaN if the null fit did not converge."""
    null_coefficients: Floats
    """lambda_0* of Lemma 3, on the whitened terms."""


class InformationFit(NamedTuple):
    """The result of `algorithm_2`."""

    information: float
    """The information on the signal's coefficient when lam is estimated too."""
    slopes: Floats
    """The coefficients of the signal's weighted regression on w."""


# Algorithm 1.


@inlined
def algorithm_1(
    sample: ExpectedSample, moments: LikelihoodMoments, start: Floats, tolerance: float
) -> NoncentralityFit:
    """Compute the noncentrality ``q + Delta - tr(A)``, which Algorithm 1 maximises.

    - q is the number of estimable terms in w.
    - Delta is twice the expected log likelihood of the true mechanism, less twice that of the
      null model (psi = 0) at lambda_0*.
    - ``A = H^-1 V``, where H is the null model's expected curvature at lambda_0*, and V is the
      variance of its score given (x, y).

    By Lemma 3 the null fit tends to lambda_0*, the maximum of its expected log likelihood. So
    lambda_0* is a binary regression on expected counts. Newton's method finds it from the
    coefficients `start`, to within `tolerance` for each recovered unit.
    """
    expected = _compute_expected_data(sample, moments.gain_from_y)
    fit_tolerance = tolerance * expected.n_recovered
    null = fit_binary(expected.counts, start.copy(), fit_tolerance)
    delta = 2 * (expected.true_log_likelihood - null.log_likelihood)

    score_weights = _compute_score_weights(sample, moments.response_variance, null.coefficients)
    inverse_curvature, is_estimable = null.covariance, null.is_estimable
    if _is_nearly_separated(null, sample.mass):
        # For a group that is all missing or all observed, both H and V vanish, and what is left
        # of them is rounding. The same small ridge in each makes its 1 in tr(A) cancel that in q.
        ridge = max(_MIN_RIDGE, _RIDGE_PER_TOLERANCE * fit_tolerance) * sample.mass
        inverse_curvature, is_estimable = _invert_curvature(expected.counts, null, ridge)
        score_weights += ridge
    score_variance = cross_product(sample.w, score_weights)

    q = is_estimable.sum()
    trace_of_a = _compute_trace_of_product(inverse_curvature, score_variance)
    noncentrality = q + delta - trace_of_a if null.converged else np.nan
    return NoncentralityFit(noncentrality, null.coefficients)


class _ExpectedData(NamedTuple):
    """What the test's two models are fitted to, in expectation."""

    counts: BinaryData
    """At each point, the recovered units as successes and the respondents as failures."""
    n_recovered: float
    true_log_likelihood: float
    """The expected log likelihood of the true mechanism."""


@subroutine
def _compute_expected_data(sample: ExpectedSample, gain_from_y: Floats) -> _ExpectedData:
    """Count the recovered units and respondents expected at each point (Lemmas 2 and 4).

    The true mechanism's log likelihood is that of the best mechanism in x alone, plus what
    knowing y gains.
    """
    mass, log_odds, c_star, offset = sample.mass, sample.log_odds, sample.c_star, sample.offset
    recovered, respondents = np.empty(len(mass)), np.empty(len(mass))
    n_recovered = 0.0
    true_log_likelihood = 0.0
    for i in range(len(mass)):
        pi, complement = compute_logit_probabilities(log_odds[i])
        missing, respondents[i] = lemma_4(mass[i], pi, complement)
        recovered[i] = c_star[i] * missing
        given_x = compute_likelihood_given_x(log_odds[i] + offset[i], recovered[i], respondents[i])
        true_log_likelihood += mass[i] * gain_from_y[i] + given_x
        n_recovered += recovered[i]
    counts = BinaryData(sample.link, sample.w, recovered, respondents, offset)
    return _ExpectedData(counts, n_recovered, true_log_likelihood)


@subroutine
def _compute_score_weights(
    sample: ExpectedSample, response_variance: Floats, null_coefficients: Floats
) -> Floats:
    """Return each point's weight u in the variance of the null model's score, ``V = sum(u w w')``.

    It is the variance of M_A, times the square of the difference between the slopes of log(pi)
    and log(1 - pi) at the null fit. Under the logit link that difference is 1.
    """
    mass = sample.mass
    weights = np.empty(len(mass))
    for i in range(len(mass)):
        weights[i] = mass[i] * response_variance[i]
    if sample.link != LOGIT:
        eta = np.empty(len(mass))
        fill_linear_predictor(sample.w, null_coefficients, sample.offset, eta)
        terms = compute_link_terms(sample.link, eta)
        for i in range(len(mass)):
            weights[i] *= (terms.slope_pi[i] - terms.slope_complement[i]) ** 2
    return weights


@subroutine
def _is_nearly_separated(null: BinaryFit, mass: Floats) -> bool:
    """Tell whether the null fit has next to no information on one of its coefficients."""
    largest_variance = 0.0
    for j in range(len(null.coefficients)):
        largest_variance = max(largest_variance, null.covariance[j, j])
    if null.is_separated.any():
        return True
    return bool(largest_variance * mass.sum() > _NEARLY_SEPARATED)


@inlined
def _invert_curvature(counts: BinaryData, null: BinaryFit, ridge: Floats) -> tuple[Floats, Flags]:
    """Return H^-1, with `ridge` added to each point's curvature, and which terms are estimable."""
    n_terms, n_points = counts.terms.shape
    eta, slope, curvature = np.empty(n_points), np.empty(n_points), np.empty(n_points)
    fill_linear_predictor(counts.terms, null.coefficients, counts.offset, eta)
    compute_binary_likelihood(counts, eta, slope, curvature)
    inverse = cross_product(counts.terms, curvature + ridge)
    is_estimable = np.ones(n_terms, np.bool_)
    invert_in_place(inverse, is_estimable, _REDUNDANT_PIVOT)
    return inverse, is_estimable


@subroutine
def _compute_trace_of_product(left: Floats, right: Floats) -> float:
    """Return ``tr(left @ right)`` for two symmetric matrices."""
    trace = 0.0
    for j in range(len(left)):
        for k in range(len(left)):
            trace += left[j, k] * right[j, k]
    return trace


# Algorithm 2.


@inlined
def algorithm_2(
    w: Floats, mass: Floats, centre: Floats, moments: InformationMoments
) -> InformationFit:
    """Compute the information on psi: one over the variance that Algorithm 2 minimises.

    With I the Fisher information on eta, the information that is left once lam is estimated is::

        min over b of  sum over points of  mass E[I (signal - w'b)^2 | x]

    This is the residual sum of squares of the signal's weighted regression on w. For a scalar psi
    it is 1 / Var(psi_hat), and for a vector it is Wald's ``psi' Var(psi_hat)^-1 psi``.

    `centre` is, for each point, the value of the signal about which the `moments` were taken.
    """
    slopes = _regress_signal(w, mass, centre, moments)
    fitted = np.empty(len(mass))
    fill_linear_predictor(w, slopes, np.zeros(len(mass)), fitted)

    zeroth, first, second = moments
    information = 0.0
    for i in range(len(mass)):
        shift = centre[i] - fitted[i]
        information += mass[i] * _shift_second_moment(zeroth[i], first[i], second[i], shift)
    return InformationFit(information, slopes)


@kernel
def _regress_signal(w: Floats, mass: Floats, centre: Floats, moments: InformationMoments) -> Floats:
    """Solve ``sum(mass E[I] w w') b = sum(mass E[I signal] w)`` for the slopes b."""
    n_terms, n_points = w.shape
    zeroth, first = moments.zeroth, moments.first
    weight, weighted_signal = np.empty(n_points), np.empty(n_points)
    for i in range(n_points):
        weight[i] = mass[i] * zeroth[i]
        weighted_signal[i] = weight[i] * centre[i] + mass[i] * first[i]
    inverse = cross_product(w, weight)
    invert_in_place(inverse, np.ones(n_terms, np.bool_), _REDUNDANT_PIVOT)

    slopes = np.zeros(n_terms)
    for k in range(n_terms):
        right_hand_side = 0.0
        for i in range(n_points):
            right_hand_side += weighted_signal[i] * w[k, i]
        for j in range(n_terms):
            slopes[j] += inverse[j, k] * right_hand_side
    return slopes


@inlined
def _shift_second_moment(zeroth: float, first: float, second: float, shift: float) -> float:
    """Return E[I (d + shift)^2] from E[I], E[I d] and E[I d^2]."""
    return second + shift * (2 * first + shift * zeroth)


# Both criteria for given rules.


class PointArrays(NamedTuple):
    """What is the same under all rules and draws. The vectors have a value for each point."""

    link: int
    """The link's code."""
    w: Floats
    mass: Floats
    cost: Floats
    """What one contact takes from the budget."""
    answer_rate: Floats


class RuleArrays(NamedTuple):
    """The rules that are evaluated."""

    rates: Floats
    """Of shape (rules, points), before they are scaled to the budget."""
    floors: Floats
    """For each rule, the part of its rates that is not scaled."""
    spend: Floats
    """The budget, in contacts or money, of shape (rules, draws)."""


class NodeBatch(NamedTuple):
    """The quadrature nodes of some draws, in arrays of shape (draws, nodes, points)."""

    eta: Floats
    signal: Floats
    weight: Floats
    """Its first and last axes may have length 1."""


class ExactCriteria(NamedTuple):
    """The two criteria and the expected numbers of missing units, of shape (rules, draws)."""

    noncentrality: Floats
    information: Floats
    n_eligible: Floats
    """Those with a positive selection probability."""
    n_contacted: Floats
    n_recovered: Floats
    """Those who are contacted and answer."""


class PointInformation(NamedTuple):
    """Each point's part of the Fisher information, with the points along the last axis."""

    on_intercept: Floats
    on_psi: Floats


@kernel
def compute_exact_criteria(
    points: PointArrays, rules: RuleArrays, nodes: NodeBatch, by_point: PointInformation
) -> ExactCriteria:
    """Compute both criteria for each rule and draw, with the rates scaled to spend the budget.

    "Exact" sets these apart from the interpolated values of a search. Unless the arrays of
    `by_point` are empty, they have shape (rules, draws, points) and are filled in too.
    """
    n_rules, n_draws = len(rules.rates), len(nodes.eta)
    block = np.zeros((5, n_rules, n_draws))
    criteria = ExactCriteria(block[0], block[1], block[2], block[3], block[4])
    for draw in range(n_draws):
        weight = nodes.weight[draw if len(nodes.weight) > 1 else 0]
        mechanism = tabulate_mechanism(points.link, nodes.eta[draw], nodes.signal[draw], weight)
        margins = compute_margins(mechanism)
        price = points.mass * margins.missing_probability * points.cost

        for rule in range(n_rules):
            cell = (rule, draw)
            probability = compute_inclusion_probabilities(
                rules.rates[rule], price, rules.spend[cell], rules.floors[rule]
            )
            follow_up = _compute_expected_follow_up(points, margins, probability)
            criteria.n_eligible[cell] = follow_up.n_eligible
            criteria.n_contacted[cell] = follow_up.n_contacted
            criteria.n_recovered[cell] = follow_up.n_recovered

            sample = follow_up.sample
            moments = compute_unit_moments(mechanism, margins, sample.c_star, sample.offset)
            start = _choose_null_start(sample, margins)
            fit_1 = algorithm_1(sample, moments.likelihood, start, _EXACT_TOLERANCE)
            fit_2 = algorithm_2(sample.w, sample.mass, margins.mean_signal, moments.information)
            criteria.noncentrality[cell] = fit_1.noncentrality
            criteria.information[cell] = fit_2.information
            if by_point.on_psi.size:
                out = PointInformation(by_point.on_intercept[cell], by_point.on_psi[cell])
                _fill_point_information(sample, margins, moments.information, fit_2.slopes, out)
    return criteria


class _ExpectedFollowUp(NamedTuple):
    """What one rule is expected to give under one draw. The counts are as in `ExactCriteria`."""

    sample: ExpectedSample
    n_eligible: float
    n_contacted: float
    n_recovered: float


@subroutine
def _compute_expected_follow_up(
    points: PointArrays, margins: Margins, selection_probability: Floats
) -> _ExpectedFollowUp:
    """Count the missing units that are followed up, and build the expected augmented sample.

    Each point's recovery rate gives its c2, c* and offset, by Corollaries 1 and 2.
    """
    mass, answer_rate = points.mass, points.answer_rate
    missing_probability = margins.missing_probability
    kept_mass, c_star, offset = np.empty(len(mass)), np.empty(len(mass)), np.empty(len(mass))
    n_eligible, n_contacted, n_recovered = 0.0, 0.0, 0.0
    for i in range(len(mass)):
        n_eligible += mass[i] * missing_probability[i] * (selection_probability[i] > 0)
        n_contacted += mass[i] * missing_probability[i] * selection_probability[i]

        recovery_rate = selection_probability[i] * answer_rate[i]
        c2, point_c_star = compute_c2_and_c_star(points.link == LOGIT, recovery_rate)
        kept_mass[i] = mass[i] * c2
        n_recovered += mass[i] * missing_probability[i] * selection_probability[i] * answer_rate[i]
        c_star[i] = max(point_c_star, _MIN_C_STAR)
        # The points of a region share their c*, and so one logarithm.
        is_repeated = i > 0 and c_star[i] == c_star[i - 1]
        offset[i] = offset[i - 1] if is_repeated else corollary_2(c_star[i])
    sample = ExpectedSample(points.link, points.w, kept_mass, margins.log_odds, c_star, offset)
    return _ExpectedFollowUp(sample, n_eligible, n_contacted, n_recovered)


@inlined
def _choose_null_start(sample: ExpectedSample, margins: Margins) -> Floats:
    """Return the coefficients from which Newton's method looks for lambda_0*.

    Under the logit link they are those of the log odds regressed on w, with the variance of M_A
    given x as the weight. Under the others they are 0.
    """
    if sample.link != LOGIT:
        return np.zeros(len(sample.w))
    missing, c_star = margins.missing_probability, sample.c_star
    weight = np.empty(len(missing))
    for i in range(len(missing)):
        observed = max(1 - missing[i], 1e-16)
        weight[i] = observed * theorem_1(missing[i], observed, c_star[i])
    # The log odds do not vary with y, so their centred moments are 0.
    zeros = np.zeros(len(missing))
    moments = InformationMoments(weight, zeros, zeros)
    return _regress_signal(sample.w, sample.mass, sample.log_odds, moments)


@subroutine
def _fill_point_information(
    sample: ExpectedSample,
    margins: Margins,
    moments: InformationMoments,
    slopes: Floats,
    out: PointInformation,
) -> None:
    """Write each point's information on the intercept, and its term of `algorithm_2`, to `out`."""
    mass, centre = sample.mass, margins.mean_signal
    zeroth, first, second = moments
    on_intercept, on_psi = out
    fitted = np.empty(len(mass))
    fill_linear_predictor(sample.w, slopes, np.zeros(len(mass)), fitted)
    for i in range(len(mass)):
        shift = centre[i] - fitted[i]
        on_intercept[i] = mass[i] * zeroth[i]
        on_psi[i] = mass[i] * _shift_second_moment(zeroth[i], first[i], second[i], shift)


# From a noncentrality to the power.


def compute_chi_square_power(
    noncentrality: Floats, df: Floats | int, alpha: float, design_df: int | None = None
) -> Floats:
    """Return the probability that a noncentral chi-square exceeds the test's critical value.

    Parameters
    ----------
    noncentrality : ndarray
        A value for each draw. Negative ones count as 0.
    df : ndarray or int
        The test's degrees of freedom: the number of terms in psi.
    alpha : float
        The level of the test.
    design_df : int, optional
        A survey design's degrees of freedom, on which the test's variance is estimated. The
        statistic is then a noncentral F.
    """
    noncentrality = np.clip(noncentrality, 0, _MAX_NONCENTRALITY)
    if design_df is not None:
        denominator_df = np.maximum(design_df - df + 1, 1)
        critical = special.fdtri(df, denominator_df, 1 - alpha)
        return 1 - np.nan_to_num(special.ncfdtr(df, denominator_df, noncentrality, critical))
    if np.all(df == 1):  # The square of a normal, at a small part of the cost.
        mean = np.sqrt(noncentrality)
        critical = -special.ndtri(alpha / 2)
        return special.ndtr(mean - critical) + special.ndtr(-mean - critical)
    distinct_df, df_index = np.unique(df, return_inverse=True)
    critical = special.chdtri(distinct_df, alpha)[df_index]
    return 1 - special.chndtr(critical, df, noncentrality)
