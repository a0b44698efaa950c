"""Choosing the n* units to recover, in the same way for a real plan and for a simulated one.

A design gives every unit a rate: 1 inside a region and 0 outside, or the r(x) of a graded design.
The rates are scaled to inclusion probabilities that meet the budget, and the sample is drawn
systematically. The candidates are the units that may be contacted. All arrays are by unit.
"""

import numpy as np

from bayes_mnar.numerics.compiled import Flags, Floats, Integers, find_positions, kernel

_LAST_RESORT_RATE = 1e-30
"""Units with rate 0 get this if the others cannot fill the sample, and so share what is left."""
_SIMILAR_COST_SHARE = 0.02
"""Costs that differ by no more than this share of the money are drawn together."""
_EXPENSIVE_SHARE = 0.25
_EXPENSIVE_MULTIPLE = 10
"""A unit is too expensive if it costs both that share of the money and so many median contacts."""
_ROUNDING_ERROR = 1e-12
_MAX_UNEVENNESS = 1.0
"""Up to this, strata of equal size add at most about a tenth to the variance of a total."""


@kernel
def compute_inclusion_probabilities(
    rate: Floats, size: Flags | Floats, budget: float, floor: float = 0.0
) -> Floats:
    """Return ``min(1, floor + k (rate - floor))`` for every unit, with k set by the budget.

    It is the probability with which the unit would be recovered if it were a candidate. A rate
    below `floor` counts as `floor`. If the budget cannot cover that, all units get an equal value.

    Parameters
    ----------
    rate : array of shape (units,)
        The design's rates.
    size : array of shape (units,)
        What each unit takes from the budget if it is drawn. It is a flag for the candidates, or
        else a fraction of a candidate or a cost.
    budget : float
        The budget: the sum of `size` times the result.
    floor : float, default 0
        The least probability.
    """
    total_size = 0.0
    size_above_floor = 0.0
    for i in range(len(rate)):
        total_size += size[i]
        size_above_floor += size[i] * (rate[i] > floor)
    if floor > 0 and (budget <= floor * total_size or floor >= 1):
        return np.full(len(rate), min(budget / total_size, 1.0))

    budget_above_floor = (budget - floor * total_size) / (1 - floor)
    min_excess = _LAST_RESORT_RATE if size_above_floor < budget_above_floor else 0.0
    # Raise the factor until no further unit reaches a probability of 1.
    factor = 0.0
    previous_certain_size = -1.0
    while True:
        certain_size = 0.0
        uncertain_excess = 0.0
        for i in range(len(rate)):
            excess = max(rate[i] - floor, min_excess)
            is_certain = factor * excess >= 1
            certain_size += size[i] * is_certain
            uncertain_excess += size[i] * (0.0 if is_certain else excess)
        if (
            uncertain_excess == 0
            or certain_size >= budget_above_floor
            or certain_size <= previous_certain_size
        ):
            break
        factor = (budget_above_floor - certain_size) / uncertain_excess
        previous_certain_size = certain_size

    probability = np.empty(len(rate))
    for i in range(len(rate)):
        uncapped = floor + (1 - floor) * factor * max(rate[i] - floor, min_excess)
        probability[i] = 1.0 if uncapped > 1 - _ROUNDING_ERROR else uncapped
    return probability


@kernel
def draw_systematic_sample(
    probability: Floats, is_candidate: Flags, sample_size: int, start: float
) -> Flags:
    """Mark exactly `sample_size` candidates, by systematic sampling.

    The candidates' probabilities add up to that size, and are met if `start` is uniform on [0, 1).
    Those with probability 1 are taken first. Another is taken when the running total of
    probabilities passes start, start + 1, and so on.
    With units in random order and equal probabilities, this is a simple random sample.
    """
    is_chosen = np.empty(len(probability), np.bool_)
    n_chosen = 0
    for i in range(len(probability)):
        is_chosen[i] = is_candidate[i] & (probability[i] >= 1)
        n_chosen += is_chosen[i]

    is_uncertain = np.empty(len(probability), np.bool_)
    for i in range(len(probability)):
        is_uncertain[i] = is_candidate[i] & (probability[i] > 0) & (probability[i] < 1)
    uncertain_units = find_positions(is_uncertain)
    running_total = 0.0
    threshold = start
    for i in uncertain_units:  # Arithmetic on random flags is faster than branching.
        running_total += probability[i]
        is_hit = (running_total > threshold) & (n_chosen < sample_size)
        is_chosen[i] = is_hit
        n_chosen += is_hit
        threshold += is_hit

    for i in uncertain_units[::-1]:  # Rounding can leave the last step just short.
        if n_chosen >= sample_size:
            break
        n_chosen += not is_chosen[i]
        is_chosen[i] = True
    return is_chosen


def draw_balanced_order(key: Floats, probability: Floats, rng: np.random.Generator) -> Integers:
    """Return an order of the units in which a systematic sample spreads evenly over `key`.

    Units are sorted by `key` and cut into strata that each expect two contacts. The order inside a
    stratum is random. A unit's inclusion probability does not depend on the order.

    If the probabilities differ much within strata, the strata get random sizes. Otherwise the
    sample's one random start would fall at the same place in each. Near a stratum's ends it picks
    a unit regardless of its probability, and so it would favour the units with low probabilities,
    or those with high ones, in all strata at once. No variance formula allows for that.
    """
    order = np.lexsort((rng.random(len(key)), key))
    expected_so_far = np.cumsum(probability[order])
    stratum = (expected_so_far // 2).astype(np.int64)
    if _measure_unevenness(probability[order], stratum) > _MAX_UNEVENNESS:
        n_strata = stratum[-1] + 1
        boundaries = 2 * np.arange(1, n_strata + 1) + rng.uniform(-0.5, 0.5, n_strata)
        stratum = np.searchsorted(boundaries, expected_so_far)
    return order[np.lexsort((rng.random(len(key)), stratum))]


def _measure_unevenness(probability: Floats, stratum: Integers) -> float:
    """Return the expected sum over the contacts of (probability / its stratum's mean - 1)^2."""
    totals = np.maximum(np.bincount(stratum, probability), 1e-300)
    means = np.maximum(np.bincount(stratum, probability**2) / totals, 1e-300)
    return float(probability @ (probability / means[stratum] - 1) ** 2)


@kernel
def count_respondents_kept(c2: float, n_respondents: int) -> int:
    """Return the size of the c2 subsample of the respondents: rounded, and at least 1."""
    return min(max(int(c2 * n_respondents + 0.5), 1), n_respondents)


def draw_within_money(
    rate: Floats,
    cost: Floats,
    is_candidate: Flags,
    money: float,
    floor: float,
    *,
    rng: np.random.Generator,
) -> tuple[Floats, Flags]:
    """Draw contacts that spend nearly all of `money`, but never more.

    A sample of fixed size has to leave room for its most expensive possible draw. So while costs
    differ much, the most expensive candidates are drawn first, at most one at a time, and the other
    units' probabilities are set anew for the money that is left. A probability is thus conditional
    on the earlier draws, which keeps weighted totals unbiased.

    Returns
    -------
    probability : array of shape (units,)
        Each unit's selection probability.
    is_chosen : array of shape (units,)
        Whether it was drawn.
    """
    # The queue holds the units that are still undecided, in ascending order of cost.
    queue = np.lexsort((rng.random(len(cost)), cost))
    queue = queue[~is_too_expensive(cost, is_candidate, money)[queue]]
    probability = np.zeros(len(cost))
    is_chosen = np.zeros(len(cost), dtype=bool)
    negligible_difference = _SIMILAR_COST_SHARE * money

    while True:
        by_falling_cost = np.flatnonzero(is_candidate[queue])[::-1]
        prices = cost[queue[by_falling_cost]]
        if not len(prices) or prices[0] - prices[-1] <= negligible_difference:
            break
        queue_probability = compute_inclusion_probabilities(
            rate[queue], is_candidate[queue] * cost[queue], money, floor
        )
        # The batch is the most expensive candidates whose probabilities add up to at most 1.
        cumulative = np.cumsum(queue_probability[by_falling_cost])
        batch_size = int(cumulative.searchsorted(1 + _ROUNDING_ERROR, "right"))
        # Whatever is drawn, every unit that is left must keep a positive probability.
        if batch_size == len(prices) or money - prices[0] < prices[batch_size]:
            break
        drawn = cumulative.searchsorted(rng.random(), "right")
        if drawn < batch_size:
            is_chosen[queue[by_falling_cost[drawn]]] = True
            money = money - prices[drawn]
        batch_start = by_falling_cost[batch_size - 1]
        probability[queue[batch_start:]] = queue_probability[batch_start:]
        queue = queue[:batch_start]

    # The rest are one systematic sample of fixed size.
    rate, cost, is_candidate = rate[queue], cost[queue], is_candidate[queue]
    n_affordable = find_affordable_size(rate, cost, is_candidate, money, floor)
    if n_affordable:
        probability[queue] = compute_inclusion_probabilities(
            rate, is_candidate, n_affordable, floor
        )
        is_chosen[queue] = draw_systematic_sample(
            probability[queue], is_candidate, n_affordable, rng.random()
        )
    return probability, is_chosen


@kernel
def find_affordable_size(
    rate: Floats, cost: Floats, is_candidate: Flags, money: float, floor: float = 0.0
) -> int:
    """Return the largest n* whose every systematic sample `money` covers, by bisection.

    The units must be in ascending order of cost.
    """
    low = 0
    high = int(is_candidate.sum())
    while low < high:
        sample_size = (low + high + 1) // 2
        probability = compute_inclusion_probabilities(rate, is_candidate, sample_size, floor)
        # The latest start takes the most expensive unit at every step.
        is_chosen = draw_systematic_sample(probability, is_candidate, sample_size, 1 - 1e-9)
        if cost[is_chosen].sum() <= money * (1 + _ROUNDING_ERROR):
            low = sample_size
        else:
            high = sample_size - 1
    return low


def is_too_expensive(cost: Floats, is_candidate: Flags, money: float) -> Flags:
    """Mark the units that `money` cannot cover, or that would crowd out a great many others."""
    median_cost = np.median(cost[is_candidate]) if is_candidate.any() else 0.0
    crowding_cost = max(_EXPENSIVE_SHARE * money, _EXPENSIVE_MULTIPLE * median_cost)
    return cost > min(money * (1 + _ROUNDING_ERROR), crowding_cost)
