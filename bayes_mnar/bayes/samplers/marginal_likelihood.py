"""The marginal likelihood of a prior, and from it the posterior weights of a mixture's components.

Bayes factors and fits with a mixture prior for psi both rest on these.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Likelihood
from bayes_mnar.bayes.samplers.laplace import Density, approximate_posterior
from bayes_mnar.bayes.samplers.proposal import build_proposal, propose_scores
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng

MAX_MONTE_CARLO_ERROR = 0.15
"""A larger error of a log marginal likelihood does not pass without a warning."""
_N_DRAWS = 8000
_MANY_UNITS = 20_000
_N_DRAWS_WITH_MANY_UNITS = 400


class MarginalLikelihood(NamedTuple):
    """An estimate of a log marginal likelihood."""

    log_value: float
    error: float
    """The Monte Carlo standard error of the logarithm."""


def estimate_marginal_likelihood(target: Density, seed: int) -> MarginalLikelihood:
    """Integrate the likelihood over the prior, by importance sampling around the posterior mode."""
    n_draws = _N_DRAWS_WITH_MANY_UNITS if target.likelihood.count > _MANY_UNITS else _N_DRAWS
    approximation = approximate_posterior(target, n_draws)
    rng = make_rng(seed, "evidence")
    _, log_ratios = propose_scores(approximation, build_proposal(approximation, rng), rng)
    # The proposal is a density of the scores, and the target one of the positions.
    _, log_jacobian = np.linalg.slogdet(approximation.interpolate_root(0))
    log_value = special.logsumexp(log_ratios) - math.log(n_draws) + log_jacobian
    weights = special.softmax(log_ratios)
    error = math.sqrt(max(weights @ weights - 1 / n_draws, 0))
    return MarginalLikelihood(float(log_value), error)


def weigh_components(
    components: list[tuple[float, JointPrior]], likelihood: Likelihood, seed: int
) -> tuple[Floats, MarginalLikelihood]:
    """Return the posterior probabilities of a mixture's components, and its marginal likelihood.

    Each component comes after its prior weight. The weights need not sum to 1.
    """
    prior_weights = np.array([weight for weight, _ in components])
    estimates = [
        estimate_marginal_likelihood(Density(prior, likelihood), seed) for _, prior in components
    ]
    log_values, errors = np.array(estimates).T
    log_joint = log_values + np.log(prior_weights / prior_weights.sum())
    probabilities = special.softmax(log_joint)
    mixture = MarginalLikelihood(float(special.logsumexp(log_joint)), float(probabilities @ errors))
    return probabilities, mixture
