"""The steps of the command `budget`, for a study's file or for its summary figures alone."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from bayes_mnar.aliases import JsonObject
from bayes_mnar.bayes.survival import SurvivalPosterior, approximate_survival
from bayes_mnar.cli.before_follow_up import (
    FittedStudies,
    PlanningInputs,
    fit_as_stated,
    parse_design_options,
    read_planning_inputs,
)
from bayes_mnar.cli.inputs import build_models, drop_unset
from bayes_mnar.cli.options import DesignFlags, ModelFlags, ReadingFlags, SummaryFlags
from bayes_mnar.cli.output import print_to_stderr
from bayes_mnar.data.cohort import read_cohort
from bayes_mnar.data.residuals import warn_of_better_family
from bayes_mnar.data.study import Study
from bayes_mnar.design.request import read_wave_shares
from bayes_mnar.errors import DesignError, merge_outcome_notes, run_for_each_outcome
from bayes_mnar.files.numerals import is_number
from bayes_mnar.notes import Note
from bayes_mnar.parameter_draws.scenario import Scenario
from bayes_mnar.workflows.auto_plan import fit_automatically, prepare_studies
from bayes_mnar.workflows.budget_result import RequiredBudget
from bayes_mnar.workflows.required_budget import required_budget
from bayes_mnar.workflows.stopping_rule import choose_stopping_rule
from bayes_mnar.workflows.tracing_budget import TracingBudget
from bayes_mnar.workflows.tracing_plan import refuse_options

_FLAGS_OF_A_FIT = ("auto", "psi_prior", "empirical_prior", "psi_from", "psi_varies", "responded")
_PLACEHOLDER_SIZE = 1000
"""A scenario needs a size, although with --sample-cost another is chosen."""


class BudgetFlags(NamedTuple):
    """The command's flags, but for its aims."""

    summary: SummaryFlags
    model: ModelFlags
    design: DesignFlags
    reading: ReadingFlags
    cost: str | None


def find_budget_from_summary(
    flags: BudgetFlags, aims: Mapping[str, Any]
) -> RequiredBudget | TracingBudget:
    """Build a scenario from the summary figures, and call `required_budget` with the `aims`."""
    figures = drop_unset(**asdict(flags.summary))
    if "sample_cost" in aims:
        figures.setdefault("n", _PLACEHOLDER_SIZE)
    if "n" not in figures or "response_rate" not in figures:
        raise DesignError(
            "Give the study's file, or else its figures: --n, --response-rate, and --prevalence "
            "or --sd."
        )
    need_data = [
        *_list_given_flags(flags.model),
        *_list_given_flags(flags.reading),
        *_list_given_flags(flags.design, among=_FLAGS_OF_A_FIT),
    ]
    if need_data:
        raise DesignError(
            f"Without a study's file there is no use for {', '.join(need_data)}. Leave that out. "
            "How far nonrespondents differ is given by --difference."
        )
    options = parse_design_options(flags.design) | drop_unset(
        answer_rate=_parse_number("answer-rate", flags.design.answer_rate),
        cost=_parse_number("cost", flags.cost),
    )
    if _is_for_margin_alone(aims) and options.get("purpose") != "test":
        options.setdefault("stop_for", "precision")
    study = Scenario.from_summary(**figures)
    return required_budget(study, **options, **aims, seed=flags.design.seed)


def _is_for_margin_alone(aims: Mapping[str, Any]) -> bool:
    return "margin" in aims and not {"power", "odds_ratio", "effect", "hazard_ratio"} & set(aims)


def _list_given_flags(
    group: SummaryFlags | ModelFlags | ReadingFlags | DesignFlags, among: Sequence[str] = ()
) -> list[str]:
    """Return the flags of a group that differ from their defaults, or those `among` some names."""
    names = [field.name for field in fields(group) if field.name in among or not among]
    defaults = type(group)()
    given = [name for name in names if getattr(group, name) not in (getattr(defaults, name), [])]
    return [f"--{name.replace('_', '-')}" for name in given]


def _parse_number(flag: str, text: str | None) -> float | None:
    if text is not None and not is_number(text):
        raise DesignError(f"Without a study's file, --{flag} is one number, and not {text!r}.")
    return None if text is None else float(text)


def find_budget_from_file(
    path: Path, flags: BudgetFlags, aims: Mapping[str, Any]
) -> RequiredBudget | TracingBudget:
    """Read the study, and find its budget."""
    figures = _list_given_flags(flags.summary)
    if "sample_cost" in aims:
        figures.append("--sample-cost")
    if figures:
        raise DesignError(
            f"{', '.join(figures)}: that is for a study that has no data yet. Leave out either it "
            "or the file."
        )
    cost_column = flags.cost
    if flags.cost is not None and is_number(flags.cost):
        aims = {**aims, "cost": float(flags.cost)}
        cost_column = None
    specification = build_models(flags.model, auto=flags.design.auto)
    inputs = read_planning_inputs(
        path, specification, flags.model, flags.design, flags.reading, cost_column=cost_column
    )
    return _fit_and_find_budget(inputs, flags.design, aims)


def _fit_and_find_budget(
    inputs: PlanningInputs, design: DesignFlags, aims: Mapping[str, Any]
) -> RequiredBudget | TracingBudget:
    """Fit the models, and call `required_budget` with the `aims` among its arguments."""
    options = {**inputs.design_options, **aims, "seed": inputs.fit_options.seed}
    is_tracing = inputs.models[0].survival is not None
    stopping_choices: tuple[Note, ...] = ()
    if (design.auto or is_tracing) and _is_for_margin_alone(aims):
        wave_shares = read_wave_shares(options.get("waves")) or (1.0,)
        options["stop_for"], stopping_choices = choose_stopping_rule(
            options.get("stop_for"), options.get("purpose", "estimate"), wave_shares
        )
    if is_tracing:
        budget = required_budget(_fit_cohort(inputs), **options)
        return replace(budget, notes=(*inputs.table.warnings, *budget.notes, *stopping_choices))
    if design.auto:
        fitted = _fit_as_auto_plan(inputs, design, aims.get("effect"))
    else:
        fitted = fit_as_stated(inputs)
    family_notes = _suggest_families(fitted.studies)
    budget = required_budget(fitted.source, **{**fitted.design_defaults, **options})
    notes = (*inputs.table.warnings, *budget.notes, *family_notes, *fitted.choices)
    return replace(budget, notes=(*notes, *stopping_choices))


def _fit_as_auto_plan(
    inputs: PlanningInputs, design: DesignFlags, effect: float | None
) -> FittedStudies:
    """Choose and fit the models as `auto_plan` does, and choose the design that it would make.

    The budget for a treatment `effect` is that of a design for the estimate.
    """
    flags = inputs.model_flags
    prepared = prepare_studies(
        inputs.models,
        inputs.frame,
        flags.id,
        flags.missingness,
        drop_incomplete=flags.drop_incomplete,
        responded=inputs.responded,
    )
    print_to_stderr(f"Read {len(prepared.studies[0]):,} rows. Fitting.")
    fit = fit_automatically(prepared, inputs.fit_options)
    if effect is None:
        purpose = fit.choose_purpose(design.shape, has_test_options=design.algorithm == 2)
    else:
        purpose = "estimate"
    defaults = {"shape": "graded", "purpose": purpose}
    return FittedStudies(prepared.studies, fit.source, defaults, fit.choices)


def _fit_cohort(inputs: PlanningInputs) -> SurvivalPosterior:
    """Fit a tracing study's survival model, as `auto_plan` does."""
    options = inputs.fit_options
    refuse_options(
        {
            "responded": inputs.responded is not None,
            "psi_varies": options.psi_varies is not None,
            "psi_from": options.psi_from != "follow-up",
        }
    )
    drop_incomplete = inputs.model_flags.drop_incomplete
    study, _ = read_cohort(inputs.models[0], inputs.frame, drop_incomplete=drop_incomplete)
    return approximate_survival(study, options.priors, options.seed)


def _suggest_families(studies: Sequence[Study]) -> tuple[Note, ...]:
    """Return a note for each outcome that another family would suit better."""
    study_by_outcome = {study.model.outcome: study for study in studies}

    def suggest_family(outcome: str) -> list[str]:
        note = warn_of_better_family(study_by_outcome[outcome])
        return [note] if note else []

    return merge_outcome_notes(run_for_each_outcome(study_by_outcome, suggest_family))


def summarise_precision(budget: RequiredBudget | TracingBudget) -> JsonObject:
    """Return the JSON output on the money, the margin to expect and the study's two phases."""
    record: JsonObject = {"money": budget.money}
    if isinstance(budget, TracingBudget) or budget.design is None:
        return record
    record |= {"n": budget.n, "paragraph": str(budget.paragraph())}
    if budget.design.request.serves_estimate:
        record["margin_range"] = budget.design.margin_range().to_dict("index")
    if budget.comparison is not None:
        record["comparison"] = budget.comparison.to_dict("index")
    return record
