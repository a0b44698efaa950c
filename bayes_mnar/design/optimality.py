"""How much better a design could be: the searches behind some of a `Design`'s members.

They give the best graded design and the efficiency against it, the ranges of near-optimal bounds,
and the frontier between power and standard error.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.design.algorithms import NONCENTRALITY
from bayes_mnar.design.graded.search import GradedSearch, explain_why_not_graded
from bayes_mnar.design.objective import DEFAULT_TAIL, Risk, compute_efficiency
from bayes_mnar.design.region.cuboid import CuboidSearch
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.errors import DesignError
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.region import EVERYONE, Rule

if TYPE_CHECKING:
    from bayes_mnar.design.design import Design

_FRONTIER_TOLERANCES = (0.0, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 1.0)
_DISTINCT_SE = 1.001
"""A point of the frontier is kept if its standard error exceeds this multiple of the last one's."""


def find_best_graded(design: Design) -> Design | None:
    """Find the graded design for the same draws and budget, for the test and the mean criterion.

    A design that has a duality gap is certified as the best already, and is returned itself. There
    is none for several outcomes, for psi = 0, or where a graded design is not possible.
    """
    if design.duality_gap is not None:
        return design
    problem = design.problem
    if problem.has_several_outcomes or explain_why_not_graded(problem):
        return None
    if not problem.get_metrics(EVERYONE)["wald"].any():
        return None
    risk = replace(design.risk, criterion="mean")
    rule = GradedSearch(problem.with_request(purpose="test", floor=None)).find_best(risk)
    return replace(design, rule=rule, risk=risk, searched=design.model.covariates, notes=())


def compute_efficiency_against(design: Design, graded: Design) -> float:
    """Return the design's mean value, as a share of the upper bound that `graded` sets.

    That bound is the graded design's own value, raised by its duality gap.
    """
    objective = design.risk.objective

    def compute_mean_utility(rule: Rule) -> np.ndarray:
        values = objective.compute_values(design.problem, rule)
        return design.risk.weights @ objective.compute_utility(values)

    ratio = compute_efficiency(compute_mean_utility(design.rule), compute_mean_utility(graded.rule))
    return float(np.minimum(ratio / (1 + (graded.duality_gap or 0.0)), 1.0))


def tabulate_bound_ranges(design: Design, within: float) -> pd.DataFrame:
    """Tabulate the range of each bound over which the criterion loses less than `within`."""
    _require_one_outcome(design, "near_optimal")
    if design.searched is None:
        raise DesignError("near_optimal() needs a region from local_design() or robust_design().")
    region = design.region
    options = SearchOptions(design.risk.objective, covariates=design.searched)
    search = CuboidSearch(design.problem, options, use_every_draw=design.risk.needs_every_draw)
    return search.find_bound_ranges(design.risk, region, require_proportion("within", within))


class _FrontierPoint(NamedTuple):
    """One rule's standard error and power."""

    se_tolerance: float
    """The share by which its standard error may exceed the least."""
    se: float
    power: float


def tabulate_frontier(design: Design) -> pd.DataFrame:
    """Tabulate the most power at each standard error, then the design and random recovery.

    The frontier consists of the rules that no other beats in both respects.
    """
    _require_one_outcome(design, "frontier")
    points = _search_frontier(design)
    references = {"this design": design, "random recovery": design.random}
    # The search maximises Wald's form of the power, so a rule that it passed over can have more.
    min_se = points[0].se
    for reference in references.values():
        if np.isfinite(reference.se):
            se_tolerance = max(reference.se / min_se - 1, 0.0)
            points.append(_FrontierPoint(se_tolerance, reference.se, reference.power))

    frontier: list[_FrontierPoint] = []
    for point in sorted(points, key=lambda point: (point.se, -point.power)):
        if not frontier or point.power > frontier[-1].power:
            frontier.append(point)
    rows = [("frontier", *point) for point in frontier]
    for name, reference in references.items():
        rows.append((name, np.nan, reference.se, reference.power))
    return pd.DataFrame(rows, columns=["design", "se_tolerance", "se", "power"])


def _search_frontier(design: Design) -> list[_FrontierPoint]:
    """Find the graded rule with the most mean power under each of a rising series of ceilings."""
    problem = design.problem.with_request(purpose="both", floor=design.rule.floor or None)
    objective = NONCENTRALITY if design.purpose == "estimate" else design.risk.objective
    risk = Risk.from_checked_choices(problem, objective, "power", DEFAULT_TAIL)
    risk = replace(risk, weights=design.risk.weights)
    search = GradedSearch(problem)
    points: list[_FrontierPoint] = []
    for se_tolerance in _FRONTIER_TOLERANCES:
        search.se_tolerance = se_tolerance
        candidate = design.with_rule(search.find_best(risk))
        if not points or candidate.se > _DISTINCT_SE * points[-1].se:
            points.append(_FrontierPoint(se_tolerance, candidate.se, candidate.power))
    return points


def _require_one_outcome(design: Design, method_name: str) -> None:
    if design.problem.has_several_outcomes:
        raise DesignError(
            f"{method_name}() takes a design for one outcome. Make one from that outcome's "
            f"posterior, as in robust_design(posteriors.of({design.outcomes[0]!r}), ...)."
        )
