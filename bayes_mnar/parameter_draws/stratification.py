"""Stratified draws, and splitting draws into compact groups."""

from collections.abc import Sequence

import numpy as np

from bayes_mnar.numerics.compiled import Floats, Integers


def strata(values: Floats, count: int, weights: Floats | None = None) -> list[Integers]:
    """Split draws into `count` groups of like weight, each compact in the columns of `values`."""
    mass = np.ones(len(values)) if weights is None else weights

    def split(index: Integers, parts: int, depth: int) -> list[Integers]:
        if parts >= len(index):
            return list(index[:, None])
        if parts == 1:
            return [index]
        index = index[np.argsort(values[index, depth % values.shape[1]], kind="stable")]
        left, total = parts // 2, np.cumsum(mass[index])
        cut = int(np.searchsorted(total, total[-1] * left / parts * (1 + 1e-12), side="right"))
        cut = min(max(cut, left), len(index) - (parts - left))
        return split(index[:cut], left, depth + 1) + split(index[cut:], parts - left, depth + 1)

    return split(np.arange(len(values)), count, 0)


def central(values: Floats, groups: Sequence[Integers]) -> Integers:
    """The draw nearest to the middle of each group."""
    scaled = values / np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
    return np.array(
        [at[np.argmin(((scaled[at] - scaled[at].mean(0)) ** 2).sum(1))] for at in groups]
    )


def stratified(count: int, size: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube of midpoints, of shape (count, size)."""
    (own,) = rng.spawn(1)
    return (np.column_stack([own.permutation(count) for _ in range(size)]) + 0.5) / count
