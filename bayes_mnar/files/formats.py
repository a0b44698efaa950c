"""Opening a file of any format: unpacking it, and handing it to the reader of its format.

Extensions are often wrong, so the format is told from the file's first bytes.
"""

import bz2
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from bayes_mnar import limits
from bayes_mnar.errors import FileError, MnarError, format_list
from bayes_mnar.files.delimited import read_delimited
from bayes_mnar.files.grid import BYTES_PER_READ, Grid, ReadingNotes
from bayes_mnar.files.layout import WantedColumns
from bayes_mnar.files.typed import read_parquet, read_statistical_file
from bayes_mnar.files.workbook import read_workbook

_ZIP_START = b"PK\x03\x04"
_FORMAT_SIGNATURES = {
    "xlsx": _ZIP_START,
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
}
"""For each binary format that is read, a pattern that matches the first bytes of its files."""
_UNREADABLE_SIGNATURES = {
    "an old or password-protected Excel workbook": rb"\xd0\xcf\x11\xe0",
    "compressed in an unsupported format": rb"\x1f\x8b|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
    "a PDF": rb"%PDF-",
    "a web page or XML": rb"(?i)\s*<(!doctype|html|\?xml|table)",
}
"""The same for files that are refused, under the words that describe them."""
_SIGNATURE_BYTES = 64
_COMPRESSIONS: dict[str, tuple[bytes, Callable]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
"""For each compression, the pattern of its first bytes and the function that opens it."""
_TAR_SIGNATURES = (b"ustar\x0000", b"ustar  \x00")
_TAR_SIGNATURE_BYTES = slice(257, 265)
_WORKBOOK_MEMBERS = frozenset({"[Content_Types].xml", "mimetype"})
"""A zip file with one of these is a workbook, and not an archive."""
_MAX_PACKINGS = 2
"""As in .tar.gz."""
_UNPACKING_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)


class FormatOptions(NamedTuple):
    """What the user stated about a file. None leaves it to be detected."""

    encoding: str | None
    separator: str | None
    sheet: str | int | None


class _PackedFile(NamedTuple):
    """The one file in an archive or a compressed file."""

    packing: str
    """Such as "gzip" or "zip"."""
    stream: IO[bytes]


def open_grid(
    path: Path, request: WantedColumns, notes: ReadingNotes, options: FormatOptions
) -> Grid:
    """Return the table in a file of any format that is read, which may be packed."""
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise FileError("This is a folder or a pipe. Give the path of a saved file.")
        limits.require_within(size, limits.MAX_FILE_BYTES, "bytes", "Save fewer rows or columns.")
        path.open("rb").close()  # A lack of permission must not be reported as a damaged archive.
        with _unpack(path, notes) as unpacked_path:
            file_format = _detect_binary_format(unpacked_path)
            if file_format is None:
                return read_delimited(
                    unpacked_path, request, notes, options.encoding, options.separator
                )
            return _read_binary(unpacked_path, file_format, request, notes, options)
    except OSError as error:
        raise FileError(f"The file cannot be opened: {error.strerror}. Check the path.") from error


def _detect_binary_format(path: Path) -> str | None:
    """Return the name of the file's format, or None for text. Refuse a format that is not read."""
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    for description, signature in _UNREADABLE_SIGNATURES.items():
        if re.match(signature, start):
            raise FileError(f"The file is {description}. Save the table as plain CSV or xlsx.")
    for file_format, signature in _FORMAT_SIGNATURES.items():
        if re.match(signature, start):
            return file_format
    return None


def _read_binary(
    path: Path,
    file_format: str,
    request: WantedColumns,
    notes: ReadingNotes,
    options: FormatOptions,
) -> Grid:
    """Call the reader of a binary format, and report its library's errors as a `FileError`."""
    try:
        if file_format == "xlsx":
            return read_workbook(path, request, notes, options.sheet)
        if file_format == "Parquet":
            return read_parquet(path, request, notes)
        return read_statistical_file(path, file_format, request, notes, options.encoding)
    except (MnarError, MemoryError):
        raise
    except Exception as error:
        # On a damaged file these libraries raise errors of many kinds, with no common base.
        raise FileError(
            f"The file cannot be read as {file_format} ({error}). Save it again, or as CSV."
        ) from error


@contextmanager
def _unpack(path: Path, notes: ReadingNotes) -> Iterator[Path]:
    """Yield `path` itself, or a private temporary copy of the one file that it packs."""
    with ExitStack() as stack:
        for _ in range(_MAX_PACKINGS):
            try:
                packed_file = _open_packed_file(path, stack)
                if packed_file is None:
                    break
                path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "table"
                _copy_within_limit(packed_file.stream, path)
            except _UNPACKING_ERRORS as error:
                raise FileError(
                    f"The file cannot be unpacked ({error}). It may be cut short, or have a "
                    "password. Unpack it yourself."
                ) from error
            notes.description["packed as"] = packed_file.packing
        yield path


def _open_packed_file(path: Path, stack: ExitStack) -> _PackedFile | None:
    """Open the file that `path` packs until `stack` closes, or return None if it packs none."""
    with path.open("rb") as file:
        start = file.read(_TAR_SIGNATURE_BYTES.stop)
    for packing, (signature, open_compressed) in _COMPRESSIONS.items():
        if re.match(signature, start):
            return _PackedFile(packing, stack.enter_context(open_compressed(path)))
    if start[_TAR_SIGNATURE_BYTES] in _TAR_SIGNATURES:
        tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        names = [member.name for member in tar if member.isfile()]
        stream = tar.extractfile(_select_only_member(names))
        return None if stream is None else _PackedFile("tar", stream)
    if start.startswith(_ZIP_START) and zipfile.is_zipfile(path):
        archive = stack.enter_context(zipfile.ZipFile(path))
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        if _WORKBOOK_MEMBERS.isdisjoint(names):
            return _PackedFile("zip", stack.enter_context(archive.open(_select_only_member(names))))
    return None


def _select_only_member(names: list[str]) -> str:
    """Return the name of an archive's one file, ignoring those that macOS hides in it."""
    visible = [
        name
        for name in names
        if not PurePosixPath(name).name.startswith(".") and "__MACOSX" not in name
    ]
    if len(visible) != 1:
        raise FileError(
            f"The archive must hold one table, but has {format_list(visible) or 'no file'}. Unpack "
            "it, and give the file that you want."
        )
    return visible[0]


def _copy_within_limit(stream: IO[bytes], target: Path) -> None:
    """Copy a stream to a file, and stop with an error once it exceeds the limit on size."""
    remedy = "Save fewer rows or columns."
    with target.open("wb") as file:
        for block in iter(lambda: stream.read(BYTES_PER_READ), b""):
            file.write(block)
            limits.require_within(file.tell(), limits.MAX_FILE_BYTES, "bytes unpacked", remedy)
