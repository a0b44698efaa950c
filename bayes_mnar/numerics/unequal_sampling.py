"""Choosing the n* units to recover, in the same way for a real plan and for a simulated one.

A design gives every unit a rate: 1 inside a region and 0 outside, or the r(x) of a graded design.
"""

import numpy as np

from bayes_mnar.numerics.compiled import Flags, Floats, Integers, find_positions, kernel

# Units with rate 0 share what is left once all others are certain. Else they get exactly 0.
_LAST_RESORT = 1e-30
_UNSPENT = 0.02
"""Costs that differ by no more than this share of the money are drawn together."""
_DEAR_SHARE, _DEAR_TIMES = 0.25, 10
"""A unit is too dear if it costs both this share of the money and so many median contacts."""


@kernel
def inclusion(rate: Floats, candidate: Flags | Floats, count: float, floor: float = 0.0) -> Floats:
    """min(1, k rate) for every unit, with k such that the candidates' values add up to `count`.

    It is the probability with which the unit would be recovered if it were a candidate.
    Candidates may be counted in fractions. Only the part of a rate above `floor` is scaled.
    """
    everyone, positive = 0.0, 0.0
    for i in range(len(rate)):
        everyone += candidate[i]
        positive += candidate[i] * (rate[i] > floor)
    if floor > 0 and (count <= floor * everyone or floor >= 1):
        return np.full(len(rate), min(count / everyone, 1.0))
    count = (count - floor * everyone) / (1 - floor)
    least = _LAST_RESORT if positive < count else 0.0
    factor, certain = 0.0, -1.0
    while True:
        capped, rest = 0.0, 0.0
        for i in range(len(rate)):
            value = max(rate[i] - floor, least)
            full = factor * value >= 1
            capped += candidate[i] * full
            rest += candidate[i] * (0.0 if full else value)
        if rest == 0 or capped >= count or capped <= certain:
            break
        factor, certain = (count - capped) / rest, capped
    out = np.empty(len(rate))
    for i in range(len(rate)):
        value = floor + (1 - floor) * factor * max(rate[i] - floor, least)
        out[i] = 1.0 if value > 1 - 1e-12 else value
    return out


@kernel
def affordable(
    rate: Floats, cost: Floats, candidate: Flags, money: float, floor: float = 0.0
) -> int:
    """The largest n* that `money` is sure to cover, for units in ascending order of cost."""
    low, high = 0, int(candidate.sum())
    while low < high:
        count = (low + high + 1) // 2
        # The latest start takes the dearest unit at every step.
        probability = inclusion(rate, candidate, count, floor)
        chosen = systematic_sample(probability, candidate, count, 1 - 1e-9)
        if cost[chosen].sum() <= money * (1 + 1e-12):
            low = count
        else:
            high = count - 1
    return low


def too_dear(cost: Floats, candidate: Flags, money: float) -> Flags:
    """The units that `money` cannot cover, or that would crowd out a great many others."""
    usual = np.median(cost[candidate]) if candidate.any() else 0.0
    return cost > min(money * (1 + 1e-12), max(_DEAR_SHARE * money, _DEAR_TIMES * usual))


def within_money(
    rate: Floats,
    cost: Floats,
    candidate: Flags,
    money: float,
    floor: float,
    rng: np.random.Generator,
) -> tuple[Floats, Flags]:
    """Each unit's chance, and contacts that spend nearly all of `money` but never more.

    A sample of fixed size has to leave room for its dearest possible draw. So while costs differ
    much, the dearest candidates are drawn first, at most one at a time, and the other units'
    chances are set anew for the money that is left. A chance is thus conditional on the earlier
    draws, which keeps weighted totals unbiased.
    """
    queue = np.lexsort((rng.random(len(cost)), cost))
    queue = queue[~too_dear(cost, candidate, money)[queue]]
    chance, chosen, slack = np.zeros(len(cost)), np.zeros(len(cost), dtype=bool), _UNSPENT * money
    while (live := np.flatnonzero(candidate[queue])[::-1]).size:
        prices = cost[queue[live]]
        if prices[0] - prices[-1] <= slack:
            break
        here = inclusion(rate[queue], candidate[queue] * cost[queue], money, floor)
        ends = np.cumsum(here[live])
        size = int(ends.searchsorted(1 + 1e-12, "right"))
        # Whatever is drawn, every unit that is left must keep a chance.
        if size == len(live) or money - prices[0] < prices[size]:
            break
        if (hit := ends.searchsorted(rng.random(), "right")) < size:
            chosen[queue[live[hit]]], money = True, money - prices[hit]
        edge = live[size - 1]
        chance[queue[edge:]], queue = here[edge:], queue[:edge]
    rate, cost, candidate = rate[queue], cost[queue], candidate[queue]
    if count := affordable(rate, cost, candidate, money, floor):
        chance[queue] = inclusion(rate, candidate, count, floor)
        chosen[queue] = systematic_sample(chance[queue], candidate, count, rng.random())
    return chance, chosen


@kernel
def systematic_sample(probability: Floats, candidate: Flags, count: int, start: float) -> Flags:
    """Exactly `count` candidates, each with its probability, if `start` is uniform on [0, 1).

    The probabilities of the candidates add up to `count`. With units in random order and equal
    probabilities, this is a simple random sample.
    """
    chosen = np.empty(len(probability), np.bool_)
    total, taken = 0.0, 0
    for i in range(len(probability)):
        chosen[i] = candidate[i] & (probability[i] >= 1)
        taken += chosen[i]
    by_chance = np.empty(len(probability), np.bool_)
    for i in range(len(probability)):
        by_chance[i] = candidate[i] & (probability[i] > 0) & (probability[i] < 1)
    pending = find_positions(by_chance)
    for i in pending:  # Arithmetic on random flags is faster than branching.
        total += probability[i]
        chosen[i] = hit = (total > start) & (taken < count)
        taken += hit
        start += hit
    for i in pending[::-1]:  # Rounding can leave the last step just short.
        if taken >= count:
            break
        taken += not chosen[i]
        chosen[i] = True
    return chosen


def balanced_queue(key: Floats, probability: Floats, rng: np.random.Generator) -> Integers:
    """An order for `systematic_sample` that spreads the sample evenly over `key`.

    Units are sorted by `key` and cut into strata that each expect two contacts. The order inside a
    stratum is random. A unit's chance does not depend on the order.
    """
    order = np.lexsort((rng.random(len(key)), key))
    stratum = np.cumsum(probability[order]) // 2
    return order[np.lexsort((rng.random(len(key)), stratum))]


@kernel
def respondents_kept(c2: float, count: int) -> int:
    """The size of the c2 subsample of `count` respondents."""
    return min(max(int(c2 * count + 0.5), 1), count)
