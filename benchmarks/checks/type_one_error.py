"""Type I error of optimal regions, for each link, scenario and answer rate.

Each design is optimal for an MNAR example, and is applied to 20,000 generated studies of that
example with psi = 0. Scenario 1 (z = y) uses Example 1 and its probit and cloglog versions.
Scenario 2 (z = y, xy) uses Example 3, scaled to each link. c1 is 0.1, 0.3 or 0.5, and in a fourth
case it is 0.3 and 30% of the contacts do not answer.

The exit status is 1 if a rate at the 5% level lies outside 0.04 to 0.06.
"""

import argparse
import sys

import pandas as pd

from bayes_mnar.design import local_design
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.parameter_draws.scenario import Scenario
from bayes_mnar.simulation import simulate_power

FOLLOW_UPS = ((0.1, 1.0), (0.3, 1.0), (0.5, 1.0), (0.3, 0.7))


def load_example(scenario: int, link: str) -> Scenario:
    """Example 1 for Scenario 1, and for Scenario 2 Example 3 on the link's own scale."""
    if scenario == 1:
        return load_scenario("example1" if link == "logit" else f"example1_{link}")
    logit = load_scenario("example3")
    model = SelectionModel(logit.model.formula, logit.model.missingness, link)
    return logit.replace(model=model, lam=logit.lam * model.g.scale, psi=logit.psi * model.g.scale)


def main() -> int:
    """Print a row for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20_000)
    parser.add_argument("--workers", type=int)
    options, rows = vars(parser.parse_args()), []
    for scenario in (1, 2):
        for link in ("logit", "probit", "cloglog"):
            assumed = load_example(scenario, link)
            truth = assumed.replace(psi=0 * assumed.psi)
            for c1, answer_rate in FOLLOW_UPS:
                design = local_design(assumed, c1=c1)
                simulation = simulate_power(
                    truth, design, answer_rate=answer_rate, seed=len(rows), **options
                )
                case = {"scenario": scenario, "link": link, "c1": c1, "answering": answer_rate}
                metrics = {
                    "error": simulation.power,
                    "se": simulation.power_se,
                    "failed": simulation.failed,
                }
                rows.append(case | {"contacted": simulation.contacted} | metrics)
    table = pd.DataFrame(rows)
    table["holds"] = table["error"].between(0.04, 0.06)
    print(table.round(4).to_string(index=False))
    return 0 if table["holds"].all() else 1


if __name__ == "__main__":
    sys.exit(main())
