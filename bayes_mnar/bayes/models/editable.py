"""The joint model as a PyMC user would write it: each parameter is a variable in the data's units.

This module imports PyMC, so import it only inside `pymc_session`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import linalg

from bayes_mnar.bayes.models.joint_prior import JointPrior, variable_name
from bayes_mnar.bayes.models.likelihood import Observations
from bayes_mnar.bayes.models.pymc_models import observe, stated_variable
from bayes_mnar.model.priors import MIXTURE, Prior
from bayes_mnar.numerics.compiled import Floats

_STEEPEST = 6.0
"""Of psi, in log odds for each residual standard deviation, where the quadrature stops growing."""
_ORDINARY = 20.0
"""Parameters whose scales lie within this factor of 1 suit PyMC's starting points as they are."""


class Scaled(Transform):
    """PyMC samples `(value - centre) / root`, as it samples a positive value's logarithm.

    Without a `centre`, it is the variable's own mean, which may depend on psi.
    """

    name = "scaled"

    def __init__(self, root: Floats, centre: Floats | None = None) -> None:
        self.root, self.centre, self.ndim_supp = root, centre, root.ndim // 2

    def _centre(self, inputs: tuple[Any, ...]) -> Any:
        return inputs[2] if self.centre is None else self.centre  # After the seed and the size.

    def forward(self, value: Any, *inputs: Any) -> Any:
        moved = value - self._centre(inputs)
        return pt.dot(moved, np.linalg.inv(self.root).T) if self.ndim_supp else moved / self.root

    def backward(self, value: Any, *inputs: Any) -> Any:
        moved = pt.dot(value, self.root.T) if self.ndim_supp else value * self.root
        return self._centre(inputs) + moved

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        if self.ndim_supp:
            return pt.zeros_like(value[..., 0]) + np.linalg.slogdet(self.root)[1]
        return pt.zeros_like(value) + np.log(self.root)


def editable_model(prior: JointPrior) -> pm.Model:
    """See `SelectionModel.to_pymc`."""
    standard, observed = prior.standard, Observations(prior.standard, None)
    rows = standard.study.positions
    coords = {f"{k}_term": list(p.terms) for k, p in standard.parameters.items() if p.terms}
    coords |= {
        "respondent": list(rows[observed.known]),
        "nonrespondent": list(rows[observed.unknown]),
    }
    with pm.Model(coords=coords) as model:
        variables, values = _Variables(prior), dict[str, Any]()
        for name, at in standard.at.items():
            rest = variables.add(name) - standard.origin[at]
            if name == "lam":
                rest -= pt.dot(standard.matrix[at, standard.at["psi"]], values["psi"])
            own = standard.matrix[at, at]
            values[name] = pt.dot(linalg.solve_triangular(own, np.eye(len(own))), rest)
        observe(observed, values, _steepness(prior, observed), "respondent", "nonrespondent")
    return model


def _steepness(prior: JointPrior, observed: Observations) -> float:
    """What the integral over a missing outcome must resolve, for 99% of the prior of psi."""
    psi = prior.values(prior.draw_psi(100, np.random.default_rng(0)))
    most = _STEEPEST * observed.link.scale
    values = np.pad(np.clip(psi, -most, most), ((0, 0), (0, prior.standard.size - psi.shape[1])))
    return max(observed.usual_steepness, observed.steepness(values))


def _form(prior: Prior) -> object:
    """What the priors of a parameter's terms must share, to be one PyMC distribution."""
    return prior if prior.name == MIXTURE else (prior.name, *prior.arguments)


class _Variables:
    """The prior in the data's units, with a positive parameter as its logarithm.

    There the parameters are `middle + loadings @ entries`. An entry is the value of a term whose
    stated prior is not normal, and is otherwise standard normal.
    """

    def __init__(self, prior: JointPrior) -> None:
        self.prior, self.standard = prior, prior.standard
        self.loadings = prior.standard.matrix @ prior.mixing
        self.middle = prior.standard.natural(prior.shift)
        for j, term in prior.stated.items():
            if term.is_normal:
                self.middle += self.loadings[:, j] * term.frame[0]
                self.loadings[:, j] *= term.frame[1]
        scales = linalg.svdvals(prior.standard.matrix)
        self.is_ordinary = scales.max() < _ORDINARY and scales.min() > 1 / _ORDINARY
        self.made: dict[int, Any] = {}

    def add(self, name: str) -> Any:
        """Add a parameter to the open model, and return it as a vector on the scale above."""
        parameter, at, stated = (
            self.standard.parameters[name],
            self.standard.at[name],
            self.prior.stated,
        )
        dims = None if parameter.terms is None else f"{name}_term"
        every = list(range(at.start, at.stop))
        apart = [j for j in every if j in stated and not stated[j].is_normal]
        given = self.standard.at["psi"].stop if name == "lam" else 0
        if not apart:
            variable = self._normal(name, every, list(range(given)), dims)
        elif apart == every and len({_form(stated[j].prior) for j in every}) == 1:
            variable = self._stated(name, every, dims)
        else:  # No one distribution covers the terms, so the parameter is put together.
            parts = {
                j: self._stated(variable_name(name, parameter.labels[j - at.start]), [j], None)
                for j in apart
            }
            self.made |= {j: pt.log(v) if parameter.positive else v for j, v in parts.items()}
            if others := [j for j in every if j not in apart]:
                own = f"{name}_other_term"
                labels = [parameter.labels[j - at.start] for j in others]
                pm.modelcontext(None).add_coord(own, labels)
                rest = self._normal(f"{name}[others]", others, [*range(given), *apart], own)
                parts |= {j: rest[i] for i, j in enumerate(others)}
            variable = pm.Deterministic(name, pt.stack([parts[j] for j in every]), dims=dims)
        vector = pt.atleast_1d(pt.log(variable) if parameter.positive else variable)
        self.made |= {j: vector[i] for i, j in enumerate(every)}
        return vector

    def _stated(self, name: str, at: list[int], dims: str | None) -> Any:
        terms, options = [self.prior.stated[j] for j in at], {}
        parts = [part for term in terms for _, part in term.prior.components]
        bounded = [np.isfinite(p.law.support()).any() for p in parts if not p.has_point_mass]
        if not (self.is_ordinary or any(bounded)):
            centre, unit = np.array([term.frame for term in terms]).T
            options["default_transform"] = Scaled(*(v if dims else v[0] for v in (unit, centre)))
        return stated_variable(name, [term.prior for term in terms], dims, **options)

    def _normal(self, name: str, at: list[int], given: list[int], dims: str | None) -> Any:
        """The terms `at`, which are jointly normal `given` some that have been made."""
        mean, root = self.middle[at], self.loadings[np.ix_(at, at)]
        if (along := self.loadings[np.ix_(at, given)]).any():
            known = pt.stack([self.made[j] for j in given]) - self.middle[given]
            mean = mean + pt.dot(along @ np.linalg.inv(self.loadings[np.ix_(given, given)]), known)
        triangle = np.asarray(np.linalg.qr(root.T, mode="r")).T
        triangle *= np.sign(np.diag(triangle))
        widths = np.linalg.norm(triangle, axis=1)
        independent = np.allclose(np.diag(triangle), widths, rtol=1e-13, atol=0)
        if dims is None:
            mean, widths = mean[0], widths[0]
        if self.standard.parameters[name.removesuffix("[others]")].positive:
            return pm.LogNormal(name, mean, widths, dims=dims)
        # PyMC starts within 1 of the centre, which is then a fifth of the prior's width.
        scaled = Scaled(0.2 * (widths if independent else triangle))
        options = {"dims": dims} | ({} if self.is_ordinary else {"default_transform": scaled})
        if independent:
            return pm.Normal(name, mean, widths, **options)
        return pm.MvNormal(name, mean, chol=triangle, **options)
