"""One outcome's estimate in a simulated study, and the value that it estimates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.design.standard_error import outcome_moments, target_of
from bayes_mnar.errors import FitError
from bayes_mnar.estimators.double_sample import DoubleSample, scaled
from bayes_mnar.estimators.intervals import Intervals
from bayes_mnar.estimators.population_estimates import Regression
from bayes_mnar.estimators.targets import solve
from bayes_mnar.model.basis import least_squares
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.simulation.stages import Population

SUMS = 5
"""Of each coefficient: studies, errors, squared errors, standard errors and covering intervals."""


class Gathered(NamedTuple):
    """What one study has of one outcome when it stops, by unit."""

    rows: Integers
    y: Floats
    missing: Flags
    skipped: Flags
    recovered: Flags
    chance: Floats
    """Of being recovered."""


class Estimator:
    """The double-sampling estimate of the mean, or of the coefficients of a target's first term."""

    def __init__(self, population: Population, formula: str | None) -> None:
        self._population, draws = population, population.draws
        self._target, self._design = target_of(draws, formula), draws.covariates.survey_design
        basis = self._target.basis(population.pool)
        self._terms, self._weights = basis(population.pool), np.ones(len(population.pool))
        if self._design is not None:
            self._weights = self._design.weights
        first = next((owner for owner in basis.owners if owner.degree), basis.owners[0])
        self._own = np.flatnonzero([owner == first for owner in basis.owners])
        self.names = [basis.names[at] for at in self._own] if first.degree else ["mean"]
        self._truths: dict[int, Floats] = {}

    def _truth(self, draw: int) -> Floats:
        if draw not in self._truths:
            one, target = self._population.draws.take(slice(draw, draw + 1)), self._target
            mean = outcome_moments(one, self._population.units, target).mean[0]
            self._truths[draw] = solve(self._terms, mean, self._weights, logistic=target.logistic)[
                0
            ]
        return self._truths[draw]

    def typical(self) -> Floats:
        """The true coefficients, as a mean over some of the draws."""
        return np.mean([self._truth(at) for at in self._population.draws.spaced(20)], 0)[self._own]

    def errors(self, study: Gathered, draw: int, level: float) -> Intervals | None:
        """One study's estimates and intervals less the truth, or None if it has none."""
        model, target, units = self._population.draws.model, self._target, self._population.units
        if self._design is not None:  # A survey's design is in the order of its own rows.
            study = Gathered._make(values[np.argsort(study.rows)] for values in study)
        rows, missing, skipped = study.rows, study.missing, study.skipped
        y = target.model.to_response(model.from_response(study.y))
        x, terms, weights = units.x[:, rows], self._terms[:, rows], self._weights[rows]
        guess, sought = least_squares(x[:, ~missing], y[~missing])[0] @ x, missing & ~skipped
        shared = weights, guess, scaled(np.vstack([terms, units.w[:, rows]])), len(terms)
        skipping = None
        if skipped.any():
            giving = np.full(len(y), np.sum(~missing) / np.sum(~sought))
            skipping = DoubleSample(np.where(missing, np.nan, y), ~sought, giving, *shared)
        known = np.where(missing & ~study.recovered, np.nan, y)
        chance = np.where(sought, study.chance, 1.0)
        sample = DoubleSample(known, sought, chance, *shared, skipping=skipping)
        try:
            fitted = Regression(sample, self._design, terms, logistic=target.logistic)
            found = fitted.linearised.intervals(level)
        except FitError:
            return None
        truth, (estimate, se, low, high, freedom) = self._truth(draw), found
        every = estimate - truth, se, low - truth, high - truth, freedom
        return Intervals(*(values[self._own] for values in every))

    def sums(self, study: Gathered, draw: int, level: float) -> Floats:
        """What one study adds."""
        if (found := self.errors(study, draw, level)) is None:
            return np.zeros((SUMS, len(self._own)))
        error, covers = found.estimate, (found.low <= 0) & (found.high >= 0)
        parts = np.array([np.ones(len(error)), error, error**2, found.se, covers])
        return np.where(np.isfinite(found.se), parts, 0.0)


def accuracy_table(sums: Floats, labels: list[tuple[str, str]]) -> pd.DataFrame:
    """Each estimate's bias, its standard error as found and as stated, and its coverage."""
    with np.errstate(invalid="ignore", divide="ignore"):
        count, (bias, squares, stated, coverage) = sums[0], sums[1:] / sums[0]
        se = np.sqrt(np.maximum(squares - bias**2, 0) * count / (count - 1))
        columns = {"bias": bias, "bias_se": se / np.sqrt(count), "se": se, "stated se": stated}
    index = pd.MultiIndex.from_tuples(labels, names=["outcome", "estimate"])
    return pd.DataFrame(columns | {"coverage": coverage, "studies": count.astype(int)}, index)
