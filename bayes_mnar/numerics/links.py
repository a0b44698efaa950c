"""The logit, probit and complementary log-log links, stable far into both tails.

A link g ties the probability pi of a binary event to a linear predictor: g(pi) = eta. Python code
uses a `Link`. Compiled loops cannot, so they take its integer `code` and call the kernels here.
"""

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bayes_mnar.errors import ModelError
from bayes_mnar.numerics.compiled import (
    Flags,
    Floats,
    exp_negative,
    inlined,
    kernel,
    log1p_unit,
    subroutine,
)

LOGIT, PROBIT, CLOGLOG = range(3)

_LOG_SQRT_TWO_PI = 0.9189385332046727
_SQRT_HALF = 0.7071067811865476
_PROBIT_FAR_TAIL = 30
"""Beyond this many standard deviations, erfc comes near underflow."""
_CLOGLOG_FAR_TAIL = -12
"""Below this eta, the exact formulas lose their digits by cancellation."""
_CLOGLOG_MAX_ETA = 300.0
"""Keeps exp(eta) and its products finite."""


Value = TypeVar("Value", float, Floats)


class LinkTerms(NamedTuple, Generic[Value]):
    """All that a binary likelihood and its derivatives need, as numbers or as arrays like eta."""

    log_pi: Value
    log_complement: Value
    """log(1 - pi)."""
    slope_pi: Value
    """The derivative of log(pi) in eta."""
    slope_complement: Value
    """The derivative of log(1 - pi) in eta."""
    curvature_pi: Value
    """Minus the second derivative of log(pi)."""
    curvature_complement: Value
    """Minus the second derivative of log(1 - pi)."""


@inlined
def compute_logit_probabilities(eta: float) -> tuple[float, float]:
    """Return pi and 1 - pi under the logit link, each accurate when it is close to 0."""
    odds = exp_negative(-abs(eta))
    larger = 1.0 / (1.0 + odds)
    smaller = odds * larger
    return (larger, smaller) if eta > 0 else (smaller, larger)


@inlined
def compute_logit_terms(eta: float) -> LinkTerms[float]:
    """Return the logit's terms at one value of eta."""
    pi, complement = compute_logit_probabilities(eta)
    log_normaliser = log1p_unit(exp_negative(-abs(eta)))
    log_pi = min(eta, 0.0) - log_normaliser
    log_complement = -max(eta, 0.0) - log_normaliser
    return LinkTerms(log_pi, log_complement, complement, -pi, pi * complement, pi * complement)


@subroutine
def _compute_probit_terms(eta: float) -> tuple[float, float, float, float, float, float]:
    """Return the probit's terms at one value of eta, in the order of `LinkTerms`.

    They are computed for the tail beyond |eta| and for the bulk below it. The sign of eta then
    says which of the two is pi.
    """
    distance = abs(eta)
    log_density = -0.5 * distance * distance - _LOG_SQRT_TWO_PI
    density = math.exp(log_density)
    if distance < _PROBIT_FAR_TAIL:
        tail = 0.5 * math.erfc(distance * _SQRT_HALF)
        log_tail = math.log(tail)
        hazard = density / tail
        excess_hazard = hazard - distance
    else:  # Laplace's continued fraction for the normal hazard.
        excess_hazard = 0.0
        for depth in range(8, 0, -1):
            excess_hazard = depth / (distance + excess_hazard)
        hazard = distance + excess_hazard
        log_tail = log_density - math.log(hazard)
        tail = density / hazard
    log_bulk = math.log1p(-tail)
    bulk_slope = density / (1.0 - tail)
    bulk_curvature = bulk_slope * (bulk_slope + distance)
    tail_curvature = hazard * excess_hazard
    if eta > 0:
        return log_bulk, log_tail, bulk_slope, -hazard, bulk_curvature, tail_curvature
    return log_tail, log_bulk, hazard, -bulk_slope, tail_curvature, bulk_curvature


@subroutine
def _compute_cloglog_terms(eta: float) -> tuple[float, float, float, float, float, float]:
    """Return the terms of pi = 1 - exp(-exp(eta)) at one eta, in the order of `LinkTerms`."""
    rate = math.exp(min(eta, _CLOGLOG_MAX_ETA))
    if eta < _CLOGLOG_FAR_TAIL:  # Taylor series in the rate.
        second_order = rate * rate / 24
        log_pi = eta - rate / 2 + second_order
        slope_pi = 1.0 - rate / 2 + 2 * second_order
        curvature_pi = rate / 2 - 4 * second_order
    else:
        pi = -math.expm1(-rate)
        complement = math.exp(-rate)
        log_pi = math.log(pi) if pi < 0.5 else math.log1p(-complement)
        slope_pi = rate * complement / pi
        curvature_pi = slope_pi * (rate / pi - 1.0)
    return log_pi, -rate, slope_pi, -rate, curvature_pi, rate


@kernel
def compute_link_terms(link: int, eta: Floats) -> LinkTerms[Floats]:
    """Return the terms of the link with this code, each as long as the vector eta."""
    table = np.empty((6, eta.size))
    _fill_link_terms(link, eta, table)
    return LinkTerms(table[0], table[1], table[2], table[3], table[4], table[5])


@kernel
def _fill_link_terms(link: int, eta: Floats, table: Floats) -> None:
    """Fill the six rows of `table` with the fields of `LinkTerms`."""
    log_pi, log_complement = table[0], table[1]
    slope_pi, slope_complement = table[2], table[3]
    curvature_pi, curvature_complement = table[4], table[5]
    if link == LOGIT:  # A loop of its own, which the compiler can vectorise.
        for i in range(eta.size):
            terms = compute_logit_terms(eta[i])
            log_pi[i] = terms.log_pi
            log_complement[i] = terms.log_complement
            slope_pi[i] = terms.slope_pi
            slope_complement[i] = terms.slope_complement
            curvature_pi[i] = terms.curvature_pi
            curvature_complement[i] = terms.curvature_complement
        return
    for i in range(eta.size):
        values = _compute_probit_terms(eta[i]) if link == PROBIT else _compute_cloglog_terms(eta[i])
        for row in range(6):
            table[row, i] = values[row]


@kernel
def _fill_probabilities(link: int, eta: Floats, out: Floats) -> None:
    if link == LOGIT:
        for i in range(eta.size):
            out[i], _ = compute_logit_probabilities(eta[i])
    elif link == PROBIT:
        for i in range(eta.size):
            out[i] = 0.5 * math.erfc(-eta[i] * _SQRT_HALF)
    else:
        for i in range(eta.size):
            out[i] = -math.expm1(-math.exp(eta[i]))


@kernel
def _fill_log_expit(eta: Floats, out: Floats) -> None:
    for i in range(eta.size):
        out[i] = compute_logit_terms(eta[i]).log_pi


def _flatten(eta: Floats) -> Floats:
    """Return eta as the one type of vector that the kernels are compiled for."""
    return np.require(eta, float, ["C", "W"]).ravel()


def log_expit(eta: Floats) -> Floats:
    """Return log(1 / (1 + exp(-eta))), several times as fast as SciPy does."""
    flat_eta = _flatten(eta)
    result = np.empty(flat_eta.size)
    _fill_log_expit(flat_eta, result)
    return result.reshape(np.shape(eta))


@dataclass(frozen=True)
class Link:
    """A link g, with pi = g^-1(eta). Its methods take an eta of any shape, and keep that shape."""

    name: str
    code: int
    """`LOGIT`, `PROBIT` or `CLOGLOG`, for compiled loops."""
    scale: float
    """Standard deviation of the link's latent error, as a multiple of the logit's."""
    sharpness: float
    """How much finer than for the logit a quadrature over eta has to be."""

    @property
    def is_logit(self) -> bool:
        """Whether Corollary 2 holds, so that every respondent in the region can be used."""
        return self.code == LOGIT

    def probability(self, eta: Floats) -> Floats:
        """Return pi at each linear predictor."""
        flat_eta = _flatten(eta)
        pi = np.empty(flat_eta.size)
        _fill_probabilities(self.code, flat_eta, pi)
        return pi.reshape(np.shape(eta))

    def log_likelihood(self, eta: Floats, missing: Flags) -> Floats:
        """Return log(pi) for the units that are `missing`, and log(1 - pi) for the others."""
        if self.is_logit:
            return log_expit(eta * (2.0 * missing - 1))
        terms = self.terms(eta)
        return np.where(missing, terms.log_pi, terms.log_complement)

    def terms(self, eta: Floats) -> LinkTerms[Floats]:
        """Return all that a likelihood and its derivatives need."""
        flat_eta = _flatten(eta)
        table = np.empty((6, flat_eta.size))
        _fill_link_terms(self.code, flat_eta, table)
        return LinkTerms(*table.reshape(6, *np.shape(eta)))


LINKS = {
    "logit": Link("logit", LOGIT, scale=1.0, sharpness=1.0),
    "probit": Link("probit", PROBIT, scale=math.sqrt(3) / math.pi, sharpness=2.0),
    "cloglog": Link("cloglog", CLOGLOG, scale=math.sqrt(0.5), sharpness=2.5),
}


def get_link(name: str) -> Link:
    """Return the link of this name."""
    if not isinstance(name, str) or name not in LINKS:
        raise ModelError(f"link={name!r} is not known. Use 'logit', 'probit' or 'cloglog'.")
    return LINKS[name]
