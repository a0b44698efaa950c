"""Firth's penalised likelihood, log L + log|I| / 2, which has a finite maximum under separation."""

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import solve_triangular

from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import Link


class _State(NamedTuple):
    value: float
    gradient: Floats
    root: Floats
    """Upper triangular, with root root' the inverse of the information."""


def fit_penalised(
    link: Link, terms: Floats, missing: Floats, offset: Floats, fixed: Floats
) -> tuple[Floats, float, Floats, bool]:
    """Maximise over all but the last coefficients, which stay at `fixed`.

    The penalty is always that of the full model, as in the penalised likelihood ratio test of
    Heinze and Schemper (2002). Returns all the coefficients, the maximum, the inverse of the
    information, and whether the fit converged.
    """
    free, chosen = len(terms) - len(fixed), missing > 0
    shift = offset + fixed @ terms[free:]

    def state(point: Floats) -> _State:
        parts = link.terms(shift + point @ terms[:free])
        weight = 1e-200 - parts.slope_pi * parts.slope_complement
        # Near separation the weights span more orders of magnitude than their products could.
        factor = np.linalg.qr((terms * np.sqrt(weight)).T, mode="r")
        root = solve_triangular(factor, np.eye(len(terms)), check_finite=False)
        weight_slope = (
            parts.curvature_pi * parts.slope_complement
            + parts.curvature_complement * parts.slope_pi
        )
        score = np.where(chosen, parts.slope_pi, parts.slope_complement)
        score += 0.5 * weight_slope * np.sum((root.T @ terms) ** 2, axis=0)
        value = np.where(chosen, parts.log_pi, parts.log_complement).sum()
        return _State(value + np.log(np.abs(np.diag(factor))).sum(), terms[:free] @ score, root)

    def climb(point: Floats) -> tuple[bool, float, Floats]:
        """BFGS, begun anew wherever it stalls, in coordinates where the curvature is near 1."""
        for _ in range(30):
            here = state(point)
            whitening = here.root[:free, :free]
            if np.sum((here.gradient @ whitening) ** 2) < 1e-10:
                return True, here.value, point
            whitening = whitening / max(1, np.abs(whitening.T @ terms[:free]).max() / 50)

            def loss(
                step: Floats, at: Floats = point, by: Floats = whitening
            ) -> tuple[float, Floats]:
                there = state(at + by @ step)
                return -there.value, -there.gradient @ by

            found = optimize.minimize(loss, np.zeros(free), jac=True, options={"gtol": 1e-7})
            point = point + whitening @ found.x
        return False, here.value, point

    # The plain fit is concave and gets near from anywhere. One pseudo-unit keeps it finite.
    extra, origin = 0.5 / len(missing), -terms[:free] @ shift / len(shift)
    ones, zeros = missing + extra, 1 - missing + extra
    plain = fit_binary(BinaryData(link.code, terms[:free], ones, zeros, shift), origin, 1e-6)[0]
    # Under complete separation the penalised likelihood can have more than one mode.
    converged, value, point = max(map(climb, (plain, origin)), key=lambda found: found[:2])
    root = state(point).root
    return np.concatenate([point, fixed]), float(value), root @ root.T, converged
