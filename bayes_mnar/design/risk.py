"""Attitudes to risk: how the draws' criteria are combined into the one number to maximise."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_mnar.compiled import Floats, Integers
from bayes_mnar.design.criteria import power_of
from bayes_mnar.design.problem import EVERYONE, Problem
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.limits import proportion

CRITERIA = (
    "mean",
    "power",
    "efficiency",
    "cvar",
    "maximin",
    "cvar_efficiency",
    "maximin_efficiency",
)


@dataclass(frozen=True, eq=False)
class Risk:
    """A criterion over the draws' merits: noncentralities (Algorithm 1) or 1 / variance (2)."""

    criterion: str
    algorithm: int
    tail: float
    alpha: float
    weights: Floats
    df: Floats
    to_noncentrality: Floats
    best: Floats
    """Each draw's merit under its own optimal design. Only efficiencies use it."""

    @classmethod
    def of(cls, problem: Problem, algorithm: int, criterion: str, tail: float) -> "Risk":
        """Check the user's choices against the draws."""
        require_choice("algorithm", algorithm, (1, 2))
        require_choice("criterion", criterion, CRITERIA)
        df = problem.gather(lambda group: group.psi.shape[1])
        if algorithm == 2 and df.max() > 1:
            raise DesignError(
                f"Algorithm 2 minimises the variance of a single psi, but z has {df.max()} terms. "
                "Use algorithm=1, or keep one term with the outcome in `missingness`."
            )
        null = problem.gather(lambda group: ~group.psi.any(axis=1))
        if algorithm == 1 and not problem.sampled:  # So small a psi is lost in rounding.
            metrics = problem.metrics(EVERYONE)
            null = null | (metrics["wald"] < 1e-10 * metrics["recovered"]).to_numpy()
        if algorithm == 1 and (null.all() or (null.any() and criterion not in ("mean", "power"))):
            raise DesignError(
                "With psi = 0 every region has noncentrality 0, so Algorithm 1 cannot choose. Give "
                "psi the value that you want to detect, or use algorithm=2 with a single psi."
            )
        ones = np.ones(len(problem))
        scale = ones if algorithm == 1 else problem.gather(lambda group: group.psi[:, 0] ** 2)
        tail = proportion("tail", tail)
        return cls(criterion, algorithm, tail, problem.alpha, problem.weights, df, scale, ones)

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
        what = ("noncentrality", "variance")[self.algorithm - 1]
        what = "efficiency" if self.relative else "power" if self.criterion == "power" else what
        if self.averages:
            return f"mean {what}" if len(self.weights) > 1 else what
        worst = self.criterion.startswith("maximin")
        return f"worst {what}" if worst else f"mean {what} of the worst {self.tail:.0%}"

    def take(self, index: Integers, weights: Floats) -> "Risk":
        """The same attitude over some of the draws."""
        parts = {name: getattr(self, name)[index] for name in ("df", "to_noncentrality", "best")}
        return replace(self, weights=weights, **parts)

    def merit(self, metrics: dict[str, Floats]) -> Floats:
        """The merits in a problem's figures."""
        if self.algorithm == 1:
            return np.asarray(metrics["noncentrality"])
        return 1 / np.asarray(metrics["variance"])

    def utility(self, merit: Floats) -> Floats:
        """What each draw's merit is worth."""
        if self.relative:
            return merit / self.best
        if self.criterion == "power":
            return power_of(merit * self.to_noncentrality, self.df, self.alpha)
        return merit if self.algorithm == 1 else -1 / np.maximum(merit, 1e-300)

    def emphasis(self, utility: Floats) -> Floats:
        """The weight of each draw: its own, or its share of the lower tail."""
        if self.averages:
            return self.weights
        tail = self.tail if self.criterion.startswith("cvar") else 1e-12
        order, out = np.argsort(utility), np.empty(len(utility))
        out[order] = np.diff(np.minimum(np.cumsum(self.weights[order]), tail), prepend=0) / tail
        return out

    def value(self, merit: Floats) -> float:
        """The number to maximise. A variance enters with a minus sign."""
        utility = self.utility(merit)
        return float(self.emphasis(utility) @ utility)

    def slope(self, merit: Floats) -> Floats:
        """The gradient of `value`."""
        step = 1e-5 * merit + 1e-200
        rise = self.utility(merit + step) - self.utility(merit - step)
        return self.emphasis(self.utility(merit)) * rise / (2 * step)

    def standard_error(self, merit: Floats) -> float | None:
        """The bootstrap error of `value` over independent draws. A minimum has none."""
        if self.criterion.startswith("maximin"):
            return None
        counts = np.random.default_rng(0).exponential(size=(400, len(merit))) * self.weights
        utility = self.utility(merit)
        shares = counts / counts.sum(axis=1, keepdims=True)
        return float(np.std([replace(self, weights=s).emphasis(utility) @ utility for s in shares]))
