"""The paper's examples: the generated ones of Sections 3.2, 5.1 and 5.2, and that of Section 6.

Each function computes the table of one section of `reproduce`, from the shared `Settings`.
Table 2 has a file of its own, `wrong_parameters`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.design import Design, local_design
from bayes_mnar.errors import DataError
from bayes_mnar.frames import require_columns
from bayes_mnar.model.region import Region
from bayes_mnar.numerics.workers import DaskClient
from bayes_mnar.paper import published
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.parameter_draws.resampled import Resampled
from bayes_mnar.parameter_draws.scenario import Scenario
from bayes_mnar.simulation import InvalidScheme, PowerCurve, power_curve
from bayes_mnar.simulation.curve import DEFAULT_C1_GRID

Scheme = Region | InvalidScheme | Callable[[float], Design]
"""A way to choose the follow-up: a fixed region or scheme, or a design as a function of c1."""

RANDOM_RECOVERY: dict[str, Scheme] = {"random": Region({})}
_WITHOUT_SUBSAMPLE: dict[str, Scheme] = {"random, c2 = 1": InvalidScheme("unthinned")}
_NLSY_SCENARIOS = {"Scenario A": "nlsy_a", "Scenario B": "nlsy_b"}
_TABLE_1_ENLARGEMENT = 20
"""Table 1 is about the estimates' limits. Studies so many times larger, and fewer, keep
small-sample bias out of it."""
_N_QUANTILE_POINTS = 2**15


@dataclass(frozen=True, eq=False)
class Settings:
    """How much to simulate, and where."""

    replicates: int
    seed: int
    workers: int | None = None
    client: DaskClient | None = None
    nlsy: Mapping[str, Resampled] | None = None
    """Mechanisms A and B on the user's own rows, if any were given."""
    c1: tuple[float, ...] = DEFAULT_C1_GRID
    """The shares of the missing units at which each scheme is simulated."""

    def simulate_curve(
        self, truth: Scenario | Resampled, schemes: Mapping[str, Scheme]
    ) -> PowerCurve:
        """Simulate each scheme at every c1."""
        return power_curve(
            truth,
            self.c1,
            schemes,
            replicates=self.replicates,
            seed=self.seed,
            workers=self.workers,
            client=self.client,
            progress=False,
        )

    def simulate_case(
        self, case: str, truth: Scenario | Resampled, schemes: Mapping[str, Scheme]
    ) -> pd.DataFrame:
        """Return the table of `simulate_curve`, with the name `case` in a first column."""
        table = self.simulate_curve(truth, schemes).to_frame()
        table.insert(0, "case", case)
        return table


def _make_local_schemes(
    truth: Scenario | Resampled, *algorithms: Literal[1, 2]
) -> dict[str, Scheme]:
    """Return each algorithm's design as a function of c1, under the paper's name for it."""
    variant = "b" if truth.model.g.is_logit else "a"
    return {
        f"Algorithm {algorithm}{variant}": partial(local_design, truth, algorithm=algorithm)
        for algorithm in algorithms
    }


def simulate_type_one_error(settings: Settings) -> pd.DataFrame:
    """Simulate the rejection rate in the two MAR scenarios, under three recovery schemes."""
    schemes = {
        **RANDOM_RECOVERY,
        "highest x": InvalidScheme("highest"),
        "lowest x": InvalidScheme("lowest"),
    }
    tables = []
    for number in (1, 2):
        truth = load_scenario(f"mar_scenario{number}")
        tables.append(settings.simulate_case(f"Scenario {number}", truth, schemes))
    table = pd.concat(tables, ignore_index=True)
    table = table.drop(columns=table.filter(regex="^(bias|mse)").columns)
    return table.rename(columns={"power": "type_one_error", "power_se": "type_one_error_se"})


def simulate_example(number: int, settings: Settings) -> pd.DataFrame:
    """Simulate one example's power and MSE, under the algorithms and under random recovery."""
    truth = load_scenario(f"example{number}")
    if len(truth.psi) == 1:
        schemes = _make_local_schemes(truth, 1, 2)
    else:
        schemes = _make_local_schemes(truth, 1)  # Algorithm 2 is for a scalar psi.
    return settings.simulate_case(f"Example {number}", truth, schemes | RANDOM_RECOVERY)


def simulate_examples_3_and_4(settings: Settings) -> pd.DataFrame:
    """Simulate the power in the two examples whose z holds an interaction."""
    return pd.concat([simulate_example(number, settings) for number in (3, 4)], ignore_index=True)


def simulate_probit(settings: Settings) -> pd.DataFrame:
    """Simulate the power under the probit mechanism, and under the logit one which it mimics."""
    truth = load_scenario("example1_probit")
    schemes = _make_local_schemes(truth, 2) | RANDOM_RECOVERY | _WITHOUT_SUBSAMPLE
    tables = [
        settings.simulate_case("probit", truth, schemes),
        settings.simulate_case("logit", load_scenario("example1"), RANDOM_RECOVERY),
    ]
    return pd.concat(tables, ignore_index=True)


def simulate_table_1(settings: Settings) -> pd.DataFrame:
    """Simulate the mean probit estimates without the c2 subsample, beside the published ones.

    The paper states psi = -0.09, but its last row is that of -0.085, so both are run.
    """
    scenario = load_scenario("example1_probit")
    settings = replace(settings, replicates=max(settings.replicates // _TABLE_1_ENLARGEMENT, 2))
    rows = []
    for psi in (-0.09, -0.085):
        truth = scenario.replace(psi=[psi], n=_TABLE_1_ENLARGEMENT * scenario.n)
        curve = settings.simulate_curve(truth, _WITHOUT_SUBSAMPLE)
        for (_scheme, c1), simulation in curve.simulations.items():
            for (parameter, term), summary in simulation.estimates.iterrows():
                rows.append(
                    {
                        "true_psi": psi,
                        "term": term,
                        "c1": c1,
                        "true_value": getattr(truth, parameter)[term],
                        "estimate": summary["mean"],
                        "estimate_se": summary["mean_se"],
                        "paper": published.get_value(published.TABLE_1[term], c1),
                        "n": truth.n,
                        "replicates": simulation.replicates,
                    }
                )
    return pd.DataFrame(rows)


def find_example_2_regions(settings: Settings) -> pd.DataFrame:
    """Find the rectangles of Algorithm 1b in Example 2. They need none of the `settings`."""
    truth = load_scenario("example2")
    rows = []
    for c1 in (0.2, 0.9):
        design = local_design(truth, c1=c1)
        row = {"c1": c1, "noncentrality": design.noncentrality}
        for covariate, (low, high) in design.region.bounds.items():
            row[f"{covariate}_low"] = low
            row[f"{covariate}_high"] = high
        rows.append(row)
    return pd.DataFrame(rows)


def impose_nlsy_mechanisms(data: pd.DataFrame) -> dict[str, Resampled]:
    """Impose the paper's NLSY mechanisms A and B on the complete cases of the user's `data`.

    A mechanism that hides almost no rows, or almost all, shows that x or y is on another scale.
    """
    require_columns(data, ["x", "y"], "nlsy_rows (x: log family income, y: the score)")
    is_incomplete = columns.mark_blanks(data["x"]) | columns.mark_blanks(data["y"])
    complete_cases = data.loc[~is_incomplete, ["x", "y"]]
    truths = {}
    for case, scenario_name in _NLSY_SCENARIOS.items():
        scenario = load_scenario(scenario_name)
        truth = Resampled(scenario.model, complete_cases, scenario.lam, scenario.psi)
        if not 0.02 < truth.p_missing < 0.98:
            raise DataError(
                f"The mechanism of {case} would make {truth.p_missing:.1%} of the outcomes in "
                "nlsy_rows= missing. Give x as the natural log of income in dollars, near 10, and "
                "y as a score near 100."
            )
        truths[case] = truth
    return truths


def simulate_nlsy_power(settings: Settings) -> pd.DataFrame:
    """Simulate the power of Algorithm 2b and of random recovery in NLSY scenarios A and B."""
    tables = [
        settings.simulate_case(case, truth, _make_local_schemes(truth, 2) | RANDOM_RECOVERY)
        for case, truth in _load_nlsy_truths(settings).items()
    ]
    return pd.concat(tables, ignore_index=True).assign(source=_describe_nlsy_source(settings))


def find_nlsy_intervals(settings: Settings) -> pd.DataFrame:
    """Find the interval of Algorithm 2b at each c1, beside the covariate's extreme quantiles."""
    rows = []
    for case, truth in _load_nlsy_truths(settings).items():
        x = truth.draws.covariates.select_points(_N_QUANTILE_POINTS)["x"]
        low_quantile, high_quantile = np.quantile(x, [0.001, 0.999])
        for c1 in settings.c1:
            low, high = local_design(truth, c1=c1, algorithm=2).region.bounds["x"]
            rows.append(
                {
                    "case": case,
                    "c1": c1,
                    "low": low,
                    "high": high,
                    "quantile_0.1%": low_quantile,
                    "quantile_99.9%": high_quantile,
                }
            )
    return pd.DataFrame(rows).assign(source=_describe_nlsy_source(settings))


def _load_nlsy_truths(settings: Settings) -> Mapping[str, Scenario | Resampled]:
    """Return scenarios A and B: on the user's own rows if any, or as the paper fitted them."""
    if settings.nlsy:
        return settings.nlsy
    return {case: load_scenario(name) for case, name in _NLSY_SCENARIOS.items()}


def _describe_nlsy_source(settings: Settings) -> str:
    return "your rows, resampled" if settings.nlsy else "generated from the paper's fitted model"
