"""Turning an outcome's column into numbers, at stage one and in a follow-up.

Levels become their scores, an unordered outcome becomes an indicator for each category, and
amounts are checked against the family's range. A follow-up's file may code the same labels
differently from the study's, so its values are first matched to the study's codes.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.aliases import Level
from bayes_mnar.data import columns
from bayes_mnar.data.outcome_levels import (
    MAX_LEVELS_LISTED,
    get_stated_order,
    has_only_labels,
    list_distinct_values,
    warn_of_nonresponse_levels,
)
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files.labels import (
    as_code,
    format_value_labels,
    get_value_labels,
    is_no_answer_label,
    is_not_applicable_label,
    normalise_label,
)
from bayes_mnar.files.missing import DECLARE_MISSING_ADVICE, find_likely_codes
from bayes_mnar.frames import to_plain_level
from bayes_mnar.model.scales import MAX_LEVELS, Levels, are_numbers, normalise_level, score_levels
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Flags, Floats

CodeLabels = Mapping[Level, str]
"""The value labels of one column: the label of each code."""


class Category(NamedTuple):
    """One `level` among the unordered `levels` of a `column`, analysed as an outcome of 0 and 1."""

    column: str
    level: Level
    levels: Levels

    @property
    def name(self) -> str:
        """The name of that binary outcome."""
        return f"{self.column}[{self.level}]"

    def build_indicator(self, column: pd.Series) -> Floats:
        """Return 1 where the column has this level, 0 where it has another, and NaN if blank."""
        value_index, distinct_values = pd.factorize(column)
        level_spelling = normalise_level(self.level)
        spellings = map(normalise_level, distinct_values)
        indicators = [text == level_spelling if text else np.nan for text in spellings]
        # A missing value has the index -1, and so takes the NaN at the end.
        return np.array([*indicators, np.nan], dtype=float)[value_index]

    def read_recovered(
        self, column: pd.Series, study_labels: CodeLabels
    ) -> tuple[Floats, tuple[str, ...]]:
        """Return the indicator in a follow-up's column, with notes. A new category is refused."""
        column_labels = get_value_labels(column).get(str(column.name), {})
        column, notes = translate_to_study_codes(column, column_labels, study_labels, self.levels)
        known_spellings = set(map(normalise_level, self.levels))
        new_values = [
            value
            for value in list_distinct_values(column)
            if normalise_level(value) not in known_spellings
        ]
        if new_values:
            raise DataError(
                f"No respondent has {format_list(new_values)} in {self.column!r}, whose categories "
                f"are {format_list(self.levels, MAX_LEVELS_LISTED)}. Correct those values, leave "
                "them empty if they mean no answer, or record each as the category that it belongs "
                "with."
            )
        return self.build_indicator(column), notes


def list_categories(model: SelectionModel, column: pd.Series) -> list[Category]:
    """Return the categories of an unordered outcome, and none for any other outcome.

    An outcome is unordered under ``family="categorical"``, and under ``family="auto"`` if it has
    three or more labels without a stated order.
    """
    is_left_to_data = model.family == "auto" and model.levels is None and not model.transform
    seems_unordered = is_left_to_data and has_only_labels(column) and not get_stated_order(column)
    if not (model.family == "categorical" or seems_unordered):
        return []
    levels = list_distinct_values(column)
    if seems_unordered and len(levels) < 3:
        return []
    if not 3 <= len(levels) <= MAX_LEVELS:
        raise DataError(
            f"{model.outcome!r} has {len(levels):,} categories ({format_list(levels, 5)}), and an "
            f"unordered outcome takes 3 to {MAX_LEVELS}. For two, use family='bernoulli'. If there "
            "are too many, merge some."
        )
    warn_of_nonresponse_levels(model.outcome, levels)
    return [Category(model.outcome, level, levels) for level in levels]


def read_stage_one_outcomes(model: SelectionModel, column: pd.Series) -> Floats:
    """Return a column of outcomes as numbers, each of them NaN or within the family's range."""
    if model.levels is not None:
        advice = "If they are real, name every level in levels=."
        return _score_levels(model, model.levels, column, advice)
    raw = _read_amounts(model, column)
    if model.family != "auto":
        is_outside, remedy = model.outcome_family.find_out_of_range(raw)
        _refuse_values(model, column, is_outside & ~np.isnan(raw), remedy)
    return raw


def read_recovered_outcomes(
    model: SelectionModel, study_labels: CodeLabels, respondent_outcomes: Floats, column: pd.Series
) -> tuple[Floats, tuple[str, ...]]:
    """Return a follow-up's `column` of outcomes as numbers, with notes on how it was read.

    The test and the estimates do not depend on the family, so a number may lie outside its range,
    unless the outcome is ordinal and the number looks like a missing code. A binary or labelled
    outcome must have one of its levels.
    """
    levels = model.levels
    column_labels = get_value_labels(column).get(str(column.name), {})
    column, notes = translate_to_study_codes(column, column_labels, study_labels, levels or ())
    if levels is not None and not (len(levels) > 2 and are_numbers(levels)):
        advice = "If they are real, record each as the level that it belongs with."
        return _score_levels(model, levels, column, advice), notes

    raw = _read_amounts(model, column)
    is_outside = _mark_outside_family(model, raw)
    if levels is not None:
        missing_codes = [code for code, label in study_labels.items() if _is_nonresponse(label)]
        missing_codes += find_likely_codes(np.concatenate([respondent_outcomes, raw]))
        is_missing_code = pd.Series(raw).isin(missing_codes).to_numpy()
        remedy = (
            f"Its levels are {format_list(levels, MAX_LEVELS_LISTED)}. If it means no answer, "
            f"{DECLARE_MISSING_ADVICE}."
        )
        _refuse_values(model, column, is_outside & is_missing_code, remedy)
    if is_outside.any():
        note = _note_outside_family(model, raw[is_outside], column.index[is_outside], study_labels)
        return raw, (*notes, note)
    return raw, notes


def require_in_family(model: SelectionModel, raw: Floats, ids: pd.Index) -> None:
    """Refuse recovered values to which the family's likelihood gives no probability."""
    remedy = (
        "A posterior needs values in the family's range, but mnar_test(), estimate(), bounds() and "
        "impute() accept these. For a posterior, replace each by the nearest value that the family "
        "allows."
    )
    column = pd.Series(raw, ids.rename(columns.ID_INDEX))
    _refuse_values(model, column, _mark_outside_family(model, raw), remedy)


class _Recoding(NamedTuple):
    """How a column's distinct codes translate into the study's."""

    codes: list[Level]
    """The study's code for each of the column's. One without a match stays as it is."""
    changed: dict[Level, str]
    """For a message, the labelled codes that the study numbers differently."""
    unmatched: dict[Level, str]
    """The labelled codes whose label picks out none of the study's codes."""


def translate_to_study_codes(
    column: pd.Series, column_labels: CodeLabels, study_labels: CodeLabels, levels: Levels
) -> tuple[pd.Series, tuple[Note, ...]]:
    """Translate a column into the study's codes by matching value labels, and warn of changes.

    If the follow-up has 1 = Yes and the study has 2 = Yes, each 1 becomes 2. If the study's
    `levels` are words, each code becomes the word that its label spells.
    """
    word_levels = [level for level in levels if isinstance(as_code(level), str)]
    if not (study_labels or column_labels):
        return column, ()
    value_index, distinct_values = pd.factorize(column)
    codes = list(map(as_code, distinct_values))
    recoding = _match_codes_by_label(codes, column_labels, study_labels, word_levels)

    notes = []
    if recoding.changed and recoding.unmatched:
        raise DataError(
            f"The follow-up codes {column.name!r} differently from the study: it has "
            f"{format_value_labels(column_labels)}, and the study has "
            f"{format_value_labels(study_labels)}. The labels do not say which of the study's "
            f"codes stands for {format_value_labels(recoding.unmatched)}. Give both files the same "
            "labels."
        )
    if recoding.changed:
        notes.append(
            f"The follow-up codes {column.name!r} differently from the study, so its values were "
            f"matched by their labels. They are {format_value_labels(recoding.changed)}."
        )
    elif recoding.unmatched and not word_levels:
        notes += _describe_unmatched_codes(column, recoding.unmatched, study_labels, levels)

    if recoding.codes != codes:
        values = np.array([*recoding.codes, np.nan], dtype=object)[value_index]
        column = pd.Series(values, column.index, name=column.name).infer_objects()
    return column, tuple(map(warn, notes))


def _match_codes_by_label(
    codes: list[Level], column_labels: CodeLabels, study_labels: CodeLabels, word_levels: list[str]
) -> _Recoding:
    """Find, for each of a column's distinct `codes`, the study's one code with the same label."""
    target_labels = {word: word for word in word_levels} or study_labels
    targets_by_label: dict[str, list[Level]] = {}
    for target, target_label in target_labels.items():
        targets_by_label.setdefault(normalise_label(target_label), []).append(target)

    recoding = _Recoding(codes=list(codes), changed={}, unmatched={})
    for position, code in enumerate(codes):
        # Without a label in its own file, a word is its own label, and a number has the study's.
        default_label = code if isinstance(code, str) else study_labels.get(code)
        label = column_labels.get(code, default_label)
        targets = [] if label is None else targets_by_label.get(normalise_label(label), [])
        if len(targets) == 1 and targets != [code]:
            recoding.codes[position] = targets[0]
            if code in column_labels and not word_levels:
                recoding.changed[code] = f"{label} (the study's {targets[0]})"
        elif code in column_labels and code not in targets and not _is_nonresponse(label):
            recoding.unmatched[code] = column_labels[code]
    return recoding


def _describe_unmatched_codes(
    column: pd.Series, unmatched: CodeLabels, study_labels: CodeLabels, levels: Levels
) -> list[str]:
    """Say that codes were kept although the study labels them otherwise, or has no labels."""
    if unmatched.keys() & study_labels.keys():
        in_study = f"the study has {format_value_labels(study_labels)}"
    elif levels and not study_labels:
        in_study = "the plan holds no labels"
    else:
        return []
    return [
        f"The follow-up's value labels of {column.name!r} could not be matched, so the codes were "
        f"used as they are. It has {format_value_labels(unmatched)}, but {in_study}. Check that "
        "the codes mean the same in both files."
    ]


def _is_nonresponse(label: str | None) -> bool:
    return is_no_answer_label(label) or is_not_applicable_label(label)


def _mark_outside_family(model: SelectionModel, raw: Floats) -> Flags:
    """Return which values are not missing, and lie outside the range of the model's family."""
    is_outside, _ = model.outcome_family.find_out_of_range(raw)
    return is_outside & ~np.isnan(raw)


def _note_outside_family(
    model: SelectionModel, values: Floats, ids: pd.Index, study_labels: CodeLabels
) -> str:
    """Return a note that recovered values outside the family are used.

    It is also issued as a warning if any looks like an error: a negative amount or, on an ordinal
    scale, an unlabelled value more than 1 past its ends.
    """
    note = (
        f"Some recovered values lie outside the {model.family} family. They are "
        f"{format_list(map(to_plain_level, np.unique(values)))}, for the ids {format_list(ids)}. "
        "The test and the estimates use them as they are."
    )
    if model.levels is None:
        is_suspect = values < 0
    else:
        is_far = (values < model.levels[0] - 1) | (values > model.levels[-1] + 1)
        is_suspect = is_far & ~pd.Series(values).isin(list(study_labels)).to_numpy()
    if not is_suspect.any():
        return note
    return warn(f"{note} Correct any error. If a value means no answer, {DECLARE_MISSING_ADVICE}.")


def _read_amounts(model: SelectionModel, column: pd.Series) -> Floats:
    """Return a numeric outcome as floats. Refuse labels, and values that have no transform."""
    if has_only_labels(column):
        raise DataError(
            f"The outcome {column.name!r} must hold numbers, but has the labels "
            f"{format_list(list_distinct_values(column))}. For labels, use family='bernoulli', "
            "family='ordinal' or family='auto'."
        )
    raw = columns.read_numbers(column)
    is_undefined = ~np.isnan(raw) & ~np.isfinite(model.to_response(raw))
    if is_undefined.any():
        raise DataError(
            f"The outcome {model.response!r} is infinite or undefined "
            f"{columns.describe_rows(column.index[is_undefined])}. Correct those values, leave "
            "them empty if they are missing, or use a transform that is defined there."
        )
    return raw


def _score_levels(model: SelectionModel, levels: Levels, column: pd.Series, advice: str) -> Floats:
    """Return the score of each cell's level, and NaN for a blank. Other values are refused.

    The refusal ends with `advice` for the case that those values are real outcomes.
    """
    score_by_spelling = dict(zip(map(normalise_level, levels), score_levels(levels), strict=True))
    value_index, distinct_values = pd.factorize(column)
    # Infinity marks a value that is no level. The NaN at the end is for the index -1.
    distinct_scores = [
        score_by_spelling.get(text, np.inf if text else np.nan)
        for text in map(normalise_level, distinct_values)
    ]
    raw = np.array([*distinct_scores, np.nan])[value_index]
    remedy = (
        f"Its levels are {format_list(levels, MAX_LEVELS_LISTED)}. Correct those values, or leave "
        f"them empty if they mean no answer. {advice}"
    )
    _refuse_values(model, column, np.isinf(raw), remedy)
    return raw


def _refuse_values(
    model: SelectionModel, column: pd.Series, is_impossible: Flags, remedy: str
) -> None:
    """Raise an error that names the impossible values and their rows, if there are any."""
    if is_impossible.any():
        raise DataError(
            f"The {model.family} outcome {model.outcome!r} cannot be "
            f"{format_list(map(to_plain_level, column[is_impossible].unique()))}, which occurs "
            f"{columns.describe_rows(column.index[is_impossible])}. {remedy}"
        )
