"""A hierarchical selection model: sites differ in their outcomes, and in how many are missing.

psi keeps its prior, because the model is sampled once for each of several values of it. The data
are generated. Copy the file, and put in your own data and priors.
"""

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from scipy import special, stats

import bayes_mnar as bm

rng = np.random.default_rng(1)
site, age = rng.integers(12, size=900), rng.normal(size=900)
y = rng.normal(1 + age + rng.normal(0, 0.7, 12)[site])
observed = rng.random(900) > special.expit(-0.5 + 2 * age - 0.4 * y + rng.normal(0, 0.6, 12)[site])
data = pd.DataFrame({"site": site + 101, "age": age, "y": np.where(observed, y, np.nan)})

model = bm.SelectionModel("y ~ age")
x, y = np.column_stack([np.ones(len(data)), data["age"]]), data["y"].to_numpy()
site, sites = pd.factorize(data["site"])
nodes, weights = np.polynomial.hermite_e.hermegauss(12)

with pm.Model(coords={"term": ["Intercept", "age"], "site": sites}) as hierarchical_model:
    beta, lam = pm.Normal("beta", 0, 5, dims="term"), pm.Normal("lam", 0, 2.5, dims="term")
    sigma = pm.HalfNormal("sigma", 2)
    psi = pm.Deterministic("psi", pm.Data("held", 0.0))
    # from_pymc takes beta_site and lam_site as the effects of the column `site`.
    tau = pm.Gamma("tau", 3, 4, shape=2)
    mean = x @ beta + pm.ZeroSumNormal("beta_site", tau[0], dims="site")[site]
    log_odds = x @ lam + pm.ZeroSumNormal("lam_site", tau[1], dims="site")[site]

    pm.Normal("outcome", mean[observed], sigma, observed=y[observed])
    respondent_log_odds = log_odds[observed] + psi * y[observed]
    pm.Bernoulli("was_missing", logit_p=respondent_log_odds, observed=np.zeros(observed.sum()))
    y_at_nodes = mean[~observed] + sigma * nodes[:, None]
    p_missing = weights / weights.sum() @ pm.math.sigmoid(log_odds[~observed] + psi * y_at_nodes)
    pm.Bernoulli("still_missing", p_missing, observed=np.ones((~observed).sum()))

compiled = nutpie.compile_pymc_model(hierarchical_model)
runs = [
    nutpie.sample(compiled.with_data(held=psi_value), draws=200, tune=300, chains=2, seed=seed)
    for seed, psi_value in enumerate(stats.norm(0, 0.5).ppf((np.arange(8) + 0.5) / 8))
]

posterior = bm.from_pymc(model, data, runs, priors={"psi": pm.Normal.dist(0, 0.5)})
design = bm.robust_design(posterior, c1=0.3)
print(design)
