"""The work of the commands before the follow-up: `check`, `budget` and `plan`."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mnar.bayes.fitting import priors_of
from bayes_mnar.checks import model_checks as guards
from bayes_mnar.cli.inputs import by_outcome, read, stated, study_models
from bayes_mnar.cli.options import DesignFlags, ModelFlags, PlanFlags, Reading
from bayes_mnar.cli.output import emit, say, show, tell, without_repeats
from bayes_mnar.data.residuals import better_family_note
from bayes_mnar.data.studies import read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.design import robust_design
from bayes_mnar.design.designer import search_for
from bayes_mnar.design.problem import affordable_draws
from bayes_mnar.design.request import Request
from bayes_mnar.display import Text, format_number
from bayes_mnar.errors import (
    DesignError,
    FileError,
    ModelError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.fieldwork.draw_contacts import drawn_plan
from bayes_mnar.fieldwork.sheet import refuse_filled_in
from bayes_mnar.files import Table, atomic
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.reading import frame_of
from bayes_mnar.model.priors import EMPIRICAL, Prior, Priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.workers import resolve_seed
from bayes_mnar.report import write_report
from bayes_mnar.report.writing import is_report
from bayes_mnar.workflows import auto_plan as automatic
from bayes_mnar.workflows.required_budget import required_budget

Models = tuple[SelectionModel, ...]


def run_check(
    data: Path, flags: ModelFlags, reading: Reading, responded: str | None, json: bool
) -> None:
    """The command `check`."""
    chosen = study_models(flags)[0]
    table = read(data, reading, chosen, flags.id, [responded])
    frame = frame_of(table)
    columns = {name: _described(column, is_id=name == flags.id) for name, column in frame.items()}
    if not json:
        how = "\n".join(f"  {key}: {value}" for key, value in table.description.items())
        shown = pd.DataFrame.from_dict(columns, orient="index").astype(object).map(format_number)
        say(Text(f"Read {data.name}\n{how}"), Text(shown.to_string()))
    result = guards.check(
        chosen, frame, id=flags.id, drop_incomplete=flags.drop_incomplete, responded=responded
    )
    checks = result.checks if isinstance(result, guards.StudyChecks) else (result,)
    study = checks[0].study
    result = replace(result, notes=_after_the_reader(table, study, result.notes))
    if not json:
        show(result)
        return
    found = {
        each.study.model.outcome: {
            "missing": each.study.missing.sum(),
            "terms": each.study.terms.names,
            "lack_of_fit_pvalue": each.fit.pvalue,
            "proposed_terms": each.proposed_terms,
        }
        for each in checks
    }
    record: dict[str, Any] = {"file": table.description, "columns": columns, "rows": len(study)}
    several = {"missing": study.sample.n_contactable, "outcomes": found}
    record |= several if checks[1:] else found[study.model.outcome]
    emit(record | {"dropped": study.dropped, "notes": result.notes})


def _after_the_reader(table: Table, study: Study, notes: Sequence[str]) -> tuple[str, ...]:
    """The reader's warnings, and then the notes that do not say the same of missing codes."""
    repeats = [note for name, note in guards.code_notes(study).items() if name in table.coded]
    return (*table.warnings, *without_repeats(notes, repeats))


def _described(column: pd.Series, is_id: bool) -> dict[str, Any]:
    counts = {"values": int(column.count()), "empty": int(column.isna().sum())}
    if pd.api.types.is_float_dtype(column):
        metrics = {"min": column.min(), "mean": column.mean(), "max": column.max()}
        return {"kind": "number", **counts, **metrics}
    examples = format_list(column.dropna().unique(), 4)
    return {"kind": "id" if is_id else "category", **counts, "such as": examples}


def _of_waves(design: DesignFlags) -> dict[str, Any]:
    """The waves and the outcomes' importance, as the Python calls take them."""

    def numbers(flag: str, texts: Sequence[str], example: str) -> list[float]:
        if not all(is_number(text.strip()) for text in texts):
            raise DesignError(f"--{flag} takes numbers, as in --{flag} {example}.")
        return list(map(float, texts))

    waves: Any = design.waves and numbers("waves", design.waves.split(","), "50,50,100")
    if waves and len(waves) == 1:
        waves = int(waves[0]) if waves[0].is_integer() else waves[0]
    importance: Any = design.importance and by_outcome(design.importance)
    if isinstance(importance, dict):
        weights = numbers("importance", list(importance.values()), "cost=2,visits=1")
        importance = dict(zip(importance, weights, strict=True))
    return stated(waves=waves, spending=design.spending, importance=importance)


def _inputs(
    data: Path,
    models: Models,
    stored: Priors,
    flags: ModelFlags,
    design: DesignFlags,
    reading: Reading,
    columns: Sequence[str | None] = (),
    cost: str | None = None,
) -> tuple[Table, pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """The study's table and frame, and the arguments of its fit and of its design."""
    rate = design.answer_rate
    by_unit = rate if rate is not None and not is_number(rate) else None
    table = read(
        data, reading, models, flags.id, [*columns, design.responded], numeric=[cost, by_unit]
    )
    frame, priors = frame_of(table), dict(stored)
    if design.empirical_prior and design.psi_prior is not None:
        raise ModelError("Give one prior on psi: --psi-prior or --empirical-prior.")
    if design.empirical_prior:
        priors["psi"] = EMPIRICAL
    elif design.psi_prior is not None:
        priors["psi"] = Prior("Normal", mu=design.psi_prior[0], sigma=design.psi_prior[1])
    of_fit = {"priors": priors, "psi_from": design.psi_from, "psi_varies": design.psi_varies}
    of_design = stated(
        shape=design.shape,
        purpose=design.purpose,
        target=design.target,
        answer_rate=frame[by_unit] if by_unit else rate and float(rate),
        cost=None if cost is None else frame[cost],
        algorithm=design.algorithm,
        covariates=design.restrict or None,
        alpha=design.alpha,
        **_of_waves(design),
    )
    return table, frame, of_fit | {"seed": resolve_seed(design.seed)}, of_design


def _fitted(
    models: Models,
    frame: pd.DataFrame,
    flags: ModelFlags,
    responded: str | None,
    of_fit: dict[str, Any],
) -> tuple[tuple[Study, ...], Any]:
    """The studies and their draws without `--auto`, where only a large study gets the quick fit."""
    studies = read_studies(
        models,
        frame,
        drop_incomplete=flags.drop_incomplete,
        named=True,
        id=flags.id,
        responded=responded,
    )
    sample, who = studies[0].sample, "non-respondents" if responded else "with a missing outcome"
    tell(f"Read {len(sample):,} rows, {sample.n_contactable:,} {who}. Fitting.")
    quick = affordable_draws(len(sample)) <= automatic.DRAWS
    if quick and of_fit["psi_from"] != "all":
        tell("The study is large, so the fit is the Laplace approximation, with fewer draws.")
    return studies, automatic.fitted_for_a_design(studies, quick=quick, **of_fit)


def run_budget(
    data: Path,
    flags: ModelFlags,
    design: DesignFlags,
    reading: Reading,
    power: float | None,
    margin: float | None,
    effect: dict[str, float | None],
    replicates: int | None,
    report: Path | None,
    json: bool,
) -> None:
    """The command `budget`."""
    if report:
        atomic.refuse_existing(report, overwrite=is_report(report))
    (models, stored), choices = study_models(flags, auto=design.auto), list[str]()
    table, frame, of_fit, options = _inputs(data, models, stored, flags, design, reading=reading)
    if design.auto:
        studies, choices = automatic.prepared(
            models,
            frame,
            flags.id,
            flags.missingness,
            drop_incomplete=flags.drop_incomplete,
            responded=design.responded,
        )
        tell(f"Read {len(studies[0]):,} rows. Fitting.")
        priors = list(map(automatic.with_prior_on_psi, priors_of(studies, of_fit["priors"])))
        choices.append(automatic.prior_choice(priors))
        source = automatic.fitted_for_a_design(studies, auto=True, **of_fit)
        purpose = automatic.purpose_for(design.shape, priors, design.algorithm == 2 or None)
        purpose = purpose if effect["effect"] is None else "estimate"
        options = {"shape": "graded", "purpose": purpose} | options
    else:
        studies, source = _fitted(models, frame, flags, design.responded, of_fit)
    options |= {"margin": margin, "replicates": replicates, "seed": of_fit["seed"], **effect}
    by_name = {study.model.outcome: study for study in studies}
    advice = merge_outcome_notes(
        run_for_each_outcome(by_name, lambda n: [*filter(None, [better_family_note(by_name[n])])])
    )
    found = required_budget(source, power, **options)
    noted = (Note(text, Kind.CHOICE) for text in choices)
    found = replace(found, notes=(*table.warnings, *found.notes, *advice, *noted))
    if report:
        tell(f"Wrote {write_report(found, report, overwrite=is_report(report))}")
    if not json:
        show(found)
        return
    record = {
        name: getattr(found, name)
        for name in ("n_recover", "reachable", "most_power", "effect", "notes")
    }
    emit(record | {"table": found.table.to_dict("index"), "seed": of_fit["seed"], "report": report})


def run_plan(
    data: Path,
    model: ModelFlags,
    flags: PlanFlags,
    wanted: DesignFlags,
    reading: Reading,
    json: bool,
) -> None:
    """The command `plan`."""
    models, stored = study_models(model, auto=wanted.auto)
    asked = stated(c1=flags.c1, n_recover=flags.n_recover, money=flags.money, floor=flags.floor)
    asked |= stated(se_tolerance=flags.se_tolerance) | _of_waves(wanted)
    # Whatever can be refused is refused before the slow steps.
    purpose = wanted.purpose or (automatic.widest_purpose(wanted.shape) if wanted.auto else None)
    request = Request.of(None, cost=flags.cost, purpose=purpose, target=wanted.target, **asked)
    shape: Any = wanted.shape or ("graded" if wanted.auto else None)
    search_for(request, shape, wanted.restrict or None)
    files, shown = (
        _free_paths(flags, outcomes := [own.outcome for own in models]),
        flags.column or [],
    )
    columns = [*shown, flags.unreachable]
    table, frame, of_fit, options = _inputs(
        data, models, stored, model, wanted, reading=reading, columns=columns, cost=flags.cost
    )
    options |= asked | stated(criterion=flags.criterion)
    if wanted.auto:
        tell(f"Read {len(frame):,} rows. Fitting, and searching for the design.")
        plan = automatic.auto_plan(
            frame,
            models,
            id=model.id,
            missingness=model.missingness,
            columns=shown,
            unreachable=flags.unreachable,
            drop_incomplete=model.drop_incomplete,
            responded=wanted.responded,
            whole_clusters=flags.whole_clusters,
            **of_fit,
            **options,
        )
    else:
        studies, source = _fitted(models, frame, model, wanted.responded, of_fit)
        tell("Searching for the design.")
        design = robust_design(source, **options)
        seed, request = of_fit["seed"], replace(design.request, whole_clusters=flags.whole_clusters)
        plan = drawn_plan(
            design, request, studies, frame, seed, columns=shown, unreachable=flags.unreachable
        )
    study = plan.study
    plan = replace(plan, notes=_after_the_reader(table, study, plan.notes))
    plan.save(files["plan"], overwrite=flags.overwrite)
    plan.save_contacts(files["contacts"], overwrite=flags.overwrite)
    for old in (flags.out / "report.html", flags.out / "test_report.html"):
        if old.exists() and old not in files.values():
            warn(f"{old} belongs to an earlier plan, and was left as it is.")
    if flags.report:
        tell("Writing the report.")
        source = plan.design.of(plan.design.outcomes[0]).source if plan.design else None
        posterior: Any = getattr(source, "source", source)  # The one beneath a psi that varies.
        write_report(plan, files["report"], posterior=posterior, overwrite=flags.overwrite)
    if json:
        counts = {"rows": len(study), "missing": study.sample.n_contactable}
        counts["dropped"] = study.dropped
        record: dict[str, Any] = {
            "n_recover": plan.n_recover,
            "region": plan.recovery.to_dict(),
            "c2": plan.c2,
            "seed": plan.seed,
        }
        record |= {"model": study.model.to_dict(), "choices": plan.choices}
        emit(counts | record | plan.expected | {"files": files, "notes": plan.notes})
        return
    show(plan)
    both = shlex.join([str(files["plan"]), str(files["contacts"])])
    say(
        Text(
            f"Wrote {', '.join(map(str, files.values()))}.\n"
            f"Fill in the column{'s' * (len(outcomes) > 1)} {format_list(outcomes)} of the contacts, "
            "then run:\n"
            f"  bayes-mnar test {both}\n  bayes-mnar estimate {both}"
            + f"\n  bayes-mnar next {both}"
            * bool(plan.waves[0].ahead)
        )
    )


def _free_paths(flags: PlanFlags, outcomes: Sequence[str]) -> dict[str, Path]:
    out = flags.out
    files = {"plan": out / "plan.json", "contacts": out / "contacts.csv"}
    files |= {"report": out / "report.html"} if flags.report else {}
    if out.exists() and not out.is_dir():
        raise FileError(f"--out {out} is a file. Give a folder.")
    refuse_filled_in(files["contacts"], outcomes)
    for path in files.values():
        atomic.refuse_existing(path, overwrite=flags.overwrite)
    return files
