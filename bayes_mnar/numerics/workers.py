"""Running many independent tasks: on threads or a Dask client, with a progress bar and one seed."""

import os
import secrets
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from bayes_mnar.errors import MnarError
from bayes_mnar.limits import require_whole_number

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def resolve_seed(seed: int | None) -> int:
    """The seed that was given, or a fresh one that the result can record."""
    return secrets.randbits(32) if seed is None else require_whole_number("seed", seed, minimum=0)


def make_rng(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Random numbers for one purpose, independent of every other use of the same seed.

    Users pass one seed to every step, and often generated their data with it too.
    """
    key = (*purpose.encode(), index)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def count_cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _OneBlasThread:
    """While anyone is inside, BLAS keeps to the thread that calls it.

    Our matrices are thin and our own threads use the cores, so BLAS's would only spin.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._limits = threading.Lock(), 0, None

    @cached_property
    def _libraries(self) -> Any:
        import scipy.linalg  # noqa: F401  It brings a BLAS of its own.
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            self._limits = self._limits if self._inside else self._libraries.limit(limits=1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside and self._limits is not None:
                self._limits.restore_original_limits()


one_blas_thread = _OneBlasThread()


class Advance(Protocol):
    """Moves a progress bar on, and may tell it that at least `ahead` steps are still to come."""

    def __call__(self, steps: float = 1.0, ahead: float = 0.0) -> None: ...


def ignore_progress(steps: float = 1.0, ahead: float = 0.0) -> None:
    """`Advance` where there is no bar."""


@contextmanager
def progress_bar(label: str, total: float, show: bool | None) -> Iterator[Advance]:
    """Surround a long call, and yield a function that advances its bar on standard error.

    With `show=None` the bar appears in a terminal or notebook, and not in a log. The time left
    rests on `total`, which may be a guess: it grows if the steps outrun it.
    """
    console = Console(stderr=True)
    if show is None:
        show = console.is_terminal or (console.is_jupyter and _has_widgets())
    if not show:
        with one_blas_thread:
            yield ignore_progress
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    left = TextColumn("left:"), TimeRemainingColumn()
    transient = console.is_terminal or console.is_jupyter
    bar = Progress(
        *columns,
        *left,
        console=console,
        transient=transient,
        redirect_stdout=False,
        speed_estimate_period=3600,
    )
    with one_blas_thread, bar:
        task = bar.add_task(label, total=total)
        bar.advance(task, 0)  # The speed is measured from here.

        def advance(steps: float = 1.0, ahead: float = 0.0) -> None:
            nonlocal total
            if (least := bar.tasks[0].completed + steps + ahead) > total:
                bar.tasks[0].total = total = 1.05 * least
            bar.advance(task, steps)

        yield advance


def _has_widgets() -> bool:
    from importlib.util import find_spec

    return find_spec("ipywidgets") is not None


class DaskClient(Protocol):
    """What is used of a `dask.distributed.Client`. Dask is optional, so it is not imported."""

    def submit(self, function: Callable[..., object], /, *arguments: object, pure: bool) -> Any:
        """Start a call on a worker, and return its future."""

    def nthreads(self) -> dict[str, int]:
        """Return each worker's number of threads."""


def run_tasks(
    task: Callable[[Item], Outcome],
    items: Iterable[Item],
    *,
    workers: int | None = None,
    client: DaskClient | None = None,
) -> Iterator[Outcome]:
    """Yield `task(item)` in the order of `items`, with only a few tasks in flight.

    The heavy loops release the GIL, so threads use every core, and scripts need no
    `__main__` guard under any start method.
    """
    if client is not None:
        if not (hasattr(client, "submit") and hasattr(client, "scatter")):
            raise MnarError("client must be a dask.distributed.Client, or left out.")
        # The task holds the model and perhaps a study's rows: send it once, not with every item.
        shared = client.submit(_constant, _Opaque(task), pure=False)
        submit = partial(client.submit, _call, shared, pure=False)
        width = max(sum(client.nthreads().values()), 1)
        yield from _in_order(lambda item: submit(_Opaque(item)), items, 4 * width)
        return
    count = (
        count_cores() if workers is None else require_whole_number("workers", workers, maximum=1024)
    )
    if count == 1:
        yield from map(task, items)
        return
    # A new thread would not inherit the caller's `np.errstate`.
    as_here = partial(np.seterr, **np.geterr())
    with one_blas_thread, ThreadPoolExecutor(count, initializer=as_here) as pool:
        yield from _in_order(lambda item: pool.submit(task, item), items, 2 * count)


def _in_order(submit: Callable[[Any], Any], items: Iterable[Any], window: int) -> Iterator[Any]:
    pending: deque[Any] = deque()
    for item in items:
        pending.append(submit(item))
        if len(pending) >= window:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class _Opaque:
    """Keeps Dask from taking a tuple or dataclass apart in search of its own collections."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _constant(value: _Opaque) -> _Opaque:
    return value


def _call(task: _Opaque, item: _Opaque) -> Any:
    return task.value(item.value)
