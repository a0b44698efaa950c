"""The work of the commands that need no data of the user's: `demo` and `reproduce`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from bayes_mnar import paper
from bayes_mnar.analysis.estimate.estimates import estimate
from bayes_mnar.analysis.test.mnar_test import mnar_test
from bayes_mnar.cli.output import emit, say, tell
from bayes_mnar.design import evaluate
from bayes_mnar.display import Text, number
from bayes_mnar.errors import FileError
from bayes_mnar.files import atomic, csv_bytes, read_table
from bayes_mnar.files.reading import frame_of
from bayes_mnar.model.terms import step_of
from bayes_mnar.planning.automatic import auto_plan
from bayes_mnar.planning.required_budget import required_budget
from bayes_mnar.report import write_report
from bayes_mnar.sources.model_file import load_scenario

_FILES = (
    "generated_study.csv",
    "plan.json",
    "generated_recovered.csv",
    "report.html",
    "test_report.html",
)
_POWER = 0.95


def run_demo(c1: float | None, seed: int, out: Path | None, overwrite: bool, json: bool) -> None:
    """The command `demo`."""
    paths = [] if out is None else [out / name for name in _FILES]
    for path in paths:
        atomic.refuse_existing(path, overwrite)
    if out is not None and (out / "contacts.csv").exists():
        raise FileError(f"{out} holds a study's own plan and contacts. Choose another folder.")
    tell("A first run spends about a minute compiling.")
    explain, truth = (lambda *_: None) if json else say, load_scenario("nlsy_a")
    truth = truth.replace(n=2 * truth.draws.n)
    (data, complete), step = truth.generate(seed=seed), step_of(truth.draws.terms)
    assert step is not None
    missing = int(data["y"].isna().sum())
    explain(
        f"1. THE STUDY. {len(data):,} children are generated from the paper's model of the NLSY: y "
        f"is a test score and x the log of family income. {missing:,} scores are missing, and not "
        f"at random: {step.words} multiplies the odds of being missing by "
        f"{step.odds_ratio(truth.psi.iloc[0])}."
    )
    budget: dict[str, Any] = {"c1": c1}
    if c1 is None:
        found = required_budget(truth, _POWER, purpose="both", replicates=2000, seed=seed)
        budget = {"n_recover": min(found.n_recover or missing, missing)}
        explain(
            f"2. THE BUDGET. To detect an effect of that size with power {_POWER} takes "
            f"{budget['n_recover']:,} follow-ups. Drawn at random, it would take "
            f"{found.table['follow-ups'].iloc[1]:,}. The steps below do not know the true effect."
        )
    else:
        explain(f"2. THE BUDGET. You chose to follow up {c1:.0%} of the missing units.")
    plan = auto_plan(data, "y ~ x", id="id", seed=seed, **budget)
    assert plan.design is not None
    true = evaluate(truth, plan.design)
    explain(
        f"3. THE PLAN. {plan.conclusion()}",
        f"Since the truth is known here: this plan's real power is {true.power:.2f}, against "
        f"{true.random.power:.2f} with random recovery.",
    )
    recovered = complete.loc[plan.contacts.index, ["id", "y"]]
    result = mnar_test(plan, recovered)
    explain("4. THE TEST. The contacts' scores come back.", replace(result, notes=()))
    if not result.rejected:
        explain(
            f"So this study misses its true effect, as {1 - true.power:.0%} of such studies do."
        )
    estimates = estimate(plan, recovered)
    explain(
        f"5. THE ESTIMATE. {estimates.conclusion()} The mean of all the generated scores is "
        f"{number(complete['y'].mean())}."
    )
    if paths:
        atomic.write_bytes(paths[0], csv_bytes(data), overwrite)
        plan.save(paths[1], overwrite=overwrite)
        atomic.write_bytes(paths[2], csv_bytes(recovered), overwrite)
        write_report(plan, paths[3], overwrite=overwrite)
        write_report(result, paths[4], overwrite=overwrite)
        explain(f"Wrote {', '.join(_FILES)} to {out}.")
    explain(
        Text('For your own data:\n  bayes-mnar plan DATA --auto --formula "y ~ x" --id ID --c1 0.3')
    )
    if json:
        record = {name: getattr(result, name) for name in ("statistic", "df", "pvalue")}
        record |= {"psi": result.psi.to_dict(), "region": {}, "power": plan.design.power}
        record |= {"n_recover": plan.n_recover, "mean": estimates.to_frame().iloc[0].to_dict()}
        emit(record | {"generated": True})


def run_reproduction(
    out: Path, nlsy_rows: Path | None, options: dict[str, Any], json: bool
) -> None:
    """The command `reproduce`."""
    rows = None if nlsy_rows is None else frame_of(read_table(nlsy_rows, numeric=["x", "y"]))
    result = paper.reproduce(out, nlsy_rows=rows, **options)
    if json:
        emit({"files": result.files, "seed": result.seed, "notes": result.notes})
    else:
        say(result)
