"""The prior of all the parameters: users' own for some terms, and the default for the others."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.errors import ModelError
from bayes_mnar.model.priors import (
    EMPIRICAL_NU,
    EMPIRICAL_SCALE,
    MIXTURE,
    PSI_WIDTH,
    Prior,
    Priors,
    in_units,
    is_empirical,
    require_link,
    require_parameters,
    term_priors,
)
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.stratification import stratified

_WIDE = 2.5
_MOST_COMPONENTS = 32
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Stated:
    """A user's prior on one term, seen from a coordinate that covers the whole line."""

    prior: Prior
    positive: bool

    @property
    def is_normal(self) -> bool:
        """Whether the coordinate is standard normal, like those of the default prior."""
        return self.prior.name == ("LogNormal" if self.positive else "Normal")

    @property
    def is_mixed(self) -> bool:
        """Whether the prior is a point or a mixture. Its coordinate then only carries the value.

        No sampler may move a mixture's coordinate: they sample `JointPrior.components`.
        """
        return self.prior.name == MIXTURE or self.prior.has_point_mass

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that the coordinate allows."""
        if self.is_mixed:
            return -math.inf, math.inf
        low, high = self.prior.law.support()
        return float(low), float(high)

    @cached_property
    def frame(self) -> tuple[float, float]:
        """The origin and the unit of the coordinate, before `bounded` is applied."""
        if self.is_normal:
            return self.prior.arguments.get("mu", 0.0), self.prior.arguments.get("sigma", 1.0)
        if self.is_mixed:
            ends = np.array([part.law.ppf([0.16, 0.84]) for _, part in self.prior.components])
            return (0.0, np.abs(ends).max()) if np.ptp(ends) else (ends[0, 0], 0.0)
        if np.isfinite(self.support).any():
            return 0.0, 1.0
        low, middle, high = self.prior.law.ppf(special.ndtr([-1, 0, 1]))
        return float(middle), float(high - low) / 2

    def line(self, position: Any) -> Any:
        """The unconstrained value that PyMC would sample."""
        return self.frame[0] + self.frame[1] * position

    def bounded(self, line: Floats) -> tuple[Floats, Floats | float]:
        """The line mapped onto the support, and the log Jacobian."""
        low, high = self.support
        if math.isfinite(low) and math.isfinite(high):
            below, above = -np.logaddexp(0.0, -line), -np.logaddexp(0.0, line)
            return low + (high - low) * np.exp(below), math.log(high - low) + below + above
        if math.isfinite(low):
            return low + np.exp(line), line
        if math.isfinite(high):
            return high - np.exp(line), line
        return line, 0.0

    def natural(self, position: Floats) -> Floats:
        """The term's value, or its logarithm if it is positive."""
        line = self.line(position)
        if self.is_normal:
            return line
        value = self.bounded(line)[0]
        return np.log(value) if self.positive else value

    def position(self, value: Floats) -> Floats:
        """The coordinate of a value, which is first brought inside the support."""
        low, high = self.support
        above, below = np.maximum(value - low, 1e-300), np.maximum(high - value, 1e-300)
        if math.isfinite(low):
            value = np.log(above) - (np.log(below) if math.isfinite(high) else 0)
        elif math.isfinite(high):
            value = np.log(below)
        return (value - self.frame[0]) / (self.frame[1] or math.inf)

    def log_density(self, position: Floats) -> Floats:
        """The log density of the coordinate."""
        if self.is_normal or self.is_mixed:
            return -0.5 * position**2 - _LOG_ROOT_2PI
        value, jacobian = self.bounded(self.line(position))
        density = self.prior.law.logpdf(value) + jacobian + math.log(self.frame[1])
        # Rounding can land on a bound, where some densities are infinite.
        return np.where(np.isfinite(density), density, -np.inf)


class JointPrior:
    """The prior, in coordinates that are independent under it and unbounded.

    The default is independent normals on the standard values. A term with a stated prior has
    that prior as its margin, and the other terms of its parameter keep the default given it:
    their coordinates are standard normal. Standard values are `shift + mixing @ entries`, where
    an entry is a stated term's value, or else the coordinate itself.

    Arrays may hold only the leading coordinates, as long as they end where a parameter does.
    """

    def __init__(
        self,
        standard: Standardisation,
        priors: Priors,
        psi_width: float = PSI_WIDTH,
        in_pymc: bool = False,
    ) -> None:
        require_link(priors, standard.study.model.g)
        require_parameters(priors, standard.study.terms.parameters, standard.study.model)
        self.standard = standard
        if is_empirical(priors):
            priors, psi_width = _empirical(standard, priors)
        self.stated: dict[int, Stated] = {
            standard.at[name].start + names.index(term): Stated(
                prior, standard.parameters[name].positive
            )
            for name, names in standard.names.items()
            for term, prior in term_priors(priors, name, names).items()
        }
        after_psi = [term for j, term in self.stated.items() if j >= standard.at["psi"].stop]
        if not in_pymc and any(term.is_mixed for term in after_psi):
            raise ModelError(
                "Here only psi may have a mixture or a fixed value for its prior. Give the other "
                "parameters one continuous distribution each, or sample model.to_pymc."
            )
        mean, sd = _default(standard, psi_width)
        self.shift, self.mixing = np.zeros(standard.size), np.zeros((standard.size,) * 2)
        self._scores = np.zeros_like(self.mixing)
        for at in standard.at.values():
            self._condition(at, mean, sd)

    def _condition(self, at: slice, mean: Floats, sd: Floats) -> None:
        """Fill in one parameter's rows, given those of the parameters before it."""
        given = [j for j in range(at.start, at.stop) if j in self.stated]
        others = [j for j in range(at.start, at.stop) if j not in self.stated]
        rows = self.standard.matrix[given]
        basis, triangle = np.linalg.qr((rows[:, at] * sd[at]).T, mode="complete")
        free = basis[:, len(given) :]
        meet = sd[at, None] * np.linalg.solve(triangle[: len(given)], basis[:, : len(given)].T).T
        self.shift[at] = mean[at]
        self.shift[at] -= meet @ (self.standard.origin[given] + rows @ self.shift)
        self.mixing[at] = -meet @ rows @ self.mixing
        self.mixing[at, given] = meet
        self.mixing[at, others] = sd[at, None] * free
        self._scores[others, at] = free.T / sd[at]
        self._mean = mean

    @property
    def is_mixed(self) -> bool:
        """Whether some term has a point or a mixture for its prior."""
        return any(term.is_mixed for term in self.stated.values())

    @property
    def has_point_mass(self) -> bool:
        """Whether some value of a term has a probability above 0."""
        return any(term.prior.has_point_mass for term in self.stated.values())

    @property
    def is_mar(self) -> bool:
        """Whether every term of psi is fixed at 0."""
        terms = map(self.stated.get, range(self.standard.at["psi"].stop))
        return all(term and term.is_mixed and term.frame == (0, 0) for term in terms)

    @property
    def components(self) -> list[tuple[float, "JointPrior"]]:
        """The priors without a mixture that this one mixes, with their probabilities."""
        each, found = [term.prior.components for term in self.stated.values()], []
        if (count := math.prod(map(len, each))) > _MOST_COMPONENTS:
            raise ModelError(
                f"The mixtures for the terms of psi combine in {count:,} ways, and at most "
                f"{_MOST_COMPONENTS} can be fitted. Give fewer terms a mixture, as {{term: prior}}."
            )
        for choice in product(*each):
            part, pairs = copy(self), zip(self.stated.items(), choice, strict=True)
            part.stated = {j: Stated(prior, term.positive) for (j, term), (_, prior) in pairs}
            found.append((math.prod(weight for weight, _ in choice), part))
        return found

    def _leading(self, size: int) -> list[tuple[int, Stated]]:
        return [(j, term) for j, term in self.stated.items() if j < size]

    def values(self, positions: Floats) -> Floats:
        """The standard values at these coordinates."""
        entries, size = positions.copy(), positions.shape[-1]
        for j, term in self._leading(size):
            entries[..., j] = term.natural(positions[..., j])
        return self.shift[:size] + entries @ self.mixing[:size, :size].T

    def entries(self, values: Floats) -> Floats:
        """Each stated term in users' units, and the coordinate of each of the others."""
        size = values.shape[-1]
        entries = (values - self._mean[:size]) @ self._scores[:size, :size].T
        natural = self.standard.natural(values)
        for j, term in self._leading(size):
            entries[..., j] = np.exp(natural[..., j]) if term.positive else natural[..., j]
        return entries

    def positions(self, values: Floats) -> Floats:
        """The inverse of `values`. What the prior rules out is moved well inside its support."""
        positions = self.entries(values)
        for j, term in self._leading(values.shape[-1]):
            value, (low, high) = positions[..., j], term.support
            if np.any((value <= low) | (value >= high)):
                inner = term.prior.law.ppf([0.05, 0.95])
                value = np.select([value <= low, value >= high], inner, value)
            positions[..., j] = term.position(value)
        return positions

    def log_density(self, positions: Floats, first: int = 0) -> Floats:
        """The normalised log density of the coordinates from `first` on."""
        each = -0.5 * positions**2 - _LOG_ROOT_2PI
        for j, term in self._leading(positions.shape[-1]):
            if j >= first:
                each[..., j] = term.log_density(positions[..., j])
        return each[..., first:].sum(axis=-1)

    def by_parameter(self, values: Floats) -> dict[str, Floats]:
        """Up to constants, each parameter's log density in users' units. lam's is given psi."""
        entries, size = self.entries(values), values.shape[-1]
        each = -0.5 * entries**2
        for j, term in self._leading(size):
            each[..., j] = term.prior.law.logpdf(entries[..., j])
        blocks, natural = self.standard.at.items(), self.standard.natural(values)
        for name, at in blocks:
            if at.stop <= size and self.standard.parameters[name].positive:
                logged = [j for j in range(at.start, at.stop) if j not in self.stated]
                each[..., logged] -= (natural - self.standard.origin[:size])[..., logged]
        return {name: each[..., at].sum(axis=-1) for name, at in blocks if at.stop <= size}

    def added_to(
        self, likelihood: Callable[[Floats], tuple[float, Floats]], position: Floats
    ) -> tuple[float, Floats]:
        """The log posterior and its gradient here, from the likelihood's in standard values."""
        size = len(position)
        value, gradient = likelihood(self.values(position))
        gradient = gradient @ self.mixing[:size, :size]
        each, prior_slope = -0.5 * position**2, -position
        for j, term in self._leading(size):
            if term.is_normal:
                gradient[j] *= term.frame[1]
                continue
            gradient[j] *= _differences(term.natural, position[j], 1e-5)[1]
            each[j], prior_slope[j], _ = _differences(term.log_density, position[j], 1e-5)
        return float(value + each.sum()), gradient + prior_slope

    def pull_back(
        self, position: Floats, gradient: Floats, information: Floats
    ) -> tuple[Floats, Floats]:
        """The posterior's gradient and information here, from the likelihood's standard ones."""
        size = len(position)
        slope, curvature = np.ones(size), np.zeros(size)
        prior_slope, prior_curvature = -position, -np.ones(size)
        for j, term in self._leading(size):
            if term.is_normal:
                slope[j] = term.frame[1]
                continue
            _, slope[j], curvature[j] = _differences(term.natural, position[j], 1e-3)
            # The wide step smooths the corner of a Laplace or triangular prior.
            _, prior_slope[j], prior_curvature[j] = _differences(term.log_density, position[j], 0.1)
        mixing = self.mixing[:size, :size]
        pulled, jacobian = gradient @ mixing, mixing * slope
        curvature = np.diag(pulled * curvature + prior_curvature)
        return pulled * slope + prior_slope, jacobian.T @ information @ jacobian - curvature

    def draw_psi(self, count: int, rng: np.random.Generator) -> Floats:
        """The coordinates of psi at evenly spaced quantiles of its prior, in random order."""
        shares = stratified(count, self.standard.at["psi"].stop, rng)
        positions = special.ndtri(shares)
        for j, term in self._leading(shares.shape[1]):
            positions[:, j] = term.position(term.prior.law.ppf(shares[:, j]))
        return positions


def _empirical(standard: Standardisation, priors: Priors) -> tuple[Priors, float]:
    """The empirical prior for the first term of psi, and the width of the normal for any others.

    Independent priors on terms such as y and x:y would depend on the origin of x.
    """
    names, scale = standard.names["psi"], standard.study.model.g.scale
    unit = scale * float(np.linalg.norm(standard.matrix[0])) / math.sqrt(len(names))
    width = EMPIRICAL_SCALE * math.sqrt(EMPIRICAL_NU / (EMPIRICAL_NU - 2))
    return in_units(priors, {names[0]: unit}), width


def _default(standard: Standardisation, psi_width: float) -> tuple[Floats, Floats]:
    """The default prior's means and standard deviations of the standard values."""
    study, at = standard.study, standard.at
    mean, sd, scale = np.zeros(standard.size), np.ones(standard.size), study.model.g.scale
    for name, scaling in study.scalings.items():
        mean[at[name]], sd[at[name]] = scaling.prior_mean, scaling.prior_sd
    sd[at["lam"]] = _WIDE * scale
    sd[at["psi"]] = psi_width * scale / math.sqrt(at["psi"].stop)
    return mean, sd


def _differences(
    function: Callable[[Floats], Floats], point: float, step: float
) -> tuple[float, float, float]:
    """A function's value, slope and second derivative."""
    low, middle, high = function(point + step * np.array([-1.0, 0.0, 1.0]))
    return middle, (high - low) / (2 * step), (high - 2 * middle + low) / step**2


class FreeVariable(NamedTuple):
    """One term with a stated prior, or all the terms of a parameter that have the default."""

    name: str
    coordinates: list[int]
    stated: Stated | None


def variable_name(parameter: str, term: str) -> str:
    """The name in PyMC of one term. netCDF, which stores the draws, reads a slash as a group."""
    return f"{parameter}[{term}]".replace("/", " over ").replace("::", ":")


def free_variables(prior: JointPrior, size: int) -> list[FreeVariable]:
    """The PyMC variables behind the leading `size` coordinates, those of psi first."""
    found = []
    for name, at in prior.standard.at.items():
        coordinates = range(at.start, min(at.stop, size))
        if default := [j for j in coordinates if j not in prior.stated]:
            found.append(FreeVariable(f"{name}_score", default, None))
        for j, label in zip(coordinates, prior.standard.names[name], strict=False):
            if j in prior.stated:
                found.append(FreeVariable(variable_name(name, label), [j], prior.stated[j]))
    return found


def free_values(prior: JointPrior, ridge_slope: Floats, values: Floats) -> dict[str, Floats]:
    """Each variable of `joint_model(..., ridge_slope)` at these standard values."""
    entries = prior.entries(values)
    scores = entries - values[:, : ridge_slope.shape[1]] @ ridge_slope.T
    return {
        name: scores[:, at] if stated is None else np.ascontiguousarray(entries[:, at[0]])
        for name, at, stated in free_variables(prior, values.shape[1])
    }
