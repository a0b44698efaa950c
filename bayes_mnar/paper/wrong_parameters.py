"""The paper's Table 2: the power in Example 1 of designs that were made for wrong parameters.

One row is added to the paper's: that of the robust design, which needs no guess of them.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from bayes_mnar.design import local_design, robust_design
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.paper import published
from bayes_mnar.paper.examples import RANDOM_RECOVERY, Scheme, Settings
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.parameter_draws.scenario import Scenario

_COLUMNS = [
    "case",
    "design",
    "c1",
    "power",
    "power_se",
    "paper",
    "replicates",
    "failed",
    "enlarged",
    "rule",
]
# The robust row has one generated stage-one study for so many replicates, within these limits.
_REPLICATES_PER_STUDY = 500
_MIN_STUDIES = 3
_MAX_STUDIES = 50


class _PublishedRow(NamedTuple):
    """A row of the paper's table: its two labels, its design, and its published powers."""

    case: str
    design_name: str
    scheme: Scheme
    powers: published.Row


def simulate_table_2(settings: Settings) -> pd.DataFrame:
    """Simulate the power of designs made for the true parameters, for wrong ones, and for none."""
    truth = load_scenario("example1")
    tables = []
    for row in _list_published_rows(truth):
        table = settings.simulate_case(row.case, truth, {row.design_name: row.scheme})
        table["paper"] = [published.get_value(row.powers, c1) for c1 in settings.c1]
        tables.append(table)
    tables.append(_simulate_robust_row(truth, settings))
    return pd.concat(tables)[_COLUMNS].reset_index(drop=True)


def _list_published_rows(truth: Scenario) -> list[_PublishedRow]:
    """Return the 18 rows that the paper has."""
    optimal = partial(local_design, truth)
    rows = [
        _PublishedRow("true parameters", "optimal", optimal, published.OPTIMAL),
        _PublishedRow("no parameters", "random", RANDOM_RECOVERY["random"], published.RANDOM),
    ]
    for lam_and_psi, powers in published.WRONG_MECHANISM.items():
        scheme = partial(local_design, truth.replace(lam=lam_and_psi[:2], psi=lam_and_psi[2:]))
        rows.append(_PublishedRow("wrong mechanism", str(lam_and_psi), scheme, powers))
    for beta, powers in published.WRONG_REGRESSION.items():
        scheme = partial(local_design, truth.replace(beta=beta))
        rows.append(_PublishedRow("wrong regression", str(beta), scheme, powers))
    return rows


def _simulate_robust_row(truth: Scenario, settings: Settings) -> pd.DataFrame:
    """Return at each c1 the mean true power of robust designs under the default priors.

    Each design is made from the posterior of one generated stage-one study, and gets an equal
    share of the replicates.
    """
    from bayes_mnar.bayes import fit

    n_studies = min(max(settings.replicates // _REPLICATES_PER_STUDY, _MIN_STUDIES), _MAX_STUDIES)
    replicates_per_study = math.ceil(settings.replicates / n_studies)
    seeds = make_rng(settings.seed, "stage one").integers(2**32, size=n_studies).tolist()
    tables = []
    for seed in seeds:
        data, _complete_data = truth.generate(seed=seed)
        posterior = fit(truth.model, data, seed=seed, progress=False)
        schemes = {"robust": partial(robust_design, posterior, progress=False)}
        study_settings = replace(settings, replicates=replicates_per_study, seed=seed)
        tables.append(study_settings.simulate_case("stage-one data", truth, schemes))

    # The spread between studies holds both the choice of the region and the Monte Carlo error.
    by_c1 = pd.concat(tables).groupby(["case", "design", "c1"], as_index=False)
    row = by_c1.agg(
        power=("power", "mean"),
        power_se=("power", "sem"),
        replicates=("replicates", "sum"),
        failed=("failed", "sum"),
        enlarged=("enlarged", "mean"),
    )
    # From a few studies it can come out below the Monte Carlo error alone.
    binomial_se = (row["power"] * (1 - row["power"]) / row["replicates"]) ** 0.5
    row["power_se"] = row["power_se"].clip(lower=binomial_se)
    return row.assign(rule=f"a region from each of {n_studies} studies")
