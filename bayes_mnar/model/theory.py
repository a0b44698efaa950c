"""The paper's results on the augmented sample, as the design criteria and the test use them.

Throughout, pi = Pr(M = 1 | x, y), and r = c1 Pr(M = 1) / Pr(M_R) is the share of the region's
missing units that are recovered. The augmented sample has those units and the share c2 of the
region's respondents, and c* = r / c2.

Distributions are kept as expected counts, so their normalising constants cancel. That leaves
Lemma 1, Pr(M_A = 1), as the ratio of two counts in `design.criteria.algorithm_1`. Lemma 3, the
limit of the null fit, is `numerics.binary_regression.fit_binary` on those counts.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import Link

_TINY = 1e-300
"""Added to a denominator, so that 0 / 0 is 0."""

_jitable: Any = register_jitable(error_model="numpy")
"""Lets a formula take arrays from Python, and single numbers inside a compiled loop."""


@_jitable
def lemma_2(among_missing: Floats, among_observed: Floats, c_star: Floats) -> Floats:
    """Return a total over the augmented sample, divided by c2.

    By Lemma 2 that sample is a mixture of the two distributions of Lemma 4. So the total over the
    region's missing units counts c* times, and that over its respondents once.
    """
    return c_star * among_missing + among_observed


@_jitable
def lemma_4(mass: Floats, pi: Floats, complement: Floats) -> tuple[Floats, Floats]:
    """Split the probability `mass` at (x, y) into its missing and its observed part.

    Up to their normalising constants, these are the distributions of (X_R, Y_R) and (X_O, Y_O).
    The `complement` 1 - pi is passed in, because subtracting would lose it where pi is close to 1.
    """
    return mass * pi, mass * complement


@_jitable
def theorem_1(missing: Floats, observed: Floats, c_star: Floats) -> Floats:
    """Return Pr(M_A = 1 | x, y) = c* pi / (c* pi + 1 - pi).

    That is the probability that a unit of the augmented sample is a recovered one. `missing` and
    `observed` are pi and 1 - pi, or the same multiple of both.
    """
    return c_star * missing / (c_star * missing + observed + _TINY)


def corollary_1(link: Link, r: Floats) -> tuple[Floats, Floats]:
    """Return c2, the share of the region's respondents to keep, and c* = r / c2.

    Keeping the share c2 = r makes c* = 1, which leaves any missingness mechanism as it was. The
    logit link has no need of that (Corollary 2), and keeps them all.
    """
    return compute_c2_and_c_star(link.is_logit, r)


@_jitable
def compute_c2_and_c_star(is_logit: bool, r: Floats) -> tuple[Floats, Floats]:  # noqa: FBT001
    """Return c2 and c* as `corollary_1` does, for compiled loops, which cannot take a `Link`."""
    ones = r**0  # In the shape of r, whether that is a number or an array.
    if is_logit:
        return ones, r
    return r, ones


@_jitable
def corollary_2(c_star: Floats) -> Floats:
    """Return log(c*), which the augmented sample adds to the logit link's linear predictor."""
    return np.log(c_star)
