"""The prior predictive check: what priors say of things that a planner can judge."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.bayes.results import labelled
from bayes_mnar.display import Result, number
from bayes_mnar.model.terms import Units
from bayes_mnar.plots import densities as plots
from bayes_mnar.sources.draws import Draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RATE, BIAS, LEFT = "share missing", "bias of the respondents' mean", "bias left under MAR"
_EXTREME = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class PriorCheck(Result):
    """The missing rate and the biases, on the regression's scale, under each prior draw.

    The bias left under MAR is that of the respondents' means given x, averaged over all units.
    """

    sample: pd.DataFrame
    response: str
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        return f"What the priors imply for {self.response}"

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """Each quantity's mean, standard deviation and equal-tailed interval."""
        return labelled.describe(self.sample, level).rename_axis("quantity")

    def conclusion(self) -> str:
        rate, bias, left = self.to_frame().iloc[:, 2:].to_numpy().tolist()
        return (
            f"With probability 0.9, {rate[0]:.0%} to {rate[1]:.0%} of the outcomes are missing, "
            f"and the respondents' mean is off by {' to '.join(map(number, bias))}. Adjusting for "
            f"the covariates leaves {' to '.join(map(number, left))}. Change the priors if you do "
            "not believe that."
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Both biases against the missing rate, a point for each draw."""
        return plots.plot_implied(self.sample[RATE], self.sample[[BIAS, LEFT]], self.response, ax)


def prior_check(draws: Draws, notes: tuple[str, ...]) -> PriorCheck:
    """Integrate over the outcome and the covariates, for at most 1,000 of the draws."""
    linear = draws.model.is_linear
    units = Units(draws.terms, draws.covariates.points(2048 if linear else 512))
    some = draws.take(draws.spaced(1000 if linear else 400))
    rows = np.empty((len(some), 3))
    for at, nodes in some.nodes(units, margin=0.5):
        mean, rest = nodes.mean(nodes.outcome.y), 1 - draws.model.g.probability(nodes.eta) + 1e-300
        responds, pull = nodes.mean(rest), nodes.mean(rest * (nodes.outcome.y - mean[:, None]))
        bias = np.sum(responds * (mean - mean.mean(axis=1, keepdims=True)) + pull, axis=1)
        share, left = 1 - responds.mean(axis=1), np.mean(pull / responds, axis=1)
        rows[at] = np.column_stack([share, bias / responds.sum(axis=1), left])
    sample = pd.DataFrame(rows, columns=[RATE, BIAS, LEFT])
    extreme = float(1 - sample[RATE].between(_EXTREME, 1 - _EXTREME).mean())
    if extreme > 0.05:
        notes += (
            f"In {extreme:.0%} of the draws almost nobody or almost everybody is missing. That "
            "comes of independent priors on the coefficients of terms that are far from 0: centre "
            "those terms, or leave the intercept of lam without a prior.",
        )
    return PriorCheck(sample, draws.model.response, notes)
