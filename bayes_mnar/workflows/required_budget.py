"""`required_budget`: the fewest follow-ups that reach a power, a margin of error, or both.

This file checks the arguments, and builds the result with its table and notes. The search itself
is in `budget_search`. The power is that of the test for MNAR, which `budget_simulation` confirms,
or that of the test of a treatment effect, which `effect_power` gives.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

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
    describe_performance,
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
from bayes_mnar.design.request import Purpose, Request, read_wave_shares
from bayes_mnar.design.search_options import SearchOptions, choose_shape
from bayes_mnar.display import Result, format_number
from bayes_mnar.errors import DesignError, warn
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.region import Shape
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.workers import DaskClient, progress_bar, resolve_seed
from bayes_mnar.parameter_draws.empirical_prior import classify_psi_prior
from bayes_mnar.parameter_draws.posteriors import DesignSource, Posteriors
from bayes_mnar.plots.designs import plot_budget_curve
from bayes_mnar.workflows.budget_curves import add_zero_budget
from bayes_mnar.workflows.budget_search import (
    MIN_ANSWERS,
    OPTIMAL,
    RANDOM,
    BudgetSearch,
    Goal,
    Measure,
    PowerCheck,
    Solution,
    check_families,
    compute_mean_cost,
    count_missing_units,
    find_budget_for_power,
)
from bayes_mnar.workflows.budget_simulation import SimulatedPower
from bayes_mnar.workflows.effect_power import (
    DEFAULT_TRIALS,
    Effect,
    check_effect,
    compute_mean_answer_rate,
    set_binary_effect,
)
from bayes_mnar.workflows.fixed_psi import set_odds_ratio
from bayes_mnar.workflows.tracing_budget import TracingBudget, find_tracing_budget
from bayes_mnar.workflows.tracing_plan import refuse_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_POWER = 0.8
_NEAR_SMALLEST_MARGIN = 1.1
"""A margin of error below this multiple of the smallest possible one gets a note."""


@dataclass(frozen=True, eq=False, repr=False)
class RequiredBudget(Result):
    """The fewest follow-ups for a target, with the best design and with random recovery."""

    target: float | None
    """The power that was asked for, if any."""
    reachable: bool
    """Whether any budget reaches the power and the margin of error."""
    most_power: float
    """The power when every missing unit is followed up."""
    design: Design | None
    """The design at the recommended budget, or None if the target cannot be reached."""
    table: pd.DataFrame
    """A row for the best design, and one for random recovery."""
    _search: BudgetSearch
    everyone: Design
    """The design that follows up every missing unit."""
    notes: tuple[str, ...] = ()
    margin: float | None = None
    """The margin of error that was asked for, if any."""
    seed: int | None = None
    _effect: Effect | None = None

    @property
    def effect(self) -> float | None:
        """The effect that the power is to detect, or None if it is that of the test for MNAR."""
        return None if self._effect is None else self._effect.size

    @property
    def n_recover(self) -> int | None:
        """The recommended number of follow-ups, or None if the target cannot be reached."""
        return None if self.design is None else round(self.table["follow-ups"].iloc[0])

    @property
    def money(self) -> float | None:
        """The recommended sum, if costs were given and the target can be reached."""
        return None if self.design is None else self.design.budget.money

    @cached_property
    def curve(self) -> pd.DataFrame:
        """The predicted power by number of follow-ups, or without a target power the margin."""
        if not self.target:
            return -self._search.compute_curves(_get_negative_margin)
        if self._effect:
            return self._search.compute_curves(self._effect.predict_power)
        return add_zero_budget(self._search.compute_curves(_get_power), self._search.problem.alpha)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the power, or the margin of error, against the number of follow-ups."""
        quantity = "power" if self.target else "margin of error"
        points = []
        if self.reachable:
            budgets = self.table[self.curve.index.name]
            points = list(zip(budgets, self.table[quantity], strict=True))
        return plot_budget_curve(self.curve, points, self.target or self.margin, ax, quantity)

    @property
    def title(self) -> str:
        """The power and the margin of error that the budget is for."""
        aims = []
        if self.target and self._effect:
            aims.append(f"power {self.target:g} to detect {self._effect.description}")
        elif self.target:
            aims.append(f"power {self.target:g} in the test for MNAR")
        if self.margin:
            aims.append(f"a margin of error of {self.margin:g}")
        return f"Follow-ups needed for {' and '.join(aims)}"

    def to_frame(self) -> pd.DataFrame:
        """Return the budget and its figures, for the best design and for random recovery."""
        return self.table.copy()

    def conclusion(self) -> str:
        """State the recommended budget and what it gives, or why no budget is enough."""
        if self.design is None:
            return self._explain_unreachable()
        count = f"{self.n_recover:,}"
        if has_waves(self.design):
            count = f"at most {count}"
        advice = f"Follow up {count} missing units {self.design.rule.manner}"
        random_budget = f"{self.table.loc[RANDOM, 'follow-ups']:,.0f}"
        if self.money is not None:
            advice += f", for {self.money:,.6g} in all"
            random_budget += f", for {self.table.loc[RANDOM, 'money']:,.6g}"
        if self._effect:
            figures = self._effect.describe_performance(self.design)
        else:
            figures = " ".join(describe_performance(self.design))
        return f"{advice}. Random recovery needs {random_budget}. {figures}"

    def _explain_unreachable(self) -> str:
        """Say which aim is missed even if every missing unit is followed up, and what to do."""
        if self.margin:
            smallest_margin = self.table["margin of error"].iloc[0]
            if smallest_margin > self.margin:
                return (
                    f"A margin of error of {self.margin:g} cannot be reached: following up every "
                    f"missing unit gives {smallest_margin:.3g}. Only a larger study would do."
                )
        if self._effect and self.target:
            return self._effect.explain_unreachable(self.everyone, self.target, self.most_power)
        return (
            f"Power {self.target:g} cannot be reached: recovering every missing outcome gives "
            f"{self.most_power:.3f}. Lower the target, plan for the smallest odds_ratio= "
            "(--odds-ratio) that matters or for a margin= (--margin), or see detectable_psi for "
            "what the study can detect."
        )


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
    cost : array-like or callable, optional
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
        they take, and the table adds the contacts expected if they stop once the test rejects.
    times : list of float, optional
        For the fit of a censored outcome, the times by which the risk is wanted. The `margin` is
        then for each of those risks, and the `power` for the test of informative loss.
    hazard_ratio : float, optional
        For such a fit, the hazard ratio after loss to plan for, in place of its prior.

    Returns
    -------
    RequiredBudget or TracingBudget
        `n_recover` and the `design` for it, beside what random recovery needs.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> budget = bm.required_budget(truth, margin=0.55)
    >>> budget.design.margin <= 0.55
    True
    """
    seed = resolve_seed(seed)
    has_size_to_detect = any(size is not None for size in (odds_ratio, effect, hazard_ratio))
    if power is None and (margin is None or has_size_to_detect):
        power = _DEFAULT_POWER
    _check_margin(margin)
    budget_options: dict[str, Any] = {
        # The search puts each budget that it tries in the place of this one.
        "c1": 1.0 if cost is None else None,
        "money": None if cost is None else 1.0,
        "cost": cost,
        "answer_rate": answer_rate,
        "alpha": alpha,
        "floor": floor,
        "waves": read_wave_shares(waves),
        "spending": spending,
        "margin": margin,
    }
    if isinstance(source, SurvivalPosterior):
        other_options: dict[str, object] = {"effect": effect, "odds_ratio": odds_ratio, "per": per}
        other_options |= {"covariates": covariates, "weights": weights, "target": target}
        other_options |= {"se_tolerance": se_tolerance, "criterion": criterion}
        other_options |= {"importance": importance, "replicates": replicates or None}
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
        purpose=purpose or _choose_purpose(power, margin, effect),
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
    if margin is not None and not request.serves_estimate:
        raise DesignError("A margin of error needs purpose='estimate' or 'both'.")
    # Refuses a shape that cannot serve the request.
    choose_shape(request, SearchOptions(shape=shape, covariates=covariates))

    parts = list(name_sources(truth).values())
    probabilities = compute_source_probabilities(truth, weights)
    problem = Problem.from_source(truth, weights, request)
    criterion = criterion or ("mean" if request.purpose == "estimate" else "power")
    options = SearchOptions(get_objective(algorithm), shape, criterion, tail, covariates)
    simulation = SimulatedPower(
        problem, parts, probabilities, replicates, seed=seed, workers=workers, client=client
    )
    stated_effect = None
    if effect is not None:
        n_trials = DEFAULT_TRIALS if replicates is None else replicates
        stated_effect = Effect(float(effect), problem, parts, probabilities, n_trials, seed)
    mean_cost = None if cost is None else compute_mean_cost(problem)
    search = BudgetSearch(problem, options, mean_cost)

    question = _Question(source, search, power, margin, odds, stated_effect, simulation, seed)
    result = _answer_question(question, progress=progress)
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


def _get_power(design: Design) -> float:
    return design.power


def _get_negative_margin(design: Design) -> float:
    """Return minus the margin of error, which grows with the budget as a `Measure` must."""
    return -design.margin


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
        return self.effect.predict_power if self.effect else _get_power

    @property
    def power_check(self) -> PowerCheck:
        """The simulation that confirms that power."""
        if self.effect:
            return PowerCheck(self.effect.simulate_power)
        return PowerCheck(self.simulation, self.simulation.compute_allowance)

    @cached_property
    def min_contacts(self) -> int:
        """The contacts that give `MIN_ANSWERS` answers, or 0 if no interval is aimed at."""
        if not (self.effect or self.margin):
            return 0
        return math.ceil(MIN_ANSWERS / compute_mean_answer_rate(self.search.problem) - 1e-9)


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
            guide = rough_search.compute_random_curve(_get_negative_margin)
            margin_goal = Goal(_get_negative_margin, -question.margin, guide)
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
    n_follow_ups = _count_follow_ups(design)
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


def _count_follow_ups(design: Design) -> int:
    """Return the design's number of contacts, or the expected number if its budget is money."""
    return design.budget.n_recover or round(design.n_recover)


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
    if question.power:
        notes += _collect_power_notes(question, question.power, result)
    return notes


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
    guide = reweighted.with_fewer_draws().compute_random_curve(_get_power)
    design = reweighted.find_least_design(RANDOM, Goal(_get_power, target_power, guide), above=0)
    return f"{opening} random recovery needs {_count_follow_ups(design):,}. {advice}"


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
