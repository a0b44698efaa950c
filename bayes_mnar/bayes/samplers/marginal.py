"""The marginal likelihood of a prior, and from it the posterior weights of a mixture's parts."""

import math

import numpy as np
from scipy import special

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Likelihood
from bayes_mnar.bayes.samplers import metropolis
from bayes_mnar.bayes.samplers.laplace import Density, approximate
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import stream

NOISY = 0.15
"""A Monte Carlo error of a log marginal likelihood that is too large to pass without a warning."""
_MANY_UNITS = 20_000


def log_evidence(target: Density, seed: int) -> tuple[float, float]:
    """The log marginal likelihood by importance sampling, and its Monte Carlo error."""
    approximation = approximate(target, 400 if target.likelihood.count > _MANY_UNITS else 8000)
    rng = stream(seed, "evidence")
    ratios = metropolis.propose(approximation, metropolis.proposal_for(approximation, rng), rng)[1]
    weights = special.softmax(ratios)
    value = (
        special.logsumexp(ratios)
        - math.log(len(approximation))
        + np.linalg.slogdet(approximation.root(0))[1]
    )
    return float(value), math.sqrt(max(weights @ weights - 1 / len(approximation), 0))


def weighed(
    parts: list[tuple[float, JointPrior]], likelihood: Likelihood, seed: int
) -> tuple[Floats, float, float]:
    """The posterior weights of a mixture's `parts`, its log marginal likelihood, and the error."""
    before = np.array([weight for weight, _ in parts])
    values, errors = np.array([log_evidence(Density(p, likelihood), seed) for _, p in parts]).T
    values += np.log(before / before.sum())
    weights = special.softmax(values)
    return weights, float(special.logsumexp(values)), float(weights @ errors)
