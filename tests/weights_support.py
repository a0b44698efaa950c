"""Generated follow-ups for the tests of the weights, and for their check in R."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_mnar as bm
from bayes_mnar.errors import hold_warnings

TOTALS = {"region": {"a": 1000, "b": 2000, "c": 3000, "d": 4000}, "sex": {0: 4500, 1: 5500}}
CLUSTERED = bm.Survey(weights="w", strata="stratum", cluster="psu")


def generate_population(size=1500, seed=1):
    """Every outcome, with who responds at first, who is drawn at random, and who would answer."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.arange(size), "x": rng.normal(size=size)})
    rows["region"], rows["sex"] = rng.choice(list("abcd"), size), rng.integers(2, size=size)
    rows["psu"] = np.arange(size) % 60
    rows["stratum"], rows["home"] = rows["psu"] // 6, np.arange(size) // 3
    rows["w"] = 1 + rows["stratum"] + rng.random(size)
    group_effect = 0.3 * rng.normal(size=60)[rows["psu"]] + 0.5 * rows["sex"]
    rows["y"] = rows["x"] + group_effect + rng.normal(size=size)
    rows["cost"] = rng.gamma(2, np.exp(0.3 * rows["y"]))
    rows["first"] = rng.random(size) > expit(-0.8 + 0.5 * rows["y"])
    rows["asked"] = ~rows["first"] & (rng.random(size) < 0.35)
    rows["willing"] = rng.random(size) < expit(1 + 0.8 * rows["x"])
    return rows


def make_external_follow_up(rows, formula="y ~ x + region", survey=None, answers=True, **options):
    """The follow-up of those who were asked, of whom all answer or only the willing."""
    is_known = rows["first"] | (rows["asked"] & (rows["willing"] | answers))
    outcome_side, covariate_side = formula.split("~")
    names = [name.strip() for name in outcome_side.split("+")]
    models = [bm.SelectionModel(f"{name} ~ {covariate_side}", survey=survey) for name in names]
    observed_rows = rows.assign(**{name: rows[name].where(is_known) for name in names})
    with hold_warnings():
        return bm.external_follow_up(
            models, observed_rows, answered="first", approached="asked", id="id", **options
        )


def make_planned_follow_up(rows, stage_one=None, survey=None, waves=1, **options):
    """A random follow-up of y and cost, in which only the willing answer."""
    models = [bm.SelectionModel(f"{name} ~ x + region", survey=survey) for name in ("y", "cost")]
    if stage_one is None:
        stage_one = rows.assign(
            **{outcome: rows[outcome].where(rows["first"]) for outcome in ("y", "cost")}
        )
    with hold_warnings():
        plan = bm.draw_plan(
            bm.Region({}),
            stage_one,
            model=models,
            n_recover=240,
            waves=waves,
            id="id",
            seed=1,
            **options,
        )
        for wave in range(waves):
            contacts = rows.loc[plan.contacts.index]
            follow_up = plan.record(contacts.loc[contacts["willing"], ["id", "y", "cost"]])
            plan = follow_up.next_wave() if wave + 1 < waves else plan
    return follow_up


IN_R = {
    "independent": lambda: make_external_follow_up(generate_population()),
    "clusters": lambda: make_external_follow_up(generate_population(), survey=CLUSTERED),
    "waves": lambda: make_planned_follow_up(generate_population(), waves=2),
}
