"""The one writer of tables, which keeps a study's own types, codes and labels.

Each format has a function that returns what the file could not hold, and that becomes a warning.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.aliases import FilePath
from bayes_mnar.errors import FileError, MnarError, format_list, warn
from bayes_mnar.files import atomic
from bayes_mnar.files.codebook import CODEBOOK_KEY, TEXT, Codebook, read_codebook
from bayes_mnar.files.export import Export, describe_lost_codes, prepare_export
from bayes_mnar.files.grid import MISSING_MARKERS
from bayes_mnar.files.labels import VALUE_LABELS_KEY, ValueLabels, as_code, get_value_labels
from bayes_mnar.files.safe_csv import encode_csv, is_formula, is_signed_word
from bayes_mnar.files.stata_spss import write_spss, write_stata
from bayes_mnar.files.table import read_table
from bayes_mnar.files.times import convert_numbered_dates


class _LongKeys(NamedTuple):
    """The names of the two columns that identify a row in a long file of imputations."""

    imputation: str
    unit: str


_LONG_KEYS = {".csv": _LongKeys(".imp", ".id"), ".dta": _LongKeys("_mj", "_mi")}
"""Those that R's mice and Stata's mi expect."""


def write_table(
    frame: pd.DataFrame,
    path: FilePath,
    *,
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
    all_labels = get_value_labels(frame) | (labels or {})
    if codebook is None:
        codebook = read_codebook(frame)
    export = prepare_export(frame, all_labels, codebook)
    export, losses = convert_numbered_dates(export, target.suffix.lower())
    with atomic.replace_atomically(target, overwrite=overwrite) as scratch:
        losses += write(export, scratch)

    unrestored = [name for name, info in export.codebook.items() if info.get("has_lost_rows")]
    if unrestored:
        losses.append(
            "Declared missing values and words such as NA are written as empty, and text is "
            "trimmed, because the table has lost its row numbers. This affects "
            f"{format_list(unrestored)}. Keep the index that read_data() gave the table."
        )
    for loss in losses:
        warn(f"{target.name}: {loss}")
    return target


def write_long_imputations(
    sets: Sequence[pd.DataFrame],
    path: FilePath,
    *,
    overwrite: bool,
    outcome: str,
    labels: ValueLabels,
    codebook: Codebook,
) -> Path:
    """Write imputed `sets` below the incomplete first one, as R's mice and Stata's mi take them.

    Two columns are put in front, which number the sets from 0 and the units from 1. A file that
    may hold the only copy of the answers on `outcome` is never replaced.
    """
    target = Path(path).expanduser()
    keys = _LONG_KEYS.get(target.suffix.lower())
    if keys is None:
        raise FileError(f"{target} must end in .csv (for R's mice) or .dta (for Stata).")
    for key in keys:
        if key in sets[0]:
            raise FileError(f"The long file needs the name {key!r} for itself. Rename that column.")
    atomic.refuse_existing(target, overwrite=overwrite)
    refuse_answers(target, outcome, keys.imputation)

    n_units = len(sets[0])
    stacked = pd.concat(sets)
    stacked.insert(0, keys.imputation, np.repeat(np.arange(len(sets)), n_units))
    stacked.insert(1, keys.unit, np.tile(np.arange(1, n_units + 1), len(sets)))
    return write_table(stacked, target, overwrite=overwrite, labels=labels, codebook=codebook)


def refuse_answers(path: Path, outcome: str, result_column: str) -> None:
    """Refuse to replace a file that has values of `outcome`, and so may hold the only answers.

    A file that has the `result_column` is an earlier result of this package, and may be replaced.
    """
    if not path.is_file():
        return
    names = [outcome, result_column]
    try:
        with warnings.catch_warnings(action="ignore"):
            existing = read_table(path, text=names, optional=names).frame
    except MnarError as error:
        if outcome.encode() not in path.read_bytes():
            return
        raise FileError(
            f"{path} may hold answers, and was left as it is. Choose another name."
        ) from error
    if result_column not in existing and outcome in existing and existing[outcome].notna().any():
        raise FileError(
            f"{path} has {outcome!r} filled in, and may be the only copy of those answers. It was "
            "left as it is. Choose another name."
        )


def _write_csv(export: Export, path: Path) -> list[str]:
    """Write a CSV file for R and Stata, and return what it could not hold."""
    # R would take a byte-order mark into the first name, and a blank in text for a level.
    path.write_bytes(encode_csv(export.table, for_r=True))
    texts_by_column = {
        str(name): list(column.dropna().astype(object).map(str).unique())
        for name, column in export.table.items()
        if column.dtype.kind == "O"
    }
    cell_texts = [text for texts in texts_by_column.values() for text in texts]
    losses = _describe_altered_text([*export.table.columns, *cell_texts])
    losses += describe_lost_codes(export, "CSV")

    labelled = list(dict.fromkeys([*export.variable_labels, *export.value_labels]))
    if labelled:
        losses.append(
            f"CSV cannot hold the labels of {format_list(labelled)}. A .dta, .sav or .parquet file "
            "can."
        )
    number_like = [
        name
        for name, texts in texts_by_column.items()
        if export.codebook.get(name, {}).get("type", TEXT) == TEXT and _are_all_numerals(texts)
    ]
    if number_like:
        losses.append(
            f"CSV cannot mark {format_list(number_like)} as text, so other programs may read it as "
            "numbers."
        )
    return losses


def _are_all_numerals(texts: list[str]) -> bool:
    """Return whether there are texts, and each is written exactly as a number would be."""
    return bool(texts) and not any(isinstance(as_code(text), str) for text in texts)


def _describe_altered_text(texts: list[str]) -> list[str]:
    """Say which of a CSV file's texts were escaped, or may be misread as formulas or as missing."""
    texts = list(dict.fromkeys(texts))
    formulas = list(filter(is_formula, texts))
    signed_words = list(filter(is_signed_word, formulas))
    escaped = [text for text in formulas if not is_signed_word(text)]
    markers = [text for text in texts if text and text in MISSING_MARKERS]

    losses = []
    if signed_words:
        losses.append(
            "Some labels start with a sign, so a spreadsheet takes them for formulas and shows an "
            f"error. They are {format_list(signed_words)}, and are written as they are, for R and "
            "Stata. Do not save the file from a spreadsheet."
        )
    if escaped:
        losses.append(
            "Some texts were given a leading apostrophe, so that a spreadsheet does not run them "
            f"as formulas. They are {format_list(escaped)}. R reads the apostrophe too. A .dta "
            "file holds them unchanged."
        )
    if markers:
        losses.append(
            f"The text {format_list(markers)} may be read as missing. Spell it another way."
        )
    return losses


def _write_parquet(export: Export, path: Path) -> list[str]:
    """Write a Parquet file with the labels in its metadata, and return what it could not hold."""
    import pyarrow

    table = export.table.copy(deep=False)
    written_as_text = []
    for name, column in export.table.items():
        try:
            pyarrow.array(column, from_pandas=True)
        except (pyarrow.ArrowException, OverflowError):
            table[name] = column.astype(object).map(str, na_action="ignore")
            written_as_text.append(name)
    table.attrs = {}
    if export.value_labels:
        table.attrs[VALUE_LABELS_KEY] = export.value_labels
    if export.variable_labels:
        table.attrs[CODEBOOK_KEY] = {
            name: {"label": label} for name, label in export.variable_labels.items()
        }
    table.to_parquet(path, index=False)

    losses = describe_lost_codes(export, "Parquet")
    if written_as_text:
        losses.append(
            f"Parquet has no type for the values of {format_list(written_as_text)}, so they are "
            "text."
        )
    return losses


_WRITERS = {".csv": _write_csv, ".parquet": _write_parquet, ".dta": write_stata, ".sav": write_spss}
