"""The PyMC models: the one that users get, and its preconditioned form that nutpie samples.

This module imports PyMC, so import it only inside the function that needs it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mnar.bayes.joint_prior import JointPrior, Stated
from bayes_mnar.bayes.likelihood import Joint, Mechanism
from bayes_mnar.bayes.standard import Parts
from bayes_mnar.model.compiled import Floats
from bayes_mnar.model.links import CLOGLOG, LOGIT
from bayes_mnar.model.outcomes import normal_rule
from bayes_mnar.model.priors import Prior

Arrays = Mapping[str, Any]


def log_pi(link: int, eta: Any) -> Any:
    """log Pr(M = 1 | x, y)."""
    if link == CLOGLOG:
        return pt.minimum(eta + 30, 0) + pt.log(-pt.expm1(-pt.exp(pt.clip(eta, -30, 30))))
    return log_rest(link, -eta)


def log_rest(link: int, eta: Any) -> Any:
    """log Pr(M = 0 | x, y)."""
    if link == LOGIT:
        return -pt.softplus(eta)
    if link == CLOGLOG:
        return -pt.exp(pt.minimum(eta, 300))
    # Beyond 30, where erfc nears underflow, the tail goes on by its asymptotic form.
    near, far = pt.minimum(eta, 30), pt.maximum(eta, 30)
    return pt.log(pt.erfc(near / np.sqrt(2)) / 2) - (far**2 - 900) / 2 - pt.log(far / 30)


def _pi(link: int, eta: Any) -> Any:
    return pt.sigmoid(eta) if link == LOGIT else pt.exp(log_pi(link, eta))


def mechanism_arrays(mechanism: Mechanism) -> dict[str, Floats]:
    """The data of a binary regression, with the recovered units apart from the respondents."""
    terms, missing = np.vstack([mechanism.terms, mechanism.offset]), mechanism.missing
    return {"recovered": terms[:, missing], "respondents": terms[:, ~missing]}


def joint_arrays(joint: Joint, steepness: float) -> dict[str, Floats]:
    """The data of the joint likelihood, with enough nodes for this `steepness`."""
    regression, unknown = joint.regression, joint.unknown
    arrays = mechanism_arrays(joint.mechanism) | {
        "gram": regression.gram,
        "moment": regression.moment,
        "totals": np.array([regression.count, regression.squares]),
        "x": unknown.x,
        "w": unknown.w,
    }
    if unknown.grid is not None:
        grid = unknown.grid
        z = grid.z.swapaxes(0, 1).reshape(grid.z.shape[1], -1)
        return arrays | {"residuals": grid.y, "widths": grid.width, "z": z}
    arrays |= {"z_fitted": unknown.z_fitted, "z_slope": unknown.z_slope}
    if unknown.has_closed_form:
        return arrays
    return arrays | dict(zip(("nodes", "weights"), normal_rule(steepness), strict=True))


def log_missing(link: int, data: Arrays, parts: Parts) -> Any:
    """log E[pi | x] of each unit that is still missing."""
    mean, base = pt.dot(parts.beta, data["x"]), pt.dot(parts.lam, data["w"])
    if "residuals" in data:
        mass = data["widths"] * pt.exp(-0.5 * ((data["residuals"] - mean) / parts.sigma) ** 2)
        pi = _pi(link, base + pt.dot(parts.psi, data["z"]).reshape(mass.shape, ndim=2))
        return pt.log((mass * pi).sum(axis=0) / mass.sum(axis=0))
    slope = pt.dot(parts.psi, data["z_slope"])
    middle = base + pt.dot(parts.psi, data["z_fitted"]) + slope * mean
    if "nodes" not in data:
        return log_pi(link, middle / pt.sqrt(1 + (slope * parts.sigma) ** 2))
    pi = _pi(link, middle + (slope * parts.sigma) * data["nodes"][:, None])
    return pt.log(pt.dot(data["weights"], pi))


def log_likelihood(link: int, data: Arrays, values: Any, at: Mapping[str, slice]) -> Any:
    """The likelihood of Theorem 1, or the joint one if `data` hold the regression too."""
    coefficients = pt.concatenate([values[: at["lam"].stop], np.ones(1)])
    total = log_pi(link, pt.dot(coefficients, data["recovered"])).sum()
    total += log_rest(link, pt.dot(coefficients, data["respondents"])).sum()
    if "gram" not in data:
        return total
    parts = _split(values, at)
    misfit = pt.dot(parts.beta, pt.dot(data["gram"], parts.beta) - 2 * data["moment"])
    total -= data["totals"][0] * values[-1] + (data["totals"][1] + misfit) / (2 * parts.sigma**2)
    return total + log_missing(link, data, parts).sum()


def _split(values: Any, at: Mapping[str, slice]) -> Parts:
    return Parts(values[at["psi"]], values[at["lam"]], values[at["beta"]], pt.exp(values[-1]))


def _distribution(prior: Prior) -> Any:
    return getattr(pm, prior.name)


def sampling_model(
    link: int, arrays: Arrays, at: Mapping[str, slice], others: Mapping[int, Stated]
) -> pm.Model:
    """The posterior of `scores`, where the prior's coordinates are `centre + root @ scores`.

    All numbers are data, so one compiled model serves every study of its shape, every psi that
    is held fixed, and every normal prior. `others` are the priors that are not normal.
    """
    with pm.Model() as model:
        data = {name: pm.Data(name, array) for name, array in arrays.items()}
        scores = pm.Flat("scores", shape=len(arrays["centre"]))
        positions = data["centre"] + pt.dot(data["root"], scores)
        entries = data["origin"] + data["unit"] * positions
        density = -0.5 * (data["normal"] * positions**2 + data["idle"] * scores**2).sum()
        for j, term in others.items():
            value, jacobian = term.bounded(entries[j], pt)
            law = _distribution(term.prior).dist(**term.prior.arguments)
            density += pm.logp(law, value) + jacobian
            entries = pt.set_subtensor(entries[j], pt.log(value) if term.is_sigma else value)
        values = data["shift"] + pt.dot(data["mixing"], entries)
        pm.Potential("density", density + log_likelihood(link, data, values, at))
    return model


def joint_model(prior: JointPrior, joint: Joint, steepness: float) -> pm.Model:
    """The joint model, with beta, sigma, lam and psi in users' units."""
    standard, link = prior.standard, joint.mechanism.link.code
    coords = {f"{name}_term": list(standard.names[name]) for name in ("beta", "lam", "psi")}
    coords |= {"known_row": joint.known.tolist(), "missing_row": joint.unknown.rows.tolist()}
    with pm.Model(coords=coords) as model:
        values = prior.shift + pt.dot(prior.mixing, _entries(prior))
        natural = _split(standard.origin + pt.dot(standard.matrix, values), standard.at)
        for name, value in natural._asdict().items():
            pm.Deterministic(name, value, dims=None if name == "sigma" else f"{name}_term")
        parts, regression = _split(values, standard.at), joint.regression
        fitted = standard.fitted[joint.known]
        mean = fitted + standard.spread * pt.dot(parts.beta, regression.x)
        y = fitted + standard.spread * regression.residual
        pm.Normal("outcome", mean, natural.sigma, observed=y, dims="known_row")
        eta = pt.dot(values[: joint.mechanism.size], joint.mechanism.terms)
        odds = eta if link == LOGIT else log_pi(link, eta) - log_rest(link, eta)
        recovered = joint.mechanism.missing.astype(int)
        pm.Bernoulli("was_missing", logit_p=odds, observed=recovered, dims="known_row")
        if len(joint.unknown.rows):
            chance = pt.exp(log_missing(link, joint_arrays(joint, steepness), parts))
            ones = np.ones(len(joint.unknown.rows), dtype=int)
            pm.Bernoulli("still_missing", pt.minimum(chance, 1), observed=ones, dims="missing_row")
    return model


def _entries(prior: JointPrior) -> Any:
    """A variable for each stated prior, and standard normal scores for the default ones."""
    entries = []
    for name, at in prior.standard.at.items():
        count = sum(j not in prior.stated for j in range(at.start, at.stop))
        scores = pm.Normal(f"{name}_score", shape=count) if count else None
        unused = iter(range(count))
        for j, label in enumerate(prior.standard.names[name], at.start):
            if j not in prior.stated:
                entries.append(scores[next(unused)])  # type: ignore[index]
                continue
            term = prior.stated[j]
            # netCDF, where users will store the draws, reads a slash as a group.
            title = f"{name}[{label}]".replace("/", " over ").replace("::", ":")
            value = _distribution(term.prior)(title, **term.prior.arguments)
            entries.append(pt.log(value) if term.is_sigma else value)
    return pt.stack(entries)
