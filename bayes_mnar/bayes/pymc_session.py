"""One thread at a time in PyMC, PyTensor and ArviZ, which keep their settings in global state."""

import atexit
import os
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_LOCK = threading.RLock()


@contextmanager
def pymc_session() -> Iterator[None]:
    """Import, build or compile inside this, and the user's settings are as before afterwards.

    These libraries change a setting and restore it later. On two threads at once, each would
    restore the other's change for good.
    """
    with _LOCK, warnings.catch_warnings():
        _provide_cache_folders()
        # ArviZ 0.23 announces its next generation once a day.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        yield


@cache
def _provide_cache_folders() -> None:
    """Lend PyTensor and ArviZ a temporary folder if the home folder cannot be written to."""
    home = os.path.expanduser("~")
    if os.path.isdir(home) and os.access(home, os.W_OK):
        return
    folder = tempfile.mkdtemp(prefix="bayes-mnar-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ.setdefault("XDG_CACHE_HOME", folder)
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in flags:
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")
