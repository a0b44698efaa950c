"""A further wave, drawn from the units that earlier waves passed over.

Its rule may use covariates, costs and who answered. It never sees a recovered outcome.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.design.budget import Unrecorded
from bayes_mnar.design.region.enlargement import enlarged_in, enlargement_note
from bayes_mnar.design.request import Request
from bayes_mnar.errors import DesignError, format_list, warn
from bayes_mnar.estimators.response_models import fitted_chances
from bayes_mnar.fieldwork.contact_list import Pool, balance_of
from bayes_mnar.fieldwork.log import Wave, timestamp
from bayes_mnar.files.dispositions import Status
from bayes_mnar.frames import require_columns
from bayes_mnar.model.region import Region
from bayes_mnar.notes import Kind, Note, drop_notes
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.workers import make_rng

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan


def with_next_wave(
    plan: Plan,
    answering: Floats | None,
    n_recover: int | None,
    money: float | None,
    data: pd.DataFrame | None,
) -> Plan:
    """The plan with one wave more.

    `answering` is each unit's chance of answering as seen so far, and `data` the study's table.
    """
    last, study, number = plan.waves[-1], plan.study, len(plan.waves) + 1
    waiting = plan.current_studies[0].sample.contactable & ~plan.unreachable
    waiting &= ~plan.selected
    amount, cost, notes = _amount(plan, waiting, n_recover, money)
    pool = Pool(waiting, cost, plan.clusters, balance_of(study, plan.request, plan.priors))
    region, rate = last.region, plan.waves[0].planned
    if region is None:
        rate = pool.evened(_for_answering(plan, rate, answering, notes))
    else:
        region, waiting, amount = _region(study, region, pool, amount, notes)
        rate = region.contains(study.frame).astype(float)
        pool = replace(pool, candidate=waiting)
    allowed = ~(plan.unreachable & (plan.unreachable & ~study.sample.contactable).any())
    wanted = pool.raised(last.chance, rate, amount)
    further, selected = pool.draw(wanted, amount, 0.0, make_rng(plan.seed, "wave", number))
    if not selected.any():
        raise DesignError(
            f"A wave of {amount:,.6g} does not cover one contact or cluster for certain. Give it "
            f"more, as {'n_recover' if cost is None else 'money'}."
        )
    chance = planned = (last.chance + (1 - last.chance) * further) * allowed
    own = _prices(plan)
    spent = last.spent + own[selected].sum()
    ahead = last.ahead[1:] if n_recover is None and money is None else last.ahead
    if ahead := tuple(end for end in ahead if end > spent and (waiting & ~selected).any()):
        rest = Pool(waiting & ~selected, own).raised(chance, rate, ahead[-1] - spent)
        planned = (chance + (1 - chance) * rest) * allowed
    created = timestamp()
    wave = Wave(selected, chance, planned, region, created, float(spent), ahead)
    notes += pool.warn_of_dear_clusters(plan.ids.text, amount, can_wait=bool(ahead))
    notes += _known_already(plan, selected)
    copied = _copied(plan, selected, data, notes)
    return replace(
        plan,
        log=(*plan.log, wave),
        copied=copied,
        notes=(*drop_notes(plan.notes, Kind.THIS_WAVE), *notes),
    )


def _prices(plan: Plan) -> Floats:
    """What each unit takes from the plan's own budget."""
    budget = plan.request.budget
    if isinstance(budget.cost, Unrecorded):
        return np.zeros(len(plan.study))
    return budget.costs(plan.study.frame)


def _amount(
    plan: Plan, waiting: Flags, n_recover: int | None, money: float | None
) -> tuple[float, Floats | None, list[str]]:
    """The wave's contacts, or its money with each unit's cost, and notes on its size."""
    last, budget, left = plan.waves[-1], plan.request.budget, int(waiting.sum())
    if not left:
        raise DesignError("Every missing unit that can be reached has been contacted already.")
    has_costs = budget.money is not None and not isinstance(budget.cost, Unrecorded)
    if n_recover is None and money is None:
        if not last.ahead:
            raise DesignError(
                f"The planned budget is spent, after {len(plan.waves)} wave(s). For a wave that "
                "was not planned, give its size: next_wave(n_recover=100) (--n-recover)."
            )
        amount = last.ahead[0] - last.spent
        return (amount, _prices(plan), []) if has_costs else (min(amount, left), None, [])
    if money is not None and (n_recover is not None or not has_costs):
        raise DesignError(
            "Give a wave's size as n_recover. Money serves in its place only if the plan records "
            "each unit's cost."
        )
    asked = Request.of(None, plan.request, n_recover=n_recover, money=money).budget
    if (amount := asked.money or asked.n_recover or 0) > left and money is None:
        raise DesignError(
            f"n_recover={amount:,}, but only {left:,} missing units that can be reached have not "
            "been contacted. Ask for no more than that."
        )
    notes: list[str] = []
    if last.ahead and not np.isclose(amount, last.ahead[0] - last.spent):
        notes.append(
            warn(
                f"Wave {len(plan.waves) + 1} has another size than was planned. The test keeps its "
                "level provided that the size was not chosen in the light of its results.",
                kind=Kind.TEST_ONLY,
            )
        )
    return amount, None if money is None else _prices(plan), notes


def _region(
    study: Study, region: Region, pool: Pool, amount: float, notes: list[str]
) -> tuple[Region, Flags, float]:
    """The region enlarged if it has run out, its units that are left, and what they can take."""
    held = int(np.sum(region.contains(study.frame) & pool.candidate))
    if held < amount and pool.cost is None and region.sides:
        wider = enlarged_in(study, region, pool.candidate, int(amount))
        if np.sum(wider.contains(study.frame) & pool.candidate) > held:
            notes.append(
                Note(enlargement_note(region, wider, held, int(amount)), Kind.SMALL_REGION)
            )
            region = wider
    inside = region.contains(study.frame) & pool.candidate
    if not inside.any():
        raise DesignError(
            f"Every missing unit in the region ({region}) has been contacted, and its categories "
            "cannot be enlarged. So there is no further wave."
        )
    if pool.cost is None and inside.sum() < amount:
        text = (
            f"The categories of the region ({region}) had only {inside.sum():,} units left for a "
            f"wave of {amount:,.0f}, and cannot be enlarged. The wave takes them all."
        )
        notes.append(warn(text, kind=Kind.THIS_WAVE))
        amount = int(inside.sum())
    return region, inside, amount


def _for_answering(plan: Plan, rate: Floats, answering: Floats | None, notes: list[str]) -> Floats:
    """A graded design's rates, as they would have been under the answer rates seen so far.

    An estimate is best served by contacts in proportion to 1 / sqrt(a). The test's optimum has
    r a pi + 1 - pi in proportion to sqrt(a), where pi is the chance of being missing.
    """
    study, budget = plan.study, plan.request.budget
    if answering is None or not np.ptp(answering) or not study.model.g.is_logit:
        return rate
    assumed = 1.0 if isinstance(budget.answer_rate, Unrecorded) else budget.answering(study.frame)
    missing = study.sample.contactable
    ratio = np.sqrt(answering / assumed)
    if plan.request.estimates:
        changed = rate / ratio
    else:
        pi = fitted_chances(study.units.w, missing, np.ones(len(study))).clip(max=1 - 1e-6)
        level, least = ratio * (rate * assumed * pi + 1 - pi), min(rate.min(), 1.0)
        low, high = 0.0, 1 / level.min()
        for _ in range(40):
            changed = np.clip(((low + high) / 2 * level - 1 + pi) / (answering * pi), least, 1)
            changed = np.where(rate > least, changed, least) if np.ptp(rate) else changed
            is_short = changed[missing].sum() < rate[missing].sum()
            low, high = ((low + high) / 2, high) if is_short else (low, (low + high) / 2)
    low, high = np.quantile(answering[missing], [0.05, 0.95])
    text = (
        f"So far, the answer rate runs from {low:.0%} to {high:.0%} with the covariates. This "
        "wave's chances allow for that."
    )
    notes.append(Note(text, Kind.THIS_WAVE))
    return changed


def _known_already(plan: Plan, selected: Flags) -> list[Note]:
    known = selected & np.isin(plan.answers.codes, [Status.ANSWERED, Status.INELIGIBLE])
    text = (
        f"{known.sum():,} units of this wave have answered unasked or are known to be ineligible: "
        f"{format_list(plan.ids.text[known])}. They count as contacts, and need not be approached."
    )
    return [Note(text, Kind.THIS_WAVE)] if known.any() else []


def _copied(
    plan: Plan, selected: Flags, data: pd.DataFrame | None, notes: list[str]
) -> pd.DataFrame:
    """The columns that were asked for, with the rows of the new contacts."""
    copied, new = plan.copied, np.flatnonzero(selected)
    if data is not None:
        require_columns(data, list(copied), "the data")
        rows = data[list(copied)].take(new).set_axis(new)
        return pd.concat([copied.drop(new, errors="ignore"), rows]).sort_index()
    if len(copied.columns) and len(np.setdiff1d(new, copied.index)):
        text = (
            f"The plan holds {format_list(copied.columns)} only for the units that it planned to "
            "contact, so this list has empty cells there. Look them up by id in the study's table, "
            "or give that table when a wave is drawn: next_wave(..., data=study) (--data)."
        )
        notes.append(warn(text, kind=Kind.THIS_WAVE))
    return copied
