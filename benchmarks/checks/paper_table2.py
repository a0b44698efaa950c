"""The first two rows of the paper's Table 2, with its 100,000 generated studies a cell.

The exit status is 1 if the random row is missed by over 0.01, or if the optimal row falls short by
over three standard errors of the difference.
"""

import argparse
import sys

import numpy as np

from bayes_mnar.paper import published
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.simulation import power_curve


def main() -> int:
    """Print a row for each cell."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100_000)
    parser.add_argument("--workers", type=int)
    table = power_curve(load_scenario("example1"), seed=1, **vars(parser.parse_args())).to_frame()
    table["paper"] = published_power = np.array(published.OPTIMAL + published.RANDOM) / 1000
    difference, difference_se = (
        table["power"] - published_power,
        np.sqrt(table["power_se"] ** 2 + published_power * (1 - published_power) / 1e5),
    )
    table["holds"] = np.where(
        table["design"] == "random", difference.abs() <= 0.01, difference >= -3 * difference_se
    )
    columns = ["design", "c1", "power", "power_se", "paper", "enlarged", "failed", "holds"]
    print(table[columns].round(4).to_string(index=False))
    return 0 if table["holds"].all() else 1


if __name__ == "__main__":
    sys.exit(main())
