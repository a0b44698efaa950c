"""The PyMC models: the joint one, and the small one of Theorem 1.

This module imports PyMC, so import it only inside the function that needs it.
"""

from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Joint, Mechanism
from bayes_mnar.bayes.models.normal_integral import NormalIntegral
from bayes_mnar.bayes.models.standardisation import Parts
from bayes_mnar.bayes.samplers.laplace import Target, ridge
from bayes_mnar.compiled import Floats
from bayes_mnar.model.links import CLOGLOG, LOGIT, Link
from bayes_mnar.model.outcomes import normal_rule


def follow_up_model(prior: JointPrior, mechanism: Mechanism) -> pm.Model:
    """The augmented sample's binary regression, with lam and psi in users' units."""
    with pm.Model() as model:
        _observe_mechanism(mechanism, _parameters(prior, np.zeros((mechanism.size, 0))))
    return model


def joint_model(prior: JointPrior, joint: Joint, steepness: float) -> pm.Model:
    """The joint model, with beta, sigma, lam and psi in users' units.

    Its integral over a missing outcome has enough nodes for this `steepness`.
    """
    standard, regression, unknown = prior.standard, joint.regression, joint.unknown
    with pm.Model() as model:
        values = _parameters(prior, _lean(prior, joint))
        psi, lam, beta = (values[standard.at[name]] for name in ("psi", "lam", "beta"))
        fitted = standard.fitted[joint.known]
        mean = fitted + standard.spread * pt.dot(beta, regression.x)
        y = fitted + standard.spread * regression.residual
        pm.Normal("outcome", mean, model["sigma"], observed=y)
        _observe_mechanism(joint.mechanism, values)
        if len(unknown.rows):
            chance = _missing_chance(unknown, Parts(psi, lam, beta, pt.exp(values[-1])), steepness)
            ones = np.ones(len(unknown.rows), dtype=int)
            pm.Bernoulli("still_missing", pt.minimum(chance, 1), observed=ones)
    return model


def compiled(model: pm.Model) -> Any:
    """nutpie's form of a model, which keeps the standard values of each draw."""
    with model:
        pm.Deterministic("kept", model["standard"])
    return nutpie.compile_pymc_model(model, var_names=["kept"])


def _lean(prior: JointPrior, joint: Joint) -> Floats:
    """How the mode of each coordinate moves with the standard values of psi."""
    count = prior.standard.at["psi"].stop
    (median,) = prior.draw_psi(1, np.random.default_rng(0))
    root = ridge(Target(prior, joint, count), median, np.ones(count))[1]
    moves = 10 * (prior.values(median + np.eye(count) / 10) - prior.values(median))
    return np.linalg.solve(moves, root[:, :count].T).T.astype(float)


def _parameters(prior: JointPrior, lean: Floats) -> Any:
    """The leading standard values, and a variable in users' units for each parameter.

    The data leave a long ridge along psi. Sampling each default coordinate less `lean @ psi`
    straightens it, and changes neither the prior nor the posterior.
    """
    standard, model, (size, count) = prior.standard, pm.modelcontext(None), lean.shape
    blocks = {name: at for name, at in standard.at.items() if at.stop <= size}
    first = pt.concatenate(_entries(prior, "psi", np.zeros(size)))
    along = pt.dot(lean, prior.shift[:count] + pt.dot(prior.mixing[:count, :count], first[:count]))
    others = [part for name in list(blocks)[1:] for part in _entries(prior, name, along)]
    entries = pt.concatenate([first, *others])
    values = prior.shift[:size] + pt.dot(prior.mixing[:size, :size], entries)
    natural = standard.origin[:size] + pt.dot(standard.matrix[:size, :size], values)
    for name, at in blocks.items():
        if name == "sigma":
            pm.Deterministic(name, pt.exp(natural[-1]))
        else:
            model.add_coord(f"{name}_term", list(standard.names[name]))
            pm.Deterministic(name, natural[at], dims=f"{name}_term")
    return pm.Deterministic("standard", values)


def _entries(prior: JointPrior, name: str, along: Any) -> list[Any]:
    """A variable for each stated prior of a parameter, and standard normals for the default."""
    at = prior.standard.at[name]
    default = [j for j in range(at.start, at.stop) if j not in prior.stated]
    count, moved = len(default), along[default]
    scores: Any = pm.Normal(f"{name}_score", -moved, shape=count) + moved if count else None
    if count == at.stop - at.start:
        return [scores]
    entries, unused = [], iter(range(count))
    for j, label in enumerate(prior.standard.names[name], at.start):
        term = prior.stated.get(j)
        if term is None:
            entries.append(scores[next(unused)][None])
            continue
        # netCDF, where users will store the draws, reads a slash as a group.
        title = f"{name}[{label}]".replace("/", " over ").replace("::", ":")
        value = getattr(pm, term.prior.name)(title, **term.prior.arguments)
        entries.append((pt.log(value) if term.is_sigma else value)[None])
    return entries


def _observe_mechanism(mechanism: Mechanism, values: Any) -> None:
    eta = mechanism.offset + pt.dot(values[: mechanism.size], mechanism.terms)
    link = mechanism.link
    odds = eta if link.is_logit else _log_pi(link, eta) - _log_rest(link, eta)
    pm.Bernoulli("was_missing", logit_p=odds, observed=mechanism.missing.astype(int))


def _missing_chance(unknown: NormalIntegral, parts: Parts, steepness: float) -> Any:
    """E[pi | x] of each unit that is still missing."""
    link, grid = unknown.link, unknown.grid
    mean, base = pt.dot(parts.beta, unknown.x), pt.dot(parts.lam, unknown.w)
    if grid is not None:
        mass = grid.width * pt.exp(-0.5 * ((grid.y - mean) / parts.sigma) ** 2)
        eta = base + (parts.psi[:, None] * grid.z).sum(axis=1)
        return (mass * _pi(link, eta)).sum(axis=0) / mass.sum(axis=0)
    slope = pt.dot(parts.psi, unknown.z_slope)
    middle = base + pt.dot(parts.psi, unknown.z_fitted) + slope * mean
    if unknown.has_closed_form:
        return _pi(link, middle / pt.sqrt(1 + (slope * parts.sigma) ** 2))
    nodes, weights = normal_rule(steepness)
    if link.is_logit and not np.ptp(unknown.z_slope, axis=1).any():
        # With one slope for all units the odds factorise, and no pair needs an exponential.
        by_node = pt.dot(parts.psi, unknown.z_slope[:, 0]) * parts.sigma * nodes
        odds, against = (pt.exp(pt.clip(part, -150, 150)) for part in (by_node, -middle))
        return pt.dot(weights * odds, pt.reciprocal(odds[:, None] + against))
    return pt.dot(weights, _pi(link, middle + (slope * parts.sigma) * nodes[:, None]))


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
