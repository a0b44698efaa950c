"""One outcome's estimate in a simulated study, and its error against the true value.

`waves` adds these errors up over studies, for the bias, standard error and coverage in
`Simulation.accuracy`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.design.standard_error import build_target
from bayes_mnar.design.target_moments import compute_outcome_moments
from bayes_mnar.errors import FitError
from bayes_mnar.estimators.double_sample import DoubleSample, scale_terms
from bayes_mnar.estimators.intervals import Intervals
from bayes_mnar.estimators.population_estimates import Regression
from bayes_mnar.estimators.targets import fit_weighted_regression
from bayes_mnar.model.whitening import fit_least_squares
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.simulation.stages import Population

_N_TYPICAL_DRAWS = 20


class AccuracySums(NamedTuple):
    """Sums over studies, for each coefficient. They are added up as the rows of one array."""

    n_studies: Floats
    error: Floats
    squared_error: Floats
    reported_se: Floats
    n_covering: Floats


N_ACCURACY_SUMS = len(AccuracySums._fields)


class ObservedStudy(NamedTuple):
    """What one simulated study has of one outcome when it stops, by unit."""

    rows: Integers
    """Each unit's position in the pool."""
    y: Floats
    """Every outcome, including those that the study has not seen."""
    missing: Flags
    skipped: Flags
    """The missing units that skipped the item, and so are not followed up."""
    recovered: Flags
    recovery_probability: Floats
    """The probability of being recovered, for a unit that is followed up."""


class Estimator:
    """The double-sampling estimate of the mean, or of the coefficients of a formula's first term.

    Attributes
    ----------
    names : list of str
        The reported coefficients: those of the first term after the intercept, or else "mean".
    """

    def __init__(self, population: Population, formula: str | None) -> None:
        """Evaluate the target's terms on the pool, and choose the coefficients to report."""
        pool = population.pool
        self._population = population
        self._target = build_target(population.draws, formula)
        self._design = population.draws.covariates.survey_design
        self._weights = np.ones(len(pool)) if self._design is None else self._design.weights
        basis = self._target.build_basis(pool)
        self._terms = basis(pool)

        # Each row of the terms is owned by a term of the formula. The intercept has degree 0.
        first_term = next(
            (owner for owner in basis.column_terms if owner.degree), basis.column_terms[0]
        )
        self._reported = np.flatnonzero([owner == first_term for owner in basis.column_terms])
        self.names = [basis.names[row] for row in self._reported] if first_term.degree else ["mean"]
        self._cached_true_coefficients: dict[int, Floats] = {}

    def average_true_values(self) -> Floats:
        """Return the true values of the reported coefficients, averaged over some of the draws."""
        draws = self._population.draws.space_evenly(_N_TYPICAL_DRAWS)
        coefficients = [self._compute_true_coefficients(draw) for draw in draws]
        return np.mean(coefficients, axis=0)[self._reported]

    def compute_errors(self, study: ObservedStudy, draw: int, level: float) -> Intervals | None:
        """Return one study's estimates and limits less the true values, or None if its fit fails.

        `draw` is the draw of the parameters that generated it, and `level` the confidence level.
        """
        if self._design is not None:  # A survey's design is in the order of its own rows.
            survey_order = np.argsort(study.rows)
            study = ObservedStudy._make(values[survey_order] for values in study)
        terms = self._terms[:, study.rows]
        sample = self._build_double_sample(study, terms)
        truth = self._compute_true_coefficients(draw)
        try:
            fit = Regression(sample, self._design, terms, logistic=self._target.is_logistic)
            intervals = fit.linearised.compute_intervals(level)
            if self._population.draws.covariates.design_effect != 1:
                intervals = self._apply_design_effect(intervals, study, terms, truth)
        except FitError:
            return None
        centred = intervals._replace(
            estimate=intervals.estimate - truth,
            low=intervals.low - truth,
            high=intervals.high - truth,
        )
        return Intervals._make(values[self._reported] for values in centred)

    def _apply_design_effect(
        self, intervals: Intervals, study: ObservedStudy, terms: Floats, truth: Floats
    ) -> Intervals:
        """Rescale the error that complete data would leave, as a stated design effect requires.

        The generated units are independent. The error that the follow-up adds stays as it is.
        """
        design_effect = self._population.draws.covariates.design_effect
        y = self._target.model.to_response(self._population.draws.model.from_response(study.y))
        sample = DoubleSample.from_complete_data(y, self._weights[study.rows])
        complete = Regression(sample, None, terms, logistic=self._target.is_logistic).linearised
        estimate = intervals.estimate + (np.sqrt(design_effect) - 1) * (complete.estimate - truth)
        se = np.sqrt(intervals.se**2 + (design_effect - 1) * complete.se**2)
        widening = se / intervals.se
        return intervals._replace(
            estimate=estimate,
            se=se,
            low=estimate - widening * (intervals.estimate - intervals.low),
            high=estimate + widening * (intervals.high - intervals.estimate),
        )

    def compute_summands(self, study: ObservedStudy, draw: int, level: float) -> Floats:
        """Return what one study adds to the `AccuracySums`, of shape (sums, coefficients).

        A coefficient without a standard error adds nothing.
        """
        errors = self.compute_errors(study, draw, level)
        if errors is None:
            return np.zeros((N_ACCURACY_SUMS, len(self._reported)))
        is_covering = (errors.low <= 0) & (errors.high >= 0)
        summands = AccuracySums(
            n_studies=np.ones(len(errors.estimate)),
            error=errors.estimate,
            squared_error=errors.estimate**2,
            reported_se=errors.se,
            n_covering=is_covering.astype(float),
        )
        return np.where(np.isfinite(errors.se), np.array(summands), 0.0)

    def _build_double_sample(self, study: ObservedStudy, terms: Floats) -> DoubleSample:
        """Hide the outcomes that the study has not seen, and set up its assisting model.

        That model uses the respondents' least squares prediction, the target's `terms`, and w.
        """
        units = self._population.units
        y = self._target.model.to_response(self._population.draws.model.from_response(study.y))
        has_responded = ~study.missing
        is_followed_up = study.missing & ~study.skipped
        weights = self._weights[study.rows]
        x = units.x[:, study.rows]
        prediction = fit_least_squares(x[:, has_responded], y[has_responded])[0] @ x
        extra_terms = scale_terms(np.vstack([terms, units.w[:, study.rows]]))

        item_sample = None
        if study.skipped.any():  # Those who gave the item represent those who skipped it.
            item_response_rate = np.sum(has_responded) / np.sum(~is_followed_up)
            item_sample = DoubleSample(
                np.where(has_responded, y, np.nan),
                in_second_phase=~is_followed_up,
                probability=np.full(len(y), item_response_rate),
                weights=weights,
                prediction=prediction,
                extra_terms=extra_terms,
                n_target_terms=len(terms),
            )
        return DoubleSample(
            np.where(has_responded | study.recovered, y, np.nan),
            in_second_phase=is_followed_up,
            probability=np.where(is_followed_up, study.recovery_probability, 1.0),
            weights=weights,
            prediction=prediction,
            extra_terms=extra_terms,
            n_target_terms=len(terms),
            skipped_sample=item_sample,
        )

    def _compute_true_coefficients(self, draw: int) -> Floats:
        """Return all the target's coefficients under one draw: its fit to E(y | x) on the pool."""
        if draw not in self._cached_true_coefficients:
            parameters = self._population.draws.take(slice(draw, draw + 1))
            mean = compute_outcome_moments(parameters, self._population.units, self._target).mean[0]
            fit = fit_weighted_regression(
                self._terms, mean, self._weights, logistic=self._target.is_logistic
            )
            self._cached_true_coefficients[draw] = fit.coefficients
        return self._cached_true_coefficients[draw]


def build_accuracy_table(sums: AccuracySums, labels: list[tuple[str, str]]) -> pd.DataFrame:
    """Tabulate each estimate's bias, its empirical and mean reported standard error, and coverage.

    Each label is the name of an outcome and of one of its coefficients.
    """
    n_studies = sums.n_studies
    with np.errstate(invalid="ignore", divide="ignore"):
        bias = sums.error / n_studies
        mse = sums.squared_error / n_studies
        se = np.sqrt(np.maximum(mse - bias**2, 0) * n_studies / (n_studies - 1))
        columns = {
            "bias": bias,
            "bias_se": se / np.sqrt(n_studies),
            "se": se,
            "stated se": sums.reported_se / n_studies,
            "coverage": sums.n_covering / n_studies,
            "studies": n_studies.astype(int),
        }
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(labels, names=["outcome", "estimate"]))
