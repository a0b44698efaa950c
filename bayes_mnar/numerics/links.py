"""The logit, probit and complementary log-log links, stable far into both tails."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_mnar.errors import ModelError
from bayes_mnar.numerics.compiled import Flags, Floats, exp_negative, inlined, kernel, log1p_unit

LOGIT, PROBIT, CLOGLOG = range(3)

Six = tuple[float, float, float, float, float, float]


@inlined
def logit_terms(eta: float) -> Six:
    """log pi and log(1 - pi), their slopes in eta, and minus their second derivatives."""
    small = exp_negative(-abs(eta))
    larger = 1.0 / (1.0 + small)
    smaller = small * larger
    tail = log1p_unit(small)
    pi, rest = (larger, smaller) if eta > 0 else (smaller, larger)
    return min(eta, 0.0) - tail, -max(eta, 0.0) - tail, rest, -pi, pi * rest, pi * rest


@kernel
def _probit_terms(eta: float) -> Six:
    size = abs(eta)
    log_density = -0.5 * size * size - 0.9189385332046727
    density = math.exp(log_density)
    if size < 30:
        tail = 0.5 * math.erfc(size * 0.7071067811865476)
        log_tail, hazard = math.log(tail), density / tail
        excess = hazard - size
    else:
        # Laplace's continued fraction for the normal hazard, where erfc nears underflow.
        excess = 0.0
        for depth in range(8, 0, -1):
            excess = depth / (size + excess)
        hazard = size + excess
        log_tail, tail = log_density - math.log(hazard), density / hazard
    log_bulk, ratio = math.log1p(-tail), density / (1.0 - tail)
    if eta > 0:
        return log_bulk, log_tail, ratio, -hazard, ratio * (ratio + size), hazard * excess
    return log_tail, log_bulk, hazard, -ratio, hazard * excess, ratio * (ratio + size)


@kernel
def _cloglog_terms(eta: float) -> Six:
    rate = math.exp(min(eta, 300.0))
    if eta < -12:
        second = rate * rate / 24
        log_pi, slope = eta - rate / 2 + second, 1.0 - rate / 2 + 2 * second
        return log_pi, -rate, slope, -rate, rate / 2 - 4 * second, rate
    pi, rest = -math.expm1(-rate), math.exp(-rate)
    slope = rate * rest / pi
    log_pi = math.log(pi) if pi < 0.5 else math.log1p(-rest)
    return log_pi, -rate, slope, -rate, slope * (rate / pi - 1.0), rate


@kernel
def link_terms(link: int, eta: Floats, out: Floats) -> None:
    """Fill the six rows of `out` with the terms of `logit_terms`, for any link."""
    log_pi, log_rest, slope_pi, slope_rest = out[0], out[1], out[2], out[3]
    curvature_pi, curvature_rest = out[4], out[5]
    if link == LOGIT:
        for i in range(eta.size):
            a, b, c, d, e, f = logit_terms(eta[i])
            log_pi[i], log_rest[i], slope_pi[i], slope_rest[i] = a, b, c, d
            curvature_pi[i], curvature_rest[i] = e, f
        return
    for i in range(eta.size):
        a, b, c, d, e, f = _probit_terms(eta[i]) if link == PROBIT else _cloglog_terms(eta[i])
        log_pi[i], log_rest[i], slope_pi[i], slope_rest[i] = a, b, c, d
        curvature_pi[i], curvature_rest[i] = e, f


@kernel
def _probability(link: int, eta: Floats, out: Floats) -> None:
    if link == LOGIT:
        for i in range(eta.size):
            out[i] = -logit_terms(eta[i])[3]
    elif link == PROBIT:
        for i in range(eta.size):
            out[i] = 0.5 * math.erfc(-eta[i] * 0.7071067811865476)
    else:
        for i in range(eta.size):
            out[i] = -math.expm1(-math.exp(eta[i]))


@kernel
def _log_expit(eta: Floats, out: Floats) -> None:
    for i in range(eta.size):
        out[i] = logit_terms(eta[i])[0]


def log_expit(eta: Floats) -> Floats:
    """log(1 / (1 + exp(-eta))), several times as fast as SciPy's."""
    flat = np.require(eta, float, ["C", "W"]).ravel()
    out = np.empty(flat.size)
    _log_expit(flat, out)
    return out.reshape(np.shape(eta))


class LinkTerms(NamedTuple):
    """log pi and log(1 - pi), their slopes in eta, and minus their second derivatives."""

    log_pi: Floats
    log_rest: Floats
    slope_pi: Floats
    slope_rest: Floats
    curvature_pi: Floats
    curvature_rest: Floats


@dataclass(frozen=True)
class Link:
    """A link g, with pi = g^-1(eta)."""

    name: str
    code: int
    scale: float
    """Standard deviation of the link's latent error, as a multiple of the logit's."""
    sharpness: float
    """How much finer than for the logit a quadrature over eta has to be."""

    @property
    def is_logit(self) -> bool:
        """Whether Corollary 2 holds, so that every respondent in the region can be used."""
        return self.code == LOGIT

    def probability(self, eta: Floats) -> Floats:
        """pi at each linear predictor."""
        flat = np.require(eta, float, ["C", "W"]).ravel()
        out = np.empty(flat.size)
        _probability(self.code, flat, out)
        return out.reshape(np.shape(eta))

    def log_chance(self, eta: Floats, missing: Flags) -> Floats:
        """log pi where `missing`, and log(1 - pi) elsewhere."""
        if self.is_logit:
            return log_expit(eta * (2.0 * missing - 1))
        parts = self.terms(eta)
        return np.where(missing, parts.log_pi, parts.log_rest)

    def terms(self, eta: Floats) -> LinkTerms:
        """Everything that a likelihood and its derivatives need."""
        flat = np.require(eta, float, ["C", "W"]).ravel()
        out = np.empty((6, flat.size))
        link_terms(self.code, flat, out)
        return LinkTerms(*out.reshape(6, *np.shape(eta)))


LINKS = {
    "logit": Link("logit", LOGIT, 1.0, 1.0),
    "probit": Link("probit", PROBIT, math.sqrt(3) / math.pi, 2.0),
    "cloglog": Link("cloglog", CLOGLOG, math.sqrt(0.5), 2.5),
}


def get_link(name: str) -> Link:
    """The link of this name."""
    if not isinstance(name, str) or name not in LINKS:
        raise ModelError(f"link={name!r} is not known. Use 'logit', 'probit' or 'cloglog'.")
    return LINKS[name]
