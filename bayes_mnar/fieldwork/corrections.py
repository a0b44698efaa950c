"""Covariates that were corrected after the draw, by a table of answers or by the study's table.

The analysis uses the corrected values, and the selection probabilities stay as they were drawn.
A cell that differs only by rounding, or in how a level is written, is not a correction.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.ids import Ids, format_ids
from bayes_mnar.data.outcome_column import translate_to_study_codes
from bayes_mnar.data.sample import Sample
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files.labels import get_value_labels
from bayes_mnar.frames import NOT_RECORDED, require_columns, to_plain_level
from bayes_mnar.notes import Kind, Note, Severity
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

Corrections = dict[str, dict[int, Any]]
"""By covariate and position, the corrected values. In an entry, None restores the planned one."""

_MAX_ROUNDING = 1e-5
"""A file may have rounded a number by this share of its size, or of its column's spread."""
_DOUBLE_PRECISION = 1e-14
"""Numbers that differ by no more than this share are the same in double precision."""
_MAX_DECIMALS = 17
_MAX_EXACT_SINGLE = 2**24
"""Single precision holds every whole number up to this one exactly."""
_HALF_A_DIGIT = 0.500001
"""The largest error of rounding, in units of the last decimal, with a margin."""


def find_corrections(
    sample: Sample,
    planned: pd.DataFrame,
    table: pd.DataFrame,
    units: Integers,
    table_name: str,
    *,
    restorable: Mapping[str, Collection[int]] | None = None,
) -> tuple[Corrections, list[Note]]:
    """Return the cells of a table that differ from the current covariates, with notes.

    A cell that goes back to the planned value is returned as None.

    Parameters
    ----------
    sample : Sample
        With the covariates as they are now.
    planned : pandas.DataFrame
        The covariates as they were at the draw.
    table : pandas.DataFrame
        Its rows belong to the `units`. An empty cell corrects nothing.
    units : array of int
        Positions in the sample.
    table_name : str
        The table's name in messages.
    restorable : dict, optional
        By covariate, the only units whose correction the planned value undoes. The default is all.
    """
    assert sample.ids is not None
    ids = sample.ids.text
    corrections: Corrections = {}
    notes: list[Note] = []
    shared_columns = [name for name in planned if name in table and name in sample.frame]
    for name in shared_columns:
        require_columns(table, [name], table_name)
        column = sample.codes.blank_missing(table[name])
        column = column.set_axis(ids[units].rename(columns.ID_INDEX))
        values, reading_notes = _read_covariate(column, planned[name], sample, table_name)
        notes += reading_notes

        is_filled = pd.notna(values)
        is_as_planned = _is_same_value(values, planned[name], units)
        is_changed = is_filled & ~_is_same_value(values, sample.frame[name], units)
        if restorable is not None:
            is_changed &= ~is_as_planned | np.isin(units, list(restorable.get(name, ())))
        differs_from_plan = is_filled & ~is_as_planned
        new_values = pd.Series(values[differs_from_plan], units[differs_from_plan])
        if new_values.index.has_duplicates:
            _require_agreement(new_values, ids, name, table_name)
        # Of two rows for one unit, the one that differs from the plan counts.
        is_changed &= ~is_as_planned | ~np.isin(units, new_values.index)

        if is_changed.any():
            corrections[name] = {
                int(units[row]): None if is_as_planned[row] else to_plain_level(values[row])
                for row in np.flatnonzero(is_changed)
            }
    return corrections, notes


def apply_corrections(planned: pd.DataFrame, corrections: Corrections) -> pd.DataFrame:
    """Return those of the `planned` covariates that have corrections, with these in place."""
    corrected = {
        name: _correct_column(planned[name], corrections[name])
        for name in planned
        if name in corrections
    }
    return pd.DataFrame(corrected, index=range(len(planned)))


def _correct_column(planned: pd.Series, cells: Mapping[int, object]) -> pd.Series:
    """Return a copy of a covariate with these cells replaced. A category may gain levels."""
    column = planned.copy()
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical:
        levels = dict.fromkeys(cells.values())
        new_levels = [level for level in levels if level not in column.cat.categories]
        column = column.cat.add_categories(new_levels)
    dtype = object if is_categorical else float
    column.iloc[list(cells)] = np.array(list(cells.values()), dtype)
    return columns.read_covariate(column, categorical=is_categorical)


def describe_corrections(corrections: Corrections) -> list[Note]:
    """Return a note on the corrections that are in force, if there are any."""
    if not corrections:
        return []
    counts = ", ".join(f"{len(cells):,} of {name!r}" for name, cells in corrections.items())
    text = (
        "Corrected covariates are used in the analysis, because later tables differ from the plan. "
        f"The changed values are {counts}. The selection probabilities stay as drawn. If these are "
        "later measurements and not corrections, omit those columns, or withdraw the stored values."
    )
    return [Note(text, Kind.CORRECTED, Severity.WARNING)]


def warn_of_restored(corrections: Corrections, table_name: str) -> list[Note]:
    """Warn of the earlier corrections that a table has undone by giving the planned value again."""
    counts = []
    for name, cells in corrections.items():
        n_restored = sum(cell is None for cell in cells.values())
        if n_restored:
            counts.append(f"{n_restored:,} of {name!r}")
    if not counts:
        return []
    listed = ", ".join(counts)
    text = (
        f"Earlier corrections were undone, because {table_name} have the plan's original covariate "
        f"values. The restored values are {listed}."
    )
    return [warn(text)]


def align_rows(ids: Ids, data: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the user's table that belong to these ids, in their order."""
    require_columns(data, [])
    table_ids = replace(ids, values=ids.get_column(data, "the data").reset_index(drop=True))
    if table_ids.values.equals(ids.values):
        return data
    if not table_ids.text.is_unique:
        repeated = table_ids.text[table_ids.text.duplicated()].unique()
        raise DataError(
            f"The ids {format_list(repeated)} repeat in the data. Keep one row for each."
        )
    rows = table_ids.text.get_indexer(ids.text)
    is_absent = rows < 0
    if is_absent.any():
        raise DataError(
            f"The table lacks the ids {format_list(ids.text[is_absent])}. Pass the whole table "
            "that the plan was drawn from, with its ids written as they were."
        )
    return data.take(rows)


def is_same_but_for_rounding(first: Floats, second: Floats, spread: float = 0.0) -> Flags:
    """Return where two numbers are the same, but for a spreadsheet's rounding or single precision.

    Numbers that are merely close, such as the dates 20240101 and 20240129, are not the same. The
    standard deviation of their column, `spread`, sets the tolerance for numbers near 0.
    """
    is_close = np.isclose(first, second, rtol=_MAX_ROUNDING, atol=_MAX_ROUNDING * spread)
    is_same = np.isclose(first, second, rtol=_DOUBLE_PRECISION, atol=_DOUBLE_PRECISION * spread)
    doubtful = np.flatnonzero(is_close & ~is_same)
    is_same[doubtful] |= _is_rounded_from(first[doubtful], second[doubtful])
    is_same[doubtful] |= _is_rounded_from(second[doubtful], first[doubtful])
    return is_same


def _is_rounded_from(rounded: Floats, exact: Floats) -> Flags:
    """Return where `rounded` is `exact` in single precision, to some decimals, or both in turn."""
    with np.errstate(over="ignore"):
        single = exact.astype(np.float32).astype(float)
    # Single precision moves large whole numbers, but then it moves every one to its nearest.
    may_be_single = (np.abs(exact) < _MAX_EXACT_SINGLE) | np.array_equal(rounded, single)
    error = np.abs(rounded - exact)
    error = np.where(may_be_single, np.minimum(error, np.abs(rounded - single)), error)

    is_rounded = may_be_single & (rounded == single)
    for n_decimals in range(_MAX_DECIMALS):
        has_no_more_decimals = np.isclose(
            rounded, rounded.round(n_decimals), rtol=_DOUBLE_PRECISION, atol=0
        )
        is_rounded |= has_no_more_decimals & (error <= _HALF_A_DIGIT * 10.0**-n_decimals)
    return is_rounded


def _read_covariate(
    column: pd.Series, planned: pd.Series, sample: Sample, table_name: str
) -> tuple[np.ndarray, list[Note]]:
    """Return a table's column in the plan's own numbers or levels, with notes on its reading.

    A categorical column that shares no level with the plan is read as empty, with a warning.
    """
    name = str(planned.name)
    is_categorical = isinstance(planned.dtype, pd.CategoricalDtype)
    levels = planned.cat.categories if is_categorical else pd.Index([])
    recorded_levels = tuple(level for level in levels if level != NOT_RECORDED)
    table_labels = get_value_labels(column).get(name, {})
    study_labels = sample.value_labels.get(name, {})
    column, notes = translate_to_study_codes(column, table_labels, study_labels, recorded_levels)
    if not is_categorical:
        return columns.read_numbers(column), list(notes)

    values = _match_levels(column, levels)
    is_filled = pd.notna(values)
    known_levels = [*levels, *sample.frame[name].cat.categories]
    if is_filled.any() and not pd.Series(values).isin(known_levels).any():
        examples = format_list(pd.unique(values[is_filled]), 3)
        text = (
            f"The column {name!r} in {table_name} was ignored, because none of its labels is in "
            f"the plan. It has {examples}. To correct this covariate, use the plan's labels."
        )
        return np.full(len(values), None), [*notes, warn(text)]
    return values, list(notes)


def _is_same_value(values: np.ndarray, covariate: pd.Series, units: Integers) -> Flags:
    """Return whether each of the `values` is what the covariate has for that row's unit."""
    if isinstance(covariate.dtype, pd.CategoricalDtype):
        return np.asarray(values == covariate.to_numpy(dtype=object)[units], dtype=bool)
    spread = np.nan_to_num(covariate.std())
    return is_same_but_for_rounding(values, covariate.to_numpy()[units], spread)


def _require_agreement(values: pd.Series, ids: pd.Index, name: str, table_name: str) -> None:
    """Refuse different `values` of a covariate for one unit. Their index holds the positions."""
    has_conflict = values.groupby(level=0).nunique() > 1
    if has_conflict.any():
        raise DataError(
            f"These ids are repeated with different values of {name!r} in {table_name}: "
            f"{format_list(ids[has_conflict.index[has_conflict]])}. Keep one row for each."
        )


def _match_levels(column: pd.Series, levels: pd.Index) -> np.ndarray:
    """Return the plan's own level for each cell, however it is written, and None for a blank.

    A cell that matches no level stays as it is.
    """
    cell_index, distinct_cells = pd.factorize(column.mask(columns.mark_blanks(column)))
    level_texts = format_ids(pd.Series(list(levels), dtype=object))
    cell_texts = format_ids(pd.Series(list(distinct_cells), dtype=object).map(_drop_midnight))
    level_by_text = dict(zip(level_texts, levels, strict=True))
    level_by_key = {_normalise_label(text): level for text, level in level_by_text.items()}

    matched = []
    for text, cell in zip(cell_texts, distinct_cells, strict=True):
        loose_match = level_by_key.get(_normalise_label(text), cell)
        matched.append(level_by_text.get(text, loose_match))
    return np.array([*matched, None], dtype=object)[cell_index]  # A blank has the index -1.


def _drop_midnight(cell: object) -> object:
    """Return a timestamp as text, which is the date alone at midnight. Leave any other cell."""
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, pd.Timestamp) else cell


def _normalise_label(text: str) -> str | float:
    """Return a key that is the same for spellings of one level, such as "01", "1.0" and "TRUE"."""
    text = text.removeprefix("'").casefold()
    try:
        return float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return text
