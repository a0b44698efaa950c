"""`Draws`: values of all the parameters, one set for a local design and many for a robust one.

A scenario, prior draws, a posterior and the user's predictions all become `Draws`. Designs use
them to integrate over the unknown outcomes, and simulations to generate studies.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import Covariates
from bayes_mnar.data.study import Study
from bayes_mnar.errors import ModelError
from bayes_mnar.model.families import Law
from bayes_mnar.model.families.family import sample_tilted_nodes
from bayes_mnar.model.families.hurdle_gamma import HurdleGammaLaw
from bayes_mnar.model.families.log_link import LogLinkLaw
from bayes_mnar.model.outcome_integral import (
    Nodes,
    build_undefined_z_error,
    compute_z_at_nodes,
    evaluate_mechanism,
)
from bayes_mnar.model.selection import Labels, SelectionModel
from bayes_mnar.model.survival import refuse_survival_outcome
from bayes_mnar.model.terms import Terms, Units, compute_linear_predictor
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.workers import run_tasks
from bayes_mnar.parameter_draws.cluster_correlation import ClusterEffects, estimate_cluster_effects

_MIN_PAIRS_FOR_THREADS = 50_000
"""An integral over more pairs of a draw and a unit than this runs on every core."""
# The pairs of a draw and a unit in a batch that stays in the cache.
_LINEAR_BATCH_PAIRS = 8_000
_NONLINEAR_BATCH_PAIRS = 4_000
_N_TYPICAL_UNITS = 64
_N_UNITS_FOR_SORTING = 16
"""The draws are put in batches by the effect of psi on so many units."""
_IMPUTED_UNITS_PER_BLOCK = 2_000
_MIN_TILT = 1e-250
"""Added to Pr(M | x, y), so that some node has mass even if that underflows at them all."""
_LOG_MEAN_RANGE = 25.0
"""How far below its upper limit the log of a unit's mean can lie."""

LogLinkLawT = TypeVar("LogLinkLawT", bound=LogLinkLaw)


class Generated(NamedTuple):
    """Generated outcomes and missingness, with a row for each draw and a column for each unit."""

    y: Floats
    missing: Flags
    undefined: Flags | None = None
    """Where z cannot be computed at y, for a nonlinear z. Such a unit does not count as missing."""


@dataclass(frozen=True, eq=False)
class Draws:
    """Parameter values, a row for each draw, with the population that they describe.

    Designs need only `nodes`, and simulations only `sample`. Both rest on `build_law`, so a source
    whose outcomes come from elsewhere overrides that. A parameter can be read as an attribute, as
    in ``draws.psi``.
    """

    terms: Terms
    covariates: Covariates
    n: int
    """The size of the study."""
    values: Mapping[str, Floats]
    """By parameter, in the order of `terms.parameters`. A single number has no second axis."""
    study: Study | None = None
    """The stage-one data behind the draws, if there are any."""
    psi_pattern: Callable[[Units], Floats] | None = None
    """If psi is not the same for everyone: gives the terms that the values ``psi_by`` multiply."""
    max_log_mean: float | None = None
    """For planning under a log link: the upper limit on the log of a unit's mean."""
    is_from_pymc: bool = field(default=False, kw_only=True)
    """Whether the user sampled them, from a PyMC model that may differ from the package's."""

    def __post_init__(self) -> None:
        for values in self.values.values():
            values.flags.writeable = False

    def __getattr__(self, name: str) -> Floats:
        if name not in vars(self).get("values", ()):
            raise AttributeError(f"These draws have no parameter or attribute {name!r}.")
        return self.values[name]

    def __len__(self) -> int:
        return len(self.psi)

    @property
    def model(self) -> SelectionModel:
        """The model whose parameters these are."""
        return self.terms.model

    @property
    def outcome_source(self) -> object:
        """What gives the outcome's distribution, or None if the model's own family does."""
        return None

    @property
    def rests_on_users_model(self) -> bool:
        """Whether they come from the user's own PyMC model, or from the user's predictions."""
        return self.is_from_pymc or self.outcome_source is not None

    @property
    def value_labels(self) -> Labels:
        """The labels of the outcome's codes, if there is a study whose file had any."""
        return None if self.study is None else self.study.value_labels

    @property
    def known_outcomes(self) -> Floats | None:
        """The rows' own outcomes on the regression's scale, with NaN where they are missing."""
        return None if self.study is None else self.study.y

    @property
    def cluster_effects(self) -> ClusterEffects | None:
        """How alike the units of the study's clusters are, if it has any."""
        return None if self.study is None else estimate_cluster_effects(self.study)

    def with_values(self, **changes: Floats) -> Self:
        """Return the draws with other values of some parameters."""
        return replace(self, values={**self.values, **changes})

    def take(self, index: Integers | slice) -> Self:
        """Select some of the draws."""
        return replace(self, values={name: value[index] for name, value in self.values.items()})

    def mean(self) -> Self:
        """Return a single draw that has every parameter at its mean."""
        means = {name: value.mean(axis=0, keepdims=True) for name, value in self.values.items()}
        return replace(self, values=means)

    def space_evenly(self, max_draws: int) -> Integers:
        """Return the positions of evenly spaced draws: as many as asked for, or else all."""
        count = min(max_draws, len(self))
        return np.arange(count) * len(self) // count

    def to_frame(self) -> pd.DataFrame:
        """Return a table with a row for each draw, and a column for each (parameter, term)."""
        tables = {
            name: pd.DataFrame(value, columns=list(self.terms.parameters[name].terms or [""]))
            for name, value in self.values.items()
            if name in self.terms.parameters
        }
        return pd.concat(tables, axis=1, names=["parameter", "term"])

    def is_compatible_with(self, other: "Draws") -> bool:
        """Tell whether two sets of draws differ in their parameter values alone."""
        return (
            self.outcome_source is other.outcome_source
            and self.n == other.n
            and self.psi_pattern is other.psi_pattern
            and (
                self.study is other.study or bool(self.study and self.study.is_same_as(other.study))
            )
            and (self.terms is other.terms or self.terms.is_same_as(other.terms))
            and (
                self.covariates is other.covariates or self.covariates.is_same_as(other.covariates)
            )
        )

    def build_units(self, frame: pd.DataFrame) -> Units:
        """Build the terms of some rows. Those of the study's own rows are not computed again."""
        if not self.study or self.study.terms is not self.terms:
            return Units(self.terms, frame)
        positions = self.study.covariates.locate(frame)
        if positions is None:
            return Units(self.terms, frame)
        if self.model.is_linear:
            _ = self.study.units.z_slope  # Cached on the study, it is copied to every subset.
        return self.study.units.take(positions)

    @cached_property
    def typical_units(self) -> Units:
        """A few units that stand for the population."""
        return self.build_units(self.covariates.select_points(_N_TYPICAL_UNITS))

    def build_law(self, units: Units, rows: Integers | None = None) -> Law:
        """Build the outcome's distribution under each draw, for every unit.

        With `rows`, of shape (draws, n), each draw has its own choice of units. Any limit on the
        log of the mean is applied.
        """
        values = {name: self.values[name] for name in self.terms.parameters}
        law = units.build_law(values, rows)
        if self.max_log_mean is None:
            return law
        if isinstance(law, HurdleGammaLaw):  # A hurdle has the log link for its positive amounts.
            return replace(law, amount=_limit_log_mean(law.amount, self.max_log_mean))
        assert isinstance(law, LogLinkLaw)
        return _limit_log_mean(law, self.max_log_mean)

    def compute_psi_deviation(self, units: Units, rows: Integers | None = None) -> Floats:
        """Return each unit's own psi less the draw's, of shape (draws, units), where psi varies."""
        assert self.psi_pattern is not None
        return compute_linear_predictor(self.psi_by, self.psi_pattern(units), rows)

    @property
    def standardised_psi(self) -> Floats:
        """The effect of one residual standard deviation of the outcome: psi times that sd."""
        return self._standardise_psi(self.typical_units)

    def _standardise_psi(self, units: Units) -> Floats:
        """Multiply each draw's psi by the root mean residual variance of these units."""
        residual_variance = np.mean(self.build_law(units).sd ** 2, axis=1, keepdims=True)
        return self.psi * np.sqrt(residual_variance)

    def nodes(
        self, units: Units, *, rough: bool = False, margin: float = 0.0
    ) -> Iterator[tuple[Integers, Nodes]]:
        """Yield the positions of each batch of draws, and the mechanism at its quadrature nodes.

        `rough` and `margin` are those of `evaluate_mechanism`.
        """
        for batch in self._split_into_batches(units):
            yield batch, self._evaluate_batch(batch, units, rough=rough, margin=margin)

    def integrate(
        self,
        units: Units,
        fill: Callable[[Integers, Nodes], None],
        *,
        rough: bool = False,
        margin: float = 0.0,
    ) -> None:
        """Call `fill` with each pair that `nodes` would yield, on every core if there are many."""

        def fill_batch(batch: Integers) -> None:
            fill(batch, self._evaluate_batch(batch, units, rough=rough, margin=margin))

        workers = None if len(self) * len(units) > _MIN_PAIRS_FOR_THREADS else 1
        list(run_tasks(fill_batch, self._split_into_batches(units), workers=workers))

    def _split_into_batches(self, units: Units) -> list[Integers]:
        """Split the draws' positions into batches whose nodes stay in the cache.

        Draws with a similar psi share a batch, because the largest sets the number of nodes.
        """
        order = np.arange(len(self))
        if len(self) > 1 and len(units):
            effect = self._standardise_psi(units.take(slice(_N_UNITS_FOR_SORTING)))
            order = np.argsort(np.abs(effect[:, 0]))
        n_pairs = _LINEAR_BATCH_PAIRS if self.model.is_linear else _NONLINEAR_BATCH_PAIRS
        batch_size = max(1, n_pairs // max(len(units), 1))
        return [order[start : start + batch_size] for start in range(0, len(self), batch_size)]

    def _evaluate_batch(
        self, batch: Integers, units: Units, *, rough: bool, margin: float
    ) -> Nodes:
        """Evaluate the mechanism at the quadrature nodes of the draws at these positions."""
        draws = self.take(batch)
        law = draws.build_law(units)
        return evaluate_mechanism(units, law, draws.lam, draws.psi, rough=rough, margin=margin)

    def compute_missing_probability(self, units: Units, *, rough: bool = False) -> Floats:
        """Compute Pr(M = 1 | x), of shape (draws, units), by integrating over the outcome."""
        probability = np.empty((len(self), len(units)))

        def fill(batch: Integers, nodes: Nodes) -> None:
            probability[batch] = nodes.mean(self.model.g.probability(nodes.eta))

        self.integrate(units, fill, rough=rough)
        return probability

    def sample(
        self,
        units: Units,
        rng: np.random.Generator,
        rows: Integers | None = None,
        *,
        strict: bool = True,
        uniforms: tuple[Floats, Floats] | None = None,
    ) -> Generated:
        """Generate y from the regression, and then M from the mechanism, under each draw.

        Parameters
        ----------
        units : Units
            The units' terms.
        rng : numpy.random.Generator
            The source of random numbers.
        rows : array of shape (draws, n), optional
            Each draw's own choice of units. Given these, units of a cluster are correlated.
            The default is every unit.
        strict : bool, default True
            Whether an outcome at which z is undefined is an error.
        uniforms : pair of arrays, optional
            The uniform numbers for y and for M, if they must go with those of another outcome.
        """
        law = self.build_law(units, rows)
        within_clusters = self.cluster_effects
        if uniforms is None and within_clusters is not None and rows is not None:
            uniforms = within_clusters.draw_uniforms(rng, rows)
        outcome_uniform, missing_uniform = (None, None) if uniforms is None else uniforms
        y = law.sample(rng) if outcome_uniform is None else law.quantile(outcome_uniform)

        is_undefined = None
        if self.model.is_linear:
            eta = self._compute_linear_eta(units, y, rows)
        else:
            eta, is_undefined = self._compute_nonlinear_eta(units, y, rows, strict=strict)
        if self.psi_pattern:
            eta += self.compute_psi_deviation(units, rows) * (y - law.mean)

        if missing_uniform is None:
            missing_uniform = rng.random(y.shape)
        return Generated(y, missing_uniform < self.model.g.probability(eta), is_undefined)

    def _compute_linear_eta(self, units: Units, y: Floats, rows: Integers | None) -> Floats:
        """Compute w'lam + z'psi for a z that is linear in y, from its slope and central value."""
        coefficients = np.hstack([self.lam, self.psi])
        eta = y - self.terms.centre
        eta *= compute_linear_predictor(self.psi, units.z_slope, rows)
        eta += compute_linear_predictor(coefficients, units.mechanism_at_centre, rows)
        return eta

    def _compute_nonlinear_eta(
        self, units: Units, y: Floats, rows: Integers | None, *, strict: bool
    ) -> tuple[Floats, Flags]:
        """Compute w'lam + z'psi by evaluating z at each y, and mark where z is undefined.

        There the result is minus infinity, unless `strict` makes it an error.
        """
        positions = np.broadcast_to(np.arange(len(units)), y.shape) if rows is None else rows
        frame = units.frame.take(positions.ravel())
        z = self.terms.compute_w_and_z(frame, y.ravel()).z.reshape(-1, *y.shape)
        is_undefined = np.asarray(~np.isfinite(z).all(axis=0))
        if strict and is_undefined.any():
            raise build_undefined_z_error(self.terms.names["psi"], "some of the outcomes")
        outcome_effect = np.einsum("dj,jdi->di", self.psi, np.where(is_undefined, 0.0, z))
        eta = outcome_effect + compute_linear_predictor(self.lam, units.w, rows)
        return np.where(is_undefined, -np.inf, eta), is_undefined

    def sample_missing(self, units: Units, rng: np.random.Generator) -> Floats:
        """Draw outcomes given x and M = 1, of shape (draws, units)."""
        return self.sample_given_missingness(units, np.ones(len(units), dtype=bool), rng)

    def sample_given_missingness(
        self, units: Units, is_missing: Flags, rng: np.random.Generator
    ) -> Floats:
        """Draw outcomes given x and each unit's M, of shape (draws, units).

        Their density is proportional to f(y | x) Pr(M | x, y). Each is a weighted pick among
        nodes that are shifted at random.
        """
        y = np.empty((len(self), len(units)))
        for start in range(0, len(units), _IMPUTED_UNITS_PER_BLOCK):
            columns = slice(start, start + _IMPUTED_UNITS_PER_BLOCK)
            block = units.take(columns)
            for index in range(len(self)):
                draw = self.take(slice(index, index + 1))
                rule = draw.build_law(block).build_random_quadrature(
                    rng, smooth=self.model.is_linear
                )
                rule, z = compute_z_at_nodes(block, rule)
                pi = self.model.g.probability(draw.lam @ block.w + draw.psi[0] @ z)
                tilt = np.where(is_missing[columns], pi, 1 - pi)
                y[index, columns] = sample_tilted_nodes(rule, tilt + _MIN_TILT, rng)
        return y


def _limit_log_mean(law: LogLinkLawT, max_log_mean: float) -> LogLinkLawT:
    """Clip the log of each unit's mean to a range that ends at `max_log_mean`."""
    return replace(law, eta=np.clip(law.eta, max_log_mean - _LOG_MEAN_RANGE, max_log_mean))


def concatenate_draws(parts: Sequence[Draws]) -> Draws:
    """Join sets of draws that differ in their parameter values alone, one after another."""
    first = parts[0]
    joined = {name: np.concatenate([part.values[name] for part in parts]) for name in first.values}
    return first.with_values(**joined)


class HasDraws(Protocol):
    """Anything that gives values of the parameters: a scenario, a posterior or prior draws."""

    @property
    def draws(self) -> Draws:
        """The values of the parameters."""


DrawSource: TypeAlias = Draws | HasDraws
"""One source of parameter values."""


def get_draws(source: object) -> Draws:
    """Return the draws of a scenario, a posterior or a set of prior draws."""
    draws = source if isinstance(source, Draws) else getattr(source, "draws", None)
    if getattr(getattr(source, "model", None), "survival", None):
        raise refuse_survival_outcome("This step")
    if not isinstance(draws, Draws):
        raise ModelError(
            f"Expected a Scenario, a posterior or prior draws, not a {type(source).__name__}. "
            "Make one with load_scenario(), Scenario(), fit() or prior_draws()."
        )
    return draws
