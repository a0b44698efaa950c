"""A hurdle model for costs, which are 0 for many and skewed for the rest.

It describes the respondents alone, and from_predictive adds the mechanism, so psi keeps its prior.
The data are generated. Copy the file, and put in your own data and priors.
"""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import bayes_mnar as bm

rng = np.random.default_rng(1)
risk = rng.normal(size=900)
cost = (rng.random(900) < special.expit(0.5 + risk)) * rng.gamma(2, 400 * np.exp(0.5 * risk))
observed = rng.random(900) > special.expit(-1.6 + 0.5 * risk + 0.1 * np.log1p(cost))
data = pd.DataFrame({"risk": risk, "cost": np.where(observed, cost, np.nan)})

model = bm.SelectionModel("log1p(cost) ~ risk")  # Being missing depends on risk and log1p(cost).
x, cost = np.column_stack([np.ones(len(data)), data["risk"]]), data["cost"].to_numpy()
has_cost = cost > 0

with pm.Model(coords={"term": ["Intercept", "risk"]}):
    use = pm.Normal("use", 0, 2, dims="term")
    amount = pm.Normal("amount", [6, 0], 2, dims="term")
    shape = pm.LogNormal("shape", 0.5, 1)
    rate = shape / pm.math.exp(x @ amount)
    pm.Bernoulli("any_cost", logit_p=x[observed] @ use, observed=has_cost[observed])
    pm.Gamma("positive_cost", shape, rate[has_cost], observed=cost[has_cost])
    idata = pm.sample(500, tune=500, chains=2, nuts_sampler="nutpie", random_seed=1)

    # The cost that each unit would have as a respondent.
    pm.Deterministic("cost", pm.Bernoulli("uses", logit_p=x @ use) * pm.Gamma("pays", shape, rate))
    predicted = pm.sample_posterior_predictive(
        idata, var_names=["cost"], predictions=True, random_seed=1
    )

priors = {"psi": pm.Normal.dist(0, 0.1)}
design = bm.robust_design(bm.from_predictive(model, data, predicted, priors=priors, seed=1), c1=0.3)
print(design)
