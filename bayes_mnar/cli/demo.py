"""The steps of the command `demo`, which finds a robust region and runs a whole generated study.

Each step passes its explanation to a function `explain`, which prints it or stays silent.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.aliases import JsonObject
from bayes_mnar.analysis.estimates.estimate import Estimates, compute_estimates
from bayes_mnar.analysis.hypothesis.mnar_test import mnar_test
from bayes_mnar.analysis.hypothesis.several_outcomes import JointTest
from bayes_mnar.bayes import fit
from bayes_mnar.design import Design
from bayes_mnar.design.optimal_designs import evaluate, local_design, robust_design
from bayes_mnar.display import Text, arrange_summary, format_cells, state_pvalue
from bayes_mnar.errors import FileError
from bayes_mnar.fieldwork.plan import Plan, load_plan
from bayes_mnar.files import atomic, encode_csv
from bayes_mnar.model.outcome_step import choose_outcome_step
from bayes_mnar.model.priors import Prior
from bayes_mnar.model.region import Region
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.parameter_draws.scenario import Scenario
from bayes_mnar.report import write_report
from bayes_mnar.workflows.auto_plan import auto_plan
from bayes_mnar.workflows.required_budget import required_budget

Explain = Callable[..., None]
"""Takes any number of paragraphs."""

_OUTCOMES = ["y", "repeated"]
_TARGET_POWER = 0.95
_N_WAVES = 3
_REGION_C1 = 0.1
_N_DRAWS = 100
_MIN_CONTACTS_FOR_WAVES = 80


class DemoFiles(NamedTuple):
    """The files that the demo writes."""

    study: Path
    plan: Path
    recovered: Path
    plan_report: Path
    test_report: Path
    bias_report: Path


class GeneratedStudy(NamedTuple):
    """The true scenario, the data as they are seen, and the data with no outcome missing."""

    truth: Scenario
    data: pd.DataFrame
    complete: pd.DataFrame

    @property
    def n_missing(self) -> int:
        """The number of units that lack the outcomes."""
        return int(self.data["y"].isna().sum())


class Analysis(NamedTuple):
    """The plan with all the waves that went out, and the test and estimates after the last."""

    final_plan: Plan
    test: JointTest
    estimates: Estimates


def choose_files(folder: Path, *, overwrite: bool) -> DemoFiles:
    """Return the demo's paths in this folder, if they may be written."""
    files = DemoFiles(
        study=folder / "generated_study.csv",
        plan=folder / "plan.json",
        recovered=folder / "generated_recovered.csv",
        plan_report=folder / "report.html",
        test_report=folder / "test_report.html",
        bias_report=folder / "nonresponse.html",
    )
    for path in files:
        atomic.refuse_existing(path, overwrite=overwrite)
    if (folder / "contacts.csv").exists():
        raise FileError(f"{folder} holds a study's own plan and contacts. Choose another folder.")
    return files


def generate_study(seed: int, explain: Explain) -> GeneratedStudy:
    """Generate NLSY scenario A at twice its size, with a second outcome that is missing with y."""
    scenario = load_scenario("nlsy_a")
    truth = scenario.replace(n=2 * scenario.draws.n)
    data, complete = truth.generate(seed=seed)
    # The log odds of repeating a grade are (90 - y) / 8, so low scores make it likely.
    noise = np.random.default_rng([seed, 1]).logistic(size=len(data))
    repeated = ((90 - complete["y"]) / 8 > noise).astype(float)
    study = GeneratedStudy(
        truth,
        data.assign(repeated=repeated.where(data["y"].notna())),
        complete.assign(repeated=repeated),
    )

    step = choose_outcome_step(truth.draws.terms)
    assert step is not None
    explain(
        f"1. THE STUDY. {len(data):,} children are generated from the paper's model of the NLSY: y "
        "is a test score and x the log of family income. We add whether each repeated a grade. "
        f"{study.n_missing:,} lack both outcomes, and not at random: {step.words} multiplies the "
        f"odds of being missing by {step.format_odds_ratio(truth.psi.iloc[0])}."
    )
    return study


def show_robust_region(study: GeneratedStudy, seed: int, explain: Explain) -> Design:
    """Fit y under a prior on psi, and set the robust region beside the paper's local designs."""
    truth = study.truth
    psi = truth.psi.iloc[0]
    prior = Prior("Normal", mu=0, sigma=abs(psi))
    posterior = fit(truth.model, study.data, priors={"psi": prior}, draws=_N_DRAWS, seed=seed)
    design = robust_design(posterior, _REGION_C1)
    rules = {
        "robust": design.region,
        "local, for the true parameters": local_design(truth, _REGION_C1).region,
        "random recovery": Region({}),
    }
    rows = {
        name: (rule.label, evaluate(truth, rule, _REGION_C1).power) for name, rule in rules.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["region", "true power"])
    explain(
        "2. THE ROBUST REGION. The paper recovers outcomes at random in a region C_A, chosen for "
        "the true parameters. In their place we fit the data, with a prior on the effect that does "
        f"not know its sign. To recover {_REGION_C1:.0%} of the missing y:",
        Text(format_cells(table.round(2)).to_string()),
        "Where missingness is real, a region adds no power on average, and covers only some units. "
        "So a study that wants a corrected estimate goes on as follows.",
    )
    return design


def plan_follow_up(study: GeneratedStudy, c1: float | None, seed: int, explain: Explain) -> Plan:
    """Plan for the share `c1`, or else for the budget that the true effect needs.

    The contacts go out in waves, unless they are few.
    """
    if c1 is None:
        budget = required_budget(
            study.truth, _TARGET_POWER, purpose="both", replicates=0, seed=seed
        )
        n_recover = min(budget.n_recover or study.n_missing, study.n_missing)
        is_large = n_recover >= _MIN_CONTACTS_FOR_WAVES
        explain(
            f"3. THE BUDGET. To detect an effect of that size with power {_TARGET_POWER}, in one "
            f"test of y, takes {n_recover:,} follow-ups. The steps below do not know the effect."
        )
    else:
        n_recover = None
        is_large = c1 * study.n_missing >= _MIN_CONTACTS_FOR_WAVES
        explain(f"3. THE BUDGET. You chose to follow up {c1:.0%} of the missing units.")

    formula = f"{' + '.join(_OUTCOMES)} ~ x"
    waves = _N_WAVES if is_large else None
    plan = auto_plan(
        study.data, formula, id="id", c1=c1, n_recover=n_recover, waves=waves, seed=seed
    )
    explain(
        "4. THE PLAN. One list of contacts serves both outcomes, with the probabilities that make "
        "the estimates most precise. After each wave, the advice says whether to go on."
    )
    return plan


def analyse_follow_up(study: GeneratedStudy, plan: Plan, explain: Explain) -> Analysis:
    """Carry out the waves, and show the last test, and the estimates beside the true means."""
    final_plan, test = _run_waves(plan, study.complete, explain)
    estimates = compute_estimates(test.follow_up)
    printout = arrange_summary(test, notes=())._replace(footer="")
    explain("5. THE TEST.", printout.to_text())
    table = estimates.brief()[["estimate", "low", "high", "mar"]].rename_axis(None)
    table = table.rename(columns={"mar": "if missing at random"})
    table["truth"] = study.complete[_OUTCOMES].mean()
    explain(
        "6. THE ESTIMATES. Each mean is corrected by the follow-up, and has a 95% interval. The "
        "truth is known here, because the data are generated.",
        Text(format_cells(table).to_string()),
    )
    return Analysis(final_plan, test, estimates)


def _run_waves(plan: Plan, complete: pd.DataFrame, explain: Explain) -> tuple[Plan, JointTest]:
    """Recover and test wave by wave, until the advice is to stop or no planned wave is left."""
    lines = []
    while True:
        follow_up = plan.record(complete.loc[plan.contacts.index, ["id", *_OUTCOMES]])
        test = mnar_test(follow_up)
        assert isinstance(test, JointTest)
        advice = test.advice()
        lines.append(
            f"  Wave {follow_up.wave}, {len(plan.contacts):,} contacts: "
            f"{state_pvalue(test.pvalue)}. {advice.title}"
        )
        if advice.stop or not follow_up.chances_ahead:
            explain(Text("\n".join(lines)))
            return plan, test
        plan = follow_up.next_wave()


def write_files(
    files: DemoFiles, study: GeneratedStudy, plan: Plan, analysis: Analysis, *, overwrite: bool
) -> None:
    """Write the study, the final plan, the recovered values, and the three reports.

    The report of the plan is that of `plan`, as it stood at the first wave.
    """
    _delete_earlier_demo_plan(files)
    analysis.final_plan.save(files.plan, overwrite=overwrite)
    atomic.write_bytes(files.study, encode_csv(study.data), overwrite=overwrite)
    recovered = study.complete.loc[analysis.final_plan.selected, ["id", *_OUTCOMES]]
    atomic.write_bytes(files.recovered, encode_csv(recovered), overwrite=overwrite)
    write_report(plan, files.plan_report, overwrite=overwrite)
    write_report(analysis.test, files.test_report, overwrite=overwrite)
    write_report(analysis.test.follow_up, files.bias_report, overwrite=overwrite)


def _delete_earlier_demo_plan(files: DemoFiles) -> None:
    """Delete an earlier demo's plan, since saving never replaces a plan that holds answers."""
    if files.study.exists() and files.plan.exists():
        with suppress(FileError):
            if list(load_plan(files.plan).outcomes) == _OUTCOMES:
                files.plan.unlink()


def explain_next_steps(files: DemoFiles | None, explain: Explain) -> None:
    """Say which files were written, or how to get them, and how to plan a study of one's own."""
    if files is None:
        explain("7. THE REPORT. Add --out demo to write the report, the study and its plan.")
    else:
        other_names = ", ".join(path.name for path in files if path != files.bias_report)
        explain(f"7. THE REPORT. The funder gets {files.bias_report}. Beside it are {other_names}.")
    command = 'bayes-mnar plan DATA --auto --formula "a + b ~ x" --id ID --n-recover 400 --waves 3'
    explain(Text(f"For your own data:\n  {command}"))


def summarise_demo(plan: Plan, analysis: Analysis, robust: Design) -> JsonObject:
    """Return the JSON output. Its "power" is that of `plan`, as predicted before the first wave."""
    assert plan.design is not None
    test = analysis.test
    return {
        "statistic": test.statistic,
        "pvalue": test.pvalue,
        "df": int(test.to_frame()["df"].iloc[0]),
        "psi": test.psi.to_dict(),
        "region": {},
        "robust_region": robust.region.to_dict(),
        "power": plan.design.power,
        "n_recover": analysis.final_plan.n_recover,
        "mean": analysis.estimates.of("y").to_frame().iloc[0].to_dict(),
        "outcomes": _OUTCOMES,
        "waves": test.follow_up.wave,
        "generated": True,
    }
