"""Writing a file so that a crash leaves either the earlier file or the new one, whole."""

import os
import stat
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from bayes_mnar.errors import FileError

_INPUTS: ContextVar[tuple[Path, ...]] = ContextVar("inputs", default=())


@contextmanager
def protecting(inputs: Iterable[Path]) -> Iterator[None]:
    """Meanwhile, refuse to replace these files, by whatever name or link they are reached."""
    token = _INPUTS.set(tuple(path.expanduser() for path in inputs))
    try:
        yield
    finally:
        _INPUTS.reset(token)


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Stop before any work is done if `path` is taken."""
    path = path.expanduser()
    for source in _INPUTS.get():
        with suppress(OSError):  # One of the two does not exist.
            if source.samefile(os.path.realpath(path)):
                raise FileError(
                    f"{path} is the input {source} of this command, and was left as it is. Choose "
                    "another name for the output."
                )
    if path.is_dir():
        raise FileError(f"{path} is a folder. Give the name of a file.")
    if not overwrite and os.path.lexists(path):
        raise FileError(
            f"{path} already exists and was left as it is. Choose another name, or pass "
            "overwrite=True (--overwrite) to replace it."
        )


@contextmanager
def replacing(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path, and give it the name `path` once it is safely on disk."""
    target = Path(path).expanduser()
    refuse_existing(target, overwrite)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        earlier = target.stat() if target.exists() else None
        if earlier:
            scratch.touch(0o600)  # Private from its first byte, as the earlier file may be.
        yield scratch
        with open(scratch, "rb+") as stream:
            os.fsync(stream.fileno())
        if earlier:
            _take_permissions(scratch, earlier)
        if overwrite:
            os.replace(scratch, target)
        else:
            _publish_new(scratch, target)
    except OSError as error:
        raise FileError(
            f"{target} could not be written ({error.strerror or error}). "
            "Check the folder, its permissions and its free space."
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def _take_permissions(scratch: Path, earlier: os.stat_result) -> None:
    """Let nobody read the new file who could not read the one that it replaces."""
    mode = stat.S_IMODE(earlier.st_mode)
    if scratch.stat().st_gid != earlier.st_gid:
        try:
            os.chown(scratch, -1, earlier.st_gid)
        except PermissionError:
            mode &= ~stat.S_IRWXG  # What was granted to one group must not pass to another.
    scratch.chmod(mode)


def _publish_new(scratch: Path, target: Path) -> None:
    try:
        # Unlike a rename, a link fails if another process has taken the name meanwhile.
        os.link(scratch, target)
    except OSError:
        refuse_existing(target, overwrite=False)
        os.replace(scratch, target)  # A file system without hard links.


def write_bytes(path: str | os.PathLike[str], content: bytes, overwrite: bool) -> Path:
    """Write `content` to `path` atomically."""
    with replacing(path, overwrite) as scratch:
        scratch.write_bytes(content)
    return Path(path).expanduser()
