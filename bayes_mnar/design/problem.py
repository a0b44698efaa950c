"""A design problem: weighted draws of the parameters, a request, and any rule's metrics.

A `Problem` belongs to one outcome. A `MultiOutcomeProblem` holds one for each outcome of a study,
and can be used wherever the primary outcome's is expected. A problem caches what it computes, since
a search and the design that it finds ask for the same figures many times.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.data.study import Study
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.design_sources import (
    SourceWeights,
    compute_source_probabilities,
    name_sources,
)
from bayes_mnar.design.metrics import MAX_NEEDED_RATE, Metrics, compute_group_metrics
from bayes_mnar.design.outcome_importance import (
    compute_importance,
    compute_row_probabilities,
    has_other_contactable_units,
    split_target,
)
from bayes_mnar.design.points import MANY_DRAWS, MAX_DESIGN_ROWS, build_points, can_merge_rows
from bayes_mnar.design.request import Request
from bayes_mnar.design.standard_error import build_target
from bayes_mnar.design.target_moments import note_capped_means, note_infinite_variance
from bayes_mnar.errors import DesignError, format_list
from bayes_mnar.model.region import EVERYONE, Region, Rule, find_enlargement
from bayes_mnar.notes import Kind, Note, as_note, drop_notes
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import DaskClient, run_tasks
from bayes_mnar.parameter_draws.draws import Draws, concatenate_draws, get_draws
from bayes_mnar.parameter_draws.empirical_prior import build_planning_draws
from bayes_mnar.parameter_draws.posteriors import DesignSource, Posteriors
from bayes_mnar.parameter_draws.sampling import Sampling, get_sampling

# A *cell* is one row under one draw. The time that a rule's metrics take grows with their number.
_MAX_CELLS = 2_000_000
_MIN_ROWS_COUNTED = 1000
_MIN_DRAWS = 200
_MAX_SKETCH_CELLS = 200_000
_MIN_SKETCH_DRAWS = 20
_MAX_SKETCH_DRAWS = 100
N_DRAWS_FOR_COUNTS = 50
"""The draws of a sample from which the missing units at each row are counted."""
_MAX_ENLARGEMENTS = 20
"""The draws of a sample share so many sizes of a region that is too small."""
_N_POINTS_FOR_ENLARGEMENT = 2048


class MissingByRow(NamedTuple):
    """Rows of covariates, and the missing units expected at each."""

    frame: pd.DataFrame
    n_missing: Floats
    """Of shape (draws, rows), for each scenario or for a few draws of a sample."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The weighted draws of one outcome's parameters, and what is asked of its follow-up.

    Arrays with a value for each draw run through the groups in order.
    """

    groups: tuple[Draws, ...]
    """The draws. Those in one group share a model and a population."""
    weights: Floats
    """Each draw's probability."""
    labels: pd.Index
    """Each draw's label. The index is named "draw" for a sample, and "scenario" for scenarios."""
    source_index: Integers
    """For each draw, the number of the scenario or posterior that it came from."""
    request: Request
    notes: tuple[str, ...] = ()
    importance: float = 1.0
    """In a study of several outcomes, this one's share of the design's objective."""
    targets: Mapping[str, str] | None = None
    """In a study of several outcomes, each one's part of the request's target."""
    source: Any = None
    """In a study of several outcomes, this one's posterior, whose class lies in a higher layer."""
    sampling: tuple[Sampling, ...] = ()
    """How each source's draws were made. A draw's label is its position among them all."""
    cache_by_rule: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    """What has been computed for a rule under this request."""
    cache_for_any_budget: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    """What has been computed from the draws, and holds whatever the budget."""

    @classmethod
    def from_source(
        cls, source: DesignSource, weights: SourceWeights | None, request: Request
    ) -> "Problem":
        """Build the problem for one source of draws, or for rival sources with their `weights`.

        The posteriors of several outcomes give a `MultiOutcomeProblem`. A large sample is thinned.
        """
        if isinstance(source, Posteriors):
            return _build_for_posteriors(source, weights, request)
        by_name = name_sources(source)
        # Sources with their own patterns of psi could not share a graded design.
        read_draws = build_planning_draws if len(by_name) == 1 else get_draws
        parts = [read_draws(part) for part in by_name.values()]
        probabilities = compute_source_probabilities(source, weights)
        compatible_runs = _group_compatible_draws(parts)
        if request.target is not None:
            build_target(
                parts[0], request.target
            )  # Refuses a target that these draws cannot serve.

        sizes = np.array([len(part) for part in parts])
        if sizes.max() == 1:
            labels = pd.Index(list(by_name), name="scenario")
        else:
            labels = pd.RangeIndex(sizes.sum(), name="draw")
        notes = [
            note
            for part in parts
            for note in (*note_capped_means(part), *note_infinite_variance(part))
        ]
        problem = cls(
            groups=tuple(concatenate_draws(run) for run in compatible_runs),
            weights=np.repeat(probabilities / sizes, sizes),
            labels=labels,
            source_index=np.repeat(np.arange(len(parts)), sizes),
            request=request,
            notes=tuple(dict.fromkeys(notes)),
            sampling=tuple(get_sampling(part) for part in by_name.values()),
        )
        return problem.thin_to_affordable()

    # What the problem holds.

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def outcomes(self) -> tuple["Problem", ...]:
        """Each outcome's own problem, the primary one's first."""
        return (self,)

    @property
    def has_several_outcomes(self) -> bool:
        """Whether the design serves more than one outcome."""
        return len(self.outcomes) > 1

    @property
    def budget(self) -> Budget:
        """The request's budget."""
        return self.request.budget

    @property
    def alpha(self) -> float:
        """The level of the test."""
        return self.request.alpha

    @property
    def study(self) -> Study | None:
        """The stage-one data behind the draws, if there are any."""
        return next((group.study for group in self.groups if group.study is not None), None)

    @property
    def studies(self) -> tuple[Study, ...]:
        """Each outcome's stage-one data, if there are any."""
        return tuple(outcome.study for outcome in self.outcomes if outcome.study is not None)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates in any outcome's models."""
        models = [group.model for outcome in self.outcomes for group in outcome.groups]
        return tuple(dict.fromkeys(name for model in models for name in model.covariates))

    @property
    def n_rows(self) -> int:
        """The largest number of rows in any group, or 0 if the covariates are distributions."""
        populations = [group.covariates for group in self.groups]
        sizes = [
            len(rows.reference) for rows in populations if isinstance(rows, EmpiricalCovariates)
        ]
        return max(sizes, default=0)

    @property
    def is_sampled(self) -> bool:
        """Whether the draws are a Monte Carlo sample, and not a list of scenarios."""
        return self.labels.name == "draw"

    @property
    def has_unequal_units(self) -> bool:
        """Whether psi may differ between units, or the test weights or clusters them."""
        return any(group.psi_pattern or group.covariates.survey_design for group in self.groups)

    @property
    def enlarges_by_draw(self) -> bool:
        """Whether each draw has its own missing units, and so enlarges a region as it needs."""
        return len(self) > 1 and self.study is None

    def get_target(self, group: Draws) -> str | None:
        """Return the formula to be estimated for these draws' outcome, or None for its mean."""
        if self.targets is None:
            return self.request.target
        return self.targets.get(group.model.outcome)

    def gather_by_draw(self, function: Callable[[Draws], ArrayLike]) -> Floats:
        """Call a function on each group, and join the results into a value for every draw.

        It may return a value for each of the group's draws, or one for them all.
        """
        return np.concatenate(
            [np.broadcast_to(function(group), len(group)) for group in self.groups]
        )

    # Other problems that are made from this one.

    def with_request(self, **changes: Any) -> "Problem":
        """Return the problem with some fields of the request changed, such as the budget."""
        problem = replace(self, request=replace(self.request, **changes))
        object.__setattr__(problem, "cache_for_any_budget", self.cache_for_any_budget)
        return problem

    def with_priority_on(self, outcome: "Problem") -> "Problem":
        """Return the problem in which one of its `outcomes` has all the importance."""
        reweighted = [replace(part, importance=float(part is outcome)) for part in self.outcomes]
        return _join_outcomes(reweighted)

    def take(self, index: Integers, weights: Floats) -> "Problem":
        """Return the problem of the draws at the ascending positions `index`, with new weights."""
        groups = []
        group_start = 0
        for group in self.groups:
            is_in_group = (index >= group_start) & (index < group_start + len(group))
            if is_in_group.any():
                groups.append(group.take(index[is_in_group] - group_start))
            group_start += len(group)
        return replace(
            self,
            groups=tuple(groups),
            weights=weights,
            labels=self.labels[index],
            source_index=self.source_index[index],
        )

    def thin(self, max_draws: int) -> "Problem":
        """Keep at most `max_draws` of a sample of draws, by systematic sampling along psi.

        Scenarios, and a sample that is small enough, are returned as they are.
        """
        if len(self) <= max_draws or not self.is_sampled:
            return self
        # Source by source: two with similar psi would interleave, and even steps could skip one.
        psi = self.gather_by_draw(lambda group: group.standardised_psi[:, 0])
        order = np.lexsort((psi, self.source_index))
        even_steps = (np.arange(max_draws) + 0.5) / max_draws
        selected = order[np.searchsorted(np.cumsum(self.weights[order]), even_steps)]
        positions, counts = np.unique(selected, return_counts=True)

        text = f"The results are based on {len(positions):,} of the draws, spread evenly over psi."
        notes = (*drop_notes(self.notes, Kind.THINNING), Note(text, Kind.THINNING))
        return replace(self.take(positions, counts / max_draws), notes=notes)

    def thin_to_affordable(self) -> "Problem":
        """Thin the draws until the criteria are quick to compute, and note if rows are sampled."""
        problem = self.thin(count_affordable_draws(self.n_rows))
        if self.n_rows <= MAX_DESIGN_ROWS:
            return problem
        note = (
            f"Approximation: the criteria were computed on a random {MAX_DESIGN_ROWS:,} of the "
            f"{self.n_rows:,} rows. The contacts are drawn from all of them."
        )
        return replace(problem, notes=(*problem.notes, note))

    def thin_for_sketch(self) -> "Problem":
        """Thin the draws further still, for a curve or a table that needs many designs."""
        n_draws = _MAX_SKETCH_CELLS // max(self.n_rows, 1)
        return self.thin(min(max(n_draws, _MIN_SKETCH_DRAWS), _MAX_SKETCH_DRAWS))

    # The missing units, and what may be spent on them.

    @property
    def expected_missing(self) -> Floats:
        """The expected number of missing units, n Pr(M = 1), under each draw."""
        return np.concatenate(self._missing_by_group)

    @property
    def _missing_by_group(self) -> list[Floats]:
        """For each group, the expected number of missing units under each of its draws."""
        if "missing" not in self.cache_for_any_budget:
            totals = []
            for group in self.groups:
                points = build_points(group, EVERYONE, merge=group.outcome_source is None)
                rough = self._allows_rough_nodes(group)
                totals.append(
                    group.compute_missing_probability(points.units, rough=rough) @ points.mass
                )
            self.cache_for_any_budget["missing"] = totals
        return self.cache_for_any_budget["missing"]

    @cached_property
    def missing_by_row(self) -> list[MissingByRow]:
        """For each group, rows of covariates and the missing units expected at each."""
        by_group = []
        for group in self.groups:
            frame = group.covariates.select_points(MAX_DESIGN_ROWS)
            draws = group.take(group.space_evenly(N_DRAWS_FOR_COUNTS)) if self.is_sampled else group
            probability = draws.compute_missing_probability(group.build_units(frame), rough=True)
            by_group.append(MissingByRow(frame, probability * group.n / len(frame)))
        return by_group

    def compute_spend(
        self, group: Draws, expected_missing: Floats, rule: Rule = EVERYONE
    ) -> Floats:
        """Return what each draw may spend on its missing units: money, or a number of contacts.

        `expected_missing` counts those units under each draw. If the units that may be contacted
        are not just those that lack this outcome, its part of the budget depends on the `rule`.
        """
        study = group.study
        if study is not None and has_other_contactable_units(study):
            rows, probability = compute_row_probabilities(study, self.budget, rule)
            expected_cost = probability * self.budget.compute_costs(study.frame.take(rows))
            return expected_cost[study.missing[rows]].mean() * expected_missing
        if self.budget.money is not None:
            return np.full(len(group), self.budget.money)
        n_contactable = None if study is None else study.sample.n_contactable
        return self.budget.compute_c1(expected_missing, n_contactable) * expected_missing

    # A rule's metrics.

    def get_metrics(self, rule: Rule) -> pd.DataFrame:
        """Return a rule's `Metrics`, with a row for each draw. They are computed only once."""
        if rule not in self.cache_by_rule:
            self._store_metrics(rule, self.compute_metrics(rule))
        return self.cache_by_rule[rule]

    def prepare_metrics(
        self, rules: Sequence[Rule], workers: int | None, client: DaskClient | None
    ) -> None:
        """Compute and cache the metrics of many rules in parallel."""
        self.get_metrics(EVERYONE)  # Fills the cache that the tasks share.
        new_rules = self._find_uncached(rules)
        results = run_tasks(self.compute_metrics, new_rules, workers=workers, client=client)
        for rule, metrics in zip(new_rules, results, strict=True):
            self._store_metrics(rule, metrics)

    def prepare_with_random(self, rule: Rule) -> None:
        """Cache a rule's metrics now, and those of random recovery if they share their nodes."""
        rules = self._find_uncached([rule, EVERYONE])
        if len(rules) == 2 and len(self.groups) == 1 and not rule.support.sides:
            n_missing = self._missing_by_group[0]
            results = self._compute_for_group(self.groups[0], n_missing, rules, rough=False)
            for new_rule, metrics in zip(rules, results, strict=True):
                self._store_metrics(new_rule, metrics)
        self.get_metrics(rule)

    def compute_metrics(self, rule: Rule, *, rough: bool = False) -> Metrics:
        """Compute a rule's metrics under every draw, without the cache.

        With `rough`, fewer points stand for the covariates.
        """
        by_group = []
        for k, n_missing in enumerate(self._missing_by_group):
            (metrics,) = self._compute_for_group(self.groups[k], n_missing, [rule], rough=rough)
            if self.enlarges_by_draw and rule.support.sides:
                self._enlarge_by_draw(metrics, k, rule.support, rough=rough)
            by_group.append(metrics)
        return {name: np.concatenate([part[name] for part in by_group]) for name in by_group[0]}

    def _enlarge_by_draw(
        self, metrics: Metrics, group_number: int, region: Region, *, rough: bool
    ) -> None:
        """Overwrite a group's `metrics` under each draw in which the region is too small.

        The new figures are those of the region as a plan would enlarge it. Only ``needed`` stays,
        to show that it was too small. In a sample, draws that need nearly the same enlargement
        share the largest of theirs.
        """
        short_draws = np.flatnonzero(metrics["needed"] > MAX_NEEDED_RATE)
        if not len(short_draws):
            return
        group = self.groups[group_number]
        n_missing = self._missing_by_group[group_number]
        n_contacts = self.compute_spend(group, n_missing)
        frame, missing_by_row = self._count_missing_under_every_draw(group_number)
        sd = group.covariates.sd
        distance = region.distance(frame, sd)
        amounts = [
            find_enlargement(distance, missing_by_row[draw], n_contacts[draw])[0]
            for draw in short_draws
        ]

        n_sizes = min(len(short_draws), _MAX_ENLARGEMENTS) if self.is_sampled else len(short_draws)
        # A batch is integrated over the covariates as its whole group is.
        rough = rough or (len(group) > MANY_DRAWS and self.is_sampled and not self.n_rows)
        for batch in np.array_split(short_draws[np.argsort(amounts)], n_sizes):
            neediest = batch[-1]
            enlarged = region.enlarged_to_hold(
                frame, n_contacts[neediest], sd, missing_by_row[neediest]
            )
            (new_metrics,) = self._compute_for_group(
                group.take(batch), n_missing[batch], [enlarged], rough=rough
            )
            for name in new_metrics.keys() - {"needed"}:
                metrics[name][batch] = new_metrics[name]

    def _count_missing_under_every_draw(self, group_number: int) -> MissingByRow:
        """Return rows of one group's covariates, and the missing units at each under every draw."""
        if not self.is_sampled:
            return self.missing_by_row[group_number]
        key = ("missing by row", group_number)
        if key not in self.cache_for_any_budget:
            group = self.groups[group_number]
            n_points = MAX_DESIGN_ROWS if self.n_rows else _N_POINTS_FOR_ENLARGEMENT
            frame = group.covariates.select_points(n_points)
            probability = group.compute_missing_probability(group.build_units(frame), rough=True)
            self.cache_for_any_budget[key] = MissingByRow(frame, probability * group.n / len(frame))
        return self.cache_for_any_budget[key]

    def _compute_for_group(
        self, group: Draws, expected_missing: Floats, rules: Sequence[Rule], *, rough: bool
    ) -> list[Metrics]:
        """Compute each rule's metrics under one group. The first rule's points serve them all."""
        merge = rules[0].by_covariates and can_merge_rows(group, self.budget)
        points = build_points(group, rules[0].support, rough=rough, merge=merge)
        spend = {rule: self.compute_spend(group, expected_missing, rule) for rule in rules}
        rough_nodes = self._allows_rough_nodes(group)
        return compute_group_metrics(group, points, spend, self.request, rough=rough_nodes)

    def _allows_rough_nodes(self, group: Draws) -> bool:
        """Tell whether the coarser quadrature over the outcome is accurate enough for a group."""
        return self.is_sampled and len(group) > MANY_DRAWS and group.model.is_linear

    def _find_uncached(self, rules: Sequence[Rule]) -> list[Rule]:
        """Return, once each, the rules whose metrics have not been computed yet."""
        return [rule for rule in dict.fromkeys(rules) if rule not in self.cache_by_rule]

    def _store_metrics(self, rule: Rule, metrics: Metrics) -> None:
        self.cache_by_rule[rule] = pd.DataFrame(metrics, index=self.labels)


_PROBLEM_FIELDS = tuple(spec.name for spec in fields(Problem) if spec.init)


@dataclass(frozen=True, eq=False)
class MultiOutcomeProblem(Problem):
    """A problem for each of several outcomes, which one follow-up serves together.

    It is a view of the primary outcome's problem: `groups`, `weights` and the other inherited
    fields are that outcome's, and so are the metrics and the caches.
    """

    by_outcome: tuple[Problem, ...] = field(kw_only=True)
    """Each outcome's problem, the primary one's first."""

    def __post_init__(self) -> None:
        """Keep the view and the primary outcome's problem equal, also after a `replace`."""
        primary, *secondary = self.by_outcome
        changes = {
            name: getattr(self, name)
            for name in _PROBLEM_FIELDS
            if getattr(self, name) is not getattr(primary, name)
        }
        if changes:
            primary = replace(primary, **changes)
            object.__setattr__(self, "by_outcome", (primary, *secondary))
        object.__setattr__(self, "cache_by_rule", primary.cache_by_rule)
        object.__setattr__(self, "cache_for_any_budget", primary.cache_for_any_budget)

    @property
    def outcomes(self) -> tuple[Problem, ...]:
        """Each outcome's own problem, the primary one's first."""
        return self.by_outcome

    def with_request(self, **changes: Any) -> Problem:
        """Return the problem with some fields of every outcome's request changed."""
        return _join_outcomes([outcome.with_request(**changes) for outcome in self.outcomes])

    def thin(self, max_draws: int) -> Problem:
        """Keep at most `max_draws` of each outcome's draws."""
        if all(len(outcome) <= max_draws for outcome in self.outcomes):
            return self
        return _join_outcomes([outcome.thin(max_draws) for outcome in self.outcomes])


def count_affordable_draws(n_rows: int) -> int:
    """Return the largest number of draws over which a design for so many rows is averaged."""
    n_rows_used = max(min(n_rows, MAX_DESIGN_ROWS), _MIN_ROWS_COUNTED)
    return max(_MAX_CELLS // n_rows_used, _MIN_DRAWS)


def _join_outcomes(outcomes: Sequence[Problem]) -> Problem:
    """Return the problem for all these outcomes, of which the first is the primary one."""
    primary = outcomes[0]
    if len(outcomes) == 1:
        return primary
    primary_fields = {name: getattr(primary, name) for name in _PROBLEM_FIELDS}
    return MultiOutcomeProblem(**primary_fields, by_outcome=tuple(outcomes))


def _group_compatible_draws(parts: Sequence[Draws]) -> list[list[Draws]]:
    """Split the sources' draws into runs that differ in their parameter values alone.

    Sources with different covariates are refused.
    """
    covariates = parts[0].model.covariates
    runs = [[parts[0]]]
    for part in parts[1:]:
        if set(part.model.covariates) != set(covariates):
            raise DesignError(
                "One region must serve all the scenarios, but their covariates differ: "
                f"{format_list(covariates)} and {format_list(part.model.covariates)}."
            )
        if runs[-1][0].is_compatible_with(part):
            runs[-1].append(part)
        else:
            runs.append([part])
    return runs


def _build_for_posteriors(
    posteriors: Posteriors, weights: SourceWeights | None, request: Request
) -> Problem:
    """Build a problem for each fitted outcome, with its importance and target, and join them."""
    if weights is not None:
        raise DesignError("weights= is for scenarios. Weight the outcomes with importance=.")
    importance = _normalise_importance(posteriors, request)
    targets = split_target(posteriors.studies, request.target)
    outcomes = []
    for name, posterior in posteriors.by_outcome.items():
        # Each outcome's own target is checked against its draws.
        problem = Problem.from_source(posterior, None, replace(request, target=targets.get(name)))
        problem = replace(
            problem, request=request, importance=importance[name], targets=targets, source=posterior
        )
        outcomes.append(problem)
    if isinstance(request.importance, str):  # The outcome that it names comes first.
        outcomes.sort(key=lambda outcome: not outcome.importance)

    # The primary outcome also carries those notes of the others that name their outcome.
    primary, *secondary = outcomes
    notes = list(primary.notes)
    for outcome in secondary:
        notes += [note for note in outcome.notes if as_note(note).outcomes]
    return _join_outcomes([replace(primary, notes=tuple(notes)), *secondary])


def _normalise_importance(posteriors: Posteriors, request: Request) -> dict[str, float]:
    """Return the importance of each outcome that was fitted, scaled to add up to 1."""
    names = [study.model.outcome for study in posteriors.studies]
    weights = dict(
        zip(names, compute_importance(posteriors.studies, request.importance), strict=True)
    )
    total = sum(weights[name] for name in posteriors.outcomes)
    if not total:
        raise DesignError(
            "Only outcomes that could not be fitted have any importance. Give some to one of "
            f"{format_list(posteriors.outcomes)}."
        )
    return {name: weights[name] / total for name in posteriors.outcomes}
