"""The prior of all the parameters: the user's own for some terms, and the default for the others.

A parameter vector has four forms in `bayes`:

positions
    What the samplers move. The coordinates are unbounded, and independent under the prior.
entries
    The positions, with each term that has a stated prior replaced by that term's value.
standard values
    What the likelihoods take: the coefficients of whitened terms (see `standardisation`).
natural values
    The parameters in the data's units, with a positive parameter as its logarithm.
"""

import math
from collections.abc import Callable
from copy import copy
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.models.stated_prior import (
    Scale,
    StatedPrior,
    compute_standard_normal_log_density,
)
from bayes_mnar.errors import ModelError
from bayes_mnar.model.priors import (
    DEFAULT_PSI_SD,
    EMPIRICAL_NU,
    EMPIRICAL_SCALE,
    Priors,
    get_term_priors,
    is_empirical,
    require_link,
    require_parameters,
    resolve_empirical_prior,
)
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.stratification import draw_latin_hypercube

_DEFAULT_SD_OF_LAM = 2.5
"""The default prior's standard deviation for each standard value of lam, in log odds."""
_MAX_COMPONENTS = 32
_GRADIENT_STEP = 1e-5
_CURVATURE_STEP = 1e-3
_SMOOTHING_STEP = 0.1
"""So wide a step of central differences smooths the corner of a Laplace or triangular prior."""


class JointPrior:
    """The prior, in coordinates that are unbounded and independent under it.

    The default is independent normals on the standard values. A term with a stated prior has that
    prior as its margin, and the other terms of its parameter keep the default given it: their
    coordinates are standard normal. The standard values are ``shift + loadings @ entries``, where
    an entry is a stated term's natural value, or else the coordinate itself.

    Arrays may hold only the leading coordinates, as long as they end where a parameter does.

    Parameters
    ----------
    standard : Standardisation
        The study's standard values.
    priors : dict
        The stated priors, as `read_priors` returns them.
    psi_width : float
        The default prior's standard deviation of psi, in log odds for each residual standard
        deviation of the outcome.
    allow_any_mixture : bool, default False
        Whether other parameters than psi may have a mixture or a fixed value. Only a model that
        the user samples in PyMC can take those.
    """

    def __init__(
        self,
        standard: Standardisation,
        priors: Priors,
        psi_width: float = DEFAULT_PSI_SD,
        *,
        allow_any_mixture: bool = False,
    ) -> None:
        """Check the stated priors, and condition the default prior on them."""
        study = standard.study
        require_link(priors, study.model.g)
        require_parameters(priors, study.terms.parameters, study.model)
        self.standard = standard
        if is_empirical(priors):
            priors, psi_width = _scale_empirical_prior(standard, priors)
        self.stated = _index_stated_priors(standard, priors)
        """The stated priors, by the index of their coordinate."""
        if not allow_any_mixture:
            self._require_mixtures_on_psi_alone()

        self._default_mean, self._default_sd = _build_default_prior(standard, psi_width)
        self.shift = np.zeros(standard.size)
        self.loadings = np.zeros((standard.size, standard.size))
        # From standard values, less the default mean, to the coordinates without a stated prior.
        self._inverse_loadings = np.zeros_like(self.loadings)
        for block in standard.slices.values():
            self._condition_on_stated_terms(block)

    @property
    def is_mixed(self) -> bool:
        """Whether some term has a point or a mixture for its prior."""
        return any(term.is_mixed for term in self.stated.values())

    @property
    def has_point_mass(self) -> bool:
        """Whether some single value of a term has a probability above 0."""
        return any(term.prior.has_point_mass for term in self.stated.values())

    @property
    def is_mar(self) -> bool:
        """Whether every term of psi is fixed at 0."""
        psi_terms = [self.stated.get(j) for j in range(self.standard.n_psi_terms)]
        fixed_at_zero = Scale(origin=0, unit=0)
        return all(
            term is not None and term.is_mixed and term.scale == fixed_at_zero for term in psi_terms
        )

    @property
    def components(self) -> list[tuple[float, "JointPrior"]]:
        """The mixture's components, each after its probability.

        There is one for every way to choose a component of each term's own mixture. A prior
        without a mixture is its own single component.
        """
        components_by_term = [term.prior.components for term in self.stated.values()]
        n_components = math.prod(map(len, components_by_term))
        if n_components > _MAX_COMPONENTS:
            raise ModelError(
                f"The mixtures for the terms of psi combine in {n_components:,} ways, and at most "
                f"{_MAX_COMPONENTS} can be fitted. Give fewer terms a mixture, as {{term: prior}}."
            )
        components = []
        for choice in product(*components_by_term):
            component = copy(self)
            component.stated = {
                j: StatedPrior(prior, term.is_positive)
                for (j, term), (_, prior) in zip(self.stated.items(), choice, strict=True)
            }
            probability = math.prod(weight for weight, _ in choice)
            components.append((probability, component))
        return components

    def to_standard_values(self, positions: Floats) -> Floats:
        """Convert positions to standard values. The last axis runs over the coordinates."""
        size = positions.shape[-1]
        entries = positions.copy()
        for j, term in self._list_stated_terms(size):
            entries[..., j] = term.to_natural(positions[..., j])
        return self.shift[:size] + entries @ self.loadings[:size, :size].T

    def to_entries(self, values: Floats) -> Floats:
        """Convert standard values to each stated term's value, and the other terms' coordinates.

        A positive term is given as itself here, and not as its logarithm.
        """
        size = values.shape[-1]
        entries = (values - self._default_mean[:size]) @ self._inverse_loadings[:size, :size].T
        natural = self.standard.to_natural(values)
        for j, term in self._list_stated_terms(size):
            entries[..., j] = np.exp(natural[..., j]) if term.is_positive else natural[..., j]
        return entries

    def to_positions(self, values: Floats) -> Floats:
        """Convert standard values to positions.

        A value that a stated prior rules out is moved to that prior's 5% or 95% quantile.
        """
        positions = self.to_entries(values)
        for j, term in self._list_stated_terms(values.shape[-1]):
            value = positions[..., j]
            low, high = term.support
            if np.any((value <= low) | (value >= high)):
                inner_quantiles = term.prior.law.ppf([0.05, 0.95])
                value = np.select([value <= low, value >= high], inner_quantiles, value)
            positions[..., j] = term.to_position(value)
        return positions

    def compute_log_density(self, positions: Floats, n_fixed: int = 0) -> Floats:
        """Return the normalised log density of the coordinates after the first `n_fixed`."""
        log_densities = compute_standard_normal_log_density(positions)
        for j, term in self._list_stated_terms(positions.shape[-1]):
            if j >= n_fixed:
                log_densities[..., j] = term.compute_log_density(positions[..., j])
        return log_densities[..., n_fixed:].sum(axis=-1)

    def compute_log_density_by_parameter(self, values: Floats) -> dict[str, Floats]:
        """Return each parameter's log prior density at standard `values`, up to a constant.

        The densities are those of the parameters in the data's units. That of lam is given psi.
        """
        standard = self.standard
        size = values.shape[-1]
        entries = self.to_entries(values)
        log_densities = -0.5 * entries**2
        for j, term in self._list_stated_terms(size):
            log_densities[..., j] = term.prior.law.logpdf(entries[..., j])

        blocks = {name: block for name, block in standard.slices.items() if block.stop <= size}
        from_origin = standard.to_natural(values) - standard.origin[:size]
        for name, block in blocks.items():
            if standard.parameters[name].is_positive:
                # The default is normal for the logarithm, so the term itself needs a Jacobian.
                default = [j for j in range(block.start, block.stop) if j not in self.stated]
                log_densities[..., default] -= from_origin[..., default]
        return {name: log_densities[..., block].sum(axis=-1) for name, block in blocks.items()}

    def compute_posterior_gradient(
        self, likelihood_gradient: Callable[[Floats], tuple[float, Floats]], position: Floats
    ) -> tuple[float, Floats]:
        """Return the unnormalised log posterior and its gradient at one position.

        `likelihood_gradient` gives the log likelihood and its gradient in standard values. The
        chain rule takes that gradient to the coordinates, and the prior's is added.
        """
        size = len(position)
        log_likelihood, gradient = likelihood_gradient(self.to_standard_values(position))
        gradient = gradient @ self.loadings[:size, :size]
        log_prior = -0.5 * position**2
        prior_slope = -position
        for j, term in self._list_stated_terms(size):
            if term.is_normal:
                gradient[j] *= term.scale.unit
                continue
            gradient[j] *= _differentiate(term.to_natural, position[j], _GRADIENT_STEP).slope
            density = _differentiate(term.compute_log_density, position[j], _GRADIENT_STEP)
            log_prior[j] = density.value
            prior_slope[j] = density.slope
        return float(log_likelihood + log_prior.sum()), gradient + prior_slope

    def compute_posterior_derivatives(
        self, position: Floats, gradient: Floats, information: Floats
    ) -> tuple[Floats, Floats]:
        """Return the log posterior's gradient and minus its Hessian at one position.

        `gradient` and `information` are those of the log likelihood in standard values. The chain
        rule takes them to the coordinates, and the prior's derivatives are added.
        """
        size = len(position)
        entry_slope = np.ones(size)
        entry_curvature = np.zeros(size)
        prior_slope = -position
        prior_curvature = -np.ones(size)
        for j, term in self._list_stated_terms(size):
            if term.is_normal:
                entry_slope[j] = term.scale.unit
                continue
            entry = _differentiate(term.to_natural, position[j], _CURVATURE_STEP)
            entry_slope[j], entry_curvature[j] = entry.slope, entry.curvature
            density = _differentiate(term.compute_log_density, position[j], _SMOOTHING_STEP)
            prior_slope[j], prior_curvature[j] = density.slope, density.curvature

        loadings = self.loadings[:size, :size]
        gradient_in_entries = gradient @ loadings
        jacobian = loadings * entry_slope
        curvature = np.diag(gradient_in_entries * entry_curvature + prior_curvature)
        posterior_gradient = gradient_in_entries * entry_slope + prior_slope
        return posterior_gradient, jacobian.T @ information @ jacobian - curvature

    def draw_psi_positions(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw the coordinates of psi at evenly spaced quantiles of its prior, in random order."""
        return self._draw_positions(n_draws, self.standard.n_psi_terms, rng)

    def draw_values(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw the standard values of all the parameters, of shape (draws, coordinates)."""
        return self.to_standard_values(self._draw_positions(n_draws, self.standard.size, rng))

    def _draw_positions(self, n_draws: int, size: int, rng: np.random.Generator) -> Floats:
        """Draw the first `size` coordinates as a Latin hypercube."""
        probabilities = draw_latin_hypercube(n_draws, size, rng)
        positions = special.ndtri(probabilities)
        for j, term in self._list_stated_terms(size):
            positions[:, j] = term.to_position(term.prior.law.ppf(probabilities[:, j]))
        return positions

    def draw_psi(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw psi in the data's units, at evenly spaced quantiles of its prior."""
        return self.standard.to_natural(
            self.to_standard_values(self.draw_psi_positions(n_draws, rng))
        )

    def _list_stated_terms(self, size: int) -> list[tuple[int, StatedPrior]]:
        """Return the stated priors among the first `size` coordinates, each after its index."""
        return [(j, term) for j, term in self.stated.items() if j < size]

    def _require_mixtures_on_psi_alone(self) -> None:
        n_psi_terms = self.standard.n_psi_terms
        if any(term.is_mixed for j, term in self.stated.items() if j >= n_psi_terms):
            raise ModelError(
                "Here only psi may have a mixture or a fixed value for its prior. Give the other "
                "parameters one continuous distribution each, or sample model.to_pymc()."
            )

    def _condition_on_stated_terms(self, block: slice) -> None:
        """Fill in one parameter's rows of `shift` and `loadings`, after the earlier parameters'.

        A stated term is a linear function of the standard values. Given the stated terms, the
        default normal prior is normal again: its mean is the regression on those terms, and it
        varies only in the directions that leave them unchanged.
        """
        mean, sd = self._default_mean[block], self._default_sd[block]
        indices = range(block.start, block.stop)
        stated = [j for j in indices if j in self.stated]
        default = [j for j in indices if j not in self.stated]
        n_stated = len(stated)

        constraints = self.standard.matrix[stated]
        basis, triangle = np.linalg.qr((constraints[:, block] * sd).T, mode="complete")
        free_directions = basis[:, n_stated:]
        regression = sd[:, None] * np.linalg.solve(triangle[:n_stated], basis[:, :n_stated].T).T

        self.shift[block] = mean
        expected_stated_values = self.standard.origin[stated] + constraints @ self.shift
        self.shift[block] -= regression @ expected_stated_values
        # A stated term of lam depends on the standard values of psi too, which this offsets.
        self.loadings[block] = -regression @ constraints @ self.loadings
        self.loadings[block, stated] = regression
        self.loadings[block, default] = sd[:, None] * free_directions
        self._inverse_loadings[default, block] = free_directions.T / sd


def find_stratified_psi(draws: Draws, priors: Priors) -> Floats:
    """Return the coordinates in which a study's draws of psi from its prior were stratified."""
    if draws.psi.shape[1] == 1:  # Any rising function of the coordinate serves.
        return draws.psi
    assert draws.study is not None
    standard = Standardisation(draws.study)
    values = np.linalg.solve(standard.whitening_z.T, draws.psi.T).T.astype(float)
    return JointPrior(standard, priors, allow_any_mixture=True).to_entries(values)


def _index_stated_priors(standard: Standardisation, priors: Priors) -> dict[int, StatedPrior]:
    """Return the prior of each term that has one, by the term's index in the vector."""
    stated = {}
    for name, terms in standard.names.items():
        is_positive = standard.parameters[name].is_positive
        for term, prior in get_term_priors(priors, name, terms).items():
            stated[standard.slices[name].start + terms.index(term)] = StatedPrior(
                prior, is_positive
            )
    return stated


def _scale_empirical_prior(standard: Standardisation, priors: Priors) -> tuple[Priors, float]:
    """Give the first term of psi the empirical t prior, in the units of this study.

    Returns the priors, and the width of the default normal prior for any other terms of psi, which
    has the variance of that t distribution. Independent priors on terms such as y and x:y would
    depend on the origin of x.
    """
    terms = standard.names["psi"]
    link_scale = standard.study.model.g.scale
    unit = link_scale * float(np.linalg.norm(standard.matrix[0])) / math.sqrt(len(terms))
    width = EMPIRICAL_SCALE * math.sqrt(EMPIRICAL_NU / (EMPIRICAL_NU - 2))
    return resolve_empirical_prior(priors, {terms[0]: unit}), width


def _build_default_prior(standard: Standardisation, psi_width: float) -> tuple[Floats, Floats]:
    """Return the means and standard deviations of the standard values under the default prior."""
    mean = np.zeros(standard.size)
    sd = np.ones(standard.size)
    for name, scaling in standard.study.scalings.items():
        mean[standard.slices[name]] = scaling.prior_mean
        sd[standard.slices[name]] = scaling.prior_sd
    link_scale = standard.study.model.g.scale
    sd[standard.slices["lam"]] = _DEFAULT_SD_OF_LAM * link_scale
    sd[standard.slices["psi"]] = psi_width * link_scale / math.sqrt(standard.n_psi_terms)
    return mean, sd


class _Expansion(NamedTuple):
    """A function's value and its first two derivatives at one point."""

    value: float
    slope: float
    curvature: float


def _differentiate(function: Callable[[Floats], Floats], point: float, step: float) -> _Expansion:
    """Differentiate a function of one number twice, by central differences."""
    below, value, above = function(point + step * np.array([-1.0, 0.0, 1.0]))
    return _Expansion(value, (above - below) / (2 * step), (above - 2 * value + below) / step**2)
