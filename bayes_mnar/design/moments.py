"""What each unit contributes to the augmented sample, with its outcome integrated out.

Under the logit link a unit recovered at rate r has the offset log r (Corollary 2). Under the
others c* = 1, so the offset is 0 and r only scales the size of the sample (Corollary 1).
"""

import math

import numpy as np

from bayes_mnar.model.outcome_integral import Nodes
from bayes_mnar.model.theory import lemma_2, lemma_4, theorem_1
from bayes_mnar.numerics.compiled import Floats, inlined, kernel
from bayes_mnar.numerics.links import LOGIT, compute_link_terms, compute_logit_terms

# The first rows of `unit_moments`.
WITHIN, VARIANCE, INFORMATION = range(3)


def node_weights(nodes: Nodes) -> Floats:
    """The weights as (draws, nodes, units), where a length of 1 stands for all."""
    weight = nodes.weight[None, :, None] if nodes.weight.ndim == 1 else nodes.weight
    return np.array(weight, order="C")


@kernel
def at_nodes(link: int, eta: Floats, weight: Floats) -> Floats:
    """Of shape (4, nodes, units): weight pi, weight (1 - pi), and for links other than the logit
    the weighted expected log likelihood and Fisher information."""
    count, units = eta.shape
    out, mass = np.empty((4, count, units)), np.empty(units)
    for k in range(count):
        for i in range(units):
            mass[i] = weight[k, i if weight.shape[1] > 1 else 0]
        row, ones, zeros = eta[k], out[0, k], out[1, k]
        if link == LOGIT:
            for i in range(units):
                terms = compute_logit_terms(row[i])
                ones[i], zeros[i] = lemma_4(mass[i], -terms[3], terms[2])
            continue
        parts = compute_link_terms(link, row)
        for i in range(units):
            ones[i], zeros[i] = lemma_4(
                mass[i], math.exp(parts.log_pi[i]), math.exp(parts.log_complement[i])
            )
            out[2, k, i] = ones[i] * parts.log_pi[i] + zeros[i] * parts.log_complement[i]
            out[3, k, i] = -mass[i] * parts.slope_pi[i] * parts.slope_complement[i]
    return out


@kernel
def margins(nodes: Floats, signal: Floats) -> tuple[Floats, Floats, Floats]:
    """Given x: Pr(M = 1), its log odds, and the mean of the signal."""
    units = signal.shape[1]
    missing, observed, centre = np.zeros(units), np.zeros(units), np.zeros(units)
    for k in range(len(signal)):
        ones, zeros, row = nodes[0, k], nodes[1, k], signal[k]
        for i in range(units):
            missing[i] += ones[i]
            observed[i] += zeros[i]
            centre[i] += (ones[i] + zeros[i]) * row[i]
    for i in range(units):
        observed[i] = math.log((missing[i] + 1e-200) / (observed[i] + 1e-200))
    return missing, observed, centre


@inlined
def saturated(log_odds: float, offset: float, ones: float, zeros: float) -> float:
    """The expected log likelihood of a unit under the best mechanism that ignores y."""
    terms = compute_logit_terms(log_odds + offset)
    return ones * terms[0] + zeros * terms[1]


@kernel
def unit_moments(
    link: int,
    eta: Floats,
    signal: Floats,
    nodes: Floats,
    log_odds: Floats,
    centre: Floats,
    c_star: Floats,
    offset: Floats,
) -> Floats:
    """For each unit: the log likelihood that knowing y gains, the variance of M_A given (x, y),
    and the Fisher information times the powers 0, 1 and 2 of the centred signal."""
    count, units = eta.shape
    out = np.zeros((5, units))
    within, variance, plain, first, second = out[0], out[1], out[2], out[3], out[4]
    fisher = np.empty(units)
    for k in range(count):
        row, ones, zeros = eta[k], nodes[0, k], nodes[1, k]
        if link == LOGIT:
            for i in range(units):
                terms = compute_logit_terms(row[i] + offset[i])
                within[i] += lemma_2(ones[i] * terms[0], zeros[i] * terms[1], c_star[i])
                fisher[i] = zeros[i] * theorem_1(ones[i], zeros[i], c_star[i])
            for i in range(units):
                variance[i] += fisher[i]
        else:
            for i in range(units):
                within[i] += nodes[2, k, i]
                variance[i] += zeros[i] * theorem_1(ones[i], zeros[i], c_star[i])
                fisher[i] = nodes[3, k, i]
        row = signal[k]
        for i in range(units):
            gap = row[i] - centre[i]
            plain[i] += fisher[i]
            first[i] += fisher[i] * gap
            second[i] += fisher[i] * gap * gap
    for i in range(units):
        terms = compute_logit_terms(log_odds[i])
        within[i] -= saturated(log_odds[i], offset[i], -c_star[i] * terms[3], terms[2])
    return out
