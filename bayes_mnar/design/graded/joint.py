"""One graded rule for several outcomes. Their objectives add up, and so do their marginal gains.

Each class here extends its counterpart for one outcome. The draws of all outcomes stand end to
end, as in `design.pooled`. The budget goes to the units that may be contacted, so a unit's price
rests on Pr(contactable | x), and not on any one outcome's Pr(M = 1 | x).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.data.columns import read_covariate_frame
from bayes_mnar.design.estimate_objective import (
    EstimateVariance,
    NeymanAllocation,
    VarianceAllocation,
    VarianceGain,
)
from bayes_mnar.design.graded.allocation import MarginalGain, NodeRows, NodeTable, stack_node_rows
from bayes_mnar.design.graded.information import InformationAllocation
from bayes_mnar.design.graded.rule import GradedRule
from bayes_mnar.design.graded.search import GradedSearch, explain_why_not_graded
from bayes_mnar.design.objective import Allocation, Objective, Risk
from bayes_mnar.design.points import Points, build_points, can_merge_rows
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.representatives import choose_representatives
from bayes_mnar.design.standard_error import VarianceTable
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import EVERYONE
from bayes_mnar.model.terms import Units
from bayes_mnar.model.whitening import compute_weighted_whitener
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import LOGIT
from bayes_mnar.numerics.workers import run_tasks
from bayes_mnar.parameter_draws.draws import Draws

_DRAWS_PER_OUTCOME = 8
_MIN_CONTACTABLE_PROBABILITY = 1e-6
_FIT_TOLERANCE = 1e-8


class JointSearch(GradedSearch):
    """The search over a pooled problem, which has a group of draws for each of `n_outcomes`.

    It sets the attributes of `GradedSearch` itself. `draws` are those of the first outcome.
    """

    table: "JointTable"

    def __init__(self, problem: Problem, n_outcomes: int) -> None:
        """Choose each outcome's representative draws, and price the points."""
        # The groups of different outcomes may differ, so only the first draw is checked.
        reason = explain_why_not_graded(problem.take(np.zeros(1, np.int64), np.ones(1)))
        if reason:
            raise DesignError(reason)
        budget = problem.budget
        self.problem = problem
        self.covariates = problem.covariates
        self.representatives = choose_representatives(problem, _DRAWS_PER_OUTCOME * n_outcomes)
        self.weights = self.representatives.sum_by_representative(problem.weights)
        groups = problem.take(self.representatives.positions, self.weights).groups
        self.draws = groups[0]

        can_merge = all(can_merge_rows(group, budget) for group in groups)
        points = build_points(
            groups[0], EVERYONE, merge=can_merge and problem.request.target is None
        )
        frame = points.units.frame
        self._contactable_coefficients = _fit_contactable_model(groups)
        answer_rates = budget.compute_answer_rates(frame)
        self.table = JointTable(groups, frame, self._contactable_coefficients, answer_rates)
        whitening = compute_weighted_whitener(self.table.w, points.mass / self.draws.n)
        self.points = Points(points.units, points.mass, whitening, whitening @ self.table.w)
        self.price = self.table.missing_probability * budget.compute_costs(frame)

        assert problem.study is not None
        spend = budget.money
        if spend is None:
            n_contactable = problem.study.sample.n_contactable
            spend = (
                budget.count_contacts(n_contactable)
                / n_contactable
                * float(points.mass @ self.price)
            )
        self._set_budget(spend)

    @cached_property
    def _variance_allocation(self) -> VarianceAllocation:
        """Minus the outcomes' relative variances, as a function of the rates."""
        outcome_numbers = range(len(self.table.groups))
        by_outcome = list(run_tasks(self._build_outcome_allocation, outcome_numbers))
        even_rates = np.full(len(self.price), self.even_rate)
        return JointNeymanAllocation(by_outcome, self.weights, even_rates)

    def _build_outcome_allocation(self, outcome: int) -> NeymanAllocation:
        """Return minus the variance of one outcome's estimate, as a function of the rates."""
        draws = self.table.groups[outcome]
        units = self.table.units_by_outcome[outcome]
        table = VarianceTable(draws, units, self.points.mass, self.problem.get_target(draws))
        return NeymanAllocation(table, self.table.answer_rates)

    def _get_estimate_weights(self, risk: Risk) -> Floats:
        """Return the problem's own weights, since those of `risk` are scaled for the test."""
        return self.weights

    def _build_allocation(self, objective: Objective, start_rates: Floats) -> Allocation:
        """Return the objective under all outcomes' draws, as a function of the rates."""
        if isinstance(objective, EstimateVariance):
            return self._variance_allocation
        scales = [objective.compute_information_scale(group) for group in self.table.groups]
        return InformationAllocation(self.table, self.points, start_rates, np.concatenate(scales))

    def _build_rule(self, gain: MarginalGain, level: float, gap: float) -> GradedRule:
        """Return the rule that brings the outcomes' summed `gain` to `level`."""
        return JointRule(
            draws=self.draws,
            weights=self.weights,
            gain=gain,
            level=level,
            budget=self.problem.budget,
            floor=self.floor,
            gap=gap,
            groups=tuple(self.table.groups),
            contactable_coefficients=self._contactable_coefficients,
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointRule(GradedRule):
    """The rate r(x) for several outcomes. `draws` are those of the first."""

    groups: tuple[Draws, ...]
    """Each outcome's draws."""
    contactable_coefficients: Floats
    """Those of the logistic model of Pr(contactable | x)."""

    @property
    def by_covariates(self) -> bool:
        """Whether rows with equal covariates have equal rates."""
        return all(can_merge_rows(group, self.budget) for group in self.groups)

    def _read_covariates(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return the checked covariates of all the outcomes' models, each once."""
        frame = pd.concat(
            [read_covariate_frame(data, group.model) for group in self.groups], axis=1
        )
        return frame.loc[:, ~frame.columns.duplicated()]

    def _build_table(self, units: Units, answer_rates: Floats) -> NodeTable:
        """Return the table of all the outcomes at the rows of `units`."""
        return JointTable(self.groups, units.frame, self.contactable_coefficients, answer_rates)


class JointTable(NodeTable):
    """The outcomes' node tables at the same rows, end to end.

    `w` holds the terms of all the missingness models, and `missing_probability` is
    Pr(contactable | x). An estimate needs no nodes of the mechanism, so they are tabulated on
    first use.
    """

    def __init__(
        self,
        groups: Sequence[Draws],
        frame: pd.DataFrame,
        contactable_coefficients: Floats,
        answer_rates: Floats,
    ) -> None:
        self.groups = groups
        self.answer_rates = answer_rates
        self.units_by_outcome = [group.build_units(frame) for group in groups]
        self.w = _collect_terms(self.units_by_outcome)
        probability = special.expit(contactable_coefficients @ self.w)
        self.missing_probability = np.clip(probability, _MIN_CONTACTABLE_PROBABILITY, 1.0)
        self._stacked_rows: NodeRows | None = None

    @property
    def node_rows(self) -> NodeRows:
        """The mechanisms of all outcomes, with the draws numbered through from the first."""
        if self._stacked_rows is None:
            parts = []
            n_earlier_draws = 0
            for group, units in zip(self.groups, self.units_by_outcome, strict=True):
                rows = NodeTable(group, units, np.ones(len(group)), self.answer_rates).node_rows
                parts.append(rows._replace(draw=rows.draw + n_earlier_draws))
                n_earlier_draws += len(group)
            self._stacked_rows = stack_node_rows(parts)
        return self._stacked_rows


class JointNeymanAllocation(VarianceAllocation):
    """Minus each outcome's variance, as a multiple of its mean under random recovery.

    `weights` are those of all outcomes' draws, and `even_rates` are random recovery's.
    """

    def __init__(
        self, by_outcome: Sequence[NeymanAllocation], weights: Floats, even_rates: Floats
    ) -> None:
        """Find each outcome's scale from its variance under random recovery."""
        self._by_outcome = by_outcome
        n_draws = [len(outcome.table.second_phase_variance) for outcome in by_outcome]
        weights_by_outcome = np.split(weights, np.cumsum(n_draws)[:-1])
        random_variances = [
            -np.average(outcome.compute_values(even_rates), weights=outcome_weights)
            for outcome, outcome_weights in zip(by_outcome, weights_by_outcome, strict=True)
        ]
        self._scale = np.repeat(1 / np.array(random_variances), n_draws)
        self._numerator_by_draw = np.vstack(
            [outcome.table.second_phase_variance / outcome.answer_rates for outcome in by_outcome]
        )

    def compute_values(self, rates: Floats) -> Floats:
        """Return minus the relative variance under each draw of each outcome."""
        values = [outcome.compute_values(rates) for outcome in self._by_outcome]
        return self._scale * np.concatenate(values)

    def compute_numerator(self, draw_weights: Floats) -> Floats:
        """Return the numerator of the `VarianceGain` at the search's own points."""
        return (draw_weights * self._scale) @ self._numerator_by_draw

    def build_gain(self, draw_weights: Floats) -> VarianceGain:
        """Return the marginal gain of the weighted relative variances, for any units."""
        estimands = tuple(outcome.table.estimand for outcome in self._by_outcome)
        return VarianceGain(estimands, draw_weights * self._scale)


def _collect_terms(units_by_outcome: Sequence[Units]) -> Floats:
    """Return the covariate terms of all the missingness models, each once, as (terms, units)."""
    terms_by_name: dict[str, Floats] = {}
    for units in units_by_outcome:
        terms_by_name.update(zip(units.terms.names["lam"], units.w, strict=True))
    return np.array(list(terms_by_name.values()))


def _fit_contactable_model(groups: Sequence[Draws]) -> Floats:
    """Fit a logistic regression of being contactable on the terms of all the missingness models.

    Returns its coefficients, for the terms as `_collect_terms` gives them.
    """
    study = groups[0].study
    assert study is not None
    terms = _collect_terms([group.build_units(study.frame) for group in groups])
    whitening = compute_weighted_whitener(terms, np.ones(len(study)))
    contactable = study.sample.contactable.astype(float)
    data = BinaryData(LOGIT, whitening @ terms, contactable, 1 - contactable, np.zeros(len(study)))
    fit = fit_binary(data, np.zeros(len(whitening)), _FIT_TOLERANCE)
    return fit.coefficients @ whitening
