"""The steps of the commands `check` and `plan`, and those that `budget` shares with them.

The commands themselves are in `commands`. With --auto they take the steps of `auto_plan`.
"""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayes_mnar.aliases import JsonObject
from bayes_mnar.bayes import Posterior
from bayes_mnar.checks.model_checks import StudyCheck, StudyChecks, describe_likely_codes
from bayes_mnar.cli.inputs import (
    Specification,
    drop_unset,
    parse_by_outcome,
    parse_numbers,
    parse_times,
    read_study_file,
)
from bayes_mnar.cli.options import DesignFlags, ModelFlags, PlanFlags, ReadingFlags
from bayes_mnar.cli.output import print_paragraphs, print_to_stderr, reword_notes, suppress_repeats
from bayes_mnar.data.studies import read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.design import robust_design
from bayes_mnar.design.problem import count_affordable_draws
from bayes_mnar.display import Text, format_number
from bayes_mnar.errors import (
    DesignError,
    FileError,
    ModelError,
    format_list,
    warn,
)
from bayes_mnar.fieldwork.draw_contacts import ContactOptions, draw_plan_from_studies
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.fieldwork.sheet import refuse_filled_in_sheet
from bayes_mnar.files import Table, atomic
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.reading import to_study_frame
from bayes_mnar.model.priors import EMPIRICAL, Prior, Priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Note
from bayes_mnar.numerics.workers import resolve_seed
from bayes_mnar.parameter_draws.posteriors import DesignSource
from bayes_mnar.parameter_draws.varying_psi import VaryingPsi
from bayes_mnar.report import write_report
from bayes_mnar.workflows.auto_plan import (
    auto_plan,
    check_request,
    choose_widest_purpose,
)
from bayes_mnar.workflows.planning_fit import MAX_QUICK_DRAWS, FitOptions, fit_for_design

_N_EXAMPLE_VALUES = 4


# The command `check`.


def describe_columns(frame: pd.DataFrame, id: str | None) -> dict[str, JsonObject]:
    """Return each column's kind and counts, with its range and mean or some of its values."""
    descriptions: dict[str, JsonObject] = {}
    for name, column in frame.items():
        counts = {"values": int(column.count()), "empty": int(column.isna().sum())}
        if pd.api.types.is_float_dtype(column):
            statistics = {"min": column.min(), "mean": column.mean(), "max": column.max()}
            descriptions[name] = {"kind": "number", **counts, **statistics}
        else:
            kind = "id" if name == id else "category"
            examples = format_list(column.dropna().unique(), _N_EXAMPLE_VALUES)
            descriptions[name] = {"kind": kind, **counts, "such as": examples}
    return descriptions


def print_file_summary(path: Path, table: Table, columns: Mapping[str, JsonObject]) -> None:
    """Print how the file was read, and a row for each of its `columns`."""
    settings = "\n".join(f"  {name}: {value}" for name, value in table.description.items())
    cells = pd.DataFrame.from_dict(columns, orient="index").astype(object).map(format_number)
    print_paragraphs(Text(f"Read {path.name}\n{settings}"), Text(cells.to_string()))


def list_checks(result: StudyCheck | StudyChecks) -> Sequence[StudyCheck]:
    """Return each outcome's check."""
    return result.checks if isinstance(result, StudyChecks) else (result,)


def summarise_checks(checks: Sequence[StudyCheck]) -> JsonObject:
    """Return the checks' part of the JSON output. Several outcomes each have an entry in it."""
    by_outcome = {
        check.study.model.outcome: {
            "missing": check.study.missing.sum(),
            "terms": check.study.terms.names,
            "lack_of_fit_pvalue": check.fit.pvalue,
            "proposed_terms": check.proposed_terms,
        }
        for check in checks
    }
    study = checks[0].study
    record: JsonObject = {"rows": len(study)}
    if len(checks) > 1:
        record |= {"missing": study.sample.n_contactable, "outcomes": by_outcome}
    else:
        record |= by_outcome[study.model.outcome]
    return record | {"dropped": study.n_dropped}


def merge_reader_warnings(table: Table, study: Study, notes: Sequence[str]) -> tuple[str, ...]:
    """Return the file reader's warnings, and then the `notes` that do not repeat them.

    The reader and the study's checks both warn of a column with a likely missing-value code.
    """
    repeats = [
        note for column, note in describe_likely_codes(study).items() if column in table.coded
    ]
    return (*table.warnings, *suppress_repeats(notes, repeats))


# What the commands `budget` and `plan` share.


@dataclass(frozen=True, eq=False)
class PlanningInputs:
    """A study's file, and the command's flags in the form that the Python calls take."""

    table: Table
    frame: pd.DataFrame
    models: tuple[SelectionModel, ...]
    model_flags: ModelFlags
    responded: str | None
    fit_options: FitOptions
    design_options: dict[str, Any]
    """Keyword arguments of `robust_design`, `required_budget` and `auto_plan` alike."""


def read_planning_inputs(
    path: Path,
    specification: Specification,
    model: ModelFlags,
    design: DesignFlags,
    reading: ReadingFlags,
    *,
    text_columns: Sequence[str | None] = (),
    cost_column: str | None = None,
) -> PlanningInputs:
    """Read the study with the columns that the flags name, and parse the flags of its design."""
    answer_rate: str | float | pd.Series | None = design.answer_rate
    rate_column = None
    if design.answer_rate is not None and is_number(design.answer_rate):
        answer_rate = float(design.answer_rate)
    else:
        rate_column = design.answer_rate
    table = read_study_file(
        path,
        reading,
        specification.models,
        model.id,
        text=[*text_columns, design.responded],
        numeric=[cost_column, rate_column],
    )
    frame = to_study_frame(table)

    priors = _set_psi_prior(specification.priors, design)
    design_options = parse_design_options(design) | drop_unset(
        answer_rate=frame[rate_column] if rate_column else answer_rate,
        cost=None if cost_column is None else frame[cost_column],
    )
    psi_from: Any = design.psi_from  # The fit checks it.
    fit_options = FitOptions(priors, psi_from, design.psi_varies, resolve_seed(design.seed))
    return PlanningInputs(
        table, frame, specification.models, model, design.responded, fit_options, design_options
    )


def parse_design_options(design: DesignFlags) -> dict[str, Any]:
    """Return those flags of a design that need no data, as keyword arguments."""
    return drop_unset(
        shape=design.shape,
        purpose=design.purpose,
        target=design.target,
        algorithm=design.algorithm,
        covariates=design.restrict or None,
        alpha=design.alpha,
        times=parse_times(design.times),
        **_parse_waves_and_importance(design),
    )


def _set_psi_prior(priors: Priors, design: DesignFlags) -> Priors:
    """Return a model file's priors, with that of psi replaced by any that the flags state."""
    if design.empirical_prior and design.psi_prior is not None:
        raise ModelError("Give one prior on psi: --psi-prior or --empirical-prior.")
    if design.empirical_prior:
        return {**priors, "psi": EMPIRICAL}
    if design.psi_prior is not None:
        mean, sd = design.psi_prior
        return {**priors, "psi": Prior("Normal", mu=mean, sigma=sd)}
    return dict(priors)


def _parse_waves_and_importance(design: DesignFlags) -> dict[str, Any]:
    """Return the flags of the waves, and --importance, as keyword arguments where given."""
    waves = _parse_waves(design.waves) if design.waves else design.waves
    importance = _parse_importance(design.importance) if design.importance else design.importance
    return drop_unset(
        waves=waves, spending=design.spending, stop_for=design.stop_for, importance=importance
    )


def _parse_waves(text: str) -> float | list[float]:
    """Read one number as the number of waves, and several as their sizes."""
    numbers = parse_numbers(text.split(","), flag="waves", example="50,50,100")
    if len(numbers) > 1:
        return numbers
    return int(numbers[0]) if numbers[0].is_integer() else numbers[0]


def _parse_importance(text: str) -> str | dict[str, float]:
    """Read the name of the primary outcome, or a weight for each outcome."""
    by_outcome = parse_by_outcome(text)
    if isinstance(by_outcome, str):
        return by_outcome
    texts = list(by_outcome.values())
    weights = parse_numbers(texts, flag="importance", example="cost=2,visits=1")
    return dict(zip(by_outcome, weights, strict=True))


class FittedStudies(NamedTuple):
    """Each outcome's study, the draws for a design, and what --auto chose."""

    studies: tuple[Study, ...]
    source: DesignSource
    design_defaults: Mapping[str, str]
    """The design's shape and purpose, for a user who states none. Empty without --auto."""
    choices: tuple[Note, ...]


def fit_as_stated(inputs: PlanningInputs) -> FittedStudies:
    """Fit the models as the user stated them. Only a large study gets the quick fit."""
    studies = read_studies(
        inputs.models,
        inputs.frame,
        drop_incomplete=inputs.model_flags.drop_incomplete,
        with_ids=True,
        id=inputs.model_flags.id,
        responded=inputs.responded,
    )
    sample = studies[0].sample
    contactable = "nonrespondents" if inputs.responded else "with a missing outcome"
    print_to_stderr(f"Read {len(sample):,} rows, {sample.n_contactable:,} {contactable}. Fitting.")
    is_large = count_affordable_draws(len(sample)) <= MAX_QUICK_DRAWS
    if is_large and inputs.fit_options.psi_from != "all":
        print_to_stderr(
            "The study is large, so the fit is the Laplace approximation, with fewer draws."
        )
    source = fit_for_design(studies, inputs.fit_options, quick=is_large, empirical_by_default=False)
    return FittedStudies(studies, source, design_defaults={}, choices=())


# The command `plan`.


def check_plan_flags(flags: PlanFlags, design: DesignFlags) -> dict[str, Any]:
    """Refuse a faulty budget or design before any slow step.

    Return the keyword arguments that `plan` adds to `PlanningInputs.design_options`.
    """
    budget_options = drop_unset(
        c1=flags.c1,
        n_recover=flags.n_recover,
        money=flags.money,
        floor=flags.floor,
        se_tolerance=flags.se_tolerance,
    )
    request_options = {
        **budget_options,
        **_parse_waves_and_importance(design),
        "cost": flags.cost,
        "target": design.target,
    }
    # These are the user's texts, which `check_request` checks.
    purpose: Any = design.purpose or None
    shape: Any = design.shape or None
    if design.auto:
        purpose = purpose or choose_widest_purpose(shape)
        shape = shape or "graded"
    check_request(request_options, purpose, shape, design.restrict or None)
    return budget_options | drop_unset(criterion=flags.criterion)


def choose_plan_files(flags: PlanFlags, outcomes: Sequence[str]) -> dict[str, Path]:
    """Return the paths of the "plan", the "contacts" and any "report", if they may be written."""
    files = {"plan": flags.out / "plan.json", "contacts": flags.out / "contacts.csv"}
    if flags.report:
        files["report"] = flags.out / "report.html"
    if flags.out.exists() and not flags.out.is_dir():
        raise FileError(f"--out {flags.out} is a file. Give a folder.")
    refuse_filled_in_sheet(files["contacts"], outcomes)
    for path in files.values():
        atomic.refuse_existing(path, overwrite=flags.overwrite)
    return files


def make_plan(
    inputs: PlanningInputs, flags: PlanFlags, plan_options: Mapping[str, Any], *, auto: bool
) -> Plan:
    """Fit the models, find the design and draw the contacts, with `auto_plan` or as stated.

    `plan_options` is the result of `check_plan_flags`.
    """
    design_options = {**inputs.design_options, **plan_options}
    fit_options = inputs.fit_options
    copied_columns = flags.column or []
    if auto:
        print_to_stderr(f"Read {len(inputs.frame):,} rows. Fitting, and searching for the design.")
        plan = auto_plan(
            inputs.frame,
            inputs.models,
            id=inputs.model_flags.id,
            missingness=inputs.model_flags.missingness,
            drop_incomplete=inputs.model_flags.drop_incomplete,
            responded=inputs.responded,
            columns=copied_columns,
            unreachable=flags.unreachable,
            whole_clusters=flags.whole_clusters,
            paradata=list_paradata(flags),
            rates=_parse_rates(flags.rate),
            **fit_options._asdict(),
            **design_options,
        )
    elif flags.paradata or flags.rate or "times" in design_options:
        raise DesignError("--paradata and --rate need --auto, and --times needs Surv(time, event).")
    else:
        fitted = fit_as_stated(inputs)
        print_to_stderr("Searching for the design.")
        design = robust_design(fitted.source, **design_options)
        request = replace(design.request, whole_clusters=flags.whole_clusters)
        contact_options = ContactOptions(fit_options.seed, copied_columns, flags.unreachable)
        plan = draw_plan_from_studies(
            design, request, fitted.studies, inputs.frame, contact_options
        )
    return replace(plan, notes=merge_reader_warnings(inputs.table, plan.study, plan.notes))


def list_paradata(flags: PlanFlags) -> list[str]:
    """Return the columns of --paradata, each entry of which may list several with commas."""
    return [name.strip() for entry in flags.paradata or () for name in entry.split(",")]


def _parse_rates(entries: Sequence[str] | None) -> dict[str, dict[str, float]] | None:
    """Read entries COLUMN:VALUE=RATE as the argument ``rates``."""
    rates: dict[str, dict[str, float]] = {}
    for entry in entries or ():
        stratum, _, rate = entry.rpartition("=")
        column, _, value = stratum.partition(":")
        if not (value and is_number(rate.strip())):
            raise DesignError(f"--rate {entry!r} cannot be read. Write --rate reason:refused=0.5.")
        rates.setdefault(column.strip(), {})[value] = float(rate)
    return rates or None


def save_plan_files(plan: Plan, files: Mapping[str, Path], flags: PlanFlags) -> None:
    """Write the plan, its contacts and any report, and warn of reports from an earlier plan."""
    plan.save(files["plan"], overwrite=flags.overwrite)
    plan.save_contacts(files["contacts"], overwrite=flags.overwrite)
    for report in (flags.out / "report.html", flags.out / "test_report.html"):
        if report.exists() and report not in files.values():
            warn(f"{report} belongs to an earlier plan, and was left as it is.")
    if flags.report:
        print_to_stderr("Writing the report.")
        posterior = _get_posterior(plan)
        reworded = replace(plan, notes=reword_notes(plan.notes))
        write_report(reworded, files["report"], posterior=posterior, overwrite=flags.overwrite)


def _get_posterior(plan: Plan) -> Posterior | None:
    """Return the posterior of the design's first outcome, from beneath any psi that varies."""
    if plan.design is None:
        return None
    source = plan.design.of(plan.design.outcomes[0]).source
    if isinstance(source, VaryingPsi):
        source = source.source
    return source if isinstance(source, Posterior) else None


def summarise_plan(plan: Plan, files: Mapping[str, Path]) -> JsonObject:
    """Return the JSON output of `plan`."""
    study = plan.study
    return {
        "rows": len(study),
        "missing": study.sample.n_contactable,
        "dropped": study.n_dropped,
        "n_recover": plan.n_recover,
        "region": plan.recovery.to_dict(),
        "c2": plan.c2,
        "seed": plan.seed,
        "model": plan.model.to_dict(),
        "choices": plan.choices,
        **plan.expected,
        "files": files,
        "notes": plan.notes,
    }


def describe_next_steps(plan: Plan, files: Mapping[str, Path], outcomes: Sequence[str]) -> Text:
    """Say which files were written, and which commands to run once the answers are in."""
    arguments = shlex.join([str(files["plan"]), str(files["contacts"])])
    noun = "columns" if len(outcomes) > 1 else "column"
    lines = [
        f"Wrote {', '.join(map(str, files.values()))}.",
        f"Fill in the {noun} {format_list(outcomes)} of the contacts, then run:",
        f"  bayes-mnar test {arguments}",
        f"  bayes-mnar estimate {arguments}",
    ]
    if plan.waves[0].totals_ahead:
        lines.append(f"  bayes-mnar next {arguments}")
    return Text("\n".join(lines))
