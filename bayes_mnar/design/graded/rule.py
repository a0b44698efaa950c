"""A graded rule: a recovery probability r(x) for any covariates, under the logit link.

The optimum spends where one more recovered unit gains the most for its cost. So r(x) brings each
unit's marginal gain, divided by its price, down to a common level.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mnar.data.columns import covariate_frame
from bayes_mnar.data.covariates import Rows
from bayes_mnar.design.budget import Budget, ByRow
from bayes_mnar.design.graded.allocation import MarginalGain, NodeTable
from bayes_mnar.design.points import by_covariates
from bayes_mnar.model.region import Rule
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws

_CHUNK = 2048
NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class GradedRule(Rule):
    """r(x), as the solution of the optimality condition at any x."""

    draws: Draws
    weights: Floats
    gain: MarginalGain
    level: float
    """The common value of (price / g)^(1/2)."""
    budget: Budget
    floor: float = 0.0
    gap: float = 0.0
    """The duality gap: no rule beats this one by more than this share, on these draws."""

    @property
    def by_covariates(self) -> bool:
        """Whether rows with equal covariates have equal rates."""
        return by_covariates(self.draws, self.budget)

    def rate(self, data: pd.DataFrame) -> Floats:
        """The probability with which each row of `data` is recovered if it is missing."""
        rows = self.draws.covariates
        at = rows.locate(data) if isinstance(rows, Rows) else None
        if at is None:
            frame = self._covariates_of(data)
            at = rows.locate(frame.set_axis(data.index)) if isinstance(rows, Rows) else None
            if at is None:
                return self._rates(frame, data.index)
        # Under the rows' own index, whatever is known row by row can be looked up.
        if len(new := at[np.isnan(self._of_own_rows[at])]):
            labels = data.index[np.isnan(self._of_own_rows[at])]
            self._of_own_rows[new] = self._rates(rows.reference.take(new), labels)
        return self._of_own_rows[at]

    def _covariates_of(self, data: pd.DataFrame) -> pd.DataFrame:
        return covariate_frame(data, self.draws.model)

    def _table(self, units: Units, answering: Floats) -> NodeTable:
        return NodeTable(self.draws, units, self.weights, answering)

    @cached_property
    def _of_own_rows(self) -> Floats:
        """The rates that have been found so far."""
        return np.full(len(self.draws.covariates.reference), np.nan)

    def _rates(self, frame: pd.DataFrame, labels: pd.Index) -> Floats:
        cost, answering = self.budget.costs(frame), self.budget.answering(frame)
        out, step = np.empty(len(frame)), _CHUNK * max(16 // len(self.draws), 1)
        for start in range(0, len(frame), step):
            part = slice(start, start + step)
            units = self.draws.units_at(frame.iloc[part])
            units.require_finite(labels[part], "Use rows for which the model is defined.")
            out[part] = self._solve(units, cost[part], answering[part])
        return out

    def _solve(self, units: Units, cost: Floats, answering: Floats) -> Floats:
        table = self._table(units, answering)
        tangent = self.gain(table)
        wanted, r = self.level / np.sqrt(table.missing * cost), np.full(len(units), self.floor)
        for _ in range(100):
            height, slope = tangent(r)
            r, before = np.clip(r + (wanted - height) / slope, self.floor, 1.0), r
            if (np.abs(r - before) <= 1e-5 * r).all():
                break
        return np.where(r < NEGLIGIBLE, self.floor, r)

    def __repr__(self) -> str:
        return "graded chances of contact"

    __str__ = __repr__


@dataclass(frozen=True, eq=False, repr=False)
class RecordedRule(Rule):
    """The chances that a plan gave to the rows of its study."""

    chances: ByRow

    def rate(self, data: pd.DataFrame) -> Floats:
        return self.chances(data)
