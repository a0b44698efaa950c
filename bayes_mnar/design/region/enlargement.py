"""A region that holds too few missing units for the budget: its enlargement, and the note on it.

The paper enlarges such a region uniformly, and `Region` does that. This module says by how much,
so that a design's figures are those of the region that a plan would use.
"""

import math

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.design.problem import Problem
from bayes_mnar.errors import DesignError, format_list, warn
from bayes_mnar.model.region import EVERYONE, Region, Rule
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Flags

# Shares of the missing units that the budget needs.
_SHORT_BY_ROUNDING = 0.999
"""A region that holds this much gets no note."""
_SHORT_BY_CHANCE = 0.9
"""A region that holds this much gets a note, but no warning."""
_STILL_SHORT = 0.99
"""A region that holds less after its enlargement is held back by its categories."""
_MAX_SHORTFALL_IN_SDS = 4
"""In a real study, a little short is to be expected by chance. Much more means a design for other
data. The standard deviation is taken as the square root of the count."""


def enlarge_in_study(study: Study, region: Region, is_candidate: Flags, n_needed: int) -> Region:
    """Enlarge `region` until it holds `n_needed` of the study's rows that `is_candidate` marks."""
    return region.enlarged_to_hold(study.frame[is_candidate], n_needed, study.covariates.sd)


def compute_share_held(problem: Problem, region: Region) -> pd.Series:
    """Return the missing units in `region` as a share of those that the budget needs, by draw.

    With data these are the study's own missing units, and so the same under every draw.
    """
    study = problem.study
    if study is None:
        return 1 / problem.get_metrics(region)["needed"]
    n_held = np.sum(region.contains(study.frame) & study.sample.contactable)
    return pd.Series(
        n_held / problem.budget.count_contacts(study.sample.n_contactable), problem.labels
    )


def enlarge_for_budget(problem: Problem, rule: Rule) -> Rule:
    """Return the rule that a plan would use, as far as that can be told from the problem.

    With data, a region is enlarged until it holds n* of the study's contactable units. Without
    data, each draw enlarges it for itself when the problem computes its metrics. Here it is then
    enlarged only if it is too small under every one of some scenarios.
    """
    region = rule.support
    if not region.sides:
        return rule
    study = problem.study
    is_in_money = problem.budget.money is not None
    if is_in_money and (study or compute_share_held(problem, region).max() < 1):
        raise DesignError(
            f"A money budget does not say how many units the region ({region}) must hold. Give "
            "the budget as n_recover= or c1=."
        )
    if study is not None:
        n_contacts = problem.budget.count_contacts(study.sample.n_contactable)
        return enlarge_in_study(study, region, study.sample.contactable, n_contacts)
    is_sample = problem.is_sampled and problem.enlarges_by_draw
    if is_sample or compute_share_held(problem, region).max() >= 1 - 1e-6:
        return region
    return _find_smallest_enlargement(problem, region)


def _find_smallest_enlargement(problem: Problem, region: Region) -> Region:
    """Enlarge `region` for each scenario, and return the smallest."""
    enlarged_regions = []
    population_shares = []
    for group, (frame, n_missing) in zip(problem.groups, problem.missing_by_row, strict=True):
        totals = n_missing.sum(axis=1)
        budgets = problem.budget.compute_c1(totals) * totals
        for row_weights, n_contacts in zip(n_missing, budgets, strict=True):
            enlarged = region.enlarged_to_hold(frame, n_contacts, group.covariates.sd, row_weights)
            enlarged_regions.append(enlarged)
            population_shares.append(enlarged.contains(frame).mean())
    return enlarged_regions[np.argmin(population_shares)]


def note_shortfall(
    problem: Problem, original: Region, used: Region, name: str = "The region"
) -> tuple[Note, ...]:
    """Return a note on what became of a region that is too small, or nothing if it is not.

    `original` is the user's region, which the note calls `name`. The results are for `used`.
    """
    if not original.sides:
        return ()
    by_draw = compute_share_held(problem, original)
    share = _summarise_over_draws(problem, by_draw)
    if share >= _SHORT_BY_ROUNDING:
        return ()
    text = (
        f"{name} is too small for the budget: it holds only "
        f"{math.floor(1000 * share) / 10:g}% of the missing units needed"
    )
    if problem.enlarges_by_draw and problem.is_sampled:
        text += ", on average over the draws"
    elif problem.enlarges_by_draw:
        text += f" under scenario {format_list([by_draw.idxmin()])}"

    if _is_held_back_by_categories(problem, original, used):
        text += (
            ". Its categories cannot be enlarged, so the results count only the units in them, "
            "and a plan would be refused. Add a category, or lower the budget."
        )
    elif problem.enlarges_by_draw:
        noun = "draw" if problem.is_sampled else "scenario"
        text += f". The results are for the region as a plan would enlarge it in each {noun}."
    else:
        text += f". It was therefore enlarged, and the results are for {used}."
    return (_build_note(text, is_warning=share < _SHORT_BY_CHANCE),)


def _is_held_back_by_categories(problem: Problem, original: Region, used: Region) -> bool:
    """Tell whether a region restricts categories, and stays too small after its enlargement."""
    share_spent = (
        problem.get_metrics(used)["recovered"] / problem.get_metrics(EVERYONE)["recovered"]
    )
    if not any(isinstance(side, frozenset) for side in original.sides.values()):
        return False
    if problem.enlarges_by_draw:
        return _summarise_over_draws(problem, share_spent) < _STILL_SHORT
    return compute_share_held(problem, used).max() < _STILL_SHORT


def _summarise_over_draws(problem: Problem, shares: pd.Series) -> float:
    """Return the mean of some shares over a sample of draws, or the smallest over scenarios."""
    return float(problem.weights @ shares if problem.is_sampled else shares.min())


def note_enlargement(original: Region, used: Region, n_held: int, n_needed: int) -> Note:
    """Return a plan's note on a region that it enlarged. A large shortfall is a warning.

    The region `original` had `n_held` of the `n_needed` missing units needed, and became `used`.
    """
    text = (
        f"The region held only {n_held:,} of the {n_needed:,} missing units needed, so it was "
        f"enlarged uniformly. It was ({original}), and the test uses the enlarged region ({used})."
    )
    return _build_note(text, is_warning=n_held < n_needed - _MAX_SHORTFALL_IN_SDS * n_needed**0.5)


def _build_note(text: str, *, is_warning: bool) -> Note:
    """Return a note on a small region, and issue it as a warning if it is one."""
    return warn(text, kind=Kind.SMALL_REGION) if is_warning else Note(text, Kind.SMALL_REGION)
