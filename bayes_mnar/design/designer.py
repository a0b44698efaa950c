"""The search for one problem, and the evaluation of any given rule."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_mnar.design.algorithms import NONCENTRALITY, PRECISION
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.for_estimates import EstimateVariance
from bayes_mnar.design.graded.rule import Grading
from bayes_mnar.design.graded.search import HEDGES, GradedSearch
from bayes_mnar.design.objective import Objective, Risk
from bayes_mnar.design.performance import Rule
from bayes_mnar.design.points import quadrature
from bayes_mnar.design.problem import EVERYONE, Problem, sources
from bayes_mnar.design.purpose import CUBOID
from bayes_mnar.design.region.cuboid import CuboidSearch
from bayes_mnar.design.region.enlargement import holding_budget, shortfall_notes
from bayes_mnar.design.result import Design
from bayes_mnar.errors import DesignError, warn
from bayes_mnar.limits import NO_FLOOR, default, is_default
from bayes_mnar.model.families import Normal
from bayes_mnar.model.region import Region
from bayes_mnar.notes import Kind, Note, without
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, unseen
from bayes_mnar.sources.draws import Draws, draws_of

RISK_DRAWS = 200
MEAN = default("mean")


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
        shape: str = CUBOID,
        criterion: str = MEAN,
        tail: float = 0.2,
        covariates: Sequence[str] | None = None,
        floor: float = NO_FLOOR,
        weightings: int = 1,
    ) -> None:
        shape = problem.purpose.shape(shape)
        if problem.purpose.name == "estimate":
            objective = EstimateVariance(problem.purpose.target)
        elif is_default(criterion) and _depends_on_psi(problem):
            criterion = "power"
        every_draw = Risk.of(problem, objective, criterion, tail).every_draw
        self.problem = problem = problem.thinned(RISK_DRAWS) if every_draw else problem
        self.search: CuboidSearch | GradedSearch
        if shape == "graded":
            if covariates is not None:
                raise DesignError("A graded design uses every covariate. Leave `covariates` out.")
            self.search = GradedSearch(problem, floor, every_draw, weightings)
            self.names = problem.groups[0].model.covariates
        elif floor or problem.budget.money is not None or callable(problem.budget.answer_rate):
            raise DesignError(
                "`floor`, `money`, `cost` and an answer rate by unit need shape='graded' "
                "(--shape graded)."
            )
        else:
            self.search = CuboidSearch(problem, objective, covariates, every_draw, weightings)
            self.names = tuple(self.search.names)
        self.risk = Risk.of(problem, objective, criterion, tail)
        if self.risk.relative:
            self.risk = replace(self.risk, best=self.search.own_optima(self.risk))

    @property
    def _hedged(self) -> bool:
        return self.problem.is_uneven and self.problem.purpose.name != "estimate"

    @property
    def steps(self) -> float:
        """About how far `design` advances a progress bar: 1 a search, and more to evaluate it."""
        return 1.3 * (1 + len(HEDGES) * (self._hedged and isinstance(self.search, GradedSearch)))

    def best(
        self, weights: Floats | None = None, advance: Advance = unseen, near: Rule | None = None
    ) -> Rule:
        """The best rule, under the problem's weights or others.

        The searches take psi to be the same for everyone, and units to count alike. Where that is
        not so, rules that lie nearer to random recovery compete with theirs on expected power.
        """
        risk = self.risk if weights is None else replace(self.risk, weights=weights)
        found: list[Rule]
        if isinstance(self.search, GradedSearch):
            found = [self.search.best(risk, advance)]
            found += self.search.hedges(risk, advance) if self._hedged else []
        else:
            start = near if isinstance(near, Region) and near != EVERYONE else None
            found = [self.search.best(risk, advance, start), *[EVERYONE] * self._hedged]
        if len(found) == 1:
            return found[0]
        return max(found, key=lambda rule: risk.weights @ self.problem.metrics(rule)["power"])

    def design(self, advance: Advance = unseen, near: Rule | None = None) -> Design:
        """The best design. A rule that is known to be `near` it shortens the search."""
        return self.result(self.best(None, advance, near))

    def result(self, rule: Rule, weights: Floats | None = None) -> Design:
        """A rule that the search found, evaluated under the problem's weights or others."""
        risk = self.risk if weights is None else replace(self.risk, weights=weights)
        design = Design(rule, self.problem, risk, self.names)
        design.problem.metrics(design.rule)
        return replace(design, notes=(*self.problem.notes, *_design_notes(design)))


def _depends_on_psi(problem: Problem) -> bool:
    """Whether the size of psi decides whom to follow up, as it does beyond the paper's outcome.

    The mean noncentrality would then serve the largest psi, which any design detects.
    """
    plain = [g.model.outcome_family == Normal() and g.origin is None for g in problem.groups]
    return problem.sampled and not all(plain)


def evaluated(problem: Problem, rule: Rule, name: str = "The region") -> Design:
    """`rule` as a plan would use it, after checking that it suits the problem."""
    for group in problem.groups:
        if isinstance(rule, Grading):
            if not group.model.g.is_logit:
                raise DesignError(
                    "A graded design needs the logit link. Evaluate a region instead."
                )
            continue
        rule.check(group.covariates.reference)
        if group.study is None:
            points = quadrature(group, rule, rough=True)
            some = group.take(group.spaced(20))
            respondents = float(np.max((1 - some.missing_probability(points.units)) @ points.mass))
        else:
            respondents = np.sum(rule.contains(group.study.frame) & ~group.study.missing).item()
        if respondents < 1e-3:
            raise DesignError(
                f"The region ({rule}) has no respondents, so recovered outcomes would have "
                "nothing to be compared with. Widen it."
            )
    notes = problem.notes
    if isinstance(rule, Region) and rule != EVERYONE:
        given, rule = rule, holding_budget(problem, rule)
        notes += shortfall_notes(problem, given, rule, name)
    problem.metrics(rule)
    return Design(rule, problem, Risk.unchecked(problem, NONCENTRALITY), None, notes=notes)


def rule_of(design: Any) -> Rule:
    """The rule of a design, or a region itself."""
    rule = design.rule if isinstance(design, Design) else design
    if not isinstance(rule, Region | Grading):
        raise DesignError(
            f"Expected a design or a Region such as Region({{'x': (None, 4.5)}}), not a "
            f"{type(design).__name__}."
        )
    return rule


def budget_for(design: Any, c1: float | None, n_recover: int | None) -> Budget:
    """The budget that is given, or else the design's own."""
    if not isinstance(design, Design):
        return Budget.of(c1, n_recover)
    if c1 is None and n_recover is None:
        return design.budget
    return design.budget.resized(c1, n_recover)


def described(design: Design, source: Any) -> Design:
    """The design with the priors and the notes of the draws behind it."""
    parts = list(sources(source).values())
    notes = [note for part in parts for note in getattr(part, "notes", ())]
    notes = [*without(notes, Kind.POSTERIOR_ONLY), *_approximations(design.problem)]
    sampled = len(parts) == 1 and len(draws_of(parts[0])) > 1
    return replace(
        design,
        priors=getattr(parts[0], "priors", None) if sampled else None,
        psi_from=getattr(parts[0], "psi_from", None) if sampled else None,
        notes=tuple(dict.fromkeys([*notes, *design.notes])),
    )


def _approximations(problem: Problem) -> list[str]:
    if problem.groups[0].covariates.survey_design is None:
        return []
    return [
        Note(
            "The power is that of the design-based score test. It allows for the survey's weights "
            "and clusters to first order, and simulate_power checks it.",
            Kind.TEST_ONLY,
        )
    ]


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
    if design.problem.purpose.estimates and not np.isfinite(design.se):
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
