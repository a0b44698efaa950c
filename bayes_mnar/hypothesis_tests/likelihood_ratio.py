"""The paper's likelihood ratio test of MAR against MNAR.

The augmented sample holds the recovered units (M_A = 1) and the respondents with whom they are
compared (M_A = 0). It follows the binary regression

    g(Pr(M_A = 1 | x, y)) = offset + w'lam + z'psi,

where w holds the covariate terms and z the terms that involve the outcome. The offset is log c*
under the logit link (Corollary 2). MAR is the hypothesis psi = 0, and the statistic is

    2 (maximum log likelihood with psi free - maximum log likelihood with psi = 0).

Under MAR it is chi-square in large samples, with a degree of freedom for each term of z.
`NestedTest` is this test. The fits themselves are in `constrained_fit`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import optimize, special

from bayes_mnar.data.survey import Index, SurveyDesign
from bayes_mnar.hypothesis_tests.constrained_fit import (
    ConstrainedFit,
    WhitenedTerms,
    fit_constrained,
)
from bayes_mnar.model.whitening import whiten_independent_terms
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import Link

_MAX_LEVERAGE = 0.75
"""The cap on a unit's leverage, at which the adjustment doubles its contribution to the score."""


class BinarySample(NamedTuple):
    """The data of a test, such as an augmented sample."""

    link: Link
    w: Floats
    """The terms of the null model, of shape (terms, units)."""
    z: Floats
    """The terms to be tested, of shape (terms, units)."""
    response: Floats
    """0 or 1 for each unit. In the paper's test it is M_A."""
    offset: Floats
    survey_design: SurveyDesign | None = None
    """The survey that the units come from. Only the score test allows for one."""
    rows: Index = slice(None)
    """The units' positions in that survey."""
    case_weights: Floats | None = None
    """Weights that undo a selection on paradata. Only the score test allows for them."""


class Estimates(NamedTuple):
    """The estimates of (lam, psi), with NaN where there is no finite one."""

    coefficients: Floats
    standard_errors: Floats


class UnitScores(NamedTuple):
    """Each unit's part in the efficient score of the tested terms, at a constrained fit."""

    slope: Floats
    """The derivative of the unit's weighted log likelihood in its linear predictor."""
    information: Floats
    """The unit's weighted expected information about its linear predictor."""
    residuals: Floats
    """The residuals of the tested terms on the other terms, of shape (tested terms, units)."""
    leverage: Floats
    """The unit's leverage in that regression, whose weights are the `information`."""

    @property
    def contributions(self) -> Floats:
        """The summands of the score, of shape (tested terms, units)."""
        return self.slope * self.residuals

    @property
    def leverage_adjusted(self) -> Floats:
        """The contributions over sqrt(1 - leverage), to restore the variance lost to the fit."""
        return self.contributions / np.sqrt(1 - np.minimum(self.leverage, _MAX_LEVERAGE))


class _IndependentTerms(NamedTuple):
    """The terms of (w, z) that are not linear combinations of earlier ones."""

    is_kept: Flags
    terms: Floats
    whitening: Floats


@dataclass(frozen=True, eq=False)
class NestedTest:
    """The likelihood ratio test of psi = 0, with its chi-square reference distribution.

    Each fit is made when it is first needed. Another test overrides `_compute_statistic`,
    `_compute_tail_probability` and `_invert_tail_probability`, and inherits its intervals.
    """

    sample: BinarySample
    title: ClassVar[str] = "Likelihood ratio test"
    is_penalised: ClassVar[bool] = False
    """Whether the fits have Firth's penalty."""
    max_half_width: ClassVar[float] = 1e3
    """An interval is taken as unbounded if it has not ended within this many standard errors."""

    # The test

    @cached_property
    def full(self) -> ConstrainedFit:
        """The fit with psi free."""
        return self._fit_model(self._whitened)

    @cached_property
    def null(self) -> ConstrainedFit:
        """The fit with psi = 0."""
        return self._fit_model(self._whitened, held_values=np.zeros(self.df))

    @cached_property
    def statistic(self) -> float:
        """The test statistic for psi = 0."""
        return self._compute_statistic(self._whitened, self.null, self.df)

    @property
    def df(self) -> int:
        """The degrees of freedom: the number of estimable terms in z."""
        return int(self.is_estimable[len(self.sample.w) :].sum())

    @property
    def pvalue(self) -> float:
        """The p-value of `statistic`."""
        return self.compute_pvalue(self.statistic)

    def compute_pvalue(self, statistic: float) -> float:
        """Return the probability of a statistic at least this large under the null hypothesis."""
        return self._compute_tail_probability(statistic, self.df) if self.df else 1.0

    def compute_critical_value(self, alpha: float) -> float:
        """Return the value of the statistic above which the test rejects at the level `alpha`."""
        return self._invert_tail_probability(alpha, self.df)

    def _compute_statistic(
        self, whitened: WhitenedTerms, constrained: ConstrainedFit, n_held: int
    ) -> float:
        """Return twice the log likelihood ratio of the full fit to a `constrained` one.

        That fit held the coefficients of the last `n_held` of the `whitened` terms fixed.
        """
        return max(2 * (self.full.log_likelihood - constrained.log_likelihood), 0.0)

    def _compute_tail_probability(self, statistic: float, df: int) -> float:
        """Return the upper tail of the statistic's null distribution, here chi-square."""
        return float(special.chdtrc(df, statistic))

    def _invert_tail_probability(self, alpha: float, df: int) -> float:
        """Return the statistic whose upper tail is `alpha`."""
        return float(special.chdtri(df, alpha))

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the p-value has to know of how it was computed."""
        return ()

    def with_offset(self, offset: Floats) -> Self:
        """Return the same test with another offset."""
        return replace(self, sample=self.sample._replace(offset=offset))

    # The terms and the fits

    @property
    def is_estimable(self) -> Flags:
        """For each term of (w, z), whether it is independent of the earlier ones on these rows."""
        return self._independent.is_kept

    @property
    def terms(self) -> Floats:
        """The estimable terms of (w, z), of shape (terms, units)."""
        return self._independent.terms

    @property
    def weights(self) -> Floats | float:
        """Each unit's weight in the log likelihood."""
        return 1.0

    @cached_property
    def _independent(self) -> _IndependentTerms:
        all_terms = np.vstack([self.sample.w, self.sample.z])
        is_kept, whitening = whiten_independent_terms(all_terms)
        kept_terms = all_terms if is_kept.all() else all_terms[is_kept]
        return _IndependentTerms(is_kept, kept_terms, whitening)

    @cached_property
    def _whitened(self) -> WhitenedTerms:
        whitening = self._independent.whitening
        return WhitenedTerms(whitening, whitening @ self.terms)

    def _fit_model(
        self, whitened: WhitenedTerms, held_values: Floats | None = None
    ) -> ConstrainedFit:
        """Fit the sample on these terms, with the last coefficients at any `held_values`."""
        return fit_constrained(
            self.sample.link,
            whitened,
            self.sample.response,
            self.sample.offset,
            held_values=held_values,
            is_penalised=self.is_penalised,
            weights=self.weights,
        )

    # Estimates and intervals

    @property
    def covariance(self) -> Floats:
        """The covariance matrix of the estimable coefficients."""
        return self.full.covariance

    def compute_estimates(self) -> Estimates:
        """Return the estimate and standard error for each term of (w, z), from the full fit."""
        coefficients, standard_errors = np.full((2, len(self.is_estimable)), np.nan)
        with np.errstate(invalid="ignore"):
            fit = self.full
            fitted_errors = np.sqrt(np.diag(self.covariance))
        coefficients[self.is_estimable] = np.where(fit.is_separated, np.nan, fit.coefficients)
        standard_errors[self.is_estimable] = np.where(fit.is_separated, np.nan, fitted_errors)
        return Estimates(coefficients, standard_errors)

    def compute_profile_interval(self, index: int, level: float) -> tuple[float, float]:
        """Return the values of coefficient `index` of (w, z) that the test would not reject.

        `level` is the confidence level. Both limits are NaN if there is no finite estimate.
        """
        if (index, level) not in self._cached_intervals:
            self._cached_intervals[index, level] = self._invert_test(index, level)
        return self._cached_intervals[index, level]

    @cached_property
    def _cached_intervals(self) -> dict[tuple[int, float], tuple[float, float]]:
        """The intervals found so far. A printout, a report and a JSON record ask for the same."""
        return {}

    def _invert_test(self, index: int, level: float) -> tuple[float, float]:
        """Find the two values of one coefficient at which its test is just significant."""
        estimates = self.compute_estimates()
        estimate = float(estimates.coefficients[index])
        se = float(estimates.standard_errors[index])
        if np.isnan(estimate):
            return np.nan, np.nan

        # Only the last coefficients can be held, so this term is moved to the end.
        position = int(self.is_estimable[:index].sum())
        other_terms = np.delete(self.terms, position, axis=0)
        reordered = WhitenedTerms.from_terms(np.vstack([other_terms, self.terms[position]]))
        critical_value = self._invert_tail_probability(1 - level, 1)

        def compute_margin(distance: float) -> float:
            """Return a positive number if ``estimate + distance * se`` is not rejected."""
            constrained = self._fit_model(reordered, np.array([estimate + distance * se]))
            return critical_value - self._compute_statistic(reordered, constrained, 1)

        def find_limit(sign: float) -> float:
            """Step outwards until a value is rejected, and then solve for the boundary."""
            inside = 0.0
            outside = 2 * sign
            while compute_margin(outside) > 0:
                inside = outside
                outside *= 1.5
                if abs(outside) > self.max_half_width:
                    return sign * np.inf
            return estimate + se * optimize.brentq(compute_margin, inside, outside, xtol=1e-9)

        return find_limit(-1.0), find_limit(1.0)

    # Scores, for the score test and for the correlation between the tests of several outcomes

    @cached_property
    def scores(self) -> UnitScores:
        """The units' parts in the score of psi, at the null fit."""
        return self._compute_unit_scores(self._whitened, self.null, self.df)

    def _compute_unit_scores(
        self, whitened: WhitenedTerms, constrained: ConstrainedFit, n_held: int
    ) -> UnitScores:
        """Return the efficient score of the last `n_held` terms, at the fit that held them."""
        coefficients = np.linalg.solve(whitened.whitening.T, constrained.coefficients)
        eta = self.sample.offset + coefficients @ whitened.terms
        slope, information = self._compute_score_and_information(eta)

        free_terms = whitened.terms[:-n_held]
        tested_terms = whitened.terms[-n_held:]
        free_information = (free_terms * information) @ free_terms.T
        # A separated term has no information, and so drops out.
        projection = np.linalg.pinv(free_information, rcond=1e-10, hermitian=True) @ free_terms
        residuals = tested_terms - (tested_terms * information) @ free_terms.T @ projection
        leverage = information * np.einsum("ij,ij->j", free_terms, projection)
        return UnitScores(slope, information, residuals, leverage)

    def _compute_score_and_information(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return each unit's weighted score and expected information, in its linear predictor."""
        link_terms = self.sample.link.terms(eta)
        score = np.where(self.sample.response > 0, link_terms.slope_pi, link_terms.slope_complement)
        information = -(link_terms.slope_pi * link_terms.slope_complement)
        return self.weights * score, self.weights * information


class FirthTest(NestedTest):
    """The penalised likelihood ratio test, whose estimates stay finite under separation."""

    title = "Penalised (Firth) likelihood ratio test"
    is_penalised = True
