"""Draws under each of several priors, for `prior_sensitivity`.

A posterior's draws are reweighted where Pareto smoothed importance sampling is reliable. Any other
source, and a posterior where it is not, is fitted anew.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from bayes_mnar.bayes import Posterior
from bayes_mnar.bayes.results.reweighting import MAX_PARETO_K
from bayes_mnar.errors import ModelError
from bayes_mnar.model.families import PARAMETERS
from bayes_mnar.model.priors import Priors, as_prior, is_prior, overlay_priors, read_priors
from bayes_mnar.notes import Note, as_note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import DaskClient, progress_bar, run_tasks
from bayes_mnar.parameter_draws.draws import Draws, get_draws
from bayes_mnar.parameter_draws.sampling import Sampling, get_sampling

_MIN_EFFECTIVE_DRAWS = 200
"""Importance weights with a smaller effective sample size are not used."""


class Refittable(Protocol):
    """A source of draws that can be made again under other priors."""

    @property
    def draws(self) -> Draws:
        """The values of the parameters."""

    @property
    def priors(self) -> Priors:
        """The priors that the user stated."""

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes and warnings of the fit."""

    def refit(self, priors: Mapping[str, Any]) -> "Refittable":
        """Return the same source with these priors in place of the stated ones."""


class SweepOptions(NamedTuple):
    """The options of `prior_sensitivity` that say how the draws are made."""

    refit: bool
    workers: int | None
    client: DaskClient | None
    progress: bool | None


@dataclass(frozen=True, eq=False)
class PriorVariant:
    """Weighted draws under one prior."""

    priors: Priors
    draws: Draws
    weights: Floats
    """One for each draw. They sum to 1."""
    pareto_k: float
    """That of the importance weights, or NaN if reweighting was not tried."""
    is_reweighted: bool
    sampling: Sampling
    """How the draws were made."""
    notes: tuple[str, ...] = ()
    """The notes of a new fit that the source does not have."""

    @property
    def provenance(self) -> dict[str, str | float]:
        """The columns of a table that say how the draws were made."""
        return {
            "method": "reweighted" if self.is_reweighted else "refitted",
            "Pareto k": self.pareto_k,
            "effective draws": 1 / float(self.weights @ self.weights),
        }


def require_refittable(source: object) -> Refittable:
    """Return the source, or raise an error if it has no draws that a prior could change."""
    get_draws(source)
    if not hasattr(source, "refit"):
        raise ModelError(
            "A scenario, or draws from your own PyMC model, cannot be refitted under another "
            "prior. Give the result of fit(), update(), prior_draws() or from_predictive()."
        )
    return cast(Refittable, source)


def sweep_priors(
    source: Refittable, priors: Mapping[str, Any] | Sequence[Any], options: SweepOptions
) -> dict[str, PriorVariant]:
    """Return the source's draws under each of the user's `priors`, by name and in their order.

    Each prior replaces the source's own only for the parameters and terms that it names.
    """
    draws = get_draws(source)
    priors_by_name = {
        name: overlay_priors(source.priors, changes, draws.terms.names)
        for name, changes in _name_priors(priors).items()
    }
    variants = {}
    pareto_k = dict.fromkeys(priors_by_name, np.nan)
    if isinstance(source, Posterior) and not options.refit:
        for name, prior in priors_by_name.items():
            weights, pareto_k[name] = source.reweighting(prior)
            if pareto_k[name] < MAX_PARETO_K and 1 / (weights @ weights) >= _MIN_EFFECTIVE_DRAWS:
                variants[name] = PriorVariant(
                    prior,
                    draws,
                    weights,
                    pareto_k[name],
                    is_reweighted=True,
                    sampling=_describe_reweighted_draws(source, prior),
                )

    to_refit = {name: prior for name, prior in priors_by_name.items() if name not in variants}
    fits = run_tasks(
        partial(_refit, source),
        list(to_refit.values()),
        workers=options.workers,
        client=options.client,
    )
    show_progress = options.progress if to_refit else False
    with progress_bar("Refitting", len(to_refit), show=show_progress) as advance:
        for (name, prior), fit in zip(to_refit.items(), fits, strict=True):
            new_draws = draws.with_values(**fit.values)
            variants[name] = PriorVariant(
                prior,
                new_draws,
                np.full(len(new_draws), 1 / len(new_draws)),
                pareto_k[name],
                is_reweighted=False,
                sampling=fit.sampling,
                notes=tuple(note for note in fit.notes if note not in source.notes),
            )
            advance()
    return {name: variants[name] for name in priors_by_name}


def _describe_reweighted_draws(source: Posterior, priors: Priors) -> Sampling:
    """Return the structure of a posterior's draws under weights for other `priors`.

    Stratifying psi does not help once the weights vary with other parameters.
    """
    sampling = source.sampling
    names = {*priors, *source.priors} - {"psi"}
    if all(priors.get(name) == source.priors.get(name) for name in names):
        return sampling
    return sampling._replace(stratified=sampling.stratified[:, :0])


def collect_variant_notes(variants: Mapping[str, PriorVariant]) -> list[Note]:
    """Return the notes of the new fits, each with the name of its prior."""
    return [
        as_note(note).with_text(f"Under {name!r}: {note}")
        for name, variant in variants.items()
        for note in variant.notes
    ]


class _Refit(NamedTuple):
    """What a worker sends back of a new fit: the draws by parameter, and what is known of them."""

    values: dict[str, Floats]
    sampling: Sampling
    notes: tuple[str, ...]


def _refit(source: Refittable, priors: Priors) -> _Refit:
    """Fit the source under other priors, without a progress bar of its own."""
    fit = (
        source.refit(priors, progress=False)
        if isinstance(source, Posterior)
        else source.refit(priors)
    )
    return _Refit(dict(fit.draws.values), get_sampling(fit), fit.notes)


def _name_priors(priors: object) -> dict[str, Priors]:
    """Check the argument `priors`, and return each entry by name in the form that `fit` takes.

    In a list, a single prior is named by its text, and any other entry by its position. A single
    prior, or the name of one, is for psi.
    """
    if isinstance(priors, Sequence) and not isinstance(priors, str):
        priors = {
            str(as_prior(entry)) if is_prior(entry) else f"prior {number}": entry
            for number, entry in enumerate(priors, 1)
        }
    if not isinstance(priors, Mapping) or not priors or set(priors) & set(PARAMETERS):
        raise ModelError(
            "Give the priors to compare by name, as in {'sceptical': Prior('Normal', mu=0, "
            "sigma=0.02), 'wide': {'psi': ..., 'sigma': ...}}, or from prior_grid()."
        )
    priors_by_name = {}
    for name, entry in priors.items():
        is_for_psi = is_prior(entry) or isinstance(entry, str)
        priors_by_name[str(name)] = read_priors({"psi": entry} if is_for_psi else entry)
    return priors_by_name
