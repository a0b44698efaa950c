"""Values of all the parameters: one for a local design, many for a robust one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_mnar.compiled import Floats, Integers
from bayes_mnar.data.covariates import Covariates
from bayes_mnar.data.study import Study
from bayes_mnar.errors import ModelError
from bayes_mnar.model.outcomes import Nodes, mechanism_nodes
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.terms import Terms, Units

PARAMETERS = ("beta", "sigma", "lam", "psi")


@dataclass(frozen=True, eq=False)
class Draws:
    """Parameter values, a row for each draw, with the population that they speak of."""

    terms: Terms
    covariates: Covariates
    n: int
    beta: Floats
    sigma: Floats
    lam: Floats
    psi: Floats
    study: Study | None = None
    """The stage-one data behind the draws, if there are any."""

    def __post_init__(self) -> None:
        for name in PARAMETERS:
            getattr(self, name).flags.writeable = False

    def __len__(self) -> int:
        return len(self.sigma)

    @property
    def model(self) -> SelectionModel:
        """The model whose parameters these are."""
        return self.terms.model

    def take(self, index: Integers | slice) -> "Draws":
        """Some of the draws."""
        return replace(self, **{name: getattr(self, name)[index] for name in PARAMETERS})

    def mean(self) -> "Draws":
        """The one draw that has every parameter at its mean."""
        means = {name: getattr(self, name).mean(axis=0, keepdims=True) for name in PARAMETERS}
        return replace(self, **means)

    def spaced(self, most: int) -> Integers:
        """The positions of at most `most` draws, evenly spaced."""
        count = min(most, len(self))
        return np.arange(count) * len(self) // count

    def nodes(self, units: Units, *, rough: bool = False) -> Iterator[tuple[Integers, Nodes]]:
        """The mechanism's quadrature nodes, for a cache-sized batch of draws at a time."""
        # Draws with like psi share a batch, because the largest sets the number of nodes.
        order = np.argsort(np.abs(self.psi[:, 0]) * self.sigma)
        step = max(1, (8_000 if self.model.is_linear else 4_000) // max(len(units), 1))
        for start in range(0, len(self), step):
            at = order[start : start + step]
            values = (getattr(self, name)[at] for name in PARAMETERS)
            yield at, mechanism_nodes(units, *values, rough=rough)

    def missing_probability(self, units: Units, *, rough: bool = False) -> Floats:
        """Pr(M = 1 | x), of shape (draws, units)."""
        out = np.empty((len(self), len(units)))
        for at, nodes in self.nodes(units, rough=rough):
            out[at] = nodes.mean(self.model.g.probability(nodes.eta))
        return out

    def compatible(self, other: "Draws") -> bool:
        """Whether the two differ in their parameter values alone."""
        return (
            self.n == other.n
            and (self.study is other.study or bool(self.study and self.study.same_as(other.study)))
            and (self.terms is other.terms or self.terms.same_as(other.terms))
            and (self.covariates is other.covariates or self.covariates.same_as(other.covariates))
        )


def concatenate(parts: Sequence[Draws]) -> Draws:
    """Compatible draws, one after another."""
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(p, name) for p in parts]) for name in PARAMETERS
    }
    return replace(parts[0], **joined)


def draws_of(source: Any) -> Draws:
    """The draws of a scenario, a posterior or a set of prior draws."""
    draws = source if isinstance(source, Draws) else getattr(source, "draws", None)
    if not isinstance(draws, Draws):
        raise ModelError(
            f"Expected a Scenario, a posterior or prior draws, not a {type(source).__name__}. "
            "Make one with load_scenario, Scenario, fit or prior_draws."
        )
    return draws


def strata(values: Floats, count: int, weights: Floats | None = None) -> list[Integers]:
    """Split draws into `count` groups of like weight, each compact in the columns of `values`."""
    mass = np.ones(len(values)) if weights is None else weights

    def split(index: Integers, parts: int, depth: int) -> list[Integers]:
        if parts >= len(index):
            return list(index[:, None])
        if parts == 1:
            return [index]
        index = index[np.argsort(values[index, depth % values.shape[1]], kind="stable")]
        left, total = parts // 2, np.cumsum(mass[index])
        cut = int(np.searchsorted(total, total[-1] * left / parts * (1 + 1e-12), side="right"))
        cut = min(max(cut, left), len(index) - (parts - left))
        return split(index[:cut], left, depth + 1) + split(index[cut:], parts - left, depth + 1)

    return split(np.arange(len(values)), count, 0)


def central(values: Floats, groups: Sequence[Integers]) -> Integers:
    """The draw nearest to the middle of each group."""
    scaled = values / np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
    return np.array(
        [at[np.argmin(((scaled[at] - scaled[at].mean(0)) ** 2).sum(1))] for at in groups]
    )
