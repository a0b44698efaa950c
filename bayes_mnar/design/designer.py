"""The search for one problem, and the evaluation of any given rule."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_mnar.design.algorithms import NONCENTRALITY, PRECISION
from bayes_mnar.design.description import assumptions
from bayes_mnar.design.design import Design
from bayes_mnar.design.estimate_objective import EstimateVariance, variances
from bayes_mnar.design.graded.joint import JointSearch
from bayes_mnar.design.graded.search import GradedSearch
from bayes_mnar.design.objective import Criterion, Objective, Risk
from bayes_mnar.design.points import MAX_DESIGN_ROWS, quadrature
from bayes_mnar.design.pooled import PooledProblem
from bayes_mnar.design.problem import Problem, sources
from bayes_mnar.design.region.cuboid import CuboidSearch
from bayes_mnar.design.region.enlargement import holding_budget, shortfall_notes
from bayes_mnar.design.request import Request
from bayes_mnar.errors import DesignError, require_choice, warn
from bayes_mnar.model.families import Normal
from bayes_mnar.model.region import EVERYONE, Rule, Shape
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, ignore_progress, run_tasks
from bayes_mnar.parameter_draws.draws import Draws, get_draws

RISK_DRAWS = 200
SEARCHES: dict[Shape, type[CuboidSearch | GradedSearch]] = {
    "cuboid": CuboidSearch,
    "graded": GradedSearch,
}


def search_for(
    request: Request, shape: Shape | None, covariates: Sequence[str] | None
) -> type[CuboidSearch | GradedSearch]:
    """The search for `shape`, or else for the one that serves the purpose, if it can be run."""
    shape = ("graded" if request.estimates else "cuboid") if shape is None else shape
    require_choice("shape", shape, SEARCHES)
    SEARCHES[shape].check(request, covariates)
    return SEARCHES[shape]


def local_objective(draws: Draws, objective: Objective) -> Objective | None:
    """The objective for a design at the mean of `draws`, or None if none can choose one.

    Where the mean of psi is too close to 0 for its direction to mean anything, Algorithm 2 stands
    in for an objective that needs psi.
    """
    centred = (np.abs(draws.psi.mean(axis=0)) <= 0.1 * draws.psi.std(axis=0)).all()
    if not (centred and objective.needs_psi):
        return objective
    return PRECISION if draws.psi.shape[1] == 1 and len(draws) > 1 else None


class Designer:
    """The search for one problem, which serves that many `weightings` of its draws."""

    def __init__(
        self,
        problem: Problem,
        objective: Objective = NONCENTRALITY,
        shape: Shape | None = None,
        criterion: Criterion | None = None,
        tail: float = 0.2,
        covariates: Sequence[str] | None = None,
        weightings: int = 1,
    ) -> None:
        search = search_for(problem.request, shape, covariates)
        if problem.request.purpose == "estimate":
            objective = EstimateVariance(problem.target_of(problem.groups[0]))
        elif criterion is None and any(map(_depends_on_psi, problem.outcomes)):
            criterion = "power"
        criterion = "mean" if criterion is None else criterion
        every_draw = Risk.of(problem, objective, criterion, tail).every_draw
        self.search: CuboidSearch | GradedSearch
        if problem.has_several_outcomes:
            self.problem, pooled = problem, PooledProblem.of_outcomes(problem)
            self.risk, count = pooled.risk(objective, criterion), len(pooled.members)
            self.search = (
                JointSearch(pooled, count)
                if search is GradedSearch
                else CuboidSearch(pooled, objective, covariates, every_draw=False, weightings=count)
            )
            return
        self.problem = problem = problem.thinned(RISK_DRAWS) if every_draw else problem
        self.search = search(problem, objective, covariates, every_draw, weightings)
        self.risk = Risk.of(problem, objective, criterion, tail)
        if self.risk.relative:
            self.risk = replace(self.risk, best=self.search.own_optima(self.risk))

    @property
    def _hedged(self) -> bool:
        return self.problem.is_uneven and self.problem.request.purpose != "estimate"

    @property
    def steps(self) -> float:
        """About how far `design` advances a progress bar: 1 a search, and more to evaluate it."""
        return 1.3 * (1 + self.search.searches_for_hedges * self._hedged)

    def best(
        self,
        weights: Floats | None = None,
        advance: Advance = ignore_progress,
        near: Rule | None = None,
    ) -> Rule:
        """The best rule, under the problem's weights or others.

        The searches take psi to be the same for everyone, and units to count alike. Where that is
        not so, rules that lie nearer to random recovery compete with theirs on expected power.
        """
        risk = self.risk if weights is None else replace(self.risk, weights=weights)
        found: list[Rule] = [self.search.best(risk, advance, near)]
        found += self.search.hedges(risk, advance) if self._hedged else []
        if len(found) == 1:
            return found[0]
        searched = self.search.problem
        mass = searched.weights if self.problem.has_several_outcomes else risk.weights
        return max(found, key=lambda rule: mass @ searched.metrics(rule)["power"])

    def design(self, advance: Advance = ignore_progress, near: Rule | None = None) -> Design:
        """The best design. A rule that is known to be `near` it shortens the search."""
        return self.result(self.best(None, advance, near))

    def result(self, rule: Rule, weights: Floats | None = None) -> Design:
        """A rule that the search found, evaluated under the problem's weights or others."""
        risk = self.risk if weights is None else replace(self.risk, weights=weights)
        if self.problem.has_several_outcomes:
            risk = Risk.unchecked(self.problem, risk.objective, risk.criterion)
        design = Design(rule, self.problem, risk, tuple(self.search.names))
        _evaluate(self.problem, rule)
        notes = [*self.problem.notes, *_design_notes(design)]
        if self._hedged and (rule == EVERYONE or rule.floor > self.search.floor):
            notes.append(
                "Since psi or the survey's weights differ between units, rules nearer to random "
                "recovery were tried too. One of them had the most power, and was taken."
            )
        return replace(design, notes=tuple(notes))


def _evaluate(problem: Problem, rule: Rule) -> None:
    """Compute the rule's metrics now, so that any failure shows. Outcomes go side by side."""
    if not problem.has_several_outcomes:
        problem.prepare_with_random(rule)
        return
    rule.rate(problem.groups[0].covariates.points(MAX_DESIGN_ROWS))

    def own(part: Problem) -> None:
        part.prepare_with_random(rule)
        for each in dict.fromkeys((rule, EVERYONE)):
            part.metrics(each)
            variances(part, each)

    list(run_tasks(own, problem.outcomes))


def _depends_on_psi(problem: Problem) -> bool:
    """Whether the size of psi decides whom to follow up, as it does beyond the paper's outcome.

    The mean noncentrality would then serve the largest psi, which any design detects.
    """
    plain = [g.model.outcome_family == Normal() and g.origin is None for g in problem.groups]
    return problem.sampled and not all(plain)


def evaluated(problem: Problem, rule: Rule, name: str = "The region") -> Design:
    """`rule` as a plan would use it, after checking that it suits the problem."""
    for group in (group for part in problem.outcomes for group in part.groups):
        rule.require_link(group.model.g)
        rule.support.check(group.covariates.reference)
        if group.study is None:
            points = quadrature(group, rule.support, rough=True)
            some = group.take(group.spaced(20))
            respondents = float(np.max((1 - some.missing_probability(points.units)) @ points.mass))
        else:
            respondents = float(rule.support.rate(group.study.frame) @ ~group.study.missing)
        if respondents < 1e-3:
            raise DesignError(
                f"The region ({rule}) has no respondents, so recovered outcomes would have "
                "nothing to be compared with. Widen it."
            )
    given, rule = rule, holding_budget(problem, rule)
    notes = problem.notes + shortfall_notes(problem, given.support, rule.support, name)
    _evaluate(problem, rule)
    return Design(rule, problem, Risk.unchecked(problem, NONCENTRALITY), None, notes=notes)


def rule_of(design: Any) -> Rule:
    """The rule of a design, or a region itself."""
    rule = design.rule if isinstance(design, Design) else design
    if not isinstance(rule, Rule):
        raise DesignError(
            f"Expected a design or a Region such as Region({{'x': (None, 4.5)}}), not a "
            f"{type(design).__name__}."
        )
    return rule


def request_of(design: Any) -> Request | None:
    """What a design was made for. A bare region was made for nothing."""
    return design.request if isinstance(design, Design) else None


def described(design: Design, source: Any) -> Design:
    """The design with the priors and the notes of the draws behind it."""
    parts = list(sources(source).values())
    notes = [note for part in parts for note in getattr(part, "notes", ())]
    notes = [*drop_notes(notes, Kind.POSTERIOR_ONLY), *assumptions(design.problem)]
    first = design.problem.source or parts[0]
    sampled = len(parts) == 1 and len(get_draws(first)) > 1
    return replace(
        design,
        priors=getattr(first, "priors", None) if sampled else None,
        psi_from=getattr(first, "psi_from", None) if sampled else None,
        source=parts[0] if sampled else None,
        notes=tuple(dict.fromkeys([*notes, *design.notes])),
    )


def _design_notes(design: Design) -> list[str]:
    notes: list[str] = []
    risk = design.risk
    if (design.duality_gap or 0) > 0.01:
        notes.append(
            warn(
                f"The optimiser stopped with a duality gap of {design.duality_gap:.1%}. The design "
                "is valid, but another could be that much better."
            )
        )
    if design.request.estimates and not np.isfinite(design.se):
        notes.append(warn("With floor=0 some units have no chance, so no estimate covers them."))
    if design.n_recover < 10:
        notes.append(
            "The results are large-sample ones, and mean little for under 10 contacts. Check them "
            "with simulate_power."
        )
    if not (risk.averages or risk.relative) and risk.objective.needs_psi:
        metrics = design.problem.metrics(EVERYONE)
        worst = risk.emphasis(metrics["noncentrality"].to_numpy()) @ metrics["power"].to_numpy()
        if worst < 1.5 * risk.alpha:
            notes.append(
                "The worst draws have psi near 0, where no design has power. "
                f"criterion='{risk.criterion}_efficiency' guards against a poor choice instead."
            )
    return notes
