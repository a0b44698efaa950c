"""The commands' arguments. Each loads its work only when it runs, so that --help is quick."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bayes_mnar.cli import options as o


def demo(
    c1: Annotated[
        float | None, Option(help="The share to recover. Default: enough for power 0.95.")
    ] = None,
    seed: Annotated[int, Option(help="Fixes the generated study and every step.")] = 1,
    out: Annotated[Path | None, Option(help="Also write the study, plan and reports here.")] = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Run a whole study on generated data, and explain each step."""
    from bayes_mnar.cli.demonstrations import run_demo

    run_demo(c1, seed, out, overwrite=overwrite, json=json)


def check(
    data: o.Data,
    model: o.ModelFlags,
    reading: o.Reading,
    responded: Annotated[str | None, Option(help="A yes-or-no column of who responded.")] = None,
    json: o.Json = False,
) -> None:
    """Show what is read from a file, and check it against the model."""
    from bayes_mnar.cli.before_follow_up import run_check

    run_check(data, model, reading, responded, json=json)


def budget(
    data: o.Data,
    model: o.ModelFlags,
    design: o.DesignFlags,
    reading: o.Reading,
    power: Annotated[float | None, Option(help="The power to reach. Default: 0.8.")] = None,
    margin: Annotated[float | None, Option(help="Or, or also, a 95% margin of error.")] = None,
    replicates: Annotated[int | None, Option(help="Simulated studies; 0 for none.")] = None,
    json: o.Json = False,
    odds_ratio: Annotated[
        float | None, Option(help="The smallest odds ratio of being missing that matters.")
    ] = None,
    per: Annotated[
        float | None, Option(help="The rise in the outcome that --odds-ratio is for. Default: 1.")
    ] = None,
    effect: Annotated[
        float | None, Option(help="The power is then to detect this effect of --target.")
    ] = None,
    report: Annotated[Path | None, Option(help="Write an HTML report here.")] = None,
) -> None:
    """Find the fewest follow-ups for a power or a margin of error."""
    from bayes_mnar.cli.before_follow_up import run_budget

    sizes = {"odds_ratio": odds_ratio, "per": per, "effect": effect}
    run_budget(
        data,
        model,
        design,
        reading,
        power,
        margin=margin,
        effect=sizes,
        replicates=replicates,
        report=report,
        json=json,
    )


def plan(
    data: o.Data,
    model: o.ModelFlags,
    flags: o.PlanFlags,
    design: o.DesignFlags,
    reading: o.Reading,
    json: o.Json = False,
) -> None:
    """Fit the model, find the robust design, and draw the contacts."""
    from bayes_mnar.cli.before_follow_up import run_plan

    run_plan(data, model, flags, design, reading, json=json)


def next(
    extended: Annotated[
        Path, Argument(metavar="PLAN", help="The plan.json, which gains the answers and the wave.")
    ],
    recovered: o.Recovered = None,
    *,
    reading: o.Reading,
    n_recover: Annotated[
        int | None, Option(help="The size of a wave that was not planned.")
    ] = None,
    money: Annotated[
        float | None, Option(help="The sum for an unplanned wave, if it has costs.")
    ] = None,
    store_only: Annotated[
        bool, Option("--store-only", help="Store the answers, and draw no wave.")
    ] = False,
    data: o.Table = None,
    out: Annotated[
        Path | None, Option(help="A folder for the new plan and list. Default: the plan's own.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Store a wave's answers in the plan, and draw the next wave. It is safe to repeat."""
    from bayes_mnar.cli.next_wave import run_next

    size = {"n_recover": n_recover, "money": money}
    run_next(
        extended,
        recovered,
        size,
        store_only=store_only,
        data=data,
        out=out,
        reading=reading,
        json=json,
    )


def test(
    plan: o.PlanFile,
    recovered: o.Recovered = None,
    *,
    reading: o.Reading,
    method: o.Method = None,
    missingness: Annotated[str | None, Option(help="Other terms than those planned.")] = None,
    alpha: Annotated[float | None, Option(help="The test's level. Default: the plan's.")] = None,
    outcome: o.Outcomes = None,
    data: o.Table = None,
    margin: Annotated[
        list[str] | None, Option(help="Advise to stop at this margin of error: 0.5, or cost=50.")
    ] = None,
    bias: Annotated[
        list[str] | None, Option(help="Advise to stop once the bias is shown to be below this.")
    ] = None,
    seed: o.Seed = None,
    report: Annotated[
        Path | None, Option(help="The HTML report. Default: test_report.html beside the plan.")
    ] = None,
    no_report: Annotated[bool, Option("--no-report", help="Write no report.")] = False,
    json: o.Json = False,
) -> None:
    """Join the recovered outcomes to a plan, and test for MNAR."""
    from bayes_mnar.cli.after_follow_up import run_test

    page = None if no_report else report or plan.with_name("test_report.html")
    options = {"method": method, "missingness": missingness, "alpha": alpha, "seed": seed}
    aims = {"margin": margin, "bias": bias}
    run_test(
        plan,
        recovered,
        reading,
        options | {"outcomes": outcome},
        data,
        aims=aims,
        report=page,
        json=json,
    )


def estimate(
    plan: o.PlanFile,
    recovered: o.Recovered = None,
    *,
    wanted: o.EstimateFlags,
    reading: o.Reading,
    data: o.Table = None,
    json: o.Json = False,
) -> None:
    """Estimate the mean or a regression, corrected by the follow-up."""
    from bayes_mnar.cli.after_follow_up import run_estimate

    run_estimate(plan, recovered, wanted, reading, data, json=json)


def impute(
    plan: o.PlanFile,
    recovered: o.Recovered = None,
    *,
    out: Annotated[Path, Option(help="The long file: .csv for R's mice, or .dta for Stata.")],
    reading: o.Reading,
    count: Annotated[int, Option(help="The number of completed data sets.")] = 20,
    outcome: o.Outcomes = None,
    data: o.Table = None,
    seed: o.Seed = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Write multiple imputations that agree with the estimate."""
    from bayes_mnar.cli.after_follow_up import run_impute

    run_impute(
        plan,
        recovered,
        out,
        reading,
        count,
        outcomes=outcome,
        data=data,
        seed=seed,
        overwrite=overwrite,
        json=json,
    )


def weights(
    plan: o.PlanFile,
    recovered: o.Recovered = None,
    *,
    out: Annotated[Path, Option(help="The weighted file: .csv, .parquet, .dta or .sav.")],
    reading: o.Reading,
    replicates: Annotated[int, Option(help="The number of replicate weights; 0 for none.")] = 200,
    totals: o.Totals = None,
    trim: Annotated[
        float | None, Option(help="The largest weight, as a multiple of the mean weight.")
    ] = None,
    outcome: o.Outcomes = None,
    data: o.Table = None,
    seed: o.Seed = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Write a weighted file with replicates, for R, Stata or SPSS."""
    from bayes_mnar.cli.after_follow_up import run_weights

    options = {"replicates": replicates, "trim": trim, "outcomes": outcome or None, "seed": seed}
    run_weights(
        plan,
        recovered,
        out,
        reading,
        options,
        totals=totals,
        data=data,
        overwrite=overwrite,
        json=json,
    )


def report(
    plan: o.PlanFile,
    recovered: o.Recovered = None,
    *,
    reading: o.Reading,
    out: Annotated[
        Path | None, Option(help="The HTML file. Default: nonresponse.html beside the plan.")
    ] = None,
    tables: o.Tables = None,
    by: Annotated[
        list[str] | None, Option(help="A column to give response rates by. Default: covariates.")
    ] = None,
    totals: o.Totals = None,
    outcome: o.Outcomes = None,
    data: o.Table = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Write the nonresponse bias report."""
    from bayes_mnar.cli.after_follow_up import HandIn, run_report

    files = HandIn(out or plan.with_name("nonresponse.html"), tables, overwrite)
    run_report(
        plan, recovered, files, reading, by, totals=totals, outcomes=outcome, data=data, json=json
    )


def external(
    data: o.Data,
    columns: o.ExternalFlags,
    model: o.ModelFlags,
    wanted: o.EstimateFlags,
    reading: o.Reading,
    method: o.Method = None,
    alpha: o.Alpha = 0.05,
    seed: o.Seed = None,
    report: Annotated[Path | None, Option(help="Write the test's HTML report here.")] = None,
    json: o.Json = False,
    bias_report: Annotated[
        Path | None, Option(help="Write the nonresponse bias report here.")
    ] = None,
    tables: o.Tables = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Test and estimate from a follow-up without a plan."""
    from bayes_mnar.cli.after_follow_up import HandIn, run_external

    options = {"method": method, "alpha": alpha, "seed": seed}
    files = HandIn(bias_report, tables, overwrite)
    run_external(
        data,
        columns,
        model,
        wanted,
        reading,
        options=options,
        report=report,
        files=files,
        json=json,
    )


def reproduce(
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
    seed: o.Seed = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Write tables and plots of all the paper's results."""
    from bayes_mnar.cli.demonstrations import run_reproduction

    options = {"full": full, "only": only or None, "replicates": replicates, "seed": seed}
    run_reproduction(
        out, nlsy_rows, options | {"workers": workers, "overwrite": overwrite}, json=json
    )


COMMANDS = (
    demo,
    check,
    budget,
    plan,
    next,
    test,
    estimate,
    impute,
    weights,
    report,
    external,
    reproduce,
)
