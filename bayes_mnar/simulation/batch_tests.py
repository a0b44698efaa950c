"""The tests of many simulated augmented samples, with the verdicts that real ones would get.

A compiled loop fits the regular studies. Any other goes through the classes of `mnar_test`, and
`hypothesis_tests.verdict.find_obstacle` decides whether it has a p-value.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.errors import FitError, ModelError, format_list
from bayes_mnar.hypothesis_tests.constrained_fit import TOLERANCE
from bayes_mnar.hypothesis_tests.likelihood_ratio import BinarySample
from bayes_mnar.hypothesis_tests.methods import (
    build_flexible_terms,
    make_outcome_score_test,
    make_test,
)
from bayes_mnar.hypothesis_tests.verdict import find_obstacle
from bayes_mnar.model.outcome_integral import build_undefined_z_error
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.terms import Units
from bayes_mnar.model.whitening import find_independent_terms
from bayes_mnar.numerics.binary_regression import BinaryData, NestedFits, fit_nested_models
from bayes_mnar.numerics.compiled import Flags, Floats, Integers, kernel
from bayes_mnar.numerics.matrices import dot
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.simulation.stages import Population, Samples

_WARM_START_TOLERANCE = 1e-6
"""A fit that stops at this Newton decrement has its statistic right to about 1e-8."""
_MAX_REGULAR_VARIANCE = 3e3
"""Under separation such a fit ends with a whitened variance of 1e4 / units or more. One whose
variances add up to less than this over the units is therefore at a finite maximum."""
_REDUNDANT_SHARE = 1e-22
"""A term is redundant if earlier ones leave no more than this share of its sum of squares."""


class BatchResults(NamedTuple):
    """The test of each study. NaN marks a failed fit, or a coefficient without an estimate."""

    pvalue: Floats
    estimates: Floats
    """(lam, psi), of shape (studies, coefficients)."""


class WorkingModel:
    """The likelihood ratio test of each study, under a `model` that need not be the true one.

    `is_one_of_several` says whether a study has other outcomes or looks, which changes the verdict
    under separation.

    Attributes
    ----------
    units : Units
        The model's terms, evaluated on the population's pool.
    terms : Terms
        Their definitions and names.
    true_values : array of shape (draws, coefficients)
        What each of (lam, psi) estimates under each draw, or NaN if there is no such value.
    """

    def __init__(
        self, population: Population, model: SelectionModel, *, is_one_of_several: bool = False
    ) -> None:
        """Evaluate the model's terms on the pool, from which each study looks them up."""
        draws = population.draws
        self._is_one_of_several = is_one_of_several
        self._pool = population.pool
        self._link = model.g
        units = population.units
        if not has_same_mechanism(model, draws.model):
            terms = draws.terms.with_model(_combine_with_true_regression(model, draws.model))
            units = Units(terms, self._pool)
            units.require_finite(self._pool.index, "Analyse with terms that are always defined.")
        self.units = units
        self.terms = units.terms

        self._w = np.array(units.w, order="C")
        self._is_linear_in_y = self.terms.model.is_linear
        self._z_intercept = np.zeros((0, 0))
        self._z_slope = np.zeros((0, 0))
        if self._is_linear_in_y:
            z_intercept = units.z_centre - self.terms.centre * units.z_slope
            self._z_intercept = np.array(z_intercept, order="C")
            self._z_slope = np.array(units.z_slope, order="C")
        self.true_values = self._find_true_values(draws)

    def _find_true_values(self, draws: Draws) -> Floats:
        """Return the value that each coefficient estimates under each draw, or NaN.

        Under a wrong model lam has no such value. psi has one if the truth is MAR, or if the model
        has the true link and every term of z whose true coefficient is not 0.
        """
        if self.terms is draws.terms:
            return np.hstack([draws.lam, draws.psi])
        lam_names, psi_names = self.terms.names["lam"], self.terms.names["psi"]
        true_psi = zip(draws.terms.names["psi"], draws.psi.T, strict=True)
        nonzero_psi = {name: values for name, values in true_psi if values.any()}
        contains_truth = self._link == draws.model.g and set(nonzero_psi) <= set(psi_names)

        true_values = np.full((len(draws), len(lam_names) + len(psi_names)), np.nan)
        if not nonzero_psi or contains_truth:
            for column, name in enumerate(psi_names, start=len(lam_names)):
                true_values[:, column] = nonzero_psi.get(name, 0.0)
        return true_values

    def _build_terms(self, samples: Samples) -> Floats:
        """Return w above z for the units of all the samples, of shape (terms, units)."""
        n_null_terms = len(self._w)
        psi_names = self.terms.names["psi"]
        terms = np.empty((n_null_terms + len(psi_names), len(samples.rows)))
        _fill_w(self._w, samples.rows, terms)
        if self._is_linear_in_y:
            z = terms[n_null_terms:]
            _fill_linear_z(self._z_intercept, self._z_slope, samples.rows, samples.y, z)
            return terms
        _, terms[n_null_terms:] = self.terms.compute_w_and_z(
            self._pool.take(samples.rows), samples.y
        )
        if not np.isfinite(terms[n_null_terms:]).all():
            raise build_undefined_z_error(psi_names, "some of the outcomes")
        return terms

    def run_tests(self, samples: Samples) -> BatchResults:
        """Fit and test each sample. Those that the compiled loop leaves open get the full test."""
        terms = self._build_terms(samples)
        n_null_terms = len(self._w)
        fits = _fit_studies(self._link.code, terms, n_null_terms, samples)
        pvalue = special.chdtrc(len(terms) - n_null_terms, fits.statistic)
        estimates = fits.estimates

        for study in np.flatnonzero(fits.needs_full_test):
            units = slice(samples.starts[study], samples.starts[study + 1])
            w, z = terms[:n_null_terms, units], terms[n_null_terms:, units]
            sample = BinarySample(self._link, w, z, samples.missing[units], samples.offset[units])
            test = make_test(sample)
            with suppress(FitError):  # The study then stays NaN, and is counted as failed.
                if find_obstacle(test, "lrt", is_one_of_several=self._is_one_of_several) is None:
                    pvalue[study], estimates[study] = (
                        test.pvalue,
                        test.compute_estimates().coefficients,
                    )
        return BatchResults(pvalue, estimates)


class ScoreAnalysis(WorkingModel):
    """The score test of each study, with the flexible null model that `mnar_test` gives it.

    The splines are sized for studies of about `n_events` events, and have the knots of the whole
    pool. Without `with_estimates`, psi is not fitted, since the p-value does not need it.
    """

    def __init__(
        self,
        population: Population,
        model: SelectionModel,
        n_events: float,
        *,
        is_one_of_several: bool = False,
        with_estimates: bool = True,
    ) -> None:
        super().__init__(population, model, is_one_of_several=is_one_of_several)
        self._with_estimates = with_estimates
        null_terms = np.vstack([self._w, build_flexible_terms(self.units, n_events)])
        # Terms that repeat others in the whole pool do so in every study.
        self._null_terms = null_terms[find_independent_terms(null_terms)]
        self._design = population.draws.covariates.survey_design

    def run_tests(self, samples: Samples) -> BatchResults:
        """Test each sample. lam has no estimate, since the splines share its part."""
        n_lam = len(self._w)
        z = self._build_terms(samples)[n_lam:]
        n_studies = len(samples.starts) - 1
        pvalue = np.full(n_studies, np.nan)
        estimates = np.full((n_studies, n_lam + len(z)), np.nan)

        for study in range(n_studies):
            units = slice(samples.starts[study], samples.starts[study + 1])
            rows, response = samples.rows[units], samples.missing[units]
            if not 0 < response.sum() < len(response):
                continue
            sample = BinarySample(
                self._link,
                self._null_terms[:, rows],
                z[:, units],
                response,
                samples.offset[units],
                self._design,
                rows,
            )
            with suppress(FitError):  # What is not yet filled in stays NaN.
                test = make_outcome_score_test(sample, far_tail=self._is_one_of_several)
                obstacle = find_obstacle(test, "score", is_one_of_several=self._is_one_of_several)
                if obstacle is not None:
                    continue
                pvalue[study] = test.pvalue
                if self._with_estimates:
                    coefficients = np.where(test.full.is_separated, np.nan, test.full.coefficients)
                    psi = estimates[study, n_lam:]
                    psi[test.is_estimable[-len(z) :]] = coefficients[-test.df :]
        return BatchResults(pvalue, estimates)


def has_same_mechanism(model: SelectionModel, other: SelectionModel) -> bool:
    """Return whether two models lead to the same test, in which the regression plays no part."""
    return model.link == other.link and model.mechanism_terms == other.mechanism_terms


def _combine_with_true_regression(model: SelectionModel, truth: SelectionModel) -> SelectionModel:
    """Return the mechanism of `model` with the true regression, on whose scale y is generated."""
    if model.outcome != truth.outcome:
        raise ModelError(
            f"The analysis model's outcome is {model.outcome!r} and the truth's is "
            f"{truth.outcome!r}. Give them the same name."
        )
    combined = truth.replace(missingness=model.missingness, link=model.link)
    not_generated = [name for name in combined.covariates if name not in truth.covariates]
    if not_generated:
        raise ModelError(
            f"The analysis model uses {format_list(not_generated)}, which the truth does not "
            "generate. Add each to the truth's model, with a coefficient of 0 if it has no effect."
        )
    return combined


@kernel
def _fill_w(pool_w: Floats, rows: Integers, out: Floats) -> None:
    """Fill the first rows of `out` with ``pool_w[:, rows]``."""
    for j in range(len(pool_w)):
        pool_term, unit_term = pool_w[j], out[j]
        for i in range(len(rows)):
            unit_term[i] = pool_term[np.uint64(rows[i])]


@kernel
def _fill_linear_z(
    intercepts: Floats, slopes: Floats, rows: Integers, y: Floats, out: Floats
) -> None:
    """Fill `out` with ``intercepts[:, rows] + slopes[:, rows] * y``."""
    for j in range(len(slopes)):
        intercept, slope, unit_term = intercepts[j], slopes[j], out[j]
        for i in range(len(rows)):
            row = np.uint64(rows[i])
            unit_term[i] = intercept[row] + slope[row] * y[i]


class _CompiledFits(NamedTuple):
    """What the compiled loop found for each study, with NaN where it found nothing."""

    statistic: Floats
    estimates: Floats
    needs_full_test: Flags
    """The studies in which psi was redundant, separated, or did not converge."""


class _Orthonormal(NamedTuple):
    """One study's terms after Gram-Schmidt."""

    terms: Floats
    """Of shape (rank, units). They are orthogonal, and each has a mean square of 1."""
    loadings: Floats
    """Original term j is the sum over k of ``loadings[j, k] * terms[k]``."""
    is_independent: Flags
    """For each original term, whether it is not a combination of earlier ones."""


class _FitStatus(NamedTuple):
    """Which coefficients of one study's full fit have finite estimates."""

    has_lam: bool
    has_psi: bool
    is_regular: bool
    """Whether all have, with variances so small that even a loose tolerance proves it."""


@kernel
def _fit_studies(link: int, terms: Floats, n_null_terms: int, samples: Samples) -> _CompiledFits:
    """Compute each study's likelihood ratio statistic and estimates.

    Studies are similar, so after a regular fit the next starts from the mean of the regular
    estimates so far, which saves half of the iterations. If that warm fit is not regular, it is
    repeated from a cold start with the real test's tolerance. A study that lacks either recovered
    units or respondents has no test at all.
    """
    n_terms = len(terms)
    n_studies = len(samples.starts) - 1
    statistic = np.full(n_studies, np.nan)
    estimates = np.full((n_studies, n_terms), np.nan)
    needs_full_test = np.zeros(n_studies, np.bool_)
    mean_estimates = np.zeros(n_terms)
    n_regular = 0
    is_warm = False

    for study in range(n_studies):
        first, end = samples.starts[study], samples.starts[study + 1]
        response, offset = samples.missing[first:end], samples.offset[first:end]
        if not 0 < dot(response, response) < len(response):
            continue
        basis = _orthonormalise(terms, first, len(response))
        null_rank = _count_flags(basis.is_independent[:n_null_terms])
        if len(basis.terms) - null_rank < n_terms - n_null_terms:
            needs_full_test[study] = True
            continue

        data = BinaryData(link, basis.terms, response, 1.0 - response, offset)
        while True:
            if is_warm:
                start = _compute_warm_start(basis.loadings, null_rank, mean_estimates)
            else:
                start = _compute_cold_start(basis.terms, null_rank, offset)
            tolerance = _WARM_START_TOLERANCE if is_warm else TOLERANCE
            fits = fit_nested_models(data, null_rank, start, tolerance)
            status = _assess_fit(fits, n_terms, null_rank, len(response))
            if status.is_regular or not is_warm:
                break
            is_warm = False
        is_warm = status.is_regular
        if not status.has_psi:
            needs_full_test[study] = True
            continue

        statistic[study] = fits.statistic
        first_estimate = 0 if status.has_lam else n_null_terms
        _back_substitute(fits.full.coefficients, basis.loadings, first_estimate, estimates[study])
        if status.is_regular:
            n_regular += 1
            for j in range(n_terms):
                mean_estimates[j] += (estimates[study, j] - mean_estimates[j]) / n_regular
    return _CompiledFits(statistic, estimates, needs_full_test)


@kernel
def _orthonormalise(terms: Floats, first: int, n_units: int) -> _Orthonormal:
    """Apply Gram-Schmidt to the terms of `n_units` units, from the column `first` on.

    It does the work of `find_independent_terms` and `compute_whitener` at once.
    """
    n_terms = len(terms)
    orthonormal = np.empty((n_terms, n_units))
    loadings = np.zeros((n_terms, n_terms))
    is_independent = np.zeros(n_terms, np.bool_)
    rank = 0
    for j in range(n_terms):
        residual = orthonormal[rank]
        term = terms[j, first : first + n_units]
        for i in range(n_units):
            residual[i] = term[i]
        total_squares = dot(residual, residual)
        for k in range(rank):
            earlier = orthonormal[k]
            loading = dot(residual, earlier) / n_units
            loadings[j, k] = loading
            for i in range(n_units):
                residual[i] -= loading * earlier[i]
        residual_squares = dot(residual, residual)
        if residual_squares > _REDUNDANT_SHARE * total_squares:
            loadings[j, rank] = np.sqrt(residual_squares / n_units)
            scale = 1 / loadings[j, rank]
            for i in range(n_units):
                residual[i] *= scale
            is_independent[j] = True
            rank += 1
    return _Orthonormal(orthonormal[:rank], loadings, is_independent)


@kernel
def _count_flags(flags: Flags) -> np.int64:
    n_set = np.int64(0)  # A literal 0 could compile the fits twice.
    for flag in flags:
        n_set += flag
    return n_set


@kernel
def _compute_warm_start(loadings: Floats, null_rank: int, coefficients: Floats) -> Floats:
    """Project a fit with these original `coefficients` on the null model's orthonormal terms."""
    start = np.zeros(null_rank)
    for k in range(null_rank):
        for j in range(len(coefficients)):
            start[k] += coefficients[j] * loadings[j, k]
    return start


@kernel
def _compute_cold_start(orthonormal_terms: Floats, null_rank: int, offset: Floats) -> Floats:
    """Return the null model's coefficients that best cancel the offset, by least squares."""
    start = np.zeros(null_rank)
    for k in range(null_rank):
        start[k] = -dot(orthonormal_terms[k], offset) / len(offset)
    return start


@kernel
def _assess_fit(fits: NestedFits, n_terms: int, null_rank: int, n_units: int) -> _FitStatus:
    """Judge the full fit, which is on orthonormal terms. The first `null_rank` of them span w."""
    full = fits.full
    rank = len(full.coefficients)
    has_lam = rank == n_terms
    has_psi = fits.converged
    scaled_variance = 0.0
    for k in range(rank):
        scaled_variance += full.covariance[k, k] * n_units
        if full.is_separated[k] or not full.is_estimable[k]:
            has_lam = False  # The original lam depends on every orthonormal coefficient.
            has_psi = has_psi and k < null_rank
    is_regular = has_lam and has_psi and scaled_variance < _MAX_REGULAR_VARIANCE
    return _FitStatus(has_lam, has_psi, is_regular)


@kernel
def _back_substitute(
    orthonormal_coefficients: Floats, loadings: Floats, first: int, out: Floats
) -> None:
    """Fill ``out[first:]`` with the coefficients of the original terms, from the last backwards.

    Any redundant terms must come before `first`.
    """
    n_terms = len(out)
    n_redundant = n_terms - len(orthonormal_coefficients)
    for j in range(n_terms - 1, first - 1, -1):
        k = j - n_redundant
        out[j] = orthonormal_coefficients[k]
        for later in range(j + 1, n_terms):
            out[j] -= out[later] * loadings[later, k]
        out[j] /= loadings[j, k]
