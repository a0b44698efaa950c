"""Simulation-based calibration (Talts et al., 2018) of the joint model, psi_from="all".

Parameters are drawn from the priors and a study from the parameters. If the posterior is right,
the rank of each true value among its draws is uniform. So is that of the log likelihood, which
would expose a sampler that ignored the data.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from repeated import repeated
from scipy import special, stats

from bayes_mnar import MnarWarning, Prior, SelectionModel, fit

MODEL, N, KEPT, THIN = SelectionModel("y ~ x"), 200, 39, 5
PRIORS = {
    "beta": Prior("Normal", mu=[1, -1], sigma=0.5),
    "sigma": Prior("LogNormal", mu=0, sigma=0.3),
    "lam": Prior("Normal", mu=[-1, 0.5], sigma=0.3),
    "psi": Prior("Normal", mu=0, sigma=0.5),
}


def ranks(seed: int) -> pd.Series:
    """How many of the thinned draws lie below each true value."""
    rng = np.random.default_rng(seed)
    true = {name: np.array([prior.law.rvs(random_state=rng)]) for name, prior in PRIORS.items()}
    true["psi"] = true["psi"][None]
    terms = np.vstack([np.ones(N), rng.normal(size=N)])
    y = rng.normal(true["beta"][0] @ terms, true["sigma"])
    missing = rng.random(N) < special.expit(true["lam"][0] @ terms + true["psi"][0] * y)
    data = pd.DataFrame({"x": terms[1], "y": np.where(missing, np.nan, y)})
    options = {"draws": KEPT * THIN, "chains": 1, "tune": 120, "seed": seed, "progress": False}
    posterior = fit(MODEL, data, priors=PRIORS, psi_from="all", **options)

    def quantities(draws):
        total = posterior.likelihood.total(posterior.standard.from_draws(draws))
        table = draws.to_frame()
        table["log likelihood", ""] = total
        return table

    drawn = quantities(posterior.draws.take(slice(None, None, THIN)))
    return (drawn < quantities(posterior.draws.with_values(**true)).iloc[0]).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    studies = parser.parse_args().studies
    warnings.simplefilter("ignore", MnarWarning)
    found = repeated(ranks, studies)
    counts = found.apply(lambda rank: np.bincount(rank * 8 // (KEPT + 1), minlength=8)).T
    counts["p of uniformity"] = stats.chisquare(counts, axis=1).pvalue.round(3)
    print(f"Ranks in eighths, over {studies} studies of n = {N}\n{counts.to_string()}")
    passed = counts["p of uniformity"].min() > 0.05 / len(counts)
    print("Passed" if passed else "Failed", "at the 5% level, with Bonferroni's correction.")


if __name__ == "__main__":
    main()
