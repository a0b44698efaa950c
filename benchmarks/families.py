"""A warm fit of each family on 5,000 generated rows and 20 terms, against PyMC's regression."""

import resource
import sys
import warnings

import numpy as np
import pandas as pd
from baseline import make_pymc_sampler
from scipy import special
from timing import make_row, time_calls

import bayes_mnar as bm


def run(quick: bool) -> list[dict]:
    """Our fits all come first, so that the peak memory is theirs."""
    warnings.simplefilter("ignore", bm.MnarWarning)
    rng, size = np.random.default_rng(1), 5000
    x = pd.DataFrame(rng.normal(size=(size, 19))).add_prefix("x")
    eta, noise = x.to_numpy() @ rng.normal(0, 0.15, 19), rng.logistic(size=size)
    outcomes = {
        "bernoulli": 1.0 * (eta + noise > 0.5),
        "ordinal": np.digitize(eta + noise, [-1.5, -0.5, 0.5, 1.5]),
        "negative-binomial": rng.poisson(rng.gamma(2, np.exp(eta + 0.5) / 2)),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
        "spread": rng.normal(eta, np.exp(0.3 * x["x0"])),
    }
    observed, fit_times = rng.random(size) > special.expit(-0.9 + 0.4 * x["x1"].to_numpy()), {}
    for name, y in outcomes.items():
        options = {"spread": "x0"} if name == "spread" else {"family": name}
        model, data = (
            bm.SelectionModel(f"y ~ {' + '.join(x)}", **options),
            x.assign(y=np.where(observed, y, np.nan)),
        )
        (fit_times[name],) = time_calls(
            lambda model=model, data=data: bm.fit(model, data, seed=1), rounds=1
        )
    peak_megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    terms, rows = np.column_stack([np.ones(size), x])[observed], []
    for name, y in outcomes.items():
        (pymc_time,) = time_calls(make_pymc_sampler(terms, y[observed], name), rounds=1)
        rows.append(make_row(f"fit, {name}", fit_times[name], pymc_time, "s", "<= 3"))
    return [*rows, make_row("peak memory of those fits", peak_megabytes, 2048, "MB", "<= 1")]
