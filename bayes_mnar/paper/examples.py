"""The paper's generated examples: its Sections 3.2, 5.1 and 5.2."""

from dataclasses import replace

import pandas as pd

from bayes_mnar.design import local_design
from bayes_mnar.paper import published
from bayes_mnar.paper.settings import RANDOM, Settings, algorithms
from bayes_mnar.simulation import InvalidScheme
from bayes_mnar.sources.model_file import load_scenario

_UNTHINNED = {"random, c2 = 1": InvalidScheme("unthinned")}


def type_one_error(settings: Settings) -> pd.DataFrame:
    """The three schemes under MAR, tested as in each of the two scenarios."""
    schemes = RANDOM | {f"{kind} x": InvalidScheme(kind) for kind in ("highest", "lowest")}
    tables = [
        settings.table(f"Scenario {number}", load_scenario(f"mar_scenario{number}"), schemes)
        for number in (1, 2)
    ]
    table = pd.concat(tables, ignore_index=True)
    table = table.drop(columns=table.filter(regex="^(bias|mse)").columns)
    return table.rename(columns={"power": "type_one_error", "power_se": "type_one_error_se"})


def example(number: int, settings: Settings) -> pd.DataFrame:
    """Power and MSE under each algorithm that applies, and under random recovery."""
    truth = load_scenario(f"example{number}")
    designs = algorithms(truth, *((1, 2) if len(truth.psi) == 1 else (1,)))
    return settings.table(f"Example {number}", truth, designs | RANDOM)


def examples_3_and_4(settings: Settings) -> pd.DataFrame:
    """Power where z holds an interaction."""
    return pd.concat([example(number, settings) for number in (3, 4)], ignore_index=True)


def probit(settings: Settings) -> pd.DataFrame:
    """Power under the probit mechanism, beside that under the logit one which it mimics."""
    truth = load_scenario("example1_probit")
    tables = [
        settings.table("probit", truth, algorithms(truth, 2) | RANDOM | _UNTHINNED),
        settings.table("logit", load_scenario("example1"), RANDOM),
    ]
    return pd.concat(tables, ignore_index=True)


def table_1(settings: Settings) -> pd.DataFrame:
    """Mean probit estimates without the c2 subsample.

    The paper states psi = -0.09, but its last row is that of -0.085, so both are run.
    """
    rows, stated = [], load_scenario("example1_probit")
    # The table is about the estimates' limits, so fewer and larger studies keep small-sample bias
    # out of it.
    fewer = replace(settings, replicates=max(settings.replicates // 20, 2))
    for psi in (-0.09, -0.085):
        truth = stated.replace(psi=[psi], n=20 * stated.n)
        for (_, c1), found in fewer.curve(truth, _UNTHINNED).simulations.items():
            for (parameter, term), values in found.estimates.iterrows():
                rows.append(
                    {
                        "true_psi": psi,
                        "term": term,
                        "c1": c1,
                        "true_value": getattr(truth, parameter)[term],
                        "estimate": values["mean"],
                        "estimate_se": values["mean_se"],
                        "paper": published.cell(published.TABLE_1[term], c1),
                        "n": truth.n,
                        "replicates": found.replicates,
                    }
                )
    return pd.DataFrame(rows)


def regions(settings: Settings) -> pd.DataFrame:
    """The rectangles of Algorithm 1b in Example 2."""
    rows, truth = [], load_scenario("example2")
    for c1 in (0.2, 0.9):
        design = local_design(truth, c1=c1)
        row = {"c1": c1, "noncentrality": design.noncentrality}
        for name, (low, high) in design.region.bounds.items():
            row |= {f"{name}_low": low, f"{name}_high": high}
        rows.append(row)
    return pd.DataFrame(rows)
