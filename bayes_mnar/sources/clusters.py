"""How alike the units of a survey's clusters are, in their outcomes and in being missing."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from bayes_mnar.compiled import Floats, Integers
from bayes_mnar.data.study import Study
from bayes_mnar.inference.newton import fit_binary
from bayes_mnar.model.basis import whitener
from bayes_mnar.model.links import LOGIT

_MOST = 0.9
# The variance in log odds that a correlation of 1 between normal scores stands for.
_LOGIT_VARIANCE = 2.8


@dataclass(frozen=True, eq=False)
class ClusterEffects:
    """Two correlations within clusters, given the covariates, on the scale of normal scores."""

    cluster: Integers
    """Each row's cluster."""
    of_outcomes: float
    of_missingness: float

    @property
    def covariance(self) -> float:
        """Of two units' scores for psi, as a share of the product of their sizes."""
        return _LOGIT_VARIANCE * self.of_missingness * self.of_outcomes

    def uniforms(self, rng: np.random.Generator, rows: Integers) -> tuple[Floats, Floats]:
        """Uniform numbers for the outcomes and the missingness of studies with these `rows`."""

        def correlated(share: float) -> Floats:
            effects = rng.standard_normal((len(rows), self.cluster.max() + 1))
            common = np.take_along_axis(effects, self.cluster[rows], axis=1)
            own = rng.standard_normal(rows.shape)
            return special.ndtr(np.sqrt(share) * common + np.sqrt(1 - share) * own)

        return correlated(self.of_outcomes), correlated(self.of_missingness)


@lru_cache(maxsize=4)
def cluster_effects(study: Study) -> ClusterEffects | None:
    """Moment estimates from stage one, or None for a study without clusters."""
    if study.design is None or not study.design.is_clustered:
        return None
    cluster, missing = study.design.stages[0].cluster, study.missing.astype(float)
    w, zeros = whitener(study.units.w) @ study.units.w, np.zeros(len(study))
    lam = fit_binary(LOGIT, w, missing, 1 - missing, zeros, np.zeros(len(w)), 1e-8)[0]
    chance = np.clip(special.expit(lam @ w), 1e-9, 1 - 1e-9)
    density = np.exp(-0.5 * special.ndtri(chance) ** 2) / np.sqrt(2 * np.pi)

    def correlation(values: Floats, scale: Floats) -> float:
        both = [np.sum(np.bincount(cluster, v) ** 2) - np.sum(v**2) for v in (values, scale)]
        return float(np.clip(both[0] / both[1], 0, _MOST)) if both[1] > 1e-9 else 0.0

    of_outcomes = correlation(np.nan_to_num(study.regression.scores(study.y)), 1 - missing)
    return ClusterEffects(cluster, of_outcomes, correlation(missing - chance, density))
