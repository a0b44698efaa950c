"""The checks for recovered values that are codes, typing errors or in other units of measurement.

The test would mistake any of these for MNAR. The checks only warn, and change no value. The search
for another unit is in `checks.other_units`.
"""

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.checks.other_units import (
    CLEAR_EVIDENCE,
    MIN_VALUES,
    POSSIBLE_EVIDENCE,
    ResidualModel,
    SplineCache,
    find_other_unit,
)
from bayes_mnar.data.study import Study
from bayes_mnar.errors import format_list, warn
from bayes_mnar.files import find_likely_codes
from bayes_mnar.notes import Kind
from bayes_mnar.numerics.compiled import Flags, Floats

_MAX_RESPONDENTS = 50_000
"""The outcomes of a study share this number of respondents for their regressions."""
_MIN_RESPONDENTS_PER_OUTCOME = 3_000
"""However many outcomes share them, each may use this many."""
_MAX_VALUES_EXAMINED = 1000
"""Of more recovered values, only every so many are searched for another unit."""
_MIN_DISTINCT_VALUES = 30
"""Ratings and small counts have no other unit, and too few values for a density."""

_MIN_HEAP_SIZE = 3
_MIN_HEAP_RATIO = 5
"""A value is a heap only if it is over so many times as common as it is among respondents."""
_HEAP_LEVEL = 1e-6
_N_NEIGHBOURS = 10
"""A recovered unit is compared with so many respondents on each side of its fitted value."""
_NEIGHBOURHOOD_SHARE = 0.05
"""The neighbourhood of a value holds this share of the respondents' other values."""
_MIN_STRAY_RESIDUAL = 6
"""No value within so many standard deviations of its fitted value is called an error."""

_REMEDY = (
    "True values in a long tail can look the same, so check them at the source before converting "
    "any."
)


def check_recovered_values(
    study: Study,
    values: Floats,
    ids: pd.Index,
    n_outcomes: int = 1,
    splines: SplineCache | None = None,
) -> tuple[str, ...]:
    """Warn of recovered values that look like codes, errors or other units of measurement.

    Parameters
    ----------
    study : Study
        The outcome's stage-one data.
    values : array
        For each unit, its recovered value or NaN.
    ids : pandas.Index
        The units' names in messages.
    n_outcomes : int
        The more outcomes a study has, the fewer respondents serve each one's regression.
    splines : dict, optional
        A cache, which the outcomes of one study can share.
    """
    observed = study.raw[~study.missing]
    codes = find_likely_codes(np.concatenate([observed, values[~np.isnan(values)]]))
    is_code = np.isin(values, list(codes))
    notes: list[str] = []
    if is_code.any():
        listed = format_list(f"{code:g}" for code in np.unique(values[is_code]))
        text = (
            "Some recovered values look like missing codes, but were used as outcomes. They are "
            f"{listed}, for the ids {format_list(ids[is_code])}. If they are codes, leave the "
            "cells empty or declare them with missing_codes=."
        )
        notes.append(warn(text))

    uncoded_values = np.where(is_code, np.nan, values)
    notes += _check_for_heaps(study, uncoded_values)
    if study.model.levels is None:
        max_respondents = max(_MAX_RESPONDENTS // n_outcomes, _MIN_RESPONDENTS_PER_OUTCOME)
        splines = {} if splines is None else splines
        notes += _check_scale(study, uncoded_values, ids, max_respondents, splines)
    return tuple(notes)


def _check_for_heaps(study: Study, values: Floats) -> list[str]:
    """Warn of a value, such as 0 typed for no answer, that is far rarer among respondents.

    Its count among the recovered `values` gets a binomial test against its expected share.
    """
    is_recovered = ~np.isnan(values)
    recovered = values[is_recovered]
    observed = study.raw[~study.missing]
    # A design favours some units, so their outcomes are also compared with similar respondents'.
    matched = _match_respondent_outcomes(study, is_recovered)

    notes: list[str] = []
    for value, count in zip(*np.unique(recovered, return_counts=True), strict=True):
        # More events than among the respondents are what a follow-up is meant to find.
        is_event = study.model.family == "bernoulli" and value == 1
        if count < _MIN_HEAP_SIZE or is_event:
            continue
        overall_share = (np.sum(observed == value) + 1) / (len(observed) + 1)
        expected_share = max(overall_share, np.mean(matched == value))
        if count <= _MIN_HEAP_RATIO * expected_share * len(recovered):
            continue
        if value in observed:  # MNAR can enlarge a heap that the respondents have too.
            ratio = _estimate_local_density_ratio(value, observed, recovered)
            expected_share = min(expected_share * ratio, 1)
        pvalue = special.bdtrc(count - 1, len(recovered), expected_share)
        if pvalue < _HEAP_LEVEL:
            text = (
                f"{count:,} of the {len(recovered):,} recovered values are exactly {value:g}, "
                "which is rare among respondents. If it is a code for no answer, leave those cells "
                "empty or declare it with missing_codes=."
            )
            notes.append(warn(text))
    return notes


def _match_respondent_outcomes(study: Study, is_recovered: Flags) -> Floats:
    """Return, in a row for each recovered unit, the outcomes of respondents with similar fits."""
    fitted = study.regression.fitted
    is_respondent = ~study.missing
    order = np.argsort(fitted[is_respondent])
    sorted_fitted = fitted[is_respondent][order]
    sorted_outcomes = study.raw[is_respondent][order]
    ranks = sorted_fitted.searchsorted(fitted[is_recovered])
    neighbours = ranks[:, None] + np.arange(-_N_NEIGHBOURS, _N_NEIGHBOURS)
    return sorted_outcomes[neighbours.clip(0, len(order) - 1)]


def _estimate_local_density_ratio(value: float, observed: Floats, recovered: Floats) -> float:
    """Estimate how many times as common outcomes near `value` are among the recovered units.

    The ratio is to the respondents, and is at least 1. It leaves out `value` itself, and so shows
    how far MNAR alone would enlarge a heap there.
    """
    observed_distances = np.abs(observed[observed != value] - value)
    recovered_distances = np.abs(recovered[recovered != value] - value)
    if not (len(observed_distances) and len(recovered_distances)):
        return 1.0
    radius = np.quantile(observed_distances, _NEIGHBOURHOOD_SHARE)
    ratio = np.mean(recovered_distances <= radius) / np.mean(observed_distances <= radius)
    return max(float(ratio), 1.0)


def _check_scale(
    study: Study, values: Floats, ids: pd.Index, max_respondents: int, splines: SplineCache
) -> list[str]:
    """Warn if all or some of the recovered `values` are in other units, or else of stray ones."""
    rows = np.flatnonzero(~np.isnan(values) & (values != 0))
    stride = len(rows) // _MAX_VALUES_EXAMINED + 1
    rows = rows[::stride]

    notes = []
    if len(rows) >= MIN_VALUES and _has_many_distinct_values(study):
        with np.errstate(all="ignore"):
            model = ResidualModel(study, rows, max_respondents, splines)
            finding = find_other_unit(model, values[model.rows], ids[model.rows])
        if finding.evidence > CLEAR_EVIDENCE:
            cause = (
                "Recovered values seem to be in other units of measurement, which the test would "
                "mistake for MNAR"
            )
            return [warn(f"{cause}. {finding.description}. {_REMEDY}", kind=Kind.OTHER_UNITS)]
        if finding.evidence > POSSIBLE_EVIDENCE:
            cause = (
                "Recovered values may be in other units of measurement, which the test would "
                "mistake for MNAR"
            )
            return [warn(f"{cause}. {finding.description}. {_REMEDY}")]
        if stride > 1:
            notes.append(
                f"The check for other units of measurement used 1 of every {stride} recovered "
                "values."
            )
    return [*notes, *_check_for_stray_values(study, values, ids)]


def _has_many_distinct_values(study: Study) -> bool:
    """Return whether the respondents' outcomes vary enough to give a density of residuals."""
    n_distinct = len(np.unique(study.raw[~study.missing]))
    return n_distinct > max(_MIN_DISTINCT_VALUES, 2 * len(study.units.x))


def _check_for_stray_values(study: Study, values: Floats, ids: pd.Index) -> list[str]:
    """Warn of recovered values whose residuals lie far beyond the respondents' largest."""
    residuals = study.regression.standardise_residuals(study.model.to_response(values))
    quantile_90, quantile_99, largest = np.quantile(np.abs(study.residuals), [0.9, 0.99, 1])
    # Going ten times further into the respondents' tail multiplies a residual by about `growth`.
    growth = np.clip(quantile_99 / (quantile_90 + 1e-300), 1.5, 6)
    is_stray = np.abs(residuals) > max(_MIN_STRAY_RESIDUAL, growth * largest)
    if not is_stray.any():
        return []
    text = (
        "Some recovered values lie far outside the respondents' range, given the covariates. Their "
        f"ids are {format_list(ids[is_stray])}. Check them for typing errors and other units of "
        "measurement."
    )
    return [warn(text)]
