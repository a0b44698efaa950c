"""Predicted and simulated power of graded designs, and their Type I error.

The scenarios are the paper's Examples 1 to 4 and NLSY A and B, with c1 = 0.2 and 40,000 generated
studies a cell. In Examples 3 and 4 the test estimates two terms of psi from about 45 recovered
outcomes, so the chi-square approximation is rougher. The longer run of Example 4 on the validation
page pools 400,000 studies, from the seeds 0 to 9.

The exit status is 1 if the two powers differ by more than 0.015, or if the Type I error at the 5%
level lies outside 0.04 to 0.06.
"""

import argparse
import sys

import pandas as pd

from bayes_mnar.design import local_design
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.simulation import simulate_power

CASES = ("example1", "example2", "example3", "example4", "nlsy_a", "nlsy_b")


def main() -> int:
    """Print a row for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=40_000)
    parser.add_argument("--workers", type=int)
    options, rows = vars(parser.parse_args()), {}
    for seed, name in enumerate(CASES):
        truth = load_scenario(name)
        design = local_design(truth, c1=0.2, shape="graded")
        mnar, mar = (
            simulate_power(case, design, seed=seed, **options)
            for case in (truth, truth.replace(psi=0 * truth.psi))
        )
        rows[name] = {
            "predicted": design.power,
            "simulated": mnar.power,
            "se": mnar.power_se,
            "type I": mar.power,
            "type I se": mar.power_se,
            "contacted under MAR": mar.contacted,
            "failed": mnar.failed + mar.failed,
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    agrees = (table["simulated"] - table["predicted"]).abs() <= 0.015
    table["holds"] = agrees & table["type I"].between(0.04, 0.06)
    print(table.round(4).to_string())
    return 0 if table["holds"].all() else 1


if __name__ == "__main__":
    sys.exit(main())
