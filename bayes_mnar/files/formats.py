"""Telling a file's format from its first bytes, since extensions are often wrong, and unpacking."""

import bz2
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from bayes_mnar import limits
from bayes_mnar.errors import FileError, MnarError, format_list
from bayes_mnar.files.delimited import read_delimited
from bayes_mnar.files.grid import Grid, Notes
from bayes_mnar.files.layout import WantedColumns
from bayes_mnar.files.typed import read_labelled, read_parquet
from bayes_mnar.files.workbook import read_workbook

_STREAMS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError)


@contextmanager
def unpacked(path: Path, notes: Notes) -> Iterator[Path]:
    """`path` itself, or a private temporary copy of the one file that it packs."""
    with ExitStack() as stack:
        for _ in range(2):  # As in .tar.gz.
            try:
                kind, stream = _open(path, stack)
                if stream is None:
                    break
                path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "table"
                _copy(stream, path)
            except (*_DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
                raise FileError(
                    f"The file cannot be unpacked ({error}). It may be cut short, or have a "
                    "password. Unpack it yourself."
                ) from error
            notes.description["packed as"] = kind
        yield path


def _open(path: Path, stack: ExitStack) -> tuple[str, IO[bytes] | None]:
    with path.open("rb") as file:
        start = file.read(265)
    for kind, (mark, opener) in _STREAMS.items():
        if re.match(mark, start):
            return kind, stack.enter_context(opener(path))
    if start[257:] in (b"ustar\x0000", b"ustar  \x00"):
        tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        return "tar", tar.extractfile(_only([m.name for m in tar if m.isfile()]))
    if start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        archive = stack.enter_context(zipfile.ZipFile(path))
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        if not {"[Content_Types].xml", "mimetype"} & set(names):  # Those are workbooks.
            return "zip", stack.enter_context(archive.open(_only(names)))
    return "", None


def _only(names: list[str]) -> str:
    """The archive's one file, beside what macOS hides in it."""
    shown = [n for n in names if not PurePosixPath(n).name.startswith(".") and "__MACOSX" not in n]
    if len(shown) != 1:
        raise FileError(
            f"The archive must hold one table, but has {format_list(shown) or 'no file'}. Unpack it, "
            "and give the file that is meant."
        )
    return shown[0]


def _copy(stream: IO[bytes], target: Path) -> None:
    with target.open("wb") as file:
        while block := stream.read(1 << 20):
            file.write(block)
            remedy = "Save fewer rows or columns."
            limits.require_within(file.tell(), limits.MAX_FILE_BYTES, "bytes unpacked", remedy)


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
    request: WantedColumns,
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
        limits.require_within(size, limits.MAX_FILE_BYTES, "bytes", "Save fewer rows or columns.")
        path.open("rb").close()
        with unpacked(path, notes) as plain:
            if (kind := _kind(plain)) is None:
                return read_delimited(plain, request, notes, encoding, separator)
            return _read_typed(plain, kind, request, notes, encoding, sheet=sheet)
    except OSError as error:
        raise FileError(f"The file cannot be opened: {error.strerror}. Check the path.") from error


def _read_typed(
    path: Path,
    kind: str,
    request: WantedColumns,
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
