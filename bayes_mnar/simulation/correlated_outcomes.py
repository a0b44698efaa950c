"""Studies with several outcomes. Each keeps its own model, and a normal copula ties them."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayes_mnar.data.covariates import Rows
from bayes_mnar.data.study import Study
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.posteriors import outcome_correlation, score_correlation
from bayes_mnar.simulation.stages import Population, Studies

_PILOT = 20_000


class JointPopulation:
    """The outcomes' populations on the same rows. One outcome is generated as it is alone."""

    def __init__(self, parts: Sequence[Population]) -> None:
        self.parts = parts
        studies: list[Study] = [part.draws.study for part in parts if part.draws.study is not None]
        if len(parts) == 1:
            return
        # A normal score and the outcome that it gives are not perfectly correlated.
        kept = np.array([_kept(part.draws) for part in parts])
        latent = np.clip(outcome_correlation(studies) / np.outer(kept, kept), -1, 1)
        self._of_outcomes, self._of_psi = _root(latent), _root(score_correlation(studies))
        # Between two yes-or-no values, a correlation of r stands for about sin(r pi / 2).
        self._of_missing = _root(np.sin(np.corrcoef([s.missing for s in studies]) * np.pi / 2))
        self._by_psi = [np.argsort(part.draws.psi[:, 0]) for part in parts]

    def generate(self, rng: np.random.Generator, count: int) -> list[Studies]:
        """`count` studies, as each outcome sees them."""
        first = self.parts[0]
        if len(self.parts) == 1:
            return [first.generate(rng, count)]
        design = first.draws.covariates.survey_design
        rows = Rows(first.pool, design).resample(rng, count, first.draws.n)
        ranks = special.ndtr(self._of_psi @ rng.standard_normal((len(self.parts), count)))
        of_outcomes = self._uniforms(rng, rows, self._of_outcomes, "of_outcomes")
        of_missing = self._uniforms(rng, rows, self._of_missing, "of_missingness")
        found = []
        for at, (part, order) in enumerate(zip(self.parts, self._by_psi, strict=True)):
            draw = order[np.minimum((ranks[at] * len(order)).astype(int), len(order) - 1)]
            shares = of_outcomes[at], of_missing[at]
            sample = part.draws.take(draw).sample(part.units, rng, rows, shares=shares)
            found.append(Studies(rows, sample.y, sample.missing, draw))
        return found

    def _uniforms(self, rng: np.random.Generator, rows: Integers, root: Floats, of: str) -> Floats:
        """Numbers that are correlated between outcomes, and within clusters as at stage one."""
        scores = np.tensordot(root, rng.standard_normal((len(root), *rows.shape)), 1)
        alike = [part.draws.cluster_effects for part in self.parts]
        if alike[0] is not None:
            cluster = alike[0].cluster
            size = (len(root), len(rows), cluster.max() + 1)
            effects = np.tensordot(root, rng.standard_normal(size), 1)
            share = np.array([getattr(own, of) for own in alike])[:, None, None]
            common = np.take_along_axis(effects, cluster[rows][None], axis=2)
            scores = np.sqrt(share) * common + np.sqrt(1 - share) * scores
        return np.clip(special.ndtr(scores), 1e-12, 1 - 1e-12)


def _kept(draws: Draws) -> float:
    """The correlation between an outcome's residual and the normal score behind it."""
    rng = make_rng(0, "copula")
    units = draws.units_at(draws.covariates.points(_PILOT))
    law = draws.mean().law(units, rng.integers(len(units), size=(1, _PILOT)))
    scores = rng.standard_normal((1, _PILOT))
    return float(np.corrcoef(scores, law.quantile(special.ndtr(scores)) - law.mean)[0, 1])


def _root(correlation: Floats) -> Floats:
    """A root of the nearest matrix that can be one of correlations."""
    np.fill_diagonal(correlation, 1.0)
    sizes, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)
