"""A design with its figures, beside those of random recovery."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Floats
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.cuboid import CuboidSearch
from bayes_mnar.design.favoured import favoured, in_words
from bayes_mnar.design.graded import GradedSearch, refusal
from bayes_mnar.design.grading import Grading
from bayes_mnar.design.problem import EVERYONE, MOST_ROWS, Problem
from bayes_mnar.design.risk import Risk
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError
from bayes_mnar.limits import proportion
from bayes_mnar.model.priors import Priors
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.terms import Units
from bayes_mnar.plots.rules import plot_rule
from bayes_mnar.sources.draws import Draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Rule = Region | Grading


@dataclass(frozen=True, eq=False, repr=False)
class Design(Result):
    """Whom to recover, and how well the test will then do. Figures are means over the draws."""

    rule: Rule
    problem: Problem
    risk: Risk
    searched: tuple[str, ...] | None
    """The covariates that the search could use, or None for a rule that was only evaluated."""
    priors: Priors | None = None
    """The user's priors, if the draws came from a fit or from priors."""
    psi_from: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> str:
        """``"cuboid"`` for a region, or ``"graded"``."""
        return "cuboid" if isinstance(self.rule, Region) else "graded"

    @property
    def region(self) -> Region:
        """The recovery region C_A."""
        if isinstance(self.rule, Region):
            return self.rule
        raise _NoRegion(
            "A graded design has no region. Use .probability(data) for each unit's chance of "
            "contact, or .favoured() for a summary."
        )

    @property
    def budget(self) -> Budget:
        """c1, n* or money."""
        return self.problem.budget

    @property
    def model(self) -> SelectionModel:
        """The model of the draws; of the first scenario if they differ."""
        return self.problem.groups[0].model

    @property
    def algorithm(self) -> int:
        """1 for the noncentrality, 2 for the variance."""
        return self.risk.algorithm

    @property
    def by_draw(self) -> pd.DataFrame:
        """The figures under each draw or scenario, with its weight."""
        metrics = self.problem.metrics(self.rule).drop(columns=["wald", "needed"])
        return metrics.assign(weight=self.risk.weights)

    def _mean(self, name: str, rule: Rule | None = None) -> float:
        return float(self.risk.weights @ self.problem.metrics(rule or self.rule)[name].to_numpy())

    @property
    def power(self) -> float:
        """The power of the test, from the noncentral chi-square distribution."""
        return self._mean("power")

    @property
    def noncentrality(self) -> float:
        """q + Delta - tr(A), the criterion of Algorithm 1."""
        return self._mean("noncentrality")

    @property
    def variance(self) -> float | None:
        """The variance of the estimate of psi, the criterion of Algorithm 2. None for a vector."""
        value = self._mean("variance")
        return None if np.isnan(value) else value

    @property
    def c2(self) -> float:
        """The share of the region's respondents that the test uses."""
        return self._mean("c2")

    @property
    def c_star(self) -> float:
        """c* of Theorem 1. For a graded design, its mean over the units that have a chance."""
        return self._mean("c_star")

    @property
    def n_recover(self) -> float:
        """n* for the study behind the draws, or else the expected number of recovered outcomes."""
        study = self.problem.study
        if study is not None and self.budget.money is None:
            return self.budget.count(int(study.missing.sum()))
        return self._mean("recovered")

    @property
    def share_capped(self) -> float:
        """The share of draws under which the region holds too few missing units for the budget."""
        return float(self.risk.weights @ (self.problem.metrics(self.rule)["needed"] > 1 + 1e-6))

    def power_interval(self, level: float = 0.9) -> tuple[float, float]:
        """The central interval of the power over the draws."""
        tail = (1 - proportion("level", level)) / 2
        power = self.problem.metrics(self.rule)["power"].to_numpy()
        ends = np.quantile(
            power, [tail, 1 - tail], weights=self.risk.weights, method="inverted_cdf"
        )
        return float(ends[0]), float(ends[1])

    @property
    def random(self) -> "Design":
        """Random recovery, under the same draws and budget."""
        return replace(self, rule=EVERYONE, searched=None, notes=())

    def _merit(self) -> Floats:
        metrics = self.problem.metrics(self.rule)
        if self.shape == "graded" and self.algorithm == 1:
            return metrics["wald"].to_numpy()
        return self.risk.merit(metrics)

    @property
    def criterion(self) -> float:
        """The value of the criterion that was optimised."""
        return abs(self.risk.value(self._merit()))

    @cached_property
    def criterion_se(self) -> float | None:
        """The Monte Carlo error of the criterion: 0 for scenarios, and None for a worst case."""
        return self.risk.standard_error(self._merit()) if self.problem.sampled else 0.0

    @property
    def duality_gap(self) -> float | None:
        """For a graded design, the most that any rule could gain on it, as a share."""
        return None if isinstance(self.rule, Region) else self.rule.gap

    @cached_property
    def graded(self) -> "Design | None":
        """The graded design for the mean criterion, or None where there is none."""
        if self.shape == "graded":
            return self
        if refusal(self.problem) or not self._mean("wald", EVERYONE) > 0:
            return None
        risk = replace(self.risk, criterion="mean")
        rule = GradedSearch(self.problem, self.algorithm, 0.0, False).best(risk)
        return replace(self, rule=rule, risk=risk, searched=self.model.covariates, notes=())

    @property
    def efficiency(self) -> float | None:
        """The information on psi, as a share of the most that any rule can give."""
        if self.graded is None:
            return None
        gap = self.graded.duality_gap or 0.0
        if self.algorithm == 1:
            return min(self._mean("wald") / self.graded._mean("wald") / (1 + gap), 1.0)
        return min(self.graded._mean("variance") / self._mean("variance") / (1 + gap), 1.0)

    def near_optimal(self, within: float = 0.01) -> pd.DataFrame:
        """The range of each bound over which the criterion stays within `within` of the best."""
        if self.searched is None or self.shape == "graded":
            raise DesignError("Only a cuboid from local_design or robust_design has such ranges.")
        search = CuboidSearch(self.problem, self.algorithm, self.searched, self.risk.every_draw)
        return search.near_optimal(self.risk, self.region, proportion("within", within))

    def probability(self, data: pd.DataFrame) -> pd.Series:
        """The chance that each row of `data` is contacted, if its outcome is missing.

        A plan rescales these a little, so that exactly n* units are drawn.
        """
        if isinstance(self.rule, Region):
            r = self.risk.weights @ np.minimum(self.problem.metrics(self.rule)["needed"], 1)
            values = r * self.rule.contains(data)
        else:
            values = self.rule.rate(data)
        return pd.Series(values, index=data.index, name="probability")

    @cached_property
    def population(self) -> tuple[pd.DataFrame, Floats, Floats]:
        """Rows of covariates, the missing units at each, and their chance of contact."""
        draws: Draws = self.problem.groups[0]
        frame = draws.covariates.points(MOST_ROWS if self.problem.rows else 4096)
        if draws.study is None:
            missing = draws.take(draws.spaced(50)).missing_probability(Units(draws.terms, frame))
        else:
            missing = draws.study.missing[None, frame.index].astype(float)
        return (
            frame,
            missing.mean(axis=0) * draws.n / len(frame),
            self.probability(frame).to_numpy(),
        )

    def favoured(self) -> pd.DataFrame:
        """By covariate: the missing units, the contacts expected, and the chance of contact."""
        return favoured(*self.population)

    def plot(
        self, ax: "Axes | None" = None, *, x: str | None = None, y: str | None = None
    ) -> "Axes":
        """The chance of contact over the data, along the covariate `x`, or over `x` and `y`."""
        frame, missing, probability = self.population
        order = list(self.favoured().index.unique(0))
        return plot_rule(frame, missing, probability, self.rule, order, ax, x, y)

    @property
    def title(self) -> str:
        count = len(self.problem)
        over = f" over {count:,} {'draws' if self.problem.sampled else 'scenarios'}" * (count > 1)
        if self.searched is None:
            return f"Design with {self.budget}, evaluated{over}: {self.rule}"
        paper = f"{self.algorithm}{'b' if self.model.g.is_logit else 'a'}"
        how = f"Algorithm {paper}" if self.shape == "cuboid" else "graded"
        kind = "Robust" if count > 1 else "Locally optimal"
        return f"{kind} design ({how}, {self.risk.name}{over}, {self.budget}): {self.rule}"

    def _row(self) -> dict[str, float | None]:
        row: dict[str, float | None] = {"power": self.power}
        if len(self.problem) > 1:
            row["power 5%"], row["power 95%"] = self.power_interval()
        row |= {"noncentrality": self.noncentrality, "variance": self.variance}
        return row | {"c2": self.c2, "c_star": self.c_star, "recovered": self.n_recover}

    def to_frame(self) -> pd.DataFrame:
        rows = {"this design": self._row(), "random recovery": self.random._row()}
        return pd.DataFrame(rows, dtype=float).T

    def conclusion(self) -> str:
        many, baseline = len(self.problem) > 1, self.random.power
        who = f"at random where {self.rule}" if self.rule != EVERYONE else "at random"
        who = who if self.shape == "cuboid" else "with graded chances"
        text = (
            f"Follow up about {self.n_recover:,.0f} missing units {who}. The test at the "
            f"{self.problem.alpha:.3g} level then has {'expected ' * many}power {self.power:.3f}, "
            f"against {baseline:.3f} with random recovery."
        )
        if self.searched is not None and self.problem.sampled and self.criterion_se is not None:
            wald = ", in Wald's form," * (self.shape == "graded" and self.algorithm == 1)
            text += (
                f" The {self.risk.name}{wald} is {self.criterion:.4g} (Monte Carlo error "
                f"{self.criterion_se:.2g})."
            )
        if many and self.share_capped > 0:
            text += (
                f" Under {self.share_capped:.0%} of the draws the budget exceeds the missing "
                "units expected there, and all of them are recovered."
            )
        if self.shape == "graded":
            return f"{text} {in_words(self.favoured())} The duality gap is {self.duality_gap:.4%}."
        if self.searched is not None and self.graded is not None:
            gain = max(self.graded.power - self.power, 0.0)
            text += (
                f" A graded design (shape='graded') would add {gain:.3f} "
                f"in power: this region has {self.efficiency:.0%} of its information."
            )
        return text


class _NoRegion(DesignError, AttributeError):
    """Lets `hasattr(design, "region")` tell the two shapes apart."""
