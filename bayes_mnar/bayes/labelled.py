"""Draws with their names: as tables, and as the groups that ArviZ reads."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.bayes import generations
from bayes_mnar.limits import proportion
from bayes_mnar.model.draws import PARAMETERS, Draws

if TYPE_CHECKING:
    from bayes_mnar.bayes.posterior import Posterior

POINTWISE = 20_000_000
"""The most draws times units for which `idata` has a log_likelihood group."""
_SAMPLE = ("chain", "draw")


def columns(draws: Draws) -> pd.DataFrame:
    """A row for each draw, and a column for each (parameter, term)."""
    parts = {
        name: pd.DataFrame(getattr(draws, name), columns=list(draws.terms.names.get(name, [""])))
        for name in PARAMETERS
    }
    return pd.concat(parts, axis=1, names=["parameter", "term"])


def describe(sample: pd.DataFrame, level: float) -> pd.DataFrame:
    """Each column's mean, standard deviation and equal-tailed interval."""
    tail = (1 - proportion("level", level)) / 2
    ends = {f"{100 * share:.4g}%": sample.quantile(share) for share in (tail, 1 - tail)}
    return pd.DataFrame({"mean": sample.mean(), "sd": sample.std(), **ends})


def posterior_group(draws: Draws, chains: int) -> Any:
    """The draws as an xarray dataset."""
    group = _by_chain({name: getattr(draws, name) for name in PARAMETERS}, chains, "{}_term")
    return group.assign_coords({f"{k}_term": list(v) for k, v in draws.terms.names.items()})


def inference_data(posterior: "Posterior") -> Any:
    """The groups posterior, log_prior and, if it is affordable, log_likelihood."""
    chains, values = posterior.options["chains"], posterior.values
    groups = {
        "posterior": posterior_group(posterior.draws, chains).copy(deep=True),
        "log_prior": _by_chain(posterior.prior.by_parameter(values), chains),
    }
    groups["posterior"].attrs = {
        "psi_from": posterior.psi_from,
        "convergence": "Posterior.diagnostics describes the chains that were run.",
    }
    if len(values) * len(posterior.study) <= POINTWISE:
        each = _by_chain({"unit": posterior.likelihood.pointwise(values)}, chains, "row")
        groups["log_likelihood"] = each.assign_coords(row=posterior.study.positions)
    return generations.inference_data(groups)


def _by_chain(arrays: dict[str, Any], chains: int, dimension: str = "") -> Any:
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
