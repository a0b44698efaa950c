"""Drawing a plan: exactly n* contacts, each with a known probability."""

import platform
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.checks.answering import unreachable_notes, unreachable_units
from bayes_mnar.checks.guards import guard_notes
from bayes_mnar.data.study import Study, read_study
from bayes_mnar.design import Design
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.designer import request_of, rule_of
from bayes_mnar.design.region.enlargement import enlarged_in, enlargement_note
from bayes_mnar.design.request import Request
from bayes_mnar.errors import DesignError, listing, warn
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.fieldwork.prediction import prediction
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.inference.recovery import (
    balanced_queue,
    inclusion,
    systematic_sample,
    too_dear,
    within_money,
)
from bayes_mnar.model.priors import is_empirical
from bayes_mnar.model.region import Region, Rule
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Kind
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.workers import resolve_seed, stream
from bayes_mnar.version import __version__

FEW = 20
_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "numba", "pymc", "arviz", "nutpie")


def draw_plan(
    design: Design | Region,
    data: pd.DataFrame,
    *,
    id: str | None = None,
    seed: int | None = None,
    columns: Sequence[str] = (),
    unreachable: Any = None,
    model: SelectionModel | None = None,
    c1: float | None = None,
    n_recover: int | None = None,
    drop_incomplete: bool | None = None,
) -> Plan:
    """Draw the contacts of a design from the missing units of `data`.

    Parameters
    ----------
    design : Design or Region
        A design, or a bare `Region` together with `model` and a budget.
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    id : str, optional
        The column that names the units. The default is the index.
    seed : int, optional
        Fixes the list of contacts. The plan records it.
    columns : list of str, optional
        Columns to copy to the list of contacts, such as a phone number.
    unreachable : str, Series or list, optional
        Units that cannot be contacted: a column of yes and no, its name, or a list of ids.
    model : SelectionModel, optional
        The model for the test, in place of the design's own.
    c1, n_recover : float or int, optional
        A budget in place of the design's own.
    drop_incomplete : bool, optional
        Leave out rows with incomplete covariates. The default is what the fit did.

    Returns
    -------
    Plan
        The `contacts`, with all that `mnar_test` and `estimate` will need.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, _ = truth.generate(seed=1)
    >>> len(bm.draw_plan(bm.local_design(truth, n_recover=60), data, id="id", seed=1).contacts)
    60
    """
    rule_of(design)
    data, request = (
        as_pandas(data),
        Request.of(None, request_of(design), c1=c1, n_recover=n_recover),
    )
    source = design if isinstance(design, Design) else None
    if drop_incomplete is None:
        drop_incomplete = bool(source and source.problem.study and source.problem.study.dropped)
    study = read_study(_model_for(source, model), data, drop_incomplete, named=True, id=id)
    return drawn_plan(design, request, study, data, seed, columns, unreachable)


def drawn_plan(
    design: Design | Region,
    request: Request,
    study: Study,
    data: pd.DataFrame,
    seed: int | None,
    columns: Sequence[str],
    unreachable: Any,
) -> Plan:
    """`draw_plan` for `data` that have been read as `study`."""
    rule, source = rule_of(design), design if isinstance(design, Design) else None
    ids, seed = study.ids, resolve_seed(seed)
    shown = [columns] if isinstance(columns, str) else list(dict.fromkeys(columns))
    shown = [name for name in shown if name not in (ids.name, study.model.outcome)]
    require_columns(data, shown)
    lost = unreachable_units(as_pandas(unreachable), data, ids, study)
    candidate = study.sample.contactable & ~lost
    notes, budget = _repeat_notes(source, study), request.budget
    rule.require_link(study.model.g)
    rng, cost, beyond = stream(seed, "contacts"), budget.costs(study.frame), lost
    if budget.money is None:
        count = _count(budget, study, candidate)
        rule = _rule_used(rule, study, candidate, count, notes)
        chance = inclusion(rule.rate(study.frame), candidate, count, rule.floor)
        if source and is_empirical(source.priors) and request.estimates:  # The recommended route.
            queue = balanced_queue(study.regression.fitted, chance * candidate, rng)
        else:
            queue = np.argsort(rng.random(len(study)), kind="stable")
        selected = np.zeros(len(study), dtype=bool)
        selected[queue] = systematic_sample(chance[queue], candidate[queue], count, rng.random())
    else:
        rate, dear = rule.rate(study.frame), too_dear(cost, candidate, budget.money)
        chance, selected = within_money(rate, cost, candidate, budget.money, rule.floor, rng)
        if not (count := int(selected.sum())):
            raise DesignError(f"{budget} does not cover one contact for certain. Raise it.")
        notes += _money_notes(study, budget.money, cost, selected, candidate, dear)
        beyond = lost | dear
    if (lost & ~study.missing).any():
        chance[lost] = 0.0
    respondents = np.sum((chance > 0) & ~study.missing)
    if not respondents:
        raise DesignError(
            f"The region ({rule}) has no respondents, so recovered outcomes would have nothing "
            "to be compared with. Widen it."
        )
    order = np.zeros(0, dtype=np.int64)
    if not study.model.g.is_logit:
        order = stream(seed, "respondents").permutation(np.flatnonzero(~study.missing))
    if min(count, respondents) < FEW:
        notes.append(
            warn(
                f"With so few contacts ({count:,}) or respondents to compare ({respondents:,}), "
                "the test will have little power, and may need method='firth' or 'simulated'.",
                kind=Kind.TEST_ONLY,
            )
        )
    notes += unreachable_notes(study, chance, lost)
    source = source and source.with_rule(rule)
    expected = prediction(source, budget, study, beyond, count)
    if budget.money is not None:
        expected["cost"] = float(cost[selected].sum())
    notes += guard_notes(study, source is None or source.problem.groups[0].origin is None)
    return Plan(
        study, rule.region, chance, selected, lost, order,
        extra=data[shown].take(study.positions[selected]).reset_index(drop=True),
        request=replace(request, budget=budget.on(study.covariates)),
        seed=seed,
        priors=(source and source.priors) or {},
        psi_from=(source and source.psi_from) or "follow-up",
        expected=expected,
        versions=dict(_versions()),
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        notes=tuple(dict.fromkeys([*study.notes, *notes, *expected["notes"]])),
        design=source,
    )  # fmt: skip


def _model_for(design: Design | None, model: SelectionModel | None) -> SelectionModel:
    if model is not None:
        return model
    if design is None or len({group.model for group in design.problem.groups}) > 1:
        raise DesignError(
            "Say which model the test will use, as in model=SelectionModel('y ~ x'): a bare "
            "region has none, and scenarios with different models have more than one."
        )
    return design.model


def _count(budget: Budget, study: Study, candidate: Flags) -> int:
    count = budget.count(study.sample.n_contactable)
    if count > candidate.sum():
        raise DesignError(
            f"The budget is for {count:,} contacts, but only {candidate.sum():,} missing units can "
            "be reached. Give a smaller budget, as n_recover."
        )
    return count


def _rule_used(rule: Rule, study: Study, candidate: Flags, count: int, notes: list[str]) -> Rule:
    region = rule.support
    region.check(study.frame)
    held = int(np.sum(region.contains(study.frame) & candidate))
    if held >= count:
        return rule
    if not np.sum(region.contains(study.frame) & ~study.missing):
        raise DesignError(
            f"The region ({region}) has no respondents in these data, so recovered outcomes would "
            "have nothing to be compared with. Widen it, and check its units."
        )
    wider = enlarged_in(study, region, candidate, count)
    if np.sum(wider.contains(study.frame) & candidate) < count:
        raise DesignError(
            f"The categories of the region ({region}) hold fewer than the {count:,} missing "
            "units to be followed up, and categories cannot be enlarged. Add a category, "
            "or follow up fewer units."
        )
    notes.append(enlargement_note(region, wider, held, count))
    return wider


def _money_notes(
    study: Study, money: float, cost: Floats, selected: Flags, candidate: Flags, dear: Flags
) -> list[str]:
    notes: list[str] = []
    if (left_out := candidate & dear).any():
        notes.append(
            warn(
                f"The missing units {listing(study.ids.text[left_out])} have no chance of contact: "
                f"each costs {cost[left_out].min():,.6g} or more, of {money:,.6g} in all. So the "
                "test and the estimates do not cover them. Check their costs, or raise the money."
            )
        )
    if (unspent := money - cost[selected].sum()) > 0.05 * money:
        rest = (candidate & ~dear & ~selected).any()
        why = "a longer list could have cost too much" if rest else "nobody is left to contact"
        notes.append(f"{unspent:,.6g} of the money is not spent, because {why}.")
    return notes


def _repeat_notes(design: Design | None, study: Study) -> list[str]:
    """Warn of a second plan, which a design from a posterior with recovered outcomes betrays."""
    fitted = design and getattr(design.source, "source", design.source)
    if (earlier := getattr(fitted, "augmented", None)) is None:
        return []
    first = earlier.study
    if not first.frame.equals(study.frame):  # Other units, for which the first study was a pilot.
        return []
    recovered = earlier.rows[earlier.missing]
    fault = (
        "This plan can draw them again"
        if study.missing[recovered].any()
        else "These data count them as respondents, which biases the test and the estimates"
    )
    return [
        warn(
            f"{len(recovered):,} of these units were recovered by an earlier follow-up. {fault}, "
            "and a new plan knows nothing of the first one's chances. To contact more units, use "
            "next_wave() of the first plan's follow-up: plan.record(answers).next_wave()."
        )
    ]


@cache
def _versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _LIBRARIES}
    return {"bayes-mnar": __version__, "python": platform.python_version(), **found}
