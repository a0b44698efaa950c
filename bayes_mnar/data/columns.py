"""Checking a data frame's columns, and converting them to floats, categories or booleans.

These functions serve any frame that the user passes, whether or not `read_data` made it.
"""

import math
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_mnar.aliases import Level
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files.grid import MISSING_MARKERS, NO_WORDS, YES_WORDS, to_cell
from bayes_mnar.files.labels import (
    advise_categories,
    describe_spelling_faults,
    describe_type_faults,
)
from bayes_mnar.files.missing import restore_sas_zeros
from bayes_mnar.files.numerals import parse_number
from bayes_mnar.frames import NOT_RECORDED, as_pandas, get_levels, require_columns, to_plain_level
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Flags, Floats

ID_INDEX = "id"
"""The name of an index whose labels are the units' ids, and not the numbers of rows."""


def describe_rows(labels: pd.Index) -> str:
    """Say where some cells are, as "in rows 3, 7", or "for the ids '3', '7'" if labelled by id."""
    if labels.name == ID_INDEX:
        return f"for the ids {format_list(labels)}"
    return f"in rows {format_list(labels)}"


def read_covariate_frame(data: pd.DataFrame, model: SelectionModel) -> pd.DataFrame:
    """Return the model's covariates as floats and categories, in a new frame indexed from 0.

    Missing covariate values are refused unless the model has ``gaps="keep"``. Then they stay NaN
    in a numeric column, and become the level `NOT_RECORDED` in a categorical one.
    """
    data = as_pandas(data)
    require_columns(data, model.covariates)
    covariates = {
        name: read_covariate(data[name], categorical=name in model.categorical)
        for name in model.covariates
    }
    frame = pd.DataFrame(covariates, index=range(len(data)))
    for name in model.covariates:
        _require_usable(frame[name], model, data.index)
        if isinstance(frame[name].dtype, pd.CategoricalDtype) and frame[name].hasnans:
            levels = dict.fromkeys([*frame[name].cat.categories, NOT_RECORDED])
            frame[name] = frame[name].cat.set_categories(list(levels)).fillna(NOT_RECORDED)
    return frame


def read_covariate(column: pd.Series, *, categorical: bool) -> Floats | pd.Categorical:
    """Return a covariate as floats, or as categories with only the levels that occur.

    It becomes categories if it is declared `categorical`, has that dtype, or holds booleans or
    words. A categorical dtype keeps its order of levels, and other levels are sorted.
    """
    if categorical and column.dtype.kind in "mM":
        column = column.astype(object).map(to_cell, na_action="ignore")
    _refuse_dates(column)
    if column.dtype.kind == "O":
        column = column.mask(mark_blanks(column))

    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        return pd.Categorical.from_codes(column.cat.codes, _to_plain_levels(column.cat.categories))
    if not categorical and not types.is_bool_dtype(column):
        if types.is_numeric_dtype(column):
            return read_numbers(column)
        value_counts = column.dropna().astype(object).value_counts()
        is_number = _mark_numbers(value_counts.index)
        if is_number.all():
            return read_numbers(column)
        _refuse_numbers_with_stray_text(column, value_counts, is_number)

    codes, distinct_values = pd.factorize(column)
    levels = _to_plain_levels(distinct_values)
    categories = pd.Categorical.from_codes(codes, levels)
    return categories.reorder_categories(sorted(levels, key=_make_sort_key))


def read_numbers(column: pd.Series) -> Floats:
    """Return a column as floats, with NaN for blanks. Other text is refused, and never NaN."""
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        return restore_sas_zeros(column.to_numpy(dtype=float, na_value=np.nan))
    _refuse_dates(column)
    values = column.astype(object).mask(mark_blanks(column))
    is_stray_text = values.notna() & pd.to_numeric(values, errors="coerce").isna()
    if is_stray_text.any():
        raise DataError(
            f"The column {column.name!r} must hold numbers, but has "
            f"{format_list(values[is_stray_text].unique())} "
            f"{describe_rows(column.index[is_stray_text])}. Correct them, or set them to NaN if "
            "they mean that there is no value."
        )
    return values.where(values.notna(), np.nan).to_numpy(dtype=float, copy=True)


def read_flags(column: pd.Series, *, blank_is_no: Flags | bool = False) -> Flags:
    """Return a column of yes and no as booleans. It may hold booleans, 1 and 0, or words.

    An empty cell is refused, except in the rows where `blank_is_no` is true.
    """
    truth_by_word = dict.fromkeys(YES_WORDS, True) | dict.fromkeys(NO_WORDS, False)
    truth = column.astype(object).map(lambda cell: truth_by_word.get(str(cell).strip().casefold()))
    is_empty = blank_missing_markers(column).isna().to_numpy()
    truth = truth.mask(is_empty & blank_is_no, other=False)
    is_unclear = truth.isna().to_numpy()
    if is_unclear.any():
        raise DataError(
            f"The column {column.name!r} must say yes or no (1 or 0) in every row, but has "
            f"{format_list(column[is_unclear].unique())} in rows "
            f"{format_list(column.index[is_unclear])}. Correct those cells."
        )
    return truth.to_numpy(dtype=bool)


def mark_blanks(column: pd.Series) -> Flags:
    """Return which cells have no value: NaN, or text that is empty or only spaces."""
    is_nan = column.isna().to_numpy(dtype=bool)
    if column.dtype.kind != "O":
        return is_nan
    try:
        empty_texts = list(filter(_is_empty_text, column.dropna().unique()))
    except TypeError:  # Lists and records cannot be hashed.
        return is_nan | np.array(list(map(_is_empty_text, column)), dtype=bool)
    if not empty_texts:
        return is_nan
    return is_nan | column.isin(empty_texts).to_numpy(dtype=bool)


def mark_unusable(column: pd.Series, model: SelectionModel) -> Flags:
    """Return where a covariate is infinite, or is missing and the model does not keep such rows."""
    is_infinite = column.isin([np.inf, -np.inf]).to_numpy(dtype=bool)
    if model.gaps == "keep":
        return is_infinite
    return is_infinite | mark_blanks(column)


def blank_missing_markers(column: pd.Series) -> pd.Series:
    """Return the column with NaN for text such as "NA", which a file's reader takes as missing."""
    if column.dtype.kind != "O":
        return column
    distinct_texts = (value for value in column.dropna().unique() if isinstance(value, str))
    markers = [text for text in distinct_texts if text.strip() in MISSING_MARKERS]
    return column.mask(column.isin(markers)) if markers else column


def warn_of_doubtful_categories(frame: pd.DataFrame, declared: Collection[str]) -> list[str]:
    """Warn of levels that may be misspelt, or not categories at all, as a file's reader would.

    The columns `declared` as categorical in a formula are checked only for their spelling.
    """
    notes: list[str] = []
    for name, levels in get_levels(frame).items():
        labels = [str(level) for level in levels]
        faults = describe_spelling_faults(labels)
        if name not in declared:
            faults += describe_type_faults(name, labels)
        notes += [warn(f"The column {name!r} {fault}") for fault in faults]
    return notes


def _require_usable(column: pd.Series, model: SelectionModel, row_labels: pd.Index) -> None:
    """Refuse a covariate with infinite values, or missing ones that the model does not keep."""
    is_unusable = mark_unusable(column, model)
    if not is_unusable.any():
        return
    if model.gaps == "keep":
        fault = "infinite"
        remedy = "empty those cells"
    else:
        fault = "missing or infinite"
        remedy = "keep them with gaps='keep'"
    raise DataError(
        f"The covariate {column.name!r} is {fault} in {is_unusable.sum():,} rows: "
        f"{format_list(row_labels[is_unusable])}. Correct them, {remedy}, or pass "
        "drop_incomplete=True to leave those rows out."
    )


def _mark_numbers(distinct_values: pd.Index) -> Flags:
    """Return which values are numbers, or text that reads as one. Booleans are not."""
    values = pd.Series(distinct_values, dtype=object)
    is_convertible = pd.to_numeric(values, errors="coerce").notna()
    is_boolean = values.map(types.is_bool).astype(bool)
    return (is_convertible & ~is_boolean).to_numpy()


def _refuse_numbers_with_stray_text(
    column: pd.Series, value_counts: pd.Series, is_number: Flags
) -> None:
    """Refuse a mixed column in which half of the distinct values, or most rows, are numbers."""
    if is_number.mean() < 0.5 and value_counts[is_number].sum() <= value_counts.sum() / 2:
        return
    words = pd.Series(value_counts.index, dtype=object)[~is_number]
    raise DataError(
        f"The covariate {column.name!r} holds numbers and also text: {format_list(words)} in rows "
        f"{format_list(column.index[column.isin(words)])}. Correct them, or "
        f"{advise_categories(str(column.name))} if they are all categories."
    )


def _refuse_dates(column: pd.Series) -> None:
    """Refuse a column of dates, durations or complex numbers."""
    if column.dtype.kind in "mMc":
        raise DataError(
            f"The column {column.name!r} holds {column.dtype} values. Turn them into real "
            "numbers first, such as days since the start of the study."
        )


def _is_empty_text(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def _to_plain_levels(levels: Iterable[object]) -> list[Level]:
    return [to_plain_level(level) for level in levels]


def _make_sort_key(level: Level) -> tuple[bool, float, str]:
    """Return a key that sorts numbers by size, even if they are text, and then words by letter."""
    number = parse_number(level, ".") if isinstance(level, str) else level
    is_word = isinstance(number, float) and math.isnan(number)
    return is_word, 0.0 if is_word else number, str(level)
