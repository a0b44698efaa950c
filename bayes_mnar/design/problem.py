"""A design problem: weighted draws of the parameters and a budget, and any rule's metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import Rows
from bayes_mnar.data.study import Study
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.metrics import group_metrics
from bayes_mnar.design.outcome_importance import (
    contact_chances,
    draws_others,
    importance_of,
    targets_of,
)
from bayes_mnar.design.points import MANY, MAX_DESIGN_ROWS, by_covariates, quadrature
from bayes_mnar.design.request import Request
from bayes_mnar.design.standard_error import capped_notes, target_of
from bayes_mnar.errors import DesignError, format_list
from bayes_mnar.model.region import EVERYONE, Rule
from bayes_mnar.notes import Kind, Note, as_note, drop_notes
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import run_tasks
from bayes_mnar.parameter_draws.draws import Draws, concatenate, get_draws
from bayes_mnar.parameter_draws.empirical_prior import planning_draws
from bayes_mnar.parameter_draws.posteriors import Posteriors


def sources(source: Any) -> dict[Any, Any]:
    """One source of draws, a list or a dictionary of them, as a dictionary by name."""
    if isinstance(source, Mapping):
        named = dict(source)
    elif isinstance(source, Sequence) and not isinstance(source, str):
        names = [getattr(part, "name", "") for part in source]
        distinct = all(names) and len(set(names)) == len(names)
        named = dict(zip(names if distinct else range(len(names)), source, strict=True))
    else:
        named = {getattr(source, "name", "") or 0: source}
    if not named:
        raise DesignError("The list of scenarios is empty. Give at least one.")
    return named


def first_draws(source: Any) -> Draws:
    """The draws of the first of `sources(source)`, to whose rows values by unit are matched."""
    named = source.by_outcome if isinstance(source, Posteriors) else sources(source)
    return get_draws(next(iter(named.values())))


def source_shares(source: Any, weights: Any) -> Floats:
    """The probability of each of `sources(source)`."""
    names = list(sources(source))
    if isinstance(weights, pd.Series) and not weights.index.equals(pd.RangeIndex(len(names))):
        weights = weights.to_dict()
    if isinstance(weights, Mapping) and set(weights) == set(names):
        weights = [weights[name] for name in names]
    try:
        shares = np.ones(len(names)) if weights is None else np.array(weights, dtype=float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.shape != (len(names),) or not (np.isfinite(shares) & (shares > 0)).all():
        raise DesignError(f"weights needs one positive number for each of {format_list(names)}.")
    return shares / shares.sum()


_MOST_CELLS = 2_000_000


def affordable_draws(rows: int) -> int:
    """The most draws over which a design for so many rows is averaged."""
    return max(_MOST_CELLS // max(min(rows, MAX_DESIGN_ROWS), 1000), 200)


@dataclass(frozen=True, eq=False)
class Problem:
    """Groups of draws, each group with one model and population, and a weight for each draw.

    The draws are those of one outcome: the primary or first. Any `others` have their own.
    """

    groups: tuple[Draws, ...]
    weights: Floats
    labels: pd.Index
    origin: Integers
    """Which scenario or posterior each draw came from."""
    request: Request
    notes: tuple[str, ...] = ()
    others: tuple["Problem", ...] = ()
    importance: float = 1.0
    """This outcome's share in a design for several."""
    targets: Mapping[str, str] | None = None
    """Of several outcomes, each one's part of the request's target."""
    source: Any = None
    """Of several outcomes, this one's posterior."""
    by_rule: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    """What has been computed for a rule."""
    shared: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    """What has been computed that holds for any budget."""

    @classmethod
    def of(cls, source: Any, weights: Any, request: Request) -> "Problem":
        """From one source of draws, or a list or dictionary of them with their `weights`."""
        if isinstance(source, Posteriors):
            return cls._of_several(source, weights, request)
        named = sources(source)
        # Sources with their own patterns of psi could not share a graded design.
        parts = list(map(planning_draws if len(named) == 1 else get_draws, named.values()))
        shares = source_shares(source, weights)
        groups = [[parts[0]]]
        for part in parts[1:]:
            if set(part.model.covariates) != set(parts[0].model.covariates):
                raise DesignError(
                    "One region must serve all the scenarios, but their covariates differ: "
                    f"{format_list(parts[0].model.covariates)} and {format_list(part.model.covariates)}."
                )
            if groups[-1][0].compatible(part):
                groups[-1].append(part)
            else:
                groups.append([part])
        sizes = np.array([len(part) for part in parts])
        labels = pd.RangeIndex(sizes.sum(), name="draw")
        if sizes.max() == 1:
            labels = pd.Index(list(named), name="scenario")
        spread = np.repeat(shares / sizes, sizes)
        origin = np.repeat(np.arange(len(parts)), sizes)
        if request.target is not None:
            target_of(parts[0], request.target)
        joined = tuple(map(concatenate, groups))
        notes = tuple(dict.fromkeys(note for part in parts for note in capped_notes(part)))
        return cls(joined, spread, labels, origin, request, notes).affordable()

    @classmethod
    def _of_several(cls, source: Posteriors, weights: Any, request: Request) -> "Problem":
        if weights is not None:
            raise DesignError("weights= is for scenarios. Weight the outcomes with importance=.")
        names = [study.model.outcome for study in source.studies]
        shares = dict(zip(names, importance_of(source.studies, request.importance), strict=True))
        if not (total := sum(shares[name] for name in source.outcomes)):
            raise DesignError(
                "Only outcomes that could not be fitted have any importance. Give some to one of "
                f"{format_list(source.outcomes)}."
            )
        targets, parts = targets_of(source.studies, request.target), []
        for name, part in source.by_outcome.items():
            own = cls.of(part, None, replace(request, target=targets.get(name)))
            share = shares[name] / total
            parts.append(
                replace(own, request=request, importance=share, targets=targets, source=part)
            )
        if isinstance(request.importance, str):
            parts.sort(key=lambda part: not part.importance)
        named = (note for part in parts[1:] for note in part.notes if as_note(note).outcomes)
        return replace(parts[0], others=tuple(parts[1:]), notes=(*parts[0].notes, *named))

    @cached_property
    def outcomes(self) -> tuple["Problem", ...]:
        """Each outcome's problem, this one's first."""
        if not self.others:
            return (self,)
        alone = replace(self, others=())
        vars(alone).update(by_rule=self.by_rule, shared=self.shared)
        return (alone, *self.others)

    @property
    def has_several_outcomes(self) -> bool:
        """Whether the design serves more than one outcome."""
        return bool(self.others)

    def favouring(self, outcome: "Problem") -> "Problem":
        """Return the problem in which one of its `outcomes` has all the importance."""
        leading, *others = (replace(p, importance=float(p is outcome)) for p in self.outcomes)
        return replace(leading, others=tuple(others))

    @property
    def studies(self) -> tuple[Study, ...]:
        """Each outcome's stage-one data, if there are any."""
        return tuple(part.study for part in self.outcomes if part.study is not None)

    @property
    def covariates(self) -> tuple[str, ...]:
        """Those of any of the models."""
        models = [group.model for part in self.outcomes for group in part.groups]
        return tuple(dict.fromkeys(name for model in models for name in model.covariates))

    def target_of(self, group: Draws) -> str | None:
        """The formula to be estimated for these draws' outcome, or None for its mean."""
        return (
            self.request.target if self.targets is None else self.targets.get(group.model.outcome)
        )

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def budget(self) -> Budget:
        """The request's budget."""
        return self.request.budget

    @property
    def alpha(self) -> float:
        """The request's level."""
        return self.request.alpha

    @property
    def rows(self) -> int:
        """The largest number of rows that stand for the covariates, or 0."""
        given = [g.covariates for g in self.groups]
        return max((len(c.reference) for c in given if isinstance(c, Rows)), default=0)

    @property
    def study(self) -> Study | None:
        """The stage-one data behind the draws, if there are any."""
        return next((g.study for g in self.groups if g.study is not None), None)

    @property
    def sampled(self) -> bool:
        """Whether the draws are a Monte Carlo sample, and not a list of scenarios."""
        return self.labels.name == "draw"

    @property
    def is_uneven(self) -> bool:
        """Whether psi may differ between units, or the test weights or clusters them."""
        return any(group.variation or group.covariates.survey_design for group in self.groups)

    @property
    def enlarges_by_scenario(self) -> bool:
        """Whether the draws are rival scenarios, each of which enlarges a region as it needs."""
        return len(self) > 1 and not self.sampled and self.study is None

    def affordable(self) -> "Problem":
        """The problem with few enough draws and rows for its criteria to be computed quickly."""
        problem = self.thinned(affordable_draws(self.rows))
        if self.rows <= MAX_DESIGN_ROWS:
            return problem
        note = (
            f"Approximation: the criteria were computed on a random {MAX_DESIGN_ROWS:,} of the "
            f"{self.rows:,} rows. The contacts are drawn from all of them."
        )
        return replace(problem, notes=(*problem.notes, note))

    def sketch(self) -> "Problem":
        """Fewer draws still, for a curve or a table that needs many designs."""
        return self.thinned(min(max(200_000 // max(self.rows, 1), 20), 100))

    def thinned(self, most: int) -> "Problem":
        """At most `most` of a sample of draws, taken at even steps along psi."""
        if self.others:
            first, *others = (part.thinned(most) for part in self.outcomes)
            same = all(len(part) <= most for part in self.outcomes)
            return self if same else replace(first, others=tuple(others))
        if len(self) <= most or not self.sampled:
            return self
        # Source by source: two with like psi would interleave, and even steps could skip one.
        order = np.lexsort((self.gather(lambda g: g.effect[:, 0]), self.origin))
        steps = np.searchsorted(np.cumsum(self.weights[order]), (np.arange(most) + 0.5) / most)
        index, counts = np.unique(order[steps], return_counts=True)
        note = f"The results rest on {len(index):,} of the draws, spread evenly over psi."
        notes = (*drop_notes(self.notes, Kind.THINNING), Note(note, Kind.THINNING))
        return replace(self.take(index, counts / most), notes=notes)

    def take(self, index: Integers, weights: Floats) -> "Problem":
        """The draws at the ascending positions `index`, with new weights."""
        groups, first = [], 0
        for group in self.groups:
            here = index[(index >= first) & (index < first + len(group))] - first
            if len(here):
                groups.append(group.take(here))
            first += len(group)
        labels, origin = self.labels[index], self.origin[index]
        return replace(self, groups=tuple(groups), weights=weights, labels=labels, origin=origin)

    def asking(self, **changes: Any) -> "Problem":
        """The same draws with some fields of the request changed, such as the budget."""
        others = tuple(part.asking(**changes) for part in self.others)
        other = replace(self, request=replace(self.request, **changes), others=others)
        vars(other)["shared"] = self.shared
        return other

    def gather(self, values: Any) -> Floats:
        """`values(group)`, a number or one for each draw, over all the groups."""
        return np.concatenate([np.broadcast_to(values(g), len(g)) for g in self.groups])

    def _rough(self, group: Draws) -> bool:
        return self.sampled and len(group) > MANY and group.model.is_linear

    @property
    def _missing(self) -> list[Floats]:
        if "missing" not in self.shared:
            totals = []
            for group in self.groups:
                points = quadrature(group, EVERYONE, merge=group.origin is None)
                chance = group.missing_probability(points.units, rough=self._rough(group))
                totals.append(chance @ points.mass)
            self.shared["missing"] = totals
        return self.shared["missing"]

    @cached_property
    def missing_by_row(self) -> list[tuple[pd.DataFrame, Floats]]:
        """For each group: rows of covariates, and the missing units expected at each.

        There is one line for each scenario, or for each of a few draws of a sample.
        """
        found = []
        for group in self.groups:
            frame = group.covariates.points(MAX_DESIGN_ROWS)
            some = group.take(group.spaced(50)) if self.sampled else group
            chance = some.missing_probability(group.units_at(frame), rough=True)
            found.append((frame, chance * group.n / len(frame)))
        return found

    @property
    def expected_missing(self) -> Floats:
        """n Pr(M = 1) under each draw."""
        return np.concatenate(self._missing)

    def spend(self, group: Draws, expected_missing: Floats, rule: Rule = EVERYONE) -> Floats:
        """What each draw may spend on its own missing units: money, or a number of contacts."""
        if (study := group.study) is not None and draws_others(study):
            at, chance = contact_chances(study, self.budget, rule)
            outlay = (chance * self.budget.costs(study.frame.take(at)))[study.missing[at]].mean()
            return outlay * expected_missing
        if self.budget.money is not None:
            return np.full(len(group), self.budget.money)
        counted = None if group.study is None else group.study.sample.n_contactable
        return self.budget.share(expected_missing, counted) * expected_missing

    def metrics(self, rule: Rule) -> pd.DataFrame:
        """Both criteria and the power under each draw."""
        if rule not in self.by_rule:
            self.by_rule[rule] = pd.DataFrame(self.compute(rule), index=self.labels)
        return self.by_rule[rule]

    def prepare_with_random(self, rule: Rule) -> None:
        """Compute a rule's metrics now, and those of random recovery if they share their nodes."""
        rules = [each for each in dict.fromkeys((rule, EVERYONE)) if each not in self.by_rule]
        if len(rules) == 2 and len(self.groups) == 1 and not rule.support.sides:
            found = self._of_group(self.groups[0], self._missing[0], rules, rough=False)
            for each, columns in zip(rules, found, strict=True):
                self.by_rule[each] = pd.DataFrame(columns, index=self.labels)
        self.metrics(rule)

    def prepare(self, rules: Sequence[Rule], workers: int | None, client: Any) -> None:
        """Compute the metrics of many rules side by side."""
        self.metrics(EVERYONE)  # Fills what the tasks share.
        wanted = [rule for rule in dict.fromkeys(rules) if rule not in self.by_rule]
        found = run_tasks(self.compute, wanted, workers=workers, client=client)
        for rule, columns in zip(wanted, found, strict=True):
            self.by_rule[rule] = pd.DataFrame(columns, index=self.labels)

    def compute(self, rule: Rule, rough: bool = False) -> dict[str, Floats]:
        """The columns of `metrics`, computed anew. `needed` is the r that spends the budget."""
        parts = []
        for at, (group, missing) in enumerate(zip(self.groups, self._missing, strict=True)):
            parts.append(part := self._of_group(group, missing, [rule], rough=rough)[0])
            if not (self.enlarges_by_scenario and rule.support.sides):
                continue
            for d in np.flatnonzero(part["needed"] > 1 + 1e-6):
                one, (frame, expected) = slice(d, d + 1), self.missing_by_row[at]
                count = self.spend(group, missing)[d]
                wider = rule.support.enlarged_to_hold(
                    frame, count, group.covariates.sd, expected[d]
                )
                again = self._of_group(group.take(one), missing[one], [wider], rough=rough)[0]
                for name in again.keys() - {"needed"}:
                    part[name][one] = again[name]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _of_group(
        self, group: Draws, missing: Floats, rules: Sequence[Rule], rough: bool
    ) -> list[dict[str, Floats]]:
        """The first rule's points serve them all."""
        merge = rules[0].by_covariates and by_covariates(group, self.budget)
        points = quadrature(group, rules[0].support, rough=rough, merge=merge)
        spend = {rule: self.spend(group, missing, rule) for rule in rules}
        return group_metrics(
            group, points, spend, self.budget, self.alpha, rough=self._rough(group)
        )
