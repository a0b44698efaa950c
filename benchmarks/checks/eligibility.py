"""Coverage when some nonrespondents are ineligible and many contacts are not reached.

Each case has 1,000 generated studies of 3,000 units and 400 contacts. A third of the nonrespondents
are ineligible, and that share rises with x. About half of the contacts are reached, depending on x,
and a fifth of the eligible ones among them refuse. The truth is the mean or median of the eligible
units among four million. The intervals are those of `estimate`, of replicate weights and of pooled
imputations.

The cases are a continuous outcome, a binary outcome, two visits, and refusals at stage one. With
two visits, some ineligible units gave the first outcome, and their values are lower. In the last
case, half of the eligible nonrespondents refused at stage one, and their outcomes are higher.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from repeated import format_shares, repeat_studies
from scipy import special

import bayes_mnar as bm

N_UNITS, N_CONTACTS = 3000, 400


def generate_units(rng, size):
    """Return every unit's outcomes, and what it would do at each stage."""
    x = rng.normal(size=size)
    dropped_out = rng.random(size) < 0.5
    gave_first = ~dropped_out | (rng.random(size) < 0.5)
    eligible = ~dropped_out | (rng.random(size) > special.expit(-0.8 + 0.6 * x))
    reached = rng.random(size) < special.expit(0.3 - 0.5 * x)
    status = np.where(rng.random(size) < 0.2, "refused", "answered")
    status = np.where(reached, np.where(eligible, status, "ineligible"), "no contact")
    first_result = np.where(eligible & (rng.random(size) < 0.5), "refused", "no contact")
    first_result = np.where(dropped_out, first_result, "complete")
    return pd.DataFrame(
        {
            "id": np.arange(size),
            "x": x,
            "first": x + rng.normal(size=size) + 0.5 * ~gave_first - 2.0 * ~eligible,
            "last": x + rng.normal(size=size) + 1.5 * dropped_out,
            "rare": 1.0 * (rng.random(size) < np.where(dropped_out, 0.5, 0.2)),
            "opinion": x + rng.normal(size=size) + 1.0 * (first_result == "refused"),
            "first_result": first_result,
            "dropped_out": dropped_out,
            "gave_first": gave_first,
            "eligible": eligible,
            "status": status,
        }
    )


def simulate_follow_up(rows, outcomes, seed):
    """Return a random follow-up of these outcomes."""
    missing_by_outcome = {"first": ~rows["gave_first"]}
    stage_one = rows[["id", "x", "first_result"]].copy()
    for name in outcomes:
        stage_one[name] = rows[name].mask(missing_by_outcome.get(name, rows["dropped_out"]))
    models = [bm.SelectionModel(f"{name} ~ x", family="auto") for name in outcomes]
    responded = "first_result" if outcomes == ["opinion"] else None
    plan = bm.draw_plan(
        bm.Region({}),
        stage_one,
        model=models,
        n_recover=N_CONTACTS,
        id="id",
        seed=seed,
        responded=responded,
    )
    answers = rows.loc[plan.contacts.index, ["id", "status", *outcomes]]
    answers.loc[answers["status"] != "answered", outcomes] = np.nan
    return plan.record(answers)


def simulate_study(seed, outcomes, population):
    """Return whether each kind of interval covers the mean of the first outcome."""
    name = outcomes[0]
    truth, median = population[name]
    follow_up = simulate_follow_up(
        generate_units(np.random.default_rng(seed), N_UNITS), outcomes, seed
    )
    table = bm.estimate(follow_up.of(name), quantiles=[0.5]).to_frame()
    pooled = bm.impute(follow_up, count=10, outcomes=name).pool().to_frame().iloc[0]
    weights = bm.weights(follow_up, replicates=100)
    weighted_mean, replicate_se = weights.means.iloc[0, :2]
    critical_value = special.stdtrit(weights.degrees_of_freedom, 0.975)
    return {
        "error": table["estimate"].iloc[0] - truth,
        "estimate": table["low"].iloc[0] <= truth <= table["high"].iloc[0],
        "median": table["low"].iloc[1] <= median <= table["high"].iloc[1],
        "replicates": abs(weighted_mean - truth) <= critical_value * replicate_se,
        "imputations": pooled["low"] <= truth <= pooled["high"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    n_studies = parser.parse_args().studies
    warnings.simplefilter("ignore", bm.MnarWarning)
    population = generate_units(np.random.default_rng(2**32), 4_000_000).query("eligible")
    population = population[["first", "last", "rare", "opinion"]].agg(["mean", "median"])
    for outcomes in (["last"], ["rare"], ["first", "last"], ["opinion"]):
        table = repeat_studies(
            lambda seed, names=outcomes: simulate_study(seed, names, population), n_studies
        )
        print(f"{' and '.join(outcomes)}: {format_shares(table)}", flush=True)
