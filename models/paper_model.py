"""The paper's selection model, written out in PyMC. Copy it, and put in your own data and priors.

The data are generated from Example 1. `model.to_pymc(data)` builds the same likelihood.
"""

import numpy as np
import pymc as pm

import bayes_mnar as bm

model = bm.SelectionModel("y ~ x")
data, _ = bm.load_scenario("example1").generate(seed=1)
x, y = np.column_stack([np.ones(len(data)), data["x"]]), data["y"].to_numpy()
observed = ~np.isnan(y)
nodes, weights = np.polynomial.hermite_e.hermegauss(12)

with pm.Model(coords={"term": ["Intercept", "x"]}):
    # from_pymc reads these four names. They are in the data's own units.
    beta = pm.Normal("beta", 0, 10, dims="term")
    sigma = pm.HalfNormal("sigma", 5)
    lam = pm.Normal("lam", 0, 2.5, dims="term")
    psi = pm.Normal("psi", 0, 0.25)

    # A respondent has an outcome, and was not missing at that outcome.
    pm.Normal("outcome", x[observed] @ beta, sigma, observed=y[observed])
    log_odds = x[observed] @ lam + psi * y[observed]
    pm.Bernoulli("was_missing", logit_p=log_odds, observed=np.zeros(observed.sum()))

    # Any other unit was missing, at an outcome that is integrated out.
    y_at_nodes = x[~observed] @ beta + sigma * nodes[:, None]
    p_missing = weights / weights.sum() @ pm.math.sigmoid(x[~observed] @ lam + psi * y_at_nodes)
    pm.Bernoulli("still_missing", p_missing, observed=np.ones((~observed).sum()))

    # This lets psi learn from the shape of the residuals. sites.py keeps it at its prior.
    idata = pm.sample(500, tune=500, chains=2, nuts_sampler="nutpie", random_seed=1)

design = bm.robust_design(bm.from_pymc(model, data, idata), c1=0.3)
print(design)
