"""A region that holds too few missing units for the budget: its enlargement, and the note on it."""

import math

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.design.problem import Problem
from bayes_mnar.errors import DesignError, format_list, warn
from bayes_mnar.model.region import EVERYONE, Region, Rule
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Flags

# A share of the budget this close to 1 is a matter of rounding, and one above `_MOST` of chance.
_ALL, _MOST = 0.999, 0.9


def enlarged_in(study: Study, region: Region, candidate: Flags, count: int) -> Region:
    """`region`, enlarged until it holds `count` of a study's candidates for contact."""
    return region.enlarged_to_hold(study.frame[candidate], count, study.covariates.sd)


def share_held(problem: Problem, region: Region) -> pd.Series:
    """Under each draw, the missing units in `region` as a share of those that the budget needs.

    With data these are the study's own missing units, and so the same under every draw.
    """
    if (study := problem.study) is None:
        return 1 / problem.metrics(region)["needed"]
    held = np.sum(region.contains(study.frame) & study.sample.contactable)
    return pd.Series(held / problem.budget.count(study.sample.n_contactable), problem.labels)


def holding_budget(problem: Problem, rule: Rule) -> Rule:
    """The rule that a plan would use, as far as that can be told from the problem.

    Without data, a region is enlarged here only if it is too small under every draw. Rival
    scenarios then enlarge it further, each for itself, in `Problem.compute`.
    """
    if not (region := rule.support).sides:
        return rule
    if problem.budget.money is not None and (
        problem.study or share_held(problem, region).max() < 1
    ):
        raise DesignError(
            f"A money budget does not say how many units the region ({region}) must hold. Give "
            "the budget as n_recover or c1."
        )
    if (study := problem.study) is not None:
        count = problem.budget.count(study.sample.n_contactable)
        return enlarged_in(study, region, study.sample.contactable, count)
    if share_held(problem, region).max() >= 1 - 1e-6:
        return region
    options = []
    for group, (frame, expected) in zip(problem.groups, problem.missing_by_row, strict=True):
        rows = expected.mean(axis=0, keepdims=True) if problem.sampled else expected
        counts = problem.budget.share(rows.sum(axis=1)) * rows.sum(axis=1)
        for weight, count in zip(rows, counts, strict=True):
            wider = region.enlarged_to_hold(frame, count, group.covariates.sd, weight)
            options.append((wider.contains(frame).mean(), wider))
    return min(options, key=lambda option: option[0])[1]


def shortfall_notes(
    problem: Problem, given: Region, used: Region, name: str = "The region"
) -> tuple[Note, ...]:
    """What became of a region that is too small, if it is."""
    if not given.sides:
        return ()
    held = share_held(problem, given).clip(upper=1)
    share = float(held.min() if problem.enlarges_by_scenario else problem.weights @ held)
    if share >= _ALL:
        return ()
    text = (
        f"{name} holds only {math.floor(1000 * share) / 10:g}% of the missing units that the "
        "budget would recover"
    )
    if problem.enlarges_by_scenario:
        text += f" under scenario {format_list([held.idxmin()])}"
    spent = problem.metrics(used)["recovered"] / problem.metrics(EVERYONE)["recovered"]
    if any(isinstance(side, frozenset) for side in given.sides.values()) and (
        share_held(problem, used).max() < 0.99
        or (problem.enlarges_by_scenario and spent.min() < 0.99)
    ):
        text += (
            ". Its categories cannot be enlarged, so the results count only the units in them, "
            "and a plan would be refused. Add a category, or lower the budget."
        )
    elif problem.enlarges_by_scenario:
        text += ". The results are for the region as a plan would enlarge it in each scenario."
    elif used != given:
        text += f". It was enlarged as a plan would enlarge it, and the results are for {used}."
    else:
        text += (
            ", on average over the draws. The results count only the units that it holds. A plan "
            "would enlarge it, and simulate_power gives the power then."
        )
    return (_note(text, warns=share < _MOST),)


def enlargement_note(given: Region, used: Region, held: int, count: int) -> Note:
    """What a plan says of a region that it enlarged."""
    text = (
        f"The region ({given}) held {held:,} of the {count:,} missing units needed, so it was "
        f"enlarged uniformly to {used}. The test uses the enlarged region."
    )
    # A little short is to be expected by chance. Much more means a design for other data.
    return _note(text, warns=held < count - 4 * count**0.5)


def _note(text: str, warns: bool) -> Note:
    return warn(text, kind=Kind.SMALL_REGION) if warns else Note(text, Kind.SMALL_REGION)
