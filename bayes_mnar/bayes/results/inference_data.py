"""A posterior as the groups that ArviZ and PyMC read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_mnar.bayes import compat
from bayes_mnar.bayes.fitted import FittedModel
from bayes_mnar.bayes.models.free_variables import free_values
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.sources.draws import Draws

POINTWISE = 20_000_000
"""The most draws times units for which `idata` has a log_likelihood group."""
_SAMPLE = ("chain", "draw")


def posterior_group(draws: Draws, chains: int) -> Any:
    """The draws as an xarray dataset."""
    labels = {f"{k}_term": list(p.terms) for k, p in draws.terms.parameters.items() if p.terms}
    return _by_chain(draws.values, chains, "{}_term").assign_coords(labels)


def inference_data(posterior: FittedModel) -> Any:
    """The groups posterior, log_prior and, if it is affordable, log_likelihood.

    PyMC draws any free variable that the posterior group lacks from its prior, so all are there.
    """
    chains, values = posterior.options["chains"], posterior.values
    free = free_values(posterior.prior, posterior.ridge_slope, values)
    sample = posterior_group(posterior.draws, chains).copy(deep=True)
    groups = {
        "posterior": sample.merge(_by_chain(free, chains, "{}_dim_0")),
        "log_prior": _by_chain(posterior.prior.by_parameter(values), chains),
    }
    groups["posterior"].attrs = {
        "psi_from": posterior.psi_from,
        "convergence": "Posterior.diagnostics describes the chains that were run.",
    }
    if len(values) * len(posterior.study) <= POINTWISE:
        each = _by_chain({"unit": posterior.likelihood.pointwise(values)}, chains, "row")
        groups["log_likelihood"] = each.assign_coords(row=posterior.study.positions)
    return compat.inference_data(groups)


def _by_chain(arrays: Mapping[str, Floats], chains: int, dimension: str = "") -> Any:
    import xarray

    variables = {
        name: (
            (*_SAMPLE, dimension.format(name))[: array.ndim + 1],
            array.reshape(chains, -1, *array.shape[1:]),
        )
        for name, array in arrays.items()
    }
    group = xarray.Dataset(variables)
    return group.assign_coords({name: np.arange(group.sizes[name]) for name in _SAMPLE})
