"""The outcome's column as numbers: its levels if it has any, and the family's range."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.family_choice import family_note
from bayes_mnar.errors import DataError, ModelError, format_list, warn
from bayes_mnar.files.labels import (
    as_code,
    declaring,
    looks_like_marker,
    meanings,
    means_no_answer,
    means_not_applicable,
    value_labels,
    wording,
)
from bayes_mnar.files.missing import REMEDY, likely_codes
from bayes_mnar.frames import to_plain_level
from bayes_mnar.model.scales import MOST_LEVELS, Levels, are_numbers, scores, spelling
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Floats

_NO = ("no", "n", "f", "0.0", "absent", "negative", "failure", "nein", "non")
_YES = ("yes", "y", "t", "1.0", "present", "positive", "success", "ja", "oui", "si", "sí")
_SCALE_POINTS, _END_SHARE = 11, 0.01


class Category(NamedTuple):
    """One of the unordered `levels` of a `column`, which is analysed as an outcome of 0 and 1."""

    column: str
    level: Any
    levels: Levels

    @property
    def name(self) -> str:
        """The name of that outcome."""
        return f"{self.column}[{self.level}]"

    def indicator(self, column: pd.Series) -> Floats:
        """1 where the column has this level, 0 where it has another, and NaN where it is blank."""
        codes, values = pd.factorize(column)
        found = [text == spelling(self.level) if text else np.nan for text in map(spelling, values)]
        return np.array([*found, np.nan], dtype=float)[codes]

    def recovered(
        self, column: pd.Series, labels: Mapping[Any, str]
    ) -> tuple[Floats, tuple[str, ...]]:
        """The indicator in a follow-up's column, with notes. `labels` are the study's."""
        theirs = value_labels(column).get(str(column.name), {})
        column, notes = in_study_codes(column, theirs, labels, self.levels)
        known = set(map(spelling, self.levels))
        if new := [value for value in _distinct(column) if spelling(value) not in known]:
            raise DataError(
                f"No respondent has {format_list(new)} in {self.column!r}, whose categories are "
                f"{format_list(self.levels, 15)}. Correct those values, leave them empty if they mean "
                "no answer, or record each as the category that it belongs with."
            )
        return self.indicator(column), notes


def categories_of(model: SelectionModel, column: pd.Series) -> list[Category]:
    """The categories of an unordered outcome, and none for any other."""
    is_open = model.family == "auto" and model.levels is None and not model.transform
    is_unordered = is_open and _holds_labels(column) and not _stated_order(column)
    if not (model.family == "categorical" or is_unordered):
        return []
    levels = _distinct(column)
    if is_unordered and len(levels) < 3:
        return []
    if not 3 <= len(levels) <= MOST_LEVELS:
        raise DataError(
            f"{model.outcome!r} has {len(levels):,} categories ({format_list(levels, 5)}), and an "
            f"unordered outcome takes 3 to {MOST_LEVELS}. For two, use family='bernoulli'. Merge "
            "any more than that."
        )
    _level_notes(model.outcome, list(levels))
    return [Category(model.outcome, level, levels) for level in levels]


def outcome_values(model: SelectionModel, column: pd.Series) -> Floats:
    """A column of outcomes as numbers, each of them missing or within the family's range."""
    if model.levels is not None:
        remedy = "If they are real, name every level in levels= (--levels)."
        return _scored(model, model.levels, column, remedy)
    raw = _amounts(model, column)
    if model.family != "auto":
        outside, remedy = model.outcome_family.out_of_range(raw)
        _refuse(model, column, outside & ~np.isnan(raw), remedy)
    return raw


def recovered_values(
    model: SelectionModel, labels: Mapping[Any, str], known: Floats, column: pd.Series
) -> tuple[Floats, tuple[str, ...]]:
    """A follow-up's outcomes as numbers, with notes. `known` and `labels` are the study's.

    The test and the estimates do not rest on the family, so a value may lie outside its range.
    """
    theirs = value_labels(column).get(str(column.name), {})
    column, notes = in_study_codes(column, theirs, labels, model.levels or ())
    levels = model.levels
    if levels is not None and not (len(levels) > 2 and are_numbers(levels)):
        remedy = "If they are real, record each as the level that it belongs with."
        return _scored(model, levels, column, remedy), notes
    raw = _amounts(model, column)
    outside = model.outcome_family.out_of_range(raw)[0] & ~np.isnan(raw)
    if levels is not None:
        codes = [code for code, label in labels.items() if _is_no_outcome(label)]
        codes += likely_codes(np.concatenate([known, raw]))
        remedy = f"Its levels are {format_list(levels, 15)}. If it means no answer, {REMEDY}."
        _refuse(model, column, outside & pd.Series(raw).isin(codes).to_numpy(), remedy)
    if not outside.any():
        return raw, notes
    note = (
        f"The recovered values {format_list(map(to_plain_level, np.unique(raw[outside])))} of "
        f"{format_list(column.index[outside])} lie outside the {model.family} family. The test and "
        "the estimates do not rest on the family, and use them as they are."
    )
    is_odd = raw[outside] < 0
    if levels is not None:
        is_odd = (raw[outside] < levels[0] - 1) | (raw[outside] > levels[-1] + 1)
        is_odd &= ~pd.Series(raw[outside]).isin(list(labels)).to_numpy()
    if is_odd.any():
        note = warn(f"{note} Correct any slip, and if a value means no answer, {REMEDY}.")
    return raw, (*notes, note)


def require_in_family(model: SelectionModel, raw: Floats, ids: pd.Index) -> None:
    """Refuse recovered values to which the family's likelihood gives no probability."""
    outside = model.outcome_family.out_of_range(raw)[0] & ~np.isnan(raw)
    remedy = (
        "A posterior rests on the family, but mnar_test, estimate, bounds and impute take these "
        "values. For a posterior, replace each by the nearest value that the family allows."
    )
    _refuse(model, pd.Series(raw, ids), outside, remedy)


def in_study_codes(
    column: pd.Series, theirs: Mapping[Any, str], ours: Mapping[Any, str], levels: Levels
) -> tuple[pd.Series, tuple[Note, ...]]:
    """A column under the study's codes, matched by label, with a note if any code changes.

    `theirs` are the column's value labels. `ours` and any `levels` are the study's.
    """
    words = [level for level in levels if isinstance(as_code(level), str)]
    if not (ours or theirs):
        return column, ()
    targets: dict[str, list[Any]] = {}
    for code, label in ({word: word for word in words} or ours).items():
        targets.setdefault(wording(label), []).append(code)
    index, distinct = pd.factorize(column)
    codes, changed, unknown = list(map(as_code, distinct)), {}, {}
    for at, code in enumerate(codes):
        label = theirs.get(code, code if isinstance(code, str) else ours.get(code))
        found = [] if label is None else targets.get(wording(label), [])
        if len(found) == 1 and found != [code]:
            codes[at] = found[0]
            if code in theirs and not words:
                changed[code] = f"{label} (the study's {found[0]})"
        elif code in theirs and code not in found and not _is_no_outcome(label):
            unknown[code] = theirs[code]
    name, notes = column.name, []
    if changed and unknown:
        raise DataError(
            f"The follow-up codes {name!r} otherwise than the study: it has {meanings(theirs)}, "
            f"and the study has {meanings(ours)}. The labels do not say which of the study's "
            f"codes stands for {meanings(unknown)}. Give both files the same labels."
        )
    if changed:
        notes.append(
            f"The follow-up codes {name!r} otherwise than the study, so its values were matched "
            f"by their labels: {meanings(changed)}."
        )
    elif unknown and not words and (levels or unknown.keys() & ours.keys()):
        study = f"the study has {meanings(ours)}" if ours else "the plan holds no labels"
        if not ours or unknown.keys() & ours.keys():
            notes.append(
                f"In the follow-up {name!r} has {meanings(unknown)}, but {study}. The codes were "
                "used as they are. Check that they mean the same in both files."
            )
    if codes != list(map(as_code, distinct)):
        values = np.array([*codes, np.nan], dtype=object)[index]
        column = pd.Series(values, column.index, name=column.name).infer_objects()
    return column, tuple(map(warn, notes))


def _is_no_outcome(label: Any) -> bool:
    return means_no_answer(label) or means_not_applicable(label)


def _amounts(model: SelectionModel, column: pd.Series) -> Floats:
    if _holds_labels(column):
        raise DataError(
            f"The outcome {column.name!r} must hold numbers, but has the labels "
            f"{format_list(_distinct(column))}. For labels, use family='bernoulli', 'ordinal' or "
            "'auto' (--family)."
        )
    raw = columns.numbers(column)
    bad = ~np.isnan(raw) & ~np.isfinite(model.to_response(raw))
    if bad.any():
        raise DataError(
            f"The outcome {model.response!r} is infinite or undefined in rows "
            f"{format_list(column.index[bad])}. Correct those values, leave them empty if they are "
            "missing, or use a transform that is defined there."
        )
    return raw


def _scored(model: SelectionModel, levels: Levels, column: pd.Series, if_real: str) -> Floats:
    score_of = dict(zip(map(spelling, levels), scores(levels), strict=True))
    codes, values = pd.factorize(column)
    spelt = [spelling(value) for value in values]
    raw = np.array([*(score_of.get(text, np.inf if text else np.nan) for text in spelt), np.nan])
    remedy = (
        f"Its levels are {format_list(levels, 15)}. Correct those values, or leave them empty if they "
        f"mean no answer. {if_real}"
    )
    _refuse(model, column, np.isinf(raw[codes]), remedy)
    return raw[codes]


def _refuse(model: SelectionModel, column: pd.Series, outside: np.ndarray, remedy: str) -> None:
    if outside.any():
        raise DataError(
            f"The {model.family} outcome {model.outcome!r} cannot be "
            f"{format_list(map(to_plain_level, column[outside].unique()))}, as in rows "
            f"{format_list(column.index[outside])}. {remedy}"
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
        notes += _level_notes(model.outcome, [x for x in levels if (column == x).any()])
    if note := scoring_note(model):
        if named := value_labels(column).get(str(column.name)):
            used = {code: named.get(code, str(code)) for code in model.levels or ()}
            note += f" Their labels are {meanings(used)}."
        advice = " If that is the wrong way round, set levels= (--levels)."
        notes.append(warn(note + advice) if guessed else note)
    return model, notes


def _may_mean_no_answer(label: Any) -> bool:
    return means_no_answer(label) or (looks_like_marker(label) and not means_not_applicable(label))


def _level_notes(name: str, levels: list[Any]) -> list[str]:
    """Warn of levels whose own words say that they are no outcome."""
    return [
        warn(
            f"{name!r} has {format_list(odd)}, which is scored as an outcome. If it means {meaning}, "
            f"{action}, or {declaring(option, name, odd)}."
        )
        for test, meaning, action, option in (
            (_may_mean_no_answer, "no answer", "set it to NaN", "missing_codes"),
            (means_not_applicable, "that it was not asked", "drop those rows", "not_applicable"),
        )
        if (odd := list(filter(test, levels)))
    ]


def scoring_note(model: SelectionModel) -> str:
    """Which number stands for each level, unless the levels are those numbers."""
    levels = model.levels
    if levels is None or scores(levels) == levels:
        return ""
    if len(levels) == 2:
        return f"In {model.outcome!r}, {levels[1]!r} counts as 1 and {levels[0]!r} as 0."
    return f"In {model.outcome!r}, {format_list(levels, MOST_LEVELS)} count as 1 to {len(levels)}."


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
    distinct = {spelling(value): to_plain_level(value) for value in reversed(list(found))}
    distinct.pop("", None)
    values = [value.strip() if isinstance(value, str) else value for value in distinct.values()]
    numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")
    if numbers.notna().all() and not any(isinstance(value, bool) for value in values):
        return tuple(sorted(map(to_plain_level, numbers)))
    return tuple(sorted(values, key=spelling))


def _holds_labels(column: pd.Series) -> bool:
    """Whether the column is text throughout. Numbers with stray text are not."""
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return False
    values = pd.Series(_distinct(column), dtype=object)
    return len(values) > 0 and pd.to_numeric(values, errors="coerce").isna().all()


def _stated_order(column: pd.Series) -> Levels | None:
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    return tuple(map(to_plain_level, column.cat.categories)) if is_ordered else None


def explain_constant_outcome(name: str, value: Any) -> str:
    """Say why an outcome that all respondents share cannot be fitted, and what can be done."""
    return (
        f"The respondents' {name!r} is always {value!r}: there are no events among them, so they "
        "say nothing of its spread. Check that this is the right column. For a binary outcome, "
        "state family='bernoulli' (--family), with levels= unless they are 0 and 1. The plan then "
        "rests on the priors."
    )


def _complete_binary_levels(name: str, value: Any) -> Levels:
    """Return both levels of a binary outcome of which the respondents show one."""
    for levels in ((False, True), (0, 1)):
        if type(value) is type(levels[0]) and value in levels:
            return levels
    raise DataError(explain_constant_outcome(name, value))


def _binary_levels(column: pd.Series) -> tuple[Levels, bool]:
    """The two levels, and whether their order is a guess."""
    values = _distinct(column)
    if len(values) > 2:
        spelt = column.map(spelling, na_action="ignore").astype(object).replace("", None)
        odd = (spelt.notna() & ~spelt.isin(spelt.value_counts().index[:2])).to_numpy()
        raise DataError(
            f"A binary outcome has two values, but {column.name!r} has {len(values):,}: beside the "
            f"commonest two, {format_list(map(to_plain_level, column[odd].unique()))} in rows "
            f"{format_list(column.index[odd])}. Correct them, leave them empty if they mean no "
            "answer, or use family='auto'."
        )
    if not values:
        raise DataError(
            f"The respondents' {column.name!r} is empty, so there is nothing to fit. Check that "
            "this is the right column."
        )
    if len(values) == 1:
        return _complete_binary_levels(str(column.name), values[0]), False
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
        f"The labels of {column.name!r} have no known order: {format_list(values, 15)}. List them "
        "from low to high in levels= (--levels). For categories without an order, use "
        "family='categorical' (--family)."
    )
