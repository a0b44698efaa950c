"""Quick approximations to a fixed rule's power at other budgets, for reports and comparisons."""

import numpy as np
import pandas as pd

from bayes_mnar.design import Design
from bayes_mnar.design.joint_power import forecast_study
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.enlargement import enlarge_for_budget
from bayes_mnar.model.region import EVERYONE, Rule
from bayes_mnar.numerics.workers import run_tasks
from bayes_mnar.workflows.budget_search import RANDOM, list_curve_budgets

_MIN_RELATIVE_SPACING = 0.1
"""A curve has no other point within this share of the design's own budget."""


def compute_expected_power(problem: Problem, rule: Rule, *, rough: bool = True) -> float:
    """Return the whole study's power under a rule, as a mean over the draws.

    `rough` integrates over fewer points. It applies only to one outcome in one wave.
    """
    if problem.has_several_outcomes or len(problem.request.waves) > 1:
        weights_by_outcome = [outcome.weights for outcome in problem.outcomes]
        return forecast_study(problem, rule, weights_by_outcome).average_column("power")
    return float(problem.weights @ problem.compute_metrics(rule, rough=rough)["power"])


def compute_rule_curves(design: Design, n_contacts: int) -> pd.DataFrame:
    """Return the power of a design's own rule, and of random recovery, by the number of contacts.

    The curves are computed on a few of the draws. They are then rescaled to pass through the
    design's own two powers at `n_contacts`, which is its budget.
    """
    problem = design.problem.thin_for_sketch()
    other_budgets = [
        budget
        for budget in list_curve_budgets(problem)
        if abs(budget - n_contacts) > _MIN_RELATIVE_SPACING * n_contacts
    ]
    budgets = sorted([n_contacts, *other_budgets])

    def compute_powers(budget: int) -> list[float]:
        resized = problem.with_request(budget=problem.budget.with_contacts(n_recover=budget))
        rules = (enlarge_for_budget(resized, design.rule), EVERYONE)
        return [compute_expected_power(resized, rule) for rule in rules]

    rows = dict(zip(budgets, run_tasks(compute_powers, budgets), strict=True))
    curves = pd.DataFrame.from_dict(rows, orient="index", columns=["this plan's rule", RANDOM])

    # The power above alpha is rescaled: fully up to the design's budget, and ever less beyond it.
    alpha = problem.alpha
    exact_powers = np.array([design.power, design.random.power])
    ratios = (exact_powers - alpha) / (curves.loc[n_contacts] - alpha)
    strength = np.interp(curves.index, [n_contacts, curves.index[-1] + 1], [1, 0])
    factors = 1 + np.outer(strength, ratios - 1)
    rescaled = (alpha + (curves - alpha) * factors).clip(upper=1)
    return add_zero_budget(rescaled, alpha)


def add_zero_budget(power_curves: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Add a first row for a budget of 0, at which the power is the test's level."""
    return power_curves.reindex([0, *power_curves.index], fill_value=alpha)
