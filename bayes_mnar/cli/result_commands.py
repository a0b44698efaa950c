"""The commands after the follow-up: `test`, and `external` for one that had no plan."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayes_mnar.cli import options as o
from bayes_mnar.cli.output import emit, say, tell
from bayes_mnar.errors import DesignError, FileError, FitError, warn
from bayes_mnar.files import Table
from bayes_mnar.followup.analysis import mnar_test
from bayes_mnar.followup.external import external_follow_up
from bayes_mnar.followup.plan import load_plan
from bayes_mnar.followup.reading import frame_of
from bayes_mnar.followup.verdict import MnarTest
from bayes_mnar.frames import levels_of
from bayes_mnar.model.region import Region
from bayes_mnar.report.writing import is_report, write_report


def test(
    plan: Annotated[Path, Argument(help="The plan.json that `plan` wrote.")],
    recovered: Annotated[Path, Argument(help="Ids and outcomes, such as contacts.csv filled in.")],
    method: o.Method = "lrt",
    missingness: Annotated[str | None, Option(help="Other terms than those planned.")] = None,
    alpha: o.Alpha = 0.05,
    seed: o.Seed = None,
    report: Annotated[
        Path | None, Option(help="The HTML report. Default: test_report.html beside the plan.")
    ] = None,
    no_report: Annotated[bool, Option("--no-report", help="Write no report.")] = False,
    missing_code: o.MissingCode = None,
    encoding: o.Encoding = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    json: o.Json = False,
) -> None:
    """Join the recovered outcomes to a plan, and test for MNAR."""
    stored = load_plan(plan)
    table = o.Reading(missing_code, encoding, separator, decimal, sheet).table(recovered, stored)
    result = mnar_test(
        stored, frame_of(table), method=method, alpha=alpha, missingness=missingness, seed=seed
    )
    _present(
        result, table, None if no_report else report or plan.with_name("test_report.html"), json
    )


def external(
    data: o.Data,
    answered: Annotated[str, Option(help="The yes-or-no column of who answered at first.")],
    approached: Annotated[str, Option(help="That of who was then followed up.")],
    recovered: Annotated[str | None, Option(help="That of who then gave an outcome.")] = None,
    formula: o.Formula = None,
    missingness: o.Missingness = None,
    link: o.Link = None,
    family: o.Family = None,
    spread: o.Spread = None,
    levels: o.Levels = None,
    model: o.Model = None,
    id: o.Id = None,
    region: Annotated[
        list[str] | None,
        Option(help="NAME=LOW..HIGH (an end may be empty) or NAME=LEVEL. Repeat for more."),
    ] = None,
    probability: Annotated[
        str | None, Option(help="Or a column with each unit's chance of being approached.")
    ] = None,
    method: o.Method = "lrt",
    alpha: o.Alpha = 0.05,
    seed: o.Seed = None,
    report: Annotated[Path | None, Option(help="Write an HTML report here.")] = None,
    drop_incomplete: o.DropIncomplete = False,
    missing_code: o.MissingCode = None,
    encoding: o.Encoding = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    json: o.Json = False,
) -> None:
    """Test a follow-up that was done without a plan."""
    chosen = o.model_file(
        model,
        formula=formula,
        missingness=missingness,
        link=link,
        family=family,
        spread=spread,
        levels=levels,
    ).model
    reading = o.Reading(missing_code, encoding, separator, decimal, sheet)
    table = reading.table(data, chosen, id, [answered, approached, recovered], [probability])
    frame = frame_of(table)
    follow_up = external_follow_up(
        chosen,
        frame,
        answered=answered,
        approached=approached,
        recovered=recovered,
        region=_region(region, levels_of(frame)) if region else None,
        probability=probability,
        id=id,
        seed=seed,
        drop_incomplete=drop_incomplete,
    )
    _present(mnar_test(follow_up, method=method, alpha=alpha, seed=seed), table, report, json)


def _region(entries: list[str], levels: dict[str, list[Any]]) -> Region:
    sides: dict[str, list[Any]] = {}
    for entry in entries:
        name, _, value = (part.strip() for part in entry.partition("="))
        try:
            if name in levels:
                side = {str(level): level for level in levels[name]}.get(value, value)
            else:
                low, high = value.split("..") if ".." in value else (value, value or "?")
                side = (float(low) if low else None, float(high) if high else None)
        except ValueError as error:
            raise DesignError(
                f"--region {entry!r} cannot be read. Write age=18..40, age=..40 or sex=F."
            ) from error
        sides.setdefault(name, []).append(side)
    return Region({name: set(side) if name in levels else side for name, side in sides.items()})


def _present(result: MnarTest, table: Table, report: Path | None, json: bool) -> None:
    result = replace(result, notes=(*table.warnings, *result.notes))
    follow_up, tipping = result.follow_up, None
    if follow_up.unanswered:
        try:
            tipping = result.tipping_point()
        except FitError as error:
            warn(f"There is no tipping-point analysis. {error}")
    if report is not None:
        try:
            tell(f"Wrote {write_report(result, report, overwrite=is_report(report))}")
        except FileError as error:  # The test stands without its report.
            warn(f"No report was written. Name another file with --report. {error}")
            report = None
    if not json:
        say(result, *([f"Tipping point: {tipping.conclusion()}"] if tipping else []))
        return
    interval = result.confidence_interval(1 - result.alpha)
    emit(
        {
            name: getattr(result, name)
            for name in ("statistic", "df", "pvalue", "method", "alpha", "rejected", "c2", "c_star")
        }
        | {name: getattr(result, name).to_dict() for name in ("psi", "psi_se", "lam")}
        | {
            "confidence_interval": {term: ends.tolist() for term, ends in interval.iterrows()},
            "augmented": len(follow_up.augmented),
            "recovered": follow_up.recovered.sum(),
            "unanswered": follow_up.unanswered,
            "tipping_points": tipping and [tipping.lower, tipping.upper],
            "report": report,
            "notes": result.notes,
        }
    )
