"""The tests of many augmented samples, with the verdicts of the real ones.

A compiled loop fits the regular studies. Any other goes through the classes of `mnar_test`, and
`inference.verdict.find_obstacle` decides whether it has a p-value.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.errors import FitError, ModelError, format_list
from bayes_mnar.hypothesis_tests.likelihood_ratio import TOLERANCE, BinarySample
from bayes_mnar.hypothesis_tests.methods import flexible_terms, make_test, outcome_score_test
from bayes_mnar.hypothesis_tests.verdict import find_obstacle
from bayes_mnar.model.basis import independent_rows
from bayes_mnar.model.outcome_integral import undefined_z
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.binary_regression import BinaryData, fit_nested_models
from bayes_mnar.numerics.compiled import Flags, Floats, Integers, kernel
from bayes_mnar.numerics.matrices import dot
from bayes_mnar.simulation.stages import Population, Samples

# A fit that stops at this Newton decrement has its statistic right to about 1e-8.
_QUICK = 1e-6
# Under separation such a fit ends with a whitened variance of 1e4 / units or more. One whose
# variances add up to less than this is therefore at a finite maximum.
_REGULAR = 3e3


class Tests(NamedTuple):
    """The outcome of each study. NaN marks a failed fit, or a coefficient without an estimate."""

    pvalue: Floats
    estimates: Floats
    """(lam, psi), a row for each study."""


class WorkingModel:
    """The model that each study is tested with, which need not be the true one."""

    def __init__(
        self, population: Population, model: SelectionModel, is_one_of_several: bool = False
    ) -> None:
        self._is_one_of_several = is_one_of_several
        draws, self._pool = population.draws, population.pool
        units = population.units
        if not same_mechanism(model, draws.model):
            units = Units(draws.terms.for_model(_on_true_scale(model, draws.model)), self._pool)
            units.require_finite(self._pool.index, "Analyse with terms that are always defined.")
        self.units, self.terms, self._link = units, units.terms, model.g
        self._linear = self.terms.model.is_linear
        self._w = np.array(units.w, order="C")
        self._z = np.zeros((2, 0, 0))
        if self._linear:
            self._z = np.array([units.z_centre - self.terms.centre * units.z_slope, units.z_slope])
        self.truth = self._true_values(population)
        """The value that each coefficient estimates under each draw, or NaN if there is none."""

    def _true_values(self, population: Population) -> Floats:
        draws, names = population.draws, self.terms.names
        if self.terms is draws.terms:
            return np.hstack([draws.lam, draws.psi])
        acting = {
            n: v for n, v in zip(draws.terms.names["psi"], draws.psi.T, strict=True) if v.any()
        }
        values = np.full((len(draws), len(names["lam"]) + len(names["psi"])), np.nan)
        if not acting or (self._link == draws.model.g and set(acting) <= set(names["psi"])):
            for at, name in enumerate(names["psi"], start=len(names["lam"])):
                values[:, at] = acting.get(name, 0.0)
        return values

    def _w_and_z(self, samples: Samples) -> Floats:
        size_null, df = len(self._w), len(self.terms.names["psi"])
        terms = np.empty((size_null + df, len(samples.rows)))
        _look_up(self._w, self._z, samples.rows, samples.y, terms)
        if not self._linear:
            terms[size_null:] = self.terms.w_and_z(self._pool.take(samples.rows), samples.y)[1]
            if not np.isfinite(terms[size_null:]).all():
                raise undefined_z(self.terms.names["psi"], "some of the outcomes")
        return terms

    def test(self, samples: Samples) -> Tests:
        """Fit and test each sample."""
        terms, size_null, df = self._w_and_z(samples), len(self._w), len(self.terms.names["psi"])
        statistic, estimates, doubtful = _fit_all(
            self._link.code, terms, size_null, samples.starts, samples.missing, samples.offset
        )
        pvalue = special.chdtrc(df, statistic)
        for study in np.flatnonzero(doubtful):
            part = slice(*samples.starts[study : study + 2])
            w, z = terms[:size_null, part], terms[size_null:, part]
            test = make_test(
                BinarySample(self._link, w, z, samples.missing[part], samples.offset[part])
            )
            try:
                if find_obstacle(test, "lrt", is_one_of_several=self._is_one_of_several) is None:
                    pvalue[study], estimates[study] = test.pvalue, test.estimates()[0]
            except FitError:
                continue  # It stays NaN, and is counted as failed.
        return Tests(pvalue, estimates)


def same_mechanism(model: SelectionModel, other: SelectionModel) -> bool:
    """Whether the two lead to the same test, in which the regression plays no part."""
    return model.link == other.link and model.mechanism_terms == other.mechanism_terms


def _on_true_scale(model: SelectionModel, truth: SelectionModel) -> SelectionModel:
    """The mechanism of `model` with the true regression, on whose scale outcomes are generated."""
    if model.outcome != truth.outcome:
        raise ModelError(
            f"The analysis model's outcome is {model.outcome!r} and the truth's is "
            f"{truth.outcome!r}. Give them the same name."
        )
    joined = truth.replace(missingness=model.missingness, link=model.link)
    unknown = [name for name in joined.covariates if name not in truth.covariates]
    if unknown:
        raise ModelError(
            f"The analysis model uses {format_list(unknown)}, which the truth does not generate. "
            "Add each to the truth's model, with a coefficient of 0 if it has no effect."
        )
    return joined


@kernel
def _look_up(w: Floats, z: Floats, rows: Integers, y: Floats, out: Floats) -> None:
    """Fill `out` with the units' w, and their z from its intercept and slope in y."""
    for j in range(len(w)):
        term, target = w[j], out[j]
        for i in range(len(rows)):
            target[i] = term[np.uint64(rows[i])]
    for j in range(z.shape[1]):
        intercept, slope, target = z[0, j], z[1, j], out[len(w) + j]
        for i in range(len(rows)):
            row = np.uint64(rows[i])
            target[i] = intercept[row] + slope[row] * y[i]


@kernel
def _whiten(terms: Floats, first: int, count: int) -> tuple[Floats, Floats, Flags]:
    """`independent_rows` and `whitener` at once, by Gram-Schmidt, for `count` of the units.

    Returns the independent terms made orthonormal, each original term's loadings on them, and
    which terms are independent.
    """
    size = len(terms)
    white, loadings = np.empty((size, count)), np.zeros((size, size))
    kept, rank = np.zeros(size, np.bool_), 0
    for j in range(size):
        rest, term = white[rank], terms[j, first : first + count]
        for i in range(count):
            rest[i] = term[i]
        before = dot(rest, rest)
        for k in range(rank):
            earlier = white[k]
            loadings[j, k] = loading = dot(rest, earlier) / count
            for i in range(count):
                rest[i] -= loading * earlier[i]
        after = dot(rest, rest)
        if after > 1e-22 * before:
            loadings[j, rank] = np.sqrt(after / count)
            scale = 1 / loadings[j, rank]
            for i in range(count):
                rest[i] *= scale
            kept[j] = True
            rank += 1
    return white[:rank], loadings, kept


@kernel
def _fit_all(
    link: int, terms: Floats, size_null: int, starts: Integers, missing: Floats, offset: Floats
) -> tuple[Floats, Floats, Flags]:
    """Statistics and estimates, and the studies in which psi needs the real test's closer look."""
    size, studies = len(terms), len(starts) - 1
    statistic, estimates = np.full(studies, np.nan), np.full((studies, size), np.nan)
    doubtful = np.zeros(studies, np.bool_)
    typical, regular_fits, warm = np.zeros(size), 0, False
    for study in range(studies):
        first, count = starts[study], starts[study + 1] - starts[study]
        ones, shift = missing[first : first + count], offset[first : first + count]
        if not 0 < dot(ones, ones) < count:
            continue
        white, loadings, kept = _whiten(terms, first, count)
        rank, rank_null = len(white), np.int64(0)  # A bare 0 would compile the fits twice.
        for j in range(size_null):
            rank_null += kept[j]
        doubtful[study] = True
        if rank - rank_null < size - size_null:
            continue
        while True:
            # Studies are alike, so the mean of earlier estimates saves half of the iterations.
            start = np.zeros(rank_null)
            for k in range(rank_null):
                if warm:
                    for j in range(size):
                        start[k] += typical[j] * loadings[j, k]
                else:
                    start[k] = -dot(white[k], shift) / count
            value, full, converged = fit_nested_models(
                BinaryData(link, white, ones, 1.0 - ones, shift),
                rank_null,
                start,
                _QUICK if warm else TOLERANCE,
            )
            point, _, inverse, estimable, runaway, _ = full
            spread, finite_lam, finite_psi = 0.0, rank == size, converged
            for k in range(rank):
                spread += inverse[k, k] * count
                if runaway[k] or not estimable[k]:
                    finite_lam, finite_psi = False, finite_psi and k < rank_null
            regular = finite_lam and finite_psi and spread < _REGULAR
            if regular or not warm:
                break
            warm = False
        warm = regular
        if not finite_psi:
            continue
        statistic[study], doubtful[study] = value, False
        found = estimates[study]
        for j in range(size - 1, -1 if finite_lam else size_null - 1, -1):
            k = j - (size - rank)
            found[j] = point[k]
            for later in range(j + 1, size):
                found[j] -= found[later] * loadings[later, k]
            found[j] /= loadings[j, k]
        if regular:
            regular_fits += 1
            for j in range(size):
                typical[j] += (found[j] - typical[j]) / regular_fits
    return statistic, estimates, doubtful


class ScoreAnalysis(WorkingModel):
    """Studies of about so many `events` each. Their splines have the knots of the whole pool."""

    def __init__(
        self,
        population: Population,
        model: SelectionModel,
        events: float,
        is_one_of_several: bool = False,
        estimates: bool = True,
    ) -> None:
        super().__init__(population, model, is_one_of_several)
        self._estimates = estimates
        null = np.vstack([self._w, flexible_terms(self.units, events)])
        # Terms that repeat others in the whole pool do so in every study.
        self._null = null[independent_rows(null)]
        self._design = population.draws.covariates.survey_design

    def test(self, samples: Samples) -> Tests:
        """Test each sample. lam has no estimate, since the splines share its part."""
        z, count = self._w_and_z(samples)[len(self._w) :], len(samples.starts) - 1
        pvalue, estimates = np.full(count, np.nan), np.full((count, len(self._w) + len(z)), np.nan)
        for study in range(count):
            part = slice(*samples.starts[study : study + 2])
            rows, missing = samples.rows[part], samples.missing[part]
            if not 0 < missing.sum() < len(missing):
                continue
            sample = BinarySample(
                self._link,
                self._null[:, rows],
                z[:, part],
                missing,
                samples.offset[part],
                self._design,
                rows,
            )
            try:
                test = outcome_score_test(sample, far_tail=self._is_one_of_several)
                if (
                    find_obstacle(test, "score", is_one_of_several=self._is_one_of_several)
                    is not None
                ):
                    continue
                pvalue[study] = test.pvalue
                if self._estimates:  # The p-value alone needs no fit of psi.
                    psi = np.where(test.full.separated, np.nan, test.full.coefficients)
                    estimates[study, -len(z) :][test.estimable[-len(z) :]] = psi[-test.df :]
            except FitError:
                continue  # It stays NaN, and is counted as failed.
        return Tests(pvalue, estimates)
