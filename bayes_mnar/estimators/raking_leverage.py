"""How much variance raking hides in small categories, and the correction for it.

A raked estimate's variance comes from the residuals about the categories' means. A cluster that
makes up most of a category is nearly its own mean, so its residual shows little of its error. With
the leverage h, the residual is 1 - h times the error that leaving the cluster out would show. The
correction divides by that, as the jackknife does (MacKinnon and White 1985), and lowers the degrees
of freedom in the manner of Bell and McCaffrey (2002). Nothing here depends on the outcomes.

Without a survey design, each unit is a cluster.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from bayes_mnar.data.survey import SurveyDesign
from bayes_mnar.errors import DataError, format_list
from bayes_mnar.estimators.raking import Raking, build_summing_matrix
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_NEGLIGIBLE_SHARE = 0.05
"""With this share of its variance hidden, a 95% interval still covers in 94.4%."""
_HIGH_LEVERAGE = 0.2
"""That of a cluster in a category of five equal clusters."""
_UNCORRECTABLE_LEVERAGE = 0.6
"""Above this, one cluster is nearly the whole category, and no other shows its variance."""
_ENTRIES_AT_ONCE = 4_000_000


class _Candidate(NamedTuple):
    """A category that may rest on one cluster."""

    weight: float
    """The largest weight that a cluster of uncorrectable leverage has in it."""
    share: float
    """That weight, as a share of the category's total."""
    name: str


@dataclass(frozen=True, eq=False)
class RakingLeverage:
    """The leverage that raking gives each first-stage cluster.

    The methods take an `influence` of shape (estimates, units): the weight of each unit's outcome
    in each estimate.
    """

    raking: Raking
    rows: Integers
    """The units that have a weight."""
    weights: Floats
    """Every unit's raked weight."""
    cluster: Integers
    """Every unit's cluster."""
    leverage: Floats
    """What the raking adds to each cluster's, as a share of the most that it could add."""
    jackknife_factors: Floats
    """What multiplies each cluster's residuals, beside the design's own factor n / (n - 1)."""
    unsampled_share: Floats
    """For each cluster, what the finite population correction leaves of its variance."""

    @classmethod
    def from_raking(
        cls,
        raking: Raking,
        rows: Integers,
        weights: Floats,
        design: SurveyDesign | None,
        is_second_phase: Flags,
    ) -> Self:
        """Compute the leverage that the raking of the units `rows` adds to each cluster.

        `weights` holds every unit's raked weight. The units flagged by `is_second_phase` were
        subsampled, and so vary even in a census.
        """
        if design is None:
            cluster = np.arange(len(weights))
            unsampled_share = np.ones(len(weights))
        else:
            first_stage = design.stages[0]
            cluster = first_stage.cluster
            unsampled_share = 1 - first_stage.fraction[first_stage.stratum]
            if design.survey.lonely == "certainty":
                unsampled_share[first_stage.n_clusters[first_stage.stratum] == 1] = 0.0
            unsampled_share[cluster[is_second_phase & (weights > 0)]] = 1.0
        n_clusters = len(unsampled_share)
        row_cluster, row_weights = cluster[rows], weights[rows]

        indicators = raking.indicators
        raked = _compute_leverage(indicators, raking.cell, row_cluster, row_weights, n_clusters)

        # The design's variance allows for the leverage that equal clusters have on their stratum.
        intercept = sparse.csr_array(np.ones((1, indicators.shape[1])))
        are_strata = _find_unions_of_strata(raking, rows, design)
        design_terms = sparse.vstack([intercept, indicators[np.flatnonzero(are_strata)]]).tocsr()
        cluster_weights = np.bincount(row_cluster, row_weights, n_clusters)
        equalised = row_weights / cluster_weights[row_cluster]
        allowed = _compute_leverage(design_terms, raking.cell, row_cluster, equalised, n_clusters)

        unraked = np.maximum(allowed, cluster_weights / cluster_weights.sum())
        correctable = np.minimum(_compute_excess(raked, allowed), _UNCORRECTABLE_LEVERAGE)
        return cls(
            raking,
            rows,
            weights,
            cluster,
            leverage=_compute_excess(raked, unraked),
            jackknife_factors=1 / (1 - correctable),
            unsampled_share=unsampled_share,
        )

    def _compute_variance_shares(self, influence: Floats) -> Floats:
        """Return each cluster's share of each variance, if all clusters' means varied alike."""
        n_clusters = len(self.leverage)
        sizes = np.array([np.bincount(self.cluster, np.abs(row), n_clusters) for row in influence])
        variances = sizes**2 * self.unsampled_share
        return variances / np.maximum(variances.sum(axis=1, keepdims=True), 1e-300)

    def _is_variance_hidden(self, influence: Floats, min_leverage: float) -> Flags:
        """Return which estimates lose notable variance in the clusters above this leverage."""
        hidden_share = np.where(self.leverage > min_leverage, self.leverage, 0.0)
        if not hidden_share.any():
            return np.zeros(len(influence), dtype=bool)
        return self._compute_variance_shares(influence) @ hidden_share > _NEGLIGIBLE_SHARE

    @cached_property
    def _mean_needs_correction(self) -> bool:
        """Whether the overall mean loses a notable share of its variance, over all clusters."""
        return bool(self._is_variance_hidden(self.weights[None], 0.0)[0])

    def needs_correction(self, influence: Floats) -> Flags:
        """Return which estimates lose more than a negligible share of their variance."""
        return self._mean_needs_correction | self._is_variance_hidden(influence, _HIGH_LEVERAGE)

    def is_uncorrectable(self, influence: Floats) -> Flags:
        """Return which estimates rest on a category that cannot show its variance."""
        return self._is_variance_hidden(influence, _UNCORRECTABLE_LEVERAGE)

    def compute_inflation(self, influence: Floats) -> Floats:
        """Return what multiplies each unit's residual, in the shape of `influence`."""
        factors = self.jackknife_factors[self.cluster]
        return np.where(self.needs_correction(influence)[:, None], factors, 1.0)

    def limit_degrees_of_freedom(self, influence: Floats, df: int) -> int:
        """Return the design's degrees of freedom, or fewer if a corrected variance has fewer.

        A corrected variance has 1 / sum(share^2 * jackknife factor), over the clusters' shares.
        """
        is_corrected = self.needs_correction(influence)
        if not is_corrected.any():
            return df
        shares = self._compute_variance_shares(influence[is_corrected])
        concentration = (shares**2 @ self.jackknife_factors).max()
        return int(np.clip(1 / max(concentration, 1e-12), 1, df))

    def name_thin_categories(self) -> list[str]:
        """Name the categories that rest on one cluster, those that matter most first."""
        cluster = self.cluster[self.rows]
        is_thin = self.leverage[cluster] > _UNCORRECTABLE_LEVERAGE
        if not is_thin.any():
            return []
        weights = self.weights[self.rows]
        candidates = []
        for margin in self.raking.margins:
            category = margin.codes[self.raking.cell]
            # A row for each category and a column for each thin cluster. Repeats are added up.
            table = sparse.csr_array((weights[is_thin], (category[is_thin], cluster[is_thin])))
            heaviest_cluster_weights = table.max(axis=1).toarray().ravel()
            for code, weight in enumerate(heaviest_cluster_weights):
                name = f"{margin.name} = {margin.categories[code]}"
                candidates.append(_Candidate(weight, weight / margin.totals[code], name))
        # Several margins together can single out a cluster that dominates no one category.
        min_share = min(0.5, max(candidate.share for candidate in candidates))
        candidates.sort(reverse=True)
        return [candidate.name for candidate in candidates if candidate.share >= min_share]

    def require_variance(self) -> None:
        """Refuse a raking under which the variance of an overall mean cannot be estimated."""
        if self.is_uncorrectable(self.weights[None])[0]:
            raise DataError(self.explain_thin_categories())

    def explain_thin_categories(self) -> str:
        """Say which categories to merge, and why."""
        names = format_list(self.name_thin_categories())
        return (
            "A raking category has nearly all its weight on one unit or cluster, so an interval "
            f"that depends on it would be too short. That applies to {names}. Merge it with "
            "another category, in both the data and the totals."
        )


def _compute_excess(leverage: Floats, baseline: Floats) -> Floats:
    """Return how far `leverage` lies above `baseline`, as a share of the way from there to 1."""
    return np.clip((leverage - baseline) / np.maximum(1 - baseline, 1e-9), 0, 1)


def _find_unions_of_strata(raking: Raking, rows: Integers, design: SurveyDesign | None) -> Flags:
    """Return which categories consist of whole strata, each with more than one cluster."""
    if design is None:
        return np.zeros(raking.indicators.shape[0], dtype=bool)
    first_stage = design.stages[0]
    stratum = first_stage.stratum[first_stage.cluster[rows]]
    n_strata = len(first_stage.n_clusters)
    answering_clusters = np.unique(first_stage.cluster[rows])
    is_lonely = np.bincount(first_stage.stratum[answering_clusters], minlength=n_strata) < 2
    flags = []
    for margin in raking.margins:
        category = margin.codes[raking.cell]
        any_category = np.zeros(n_strata, np.int64)
        any_category[stratum] = category
        is_mixed = np.bincount(stratum, category != any_category[stratum], n_strata) > 0
        n_faults = np.bincount(category, (is_mixed | is_lonely)[stratum], len(margin.totals))
        flags.append(n_faults == 0)
    return np.concatenate(flags)


def _compute_leverage(
    terms: sparse.csr_array, cell: Integers, cluster: Integers, weights: Floats, n_clusters: int
) -> Floats:
    """Return the share of a shift of each cluster that a regression on the `terms` would absorb.

    It is t' (X'WX)^-1 t / w, where t holds the cluster's weighted totals of the terms and w is its
    weight. The `terms` have the shape (terms, cells), and the other arrays are by unit.
    """
    cell_weights = build_summing_matrix(cell, terms.shape[1]) @ weights
    products = (terms.multiply(cell_weights) @ terms.T).toarray()
    term_sizes = np.sqrt(np.diag(products))
    scale = np.outer(term_sizes, term_sizes)
    inverse = np.linalg.pinv(products / scale, rcond=1e-10, hermitian=True) / scale

    if np.bincount(cluster).max() == 1:  # The units of a cell then share their quadratic form.
        by_unit = weights * _compute_quadratic_forms(terms.T.tocsr(), inverse)[cell]
        return np.bincount(cluster, by_unit, n_clusters).astype(float)
    by_cell = sparse.csr_array((weights, (cluster, cell)), shape=(n_clusters, terms.shape[1]))
    cluster_weights = np.bincount(cluster, weights, n_clusters)
    cluster_totals = by_cell @ terms.T
    return _compute_quadratic_forms(cluster_totals, inverse) / np.maximum(cluster_weights, 1e-300)


def _compute_quadratic_forms(vectors: sparse.csr_array, matrix: Floats) -> Floats:
    """Return v' matrix v for each row v, in blocks that bound the memory in use."""
    step = max(_ENTRIES_AT_ONCE // len(matrix), 1)
    blocks = (vectors[start : start + step] for start in range(0, vectors.shape[0], step))
    return np.concatenate([block.multiply(block @ matrix).sum(axis=1) for block in blocks])
