"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.compiled import Floats
from bayes_mnar.data.columns import covariate_frame
from bayes_mnar.data.sample_design import SampleDesign
from bayes_mnar.display import Result
from bayes_mnar.errors import MnarError
from bayes_mnar.inference.double_sampling import DoubleSample
from bayes_mnar.inference.estimators import regression
from bayes_mnar.inference.targets import Target
from bayes_mnar.model.basis import require_independent
from bayes_mnar.model.terms import require_finite


class Analysis(NamedTuple):
    """The results from one data set, under the names that statsmodels gives them."""

    params: Any
    bse: Any
    df_resid: Any = np.inf


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Result):
    """Analyses of imputed data sets, combined."""

    table: pd.DataFrame
    count: int
    level: float
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return f"Pooled over {self.count} imputed data sets, with {100 * self.level:g}% intervals"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        share = self.table["missing_information"].max()
        more = f" About {100 * share:.0f} data sets would make the intervals steady."
        return f"Up to {share:.0%} of the information is missing." + more * bool(
            self.count < 100 * share
        )


def analyse(
    target: Target, data: pd.DataFrame, outcomes: Iterable[Floats], design: SampleDesign | None
) -> Iterator[Analysis]:
    """The target's estimates from each complete set of `outcomes`."""
    frame = covariate_frame(data, target.model)
    basis, ones = target.basis(frame), np.ones(len(frame))
    terms, names = basis(frame), basis.names if target.model.covariates else ("mean",)
    require_finite(terms, names, data.index, "Use a transform that is defined for every row.")
    require_independent(terms, names, "the formula")
    for raw in outcomes:
        y, weights = target.model.to_response(raw), ones if design is None else design.weights
        require_finite(y[None], (target.model.response,), data.index, "Pool the outcome as it is.")
        sample = DoubleSample(y, ones < 0, ones, weights, ones, terms[:0])
        found, _ = regression(sample, design, terms, target.logistic, 0.95)
        yield Analysis(pd.Series(found.estimate, list(names)), found.se, found.freedom)


def pooled(results: Iterable[Any], level: float, notes: tuple[str, ...]) -> Pooled:
    """Combine one result from each data set."""
    analyses = [_read(result) for result in results]
    estimates, count = pd.DataFrame([pd.Series(a.params) for a in analyses]), len(analyses)
    if estimates.isna().any(axis=None):
        raise MnarError("The analyses give gaps or different terms. Make each give the same ones.")
    within = np.mean([np.atleast_1d(np.asarray(a.bse, float)) ** 2 for a in analyses], axis=0)
    between = (1 + 1 / count) * estimates.var().to_numpy()
    share = np.clip(between / np.maximum(within + between, 1e-300), 1e-9, 1 - 1e-9)
    complete = np.minimum(np.mean([a.df_resid for a in analyses], axis=0), 1e9)
    observed = complete * (complete + 1) / (complete + 3) * (1 - share)
    freedom, se = 1 / (share**2 / (count - 1) + 1 / observed), np.sqrt(within + between)
    half, mean = special.stdtrit(freedom, (1 + level) / 2) * se, estimates.mean()
    table = {"estimate": mean, "se": se, "low": mean - half, "high": mean + half, "df": freedom}
    table["missing_information"] = share + (1 - share) * 2 / (freedom + 3)
    return Pooled(pd.DataFrame(table), count, level, notes)


def _read(result: Any) -> Analysis:
    if hasattr(result, "params") and hasattr(result, "bse"):
        return Analysis(result.params, result.bse, getattr(result, "df_resid", np.inf))
    if isinstance(result, tuple | list) and len(result) == 2:
        return Analysis(*result)
    raise MnarError(
        "The analysis must return a fitted statsmodels model, or the pair (estimates, standard "
        f"errors), not a {type(result).__name__}."
    )
