"""What a plan records of its design, as `Plan.expected`: a description and the predicted power.

A predicted power is kept only if it still applies to the study and the list that were drawn.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from bayes_mnar.aliases import JsonObject
from bayes_mnar.data.studies import collect_study_notes
from bayes_mnar.data.study import Study
from bayes_mnar.design import Design
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.description import (
    describe_performance,
    describe_whole_cluster_loss,
    is_se_shown,
    list_key_sentences,
    record_waves_and_outcomes,
)
from bayes_mnar.design.request import Request
from bayes_mnar.errors import format_list, warn
from bayes_mnar.numerics.compiled import Flags

_MIN_KS_DISTANCE = 0.15
"""A covariate is shifted if its distribution function is further than this from the assumed one."""
_KS_LEVEL = 1e-6
"""The p-value of that distance has to be below this too, so that chance cannot explain it."""
_MAX_EXCLUDED_SHARE = 0.1
"""No power is predicted if more than this share of the missing units cannot be contacted."""
_MAX_BUDGET_ADJUSTMENTS = 3
_NO_PREDICTION = "The plan therefore has no predicted power."


def build_design_record(
    design: Design | None,
    request: Request,
    studies: Sequence[Study],
    is_excluded: Flags,
    n_contacts: int,
    *,
    has_relative_rates: bool,
) -> JsonObject:
    """Return the plan's record of its design, with the predictions that still apply.

    `is_excluded` marks the units that are unreachable or too costly, and `n_contacts` is the number
    in all the planned waves. The record's notes qualify the predicted power, and so are not passed
    on to the test.
    """
    record: JsonObject = {"budget": str(request.budget), "notes": []}
    if design is None:
        return record
    study_notes = collect_study_notes(studies)
    record |= {
        "notes": [note for note in design.notes if note not in study_notes],
        "design": design.title,
        "shape": design.shape,
        "algorithm": design.algorithm,
        "purpose": design.purpose,
        "formula": design.request.target,
    }
    if any(group.rests_on_users_model for group in design.problem.groups):
        record["users_model"] = True  # `update` warns that it fits another.
    mismatch = _explain_mismatch(design, request.budget, studies, is_excluded)
    if has_relative_rates:
        mismatch = f"The design does not allow for the relative rates in rates=. {_NO_PREDICTION}"
    if mismatch is not None:
        record["notes"].append(mismatch)
        return record

    design = _adjust_to_draw(design, request, n_contacts)
    record |= record_waves_and_outcomes(design)
    if request.whole_clusters:
        record["notes"].append(describe_whole_cluster_loss(design.problem))
    if is_se_shown(design) and np.isfinite(design.se):
        record |= {"target": design.target, "se": design.se, "random_se": design.random.se}
        low, median, high = design.margin_range().iloc[0]
        record |= {"margin": median, "margin_range": [low, high]}
    if design.empirical_power is not None:
        record["empirical_power"] = design.empirical_power
    return record | {
        "in_words": " ".join(describe_performance(design)),
        "key_sentences": list_key_sentences(design),
        "alpha": design.problem.alpha,
        "power": design.power,
        "power_interval": list(design.power_interval()),
        "random_power": design.random.power,
        "noncentrality": design.noncentrality,
    }


def _explain_mismatch(
    design: Design, budget: Budget, studies: Sequence[Study], is_excluded: Flags
) -> str | None:
    """Return a note on why the design's predictions do not hold for this draw, or else None."""
    study_by_outcome = {study.model.outcome: study for study in studies}
    study = study_by_outcome.get(design.outcomes[0], studies[0])
    shifted_covariates = _find_shifted_covariates(design, study)
    if shifted_covariates:
        return warn(
            "The design was made for other data, so the contacts may be a poor choice. The "
            f"distribution of {format_list(shifted_covariates)} differs. The test stays valid, but "
            "there is no predicted power. Check the units of measurement, or make the design from "
            "these data."
        )
    if not (_is_made_for(design, study, studies) and _is_same_budget(budget, design.budget, study)):
        return f"The design was made for another budget, model or number of units. {_NO_PREDICTION}"
    excluded_share = is_excluded[study.sample.contactable].mean()
    if excluded_share > _MAX_EXCLUDED_SHARE:
        return (
            f"The design does not allow for the {excluded_share:.0%} of the missing units that "
            f"cannot be drawn, because they are unreachable or cost too much. {_NO_PREDICTION}"
        )
    return None


def _is_made_for(design: Design, study: Study, studies: Sequence[Study]) -> bool:
    """Return whether the design assumed as many units as `study` has, and the models of `studies`.

    A design from these very data must also have had the same contactable units.
    """
    draws = design.problem.groups[0]
    design_studies = getattr(design.source, "studies", ())
    design_models = {design_study.model for design_study in design_studies} or {draws.model}
    if draws.n != len(study) or design_models != {outcome.model for outcome in studies}:
        return False
    if draws.study is not None and study.is_same_as(draws.study):
        return np.array_equal(draws.study.sample.contactable, study.sample.contactable)
    return True


def _is_same_budget(budget: Budget, design_budget: Budget, study: Study) -> bool:
    """Return whether two budgets are the same in money, or give this study as many contacts."""
    if budget.money is not None or design_budget.money is not None:
        return budget == design_budget
    n_missing = study.sample.n_contactable
    is_feasible = (design_budget.n_recover or 0) <= n_missing
    return is_feasible and budget.count_contacts(n_missing) == design_budget.count_contacts(
        n_missing
    )


def _adjust_to_draw(design: Design, request: Request, n_contacts: int) -> Design:
    """Return the design with the plan's waves, and the money that buys `n_contacts` on average."""
    schedule = {name: getattr(request, name) for name in ("waves", "spending", "stop_for")}
    if any(getattr(design.request, name) != value for name, value in schedule.items()):
        design = replace(design, problem=design.problem.with_request(**schedule))

    for _ in range(_MAX_BUDGET_ADJUSTMENTS):
        money = design.budget.money
        if money is None or abs(design.n_recover - n_contacts) < 0.5:
            break
        budget = replace(design.budget, money=money * n_contacts / design.n_recover)
        design = replace(design, problem=design.problem.with_request(budget=budget))
    return design


def _find_shifted_covariates(design: Design, study: Study) -> list[str]:
    """Return the numeric covariates that are plainly not distributed as the design assumed.

    A covariate is shifted if it differs from every scenario's. If the design was made from data,
    it is enough that it differs among the missing units.
    """
    design_study = design.problem.study
    if study.is_same_as(design_study):
        return []
    shifted = []
    for name, column in study.frame.select_dtypes("number").items():
        is_shifted = all(
            _has_other_distribution(column, group.covariates.reference.get(name))
            for group in design.problem.groups
        )
        if design_study and not is_shifted:
            assumed = design_study.frame[design_study.missing].get(name)
            is_shifted = _has_other_distribution(column[study.missing], assumed)
        if is_shifted:
            shifted.append(str(name))
    return shifted


def _has_other_distribution(column: pd.Series, assumed: pd.Series | None) -> bool:
    """Return whether the Kolmogorov-Smirnov distance of two samples is large and significant."""
    if assumed is None or not pd.api.types.is_numeric_dtype(assumed):
        return False
    test = scipy.stats.ks_2samp(column, assumed, method="asymp", nan_policy="omit")
    return bool(test.statistic > _MIN_KS_DISTANCE and test.pvalue < _KS_LEVEL)
