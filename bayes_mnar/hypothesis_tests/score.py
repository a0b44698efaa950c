"""A score test of psi = 0 that allows for misspecified covariate terms, weights and clusters.

Let e be the residual of z after its regression on the null model's terms, with the null fit's
information as weights. Under the logit link the score U is the sum of (M - p) e. Its bias is the
product of the errors of two models, for M and for z. Its variance V is the sandwich estimate from
its own summands, and the statistic U' V^-1 U is referred to Hotelling's distribution.

This is ``method="score"``, which is the default under a survey design.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.errors import FitError
from bayes_mnar.hypothesis_tests.constrained_fit import ConstrainedFit, WhitenedTerms
from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest, UnitScores
from bayes_mnar.numerics.compiled import Floats


class _ScaledF(NamedTuple):
    """Hotelling's distribution, as `scale` times an F distribution."""

    scale: float
    denominator_df: float


class ScoreTest(NestedTest):
    """The score test with a sandwich variance, which is design-based if the sample has a design."""

    title = "Score test"
    # The statistic levels off far from the estimate, where a few units carry the whole score.
    max_half_width = 20.0

    @cached_property
    def weights(self) -> Floats | float:
        """The survey's design weights, scaled to a mean of 1, times any case weights."""
        design, case_weights = self.sample.survey_design, self.sample.case_weights
        weights: Floats | float = 1.0
        if design is not None:
            design_weights = design.weights[self.sample.rows]
            weights = design_weights / design_weights.mean()
        return weights if case_weights is None else weights * case_weights

    @cached_property
    def variance_df(self) -> int:
        """The variance's degrees of freedom: clusters less strata, or units less terms.

        Without clusters, unequal weights can let a few units carry the variance. It then has
        Satterthwaite's degrees of freedom, ``2 (sum d^2)^2 / sum d^4`` over the deviations d, for
        the tested term that has the fewest.
        """
        residual_df = max(len(self.sample.response) - len(self.terms), 1)
        design = self.sample.survey_design
        design_df = residual_df
        if design is not None:
            design_df = min(design.count_degrees_of_freedom(self.sample.rows), residual_df)
        if (design is not None and design.is_clustered) or not self.df or not np.ptp(self.weights):
            return design_df

        squares = self._compute_deviations(self.scores.leverage_adjusted) ** 2
        concentration = np.sum(squares**2, axis=1) / (squares.sum(axis=1) ** 2 + 1e-300)
        satterthwaite_df = 2 / max(np.max(concentration), 1e-12)
        return int(np.clip(satterthwaite_df, min(self.df + 2, design_df), design_df))

    def _compute_deviations(self, contributions: Floats) -> Floats:
        """Return D such that D D' estimates the covariance of the row totals of `contributions`.

        The input has a column for each unit. Under a survey, D has one for each cluster.
        """
        design = self.sample.survey_design
        if design is None:
            return contributions
        return design.compute_deviations(contributions, self.sample.rows, finite=False)

    def _compute_statistic(
        self, whitened: WhitenedTerms, constrained: ConstrainedFit, n_held: int
    ) -> float:
        """Return U' V^-1 U for the last `n_held` terms, at the fit that held them fixed."""
        if not n_held:
            return 0.0
        scores = self._get_unit_scores(whitened, constrained, n_held)
        return _compute_quadratic_form(scores, self._compute_deviations(scores.leverage_adjusted))

    def _get_unit_scores(
        self, whitened: WhitenedTerms, constrained: ConstrainedFit, n_held: int
    ) -> UnitScores:
        """Return the scores at a constrained fit. Those at the null fit are cached."""
        if constrained is self.null:
            return self.scores
        return self._compute_unit_scores(whitened, constrained, n_held)

    def _build_reference_distribution(self, df: int) -> _ScaledF:
        """Return Hotelling's distribution for `df` terms. For one, it is Student's t squared."""
        denominator_df = self.variance_df - df + 1
        if denominator_df < 1:
            raise FitError(
                f"Too few clusters: {self.variance_df} degrees of freedom cannot test {df} terms. "
                "Use fewer terms in the outcome in missingness=."
            )
        return _ScaledF(df * self.variance_df / denominator_df, denominator_df)

    def _compute_tail_probability(self, statistic: float, df: int) -> float:
        """Return the upper tail of Hotelling's distribution."""
        hotelling = self._build_reference_distribution(df)
        return float(special.fdtrc(df, hotelling.denominator_df, statistic / hotelling.scale))

    def _invert_tail_probability(self, alpha: float, df: int) -> float:
        """Return the upper `alpha` quantile, through the lower one of the reciprocal F."""
        hotelling = self._build_reference_distribution(df)
        return float(hotelling.scale / special.fdtri(hotelling.denominator_df, df, alpha))

    @cached_property
    def covariance(self) -> Floats:
        """The sandwich covariance matrix of the estimable coefficients, at the full fit."""
        eta = self.sample.offset + self.full.coefficients @ self.terms
        score, _ = self._compute_score_and_information(eta)
        deviations = self._compute_deviations(self.full.covariance @ (self.terms * score))
        return deviations @ deviations.T

    @property
    def notes(self) -> tuple[str, ...]:
        """The survey design that the test allows for, if there is one."""
        design = self.sample.survey_design
        if design is None:
            return ()
        return (
            f"The test is design-based: it allows for {design.survey!r}, with {self.variance_df:,} "
            "degrees of freedom for its variance.",
        )


class RaoScottTest(ScoreTest):
    """The score test with the tails of the likelihood ratio, for boundaries far out in them.

    Where few are recovered and the outcome is rare or skewed, a sample without large values has
    both a large score and a small sandwich variance, and so rejects too often. Here the weighted
    likelihood ratio is divided by the design effects of the weights and of the clusters, in the
    manner of Rao and Scott. In large samples the two tests agree.
    """

    title = "Rao-Scott test"

    def _compute_statistic(
        self, whitened: WhitenedTerms, constrained: ConstrainedFit, n_held: int
    ) -> float:
        """Return the weighted likelihood ratio statistic, divided by two design effects.

        Each design effect is a ratio of score statistics U' V^-1 U under two variances V. That of
        the weights compares the information with the model-based variance of the weighted score.
        That of the clusters compares the sandwich of independent units with the design's.
        """
        likelihood_ratio = NestedTest._compute_statistic(self, whitened, constrained, n_held)
        has_case_weights = self.sample.case_weights is not None
        if not n_held or (self.sample.survey_design is None and not has_case_weights):
            return likelihood_ratio
        scores = self._get_unit_scores(whitened, constrained, n_held)

        information_root = scores.residuals * np.sqrt(scores.information)
        if has_case_weights:  # They depend on the response, so the model cannot give their effect.
            information_root = scores.leverage_adjusted / np.sqrt(self.weights)
        ignoring_weights = _compute_quadratic_form(scores, information_root)
        with_weights = _compute_quadratic_form(scores, information_root * np.sqrt(self.weights))
        ignoring_clusters = _compute_quadratic_form(scores, scores.leverage_adjusted)
        with_clusters = _compute_quadratic_form(
            scores, self._compute_deviations(scores.leverage_adjusted)
        )

        ignoring_design = ignoring_weights * ignoring_clusters
        if not ignoring_design:
            return 0.0
        return likelihood_ratio * (with_weights * with_clusters) / ignoring_design


def _compute_quadratic_form(scores: UnitScores, deviations: Floats) -> float:
    """Return U' V^-1 U, where U is the total score and V = ``deviations @ deviations.T``."""
    score = scores.contributions.sum(axis=1)
    precision = np.linalg.pinv(deviations @ deviations.T, rcond=1e-12, hermitian=True)
    return float(score @ precision @ score)
