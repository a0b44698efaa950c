"""Several outcomes as one search: the sum of their objectives, each relative to random recovery."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_mnar.design.estimate_objective import EstimateVariance
from bayes_mnar.design.objective import Criterion, Objective, Risk
from bayes_mnar.design.problem import Problem
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import EVERYONE, Rule
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import run_tasks


@dataclass(frozen=True, eq=False)
class PooledProblem(Problem):
    """The draws of all the outcomes that matter, end to end, weighted by their importance."""

    members: tuple[Problem, ...] = ()

    @classmethod
    def of_outcomes(cls, problem: Problem) -> "PooledProblem":
        """From a problem that has `others`."""
        members = tuple(part for part in problem.outcomes if part.importance)
        weights = np.concatenate([part.importance * part.weights for part in members])
        return cls(
            tuple(part.groups[0] for part in members),
            weights,
            pd.RangeIndex(len(weights), name="draw"),
            np.repeat(np.arange(len(members)), list(map(len, members))),
            problem.request,
            targets=problem.targets,
            members=members,
        )

    def compute(self, rule: Rule, rough: bool = False) -> dict[str, Floats]:
        if rough or len(self) < sum(map(len, self.members)):
            return super().compute(rule, rough=rough)
        table = pd.concat(run_tasks(lambda part: part.metrics(rule), self.members))
        return {str(name): column.to_numpy() for name, column in table.items()}

    def risk(self, objective: Objective, criterion: Criterion) -> Risk:
        """The criterion over the draws. The search scales the variances of estimates itself."""
        if criterion not in ("mean", "power"):
            raise DesignError(
                f"With several outcomes the criterion is 'mean' or 'power', not {criterion!r}. For "
                "that one, design for a single outcome."
            )
        risk = Risk.of(self, objective, criterion, 0.2)
        if isinstance(objective, EstimateVariance):
            return risk
        weights = self.weights * self._scales(risk.utility(objective.values(self, EVERYONE)))
        return replace(risk, weights=weights / weights.sum())

    def values(self, risk: Risk, rule: Rule) -> Floats:
        """A rule's value under each draw, as the search had it."""
        if not isinstance(risk.objective, EstimateVariance):
            return risk.values(self, rule)
        own, random = (
            np.concatenate([risk.objective.values(part, each) for part in self.members])
            for each in (rule, EVERYONE)
        )
        return own * self._scales(random)

    def _scales(self, values: Floats) -> Floats:
        """For each draw, one over the size of its outcome's mean value."""
        totals, shares = (
            np.bincount(self.origin, v) for v in (self.weights * values, self.weights)
        )
        return (shares / np.maximum(np.abs(totals), 1e-300))[self.origin]
