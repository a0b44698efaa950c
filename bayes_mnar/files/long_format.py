"""Imputed data sets in one long file, as R's mice and Stata's mi take them."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_mnar.errors import FileError, warn
from bayes_mnar.files import atomic
from bayes_mnar.files.safe_csv import csv_bytes

_KEYS = {".csv": (".imp", ".id"), ".dta": ("_mj", "_mi")}


def write_long(sets: Sequence[pd.DataFrame], path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Write `sets`, of which the first is the incomplete one, with their numbers from 0."""
    target = Path(path).expanduser()
    keys = _KEYS.get(target.suffix.lower())
    if keys is None:
        raise FileError(f"{target} must end in .csv (for R's mice) or .dta (for Stata).")
    if taken := [key for key in keys if key in sets[0]]:
        raise FileError(
            f"The long file needs the name {taken[0]!r} for itself. Rename that column."
        )
    long, size = pd.concat(sets, ignore_index=True), len(sets[0])
    long.insert(0, keys[0], np.repeat(np.arange(len(sets)), size))
    long.insert(1, keys[1], np.tile(np.arange(1, size + 1), len(sets)))
    if keys[0] == ".imp":
        # R would take a byte-order mark into the first name, and a blank in text for a level.
        content = csv_bytes(long.astype(object).where(long.notna(), "NA"))
        return atomic.write_bytes(target, content.decode("utf-8-sig").encode(), overwrite)
    for name, column in long.items():
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            long[name] = column.astype(object).where(column.notna(), "").astype(str)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            long[name] = column.cat.rename_categories(str)
    with (
        atomic.replacing(target, overwrite) as scratch,
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        try:
            long.to_stata(scratch, write_index=False, version=118)
        except (ValueError, NotImplementedError) as error:
            raise FileError(f"Stata cannot hold these data: {error} Write a .csv file.") from error
    for warning in said:
        warn(f"For Stata: {' '.join(str(warning.message).split())}")
    return target
