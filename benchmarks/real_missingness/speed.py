"""The time of `auto_plan` on every outcome with real missingness.

The slowest tenth are timed once more, in units of PyMC's warm time for the respondents' normal
regression on the same rows. Each of those figures rests on one timing. A plan is slow mainly if the
lack-of-fit check adds terms to the missingness model over many rounds.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import pandas as pd
from outcomes import load_outcomes
from planning import time_against_pymc

import bayes_mnar as bm


def make_planner(outcome):
    return lambda: bm.auto_plan(outcome.data, outcome.formula, n_recover=outcome.contacts, seed=1)


def time_one_plan(outcome):
    start = time.perf_counter()
    make_planner(outcome)()
    return time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="the folder with the CSV sources")
    all_outcomes = list(load_outcomes(folder=parser.parse_args().folder))
    warnings.simplefilter("ignore", bm.MnarWarning)
    time_one_plan(all_outcomes[0])  # It compiles.
    times = pd.Series(map(time_one_plan, all_outcomes))
    print(f"{len(times)} outcomes: median {times.median():.2f} s, 90% {times.quantile(0.9):.2f} s")
    rows = []
    for slow_outcome in (
        all_outcomes[index] for index in times.nlargest(len(times) // 10 + 1).index
    ):
        step = {
            f"{slow_outcome.name} in {slow_outcome.source}": (make_planner(slow_outcome), "<= 3")
        }
        rows += time_against_pymc(slow_outcome.formula, slow_outcome.data, step, rounds=1)
    table = pd.DataFrame(rows).sort_values("ratio")
    print(table.round(2).to_string(index=False), table["ratio"].describe().round(2), sep="\n")
