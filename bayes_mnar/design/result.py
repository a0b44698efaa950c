"""The design that users hold. Its numbers, wording, plot and further searches live elsewhere."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bayes_mnar.design import alternatives, description
from bayes_mnar.design.performance import Performance
from bayes_mnar.display import Result, Text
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

    @cached_property
    def graded(self) -> "Design | None":
        """The graded design for the mean criterion, or None where there is none."""
        return alternatives.best_graded(self)

    @property
    def efficiency(self) -> float | None:
        """The information on psi, as a share of the most that any rule can give."""
        return None if self.graded is None else alternatives.efficiency_against(self, self.graded)

    def near_optimal(self, within: float = 0.01) -> pd.DataFrame:
        """The range of each bound over which the criterion stays within `within` of the best."""
        return alternatives.bound_ranges(self, within)

    def frontier(self) -> pd.DataFrame:
        """The most power at each standard error, for a range of `se_tolerance`."""
        return alternatives.frontier(self)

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
