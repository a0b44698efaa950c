"""Local and robust designs, and the evaluation of any given rule."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_mnar.compiled import Floats
from bayes_mnar.design.algorithms import NONCENTRALITY, PRECISION, objective_of
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.costs import budget_of
from bayes_mnar.design.cuboid import CuboidSearch
from bayes_mnar.design.graded import GradedSearch
from bayes_mnar.design.grading import Grading
from bayes_mnar.design.named_sources import sources
from bayes_mnar.design.objective import Objective
from bayes_mnar.design.performance import Rule
from bayes_mnar.design.problem import EVERYONE, Problem, quadrature
from bayes_mnar.design.result import Design
from bayes_mnar.design.risk import Risk
from bayes_mnar.design.small_region import holding_budget, shortfall_notes
from bayes_mnar.errors import DesignError, require_choice, warn
from bayes_mnar.limits import proportion
from bayes_mnar.model.region import Region
from bayes_mnar.sources.draws import Draws, draws_of
from bayes_mnar.workers import progress_bar

RISK_DRAWS = 200


def robust_design(
    source: Any,
    c1: float | None = None,
    *,
    n_recover: int | None = None,
    algorithm: int = 1,
    shape: str = "cuboid",
    criterion: str = "mean",
    tail: float = 0.2,
    weights: Any = None,
    covariates: Sequence[str] | None = None,
    floor: float = 0.0,
    money: float | None = None,
    cost: Any = None,
    alpha: float = 0.05,
    progress: bool | None = None,
) -> Design:
    """The design that is best over draws of the parameters.

    Parameters
    ----------
    source
        A posterior, prior draws, or a list or dictionary of scenarios with optional `weights`.
    c1, n_recover
        The budget: a share of the missing outcomes, or their number.
    algorithm
        1 maximises the noncentrality of the test, and 2 minimises the variance of psi.
    shape
        ``"cuboid"`` is the paper's region, over all covariates or only `covariates`.
        ``"graded"`` gives each unit its own probability, at least `floor` (logit link only).
    criterion
        How the draws are combined: ``"mean"``, ``"power"``, ``"efficiency"`` against each
        draw's own optimum, ``"cvar"`` (the mean of the worst share `tail`), ``"maximin"``,
        ``"cvar_efficiency"`` or ``"maximin_efficiency"``.
    money, cost
        A budget in money for a graded design. `cost` has a value for every row of the data, or
        is a function of a data frame of covariates.
    alpha
        The level of the test whose power is reported.
    """
    first = next(iter(sources(source).values()))
    budget = budget_of(c1, n_recover, money, cost, draws_of(first))
    problem = Problem.of(source, weights, budget, proportion("alpha", alpha))
    with progress_bar("Searching for the design", None, progress):
        designer = Designer(
            problem, objective_of(algorithm), shape, criterion, tail, covariates, floor
        )
        return described(designer.design(), source)


def local_design(
    scenario: Any,
    c1: float | None = None,
    *,
    n_recover: int | None = None,
    algorithm: int = 1,
    shape: str = "cuboid",
    covariates: Sequence[str] | None = None,
    floor: float = 0.0,
    money: float | None = None,
    cost: Any = None,
    alpha: float = 0.05,
) -> Design:
    """The paper's locally optimal design for a scenario, or for a posterior's mean.

    The arguments are those of `robust_design`.

    Examples
    --------
    >>> from bayes_mnar import load_scenario
    >>> low, high = local_design(load_scenario("example1"), c1=0.3).region.bounds["x"]
    >>> low, round(high, 3)
    (-inf, 2.895)
    """
    draws, objective, notes = draws_of(scenario), objective_of(algorithm), []
    local = objective if len(draws) == 1 else local_objective(draws, objective)
    if local is None:
        raise DesignError(
            "The mean of psi is 0 up to Monte Carlo error, so Algorithm 1 cannot choose a "
            "local design. Use robust_design, or a scenario with the psi to be detected."
        )
    if len(draws) > 1:
        notes.append(
            "This design takes the mean of the draws for the truth, and so does its power."
        )
    if local is not objective:
        notes.append("The mean of psi is about 0, where Algorithm 2 stands in for Algorithm 1.")
    design = robust_design(
        draws.mean() if len(draws) > 1 else scenario,
        c1,
        n_recover=n_recover,
        algorithm=local.algorithm,
        shape=shape,
        covariates=covariates,
        floor=floor,
        money=money,
        cost=cost,
        alpha=alpha,
        progress=False,
    )
    return described(replace(design, notes=(*design.notes, *notes)), scenario)


def local_objective(draws: Draws, objective: Objective) -> Objective | None:
    """The objective for a design at the mean of `draws`, or None if none can choose one.

    Where the mean of psi is too close to 0 for its direction to mean anything, Algorithm 2 stands
    in for an objective that needs psi.
    """
    centred = (np.abs(draws.psi.mean(axis=0)) <= 0.1 * draws.psi.std(axis=0)).all()
    if not (centred and objective.needs_psi):
        return objective
    return PRECISION if draws.psi.shape[1] == 1 and len(draws) > 1 else None


def evaluate(
    source: Any,
    design: Design | Region,
    c1: float | None = None,
    *,
    n_recover: int | None = None,
    weights: Any = None,
    alpha: float = 0.05,
) -> Design:
    """The power of a region, or of another design, under a scenario or over draws.

    A design brings its own budget unless you give one. ``Region({})`` is random recovery. A region
    that holds too few missing units is enlarged as a plan would enlarge it, with a note.
    """
    budget = budget_for(design, c1, n_recover)
    problem = Problem.of(source, weights, budget, proportion("alpha", alpha))
    return described(evaluated(problem, rule_of(design)), source)


class Designer:
    """The search for one problem, which serves that many `weightings` of its draws."""

    def __init__(
        self,
        problem: Problem,
        objective: Objective = NONCENTRALITY,
        shape: str = "cuboid",
        criterion: str = "mean",
        tail: float = 0.2,
        covariates: Sequence[str] | None = None,
        floor: float = 0.0,
        weightings: int = 1,
    ) -> None:
        require_choice("shape", shape, ("cuboid", "graded"))
        every_draw = Risk.of(problem, objective, criterion, tail).every_draw
        self.problem = problem = problem.thinned(RISK_DRAWS) if every_draw else problem
        self.search: CuboidSearch | GradedSearch
        if shape == "graded":
            if covariates is not None:
                raise DesignError("A graded design uses every covariate. Leave `covariates` out.")
            self.search = GradedSearch(problem, floor, every_draw, weightings)
            self.names = problem.groups[0].model.covariates
        elif floor or problem.budget.money is not None:
            raise DesignError("`floor`, `money` and `cost` need shape='graded' (--shape graded).")
        else:
            self.search = CuboidSearch(problem, objective, covariates, every_draw, weightings)
            self.names = tuple(self.search.names)
        self.risk = Risk.of(problem, objective, criterion, tail)
        if self.risk.relative:
            self.risk = replace(self.risk, best=self.search.own_optima(self.risk))

    def design(self) -> Design:
        """The best design."""
        return self.result(self.search.best(self.risk))

    def result(self, rule: Rule, weights: Floats | None = None) -> Design:
        """A rule that the search found, evaluated under the problem's weights or others."""
        risk = self.risk if weights is None else replace(self.risk, weights=weights)
        design = Design(rule, self.problem, risk, self.names)
        design.problem.metrics(design.rule)
        return replace(design, notes=(*self.problem.notes, *_design_notes(design)))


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
    if isinstance(design, Design) and c1 is None and n_recover is None:
        return design.budget
    return Budget.of(c1, n_recover)


def described(design: Design, source: Any) -> Design:
    """The design with the priors and the notes of the draws behind it."""
    parts = list(sources(source).values())
    notes = [note for part in parts for note in getattr(part, "notes", ())]
    sampled = len(parts) == 1 and len(draws_of(parts[0])) > 1
    return replace(
        design,
        priors=getattr(parts[0], "priors", None) if sampled else None,
        psi_from=getattr(parts[0], "psi_from", None) if sampled else None,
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
