"""Stage one: generating the covariates, outcomes and missingness of many studies at once.

Units are drawn from a pool of rows, so that formulas and designs are evaluated once, on the pool.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_mnar.compiled import Flags, Floats, Integers
from bayes_mnar.data.covariates import Rows
from bayes_mnar.sources.draws import draws_of

# Equally likely points stand for a distribution: in one dimension its CDF is met within 2e-5.
_POINTS, _MOST_POINTS = 2**15, 2**20


class Studies(NamedTuple):
    """Arrays of shape (studies, units), with the units of a study in random order."""

    rows: Integers
    """Each unit's position in the pool."""
    y: Floats
    missing: Flags
    draw: Integers
    """The draw of the parameters behind each study."""


class Population:
    """What a truth says about the units of a study.

    If it is `stratified`, each batch of studies takes one draw from each band of the size of psi.
    """

    def __init__(self, truth: Any, stratified: bool = False) -> None:
        self.draws = draws = draws_of(truth)
        self._order = np.argsort(np.linalg.norm(draws.effect, axis=1)) if stratified else None
        if isinstance(draws.covariates, Rows):
            self.pool = draws.covariates.reference
        else:
            wanted = 2 ** (8 * draws.n).bit_length()
            self.pool = draws.covariates.points(min(max(wanted, _POINTS), _MOST_POINTS))
        self.units = units = draws.units_at(self.pool)
        units.require_finite(self.pool.index, "Use a transform that is defined for every unit.")

    def generate(self, rng: np.random.Generator, count: int) -> Studies:
        """`count` studies, each under its own draw of the parameters."""
        draws = self.draws
        rows = Rows(self.pool, draws.covariates.design).resample(rng, count, draws.n)
        draw = rng.integers(len(draws), size=count)
        if self._order is not None:
            draw = self._order[(np.arange(count) * len(draws) + draw) // count]
        sample = (draws.take(draw) if len(draws) > 1 else draws).sample(self.units, rng, rows)
        return Studies(rows, sample.y, sample.missing, draw)
