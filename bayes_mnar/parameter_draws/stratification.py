"""Stratifying draws, so that a few of them cover a distribution evenly."""

from collections.abc import Sequence

import numpy as np

from bayes_mnar.numerics.compiled import Floats, Integers

_ROUNDING_ERROR = 1e-12


def split_into_strata(
    values: Floats, n_strata: int, weights: Floats | None = None
) -> list[Integers]:
    """Split draws into strata of about equal weight, and return the positions in each.

    `values` has the shape (draws, columns). The draws are halved again and again, by each column
    in turn, so every stratum is compact. If there are too few draws, each is its own stratum.
    """
    if weights is None:
        weights = np.ones(len(values))
    return _split_strata(values, weights, np.arange(len(values)), n_strata, depth=0)


def _split_strata(
    values: Floats, weights: Floats, positions: Integers, n_strata: int, *, depth: int
) -> list[Integers]:
    """Cut the draws at `positions` in two at a weighted quantile of one column, and recurse."""
    if n_strata >= len(positions):
        return list(positions[:, None])
    if n_strata == 1:
        return [positions]
    column = depth % values.shape[1]
    ordered = positions[np.argsort(values[positions, column], kind="stable")]
    n_lower = n_strata // 2
    n_upper = n_strata - n_lower

    cumulative_weight = np.cumsum(weights[ordered])
    lower_weight = cumulative_weight[-1] * n_lower / n_strata * (1 + _ROUNDING_ERROR)
    cut = int(np.searchsorted(cumulative_weight, lower_weight, side="right"))
    cut = min(max(cut, n_lower), len(ordered) - n_upper)  # Every stratum needs a draw.
    lower_strata = _split_strata(values, weights, ordered[:cut], n_lower, depth=depth + 1)
    upper_strata = _split_strata(values, weights, ordered[cut:], n_upper, depth=depth + 1)
    return lower_strata + upper_strata


def find_central_draws(values: Floats, groups: Sequence[Integers]) -> Integers:
    """Return the position of the draw nearest to each group's mean.

    `values` has the shape (draws, columns). Distance is Euclidean, in standard deviations.
    """
    is_varying = np.ptp(values, axis=0) > 0
    standardised = values / np.where(is_varying, values.std(axis=0), 1)
    nearest = []
    for positions in groups:
        members = standardised[positions]
        squared_distance = ((members - members.mean(axis=0)) ** 2).sum(axis=1)
        nearest.append(positions[np.argmin(squared_distance)])
    return np.array(nearest)


def draw_latin_hypercube(n_points: int, n_dimensions: int, rng: np.random.Generator) -> Floats:
    """Draw a Latin hypercube in the unit cube, of shape (points, dimensions).

    Each column is a random order of the midpoints of equal intervals, one for each point. The
    numbers come from a child of `rng`, which leaves its own stream as it was.
    """
    (child_rng,) = rng.spawn(1)
    ranks = np.column_stack([child_rng.permutation(n_points) for _ in range(n_dimensions)])
    return (ranks + 0.5) / n_points
