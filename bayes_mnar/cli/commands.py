"""The commands: one function for each, which declares its options and runs its steps.

A function's docstring is the command's help text, and its parameters' names and order are those of
the flags. Each imports its work only when it runs, so that --help loads neither NumPy nor pandas.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bayes_mnar.cli.options import (
    AlphaOption,
    DataArgument,
    DataOption,
    DesignFlags,
    EstimateFlags,
    ExternalFlags,
    FunderReportFlags,
    JsonOption,
    MethodOption,
    ModelFlags,
    OutcomesOption,
    OverwriteOption,
    PlanArgument,
    PlanFlags,
    ReadingFlags,
    RecoveredArgument,
    SeedOption,
    SummaryFlags,
    TablesOption,
    TotalsOption,
)
from bayes_mnar.cli.output import (
    print_code,
    print_json,
    print_paragraphs,
    print_results,
    print_to_stderr,
    reword_notes,
    suppress_repeats,
)
from bayes_mnar.errors import DesignError, MnarError, warn


def run_demo(
    *,
    c1: Annotated[
        float | None, Option(help="The share to recover. Default: enough for power 0.95.")
    ] = None,
    seed: Annotated[int, Option(help="Fixes the generated study and every step.")] = 1,
    out: Annotated[Path | None, Option(help="Also write the study, plan and reports here.")] = None,
    overwrite: OverwriteOption = False,
    json: JsonOption = False,
) -> None:
    """Find a robust region and run a whole study, on generated data, and explain each step."""
    from bayes_mnar.cli import demo

    files = None if out is None else demo.choose_files(out, overwrite=overwrite)
    print_to_stderr("A first run spends up to half a minute compiling.")
    explain = (lambda *_paragraphs: None) if json else print_paragraphs
    study = demo.generate_study(seed, explain)
    robust = demo.show_robust_region(study, seed, explain)
    plan = demo.plan_follow_up(study, c1, seed, explain)
    analysis = demo.analyse_follow_up(study, plan, explain)
    if files is not None:
        demo.write_files(files, study, plan, analysis, overwrite=overwrite)
    demo.explain_next_steps(files, explain)
    if json:
        print_json(demo.summarise_demo(plan, analysis, robust))


def run_check(
    *,
    data: DataArgument,
    model: ModelFlags,
    reading: ReadingFlags,
    responded: Annotated[str | None, Option(help="A yes-or-no column of who responded.")] = None,
    json: JsonOption = False,
) -> None:
    """Show what is read from a file, and check the model against it."""
    from bayes_mnar.checks.model_checks import check
    from bayes_mnar.cli import before_follow_up as steps
    from bayes_mnar.cli.inputs import build_models, read_study_file
    from bayes_mnar.files.reading import to_study_frame

    models = build_models(model).models
    table = read_study_file(data, reading, models, model.id, text=[responded])
    frame = to_study_frame(table)
    columns = steps.describe_columns(frame, model.id)
    if not json:  # What was read is shown even if the checks then refuse the study.
        steps.print_file_summary(data, table, columns)

    result = check(
        models, frame, id=model.id, drop_incomplete=model.drop_incomplete, responded=responded
    )
    checks = steps.list_checks(result)
    result = replace(
        result, notes=steps.merge_reader_warnings(table, checks[0].study, result.notes)
    )
    if json:
        record = {"file": table.description, "columns": columns, **steps.summarise_checks(checks)}
        print_json({**record, "notes": result.notes})
    else:
        print_results(result)


def run_budget(
    *,
    data: Annotated[
        Path | None, Argument(help="The study's file. Without one, give --n and its other figures.")
    ] = None,
    summary: SummaryFlags,
    model: ModelFlags,
    design: DesignFlags,
    reading: ReadingFlags,
    power: Annotated[float | None, Option(help="The power to reach. Default: 0.8.")] = None,
    margin: Annotated[float | None, Option(help="The 95% margin of error to reach.")] = None,
    replicates: Annotated[int | None, Option(help="Simulated studies; 0 for none.")] = None,
    json: JsonOption = False,
    odds_ratio: Annotated[
        float | None, Option(help="The smallest odds ratio of being missing that matters.")
    ] = None,
    per: Annotated[
        float | None, Option(help="The rise in the outcome that --odds-ratio is for. Default: 1.")
    ] = None,
    effect: Annotated[
        float | None, Option(help="Budget for detecting this treatment effect in --target.")
    ] = None,
    report: Annotated[Path | None, Option(help="Write an HTML report here.")] = None,
    hazard_ratio: Annotated[
        float | None, Option(help="For Surv(time, event): the hazard ratio after loss to detect.")
    ] = None,
    cost: Annotated[
        str | None, Option(help="What a contact costs: a number, or a column of DATA.")
    ] = None,
    sample_cost: Annotated[
        float | None, Option(help="What a unit of the first sample costs. Its size is then chosen.")
    ] = None,
    money: Annotated[
        float | None, Option(help="With --sample-cost, a total sum in place of --margin.")
    ] = None,
) -> None:
    """Find the fewest follow-ups for a power or a margin of error."""
    from bayes_mnar.cli import budget as steps
    from bayes_mnar.cli.inputs import drop_unset
    from bayes_mnar.files import atomic
    from bayes_mnar.numerics.workers import resolve_seed
    from bayes_mnar.report.writing import is_report, write_report

    if report:
        atomic.refuse_existing(report, overwrite=is_report(report))
    design = replace(design, seed=resolve_seed(design.seed))
    aims = drop_unset(
        power=power,
        margin=margin,
        odds_ratio=odds_ratio,
        per=per,
        effect=effect,
        hazard_ratio=hazard_ratio,
        replicates=replicates,
        sample_cost=sample_cost,
        money=money,
    )
    flags = steps.BudgetFlags(summary, model, design, reading, cost)
    if data is None:
        budget = steps.find_budget_from_summary(flags, aims)
    else:
        budget = steps.find_budget_from_file(data, flags, aims)

    if report:
        reworded = replace(budget, notes=reword_notes(budget.notes))
        print_to_stderr(f"Wrote {write_report(reworded, report, overwrite=is_report(report))}")
    if not json:
        # The warning that an aim is out of reach says no more than the printout.
        suppress_repeats((), [budget.conclusion()])
        print_results(budget)
        return
    print_json(
        {
            "n_recover": budget.n_recover,
            "reachable": budget.reachable,
            "most_power": budget.most_power,
            "effect": effect,
            "notes": budget.notes,
            "table": budget.table.to_dict("index"),
            "seed": design.seed,
            "report": report,
            **steps.summarise_precision(budget),
        }
    )


def run_plan(
    *,
    data: DataArgument,
    model: ModelFlags,
    flags: PlanFlags,
    design: DesignFlags,
    reading: ReadingFlags,
    json: JsonOption = False,
) -> None:
    """Fit the model, find the robust design, and draw the contacts."""
    from bayes_mnar.cli import before_follow_up as steps
    from bayes_mnar.cli.inputs import build_models

    specification = build_models(model, auto=design.auto)
    if specification.models[0].survival is not None:
        design = replace(design, auto=True)
    plan_options = steps.check_plan_flags(flags, design)
    outcomes = [outcome_model.outcome for outcome_model in specification.models]
    survival = specification.models[0].survival
    if survival is not None:
        outcomes.insert(0, survival.exit)
    files = steps.choose_plan_files(flags, outcomes)
    inputs = steps.read_planning_inputs(
        data,
        specification,
        model,
        design,
        reading,
        text_columns=[*(flags.column or []), flags.unreachable, *steps.list_paradata(flags)],
        cost_column=flags.cost,
    )
    plan = steps.make_plan(inputs, flags, plan_options, auto=design.auto)
    steps.save_plan_files(plan, files, flags)
    if json:
        print_json(steps.summarise_plan(plan, files))
    else:
        print_results(plan)
        print_paragraphs(steps.describe_next_steps(plan, files, outcomes))


def run_next(
    *,
    extended: Annotated[
        Path, Argument(metavar="PLAN", help="The plan.json, which gains the answers and the wave.")
    ],
    recovered: RecoveredArgument = None,
    reading: ReadingFlags,
    n_recover: Annotated[
        int | None, Option(help="The size of a wave that was not planned.")
    ] = None,
    money: Annotated[
        float | None, Option(help="The sum for an unplanned wave, if it has costs.")
    ] = None,
    store_only: Annotated[
        bool, Option("--store-only", help="Store the answers, and draw no wave.")
    ] = False,
    data: DataOption = None,
    out: Annotated[
        Path | None, Option(help="A folder for the new plan and list. Default: the plan's own.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """Store a wave's answers in the plan, and draw the next wave. It is safe to repeat."""
    from bayes_mnar.cli import next_wave as steps
    from bayes_mnar.cli.inputs import record_answers
    from bayes_mnar.fieldwork.plan import load_plan
    from bayes_mnar.files import atomic

    has_size = n_recover is not None or money is not None
    if store_only and has_size:
        raise DesignError("--store-only draws no wave, so it takes no --n-recover or --money.")
    destination = extended if out is None else out / "plan.json"
    if out is None and not extended.expanduser().is_file():
        load_plan(extended)  # Say what is wrong with the path before a lock is put beside it.

    with atomic.lock_file(destination):
        old_plan = load_plan(extended)
        if out is not None:
            old_plan = steps.choose_latest_plan(old_plan, destination)
        follow_up = record_answers(old_plan, recovered, reading)
        plan = follow_up.stored_plan()
        is_in_field = steps.is_wave_in_field(follow_up, plan, has_answer_files=bool(recovered))
        reason_for_no_draw = steps.explain_no_draw(
            follow_up, is_in_field=is_in_field, store_only=store_only, has_size=has_size
        )
        if reason_for_no_draw is None:
            copied_columns = steps.read_copied_columns(data, old_plan, reading)
            plan = follow_up.next_wave(n_recover=n_recover, money=money, data=copied_columns)
        update = steps.PlanUpdate(
            old_plan, follow_up, plan, destination, is_in_field, reason_for_no_draw
        )
        update.save_files()
    if json:
        print_json(update.to_json())
    else:
        update.print_text()


def run_test(
    *,
    plan: PlanArgument,
    recovered: RecoveredArgument = None,
    reading: ReadingFlags,
    method: MethodOption = None,
    missingness: Annotated[
        str | None, Option(help="The missingness model's terms. Default: the plan's.")
    ] = None,
    alpha: Annotated[float | None, Option(help="The test's level. Default: the plan's.")] = None,
    outcome: OutcomesOption = None,
    data: DataOption = None,
    margin: Annotated[
        list[str] | None, Option(help="Advise to stop at this margin of error: 0.5, or cost=50.")
    ] = None,
    bias: Annotated[
        list[str] | None, Option(help="Advise to stop once the bias is shown to be below this.")
    ] = None,
    seed: SeedOption = None,
    report: Annotated[
        Path | None, Option(help="The HTML report. Default: test_report.html beside the plan.")
    ] = None,
    no_report: Annotated[bool, Option("--no-report", help="Write no report.")] = False,
    json: JsonOption = False,
) -> None:
    """Join the recovered outcomes to a plan, and test for MNAR."""
    from bayes_mnar.analysis.hypothesis.mnar_test import mnar_test
    from bayes_mnar.cli import after_follow_up as steps
    from bayes_mnar.cli.inputs import load_follow_up

    report_path = None if no_report else report or plan.with_name("test_report.html")
    follow_up = load_follow_up(plan, recovered, reading, data, outcome or ())
    result = mnar_test(
        follow_up, method=method, missingness=missingness, alpha=alpha, seed=seed, outcomes=outcome
    )
    result = steps.set_stopping_aims(result, margin, bias)
    steps.present_test(result, estimates={}, report=report_path, json=json)


def run_estimate(
    *,
    plan: PlanArgument,
    recovered: RecoveredArgument = None,
    estimand: EstimateFlags,
    reading: ReadingFlags,
    data: DataOption = None,
    json: JsonOption = False,
) -> None:
    """Estimate the mean or a regression, corrected by the follow-up."""
    from bayes_mnar.cli import after_follow_up as steps
    from bayes_mnar.cli.inputs import load_follow_up

    totals = steps.read_totals(estimand.totals, reading)
    expressions = [*estimand.expressions, *steps.list_raked_columns(totals)]
    follow_up = load_follow_up(plan, recovered, reading, data, expressions)
    results = steps.compute_estimates(follow_up, estimand, totals)
    if json:
        print_json(
            {**steps.list_table_rows(results), "notes": steps.collect_notes(results.values())}
        )
    else:
        print_results(*results.values())


def run_impute(
    *,
    plan: PlanArgument,
    recovered: RecoveredArgument = None,
    out: Annotated[Path, Option(help="The long file: .csv for R's mice, or .dta for Stata.")],
    reading: ReadingFlags,
    count: Annotated[int, Option(help="The number of completed data sets.")] = 20,
    outcome: OutcomesOption = None,
    data: DataOption = None,
    seed: SeedOption = None,
    overwrite: OverwriteOption = False,
    json: JsonOption = False,
) -> None:
    """Write multiple imputations that agree with the estimate."""
    from bayes_mnar.analysis.impute import impute
    from bayes_mnar.cli.inputs import load_follow_up
    from bayes_mnar.files import atomic

    atomic.refuse_existing(out, overwrite=overwrite)
    follow_up = load_follow_up(plan, recovered, reading, data, outcome or ())
    imputations = impute(follow_up, None, count, outcomes=outcome or None, seed=seed)
    path = imputations.save(out, overwrite=overwrite)
    if json:
        print_json(
            {
                "file": path,
                "count": len(imputations),
                "imputed": imputations.imputed.sum(),
                "notes": imputations.notes,
            }
        )
        return
    print_results(imputations)
    reader = "Stata: mi import ice" if path.suffix.lower() == ".dta" else "R: mice::as.mids"
    print_paragraphs(f"Wrote {path}. To open it in {reader}.")


def run_weights(
    *,
    plan: PlanArgument,
    recovered: RecoveredArgument = None,
    out: Annotated[Path, Option(help="The weighted file: .csv, .parquet, .dta or .sav.")],
    reading: ReadingFlags,
    replicates: Annotated[int, Option(help="The number of replicate weights; 0 for none.")] = 200,
    totals: TotalsOption = None,
    trim: Annotated[
        float | None, Option(help="The largest weight, as a multiple of the mean weight.")
    ] = None,
    outcome: OutcomesOption = None,
    data: DataOption = None,
    seed: SeedOption = None,
    overwrite: OverwriteOption = False,
    json: JsonOption = False,
) -> None:
    """Write a weighted file with replicates, for R, Stata or SPSS."""
    from bayes_mnar.analysis.weights.weights import weights
    from bayes_mnar.cli import after_follow_up as steps
    from bayes_mnar.cli.inputs import load_follow_up
    from bayes_mnar.files import atomic

    atomic.refuse_existing(out, overwrite=overwrite)
    known_totals = steps.read_totals(totals, reading)
    expressions = [*(outcome or ()), *steps.list_raked_columns(known_totals)]
    follow_up = load_follow_up(plan, recovered, reading, data, expressions)
    result = weights(
        follow_up,
        replicates=replicates,
        totals=known_totals,
        trim=trim,
        outcomes=outcome or None,
        seed=seed,
    )
    result = replace(result, file=result.save(out, overwrite=overwrite))
    if json:
        print_json(steps.summarise_weights(result, has_replicates=bool(replicates)))
    else:
        print_results(result)
        if replicates:
            print_code(result.declaration("Stata" if out.suffix.lower() == ".dta" else "R"))
        print_to_stderr(f"Wrote {result.file}")


def run_report(
    *,
    plan: PlanArgument,
    recovered: RecoveredArgument = None,
    reading: ReadingFlags,
    out: Annotated[
        Path | None, Option(help="The HTML file. Default: nonresponse.html beside the plan.")
    ] = None,
    names: FunderReportFlags,
    tables: TablesOption = None,
    by: Annotated[
        list[str] | None,
        Option(help="A column of subgroups, for estimates and response rates. Repeat for more."),
    ] = None,
    totals: TotalsOption = None,
    outcome: OutcomesOption = None,
    data: DataOption = None,
    overwrite: OverwriteOption = False,
    json: JsonOption = False,
) -> None:
    """Write the nonresponse bias report for the funder, and the analyst's notes beside it."""
    from bayes_mnar.cli import after_follow_up as steps
    from bayes_mnar.cli.inputs import load_follow_up
    from bayes_mnar.report import get_analyst_notes_path

    path = out or plan.with_name("nonresponse.html")
    known_totals = steps.read_totals(totals, reading)
    expressions = [*(outcome or ()), *(by or ()), *steps.list_raked_columns(known_totals)]
    follow_up = load_follow_up(plan, recovered, reading, data, expressions)
    page = steps.write_bias_report(
        follow_up,
        path,
        names,
        outcomes=outcome,
        by=by,
        totals=known_totals,
        tables=tables,
        overwrite=overwrite,
    )
    if json:
        files = {"report": path, "analyst_notes": get_analyst_notes_path(path), "tables": tables}
        print_json({**files, "answer": page.answer, "notes": page.notes})
    else:
        print_paragraphs(page.answer)


def run_external(
    *,
    data: DataArgument,
    columns: ExternalFlags,
    model: ModelFlags,
    estimand: EstimateFlags,
    reading: ReadingFlags,
    method: MethodOption = None,
    alpha: AlphaOption = 0.05,
    seed: SeedOption = None,
    report: Annotated[Path | None, Option(help="Write the test's HTML report here.")] = None,
    json: JsonOption = False,
    bias_report: Annotated[
        Path | None, Option(help="Write the nonresponse bias report here.")
    ] = None,
    names: FunderReportFlags,
    tables: TablesOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Test and estimate from a follow-up without a plan."""
    from bayes_mnar.analysis.hypothesis.mnar_test import mnar_test
    from bayes_mnar.cli import after_follow_up as steps
    from bayes_mnar.cli.inputs import read_external_follow_up

    if (tables or names.title or names.label) and not bias_report:
        raise MnarError(
            "--tables, --title and --label apply to the funder's report. Give --bias-report too."
        )
    if bias_report and (method or alpha != 0.05 or estimand.level != 0.95):
        warn("The bias report uses the default test at the 0.05 level, and 95% intervals.")
    totals = steps.read_totals(estimand.totals, reading)
    expressions = [*estimand.expressions, *steps.list_raked_columns(totals)]
    follow_up = read_external_follow_up(
        data, columns, model, reading, expressions=expressions, seed=seed
    )
    result = mnar_test(
        follow_up, outcomes=estimand.outcome or None, method=method, alpha=alpha, seed=seed
    )
    try:
        estimates = steps.compute_estimates(follow_up, estimand, totals)
    except MnarError as error:
        if estimand != EstimateFlags():  # The user asked for a particular estimate.
            raise
        estimates = {}
        warn(f"The test stands, but there is no estimate. {error}")

    if bias_report:
        steps.write_bias_report(
            follow_up,
            bias_report,
            names,
            outcomes=estimand.outcome,
            by=None,
            totals=totals,
            tables=tables,
            overwrite=overwrite,
        )
    steps.present_test(result, estimates, report, json=json)


def run_reproduce(
    *,
    out: Annotated[Path, Option(help="The folder for the tables and plots.")] = Path("reproduced"),
    full: Annotated[bool, Option("--full", help="Use the paper's numbers of replicates.")] = False,
    only: Annotated[
        list[str] | None, Option(help="One section. Repeat for more; a wrong name lists them.")
    ] = None,
    nlsy_rows: Annotated[
        Path | None, Option(help="Your own NLSY rows: log family income as x, the score as y.")
    ] = None,
    replicates: Annotated[int | None, Option(help="Another number for every point.")] = None,
    workers: Annotated[int | None, Option(help="Threads. Default: one for each core.")] = None,
    seed: SeedOption = None,
    overwrite: OverwriteOption = False,
    json: JsonOption = False,
) -> None:
    """Write tables and plots of all the paper's results."""
    from bayes_mnar.files import read_table
    from bayes_mnar.files.reading import to_study_frame
    from bayes_mnar.paper import reproduce

    rows = None if nlsy_rows is None else to_study_frame(read_table(nlsy_rows, numeric=["x", "y"]))
    result = reproduce(
        out,
        full=full,
        only=only or None,
        nlsy_rows=rows,
        replicates=replicates,
        seed=seed,
        workers=workers,
        overwrite=overwrite,
    )
    if json:
        print_json({"files": result.files, "seed": result.seed, "notes": result.notes})
    else:
        print_results(result)


COMMANDS: dict[str, Callable[..., None]] = {
    "demo": run_demo,
    "check": run_check,
    "budget": run_budget,
    "plan": run_plan,
    "next": run_next,
    "test": run_test,
    "estimate": run_estimate,
    "impute": run_impute,
    "weights": run_weights,
    "report": run_report,
    "external": run_external,
    "reproduce": run_reproduce,
}
"""By name, in the order in which --help lists them."""
