"""The columns of a comparison that measure a design against random recovery and against the best.

`compare_designs` and the report of a plan show them.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize

from bayes_mnar.design import Design
from bayes_mnar.design.criteria import compute_chi_square_power
from bayes_mnar.design.designer import Designer
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import EVERYONE, Region, Rule
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.workflows.budget_curves import compute_expected_power

_MAX_SEARCHED_COVARIATES = 10
"""The search for a region takes no more covariates than this."""
_SMALLEST_C1 = 1e-6


def count_saved_follow_ups(problem: Problem, design: Design) -> float:
    """Return how many more follow-ups random recovery needs for the design's expected power.

    The number is negative if random recovery is the better. Both powers are computed under the
    draws of `problem`, which may be fewer than the design's own.
    """
    if design.rule == EVERYONE:
        return 0.0
    metrics = problem.compute_metrics(design.rule, rough=bool(problem.n_rows))
    expected_missing = problem.weights @ problem.expected_missing
    if design.is_one_test:
        power = float(problem.weights @ metrics["power"])
    else:
        power = compute_expected_power(problem, design.rule)

    # A region that cannot spend the budget has not saved the rest, so the whole budget counts.
    spending = problem.get_metrics(EVERYONE) if problem.budget.money is None else metrics
    expected_recovered = problem.weights @ np.asarray(spending["recovered"])
    design_c1 = min(float(expected_recovered / expected_missing), 1.0)
    random_c1 = _find_random_c1(problem, power, design_c1)

    # The saving is counted in the study's own missing units where there is a study.
    n_missing = expected_missing if problem.study is None else problem.study.sample.n_contactable
    return float((random_c1 - design_c1) * n_missing)


def _find_random_c1(problem: Problem, power: float, design_c1: float) -> float:
    """Return the share c1 of the missing units at which random recovery has this power.

    The search starts from `design_c1`. The result is 1 if random recovery never has so much
    power, and 0 if it always has more.
    """

    @cache
    def compute_excess(c1: float) -> float:
        resized = problem.with_request(budget=problem.budget.with_contacts(c1))
        return compute_expected_power(resized, EVERYONE, rough=bool(problem.n_rows)) - power

    if abs(compute_excess(design_c1)) < 1e-9:
        return design_c1
    if compute_excess(design_c1) < 0:
        low, high = design_c1, 1.0
        nearby_c1 = min(2 * design_c1, 1.0)
    else:
        low, high = _SMALLEST_C1, design_c1
        nearby_c1 = design_c1 / 2
    # Most designs lie within a factor of 2 of random recovery.
    if compute_excess(nearby_c1) * compute_excess(design_c1) < 0:
        low, high = sorted((design_c1, nearby_c1))

    if compute_excess(low) * compute_excess(high) > 0:
        return high if compute_excess(high) < 0 else 0.0
    return optimize.brentq(compute_excess, low, high, rtol=1e-3)


def tabulate_efficiency(problem: Problem, rules: Mapping[str, Rule]) -> pd.DataFrame:
    """Return each rule's efficiency and regret, against the best design for each single draw.

    The efficiency is the ratio of the noncentralities, and the regret the difference of the
    powers, for one look at the test. The table has their weighted mean and their worst value over
    the draws whose psi is not 0.
    """
    mnar_draws = np.flatnonzero(problem.gather_by_draw(lambda group: group.psi.any(axis=1)))
    if not len(mnar_draws):
        raise DesignError("With psi = 0 no design has power. Compare under a psi worth detecting.")
    weights = problem.weights[mnar_draws] / problem.weights[mnar_draws].sum()
    problem = problem.take(mnar_draws, weights).with_request(
        purpose="test", floor=None, waves=(1.0,)
    )

    # These arrays have a row for each rule, and a column for each draw.
    noncentrality = np.array(
        [problem.get_metrics(rule)["noncentrality"] for rule in rules.values()]
    )
    best = np.maximum(_find_optima(problem, rules), noncentrality.max(axis=0))
    df = problem.gather_by_draw(lambda group: group.psi.shape[1])
    efficiency = noncentrality / best
    regret = compute_chi_square_power(best, df, problem.alpha) - compute_chi_square_power(
        noncentrality, df, problem.alpha
    )
    columns = {
        "efficiency": efficiency @ weights,
        "worst efficiency": efficiency.min(axis=1),
        "regret": regret @ weights,
        "worst regret": regret.max(axis=1),
    }
    return pd.DataFrame(columns, index=list(rules))


def has_restricted_optimum(problem: Problem, rules: Mapping[str, Rule]) -> bool:
    """Return whether the best design is sought only in the covariates that the rules use."""
    return _has_too_many_covariates(problem) and _is_comparison_of_regions(problem, rules)


def _find_optima(problem: Problem, rules: Mapping[str, Rule]) -> Floats:
    """Return each draw's largest noncentrality: of a cuboid, or of a graded design if any rule is.

    If there are too many covariates to search, the cuboids use the first of those in the rules.
    """
    if not _is_comparison_of_regions(problem, rules):
        return np.array([_find_graded_optimum(problem, draw) for draw in range(len(problem))])
    covariates = None
    if _has_too_many_covariates(problem):
        in_use = dict.fromkeys(name for rule in rules.values() for name in rule.support.sides)
        covariates = list(in_use)[:_MAX_SEARCHED_COVARIATES]
    options = SearchOptions(criterion="efficiency", covariates=covariates)
    return Designer(problem, options).risk.optimal_values


def _find_graded_optimum(problem: Problem, draw: int) -> float:
    """Return the noncentrality of the best graded design for one draw alone."""
    local_problem = replace(problem.take(np.array([draw]), np.ones(1)), notes=())
    return Designer(local_problem, SearchOptions(shape="graded")).find_design().noncentrality


def _is_comparison_of_regions(problem: Problem, rules: Mapping[str, Rule]) -> bool:
    """Return whether all the rules are regions, and all units have one cost and answer rate."""
    return not problem.budget.varies_by_unit and all(
        isinstance(rule, Region) for rule in rules.values()
    )


def _has_too_many_covariates(problem: Problem) -> bool:
    return len(problem.groups[0].model.covariates) > _MAX_SEARCHED_COVARIATES
