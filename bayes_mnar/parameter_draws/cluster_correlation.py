"""How alike the units of a survey's clusters are, in their outcomes and in being missing.

Each is modelled as a correlation between latent normal scores within a cluster. Designs use them
to predict the variance of the test, and simulations to generate clustered studies.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from bayes_mnar.data.study import Study
from bayes_mnar.model.whitening import compute_whitener
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.links import LOGIT

_MAX_CORRELATION = 0.9
_LOGIT_VARIANCE = 2.8
"""The variance in log odds that a correlation of 1 between normal scores stands for."""
_FIT_TOLERANCE = 1e-8
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class ClusterEffects:
    """Two correlations within clusters, given the covariates, on the scale of normal scores."""

    cluster: Integers
    """Each row's cluster."""
    of_outcomes: float
    of_missingness: float

    @property
    def covariance(self) -> float:
        """The covariance of two units' scores for psi, as a share of the product of their sizes."""
        return _LOGIT_VARIANCE * self.of_missingness * self.of_outcomes

    def draw_uniforms(self, rng: np.random.Generator, rows: Integers) -> tuple[Floats, Floats]:
        """Draw uniform numbers for the outcomes, and then for the missingness, of some studies.

        `rows` has the units of each study, in the shape (studies, n), and so do both results.
        """
        for_outcomes = self._draw_correlated_uniforms(rng, rows, self.of_outcomes)
        for_missingness = self._draw_correlated_uniforms(rng, rows, self.of_missingness)
        return for_outcomes, for_missingness

    def _draw_correlated_uniforms(
        self, rng: np.random.Generator, rows: Integers, correlation: float
    ) -> Floats:
        """Draw uniforms whose normal scores are a cluster's effect plus each unit's own noise."""
        effect_by_cluster = rng.standard_normal((len(rows), self.cluster.max() + 1))
        cluster_effect = np.take_along_axis(effect_by_cluster, self.cluster[rows], axis=1)
        noise = rng.standard_normal(rows.shape)
        score = np.sqrt(correlation) * cluster_effect + np.sqrt(1 - correlation) * noise
        return special.ndtr(score)


@lru_cache(maxsize=4)
def estimate_cluster_effects(study: Study) -> ClusterEffects | None:
    """Estimate both correlations by moments from the stage-one data, or None without clusters.

    That of the outcomes comes from the normal scores of the respondents' residuals. That of being
    missing comes from the residuals M - p of a logistic regression on w. To first order, two units'
    residuals have the latent correlation times their normal densities at p as their covariance.
    """
    if study.survey_design is None or not study.survey_design.is_clustered:
        return None
    cluster = study.survey_design.stages[0].cluster
    missing = study.missing.astype(float)

    p_missing = _fit_missing_probability(study.units.w, missing)
    normal_density = np.exp(-0.5 * special.ndtri(p_missing) ** 2) / np.sqrt(2 * np.pi)
    residual_scores = np.nan_to_num(study.regression.standardise_residuals(study.y))
    return ClusterEffects(
        cluster,
        of_outcomes=_estimate_correlation(cluster, residual_scores, scale=1 - missing),
        of_missingness=_estimate_correlation(cluster, missing - p_missing, scale=normal_density),
    )


def _fit_missing_probability(w: Floats, missing: Floats) -> Floats:
    """Return each unit's fitted Pr(M = 1) in a logistic regression on w, kept off 0 and 1."""
    terms = compute_whitener(w) @ w
    data = BinaryData(LOGIT, terms, missing, 1 - missing, np.zeros(len(missing)))
    fit = fit_binary(data, np.zeros(len(terms)), _FIT_TOLERANCE)
    return np.clip(special.expit(fit.coefficients @ terms), _NEGLIGIBLE, 1 - _NEGLIGIBLE)


def _estimate_correlation(cluster: Integers, residuals: Floats, *, scale: Floats) -> float:
    """Estimate rho in ``E[residual_i residual_j] = rho scale_i scale_j``, for pairs in a cluster.

    The estimate is kept between 0 and 0.9, and is 0 if there are no such pairs.
    """
    scale_products = _sum_pair_products(cluster, scale)
    if scale_products > _NEGLIGIBLE:
        ratio = _sum_pair_products(cluster, residuals) / scale_products
        return float(np.clip(ratio, 0, _MAX_CORRELATION))
    return 0.0


def _sum_pair_products(cluster: Integers, values: Floats) -> float:
    """Sum ``values[i] * values[j]`` over the ordered pairs of different units in one cluster."""
    return np.sum(np.bincount(cluster, values) ** 2) - np.sum(values**2)
