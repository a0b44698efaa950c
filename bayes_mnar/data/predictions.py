"""The user's predictive draws: reading them, and checking them against the respondents."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.frames import to_plain_level
from bayes_mnar.model.functions import spline_terms
from bayes_mnar.model.scales import MOST_LEVELS, are_numbers, scores
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats

_FEWEST_DRAWS, _FEW_DRAWS = 20, 200
_CLEAR = 10.0
"""The log likelihood ratio at which draws are taken for codes."""
_OWN_SHARE = 0.08
"""A prediction that takes more than this share from the unit's own outcome gets a warning."""
_PREDICT_ALL = (
    "Predict for every row of the data in its order, the missing ones too, as with "
    "pm.sample_posterior_predictive(..., predictions=True)."
)


def read_predictions(predicted: Any, study: Study, index: pd.Index) -> tuple[Floats, list[str]]:
    """Draws of shape (draws, the study's rows), on the regression's scale, and notes on any codes.

    `index` is that of the user's data, of which the study may have left rows out.
    """
    model, variable = study.model, _variable(predicted, study)
    try:
        draws = np.asarray(_ordered(variable, index), dtype=float)
    except (TypeError, ValueError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(
            "predicted= must hold numbers: an array of shape (draws, rows), a DataArray, or ArviZ "
            "data. Give a labelled outcome as its scores, such as 0 and 1."
        ) from error
    if draws.ndim < 2 or draws.shape[-1] not in (len(index), len(study)):
        hint = _PREDICT_ALL
        if draws.ndim == 2 and len(draws) == len(index):
            hint = f"Transpose it if its rows are the data's. Otherwise: {hint}"
        raise DataError(
            f"predicted= has the shape {draws.shape}, which does not line up with the data: "
            f"(draws, {len(index):,}) is needed. {hint}"
        )
    draws = draws.reshape(-1, draws.shape[-1])
    draws = draws if draws.shape[1] == len(study) else draws[:, study.positions]
    if len(draws) < _FEWEST_DRAWS:
        raise DataError(f"{len(draws)} draws cannot describe a distribution. Pass 500 or more.")
    notes: list[str] = []
    if model.response == model.outcome or getattr(variable, "name", None) != model.response:
        draws, notes = _decoded(draws, study, variable, predicted)
        draws = model.to_response(draws)
    if (bad := ~np.isfinite(draws).all(axis=0)).any():
        raise DataError(
            f"The predicted {model.response} is not finite in rows {format_list(study.labels[bad])}. "
            f"Give draws of {model.outcome!r} in its column's units. {_PREDICT_ALL}"
        )
    return draws, notes


def _decoded(draws: Floats, study: Study, variable: Any, predicted: Any) -> tuple[Floats, list]:
    """The draws with any category codes turned into the outcome's scores.

    Bambi numbers the levels from 0 in an order of its own, and its 1 is the first of two labels.
    """
    known = ~study.missing
    raw, levels = study.raw[known], study.model.levels
    if (draws[:_FEWEST_DRAWS] % 1).any() and len(np.unique(draws[:_FEWEST_DRAWS])) > MOST_LEVELS:
        return draws, []
    level_of = dict(zip(scores(levels), levels, strict=True)) if levels else {}
    level_of = level_of or {value: to_plain_level(value) for value in np.unique(raw).tolist()}
    drawn = np.unique(draws).tolist()
    if max(len(level_of), len(drawn)) > MOST_LEVELS:
        return draws, []
    reading, as_given = _as_fitted(predicted, variable, raw), {value: value for value in drawn}
    if not reading.keys() >= set(drawn):
        shares = np.array([(draws[:, known] == value).mean(axis=0) for value in drawn])

        def fit(one: dict[float, float]) -> float:
            right = np.array([one[value] for value in drawn])[:, None] == raw
            return float(np.log((shares * right).sum(axis=0) + 0.5 / len(draws)).sum())

        readings = [one for one in _readings(level_of, raw) if one.keys() >= set(drawn)]
        reading = max(readings, key=fit, default=as_given)
        # Draws that could be scores are taken for codes only on clear evidence, or if Bambi's.
        could_be = levels is None or level_of.keys() >= set(drawn)
        is_bambi = levels is not None and "__obs__" in getattr(variable, "dims", ())
        if could_be and fit(reading) - fit(as_given) <= (0 if is_bambi else _CLEAR):
            reading = as_given
    if all(reading[value] == value for value in drawn):
        return draws, []
    pairs = ", ".join(f"{value:g} as {level_of[reading[value]]!r}" for value in drawn)
    note = f"The draws were matched to the respondents' {study.model.outcome!r}: {pairs}."
    return np.array([reading[value] for value in drawn])[np.searchsorted(drawn, draws)], [note]


def _as_fitted(predicted: Any, variable: Any, raw: Floats) -> dict[float, float]:
    """The score of each code, if ArviZ data hold the respondents' own codes, row for row."""
    observed, name = getattr(predicted, "observed_data", ()), getattr(variable, "name", None)
    if name is None or name not in observed or observed[name].shape != raw.shape:
        return {}
    pairs = set(zip(observed[name].to_numpy().tolist(), raw.tolist(), strict=True))
    reading = dict(pairs)
    is_one_to_one = len(pairs) == len(reading) == len(set(reading.values()))
    return reading if is_one_to_one and min(reading) == 0 and max(reading) < MOST_LEVELS else {}


def _readings(level_of: dict[float, Any], raw: Floats) -> list[dict[float, float]]:
    """The customary ways to number the levels, each as the score that a number stands for."""
    orders = [list(level_of), np.unique(raw).tolist()]
    orders.append(sorted(orders[1], key=lambda score: str(level_of[score])))
    if len(level_of) == 2:
        orders.append(orders[0][::-1])
    found: list[dict[float, float]] = [dict(enumerate(order)) for order in orders]
    if are_numbers(tuple(level_of.values())):
        found.append({level: score for score, level in level_of.items()})
    return found


def _variable(predicted: Any, study: Study) -> Any:
    """The one array of the outcome in ArviZ data or a Dataset, or `predicted` itself."""
    for group in ("predictions", "posterior_predictive"):
        if hasattr(predicted, group):
            predicted = getattr(predicted, group)
            break
    else:
        if hasattr(predicted, "posterior"):
            raise DataError(f"These ArviZ data hold no predictive draws. {_PREDICT_ALL}")
    if not hasattr(predicted, "data_vars"):
        return predicted
    names = list(predicted.data_vars)
    for name in (study.model.outcome, study.model.response, *names[: len(names) == 1]):
        if name in names:
            return predicted[name]
    raise DataError(
        f"None of the predicted variables ({format_list(names)}) is named {study.model.outcome!r}. "
        "Pass the one that is the outcome, as in idata.predictions['name']."
    )


def _ordered(variable: Any, index: pd.Index) -> Any:
    """With the rows last, and in the data's order if they are labelled with its index."""
    if isinstance(variable, pd.DataFrame):
        labels, values = variable.columns, variable.to_numpy()
    elif hasattr(variable, "dims") and variable.dims:
        others = [d for d in variable.dims if d not in ("chain", "draw", "sample", "__sample__")]
        rows = others[-1] if others else variable.dims[-1]
        labels, values = variable.get_index(rows), variable.transpose(..., rows).to_numpy()
    else:
        return variable
    is_position = labels.equals(pd.RangeIndex(len(labels)))
    if is_position or len(labels) != len(index) or not (labels.is_unique and index.is_unique):
        return values
    at = labels.get_indexer(index)
    return values[..., at] if (at >= 0).all() else values


def check_predictions(study: Study, draws: Floats) -> list[Note]:
    """Refuse draws that are not of these rows' outcomes, and warn of those that saw too much."""
    known, name = ~study.missing, study.model.response
    y, means, variances = study.y[known], draws.mean(axis=0), draws.var(axis=0, ddof=1)
    mean, variance, errors = means[known], variances[known], y - means[known]
    spread, noise = np.sqrt(np.mean(errors**2)), variance.mean() / len(draws)
    if abs(np.median(errors)) > 1.5 * y.std() or np.median(variance) > 100 * y.var():
        raise DataError(
            f"The predictions are on another scale: for the respondents they average "
            f"{mean.mean():.4g}, and {name} averages {y.mean():.4g}. Give draws of "
            f"{study.model.outcome!r} in its column's units, with any transform undone."
        )
    if mean.var() > 2 * noise:
        # Monte Carlo error in the means flattens the slope that right predictions would have.
        expected, centred = 1 - noise / mean.var(), mean - mean.mean()
        slope = centred @ y / (centred @ centred)
        error = np.linalg.norm(centred * (y - y.mean())) / (centred @ centred)
        if slope < expected / 3 and expected - slope > 4 * error:
            raise DataError(
                "The predictions do not line up with the data: where they are higher, the "
                f"respondents' {name} is not (slope {slope:.2f}, where 1 is expected). "
                f"{_PREDICT_ALL}"
            )
    if np.sqrt(variance.mean()) < 0.4 * spread:
        raise DataError(
            f"The draws vary far less than the respondents do about them: their sd is "
            f"{np.sqrt(variance.mean()) / spread:.0%} of {spread:.3g}. Pass draws of the outcome "
            "itself, and not of its mean."
        )
    notes = []
    if len(draws) < _FEW_DRAWS:
        notes.append(
            warn(f"With only {len(draws)} predictive draws the design is noisy. Pass 500 or more.")
        )
    if (share := _own_share(study, draws[:, known], means, variance)) > _OWN_SHARE:
        notes.append(
            warn(
                f"Overfitting: about {min(share, 1):.0%} of a respondent's prediction seems to "
                "come from its own outcome, as with trees or the effects of tiny groups. The "
                "chances of contact then depend on the outcome, and the test can raise a false "
                "alarm. Pass out-of-fold draws: predict each row from a fit that did not see it.",
                kind=Kind.OVERFITTING,
            )
        )
    return notes


def _own_share(study: Study, own: Floats, means: Floats, variance: Floats) -> float:
    """The largest of three estimates of the respondents' mean leverage, of those that are clear."""
    known, y = ~study.missing, study.y[~study.missing]
    errors, count = y - means[known], len(y)
    rest = _unexplained(study, means)
    size, found = np.mean(errors**2) + 1e-300, [0.0]
    # Outcomes lie nearer to their predictions than the predictive spread says.
    below, ties = (own < y).mean(axis=0), (own == y).mean(axis=0)
    share = below + np.random.default_rng(0).random(count) * ties
    scores = special.ndtri((share * len(own) + 0.5) / (len(own) + 1))
    ratio = max(size / variance.mean(), np.mean(scores**2) if ties.mean() < 0.2 else 0.0)
    if (1 - ratio) * size > 4 * np.std(errors**2) / np.sqrt(count):
        # A model that is merely too wide has no part that could have come from the outcome.
        room = max(np.mean(rest[known] ** 2) - variance.mean() / len(own), 0.0)
        found.append(min((1 - ratio) / (1 + ratio), 0.7 * np.sqrt(room / size)))
    # Errors lean the same way as the part of the prediction that the covariates do not explain.
    products = errors * rest[known]
    if products.mean() > 4 * products.std() / np.sqrt(count):
        found.append(products.mean() / (size + products.mean()))
    # That part is larger for respondents than for units whose outcome the model never saw.
    seen, unseen = rest[known] ** 2, rest[~known] ** 2
    if seen.mean() - unseen.mean() > 4 * np.sqrt(seen.var() / count + unseen.var() / len(unseen)):
        found.append((seen.mean() - unseen.mean()) / (size + seen.mean()))
    return float(max(found))


def _unexplained(study: Study, means: Floats) -> Floats:
    """What is left of the predictions beyond a smooth function of the model's covariates."""

    def fitted(terms: Floats) -> Floats:
        terms = terms / (np.linalg.norm(terms, axis=1, keepdims=True) + 1e-300)
        return np.linalg.lstsq(terms.T, means)[0] @ terms

    x = study.units.x
    additive = np.vstack([x, study.units.w, spline_terms(study.frame, 4)])
    index = fitted(additive)
    index = (index - index.mean()) / (index.std() or 1.0)
    return means - fitted(np.vstack([additive, x * index, index**2, index**3]))
