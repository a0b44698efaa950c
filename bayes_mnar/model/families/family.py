"""What an outcome family offers to the rest of the package.

A `Family` is a kind of regression, such as the normal or the gamma. Given values of its parameters
it makes a `Law`: the outcome's distribution for every draw of the parameters and every unit. A law
gives a `Quadrature`, the nodes and weights with which designs integrate over an unknown outcome.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from bayes_mnar.model.whitening import compute_whitener
from bayes_mnar.numerics.compiled import Flags, Floats

WIDE_PRIOR_SD = 2.5
"""The default prior's standard deviation for the coefficient of each whitened term."""


class Tensor(Protocol):
    """A symbolic PyTensor array. Only `bayes/` imports PyTensor, so this names what is used."""

    def __neg__(self) -> "Tensor": ...

    def __sub__(self, other: "Tensor | float", /) -> "Tensor": ...

    def __mul__(self, other: "Tensor | float", /) -> "Tensor": ...


class PymcDistribution(NamedTuple):
    """A PyMC distribution, described without importing PyMC."""

    name: str
    arguments: dict[str, Tensor]


@dataclass(frozen=True)
class Parameter:
    """A parameter of the selection model: one number, or a vector of coefficients."""

    name: str
    meaning: str
    """What it measures, for the axis of a plot. ``{outcome}`` stands for the outcome."""
    is_positive: bool = False
    """Whether it must be above 0. Samplers then work on its logarithm."""
    terms: tuple[str, ...] | None = None
    """The labels of a vector, or None for a single number."""

    @property
    def labels(self) -> tuple[str, ...]:
        """A label for each number in the parameter."""
        return (self.name,) if self.terms is None else self.terms

    def constrain(self, unconstrained_values: Floats) -> Floats:
        """Convert unconstrained values, of shape (draws, labels), to the parameter's own scale.

        A positive parameter is exponentiated, and a single number loses the second axis.
        """
        values = np.exp(unconstrained_values) if self.is_positive else unconstrained_values
        return np.ascontiguousarray(values[:, 0] if self.terms is None else values)

    def unconstrain(self, values: Floats) -> Floats:
        """Return values in the shape (draws, labels), as logarithms if they must be positive."""
        on_real_line = np.log(values) if self.is_positive else values
        return on_real_line.reshape(len(values), -1)


class Scaling(NamedTuple):
    """A parameter, or the log of a positive one, as ``origin + matrix @ standardised values``.

    The origin is the fit to the respondents, and the matrix is upper triangular. Under the default
    prior the standardised values are independent normals, with `prior_mean` and `prior_sd`.
    """

    origin: Floats
    matrix: Floats
    prior_mean: Floats
    prior_sd: Floats


class Quadrature(NamedTuple):
    """Nodes ``origin + scale * score`` for a unit's outcome, and their probabilities.

    The arrays broadcast to (draws, nodes, units), and `weight` may also have the shape (nodes,).
    Keeping the three parts apart spares a z that is linear in y from forming the nodes at all.
    """

    origin: Floats | float
    scale: Floats | float
    score: Floats
    weight: Floats

    @property
    def y(self) -> Floats:
        """The outcome at each node."""
        return self.origin + self.scale * self.score

    def mean(self, values: Floats | Flags) -> Floats:
        """Return E[values | x], of shape (draws, units), from `values` at the nodes."""
        if self.weight.ndim == 1:
            return self.weight @ values
        return np.einsum("dki,dki->di", self.weight, values)


class Grid(NamedTuple):
    """Outcomes and their widths: the integral of a function f is about ``sum(width * f(y))``."""

    y: Floats
    width: Floats


class Tails(NamedTuple):
    """The probabilities on either side of an outcome y, each of shape (draws, units)."""

    below: Floats
    """Pr(Y < y)."""
    above: Floats
    """Pr(Y > y)."""


class RangeCheck(NamedTuple):
    """Which outcomes a family cannot produce, and a sentence on what to do about them."""

    is_impossible: Flags
    remedy: str


class Law(ABC):
    """The distribution of the outcome for each draw of the parameters (rows) and unit (columns)."""

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """E[y | x], of shape (draws, units)."""

    @property
    @abstractmethod
    def sd(self) -> Floats:
        """The standard deviation given x. It has one column if all units share it."""

    @abstractmethod
    def quantile(self, probability: Floats) -> Floats:
        """Return each distribution's quantile at the given probability, as (draws, units)."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Floats:
        """Draw an outcome for each draw and unit."""

    def measure_steepness(self, slope: Floats, intercept: Floats) -> float:
        """Measure how steep the functions ``expit(a + slope * y)`` are, from their intercepts a.

        The result sets the number of nodes in `build_quadrature`. By default it is the largest
        change in the linear predictor for one standard deviation of y, over all draws and units.
        """
        return float(np.abs(slope * self.sd).max(initial=0))

    @abstractmethod
    def build_quadrature(self, steepness: float, *, rough: bool) -> Quadrature:
        """Build a quadrature for functions as smooth as ``expit(steepness * y / sd)``.

        Its error is of the order of 1e-6, or 1e-4 if it is `rough`.
        """

    @abstractmethod
    def build_piecewise_quadrature(self, breaks: Floats, *, rough: bool) -> Quadrature:
        """Build a quadrature for functions that may jump or bend at the outcomes `breaks`."""

    def build_random_quadrature(self, rng: np.random.Generator, *, smooth: bool) -> Quadrature:
        """Build nodes among which a weighted pick is a draw, whatever function tilts the weights.

        A continuous outcome shifts its nodes at random, and may use fewer if the tilt is `smooth`.
        This default serves a discrete outcome, whose nodes are its values.
        """
        return self.build_piecewise_quadrature(np.zeros(0), rough=False)


class FamilyLaw(Law):
    """A law whose density has a formula, so that it can serve as a likelihood."""

    @property
    def tail_scale(self) -> Floats | None:
        """The s of an upper tail that falls as exp(-y / s), or None for a thinner tail."""
        return None

    @abstractmethod
    def compute_log_density(self, y: Floats) -> Floats:
        """Return the log density or log probability, of shape (draws, nodes, units).

        The outcomes `y` have the shape (..., nodes, units).
        """

    @abstractmethod
    def compute_tails(self, y: Floats) -> Tails:
        """Return Pr(Y < y) and Pr(Y > y), for one outcome of each unit."""

    @abstractmethod
    def build_fixed_grid(self, breaks: Floats) -> Grid:
        """Build a grid of shape (nodes, units) that serves every law near this single draw.

        The functions to be integrated may jump or bend at the outcomes `breaks`.
        """


class Family(ABC):
    """A regression for the outcome: its parameters, default priors and distribution.

    Every family has the coefficients `beta` of the regression's terms x. In the methods,
    `predictors` is keyed by parameter. It has the linear predictor of each set of coefficients,
    such as x'beta under "beta", and the value of any other parameter.
    """

    name: ClassVar[str]
    is_normal: ClassVar[bool] = False
    is_location_scale: ClassVar[bool] = False
    """Whether the outcome is x'beta plus a scaled error, and so can be any number."""
    is_discrete: ClassVar[bool] = False
    has_exact_origin: ClassVar[bool] = False
    """Whether the origin of `build_default_priors` is the respondents' fit already."""
    extra_parameters: ClassVar[tuple[Parameter, ...]] = ()
    """Every parameter that a model of this family can have besides beta, lam and psi."""
    linear_predictor: ClassVar[str] = "{outcome}"
    """What x'beta stands for."""
    second_regression: ClassVar[str | None] = None
    """A parameter that is a second set of coefficients of the regression's terms."""

    def list_parameters(self, names: Mapping[str, tuple[str, ...]]) -> tuple[Parameter, ...]:
        """List beta and the family's extra parameters, from the `names` of each formula's terms."""
        beta = Parameter("beta", self.linear_predictor, terms=names["beta"])
        return beta, *self.extra_parameters

    @abstractmethod
    def build_law(self, predictors: Mapping[str, Floats]) -> FamilyLaw:
        """Build the outcome's distribution from NumPy arrays with a row for each draw."""

    @abstractmethod
    def describe_pymc_distribution(
        self, predictors: Mapping[str, Tensor], xp: ModuleType
    ) -> PymcDistribution:
        """Describe the same distribution for PyMC. `xp` is the module `pytensor.tensor`."""

    def encode_for_pymc(self, y: Floats) -> np.ndarray:
        """Return outcomes in the form that the PyMC distribution takes as observed data."""
        return y

    @abstractmethod
    def build_default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        """Return each parameter's standardised form and default prior, about a rough fit.

        `matrices` has the terms of each set of coefficients, of shape (terms, units). `y` is NaN
        where it is missing.
        """

    def find_out_of_range(self, y: Floats) -> RangeCheck:
        """Find the finite outcomes that the family cannot produce. By default there are none."""
        return RangeCheck(np.zeros(len(y), dtype=bool), "")

    @property
    def notable_values(self) -> tuple[float, ...]:
        """The outcomes whose observed and predicted frequencies a check of fit compares."""
        return ()


def build_coefficient_prior(terms: Floats, *, centre: float, sd: float) -> Scaling:
    """Build a normal prior for coefficients, about a linear predictor that is constant.

    The origin is the least squares fit of the constant `centre` to `terms`, of shape
    (terms, units). About it, the coefficient of each whitened term is Normal(0, sd).
    """
    whitening = compute_whitener(terms)
    origin = whitening.T @ (whitening @ terms.mean(axis=1)) * centre
    return Scaling(origin, whitening.T, np.zeros(len(terms)), np.full(len(terms), sd))


def build_lognormal_prior(start: Floats, *, median: float, log_sd: float) -> Scaling:
    """Build independent lognormal priors for positive numbers, with their origin at `start`."""
    size = len(start)
    return Scaling(np.log(start), np.eye(size), np.log(median / start), np.full(size, log_sd))


def sample_tilted_nodes(quadrature: Quadrature, tilt: Floats, rng: np.random.Generator) -> Floats:
    """Draw one node for each unit, with probability proportional to its weight times `tilt`.

    The quadrature is that of a single draw of the parameters: `tilt` has the shape
    (1, nodes, units). The result has an outcome for each unit.
    """
    cumulative_mass = np.cumsum((quadrature.weight * tilt)[0], axis=0)
    n_units = cumulative_mass.shape[1]
    threshold = cumulative_mass[-1] * rng.random(n_units)
    chosen_node = (cumulative_mass < threshold).sum(axis=0)
    return np.broadcast_to(quadrature.y, tilt.shape)[0, chosen_node, np.arange(n_units)]
