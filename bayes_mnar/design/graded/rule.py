"""A graded rule: a recovery probability r(x) for any covariates, under the logit link.

The optimum spends where one more recovered unit gains the most for its cost. So r(x) brings each
unit's marginal gain, divided by its price, down to a common level. A rule stores that gain and
that level, and so can find the rate of a unit that the search never saw.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mnar.data.columns import read_covariate_frame
from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.design.budget import Budget, ValuesByRow
from bayes_mnar.design.graded.allocation import MarginalGain, NodeTable
from bayes_mnar.design.points import can_merge_rows
from bayes_mnar.model.region import Rule
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws

_ROWS_PER_CHUNK = 2048
_DRAWS_PER_CHUNK = 16
"""Rates are found a chunk of rows at a time. With fewer draws than this, a chunk has more rows."""
_MAX_NEWTON_STEPS = 100
_RELATIVE_TOLERANCE = 1e-5
_NEGLIGIBLE_RATE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class GradedRule(Rule):
    """The rate r(x), as the solution of the optimality condition at any x."""

    draws: Draws
    """The draws that the search used."""
    weights: Floats
    """Their probabilities."""
    gain: MarginalGain
    level: float
    """The common value of (price / g)^(1/2), where g is the marginal gain."""
    budget: Budget
    floor: float = 0.0
    """The lowest rate."""
    gap: float = 0.0
    """The duality gap: no rule beats this one by more than this share, on these draws."""

    @property
    def by_covariates(self) -> bool:
        """Whether rows with equal covariates have equal rates."""
        return can_merge_rows(self.draws, self.budget)

    def rate(self, data: pd.DataFrame) -> Floats:
        """Return the probability with which each row of `data` is contacted if it is missing.

        The rates of the rows that the rule was designed for are computed only once.
        """
        positions = self._locate_design_rows(data)
        if positions is None:
            frame = self._read_covariates(data)
            positions = self._locate_design_rows(frame.set_axis(data.index))
            if positions is None:
                return self._compute_rates(frame, data.index)

        known_rates = self._rates_of_design_rows
        is_new = np.isnan(known_rates[positions])
        if is_new.any():
            # Under the rows' own index, whatever is known row by row can be looked up.
            new_rows = self.draws.covariates.reference.take(positions[is_new])
            known_rates[positions[is_new]] = self._compute_rates(new_rows, data.index[is_new])
        return known_rates[positions]

    def _locate_design_rows(self, frame: pd.DataFrame) -> Integers | None:
        """Return the positions of `frame` among the design's own rows, or None for other rows."""
        rows = self.draws.covariates
        return rows.locate(frame) if isinstance(rows, EmpiricalCovariates) else None

    @cached_property
    def _rates_of_design_rows(self) -> Floats:
        """The rates of the design's own rows, with NaN where they have not been computed yet."""
        return np.full(len(self.draws.covariates.reference), np.nan)

    def _read_covariates(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return the checked columns of `data` on which the rates depend."""
        return read_covariate_frame(data, self.draws.model)

    def _build_table(self, units: Units, answer_rates: Floats) -> NodeTable:
        """Return the table from which the marginal gains of `units` are computed."""
        return NodeTable(self.draws, units, self.weights, answer_rates)

    def _compute_rates(self, frame: pd.DataFrame, labels: pd.Index) -> Floats:
        """Compute the rate of each row of covariates, in chunks. Errors name rows by `labels`."""
        costs = self.budget.compute_costs(frame)
        answer_rates = self.budget.compute_answer_rates(frame)
        chunk_size = _ROWS_PER_CHUNK * max(_DRAWS_PER_CHUNK // len(self.draws), 1)
        rates = np.empty(len(frame))
        for start in range(0, len(frame), chunk_size):
            chunk = slice(start, start + chunk_size)
            units = self.draws.build_units(frame.iloc[chunk])
            units.require_finite(labels[chunk], "Use rows for which the model is defined.")
            rates[chunk] = self._solve_for_rates(units, costs[chunk], answer_rates[chunk])
        return rates

    def _solve_for_rates(self, units: Units, costs: Floats, answer_rates: Floats) -> Floats:
        """Solve ``g(r)^(-1/2) = level / price^(1/2)`` within [floor, 1], by Newton's method."""
        table = self._build_table(units, answer_rates)
        compute_tangent = self.gain(table)
        target_height = self.level / np.sqrt(table.missing_probability * costs)
        rates = np.full(len(units), self.floor)
        for _ in range(_MAX_NEWTON_STEPS):
            previous_rates = rates
            tangent = compute_tangent(rates)
            step = (target_height - tangent.height) / tangent.slope
            rates = np.clip(rates + step, self.floor, 1.0)
            if (np.abs(rates - previous_rates) <= _RELATIVE_TOLERANCE * rates).all():
                break
        return np.where(rates < _NEGLIGIBLE_RATE, self.floor, rates)

    def __repr__(self) -> str:
        return "graded design"

    __str__ = __repr__


@dataclass(frozen=True, eq=False, repr=False)
class RecordedRule(Rule):
    """The selection probabilities that a plan gave to the rows of its study."""

    probabilities: ValuesByRow

    def rate(self, data: pd.DataFrame) -> Floats:
        """Look up the selection probability of each row of `data`."""
        return self.probabilities(data)
