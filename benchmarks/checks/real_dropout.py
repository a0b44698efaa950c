"""Designs and estimates on real dropout, where the voter file gives the outcome for everyone.

Give the path of the New York respondents of the 2018 Cooperative Congressional Election Study, from
the R package `ccesMRPprep`, as CSV with the columns of `MODEL` and `took_post`.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from repeated import repeated, shares, without_guards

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
without_guards()
complete = pd.read_csv(options.path)
data = complete.assign(voted=complete["voted"].where(complete["took_post"] == 1))
both = bm.robust_design(bm.fit(MODEL, data, seed=1), n_recover=100, purpose="both")


def powers(seed):
    """The data are fixed, so designs with the same predicted power can differ widely on them."""
    own, normal = (
        bm.fit(MODEL.replace(family=f), data, seed=seed) for f in ("bernoulli", "normal")
    )
    graded = partial(bm.robust_design, n_recover=100, shape="graded")
    designs = {
        "random": bm.evaluate(own, bm.Region({}), n_recover=100),
        "normal": graded(normal),
        "bernoulli": graded(own),
        "both": graded(own, purpose="both"),
        "psi varies": graded(bm.varying_psi(own, seed=seed)),
    }

    def rejects(design, at):
        plan = bm.draw_plan(design, data, seed=seed * options.plans + at)
        return bm.mnar_test(plan, complete.loc[plan.contacts.index, ["voted"]]).rejected

    plans = range(options.plans)
    return {k: np.mean([rejects(design, at) for at in plans]) for k, design in designs.items()}


def coverage(seed):
    """The rows are resampled too, since the interval is for the population that they stand for."""
    at = np.random.default_rng(seed).integers(len(data), size=len(data))
    rows, known = (frame.take(at).reset_index(drop=True) for frame in (data, complete))
    found = {}
    for count in (100, 30):
        plan = bm.draw_plan(both, rows, n_recover=count, seed=seed)
        row = bm.estimate(plan, known.loc[plan.contacts.index, ["voted"]]).to_frame().iloc[0]
        found[f"{count} recovered"] = row["low"] <= complete["voted"].mean() <= row["high"]
    return found


by_fit = repeated(powers, options.fits)
print("Power of 100 follow-ups:", shares(by_fit))
print(by_fit.agg(["min", "max"]), flush=True)
print("Coverage:", shares(repeated(coverage, options.studies)))
