"""Means, regressions and quantiles from a double sample, with design-based intervals."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from bayes_mnar.data.survey import Index, SurveyDesign
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.estimators.intervals import Intervals, Linearised
from bayes_mnar.estimators.targets import solve
from bayes_mnar.model.basis import spanning
from bayes_mnar.numerics.compiled import Flags, Floats, Integers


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


def restored_share(design: SurveyDesign, clusters: Integers | None) -> Floats:
    """Each unit's share of the second phase's variance that the corrections take away."""
    first = design.stages[0]
    if clusters is not None and np.bincount(design.stages[-1].cluster).max() == 1:
        return first.fraction[first.stratum[first.cluster]]  # Units were sampled within them.
    return design.sampled_share


def restored(design: SurveyDesign, errors: Floats, clusters: Integers | None) -> Floats:
    """The pieces of the second phase's `errors` that a finite population correction takes away."""
    scaled = errors * np.sqrt(restored_share(design, clusters))
    return scaled if clusters is None else np.array([np.bincount(clusters, row) for row in scaled])


class Regression:
    """The coefficients of `terms`. The mean of a group is the one coefficient of its indicator."""

    def __init__(
        self, sample: DoubleSample, design: SurveyDesign | None, terms: Floats, logistic: bool
    ) -> None:
        self.sample, self.design, self._terms, self._logistic = sample, design, terms, logistic
        self._eligible = None if sample.eligibility is None else sample.eligibility.completed
        self.estimate, self._fitted, self.influence = solve(
            terms, sample.completed, sample.weights, logistic=logistic, eligible=self._eligible
        )
        self._inside = np.asarray(self.influence.any(axis=0))
        self._raked: list[DoubleSample] = []
        self.has_hidden_variance = np.zeros(len(terms), dtype=bool)
        """Which coefficients rest on a raked category that cannot show its variance."""
        if sample.margins:
            # The raked weights give the coefficients. Each then has the error of a plain total.
            y, raked = np.nan_to_num(sample.y), sample.raked
            self.estimate, self._fitted, influence = solve(
                terms, y, raked.weights, logistic=logistic
            )
            residuals = raked.residuals(influence * (y - self._fitted), influence)
            self._raked = list(map(sample.with_outcome, residuals))
            self._raked_influence = influence
            self.has_hidden_variance = raked.leverage.is_uncorrectable(influence)

    def _of_residuals(self, linear: Callable[[DoubleSample, Floats], Floats]) -> Floats:
        """Errors of sums of the outcome, less those from estimating who is eligible."""
        if self._raked:
            return np.vstack([linear(own, own.weights[None]) for own in self._raked])
        errors = linear(self.sample, self.influence)
        if self.sample.eligibility is None:
            return errors
        return errors - linear(self.sample.eligibility, self.influence * self._fitted)

    @cached_property
    def parts(self) -> Floats:
        """Independent pieces of each coefficient's error, one for each unit or cluster."""
        errors, count = self._of_residuals(DoubleSample.errors), len(self._inside)
        if self._eligible is None and not self._raked:
            errors -= self.influence * self._fitted
        if self.design is None:
            return errors * np.sqrt(count / (count - 1))
        return self.design.deviations(errors, domain=self._inside)

    @cached_property
    def linearised(self) -> Linearised:
        """The coefficients with all that their intervals need."""
        sample, design, influence = self.sample, self.design, self.influence
        freedom = max(int(self._inside.sum()) - len(self._terms), 1)
        if design is not None:
            freedom = design.degrees_of_freedom(self._inside)
        slope: Any = self._fitted * (1 - self._fitted) if self._logistic else 1.0
        slope = slope if self._eligible is None else slope * self._eligible
        bare = in_one_cluster(design, self._terms, influence, sample.weights, slope)
        bare |= self.has_hidden_variance
        if self._raked:
            freedom = sample.raked.leverage.limit_freedom(self._raked_influence, freedom)
        missed = np.sum([part.allowance(influence) for part in sample.strata], axis=0)
        second = np.zeros((len(influence), 0))
        if design is not None and design.stages[0].fraction.any():
            second = self._of_residuals(DoubleSample.given_first_phase)
            second = restored(design, second, sample.clusters)
        return Linearised(self.estimate, self.parts, second, missed, freedom, bare)


class Distribution:
    """The estimated distribution of the outcome in a group, whose indicator is `member`."""

    def __init__(self, sample: DoubleSample, member: Floats) -> None:
        self.sample, self.member = sample, member
        if sample.margins:
            mass = sample.raked.weights * member
        else:
            mass = sample.final_weights(sample.weights * member)
        known = np.flatnonzero(sample.known & (member > 0) & (sample.weights > 0))
        order = known[np.argsort(sample.y[known])]
        self._values = sample.y[order]
        # A calibrated weight can be negative, and a distribution function must not fall.
        self._shares = np.maximum.accumulate(np.cumsum(mass[order]) / mass[order].sum())

    def quantile(self, shares: Floats) -> Floats:
        """The least values with these shares of the group at or below them."""
        at = self._shares.searchsorted(np.asarray(shares) - 1e-12)
        return self._values[np.minimum(at, len(self._values) - 1)]

    def is_cut_short(self, found: Intervals) -> bool:
        """Whether an interval ends at a most extreme value, which is no heap at a scale's end."""
        values = self._values
        return len(values) > 1 and bool(found.low[0] < values[1] or found.high[0] > values[-2])

    def intervals(
        self, share: float, design: SurveyDesign | None, level: float
    ) -> tuple[Intervals, Floats]:
        """A quantile with Woodruff's (1952) interval, from that of the share below it."""
        value = self.quantile(np.array([share]))
        below = self.sample.with_outcome((self.sample.y <= value[0]).astype(float))
        fit = Regression(below, design, self.member[None], logistic=False)
        found, influence = fit.linearised.intervals(level), fit.influence
        if np.isnan(found.se[0]):
            return found._replace(estimate=value), influence
        low = self.quantile(share - (found.high - found.estimate))
        high = self.quantile(share + (found.estimate - found.low))
        se = (high - low) * found.se / np.maximum(found.high - found.low, 1e-300)
        return Intervals(value, se, low, high, found.freedom), influence
