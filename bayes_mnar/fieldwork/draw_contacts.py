"""Drawing a plan: exactly n* contacts, each with a known selection probability.

`draw_plan` is the public call. It draws the first wave (see `contact_list`), checks the stage-one
data, and records what the design predicts (see `design_record`).
"""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.checks.answering import check_unreachable
from bayes_mnar.checks.model_checks import run_model_checks
from bayes_mnar.data.cohort import read_cohort
from bayes_mnar.data.studies import collect_study_notes, find_outcome_positions, read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.design import Design
from bayes_mnar.design.budget import Budget, ValuesByRow
from bayes_mnar.design.designer import get_request, get_rule
from bayes_mnar.design.graded.rule import RecordedRule
from bayes_mnar.design.region.enlargement import enlarge_in_study, note_enlargement
from bayes_mnar.design.request import Request, StopFor
from bayes_mnar.errors import (
    DesignError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.fieldwork.contact_list import CandidatePool, choose_balancing_values, find_clusters
from bayes_mnar.fieldwork.design_record import build_design_record
from bayes_mnar.fieldwork.log import Wave, make_timestamp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.fieldwork.respondent_order import draw_respondent_order
from bayes_mnar.fieldwork.unreachable import Unreachable, read_unreachable
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.outcome_models import Models, build_outcome_models
from bayes_mnar.model.priors import Priors
from bayes_mnar.model.region import Region, Rule
from bayes_mnar.model.survival import refuse_survival_outcome
from bayes_mnar.notes import Kind
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.unequal_sampling import is_too_expensive
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.version import __version__

MIN_UNITS_FOR_TEST = 20
"""With fewer contacts, or fewer respondents to compare, the test is a small-sample one."""

_MAX_UNSPENT_SHARE = 0.05
"""There is a note if more than this share of the money is not spent."""
_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "numba", "pymc", "arviz", "nutpie")


class ContactOptions(NamedTuple):
    """The options for drawing the contacts, as `draw_plan` describes them."""

    seed: int
    columns: Sequence[str] = ()
    unreachable: Unreachable | None = None
    relative_rates: Floats | None = None
    """Each unit's multiple of the design's rate, by its paradata."""


class _FirstDraw(NamedTuple):
    """The first wave, with what the rest of the plan needs to know about it."""

    wave: Wave
    rule: Rule
    """The rule after any enlargement of its region."""
    n_contacts: int
    """The number in all the planned waves. For a sum of money in several, the expected number."""
    is_excluded: Flags
    """The units that cannot be drawn, because they are unreachable or too costly."""
    notes: list[str]


def draw_plan(
    design: Design | Region,
    data: pd.DataFrame,
    *,
    id: str | None = None,
    seed: int | None = None,
    columns: Sequence[str] = (),
    unreachable: Unreachable | None = None,
    model: Models | None = None,
    c1: float | None = None,
    n_recover: int | None = None,
    drop_incomplete: bool | None = None,
    responded: str | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    whole_clusters: bool | None = None,
    importance: str | Mapping[str, float] | None = None,
    stop_for: StopFor | None = None,
) -> Plan:
    """Draw the contacts of a design from the missing units of `data`.

    The contacts are a probability sample, and the plan records each unit's selection probability.
    The checks of `check` are run too, and their warnings become the plan's notes.

    Parameters
    ----------
    design : Design or Region
        A design, or a `Region` together with `model` and a budget. A region that holds too few
        missing units is enlarged uniformly, with a note. Its categories are never enlarged. For a
        censored outcome, ``Surv(...)``, give a `Region` or use `auto_plan`.
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    id : str, optional
        The column of ids. The default is the index.
    seed : int, optional
        Fixes the list of contacts, on the same machine and library versions. Elsewhere, rounding
        can change a fit's draws and therefore the list, so keep the saved plan as the record.
    columns : list of str, optional
        Columns to copy to the list of contacts, such as a phone number. Give the same argument to
        `read_data`, so that they are read as text.
    unreachable : str, Series or list, optional
        Units that cannot be contacted: a column of yes and no, its name, or a list of ids. They
        are not drawn. If only missing units are marked, they count as contacts who did not answer,
        and a warning is given if the mark depends on the covariates. If respondents are marked
        too, all marked units are left out of the test, which then applies to reachable units only.
    model : SelectionModel, formula or list of them, optional
        The model of each outcome, in place of the design's own.
    c1 : float, optional
        The share of the missing units to contact, in place of the design's budget.
    n_recover : int, optional
        The number of contacts, in place of the design's budget.
    drop_incomplete : bool, optional
        Leave out rows with missing covariate values. The default is what the fit did.
    responded : str, optional
        A column that says who responded at stage one, as yes and no or as statuses (see
        `Plan.record`). Only the nonrespondents are then contacted, and any outcomes that they have
        in `data` are set aside with a warning. Ineligible rows leave the study. A respondent who
        skipped an outcome is not contacted: the test omits that unit, and the estimates treat the
        value as missing at random among respondents. Without `responded`, any unit that lacks an
        outcome may be contacted. The default is what the fit did.
    waves : int or list, optional
        The sizes of the waves, or their shares of the budget. With a budget in money, sizes are
        sums of money. Given a number of waves, each wave doubles the total: four take 1/8, 1/8,
        1/4 and 1/2. The default is the design's own, or one wave.
    spending : {"linear", "obrien-fleming", "pocock"}, optional
        The alpha-spending function over the waves. The default is linear in the information.
    whole_clusters : bool, optional
        Draw the survey's last stage of clusters, such as households, with all their members who
        may be contacted. Under a region, a cluster can be drawn if any member lies inside. The
        budget still counts people, or their costs, and is never exceeded. So a wave can fall short
        by about one cluster, and the remainder passes to the next wave.
    importance : str or dict, optional
        The name of the primary outcome, or the weights of the outcomes.
    stop_for : {"evidence", "precision"}, optional
        As in `robust_design`. The default is the design's own.

    Returns
    -------
    Plan
        The contacts, with all that `mnar_test` and `estimate` will need.

    Notes
    -----
    Draw the plan once, and follow up its contacts and no others. Replacing a contact who does not
    answer by another unit invalidates the test. To contact more units, use `FollowUp.next_wave`.

    The plan has a predicted power only if the model, the budget and the number of units are the
    design's own, and at most a tenth of the missing units are unreachable or too costly. A warning
    is given if the distribution of a numeric covariate clearly differs from the design's, or if
    there are fewer than 20 contacts or comparable respondents.

    A budget in money is never overspent. A unit is not drawn, with a warning, if it costs more than
    the budget, or more than both a quarter of the budget and ten times the median cost.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, _ = truth.generate(seed=1)
    >>> len(bm.draw_plan(bm.local_design(truth, n_recover=60), data, id="id", seed=1).contacts)
    60
    """
    get_rule(design)  # This refuses anything but a design or a region.
    request = Request.from_arguments(
        None,
        get_request(design),
        c1=c1,
        n_recover=n_recover,
        waves=waves,
        spending=spending,
        whole_clusters=whole_clusters,
        importance=importance,
        stop_for=stop_for,
    )
    data = as_pandas(data)
    full_design = design if isinstance(design, Design) else None
    fitted_study = full_design.problem.study if full_design else None
    if fitted_study:
        if drop_incomplete is None:
            drop_incomplete = bool(fitted_study.n_dropped)
        responded = responded or fitted_study.sample.responded
    models = build_outcome_models(_choose_models(full_design, model))
    reading: dict[str, Any] = {"drop_incomplete": bool(drop_incomplete), "with_ids": True, "id": id}
    if models[0].survival is None:
        studies = read_studies(models, data, responded=responded, **reading)
    elif responded is None and importance is None and full_design is None:
        studies = read_cohort(models[0], data, **reading)
    else:
        raise refuse_survival_outcome(
            "A design, responded= or importance=", "Use auto_plan(), or give a Region alone."
        )
    options = ContactOptions(resolve_seed(seed), columns, unreachable)
    return draw_plan_from_studies(design, request, studies, data, options)


def draw_plan_from_studies(
    design: Design | Rule,
    request: Request,
    studies: Study | Sequence[Study],
    data: pd.DataFrame,
    options: ContactOptions,
) -> Plan:
    """Do the work of `draw_plan`, for `data` that have already been read as `studies`."""
    studies = (studies,) if isinstance(studies, Study) else tuple(studies)
    study = _find_primary_study(studies, request)
    rule = get_rule(design)
    full_design = design if isinstance(design, Design) else None
    seed = options.seed
    copied_columns = _choose_copied_columns(options.columns, studies, data)
    is_unreachable = read_unreachable(as_pandas(options.unreachable), data, study)
    notes = _warn_of_second_plan(full_design, study)
    priors = (full_design and full_design.priors) or {}
    rule.require_link(study.model.g)
    if options.relative_rates is not None:
        rates = rule.rate(study.frame) * options.relative_rates
        rule = RecordedRule(ValuesByRow("chance", study.covariates, rates))

    pool = _make_pool(study, request, priors, is_unreachable)
    draw = _draw_within_budget(rule, study, pool, request, is_unreachable, seed=seed)
    wave = draw.wave
    notes += draw.notes
    notes += _check_sample_sizes(studies, draw)
    notes += check_unreachable(study, wave.final_probability, is_unreachable)
    if pool.clusters is not None:
        notes.append(
            "Whole clusters were drawn, as many as the budget is certain to cover. The first wave "
            f"has {wave.selected.sum():,} units. A cluster's selection probability is proportional "
            "to the mean of those that the design gives its members."
        )

    if full_design is not None and options.relative_rates is None:
        full_design = full_design.with_rule(draw.rule)
    expected = build_design_record(
        full_design,
        request,
        studies,
        draw.is_excluded,
        draw.n_contacts,
        has_relative_rates=options.relative_rates is not None,
    )
    if pool.cost is not None:
        expected["cost"] = wave.spent
    notes += _check_models(studies, full_design)

    is_logit = study.model.g.is_logit
    copied_units = np.flatnonzero(pool.is_candidate if wave.totals_ahead else wave.selected)
    return Plan(
        studies=studies,
        log=(wave,),
        unreachable=is_unreachable,
        order=np.zeros(0, dtype=np.int64) if is_logit else draw_respondent_order(studies, seed),
        copied=data[copied_columns].take(study.positions[copied_units]).set_axis(copied_units),
        request=replace(request, budget=request.budget.with_values_by_row(study.covariates)),
        seed=seed,
        priors=priors,
        psi_from=(full_design and full_design.psi_from) or "follow-up",
        expected=expected,
        versions=dict(_read_versions()),
        created=wave.created,
        notes=tuple(dict.fromkeys([*collect_study_notes(studies), *notes, *expected["notes"]])),
        design=full_design,
    )


def _choose_models(design: Design | None, model: Models | None) -> Models:
    """Return the models that the user gave, or else those that the design was made for."""
    if model is not None:
        return model
    if design is None or len({group.model for group in design.problem.groups}) > 1:
        raise DesignError(
            "Give the model that the test will use, as in model=SelectionModel('y ~ x'). A Region "
            "has no model, and scenarios with different models have more than one."
        )
    if isinstance(design.source, Posteriors):
        return design.source.models
    return design.model


def _find_primary_study(studies: tuple[Study, ...], request: Request) -> Study:
    """Return the study of the primary outcome, or else the first. Refuse an unknown outcome."""
    importance = request.importance
    if isinstance(importance, str):
        return studies[find_outcome_positions(studies, importance)[0]]
    for name in importance or ():
        # This refuses a weight for an outcome that the study lacks.
        find_outcome_positions(studies, name)
    return studies[0]


def _choose_copied_columns(
    columns: Sequence[str], studies: tuple[Study, ...], data: pd.DataFrame
) -> list[str]:
    """Return the columns to copy to the list of contacts, but for the id and the outcomes."""
    names = [columns] if isinstance(columns, str) else list(dict.fromkeys(columns))
    on_every_sheet = (studies[0].ids.name, *(study.column for study in studies))
    names = [name for name in names if name not in on_every_sheet]
    require_columns(data, names)
    return names


def _make_pool(
    study: Study, request: Request, priors: Priors, is_unreachable: Flags
) -> CandidatePool:
    """Return the reachable missing units, with the costs and clusters that the request implies."""
    budget = request.budget
    return CandidatePool(
        is_candidate=study.sample.contactable & ~is_unreachable,
        cost=None if budget.money is None else budget.compute_costs(study.frame),
        clusters=find_clusters(study.sample) if request.whole_clusters else None,
        balance=choose_balancing_values(study, request, priors),
    )


def _draw_within_budget(
    rule: Rule,
    study: Study,
    pool: CandidatePool,
    request: Request,
    is_unreachable: Flags,
    *,
    seed: int,
) -> _FirstDraw:
    """Draw the first wave for a number of contacts or a sum of money, with notes on its size."""
    budget = request.budget
    notes: list[str] = []
    total: float
    if budget.money is None:
        n_contacts = _count_contacts(budget, study, pool.is_candidate)
        rule, notes = _enlarge_if_needed(rule, study, pool.is_candidate, n_contacts)
        total = n_contacts
    else:
        total = budget.money
    wave_totals = request.compute_wave_ends(total)
    wave = _draw_first_wave(rule, study, pool, wave_totals, is_unreachable, seed=seed)
    if not wave.selected.any():
        subject = f"The first wave of {budget}" if wave.totals_ahead else str(budget)
        smallest_draw = "contact" if pool.clusters is None else "cluster"
        raise DesignError(
            f"{subject} is too small to be certain of covering one {smallest_draw}. Raise the "
            "budget."
        )

    is_excluded = is_unreachable
    if pool.cost is not None:
        is_too_costly = is_too_expensive(pool.cost, pool.is_candidate, total)
        is_excluded = is_unreachable | is_too_costly
        if wave.totals_ahead:
            n_contacts = round(wave.final_probability[pool.is_candidate].sum())
        else:
            n_contacts = int(wave.selected.sum())
        notes += _warn_of_costly_units(study, pool.cost, pool.is_candidate & is_too_costly, total)
        notes += _describe_unspent_money(wave, pool.is_candidate & ~is_too_costly, total)
    notes += pool.warn_of_costly_clusters(
        study.ids.text, wave_totals[0], has_later_wave=bool(wave.totals_ahead)
    )
    return _FirstDraw(wave, rule, n_contacts, is_excluded, notes)


def _count_contacts(budget: Budget, study: Study, is_candidate: Flags) -> int:
    """Return n* for this study, and refuse more contacts than there are candidates."""
    n_contacts = budget.count_contacts(study.sample.n_contactable)
    if n_contacts > is_candidate.sum():
        raise DesignError(
            f"The budget is for {n_contacts:,} contacts, but only {is_candidate.sum():,} missing "
            "units can be reached. Give a smaller budget with n_recover=."
        )
    return n_contacts


def _enlarge_if_needed(
    rule: Rule, study: Study, is_candidate: Flags, n_contacts: int
) -> tuple[Rule, list[str]]:
    """Return the rule, or its region enlarged to hold `n_contacts` candidates, with a note."""
    region = rule.support
    region.check(study.frame)
    in_region = region.contains(study.frame)
    n_in_region = int(np.sum(in_region & is_candidate))
    if n_in_region >= n_contacts:
        return rule, []
    if not (in_region & ~study.missing).any():
        raise DesignError(
            f"The region ({region}) has no respondents in these data, so recovered outcomes would "
            "have nothing to be compared with. Widen the region, and check the units of "
            "measurement of its bounds."
        )

    enlarged = enlarge_in_study(study, region, is_candidate, n_contacts)
    if np.sum(enlarged.contains(study.frame) & is_candidate) < n_contacts:
        raise DesignError(
            f"The categories of the region ({region}) hold fewer than the {n_contacts:,} missing "
            "units to be followed up, and categories cannot be enlarged. Add a category, "
            "or follow up fewer units."
        )
    return enlarged, [note_enlargement(region, enlarged, n_in_region, n_contacts)]


def _draw_first_wave(
    rule: Rule,
    study: Study,
    pool: CandidatePool,
    wave_totals: tuple[float, ...],
    is_unreachable: Flags,
    *,
    seed: int,
) -> Wave:
    """Draw the first list. `wave_totals` is what is to be spent by the end of each planned wave.

    Of several waves, the first has the same share of every unit's final selection probability.
    """
    rate = rule.rate(study.frame)
    region = rule.region
    if pool.clusters is not None:
        rate = pool.average_within_clusters(rate)
        if region is not None:  # A cluster is in the region if any of its members is.
            rate = (rate > 0).astype(float)
        if not rate.all():  # Members outside the region can be drawn too, so it is no longer exact.
            region = None

    rng = make_rng(seed, "contacts")
    if len(wave_totals) == 1:
        probability, selected = pool.draw(rate, wave_totals[0], rule.floor, rng)
        final_probability = probability
    else:
        final_probability = pool.compute_probabilities(rate, wave_totals[-1], rule.floor)
        probability, selected = pool.draw(final_probability, wave_totals[0], 0.0, rng)
        final_probability = np.maximum(final_probability, probability)

    # If respondents are marked as unreachable too, all the marked units are out of the test.
    if (is_unreachable & ~study.sample.contactable).any():
        probability[is_unreachable] = 0.0
        final_probability[is_unreachable] = 0.0
    spent = float(pool.prices[selected].sum())
    return Wave(
        selected, probability, final_probability, region, make_timestamp(), spent, wave_totals[1:]
    )


def _warn_of_costly_units(
    study: Study, cost: Floats, is_too_costly: Flags, money: float
) -> list[str]:
    """Name the missing units that cannot be drawn because of their cost."""
    if not is_too_costly.any():
        return []
    text = (
        "Some missing units cost too much to be drawn, so the test and the estimates do not cover "
        f"them. Each costs {cost[is_too_costly].min():,.6g} or more, of a budget of {money:,.6g}. "
        f"Their ids are {format_list(study.ids.text[is_too_costly])}. Check their costs, or raise "
        "money=."
    )
    return [warn(text)]


def _describe_unspent_money(wave: Wave, is_affordable: Flags, money: float) -> list[str]:
    """Say why a plan of one wave leaves much of its money unspent, if it does."""
    unspent = money - wave.spent
    if wave.totals_ahead or unspent <= _MAX_UNSPENT_SHARE * money:
        return []
    if (is_affordable & ~wave.selected).any():
        reason = "a longer list could have exceeded the budget"
    else:
        reason = "nobody is left to contact"
    return [f"{unspent:,.6g} of the money is not spent, because {reason}."]


def _check_sample_sizes(studies: tuple[Study, ...], draw: _FirstDraw) -> list[str]:
    """Refuse a rule with no respondents to compare, and warn if they or the contacts are few."""
    could_be_selected = draw.wave.final_probability > 0
    n_respondents = min(int(np.sum(could_be_selected & ~study.missing)) for study in studies)
    if not n_respondents:
        raise DesignError(
            f"The region ({draw.rule}) has no respondents, so recovered outcomes would have "
            "nothing to be compared with. Widen it."
        )
    if min(draw.n_contacts, n_respondents) >= MIN_UNITS_FOR_TEST:
        return []
    text = (
        f"With so few contacts ({draw.n_contacts:,}) or comparable respondents "
        f"({n_respondents:,}), the test will have little power."
    )
    if studies[0].sample.timing is None and studies[0].sample.paradata is None:
        text += " Its p-value may need method='firth' or method='simulated'."
    return [warn(text, kind=Kind.TEST_ONLY)]


def _check_models(studies: tuple[Study, ...], design: Design | None) -> tuple[str, ...]:
    """Run the checks of the stage-one data for each outcome, and return their notes."""
    if studies[0].sample.timing is not None:  # It has no missingness model and no family.
        return ()
    study_by_outcome = {study.model.outcome: study for study in studies}
    uses_family = design is None or design.problem.groups[0].outcome_source is None
    notes_by_outcome = run_for_each_outcome(
        study_by_outcome,
        lambda name: run_model_checks(study_by_outcome[name], uses_family=uses_family),
    )
    return merge_outcome_notes(notes_by_outcome)


def _warn_of_second_plan(design: Design | None, study: Study) -> list[str]:
    """Warn if these units have had a follow-up, which calls for a next wave and not a new plan.

    That shows when the design comes from a posterior that holds recovered outcomes.
    """
    if design is None:
        return []
    posterior = getattr(design.source, "source", design.source)
    earlier_sample = getattr(posterior, "augmented", None)
    if earlier_sample is None:
        return []
    if not earlier_sample.study.frame.equals(study.frame):
        return []  # These are other units, for which the first study was a pilot.

    recovered_units = earlier_sample.rows[earlier_sample.missing]
    if study.missing[recovered_units].any():
        consequence = "This plan can draw them again"
    else:
        consequence = (
            "These data count them as respondents, which biases the test and the estimates"
        )
    text = (
        f"{len(recovered_units):,} of these units were recovered by an earlier follow-up, whose "
        f"selection probabilities a new plan ignores. {consequence}. To contact more units, record "
        "the answers in the first plan and use next_wave()."
    )
    return [warn(text)]


@cache
def _read_versions() -> dict[str, str]:
    """Return the versions of this package, of Python and of the main libraries."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"bayes-mnar": __version__, "python": platform.python_version(), **libraries}
