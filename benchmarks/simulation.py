"""Simulated studies a second, against a loop that generates in NumPy and fits with statsmodels.

The studies are generated from Example 1, with n = 1,000 and the best region for c1 = 0.3.
"""

import math
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special, stats
from statsmodels.discrete.discrete_model import Logit
from timing import make_row, time_calls

from bayes_mnar.model.region import Region
from bayes_mnar.numerics.workers import count_cores
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.simulation import simulate_power

# Example 1 with its best region for c1 = 0.3, which half of the studies have to enlarge.
C1, UPPER_BOUND = 0.3, 2.895


def simulate_with_statsmodels(replicates: int) -> float:
    """The power, as a careful user would simulate it without this package."""
    rng, statistics = np.random.default_rng(1), []
    for _ in range(replicates):
        x = rng.normal(0, 4, 1000)
        y = rng.normal(2 - 2 * x, 2)
        missing = rng.random(1000) < special.expit(-2 + 0.4 * x - 0.15 * y)
        n_recover = math.ceil(C1 * missing.sum())
        in_region = x <= max(UPPER_BOUND, np.sort(x[missing])[n_recover - 1])
        in_test = in_region & ~missing
        in_test[rng.choice(np.flatnonzero(in_region & missing), n_recover, replace=False)] = True
        terms, response = (
            np.column_stack([np.ones(1000), x, y])[in_test],
            missing[in_test].astype(float),
        )
        full_loglik, null_loglik = (
            Logit(response, columns).fit(disp=False).llf for columns in (terms, terms[:, :2])
        )
        statistics.append(2 * (full_loglik - null_loglik))
    return float(np.mean(np.array(statistics) > stats.chi2.isf(0.05, 1)))


def _measure_peak_megabytes(simulate: Callable[[int], object], replicates: int) -> float:
    tracemalloc.start()
    simulate(replicates)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def run(quick: bool) -> list[dict]:
    """Speed on one core and on two, and memory against the number of replicates."""
    truth, region = load_scenario("example1"), Region({"x": (None, UPPER_BOUND)})

    def make_simulator(workers: int) -> Callable[[int], object]:
        return lambda replicates: simulate_power(
            truth, region, c1=C1, replicates=replicates, seed=1, workers=workers, progress=False
        )

    n_ours, n_baseline = (10_000, 200) if quick else (30_000, 600)
    n_cores = min(count_cores(), 2)
    times = time_calls(
        partial(simulate_with_statsmodels, n_baseline),
        partial(make_simulator(1), n_ours),
        partial(make_simulator(n_cores), n_ours),
        rounds=3,
    )
    baseline_rate, serial_rate, parallel_rate = (
        n_baseline / times[0],
        n_ours / times[1],
        n_ours / times[2],
    )
    small_peak, large_peak = (
        _measure_peak_megabytes(make_simulator(1), replicates)
        for replicates in (n_ours // 10, n_ours)
    )
    return [
        make_row(
            "simulation on 1 core, against statsmodels",
            serial_rate,
            baseline_rate,
            "studies/s",
            ">= 30",
        ),
        make_row(
            f"simulation on {n_cores} cores, likewise",
            parallel_rate,
            baseline_rate,
            "studies/s",
            "toward 100",
        ),
        make_row(
            "simulation's memory, 10 times the studies", large_peak, small_peak, "MB", "<= 1.1"
        ),
    ]
