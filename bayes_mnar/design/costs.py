"""A money budget, with what it costs to follow up each unit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Floats
from bayes_mnar.data.covariates import Rows
from bayes_mnar.design.budget import Budget
from bayes_mnar.errors import DesignError, listing
from bayes_mnar.sources.draws import Draws


@dataclass(frozen=True, eq=False)
class RowCosts:
    """A cost for each of the rows `frame`, looked up by position."""

    frame: pd.DataFrame
    values: Floats

    def __call__(self, rows: pd.DataFrame) -> Floats:
        at = self.frame.index.get_indexer(rows.index)
        same = (at >= 0).all() and all(
            np.array_equal(np.asarray(column)[at], np.asarray(rows[name]))
            for name, column in self.frame.items()
        )
        if not same:
            raise DesignError(
                "The design's costs belong to the rows that it was made for, and these are other "
                "rows or in another order. Use the same data, or "
                "give `cost` as a function of the covariates."
            )
        return self.values[at]


@dataclass(frozen=True, eq=False)
class CostFunction:
    """Costs that the user computes from the covariates."""

    function: Callable[[pd.DataFrame], Any]

    def __call__(self, rows: pd.DataFrame) -> Floats:
        return _positive(self.function(rows.copy()), rows.index)


def budget_of(c1: Any, n_recover: Any, money: Any, cost: Any, draws: Draws) -> Budget:
    """The budget that these arguments state."""
    if money is None and cost is None:
        return Budget.of(c1, n_recover)
    if money is None or cost is None or c1 is not None or n_recover is not None:
        raise DesignError(
            "A money budget needs both `money` and `cost`, and neither c1 nor n_recover."
        )
    if isinstance(money, bool) or not isinstance(money, Real) or not 0 < float(money) < math.inf:
        raise DesignError(f"money must be a positive number, not {money!r}.")
    if callable(cost):
        return Budget(money=float(money), cost=CostFunction(cost))
    if not isinstance(draws.covariates, Rows):
        raise DesignError(
            "The covariates are distributions, so give `cost` as a function of a data frame of "
            "them, such as lambda rows: 20 + 5 * (rows['x'] > 0)."
        )
    frame, study = draws.covariates.reference, draws.study
    if study is not None and isinstance(cost, pd.Series) and cost.index.is_unique:
        absent = ~study.labels.isin(cost.index)
        if absent.any():
            raise DesignError(
                f"`cost` is matched to the data by its index, which lacks rows "
                f"{listing(study.labels[absent])}. Pass a column of the data, such as data['cost']."
            )
        cost = cost.reindex(study.labels)
    elif study is not None and np.size(cost) == len(study) + study.dropped:
        cost = np.asarray(cost)[study.positions]
    labels = frame.index if study is None else study.labels
    return Budget(money=float(money), cost=RowCosts(frame, _positive(cost, labels)))


def _positive(given: Any, labels: pd.Index) -> Floats:
    try:
        values = np.array(np.broadcast_to(np.asarray(given, dtype=float), len(labels)))
    except (TypeError, ValueError) as error:
        raise DesignError(
            f"cost needs one number for each of the {len(labels):,} rows, such as data['cost']."
        ) from error
    bad = ~(np.isfinite(values) & (values > 0))
    if bad.any():
        raise DesignError(
            f"The cost is not a positive number in rows {listing(labels[bad])}. Respondents need "
            "one too: what following them up would have cost."
        )
    return values
