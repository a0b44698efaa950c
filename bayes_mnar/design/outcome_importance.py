"""What a design must know of a study's outcomes: their weights, their targets, and who is drawn.

Each outcome has its own `Study`. A column of unordered categories has one for each category.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayes_mnar.data.studies import find_outcome_positions
from bayes_mnar.data.study import Study
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.points import MAX_DESIGN_ROWS
from bayes_mnar.model.outcome_models import adapt_model_to_outcome, build_outcome_models
from bayes_mnar.model.region import Rule
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.unequal_sampling import compute_inclusion_probabilities


class RowProbabilities(NamedTuple):
    """Rows that stand for a study, and the selection probability of each."""

    rows: Integers
    probability: Floats


def compute_importance(
    studies: Sequence[Study], importance: str | Mapping[str, float] | None
) -> Floats:
    """Return each study's weight, from the user's argument ``importance``.

    A name gives that outcome the weight 1, and the others 0. An outcome that a dictionary leaves
    out has the weight 1. The categories of a column share its weight equally.
    """
    if isinstance(importance, str):
        default_weight = 0.0
        stated_weights: Mapping[str, float] = {importance: 1.0}
    else:
        default_weight = 1.0
        stated_weights = importance or {}
    n_in_column = Counter(study.column for study in studies)
    weights = np.array([default_weight / n_in_column[study.column] for study in studies])
    for name, weight in stated_weights.items():
        positions = find_outcome_positions(studies, name)
        weights[positions] = weight / len(positions)
    return weights


def split_target(studies: Sequence[Study], formula: str | None) -> dict[str, str]:
    """Split a target such as ``"cost + visits ~ arm"`` into a formula for each outcome in it.

    An outcome that the target does not name is left out, and its target is its mean.
    """
    if formula is None:
        return {}
    targets = {}
    for model in build_outcome_models(formula):
        for position in find_outcome_positions(studies, model.outcome):
            name = studies[position].model.outcome
            is_category = name != model.outcome
            outcome_model = adapt_model_to_outcome(model, name, "normal") if is_category else model
            targets[name] = outcome_model.formula
    return targets


def has_other_contactable_units(study: Study | None) -> bool:
    """Tell whether the units that may be contacted differ from those that lack this outcome."""
    return study is not None and not np.array_equal(study.missing, study.sample.contactable)


def compute_row_probabilities(study: Study, budget: Budget, rule: Rule) -> RowProbabilities:
    """Scale a rule's rates until the study's contactable units spend the budget.

    A large study is represented by a sample of its rows.
    """
    rows = study.covariates.select_subset(MAX_DESIGN_ROWS)
    frame = study.frame.take(rows)
    is_contactable = study.sample.contactable[rows]
    n_contactable = study.sample.n_contactable
    units_per_row = n_contactable / max(int(is_contactable.sum()), 1)
    price = is_contactable * budget.compute_costs(frame) * units_per_row
    rates = rule.rate(frame)
    spend = budget.money or budget.count_contacts(n_contactable)
    return RowProbabilities(rows, compute_inclusion_probabilities(rates, price, spend, rule.floor))
