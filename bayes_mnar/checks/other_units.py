"""The search for recovered values in another unit of measurement than the respondents' values.

MNAR shifts the residuals of the recovered units by a standard deviation or two. Another unit of
measurement moves them further, or moves only some, and a customary factor moves them back.
Where the outcome is so spread that a factor moves it no further than MNAR does, nothing is said.

The evidence for a conversion is a log likelihood ratio. Each likelihood takes the residuals to
follow the density of the respondents' residuals, and is maximised over the shifts and widths that
MNAR could give that density. `checks.recovered_values` turns the finding into a warning.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy
from scipy import special

from bayes_mnar.data.study import Study
from bayes_mnar.errors import format_list
from bayes_mnar.model.functions import build_spline_terms
from bayes_mnar.model.whitening import compute_whitener, find_independent_terms, fit_least_squares
from bayes_mnar.numerics.compiled import Flags, Floats, Integers, kernel

Conversion: TypeAlias = Callable[[Floats], Floats]
"""A function that takes values from another unit of measurement to the respondents' unit."""
SplineCache: TypeAlias = dict[tuple[object, ...], Floats]
"""The latest spline terms, by their rows and columns, which one study's outcomes can share."""

MIN_VALUES = 5
"""The fewest recovered values in which another unit is looked for."""
POSSIBLE_EVIDENCE = 3.0
"""The log likelihood ratio above which another unit is worth a warning."""
CLEAR_EVIDENCE = 10.0
"""The log likelihood ratio above which another unit puts the test in doubt."""

_FACTORS = (1.609, 2.205, 2.54, 3.281, 4.184, 7, 12, 18, 30.4, 38.67, 52, 60, 10, 100, 1000)
"""Miles, pounds, inches, feet, kilojoules, days, months, weeks, minutes, and powers of ten."""
_SIGNED_FACTORS = (12, 52, 10, 100, 1000)
"""An outcome that can be negative is no weight, length or duration, and has no logarithm. It can
be an amount by the week, month or year, such as a profit, or be counted in thousands."""
_OTHER_CONVERSIONS: dict[str, Conversion] = {
    "logarithms": np.exp,
    "logarithms to base 10": lambda values: 10**values,
    "values that were not log-transformed": np.log,
    "degrees Fahrenheit": lambda values: (values - 32) / 1.8,
    "degrees Celsius": lambda values: 1.8 * values + 32,
}

# What MNAR can do to the residuals: every pair of a shift and a multiple of their spread.
_SHIFTS, _WIDTHS = (grid.ravel() for grid in np.meshgrid(np.linspace(-2, 2, 17), [0.8, 1, 1.2]))
_MAX_MNAR_SHIFT = 2.0
"""A conversion is told from MNAR only if it moves a residual by more standard deviations."""
_MIXTURE_SHARES = (0.03, 0.1, 0.25, 0.5)
"""The shares of the values that may be in a second unit."""
_MIN_EVIDENCE_PER_VALUE = 0.2
"""A conversion of all the values has to gain this much log likelihood for each of them."""
_OUTLYING = 3
"""A residual of more standard deviations than this is an outlier."""
_FAR_OUT = 4
"""A residual of more standard deviations than this lies far out in a tail."""
_REAL_TAIL_SHARE = 0.001
"""A tail with more than this share of the respondents is a real one, and not a few errors."""
_MAX_THICKENING = 8
"""MNAR can make a real tail so many times as heavy."""
_TAIL_LEVEL = 1e-3
"""The level of the test of whether a thickened tail explains a group of residuals."""

_MIN_RESPONDENTS_FOR_SPLINES = 200
_SPLINE_DF = 4
_MAX_LEVERAGE = 0.03
"""A recovered unit with a higher leverage, and three times the average, is not examined."""
_MAX_RESIDUAL = 1e6
"""Residuals are cut off here. That of a value which cannot be converted is at the lower end."""
_GRID_END = 12
_N_BINS = 480
_BIN_WIDTH = 2 * _GRID_END / _N_BINS
_MIN_BANDWIDTH = 0.25
_CAUCHY_WEIGHT = 2e-3
"""So much of a Cauchy density is added to the respondents' density, to give it heavy tails."""


class Finding(NamedTuple):
    """What suggests that recovered values are in another unit, and how strongly."""

    description: str
    evidence: float
    """The log likelihood ratio against the respondents' unit."""


NO_FINDING = Finding("", 0.0)


class ResidualModel:
    """The respondents' regression and the density of its residuals, to judge recovered values by.

    The regression is on the log scale if that fits better. Zeros are left out, since they are the
    same in every unit. Methods take an array `values` with an outcome for each of `rows`.

    Parameters
    ----------
    study : Study
        The outcome's stage-one data.
    recovered_rows : array of int
        The positions of the units whose recovered values are to be judged.
    max_respondents : int
        If there are more respondents, the regression is fitted to a random sample of this size.
    splines : dict
        A cache, which the outcomes of one study can share.

    Attributes
    ----------
    rows : array of int
        Those of the `recovered_rows` at which the regression is precise enough.
    conversions : dict
        The conversions that this outcome may need, by what the values would then be.
    """

    def __init__(
        self, study: Study, recovered_rows: Integers, max_respondents: int, splines: SplineCache
    ) -> None:
        """Fit the regression, and estimate the density of its standardised residuals."""
        respondents = np.flatnonzero(~study.missing & (study.raw != 0))
        is_sample = len(respondents) > max_respondents
        if is_sample:
            rng = np.random.default_rng(0)
            respondents = rng.choice(respondents, max_respondents, replace=False)
        observed = study.raw[respondents]
        self._study = study
        self.conversions = _choose_conversions(observed)

        x_respondents, x_recovered = _build_design_matrices(
            study, respondents, recovered_rows, splines, is_sample=is_sample
        )
        beta, self._spread, self._is_log = _fit_on_better_scale(study, respondents, x_respondents)
        is_precise = _has_low_leverage(x_respondents, x_recovered)
        self.rows = recovered_rows[is_precise]
        self._fitted = beta @ x_recovered[:, is_precise]

        deviations = self._to_model_scale(observed) - beta @ x_respondents
        self._respondent_residuals = deviations / self._spread
        self._grid, self._density = _estimate_density(self._respondent_residuals)

    def compute_residuals(self, values: Floats) -> Floats:
        """Return the standardised residuals that the recovered units have with these outcomes."""
        residuals = (self._to_model_scale(values) - self._fitted) / self._spread
        return np.nan_to_num(residuals, nan=-_MAX_RESIDUAL).clip(-_MAX_RESIDUAL, _MAX_RESIDUAL)

    def is_moved_beyond_mnar(self, values: Floats, convert: Conversion) -> Flags:
        """Return whether a conversion moves each value's residual further than MNAR would."""
        shift = self.compute_residuals(convert(values)) - self.compute_residuals(values)
        return np.abs(shift) > _MAX_MNAR_SHIFT

    def is_thickened_tail(self, group: Floats) -> bool:
        """Return whether a `group` of residuals could be the respondents' tail, thickened by MNAR.

        The tail is that beyond the group's median, and so holds half of the group. A binomial test
        asks whether so many recovered units could lie there if MNAR made it as heavy as it can.
        """
        median = np.median(group)
        outward_residuals = np.sign(median) * self._respondent_residuals
        is_long_tail = np.mean(outward_residuals > _FAR_OUT) > 2 * _REAL_TAIL_SHARE
        if is_long_tail:  # A design can pick the units with the longest tail.
            return bool(abs(median) < 1.5 * outward_residuals.max())
        tail_share = np.mean(outward_residuals >= abs(median))
        thickened_share = min(_MAX_THICKENING * tail_share, 1)
        pvalue = special.bdtrc(len(group) // 2, len(self.rows), thickened_share)
        return bool(tail_share > _REAL_TAIL_SHARE and pvalue > _TAIL_LEVEL)

    def compute_densities(self, values: Floats, convert: Conversion = np.asarray) -> Floats:
        """Return the density of each value, if `convert` takes it to the respondents' unit.

        The result has a row for each value, and a column for each shift and width that MNAR can
        give. The Jacobian is a finite difference. It is not divided by its step, which is the same
        for every conversion and so cancels in a likelihood ratio.
        """
        residuals = self.compute_residuals(convert(values))
        step = 1e-6 * (np.abs(values) + 1e-9)
        jacobian = np.abs(self.compute_residuals(convert(values + step)) - residuals)
        return _evaluate_densities(residuals, jacobian, self._grid, self._density)

    def compute_log_likelihood(self, values: Floats, convert: Conversion = np.asarray) -> float:
        """Return the log likelihood of all the values, at the best of MNAR's shifts and widths."""
        return float(np.log(self.compute_densities(values, convert)).sum(axis=0).max())

    def _to_model_scale(self, values: Floats) -> Floats:
        return np.log(values) if self._is_log else self._study.model.to_response(values)


def find_other_unit(model: ResidualModel, values: Floats, ids: pd.Index) -> Finding:
    """Look for another unit in all the recovered values, or else in some of them.

    `values` and `ids` are those of the units `model.rows`.
    """
    finding = _find_unit_of_all_values(model, values)
    return _find_unit_of_some_values(model, values, ids) if finding is None else finding


def _find_unit_of_all_values(model: ResidualModel, values: Floats) -> Finding | None:
    """Find a conversion under which all the values fit far better than they do as they are.

    Failing that, report values whose median residual is far beyond what MNAR can cause.
    """
    median_shift = abs(np.median(model.compute_residuals(values)))
    log_likelihoods = {
        name: model.compute_log_likelihood(values, convert)
        for name, convert in model.conversions.items()
        if _is_plausible_conversion(model, values, convert, median_shift)
    }
    if log_likelihoods:
        name = max(log_likelihoods, key=log_likelihoods.__getitem__)
        evidence = log_likelihoods[name] - model.compute_log_likelihood(values)
        is_strong = evidence > max(POSSIBLE_EVIDENCE, _MIN_EVIDENCE_PER_VALUE * len(values))
        # No other conversion may fit better, not even one that MNAR could mimic.
        if is_strong and all(
            model.compute_log_likelihood(values, convert) <= log_likelihoods[name]
            for convert in model.conversions.values()
        ):
            text = f"They all appear to be {name}"
            return Finding(text, evidence)
    if median_shift > _FAR_OUT:
        text = f"Their median residual is {median_shift:,.0f} standard deviations"
        return Finding(text, np.inf)
    return None


def _is_plausible_conversion(
    model: ResidualModel, values: Floats, convert: Conversion, median_shift: float
) -> bool:
    """Return whether a conversion centres the residuals, and moves most further than MNAR would.

    `median_shift` is the absolute median residual before the conversion.
    """
    residuals = model.compute_residuals(convert(values))
    are_small = np.median(np.abs(residuals)) < _OUTLYING
    are_centred = are_small and abs(np.median(residuals)) < max(median_shift, 1)
    return bool(are_centred and model.is_moved_beyond_mnar(values, convert).mean() > 0.5)


def _find_unit_of_some_values(model: ResidualModel, values: Floats, ids: pd.Index) -> Finding:
    """Compare mixtures of the respondents' unit and one other with the respondents' unit alone.

    The finding is that of the best mixture whose second component is a separate group of outliers.
    """
    residuals = model.compute_residuals(values)
    is_outlier = np.abs(residuals) > _OUTLYING
    if is_outlier.sum() < 2:
        return NO_FINDING
    unconverted = model.compute_densities(values)
    null_log_likelihood = np.log(unconverted).sum(axis=0).max()

    best = Finding("", POSSIBLE_EVIDENCE)
    for name, convert in model.conversions.items():
        is_moved_outlier = model.is_moved_beyond_mnar(values, convert) & is_outlier
        if is_moved_outlier.sum() < 2:
            continue
        converted = model.compute_densities(values, convert)
        for share in _MIXTURE_SHARES:
            log_likelihoods = _compute_mixture_log_likelihoods(unconverted, converted, share)
            column = log_likelihoods.argmax()
            evidence = log_likelihoods[column] - null_log_likelihood
            if not evidence > best.evidence:
                continue
            in_other_unit = share * converted[:, column] > (1 - share) * unconverted[:, column]
            # A second unit is a group apart, where MNAR only thickens a tail.
            is_apart = np.sum(is_moved_outlier[in_other_unit]) > max(in_other_unit.sum() / 2, 1)
            if is_apart and not model.is_thickened_tail(residuals[in_other_unit]):
                text = (
                    f"{in_other_unit.sum():,} of them appear to be {name}, for the ids "
                    f"{format_list(ids[in_other_unit])}"
                )
                best = Finding(text, evidence)

    # Where a factor of 4 is lost in the outcome's spread, some factor fits any few stray values.
    is_widely_spread = model.is_moved_beyond_mnar(values, partial(_multiply, factor=4)).mean() < 0.5
    return NO_FINDING if is_widely_spread and best.evidence < CLEAR_EVIDENCE else best


def _choose_conversions(observed: Floats) -> dict[str, Conversion]:
    """Return the conversions that suit the respondents' values, by what a value would then be."""
    # A few negative values may be errors or codes.
    is_signed = np.mean(observed < 0) > _REAL_TAIL_SHARE
    factors = _SIGNED_FACTORS if is_signed else _FACTORS
    conversions: dict[str, Conversion] = {}
    for factor in factors:
        conversions[f"about {factor:g} times too large"] = partial(_divide, factor=factor)
    for factor in factors:
        conversions[f"about {factor:g} times too small"] = partial(_multiply, factor=factor)
    return conversions if is_signed else conversions | _OTHER_CONVERSIONS


def _divide(values: Floats, factor: float) -> Floats:
    return values / factor


def _multiply(values: Floats, factor: float) -> Floats:
    return values * factor


def _build_design_matrices(
    study: Study,
    respondents: Integers,
    recovered_rows: Integers,
    splines: SplineCache,
    *,
    is_sample: bool,
) -> tuple[Floats, Floats]:
    """Return the regression's terms at the respondents and at the recovered units.

    Both have the shape (terms, units), and the terms are independent among the respondents.
    `is_sample` says whether those are only a sample of the study's respondents.
    """
    rows = np.concatenate([respondents, recovered_rows])
    blocks = []
    if is_sample:
        # The fit to everyone comes first, and so speaks for rare levels that a sample lacks.
        blocks.append(study.regression.fitted[None, rows])
    blocks.append(study.units.x[:, rows])
    if len(respondents) > _MIN_RESPONDENTS_FOR_SPLINES:
        # A curve that the regression misses would look like another unit where it is steep.
        key = (rows.tobytes(), *study.frame)
        if key not in splines:
            splines.clear()
            splines[key] = build_spline_terms(study.frame, _SPLINE_DF, rows)
        blocks.append(splines[key])

    x = np.vstack(blocks)
    x = x[find_independent_terms(x[:, : len(respondents)])]
    return x[:, : len(respondents)], x[:, len(respondents) :]


class _Regression(NamedTuple):
    """A least squares fit to the respondents."""

    beta: Floats
    spread: float
    """The residual standard deviation."""
    is_log: bool
    """Whether the response is the logarithm of the outcome, and not on the model's scale."""


def _fit_on_better_scale(study: Study, respondents: Integers, x: Floats) -> _Regression:
    """Regress the outcome on x, or its logarithm if that has the higher normal likelihood."""
    beta, spread = fit_least_squares(x, study.y[respondents])
    observed = study.raw[respondents]
    if observed.min() > 0 and not study.model.transform:
        logarithms = np.log(observed)
        log_beta, log_spread = fit_least_squares(x, logarithms)
        # The mean logarithm is the Jacobian's part in the log likelihood of one unit.
        if np.log(log_spread) + logarithms.mean() < np.log(spread):
            return _Regression(log_beta, log_spread, is_log=True)
    return _Regression(beta, spread, is_log=False)


def _has_low_leverage(x_respondents: Floats, x_recovered: Floats) -> Flags:
    """Mark the recovered units at which the regression is precise, or all if too few are.

    Where respondents are rare, the error of the regression would look like another unit.
    """
    n_terms, n_respondents = x_respondents.shape
    leverage = np.sum((compute_whitener(x_respondents) @ x_recovered) ** 2, axis=0) / n_respondents
    is_low = leverage < max(_MAX_LEVERAGE, 3 * n_terms / n_respondents)
    return is_low if is_low.sum() >= MIN_VALUES else np.ones(len(is_low), dtype=bool)


def _estimate_density(residuals: Floats) -> tuple[Floats, Floats]:
    """Return an even grid, and a Gaussian kernel estimate of the residuals' density on it."""
    ends = (-_GRID_END, _GRID_END)
    histogram, edges = np.histogram(residuals.clip(*ends), _N_BINS, ends, density=True)
    midpoints = (edges[1:] + edges[:-1]) / 2
    bandwidth = max(len(residuals) ** -0.2, _MIN_BANDWIDTH)
    return midpoints, scipy.ndimage.gaussian_filter1d(histogram, bandwidth / _BIN_WIDTH)


@kernel
def _evaluate_densities(
    residuals: Floats, jacobian: Floats, grid: Floats, density: Floats
) -> Floats:
    """Evaluate a density at each residual, under each of MNAR's shifts and widths.

    With u = (residual - shift) / width, the value is
    ``(f(u) + weight cauchy(u)) jacobian / width``, where f interpolates `density` linearly on the
    even `grid`. The result has the shape (residuals, pairs of a shift and a width).
    """
    result = np.empty((len(residuals), len(_SHIFTS)))
    n_intervals = len(grid) - 1
    intervals_per_unit = n_intervals / (grid[-1] - grid[0])
    inverse_widths = 1 / _WIDTHS
    for i in range(len(residuals)):
        row = result[i]
        for k in range(len(row)):
            u = (residuals[i] - _SHIFTS[k]) * inverse_widths[k]
            row[k] = _CAUCHY_WEIGHT / np.pi / (1 + u**2)
        if abs(residuals[i]) < 2 * grid[-1]:  # Otherwise no shift or width brings it onto the grid.
            for k in range(len(row)):
                u = (residuals[i] - _SHIFTS[k]) * inverse_widths[k]
                position = (u - grid[0]) * intervals_per_unit
                if 0 <= position < n_intervals:
                    j = int(position)
                    row[k] += density[j] + (position - j) * (density[j + 1] - density[j])
        for k in range(len(row)):
            row[k] *= inverse_widths[k] * (jacobian[i] + 1e-30)
    return result


@kernel
def _compute_mixture_log_likelihoods(
    unconverted: Floats, converted: Floats, share: float
) -> Floats:
    """Return each column's sum of ``log((1 - share) unconverted + share converted)``.

    To save logarithms, the densities are multiplied for as long as their product is far from
    overflow and underflow. That is checked after every four, which stay in range.
    """
    n_values, n_columns = unconverted.shape
    log_likelihood = np.zeros(n_columns)
    product = np.ones(n_columns)
    for i in range(n_values):
        for k in range(n_columns):
            product[k] *= (1 - share) * unconverted[i, k] + share * converted[i, k]
        if i % 4 == 3:
            for k in range(n_columns):
                if not 1e-100 < product[k] < 1e100:
                    log_likelihood[k] += np.log(product[k])
                    product[k] = 1.0
    return log_likelihood + np.log(product)
