"""Simulated studies with several outcomes. Each keeps its own model, and a normal copula ties them.

Three things are correlated between the outcomes, about as they were at stage one: their values, who
lacks them, and their values of psi.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.posteriors import (
    estimate_outcome_correlation,
    estimate_score_correlation,
)
from bayes_mnar.simulation.stages import Population, Studies

_N_PILOT_UNITS = 20_000


class JointPopulation:
    """The outcomes' populations on the same rows. One outcome is generated as it is alone."""

    def __init__(self, populations: Sequence[Population]) -> None:
        """Set up the three copulas from the outcomes' stage-one data."""
        self.populations = populations
        if len(populations) == 1:
            return
        all_draws = [population.draws for population in populations]
        studies = [draws.study for draws in all_draws if draws.study is not None]

        # A normal score and the outcome that it gives are not perfectly correlated.
        attenuation = np.array([_estimate_attenuation(draws) for draws in all_draws])
        latent_correlation = estimate_outcome_correlation(studies) / np.outer(
            attenuation, attenuation
        )
        self._outcome_root = _compute_correlation_root(np.clip(latent_correlation, -1, 1))
        self._psi_root = _compute_correlation_root(estimate_score_correlation(studies))
        # Between two binary values, a correlation of r stands for about sin(r pi / 2).
        missing_correlation = np.corrcoef([study.missing for study in studies])
        self._missing_root = _compute_correlation_root(np.sin(missing_correlation * np.pi / 2))
        self._draws_by_psi = [np.argsort(draws.psi[:, 0]) for draws in all_draws]

    def generate(self, rng: np.random.Generator, n_studies: int) -> list[Studies]:
        """Generate `n_studies` studies, and return a view of them for each outcome."""
        first = self.populations[0]
        if len(self.populations) == 1:
            return [first.generate(rng, n_studies)]
        design = first.draws.covariates.survey_design
        rows = EmpiricalCovariates(first.pool, design).resample(rng, n_studies, first.draws.n)
        psi_scores = self._psi_root @ rng.standard_normal((len(self.populations), n_studies))
        psi_quantiles = special.ndtr(psi_scores)

        all_effects = [population.draws.cluster_effects for population in self.populations]
        cluster_effects = [effects for effects in all_effects if effects is not None]
        cluster = None if all_effects[0] is None else all_effects[0].cluster
        outcome_icc = [effects.of_outcomes for effects in cluster_effects]
        missing_icc = [effects.of_missingness for effects in cluster_effects]
        outcome_uniforms = _draw_uniforms(rng, rows, self._outcome_root, cluster, outcome_icc)
        missing_uniforms = _draw_uniforms(rng, rows, self._missing_root, cluster, missing_icc)

        by_outcome = []
        for outcome, population in enumerate(self.populations):
            sorted_draws = self._draws_by_psi[outcome]
            rank = (psi_quantiles[outcome] * len(sorted_draws)).astype(int)
            draw = sorted_draws[np.minimum(rank, len(sorted_draws) - 1)]
            uniforms = (outcome_uniforms[outcome], missing_uniforms[outcome])
            study_parameters = population.draws.take(draw)
            generated = study_parameters.sample(population.units, rng, rows, uniforms=uniforms)
            by_outcome.append(Studies(rows, generated.y, generated.missing, draw))
        return by_outcome


def _draw_uniforms(
    rng: np.random.Generator,
    rows: Integers,
    root: Floats,
    cluster: Integers | None,
    icc: Sequence[float],
) -> Floats:
    """Draw uniform numbers of shape (outcomes, studies, units) from a normal copula.

    `rows` holds the units' positions in the pool, and ``root @ root.T`` is the correlation between
    outcomes. If the pool's rows have a `cluster`, each outcome's normal scores also have its
    intracluster correlation `icc`.
    """
    n_outcomes = len(root)
    scores = np.tensordot(root, rng.standard_normal((n_outcomes, *rows.shape)), 1)
    if cluster is not None:
        shape = (n_outcomes, len(rows), cluster.max() + 1)
        cluster_scores = np.tensordot(root, rng.standard_normal(shape), 1)
        shared_scores = np.take_along_axis(cluster_scores, cluster[rows][None], axis=2)
        share = np.array(icc)[:, None, None]
        scores = np.sqrt(share) * shared_scores + np.sqrt(1 - share) * scores
    return np.clip(special.ndtr(scores), 1e-12, 1 - 1e-12)


def _estimate_attenuation(draws: Draws) -> float:
    """Simulate the correlation between an outcome's residual and the normal score behind it."""
    rng = make_rng(0, "copula")
    units = draws.build_units(draws.covariates.select_points(_N_PILOT_UNITS))
    distribution = draws.mean().build_law(units, rng.integers(len(units), size=(1, _N_PILOT_UNITS)))
    scores = rng.standard_normal((1, _N_PILOT_UNITS))
    residuals = distribution.quantile(special.ndtr(scores)) - distribution.mean
    return float(np.corrcoef(scores, residuals)[0, 1])


def _compute_correlation_root(correlation: Floats) -> Floats:
    """Return R such that R R' is a valid correlation matrix near the one given.

    The diagonal of the argument is set to 1 in place. Negative eigenvalues are then dropped, and
    the rows of the root are rescaled.
    """
    np.fill_diagonal(correlation, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)
