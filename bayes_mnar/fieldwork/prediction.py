"""What a plan records of its design. A predicted power is kept only where it still applies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayes_mnar.data.studies import notes_of
from bayes_mnar.data.study import Study
from bayes_mnar.design import Design
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.description import of_whole_clusters, of_whole_study, performance, shows_se
from bayes_mnar.design.request import Request
from bayes_mnar.errors import listing, warn
from bayes_mnar.numerics.compiled import Flags

# Two distribution functions differ if they are this far apart, and chance cannot explain it.
_APART, _BY_CHANCE = 0.15, 1e-6
_MOST_LOST = 0.1


def prediction(
    design: Design | None, request: Request, studies: Sequence[Study], lost: Flags, count: int
) -> dict[str, Any]:
    """The record. Its notes qualify the predicted power, and so are not passed on to the test."""
    budget, by_name = request.budget, {each.model.outcome: each for each in studies}
    record: dict[str, Any] = {"budget": str(budget), "notes": []}
    if design is None:
        return record
    record |= {"design": design.title, "shape": design.shape, "algorithm": design.algorithm}
    record |= {"purpose": design.purpose, "formula": design.request.target}
    study, of_studies = by_name.get(design.outcomes[0], studies[0]), notes_of(studies)
    record["notes"] = [note for note in design.notes if note not in of_studies]
    draws, withheld = design.problem.groups[0], "So the plan states no predicted power."
    planned = [each.model for each in getattr(design.source, "studies", ())] or [draws.model]
    same_study = draws.n == len(study) and set(planned) == {each.model for each in studies}
    if draws.study is not None and study.same_as(draws.study):
        same_study &= np.array_equal(draws.study.sample.contactable, study.sample.contactable)
    note: str
    if shifted := _shifted(design, study):
        note = warn(
            f"The design was made for other data: here {listing(shifted)} is distributed "
            "otherwise. The test stays valid, but the contacts may be a poor choice. Check the "
            f"units, or make the design from these data. {withheld}"
        )
    elif not (same_study and _same_budget(budget, design.budget, study)):
        note = f"The design was made for another budget, model or number of units. {withheld}"
    elif (share := lost[study.sample.contactable].mean()) > _MOST_LOST:
        note = (
            f"The design does not allow for the {share:.0%} of the missing units that are "
            f"unreachable. {withheld}"
        )
    else:
        looks = {"waves": request.waves, "spending": request.spending}
        if any(getattr(design.request, name) != value for name, value in looks.items()):
            design = replace(design, problem=design.problem.asking(**looks))
        design = _as_drawn(design, count)
        record |= of_whole_study(design)
        if request.whole_clusters:
            record["notes"].append(of_whole_clusters(design.problem))
        if shows_se(design) and np.isfinite(design.se):
            record |= {"target": design.target, "se": design.se, "random_se": design.random.se}
        if design.empirical_power is not None:
            record["empirical_power"] = design.empirical_power
        return record | {
            "in_words": " ".join(performance(design)),
            "alpha": design.problem.alpha,
            "power": design.power,
            "power_interval": list(design.power_interval()),
            "random_power": design.random.power,
            "noncentrality": design.noncentrality,
        }
    record["notes"].append(note)
    return record


def _as_drawn(design: Design, count: int) -> Design:
    """The design at the sum that buys, on average, the `count` contacts that were drawn."""
    for _ in range(3):
        if (money := design.budget.money) is None or abs(design.n_recover - count) < 0.5:
            break
        budget = replace(design.budget, money=money * count / design.n_recover)
        design = replace(design, problem=design.problem.asking(budget=budget))
    return design


def _same_budget(one: Budget, other: Budget, study: Study) -> bool:
    if one.money is not None or other.money is not None:
        return one == other
    missing = study.sample.n_contactable
    return (other.n_recover or 0) <= missing and one.count(missing) == other.count(missing)


def _shifted(design: Design, study: Study) -> list[str]:
    """The covariates that are plainly not distributed as the design assumed."""
    fitted, groups, shifted = design.problem.study, design.problem.groups, []
    if study.same_as(fitted):
        return []
    for name, column in study.frame.select_dtypes("number").items():
        overall = all(_differs(column, group.covariates.reference.get(name)) for group in groups)
        if overall or (
            fitted and _differs(column[study.missing], fitted.frame[fitted.missing].get(name))
        ):
            shifted.append(str(name))
    return shifted


def _differs(column: pd.Series, assumed: pd.Series | None) -> bool:
    if assumed is None or not pd.api.types.is_numeric_dtype(assumed):
        return False
    test = scipy.stats.ks_2samp(column, assumed, method="asymp", nan_policy="omit")
    return bool(test.statistic > _APART and test.pvalue < _BY_CHANCE)
