"""Firth's penalised likelihood, log L + log|I| / 2, which has a finite maximum under separation."""

import numpy as np
from scipy import optimize

from bayes_mnar.inference.newton import fit_binary
from bayes_mnar.model.compiled import Floats
from bayes_mnar.model.links import Link


def fit_penalised(
    link: Link, terms: Floats, missing: Floats, offset: Floats, fixed: Floats
) -> tuple[Floats, float, Floats, bool]:
    """Maximise over all but the last coefficients, which stay at `fixed`.

    The penalty is always that of the full model, as in the penalised likelihood ratio test of
    Heinze and Schemper (2002). Returns all the coefficients, the maximum, the inverse of the
    information, and whether the fit converged.
    """
    free = len(terms) - len(fixed)
    root = np.sqrt(len(missing))  # Makes the curvature near 1, where BFGS assumes it.

    def state(scaled: Floats) -> tuple[float, Floats, Floats]:
        parts = link.terms(offset + np.concatenate([scaled / root, fixed]) @ terms)
        weight = -parts.slope_pi * parts.slope_rest
        information = (terms * weight) @ terms.T + 1e-290 * np.eye(len(terms))
        inverse = np.linalg.pinv(information, rtol=1e-15, hermitian=True)
        weight_slope = parts.bend_pi * parts.slope_rest + parts.bend_rest * parts.slope_pi
        score = np.where(missing > 0, parts.slope_pi, parts.slope_rest)
        score += 0.5 * weight_slope * np.einsum("ji,ji->i", terms, inverse @ terms)
        value = np.where(missing > 0, parts.log_pi, parts.log_rest).sum()
        return value + 0.5 * np.linalg.slogdet(information)[1], terms[:free] @ score, inverse

    def loss(scaled: Floats) -> tuple[float, Floats]:
        value, gradient, _ = state(scaled)
        return -value, -gradient / root

    # The plain fit is concave and gets near from anywhere. One pseudo-unit keeps it finite.
    shift, extra = offset + fixed @ terms[free:], 0.5 / len(missing)
    origin = -terms[:free] @ shift / len(shift)
    ones, zeros = missing + extra, 1 - missing + extra
    start = root * fit_binary(link.code, terms[:free], ones, zeros, shift, origin, 1e-6)[0]
    # Under complete separation the penalised likelihood can have more than one mode.
    tries = [
        optimize.minimize(loss, point, jac=True, method="BFGS", options={"gtol": 1e-8})
        for point in (start, root * origin)
    ]
    found = min(tries, key=lambda result: np.nan_to_num(result.fun, nan=np.inf))
    value, gradient, inverse = state(found.x)
    converged = bool(gradient @ inverse[:free, :free] @ gradient < 1e-7)
    return np.concatenate([found.x / root, fixed]), float(value), inverse, converged
