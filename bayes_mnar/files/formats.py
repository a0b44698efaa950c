"""Telling a file's format from its first bytes, since extensions are often wrong."""

import re
from pathlib import Path

from bayes_mnar import limits
from bayes_mnar.errors import FileError, MnarError
from bayes_mnar.files.delimited import read_delimited
from bayes_mnar.files.grid import Grid, Notes
from bayes_mnar.files.layout import Request
from bayes_mnar.files.packed import unpacked
from bayes_mnar.files.typed import read_labelled, read_parquet
from bayes_mnar.files.workbook import read_workbook

_SIGNATURES = {
    "xlsx": rb"PK\x03\x04",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
}
_UNREAD = {
    "an old or password-protected Excel workbook": rb"\xd0\xcf\x11\xe0",
    "packed in a way that is not read": rb"\x1f\x8b|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
    "a PDF": rb"%PDF-",
    "a web page or XML": rb"(?i)\s*<(!doctype|html|\?xml|table)",
}


def open_grid(
    path: Path,
    request: Request,
    notes: Notes,
    encoding: str | None,
    separator: str | None,
    sheet: str | int | None,
) -> Grid:
    """The table in a file of any format that is read."""
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise FileError("This is a folder or a pipe. Give the path of a saved file.")
        limits.require_within(size, limits.FILE_BYTES, "bytes", "Save fewer rows or columns.")
        path.open("rb").close()
        with unpacked(path, notes) as plain:
            if (kind := _kind(plain)) is None:
                return read_delimited(plain, request, notes, encoding, separator)
            return _read_typed(plain, kind, request, notes, encoding, sheet)
    except OSError as error:
        raise FileError(f"The file cannot be opened: {error.strerror}. Check the path.") from error


def _read_typed(
    path: Path,
    kind: str,
    request: Request,
    notes: Notes,
    encoding: str | None,
    sheet: str | int | None,
) -> Grid:
    try:
        if kind == "xlsx":
            return read_workbook(path, request, notes, sheet)
        if kind == "Parquet":
            return read_parquet(path, request, notes)
        return read_labelled(path, kind, request, notes, encoding)
    except (MnarError, MemoryError):
        raise
    except Exception as error:
        # On a damaged file these libraries raise errors of many kinds, with no common base.
        raise FileError(
            f"The file cannot be read as {kind} ({error}). Save it again, or as CSV."
        ) from error


def _kind(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(64)
    for what, signature in _UNREAD.items():
        if re.match(signature, start):
            raise FileError(f"The file is {what}. Save the table as plain CSV or xlsx.")
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start)), None)
