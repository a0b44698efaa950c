"""The unit of time for the benchmarks: PyMC's sampling of a plain regression.

The sampler is nutpie, with four chains of 500 draws after 500 tuning steps, on two cores. A ratio
to this time depends less on the machine than a time in seconds does.
"""

import logging

import numpy as np


def make_pymc_sampler(x, y, family="normal"):
    """A function that samples a plain regression, as a user of PyMC would write it."""
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    x = np.column_stack(
        [np.ones(len(x)), (x[:, 1:] - x[:, 1:].mean(axis=0)) / x[:, 1:].std(axis=0)]
    )
    with pm.Model() as model:
        eta = x @ pm.Normal("beta", 0, 2.5, shape=x.shape[1])
        if family == "bernoulli":
            pm.Bernoulli("y", logit_p=eta, observed=y)
        elif family == "ordinal":
            cutpoints = pm.math.concatenate(
                [[0.0], pm.LogNormal("steps", shape=int(y.max()) - 1).cumsum()]
            )
            pm.OrderedLogistic("y", eta, cutpoints, observed=y, compute_p=False)
        elif family == "negative-binomial":
            pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=pm.LogNormal("shape"), observed=y)
        elif family == "gamma":
            pm.Gamma("y", shape := pm.LogNormal("shape"), shape / pm.math.exp(eta), observed=y)
        elif family == "spread":
            log_sigma = x[:, :2] @ pm.Normal("spread", shape=2)
            pm.Normal("y", eta, pm.math.exp(log_sigma), observed=y)
        else:
            pm.Normal("y", eta, pm.LogNormal("sigma"), observed=(y - y.mean()) / y.std())
    options = {"chains": 4, "cores": 2, "nuts_sampler": "nutpie", "progressbar": False}
    return lambda: pm.sample(
        500, tune=500, model=model, compute_convergence_checks=False, **options
    )
