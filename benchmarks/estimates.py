"""The time and memory of `estimate` and `mnar_test` on large generated studies.

The cases are `estimate` on a million rows against reading them, 200 groups against one mean, 50
outcomes on 30,000 rows against one outcome, and a survey with ten times the rows or the clusters.
Each outcome has its own model of who answers, and so its own fits, which makes the time grow with
the number of outcomes.
"""

import tempfile
import tracemalloc
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from large_study import FORMULA, generate_large_study
from timing import make_row, time_calls

import bayes_mnar as bm


def time_estimate_against_reading(size: int) -> dict:
    """The plan is opened anew each time, so that nothing is cached from an earlier call."""
    data, model = generate_large_study(size), bm.SelectionModel(FORMULA)
    plan = bm.draw_plan(bm.Region({}), data, model=model, c1=0.01, id="id", seed=1)
    values = data[model.outcome].dropna().sample(plan.n_recover, random_state=1).to_numpy()
    recovered = plan.contacts.assign(**{model.outcome: values})
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "study.csv", index=False)
        plan_path = plan.save(Path(folder) / "plan.json")
        plans = [bm.load_plan(plan_path) for _ in range(2)]
        times = time_calls(
            lambda: bm.estimate(plans.pop(), recovered),
            lambda: bm.read_data(path, model, id="id"),
            rounds=1,
        )
    return make_row(f"estimate on {size:,} rows, against read_data", *times, "s", "<= 1")


def analyse_survey(size: int, n_clusters: int) -> None:
    """Plan, test and estimate a weighted, stratified and clustered sample."""
    rng = np.random.default_rng(1)
    cluster, (x, error) = np.arange(size) % n_clusters, rng.normal(size=(2, size))
    complete = pd.DataFrame(
        {"x": x, "y": x + error + rng.normal(size=n_clusters)[cluster], "psu": cluster}
    )
    complete = complete.assign(stratum=cluster % 20, w=rng.uniform(1, 3, size))
    data = complete.assign(y=complete["y"].mask(rng.random(size) < 0.3))
    model = bm.SelectionModel("y ~ x", survey=bm.Survey("w", "stratum", "psu"))
    plan = bm.draw_plan(bm.Region({}), data, model=model, c1=0.2, seed=1)
    recovered = complete.loc[plan.contacts.index, ["y"]]
    assert bm.mnar_test(plan, recovered).pvalue >= 0
    bm.estimate(plan, recovered)


def measure_peak_megabytes(task) -> float:
    """The peak of what a task allocates."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def many_groups(size: int) -> dict:
    """The memory of means for 200 groups, against that of the one mean."""
    data, model = generate_large_study(size), bm.SelectionModel(FORMULA)
    data["group"] = np.arange(size) % 200
    plan = bm.draw_plan(bm.Region({}), data, model=model, c1=0.02, id="id", seed=1)
    values = data[model.outcome].dropna().sample(plan.n_recover, random_state=1).to_numpy()
    follow_up = plan.record(plan.contacts.assign(**{model.outcome: values})).with_data(data)
    peaks = [
        measure_peak_megabytes(partial(bm.estimate, follow_up, by=by)) for by in ("group", None)
    ]
    return make_row(f"estimate for 200 groups of {size:,} rows, against one", *peaks, "MB", "<= 2")


def many_outcomes(
    n_outcomes: int, *analyses, size: int = 30_000, record: bool = False
) -> list[dict]:
    """Time the analyses, and optionally `record`, with ten covariates and 80% answering."""
    rng = np.random.default_rng(1)
    x, names = rng.normal(size=(size, 10)), [f"y{k}" for k in range(n_outcomes)]
    y = (
        x @ rng.normal(0, 0.3, (10, n_outcomes))
        + rng.normal(size=(size, n_outcomes))
        + rng.normal(size=(size, 1))
    )
    complete = pd.DataFrame(x).add_prefix("x").join(pd.DataFrame(y, columns=names))
    data, covariates = complete.copy(), " + ".join(complete.columns[:10])
    data.loc[rng.logistic(size=size) < 0.5 * x[:, 0] - 0.8, names] = np.nan

    def make_task(outcomes: list[str]):
        models = [bm.SelectionModel(f"{name} ~ {covariates}") for name in outcomes]
        plan = bm.draw_plan(bm.Region({}), data, model=models, n_recover=1000, seed=1)
        answers = complete.loc[plan.contacts.index, outcomes].sample(frac=0.8, random_state=1)
        follow_up = plan.record(answers)
        make_follow_up = partial(plan.record, answers) if record else partial(replace, follow_up)
        return lambda: [
            analyse(fresh_follow_up).to_frame()
            for fresh_follow_up in [make_follow_up()]
            for analyse in analyses
        ]

    tasks = make_task(names), make_task(names[:1])
    analysis_names = " and ".join(analyse.__name__ for analyse in analyses)
    label = f"{analysis_names} for {n_outcomes} outcomes, against one"
    if record:
        label = f"record, {label}"
    return [
        make_row(label, *time_calls(*tasks, rounds=3), "s", "<= 10"),
        make_row("its memory, against 2 GB", measure_peak_megabytes(tasks[0]), 2048, "MB", "<= 1"),
    ]


def run(quick: bool) -> list[dict]:
    """Ten times the rows, and ten times the clusters."""
    warnings.simplefilter("ignore", bm.MnarWarning)
    rows, base_survey = (
        [time_estimate_against_reading(100_000 if quick else 1_000_000)],
        partial(analyse_survey, 30_000, 300),
    )
    rows.append(many_groups(100_000 if quick else 1_000_000))
    rows += many_outcomes(50, bm.estimate) + many_outcomes(50, bm.mnar_test, bm.estimate)
    rows += many_outcomes(50, bm.mnar_test, bm.estimate, record=True)
    for label, larger_survey in (
        ("rows", partial(analyse_survey, 300_000, 300)),
        ("clusters", partial(analyse_survey, 30_000, 3000)),
    ):
        rows.append(
            make_row(
                f"survey, ten times the {label}",
                *time_calls(larger_survey, base_survey, rounds=1),
                "s",
                "<= 12",
            )
        )
        rows.append(
            make_row(
                "its memory",
                measure_peak_megabytes(larger_survey),
                measure_peak_megabytes(base_survey),
                "MB",
                "<= 12",
            )
        )
    return rows
