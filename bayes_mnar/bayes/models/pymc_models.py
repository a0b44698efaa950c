"""The model's definition in PyMC: the joint model, and the small one of Theorem 1.

This module imports PyMC, so import it only inside `pymc_session`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mnar.bayes.models.joint_prior import JointPrior, free_variables
from bayes_mnar.bayes.models.likelihood import Mechanism, Observations
from bayes_mnar.model.families import Normal
from bayes_mnar.model.priors import MIXTURE, Prior
from bayes_mnar.model.scales import are_numbers, scores
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.links import CLOGLOG, LOGIT, Link

Values = Mapping[str, Any]
"""The standard values of each parameter, as a tensor."""


def follow_up_model(prior: JointPrior, mechanism: Mechanism) -> pm.Model:
    """The augmented sample's binary regression, with lam and psi in users' units."""
    with pm.Model() as model:
        _observe_mechanism(mechanism, _parameters(prior, np.zeros((mechanism.size, 0))))
    return model


def joint_model(
    prior: JointPrior, observed: Observations, steepness: float, ridge_slope: Floats
) -> pm.Model:
    """The joint model, with every parameter in users' units.

    Its integral over a missing outcome has enough nodes for this `steepness`.
    """
    with pm.Model() as model:
        observe(observed, _parameters(prior, ridge_slope), steepness)
    return model


def observe(
    observed: Observations,
    values: Values,
    steepness: float,
    known: str | None = None,
    unknown: str | None = None,
) -> None:
    """Add the joint likelihood to the open model, with these dimensions for its units."""
    model, predictors = observed.standard.study.model, _predictors(observed, values, observed.known)
    _observe_outcome(model, predictors, observed.y[observed.known], known)
    _observe_mechanism(observed.mechanism, values, known)
    if count := len(observed.unknown):
        chance = pt.minimum(_missing_chance(observed, values, steepness), 1)
        pm.Bernoulli("still_missing", chance, observed=np.ones(count, int), dims=unknown)


def stated_variable(
    name: str, priors: Sequence[Prior], dims: str | None = None, **options: Any
) -> Any:
    """A variable with one prior, or along `dims` with priors that differ in their numbers alone."""
    first = priors[0]
    if first.name != MIXTURE:
        arguments = {key: np.array([p.arguments[key] for p in priors]) for key in first.arguments}
        arguments = arguments if dims else first.arguments
        if first.has_point_mass:
            return pm.Deterministic(name, pt.as_tensor(arguments["c"], dtype="float64"), dims=dims)
        return getattr(pm, first.name)(name, **arguments, dims=dims, **options)
    weights, parts = zip(*first.components, strict=True)
    if not first.has_point_mass:
        laws = [getattr(pm, part.name).dist(**part.arguments) for part in parts]
        return pm.Mixture(name, np.array(weights), laws, dims=dims, **options)
    # No gradient leads to a point, so a discrete variable picks the part.
    pick = pm.Categorical(f"{name}_component", np.array(weights), dims=dims)
    values = [
        part.arguments["c"]
        if part.has_point_mass
        else stated_variable(f"{name}_{i}", [part] * len(priors), dims, **options)
        for i, part in enumerate(parts)
    ]
    return pm.Deterministic(name, sum(pt.eq(pick, i) * v for i, v in enumerate(values)), dims=dims)


def _parameters(prior: JointPrior, ridge_slope: Floats) -> Values:
    """The leading standard values, and a variable in users' units for each parameter.

    The data leave a long ridge along psi. Sampling each default coordinate less
    `ridge_slope @ psi` straightens it, and changes neither the prior nor the posterior.
    """
    standard, model, (size, count) = prior.standard, pm.modelcontext(None), ridge_slope.shape
    parts: list[Any] = []
    order: list[int] = []

    def values_of(stop: int) -> Any:
        entries = pt.concatenate(parts)[np.argsort(order)[:stop]]
        return prior.shift[:stop] + pt.dot(prior.mixing[:stop, :stop], entries)

    for name, at, stated in free_variables(prior, size):
        if stated is not None:
            value = stated_variable(name, [stated.prior])
            parts.append((pt.log(value) if stated.positive else value)[None])
        else:
            along = pt.dot(ridge_slope[at], values_of(count)) if 0 < count <= at[0] else 0.0
            parts.append(pm.Normal(name, -along, shape=len(at)) + along)
        order += at
    values = values_of(size)
    natural = standard.origin[:size] + pt.dot(standard.matrix[:size, :size], values)
    for name, parameter in standard.parameters.items():
        if standard.at[name].stop <= size:
            value = natural[standard.at[name]]
            value = pt.exp(value) if parameter.positive else value
            if parameter.terms is None:
                pm.Deterministic(name, value[0])
            else:
                model.add_coord(f"{name}_term", list(parameter.terms))
                pm.Deterministic(name, value, dims=f"{name}_term")
    values = pm.Deterministic("standard", values)
    return {name: values[at] for name, at in standard.at.items() if at.stop <= size}


def _predictors(observed: Observations, values: Values, rows: Integers) -> dict[str, Any]:
    """What the family's distribution takes, for some units."""
    standard, found = observed.standard, {}
    matrices = standard.study.units.matrices
    for name, (origin, matrix, *_) in standard.study.scalings.items():
        own, parameter = values[name], standard.parameters[name]
        if name in matrices:
            terms = matrices[name][:, rows]
            found[name] = origin @ terms + pt.dot(own, matrix.T @ terms)
        else:
            value = origin + pt.dot(matrix, own)
            value = pt.exp(value) if parameter.positive else value
            found[name] = value[0] if parameter.terms is None else value
    return found


def _distribution(model: SelectionModel, predictors: Mapping[str, Any]) -> tuple[Any, dict]:
    name, arguments = model.outcome_family.distribution(predictors, pt)
    return getattr(pm, name), arguments


def _observe_outcome(
    model: SelectionModel, predictors: Mapping[str, Any], y: Floats, dims: str | None
) -> None:
    """The outcome in the units of its column, so that models with other transforms compare."""
    law, arguments = _distribution(model, predictors)
    if model.levels is not None:
        codes = model.outcome_family.observed(y).astype(int)
        values = model.levels if are_numbers(model.levels) else scores(model.levels)
        _observe_levels(law, arguments, np.array(values, dtype=float), codes, dims)
        return
    if model.transform is None:
        law("outcome", **arguments, observed=model.outcome_family.observed(y), dims=dims)
        return
    transform = model.transform

    def on_regression_scale(*values: Any, size: Any = None) -> Any:
        return law.dist(**dict(zip(arguments, values, strict=True)), size=size)

    def generate(*values: Any) -> Any:
        return transform.inverse(on_regression_scale(*values[:-1], size=values[-1]), pt)

    def density(raw: Any, *values: Any) -> Any:
        y = getattr(pt, transform.name)(raw)
        return pm.logp(on_regression_scale(*values), y) + transform.log_slope(raw, pt)

    raw = model.from_response(y)
    pm.CustomDist(
        "outcome", *arguments.values(), dist=generate, logp=density, observed=raw, dims=dims
    )


def _observe_levels(
    law: Any, arguments: dict, values: Floats, codes: Integers, dims: str | None
) -> None:
    """A binary or ordinal outcome as its levels' `values`, where PyMC's own laws count from 0."""
    if np.array_equal(values, np.arange(len(values))):
        law("outcome", **arguments, observed=codes, dims=dims)
        return
    ((name, parameter),) = arguments.items()

    def generate(parameter: Any, size: Any) -> Any:
        return pt.as_tensor(values)[law.dist(**{name: parameter}, size=size)]

    def density(value: Any, parameter: Any) -> Any:
        code = pt.argmin(pt.abs(value[..., None] - values), axis=-1)
        return pm.logp(law.dist(**{name: parameter}), code)

    signature = "(k)->()" if parameter.ndim > 1 else "()->()"
    pm.CustomDist(
        "outcome",
        parameter,
        dist=generate,
        logp=density,
        signature=signature,
        observed=values[codes],
        dims=dims,
    )


def _observe_mechanism(mechanism: Mechanism, values: Values, dims: str | None = None) -> None:
    eta = mechanism.offset + pt.dot(pt.concatenate([values["psi"], values["lam"]]), mechanism.terms)
    link = mechanism.link
    odds = eta if link.is_logit else _log_pi(link, eta) - _log_rest(link, eta)
    pm.Bernoulli("was_missing", logit_p=odds, observed=mechanism.missing.astype(int), dims=dims)


def _missing_chance(observed: Observations, values: Values, steepness: float) -> Any:
    """E[pi | x] of each unit that is still missing."""
    standard, link = observed.standard, observed.link
    model, predictors = standard.study.model, _predictors(observed, values, observed.unknown)
    psi, base = values["psi"], pt.dot(values["lam"], observed.w)
    family = model.outcome_family
    if not (observed.pymc_nodes_move and isinstance(family, Normal)):
        (law, arguments), grid = _distribution(model, predictors), observed.pymc_grid
        outcome, y = law.dist(**arguments), pt.as_tensor(family.observed(grid.y))
        if family.is_discrete:
            # pm.logp would round a count's nodes, which lie between whole numbers in its tail.
            density = law.logp(y, *outcome.owner.op.dist_params(outcome.owner))
        else:
            density = pm.logp(outcome, y)
        mass = grid.width * pt.exp(density)
        eta = base + (psi[:, None] * grid.z).sum(axis=1)
        return (mass * _pi(link, eta)).sum(axis=0) / mass.sum(axis=0)
    rule = family.symbolic_quadrature(predictors, steepness, pt)
    slopes = observed.z_slope / standard.spread
    middle = base + pt.dot(psi, observed.z_fitted)
    middle += pt.dot(psi, slopes) * (rule.origin - standard.fitted[observed.unknown])
    if observed.has_closed_form:
        return _pi(link, middle / pt.sqrt(1 + (pt.dot(psi, slopes) * rule.scale) ** 2))
    if link.is_logit and np.ndim(rule.scale) == 0 and not np.ptp(slopes, axis=1).any():
        # With one slope for all units the odds factorise, and no pair needs an exponential.
        by_node = pt.dot(psi, slopes[:, 0]) * rule.scale * rule.score[:, 0]
        odds, against = (pt.exp(pt.clip(part, -150, 150)) for part in (by_node, -middle))
        return pt.dot(rule.weight * odds, pt.reciprocal(odds[:, None] + against))
    return pt.dot(rule.weight, _pi(link, middle + (pt.dot(psi, slopes) * rule.scale) * rule.score))


def _pi(link: Link, eta: Any) -> Any:
    return pt.sigmoid(eta) if link.code == LOGIT else pt.exp(_log_pi(link, eta))


def _log_pi(link: Link, eta: Any) -> Any:
    """log pi, under the probit or the cloglog link."""
    if link.code == CLOGLOG:
        return pt.minimum(eta + 30, 0) + pt.log(-pt.expm1(-pt.exp(pt.clip(eta, -30, 30))))
    return _log_rest(link, -eta)


def _log_rest(link: Link, eta: Any) -> Any:
    """log(1 - pi), under the probit or the cloglog link."""
    if link.code == CLOGLOG:
        return -pt.exp(pt.minimum(eta, 300))
    # Beyond 30, where erfc nears underflow, the tail goes on by its asymptotic form.
    near, far = pt.minimum(eta, 30), pt.maximum(eta, 30)
    return pt.log(pt.erfc(near / np.sqrt(2)) / 2) - (far**2 - 900) / 2 - pt.log(far / 30)


def compiled_density(
    model: pm.Model, prior: JointPrior, size: int, mode: Any = None
) -> Callable[[Floats], tuple[float, Floats]]:
    """A model's log density and its gradient, in the prior's coordinates.

    Without a ridge slope, PyMC's unconstrained variables are those up to a shift and a scale.
    """
    from pytensor.graph.replace import graph_replace

    position, substitutes = pt.vector("position", shape=(size,)), {}
    for name, at, stated in free_variables(prior, size):
        value = position[at] if stated is None else stated.line(position[at[0]])
        substitutes[model.rvs_to_values[model[name]]] = value
    density = graph_replace(pm.pytensorf.rewrite_pregrad(model.logp()), substitutes)
    function = pm.pytensorf.compile([position], [density, pt.grad(density, position)], mode=mode)

    def evaluate(point: Floats) -> tuple[float, Floats]:
        value, gradient = function(point)
        return float(value), gradient

    return evaluate
