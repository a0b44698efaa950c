"""The likelihood ratio test of psi = 0 in g(Pr(M_A = 1)) = offset + w'lam + z'psi."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import optimize, special

from bayes_mnar.data.survey import Index, SurveyDesign
from bayes_mnar.errors import FitError
from bayes_mnar.hypothesis_tests.firth import fit_penalised
from bayes_mnar.model.basis import independent_whitener, whitener
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import Link

TOLERANCE = 1e-11
_MOST_LEVERAGE = 0.75


@dataclass(frozen=True, eq=False)
class Maximum:
    """A likelihood at its maximum, in the coefficients of the terms as they were given."""

    coefficients: Floats
    covariance: Floats
    value: float
    separated: Flags
    """The coefficients that have no finite estimate."""


class Whitened(NamedTuple):
    """Independent terms made orthonormal, and the triangular matrix that does it."""

    whitening: Floats
    terms: Floats

    @classmethod
    def of(cls, terms: Floats) -> Self:
        """From the terms as they were given."""
        whitening = whitener(terms)
        return cls(whitening, whitening @ terms)


class UnitScores(NamedTuple):
    """The parts of the score of some terms, with a column for each unit."""

    slope: Floats
    """The weighted score in the linear predictor."""
    information: Floats
    residuals: Floats
    """What is left of the tested terms after their regression on the others."""
    leverage: Floats

    @property
    def contributions(self) -> Floats:
        """Their sum is the score."""
        return self.slope * self.residuals

    @property
    def enlarged(self) -> Floats:
        """The contributions, enlarged for what the fit has taken from their variance."""
        return self.contributions / np.sqrt(1 - np.minimum(self.leverage, _MOST_LEVERAGE))


def maximise(
    link: Link,
    terms: Whitened,
    missing: Floats,
    offset: Floats,
    fixed: Floats | None = None,
    penalised: bool = False,
    weights: Floats | float = 1.0,
) -> Maximum:
    """Fit the `terms`, with the coefficients of the last ones held at `fixed`."""
    fixed = np.zeros(0) if fixed is None else fixed
    whitening, white = terms
    free = len(white) - len(fixed)
    # The whitening is triangular, so the last coefficients depend on the last whitened ones alone.
    held = np.linalg.solve(whitening[free:, free:].T, fixed).astype(float)
    separated = np.zeros(len(white), dtype=bool)
    if penalised:
        point, value, inverse, converged = fit_penalised(link, white, missing, offset, held)
    else:
        shift = offset + held @ white[free:]
        # Few units are recovered, so to start at their share saves half of the iterations.
        share = np.clip(missing.mean(), 0.01, 0.99) if link.is_logit and len(shift) else 0.5
        start = white[:free] @ (special.logit(share) - shift) / len(shift)
        point, value, part, estimable, runaway, converged = fit_binary(
            BinaryData(link.code, white[:free], weights * missing, weights * (1 - missing), shift),
            start,
            TOLERANCE,
        )
        point, inverse = np.concatenate([point, held]), np.pad(part, (0, len(fixed)))
        if runaway.any() or not estimable.all():
            separated[:free] = _separated(
                link, white[:free], shift + point[:free] @ white[:free], whitening[:free, :free]
            )
    if not converged:
        raise FitError(
            "The fit of the missingness model did not converge. Look for extreme values in the "
            "outcome and the covariates, or use fewer terms in missingness=."
        )
    return Maximum(whitening.T @ point, whitening.T @ inverse @ whitening, value, separated)


def _separated(link: Link, white: Floats, eta: Floats, whitening: Floats) -> Flags:
    """The original coefficients that a direction without information moves."""
    parts = link.terms(eta)
    information = (white * -(parts.slope_pi * parts.slope_complement)) @ white.T
    sizes, directions = np.linalg.eigh(information)
    flat = directions[:, sizes < 1e-6]
    unit = whitening / np.linalg.norm(whitening, axis=0)
    return np.linalg.norm(flat.T @ unit, axis=0) > 1e-3


class BinarySample(NamedTuple):
    """A binary `response`, the terms `w` of the null model, and the terms `z` to be tested."""

    link: Link
    w: Floats
    z: Floats
    response: Floats
    offset: Floats
    survey_design: SurveyDesign | None = None
    """The survey, of which these are the units `rows`. Only the score test allows for one."""
    rows: Index = slice(None)


@dataclass(frozen=True, eq=False)
class NestedTest:
    """The paper's test, with its chi-square reference. Other tests override parts of it."""

    sample: BinarySample
    title: ClassVar[str] = "Likelihood ratio test"
    penalised: ClassVar[bool] = False
    reach: ClassVar[float] = 1e3
    """An interval is taken as unbounded if it has not ended within this many standard errors."""

    @cached_property
    def _basis(self) -> tuple[Flags, Floats, Floats]:
        every = np.vstack([self.sample.w, self.sample.z])
        kept, whitening = independent_whitener(every)
        return kept, every if kept.all() else every[kept], whitening

    @property
    def estimable(self) -> Flags:
        """Which terms of (w, z) are not combinations of earlier ones on these rows."""
        return self._basis[0]

    @property
    def terms(self) -> Floats:
        """The estimable terms."""
        return self._basis[1]

    @property
    def df(self) -> int:
        """The number of estimable terms in z."""
        return int(self.estimable[len(self.sample.w) :].sum())

    @cached_property
    def _whitened(self) -> Whitened:
        whitening = self._basis[2]
        return Whitened(whitening, whitening @ self.terms)

    def _fit(self, terms: Whitened, fixed: Floats | None = None) -> Maximum:
        link, _, _, response, offset, *_ = self.sample
        return maximise(
            link, terms, response, offset, fixed, penalised=self.penalised, weights=self.weights
        )

    @property
    def weights(self) -> Floats | float:
        """What each unit counts for."""
        return 1.0

    def _slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        """Each unit's weighted score and information, in its linear predictor."""
        parts = self.sample.link.terms(eta)
        score = np.where(self.sample.response > 0, parts.slope_pi, parts.slope_complement)
        return self.weights * score, self.weights * -(parts.slope_pi * parts.slope_complement)

    def _unit_scores(self, terms: Whitened, held: Maximum, count: int) -> UnitScores:
        """Those of the last `count` terms, at the fit that `held` them fixed."""
        point = np.linalg.solve(terms.whitening.T, held.coefficients)
        slope, information = self._slopes(self.sample.offset + point @ terms.terms)
        null, tested = terms.terms[:-count], terms.terms[-count:]
        # A separated term has no information, and so drops out.
        inverse = np.linalg.pinv((null * information) @ null.T, rcond=1e-10, hermitian=True)
        projection = inverse @ null
        residuals = tested - (tested * information) @ null.T @ projection
        leverage = information * np.einsum("ij,ij->j", null, projection)
        return UnitScores(slope, information, residuals, leverage)

    @cached_property
    def scores(self) -> UnitScores:
        """Those of z under the null hypothesis."""
        return self._unit_scores(self._whitened, self.null, self.df)

    def _statistic(self, terms: Whitened, held: Maximum, count: int) -> float:
        """The evidence against the fit that `held` the last `count` coefficients fixed."""
        return max(2 * (self.full.value - held.value), 0.0)

    def _tail(self, statistic: float, df: int) -> float:
        """The upper tail of the statistic's distribution under the null hypothesis."""
        return float(special.chdtrc(df, statistic))

    def _critical(self, alpha: float, df: int) -> float:
        """The inverse of `_tail`."""
        return float(special.chdtri(df, alpha))

    @property
    def covariance(self) -> Floats:
        """That of the estimates of the estimable terms."""
        return self.full.covariance

    @cached_property
    def full(self) -> Maximum:
        """The fit with psi free."""
        return self._fit(self._whitened)

    @cached_property
    def null(self) -> Maximum:
        """The fit with psi = 0."""
        return self._fit(self._whitened, np.zeros(self.df))

    @cached_property
    def statistic(self) -> float:
        """The statistic of psi = 0."""
        return self._statistic(self._whitened, self.null, self.df)

    @property
    def pvalue(self) -> float:
        """From the test's reference distribution."""
        return self.pvalue_of(self.statistic)

    def pvalue_of(self, statistic: float) -> float:
        """The chance of a statistic at least this large under the null hypothesis."""
        return self._tail(statistic, self.df) if self.df else 1.0

    def critical(self, alpha: float) -> float:
        """The test rejects at the level `alpha` when its statistic is above this."""
        return self._critical(alpha, self.df)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the p-value has to know of how it was computed."""
        return ()

    def with_offset(self, offset: Floats) -> Self:
        """The same test with another offset."""
        return replace(self, sample=self.sample._replace(offset=offset))

    def estimates(self) -> tuple[Floats, Floats]:
        """(lam, psi) and their standard errors, with NaN where there is no finite estimate."""
        out = np.full((2, len(self.estimable)), np.nan)
        with np.errstate(invalid="ignore"):
            found = np.array([self.full.coefficients, np.sqrt(np.diag(self.covariance))])
        out[:, self.estimable] = np.where(self.full.separated, np.nan, found)
        return out[0], out[1]

    def profile_interval(self, index: int, level: float) -> tuple[float, float]:
        """The values of coefficient `index` of (w, z) that the test would not reject."""
        if (index, level) not in self._intervals:
            self._intervals[index, level] = self._profile(index, level)
        return self._intervals[index, level]

    @cached_property
    def _intervals(self) -> dict[tuple[int, float], tuple[float, float]]:
        """Those found so far. A printout, a report and a JSON record all ask for the same."""
        return {}

    def _profile(self, index: int, level: float) -> tuple[float, float]:
        estimate, error = (float(part[index]) for part in self.estimates())
        if np.isnan(estimate):
            return np.nan, np.nan
        at = int(self.estimable[:index].sum())
        terms = Whitened.of(np.vstack([np.delete(self.terms, at, axis=0), self.terms[at]]))
        critical = self._critical(1 - level, 1)

        def excess(steps: float) -> float:
            held = self._fit(terms, np.array([estimate + steps * error]))
            return critical - self._statistic(terms, held, 1)

        def end(sign: float) -> float:
            near, far = 0.0, 2 * sign
            while excess(far) > 0:
                near, far = far, 1.5 * far
                if abs(far) > self.reach:
                    return sign * np.inf
            return estimate + error * optimize.brentq(excess, near, far, xtol=1e-9)

        return end(-1.0), end(1.0)


class FirthTest(NestedTest):
    """The penalised likelihood ratio test, whose estimates stay finite under separation."""

    title = "Penalised (Firth) likelihood ratio test"
    penalised = True
