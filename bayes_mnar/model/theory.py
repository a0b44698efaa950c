"""The paper's results on the augmented sample, as the design criteria and the test use them.

Throughout, r = c1 Pr(M = 1) / Pr(M_R) is the share of the region's missing units that are
recovered. Laws are kept as expected counts, so their normalising constants cancel. That leaves
Lemma 1, Pr(M_A = 1), as the ratio of two counts in `design.criteria.algorithm_1`. Lemma 3, the
limit of the null fit, is `numerics.binary_regression.fit_binary` on those counts.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import Link

# Each formula takes arrays from Python, and single numbers inside a compiled loop.
_formula: Any = register_jitable(error_model="numpy")


@_formula
def lemma_2(among_missing: Floats, among_observed: Floats, c_star: Floats) -> Floats:
    """A total over the augmented sample, divided by c2: a mixture of the two laws of Lemma 4."""
    return c_star * among_missing + among_observed


@_formula
def lemma_4(mass: Floats, pi: Floats, complement: Floats) -> tuple[Floats, Floats]:
    """The laws of (X_R, Y_R) and (X_O, Y_O), as the parts of `mass` that are missing and observed.

    The `complement` 1 - pi is given, because subtracting would lose it where pi is close to 1.
    """
    return mass * pi, mass * complement


@_formula
def theorem_1(missing: Floats, observed: Floats, c_star: Floats) -> Floats:
    """Pr(M_A = 1 | x, y) = c* pi / (c* pi + 1 - pi), from pi and 1 - pi or a multiple of both."""
    return c_star * missing / (c_star * missing + observed + 1e-300)


@_formula
def c2_and_c_star(is_logit: bool, r: Floats) -> tuple[Floats, Floats]:
    """Corollary 1 for compiled loops, which cannot take a `Link`."""
    one = r**0
    return (one, r) if is_logit else (r, one)


def corollary_1(link: Link, r: Floats) -> tuple[Floats, Floats]:
    """c2 and c* = r / c2.

    Keeping the share c2 = r of respondents leaves any mechanism as it was. The logit link has
    no need of that, and keeps them all.
    """
    return c2_and_c_star(link.is_logit, r)


@_formula
def corollary_2(c_star: Floats) -> Floats:
    """What the augmented sample adds to the logit's linear predictor."""
    return np.log(c_star)
