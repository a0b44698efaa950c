"""The steps of the commands after the follow-up: `test`, `estimate`, `weights` and the like.

The commands themselves are in `commands`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import pandas as pd

from bayes_mnar.aliases import JsonObject
from bayes_mnar.analysis.estimates.bounds import bounds
from bayes_mnar.analysis.estimates.estimate import estimate
from bayes_mnar.analysis.hypothesis.loss_test import LossTest
from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest
from bayes_mnar.analysis.hypothesis.several_outcomes import JointTest
from bayes_mnar.analysis.hypothesis.tipping_point import TippingPoint
from bayes_mnar.analysis.totals import TOTALS_COLUMNS
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.analysis.weights.weights import Weights
from bayes_mnar.cli.inputs import parse_times
from bayes_mnar.cli.options import EstimateFlags, FunderReportFlags, ReadingFlags
from bayes_mnar.cli.output import (
    hold_warning,
    print_explanation,
    print_json,
    print_results,
    print_to_stderr,
    reword_notes,
)
from bayes_mnar.display import Result
from bayes_mnar.errors import FileError, FitError, MnarError, warn
from bayes_mnar.estimators.targets import split_formula_by_outcome
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.reading import to_study_frame
from bayes_mnar.files.table import read_table
from bayes_mnar.notes import split_by_severity
from bayes_mnar.report import get_analyst_notes_path
from bayes_mnar.report.labels import check_title
from bayes_mnar.report.mnar_report import build_test_page
from bayes_mnar.report.nonresponse import build_nonresponse_page
from bayes_mnar.report.page import Page
from bayes_mnar.report.tracing import build_tracing_page
from bayes_mnar.report.writing import is_report, write_page

TestResult = MnarTest | JointTest | LossTest

_VARIABLE, _CATEGORY, _TOTAL = TOTALS_COLUMNS
"""The columns of a file of totals."""


def read_totals(path: Path | None, reading: ReadingFlags) -> pd.DataFrame | None:
    """Read the file of --totals, if there is one."""
    if path is None:
        return None
    table = read_table(
        path, text=(_VARIABLE, _CATEGORY), numeric=(_TOTAL,), decimal=reading.decimal
    )
    return to_study_frame(table)


def list_raked_columns(totals: pd.DataFrame | None) -> list[str]:
    """Return the study's columns that have totals."""
    return [] if totals is None else list(totals[_VARIABLE].dropna().unique())


def compute_estimates(
    follow_up: FollowUp, flags: EstimateFlags, totals: pd.DataFrame | None
) -> dict[str, Result]:
    """Return the "estimates", and with --limits or --contrast the worst-case "bounds"."""
    results: dict[str, Result] = {
        "estimates": estimate(
            follow_up,
            formula=flags.target,
            outcomes=flags.outcome or None,
            by=flags.by or None,
            quantiles=flags.quantile or (),
            link=flags.target_link,
            totals=totals,
            level=flags.level,
            times=parse_times(flags.times),
        )
    }
    if flags.limits or flags.contrast:
        if totals is not None:
            warn("The totals apply to the estimates. The bounds are not raked.")
        outcomes = flags.outcome or list(split_formula_by_outcome(flags.target or "~ 1"))
        results["bounds"] = bounds(
            follow_up,
            outcomes=outcomes or None,
            limits=flags.limits,
            contrast=flags.contrast,
            level=flags.level,
        )
    return results


def list_table_rows(results: Mapping[str, Result]) -> JsonObject:
    """Return each result's table as a list of rows, for the JSON output."""
    return {
        name: result.to_frame().reset_index().to_dict("records") for name, result in results.items()
    }


def collect_notes(results: Iterable[Result]) -> list[str]:
    """Return all the results' notes, once each."""
    return list(dict.fromkeys(note for result in results for note in result.notes))


def set_stopping_aims(
    result: TestResult, margin: Sequence[str] | None, bias: Sequence[str] | None
) -> TestResult:
    """Return the test with the values of --margin and --bias as the aims of its advice."""
    aims = {
        flag: _parse_aim(flag, entries, result.follow_up.outcomes)
        for flag, entries in (("margin", margin), ("bias", bias))
        if entries
    }
    return replace(result, aims=aims) if aims else result


def _parse_aim(flag: str, entries: Sequence[str], outcomes: Sequence[str]) -> dict[str, float]:
    """Return each outcome's value. A bare number holds for all that have no entry of their own."""
    values: dict[str, float] = {}
    # The bare numbers come first, so that the named entries replace them.
    for entry in sorted(entries, key=lambda entry: "=" in entry):
        outcome, _, number = entry.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            raise MnarError(f"--{flag} takes a number, or OUTCOME=NUMBER, not {entry!r}.") from None
        values |= dict.fromkeys([outcome.strip()] if outcome else outcomes, value)
    return values


def present_test(
    result: TestResult,
    estimates: Mapping[str, Result],
    report: Path | None,
    *,
    json: bool,
) -> None:
    """Write any HTML report of a test, and print the test with any advice and `estimates`."""
    follow_up = result.follow_up
    tipping_point = _find_tipping_point(result)
    if report is not None:
        report = _write_test_report(result, list(estimates.values()), report)
    advice = result.advice() if has_looks(follow_up) or result.aims else None

    if not json:
        shown_advice = [advice] if advice is not None and result.aims else []
        print_results(result, *shown_advice, *estimates.values())
        if tipping_point is not None:
            print_explanation(f"Tipping point of the test: {tipping_point.conclusion()}")
        return

    record = _summarise_test(result, tipping_point)
    results: list[Result] = [result]
    if advice is not None:
        results.append(advice)
        record["looks"] = result.looks.reset_index().to_dict("records")
        record["advice"] = {
            "stop": advice.stop,
            "reason": advice.reason,
            "probability": advice.probability,
            "stop_for": advice.stop_for,
            "narrowing": advice.narrowing,
            "contacts_needed": advice.contacts_needed,
        }
    record["recovered"] = follow_up.recovered.sum()
    record["unanswered"] = follow_up.unanswered
    record["report"] = report
    record["notes"] = collect_notes([*results, *estimates.values()])
    print_json(record | list_table_rows(estimates))


def _find_tipping_point(result: TestResult) -> TippingPoint | None:
    """Return the tipping point of one outcome's test, if some contacts did not answer."""
    if not (result.follow_up.unanswered and isinstance(result, MnarTest)):
        return None
    try:
        return result.tipping_point()
    except FitError as error:
        warn(f"There is no tipping-point analysis. {error}")
        return None


def _write_test_report(result: TestResult, estimates: Sequence[Result], path: Path) -> Path | None:
    """Write the test's report, over any earlier report of ours. Return None if that fails."""
    try:
        if isinstance(result, LossTest):
            build_page = partial(build_tracing_page, result.follow_up, test=result)
        else:
            build_page = partial(build_test_page, result, estimates)
        written = write_page(lambda: _reword_page(build_page()), path, overwrite=is_report(path))
    except FileError as error:  # The test stands without its report.
        warn(f"No report was written. Name another file with --report. {error}")
        return None
    print_to_stderr(f"Wrote {written}")
    return path


def _reword_page(page: Page) -> Page:
    """Return a report whose notes name the command's flags."""
    analyst_notes = None if page.analyst_notes is None else reword_notes(page.analyst_notes)
    return replace(page, notes=reword_notes(page.notes), analyst_notes=analyst_notes)


def _summarise_test(result: TestResult, tipping_point: TippingPoint | None) -> JsonObject:
    """Return the test's own part of the JSON output."""
    record: JsonObject = {
        "statistic": result.statistic,
        "pvalue": result.pvalue,
        "method": result.method,
        "alpha": result.alpha,
        "rejected": result.rejected,
        "false_alarm": result.false_alarm,
        "psi": result.psi.to_dict(),
        "psi_se": result.psi_se.to_dict(),
    }
    if isinstance(result, LossTest):
        interval = result.to_frame().iloc[0][["low", "high"]].tolist()
        return record | {"hazard_ratio": result.hazard_ratio, "confidence_interval": interval}
    if not isinstance(result, MnarTest):
        table = result.to_frame().astype({"df": float, "recovered": float})
        return record | {"outcomes": table.to_dict("index"), "failed": result.failed}

    intervals = result.confidence_interval(1 - result.alpha)
    tipping_values = None if tipping_point is None else [tipping_point.lower, tipping_point.upper]
    return record | {
        "df": result.df,
        "c2": result.c2,
        "c_star": result.c_star,
        "lam": result.lam.to_dict(),
        "confidence_interval": {term: ends.tolist() for term, ends in intervals.iterrows()},
        "augmented": len(result.follow_up.augmented),
        "tipping_points": tipping_values,
    }


def summarise_weights(result: Weights, *, has_replicates: bool) -> JsonObject:
    """Return the JSON output of `weights`, with the declarations of any replicate weights."""
    record: JsonObject = {
        "file": result.file,
        "design_effect": result.design_effect,
        "effective_size": result.effective_size,
        "degrees_of_freedom": result.degrees_of_freedom,
        "seed": result.seed,
        "notes": result.notes,
        "rows": len(result.replicates),
        "means": result.means.reset_index().to_dict("records"),
    }
    if has_replicates:
        record["scale"] = result.scale
        record["r"] = result.declaration()
        record["stata"] = result.declaration("Stata")
    return record


def write_bias_report(
    follow_up: FollowUp,
    path: Path,
    names: FunderReportFlags,
    *,
    outcomes: Sequence[str] | None,
    by: Sequence[str] | None,
    totals: pd.DataFrame | None,
    tables: Path | None,
    overwrite: bool,
) -> Page:
    """Write the nonresponse bias report and any tables, and hold its warnings for the end."""
    if outcomes:
        follow_up = follow_up.with_outcomes(outcomes)
    title = check_title(names.title)
    labels = _parse_labels(names.label or ())
    # `write_page` builds the page once it knows that the path is free. The cache keeps that page.
    build_page = cache(
        partial(build_nonresponse_page, follow_up, by or None, totals, labels=labels)
    )
    written = write_page(
        lambda: replace(_reword_page(build_page()), study_title=title),
        path,
        overwrite=overwrite,
        tables=tables,
    )
    print_to_stderr(
        f"Wrote {written}, and its tables in {tables}" if tables else f"Wrote {written}"
    )
    notes_path = get_analyst_notes_path(written)
    print_to_stderr(
        f"The analyst's notes are in {notes_path}. They can hold ids: do not send them."
    )
    page = build_page()
    warnings, _ = split_by_severity(page.notes)
    for warning in warnings:
        hold_warning(warning)
    return page


def _parse_labels(entries: Sequence[str]) -> dict[str, str]:
    """Read the entries COLUMN=LABEL of --label."""
    labels = {}
    for entry in entries:
        column, _, label = entry.partition("=")
        if not label.strip():
            raise MnarError(
                f'--label {entry!r} cannot be read. Write --label bmi="Body mass index".'
            )
        labels[column.strip()] = label.strip()
    return labels
