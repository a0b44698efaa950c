"""Running many independent tasks: on threads or a Dask client, with a progress bar and one seed."""

import os
import secrets
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from bayes_mnar.errors import MnarError
from bayes_mnar.limits import whole_number

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def resolve_seed(seed: int | None) -> int:
    """The seed that was given, or a fresh one that the result can record."""
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, least=0)


def stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Random numbers for one purpose, independent of every other use of the same seed.

    Users pass one seed to every step, and often generated their data with it too.
    """
    key = (*purpose.encode(), index)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def progress_bar(label: str, total: int | None, show: bool | None) -> Iterator[Callable[[], None]]:
    """Yield a function that advances a bar on standard error.

    With `show=None` the bar appears in a terminal or notebook, and not in a log.
    """
    console = Console(stderr=True)
    if show is None:
        show = console.is_terminal or (console.is_jupyter and _has_widgets())
    if not show:
        yield lambda: None
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    left = () if total is None else (TextColumn("left:"), TimeRemainingColumn())
    transient = console.is_terminal or console.is_jupyter
    with Progress(
        *columns, *left, console=console, transient=transient, redirect_stdout=False
    ) as bar:
        yield partial(bar.advance, bar.add_task(label, total=total))


def _has_widgets() -> bool:
    from importlib.util import find_spec

    return find_spec("ipywidgets") is not None


def run_tasks(
    task: Callable[[Item], Outcome],
    items: Iterable[Item],
    *,
    workers: int | None = None,
    client: Any = None,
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
    count = cores() if workers is None else whole_number("workers", workers, most=1024)
    if count == 1:
        yield from map(task, items)
        return
    with ThreadPoolExecutor(count) as pool:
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
