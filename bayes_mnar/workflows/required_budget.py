"""`required_budget`: the fewest follow-ups that reach a power, a margin of error, or both.

This file checks the arguments, and builds the table of a `budget_result`. The search is in
`budget_search`, the notes in `budget_notes`, and the choice of the first sample's size in
`money_split`. The power is that of the test for MNAR, which `budget_simulation` confirms, or that
of the test of a treatment effect, which `effect_power` gives.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar.aliases import PerUnit
from bayes_mnar.bayes.survival import SurvivalPosterior
from bayes_mnar.design.algorithms import get_objective
from bayes_mnar.design.description import (
    EMPIRICAL_POWER_COLUMN,
    EXPECTED_CONTACTS_COLUMN,
    has_waves,
)
from bayes_mnar.design.design_sources import (
    compute_source_probabilities,
    get_first_draws,
    name_sources,
)
from bayes_mnar.design.designer import attach_source
from bayes_mnar.design.objective import Criterion
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.request import Purpose, Request, StopFor, read_wave_shares
from bayes_mnar.design.search_options import SearchOptions, choose_shape
from bayes_mnar.errors import DesignError, warn
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.region import Shape
from bayes_mnar.numerics.workers import DaskClient, progress_bar, resolve_seed
from bayes_mnar.parameter_draws.posteriors import DesignSource, Posteriors
from bayes_mnar.workflows.budget_notes import collect_budget_notes
from bayes_mnar.workflows.budget_question import BudgetQuestion, OddsRatio
from bayes_mnar.workflows.budget_result import RequiredBudget
from bayes_mnar.workflows.budget_search import (
    OPTIMAL,
    RANDOM,
    BudgetSearch,
    Goal,
    Solution,
    compute_mean_cost,
    count_follow_ups,
    count_missing_units,
    find_budget_for_power,
    get_negative_margin,
)
from bayes_mnar.workflows.budget_simulation import SimulatedPower
from bayes_mnar.workflows.effect_power import (
    DEFAULT_TRIALS,
    Effect,
    check_effect,
    set_binary_effect,
)
from bayes_mnar.workflows.money_split import Split
from bayes_mnar.workflows.tracing_budget import TracingBudget, find_tracing_budget
from bayes_mnar.workflows.tracing_plan import refuse_options

_DEFAULT_POWER = 0.8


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

    The result gives the budget for the best design and for random recovery. If even following up
    every missing unit is not enough, it warns, and says what that follow-up would achieve.

    Parameters
    ----------
    source : Scenario, Posterior, draws, or list or dict of Scenario
        What is taken to be true. Before there are data, use `Scenario.from_summary`. The result of
        `fit` for several outcomes, or for a censored outcome, is accepted too.
    power : float, optional
        The power to reach, averaged over `source`. It is that of the test for MNAR, or with
        `effect` that of the test of the effect. The default is 0.8, unless a `margin` alone is
        given.
    effect : float, optional
        A treatment effect to detect, as the coefficient of the first term of `target`, so put the
        arm first. That term must have one coefficient. The test is the two-sided one of `estimate`,
        at the level `alpha`. For a binary outcome the effect is a log odds ratio. It needs one
        outcome and one wave. With three or more arms, give each comparison a term, as in
        ``"y ~ I(arm == 'b') + I(arm == 'c')"``, and lower `alpha` if you test several. A Stata or
        SPSS column holds codes, not labels, so write ``I(arm == 2)`` for it.
    margin : float, optional
        The margin of error to reach: half the width of the 95% interval of `target`, in its own
        units, after the last of any `waves`. Write 3 percentage points as 0.03. With several
        outcomes it refers to the primary outcome, or else to the first.
    odds_ratio : float, optional
        The smallest departure from MAR that matters: a rise of `per` in the outcome multiplies the
        odds of being missing by this. The power is then computed at that psi, and not averaged over
        its prior. It needs one outcome, the logit link and a psi with one term.
    per : float, optional
        The rise in the outcome that `odds_ratio` refers to, on the scale of the model's formula.
        The default is 1.
    shape, algorithm, covariates, weights, alpha, target, answer_rate : optional
        As in `robust_design`. The budget counts contacts, not answers.
    floor, se_tolerance, criterion, tail : optional
        As in `robust_design`. The default criterion is the power.
    cost : float, array-like or callable, optional
        As in `robust_design`. The least `money` is then found.
    purpose : {"test", "estimate", "both"}, optional
        The design's purpose. The default follows from which of `power` and `margin` are given.
    replicates : int, optional
        The number of simulated studies that check the power. The default has the accuracy of 20,000
        independent studies, or of fewer for a large study or a survey. For an `effect` it is 2,000.
        With 0 there is no simulation.
    seed, workers, client, progress : optional
        As in `simulate_power`.
    waves, spending, importance : optional
        As in `robust_design`, except that a list of waves gives only their proportions. The budget
        is the most that the waves take, and the table adds the expected contacts.
    times : list of float, optional
        For the fit of a censored outcome, the times by which the risk is wanted. The `margin` is
        then for each of those risks, and the `power` for the test of informative loss.
    hazard_ratio : float, optional
        For such a fit, the hazard ratio after loss to plan for, in place of its prior.
    stop_for : {"evidence", "precision"}, optional
        As in `robust_design`. The default is ``"evidence"``, or with `sample_cost` ``"precision"``.
        If only the estimate matters, give ``"precision"`` with `waves`. The waves then need no more
        contacts for a `margin` than one wave does.
    sample_cost : float, optional
        What a unit of the first sample costs, whether or not it responds. With it and `cost`, the
        size of that sample is chosen too, to reach the `margin` at the least total cost. The source
        must have no data, and its own sample size is replaced. It cannot be combined with `power`
        or `effect`.
    money : float, optional
        With `sample_cost`, a fixed total sum in place of `margin`. The split with the smallest
        margin of error is then found.

    Returns
    -------
    RequiredBudget or TracingBudget
        `n_recover` and the `design` for it, beside what random recovery needs. With `sample_cost`,
        `n` is the first sample's size and `money` the total.

    Notes
    -----
    The formula can overstate the power, so the budget is checked by simulation, and raised until
    the simulated power reaches `power`. A raised budget may exceed the smallest sufficient one by
    1%. If the default simulation has a standard error over 0.005, only a shortfall of more than two
    standard errors raises the budget.

    The budget for a `margin` comes from the model's standard error. Intervals are wider than that
    implies if the outcome is rare or skewed, or the answers are few. If the median of
    `Design.margin_range` is more than 5% above `margin`, a warning gives the budget that would meet
    it with probability one half.

    For a `margin` or an `effect`, the budget gives at least 20 expected answers, unless it takes
    every missing unit. Contacts who answer are assumed to represent those who do not.

    With waves that stop for precision, the expected contacts ignore the least number of answers
    that a stop requires, so they can be too low for a skewed outcome.

    With `effect`, a binary, count or skewed outcome has a variance that depends on the effect, so
    give a scenario the same effect. A fit to a binary outcome is moved to that effect, keeping the
    risk among the controls. A fit takes its variances from the respondents, and the result is not a
    conditional power. If dropouts may vary more, raise `sigma` in a scenario, or contact them all.
    For a rare outcome the formula can overstate the power by 0.1 or more, so keep the simulation.

    A warning says if the variance was computed for an effect far from `effect`, if the first term
    does not look like an arm, or if an interaction makes that term the effect at a covariate value
    of 0. If no budget is enough, the result says about how large the trial must be.

    For a censored outcome nothing is simulated, and the design is always the graded one with the
    most precise risks. Its margin has no predictive range.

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
    question = BudgetQuestion(source, search, power, margin, odds, stated_effect, simulation, seed)
    result = replace(_answer_question(question, progress=progress), _split=split)
    return replace(result, notes=tuple(collect_budget_notes(question, result)))


def _read_odds_ratio(
    source: DesignSource,
    weights: ArrayLike | Mapping[str, float] | None,
    odds_ratio: float | None,
    per: float | None,
) -> OddsRatio | None:
    """Check that `odds_ratio` and `per` go together and with the source. None if neither is set."""
    if odds_ratio is None:
        if per is not None:
            raise DesignError("per= can be used only with odds_ratio=.")
        return None
    if isinstance(source, Posteriors):
        raise DesignError(
            "odds_ratio= refers to one outcome. Find the budget for that outcome, from "
            f"posteriors.of({source.outcomes[0]!r}) or from a formula with that outcome alone."
        )
    return OddsRatio(odds_ratio, 1.0 if per is None else per, source, weights)


def _check_margin(margin: float | None) -> None:
    if margin is None:
        return
    if isinstance(margin, bool) or not (isinstance(margin, Real) and margin > 0):
        raise DesignError(f"margin= is a positive number in the estimate's units, not {margin!r}.")


def _choose_purpose(power: float | None, margin: float | None, effect: float | None) -> Purpose:
    """Return the design's purpose, for a user who states only the aims."""
    if effect is not None:
        return "estimate"
    if margin is None:
        return "test"
    return "estimate" if power is None else "both"


def _answer_question(question: BudgetQuestion, *, progress: bool | None) -> RequiredBudget:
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
    question: BudgetQuestion, kind: str, power_goal: Goal | None, margin_goal: Goal | None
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


def _build_row(question: BudgetQuestion, solution: Solution) -> dict[str, float]:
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
