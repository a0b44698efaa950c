"""The joint model as a PyMC user would write it: each parameter is a variable in the data's units.

`SelectionModel.to_pymc` and `Posterior.pymc_model` return it. For a normal outcome it is::

    psi, lam, beta, sigma ~ the stated priors, or else the default

    outcome        y ~ Normal(x'beta, sigma)    for each respondent
    was_missing    0 ~ Bernoulli(pi(x, y))      for each respondent
    still_missing  1 ~ Bernoulli(E[pi | x])     for each nonrespondent

After a follow-up, a recovered unit counts among the respondents, and has 1 in was_missing.

Here ``g(pi(x, y)) = w(x)'lam + z(x, y)'psi``, and E[pi | x] is the integral of pi over the
distribution of y. Another family replaces the normal distribution and sigma with its own.

The default prior is independent and normal for the coefficients of whitened terms. In the data's
units it is therefore multivariate normal, or log-normal for a positive parameter, and the mean of
lam depends on psi. The likelihood is that of `pymc_models`.

This module imports PyMC, so import it only inside `pymc_session`.
"""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy import linalg

from bayes_mnar.bayes.models.free_variables import (
    FITTED_PART_NAME,
    PART_NAME,
    FreeVariable,
    list_parts,
)
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Observations
from bayes_mnar.bayes.models.pymc_models import add_joint_likelihood, add_stated_variable
from bayes_mnar.numerics.compiled import Floats

_MAX_STEEPNESS = 6.0
"""Of psi, in log odds for each residual standard deviation, where the quadrature stops growing."""
_N_PRIOR_QUANTILES = 100
"""So many evenly spaced quantiles span 99% of a prior."""
_MAX_ORDINARY_SCALE = 20.0
"""Parameters whose scales lie within this factor of 1 suit PyMC's starting points as they are."""
_STARTING_WIDTH = 0.2
"""PyMC starts within 1 of a transform's centre, which is made this share of the prior's width."""


def build_editable_model(
    prior: JointPrior,
    observed: Observations,
    *,
    min_steepness: float = 0.0,
    for_posterior: bool = False,
) -> pm.Model:
    """Build the joint model of a study, whose equations head this module.

    The free variables are in the data's units. They are converted to standard values, which the
    likelihood takes. The quadrature resolves the prior of psi, and at least `min_steepness`.

    A posterior's own model is not meant to be edited. So its variables are always transformed to
    whitened ones, which PyMC samples several times as fast, and its parts have other names.
    """
    standard = prior.standard
    rows = standard.study.positions
    coords = {
        f"{name}_term": list(parameter.terms)
        for name, parameter in standard.parameters.items()
        if parameter.terms
    }
    coords["respondent"] = list(rows[observed.known])
    coords["nonrespondent"] = list(rows[observed.unknown])

    with pm.Model(coords=coords) as model:
        builder = _PriorBuilder(prior, for_posterior=for_posterior)
        values: dict[str, TensorVariable] = {}
        for name, block in standard.slices.items():
            # Solve natural = origin + matrix @ values, in which lam alone involves psi.
            remainder = builder.add_parameter(name) - standard.origin[block]
            if name == "lam":
                remainder -= pt.dot(standard.matrix[block, standard.slices["psi"]], values["psi"])
            triangle = standard.matrix[block, block]
            inverse = linalg.solve_triangular(triangle, np.eye(len(triangle)))
            values[name] = pt.dot(inverse, remainder)
        steepness = max(_choose_steepness(prior, observed), min_steepness)
        add_joint_likelihood(observed, values, steepness, "respondent", "nonrespondent")
    return model


def _choose_steepness(prior: JointPrior, observed: Observations) -> float:
    """Return the steepness that the quadrature must resolve, for 99% of the prior of psi."""
    psi = prior.to_standard_values(
        prior.draw_psi_positions(_N_PRIOR_QUANTILES, np.random.default_rng(0))
    )
    limit = _MAX_STEEPNESS * observed.link.scale
    # The other parameters are put at the respondents' regression, where standard values are 0.
    n_other_terms = prior.standard.size - psi.shape[1]
    values = np.pad(np.clip(psi, -limit, limit), ((0, 0), (0, n_other_terms)))
    return max(observed.default_steepness, observed.compute_steepness(values))


class _PriorBuilder:
    """Adds the prior to the open model, one parameter at a time, in the data's units.

    With a positive parameter as its logarithm, the parameters are ``mean + loadings @ entries``.
    An entry is the value of a term whose stated prior is not normal, and is otherwise standard
    normal.
    """

    def __init__(self, prior: JointPrior, *, for_posterior: bool) -> None:
        """Express the prior's mean and loadings in the data's units."""
        self.prior = prior
        self.part_name = FITTED_PART_NAME if for_posterior else PART_NAME
        self.standard = prior.standard
        self.loadings = prior.standard.matrix @ prior.loadings
        self.mean = prior.standard.to_natural(prior.shift)
        for j, term in prior.stated.items():
            if term.is_normal:
                self.mean += self.loadings[:, j] * term.scale.origin
                self.loadings[:, j] *= term.scale.unit
        scales = linalg.svdvals(prior.standard.matrix)
        has_ordinary_scales = (
            scales.max() < _MAX_ORDINARY_SCALE and scales.min() > 1 / _MAX_ORDINARY_SCALE
        )
        self.transforms_variables = for_posterior or not has_ordinary_scales
        self.added_terms: dict[int, TensorVariable] = {}
        """The terms that are in the model so far, by their index. Positive ones are logarithms."""

    def add_parameter(self, name: str) -> TensorVariable:
        """Add a parameter, and return it as a vector: its logarithm if it is positive."""
        parameter = self.standard.parameters[name]
        block = self.standard.slices[name]
        stated = self.prior.stated
        dims = None if parameter.terms is None else f"{name}_term"
        indices = list(range(block.start, block.stop))
        # The prior of lam is conditional on psi. The other parameters are independent.
        conditions = list(range(self.standard.n_psi_terms)) if name == "lam" else []
        parts = list_parts(self.prior, name, self.part_name)

        if parts:
            terms = self._add_parts(name, parts, conditions)
            variable = pm.Deterministic(name, pt.stack([terms[j] for j in indices]), dims=dims)
        elif any(j in stated and not stated[j].is_normal for j in indices):
            variable = self._add_stated_terms(name, indices, dims)
        else:
            variable = self._add_normal_terms(
                name, indices, conditions, dims, is_positive=parameter.is_positive
            )

        vector = pt.atleast_1d(pt.log(variable) if parameter.is_positive else variable)
        self.added_terms |= {j: vector[i] for i, j in enumerate(indices)}
        return vector

    def _add_parts(
        self, name: str, parts: list[FreeVariable], conditions: list[int]
    ) -> dict[int, TensorVariable]:
        """Add the `parts` of a parameter, and return its terms by their index.

        The terms without a part of their own are normal, given those that have one.
        """
        parameter = self.standard.parameters[name]
        labels = dict(enumerate(parameter.labels, start=self.standard.slices[name].start))
        terms: dict[int, TensorVariable] = {}
        for part in parts:
            if part.stated is not None:
                (j,) = part.coordinates
                terms[j] = self._add_stated_terms(part.name, [j], None)
                self.added_terms[j] = pt.log(terms[j]) if parameter.is_positive else terms[j]
                continue
            dims = f"{name}_other_term"
            pm.modelcontext(None).add_coord(dims, [labels[j] for j in part.coordinates])
            variable = self._add_normal_terms(
                part.name,
                part.coordinates,
                [*conditions, *terms],
                dims,
                is_positive=parameter.is_positive,
            )
            terms |= {j: variable[i] for i, j in enumerate(part.coordinates)}
        return terms

    def _add_stated_terms(self, name: str, indices: list[int], dims: str | None) -> TensorVariable:
        """Add one variable for terms whose stated priors are one PyMC distribution.

        PyMC transforms a bounded variable itself. Any other may be rescaled.
        """
        terms = [self.prior.stated[j] for j in indices]
        components = [part for term in terms for _, part in term.prior.components]
        is_bounded = any(
            np.isfinite(part.law.support()).any() for part in components if not part.has_point_mass
        )
        options = {}
        if self.transforms_variables and not is_bounded:
            centre, unit = np.array([term.scale for term in terms]).T
            if not dims:
                centre, unit = centre[0], unit[0]
            options["default_transform"] = Scaled(unit, centre)
        return add_stated_variable(name, [term.prior for term in terms], dims, **options)

    def _add_normal_terms(
        self,
        name: str,
        indices: list[int],
        conditions: list[int],
        dims: str | None,
        *,
        is_positive: bool,
    ) -> TensorVariable:
        """Add one variable for terms that are jointly normal given the earlier terms `conditions`.

        It is a LogNormal for a positive parameter, a Normal if the terms are independent, and
        otherwise an MvNormal.
        """
        mean = self._compute_conditional_mean(indices, conditions)
        root = self.loadings[np.ix_(indices, indices)]
        cholesky = np.asarray(np.linalg.qr(root.T, mode="r")).T
        cholesky *= np.sign(np.diag(cholesky))
        sd = np.linalg.norm(cholesky, axis=1)
        is_independent = np.allclose(np.diag(cholesky), sd, rtol=1e-13, atol=0)
        if dims is None:
            mean, sd = mean[0], sd[0]
        if is_positive:
            return pm.LogNormal(name, mean, sd, dims=dims)

        options = {}
        if self.transforms_variables:
            width = sd if is_independent else cholesky
            options["default_transform"] = Scaled(_STARTING_WIDTH * width)
        if is_independent:
            return pm.Normal(name, mean, sd, dims=dims, **options)
        return pm.MvNormal(name, mean, chol=cholesky, dims=dims, **options)

    def _compute_conditional_mean(
        self, indices: list[int], conditions: list[int]
    ) -> Floats | TensorVariable:
        """Return the prior mean of some terms given the `conditions`, which have been added."""
        mean = self.mean[indices]
        dependence = self.loadings[np.ix_(indices, conditions)]
        if not dependence.any():
            return mean
        deviations = pt.stack([self.added_terms[j] for j in conditions]) - self.mean[conditions]
        regression = dependence @ np.linalg.inv(self.loadings[np.ix_(conditions, conditions)])
        return mean + pt.dot(regression, deviations)


class Scaled(Transform):
    """PyMC samples ``(value - centre) / root``, as it samples a positive value's logarithm.

    `root` is a number, a vector, or a square root of a covariance matrix. Without a `centre`, that
    is the variable's own mean, which may depend on psi.
    """

    name = "scaled"

    def __init__(self, root: Floats, centre: Floats | None = None) -> None:
        self.root = root
        self.centre = centre
        self.ndim_supp = root.ndim // 2  # 1 for a matrix, which transforms a vector as a whole.

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Convert the variable's value to what PyMC samples."""
        deviation = value - self._get_centre(inputs)
        if self.ndim_supp:
            return pt.dot(deviation, np.linalg.inv(self.root).T)
        return deviation / self.root

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Convert what PyMC samples to the variable's value."""
        deviation = pt.dot(value, self.root.T) if self.ndim_supp else value * self.root
        return self._get_centre(inputs) + deviation

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the log determinant of the Jacobian of `backward`, which is constant."""
        if self.ndim_supp:
            return pt.zeros_like(value[..., 0]) + np.linalg.slogdet(self.root)[1]
        return pt.zeros_like(value) + np.log(self.root)

    def _get_centre(self, inputs: tuple[TensorVariable, ...]) -> Floats | TensorVariable:
        if self.centre is not None:
            return self.centre
        _rng, _size, mean, *_ = inputs
        return mean
