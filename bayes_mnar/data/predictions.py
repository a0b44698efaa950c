"""The user's predictive draws of the outcome: reading them, and checking them against the data.

Draws may come as an array, a data frame, an xarray object or ArviZ data. `read_predictions` puts
them in the study's order of rows and on the regression's scale. `check_predictions` compares them
with the respondents' outcomes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayes_mnar.aliases import Level
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.frames import to_plain_level
from bayes_mnar.model.functions import build_spline_terms
from bayes_mnar.model.scales import MAX_LEVELS, are_numbers, score_levels
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats

if TYPE_CHECKING:
    import xarray as xr

_Coding: TypeAlias = dict[float, float]
"""For each value in the draws, the outcome's score that it stands for."""

_MIN_DRAWS = 20
_FEW_DRAWS = 200
"""Fewer draws than this get a warning."""
_MIN_EVIDENCE_FOR_CODES = 10.0
"""The log likelihood ratio above which draws that could be scores are taken for codes."""
_MAX_LEVERAGE = 0.08
"""A prediction that takes more than this share from the unit's own outcome gets a warning."""
_CLEAR_Z = 4
"""A discrepancy counts only if it is more than this many standard errors."""
_TINY = 1e-300
"""Keeps a divisor above 0."""
_DRAW_DIMENSIONS = ("chain", "draw", "sample", "__sample__")
_PREDICT_ALL_ADVICE = (
    "Predict for every row of the data in its order, the missing ones too, as with "
    "pm.sample_posterior_predictive(..., predictions=True)."
)


def read_predictions(predicted: object, study: Study, index: pd.Index) -> tuple[Floats, list[str]]:
    """Return draws of shape (draws, study's rows) on the regression's scale, and notes on codes.

    `index` is that of the user's data, of which the study may have left rows out.
    """
    model = study.model
    variable = _select_outcome_variable(predicted, study)
    draws = _to_draw_matrix(variable, study, index)

    notes: list[str] = []
    variable_name = getattr(variable, "name", None)
    is_already_transformed = model.response != model.outcome and variable_name == model.response
    if not is_already_transformed:
        draws, notes = _convert_codes_to_scores(draws, study, variable, predicted)
        draws = model.to_response(draws)
    is_undefined = ~np.isfinite(draws).all(axis=0)
    if is_undefined.any():
        raise DataError(
            f"The predicted {model.response} is not finite in rows "
            f"{format_list(study.row_labels[is_undefined])}. Give draws of {model.outcome!r} in "
            f"its column's units. {_PREDICT_ALL_ADVICE}"
        )
    return draws, notes


def check_predictions(study: Study, draws: Floats) -> list[Note]:
    """Refuse draws that are not of these rows' outcomes, and warn of too few or overfitted ones.

    `draws` has the shape (draws, study's rows).
    """
    is_respondent = ~study.missing
    y = study.y[is_respondent]
    all_means = draws.mean(axis=0)
    means = all_means[is_respondent]
    variances = draws.var(axis=0, ddof=1)[is_respondent]
    _require_same_scale(study, y, means, variances)
    _require_same_order(study, y, means, monte_carlo_variance=variances.mean() / len(draws))
    _require_outcome_noise(y, means, variances)

    notes = []
    if len(draws) < _FEW_DRAWS:
        notes.append(
            warn(f"With only {len(draws)} predictive draws the design is noisy. Pass 500 or more.")
        )
    leverage = _estimate_leverage(study, draws[:, is_respondent], all_means, variances)
    if leverage > _MAX_LEVERAGE:
        message = (
            f"Overfitting: about {min(leverage, 1):.0%} of a respondent's prediction seems to come "
            "from its own outcome, which can cause a false alarm. This happens with trees or "
            "effects of tiny groups. Pass out-of-fold draws: predict each row from a fit that "
            "excludes it."
        )
        notes.append(warn(message, kind=Kind.OVERFITTING))
    return notes


def _select_outcome_variable(predicted: object, study: Study) -> xr.DataArray | ArrayLike:
    """Return the outcome's array from ArviZ data or a Dataset, and any other input as it is."""
    group = _select_predictive_group(predicted)
    if not hasattr(group, "data_vars"):
        return group
    names = list(group.data_vars)
    for name in (study.model.outcome, study.model.response):
        if name in names:
            return group[name]
    if len(names) == 1:
        return group[names[0]]
    raise DataError(
        f"None of the predicted variables ({format_list(names)}) is named {study.model.outcome!r}. "
        "Pass the one that is the outcome, as in idata.predictions['name']."
    )


def _select_predictive_group(predicted: object) -> xr.Dataset:
    """Return the group of predictive draws in ArviZ data, and any other input as it is."""
    for group in ("predictions", "posterior_predictive"):
        if hasattr(predicted, group):
            return getattr(predicted, group)
    if hasattr(predicted, "posterior"):
        raise DataError(f"These ArviZ data hold no predictive draws. {_PREDICT_ALL_ADVICE}")
    return predicted


def _to_draw_matrix(variable: xr.DataArray | ArrayLike, study: Study, index: pd.Index) -> Floats:
    """Return floats of shape (draws, study's rows), with the chains joined."""
    try:
        draws = np.asarray(_align_rows(variable, index), dtype=float)
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(
            "predicted= must hold numbers: an array of shape (draws, rows), a DataArray, or ArviZ "
            "data. Give a labelled outcome as its scores, such as 0 and 1."
        ) from error
    if draws.ndim < 2 or draws.shape[-1] not in (len(index), len(study)):
        advice = _PREDICT_ALL_ADVICE
        if draws.ndim == 2 and len(draws) == len(index):
            advice = f"Transpose it if its rows are the data's. Otherwise: {advice}"
        raise DataError(
            f"predicted= has the shape {draws.shape}, which does not line up with the data: "
            f"(draws, {len(index):,}) is needed. {advice}"
        )

    draws = draws.reshape(-1, draws.shape[-1])
    if draws.shape[1] != len(study):
        draws = draws[:, study.positions]
    if len(draws) < _MIN_DRAWS:
        raise DataError(
            f"{len(draws)} draws are too few to describe a distribution. Pass 500 or more."
        )
    return draws


def _align_rows(variable: xr.DataArray | pd.DataFrame, index: pd.Index) -> ArrayLike:
    """Put the data's rows on the last axis, and in the order of `index` if they are labelled by it.

    An array without labels is returned as it is.
    """
    if isinstance(variable, pd.DataFrame):
        labels = variable.columns
        values = variable.to_numpy()
    elif hasattr(variable, "dims") and variable.dims:
        candidates = [name for name in variable.dims if name not in _DRAW_DIMENSIONS]
        row_dimension = candidates[-1] if candidates else variable.dims[-1]
        labels = variable.get_index(row_dimension)
        values = variable.transpose(..., row_dimension).to_numpy()
    else:
        return variable

    are_positions = labels.equals(pd.RangeIndex(len(labels)))
    if are_positions or len(labels) != len(index) or not (labels.is_unique and index.is_unique):
        return values
    order = labels.get_indexer(index)
    return values[..., order] if (order >= 0).all() else values


def _convert_codes_to_scores(
    draws: Floats, study: Study, variable: xr.DataArray | ArrayLike, predicted: object
) -> tuple[Floats, list[str]]:
    """Return the draws with any category codes turned into the outcome's scores, and a note if so.

    Bambi numbers the levels from 0 in an order of its own, and its 1 is the first of two labels.
    """
    first_draws = draws[:_MIN_DRAWS]
    if (first_draws % 1).any() and len(np.unique(first_draws)) > MAX_LEVELS:
        return draws, []
    raw = study.raw[~study.missing]
    levels = study.model.levels
    if levels:
        level_by_score = dict(zip(score_levels(levels), levels, strict=True))
    else:
        level_by_score = {value: to_plain_level(value) for value in np.unique(raw).tolist()}
    drawn_values = np.unique(draws).tolist()
    if max(len(level_by_score), len(drawn_values)) > MAX_LEVELS:
        return draws, []

    coding = _read_fitted_coding(predicted, getattr(variable, "name", None), raw)
    if not coding.keys() >= set(drawn_values):
        is_bambi = levels is not None and "__obs__" in getattr(variable, "dims", ())
        coding = _infer_coding(draws, study, drawn_values, level_by_score, is_bambi=is_bambi)
    if all(coding[value] == value for value in drawn_values):
        return draws, []

    pairs = ", ".join(f"{value:g} as {level_by_score[coding[value]]!r}" for value in drawn_values)
    note = f"The draws were matched to the respondents' {study.model.outcome!r}: {pairs}."
    drawn_scores = np.array([coding[value] for value in drawn_values])
    return drawn_scores[np.searchsorted(drawn_values, draws)], [note]


def _read_fitted_coding(predicted: object, name: str | None, raw: Floats) -> _Coding:
    """Return the coding that the user's model was fitted with, or {} if that is not known.

    It is known if ArviZ data hold the respondents' codes row for row, these start at 0, and they
    correspond one to one with the respondents' outcomes `raw`.
    """
    observed = getattr(predicted, "observed_data", {})
    if name is None or name not in observed or observed[name].shape != raw.shape:
        return {}
    pairs = set(zip(observed[name].to_numpy().tolist(), raw.tolist(), strict=True))
    coding = dict(pairs)
    is_one_to_one = len(pairs) == len(coding) == len(set(coding.values()))
    if is_one_to_one and min(coding) == 0 and max(coding) < MAX_LEVELS:
        return coding
    return {}


def _infer_coding(
    draws: Floats,
    study: Study,
    drawn_values: list[float],
    level_by_score: dict[float, Level],
    *,
    is_bambi: bool,
) -> _Coding:
    """Return the customary coding under which the draws best predict the respondents' outcomes.

    Draws that could already be scores are taken for codes only on clear evidence, or if they are
    Bambi's and a coding predicts any better.
    """
    is_respondent = ~study.missing
    raw = study.raw[is_respondent]
    # The share of each respondent's draws that have each value: (values, respondents).
    shares = np.array([(draws[:, is_respondent] == value).mean(axis=0) for value in drawn_values])
    half_a_draw = 0.5 / len(draws)

    def compute_log_likelihood(coding: _Coding) -> float:
        is_observed = np.array([coding[value] for value in drawn_values])[:, None] == raw
        return float(np.log((shares * is_observed).sum(axis=0) + half_a_draw).sum())

    identity = {value: value for value in drawn_values}
    codings = _list_customary_codings(level_by_score, raw)
    candidates = [coding for coding in codings if coding.keys() >= set(drawn_values)]
    best = max(candidates, key=compute_log_likelihood, default=identity)

    could_be_scores = study.model.levels is None or level_by_score.keys() >= set(drawn_values)
    if could_be_scores:
        evidence = compute_log_likelihood(best) - compute_log_likelihood(identity)
        if evidence <= (0 if is_bambi else _MIN_EVIDENCE_FOR_CODES):
            return identity
    return best


def _list_customary_codings(level_by_score: dict[float, Level], raw: Floats) -> list[_Coding]:
    """Return the usual ways to number the levels from 0, and numeric levels as their own codes."""
    all_scores = list(level_by_score)
    observed_scores = np.unique(raw).tolist()
    alphabetical_scores = sorted(observed_scores, key=lambda score: str(level_by_score[score]))
    orders = [all_scores, observed_scores, alphabetical_scores]
    if len(all_scores) == 2:
        orders.append(all_scores[::-1])

    codings: list[_Coding] = [dict(enumerate(order)) for order in orders]
    if are_numbers(tuple(level_by_score.values())):
        codings.append({float(level): score for score, level in level_by_score.items()})
    return codings


def _require_same_scale(study: Study, y: Floats, means: Floats, variances: Floats) -> None:
    """Refuse predictions that lie far from the respondents' outcomes, or vary far more."""
    is_shifted = abs(np.median(y - means)) > 1.5 * y.std()
    is_far_wider = np.median(variances) > 100 * y.var()
    if is_shifted or is_far_wider:
        raise DataError(
            "The predictions are on another scale: for the respondents they average "
            f"{means.mean():.4g}, and {study.model.response} averages {y.mean():.4g}. Give draws "
            f"of {study.model.outcome!r} in its column's units, with any transform undone."
        )


def _require_same_order(
    study: Study, y: Floats, means: Floats, monte_carlo_variance: float
) -> None:
    """Refuse predictions if the slope of the outcomes on their means is clearly far below 1.

    That is what predictions in another order of rows look like. Means that vary by little more
    than their Monte Carlo error cannot show it.
    """
    if not means.var() > 2 * monte_carlo_variance:
        return
    # Monte Carlo error in the means flattens the slope that right predictions would have.
    expected_slope = 1 - monte_carlo_variance / means.var()
    centred = means - means.mean()
    slope = centred @ y / (centred @ centred)
    standard_error = np.linalg.norm(centred * (y - y.mean())) / (centred @ centred)
    if slope < expected_slope / 3 and expected_slope - slope > _CLEAR_Z * standard_error:
        raise DataError(
            "The predictions do not line up with the data: the slope of the respondents' "
            f"{study.model.response} on the predictions is {slope:.2f}, where 1 is expected. "
            f"{_PREDICT_ALL_ADVICE}"
        )


def _require_outcome_noise(y: Floats, means: Floats, variances: Floats) -> None:
    """Refuse draws that vary far less than the prediction errors, as draws of the mean do."""
    error_sd = np.sqrt(np.mean((y - means) ** 2))
    predictive_sd = np.sqrt(variances.mean())
    if predictive_sd < 0.4 * error_sd:
        raise DataError(
            "The draws vary far less than the prediction errors: their standard deviation is "
            f"{predictive_sd / error_sd:.0%} of the root mean squared error, {error_sd:.3g}. Pass "
            "draws of the outcome itself, and not of its mean."
        )


def _estimate_leverage(
    study: Study, respondent_draws: Floats, all_means: Floats, variances: Floats
) -> float:
    """Estimate the mean share of a respondent's prediction that comes from its own outcome.

    Three signs of overfitting each give an estimate, which is 0 unless the sign is clear, and the
    largest is returned. `all_means` has a value for every unit, and `variances` for respondents.
    """
    y = study.y[~study.missing]
    errors = y - all_means[~study.missing]
    unexplained = _compute_unexplained_part(study, all_means)
    of_respondents = unexplained[~study.missing]
    of_nonrespondents = unexplained[study.missing]
    estimates = (
        _estimate_from_small_errors(y, errors, respondent_draws, variances, of_respondents),
        _estimate_from_correlation(errors, of_respondents),
        _estimate_from_excess_variation(errors, of_respondents, of_nonrespondents),
    )
    return float(max(0.0, *estimates))


def _estimate_from_small_errors(
    y: Floats, errors: Floats, draws: Floats, variances: Floats, unexplained: Floats
) -> float:
    """Estimate the leverage h from outcomes that lie nearer to their predictions than they should.

    The ratio of the mean squared error to the predictive variance is then (1 - h) / (1 + h). All
    arrays are the respondents', and `draws` has the shape (draws, respondents).
    """
    n_draws = len(draws)
    mean_squared_error = np.mean(errors**2) + _TINY
    ratio = mean_squared_error / variances.mean()

    # A second measure of the ratio: the normal scores of the outcomes' ranks among their draws.
    share_below = (draws < y).mean(axis=0)
    share_tied = (draws == y).mean(axis=0)
    ranks = share_below + np.random.default_rng(0).random(len(y)) * share_tied
    normal_scores = special.ndtri((ranks * n_draws + 0.5) / (n_draws + 1))
    has_few_ties = share_tied.mean() < 0.2
    if has_few_ties:
        ratio = max(ratio, np.mean(normal_scores**2))

    standard_error = np.std(errors**2) / np.sqrt(len(y))
    if not (1 - ratio) * mean_squared_error > _CLEAR_Z * standard_error:
        return 0.0
    # A model that is merely too wide has no part that could have come from the outcome.
    unexplained_variance = max(np.mean(unexplained**2) - variances.mean() / n_draws, 0.0)
    upper_limit = 0.7 * np.sqrt(unexplained_variance / mean_squared_error)
    return min((1 - ratio) / (1 + ratio), upper_limit)


def _estimate_from_correlation(errors: Floats, unexplained: Floats) -> float:
    """Estimate the leverage from errors that lean the same way as the unexplained predictions."""
    products = errors * unexplained
    standard_error = products.std() / np.sqrt(len(errors))
    if not products.mean() > _CLEAR_Z * standard_error:
        return 0.0
    mean_squared_error = np.mean(errors**2) + _TINY
    return products.mean() / (mean_squared_error + products.mean())


def _estimate_from_excess_variation(
    errors: Floats, of_respondents: Floats, of_nonrespondents: Floats
) -> float:
    """Estimate the leverage from unexplained predictions that vary more among the respondents.

    The model never saw the nonrespondents' outcomes, so their unexplained parts are the baseline.
    """
    squares = of_respondents**2
    baseline = of_nonrespondents**2
    excess = squares.mean() - baseline.mean()
    standard_error = np.sqrt(squares.var() / len(squares) + baseline.var() / len(baseline))
    if not excess > _CLEAR_Z * standard_error:
        return 0.0
    mean_squared_error = np.mean(errors**2) + _TINY
    return excess / (mean_squared_error + squares.mean())


def _compute_unexplained_part(study: Study, means: Floats) -> Floats:
    """Return the residuals of the predictive means from a smooth function of the covariates.

    A first fit is additive, with splines. The second adds that fit's square, its cube and its
    products with the regression's terms, to take up interactions and a nonlinear link.
    """
    x = study.units.x
    additive_terms = np.vstack([x, study.units.w, build_spline_terms(study.frame, 4)])
    first_fit = _project(means, additive_terms)
    first_fit = (first_fit - first_fit.mean()) / (first_fit.std() or 1.0)
    all_terms = np.vstack([additive_terms, x * first_fit, first_fit**2, first_fit**3])
    return means - _project(means, all_terms)


def _project(values: Floats, terms: Floats) -> Floats:
    """Return the least-squares fitted values of `values` on `terms`, of shape (terms, units)."""
    terms = terms / (np.linalg.norm(terms, axis=1, keepdims=True) + _TINY)
    coefficients, *_ = np.linalg.lstsq(terms.T, values)
    return coefficients @ terms
