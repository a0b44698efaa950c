"""The paper's Table 2, with one more row: the robust design from stage-one data."""

import math
from dataclasses import replace
from functools import partial

import pandas as pd

from bayes_mnar.design import local_design, robust_design
from bayes_mnar.paper import published
from bayes_mnar.paper.settings import RANDOM, Settings
from bayes_mnar.sources.model_file import load_scenario
from bayes_mnar.sources.scenario import Scenario
from bayes_mnar.workers import stream

_COLUMNS = ["case", "design", "c1", "power", "power_se", "paper", "replicates", "failed"]


def table_2(settings: Settings) -> pd.DataFrame:
    """Power in Example 1 of designs made for the true parameters, for wrong ones, and for none."""
    truth = load_scenario("example1")
    table = pd.concat([papers_rows(truth, settings), robust_row(truth, settings)])
    return table[[*_COLUMNS, "enlarged", "rule"]].reset_index(drop=True)


def papers_rows(truth: Scenario, settings: Settings) -> pd.DataFrame:
    """The 18 rows that the paper has, each with its published power."""
    rows = [
        ("true parameters", "optimal", partial(local_design, truth), published.OPTIMAL),
        ("no parameters", "random", RANDOM["random"], published.RANDOM),
    ]
    for values, row in published.WRONG_MECHANISM.items():
        guess = truth.replace(lam=values[:2], psi=values[2:])
        rows.append(("wrong mechanism", str(values), partial(local_design, guess), row))
    for values, row in published.WRONG_REGRESSION.items():
        guess = truth.replace(beta=values)
        rows.append(("wrong regression", str(values), partial(local_design, guess), row))
    return pd.concat(
        settings.table(case, truth, {name: design}).assign(
            paper=[published.cell(row, c1) for c1 in settings.c1]
        )
        for case, name, design, row in rows
    )


def robust_row(truth: Scenario, settings: Settings) -> pd.DataFrame:
    """The mean true power of designs that saw one generated study each, and default priors."""
    from bayes_mnar.bayes import fit

    count = min(max(settings.replicates // 500, 3), 50)
    tables = []
    for seed in stream(settings.seed, "stage one").integers(2**32, size=count).tolist():
        posterior = fit(truth.model, truth.generate(seed=seed)[0], seed=seed, progress=False)
        share = replace(settings, replicates=math.ceil(settings.replicates / count), seed=seed)
        designs = {"robust": partial(robust_design, posterior, progress=False)}
        tables.append(share.table("stage-one data", truth, designs))
    # The spread between studies holds both the choice of the region and the Monte Carlo error.
    row = (
        pd.concat(tables)
        .groupby(["case", "design", "c1"], as_index=False)
        .agg(
            power=("power", "mean"),
            power_se=("power", "sem"),
            replicates=("replicates", "sum"),
            failed=("failed", "sum"),
            enlarged=("enlarged", "mean"),
        )
    )
    # From a few studies it can come out below the Monte Carlo error alone.
    binomial = (row["power"] * (1 - row["power"]) / row["replicates"]) ** 0.5
    row["power_se"] = row["power_se"].clip(lower=binomial)
    return row.assign(rule=f"a region from each of {count} studies")
