"""Searches that say how much better, or how different, a design could be."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_mnar.design.algorithms import NONCENTRALITY
from bayes_mnar.design.graded.search import GradedSearch, refusal
from bayes_mnar.design.objective import Risk, efficiency
from bayes_mnar.design.performance import Performance
from bayes_mnar.design.problem import EVERYONE
from bayes_mnar.design.purpose import TEST
from bayes_mnar.design.region.cuboid import CuboidSearch
from bayes_mnar.errors import DesignError
from bayes_mnar.limits import NO_FLOOR, proportion

AnyDesign = TypeVar("AnyDesign", bound=Performance)


def best_graded(design: AnyDesign) -> AnyDesign | None:
    """The graded design for the same problem and the mean criterion, if there is one."""
    if design.shape == "graded":
        return design
    if refusal(design.problem) or not design.problem.metrics(EVERYONE)["wald"].any():
        return None
    risk = replace(design.risk, criterion="mean")
    for_test = design.problem.with_budget(design.budget, TEST)
    rule = GradedSearch(for_test, 0.0, False).best(risk)
    return replace(design, rule=rule, risk=risk, searched=design.model.covariates, notes=())


def efficiency_against(design: Performance, graded: Performance) -> float:
    """The design's mean value, as a share of the upper bound that `graded` sets."""
    objective = design.risk.objective
    own, best = (
        design.risk.weights @ objective.utility(objective.values(design.problem, rule))
        for rule in (design.rule, graded.rule)
    )
    return float(np.minimum(efficiency(own, best) / (1 + (graded.duality_gap or 0.0)), 1.0))


def bound_ranges(design: Performance, within: float) -> pd.DataFrame:
    """The range of each bound over which the criterion stays within `within` of the best."""
    if design.searched is None or design.shape == "graded":
        raise DesignError("Only a cuboid from local_design or robust_design has such ranges.")
    search = CuboidSearch(
        design.problem, design.risk.objective, design.searched, design.risk.every_draw
    )
    return search.near_optimal(design.risk, design.region, proportion("within", within))


def frontier(design: Performance) -> pd.DataFrame:
    """The most power at each standard error, beside the design's and random recovery's."""
    problem, floor = design.problem, getattr(design.rule, "floor", 0.0) or NO_FLOOR
    both = problem.with_budget(problem.budget, replace(problem.purpose, name="both"))
    objective = NONCENTRALITY if design.purpose == "estimate" else design.risk.objective
    risk = replace(Risk.of(both, objective, "mean", 0.2), weights=design.risk.weights)
    search = GradedSearch(both, floor, False)
    rows: list[tuple[str, float, float, float]] = []
    for search.tolerance in (0.0, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 1.0):
        point = design.with_rule(search.best(risk))
        if not rows or point.se > 1.001 * rows[-1][2]:
            rows.append(("frontier", search.tolerance, point.se, point.power))
    for name, point in (("this design", design), ("random recovery", design.random)):
        rows.append((name, np.nan, point.se, point.power))
    return pd.DataFrame(rows, columns=["design", "se_tolerance", "se", "power"])
