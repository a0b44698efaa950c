"""Draws under each of several priors: reweighted where that is reliable, and else made anew."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_mnar.bayes import Posterior
from bayes_mnar.bayes.results.reweighting import PARETO_K
from bayes_mnar.errors import ModelError
from bayes_mnar.model.families import PARAMETERS
from bayes_mnar.model.priors import Priors, as_prior, is_prior, overlaid, read_priors
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import progress_bar, run_tasks
from bayes_mnar.sources.draws import Draws, draws_of

FEWEST_EFFECTIVE = 200


@dataclass(frozen=True, eq=False)
class Variant:
    """Weighted draws under one prior."""

    priors: Priors
    draws: Draws
    weights: Floats
    pareto_k: float
    reweighted: bool
    notes: tuple[str, ...] = ()

    @property
    def provenance(self) -> dict[str, Any]:
        """How the draws were come by, for a table."""
        return {
            "method": "reweighted" if self.reweighted else "refitted",
            "Pareto k": self.pareto_k,
            "effective draws": 1 / float(self.weights @ self.weights),
        }


def sweep(
    source: Any, priors: Any, refit: bool, workers: int | None, client: Any, progress: bool | None
) -> dict[str, Variant]:
    """A variant for each named prior, laid over the source's own."""
    draws = draws_of(source)
    if not hasattr(source, "refit"):
        raise ModelError(
            "A scenario has fixed values, and so have draws from your own PyMC model, so no prior "
            "changes them. Give the result of fit, update, prior_draws or from_predictive."
        )
    stated = {
        name: overlaid(source.priors, own, draws.terms.names)
        for name, own in _named(priors).items()
    }
    found, pareto = {}, dict.fromkeys(stated, np.nan)
    if isinstance(source, Posterior) and not refit:
        for name, own in stated.items():
            weights, pareto[name] = source.reweighting(own)
            if pareto[name] < PARETO_K and 1 / (weights @ weights) >= FEWEST_EFFECTIVE:
                found[name] = Variant(own, draws, weights, pareto[name], True)
    rest = [name for name in stated if name not in found]
    tasks = run_tasks(
        partial(_refit, source), [stated[name] for name in rest], workers=workers, client=client
    )
    with progress_bar("Refitting", len(rest), progress if rest else False) as advance:
        for name, (values, notes) in zip(rest, tasks, strict=True):
            fresh = draws.with_values(**values)
            weights = np.full(len(fresh), 1 / len(fresh))
            new = tuple(note for note in notes if note not in source.notes)
            found[name] = Variant(stated[name], fresh, weights, pareto[name], False, new)
            advance()
    return {name: found[name] for name in stated}


def _refit(source: Any, priors: Priors) -> tuple[dict[str, Any], tuple[str, ...]]:
    quiet = {"progress": False} if isinstance(source, Posterior) else {}
    again = source.refit(priors, **quiet)
    return dict(again.draws.values), again.notes


def _named(priors: Any) -> dict[str, Priors]:
    if isinstance(priors, Sequence) and not isinstance(priors, str):
        priors = {
            str(as_prior(p)) if is_prior(p) else f"prior {i + 1}": p for i, p in enumerate(priors)
        }
    if not isinstance(priors, Mapping) or not priors or set(priors) & set(PARAMETERS):
        raise ModelError(
            "Give the priors to compare by name, as in {'sceptical': Prior('Normal', mu=0, "
            "sigma=0.02), 'wide': {'psi': ..., 'sigma': ...}}, or from prior_grid."
        )
    return {
        str(name): read_priors({"psi": own} if is_prior(own) or isinstance(own, str) else own)
        for name, own in priors.items()
    }
