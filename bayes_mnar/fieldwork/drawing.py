"""Drawing a plan: exactly n* contacts, each with a known probability."""

import platform
from collections.abc import Sequence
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
from bayes_mnar.design.designer import budget_for, rule_of
from bayes_mnar.design.graded.rule import Grading
from bayes_mnar.design.region.enlargement import enlarged_in, enlargement_note
from bayes_mnar.design.request import Request
from bayes_mnar.errors import DesignError, warn
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.fieldwork.prediction import prediction
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.inference.recovery import affordable, inclusion, systematic_sample
from bayes_mnar.model.region import Region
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
    data, budget = as_pandas(data), budget_for(design, c1, n_recover)
    source = design if isinstance(design, Design) else None
    if drop_incomplete is None:
        drop_incomplete = bool(source and source.problem.study and source.problem.study.dropped)
    study = read_study(_model_for(source, model), data, drop_incomplete, named=True, id=id)
    return drawn_plan(design, budget, study, data, seed, columns, unreachable)


def drawn_plan(
    design: Design | Region,
    budget: Budget,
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
    notes: list[str] = []
    if isinstance(rule, Region):
        count, cost, floor = _count(budget, study, candidate), np.ones(len(study)), 0.0
        region = _region_used(rule, study, candidate, count, notes)
        rate = region.contains(study.frame).astype(float)
    else:
        region, floor = None, rule.floor
        rate, cost, count = _graded(rule, budget, study, candidate)
    chance = inclusion(rate, candidate, count, floor)
    if (lost & ~study.missing).any():
        chance[lost] = 0.0
    respondents = np.sum((chance > 0) & ~study.missing)
    if not respondents:
        raise DesignError(
            f"The region ({region}) has no respondents, so recovered outcomes would have nothing "
            "to be compared with. Widen it."
        )
    # In order of cost, so that the total hardly varies, and otherwise in random order.
    rng = stream(seed, "contacts")
    queue = np.lexsort((rng.random(len(study)), cost))
    selected = np.zeros(len(study), dtype=bool)
    selected[queue] = systematic_sample(chance[queue], candidate[queue], count, rng.random())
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
    if source is not None and region is not None:
        source = source.with_rule(region)
    expected = prediction(source, budget, study, lost)
    if budget.money is not None:
        expected["cost"] = float(cost[selected].sum())
    notes += guard_notes(study, source is None or source.problem.groups[0].origin is None)
    request = Request(budget.on(study.covariates))
    if source is not None:
        aim = source.problem.purpose
        request = Request(request.budget, aim.name, aim.target, source.problem.alpha)  # type: ignore[arg-type]
    return Plan(
        study, region, chance, selected, lost, order,
        extra=data[shown].take(study.positions[selected]).reset_index(drop=True),
        request=request,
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


def _region_used(
    region: Region, study: Study, candidate: Flags, count: int, notes: list[str]
) -> Region:
    region.check(study.frame)
    held = int(np.sum(region.contains(study.frame) & candidate))
    if held >= count:
        return region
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


def _graded(
    rule: Grading, budget: Budget, study: Study, candidate: Flags
) -> tuple[Floats, Floats, int]:
    if not study.model.g.is_logit:
        raise DesignError(f"A graded design needs the logit link, not {study.model.link}.")
    rate = rule.rate(study.frame)
    if budget.cost is None or budget.money is None:
        return rate, np.ones(len(study)), _count(budget, study, candidate)
    cost = budget.cost(study.frame)
    count = affordable(rate, cost, candidate, budget.money, rule.floor)
    if not count:
        raise DesignError(f"{budget} does not cover one contact for certain. Raise it.")
    return rate, cost, count


@cache
def _versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _LIBRARIES}
    return {"bayes-mnar": __version__, "python": platform.python_version(), **found}
