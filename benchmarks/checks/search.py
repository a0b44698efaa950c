"""The search for a region against enumeration, on generated problems of every link and criterion.

Half of the problems have one normal covariate, whose intervals are enumerated on a grid that
reaches far into both tails. The others have up to three tied or categorical covariates. Each search
is also compared with the narrower searches over every subset of its covariates. The search is a
heuristic, and only problems this small can be enumerated.
"""

import argparse
import sys
import warnings
from itertools import combinations
from pathlib import Path

import pandas as pd

import bayes_mnar as bm
from bayes_mnar.design.objective import CRITERIA

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from exhaustive import (
    compute_shortfall,
    find_best_cuboid,
    make_continuous_problem,
    make_rival_scenarios,
    make_small_problem,
)


def measure_shortfalls(seed: int) -> dict[str, object]:
    """How far the search falls short of enumeration, and of the best narrower search."""
    truth, c1 = (make_continuous_problem, make_small_problem)[seed % 2](seed // 2)
    criterion = CRITERIA[seed // 2 % len(CRITERIA)]
    source, names = make_rival_scenarios(truth, seed), truth.model.covariates
    design = bm.robust_design(source, c1, criterion=criterion)
    subsets = [
        list(subset) for size in range(1, len(names)) for subset in combinations(names, size)
    ]
    narrower_designs = [
        bm.robust_design(source, c1, criterion=criterion, covariates=subset) for subset in subsets
    ]
    return {
        "criterion": criterion,
        "of enumeration": compute_shortfall(design, find_best_cuboid(design)),
        "of a narrower search": max(
            (compute_shortfall(design, rival.region) for rival in narrower_designs), default=0
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=280)
    warnings.simplefilter("ignore", bm.MnarWarning)
    shortfalls = pd.DataFrame(map(measure_shortfalls, range(parser.parse_args().problems)))
    print(f"The largest shortfall over {len(shortfalls)} problems, as a share of the criterion:")
    print(shortfalls.groupby("criterion").max().map("{:.3%}".format))
    print("Problems more than 0.1% short:", (shortfalls.iloc[:, 1:] > 1e-3).sum().to_dict())
    print(shortfalls[shortfalls.iloc[:, 1:].max(axis=1) > 1e-3])


if __name__ == "__main__":
    main()
