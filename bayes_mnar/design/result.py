"""The design that users hold, and the searches that say how much better it could be."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.design import description
from bayes_mnar.design.algorithms import NONCENTRALITY
from bayes_mnar.design.graded.search import GradedSearch, refusal
from bayes_mnar.design.objective import Risk, efficiency
from bayes_mnar.design.performance import Performance
from bayes_mnar.design.region.cuboid import CuboidSearch
from bayes_mnar.display import Result, Text
from bayes_mnar.errors import DesignError
from bayes_mnar.limits import proportion
from bayes_mnar.model.region import EVERYONE
from bayes_mnar.plots.designs import plot_frontier
from bayes_mnar.plots.rules import plot_rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Design(Performance, Result):
    """Whom to follow up, and how well the test and the estimate will then do.

    `robust_design`, `local_design` and `evaluate` make one. Its numbers are means over the draws.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> design = bm.local_design(bm.load_scenario("example1"), c1=0.3)
    >>> round(design.power, 2), round(design.random.power, 2)
    (0.61, 0.49)
    """

    @property
    def by_outcome(self) -> pd.DataFrame:
        """Each outcome's importance, its power alone and in the joint test, and its precision."""
        return description.by_outcome(self)

    @cached_property
    def graded(self) -> "Design | None":
        """The graded design for the mean criterion, or None where there is none."""
        return best_graded(self)

    @property
    def efficiency(self) -> float | None:
        """The information on psi, as a share of the most that any rule can give."""
        return (
            None
            if self.problem.others or self.graded is None
            else efficiency_against(self, self.graded)
        )

    def near_optimal(self, within: float = 0.01) -> pd.DataFrame:
        """The range of each bound over which the criterion stays within `within` of the best."""
        return bound_ranges(self, within)

    def frontier(self) -> pd.DataFrame:
        """The most power at each standard error, for a range of `se_tolerance`."""
        return frontier(self)

    def plot_frontier(self, ax: "Axes | None" = None) -> "Axes":
        """Power against standard error: the frontier, this design, and random recovery."""
        return plot_frontier(self.frontier(), self.target, ax)

    def details(self) -> Text:
        """The criterion with its Monte Carlo error, the duality gap, c2 and c*."""
        return Text(description.details(self))

    def plot(
        self, ax: "Axes | None" = None, *, x: str | None = None, y: str | None = None
    ) -> "Axes":
        """The chance of contact over the data, along the covariate `x`, or over `x` and `y`."""
        frame, missing, probability = self.population
        order = list(self.favoured().index.unique(0))
        return plot_rule(frame, missing, probability, self.rule, order, ax, x, y)

    @property
    def title(self) -> str:
        return description.title(self)

    def to_frame(self) -> pd.DataFrame:
        return description.table(self)

    def brief(self) -> pd.DataFrame:
        return description.brief(self)

    def conclusion(self) -> str:
        return description.conclusion(self)


def best_graded(design: Design) -> Design | None:
    """The graded design for the same problem and the mean criterion, if there is one."""
    if design.duality_gap is not None:  # It is certified as the best already.
        return design
    if (
        design.problem.others
        or refusal(design.problem)
        or not design.problem.metrics(EVERYONE)["wald"].any()
    ):
        return None
    risk = replace(design.risk, criterion="mean")
    for_test = design.problem.asking(purpose="test", floor=None)
    rule = GradedSearch(for_test, risk.objective, None, False).best(risk)
    return replace(design, rule=rule, risk=risk, searched=design.model.covariates, notes=())


def efficiency_against(design: Performance, graded: Performance) -> float:
    """The design's mean value, as a share of the upper bound that `graded` sets."""
    objective = design.risk.objective
    own, best = (
        design.risk.weights @ objective.utility(objective.values(design.problem, rule))
        for rule in (design.rule, graded.rule)
    )
    return float(np.minimum(efficiency(own, best) / (1 + (graded.duality_gap or 0.0)), 1.0))


def _require_one_outcome(design: Performance, name: str) -> None:
    if design.problem.others:
        raise DesignError(
            f"{name} takes a design for one outcome. Make one from that outcome's posterior, as in "
            f"robust_design(posteriors.of({design.outcomes[0]!r}), ...)."
        )


def bound_ranges(design: Performance, within: float) -> pd.DataFrame:
    """The range of each bound over which the criterion stays within `within` of the best."""
    _require_one_outcome(design, "near_optimal")
    if design.searched is None:
        raise DesignError("Only a cuboid from local_design or robust_design has such ranges.")
    region = design.region
    search = CuboidSearch(
        design.problem, design.risk.objective, design.searched, design.risk.every_draw
    )
    return search.near_optimal(design.risk, region, proportion("within", within))


def frontier(design: Performance) -> pd.DataFrame:
    """The most power at each standard error, beside the design's and random recovery's."""
    _require_one_outcome(design, "frontier")
    both = design.problem.asking(purpose="both", floor=design.rule.floor or None)
    objective = NONCENTRALITY if design.purpose == "estimate" else design.risk.objective
    risk = replace(Risk.of(both, objective, "power", 0.2), weights=design.risk.weights)
    search = GradedSearch(both, objective, None, False)
    points: list[tuple[float, float, float]] = []
    for search.tolerance in (0.0, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 1.0):
        point = design.with_rule(search.best(risk))
        if not points or point.se > 1.001 * points[-1][1]:
            points.append((search.tolerance, point.se, point.power))
    # The search maximises Wald's form of the power, so a rule that it passed over can have more.
    least = points[0][1]
    for point in (design, design.random):
        if np.isfinite(point.se):
            points.append((max(point.se / least - 1, 0.0), point.se, point.power))
    rows: list[tuple[str, float, float, float]] = []
    for tolerance, se, power in sorted(points, key=lambda point: (point[1], -point[2])):
        if not rows or power > rows[-1][3]:
            rows.append(("frontier", tolerance, se, power))
    for name, point in (("this design", design), ("random recovery", design.random)):
        rows.append((name, np.nan, point.se, point.power))
    return pd.DataFrame(rows, columns=["design", "se_tolerance", "se", "power"])
