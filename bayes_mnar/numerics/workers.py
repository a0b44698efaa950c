"""Running many independent tasks: on threads or a Dask client, with a progress bar and one seed."""

import os
import secrets
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np

from bayes_mnar.errors import MnarError
from bayes_mnar.limits import require_whole_number

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Output = TypeVar("Output")

_MAX_WORKERS = 1024
_PENDING_PER_THREAD = 2
_PENDING_PER_DASK_THREAD = 4
_TOTAL_HEADROOM = 1.05
"""A bar whose total proves too small gets this multiple of the steps known to be needed."""


def resolve_seed(seed: int | None) -> int:
    """Return the seed that was given, or a fresh one that the result can record."""
    return secrets.randbits(32) if seed is None else require_whole_number("seed", seed, minimum=0)


def make_rng(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Return a generator for one purpose, independent of every other use of the same seed.

    Users pass one seed to every step, and often generated their data with it too.
    """
    key = (*purpose.encode(), index)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def count_cores() -> int:
    """Return how many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _OneBlasThread:
    """A context manager that limits BLAS to one thread. Uses may nest, or overlap across threads.

    Our matrices are thin and our own threads use the cores, so BLAS's would only spin.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._limits = None

    @cached_property
    def _libraries(self) -> "ThreadpoolController":
        """The BLAS libraries of NumPy and SciPy."""
        import scipy.linalg  # noqa: F401  It brings a BLAS of its own.
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_users:
                self._limits = self._libraries.limit(limits=1)
            self._n_users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_users -= 1
            if not self._n_users and self._limits is not None:
                self._limits.restore_original_limits()


one_blas_thread = _OneBlasThread()


class Advance(Protocol):
    """A function that reports progress."""

    def __call__(self, steps: float = 1.0, ahead: float = 0.0) -> None:
        """Move the bar on by `steps`, and tell it that at least `ahead` are still to come."""


def ignore_progress(steps: float = 1.0, ahead: float = 0.0) -> None:
    """Do nothing. This is the `Advance` where there is no bar."""


@contextmanager
def progress_bar(label: str, total: float, *, show: bool | None) -> Iterator[Advance]:
    """Surround a long call, and yield a function that advances its bar on standard error.

    With `show=None` the bar appears in a terminal or notebook, and not in a log. The time left
    rests on `total`, which may be a guess: it grows if the steps outrun it. With or without a
    bar, BLAS is limited to one thread meanwhile.
    """
    # Imported here, since the commands after a follow-up show no progress.
    import rich.progress
    from rich.console import Console

    console = Console(stderr=True)
    if show is None:
        show = console.is_terminal or (console.is_jupyter and _has_widgets())
    if not show:
        with one_blas_thread:
            yield ignore_progress
        return
    bar = rich.progress.Progress(
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("left:"),
        rich.progress.TimeRemainingColumn(),
        console=console,
        transient=console.is_terminal or console.is_jupyter,
        redirect_stdout=False,
        speed_estimate_period=3600,
    )
    with one_blas_thread, bar:
        task = bar.add_task(label, total=total)
        bar.advance(task, 0)  # The speed is measured from here.

        def advance(steps: float = 1.0, ahead: float = 0.0) -> None:
            nonlocal total
            min_total = bar.tasks[0].completed + steps + ahead
            if min_total > total:
                total = _TOTAL_HEADROOM * min_total
                bar.tasks[0].total = total
            bar.advance(task, steps)

        yield advance


def _has_widgets() -> bool:
    """Return whether ipywidgets is installed, which a bar in a notebook needs."""
    from importlib.util import find_spec

    return find_spec("ipywidgets") is not None


class DaskClient(Protocol):
    """What is used of a `dask.distributed.Client`. Dask is optional, so it is not imported."""

    def submit(self, function: Callable[..., object], /, *arguments: object, pure: bool) -> Any:
        """Start a call on a worker, and return its future."""

    def nthreads(self) -> dict[str, int]:
        """Return each worker's number of threads."""


def run_tasks(
    task: Callable[[Item], Output],
    items: Iterable[Item],
    *,
    workers: int | None = None,
    client: DaskClient | None = None,
) -> Iterator[Output]:
    """Yield `task(item)` in the order of `items`, with only a few tasks in flight.

    The tasks run on the Dask `client` if there is one, and else on `workers` threads, by default
    one for each core. The heavy loops release the GIL, so threads use every core, and scripts need
    no `__main__` guard under any start method.
    """
    if client is not None:
        yield from _run_on_cluster(task, items, client)
        return
    if workers is None:
        n_threads = count_cores()
    else:
        n_threads = require_whole_number("workers", workers, maximum=_MAX_WORKERS)
    if n_threads == 1:
        yield from map(task, items)
        return
    # A new thread would not inherit the caller's `np.errstate`.
    copy_error_state = partial(np.seterr, **np.geterr())
    with one_blas_thread, ThreadPoolExecutor(n_threads, initializer=copy_error_state) as pool:
        max_pending = _PENDING_PER_THREAD * n_threads
        yield from _collect_in_order(lambda item: pool.submit(task, item), items, max_pending)


def _run_on_cluster(
    task: Callable[[Item], Output], items: Iterable[Item], client: DaskClient
) -> Iterator[Output]:
    """Yield `task(item)` in the order of `items`, from the workers of a Dask client."""
    if not (hasattr(client, "submit") and hasattr(client, "scatter")):
        raise MnarError("client must be a dask.distributed.Client, or left out.")
    # The task holds the model and perhaps a study's rows: send it once, not with every item.
    remote_task = client.submit(_return_unchanged, _Opaque(task), pure=False)
    submit = partial(client.submit, _apply_task, remote_task, pure=False)
    n_threads = max(sum(client.nthreads().values()), 1)
    max_pending = _PENDING_PER_DASK_THREAD * n_threads
    yield from _collect_in_order(lambda item: submit(_Opaque(item)), items, max_pending)


def _collect_in_order(
    submit: Callable[[Item], Future[Output]], items: Iterable[Item], max_pending: int
) -> Iterator[Output]:
    """Submit the items and yield their results in order, with at most `max_pending` waiting."""
    pending: deque[Future[Output]] = deque()
    for item in items:
        pending.append(submit(item))
        if len(pending) >= max_pending:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class _Opaque(Generic[Item]):
    """A wrapper that keeps Dask from taking a tuple or dataclass apart to look for collections."""

    def __init__(self, value: Item) -> None:
        self.value = value


def _return_unchanged(value: _Opaque[Item]) -> _Opaque[Item]:
    """Return the argument. Submitting this leaves the value on the cluster, as a future."""
    return value


def _apply_task(task: _Opaque[Callable[[Item], Output]], item: _Opaque[Item]) -> Output:
    """Unwrap a task and its item on a Dask worker, and run it."""
    return task.value(item.value)
