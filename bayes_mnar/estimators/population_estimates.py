"""Means, regressions and quantiles from a double sample, with design-based intervals.

`Regression` solves the estimating equations with the sample's completed values, and linearises
them for the variance. A mean is a regression on an indicator, and `Distribution` gets a quantile's
interval from that of a mean. Here `influence` always has the shape (coefficients, units), and holds
the derivative of each coefficient in each unit's outcome.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayes_mnar.data.survey import Index, SurveyDesign
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.estimators.intervals import Intervals, Linearised
from bayes_mnar.estimators.targets import fit_weighted_regression
from bayes_mnar.model.whitening import compute_weighted_whitener
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_NEGLIGIBLE_INFLUENCE = 0.02
"""A coefficient is still given if no more than this share of the unknown outcomes' influence on it
comes from units unlike any that were drawn."""

_ErrorMethod = Callable[[DoubleSample, Floats], Floats]
"""A method of `DoubleSample` that gives each unit's part in the error, for an influence."""


class Regression:
    """The population's linear or logistic regression of the outcome on `terms`.

    The coefficients b solve ``sum_i weight_i x_i (completed_i - mean(x_i'b)) = 0``. Where some
    units are ineligible, each unit's mean is multiplied by its completed eligibility. Where the
    sample has margins, the known outcomes and their raked weights are used instead.

    Parameters
    ----------
    sample : DoubleSample
        The outcomes of both phases.
    design : SurveyDesign or None
        The design of the first phase. Without one, the units are independent.
    terms : array of shape (terms, units)
        The regressors x. The mean of a group is the one coefficient of its indicator.
    logistic : bool
        Whether the mean is expit(x'b), and not x'b.

    Attributes
    ----------
    estimate : array of shape (terms,)
        The coefficients.
    influence : array of shape (terms, units)
        Their derivatives in the completed values, before any raking.
    has_hidden_variance : array of shape (terms,)
        Which coefficients rest on a raked category that cannot show its variance.
    """

    def __init__(
        self, sample: DoubleSample, design: SurveyDesign | None, terms: Floats, *, logistic: bool
    ) -> None:
        """Fit the coefficients. Their variance is computed when it is asked for."""
        self.sample = sample
        self.design = design
        self._terms = terms
        self._is_logistic = logistic
        self._eligibility = None if sample.eligibility is None else sample.eligibility.completed

        fit = fit_weighted_regression(
            terms, sample.completed, sample.weights, logistic=logistic, eligible=self._eligibility
        )
        self.estimate = fit.coefficients
        self.influence = fit.influence
        self._fitted = fit.fitted
        self._in_domain = np.asarray(self.influence.any(axis=0))
        self.has_hidden_variance = np.zeros(len(terms), dtype=bool)
        self._raked_residual_samples: list[DoubleSample] = []
        if sample.margins:
            self._refit_with_raked_weights()

    def _refit_with_raked_weights(self) -> None:
        """Take the coefficients from the raked weights, and prepare their variance.

        Each coefficient then has the error of the unraked total of its linearised values, for which
        it gets a double sample of its own.
        """
        raked = self.sample.raked
        y = np.nan_to_num(self.sample.y)
        fit = fit_weighted_regression(self._terms, y, raked.weights, logistic=self._is_logistic)
        self.estimate = fit.coefficients
        self._fitted = fit.fitted
        self._raked_influence = fit.influence
        linearised_values = raked.linearise(fit.influence * (y - fit.fitted), fit.influence)
        self._raked_residual_samples = [self.sample.with_outcome(row) for row in linearised_values]
        self.has_hidden_variance = raked.leverage.is_uncorrectable(fit.influence)

    @cached_property
    def linearised(self) -> Linearised:
        """The coefficients with all that their intervals need."""
        design_df = self.count_degrees_of_freedom()
        lacks_variance = self._find_coefficients_without_variance()
        unseen_variances = [
            stratum.compute_unseen_variance(self.influence) for stratum in self.sample.strata
        ]
        restored_pieces = self.compute_restored_pieces()
        return Linearised(
            self.estimate,
            self.pieces,
            restored_pieces,
            np.sum(unseen_variances, axis=0),
            design_df,
            lacks_variance,
        )

    @cached_property
    def pieces(self) -> Floats:
        """Independent pieces of each coefficient's error, of shape (terms, units or clusters).

        The sum of their squares is the sandwich variance under the first phase's design.
        """
        errors = self._compute_errors(DoubleSample.compute_unit_errors)
        if self._eligibility is None and not self._raked_residual_samples:
            errors -= self.influence * self._fitted  # In the other cases they are centred already.
        if self.design is None:
            n_units = len(self._in_domain)
            return errors * np.sqrt(n_units / (n_units - 1))
        return self.design.compute_deviations(errors, domain=self._in_domain)

    def _compute_errors(self, method: _ErrorMethod) -> Floats:
        """Return each unit's part in the coefficients' errors, as this `method` measures it.

        With ineligible units, it is the error of the outcome's sums less that of the eligibility's
        sums times the fitted values. With raking, it is that of the linearised values' totals.
        """
        if self._raked_residual_samples:
            return np.vstack(
                [method(sample, sample.weights[None]) for sample in self._raked_residual_samples]
            )
        errors = method(self.sample, self.influence)
        if self.sample.eligibility is None:
            return errors
        return errors - method(self.sample.eligibility, self.influence * self._fitted)

    def count_degrees_of_freedom(self) -> int:
        """Return the design's degrees of freedom, or units less terms. Raking may lower them."""
        if self.design is None:
            df = max(int(self._in_domain.sum()) - len(self._terms), 1)
        else:
            df = self.design.count_degrees_of_freedom(self._in_domain)
        if self._raked_residual_samples:
            return self.sample.raked.leverage.limit_degrees_of_freedom(self._raked_influence, df)
        return df

    def _find_coefficients_without_variance(self) -> Flags:
        """Mark the coefficients that rest on a single cluster, or on too small a raked category."""
        mean_slope = self._fitted * (1 - self._fitted) if self._is_logistic else 1.0
        if self._eligibility is not None:
            mean_slope = mean_slope * self._eligibility
        rests_on_one_cluster = find_single_cluster_coefficients(
            self.design, self._terms, self.influence, self.sample.weights, mean_slope
        )
        return rests_on_one_cluster | self.has_hidden_variance

    def compute_restored_pieces(self) -> Floats:
        """Return the second phase's pieces that a finite population correction removes, if any."""
        if self.design is None or not self.design.stages[0].fraction.any():
            return np.zeros((len(self.influence), 0))
        errors = self._compute_errors(DoubleSample.compute_conditional_errors)
        return compute_restored_pieces(self.design, errors, self.sample.clusters)


class Distribution:
    """The estimated distribution function of the outcome in a group, whose indicator is `member`.

    Each known outcome has the weight that it would have in the group's mean.
    """

    def __init__(self, sample: DoubleSample, member: Floats) -> None:
        """Sort the group's known outcomes, and accumulate their weights."""
        self.sample = sample
        self.member = member
        if sample.margins:
            weights = sample.raked.weights * member
        else:
            weights = sample.compute_final_weights(sample.weights * member)
        rows = np.flatnonzero(sample.is_known & (member > 0) & (sample.weights > 0))
        sorted_rows = rows[np.argsort(sample.y[rows])]
        self._sorted_values = sample.y[sorted_rows]
        cumulative_shares = np.cumsum(weights[sorted_rows]) / weights[sorted_rows].sum()
        # A calibrated weight can be negative, and a distribution function must not fall.
        self._cdf = np.maximum.accumulate(cumulative_shares)

    def find_quantiles(self, shares: Floats) -> Floats:
        """Return the smallest values with these shares of the group at or below them."""
        positions = self._cdf.searchsorted(np.asarray(shares) - 1e-12)
        return self._sorted_values[np.minimum(positions, len(self._sorted_values) - 1)]

    def is_cut_short(self, interval: Intervals) -> bool:
        """Return whether a quantile's interval ends at the smallest or largest known outcome.

        An extreme value that several units share, as at the end of a scale, does not count.
        """
        values = self._sorted_values
        return len(values) > 1 and bool(
            interval.low[0] < values[1] or interval.high[0] > values[-2]
        )

    def estimate_quantile(
        self, share: float, design: SurveyDesign | None, level: float
    ) -> tuple[Intervals, Floats]:
        """Estimate the quantile at `share`, with Woodruff's (1952) interval.

        The interval of the share at or below the estimate is mapped through the quantile function.
        The second result is the influence of each unit on that share, of shape (1, units).
        """
        estimate = self.find_quantiles(np.array([share]))
        is_below = (self.sample.y <= estimate[0]).astype(float)
        fit = Regression(
            self.sample.with_outcome(is_below), design, self.member[None], logistic=False
        )
        share_below = fit.linearised.compute_intervals(level)
        if np.isnan(share_below.se[0]):
            return share_below._replace(estimate=estimate), fit.influence

        # If the true share below the estimate is higher, the true quantile is lower.
        low = self.find_quantiles(share - (share_below.high - share_below.estimate))
        high = self.find_quantiles(share + (share_below.estimate - share_below.low))
        share_width = np.maximum(share_below.high - share_below.low, 1e-300)
        se = (high - low) * share_below.se / share_width
        return Intervals(estimate, se, low, high, share_below.freedom), fit.influence


def find_unsupported_coefficients(
    terms: Floats, influence: Floats, drawn: Index, unknown: Index
) -> Flags:
    """Mark the coefficients that depend on a kind of `unknown` unit of which none was `drawn`.

    Such a kind is a combination of the `terms` that is 0 at every drawn unit, but not at every
    unknown one. The unknown outcomes could be shifted along it, and no data would show it.
    """
    unknown_terms = terms[:, unknown]
    drawn_terms = terms[:, drawn]
    if not unknown_terms.any():
        return np.zeros(len(terms), dtype=bool)
    all_terms = np.hstack([unknown_terms, drawn_terms])
    whitening = compute_weighted_whitener(all_terms, np.ones(all_terms.shape[1]))
    eigenvalues, eigenvectors = np.linalg.eigh(
        whitening @ drawn_terms @ drawn_terms.T @ whitening.T
    )
    # Each row is a shift of the unknown outcomes that the data cannot show, with a maximum of 1.
    hidden_shifts = eigenvectors[:, eigenvalues < 1e-8].T @ whitening @ unknown_terms
    hidden_shifts /= np.abs(hidden_shifts).max(axis=1, keepdims=True)

    unknown_influence = influence[:, unknown]
    hidden_change = np.linalg.norm(unknown_influence @ hidden_shifts.T, axis=1)
    return hidden_change > _NEGLIGIBLE_INFLUENCE * np.abs(unknown_influence).sum(axis=1)


def find_single_cluster_coefficients(
    design: SurveyDesign | None,
    terms: Floats,
    influence: Floats,
    weights: Floats,
    slope: Floats | float = 1.0,
) -> Flags:
    """Mark the coefficients that rest on a cluster, or unit, whose leverage is 1.

    The terms fit such a cluster by itself. Its residuals add up to 0, so they show none of its
    variance. A cluster that was certain to be sampled has no variance, and does not count. `slope`
    is the derivative of each unit's mean in its linear predictor.
    """
    cluster_influence = influence
    cluster_terms = terms * (weights * slope)
    cluster_weights = weights * terms.any(axis=0)
    is_random: Flags | bool = True
    if design is not None:
        stage = design.stages[0]
        cluster_influence = stage.sum_by_cluster(cluster_influence)
        cluster_terms = stage.sum_by_cluster(cluster_terms)
        cluster_weights = stage.sum_by_cluster(cluster_weights[None])[0]
        is_certain_stratum = (stage.n_clusters == 1) & (design.survey.lonely == "certainty")
        is_random = ((stage.fraction < 1) & ~is_certain_stratum)[stage.stratum]

    weighted_leverage = np.einsum("jc,jc->c", cluster_influence, cluster_terms)
    has_full_leverage = (weighted_leverage > (1 - 1e-6) * cluster_weights) & (cluster_weights > 0)
    hidden_influence = np.abs(cluster_influence[:, is_random & has_full_leverage]).sum(axis=1)
    return hidden_influence > 1e-6 * np.abs(influence).sum(axis=1)


def compute_restored_share(design: SurveyDesign, clusters: Integers | None) -> Floats:
    """Return each unit's share of the second phase's variance that the design's formula omits.

    A finite population correction shrinks the variance of both phases, but is right only for the
    first. `clusters` is given if the second phase drew whole clusters.
    """
    stage = design.stages[0]
    if clusters is not None and np.bincount(design.stages[-1].cluster).max() == 1:
        return stage.fraction[stage.stratum[stage.cluster]]  # Units were sampled within them.
    return design.sampling_fraction


def compute_restored_pieces(
    design: SurveyDesign, errors: Floats, clusters: Integers | None
) -> Floats:
    """Return the pieces of the second phase's `errors` that a finite population correction omits.

    `errors` has the shape (estimates, units). The result has a column for each unit, or for each of
    the `clusters` if the second phase drew them whole.
    """
    pieces = errors * np.sqrt(compute_restored_share(design, clusters))
    if clusters is None:
        return pieces
    return np.array([np.bincount(clusters, row) for row in pieces])
