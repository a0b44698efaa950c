"""Drawing a plan: exactly n* contacts, each with a known probability.

What a plan records of its design. A predicted power is kept only where it still applies.
"""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayes_mnar.checks.answering import unreachable_notes, unreachable_units
from bayes_mnar.checks.model_checks import run_model_checks
from bayes_mnar.data.studies import named, notes_of, read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.design import Design
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.description import of_whole_clusters, of_whole_study, performance, shows_se
from bayes_mnar.design.designer import request_of, rule_of
from bayes_mnar.design.region.enlargement import enlarged_in, enlargement_note
from bayes_mnar.design.request import Request
from bayes_mnar.errors import (
    DesignError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.fieldwork.contact_list import Pool, balance_of, clusters_of
from bayes_mnar.fieldwork.log import Wave, timestamp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.outcome_models import Models, models_of
from bayes_mnar.model.region import Region, Rule
from bayes_mnar.notes import Kind
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.unequal_sampling import too_dear
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.version import __version__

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
            f"The design was made for other data: here {format_list(shifted)} is distributed "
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
    model: Models | None = None,
    c1: float | None = None,
    n_recover: int | None = None,
    drop_incomplete: bool | None = None,
    responded: str | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    whole_clusters: bool | None = None,
    importance: str | Mapping[str, float] | None = None,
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
    model : SelectionModel, formula or list of them, optional
        The model of each outcome, in place of the design's own.
    c1, n_recover : float or int, optional
        A budget in place of the design's own.
    drop_incomplete : bool, optional
        Leave out rows with incomplete covariates. The default is what the fit did.
    responded : str, optional
        A yes-or-no column of who responded at stage one. Only the others are contacted. Without
        it, any unit that lacks an outcome may be. The default is what the fit did.
    waves : int or list, optional
        The waves' sizes, or their shares of the budget. A number of waves doubles the total at
        each: four take 1/8, 1/8, 1/4 and 1/2. The default is one.
    spending : {"linear", "obrien-fleming", "pocock"}, optional
        How the test's level is spent over the waves. The default is linear in the information.
    whole_clusters : bool, optional
        Draw the survey's clusters, such as households, with all their contactable members.
    importance : str or dict, optional
        The primary outcome's name, or the outcomes' weights.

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
    request = Request.of(
        None,
        request_of(design),
        c1=c1,
        n_recover=n_recover,
        waves=waves,
        spending=spending,
        whole_clusters=whole_clusters,
        importance=importance,
    )
    data, source = as_pandas(data), design if isinstance(design, Design) else None
    if fitted := source and source.problem.study:
        drop_incomplete = bool(fitted.dropped) if drop_incomplete is None else drop_incomplete
        responded = responded or fitted.sample.responded
    studies = read_studies(
        models_of(_models_for(source, model)),
        data,
        drop_incomplete=bool(drop_incomplete),
        named=True,
        id=id,
        responded=responded,
    )
    return drawn_plan(
        design, request, studies, data, seed, columns=columns, unreachable=unreachable
    )


def drawn_plan(
    design: Design | Region,
    request: Request,
    studies: Study | Sequence[Study],
    data: pd.DataFrame,
    seed: int | None,
    columns: Sequence[str],
    unreachable: Any,
) -> Plan:
    """`draw_plan` for `data` that have been read as `studies`."""
    studies = (studies,) if isinstance(studies, Study) else tuple(studies)
    study, budget = _primary(studies, request), request.budget
    rule, source = rule_of(design), design if isinstance(design, Design) else None
    ids, seed, contactable = study.ids, resolve_seed(seed), study.sample.contactable
    shown = [columns] if isinstance(columns, str) else list(dict.fromkeys(columns))
    shown = [name for name in shown if name not in (ids.name, *(s.column for s in studies))]
    require_columns(data, shown)
    lost = unreachable_units(as_pandas(unreachable), data, ids, study)
    notes, priors = _repeat_notes(source, study), (source and source.priors) or {}
    rule.require_link(study.model.g)
    pool = Pool(
        contactable & ~lost,
        None if budget.money is None else budget.costs(study.frame),
        clusters_of(study.sample) if request.whole_clusters else None,
        balance_of(study, request, priors),
    )
    total: float
    if budget.money is None:
        total = count = _count(budget, study, pool.candidate)
        rule = _rule_used(rule, study, pool.candidate, count, notes)
    else:
        total = budget.money
    wave = _first_wave(rule, study, pool, request.wave_ends(total), lost, seed=seed)
    beyond, size = lost, int(wave.selected.sum())
    if not size:
        what = "contact" if pool.clusters is None else "cluster"
        first = "The first wave of " * bool(wave.ahead)
        raise DesignError(f"{first}{budget} does not cover one {what} for certain. Raise it.")
    if pool.cost is not None:
        dear = too_dear(pool.cost, pool.candidate, total)
        count = round(wave.planned[pool.candidate].sum()) if wave.ahead else size
        notes += _money_notes(study, total, pool.cost, wave, pool.candidate, dear=dear)
        beyond = lost | dear
    notes += pool.warn_of_dear_clusters(
        ids.text, request.wave_ends(total)[0], can_wait=bool(wave.ahead)
    )
    notes += _size_notes(studies, rule, wave, count)
    notes += unreachable_notes(study, wave.planned, lost)
    if pool.clusters is not None:
        notes.append(
            f"Whole clusters are drawn, as many as the budget is sure to cover: {size:,} units "
            "in the first list. A cluster's chance follows the mean rate of its members."
        )
    order = np.zeros(0, dtype=np.int64)
    if not study.model.g.is_logit:
        known = np.any([~each.missing for each in studies], axis=0)
        order = make_rng(seed, "respondents").permutation(np.flatnonzero(known))
    source = source and source.with_rule(rule)
    expected = prediction(source, request, studies, beyond, count)
    if pool.cost is not None:
        expected["cost"] = wave.spent
    by_name = {each.model.outcome: each for each in studies}
    uses_family = source is None or source.problem.groups[0].origin is None
    notes += merge_outcome_notes(
        run_for_each_outcome(
            by_name, lambda name: run_model_checks(by_name[name], uses_family=uses_family)
        )
    )
    listed = np.flatnonzero(pool.candidate if wave.ahead else wave.selected)
    return Plan(
        studies,
        (wave,),
        lost,
        order,
        copied=data[shown].take(study.positions[listed]).set_axis(listed),
        request=replace(request, budget=budget.on(study.covariates)),
        seed=seed,
        priors=priors,
        psi_from=(source and source.psi_from) or "follow-up",
        expected=expected,
        versions=dict(_versions()),
        created=wave.created,
        notes=tuple(dict.fromkeys([*notes_of(studies), *notes, *expected["notes"]])),
        design=source,
    )


def _primary(studies: tuple[Study, ...], request: Request) -> Study:
    if isinstance(importance := request.importance, str):
        return studies[named(studies, importance)[0]]
    for name in importance or ():
        named(studies, name)
    return studies[0]


def _first_wave(
    rule: Rule, study: Study, pool: Pool, ends: tuple[float, ...], lost: Flags, seed: int
) -> Wave:
    """Of several waves, each has the same share of every unit's chance at the planned end."""
    rate, region, rng = rule.rate(study.frame), rule.region, make_rng(seed, "contacts")
    if pool.clusters is not None:
        rate = pool.evened(rate) if region is None else (pool.evened(rate) > 0).astype(float)
        region = region if rate.all() else None  # Members outside it have a chance too.
    if len(ends) == 1:
        planned, selected = pool.draw(rate, ends[0], rule.floor, rng)
        chance = planned
    else:
        planned = pool.chances(rate, ends[-1], rule.floor)
        chance, selected = pool.draw(planned, ends[0], 0.0, rng)
        planned = np.maximum(planned, chance)
    if (lost & ~study.sample.contactable).any():
        chance[lost] = planned[lost] = 0.0
    created = timestamp()
    spent = float(pool.prices[selected].sum())
    return Wave(selected, chance, planned, region, created, spent, ends[1:])


def _size_notes(studies: tuple[Study, ...], rule: Rule, wave: Wave, count: int) -> list[str]:
    respondents = min(int(np.sum((wave.planned > 0) & ~study.missing)) for study in studies)
    if not respondents:
        raise DesignError(
            f"The region ({rule}) has no respondents, so recovered outcomes would have nothing "
            "to be compared with. Widen it."
        )
    if min(count, respondents) >= FEW:
        return []
    text = (
        f"With so few contacts ({count:,}) or respondents to compare ({respondents:,}), "
        "the test will have little power, and may need method='firth' or 'simulated'."
    )
    return [warn(text, kind=Kind.TEST_ONLY)]


def _models_for(design: Design | None, model: Models | None) -> Models:
    if model is not None:
        return model
    if design is None or len({group.model for group in design.problem.groups}) > 1:
        raise DesignError(
            "Say which model the test will use, as in model=SelectionModel('y ~ x'): a bare "
            "region has none, and scenarios with different models have more than one."
        )
    if isinstance(design.source, Posteriors):
        return design.source.models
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
    study: Study, money: float, cost: Floats, wave: Wave, candidate: Flags, dear: Flags
) -> list[str]:
    notes: list[str] = []
    if (left_out := candidate & dear).any():
        notes.append(
            warn(
                f"The missing units {format_list(study.ids.text[left_out])} have no chance of contact: "
                f"each costs {cost[left_out].min():,.6g} or more, of {money:,.6g} in all. So the "
                "test and the estimates do not cover them. Check their costs, or raise the money."
            )
        )
    if (unspent := money - wave.spent) > 0.05 * money and not wave.ahead:
        rest = (candidate & ~dear & ~wave.selected).any()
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
