"""Simulation-based calibration (Talts et al., 2018) of the joint model, psi_from="all".

Each of 200 generated studies, with n = 200, draws its parameters from the priors and is then fitted
by NUTS. If the posterior is correct, the rank of each of the six true parameters among its draws is
uniform. So is the rank of the log likelihood, which would expose a sampler that ignored the data.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from repeated import repeat_studies
from scipy import special, stats

from bayes_mnar import MnarWarning, Prior, SelectionModel, fit

MODEL, N, N_KEPT_DRAWS, THIN = SelectionModel("y ~ x"), 200, 39, 5
PRIORS = {
    "beta": Prior("Normal", mu=[1, -1], sigma=0.5),
    "sigma": Prior("LogNormal", mu=0, sigma=0.3),
    "lam": Prior("Normal", mu=[-1, 0.5], sigma=0.3),
    "psi": Prior("Normal", mu=0, sigma=0.5),
}


def simulate_ranks(seed: int) -> pd.Series:
    """How many of the thinned draws lie below each true value."""
    rng = np.random.default_rng(seed)
    true_values = {
        name: np.array([prior.law.rvs(random_state=rng)]) for name, prior in PRIORS.items()
    }
    true_values["psi"] = true_values["psi"][None]
    terms = np.vstack([np.ones(N), rng.normal(size=N)])
    y = rng.normal(true_values["beta"][0] @ terms, true_values["sigma"])
    missing = rng.random(N) < special.expit(
        true_values["lam"][0] @ terms + true_values["psi"][0] * y
    )
    data = pd.DataFrame({"x": terms[1], "y": np.where(missing, np.nan, y)})
    options = {
        "draws": N_KEPT_DRAWS * THIN,
        "chains": 1,
        "tune": 120,
        "seed": seed,
        "progress": False,
    }
    posterior = fit(MODEL, data, priors=PRIORS, psi_from="all", **options)

    def tabulate_quantities(draws):
        log_likelihood = posterior.likelihood.compute_total(posterior.standard.from_draws(draws))
        table = draws.to_frame()
        table["log likelihood", ""] = log_likelihood
        return table

    thinned_draws = tabulate_quantities(posterior.draws.take(slice(None, None, THIN)))
    return (
        thinned_draws < tabulate_quantities(posterior.draws.with_values(**true_values)).iloc[0]
    ).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    n_studies = parser.parse_args().studies
    warnings.simplefilter("ignore", MnarWarning)
    rank_table = repeat_studies(simulate_ranks, n_studies)
    counts = rank_table.apply(
        lambda rank: np.bincount(rank * 8 // (N_KEPT_DRAWS + 1), minlength=8)
    ).T
    counts["p of uniformity"] = stats.chisquare(counts, axis=1).pvalue.round(3)
    print(f"Ranks in eighths, over {n_studies} studies of n = {N}\n{counts.to_string()}")
    passed = counts["p of uniformity"].min() > 0.05 / len(counts)
    print("Passed" if passed else "Failed", "at the 5% level, with Bonferroni's correction.")


if __name__ == "__main__":
    main()
