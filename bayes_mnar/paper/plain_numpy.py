"""The paper's method in plain NumPy, for one covariate. Read this file first.

The outcome is y ~ Normal(beta_0 + beta_1 x, sigma^2). It is missing (M = 1) with probability pi,
where g(pi) = lam_0 + lam_1 x + psi y. The data are missing at random if psi = 0. A follow-up
recovers the share c1 of the missing outcomes, at random within a region C_A of x.

The rest of the package does the same for any formula and family, in compiled loops and with checks
of its input. It never calls this module, and the tests hold the two equal.

Examples
--------
>>> x = np.linspace(-8, 8, 200)
>>> truth = Parameters(beta=(2, -2), sigma=2, lam=(-2, 0.4), psi=-0.15)
>>> low, high = search_region([truth], x, c1=0.3, n_edges=9)
>>> bool(low == -np.inf and high < x.max())
True
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Interval = tuple[float, float]

_N_NODES = 40
"""Gauss-Hermite nodes for the integral over y."""


class Link(NamedTuple):
    """The inverse of a link g, and its first two derivatives, as functions of eta = g(pi)."""

    probability: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    curvature: Callable[[Array], Array]


LOGIT = Link(
    special.expit, stats.logistic.pdf, lambda eta: -np.tanh(eta / 2) * stats.logistic.pdf(eta)
)
PROBIT = Link(special.ndtr, stats.norm.pdf, lambda eta: -eta * stats.norm.pdf(eta))


class Parameters(NamedTuple):
    """One value of all the parameters: a guess, or a draw from a prior or a posterior."""

    beta: tuple[float, float]
    sigma: float
    lam: tuple[float, float]
    psi: float
    link: Link = LOGIT


class AugmentedSample(NamedTuple):
    """The recovered units (M_A = 1) and the respondents kept (M_A = 0), counted at each (x, y).

    In a real study each row is one unit, and the counts are 0 or 1. In a design they are expected
    counts. All four fields have shape (rows,).
    """

    x: Array
    y: Array
    recovered: Array
    observed: Array

    def build_terms(self, *, with_y: bool) -> Array:
        """Return w = (1, x), or (w, z) = (1, x, y), of shape (rows, terms)."""
        w = np.column_stack([np.ones(len(self.x)), self.x])
        return np.column_stack([w, self.y]) if with_y else w


class Fit(NamedTuple):
    """A binary regression of M_A at its maximum likelihood."""

    log_likelihood: float
    eta: Array
    information: Array
    """The Fisher information, of shape (terms, terms)."""


def choose_c2(recovery_rate: float, link: Link) -> float:
    """Return the share of the region's respondents to keep (Corollaries 1 and 2).

    By Theorem 1, Pr(M_A = 1 | x, y) = c* pi / (c* pi + 1 - pi), where c* = recovery_rate / c2.
    With c* = 1 that is the original mechanism, under any link. Under the logit link any c* only
    adds log(c*) to the intercept, so every respondent can be kept.
    """
    return 1.0 if link is LOGIT else recovery_rate


def augment(x: Array, y: Array, is_recovered: Mask, is_kept_respondent: Mask) -> AugmentedSample:
    """Return a real study's augmented sample. Both groups must lie in the region."""
    rows = is_recovered | is_kept_respondent
    recovered = is_recovered[rows].astype(float)
    return AugmentedSample(x[rows], y[rows], recovered, 1 - recovered)


def expect_augmented_sample(
    truth: Parameters, x: Array, region: Interval, c1: float
) -> AugmentedSample:
    """Return the expected augmented sample of a study whose units have these x (Lemmas 2 and 4).

    A region that holds fewer missing units than the budget is recovered whole.
    """
    scores, node_weights = np.polynomial.hermite_e.hermegauss(_N_NODES)
    mean = truth.beta[0] + truth.beta[1] * x
    node_y = (mean[:, None] + truth.sigma * scores).ravel()
    node_x = np.repeat(x, _N_NODES)
    n_units = np.tile(node_weights / node_weights.sum(), len(x))

    pi = truth.link.probability(truth.lam[0] + truth.lam[1] * node_x + truth.psi * node_y)
    n_missing = n_units * pi
    inside = (region[0] <= node_x) & (node_x <= region[1])
    recovery_rate = min(c1 * n_missing.sum() / n_missing[inside].sum(), 1.0)

    recovered = recovery_rate * n_missing
    observed = choose_c2(recovery_rate, truth.link) * (n_units - n_missing)
    return AugmentedSample(node_x[inside], node_y[inside], recovered[inside], observed[inside])


def fit_mechanism(sample: AugmentedSample, link: Link, *, with_y: bool) -> Fit:
    """Regress M_A on (1, x), or on (1, x, y), by Fisher scoring."""
    terms = sample.build_terms(with_y=with_y)
    n_units = sample.recovered + sample.observed
    coefficients = np.zeros(terms.shape[1])
    for _ in range(200):
        eta = terms @ coefficients
        pi = np.clip(link.probability(eta), 1e-15, 1 - 1e-15)
        score_per_residual = link.slope(eta) / (pi * (1 - pi))
        score = terms.T @ (score_per_residual * (sample.recovered - n_units * pi))
        information = (terms.T * (n_units * score_per_residual * link.slope(eta))) @ terms
        step = np.linalg.solve(information, score)
        if step @ score < 1e-14:
            log_likelihood = sample.recovered @ np.log(pi) + sample.observed @ np.log1p(-pi)
            return Fit(float(log_likelihood), eta, information)
        coefficients += step
    raise ValueError("The fit did not converge. bayes_mnar.mnar_test allows for separation.")


def compute_likelihood_ratio(sample: AugmentedSample, link: Link = LOGIT) -> float:
    """Return the statistic of the test of psi = 0: twice the log likelihood that y adds."""
    null = fit_mechanism(sample, link, with_y=False)
    full = fit_mechanism(sample, link, with_y=True)
    return 2 * (full.log_likelihood - null.log_likelihood)


def compute_pvalue(sample: AugmentedSample, link: Link = LOGIT) -> float:
    """Return the test's p-value. Under MAR the statistic is chi-square on one degree of freedom."""
    return float(stats.chi2.sf(compute_likelihood_ratio(sample, link), df=1))


def compute_noncentrality(truth: Parameters, x: Array, region: Interval, c1: float) -> float:
    """Return q + Delta - tr(A), which Algorithm 1 maximises.

    Delta is the test's statistic on the expected sample, whose null fit is the limit lambda_0* of
    Lemma 3. A is the null model's inverse curvature times the variance of its score, and q is its
    number of terms.
    """
    link = truth.link
    sample = expect_augmented_sample(truth, x, region, c1)
    delta = compute_likelihood_ratio(sample, link)

    w = sample.build_terms(with_y=False)
    eta = fit_mechanism(sample, link, with_y=False).eta
    pi = np.clip(link.probability(eta), 1e-15, 1 - 1e-15)
    slope = link.slope(eta)
    curvature = link.curvature(eta)
    # Minus the second derivatives in eta of log(pi) and of log(1 - pi).
    if_recovered = (slope / pi) ** 2 - curvature / pi
    if_observed = (slope / (1 - pi)) ** 2 + curvature / (1 - pi)
    hessian = (w.T * (sample.recovered * if_recovered + sample.observed * if_observed)) @ w

    variance_of_m = sample.recovered * sample.observed / (sample.recovered + sample.observed)
    score_variance = (w.T * (variance_of_m * (slope / (pi * (1 - pi))) ** 2)) @ w
    a = np.linalg.solve(hessian, score_variance)
    return float(w.shape[1] + delta - np.trace(a))


def compute_psi_variance(truth: Parameters, x: Array, region: Interval, c1: float) -> float:
    """Return the large-sample variance of the estimate of psi, which Algorithm 2 minimises."""
    sample = expect_augmented_sample(truth, x, region, c1)
    information = fit_mechanism(sample, truth.link, with_y=True).information
    return float(np.linalg.inv(information)[-1, -1])


def average_criterion(
    draws: Sequence[Parameters], x: Array, region: Interval, c1: float, algorithm: int = 1
) -> float:
    """Return the robust criterion: the mean over draws of Algorithm 1's or Algorithm 2's.

    With a single draw this is the paper's criterion of a locally optimal design.
    """
    criterion = compute_noncentrality if algorithm == 1 else compute_psi_variance
    return float(np.mean([criterion(draw, x, region, c1) for draw in draws]))


def search_region(
    draws: Sequence[Parameters], x: Array, c1: float, algorithm: int = 1, n_edges: int = 21
) -> Interval:
    """Return the best interval C_A, among those whose edges are open or evenly spaced quantiles.

    An interval qualifies if it is expected to hold the share c1 of the missing units.
    """
    everywhere = (-np.inf, np.inf)
    censuses = [expect_augmented_sample(draw, x, everywhere, c1=1.0) for draw in draws]
    n_missing = np.mean([census.recovered for census in censuses], axis=0)
    node_x = censuses[0].x

    inner_edges = np.quantile(x, np.linspace(0, 1, n_edges)[1:-1])
    regions = [
        (low, high)
        for low, high in combinations([-np.inf, *inner_edges.tolist(), np.inf], 2)
        if n_missing[(low <= node_x) & (node_x <= high)].sum() >= c1 * n_missing.sum()
    ]
    values = [average_criterion(draws, x, region, c1, algorithm) for region in regions]
    return regions[np.argmax(values) if algorithm == 1 else np.argmin(values)]
