"""Draws whose outcomes come from the user's own model of the respondents.

Under the logit link, with f0 the respondents' distribution, all units have the distribution
``f0(y | x) (1 + exp(w'lam + z'psi))``, normalised. So a row's predictive draws are its nodes.
"""

from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from bayes_mnar.data.study import Study
from bayes_mnar.model.families import Law, Quadrature
from bayes_mnar.model.outcome_integral import undefined_z
from bayes_mnar.model.terms import Units, combine
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws

_MOST_VALUES, _BINS = 30, 32


@dataclass(frozen=True, eq=False)
class Respondents:
    """f0 for every row of a study: ascending outcomes `y` and their log probabilities.

    Both have the shape (nodes, rows), and `z` has (terms, nodes, rows).
    """

    y: Floats
    log_weight: Floats
    z: Floats
    count: int
    """The number of predictive draws."""
    is_pooled: bool
    """Whether the nodes are means of bins, and not the drawn values themselves."""

    @classmethod
    def of(cls, study: Study, draws: Floats) -> "Respondents":
        """Keep a few distinct values as they are. Pool others in bins that narrow in the tails."""
        values = np.unique(draws[:20])
        values = np.unique(draws) if len(values) <= _MOST_VALUES else values
        if not (is_pooled := len(values) > _MOST_VALUES):
            y = np.repeat(values[:, None], draws.shape[1], axis=1)
            weight = np.array([(draws == value).mean(axis=0) for value in values])
        else:
            reach = -special.ndtri(1 / len(draws))
            shares = special.ndtr(np.linspace(-reach, reach, _BINS - 1))
            starts = np.unique(np.append(0, np.rint(shares * len(draws)).astype(int)))
            sizes = np.diff(starts, append=len(draws))[:, None]
            y = np.add.reduceat(np.sort(draws, axis=0), starts, axis=0) / sizes
            weight = np.broadcast_to(sizes / len(draws), y.shape)
        z = study.units.z(y).swapaxes(0, 1)
        if not np.isfinite(z).all():
            raise undefined_z(study.terms.names["psi"], "some of the predicted outcomes")
        return cls(
            y, np.log(np.maximum(weight, 1e-30)), np.ascontiguousarray(z), len(draws), is_pooled
        )

    def tilted(self, psi: Floats) -> tuple[Floats, Floats]:
        """For one psi: K(x) = log E0[exp(z'psi)], and the probabilities given M = 1."""
        mass = np.tensordot(psi, self.z, 1) + self.log_weight
        top = mass.max(axis=0)
        np.exp(mass - top, out=mass)
        total = mass.sum(axis=0)
        return top + np.log(total), mass / total

    def effective_draws(self, psi: Floats) -> Floats:
        """For each row, how many of its draws K rests on, in effect."""
        return self.count / np.sum(self.tilted(psi)[1] ** 2 / np.exp(self.log_weight), axis=0)


@dataclass(frozen=True, eq=False)
class DiscreteLaw(Law):
    """Probabilities of shape (draws, nodes, units) on ascending outcomes `y`."""

    y: Floats
    weight: Floats

    @cached_property
    def _rule(self) -> Quadrature:
        return Quadrature(0.0, 1.0, self.y, self.weight)

    @property
    def mean(self) -> Floats:
        return np.sum(self.weight * self.y, axis=1)

    @property
    def sd(self) -> Floats:
        return np.sqrt(np.sum(self.weight * (self.y - self.mean[:, None]) ** 2, axis=1))

    def quantile(self, share: Floats) -> Floats:
        pick = (np.cumsum(self.weight[:, :-1], axis=1) < share[..., None, :]).sum(axis=1)
        nodes = np.broadcast_to(self.y, self.weight.shape)
        return np.take_along_axis(nodes, pick[:, None], axis=1)[:, 0]

    def sample(self, rng: np.random.Generator) -> Floats:
        return self.quantile(rng.random(self.weight.shape[::2]))

    def steepness(self, slope: Floats, at_zero: Floats) -> float:
        return 0.0  # The sum over the nodes is exact.

    def quadrature(self, steepness: float, rough: bool) -> Quadrature:
        return self._rule

    def piecewise(self, breaks: Floats, rough: bool) -> Quadrature:
        return self._rule


# A search asks about the same units once for each batch of draws.
_POSITIONS: WeakKeyDictionary[Units, Integers] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class PredictiveDraws(Draws):
    """Values of lam and psi alone, for the rows that `respondents` describes."""

    respondents: Respondents = field(kw_only=True)

    @property
    def origin(self) -> Respondents:
        return self.respondents

    def law(self, units: Units, rows: Integers | None = None) -> DiscreteLaw:
        assert self.study is not None
        if units not in _POSITIONS:
            _POSITIONS[units] = self.study.covariates.positions(units.frame, "The predictions")
        at, f0 = (
            _POSITIONS[units][None] if rows is None else _POSITIONS[units][rows],
            self.respondents,
        )
        y, log_weight = (part[:, at].swapaxes(0, 1) for part in (f0.y, f0.log_weight))
        eta = combine(self.lam, units.w, rows)[:, None]
        for psi, z in zip(self.psi.T, f0.z, strict=True):
            eta = eta + psi[:, None, None] * z[:, at].swapaxes(0, 1)
        mass = np.exp(np.minimum(eta, 300) + log_weight) + np.exp(log_weight)
        return DiscreteLaw(y, np.ascontiguousarray(mass / mass.sum(axis=1, keepdims=True)))
