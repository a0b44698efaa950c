"""The Bayesian layer. PyMC, nutpie and ArviZ are imported here alone, and only when needed."""

from bayes_mnar.bayes.fitting import fit, fit_study
from bayes_mnar.bayes.posterior import Posterior

__all__ = ["Posterior", "fit", "fit_study"]
