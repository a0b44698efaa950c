"""Positive weights for the units of a second phase, which give its regression estimator.

The drawn units' weights are multiplied by exp(t'z) until their totals of the terms z are those of
all the units that they stand for. To first order that is `DoubleSample.calibrated`, with the same
shrinkage (Deville and Sarndal 1992), but no weight can fall to 0 or below.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mnar.estimators.raking import Raking
from bayes_mnar.estimators.raking_leverage import RakingLeverage
from bayes_mnar.numerics.balancing import balanced
from bayes_mnar.numerics.compiled import Floats, Integers

_LEAST_PENALTY = 0.25
"""It keeps the weights finite where no positive ones could meet the totals."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """Some drawn units, which stand for a pool."""

    pool: Integers
    drawn: Integers
    weights: Floats
    """Every unit's design weight."""
    chance: Floats
    """Every unit's chance of being drawn."""
    terms: Floats
    """A row for each, at every unit. The first is 1."""
    shrinkage: Floats

    @cached_property
    def plain(self) -> Floats:
        """The drawn units' weights before the calibration."""
        return self.weights[self.drawn] / self.chance[self.drawn]

    @cached_property
    def summands(self) -> Floats:
        """The pool's weighted terms, whose totals are to be met."""
        return self.terms[:, self.pool] * self.weights[self.pool]

    @cached_property
    def _penalty(self) -> Floats:
        return np.append(0.0, np.maximum(self.shrinkage[1:], _LEAST_PENALTY))

    def _solved(self, plain: Floats, totals: Floats, start: Floats | None) -> tuple[Floats, Floats]:
        unit = self.plain.mean()
        return balanced(
            self.terms[:, self.drawn], plain / unit, totals / unit, self._penalty, start
        )

    @cached_property
    def _own(self) -> tuple[Floats, Floats]:
        return self._solved(self.plain[None], self.summands.sum(axis=1)[None], None)

    @property
    def final(self) -> Floats:
        """The drawn units' calibrated weights."""
        return self.plain * self._own[1][0]

    def replicated(self, plain: Floats, totals: Floats) -> Floats:
        """`final` for each row of other `plain` weights and other `totals`."""
        return plain * self._solved(plain, totals, self._own[0])[1]

    @property
    def leverage(self) -> Floats:
        """How far each drawn unit fits itself, which hides that share of its variance."""
        terms, mass = self.terms[:, self.drawn], self.plain / self.plain.mean()
        products = (terms * mass) @ terms.T + np.diag(self._penalty)
        return mass * np.einsum("jd,jd->d", terms, np.linalg.solve(products, terms))


def standing_for_all(weights: Floats, parts: Iterable[Calibration]) -> Floats:
    """The design `weights`, with those of each pool handed to its drawn units."""
    weights = weights.copy()
    for part in parts:
        weights[part.pool] = 0.0
        weights[part.drawn] = part.final
    return weights


class Raked(NamedTuple):
    """A sample's positive weights, raked to a population's totals."""

    rows: Integers
    """The units that have an outcome."""
    weights: Floats
    """Every unit's, and 0 outside those rows."""
    factors: Floats
    """What the raking multiplied those of the rows by."""
    raking: Raking
    leverage: RakingLeverage

    def residuals(self, terms: Floats, influence: Floats) -> Floats:
        """Outcomes whose plain total has the error of the raked weights' sum of `terms`.

        The `terms` hold those weights, as the terms of an estimating equation do. Each is a unit's
        `influence` on an estimate times its residual. Both have the shape (estimates, units).
        """
        own, out = self.weights[self.rows], np.zeros(terms.shape)
        out[:, self.rows] = self.factors * self.raking.residuals(terms[:, self.rows] / own, own)
        return out * self.leverage.inflation(influence)
