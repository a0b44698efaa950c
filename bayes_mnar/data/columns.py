"""Checking a data frame's columns, and putting them in the two forms that formulas use."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files.grid import MARKERS, NO, YES, cell
from bayes_mnar.files.labels import as_categories, kind_faults, spelling_faults
from bayes_mnar.files.missing import without_sas_zeros
from bayes_mnar.files.numerals import parse
from bayes_mnar.frames import NOT_RECORDED, as_pandas, get_levels, require_columns, to_plain_level
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats


def numbers(column: pd.Series) -> Floats:
    """A column as floats with NaN for gaps. Text is refused, and never becomes a gap."""
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        return without_sas_zeros(column.to_numpy(dtype=float, na_value=np.nan))
    _refuse_dates(column)
    values = column.astype(object)
    values = values.mask(blanks(column))
    stray = values.notna() & _as_numbers(values).isna()
    if stray.any():
        raise DataError(
            f"The column {column.name!r} must hold numbers, but has "
            f"{format_list(values[stray].unique())} in rows {format_list(column.index[stray])}. Correct "
            "them, or set them to NaN if they mean that there is no value."
        )
    return values.where(values.notna(), np.nan).to_numpy(dtype=float, copy=True)


def covariate(column: pd.Series, categorical: bool) -> Floats | pd.Categorical:
    """A covariate as floats, or as categories with only the levels that occur."""
    if categorical and column.dtype.kind in "mM":
        column = column.astype(object).map(cell, na_action="ignore")
    _refuse_dates(column)
    column = column.mask(blanks(column)) if column.dtype.kind == "O" else column
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        return pd.Categorical.from_codes(used.cat.codes, _labels(used.cat.categories))
    is_text = not types.is_numeric_dtype(column)
    if not categorical and not types.is_bool_dtype(column):
        if not is_text:
            return numbers(column)
        distinct = column.dropna().astype(object).value_counts()
        values = pd.Series(distinct.index, dtype=object)
        numeric = _as_numbers(values).notna() & ~values.map(types.is_bool).astype(bool)
        if numeric.all():
            return numbers(column)
        if numeric.mean() >= 0.5 or distinct[numeric.to_numpy()].sum() > distinct.sum() / 2:
            stray = column.isin(values[~numeric])
            raise DataError(
                f"The covariate {column.name!r} holds numbers and also text: "
                f"{format_list(values[~numeric])} in rows {format_list(column.index[stray])}. Correct "
                f"them, or {as_categories(str(column.name))} if they are all categories."
            )
    codes, levels = pd.factorize(column)
    labels = _labels(levels)
    return pd.Categorical.from_codes(codes, labels).reorder_categories(sorted(labels, key=_rank))


def covariate_frame(data: pd.DataFrame, model: SelectionModel) -> pd.DataFrame:
    """The covariates in a new frame with a plain index. It has gaps if the model keeps them."""
    require_columns(data := as_pandas(data), model.covariates)
    frame = pd.DataFrame(
        {
            name: covariate(data[name], categorical=name in model.categorical)
            for name in model.covariates
        },
        index=range(len(data)),
    )
    for name in model.covariates:
        if (bad := unusable(frame[name], model)).any():
            fault, keep = "missing or infinite", "keep them with gaps='keep' (--gaps keep), "
            if model.gaps == "keep":
                fault, keep = "infinite", "empty those cells, "
            raise DataError(
                f"The covariate {name!r} is {fault} in {bad.sum():,} rows: "
                f"{format_list(data.index[bad])}. Correct them, {keep}or pass drop_incomplete=True "
                "(--drop-incomplete) to leave those rows out."
            )
        if isinstance(frame[name].dtype, pd.CategoricalDtype) and frame[name].hasnans:
            levels = dict.fromkeys([*frame[name].cat.categories, NOT_RECORDED])
            frame[name] = frame[name].cat.set_categories(list(levels)).fillna(NOT_RECORDED)
    return frame


def blanks(column: pd.Series) -> np.ndarray:
    """Where a column has no value: NaN, or text that is empty."""
    is_blank = column.isna().to_numpy(dtype=bool)
    if column.dtype.kind != "O":
        return is_blank
    try:
        empty = list(filter(_is_empty_text, column.dropna().unique()))
    except TypeError:  # Lists and records cannot be hashed.
        return is_blank | np.array(list(map(_is_empty_text, column)), dtype=bool)
    return is_blank | column.isin(empty).to_numpy(dtype=bool) if empty else is_blank


def _is_empty_text(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def unmarked(column: pd.Series) -> pd.Series:
    """The column with NaN for text such as NA, which a file's reader takes for no value."""
    if column.dtype.kind != "O":
        return column
    marks = [v for v in column.dropna().unique() if isinstance(v, str) and v.strip() in MARKERS]
    return column.mask(column.isin(marks)) if marks else column


def label_notes(frame: pd.DataFrame, declared: Collection[str]) -> list[str]:
    """Warn of categories as a file's reader would. Those `declared` as such are surely labels."""
    notes: list[str] = []
    for name, levels in get_levels(frame).items():
        labels = [str(level) for level in levels]
        faults = spelling_faults(labels) + ([] if name in declared else kind_faults(name, labels))
        notes += [warn(f"The column {name!r} {fault}") for fault in faults]
    return notes


def unusable(column: pd.Series, model: SelectionModel) -> np.ndarray:
    """Where a covariate is infinite, or has a gap that the model does not keep."""
    infinite = column.isin([np.inf, -np.inf]).to_numpy(dtype=bool)
    return infinite if model.gaps == "keep" else infinite | blanks(column)


def flags(column: pd.Series, blank_is_no: np.ndarray | bool = False) -> np.ndarray:
    """A column of yes and no, written as booleans, 1 and 0, or words."""
    words = dict.fromkeys(YES, True) | dict.fromkeys(NO, False)
    read = column.astype(object).map(lambda value: words.get(str(value).strip().casefold()))
    read = read.mask(unmarked(column).isna().to_numpy() & blank_is_no, False)
    unclear = read.isna().to_numpy()
    if unclear.any():
        raise DataError(
            f"The column {column.name!r} must say yes or no (1 or 0) in every row, but has "
            f"{format_list(column[unclear].unique())} in rows {format_list(column.index[unclear])}."
        )
    return read.to_numpy(dtype=bool)


def _labels(levels: Iterable[Any]) -> list[Any]:
    return [to_plain_level(level) for level in levels]


def _rank(label: Any) -> tuple[bool, float, str]:
    """Numbers come first and by size, also where a file has given them as text."""
    number = parse(label, ".") if isinstance(label, str) else label
    return (True, 0.0, label) if number != number else (False, number, str(label))


def _as_numbers(values: pd.Series) -> pd.Series:
    return pd.to_numeric(values, errors="coerce")


def _refuse_dates(column: pd.Series) -> None:
    if column.dtype.kind in "mMc":
        raise DataError(
            f"The column {column.name!r} holds {column.dtype} values. Turn them into real "
            "numbers first, such as days since the start of the study."
        )
