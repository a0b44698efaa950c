"""Means, regressions and quantiles from a double sample, with design-based intervals.

A missing unit gets ``m(x) + recovered * (y - m(x)) / chance``. Any m leaves an estimate consistent,
and a good one makes it precise. Here m is a weighted regression among the recovered units, so this
is the regression estimator of Sarndal, Swensson and Wretman (1992, chapter 9).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from bayes_mnar.data.survey import Index, SurveyDesign
from bayes_mnar.inference.targets import solve
from bayes_mnar.model.basis import spanning
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_SHRINKAGE = 10.0
"""Further terms are shrunk towards 0 as if by this many units, so that no unit fits itself."""
_FOR_A_TERM = 20
"""With fewer drawn units for each term, those that only serve precision are shrunk harder."""
_FEW = 10
"""With fewer units a slope is shrunk, and with fewer events a variance gains an unseen one."""
_MOST_LEVERAGE = 0.9


def scaled(terms: Floats) -> Floats:
    """Each term centred, and divided by its range if it has two values, or else by 2 sd."""
    out = np.empty(terms.shape)
    for row, term in zip(out, terms, strict=True):
        some = term[:: len(term) // 20_000 + 1]
        two_valued = np.isin(some, (some.min(), some.max())).all()
        row[:] = (term - some.mean()) / ((np.ptp(some) if two_valued else 2 * some.std()) or 1)
    return out


def unseen(drawn: Floats, possible: Floats) -> Floats:
    """How far below and above the `drawn` outcomes one more unit may lie, as two mean squares.

    A sample without an event shows no variance, although the next unit may have one. So, like Fay
    and Feuer (1997), we allow for one more, whose value is any other that is `possible`. The
    allowance fades with each event that was seen, which is each outcome other than the median.
    """
    usual = np.sort(drawn)[len(drawn) // 2] if len(drawn) else np.nan
    fade = 1 - np.count_nonzero(drawn != usual) / _FEW
    if fade <= 0 or not len(drawn) or not len(gaps := possible[possible != usual] - usual):
        return np.zeros(2)
    return fade * np.array([np.mean(np.minimum(gaps, 0) ** 2), np.mean(np.maximum(gaps, 0) ** 2)])


@dataclass(frozen=True, eq=False)
class DoubleSample:
    """Outcomes that are known for certain, and a sample with known chances from the others."""

    y: Floats
    """NaN where it is not known."""
    uncertain: Flags
    """The units whose outcome was left to the second phase."""
    chance: Floats
    """The probability that such a unit gives its outcome."""
    weights: Floats
    """Design weights, which are 0 outside the population of the estimate."""
    prediction: Floats
    """Any guess at the outcome, on which m is a regression."""
    further: Floats
    """More terms for m, a row for each."""
    wanted: int = 0
    """How many of them, from the first, belong to the target. They are never shrunk harder."""
    groups: Integers | None = None
    """Each unit's group, numbered from 0, if m has an intercept for each."""

    @classmethod
    def complete(cls, y: Floats, weights: Floats) -> Self:
        """A sample without a second phase."""
        ones = np.ones(len(y))
        return cls(y, ones < 0, ones, weights, ones, np.zeros((0, len(y))))

    @cached_property
    def drawn(self) -> Integers:
        """The uncertain units that gave their outcome."""
        return np.flatnonzero(self.uncertain & ~np.isnan(self.y) & (self.weights > 0))

    @cached_property
    def assisting(self) -> Floats:
        """The terms of m: 1, the prediction if it varies, and the further ones, each scaled."""
        guess = self.prediction[self.drawn]
        varies = len(guess) > 1 and np.ptp(guess) > 1e-9 * np.abs(guess).max()
        slope = (self.prediction - guess.mean()) / guess.std() if varies else 0 * self.prediction
        return np.vstack([np.ones(len(self.y)), slope, scaled(self.further)])

    @cached_property
    def shrinkage(self) -> Floats:
        """How many units pull each coefficient of `assisting` towards 0."""
        count, others = max(len(self.drawn), 1), len(self.further) - self.wanted
        harder = _SHRINKAGE * max(_FOR_A_TERM * len(self.further) / count, 1) ** 2
        slope = max(_FEW - count, 0) ** 2
        return np.array([0.0, slope, *[_SHRINKAGE] * self.wanted, *[harder] * others])

    def _sums(self, values: Floats, rows: Index) -> Floats:
        """Each row of `values`, for the units `rows`, summed against every term of m."""
        sums = values @ self.assisting[:, rows].T
        if self.groups is None:
            return sums
        own, count = self.groups[rows], self.groups.max() + 1
        return np.hstack([sums, [np.bincount(own, row, count) for row in values]])

    def _at(self, coefficients: Floats, rows: Index) -> Floats:
        """The regression with each row of `coefficients`, at the units `rows`."""
        size = len(self.assisting)
        values = coefficients[:, :size] @ self.assisting[:, rows]
        return values if self.groups is None else values + coefficients[:, size + self.groups[rows]]

    @cached_property
    def _mass(self) -> Floats:
        mass = (self.weights / self.chance)[self.drawn]
        return mass / (mass.mean() if len(mass) else 1.0)

    @cached_property
    def _inverse(self) -> Floats:
        """That of the penalised cross-products of m's terms. No group's indicator is ever built."""
        top = self._sums(self.assisting[:, self.drawn] * self._mass, self.drawn)
        size = len(top)
        products = np.diag(np.append(self.shrinkage, top[0, size:] + _SHRINKAGE))
        products[:size] += top
        products[size:, :size] = top[:, size:].T
        return np.linalg.pinv(products, hermitian=True)

    @cached_property
    def fitted(self) -> Floats:
        """m(x) for every unit."""
        sums = self._sums((self._mass * self.y[self.drawn])[None], self.drawn)
        return self._at(sums @ self._inverse, slice(None))[0]

    @cached_property
    def _errors(self) -> Floats:
        """The drawn units' residuals, enlarged for having been fitted."""
        terms, size, inverse = self.assisting[:, self.drawn], len(self.assisting), self._inverse
        form = np.einsum("jd,jd->d", self._at(inverse[:size], self.drawn), terms)
        if self.groups is not None:
            own = size + self.groups[self.drawn]
            form += np.einsum("jd,jd->d", inverse[:size, own], terms) + inverse[own, own]
        residuals = (self.y - self.fitted)[self.drawn]
        return residuals / np.sqrt(1 - np.minimum(self._mass * form, _MOST_LEVERAGE))

    @cached_property
    def predicted(self) -> Floats:
        """The outcome where it is known, and m elsewhere."""
        return np.where(np.isnan(self.y), self.fitted, self.y)

    @cached_property
    def completed(self) -> Floats:
        """Values whose weighted sums estimate those of the outcomes."""
        out = self.predicted.copy()
        out[self.drawn] += (self.y - self.fitted)[self.drawn] * (1 / self.chance[self.drawn] - 1)
        return out

    def with_outcome(self, y: Floats) -> Self:
        """The same sample with a function of its outcomes, such as an indicator."""
        other = replace(self, y=np.where(np.isnan(self.y), np.nan, y))
        shared = ("drawn", "assisting", "_mass", "_inverse")
        vars(other).update({name: getattr(self, name) for name in shared})
        return other

    def calibrated(self, influence: Floats) -> Floats:
        """For each sum ``influence @ completed``, the weight that a drawn outcome has in it."""
        plain = influence[:, self.drawn] / self.chance[self.drawn]
        short = self._sums(influence * self.uncertain, slice(None)) - self._sums(plain, self.drawn)
        return plain + self._at(short @ self._inverse, self.drawn) * self._mass

    def second_phase(self, influence: Floats) -> Floats:
        """What each drawn unit adds to the error of those sums, by standing for others."""
        return (self.calibrated(influence) - influence[:, self.drawn]) * self._errors

    def second_phase_variance(self, influence: Floats) -> Floats:
        """Each drawn unit's part in the variance of those sums, given the first phase."""
        return (1 - self.chance[self.drawn]) * (self.calibrated(influence) * self._errors) ** 2

    @cached_property
    def _possible(self) -> Floats:
        known = self.y[~np.isnan(self.y)]
        return known if np.ptp(known) or known[0] not in (0, 1) else np.array([0.0, 1.0])

    def allowance(self, influence: Floats) -> Floats:
        """For each sum, the variance below and above it from events that the follow-up missed.

        Units that raise the sum and those that lower it, such as two arms, are judged apart.
        """
        at, out = np.flatnonzero(self.uncertain & (self.weights > 0)), np.zeros((len(influence), 2))
        odds, drawn = 1 / self.chance[at] - 1, self.y[self.drawn]
        for row, total in zip(influence, out, strict=True):
            for sign in (1, -1):
                size = np.maximum(sign * row[at], 0)
                if size.any():
                    own = sign * row[self.drawn] > 1e-9 * size.max()
                    weight = size**2 @ odds / size.sum()
                    total += weight**2 * unseen(drawn[own], self._possible)[::sign]
        return out

    def effective_size(self, influence: Floats) -> Floats:
        """How many equal draws from very many units would serve each sum as well."""
        at = self.uncertain & (self.weights > 0)
        size, odds = np.abs(influence[:, at]), 1 / self.chance[at] - 1
        return size.sum(axis=1) ** 2 / np.maximum(size**2 @ odds, 1e-300)


def unsupported(terms: Floats, influence: Floats, drawn: Index, unknown: Index) -> Flags:
    """The coefficients that depend on a kind of `unknown` unit of which none was `drawn`.

    Such outcomes could be shifted along some combination of the terms, and no data would show it.
    """
    theirs, seen, pull = terms[:, unknown], terms[:, drawn], influence[:, unknown]
    if not theirs.any():
        return np.zeros(len(terms), dtype=bool)
    whitening = spanning(np.hstack([theirs, seen]), np.ones(theirs.shape[1] + seen.shape[1]))
    sizes, directions = np.linalg.eigh(whitening @ seen @ seen.T @ whitening.T)
    shifts = directions[:, sizes < 1e-8].T @ whitening @ theirs
    shifts /= np.abs(shifts).max(axis=1, keepdims=True)
    return np.linalg.norm(pull @ shifts.T, axis=1) > 0.02 * np.abs(pull).sum(axis=1)


def in_one_cluster(
    design: SurveyDesign | None, terms: Floats, influence: Floats, weights: Floats, slope: Any = 1.0
) -> Flags:
    """The coefficients that rest on a cluster, or unit, which the terms fit by itself.

    Its residuals add up to 0, so they show none of its variance. `slope` is that of the link.
    """
    mass, weighted = weights * terms.any(axis=0), terms * (weights * slope)
    moved, sampled = influence, True
    if design is not None:
        first = design.stages[0]
        moved, weighted, (mass,) = map(first.totals, (influence, weighted, mass[None]))
        certain = (first.sizes == 1) & (design.survey.lonely == "certainty")
        sampled = ((first.fraction < 1) & ~certain)[first.stratum]
    alone = sampled & (np.einsum("jc,jc->c", moved, weighted) > (1 - 1e-6) * mass) & (mass > 0)
    return np.abs(moved[:, alone]).sum(axis=1) > 1e-6 * np.abs(influence).sum(axis=1)


class Intervals(NamedTuple):
    """Some estimates with their standard errors, confidence limits and degrees of freedom."""

    estimate: Floats
    se: Floats
    low: Floats
    high: Floats
    freedom: Floats


def regression(
    sample: DoubleSample,
    design: SurveyDesign | None,
    terms: Floats,
    logistic: bool,
    level: float,
) -> tuple[Intervals, Floats]:
    """The coefficients of `terms`, and how much each outcome counts in each of them.

    The mean of a group is the one coefficient of its indicator. The standard error and the
    interval are NaN where the data cannot show a variance.
    """
    estimate, fitted, influence = solve(terms, sample.completed, sample.weights, logistic)
    errors = influence * (sample.predicted - fitted)
    errors[:, sample.drawn] += sample.second_phase(influence)
    inside = np.asarray(influence.any(axis=0))
    if design is None:
        freedom = max(int(inside.sum()) - len(terms), 1)
        parts = errors * np.sqrt(len(inside) / (len(inside) - 1))
        variance = np.einsum("ji,ji->j", parts, parts)
    else:
        freedom, parts = design.degrees_of_freedom(inside), design.deviations(errors, domain=inside)
        # A finite population correction must not shrink the error of the second phase.
        restored = sample.second_phase_variance(influence) @ design.sampled_share[sample.drawn]
        variance = np.einsum("ji,ji->j", parts, parts) + restored
    slope = fitted * (1 - fitted) if logistic else 1.0
    variance[in_one_cluster(design, terms, influence, sample.weights, slope)] = np.nan
    missed = sample.allowance(influence)
    found = _intervals(estimate, np.sqrt(variance + missed.sum(axis=1)), parts, freedom, level)
    down, up = np.sqrt(missed.T)
    return found._replace(low=found.low - down, high=found.high + up), influence


def _intervals(estimate: Floats, se: Floats, parts: Floats, most: int, level: float) -> Intervals:
    """Student's interval, made for estimates that a few large errors dominate.

    The degrees of freedom are Satterthwaite's. On the side of the longer tail the interval gains
    the first term of the Cornish-Fisher expansion of Student's statistic (Hall 1992).
    """
    unit = parts / np.maximum(np.linalg.norm(parts, axis=1, keepdims=True), 1e-300)
    squares = unit * unit
    unsteady = np.einsum("ji,ji->j", squares, squares) - 1 / parts.shape[1]
    freedom = np.clip(2 / np.maximum(unsteady, 1e-12), 1, most)
    critical = special.stdtrit(freedom, (1 + level) / 2)
    lean = np.einsum("ji,ji->j", squares, unit) * (2 * special.ndtri((1 + level) / 2) ** 2 + 1) / 6
    low, high = -critical + np.minimum(lean, 0), critical + np.maximum(lean, 0)
    return Intervals(estimate, se, estimate + se * low, estimate + se * high, freedom)


class Distribution:
    """The estimated distribution of the outcome in a group, whose indicator is `member`."""

    def __init__(self, sample: DoubleSample, member: Floats) -> None:
        self.sample, self.member = sample, member
        mass = sample.weights * member
        mass[sample.drawn] = sample.calibrated(mass[None])[0]
        known = np.flatnonzero(~np.isnan(sample.y) & (member > 0) & (sample.weights > 0))
        order = known[np.argsort(sample.y[known])]
        self._values = sample.y[order]
        # A calibrated weight can be negative, and a distribution function must not fall.
        self._shares = np.maximum.accumulate(np.cumsum(mass[order]) / mass[order].sum())

    def quantile(self, shares: Floats) -> Floats:
        """The least values with these shares of the group at or below them."""
        at = self._shares.searchsorted(np.asarray(shares) - 1e-12)
        return self._values[np.minimum(at, len(self._values) - 1)]

    def intervals(
        self, share: float, design: SurveyDesign | None, level: float
    ) -> tuple[Intervals, Floats]:
        """A quantile with Woodruff's (1952) interval, from that of the share below it."""
        value = self.quantile(np.array([share]))
        below = self.sample.with_outcome((self.sample.y <= value[0]).astype(float))
        found, influence = regression(below, design, self.member[None], False, level)
        if np.isnan(found.se[0]):
            return found._replace(estimate=value), influence
        low = self.quantile(share - (found.high - found.estimate))
        high = self.quantile(share + (found.estimate - found.low))
        se = (high - low) * found.se / np.maximum(found.high - found.low, 1e-300)
        return Intervals(value, se, low, high, found.freedom), influence
