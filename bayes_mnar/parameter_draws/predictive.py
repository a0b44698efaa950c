"""Draws whose outcomes come from the user's own model of the respondents.

Let f0 be the respondents' distribution of y given x. Under the logit link, all units then have
the distribution ``f0(y | x) (1 + exp(w'lam + z'psi))``, normalised, and the missing ones
``f0(y | x) exp(z'psi)``. So a row's predictive draws from f0 can serve as its quadrature nodes.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from bayes_mnar.data.study import Study
from bayes_mnar.model.families import Law, Quadrature
from bayes_mnar.model.outcome_integral import build_undefined_z_error
from bayes_mnar.model.terms import Units, compute_linear_predictor
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws

_MAX_DISTINCT_VALUES = 30
"""Predictive draws with more distinct values than this are pooled in bins."""
_N_BINS = 32
_N_DRAWS_TO_SCREEN = 20
"""So many draws are looked at first, which spares sorting all those of a continuous outcome."""
_MIN_PROBABILITY = 1e-30
"""Keeps the log probability of a value that a row never drew finite."""
_MAX_ETA = 300
"""Keeps exp(eta) finite."""

_STUDY_POSITIONS: WeakKeyDictionary[Units, Integers] = WeakKeyDictionary()
"""Where units stand among the study's rows. A search asks once for each batch of draws."""


class Tilted(NamedTuple):
    """The respondents' distribution after it has been multiplied by exp(z'psi)."""

    log_normaliser: Floats
    """K(x) = log E0[exp(z'psi)], for each row."""
    probability: Floats
    """The probability of each node given M = 1, of shape (nodes, rows)."""


@dataclass(frozen=True, eq=False)
class Respondents:
    """The respondents' distribution f0 for every row of a study, on a few nodes."""

    y: Floats
    """Ascending outcomes, of shape (nodes, rows)."""
    log_weight: Floats
    """Their log probabilities."""
    z: Floats
    """z at those outcomes, of shape (terms, nodes, rows)."""
    n_draws: int
    """The number of predictive draws."""
    is_pooled: bool
    """Whether the nodes are means of bins, and not the drawn values themselves."""

    @classmethod
    def from_draws(cls, study: Study, draws: Floats) -> "Respondents":
        """Summarise predictive `draws`, of shape (draws, rows), by nodes and their probabilities.

        A few distinct values are kept as they are. More are pooled in bins.
        """
        distinct_values = np.unique(draws[:_N_DRAWS_TO_SCREEN])
        if len(distinct_values) <= _MAX_DISTINCT_VALUES:
            distinct_values = np.unique(draws)
        is_pooled = len(distinct_values) > _MAX_DISTINCT_VALUES
        if is_pooled:
            y, weight = _pool_in_bins(draws)
        else:
            y = np.repeat(distinct_values[:, None], draws.shape[1], axis=1)
            weight = np.array([(draws == value).mean(axis=0) for value in distinct_values])

        z = study.units.compute_z(y).swapaxes(0, 1)
        if not np.isfinite(z).all():
            raise build_undefined_z_error(
                study.terms.names["psi"], "some of the predicted outcomes"
            )
        log_weight = np.log(np.maximum(weight, _MIN_PROBABILITY))
        return cls(y, log_weight, np.ascontiguousarray(z), len(draws), is_pooled)

    def tilt(self, psi: Floats) -> Tilted:
        """Multiply f0 by exp(z'psi) for one psi, which gives the missing units' distribution."""
        log_mass = np.tensordot(psi, self.z, 1) + self.log_weight
        largest = log_mass.max(axis=0)
        mass = np.exp(log_mass - largest, out=log_mass)
        total = mass.sum(axis=0)
        return Tilted(log_normaliser=largest + np.log(total), probability=mass / total)

    def count_effective_draws(self, psi: Floats) -> Floats:
        """Return each row's effective sample size when its draws are weighted by exp(z'psi)."""
        probability = self.tilt(psi).probability
        return self.n_draws / np.sum(probability**2 / np.exp(self.log_weight), axis=0)


def _pool_in_bins(draws: Floats) -> tuple[Floats, Floats]:
    """Pool each row's sorted draws, and return the bins' means and probabilities as (bins, rows).

    The bins' borders are evenly spaced in normal scores, so the bins narrow in the tails.
    """
    n_draws = len(draws)
    extreme_score = -special.ndtri(1 / n_draws)
    border_probabilities = special.ndtr(np.linspace(-extreme_score, extreme_score, _N_BINS - 1))
    starts = np.unique(np.append(0, np.rint(border_probabilities * n_draws).astype(int)))
    sizes = np.diff(starts, append=n_draws)[:, None]
    means = np.add.reduceat(np.sort(draws, axis=0), starts, axis=0) / sizes
    return means, np.broadcast_to(sizes / n_draws, means.shape)


@dataclass(frozen=True, eq=False)
class DiscreteLaw(Law):
    """Distributions on a few nodes, which may differ between units."""

    y: Floats
    """Ascending outcomes, which broadcast to the shape of `weight`."""
    weight: Floats
    """Their probabilities, of shape (draws, nodes, units)."""

    @cached_property
    def _exact_quadrature(self) -> Quadrature:
        """The nodes with their probabilities."""
        return Quadrature(0.0, 1.0, self.y, self.weight)

    @property
    def mean(self) -> Floats:
        """E[y | x], the weighted mean of the nodes."""
        return np.sum(self.weight * self.y, axis=1)

    @property
    def sd(self) -> Floats:
        """The standard deviation given x."""
        return np.sqrt(np.sum(self.weight * (self.y - self.mean[:, None]) ** 2, axis=1))

    def quantile(self, probability: Floats) -> Floats:
        """Return the lowest node whose cumulative probability reaches the given one."""
        cumulative = np.cumsum(self.weight[:, :-1], axis=1)
        n_nodes_below = (cumulative < probability[..., None, :]).sum(axis=1)
        nodes = np.broadcast_to(self.y, self.weight.shape)
        return np.take_along_axis(nodes, n_nodes_below[:, None], axis=1)[:, 0]

    def sample(self, rng: np.random.Generator) -> Floats:
        """Draw a node for each draw and unit, by inverting the distribution function."""
        n_draws, _, n_units = self.weight.shape
        return self.quantile(rng.random((n_draws, n_units)))

    def measure_steepness(self, slope: Floats, intercept: Floats) -> float:
        """Return 0, because the sum over the nodes is exact however steep the function is."""
        return 0.0

    def build_quadrature(self, steepness: float, *, rough: bool) -> Quadrature:
        """Return the exact sum over the nodes, with weights of shape (draws, nodes, units)."""
        return self._exact_quadrature

    def build_piecewise_quadrature(self, breaks: Floats, *, rough: bool) -> Quadrature:
        """Return the exact sum over the nodes, with weights of shape (draws, nodes, units)."""
        return self._exact_quadrature


@dataclass(frozen=True, eq=False)
class PredictiveDraws(Draws):
    """Values of lam and psi alone, for the rows that `respondents` describes."""

    respondents: Respondents = field(kw_only=True)

    @property
    def outcome_source(self) -> Respondents:
        """The respondents' predicted distribution, which takes the place of a family."""
        return self.respondents

    def build_law(self, units: Units, rows: Integers | None = None) -> DiscreteLaw:
        """Build the outcome's distribution, ``f0 (1 + exp(w'lam + z'psi))`` normalised.

        The units must be rows of the study. With `rows`, of shape (draws, n), each draw has its own
        choice among them.
        """
        positions = self._locate_in_study(units)
        positions = positions[None] if rows is None else positions[rows]

        def select_rows(by_node: Floats) -> Floats:
            """Go from (nodes, study's rows) to (draws or 1, nodes, units)."""
            return by_node[:, positions].swapaxes(0, 1)

        eta = compute_linear_predictor(self.lam, units.w, rows)[:, None]
        for psi, z in zip(self.psi.T, self.respondents.z, strict=True):
            eta = eta + psi[:, None, None] * select_rows(z)
        log_weight = select_rows(self.respondents.log_weight)
        mass = np.exp(np.minimum(eta, _MAX_ETA) + log_weight) + np.exp(log_weight)
        probability = np.ascontiguousarray(mass / mass.sum(axis=1, keepdims=True))
        return DiscreteLaw(select_rows(self.respondents.y), probability)

    def _locate_in_study(self, units: Units) -> Integers:
        """Return each unit's position among the study's rows, and remember them for next time."""
        assert self.study is not None
        if units not in _STUDY_POSITIONS:
            covariates = self.study.covariates
            _STUDY_POSITIONS[units] = covariates.require_positions(units.frame, "The predictions")
        return _STUDY_POSITIONS[units]
