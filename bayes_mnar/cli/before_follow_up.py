"""The work of the commands before the follow-up: `check`, `budget` and `plan`."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mnar.bayes import Posterior, fit_study
from bayes_mnar.checks import guards
from bayes_mnar.cli.inputs import model_file, read, stated
from bayes_mnar.cli.options import DesignFlags, ModelFlags, PlanFlags, Reading
from bayes_mnar.cli.output import emit, say, show, tell, without_repeats
from bayes_mnar.data.study import Study, read_study
from bayes_mnar.design import robust_design
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.problem import affordable_draws
from bayes_mnar.design.purpose import CUBOID, Purpose
from bayes_mnar.display import Text, number
from bayes_mnar.errors import FileError, listing, warn
from bayes_mnar.fieldwork.drawing import drawn_plan
from bayes_mnar.fieldwork.plan import refuse_filled_in
from bayes_mnar.files import Table, atomic
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.reading import frame_of
from bayes_mnar.inference.residuals import better_family_note
from bayes_mnar.model.priors import Prior
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.workers import resolve_seed
from bayes_mnar.planning import automatic
from bayes_mnar.planning.required_budget import required_budget
from bayes_mnar.report import write_report
from bayes_mnar.sources.model_file import ModelFile
from bayes_mnar.sources.varying import varying_psi


def run_check(data: Path, flags: ModelFlags, reading: Reading, json: bool) -> None:
    """The command `check`."""
    chosen = model_file(flags).model
    table = read(data, reading, chosen, flags.id)
    frame = frame_of(table)
    columns = {name: _described(column, name == flags.id) for name, column in frame.items()}
    if not json:
        how = "\n".join(f"  {key}: {value}" for key, value in table.description.items())
        shown = pd.DataFrame.from_dict(columns, orient="index").astype(object).map(number)
        say(Text(f"Read {data.name}\n{how}"), Text(shown.to_string()))
    result = guards.check(chosen, frame, id=flags.id, drop_incomplete=flags.drop_incomplete)
    result = replace(result, notes=_after_the_reader(table, result.study, result.notes))
    if not json:
        show(result)
        return
    study = result.study
    emit(
        {
            "file": table.description,
            "columns": columns,
            "rows": len(study),
            "missing": study.missing.sum(),
            "dropped": study.dropped,
            "terms": study.terms.names,
            "lack_of_fit_pvalue": result.fit.pvalue,
            "proposed_terms": result.proposed_terms,
            "notes": result.notes,
        }
    )


def _after_the_reader(table: Table, study: Study, notes: Sequence[str]) -> tuple[str, ...]:
    """The reader's warnings, and then the notes that do not say the same of missing codes."""
    repeats = [note for name, note in guards.code_notes(study).items() if name in table.coded]
    return (*table.warnings, *without_repeats(notes, repeats))


def _described(column: pd.Series, is_id: bool) -> dict[str, Any]:
    counts = {"values": int(column.count()), "empty": int(column.isna().sum())}
    if pd.api.types.is_float_dtype(column):
        metrics = {"min": column.min(), "mean": column.mean(), "max": column.max()}
        return {"kind": "number", **counts, **metrics}
    examples = listing(column.dropna().unique(), 4)
    return {"kind": "id" if is_id else "category", **counts, "such as": examples}


@dataclass(frozen=True)
class _Fit:
    """A study that was read and fitted, with the arguments that its design and its budget share."""

    frame: pd.DataFrame
    posterior: Posterior
    source: Any
    options: dict[str, Any]
    table: Table
    choices: list[str]


def _fit(
    data: Path,
    given: ModelFile,
    flags: ModelFlags,
    design: DesignFlags,
    reading: Reading,
    columns: Sequence[str | None] = (),
    cost: str | None = None,
) -> _Fit:
    rate, seed = design.answer_rate, resolve_seed(design.seed)
    by_unit = rate if rate is not None and not is_number(rate) else None
    table = read(data, reading, given.model, flags.id, columns, [cost, by_unit])
    frame, priors = frame_of(table), dict(given.priors)
    if design.psi_prior is not None:
        priors["psi"] = Prior("Normal", mu=design.psi_prior[0], sigma=design.psi_prior[1])
    if design.auto:
        mend = flags.missingness is None
        study, choices = automatic.prepared(
            given.model, frame, flags.id, mend, flags.drop_incomplete
        )
    else:
        study, choices = (
            read_study(given.model, frame, flags.drop_incomplete, named=True, id=flags.id),
            [],
        )
    tell(f"Read {len(study):,} rows, {study.missing.sum():,} with a missing outcome. Fitting.")
    few = design.auto or affordable_draws(len(study)) <= automatic.DRAWS
    draws = automatic.sampling_for_a_design(study) if few and design.psi_from != "all" else {}
    posterior = fit_study(study, priors=priors, psi_from=design.psi_from, seed=seed, **draws)
    source: Any = posterior
    if design.psi_varies is not None:
        source = varying_psi(posterior, design.psi_varies, seed=seed)
    options = stated(
        shape=design.shape or (automatic.SHAPE if design.auto else None),
        target=design.target,
        answer_rate=frame[by_unit] if by_unit else rate and float(rate),
        algorithm=design.algorithm,
        covariates=design.restrict or None,
        alpha=design.alpha,
    )
    return _Fit(frame, posterior, source, options, table, choices)


def _purpose(design: DesignFlags) -> str | None:
    """The purpose that was given, or the one that `--auto` implies."""
    return design.purpose or (automatic.PURPOSE if design.auto and design.shape != CUBOID else None)


def run_budget(
    data: Path,
    flags: ModelFlags,
    design: DesignFlags,
    reading: Reading,
    power: float | None,
    margin: float | None,
    replicates: int | None,
    json: bool,
) -> None:
    """The command `budget`."""
    fit = _fit(data, model_file(flags, design.auto), flags, design, reading)
    aims = stated(power=power, margin=margin, purpose=_purpose(design), replicates=replicates)
    advice = filter(None, [better_family_note(fit.posterior.study)])
    found = required_budget(fit.source, seed=fit.posterior.seed, **aims, **fit.options)
    choices = (Note(text, Kind.CHOICE) for text in fit.choices)
    found = replace(found, notes=(*fit.table.warnings, *found.notes, *advice, *choices))
    if not json:
        show(found)
        return
    record = {
        name: getattr(found, name) for name in ("n_recover", "reachable", "most_power", "notes")
    }
    emit(record | {"table": found.table.to_dict("index"), "seed": fit.posterior.seed})


def run_plan(
    data: Path,
    model: ModelFlags,
    flags: PlanFlags,
    wanted: DesignFlags,
    reading: Reading,
    json: bool,
) -> None:
    """The command `plan`."""
    given = model_file(model, wanted.auto)
    purpose = _purpose(wanted) or "test"
    # Whatever can be refused is refused before the slow steps.
    Purpose.of(purpose, wanted.target).shape(wanted.shape or CUBOID)
    if flags.money is None and flags.cost is None:
        Budget.of(flags.c1, flags.n_recover)
    files = _free_paths(flags, given.model.outcome)
    shown = flags.column or []
    fit = _fit(data, given, model, wanted, reading, [*shown, flags.unreachable], flags.cost)
    tell("Searching for the design.")
    design = robust_design(
        fit.source,
        flags.c1,
        n_recover=flags.n_recover,
        purpose=purpose,
        money=flags.money,
        cost=None if flags.cost is None else fit.frame[flags.cost],
        **stated(criterion=flags.criterion, floor=flags.floor, se_tolerance=flags.se_tolerance),
        **fit.options,
    )
    study, seed = fit.posterior.study, fit.posterior.seed
    plan = drawn_plan(design, design.budget, study, fit.frame, seed, shown, flags.unreachable)
    plan = replace(plan, notes=_after_the_reader(fit.table, study, plan.notes))
    if wanted.auto:
        plan = automatic.with_choices(plan, [*fit.choices, automatic.design_choice(design)])
    plan.save(files["plan"], overwrite=flags.overwrite)
    plan.save_contacts(files["contacts"], overwrite=flags.overwrite)
    for old in (flags.out / "report.html", flags.out / "test_report.html"):
        if old.exists() and old not in files.values():
            warn(f"{old} belongs to an earlier plan, and was left as it is.")
    if flags.report:
        tell("Writing the report.")
        write_report(plan, files["report"], posterior=fit.posterior, overwrite=flags.overwrite)
    if json:
        region = None if plan.region is None else plan.region.to_dict()
        counts = {"rows": len(study), "missing": study.missing.sum(), "dropped": study.dropped}
        record: dict[str, Any] = {
            "n_recover": plan.n_recover,
            "region": region,
            "c2": plan.c2,
            "seed": seed,
        }
        record |= {"model": study.model.to_dict(), "choices": plan.choices}
        emit(counts | record | plan.expected | {"files": files, "notes": plan.notes})
        return
    show(plan)
    both = shlex.join([str(files["plan"]), str(files["contacts"])])
    say(
        Text(
            f"Wrote {', '.join(map(str, files.values()))}.\n"
            f"Fill in the column {study.model.outcome!r} of the contacts, then run:\n"
            f"  bayes-mnar test {both}\n  bayes-mnar estimate {both}"
        )
    )


def _free_paths(flags: PlanFlags, outcome: str) -> dict[str, Path]:
    out = flags.out
    files = {"plan": out / "plan.json", "contacts": out / "contacts.csv"}
    files |= {"report": out / "report.html"} if flags.report else {}
    if out.exists() and not out.is_dir():
        raise FileError(f"--out {out} is a file. Give a folder.")
    refuse_filled_in(files["contacts"], outcome)
    for path in files.values():
        atomic.refuse_existing(path, flags.overwrite)
    return files
