"""`auto_plan`'s time on every outcome with real missingness, and in units on the slowest tenth.

The unit is PyMC's warm time for the respondents' normal regression on the same rows.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import pandas as pd
from outcomes import outcomes
from planning import in_units

import bayes_mnar as bm


def planner(outcome):
    return lambda: bm.auto_plan(outcome.data, outcome.formula, n_recover=outcome.contacts, seed=1)


def once(outcome):
    start = time.perf_counter()
    planner(outcome)()
    return time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="where the sources that are files lie")
    every = list(outcomes(folder=parser.parse_args().folder))
    warnings.simplefilter("ignore", bm.MnarWarning)
    once(every[0])  # It compiles.
    times = pd.Series(map(once, every))
    print(f"{len(times)} outcomes: median {times.median():.2f} s, 90% {times.quantile(0.9):.2f} s")
    rows = []
    for own in (every[at] for at in times.nlargest(len(times) // 10 + 1).index):
        step = {f"{own.name} in {own.source}": (planner(own), "<= 3")}
        rows += in_units(own.formula, own.data, step, rounds=1)
    table = pd.DataFrame(rows).sort_values("ratio")
    print(table.round(2).to_string(index=False), table["ratio"].describe().round(2), sep="\n")
