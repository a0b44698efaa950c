"""Searches that say how much better, or how different, a design could be."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_mnar.design.cuboid import CuboidSearch
from bayes_mnar.design.graded import GradedSearch, refusal
from bayes_mnar.design.performance import Performance
from bayes_mnar.design.problem import EVERYONE
from bayes_mnar.design.risk import efficiency
from bayes_mnar.errors import DesignError
from bayes_mnar.limits import proportion

AnyDesign = TypeVar("AnyDesign", bound=Performance)


def best_graded(design: AnyDesign) -> AnyDesign | None:
    """The graded design for the same problem and the mean criterion, if there is one."""
    if design.shape == "graded":
        return design
    if refusal(design.problem) or not design.problem.metrics(EVERYONE)["wald"].any():
        return None
    risk = replace(design.risk, criterion="mean")
    rule = GradedSearch(design.problem, 0.0, False).best(risk)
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
