"""Covariates that were corrected after the draw. The chances stay, and the analysis uses them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.ids import Ids, texts
from bayes_mnar.data.outcome_column import in_study_codes
from bayes_mnar.data.stage_one import check_stage_one
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError, listing, warn
from bayes_mnar.files.labels import value_labels
from bayes_mnar.frames import NOT_RECORDED, levels_of, require_columns
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Integers


def corrected(
    study: Study, planned: pd.DataFrame, table: pd.DataFrame, at: Integers, what: str
) -> tuple[Study, tuple[Note, ...]]:
    """The study with each cell of `table` that differs from the `planned` covariates.

    The rows of `table` belong to the units `at`. An empty cell corrects nothing.
    """
    frame, counts, notes = study.frame.copy(deep=False), [], list[Note]()
    theirs, ours, levels = value_labels(table), study.sample.value_labels, levels_of(planned)
    for name in (name for name in planned if name in table):
        before, given = planned[name], table[name].set_axis(study.ids.text[at])
        own = tuple(level for level in levels.get(name, ()) if level != NOT_RECORDED)
        given, recoded = in_study_codes(given, theirs.get(name, {}), ours.get(name, {}), own)
        notes += recoded
        if isinstance(before.dtype, pd.CategoricalDtype):
            values = _levels(given, before)
            filled = pd.notna(values)
            changed = filled & (values != before.to_numpy(dtype=object)[at])
            if filled.any() and not pd.Series(values).isin(before.cat.categories).any():
                text = (
                    f"{name!r} has other labels in {what} ({listing(pd.unique(values[filled]), 3)})"
                    " than in the plan, so the plan's column was used."
                )
                notes.append(warn(text))
                continue
        else:
            values = columns.numbers(given)
            # A spreadsheet or a single-precision file may have rounded them.
            same = np.isclose(values, before.to_numpy()[at], rtol=1e-5, atol=1e-5 * before.std())
            changed = ~np.isnan(values) & ~same
        if not changed.any():
            continue
        new = pd.Series(values[changed], index=at[changed])
        if (conflict := new.groupby(level=0).nunique() > 1).any():
            raise DataError(
                f"These ids are repeated with different values of {name!r} in {what}: "
                f"{listing(study.ids.text[conflict.index[conflict]])}. Keep one row for each."
            )
        column = frame[name].copy()
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.add_categories(new[~new.isin(column.cat.categories)].unique())
        column.iloc[new.index] = new.to_numpy()
        frame[name] = columns.covariate(column, isinstance(column.dtype, pd.CategoricalDtype))
        counts.append(f"{new.index.nunique():,} of {name!r}")
    if not counts:
        return study, tuple(notes)
    study = replace(study, sample=replace(study.sample, frame=frame))
    check_stage_one(study)
    text = (
        f"Corrected covariates: values in {what} differ from the plan's ({', '.join(counts)}). "
        "The analysis uses the new values, and the chances stay as they were drawn. If these are "
        "later measurements and not corrections, leave those columns out."
    )
    return study, (*notes, warn(text))


def _levels(given: pd.Series, planned: pd.Series) -> np.ndarray:
    """The plan's own level for each cell, however a file has written it, and None for a blank."""
    codes, cells = pd.factorize(given.mask(columns.blanks(given)))
    levels = planned.cat.categories
    keys = [texts(pd.Series(values, dtype=object)) for values in (list(levels), list(cells))]
    exact = dict(zip(keys[0], levels, strict=True))
    loose = {_loose(key): level for key, level in exact.items()}
    found = [
        exact.get(key, loose.get(_loose(key), cell))
        for key, cell in zip(keys[1], cells, strict=True)
    ]
    return np.array([*found, None], dtype=object)[codes]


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
        raise DataError(f"The ids {listing(repeated)} repeat in the data. Keep one row for each.")
    at = given.text.get_indexer(ids.text)
    if (at < 0).any():
        raise DataError(
            f"The table lacks the ids {listing(ids.text[at < 0])}. Pass the whole table that the "
            "plan was drawn from, with its ids written as they were."
        )
    return data.take(at)
