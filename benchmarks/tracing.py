"""A generated cohort of 100,000 patients, of whom a third are lost and 2,000 are traced.

Its plan is timed against that of a normal outcome on the same rows, and its curve with bands
against the Kaplan-Meier fit of lifelines, which must be installed. The curve's time includes the
weights and the table of risks, from a follow-up that has cached nothing.
"""

import warnings

import numpy as np
import pandas as pd
from timing import make_row, time_calls

import bayes_mnar as bm


def generate_cohort(n_patients: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cohort with its losses, and the same patients with none."""
    rng = np.random.default_rng(1)
    age, sex = rng.normal(60, 10, n_patients), rng.choice(["F", "M"], n_patients)
    death = rng.exponential(30 * np.exp(-0.07 * (age - 60) - 0.3 * (sex == "M")))
    end = rng.uniform(4, 10, n_patients)
    complete = pd.DataFrame(
        {"age": age, "sex": sex, "time": np.minimum(death, end), "dead": 1.0 * (death < end)}
    )
    last_visit = rng.exponential(15, n_patients)
    is_lost = last_visit < complete["time"]
    data = complete.assign(
        time=np.minimum(last_visit, complete["time"]),
        dead=complete["dead"].mask(is_lost),
        y=pd.Series(age + rng.normal(0, 10, n_patients)).mask(is_lost),
    )
    return data, complete


def run(quick: bool) -> list[dict]:
    from lifelines import KaplanMeierFitter

    warnings.simplefilter("ignore", bm.MnarWarning)
    n_patients = 20_000 if quick else 100_000
    data, complete = generate_cohort(n_patients)
    options = {"n_recover": n_patients // 50, "seed": 1}

    def plan_tracing():
        return bm.auto_plan(data, "Surv(time, dead) ~ age + sex", times=[2, 5], **options)

    planning = time_calls(
        plan_tracing, lambda: bm.auto_plan(data, "y ~ age + sex", **options), rounds=3
    )
    plan = plan_tracing()
    answers = complete.loc[plan.contacts.index, ["time", "dead"]]
    follow_ups = [plan.record(answers) for _ in range(6)]
    curves = time_calls(
        lambda: bm.estimate(follow_ups.pop()).curves(),
        lambda: KaplanMeierFitter().fit(complete["time"], complete["dead"]),
    )
    patients = f"{n_patients:,} patients"
    return [
        make_row(f"tracing plan, {patients}, against a normal outcome", *planning, "s", "<= 2"),
        make_row(f"curve with bands, {patients}, against lifelines", *curves, "s", "<= 5"),
    ]
