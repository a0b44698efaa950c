"""Designs and estimates on real dropout, where the voter file gives the outcome for everyone.

Give the path of the New York respondents of the 2018 Cooperative Congressional Election Study, from
the R package `ccesMRPprep`, as CSV with the columns of `MODEL` and `took_post`.
"""

import argparse

import numpy as np
import pandas as pd
from repeated import repeated, shares, without_guards

import bayes_mnar as bm

MODEL = bm.SelectionModel(
    "voted ~ age + female + educ + newsint + voted16", family="bernoulli", gaps="keep"
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
parser.add_argument("--studies", type=int, default=1000)
options = parser.parse_args()
without_guards()
complete = pd.read_csv(options.path)
data = complete.assign(voted=complete["voted"].where(complete["took_post"] == 1))
own, normal = (bm.fit(MODEL.replace(family=f), data, seed=1) for f in ("bernoulli", "normal"))
designs = {
    "random": bm.evaluate(own, bm.Region({}), n_recover=100),
    "normal": bm.robust_design(normal, n_recover=100, shape="graded"),
    "bernoulli": bm.robust_design(own, n_recover=100, shape="graded"),
    "both": bm.robust_design(own, n_recover=100, purpose="both"),
    "psi varies": bm.robust_design(bm.varying_psi(own, seed=1), n_recover=100, shape="graded"),
}


def rejections(seed):
    plans = {name: bm.draw_plan(design, data, seed=seed) for name, design in designs.items()}
    return {
        k: bm.mnar_test(p, complete.loc[p.contacts.index, ["voted"]]).rejected
        for k, p in plans.items()
    }


def coverage(seed):
    """The rows are resampled too, since the interval is for the population that they stand for."""
    at = np.random.default_rng(seed).integers(len(data), size=len(data))
    rows, known = (frame.take(at).reset_index(drop=True) for frame in (data, complete))
    found = {}
    for count in (100, 30):
        plan = bm.draw_plan(designs["both"], rows, n_recover=count, seed=seed)
        row = bm.estimate(plan, known.loc[plan.contacts.index, ["voted"]]).to_frame().iloc[0]
        found[f"{count} recovered"] = row["low"] <= complete["voted"].mean() <= row["high"]
    return found


print("Power of 100 follow-ups:", shares(repeated(rejections, options.studies)), flush=True)
print("Coverage:", shares(repeated(coverage, options.studies)))
