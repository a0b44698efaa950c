"""What a design must know of a study's outcomes: their weights, their targets, who is drawn."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from bayes_mnar.data.studies import named
from bayes_mnar.data.study import Study
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.points import MAX_DESIGN_ROWS
from bayes_mnar.model.outcome_models import for_outcome, models_of
from bayes_mnar.model.region import Rule
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.unequal_sampling import inclusion


def importance_of(studies: Sequence[Study], given: str | Mapping[str, float] | None) -> Floats:
    """Each study's weight. One that a dict leaves out has 1. Categories share their column's."""
    sizes = Counter(study.column for study in studies)
    weights = np.array([(not isinstance(given, str)) / sizes[study.column] for study in studies])
    for name, weight in ({given: 1.0} if isinstance(given, str) else given or {}).items():
        at = named(studies, name)
        weights[at] = weight / len(at)
    return weights


def targets_of(studies: Sequence[Study], formula: str | None) -> dict[str, str]:
    """By outcome, its part of a target such as ``"cost + visits ~ arm"``. The others have means."""
    targets = {}
    for model in () if formula is None else models_of(formula):
        for study in (studies[at] for at in named(studies, model.outcome)):
            name = study.model.outcome
            own = model if name == model.outcome else for_outcome(model, name, "normal")
            targets[name] = own.formula
    return targets


def draws_others(study: Study | None) -> bool:
    """Whether the units that may be contacted are not just those that lack this outcome."""
    return study is not None and not np.array_equal(study.missing, study.sample.contactable)


def contact_chances(study: Study, budget: Budget, rule: Rule) -> tuple[Integers, Floats]:
    """Rows that stand for the study, and the chance that the budget gives each of them."""
    at, contactable = study.covariates.subset(MAX_DESIGN_ROWS), study.sample.contactable
    frame, count = study.frame.take(at), study.sample.n_contactable
    price = contactable[at] * budget.costs(frame) * (count / max(int(contactable[at].sum()), 1))
    return at, inclusion(rule.rate(frame), price, budget.money or budget.count(count), rule.floor)
