"""`auto_plan`: the recommended route from a study's table to its plan, in one call.

Its steps are `check_request`, `prepare_studies`, `fit_automatically`, `robust_design` and
`draw_plan_from_studies`. The commands `plan` and `budget` call the same steps. A censored outcome
goes to `tracing_plan` instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar.aliases import Level, PerUnit
from bayes_mnar.bayes.fitting import split_priors_by_outcome
from bayes_mnar.checks.lack_of_fit import LACK_OF_FIT_LEVEL
from bayes_mnar.checks.model_checks import (
    add_proposed_terms,
    check_missingness_model,
    make_lack_of_fit_key,
)
from bayes_mnar.data.cohort import read_cohort
from bayes_mnar.data.family_choice import FamilyNote
from bayes_mnar.data.paradata import RelativeRates, attach_paradata, read_relative_rates
from bayes_mnar.data.studies import read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.design import Design, robust_design
from bayes_mnar.design.objective import Criterion
from bayes_mnar.design.outcome_importance import compute_importance, split_target
from bayes_mnar.design.request import Purpose, Request, StopFor
from bayes_mnar.design.search_options import SearchOptions, choose_shape
from bayes_mnar.errors import DesignError, ModelError, merge_outcome_notes, run_for_each_outcome
from bayes_mnar.fieldwork.draw_contacts import ContactOptions, draw_plan_from_studies
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import as_pandas
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.outcome_models import Models, build_outcome_models
from bayes_mnar.model.priors import Priors, PsiFrom, is_empirical
from bayes_mnar.model.region import Shape
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survey import Survey
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.workers import resolve_seed, run_tasks
from bayes_mnar.parameter_draws.posteriors import DesignSource
from bayes_mnar.workflows.planning_fit import FitOptions, add_empirical_prior, fit_for_design
from bayes_mnar.workflows.stopping_rule import choose_stopping_rule
from bayes_mnar.workflows.tracing_plan import plan_tracing, refuse_options

_MAX_ROUNDS_OF_TERMS = 3
"""How often the lack-of-fit test may add terms to one missingness model."""
_PURPOSE_IN_WORDS = {
    "both": "the test and the estimate",
    "test": "the test",
    "estimate": "the estimate",
}


def auto_plan(
    data: pd.DataFrame,
    formula: Models,
    *,
    id: str | None = None,
    n_recover: int | None = None,
    c1: float | None = None,
    seed: int | None = None,
    family: str | Mapping[str, str] | None = None,
    missingness: str | Mapping[str, str] | None = None,
    gaps: str | None = None,
    survey: Survey | None = None,
    priors: Mapping[str, Any] | None = None,
    purpose: Purpose | None = None,
    target: str | None = None,
    answer_rate: PerUnit | None = None,
    money: float | None = None,
    cost: PerUnit | None = None,
    floor: float | None = None,
    columns: Sequence[str] = (),
    unreachable: str | ArrayLike | None = None,
    alpha: float = 0.05,
    se_tolerance: float | None = None,
    shape: Shape = "graded",
    algorithm: Literal[1, 2] = 1,
    criterion: Criterion | None = None,
    covariates: Sequence[str] | None = None,
    psi_from: PsiFrom = "follow-up",
    psi_varies: float | None = None,
    drop_incomplete: bool = False,
    progress: bool | None = None,
    responded: str | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    importance: str | Mapping[str, float] | None = None,
    whole_clusters: bool = False,
    levels: Sequence[Level] | Mapping[str, Sequence[Level]] | None = None,
    times: Sequence[float] | float | None = None,
    paradata: str | Sequence[str] = (),
    rates: RelativeRates | None = None,
    stop_for: StopFor | None = None,
) -> Plan:
    """Go from a study's table to a list of contacts, with the recommended choices.

    It chooses the outcome's family, keeps rows with missing covariate values, and adds terms to the
    missingness model if that lacks fit. It fits under the empirical prior on psi, and draws the
    graded design with the most precise estimate. In studies with real missingness, no other design
    had more power on average. The plan's `choices` lists each choice, and the argument that changes
    it.

    Parameters
    ----------
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    formula : str, SelectionModel or list of them
        The outcomes and their covariates, such as ``"cost + visits ~ age + arm"``. A list gives
        each outcome its own covariates. A `SelectionModel` keeps its family and its handling of
        missing covariate values, and must have the logit link. In a tracing study the formula is
        ``"Surv(time, dead) ~ age"``. For a lost patient, `dead` is then blank and `time` is that of
        the last visit.
    id : str, optional
        The column that names the units. The default is the index.
    n_recover, c1 : int or float, optional
        The budget: a number of contacts, or their share of the missing units.
    seed : int, optional
        Fixes the fit and the list of contacts.
    family, levels, missingness, gaps, survey : optional
        As in `SelectionModel`. A value given here replaces the automatic choice, and no terms are
        added to a `missingness` that you give. The first three may be dicts by outcome. By default
        the family is chosen from the respondents, and ``gaps="keep"`` keeps rows with missing
        covariate values.
    priors, psi_from, drop_incomplete : optional
        As in `fit`, but psi has the empirical prior unless it is given another. In a tracing
        study psi is the log of the hazard ratio after loss. For a ratio of about 6, give
        ``{"psi": Prior("Normal", mu=1.8, sigma=0.5)}``.
    psi_varies : float, optional
        The relative spread of psi between units, as in `varying_psi`. By default only the empirical
        prior lets psi vary.
    purpose : {"both", "test", "estimate"}, optional
        What the follow-up is for. The default is ``"estimate"``. It is ``"both"`` if you give a
        prior on psi, `se_tolerance`, `criterion` or ``algorithm=2``, and ``"test"`` for a region.
    shape : {"graded", "cuboid"}, default "graded"
        A selection probability for each unit, or the paper's region.
    se_tolerance, algorithm, criterion, covariates : optional
        As in `robust_design`.
    target, answer_rate, money, cost, floor, alpha, progress : optional
        As in `robust_design`.
    columns, unreachable, whole_clusters : optional
        As in `draw_plan`.
    responded : str, optional
        The yes-or-no column that says who responded at stage one. Only the nonrespondents are then
        contacted, and any outcomes that they have in the table are set aside with a warning.
        Without it, any unit that lacks an outcome may be contacted.
    waves, spending, importance : optional
        As in `robust_design`.
    times : list of float, optional
        In a tracing study, the times by which the risk is to be estimated. They are required there,
        and the design is optimised for them, so give every time that you will report.
    paradata : list of str, optional
        Columns that are known only for nonrespondents, such as the number of calls. They inform
        the prediction, the model of who answers, and the selection in later waves. Only the
        nonrespondents' cells are read, and a blank among them is a value of its own. With paradata,
        `cost` and `answer_rate` may be blank for respondents.
    rates : dict, optional
        Multipliers of the design's selection probability in strata of the paradata, such as
        ``{"reason": {"refused": 0.5, "moved": 2}}``. They need a graded design.
    stop_for : {"precision", "evidence"}, optional
        Whether the waves stop once the estimates are precise enough, or once the test rejects. The
        default is the first if the purpose is the estimate, and else the second.

    Returns
    -------
    Plan
        The `contacts`, with all that `mnar_test` and `estimate` will need.

    Notes
    -----
    The fit uses the Laplace approximation with a short Metropolis correction, or NUTS with
    ``psi_from="all"``. Under the empirical prior, a design for an estimate has a balanced draw,
    which is stratified by the predicted outcome and changes no selection probability.

    A tracing study always gets the graded design with the most precise risks. It refuses `target`,
    `se_tolerance`, `importance`, `criterion`, `covariates`, `psi_varies` and `responded`, and any
    change of `purpose`, `shape`, `algorithm` or `psi_from`. For dates and competing events, see
    `SelectionModel`. For clinics, give ``survey=Survey(cluster="clinic")``, with
    ``whole_clusters=True`` to trace whole clinics. Waves, costs, `floor` and paradata work as for
    other outcomes. After the draw, only covariates and traced answers can be corrected, and not
    dates of entry or the outcomes of patients in care.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> data, _ = bm.load_scenario("example1").generate(seed=1)
    >>> plan = bm.auto_plan(data, "y ~ x", id="id", n_recover=100, seed=1)
    >>> len(plan.contacts), plan.model.family
    (100, 'normal')
    """
    if isinstance(data, str | SelectionModel | list) or isinstance(formula, pd.DataFrame):
        raise ModelError("The data come first, and then the formula: auto_plan(data, 'y ~ x').")
    data = as_pandas(data)
    seed = resolve_seed(seed)
    defaults = choose_model_defaults(drop_incomplete=drop_incomplete)
    model_options = {"family": family, "missingness": missingness, "gaps": gaps, "survey": survey}
    models = build_outcome_models(formula, defaults, levels=levels, **model_options)
    request_options: dict[str, Any] = {
        "c1": c1,
        "n_recover": n_recover,
        "money": money,
        "cost": cost,
        "answer_rate": answer_rate,
        "floor": floor,
        "alpha": alpha,
        "target": target,
        "se_tolerance": se_tolerance,
        "waves": waves,
        "spending": spending,
        "importance": importance,
        "stop_for": stop_for,
    }

    def attach(studies: tuple[Study, ...]) -> tuple[tuple[Study, ...], ContactOptions]:
        """Add the paradata to the studies, and their relative rates to the draw's options."""
        studies = attach_paradata(studies, data, paradata)
        relative_rates = read_relative_rates(studies[0].sample, rates)
        return studies, ContactOptions(seed, columns, unreachable, relative_rates)

    if models[0].survival is not None:
        other_options: dict[str, object] = {"target": target, "se_tolerance": se_tolerance}
        other_options |= {
            "importance": importance,
            "criterion": criterion,
            "covariates": covariates,
        }
        other_options |= {"psi_varies": psi_varies, "responded": responded}
        refuse_options(
            {name: value is not None for name, value in other_options.items()}
            | {"purpose": purpose not in (None, "estimate"), "shape": shape != "graded"}
            | {"algorithm": algorithm != 1, "psi_from": psi_from != "follow-up"}
        )
        cohort = read_cohort(models[0], data, drop_incomplete=drop_incomplete, with_ids=True, id=id)
        studies, contact_options = attach(cohort)
        request_options |= {"times": times, "whole_clusters": whole_clusters}
        return plan_tracing(studies, data, priors, request_options, contact_options)

    # Whatever can be refused is refused before the slow steps.
    if times is not None:
        raise ModelError(
            "times= is for a censored outcome, such as Surv(time, dead). Leave it out."
        )
    if rates is not None and shape == "cuboid":
        raise DesignError(
            "rates= needs a graded design. Leave out either rates= or shape='cuboid'."
        )
    request = check_request(
        {**request_options, "whole_clusters": whole_clusters},
        purpose or choose_widest_purpose(shape),
        shape,
        covariates,
    )
    prepared = prepare_studies(
        models, data, id, missingness, drop_incomplete=drop_incomplete, responded=responded
    )
    studies, contact_options = attach(prepared.studies)
    prepared = prepared._replace(studies=studies)
    _check_outcome_options(prepared.studies, request.importance, target)

    fit = fit_automatically(prepared, FitOptions(priors, psi_from, psi_varies, seed, progress))
    has_test_options = se_tolerance is not None or criterion is not None or algorithm == 2
    purpose = purpose or fit.choose_purpose(shape, has_test_options=has_test_options)
    stopping = choose_stopping_rule(stop_for, purpose, request.waves)
    request_options["stop_for"] = stopping.stop_for
    design = robust_design(
        fit.source,
        shape=shape,
        algorithm=algorithm,
        criterion=criterion,
        covariates=covariates,
        progress=progress,
        purpose=purpose,
        **request_options,
    )
    request = replace(design.request, whole_clusters=whole_clusters)
    plan = draw_plan_from_studies(design, request, studies, data, contact_options)
    design_choice = Note(_describe_design_choice(design), Kind.CHOICE)
    return replace(plan, notes=(*plan.notes, *fit.choices, design_choice, *stopping.choices))


def choose_model_defaults(*, drop_incomplete: bool) -> dict[str, str]:
    """Return the options of `SelectionModel` that the automatic route assumes for a formula."""
    if drop_incomplete:
        return {"family": "auto"}
    return {"family": "auto", "gaps": "keep"}


def choose_widest_purpose(shape: str | None) -> Purpose:
    """Return all that a design of this shape can serve: a region serves the test alone."""
    return "test" if shape == "cuboid" else "both"


def check_request(
    options: Mapping[str, Any],
    purpose: Purpose | None,
    shape: Shape | None,
    covariates: Sequence[str] | None,
) -> Request:
    """Check, without any data, that the `options` make a request which this `shape` can serve."""
    request = Request.from_arguments(None, purpose=purpose, **options)
    choose_shape(request, SearchOptions(shape=shape, covariates=covariates))
    return request


def _check_outcome_options(
    studies: Sequence[Study], importance: str | Mapping[str, float] | None, target: str | None
) -> None:
    """Raise an error if `importance` or `target` does not suit the study's outcomes."""
    compute_importance(studies, importance)
    if len(studies) > 1:
        split_target(studies, target)


class PreparedStudies(NamedTuple):
    """Each outcome's study, and a sentence for each choice that was made about the models."""

    studies: tuple[Study, ...]
    choices: tuple[str, ...]


class _PreparedOutcome(NamedTuple):
    """One outcome's study, and the sentence on each of the three choices about its model."""

    study: Study
    family_choice: str
    gaps_choice: str
    missingness_choice: str


def prepare_studies(
    models: Sequence[SelectionModel],
    data: pd.DataFrame,
    id: str | None,
    missingness: str | Mapping[str, str] | None,
    *,
    drop_incomplete: bool,
    responded: str | None,
) -> PreparedStudies:
    """Read each outcome's study, and add covariate terms to a missingness model that lacks fit.

    `missingness` is the user's argument, which the `models` hold already. Here it only says which
    outcomes have a missingness model of the user's choosing. Those are left as they are.
    """
    if not models[0].g.is_logit:
        raise ModelError(
            "auto_plan() draws a graded design, which needs the logit link, not "
            f"{models[0].link}. Use the logit link, or plan a region step by step with fit() and "
            "robust_design()."
        )
    studies = read_studies(
        models, data, drop_incomplete=drop_incomplete, with_ids=True, id=id, responded=responded
    )
    study_by_outcome = {study.model.outcome: study for study in studies}
    study_by_mechanism = {make_lack_of_fit_key(study): study for study in studies}
    if len(study_by_mechanism) > 1:
        # The lack-of-fit tests are cached, so they can be run in parallel beforehand.
        list(run_tasks(check_missingness_model, study_by_mechanism.values()))

    def prepare(outcome: str) -> _PreparedOutcome:
        study = study_by_outcome[outcome]
        if isinstance(missingness, Mapping):
            return _prepare_outcome(study, may_add_terms=study.column not in missingness)
        return _prepare_outcome(study, may_add_terms=missingness is None)

    outcomes = run_for_each_outcome(study_by_outcome, prepare)
    choices_by_topic = (
        *merge_outcome_notes({name: [part.family_choice] for name, part in outcomes.items()}),
        *merge_outcome_notes({name: [part.gaps_choice] for name, part in outcomes.items()}),
        *merge_outcome_notes({name: [part.missingness_choice] for name, part in outcomes.items()}),
    )
    return PreparedStudies(tuple(part.study for part in outcomes.values()), choices_by_topic)


def _prepare_outcome(study: Study, *, may_add_terms: bool) -> _PreparedOutcome:
    """Settle one outcome's missingness model, and put the choices about its model into words."""
    family_notes = [note for note in study.reading_notes if isinstance(note, FamilyNote)]
    family_reason = family_notes[0].reason if family_notes else "it was given"
    # The sentence on the family replaces the study's own note on it.
    other_notes = tuple(note for note in study.reading_notes if not isinstance(note, FamilyNote))
    study = replace(study, reading_notes=other_notes)

    if study.model.gaps == "keep":
        gaps = "Rows with missing covariate values are kept"
    else:
        gaps = "Rows with missing covariate values are not kept"

    added_terms: list[str] = []
    if may_add_terms:
        study, added_terms = _add_proposed_terms(study)
    if added_terms:
        change = f"was extended by {' + '.join(added_terms)}, to fit the data"
    elif may_add_terms and check_missingness_model(study).pvalue >= LACK_OF_FIT_LEVEL:
        change = "fits the data as it is"
    else:
        change = "is as given"

    return _PreparedOutcome(
        study,
        f"The family is {study.model.family}, because {family_reason}. To change it, give family=.",
        f"{gaps}. To change that, give gaps=.",
        f"The missingness model {change}. To change it, give missingness=.",
    )


def _add_proposed_terms(study: Study) -> tuple[Study, list[str]]:
    """Add the terms that the lack-of-fit test proposes, until it passes. Return them too."""
    added_terms: list[str] = []
    for _ in range(_MAX_ROUNDS_OF_TERMS):
        lack_of_fit = check_missingness_model(study)
        if lack_of_fit.pvalue >= LACK_OF_FIT_LEVEL or not lack_of_fit.proposed:
            break
        added_terms += lack_of_fit.proposed
        study = add_proposed_terms(study)
    return study, added_terms


class AutomaticFit(NamedTuple):
    """The draws for a design, and what was chosen on the way to them."""

    source: DesignSource
    has_empirical_prior: bool
    """Whether psi has the empirical prior for every outcome."""
    choices: tuple[Note, ...]
    """The choices about the models, and then that of the prior on psi."""

    def choose_purpose(self, shape: str | None, *, has_test_options: bool) -> Purpose:
        """Return the design's purpose, for a user who states none.

        On real missingness, giving up precision of the estimate gained no power. So a graded
        design also serves the test only under the user's own prior on psi, or if the user gave
        an option that concerns the test's objective.
        """
        widest = choose_widest_purpose(shape)
        if widest == "both" and self.has_empirical_prior and not has_test_options:
            return "estimate"
        return widest


def fit_automatically(prepared: PreparedStudies, options: FitOptions) -> AutomaticFit:
    """Fit under the empirical prior on psi, unless the user states another.

    The fit uses Laplace's approximation, or NUTS if ``psi_from="all"``.
    """
    # These serve only to describe the choice. `fit_for_design` adds the empirical prior itself.
    priors = [
        add_empirical_prior(stated)
        for stated in split_priors_by_outcome(prepared.studies, options.priors)
    ]
    source = fit_for_design(prepared.studies, options, quick=True, empirical_by_default=True)
    sentences = (*prepared.choices, _describe_prior_choice(priors))
    return AutomaticFit(
        source,
        has_empirical_prior=all(map(is_empirical, priors)),
        choices=tuple(Note(sentence, Kind.CHOICE) for sentence in sentences),
    )


def _describe_prior_choice(priors_by_outcome: Sequence[Priors]) -> str:
    """Return the sentence that says which prior psi has."""
    descriptions = [
        "the empirical prior, from studies with real missingness"
        if is_empirical(priors)
        else "as given"
        for priors in priors_by_outcome
    ]
    distinct = " or ".join(dict.fromkeys(descriptions))
    return f"The prior on psi is {distinct}. To change it, give priors=."


def _describe_design_choice(design: Design) -> str:
    """Return the sentences that give the design's shape and purpose, and how to change them."""
    designs_by_outcome = [design.of(outcome) for outcome in design.outcomes]
    served = [view for view in designs_by_outcome if view.problem.importance]
    target = served[0].target if len(served) == 1 else "each outcome"
    purpose = _PURPOSE_IN_WORDS[design.purpose]
    if design.purpose != "test":
        purpose += f" of {target}"
    if design.purpose == "estimate" and is_empirical(design.priors):
        purpose += ", because designs for the test gained no power in studies with real missingness"
    text = (
        f"The design is {design.rule.kind}, for {purpose}. To change it, give purpose= or target=."
    )
    if design.problem.has_several_outcomes and design.request.importance is None:
        text += " The outcomes have equal importance. To change that, give importance=."
    return text
