"""The likelihood ratio test with a parametric bootstrap in place of the chi-square reference.

It is ``method="simulated"``. The responses are drawn anew from the fitted null model, while the
terms and the offset stay as they are.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest
from bayes_mnar.model.whitening import compute_whitener
from bayes_mnar.numerics.binary_regression import BinaryData, fit_nested_models
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng

_TIE_TOLERANCE = 1e-6
"""Statistics this close count as equal."""
_REPLICATE_TOLERANCE = 1e-8
"""The Newton decrement at which the fit of a replicate stops."""


@dataclass(frozen=True, eq=False)
class SimulatedTest(NestedTest):
    """The likelihood ratio statistic, referred to `replicates` draws of it under the null fit."""

    replicates: int
    seed: int
    title = "Likelihood ratio test with a simulated p-value"

    @cached_property
    def reference(self) -> Floats:
        """The simulated statistics, in descending order. That of a failed fit is infinite."""
        link, offset = self.sample.link, self.sample.offset
        n_null_terms = len(self.terms) - self.df
        whitened_terms = compute_whitener(self.terms) @ self.terms
        null_probability = link.probability(offset + self.null.coefficients @ self.terms)
        n_units = len(null_probability)
        start = -whitened_terms[:n_null_terms] @ offset / n_units

        rng = make_rng(self.seed, "simulated p-value")
        statistics = np.empty(self.replicates)
        for replicate in range(self.replicates):
            response = (rng.random(n_units) < null_probability).astype(float)
            data = BinaryData(link.code, whitened_terms, response, 1.0 - response, offset)
            fits = fit_nested_models(data, n_null_terms, start, _REPLICATE_TOLERANCE)
            statistics[replicate] = fits.statistic if fits.converged else np.inf
        return np.sort(statistics)[::-1]

    def compute_pvalue(self, statistic: float) -> float:
        """Return (1 + the number of replicates at least this large) / (1 + replicates)."""
        n_as_large = int(np.sum(self.reference >= statistic - _TIE_TOLERANCE))
        return (n_as_large + 1) / (self.replicates + 1)

    def compute_critical_value(self, alpha: float) -> float:
        """Return the statistic above which the p-value is below `alpha`, or infinity if none is."""
        attainable_pvalues = np.arange(1, self.replicates + 2) / (self.replicates + 1)
        n_significant = int(np.sum(attainable_pvalues < alpha))
        if not n_significant:
            return math.inf
        return float(self.reference[n_significant - 1]) + _TIE_TOLERANCE

    @property
    def notes(self) -> tuple[str, ...]:
        """The number of replicates, the Monte Carlo error, and the number of failed fits."""
        error = math.sqrt(self.pvalue * (1 - self.pvalue) / self.replicates)
        note = (
            f"The p-value comes from {self.replicates:,} samples under the null model (seed "
            f"{self.seed}), with a Monte Carlo standard error of {error:.2g}."
        )
        n_failed = np.isinf(self.reference).sum()
        if n_failed:
            note += f" {n_failed:,} fits failed, and count against rejection."
        return (note,)
