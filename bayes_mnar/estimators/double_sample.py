"""A sample in two phases, and the values and weights that complete it.

The first phase is the study, and the second is its follow-up. A missing unit gets the completed
value ``m(x) + recovered * (y - m(x)) / probability``. Any m leaves an estimate consistent, and a
good one makes it precise. Here the assisting model m is a weighted ridge regression among the
recovered units, so this is the regression estimator of Sarndal, Swensson and Wretman (1992,
chapter 9).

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
from bayes_mnar.estimators.calibration import Calibration, RakedWeights, transfer_pool_weights
from bayes_mnar.estimators.raking import Margin, Raking
from bayes_mnar.estimators.raking_leverage import RakingLeverage
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_SHRINKAGE = 10.0
"""Extra terms are shrunk towards 0 as if by this many units, so that no unit fits itself."""
_UNITS_PER_TERM = 20
"""With fewer drawn units for each term, those that only serve precision are shrunk harder."""
_UNITS_FOR_FREE_SLOPE = 10
"""With fewer drawn units, the slope on the prediction is shrunk too."""
_ENOUGH_EVENTS = 10
"""With fewer events, a variance allows for an unseen one."""
_MAX_LEVERAGE = 0.9
_MAX_ROWS_FOR_SCALING = 20_000


@dataclass(frozen=True, eq=False)
class DoubleSample:
    """Outcomes that are known for certain, and a sample with known probabilities from the others.

    Arrays have a value for each unit of the first phase, unless they say otherwise. Every estimate
    is to first order a sum ``influence @ completed``. The methods that give its error take that
    `influence`, of shape (estimates, units).
    """

    y: Floats
    """The outcomes, with NaN where they are not known."""
    in_second_phase: Flags
    """The units whose outcome was left to the second phase."""
    probability: Floats
    """The probability that such a unit gives its outcome."""
    weights: Floats
    """Design weights, which are 0 outside the population of the estimate."""
    prediction: Floats
    """Any prediction of the outcome. It is a term of the assisting model m."""
    extra_terms: Floats
    """More terms for m, of shape (terms, units), as `scale_terms` gives them."""
    n_target_terms: int = 0
    """How many of them, from the first, belong to the target. They are never shrunk harder."""
    groups: Integers | None = None
    """Each unit's group, numbered from 0, if m has an intercept for each."""
    is_ineligible: Flags | None = None
    """The drawn units that proved to be outside the population, if any did. Their y is 0."""
    clusters: Integers | None = None
    """Each unit's cluster, if the second phase drew whole clusters."""
    skipped_sample: "DoubleSample | None" = None
    """If respondents skipped the item, the sample in which other respondents represent them."""
    margins: tuple[Margin, ...] = ()
    """The population's totals, if the estimates are raked to any."""
    design: SurveyDesign | None = None
    """The design of the first phase, which only the raking needs."""
    unverified_sample: "DoubleSample | None" = None
    """The sample of the units that gave this outcome and may be ineligible, if there are any."""

    @classmethod
    def from_complete_data(cls, y: Floats, weights: Floats) -> Self:
        """Build a sample in which every outcome is known, so that it has no second phase."""
        ones = np.ones(len(y))
        return cls(
            y,
            in_second_phase=np.zeros(len(y), dtype=bool),
            probability=ones,
            weights=weights,
            prediction=ones,
            extra_terms=np.zeros((0, len(y))),
        )

    # The units

    @cached_property
    def drawn(self) -> Integers:
        """The positions of the second phase's units that gave their outcome."""
        return np.flatnonzero(self.in_second_phase & ~np.isnan(self.y) & (self.weights > 0))

    @cached_property
    def is_known(self) -> Flags:
        """The units that have an outcome, which the ineligible do not."""
        has_value = ~np.isnan(self.y)
        return has_value if self.is_ineligible is None else has_value & ~self.is_ineligible

    @cached_property
    def eligible_drawn(self) -> Integers:
        """The positions of the `drawn` units that are eligible."""
        return self.drawn[self.is_known[self.drawn]]

    def _find_pool(self) -> Integers:
        """Return the positions of the population's units that were left to the second phase."""
        return np.flatnonzero(self.in_second_phase & (self.weights > 0))

    # Related samples

    @property
    def strata(self) -> tuple["DoubleSample", ...]:
        """The sample and those within it. Each completes the units of its own second phase."""
        samples = (self, self.skipped_sample, self.unverified_sample)
        return tuple(sample for sample in samples if sample is not None)

    @property
    def outcome_strata(self) -> tuple["DoubleSample", ...]:
        """The `strata` whose units may lack the outcome, and not only their eligibility."""
        return (self,) if self.skipped_sample is None else (self, self.skipped_sample)

    def without_inner_samples(self) -> Self:
        """Return this sample without those within it."""
        return replace(self, skipped_sample=None, unverified_sample=None)

    @cached_property
    def eligibility(self) -> Self | None:
        """The same sample with being eligible as its outcome, if some contacts were not."""
        return None if self.is_ineligible is None else self.with_outcome(np.ones(len(self.y)))

    def with_outcome(self, y: Floats) -> Self:
        """Return the same sample with a function of its outcomes, such as an indicator.

        Only the units that have an outcome take their value from `y`.
        """
        other = replace(
            self,
            y=np.where(self.is_known, y, self.y),
            skipped_sample=None
            if self.skipped_sample is None
            else self.skipped_sample.with_outcome(y),
            unverified_sample=None
            if self.unverified_sample is None
            else self.unverified_sample.with_outcome(y),
        )
        # The cached properties that do not depend on the outcome are shared.
        vars(other)["drawn"] = self.drawn
        vars(other)["assisting_terms"] = self.assisting_terms
        vars(other)["_drawn_terms"] = self._drawn_terms
        vars(other)["_fitting_weights"] = self._fitting_weights
        vars(other)["_inverse_products"] = self._inverse_products
        if self.margins:
            vars(other)["raked"] = self.raked
        return other

    def with_shift(self, amounts: Floats) -> Self:
        """Return the same sample with `amounts` added to its predicted and completed values."""
        other = copy(self)
        vars(other)["predicted"] = self.predicted + amounts
        vars(other)["completed"] = self.completed + amounts
        return other

    # The assisting model m. Its coefficients are those of its terms, and then those of any groups.

    @cached_property
    def assisting_terms(self) -> Floats:
        """The terms of m, of shape (terms, units): 1, the prediction, and the extra terms.

        The prediction is standardised over the drawn units, and is 0 if it does not vary there.
        """
        at_drawn = self.prediction[self.drawn]
        if len(at_drawn) > 1 and np.ptp(at_drawn) > 1e-9 * np.abs(at_drawn).max():
            standardised = (self.prediction - at_drawn.mean()) / at_drawn.std()
        else:
            standardised = 0 * self.prediction
        return np.vstack([np.ones(len(self.y)), standardised, self.extra_terms])

    @cached_property
    def shrinkage(self) -> Floats:
        """The ridge penalty on each term of m, as the number of units that pull it towards 0."""
        n_drawn = max(len(self.drawn), 1)
        n_precision_terms = len(self.extra_terms) - self.n_target_terms
        on_prediction = max(_UNITS_FOR_FREE_SLOPE - n_drawn, 0) ** 2
        crowding = max(_UNITS_PER_TERM * len(self.extra_terms) / n_drawn, 1)
        on_target_terms = np.full(self.n_target_terms, _SHRINKAGE)
        on_precision_terms = np.full(n_precision_terms, _SHRINKAGE * crowding**2)
        return np.concatenate([[0.0, on_prediction], on_target_terms, on_precision_terms])

    @cached_property
    def fitted(self) -> Floats:
        """m(x) for every unit."""
        weighted_y = self._fitting_weights * self.y[self.drawn]
        coefficients = self._sum_by_term(weighted_y[None], self.drawn) @ self._inverse_products
        return self._evaluate_model(coefficients, slice(None))[0]

    @cached_property
    def _drawn_terms(self) -> Floats:
        return self.assisting_terms.take(self.drawn, axis=1)

    def _get_terms(self, rows: Index) -> Floats:
        """Return the terms of m at these units. Those of the drawn units are cached."""
        return self._drawn_terms if rows is self.drawn else self.assisting_terms[:, rows]

    def _sum_by_term(self, values: Floats, rows: Index) -> Floats:
        """Return ``values @ X`` for the design matrix X of m at the units `rows`.

        `values` has the shape (sums, rows), and the result (sums, terms + groups).
        """
        term_sums = values @ self._get_terms(rows).T
        if self.groups is None:
            return term_sums
        group = self.groups[rows]
        n_groups = self.groups.max() + 1
        group_sums = [np.bincount(group, row, n_groups) for row in values]
        return np.hstack([term_sums, group_sums])

    def _evaluate_model(self, coefficients: Floats, rows: Index) -> Floats:
        """Return m at the units `rows`, for each row of `coefficients`."""
        n_terms = len(self.assisting_terms)
        values = coefficients[:, :n_terms] @ self._get_terms(rows)
        if self.groups is None:
            return values
        return values + coefficients[:, n_terms + self.groups[rows]]

    @cached_property
    def _fitting_weights(self) -> Floats:
        """The drawn units' design weights over their probabilities, scaled to a mean of 1."""
        weights = (self.weights / self.probability)[self.drawn]
        return weights / (weights.mean() if len(weights) else 1.0)

    @cached_property
    def _inverse_products(self) -> Floats:
        """(X'WX + penalty)^-1 over the drawn units. No group's indicator is ever built."""
        term_rows = self._sum_by_term(self._drawn_terms * self._fitting_weights, self.drawn)
        n_terms = len(term_rows)
        group_sizes = term_rows[0, n_terms:]  # The first term is 1.
        products = np.diag(np.append(self.shrinkage, group_sizes + _SHRINKAGE))
        products[:n_terms] += term_rows
        products[n_terms:, :n_terms] = term_rows[:, n_terms:].T
        return np.asarray(np.linalg.pinv(products, hermitian=True), float)

    @cached_property
    def _adjusted_residuals(self) -> Floats:
        """The drawn units' residuals y - m(x), divided by sqrt(1 - leverage)."""
        terms, inverse = self._drawn_terms, self._inverse_products
        n_terms = len(terms)
        # Each unit's x' inverse x: the rows of the terms, and then the row of its group.
        projected = self._evaluate_model(inverse[:n_terms], self.drawn)
        quadratic_form = np.einsum("jd,jd->d", projected, terms)
        if self.groups is not None:
            group_column = n_terms + self.groups[self.drawn]
            cross_term = np.einsum("jd,jd->d", inverse[:n_terms, group_column], terms)
            quadratic_form += cross_term + inverse[group_column, group_column]
        leverage = np.minimum(self._fitting_weights * quadratic_form, _MAX_LEVERAGE)
        residuals = (self.y - self.fitted)[self.drawn]
        return residuals / np.sqrt(1 - leverage)

    # Completed values and weights

    @cached_property
    def predicted(self) -> Floats:
        """The outcome where it is known, and elsewhere m of the unit's stratum."""
        is_unknown = np.isnan(self.y)
        values = np.where(is_unknown, self.fitted, self.y) if is_unknown.any() else self.y
        for stratum in self.strata[1:]:
            values = np.where(stratum.in_second_phase, stratum.predicted, values)
        return values

    @cached_property
    def completed(self) -> Floats:
        """Values whose weighted sums estimate those of the outcomes.

        A drawn unit has ``m + (y - m) / probability``, and any other its `predicted` value.
        """
        values = self.predicted.copy()
        for stratum in self.strata:
            drawn = stratum.drawn
            residuals = stratum.y[drawn] - stratum.fitted[drawn]
            values[drawn] += residuals * (1 / stratum.probability[drawn] - 1)
        return values

    def compute_outcome_weights(self, influence: Floats) -> Floats:
        """Return the weight of each drawn outcome in each estimate, of shape (estimates, drawn).

        It is the unit's influence over its probability, plus the regression adjustment for the
        amount by which those weights miss the second phase's totals of the terms of m.
        """
        expanded = influence[:, self.drawn] / self.probability[self.drawn]
        pool_totals = self._sum_by_term(influence * self.in_second_phase, slice(None))
        shortfall = pool_totals - self._sum_by_term(expanded, self.drawn)
        adjustment = self._evaluate_model(shortfall @ self._inverse_products, self.drawn)
        return expanded + adjustment * self._fitting_weights

    def compute_final_weights(self, weights: Floats) -> Floats:
        """Return weights on the known outcomes whose sum with them is ``weights @ completed``."""
        final_weights = weights.copy()
        for stratum in self.strata:
            final_weights[stratum.drawn] = stratum.compute_outcome_weights(weights[None])[0]
        return final_weights * self.is_known

    @cached_property
    def calibration(self) -> Calibration:
        """Positive weights for the drawn units, equal to `compute_final_weights` to first order."""
        return Calibration(
            self._find_pool(),
            self.drawn,
            self.weights,
            self.probability,
            self.assisting_terms,
            self.shrinkage,
        )

    @cached_property
    def raked(self) -> RakedWeights:
        """The calibrated weights of all strata, raked to the `margins`."""
        calibrations = [stratum.calibration for stratum in self.strata if len(stratum.drawn)]
        weights = transfer_pool_weights(self.weights, calibrations) * self.is_known
        rows = np.flatnonzero(weights > 0)
        raking = Raking.from_margins(self.margins, rows)
        raking_factors = raking.compute_factors(weights[rows])
        weights[rows] *= raking_factors
        is_subsampled = self.in_second_phase & (self.probability < 1)
        leverage = RakingLeverage.from_raking(raking, rows, weights, self.design, is_subsampled)
        return RakedWeights(rows, weights, raking_factors, raking, leverage)

    # Errors of the estimates

    def compute_unit_errors(self, influence: Floats) -> Floats:
        """Return each unit's part in the estimates' error over both phases, shaped as `influence`.

        It is its influence times its predicted value, plus a drawn unit's second-phase error. The
        values are not centred: the caller takes their variance under the first phase's design.
        """
        errors = influence * self.predicted
        for stratum in self.strata:
            errors[:, stratum.drawn] += stratum.compute_second_phase_errors(influence)
        return errors

    def compute_second_phase_errors(self, influence: Floats) -> Floats:
        """Return what each drawn unit adds to the errors by representing others.

        It is (outcome weight - influence) times its residual, of shape (estimates, drawn).
        """
        weight_for_others = self.compute_outcome_weights(influence) - influence[:, self.drawn]
        return weight_for_others * self._adjusted_residuals

    def compute_conditional_errors(self, influence: Floats) -> Floats:
        """Return each unit's part in the errors given the first phase, as if that were a census.

        It is outcome weight times sqrt(1 - probability) times the residual for a drawn unit, and 0
        for any other. The result has the shape of `influence`.
        """
        errors = np.zeros(influence.shape)
        for stratum in self.strata:
            spread = np.sqrt(1 - stratum.probability[stratum.drawn]) * stratum._adjusted_residuals
            errors[:, stratum.drawn] = stratum.compute_outcome_weights(influence) * spread
        return errors

    def compute_unseen_variance(self, influence: Floats) -> Floats:
        """Return the variance from events that the follow-up may have missed, as (estimates, 2).

        The columns are for errors below and above the estimate. Each is the result of
        `compute_unseen_allowance` times the square of the typical weight with which a drawn unit
        represents others. Units that raise the estimate and those that lower it, such as two arms,
        are judged apart.
        """
        pool = self._find_pool()
        odds_against = 1 / self.probability[pool] - 1
        drawn_outcomes = self.y[self.eligible_drawn]
        variances = np.zeros((len(influence), 2))
        for estimate, unit_influence in enumerate(influence):
            for sign in (1, -1):
                size = np.maximum(sign * unit_influence[pool], 0)
                if not size.any():
                    continue
                is_on_this_side = sign * unit_influence[self.eligible_drawn] > 1e-9 * size.max()
                weight = self._compute_sampling_variance(size, pool, odds_against) / size.sum()
                allowance = compute_unseen_allowance(
                    drawn_outcomes[is_on_this_side], self._possible_outcomes
                )
                if sign < 0:  # A higher outcome then lowers the estimate.
                    allowance = allowance[::-1]
                variances[estimate] += weight**2 * allowance
        return variances

    def compute_effective_size(self, influence: Floats) -> Floats:
        """Return the second phase's effective sample size for each estimate.

        That many equally likely draws from a very large pool would be as precise. Without clusters
        it is ``(sum a)^2 / sum a^2 (1 / probability - 1)``, over the pool's absolute influences a.
        """
        pool = self._find_pool()
        odds_against = 1 / self.probability[pool] - 1
        sizes = np.abs(influence[:, pool])
        variances = [self._compute_sampling_variance(size, pool, odds_against) for size in sizes]
        return sizes.sum(axis=1) ** 2 / np.maximum(np.array(variances), 1e-300)

    def _compute_sampling_variance(
        self, size: Floats, pool: Integers, odds_against: Floats
    ) -> float:
        """Return the variance of the estimated total of `size` over the `pool`.

        Units, or whole clusters, are taken as drawn independently. `odds_against` is
        1 / probability - 1, and like `size` has a value for each unit of the pool.
        """
        if self.clusters is None:
            size_drawn_together = size
        else:
            cluster = self.clusters[pool]
            size_drawn_together = np.asarray(np.bincount(cluster, size), float)[cluster]
        return float((size * size_drawn_together) @ odds_against)

    @cached_property
    def _possible_outcomes(self) -> Floats:
        """The known outcomes. If they are all 0 or all 1, the outcome is taken to be binary."""
        outcomes = self.y[self.is_known]
        if len(outcomes) and not np.ptp(outcomes) and outcomes[0] in (0, 1):
            return np.array([0.0, 1.0])
        return outcomes


def scale_terms(terms: Floats, rows: Index = slice(None)) -> Floats:
    """Centre each term, and divide it by its range if it has two values, or else by 2 sd.

    `terms` has the shape (terms, units), and the result holds only the units `rows`. The centre and
    the scale come from all units, or from an evenly spaced subset if there are very many.
    """
    scaled_terms = np.array(terms[:, rows], dtype=float, order="C")
    for scaled_term, term in zip(scaled_terms, terms, strict=True):
        subset = term[:: len(term) // _MAX_ROWS_FOR_SCALING + 1]
        centre = subset.mean()
        if _has_two_values_at_most(subset):
            scale = np.ptp(subset)
        else:
            deviations = subset - centre
            scale = 2 * np.sqrt(deviations @ deviations / len(subset))
        scaled_term -= centre
        scaled_term /= scale or 1
    return scaled_terms


def _has_two_values_at_most(values: Floats) -> bool:
    if len(set(values[:8])) > 2:  # This settles most continuous terms at little cost.
        return False
    return bool(np.isin(values, (values.min(), values.max())).all())


def compute_unseen_allowance(drawn: Floats, possible: Floats) -> Floats:
    """Return how far below and above the `drawn` outcomes one more may lie, as two mean squares.

    A sample without an event shows no variance, although the next unit may have one. So, like Fay
    and Feuer (1997), we allow for one more, whose value is any other that is `possible`. The
    allowance fades with each event that was seen, which is each outcome other than the median.
    """
    if not len(drawn):
        return np.zeros(2)
    median = np.sort(drawn)[len(drawn) // 2]
    fade = 1 - np.count_nonzero(drawn != median) / _ENOUGH_EVENTS
    if fade <= 0:
        return np.zeros(2)
    distances = possible[possible != median] - median
    if not len(distances):
        return np.zeros(2)
    below = np.mean(np.minimum(distances, 0) ** 2)
    above = np.mean(np.maximum(distances, 0) ** 2)
    return fade * np.array([below, above])
