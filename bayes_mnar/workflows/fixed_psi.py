"""Set psi to a chosen value, and move lam so that Pr(M = 1 | x) stays as it was.

The stage-one data determine Pr(M = 1 | x), so `detectable_psi` and the odds ratio of
`required_budget` hold it fixed while they vary psi. Every function here works on a single draw,
and on quadrature `points` that cover the whole population.
"""

import math

import numpy as np

from bayes_mnar.design.points import Points, build_points
from bayes_mnar.errors import DesignError
from bayes_mnar.limits import require_positive
from bayes_mnar.model.region import EVERYONE
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.newton import NewtonStep, maximise
from bayes_mnar.parameter_draws.draws import Draws, DrawSource, get_draws

MAX_PLAUSIBLE_EFFECT = 4.0
"""The most that one residual standard deviation of the outcome is taken to move the log odds."""

_MAX_SCORING_STEPS = 30
_SCORING_TOLERANCE = 1e-6
"""Scoring ends after a step that moves no whitened coefficient by this much."""
_MIN_PROBABILITY = 1e-12


def set_odds_ratio(source: DrawSource, odds_ratio: float, per: float) -> Draws:
    """Return the mean draw with psi = log(`odds_ratio`) / `per`, and the same Pr(M = 1 | x).

    A rise of `per` in psi's one term then multiplies the odds of being missing by `odds_ratio`.
    """
    require_positive("odds_ratio", odds_ratio, DesignError)
    require_positive("per", per, DesignError)
    if odds_ratio == 1:
        raise DesignError(
            "An odds ratio of 1 means MAR, so there is nothing to detect. Give the smallest one "
            "that matters, such as odds_ratio=1.5."
        )
    mean_draw = get_draws(source).mean()
    if not mean_draw.model.g.is_logit or mean_draw.psi.shape[1] > 1:
        raise DesignError(
            "An odds ratio needs the logit link, and one term with the outcome in missingness=. "
            "Otherwise give a prior on psi, or use detectable_psi()."
        )

    points = build_points(mean_draw, EVERYONE, rough=True)
    psi = np.array([math.log(odds_ratio) / per])
    unit_psi = compute_unit_psi(mean_draw, points, np.ones(1))
    effect = abs(psi[0] / unit_psi[0])
    if effect > MAX_PLAUSIBLE_EFFECT:
        raise DesignError(
            f"An odds ratio of {odds_ratio:g} for each {per:g} of "
            f"{mean_draw.terms.names['psi'][0]} is not plausible: one residual standard deviation "
            f"would move the log odds by {effect:,.1f}. Give the rise in the outcome that the "
            "ratio refers to as per=."
        )
    missing_probability = mean_draw.compute_missing_probability(points.units)[0]
    return set_psi(mean_draw, points, missing_probability, psi)


def compute_unit_psi(draw: Draws, points: Points, direction: Floats) -> Floats:
    """Return the multiple psi of `direction` for which Var(psi'z | x) averages 1 over the units.

    Under that psi, one residual standard deviation of the outcome moves the linear predictor by 1.
    """
    # A tiny psi gives the nodes the direction's signal, while the mechanism is all but MAR.
    nearly_mar = draw.with_values(psi=1e-9 * direction[None])
    ((_, nodes),) = nearly_mar.nodes(points.units)
    # The nodes' signal is z itself if psi has one term, and else psi'z. Rescale it to direction'z.
    signal = nodes.signal * (direction[0] if len(direction) == 1 else 1e9)
    variance_given_x = nodes.mean((signal - nodes.mean(signal)[:, None]) ** 2)[0]
    return direction / math.sqrt(variance_given_x @ points.mass / points.mass.sum())


def set_psi(draw: Draws, points: Points, missing_probability: Floats, psi: Floats) -> Draws:
    """Return the draw with this psi, and the lam that best reproduces `missing_probability`.

    `missing_probability` is the wanted Pr(M = 1 | x) at each point. lam maximises the expected
    log-likelihood of M given x, by Fisher scoring in the whitened covariate terms.
    """
    start = _keep_mean_predictor(draw, points, psi)

    def shift_lam(whitened_shift: Floats) -> Draws:
        return start.with_values(lam=start.lam + whitened_shift @ points.whitening)

    maximum = maximise(
        lambda shift: _find_scoring_step(shift_lam(shift), points, missing_probability),
        np.zeros(len(points.w)),
        tolerance=_SCORING_TOLERANCE,
        max_iterations=_MAX_SCORING_STEPS,
        slack=math.inf,  # Every step is taken whole.
    )
    if maximum.converged:
        return shift_lam(maximum.point + maximum.step.direction)
    return shift_lam(maximum.point)


def _keep_mean_predictor(draw: Draws, points: Points, psi: Floats) -> Draws:
    """Return the draw with this psi, and the lam that keeps E(eta | x) in least squares."""
    ((_, old_nodes),) = draw.nodes(points.units)
    ((_, new_nodes),) = draw.with_values(psi=psi[None]).nodes(points.units)
    fall_in_eta = (old_nodes.mean(old_nodes.eta) - new_nodes.mean(new_nodes.eta))[0]
    # The whitened terms are orthonormal, so the regression on them is a weighted mean.
    whitened_shift = points.w @ (points.mass * fall_in_eta) / points.mass.sum()
    return draw.with_values(psi=psi[None], lam=draw.lam + whitened_shift @ points.whitening)


def _find_scoring_step(draw: Draws, points: Points, wanted: Floats) -> NewtonStep:
    """Return the Fisher scoring step in whitened lam, towards the `wanted` Pr(M = 1 | x).

    The objective sums ``wanted log p + (1 - wanted) log(1 - p)`` over the units, where p is the
    draw's own Pr(M = 1 | x). The decrement is the step's largest entry.
    """
    ((_, nodes),) = draw.nodes(points.units)
    link_terms = draw.model.g.terms(nodes.eta)
    pi = np.exp(link_terms.log_pi)
    p = np.clip(nodes.mean(pi)[0], _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
    slope = nodes.mean(pi * link_terms.slope_pi)[0]  # The derivative of p in lam'w.
    if draw.outcome_source is not None:
        # Under the user's own predictions, lam moves the log odds of being missing one for one.
        slope = p * (1 - p)

    w = points.w
    weight = points.mass * slope / (p * (1 - p))
    information = (w * weight * slope) @ w.T
    score = w @ (weight * (wanted - p))
    step = np.linalg.lstsq(information, score)[0]
    log_likelihood = points.mass @ (wanted * np.log(p) + (1 - wanted) * np.log1p(-p))
    return NewtonStep(float(log_likelihood), step, decrement=float(np.abs(step).max()))
