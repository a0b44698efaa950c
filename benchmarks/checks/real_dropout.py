"""Designs and estimates on real dropout, where the voter file gives the outcome for everyone.

Give the path of the New York respondents of the 2018 Cooperative Congressional Election Study, from
the R package `ccesMRPprep`, as CSV with the columns of `MODEL` and `took_post`. Nothing is
generated: 505 of the 3,455 people dropped out, and the voter file says whether each voted.

The data are fitted with the default priors and 20 seeds. Each fit gives graded designs, which are
for the test except for the design "both". Each design draws 25 plans of 100 contacts, and its power
is the share that reject. The range over the fits includes the Monte Carlo error of 25 plans.
Coverage comes from 1,000 resamples of the rows.

Every design assumes that psi is the same for all units, or that it varies with no known direction.
Real dropout may satisfy neither assumption. A design gains power only if the effect lies among the
units that it favours, so the design from the wrong family can do best.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from repeated import disable_checks, format_shares, repeat_studies

import bayes_mnar as bm

MODEL = bm.SelectionModel(
    "voted ~ age + female + educ + newsint + voted16", family="bernoulli", gaps="keep"
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
parser.add_argument("--fits", type=int, default=20, help="each makes its own designs")
parser.add_argument("--plans", type=int, default=25, help="drawn from each design")
parser.add_argument("--studies", type=int, default=1000, help="for the coverage")
options = parser.parse_args()
disable_checks()
complete = pd.read_csv(options.path)
data = complete.assign(voted=complete["voted"].where(complete["took_post"] == 1))
dual_purpose_design = bm.robust_design(bm.fit(MODEL, data, seed=1), n_recover=100, purpose="both")


def simulate_powers(seed):
    """The data are fixed, so designs with the same predicted power can differ widely on them."""
    bernoulli_posterior, normal_posterior = (
        bm.fit(MODEL.replace(family=family), data, seed=seed) for family in ("bernoulli", "normal")
    )
    find_graded_design = partial(bm.robust_design, n_recover=100, shape="graded")
    designs = {
        "random": bm.evaluate(bernoulli_posterior, bm.Region({}), n_recover=100),
        "normal": find_graded_design(normal_posterior),
        "bernoulli": find_graded_design(bernoulli_posterior),
        "both": find_graded_design(bernoulli_posterior, purpose="both"),
        "psi varies": find_graded_design(bm.varying_psi(bernoulli_posterior, seed=seed)),
    }

    def plan_and_test(design, plan_index):
        plan = bm.draw_plan(design, data, seed=seed * options.plans + plan_index)
        return bm.mnar_test(plan, complete.loc[plan.contacts.index, ["voted"]]).rejected

    plan_indices = range(options.plans)
    return {
        name: np.mean([plan_and_test(design, plan_index) for plan_index in plan_indices])
        for name, design in designs.items()
    }


def simulate_coverage(seed):
    """The rows are resampled too, since the interval is for the population that they represent."""
    indices = np.random.default_rng(seed).integers(len(data), size=len(data))
    rows, complete_rows = (frame.take(indices).reset_index(drop=True) for frame in (data, complete))
    covered = {}
    for n_recover in (100, 30):
        plan = bm.draw_plan(dual_purpose_design, rows, n_recover=n_recover, seed=seed)
        row = (
            bm.estimate(plan, complete_rows.loc[plan.contacts.index, ["voted"]]).to_frame().iloc[0]
        )
        covered[f"{n_recover} recovered"] = row["low"] <= complete["voted"].mean() <= row["high"]
    return covered


power_by_fit = repeat_studies(simulate_powers, options.fits)
print("Power of 100 follow-ups:", format_shares(power_by_fit))
print(power_by_fit.agg(["min", "max"]), flush=True)
print("Coverage:", format_shares(repeat_studies(simulate_coverage, options.studies)))
