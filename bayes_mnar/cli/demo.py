"""The command `demo`: every step of a study, on generated data."""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

from bayes_mnar import atomic
from bayes_mnar.bayes import fit
from bayes_mnar.cli import options as o
from bayes_mnar.cli.output import emit, say
from bayes_mnar.design import evaluate, local_design, robust_design
from bayes_mnar.files import csv_bytes
from bayes_mnar.followup.analysis import mnar_test, update
from bayes_mnar.followup.drawing import draw_plan
from bayes_mnar.report import write_report
from bayes_mnar.sources.model_file import load_scenario

_FILES = (
    "generated_study.csv",
    "plan.json",
    "generated_recovered.csv",
    "report.html",
    "test_report.html",
)


def demo(
    c1: Annotated[float, Option(help="The share of missing outcomes to recover.")] = 0.3,
    seed: Annotated[int, Option(help="Fixes the generated study and every step.")] = 1,
    out: Annotated[Path | None, Option(help="Also write the study, plan and reports here.")] = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Run a whole study on generated data, and explain each step."""
    paths = [] if out is None else [out / name for name in _FILES]
    for path in paths:
        atomic.refuse_existing(path, overwrite)
    explain = (lambda *_: None) if json else say
    truth = load_scenario("nlsy_a")
    data, complete = truth.generate(seed=seed)
    explain(
        f"1. THE STUDY. These {len(data):,} children are generated from the paper's model of the "
        f"NLSY: y is a test score and x the log of family income. {data['y'].isna().sum():,} "
        f"scores are missing, and not at random: the true psi is {truth.psi.iloc[0]:g}. The steps "
        "below do not know that. (A first run spends about a minute compiling.)"
    )
    posterior = fit(truth.model, data, seed=seed)
    explain("2. THE FIT. The observed scores show who is missing, but not why.", posterior)
    design = robust_design(posterior, c1)
    with warnings.catch_warnings():
        # The region holds this study's missing units, which can be more than the truth expects.
        warnings.filterwarnings("ignore", "The region holds only")
        true, best = evaluate(truth, design), local_design(truth, c1)
    explain(
        "3. THE DESIGN. It picks the incomes at which recovered scores say the most about psi, "
        "on average over the posterior.",
        design,
        f"Since the truth is known here: this region's real power is {true.power:.2f}. Random "
        f"recovery has {true.random.power:.2f}, and the best region for the true parameters "
        f"({best.region}) has {best.power:.2f}.",
    )
    plan = draw_plan(design, data, id="id", seed=seed)
    explain("4. THE PLAN. The contacts are drawn at random inside the region.", plan)
    recovered = complete.loc[plan.contacts.index, ["id", "y"]]
    result = mnar_test(plan, recovered)
    explain(
        "5. THE TEST. The contacts' scores come back, and are compared with respondents'.", result
    )
    if not result.rejected:
        explain(
            f"So this study misses its true psi, as {1 - true.power:.0%} of such studies do. A "
            "larger budget (--c1) lowers that risk, and --seed generates another study."
        )
    corrected = update(plan, recovered, seed=seed, method="laplace").corrected()
    explain(
        "6. THE CORRECTION. With psi learnt from the follow-up, estimates no longer assume MAR. "
        f"The mean of all the generated scores is {complete['y'].mean():.2f}.",
        corrected,
    )
    if paths:
        atomic.write_bytes(paths[0], csv_bytes(data), overwrite)
        plan.save(paths[1], overwrite=overwrite)
        atomic.write_bytes(paths[2], csv_bytes(recovered), overwrite)
        write_report(plan, paths[3], posterior=posterior, overwrite=overwrite)
        write_report(result, paths[4], overwrite=overwrite)
        explain(f"Wrote {', '.join(_FILES)} to {out}.")
    explain('For your own data: bayes-mnar plan DATA --formula "y ~ x" --id ID --c1 0.3 --out DIR')
    if json:
        test = {name: getattr(result, name) for name in ("statistic", "df", "pvalue")}
        region = design.region.to_dict()
        emit(
            test
            | {
                "psi": result.psi.to_dict(),
                "region": region,
                "power": design.power,
                "generated": True,
            }
        )
