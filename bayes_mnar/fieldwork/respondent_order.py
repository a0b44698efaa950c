"""The respondents' random order, from which the test's c2 subsample is taken.

Under a link other than the logit, the paper's test keeps only the share c2 of the respondents.
Their order is fixed when the plan is drawn, so nothing is drawn after outcomes have been seen.
"""

from collections.abc import Sequence

import numpy as np

from bayes_mnar.data.study import Study
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.unequal_sampling import count_respondents_kept
from bayes_mnar.numerics.workers import make_rng


def draw_respondent_order(studies: Sequence[Study], seed: int) -> Integers:
    """Return the positions of the units that gave any outcome at stage one, in random order."""
    return make_rng(seed, "respondents").permutation(np.flatnonzero(has_any_outcome(studies)))


def has_any_outcome(studies: Sequence[Study]) -> Flags:
    """Return, for each unit, whether it gave at least one of the outcomes at stage one."""
    return np.any([~study.missing for study in studies], axis=0)


def extend_random_order(order: Integers, units: Flags, rng: np.random.Generator) -> Integers:
    """Insert into a random `order`, at random places, those of the marked `units` that it lacks."""
    new_units = rng.permutation(np.setdiff1d(np.flatnonzero(units), order))
    is_new = rng.permutation(len(order) + len(new_units)) < len(new_units)
    extended = np.empty(len(is_new), np.int64)
    extended[is_new] = new_units
    extended[~is_new] = order
    return extended


def subsample_respondents(
    study: Study, eligible: Flags, order: Integers, c2: float | Floats
) -> Integers:
    """Return the positions of the c2 subsample: the first eligible respondents in `order`.

    A smaller c2 takes a part of what a larger one takes. With a c2 for each unit, a respondent is
    kept if its rank falls within its own share of the order.
    """
    shares = np.broadcast_to(c2, len(study))
    is_candidate = eligible & ~study.missing
    if (shares[is_candidate] >= 1).all():
        return np.flatnonzero(is_candidate)

    candidates = order[is_candidate[order]]
    distinct_shares, share_index = np.unique(shares[candidates], return_inverse=True)
    n_kept = np.array([count_respondents_kept(share, len(candidates)) for share in distinct_shares])
    rank = np.arange(len(candidates))
    return np.sort(candidates[rank < n_kept[share_index]])
