"""The size of psi that a design detects with power 0.8, read off the draws that it has already.

This is the quick figure in a design's printout. `detectable_psi` finds it by a search instead.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayes_mnar.design.criteria import compute_chi_square_power
from bayes_mnar.design.joint_power import compute_study_power_curve
from bayes_mnar.design.problem import Problem
from bayes_mnar.model.region import Rule
from bayes_mnar.numerics.compiled import Floats

_POWER = 0.8
_NONCENTRALITY_GRID = np.geomspace(1, 200, 400)
_WINDOWS_IN_SAMPLE = 10
"""A running median covers about one in this many of the draws."""
_FLATTENED = 1.15
"""If the largest draws imply this multiple of the size that the middle ones do, the noncentrality
has levelled off."""


def find_detectable_psi(problem: Problem, rule: Rule, weights: Floats) -> tuple[float, ...]:
    """Return the positive and then the negative psi with power 0.8, as far as the draws show them.

    The problem has one outcome, and one group of draws of a scalar psi. Draws whose `weights` are
    0 do not count.
    """
    noncentrality = problem.get_metrics(rule)["uniform"].to_numpy()
    shortfall = _find_needed_noncentrality(problem, rule) / np.maximum(noncentrality, 1e-12)
    psi = problem.groups[0].psi[:, 0]
    detectable = []
    for sign in (1, -1):
        is_used = (sign * psi > 0) & (weights > 0)
        if not is_used.any():
            continue
        size = _find_smallest_detected(sign * psi[is_used], shortfall[is_used])
        if size:
            detectable.append(sign * size)
    return tuple(detectable)


def _find_needed_noncentrality(problem: Problem, rule: Rule) -> float:
    """Return the noncentrality at which the test, with all its looks, has power 0.8."""
    if len(problem.request.waves) > 1:
        power = compute_study_power_curve(problem, rule, _NONCENTRALITY_GRID)
    else:
        survey = problem.groups[0].covariates.survey_design
        design_df = survey.count_degrees_of_freedom() if survey else None
        power = compute_chi_square_power(_NONCENTRALITY_GRID, 1, problem.alpha, design_df)
    return float(np.interp(_POWER, power, _NONCENTRALITY_GRID))


def _find_smallest_detected(sizes: Floats, shortfall: Floats) -> float | None:
    """Return the smallest size of psi that has the noncentrality needed, or None if none has.

    Each draw has a size of psi, and a `shortfall`: the noncentrality needed over its own. Near a
    draw the noncentrality grows as psi squared, so the draw implies the answer
    ``size * sqrt(shortfall)``. For a bounded outcome it levels off further out. So only the draws
    about the first crossing count, by a running median, and a curve that has flattened short of a
    crossing is not extended.
    """
    windows = sliding_window_view(np.argsort(sizes), len(sizes) // _WINDOWS_IN_SAMPLE + 1)
    implied_sizes = np.median((sizes * np.sqrt(shortfall))[windows], axis=1)
    is_detected = np.median(shortfall[windows], axis=1) <= 1
    if is_detected.any():
        return float(implied_sizes[is_detected.argmax()])
    from_largest = implied_sizes[-1]
    from_middle = implied_sizes[len(implied_sizes) // 2]
    return float(from_largest) if from_largest < _FLATTENED * from_middle else None
