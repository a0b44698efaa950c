"""The outcome's column as numbers: its levels if it has any, and the family's range."""

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.family_choice import family_note
from bayes_mnar.errors import DataError, ModelError, listing, warn
from bayes_mnar.frames import plain
from bayes_mnar.model.scales import MOST_LEVELS, Levels, are_numbers, scores, spelling
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats

_NO = ("no", "n", "f", "0.0", "absent", "negative", "failure", "nein", "non")
_YES = ("yes", "y", "t", "1.0", "present", "positive", "success", "ja", "oui", "si", "sí")
_SCALE_POINTS, _END_SHARE = 11, 0.01


def outcome_values(model: SelectionModel, column: pd.Series) -> Floats:
    """A column of outcomes as numbers, each of them missing or within the family's range."""
    if model.levels is not None:
        return _scored(model, model.levels, column)
    if _holds_labels(column):
        raise DataError(
            f"The outcome {column.name!r} must hold numbers, but has the labels "
            f"{listing(_distinct(column))}. For labels, use family='bernoulli', 'ordinal' or "
            "'auto' (--family)."
        )
    raw = columns.numbers(column)
    bad = ~np.isnan(raw) & ~np.isfinite(model.to_response(raw))
    if bad.any():
        raise DataError(
            f"The outcome {model.response!r} is infinite or undefined in rows "
            f"{listing(column.index[bad])}. Correct those values, leave them empty if they are "
            "missing, or use a transform that is defined there."
        )
    if model.family != "auto":
        outside, remedy = model.outcome_family.out_of_range(raw)
        _refuse(model, column, outside & ~np.isnan(raw), remedy)
    return raw


def _scored(model: SelectionModel, levels: Levels, column: pd.Series) -> Floats:
    score_of = dict(zip(map(spelling, levels), scores(levels), strict=True))
    codes, values = pd.factorize(column)
    spelt = [spelling(value) for value in values]
    raw = np.array([*(score_of.get(text, np.inf if text else np.nan) for text in spelt), np.nan])
    remedy = (
        f"Its levels are {listing(levels, 15)}. Correct those values, or leave them empty if they "
        "mean no answer. If they are real, name every level in levels= (--levels)."
    )
    _refuse(model, column, np.isinf(raw[codes]), remedy)
    return raw[codes]


def _refuse(model: SelectionModel, column: pd.Series, outside: np.ndarray, remedy: str) -> None:
    if outside.any():
        raise DataError(
            f"The {model.family} outcome {model.outcome!r} cannot be "
            f"{listing(map(plain, column[outside].unique()))}, as in rows "
            f"{listing(column.index[outside])}. {remedy}"
        )


def with_levels(model: SelectionModel, column: pd.Series) -> tuple[SelectionModel, list[str]]:
    """The model with the levels of a binary or ordinal outcome, and notes on how they are scored.

    ``family="auto"`` is settled here if the outcome has levels, and is left as it is otherwise.
    """
    notes: list[str] = []
    if model.family == "auto" and (found := family_by_values(model, column)):
        model = model.replace(family=found[0])
        notes.append(family_note(*found))
    if model.family not in ("bernoulli", "ordinal"):
        return model, notes
    guessed = False
    if model.levels is None:
        read = _binary_levels if model.family == "bernoulli" else _ordinal_levels
        levels, guessed = read(column)
        model = model.replace(levels=levels)
    if note := scoring_note(model):
        advice = " If that is the wrong way round, set levels= (--levels)."
        notes.append(warn(note + advice) if guessed else note)
    return model, notes


def scoring_note(model: SelectionModel) -> str:
    """Which number stands for each level, unless the levels are those numbers."""
    levels = model.levels
    if levels is None or scores(levels) == levels:
        return ""
    if len(levels) == 2:
        return f"In {model.outcome!r}, {levels[1]!r} counts as 1 and {levels[0]!r} as 0."
    return f"In {model.outcome!r}, {listing(levels, MOST_LEVELS)} count as 1 to {len(levels)}."


def family_by_values(model: SelectionModel, column: pd.Series) -> tuple[str, str] | None:
    """The family, with the reason, of an outcome that is plainly binary or ordinal."""
    if model.transform or model.spread is not None:
        return None
    values = model.levels or _distinct(column)
    if len(values) == 2:
        return "bernoulli", f"the outcome has two values, {values[0]!r} and {values[1]!r}"
    if model.levels or _holds_labels(column):
        return "ordinal", f"the outcome has {len(values):,} levels"
    if not 2 < len(values) <= _SCALE_POINTS or not all(isinstance(v, int) for v in values):
        return None
    # A count thins out towards its largest value, and a follow-up may well find a larger one.
    known = columns.numbers(column)
    known = known[~np.isnan(known)]
    top, below = np.sum(known == max(values)), np.sum(known == sorted(values)[-2])
    if top < max(5, _END_SHARE * len(known)) or (min(values) == 0 and top < min(30, below)):
        return None
    return "ordinal", (
        f"the outcome has {len(values)} whole values from {min(values)} to {max(values)}, with "
        f"{top:,} respondents at the top"
    )


def _distinct(column: pd.Series) -> Levels:
    """The values that occur, one for each spelling, and as numbers if they all read as such."""
    found = column.dropna().unique()
    if len(found) > 10 * MOST_LEVELS and pd.api.types.is_numeric_dtype(column):
        return tuple(found.tolist())
    distinct = {spelling(value): plain(value) for value in reversed(list(found))}
    distinct.pop("", None)
    values = [value.strip() if isinstance(value, str) else value for value in distinct.values()]
    numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")
    if numbers.notna().all() and not any(isinstance(value, bool) for value in values):
        return tuple(sorted(map(plain, numbers)))
    return tuple(sorted(values, key=spelling))


def _holds_labels(column: pd.Series) -> bool:
    """Whether the column is text throughout. Numbers with stray text are not."""
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return False
    values = pd.Series(_distinct(column), dtype=object)
    return len(values) > 0 and pd.to_numeric(values, errors="coerce").isna().all()


def _stated_order(column: pd.Series) -> Levels | None:
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    return tuple(map(plain, column.cat.categories)) if is_ordered else None


def _binary_levels(column: pd.Series) -> tuple[Levels, bool]:
    """The two levels, and whether their order is a guess."""
    values = _distinct(column)
    if len(values) > 2:
        spelt = column.map(spelling, na_action="ignore").astype(object).replace("", None)
        odd = (spelt.notna() & ~spelt.isin(spelt.value_counts().index[:2])).to_numpy()
        raise DataError(
            f"A binary outcome has two values, but {column.name!r} has {len(values):,}: beside the "
            f"commonest two, {listing(map(plain, column[odd].unique()))} in rows "
            f"{listing(column.index[odd])}. Correct them, leave them empty if they mean no "
            "answer, or use family='auto'."
        )
    if len(values) < 2:
        found = f"always {values[0]!r}" if values else "empty"
        raise DataError(
            f"The respondents' {column.name!r} is {found}, so there is nothing to fit. Check that "
            "this is the right column."
        )
    for no, yes in (values, values[::-1]):
        if spelling(no) in _NO and spelling(yes) in _YES:
            return (no, yes), False
    if stated := _stated_order(column):
        order = [spelling(level) for level in stated]
        return tuple(sorted(values, key=lambda value: order.index(spelling(value)))), False
    return values, True


def _ordinal_levels(column: pd.Series) -> tuple[Levels, bool]:
    values = _distinct(column)
    if are_numbers(values):
        return values, False
    if stated := _stated_order(column):
        return stated, False
    raise ModelError(
        f"The labels of {column.name!r} have no known order: {listing(values, 15)}. List them "
        "from low to high in levels= (--levels). Categories without an order need to be reduced "
        "to two."
    )
