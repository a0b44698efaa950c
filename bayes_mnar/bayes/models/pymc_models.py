"""The selection model's definition in PyMC: the joint model, and the small one of Theorem 1.

A unit has covariates x, an outcome y, and an indicator M that is 1 if y was missing at stage one::

    y | x     ~ f(y | x), such as Normal(x'beta, sigma)
    M | x, y  ~ Bernoulli(pi),  where  g(pi) = w(x)'lam + z(x, y)'psi

The link g is the logit, the probit or the complementary log-log, and psi = 0 is missing at random.
The joint model has three observed variables:

=================  ===========================  ===============================================
Variable           Units                        Distribution
=================  ===========================  ===============================================
``outcome``        respondents, and recovered   y ~ f(y | x)
``was_missing``    respondents, and recovered   M ~ Bernoulli(pi(x, y))
``still_missing``  all the others               1 ~ Bernoulli(integral of pi(x, y) f(y | x) dy)
=================  ===========================  ===============================================

Unknown outcomes are integrated out by quadrature, so none is a latent variable. The models here are
those that ``method="pymc"`` samples. Their free variables are one for each term with a stated
prior, such as ``psi[y]``, and a standard normal vector, such as ``beta_score``, for a parameter's
other terms. `editable` gives users the same likelihood with free variables in the data's units.

This module imports PyMC, so import it only inside `pymc_session`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from bayes_mnar.bayes.models.free_variables import list_free_variables
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Mechanism, Observations
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.model.families import Normal
from bayes_mnar.model.priors import MIXTURE, Prior
from bayes_mnar.model.scales import are_numbers, score_levels
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.links import CLOGLOG, LOGIT, Link

_TAIL_START = 30
"""Beyond this linear predictor, a link's tail is continued by its asymptotic form."""
_MAX_EXPONENT = 300
"""Exponents are held to this, so that exponentials do not overflow."""
_MAX_FACTOR_EXPONENT = 150
"""The same for each of the two factors of the odds."""

Tensors = Mapping[str, TensorVariable]
"""Tensors by the name of a parameter, or of a distribution's argument."""


def build_joint_model(prior: JointPrior, observed: Observations, steepness: float) -> pm.Model:
    """Build the joint model of the outcomes and their missingness.

    Its likelihood is the product of f(y | x) (1 - pi) over the respondents, f(y | x) pi over the
    recovered units, and E[pi | x] over the units that are still missing.

    Parameters
    ----------
    prior : JointPrior
        The prior of all the parameters.
    observed : Observations
        The data.
    steepness : float
        The integral over a missing outcome has enough nodes for this change in the linear
        predictor for each standard deviation of the outcome.
    """
    with pm.Model() as model:
        values = _add_parameters(prior, prior.standard.size)
        add_joint_likelihood(observed, values, steepness)
    return model


def build_follow_up_model(prior: JointPrior, mechanism: Mechanism) -> pm.Model:
    """Build the binary regression of Theorem 1, for the units of the augmented sample.

    The model is ``M ~ Bernoulli(pi)``, with ``g(pi) = log c* + w'lam + z'psi``.
    """
    with pm.Model() as model:
        values = _add_parameters(prior, mechanism.size)
        _observe_missingness(mechanism, values)
    return model


def add_joint_likelihood(
    observed: Observations,
    values: Tensors,
    steepness: float,
    known_dims: str | None = None,
    unknown_dims: str | None = None,
) -> None:
    """Add the variables outcome, was_missing and still_missing to the open model.

    `values` has each parameter's standard values. The last two arguments name the dimensions of
    the units whose outcomes are known and unknown.
    """
    model = observed.standard.study.model
    predictors = _build_family_predictors(observed.standard, values, observed.known)
    _observe_outcome(model, predictors, observed.y[observed.known], known_dims)
    _observe_missingness(observed.mechanism, values, known_dims)
    n_unknown = len(observed.unknown)
    if n_unknown:
        probability = pt.minimum(_integrate_pi(observed, values, steepness), 1)
        pm.Bernoulli(
            "still_missing", probability, observed=np.ones(n_unknown, int), dims=unknown_dims
        )


def compile_log_density(
    model: pm.Model, prior: JointPrior, size: int
) -> Callable[[Floats], tuple[float, Floats]]:
    """Compile a model's log density and its gradient, in the prior's first `size` coordinates.

    PyMC's unconstrained variables are those coordinates, up to a shift and a scale.
    """
    position = pt.vector("position", shape=(size,))
    substitutes = {}
    for variable in list_free_variables(prior, size):
        if variable.stated is None:
            unconstrained = position[variable.coordinates]
        else:
            unconstrained = variable.stated.to_unconstrained(position[variable.coordinates[0]])
        substitutes[model.rvs_to_values[model[variable.name]]] = unconstrained
    log_density = graph_replace(pm.pytensorf.rewrite_pregrad(model.logp()), substitutes)
    compiled = pm.pytensorf.compile([position], [log_density, pt.grad(log_density, position)])

    def evaluate(point: Floats) -> tuple[float, Floats]:
        value, gradient = compiled(point)
        return float(value), gradient

    return evaluate


# The prior.


def add_stated_variable(
    name: str, priors: Sequence[Prior], dims: str | None = None, **options: object
) -> TensorVariable:
    """Add a variable with a prior that the user stated to the open model.

    Without `dims` it is a number, and `priors` has one element. With `dims` it is a vector, whose
    `priors` differ in their numbers alone. `options` are passed to the PyMC distribution.
    """
    prior = priors[0]
    if prior.name == MIXTURE:
        return _add_mixture_variable(name, prior, len(priors), dims, **options)
    arguments = prior.arguments
    if dims:
        arguments = {key: np.array([term.arguments[key] for term in priors]) for key in arguments}
    if prior.has_point_mass:
        return pm.Deterministic(name, pt.as_tensor(arguments["c"], dtype="float64"), dims=dims)
    return getattr(pm, prior.name)(name, **arguments, dims=dims, **options)


def _add_mixture_variable(
    name: str, mixture: Prior, n_terms: int, dims: str | None, **options: object
) -> TensorVariable:
    """Add a variable each of whose terms has the same mixture for its prior."""
    weights, components = zip(*mixture.components, strict=True)
    if not mixture.has_point_mass:
        distributions = [getattr(pm, part.name).dist(**part.arguments) for part in components]
        return pm.Mixture(name, np.array(weights), distributions, dims=dims, **options)

    # No gradient leads to a point mass, so a discrete variable chooses the component.
    choice = pm.Categorical(f"{name}_component", np.array(weights), dims=dims)
    candidates = []
    for i, part in enumerate(components):
        if part.has_point_mass:
            candidates.append(part.arguments["c"])
        else:
            candidates.append(add_stated_variable(f"{name}_{i}", [part] * n_terms, dims, **options))
    value = sum(pt.eq(choice, i) * candidate for i, candidate in enumerate(candidates))
    return pm.Deterministic(name, value, dims=dims)


def _add_parameters(prior: JointPrior, size: int) -> Tensors:
    """Add the variables behind the first `size` coordinates, and return their standard values."""
    entries: list[TensorVariable] = []
    coordinates: list[int] = []
    for variable in list_free_variables(prior, size):
        if variable.stated is not None:
            value = add_stated_variable(variable.name, [variable.stated.prior])
            entry = pt.log(value) if variable.stated.is_positive else value
            entries.append(entry[None])
        else:
            entries.append(pm.Normal(variable.name, shape=len(variable.coordinates)))
        coordinates += variable.coordinates

    ordered_entries = pt.concatenate(entries)[np.argsort(coordinates)]
    values = prior.shift[:size] + pt.dot(prior.loadings[:size, :size], ordered_entries)
    _add_natural_parameters(prior.standard, values, size)
    values = pm.Deterministic("standard", values)
    return {
        name: values[block] for name, block in prior.standard.slices.items() if block.stop <= size
    }


def _add_natural_parameters(standard: Standardisation, values: TensorVariable, size: int) -> None:
    """Add a deterministic variable in the data's units for each parameter among the `values`."""
    model = pm.modelcontext(None)
    natural = standard.origin[:size] + pt.dot(standard.matrix[:size, :size], values)
    for name, parameter in standard.parameters.items():
        block = standard.slices[name]
        if block.stop > size:
            continue
        value = pt.exp(natural[block]) if parameter.is_positive else natural[block]
        if parameter.terms is None:
            pm.Deterministic(name, value[0])
        else:
            model.add_coord(f"{name}_term", list(parameter.terms))
            pm.Deterministic(name, value, dims=f"{name}_term")


# The outcome model.


def _build_family_predictors(standard: Standardisation, values: Tensors, rows: Integers) -> Tensors:
    """Return what the family's distribution takes, for some rows of the study.

    A parameter with covariates, such as beta, gives its linear predictor for each row. Any other,
    such as sigma, gives its value in the data's units.
    """
    design_matrices = standard.study.units.matrices
    predictors = {}
    for name, scaling in standard.study.scalings.items():
        if name in design_matrices:
            terms = design_matrices[name][:, rows]
            whitened_terms = scaling.matrix.T @ terms
            predictors[name] = scaling.origin @ terms + pt.dot(values[name], whitened_terms)
            continue
        parameter = standard.parameters[name]
        natural = scaling.origin + pt.dot(scaling.matrix, values[name])
        value = pt.exp(natural) if parameter.is_positive else natural
        predictors[name] = value[0] if parameter.terms is None else value
    return predictors


def _choose_distribution(
    model: SelectionModel, predictors: Tensors
) -> tuple[type[pm.Distribution], Tensors]:
    """Return the PyMC distribution of the outcome's family, and its arguments."""
    name, arguments = model.outcome_family.describe_pymc_distribution(predictors, pt)
    return getattr(pm, name), arguments


def _observe_outcome(
    model: SelectionModel, predictors: Tensors, y: Floats, dims: str | None
) -> None:
    """Add the variable outcome, ``y ~ f(y | x)``.

    `y` is on the regression's scale. The variable is in the units of the outcome's column, so that
    models with different transforms can be compared.
    """
    distribution, arguments = _choose_distribution(model, predictors)
    if model.levels is not None:
        codes = model.outcome_family.encode_for_pymc(y).astype(int)
        level_values = model.levels if are_numbers(model.levels) else score_levels(model.levels)
        _observe_levels(distribution, arguments, np.array(level_values, dtype=float), codes, dims)
    elif model.transform is None:
        distribution(
            "outcome", **arguments, observed=model.outcome_family.encode_for_pymc(y), dims=dims
        )
    else:
        _observe_transformed_outcome(model, distribution, arguments, y, dims)


def _observe_transformed_outcome(
    model: SelectionModel,
    distribution: type[pm.Distribution],
    arguments: Tensors,
    y: Floats,
    dims: str | None,
) -> None:
    """Add an outcome whose transform, such as its logarithm, has the `distribution`."""
    transform = model.transform
    assert transform is not None

    def build_regression(
        parameters: Sequence[TensorVariable], size: TensorVariable | None = None
    ) -> TensorVariable:
        return distribution.dist(**dict(zip(arguments, parameters, strict=True)), size=size)

    def generate(*parameters_and_size: TensorVariable) -> TensorVariable:
        *parameters, size = parameters_and_size
        return transform.inverse(build_regression(parameters, size), pt)

    def compute_log_density(raw: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        transformed = getattr(pt, transform.name)(raw)
        return pm.logp(build_regression(parameters), transformed) + transform.log_derivative(
            raw, pt
        )

    pm.CustomDist(
        "outcome",
        *arguments.values(),
        dist=generate,
        logp=compute_log_density,
        observed=model.from_response(y),
        dims=dims,
    )


def _observe_levels(
    distribution: type[pm.Distribution],
    arguments: Tensors,
    level_values: Floats,
    codes: Integers,
    dims: str | None,
) -> None:
    """Add a binary or ordinal outcome as the values of its levels, where PyMC counts from 0."""
    if np.array_equal(level_values, np.arange(len(level_values))):
        distribution("outcome", **arguments, observed=codes, dims=dims)
        return
    ((name, parameter),) = arguments.items()

    def generate(parameter: TensorVariable, size: TensorVariable) -> TensorVariable:
        return pt.as_tensor(level_values)[distribution.dist(**{name: parameter}, size=size)]

    def compute_log_density(value: TensorVariable, parameter: TensorVariable) -> TensorVariable:
        code = pt.argmin(pt.abs(value[..., None] - level_values), axis=-1)
        return pm.logp(distribution.dist(**{name: parameter}), code)

    pm.CustomDist(
        "outcome",
        parameter,
        dist=generate,
        logp=compute_log_density,
        signature="(k)->()" if parameter.ndim > 1 else "()->()",
        observed=level_values[codes],
        dims=dims,
    )


# The missingness model.


def _observe_missingness(mechanism: Mechanism, values: Tensors, dims: str | None = None) -> None:
    """Add the variable was_missing: ``M ~ Bernoulli(pi)``, ``g(pi) = offset + z'psi + w'lam``."""
    link = mechanism.link
    coefficients = pt.concatenate([values["psi"], values["lam"]])
    eta = mechanism.offset + pt.dot(coefficients, mechanism.terms)
    if link.is_logit:
        log_odds = eta
    else:
        log_odds = _compute_log_pi(link, eta) - _compute_log_complement(link, eta)
    is_missing = mechanism.is_missing.astype(int)
    pm.Bernoulli("was_missing", logit_p=log_odds, observed=is_missing, dims=dims)


def _integrate_pi(observed: Observations, values: Tensors, steepness: float) -> TensorVariable:
    """Return E[pi | x], the integral of pi(x, y) f(y | x) over y, for the units still missing."""
    family = observed.standard.study.model.outcome_family
    predictors = _build_family_predictors(observed.standard, values, observed.unknown)
    if observed.has_moving_pymc_nodes and isinstance(family, Normal):
        return _integrate_pi_over_normal(observed, values, family, predictors, steepness)
    return _integrate_pi_on_grid(observed, values, predictors)


def _integrate_pi_on_grid(
    observed: Observations, values: Tensors, predictors: Tensors
) -> TensorVariable:
    """Return E[pi | x] as a mean over fixed outcomes, weighted by f(y | x) times their widths."""
    model = observed.standard.study.model
    grid = observed.pymc_grid
    distribution, arguments = _choose_distribution(model, predictors)
    outcome = distribution.dist(**arguments)
    y = pt.as_tensor(model.outcome_family.encode_for_pymc(grid.y))
    if model.outcome_family.is_discrete:
        # pm.logp would round a count's nodes, which lie between whole numbers in its tail.
        log_density = distribution.logp(y, *outcome.owner.op.dist_params(outcome.owner))
    else:
        log_density = pm.logp(outcome, y)
    mass = grid.width * pt.exp(log_density)
    eta = pt.dot(values["lam"], observed.w) + (values["psi"][:, None] * grid.z).sum(axis=1)
    return (mass * _compute_pi(observed.link, eta)).sum(axis=0) / mass.sum(axis=0)


def _integrate_pi_over_normal(
    observed: Observations, values: Tensors, family: Normal, predictors: Tensors, steepness: float
) -> TensorVariable:
    """Return E[pi | x] for a normal outcome and a z that is linear in it.

    With ``y = mean + sd * score``, the linear predictor is ``a + b * score`` for a standard normal
    score. Under the probit link the expectation is Phi(a / sqrt(1 + b^2)). Under the others it is
    a weighted sum over nodes of the score.
    """
    standard, link = observed.standard, observed.link
    psi = values["psi"]
    quadrature = family.build_symbolic_quadrature(predictors, steepness, pt)
    z_per_unit_of_y = observed.z_slope / standard.residual_sd
    slope_in_y = pt.dot(psi, z_per_unit_of_y)
    eta_at_fitted = pt.dot(values["lam"], observed.w) + pt.dot(psi, observed.z_fitted)
    mean_less_fitted = quadrature.origin - standard.fitted[observed.unknown]
    eta_at_mean = eta_at_fitted + slope_in_y * mean_less_fitted
    slope_in_score = slope_in_y * quadrature.scale
    if observed.has_closed_form:
        return _compute_pi(link, eta_at_mean / pt.sqrt(1 + slope_in_score**2))

    has_one_slope = np.ndim(quadrature.scale) == 0 and not np.ptp(z_per_unit_of_y, axis=1).any()
    if link.is_logit and has_one_slope:
        # The odds are then a node's factor times a unit's, so no pair needs an exponential.
        limit = _MAX_FACTOR_EXPONENT
        eta_of_node = pt.dot(psi, z_per_unit_of_y[:, 0]) * quadrature.scale * quadrature.score[:, 0]
        node_odds = pt.exp(pt.clip(eta_of_node, -limit, limit))
        unit_odds_against = pt.exp(pt.clip(-eta_at_mean, -limit, limit))
        denominator = node_odds[:, None] + unit_odds_against
        return pt.dot(quadrature.weight * node_odds, pt.reciprocal(denominator))
    eta = eta_at_mean + slope_in_score * quadrature.score
    return pt.dot(quadrature.weight, _compute_pi(link, eta))


def _compute_pi(link: Link, eta: TensorVariable) -> TensorVariable:
    """Return the probability of being missing at the linear predictor `eta`."""
    return pt.sigmoid(eta) if link.code == LOGIT else pt.exp(_compute_log_pi(link, eta))


def _compute_log_pi(link: Link, eta: TensorVariable) -> TensorVariable:
    """Return log pi, under the probit or the cloglog link."""
    if link.code == CLOGLOG:
        clipped = pt.clip(eta, -_TAIL_START, _TAIL_START)
        lower_tail = pt.minimum(eta + _TAIL_START, 0)  # Far below 0, log pi is eta itself.
        return lower_tail + pt.log(-pt.expm1(-pt.exp(clipped)))
    return _compute_log_complement(link, -eta)  # The probit link is symmetric.


def _compute_log_complement(link: Link, eta: TensorVariable) -> TensorVariable:
    """Return log(1 - pi), under the probit or the cloglog link."""
    if link.code == CLOGLOG:
        return -pt.exp(pt.minimum(eta, _MAX_EXPONENT))
    # Where erfc nears underflow, the normal tail goes on by its asymptotic form.
    near = pt.minimum(eta, _TAIL_START)
    far = pt.maximum(eta, _TAIL_START)
    log_tail = pt.log(pt.erfc(near / np.sqrt(2)) / 2)
    return log_tail - (far**2 - _TAIL_START**2) / 2 - pt.log(far / _TAIL_START)
