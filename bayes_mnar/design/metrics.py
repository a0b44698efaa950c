"""A rule's metrics under one group of draws: its power, its two criteria and its size.

The criteria come from `design.criteria`, which takes units to be independent and equal. This
module corrects them for a survey's weights and clusters, and for a psi that varies between units.
`design.problem` calls it for each group, and keeps the results.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_mnar.design.criteria import (
    ExactCriteria,
    NodeBatch,
    PointArrays,
    PointInformation,
    RuleArrays,
    compute_chi_square_power,
    compute_exact_criteria,
)
from bayes_mnar.design.moments import get_node_weights
from bayes_mnar.design.points import Points, find_equal_rows
from bayes_mnar.design.request import Request
from bayes_mnar.errors import FitError
from bayes_mnar.model import theory
from bayes_mnar.model.outcome_integral import Nodes
from bayes_mnar.model.region import Rule
from bayes_mnar.model.terms import Units
from bayes_mnar.model.whitening import compute_weighted_whitener
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws

Metrics = dict[str, Floats]
"""A rule's figures, each with a value for each draw.

- ``power``: the power of the test.
- ``noncentrality``: the criterion of Algorithm 1.
- ``variance``: the criterion of Algorithm 2, or NaN for a vector psi.
- ``wald``: Wald's form of the noncentrality, without the corrections of this module.
- ``uniform``: the noncentrality if psi were the same for all units.
- ``c2`` and ``c_star``: those of Corollary 1.
- ``needed``: the rate that spends the budget. Above 1, the rule covers too few missing units.
- ``recovered``: the expected number of contacts, whether they answer or not.
"""

MAX_NEEDED_RATE = 1 + 1e-6
"""A rule whose ``needed`` rate is higher is too small for its budget by more than rounding."""
_MIN_WALD_FOR_RATIO = 1e-3
"""Below this, the noncentrality is taken to equal Wald's form of it."""


class _Correction(NamedTuple):
    """What unequal units do to the test. The last axis runs over the draws."""

    efficiency: Floats
    """The share of the information that weights and clusters leave."""
    effective_psi: Floats
    """The weighted mean of the units' own psi, which is what the test sees."""


class _Inputs(NamedTuple):
    """What the criteria are computed on."""

    units: Units
    points: PointArrays
    rates: Floats
    """Of shape (rules, points)."""
    merged_into: Integers | None = None
    """If equal points have been merged: for each original point, the one that now holds it."""


def compute_group_metrics(
    group: Draws, points: Points, spend: Mapping[Rule, Floats], request: Request, *, rough: bool
) -> list[Metrics]:
    """Compute the metrics of each rule in `spend`, which gives its budget under each draw.

    The rules share their `points`, and so the integrals' nodes. A region's points all lie inside
    it. With `rough`, the integral over the outcome has fewer nodes.
    """
    rules = list(spend)
    inputs = _prepare_inputs(group, points, rules, request)
    survey = group.covariates.survey_design
    corrector = _Corrector(group, points) if survey or group.psi_pattern else None
    if survey is not None and group.outcome_source is None:
        inputs = _merge_equal_points(inputs)
    floors = np.array([rule.floor for rule in rules], float)
    budgets = np.array(list(spend.values()), float)

    # Each batch of draws fills its part of these. Their first axis runs over the tuples' fields.
    criteria = np.empty((len(ExactCriteria._fields), len(rules), len(group)))
    corrections = np.ones((len(_Correction._fields), len(rules), len(group)))

    def fill_batch(batch: Integers, nodes: Nodes) -> None:
        """Compute the criteria and their corrections under the draws at `batch`."""
        n_draws_by_point = 0 if corrector is None else len(batch)
        by_point = np.empty((2, len(rules), n_draws_by_point, len(inputs.units)))
        criteria[:, :, batch] = compute_exact_criteria(
            inputs.points,
            RuleArrays(inputs.rates, floors, budgets.take(batch, axis=1)),
            NodeBatch(nodes.eta, nodes.signal, get_node_weights(nodes)),
            PointInformation(*by_point),
        )
        if inputs.merged_into is not None:
            per_unit = by_point / inputs.points.mass
            by_point = per_unit.take(inputs.merged_into, axis=-1) * points.mass
        if corrector is not None:
            for k in range(len(rules)):
                information = PointInformation(*by_point[:, k])
                corrections[:, k, batch] = corrector.compute_correction(batch, information)

    group.integrate(inputs.units, fill_batch, rough=rough)

    metrics = []
    for k, rule in enumerate(rules):
        rule_criteria = ExactCriteria(*criteria[:, k])
        _require_computed(rule_criteria, rule)
        n_wanted = spend[rule] if request.budget.money is None else rule_criteria.n_contacted
        correction = _Correction(*corrections[:, k])
        metrics.append(_derive_metrics(group, rule_criteria, correction, n_wanted, request.alpha))
    return metrics


def _prepare_inputs(group: Draws, points: Points, rules: list[Rule], request: Request) -> _Inputs:
    """Look up each point's rates, cost and answer rate, and the terms that the test adjusts for."""
    frame = points.units.frame
    rates = np.array([rule.rate(frame) for rule in rules])
    cost = request.budget.compute_costs(frame)
    answer_rate = request.budget.compute_answer_rates(frame)
    if group.study is not None:  # An item that a respondent skipped is never recovered.
        answer_rate = answer_rate * (1 - group.study.skipped.sum() / group.study.missing.sum())
    w = points.w
    if group.covariates.survey_design is not None:
        # The design-based score test adjusts for the regression's terms too.
        w = np.vstack([w, points.units.x])
        w = compute_weighted_whitener(w, points.mass / group.n) @ w
    arrays = PointArrays(group.model.g.code, w, points.mass, cost, answer_rate)
    return _Inputs(points.units, arrays, rates)


def _merge_equal_points(inputs: _Inputs) -> _Inputs:
    """Merge a survey's points that have the same covariates, rates, cost and answer rate.

    Weights and clusters tell such points apart only once their information is known.
    """
    points = inputs.points
    first_rows, set_of_row = find_equal_rows(
        inputs.units.frame, *inputs.rates.round(12), points.cost, points.answer_rate
    )
    if len(first_rows) == len(inputs.units):
        return inputs
    merged_points = PointArrays(
        points.link,
        points.w.take(first_rows, axis=1),
        np.bincount(set_of_row, points.mass).astype(float),
        points.cost[first_rows],
        points.answer_rate[first_rows],
    )
    rates = inputs.rates.take(first_rows, axis=1)
    return _Inputs(inputs.units.take(first_rows), merged_points, rates, set_of_row)


def _require_computed(criteria: ExactCriteria, rule: Rule) -> None:
    if np.isnan(criteria).any():
        raise FitError(
            f"The criterion cannot be computed for {rule}: under some draws nearly all or "
            "none of its outcomes are missing. Check the units of lam and psi, and the priors."
        )


def _derive_metrics(
    group: Draws, criteria: ExactCriteria, correction: _Correction, n_wanted: Floats, alpha: float
) -> Metrics:
    """Turn one rule's criteria into its metrics. The budget pays for `n_wanted` contacts."""
    df = group.psi.shape[1]
    survey = group.covariates.survey_design
    design_df = survey.count_degrees_of_freedom() if survey else None
    wald = criteria.information * (group.psi[:, 0] ** 2 if df == 1 else 1.0)

    noncentrality = criteria.noncentrality
    if_psi_uniform = np.maximum(noncentrality, 0.0) * correction.efficiency
    if group.psi_pattern:
        # Wald's form at the psi that the test sees, times the draw's ratio of the two forms.
        ratio = noncentrality / np.maximum(wald, _MIN_WALD_FOR_RATIO)
        ratio = np.where(wald > _MIN_WALD_FOR_RATIO, ratio, 1.0)
        noncentrality = ratio * criteria.information * correction.effective_psi**2
    noncentrality = np.maximum(noncentrality, 0.0) * correction.efficiency

    recovery_rate = np.minimum(criteria.n_recovered / criteria.n_eligible, 1.0)
    c2, c_star = theory.corollary_1(group.model.g, recovery_rate)
    variance = np.full(len(group), np.nan)
    if df == 1:
        with np.errstate(divide="ignore"):
            variance = 1 / (criteria.information * correction.efficiency)
    return {
        "power": compute_chi_square_power(noncentrality, df, alpha, design_df),
        "noncentrality": noncentrality,
        "variance": variance,
        "wald": wald,
        "uniform": if_psi_uniform,
        "c2": c2,
        "c_star": c_star,
        "needed": n_wanted / criteria.n_eligible,
        "recovered": criteria.n_contacted,
    }


class _Corrector:
    """What survey weights, clusters and a psi that varies do to the test, to first order in psi.

    With c each unit's information on psi and u its weight, the weighted score has the mean
    ``sum(u c psi)`` and the variance ``sum(u^2 c)``, plus the covariances within clusters.
    """

    def __init__(self, group: Draws, points: Points) -> None:
        frame = points.units.frame
        self._group = group
        self._units = points.units
        self._weights = group.covariates.get_relative_weights(frame)
        self._cluster_effects = group.cluster_effects
        if self._cluster_effects is not None:
            self._cluster = self._cluster_effects.cluster[frame.index]

    def compute_correction(self, batch: Integers, by_point: PointInformation) -> _Correction:
        """Return the correction for the draws at `batch`, from information of (draws, points).

        The efficiency is the weighted score's squared mean over its variance, as a share of the
        ``sum(c)`` that independent units with equal weights would give.
        """
        on_intercept = np.maximum(by_point.on_intercept, 0.0)
        on_psi = np.maximum(by_point.on_psi, 0.0)
        weights = self._weights
        score_mean = on_psi @ weights
        score_variance = on_psi @ weights**2
        if self._cluster_effects is not None:
            sizes = weights * np.sqrt(on_intercept * on_psi)
            cluster_totals = np.array([np.bincount(self._cluster, row) for row in sizes])
            sum_over_pairs = np.sum(cluster_totals**2, axis=1) - np.sum(sizes**2, axis=1)
            score_variance = score_variance + self._cluster_effects.covariance * sum_over_pairs
        efficiency = score_mean**2 / (score_variance * on_psi.sum(axis=1))

        draws = self._group.take(batch)
        effective_psi = draws.psi[:, 0]
        if draws.psi_pattern:
            mean_deviation = (
                (draws.compute_psi_deviation(self._units) * on_psi) @ weights / score_mean
            )
            effective_psi = effective_psi + mean_deviation
        return _Correction(efficiency, effective_psi)
