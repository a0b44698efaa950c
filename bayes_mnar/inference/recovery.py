"""Choosing the n* units to recover, in the same way for a real plan and for a simulated one.

A design gives every unit a rate: 1 inside a region and 0 outside, or the r(x) of a graded design.
"""

import numpy as np

from bayes_mnar.model.compiled import Flags, Floats, kernel

# Units with rate 0 share what is left once all others are certain. Else they get exactly 0.
_LAST_RESORT = 1e-30


@kernel
def inclusion(rate: Floats, candidate: Flags, count: int) -> Floats:
    """min(1, k rate) for every unit, with k such that the candidates' values add up to `count`.

    It is the probability with which the unit would be recovered if it were a candidate.
    """
    positive = 0
    for i in range(len(rate)):
        positive += candidate[i] and rate[i] > 0
    least = _LAST_RESORT if positive < count else 0.0
    factor, certain = 0.0, 0
    while True:
        capped, rest = 0, 0.0
        for i in range(len(rate)):
            value = max(rate[i], least)
            full = candidate[i] and factor * value >= 1
            capped += full
            rest += value if candidate[i] and not full else 0.0
        if rest == 0 or capped >= count or (factor > 0 and capped == certain):
            break
        factor, certain = (count - capped) / rest, capped
    out = np.empty(len(rate))
    for i in range(len(rate)):
        value = factor * max(rate[i], least)
        out[i] = 1.0 if value > 1 - 1e-12 else value
    return out


@kernel
def affordable(rate: Floats, cost: Floats, candidate: Flags, money: float) -> int:
    """The largest n* that `money` is sure to cover, when candidates are drawn in order of cost."""
    order = np.argsort(cost)
    rate, cost, candidate = rate[order], cost[order], candidate[order]
    low, high = 0, int(candidate.sum())
    while low < high:
        count = (low + high + 1) // 2
        # The latest start takes the dearest unit at every step.
        chosen = systematic_sample(inclusion(rate, candidate, count), candidate, count, 1 - 1e-9)
        if cost[chosen].sum() <= money * (1 + 1e-12):
            low = count
        else:
            high = count - 1
    return low


@kernel
def systematic_sample(probability: Floats, candidate: Flags, count: int, start: float) -> Flags:
    """Exactly `count` candidates, each with its probability, if `start` is uniform on [0, 1).

    The probabilities of the candidates add up to `count`. With units in random order and equal
    probabilities, this is a simple random sample.
    """
    chosen = np.zeros(len(probability), np.bool_)
    total, taken = 0.0, 0
    for i in range(len(probability)):
        if candidate[i] and probability[i] >= 1:
            chosen[i] = True
            taken += 1
    for i in range(len(probability)):
        if candidate[i] and probability[i] < 1:
            total += probability[i]
            if total > start and taken < count:
                chosen[i] = True
                taken += 1
                start += 1.0
    for i in range(len(probability) - 1, -1, -1):  # Rounding can leave the last step just short.
        if taken < count and candidate[i] and probability[i] > 0 and not chosen[i]:
            chosen[i] = True
            taken += 1
    return chosen


@kernel
def respondents_kept(c2: float, count: int) -> int:
    """The size of the c2 subsample of `count` respondents."""
    return min(max(int(c2 * count + 0.5), 1), count)
