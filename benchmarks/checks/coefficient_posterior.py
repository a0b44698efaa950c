"""Coverage of a treatment effect's 95% posterior interval, over 1,000 generated trials a case.

A trial has 600 units. About 35% drop out, half of those are contacted, and about 60% of the
contacts answer. Each arm draws its psi from the empirical prior, and its effect of not answering
from the prior that the analysis is given. That prior is the empirical one, or a normal one with a
standard deviation of 1 in log odds: per residual standard deviation of the normal outcome, or per
unit of the binary one. The last case uses the same draws for both arms.

For a normal outcome, the posterior approximates the shift in the mean as linear in psi. That
overstates the shift for a large psi, so the intervals under the normal prior are longer than
necessary.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from repeated import disable_checks, format_shares, repeat_studies
from scipy import special

import bayes_mnar as bm

N_TRIALS = 1000
N_UNITS = 600


def simulate_trial(seed, *, binary=False, unanswered_sd=None, shared=False) -> dict:
    """`unanswered_sd` is the standard deviation of a normal prior for not answering."""
    rng = np.random.default_rng([2, seed])
    arm, x = rng.permutation(N_UNITS) % 2, rng.normal(size=N_UNITS)
    if binary:
        risk = special.expit(-0.4 + 0.6 * arm + 0.5 * x)
        y, residual_sd = 1.0 * (rng.random(N_UNITS) < risk), 0.48
        residuals, formula, truth = y - risk, "y ~ arm + x", {"arm": 0.6, "x": 0.5}
    else:
        residuals, residual_sd = rng.normal(0, 2, N_UNITS), 2.0
        y, formula, truth = 0.8 * arm + x + residuals, "y ~ arm + x", {"arm": 0.8, "x": 1.0}
    psi, psi_unanswered = 0.125 / residual_sd * rng.standard_t(3, (2, 2))
    unanswered = "empirical"
    if unanswered_sd is not None:
        psi_unanswered = rng.normal(0, unanswered_sd, 2)
        unanswered = bm.Prior("Normal", mu=0, sigma=unanswered_sd)
    group = 0 * arm if shared else arm
    missing = rng.logistic(size=N_UNITS) < -0.8 + 0.4 * arm + 0.3 * x + psi[group] * residuals
    answers = rng.logistic(size=N_UNITS) > -0.4 + psi_unanswered[group] * residuals

    complete = pd.DataFrame({"arm": arm, "x": x, "y": y})
    model = bm.SelectionModel("y ~ arm + x", family="bernoulli" if binary else "normal")
    data = complete.assign(y=complete["y"].mask(missing))
    plan = bm.draw_plan(bm.Region({}), data, model=model, c1=0.5, seed=seed)
    contacts = plan.contacts.index
    follow_up = plan.record(complete.loc[contacts[answers[contacts]], ["y"]])
    posterior = bm.posterior_estimate(follow_up, formula=formula, unanswered=unanswered)
    table, design_based = posterior.table, posterior.design_based.table
    results = {
        name: table.loc[name, "low"] < value < table.loc[name, "high"]
        for name, value in truth.items()
    }
    low, high = design_based.loc["arm", ["low", "high"]]
    results["arm, design-based"] = low < truth["arm"] < high
    results["length, against design-based"] = np.ptp(table.loc["arm", ["low", "high"]]) / (
        high - low
    )
    return results


def main() -> None:
    warnings.simplefilter("ignore", bm.MnarWarning)
    disable_checks()
    cases = {
        "normal outcome": {},
        "normal, a stated prior of 1 for each sd on not answering": {"unanswered_sd": 0.5},
        "binary outcome, logistic regression": {"binary": True, "unanswered_sd": 1.0},
        "normal, the same values in both arms": {"unanswered_sd": 0.5, "shared": True},
    }
    for name, options in cases.items():
        results = repeat_studies(partial(simulate_trial, **options), N_TRIALS)
        print(f"{name}: {format_shares(results)}", flush=True)


if __name__ == "__main__":
    main()
