"""The one writer of tables, which keeps a study's own codes and labels."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.errors import FileError, MnarError, listing, warn
from bayes_mnar.files import atomic
from bayes_mnar.files.grid import EXACT_INTEGERS, MARKERS
from bayes_mnar.files.labels import VALUE_LABELS, ValueLabels, as_code, value_labels
from bayes_mnar.files.safe_csv import csv_bytes, is_formula, is_signed_word
from bayes_mnar.files.table import read_table
from bayes_mnar.model.scales import scores

_LONG_KEYS = {".csv": (".imp", ".id"), ".dta": ("_mj", "_mi")}
_SPSS_NAME = re.compile(
    r"(?!(all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with)$)[^\W\d_][\w.]*(?<!\.)", re.I
)


def write_table(
    frame: pd.DataFrame,
    path: str | os.PathLike[str],
    overwrite: bool = False,
    labels: ValueLabels | None = None,
) -> Path:
    """Write `frame`, without its index, as CSV, Parquet, Stata or SPSS, by the path's ending.

    Codes are written as they are. All but CSV also hold their `labels`, and the frame's own.
    """
    target = Path(path).expanduser()
    if (write := _WRITERS.get(target.suffix.lower())) is None:
        raise FileError(f"{target} must end in one of {listing(_WRITERS)}.")
    every = value_labels(frame) | (labels or {})
    table = pd.DataFrame({str(k): _own_codes(v.reset_index(drop=True)) for k, v in frame.items()})
    if table.shape[1] < frame.shape[1]:
        raise FileError(f"{target} cannot hold two columns of one name. Rename one.")
    table.attrs = {}
    with atomic.replacing(target, overwrite) as scratch:
        doubts = write(table, scratch, {name: every[name] for name in table if every.get(name)})
    for doubt in doubts:
        warn(f"{target.name}: {doubt}")
    return target


def write_long(
    sets: Sequence[pd.DataFrame],
    path: str | os.PathLike[str],
    overwrite: bool,
    outcome: str,
    labels: ValueLabels,
) -> Path:
    """Write imputed `sets` below the incomplete first one, as R's mice and Stata's mi take them."""
    target = Path(path).expanduser()
    keys = _LONG_KEYS.get(target.suffix.lower())
    if keys is None:
        raise FileError(f"{target} must end in .csv (for R's mice) or .dta (for Stata).")
    if taken := [key for key in keys if key in sets[0]]:
        raise FileError(
            f"The long file needs the name {taken[0]!r} for itself. Rename that column."
        )
    atomic.refuse_existing(target, overwrite)
    refuse_answers(target, outcome, keys[0])
    long, size = pd.concat(sets, ignore_index=True), len(sets[0])
    long.insert(0, keys[0], np.repeat(np.arange(len(sets)), size))
    long.insert(1, keys[1], np.tile(np.arange(1, size + 1), len(sets)))
    return write_table(long, target, overwrite, labels)


def refuse_answers(path: Path, outcome: str, own: str) -> None:
    """Stop if `path` holds outcomes, unless its column `own` shows it to be an earlier result."""
    if not path.is_file():
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            found = read_table(path, text=[outcome, own], optional=[outcome, own])
    except MnarError as error:
        if outcome.encode() not in path.read_bytes():
            return
        raise FileError(
            f"{path} may hold answers, and was left as it is. Choose another name."
        ) from error
    if own not in found.frame and outcome in found.frame and found.frame[outcome].notna().any():
        raise FileError(
            f"{path} has {outcome!r} filled in, and may be the only copy of those answers. It was "
            "left as it is. Choose another name."
        )


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)


def _own_codes(column: pd.Series) -> pd.Series:
    """Numbers that were held as categories or as text become numbers again. 007 stays text."""
    if column.dtype.kind != "O":
        return column
    index, distinct = pd.factorize(column)
    codes = list(map(as_code, distinct))
    if codes and all(not isinstance(c, str) and abs(c) < EXACT_INTEGERS for c in codes):
        return pd.Series(np.array(codes + [np.nan] * bool((index < 0).any()))[index])
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(str)
    return pd.Series(np.array([*map(str, distinct), None], dtype=object)[index], dtype=object)


def _csv(table: pd.DataFrame, path: Path, labels: ValueLabels) -> list[str]:
    # R would take a byte-order mark into the first name, and a blank in text for a level.
    path.write_bytes(csv_bytes(table, for_r=True))
    words = (column.dropna().unique() for _, column in table.items() if column.dtype.kind == "O")
    texts = dict.fromkeys([*table.columns, *(text for distinct in words for text in distinct)])
    formulas, doubts = list(filter(is_formula, texts)), []
    if signed := list(filter(is_signed_word, formulas)):
        doubts.append(
            f"{listing(signed)} are written as they are, for R and Stata. A spreadsheet takes them "
            "for formulas and shows an error, so do not save the file from one."
        )
    if guarded := [text for text in formulas if not is_signed_word(text)]:
        doubts.append(
            f"{listing(guarded)} have an apostrophe in front, so that a spreadsheet does not run "
            "them as formulas. R reads the apostrophe too. A .dta file holds them unchanged."
        )
    if blank := [text for text in texts if text and text in MARKERS]:
        doubts.append(f"The text {listing(blank)} may be read as missing. Spell it another way.")
    return doubts


def _parquet(table: pd.DataFrame, path: Path, labels: ValueLabels) -> list[str]:
    table.attrs = {VALUE_LABELS: labels} if labels else {}
    table.to_parquet(path, index=False)
    return []


def _labelled(table: pd.DataFrame, labels: ValueLabels) -> ValueLabels:
    """Put `table` in the types of Stata and SPSS, and return the labels that fit its columns."""
    fitting: ValueLabels = {}
    for name in table.columns:
        column, named = table[name], labels.get(name, {})
        if _is_ordered(column) and len(levels := tuple(column.cat.categories)) > 1:
            named = dict(zip(map(int, scores(levels)), levels, strict=True))
            column = pd.Series(np.append(scores(levels), np.nan)[column.cat.codes])
        elif column.dtype.kind in "iu" and (column.astype(float).abs() >= EXACT_INTEGERS).any():
            column = column.astype(object)  # As a number it would lose its last digits.
        if column.dtype.kind == "O":
            column = column.astype(object).where(column.notna(), "").astype(str).astype(object)
            named = {str(code): label for code, label in named.items()}
        elif column.dtype.kind in "biuf":
            if column.hasnans or column.dtype.kind == "b" or not isinstance(column.dtype, np.dtype):
                column = pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
            named = {code: label for code, label in named.items() if not isinstance(code, str)}
        table[name] = column
        if named:
            fitting[name] = named
    return fitting


def _stata(table: pd.DataFrame, path: Path, labels: ValueLabels) -> list[str]:
    labels = _labelled(table, labels)
    lost = [name for name, named in labels.items() if not all(isinstance(c, int) for c in named)]
    whole: Any = {name: named for name, named in labels.items() if name not in lost}
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            table.to_stata(path, write_index=False, version=118, value_labels=whole)
        except (ValueError, NotImplementedError) as error:
            raise FileError(f"Stata cannot hold these data: {error} Write a .csv file.") from error
    doubts = [f"For Stata: {' '.join(str(warning.message).split())}" for warning in said or ()]
    return doubts + [
        f"Stata labels whole numbers only, so {name!r} has no labels." for name in lost
    ]


def _spss(table: pd.DataFrame, path: Path, labels: ValueLabels) -> list[str]:
    import pyreadstat

    labels, names = _labelled(table, labels), {}
    taken = {name.casefold() for name in table.columns}
    seen: set[str] = set()
    for name in table.columns:
        if not _SPSS_NAME.fullmatch(name) or len(name.encode()) > 64 or name.casefold() in seen:
            stem = re.sub(r"\W+", "_", name).encode()[:56].decode(errors="ignore")
            stem = stem if _SPSS_NAME.fullmatch(stem) else f"v{stem}"
            options = (f"{stem}_{count}" if count else stem for count in range(len(taken) + 1))
            names[name] = next(option for option in options if option.casefold() not in taken)
            taken.add(names[name].casefold())
        seen.add(name.casefold())
    try:
        pyreadstat.write_sav(
            table.rename(columns=names),
            str(path),
            variable_value_labels={names.get(name, name): named for name, named in labels.items()},
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise FileError(f"SPSS cannot hold these data: {error}. Write a .csv file.") from error
    changes = listing(f"{old} as {new}" for old, new in names.items())
    return [f"SPSS does not allow some of the names, so it has {changes}."] if names else []


_WRITERS = {".csv": _csv, ".parquet": _parquet, ".dta": _stata, ".sav": _spss}
