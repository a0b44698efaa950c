"""What an outcome family offers to the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayes_mnar.model.basis import whitener
from bayes_mnar.numerics.compiled import Flags, Floats


@dataclass(frozen=True)
class Parameter:
    """A parameter of the selection model."""

    name: str
    meaning: str
    """What it measures, for the axis of a plot. ``{outcome}`` stands for the outcome."""
    positive: bool = False
    """Whether it must be above 0. Samplers then work on its logarithm."""
    terms: tuple[str, ...] | None = None
    """The labels of a vector, or None for a single number."""

    @property
    def labels(self) -> tuple[str, ...]:
        """A label for each number in it."""
        return (self.name,) if self.terms is None else self.terms

    def of(self, line: Floats) -> Floats:
        """The values whose unconstrained form, of shape (draws, labels), is `line`."""
        values = np.exp(line) if self.positive else line
        return np.ascontiguousarray(values[:, 0] if self.terms is None else values)

    def unconstrained(self, values: Floats) -> Floats:
        """The inverse of `of`."""
        return (np.log(values) if self.positive else values).reshape(len(values), -1)


class Scaling(NamedTuple):
    """A parameter, or the log of a positive one, as ``origin + matrix @ standard values``.

    The origin is the fit to the respondents, and the matrix is upper triangular. The default
    prior makes the standard values independent and normal.
    """

    origin: Floats
    matrix: Floats
    prior_mean: Floats
    prior_sd: Floats


class Quadrature(NamedTuple):
    """Nodes ``origin + scale * score`` for a unit's outcome, and their probabilities.

    The arrays broadcast to (draws, nodes, units), and `weight` may also be one plain vector.
    Keeping the three parts apart spares a z that is linear in y from forming the nodes at all.
    """

    origin: Floats | float
    scale: Floats | float
    score: Floats
    weight: Floats

    @property
    def y(self) -> Floats:
        """The nodes."""
        return self.origin + self.scale * self.score

    def mean(self, values: Floats | Flags) -> Floats:
        """E[values | x], of shape (draws, units)."""
        if self.weight.ndim == 1:
            return self.weight @ values
        return np.einsum("dki,dki->di", self.weight, values)


class Law(ABC):
    """The distribution of the outcome for each draw (rows) and unit (columns)."""

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """E[y | x]."""

    @property
    @abstractmethod
    def sd(self) -> Floats:
        """The standard deviation given x. It has one column if all units share it."""

    @abstractmethod
    def quantile(self, share: Floats) -> Floats:
        """The outcome below which `share` of each distribution lies."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Floats:
        """An outcome for each draw and unit."""

    def steepness(self, slope: Floats, at_zero: Floats) -> float:
        """What `quadrature` needs to know of the functions ``expit(at_zero + slope * y)``."""
        return float(np.abs(slope * self.sd).max(initial=0))

    @abstractmethod
    def quadrature(self, steepness: float, rough: bool) -> Quadrature:
        """A rule for functions as smooth as ``expit(steepness * y / sd)``.

        Its error is of the order of 1e-6, or 1e-4 if it is `rough`.
        """

    @abstractmethod
    def piecewise(self, breaks: Floats, rough: bool) -> Quadrature:
        """A rule for functions that may jump or bend at the outcomes `breaks`."""

    def random_nodes(self, rng: np.random.Generator, smooth: bool) -> Quadrature:
        """Nodes among which a weighted pick is a draw, whatever function tilts the weights.

        For a discrete outcome these are its values.
        """
        return self.piecewise(np.zeros(0), rough=False)


class FamilyLaw(Law):
    """A law with a formula. Outcomes `y` of shape (..., nodes, units) give one more axis."""

    @property
    def tail_scale(self) -> Floats | None:
        """The s of an upper tail that falls as exp(-y / s), or None for a thinner one."""
        return None

    @abstractmethod
    def log_density(self, y: Floats) -> Floats:
        """The log density or log probability, of shape (draws, nodes, units)."""

    @abstractmethod
    def tails(self, y: Floats) -> tuple[Floats, Floats]:
        """Pr(Y < y) and Pr(Y > y), for one outcome of each unit."""

    @abstractmethod
    def fixed_nodes(self, breaks: Floats) -> tuple[Floats, Floats]:
        """Outcomes of shape (nodes, units) that serve every law near this one, and their widths."""


class Family(ABC):
    """A regression for the outcome: its parameters, default priors and distribution.

    Every family has the coefficients `beta` of the regression's terms x. `predictors` has, by
    parameter, the linear predictor of each set of coefficients and the value of any other.
    """

    name: ClassVar[str]
    is_normal: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    has_exact_origin: ClassVar[bool] = False
    """Whether the origin of `default_priors` is the respondents' fit already."""
    own_parameters: ClassVar[tuple[Parameter, ...]] = ()
    """Every parameter that a model of this family can have beside beta, lam and psi."""
    linear_predictor: ClassVar[str] = "{outcome}"
    """What x'beta stands for."""
    second_regression: ClassVar[str | None] = None
    """A parameter that is a second set of coefficients of the regression's terms."""

    def parameters(self, names: Mapping[str, tuple[str, ...]]) -> tuple[Parameter, ...]:
        """beta and the family's own parameters, given the `names` of each formula's terms."""
        return Parameter("beta", self.linear_predictor, terms=names["beta"]), *self.own_parameters

    @abstractmethod
    def law(self, predictors: Mapping[str, Floats]) -> FamilyLaw:
        """The outcome's distribution, in NumPy."""

    @abstractmethod
    def distribution(self, predictors: Mapping[str, Any], xp: Any) -> tuple[str, dict[str, Any]]:
        """The name and arguments of the PyMC distribution. `xp` is `pytensor.tensor`."""

    def observed(self, y: Floats) -> np.ndarray:
        """Outcomes as that distribution takes them."""
        return y

    @abstractmethod
    def default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        """Each parameter's unit-free form and default prior, with a rough fit as the origin.

        `y` is NaN where it is missing.
        """

    def out_of_range(self, y: Floats) -> tuple[Flags, str]:
        """Which finite outcomes the family cannot give, and a sentence on what to do then."""
        return np.zeros(len(y), dtype=bool), ""

    @property
    def notable_values(self) -> tuple[float, ...]:
        """The outcomes whose frequencies a check of fit compares."""
        return ()


def coefficients_about(terms: Floats, level: float, width: float) -> Scaling:
    """Coefficients of whitened `terms`, with a prior about a linear predictor that is `level`."""
    whitening = whitener(terms)
    origin = whitening.T @ (whitening @ terms.mean(axis=1)) * level
    return Scaling(origin, whitening.T, np.zeros(len(terms)), np.full(len(terms), width))


def logarithms_about(start: Floats, middle: float, width: float) -> Scaling:
    """Positive numbers with lognormal priors whose median is `middle`."""
    size = len(start)
    return Scaling(np.log(start), np.eye(size), np.log(middle / start), np.full(size, width))


def draw_from(quadrature: Quadrature, tilt: Floats, rng: np.random.Generator) -> Floats:
    """For each unit of a single draw, one of its nodes in proportion to weight times `tilt`."""
    mass = np.cumsum((quadrature.weight * tilt)[0], axis=0)
    pick = (mass < mass[-1] * rng.random(mass.shape[1])).sum(axis=0)
    return np.broadcast_to(quadrature.y, tilt.shape)[0, pick, np.arange(len(pick))]
