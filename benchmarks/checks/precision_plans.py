"""Plans for precision, through the public calls.

    python benchmarks/checks/precision_plans.py margins    # budgets from summary figures
    python benchmarks/checks/precision_plans.py coverage   # at the stop; needs BAYES_MNAR_SOURCES

`margins` finds the budget for a margin of error in five scenarios, and compares that margin with
the mean one achieved. Each generated study uses the budget's design, and 70% of its contacts
answer. For a rare outcome the intervals are wider than the budget's formula implies, so the budget
for the last scenario, with a prevalence of 0.02, comes with a warning.

`coverage` resamples 2,000 real rows with their real missingness, 1,000 times, and the truth is the
mean of all the rows. Four waves, with 320 contacts in all, follow the advice for a margin that an
early wave may meet. The outcomes are going off treatment (binary), sick leave (skewness 2.6) and
medical spending (skewness 5.4). A sample that lacks the large values of a skewed outcome has both a
short interval and a low estimate, so the advice requires more answers before it stops for such an
outcome.
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from repeated import disable_checks, format_shares, repeat_studies

import bayes_mnar as bm

sys.path.append(str(Path(__file__).parents[1] / "real_missingness"))
from outcomes import CHECKING, FITTED, load_outcomes

ANSWER_RATE = 0.7
N_ROWS = 2000
WAVES = [40, 40, 80, 160]


def measure_margin(seed, *, study, budget) -> dict:
    data, complete = study.generate(seed=seed)
    n_recover = min(budget.n_recover, data["y"].isna().sum())
    plan = bm.draw_plan(budget.design, data, id="id", n_recover=n_recover, seed=seed)
    answers = complete.loc[plan.contacts.index, ["id", "y"]]
    has_answered = np.random.default_rng(seed).random(len(answers)) < ANSWER_RATE
    row = bm.estimate(plan.record(answers[has_answered])).to_frame().iloc[0]
    margin = (row["high"] - row["low"]) / 2
    low, _, high = budget.design.margin_range().iloc[0]
    return {"margin over that asked for": margin / budget.margin, "in range": low < margin < high}


def check_margins(n_studies: int) -> None:
    cases = [
        ({"n": 2000, "response_rate": 0.5, "prevalence": 0.3}, 0.03),
        ({"n": 2000, "response_rate": 0.5, "prevalence": 0.1, "difference": 0.05}, 0.02),
        ({"n": 1000, "response_rate": 0.7, "sd": 10}, 1.0),
        ({"n": 3000, "response_rate": 0.6, "sd": 10, "explained": 0.3, "difference": -2}, 0.6),
        ({"n": 5000, "response_rate": 0.7, "prevalence": 0.02}, 0.008),
    ]
    for figures, margin in cases:
        study = bm.Scenario.from_summary(**figures)
        budget = bm.required_budget(study, margin=margin, answer_rate=ANSWER_RATE)
        results = repeat_studies(partial(measure_margin, study=study, budget=budget), n_studies)
        likely = budget.design.margin_range()["median"].iloc[0] / margin
        print(f"{figures}, {budget.n_recover} contacts, predicted ratio {likely:.3f}:")
        print(f"  {format_shares(results)}", flush=True)


def follow_advice(seed, *, outcome, design, margin) -> dict:
    rows = np.random.default_rng([34, seed]).integers(len(outcome.data), size=N_ROWS)
    data = outcome.data.take(rows).reset_index(drop=True)
    complete = outcome.complete.take(rows).reset_index(drop=True)
    plan = bm.draw_plan(design, data, seed=seed)
    while True:
        follow_up = plan.record(complete.loc[plan.contacts.index, [outcome.name]])
        advice = bm.mnar_test(follow_up).advice(margin=margin)
        if advice.stop:
            break
        plan = follow_up.next_wave()
    row = bm.estimate(follow_up).to_frame().iloc[0]
    return {
        "covers": row["low"] <= outcome.complete[outcome.name].mean() <= row["high"],
        "stops early": advice.contacts_left > 0,
        "contacts": follow_up.approached.sum(),
    }


def check_coverage(n_studies: int) -> None:
    cases = [
        ("actg175", "offtrt", 0.042),
        ("illinois_claims", "spend_0715_0716", 100),
        ("illinois_employer", "sickleave_0815_0716", 0.6),
    ]
    for source_name, name, margin in cases:
        sources = [source for source in FITTED + CHECKING if source.name == source_name]
        (outcome,) = [outcome for outcome in load_outcomes(sources) if outcome.name == name]
        pilot = outcome.data.sample(N_ROWS, replace=True, random_state=0, ignore_index=True)
        design = bm.auto_plan(pilot, outcome.formula, waves=WAVES, seed=1).design
        run = partial(follow_advice, outcome=outcome, design=design, margin=margin)
        print(f"{source_name}, {name}: {format_shares(repeat_studies(run, n_studies))}", flush=True)


def main() -> None:
    checks = {"margins": check_margins, "coverage": check_coverage}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--studies", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bm.MnarWarning)
    disable_checks()
    checks[options.check](options.studies)


if __name__ == "__main__":
    main()
