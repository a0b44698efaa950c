"""Covariates that were corrected after the draw. The chances stay, and the analysis uses them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.ids import Ids, texts
from bayes_mnar.data.outcome_column import in_study_codes
from bayes_mnar.data.sample import Sample
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.files.labels import value_labels
from bayes_mnar.frames import NOT_RECORDED, require_columns, to_plain_level
from bayes_mnar.notes import Kind, Note, Severity
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

Corrections = dict[str, dict[int, Any]]
"""By covariate and position, the corrected values. In an entry, None restores the planned one."""

_ROUNDING = 1e-5
"""A file may have rounded a number by this share of its size, or of its column's spread."""
_MOST_DECIMALS = 17


def is_rounding(given: Floats, known: Floats, spread: float = 0.0) -> Flags:
    """Return where two numbers are the same, but for a spreadsheet's rounding or single precision.

    Numbers that are merely close, such as the dates 20240101 and 20240129, are not the same.
    """
    is_close = np.isclose(given, known, rtol=_ROUNDING, atol=_ROUNDING * spread)
    is_same = np.isclose(given, known, rtol=1e-14, atol=1e-14 * spread)
    doubtful = np.flatnonzero(is_close & ~is_same)
    for rounded, exact in ((given, known), (known, given)):
        is_same[doubtful] |= _is_rounded_from(rounded[doubtful], exact[doubtful])
    return is_same


def _is_rounded_from(rounded: Floats, exact: Floats) -> Flags:
    with np.errstate(over="ignore"):
        single = exact.astype(np.float32).astype(float)
    # Single precision moves large whole numbers, but then it moves every one to its nearest.
    was_single = (np.abs(exact) < 2**24) | np.array_equal(rounded, single)
    is_rounded = was_single & (rounded == single)
    for decimals in range(_MOST_DECIMALS):
        is_short = np.isclose(rounded, rounded.round(decimals), rtol=1e-14, atol=0)
        error = np.abs(rounded - exact)
        error = np.where(was_single, np.minimum(error, np.abs(rounded - single)), error)
        is_rounded |= is_short & (error <= 0.500001 * 10.0**-decimals)
    return is_rounded


def find_corrections(
    sample: Sample,
    planned: pd.DataFrame,
    table: pd.DataFrame,
    units: Integers,
    what: str,
    restorable: Mapping[str, Collection[int]] | None = None,
) -> tuple[Corrections, list[Note]]:
    """Return the cells of a table that differ from the current covariates, with notes.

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
    what : str
        The table's name in messages.
    restorable : dict, optional
        By covariate, the only units whose correction the planned value undoes. The default is all.
    """
    assert sample.ids is not None
    ids = sample.ids.text
    corrections: Corrections = {}
    notes: list[Note] = []
    for name in (name for name in planned if name in table and name in sample.frame):
        require_columns(table, [name], what)
        given = sample.codes.blank(table[name]).set_axis(ids[units])
        values = _read_covariate(given, planned[name], sample, what, notes)
        is_filled = pd.notna(values)
        is_planned = _is_same(values, planned[name], units)
        is_news = is_filled & ~_is_same(values, sample.frame[name], units)
        if restorable is not None:
            is_news &= ~is_planned | np.isin(units, list(restorable.get(name, ())))
        stated = pd.Series(values[is_filled & ~is_planned], units[is_filled & ~is_planned])
        if stated.index.has_duplicates:
            _require_agreement(stated, ids, name, what)
        # Of two rows for one unit, the one that differs from the plan counts.
        is_news &= ~is_planned | ~np.isin(units, stated.index)
        if is_news.any():
            corrections[name] = {
                int(units[row]): None if is_planned[row] else to_plain_level(values[row])
                for row in np.flatnonzero(is_news)
            }
    return corrections, notes


def _read_covariate(
    given: pd.Series, planned: pd.Series, sample: Sample, what: str, notes: list[Note]
) -> np.ndarray:
    """Return a table's column in the plan's own numbers or levels."""
    name = str(planned.name)
    is_categorical = isinstance(planned.dtype, pd.CategoricalDtype)
    levels = planned.cat.categories if is_categorical else pd.Index([])
    recorded_levels = tuple(level for level in levels if level != NOT_RECORDED)
    their_labels, our_labels = value_labels(given).get(name, {}), sample.value_labels.get(name, {})
    given, recoding_notes = in_study_codes(given, their_labels, our_labels, recorded_levels)
    notes += recoding_notes
    if not is_categorical:
        return columns.numbers(given)
    values = _match_levels(given, levels)
    is_filled = pd.notna(values)
    known_levels = [*levels, *sample.frame[name].cat.categories]
    if is_filled.any() and not pd.Series(values).isin(known_levels).any():
        text = (
            f"{name!r} has other labels in {what} ({format_list(pd.unique(values[is_filled]), 3)}) "
            "than in the plan, so the plan's column was used."
        )
        notes.append(warn(text))
        return np.full(len(values), None)
    return values


def _is_same(values: np.ndarray, column: pd.Series, units: Integers) -> Flags:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.asarray(values == column.to_numpy(dtype=object)[units], dtype=bool)
    return is_rounding(values, column.to_numpy()[units], np.nan_to_num(column.std()))


def _require_agreement(values: pd.Series, ids: pd.Index, name: str, what: str) -> None:
    has_conflict = values.groupby(level=0).nunique() > 1
    if has_conflict.any():
        raise DataError(
            f"These ids are repeated with different values of {name!r} in {what}: "
            f"{format_list(ids[has_conflict.index[has_conflict]])}. Keep one row for each."
        )


def apply_corrections(planned: pd.DataFrame, corrections: Corrections) -> pd.DataFrame:
    """Return those of the `planned` covariates that have corrections, with these in place."""
    corrected = {}
    for name in (name for name in planned if name in corrections):
        column, cells = planned[name].copy(), corrections[name]
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if is_categorical:
            new_levels = [
                x for x in dict.fromkeys(cells.values()) if x not in column.cat.categories
            ]
            column = column.cat.add_categories(new_levels)
        column.iloc[list(cells)] = np.array(
            list(cells.values()), object if is_categorical else float
        )
        corrected[name] = columns.covariate(column, categorical=is_categorical)
    return pd.DataFrame(corrected, index=range(len(planned)))


def describe_corrections(corrections: Corrections) -> list[Note]:
    """Return a note on the corrections that are in force, if there are any."""
    if not corrections:
        return []
    counts = ", ".join(f"{len(cells):,} of {name!r}" for name, cells in corrections.items())
    text = (
        f"Corrected covariates: later tables differ from the plan ({counts}). The analysis uses "
        "the new values, and the chances stay as they were drawn. If these are later measurements "
        "and not corrections, leave those columns out, or withdraw them if they have been stored."
    )
    return [Note(text, Kind.CORRECTED, Severity.WARNING)]


def warn_of_restored(news: Corrections, what: str) -> list[Note]:
    """Warn of the corrections that a table has undone by giving the planned value again."""
    counts = {name: sum(cell is None for cell in cells.values()) for name, cells in news.items()}
    restored = ", ".join(f"{count:,} of {name!r}" for name, count in counts.items() if count)
    if not restored:
        return []
    return [warn(f"Earlier corrections were undone ({restored}): {what} have the plan's values.")]


def _match_levels(given: pd.Series, levels: pd.Index) -> np.ndarray:
    """Return the plan's own level for each cell, however it is written, and None for a blank."""
    codes, cells = pd.factorize(given.mask(columns.blanks(given)))
    level_texts = texts(pd.Series(list(levels), dtype=object))
    cell_texts = texts(pd.Series(list(cells), dtype=object).map(_without_midnight))
    exact = dict(zip(level_texts, levels, strict=True))
    loose = {_loose(text): level for text, level in exact.items()}
    matched = [
        exact.get(text, loose.get(_loose(text), cell))
        for text, cell in zip(cell_texts, cells, strict=True)
    ]
    return np.array([*matched, None], dtype=object)[codes]


def _without_midnight(cell: Any) -> Any:
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, pd.Timestamp) else cell


def _loose(text: str) -> str | float:
    text = text.removeprefix("'").casefold()
    try:
        return float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return text


def rows_of(ids: Ids, data: pd.DataFrame) -> pd.DataFrame:
    """The rows of the user's table that belong to these ids, in their order."""
    require_columns(data, [])
    given = replace(ids, values=ids.column_of(data, "the data").reset_index(drop=True))
    if given.values.equals(ids.values):
        return data
    if not given.text.is_unique:
        repeated = given.text[given.text.duplicated()].unique()
        raise DataError(
            f"The ids {format_list(repeated)} repeat in the data. Keep one row for each."
        )
    at = given.text.get_indexer(ids.text)
    if (at < 0).any():
        raise DataError(
            f"The table lacks the ids {format_list(ids.text[at < 0])}. Pass the whole table that the "
            "plan was drawn from, with its ids written as they were."
        )
    return data.take(at)
