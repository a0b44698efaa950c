"""The free variables of the PyMC models: their names, and their values at any draw."""

from typing import NamedTuple

import numpy as np

from bayes_mnar.bayes.models.joint_prior import JointPrior, Stated
from bayes_mnar.numerics.compiled import Floats


class FreeVariable(NamedTuple):
    """One term with a stated prior, or all the terms of a parameter that have the default."""

    name: str
    coordinates: list[int]
    stated: Stated | None


def free_variables(prior: JointPrior, size: int) -> list[FreeVariable]:
    """The variables behind the leading `size` coordinates, those of psi first."""
    found = []
    for name, at in prior.standard.at.items():
        coordinates = range(at.start, min(at.stop, size))
        if default := [j for j in coordinates if j not in prior.stated]:
            found.append(FreeVariable(f"{name}_score", default, None))
        for j, label in zip(coordinates, prior.standard.names[name], strict=False):
            if j in prior.stated:
                # netCDF, where users will store the draws, reads a slash as a group.
                title = f"{name}[{label}]".replace("/", " over ").replace("::", ":")
                found.append(FreeVariable(title, [j], prior.stated[j]))
    return found


def free_values(prior: JointPrior, ridge_slope: Floats, values: Floats) -> dict[str, Floats]:
    """Each variable of `joint_model(..., ridge_slope)` at these standard values."""
    entries = prior.entries(values)
    scores = entries - values[:, : ridge_slope.shape[1]] @ ridge_slope.T
    return {
        name: scores[:, at] if stated is None else np.ascontiguousarray(entries[:, at[0]])
        for name, at, stated in free_variables(prior, values.shape[1])
    }
