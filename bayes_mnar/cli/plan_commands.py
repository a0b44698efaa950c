"""The commands before the follow-up: `check` and `plan`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from typer import Option

from bayes_mnar import atomic
from bayes_mnar.bayes import fit_study
from bayes_mnar.cli import options as o
from bayes_mnar.cli.output import emit, say, tell
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.study import read_study
from bayes_mnar.design import robust_design
from bayes_mnar.design.budget import Budget
from bayes_mnar.display import Text, number
from bayes_mnar.errors import FileError, listing, warn
from bayes_mnar.followup import guards
from bayes_mnar.followup.drawing import draw_plan
from bayes_mnar.followup.plan import refuse_filled_in
from bayes_mnar.followup.reading import frame_of
from bayes_mnar.model.priors import Prior
from bayes_mnar.report import write_report
from bayes_mnar.workers import resolve_seed


def check(
    data: o.Data,
    formula: o.Formula = None,
    missingness: o.Missingness = None,
    link: o.Link = None,
    family: o.Family = None,
    spread: o.Spread = None,
    levels: o.Levels = None,
    model: o.Model = None,
    id: o.Id = None,
    drop_incomplete: o.DropIncomplete = False,
    missing_code: o.MissingCode = None,
    encoding: o.Encoding = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    json: o.Json = False,
) -> None:
    """Show what is read from a file, and check it against the model."""
    chosen = o.model_file(
        model,
        formula=formula,
        missingness=missingness,
        link=link,
        family=family,
        spread=spread,
        levels=levels,
    ).model
    table = o.Reading(missing_code, encoding, separator, decimal, sheet).table(data, chosen, id)
    frame = frame_of(table)
    columns = {name: _described(column, name == id) for name, column in frame.items()}
    if not json:
        how = "\n".join(f"  {key}: {value}" for key, value in table.description.items())
        shown = pd.DataFrame.from_dict(columns, orient="index").astype(object).map(number)
        say(Text(f"Read {data.name}\n{how}"), Text(shown.to_string()))
    result = guards.check(chosen, frame, id=id, drop_incomplete=drop_incomplete)
    if not json:
        say(result)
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
            "notes": [*table.warnings, *result.notes],
        }
    )


def _described(column: pd.Series, is_id: bool) -> dict[str, Any]:
    counts = {"values": int(column.count()), "empty": int(column.isna().sum())}
    if pd.api.types.is_float_dtype(column):
        metrics = {"min": column.min(), "mean": column.mean(), "max": column.max()}
        return {"kind": "number", **counts, **metrics}
    examples = listing(column.dropna().unique(), 4)
    return {"kind": "id" if is_id else "category", **counts, "such as": examples}


def plan(
    data: o.Data,
    out: Annotated[Path, Option(help="The folder for plan.json, contacts.csv and report.html.")],
    formula: o.Formula = None,
    missingness: o.Missingness = None,
    link: o.Link = None,
    family: o.Family = None,
    spread: o.Spread = None,
    levels: o.Levels = None,
    model: o.Model = None,
    id: o.Id = None,
    c1: Annotated[float | None, Option(help="The share of missing outcomes to recover.")] = None,
    n_recover: Annotated[int | None, Option(help="Or their number.")] = None,
    money: Annotated[float | None, Option(help="Or a sum to spend, with --cost (graded).")] = None,
    cost: Annotated[str | None, Option(help="The column with each unit's cost.")] = None,
    shape: Annotated[str, Option(help="cuboid (a region) or graded.")] = "cuboid",
    algorithm: Annotated[int, Option(help="1 for power, 2 for the variance of psi.")] = 1,
    criterion: Annotated[str, Option(help="mean, power, efficiency, cvar, maximin, ...")] = "mean",
    restrict: Annotated[
        list[str] | None, Option(help="A covariate that the region may use. Default: all.")
    ] = None,
    floor: Annotated[float, Option(help="The least chance of any unit (graded).")] = 0.0,
    psi_prior: Annotated[
        tuple[float, float] | None, Option(metavar="MEAN SD", help="A normal prior on psi.")
    ] = None,
    psi_from: Annotated[str, Option(help="follow-up, or all to trust the family.")] = "follow-up",
    column: Annotated[
        list[str] | None, Option(help="A column to copy to contacts.csv. Repeat for more.")
    ] = None,
    unreachable: Annotated[
        str | None, Option(help="A yes-or-no column of units that cannot be contacted.")
    ] = None,
    alpha: o.Alpha = 0.05,
    seed: o.Seed = None,
    report: Annotated[bool, Option(help="Whether to write report.html.")] = True,
    overwrite: o.Overwrite = False,
    drop_incomplete: o.DropIncomplete = False,
    missing_code: o.MissingCode = None,
    encoding: o.Encoding = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    json: o.Json = False,
) -> None:
    """Fit the model, find the robust design, and draw the contacts."""
    stated, seed = (
        o.model_file(
            model,
            formula=formula,
            missingness=missingness,
            link=link,
            family=family,
            spread=spread,
            levels=levels,
        ),
        resolve_seed(seed),
    )
    if money is None and cost is None:
        Budget.of(c1, n_recover)  # Before the slow steps.
    files = {"plan": out / "plan.json", "contacts": out / "contacts.csv"}
    files |= {"report": out / "report.html"} if report else {}
    if out.exists() and not out.is_dir():
        raise FileError(f"--out {out} is a file. Give a folder.")
    refuse_filled_in(files["contacts"], stated.model.outcome)
    for path in files.values():
        atomic.refuse_existing(path, overwrite)
    reading = o.Reading(missing_code, encoding, separator, decimal, sheet)
    table = reading.table(data, stated.model, id, [*(column or []), unreachable], [cost])
    frame, priors = frame_of(table), dict(stated.priors)
    if psi_prior is not None:
        priors["psi"] = Prior("Normal", mu=psi_prior[0], sigma=psi_prior[1])
    study = read_study(stated.model, frame, drop_incomplete)
    Ids.of(frame, id, study)  # Before the slow steps.
    tell(f"Read {len(study):,} rows, {study.missing.sum():,} with a missing outcome. Fitting.")
    posterior = fit_study(study, priors=priors, psi_from=psi_from, seed=seed)
    tell("Searching for the design.")
    design = robust_design(
        posterior,
        c1,
        n_recover=n_recover,
        algorithm=algorithm,
        shape=shape,
        criterion=criterion,
        covariates=restrict or None,
        floor=floor,
        money=money,
        cost=None if cost is None else frame[cost],
        alpha=alpha,
    )
    drawn = draw_plan(
        design, frame, id=id, seed=seed, columns=column or (), unreachable=unreachable
    )
    drawn = replace(drawn, notes=(*table.warnings, *drawn.notes))
    drawn.save(files["plan"], overwrite=overwrite)
    drawn.save_contacts(files["contacts"], overwrite=overwrite)
    for old in (out / "report.html", out / "test_report.html"):
        if old.exists() and old not in files.values():
            warn(f"{old} belongs to an earlier plan, and was left as it is.")
    if report:
        tell("Writing the report.")
        write_report(drawn, files["report"], posterior=posterior, overwrite=overwrite)
    if json:
        region = None if drawn.region is None else drawn.region.to_dict()
        counts = {"rows": len(study), "missing": study.missing.sum(), "dropped": study.dropped}
        record = {"n_recover": drawn.n_recover, "region": region, "c2": drawn.c2, "seed": seed}
        emit(counts | record | drawn.expected | {"files": files, "notes": drawn.notes})
        return
    say(replace(design, notes=()), drawn)
    say(
        Text(
            f"Wrote {', '.join(map(str, files.values()))}.\n"
            f"Fill in the column {stated.model.outcome!r} of the contacts, then run:\n"
            f"  bayes-mnar test {files['plan']} {files['contacts']}"
        )
    )
