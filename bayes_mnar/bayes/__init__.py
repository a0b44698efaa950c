"""The Bayesian layer. PyMC, nutpie and ArviZ are imported here alone, and only when needed.

Start at `fitting.fit`, which returns a `posterior.Posterior`. The model is in `models`, the
samplers are in `samplers`, and what is computed from the draws is in `results`.
"""

from bayes_mnar.bayes.before_data import PriorDraws, prior_draws, priors_around
from bayes_mnar.bayes.fitting import fit, fit_study
from bayes_mnar.bayes.posterior import Posterior, load_posterior

__all__ = [
    "Posterior",
    "PriorDraws",
    "fit",
    "fit_study",
    "load_posterior",
    "prior_draws",
    "priors_around",
]
