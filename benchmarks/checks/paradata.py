"""The test and the estimate when selection depends on paradata, through the public calls.

    python benchmarks/checks/paradata.py level   # Type I error and coverage, on generated studies
    python benchmarks/checks/paradata.py anes    # precision on real calls; needs BAYES_MNAR_SOURCES

`level` generates 1,000 studies a case. Each has 2,000 units, of which about 35% are missing at
random, and 200 contacts. A nonrespondent's reason is more often "refused" if the outcome is high,
and refusers are contacted at a third of the others' rate. The cases are a normal outcome, a binary
outcome with 14% events, and three waves in which 40% of refusers and 80% of the others answer.

`anes` uses the American National Election Studies, in which 739 people really gave no interview
after the election. Their turnout is known from the election offices, and their paradata are the
number of calls and the final result. Each study has one wave of 200 contacts.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from repeated import disable_checks, format_shares, repeat_studies
from scipy import special

import bayes_mnar as bm

N_UNITS = 2000


def run_study(seed, *, binary=False, answer_rates=(1, 1), waves=None) -> dict:
    rng = np.random.default_rng([13, seed])
    x, residuals = rng.normal(size=(2, N_UNITS))
    y, truth = x + residuals, 0.0
    if binary:
        y, truth = 1.0 * (y > 1.5), special.ndtr(-1.5 / np.sqrt(2))
    is_missing = rng.logistic(size=N_UNITS) < -0.7 + 0.5 * x
    refused = rng.logistic(size=N_UNITS) < 1.5 * residuals
    complete = pd.DataFrame({"x": x, "y": y})
    data = complete.assign(y=complete["y"].mask(is_missing))
    data["reason"] = pd.Series(np.where(refused, "refused", "absent")).where(is_missing)
    answers = rng.random(N_UNITS) < np.where(refused, *answer_rates)

    options = {"paradata": ["reason"], "rates": {"reason": {"refused": 1 / 3}}, "n_recover": 200}
    options["stop_for"] = "evidence"
    plan = bm.auto_plan(data, "y ~ x", missingness="x + y", waves=waves, seed=seed, **options)
    while True:
        contacts = plan.contacts.index
        follow_up = plan.record(complete.loc[contacts[answers[contacts]], ["y"]])
        test = bm.mnar_test(follow_up)
        if test.rejected or not follow_up.chances_ahead:
            break
        plan = follow_up.next_wave()
    mean = bm.estimate(follow_up).to_frame().iloc[0]
    return {"Type I error": test.rejected, "covers": mean["low"] <= truth <= mean["high"]}


def check_level(n_studies: int) -> None:
    cases = {
        "normal outcome": {},
        "binary outcome, 14% events": {"binary": True},
        "three waves; 40% of refusers answer, and 80% of the others": {
            "answer_rates": (0.4, 0.8),
            "waves": 3,
        },
    }
    for name, options in cases.items():
        results = repeat_studies(partial(run_study, **options), n_studies)
        print(f"{name}: {format_shares(results)}", flush=True)


def check_anes(n_studies: int) -> None:
    table = pd.read_csv(Path(os.environ["BAYES_MNAR_SOURCES"]) / "anes_calls.csv.gz")
    table = table.dropna(subset="voted").reset_index(drop=True)
    data = table.assign(voted=table["voted"].where(table["took_post"] == 1))
    data["result_post"] = data["result_post"].map(str, na_action="ignore")
    formula = "voted ~ age + female + black + educ + interest + owns_home + married + party7"
    cases = {"without": [], "with": ["calls_post", "result_post"]}

    def run(seed):
        errors = {}
        for name, paradata in cases.items():
            plan = bm.auto_plan(data, formula, n_recover=200, paradata=paradata, seed=seed)
            follow_up = plan.record(table.loc[plan.contacts.index, ["voted"]])
            estimate = bm.estimate(follow_up).to_frame()["estimate"].iloc[0]
            errors[name] = (estimate - table["voted"].mean()) ** 2
        return errors

    errors = repeat_studies(run, n_studies)
    ratio = errors["with"].mean() / errors["without"].mean()
    se = (errors["with"] - ratio * errors["without"]).sem() / errors["without"].mean()
    print(f"Variance that the follow-up adds, with paradata over without: {ratio:.3f} ({se:.3f})")


def main() -> None:
    checks = {"level": check_level, "anes": check_anes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--studies", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bm.MnarWarning)
    disable_checks()
    checks[options.check](options.studies)


if __name__ == "__main__":
    main()
