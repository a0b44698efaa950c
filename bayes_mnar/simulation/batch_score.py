"""The score test of many augmented samples, one after another."""

import numpy as np

from bayes_mnar.errors import FitError
from bayes_mnar.inference.lrt import BinarySample
from bayes_mnar.inference.methods import flexible_terms, make_test
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.simulation.batch_lrt import Analysis, Tests
from bayes_mnar.simulation.fieldwork import Samples
from bayes_mnar.simulation.population import Population


class ScoreAnalysis(Analysis):
    """Studies of about so many `events` each. Their splines have the knots of the whole pool."""

    def __init__(self, population: Population, model: SelectionModel, events: float) -> None:
        super().__init__(population, model)
        self._null = np.vstack([self._w, flexible_terms(self.units, events)])
        self._design = population.draws.covariates.design

    def test(self, samples: Samples) -> Tests:
        """Test each sample. lam has no estimate, since the splines share its part."""
        z, count = self._w_and_z(samples)[len(self._w) :], len(samples.starts) - 1
        pvalue, estimates = np.full(count, np.nan), np.full((count, len(self._w) + len(z)), np.nan)
        for study in range(count):
            part = slice(*samples.starts[study : study + 2])
            rows, missing = samples.rows[part], samples.missing[part]
            if not 0 < missing.sum() < len(missing):
                continue
            sample = BinarySample(
                self._link, self._null[:, rows], z[:, part], missing, samples.offset[part],
                self._design, rows,
            )  # fmt: skip
            try:
                if (test := make_test(sample, "score")).df:
                    pvalue[study] = test.pvalue
                    estimates[study, -len(z) :] = test.estimates()[0][-len(z) :]
            except FitError:
                continue  # It stays NaN, and is counted as failed.
        return Tests(pvalue, estimates)
