"""Stage one: generating the covariates, outcomes and missingness of many studies at once.

Units are drawn from a pool of rows, so that formulas and designs are evaluated once, on the pool.
"""

import threading
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Flags, Floats, Integers
from bayes_mnar.data.covariates import Rows
from bayes_mnar.errors import ModelError, listing
from bayes_mnar.model.terms import Terms, Units
from bayes_mnar.sources.draws import draws_of
from bayes_mnar.sources.resampled import Resampled

# Equally likely points stand for a distribution: in one dimension its CDF is met within 2e-5.
_POINTS, _MOST_POINTS = 2**15, 2**20
# formulaic parses and evaluates source text, which is not safe on several threads at once.
_FORMULAS = threading.Lock()


class Studies(NamedTuple):
    """Arrays of shape (studies, units), with the units of a study in random order."""

    rows: Integers
    """Each unit's position in the pool."""
    y: Floats
    missing: Flags
    draw: Integers
    """The draw of the parameters behind each study."""


class Population:
    """What a truth says about the units of a study."""

    def __init__(self, truth: Any) -> None:
        self.draws = draws = draws_of(truth)
        self._real = (truth.y, truth.chance) if isinstance(truth, Resampled) else None
        if isinstance(draws.covariates, Rows):
            self.pool = draws.covariates.reference
        else:
            wanted = 2 ** (8 * draws.n).bit_length()
            self.pool = draws.covariates.points(min(max(wanted, _POINTS), _MOST_POINTS))
        self.units = units = Units(draws.terms, self.pool)
        units.require_finite(self.pool.index, "Use a transform that is defined for every unit.")
        self._mean = _Combination(units.x, draws.beta)
        if draws.model.is_linear:
            at_centre = np.vstack([units.w, units.z_centre])
            self._base = _Combination(at_centre, np.hstack([draws.lam, draws.psi]))
            self._slope = _Combination(units.z_slope, draws.psi)
        else:
            self._base = _Combination(units.w, draws.lam)

    def generate(self, rng: np.random.Generator, count: int) -> Studies:
        """`count` studies, each under its own draw of the parameters."""
        draws, shape = self.draws, (count, self.draws.n)
        rows, draw = rng.integers(len(self.pool), size=shape), rng.integers(len(draws), size=count)
        if self._real is not None:
            y, chance = (values.take(rows) for values in self._real)
            return Studies(rows, y, rng.random(shape) < chance, draw)
        y = rng.standard_normal(shape)
        y *= draws.sigma[draw, None]
        y += self._mean(rows, draw)
        if draws.model.is_linear:
            eta = y - draws.terms.centre
            eta *= self._slope(rows, draw)
        else:
            z = z_at(draws.terms, self.pool, rows.ravel(), y.ravel())
            eta = np.einsum("sj,jsi->si", draws.psi[draw], z.reshape(-1, *shape))
        eta += self._base(rows, draw)
        return Studies(rows, y, rng.random(shape) < draws.model.g.probability(eta), draw)


def z_at(terms: Terms, pool: pd.DataFrame, rows: Integers, y: Floats) -> Floats:
    """z from the formula itself, for terms that are not linear in the outcome."""
    with _FORMULAS:
        z = terms.w_and_z(pool.take(rows), y)[1]
    undefined = ~np.isfinite(z).all(axis=1)
    if undefined.any():
        raise ModelError(
            f"{listing(np.array(terms.names['psi'])[undefined])} is undefined for some outcomes "
            "that the truth generates. Transform the outcome in the regression too, as in "
            "'log(y) ~ x', or use a term that is always defined, such as arcsinh(y)."
        )
    return z


class _Combination:
    """Terms of the pool's rows times the coefficients of each study's draw."""

    def __init__(self, terms: Floats, coefficients: Floats) -> None:
        self._terms, self._coefficients = terms, coefficients
        self._fixed = coefficients[0] @ terms if len(coefficients) == 1 else None

    def __call__(self, rows: Integers, draw: Integers) -> Floats:
        if self._fixed is not None:
            return self._fixed.take(rows)
        total = np.zeros(rows.shape)
        for term, values in zip(self._terms, self._coefficients[draw].T, strict=True):
            total += values[:, None] * term.take(rows)
        return total
