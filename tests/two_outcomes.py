"""A generated study with two outcomes, and its fit."""

import numpy as np
import pandas as pd

import bayes_mnar as bm

MODELS = [
    bm.SelectionModel("a ~ x", spread="x"),
    bm.SelectionModel("b ~ x + g", family="bernoulli"),
]


def generate_study(n=900, skipping=0.0):
    """Two correlated outcomes, whose spreads favour opposite ends of x."""
    rng = np.random.default_rng(1)
    x, g, common = rng.normal(size=n), rng.integers(2, size=n), rng.normal(size=n)
    a = x + np.exp(0.5 * x) * (0.7 * common + 0.7 * rng.normal(size=n))
    b = 1.0 * (1 + x + 0.3 * g + 0.7 * common + 0.7 * rng.normal(size=n) > 0)
    responded = rng.random(n) > 0.35 + 0.1 * g
    data = pd.DataFrame({"x": x, "g": g, "a": a, "b": b, "responded": 1 * responded})
    data.loc[~responded, ["a", "b"]] = np.nan
    data.loc[rng.random(n) < skipping, "a"] = np.nan
    return data


def fit_outcomes(data, **options):
    options = {"priors": {"psi": "empirical"}, "draws": 25, "method": "laplace"} | options
    return bm.fit(MODELS, data, responded="responded", seed=1, **options)
