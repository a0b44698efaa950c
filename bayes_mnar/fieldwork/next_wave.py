"""A further wave, drawn from the units that earlier waves passed over, for `FollowUp.next_wave`.

Its rule may use covariates, costs and who answered. It never sees a recovered outcome. A unit with
the cumulative selection probability p so far, and the probability q in this list, has
p + (1 - p) q from now on.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.design.budget import UnrecordedValues
from bayes_mnar.design.region.enlargement import enlarge_in_study, note_enlargement
from bayes_mnar.design.request import Request
from bayes_mnar.errors import DesignError, format_list, warn
from bayes_mnar.estimators.response_models import fit_probabilities
from bayes_mnar.fieldwork.contact_list import CandidatePool, ContactList, choose_balancing_values
from bayes_mnar.fieldwork.log import Wave, make_timestamp
from bayes_mnar.files.dispositions import Status
from bayes_mnar.frames import require_columns
from bayes_mnar.model.region import Region
from bayes_mnar.notes import Kind, Note, drop_notes
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.workers import make_rng

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan

_N_BISECTIONS = 40
_MAX_MISSING_PROBABILITY = 1 - 1e-6


class _WaveSize(NamedTuple):
    """How large a wave is to be."""

    amount: float
    """A sum of money if there is a `cost`, and else a number of contacts."""
    cost: Floats | None
    notes: list[str]


class _WaveDesign(NamedTuple):
    """What a wave is drawn from, and at which rates."""

    pool: CandidatePool
    rate: Floats
    """The cumulative selection probabilities are raised to a multiple of this."""
    amount: float
    region: Region | None
    notes: list[str]


def draw_next_wave(
    plan: Plan,
    answer_rate: Floats | None,
    n_recover: int | None,
    money: float | None,
    data: pd.DataFrame | None,
) -> Plan:
    """Return the plan with one more wave.

    Parameters
    ----------
    plan : Plan
        With the waves and answers so far.
    answer_rate : array, optional
        Each unit's probability of answering as seen so far, to which graded rates adapt.
    n_recover, money : int or float, optional
        The wave's size, in place of the planned one.
    data : pandas.DataFrame, optional
        The study's table, row for row, from which the new contacts' columns are copied.
    """
    previous = plan.waves[-1]
    is_waiting = plan.current_studies[0].sample.contactable & ~plan.unreachable & ~plan.selected
    size = _choose_size(plan, int(is_waiting.sum()), n_recover, money)
    balance = choose_balancing_values(plan.study, plan.request, plan.priors)
    pool = CandidatePool(is_waiting, size.cost, plan.clusters, balance)
    if previous.region is None:
        design = _design_graded_wave(plan, pool, size.amount, answer_rate)
    else:
        design = _design_region_wave(plan.study, previous.region, pool, size.amount)

    contacts = _draw_list(plan, design)
    has_planned_size = n_recover is None and money is None
    # A wave of the planned size takes the place of the next planned one.
    planned_totals = previous.totals_ahead[1:] if has_planned_size else previous.totals_ahead
    wave = _make_wave(plan, design, contacts, planned_totals)

    notes = [*size.notes, *design.notes]
    notes += design.pool.warn_of_costly_clusters(
        plan.ids.text, design.amount, has_later_wave=bool(wave.totals_ahead)
    )
    notes += _describe_known_contacts(plan, wave.selected)
    copied, copy_notes = _copy_columns(plan, wave.selected, data)
    return replace(
        plan,
        log=(*plan.log, wave),
        copied=copied,
        notes=(*drop_notes(plan.notes, Kind.THIS_WAVE), *notes, *copy_notes),
    )


def _choose_size(
    plan: Plan, n_waiting: int, n_recover: int | None, money: float | None
) -> _WaveSize:
    """Return the size that was asked for, or else the planned one.

    `n_waiting` is the number of reachable missing units that have not been contacted.
    """
    if not n_waiting:
        raise DesignError("Every missing unit that can be reached has been contacted already.")
    if n_recover is None and money is None:
        return _get_planned_size(plan, n_waiting)
    if money is not None and (n_recover is not None or not _has_recorded_costs(plan)):
        raise DesignError(
            "Give the wave's size with n_recover=. Use money= instead only if the plan records "
            "each unit's cost."
        )

    budget = Request.from_arguments(None, plan.request, n_recover=n_recover, money=money).budget
    amount = budget.money or budget.n_recover or 0
    if money is None and amount > n_waiting:
        raise DesignError(
            f"n_recover={amount:,}, but only {n_waiting:,} reachable missing units are left to "
            "contact. Ask for at most that number."
        )
    notes: list[str] = []
    previous = plan.waves[-1]
    if previous.totals_ahead and not np.isclose(amount, previous.totals_ahead[0] - previous.spent):
        text = (
            f"Wave {len(plan.waves) + 1} differs in size from the plan. The test keeps its level "
            "only if the size was not chosen because of the results so far."
        )
        notes.append(warn(text, kind=Kind.TEST_ONLY))
    return _WaveSize(amount, None if money is None else _compute_prices(plan), notes)


def _get_planned_size(plan: Plan, n_waiting: int) -> _WaveSize:
    """Return what is left to spend up to the end of the next planned wave."""
    previous = plan.waves[-1]
    if not previous.totals_ahead:
        raise DesignError(
            f"The planned budget is spent after wave {len(plan.waves)}. To draw an unplanned wave, "
            "give its size, such as n_recover=100."
        )
    amount = previous.totals_ahead[0] - previous.spent
    if _has_recorded_costs(plan):
        return _WaveSize(amount, _compute_prices(plan), notes=[])
    return _WaveSize(min(amount, n_waiting), cost=None, notes=[])


def _has_recorded_costs(plan: Plan) -> bool:
    """Return whether the budget is a sum of money, and the plan knows each unit's cost."""
    budget = plan.request.budget
    return budget.money is not None and not isinstance(budget.cost, UnrecordedValues)


def _compute_prices(plan: Plan) -> Floats:
    """Return what each unit takes from the plan's own budget, or 0 if that is not recorded."""
    budget = plan.request.budget
    if isinstance(budget.cost, UnrecordedValues):
        return np.zeros(len(plan.study))
    return budget.compute_costs(plan.study.frame)


def _design_region_wave(
    study: Study, region: Region, pool: CandidatePool, amount: float
) -> _WaveDesign:
    """Keep to the region's remaining units, and enlarge the region if they are too few.

    If it cannot be enlarged enough, the wave takes all that are left.
    """
    notes: list[str] = []
    is_count = pool.cost is None
    n_left = int(np.sum(region.contains(study.frame) & pool.is_candidate))
    if is_count and n_left < amount and region.sides:
        enlarged = enlarge_in_study(study, region, pool.is_candidate, int(amount))
        if np.sum(enlarged.contains(study.frame) & pool.is_candidate) > n_left:
            description = note_enlargement(region, enlarged, n_left, int(amount))
            notes.append(Note(description, Kind.SMALL_REGION))
            region = enlarged

    in_region = region.contains(study.frame)
    is_candidate = in_region & pool.is_candidate
    n_candidates = int(is_candidate.sum())
    if not n_candidates:
        raise DesignError(
            f"Every missing unit in the region ({region}) has been contacted, and its categories "
            "cannot be enlarged. So there is no further wave."
        )
    if is_count and n_candidates < amount:
        text = (
            f"The region has only {n_candidates:,} units left for a wave of {amount:,.0f}, so the "
            f"wave takes them all. Its categories cannot be enlarged ({region})."
        )
        notes.append(warn(text, kind=Kind.THIS_WAVE))
        amount = n_candidates
    region_pool = replace(pool, is_candidate=is_candidate)
    return _WaveDesign(region_pool, in_region.astype(float), amount, region, notes)


def _design_graded_wave(
    plan: Plan, pool: CandidatePool, amount: float, answer_rate: Floats | None
) -> _WaveDesign:
    """Follow the rates that were planned at first, adapted to any variation in the answer rate."""
    rate = plan.waves[0].final_probability
    notes: list[str] = []
    if answer_rate is not None and np.ptp(answer_rate) and plan.study.model.g.is_logit:
        rate = _adapt_to_answer_rate(plan, rate, answer_rate)
        low, high = np.quantile(answer_rate[plan.study.sample.contactable], [0.05, 0.95])
        text = (
            f"So far, the answer rate varies with the covariates from {low:.0%} to {high:.0%}. "
            "This wave's selection probabilities allow for that."
        )
        notes.append(Note(text, Kind.THIS_WAVE))
    return _WaveDesign(pool, pool.average_within_clusters(rate), amount, region=None, notes=notes)


def _adapt_to_answer_rate(plan: Plan, rate: Floats, answer_rate: Floats) -> Floats:
    """Return a graded design's rates r, as they would have been under the answer rates a seen.

    An estimate is best served by rates in proportion to 1 / sqrt(a). The test's optimum has
    r a pi + 1 - pi in proportion to sqrt(a), where pi is the probability of being missing. There
    the constant of proportion is found by bisection, so that the missing units' rates keep their
    sum. No rate falls below the design's lowest, and those at that floor stay there.
    """
    study = plan.study
    budget = plan.request.budget
    is_unrecorded = isinstance(budget.answer_rate, UnrecordedValues)
    assumed_answer_rate = 1.0 if is_unrecorded else budget.compute_answer_rates(study.frame)
    root_ratio = np.sqrt(answer_rate / assumed_answer_rate)
    if plan.request.serves_estimate:
        return rate / root_ratio

    missing = study.sample.contactable
    pi = fit_probabilities(study.units.w, missing, np.ones(len(study)))
    pi = pi.clip(max=_MAX_MISSING_PROBABILITY)
    target = root_ratio * (rate * assumed_answer_rate * pi + 1 - pi)
    floor = min(rate.min(), 1.0)
    low = 0.0
    high = 1 / target.min()
    for _ in range(_N_BISECTIONS):
        multiple = (low + high) / 2
        adapted = np.clip((multiple * target - 1 + pi) / (answer_rate * pi), floor, 1)
        if np.ptp(rate):
            adapted = np.where(rate > floor, adapted, floor)
        if adapted[missing].sum() < rate[missing].sum():
            low = multiple
        else:
            high = multiple
    return adapted


def _draw_list(plan: Plan, design: _WaveDesign) -> ContactList:
    """Draw the wave's contacts. The probabilities are conditional on not being drawn before."""
    pool = design.pool
    conditional_probability = pool.compute_conditional_probabilities(
        plan.waves[-1].probability, design.rate, design.amount
    )
    rng = make_rng(plan.seed, "wave", len(plan.waves) + 1)
    contacts = pool.draw(conditional_probability, design.amount, 0.0, rng)
    if not contacts.selected.any():
        option = "n_recover" if pool.cost is None else "money"
        raise DesignError(
            f"A wave of {design.amount:,.6g} is too small to be certain of covering one contact or "
            f"cluster. Give a larger {option}=."
        )
    return contacts


def _make_wave(
    plan: Plan, design: _WaveDesign, contacts: ContactList, planned_totals: tuple[float, ...]
) -> Wave:
    """Return the log's record of a list, with the cumulative probabilities now and at the end.

    `planned_totals` is what was to be spent by the end of each later wave. Such a wave stays
    planned only if its total has not been reached, and some candidates are left.
    """
    previous = plan.waves[-1]
    # If respondents were marked as unreachable too, all the marked units are out of the test.
    has_marked_respondents = (plan.unreachable & ~plan.study.sample.contactable).any()
    is_included = ~(plan.unreachable & has_marked_respondents)
    probability = _accumulate(previous.probability, contacts.probability) * is_included

    prices = _compute_prices(plan)
    spent = previous.spent + prices[contacts.selected].sum()
    is_left = design.pool.is_candidate & ~contacts.selected
    totals_ahead = tuple(total for total in planned_totals if total > spent and is_left.any())
    final_probability = probability
    if totals_ahead:
        amount_left = totals_ahead[-1] - spent
        later_probability = CandidatePool(is_left, prices).compute_conditional_probabilities(
            probability, design.rate, amount_left
        )
        final_probability = _accumulate(probability, later_probability) * is_included
    return Wave(
        contacts.selected,
        probability,
        final_probability,
        design.region,
        make_timestamp(),
        float(spent),
        totals_ahead,
    )


def _accumulate(earlier: Floats, conditional: Floats) -> Floats:
    """Return the probability of being on an earlier list or, failing that, on a further one."""
    return earlier + (1 - earlier) * conditional


def _describe_known_contacts(plan: Plan, selected: Flags) -> list[Note]:
    """Name the new contacts who need not be approached, since their answer is on record."""
    is_known = selected & np.isin(plan.answers.statuses, [Status.ANSWERED, Status.INELIGIBLE])
    if not is_known.any():
        return []
    text = (
        f"{is_known.sum():,} units of this wave have already answered or are known to be "
        f"ineligible: {format_list(plan.ids.text[is_known])}. They count as contacts, and need not "
        "be approached."
    )
    return [Note(text, Kind.THIS_WAVE)]


def _copy_columns(
    plan: Plan, selected: Flags, data: pd.DataFrame | None
) -> tuple[pd.DataFrame, list[str]]:
    """Return the plan's copied columns with the new contacts' rows of `data`, and notes.

    Without `data` they stay as they are, and there is a warning if they lack a new contact.
    """
    copied = plan.copied
    new_units = np.flatnonzero(selected)
    if data is not None:
        require_columns(data, list(copied), "the data")
        new_rows = data[list(copied)].take(new_units).set_axis(new_units)
        return pd.concat([copied.drop(new_units, errors="ignore"), new_rows]).sort_index(), []
    if len(copied.columns) and len(np.setdiff1d(new_units, copied.index)):
        text = (
            "The new list of contacts has empty cells, because the plan holds copied columns only "
            f"for its planned waves. Look up {format_list(copied.columns)} by id in the study's "
            "table, or give that table to next_wave() with data=."
        )
        return copied, [warn(text, kind=Kind.THIS_WAVE)]
    return copied, []
