"""Attitudes to risk: how the draws' criteria are combined into the one number to maximise."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_mnar.compiled import Floats, Integers
from bayes_mnar.design.criteria import power_of
from bayes_mnar.design.objective import CuboidObjective, Objective
from bayes_mnar.design.points import Graded
from bayes_mnar.design.problem import Problem
from bayes_mnar.errors import require_choice
from bayes_mnar.limits import proportion
from bayes_mnar.model.region import Region

CRITERIA = (
    "mean",
    "power",
    "efficiency",
    "cvar",
    "maximin",
    "cvar_efficiency",
    "maximin_efficiency",
)


def efficiency(value: Floats, best: Floats) -> Floats:
    """`value` as a share of `best`. Both are negative for a loss, such as minus a variance."""
    return (value / best) ** np.sign(best)


@dataclass(frozen=True, eq=False)
class Risk:
    """A criterion over the values that an objective has under the draws."""

    criterion: str
    objective: Objective
    tail: float
    alpha: float
    weights: Floats
    df: Floats
    to_noncentrality: Floats
    best: Floats
    """Each draw's value under its own optimal design. Only efficiencies use it."""

    @classmethod
    def of(cls, problem: Problem, objective: Objective, criterion: str, tail: float) -> "Risk":
        """Check the user's choices against the draws."""
        require_choice("criterion", criterion, CRITERIA)
        objective.check(problem, criterion)
        return cls.unchecked(problem, objective, criterion, proportion("tail", tail))

    @classmethod
    def unchecked(
        cls, problem: Problem, objective: Objective, criterion: str = "mean", tail: float = 0.2
    ) -> "Risk":
        """For a rule that is only evaluated, which any draws allow."""
        df = problem.gather(lambda group: group.psi.shape[1])
        scale, ones = objective.to_noncentrality(problem), np.ones(len(problem))
        return cls(criterion, objective, tail, problem.alpha, problem.weights, df, scale, ones)

    @property
    def relative(self) -> bool:
        """Whether each draw is measured against its own optimum."""
        return self.criterion.endswith("efficiency")

    @property
    def averages(self) -> bool:
        """Whether every draw counts with its weight, and not only the worst ones."""
        return self.criterion in ("mean", "power", "efficiency")

    @property
    def every_draw(self) -> bool:
        """Whether no draw can stand for its neighbours during a search."""
        return self.relative or not self.averages

    @property
    def name(self) -> str:
        """The criterion in words."""
        what = self.objective.name
        what = "efficiency" if self.relative else "power" if self.criterion == "power" else what
        if self.averages:
            return f"mean {what}" if len(self.weights) > 1 else what
        worst = self.criterion.startswith("maximin")
        return f"worst {what}" if worst else f"mean {what} of the worst {self.tail:.0%}"

    def take(self, index: Integers, weights: Floats) -> "Risk":
        """The same attitude over some of the draws."""
        parts = {name: getattr(self, name)[index] for name in ("df", "to_noncentrality", "best")}
        return replace(self, weights=weights, **parts)

    def values(self, problem: Problem, rule: Region | Graded) -> Floats:
        """A rule's value under each draw, in the form that the search for its shape maximises."""
        if isinstance(rule, Region) and isinstance(self.objective, CuboidObjective):
            return self.objective.region_values(problem.metrics(rule))
        return self.objective.values(problem, rule)

    def utility(self, values: Floats) -> Floats:
        """What each draw's value is worth."""
        if self.relative:
            return efficiency(values, self.best)
        if self.criterion == "power":
            return power_of(values * self.to_noncentrality, self.df, self.alpha)
        return self.objective.utility(values)

    def emphasis(self, utility: Floats) -> Floats:
        """The weight of each draw: its own, or its share of the lower tail."""
        if self.averages:
            return self.weights
        tail = self.tail if self.criterion.startswith("cvar") else 1e-12
        order, out = np.argsort(utility), np.empty(len(utility))
        out[order] = np.diff(np.minimum(np.cumsum(self.weights[order]), tail), prepend=0) / tail
        return out

    def value(self, values: Floats) -> float:
        """The number to maximise. A variance enters with a minus sign."""
        utility = self.utility(values)
        return float(self.emphasis(utility) @ utility)

    def slope(self, values: Floats) -> Floats:
        """The gradient of `value`."""
        step = 1e-5 * values + 1e-200
        rise = self.utility(values + step) - self.utility(values - step)
        return self.emphasis(self.utility(values)) * rise / (2 * step)

    def standard_error(self, values: Floats) -> float | None:
        """The bootstrap error of `value` over independent draws. A minimum has none."""
        if self.criterion.startswith("maximin"):
            return None
        counts = np.random.default_rng(0).exponential(size=(400, len(values))) * self.weights
        utility = self.utility(values)
        shares = counts / counts.sum(axis=1, keepdims=True)
        return float(np.std([replace(self, weights=s).emphasis(utility) @ utility for s in shares]))
