"""One thread at a time in PyMC, PyTensor and ArviZ, which keep their settings in global state."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_LOCK = threading.RLock()


@contextmanager
def pymc_session() -> Iterator[None]:
    """Import, build or compile inside this, and the user's settings are as before afterwards.

    These libraries change a setting and restore it later. On two threads at once, each would
    restore the other's change for good.
    """
    with _LOCK, warnings.catch_warnings():
        # ArviZ 0.23 announces its next generation once a day.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        yield
