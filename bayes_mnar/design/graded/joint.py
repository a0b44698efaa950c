"""One graded rule for several outcomes. Their objectives add up, and so do their marginal gains."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.data.columns import covariate_frame
from bayes_mnar.design.estimate_objective import EstimateVariance, Neyman, VarianceGain
from bayes_mnar.design.graded.allocation import MarginalGain, NodeTable
from bayes_mnar.design.graded.information import Information
from bayes_mnar.design.graded.rule import GradedRule
from bayes_mnar.design.graded.search import GradedSearch, refusal
from bayes_mnar.design.objective import Allocation, Objective, Risk
from bayes_mnar.design.points import Points, by_covariates, quadrature
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.representatives import by_owner, representatives
from bayes_mnar.errors import DesignError
from bayes_mnar.model.basis import spanning
from bayes_mnar.model.region import EVERYONE
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import LOGIT
from bayes_mnar.numerics.workers import run_tasks
from bayes_mnar.parameter_draws.draws import Draws

_DRAWS_EACH = 8


def _all_terms(units: Sequence[Units]) -> Floats:
    """The terms of all the missingness models, each once."""
    named = {n: row for own in units for n, row in zip(own.terms.names["lam"], own.w, strict=True)}
    return np.array(list(named.values()))


def _contactable(groups: Sequence[Draws]) -> Floats:
    """The coefficients of those terms in the log odds that a unit may be contacted."""
    study = groups[0].study
    assert study is not None
    terms = _all_terms([group.units_at(study.frame) for group in groups])
    whitening, events = spanning(terms, np.ones(len(study))), study.sample.contactable.astype(float)
    start, offset = np.zeros(len(whitening)), np.zeros(len(study))
    found = fit_binary(
        BinaryData(LOGIT, whitening @ terms, events, 1 - events, offset), start, 1e-8
    )
    return found[0] @ whitening


class JointTable(NodeTable):
    """The outcomes' tables at the same rows, end to end. `missing` is Pr(contactable | x).

    An estimate needs no nodes of the mechanism, so they are tabulated on first use.
    """

    def __init__(
        self, groups: Sequence[Draws], frame: pd.DataFrame, contactable: Floats, answering: Floats
    ) -> None:
        self.groups, self.answering = groups, answering
        self.each = [group.units_at(frame) for group in groups]
        self.w = _all_terms(self.each)
        self.missing = np.clip(special.expit(contactable @ self.w), 1e-6, 1.0)

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in ("owner", "odds", "mass", "signal"):
            raise AttributeError(name)
        tables = [
            NodeTable(group, units, np.ones(len(group)), self.answering)
            for group, units in zip(self.groups, self.each, strict=True)
        ]
        firsts = np.cumsum([0, *map(len, self.groups)])
        self.owner = np.concatenate([t.owner + at for t, at in zip(tables, firsts, strict=False)])
        for part in ("odds", "mass", "signal"):
            setattr(self, part, np.vstack([getattr(table, part) for table in tables]))
        return vars(self)[name]


@dataclass(frozen=True, eq=False)
class SummedGain(VarianceGain):
    """The fall in a weighted sum of the outcomes' variances. `estimand` has one for each."""

    def numerator(self, table: NodeTable) -> Floats:
        assert isinstance(table, JointTable) and isinstance(self.estimand, tuple)
        hidden = [own.hidden(units) for own, units in zip(self.estimand, table.each, strict=True)]
        return self.emphasis @ np.vstack(hidden) / table.answering


class JointNeyman(Neyman):
    """Minus each outcome's variance, as a multiple of its mean under random recovery."""

    def __init__(self, parts: Sequence[Neyman], weights: Floats, even: Floats) -> None:
        self._parts, sizes = parts, [len(part.table.hidden) for part in parts]
        shares = np.split(weights, np.cumsum(sizes)[:-1])
        usual = [-np.average(p.values(even), weights=s) for p, s in zip(parts, shares, strict=True)]
        self._scale = np.repeat(1 / np.array(usual), sizes)
        self._hidden = np.vstack([part.table.hidden / part._answering for part in parts])

    def values(self, rates: Floats) -> Floats:
        return self._scale * np.concatenate([part.values(rates) for part in self._parts])

    def numerator(self, emphasis: Floats) -> Floats:
        return (emphasis * self._scale) @ self._hidden

    def gain(self, emphasis: Floats) -> VarianceGain:
        estimands = tuple(part.table.estimand for part in self._parts)
        return SummedGain(estimands, emphasis * self._scale)


@dataclass(frozen=True, eq=False, repr=False)
class JointRule(GradedRule):
    """r(x) for several outcomes. `draws` are those of the first."""

    groups: tuple[Draws, ...] = ()
    contactable: Floats | None = None

    @property
    def by_covariates(self) -> bool:
        return all(by_covariates(group, self.budget) for group in self.groups)

    def _covariates_of(self, data: pd.DataFrame) -> pd.DataFrame:
        frame = pd.concat([covariate_frame(data, group.model) for group in self.groups], axis=1)
        return frame.loc[:, ~frame.columns.duplicated()]

    def _table(self, units: Units, answering: Floats) -> NodeTable:
        assert self.contactable is not None
        return JointTable(self.groups, units.frame, self.contactable, answering)


class JointSearch(GradedSearch):
    """The search over a problem that has a group of draws for each outcome."""

    table: JointTable

    def __init__(self, problem: Problem, count: int) -> None:
        if reason := refusal(problem.take(np.zeros(1, np.int64), np.ones(1))):
            raise DesignError(reason)
        self.problem, self.names, budget = problem, problem.covariates, problem.budget
        self.index, self.owner = representatives(problem, _DRAWS_EACH * count)
        self.weights = by_owner(self.owner, problem.weights)
        groups = problem.take(self.index, self.weights).groups
        alike = all(by_covariates(group, budget) for group in groups)
        first = quadrature(groups[0], EVERYONE, merge=alike and problem.request.target is None)
        frame, self.draws, self._contactable = first.units.frame, groups[0], _contactable(groups)
        self.table = JointTable(groups, frame, self._contactable, budget.answering(frame))
        whitening = spanning(self.table.w, first.mass / self.draws.n)
        self.points = Points(first.units, first.mass, whitening, whitening @ self.table.w)
        self.price = self.table.missing * budget.costs(frame)
        assert problem.study is not None
        contactable = problem.study.sample.n_contactable
        if (spend := budget.money) is None:
            spend = budget.count(contactable) / contactable * float(first.mass @ self.price)
        self._set_budget(spend)

    @cached_property
    def _neyman(self) -> Neyman:
        def own(pair: tuple[Draws, Units]) -> Neyman:
            target = self.problem.target_of(pair[0])
            return Neyman(*pair, self.points.mass, self.table.answering, target)

        parts = list(run_tasks(own, zip(self.table.groups, self.table.each, strict=True)))
        return JointNeyman(parts, self.weights, np.full(len(self.price), self.share))

    def _of_estimate(self, risk: Risk) -> Floats:
        return self.weights

    def _allocation(self, objective: Objective, even: Floats) -> Allocation:
        if isinstance(objective, EstimateVariance):
            return self._neyman
        scales = [objective.scale(group) for group in self.table.groups]
        return Information(self.table, self.points, even, np.concatenate(scales))

    def _rule(self, gain: MarginalGain, level: float, gap: float) -> GradedRule:
        return JointRule(
            self.draws,
            self.weights,
            gain,
            level,
            self.problem.budget,
            self.floor,
            gap,
            tuple(self.table.groups),
            self._contactable,
        )
