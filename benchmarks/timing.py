"""Helpers that time several functions side by side."""

import time
from collections.abc import Callable

import numpy as np


def time_calls(*contenders: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each function's median time. They alternate, after a run that compiles and fills caches."""
    times = np.empty((rounds + 1, len(contenders)))
    for round_times in times:
        for index, contender in enumerate(contenders):
            start = time.perf_counter()
            contender()
            round_times[index] = time.perf_counter() - start
    return np.median(times[1:], axis=0).tolist()


def make_row(benchmark: str, ours: float, baseline: float, unit: str, target: str) -> dict:
    """One line of the table."""
    metrics = {"ours": ours, "baseline": baseline, "unit": unit, "ratio": ours / baseline}
    return {"benchmark": benchmark, **metrics, "target": target}
