"""A generated cohort with losses, for the tests of tracing studies."""

import numpy as np
import pandas as pd

import bayes_mnar as bm

FORMULA = "Surv(time, dead) ~ age + sex"


def generate_cohort(size=1500, seed=1, hazard_ratio=3.0):
    """Return the cohort with its losses, and the same patients as tracing would find them.

    The hazard of death is 0.04 at the age of 60, and loss depends on age alone.
    """
    rng = np.random.default_rng(seed)
    age = rng.normal(60, 10, size).round(1)
    hazard = 0.04 * np.exp(0.06 * (age - 60))
    last_visit = rng.exponential(12 * np.exp(-0.04 * (age - 60)))
    death = rng.exponential(1 / hazard)
    death = np.where(death > last_visit, last_visit + (death - last_visit) / hazard_ratio, death)
    end = rng.uniform(4, 9, size)
    complete = pd.DataFrame({"id": np.arange(size), "age": age})
    complete["sex"] = rng.choice(["F", "M"], size)
    complete["clinic"] = np.arange(size) % 50
    complete["time"] = np.minimum(death, end)
    complete["dead"] = 1.0 * (death < end)
    is_lost = last_visit < complete["time"]
    data = complete.assign(
        time=np.minimum(last_visit, complete["time"]), dead=complete["dead"].mask(is_lost)
    )
    return data, complete


def plan_tracing(data, formula=FORMULA, **options):
    """Return a plan for the risks by 2 and 5, by default with 200 contacts."""
    budget = {} if options.keys() & {"c1", "n_recover", "waves", "money"} else {"n_recover": 200}
    return bm.auto_plan(
        data, formula, **{"id": "id", "times": [2, 5], "seed": 1} | budget | options
    )


def trace(plan, complete, columns=("time", "dead")):
    """Return what tracing finds of the latest wave's contacts."""
    return complete.loc[plan.contacts.index, ["id", *columns]]


def compute_complete_risks(complete, times=(2, 5), **options):
    """Return the table of risks, had nobody been lost."""
    model = bm.SelectionModel("Surv(time, dead) ~ 1", **options)
    return bm.estimate(model, complete, times=times).to_frame()
