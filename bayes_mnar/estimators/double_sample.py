"""A sample in two phases, and the values and weights that complete it.

A missing unit gets ``m(x) + recovered * (y - m(x)) / chance``. Any m leaves an estimate consistent,
and a good one makes it precise. Here m is a weighted regression among the recovered units, so this
is the regression estimator of Sarndal, Swensson and Wretman (1992, chapter 9).

Where some contacts are ineligible, the outcome counts as 0 for them, and being eligible is
completed in the same way. An estimate is then the ratio of the two, as for any domain. A unit
whose outcome is known, but whose eligibility is not, is left to the second phase too.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayes_mnar.data.survey import Index, SurveyDesign
from bayes_mnar.estimators.calibration import Calibration, Raked, standing_for_all
from bayes_mnar.estimators.raking import Margin, Raking
from bayes_mnar.estimators.raking_leverage import RakingLeverage
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_SHRINKAGE = 10.0
"""Further terms are shrunk towards 0 as if by this many units, so that no unit fits itself."""
_FOR_A_TERM = 20
"""With fewer drawn units for each term, those that only serve precision are shrunk harder."""
_FEW = 10
"""With fewer units a slope is shrunk, and with fewer events a variance gains an unseen one."""
_MOST_LEVERAGE = 0.9


def scaled(terms: Floats, at: Index = slice(None)) -> Floats:
    """Each term centred, and divided by its range if it has two values, or else by 2 sd."""
    out = np.array(terms[:, at], dtype=float, order="C")
    for row, term in zip(out, terms, strict=True):
        some = term[:: len(term) // 20_000 + 1]
        two_valued = len(set(some[:8])) <= 2 and np.isin(some, (some.min(), some.max())).all()
        centre = some.mean()
        row -= centre
        gaps = some - centre
        row /= (np.ptp(some) if two_valued else 2 * np.sqrt(gaps @ gaps / len(some))) or 1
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
    """More terms for m, a row for each, as `scaled` gives them."""
    wanted: int = 0
    """How many of them, from the first, belong to the target. They are never shrunk harder."""
    groups: Integers | None = None
    """Each unit's group, numbered from 0, if m has an intercept for each."""
    ineligible: Flags | None = None
    """The drawn units that proved to be outside the population, if any did. Their y is 0."""
    clusters: Integers | None = None
    """Each unit's cluster, if the second phase drew clusters whole."""
    skipping: "DoubleSample | None" = None
    """If respondents skipped the item, the sample in which other respondents stand for them."""
    margins: tuple[Margin, ...] = ()
    """The population's totals, if the estimates are raked to any."""
    design: SurveyDesign | None = None
    """The first phase's, which only the raking needs."""
    unverified: "DoubleSample | None" = None
    """The sample of the units that gave this outcome and may be ineligible, if there are any."""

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
    def known(self) -> Flags:
        """The units that have an outcome, which the ineligible do not."""
        known = ~np.isnan(self.y)
        return known if self.ineligible is None else known & ~self.ineligible

    @cached_property
    def answered(self) -> Integers:
        """The eligible ones among the `drawn`."""
        return self.drawn[self.known[self.drawn]]

    @property
    def strata(self) -> tuple["DoubleSample", ...]:
        """This sample and those within it. Each completes its own `uncertain` units."""
        return tuple(part for part in (self, self.skipping, self.unverified) if part is not None)

    @property
    def outcome_strata(self) -> tuple["DoubleSample", ...]:
        """The `strata` whose `uncertain` units may lack the outcome."""
        return (self,) if self.skipping is None else (self, self.skipping)

    def alone(self) -> Self:
        """Return this sample without those within it."""
        return replace(self, skipping=None, unverified=None)

    @cached_property
    def eligibility(self) -> Self | None:
        """The same sample with being eligible as its outcome, if some contacts were not."""
        return None if self.ineligible is None else self.with_outcome(np.ones(len(self.y)))

    @cached_property
    def assisting(self) -> Floats:
        """The terms of m: 1, the prediction if it varies, and the further ones, each scaled."""
        guess = self.prediction[self.drawn]
        varies = len(guess) > 1 and np.ptp(guess) > 1e-9 * np.abs(guess).max()
        slope = (self.prediction - guess.mean()) / guess.std() if varies else 0 * self.prediction
        return np.vstack([np.ones(len(self.y)), slope, self.further])

    @cached_property
    def shrinkage(self) -> Floats:
        """How many units pull each coefficient of `assisting` towards 0."""
        count, others = max(len(self.drawn), 1), len(self.further) - self.wanted
        harder = _SHRINKAGE * max(_FOR_A_TERM * len(self.further) / count, 1) ** 2
        slope = max(_FEW - count, 0) ** 2
        return np.array([0.0, slope, *[_SHRINKAGE] * self.wanted, *[harder] * others])

    @cached_property
    def _drawn_terms(self) -> Floats:
        return self.assisting.take(self.drawn, axis=1)

    def _terms_at(self, rows: Index) -> Floats:
        return self._drawn_terms if rows is self.drawn else self.assisting[:, rows]

    def _sums(self, values: Floats, rows: Index) -> Floats:
        """Each row of `values`, for the units `rows`, summed against every term of m."""
        sums = values @ self._terms_at(rows).T
        if self.groups is None:
            return sums
        own, count = self.groups[rows], self.groups.max() + 1
        return np.hstack([sums, [np.bincount(own, row, count) for row in values]])

    def _at(self, coefficients: Floats, rows: Index) -> Floats:
        """The regression with each row of `coefficients`, at the units `rows`."""
        size = len(self.assisting)
        values = coefficients[:, :size] @ self._terms_at(rows)
        return values if self.groups is None else values + coefficients[:, size + self.groups[rows]]

    @cached_property
    def _mass(self) -> Floats:
        mass = (self.weights / self.chance)[self.drawn]
        return mass / (mass.mean() if len(mass) else 1.0)

    @cached_property
    def _inverse(self) -> Floats:
        """That of the penalised cross-products of m's terms. No group's indicator is ever built."""
        top = self._sums(self._drawn_terms * self._mass, self.drawn)
        size = len(top)
        products = np.diag(np.append(self.shrinkage, top[0, size:] + _SHRINKAGE))
        products[:size] += top
        products[size:, :size] = top[:, size:].T
        return np.asarray(np.linalg.pinv(products, hermitian=True), float)

    @cached_property
    def fitted(self) -> Floats:
        """m(x) for every unit."""
        sums = self._sums((self._mass * self.y[self.drawn])[None], self.drawn)
        return self._at(sums @ self._inverse, slice(None))[0]

    @cached_property
    def _errors(self) -> Floats:
        """The drawn units' residuals, enlarged for having been fitted."""
        terms, size, inverse = self._drawn_terms, len(self.assisting), self._inverse
        form = np.einsum("jd,jd->d", self._at(inverse[:size], self.drawn), terms)
        if self.groups is not None:
            own = size + self.groups[self.drawn]
            form += np.einsum("jd,jd->d", inverse[:size, own], terms) + inverse[own, own]
        residuals = (self.y - self.fitted)[self.drawn]
        return residuals / np.sqrt(1 - np.minimum(self._mass * form, _MOST_LEVERAGE))

    @cached_property
    def predicted(self) -> Floats:
        """The outcome where it is known, and m elsewhere."""
        own = np.where(gaps, self.fitted, self.y) if (gaps := np.isnan(self.y)).any() else self.y
        for part in self.strata[1:]:
            own = np.where(part.uncertain, part.predicted, own)
        return own

    @cached_property
    def completed(self) -> Floats:
        """Values whose weighted sums estimate those of the outcomes."""
        out = self.predicted.copy()
        for part in self.strata:
            at = part.drawn
            out[at] += (part.y[at] - part.fitted[at]) * (1 / part.chance[at] - 1)
        return out

    def with_outcome(self, y: Floats) -> Self:
        """The same sample with a function of its outcomes, such as an indicator."""
        skipping = self.skipping and self.skipping.with_outcome(y)
        unverified = self.unverified and self.unverified.with_outcome(y)
        new_y = np.where(self.known, y, self.y)
        other = replace(self, y=new_y, skipping=skipping, unverified=unverified)
        shared: tuple[str, ...] = ("drawn", "assisting", "_drawn_terms", "_mass", "_inverse")
        shared += ("raked",) * bool(self.margins)
        vars(other).update({name: getattr(self, name) for name in shared})
        return other

    def with_added(self, amounts: Floats) -> Self:
        """The same sample with these `amounts` added to the values that complete it."""
        other, moved = copy(self), {"predicted": self.predicted, "completed": self.completed}
        vars(other).update({name: values + amounts for name, values in moved.items()})
        return other

    def calibrated(self, influence: Floats) -> Floats:
        """For each sum ``influence @ completed``, the weight that a drawn outcome has in it."""
        plain = influence[:, self.drawn] / self.chance[self.drawn]
        short = self._sums(influence * self.uncertain, slice(None)) - self._sums(plain, self.drawn)
        return plain + self._at(short @ self._inverse, self.drawn) * self._mass

    def second_phase(self, influence: Floats) -> Floats:
        """What each drawn unit adds to the error of those sums, by standing for others."""
        return (self.calibrated(influence) - influence[:, self.drawn]) * self._errors

    def final_weights(self, weights: Floats) -> Floats:
        """The weights on the known outcomes whose sum with them is ``weights @ completed``."""
        final = weights.copy()
        for part in self.strata:
            final[part.drawn] = part.calibrated(weights[None])[0]
        return final * self.known

    @cached_property
    def calibration(self) -> Calibration:
        """The drawn units' weights as `final_weights` has them to first order, but positive."""
        pool = np.flatnonzero(self.uncertain & (self.weights > 0))
        return Calibration(
            pool, self.drawn, self.weights, self.chance, self.assisting, self.shrinkage
        )

    @cached_property
    def raked(self) -> Raked:
        """Those positive weights, raked to the `margins`."""
        parts = [part.calibration for part in self.strata if len(part.drawn)]
        weights = standing_for_all(self.weights, parts) * self.known
        raking = Raking.of(self.margins, rows := np.flatnonzero(weights > 0))
        weights[rows] *= (factors := raking.factors(weights[rows]))
        is_second_phase = self.uncertain & (self.chance < 1)
        leverage = RakingLeverage.compute(raking, rows, weights, self.design, is_second_phase)
        return Raked(rows, weights, factors, raking, leverage)

    def errors(self, influence: Floats) -> Floats:
        """Each unit's part in the error of the sums ``influence @ completed``, in both phases."""
        errors = influence * self.predicted
        for part in self.strata:
            errors[:, part.drawn] += part.second_phase(influence)
        return errors

    def given_first_phase(self, influence: Floats) -> Floats:
        """Each unit's part in that error, had the first phase been a census."""
        errors = np.zeros(influence.shape)
        for part in self.strata:
            spread = np.sqrt(1 - part.chance[part.drawn]) * part._errors
            errors[:, part.drawn] = part.calibrated(influence) * spread
        return errors

    @cached_property
    def _possible(self) -> Floats:
        known = self.y[self.known]
        if not len(known):
            return known
        return known if np.ptp(known) or known[0] not in (0, 1) else np.array([0.0, 1.0])

    def allowance(self, influence: Floats) -> Floats:
        """For each sum, the variance below and above it from events that the follow-up missed.

        Units that raise the sum and those that lower it, such as two arms, are judged apart.
        """
        at, out = np.flatnonzero(self.uncertain & (self.weights > 0)), np.zeros((len(influence), 2))
        odds, drawn = 1 / self.chance[at] - 1, self.y[self.answered]
        for row, total in zip(influence, out, strict=True):
            for sign in (1, -1):
                size = np.maximum(sign * row[at], 0)
                if size.any():
                    own = sign * row[self.answered] > 1e-9 * size.max()
                    weight = (size * self._together(size, at)) @ odds / size.sum()
                    total += weight**2 * unseen(drawn[own], self._possible)[::sign]
        return out

    def effective_size(self, influence: Floats) -> Floats:
        """How many equal draws from very many units would serve each sum as well."""
        at = self.uncertain & (self.weights > 0)
        size, odds = np.abs(influence[:, at]), 1 / self.chance[at] - 1
        variance = np.array([(row * self._together(row, at)) @ odds for row in size])
        return size.sum(axis=1) ** 2 / np.maximum(variance, 1e-300)

    def _together(self, size: Floats, rows: Index) -> Floats:
        """For each of these units, the total `size` of all that are drawn with it."""
        if self.clusters is None:
            return size
        return np.asarray(np.bincount(self.clusters[rows], size), float)[self.clusters[rows]]
