"""The paper's results on the augmented sample, each as a formula.

Throughout, r = c1 Pr(M = 1) / Pr(M_R) is the share of the region's missing units that are
recovered. Lemma 3, the limit of the null fit, is `inference.newton.fit_binary` on expected counts.
"""

import numpy as np

from bayes_mnar.compiled import Floats
from bayes_mnar.model.links import Link


def lemma_1(recovered: Floats, respondents: Floats, c2: Floats) -> Floats:
    """Pr(M_A = 1), from c1 Pr(M = 1) and Pr(M_O)."""
    return recovered / (recovered + c2 * respondents)


def lemma_2(share_recovered: Floats, among_recovered: Floats, among_observed: Floats) -> Floats:
    """The augmented sample's density or mean: a mixture with weight Pr(M_A = 1)."""
    return share_recovered * among_recovered + (1 - share_recovered) * among_observed


def lemma_4(mass: Floats, pi: Floats) -> tuple[Floats, Floats]:
    """The laws of (X_R, Y_R) and (X_O, Y_O), on points of the region with this `mass`."""
    missing, observed = mass * pi, mass * (1 - pi)
    return missing / missing.sum(), observed / observed.sum()


def theorem_1(pi: Floats, c_star: Floats) -> Floats:
    """Pr(M_A = 1 | x, y) inside the region."""
    return c_star * pi / (c_star * pi + 1 - pi)


def corollary_1(link: Link, r: Floats) -> tuple[Floats, Floats]:
    """c2 and c* = r / c2.

    Keeping the share c2 = r of respondents leaves any mechanism as it was. The logit link has
    no need of that, and keeps them all.
    """
    ones = np.ones_like(r)
    return (ones, r) if link.is_logit else (r, ones)


def corollary_2(c_star: Floats) -> Floats:
    """What the augmented sample adds to the logit's linear predictor."""
    return np.log(c_star)
