"""The work of the commands that need no data of the user's: `demo` and `reproduce`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import paper
from bayes_mnar.analysis.estimates.estimate import estimate
from bayes_mnar.analysis.hypothesis.mnar_test import JointTest, mnar_test
from bayes_mnar.cli.output import emit, say, tell
from bayes_mnar.display import Text, format_cells, state_pvalue
from bayes_mnar.errors import FileError
from bayes_mnar.fieldwork.plan import Plan, load_plan
from bayes_mnar.files import atomic, csv_bytes, read_table
from bayes_mnar.files.reading import frame_of
from bayes_mnar.model.terms import step_of
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.parameter_draws.scenario import Scenario
from bayes_mnar.report import write_report
from bayes_mnar.workflows.auto_plan import auto_plan
from bayes_mnar.workflows.required_budget import required_budget

_FILES = (
    "generated_study.csv",
    "plan.json",
    "generated_recovered.csv",
    "report.html",
    "test_report.html",
    "nonresponse.html",
)
_OUTCOMES = ["y", "repeated"]
_POWER = 0.95
_WAVES, _FEWEST_FOR_WAVES = 3, 80


def run_demo(c1: float | None, seed: int, out: Path | None, overwrite: bool, json: bool) -> None:
    """The command `demo`."""
    paths = [] if out is None else [out / name for name in _FILES]
    for path in paths:
        atomic.refuse_existing(path, overwrite=overwrite)
    if out is not None and (out / "contacts.csv").exists():
        raise FileError(f"{out} holds a study's own plan and contacts. Choose another folder.")
    tell("A first run spends about 20 seconds compiling.")
    explain, truth = (lambda *_: None) if json else say, load_scenario("nlsy_a")
    truth = truth.replace(n=2 * truth.draws.n)
    (data, complete), step = _generated(truth, seed), step_of(truth.draws.terms)
    assert step is not None
    missing = int(data["y"].isna().sum())
    explain(
        f"1. THE STUDY. {len(data):,} children are generated from the paper's model of the NLSY: y "
        "is a test score and x the log of family income. We add whether each repeated a grade. "
        f"{missing:,} lack both outcomes, and not at random: {step.words} multiplies the odds of "
        f"being missing by {step.odds_ratio(truth.psi.iloc[0])}."
    )
    budget: dict[str, Any] = {"c1": c1}
    if c1 is None:
        found = required_budget(truth, _POWER, purpose="both", replicates=0, seed=seed)
        budget = {"n_recover": min(found.n_recover or missing, missing)}
        explain(
            f"2. THE BUDGET. To detect an effect of that size with power {_POWER}, in one test of "
            f"y, takes {budget['n_recover']:,} follow-ups. The steps below do not know the effect."
        )
    else:
        explain(f"2. THE BUDGET. You chose to follow up {c1:.0%} of the missing units.")
    if (budget["n_recover"] if c1 is None else c1 * missing) >= _FEWEST_FOR_WAVES:
        budget["waves"] = _WAVES
    plan = auto_plan(data, f"{' + '.join(_OUTCOMES)} ~ x", id="id", seed=seed, **budget)
    assert plan.design is not None
    explain(
        "3. THE PLAN. One list of contacts serves both outcomes, with the chances that make the "
        "estimates most precise. After each wave of contacts, the test says whether to go on."
    )
    last, result = _through_waves(plan, complete, explain)
    follow_up, estimates = result.follow_up, estimate(result.follow_up)
    explain("4. THE TEST.", replace(result, notes=()))
    table = estimates.brief()[["estimate", "low", "high", "mar"]].rename_axis(None)
    table = table.rename(columns={"mar": "if missing at random"})
    explain(
        "5. THE ESTIMATES. Each mean is corrected by the follow-up, and has a 95% interval. The "
        "truth is known here, because the data are generated.",
        Text(format_cells(table.assign(truth=complete[_OUTCOMES].mean())).to_string()),
    )
    if paths:
        _drop_earlier_plan(paths[0], paths[1])
        last.save(paths[1], overwrite=overwrite)
        atomic.write_bytes(paths[0], csv_bytes(data), overwrite=overwrite)
        recovered = complete.loc[last.selected, ["id", *_OUTCOMES]]
        atomic.write_bytes(paths[2], csv_bytes(recovered), overwrite=overwrite)
        write_report(plan, paths[3], overwrite=overwrite)
        write_report(result, paths[4], overwrite=overwrite)
        write_report(follow_up, paths[5], overwrite=overwrite)
        explain(f"6. THE REPORT. Hand in {paths[5]}. Beside it are {', '.join(_FILES[:-1])}.")
    else:
        explain("6. THE REPORT. Add --out demo to write the report, the study and its plan.")
    own = 'bayes-mnar plan DATA --auto --formula "a + b ~ x" --id ID --n-recover 400 --waves 3'
    explain(Text(f"For your own data:\n  {own}"))
    if json:
        record: dict[str, object] = {"statistic": result.statistic, "pvalue": result.pvalue}
        record |= {"df": int(result.to_frame()["df"].iloc[0]), "psi": result.psi.to_dict()}
        record |= {"region": {}, "power": plan.design.power, "n_recover": last.n_recover}
        record |= {"mean": estimates.of("y").to_frame().iloc[0].to_dict()}
        emit(record | {"outcomes": _OUTCOMES, "waves": follow_up.wave, "generated": True})


def _generated(truth: Scenario, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The study as it is seen and as it is, with a second outcome that low scores make likely."""
    data, complete = truth.generate(seed=seed)
    noise = np.random.default_rng([seed, 1]).logistic(size=len(data))
    repeated = 1.0 * ((90 - complete["y"]) / 8 > noise)
    return data.assign(repeated=repeated.where(data["y"].notna())), complete.assign(
        repeated=repeated
    )


def _through_waves(
    plan: Plan, complete: pd.DataFrame, explain: Callable[..., None]
) -> tuple[Plan, JointTest]:
    """The plan and the test at the first wave after which the advice is to stop."""
    lines = []
    while True:
        follow_up = plan.record(complete.loc[plan.contacts.index, ["id", *_OUTCOMES]])
        result = mnar_test(follow_up)
        assert isinstance(result, JointTest)
        advice = result.advice()
        lines.append(
            f"  Wave {follow_up.wave}, {len(plan.contacts):,} contacts: "
            f"{state_pvalue(result.pvalue)}. {advice.title}"
        )
        if advice.stop or not follow_up.chances_ahead:
            explain(Text("\n".join(lines)))
            return plan, result
        plan = follow_up.next_wave()


def _drop_earlier_plan(study: Path, plan: Path) -> None:
    """A plan that holds answers is never replaced, but an earlier demo's are only generated."""
    if study.exists() and plan.exists():
        with suppress(FileError):
            if list(load_plan(plan).outcomes) == _OUTCOMES:
                plan.unlink()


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
