"""Simulated studies a second, against a loop that generates in NumPy and fits with statsmodels."""

import math
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special, stats
from statsmodels.discrete.discrete_model import Logit
from timing import row, seconds

from bayes_mnar.model.region import Region
from bayes_mnar.numerics.workers import count_cores
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.simulation import simulate_power

# Example 1 with its best region for c1 = 0.3, which half of the studies have to enlarge.
C1, EDGE = 0.3, 2.895


def statsmodels_loop(replicates: int) -> float:
    """The power, as a careful user would simulate it without this package."""
    rng, statistics = np.random.default_rng(1), []
    for _ in range(replicates):
        x = rng.normal(0, 4, 1000)
        y = rng.normal(2 - 2 * x, 2)
        missing = rng.random(1000) < special.expit(-2 + 0.4 * x - 0.15 * y)
        count = math.ceil(C1 * missing.sum())
        inside = x <= max(EDGE, np.sort(x[missing])[count - 1])
        used = inside & ~missing
        used[rng.choice(np.flatnonzero(inside & missing), count, replace=False)] = True
        terms, response = np.column_stack([np.ones(1000), x, y])[used], missing[used].astype(float)
        full, null = (Logit(response, part).fit(disp=False).llf for part in (terms, terms[:, :2]))
        statistics.append(2 * (full - null))
    return float(np.mean(np.array(statistics) > stats.chi2.isf(0.05, 1)))


def _peak_megabytes(simulate: Callable[[int], object], replicates: int) -> float:
    tracemalloc.start()
    simulate(replicates)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def run(quick: bool) -> list[dict]:
    """Speed on one core and on two, and memory against the number of replicates."""
    truth, region = load_scenario("example1"), Region({"x": (None, EDGE)})

    def ours(workers: int) -> Callable[[int], object]:
        return lambda count: simulate_power(
            truth, region, c1=C1, replicates=count, seed=1, workers=workers, progress=False
        )

    many, few = (10_000, 200) if quick else (30_000, 600)
    both = min(count_cores(), 2)
    times = seconds(
        partial(statsmodels_loop, few), partial(ours(1), many), partial(ours(both), many), rounds=3
    )
    loop, one, two = few / times[0], many / times[1], many / times[2]
    small, large = (_peak_megabytes(ours(1), count) for count in (many // 10, many))
    return [
        row("simulation on 1 core, against statsmodels", one, loop, "studies/s", ">= 30"),
        row(f"simulation on {both} cores, likewise", two, loop, "studies/s", "toward 100"),
        row("simulation's memory, 10 times the studies", large, small, "MB", "<= 1.1"),
    ]
