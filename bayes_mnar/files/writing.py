"""The one writer of tables, which keeps a study's own types, codes and labels.

Each format has a function that returns what the file could not hold, and that becomes a warning.
"""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_mnar.errors import FileError, MnarError, format_list, warn
from bayes_mnar.files import atomic
from bayes_mnar.files.codebook import ATTRS_KEY, TEXT, Codebook, read_codebook
from bayes_mnar.files.export import Export, describe_lost_codes, prepare_export
from bayes_mnar.files.grid import MARKERS
from bayes_mnar.files.labels import VALUE_LABELS, ValueLabels, as_code, value_labels
from bayes_mnar.files.safe_csv import csv_bytes, is_formula, is_signed_word
from bayes_mnar.files.stata_spss import write_spss, write_stata
from bayes_mnar.files.table import read_table
from bayes_mnar.files.times import convert_numbered_dates

_LONG_KEYS = {".csv": (".imp", ".id"), ".dta": ("_mj", "_mi")}


def write_table(
    frame: pd.DataFrame,
    path: str | os.PathLike[str],
    overwrite: bool = False,
    labels: ValueLabels | None = None,
    codebook: Codebook | None = None,
) -> Path:
    """Write a frame, without its index, in the format that the path's ending names.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table. One from `read_data` gets back its file's types, labels and missing values.
    path : str or path
        A name that ends in .csv, .parquet, .dta or .sav.
    overwrite : bool, default False
        Whether to replace a file that exists.
    labels : dict, optional
        Value labels by column, beside the frame's own.
    codebook : Codebook, optional
        The columns' descriptions, in place of the frame's own.

    Returns
    -------
    pathlib.Path
        The file. A warning names whatever its format cannot hold.
    """
    target = Path(path).expanduser()
    write = _WRITERS.get(target.suffix.lower())
    if write is None:
        raise FileError(f"{target} must end in one of {format_list(_WRITERS)}.")
    if len(set(map(str, frame.columns))) < frame.shape[1]:
        raise FileError(f"{target} cannot hold two columns of one name. Rename one.")
    export = prepare_export(
        frame,
        value_labels(frame) | (labels or {}),
        read_codebook(frame) if codebook is None else codebook,
    )
    export, losses = convert_numbered_dates(export, target.suffix.lower())
    with atomic.replacing(target, overwrite=overwrite) as scratch:
        losses += write(export, scratch)
    if lost := [name for name, info in export.codebook.items() if info.get("has_lost_rows")]:
        losses.append(
            f"In {format_list(lost)}, declared missing values and words such as NA are written as "
            "empty, and text is trimmed, because the table no longer has the row numbers that "
            "read_data gave it. Keep its index."
        )
    for loss in losses:
        warn(f"{target.name}: {loss}")
    return target


def write_long(
    sets: Sequence[pd.DataFrame],
    path: str | os.PathLike[str],
    overwrite: bool,
    outcome: str,
    labels: ValueLabels,
    codebook: Codebook,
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
    atomic.refuse_existing(target, overwrite=overwrite)
    refuse_answers(target, outcome, keys[0])
    long, size = pd.concat(sets), len(sets[0])
    long.insert(0, keys[0], np.repeat(np.arange(len(sets)), size))
    long.insert(1, keys[1], np.tile(np.arange(1, size + 1), len(sets)))
    return write_table(long, target, overwrite=overwrite, labels=labels, codebook=codebook)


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


def _write_csv(export: Export, path: Path) -> list[str]:
    # R would take a byte-order mark into the first name, and a blank in text for a level.
    path.write_bytes(csv_bytes(export.table, for_r=True))
    words = {
        str(name): list(column.dropna().astype(object).map(str).unique())
        for name, column in export.table.items()
        if column.dtype.kind == "O"
    }
    losses = _describe_altered_text([*export.table, *(w for own in words.values() for w in own)])
    losses += describe_lost_codes(export, "CSV")
    if labelled := list(dict.fromkeys([*export.variable_labels, *export.value_labels])):
        losses.append(
            f"CSV cannot hold the labels of {format_list(labelled)}. A .dta, .sav or .parquet file can."
        )
    numerals = [
        name
        for name, cells in words.items()
        if export.codebook.get(name, {}).get("type", TEXT) == TEXT
        and cells
        and not any(isinstance(as_code(cell), str) for cell in cells)
    ]
    if numerals:
        losses.append(
            f"CSV cannot mark {format_list(numerals)} as text, so other programs may read it as "
            "numbers."
        )
    return losses


def _describe_altered_text(texts: list[str]) -> list[str]:
    texts = list(dict.fromkeys(texts))
    formulas, losses = list(filter(is_formula, texts)), []
    if signed := list(filter(is_signed_word, formulas)):
        losses.append(
            f"{format_list(signed)} are written as they are, for R and Stata. A spreadsheet takes them "
            "for formulas and shows an error, so do not save the file from one."
        )
    if guarded := [text for text in formulas if not is_signed_word(text)]:
        losses.append(
            f"{format_list(guarded)} have an apostrophe in front, so that a spreadsheet does not run "
            "them as formulas. R reads the apostrophe too. A .dta file holds them unchanged."
        )
    if blank := [text for text in texts if text and text in MARKERS]:
        losses.append(
            f"The text {format_list(blank)} may be read as missing. Spell it another way."
        )
    return losses


def _write_parquet(export: Export, path: Path) -> list[str]:
    import pyarrow

    table, mixed = export.table.copy(deep=False), []
    for name, column in export.table.items():
        try:
            pyarrow.array(column, from_pandas=True)
        except (pyarrow.ArrowException, OverflowError):
            table[name] = column.astype(object).map(str, na_action="ignore")
            mixed.append(name)
    table.attrs = {}
    if export.value_labels:
        table.attrs[VALUE_LABELS] = export.value_labels
    if export.variable_labels:
        table.attrs[ATTRS_KEY] = {k: {"label": v} for k, v in export.variable_labels.items()}
    table.to_parquet(path, index=False)
    losses = describe_lost_codes(export, "Parquet")
    if mixed:
        losses.append(
            f"Parquet has no type for the values of {format_list(mixed)}, so they are text."
        )
    return losses


_WRITERS = {".csv": _write_csv, ".parquet": _write_parquet, ".dta": write_stata, ".sav": write_spss}
