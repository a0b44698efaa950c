"""`required_budget`: the fewest follow-ups that reach a power, a margin of error, or both.

This file checks the arguments, and builds the table and notes of a `budget_result`. The search is
in `budget_search`, and the choice of the first sample's size in `money_split`. The power is that of
the test for MNAR, which `budget_simulation` confirms, or that of the test of a treatment effect,
which `effect_power` gives.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar.aliases import PerUnit
from bayes_mnar.bayes.survival import SurvivalPosterior
from bayes_mnar.design import Design
from bayes_mnar.design.algorithms import get_objective
from bayes_mnar.design.description import (
    EMPIRICAL_POWER_COLUMN,
    EXPECTED_CONTACTS_COLUMN,
    describe_margins_of_error,
    has_waves,
)
from bayes_mnar.design.design_sources import (
    compute_source_probabilities,
    get_first_draws,
    name_sources,
)
from bayes_mnar.design.designer import attach_source, evaluate_rule
from bayes_mnar.design.objective import Criterion
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.request import MIN_ANSWERS, Purpose, Request, StopFor, read_wave_shares
from bayes_mnar.design.search_options import SearchOptions, choose_shape
from bayes_mnar.display import format_number
from bayes_mnar.errors import DesignError, warn
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.region import Shape
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.workers import DaskClient, progress_bar, resolve_seed
from bayes_mnar.parameter_draws.empirical_prior import classify_psi_prior
from bayes_mnar.parameter_draws.posteriors import DesignSource, Posteriors
from bayes_mnar.workflows.budget_result import RequiredBudget
from bayes_mnar.workflows.budget_search import (
    OPTIMAL,
    RANDOM,
    BudgetSearch,
    Goal,
    Measure,
    PowerCheck,
    Solution,
    check_families,
    compute_mean_cost,
    count_follow_ups,
    count_missing_units,
    find_budget_for_power,
    get_negative_margin,
    get_power,
)
from bayes_mnar.workflows.budget_simulation import SimulatedPower
from bayes_mnar.workflows.effect_power import (
    DEFAULT_TRIALS,
    Effect,
    check_effect,
    count_min_contacts,
    set_binary_effect,
)
from bayes_mnar.workflows.fixed_psi import set_odds_ratio
from bayes_mnar.workflows.money_split import Split
from bayes_mnar.workflows.tracing_budget import TracingBudget, find_tracing_budget
from bayes_mnar.workflows.tracing_plan import refuse_options

_DEFAULT_POWER = 0.8
_NEAR_SMALLEST_MARGIN = 1.1
"""A margin of error below this multiple of the smallest possible one gets a note."""
_MAX_MARGIN_OF_SHARE = 0.5
_MAX_EXCESS_MARGIN = 1.05
"""There is a warning if the likely margin is above this multiple of the one that was asked for."""
_LIKELY_TOLERANCE = 0.05
"""The likely margin is simulated, which is too rough to fix its budget more closely."""


def required_budget(
    source: DesignSource | SurvivalPosterior,
    power: float | None = None,
    *,
    effect: float | None = None,
    margin: float | None = None,
    odds_ratio: float | None = None,
    per: float | None = None,
    shape: Shape | None = None,
    algorithm: Literal[1, 2] = 1,
    covariates: Sequence[str] | None = None,
    weights: ArrayLike | Mapping[str, float] | None = None,
    alpha: float = 0.05,
    purpose: Purpose | None = None,
    target: str | None = None,
    answer_rate: PerUnit | None = None,
    floor: float | None = None,
    se_tolerance: float | None = None,
    cost: PerUnit | None = None,
    criterion: Criterion | None = None,
    tail: float = 0.2,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: DaskClient | None = None,
    progress: bool | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    importance: str | Mapping[str, float] | None = None,
    times: Sequence[float] | float | None = None,
    hazard_ratio: float | None = None,
    stop_for: StopFor | None = None,
    sample_cost: float | None = None,
    money: float | None = None,
) -> RequiredBudget | TracingBudget:
    """Find the fewest follow-ups that reach a power, a margin of error, or both.

    The chi-square approximation can overstate a design's power, so the power is then simulated,
    and the budget is raised until it holds.

    Parameters
    ----------
    source : Scenario, Posterior, draws, or list or dict of Scenario
        What is taken to be true.
    power : float, optional
        The expected power over `source`: of the test for MNAR, or with `effect` of the test of that
        effect. The default is 0.8, unless a `margin` alone is given.
    effect : float, optional
        A treatment effect to detect, as the coefficient of the first term of `target`. The test is
        the two-sided one of `estimate`, at the level `alpha`. For a binary outcome it is a log odds
        ratio.
    margin : float, optional
        Half the width of the 95% interval of `target`, in its own units, and after the last of any
        `waves`. Of several outcomes, it is the primary or first one's.
    odds_ratio : float, optional
        The smallest effect that matters: `per` more of the outcome multiplies the odds of being
        missing by this. The power is then that at this psi, in place of the mean over its prior.
    per : float, optional
        That rise, on the scale of the model's formula. The default is 1.
    shape, algorithm, covariates, weights, alpha, target, answer_rate : optional
        As in `robust_design`. The budget counts contacts, not answers.
    floor, se_tolerance, criterion, tail : optional
        As in `robust_design`. The default criterion is the power.
    cost : float, array-like or callable, optional
        As in `robust_design`. The least `money` is then found.
    purpose : {"test", "estimate", "both"}, optional
        The design's purpose. The default follows from which of `power` and `margin` are given.
    replicates : int, optional
        The number of simulated studies. The default has the accuracy of 20,000 plain ones, or of
        fewer for a large study. For an `effect` it is 2,000. With 0 there is no simulation.
    seed, workers, client, progress : optional
        As in `simulate_power`.
    waves, spending, importance : optional
        As in `robust_design`. A list of waves gives their proportions. The budget is the most that
        they take, and the table adds the contacts that are expected.
    times : list of float, optional
        For the fit of a censored outcome, the times by which the risk is wanted. The `margin` is
        then for each of those risks, and the `power` for the test of informative loss.
    hazard_ratio : float, optional
        For such a fit, the hazard ratio after loss to plan for, in place of its prior.
    stop_for : {"evidence", "precision"}, optional
        As in `robust_design`. Waves that stop for precision need no more contacts for a `margin`
        than one wave. The default is "evidence", or with `sample_cost` "precision".
    sample_cost : float, optional
        What a unit of the first sample costs, whether or not it responds. With it and `cost`, the
        size of that sample is chosen too, so that the `margin` costs least in all. The source must
        have no data.
    money : float, optional
        With `sample_cost`, a total sum in place of the `margin`, which is then made least.

    Returns
    -------
    RequiredBudget or TracingBudget
        `n_recover` and the `design` for it, beside what random recovery needs. With `sample_cost`,
        `n` is the first sample's size and `money` the total.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> budget = bm.required_budget(truth, margin=0.55)
    >>> budget.design.margin <= 0.55
    True
    >>> study = bm.Scenario.from_summary(n=2000, response_rate=0.5, prevalence=0.3)
    >>> split = bm.required_budget(study, margin=0.03, cost=120, sample_cost=20)
    >>> split.n, split.n_recover
    (1225, 354)
    """
    seed = resolve_seed(seed)
    has_size_to_detect = any(size is not None for size in (odds_ratio, effect, hazard_ratio))
    if power is None and (has_size_to_detect or (margin is None and money is None)):
        power = _DEFAULT_POWER
    _check_margin(margin)
    split = Split.from_arguments(sample_cost, money, cost=cost, margin=margin, power=power)
    if split is not None and purpose != "test":
        stop_for = stop_for or "precision"
    budget_options: dict[str, Any] = {
        # The search puts each budget that it tries in the place of this one.
        "c1": 1.0 if cost is None else None,
        "money": None if cost is None else 1.0,
        "cost": cost,
        "answer_rate": answer_rate,
        "alpha": alpha,
        "floor": floor,
        "waves": read_wave_shares(waves),
        "stop_for": stop_for,
        "spending": spending,
        "margin": margin,
    }
    if isinstance(source, SurvivalPosterior):
        other_options: dict[str, object] = {"effect": effect, "odds_ratio": odds_ratio, "per": per}
        other_options |= {"covariates": covariates, "weights": weights, "target": target}
        other_options |= {"se_tolerance": se_tolerance, "criterion": criterion}
        other_options |= {"importance": importance, "replicates": replicates or None}
        other_options |= {"sample_cost": sample_cost}
        refuse_options(
            {name: value is not None for name, value in other_options.items()}
            | {"purpose": purpose not in (None, "estimate"), "shape": shape == "cuboid"}
            | {"algorithm": algorithm != 1}
        )
        request = Request.from_arguments(source, purpose="estimate", times=times, **budget_options)
        power = None if power is None else request.require_power_aim(power)
        return find_tracing_budget(source, request, power, hazard_ratio)
    if times is not None or hazard_ratio is not None:
        raise DesignError("times= and hazard_ratio= are for the fit of Surv(time, event).")

    odds = _read_odds_ratio(source, weights, odds_ratio, per)
    truth = source if odds is None else odds.apply()
    request = Request.from_arguments(
        get_first_draws(truth),
        purpose=purpose or _choose_purpose(power, margin or money, effect),
        target=target,
        se_tolerance=se_tolerance,
        importance=importance,
        **budget_options,
    )
    if effect is not None:
        check_effect(effect, source, request, odds_ratio)
        truth = {
            name: set_binary_effect(part, effect, target)
            for name, part in name_sources(truth).items()
        }
    if power is not None:
        power = request.require_power_aim(power)
    if (margin or money) and not request.serves_estimate:
        raise DesignError("A margin of error needs purpose='estimate' or 'both'.")
    # Refuses a shape that cannot serve the request.
    choose_shape(request, SearchOptions(shape=shape, covariates=covariates))

    parts = list(name_sources(truth).values())
    probabilities = compute_source_probabilities(truth, weights)
    problem = Problem.from_source(truth, weights, request)
    criterion = criterion or ("mean" if request.purpose == "estimate" else "power")
    options = SearchOptions(get_objective(algorithm), shape, criterion, tail, covariates)
    if split is not None:
        problem = split.choose_first_sample(problem, options)
    simulation = SimulatedPower(
        problem, parts, probabilities, replicates, seed=seed, workers=workers, client=client
    )
    stated_effect = None
    if effect is not None:
        n_trials = DEFAULT_TRIALS if replicates is None else replicates
        stated_effect = Effect(float(effect), problem, parts, probabilities, n_trials, seed)
    mean_cost = None if cost is None else compute_mean_cost(problem)
    search = BudgetSearch(problem, options, mean_cost)

    margin = problem.request.margin  # For a sum of money, the split has found it.
    question = _Question(source, search, power, margin, odds, stated_effect, simulation, seed)
    result = replace(_answer_question(question, progress=progress), _split=split)
    return replace(result, notes=tuple(_collect_notes(question, result)))


class _OddsRatio(NamedTuple):
    """The odds ratio of being missing for a rise of `per` in the outcome, and where it applies."""

    ratio: float
    per: float
    source: DesignSource
    weights: ArrayLike | Mapping[str, float] | None
    """The weights of the scenarios in `source`, as the user gave them."""

    def apply(self) -> DesignSource:
        """Return the source's scenarios or mean draws, each with psi set to this odds ratio."""
        return {
            name: set_odds_ratio(part, self.ratio, self.per)
            for name, part in name_sources(self.source).items()
        }


def _read_odds_ratio(
    source: DesignSource,
    weights: ArrayLike | Mapping[str, float] | None,
    odds_ratio: float | None,
    per: float | None,
) -> _OddsRatio | None:
    """Check that `odds_ratio` and `per` go together and with the source. None if neither is set."""
    if odds_ratio is None:
        if per is not None:
            raise DesignError("per= has a meaning only with odds_ratio= (--odds-ratio).")
        return None
    if isinstance(source, Posteriors):
        raise DesignError(
            "An odds ratio is that of one outcome. Find the budget for that outcome alone, from "
            f"posteriors.of({source.outcomes[0]!r}) or a formula with no other."
        )
    return _OddsRatio(odds_ratio, 1.0 if per is None else per, source, weights)


def _check_margin(margin: float | None) -> None:
    if margin is None:
        return
    if isinstance(margin, bool) or not (isinstance(margin, Real) and margin > 0):
        raise DesignError(f"margin is a positive number in the estimate's units, not {margin!r}.")


def _choose_purpose(power: float | None, margin: float | None, effect: float | None) -> Purpose:
    """Return the design's purpose, for a user who states only the aims."""
    if effect is not None:
        return "estimate"
    if margin is None:
        return "test"
    return "estimate" if power is None else "both"


@dataclass(frozen=True, eq=False)
class _Question:
    """The checked arguments of `required_budget`."""

    source: DesignSource
    """As the user gave it, before any odds ratio or effect was set."""
    search: BudgetSearch
    power: float | None
    margin: float | None
    odds_ratio: _OddsRatio | None
    effect: Effect | None
    """If there is one, the power is that of its test, and not that of the test for MNAR."""
    simulation: SimulatedPower
    seed: int

    @property
    def predict_power(self) -> Measure:
        """The function that gives a design's power by the formula."""
        return self.effect.predict_power if self.effect else get_power

    @property
    def power_check(self) -> PowerCheck:
        """The simulation that confirms that power."""
        if self.effect:
            return PowerCheck(self.effect.simulate_power)
        return PowerCheck(self.simulation, self.simulation.compute_allowance)

    @cached_property
    def min_contacts(self) -> int:
        """The contacts that give `MIN_ANSWERS` answers, or 0 if no interval is aimed at."""
        return count_min_contacts(self.search.problem) if self.effect or self.margin else 0


def _answer_question(question: _Question, *, progress: bool | None) -> RequiredBudget:
    """Find the budget for both kinds of design, and warn if none is enough. Add no notes."""
    search = question.search
    with progress_bar("Searching for the budget", 3, show=progress) as advance:
        rough_search = search.with_fewer_draws()
        power_goal = margin_goal = None
        if question.power:
            guide = rough_search.compute_random_curve(question.predict_power)
            power_goal = Goal(question.predict_power, question.power, guide)
        if question.margin:
            guide = rough_search.compute_random_curve(get_negative_margin)
            margin_goal = Goal(get_negative_margin, -question.margin, guide)
        solutions = {}
        rows = {}
        for kind in (RANDOM, OPTIMAL):
            advance()
            solutions[kind] = _find_least_design(question, kind, power_goal, margin_goal)
            rows[kind] = _build_row(question, solutions[kind])
    table = pd.DataFrame.from_dict(rows, orient="index").loc[[OPTIMAL, RANDOM]]

    everyone = attach_source(search.make_complete_follow_up(), question.source)
    max_power = question.predict_power(everyone)
    design = solutions[OPTIMAL].design
    if design is not None:
        design = attach_source(design, question.source)
    elif question.power:
        if question.effect:
            table.loc[OPTIMAL, "simulated power"] = question.effect.simulate_power(everyone)
        max_power = float(np.nanmin([max_power, table.loc[OPTIMAL, "simulated power"]]))
    if question.power and not question.effect and everyone.empirical_power is not None:
        designs = [solutions[kind].design or everyone for kind in table.index]
        table[EMPIRICAL_POWER_COLUMN] = [
            attach_source(row_design, question.source).empirical_power for row_design in designs
        ]

    result = RequiredBudget(
        target=question.power,
        reachable=design is not None,
        most_power=max_power,
        design=design,
        table=table,
        _search=rough_search,
        everyone=everyone,
        margin=question.margin,
        seed=question.seed,
        _effect=question.effect,
    )
    if not result.reachable:
        warn(result.conclusion())
    return result


def _find_least_design(
    question: _Question, kind: str, power_goal: Goal | None, margin_goal: Goal | None
) -> Solution:
    """Find the least budget for the margin of error, and from there the least for the power."""
    search = question.search
    everyone = search.make_complete_follow_up()
    for goal in (power_goal, margin_goal):
        if goal is not None and goal.measure(everyone) < goal.value:
            return Solution(None)

    min_budget = max(min(question.min_contacts, count_missing_units(search.problem)), 1)
    if kind == OPTIMAL:
        min_budget = max(min_budget, search.min_budget)
    design = None
    if margin_goal is not None:
        design = search.find_least_design(kind, margin_goal, above=min_budget - 1)
        min_budget = search.count_contacts(design)
    if power_goal is None:
        return Solution(design)
    check = question.power_check
    return find_budget_for_power(search, kind, power_goal, check, above=min_budget - 1)


def _build_row(question: _Question, solution: Solution) -> dict[str, float]:
    """Return a design's row of the table. Without a design, it is that of following up everyone."""
    problem = question.search.problem
    design = solution.design or question.search.make_complete_follow_up()
    n_follow_ups = count_follow_ups(design)
    row = {
        "follow-ups": n_follow_ups,
        "share of missing": n_follow_ups / count_missing_units(problem),
    }
    if has_waves(design):
        row[EXPECTED_CONTACTS_COLUMN] = design.expected_contacts
    if design.budget.money is not None:
        row["money"] = design.budget.money
    row["power"] = question.predict_power(design)
    if question.power:
        row["simulated power"] = solution.simulated_power
    if problem.request.serves_estimate:
        row["margin of error"] = design.margin
    return row


def _collect_notes(question: _Question, result: RequiredBudget) -> list[str]:
    """Return all the result's notes, in the order in which they are shown."""
    search = question.search
    design = result.design
    everyone = result.everyone
    notes = []
    if design is not None and search.count_contacts(design) <= question.min_contacts:
        notes.append(
            f"No budget is offered for under {MIN_ANSWERS} answers unless it takes every missing "
            "unit, since so few give a poor interval."
        )
    notes += [note for note in check_families(search.problem) if note not in everyone.notes]
    if question.effect:
        notes += question.effect.collect_notes(design or everyone)
        return [*notes, *drop_notes(everyone.notes, Kind.TEST_ONLY)]

    notes += everyone.notes
    if question.margin is None:
        notes += _say_which_power(question)
    elif design is not None and question.margin < _NEAR_SMALLEST_MARGIN * everyone.margin:
        notes.append(
            f"Following up everyone would give a margin of {format_number(everyone.margin)}, "
            "hardly less. So if the outcome varies a few percent more than predicted, this budget "
            "misses the margin by those few percent, and only a far larger one would meet it."
        )
    if question.margin and design is not None:
        notes += _warn_of_percentage_points(design, question.margin)
        notes += _note_likely_margin(search, design, question.margin)
    if not question.power and has_waves(everyone) and not everyone.request.stops_for_precision:
        notes.append(
            "This budget pays for intervals that allow the test to end the waves. If only the "
            "estimate matters, stop_for='precision' (--stop-for) needs fewer contacts."
        )
    if question.power:
        notes += _collect_power_notes(question, question.power, result)
    return notes


def _note_likely_margin(search: BudgetSearch, design: Design, margin: float) -> list[str]:
    """Warn if the study will probably miss the margin, and say what it would then take."""
    likely_margin = design.margin_range()["median"].iloc[0]
    if likely_margin <= _MAX_EXCESS_MARGIN * margin:
        return []

    def get_negative_likely_margin(candidate: Design) -> float:
        return -candidate.margin_range()["median"].iloc[0]

    text = (
        f"The margin will probably be nearer {format_number(likely_margin, digits=2)} than "
        f"{margin:g}. The budget rests on the model's standard error, and intervals are wider than "
        "that implies if the outcome is rare or skewed, or the answers are few."
    )
    if get_negative_likely_margin(search.make_complete_follow_up()) < -margin:
        return [warn(f"{text} Even following up everyone would probably miss it.")]
    guide = search.with_fewer_draws().compute_random_curve(get_negative_margin)
    goal = Goal(get_negative_likely_margin, -margin, guide)
    above = search.count_contacts(design)
    larger = search.find_least_design(OPTIMAL, goal, above=above, tolerance=_LIKELY_TOLERANCE)
    remedy = (
        f"An even chance of it takes about {count_follow_ups(larger):,} contacts, which is the "
        f"budget for a margin of {format_number(larger.margin, digits=3)}."
    )
    return [warn(f"{text} {remedy}")]


def _warn_of_percentage_points(design: Design, margin: float) -> list[str]:
    """Warn if the margin for a prevalence is so large that it must be in other units."""
    is_prevalence = design.model.family == "bernoulli" and design.request.target is None
    if not is_prevalence or margin < _MAX_MARGIN_OF_SHARE:
        return []
    return [warn(f"A margin of {margin:g} says nothing about a share. Write 3 points as 0.03.")]


def _say_which_power(question: _Question) -> list[str]:
    """Note that the power is that of the test for MNAR, if the user may have meant an effect's."""
    problem = question.search.problem
    text = (
        "This budget is for the power of the test for MNAR, and not for the power to detect an "
        "effect on the outcome. For that, give effect= (--effect) with target= (--target)."
    )
    # Under the empirical prior, the design for the estimate is the one recommended for the test.
    if (
        problem.request.purpose == "estimate"
        and classify_psi_prior(problem.source or question.source) != "empirical"
    ):
        return [warn(text)]
    if problem.request.target is not None:
        return [text]
    return []


def _collect_power_notes(
    question: _Question, target_power: float, result: RequiredBudget
) -> list[str]:
    """Return the notes on what the power of the test for MNAR rests on."""
    search = question.search
    everyone = result.everyone
    notes = []
    if everyone.empirical_weights is not None:
        notes.append(_describe_empirical_budget(search, everyone, target_power))
    if result.design is None and (search.problem.is_sampled or question.odds_ratio):
        notes.append(
            f"Suppose that every missing unit is followed up. {describe_margins_of_error(everyone)}"
        )
    if question.odds_ratio:
        notes.append(_describe_inverse_odds_ratio(result.design or everyone, question.odds_ratio))
    if result.design is not None and question.simulation.replicates:
        notes.append(_describe_simulation(question.simulation, result.design, question.seed))
    return notes


def _describe_empirical_budget(search: BudgetSearch, everyone: Design, target_power: float) -> str:
    """Say what random recovery needs if the draws are reweighted to the empirical prior of psi."""
    opening = "This budget rests on the wide default prior of psi. Under the empirical prior,"
    advice = "To plan for the smallest effect that matters, give odds_ratio= (--odds-ratio)."
    max_power = everyone.empirical_power or 0.0
    if max_power < target_power:
        return f"{opening} following up every missing unit has the power {max_power:.3f}. {advice}"
    assert everyone.empirical_weights is not None
    problem = replace(search.problem, weights=everyone.empirical_weights)
    reweighted = replace(search, problem=problem)
    guide = reweighted.with_fewer_draws().compute_random_curve(get_power)
    design = reweighted.find_least_design(RANDOM, Goal(get_power, target_power, guide), above=0)
    return f"{opening} random recovery needs {count_follow_ups(design):,}. {advice}"


def _describe_inverse_odds_ratio(design: Design, odds: _OddsRatio) -> str:
    """Say what power the design has if psi has the opposite sign."""
    inverse = odds._replace(ratio=1 / odds.ratio)
    problem = Problem.from_source(inverse.apply(), odds.weights, design.request)
    return (
        f"The power is for an odds ratio of {odds.ratio:g} for each {odds.per:g} more of "
        f"{problem.groups[0].terms.names['psi'][0]}. For one of {inverse.ratio:.3g} it is "
        f"{evaluate_rule(problem, design.rule).power:.3f}."
    )


def _describe_simulation(simulation: SimulatedPower, design: Design, seed: int) -> str:
    """Say how many studies confirmed the design's power, and how closely."""
    n_studies, standard_error = simulation.measure_effort(design)
    text = (
        f"Simulated over {n_studies:,} studies (standard error {standard_error:.2g}, seed {seed})."
    )
    if simulation.compute_allowance(design):
        text += (
            " A shortfall within two standard errors does not raise the budget. For a closer "
            "check, give replicates= (--replicates)."
        )
    return text
