"""The split of a study's money between its first sample and its follow-up.

Let s be the follow-up's money for each unit of the first sample, and c the cost of such a unit. The
variance of an estimate is v(s) / n, and the study costs n (c + s). So both the least cost of a
margin and the least margin for a sum are at the s that minimises v(s) (c + s). With equal costs
and no covariates, that is the optimum of Hansen and Hurwitz (1946).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize

from bayes_mnar.design import Design
from bayes_mnar.design.estimate_objective import get_variance_tables
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.display import format_number
from bayes_mnar.errors import DesignError
from bayes_mnar.limits import MAX_ROWS, require_positive
from bayes_mnar.workflows.budget_search import (
    OPTIMAL,
    BudgetSearch,
    compute_mean_cost,
    count_follow_ups,
    count_missing_units,
)
from bayes_mnar.workflows.effect_power import count_min_contacts

_REFERENCE_SIZE = 1_000_000
"""v(s) is computed for a sample of this size, at which whole contacts are a fine grid."""
_MIN_SHARE_CONTACTED = 1e-3
_LOG_CONTACTS_TOLERANCE = 2e-3

BIAS_REMAINS = (
    "Without a follow-up, the margin of error leaves out the nonresponse bias, which a larger "
    "sample does not reduce."
)


def format_money(amount: float) -> str:
    """Return a sum with thousands separators, and with decimals only if it is small."""
    return f"{amount:,.0f}" if amount >= 1e5 else f"{amount:,.6g}"


@dataclass(frozen=True)
class Split:
    """What a unit of the first sample costs, and the total sum if one was given."""

    sample_cost: float
    money: float | None

    @classmethod
    def from_arguments(
        cls,
        sample_cost: object,
        money: object,
        *,
        cost: object,
        margin: float | None,
        power: float | None,
    ) -> "Split | None":
        """Check these arguments of `required_budget`. Return None if no split is asked for."""
        if sample_cost is None and money is None:
            return None
        if sample_cost is None or cost is None:
            raise DesignError(
                "To split the money, give both sample_cost= for a unit of the first sample, and "
                "cost= for a contact of the follow-up."
            )
        if power is not None or (margin is None) == (money is None):
            raise DesignError(
                "To split the money, give either margin= or a total sum as money=, and neither "
                "power= nor effect=."
            )
        total = None if money is None else require_positive("money", money)
        return cls(require_positive("sample_cost", sample_cost), total)

    def choose_first_sample(self, problem: Problem, options: SearchOptions) -> Problem:
        """Return the problem with the best size of the first sample, and with its margin."""
        if problem.studies or any(group.covariates.survey_design for group in problem.groups):
            raise DesignError(
                "sample_cost= chooses the size of the first sample, but this study's sample has "
                "already been drawn. For a new study, describe it by n= in "
                "Scenario.from_summary()."
            )
        reference = self._find_best_reference_design(
            _make_search(problem, options, _REFERENCE_SIZE)
        )
        if self.money is None:
            assert problem.request.margin is not None
            n = math.ceil(_REFERENCE_SIZE * (reference.margin / problem.request.margin) ** 2)
            return _make_search(problem, options, n).problem

        # Whole contacts are bought first, and the first sample gets the rest.
        contact_cost = (reference.budget.money or 0) / reference.n_recover
        scale = self.money / self.compute_total(reference)
        n_contacts = max(math.floor(scale * reference.n_recover), count_min_contacts(problem))
        n = math.floor((self.money - n_contacts * contact_cost) / self.sample_cost)
        search = _make_search(problem, options, n)
        n_affordable = math.floor(
            (self.money - n * self.sample_cost) / (search.mean_cost or 1) + 1e-9
        )
        design = search.make_design(OPTIMAL, min(n_affordable, count_missing_units(search.problem)))
        return search.problem.with_request(margin=design.margin * (1 + 1e-9))

    def _find_best_reference_design(self, search: BudgetSearch) -> Design:
        """Return the design whose variance times the study's total cost is least."""

        def make_design(log_contacts: float) -> Design:
            return search.make_design(OPTIMAL, round(math.exp(log_contacts)))

        def compute_loss(design: Design) -> float:
            return design.se**2 * self.compute_total(design)

        n_missing = count_missing_units(search.problem)
        fewest = max(search.min_budget, _MIN_SHARE_CONTACTED * n_missing, 1)
        minimum = optimize.minimize_scalar(
            lambda log_contacts: compute_loss(make_design(log_contacts)),
            bounds=(math.log(fewest), math.log(n_missing)),
            options={"xatol": _LOG_CONTACTS_TOLERANCE},
        )
        return min(search.make_complete_follow_up(), make_design(minimum.x), key=compute_loss)

    def compute_total(self, design: Design) -> float:
        """Return what the first sample and the design's follow-up cost together."""
        return design.problem.groups[0].n * self.sample_cost + (design.budget.money or 0)

    def describe(self, design: Design) -> str:
        """Give the size and the cost of each phase."""
        n = design.problem.groups[0].n
        n_missing = count_missing_units(design.problem)
        if len(design.problem) > 1:
            n_missing = round(float(design.risk.weights @ design.problem.expected_missing))
        return (
            f"Sample {n:,} units for {format_money(n * self.sample_cost)}, and follow up "
            f"{count_follow_ups(design):,} of the {n_missing:,.0f} expected nonrespondents for "
            f"{format_money(design.budget.money or 0)}, which is "
            f"{format_money(self.compute_total(design))} in all."
        )

    def compare_with_no_follow_up(self, design: Design) -> pd.DataFrame:
        """Tabulate the study beside one that spends all the money on its first sample."""
        total = self.compute_total(design)
        n = design.problem.groups[0].n
        n_without = math.floor(total / self.sample_cost)
        variance, bias = _compute_error_under_mar(design)
        margin_without = design.critical_value * math.sqrt(variance * n / n_without)
        return pd.DataFrame(
            {
                "first sample": [n, n_without],
                "follow-ups": [count_follow_ups(design), 0],
                "money": [total, n_without * self.sample_cost],
                "margin of error": [design.margin, margin_without],
                "bias": [0.0, bias],
            },
            index=["with follow-up", "no follow-up"],
        )

    def describe_no_follow_up(self, design: Design) -> str:
        """Say what bias the study would have without a follow-up, or could have."""
        row = self.compare_with_no_follow_up(design).loc["no follow-up"]
        text = (
            f"Spent on the first sample alone, the money would buy {row['first sample']:,.0f} "
            f"units, and a margin of error of {format_number(row['margin of error'], digits=2)}. "
            f"{BIAS_REMAINS}"
        )
        if row["bias"]:
            bias = format_number(row["bias"], digits=2)
            if design.problem.covariates:
                bias += ", after adjusting for the covariates"
            return f"{text} Under these assumptions the bias is {bias}."
        missing_share = design.risk.weights @ design.problem.expected_missing
        missing_share /= design.problem.groups[0].n
        difference = format_number(design.margin / missing_share, digits=2)
        margin = format_number(design.margin, digits=2)
        return (
            f"{text} The table assumes that there is no bias. If nonrespondents differ from "
            f"similar respondents by {difference}, the bias alone is {margin}."
        )


def _make_search(problem: Problem, options: SearchOptions, n: int) -> BudgetSearch:
    """Return the search for a follow-up's budget in the same problem, with a first sample of n."""
    if n > MAX_ROWS:
        raise DesignError(
            f"That takes a first sample of {n:,}, and at most {MAX_ROWS:,} can be planned. Check "
            "the units of the margin and of the costs."
        )
    resized = replace(
        problem, groups=tuple(replace(group, n=max(n, 1)) for group in problem.groups)
    )
    if count_missing_units(resized) < count_min_contacts(problem):
        raise DesignError(
            "The best study would be too small to have enough nonrespondents for an interval. Ask "
            "for a smaller margin, or give more money."
        )
    return BudgetSearch(resized, options, compute_mean_cost(resized))


def _compute_error_under_mar(design: Design) -> tuple[float, float]:
    """Return the variance and the bias of the estimate that assumes MAR, with no follow-up.

    The respondents then stand for the missing units with their covariates. Over several draws the
    bias is a root mean square, with the sign of the mean.
    """
    tables = get_variance_tables(design.problem)
    variances, biases = [], []
    for table, points in tables.by_group:
        moments = table.moments
        influence = table.estimand.compute_influence(points.units.frame)
        weights = np.mean(influence**2, axis=0) * points.mass
        odds_of_missing = moments.missing_probability / (1 - moments.missing_probability)
        first_phase = (moments.respondent_variance + table.misfit**2) @ weights
        added = (moments.respondent_variance * odds_of_missing) @ weights
        variances.append(table.design_effect * first_phase + added)
        biases.append((moments.respondent_mean - moments.mean) @ (influence[0] * points.mass))
    variance = design.risk.weights @ np.concatenate(variances)[tables.assignment]
    bias_by_draw = np.concatenate(biases)[tables.assignment]
    size = math.sqrt(design.risk.weights @ bias_by_draw**2)
    if size < 1e-6 * design.se:  # It is rounding error.
        return float(variance), 0.0
    return float(variance), math.copysign(size, design.risk.weights @ bias_by_draw)
