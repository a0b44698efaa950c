"""The time of 200 replicate weights for 100,000 generated units, against one `estimate`.

The second case adds weights, 2,000 clusters in 20 strata, and raking.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit
from timing import make_row, time_calls

import bayes_mnar as bm


def run(quick: bool) -> list[dict]:
    """A fifth of the nonrespondents are drawn, and whether they answer depends on x."""
    warnings.simplefilter("ignore", bm.MnarWarning)
    rng, size, rows = np.random.default_rng(1), 100_000, []
    data = pd.DataFrame(rng.normal(size=(size, 3)), columns=["x", "z", "y"])
    data = data.assign(y=data["x"] + data["y"], group=rng.choice(list("abcde"), size))
    data = data.assign(psu=np.arange(size) % 2000, w=rng.uniform(1, 3, size))
    responded = rng.random(size) > expit(-1 + 0.4 * data["y"])
    contacted = ~responded & (rng.random(size) < 0.2)
    recovered = contacted & (rng.random(size) < expit(1 + 0.5 * data["x"]))
    data = data.assign(first=responded, asked=contacted, y=data["y"].where(responded | recovered))
    data["stratum"], totals = data["psu"] % 20, {"group": dict.fromkeys("abcde", 40_000)}
    for label, survey, raking_totals in (
        ("", None, None),
        (", with clusters and raking", bm.Survey("w", "stratum", "psu"), totals),
    ):
        model = bm.SelectionModel("y ~ x + z + group", survey=survey)
        follow_up = bm.external_follow_up(model, data, answered="first", approached="asked")
        # A copy has nothing cached from an earlier call.
        times = time_calls(
            lambda follow_up=follow_up, raking_totals=raking_totals: bm.weights(
                replace(follow_up), totals=raking_totals, seed=1
            ),
            lambda follow_up=follow_up: bm.estimate(replace(follow_up)),
            rounds=1 if quick else 3,
        )
        rows.append(make_row(f"200 replicates{label}, against estimate", *times, "s", "<= 20"))
    return rows
