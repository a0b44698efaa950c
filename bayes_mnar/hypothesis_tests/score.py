"""A score test of psi = 0 that rests on neither w alone, nor on independent and equal units.

Let e be what is left of z after its regression on the null model's terms, with the null fit's
information as weights. Under the logit link the score is the sum of (M - p) e. Its bias is the
product of the errors of two models, for M and for z, and its variance is taken from its own terms.
"""

from functools import cached_property

import numpy as np
from scipy import special

from bayes_mnar.errors import FitError
from bayes_mnar.hypothesis_tests.likelihood_ratio import Maximum, NestedTest, UnitScores, Whitened
from bayes_mnar.numerics.compiled import Floats


class ScoreTest(NestedTest):
    """The score test with a sandwich variance, which is design-based if the sample has a design."""

    title = "Score test"
    # The statistic levels off far from the estimate, where a few units carry the whole score.
    reach = 20.0

    @cached_property
    def weights(self) -> Floats | float:
        if (design := self.sample.survey_design) is None:
            return 1.0
        return design.weights[self.sample.rows] / design.weights[self.sample.rows].mean()

    @cached_property
    def freedom(self) -> int:
        """The variance's degrees of freedom: clusters less strata, or units less terms.

        Without clusters, unequal weights can let a few units carry the variance. It then has
        Satterthwaite's degrees of freedom.
        """
        of_units, design = (
            max(len(self.sample.response) - len(self.terms), 1),
            self.sample.survey_design,
        )
        if design is None:
            return of_units
        most = min(design.degrees_of_freedom(self.sample.rows), of_units)
        if design.is_clustered or not self.df or not np.ptp(self.weights):
            return most
        squares = self._deviations(self.scores.enlarged) ** 2
        unsteady = np.max(np.sum(squares**2, axis=1) / (squares.sum(axis=1) ** 2 + 1e-300))
        return int(np.clip(2 / max(unsteady, 1e-12), min(self.df + 2, most), most))

    def _deviations(self, contributions: Floats) -> Floats:
        if (design := self.sample.survey_design) is None:
            return contributions
        return design.deviations(contributions, self.sample.rows, finite=False)

    def _statistic(self, terms: Whitened, held: Maximum, count: int) -> float:
        if not count:
            return 0.0
        scores = self._scores_at(terms, held, count)
        return _squared(scores, self._deviations(scores.enlarged))

    def _scores_at(self, terms: Whitened, held: Maximum, count: int) -> UnitScores:
        return self.scores if held is self.null else self._unit_scores(terms, held, count)

    def _hotelling(self, df: int) -> tuple[float, float]:
        """Hotelling's distribution as a multiple of an F, and that F's second degrees of freedom.

        For one term it is the square of Student's t.
        """
        if (rest := self.freedom - df + 1) < 1:
            raise FitError(
                f"Too few clusters: {self.freedom} degrees of freedom cannot test {df} terms. "
                "Keep fewer terms with the outcome in missingness=."
            )
        return df * self.freedom / rest, rest

    def _tail(self, statistic: float, df: int) -> float:
        scale, rest = self._hotelling(df)
        return float(special.fdtrc(df, rest, statistic / scale))

    def _critical(self, alpha: float, df: int) -> float:
        scale, rest = self._hotelling(df)
        return float(scale / special.fdtri(rest, df, alpha))

    @cached_property
    def covariance(self) -> Floats:
        score, _ = self._slopes(self.sample.offset + self.full.coefficients @ self.terms)
        spread = self._deviations(self.full.covariance @ (self.terms * score))
        return spread @ spread.T

    @property
    def notes(self) -> tuple[str, ...]:
        if (design := self.sample.survey_design) is None:
            return ()
        return (
            f"The test is design-based: it allows for {design.survey!r}, with {self.freedom:,} "
            "degrees of freedom for its variance.",
        )


class RaoScottTest(ScoreTest):
    """The score test with the tails of the likelihood ratio, for boundaries far out in them.

    Where few are recovered and the outcome is rare or skewed, a sample without large values has
    both a large score and a small sandwich variance, and so raises false alarms. Here the weighted
    likelihood ratio is divided by the design effects of the weights and of the clusters, in the
    manner of Rao and Scott. In large samples the two tests agree.
    """

    title = "Rao-Scott test"

    def _statistic(self, terms: Whitened, held: Maximum, count: int) -> float:
        ratio = NestedTest._statistic(self, terms, held, count)
        if not count or self.sample.survey_design is None:
            return ratio
        scores = self._scores_at(terms, held, count)
        equal = scores.residuals * np.sqrt(scores.information)
        simple = _squared(scores, equal) * _squared(scores, scores.enlarged)
        designed = _squared(scores, equal * np.sqrt(self.weights))
        designed *= _squared(scores, self._deviations(scores.enlarged))
        return ratio * designed / simple if simple else 0.0


def _squared(scores: UnitScores, spread: Floats) -> float:
    """The score's squared length, in the variance that the deviations `spread` give it."""
    total = scores.contributions.sum(axis=1)
    return float(total @ np.linalg.pinv(spread @ spread.T, rcond=1e-12, hermitian=True) @ total)
