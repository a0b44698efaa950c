"""The paper's Section 6: a maths score y against log family income x, under two mechanisms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.design import local_design
from bayes_mnar.errors import DataError
from bayes_mnar.frames import require_columns
from bayes_mnar.paper.settings import RANDOM, Settings, algorithms
from bayes_mnar.sources.model_file import load_scenario
from bayes_mnar.sources.resampled import Resampled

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
