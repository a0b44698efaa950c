"""The commands after the follow-up: `test`, `estimate`, `impute`, `weights` and `external`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayes_mnar.analysis.estimates.bounds import bounds
from bayes_mnar.analysis.estimates.estimate import estimate
from bayes_mnar.analysis.hypothesis.mnar_test import JointTest, MnarTest, mnar_test
from bayes_mnar.analysis.impute import impute
from bayes_mnar.analysis.totals import TABLE
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.analysis.weights.weights import weights
from bayes_mnar.cli.inputs import done_elsewhere, recorded, stated
from bayes_mnar.cli.options import EstimateFlags, ExternalFlags, ModelFlags, Reading
from bayes_mnar.cli.output import emit, hold_warning, say, show, tell
from bayes_mnar.errors import FileError, FitError, MnarError, warn
from bayes_mnar.estimators.targets import outcomes_in
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import load_plan
from bayes_mnar.files import atomic
from bayes_mnar.files.reading import frame_of
from bayes_mnar.files.table import read_table
from bayes_mnar.notes import split_by_severity
from bayes_mnar.report.nonresponse import nonresponse_page
from bayes_mnar.report.page import Page
from bayes_mnar.report.writing import is_report, result_page, write_page


def run_test(
    plan: Path,
    recovered: list[Path] | None,
    reading: Reading,
    options: dict[str, Any],
    data: Path | None,
    aims: dict[str, list[str] | None],
    report: Path | None,
    json: bool,
) -> None:
    """The command `test`."""
    done = recorded(load_plan(plan), recovered, reading, data, options["outcomes"])
    result = mnar_test(done, **stated(**options))
    sizes = {
        aim: _sizes(aim, given, result.follow_up.outcomes) for aim, given in aims.items() if given
    }
    if sizes:
        result = replace(result, aims=sizes)
    _present(result, {}, report, json=json)


def _sizes(aim: str, given: list[str], outcomes: tuple[str, ...]) -> dict[str, float]:
    """Each outcome's size. One without a name holds for all that have none of their own."""
    sizes: dict[str, float] = {}
    for text in sorted(given, key=lambda text: "=" in text):
        name, _, size = text.rpartition("=")
        try:
            sizes |= dict.fromkeys([name.strip()] if name else outcomes, float(size))
        except ValueError:
            raise MnarError(f"--{aim} takes a number, or outcome=number, not {text!r}.") from None
    return sizes


def run_estimate(
    plan: Path,
    recovered: list[Path] | None,
    wanted: EstimateFlags,
    reading: Reading,
    data: Path | None,
    json: bool,
) -> None:
    """The command `estimate`."""
    totals = _totals(wanted.totals, reading)
    done = recorded(load_plan(plan), recovered, reading, data, _with_raked(wanted.terms, totals))
    results = _estimates(done, wanted, totals)
    if json:
        emit(_tables(results) | {"notes": _notes(*results.values())})
    else:
        show(*results.values())


def run_impute(
    plan: Path,
    recovered: list[Path] | None,
    out: Path,
    reading: Reading,
    count: int,
    outcomes: list[str] | None,
    data: Path | None,
    seed: int | None,
    overwrite: bool,
    json: bool,
) -> None:
    """The command `impute`."""
    atomic.refuse_existing(out, overwrite=overwrite)
    follow_up = recorded(load_plan(plan), recovered, reading, data, outcomes)
    sets = impute(follow_up, None, count, outcomes=outcomes or None, seed=seed)
    path = sets.save(out, overwrite=overwrite)
    if json:
        emit({"file": path, "count": len(sets), "imputed": sets.imputed.sum(), "notes": sets.notes})
        return
    show(sets)
    how = "Stata: mi import ice" if path.suffix.lower() == ".dta" else "R: mice::as.mids"
    say(f"Wrote {path}. To open it in {how}.")


def run_weights(
    plan: Path,
    recovered: list[Path] | None,
    out: Path,
    reading: Reading,
    options: dict[str, Any],
    totals: Path | None,
    data: Path | None,
    overwrite: bool,
    json: bool,
) -> None:
    """The command `weights`."""
    atomic.refuse_existing(out, overwrite=overwrite)
    known_totals = _totals(totals, reading)
    terms = _with_raked(options["outcomes"], known_totals)
    done = recorded(load_plan(plan), recovered, reading, data, terms)
    found = weights(done, totals=known_totals, **options)
    found = replace(found, file=found.save(out, overwrite=overwrite))
    if not json:
        show(found)
        tell(f"Wrote {found.file}")
        return
    names = ("file", "design_effect", "effective_size", "degrees_of_freedom", "seed", "notes")
    record = {name: getattr(found, name) for name in names} | {"rows": len(found.replicates)}
    record["means"] = found.means.reset_index().to_dict("records")
    if options["replicates"]:
        record |= {"scale": found.scale, "r": found.declaration()}
        record["stata"] = found.declaration("Stata")
    emit(record)


class HandIn(NamedTuple):
    """Where the nonresponse bias report and its tables go."""

    report: Path | None
    tables: Path | None
    overwrite: bool

    def write(
        self, follow_up: FollowUp, outcomes: list[str] | None, by: list[str] | None, totals: Any
    ) -> Page:
        """Write them, and hold the report's warnings for the end."""
        assert self.report is not None
        follow_up = follow_up.with_outcomes(outcomes) if outcomes else follow_up
        page = cache(lambda: nonresponse_page(follow_up, by or None, totals))
        written = write_page(page, self.report, overwrite=self.overwrite, tables=self.tables)
        tell(f"Wrote {written}{f', and its tables in {self.tables}' * bool(self.tables)}")
        for note in split_by_severity(page().notes)[0]:
            hold_warning(note)
        return page()


def run_report(
    plan: Path,
    recovered: list[Path] | None,
    files: HandIn,
    reading: Reading,
    by: list[str] | None,
    totals: Path | None,
    outcomes: list[str] | None,
    data: Path | None,
    json: bool,
) -> None:
    """The command `report`."""
    known_totals = _totals(totals, reading)
    terms = _with_raked([*(outcomes or ()), *(by or ())], known_totals)
    done = recorded(load_plan(plan), recovered, reading, data, terms)
    page = files.write(done, outcomes, by, known_totals)
    if json:
        written = {"report": files.report, "tables": files.tables}
        emit(written | {"answer": page.answer, "notes": page.notes})
    else:
        say(page.answer)


def _totals(path: Path | None, reading: Reading) -> pd.DataFrame | None:
    if path is None:
        return None
    return frame_of(read_table(path, text=TABLE[:2], numeric=TABLE[2:], decimal=reading.decimal))


def _with_raked(
    terms: Sequence[str | None] | None, totals: pd.DataFrame | None
) -> list[str | None]:
    """Return the texts that may name columns, with the columns that have totals."""
    return [*(terms or ()), *(() if totals is None else totals[TABLE[0]].dropna().unique())]


def run_external(
    data: Path,
    columns: ExternalFlags,
    flags: ModelFlags,
    wanted: EstimateFlags,
    reading: Reading,
    options: dict[str, Any],
    report: Path | None,
    files: HandIn,
    json: bool,
) -> None:
    """The command `external`."""
    if files.tables and not files.report:
        raise MnarError("--tables holds the tables of the bias report. Give --bias-report too.")
    if files.report and (options["method"] or options["alpha"] != 0.05 or wanted.level != 0.95):
        warn("The bias report uses the default test at the 0.05 level, and 95% intervals.")
    totals = _totals(wanted.totals, reading)
    terms = _with_raked(wanted.terms, totals)
    follow_up = done_elsewhere(data, columns, flags, reading, terms, seed=options["seed"])
    result = mnar_test(follow_up, outcomes=wanted.outcome or None, **stated(**options))
    try:
        estimates = _estimates(follow_up, wanted, totals)
    except MnarError as error:
        if wanted != EstimateFlags():
            raise
        estimates = {}
        warn(f"The test stands, but there is no estimate. {error}")
    if files.report:
        files.write(follow_up, wanted.outcome, None, totals)
    _present(result, estimates, report, json=json)


def _estimates(
    follow_up: FollowUp, wanted: EstimateFlags, totals: pd.DataFrame | None
) -> dict[str, Any]:
    results: dict[str, Any] = {
        "estimates": estimate(
            follow_up,
            formula=wanted.target,
            outcomes=wanted.outcome or None,
            by=wanted.by or None,
            quantiles=wanted.quantile or (),
            link=wanted.target_link,
            totals=totals,
            level=wanted.level,
        )
    }
    if wanted.limits or wanted.contrast:
        if totals is not None:
            warn("The totals apply to the estimates. The bounds are not raked.")
        named = wanted.outcome or list(outcomes_in(wanted.target or "~ 1")) or None
        results["bounds"] = bounds(
            follow_up,
            outcomes=named,
            limits=wanted.limits,
            contrast=wanted.contrast,
            level=wanted.level,
        )
    return results


def _tables(results: dict[str, Any]) -> dict[str, Any]:
    return {
        name: result.to_frame().reset_index().to_dict("records") for name, result in results.items()
    }


def _notes(*results: Any) -> list[str]:
    return list(dict.fromkeys(note for result in results for note in result.notes))


def _present(
    result: MnarTest | JointTest, estimates: dict[str, Any], report: Path | None, json: bool
) -> None:
    follow_up, tipping = result.follow_up, None
    if follow_up.unanswered and isinstance(result, MnarTest):
        try:
            tipping = result.tipping_point()
        except FitError as error:
            warn(f"There is no tipping-point analysis. {error}")
    report = report and _reported(result, list(estimates.values()), report)
    advice = [result.advice()] if has_looks(follow_up) or result.aims else []
    if not json:
        show(result, *(advice if result.aims else ()), *estimates.values())
        say(*([f"Tipping point of the test: {tipping.conclusion()}"] if tipping else []))
        return
    names = ("statistic", "pvalue", "method", "alpha", "rejected", "false_alarm")
    record = {name: getattr(result, name) for name in names}
    record |= {"psi": result.psi.to_dict(), "psi_se": result.psi_se.to_dict()}
    if isinstance(result, MnarTest):
        interval = result.confidence_interval(1 - result.alpha)
        record |= {name: getattr(result, name) for name in ("df", "c2", "c_star")} | {
            "lam": result.lam.to_dict(),
            "confidence_interval": {term: ends.tolist() for term, ends in interval.iterrows()},
            "augmented": len(follow_up.augmented),
            "tipping_points": tipping and [tipping.lower, tipping.upper],
        }
    else:
        table = result.to_frame().astype({"df": float, "recovered": float})
        record |= {"outcomes": table.to_dict("index"), "failed": result.failed}
    for given in advice:
        said = {name: getattr(given, name) for name in ("stop", "reason", "probability")}
        record |= {"looks": result.looks.reset_index().to_dict("records"), "advice": said}
    emit(
        record
        | {
            "recovered": follow_up.recovered.sum(),
            "unanswered": follow_up.unanswered,
            "report": report,
            "notes": _notes(result, *advice, *estimates.values()),
        }
        | _tables(estimates)
    )


def _reported(result: MnarTest | JointTest, estimates: list[Any], report: Path) -> Path | None:
    try:
        page = partial(result_page, result, estimates)
        tell(f"Wrote {write_page(page, report, overwrite=is_report(report))}")
    except FileError as error:  # The test stands without its report.
        warn(f"No report was written. Name another file with --report. {error}")
        return None
    return report
