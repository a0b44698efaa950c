"""The likelihood ratio test with a parametric bootstrap in place of the chi-square reference."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest
from bayes_mnar.model.basis import whitener
from bayes_mnar.numerics.binary_regression import BinaryData, fit_nested_models
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng

_TIE = 1e-6


@dataclass(frozen=True, eq=False)
class SimulatedTest(NestedTest):
    """The statistic against `replicates` of it under the fitted null model."""

    replicates: int
    seed: int
    title = "Likelihood ratio test with a simulated p-value"

    @cached_property
    def reference(self) -> Floats:
        """The replicates in descending order. A failed fit counts as larger than any."""
        link, offset = self.sample.link, self.sample.offset
        size_null, white = len(self.terms) - self.df, whitener(self.terms) @ self.terms
        chance = link.probability(offset + self.null.coefficients @ self.terms)
        start = -white[:size_null] @ offset / len(chance)
        rng, found = make_rng(self.seed, "simulated p-value"), np.empty(self.replicates)
        for index in range(self.replicates):
            response = (rng.random(len(chance)) < chance).astype(float)
            statistic, *_, converged = fit_nested_models(
                BinaryData(link.code, white, response, 1.0 - response, offset),
                size_null,
                start,
                1e-8,
            )
            found[index] = statistic if converged else np.inf
        return np.sort(found)[::-1]

    def pvalue_of(self, statistic: float) -> float:
        return (int(np.sum(self.reference >= statistic - _TIE)) + 1) / (self.replicates + 1)

    def critical(self, alpha: float) -> float:
        pvalues = np.arange(1, self.replicates + 2) / (self.replicates + 1)
        allowed = int(np.sum(pvalues < alpha))
        return float(self.reference[allowed - 1]) + _TIE if allowed else math.inf

    @property
    def notes(self) -> tuple[str, ...]:
        error = math.sqrt(self.pvalue * (1 - self.pvalue) / self.replicates)
        return (
            f"The p-value is from {self.replicates:,} samples under the null model (seed "
            f"{self.seed}), with Monte Carlo error {error:.2g}. "
            f"{np.isinf(self.reference).sum():,} fits failed, and count against rejection.",
        )
