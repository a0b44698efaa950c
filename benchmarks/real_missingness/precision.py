"""The predicted margin of error and the advice to stop for precision, under real missingness.

    python benchmarks/real_missingness/precision.py OUT.csv   # the files need BAYES_MNAR_SOURCES

Each outcome of outcomes.py gets the design of `auto_plan`. The design draws three lists in one
wave, and three in waves of 1/8, 1/8, 1/4 and 1/2 of the budget that follow the advice. Outcomes
with under 40 contacts have no waves. An outcome is rare if under a tenth of the respondents have
its rarer value. It is skewed if it is not binary and the respondents' skewness is beyond 2. A
single outcome's figures rest on only three lists.

The two standard deviations behind the margin's 80% range were chosen on the sources of `FITTED`.
Its allowance for long tails was added after the range had failed for the skewed outcomes, so their
result is not a blind check.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from outcomes import load_outcomes

import bayes_mnar as bm
from bayes_mnar.errors import FitError

sys.path.append(str(Path(__file__).parents[1] / "checks"))
from repeated import disable_checks, repeat_studies

N_LISTS = 3
MIN_CONTACTS_FOR_WAVES = 40


def measure_margin(follow_up) -> float:
    row = bm.estimate(follow_up).to_frame().iloc[0]
    return (row["high"] - row["low"]) / 2


def classify(outcome) -> str:
    y = outcome.data[outcome.name].dropna()
    if y.nunique() == 2:
        return "rare" if y.value_counts(normalize=True).min() < 0.1 else "other"
    return "skewed" if abs(y.skew()) > 2 else "other"


def follow_advice(outcome, plan):
    while True:
        follow_up = plan.record(outcome.answers(plan))
        if not follow_up.chances_ahead:
            return follow_up
        try:
            if bm.mnar_test(follow_up).advice().stop:
                return follow_up
        except FitError:  # Too few answers for the model's terms. A user would go on.
            print(f"{outcome.source}, {outcome.name}: no test after wave {follow_up.wave}")
        plan = follow_up.next_wave()


def run_outcome(outcome) -> dict:
    design = bm.auto_plan(outcome.data, outcome.formula, n_recover=outcome.contacts, seed=1).design
    low, median, high = design.margin_range().iloc[0]
    plans = [bm.draw_plan(design, outcome.data, seed=seed) for seed in range(N_LISTS)]
    margins = np.array([measure_margin(plan.record(outcome.answers(plan))) for plan in plans])
    result = {
        "source": outcome.source,
        "outcome": outcome.name,
        "checking": outcome.checking,
        "kind": classify(outcome),
        "in range": np.mean((low <= margins) & (margins <= high)),
        "above range": np.mean(margins > high),
        "error of the median": np.mean(np.abs(np.log(margins / median))),
        "error of the formula": np.mean(np.abs(np.log(margins / design.margin))),
    }
    if outcome.contacts >= MIN_CONTACTS_FOR_WAVES:
        stops = [
            follow_advice(
                outcome,
                bm.draw_plan(design, outcome.data, waves=4, stop_for="precision", seed=seed),
            )
            for seed in range(N_LISTS)
        ]
        result["width"] = np.mean([measure_margin(stop) for stop in stops]) / margins.mean()
        result["saved"] = 1 - np.mean([stop.approached.sum() for stop in stops]) / outcome.contacts
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a file for each outcome's results")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bm.MnarWarning)
    disable_checks()
    outcomes = list(load_outcomes())
    results = repeat_studies(lambda index: run_outcome(outcomes[index]), len(outcomes))
    results.to_csv(options.out, index=False)

    figures = results.drop(columns=["source", "outcome", "checking", "kind"])
    groups = {"all": figures, "kept for checking": figures[results["checking"]]}
    groups |= dict(list(figures.groupby(results["kind"])))
    for name, group in groups.items():
        means = [f"{column} {x.mean():.3f} ({x.sem():.3f})" for column, x in group.items()]
        print(f"{name}, {len(group)} outcomes: {', '.join(means)}")
    print("Width by outcome:", figures["width"].quantile([0.5, 0.9, 1]).round(2).to_dict())


if __name__ == "__main__":
    main()
