"""The levels of a binary or ordinal outcome: recognising such a column, and ordering its values.

`outcome_column` then turns the levels into their scores.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayes_mnar.aliases import Level
from bayes_mnar.data import columns
from bayes_mnar.data.family_choice import FamilyChoice, make_family_note
from bayes_mnar.errors import DataError, ModelError, format_list, warn
from bayes_mnar.files.labels import (
    format_value_labels,
    get_value_labels,
    is_marker_label,
    is_no_answer_label,
    is_not_applicable_label,
)
from bayes_mnar.frames import to_plain_level
from bayes_mnar.model.scales import MAX_LEVELS, Levels, are_numbers, normalise_level, score_levels
from bayes_mnar.model.selection import SelectionModel

MAX_LEVELS_LISTED = 15
"""How many of an outcome's levels a message names."""

_NO_SPELLINGS = ("no", "n", "f", "0.0", "absent", "negative", "failure", "nein", "non")
_YES_SPELLINGS = ("yes", "y", "t", "1.0", "present", "positive", "success", "ja", "oui", "si", "sí")
_MAX_SCALE_POINTS = 11
_MIN_RESPONDENTS_AT_TOP = 5
_MIN_SHARE_AT_TOP = 0.01
"""The top of a rating scale has at least that number, and this share, of the respondents."""
_MANY_RESPONDENTS_AT_TOP = 30
"""Values from 0 with this many at the top are a scale, even if the value below is commoner."""


def with_levels(model: SelectionModel, column: pd.Series) -> tuple[SelectionModel, list[str]]:
    """Return the model with the levels of a binary or ordinal outcome, and notes on their scores.

    ``family="auto"`` is settled here if the outcome has levels, and is left as it is otherwise.
    """
    notes: list[str] = []
    if model.family == "auto":
        choice = choose_family_by_values(model, column)
        if choice is not None:
            model = model.replace(family=choice.family)
            notes.append(make_family_note(choice))
    if model.family not in ("bernoulli", "ordinal"):
        return model, notes

    is_order_guessed = False
    if model.levels is None:
        if model.family == "bernoulli":
            levels, is_order_guessed = _read_binary_levels(column)
        else:
            levels = _read_ordinal_levels(column)
        model = model.replace(levels=levels)
        observed_levels = [level for level in levels if (column == level).any()]
        notes += warn_of_nonresponse_levels(model.outcome, observed_levels)

    scoring = describe_scoring(model)
    if not scoring:
        return model, notes
    labels = get_value_labels(column).get(str(column.name))
    if labels:
        level_labels = {code: labels.get(code, str(code)) for code in model.levels or ()}
        scoring += f" Their labels are {format_value_labels(level_labels)}."
    if is_order_guessed:
        scoring = warn(f"{scoring} If that is the wrong way round, set levels=.")
    return model, [*notes, scoring]


def choose_family_by_values(model: SelectionModel, column: pd.Series) -> FamilyChoice | None:
    """Return the family of an outcome that is clearly binary or ordinal, and else None."""
    if model.transform or model.spread is not None:
        return None
    values = model.levels or list_distinct_values(column)
    if len(values) == 2:
        reason = f"the outcome has two values, {values[0]!r} and {values[1]!r}"
        return FamilyChoice("bernoulli", reason)
    if model.levels or has_only_labels(column):
        return FamilyChoice("ordinal", f"the outcome has {len(values):,} levels")
    if 2 < len(values) <= _MAX_SCALE_POINTS and all(isinstance(value, int) for value in values):
        return _recognise_rating_scale(column, sorted(values))
    return None


def _recognise_rating_scale(column: pd.Series, values: list[int]) -> FamilyChoice | None:
    """Choose the ordinal family for a few ascending whole `values`, unless they may be counts.

    A count thins out towards its largest value, and a follow-up may well find a larger one.
    """
    outcomes = columns.read_numbers(column)
    outcomes = outcomes[~np.isnan(outcomes)]
    n_at_top = np.sum(outcomes == values[-1])
    n_below_top = np.sum(outcomes == values[-2])
    is_top_rare = n_at_top < max(_MIN_RESPONDENTS_AT_TOP, _MIN_SHARE_AT_TOP * len(outcomes))
    thins_out_from_zero = values[0] == 0 and n_at_top < min(_MANY_RESPONDENTS_AT_TOP, n_below_top)
    if is_top_rare or thins_out_from_zero:
        return None
    reason = (
        f"the outcome has {len(values)} whole values from {values[0]} to {values[-1]}, with "
        f"{n_at_top:,} respondents at the highest"
    )
    return FamilyChoice("ordinal", reason)


def describe_scoring(model: SelectionModel) -> str:
    """Say which number stands for each level, or return "" if the levels are those numbers."""
    levels = model.levels
    if levels is None or score_levels(levels) == levels:
        return ""
    if len(levels) == 2:
        return f"In {model.outcome!r}, {levels[1]!r} counts as 1 and {levels[0]!r} as 0."
    return f"In {model.outcome!r}, {format_list(levels, MAX_LEVELS)} count as 1 to {len(levels)}."


def warn_of_nonresponse_levels(name: str, levels: Sequence[Level]) -> list[str]:
    """Warn of levels such as "Refused" or "Not applicable", whose words say they are no outcome."""
    checks: list[tuple[Callable[[Level], bool], str, str]] = [
        (_may_mean_no_answer, "no answer, leave those cells empty", "missing_codes"),
        (is_not_applicable_label, "that it was not asked, drop those rows", "not_applicable"),
    ]
    notes: list[str] = []
    for is_suspect, meaning_and_remedy, option in checks:
        suspects = list(filter(is_suspect, levels))
        if suspects:
            message = (
                f"{name!r} has {format_list(suspects)}, which is scored as an outcome. If it means "
                f"{meaning_and_remedy}, or declare it with {option}= when reading the file."
            )
            notes.append(warn(message))
    return notes


def explain_constant_outcome(name: str, value: Level) -> str:
    """Say why an outcome that all respondents share cannot be fitted, and what can be done."""
    return (
        f"The respondents' {name!r} is always {value!r}, so its variance cannot be estimated. "
        "Check that this is the right column. For a binary outcome with no events, give "
        "family='bernoulli', with levels= unless they are 0 and 1. The plan then depends on the "
        "priors."
    )


def list_distinct_values(column: pd.Series) -> Levels:
    """Return the values that occur, sorted, and as numbers if they all read as numbers.

    Variants such as "Yes " and "yes" count once, as the first of them. A numeric column with far
    too many values to be levels has them returned as they occur.
    """
    distinct = column.dropna().unique()
    if len(distinct) > 10 * MAX_LEVELS and pd.api.types.is_numeric_dtype(column):
        return tuple(distinct.tolist())
    by_spelling = {
        normalise_level(value): to_plain_level(value) for value in reversed(list(distinct))
    }
    by_spelling.pop("", None)
    values = [value.strip() if isinstance(value, str) else value for value in by_spelling.values()]
    numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")
    if numbers.notna().all() and not any(isinstance(value, bool) for value in values):
        return tuple(sorted(map(to_plain_level, numbers)))
    return tuple(sorted(values, key=normalise_level))


def has_only_labels(column: pd.Series) -> bool:
    """Return whether the column is words throughout. Numbers with some stray text are not."""
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return False
    values = pd.Series(list_distinct_values(column), dtype=object)
    return len(values) > 0 and pd.to_numeric(values, errors="coerce").isna().all()


def get_stated_order(column: pd.Series) -> Levels | None:
    """Return the levels of an ordered categorical column, and None for any other column."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return tuple(map(to_plain_level, column.cat.categories))
    return None


def _may_mean_no_answer(label: Level) -> bool:
    if is_no_answer_label(label):
        return True
    return is_marker_label(label) and not is_not_applicable_label(label)


def _read_binary_levels(column: pd.Series) -> tuple[Levels, bool]:
    """Return the levels that count as 0 and as 1, and whether that order is a guess.

    It is no guess for a customary pair such as no and yes, or for an ordered categorical column.
    """
    values = list_distinct_values(column)
    if len(values) > 2:
        raise DataError(_explain_surplus_values(column, len(values)))
    if not values:
        raise DataError(
            f"The respondents' {column.name!r} is empty, so there is nothing to fit. Check that "
            "this is the right column."
        )
    if len(values) == 1:
        return _complete_binary_levels(str(column.name), values[0]), False

    for no, yes in (values, values[::-1]):
        if normalise_level(no) in _NO_SPELLINGS and normalise_level(yes) in _YES_SPELLINGS:
            return (no, yes), False
    stated_order = get_stated_order(column)
    if stated_order:
        spellings = [normalise_level(level) for level in stated_order]
        return tuple(
            sorted(values, key=lambda value: spellings.index(normalise_level(value)))
        ), False
    return values, True


def _explain_surplus_values(column: pd.Series, n_values: int) -> str:
    """Say which rows of a binary outcome have neither of its two commonest values."""
    spellings = column.map(normalise_level, na_action="ignore").astype(object).replace("", None)
    commonest_two = spellings.value_counts().index[:2]
    is_surplus = (spellings.notna() & ~spellings.isin(commonest_two)).to_numpy()
    surplus_values = map(to_plain_level, column[is_surplus].unique())
    return (
        f"A binary outcome has two values, but {column.name!r} has {n_values:,}: beside the "
        f"commonest two, {format_list(surplus_values)} in rows "
        f"{format_list(column.index[is_surplus])}. Correct them, leave them empty if they mean no "
        "answer, or use family='auto'."
    )


def _complete_binary_levels(name: str, value: Level) -> Levels:
    """Return both levels of a binary outcome of which the respondents show only `value`."""
    for levels in ((False, True), (0, 1)):
        if type(value) is type(levels[0]) and value in levels:
            return levels
    raise DataError(explain_constant_outcome(name, value))


def _read_ordinal_levels(column: pd.Series) -> Levels:
    """Return the levels from low to high: numbers by size, and labels in their stated order."""
    values = list_distinct_values(column)
    if are_numbers(values):
        return values
    stated_order = get_stated_order(column)
    if stated_order:
        return stated_order
    raise ModelError(
        f"The labels of {column.name!r} have no known order: "
        f"{format_list(values, MAX_LEVELS_LISTED)}. List them from low to high in levels=. For "
        "categories without an order, use family='categorical'."
    )
