"""Several outcomes as one search: the sum of their objectives, each relative to random recovery.

The searches know of one list of weighted draws. So the draws of all the outcomes are put end to
end, and their weights carry the outcomes' importance and scale.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_mnar.design.estimate_objective import EstimateVariance
from bayes_mnar.design.metrics import Metrics
from bayes_mnar.design.objective import DEFAULT_TAIL, Criterion, Objective, Risk
from bayes_mnar.design.problem import Problem
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import EVERYONE, Rule
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import run_tasks


@dataclass(frozen=True, eq=False)
class PooledProblem(Problem):
    """The draws of several outcomes, end to end, weighted by the outcomes' importance.

    Each outcome is one group, and one source.
    """

    members: tuple[Problem, ...] = ()
    """The problems of the outcomes that have any importance."""

    @classmethod
    def from_outcomes(cls, problem: Problem) -> "PooledProblem":
        """Pool the outcomes of a problem that has several."""
        members = tuple(outcome for outcome in problem.outcomes if outcome.importance)
        weights = np.concatenate([member.importance * member.weights for member in members])
        return cls(
            groups=tuple(member.groups[0] for member in members),
            weights=weights,
            labels=pd.RangeIndex(len(weights), name="draw"),
            source_index=np.repeat(np.arange(len(members)), [len(member) for member in members]),
            request=problem.request,
            targets=problem.targets,
            members=members,
        )

    def compute_metrics(self, rule: Rule, *, rough: bool = False) -> Metrics:
        """Compute a rule's metrics, through the members' caches if they hold the same figures."""
        is_subset = len(self) < sum(len(member) for member in self.members)
        if rough or is_subset:
            return super().compute_metrics(rule, rough=rough)
        table = pd.concat(run_tasks(lambda member: member.get_metrics(rule), self.members))
        return {str(name): column.to_numpy() for name, column in table.items()}

    def build_risk(self, objective: Objective, criterion: Criterion) -> Risk:
        """Build the criterion in which each outcome counts relative to random recovery.

        That scale goes into the draws' weights. The search scales an estimate's variances itself.
        """
        if criterion not in ("mean", "power"):
            raise DesignError(
                f"With several outcomes, criterion= must be 'mean' or 'power', not {criterion!r}. "
                "To use that criterion, make a design for a single outcome."
            )
        risk = Risk.from_checked_choices(self, objective, criterion, DEFAULT_TAIL)
        if isinstance(objective, EstimateVariance):
            return risk
        random_utility = risk.compute_utility(objective.compute_values(self, EVERYONE))
        weights = self.weights * self._compute_outcome_scales(random_utility)
        return replace(risk, weights=weights / weights.sum())

    def compute_values(self, risk: Risk, rule: Rule) -> Floats:
        """Return a rule's value under each draw, on the scale that the search used."""
        if not isinstance(risk.objective, EstimateVariance):
            return risk.compute_values(self, rule)
        values = self._join_member_values(risk.objective, rule)
        random_values = self._join_member_values(risk.objective, EVERYONE)
        return values * self._compute_outcome_scales(random_values)

    def _join_member_values(self, objective: Objective, rule: Rule) -> Floats:
        return np.concatenate([objective.compute_values(member, rule) for member in self.members])

    def _compute_outcome_scales(self, values: Floats) -> Floats:
        """Return, for each draw, one over the absolute weighted mean of its outcome's `values`."""
        weighted_totals = np.bincount(self.source_index, self.weights * values)
        total_weights = np.bincount(self.source_index, self.weights)
        scales = total_weights / np.maximum(np.abs(weighted_totals), 1e-300)
        return scales[self.source_index]
