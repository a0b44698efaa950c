"""Local and robust designs, and the evaluation of any given rule."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_mnar.compiled import Floats
from bayes_mnar.design.algorithms import NONCENTRALITY, PRECISION, objective_of
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.by_unit import answering, budget_of
from bayes_mnar.design.cuboid import CuboidSearch
from bayes_mnar.design.for_estimates import EstimateVariance
from bayes_mnar.design.graded import GradedSearch
from bayes_mnar.design.grading import Grading
from bayes_mnar.design.named_sources import sources
from bayes_mnar.design.objective import Objective
from bayes_mnar.design.performance import Rule
from bayes_mnar.design.points import quadrature
from bayes_mnar.design.problem import EVERYONE, Problem
from bayes_mnar.design.purpose import CUBOID, SE_TOLERANCE, TEST, Purpose
from bayes_mnar.design.result import Design
from bayes_mnar.design.risk import Risk
from bayes_mnar.design.small_region import holding_budget, shortfall_notes
from bayes_mnar.errors import DesignError, warn
from bayes_mnar.limits import ALL_ANSWER, NO_FLOOR, default, is_default, proportion
from bayes_mnar.model.families import Normal
from bayes_mnar.model.region import Region
from bayes_mnar.notes import Kind, Note, without
from bayes_mnar.sources.draws import Draws, draws_of
from bayes_mnar.workers import progress_bar

RISK_DRAWS = 200
MEAN = default("mean")


def robust_design(
    source: Any,
    c1: float | None = None,
    *,
    n_recover: int | None = None,
    algorithm: int = 1,
    shape: str = CUBOID,
    criterion: str = MEAN,
    tail: float = 0.2,
    weights: Any = None,
    covariates: Sequence[str] | None = None,
    floor: float = NO_FLOOR,
    money: float | None = None,
    cost: Any = None,
    alpha: float = 0.05,
    purpose: str = "test",
    target: str | None = None,
    se_tolerance: float = SE_TOLERANCE,
    answer_rate: Any = ALL_ANSWER,
    progress: bool | None = None,
) -> Design:
    """Find the design that is best over draws of the parameters.

    Parameters
    ----------
    source : Posterior, draws, or list or dict of Scenario
        The result of `fit`, `prior_draws`, `from_predictive` or `varying_psi`, or some scenarios.
    c1 : float, optional
        The budget, as the share of the missing units to contact.
    n_recover : int, optional
        The budget, as their number.
    algorithm : {1, 2}, default 1
        Algorithm 1 maximises the test's noncentrality, and 2 minimises the variance of psi.
    shape : {"cuboid", "graded"}
        The paper's region, or a chance of contact for each unit (logit link only). The default is
        the region, unless `purpose` includes an estimate.
    criterion : str, optional
        How the draws are combined: ``"mean"``, ``"power"``, ``"efficiency"`` against each
        draw's own optimum, ``"cvar"`` (the mean of the worst share `tail`), ``"maximin"``,
        ``"cvar_efficiency"`` or ``"maximin_efficiency"``. The default is ``"mean"``, and
        ``"power"`` over a posterior or prior whose outcome is not normal with one variance.
    tail : float, default 0.2
        The share of the draws that the ``"cvar"`` criteria count.
    weights : list or dict of float, optional
        The probability of each scenario.
    covariates : list of str, optional
        The covariates that a region may restrict. The default is all.
    floor : float, optional
        The least chance of contact in a graded design. The default is 0 for the test, and a
        quarter of the even chance if `purpose` includes an estimate.
    money : float, optional
        A budget in money, for a graded design.
    cost : array-like or callable, optional
        What a contact costs: a value for every row of the data, or a function of a data frame of
        covariates.
    alpha : float, default 0.05
        The level of the test.
    purpose : {"test", "estimate", "both"}, default "test"
        The most power, the least standard error of `target`, or the most power at a standard
        error within `se_tolerance` of the least.
    target : str, optional
        A formula such as ``"cost ~ arm + age"``. The design serves the coefficients of its first
        term. The default is the mean.
    se_tolerance : float, default 0.05
        The share by which "both" may exceed the least standard error.
    answer_rate : float, array-like or callable, default 1
        The chance that a contact answers: one number, or for a graded design a value by unit, as
        for `cost`. The budget counts contacts, not answers.
    progress : bool, optional
        Whether to show a progress bar. The default is to do so in a terminal or notebook.

    Returns
    -------
    Design
        The rule, with its predicted power and standard error. Pass it to `draw_plan`.

    References
    ----------
    Noonan, Adediran, Mitra and Biedermann, "An integrated approach to test for missing not at
    random", Algorithms 1 and 2.

    Chaloner and Verdinelli (1995), "Bayesian experimental design: a review", Statistical
    Science 10.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> design = bm.robust_design([truth, truth.replace(psi=[-0.1])], c1=0.3, purpose="both")
    >>> design.shape, design.power > design.random.power
    ('graded', True)
    """
    first = draws_of(next(iter(sources(source).values())))
    budget = answering(budget_of(c1, n_recover, money, cost, first), answer_rate, first)
    aim = Purpose.of(purpose, target, se_tolerance)
    problem = Problem.of(source, weights, budget, proportion("alpha", alpha), aim)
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
    shape: str = CUBOID,
    covariates: Sequence[str] | None = None,
    floor: float = NO_FLOOR,
    money: float | None = None,
    cost: Any = None,
    alpha: float = 0.05,
    purpose: str = "test",
    target: str | None = None,
    se_tolerance: float = SE_TOLERANCE,
    answer_rate: Any = ALL_ANSWER,
) -> Design:
    """Find the paper's locally optimal design, which takes the parameters as known.

    Parameters
    ----------
    scenario : Scenario, Posterior or draws
        The parameters. Of several draws, the mean is taken.
    c1, n_recover : float or int, optional
        The budget: a share of the missing units, or their number.
    algorithm : {1, 2}, default 1
        Algorithm 1 maximises the test's noncentrality, and 2 minimises the variance of psi.
    shape, covariates, floor, money, cost, alpha : optional
        As in `robust_design`.
    purpose, target, se_tolerance, answer_rate : optional
        As in `robust_design`.

    Returns
    -------
    Design
        The rule, with its power if those parameters are true.

    Examples
    --------
    >>> from bayes_mnar import load_scenario
    >>> low, high = local_design(load_scenario("example1"), c1=0.3).region.bounds["x"]
    >>> low, round(high, 3)
    (-inf, 2.895)
    """
    draws, objective, notes = draws_of(scenario), objective_of(algorithm), []
    is_settled = len(draws) == 1 or purpose == "estimate"
    local = objective if is_settled else local_objective(draws, objective)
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
        purpose=purpose,
        target=target,
        se_tolerance=se_tolerance,
        answer_rate=answer_rate,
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
    target: str | None = None,
    answer_rate: Any = ALL_ANSWER,
) -> Design:
    """Predict the power of a region, or of another design, under a scenario or over draws.

    A region that holds too few missing units is enlarged as a plan would enlarge it, with a note.

    Parameters
    ----------
    source : Scenario, Posterior, draws, or list or dict of Scenario
        What is taken to be true.
    design : Design or Region
        The rule. ``Region({})`` is random recovery.
    c1, n_recover : float or int, optional
        The budget. The default is the design's own.
    weights : list or dict of float, optional
        The probability of each scenario.
    alpha : float, default 0.05
        The level of the test.
    target, answer_rate : optional
        As in `robust_design`. The defaults are the design's own.

    Returns
    -------
    Design
        The same rule, with its `power` and `se` under `source`.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> round(bm.evaluate(bm.load_scenario("example1"), bm.Region({}), c1=0.3).power, 2)
    0.49
    """
    first = draws_of(next(iter(sources(source).values())))
    budget = answering(budget_for(design, c1, n_recover), answer_rate, first)
    aim = design.problem.purpose if isinstance(design, Design) else TEST
    aim = aim if target is None else replace(aim, target=Purpose.of("test", target).target)
    problem = Problem.of(source, weights, budget, proportion("alpha", alpha), aim)
    return described(evaluated(problem, rule_of(design)), source)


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

    def best(self, weights: Floats | None = None) -> Rule:
        """The best rule, under the problem's weights or others.

        The searches take psi to be the same for everyone, and units to count alike. Where that is
        not so, rules that lie nearer to random recovery compete with theirs on expected power.
        """
        risk = self.risk if weights is None else replace(self.risk, weights=weights)
        found: list[Rule] = [self.search.best(risk)]
        if self.problem.is_uneven and self.problem.purpose.name != "estimate":
            if isinstance(self.search, GradedSearch):
                found += self.search.hedges(risk)
            else:
                found.append(EVERYONE)
        if len(found) == 1:
            return found[0]
        return max(found, key=lambda rule: risk.weights @ self.problem.metrics(rule)["power"])

    def design(self) -> Design:
        """The best design."""
        return self.result(self.best())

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
    if problem.groups[0].covariates.design is None:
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
