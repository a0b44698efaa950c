"""Compressed and zipped tables."""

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
from bayes_mnar.errors import FileError, listing
from bayes_mnar.files.grid import Notes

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
            f"The archive must hold one table, but has {listing(shown) or 'no file'}. Unpack it, "
            "and give the file that is meant."
        )
    return shown[0]


def _copy(stream: IO[bytes], target: Path) -> None:
    with target.open("wb") as file:
        while block := stream.read(1 << 20):
            file.write(block)
            remedy = "Save fewer rows or columns."
            limits.require_within(file.tell(), limits.FILE_BYTES, "bytes unpacked", remedy)
