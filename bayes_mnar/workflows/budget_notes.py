"""The notes and warnings of a `RequiredBudget`."""

from dataclasses import replace

from bayes_mnar.design import Design
from bayes_mnar.design.description import (
    has_waves,
)
from bayes_mnar.design.designer import evaluate_rule
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.request import MIN_ANSWERS
from bayes_mnar.display import format_number
from bayes_mnar.errors import warn
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.parameter_draws.empirical_prior import classify_psi_prior
from bayes_mnar.workflows.budget_question import BudgetQuestion, OddsRatio
from bayes_mnar.workflows.budget_result import RequiredBudget
from bayes_mnar.workflows.budget_search import (
    OPTIMAL,
    RANDOM,
    BudgetSearch,
    Goal,
    check_families,
    count_follow_ups,
    get_negative_margin,
    get_power,
)
from bayes_mnar.workflows.budget_simulation import SimulatedPower

_NEAR_SMALLEST_MARGIN = 1.1
"""A margin of error below this multiple of the smallest possible one gets a note."""
_MAX_MARGIN_OF_SHARE = 0.5
_MAX_EXCESS_MARGIN = 1.05
"""There is a warning if the likely margin is above this multiple of the one that was asked for."""
_LIKELY_TOLERANCE = 0.05
"""The likely margin is simulated, which is too rough to fix its budget more closely."""


def collect_budget_notes(question: BudgetQuestion, result: RequiredBudget) -> list[str]:
    """Return all the result's notes, in the order in which they are shown."""
    search = question.search
    design = result.design
    everyone = result.everyone
    notes = []
    if design is not None and search.count_contacts(design) <= question.min_contacts:
        notes.append(
            f"The budget gives at least {MIN_ANSWERS} expected answers, or takes every missing "
            "unit, because fewer answers give an unreliable interval."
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
            "Following up every missing unit would give a margin of "
            f"{format_number(everyone.margin)}, which is only a little smaller. If the outcome "
            "varies slightly more than predicted, this budget will slightly miss the margin, and "
            "only a much larger one would meet it."
        )
    if question.margin and design is not None:
        notes += _warn_of_percentage_points(design, question.margin)
        notes += _note_likely_margin(search, design, question.margin)
    if not question.power and has_waves(everyone) and not everyone.request.stops_for_precision:
        notes.append(
            "The budget allows for the wider intervals that are needed if the test can stop the "
            "waves. If only the estimate matters, stop_for='precision' needs fewer contacts."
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
        f"The margin of error will probably be nearer {format_number(likely_margin, digits=2)} "
        f"than {margin:g}, because the outcome is rare or skewed, or the answers are few."
    )
    if get_negative_likely_margin(search.make_complete_follow_up()) < -margin:
        return [
            warn(
                f"{text} Even following up every missing unit would probably miss it. Enlarge the "
                "first sample."
            )
        ]
    guide = search.with_fewer_draws().compute_random_curve(get_negative_margin)
    goal = Goal(get_negative_likely_margin, -margin, guide)
    above = search.count_contacts(design)
    larger = search.find_least_design(OPTIMAL, goal, above=above, tolerance=_LIKELY_TOLERANCE)
    remedy = (
        f"Meeting it with probability 0.5 takes about {count_follow_ups(larger):,} contacts. For "
        f"that budget, give margin={larger.margin:.3g}."
    )
    return [warn(f"{text} {remedy}")]


def _warn_of_percentage_points(design: Design, margin: float) -> list[str]:
    """Warn if the margin for a prevalence is so large that it must be in other units."""
    is_prevalence = design.model.family == "bernoulli" and design.request.target is None
    if not is_prevalence or margin < _MAX_MARGIN_OF_SHARE:
        return []
    return [
        warn(
            f"A margin of {margin:g} is too wide to be useful for a proportion. Write 3 "
            "percentage points as margin=0.03."
        )
    ]


def _say_which_power(question: BudgetQuestion) -> list[str]:
    """Note that the power is that of the test for MNAR, if the user may have meant an effect's."""
    problem = question.search.problem
    text = (
        "This budget is for the power of the test for MNAR, and not of a treatment effect. To "
        "plan for a treatment effect, give effect= with target=."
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
    question: BudgetQuestion, target_power: float, result: RequiredBudget
) -> list[str]:
    """Return the notes on what the power of the test for MNAR rests on."""
    search = question.search
    everyone = result.everyone
    notes = []
    if everyone.empirical_weights is not None:
        notes.append(_describe_empirical_budget(search, everyone, target_power))
    if question.odds_ratio:
        notes.append(_describe_inverse_odds_ratio(result.design or everyone, question.odds_ratio))
    if result.design is not None and question.simulation.replicates:
        notes.append(_describe_simulation(question.simulation, result.design, question.seed))
    return notes


def _describe_empirical_budget(search: BudgetSearch, everyone: Design, target_power: float) -> str:
    """Say what random recovery needs if the draws are reweighted to the empirical prior of psi."""
    opening = "This budget assumes the wide default prior of psi. Under the empirical prior,"
    advice = "To plan for the smallest effect that matters, give odds_ratio=."
    max_power = everyone.empirical_power or 0.0
    if max_power < target_power:
        return f"{opening} following up every missing unit has power {max_power:.3f}. {advice}"
    assert everyone.empirical_weights is not None
    problem = replace(search.problem, weights=everyone.empirical_weights)
    reweighted = replace(search, problem=problem)
    guide = reweighted.with_fewer_draws().compute_random_curve(get_power)
    design = reweighted.find_least_design(RANDOM, Goal(get_power, target_power, guide), above=0)
    return f"{opening} random recovery needs {count_follow_ups(design):,} contacts. {advice}"


def _describe_inverse_odds_ratio(design: Design, odds: OddsRatio) -> str:
    """Say what power the design has if psi has the opposite sign."""
    inverse = odds._replace(ratio=1 / odds.ratio)
    problem = Problem.from_source(inverse.apply(), odds.weights, design.request)
    return (
        f"The power is for an odds ratio of {odds.ratio:g} for each {odds.per:g} more of "
        f"{problem.groups[0].terms.names['psi'][0]}. For the inverse ratio, {inverse.ratio:.3g}, "
        f"the power is {evaluate_rule(problem, design.rule).power:.3f}."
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
            "check, give replicates=."
        )
    return text
