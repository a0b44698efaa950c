"""Predicted against simulated power for a treatment effect, and the tipping grid's coverage.

    python benchmarks/checks/trials.py power | whole | grid | real FOLDER

`power` finds the budget for power 0.8 in generated trials: 240 units with an effect of -3, the same
over prior draws, and 600 units with a binary outcome and a log odds ratio of 0.6. Of the contacts,
70% answer, or 60% for the binary outcome. The simulated power is from 2,000 trials. The formula
tends to overpredict power, so `required_budget` raises the budget until the simulated power is
enough too. `whole` repeats the first case by drawing a plan and calling `estimate` in each trial.

`real` does the same for two real trials, whose simulated trials are generated from the posterior
under the empirical prior. It needs antidepressant.csv.gz (Goldstein et al. 2004, from the R package
rbmi; 172 units) and actg175.csv.gz (Hammer et al. 1996, from speff2trial; 2,139 units) in FOLDER.

`grid` generates 300 trials and contacts half of their dropouts. Those who would not answer differ
by -1 in one arm and by 2 in the other, and the grid is read at those shifts.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayes_mnar as bm

TARGET = "y ~ arm + base"
COVARIATES = {"arm": {0: 0.5, 1: 0.5}, "base": stats.norm(18, 5)}
MODEL = bm.SelectionModel(TARGET, "arm + y")
TRIAL = bm.Scenario(MODEL, [0, -3, 0.6], 6.5, [-1.8, 0], [0.06], COVARIATES, 240)


def report_budget(name, source, effect, target=TARGET, **options):
    budget = bm.required_budget(source, effect=effect, target=target, seed=1, **options)
    row = budget.table.iloc[0]
    print(f"{name}: {row.round(3).to_dict()}, reachable {budget.reachable}", flush=True)
    print("   ", *(note for note in budget.notes if note.startswith("Simulated")))
    return budget


def power():
    report_budget("scenario", TRIAL, -3, answer_rate=0.7)
    priors = {"sigma": bm.Prior("LogNormal", mu=1.87, sigma=0.15)}
    priors["psi"] = bm.Prior("Normal", mu=0.06, sigma=0.05)
    report_budget(
        "prior draws", bm.prior_draws(TRIAL, priors, draws=200, seed=1), -3, answer_rate=0.7
    )
    model = MODEL.replace(family="bernoulli")
    binary = bm.Scenario(model, [-1, 0.6, 0.03], None, [-1, 0.3], [0.7], COVARIATES, 600)
    report_budget("binary", binary, 0.6, answer_rate=0.6)


def whole(n_trials=600):
    budget, rng, n_rejected = (
        report_budget("scenario", TRIAL, -3, answer_rate=0.7),
        np.random.default_rng(1),
        0,
    )
    for seed in range(n_trials):
        data, complete = TRIAL.generate(seed=seed)
        n_contacts = min(budget.n_recover, data["y"].isna().sum())
        plan = bm.draw_plan(budget.design, data, n_recover=n_contacts, id="id", seed=seed)
        answers = complete.loc[plan.contacts.index][rng.random(n_contacts) < 0.7]
        n_rejected += bm.estimate(plan, answers, TARGET).table.loc["arm", "pvalue"] < 0.05
    print(f"{n_rejected / n_trials:.3f} of {n_trials} trials rejected")


def grid(n_trials=300, n=800):
    """Those who would not answer differ by -1 in one arm and by 2 in the other."""
    rng, rows = np.random.default_rng(1), []
    truth = 0.3 + 0.4 * (0.5 * 2 - 0.2 * -1)
    for _ in range(n_trials):
        arm, responded = rng.integers(2, size=n), rng.random(n) > 0.4
        would_refuse = ~responded & (rng.random(n) < np.where(arm, 0.5, 0.2))
        contacted = ~responded & (rng.random(n) < 0.5)
        y = np.where(
            responded | (contacted & ~would_refuse), 0.3 * arm + rng.normal(size=n), np.nan
        )
        data = pd.DataFrame({"arm": arm, "first": responded, "asked": contacted, "y": y})
        follow_up = bm.external_follow_up("y ~ arm", data, answered="first", approached="asked")
        rows.append(bm.estimate(follow_up, "y ~ arm").tipping_grid("arm", [-1, 2]).table.loc[-1, 2])
    estimates = pd.DataFrame(rows).astype(float)
    print(
        f"bias {estimates.estimate.mean() - truth:.4f}, sd {estimates.estimate.std():.4f}, "
        f"reported se {estimates.se.mean():.4f}, "
        f"coverage {((estimates.low < truth) & (truth < estimates.high)).mean():.3f}"
    )


def real(folder):
    for name, target, extra_terms, effect in [
        ("antidepressant", "hamd_v7 ~ drug + hamd_base", " + hamd_v4", -3.3),
        ("actg175", "cd496 ~ treat + cd40", " + cd420 + age + karnof + offtrt", 28),
    ]:
        data = pd.read_csv(Path(folder, f"{name}.csv.gz"))
        posterior = bm.fit(
            bm.SelectionModel(target + extra_terms),
            data,
            priors={"psi": "empirical"},
            draws=200,
            seed=1,
        )
        report_budget(name, posterior, effect, target, answer_rate=0.7)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.MnarWarning)
    {"power": power, "whole": whole, "grid": grid, "real": real}[sys.argv[1]](*sys.argv[2:])
