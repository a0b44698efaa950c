"""Values of all the parameters: one for a local design, many for a robust one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.data.covariates import Covariates
from bayes_mnar.data.study import Study
from bayes_mnar.errors import ModelError
from bayes_mnar.model.basis import whitener
from bayes_mnar.model.families import Law
from bayes_mnar.model.families.family import draw_from
from bayes_mnar.model.outcome_integral import Nodes, mechanism_nodes, undefined_z, z_at_nodes
from bayes_mnar.model.selection import Labels, SelectionModel
from bayes_mnar.model.terms import Terms, Units, combine
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.links import LOGIT
from bayes_mnar.numerics.workers import run_tasks

_WORTH_THREADS = 50_000
_MOST = 0.9
_BELOW = 25.0
"""How far the log of a unit's mean can lie below `most_log_mean`."""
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
    if study.survey_design is None or not study.survey_design.is_clustered:
        return None
    cluster, missing = study.survey_design.stages[0].cluster, study.missing.astype(float)
    w, zeros = whitener(study.units.w) @ study.units.w, np.zeros(len(study))
    lam = fit_binary(BinaryData(LOGIT, w, missing, 1 - missing, zeros), np.zeros(len(w)), 1e-8)[0]
    chance = np.clip(special.expit(lam @ w), 1e-9, 1 - 1e-9)
    density = np.exp(-0.5 * special.ndtri(chance) ** 2) / np.sqrt(2 * np.pi)

    def correlation(values: Floats, scale: Floats) -> float:
        both = [np.sum(np.bincount(cluster, v) ** 2) - np.sum(v**2) for v in (values, scale)]
        return float(np.clip(both[0] / both[1], 0, _MOST)) if both[1] > 1e-9 else 0.0

    of_outcomes = correlation(np.nan_to_num(study.regression.scores(study.y)), 1 - missing)
    return ClusterEffects(cluster, of_outcomes, correlation(missing - chance, density))


class Generated(NamedTuple):
    """Generated units, with a row for each draw."""

    y: Floats
    missing: Flags
    undefined: Flags | None = None
    """Where z cannot be computed at y, if anywhere. Such a unit is not counted as missing."""


@dataclass(frozen=True, eq=False)
class Draws:
    """Parameter values, a row for each draw, with the population that they speak of.

    Designs need only `nodes`, and simulations only `sample`. Both rest on `law`, so a source
    whose outcomes come from elsewhere overrides that. A parameter can be read as an attribute.
    """

    terms: Terms
    covariates: Covariates
    n: int
    values: Mapping[str, Floats]
    """By parameter, in the order of `terms.parameters`. A single number has no second axis."""
    study: Study | None = None
    """The stage-one data behind the draws, if there are any."""
    variation: Callable[[Units], Floats] | None = None
    """If psi is not the same for everyone: the terms that the values ``psi_by`` multiply."""
    most_log_mean: float | None = None
    """For planning under a log link: where the log of a unit's mean is held."""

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

    def with_values(self, **changes: Floats) -> Self:
        """The draws with other values of some parameters."""
        return replace(self, values={**self.values, **changes})

    def take(self, index: Integers | slice) -> Self:
        """Some of the draws."""
        return replace(self, values={name: value[index] for name, value in self.values.items()})

    def mean(self) -> Self:
        """The one draw that has every parameter at its mean."""
        means = {name: value.mean(axis=0, keepdims=True) for name, value in self.values.items()}
        return replace(self, values=means)

    def to_frame(self) -> pd.DataFrame:
        """A row for each draw, and a column for each (parameter, term)."""
        parts = {
            name: pd.DataFrame(value, columns=list(self.terms.parameters[name].terms or [""]))
            for name, value in self.values.items()
            if name in self.terms.parameters
        }
        return pd.concat(parts, axis=1, names=["parameter", "term"])

    def spaced(self, most: int) -> Integers:
        """The positions of at most `most` draws, evenly spaced."""
        count = min(most, len(self))
        return np.arange(count) * len(self) // count

    def law(self, units: Units, rows: Integers | None = None) -> Law:
        """The outcome's distribution under each draw, at every unit or at the draw's `rows`."""
        values = {name: self.values[name] for name in self.terms.parameters}
        law: Any = units.law(values, rows)
        if (largest := self.most_log_mean) is None:
            return law
        own = getattr(law, "amount", law)  # A hurdle has the log link for its amounts.
        held = replace(own, eta=np.clip(own.eta, largest - _BELOW, largest))
        return held if own is law else replace(law, amount=held)

    def deviation(self, units: Units, rows: Integers | None = None) -> Floats:
        """How far each unit's own psi lies from the draw's, where there is `variation`."""
        assert self.variation is not None
        return combine(self.psi_by, self.variation(units), rows)

    @property
    def origin(self) -> object:
        """Whatever `law` rests on beside the parameters."""
        return None

    @property
    def value_labels(self) -> Labels:
        """Those of the outcome's codes, if there is a study whose file had any."""
        return None if self.study is None else self.study.value_labels

    @property
    def known_outcomes(self) -> Floats | None:
        """The rows' own outcomes on the regression's scale, with NaN where they are missing."""
        return None if self.study is None else self.study.y

    @property
    def cluster_effects(self) -> ClusterEffects | None:
        """How alike the units of the study's clusters are, if it has any."""
        return None if self.study is None else cluster_effects(self.study)

    def units_at(self, frame: pd.DataFrame) -> Units:
        """The terms of some rows. Those of the study's own rows are not computed again."""
        study = self.study
        at = study.covariates.locate(frame) if study and study.terms is self.terms else None
        if study is None or at is None:
            return Units(self.terms, frame)
        if self.model.is_linear:
            _ = study.units.z_slope
        return study.units.take(at)

    @cached_property
    def typical_units(self) -> Units:
        """A few units that stand for the population."""
        return self.units_at(self.covariates.points(64))

    @property
    def effect(self) -> Floats:
        """psi for each residual standard deviation of the outcome."""
        return self._effect(self.typical_units)

    def _effect(self, units: Units) -> Floats:
        return self.psi * np.sqrt(np.mean(self.law(units).sd ** 2, axis=1, keepdims=True))

    def nodes(
        self, units: Units, *, rough: bool = False, margin: float = 0.0
    ) -> Iterator[tuple[Integers, Nodes]]:
        """The mechanism's quadrature nodes, for a cache-sized batch of draws at a time."""
        for at in self._batches(units):
            yield at, self._nodes(at, units, rough=rough, margin=margin)

    def integrate(
        self,
        units: Units,
        fill: Callable[[Integers, Nodes], None],
        *,
        rough: bool = False,
        margin: float = 0.0,
    ) -> None:
        """Call `fill` with each batch of `nodes`, on every core if there are many."""

        def task(at: Integers) -> None:
            fill(at, self._nodes(at, units, rough=rough, margin=margin))

        workers = None if len(self) * len(units) > _WORTH_THREADS else 1
        list(run_tasks(task, self._batches(units), workers=workers))

    def _batches(self, units: Units) -> list[Integers]:
        order = np.arange(len(self))
        if len(self) > 1 and len(units):
            # Draws with like psi share a batch, because the largest sets the number of nodes.
            order = np.argsort(np.abs(self._effect(units.take(slice(16)))[:, 0]))
        step = max(1, (8_000 if self.model.is_linear else 4_000) // max(len(units), 1))
        return [order[start : start + step] for start in range(0, len(self), step)]

    def _nodes(self, at: Integers, units: Units, rough: bool, margin: float) -> Nodes:
        some = self.take(at)
        law = some.law(units)
        return mechanism_nodes(units, law, some.lam, some.psi, rough=rough, margin=margin)

    def missing_probability(self, units: Units, *, rough: bool = False) -> Floats:
        """Pr(M = 1 | x), of shape (draws, units)."""
        out = np.empty((len(self), len(units)))

        def fill(at: Integers, nodes: Nodes) -> None:
            out[at] = nodes.mean(self.model.g.probability(nodes.eta))

        self.integrate(units, fill, rough=rough)
        return out

    def sample(
        self,
        units: Units,
        rng: np.random.Generator,
        rows: Integers | None = None,
        strict: bool = True,
        shares: tuple[Floats, Floats] | None = None,
    ) -> Generated:
        """Generate y and M under each draw, for every unit or for the draw's own `rows`.

        An outcome at which z is undefined is an error if the sample is `strict`. The `shares` are
        uniform numbers for y and for M, if those must go with another outcome's.
        """
        law, undefined, alike = self.law(units, rows), None, self.cluster_effects
        if shares is None and alike and rows is not None:
            shares = alike.uniforms(rng, rows)
        y = law.sample(rng) if shares is None else law.quantile(shares[0])
        if self.model.is_linear:
            eta = y - self.terms.centre
            eta *= combine(self.psi, units.z_slope, rows)
            eta += combine(np.hstack([self.lam, self.psi]), units.w_and_z_centre, rows)
        else:
            at = np.broadcast_to(np.arange(len(units)), y.shape) if rows is None else rows
            z = self.terms.w_and_z(units.frame.take(at.ravel()), y.ravel())[1].reshape(-1, *y.shape)
            undefined = np.asarray(~np.isfinite(z).all(axis=0))
            if strict and undefined.any():
                raise undefined_z(self.terms.names["psi"], "some of the outcomes")
            eta = np.einsum("dj,jdi->di", self.psi, np.where(undefined, 0.0, z))
            eta = np.where(undefined, -np.inf, eta + combine(self.lam, units.w, rows))
        if self.variation:
            eta += self.deviation(units, rows) * (y - law.mean)
        uniform = rng.random(y.shape) if shares is None else shares[1]
        return Generated(y, uniform < self.model.g.probability(eta), undefined)

    def sample_missing(self, units: Units, rng: np.random.Generator) -> Floats:
        """Outcomes given x and M = 1, of shape (draws, units)."""
        out = np.empty((len(self), len(units)))
        for start in range(0, len(units), 2_000):
            block = units.take(at := slice(start, start + 2_000))
            for index in range(len(self)):
                one = self.take(slice(index, index + 1))
                rule = one.law(block).random_nodes(rng, smooth=self.model.is_linear)
                rule, z = z_at_nodes(block, rule)
                pi = self.model.g.probability(one.lam @ block.w + one.psi[0] @ z)
                out[index, at] = draw_from(rule, pi + 1e-250, rng)
        return out

    def compatible(self, other: "Draws") -> bool:
        """Whether the two differ in their parameter values alone."""
        return (
            self.origin is other.origin
            and self.n == other.n
            and self.variation is other.variation
            and (self.study is other.study or bool(self.study and self.study.same_as(other.study)))
            and (self.terms is other.terms or self.terms.same_as(other.terms))
            and (self.covariates is other.covariates or self.covariates.same_as(other.covariates))
        )


def concatenate(parts: Sequence[Draws]) -> Draws:
    """Compatible draws, one after another."""
    names = parts[0].values
    return parts[0].with_values(**{k: np.concatenate([p.values[k] for p in parts]) for k in names})


class HasDraws(Protocol):
    """Anything that gives values of the parameters: a scenario, a posterior or prior draws."""

    @property
    def draws(self) -> Draws:
        """The values of the parameters."""


DrawSource: TypeAlias = Draws | HasDraws
"""One source of parameter values."""


def get_draws(source: object) -> Draws:
    """The draws of a scenario, a posterior or a set of prior draws."""
    draws = source if isinstance(source, Draws) else getattr(source, "draws", None)
    if not isinstance(draws, Draws):
        raise ModelError(
            f"Expected a Scenario, a posterior or prior draws, not a {type(source).__name__}. "
            "Make one with load_scenario, Scenario, fit or prior_draws."
        )
    return draws
