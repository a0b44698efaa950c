"""The free variables of the PyMC models: which terms each stands for, and its name.

This module does not import PyMC, so `Posterior.idata` can hold these variables without it.
"""

from typing import NamedTuple

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.stated_prior import StatedPrior
from bayes_mnar.model.priors import MIXTURE, Prior

PART_NAME = "{parameter}[{term}]"
"""The name of a variable that stands for a part of a parameter."""
FITTED_PART_NAME = "{parameter}_part[{term}]"
"""The same in a posterior's own model. ArviZ gives the first name to the parameter's term."""


class FreeVariable(NamedTuple):
    """One term with a stated prior, or all the terms of a parameter that have the default."""

    name: str
    coordinates: list[int]
    """The indices of the prior's coordinates that the variable stands for."""
    stated: StatedPrior | None


def name_term_variable(parameter: str, term: str, pattern: str = PART_NAME) -> str:
    """Return the PyMC name of one term. netCDF, which stores the draws, reads "/" as a group."""
    return pattern.format(parameter=parameter, term=term).replace("/", " over ").replace("::", ":")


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


def list_parts(prior: JointPrior, name: str, pattern: str) -> list[FreeVariable]:
    """List the parts of a parameter that no one distribution covers. Any other has none.

    Each term whose prior is not normal is a part. The remaining terms are one more, the last.
    """
    labels = dict(enumerate(prior.standard.names[name], start=prior.standard.slices[name].start))
    non_normal = [j for j in labels if j in prior.stated and not prior.stated[j].is_normal]
    normal = [j for j in labels if j not in non_normal]
    priors = [prior.stated[j].prior for j in non_normal]
    if not non_normal or (not normal and _is_one_distribution(priors)):
        return []
    parts = [
        FreeVariable(name_term_variable(name, labels[j], pattern), [j], prior.stated[j])
        for j in non_normal
    ]
    if normal:
        parts.append(FreeVariable(name_term_variable(name, "others", pattern), normal, None))
    return parts


def _is_one_distribution(priors: list[Prior]) -> bool:
    """Return whether one PyMC distribution can hold all these priors.

    They must have the same name and the same names of arguments. Mixtures must be equal.
    """
    forms = {prior if prior.name == MIXTURE else (prior.name, *prior.arguments) for prior in priors}
    return len(forms) == 1
