"""Predicted power, against studies that are simulated here without the package's own code.

All studies are generated. There are 12 cells with Student-t errors of 3 and 5 degrees of freedom.
The other cells are the rows of the paper's Table 2 for Example 1, averaged over 400 prior draws:
five designs at nine budgets. Each cell has 4,000 studies. A study takes one draw of the parameters,
enlarges the region if necessary, recovers n* outcomes, and runs the paper's test.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from repeated import repeat_studies
from scipy import special, stats

import bayes_mnar as bm

N_STUDIES = 4000
BUDGETS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


def maximise_log_likelihood(terms: np.ndarray, events: np.ndarray) -> float:
    """The maximum log likelihood of a logistic regression, by Newton's method."""
    coefficients = np.zeros(terms.shape[1])
    for _ in range(30):
        fitted = special.expit(terms @ coefficients)
        information = (terms.T * fitted * (1 - fitted)) @ terms + 1e-9 * np.eye(len(coefficients))
        step = np.linalg.solve(information, terms.T @ (events - fitted))
        coefficients += step
        if np.abs(step).max() < 1e-6:
            break
    log_odds = terms @ coefficients
    return events @ log_odds - np.logaddexp(0, log_odds).sum()


def run_follow_up(x, y, missing, interval, c1, rng) -> bool:
    """Whether the test rejects, after recovery at random in the interval, enlarged if need be."""
    n_recover = round(c1 * missing.sum())
    distance = np.maximum(np.maximum(interval[0] - x, x - interval[1]), 0)
    inside = distance <= np.sort(distance[missing])[n_recover - 1]
    recovered = rng.choice(np.flatnonzero(inside & missing), n_recover, replace=False)
    rows = np.concatenate([np.flatnonzero(inside & ~missing), recovered])
    terms = np.column_stack([np.ones(len(rows)), x[rows], y[rows]])
    events = missing[rows].astype(float)
    gain = maximise_log_likelihood(terms, events) - maximise_log_likelihood(terms[:, :2], events)
    return 2 * gain > stats.chi2.isf(0.05, 1)


def simulate_study(values, x_sd, n, rules, seed) -> dict:
    """Whether the test rejects under each rule, in a study from one of the draws in `values`."""
    rng = np.random.default_rng([1, seed])
    draw = {name: column[seed % len(column)] for name, column in values.items()}
    x = rng.normal(0, x_sd, n)
    errors = rng.standard_t(draw["nu"], n) if "nu" in draw else rng.normal(size=n)
    y = draw["beta"] @ [np.ones(n), x] + draw["sigma"] * errors
    missing = rng.logistic(size=n) < draw["lam"] @ [np.ones(n), x] + draw["psi"][0] * y
    return {
        (c1, name): run_follow_up(x, y, missing, interval, c1, rng)
        for (c1, name), interval in rules.items()
    }


def compare_with_simulation(source, x_sd, **options) -> pd.DataFrame:
    """The predicted and the simulated power of each row of a comparison."""
    comparison = bm.compare_designs(source, **options)
    rules = {
        (c1, name): design.region.bounds.get("x", (-np.inf, np.inf))
        for c1, at_budget in comparison.by_budget.items()
        for name, design in at_budget.designs.items()
    }
    draws = source.draws
    verdicts = repeat_studies(
        partial(simulate_study, draws.values, x_sd, draws.n, rules), N_STUDIES
    )
    table = comparison.table[["rule", "power", "regret"]].copy()
    table["simulated"] = verdicts.mean().to_numpy()
    table["error"] = table["power"] - table["simulated"]
    return table


def main() -> None:
    warnings.simplefilter("ignore", bm.MnarWarning)
    tables = {}
    for nu in (3, 5):
        truth = bm.load_scenario("student_t").replace(nu=nu, n=1000, psi=[-0.2])
        tables[f"Student-t, nu = {nu}"] = compare_with_simulation(truth, 1, c1=[0.1, 0.3, 0.6])
    truth = bm.load_scenario("example1")
    belief = bm.prior_draws(truth, bm.priors_around(truth), draws=400, seed=1)
    guesses = {
        "intercept of lam": truth.replace(lam=[2, 0.4]),
        "slope of lam": truth.replace(lam=[-2, -0.4]),
    }
    tables["Table 2"] = compare_with_simulation(belief, 4, c1=BUDGETS, guesses=guesses)
    for name, table in tables.items():
        print(f"{name}: the largest error is {table['error'].abs().max():.3f}")
        print(table.round(3).to_string(), flush=True)
    print(f"Each simulated power has a standard error of at most {0.5 / N_STUDIES**0.5:.3f}.")


if __name__ == "__main__":
    main()
