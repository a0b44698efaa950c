"""The paper's examples: the generated ones of Sections 3.2, 5.1 and 5.2, and that of Section 6.

What every part of the reproduction shares.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.design import local_design
from bayes_mnar.errors import DataError
from bayes_mnar.frames import require_columns
from bayes_mnar.model.region import Region
from bayes_mnar.paper import published
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.parameter_draws.resampled import Resampled
from bayes_mnar.simulation import InvalidScheme, PowerCurve, power_curve
from bayes_mnar.simulation.curve import TENTHS

RANDOM = {"random": Region({})}


@dataclass(frozen=True, eq=False)
class Settings:
    """How much to simulate, and where."""

    replicates: int
    seed: int
    workers: int | None = None
    client: Any = None
    nlsy: Mapping[str, Resampled] | None = None
    """Mechanisms A and B on the user's own rows."""
    c1: tuple[float, ...] = TENTHS

    def curve(self, truth: Any, designs: Mapping[str, Any]) -> PowerCurve:
        """The designs at every c1."""
        return power_curve(
            truth,
            self.c1,
            designs,
            replicates=self.replicates,
            seed=self.seed,
            workers=self.workers,
            client=self.client,
            progress=False,
        )

    def table(self, case: str, truth: Any, designs: Mapping[str, Any]) -> pd.DataFrame:
        """The curve's table, with a first column that names the truth."""
        table = self.curve(truth, designs).to_frame()
        table.insert(0, "case", case)
        return table


def algorithms(truth: Any, *numbers: Literal[1, 2]) -> dict[str, Any]:
    """For each algorithm, under the paper's name for it, its design as a function of c1."""
    variant = "b" if truth.model.g.is_logit else "a"
    return {f"Algorithm {n}{variant}": partial(local_design, truth, algorithm=n) for n in numbers}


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


_SCENARIOS = {"Scenario A": "nlsy_a", "Scenario B": "nlsy_b"}


def on_own_rows(data: pd.DataFrame) -> dict[str, Resampled]:
    """The paper's mechanisms, imposed on the complete cases of `data`."""
    require_columns(data, ["x", "y"], "nlsy_rows (x: log family income, y: the score)")
    complete = data.loc[~(columns.blanks(data["x"]) | columns.blanks(data["y"])), ["x", "y"]]
    truths = {}
    for case, name in _SCENARIOS.items():
        fitted = load_scenario(name)
        truths[case] = truth = Resampled(fitted.model, complete, fitted.lam, fitted.psi)
        if not 0.02 < truth.p_missing < 0.98:
            raise DataError(
                f"The mechanism of {case} would hide {truth.p_missing:.1%} of nlsy_rows. It is "
                "made for x as the natural log of income in dollars, near 10, and y near 100."
            )
    return truths


def _truths(settings: Settings) -> Mapping[str, Any]:
    if settings.nlsy:
        return settings.nlsy
    return {case: load_scenario(name) for case, name in _SCENARIOS.items()}


def _source(settings: Settings) -> str:
    return "your rows, resampled" if settings.nlsy else "generated from the paper's fitted model"


def power(settings: Settings) -> pd.DataFrame:
    """The optimal design against random recovery."""
    tables = [
        settings.table(case, truth, algorithms(truth, 2) | RANDOM)
        for case, truth in _truths(settings).items()
    ]
    return pd.concat(tables, ignore_index=True).assign(source=_source(settings))


def endpoints(settings: Settings) -> pd.DataFrame:
    """The interval of Algorithm 2b at each c1, with the covariate's extreme quantiles."""
    rows = []
    for case, truth in _truths(settings).items():
        first, last = np.quantile(truth.draws.covariates.points(2**15)["x"], [0.001, 0.999])
        for c1 in settings.c1:
            low, high = local_design(truth, c1=c1, algorithm=2).region.bounds["x"]
            ends = {"low": low, "high": high, "quantile_0.1%": first, "quantile_99.9%": last}
            rows.append({"case": case, "c1": c1} | ends)
    return pd.DataFrame(rows).assign(source=_source(settings))
