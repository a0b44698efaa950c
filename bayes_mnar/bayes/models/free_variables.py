"""The free variables of the PyMC models: their names, and their values at given draws.

This module does not import PyMC, so `Posterior.idata` can hold these variables without it.
"""

from typing import NamedTuple

import numpy as np

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.stated_prior import StatedPrior
from bayes_mnar.numerics.compiled import Floats


class FreeVariable(NamedTuple):
    """One term with a stated prior, or all the terms of a parameter that have the default."""

    name: str
    coordinates: list[int]
    """The indices of the prior's coordinates that the variable stands for."""
    stated: StatedPrior | None


def name_term_variable(parameter: str, term: str) -> str:
    """Return the PyMC name of one term. netCDF, which stores the draws, reads "/" as a group."""
    return f"{parameter}[{term}]".replace("/", " over ").replace("::", ":")


def list_free_variables(prior: JointPrior, size: int) -> list[FreeVariable]:
    """List the PyMC variables behind the first `size` coordinates, those of psi first."""
    variables = []
    for name, block in prior.standard.slices.items():
        coordinates = range(block.start, min(block.stop, size))
        default = [j for j in coordinates if j not in prior.stated]
        if default:
            variables.append(FreeVariable(f"{name}_score", default, None))
        for j, term in zip(coordinates, prior.standard.names[name], strict=False):
            if j in prior.stated:
                variables.append(FreeVariable(name_term_variable(name, term), [j], prior.stated[j]))
    return variables


def evaluate_free_variables(
    prior: JointPrior, ridge_slope: Floats, values: Floats
) -> dict[str, Floats]:
    """Return each free variable of the joint PyMC model at standard `values` (draws, size).

    `ridge_slope` is the one that the model was built with, of shape (size, terms of psi).
    """
    entries = prior.to_entries(values)
    psi = values[:, : ridge_slope.shape[1]]
    scores = entries - psi @ ridge_slope.T
    by_name = {}
    for variable in list_free_variables(prior, values.shape[1]):
        if variable.stated is None:
            by_name[variable.name] = scores[:, variable.coordinates]
        else:
            by_name[variable.name] = np.ascontiguousarray(entries[:, variable.coordinates[0]])
    return by_name
