"""Writing a file so that a crash leaves either the earlier file or the new one, whole.

The new content goes to a hidden scratch file, which takes the target's name once it is on disk.
"""

import os
import re
import stat
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from filelock import FileLock, Timeout

from bayes_mnar.aliases import FilePath
from bayes_mnar.errors import FileError

_PROTECTED_INPUTS: ContextVar[tuple[Path, ...]] = ContextVar("inputs", default=())
_SCRATCH_NAME = re.compile(r"\..+\.[0-9a-f]{8}\.part")
"""The name of a scratch file, such as .plan.json.1a2b3c4d.part."""
_PLAN_START = b'{\n"format":"bayes-mnar plan"'
"""The first bytes of every plan's file."""
_LOCK_MODE = 0o666
"""Colleagues who share a folder must all be able to take its locks."""
_WAIT_SECONDS = 600


@contextmanager
def protect_inputs(inputs: Iterable[Path]) -> Iterator[None]:
    """Refuse to replace these files within the block, by whatever name or link they are reached."""
    token = _PROTECTED_INPUTS.set(tuple(path.expanduser() for path in inputs))
    try:
        yield
    finally:
        _PROTECTED_INPUTS.reset(token)


def refuse_existing(path: Path, *, overwrite: bool) -> None:
    """Refuse an output path that is a protected input, a folder, or a file not to be overwritten.

    Commands call this before they do any work.
    """
    path = path.expanduser()
    for source in _PROTECTED_INPUTS.get():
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
            "overwrite=True to replace it."
        )


@contextmanager
def lock_file(path: Path) -> Iterator[None]:
    """Hold this file's lock within the block, so that other threads and programs wait for it.

    The system frees the lock of a program that is killed. A thread may take its own lock again.
    """
    target = Path(os.path.realpath(path.expanduser()))
    lock = FileLock(target.with_name(f".{target.stem}.lock"), mode=_LOCK_MODE, is_singleton=True)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=_WAIT_SECONDS)
    except Timeout:
        raise FileError(
            f"Another program has been using {path} for {_WAIT_SECONDS // 60} minutes, so nothing "
            "was changed. Try again when it has ended."
        ) from None
    except OSError as error:
        raise _explain_failure(path, error) from error
    try:
        yield
    finally:
        lock.release()


def _explain_failure(path: Path, error: OSError) -> FileError:
    """Return the error for a file that the system would not write."""
    return FileError(
        f"{path} could not be written ({error.strerror or error}). "
        "Check the folder, its permissions and its free space."
    )


@contextmanager
def _claim_scratch_file(scratch: Path) -> Iterator[None]:
    """Mark a scratch file as in use within the block, and remove it afterwards.

    If another writer has claimed it, this raises `Timeout`, which is an `OSError`.
    """
    lock = FileLock(f"{scratch}.lock", timeout=0, mode=_LOCK_MODE)
    lock.acquire()
    try:
        yield
    finally:
        scratch.unlink(missing_ok=True)
        lock.release()
        with suppress(OSError):
            os.unlink(lock.lock_file)


def _remove_abandoned(folder: Path) -> None:
    """Remove the scratch files of programs that were killed while they wrote."""
    for scratch in folder.glob(".*.part"):
        if _SCRATCH_NAME.fullmatch(scratch.name):
            with suppress(OSError), _claim_scratch_file(scratch):
                pass  # Giving up the claim removes the file.


def _refuse_plan(target: Path) -> None:
    """Refuse to replace a file that is a plan."""
    with target.open("rb") as file:
        if file.read(len(_PLAN_START)) == _PLAN_START:
            raise FileError(f"{target} is a plan, and was left as it is. Choose another name.")


@contextmanager
def replace_atomically(path: FilePath, *, overwrite: bool, is_plan: bool = False) -> Iterator[Path]:
    """Yield a scratch path, and give it the name `path` once it is safely on disk.

    Only a plan may replace a plan. A symbolic link is followed, so that no second copy arises.
    """
    refuse_existing(Path(path), overwrite=overwrite)
    target = Path(os.path.realpath(Path(path).expanduser()))
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    claim = ExitStack()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.is_file() and not is_plan:
            _refuse_plan(target)
        _remove_abandoned(target.parent)
        claim.enter_context(_claim_scratch_file(scratch))
        earlier_stat = target.stat() if target.exists() else None
        if earlier_stat:
            scratch.touch(0o600)  # Private from its first byte, as the earlier file may be.
        yield scratch
        with open(scratch, "rb+") as stream:
            os.fsync(stream.fileno())
        if earlier_stat:
            _copy_permissions(scratch, earlier_stat)
        if overwrite:
            os.replace(scratch, target)
        else:
            _publish_new(scratch, target)
    except OSError as error:
        raise _explain_failure(Path(path), error) from error
    finally:
        claim.close()


def _copy_permissions(scratch: Path, earlier_stat: os.stat_result) -> None:
    """Let nobody read the new file who could not read the one that it replaces."""
    mode = stat.S_IMODE(earlier_stat.st_mode)
    if scratch.stat().st_gid != earlier_stat.st_gid:
        try:
            os.chown(scratch, -1, earlier_stat.st_gid)
        except PermissionError:
            mode &= ~stat.S_IRWXG  # What was granted to one group must not pass to another.
    scratch.chmod(mode)


def _publish_new(scratch: Path, target: Path) -> None:
    """Give the scratch file the name `target`, and refuse if that name exists by now."""
    try:
        # Unlike a rename, a link fails if another process has taken the name meanwhile.
        os.link(scratch, target)
    except OSError:
        refuse_existing(target, overwrite=False)
        os.replace(scratch, target)  # A file system without hard links.


def write_bytes(path: FilePath, content: bytes, *, overwrite: bool) -> Path:
    """Write `content` to `path` atomically, and return the path."""
    with replace_atomically(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(content)
    return Path(path).expanduser()
