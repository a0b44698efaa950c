"""Positive weights for the units of a second phase, which give its regression estimator.

The drawn units' weights are multiplied by exp(t'z) until their totals of the terms z are those of
all the units that they represent. To first order that is `DoubleSample.compute_outcome_weights`,
with the same shrinkage (Deville and Sarndal 1992), but no weight can fall to 0 or below.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mnar.estimators.raking import Raking
from bayes_mnar.estimators.raking_leverage import RakingLeverage
from bayes_mnar.numerics.balancing import BalancingFits, solve_balancing_equations
from bayes_mnar.numerics.compiled import Floats, Integers

_MIN_PENALTY = 0.25
"""It keeps the weights finite where no positive ones could meet the totals."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """The calibration of some drawn units to the pool from which they were drawn."""

    pool: Integers
    """The positions of the units that are represented, the drawn ones included."""
    drawn: Integers
    """The positions of the units that represent them."""
    weights: Floats
    """Every unit's design weight."""
    probability: Floats
    """Every unit's probability of being drawn."""
    terms: Floats
    """The terms z, of shape (terms, all units). The first is the intercept."""
    shrinkage: Floats
    """The ridge penalty on each term's coefficient, as a number of units."""

    @cached_property
    def initial_weights(self) -> Floats:
        """The drawn units' inverse probability weights, before the calibration."""
        return self.weights[self.drawn] / self.probability[self.drawn]

    @cached_property
    def weighted_pool_terms(self) -> Floats:
        """The pool's weighted terms, of shape (terms, pool). Their totals are to be met."""
        return self.terms[:, self.pool] * self.weights[self.pool]

    @property
    def calibrated_weights(self) -> Floats:
        """The drawn units' weights after the calibration."""
        return self.initial_weights * self._full_sample_fit.fitted[0]

    def calibrate_replicates(self, initial_weights: Floats, totals: Floats) -> Floats:
        """Calibrate each replicate's initial weights to that replicate's totals.

        `initial_weights` and the result have the shape (replicates, drawn), and `totals` the shape
        (replicates, terms).
        """
        fits = self._solve_for_factors(
            initial_weights, totals, start=self._full_sample_fit.coefficients
        )
        return initial_weights * fits.fitted

    @property
    def leverage(self) -> Floats:
        """Each drawn unit's leverage, which is the share of its variance that the fit hides.

        It is ``d z' (sum of d z z' + penalty)^-1 z``, for initial weights d with a mean of 1.
        """
        drawn_terms = self.terms[:, self.drawn]
        relative_weights = self.initial_weights / self.initial_weights.mean()
        products = (drawn_terms * relative_weights) @ drawn_terms.T + np.diag(self._penalty)
        quadratic_forms = np.einsum("jd,jd->d", drawn_terms, np.linalg.solve(products, drawn_terms))
        return relative_weights * quadratic_forms

    @cached_property
    def _penalty(self) -> Floats:
        """The shrinkage, raised to its minimum. The intercept has none."""
        return np.append(0.0, np.maximum(self.shrinkage[1:], _MIN_PENALTY))

    @cached_property
    def _full_sample_fit(self) -> BalancingFits:
        pool_totals = self.weighted_pool_terms.sum(axis=1)
        return self._solve_for_factors(self.initial_weights[None], pool_totals[None], start=None)

    def _solve_for_factors(
        self, initial_weights: Floats, totals: Floats, start: Floats | None
    ) -> BalancingFits:
        """Find t and the factors exp(t'z) for each row of `initial_weights` and `totals`."""
        mean_weight = (
            self.initial_weights.mean()
        )  # The penalty is counted in units of average weight.
        return solve_balancing_equations(
            self.terms[:, self.drawn],
            initial_weights / mean_weight,
            totals / mean_weight,
            self._penalty,
            start,
        )


def transfer_pool_weights(weights: Floats, calibrations: Iterable[Calibration]) -> Floats:
    """Return the design `weights`, with the weight of each pool moved to its drawn units."""
    weights = weights.copy()
    for calibration in calibrations:
        weights[calibration.pool] = 0.0
        weights[calibration.drawn] = calibration.calibrated_weights
    return weights


class RakedWeights(NamedTuple):
    """A sample's positive weights, raked to a population's totals."""

    rows: Integers
    """The units that have an outcome."""
    weights: Floats
    """Every unit's raked weight, which is 0 outside those rows."""
    factors: Floats
    """What the raking multiplied the weights of those rows by."""
    raking: Raking
    leverage: RakingLeverage

    def linearise(self, summands: Floats, influence: Floats) -> Floats:
        """Return outcomes whose unraked total has the same error as the raked sum of `summands`.

        They are the raking factors times the residuals on the raking categories, enlarged where
        small categories hide variance. All arrays have the shape (estimates, units).

        Parameters
        ----------
        summands : array
            The terms of an estimating equation, which include the raked weights: each unit's
            `influence` times its residual.
        influence : array
            The weight of each unit's outcome in each estimate.
        """
        row_weights = self.weights[self.rows]
        unweighted = summands[:, self.rows] / row_weights
        outcomes = np.zeros(summands.shape)
        outcomes[:, self.rows] = self.factors * self.raking.compute_residuals(
            unweighted, row_weights
        )
        return outcomes * self.leverage.compute_inflation(influence)
