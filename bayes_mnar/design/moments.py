"""What each unit contributes to the augmented sample, with its outcome integrated out.

The criteria in `design.criteria` are sums over units of integrals over the unknown outcome y. This
module computes those integrals by quadrature, for one draw of the parameters, in three steps:
`tabulate_mechanism`, `compute_margins` and `compute_unit_moments`. Only the last depends on the
design.

Throughout, pi is Pr(M = 1 | x, y), and the *signal* is the part of the linear predictor that the
test is about: z for a scalar psi, and z'psi for a vector.

Under the logit link a unit recovered at rate r has c* = r and the offset log r (Corollary 2).
Under the others c* = 1, so the offset is 0 and r only scales the size of the sample (Corollary 1).
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from bayes_mnar.model.outcome_integral import Nodes
from bayes_mnar.model.theory import lemma_2, lemma_4, theorem_1
from bayes_mnar.numerics.compiled import Floats, inlined, kernel
from bayes_mnar.numerics.links import (
    LOGIT,
    compute_link_terms,
    compute_logit_probabilities,
    compute_logit_terms,
)

_TINY_PROBABILITY = 1e-200
"""Keeps the log odds finite for a unit that is always, or never, missing."""


class Mechanism(NamedTuple):
    """The missingness mechanism of one draw, in arrays of shape (nodes, units).

    The last four fields are multiplied by the node's weight, so that a sum over the nodes is an
    expectation over y given x.
    """

    link: int
    """The link's code."""
    eta: Floats
    """The linear predictor g(pi)."""
    signal: Floats
    missing: Floats
    """pi."""
    observed: Floats
    """1 - pi."""
    log_likelihood: Floats
    """pi log(pi) + (1 - pi) log(1 - pi). It is not filled in for the logit link."""
    information: Floats
    """The Fisher information on eta. It is not filled in for the logit link."""


class Margins(NamedTuple):
    """Expectations over y given x, with a value for each unit."""

    missing_probability: Floats
    """Pr(M = 1 | x)."""
    log_odds: Floats
    """The log odds of that probability, whatever the link."""
    mean_signal: Floats


class LikelihoodMoments(NamedTuple):
    """What Algorithm 1 needs of each unit."""

    gain_from_y: Floats
    """The expected log likelihood of M_A given (x, y), less that given x alone."""
    response_variance: Floats
    """The expected variance of M_A given (x, y)."""


class InformationMoments(NamedTuple):
    """What Algorithm 2 needs of each unit: E[I d^k | x] for k = 0, 1 and 2.

    I is the Fisher information on eta in the augmented sample, and d is the signal less a centre.
    """

    zeroth: Floats
    first: Floats
    second: Floats


class UnitMoments(NamedTuple):
    """Each unit's integrals over y for the two algorithms."""

    likelihood: LikelihoodMoments
    information: InformationMoments


MomentKind = Literal["likelihood", "information"]
"""One of the two parts of `UnitMoments`."""


def get_node_weights(nodes: Nodes) -> Floats:
    """Return the quadrature weights as (draws, nodes, units). An axis of length 1 serves all."""
    weight = nodes.weight[None, :, None] if nodes.weight.ndim == 1 else nodes.weight
    return np.array(weight, order="C")


@kernel
def tabulate_mechanism(link: int, eta: Floats, signal: Floats, weight: Floats) -> Mechanism:
    """Split each node's weight into a missing and an observed part (Lemma 4).

    `eta` and `signal` have shape (nodes, units). So has `weight`, or else (nodes, 1).
    """
    n_nodes, n_units = eta.shape
    block = np.empty((4, n_nodes, n_units))
    mechanism = Mechanism(link, eta, signal, block[0], block[1], block[2], block[3])
    node_weight = np.empty(n_units)
    for k in range(n_nodes):
        for i in range(n_units):
            node_weight[i] = weight[k, i if weight.shape[1] > 1 else 0]
        node_eta = eta[k]
        missing, observed = mechanism.missing[k], mechanism.observed[k]
        if link == LOGIT:
            for i in range(n_units):
                pi, complement = compute_logit_probabilities(node_eta[i])
                missing[i], observed[i] = lemma_4(node_weight[i], pi, complement)
            continue

        terms = compute_link_terms(link, node_eta)
        log_likelihood, information = mechanism.log_likelihood[k], mechanism.information[k]
        for i in range(n_units):
            pi, complement = math.exp(terms.log_pi[i]), math.exp(terms.log_complement[i])
            missing[i], observed[i] = lemma_4(node_weight[i], pi, complement)
            log_likelihood[i] = missing[i] * terms.log_pi[i] + observed[i] * terms.log_complement[i]
            information[i] = -node_weight[i] * terms.slope_pi[i] * terms.slope_complement[i]
    return mechanism


@kernel
def compute_margins(mechanism: Mechanism) -> Margins:
    """Sum over the nodes to get Pr(M = 1 | x), its log odds, and the mean of the signal."""
    n_nodes, n_units = mechanism.signal.shape
    missing_probability = np.zeros(n_units)
    observed_probability = np.zeros(n_units)
    mean_signal = np.zeros(n_units)
    for k in range(n_nodes):
        missing, observed, signal = mechanism.missing[k], mechanism.observed[k], mechanism.signal[k]
        for i in range(n_units):
            missing_probability[i] += missing[i]
            observed_probability[i] += observed[i]
            mean_signal[i] += (missing[i] + observed[i]) * signal[i]

    log_odds = np.empty(n_units)
    for i in range(n_units):
        numerator = missing_probability[i] + _TINY_PROBABILITY
        log_odds[i] = math.log(numerator / (observed_probability[i] + _TINY_PROBABILITY))
    return Margins(missing_probability, log_odds, mean_signal)


@kernel
def compute_unit_moments(
    mechanism: Mechanism, margins: Margins, c_star: Floats, offset: Floats
) -> UnitMoments:
    """Integrate each unit's terms of the two criteria over y, in the augmented sample.

    A unit enters that sample with the weight ``c* pi + 1 - pi`` (Lemma 2), and then has M_A = 1
    with the probability ``pi_A = c* pi / (c* pi + 1 - pi)`` (Theorem 1). So the weighted variance
    of M_A is ``(1 - pi) pi_A``, which under the logit link is also the information on eta.

    `c_star` and `offset`, its logarithm, have a value for each unit. The information moments are
    centred at `margins.mean_signal`.
    """
    n_nodes, n_units = mechanism.eta.shape
    block = np.zeros((5, n_units))
    gain_from_y, response_variance = block[0], block[1]
    zeroth, first, second = block[2], block[3], block[4]
    log_odds, mean_signal = margins.log_odds, margins.mean_signal
    information = np.empty(n_units)

    for k in range(n_nodes):
        missing, observed = mechanism.missing[k], mechanism.observed[k]
        if mechanism.link == LOGIT:
            eta = mechanism.eta[k]
            for i in range(n_units):
                terms = compute_logit_terms(eta[i] + offset[i])
                gain_from_y[i] += lemma_2(
                    missing[i] * terms.log_pi, observed[i] * terms.log_complement, c_star[i]
                )
                information[i] = observed[i] * theorem_1(missing[i], observed[i], c_star[i])
            for i in range(n_units):
                response_variance[i] += information[i]
        else:
            log_likelihood, node_information = mechanism.log_likelihood[k], mechanism.information[k]
            for i in range(n_units):
                gain_from_y[i] += log_likelihood[i]
                response_variance[i] += observed[i] * theorem_1(missing[i], observed[i], c_star[i])
                information[i] = node_information[i]

        signal = mechanism.signal[k]
        for i in range(n_units):
            deviation = signal[i] - mean_signal[i]
            zeroth[i] += information[i]
            first[i] += information[i] * deviation
            second[i] += information[i] * deviation * deviation

    # So far this is the log likelihood given (x, y). Take off that given x alone.
    for i in range(n_units):
        pi, complement = compute_logit_probabilities(log_odds[i])
        gain_from_y[i] -= compute_likelihood_given_x(
            log_odds[i] + offset[i], c_star[i] * pi, complement
        )
    return UnitMoments(
        LikelihoodMoments(gain_from_y, response_variance), InformationMoments(zeroth, first, second)
    )


@inlined
def compute_likelihood_given_x(log_odds: float, n_recovered: float, n_respondents: float) -> float:
    """Return the expected log likelihood at one x, under the best mechanism that ignores y.

    That mechanism gives M_A = 1 its true `log_odds` given x, those of the augmented sample.
    """
    terms = compute_logit_terms(log_odds)
    return n_recovered * terms.log_pi + n_respondents * terms.log_complement
